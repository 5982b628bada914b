"""The left side of a formula: times and events, checked."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from smsurv._messages import count, show
from smsurv._table import Column, aligned_with_rows, as_numbers, factorized
from smsurv._types import Bools, Floats, Ints
from smsurv.formula._calls import Call
from smsurv.formula._expression import Expression
from smsurv.response._codes import warn_of_coded_times
from smsurv.response._period_rows import count_unread_entries, has_period_rows, warn_of_late_rows
from smsurv.response._sample import Sample

# An error about a flag lists this many of its values.
_VALUES_SHOWN = 6


def response_values(expression: Expression, sample: Sample) -> Column:
    """The values of a response's argument, with any Series of the caller's matched by label."""
    values = dict(expression.values)
    # With map() and isin(), a Series is a table to look values up in.
    if not expression.functions & {"map", "isin", "replace"}:
        for name, value in expression.values.items():
            if isinstance(value, pd.Series | pd.DataFrame):
                matched = aligned_with_rows(value, sample.frame, f"The variable {name!r}")
                values[name] = matched.iloc[sample.positions].reset_index(drop=True)
    return replace(expression, values=values).single(sample.table)


def read_times(call: Call, argument: str, sample: Sample, open_ended: bool = False) -> Floats:
    """One of a response's times. If `open_ended`, it may be missing or infinite."""
    expression = call.arguments[argument]
    name = f"In {call.label}, {expression.text!r}"
    if expression.columns:
        times = as_numbers(response_values(expression, sample), name)
    elif expression.source.isidentifier() or np.ndim(expression.raw()):
        raise ValueError(f"{name} must be a column of the data.")
    else:
        times = np.full(len(sample), float(expression.raw()))
    faults = {"negative": times < 0}
    if not open_ended:
        faults["infinite"] = np.isinf(times)
        faults["not a number"] = np.isnan(times)
    for fault, wrong in faults.items():
        if wrong.any():
            raise ValueError(
                f"{name} is {fault} in {sample.rows(wrong)}. Times run from 0 and are finite: "
                "correct these rows or drop them."
            )
    return times


def _describe_values(coded: pd.Categorical) -> str:
    """The values of a column, each with its count of rows."""
    levels = coded.categories
    blanks, *sizes = np.bincount(coded.codes + 1, minlength=len(levels) + 1)
    shown = zip(levels[:_VALUES_SHOWN], sizes, strict=False)
    parts = [f"{show(level)} ({count(size)})" for level, size in shown]
    if len(levels) > _VALUES_SHOWN:
        parts.append(f"{len(levels) - _VALUES_SHOWN:,} more values")
    if blanks:
        parts.append(f"no value ({count(blanks)})")
    if len(parts) == 1:
        return parts[0]
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


def read_flags(values: Column, name: str, advice: str) -> Bools:
    """A column that must be 0/1 or boolean. `advice` may show its likeliest event as ``{}``."""
    if isinstance(values, np.ndarray) and values.dtype == bool:
        return values
    if isinstance(values, np.ndarray) and values.dtype.kind in "iuf":
        if np.all((values == 0) | (values == 1)):
            return values == 1
    coded = factorized(values)
    levels = list(coded.categories)
    if all(isinstance(level, int | float | np.number | np.bool_) for level in levels):
        if set(levels) <= {0, 1} and coded.codes.min() >= 0:
            return np.asarray(coded) == 1
    likeliest_event = show(levels[-1]) if levels else "1"
    advice = advice.replace("{}", likeliest_event)
    raise ValueError(f"{name} holds {_describe_values(coded)}. {advice}")


def read_events(call: Call, sample: Sample) -> Bools:
    """The event of ``Surv(...)``."""
    expression = call.arguments["event"]
    if not expression.columns and expression.source in ("1", "True"):
        return np.ones(len(sample), dtype=bool)
    values = response_values(expression, sample)
    keys = [key for key in ("start", "stop") if key in call.arguments]
    times = ", ".join(call.arguments[key].text for key in keys)
    advice = f"Say which value is the event, for example Surv({times}, {expression.text} == {{}})."
    if keys == ["stop"] and values.dtype.kind == "f" and np.any(values != np.round(values)):
        advice += f" If it is a right bound, write Interval({times}, {expression.text})."
    name = f"In {call.label}, the event must be 0/1 or True/False, but {expression.text!r}"
    return read_flags(values, name, advice)


