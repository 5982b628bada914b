"""A search on differences of the information ends where one on its derivatives does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import smsurv
from smsurv.estimation._problem import RowStore


@pytest.mark.filterwarnings("ignore:The smooth of time misses the data")
@pytest.mark.parametrize("first", [600, 2400])
def test_a_loose_inner_fit_does_not_stall_the_search(first, monkeypatch):
    rows = smsurv.datasets.load("cancer").iloc[first : first + 600]
    formula = "Surv(t, dead) ~ s(t, k=6) + age + frailty(ward, dist='gamma')"
    model = smsurv.HazardModel.from_formula(formula, rows.assign(ward=np.arange(600) // 20))
    exact = model.fit()
    summed = RowStore.likelihood

    def without_derivatives(*arguments):
        likelihood = summed(*arguments)
        likelihood.analytic = False
        return likelihood

    monkeypatch.setattr(RowStore, "likelihood", without_derivatives)
    differenced = model.fit()
    assert_allclose(differenced.llf, exact.llf, rtol=0, atol=1e-4)
    assert_allclose(differenced.edf_corrected, exact.edf_corrected, rtol=1e-3)
