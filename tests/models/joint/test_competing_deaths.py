"""Of several terminal events, a risk is an incidence, and a quantile is labelled as net."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from risk_set_oracles import ROWS, histories

import smsurv


@pytest.fixture(scope="module")
def res():
    data = histories().eval("a = death * (id % 2)").eval("b = death - a")
    return smsurv.JointFrailtyModel.from_formula(
        ROWS + "x", data, groups="id", terminal=["a", "b"], frailties="shared", alpha=1
    ).fit()


def hazard(res, process, x):
    return np.exp(res.params[f"{process}:Intercept"] + x * res.params[f"{process}:x"])


def test_a_risk_allows_for_the_other_deaths(res):
    def risk(x):
        dying = hazard(res, "a", x) + hazard(res, "b", x)
        return hazard(res, "a", x) / dying * (1 - np.exp(-3 * dying))

    expected = {"risk_difference": risk(1) - risk(0), "risk_ratio": risk(1) / risk(0)}
    for which, value in expected.items():
        contrast = res.get_contrast({"x": 1}, {"x": 0}, 3, which, process="a")
        assert_allclose(contrast.predicted, value, rtol=1e-6)


def test_a_quantile_is_net_and_says_so(res):
    quantile = res.get_quantile({"x": 0}, 0.1, process="a")
    assert_allclose(quantile.predicted, -np.log(0.9) / hazard(res, "a", 0), rtol=1e-6)
    assert "net time to event" in repr(quantile)
    assert "net" not in repr(res.get_quantile({"x": 0}, 0.1, process="recurrent"))
