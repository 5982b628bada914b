"""Newton's method on the penalized log-likelihood, with bounds."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from smsurv._matrices import Matrix
from smsurv._types import Bools, Floats
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._linalg import Factor, factorize
from smsurv.solver._objective import Objective, Point

# On the squared length of a step in standard errors.
TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class Step:
    """The maximum of the quadratic model of the penalized log-likelihood.

    `free` marks the parameters that do not end on their bound, and `factor` is the Cholesky
    factor of their penalized information, or None if it has none.
    """

    move: Floats
    decrement: float
    free: Bools
    curvature: Matrix
    factor: Factor | None


def newton_step(point: Point, coordinates: Coordinates, smoothing: Floats) -> Step:
    penalties, params = coordinates.penalties, point.params
    below, above = coordinates.lower - params, coordinates.upper - params
    curvature = penalties.added_to(point.information, smoothing)
    gradient = point.score - penalties.times(smoothing, point.params).sum(axis=0)
    free = ((below < 0) | (gradient > 0)) & ((above > 0) | (gradient < 0))
    free &= ~coordinates.needs_previous | np.roll(below < 0, 1)
    exact = factorize(curvature, free)
    factor = exact or factorize(curvature, free, mend=True)
    assert factor is not None
    move = factor.solve(gradient)
    if np.any((move < below) | (move > above)):
        scale = np.linalg.norm(factor.upper, axis=0)
        target = solve_triangular(factor.upper, gradient[free], trans="T")
        bounded = lsq_linear(
            factor.upper / scale, target, (below[free] * scale, above[free] * scale), method="bvls"
        )
        move[free] = np.choose(
            bounded.active_mask.astype(int) + 1, [below[free], bounded.x / scale, above[free]]
        )
        free = free & (move > below) & (move < above)
        exact = factorize(curvature, free)
    return Step(move, float(abs(move @ gradient)), free, curvature, exact)


@dataclass(frozen=True, eq=False)
class Mode:
    """Where Newton's method stopped: the last point evaluated, and the step left to take."""

    point: Point
    step: Step
    smoothing: Floats
    converged: bool


def maximize(
    objective: Objective,
    smoothing: Floats,
    point: Point,
    maxiter: int,
    tolerance: float = TOLERANCE,
) -> Mode:
    """Maximize the penalized log-likelihood from a finite point."""
    coordinates = objective.coordinates

    def height(at: Point) -> float:
        return at.llf - coordinates.penalties.value(smoothing, at.params)

    for iteration in range(maxiter + 1):
        step = newton_step(point, coordinates, smoothing)
        # A coefficient on its way to infinity gains little a step, yet has not settled.
        drift = np.abs(step.move[coordinates.standardized]).max(initial=0)
        if step.decrement < tolerance and (
            drift < min(1e-3, 10 * tolerance**0.5) or tolerance >= 1
        ):
            if step.factor is not None or tolerance <= TOLERANCE:
                return Mode(point, step, smoothing, step.factor is not None)
        if iteration == maxiter:
            break
        move = step.move / max(1, np.max(np.abs(step.move) / coordinates.max_step))
        floor = height(point) - 1e-13 * abs(point.llf) - 1e-11
        # So near the maximum, a step gains less than the error of an adaptive quadrature.
        if step.decrement < 1e-4 and drift < 1e-3 and step.factor is not None:
            floor -= 1e-4
        for _ in range(40):
            trial = objective.evaluate(coordinates.moved(point.params, move))
            if trial.finite and height(trial) >= floor:
                break
            move = move / (2 if trial.finite and height(trial) > floor - 10 * step.decrement else 4)
        else:
            return Mode(point, step, smoothing, step.factor is not None and step.decrement < 1e-5)
        point = trial
    return Mode(point, step, smoothing, False)
