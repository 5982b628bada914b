"""The Fine-Gray model against its formulas on rows-by-times arrays."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from risk_set_oracles import competing, fine_gray, resample

from smsurv import CoxModel, FineGrayModel, compare

LEFT = "Surv(time, cause) ~ "


def fit(right, data, **options):
    return FineGrayModel.from_formula(LEFT + right, data, cause=1).fit(**options)


@pytest.mark.parametrize("digits", [1, 6])
@pytest.mark.parametrize("strata", [None, "g"])
def test_it_equals_the_dense_estimator(digits, strata):
    data = competing(digits=digits)
    res = fit("x + z" + (" + strata(g)" if strata else ""), data)
    dense, _, scores = fine_gray(data, ["x", "z"], strata)
    assert_allclose(res.params, dense.params, rtol=1e-7)
    assert_allclose(res.cov_params(), dense.sandwich(scores), rtol=1e-5)


def test_clusters_sum_the_corrected_scores():
    data = competing().assign(centre=np.arange(150) % 30)
    res = fit("x + z", data, cov_kwds={"groups": "centre"})
    dense, _, scores = fine_gray(data, ["x", "z"])
    assert_allclose(
        res.cov_params(), dense.sandwich(scores.reshape(5, 30, 2).sum(axis=0)), rtol=1e-5
    )


def dense_cumhaz(data, at):
    dense, times, _ = fine_gray(data, ["x", "z"])
    return np.exp(dense.params @ [0.5, 1]) * (dense.jumps @ (times[:, None] <= at))


def test_the_incidence_has_the_errors_of_refits_to_repeated_rows():
    data, at = competing(200), np.array([0, 0.5, 1, 2.5])
    res = fit("x + z", data, cov_type="bootstrap", cov_kwds={"n_boot": 40, "seed": 3})
    found = res.get_prediction({"x": [0.5], "z": [1]}, at).summary_frame()
    draws = [dense_cumhaz(own, at) for own in resample(data, 3, 40)]
    assert_allclose(found["predicted"], -np.expm1(-dense_cumhaz(data, at)), rtol=1e-7)
    assert_allclose(
        found["se"], (1 - found["predicted"]) * np.std(draws, axis=0, ddof=1), rtol=0.08
    )


def test_without_censoring_or_covariates_it_estimates_a_proportion():
    data = competing(500, digits=6).query("cause > 0")
    model = FineGrayModel.from_formula(LEFT + "1", data, cause=1, censored=None)
    found = model.fit().get_prediction(times=[0.5, 2]).summary_frame()
    shares = np.array([np.mean((data["time"] <= t) & (data["cause"] == 1)) for t in (0.5, 2)])
    assert_allclose(found["predicted"], shares, rtol=0.005)
    assert_allclose(found["se"], np.sqrt(shares * (1 - shares) / len(data)), rtol=0.12)


def test_without_a_competing_cause_it_is_a_cox_model():
    data = competing().query("cause < 2")
    cox = CoxModel.from_formula(LEFT + "s(x, k=5) + z", data, ties="breslow")
    one, other = fit("s(x, k=5) + z", data), cox.fit(cov_type="cluster-bayes")
    assert_allclose(one.params, other.params, rtol=1e-6)
    assert_allclose(one.bse, other.bse, rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_order_unit_and_coding_change_nothing(seed):
    data = competing(seed=seed)
    changed = data.sample(frac=1, random_state=seed)
    changed["time"] *= 365.25
    changed["cause"] = pd.Categorical.from_codes(changed["cause"], ["none", "relapse", "death"])
    one = fit("x + z", data)
    other = FineGrayModel.from_formula(
        LEFT + "x + z", changed, cause="relapse", censored="none"
    ).fit()
    assert_allclose(other.cov_params(), one.cov_params(), rtol=1e-8)
    assert_allclose(other.predict(data[:2], [365.25]), one.predict(data[:2], [1]), rtol=1e-8)


def test_what_it_cannot_do_names_what_can():
    data = competing()
    with pytest.raises(ValueError, match="time alone.*CompetingRisksModel"):
        fit("x + t", data)
    with pytest.raises(ValueError, match="cause 3 has no events.*1, 2"):
        FineGrayModel.from_formula(LEFT + "x", data, cause=3)
    res = fit("x", data)
    with pytest.raises(ValueError, match="start.*CompetingRisksModel"):
        res.predict({"x": [0]}, [2], start=1)
    with pytest.raises(ValueError, match="no residuals.*plot_fit"):
        _ = res.martingale_residuals


def test_fits_are_compared_by_qic_and_the_summary_gives_no_aic():
    small, large = (fit(right, competing()) for right in ("x", "x + z"))
    inflation = np.trace(large.model.information(large.params) @ large.cov_params())
    assert_allclose(large.qic, 2 * (inflation - large.llf))
    assert_allclose(np.diff(compare(small, large)["delta"]), large.qic - small.qic)
    assert "QIC:" in str(large.summary()) and "IC:" not in str(large.summary()).replace("QIC:", "")
