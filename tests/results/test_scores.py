"""The scores remember the fit, never saturate, and take data as they come."""

import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import smsurv

pytestmark = pytest.mark.filterwarnings("ignore:Extrapolating")


def cohort(effect=0.7, size=300):
    rng = np.random.default_rng(0)
    x = rng.normal(size=size)
    event = rng.exponential(size=size) * np.exp(-effect * x)
    end = np.minimum(rng.exponential(5, size), 2)
    dead = (event < end).astype(int)
    return pd.DataFrame(
        {
            "time": np.minimum(event, end),
            "dead": dead,
            "cause": dead * rng.integers(1, 3, size),
            "x": x,
            "site": rng.choice(["a", "b"], size),
            "w": rng.integers(0, 4, size),
        }
    )


def fit(kind, formula, data, **options):
    return getattr(smsurv, kind).from_formula(formula, data, **options).fit(n_jobs=1)


def by_pairs(data, allowed=True):
    """The concordance of x; row i of the pairs is the earlier event."""
    time = data["time"].to_numpy()
    x = data["x"].to_numpy()
    pairs = (time[:, None] < time) & (data["dead"].to_numpy() == 1)[:, None] & allowed
    return np.mean((x[:, None] > x)[pairs])


@pytest.mark.parametrize("horizon", [0, 1e-30, 1, 1e6])
@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        ("CoxModel", "Surv(time, dead) ~ x", {}),
        ("HazardModel", "Surv(time, dead) ~ log(t) + x", {}),
        ("HazardModel", "Surv(time, dead) ~ x + offset(0 * x * t)", {}),
        ("FineGrayModel", "Surv(time, dead) ~ x", {"cause": 1}),
    ],
)
def test_concordance_does_not_saturate(kind, formula, options, horizon):
    data = cohort(effect=5)
    assert_allclose(fit(kind, formula, data, **options).concordance(data, horizon), by_pairs(data))


def test_concordance_of_an_incidence_near_one():
    data = cohort()
    res = fit("CompetingRisksModel", "Surv(time, cause) ~ x", data, formulas={2: "1"})
    new = data.assign(x=60 + data["x"], cause=data["dead"])
    assert_allclose(res.concordance(new, 1, cause=1), by_pairs(data))


@pytest.mark.parametrize("horizon", [0, 1, 50])
def test_concordance_within_strata(horizon):
    data = cohort()
    res = fit("CoxModel", "Surv(time, dead) ~ x + strata(site)", data)
    site = data["site"].to_numpy(dtype=object)
    expected = by_pairs(data, site[:, None] == site)
    assert_allclose(res.concordance(data, horizon, strata="site"), expected)


def test_concordance_after_late_entry():
    data = cohort()
    data["entry"] = data["time"] * np.random.default_rng(1).uniform(size=len(data))
    res = fit("CoxModel", "Surv(entry, time, dead) ~ x", data)
    at_risk = data["entry"].to_numpy() < data["time"].to_numpy()[:, None]
    assert_allclose(res.concordance(data), by_pairs(data, at_risk))
    with pytest.raises(ValueError, match="followed from 0"):
        res.brier_score(data, [1])


@pytest.mark.parametrize(
    ("kind", "options"), [("CompetingRisksModel", {}), ("FineGrayModel", {"cause": 1})]
)
def test_the_code_of_the_censored_is_remembered(kind, options):
    data = cohort()
    recoded = data.assign(cause=data["cause"].replace(0, 9))
    usual = fit(kind, "Surv(time, cause) ~ x", data, **options)
    res = fit(kind, "Surv(time, cause) ~ x", recoded, censored=9, **options)
    expected = usual.brier_score(data, [1], cause=1)
    assert_allclose(res.brier_score(recoded, [1], cause=1), expected)
    assert_allclose(res.brier_score(data, [1], cause=1, censored=0), expected)
    assert_allclose(res.concordance(recoded, cause=1), usual.concordance(data, cause=1))
    with pytest.raises(ValueError, match="censored="):
        res.concordance(data, cause=1)
    assert "censored: Any = 0," in str(inspect.signature(res.concordance))


def test_fine_gray_refuses_another_cause():
    res = fit("FineGrayModel", "Surv(time, cause) ~ x", cohort(), cause=2)
    with pytest.raises(ValueError, match="predicts the cause 2 alone"):
        res.plot_calibration(cohort(), 1, cause=1)


def test_brier_score_on_the_closing_date():
    data = pd.DataFrame({"t": [1, 2, 3, 4, 4, 4], "dead": [1, 0, 1, 1, 0, 0]})
    res = fit("HazardModel", "Surv(t, dead) ~ 1", data)
    risk = 1 - np.exp(-4 * 3 / 18)
    # One of five is censored at time 2, so the last four rows stand for five.
    expected = ((1 + 2 * 1.25) * (1 - risk) ** 2 + 2 * 1.25 * risk**2) / 6
    assert_allclose(res.brier_score(data, 4), expected)


def test_weights_count_as_repeated_rows():
    data = cohort()
    repeated = data.loc[data.index.repeat(data["w"])]
    res = fit("HazardModel", "Surv(time, dead) ~ x + x:t", data)
    shuffled = data["w"].sample(frac=1, random_state=0)
    assert_allclose(res.concordance(data, weights=shuffled), res.concordance(repeated))
    assert_allclose(res.brier_score(data, [1, 2], weights="w"), res.brier_score(repeated, [1, 2]))


def test_missing_values_are_left_out_with_a_warning():
    data = cohort()
    res = fit("CoxModel", "Surv(time, dead) ~ x", data)
    holed = data.assign(x=data["x"].mask(data.index < 7))
    with pytest.warns(ValueWarning, match="leaves out 7 rows of 300.*'x'"):
        assert_allclose(res.concordance(holed), by_pairs(data[7:]))


def test_filled_values_are_scored():
    data = cohort()
    holed = data.assign(x=data["x"].mask(data.index < 7))
    filled = holed.fillna(0)
    res = fit("CoxModel", "Surv(time, dead) ~ x.fillna(0)", holed)
    plain = fit("CoxModel", "Surv(time, dead) ~ x", filled)
    assert_allclose(res.concordance(holed), plain.concordance(filled))
    assert_allclose(res.brier_score(holed, [1]), plain.brier_score(filled, [1]))
