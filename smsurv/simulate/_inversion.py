"""Drawing event times from any hazard, by inverting its integral numerically."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._messages import count
from smsurv._types import Floats, Ints
from smsurv.hazard._panels import panel_nodes

LogHazard = Callable[[Floats, pd.DataFrame], Any]

# The cause of a row that reaches the end of its follow-up.
CENSORED = -1

# The edges of the panels, as shares of a row's follow-up: 32 even steps, the first of which is
# cut ever more finely towards 0, where a hazard may be infinite.
_GRADED_EDGES = np.exp(-4.2 - 1.6 ** np.arange(10, -1, -1))
_EVEN_EDGES = np.linspace(0, 1, 33)[1:]
_EDGES = np.concatenate([[0], _GRADED_EDGES, _EVEN_EDGES])
_NODES_PER_PANEL = 5
# The covariates are copied for every node, so rows go in batches to bound the memory.
_BATCH_ROWS = 2000
# exp overflows at 709: this leaves room to multiply by a frailty and to sum.
_MAX_LOG_HAZARD = 600
# The error allowed in the cumulative hazard, or else relative to the time.
_TOLERANCE = 1e-9
# Bisection alone shrinks a panel by 1e-12 in this many steps.
_MAX_STEPS = 40


class Exits(NamedTuple):
    """When each row leaves, and the position of the hazard that ended it, or `CENSORED`."""

    time: Floats
    cause: Ints


@dataclass(frozen=True, eq=False)
class Hazard:
    """The hazard ``frailty * exp(log_hazard(t, x))`` of the rows of a frame.

    Attributes
    ----------
    log_hazard : callable
        The user's ``f(t, x)``.
    frame : DataFrame
        The covariates, of nobs rows.
    frailty : float or ndarray of shape (nobs,)
        What multiplies each row's hazard.
    """

    log_hazard: LogHazard
    frame: pd.DataFrame
    frailty: float | Floats = 1.0

    def __call__(self, times: Floats, rows: Ints) -> Floats:
        """The hazard at `times`, an array of any shape whose first axis runs over `rows`."""
        if not callable(self.log_hazard):
            raise TypeError(f"A log hazard must be a function f(t, x), not {self.log_hazard!r}.")
        row_of_time = np.repeat(rows, times[0].size)
        covariates = self.frame.take(row_of_time).reset_index(drop=True)
        with np.errstate(divide="ignore", over="ignore"):
            returned = self.log_hazard(times.ravel(), covariates)
            log_hazard = _one_per_time(returned, covariates, len(row_of_time))
            hazard = np.exp(np.minimum(log_hazard, _MAX_LOG_HAZARD))
        if np.isnan(hazard).any():
            raise ValueError(
                "A log hazard gave NaN. It must be defined over the whole follow-up, and the "
                "covariates that it reads must not be missing."
            )
        frailty = np.broadcast_to(self.frailty, len(self.frame))[row_of_time]
        return (hazard * frailty).reshape(times.shape)


def _one_per_time(returned: Any, covariates: pd.DataFrame, n_times: int) -> Floats:
    """What a log hazard returned, as one number or as one number per time, in their order."""
    if np.shape(returned) not in ((), (1,), (n_times,)):
        raise ValueError(
            f"A log hazard gave {count(np.size(returned), 'value')} for {n_times:,} times. "
            "Read the covariates from its second argument, which has a row for each time."
        )
    if isinstance(returned, pd.Series) and len(returned) > 1:
        returned = _aligned(returned, covariates)
    return np.asarray(returned, dtype=float)


def _aligned(returned: pd.Series, covariates: pd.DataFrame) -> pd.Series:
    """Put a Series that a log hazard returned in the order of the times, by its labels."""
    # The function may have sorted its frame in place, so the frame's index is no guide.
    row_labels = pd.RangeIndex(len(returned))
    labels = returned.index
    if labels.equals(row_labels):
        return returned
    if covariates.index.equals(row_labels) and _is_look_up(labels, covariates):
        return returned
    if labels.nlevels == 1 and labels.is_unique and labels.isin(row_labels).all():
        return returned.reindex(row_labels)
    raise ValueError(
        "A log hazard f(t, x) gave a Series whose index is not that of x, so its values cannot be "
        "matched to the times. Compute it from the columns of x, or call .to_numpy() on it if it "
        "is in their order."
    )


def _is_look_up(labels: pd.Index, covariates: pd.DataFrame) -> bool:
    """Whether labels repeat covariates row by row, as those of ``effects.loc[x["centre"]]`` do."""
    columns = [column.to_numpy(object) for _, column in covariates.dropna(axis=1).items()]
    for level in range(labels.nlevels):
        keys = labels.get_level_values(level)
        if keys.hasnans:
            return False
        key_values = keys.to_numpy(object)
        if not any(np.array_equal(key_values, column) for column in columns):
            return False
    return True


def _panel_integrals(
    hazards: Sequence[Hazard], rows: Ints, start: Floats, lower: Floats, upper: Floats
) -> Floats:
    """Integrate the sum of some hazards over (start + lower, start + upper].

    `rows` and `start` have shape (n_rows,). `lower`, `upper` and the result have shape
    (n_rows, n_panels).
    """
    offsets, weights = panel_nodes(lower, upper, _NODES_PER_PANEL, graded=True)
    times = start[:, None, None] + offsets
    integrals = [np.sum(hazard(times, rows) * weights, axis=2) for hazard in hazards]
    return np.sum(integrals, axis=0)


def cumhaz_at_entry(hazard: Hazard, entry: Floats) -> Floats:
    """Each row's cumulative hazard from time 0 to its entry, of shape (nobs,)."""
    cumhaz = np.zeros(len(entry))
    late = np.flatnonzero(entry > 0)
    if len(late):
        edges = entry[late, None] * _EDGES
        origin = np.zeros(len(late))
        integrals = _panel_integrals([hazard], late, origin, edges[:, :-1], edges[:, 1:])
        cumhaz[late] = integrals.sum(axis=1)
    return cumhaz


