"""Standardization: predictions averaged over a population."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import count, listing, warn
from smsurv._table import (
    as_numbers,
    column_or_array,
    no_such_column,
    normalized,
    pooled,
    read_times,
    split_by,
)
from smsurv._types import Floats, Ints
from smsurv.prediction._dual import Dual
from smsurv.prediction._engine import PredictionEngine
from smsurv.prediction._new_rows import check_times, needed_columns, read_table
from smsurv.prediction._quantity import Quantity
from smsurv.prediction._results import Estimates
from smsurv.results._rows import RowAccess


@dataclass(frozen=True, eq=False)
class Population:
    """Weighted rows; `members` holds those of each row of `levels`."""

    name: str
    frame: pd.DataFrame
    weights: Floats
    levels: pd.DataFrame
    members: Sequence[Ints]

    @classmethod
    def read(cls, frame: pd.DataFrame, name: str, by: Any, weights: Any) -> "Population":
        shares = np.ones(len(frame))
        if weights is not None:
            shares = as_numbers(normalized(column_or_array(frame, "weights", weights)), "weights")
        wrong = ~(np.isfinite(shares) & (shares >= 0))
        if wrong.any():
            raise ValueError(f"weights are missing, negative or infinite in {count(wrong.sum())}.")
        columns = [] if by is None else [by] if isinstance(by, str) else list(by)
        if not all(isinstance(column, str) for column in columns):
            raise ValueError("by must name a column, or be a list of names.")
        if absent := [column for column in columns if column not in frame.columns]:
            raise ValueError(no_such_column(absent[0], frame.columns, name))
        levels, members = split_by(read_table(frame, columns, name))
        if not all(shares[rows].any() for rows in members):
            raise ValueError(f"The weights are all zero in {name}, or in a level of by.")
        return cls(name, frame, shares, levels, members)

    @classmethod
    def fitted(cls, rows: RowAccess, by: Any, weights: Any) -> "Population":
        sample, subjects = rows.sample(), rows.subjects()
        if subjects is not None and subjects.max() + 1 < len(subjects) and weights is None:
            warn(
                "The average is over the fitted rows, so a subject counts once for each of its "
                "rows. To count each once, pass one row a subject in exog.",
                SpecificationWarning,
            )
        weights = sample.weights() if weights is None else sample.late_column("weights", weights)
        return cls.read(sample.kept(), "the fitted data", by, weights)

    def describe(self, place: int) -> list[str]:
        """One of the levels, in words."""
        return [f"{name} = {values.iloc[place]}" for name, values in self.levels.items()]

    def weights_for(self, other: pd.DataFrame, weights: Any) -> Any:
        """The weights of a reference population: by name or label, or else our own rows'."""
        if isinstance(weights, str) or len(other) != len(self.frame):
            return weights
        labelled = isinstance(weights, pd.Series) and len(weights) != len(other)
        if labelled and other.index.isin(weights.index).all():
            return weights
        return self.weights


def standardize(
    engine: PredictionEngine,
    quantity: Quantity,
    populations: Sequence[Population],
    times: Any,
    start: Any,
) -> tuple[pd.DataFrame, Estimates, str]:
    """The average of the first population at each level and time, less that of any second."""
    quantities, grid, first = engine.quantities, read_times(times), populations[0]
    tables = [
        read_table(own.frame, needed_columns(quantities, quantity), own.name) for own in populations
    ]
    every = np.broadcast_to(grid, (len(tables[0]), len(grid)))
    # A rate is weighted by survival, which is an integral from the start.
    reach = quantity if quantity.at_risk is None else replace(quantity, depth=1)
    origin = check_times(quantities, reach, tables[0], start, every)
    if len(tables) > 1 and quantity.check is not None:
        quantity.check(tables[1], origin, np.broadcast_to(grid, (len(tables[1]), len(grid))))
    keys = [own.levels.to_numpy().tolist() for own in populations]
    if keys[0] != keys[-1]:
        raise ValueError(
            f"reference must have the same levels of by: it has {listing(keys[-1])} against "
            f"{listing(keys[0])}."
        )

    def evaluation(raw: Floats) -> Iterator[Dual]:
        for level in range(len(first.members)):
            means = [
                engine.average(
                    quantity,
                    *pooled(table.take(own.members[level]), own.weights[own.members[level]]),
                    origin,
                    grid,
                    raw,
                )
                for own, table in zip(populations, tables, strict=True)
            ]
            yield means[0] if len(means) == 1 else means[0] - means[1]

    link, label = (
        "loglog" if quantity.link == "cumhaz" else quantity.link,
        f"standardized {quantity.label}",
    )
    if len(populations) > 1:
        link, label = "identity", f"{label} difference"
    inputs = first.levels.iloc[np.repeat(np.arange(len(first.members)), len(grid))]
    inputs = inputs.reset_index(drop=True).assign(t=np.tile(grid, len(first.members)))
    return inputs, engine.estimates(evaluation, link, quantity, len(grid)), label
