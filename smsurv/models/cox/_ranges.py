"""The range of time over which each stratum was followed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import listing, warn
from smsurv._saved import saved
from smsurv._types import Bools, Floats, Ints
from smsurv.design._strata import Strata
from smsurv.estimation._problem import Problem
from smsurv.prediction._quantity import AtObservedTimes
from smsurv.response._survival import Survival
from smsurv.results._rows import Observed

# The shares of the follow-up by which a time may pass its end, or precede its first entry, without
# a warning. They let a user round the time.
_LATE_ALLOWANCE = 1e-3
_EARLY_ALLOWANCE = 1e-2
# A message gives a time to six digits.
_PRINTED_PRECISION = 1e-5


def over_all_strata(
    curves: Callable[[Problem, Ints], Sequence[Observed]], problem: Problem, rows: Ints
) -> list[Observed]:
    """Observed curves, beside which the model is drawn with no warning where a stratum ends."""
    marked = []
    for curve in curves(problem, rows):
        request = {**curve.request, "which": AtObservedTimes(curve.request["which"])}
        marked.append(curve._replace(request=request))
    return marked


def strata_in_words(strata: Strata, codes: Ints) -> str:
    """The words " in the stratum 'a'", or nothing in a model without strata."""
    if not strata.expressions:
        return ""
    distinct = np.unique(codes).tolist()
    noun = "stratum" if len(distinct) == 1 else "strata"
    return f" in the {noun} {listing(map(strata.label, distinct), 4)}"


@saved("strata_ranges", "first last rounded")
@dataclass(frozen=True, eq=False)
class StrataRanges:
    """Each stratum's first entry and last exit.

    Attributes
    ----------
    first, last : ndarray of shape (strata,)
    rounded : bool
        Whether they were rounded inwards to the times that a saved model keeps.
    """

    first: Floats
    last: Floats
    rounded: bool = False

    @classmethod
    def of(cls, survival: Survival, codes: Ints, n_strata: int, weights: Floats) -> "StrataRanges":
        """The ranges of the rows that have a weight. A stratum without any has (0, 0)."""
        first = np.full(n_strata, np.inf)
        last = np.zeros(n_strata)
        np.minimum.at(first, codes, np.where(weights > 0, survival.start, np.inf))
        np.maximum.at(last, codes, np.where(weights > 0, survival.stop, 0))
        return cls(np.minimum(first, last), last)

    def _limits(self) -> tuple[Floats, Floats]:
        """The earliest and the latest time of each stratum that get no warning."""
        if self.rounded:
            return self.first, self.last
        length = self.last - self.first
        return self.first - _EARLY_ALLOWANCE * length, self.last + _LATE_ALLOWANCE * length

    def at_times(self, times: Floats) -> "StrataRanges":
        """Ranges that warn alike at 0 and at some sorted times, and hold nobody's own time."""
        earliest, latest = self._limits()
        kept = np.union1d(0, times)
        first = kept.take(np.searchsorted(kept, earliest), mode="clip")
        return StrataRanges(first, kept[np.searchsorted(kept, latest, "right") - 1], rounded=True)

    def after_first_entry(self, codes: Ints, start: Floats) -> Bools:
        """Whether each row's start is after the first entry to its stratum, as that is printed."""
        return start > self.first[codes] * (1 + _PRINTED_PRECISION)

    def warn_of_extrapolation(
        self, strata: Strata, codes: Ints, start: float | Floats, times: Floats, any_start: bool
    ) -> None:
        """Warn if rows of the strata `codes` are followed from `start` to `times`, (rows, T).

        Unless the model takes `any_start`, it takes none after the first entry.
        """
        earliest, latest = self._limits()
        late: Bools = times.max(axis=1) > latest[codes]
        if late.any():
            end = "soon after" if self.rounded else "at"
            warn(
                f"Extrapolating to {times[late].max():.6g}, past the last follow-up {end} "
                f"{self.last[codes[late]].max():.6g}{strata_in_words(strata, codes[late])}. There "
                "the baseline has no more events.",
                DomainWarning,
            )
        early = start < earliest[codes]
        if early.any():
            lowest = np.full(len(codes), start)[early].min()
            entry = self.first[codes[early]].max()
            advice = f"Pass start={entry:.6g} or later."
            if not any_start:
                advice = f"The curve is that of those event-free then: pass start={entry:.6g}."
            warn(
                f"Extrapolating from {lowest:.6g}, before the first entry "
                f"{'by' if self.rounded else 'at'} {entry:.6g}"
                f"{strata_in_words(strata, codes[early])}: nobody was observed then. {advice}",
                DomainWarning,
            )
