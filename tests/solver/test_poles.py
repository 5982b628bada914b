"""Where the penalized information nears singularity, a criterion falls without bound."""

import numpy as np
import pandas as pd
import pytest
from multistate import VISITS, cohort
from numpy.testing import assert_allclose

import smsurv


@pytest.mark.slow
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


def fading_excess(seed):
    """So long a follow-up that most late deaths are expected ones."""
    rng = np.random.default_rng(seed)
    patients = pd.DataFrame({"x": rng.normal(size=200), "end": rng.uniform(5, 15, 200)})
    return smsurv.simulate.survival(
        patients,
        lambda t, rows: -1.5 - 0.4 * t + 0.4 * rows["x"].to_numpy() * np.exp(-t),
        "end",
        expected=lambda t, rows: 0.02 * np.exp(0.9 * rows["x"].to_numpy() + 0.09 * t),
        seed=rng,
    )


@pytest.mark.parametrize("seed", [12, 15])
def test_a_fading_excess_hazard_converges_near_the_truth(seed):
    model = smsurv.ExcessHazardModel.from_formula(
        "Surv(t, dead) ~ te(t, x)", fading_excess(seed), expected="rate"
    )
    res = model.fit("lcv")
    assert res.converged and 3 < res.edf < len(res.params)
    net = res.get_prediction({"x": 0}, times=[3], which="survival")
    truth = np.exp(-np.exp(-1.5) * (1 - np.exp(-0.4 * 3)) / 0.4)
    assert abs(net.predicted[0] - truth) < 3 * net.se[0]
