"""Who is at risk at each event time, and with what weight."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smsurv._ext.risksets import add_risk_sums, add_time_sums
from smsurv._types import Floats, Ints
from smsurv.hazard._features import contiguous


@dataclass(frozen=True, eq=False)
class EventTimes:
    """The distinct event times of each stratum, one stratum after the other."""

    times: Floats
    strata: Ints

    @classmethod
    def of(cls, times: Floats, strata: Ints) -> "EventTimes":
        distinct, ranks = np.unique(times, return_inverse=True)
        keys = np.unique(strata * len(distinct) + ranks)
        return cls(distinct[keys % len(distinct)], keys // len(distinct))

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def _keys(self) -> tuple[Floats, Ints]:
        distinct = np.unique(self.times)
        return distinct, self.strata * (len(distinct) + 1) + np.searchsorted(distinct, self.times)

    def up_to(self, times: Floats, strata: Ints, inclusive: bool = True) -> Ints:
        """The place after a stratum's last event time that is at or before, or before, `times`."""
        distinct, keys = self._keys
        ranks = np.searchsorted(distinct, times, side="right" if inclusive else "left")
        if not (self.strata[-1] or strata.any()):
            return ranks
        return np.searchsorted(keys, strata * (len(distinct) + 1) + ranks)

    def running(self, values: Floats) -> Floats:
        """The running sums of one value, or one row of values, a time, within each stratum."""
        out, every = np.zeros((len(self), values[0].size)), np.arange(len(self))
        first, ones = np.searchsorted(self.strata, self.strata), np.ones(len(self))
        add_time_sums(
            out, contiguous(values.reshape(out.shape)), every, ones, first, every + 1, ones
        )
        return out.reshape(values.shape)

    def read(self, running: Floats, times: Floats, strata: Ints, inclusive: bool = True) -> Floats:
        """Running sums as step functions: zero before a stratum's first event time."""
        places = self.up_to(times, strata, inclusive) - 1
        begun = (places >= 0) & (self.strata[places] == strata)
        return running[places] * begun.reshape(*begun.shape, *[1] * (running.ndim - 1))


@dataclass(frozen=True, eq=False)
class Members:
    """Rows at risk at the event times ``first:last``, with the weights ``scale[j] * factor[k]``."""

    rows: Ints
    scale: Floats
    first: Ints
    last: Ints
    factor: Floats

    def sorted(self) -> "Members":
        kept = np.flatnonzero((self.first < self.last) & (self.scale != 0))
        return self.take(kept[np.argsort(self.last[kept], kind="stable")])

    def take(self, kept: Ints) -> "Members":
        return Members(
            self.rows[kept], self.scale[kept], self.first[kept], self.last[kept], self.factor
        )

    @cached_property
    def leaving(self) -> Ints:
        return np.argsort(self.first, kind="stable")


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Weighted risk sets. A row's weight at a time is the sum of its weights in `members`.

    Attributes
    ----------
    events : ndarray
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
        cls, start: Floats, stop: Floats, strata: Ints, weights: Floats, sizes: Floats
    ) -> "RiskSets":
        """Rows at risk on (start, stop], or [0, stop], that end in events of `sizes`."""
        events = np.flatnonzero(sizes > 0)
        grid = EventTimes.of(stop[events], strata[events])
        first, last = grid.up_to(np.where(start > 0, start, -1), strata), grid.up_to(stop, strata)
        events = events[np.argsort(last[events], kind="stable")]
        followed = Members(np.arange(len(stop)), weights, first, last, np.ones(len(grid)))
        return cls(len(stop), grid, [followed.sorted()], events, last[events] - 1, sizes[events])

    def with_members(self, members: Sequence[Members]) -> "RiskSets":
        return replace(self, members=[own.sorted() for own in members])

    @cached_property
    def totals(self) -> Floats:
        """The weight of the events at each time."""
        return np.bincount(self.places, self.sizes, len(self.grid))

    def risk_sums(self, risk: Floats, values: Floats) -> Floats:
        """At each event time, the sum of ``weight * risk * values`` over the rows."""
        out, values = np.zeros((len(self.grid), values.shape[1])), contiguous(values)
        for m in self.members:
            add_risk_sums(out, values, risk, m.rows, m.scale, m.first, m.last, m.leaving, m.factor)
        return out

    def time_sums(self, values: Floats) -> Floats:
        """For each row, the sum of ``weight * values`` over the event times."""
        out, values = np.zeros((self.size, values.shape[1])), contiguous(values)
        for m in self.members:
            add_time_sums(out, values, m.rows, m.scale, m.first, m.last, m.factor)
        return out
