"""New rows and times for a prediction, checked."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import count, listing, show, warn
from smsurv._table import (
    Table,
    as_frame,
    as_numbers,
    column_of,
    is_missing,
    normalized,
    read_times,
    without_columns,
)
from smsurv._types import Floats
from smsurv.design._design import DenseGroup, Design
from smsurv.formula._expression import Expression
from smsurv.formula._missing import columns_that_may_be_missing, incomplete_rows, missing_rows
from smsurv.prediction._paths import stretches_of
from smsurv.prediction._quantity import Quantities, Quantity, Start
from smsurv.prediction._starts import read_starts

# A time may lie outside the follow-up by these shares of its length with no warning: the last time
# is often rounded up, and the first entry often comes just after 0.
_SLACK_AFTER = 1e-3
_SLACK_BEFORE = 1e-2


def read_table(
    frame: pd.DataFrame, columns: Sequence[str], name: str, may_be_missing: Collection[str] = ()
) -> Table:
    """The columns that a prediction reads. It drops no rows, so it refuses missing values."""
    absent = [column for column in columns if column not in frame.columns]
    if absent:
        noun = "column" if len(absent) == 1 else "columns"
        raise ValueError(
            f"{name} lacks the {noun} {listing(absent)}. It needs {listing(columns, 20)}."
        )
    if not len(frame):
        raise ValueError(f"{name} has no rows.")
    table = {}
    for column in columns:
        values = normalized(column_of(frame, column, name))
        missing = is_missing(values)
        if missing.any() and column not in may_be_missing:
            raise ValueError(
                f"In {name}, {column!r} is missing in {count(missing.sum())}. Fill them in "
                "or drop them."
            )
        table[column] = values
    return Table(table, len(frame))


def needed_columns(quantities: Quantities, quantity: Quantity) -> list[str]:
    """The columns that new rows must hold for this quantity."""
    columns = []
    for key in quantity.all_hazards:
        columns += quantities.hazards[key].design.columns(quantity.random)
    columns = [column for column in columns if column not in quantity.supplied]
    return list(dict.fromkeys([*columns, *quantity.columns]))


def _expressions(design: Design, random: bool) -> list[Expression]:
    """The expressions that a design evaluates on new rows; those of ``re()`` only if `random`."""
    products = list(design.time.products)
    groups = []
    for part in design.parts:
        if isinstance(part, DenseGroup):
            products += part.products
        elif random:
            products.append(part.slope)
            groups.append(part.group)
    return [factor.expression for product in products for factor in product] + groups


def _refuse_unfilled(expression: Expression, table: Table, name: str) -> None:
    """Refuse the rows in which an expression does not fill the missing values that it reads."""
    incomplete = table.take(np.flatnonzero(incomplete_rows(expression, table)))
    if not len(incomplete):
        return
    if expression.timed:
        unfilled = missing_rows(expression, incomplete)
    else:
        # A transform keeps what it learned in the fit, which these few rows could not teach it.
        unfilled = is_missing(expression.evaluate(incomplete))
    if unfilled.any():
        raise ValueError(
            f"In {name}, {expression.text} is missing in {count(unfilled.sum())}, for want of "
            f"{listing(expression.columns)}. Fill them in or drop them."
        )


def read_covariates(
    quantities: Quantities, quantity: Quantity, frame: pd.DataFrame, name: str
) -> Table:
    """The columns of `frame` that this quantity reads; `name` introduces it in errors.

    A value may be missing only where the formula fills it, as ``x.fillna(0)`` does.
    """
    for key in quantity.all_hazards:
        for total in quantities.hazards[key].design.time.lagged_sums:
            total.required_records()
    columns = needed_columns(quantities, quantity)
    columns += [column for column in quantity.optional if column in frame.columns]
    expressions = []
    for key in quantity.all_hazards:
        expressions += _expressions(quantities.hazards[key].design, quantity.random)
    may_be_missing = columns_that_may_be_missing(expressions) - set(quantity.columns)
    for expression in expressions:
        # Whether such an expression fills a missing value cannot be tried on these rows alone.
        if set(quantity.supplied).intersection(expression.columns):
            may_be_missing -= set(expression.columns)
    table = read_table(frame, columns, name, may_be_missing)
    for expression in expressions:
        if may_be_missing.intersection(expression.columns):
            _refuse_unfilled(expression, table, name)
    return table


def _refuse_impossible_times(quantity: Quantity, earliest: Start, times: Floats) -> None:
    wrong = ~(times >= np.reshape(earliest, (-1, 1)))
    if not quantity.unbounded:
        wrong |= np.isinf(times)
    if not wrong.any():
        return
    if np.ndim(earliest):
        rows = wrong.any(axis=1)
        limit = f"which is {listing(np.asarray(earliest)[rows], 4)} in {count(rows.sum())}"
    else:
        limit = show(earliest)
    advice = ""
    if np.isposinf(times[wrong]).any():
        advice = f" The {quantity.label} is not computed over a lifetime: pass a late time."
    raise ValueError(
        f"Times must be finite and not before the start, {limit}, but they hold "
        f"{listing(np.unique(times[wrong]), 4)} ({count(wrong.sum(), 'time')}).{advice}"
    )


def check_rows(quantity: Quantity, table: Table, start: Start, times: Floats) -> None:
    """Run the quantity's own check; of paths, on the segments that are read."""
    if quantity.check is not None:
        stretches = stretches_of(table, start, times)
        quantity.check(stretches.table, stretches.start, stretches.times)


