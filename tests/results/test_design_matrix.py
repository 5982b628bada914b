"""The prediction matrix, against predictions and against columns written by hand."""

import numpy as np
import pytest
from hazard_helpers import fit, registry
from numpy.testing import assert_allclose

import smsurv

DATA = registry().assign(cause=lambda data: data["dead"] * (1 + data["id"] % 2))
ROWS = DATA.iloc[[4, 9]].drop(columns="t")


def test_the_matrix_gives_the_log_hazard_and_its_error():
    res = fit("s(t, k=4) + s(age + t, k=4) + sex:x + offset(z / 10) + re(stage)")
    design = res.get_design(ROWS, [1, 3], frailty="group")
    expected = res.get_prediction(ROWS, [1, 3], "log_hazard", frailty="group")
    assert design.index.tolist() == [(4, 1), (4, 3), (9, 1), (9, 3)]
    assert_allclose(
        design @ res.params + np.repeat(ROWS["z"].to_numpy() / 10, 2), expected.predicted
    )
    assert_allclose(np.sqrt(np.diag(design @ res.cov_params() @ design.T)), expected.se)


def test_the_columns_of_other_causes_are_zero():
    res = smsurv.CompetingRisksModel.from_formula("Surv(t, cause) ~ log(t) + age", DATA).fit()
    design = res.get_design({"age": 70, "t": 2}, cause=2)
    assert_allclose(design.iloc[0], [0, 0, 0, 1, np.log(2), 70], atol=1e-10)


def test_a_cox_model_has_its_covariates_and_needs_no_time():
    res = smsurv.CoxModel.from_formula("Surv(t, dead) ~ age + x + strata(sex)", DATA).fit()
    design = res.get_design(ROWS[["age", "x"]])
    assert design.index.equals(ROWS.index)
    assert_allclose(design, ROWS[["age", "x"]])


def test_an_m_spline_has_no_matrix():
    with pytest.raises(ValueError, match="no prediction matrix"):
        fit("mspline(t, k=3) + age").get_design(ROWS, 1)
