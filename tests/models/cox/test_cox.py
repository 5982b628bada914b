"""The Cox model against R's survival, a few rows solved by hand, and its invariants."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from risk_set_oracles import DATA, ROWS, DenseFit, competing, grid, split

from smsurv import CoxModel

PEER = json.loads((DATA / "recurrent-cox.json").read_text())
CASES = {
    "plain": ("Surv(stop, event) ~ x + f", {}),
    "late": (ROWS + "x + f + strata(g)", {}),
    "weighted": (ROWS + "x + f + offset(o)", {"weights": "w"}),
    "clustered": (ROWS + "x + f + strata(g)", {"weights": "w", "groups": "id"}),
}
NEW = pd.DataFrame({"x": [-0.5, 1], "f": ["a", "c"], "g": ["p", "q"], "o": [0, 0.4]})
TIMES = [2, 5.5, 12]


@pytest.fixture(scope="module")
def data():
    return pd.read_csv(DATA / "recurrent-cox.csv")


def cox(formula, data, **keywords):
    return CoxModel.from_formula(formula, data, **keywords).fit()


@pytest.fixture(scope="module", params=PEER)
def case(request, data):
    name, ties = request.param.split()
    formula, keywords = CASES[name]
    return cox(formula, data, ties=ties, **keywords), PEER[request.param], keywords


def test_estimates_and_global_tests_equal_r(case):
    res, peer, keywords = case
    assert_allclose(res.params, peer["params"], atol=1e-7)
    assert_allclose(res.cov_params().to_numpy().ravel(), peer["cov"], rtol=1e-5)
    assert_allclose(res.llf, peer["llf"][0], rtol=1e-9)
    valid = [1, np.nan, np.nan] if "groups" in keywords else 1
    assert_allclose(res.global_tests()["statistic"], np.multiply(peer["tests"], valid), rtol=1e-5)


def test_curves_equal_r(case):
    res, peer, keywords = case
    frame = res.get_prediction(NEW, TIMES).summary_frame().rename(columns={"predicted": "survival"})
    # With clusters, R still takes the baseline's own error from independent rows.
    for name in (
        ["survival"] if "groups" in keywords else ["survival", "se", "ci_lower", "ci_upper"]
    ):
        assert_allclose(frame[name], peer[name], rtol=2e-5)
    assert_allclose(res.predict(NEW, [12], "rmst"), peer["rmst"], rtol=1e-6)


def test_residuals_equal_r(case):
    res, peer, keywords = case
    assert_allclose(res.martingale_residuals[:25], peer["martingale"], atol=1e-6)
    assert_allclose(res.deviance_residuals[:25], peer["deviance"], atol=1e-6)
    assert_allclose((res.schoenfeld_residuals() ** 2).sum(), peer["schoenfeld"], rtol=1e-6)
    if "weights" not in keywords:
        assert_allclose((res.schoenfeld_residuals(True) ** 2).sum(), peer["scaled"], rtol=1e-5)


def test_schoenfeld_test_equals_r(case):
    res, peer, keywords = case
    # R's test ignores any clusters.
    res = res.model.fit(cov_type="bayes")
    # R's Kaplan-Meier transform ignores the weights, which here are repeated rows.
    for transform in ("identity", "log") if "weights" in keywords else ("identity", "log", "km"):
        table = res.test_proportional_hazards(transform)
        assert_allclose(table["statistic"], peer[transform], rtol=1e-5)
        assert table["df"].to_dict() == {"x": 1, "f": 2, "GLOBAL": 3}


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_rows_solved_by_hand(ties):
    rows = {
        "time": [4, 1, 2, 2, 3, 2, 5],
        "dead": [1, 1, 1, 1, 0, 0, 1],
        "x": [0, 1, 0, 1, 1, 0, np.nan],
    }
    model = CoxModel.from_formula("Surv(time, dead) ~ x", pd.DataFrame(rows), ties=ties)
    # Each event's denominator is a r + b, with r = exp(beta).
    a, b = np.array([[3, 2, 2 - (ties == "efron") / 2, 0], [3, 3, 3 - (ties == "efron") / 2, 1]])
    for beta in (-1.0, 0.3):
        share = a * np.exp(beta) / (a * np.exp(beta) + b)
        assert_allclose(model.loglike([beta]), 2 * beta - np.log(a * np.exp(beta) + b).sum())
        assert_allclose(model.score([beta]), 2 - share.sum())
        assert_allclose(model.hessian([beta]), -share @ (1 - share))
    res = model.fit()
    jumps = 1 / (a * np.exp(res.params["x"]) + b)
    assert_allclose(
        res.predict({"x": [0]}, [0, 1, 1.9, 2, 4], "cumhaz"),
        [0, jumps[0], jumps[0], jumps[:3].sum(), jumps.sum()],
    )


@pytest.mark.parametrize("right", ["1", "strata(g)"])
@pytest.mark.parametrize("groups", [None, "id"])
def test_a_null_model_is_nelson_aalen(data, right, groups):
    res = cox(ROWS + right, data, ties="breslow", groups=groups)
    own = data if right == "1" else data[data["g"] == "q"]
    times = np.unique(own["stop"][own["stop"] <= 9])
    at_risk = np.array([np.sum((own["start"] < t) & (own["stop"] >= t)) for t in times])
    events = np.array([own["event"][own["stop"] == t].sum() for t in times])
    found = res.get_prediction({"g": ["q"]}, [9], "cumhaz").summary_frame()
    assert_allclose(found["predicted"], np.sum(events / at_risk))
    variance = np.sum(events / at_risk**2)
    if groups:
        start, stop = own[["start"]].to_numpy(), own[["stop"]].to_numpy()
        seen = (stop == times) * own[["event"]].to_numpy()
        expected = (start < times) * (times <= stop) * events / at_risk
        variance = np.sum(np.bincount(own["id"], (seen - expected) @ (1 / at_risk)) ** 2)
    assert_allclose(found["se"], np.sqrt(variance))
    assert res.converged
    assert res.params.empty
    assert "Cox model" in res.summary().as_text()
    assert abs(res.martingale_residuals.sum()) < 1e-10
    with pytest.raises(ValueError, match="no term"):
        res.test_proportional_hazards()


def test_an_unpenalized_smooth_is_its_basis(data):
    knots = [-3, 0, 0.6, 3]
    cubes = [np.maximum(data["x"] - knot, 0) ** 3 for knot in knots]
    basis = [(cubes[j] - cubes[3]) / (3 - knots[j]) for j in range(3)]
    wide = data.assign(u=basis[0] - basis[2], v=basis[1] - basis[2])
    smooth, plain = (
        cox(ROWS + right, wide) for right in (f"s(x, k=4, knots={knots}, fx=True)", "x + u + v")
    )
    assert_allclose(smooth.llf, plain.llf)
    one, other = (res.get_prediction(wide[:3], TIMES).conf_int() for res in (smooth, plain))
    assert_allclose(one, other, rtol=1e-5)


def test_a_smooth_finds_a_curve_at_the_best_laml():
    rng = np.random.default_rng(1)
    x = rng.uniform(-2, 2, 1500)
    rows = pd.DataFrame({"x": x, "time": rng.exponential(np.exp(-np.sin(2 * x)))})
    model = CoxModel.from_formula("Surv(time, 1) ~ s(x)", rows)
    res, at = model.fit(), np.linspace(-1.8, 1.8, 7)
    ratios = res.get_contrast({"x": at}, {"x": [0]}).predicted
    assert_allclose(np.log(ratios), np.sin(2 * at), atol=0.25)
    assert all(model.fit(smoothing=res.smoothing_params * c).laml > res.laml for c in (0.9, 1.1))


def test_random_effects_are_a_ridge_on_indicators():
    rows = competing(400, digits=6).assign(centre=np.arange(400) % 8)
    rows["time"] *= np.exp(np.linspace(-0.7, 0.7, 8))[rows["centre"]]
    res = cox("Surv(time, cause > 0) ~ x + re(centre)", rows)
    effects = res.random_effects.to_numpy()
    by_centre = res.martingale_residuals.groupby(rows["centre"]).sum()
    assert_allclose(by_centre, effects / res.frailty_variance.iloc[0], atol=1e-5)
    fixed = cox("Surv(time, cause > 0) ~ x + offset(o)", rows.assign(o=effects[rows["centre"]]))
    assert_allclose(res.params["x"], fixed.params["x"], rtol=1e-6)
    assert_allclose(
        res.predict({"x": [1], "centre": [2]}, [1], frailty="group"),
        fixed.predict({"x": [1], "o": [effects[2]]}, [1]),
        rtol=1e-6,
    )


def test_standardization_and_contrasts_follow_the_delta_method(data):
    res = cox(ROWS + "x + z + strata(g)", data.assign(z=data["f"] == "b"), ties="breslow")
    x, flagged = np.column_stack([data["x"], data["f"] == "b"]), data["event"] == 1
    times, same = grid(data.assign(g=data["g"] == "q"), flagged, "g")
    start, stop = data[["start"]].to_numpy(), data[["stop"]].to_numpy()
    counts = same * (stop == times) * flagged.to_numpy()[:, None]
    fit = DenseFit(x, same * (start < times) * (times <= stop), counts)

    def curves(t, origin=0):
        """Each row's survival, then its derivatives in independent standard normal errors."""
        steps = same * (times <= t) * (times > origin) * np.exp(x @ fit.params)[:, None] * fit.jumps
        root = np.linalg.cholesky(np.linalg.inv(fit.information))
        slopes = np.einsum("ik,ikp->ip", steps, fit.centred) @ root, steps / counts.sum(0) ** 0.5
        return np.exp(-steps.sum(1))[:, None] * np.column_stack([np.ones(len(x)), *slopes])

    def check(found, wanted):
        frame = found.summary_frame()
        assert_allclose(frame["predicted"], wanted[0], rtol=1e-6)
        assert_allclose(frame["se"], np.linalg.norm(wanted[1:]), rtol=1e-6)

    rows = data.assign(z=data["f"] == "b")
    check(res.get_standardized(times=[6]), curves(6).mean(axis=0))
    check(res.get_prediction(rows[:1], [9], start=3), curves(9, 3)[0])
    check(res.get_prediction(rows[:1], [8], "rmst"), sum(curves(t)[0] for t in range(8)))
    for other in range(1, 5):
        found = res.get_contrast(rows[:1], rows[other : other + 1], [6], "survival_difference")
        check(found, curves(6)[0] - curves(6)[other])
    ratio = res.get_contrast(
        {"x": [1], "z": [True], "g": ["p"]}, {"x": [0], "z": [True], "g": ["p"]}
    )
    assert_allclose(ratio.conf_int()[0], np.exp(res.conf_int().loc["x"]))


