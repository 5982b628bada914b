"""Look-ups in a grid of annual rates, along each person's diagonal of age and calendar year."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._panels import pieces

# In years. A birthday must fall in the same cell whatever the unit that it was computed in.
_SLACK = 1e-9


def _cell(lower_ends: Floats, values: Floats) -> Ints:
    """The cell of each value, the first and the last cell being open-ended."""
    return np.searchsorted(lower_ends[1:], values + _SLACK, side="right")


def _stretch_of(edges: Floats, times: Floats) -> Ints:
    """For each row's times, the last of its sorted edges before them, found by bisection."""
    last_stretch = edges.shape[1] - 2
    stretch = np.zeros(times.shape, dtype=np.intp)
    for power in reversed(range(last_stretch.bit_length())):
        further = np.minimum(stretch + 2**power, last_stretch)
        stretch = np.where(np.take_along_axis(edges, further, axis=1) < times, further, stretch)
    return stretch


class Stretches(NamedTuple):
    """Stretches of constant hazard, in order of person and then of time."""

    person: Ints
    start: Floats
    stop: Floats
    rate: Floats


@dataclass(frozen=True, eq=False)
class Lives:
    """People's population hazards, in the unit of follow-up.

    With c for `unit`, the hazard of person i is a step function of t::

        r_i(t) = c * rates[stratum_i, cell(age_i + c t), cell(year_i + c t)]

    Attributes
    ----------
    rates : ndarray of shape (strata, ages, years)
        The table's annual rates.
    ages, years : ndarray
        The lower ends of the table's cells.
    unit : float
        The years in one unit of follow-up.
    age, year, stratum : ndarray of shape (people,)
        Where each person is at time zero.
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
        """The people at these places."""
        return replace(
            self, age=self.age[index], year=self.year[index], stratum=self.stratum[index]
        )

    def rate(self, times: Floats) -> Floats:
        """The hazard at times of shape (people,) or (people, T)."""
        shape = (-1,) + (1,) * (times.ndim - 1)
        elapsed = self.unit * times
        age_cell = _cell(self.ages, self.age.reshape(shape) + elapsed)
        year_cell = _cell(self.years, self.year.reshape(shape) + elapsed)
        return self.unit * self.rates[self.stratum.reshape(shape), age_cell, year_cell]

    def cuts(self, start: Floats, stop: Floats) -> Floats:
        """The times in (start, stop) at which each person changes cell, with NaN for none."""
        crossings = []
        for lower_ends, origin in ((self.ages, self.age), (self.years, self.year)):
            first = _cell(lower_ends, origin + self.unit * start)
            last = _cell(lower_ends, origin + self.unit * stop)
            most_changes = (last - first).max(initial=0)
            entered = first[:, None] + np.arange(1, most_changes + 1)
            times = (lower_ends.take(entered, mode="clip") - origin[:, None]) / self.unit
            crossings.append(np.where(entered <= last[:, None], times, np.nan))
        return np.hstack(crossings)

    def pieces(self, start: Floats, stop: Floats) -> Stretches:
        """Cut each person's (start, stop] into stretches of constant hazard."""
        person, lower, upper = pieces(start, stop, self.cuts(start, stop))
        return Stretches(person, lower, upper, self.take(person).rate((lower + upper) / 2))

    def cumulative(self, start: Floats, times: Floats) -> Floats:
        """The population's cumulative hazard: the integral of ``r_i`` from `start` to `times`.

        Parameters
        ----------
        start : ndarray of shape (people, 1)
        times : ndarray of shape (people, T)
            In any order, and none before `start`.

        Returns
        -------
        ndarray of shape (people, T)
        """
        end = times.max(axis=1, keepdims=True)
        # The NaN that pad the cuts become stretches of no length at the start.
        cuts = np.fmin(np.fmax(self.cuts(start[:, 0], end[:, 0]), start), end)
        edges = np.sort(np.hstack([start, cuts, end]), axis=1)
        rates = self.rate((edges[:, 1:] + edges[:, :-1]) / 2)
        cumhaz_at_edges = np.pad(np.cumsum(rates * np.diff(edges), axis=1), ((0, 0), (1, 0)))
        stretch = _stretch_of(edges, times)
        person = np.arange(len(times))[:, None]
        time_in_stretch = times - edges[person, stretch]
        return cumhaz_at_edges[person, stretch] + rates[person, stretch] * time_in_stretch

    @property
    def last_rate(self) -> Floats:
        """Each person's hazard at the table's last age and year, which then holds for ever."""
        return self.unit * self.rates[self.stratum, -1, -1]

    def time_past(self, cumhaz: float, start: Floats) -> Floats:
        """A time by which the cumulative hazard from `start`, (people, 1), has reached `cumhaz`."""
        years_to_last_cell = np.maximum(self.ages[-1] - self.age, self.years[-1] - self.year)
        in_last_cell = np.maximum(years_to_last_cell[:, None] / self.unit, start)
        remaining = np.maximum(cumhaz - self.cumulative(start, in_last_cell), 0)
        return in_last_cell + remaining / self.last_rate[:, None]
