"""Parametric terms of time, against closed forms and a Poisson regression on quadrature nodes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hazard_helpers import fit, jacobian, model, nodes, registry
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.optimize import brentq

import smsurv

DATA = registry()
MEDIAN = DATA["t"].median()
TOWARDS_ZERO = 10 * 0.25 ** np.arange(1, 25)


def b_splines(t, d):
    knots = np.repeat([DATA["t"].min(), MEDIAN, 10], [4, 1, 4])
    return list(BSpline(knots, np.eye(5), 3)(t).T[1:])


# Each right side: its columns beside the intercept, and the times at which they are not smooth.
TERMS = {
    "age + t:age": (lambda t, d: [d.age, t * d.age], []),
    "log(t) * z": (lambda t, d: [np.log(t), d.z, np.log(t) * d.z], TOWARDS_ZERO),
    "sqrt(t)": (lambda t, d: [np.sqrt(t)], TOWARDS_ZERO),
    "bs(t, df=4)": (b_splines, [MEDIAN]),
    "poly(t, 2)": (lambda t, d: [t, t**2], []),
    "C(t > 2) * z": (lambda t, d: [t > 2, d.z, (t > 2) * d.z], [2]),
    "I(t > x)": (lambda t, d: [t > d.x], DATA[["x"]]),
    "I(abs(t - x) < 1)": (lambda t, d: [abs(t - d.x) < 1], np.add.outer(DATA.x.values, [-1, 1])),
    "I(age + t > 70)": (lambda t, d: [d.age + t > 70], 70 - DATA[["age"]]),
    "np.maximum(t - x, 0)": (lambda t, d: [np.maximum(t - d.x, 0)], DATA[["x"]]),
    "log(t + x)": (lambda t, d: [np.log(t + d.x)], [1, 3]),
    "np.floor(t / 3)": (lambda t, d: [np.floor(t / 3)], [3, 6, 9]),
    "np.where(t > 2, z, 0)": (lambda t, d: [(t > 2) * d.z], [2]),
    "pwc(t, breaks=[0, 1, 3, 10])": (lambda t, d: [t > 1, t > 3], [1, 3]),
    "stage * t": (
        lambda t, d: [t, *(u * (d.stage == s) for s in ("II", "III") for u in (1, t))],
        [],
    ),
}


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("right", TERMS)
def test_time_may_enter_any_term(right, late):
    columns, cuts = TERMS[right]
    data = DATA.assign(entry=late * DATA["t"] * (DATA["z"] > 0) / 3)
    res = fit(right, data, "Surv(entry, t, dead)")
    row, times, weights = nodes(data["entry"], data["t"], np.asarray(cuts), order=8)
    at_nodes, at_exit = (
        np.column_stack([np.ones(len(t)), *columns(t, d)]).astype(float)
        for t, d in ((times, data.iloc[row]), (data["t"].to_numpy(), data))
    )
    events, beta = at_exit[data["dead"] == 1].sum(axis=0), np.zeros(at_exit.shape[1])
    beta[0] = -2
    for _ in range(25):
        mass = weights * np.exp(at_nodes @ beta)
        information = at_nodes.T * mass @ at_nodes
        step = np.linalg.solve(information, events - mass @ at_nodes)
        beta += step / max(1, np.abs(at_exit @ step).max())
    found = res.get_prediction(data, which="log_hazard")
    assert_allclose(res.llf, events @ beta - mass.sum(), atol=1e-4)
    assert_allclose(found.predicted, at_exit @ beta, atol=1e-4)
    assert_allclose(found.se**2, np.sum(at_exit @ np.linalg.inv(information) * at_exit, 1), 1e-4)


def test_a_few_rows_by_hand():
    data = pd.DataFrame(
        {"t": [3, 1, 2, 2, 4, 9], "dead": [1, 1, 0, 1, 0, 1], "x": [0, 1, 1, 1, 0, None]}
    )
    own, (a, b) = model("x", data), (-0.7, 0.4)
    first, second = 7 * np.exp(a), 5 * np.exp(a + b)
    assert_allclose(own.loglike([a, b]), 3 * a + 2 * b - first - second)
    assert_allclose(own.score([a, b]), [3 - first - second, 2 - second])
    assert_allclose(-own.hessian([a, b]), [[first + second, second], [second, second]])
    res = own.fit()
    assert_allclose(res.params, np.log([1 / 7, 14 / 5]))
    assert_allclose(res.bse, np.sqrt([1, 1.5]))


@pytest.mark.parametrize("shape", [0.3, 1.0, 4.0])
def test_log_time_is_a_weibull_hazard(shape):
    drawn = np.random.default_rng(3).weibull(shape, 500)
    t, dead = np.minimum(drawn, 1.2), drawn < 1.2
    res = fit("log(t)", {"t": t, "dead": dead})
    k = brentq(lambda k: 1 / k + np.log(t[dead]).mean() - t**k @ np.log(t) / np.sum(t**k), 0.1, 9)
    rate = dead.sum() / np.sum(t**k)
    assert_allclose(res.params, [np.log(rate * k), k - 1], atol=1e-6)
    assert_allclose(res.llf, np.sum(np.log(rate * k * t[dead] ** (k - 1))) - dead.sum(), atol=1e-5)
    times = np.array([1e-9, 0.01, 1])
    assert_allclose(res.predict(None, times, "cumhaz"), rate * times**k, 1e-5)
    assert_allclose(res.get_quantile().predicted, (np.log(2) / rate) ** (1 / k), 1e-5)


def test_an_offset_may_involve_time():
    res, events = fit("offset(log(t))"), DATA["dead"].sum()
    level = events / np.sum(DATA["t"] ** 2 / 2)
    assert_allclose(res.params, np.log(level))
    assert_allclose(res.predict(None, [1, 3], "cumhaz"), level * np.array([0.5, 4.5]))


@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.filterwarnings("ignore:There are only .* clusters")
def test_a_constant_hazard_has_the_sandwich_of_a_poisson_regression(groups):
    res = model("age + sex").fit(cov_type="cluster", cov_kwds={"groups": groups})
    columns = np.column_stack([np.ones(len(DATA)), DATA["age"], DATA["sex"] == "male"])
    clusters = np.arange(len(DATA)) if groups is None else DATA[groups]
    peer = sm.GLM(DATA["dead"], columns, sm.families.Poisson(), exposure=DATA["t"].to_numpy()).fit(
        cov_type="cluster", cov_kwds={"groups": clusters, "use_correction": False}, tol=1e-12
    )
    assert_allclose(res.params, peer.params, 1e-6)
    assert_allclose(res.cov_params(), peer.cov_params(), 1e-5)


def test_score_and_hessian_of_a_term_that_does_not_factor():
    own = model("s(age + t, k=4) + log(t):sex", registry(80))
    point = own.fit().params.to_numpy() + 0.05
    assert_allclose(own.score(point), jacobian(own.loglike, point), 1e-5, 1e-6)
    assert_allclose(own.hessian(point), jacobian(own.score, point), 1e-5, 1e-6)


def test_the_headline_formula_follows_kaplan_meier():
    data = smsurv.datasets.load("cancer")
    res = fit("s(t) + te(t, age) + frailty(id)", data)
    curve = sm.SurvfuncRight(data["t"], data["dead"])
    expected = curve.surv_prob[np.searchsorted(curve.surv_times, [1, 5]) - 1]
    average = res.get_standardized(times=[1, 5], frailty="marginal")
    assert_allclose(average.predicted, expected, atol=0.01)
