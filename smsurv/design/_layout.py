"""Arranging the terms' products into groups that share their time functions.

A term's columns are products of factors. Each product splits into the factors that involve time,
which give the time functions, and the others, which give the features. Products with the same
time functions form one group of the factored design, and a product that recurs is held once.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.design._design import DenseGroup, Design, Product, RandomGroup, TimeBasis
from smsurv.design._factors import Coded, Evaluator, Margin, Numeric, product_width
from smsurv.design._kinks import Kink, find_kinks, singular_at_zero
from smsurv.design._lagged_sums import LaggedSum
from smsurv.design._terms import RandomEffect, Training
from smsurv.smooth._splines import MSpline

# The product of no factors, which is the constant 1. It is its own key.
_CONSTANT: Product = ()
# A shift need only be near the mean, so this many rows are enough to find it.
_SHIFT_ROWS = 200
# A feature is shifted if its mean is this many standard deviations from zero.
_FAR_FROM_ZERO = 10
# A standard deviation below this share of the mean is rounding error.
_ROUNDING = 1e-14


class _Place(NamedTuple):
    """A dense group's number, and the first feature of each of its products, by key."""

    number: int
    starts: dict[Hashable, int]


def _key(product: Product) -> Hashable:
    return tuple(factor.key for factor in product)


def _split(product: Product) -> tuple[Product, Product]:
    """The factors that involve time, and those that do not."""
    timed = tuple(factor for factor in product if factor.expression.timed)
    fixed = tuple(factor for factor in product if not factor.expression.timed)
    return timed, fixed


def _time_basis(products: Sequence[Product], training: Training) -> TimeBasis:
    """The time functions, with the places where they are not smooth."""
    sample = training.few_rows()
    table = training.table.take(sample)
    times = training.times[sample]
    factors = {factor.key: factor for product in products for factor in product}
    kinks = []
    singular = False
    for factor in factors.values():
        if isinstance(factor, LaggedSum):
            # Its cuts depend on the histories, so it finds them itself.
            continue
        kinks += find_kinks(factor.expression, table, times)
        if isinstance(factor, Margin):
            kinks.append(Kink.of_margin(factor))
        if not isinstance(factor, Coded):
            singular |= singular_at_zero(factor.expression, table, training.span[1])
    return TimeBasis(products, kinks, singular)


def _shift(product: Product, training: Training) -> Floats:
    """The means of the features that lie so far from zero that their products would lose digits."""
    has_numbers = any(isinstance(factor, Numeric) for factor in product)
    has_spline = any(isinstance(factor, Margin) for factor in product)
    if has_spline or not has_numbers:
        return np.zeros(product_width(product))
    sample = training.few_rows(_SHIFT_ROWS)
    values = Evaluator(training.table.take(sample), None, len(sample)).product(product)
    mean = values.mean(axis=0)
    spread = values.std(axis=0)
    varies = spread > _ROUNDING * np.abs(mean)
    # Rounded, since a model's description should not hold the mean of a few rows.
    unit = 10 ** np.floor(np.log10(np.where(varies, spread, 1)))
    rounded = np.where(varies, np.round(mean / unit) * unit, values[0])
    return np.where(np.abs(mean) > _FAR_FROM_ZERO * spread, rounded, 0)


def _dense_group(
    number: int, features: dict[Hashable, Product], training: Training
) -> tuple[DenseGroup, _Place]:
    """The group of the time functions `number`, given its products of features by key."""
    shifts = {key: _shift(product, training) for key, product in features.items()}
    if _CONSTANT not in features and any(shift.any() for shift in shifts.values()):
        # A shift is undone by adding a multiple of the constant feature.
        features = {**features, _CONSTANT: _CONSTANT}
        shifts[_CONSTANT] = np.zeros(1)
    starts = {}
    width = 0
    for key, shift in shifts.items():
        starts[key] = width
        width += len(shift)
    group = DenseGroup(number, list(features.values()), np.concatenate(list(shifts.values())))
    return group, _Place(number, starts)


def _columns_within(product: Product, side: Product) -> Ints:
    """For each column of a product, its column in the product of its factors `side`."""
    shape = []
    for factor in product:
        on_side = any(factor is member for member in side)
        shape.append(factor.width if on_side else 1)
    numbers = np.arange(product_width(side)).reshape(shape)
    return np.broadcast_to(numbers, [factor.width for factor in product]).ravel()


@dataclass(frozen=True, eq=False)
class Layout:
    """A design, and where each product of factors lies among its raw columns."""

    design: Design
    _places: dict[Hashable, _Place]

    @classmethod
    def arrange(
        cls,
        products: Sequence[Product],
        random: Sequence[RandomEffect],
        mspline: MSpline | None,
        training: Training,
    ) -> "Layout":
        """Lay out the dense groups, then any M-spline baseline, then the random effects."""
        # Both are keyed by the time functions. Raw column 0 is always the constant.
        time_products: dict[Hashable, Product] = {_CONSTANT: _CONSTANT}
        features: dict[Hashable, dict[Hashable, Product]] = {_CONSTANT: {_CONSTANT: _CONSTANT}}
        for product in products:
            timed, fixed = _split(product)
            time_products.setdefault(_key(timed), timed)
            group_features = features.setdefault(_key(timed), {})
            group_features.setdefault(_key(fixed), fixed)

        parts: list[DenseGroup | RandomGroup] = []
        places = {}
        for number, time_key in enumerate(features):
            group, place = _dense_group(number, features[time_key], training)
            parts.append(group)
            places[time_key] = place
        if mspline is not None:
            # No other term involves time, so the M-splines are time functions number 1.
            parts.append(DenseGroup(1, [_CONSTANT], np.zeros(1)))
        for effect in random:
            timed, fixed = _split(_CONSTANT if effect.slope is None else (effect.slope,))
            time_products.setdefault(_key(timed), timed)
            number = list(time_products).index(_key(timed))
            parts.append(RandomGroup(number, effect.group, effect.levels, fixed, effect.wide))

        time = _time_basis(list(time_products.values()), training)
        span = training.observed_span or training.span
        return cls(Design(time, parts, span, mspline, {}), places)

    def columns(self, product: Product) -> Floats:
        """The matrix that gives a product's columns from the raw ones, of shape (raw, width)."""
        timed, fixed = _split(product)
        number, starts = self._places[_key(timed)]
        group = self.design.groups[number]
        part = self.design.parts[number]
        assert isinstance(part, DenseGroup)
        # For each of the product's columns: where its time function starts, and its feature.
        function_start = group.columns.start + _columns_within(product, timed) * group.width
        feature = starts[_key(fixed)] + _columns_within(product, fixed)

        column = np.arange(len(feature))
        matrix = np.zeros((self.design.size, len(feature)))
        matrix[function_start + feature, column] = 1
        if part.shift[feature].any():
            matrix[function_start + starts[_CONSTANT], column] += part.shift[feature]
        return matrix