def test_quantiles_are_the_steps_that_cross(data):
    res, times = cox(ROWS + "x + f", data), np.arange(1.0, 15)
    survival = res.predict(NEW, times).reshape(2, -1)
    wanted = [times[np.argmax(own <= 1 - q)] for own in survival for q in (0.25, 0.5)]
    assert_allclose(res.get_quantile(NEW, [0.25, 0.5]).predicted, wanted)


def test_the_error_of_a_median_is_near_its_large_sample_value():
    time = np.random.default_rng(2).exponential(size=20_000)
    found = cox("Surv(time, 1) ~ 1", pd.DataFrame({"time": time})).get_quantile().summary_frame()
    assert_allclose(found["se"], 20_000**-0.5, rtol=0.08)


def test_simulated_limits_agree_with_the_delta_method_and_bands_are_wider():
    res = cox("Surv(time, cause > 0) ~ x + strata(z)", competing(1500, digits=6))
    new, times = {"x": [0.5, 0], "z": [0, 1]}, np.linspace(0.2, 2, 10)
    plain = res.get_prediction(new, times).summary_frame()
    drawn = res.get_prediction(new, times, n_sim=2000, seed=0)
    limits = ["ci_lower", "ci_upper"]
    assert np.all(
        (drawn.summary_frame()[limits] - plain[limits]).abs().max(axis=1) < 0.3 * plain["se"]
    )
    band = drawn.summary_frame(simultaneous=True)
    ratio = (band["ci_upper"] - band["ci_lower"]) / (plain["ci_upper"] - plain["ci_lower"])
    assert ratio.between(1.2, 1.55).all()


