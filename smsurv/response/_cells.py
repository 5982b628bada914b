"""The response ``Counts(events, persontime, time)``: the cells of a table, checked."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from smsurv._messages import listing
from smsurv._table import as_numbers
from smsurv._types import Floats, Ints
from smsurv.design._terms import distinct
from smsurv.formula._calls import Call
from smsurv.formula._parse import RightSide
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival, read_times, response_values

# A count within this of a whole number is one, but for rounding: a rate times a person-time is.
_ROUNDING = 1e-8


@dataclass(frozen=True, eq=False, kw_only=True)
class Cells(Survival):
    """Cells of events and person-time. Each stands at one time, its `stop`; `start` is zero.

    Attributes
    ----------
    events, persontime : ndarray of shape (cells,)
        `event` flags the cells with any event.
    has_time : bool
        Whether the response gives the cells a time. If not, all of them stand at 0.
    """

    events: Floats
    persontime: Floats
    has_time: bool

    tabulated: ClassVar[bool] = True

    @property
    def event_counts(self) -> Floats:
        return self.events

    @property
    def time_at_risk(self) -> Floats:
        return self.persontime

    def take(self, rows: Ints) -> "Cells":
        return replace(
            self,
            start=self.start[rows],
            stop=self.stop[rows],
            event=self.event[rows],
            events=self.events[rows],
            persontime=self.persontime[rows],
        )

    def to_frame(self) -> pd.DataFrame:
        # The time is only a covariate, so fits with and without it can be compared.
        return pd.DataFrame({"events": self.events, "persontime": self.persontime}, copy=False)

    def counts(self) -> dict[str, float]:
        return {"Events": int(self.events.sum()), "Time at risk": self.persontime.sum()}

    def band_edges(self) -> Floats:
        """The edges of the bands of time that the cells most likely cover.

        If the times can be the middles of bands that run on from 0, they are taken to be. If not,
        a band reaches halfway to the next time, and as far again at each end of the table.

        Returns
        -------
        ndarray of shape (distinct times + 1,)
        """
        times = distinct(self.stop)
        if not times.any():
            # The times tell nothing, but nobody is followed for longer than everybody together.
            return np.array([0, self.persontime.sum()])
        # Each edge mirrors the one before it in a middle: ``edge[j + 1] = 2 time[j] - edge[j]``.
        signs = (-1.0) ** np.arange(len(times))
        mirrored = np.append(0, 2 * signs * np.cumsum(signs * times))
        if np.all(mirrored[:-1] < times):
            return mirrored
        gaps = np.diff(times)
        first = 0 if times[0] <= gaps[0] else times[0] - gaps[0] / 2
        return np.concatenate([[first], times[:-1] + gaps / 2, [times[-1] + gaps[-1] / 2]])


def _read_amounts(call: Call, argument: str, sample: Sample) -> Floats:
    """The events or the person-time, which are finite and not negative."""
    expression = call.arguments[argument]
    name = f"In {call.label}, {expression.text!r}"
    if not expression.columns:
        raise ValueError(f"{name} must be computed from columns of the data.")
    amounts = as_numbers(response_values(expression, sample), name)
    for fault, wrong in {"negative": amounts < 0, "not finite": ~np.isfinite(amounts)}.items():
        if wrong.any():
            raise ValueError(
                f"{name} is {fault} in {sample.rows(wrong)}. Correct these cells, or if that is "
                "a code for a suppressed value, make it missing."
            )
    return amounts


def _read_events(call: Call, sample: Sample) -> Floats:
    events = _read_amounts(call, "event", sample)
    whole = np.round(events)
    fractional = np.abs(events - whole) > _ROUNDING
    if fractional.any():
        raise ValueError(
            f"In {call.label}, the events must be whole numbers, but "
            f"{call.arguments['event'].text!r} holds {listing(np.unique(events[fractional]), 3)} "
            f"in {sample.rows(fractional)}. Give the counts first and the person-time second, "
            "and neither as a rate."
        )
    return whole


def read_cells(call: Call, sample: Sample) -> tuple[Cells, Sample]:
    """Read ``Counts(...)``, and drop the cells that have neither person-time nor events."""
    events = _read_events(call, sample)
    persontime = _read_amounts(call, "persontime", sample)
    empty = persontime == 0
    impossible = empty & (events > 0)
    if impossible.any():
        raise ValueError(
            f"In {call.label}, {call.arguments['persontime'].text!r} is zero in "
            f"{sample.rows(impossible)} with events, at which nobody is at risk. Give the "
            "person-time unrounded, or merge these cells with their neighbours."
        )
    has_time = "stop" in call.arguments
    zero = np.zeros(len(sample))
    times = read_times(call, "stop", sample) if has_time else zero
    cells = Cells(
        call.label, zero, times, events > 0, events=events, persontime=persontime, has_time=has_time
    )
    return cells.take(np.flatnonzero(~empty)), sample.without(empty, "no time at risk")


def check_terms_of_cells(call: Call, right: RightSide) -> None:
    """Refuse the terms that a table cannot have."""
    if "stop" not in call.arguments:
        for expression in right.expressions():
            if expression.timed:
                raise ValueError(
                    f"{expression.text} involves time, but {call.label} gives its cells none. Add "
                    "time=, with a column that holds the middle of each cell's band of time."
                )
    persontime = call.arguments["persontime"]
    for offset in right.named("offset"):
        if set(persontime.columns) <= set(offset.columns):
            raise ValueError(
                f"{offset.label} would count the person-time twice: {call.label} already "
                f"multiplies the hazard by {persontime.text!r}. Remove the offset."
            )
    for frailty in right.named("frailty"):
        truncated = frailty.arguments.get("truncated")
        if truncated is not None and (truncated.columns or truncated.raw()):
            raise ValueError(
                f"In {frailty.label}, truncated= needs each person's entry, which {call.label} "
                "does not hold. Leave it out."
            )
