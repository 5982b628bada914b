"""A frozen design: from the rows of a table to the factored design that the predictor takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats, Ints
from smsurv.design._factors import Evaluator, Factor, Margin, level_codes, product_width
from smsurv.design._kinks import Kink
from smsurv.formula._expression import Expression
from smsurv.hazard._features import Features, Indicators, Kronecker
from smsurv.hazard._predictor import LogLinearPredictor, MSplinePredictor, Predictor
from smsurv.hazard._rows import FactoredDesign, Group, Outer
from smsurv.smooth._splines import MSpline

Product = tuple[Factor, ...]

# Up to this many, columns are multiplied faster in full than through their factors.
_FEW_COLUMNS = 48


def _columns(expressions: Sequence[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))


@saved("time_basis", "products kinks singular")
@dataclass(frozen=True, eq=False)
class TimeBasis:
    """The time functions: the columns of `products`, of which the first is empty, the constant."""

    products: Sequence[Product]
    kinks: Sequence[Kink]
    singular: bool

    @cached_property
    def columns(self) -> list[str]:
        return _columns([factor.expression for product in self.products for factor in product])

    @property
    def mixed(self) -> bool:
        return bool(self.columns)

    def values(
        self, times: Floats, covariates: Table | None = None, index: Ints | None = None
    ) -> Floats:
        if covariates is not None and index is not None:
            covariates = covariates.take(index)
        rows = Evaluator(covariates, times, len(times))
        return np.hstack([rows.product(product) for product in self.products])

    def cuts(self, lower: float, upper: float) -> Floats:
        common = [kink.common(lower, upper) for kink in self.kinks if not kink.expression.columns]
        return np.concatenate([[], *common])

    def row_cuts(self, covariates: Table, index: Ints, start: Floats, stop: Floats) -> Floats:
        own = [kink for kink in self.kinks if kink.expression.columns and len(start)]
        found = [kink.crossings(covariates, index, start, stop) for kink in own]
        return np.hstack([np.empty((len(start), 0)), *found])


@saved("dense_group", "time products shift")
@dataclass(frozen=True, eq=False)
class DenseGroup:
    """Time functions number `time`, times the columns of `products` less `shift`."""

    time: int
    products: Sequence[Product]
    shift: Floats

    @property
    def width(self) -> int:
        return len(self.shift)

    def features(self, rows: Evaluator, random: bool) -> Features:
        only = self.products[0]
        if len(self.products) == 1 and len(only) > 1 and all(f.width > 2 for f in only):
            if not self.shift.any():
                return Kronecker(rows.product(only[:-1]), rows.factor(only[-1]))
        blocks = [rows.product(product) for product in self.products]
        features = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
        return features - self.shift if self.shift.any() else features


@saved("random_group", "time group levels slope wide")
@dataclass(frozen=True, eq=False)
class RandomGroup:
    """Time functions number `time`, times `slope` and an indicator for each level of `group`.

    The levels are missing in a model saved without them. For `wide`, see `Group`.
    """

    time: int
    group: Expression
    levels: pd.Index
    slope: Product
    wide: bool = False

    @property
    def width(self) -> int:
        return len(self.levels)

    def features(self, rows: Evaluator, random: bool) -> Features:
        if not random:
            return Indicators(np.zeros(rows.size, dtype=np.intp), np.zeros(rows.size), self.width)
        if self.levels.hasnans:
            raise ValueError(
                f"frailty='group' needs the labels of {self.group.text}, which were not saved with "
                "this model. Save it with include_groups=True."
            )
        codes = level_codes(self.group, self.group.evaluate(rows.table), self.levels)
        return Indicators(codes, rows.product(self.slope)[:, 0], self.width)


@saved("smooth_columns", "margins copies places")
@dataclass(frozen=True, eq=False)
class SmoothColumns:
    """A smooth's margins, and their product's raw columns: one row of `places` for each copy."""

    margins: Sequence[Margin]
    copies: Sequence[str | None]
    places: Ints


@saved("design", "time parts span mspline smooths")
@dataclass(frozen=True, eq=False)
class Design:
    """Everything that a right side has learned from the data, and nothing of the rows.

    Attributes
    ----------
    parts : sequence of DenseGroup or RandomGroup
        The raw columns, in order; within a part, features run faster than time functions.
    span : pair of float
        The range of time seen in fitting.
    mspline : MSpline or None
        A baseline on the hazard scale, which then stands for time functions number 1.
    smooths : dict
        Each smooth by its label.
    """

    time: TimeBasis
    parts: Sequence[DenseGroup | RandomGroup]
    span: tuple[float, float]
    mspline: MSpline | None
    smooths: dict[str, SmoothColumns]

    @cached_property
    def groups(self) -> list[Group]:
        depths = [product_width(product) for product in self.time.products]
        ends = np.cumsum([0, *depths, *([self.mspline.size] if self.mspline else [])]).tolist()
        groups, column = [], 0
        for part in self.parts:
            functions = slice(ends[part.time], ends[part.time + 1])
            size = (functions.stop - functions.start) * part.width
            wide = isinstance(part, RandomGroup) and part.wide
            groups.append(Group(functions, slice(column, column + size), part.width, wide))
            column += size
        return groups

    @property
    def size(self) -> int:
        """The number of raw coefficients."""
        return self.groups[-1].columns.stop

    @cached_property
    def predictor(self) -> Predictor:
        if self.mspline is not None:
            return MSplinePredictor(self.mspline)
        depth = max(group.functions.stop for group in self.groups)
        return LogLinearPredictor(self.time, depth, self.span)

    @property
    def has_random(self) -> bool:
        return any(isinstance(part, RandomGroup) for part in self.parts)

    def columns(self, random: bool = True) -> list[str]:
        """The columns of the data that `rows` reads."""
        expressions = []
        for part in self.parts:
            if isinstance(part, DenseGroup):
                expressions += [f.expression for product in part.products for f in product]
            elif random:
                expressions += [part.group, *(factor.expression for factor in part.slope)]
        return list(dict.fromkeys([*_columns(expressions), *self.time.columns]))

    def rows(self, table: Table, random: bool = True) -> FactoredDesign:
        """The design of some rows; unless `random`, with the columns of ``re()`` set to zero."""
        rows = Evaluator(table, None, len(table))
        covariates = table.select(self.time.columns) if self.time.mixed else None
        return FactoredDesign(
            self.groups, [part.features(rows, random) for part in self.parts], covariates
        )

    def cross_product(self, rows: FactoredDesign, times: Floats) -> Floats:
        """``X.T @ X`` at one time a row, short of the random effects and M-splines."""
        dense = sum(isinstance(part, DenseGroup) for part in self.parts) - (
            self.mspline is not None
        )
        basis, ones = self.time.values(times, rows.covariates), np.ones(len(rows))
        kept = FactoredDesign(rows.groups[:dense], rows.features[:dense])
        if kept.size <= _FEW_COLUMNS:
            columns = kept.expand(basis)
            return columns.T @ columns
        return kept.cross(None, ones, Outer(basis, np.arange(len(rows)), ones))
