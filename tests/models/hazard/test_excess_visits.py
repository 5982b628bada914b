"""Excess hazards with deaths found at visits, against brute force and a known truth."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import (
    cell_changes,
    fit,
    jacobian,
    life_table,
    model,
    nodes,
    population_rate,
    registry,
)
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from statsmodels.tools.sm_exceptions import SpecificationWarning

import smsurv

LEFT = "Interval(left, right, entry=entry)"
TABLE = life_table().match()


@cache
def _cohort(size, excess_rate):
    people = registry(size)[["age", "year", "sex", "g", "z"]]
    entry = np.arange(size) % 3 / 4

    def log_excess(t, x):
        return np.log(excess_rate) - 0.3 * np.log(t) + 0.5 * x["z"]

    drawn = smsurv.simulate.survival(people, log_excess, 7, entry=entry, expected=TABLE, seed=2)
    time = drawn.pop("t")
    # Visits come every two years, and one death in five has its exact time.
    exact = np.arange(size) % 5 == 0
    left = np.where(exact, time, entry + (time - entry) // 2 * 2)
    right = np.where(exact, time, left + 2)
    seen = (drawn["dead"] == 1) & (right <= 7)
    return drawn.assign(left=left, right=np.where(seen, right, np.nan), time=time)


def cohort(size=300, excess_rate=0.15):
    return _cohort(size, excess_rate).copy()


def rate_at(rows, times):
    return population_rate(rows["age"].values + times, rows["year"].values + times, rows["sex"])


def population_cumhaz(data, start, stop):
    row, times, weights = nodes(start, stop, cell_changes(data), order=1)
    return np.bincount(row, weights * rate_at(data.iloc[row], times), len(data))


def log_chances(data, params, frailty=1.0):
    shape = 1 + params["log(t)"]
    scale = frailty * np.exp(params["Intercept"] + params["z"] * data["z"].to_numpy())
    left = data["left"].to_numpy()
    right = data["right"].fillna(data["left"]).to_numpy()
    terms = -scale * (left**shape - data["entry"].to_numpy() ** shape) / shape
    within = scale * (right**shape - left**shape) / shape + population_cumhaz(data, left, right)
    terms[right > left] += np.log(-np.expm1(-within[right > left]))
    exact = (data["right"] == left).to_numpy()
    terms[exact] += np.log(scale[exact] * left[exact] ** (shape - 1) + rate_at(data, left)[exact])
    return terms


def check_derivatives(excess, params):
    assert_allclose(excess.score(params), jacobian(excess.loglike, params), 1e-5, 1e-6)
    assert_allclose(excess.hessian(params), jacobian(excess.score, params), 1e-5, 1e-5)


def test_the_likelihood_against_brute_force_and_its_derivatives():
    data = cohort(60).assign(w=1.0 + np.arange(60) % 2)
    excess = model("log(t) + z", data, LEFT, expected=TABLE, weights="w")
    params = pd.Series([-2, -0.2, 0.3], excess.exog_names)
    assert_allclose(excess.loglike(params), data["w"] @ log_chances(data, params), 1e-7)
    check_derivatives(excess, params)
    spline = model("mspline(t, k=3) + z", data, LEFT, expected=TABLE)
    check_derivatives(spline, np.linspace(0.1, 0.3, len(spline.exog_names)))


def test_a_frailty_multiplies_the_excess_alone():
    data = cohort(60)
    right = "log(t) + z + frailty(g, dist='lognormal', truncated=False)"
    excess = model(right, data, LEFT, expected=TABLE)
    params = pd.Series([-2, -0.2, 0.3, np.log(0.5)], excess.exog_names)
    points, weights = np.polynomial.hermite_e.hermegauss(50)
    by_point = [
        np.bincount(data["g"], log_chances(data, params, np.exp(np.sqrt(0.5) * point)))
        for point in points
    ]
    expected = logsumexp(by_point, axis=0, b=weights[:, None] / weights.sum()).sum()
    assert_allclose(excess.loglike(params), expected, 1e-7)
    check_derivatives(excess, params)


def test_rows_with_the_same_interval_keep_their_own_population_rates():
    data = cohort().assign(z=0.0)
    excess = model("log(t)", data, LEFT, expected=TABLE)
    params = {"Intercept": -2, "log(t)": -0.2, "z": 0}
    assert_allclose(excess.loglike([-2, -0.2]), log_chances(data, params).sum(), 1e-7)


def test_exact_times_give_the_fit_and_the_residuals_of_surv():
    data = cohort()
    data = data.assign(left=data["time"], right=data["time"].where(data["dead"] == 1))
    res = fit("log(t) + z", data, LEFT, expected=TABLE)
    exact = fit("log(t) + z", data, "Surv(entry, time, dead)", expected=TABLE)
    assert_allclose([*res.params, res.llf], [*exact.params, exact.llf], 1e-6)
    assert_allclose(res.deviance_residuals, exact.deviance_residuals, atol=1e-6)


def test_the_truth_is_recovered_and_the_checks_agree_with_it():
    data = cohort(2000)
    res = fit("log(t) + z", data, LEFT, expected=TABLE)
    assert np.abs((res.params - [np.log(0.15), -0.3, 0.5]) / res.bse).max() < 3
    assert res.test_proportional_hazards().loc["GLOBAL", "pvalue"] > 0.01
    step = np.array([1e-5, 0, 0])
    scores = (log_chances(data, res.params + step) - log_chances(data, res.params - step)) / 2e-5
    assert_allclose(res.martingale_residuals, scores, atol=1e-5)
    assert np.isfinite(res.deviance_residuals).all()
    (curve,) = res._fitted_rows("plot_fit").observed(np.arange(len(data)))
    alive = res.get_standardized(times=[2, 4, 6], **curve.request).predicted
    assert_allclose(np.interp([2, 4, 6], curve.times, curve.values), alive, atol=0.04)


def test_a_smooth_of_time_fits_without_a_warning():
    assert fit("s(t, k=5) + z", cohort(), LEFT, expected=TABLE).converged


def test_the_expected_deaths_count_the_time_within_intervals():
    data = cohort(2000, excess_rate=1e-9)
    process = model("1", data, LEFT, expected=TABLE)._problem.processes[None]
    expected = process.population.expected_events(process.survival, np.ones(len(data)))
    last_at_risk = data["time"].where(data["right"].notna(), data["left"])
    assert_allclose(expected, population_cumhaz(data, data["entry"], last_at_risk).sum(), 0.02)


def test_a_table_of_frailer_people_is_noticed():
    data = cohort(600, excess_rate=0.01)
    data["age"] = np.minimum(data["age"] + 15, 98)
    with pytest.warns() as caught:
        model("1", data, LEFT, expected=TABLE).fit()
    assert SpecificationWarning in [warning.category for warning in caught]


def test_a_column_of_rates_and_the_multiplicative_scale_are_refused():
    with pytest.raises(ValueError, match="Pass a life table"):
        model("1", cohort(), LEFT, expected="rate")
    with pytest.raises(ValueError, match="Use scale='additive'"):
        model("1", cohort(), LEFT, expected=TABLE, scale="multiplicative")