def outputs(res, unit=1):
    curves = res.get_prediction(NEW, np.multiply(TIMES, unit)).conf_int().ravel()
    tests = res.test_proportional_hazards()["statistic"]
    return np.concatenate([res.params, res.bse, [res.llf], curves, tests])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("seed", range(3))
def test_splitting_shuffling_and_the_unit_change_nothing(data, ties, seed):
    unit, formula = (1 / 365.25, 7.0, 1e6)[seed], ROWS + "x + f + strata(g)"
    changed = split(data, seed)
    changed[["start", "stop"]] *= unit
    one, other = (cox(formula, own, groups="id", weights="w", ties=ties) for own in (data, changed))
    assert_allclose(outputs(other, unit), outputs(one), rtol=1e-7)


def test_weights_are_repeated_rows(data):
    data, formula = data.assign(w=data["w"] - 1), ROWS + "x + f + strata(g)"
    weighted = cox(formula, data, weights="w", ties="breslow")
    repeated = cox(formula, data.loc[data.index.repeat(data["w"])], ties="breslow")
    assert_allclose(outputs(weighted), outputs(repeated), rtol=1e-7)
    for label, row in data[data["w"] == 0][:3].iterrows():
        cumhaz = repeated.predict(data.loc[[label]], [row["stop"]], "cumhaz", row["start"])
        assert_allclose(weighted.martingale_residuals[label], row["event"] - cumhaz[0], rtol=1e-6)


def test_a_covariate_of_any_scale_fits_alike(data):
    one, other = (cox(ROWS + "x + f", own) for own in (data, data.assign(x=1e9 + 1e6 * data["x"])))
    assert_allclose(other.tvalues, one.tvalues, rtol=1e-7)
