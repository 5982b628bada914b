"""The worked example of CONTRIBUTING.md runs, and is right."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import smsurv


@pytest.fixture(scope="module")
def example():
    path = Path(__file__).parents[1] / "CONTRIBUTING.md"
    (code,) = re.findall(r"```python\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL)
    names = {"__name__": "contributing"}
    exec(compile(code, path.name, "exec"), names)
    return names


def test_it_recovers_the_simulated_truth(example):
    res = example["res"]
    assert res.converged
    assert abs(res.params["x"] - 0.7) < 3 * res.bse["x"]
    survival = res.get_prediction({"x": 0}, times=[2], which="survival")
    assert abs(survival.predicted[0] - np.exp(-2 * np.exp(-1.5))) < 3 * survival.se[0]


def test_its_derivatives_are_those_of_its_likelihood(example):
    model, params = example["res"].model, example["res"].params.to_numpy() + 0.05
    score = approx_fprime(params, model.loglike, centered=True)
    assert_allclose(model.score(params), score, rtol=1e-5)
    hessian = approx_fprime(params, model.score, centered=True)
    assert_allclose(model.hessian(params), hessian, rtol=1e-5)


def test_a_perfect_test_is_interval_censoring(example):
    tested, positive = example["tested"], example["infected"]
    data = example["data"] | {
        "positive": positive,
        "left": np.where(positive, 0, tested),
        "right": np.where(positive, tested, np.nan),
    }
    model = example["ScreeningModel"].from_formula("Surv(tested, positive) ~ t + x", data, 1, 1)
    ours = model.fit(cov_type="cluster")
    intervals = smsurv.HazardModel.from_formula("Interval(left, right) ~ t + x", data)
    theirs = intervals.fit(cov_type="cluster")
    assert_allclose(ours.llf, theirs.llf, rtol=1e-10)
    assert_allclose(ours.params, theirs.params, atol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-5)


def test_it_refuses_what_it_cannot_do(example, tmp_path):
    with pytest.raises(ValueError, match=r"frailty\(x\) cannot be used here"):
        example["ScreeningModel"].from_formula(
            "Surv(tested, positive) ~ frailty(x)", example["data"]
        )
    with pytest.raises(ValueError, match="ScreeningModel has no residuals"):
        example["res"].plot_residuals()
    with pytest.raises(ValueError, match="ScreeningModel cannot be saved"):
        example["res"].save(tmp_path / "model")
