"""The optimizer alone, on Poisson regressions, against SciPy and numerical derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from smsurv.likelihood._poisson import PoissonBlock
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._criteria import CRITERIA
from smsurv.solver._estimate import estimate
from smsurv.solver._newton import maximize
from smsurv.solver._objective import Objective
from smsurv.solver._passes import Likelihood
from smsurv.solver._penalties import Penalties
from smsurv.solver._surrogate import Surrogate
from smsurv.solver._workers import Workers

RNG = np.random.default_rng(3)
X = np.column_stack([np.ones(150), RNG.normal(size=(150, 6))])
Y = RNG.poisson(np.exp(X @ [0, 0.5, -0.3, 0.2, 0.15, -0.25, 0.1]))
DIAGONALS = np.array([[0, 1, 2, 3, 1, 0, 0], [0, 0, 0, 1, 2, 4, 1.0]])
LIKELIHOOD = Likelihood(
    [PoissonBlock(X[own], Y[own], np.ones(75)) for own in (slice(75), slice(75, None))], Workers()
)


def coordinates(**changes):
    plain = Coordinates.stack([Coordinates.extra(f"b{j}") for j in range(7)])
    return replace(
        plain, penalties=Penalties(["a", "b"], DIAGONALS), regression=np.ones(7, bool), **changes
    )


def by_hand(rho, criterion):
    penalty, beta = np.exp(rho) @ DIAGONALS, np.zeros(7)
    for _ in range(30):
        information = (X.T * np.exp(X @ beta)) @ X
        curvature = information + np.diag(penalty)
        beta = beta + np.linalg.solve(curvature, X.T @ (Y - np.exp(X @ beta)) - penalty * beta)
    llf = Y @ X @ beta - np.exp(X @ beta).sum()
    if criterion == "lcv":
        return np.trace(np.linalg.solve(curvature, information)) - llf
    determinants = np.linalg.slogdet(curvature)[1] - np.log(penalty[1:]).sum()
    return -llf + (penalty @ beta**2 + determinants - np.log(2 * np.pi)) / 2


@pytest.mark.parametrize("criterion", ["laml", "lcv"])
def test_a_criterion_and_its_derivatives(criterion):
    rho, objective = np.array([2.0, 1.0]), Objective(LIKELIHOOD, coordinates(), np.zeros(7))
    model = Surrogate(
        objective, CRITERIA[criterion], maximize(objective, np.exp(rho), objective.first, 50)
    )
    assert_allclose(model.value(model.here), by_hand(rho, criterion), atol=1e-7)
    assert_allclose(
        model.gradient(model.here),
        approx_fprime(rho, by_hand, args=(criterion,), centered=True),
        atol=2e-5,
    )
    assert_allclose(
        model.exact_hessian, approx_hess(rho, by_hand, 1e-3, args=(criterion,)), atol=5e-4
    )


@pytest.mark.parametrize("criterion", ["laml", "lcv"])
def test_the_search_finds_the_minimum(criterion):
    found = estimate(LIKELIHOOD, coordinates(), np.zeros(7), criterion)
    best = minimize(
        by_hand, np.zeros(2), (criterion,), "Nelder-Mead", options={"fatol": 1e-10, "xatol": 1e-6}
    )
    assert found.failure is None
    assert_allclose(getattr(found, criterion), best.fun, atol=1e-5)


def test_bounds():
    lower, upper = np.where(np.arange(7) > 0, 0, -np.inf), np.where(np.arange(7) == 1, 0.3, np.inf)
    found = estimate(
        LIKELIHOOD, coordinates(lower=lower, upper=upper), np.full(7, 0.1), smoothing=np.ones(2)
    )

    def loss(beta):
        return np.exp(X @ beta).sum() - Y @ X @ beta + DIAGONALS.sum(axis=0) @ beta**2 / 2

    best = minimize(loss, np.zeros(7), bounds=list(zip(lower, upper, strict=True)), tol=1e-14)
    assert_allclose(found.params, best.x, atol=1e-6)
    assert found.failure is None and found.params[1] == 0.3 and found.params[2] == 0
    assert not found.covariance[~found.free].any() and list(found.free[:3]) == [True, False, False]


def test_too_few_steps_are_a_failure():
    assert (
        "maxiter=1"
        in estimate(
            LIKELIHOOD, coordinates(), np.full(7, 0.6), smoothing=np.ones(2), maxiter=1
        ).failure
    )


def test_a_flat_likelihood_is_a_failure():
    twice = Likelihood([PoissonBlock(X[:, [0, 1, 1]].copy(), Y, np.ones(150))], Workers())
    plain = Coordinates.stack([Coordinates.extra(name) for name in "abc"])
    found = estimate(
        twice,
        replace(plain, standardized=np.ones(3, bool), regression=np.ones(3, bool)),
        np.zeros(3),
    )
    assert "flat" in found.failure and list(found.unbounded) == [False, True, True]
