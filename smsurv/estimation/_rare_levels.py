"""Levels that lie in so few clusters that a sandwich cannot measure their variance.

The scores of a level sum to zero at the estimate. If one cluster holds the level, its score is
zero, and the sandwich sees no variance at all. With G clusters it misses about 1 / G of it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._messages import listing
from smsurv._table import Table, codes_in
from smsurv._types import Ints
from smsurv.design._design import DenseGroup
from smsurv.design._factors import Coded, Factor, Numeric, product_width
from smsurv.estimation._problem import Problem
from smsurv.estimation._process import Process

# In this many clusters or fewer, a sandwich misses a third of a level's variance or more.
_TOO_FEW_CLUSTERS = 3


class _Levels(NamedTuple):
    """The levels of a factor or the two values of a binary covariate, and each row's place."""

    values: Any
    codes: Ints


def _estimated_factors(process: Process) -> Iterator[Factor]:
    """The factors of a hazard that are free of time and have coefficients, as offsets do not."""
    design = process.hazard.design
    fixed = process.hazard.parametrization.fixed
    for part, group in zip(design.parts, design.groups, strict=True):
        if not isinstance(part, DenseGroup):
            continue
        column = group.columns.start
        for product in part.products:
            if fixed[column] == 0:
                yield from (factor for factor in product if not factor.expression.timed)
            column += product_width(product)


def _levels(factor: Factor, table: Table) -> _Levels | None:
    """The levels of a factor on some rows; None if it takes more than two numeric values."""
    if isinstance(factor, Coded):
        return _Levels(factor.levels, codes_in(factor.expression.evaluate(table), factor.levels))
    if not isinstance(factor, Numeric) or factor.width > 1:
        return None
    numbers = factor.evaluate(table, None)[:, 0]
    ends = np.array([numbers.min(), numbers.max()])
    is_highest = numbers == ends[1]
    if not np.all(is_highest | (numbers == ends[0])):
        return None
    return _Levels(ends, is_highest.astype(np.intp))


def _rare_levels(
    levels: _Levels, rows: Ints, problem: Problem, process: Process, clusters: Ints | None
) -> list[Any]:
    """The levels of some `rows` in too few clusters. One with no event has a warning of its own."""
    size = len(levels.values)
    has_weight = problem.rows.weights[rows] > 0
    counted = rows[has_weight]
    codes = levels.codes[has_weight]
    has_events = np.bincount(codes[process.survival.event[counted]], minlength=size) > 0
    if clusters is not None:
        codes = pd.unique(clusters[counted] * size + codes) % size
    is_rare = np.bincount(codes, minlength=size) <= _TOO_FEW_CLUSTERS
    return list(levels.values[is_rare & has_events])


def rare_level_cautions(problem: Problem, clusters: Ints | None) -> list[str]:
    """A warning for each term with a level in too few `clusters`, or without them too few rows."""
    units = "rows" if clusters is None else "clusters"
    cautions = {}
    for process in problem.processes.values():
        # A partial likelihood has no blocks. Elsewhere, a row that is in none is not at risk.
        rows = np.concatenate(process.blocks or [np.arange(len(problem.rows))])
        table = problem.rows.sample.table.take(rows)
        factors = {factor.expression.text: factor for factor in _estimated_factors(process)}
        for text, factor in factors.items():
            # A model may add a column of its own, such as the time of onset.
            in_data = set(factor.expression.columns) <= set(table.columns)
            levels = _levels(factor, table) if in_data else None
            rare = [] if levels is None else _rare_levels(levels, rows, problem, process, clusters)
            if rare:
                cautions[text] = (
                    f"{text} is {listing(rare)} in {_TOO_FEW_CLUSTERS} {units} or fewer. A "
                    "sandwich or a bootstrap cannot measure the variance from so few, so the "
                    "errors and tests that involve such a level can be far too small. Merge it "
                    "with another, or drop the term."
                )
    return list(cautions.values())
