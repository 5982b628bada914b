"""The Cox model with a frailty, against a likelihood in which every jump is a parameter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from risk_set_oracles import ROWS, competing, grid, histories, split
from scipy.optimize import minimize
from scipy.special import gammaln, softmax
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv import CoxModel


@pytest.fixture(scope="module")
def data():
    return histories(70, seed=1, digits=0, varying=True, variance=2)


def brute_force(data, dist):
    """The coefficient, the log variance and the log jumps; their covariance; the maximum."""
    event, x = data["event"].to_numpy(), data["x"].to_numpy()
    times, same = grid(data, event == 1, "g")
    start, stop = data[["start"]].to_numpy(), data[["stop"]].to_numpy()
    at_risk = same * (start < times) * (times <= stop)
    totals, counts = event @ (same * (stop == times)), np.bincount(data["id"], event)
    nodes = np.linspace(-7, 7, 141)
    node_weights = softmax(-(nodes**2) / 2)
    subjects = data["id"].to_numpy()

    def llf(params):
        risk = np.bincount(subjects, np.exp(params[0] * x) * (at_risk @ np.exp(params[2:])))
        if dist == "gamma":
            v = np.exp(-params[1])
            groups = (
                gammaln(v + counts) - gammaln(v) + v * np.log(v) - (v + counts) * np.log(v + risk)
            )
        else:
            u = nodes * np.exp(params[1] / 2)
            terms = np.outer(counts, u) - np.outer(risk, np.exp(u))
            groups = np.log(np.exp(terms) @ node_weights)
        return params[0] * event @ x + totals @ params[2:] + groups.sum()

    def gradient(params):
        return approx_fprime(params, llf, 1e-4, centered=True)

    start = np.append([0, -1], np.log(totals / at_risk.sum(axis=0)))
    found = minimize(lambda p: -llf(p), start, jac=lambda p: -gradient(p), tol=1e-6)
    covariance = np.linalg.inv(-approx_fprime(found.x, gradient, 1e-3, centered=True))
    return found.x, covariance, -found.fun - totals @ (np.log(totals) - 1), times, same


@pytest.mark.parametrize("dist", ["gamma", "lognormal"])
def test_the_profile_is_that_of_the_full_likelihood(data, dist):
    res = CoxModel.from_formula(ROWS + f"x + strata(g) + frailty(id, dist='{dist}')", data).fit()
    params, covariance, llf, times, same = brute_force(data, dist)
    assert_allclose(res.params, params[:2], atol=2e-5)
    assert_allclose(res.cov_params(), covariance[:2, :2], rtol=1e-3)
    assert_allclose(res.llf, llf, atol=1e-5)
    assert_allclose(res.frailty_variance_se, np.exp(params[1]) * covariance[1, 1] ** 0.5, rtol=1e-3)

    jumps = np.exp(params[0] + params[2:]) * (times <= 3) * same[0]
    slopes = np.append([jumps.sum(), 0], jumps)
    new = {"x": [1], "g": data["g"][:1]}
    found = res.get_prediction(new, [3], "cumhaz").summary_frame()
    assert_allclose(found["predicted"], jumps.sum(), rtol=1e-4)
    assert_allclose(found["se"], np.sqrt(slopes @ covariance @ slopes), rtol=1e-3)
    variance, nodes = np.exp(params[1]), np.linspace(-7, 7, 141)
    marginal = {
        "gamma": (1 + variance * jumps.sum()) ** (-1 / variance),
        "lognormal": softmax(-(nodes**2) / 2)
        @ np.exp(-jumps.sum() * np.exp(nodes * variance**0.5)),
    }
    assert_allclose(res.predict(new, [3], frailty="marginal"), marginal[dist], rtol=1e-4)

    plain = CoxModel.from_formula(ROWS + "x + strata(g)", data, ties="breslow").fit()
    assert_allclose(res.test_frailty().statistic, 2 * (llf - plain.llf), atol=1e-4)
    assert abs(res.martingale_residuals.sum()) < 1e-6


@pytest.mark.parametrize("dist", ["gamma", "lognormal"])
def test_a_weight_repeats_the_group_and_splitting_changes_nothing(data, dist):
    formula, copies = ROWS + f"x + frailty(id, dist='{dist}')", data["id"] % 3
    repeated = data.loc[data.index.repeat(copies)]
    repeated["id"] += 1000 * repeated.groupby(level=0).cumcount()
    one = CoxModel.from_formula(formula, split(data.assign(w=copies)), weights="w").fit()
    other = CoxModel.from_formula(formula, repeated).fit()
    assert_allclose(one.params, other.params, rtol=1e-5)
    assert_allclose(one.bse, other.bse, rtol=1e-5)
    limits = [res.get_prediction({"x": [1]}, [1, 3]).conf_int() for res in (one, other)]
    assert_allclose(*limits, rtol=1e-4)


def test_on_the_boundary_it_is_the_plain_fit():
    rows = competing(200, digits=6).sort_values("time").assign(id=np.arange(200) % 20)
    plain, frail = (
        CoxModel.from_formula("Surv(time, cause > 0) ~ x" + term, rows).fit()
        for term in ("", " + frailty(id)")
    )
    assert frail.converged
    assert frail.frailty_variance.iloc[0] == 0
    assert_allclose([frail.params["x"], frail.llf], [plain.params["x"], plain.llf], rtol=1e-4)
    limits = [res.get_prediction({"x": [1]}, [1]).conf_int() for res in (plain, frail)]
    assert_allclose(*limits, rtol=1e-4)


def test_a_smooth_stands_beside_a_frailty(data):
    line, stiff = (
        CoxModel.from_formula(ROWS + f"{term} + frailty(id, dist='gamma')", data).fit(
            smoothing=value
        )
        for term, value in (("x", None), ("s(x, k=5)", [1e9]))
    )
    assert_allclose(stiff.frailty_variance, line.frailty_variance, rtol=1e-4)


def test_what_a_frailty_cannot_do(data):
    with pytest.raises(ValueError, match="ties='breslow'"):
        CoxModel.from_formula(ROWS + "x + frailty(id)", data, ties="efron")
    with pytest.raises(ValueError, match="re\\("):
        CoxModel.from_formula(ROWS + "x + frailty(id) + frailty(g)", data)
    late = data[data["start"] > 0]
    with pytest.raises(ValueError, match="use HazardModel"):
        CoxModel.from_formula(ROWS + "x + frailty(id, truncated=True)", late)
    with pytest.warns(SpecificationWarning, match="truncated=False"):
        CoxModel.from_formula(ROWS + "x + frailty(id)", late)
