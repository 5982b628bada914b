"""Joint models with a shared frailty, late entry or weights, and their predictions of events."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from joint_oracles import (
    RECURRENT_EFFECT,
    TERMINAL_EFFECT,
    VARIANCE,
    before_entry,
    build,
    cohort,
    draw_frailties,
    expected_events,
    frailty_grid,
    log_terms,
    multipliers_of,
)
from matplotlib.figure import Figure
from multistate import Intensity, admissions, differences, subject_totals
from numpy.testing import assert_allclose
from scipy.special import softmax
from scipy.stats import chi2

from smsurv import HazardModel, load

THREE = {"heart": 1.2, "cancer": 0.5, "other": -0.4}
TWO = {"heart": 1, "cancer": 1}
ONE = {"heart": 0.8}
# The true powers, and the options of both the simulation and the model.
CASES = {
    "shared": (THREE, {"dist": "lognormal"}),
    "shared, truncated": ({"heart": 1.2, "cancer": 0.3}, {"truncated": True}),
    "shared, at entry": (THREE, {"dist": "lognormal", "truncated": False}),
    "one, truncated": (ONE, {"truncated": True}),
    "one, at entry": (ONE, {"truncated": False}),
    "reste, truncated": (TWO, {"truncated": True}),
    "reste, at entry": (TWO, {"truncated": False}),
}
EVERY_CASE = pytest.mark.parametrize("case", CASES)
EACH_KIND = pytest.mark.parametrize(
    "case", ["shared, at entry", "one, truncated", "reste, truncated"]
)
HISTORY = pd.DataFrame(
    {"id": 1, "start": [0.9, 0.5], "stop": [1.4, 0.9], "event": [0, 1], "x": [1.0, 0.0]}
)


@cache
def fitted(case):
    powers, options = CASES[case]
    kind = case.split(",")[0]
    data = cohort(500, powers, reste=kind == "reste", **options)
    association = {"shared": {"frailties": "shared"}, "one": {}, "reste": {"alpha": 1}}[kind]
    return data, build(data, powers, **options, **association).fit()


def grid_of(case, params):
    powers, options = CASES[case]
    return frailty_grid(params, powers, options.get("dist", "gamma"))


def check_with_errors(prediction, oracle, res):
    """The values against an oracle of the parameters, and the errors against its differences."""
    assert_allclose(prediction.predicted, oracle(res.params), rtol=2e-5)
    slopes = differences(lambda values: oracle(pd.Series(values, res.params.index)), res.params)
    assert_allclose(prediction.se**2, slopes @ res.cov_params().to_numpy() @ slopes, rtol=1e-3)


@pytest.mark.slow
@EVERY_CASE
def test_the_truth_is_recovered(case):
    res = fitted(case)[1]
    powers = CASES[case][0]
    truth = pd.Series(0.0, res.params.index)
    truth["recurrent:x"] = RECURRENT_EFFECT
    truth[truth.index.str.startswith("log_var")] = np.log(VARIANCE)
    for cause, power in powers.items():
        truth[[f"{cause}:Intercept", f"{cause}:x"]] = np.log(0.4 / len(powers)), TERMINAL_EFFECT
        truth[truth.index.isin(["alpha", f"alpha[{cause}]"])] = power
    error = res.params - truth
    assert res.converged
    assert error @ np.linalg.solve(res.cov_params(), error) < chi2.isf(0.002, len(error))


@EVERY_CASE
def test_a_loaded_fit_predicts_alike(case, tmp_path):
    res = fitted(case)[1]
    history = HISTORY if "truncated" in CASES[case][1] else HISTORY.assign(start=[0.9, 0])
    res.save(tmp_path / "fit")
    loaded = load(tmp_path / "fit")
    assert str(loaded.summary()) == str(res.summary())
    frames = [fit.get_dynamic_prediction(history, [2]).summary_frame() for fit in (res, loaded)]
    pd.testing.assert_frame_equal(*frames)


def test_powers_are_labelled_and_may_be_fixed_one_by_one():
    data, res = fitted("shared")
    labels = ["log_var[frailty(id)]", "alpha[heart]", "alpha[cancer]", "alpha[other]"]
    assert list(res.params.index[-4:]) == labels
    power = res.params["alpha[cancer]"]
    held = build(data, THREE, frailties="shared", dist="lognormal", alpha={"cancer": power}).fit()
    pd.testing.assert_series_equal(held.params, res.params.drop("alpha[cancer]"), atol=1e-4)
    assert "alpha[cancer] is fixed" in str(held.summary())
    for cause in THREE:
        new = {"x": [1], "id": [5]}
        ratio = held.predict(new, [1], frailty="group", process=cause) / held.predict(
            new, [1], process=cause
        )
        assert_allclose(np.log(ratio), res.params[f"alpha[{cause}]"] * res.random_effects[5], 1e-3)


def test_the_null_model_of_truncated_causes_has_independent_hazards():
    data, res = fitted("shared, truncated")
    null = 0
    for event in ("event", "heart", "cancer"):
        null += HazardModel.from_formula(f"Surv(start, stop, {event}) ~ log(t) + x", data).fit().llf
    test = res.test_frailty()
    assert_allclose(test.statistic, 2 * (res.llf - null), atol=1e-3)
    assert_allclose(test.pvalue, chi2.sf(test.statistic, [2, 3]).mean())
    with pytest.raises(ValueError, match="share one frailty"):
        res.test_frailty(process="cancer")


@EACH_KIND
def test_residuals_count_the_time_at_risk_alone(case):
    data, res = fitted(case)
    causes, options = CASES[case]
    grid = grid_of(case, res.params)
    residuals = res.martingale_residuals
    for subject in residuals.index[:3]:
        rows = data[data["id"] == subject]
        _, events, totals = subject_totals(res.params, rows, causes)
        earlier = before_entry(res.params, rows, causes) * options["truncated"]
        means = multipliers_of(grid) @ softmax(log_terms(grid, events, totals + earlier))
        assert_allclose(residuals.loc[subject], events - means * totals, atol=1e-5)


@EACH_KIND
@pytest.mark.parametrize(("which", "process"), [("mean", "recurrent"), ("cif", "heart")])
def test_expected_events_allow_for_death(case, which, process):
    res = fitted(case)[1]
    causes = CASES[case][0]
    span = (0.5, 3)
    request = {"times": [3], "which": which, "start": 0.5, "process": process}

    def marginal(params):
        grid = grid_of(case, params)
        totals = before_entry(params, pd.DataFrame({"start": [0.5], "x": 1}), causes)
        shares = softmax(log_terms(grid, 0 * totals, totals))
        return expected_events(params, causes, 1, multipliers_of(grid), shares, span, process)

    check_with_errors(res.get_prediction({"x": [1]}, frailty="marginal", **request), marginal, res)
    new = {"x": [1], "id": [res.random_effects.index[0]]}
    for frailty in ("zero", "group"):
        multipliers = [
            res.predict(new, [1], frailty=frailty, process=key) / res.predict(new, [1], process=key)
            for key in ["recurrent", *causes]
        ]
        expected = expected_events(res.params, causes, 1, np.array(multipliers), 1, span, process)
        assert_allclose(res.predict(new, frailty=frailty, **request), expected, rtol=1e-6)


def test_the_marginal_mean_is_that_of_simulated_subjects():
    res = fitted("one, truncated")[1]
    rng = np.random.default_rng(0)
    frailty = draw_frailties(rng, 200_000, res.frailty_variance.item())
    death = Intensity.of(res.params, "heart", 1)
    scaled = rng.exponential(size=len(frailty)) / frailty ** res.params["alpha"]
    end = np.minimum((scaled * death.shape / death.level) ** (1 / death.shape), 3)
    counts = rng.poisson(frailty * Intensity.of(res.params, "recurrent", 1).total(end))
    mean = res.predict({"x": [1]}, [3], "mean", frailty="marginal")
    assert_allclose(mean, counts.mean(), atol=3 * counts.std() / np.sqrt(len(counts)))


def test_without_truncation_nothing_selects_the_frailty_before_the_first_entry():
    data = cohort(150, ONE)
    early = build(data, ONE, "x", alpha=1).fit()
    shifted = data.assign(start=data["start"] + 50, stop=data["stop"] + 50)
    late = build(shifted, ONE, "x", alpha=1, truncated=False).fit()
    for which, process in [("survival", "heart"), ("hazard", "heart"), ("mean", None)]:
        request = {"which": which, "process": process, "frailty": "marginal"}
        expected = early.predict({"x": [1]}, [2], start=1, **request)
        assert_allclose(late.predict({"x": [1]}, [52], start=51, **request), expected, rtol=1e-5)
    history = HISTORY.assign(start=HISTORY["start"] + 50, stop=HISTORY["stop"] + 50)
    from_zero = HISTORY.assign(start=HISTORY["start"] - 0.5, stop=HISTORY["stop"] - 0.5)
    expected = early.get_dynamic_prediction(from_zero, [2]).predicted
    assert_allclose(late.get_dynamic_prediction(history, [52.5]).predicted, expected, rtol=1e-5)


@pytest.mark.slow
@EACH_KIND
@pytest.mark.parametrize(
    ("process", "which"), [("heart", None), ("recurrent", None), ("recurrent", "risk")]
)
def test_dynamic_predictions_after_late_entry(case, process, which):
    res = fitted(case)[1]
    causes, options = CASES[case]
    rows = HISTORY.assign(**dict.fromkeys(causes, 0))

    def oracle(params):
        grid = grid_of(case, params)
        _, events, totals = subject_totals(params, rows, causes)
        totals += before_entry(params, rows, causes) * options["truncated"]
        shares = softmax(log_terms(grid, events, totals))
        return expected_events(
            params, causes, 1, multipliers_of(grid), shares, (1.4, 3), process, which == "risk"
        )

    check_with_errors(res.get_dynamic_prediction(HISTORY, [3], process, which=which), oracle, res)


@pytest.mark.parametrize("ends_in_event", [0, 1])
def test_the_next_recurrence_on_gap_time(ends_in_event):
    res = build(admissions(150, 1, timescale="gap"), ["death"], timescale="gap").fit()
    history = HISTORY.assign(start=[0.9, 0], event=[ends_in_event, 1], death=0)
    grid = frailty_grid(res.params, ["death"])
    _, events, totals = subject_totals(res.params, history, ["death"], gap=True)
    rng = np.random.default_rng(0)
    nodes = rng.choice(len(grid[1]), 300_000, p=softmax(log_terms(grid, events, totals)))
    waits = []
    clocks = {"recurrent": 0 if ends_in_event else 0.5, "death": 1.4}
    for (key, clock), multipliers in zip(clocks.items(), multipliers_of(grid), strict=True):
        hazard = Intensity.of(res.params, key, 1)
        total = hazard.total(clock) + rng.exponential(size=len(nodes)) / multipliers[nodes]
        waits.append((total * hazard.shape / hazard.level) ** (1 / hazard.shape) - clock)
    share = np.mean(waits[0] < np.minimum(waits[1], 0.6))
    risk = res.get_dynamic_prediction(history, [2], "recurrent", which="risk")
    assert_allclose(risk.predicted, share, atol=3 * 0.5 / np.sqrt(len(nodes)))
    for ask in (
        lambda: res.predict({"x": [1]}, [1], "mean"),
        lambda: res.get_dynamic_prediction(history, [2], "recurrent"),
        lambda: res.plot_fit(process="recurrent"),
    ):
        with pytest.raises(ValueError, match="timescale='calendar'"):
            ask()


def drawn(res, **options):
    """The model's curves and the nonparametric ones of `plot_fit`, and their legend."""
    ax = Figure().subplots()
    res.plot_fit(ax=ax, **options)
    curves = [line.get_xydata() for line in ax.lines if len(line.get_xdata())]
    return curves[::2], curves[1::2], [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(
    ("process", "legend", "tolerance"),
    [
        (None, ["cause heart", "cause cancer", "Aalen-Johansen (thin)"], 0.06),
        ("cancer", ["cause cancer", "Aalen-Johansen (thin)"], 0.06),
        ("recurrent", ["model", "mean cumulative function (thin)"], 0.3),
    ],
)
def test_plot_fit_follows_each_process(process, legend, tolerance):
    models, observed, labels = drawn(fitted("shared, truncated")[1], process=process)
    assert labels == legend
    for model, steps in zip(models, observed, strict=True):
        assert_allclose(model[:30, 1], np.interp(model[:30, 0], *steps.T), atol=tolerance)


def test_a_weight_repeats_its_subject():
    data = cohort(120, ONE, truncated=True).assign(w=lambda rows: rows["id"] % 3)
    repeated = data.loc[data.index.repeat(data["w"])]
    copy = repeated.groupby(level=0).cumcount().to_numpy()
    repeated = repeated.assign(family=repeated["id"], id=3 * repeated["id"] + copy)
    weighted = build(data, ONE, truncated=True, weights="w")
    copies = build(repeated, ONE, truncated=True)

    def outputs(res):
        mean = res.get_standardized(times=[2], which="mean", frailty="marginal")
        tests = [res.test_frailty().statistic, *res.test_proportional_hazards()["statistic"]]
        return [res.llf, res.bic, *res.params, *res.bse, *mean.predicted, *mean.se, *tests]

    assert_allclose(outputs(weighted.fit()), outputs(copies.fit()), rtol=1e-4, atol=1e-5)
    by_family = copies.fit(cov_type="cluster", cov_kwds={"groups": "family"})
    assert_allclose(outputs(weighted.fit(cov_type="cluster")), outputs(by_family), 1e-4, 1e-5)
    sampled = build(data, ONE, truncated=True, sampling_weights=0.3 * data["w"]).fit()
    assert_allclose(sampled.bse, by_family.bse, rtol=1e-4)


def test_a_power_of_zero_under_truncation_leaves_the_smooth_of_death_alone():
    data = cohort(200, ONE, truncated=True).assign(w=lambda rows: 1 + rows["id"] % 2)
    right = "s(t, knots=[0, 1, 2, 4, 6]) + x"
    res = build(data, ONE, "x", terminal={"heart": right}, alpha=0, truncated=True, weights="w")
    alone = HazardModel.from_formula("Surv(start, stop, heart) ~ " + right, data, weights="w").fit()
    joint = res.fit(smoothing=alone.smoothing_params.to_numpy())
    expected = alone.predict({"x": [1]}, [0.5, 3])
    assert_allclose(joint.predict({"x": [1]}, [0.5, 3], process="heart"), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truncated": None}, "first start above 0 .* truncated=True"),
        ({"timescale": "gap"}, "first start above 0 .* timescale='calendar'"),
        ({"truncated": 1}, "truncated must be True, False"),
        ({"truncated": "stop"}, "truncated='stop' must be True or False"),
        ({"truncated": "heart"}, "after an unmarked first row"),
        ({"frailties": None}, "3 events.*frailties='shared'"),
        ({"frailties": "common"}, "frailties must be"),
        ({"alpha": {"stroke": 1}}, "alpha names 'stroke'"),
        ({"alpha": [1, 1]}, "one for each"),
        ({"weights": "stop"}, "weights='stop'.* varies"),
    ],
)
def test_impossible_models(options, message):
    options = {"frailties": "shared", "truncated": True, **options}
    with pytest.raises(ValueError, match=message):
        build(cohort(60, THREE, truncated=True), THREE, **options)


def test_impossible_predictions():
    res = fitted("shared, truncated")[1]
    with pytest.raises(ValueError, match="counts recurrences"):
        res.predict({"x": [1]}, [1], "mean", process="heart")
    with pytest.raises(ValueError, match="ask for 'mean'"):
        res.predict({"x": [1]}, [1], "cif", process="recurrent")
    with pytest.raises(ValueError, match="counts recurrences"):
        res.get_dynamic_prediction(HISTORY, [2], "heart", which="mean")
    entering = pd.DataFrame({"id": [2], "start": 1, "stop": 1, "event": 0, "x": 0})
    with pytest.raises(ValueError, match="only empty rows for 1 subject: 2"):
        res.get_dynamic_prediction(pd.concat([HISTORY, entering]), [2])
