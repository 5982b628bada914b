"""The response ``Interval(left, right, entry)``, alone or beside the time of death."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError, SpecificationWarning

from smsurv._messages import warn
from smsurv._types import Bools, Floats
from smsurv.formula._calls import Call
from smsurv.formula._parse import ParsedFormula
from smsurv.likelihood._onsets import FollowUp
from smsurv.response._bounds import Bounds, read_bounds, refuse_rows
from smsurv.response._codes import warn_of_coded_times
from smsurv.response._sample import Sample
from smsurv.response._screening import is_large_share
from smsurv.response._survival import Survival, read_events, read_times


def _finite(*times: Floats) -> Floats:
    joined = np.concatenate(times)
    return joined[np.isfinite(joined)]


def _without_unbounded(call: Call, sample: Sample, unbounded: Bools, missing: str) -> Sample:
    """Drop the rows that have neither bound."""
    if missing == "raise":
        raise MissingDataError(f"{call.label} has neither bound in {sample.rows(unbounded)}.")
    kept = sample.without(unbounded, "neither bound")
    if is_large_share(int(unbounded.sum()), len(sample)):
        warn(
            f"Both bounds of {call.label} are missing in {sample.rows(unbounded)}, which are "
            "dropped. If these had no event, give their last visit as the left bound.",
            SpecificationWarning,
        )
    return kept


def read_interval(call: Call, sample: Sample, missing: str) -> tuple[Survival, Floats, Sample]:
    """The response, the times that default knots come from, and the rows that have a bound."""
    entry, left, right = read_bounds(call, sample)
    unbounded = np.isnan(left) & np.isnan(right)
    if unbounded.any():
        return read_interval(call, _without_unbounded(call, sample, unbounded, missing), missing)
    refuse_rows(call, sample, left < entry, "{left} is before {entry}")
    advice = "An event must come after the entry. Correct these rows or drop them."
    refuse_rows(call, sample, right <= entry, "{right} is not after {entry}", advice)
    knot_times = _finite(left, right, entry if "entry" in call.arguments else right)
    event = np.isfinite(right)
    stop = np.where(np.isnan(left), entry, left)
    until = np.where(event, right, stop)
    return Survival(call.label, entry, stop, event, until), knot_times, sample


def _check_visits(call: Call, sample: Sample, bounds: Bounds, time: Floats, time_name: str) -> None:
    """The entry, the visits and the last news must come in that order."""
    entry, left, right = bounds
    fault = "the last news {time} is not after {entry}"
    refuse_rows(call, sample, time <= entry, fault, time=time_name)
    fault = "{left} or {right} is after the last news {time}"
    advice = (
        "Correct these rows or drop them. For those never seen ill, leave the right bound missing."
    )
    refuse_rows(call, sample, np.fmax(left, right) > time, fault, advice, time=time_name)
    prevalent = right <= entry
    advice = "The state at entry must be known: if they were healthy then, set it to the entry."
    refuse_rows(call, sample, (left < entry) & ~prevalent, "{left} is before {entry}", advice)


def _warn_that_all_are_ill(call: Call, rows: int) -> None:
    name = call.arguments["right"].text
    warn(
        f"Every one of the {rows:,} rows has an onset, so nobody can have died healthy. If those "
        "never seen ill are coded left == right with a flag, as for SmoothHazard, that is read "
        f"here as an exact onset. Convert them: {name} = {name}.where(flag == 1).",
        SpecificationWarning,
    )


@dataclass(frozen=True, eq=False)
class Visits:
    """What is seen of illness and death.

    Attributes
    ----------
    entry : ndarray of shape (nobs,)
        The start of follow-up.
    left, right : ndarray of shape (nobs,)
        The last time seen healthy, and the first seen ill: NaN for those never seen ill.
    time, dead : ndarray of shape (nobs,)
        The last news, and whether it is of a death.
    semi_markov : bool
        Whether the hazard of death after illness runs on the time since onset.
    knot_times : ndarray
        The times that default knots come from.
    onset_matters : bool
        Whether the hazard of death after illness depends on the time of onset, through its clock
        or as a covariate. The onsets of those ill at entry then count.
    """

    entry: Floats
    left: Floats
    right: Floats
    time: Floats
    dead: Bools
    semi_markov: bool
    knot_times: Floats
    onset_matters: bool

    @classmethod
    def read(
        cls, formula: ParsedFormula, sample: Sample, semi_markov: bool, reads_onset: bool = False
    ) -> "Visits":
        """Read and check ``Interval(...) + Surv(...)``. With `reads_onset`, 12 has the onset."""
        call, death = formula.responses
        if "start" in death.arguments:
            raise ValueError(
                f"{death.label} takes no start here, since the model reads one row per person. For "
                "late entry, write Interval(left, right, entry=...). For a covariate that changes "
                "at a known time, write a term in time, such as I(t > change)."
            )
        bounds = read_bounds(call, sample)
        time = read_times(death, "stop", sample)
        warn_of_coded_times(death, sample, time)
        _check_visits(call, sample, bounds, time, repr(death.arguments["stop"].text))
        entry, left, right = bounds
        dead = read_events(death, sample)
        onset_matters = semi_markov or reads_onset
        if onset_matters:
            undated = (right <= entry) & np.isnan(left)
            reason = "The semi-Markov clock" if semi_markov else "The covariate 'onset'"
            advice = f"{reason} needs a bound on their onset: give one, or drop them."
            refuse_rows(call, sample, undated, "{left} is missing for people ill at entry", advice)
        if np.isfinite(right).all():
            _warn_that_all_are_ill(call, len(right))
        knot_times = _finite(left, right, time, entry if "entry" in call.arguments else time)
        left = np.where(np.isnan(left), np.fmin(entry, right), left)
        return cls(entry, left, right, time, dead, semi_markov, knot_times, onset_matters)

    @property
    def prevalent(self) -> Bools:
        """Whether each subject was ill at entry."""
        return self.right <= self.entry

    def to_frame(self) -> pd.DataFrame:
        columns = {
            "entry": self.entry,
            "left": self.left,
            "right": np.nan_to_num(self.right, nan=np.inf),
            "time": self.time,
            "dead": self.dead,
        }
        return pd.DataFrame(columns)

    def counts(self) -> dict[str, float]:
        """What a summary says of the follow-up."""
        never_ill = np.isnan(self.right)
        incident = self.right > self.entry
        patterns = {
            "Onset in an interval": incident & (self.left < self.right),
            "Exact onset": incident & (self.left == self.right),
            "Never seen ill, last state unknown": never_ill & (self.left < self.time),
            "Known healthy to the end": never_ill & (self.left == self.time),
            "Ill at entry": self.prevalent,
            "Deaths": self.dead,
            "Deaths after a known onset": self.dead & ~never_ill,
            "Rows starting after 0": self.entry > 0,
        }
        return {name: int(rows.sum()) for name, rows in patterns.items()}

    def courses(self, from_zero: bool) -> FollowUp:
        """The terms of the likelihood.

        There is one term per subject. A term that starts before the subject's entry is divided by
        the chance of the state at entry, which is a second term with a negative sign.

        Parameters
        ----------
        from_zero : bool
            Whether every term starts at time 0, as it must under a frailty.

        Returns
        -------
        FollowUp
        """
        size = len(self.time)
        never_ill = np.isnan(self.right)
        prevalent = self.prevalent
        entry = self.entry
        left = self.left
        right = np.where(never_ill, self.time, self.right)
        if self.onset_matters:
            entry = np.where(prevalent, left, entry)
        else:
            left = np.where(prevalent, 0 if from_zero else entry, left)
            right = np.where(prevalent, entry, right)
        onset_is_given = prevalent & (left == right)
        if from_zero:
            onset_is_given &= right == 0
            entry = np.zeros(size)
        may_fall_ill = ~never_ill | (left < right)
        observed = FollowUp(
            np.arange(size),
            entry,
            left,
            right,
            self.time,
            self.dead,
            may_fall_ill,
            onset_is_given,
            never_ill,
            np.ones(size),
        )
        state_at_entry = replace(
            observed,
            time=self.entry,
            dead=np.zeros(size, dtype=bool),
            onset=prevalent,
            direct=~prevalent,
            sign=-observed.sign,
        )
        return observed.join(state_at_entry.take(np.flatnonzero(self.entry > entry)))

    def stand_ins(self) -> list[Survival]:
        """Rows at risk of each transition as if onsets came halfway: for starts and for tests."""
        never_ill = np.isnan(self.right)
        state_unknown = never_ill & (self.left < self.time)
        halfway = (self.left + np.where(never_ill, self.time, self.right)) / 2
        leaves_health = np.maximum(np.where(never_ill, self.time, halfway), self.entry)
        onset = ~never_ill & ~self.prevalent
        if not onset.any():
            onset = state_unknown
        ill = ~never_ill
        # Those whose last state is unknown are taken as ill only if nobody was seen to die ill.
        if not (self.dead & ill).any():
            ill = ill | state_unknown
        origin = halfway if self.semi_markov else 0
        falls_ill = np.where(ill, np.maximum(halfway, self.entry), self.time)
        return [
            Survival("01", self.entry, leaves_health, onset),
            Survival("02", self.entry, leaves_health, never_ill & self.dead),
            Survival("12", falls_ill - origin, self.time - origin, ill & self.dead),
        ]
