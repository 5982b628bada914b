"""The inner fit: Newton's method on the penalized log-likelihood, with bounds.

At fixed smoothing parameters, with total penalty S, it maximizes ``l(b) - b'Sb / 2``:

1. Hold the parameters that are on a bound and pushed against it. For the others, solve
   ``P move = gradient``, where P is the penalized information, made positive definite if needed.
2. If that move crosses a bound, maximize the same quadratic model within the bounds instead.
3. Stop if the *decrement*, ``move' gradient``, is small. It is the squared length of the move in
   standard errors, and twice the gain that the quadratic model predicts.
4. Otherwise shorten the move until the penalized log-likelihood does not fall, and repeat.
   A change within the error that the likelihood declares is judged by the gradient instead.

Where a variance has its maximum at zero, the log-likelihood ends as a straight line in it, and each
move lowers its logarithm by one. After two such moves, its lower bound is tried before step 4.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from smsurv._matrices import Matrix
from smsurv._types import Bools, Floats
from smsurv.likelihood._inexact import quadrature_error
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._linalg import Factor, factorize
from smsurv.solver._objective import Objective, Point

# The decrement at convergence: the move that is left is three millionths of a standard error.
TOLERANCE = 1e-11
# The relative rounding error of a log-likelihood, which is a sum of many terms.
LLF_ROUNDING = 1e-13
# Its absolute rounding error, for when those terms happen to cancel.
_LLF_ROUNDING_NEAR_ZERO = 1e-11

# A coefficient on its way to infinity gains little per step, yet moves by about one each time.
# A standardized coefficient has settled when its move is below this, and below this multiple of
# the move, in standard errors, that the tolerance allows.
_SETTLED_MOVE = 1e-3
_SETTLED_MULTIPLE = 10
# A tolerance of a standard error or more asks only for a start, and nothing needs to settle.
_START_TOLERANCE = 1

# An adaptive quadrature may err by this much. A step that gains less may seem to lose.
_QUADRATURE_ERROR = 1e-4
# A move that ends on a downward slope of more than this share of its first slope has overshot so
# far that half of it is nearer the maximum. By the trapezoid rule, any other move has gained.
_STEEPEST_END = 0.5
# The last of this many trials is under 1e-11 of the move, where only rounding error is left.
_MOST_TRIALS = 40
# A trial that loses this many decrements is far outside the quadratic model, and is cut harder.
_FAR_OVERSHOOT = 10
# If no trial gains, a point within 0.003 standard errors, the root of this, is the maximum.
_STALLED_DECREMENT = 1e-5

# How near to minus one the move of a vanishing log variance is. On the way down to a maximum
# inside the bounds, the move is nearer to minus a half.
_VANISHING_TOLERANCE = 0.1


@dataclass(frozen=True, eq=False)
class Step:
    """The maximum of the quadratic model of the penalized log-likelihood.

    Attributes
    ----------
    move : ndarray of shape (p,)
        The change in the working parameters.
    decrement : float
        ``|move' gradient|``.
    free : ndarray of bool, of shape (p,)
        The parameters that do not end on a bound.
    curvature : matrix of shape (p, p)
        The penalized information.
    factor : Factor or None
        The Cholesky factor of its free part, or None if that is not positive definite.
    """

    move: Floats
    decrement: float
    free: Bools
    curvature: Matrix
    factor: Factor | None


@dataclass(frozen=True, eq=False)
class Mode:
    """Where Newton's method stopped: the last point evaluated, and the step left to take."""

    point: Point
    step: Step
    smoothing: Floats
    converged: bool


def penalized_llf(point: Point, coordinates: Coordinates, smoothing: Floats) -> float:
    """``l(b) - b'Sb / 2`` at a point."""
    return point.llf - coordinates.penalties.value(smoothing, point.params)


