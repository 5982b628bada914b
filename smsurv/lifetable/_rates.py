"""Look-ups in a grid of annual rates, along each person's diagonal of age and calendar year."""

from dataclasses import dataclass

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._panels import pieces

# In years. A birthday must fall in the same cell whatever the unit that it was computed in.
_SLACK = 1e-9


def _cell(ends: Floats, values: Floats) -> Ints:
    return np.searchsorted(ends[1:], values + _SLACK, side="right")


@dataclass(frozen=True, eq=False)
class Lives:
    """People's population hazards, in the unit of follow-up, of which one is `unit` years.

    `rates` has the shape (strata, ages, years); `ages` and `years` are the cells' lower ends.
    """

    rates: Floats
    ages: Floats
    years: Floats
    unit: float
    age: Floats
    year: Floats
    stratum: Ints

    def __len__(self) -> int:
        return len(self.age)

    def take(self, index: Ints) -> "Lives":
        own = self.age[index], self.year[index], self.stratum[index]
        return Lives(self.rates, self.ages, self.years, self.unit, *own)

    def rate(self, times: Floats) -> Floats:
        """The hazard at times of shape (people,) or (people, T)."""
        shape, elapsed = (-1, *[1] * (times.ndim - 1)), self.unit * times
        age = _cell(self.ages, self.age.reshape(shape) + elapsed)
        year = _cell(self.years, self.year.reshape(shape) + elapsed)
        return self.unit * self.rates[self.stratum.reshape(shape), age, year]

    def cuts(self, start: Floats, stop: Floats) -> Floats:
        """The times in (start, stop) at which each person changes cell, with NaN for none."""
        found = []
        for ends, origin in ((self.ages, self.age), (self.years, self.year)):
            first, last = (_cell(ends, origin + self.unit * times) for times in (start, stop))
            places = first[:, None] + np.arange(1, (last - first).max(initial=0) + 1)
            times = (ends.take(places, mode="clip") - origin[:, None]) / self.unit
            found.append(np.where(places <= last[:, None], times, np.nan))
        return np.hstack(found)

    def pieces(self, start: Floats, stop: Floats) -> tuple[Ints, Floats, Floats, Floats]:
        """The person, start, stop and rate of each stretch of constant hazard, in order."""
        owner, lower, upper = pieces(start, stop, self.cuts(start, stop))
        return owner, lower, upper, self.take(owner).rate((lower + upper) / 2)

    def cumulative(self, start: Floats, times: Floats) -> Floats:
        """The integral from `start`, of shape (people, 1), to `times`, (people, T)."""
        end = times.max(axis=1, keepdims=True)
        cuts = np.fmin(np.fmax(self.cuts(start[:, 0], end[:, 0]), start), end)
        edges = np.sort(np.hstack([start, cuts, end]), axis=1)
        rates = self.rate((edges[:, 1:] + edges[:, :-1]) / 2)
        running = np.pad(np.cumsum(rates * np.diff(edges), axis=1), ((0, 0), (1, 0)))
        place = np.zeros(times.shape, dtype=np.intp)
        for edge in edges[:, 1:-1].T:
            place += edge[:, None] < times
        rows = np.arange(len(times))[:, None]
        return running[rows, place] + rates[rows, place] * (times - edges[rows, place])
