"""Who is at risk at each event time, and with what weight."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smsurv._ext.risksets import add_risk_sums, add_time_sums
from smsurv._saved import saved
from smsurv._types import Floats, Ints
from smsurv.hazard._features import contiguous


def sweep_order(stop: Floats, strata: Ints) -> Ints:
    """The rows by stratum, then by exit."""
    order = np.argsort(stop)
    return order[np.argsort(strata[order], kind="stable")] if strata.any() else order


def places_in(edges: Floats, values: Floats, inclusive: bool) -> Ints:
    """How many sorted `edges` are at or below, or below, each value."""
    side = "right" if inclusive else "left"
    if values.size < 10_000:
        return np.searchsorted(edges, values, side)  # type: ignore[call-overload]
    # Searching in order stays in the cache, which repays the sort several times.
    order, out = np.argsort(values, axis=None), np.empty(values.size, dtype=np.intp)
    out[order] = np.searchsorted(edges, values.take(order), side)  # type: ignore[call-overload]
    return out.reshape(values.shape)


@saved("event_times", "times strata")
@dataclass(frozen=True, eq=False)
class EventTimes:
    """The distinct event times of each stratum, one stratum after the other."""

    times: Floats
    strata: Ints

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def _keys(self) -> tuple[Floats, Ints]:
        distinct, ranks = np.unique(self.times, return_inverse=True)
        return distinct, self.strata * (len(distinct) + 1) + ranks

    def up_to(self, times: Floats, strata: Ints, inclusive: bool = True) -> Ints:
        """The place after a stratum's last event time that is at or before, or before, `times`."""
        if not (self.strata[-1] or strata.any()):
            return places_in(self.times, times, inclusive)
        distinct, keys = self._keys
        return np.searchsorted(
            keys, strata * (len(distinct) + 1) + places_in(distinct, times, inclusive)
        )

    def running(self, values: Floats) -> Floats:
        """The running sums of one value, or one row of values, a time, within each stratum."""
        parts = np.split(values, np.flatnonzero(np.diff(self.strata)) + 1)
        return np.concatenate([np.cumsum(part, axis=0) for part in parts])

    def read(self, running: Floats, times: Floats, strata: Ints, inclusive: bool = True) -> Floats:
        """Running sums as step functions: zero before a stratum's first event time."""
        places = self.up_to(times, strata, inclusive) - 1
        begun = (places >= 0) & (self.strata[places] == strata)
        return running[places] * begun.reshape(*begun.shape, *[1] * (running.ndim - 1))


@dataclass(frozen=True, eq=False)
class Members:
    """Rows at risk at the event times ``first:last``, sorted by `last`, with ``first < last``.

    The j-th has the weight ``scale[j] @ factor[steps[k]]`` at the k-th event time.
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
        every = cls(rows, contiguous(weights[:, None]), first, last, np.ones((1, 1)), steps)
        kept = np.flatnonzero((first < last) & (weights != 0))
        return every.take(kept[np.argsort(last[kept], kind="stable")])

    def take(self, kept: Ints) -> "Members":
        """Some of the members, at the rising places `kept`."""
        return replace(
            self,
            rows=self.rows[kept],
            scale=self.scale.take(kept, axis=0),
            first=self.first[kept],
            last=self.last[kept],
        )

    @cached_property
    def arguments(self) -> tuple[Ints, Floats, Ints, Ints, Floats, Ints, Ints]:
        """What the kernels take."""
        in_order = np.all(self.first[1:] >= self.first[:-1])
        leaving = np.arange(len(self.first)) if in_order else np.argsort(self.first)
        return self.rows, self.scale, self.first, self.last, self.factor, self.steps, leaving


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
        cls, start: Floats, stop: Floats, strata: Ints, order: Ints, weights: Floats, sizes: Floats
    ) -> "RiskSets":
        """Rows at risk on (start, stop], or [0, stop], that end in events of `sizes`.

        `order` is their `sweep_order`.
        """
        exits, codes, flagged = stop[order], strata[order], (sizes > 0)[order]
        fresh = np.append(True, (exits[1:] != exits[:-1]) | (codes[1:] != codes[:-1]))
        runs, heads = np.cumsum(fresh) - 1, np.flatnonzero(fresh)
        eventful = np.zeros(len(heads), dtype=bool)
        eventful[runs[flagged]] = True
        grid = EventTimes(exits[heads[eventful]], codes[heads[eventful]])
        last, events = np.cumsum(eventful)[runs], order[flagged]
        first = np.searchsorted(grid.strata, np.arange(codes[-1] + 1))[codes]
        late = np.flatnonzero((start > 0)[order])
        first[late] = grid.up_to(start[order[late]], codes[late])
        followed = Members.of(order, weights[order], first, last, len(grid))
        return cls(len(stop), grid, [followed], events, last[flagged] - 1, sizes[events])

    @cached_property
    def totals(self) -> Floats:
        """The weight of the events at each time."""
        return np.bincount(self.places, self.sizes, len(self.grid))

    def risk_sums(self, risk: Floats, values: Floats) -> Floats:
        """At each event time, the sum of ``weight * risk * values`` over the rows."""
        out, values = np.zeros((len(self.grid), values.shape[1])), contiguous(values)
        for own in self.members:
            add_risk_sums(out, values, risk, *own.arguments)
        return out

    def time_sums(self, values: Floats) -> Floats:
        """For each row, the sum of ``weight * values`` over the event times."""
        out, values = np.zeros((self.size, values.shape[1])), contiguous(values)
        for own in self.members:
            add_time_sums(out, values, *own.arguments)
        return out
