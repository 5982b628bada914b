"""Inverse-probability weights for the partial likelihood, without expanding the rows.

Subjects who can have no more events, having died or met a competing cause, stay in the risk sets
with their chance of not having been censored since.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from smsurv._types import Bools, Floats, Ints
from smsurv.hazard._features import contiguous, group_sums
from smsurv.likelihood._partial import PartialFit
from smsurv.likelihood._risk_sets import EventTimes, Members, RiskSets

# exp(rate * span) is interpolated in the rate, on ranges over which its logarithm moves by at
# most _REACH. That errs by under 1e-9.
_POINTS, _REACH = 12, 3.0
# A weight that falls matters to that error most when its logarithm is near this, and less beyond.
_FADED = 8.0


@dataclass(frozen=True, eq=False)
class Endings:
    """Each subject's last row, the time it ends, its weight, and how it ends.

    `lingering` subjects stay in the risk sets; those who are neither that nor `censored` leave.
    """

    rows: Ints
    times: Floats
    strata: Ints
    weights: Floats
    censored: Bools
    lingering: Bools

    def afterlife(self, grid: EventTimes) -> Members:
        """The lingering subjects, at the event times after their own end."""
        own = np.flatnonzero(self.lingering)
        own = own[np.argsort(self.times[own])]
        first = grid.up_to(self.times[own], self.strata[own])
        last = np.searchsorted(grid.strata, np.arange(self.strata.max() + 1), "right")
        return Members.of(
            self.rows[own], self.weights[own], first, last[self.strata[own]], len(grid)
        )


class KaplanMeierWeights:
    """The weights ``G(t-) / G(T-)``, G being the Kaplan-Meier curve of censoring.

    `ties_first` says that a censoring comes before an event at the same time in the variance, as
    in Fine and Gray (1999); in Ghosh and Lin (2002) it comes after.
    """

    def __init__(self, sets: RiskSets, endings: Endings, ties_first: bool) -> None:
        self.endings, self.ties_first = endings, ties_first
        self.times, self.places = np.unique(endings.times, return_inverse=True)
        leaving = np.bincount(self.places, endings.weights)
        self.at_risk = np.maximum(np.cumsum(leaving[::-1])[::-1], np.finfo(float).tiny)
        self.rate = np.bincount(self.places, endings.weights * endings.censored) / self.at_risk
        before = np.append(1, np.cumprod(1 - self.rate))[:, None]
        members, by_row = endings.afterlife(sets.grid), np.zeros(sets.size, dtype=np.intp)
        by_row[endings.rows] = self.places
        self.ended = by_row[members.rows]
        self.members = replace(
            members,
            scale=members.scale / before[self.ended],
            factor=before,
            steps=np.searchsorted(self.times, sets.grid.times),
        )
        self.sets = replace(sets, members=[*sets.members, self.members])

    def correction(self, fit: PartialFit) -> Floats:
        """What estimating G adds to each row's score.

        q(u) sums a term over the pairs of a lingering subject and a later event time that lie on
        either side of u: those whose subject has ended, less those whose time has passed.
        """
        endings, members, size = self.endings, self.members, len(self.times) + 1
        pairs = replace(self.sets, members=[members])
        steps = fit.by_time(fit.means, fit.jumps)
        sums = pairs.time_sums(steps)[members.rows]
        by_subject = sums[:, :1] * fit.x[members.rows] - sums
        sums = pairs.risk_sums(fit.risk, fit.x)
        by_time = sums * steps[:, :1] - sums[:, :1] * steps
        passed = np.searchsorted(
            self.times, pairs.grid.times, "right" if self.ties_first else "left"
        )
        changes = group_sums(
            by_subject, self.ended + self.ties_first, size, fit.risk[members.rows]
        ) - group_sums(by_time, passed, size)
        # Summed from the end, q is small where few are at risk, and exactly 0 where none is.
        q = -np.cumsum(changes[:0:-1], axis=0)[::-1] / self.at_risk[:, None]
        expected = np.cumsum(q * self.rate[:, None], axis=0).take(self.places, axis=0)
        out = np.zeros_like(fit.x)
        out[endings.rows] = endings.weights[:, None] * (
            q.take(self.places, axis=0) * endings.censored[:, None] - expected
        )
        return out


def _interpolation(rates: Floats) -> tuple[Floats, Floats]:
    """Points, and for each rate the weights that interpolate a function of it from them."""
    distinct = np.unique(rates)
    if len(distinct) <= _POINTS:
        return distinct, (rates[:, None] == distinct).astype(float)
    middle, half = (distinct[-1] + distinct[0]) / 2, (distinct[-1] - distinct[0]) / 2
    points = chebpts1(_POINTS)
    basis = chebvander(np.clip((rates - middle) / half, -1, 1), _POINTS - 1)
    return middle + half * points, basis @ np.linalg.inv(chebvander(points, _POINTS - 1))


def _ranges(rates: Floats, spans: Floats) -> Iterator[Ints]:
    """Split some rates into as few ranges as can each be interpolated up to its longest span."""
    order = np.argsort(np.abs(rates))
    sizes, spans = np.abs(rates)[order], spans[order]
    while len(order):
        longest = np.maximum.accumulate(spans)
        if rates[order[0]] < 0:
            longest = np.minimum(longest, _FADED / sizes[0])
        count = max(1, np.searchsorted((sizes - sizes[0]) * longest, _REACH, "right"))
        yield np.sort(order[:count])
        order, sizes, spans = order[count:], sizes[count:], spans[count:]


def exponential_members(
    members: Members, rates: Floats, origins: Floats, levels: Floats
) -> Iterator[Members]:
    """Members whose weights are further multiplied by ``exp(rates[j] * (levels[k] - origins[j]))``.

    That is no product of a row's factor and a time's, but it is a short sum of such products.
    The rates have one sign, and `levels` rise within each stratum.
    """
    fresh = np.append(True, levels[1:] != levels[:-1])
    steps, distinct = np.cumsum(fresh) - 1, levels[fresh]
    for own in _ranges(rates, levels[members.last - 1] - origins):
        (points, scale), part = _interpolation(rates[own]), members.take(own)
        scale *= part.scale
        scale *= np.exp(np.multiply.outer(origins[own], -points))
        reached = distinct[: steps[part.last[-1] - 1] + 1]
        # The cap is met only where none of these members is at risk.
        factor = np.exp(np.minimum(np.multiply.outer(reached, points), 600))
        yield replace(part, scale=contiguous(scale), factor=factor, steps=steps)
