"""Our own terms: the knots and options of s, te, ti and mspline, and the levels of re."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import check_choice, count, listing, show, warn
from smsurv._table import factorized
from smsurv._types import Floats
from smsurv.design._factors import (
    Coded,
    Evaluator,
    Factor,
    Margin,
    Numeric,
    finite_numbers,
    product_width,
)
from smsurv.design._limits import check_width
from smsurv.design._parametric import check_not_numbers
from smsurv.design._terms import RandomEffect, Smooth, Training
from smsurv.formula._expression import Expression
from smsurv.formula._namespace import increasing
from smsurv.formula._parse import Call
from smsurv.smooth._splines import MSpline, NaturalSpline, PSpline
from smsurv.smooth._tensor import SmoothSpace


def learn_numbers(
    expression: Expression, label: str, training: Training
) -> tuple[Expression, Floats]:
    """An argument of the term `label` that must be one column of finite numbers."""
    expression, values = training.learn(expression)
    try:
        numbers = finite_numbers(expression, values, training.times)
    except ValueError as error:
        raise ValueError(f"In {label}, {error}") from None
    if numbers.ndim != 1:
        raise ValueError(f"In {label}, {expression.text} must be a single column.")
    return expression, numbers


def _flag(call: Call, name: str, training: Training) -> bool:
    value = training.option(call.arguments.get(name), False)
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"In {call.label}, {name} must be True or False, not {show(value)}.")
    return bool(value)


def _whole_number(k: Any, label: str, least: int) -> int:
    if isinstance(k, bool) or not isinstance(k, int | np.integer) or k < least:
        raise ValueError(f"In {label}, k must be a whole number of at least {least}, not {k!r}.")
    check_width(label, int(k))
    return int(k)


def _fitting_size(label: str, name: str, distinct: int, k: Any, default: int, least: int) -> int:
    """The number of knots, given how many distinct values there are to place them on."""
    size = default if k is None else _whole_number(k, label, least)
    if size <= distinct:
        return size
    found = f"In {label}, {name} has only {count(distinct, 'distinct value')}"
    if distinct < least:
        raise ValueError(f"{found}, too few for a smooth. Enter it as a linear term or a factor.")
    if k is not None:
        raise ValueError(f"{found}, fewer than k={size}. The largest that works is k={distinct}.")
    warn(f"{found}, so k is lowered from {size} to {distinct}.", SpecificationWarning)
    return distinct


def _margin(
    call: Call, expression: Expression, k: Any, knots: Any, kind: str, training: Training
) -> Margin:
    label, default = call.label, 10 if call.name == "s" else 5
    expression, values = learn_numbers(expression, label, training)
    if knots is not None and not isinstance(knots, str):
        points = increasing(knots, f"In {label}, the knots", 2 if kind == "ps" else 3)
        if expression.is_time and points[-1] < training.span[1] * (1 - 1e-9):
            warn(
                f"In {label}, the last knot is at {show(points[-1])} but the follow-up runs to "
                f"{show(training.span[1])} ({count(training.rows_after(points[-1]))} end later). "
                "Beyond the last knot the smooth continues as a straight line.",
                SpecificationWarning,
            )
        if kind == "cr":
            return Margin(expression, NaturalSpline(points))
        if len(points) == 2:
            points = np.linspace(
                points[0], points[1], _whole_number(default if k is None else k, label, 4) - 2
            )
        if np.ptp(np.diff(points)) > 1e-8 * np.ptp(points):
            raise ValueError(
                f"In {label}, the knots of a P-spline must be equidistant, not {listing(points)}. "
                "Give its two ends and k, or use bs='cr'."
            )
        return Margin(expression, PSpline(points))
    name = expression.text
    if knots is not None:
        check_choice(f"In {label}, knots that are not a list", knots, ["events"])
        name = f"{name} in the rows with an event"
    elif training.knot_times is not None and expression.timed and not expression.columns:
        values = np.asarray(expression.evaluate(None, training.knot_times), dtype=float)
        values = values[np.isfinite(values)]
    unique = training.distinct(expression, values, events=knots is not None)
    size = _fitting_size(label, name, len(unique), k, default, 4 if kind == "ps" else 3)
    if kind == "ps":
        return Margin(expression, PSpline.over(unique.take(0), unique.take(-1), size))
    places = np.linspace(0, len(unique) - 1, size)
    below, above = unique.take(np.array([np.floor(places), np.ceil(places)], dtype=np.intp))
    return Margin(expression, NaturalSpline(below + places % 1 * (above - below)))


def _for_each_margin(value: Any, size: int, call: Call, name: str) -> list[Any]:
    """Spread ``k`` or ``knots`` over the margins."""
    if value is None or isinstance(value, str) or not hasattr(value, "__len__"):
        return [value] * size
    items = list(value)
    if name == "knots" and size == 1 and (len(items) != 1 or np.isscalar(items[0])):
        return [value]
    if len(items) != size:
        form = "a number" if name == "k" else "a list of knots"
        raise ValueError(
            f"In {call.label}, {name} has {len(items)} entries for {count(size, 'margin')}. "
            f"Give {form} for each margin."
        )
    return items


def _by(call: Call, training: Training) -> tuple[Factor | None, list[object] | None]:
    """The factor that multiplies a smooth, and its levels if it is categorical."""
    factor: Factor | None = None
    if "by" in call.arguments:
        expression, values = training.learn(call.arguments["by"])
        if isinstance(values, pd.Categorical) or expression.source.startswith("C("):
            coded = factorized(values)
            check_not_numbers(expression, coded)
            levels, skip = coded.categories, int(_flag(call, "diff", training))
            check_width(call.label, len(levels))
            if len(levels) < 2:
                raise ValueError(f"In {call.label}, {expression.text} is constant: remove by=.")
            coding = np.ascontiguousarray(np.eye(len(levels))[:, skip:])
            return Coded(expression, levels, coding), list(levels[skip:])
        factor = Numeric(learn_numbers(expression, call.label, training)[0])
    for name in ("diff", "shared"):
        if _flag(call, name, training):
            raise ValueError(
                f"In {call.label}, {name}=True needs by= to be a factor. For a column of numeric "
                "codes g, write by=C(g)."
            )
    return factor, None


def _column_sums(margins: list[Margin], rows: Evaluator) -> Floats:
    return (rows.product(margins[:-1]).T @ rows.factor(margins[-1])).ravel()


def learn_smooth(call: Call, training: Training) -> Smooth:
    variables = call.margins or [call.arguments["x"]]
    kind: Any = training.option(call.arguments.get("bs"), "cr")
    check_choice(f"In {call.label}, bs", kind, ("cr", "ps"))
    sizes, knots = (
        _for_each_margin(training.option(call.arguments.get(name)), len(variables), call, name)
        for name in ("k", "knots")
    )
    margins = [
        _margin(call, *own, kind, training) for own in zip(variables, sizes, knots, strict=True)
    ]
    by, levels = _by(call, training)
    check_width(call.label, product_width(margins) * (1 if by is None else by.width))
    roots = [margin.spline.penalty_root() for margin in margins]
    if call.name == "ti":
        sums = [training.total([margin], partial(_column_sums, [margin])) for margin in margins]
        space = SmoothSpace.tensor(roots, sums)
    else:
        space = SmoothSpace.tensor(roots)
        if not isinstance(by, Numeric):
            space = space.constrained(
                training.total(margins, partial(_column_sums, margins))[:, None]
            )
    space = space.unpenalized() if _flag(call, "fx", training) else space
    return Smooth(call.label, margins, by, levels, space, _flag(call, "shared", training))


def learn_groups(call: Call, training: Training) -> tuple[Expression, pd.Categorical]:
    """The groups of ``re()`` or ``frailty()``."""
    if call.arguments["g"].timed:
        raise ValueError(f"In {call.label}, the groups cannot depend on time.")
    expression, values = training.learn(call.arguments["g"])
    return expression, factorized(values)


def require_groups(label: str, groups: int, rows: int) -> None:
    if groups < 2:
        raise ValueError(
            f"In {label}, all {count(rows)} are in one group, so no variance between groups can be "
            "estimated. Remove the term."
        )


def learn_random(call: Call, training: Training) -> RandomEffect:
    expression, groups = learn_groups(call, training)
    slope, (rows, events) = None, training.counts()
    require_groups(call.label, len(groups.categories), rows)
    if "x" in call.arguments:
        slope = Numeric(learn_numbers(call.arguments["x"], call.label, training)[0])
    elif events < 5 * len(groups.categories):
        warn(
            f"{call.label} has {events / len(groups.categories):.1f} events a group. "
            f"With under about five, re() overstates the hazard: use frailty({expression.text}).",
            SpecificationWarning,
        )
    return RandomEffect(call.label, expression, groups.categories, slope)


def learn_mspline(call: Call, training: Training) -> MSpline:
    label, (first, last) = call.label, training.observed_span or training.span
    if not call.arguments["x"].is_time:
        raise ValueError(f"In {label}, the variable must be t. For a covariate, use s().")
    knots = training.option(call.arguments.get("knots"))
    if knots is None:
        size = _whole_number(training.option(call.arguments.get("k"), 7), label, 2)
        return MSpline(np.linspace(*(training.knot_span or (first, last)), size))
    points = increasing(knots, f"In {label}, the knots", 2)
    if points[0] > first or points[-1] < last:
        raise ValueError(
            f"In {label}, the knots run from {show(points[0])} to {show(points[-1])}, but the "
            f"hazard is needed from {show(first)} to {show(last)}. M-splines do not exist outside "
            "their knots: give knots that include both ends."
        )
    return MSpline(points)
