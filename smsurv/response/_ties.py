"""Times that differ by rounding error alone."""

import numpy as np

from smsurv._types import Bools, Floats

# Times this close, relative to their size, differ by rounding error alone.
TIE_TOLERANCE = 1e-10
# A small time may be a difference of two large ones, and carry their error. So a time counts as
# no smaller than this share of the median.
_FLOOR = 1e-2
# Times whose leading digits differ are never tied, however small both are.
_WIDEST_TOLERANCE = 1e-6


def _starts_a_run(values: Floats) -> Bools:
    """Whether each of some increasing times is more than rounding error after the one before."""
    median = values[len(values) // 2]
    later = values[1:]
    tolerance = TIE_TOLERANCE * np.maximum(later, _FLOOR * median)
    tolerance = np.minimum(tolerance, _WIDEST_TOLERANCE * later)
    return np.append(True, np.diff(values) > tolerance)


def tied(start: Floats, stop: Floats) -> tuple[Floats, Floats]:
    """Move the times that differ by rounding error alone to one value, emptying no interval.

    Parameters
    ----------
    start, stop : ndarray of shape (nobs,)
        The ends of the intervals at risk.

    Returns
    -------
    start, stop : ndarray of shape (nobs,)
        The same, with each run of close times moved to its earliest.
    """
    late = start > 0
    times = np.concatenate([stop, start[late]])
    values = np.sort(times)
    values = values[np.append(True, values[1:] > values[:-1])]
    starts_run = _starts_a_run(values)
    if starts_run.all():
        return start, stop
    places = np.unique(times, return_inverse=True)[1]
    stop_places = places[: len(stop)]
    start_places = places[len(stop) :]
    # An interval within one run would become empty, so its stop begins a run of its own.
    runs = np.cumsum(starts_run)
    emptied = runs[stop_places[late]] == runs[start_places]
    starts_run[stop_places[late][emptied]] = True
    first_of_run = np.maximum.accumulate(np.where(starts_run, np.arange(len(values)), 0))
    merged = values[first_of_run]
    start = start.copy()
    start[late] = merged[start_places]
    return start, merged[stop_places]
