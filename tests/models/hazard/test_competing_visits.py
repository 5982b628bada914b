"""Competing causes found at visits, against brute force, closed forms and a known truth."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import jacobian
from multistate import Intensity
from numpy.testing import assert_allclose
from scipy.integrate import quad
from statsmodels.tools.sm_exceptions import MissingDataError, SpecificationWarning

import smsurv
from smsurv import CompetingRisksModel

RESPONSE = "Interval(left, right, entry=entry, cause=cause) ~ "
KNOTS = [0, 2, 8]
MSPLINE = f"mspline(t, knots={KNOTS}) + x"


def model(right, data, **arguments):
    return CompetingRisksModel.from_formula(RESPONSE + right, data, **arguments)


def every_kind():
    nan = np.nan
    rows = [
        (1, 2, 3.5, 1),
        (0, nan, 2, 2),
        (0.5, 0.5, 1.5, 3),
        (0, 4, np.inf, 0),
        (1.2, 3, 3, 2),
        (0, 0, nan, nan),
        (1, 7, nan, nan),
        (0, 6, 8, 2),
        (0.7, nan, 5, 1),
        (0, 1, 1, 1),
        (0, 0, 3, 1),
        (0, 1, 7, 3),
    ]
    data = pd.DataFrame(rows, columns=["entry", "left", "right", "cause"])
    return data.assign(x=np.arange(len(data)) % 4 / 3, w=1.0 + np.arange(len(data)) % 3)


@cache
def _cohort(size):
    rng = np.random.default_rng(3)
    x = rng.integers(2, size=size)
    entry = rng.uniform(0, 1, size) * (rng.random(size) < 0.3)
    # The hazards are 0.3 exp(0.6 x) and 0.2 t exp(-0.5 x).
    first = entry + rng.exponential(size=size) / (0.3 * np.exp(0.6 * x))
    second = np.sqrt(entry**2 + rng.exponential(size=size) / (0.1 * np.exp(-0.5 * x)))
    time = np.minimum(first, second)
    spacing = rng.uniform(0.5, 1.2, size)
    visits_passed = np.minimum((time - entry) // spacing, 3)
    left = entry + spacing * visits_passed
    right = np.where(visits_passed < 3, left + spacing, np.nan)
    cause = np.where(visits_passed < 3, 1 + (second < first), 0)
    columns = {"entry": entry, "left": left, "right": right, "cause": cause, "x": x}
    return pd.DataFrame(columns).assign(g=np.arange(size) % 8, time=time)


def cohort(size=300):
    return _cohort(size).copy()


def log_chance(params, row):
    hazards = {cause: Intensity.of(params, str(cause), row.x, KNOTS) for cause in (1, 2, 3)}
    left = row.entry if np.isnan(row.left) else row.left

    def event_free(time):
        return np.exp(sum(rate.total(row.entry) - rate.total(time) for rate in hazards.values()))

    def density(time):
        return hazards[row.cause](time) * event_free(time)

    if not np.isfinite(row.right):
        return np.log(event_free(left))
    if left == row.right:
        return np.log(density(left))
    kinks = [2] if left < 2 < row.right else None
    return np.log(quad(density, left, row.right, points=kinks, epsabs=1e-11)[0])


@pytest.mark.parametrize("formulas", [{}, {1: MSPLINE, 3: MSPLINE}])
def test_the_likelihood_against_brute_force_and_its_derivatives(formulas):
    data = every_kind()
    visits = model("log(t) + x", data, formulas=formulas, weights="w")
    params = pd.Series(np.linspace(0.2, 0.6, len(visits.exog_names)), visits.exog_names)
    params[params.index.str.contains("Intercept")] -= 2
    params[params.index.str.contains("log")] *= -1
    expected = sum(row.w * log_chance(params, row) for row in data.itertuples())
    assert_allclose(visits.loglike(params), expected, rtol=1e-6)
    assert_allclose(visits.score(params), jacobian(visits.loglike, params), 1e-5, 1e-6)
    assert_allclose(visits.hessian(params), jacobian(visits.score, params), 1e-5, 1e-5)


def test_constant_hazards_share_out_the_hazard_of_any_cause():
    data = cohort()
    res = model("1", data).fit()
    any_cause = smsurv.HazardModel.from_formula("Interval(left, right, entry) ~ 1", data).fit()
    events = np.bincount(data["cause"])[1:]
    shares = events / events.sum()
    assert_allclose(np.exp(res.params), np.exp(any_cause.params.iloc[0]) * shares, 1e-6)
    assert_allclose(res.llf, any_cause.llf + events @ np.log(shares))
    # A martingale residual is the row's score in the intercept.
    residuals = res.martingale_residuals.to_numpy()
    assert_allclose(residuals.sum(axis=1), any_cause.martingale_residuals, atol=1e-6)
    bread = res.cov_params().to_numpy()
    robust = res.model.fit(cov_type="cluster")
    assert_allclose(robust.cov_params(), bread @ residuals.T @ residuals @ bread, 0.01, 1e-6)


def test_exact_times_give_the_fit_of_surv():
    data = cohort().assign(left=lambda rows: rows["time"].where(rows["cause"] > 0, rows["left"]))
    data["right"] = data["left"].where(data["cause"] > 0)
    res = model("log(t) + x", data).fit()
    exact = CompetingRisksModel.from_formula("Surv(entry, left, cause) ~ log(t) + x", data).fit()
    assert_allclose(res.params, exact.params, 1e-6)
    assert_allclose([res.llf, res.bic], [exact.llf, exact.bic])


def test_the_truth_is_recovered_and_the_checks_agree_with_it():
    res = model("log(t) + x", cohort(2500)).fit()
    truth = [np.log(0.3), 0, 0.6, np.log(0.2), 1, -0.5]
    assert np.abs((res.params - truth) / res.bse).max() < 3
    assert res.test_proportional_hazards().loc["GLOBAL", "pvalue"] > 0.01
    rows = np.flatnonzero(cohort(2500)["x"] == 0)
    for curve in res._fitted_rows("plot_fit").observed(rows):
        times = [1, 1.5, 2, 2.5]
        risks = res.predict({"x": 0}, times, which="cif", cause=curve.request["cause"])
        assert_allclose(np.interp(times, curve.times, curve.values), risks, atol=0.05)


def test_piecewise_constant_hazards_maximize_the_joint_likelihood():
    data = cohort()
    access = model("1", data).fit()._fitted_rows("plot_fit")
    observed = access.observed_hazards(np.arange(len(data)))
    edges = observed[0].edges
    steps = model(f"pwc(t, breaks={edges.tolist()})", data)
    log_rates = [np.log(np.maximum(cause.values, 1e-9)) for cause in observed]
    params = np.concatenate([np.append(rates[0], rates[1:] - rates[0]) for rates in log_rates])
    assert_allclose(steps.score(params), 0, atol=0.01)


def test_smooths_fit_without_a_warning_and_are_saved(tmp_path):
    res = model("s(t, k=4) + x", cohort(), formulas={2: "log(t) + re(g)"}).fit()
    assert res.converged
    res.save(tmp_path / "fit.smsurv")
    loaded = smsurv.load(tmp_path / "fit.smsurv")
    risk = res.predict({"x": 0}, [2], which="cif", cause=1)
    assert_allclose(loaded.predict({"x": 0}, [2], which="cif", cause=1), risk)


@pytest.mark.parametrize(("label", "censored"), [(None, 0), ("", 0), ("none", "none")])
def test_censored_rows_are_kept_whether_their_cause_is_blank_or_not(label, censored):
    data = cohort()
    text = data.assign(cause=data["cause"].map({0: label, 1: "a", 2: "b"}))
    res = model("x", text, censored=censored, missing="raise").fit()
    assert res.nobs == len(data)
    assert res.params.index[0] == "a:Intercept"
    assert_allclose(res.params, model("x", data).fit().params)


def test_an_event_with_no_cause_is_dropped_with_a_warning():
    data = every_kind()
    data.loc[0, "cause"] = np.nan
    with pytest.warns(SpecificationWarning, match="'cause' is missing in 1 row .* with an event"):
        assert len(model("1", data).endog) == len(data) - 1
    with pytest.raises(MissingDataError, match="cause of their own"):
        model("1", data, missing="raise")


@pytest.mark.parametrize(
    ("row", "cause", "message"),
    [(0, 0, "'cause' is the censored value 0, in 1 row"), (3, 1, "'right' is missing, in 1 row")],
)
def test_the_cause_must_agree_with_the_right_bound(row, cause, message):
    data = every_kind()
    data.loc[row, "cause"] = cause
    with pytest.raises(ValueError, match=message):
        model("1", data)


def test_a_cause_is_needed_here_and_refused_elsewhere():
    data = every_kind()
    with pytest.raises(ValueError, match="cause=cause"):
        CompetingRisksModel.from_formula("Interval(left, right) ~ 1", data)
    for other, death, arguments in (
        (smsurv.HazardModel, "", {}),
        (smsurv.ExcessHazardModel, "", {"expected": "x"}),
        (smsurv.FineGrayModel, "", {"cause": 1}),
        (smsurv.IllnessDeathModel, "+ Surv(w, 1)", {}),
    ):
        formula = f"Interval(left, right, cause=cause) {death} ~ x"
        with pytest.raises(ValueError, match="Only CompetingRisksModel takes cause="):
            other.from_formula(formula, data, **arguments)
