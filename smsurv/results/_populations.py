"""The weighted rows that a prediction is averaged over."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._messages import count
from smsurv._table import (
    Table,
    as_frame,
    as_numbers,
    column_or_array,
    no_such_column,
    normalized,
    split_by,
)
from smsurv._types import Floats, Ints
from smsurv.prediction._new_rows import read_table
from smsurv.prediction._pairing import paired_rows, row_labels
from smsurv.prediction._quantity import Start
from smsurv.prediction._starts import is_listed, read_listed_starts, start_of_rows
from smsurv.response._sample import Sample
from smsurv.results._rows import RowAccess


def _read_weights(frame: pd.DataFrame, weights: Any) -> Floats:
    if weights is None:
        return np.ones(len(frame))
    values = as_numbers(normalized(column_or_array(frame, "weights", weights)), "weights")
    wrong = ~(np.isfinite(values) & (values >= 0))
    if wrong.any():
        raise ValueError(f"weights are missing, negative or infinite in {count(wrong.sum())}.")
    return values


def _read_by(frame: pd.DataFrame, name: str, by: Any) -> Table:
    """The columns that ``by=`` names."""
    if by is None:
        columns = []
    elif isinstance(by, str):
        columns = [by]
    else:
        columns = list(by)
    if isinstance(by, pd.Series) or not all(isinstance(column, str) for column in columns):
        raise ValueError("by must name a column, or be a list of names.")
    for column in columns:
        if column not in frame.columns:
            raise ValueError(no_such_column(column, frame.columns, name))
    return read_table(frame, columns, name)


def _same_labels(first: pd.Index, second: pd.Index) -> bool:
    """Whether two indexes hold the same labels, in any order."""
    if len(first) != len(second):
        return False
    return first.equals(second) or set(first) == set(second)


def _fitted_weights(sample: Sample, rows: Ints | slice, weights: Any) -> Any:
    """The weights of some of the fitted rows: the user's, or else the model's own."""
    if weights is None:
        return sample.weights()[rows]
    if isinstance(weights, pd.Series) and _same_labels(weights.index, sample.index[rows]):
        return weights
    return sample.late_column("weights", weights)[rows]


def _fitted_starts(sample: Sample, rows: Ints | slice, start: Any) -> Any:
    """The starts of some of the fitted rows, which were given for those or for all the rows."""
    labels = sample.index[rows]
    if isinstance(start, pd.Series):
        is_for_these_rows = _same_labels(start.index, labels)
    else:
        is_for_these_rows = np.ndim(start) == 0 or len(start) == len(labels)
    return start if is_for_these_rows else sample.late_column("start", start)[rows]


@dataclass(frozen=True, eq=False)
class Population:
    """Weighted rows, split into the levels of ``by=``.

    Attributes
    ----------
    name : str
        What errors call it.
    frame : DataFrame
    weights : ndarray of shape (rows,)
    levels : DataFrame
        One row per level.
    members : sequence of ndarray
        The rows of `frame` in each level.
    start : float, ndarray of shape (rows,) or None
        None stands for the model's default.
    """

    name: str
    frame: pd.DataFrame
    weights: Floats
    levels: pd.DataFrame
    members: Sequence[Ints]
    start: Start | None = None

    @classmethod
    def read(
        cls, frame: pd.DataFrame, name: str, by: Any, weights: Any, start: Any = None
    ) -> "Population":
        """The rows of a frame, under the user's `by`, `weights` and `start`."""
        row_weights = _read_weights(frame, weights)
        levels, members = split_by(_read_by(frame, name, by))
        if not all(row_weights[rows].any() for rows in members):
            raise ValueError(f"The weights are all zero in {name}, or in a level of by.")
        return cls(name, frame, row_weights, levels, members, start_of_rows(start, frame))

    @classmethod
    def fitted(cls, access: RowAccess, by: Any, weights: Any, start: Any) -> "Population":
        """The fitted subjects at their first rows or, if the model knows of none, its rows."""
        if weights is None and access.has_cells():
            raise ValueError(
                "The fitted rows are the cells of a table, and their plain mean describes no "
                "population. Pass the population as exog, or say what each cell counts for with "
                "weights=, such as its person-time."
            )
        sample = access.sample()
        first_rows = access.first_rows()
        rows = slice(None) if first_rows is None else np.sort(first_rows)
        frame = sample.kept().iloc[rows]
        row_weights = _fitted_weights(sample, rows, weights)
        return cls.read(
            frame, "the fitted data", by, row_weights, _fitted_starts(sample, rows, start)
        )

    def level(self, place: int) -> dict[str, Any]:
        """One of the levels, as the value of each column of ``by=``."""
        return {name: values.iloc[place] for name, values in self.levels.items()}

    def weights_for(self, labels: pd.Index | None, reference: Any, weights: Any) -> Any:
        """The weights of a reference population, given the `labels` of our own rows.

        A column's name and a Series find their rows there too. Other weights are those of our
        own rows, and pass to the rows that go with them.
        """
        size = len(self.frame)
        reference_labels = row_labels(reference)
        if isinstance(weights, str) or len(as_frame(reference, "reference")) != size:
            return weights
        if isinstance(weights, pd.Series) and reference_labels is not None:
            return weights
        if np.ptp(self.weights) == 0:
            return self.weights
        reference_weights = np.empty(size)
        reference_weights[paired_rows(labels, reference_labels, size)] = self.weights
        return reference_weights

    def start_for(self, labels: pd.Index | None, reference: Any, start: Any) -> Any:
        """Likewise the start of a reference population: one for all, or one for each row."""
        size = len(self.frame)
        if np.ndim(start) == 0 or len(as_frame(reference, "reference")) != size:
            return start
        reference_starts = np.empty(size)
        reference_starts[paired_rows(labels, row_labels(reference), size)] = self.start
        return reference_starts

    def with_reference(
        self, labels: pd.Index | None, reference: Any, by: Any, weights: Any, start: Any
    ) -> list["Population"]:
        """This population, whose rows have the `labels`, then any that `reference` holds."""
        if reference is None:
            return [self]
        reference_weights = self.weights_for(labels, reference, weights)
        reference_start = self.start_for(labels, reference, start)
        frame = as_frame(reference, "reference")
        return [self, Population.read(frame, "reference", by, reference_weights, reference_start)]


