"""Newton's method on the penalized log-likelihood, with lower bounds."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrs
from scipy.optimize import lsq_linear

from smsurv._types import Bools, Floats
from smsurv.fitting._coordinates import Coordinates
from smsurv.fitting._linalg import cholesky, made_definite, submatrix
from smsurv.fitting._objective import Objective, Point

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
    curvature: Floats
    factor: Floats | None


def newton_step(point: Point, coordinates: Coordinates, strengths: Floats) -> Step:
    penalties, room = coordinates.penalties, coordinates.lower - point.params
    curvature = point.information + penalties.matrix(strengths)
    gradient = point.score - penalties.times(strengths, point.params).sum(axis=0)
    free, move = (room < 0) | (gradient > 0), np.zeros(len(gradient))
    if not free.any():
        return Step(move, 0.0, free, curvature, np.zeros((0, 0)))
    exact = factor = cholesky(submatrix(curvature, free))
    if factor is None:
        factor = np.linalg.cholesky(made_definite(submatrix(curvature, free))).T
    move[free] = dpotrs(factor, gradient[free])[0]
    if (move < room).any():
        scale = np.linalg.norm(factor, axis=0)
        target = solve_triangular(factor, gradient[free], trans="T")
        bounded = lsq_linear(factor / scale, target, (room[free] * scale, np.inf), method="bvls")
        move[free] = np.where(bounded.active_mask < 0, room[free], bounded.x / scale)
        free = free & (move > room)
        exact = cholesky(submatrix(curvature, free))
    return Step(move, float(abs(move @ gradient)), free, curvature, exact)


def moved(params: Floats, move: Floats, lower: Floats) -> Floats:
    """Take a step, landing exactly on the bounds that it reaches."""
    return np.where(move <= lower - params, lower, params + move)


@dataclass(frozen=True, eq=False)
class Mode:
    """Where Newton's method stopped: the last point evaluated, and the step left to take."""

    point: Point
    step: Step
    strengths: Floats
    converged: bool


def maximize(
    objective: Objective,
    strengths: Floats,
    point: Point,
    maxiter: int,
    tolerance: float = TOLERANCE,
) -> Mode:
    """Maximize the penalized log-likelihood from a finite point."""
    coordinates = objective.coordinates

    def height(at: Point) -> float:
        return at.llf - coordinates.penalties.value(strengths, at.params)

    for iteration in range(maxiter + 1):
        step = newton_step(point, coordinates, strengths)
        # A coefficient on its way to infinity gains little a step, yet has not settled.
        drift = np.abs(step.move[coordinates.standardized]).max(initial=0)
        if step.decrement < tolerance and drift < min(1e-3, 10 * tolerance**0.5):
            if step.factor is not None or tolerance <= TOLERANCE:
                return Mode(point, step, strengths, step.factor is not None)
        if iteration == maxiter:
            break
        move = step.move / max(1, np.max(np.abs(step.move) / coordinates.max_step))
        floor = height(point) - 1e-13 * abs(point.llf) - 1e-11
        for _ in range(40):
            trial = objective.evaluate(moved(point.params, move, coordinates.lower))
            if trial.finite and (height(trial) >= floor or step.decrement < 1e-7 > drift):
                break
            move = move / (2 if trial.finite and height(trial) > floor - 10 * step.decrement else 4)
        else:
            return Mode(point, step, strengths, step.factor is not None and step.decrement < 1e-5)
        point = trial
    return Mode(point, step, strengths, False)
