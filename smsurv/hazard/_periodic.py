"""Periodic time scales, such as the season, laid out turn by turn on a Lexis diagram.

A function of such a scale is the same for offsets that differ by whole periods. So each row's
offset is wrapped into the first period, and the knots are repeated for as many turns as the rows
can then reach. The scale is from there on like any other.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from smsurv._types import Floats
from smsurv.hazard._cubics import Functions
from smsurv.hazard._scales import TimeScales

# Every row holds moments for each cell that any row can cross. With more cells than this, it is
# better to evaluate the functions at each row's own nodes.
_MOST_CELLS = 300


def _wrapped_offsets(
    offsets: Callable[[Any], Floats], periods: Sequence[float | None], covariates: Any
) -> Floats:
    wrapped = offsets(covariates)
    for scale, period in enumerate(periods, start=1):
        if period is not None:
            wrapped[:, scale] %= period
    return wrapped


def _held_outside(functions: Functions, knots: Floats, positions: Floats) -> Floats:
    """The functions, made constant in the two endless cells, which no row reaches."""
    return functions(np.clip(positions, knots[0], knots[-1]))


def unrolled(scales: TimeScales, lower: float, upper: float) -> TimeScales | None:
    """The same scales without periods, for the times from `lower` to `upper`.

    Parameters
    ----------
    scales : TimeScales
    lower, upper : float

    Returns
    -------
    TimeScales or None
        None if that takes too many turns.
    """
    if not any(scales.periods):
        return scales
    knots = list(scales.knots)
    products = [dict(product) for product in scales.products]
    for place, period in enumerate(scales.periods):
        if period is None:
            continue
        phases = np.unique(knots[place] % period)
        # A row lies between lower and upper + period, and a spare turn on each side encloses that.
        first_turn = np.floor(lower / period) - 1
        last_turn = np.floor(upper / period) + 2
        if (last_turn - first_turn + 1) * len(phases) > _MOST_CELLS:
            return None
        turns = np.arange(first_turn, last_turn + 1)
        knots[place] = (period * turns[:, None] + phases).ravel()
        scale = place + 1
        for product in products:
            if scale in product:
                product[scale] = partial(_held_outside, product[scale], knots[place])
    return TimeScales(knots, partial(_wrapped_offsets, scales.offsets, scales.periods), products)
