"""Sums of a life table's hazards over the people at risk, with no array of people by times."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.lifetable._rates import Lives, Stretches
from smsurv.nonparametric._steps import weight_at_risk
from smsurv.response._sample import partition
from smsurv.response._survival import Survival

# Terms of the series of exp(x) that reach machine precision for |x| <= 1/2.
_TERMS = 15
# People per block, whose stretches of constant hazard then take a few megabytes.
_BLOCK_ROWS = 20_000
# Each block passes over all the times. So with very many times a block grows, up to this size.
_LARGEST_BLOCK_ROWS = 100_000
_TIMES_PER_ROW = 10
# The inverse of expected survival overflows only at impossible ages. The life table has warned of
# those, and NumPy's warnings would bury what it said.
IMPOSSIBLE_AGES: dict[str, Any] = {"over": "ignore", "invalid": "ignore", "divide": "ignore"}


def _cumhaz_since_entry(stretches: Stretches) -> Floats:
    """The cumulative hazard of each stretch's person, from entry to the start of that stretch."""
    increments = stretches.rate * (stretches.stop - stretches.start)
    # The sum runs on through all the people, so it needs spare digits for the subtraction.
    running = np.cumsum(increments, dtype=np.longdouble) - increments
    first_of_person = np.searchsorted(stretches.person, stretches.person)
    return (running - running[first_of_person]).astype(float)


def _sum_exponentials(
    heights: Floats, slopes: Floats, enter: Ints, leave: Ints, offsets: Floats
) -> Floats:
    """At each offset x, the sum of ``height * exp(slope * x)`` over the stretches that hold it.

    The sum is ``sum over k of x**k / k! * (sum of height * slope**k)``. The inner sums change
    only where a stretch enters or leaves, so running sums give them at every offset at once.

    Parameters
    ----------
    heights, slopes : ndarray of shape (stretches,)
        The slopes are at most 1.
    enter, leave : ndarray of shape (stretches,)
        A stretch holds the offsets at the places in [enter, leave).
    offsets : ndarray of shape (T,)
        Between -1/2 and 1/2.

    Returns
    -------
    ndarray of shape (T,)
    """
    size = len(offsets) + 1
    total = np.zeros(len(offsets))
    coefficients = heights
    power = np.ones(len(offsets))
    for k in range(1, _TERMS + 1):
        changes = np.bincount(leave, coefficients, size) - np.bincount(enter, coefficients, size)
        # Summed from the end, where few are left, so that their sums keep their digits.
        total += power * np.cumsum(changes[:0:-1])[::-1]
        coefficients = coefficients * slopes
        power = power * offsets / k
    return total


def _sum_inverse_survival(
    stretches: Stretches, weights: Floats, cumhaz_before: Floats, times: Floats
) -> Floats:
    """At each time t, the sum of ``weight * exp(cumulative hazard at t)`` over the stretches.

    That is an exponential on each stretch [start, stop) of constant hazard. The times are cut into
    windows so short that a power series about the middle of each is exact to machine precision.

    Parameters
    ----------
    stretches : Stretches
    weights, cumhaz_before : ndarray of shape (stretches,)
        The weight of each stretch's person, and their cumulative hazard at its start.
    times : ndarray of shape (T,)
        In increasing order.

    Returns
    -------
    ndarray of shape (T,)
    """
    # A stretch holds the times at the places in [first, last).
    first = np.searchsorted(times, stretches.start)
    last = np.searchsorted(times, stretches.stop)
    width = 1 / max(stretches.rate.max(initial=0), 1 / (1 + times[-1]))
    windows = np.floor(times / width)
    edges = np.append(np.flatnonzero(np.diff(windows, prepend=-1)), len(times))

    total = np.zeros(len(times))
    for begin, end in itertools.pairwise(edges):
        middle = (windows[begin] + 0.5) * width
        present = np.flatnonzero((first < end) & (last > np.maximum(first, begin)))
        rate = stretches.rate[present]
        cumhaz_at_middle = cumhaz_before[present] + rate * (middle - stretches.start[present])
        total[begin:end] = _sum_exponentials(
            heights=weights[present] * np.exp(cumhaz_at_middle),
            slopes=rate * width,
            enter=np.maximum(first[present] - begin, 0),
            leave=np.minimum(last[present], end) - begin,
            offsets=(times[begin:end] - middle) / width,
        )
    return total


def _sum_ramps(knots: Floats, slopes: Floats, times: Floats) -> Floats:
    """At each of some increasing times t, the sum of ``slope * max(t - knot, 0)``."""
    places = np.searchsorted(times, knots)
    size = len(times) + 1
    total_slope = np.cumsum(np.bincount(places, slopes, size))[:-1]
    return times * total_slope - np.cumsum(np.bincount(places, slopes * knots, size))[:-1]


class WeightedRiskSets(NamedTuple):
    """Sums of W, the inverse of expected survival, over each step ``(s_{j-1}, s_j]`` of a grid.

    Each has the shape (T,). The first step is the time 0 alone.

    Attributes
    ----------
    at_end, at_start : ndarray
        Over those at risk at ``s_j``, the sums of ``W(s_j)`` and of ``W(s_{j-1})``.
    deaths, squared_deaths : ndarray
        Over the deaths at ``s_j``, the sums of ``W(s_j)`` and of its square.
    """

    at_end: Floats
    at_start: Floats
    deaths: Floats
    squared_deaths: Floats