def _at_first_rows(reference: Any, access: RowAccess) -> Any:
    """A reference that is a copy of the fitted rows, cut to each subject's first; any other as is.

    Otherwise a mean over subjects would be compared with a mean over rows.
    """
    first_rows = access.first_rows()
    if first_rows is None:
        return reference
    sample = access.sample()
    frame = as_frame(reference, "reference")
    labels = row_labels(reference)
    first_rows = np.sort(first_rows)
    # It may be a copy of the rows that were kept, or of the data as they were given.
    originals = [(sample.index, first_rows), (sample.frame.index, sample.positions[first_rows])]
    for index, rows in originals:
        if len(frame) == len(index) and (labels is None or _same_labels(labels, index)):
            return frame.iloc[paired_rows(index, labels, len(index))[rows]].set_axis(index[rows])
    return reference


class Populations(NamedTuple):
    """A population and perhaps its reference, and any list of starts that the output runs over."""

    sides: Sequence[Population]
    listed_starts: Floats | None = None

    def at_each_start(self) -> list[Sequence[Population]]:
        """The sides under each of the listed starts, or else under their own."""
        if self.listed_starts is None:
            return [self.sides]
        return [
            [replace(side, start=float(start)) for side in self.sides]
            for start in self.listed_starts
        ]


def given_populations(exog: Any, reference: Any, by: Any, weights: Any, start: Any) -> Populations:
    """The population in `exog`, then that in `reference` if there is one."""
    frame = as_frame(exog, "exog")
    listed_starts = None
    if len(frame) == 1 and is_listed(start):
        listed_starts = read_listed_starts(start)
        start = None
    population = Population.read(frame, "exog", by, weights, start)
    sides = population.with_reference(row_labels(exog), reference, by, weights, start)
    return Populations(sides, listed_starts)


def _is_one_per_fitted_row(access: RowAccess, size: int) -> bool:
    """Whether so many values are one per row of the data, per row fitted, or per subject."""
    sample = access.sample()
    first_rows = access.first_rows()
    subjects = len(sample) if first_rows is None else len(first_rows)
    return size in (len(sample.frame), len(sample), subjects)


def fitted_populations(
    access: RowAccess, reference: Any, by: Any, weights: Any, start: Any
) -> Populations:
    """The fitted population, then that in `reference` if there is one."""
    listed_starts = None
    if is_listed(start) and not _is_one_per_fitted_row(access, len(start)):
        listed_starts = read_listed_starts(start)
        start = None
    population = Population.fitted(access, by, weights, start)
    if reference is not None:
        reference = _at_first_rows(reference, access)
    sides = population.with_reference(population.frame.index, reference, by, weights, start)
    return Populations(sides, listed_starts)
