"""The variables of a design: its factors, apart from how each term happens to code them."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from smsurv._types import Floats
from smsurv.design._factors import Coded, Factor, Numeric
from smsurv.design._lagged_sums import LaggedSum
from smsurv.design._raw_blocks import RawBlock
from smsurv.formula._expression import Expression
from smsurv.formula._syntax import TIME


def _without_coding(expression: Expression) -> Expression:
    """The ``g`` of ``C(g, ...)``, or any other expression as it is."""
    call: Any = expression.tree
    if expression.source.startswith("C(") and getattr(call, "args", None):
        return expression.part(call.args[0])
    return expression


def variable_key(factor: Factor) -> Hashable:
    """Equal for the factors of one variable, such as the full and the reduced coding of a level."""
    if isinstance(factor, Coded):
        return "levels", _without_coding(factor.expression).key
    return type(factor).__name__, factor.key


@dataclass(frozen=True, eq=False)
class Variable:
    """A number, a categorical or a basis, with its first factor and the blocks that hold it."""

    factor: Factor
    blocks: Sequence[RawBlock]

    @cached_property
    def key(self) -> Hashable:
        return variable_key(self.factor)

    @property
    def name(self) -> str:
        """Its column, or else its text in the formula. The intervals of ``pwc`` go by its time."""
        expression = self.factor.expression
        if self.timed and (periods := re.match(r"pwc\((\w+),", expression.text)):
            return periods[1]
        if isinstance(self.factor, LaggedSum):
            return expression.text
        if isinstance(self.factor, Coded):
            expression = _without_coding(expression)
        return expression.column or expression.text

    @property
    def columns(self) -> tuple[str, ...]:
        return self.factor.expression.columns

    @property
    def subjects(self) -> tuple[str, ...]:
        """What it is an effect of: its columns, or for a sum of doses, which reads ids, itself."""
        return (self.name,) if isinstance(self.factor, LaggedSum) else self.columns

    @property
    def timed(self) -> bool:
        return self.factor.expression.timed

    @property
    def inputs(self) -> frozenset[str]:
        """The columns that it reads, and the time if it reads that."""
        return frozenset([*self.columns, TIME] if self.timed else self.columns)

    @property
    def is_categorical(self) -> bool:
        return isinstance(self.factor, Coded)

    @property
    def is_number(self) -> bool:
        """Whether it is one column of numbers, which is free of time."""
        return isinstance(self.factor, Numeric) and self.factor.width == 1 and not self.timed

    @property
    def two_values(self) -> tuple[float, ...]:
        """The values of a condition, or of a number that takes just two. Otherwise nothing."""
        return self.factor.two_values if isinstance(self.factor, Numeric) else ()

    @property
    def is_smooth(self) -> bool:
        return not isinstance(self.factor, Coded | Numeric)

    @property
    def levels(self) -> list[Any]:
        assert isinstance(self.factor, Coded)
        return self.factor.levels.tolist()

    @property
    def reference(self) -> Any:
        """The level that a treatment coding leaves out. Under any other coding, the first."""
        assert isinstance(self.factor, Coded)
        is_left_out = ~self.factor.coding.any(axis=1)
        return self.levels[int(is_left_out.argmax())]

    @property
    def other_levels(self) -> list[Any]:
        return [level for level in self.levels if level != self.reference]


def columns_at(factor: Factor, value: Any) -> Floats:
    """The columns of a categorical factor at one of its levels, or of a number at a value."""
    if isinstance(factor, Coded):
        return factor.coding[factor.levels.tolist().index(value)]
    return np.array([value], dtype=float)


def variables_of(blocks: Iterable[RawBlock]) -> dict[Hashable, Variable]:
    """The variables of some blocks by their keys, in the order of the formula's terms."""
    factors: dict[Hashable, Factor] = {}
    holders: dict[Hashable, list[RawBlock]] = {}
    for block in blocks:
        # A product holds its term's factors backwards.
        for factor in reversed(block.factors):
            key = variable_key(factor)
            factors.setdefault(key, factor)
            holders.setdefault(key, []).append(block)
    return {key: Variable(factor, holders[key]) for key, factor in factors.items()}
