"""Learning the `Coverage` of each smooth, in two passes over the rows.

The first pass finds the range of each variable, and the second the cells that the rows visit.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from smsurv._table import Table
from smsurv._types import Bools, Floats, Ints
from smsurv.design._coverage import Coverage, SmoothVariables, cell_of
from smsurv.design._factors import LevelMargin
from smsurv.design._terms import Smooth, Training
from smsurv.formula._expression import Expression

# A row is read at these shares of its (start, stop]. No gap between them is wide enough to hold a
# point that is far from both of its ends. The start itself is left out, as log(t) needs.
_SHARES_OF_FOLLOW_UP = np.array([0.02, 0.25, 0.5, 0.75, 1.0])
# The cells per variable. Beyond three variables there are fewer, to keep the grid small.
_CELLS = 16
_CELLS_OF_MANY_VARIABLES = 8
_MANY_VARIABLES = 4
# A point is near a row that is within this share of the range of every variable. It is about the
# distance between two knots of a default tensor product.
_REACH = 0.15
# Beyond its range a smooth is a straight line that no row bears on, so less is allowed there.
_SLACK = 0.1
# The ends of a range are rounded outwards by at most this share of it, to be nobody's own value.
_ROUNDING = 0.05


class _Grid(NamedTuple):
    """The variables of a smooth, and the range of each margin."""

    variables: SmoothVariables
    lower: Floats
    upper: Floats


class _Visits(NamedTuple):
    """The cells that some rows visit, and the number of those rows in each copy of the smooth."""

    visited: Bools
    rows: Ints


def _allowance(rows: int) -> float:
    """The further share of a range that may be empty by chance alone, among so many rows."""
    return 1 / math.sqrt(max(rows, 1))


def _follow_ups(training: Training, variables: SmoothVariables) -> Iterator[tuple[Table, Floats]]:
    """Each block of rows, with the times at which to read them."""
    table = training.table.select(variables.columns)
    timed = any(expression.timed for expression in variables.expressions)
    for block in training.blocks:
        if not len(block):
            continue
        stops = training.times[block, None]
        if timed:
            starts = training.span[0] if training.starts is None else training.starts[block, None]
            yield table.take(block), stops - (stops - starts) * (1 - _SHARES_OF_FOLLOW_UP)
        else:
            yield table.take(block), stops


def _extremes(training: Training, variables: SmoothVariables) -> Floats:
    """The least and the greatest finite value of each margin, of shape (margins, 2)."""
    extremes = np.tile([np.inf, -np.inf], (len(variables.margins), 1))
    for table, times in _follow_ups(training, variables):
        for place, values in enumerate(variables.values(table, times)):
            if not np.isfinite(values.sum()):
                values = values[np.isfinite(values)]
            extremes[place, 0] = values.min(initial=extremes[place, 0])
            extremes[place, 1] = values.max(initial=extremes[place, 1])
    return extremes


def _visits(training: Training, grid: _Grid) -> _Visits:
    variables = grid.variables
    margins = len(variables.margins)
    cells = _CELLS if margins < _MANY_VARIABLES else _CELLS_OF_MANY_VARIABLES
    # The rows to which no copy applies go to a further one, which comes first.
    visited = np.zeros((variables.copies + 1, *[cells] * margins), dtype=bool)
    rows = np.zeros(len(visited), dtype=np.intp)
    for table, times in _follow_ups(training, variables):
        places = variables.copy_in_use(table, times) + 1
        rows += np.bincount(places[:, -1], minlength=len(rows))
        for margin, values in enumerate(variables.values(table, times)):
            places = places * cells + cell_of(values, grid.lower[margin], grid.upper[margin], cells)
        visited.reshape(-1)[places] = True
    return _Visits(visited[1:], rows[1:])


def _learn_grid(variables: SmoothVariables, training: Training) -> _Grid:
    extremes = np.array(training.of_each_part(_extremes, variables))
    least = extremes[..., 0].min(axis=0)
    greatest = extremes[..., 1].max(axis=0)
    widths = np.where(greatest > least, greatest - least, 1)
    units = 10 ** np.floor(np.log10(_ROUNDING * widths))
    lower = (np.ceil(least / units) - 1) * units
    upper = (np.floor(greatest / units) + 1) * units
    for place, period in variables.periods.items():
        lower[place] = 0
        upper[place] = period
    return _Grid(variables, lower, upper)


def _neighbourhood(visited: Bools, rows: int, cyclic_axes: Collection[int]) -> Bools:
    """The cells that are within reach of a visited one along every axis."""
    cells = np.arange(len(visited))
    reach = math.ceil(len(cells) * (_REACH + _allowance(rows)))
    distance = np.abs(cells - cells[:, None])
    distance_round = np.minimum(distance, len(cells) - distance)
    near = visited
    for axis in reversed(range(visited.ndim)):
        within_reach = (distance_round if axis in cyclic_axes else distance) <= reach
        near = np.moveaxis(near @ within_reach, -1, 0)
    return near


def _learn_coverage(variables: SmoothVariables, training: Training) -> Coverage:
    grid = _learn_grid(variables, training)
    parts = training.of_each_part(_visits, grid)
    visited = np.any([part.visited for part in parts], axis=0)
    rows = np.sum([part.rows for part in parts], axis=0)
    copies = range(len(rows))
    near = np.array(
        [_neighbourhood(visited[copy], rows[copy], variables.periods) for copy in copies]
    )
    return Coverage(variables, grid.lower, grid.upper, _SLACK + _allowance(rows.sum()), near)


def _variables_of(smooth: Smooth) -> SmoothVariables:
    variables: list[Expression] = []
    periods = {}
    for margin in smooth.margins:
        if margin.spline.period is not None:
            periods[len(variables)] = margin.spline.period
        variables += margin.variables
    return SmoothVariables(smooth.label, variables, smooth.by, periods)


def survey(smooths: Sequence[Smooth], training: Training) -> list[Coverage]:
    """The coverage of each smooth but those of time alone, whose range is the follow-up.

    A smooth of labels has none either: its levels without rows are there to be predicted.
    """
    coverages = []
    for smooth in smooths:
        variables = _variables_of(smooth)
        if variables.columns and not isinstance(smooth.margins[0], LevelMargin):
            coverages.append(_learn_coverage(variables, training))
    return coverages
