"""M-spline baselines: the bounded maximum, its criteria, and intervals where it is zero."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from multistate import VISITS, cohort, dense, msplines
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import norm

from smsurv import HazardModel, IllnessDeathModel

KNOTS, KAPPA, Z = np.linspace(0, 8, 5), 3.0, norm.isf(0.025)
BASIS = msplines(KNOTS)


@cache
def late_events():
    """No event before time 4, so the first coefficients are zero; the fit, and its parts."""
    times = 4 + np.random.default_rng(0).gamma(2, 1.2, 150)
    data = pd.DataFrame({"time": np.minimum(times, 8), "dead": times < 8})
    formula = f"Surv(time, dead) ~ mspline(t, knots={KNOTS.tolist()})"
    nodes, _, weights = dense(0, 8, KNOTS)
    bends = BASIS.derivative(2)(nodes)
    return (
        HazardModel.from_formula(formula, data).fit(smoothing=[KAPPA]),
        BASIS(data["time"][data["dead"]]),
        BASIS.antiderivative()(data["time"]).sum(axis=0),
        2 * KAPPA * (bends.T * weights) @ bends,
    )


def score_and_information():
    res, events, exposure, penalty = late_events()
    shares = events / (events @ res.params.to_numpy())[:, None]
    return shares.sum(axis=0) - exposure - penalty @ res.params.to_numpy(), shares.T @ shares


def test_the_maximum_is_that_of_a_general_bounded_optimizer():
    res, events, exposure, penalty = late_events()
    found = minimize(
        lambda c: exposure @ c - np.log(events @ c + 1e-300).sum() + c @ penalty @ c / 2,
        np.full(7, 0.5),
        bounds=[(0, None)] * 7,
        tol=1e-14,
    )
    assert_allclose(res.params, found.x, atol=1e-4)
    assert_allclose(res.llf_penalized, -found.fun, atol=1e-6)
    assert res.params.iloc[:2].tolist() == [0, 0]


def test_coefficients_at_zero_count_in_the_edf_but_have_no_variance():
    (res, *_, penalty), (_, information) = late_events(), score_and_information()
    free, expected = res.params.to_numpy() > 0, np.zeros((7, 7))
    expected[np.ix_(free, free)] = np.linalg.inv((information + penalty)[np.ix_(free, free)])
    assert_allclose(res.cov_params(), expected, rtol=1e-5, atol=1e-10)
    assert_allclose(res.edf, np.trace(np.linalg.solve(information + penalty, information)), 1e-5)
    assert_allclose(res.lcv, res.edf - res.llf)


def test_intervals_keep_a_width_where_the_hazard_is_zero():
    (res, *_, penalty), (score, information) = late_events(), score_and_information()
    times, held = np.array([0, 1, 2.5, 4, 6]), res.params.to_numpy() == 0
    slopes = BASIS(times)
    value, error = slopes @ res.params, np.sqrt(np.diag(slopes @ res.cov_params() @ slopes.T))
    steps = Z**2 / (abs(score) + np.sqrt(score**2 + Z**2 * np.diag(information + penalty)))
    sharp = error < value
    factor = np.exp(Z * error / np.where(sharp, value, np.inf))
    upper = np.where(sharp, value * factor, value + Z * error) + (slopes * steps)[:, held].max(1)
    found = res.get_prediction(times=times).conf_int()
    assert value[0] == 0 < found[0, 1]
    assert_allclose(found.T, [sharp * value / factor, upper], rtol=1e-5)
    drawn = res.get_prediction(times=times, n_sim=200, seed=0).conf_int()
    assert_allclose(drawn[0], found[0])
    assert res.get_prediction(times=[0.5], which="survival").conf_int()[0, 0] < 1


def test_default_knots_are_equidistant_from_the_first_entry_to_the_last_time():
    data = cohort(150, 1)
    data[["entry", "left", "right", "time"]] += 60
    knots = np.linspace(60, data["time"].max(), 7).tolist()
    default, given = (
        IllnessDeathModel.from_formula(VISITS + right, data).fit(smoothing=[100] * 3)
        for right in ("mspline(t)", f"mspline(t, knots={knots})")
    )
    assert_allclose(default.params, given.params, atol=1e-8)
    assert default.predict(times=[60], which="p00") == 1
    with pytest.raises(ValueError, match="The time 59 is outside the knots"):
        default.predict(times=[62], which="p00", start=59)


def test_cross_validation_is_not_drawn_to_a_singular_information():
    model = IllnessDeathModel.from_formula(VISITS + "mspline(t) + x", cohort(150, 1, (3, 1, 0.7)))
    res = model.fit(criterion="lcv")
    assert res.converged and 6 < res.edf < 20
