"""Where the penalized information nears singularity, a criterion falls without bound."""

import pytest
from multistate import VISITS, cohort
from numpy.testing import assert_allclose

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


def test_a_search_that_is_drawn_there_ends_at_the_barrier():
    few = smsurv.datasets.load("cancer")[420:480]
    model = smsurv.ExcessHazardModel.from_formula(
        "Surv(t, dead) ~ te(t, age)", few, expected="rate"
    )
    res = model.fit("lcv")
    assert res.converged and 3 < res.edf < len(res.params)
    assert model.fit().converged

    # It is still the penalized maximum at the smoothing that it reports.
    fixed = model.fit(smoothing=res.smoothing_params)
    assert_allclose(res.params, fixed.params, atol=1e-4)
    assert_allclose(res.lcv, fixed.lcv, atol=1e-4)
