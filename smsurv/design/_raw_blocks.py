"""The terms of a design by the columns that they read, and a design without some of them."""

from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from smsurv._table import Table
from smsurv._types import Floats, Ints
from smsurv.design._design import DenseGroup, Design, Product
from smsurv.design._factors import product_width
from smsurv.formula._expression import Expression


class RawBlock(NamedTuple):
    """The raw columns of one product of factors, and their places."""

    factors: Product
    places: Ints

    @property
    def columns(self) -> frozenset[str]:
        """The columns of the data that it reads."""
        return frozenset(name for factor in self.factors for name in factor.expression.columns)

    @property
    def timed(self) -> bool:
        """Whether it changes with time."""
        return any(factor.expression.timed for factor in self.factors)


def raw_blocks(design: Design) -> Iterator[RawBlock]:
    """Each product of time functions and features, apart from the random effects."""
    for part, group in zip(design.parts, design.groups, strict=True):
        # An M-spline baseline has no product among the time functions, and no covariate.
        if not isinstance(part, DenseGroup) or part.time >= len(design.time.products):
            continue
        time_factors = design.time.products[part.time]
        places = np.arange(group.columns.start, group.columns.stop).reshape(-1, part.width)
        first = 0
        for product in part.products:
            last = first + product_width(product)
            yield RawBlock((*time_factors, *product), places[:, first:last].ravel())
            first = last


@dataclass(frozen=True)
class _Zeros:
    """Columns of zeros that stand for a factor, and read nothing."""

    width: int

    expression = Expression("0", "0", {}, timed=False)

    @property
    def key(self) -> Hashable:
        return self

    def evaluate(self, table: Table | None, times: Floats | None) -> Floats:
        rows = table if times is None else times
        assert rows is not None
        return np.zeros((len(rows), self.width))


def without_columns(design: Design, columns: Collection[str]) -> Design:
    """The design with zeros for the terms that read these columns, which it then does not need."""

    def reads(expression: Expression) -> bool:
        return any(name in columns for name in expression.columns)

    def zeroed(product: Product) -> Any:
        if any(reads(factor.expression) for factor in product):
            return (_Zeros(product_width(product)),)
        return product

    time = replace(
        design.time,
        products=[zeroed(product) for product in design.time.products],
        kinks=[kink for kink in design.time.kinks if not reads(kink.expression)],
    )
    parts = list(design.parts)
    for place, part in enumerate(parts):
        if isinstance(part, DenseGroup):
            parts[place] = replace(part, products=[zeroed(product) for product in part.products])
    return replace(design, time=time, parts=parts)
