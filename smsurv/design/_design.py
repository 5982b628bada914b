"""A frozen design: from the rows of a table to the factored design that the predictor takes.

The raw columns come in groups. Each column of a group is one of its time functions times one of
its features, which are free of time. A `Design` holds the recipes for both, and no row.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
import pandas as pd

from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats, Ints
from smsurv.design._coverage import Coverage
from smsurv.design._factors import (
    Coded,
    Evaluator,
    Factor,
    LevelMargin,
    Margin,
    level_codes,
    product_width,
)
from smsurv.design._kinks import Kink
from smsurv.design._lagged_sums import LaggedSum
from smsurv.design._time_scales import find_time_scales
from smsurv.formula._exposures import ExposureRecords
from smsurv.formula._expression import Expression
from smsurv.hazard._features import ByLevel, Features, Indicators, Kronecker, SideBySide
from smsurv.hazard._pairs import Group, Outer
from smsurv.hazard._panels import pieces
from smsurv.hazard._predictor import LogLinearPredictor, MSplinePredictor, Predictor
from smsurv.hazard._rows import FactoredDesign
from smsurv.hazard._scales import TimeScales
from smsurv.smooth._splines import MSpline

Product = tuple[Factor, ...]

# Up to this many columns, one matrix product is two or three times as fast as a pass over the rows
# for each pair of groups. Beyond it the factors catch up, and need no array of rows by columns.
_FEW_COLUMNS = 48
# A product of features is kept as two factors if each of its factors is at least this wide.
_MIN_KRONECKER_WIDTH = 3
# With fewer levels, multiplying out the zeros of a factor's indicators is as fast as skipping them.
_MIN_SPARSE_LEVELS = 6
# Features that are free of time meet few time functions, so their zeros cost less.
_MIN_SPARSE_TIME_FREE_COLUMNS = 40


def _columns(expressions: Sequence[Expression]) -> list[str]:
    """The columns of the data that some expressions read, each once and in order."""
    names = [name for expression in expressions for name in expression.columns]
    return list(dict.fromkeys(names))


@saved("time_basis", "products kinks singular")
@dataclass(frozen=True, eq=False)
class TimeBasis:
    """The time functions: the columns of `products`, of which the first is empty, the constant.

    It implements `TimeFunctions`, which describes the methods.
    """

    products: Sequence[Product]
    kinks: Sequence[Kink]
    singular: bool

    @cached_property
    def columns(self) -> list[str]:
        """The columns of the data that the time functions read."""
        return _columns([factor.expression for product in self.products for factor in product])

    @property
    def mixed(self) -> bool:
        return bool(self.columns)

    @cached_property
    def lagged_sums(self) -> list[LaggedSum]:
        """The factors of any ``cumulative()`` terms."""
        factors = [factor for product in self.products for factor in product]
        return [factor for factor in factors if isinstance(factor, LaggedSum)]

    def with_exposures(self, records: ExposureRecords | None) -> "TimeBasis":
        """The same functions of other histories of exposure, or of none."""

        def exposed(factor: Factor) -> Factor:
            return factor.with_records(records) if isinstance(factor, LaggedSum) else factor

        return replace(self, products=[tuple(map(exposed, product)) for product in self.products])

    @cached_property
    def scales(self) -> TimeScales | None:
        return find_time_scales(self.products)

    def values(
        self, times: Floats, covariates: Table | None = None, index: Ints | None = None
    ) -> Floats:
        if covariates is not None and index is not None:
            covariates = covariates.take(index)
        rows = Evaluator(covariates, times, len(times))
        return np.hstack([rows.product(product) for product in self.products])

    def at_nodes(self, times: Floats, covariates: Table | None, index: Ints | None) -> Floats:
        panels, nodes = times.shape
        of_panels = None
        of_nodes = None
        if covariates is not None and index is not None:
            of_panels = covariates.take(index)
            of_nodes = covariates.take(np.repeat(index, nodes))
        rows = Evaluator(of_nodes, times.ravel(), times.size)
        edges = np.cumsum([product_width(product) for product in self.products])
        functions = np.empty((panels, edges[-1], nodes))
        for product, out in zip(self.products, np.split(functions, edges[:-1], 1), strict=True):
            match product:
                case [LaggedSum() as total]:
                    total.write_at_nodes(of_panels, times, out)
                case _:
                    out[:] = rows.product(product).reshape(panels, nodes, -1).transpose(0, 2, 1)
        return functions

    def cuts(self, lower: float, upper: float) -> Floats:
        common = [kink.common(lower, upper) for kink in self.kinks if not kink.expression.columns]
        return np.concatenate([[], *common])

    def _crossings(self, covariates: Table, index: Ints, start: Floats, stop: Floats) -> Floats:
        """The times at which each interval meets the kinks that depend on its row."""
        crossings = [np.empty((len(start), 0))]
        for kink in self.kinks:
            if kink.expression.columns and len(start):
                crossings.append(kink.crossings(covariates, index, start, stop))
        return np.hstack(crossings)

    def row_cuts(self, covariates: Table, index: Ints, start: Floats, stop: Floats) -> Floats:
        cuts = [self._crossings(covariates, index, start, stop)]
        for total in self.lagged_sums:
            cuts.append(total.cuts(covariates, index, start, stop).padded(len(start)))
        return np.hstack(cuts)

    def pieces(
        self, covariates: Table, index: Ints, start: Floats, stop: Floats, common_cuts: Floats
    ) -> tuple[Ints, Floats, Floats]:
        crossings = self._crossings(covariates, index, start, stop)
        in_each_row = np.broadcast_to(common_cuts, (len(start), len(common_cuts)))
        interval, lower, upper = pieces(start, stop, np.hstack([crossings, in_each_row]))
        for total in self.lagged_sums:
            cuts = total.cuts(covariates, index[interval], lower, upper)
            piece, lower, upper = cuts.pieces(lower, upper)
            interval = interval[piece]
        return interval, lower, upper


def _dense_features(products: Sequence[Product], shift: Floats, rows: Evaluator) -> Floats:
    """The columns of some products, less their shifts."""
    blocks = [rows.product(product) for product in products]
    features = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
    return features - shift if shift.any() else features


def _by_level(product: Product, rows: Evaluator) -> ByLevel:
    """The columns of a product whose first factor is one-hot, without their zeros."""
    factor = product[0]
    assert isinstance(factor, Coded | LevelMargin)
    codes = factor.codes(rows.table, None) if rows.size else np.zeros(0, dtype=np.intp)
    if isinstance(factor, LevelMargin):
        return ByLevel(codes, rows.product(product[1:]), factor.width)
    # A reference level has no column, so it takes the first, with a value of zero.
    columns = np.abs(factor.coding).argmax(axis=1)[codes]
    inner = rows.product(product[1:]) * factor.coding.sum(axis=1)[codes, None]
    return ByLevel(columns, inner, factor.width)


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

    @property
    def _is_kronecker(self) -> bool:
        """Whether the features are one tensor product, which is cheaper left in two factors."""
        if len(self.products) > 1 or self.shift.any():
            return False
        factors = self.products[0]
        if len(factors) < 2 or self._is_sparse(factors):
            return False
        return all(factor.width >= _MIN_KRONECKER_WIDTH for factor in factors)

    def _shift_of(self, neighbours: Sequence[Product]) -> Floats:
        """The part of `shift` that belongs to some successive products."""
        earlier = self.products[: self.products.index(neighbours[0])]
        start = sum(product_width(product) for product in earlier)
        width = sum(product_width(product) for product in neighbours)
        return self.shift[start : start + width]

    def _is_sparse(self, product: Product) -> bool:
        """Whether a product starts with the indicators of so many levels that it is mostly zero."""
        if product and isinstance(product[0], LevelMargin):
            return True
        if not product or not isinstance(product[0], Coded) or not product[0].is_one_hot:
            return False
        if self._shift_of([product]).any():
            return False
        if self.time == 0 and product_width(product) < _MIN_SPARSE_TIME_FREE_COLUMNS:
            return False
        return product[0].width >= _MIN_SPARSE_LEVELS

    def features(self, rows: Evaluator, random: bool) -> Features:
        """The features of some rows, of shape (rows, width)."""
        if self._is_kronecker:
            factors = self.products[0]
            return Kronecker(rows.product(factors[:-1]), rows.factor(factors[-1]))
        parts: list[Features] = []
        for is_sparse, neighbours in groupby(self.products, self._is_sparse):
            products = list(neighbours)
            if is_sparse:
                parts += [_by_level(product, rows) for product in products]
            else:
                parts.append(_dense_features(products, self._shift_of(products), rows))
        return parts[0] if len(parts) == 1 else SideBySide(parts)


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
        """The features of some rows, of shape (rows, width); zero unless `random`."""
        if not random:
            return Indicators(np.zeros(rows.size, dtype=np.intp), np.zeros(rows.size), self.width)
        if self.levels.hasnans:
            raise ValueError(
                f"frailty='group' needs the labels of {self.group.text}, which were not saved with "
                "this model. Save it with include_groups=True."
            )
        advice = "For a group without fitted rows, take an effect of zero: pass frailty='zero'."
        codes = level_codes(self.group, self.group.evaluate(rows.table), self.levels, advice)
        return Indicators(codes, rows.product(self.slope)[:, 0], self.width)


@saved("smooth_columns", "margins copies places")
@dataclass(frozen=True, eq=False)
class SmoothColumns:
    """A smooth's margins, and their product's raw columns: one row of `places` for each copy."""

    margins: Sequence[Margin]
    copies: Sequence[str | None]
    places: Ints


@saved("design", "time parts span mspline smooths", added="coverage")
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
    coverage : sequence of Coverage
        Where the data lie, for each smooth that reads a column. Files of format 1 have none.
    """

    time: TimeBasis
    parts: Sequence[DenseGroup | RandomGroup]
    span: tuple[float, float]
    mspline: MSpline | None
    smooths: dict[str, SmoothColumns]
    coverage: Sequence[Coverage] = ()

    @cached_property
    def groups(self) -> list[Group]:
        """Where each part lies among the time functions and among the raw columns."""
        depths = [product_width(product) for product in self.time.products]
        if self.mspline is not None:
            depths.append(self.mspline.size)
        edges = np.cumsum([0, *depths]).tolist()
        groups = []
        start = 0
        for part in self.parts:
            functions = slice(edges[part.time], edges[part.time + 1])
            stop = start + depths[part.time] * part.width
            wide = isinstance(part, RandomGroup) and part.wide
            groups.append(Group(functions, slice(start, stop), part.width, wide))
            start = stop
        return groups

    @property
    def size(self) -> int:
        """The number of raw coefficients."""
        return self.groups[-1].columns.stop

    @property
    def changes_with_time(self) -> bool:
        """Whether it has a function of time beside the constant."""
        return any(group.functions.stop > 1 for group in self.groups)

    @property
    def support(self) -> tuple[float, float] | None:
        """The range of time outside which the hazard is not defined; None if there is no limit."""
        if self.mspline is None:
            return None
        return self.mspline.knots[0], self.mspline.knots[-1]

    @cached_property
    def predictor(self) -> Predictor:
        """What turns local coefficients into hazards and cumulative hazards."""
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
                expressions += [
                    factor.expression for product in part.products for factor in product
                ]
            elif random:
                expressions += [part.group, *(factor.expression for factor in part.slope)]
        return list(dict.fromkeys([*_columns(expressions), *self.time.columns]))

    def rows(self, table: Table, random: bool = True) -> FactoredDesign:
        """The design of some rows; unless `random`, with the columns of ``re()`` set to zero."""
        evaluator = Evaluator(table, None, len(table))
        features = [part.features(evaluator, random) for part in self.parts]
        covariates = table.select(self.time.columns) if self.time.mixed else None
        return FactoredDesign(self.groups, features, covariates)

    def cross_product(self, rows: FactoredDesign, times: Floats) -> Floats:
        """``X.T @ X``, where row i of X holds the raw columns of row i at ``times[i]``.

        Parameters
        ----------
        rows : FactoredDesign
        times : ndarray of shape (rows,)

        Returns
        -------
        ndarray of shape (dense, dense)
            For the first raw columns: all but those of an M-spline and of the random effects.
        """
        count = sum(isinstance(part, DenseGroup) for part in self.parts)
        if self.mspline is not None:
            count -= 1
        dense = FactoredDesign(rows.groups[:count], rows.features[:count])
        functions = self.time.values(times, rows.covariates)
        if dense.size <= _FEW_COLUMNS:
            columns = dense.expand(functions)
            return columns.T @ columns
        ones = np.ones(len(rows))
        return dense.cross(None, ones, Outer(functions, np.arange(len(rows)), ones))
