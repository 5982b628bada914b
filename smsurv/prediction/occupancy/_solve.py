"""The one entry to the occupancy of a graph, under any clock and up to any time."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smsurv._messages import warn
from smsurv._types import Floats, Ints
from smsurv.prediction._dual import Dual
from smsurv.prediction.occupancy._course import Course, Solution
from smsurv.prediction.occupancy._forward import solve_forward
from smsurv.prediction.occupancy._renewal import solve_renewal

Measure = Literal["probability", "time_in_state", "moves"]

# A numerical error in a probability could show in a published figure if it is above the first of
# these. Above the second, the answer is worthless.
_VISIBLE_ERROR = 1e-4
_GROSS_ERROR = 1e-2
# A lifetime ends when no more than this share can still move.
_EMPTY = 1e-8
# The search for that time doubles its reach this often, to a million times the first.
_MOST_DOUBLINGS = 20
# A lifetime answer warns if more than this share can still move when the data end.
LARGEST_TAIL = 0.05


def _solutions(course: Course, times: Floats) -> Iterator[tuple[Ints, Solution]]:
    """Sets of rows that can be solved together, each with its solution."""
    if not course.has_memory:
        yield np.arange(len(times)), solve_forward(course, times)
        return
    # The cost grows with the square of the panels, so rows with breaks of their own go apart.
    breaks = course.evaluator.sharp_breaks(course.start, times)
    settings = np.hstack([course.start, course.entered, breaks])
    _, kinds = np.unique(settings, axis=0, return_inverse=True)
    for kind in range(kinds.max() + 1):
        rows = np.flatnonzero(kinds == kind)
        alike = course.take(rows)
        if (times[rows] > alike.start).any():
            yield rows, solve_renewal(alike, times[rows])
        else:
            # No time passes, so no intensity is read, and the clock does not matter.
            yield rows, solve_forward(alike, times[rows])


def _measured(solution: Solution, measure: Measure) -> Dual:
    if measure == "probability":
        return solution.probability()
    return solution.time_in_state() if measure == "time_in_state" else solution.moves()


def _check_error(error: float) -> None:
    message = (
        f"The chances of the states can be computed only to about {error:.1g}: the intensities "
        "change too fast, or the moves are too many, over this stretch of time. Ask for an earlier "
        "time, or fit smoother intensities that do not read the sojourn."
    )
    if error > _GROSS_ERROR:
        raise ValueError(message)
    if error > _VISIBLE_ERROR:
        warn(message, ConvergenceWarning)


def occupancy(course: Course, times: Floats, measure: Measure) -> Dual:
    """The chance of each state, the expected time in it, or the expected number of each move.

    Without memory this solves the forward equations, and otherwise the renewal equations. It
    warns if their numerical error is not negligible, and raises if it is large.

    Parameters
    ----------
    course : Course
    times : ndarray of shape (size, T)
        Finite, and not before the start.
    measure : {"probability", "time_in_state", "moves"}

    Returns
    -------
    Dual of shape (size, T, K), or (size, T, M) for the moves
    """
    order = []
    parts = []
    error = 0.0
    for rows, solution in _solutions(course, times):
        order.append(rows)
        parts.append(_measured(solution, measure))
        if course.evaluator.is_estimate:
            error = max(error, solution.error)
    _check_error(error)
    values = Dual.concatenate(parts)[np.argsort(np.concatenate(order))]
    # Rounding can leave a chance that is all but zero just below it.
    return values.zero_where(values.value < 0)


def still_moving(course: Course, times: Floats) -> Floats:
    """The chance of being in a state that can be left, at times of shape (size, T)."""
    chances = np.empty(times.shape)
    for rows, solution in _solutions(course.without_gradients(), times):
        # People whom the solution has lost must not count as settled.
        if course.evaluator.is_estimate and solution.error > _GROSS_ERROR:
            _check_error(solution.error)
        chances[rows] = solution.probability().value[..., course.sources].sum(axis=2)
    return chances


class Horizon(NamedTuple):
    """Each row's time that stands for infinity, (size, 1), and whether all moves end by then."""

    time: Floats
    emptied: bool


def lifetime_horizon(course: Course, reach: float) -> Horizon:
    """The first of ``start + reach * 2**j`` by which the states that can be left have emptied."""
    horizon = course.start + reach
    rows = np.arange(len(horizon))
    for _ in range(_MOST_DOUBLINGS):
        left = still_moving(course.take(rows), horizon[rows])[:, 0]
        rows = rows[left > _EMPTY]
        if not len(rows):
            break
        horizon[rows] += horizon[rows] - course.start[rows]
    return Horizon(horizon, not len(rows))
