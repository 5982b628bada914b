"""Where the data lie in the variables of a smooth, coarsely, to tell extrapolation from them.

The range of each variable is cut into a few equal cells. A `Coverage` keeps only whether each
combination of cells is near the data, so it holds no count and nobody's values.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from smsurv._saved import saved
from smsurv._table import Column, Table, codes_in
from smsurv._types import Bools, Floats, Ints
from smsurv.design._factors import Coded, Factor
from smsurv.formula._expression import Expression


def _along(expression: Expression, table: Table, times: Floats) -> Column:
    """An expression's values, flat: one per row or, if it reads the time, one per row and time."""
    if not expression.timed:
        return expression.evaluate(table)
    if expression.is_time:
        return times.ravel()
    rows = np.repeat(np.arange(len(table)), times.shape[1])
    with np.errstate(all="ignore"):
        return expression.evaluate(table.select(expression.columns).take(rows), times.ravel())


@saved("smooth_variables", "label margins by", added="periods")
@dataclass(frozen=True, eq=False)
class SmoothVariables:
    """What the smooth `label` is a function of, and the factor that multiplies it, if any.

    `periods` holds the period of each cyclic margin, by its place among the margins.
    """

    label: str
    margins: Sequence[Expression]
    by: Factor | None
    periods: Mapping[int, float] = field(default_factory=dict)

    @property
    def expressions(self) -> list[Expression]:
        """The margins, then the variable of ``by=``."""
        return [*self.margins] if self.by is None else [*self.margins, self.by.expression]

    @cached_property
    def columns(self) -> frozenset[str]:
        """The columns of the data that they read."""
        return frozenset(name for expression in self.expressions for name in expression.columns)

    @property
    def copies(self) -> int:
        """The number of copies of the smooth that ``by=`` makes."""
        return 1 if self.by is None else self.by.width

    def values(self, table: Table, times: Floats) -> list[Floats]:
        """Each margin at some times of each row. All broadcast to the shape of `times`.

        A cyclic margin is wrapped to lie between 0 and its period.
        """
        values = [
            np.asarray(_along(margin, table, times), dtype=float).reshape(len(table), -1)
            for margin in self.margins
        ]
        with np.errstate(invalid="ignore"):
            for place, period in self.periods.items():
                values[place] = values[place] % period
        return values

    def copy_in_use(self, table: Table, times: Floats) -> Ints:
        """The copy that applies, or -1 where none does. It broadcasts to the shape of `times`."""
        if self.by is None:
            return np.zeros((len(table), 1), dtype=np.intp)
        values = _along(self.by.expression, table, times)
        if isinstance(self.by, Coded):
            coding = self.by.coding
            copy_of_level = np.where(coding.any(axis=1), coding.argmax(axis=1), -1)
            # An unknown level has the code -1, and so takes the last entry.
            copies = np.append(copy_of_level, -1)[codes_in(values, self.by.levels)]
        else:
            copies = np.where(np.asarray(values, dtype=float) == 0, -1, 0)
        return copies.reshape(len(table), -1)


def cell_of(values: Floats, lower: float, upper: float, cells: int) -> Ints:
    """The cell of each value. Those out of range are in an end cell, and NaN is in the first."""
    places = (values - lower) * (cells / (upper - lower))
    return np.fmin(np.fmax(places, 0), cells - 1).astype(np.intp)


@saved("coverage", "variables lower upper slack near")
@dataclass(frozen=True, eq=False)
class Coverage:
    """The values of a smooth's variables that are near the fitted rows.

    Attributes
    ----------
    variables : SmoothVariables
    lower, upper : ndarray of shape (margins,)
        The range of each margin, rounded outwards.
    slack : float
        The share of its range by which a margin may lie outside it.
    near : ndarray of bool, of shape (copies, cells, ..., cells)
        Whether each cell is near the rows of each copy. It has an axis per margin.
    """

    variables: SmoothVariables
    lower: Floats
    upper: Floats
    slack: float
    near: Bools

    def is_far(self, table: Table, times: Floats) -> Bools:
        """Whether each row is far from the data at each of its `times`, of shape (rows, T)."""
        variables = self.variables
        copies = variables.copy_in_use(table, times)
        outside = np.zeros(times.shape, dtype=bool)
        cells = []
        for place, values in enumerate(variables.values(table, times)):
            lower = self.lower[place]
            upper = self.upper[place]
            cells.append(cell_of(values, lower, upper, self.near.shape[-1]))
            # The range of time itself is checked against the follow-up.
            if variables.margins[place].columns:
                distance = np.abs(values - (lower + upper) / 2)
                outside |= (distance > (0.5 + self.slack) * (upper - lower)) & (distance < np.inf)
        return (outside | ~self.near[copies, *cells]) & (copies >= 0)
