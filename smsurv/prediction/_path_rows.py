"""The user's (start, stop] rows, read and checked as the paths of subjects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import count, listing
from smsurv._table import as_frame, as_numbers, column_of, factorized, read_times
from smsurv._types import Bools, Floats, Ints
from smsurv.prediction._new_rows import NewRows, read_covariates, read_table
from smsurv.prediction._paths import Paths
from smsurv.prediction._quantity import Quantities, Quantity, Start
from smsurv.prediction._starts import read_starts

# A row may begin this far from the end of the last, relative to the time, through rounding.
_SAME_TIME = 1e-9


def _refuse(labels: pd.Index, subjects: Ints, name: str, fault: str, advice: str) -> None:
    """Raise if there are any of these subjects, whose places among `labels` may repeat."""
    faulty = labels[subjects].unique()
    if len(faulty):
        raise ValueError(
            f"In {name}, {fault} for {count(len(faulty), 'subject')}: {listing(faulty)}. {advice}"
        )


@dataclass(frozen=True, eq=False)
class Subjects:
    """The paths in a frame.

    Attributes
    ----------
    name : str
        What errors call the frame.
    labels : Index
        The subjects' ids, in the order in which they first appear.
    codes : ndarray of shape (rows,)
        The subject of each row of the frame.
    first_rows : ndarray of shape (subjects,)
        The row of the frame on which each path begins.
    """

    name: str
    labels: pd.Index
    codes: Ints
    first_rows: Ints
    paths: Paths

    def refuse(self, wrong_segments: Bools, fault: str, advice: str) -> None:
        """Raise if any segment is wrong, and name the subjects."""
        _refuse(self.labels, self.paths.owners[wrong_segments], self.name, fault, advice)

    def followed(self, subjects: Ints, start: Start, times: Floats) -> Paths:
        """The paths of some subjects, which must cover each one's start and `times`, (rows, T)."""
        paths = self.paths.take(subjects)
        early = np.minimum(start, times.min(axis=1)) < paths.lower[paths.firsts]
        late = np.maximum(start, times.max(axis=1)) > paths.upper[paths.lasts] * (1 + _SAME_TIME)
        fault = "the path begins after the start or a time asked for"
        _refuse(self.labels, subjects[early], self.name, fault, "Begin its first row earlier.")
        fault = "the path ends before the start or a time asked for"
        advice = "To keep the last covariates, give the last row a later stop, or np.inf."
        _refuse(self.labels, subjects[late], self.name, fault, advice)
        return paths


def _check_continuous(subjects: Subjects) -> None:
    paths = subjects.paths
    subjects.refuse(
        ~((paths.lower >= 0) & (paths.lower < paths.upper)),
        "a row starts before 0, or does not stop after it starts,",
        "Correct or drop those rows.",
    )
    previous_stop = np.roll(paths.upper, 1)
    previous_stop[paths.firsts] = paths.lower[paths.firsts]
    gaps = paths.lower - previous_stop
    advice = "Each row of a path must start where the last one stops."
    subjects.refuse(gaps < -_SAME_TIME * paths.lower, "rows overlap", advice)
    subjects.refuse(gaps > _SAME_TIME * paths.lower, "the path has a hole", advice)


def _check_fixed_columns(quantities: Quantities, quantity: Quantity, subjects: Subjects) -> None:
    """Refuse a change in what describes the subject, such as a frailty's group."""
    paths = subjects.paths
    for column in quantity.columns:
        if column not in quantities.strata_columns:
            codes = factorized(paths.segments[column]).codes
            subjects.refuse(
                codes != codes[paths.firsts][paths.owners],
                f"{column!r} changes along the path",
                "This prediction needs one value of it per subject.",
            )


@dataclass(frozen=True)
class PathColumns:
    """The column of ids, and the pairs of names under which the start and the stop are sought."""

    subject: str
    bounds: Sequence[tuple[str, str]]

    def _bounds_in(self, frame: pd.DataFrame, name: str) -> tuple[str, str]:
        for start, stop in self.bounds:
            if start in frame.columns and stop in frame.columns:
                return start, stop
        raise ValueError(
            f"With id=, {name} holds (start, stop] rows, so it needs the columns "
            f"{' and '.join(map(repr, self.bounds[0]))}."
        )

    def subjects(
        self, quantities: Quantities, quantity: Quantity, frame: pd.DataFrame, name: str
    ) -> Subjects:
        """The paths that the rows of a frame make up, in whatever order they come."""
        if not quantities.follows_paths:
            raise ValueError(
                "This model cannot predict along a path: leave out id=. It reads one row per "
                "person, whose covariates hold throughout. For one that changes at a known time, "
                "fit a term in time, such as I(t > change)."
            )
        if quantities.steps and quantity.depth == 0:
            raise ValueError(
                "This ratio is that of two rows, whatever came before them: leave out id=."
            )
        bounds = self._bounds_in(frame, name)
        table = read_table(frame, [self.subject, *bounds], name)
        lower, upper = [as_numbers(table[column], repr(column)) for column in bounds]
        codes, labels = pd.factorize(column_of(frame, self.subject, name))
        order = np.lexsort([lower, codes])
        segments = read_covariates(quantities, quantity, frame, name).take(order)
        paths = Paths.of(segments, lower[order], upper[order], np.bincount(codes))
        subjects = Subjects(name, pd.Index(labels), codes, order[paths.firsts], paths)
        _check_continuous(subjects)
        _check_fixed_columns(quantities, quantity, subjects)
        return subjects

    def rows(
        self, quantities: Quantities, quantity: Quantity, exog: Any, times: Any, start: Any
    ) -> NewRows:
        """Each subject at `times` or, without them, each row's subject at that row's stop."""
        frame = as_frame(exog, "exog")
        subjects = self.subjects(quantities, quantity, frame, "exog")
        if times is None:
            _, time_name = self._bounds_in(frame, "exog")
            places = np.arange(len(frame))
            grid = frame[[time_name]].to_numpy(dtype=float)
            shown = frame
        else:
            time_name = "t"
            places = subjects.first_rows
            grid = np.tile(read_times(times), (len(places), 1))
            shown = frame[[self.subject]]

        starts, repeated = read_starts(start, frame.iloc[places])
        places = places[repeated]
        grid = grid[repeated]
        codes = subjects.codes[places]
        if starts is None:
            paths = subjects.paths
            starts = paths.lower[paths.firsts[codes]]
            starts = starts if np.ptp(starts) else float(starts[0])
        table = subjects.followed(codes, starts, grid)
        # The rows' own column of that name says where each of them begins.
        shows_start = times is not None or start is not None
        return NewRows(shown.iloc[places], table, grid, time_name, starts, shows_start)

    def reference(
        self, quantities: Quantities, quantity: Quantity, frame: pd.DataFrame, rows: NewRows
    ) -> Paths:
        """The path of the reference for each of `rows`: its only one, or that with the same id."""
        subjects = self.subjects(quantities, quantity, frame, "reference")
        codes = np.zeros(len(rows.frame), dtype=np.intp)
        if len(subjects.labels) > 1:
            labels = pd.Index(rows.frame[self.subject])
            codes = subjects.labels.get_indexer(labels)
            advice = "Give it one path, or one for each id of exog."
            _refuse(labels, np.flatnonzero(codes < 0), "reference", "there is no path", advice)
        assert rows.start is not None
        return subjects.followed(codes, rows.start, rows.times)
