"""Inverse-probability weights for the partial likelihood, without expanding the rows.

Subjects who can have no more events, having died or met a competing cause, stay in the risk sets
with their chance of not having been censored since.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from smsurv._types import Bools, Floats, Ints
from smsurv.likelihood._partial import PartialFit
from smsurv.likelihood._risk_sets import EventTimes, Members, RiskSets

# exp(rate * level) is interpolated in the rate, on ranges over which its logarithm moves by at
# most _REACH. That errs by under 1e-13.
_POINTS, _REACH = 14, 2.0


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
        """The lingering subjects, at the event times after their own end, with a factor of one."""
        own = self.lingering
        first, last = (
            grid.up_to(t, self.strata[own]) for t in (self.times[own], np.full(own.sum(), np.inf))
        )
        return Members(self.rows[own], self.weights[own], first, last, np.ones(len(grid)))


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
        before = np.append(1, np.cumprod(1 - self.rate))
        members, own = endings.afterlife(sets.grid), before[self.places[endings.lingering]]
        self.members = replace(
            members,
            scale=members.scale / np.where(own > 0, own, np.inf),
            factor=before[np.searchsorted(self.times, sets.grid.times)],
        )
        self.sets = replace(sets, members=[*sets.members, self.members.sorted()])

    def correction(self, fit: PartialFit) -> Floats:
        """What estimating G adds to each row's score."""
        endings, members, grid = self.endings, self.members, self.sets.grid
        rows = (members.scale * fit.risk[members.rows])[:, None] * fit.x[members.rows]
        steps = members.factor[:, None] * fit.by_time(fit.jumps[:, None] * fit.means)
        ended, strata = endings.times[endings.lingering], endings.strata[endings.lingering]
        side, q = "left" if self.ties_first else "right", np.zeros((len(self.times), rows.shape[1]))
        for stratum in np.intersect1d(strata, grid.strata):
            own, later = np.flatnonzero(strata == stratum), grid.strata == stratum
            own = own[np.argsort(ended[own])]
            gone = np.pad(np.cumsum(rows[own], axis=0), ((1, 0), (0, 0)))
            to_come = np.pad(np.cumsum(steps[later][::-1], axis=0)[::-1], ((0, 1), (0, 0)))
            gone = gone[np.searchsorted(ended[own], self.times, side)]  # type: ignore[call-overload]
            to_come = to_come[np.searchsorted(grid.times[later], self.times, side)]  # type: ignore[call-overload]
            q += gone * to_come[:, :1] - gone[:, :1] * to_come
        q /= self.at_risk[:, None]
        expected = np.cumsum(q * self.rate[:, None], axis=0)[self.places]
        out = np.zeros_like(fit.x)
        out[endings.rows] = endings.weights[:, None] * (
            q[self.places] * endings.censored[:, None] - expected
        )
        return out


def _interpolation(rates: Floats) -> tuple[Floats, Floats]:
    """Points, and for each rate the weights that interpolate a function of it from them."""
    distinct = np.unique(rates)
    if len(distinct) <= _POINTS:
        return distinct, (rates[:, None] == distinct).astype(float)
    middle, half = (distinct[-1] + distinct[0]) / 2, (distinct[-1] - distinct[0]) / 2
    points, basis = np.polynomial.chebyshev.chebpts1(_POINTS), np.polynomial.chebyshev.chebvander
    weights = basis((rates - middle) / half, _POINTS - 1) @ np.linalg.inv(
        basis(points, _POINTS - 1)
    )
    return middle + half * points, weights


def exponential_members(
    members: Members, rates: Floats, origins: Floats, levels: Floats
) -> Iterator[Members]:
    """Members whose weights are further multiplied by ``exp(rates[j] * (levels[k] - origins[j]))``.

    That is no product of a row's factor and a time's, but it is a short sum of such products.
    """
    reach = np.abs(rates) * np.abs(levels).max() / _REACH
    # Rates so large that the weights fall fast need no fine ranges: there they are negligible.
    ranges = np.floor(
        np.where((rates < 0) & (reach > 8), 8 + 4 * np.log(np.maximum(reach, 8) / 8), reach)
    )
    for own in (np.flatnonzero(ranges == value) for value in np.unique(ranges)):
        points, weights = _interpolation(rates[own])
        for point, weight in zip(points, weights.T, strict=True):
            scale = members.scale[own] * weight * np.exp(-point * origins[own])
            factor = np.exp(np.minimum(point * levels, 600))
            yield Members(members.rows[own], scale, members.first[own], members.last[own], factor)
