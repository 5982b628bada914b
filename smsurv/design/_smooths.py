"""Learning our own terms from the data: s, te, ti, re and mspline."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import count, show, warn
from smsurv._table import Column, factorized
from smsurv._types import Floats
from smsurv.design._arguments import (
    checked_size,
    learn_numbers,
    read_flag,
)
from smsurv.design._factors import (
    Coded,
    Evaluator,
    Factor,
    LevelMargin,
    Margin,
    Numeric,
    product_width,
)
from smsurv.design._limits import check_width
from smsurv.design._margins import learn_margins
from smsurv.design._parametric import check_not_numbers
from smsurv.design._terms import RandomEffect, Smooth, Training
from smsurv.formula._calls import Call
from smsurv.formula._expression import Expression
from smsurv.formula._namespace import increasing
from smsurv.formula._parse import RightSide
from smsurv.smooth._splines import MSpline
from smsurv.smooth._tensor import SmoothSpace

# The default number of knots of mspline().
_MSPLINE_KNOTS = 7
# With fewer events per group, treating the effects as penalized coefficients biases the hazard.
_MIN_EVENTS_PER_GROUP = 5


class _By(NamedTuple):
    """The factor that multiplies a smooth, if any, and its levels if it is categorical."""

    factor: Factor | None
    levels: list[object] | None


def learn_numeric(expression: Expression, label: str, training: Training) -> Numeric:
    """The factor for an argument of the term `label` that is one column of numbers."""
    expression, _ = learn_numbers(expression, label, training)
    return Numeric(expression)


def _categorical_by(call: Call, expression: Expression, values: Column, training: Training) -> _By:
    """One copy of the smooth per level; with ``diff=True``, none for the first level."""
    categorical = factorized(values)
    check_not_numbers(expression, categorical)
    levels = categorical.categories
    first_copy = 1 if read_flag(call, "diff", training) else 0
    check_width(call.label, len(levels))
    if len(levels) < 2:
        raise ValueError(f"In {call.label}, {expression.text} is constant: remove by=.")
    coding = np.ascontiguousarray(np.eye(len(levels))[:, first_copy:])
    return _By(Coded(expression, levels, coding), list(levels[first_copy:]))


def _learn_by(call: Call, training: Training) -> _By:
    factor = None
    if "by" in call.arguments:
        expression, values = training.learn(call.arguments["by"])
        if isinstance(values, pd.Categorical) or expression.source.startswith("C("):
            return _categorical_by(call, expression, values, training)
        factor = learn_numeric(expression, call.label, training)
    for name in ("diff", "shared"):
        if read_flag(call, name, training):
            raise ValueError(
                f"In {call.label}, {name}=True needs by= to be a factor. For a column of numeric "
                "codes g, write by=C(g)."
            )
    return _By(factor, None)


def _block_column_sums(margins: list[Margin], rows: Evaluator) -> Floats:
    """The column sums of the margins' product on some rows, without forming that product."""
    last = margins[-1]
    if isinstance(last, LevelMargin) and rows.size:
        return np.bincount(last.codes(rows.table, None), minlength=last.width).astype(float)
    return (rows.product(margins[:-1]).T @ rows.factor(last)).ravel()


def _column_sums(margins: list[Margin], training: Training) -> Floats:
    return training.total(margins, partial(_block_column_sums, margins))


def _centred_space(call: Call, margins: list[Margin], by: _By, training: Training) -> SmoothSpace:
    """The smooth's coefficients: ``ti`` centres each margin, ``s`` and ``te`` the whole."""
    bases = [margin.spline for margin in margins]
    if call.name == "ti":
        return SmoothSpace.tensor(bases, [_column_sums([margin], training) for margin in margins])
    space = SmoothSpace.tensor(bases)
    if isinstance(by.factor, Numeric):
        # The constant is then the effect of the variable `by`, and does not repeat the intercept.
        return space
    return space.constrained(_column_sums(margins, training)[:, None])


