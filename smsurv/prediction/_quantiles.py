"""Quantiles of the time to event, by inverting a model's survival or incidence."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import count, listing, warn
from smsurv._table import read_times
from smsurv._types import Floats
from smsurv.prediction._dual import Dual
from smsurv.prediction._engine import PredictionEngine
from smsurv.prediction._new_rows import NewRows, check_times
from smsurv.prediction._quantity import Quantity
from smsurv.prediction._results import Estimates


def _solve(
    curve: Callable[[Floats], Floats], target: Floats, start: float, last: float, limit: float
) -> Floats:
    """The first time at which a rising curve reaches `target`; infinite if not by `limit`."""
    lower, upper = np.full(target.shape, start), np.full(target.shape, min(last, limit))
    short = curve(upper) < target
    while short.any() and upper.max() < limit:
        further = np.where(short, np.minimum(start + 4 * (upper - start), limit), upper)
        try:
            lower, upper, short = np.where(short, upper, lower), further, curve(further) < target
        except ValueError:
            # A term such as pwc() ends here.
            break
    for _ in range(200):
        if np.all(short | (upper - lower <= 1e-13 * upper)):
            break
        middle = (lower + upper) / 2
        below = curve(middle) < target
        lower, upper = np.where(below, middle, lower), np.where(below, upper, middle)
    return np.where(short, np.inf, upper)


def quantiles(
    engine: PredictionEngine, quantity: Quantity, exog: Any, q: Any, start: Any
) -> tuple[pd.DataFrame, Estimates]:
    quantities, shares = engine.quantities, read_times(q, "q")
    if not np.all((shares > 0) & (shares < 1)):
        raise ValueError(f"q must lie between 0 and 1, but holds {listing(shares)}.")
    rows, (first, last) = (
        NewRows.read(quantities, quantity, exog, shares),
        quantities.span(quantity),
    )
    origin = quantities.origin(quantity) if start is None else float(read_times(start, "start")[0])
    splines = (quantities.hazards[key].design.mspline for key in quantity.hazards)
    limit = min([last if quantities.steps else 1e6 * last, *(s.knots[-1] for s in splines if s)])
    reach = last if last > origin else origin + last - first
    levels = -np.log1p(-rows.times) if quantity.link == "cumhaz" else rows.times

    def evaluation(raw: Floats) -> Iterator[Dual]:
        for index, plain, starts, target in engine.batches(
            quantity, rows.table, origin, levels, np.atleast_2d(raw)
        ):

            def curve(times: Floats, evaluator: Any = plain, starts: Floats = starts) -> Floats:
                return quantity.formula(evaluator, starts, times).value

            found = _solve(curve, target, origin, reach, limit)
            if raw.ndim == 2:
                yield plain.jacobian(plain.constant(found))
                continue
            # The implicit function theorem. A step function's slope is read over a wide window.
            at = np.where(np.isfinite(found), found, min(reach, limit))
            window = (0.1 if quantities.steps else 1e-6) * (at - origin)
            before, after = at - window, np.minimum(at + window, np.maximum(at, min(reach, limit)))
            slope = (curve(after) - curve(before)) / (after - before)
            evaluator = quantities.evaluator(quantity, rows.table.take(index), raw)
            yield evaluator.jacobian(
                quantity.formula(evaluator, starts, at).chain(found, -1 / slope)
            )

    check_times(quantities, quantity, rows.table, start, np.full((len(rows.table), 1), origin))
    found = engine.estimates(evaluation, "log", quantity, len(shares))
    never = np.isinf(found.value)
    if never.any():
        warn(
            f"The share q is never reached in {count(never.sum(), 'prediction')}, whose quantile "
            f"is infinite: the {quantity.label} levels off first, or its baseline ends.",
            DomainWarning,
        )
    if np.any(found.value[~never] > last):
        warn(
            f"Extrapolating: a quantile lies past the last follow-up at {last:.6g}.", DomainWarning
        )
    inputs = replace(rows, time="q", frame=rows.frame.drop(columns="q", errors="ignore")).inputs()
    return inputs, replace(
        found, error=np.where(never, np.nan, found.error), held=None, steps=False
    )
