"""A frailty on every transition: the accuracy of its grid, and the work that a fit takes."""

from itertools import count

import numpy as np
import pytest
from multistate import VISITS, cohort
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning

from smsurv import IllnessDeathModel
from smsurv.likelihood._transition_effects import FrailtyStructure, normal_grid
from smsurv.solver._objective import Objective


def test_the_grid_has_the_moments_of_the_normal_distribution():
    points, weights = FrailtyStructure([0, 1, 2]).grid
    assert len(weights) < 9**3 and weights.min() > 0
    assert_allclose(weights.sum(), 1)
    assert_allclose((points.T * weights) @ points, np.eye(3), atol=1e-12)
    assert_allclose(weights @ points**4, 3)
    assert_allclose(weights @ np.exp(points.sum(axis=1) / 2), np.exp(3 / 8), rtol=1e-7)


@pytest.mark.parametrize("entries", [[0.7, 0.7, 0.7], [0.7, 0.3, 0.6, -0.3, 0.2, 0.6]])
def test_the_grid_agrees_with_a_much_finer_one(monkeypatch, entries):
    data = cohort(40, 1, covariance=[0.5, 0.5, 0.5])
    formula = VISITS + "log(t) + frailty(g)"
    model = IllnessDeathModel.from_formula(formula, data, correlated=len(entries) > 3)
    params = np.array([-2.5, 0.5, -3.5, 0.8, -1.5, 0.3, *entries])
    llf = model.loglike(params)
    score = model.score(params)
    monkeypatch.setattr(FrailtyStructure, "grid_for", lambda self, reaches: normal_grid(3, 17))
    assert_allclose(llf, model.loglike(params), rtol=0, atol=3e-4)
    assert_allclose(score, model.score(params), rtol=0, atol=3e-3)


@pytest.mark.slow
def test_a_fit_beside_random_effects_takes_few_passes(monkeypatch):
    """The score is not quite the slope of the log-likelihood, which must not stall the searches."""
    data = cohort(400, 1, covariance=[0.6] * 3).assign(h=np.arange(400) % 10)
    model = IllnessDeathModel.from_formula(VISITS + "log(t) + x + frailty(g) + re(h)", data)
    evaluate = Objective.evaluate
    passes = count(1)

    def counted(objective, params):
        assert next(passes) <= 60
        return evaluate(objective, params)

    monkeypatch.setattr(Objective, "evaluate", counted)
    res = model.fit(nodes=8)
    assert res.converged
    assert res.frailty_variance.filter(like="frailty").min() > 0.1


@pytest.mark.slow
def test_a_fit_warns_where_the_grid_is_too_coarse(monkeypatch):
    data = cohort(120, 1, covariance=[1.5] * 3)
    model = IllnessDeathModel.from_formula(VISITS + "1 + frailty(g)", data)
    monkeypatch.setattr("smsurv.likelihood._transition_effects._NODES_FOR_THREE_EFFECTS", 3)
    with pytest.warns(EstimationWarning, match="integrals over the frailties are not accurate"):
        model.fit(nodes=8)