@dataclass(frozen=True, eq=False)
class Cohort:
    """People's follow-up, and their population hazards.

    Attributes
    ----------
    survival : Survival
        Right-censored rows, which may enter late.
    lives : Lives
    weights : ndarray of shape (rows,)
        The number of people that each row stands for, which is positive.
    """

    survival: Survival
    lives: Lives
    weights: Floats

    def take(self, rows: Ints) -> "Cohort":
        """Some rows."""
        return Cohort(self.survival.take(rows), self.lives.take(rows), self.weights[rows])

    @cached_property
    def grid(self) -> Floats:
        """Zero, and the distinct times of entry and of exit, in order."""
        return np.unique(np.concatenate([[0], self.survival.start, self.survival.stop]))

    def rows_at_risk(self, times: Floats) -> Floats:
        """The number of rows at risk. Unlike a sum of weights, it is exactly zero for nobody."""
        ones = np.ones(len(self.weights))
        return weight_at_risk(self.survival.start, self.survival.stop, ones, times)

    def _stretches(self, times: int = 0) -> Iterator[tuple[Ints, Stretches]]:
        """Blocks of rows, each with its time at risk cut into stretches of constant hazard."""
        least = min(times // _TIMES_PER_ROW, _LARGEST_BLOCK_ROWS)
        for block in partition(len(self.weights), block_rows=_BLOCK_ROWS, least=least):
            if len(block):
                rows = self.survival.take(block)
                yield block, self.lives.take(block).pieces(rows.start, rows.stop)

    def _cumhaz_between(self, start: Floats, stop: Floats) -> Floats:
        """The population's cumulative hazard over each person's (start, stop]."""
        cumhaz = np.zeros(len(stop))
        followed = np.flatnonzero(stop > start)
        for first in range(0, len(followed), _BLOCK_ROWS):
            block = followed[first : first + _BLOCK_ROWS]
            stretches = self.lives.take(block).pieces(start[block], stop[block])
            increments = stretches.rate * (stretches.stop - stretches.start)
            cumhaz[block] = np.bincount(stretches.person, increments, len(block))
        return cumhaz

    @cached_property
    def _cumhaz_at_entry(self) -> Floats:
        return self._cumhaz_between(np.zeros(len(self.weights)), self.survival.start)

    @cached_property
    def _cumhaz_at_risk(self) -> Floats:
        return self._cumhaz_between(self.survival.start, self.survival.stop)

    @property
    def deaths(self) -> float:
        """The number of deaths seen."""
        return float(self.weights @ self.survival.event)

    @property
    def expected_deaths(self) -> float:
        """The number of deaths that the population's rates alone would give."""
        return float(self.weights @ self._cumhaz_at_risk)

    def expected_deaths_by(self, times: Floats) -> Floats:
        """The population's hazard, summed over those at risk and integrated up to each time.

        Parameters
        ----------
        times : ndarray of shape (T,)
            In increasing order.

        Returns
        -------
        ndarray of shape (T,)
        """
        total = np.zeros(len(times))
        for block, stretches in self._stretches(len(times)):
            rates = self.weights[block][stretches.person] * stretches.rate
            knots = np.concatenate([stretches.start, stretches.stop])
            total += _sum_ramps(knots, np.concatenate([rates, -rates]), times)
        return total

    @np.errstate(**IMPOSSIBLE_AGES)
    def inverse_survival_staying(self, times: Floats) -> Floats:
        """The sum of ``W(t)`` over those who are at risk just after t: ``start <= t < stop``.

        W is the inverse of a person's expected survival from time zero, whenever they entered.

        Parameters
        ----------
        times : ndarray of shape (T,)
            In increasing order.

        Returns
        -------
        ndarray of shape (T,)
        """
        total = np.zeros(len(times))
        for block, stretches in self._stretches(len(times)):
            rows = block[stretches.person]
            cumhaz_before = self._cumhaz_at_entry[rows] + _cumhaz_since_entry(stretches)
            total += _sum_inverse_survival(stretches, self.weights[rows], cumhaz_before, times)
        return total

    @np.errstate(**IMPOSSIBLE_AGES)
    def weighted_risk_sets(self, grid: Floats) -> WeightedRiskSets:
        """The sums over each step of a grid, which holds at least the times of `grid`."""
        survival = self.survival
        size = len(grid)
        entries = np.searchsorted(grid, survival.start)
        exits = np.searchsorted(grid, survival.stop)
        inverse_at_entry = np.exp(self._cumhaz_at_entry)
        inverse_at_exit = np.exp(self._cumhaz_at_entry + self._cumhaz_at_risk)

        staying = self.inverse_survival_staying(grid)
        leaving = np.bincount(exits, self.weights * inverse_at_exit, size)
        late_weights = self.weights * (survival.start > 0)
        entering = np.bincount(entries, late_weights * inverse_at_entry, size)
        # Where nobody is at risk, the running sums would leave their rounding error.
        anybody = self.rows_at_risk(grid) > 0
        at_end = np.where(anybody, staying + leaving - entering, 0)
        at_start = np.where(anybody, np.append(at_end[0], staying[:-1]), 0)

        deaths = self.weights * survival.event * inverse_at_exit
        return WeightedRiskSets(
            at_end=at_end,
            at_start=at_start,
            deaths=np.bincount(exits, deaths, size),
            squared_deaths=np.bincount(exits, deaths * inverse_at_exit, size),
        )
