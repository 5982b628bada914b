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
from smsurv.formula._parse import Call, ParsedFormula, RightSide
from smsurv.response._sample import Sample
from smsurv.response._selection import Selection
from smsurv.response._survival import Survival, read_events, read_flags, read_survival, read_times

# Times this close, relative to their size, differ by rounding error alone.
TIE_TOLERANCE = 1e-10


def tied(start: Floats, stop: Floats) -> tuple[Floats, Floats]:
    """Move the times that differ by rounding error alone to one value, emptying no interval."""
    late = start > 0
    times = np.concatenate([stop, start[late]])
    values = np.sort(times)
    values = values[np.append(True, values[1:] > values[:-1])]
    # A difference of two large times carries their error, so small times get an absolute floor.
    floor = 1e-2 * values[len(values) // 2]
    apart = np.append(True, np.diff(values) > TIE_TOLERANCE * np.maximum(values[1:], floor))
    apart[1:2] |= values[0] == 0
    if apart.all():
        return start, stop
    places = np.unique(times, return_inverse=True)[1]
    ends, begins = places[: len(stop)], places[len(stop) :]
    runs = np.cumsum(apart)
    apart[ends[late][runs[ends[late]] == runs[begins]]] = True
    merged = values[np.maximum.accumulate(np.where(apart, np.arange(len(values)), 0))]
    start = start.copy()
    start[late] = merged[begins]
    return start, merged[ends]


def terminal_names(terminal: Any) -> list[Any]:
    return list(terminal) if isinstance(terminal, Mapping | list | tuple) else [terminal]


def draw_histories(
    frame: pd.DataFrame,
    formula: ParsedFormula,
    groups: Any,
    terminal: Mapping[str, RightSide],
    subset: Any,
    missing: str,
) -> Sample:
    """The rows that are complete for every process."""
    right_sides = [formula.right, *terminal.values()]
    arguments = {"groups": groups}
    selection = Selection(
        formula.responses, right_sides, list(terminal), arguments, subset, missing
    )
    return selection.draw(frame)


def read_terminal(terminal: Any, formula: ParsedFormula, most: int) -> dict[str, RightSide]:
    """The right side of each terminal event, by the column that flags it."""
    if terminal is None:
        return {}
    given = {terminal: None} if isinstance(terminal, str) else terminal
    given = (
        dict.fromkeys(given) if isinstance(given, list | tuple) and len(given) <= most else given
    )
    if (
        not isinstance(given, Mapping)
        or not 0 < len(given) <= most
        or not all(isinstance(k, str) for k in given)
    ):
        raise ValueError(
            f"terminal must name the column that flags the terminal event, or be a dict from "
            f"{'that name' if most == 1 else 'one or two such names'} to a right side."
        )
    if "recurrent" in given:
        raise ValueError("The terminal column cannot be named 'recurrent': rename it.")
    return {k: formula.right if v is None else formula.other_side(v) for k, v in given.items()}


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

        def flags(rows: Sample) -> dict[str, Bools]:
            advice = "Give a column that is 1 on the row that ends in it, and 0 elsewhere."
            return {
                n: read_flags(rows.table[n], f"The terminal event {n!r} must be 0/1, but", advice)
                for n in terminal
            }

        def subjects(rows: Sample) -> tuple[Ints, pd.Index]:
            groups = factorized(rows.arguments["groups"])
            return groups.codes.astype(np.intp), groups.categories

        if "start" in call.arguments:
            start, stop = (read_times(call, name, sample) for name in ("start", "stop"))
            whole = cls(
                Survival(call.label, start, stop, read_events(call, sample)),
                *subjects(sample),
                flags(sample),
            )
            whole.refuse(start > stop, "rows that stop before they start", "Correct their times.")
            advice = "Flag it on the row before, which may also end in a recurrence."
            whole.refuse(
                (start == stop) & (stop > 0) & whole.dead,
                "a terminal event on an empty row",
                advice,
            )
        survival, sample = read_survival(call, sample)
        start, stop = tied(survival.start, survival.stop)
        histories = cls(replace(survival, start=start, stop=stop), *subjects(sample), flags(sample))
        histories._check()
        return histories, sample

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def dead(self) -> Bools:
        return np.any([np.zeros(len(self.subjects), dtype=bool), *self.terminal.values()], axis=0)

    @cached_property
    def order(self) -> Ints:
        """The rows by subject, then time."""
        subjects, start = self.subjects, self.survival.start
        steps = np.diff(subjects)
        if np.all((steps > 0) | ((steps == 0) & (start[1:] > start[:-1]))):
            return np.arange(len(subjects))
        return np.lexsort((self.dead, self.survival.stop, start, subjects))

    @cached_property
    def first(self) -> Ints:
        """Each subject's first row."""
        return self.order[np.searchsorted(self.subjects[self.order], np.arange(len(self)))]

    @cached_property
    def last(self) -> Ints:
        return self.order[
            np.searchsorted(self.subjects[self.order], np.arange(len(self)), "right") - 1
        ]

    @cached_property
    def previous(self) -> Ints:
        """The row before each in its subject, or -1."""
        out = np.empty(len(self.order), dtype=np.intp)
        out[self.order] = np.roll(self.order, 1)
        out[self.first] = -1
        return out

    def take(self, rows: Ints) -> "Histories":
        """Some whole subjects."""
        kept, subjects = np.unique(self.subjects[rows], return_inverse=True)
        terminal = {name: flags[rows] for name, flags in self.terminal.items()}
        return Histories(self.survival.take(rows), subjects, self.labels[kept], terminal)

    def refuse(self, rows: Bools, fault: str, advice: str) -> None:
        if rows.any():
            named = self.labels[np.unique(self.subjects[rows])]
            raise ValueError(
                f"There are {fault} in {count(len(named), 'subject')} ({count(rows.sum())}): "
                f"{listing(named)}. {advice}".replace("There are a ", "There is a ")
            )

    def _check(self) -> None:
        survival, previous, later = self.survival, self.previous, self.previous >= 0
        self.refuse(
            np.sum([0 * self.subjects, *self.terminal.values()], axis=0) > 1,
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

    def require_unbroken(self, model: str, sample: Sample, gaps: bool = False) -> None:
        """Refuse late entry and, unless `gaps` are allowed, those too."""
        start, previous = self.survival.start, self.previous
        advice = f"{model} follows everyone from time 0: use MarginalIntensityModel or CoxModel."
        if "missing values" in sample.dropped:
            dropped = count(sample.dropped["missing values"])
            advice += f" If this comes of the {dropped} dropped for missing values, fill them in."
        self.refuse((previous < 0) & (start > 0), "a first start above 0 (late entry)", advice)
        if not gaps:
            self.refuse(
                (previous >= 0) & (start > self.survival.stop[previous]),
                "gaps between rows",
                advice,
            )

    def at_risk(self) -> Survival:
        """The response for risk sets, in which only a subject's first row is at risk at 0."""
        start = self.survival.start
        again = (start == 0) & (self.previous >= 0) & (self.survival.stop > 0)
        return replace(self.survival, start=np.where(again, np.finfo(float).tiny, start))

    def sums_before(self, values: Floats) -> Floats:
        """The sum of some values over the subject's earlier rows."""
        ordered, out = values[self.order], np.empty_like(values)
        out[self.order] = np.cumsum(ordered) - ordered
        return out - out[self.first][self.subjects]

    def earlier_events(self) -> Ints:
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
        origins, out = np.where(before < 0, 0, self.survival.stop[before]), np.empty(len(before))
        out[self.order] = origins[
            np.maximum.accumulate(np.where(resets, np.arange(len(before)), 0))
        ]
        return out

    def counts(self) -> dict[str, float]:
        ended = {
            f"Terminal events, {name}": int(flags.sum()) for name, flags in self.terminal.items()
        }
        return {"Subjects": len(self), **self.survival.counts(), **ended}
