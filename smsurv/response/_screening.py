"""What choosing the rows showed, and the warnings that it calls for.

Everything here adds up over parts of the data, since one partition is no evidence on its own.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import count, warn
from smsurv._table import warn_of_missing_codes, warn_of_twins

# Fewer dropped rows than this show no pattern.
_FEWEST_ROWS = 5
# A larger share of all rows is worth a warning. The summary counts any smaller one.
_LARGE_SHARE = 0.25
# An event column with no zero, and more blanks than this share, may mean blank for no event.
_BLANK_SHARE = 0.1


def is_large_share(dropped: int, rows: int) -> bool:
    """Whether so many rows are dropped that the user should hear of it."""
    return dropped >= _FEWEST_ROWS and dropped > _LARGE_SHARE * rows


def _joined(
    first: Mapping[str, frozenset[str]], second: Mapping[str, frozenset[str]]
) -> dict[str, frozenset[str]]:
    return {
        name: first.get(name, frozenset()).union(second.get(name, ()))
        for name in {**first, **second}
    }


@dataclass(frozen=True)
class Screening:
    """Counts of the rows that lack a value, and the levels of the text that a model reads.

    Attributes
    ----------
    rows, dropped : Counter
        All the rows, and the incomplete ones, by outcome: "event", "censored", or "unknown" if
        the outcome is itself missing.
    zeros : int
        The rows in which the event's column says 0 or False.
    missing : Counter
        For each column, argument or expression, the rows that are dropped for its missing value.
    uncovered : Counter
        For each expression, the rows that its mapping leaves without a value.
    levels, event_levels : dict
        The text in each factor, and in each column that the event is read from.
    kinds, dropped_kinds : Counter
        All the rows, and the incomplete ones, of each cause, transition and terminal event.
    cut_short : int
        The subjects who lose their last row and keep an earlier one, if chance cannot explain it.
    """

    rows: Counter[str] = field(default_factory=Counter)
    dropped: Counter[str] = field(default_factory=Counter)
    zeros: int = 0
    missing: Counter[str] = field(default_factory=Counter)
    uncovered: Counter[str] = field(default_factory=Counter)
    levels: Mapping[str, frozenset[str]] = field(default_factory=dict)
    event_levels: Mapping[str, frozenset[str]] = field(default_factory=dict)
    kinds: Counter[str] = field(default_factory=Counter)
    dropped_kinds: Counter[str] = field(default_factory=Counter)
    cut_short: int = 0

    def __add__(self, other: "Screening") -> "Screening":
        return Screening(
            self.rows + other.rows,
            self.dropped + other.dropped,
            self.zeros + other.zeros,
            self.missing + other.missing,
            self.uncovered + other.uncovered,
            _joined(self.levels, other.levels),
            _joined(self.event_levels, other.event_levels),
            self.kinds + other.kinds,
            self.dropped_kinds + other.dropped_kinds,
            self.cut_short + other.cut_short,
        )

    @property
    def sources(self) -> str:
        """Where values are missing, and in how many rows."""
        return ", ".join(f"{name} ({count(rows)})" for name, rows in self.missing.most_common())

    @property
    def blank_may_mean_censored(self) -> bool:
        """Whether the event looks as if it was left blank for those who had none."""
        blanks = self.dropped["unknown"]
        if blanks < _FEWEST_ROWS:
            return False
        if 0 < self.rows["censored"] < blanks:
            return True
        return not self.zeros and blanks > _BLANK_SHARE * self.rows.total()

    def _lost_kinds(self) -> list[str]:
        """In words, each kind of event of which most are dropped."""
        losses = []
        for kind, dropped in self.dropped_kinds.most_common():
            if dropped >= _FEWEST_ROWS and dropped > self.kinds[kind] - dropped:
                losses.append(f"{dropped:,} of the {self.kinds[kind]:,} {kind}")
        return losses

    def _concern(self) -> str:
        """Why the rows that are left may mislead; empty if there is no sign of it."""
        dropped = self.dropped
        if self.blank_may_mean_censored:
            return (
                f"The event is blank in {count(dropped['unknown'])}. If that means no event, "
                "dropping them overstates the risk: fill it in, as in Surv(time, cause.fillna(0))."
            )
        for outcome, noun, bias in (
            ("censored", "censored row", "overstates"),
            ("event", "event", "understates"),
        ):
            left = self.rows[outcome] - dropped[outcome]
            if dropped[outcome] >= _FEWEST_ROWS and dropped[outcome] > left:
                loss = f"They hold {dropped[outcome]:,} of the {count(self.rows[outcome], noun)}"
                if not left:
                    loss = f"Without them no {noun} is left"
                return f"{loss}, so the fit likely {bias} the risk. Fill the values in."
        if losses := self._lost_kinds():
            return (
                f"They hold {', and '.join(losses)}, so the fit likely understates the risk of "
                "these. Fill the values in."
            )
        if dropped["unknown"] >= _FEWEST_ROWS and dropped["unknown"] > self.rows["event"]:
            return (
                f"The event is blank in more rows than the {self.rows['event']:,} that have one. "
                "If those are events of unknown cause, give them a cause of their own."
            )
        if self.cut_short >= _FEWEST_ROWS:
            return (
                f"They hold the last rows of {count(self.cut_short, 'subject')} whose earlier rows "
                "stay. These count as censored early, which biases the fit if the values are "
                "missing because of how the follow-up ended. Fill the values in."
            )
        if is_large_share(dropped.total(), self.rows.total()):
            return (
                "The complete rows may not stand for the others. Fill the values in, or drop "
                "these rows yourself."
            )
        return ""

    def warn(self) -> None:
        """Warn of dropped rows that may bias the fit, and of dirty text."""
        if concern := self._concern():
            sources = ", and ".join(
                f"{name} is missing in {count(rows)}" for name, rows in self.missing.most_common()
            )
            warn(
                f"{self.dropped.total():,} of {count(self.rows.total())} are dropped: {sources}. "
                f"{concern}",
                SpecificationWarning,
            )
        for text, rows in self.uncovered.items():
            warn(
                f"{text} is missing in {count(rows)} that its mapping does not cover, and these "
                "are dropped. Cover every value, or leave these rows out with subset=.",
                SpecificationWarning,
            )
        for name, levels in self.levels.items():
            warn_of_missing_codes(name, levels)
        for name, levels in _joined(self.levels, self.event_levels).items():
            warn_of_twins(name, levels)
