"""Uno's concordance, against R's survival and against a sum over all the pairs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smsurv

ROW = np.arange(1, 61)
DATA = pd.DataFrame(
    {
        "x": ROW * 7 % 11 / 5,
        "g": ROW % 2,
        "time": 1 + ROW * 13 % 17 + (10 - ROW * 7 % 11) // 2,
        "dead": (ROW * 5 % 7 > 1).astype(int),
    }
)


@pytest.fixture(scope="module")
def res():
    return smsurv.CoxModel.from_formula("Surv(time, dead) ~ x + g", DATA).fit()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"method": "uno"}, 0.592902920414),
        ({"method": "uno", "tau": 12}, 0.598572396788),
        ({"method": "uno", "time": 12}, 0.598572396788),
        ({"tau": 12}, 0.606044538706),
        ({"time": 12}, 0.592419080068),
    ],
)
def test_the_concordance_is_that_of_r(res, options, expected):
    """The values are from ``concordance(fit, timewt="n/G2", ymax=)`` of the package survival."""
    assert_allclose(res.concordance(DATA, **options), expected, rtol=1e-9)


def test_competing_events_weigh_by_their_own_time():
    data = DATA.assign(cause=DATA["dead"] * (1 + (ROW % 3 == 0)))
    results = smsurv.FineGrayModel.from_formula("Surv(time, cause) ~ x", data, cause=1).fit()
    time, cause = data["time"].to_numpy(), data["cause"].to_numpy()
    seen = np.ones(len(data))
    for at in np.unique(time[cause == 0]):
        censored = np.sum((time == at) & (cause == 0))
        seen[time > at] *= 1 - censored / (censored + np.sum(time > at))
    risk = data["x"].to_numpy() * results.params["x"]
    comparable = 0
    concordant = 0
    for row in np.flatnonzero(cause == 1):
        later = (time > time[row]) | ((time == time[row]) & (cause != 1))
        earlier = (time < time[row]) & (cause == 2)
        weights = (later / seen[row] + earlier / seen) / seen[row]
        comparable += weights.sum()
        concordant += weights @ (1 + np.sign(risk[row] - risk)) / 2
    assert_allclose(results.concordance(data, method="uno"), concordant / comparable)
