"""Subjects whose covariates change over time, as one row of a table each."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smsurv._table import Table
from smsurv._types import Floats, Ints
from smsurv.prediction._quantity import Quantity, Start


@dataclass(frozen=True, eq=False)
class Paths(Table):
    """A table with one row per subject, which holds the subject's first covariates.

    Attributes
    ----------
    segments : Table
        The covariates over each (lower, upper], by subject and then in order of time.
    lower, upper : ndarray of shape (segments,)
        Within a subject, each segment begins where the last one ends.
    counts : ndarray of shape (subjects,)
        The number of segments of each subject.
    """

    segments: Table
    lower: Floats
    upper: Floats
    counts: Ints

    @classmethod
    def of(cls, segments: Table, lower: Floats, upper: Floats, counts: Ints) -> "Paths":
        """The subjects that have these segments."""
        first_rows = segments.take(np.cumsum(counts) - counts)
        return cls(first_rows.columns, len(counts), segments, lower, upper, counts)

    @cached_property
    def firsts(self) -> Ints:
        """The first segment of each subject."""
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def lasts(self) -> Ints:
        """The last segment of each subject."""
        return np.cumsum(self.counts) - 1

    @cached_property
    def owners(self) -> Ints:
        """The subject of each segment."""
        return np.repeat(np.arange(self.size), self.counts)

    def take(self, index: Ints) -> "Paths":
        """Some subjects, each with all of its segments."""
        counts = self.counts[index]
        shifts = self.firsts[index] - (np.cumsum(counts) - counts)
        kept = np.arange(counts.sum()) + np.repeat(shifts, counts)
        return Paths.of(self.segments.take(kept), self.lower[kept], self.upper[kept], counts)


def sized_for_paths(quantity: Quantity, *tables: Table) -> Quantity:
    """The quantity, told of the longest path in these tables if they hold any."""
    lengths = [int(table.counts.max()) for table in tables if isinstance(table, Paths)]
    return replace(quantity, segments=max(lengths)) if lengths else quantity


class Stretches(NamedTuple):
    """Rows with fixed covariates, the start and the times of each, and the row that it is of."""

    table: Table
    start: Start
    times: Floats
    owners: Ints


def stretches_of(table: Table, start: Start, times: Floats) -> Stretches:
    """What a prediction reads: of paths, the segments that it passes; of other rows, all."""
    if not isinstance(table, Paths):
        return Stretches(table, start, times, np.arange(len(table)))
    starts = np.full(len(table), start)[table.owners]
    times = times[table.owners]
    ends = times.max(axis=1)
    passed = (table.lower < ends) & (table.upper > starts)
    stays_within = (starts == ends) & (table.lower <= ends) & (ends <= table.upper)
    kept = np.flatnonzero(passed | stays_within)
    lower = table.lower[kept]
    within = np.clip(times[kept], lower[:, None], table.upper[kept, None])
    return Stretches(
        table.segments.take(kept), np.maximum(starts[kept], lower), within, table.owners[kept]
    )
