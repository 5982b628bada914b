"""The response ``Interval(left, right, entry)``, alone or beside the time of death."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError, SpecificationWarning

from smsurv._messages import warn
from smsurv._types import Bools, Floats
from smsurv.formula._parse import Call, ParsedFormula
from smsurv.likelihood._onsets import FollowUp
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival, read_events, read_times


def open_columns(formula: ParsedFormula, others: list[str]) -> set[str]:
    """The columns of the bounds, where a missing value is information, unless used elsewhere."""
    call = formula.responses[0]
    if call.name != "Interval":
        return set()
    rest = [own.columns for key, own in call.arguments.items() if key == "entry"]
    rest += [tuple(other.columns) for other in formula.responses[1:]]
    for name in (call.arguments[key].text for key in ("left", "right")):
        if name in formula.right.columns and not any(name in own for own in rest):
            raise ValueError(
                f"{name!r} is a bound of {call.label}, so it cannot also be a covariate. On the "
                "right side the time axis is t, as in s(t) or log(t)."
            )
    used = {*formula.right.columns, *others, *(name for own in rest for name in own)}
    return {name for key in ("left", "right") for name in call.arguments[key].columns} - used


def _bounds(call: Call, sample: Sample) -> tuple[Floats, Floats, Floats]:
    """Entry, left and right; the last two are NaN where there is none."""
    left, right = (read_times(call, key, sample, open_ended=True) for key in ("left", "right"))
    entry = read_times(call, "entry", sample) if "entry" in call.arguments else np.zeros(len(left))
    _refuse(call, sample, np.isinf(left), "{left} is infinite")
    right = np.where(np.isinf(right), np.nan, right)
    _refuse(call, sample, left > right, "{left} is after {right}")
    return entry, left, right


def _refuse(
    call: Call,
    sample: Sample,
    wrong: Bools,
    fault: str,
    advice: str = "Correct these rows or drop them.",
    **more: str,
) -> None:
    if wrong.any():
        names = {"entry": "the entry at 0"} | {
            key: repr(own.text) for key, own in call.arguments.items()
        }
        raise ValueError(
            f"In {call.label}, {fault.format(**names, **more)} in {sample.rows(wrong)}. {advice}"
        )


def _finite(*times: Floats) -> Floats:
    every = np.concatenate(times)
    return every[np.isfinite(every)]


def read_interval(call: Call, sample: Sample, missing: str) -> tuple[Survival, Floats, Sample]:
    """The response, the times that default knots come from, and the rows that have a bound."""
    entry, left, right = _bounds(call, sample)
    unknown = np.isnan(left) & np.isnan(right)
    if unknown.any():
        if missing == "raise":
            raise MissingDataError(f"{call.label} has neither bound in {sample.rows(unknown)}.")
        return read_interval(call, sample.without(unknown, "neither bound"), missing)
    _refuse(call, sample, left < entry, "{left} is before {entry}")
    advice = "An event must come after the entry. Correct these rows or drop them."
    _refuse(call, sample, right <= entry, "{right} is not after {entry}", advice)
    seen = _finite(left, right, entry if "entry" in call.arguments else right)
    left, event = np.where(np.isnan(left), entry, left), np.isfinite(right)
    return Survival(call.label, entry, left, event, np.where(event, right, left)), seen, sample


@dataclass(frozen=True, eq=False)
class Visits:
    """What is seen of illness and death. `right` is NaN for those never seen ill."""

    entry: Floats
    left: Floats
    right: Floats
    time: Floats
    dead: Bools
    semi_markov: bool
    knot_times: Floats

    @classmethod
    def read(cls, formula: ParsedFormula, sample: Sample, semi_markov: bool) -> "Visits":
        call, death = formula.responses
        if "start" in death.arguments:
            raise ValueError(
                f"{death.label} takes no start here: write Interval(left, right, entry=...)."
            )
        (entry, left, right), time = _bounds(call, sample), read_times(death, "stop", sample)
        end, prevalent = repr(death.arguments["stop"].text), right <= entry
        _refuse(call, sample, time <= entry, "the last news {time} is not after {entry}", time=end)
        _refuse(
            call,
            sample,
            np.fmax(left, right) > time,
            "{left} or {right} is after the last news {time}",
            time=end,
        )
        advice = "The state at entry must be known: if they were healthy then, set it to the entry."
        _refuse(call, sample, (left < entry) & ~prevalent, "{left} is before {entry}", advice)
        dead, seen = (
            read_events(death, sample),
            _finite(left, right, time, entry if "entry" in call.arguments else time),
        )
        if semi_markov:
            advice = "The semi-Markov clock needs a bound on their onset: give one, or drop them."
            _refuse(
                call,
                sample,
                prevalent & np.isnan(left),
                "{left} is missing for people ill at entry",
                advice,
            )
        if np.isfinite(right).all():
            name = call.arguments["right"].text
            warn(
                f"Every one of the {len(right):,} rows has an onset, so nobody can have died "
                "healthy. If those never seen ill are coded left == right with a flag, as for "
                "SmoothHazard, that is read here as an exact onset. Convert them: "
                f"{name} = {name}.where(flag == 1).",
                SpecificationWarning,
            )
        return cls(
            entry,
            np.where(np.isnan(left), np.fmin(entry, right), left),
            right,
            time,
            dead,
            semi_markov,
            seen,
        )

    @property
    def prevalent(self) -> Bools:
        return self.right <= self.entry

    def to_frame(self) -> pd.DataFrame:
        columns = {
            "entry": self.entry,
            "left": self.left,
            "right": np.nan_to_num(self.right, nan=np.inf),
        }
        return pd.DataFrame({**columns, "time": self.time, "dead": self.dead})

    def counts(self) -> dict[str, float]:
        never, incident = np.isnan(self.right), self.right > self.entry
        patterns = {
            "Onset in an interval": incident & (self.left < self.right),
            "Exact onset": incident & (self.left == self.right),
            "Never seen ill, last state unknown": never & (self.left < self.time),
            "Known healthy to the end": never & (self.left == self.time),
            "Ill at entry": self.prevalent,
            "Deaths": self.dead,
            "Deaths after a known onset": self.dead & ~never,
            "Rows starting after 0": self.entry > 0,
        }
        return {name: int(rows.sum()) for name, rows in patterns.items()}

    def courses(self, from_zero: bool) -> FollowUp:
        """The terms of the likelihood; `from_zero`, each over the chance of being seen at all."""
        never, prevalent, size = np.isnan(self.right), self.prevalent, len(self.time)
        entry, left, right = self.entry, self.left, np.where(never, self.time, self.right)
        if self.semi_markov:
            entry = np.where(prevalent, left, entry)
        else:
            left, right = (
                np.where(prevalent, 0 if from_zero else entry, left),
                np.where(prevalent, entry, right),
            )
        given = prevalent & (left == right) & ((right == 0) | (not from_zero))
        entry = 0 * entry if from_zero else entry
        seen = FollowUp(
            np.arange(size),
            entry,
            left,
            right,
            self.time,
            self.dead,
            ~never | (left < right),
            given,
            never,
            np.ones(size),
        )
        selection = replace(
            seen,
            time=self.entry,
            dead=np.zeros(size, dtype=bool),
            onset=prevalent,
            direct=~prevalent,
            sign=-seen.sign,
        )
        return seen.join(selection.take(np.flatnonzero(self.entry > entry)))

    def stand_ins(self) -> list[Survival]:
        """Rows at risk of each transition as if onsets came halfway: for starts and for tests."""
        never, prevalent = np.isnan(self.right), self.prevalent
        halfway = (self.left + np.where(never, self.time, self.right)) / 2
        leaving = np.maximum(np.where(never, self.time, halfway), self.entry)
        # Those whose last state is unknown are taken as ill only if nobody was seen to die ill.
        ill = ~never if (self.dead & ~never).any() else ~never | (self.left < self.time)
        origin = halfway if self.semi_markov else 0
        sick = (
            np.where(ill, np.maximum(halfway, self.entry), self.time) - origin,
            self.time - origin,
        )
        onset = ~never & ~prevalent
        return [
            Survival(
                "01", self.entry, leaving, onset if onset.any() else never & (self.left < self.time)
            ),
            Survival("02", self.entry, leaving, never & self.dead),
            Survival("12", *sick, ill & self.dead),
        ]