def check_times(
    quantities: Quantities, quantity: Quantity, table: Table, start: Start | None, times: Floats
) -> Start:
    """Refuse impossible times, and warn of those outside the follow-up.

    Parameters
    ----------
    quantities : Quantities
    quantity : Quantity
    table : Table
        The new rows.
    start : float, ndarray of shape (rows,) or None
        None stands for the model's default.
    times : ndarray of shape (rows, T)

    Returns
    -------
    float or ndarray of shape (rows,)
        The time from which to predict.
    """
    origin = quantities.origin(quantity) if start is None else start
    cumulative = quantity.depth > 0
    _refuse_impossible_times(quantity, origin if cumulative or start is not None else 0.0, times)
    check_rows(quantity, table, origin, times)
    if quantity.own_range:
        return origin
    read = quantity.until_tail(times)
    finite = read[np.isfinite(read)]
    lowest = finite.min(initial=np.inf)
    if cumulative:
        lowest = float(quantity.until_tail(np.min(origin)))
    for support in quantities.supports(quantity.hazards).values():
        check_within_support(support, lowest, finite.max(initial=lowest))
    span = quantities.span(quantity)
    if quantity.tail_start is not None:
        # The user has said what follows the last follow-up.
        finite = np.minimum(finite, span[1])
    warn_of_extrapolation(span, lowest, finite, cumulative, quantities.steps)
    return origin


def check_within_support(support: tuple[float, float], lowest: float, highest: float) -> None:
    """Refuse times at which an M-spline baseline does not exist."""
    first, last = support
    for time in (lowest, highest):
        if not first <= time <= last:
            raise ValueError(
                f"The time {show(time)} is outside the knots of mspline(), which run from "
                f"{show(first)} to {show(last)}. M-splines do not exist there: keep within "
                "the knots, or refit with wider ones."
            )


