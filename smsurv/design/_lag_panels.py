"""Where the quadrature cuts a subject's follow-up, given the dates of that subject's doses.

A sum of lagged doses jumps where a dose enters or leaves the window of lags. In between, only its
third derivative jumps, whenever a lag passes an inner knot. So panels end where the windows do, and
are no wider than the smallest gap between knots. A subject for whom it takes no more panels is
cut at every knot instead, which is exact.

A cut is held as the complex number ``subject + 1j * time``, since NumPy sorts and searches those
by their real parts and then by their imaginary ones.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from smsurv._types import Bools, Floats, Ints
from smsurv.hazard._panels import Cuts, places_within

Keys = NDArray[np.complex128]

# Times within this share of each other are equal but for rounding, as on a grid of months.
_SAME_TIME = 1e-12
# A panel may exceed the smallest gap by this share, so that rounding does not add a panel.
_SLACK = 1e-9


class _Windows(NamedTuple):
    """The sorted ends of all the windows, and the number of parts of the stretch after each."""

    ends: Keys
    parts: Ints


def _keys(subjects: Ints | Floats, times: Floats) -> Keys:
    # A product with 1j would turn an infinite time into NaN.
    keys = np.empty(len(times), dtype=complex)
    keys.real = subjects
    keys.imag = times
    return keys


def _windows(subjects: Ints, dates: Floats, knots: Floats) -> _Windows:
    ends = np.concatenate([_keys(subjects, dates + knots[0]), _keys(subjects, dates + knots[-1])])
    order = np.argsort(ends, kind="stable")
    ends = ends[order]
    open_windows = np.cumsum(np.where(order < len(dates), 1, -1))
    widths = np.where(open_windows > 0, np.diff(ends.imag, append=0), 0)
    parts = np.ceil(widths / np.diff(knots).min() - _SLACK)
    return _Windows(ends, np.maximum(parts, 1).astype(np.intp))


def _even_cuts(windows: _Windows, chosen: Bools) -> Keys:
    """The cuts that divide the `chosen` stretches into their equal parts."""
    ends, parts = windows
    stretch, place = places_within(np.where(chosen, parts - 1, 0))
    lower = ends.imag[stretch]
    upper = ends.imag[stretch + 1]
    return _keys(ends.real[stretch], lower + (upper - lower) * (place + 1) / parts[stretch])


def _sorted_cuts(subjects: Ints, dates: Floats, knots: Floats) -> Keys:
    """All the cuts of the doses at `dates`, which are sorted within their sorted `subjects`."""
    windows = _windows(subjects, dates, knots)
    inner_knots = knots[1:-1]
    subject_of_end = windows.ends.real.astype(np.intp)
    even_count = np.bincount(subject_of_end, windows.parts - 1)
    at_knots = len(inner_knots) * np.bincount(subjects) <= even_count
    is_cut_at_knots = at_knots[subjects]
    knot_times = dates[is_cut_at_knots, None] + inner_knots
    knot_cuts = _keys(np.repeat(subjects[is_cut_at_knots], len(inner_knots)), knot_times.ravel())
    even_cuts = _even_cuts(windows, ~at_knots[subject_of_end])

    cuts = np.sort(np.concatenate([windows.ends, even_cuts, knot_cuts]), kind="stable")
    is_new = np.ones(len(cuts), dtype=bool)
    is_new[1:] = np.diff(cuts.real) > 0
    is_new[1:] |= np.diff(cuts.imag) > _SAME_TIME * np.abs(cuts.imag[1:])
    return cuts[is_new]


def lag_cuts(
    bounds: Ints, dates: Floats, knots: Floats, subjects: Ints, start: Floats, stop: Floats
) -> Cuts:
    """The cuts that lie strictly within some intervals.

    Parameters
    ----------
    bounds : ndarray of shape (all subjects + 1,)
        Subject i has the doses ``bounds[i]:bounds[i + 1]``.
    dates : ndarray of shape (doses,)
        Sorted within each subject.
    knots : ndarray of shape (k,)
        Those of the lag.
    subjects, start, stop : ndarray of shape (intervals,)

    Returns
    -------
    Cuts
    """
    present, renumbered = np.unique(subjects, return_inverse=True)
    dose_subjects, place = places_within(bounds[present + 1] - bounds[present])
    doses = bounds[present][dose_subjects] + place
    cuts = _sorted_cuts(dose_subjects, dates[doses], knots)
    first = np.searchsorted(cuts, _keys(renumbered, start), side="right")
    end = np.searchsorted(cuts, _keys(renumbered, stop), side="left")
    interval, place = places_within(np.where(stop > start, end - first, 0))
    return Cuts(interval, cuts.imag[first[interval] + place])