def _penalized_score(point: Point, coordinates: Coordinates, smoothing: Floats) -> Floats:
    """``score - S b`` at a point."""
    return point.score - coordinates.penalties.times(smoothing, point.params).sum(axis=0)


def _bounded_move(upper: Floats, gradient: Floats, least: Floats, most: Floats) -> Floats:
    """Maximize ``gradient' move - |upper @ move|**2 / 2`` within bounds.

    That is the least-squares problem ``upper @ move = solve(upper.T, gradient)``.

    Parameters
    ----------
    upper : ndarray of shape (k, k)
        The upper Cholesky factor of the penalized information of the k free parameters.
    gradient, least, most : ndarray of shape (k,)
        Their gradient, and the bounds on their move.

    Returns
    -------
    ndarray of shape (k,)
        The move. Where it reaches a bound it equals that bound exactly.
    """
    scale = np.linalg.norm(upper, axis=0)
    target = solve_triangular(upper, gradient, trans="T")
    solution = lsq_linear(upper / scale, target, (least * scale, most * scale), method="bvls")
    move = np.where(solution.active_mask < 0, least, solution.x / scale)
    return np.where(solution.active_mask > 0, most, move)


def newton_step(point: Point, coordinates: Coordinates, smoothing: Floats) -> Step:
    """Steps 1 and 2: maximize ``(score - S b)' move - move' (H + S) move / 2`` within the bounds.

    Parameters
    ----------
    point : Point
        The parameters b, with their score and their information H.
    coordinates : Coordinates
        The penalties and the bounds.
    smoothing : ndarray of shape (K,)
        The smoothing parameters, which give the total penalty S.

    Returns
    -------
    Step
    """
    curvature = coordinates.penalties.added_to(point.information, smoothing)
    gradient = _penalized_score(point, coordinates, smoothing)

    least_move = coordinates.lower - point.params
    most_move = coordinates.upper - point.params
    above_lower = least_move < 0
    below_upper = most_move > 0
    free = (above_lower | (gradient > 0)) & (below_upper | (gradient < 0))
    # Each power of a frailty looks back to its variance, past any other powers.
    needed = np.maximum.accumulate(np.where(coordinates.needs_previous, 0, np.arange(len(free))))
    free &= ~coordinates.needs_previous | above_lower[needed]

    exact_factor = factorize(curvature, free)
    factor = exact_factor or factorize(curvature, free, mend=True)
    assert factor is not None
    move = factor.solve(gradient)
    if np.any((move < least_move) | (move > most_move)):
        move[free] = _bounded_move(factor.upper, gradient[free], least_move[free], most_move[free])
        free = free & (move > least_move) & (move < most_move)
        exact_factor = factorize(curvature, free)
    return Step(move, float(abs(move @ gradient)), free, curvature, exact_factor)


def _should_stop(step: Step, largest_move: float, tolerance: float) -> bool:
    """Step 3: whether the step is too short to take.

    `largest_move` is the largest move of a standardized coefficient.
    """
    settled_move = min(_SETTLED_MOVE, _SETTLED_MULTIPLE * tolerance**0.5)
    settled = largest_move < settled_move or tolerance >= _START_TOLERANCE
    # A loose fit goes on past a point that is not concave, for the maximum may yet be.
    conclusive = step.factor is not None or tolerance <= TOLERANCE
    return step.decrement < tolerance and settled and conclusive


def _overshoots(start: Point, end: Point, coordinates: Coordinates, smoothing: Floats) -> bool:
    """Whether the slopes at the two ends of a move show that it went far past the maximum."""
    move = end.params - start.params
    first_slope = _penalized_score(start, coordinates, smoothing) @ move
    last_slope = _penalized_score(end, coordinates, smoothing) @ move
    return bool(last_slope < -_STEEPEST_END * first_slope)


