"""Shared frailties against likelihoods integrated on a fine grid."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hazard_helpers import fit, jacobian, model
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

import smsurv
from smsurv.likelihood._laws import LAWS

LEFT = "Surv(entry, t, dead)"
GRID, STEP = np.linspace(-70, 10, 2001, retstep=True)
both_laws = pytest.mark.parametrize("dist", ["lognormal", "gamma"])


def log_density(dist, variance):
    if dist == "lognormal":
        return stats.norm.logpdf(GRID, scale=np.sqrt(variance))
    return stats.gamma.logpdf(np.exp(GRID), 1 / variance, scale=variance) + GRID


def families(dist="gamma", size=180, variance=0.8, seed=1):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": np.arange(size) // 3, "x": rng.normal(size=size)})
    return smsurv.simulate.survival(
        people,
        lambda t, x: -0.7 - 0.2 * t + 0.5 * x["x"],
        4,
        entry=rng.uniform(0, 1, size) * (rng.random(size) < 0.7),
        groups="id",
        variance=variance,
        dist=dist,
        expected=lambda t, x: 0.05 + 0.05 * (x["x"] > 0),
        seed=rng,
    )


def integrands(params, data, dist, scale, truncated):
    """Over the grid, for each group of ``t + x``: the likelihood, and the chance to be seen."""
    intercept, slope, effect, psi = params
    level, rate, codes = np.exp(intercept + effect * data["x"]), data["rate"].to_numpy(), data["id"]
    hazard = np.outer(level * np.exp(slope * data["t"]), np.exp(GRID))
    hazard += rate[:, None] * (scale == "additive")
    level = level * (rate if scale == "multiplicative" else 1) / slope
    before, after = (
        np.outer(level * np.expm1(slope * data[name]), np.exp(GRID)) for name in ("entry", "t")
    )
    each = data[["dead"]].to_numpy() * np.log(hazard) - after + before * (not truncated)
    member, prior = np.equal.outer(np.unique(codes), codes.values), log_density(dist, np.exp(psi))
    return member @ each + prior, prior - member @ before * truncated


def brute_llf(*arguments):
    seen, selected = integrands(*arguments)
    return np.sum(logsumexp(seen, axis=1) - logsumexp(selected, axis=1))


@pytest.mark.slow
@both_laws
@pytest.mark.parametrize("truncated", [False, True])
@pytest.mark.parametrize("scale", ["total", "additive", "multiplicative"])
def test_the_fit_maximizes_the_integrated_likelihood(dist, scale, truncated):
    data, kind = families(dist), {} if scale == "total" else {"expected": "rate", "scale": scale}
    res = fit(f"t + x + frailty(id, '{dist}', truncated={truncated})", data, LEFT, **kind)
    own, best, rest = res.model, res.params.to_numpy(), (data, dist, scale, truncated)
    assert_allclose(res.llf, brute_llf(best, *rest), atol=1e-5)
    assert_allclose(jacobian(lambda p: brute_llf(p, *rest), best), 0, atol=1e-3)
    assert_allclose(own.score(best + 0.1), jacobian(own.loglike, best + 0.1), 1e-5, 1e-5)
    assert_allclose(np.linalg.inv(res.cov_params()), -jacobian(own.score, best), 1e-4, 1e-4)
    assert_allclose(res.frailty_variance, np.exp(best[-1]))
    assert_allclose(res.frailty_variance_se, np.exp(best[-1]) * res.bse.iloc[-1])
    assert_allclose(res.random_effects, GRID[integrands(best, *rest)[0].argmax(1)], atol=STEP)
    statistic = 2 * (res.llf - fit("t + x", data, LEFT, **kind).llf)
    assert_allclose(res.test_frailty(), [statistic, stats.chi2.sf(statistic, 1) / 2], 1e-5)
    assert np.isnan(res.pvalues.iloc[-1])


@both_laws
@pytest.mark.parametrize("variance", [0.05, 1, 2.9, 8])
def test_a_law_integrates_any_events_and_exposure(dist, variance):
    events, cumhaz = np.array([1.0, 1, 3, 30, 30]), np.array([0.01, 40, 2, 0.5, 100])
    terms = np.outer(events, GRID) - np.outer(cumhaz, np.exp(GRID)) + log_density(dist, variance)
    found = LAWS[dist].integral(events, cumhaz, variance)
    assert_allclose(found.value, logsumexp(terms, axis=1) + np.log(STEP), atol=1e-6)


@both_laws
def test_the_three_kinds_of_prediction(dist):
    res = fit(f"t + x + frailty(id, '{dist}', truncated=True)", families(dist), LEFT)
    (intercept, slope, effect, psi), times = res.params, np.array([1, 2, 3.5])
    hazard = np.exp(intercept + effect + slope * times)
    cumhaz = hazard * -np.expm1(-slope * times) / slope
    prior, z = np.exp(log_density(dist, np.exp(psi))) * STEP, np.exp(GRID)
    own, left = np.exp(res.random_effects[7]), np.exp(-np.outer(cumhaz, z)) * prior
    expected = {
        "zero": (hazard, np.exp(-cumhaz), 1),
        "group": (own * hazard, np.exp(-own * cumhaz), own),
        "marginal": (hazard * (left @ z) / left.sum(1), left.sum(1), prior @ z),
    }
    for kind, (rate, survival, mean) in expected.items():
        for which, start, values in (
            ("hazard", None, rate),
            ("log_hazard", None, np.log(rate)),
            ("survival", None, survival),
            ("cumhaz", 1, np.log(survival[0] / survival)),
            ("intensity", None, mean * hazard),
            ("mean", 1, mean * (cumhaz - cumhaz[0])),
        ):
            found = res.predict({"x": 1, "id": 7}, times, which, start, kind)
            assert_allclose(found, values, 1e-6, err_msg=f"{kind} {which}")
    with pytest.raises(ValueError, match="id holds -1 in 1 row"):
        res.predict({"x": 1, "id": -1}, 1, frailty="group")


def test_a_late_start_must_be_explained():
    with pytest.raises(ValueError, match="would the subject be missing.*truncated=True"):
        model("x + frailty(id)", families(), LEFT)


def test_truncated_subjects_may_be_split_into_rows():
    data = families()
    middle = (data["entry"] + data["t"]) / 2
    rows = pd.concat([data.assign(t=middle, dead=0, first=1), data.assign(entry=middle, first=0)])
    whole = fit("t + x + frailty(id, truncated=True)", data, LEFT)
    assert_allclose(fit("t + x + frailty(id, truncated=first)", rows, LEFT).params, whole.params)


@both_laws
@pytest.mark.parametrize("kind", [{}, {"expected": "rate"}])
def test_a_variance_on_the_boundary_gives_the_plain_fit(dist, kind):
    data = families().sort_values(["dead", "t"]).assign(id=np.arange(180) % 20)
    res = fit(f"s(t, k=4) + x + frailty(id, '{dist}', False)", data, LEFT, **kind)
    plain = fit("s(t, k=4) + x", data, LEFT, **kind)
    assert res.frailty_variance.iloc[0] == 0
    assert np.isnan(res.frailty_variance_se.iloc[0])
    assert res.test_frailty() == (0, 0.5)
    assert "boundary" in str(res.summary())
    a, b = (own.get_prediction({"x": 1}, 2, "survival", frailty="marginal") for own in (res, plain))
    assert_allclose([a.predicted, a.se], [b.predicted, b.se], 1e-3)


def test_a_penalized_test_holds_the_smoothing():
    data = families()
    res = fit("s(t, k=5) + x + frailty(id, truncated=False)", data, LEFT)
    plain = model("s(t, k=5) + x", data, LEFT).fit(smoothing=res.smoothing_params)
    assert_allclose(res.test_frailty().statistic, 2 * (res.llf_penalized - plain.llf_penalized))


def test_the_sandwich_sums_scores_by_group():
    data = families()
    res = model("t + x + frailty(id, 'gamma', False)", data, LEFT).fit(cov_type="cluster")

    def by_group(params):
        return logsumexp(integrands(params, data, "gamma", "total", False)[0], axis=1)

    root = jacobian(by_group, res.params) @ np.linalg.inv(res.model.hessian(res.params))
    assert_allclose(res.cov_params(), root.T @ root, 1e-5)


def test_weights_must_be_constant_in_a_group():
    with pytest.raises(ValueError, match="constant within each group.*60 groups"):
        model("x + frailty(id, truncated=False)", families(), LEFT, weights=1 + np.arange(180) % 2)


def test_random_effects_are_left_out_of_a_prediction_at_zero():
    with pytest.warns(SpecificationWarning, match=r"events a group.*frailty\(id\)"):
        res = fit("x + re(id)", families(), LEFT)
    found = res.get_prediction({"x": 0}, 1, "log_hazard")
    assert_allclose([found.predicted[0], found.se[0]], [res.params.iloc[0], res.bse.iloc[0]])
    own = res.get_prediction({"x": 0, "id": 7}, 1, "log_hazard", frailty="group")
    test = res.t_test("Intercept + re(id)[7]")
    assert_allclose([own.predicted[0], own.se[0]], [test.effect.item(), test.sd.item()])


def test_a_variance_that_runs_to_infinity_is_a_failure():
    data = smsurv.simulate.cancer_registry(300, variance=2, seed=2)
    # Entries that depend on the exits, so that no frailty explains who was selected.
    data["entry"] = data["t"] * np.random.default_rng(2).uniform(0, 0.6, len(data))
    excess = smsurv.ExcessHazardModel.from_formula(
        f"{LEFT} ~ log(t) + age + frailty(id, truncated=True)", data, expected="rate"
    )
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not excess.fit().converged


def test_long_identifiers_with_a_missing_one_stay_apart_in_polars():
    data = smsurv.datasets.load("cancer").iloc[:600]
    long = [None, *(2**60 + data["id"].iloc[1:] % 20).tolist()]
    frame = pl.from_pandas(data).with_columns(pl.Series("id", long, pl.Int64))
    res = smsurv.HazardModel.from_formula("Surv(t, dead) ~ age + frailty(id)", frame).fit()
    assert (res.nobs, list(res.random_effects.index)) == (599, [2**60 + j for j in range(20)])
