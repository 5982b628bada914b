"""A search on differences of the information ends where one on its derivatives does."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import smsurv
from smsurv.estimation._problem import RowStore
from smsurv.likelihood._poisson import PoissonBlock
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._criteria import CRITERIA
from smsurv.solver._newton import maximize
from smsurv.solver._objective import Objective
from smsurv.solver._passes import Likelihood
from smsurv.solver._penalties import Penalties
from smsurv.solver._surrogate import Surrogate
from smsurv.solver._workers import Workers

PENALTIES = 8
RNG = np.random.default_rng(5)
# An intercept, and three coefficients under each penalty.
X = np.column_stack([np.ones(400), RNG.normal(size=(400, 3 * PENALTIES))])
Y = RNG.poisson(np.exp(X @ RNG.normal(0, 0.08, X.shape[1])))
DIAGONALS = np.column_stack([np.zeros(PENALTIES), np.kron(np.eye(PENALTIES), [1, 2, 4])])


class CountedLikelihood(Likelihood):
    passes = 0

    def total(self, method, *arguments):
        self.passes += 1
        return super().total(method, *arguments)


def poisson_objective():
    size = X.shape[1]
    coordinates = replace(
        Coordinates.stack([Coordinates.extra(f"b{j}") for j in range(size)]),
        penalties=Penalties([f"s{j}" for j in range(PENALTIES)], DIAGONALS),
        regression=np.ones(size, bool),
    )
    likelihood = CountedLikelihood([PoissonBlock(X, Y, np.ones(len(Y)))], Workers())
    return Objective(likelihood, coordinates, np.zeros(size))


def surrogate_at(objective, rho):
    mode = maximize(objective, np.exp(rho), objective.first, 50, tolerance=1e-20)
    return Surrogate(objective, CRITERIA["laml"], mode)


def laml_by_hand(rho):
    """Up to a constant."""
    penalty = np.exp(rho) @ DIAGONALS
    beta = np.zeros(X.shape[1])
    for _ in range(8):
        curvature = (X.T * np.exp(X @ beta)) @ X + np.diag(penalty)
        beta = beta + np.linalg.solve(curvature, X.T @ (Y - np.exp(X @ beta)) - penalty * beta)
    llf = Y @ X @ beta - np.exp(X @ beta).sum()
    determinants = np.linalg.slogdet(curvature)[1] - np.log(penalty[1:]).sum()
    return -llf + (penalty @ beta**2 + determinants) / 2


def test_the_passes_of_a_hessian_grow_in_proportion_to_the_penalties():
    objective = poisson_objective()
    rho = np.linspace(3, 6, PENALTIES)
    surrogate = surrogate_at(objective, rho)
    before = objective.likelihood.passes
    hessian = surrogate.exact_hessian
    assert objective.likelihood.passes - before <= 3 * PENALTIES
    assert_allclose(hessian, approx_hess(rho, laml_by_hand, 1e-3), atol=1e-3)


def test_penalties_on_a_plateau_cost_no_more_passes():
    objective = poisson_objective()
    rho = np.append([4.0, 5.0], np.full(PENALTIES - 2, 20.0))
    first = surrogate_at(objective, rho)
    first.gradient(first.here)

    rho[:2] += 0.1
    rho[2:] += 1
    second = surrogate_at(objective, rho)
    before = objective.likelihood.passes
    gradient = second.gradient(second.here)
    assert objective.likelihood.passes - before == 2
    assert_allclose(gradient, approx_fprime(rho, laml_by_hand, 1e-3, centered=True), atol=2e-6)


@pytest.mark.filterwarnings("ignore:The smooth of time misses the data")
@pytest.mark.parametrize("first", [600, 2400])
def test_a_loose_inner_fit_does_not_stall_the_search(first, monkeypatch):
    rows = smsurv.datasets.load("cancer").iloc[first : first + 600]
    formula = "Surv(t, dead) ~ s(t, k=6) + age + frailty(ward, dist='gamma')"
    model = smsurv.HazardModel.from_formula(formula, rows.assign(ward=np.arange(600) // 20))
    exact = model.fit()
    summed = RowStore.likelihood

    def without_derivatives(*arguments):
        likelihood = summed(*arguments)
        likelihood.analytic = False
        return likelihood

    monkeypatch.setattr(RowStore, "likelihood", without_derivatives)
    differenced = model.fit()
    assert_allclose(differenced.llf, exact.llf, rtol=0, atol=1e-4)
    assert_allclose(differenced.edf_corrected, exact.edf_corrected, rtol=1e-3)
