"""Whose average it is: frailties, subjects with several rows, and rows matched by label."""

import inspect

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from every_model import EXAMPLES, fitted
from hazard_helpers import fit, life_table, registry
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import smsurv

DATA = registry()
SHUFFLED = DATA.sample(frac=1, random_state=0)


def families():
    rng = np.random.default_rng(1)
    family = np.arange(300) // 15
    x = rng.normal(size=300)
    time = rng.exponential(size=300) * np.exp(-0.5 * x - rng.normal(size=20)[family])
    return pd.DataFrame({"time": np.minimum(time, 2), "dead": time < 2, "x": x, "family": family})


def episodes():
    """Subjects with a large x have more rows, and the rows are in no order."""
    rng = np.random.default_rng(2)
    rows = []
    for subject in range(60):
        x = rng.normal()
        stops = np.cumsum(rng.exponential(np.exp(-0.5 * x), 1 + 3 * (x > 0)))
        for number, stop in enumerate(stops):
            start = stops[number - 1] if number else 0.0
            rows.append((subject, start, stop, rng.random() < 0.8, x + number, subject % 2))
    data = pd.DataFrame(rows, columns=["id", "start", "stop", "event", "x", "arm"])
    return data.assign(w=rng.uniform(1, 3, len(data))).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def res():
    return fit("t + age + sex")


@pytest.mark.parametrize(
    ("model", "term", "advice"),
    [
        (smsurv.HazardModel, "frailty(family)", "marginal"),
        (smsurv.CoxModel, "frailty(family)", "marginal"),
        (smsurv.HazardModel, "re(family)", "group"),
    ],
)
def test_an_average_at_the_default_frailty_warns_and_results_name_theirs(model, term, advice):
    res = model.from_formula(f"Surv(time, dead) ~ x + {term}", families()).fit(n_jobs=1)
    with pytest.warns(SpecificationWarning, match=f"population's curve.*frailty='{advice}'"):
        default = res.get_standardized(times=[1])
    assert_allclose(default.predicted, res.predict(families(), [1], "survival").mean())
    assert_allclose(default.predicted, res.get_standardized(times=[1], frailty="zero").predicted)
    new = {"x": 1, "family": 0}
    for frailty in ("zero", advice):
        for result in (
            res.get_prediction(new, [1], frailty=frailty),
            res.get_contrast(new, new | {"x": 0}, [1], "survival_difference", frailty=frailty),
            res.get_standardized(times=[1], frailty=frailty),
            res.get_quantile(new, 0.1, frailty=frailty),
        ):
            assert f"frailty='{frailty}'" in repr(result)
    assert "frailty='zero'" in default.plot().axes[0].get_ylabel()
    plt.close("all")


def test_a_joint_model_warns_too():
    kind = next(name for name, example in EXAMPLES.items() if example.kind == "JointFrailtyModel")
    example = EXAMPLES[kind]
    request = {name: value for name, value in example.request.items() if name != "frailty"}
    with pytest.warns(SpecificationWarning, match="population's curve"):
        fitted(kind).get_standardized(example.new, example.at, **request)


def test_a_stacked_plot_warns_once():
    data = registry(700)
    res = fit("t + age + frailty(id)", data, expected=life_table().match())
    with pytest.warns(SpecificationWarning, match="population's curve") as caught:
        figure = res.plot_stacked(data[:1], [0, 1])
    assert len(caught) == 1
    assert figure.axes[0].get_ylabel() == "probability, frailty='zero'"
    plt.close("all")


def test_without_a_frailty_nothing_is_said(res):
    assert "frailty" not in repr(res.get_standardized(times=[1]))
    assert "frailty: str = 'zero'" in str(inspect.signature(res.get_standardized))


def test_the_fitted_population_is_each_subjects_first_row():
    data = episodes()
    formula = "Surv(start, stop, event) ~ x + arm"
    res = smsurv.CoxModel.from_formula(formula, data, groups="id").fit(n_jobs=1)
    first = data.query("start == 0")
    survival = pd.Series(res.predict(first, [1]), first.index)
    assert_allclose(res.get_standardized(times=[1]).predicted, survival.mean())

    by_arm = (survival * first["w"]).groupby(first["arm"]).sum() / first.groupby("arm")["w"].sum()
    for weights in ("w", data["w"].to_numpy(), data["w"].sort_index(), first["w"].sort_index()):
        average = res.get_standardized(times=[1], by="arm", weights=weights)
        assert_allclose(average.predicted, by_arm)

    untreated = res.predict(first.assign(arm=0), [1])
    difference = np.average(survival - untreated, weights=first["w"])
    for reference in (data.assign(arm=0), data.assign(arm=0).sort_index(), first.assign(arm=0)):
        for weights in ("w", data["w"], data["w"].to_numpy()):
            average = res.get_standardized(times=[1], weights=weights, reference=reference)
            assert_allclose(average.predicted, difference)


def test_weights_follow_a_reference_in_another_order(res):
    for weights in (DATA["x"], SHUFFLED["x"], DATA["x"].to_numpy()):
        same = res.get_standardized(DATA, [3], weights=weights, reference=SHUFFLED)
        assert_allclose(same.predicted, 0, atol=1e-12)


def test_a_contrast_pairs_rows_by_label(res):
    older = SHUFFLED.assign(age=SHUFFLED["age"] + 1)
    for exog in (older, {"age": older["age"], "sex": DATA["sex"], "t": DATA["t"]}):
        assert_allclose(res.get_contrast(exog, DATA).predicted, np.exp(res.params["age"]))


def test_rows_that_share_no_label_pair_by_position(res):
    first = DATA[:3]
    second = DATA[3:6]
    ratios = res.predict(first, [1]) / res.predict(second, [1])
    assert_allclose(res.get_contrast(first, second, [1]).predicted, ratios)


@pytest.mark.parametrize("labels", [[1, 2, 3], [1, 0, 0]])
def test_labels_that_cannot_be_matched_are_refused(res, labels):
    with pytest.raises(ValueError, match="cannot be matched with those of exog by label"):
        res.get_contrast(DATA[:3].set_axis([0, 0, 1]), DATA[:3].set_axis(labels), [1])


@pytest.mark.parametrize(
    ("term", "column", "filling"),
    [
        ("z.fillna(0)", "z", 0.0),
        ("s(z.fillna(0), k=4)", "z", 0.0),
        ("I(t * z.fillna(0))", "z", 0.0),
        ("sex.fillna('unknown')", "sex", "unknown"),
    ],
)
def test_new_rows_may_lack_what_the_formula_fills(term, column, filling):
    data = DATA.assign(**{column: DATA[column].astype(type(filling)).mask(DATA.index % 4 == 0)})
    res = fit(f"age + {term}", data)
    survival = res.predict(data.fillna({column: filling}), [2], "survival")
    assert_allclose(res.predict(data, [2], "survival"), survival)
    assert_allclose(res.get_standardized(times=[2]).predicted, survival.mean())
    alone = {"age": data["age"].iloc[0], column: None}
    assert_allclose(res.predict(alone, [2], "survival"), survival[0])
    with pytest.raises(ValueError, match="'age' is missing in 1 row"):
        res.predict(alone | {"age": None}, [2])


def test_a_missing_value_that_stays_missing_is_refused():
    res = fit("I(z.fillna(0) * x)")
    with pytest.raises(ValueError, match="is missing in 1 row"):
        res.predict({"z": [1, None], "x": [None, 1]}, [2])
