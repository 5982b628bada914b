"""The times at which many rising curves reach their targets, found together."""

from collections import deque
from collections.abc import Callable

import numpy as np

from smsurv._types import Floats

# A search stops at this relative width, near the precision of a float, or after so many halvings.
_TOLERANCE = 1e-13
_MOST_BISECTIONS = 200
# Interpolation has this many steps in which to halve a bracket, before a bisection does.
_STEPS_TO_HALVE = 3

# From each row's times, of shape (rows, T), to its values there.
Curve = Callable[[Floats], Floats]


def bisect(curve: Curve, target: Floats, lower: Floats, upper: Floats) -> Floats:
    """The time in (lower, upper] at which a curve reaches `target`. All have one shape."""
    for _ in range(_MOST_BISECTIONS):
        if np.all(upper - lower <= _TOLERANCE * upper):
            break
        middle = (lower + upper) / 2
        below = curve(middle) < target
        lower = np.where(below, middle, lower)
        upper = np.where(below, upper, middle)
    return upper


def false_position(curve: Curve, target: Floats, lower: Floats, upper: Floats) -> Floats:
    """As `bisect`, for a continuous curve, in about a quarter of the steps.

    Each trial lies where the line through the bracket's ends meets the target. When one end moves
    twice in a row, the other's gap from the target is multiplied by ``1 - gap / previous gap``, so
    that the bracket closes from both sides (Anderson and Bjorck 1973).

    Parameters
    ----------
    curve : callable
        It is never asked for its value at `lower`.
    target, lower, upper : ndarray of shape (rows, T)

    Returns
    -------
    ndarray of shape (rows, T)
    """
    # The first steps bisect, until the gaps at both ends are known.
    lower_gap = np.full(target.shape, np.nan)
    upper_gap = np.full(target.shape, np.nan)
    was_below = np.zeros(target.shape, dtype=bool)
    earlier_widths = deque([upper - lower], maxlen=_STEPS_TO_HALVE)
    for _ in range((_STEPS_TO_HALVE + 1) * _MOST_BISECTIONS):
        width = upper - lower
        if np.all(width <= _TOLERANCE * upper):
            break
        rise = upper_gap - lower_gap
        interpolates = np.isfinite(rise) & (width <= earlier_widths[0] / 2)
        earlier_widths.append(width)
        share = np.where(interpolates, -lower_gap / rise, 0.5)
        # A trial keeps clear of the ends, so that the last one falls on the far side of the root.
        margin = np.minimum(_TOLERANCE * upper, width) / 2
        trial = np.clip(lower + share * width, lower + margin, upper - margin)

        gap = curve(trial) - target
        below = gap < 0
        shrinkage = 1 - gap / np.where(below, lower_gap, upper_gap)
        shrinkage = np.where(shrinkage > 0, shrinkage, 0.5)
        shrinkage = np.where(interpolates & (below == was_below), shrinkage, 1)
        lower_gap = np.where(below, gap, shrinkage * lower_gap)
        upper_gap = np.where(below, shrinkage * upper_gap, gap)
        lower = np.where(below, trial, lower)
        upper = np.where(below, upper, trial)
        was_below = below
    return upper
