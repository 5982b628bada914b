"""The (start, stop] rows of subjects with recurrent events, checked subject by subject."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import count, listing
from smsurv._table import factorized
from smsurv._types import Bools, Floats, Ints
from smsurv.formula._calls import Call
from smsurv.formula._parse import ParsedFormula, RightSide
from smsurv.response._sample import Sample
from smsurv.response._selection import Selection
from smsurv.response._survival import Survival, read_events, read_flags, read_survival, read_times
from smsurv.response._ties import tied


def terminal_names(terminal: Any) -> list[Any]:
    """The columns that the argument ``terminal`` names."""
    return list(terminal) if isinstance(terminal, Mapping | list | tuple) else [terminal]


def draw_histories(
    frame: pd.DataFrame,
    formula: ParsedFormula,
    groups: Any,
    terminal: Mapping[str, RightSide],
    subset: Any,
    missing: str,
    weights: Mapping[str, Any] | None = None,
    columns: Sequence[str] = (),
) -> Sample:
    """The rows that are complete for every process, and in any further `columns`.

    `weights` are the `weight_arguments`.
    """
    right_sides = [formula.right, *terminal.values()]
    arguments = {"groups": groups, **(weights or {})}
    further_columns = [*terminal, *columns]
    selection = Selection(
        formula.responses, right_sides, further_columns, arguments, subset, missing, list(terminal)
    )
    return selection.draw(frame)


def read_terminal(terminal: Any, formula: ParsedFormula, most: float) -> dict[str, RightSide]:
    """The right side of each terminal event, by the column that flags it. `most` may be inf."""
    if terminal is None:
        return {}
    given = terminal
    if isinstance(terminal, str):
        given = {terminal: None}
    elif isinstance(terminal, list | tuple) and len(terminal) <= most:
        given = dict.fromkeys(terminal)
    is_by_name = isinstance(given, Mapping) and all(isinstance(name, str) for name in given)
    if not is_by_name or not 0 < len(given) <= most:
        keys = "that name" if most == 1 else "such names"
        raise ValueError(
            "terminal must name the column that flags the terminal event, or be a dict from "
            f"{keys} to a right side."
        )
    if "recurrent" in given:
        raise ValueError("The terminal column cannot be named 'recurrent': rename it.")
    return {
        name: formula.right if text is None else formula.other_side(text)
        for name, text in given.items()
    }


def _terminal_flags(sample: Sample, names: Sequence[str]) -> dict[str, Bools]:
    advice = "Give a column that is 1 on the row that ends in it, and 0 elsewhere."
    flags = {}
    for name in names:
        introduction = f"The terminal event {name!r} must be 0/1, but"
        flags[name] = read_flags(sample.table[name], introduction, advice)
    return flags


def _with_dropped(advice: str, sample: Sample) -> str:
    """Advice on a hole in a history, which rows that were dropped may have left."""
    if "missing values" not in sample.dropped:
        return advice
    dropped = count(sample.dropped["missing values"])
    return f"{advice} If this comes of the {dropped} dropped for missing values, fill them in."


@dataclass(frozen=True, eq=False)
class Histories:
    """Rows of subjects. `subjects` holds each row's place among `labels`."""

    survival: Survival
    subjects: Ints
    labels: pd.Index
    terminal: Mapping[str, Bools]

    @classmethod
    def read(
        cls, call: Call, sample: Sample, terminal: Sequence[str] = ()
    ) -> tuple["Histories", Sample]:
        """Read the response, the argument ``groups`` and the terminal columns, and check them."""
        if "groups" not in sample.labels:
            raise ValueError("groups must name the column of subjects, or hold one label a row.")
        if "start" in call.arguments:
            # Empty rows are dropped below, and must not take a terminal event with them.
            start = read_times(call, "start", sample)
            stop = read_times(call, "stop", sample)
            as_given = Survival(call.label, start, stop, read_events(call, sample))
            cls._of(as_given, sample, terminal)._check_times()
        survival, sample = read_survival(call, sample)
        start, stop = tied(survival.start, survival.stop)
        histories = cls._of(replace(survival, start=start, stop=stop), sample, terminal)
        histories._check_order()
        return histories, sample

    @classmethod
    def _of(cls, survival: Survival, sample: Sample, terminal: Sequence[str]) -> "Histories":
        groups = factorized(sample.arguments["groups"])
        flags = _terminal_flags(sample, terminal)
        return cls(survival, groups.codes.astype(np.intp), groups.categories, flags)

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def _terminal_counts(self) -> Ints:
        counts = np.zeros(len(self.subjects), dtype=np.intp)
        for flags in self.terminal.values():
            counts += flags
        return counts

    @cached_property
    def dead(self) -> Bools:
        """Whether each row ends in a terminal event."""
        return self._terminal_counts > 0

    @cached_property
    def order(self) -> Ints:
        """The rows by subject, then time."""
        start = self.survival.start
        steps = np.diff(self.subjects)
        in_order = (steps > 0) | ((steps == 0) & (start[1:] > start[:-1]))
        if in_order.all():
            return np.arange(len(start))
        return np.lexsort((self.dead, self.survival.stop, start, self.subjects))

    @cached_property
    def first(self) -> Ints:
        """Each subject's first row."""
        return self.order[np.searchsorted(self.subjects[self.order], np.arange(len(self)))]

    @cached_property
    def last(self) -> Ints:
        """Each subject's last row."""
        ends = np.searchsorted(self.subjects[self.order], np.arange(len(self)), "right")
        return self.order[ends - 1]

    @cached_property
    def previous(self) -> Ints:
        """The row before each in its subject, or -1."""
        previous = np.empty(len(self.order), dtype=np.intp)
        previous[self.order] = np.roll(self.order, 1)
        previous[self.first] = -1
        return previous

    def take(self, rows: Ints) -> "Histories":
        """Some whole subjects."""
        kept, subjects = np.unique(self.subjects[rows], return_inverse=True)
        terminal = {name: flags[rows] for name, flags in self.terminal.items()}
        return Histories(self.survival.take(rows), subjects, self.labels[kept], terminal)

    def refuse(self, rows: Bools, fault: str, advice: str) -> None:
        """Raise if there are any such rows, naming their subjects."""
        if rows.any():
            subjects = self.labels[np.unique(self.subjects[rows])]
            verb = "is" if fault.startswith("a ") else "are"
            raise ValueError(
                f"There {verb} {fault} in {count(len(subjects), 'subject')} ({count(rows.sum())}): "
                f"{listing(subjects)}. {advice}"
            )

    def _check_times(self) -> None:
        start = self.survival.start
        stop = self.survival.stop
        self.refuse(start > stop, "rows that stop before they start", "Correct their times.")
        self.refuse(
            (start == stop) & (stop > 0) & self.dead,
            "a terminal event on an empty row",
            "Flag it on the row before, which may also end in a recurrence.",
        )

    def _check_order(self) -> None:
        survival = self.survival
        previous = self.previous
        later = previous >= 0
        self.refuse(
            self._terminal_counts > 1,
            f"two terminal events, {listing(self.terminal)}, on one row",
            "A subject can have one cause of death: keep one.",
        )
        self.refuse(
            later & self.dead[previous],
            f"rows after the terminal event ({listing(self.terminal)})",
            "Flag one terminal event a subject, on the last row alone.",
        )
        self.refuse(
            later & (survival.start < survival.stop[previous]),
            "overlapping rows",
            "A subject's rows must be disjoint, as in Surv(start, stop, event) on one time scale.",
        )

    @property
    def enters_late(self) -> Bools:
        """Whether each row is its subject's first, and starts after 0."""
        return (self.previous < 0) & (self.survival.start > 0)

    def refuse_late_entry(self, advice: str, sample: Sample) -> None:
        """Raise if a subject's first row starts after 0."""
        self.refuse(
            self.enters_late, "a first start above 0 (late entry)", _with_dropped(advice, sample)
        )

    def require_unbroken(self, model: str, sample: Sample, gaps: bool = False) -> None:
        """Refuse late entry and, unless `gaps` are allowed, those too."""
        advice = f"{model} follows everyone from time 0: use MarginalIntensityModel or CoxModel."
        self.refuse_late_entry(advice, sample)
        if not gaps:
            previous = self.previous
            after_gap = (previous >= 0) & (self.survival.start > self.survival.stop[previous])
            self.refuse(after_gap, "gaps between rows", _with_dropped(advice, sample))

    def at_risk(self) -> Survival:
        """The response for risk sets, in which only a subject's first row is at risk at 0."""
        start = self.survival.start
        again = (start == 0) & (self.previous >= 0) & (self.survival.stop > 0)
        return replace(self.survival, start=np.where(again, np.finfo(float).tiny, start))

    def sums_before(self, values: Floats) -> Floats:
        """The sum of some values over the subject's earlier rows."""
        ordered = values[self.order]
        running = np.empty_like(values)
        running[self.order] = np.cumsum(ordered) - ordered
        return running - running[self.first][self.subjects]

    def earlier_events(self) -> Ints:
        """The number of the subject's events before each row."""
        return self.sums_before(self.survival.event.astype(np.intp))

    def to_frame(self) -> pd.DataFrame:
        ends = {f"terminal {j}": flags for j, flags in enumerate(self.terminal.values())}
        return self.survival.to_frame().assign(**ends)

    def processes(
        self, right: RightSide, terminal: Mapping[str, RightSide]
    ) -> tuple[dict[Hashable, RightSide], dict[Hashable, Survival]]:
        """The right side and the response of the recurrences, then of each terminal event."""
        key = "recurrent" if terminal else None
        rights: dict[Hashable, RightSide] = {key: right}
        responses: dict[Hashable, Survival] = {key: self.survival}
        for name, flags in self.terminal.items():
            rights[name] = terminal[name]
            responses[name] = replace(
                self.survival, label=f"The terminal event {name!r}", event=flags
            )
        return rights, responses

    def last_event_time(self) -> Floats:
        """The time of the subject's last event before each row, or 0."""
        before = self.previous[self.order]
        resets = (before < 0) | self.survival.event[before]
        origins = np.where(before < 0, 0, self.survival.stop[before])
        latest_reset = np.maximum.accumulate(np.where(resets, np.arange(len(before)), 0))
        times = np.empty(len(before))
        times[self.order] = origins[latest_reset]
        return times

    def counts(self) -> dict[str, float]:
        """What a summary says of the subjects and their follow-up."""
        counts = {"Subjects": len(self), **self.survival.counts()}
        for name, flags in self.terminal.items():
            counts[f"Terminal events, {name}"] = int(flags.sum())
        return counts
