"""The horizon that stands for an infinite time, and whether the data bear out an answer there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import warn
from smsurv._types import Floats
from smsurv.models.illness_death._occupancy import Occupancy
from smsurv.models.illness_death._prognosis import Prognosis
from smsurv.models.illness_death._states import DEATH_AFTER_ILLNESS
from smsurv.prediction.occupancy._solve import LARGEST_TAIL

# The search for a horizon first looks this share of the follow-up ahead, and at most this many
# times the last follow-up.
_FIRST_STEP = 1 / 20
_FARTHEST = 1e6


class Tail(NamedTuple):
    """Each row's share that is still alive at the last observed time, of shape (size, 1)."""

    alive: Floats
    last_observed: float
    last_knot: float


class Lifetime(NamedTuple):
    """The horizons, and what outlives the data. Draws of the coefficients have no `tail`."""

    horizon: Floats
    tail: Tail | None = None


def _require_emptied(emptied: bool, last_knot: float) -> None:
    if not emptied and np.isinf(last_knot):
        raise ValueError(
            "There is no lifetime answer: the extrapolated intensities fall so fast that some "
            "people never die. Give a finite horizon in times."
        )


def lifetime_of_healthy(
    occupancy: Occupancy, keys: Sequence[str], span: tuple[float, float], last_knot: Floats
) -> Lifetime:
    """Each row's horizon, by which the states that the transitions `keys` leave have emptied.

    `span` is the range of the data, and `last_knot` each row's last time at which these
    intensities exist.
    """
    first, last = span
    limit = np.minimum(last_knot, _FARTHEST * last)
    horizon, emptied = occupancy.horizon(keys, _FIRST_STEP * (last - first), limit)
    if not occupancy.evaluator.is_estimate:
        return Lifetime(horizon)
    _require_emptied(emptied, last_knot.max())
    last_observed = np.minimum(np.maximum(occupancy.start, last), last_knot)
    alive = occupancy.healthy(last_observed).value
    if DEATH_AFTER_ILLNESS in keys:
        alive = alive + occupancy.ill(last_observed).value
    return Lifetime(horizon, Tail(alive, last_observed.max(), last_knot.max()))


def lifetime_of_ill(prognosis: Prognosis, span: tuple[float, float], last_knot: float) -> Lifetime:
    """Each case's horizon. `span` and `last_knot` are on the clock of 12."""
    first, last = span
    limit = min(last_knot, _FARTHEST * last)
    horizon, emptied = prognosis.horizon(_FIRST_STEP * (last - first), limit)
    if not prognosis.evaluator.is_estimate:
        return Lifetime(horizon)
    _require_emptied(emptied, last_knot)
    last_observed = np.maximum(prognosis.start, prognosis.clock_zero + min(last, last_knot))
    alive = prognosis.alive(last_observed).value
    last_time = prognosis.clock_zero.max() + last_knot
    return Lifetime(horizon, Tail(alive, last_observed.max(), last_time))


def warn_of_tail(*lifetimes: Lifetime) -> None:
    """Warn if many are left when the data end. Several lifetimes are parts of the same people."""
    tails = [lifetime.tail for lifetime in lifetimes if lifetime.tail is not None]
    alive = np.sum([tail.alive for tail in tails], axis=0).max()
    if alive > LARGEST_TAIL:
        last_knot = min(tail.last_knot for tail in tails)
        if np.isinf(last_knot):
            consequence = "rests on extrapolation"
        else:
            consequence = f"stops at the last knot, {last_knot:.6g}"
        warn(
            f"{alive:.1%} of those at the start are still alive at the last observed time, "
            f"{tails[0].last_observed:.6g}, so the lifetime answer {consequence}.",
            DomainWarning,
        )
