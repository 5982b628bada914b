"""The interval of a step curve's quantile inverts the curve's pointwise band."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smsurv

SHARES = [0.1, 0.3, 0.5, 0.8]
NEW = pd.DataFrame({"x": [0.0, -1.0], "site": [0, 1]})


def cohort(size, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    event = rng.exponential(size=size) * np.exp(-0.5 * x)
    end = rng.uniform(0.2, 2, size)
    cause = np.where(event <= end, rng.choice([1, 1, 2], size), 0)
    time = np.minimum(event, end)
    # Both sites are followed to the same time.
    time[:2] = 2
    cause[:2] = 0
    return pd.DataFrame({"time": time, "cause": cause, "x": x, "site": np.arange(size) % 2})


def first_time(times, reached):
    return times[reached.argmax()] if reached.any() else np.inf


@pytest.mark.filterwarnings("ignore:The share q is never reached")
@pytest.mark.parametrize(
    ("fine_gray", "right", "start"),
    [(False, "x", None), (False, "x", 0.3), (False, "x + strata(site)", None), (True, "x", None)],
)
def test_the_limits_are_where_the_band_first_reaches_the_share(fine_gray, right, start):
    data = cohort(80, 0)
    if fine_gray:
        model = smsurv.FineGrayModel.from_formula(f"Surv(time, cause) ~ {right}", data, cause=1)
    else:
        model = smsurv.CoxModel.from_formula(f"Surv(time, cause > 0) ~ {right}", data)
    res = model.fit(n_jobs=1)
    times = np.unique(data["time"][data["time"] > (start or 0)])
    expected = []
    for row in range(len(NEW)):
        band = res.get_prediction(NEW.iloc[[row]], times, start=start).conf_int(0.1)
        lower, upper = (band if fine_gray else 1 - band[:, ::-1]).T
        expected += [[first_time(times, upper >= q), first_time(times, lower >= q)] for q in SHARES]
    assert np.isinf(expected).any()
    assert_allclose(res.get_quantile(NEW, SHARES, start=start).conf_int(0.1), expected)


@pytest.mark.slow
def test_the_interval_of_a_median_covers_in_small_samples():
    covered = []
    for seed in range(40):
        data = cohort(40, seed)[2:]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            res = smsurv.CoxModel.from_formula("Surv(time, cause > 0) ~ x", data).fit(n_jobs=1)
            lower, upper = res.get_quantile({"x": 0}).conf_int()[0]
        covered.append(lower <= np.log(2) <= upper)
    assert np.mean(covered) >= 0.9
