"""Factors: frozen functions from rows and times to a few columns. Terms are their products."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smsurv._ext.products import pair_rows
from smsurv._messages import count, listing
from smsurv._saved import saved
from smsurv._table import Column, Table, as_numbers, codes_in, is_missing
from smsurv._types import Floats, Ints
from smsurv.design._lagged_sums import LaggedSum
from smsurv.formula._expression import Expression
from smsurv.smooth._basis import Basis, LevelBasis


def finite_numbers(
    expression: Expression, values: Column, times: Floats | None, allow_zero: bool = False
) -> Floats:
    """An expression's values as floats. `allow_zero` lets them be infinite at time zero."""
    numbers = as_numbers(values, repr(expression.text))
    if np.isfinite(numbers).all():
        return numbers
    wrong = ~np.isfinite(numbers).reshape(len(numbers), -1).all(axis=1)
    if not expression.timed or times is None:
        raise ValueError(
            f"{expression.text} is missing, infinite or not a number in {count(wrong.sum())}. "
            f"Correct the values of {listing(expression.columns)}, or drop these rows."
        )
    if times[wrong].any():
        alternative = f", or correct {listing(expression.columns)}" if expression.columns else ""
        raise ValueError(
            f"{expression.text} is infinite or not a number at {count(wrong.sum(), 'time')}, up to "
            f"{times[wrong].max():.6g}. A term must be defined at every time at risk: rewrite it"
            f"{alternative}."
        )
    if not allow_zero:
        raise ValueError(
            f"{expression.text} is infinite at time 0, where {count(wrong.sum())} end. Use a term "
            "that is finite there, such as s(t), or drop these rows."
        )
    return numbers


@saved("numeric", "expression kept", added="two_values")
@dataclass(frozen=True, eq=False)
class Numeric:
    """The columns `kept` of a numeric expression.

    If it took just two values in the fit, as an indicator does, `two_values` holds them in order.
    """

    expression: Expression
    kept: tuple[int, ...] = (0,)
    two_values: tuple[float, ...] = ()

    @property
    def width(self) -> int:
        return len(self.kept)

    @property
    def key(self) -> Hashable:
        return self.expression.key, self.kept

    def evaluate(self, table: Table | None, times: Floats | None) -> Floats:
        values = self.expression.evaluate(table, times)
        numbers = finite_numbers(self.expression, values, times, allow_zero=True)
        return np.ascontiguousarray(numbers.reshape(len(numbers), -1)[:, self.kept])


def refuse_missing(expression: Expression, values: Column) -> None:
    """Raise if a factor has no level in some row."""
    missing = is_missing(values)
    if missing.any():
        raise ValueError(
            f"{expression.text} is missing in {count(missing.sum())}. Give it a value for every "
            f"value of {listing(expression.columns)}, or drop these rows."
        )


def level_codes(expression: Expression, values: Column, levels: pd.Index, advice: str = "") -> Ints:
    """The place of each value among the levels seen in fitting. `advice` ends the error."""
    codes = codes_in(values, levels)
    if (codes < 0).any():
        refuse_missing(expression, values)
        unseen = pd.unique(np.asarray(values, dtype=object)[codes < 0])
        raise ValueError(
            f"{expression.text} holds {listing(unseen)} in {count((codes < 0).sum())}, which the "
            f"fit has not seen. Use its levels: {listing(levels, 20)}. {advice}".rstrip()
        )
    return codes


@saved("coded", "expression levels coding")
@dataclass(frozen=True, eq=False)
class Coded:
    """A categorical expression; row j of `coding` holds the columns of level j."""

    expression: Expression
    levels: pd.Index
    coding: Floats

    @property
    def width(self) -> int:
        return self.coding.shape[1]

    @property
    def key(self) -> Hashable:
        return self.expression.key, self.coding.shape, self.coding.tobytes()

    @property
    def is_one_hot(self) -> bool:
        """Whether no level has more than one column that is not zero."""
        return bool(np.all(np.count_nonzero(self.coding, axis=1) <= 1))

    def codes(self, table: Table | None, times: Floats | None) -> Ints:
        """Each row's place among the levels."""
        return level_codes(self.expression, self.expression.evaluate(table, times), self.levels)

    def evaluate(self, table: Table | None, times: Floats | None) -> Floats:
        return self.coding.take(self.codes(table, times), axis=0)


@saved("margin", "expression spline", added="coordinates")
@dataclass(frozen=True, eq=False)
class Margin:
    """A spline basis of a numeric expression, which has a column for each of any `coordinates`."""

    expression: Expression
    spline: Basis
    coordinates: Sequence[Expression] = ()

    @property
    def variables(self) -> Sequence[Expression]:
        """What the basis is a function of, each a single column."""
        return self.coordinates or [self.expression]

    @property
    def width(self) -> int:
        return self.spline.size

    @property
    def key(self) -> Hashable:
        return self.expression.key, self.spline.key

    def evaluate(self, table: Table | None, times: Floats | None) -> Floats:
        values = self.expression.evaluate(table, times)
        return self.spline.basis(finite_numbers(self.expression, values, times, allow_zero=True))


@saved("level_margin", "expression spline coordinates")
@dataclass(frozen=True, eq=False)
class LevelMargin(Margin):
    """A basis of the labels that an expression gives."""

    spline: LevelBasis

    def codes(self, table: Table | None, times: Floats | None) -> Ints:
        """Each row's place among the levels."""
        values = self.expression.evaluate(table, times)
        return level_codes(self.expression, values, self.spline.levels)

    def evaluate(self, table: Table | None, times: Floats | None) -> Floats:
        return self.spline.basis(self.codes(table, times))


Factor = Numeric | Coded | Margin | LaggedSum


def product_width(factors: Sequence[Factor]) -> int:
    """The number of columns of a product of factors."""
    return math.prod(int(factor.width) for factor in factors)


class Evaluator:
    """Evaluates products of factors on some rows, each factor once."""

    def __init__(self, table: Table | None, times: Floats | None, size: int) -> None:
        self.table = table
        self.times = times
        self.size = size
        self._columns: dict[Hashable, Floats] = {}

    def factor(self, factor: Factor) -> Floats:
        """The columns of one factor, of shape (size, width)."""
        if not self.size:
            return np.empty((0, factor.width))
        key = factor.key
        if key not in self._columns:
            self._columns[key] = factor.evaluate(self.table, self.times)
        return self._columns[key]

    def product(self, factors: Sequence[Factor]) -> Floats:
        """The row-wise Kronecker product, the last factor running fastest."""
        if not factors:
            return np.ones((self.size, 1))
        columns = self.factor(factors[0])
        for factor in factors[1:]:
            columns = pair_rows(columns, self.factor(factor))
        return columns
