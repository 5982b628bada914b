"""Standardization: predictions averaged over a population."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import listing
from smsurv._table import Table, pooled, read_times
from smsurv._types import Floats
from smsurv.prediction._contrasts import DIFFERENCE, Comparison
from smsurv.prediction._dual import Dual
from smsurv.prediction._engine import PredictionEngine
from smsurv.prediction._far_rows import warn_of_far_share
from smsurv.prediction._intervals import Limits
from smsurv.prediction._new_rows import check_rows, check_times, read_covariates
from smsurv.prediction._quantiles import (
    AverageInversion,
    as_quantiles,
    check_start,
    read_shares,
    times_reached,
    warn_of_late_quantiles,
)
from smsurv.prediction._quantity import Quantity, Start
from smsurv.prediction._results import Estimates
from smsurv.results._populations import Population, Populations


@dataclass(frozen=True, eq=False)
class _Group:
    """The rows of one average."""

    table: Table
    weights: Floats
    start: Start


@dataclass(frozen=True, eq=False)
class _Side:
    """A population, the columns of it that a quantity reads, and its start."""

    population: Population
    table: Table
    start: Start

    def group(self, level: int) -> _Group:
        """The rows in one level of ``by=``; equal ones are merged if they share their start."""
        rows = self.population.members[level]
        table = self.table.take(rows)
        weights = self.population.weights[rows]
        if isinstance(self.start, np.ndarray):
            return _Group(table, weights, self.start[rows])
        return _Group(*pooled(table, weights), self.start)

    def warn_of_far_rows(self, engine: PredictionEngine, quantity: Quantity, times: Floats) -> None:
        """Warn if much of a level is far from the data at its rows' `times`, (rows, T)."""
        population = self.population
        warn_of_far_share(
            engine.quantities,
            quantity,
            self.table,
            self.start,
            times,
            population.weights,
            population.members,
            population.name,
        )


def _check_same_levels(population: Population, reference: Population) -> None:
    levels = population.levels.to_numpy().tolist()
    reference_levels = reference.levels.to_numpy().tolist()
    if levels != reference_levels:
        raise ValueError(
            f"reference must have the same levels of by: it has {listing(reference_levels)} "
            f"against {listing(levels)}."
        )


def _read_tables(
    engine: PredictionEngine, quantity: Quantity, populations: Populations
) -> list[Table]:
    tables = [
        read_covariates(engine.quantities, quantity, population.frame, population.name)
        for population in populations.sides
    ]
    if len(tables) > 1:
        _check_same_levels(*populations.sides)
    return tables


def _checked_sides(
    engine: PredictionEngine,
    quantity: Quantity,
    populations: Sequence[Population],
    tables: Sequence[Table],
    grid: Floats,
) -> list[_Side]:
    """Check the times for the rows of each population."""
    if quantity.at_risk is not None:
        # A rate is weighted by survival, which is an integral from the start.
        quantity = replace(quantity, depth=max(quantity.depth, 1))
    sides: list[_Side] = []
    for population, table in zip(populations, tables, strict=True):
        times = np.broadcast_to(grid, (len(table), len(grid)))
        if sides and not isinstance(population.start, np.ndarray):
            # The times and the start are those that were just checked.
            origin = sides[0].start
            check_rows(quantity, table, origin, times)
        else:
            origin = check_times(engine.quantities, quantity, table, population.start, times)
        sides.append(_Side(population, table, origin))
        sides[-1].warn_of_far_rows(engine, quantity, times)
    return sides


def _groups(sides_by_start: Sequence[Sequence[_Side]]) -> list[list[_Group]]:
    """For each level and within it each start, the rows of the average on each side."""
    level_count = len(sides_by_start[0][0].population.members)
    return [
        [side.group(level) for side in sides]
        for level in range(level_count)
        for sides in sides_by_start
    ]


def _inputs(
    populations: Populations, name: str, values: Floats, states: Sequence[str] = ()
) -> pd.DataFrame:
    """A row for each level, any listed start, any state, and each of the `values` of `name`."""
    inputs = populations.sides[0].levels
    if states and "state" in inputs:
        raise ValueError(
            "The output has its own column 'state', so by= cannot have that name. Rename that "
            "column, or pass state=. The state from which to predict is initial=."
        )
    axes = {"start": populations.listed_starts, "state": states or None, name: values}
    for column, entries in axes.items():
        if entries is not None:
            size = len(inputs)
            inputs = inputs.iloc[np.repeat(np.arange(size), len(entries))].reset_index(drop=True)
            inputs[column] = np.tile(entries, size)
    return inputs


