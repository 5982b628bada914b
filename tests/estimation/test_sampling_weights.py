"""Sampling weights, and what else a sandwich must be careful of."""

import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smsurv

MODELS = {
    "HazardModel": ("Surv(t, dead) ~ t + s(age, k=5) + frailty(centre)", {}, {"frailty": "zero"}),
    "ExcessHazardModel": ("Surv(t, dead) ~ t + s(age, k=5)", {"expected": "rate"}, {}),
    "CompetingRisksModel": ("Surv(t, cause) ~ t + s(age, k=5)", {}, {"cause": 1}),
}


@pytest.fixture(scope="module")
def data():
    frame = smsurv.datasets.load("cancer").iloc[:700]
    centre = frame["id"] % 60
    return frame.assign(
        centre=centre, w=1.0 + centre % 5, cause=frame["dead"] * (1 + frame["id"] % 2)
    )


@pytest.mark.parametrize("kind", MODELS)
def test_a_constant_factor_changes_nothing(data, kind):
    formula, options, request = MODELS[kind]
    answers = []
    for factor in (1e-4, 3e5):
        weights = data["w"] * factor
        model = getattr(smsurv, kind).from_formula(
            formula, data, sampling_weights=weights, **options
        )
        res = model.fit()
        average = res.get_standardized(times=[2], which="survival", **request)
        assert res.cov_type == "cluster-bayes"
        answers.append([res.llf, res.edf, res.qic, *res.bse.dropna(), *average.conf_int()[0]])
    assert_allclose(*answers, rtol=1e-5)


def test_a_constant_hazard_has_the_error_of_a_ratio_estimator(data):
    res = smsurv.HazardModel.from_formula("Surv(t, dead) ~ 1", data, sampling_weights="w").fit()
    events = data["w"] @ data["dead"]
    rate = events / (data["w"] @ data["t"])
    residuals = data["w"] * (data["dead"] - rate * data["t"])
    assert_allclose(res.params, np.log(rate), rtol=1e-7)
    assert_allclose(res.bse, np.linalg.norm(residuals) / events, rtol=1e-6)


def test_equal_weights_give_the_unweighted_fit(data):
    formula = "Surv(t, dead) ~ t + s(age)"
    weighted = smsurv.HazardModel.from_formula(formula, data, sampling_weights=np.full(700, 40))
    plain = smsurv.HazardModel.from_formula(formula, data).fit(cov_type="cluster-bayes")
    assert_allclose(weighted.fit().conf_int(), plain.conf_int(), atol=1e-7)


def test_what_contradicts_them_is_refused(data):
    build = smsurv.HazardModel.from_formula
    with pytest.raises(ValueError, match="not both"):
        build("Surv(t, dead) ~ age", data, weights="w", sampling_weights="w")
    with pytest.raises(ValueError, match="repeated rows"):
        build("Surv(t, dead) ~ age", data, sampling_weights="w").fit(cov_type="bayes")
    with pytest.raises(ValueError, match="sampling_weights='w'.*not negative"):
        build("Surv(t, dead) ~ age", data.assign(w=data["w"] - 2), sampling_weights="w")


def test_under_a_sandwich_copies_of_a_group_add_no_evidence_of_a_frailty():
    groups = pd.DataFrame({"id": np.arange(900) // 6})
    data = smsurv.simulate.survival(groups, lambda t, x: 0, 2, groups="id", variance=0.2, seed=3)
    formula = "Surv(t, dead) ~ 1 + frailty(id)"
    once = smsurv.HazardModel.from_formula(formula, data)
    tenfold = smsurv.HazardModel.from_formula(formula, data, weights=np.full(900, 10))
    robust = once.fit(cov_type="cluster").test_frailty().statistic
    assert tenfold.fit(cov_type="cluster").test_frailty().statistic == pytest.approx(robust, 1e-4)
    assert robust == pytest.approx(once.fit().test_frailty().statistic, rel=0.4)


@pytest.mark.parametrize("cov_type", ["cluster", "bootstrap"])
def test_too_few_clusters(data, cov_type):
    model = smsurv.HazardModel.from_formula("Surv(t, dead) ~ age", data)
    refits = {"n_boot": 5} if cov_type == "bootstrap" else {}
    with pytest.warns(UserWarning, match="only 3 clusters"):
        res = model.fit(cov_type=cov_type, cov_kwds={"groups": "stage", **refits})
    assert "only 3 clusters" in str(res.summary())
    model.fit(cov_type=cov_type, cov_kwds={"groups": "centre", **refits})


@pytest.mark.parametrize(("backend", "jobs"), [("threading", 2), ("multiprocessing", 1)])
def test_a_bootstrap_under_the_callers_backend(data, backend, jobs):
    model = smsurv.HazardModel.from_formula("Surv(t, dead) ~ age", data)
    options = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 30}}
    filters = list(warnings.filters)
    with joblib.parallel_config(backend=backend):
        res = model.fit(n_jobs=jobs, **options)
    assert warnings.filters == filters
    assert_allclose(res.bse, model.fit(**options).bse)


def test_parameters_are_matched_by_label_or_refused(data):
    model = smsurv.HazardModel.from_formula("Surv(t, dead) ~ age", data)
    params = pd.Series({"age": 0.01, "Intercept": -2})
    assert model.loglike(params) == model.loglike([-2, 0.01])
    with pytest.raises(ValueError, match="It has 'age', 'constant'"):
        model.loglike(params.rename({"Intercept": "constant"}))