def _invert(
    hazards: Sequence[Hazard], rows: Ints, start: Floats, stop: Floats, target: Floats
) -> Floats:
    """Solve ``H(t) - H(start) = target`` for t, where H is the sum of the cumulative hazards.

    All arrays have shape (n_rows,). The result is infinite where t would be after `stop`.
    """
    times = np.full(len(rows), np.inf)
    edges = (stop - start)[:, None] * _EDGES
    integrals = _panel_integrals(hazards, rows, start, edges[:, :-1], edges[:, 1:])
    cumhaz = np.pad(np.cumsum(integrals, axis=1), ((0, 0), (1, 0)))
    reached = np.flatnonzero(cumhaz[:, -1] > target)
    if not len(reached):
        return times
    panel = (cumhaz[reached] <= target[reached, None]).sum(axis=1) - 1
    offsets = _solve_in_panel(
        hazards,
        rows[reached],
        start[reached],
        lower=edges[reached, panel],
        upper=edges[reached, panel + 1],
        target=target[reached] - cumhaz[reached, panel],
        panel_total=cumhaz[reached, panel + 1] - cumhaz[reached, panel],
    )
    just_after_start = np.nextafter(start[reached], np.inf)
    times[reached] = np.maximum(start[reached] + offsets, just_after_start)
    return times


def _solve_in_panel(
    hazards: Sequence[Hazard],
    rows: Ints,
    start: Floats,
    lower: Floats,
    upper: Floats,
    target: Floats,
    panel_total: Floats,
) -> Floats:
    """Find the offset from `start` at which the integral from `lower` reaches `target`.

    Newton's method starts from a linear interpolation of the panel (lower, upper], whose whole
    integral is `panel_total`. A step that leaves the bracket is replaced by a bisection. All
    arrays have shape (n_rows,).
    """
    panel_start = lower[:, None]
    offset = lower + (upper - lower) * target / panel_total
    for _ in range(_MAX_STEPS):
        error = _panel_integrals(hazards, rows, start, panel_start, offset[:, None])[:, 0] - target
        converged = (np.abs(error) < _TOLERANCE) | (upper - lower < _TOLERANCE * upper)
        if converged.all():
            break
        too_early = error < 0
        lower = np.where(too_early, offset, lower)
        upper = np.where(too_early, upper, offset)
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = sum(hazard(start + offset, rows) for hazard in hazards)
            newton = offset - error / slope
        in_bracket = (newton >= lower) & (newton <= upper)
        offset = np.where(in_bracket, newton, (lower + upper) / 2)
    return offset


def first_event(
    rng: np.random.Generator, hazards: Sequence[Hazard], rows: Ints, start: Floats, stop: Floats
) -> Exits:
    """Draw the first of some competing events in (start, stop].

    The time T solves ``H(T) - H(start) = E``, where H is the sum of the cumulative hazards and E
    is a unit exponential draw. The cause is k with probability ``h_k(T) / sum(h(T))``.

    Parameters
    ----------
    rng : Generator
        The source of the draws.
    hazards : sequence of Hazard
        The hazard h_k of each cause.
    rows : ndarray of shape (n_rows,)
        The rows at risk, as positions in the hazards' frame.
    start, stop : ndarray of shape (n_rows,)
        When they are at risk.

    Returns
    -------
    Exits
        Arrays of shape (n_rows,). A row with no event leaves at `stop`.
    """
    target = rng.exponential(size=len(rows))
    uniform = rng.random(len(rows))
    times = np.full(len(rows), np.inf)
    for batch_start in range(0, len(rows), _BATCH_ROWS):
        batch = slice(batch_start, batch_start + _BATCH_ROWS)
        times[batch] = _invert(hazards, rows[batch], start[batch], stop[batch], target[batch])

    cause = np.full(len(rows), CENSORED)
    ended = np.flatnonzero(np.isfinite(times))
    if len(ended):
        at_exit = [hazard(times[ended], rows[ended]) for hazard in hazards]
        partial_sums = np.cumsum(at_exit, axis=0)
        threshold = uniform[ended] * partial_sums[-1]
        cause[ended] = np.sum(partial_sums[:-1] < threshold, axis=0)
    return Exits(np.minimum(times, stop), cause)