def standardize(
    engine: PredictionEngine,
    quantity: Quantity,
    populations: Populations,
    times: Any,
    comparison: Comparison = DIFFERENCE,
) -> tuple[pd.DataFrame, Estimates]:
    """Average a quantity over a population, at each level and time.

    `PredictionEngine.average` gives the formula.

    Parameters
    ----------
    engine : PredictionEngine
    quantity : Quantity
    populations : Populations
    times : array_like
        As the user gave them.
    comparison : Comparison
        How the averages of two populations are compared.

    Returns
    -------
    inputs : DataFrame
        One row for each level, listed start and time.
    estimates : Estimates
    """
    if quantity.log_of is not None:
        raise ValueError(f"Average which={quantity.log_of!r}, and take its logarithm afterwards.")
    hazards = list(dict.fromkeys([*quantity.hazards, *quantity.at_risk_hazards]))
    quantity = replace(quantity, hazards=hazards)
    grid = read_times(times)
    tables = _read_tables(engine, quantity, populations)
    compared = len(tables) > 1
    sides_by_start = [
        _checked_sides(engine, quantity, sides, tables, grid)
        for sides in populations.at_each_start()
    ]
    groups = _groups(sides_by_start)

    def evaluation(raw: Floats) -> Iterator[Dual]:
        for sides in groups:
            means = [
                engine.average(quantity, group.table, group.weights, group.start, grid, raw)
                for group in sides
            ]
            yield comparison.combine(*means) if compared else means[0]

    if compared:
        link = comparison.link
    elif quantity.gives_cumhaz:
        # It is the survivals that are averaged, and not their cumulative hazards.
        link = "loglog"
    else:
        link = quantity.link
    inputs = _inputs(populations, "t", grid, quantity.states)
    return inputs, engine.estimates(evaluation, link, quantity, len(grid))


def _warn_of_quantiles(
    engine: PredictionEngine,
    quantity: Quantity,
    sides_by_start: Sequence[Sequence[_Side]],
    times: Floats,
) -> None:
    """Warn of extrapolation to the quantiles `times`, of shape (levels, starts, sides, shares)."""
    warn_of_late_quantiles(engine, quantity, times.ravel())
    for start_place, sides in enumerate(sides_by_start):
        for side_place, side in enumerate(sides):
            of_rows = np.empty((len(side.table), times.shape[-1]))
            for level, rows in enumerate(side.population.members):
                of_rows[rows] = times[level, start_place, side_place]
            side.warn_of_far_rows(engine, quantity, times_reached(of_rows, side.start))


def standardize_quantiles(
    engine: PredictionEngine,
    quantity: Quantity,
    populations: Populations,
    q: Any,
    comparison: Comparison = DIFFERENCE,
) -> tuple[pd.DataFrame, Estimates]:
    """The first time t at which ``sum_i w_i F_i(t) / sum_i w_i >= q``.

    Here F_i is the chance that row i has had the event, and w_i is its weight.

    Parameters
    ----------
    engine : PredictionEngine
    quantity : Quantity
        A survival, which is ``1 - F``, or an incidence.
    populations : Populations
    q : array_like
        As the user gave it.
    comparison : Comparison
        How the quantiles of two populations are compared.

    Returns
    -------
    inputs : DataFrame
        One row for each level, listed start and share.
    estimates : Estimates
        With no draws or refits: each would need a search of its own over the whole population.
    """
    quantity.require_one_state("A quantile")
    shares = read_shares(q)
    tables = _read_tables(engine, quantity, populations)
    compared = len(tables) > 1
    sides_by_start = [
        [
            _Side(side, table, check_start(engine, quantity, table, side.start))
            for side, table in zip(sides, tables, strict=True)
        ]
        for sides in populations.at_each_start()
    ]

    def inversion(group: _Group) -> AverageInversion:
        return AverageInversion(
            engine, quantity, group.table, shares[None], group.start, group.weights
        )

    inversions = [[inversion(group) for group in sides] for sides in _groups(sides_by_start)]
    crossings = np.array([[side.crossings[0] for side in sides] for sides in inversions])
    by_level = crossings.reshape(-1, len(sides_by_start), len(tables), len(shares))
    _warn_of_quantiles(engine, quantity, sides_by_start, by_level)

    def evaluation(raw: Floats) -> Iterator[Dual]:
        for sides in inversions:
            times = [next(side.evaluation(raw)) for side in sides]
            yield comparison.combine(*times) if compared else times[0]

    def limits_from_bands(z: float) -> Limits:
        lower, upper = np.hstack([sides[0].limits_from_band(z) for sides in inversions])
        return Limits(lower, upper)

    link = comparison.link if compared else "log"
    estimates = engine.estimates(evaluation, link, quantity, len(shares))
    estimates = replace(estimates, simulate=None, refitted=None)
    limits = limits_from_bands if engine.quantities.steps and not compared else None
    return _inputs(populations, "q", shares), as_quantiles(estimates, limits)
