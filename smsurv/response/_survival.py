"""The left side of a formula: times and events, checked."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smsurv._messages import count, show
from smsurv._table import Column, as_numbers, factorized
from smsurv._types import Bools, Floats, Ints
from smsurv.formula._parse import Call
from smsurv.response._sample import Sample


def read_times(call: Call, argument: str, sample: Sample, open_ended: bool = False) -> Floats:
    """One of a response's times. If `open_ended`, it may be missing or infinite."""
    expression = call.arguments[argument]
    name = f"In {call.label}, {expression.text!r}"
    if expression.columns:
        times = as_numbers(expression.single(sample.table), name)
    elif expression.source.isidentifier() or np.ndim(value := expression.raw()):
        raise ValueError(f"{name} must be a column of the data.")
    else:
        times = np.full(len(sample), float(value))
    faults = [("negative", times < 0)]
    if not open_ended:
        faults += [("infinite", np.isinf(times)), ("not a number", np.isnan(times))]
    for fault, wrong in faults:
        if wrong.any():
            raise ValueError(
                f"{name} is {fault} in {sample.rows(wrong)}. Times run from 0 and are finite: "
                "correct these rows or drop them."
            )
    return times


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
    sizes = np.bincount(coded.codes + 1, minlength=len(levels) + 1)[1:]
    held = [f"{show(level)} ({count(n)})" for level, n in zip(levels[:6], sizes, strict=False)]
    held += [f"{len(levels) - 6:,} more values"] if len(levels) > 6 else []
    held += [f"no value ({count(len(coded) - sizes.sum())})"] if sizes.sum() < len(coded) else []
    found = " and ".join([", ".join(held[:-1]), held[-1]] if len(held) > 1 else held)
    raise ValueError(
        f"{name} holds {found}. " + advice.replace("{}", show(levels[-1]) if levels else "1")
    )


def read_events(call: Call, sample: Sample) -> Bools:
    expression = call.arguments["event"]
    times = ", ".join(
        call.arguments[key].text for key in ("start", "stop") if key in call.arguments
    )
    if not expression.columns and expression.source in ("1", "True"):
        return np.ones(len(sample), dtype=bool)
    return read_flags(
        expression.single(sample.table),
        f"In {call.label}, the event must be 0/1 or True/False, but {expression.text!r}",
        f"Say which value is the event, for example Surv({times}, {expression.text} == {{}}).",
    )


def require_events(event: Bools, weights: Floats, name: str) -> None:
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

    def take(self, rows: Ints) -> "Survival":
        until = None if self.until is None else self.until[rows]
        return Survival(self.label, self.start[rows], self.stop[rows], self.event[rows], until)

    @property
    def end(self) -> Floats:
        return self.stop if self.until is None else self.until

    def halfway(self) -> "Survival":
        """The rows as if each event came in the middle of its interval."""
        return (
            self
            if self.until is None
            else Survival(self.label, self.start, (self.stop + self.until) / 2, self.event)
        )

    def to_frame(self) -> pd.DataFrame:
        until = {} if self.until is None else {"until": self.until}
        return pd.DataFrame(
            {"start": self.start, "stop": self.stop, "event": self.event, **until}, copy=False
        )

    def counts(self) -> dict[str, float]:
        """What a summary says of the follow-up."""
        kinds = {}
        if self.until is not None:
            vague, unseen = self.until > self.stop, self.stop == self.start
            rows = self.event & ~vague, vague & ~unseen, vague & unseen, ~self.event
            names = "Exact times", "Interval-censored", "Left-censored", "Right-censored"
            kinds = {name: int(own.sum()) for name, own in zip(names, rows, strict=True)}
        late = (
            {"Rows starting after 0": int(np.count_nonzero(self.start))} if self.start.any() else {}
        )
        at_risk = kinds or {"Time at risk": (self.stop - self.start).sum()}
        return {"Events": int(self.event.sum()), **at_risk, **late}


def read_survival(
    call: Call, sample: Sample, event: Bools | None = None
) -> tuple[Survival, Sample]:
    """Read ``Surv(...)``, and drop the rows that are empty. `event` replaces its own flags."""
    stop = read_times(call, "stop", sample)
    start = read_times(call, "start", sample) if "start" in call.arguments else np.zeros_like(stop)
    event = read_events(call, sample) if event is None else event
    if "start" not in call.arguments:
        return Survival(call.label, start, stop, event), sample
    first, last = (repr(call.arguments[key].text) for key in ("start", "stop"))
    if (start > stop).any():
        raise ValueError(
            f"In {call.label}, {first} is after {last} in {sample.rows(start > stop)}. Correct "
            "these rows or drop them; both times must be on one scale."
        )
    empty = (start == stop) & (stop > 0)
    if (empty & event).any():
        raise ValueError(
            f"In {call.label}, {first} equals {last} in {sample.rows(empty & event)} with an "
            "event, at which nobody is at risk. Correct the times, or drop these rows."
        )
    kept = ~empty if empty.any() else slice(None)
    survival = Survival(call.label, start[kept], stop[kept], event[kept])
    return survival, sample.without(empty, "no time at risk")