def _line_search(
    objective: Objective, smoothing: Floats, point: Point, step: Step, largest_move: float
) -> Point | None:
    """Step 4: the first point along the step that is no lower than `point`, if there is one."""
    coordinates = objective.coordinates
    height = penalized_llf(point, coordinates, smoothing)
    floor = height - LLF_ROUNDING * abs(point.llf) - _LLF_ROUNDING_NEAR_ZERO
    near_maximum = step.decrement < _QUADRATURE_ERROR and largest_move < _SETTLED_MOVE
    if near_maximum and step.factor is not None:
        floor -= _QUADRATURE_ERROR
    error = quadrature_error(objective.likelihood.blocks)

    move = step.move / max(1, np.max(np.abs(step.move) / coordinates.max_step))
    # A move is likely to fail if the quadratic model is not concave, or once a longer one has.
    # It is then first tried on the log-likelihood alone, which is cheap if that is analytic.
    doubtful = step.factor is None
    for _ in range(_MOST_TRIALS):
        params = coordinates.moved(point.params, move)
        penalty = coordinates.penalties.value(smoothing, params)
        trial_height = np.inf
        if doubtful and objective.likelihood.analytic:
            trial_height = objective.loglike(params) - penalty
        if trial_height >= floor:
            trial = objective.evaluate(params)
            trial_height = trial.llf - penalty if trial.finite else -np.inf
            if abs(trial_height - height) < error:
                if not _overshoots(point, trial, coordinates, smoothing):
                    return trial
            elif trial_height >= floor:
                return trial
        doubtful = True
        slight_loss = trial_height > floor - _FAR_OVERSHOOT * step.decrement
        move = move / 2 if slight_loss else move / 4
    return None


def _without_variances(
    objective: Objective, smoothing: Floats, point: Point, step: Step, vanishing: Bools
) -> Point | None:
    """The end of the step, with the `vanishing` variances on their bounds, if that is higher.

    A move of minus one in a logarithm takes the variance to zero, to first order. So the step
    already holds what the other parameters then do.
    """
    coordinates = objective.coordinates
    if not vanishing.any() or np.any(np.abs(step.move) > coordinates.max_step):
        return None
    move = np.where(vanishing, -np.inf, step.move)
    trial = objective.evaluate(coordinates.moved(point.params, move))
    height = penalized_llf(point, coordinates, smoothing)
    if trial.finite and penalized_llf(trial, coordinates, smoothing) > height:
        return trial
    return None


def maximize(
    objective: Objective,
    smoothing: Floats,
    point: Point,
    maxiter: int,
    tolerance: float = TOLERANCE,
) -> Mode:
    """Maximize the penalized log-likelihood, by the steps at the top of this module.

    Parameters
    ----------
    objective : Objective
        The log-likelihood, with its penalties and bounds.
    smoothing : ndarray of shape (K,)
        The smoothing parameters.
    point : Point
        The start, where the log-likelihood must be finite.
    maxiter : int
        The most steps to take.
    tolerance : float, optional
        The decrement below which to stop.

    Returns
    -------
    Mode
        It has converged only if the penalized information is positive definite there.
    """
    coordinates = objective.coordinates
    was_falling = np.zeros(len(coordinates), dtype=bool)
    for iteration in range(maxiter + 1):
        step = newton_step(point, coordinates, smoothing)
        concave = step.factor is not None
        largest_move = np.abs(step.move[coordinates.standardized]).max(initial=0)
        if _should_stop(step, largest_move, tolerance):
            return Mode(point, step, smoothing, converged=concave)
        if iteration == maxiter:
            break
        falling = coordinates.variances & (np.abs(step.move + 1) < _VANISHING_TOLERANCE)
        next_point = _without_variances(objective, smoothing, point, step, falling & was_falling)
        was_falling = falling
        if next_point is None:
            next_point = _line_search(objective, smoothing, point, step, largest_move)
        if next_point is None:
            converged = concave and step.decrement < _STALLED_DECREMENT
            return Mode(point, step, smoothing, converged)
        point = next_point
    return Mode(point, step, smoothing, converged=False)
