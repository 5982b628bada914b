"""Who is at risk at each event time, and with what weight.

In the shapes below, K is the number of event times, over all the strata.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from smsurv._ext.risksets import add_risk_sums, add_time_sums
from smsurv._saved import saved
from smsurv._types import Floats, Ints
from smsurv.hazard._features import contiguous

# From this many values on, a search in sorted order repays the sort by staying in the cache.
_LONG_SEARCH = 10_000


def sweep_order(stop: Floats, strata: Ints) -> Ints:
    """The rows by stratum, then by exit."""
    order = np.argsort(stop)
    if not strata.any():
        return order
    return order[np.argsort(strata[order], kind="stable")]


def places_in(edges: Floats, values: Floats, inclusive: bool) -> Ints:
    """How many sorted `edges` are below each value or, if `inclusive`, at or below it."""
    side: Literal["left", "right"] = "right" if inclusive else "left"
    if values.size < _LONG_SEARCH:
        return np.searchsorted(edges, values, side)
    order = np.argsort(values, axis=None)
    places = np.empty(values.size, dtype=np.intp)
    places[order] = np.searchsorted(edges, values.take(order), side)
    return places.reshape(values.shape)


def before_entry(start: Floats) -> Floats:
    """The last time at which a row is not yet at risk. One that starts at 0 is at risk at 0."""
    return np.where(start > 0, start, -1)


@saved("event_times", "times strata")
@dataclass(frozen=True, eq=False)
class EventTimes:
    """The distinct event times of each stratum, one stratum after the other.

    Attributes
    ----------
    times, strata : ndarray of shape (K,)
    """

    times: Floats
    strata: Ints

    @classmethod
    def distinct(cls, times: Floats, strata: Ints, order: Ints) -> tuple["EventTimes", Ints]:
        """The distinct ones of some times, and the place of each time in their `sweep_order`."""
        times = times[order]
        strata = strata[order]
        is_new = np.append(True, (times[1:] != times[:-1]) | (strata[1:] != strata[:-1]))
        return cls(times[is_new], strata[is_new]), np.cumsum(is_new) - 1

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def _keys(self) -> tuple[Floats, Ints]:
        """The times of all the strata pooled, and integers that sort by stratum, then by time."""
        pooled, ranks = np.unique(self.times, return_inverse=True)
        return pooled, self.strata * (len(pooled) + 1) + ranks

    def bounds(self, n_strata: int) -> Ints:
        """The first place of each stratum, and then the end of the last."""
        return np.searchsorted(self.strata, np.arange(n_strata + 1))

    def up_to(self, times: Floats, strata: Ints, inclusive: bool = True) -> Ints:
        """The place after a stratum's last event time that is at or before, or before, `times`."""
        if not (self.strata[-1] or strata.any()):
            return places_in(self.times, times, inclusive)
        pooled, keys = self._keys
        ranks = places_in(pooled, times, inclusive)
        return np.searchsorted(keys, strata * (len(pooled) + 1) + ranks)

    def _by_stratum(self, values: Floats) -> list[Floats]:
        return np.split(values, np.flatnonzero(np.diff(self.strata)) + 1)

    def running(self, values: Floats) -> Floats:
        """The running sums within each stratum of values of shape (K,) or (K, c)."""
        return np.concatenate([np.cumsum(part, axis=0) for part in self._by_stratum(values)])

    def remaining(self, values: Floats) -> Floats:
        """The sums of such values from each time to the end of its stratum."""
        parts = self._by_stratum(values)
        return np.concatenate([np.cumsum(part[::-1], axis=0)[::-1] for part in parts])

    def read(self, running: Floats, times: Floats, strata: Ints, inclusive: bool = True) -> Floats:
        """Running sums as step functions: zero before a stratum's first event time."""
        places = self.up_to(times, strata, inclusive) - 1
        begun = (places >= 0) & (self.strata[places] == strata)
        values = running[places]
        values[~begun] = 0
        return values


