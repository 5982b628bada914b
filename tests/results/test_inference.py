"""The members inherited from statsmodels work, with labels aligned, or say why not."""

import numpy as np
import pandas as pd
import pytest
from every_model import EXAMPLES
from numpy.testing import assert_allclose


@pytest.fixture(scope="module")
def res():
    return EXAMPLES["HazardModel"].fit(right="x + g")


def test_labelled_constraints(res):
    contrast = pd.Series({"g[T.yes]": 1.0, "x": -2.0})
    vector = np.array([0, 1, -2] if res.params.index[2] == "x" else [0, -2, 1])
    variance = vector @ res.cov_params().to_numpy() @ vector
    for given in (contrast, contrast.to_frame().T, [contrast], pd.Series(vector)):
        assert_allclose(res.t_test(given).effect, vector @ res.params)
        assert_allclose(res.cov_params(given), variance)
    assert_allclose(res.cov_params(vector, other=contrast), variance)
    with pytest.raises(ValueError, match="'age', which are not among"):
        res.t_test(pd.Series({"age": 1}))


def test_labelled_covariances_and_constants(res):
    backwards = res.cov_params().iloc[::-1, ::-1]
    assert_allclose(res.t_test("x", cov_p=backwards).sd, res.bse["x"])
    assert_allclose(res.cov_params(cov_p=backwards), res.cov_params())
    assert_allclose(res.wald_test((np.eye(3), res.params[::-1])).statistic, 0, atol=1e-12)

    both = ["g[T.yes]", "x"]
    inverse = pd.DataFrame(np.linalg.inv(res.cov_params(column=both)), both, both)
    texts = pd.Series(["x = 0", "g[T.yes] = 0"])
    assert_allclose(res.wald_test(texts, invcov=inverse).statistic, res.wald_test(texts).statistic)
    with pytest.raises(ValueError, match="cov_p lacks the labels"):
        res.t_test("x", cov_p=backwards.iloc[1:, 1:])


def test_settings_that_would_be_ignored_are_refused(res):
    res.use_t = False
    with pytest.raises(ValueError, match="use_t cannot be set"):
        res.use_t = True
    with pytest.raises(ValueError, match="scale cannot be set"):
        res.scale = 2
    with pytest.raises(NotImplementedError, match="fit the model again"):
        res.initialize(res.model, 2 * res.params)
    assert res.t_test("x", use_t=True).pvalue > res.t_test("x").pvalue


def test_a_covariance_on_demand_is_there_when_first_read():
    res = EXAMPLES["HuangWangModel"].fit()
    assert_allclose(res.normalized_cov_params, res.cov_params())
    assert np.isfinite(res.normalized_cov_params).all()
