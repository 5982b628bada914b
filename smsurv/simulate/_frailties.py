"""The distributions of frailties: draws from them, and quadrature rules for them."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal

from smsurv._messages import check_choice
from smsurv._types import Floats
from smsurv.likelihood._laws import gauss_hermite
from smsurv.simulate._inputs import check_number

# A gamma draw of a large variance can underflow to 0, which has no negative power.
_SMALLEST_FRAILTY = 1e-300
# Rejection sampling gives up on a group that is about this unlikely to be event-free at entry.
_MAX_REJECTIONS = 100_000
_HERMITE_NODES = 24
_LAGUERRE_NODES = 32
# Nodes that add less than this to the mean frailty would only make the equations stiff.
_NEGLIGIBLE_MASS = 1e-9


def _check_distribution(variance: float, dist: str) -> None:
    check_choice("dist", dist, ("lognormal", "gamma"))
    check_number("A variance", variance)
    if variance < 0:
        raise ValueError(f"A variance must not be negative, but is {variance!r}.")


def draw_frailties(rng: np.random.Generator, size: int, variance: float, dist: str) -> Floats:
    """Draw gamma frailties of mean 1, or log-normal ones of median 1."""
    _check_distribution(variance, dist)
    if variance == 0:
        return np.ones(size)
    if dist == "gamma":
        return np.maximum(rng.gamma(1 / variance, variance, size), _SMALLEST_FRAILTY)
    return rng.lognormal(0, np.sqrt(variance), size)


def draw_given_entry(
    rng: np.random.Generator, draw: Callable[[int], Floats], cumhaz: Floats
) -> Floats:
    """Draw each group's frailties, given that all its members were event-free at entry.

    A draw u is kept with probability ``exp(-sum(u * cumhaz))``, and is otherwise made again.
    Hazards that carry no frailty are the same for every draw, so they can be left out.

    Parameters
    ----------
    rng : Generator
        The source of the decisions to keep a draw.
    draw : callable
        ``draw(size)`` returns frailties at time 0, of shape (size, n_hazards).
    cumhaz : ndarray of shape (n_groups, n_hazards)
        The cumulative hazards up to entry at a frailty of 1, summed over each group's members.

    Returns
    -------
    ndarray of shape (n_groups, n_hazards)
    """
    frailties = np.empty(cumhaz.shape)
    waiting = np.arange(len(cumhaz))
    for _ in range(_MAX_REJECTIONS):
        frailties[waiting] = draw(len(waiting))
        total_cumhaz = np.sum(frailties[waiting] * cumhaz[waiting], axis=1)
        rejected = rng.exponential(size=len(waiting)) < total_cumhaz
        waiting = waiting[rejected]
        if not len(waiting):
            return frailties
    raise ValueError("Almost no group would be event-free at entry. Lower the hazards before it.")


def frailty_rule(variance: float, dist: str) -> tuple[Floats, Floats]:
    """Nodes u and weights w such that ``sum(w * f(u))`` is the mean of f over the frailty."""
    _check_distribution(variance, dist)
    if variance == 0:
        return np.ones(1), np.ones(1)
    if dist == "lognormal":
        normal_nodes, weights = gauss_hermite(_HERMITE_NODES)
        nodes = np.exp(np.sqrt(variance) * normal_nodes)
    else:
        # Gauss-Laguerre by its Jacobi matrix, whose weights need no gamma function.
        shape = 1 / variance
        degree = np.arange(_LAGUERRE_NODES)
        diagonal = 2 * degree + shape
        off_diagonal = np.sqrt(degree[1:] * (degree[1:] + shape - 1))
        eigenvalues, eigenvectors = eigh_tridiagonal(diagonal, off_diagonal)
        nodes = eigenvalues * variance
        weights = eigenvectors[0] ** 2
    kept = weights * nodes > _NEGLIGIBLE_MASS
    return nodes[kept], weights[kept]
