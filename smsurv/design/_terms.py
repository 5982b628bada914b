"""The terms of a right side, once they have learned from the data, and what they learn from."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smsurv._table import Column, Table, no_such_column
from smsurv._types import Floats, Ints
from smsurv.design._design import Design
from smsurv.design._factors import Evaluator, Factor, Margin
from smsurv.formula._expression import Expression
from smsurv.hazard._rows import FactoredDesign
from smsurv.smooth._tensor import SmoothSpace
from smsurv.solver._passes import add_up

# Values within this many units in the last place differ by rounding error alone.
_ROUNDING_UNITS = 4


def distinct(values: Floats) -> Floats:
    """The unique values, those that differ by rounding error alone counting once."""
    unique = np.unique(values)
    if len(unique) < 2:
        return unique
    differs = np.diff(unique) > _ROUNDING_UNITS * np.spacing(np.abs(unique[1:]))
    return unique[np.append(True, differs)]


@dataclass(frozen=True, eq=False)
class Training:
    """The rows that knots, levels and centring come from: each at one time, unweighted.

    Whatever depends on all the rows is asked of a method, so that they may be elsewhere.

    Attributes
    ----------
    times : ndarray
        Each row's exit.
    events : ndarray
        The rows with an event; `event_bounds` holds the earliest and latest time of each.
    span : pair of float
        The range of time over which the hazard is needed.
    blocks : list of ndarray
        The blocks of rows that the likelihood is summed over.
    knot_times : ndarray or None
        The times that default knots of time come from, if not `times`.
    knot_span, observed_span : pair of float or None
        The range of default M-spline knots, and that in which someone is seen, if not `span`.
    starts : ndarray or None
        Each row's entry. Without them, every row counts as seen from the beginning of `span`.
    """

    table: Table
    times: Floats
    events: Ints
    span: tuple[float, float]
    blocks: Sequence[Ints]
    event_bounds: tuple[Floats, Floats] | None = None
    knot_times: Floats | None = None
    knot_span: tuple[float, float] | None = None
    observed_span: tuple[float, float] | None = None
    starts: Floats | None = None

    def learn(self, expression: Expression) -> tuple[Expression, Column]:
        """An expression with its state fixed, and its values."""
        if not expression.timed and not expression.columns:
            if expression.source.isidentifier():
                reason = no_such_column(expression.text, ()).split(".")[0]
                raise ValueError(f"{reason}: a term takes its values from the data alone.")
            raise ValueError(f"{expression.text} must be computed from columns of the data.")
        expression = expression.learned(self.table, self.times)
        return expression, expression.evaluate(self.table, self.times)

    def option(self, expression: Expression | None, default: object = None) -> object:
        """The value of an argument such as ``k``."""
        return default if expression is None else expression.raw(self.table, self.times)

    def evaluators(self, factors: Sequence[Factor]) -> Iterator[Evaluator]:
        """An evaluator of some factors on each block of rows."""
        names = {name for factor in factors for name in factor.expression.columns}
        table = self.table.select(names)
        for block in self.blocks:
            yield Evaluator(table.take(block), self.times[block], len(block))

    def total(self, factors: Sequence[Factor], function: Callable[[Evaluator], Any]) -> Any:
        """The sum over all the rows of a function of some factors."""
        return add_up(map(function, self.evaluators(factors)))

    def of_each_part(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """``function(training, *arguments)`` for each part of the rows; here there is one."""
        return [function(self, *arguments)]

    def on_whole_columns(
        self, function: Callable[["Training", Expression], Any], expression: Expression
    ) -> Any:
        """``function(training, expression)``, for a training with every row of its columns."""
        return function(self, expression)

    def distinct(self, expression: Expression, values: Floats, events: bool) -> Any:
        """The sorted distinct values of an expression, as something with a length and ``take``."""
        return distinct(values[self.events] if events else values)

    def event_times(self) -> Any:
        """The sorted distinct times of the events, as something with a length and ``take``.

        An event that is only known to lie in an interval gives both its ends, which are the times
        at which the data tell of the cumulative hazard.
        """
        if self.event_bounds is None:
            return distinct(self.times[self.events])
        return distinct(np.clip(np.concatenate(self.event_bounds), *self.span))

    def rows_after(self, time: float) -> int:
        """The number of rows that end after a time."""
        return int(np.count_nonzero(self.times > time))

    def events_between(self, breaks: Floats) -> Ints:
        """The events that may lie in each interval (a, b]; the first also holds its left end."""
        if self.event_bounds is None:
            earliest = np.sort(self.times[self.events])
            latest = earliest
        else:
            earliest = np.sort(self.event_bounds[0])
            latest = np.sort(self.event_bounds[1])
        possible_by_end = np.searchsorted(earliest, breaks[1:], side="right")
        certain_by_start = np.searchsorted(latest, breaks[:-1], side="right")
        certain_by_start[:1] = 0
        return possible_by_end - certain_by_start

    def counts(self) -> tuple[int, int]:
        """The numbers of rows and of events."""
        return len(self.times), len(self.events)

    def designed(self, design: Design) -> tuple[list[FactoredDesign], Floats]:
        """The design on each block, and the cross-product of its dense columns over all rows."""
        table = self.table.select(design.columns())
        rows = [design.rows(table.take(block)) for block in self.blocks]
        cross_products = (
            design.cross_product(block_rows, self.times[block])
            for block_rows, block in zip(rows, self.blocks, strict=True)
        )
        return rows, add_up(cross_products)

    def few_rows(self, size: int = 8) -> Ints:
        """At most `size` evenly spaced rows, on which to try an expression."""
        return np.unique(np.linspace(0, len(self.times) - 1, size).astype(np.intp))


@dataclass(frozen=True, eq=False)
class Parametric:
    """One of formulaic's terms: its columns are those of `products`, side by side."""

    label: str
    names: Sequence[str]
    products: Sequence[tuple[Factor, ...]]


@dataclass(frozen=True, eq=False)
class Smooth:
    """A smooth, or one copy of it for each of `levels`, of ``by`` times the margins' product."""

    label: str
    margins: Sequence[Margin]
    by: Factor | None
    levels: Sequence[object] | None
    space: SmoothSpace
    shared: bool

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The factors whose product holds the columns of all the copies."""
        return tuple(self.margins) if self.by is None else (self.by, *self.margins)


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """An indicator for each level of `group`, times `slope` if there is one."""

    label: str
    group: Expression
    levels: pd.Index
    slope: Factor | None
    wide: bool = False
