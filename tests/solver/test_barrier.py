"""The barrier and the degrees of freedom, on a Cauchy regression, which is not concave."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigh
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from smsurv.likelihood._block import Block, Sums
from smsurv.solver._barrier import GUARDED_CRITERIA
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._estimate import estimate
from smsurv.solver._newton import maximize
from smsurv.solver._objective import Objective
from smsurv.solver._passes import Likelihood
from smsurv.solver._penalties import Penalties
from smsurv.solver._surrogate import Surrogate
from smsurv.solver._workers import Workers

RNG = np.random.default_rng(1)
X = RNG.normal(size=(20, 4))
# Most responses lie where the Cauchy log density curves upwards.
Y = RNG.choice([-1.8, 1.8], 20) + RNG.normal(0, 0.5, 20)
DIAGONALS = np.array([[1, 2, 1, 0], [0, 1, 1, 2.0]])
RHO = np.array([1.6, 1.4])
COORDINATES = replace(
    Coordinates.stack([Coordinates.extra(f"b{j}") for j in range(4)]),
    penalties=Penalties(["a", "b"], DIAGONALS),
    regression=np.ones(4, bool),
)


def cauchy_sums(beta):
    residuals = Y - X @ beta
    spread = 1 + residuals**2
    weights = 2 * (1 - residuals**2) / spread**2
    return Sums(-np.log(spread).sum(), X.T @ (2 * residuals / spread), (X.T * weights) @ X)


class CauchyBlock(Block):
    def evaluate(self, raw):
        return cauchy_sums(raw)

    def loglike(self, raw):
        return cauchy_sums(raw).llf

    def scores(self, raw):
        residuals = Y - X @ raw
        return np.arange(len(Y)), X * (2 * residuals / (1 + residuals**2))[:, None]


LIKELIHOOD = Likelihood([CauchyBlock()], Workers())


def fit_by_hand(rho):
    penalty = np.diag(np.exp(rho) @ DIAGONALS)
    beta = np.zeros(4)
    for _ in range(30):
        llf, score, information = cauchy_sums(beta)
        beta = beta + np.linalg.solve(information + penalty, score - penalty @ beta)
    return beta, llf, information, penalty


def guarded_by_hand(rho, criterion):
    beta, llf, information, penalty = fit_by_hand(rho)
    edf = eigh(information, information + penalty, eigvals_only=True)
    barrier = np.sum(np.maximum(-edf, 0) ** 3)
    if criterion == "lcv":
        return edf.sum() - llf + barrier
    return -llf + (beta @ penalty @ beta - np.log(1 - edf).sum()) / 2 + barrier


@pytest.mark.parametrize("criterion", ["laml", "lcv"])
def test_a_guarded_criterion_and_its_derivatives(criterion, monkeypatch):
    # The usual differences of the information err by half a percent on so few rows.
    monkeypatch.setattr("smsurv.solver._objective._FIRST_STEP", 1e-6)
    monkeypatch.setattr("smsurv.solver._objective._SECOND_STEP", 1e-3)
    objective = Objective(LIKELIHOOD, COORDINATES, np.zeros(4))
    mode = maximize(objective, np.exp(RHO), objective.first, 50)
    surrogate = Surrogate(objective, GUARDED_CRITERIA[criterion], mode)
    gradient = approx_fprime(RHO, guarded_by_hand, args=(criterion,), centered=True)
    hessian = approx_hess(RHO, guarded_by_hand, 1e-3, args=(criterion,))

    assert surrogate.here._barrier.value > 0.02
    assert_allclose(surrogate.value(surrogate.here), guarded_by_hand(RHO, criterion), atol=1e-6)
    assert_allclose(surrogate.gradient(surrogate.here), gradient, atol=1e-4)
    assert_allclose(surrogate.exact_hessian, hessian, atol=2e-3)


def test_a_term_has_no_fewer_degrees_of_freedom_than_none():
    _, _, information, penalty = fit_by_hand(RHO)
    by_formula = np.diag(np.linalg.solve(information + penalty, information))
    fit = estimate(LIKELIHOOD, COORDINATES, np.zeros(4), smoothing=np.exp(RHO))
    assert fit.failure is None and by_formula.min() < -0.1
    assert_allclose(fit.edf, np.maximum(by_formula, 0), atol=1e-5)


def test_a_failed_fit_has_nan_for_negative_degrees_of_freedom():
    fit = estimate(LIKELIHOOD, COORDINATES, np.zeros(4), smoothing=np.exp(RHO), maxiter=1)
    assert fit.failure is not None
    assert np.isnan(fit.edf.sum()) and not np.any(fit.edf < 0) and not np.any(fit.edf1 < 0)