@dataclass(frozen=True, eq=False)
class Members:
    """Rows at risk, whose weights are sums of r products of a row's part and a time's.

    The j-th member has the weight ``scale[j] @ factor[steps[k]]`` at the k-th event time.

    Attributes
    ----------
    rows : ndarray of shape (members,)
    scale : ndarray of shape (members, r)
    first, last : ndarray of shape (members,)
        Each is at risk at the event times ``first:last``, which are never none. The members are
        sorted by `last`.
    factor : ndarray of shape (steps, r)
    steps : ndarray of shape (K,)
    """

    rows: Ints
    scale: Floats
    first: Ints
    last: Ints
    factor: Floats
    steps: Ints

    @classmethod
    def of(cls, rows: Ints, weights: Floats, first: Ints, last: Ints, times: int) -> "Members":
        """Any rows, with weights that are the same at each of the event `times`."""
        steps = np.zeros(times, dtype=np.intp)
        unsorted = cls(rows, contiguous(weights[:, None]), first, last, np.ones((1, 1)), steps)
        kept = np.flatnonzero((first < last) & (weights != 0))
        return unsorted.take(kept[np.argsort(last[kept], kind="stable")])

    def take(self, kept: Ints) -> "Members":
        """The members at the places `kept`."""
        return replace(
            self,
            rows=self.rows[kept],
            scale=self.scale.take(kept, axis=0),
            first=self.first[kept],
            last=self.last[kept],
        )

    @cached_property
    def arguments(self) -> tuple[Ints, Floats, Ints, Ints, Floats, Ints, Ints]:
        """What the kernels take: the fields, and the order that sorts the members by `first`."""
        in_order = np.all(self.first[1:] >= self.first[:-1])
        by_first = np.arange(len(self.first)) if in_order else np.argsort(self.first)
        return self.rows, self.scale, self.first, self.last, self.factor, self.steps, by_first


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Weighted risk sets. A row's weight at a time is the sum of its weights in `members`.

    Attributes
    ----------
    size : int
        The number of rows.
    events : ndarray of shape (events,)
        The rows with an event, by time; `places` are their event times and `sizes` their weights.
    """

    size: int
    grid: EventTimes
    members: Sequence[Members]
    events: Ints
    places: Ints
    sizes: Floats

    @classmethod
    def of(
        cls, start: Floats, stop: Floats, strata: Ints, order: Ints, weights: Floats, sizes: Floats
    ) -> "RiskSets":
        """The risk sets of rows that are at risk on (start, stop], or from 0 on [0, stop].

        Parameters
        ----------
        start, stop, strata : ndarray of shape (nobs,)
        order : ndarray of shape (nobs,)
            The rows' `sweep_order`.
        weights : ndarray of shape (nobs,)
            Each row's weight in the risk sets.
        sizes : ndarray of shape (nobs,)
            The weight of the event that ends each row, or 0.

        Returns
        -------
        RiskSets
        """
        exits, exit_places = EventTimes.distinct(stop, strata, order)
        has_event = (sizes > 0)[order]
        is_event_time = np.zeros(len(exits), dtype=bool)
        is_event_time[exit_places[has_event]] = True
        grid = EventTimes(exits.times[is_event_time], exits.strata[is_event_time])

        sorted_strata = strata[order]
        first = grid.bounds(sorted_strata[-1] + 1)[sorted_strata]
        late = np.flatnonzero((start > 0)[order])
        first[late] = grid.up_to(start[order[late]], sorted_strata[late])
        last = np.cumsum(is_event_time)[exit_places]
        followed = Members.of(order, weights[order], first, last, len(grid))
        events = order[has_event]
        return cls(len(stop), grid, [followed], events, last[has_event] - 1, sizes[events])

    @cached_property
    def totals(self) -> Floats:
        """The weight of the events at each time."""
        return np.bincount(self.places, self.sizes, len(self.grid))

    def risk_sums(self, risk: Floats, values: Floats) -> Floats:
        """At each event time, the sum of ``weight * risk * values`` over the rows.

        Parameters
        ----------
        risk : ndarray of shape (nobs,)
        values : ndarray of shape (nobs, c)

        Returns
        -------
        ndarray of shape (K, c)
        """
        values = contiguous(values)
        sums = np.zeros((len(self.grid), values.shape[1]))
        for members in self.members:
            add_risk_sums(sums, values, risk, *members.arguments)
        return sums

    def time_sums(self, values: Floats) -> Floats:
        """For each row, the sum of ``weight * values`` over the event times.

        Parameters
        ----------
        values : ndarray of shape (K, c)

        Returns
        -------
        ndarray of shape (nobs, c)
        """
        values = contiguous(values)
        sums = np.zeros((self.size, values.shape[1]))
        for members in self.members:
            add_time_sums(sums, values, *members.arguments)
        return sums