def warn_of_extrapolation(
    span: tuple[float, float], lowest: float, times: Floats, cumulative: bool, steps: bool = False
) -> None:
    """Warn if a prediction reads the hazard outside the follow-up.

    Parameters
    ----------
    span : (float, float)
        The first entry and the last follow-up.
    lowest : float
        The earliest time at which the hazard is read.
    times : ndarray
        The finite times asked for.
    cumulative : bool
        Whether the quantity is an integral from the start, which the user can move.
    steps : bool
        Whether the baseline is a step function.
    """
    first, last = span
    if np.any(times > last + _SLACK_AFTER * (last - first)):
        if steps:
            continuation = "the baseline has no more events"
        else:
            continuation = (
                "a smooth of time continues as a straight line on the log-hazard scale, and any "
                "other term by its own formula"
            )
        warn(
            f"Extrapolating to {times.max():.6g}, past the last follow-up at {last:.6g}. There "
            f"{continuation}.",
            DomainWarning,
        )
    if lowest < first - _SLACK_BEFORE * (last - first):
        advice = f" Pass start={first:.6g} or later." if cumulative else ""
        warn(
            f"Extrapolating from {lowest:.6g}, before the first entry at {first:.6g}: nobody was "
            f"observed then.{advice}",
            DomainWarning,
        )


def times_in_columns(frame: pd.DataFrame, columns: Sequence[str], name: str) -> Floats:
    """Each row's own time, of shape (rows, 1), on which these columns must agree."""
    table = read_table(frame, columns, name)
    times = [as_numbers(table[column], repr(column)) for column in columns]
    if not np.array_equal(times[0], times[-1]):
        raise ValueError(f"{name} holds different times in {listing(columns)}: keep one.")
    return times[0][:, None]


@dataclass(frozen=True, eq=False)
class NewRows:
    """Rows to predict for.

    Attributes
    ----------
    frame : DataFrame
        The user's rows, which the output repeats.
    table : Table
        The columns that the quantity reads.
    times : ndarray of shape (rows, T)
    time : str or None
        The name of the time in the output; None if the quantity needs none.
    start : float, ndarray of shape (rows,) or None
        None stands for the model's default.
    shows_start : bool
        Whether the output has a column for the starts, if each row has its own.
    """

    frame: pd.DataFrame
    table: Table
    times: Floats
    time: str | None
    start: Start | None = None
    shows_start: bool = True

    @classmethod
    def read(
        cls,
        quantities: Quantities,
        quantity: Quantity,
        exog: Any,
        times: Any,
        name: str = "exog",
        start: Any = None,
    ) -> "NewRows":
        """Read the user's rows. They all get `times` or, without it, each holds its own time."""
        frame = as_frame({} if exog is None else exog, name)
        table = read_covariates(quantities, quantity, frame, name)
        starts, repeated = read_starts(start, frame)
        if len(repeated) > len(frame):
            frame = frame.iloc[repeated]
            table = table.take(repeated)
        time_columns = [column for column in quantities.time_names if column in frame.columns]
        if times is not None:
            grid = read_times(times)
            grid = np.broadcast_to(grid, (len(frame), len(grid)))
            if time_columns:
                frame = without_columns(frame, time_columns)
            return cls(frame, table, grid, "t", starts)
        if time_columns:
            own_times = times_in_columns(frame, time_columns, name)
            return cls(frame, table, own_times, time_columns[0], starts)
        if quantity.constant:
            _, last = quantities.span(quantity)
            return cls(frame, table, np.full((len(frame), 1), last), None, starts)
        if quantity.default_time is not None:
            return cls(frame, table, np.full((len(frame), 1), quantity.default_time), "t", starts)
        raise ValueError(
            f"Say at which times to predict: pass times=, or give {name} a column named "
            f"{' or '.join(map(repr, quantities.time_names))}."
        )

    def inputs(self, states: Sequence[str] = ()) -> pd.DataFrame:
        """A row per estimate: its covariates, its start if that varies, any state, and its time."""
        time_count = self.times.shape[1]
        curves = max(len(states), 1)
        rows = np.repeat(np.arange(len(self.frame)), curves * time_count)
        inputs = self.frame.take(rows)
        inputs.index = pd.RangeIndex(len(rows))
        if self.shows_start and isinstance(self.start, np.ndarray):
            inputs["start"] = self.start[rows]
        if states:
            inputs["state"] = np.tile(np.repeat(states, time_count), len(self.frame))
        if self.time is not None and self.time not in inputs:
            inputs[self.time] = np.tile(self.times, curves).ravel()
        return inputs
