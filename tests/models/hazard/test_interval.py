"""Interval-censored responses in the hazard model."""

import numpy as np
import pandas as pd
import pytest
from multistate import Intensity, cohort, differences, log_frailty_grid, log_prior
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from statsmodels.tools.sm_exceptions import MissingDataError

from smsurv import HazardModel

RESPONSE = "Interval(left, right, entry=entry) ~ "
KNOTS = [0, 2, 8]
BASELINES = pytest.mark.parametrize("right", ["log(t) * x", f"mspline(t, knots={KNOTS}) + x"])


def every_kind():
    nan = np.nan
    rows = [
        (1, 2, 3.5),
        (0, nan, 2),
        (0.5, 0.5, 1.5),
        (0, 4, np.inf),
        (1.2, 3, 3),
        (0, 0, nan),
        (2, 2, nan),
        (1, 7, nan),
        (0, 6, 8),
        (0.7, nan, 5),
        (0, 1, 1),
    ]
    data = pd.DataFrame(rows, columns=["entry", "left", "right"])
    return data.assign(x=np.arange(len(data)) % 3 / 2, g=np.arange(len(data)) % 4)


def log_chance(params, row, scale=1.0):
    rate = Intensity.of(params, None, row.x, KNOTS)
    left = row.entry if np.isnan(row.left) else row.left
    before = -scale * (rate.total(left) - rate.total(row.entry))
    if not np.isfinite(row.right):
        return before
    if left == row.right:
        return before + np.log(scale * rate(left))
    return before + np.log(-np.expm1(-scale * (rate.total(row.right) - rate.total(left))))


def at_some_params(right):
    model = HazardModel.from_formula(RESPONSE + right, every_kind())
    params = pd.Series(np.linspace(0.2, 0.6, len(model.exog_names)), model.exog_names)
    params[params.index.isin(["Intercept", "log(t)"])] *= -2
    return model, params


def check_derivatives(model, params):
    assert_allclose(model.score(params), differences(model.loglike, params), rtol=1e-5, atol=1e-6)
    assert_allclose(model.hessian(params), differences(model.score, params), rtol=1e-5, atol=1e-5)


@BASELINES
def test_likelihood_of_every_kind_of_row(right):
    model, params = at_some_params(right)
    expected = sum(log_chance(params, row) for row in every_kind().itertuples())
    assert_allclose(model.loglike(params), expected, atol=2e-5)
    check_derivatives(model, params)


@BASELINES
@pytest.mark.parametrize("dist", ["gamma", "lognormal"])
@pytest.mark.parametrize("truncated", [True, False])
def test_likelihood_with_a_frailty(right, dist, truncated):
    model, params = at_some_params(f"{right} + frailty(g, dist='{dist}', truncated={truncated})")
    (b, weights), expected = log_frailty_grid(1001), 0
    weights = weights + log_prior(b, np.exp(params.iloc[-1]), dist)
    for _, group in every_kind().groupby("g"):
        rows, u = list(group.itertuples()), np.exp(b)
        before = sum(Intensity.of(params, None, row.x, KNOTS).total(row.entry) for row in rows)
        prior = weights - truncated * u * before
        seen = sum(log_chance(params, row, u) for row in rows)
        expected += logsumexp(prior + seen) - logsumexp(prior)
    assert_allclose(model.loglike(params), expected, atol=2e-5)
    if truncated:
        check_derivatives(model, params)


def test_ever_shorter_intervals_become_exact_times():
    data = cohort(200, 1).assign(
        left=lambda d: d["onset"].fillna(d["time"]), ill=lambda d: d["onset"].notna()
    )
    right = "s(t, knots=[0, 2, 4, 10]) + x"
    exact = HazardModel.from_formula("Surv(entry, left, ill) ~ " + right, data).fit()
    for width in (0, 2.0**-30):
        res = HazardModel.from_formula(RESPONSE + right, data.assign(right=data["onset"] + width))
        res = res.fit()
        assert_allclose(res.llf - data["ill"].sum() * np.log(width or 1), exact.llf, atol=1e-3)
        assert_allclose(res.bse["x"], exact.bse["x"], rtol=1e-4)


@pytest.mark.parametrize("right", ["log(t)", "s(t) + t:x", "mspline(t) + x", "t + frailty(g)"])
def test_without_exact_rows_on_the_age_axis_in_any_order_and_unit(right):
    data, times = cohort(300, 2, covariance=[1, 0, 0]), ["entry", "left", "right"]
    data[times] += 60 * ("frailty" not in right)
    right = right.replace("(g)", "(g, truncated=True)")
    months = data.assign(**{name: 12 * data[name] for name in times}).sample(frac=1, random_state=0)
    first, second = (HazardModel.from_formula(RESPONSE + right, d).fit() for d in (data, months))
    assert first.converged and second.converged
    assert_allclose([second.llf, second.edf], [first.llf, first.edf], atol=2e-3)


def test_a_weight_repeats_its_row():
    data = every_kind().assign(w=lambda d: 1 + d["g"])
    weighted = HazardModel.from_formula(RESPONSE + "log(t)", data, weights="w").fit()
    repeated = HazardModel.from_formula(RESPONSE + "log(t)", data.loc[data.index.repeat(data["w"])])
    assert_allclose(weighted.bse, repeated.fit().bse, rtol=1e-5)


def test_only_a_row_with_neither_bound_is_missing():
    data = every_kind()
    assert HazardModel.from_formula(RESPONSE + "x", data, missing="raise").fit().nobs == 11
    data.loc[0, ["left", "right"]] = np.nan
    assert HazardModel.from_formula(RESPONSE + "x", data).fit().nobs == 10
    with pytest.raises(MissingDataError, match="neither bound in 1 row"):
        HazardModel.from_formula(RESPONSE + "x", data, missing="raise")


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((4, 3), "'left' is after 'right'"),
        ((0.5, 3), "'left' is before 'entry'"),
        ((np.nan, 1), "'right' is not after 'entry'"),
        ((-1, 3), "'left' is negative"),
    ],
)
def test_bounds_out_of_order_name_their_rows(bounds, message):
    data = every_kind()
    data.loc[0, ["left", "right"]] = bounds
    with pytest.raises(ValueError, match=rf"{message} in 1 row \(index 0\)"):
        HazardModel.from_formula(RESPONSE + "x", data)


def test_a_bound_is_not_the_time_axis():
    with pytest.raises(ValueError, match="'right' is a bound .* the time axis is t"):
        HazardModel.from_formula(RESPONSE + "s(right)", every_kind())
