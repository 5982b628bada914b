"""Arranging the terms' products into groups that share their time functions."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.design._design import DenseGroup, Design, Product, RandomGroup, TimeBasis
from smsurv.design._factors import Coded, Evaluator, Margin, Numeric, product_width
from smsurv.design._kinks import Kink, find_kinks, singular_at_zero
from smsurv.design._terms import RandomEffect, Training
from smsurv.smooth._splines import MSpline


def _key(product: Product) -> Hashable:
    return tuple(factor.key for factor in product)


def _split(product: Product) -> tuple[Product, Product]:
    timed = tuple(factor for factor in product if factor.expression.timed)
    return timed, tuple(factor for factor in product if not factor.expression.timed)


def _time_basis(products: Sequence[Product], training: Training) -> TimeBasis:
    few = training.few_rows()
    table, times = training.table.take(few), training.times[few]
    factors = {factor.key: factor for product in products for factor in product}.values()
    kinks, singular = [], False
    for factor in factors:
        kinks += find_kinks(factor.expression, table, times)
        if isinstance(factor, Margin):
            kinks.append(Kink(factor.expression, factor.spline.knots))
        if not isinstance(factor, Coded):
            singular |= singular_at_zero(factor.expression, table, training.span[1])
    return TimeBasis(products, kinks, singular)


def _shift(product: Product, training: Training) -> Floats:
    """The means of the features that lie so far from zero that their products would lose digits."""
    if not any(isinstance(factor, Numeric) for factor in product) or any(
        isinstance(factor, Margin) for factor in product
    ):
        return np.zeros(product_width(product))
    few = training.few_rows(200)
    values = Evaluator(training.table.take(few), None, len(few)).product(product)
    mean, spread = values.mean(axis=0), values.std(axis=0)
    # Rounded, since a model's description should not hold the mean of a few rows.
    unit = 10 ** np.floor(np.log10(np.where(spread > 1e-14 * np.abs(mean), spread, np.nan)))
    rounded = np.where(np.isnan(unit), values[0], np.round(mean / unit) * unit)
    return np.where(np.abs(mean) > 10 * spread, rounded, 0)


@dataclass(frozen=True, eq=False)
class Layout:
    """A design, and where each product of factors lies among its raw columns."""

    design: Design
    _places: dict[Hashable, tuple[int, dict[Hashable, int]]]

    @classmethod
    def arrange(
        cls,
        products: Sequence[Product],
        random: Sequence[RandomEffect],
        mspline: MSpline | None,
        training: Training,
    ) -> "Layout":
        times: dict[Hashable, Product] = {(): ()}
        features: dict[Hashable, dict[Hashable, Product]] = {(): {(): ()}}
        for timed, fixed in map(_split, products):
            times.setdefault(_key(timed), timed)
            features.setdefault(_key(timed), {}).setdefault(_key(fixed), fixed)
        parts: list[DenseGroup | RandomGroup] = []
        places = {}
        for number, (key, own) in enumerate(features.items()):
            shifts = [_shift(product, training) for product in own.values()]
            if () not in own and any(shift.any() for shift in shifts):
                own[()] = ()
                shifts.append(np.zeros(1))
            starts = np.cumsum([0, *map(len, shifts)]).tolist()
            places[key] = number, dict(zip(own, starts, strict=False))
            parts.append(DenseGroup(number, list(own.values()), np.concatenate(shifts)))
        if mspline is not None:
            parts.append(DenseGroup(1, [()], np.zeros(1)))
        for effect in random:
            timed, fixed = _split(() if effect.slope is None else (effect.slope,))
            times.setdefault(_key(timed), timed)
            number = list(times).index(_key(timed))
            parts.append(RandomGroup(number, effect.group, effect.levels, fixed, effect.wide))
        basis = _time_basis(list(times.values()), training)
        return cls(
            Design(basis, parts, training.observed_span or training.span, mspline, {}), places
        )

    def columns(self, product: Product) -> Floats:
        """The matrix that gives a product's columns from the raw ones, of shape (raw, width)."""
        timed, fixed = _split(product)
        number, starts = self._places[_key(timed)]
        group, part = self.design.groups[number], self.design.parts[number]
        assert isinstance(part, DenseGroup)
        function, feature = (self._counter(product, side) for side in (timed, fixed))
        first, feature = group.columns.start + function * group.width, feature + starts[_key(fixed)]
        out, every = np.zeros((self.design.size, len(feature))), np.arange(len(feature))
        out[first + feature, every] = 1
        if part.shift[feature].any():
            out[first + starts[()], every] += part.shift[feature]
        return out

    @staticmethod
    def _counter(product: Product, side: Product) -> Ints:
        """For each column of a product, its column in the product of some of its factors."""
        shape = [f.width if any(f is own for own in side) else 1 for f in product]
        counter = np.arange(product_width(side)).reshape(shape)
        return np.broadcast_to(counter, [factor.width for factor in product]).ravel()
