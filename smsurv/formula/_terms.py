"""The terms of a right side, once they have learned from the data, and what they learn from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smsurv._table import Column, Table, no_such_column
from smsurv._types import Floats, Ints
from smsurv.formula._expression import Expression
from smsurv.formula._factors import Evaluator, Factor, Margin
from smsurv.smooth._tensor import SmoothSpace


@dataclass(frozen=True, eq=False)
class Training:
    """The rows that knots, levels and centring come from: each at one time, unweighted.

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
        table = self.table.select({name for f in factors for name in f.expression.columns})
        for block in self.blocks:
            yield Evaluator(table.take(block), self.times[block], len(block))

    def few_rows(self, size: int = 8) -> Ints:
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
        return tuple(self.margins) if self.by is None else (self.by, *self.margins)


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """An indicator for each level of `group`, times `slope` if there is one."""

    label: str
    group: Expression
    levels: pd.Index
    slope: Factor | None
    wide: bool = False
