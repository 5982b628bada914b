"""A Cox fit in which one row's log risk is far beyond the range of a double."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from statsmodels.tools.sm_exceptions import SpecificationWarning

import smsurv

FORMULA = "Surv(t, dead) ~ x + z"


def cohort():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=300), "z": rng.integers(2, size=300)})
    data["t"] = rng.exponential(np.exp(-0.5 * data["x"]))
    data["dead"] = rng.random(300) < 0.8
    return data.sort_values("t", ignore_index=True)


@pytest.mark.parametrize(("row", "value"), [(0, 99999), (0, 999999), (299, -99999)])
def test_a_certain_event_adds_nothing(row, value):
    data = cohort()
    data.loc[row, ["x", "dead"]] = value, True
    with pytest.warns(SpecificationWarning, match=f"x gives 1 row .index {row}."):
        res = smsurv.CoxModel.from_formula(FORMULA, data).fit()
    without = smsurv.CoxModel.from_formula(FORMULA, data.drop(row)).fit()
    assert res.converged
    assert_allclose(res.params, without.params, atol=1e-4)
    # The ridge may keep up to a thousandth of the precision.
    assert_allclose(res.bse, without.bse, rtol=5e-4)
    assert_allclose(res.llf, without.llf, atol=1e-6)

    patient = {"x": 0, "z": 0}
    survival = res.get_prediction(patient, times=[1], which="survival")
    expected = without.get_prediction(patient, times=[1], which="survival")
    assert_allclose([survival.predicted, survival.se], [expected.predicted, expected.se], atol=1e-4)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_the_likelihood_is_exact_where_outliers_outlive_others():
    data = cohort()
    data.loc[[5, 20, 280], "x"] = 9000, 2000, -4000
    params = np.array([0.5, -0.2])
    res = smsurv.CoxModel.from_formula(FORMULA, data).fit(start_params=params, maxiter=0)

    eta = data[["x", "z"]].to_numpy() @ params
    terms = [eta[row] - logsumexp(eta[row:]) for row in np.flatnonzero(data["dead"])]
    assert_allclose(res.llf, np.sum(terms), rtol=1e-10)
