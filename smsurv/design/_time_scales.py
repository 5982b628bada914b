"""Reading the time scales of a formula: expressions such as ``age + t / 365.25``.

Such an expression is ``rate * (t + offset)``, with one rate for all rows and an offset per row.
If the rows enter the time functions only in that way, the quadrature can work on a Lexis diagram.
"""

import ast
from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from smsurv._table import Table
from smsurv._types import Floats
from smsurv.design._factors import Evaluator, Factor, Margin, Numeric, finite_numbers
from smsurv.formula._expression import Expression
from smsurv.formula._syntax import TIME, called_name, names_in
from smsurv.hazard._features import kronecker_rows
from smsurv.hazard._scales import TimeScales


class _Scale(NamedTuple):
    """A shifted scale's place among all the scales, its expression, and its slope in time.

    If its functions repeat, `period` is the distance at which they do, in the expression's unit.
    """

    number: int
    expression: Expression
    rate: float
    period: float | None

    @property
    def key(self) -> Hashable:
        """A trend and a season of one expression are on two scales, as only one is wrapped."""
        return self.expression.key, self.period

    @property
    def period_in_time(self) -> float | None:
        """The time after which its functions repeat, if they do."""
        return None if self.period is None else self.period / abs(self.rate)


def _period(factor: Factor) -> float | None:
    return factor.spline.period if isinstance(factor, Margin) else None


def _constant(node: ast.expr, whole: Expression) -> float:
    """The value of a part of an expression that is one number for all rows; else NaN."""
    part = whole.part(node)
    if part.timed or part.columns:
        return np.nan
    value = np.asarray(part.raw())
    return float(value) if value.ndim == 0 and value.dtype.kind in "iuf" else np.nan


def _rate(node: ast.expr, whole: Expression) -> float:
    """The slope in time of a part of an expression; NaN unless it is the same always, for all."""
    if TIME not in names_in(node):
        return 0.0
    match node:
        case ast.Name():
            return 1.0
        case ast.Call(args=[inner], keywords=[]) if called_name(node) == "I":
            return _rate(inner, whole)
        case ast.UnaryOp(ast.UAdd(), operand):
            return _rate(operand, whole)
        case ast.UnaryOp(ast.USub(), operand):
            return -_rate(operand, whole)
        case ast.BinOp(left, ast.Add(), right):
            return _rate(left, whole) + _rate(right, whole)
        case ast.BinOp(left, ast.Sub(), right):
            return _rate(left, whole) - _rate(right, whole)
        case ast.BinOp(left, ast.Mult(), right) if TIME in names_in(left):
            return _rate(left, whole) * _constant(right, whole)
        case ast.BinOp(left, ast.Mult(), right):
            return _constant(left, whole) * _rate(right, whole)
        case ast.BinOp(left, ast.Div(), right):
            return _rate(left, whole) / (_constant(right, whole) or np.nan)
    return np.nan


def _offsets(scales: Sequence[_Scale], covariates: Table) -> Floats:
    """Each row's offset on each scale, of shape (rows, 1 + shifted scales)."""
    offsets = np.zeros((len(covariates), 1 + len(scales)))
    if not len(covariates):
        return offsets
    for number, expression, rate, _ in scales:
        at_zero = expression.evaluate(covariates, np.zeros(len(covariates)))
        offsets[:, number] = finite_numbers(expression, at_zero, None).ravel() / rate
    return offsets


def _factors_on(product: Sequence[Factor], scale: _Scale | None, positions: Floats) -> Floats:
    """A product's columns with ones for the factors on other scales. None stands for time."""
    of_time = Evaluator(None, positions, len(positions))
    columns = np.ones((len(positions), 1))
    for factor in product:
        if scale is None and not factor.expression.columns:
            values = of_time.factor(factor)
        elif scale is None or (factor.expression.key, _period(factor)) != scale.key:
            values = np.ones((len(positions), factor.width))
        elif isinstance(factor, Margin):
            values = factor.spline.basis(scale.rate * positions)
        else:
            values = scale.rate * positions[:, None]
        columns = kronecker_rows(columns, values)
    return columns


def find_time_scales(products: Sequence[Sequence[Factor]]) -> TimeScales | None:
    """Write products of time functions in terms of their scales.

    Parameters
    ----------
    products : sequence of sequences of Factor
        The factors that involve time, in each product.

    Returns
    -------
    TimeScales or None
        None if some factor reads the rows, and is neither a scale nor a spline of one.
    """
    scales: dict[Hashable, _Scale] = {}
    knots: dict[Hashable, list[float]] = {}
    by_scale = []
    for product in products:
        factors = {}
        for factor in product:
            expression = factor.expression
            if not expression.columns:
                factors[0] = partial(_factors_on, product, None)
                continue
            rate = _rate(expression.tree, expression)
            is_one_column = isinstance(factor, Numeric) and factor.kept == (0,)
            if not (np.isfinite(rate) and rate and (is_one_column or isinstance(factor, Margin))):
                return None
            scale = _Scale(len(scales) + 1, expression, rate, _period(factor))
            scale = scales.setdefault(scale.key, scale)
            scale_knots = knots.setdefault(scale.key, [])
            if isinstance(factor, Margin):
                scale_knots.extend(factor.spline.kinks / rate)
            factors[scale.number] = partial(_factors_on, product, scale)
        by_scale.append(factors)
    offsets = partial(_offsets, list(scales.values()))
    knot_arrays = [np.array(scale_knots) for scale_knots in knots.values()]
    periods = [scale.period_in_time for scale in scales.values()]
    return TimeScales(knot_arrays, offsets, by_scale, periods)
