"""Fitting the joint frailty models, their inference by subject and by process, and bad input."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from multistate import (
    ROWS,
    Intensity,
    admissions,
    differences,
    power_integral,
    subject_totals,
    two_causes,
)
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import chi2, norm
from statsmodels.tools.sm_exceptions import EstimationWarning

from smsurv import HazardModel, JointFrailtyModel

WEIBULL, CAUSES = "log(t) + x", ["death1", "death2"]
DISTS = pytest.mark.parametrize("dist", ["gamma", "lognormal"])


def build(data, right=WEIBULL, **options):
    options = {"groups": "id", "terminal": "death", **options}
    return JointFrailtyModel.from_formula(ROWS + right, data, **options)


def reste(data, right=WEIBULL):
    return build(data, right, terminal=dict.fromkeys(CAUSES, right), alpha=1)


@cache
def fitted(dist):
    data = admissions(200, 1, dist=dist)
    return data, build(data, dist=dist).fit()


@cache
def fitted_reste():
    data = two_causes(250, 1)
    return data, reste(data).fit()


@DISTS
def test_a_power_of_zero_splits_the_model(dist):
    data = fitted(dist)[0]
    res = build(data, alpha=0, dist=dist).fit()
    shared = HazardModel.from_formula(f"{ROWS}{WEIBULL} + frailty(id, dist='{dist}')", data).fit()
    deaths = HazardModel.from_formula("Surv(start, stop, death) ~ " + WEIBULL, data).fit()
    assert_allclose(res.llf, shared.llf + deaths.llf, atol=1e-4)
    assert_allclose(res.bse[:6], [*shared.bse[:3], *deaths.bse], rtol=1e-4)
    assert_allclose(res.frailty_variance, shared.frailty_variance, rtol=1e-4)
    assert_allclose(res.frailty_variance_se, shared.frailty_variance_se, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "dist"), [(-2, "lognormal"), (-0.5, "gamma"), (3, "gamma")])
def test_powers_of_either_sign_are_found(alpha, dist):
    res = build(admissions(400, 1, variance=0.4, alpha=alpha, dist=dist), dist=dist).fit()
    assert res.converged and abs(res.params["alpha"] - alpha) < 2.5 * res.bse["alpha"]


@pytest.mark.parametrize("timescale", ["calendar", "gap"])
def test_split_and_shuffled_rows_in_days_change_nothing(timescale):
    data = fitted("gamma")[0]
    middle = (data["start"] + data["stop"]) / 2
    split = pd.concat([data.assign(stop=middle, event=0, death=0), data.assign(start=middle)])
    split[["start", "stop"]] *= 365.25
    first, second = (
        build(own, timescale=timescale).fit()
        for own in (data, split.sample(frac=1, random_state=0))
    )
    events = data["event"].sum() + data["death"].sum()
    assert_allclose(second.llf + events * np.log(365.25), first.llf, atol=1e-4)
    slopes = ~first.params.index.str.endswith("Intercept")
    assert_allclose(second.params[slopes], first.params[slopes], atol=1e-5)
    pd.testing.assert_frame_equal(
        second.martingale_residuals, first.martingale_residuals, atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["laml", "lcv"])
@pytest.mark.parametrize("right", ["s(t, k=5)", "mspline(t, k=4)"])
def test_the_smoothing_is_a_minimum_of_its_criterion(right, criterion):
    model = build(fitted("gamma")[0], right)
    res = model.fit(criterion=criterion)
    assert res.converged
    for factor in ([2, 1], [0.5, 1], [1, 2], [1, 0.5]):
        near = model.fit(smoothing=res.smoothing_params * factor, start_params=res.params)
        assert getattr(near, criterion) > getattr(res, criterion) - 1e-4


@DISTS
def test_residuals_use_posterior_means(dist):
    data, res = fitted(dist)
    law, residuals = (
        (res.frailty_variance.item(), res.params["alpha"], dist),
        res.martingale_residuals,
    )
    assert_allclose(residuals.sum(), 0, atol=1e-4)
    for subject in (1, 2, 3):
        _, (n, d), totals = subject_totals(res.params, data[data["id"] == subject], ["death"])
        here, *more = (power_integral(*e, *totals, *law) for e in ((n, d), (n + 1, d), (n, d + 1)))
        expected = [n, d] - np.exp(np.array(more) - here) * totals
        assert_allclose(residuals.loc[subject, ["recurrent", "death"]], expected, atol=1e-6)


def test_reste_effects_are_joint_modes():
    data, res = fitted_reste()
    assert_allclose(res.martingale_residuals.sum(), 0, atol=1e-4)
    shapes = 1 / res.frailty_variance.to_numpy()
    for subject in (1, 2, 3):
        _, n, totals = subject_totals(res.params, data[data["id"] == subject], CAUSES)

        def fall(b, n=n, totals=totals):
            rest = (totals[1:] + shapes) @ np.exp(b) + totals[0] * np.exp(b.sum())
            return rest - (n[0] + n[1:] + shapes) @ b

        assert_allclose(res.random_effects.loc[subject], minimize(fall, [0, 0]).x, atol=1e-4)


@DISTS
def test_predictions_by_process(dist):
    res, times = fitted(dist)[1], np.array([0.5, 2.0])

    def survival(params, at=times):
        law = np.exp(params.filter(like="frailty").item()), params["alpha"], dist
        totals = Intensity.of(params, "death", 1).total(at)
        return np.exp([power_integral(0, 0, 0, total, *law) for total in totals])

    options = {"frailty": "marginal", "process": "death"}
    found = res.get_prediction({"x": [1]}, times, "survival", **options)
    assert_allclose(found.predicted, survival(res.params), rtol=1e-6)
    slopes = differences(lambda at: survival(pd.Series(at, res.params.index)), res.params)
    assert_allclose(
        found.se**2, np.diag(slopes @ res.cov_params().to_numpy() @ slopes.T), rtol=1e-4
    )
    hazard = np.diag(differences(lambda at: -np.log(survival(res.params, at)), times))
    assert_allclose(res.predict({"x": [1]}, times, "hazard", **options), hazard, rtol=1e-5)
    for key, power in (("recurrent", 1), ("death", res.params["alpha"])):
        total = Intensity.of(res.params, key, 1).total(times)
        assert_allclose(res.predict({"x": [1]}, times, "cumhaz", process=key), total)
        own = res.predict({"x": [1], "id": [5]}, times, "cumhaz", frailty="group", process=key)
        assert_allclose(own, total * np.exp(power * res.random_effects.loc[5]))


def test_reste_marginal_survival_is_net():
    res = fitted_reste()[1]
    for key, variance in zip(CAUSES, res.frailty_variance, strict=True):
        found = res.get_prediction({"x": [1]}, [0.5], "survival", frailty="marginal", process=key)
        total = Intensity.of(res.params, key, 1).total(0.5)
        assert_allclose(found.predicted, (1 + variance * total) ** (-1 / variance), rtol=1e-6)
        assert "net survival" in repr(found)


def separate(data, *events):
    formulas = (f"Surv(start, stop, {event}) ~ {WEIBULL}" for event in events)
    return [HazardModel.from_formula(formula, data).fit() for formula in formulas]


def test_tests_of_the_variance():
    data = fitted("gamma")[0]
    res = build(data, alpha=1).fit()
    test, z = res.test_frailty(), res.frailty_variance.item() / res.frailty_variance_se.item()
    null = sum(own.llf for own in separate(data, "event", "death"))
    assert_allclose(test.statistic, 2 * (res.llf - null), atol=1e-4)
    assert_allclose(test.pvalue, chi2.sf(test.statistic, 1) / 2)
    assert_allclose(res.wald_test_frailty().iloc[0], [z, norm.sf(z)])


def regular():
    """Less spread than Poisson counts have: everyone recurs once a unit of time."""
    rows = [
        (j, k, k + 1, 1, k == j % 4 + 1 and j % 3 > 0, j // 20)
        for j in range(40)
        for k in range(j % 4 + 2)
    ]
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event", "death", "x"])


def test_a_power_without_a_maximum_names_its_boundary():
    with pytest.warns(EstimationWarning) as caught:
        res = build(regular(), dist="lognormal").fit()
    assert res.converged and "alpha is on its boundary, at 15" in str(caught[0].message)


def test_a_variance_of_zero_is_a_converged_fit():
    with pytest.warns(EstimationWarning, match="alpha is poorly identified"):
        res = build(regular()).fit()
    assert res.converged and res.frailty_variance.item() == 0
    assert np.isnan(res.frailty_variance_se.item()) and np.isnan(res.pvalues["alpha"])
    assert np.isnan(res.bse["alpha"]) and " inf " not in str(res.summary())
    fits = separate(regular(), "event", "death")
    assert_allclose(res.llf, sum(own.llf for own in fits), atol=1e-3)
    assert_allclose(res.bse[:6], np.concatenate([own.bse for own in fits]), rtol=1e-3)
    assert res.test_frailty().statistic == 0
    assert np.isfinite(res.get_dynamic_prediction(regular()[:1], [3]).conf_int()).all()


def test_reste_tests_one_variance_against_the_model_with_the_other():
    data, res = fitted_reste()
    one = build(data, terminal="death1", alpha=1).fit()
    null = one.llf + separate(data, "death2")[0].llf
    assert_allclose(res.test_frailty(process="death2").statistic, 2 * (res.llf - null), atol=2e-3)


def test_subjects_with_200_recurrences_or_none_are_ordinary():
    edges = np.linspace(0, 3, 201)
    busy = pd.DataFrame({"id": 0, "x": 0, "start": edges[:-1], "stop": edges[1:], "event": 1})
    data = pd.concat([fitted("gamma")[0], busy.assign(death=0)])
    assert (data.groupby("id")["event"].sum() == 0).any()
    for dist in ("gamma", "lognormal"):
        res = build(data, dist=dist).fit()
        assert res.converged and res.random_effects.idxmax() == 0


def test_a_missing_value_in_either_formula_drops_its_rows_everywhere():
    data = fitted("gamma")[0].assign(z=lambda d: d["x"].mask(d["id"] <= 3))
    res = build(data, "x", terminal={"death": "z"}).fit()
    assert_allclose(res.llf, build(data.dropna(), "x").fit().llf)
    (line,) = (line for line in str(res.summary()).splitlines() if "dropped" in line)
    assert line.split(":")[1].split()[0] == str(data["z"].isna().sum())


@pytest.mark.parametrize(
    ("row", "change", "message"),
    [
        (3, {"start": 0.5}, "overlapping rows"),
        (2, {"death1": 1}, "rows after the terminal event"),
        (4, {"death1": 1, "death2": 1}, "two terminal events"),
        (2, {"start": 0.5}, "first start above 0"),
    ],
)
def test_impossible_histories_name_their_subjects(row, change, message):
    data = regular().assign(death1=lambda d: 1 * d["death"], death2=0).astype({"start": float})
    data.loc[row, list(change)] = list(change.values())
    with pytest.raises(ValueError, match=rf"{message}.* in 1 subject \(1 row\): 1\."):
        reste(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terminal": {"death": "x", "event": "x"}}, "pass alpha=1 and dist='gamma'"),
        ({"terminal": None}, "terminal must name"),
        ({"terminal": "died"}, "died"),
        ({"terminal": {"death": "frailty(id)"}}, "the model has its own"),
        ({"alpha": "one"}, "alpha must be a number"),
        ({"dist": "normal"}, "dist must be"),
        ({"timescale": "total"}, "timescale must be"),
    ],
)
def test_impossible_models(options, message):
    with pytest.raises(ValueError, match=message):
        build(regular(), **options)


def test_no_terminal_event_is_refused():
    with pytest.raises(ValueError, match="'death'"):
        build(regular().assign(death=0))
