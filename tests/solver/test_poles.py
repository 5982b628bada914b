"""Where the penalized information nears singularity, a criterion falls without bound."""

import pytest
from multistate import VISITS, cohort
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smsurv


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_coefficients_held_at_zero_do_not_lead_there(seed):
    data = smsurv.simulate.joint_design_a(300, 1, seed=seed)
    res = smsurv.JointFrailtyModel.from_formula(
        "Surv(start, stop, event) ~ mspline(t) + z1", data, groups="id", terminal="death"
    ).fit(criterion="lcv")
    # Two straight lines, two effects, the variance and its power are not penalized.
    assert res.converged and 8 - 1e-3 < res.edf < len(res.params)


def test_nor_do_they_lead_laml_there():
    data = cohort(200, 4, (3, 1.5, 1.2))
    res = smsurv.IllnessDeathModel.from_formula(VISITS + "mspline(t, k=5) + x", data).fit()
    assert res.converged and 3 < res.edf < len(res.params)


def test_a_search_that_is_drawn_there_says_so():
    few = smsurv.datasets.load("cancer")[420:480]
    model = smsurv.ExcessHazardModel.from_formula(
        "Surv(t, dead) ~ te(t, age)", few, expected="rate"
    )
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not model.fit("lcv").converged
    assert model.fit().converged
