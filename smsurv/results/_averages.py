"""Standardization: predictions averaged over a population."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import count, listing
from smsurv._table import (
    Table,
    as_frame,
    as_numbers,
    column_or_array,
    no_such_column,
    normalized,
    pooled,
    read_times,
    split_by,
)
from smsurv._types import Floats, Ints
from smsurv.prediction._contrasts import DIFFERENCE, Comparison
from smsurv.prediction._dual import Dual
from smsurv.prediction._engine import PredictionEngine
from smsurv.prediction._new_rows import check_times, read_covariates, read_table
from smsurv.prediction._pairing import paired_rows, row_labels
from smsurv.prediction._quantity import Quantity
from smsurv.prediction._results import Estimates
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
    """

    name: str
    frame: pd.DataFrame
    weights: Floats
    levels: pd.DataFrame
    members: Sequence[Ints]

    @classmethod
    def read(cls, frame: pd.DataFrame, name: str, by: Any, weights: Any) -> "Population":
        """The rows of a frame, under the user's `by` and `weights`."""
        row_weights = _read_weights(frame, weights)
        levels, members = split_by(_read_by(frame, name, by))
        if not all(row_weights[rows].any() for rows in members):
            raise ValueError(f"The weights are all zero in {name}, or in a level of by.")
        return cls(name, frame, row_weights, levels, members)

    @classmethod
    def fitted(cls, access: RowAccess, by: Any, weights: Any) -> "Population":
        """The fitted subjects at their first rows or, if the model knows of none, its rows."""
        sample = access.sample()
        first_rows = access.first_rows()
        rows = slice(None) if first_rows is None else np.sort(first_rows)
        frame = sample.kept().iloc[rows]
        return cls.read(frame, "the fitted data", by, _fitted_weights(sample, rows, weights))

    def describe(self, place: int) -> list[str]:
        """One of the levels, in words."""
        return [f"{name} = {values.iloc[place]}" for name, values in self.levels.items()]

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


def given_populations(exog: Any, reference: Any, by: Any, weights: Any) -> list[Population]:
    """The population in `exog`, then that in `reference` if there is one."""
    population = Population.read(as_frame(exog, "exog"), "exog", by, weights)
    if reference is None:
        return [population]
    reference_weights = population.weights_for(row_labels(exog), reference, weights)
    frame = as_frame(reference, "reference")
    return [population, Population.read(frame, "reference", by, reference_weights)]


def fitted_populations(
    access: RowAccess, reference: Any, by: Any, weights: Any
) -> list[Population]:
    """The fitted population, then that in `reference` if there is one."""
    population = Population.fitted(access, by, weights)
    if reference is None:
        return [population]
    reference = _at_first_rows(reference, access)
    reference_weights = population.weights_for(population.frame.index, reference, weights)
    frame = as_frame(reference, "reference")
    return [population, Population.read(frame, "reference", by, reference_weights)]


def _check_same_levels(population: Population, reference: Population) -> None:
    levels = population.levels.to_numpy().tolist()
    reference_levels = reference.levels.to_numpy().tolist()
    if levels != reference_levels:
        raise ValueError(
            f"reference must have the same levels of by: it has {listing(reference_levels)} "
            f"against {listing(levels)}."
        )


def _check_times(
    engine: PredictionEngine, quantity: Quantity, tables: Sequence[Table], start: Any, grid: Floats
) -> float:
    """Check the times for the rows of each population. Returns the start."""
    if quantity.at_risk is not None:
        # A rate is weighted by survival, which is an integral from the start.
        quantity = replace(quantity, depth=1)
    times = [np.broadcast_to(grid, (len(table), len(grid))) for table in tables]
    origin = check_times(engine.quantities, quantity, tables[0], start, times[0])
    if len(tables) > 1 and quantity.check is not None:
        quantity.check(tables[1], origin, times[1])
    return origin


def standardize(
    engine: PredictionEngine,
    quantity: Quantity,
    populations: Sequence[Population],
    times: Any,
    start: Any,
    comparison: Comparison = DIFFERENCE,
) -> tuple[pd.DataFrame, Estimates]:
    """Average a quantity over a population, at each level and time.

    `PredictionEngine.average` gives the formula.

    Parameters
    ----------
    engine : PredictionEngine
    quantity : Quantity
    populations : sequence of Population
        One, or one and its reference.
    times, start
        As the user gave them.
    comparison : Comparison
        How the averages of two populations are compared.

    Returns
    -------
    inputs : DataFrame
        One row for each level and time.
    estimates : Estimates
    """
    if quantity.log_of is not None:
        raise ValueError(f"Average which={quantity.log_of!r}, and take its logarithm afterwards.")
    hazards = list(dict.fromkeys([*quantity.hazards, *quantity.at_risk_hazards]))
    quantity = replace(quantity, hazards=hazards)
    grid = read_times(times)
    tables = [
        read_covariates(engine.quantities, quantity, population.frame, population.name)
        for population in populations
    ]
    origin = _check_times(engine, quantity, tables, start, grid)
    levels = populations[0].levels
    level_count = len(populations[0].members)
    compared = len(populations) > 1
    if compared:
        _check_same_levels(populations[0], populations[1])

    def average(side: int, level: int, raw: Floats) -> Dual:
        rows = populations[side].members[level]
        table, weights = pooled(tables[side].take(rows), populations[side].weights[rows])
        return engine.average(quantity, table, weights, origin, grid, raw)

    def evaluation(raw: Floats) -> Iterator[Dual]:
        for level in range(level_count):
            mean = average(0, level, raw)
            yield comparison.combine(mean, average(1, level, raw)) if compared else mean

    if compared:
        link = comparison.link
    elif quantity.gives_cumhaz:
        # It is the survivals that are averaged, and not their cumulative hazards.
        link = "loglog"
    else:
        link = quantity.link
    inputs = levels.iloc[np.repeat(np.arange(level_count), len(grid))]
    inputs = inputs.reset_index(drop=True).assign(t=np.tile(grid, level_count))
    return inputs, engine.estimates(evaluation, link, quantity, len(grid))
