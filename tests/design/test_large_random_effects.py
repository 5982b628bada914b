"""A large re() is fitted by a Schur complement, and gives what the dense fit does."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smsurv
from smsurv.design import _build


def cohort(groups, size, seed=1):
    rng = np.random.default_rng(seed)
    g, n = np.repeat(np.arange(groups), size), groups * size
    x, site = rng.normal(size=n), rng.integers(8, size=n)
    eta = 0.5 * x + rng.normal(0, 0.5, groups)[g] + rng.normal(0, 0.4, 8)[site]
    t = (rng.exponential(size=n) / np.exp(eta)) ** 0.8
    return pd.DataFrame(
        {"g": g, "site": site, "x": x, "t": np.minimum(t, 2), "dead": t < 2, "rate": 0.05}
    )


@pytest.mark.parametrize("criterion", ["laml", "lcv"])
@pytest.mark.parametrize("term", ["re(g)", "re(g, x)"])
def test_equals_the_dense_fit(monkeypatch, criterion, term):
    data, formula = cohort(40, 20), f"Surv(t, dead) ~ s(t, k=6) + x + {term} + re(site)"
    full = smsurv.ExcessHazardModel.from_formula(formula, data, expected="rate").fit(criterion)
    monkeypatch.setattr(_build, "WIDE_LEVELS", 20)
    model = smsurv.ExcessHazardModel.from_formula(formula, data, expected="rate")
    wide, names = model.fit(criterion), full.params.index
    assert wide.converged and not isinstance(wide._record.covariance, np.ndarray)
    assert_allclose(
        [wide.llf, wide.edf, wide.laml, wide.lcv],
        [full.llf, full.edf, full.laml, full.lcv],
        atol=2e-3,
    )
    assert_allclose(wide.params[names], full.params, atol=1e-4)
    assert_allclose(wide.cov_params().loc[names, names], full.cov_params(), atol=1e-5)
    assert_allclose(wide.frailty_variance, full.frailty_variance, rtol=1e-3)
    assert_allclose(wide.frailty_variance_se, full.frailty_variance_se, rtol=2e-3)
    assert_allclose(wide.t_test("x = 0.5").tvalue, full.t_test("x = 0.5").tvalue, atol=1e-3)
    assert_allclose(model.loglike(wide.params), wide.llf)
    assert_allclose(wide.qic, full.qic, atol=5e-3)
    assert_allclose(wide.test_proportional_hazards(), full.test_proportional_hazards(), atol=1e-3)
    new = {"x": [1, -1], "g": [3, 7], "site": [0, 1]}
    frames = [
        res.get_prediction(new, [0.5, 1], "survival", frailty="group").summary_frame()
        for res in (wide, full)
    ]
    assert_allclose(*frames, rtol=1e-3)


def test_a_sandwich_forms_the_matrices(monkeypatch):
    data, formula = cohort(40, 20), "Surv(t, dead) ~ log(t) + x + re(g)"
    full = smsurv.HazardModel.from_formula(formula, data).fit(cov_type="cluster")
    monkeypatch.setattr(_build, "WIDE_LEVELS", 20)
    assert_allclose(
        smsurv.HazardModel.from_formula(formula, data).fit(cov_type="cluster").bse,
        full.bse,
        rtol=1e-6,
    )


@pytest.mark.slow
def test_ten_thousand_levels_need_no_square_array():
    data = cohort(10_000, 7).assign(site=0)
    tracemalloc.start()
    model = smsurv.HazardModel.from_formula("Surv(t, dead) ~ t + x + re(g)", data)
    res = model.fit(cov_type="corrected")
    text, table = str(res.summary()), res.wald_test_terms().table
    risk = res.get_prediction(
        {"x": [0], "g": [5]}, [1], "survival", frailty="group", n_sim=50, seed=1
    )
    limits, peak = risk.conf_int(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000**2
    assert res.converged and "re(g)" in text and table.loc["x", "pvalue"] < 1e-10
    assert abs(res.frailty_variance.iloc[0] - 0.25) < 0.08
    assert limits[0, 0] < risk.predicted[0] < limits[0, 1]
    with pytest.raises(ValueError, match="10,000 levels of re\\(g\\)"):
        model.fit(cov_type="cluster")


@pytest.mark.parametrize("terms", ["s(t, k=5) + re(g, t)", "s(x + t, k=5) + re(site, t) + re(g)"])
def test_the_uncertainty_of_the_variances_equals_that_of_the_dense_fit(monkeypatch, terms):
    data = cohort(30, 15)
    formula = f"Surv(t, dead) ~ {terms}"
    full = smsurv.HazardModel.from_formula(formula, data).fit()
    monkeypatch.setattr(_build, "WIDE_LEVELS", 20)
    wide = smsurv.HazardModel.from_formula(formula, data).fit()
    assert not isinstance(wide._record.covariance, np.ndarray)
    assert_allclose(wide.frailty_variance, full.frailty_variance, rtol=1e-5)
    assert_allclose(wide.frailty_variance_se, full.frailty_variance_se, rtol=1e-5)