def require_events(event: Bools, weights: Floats, name: str) -> None:
    """Raise unless there is an event of positive weight."""
    if not weights[event].any():
        weighted = " of positive weight" if event.any() else ""
        raise ValueError(
            f"{name} has no events{weighted} in {count(len(event))}, so there is no hazard to "
            "estimate. Check how the event is coded, and any subset."
        )


@dataclass(frozen=True, eq=False)
class Survival:
    """Rows at risk on (start, stop], and whether each ends in an event.

    With `until`, an event lies in (stop, until], or at the stop if the two are equal.
    """

    label: str
    start: Floats
    stop: Floats
    event: Bools
    until: Floats | None = None

    # Whether a row is a cell of a table, which holds many people.
    tabulated: ClassVar[bool] = False

    @property
    def event_counts(self) -> Floats:
        """The number of events in each row."""
        return self.event.astype(float)

    @property
    def time_at_risk(self) -> Floats:
        """The time for which each row is seen to be event-free."""
        return self.stop - self.start

    def take(self, rows: Ints) -> "Survival":
        """Some rows."""
        until = None if self.until is None else self.until[rows]
        return Survival(self.label, self.start[rows], self.stop[rows], self.event[rows], until)

    @property
    def end(self) -> Floats:
        """The last time that each row tells of."""
        return self.stop if self.until is None else self.until

    def halfway(self) -> "Survival":
        """The rows as if each event came in the middle of its interval."""
        if self.until is None:
            return self
        return Survival(self.label, self.start, (self.stop + self.until) / 2, self.event)

    def until_left(self) -> "Survival":
        """The rows with each event in an interval censored at its left bound."""
        return Survival(self.label, self.start, self.stop, self.event & (self.end == self.stop))

    def to_frame(self) -> pd.DataFrame:
        columns = {"start": self.start, "stop": self.stop, "event": self.event}
        if self.until is not None:
            columns["until"] = self.until
        return pd.DataFrame(columns, copy=False)

    def counts(self) -> dict[str, float]:
        """What a summary says of the follow-up."""
        counts: dict[str, float] = {"Events": int(self.event.sum())}
        if self.until is None:
            counts["Time at risk"] = (self.stop - self.start).sum()
        else:
            inexact = self.until > self.stop
            from_entry = self.stop == self.start
            counts["Exact times"] = int(np.sum(self.event & ~inexact))
            counts["Interval-censored"] = int(np.sum(inexact & ~from_entry))
            counts["Left-censored"] = int(np.sum(inexact & from_entry))
            counts["Right-censored"] = int(np.sum(~self.event))
        if self.start.any():
            counts["Rows starting after 0"] = int(np.count_nonzero(self.start))
        return counts


def read_survival(
    call: Call, sample: Sample, event: Bools | None = None
) -> tuple[Survival, Sample]:
    """Read ``Surv(...)``, and drop the rows that are empty. `event` replaces its own flags."""
    stop = read_times(call, "stop", sample)
    warn_of_coded_times(call, sample, stop)
    start = read_times(call, "start", sample) if "start" in call.arguments else np.zeros_like(stop)
    event = read_events(call, sample) if event is None else event
    if "start" not in call.arguments:
        late_rows = count_unread_entries(stop, sample)
        if late_rows and has_period_rows(sample):
            warn_of_late_rows(call.label, late_rows)
        return Survival(call.label, start, stop, event), sample
    start_name = repr(call.arguments["start"].text)
    stop_name = repr(call.arguments["stop"].text)
    if (start > stop).any():
        raise ValueError(
            f"In {call.label}, {start_name} is after {stop_name} in {sample.rows(start > stop)}. "
            "Correct these rows or drop them; both times must be on one scale."
        )
    empty = (start == stop) & (stop > 0)
    if (empty & event).any():
        raise ValueError(
            f"In {call.label}, {start_name} equals {stop_name} in {sample.rows(empty & event)} "
            "with an event, at which nobody is at risk. Correct the times, or drop these rows."
        )
    survival = Survival(call.label, start, stop, event)
    if empty.any():
        survival = survival.take(np.flatnonzero(~empty))
    return survival, sample.without(empty, "no time at risk")
