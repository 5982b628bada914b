"""Codes for an open bound, times of many magnitudes, and the follow-up as a covariate."""

import numpy as np
import pytest
from hazard_helpers import model, registry
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

import smsurv

DATA = registry().rename(columns={"t": "time"})
VISITS = DATA.assign(
    left=np.floor(DATA["time"]), right=(np.floor(DATA["time"]) + 1).where(DATA["dead"] == 1)
)


@pytest.mark.parametrize("code", [99, 999.9, 9999, 1e6, 1e99])
def test_a_code_for_an_open_bound_is_refused(code):
    data = VISITS.fillna({"right": code})
    with pytest.raises(ValueError, match="'right' is .* far beyond.*mask"):
        model("s(t)", data, "Interval(left, right)")
    with pytest.raises(ValueError, match="'right' is .* far beyond"):
        smsurv.IllnessDeathModel.from_formula(
            "Interval(left, right) + Surv(time + 1, dead) ~ 1", data
        )


def test_a_code_near_the_real_times_warns():
    data = VISITS.assign(left=80 * VISITS["left"], right=(80 * VISITS["right"]).fillna(999))
    with pytest.warns(ValueWarning, match="no row is right-censored.*999"):
        model("1", data, "Interval(left, right)")


def test_times_of_many_magnitudes_fit_as_their_ranks():
    data = DATA.assign(time=DATA["time"] ** 25)
    fits = [
        smsurv.CoxModel.from_formula("Surv(time, dead) ~ x", rows).fit().params
        for rows in (data, data.assign(time=data["time"].rank()))
    ]
    assert_allclose(*fits)


@pytest.mark.parametrize("kind", [smsurv.CoxModel, smsurv.HazardModel])
def test_the_follow_up_is_no_covariate(kind):
    data = DATA.assign(leaves=DATA["age"] + DATA["time"], days=np.ceil(365 * DATA["time"]))
    with pytest.raises(ValueError, match="'time' is part of the outcome"):
        kind.from_formula("Surv(age, age + time, dead) ~ log(time)", data)
    for formula in (
        "Surv(age, leaves, dead) ~ time",
        "Surv(time, dead) ~ days",
        "Surv(age, age + time, dead) ~ leaves",
    ):
        with pytest.warns(SpecificationWarning, match="part of the outcome"):
            kind.from_formula(formula, data)
    assert "age" in kind.from_formula("Surv(age, age + time / 100, dead) ~ age", data).exog_names
