"""A standardized mean among some of the people weights each row by its chance of being one."""

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import numerical_errors
from numpy.testing import assert_allclose
from risk_set_oracles import competing, visits

import smsurv

ROWS = pd.DataFrame({"x": [-1.5, 1.5], "w": [2, 1]})
pytestmark = pytest.mark.filterwarnings("ignore:.*still alive at the last observed time")


@pytest.fixture(scope="module")
def res():
    formula = "Interval(left, right) + Surv(end, dead) ~ x"
    return smsurv.IllnessDeathModel.from_formula(formula, visits(competing())).fit()


def total(res, which, time):
    return ROWS["w"] @ res.predict(ROWS, time, which, start=0.5)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize("time", [2, np.inf])
def test_the_time_lived_ill_by_all_who_fall_ill(res, time):
    def ratio(results):
        return np.array([total(results, "le_ill", time) / total(results, "F01", time)])

    average = res.get_standardized(ROWS, time, "le_if_ill", weights="w", start=0.5)
    assert_allclose(average.predicted, ratio(res), rtol=1e-6)
    if np.isfinite(time):
        assert_allclose(average.se, numerical_errors(res, ratio), rtol=1e-3)


def test_no_time_is_lived_ill_by_the_start(res):
    assert res.get_standardized(ROWS, [0.5, 1], "le_if_ill", start=0.5).predicted[0] == 0


def test_the_life_left_to_the_survivors(res):
    average = res.get_standardized(ROWS, 2, "le_alive", weights="w", start=0.5)
    life_left = total(res, "le_total", np.inf) - total(res, "le_total", 2)
    survivors = ROWS["w"].sum() - total(res, "p02", 2)
    assert_allclose(average.predicted, life_left / survivors, rtol=1e-4)