def learn_smooth(call: Call, training: Training, adaptive: bool) -> Smooth:
    """The term of a call to ``s``, ``te`` or ``ti``. `adaptive` is the formula's switch."""
    margins = learn_margins(call, training, adaptive)
    by = _learn_by(call, training)
    copies = 1 if by.factor is None else by.factor.width
    check_width(call.label, product_width(margins) * copies)
    space = _centred_space(call, margins, by, training)
    if read_flag(call, "fx", training):
        space = space.unpenalized()
    shared = read_flag(call, "shared", training)
    return Smooth(call.label, margins, by.factor, by.levels, space, shared)


def learn_groups(call: Call, training: Training) -> tuple[Expression, pd.Categorical]:
    """The groups of ``re()`` or ``frailty()``."""
    if call.arguments["g"].timed:
        raise ValueError(f"In {call.label}, the groups cannot depend on time.")
    expression, values = training.learn(call.arguments["g"])
    return expression, factorized(values)


def require_groups(label: str, groups: int, rows: int) -> None:
    """Refuse a variance between groups when there is only one group."""
    if groups < 2:
        raise ValueError(
            f"In {label}, all {count(rows)} are in one group, so no variance between groups can be "
            "estimated. Remove the term."
        )


def learn_random(call: Call, training: Training) -> RandomEffect:
    """The term of a call to ``re``."""
    expression, groups = learn_groups(call, training)
    levels = groups.categories
    rows, events = training.counts()
    require_groups(call.label, len(levels), rows)
    slope = None
    if "x" in call.arguments:
        slope = learn_numeric(call.arguments["x"], call.label, training)
    elif events < _MIN_EVENTS_PER_GROUP * len(levels):
        warn(
            f"{call.label} has {events / len(levels):.1f} events a group. "
            f"With under about five, re() overstates the hazard: use frailty({expression.text}).",
            SpecificationWarning,
        )
    return RandomEffect(call.label, expression, levels, slope)


def with_all_areas(effect: RandomEffect, smooths: Iterable[Smooth]) -> RandomEffect:
    """A random effect with a level for each area of any field over the same groups.

    The likelihood does not read the effect of an area without rows. So that effect is zero, with
    its prior variance, and the rest of the fit is as without it.
    """
    for smooth in smooths:
        margin = smooth.margins[0]
        if not isinstance(margin, LevelMargin) or margin.expression.key != effect.group.key:
            continue
        if margin.width > len(effect.levels):
            return replace(effect, levels=margin.spline.levels)
    return effect


def _require_proportional(call: Call, right: RightSide) -> None:
    """Refuse any term of time beside the M-spline baseline `call`."""
    for expression in right.expressions():
        if expression.timed and expression is not call.arguments["x"]:
            raise ValueError(
                f"{call.label} takes proportional covariates only, but another term involves "
                f"{expression.text}. For effects that vary in time, use s(t) as the baseline."
            )


def learn_mspline(right: RightSide, training: Training) -> MSpline | None:
    """The baseline that ``mspline`` asks for, or None if the right side has no such term."""
    calls = right.named("mspline")
    if not calls:
        return None
    call = calls[0]
    _require_proportional(call, right)
    if not call.arguments["x"].is_time:
        raise ValueError(f"In {call.label}, the variable must be t. For a covariate, use s().")
    first, last = training.observed_span or training.span
    listed = training.option(call.arguments.get("knots"))
    if listed is None:
        k = training.option(call.arguments.get("k"), _MSPLINE_KNOTS)
        lower, upper = training.knot_span or (first, last)
        return MSpline(np.linspace(lower, upper, checked_size(k, call.label, at_least=2)))
    knots = increasing(listed, f"In {call.label}, the knots", 2)
    if knots[0] > first or knots[-1] < last:
        raise ValueError(
            f"In {call.label}, the knots run from {show(knots[0])} to {show(knots[-1])}, but the "
            f"hazard is needed from {show(first)} to {show(last)}. M-splines do not exist outside "
            "their knots: give knots that include both ends."
        )
    return MSpline(knots)
