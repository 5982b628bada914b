"""New rows and times for a prediction, checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import count, listing, show, warn
from smsurv._table import Table, as_frame, as_numbers, column_of, normalized, read_times
from smsurv._types import Floats
from smsurv.prediction._quantity import Quantities, Quantity


def read_table(frame: pd.DataFrame, columns: Sequence[str], name: str) -> Table:
    """The columns that a prediction reads. It drops no rows, so none may be incomplete."""
    absent = [column for column in columns if column not in frame.columns]
    if absent:
        raise ValueError(
            f"{name} lacks the column{'s' * (len(absent) > 1)} {listing(absent)}. It needs "
            f"{listing(columns, 20)}."
        )
    if not len(frame):
        raise ValueError(f"{name} has no rows.")
    table = {}
    for column in columns:
        values = column_of(frame, column, name)
        if values.hasnans:
            raise ValueError(
                f"In {name}, {column!r} is missing in {count(values.isna().sum())}. Fill them in "
                "or drop them."
            )
        table[column] = normalized(values)
    return Table(table, len(frame))


def needed_columns(quantities: Quantities, quantity: Quantity) -> list[str]:
    designs = (quantities.hazards[key].design for key in (*quantity.hazards, *quantity.also_reads))
    columns = [name for design in designs for name in design.columns(quantity.random)]
    return list(dict.fromkeys([*columns, *quantity.columns]))


def check_times(
    quantities: Quantities, quantity: Quantity, table: Table, start: Any, times: Floats
) -> float:
    """Refuse impossible times and warn of extrapolation. Returns the start."""
    if start is not None and (np.ndim(start) or not 0 <= read_times(start, "start")[0] < np.inf):
        raise ValueError(f"start must be one finite time, not below 0; it is {start!r}.")
    origin = quantities.origin(quantity) if start is None else float(start)
    earliest = origin if quantity.depth or start is not None else 0.0
    wrong = ~(times >= earliest) | (np.isinf(times) & (not quantity.unbounded))
    if wrong.any():
        raise ValueError(
            f"Times must be finite and not before the start, {show(earliest)}, but they hold "
            f"{listing(np.unique(times[wrong]), 4)} ({count(wrong.sum(), 'time')})."
        )
    finite = times[np.isfinite(times)]
    lowest = origin if quantity.depth else finite.min(initial=np.inf)
    if quantity.check is not None:
        quantity.check(table, origin, times)
    if quantity.own_range:
        return origin
    for key in quantity.hazards:
        spline = quantities.hazards[key].design.mspline
        if spline is not None:
            check_within_knots(spline.knots, lowest, finite.max(initial=lowest))
    warn_of_extrapolation(
        quantities.span(quantity), lowest, finite, bool(quantity.depth), quantities.steps
    )
    return origin


def check_within_knots(knots: Floats, lowest: float, highest: float) -> None:
    for time in (lowest, highest):
        if not knots[0] <= time <= knots[-1]:
            raise ValueError(
                f"The time {show(time)} is outside the knots of mspline(), which run from "
                f"{show(knots[0])} to {show(knots[-1])}. M-splines do not exist there: keep within "
                "the knots, or refit with wider ones."
            )


def warn_of_extrapolation(
    span: tuple[float, float], lowest: float, times: Floats, cumulative: bool, steps: bool = False
) -> None:
    first, last = span
    late = times > last + 1e-3 * (last - first)
    if late.any():
        rule = (
            "the baseline has no more events"
            if steps
            else (
                "a smooth of time continues as a straight line on the log-hazard scale, and any "
                "other term by its own formula"
            )
        )
        warn(
            f"Extrapolating to {times.max():.6g}, past the last follow-up at {last:.6g}. There "
            f"{rule}.",
            DomainWarning,
        )
    if lowest < first - 0.01 * (last - first):
        advice = f" Pass start={first:.6g} or later." if cumulative else ""
        warn(
            f"Extrapolating from {lowest:.6g}, before the first entry at {first:.6g}: nobody was "
            f"observed then.{advice}",
            DomainWarning,
        )


@dataclass(frozen=True, eq=False)
class NewRows:
    """Rows to predict for. `times` has one row for each, and `time` names it in the output."""

    frame: pd.DataFrame
    table: Table
    times: Floats
    time: str | None

    @classmethod
    def read(
        cls, quantities: Quantities, quantity: Quantity, exog: Any, times: Any, name: str = "exog"
    ) -> "NewRows":
        frame = as_frame({} if exog is None else exog, name)
        table = read_table(frame, needed_columns(quantities, quantity), name)
        present = [column for column in quantities.time_names if column in frame.columns]
        if times is not None:
            grid = read_times(times)
            grid = np.broadcast_to(grid, (len(frame), len(grid)))
            return cls(frame.drop(columns=present), table, grid, "t")
        if not present and quantity.constant:
            return cls(frame, table, np.full((len(frame), 1), quantities.span(quantity)[1]), None)
        if not present:
            raise ValueError(
                f"Say at which times to predict: pass times=, or give {name} a column named "
                f"{' or '.join(map(repr, quantities.time_names))}."
            )
        own = [as_numbers(read_table(frame, [c], name)[c], repr(c)) for c in present]
        if not np.array_equal(own[0], own[-1]):
            raise ValueError(f"{name} holds different times in {listing(present)}: keep one.")
        return cls(frame, table, own[0][:, None], present[0])

    def inputs(self) -> pd.DataFrame:
        """One row an estimate."""
        rows = np.repeat(np.arange(len(self.frame)), self.times.shape[1])
        inputs = self.frame.iloc[rows].reset_index(drop=True)
        if self.time is None or self.time in inputs:
            return inputs
        return inputs.assign(**{self.time: self.times.ravel()})
