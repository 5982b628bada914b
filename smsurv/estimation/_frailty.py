"""What fitting asks of a model's frailties, and the commonest kind: the term ``frailty(g)``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._types import Bools, Floats, Ints
from smsurv.estimation._solution import Findings, Variance
from smsurv.formula._parse import RightSide
from smsurv.hazard._rules import Integral
from smsurv.likelihood._frailty import FrailtyBlock, GroupedBlock
from smsurv.likelihood._groups import Groups
from smsurv.likelihood._laws import LAWS, SMALLEST_VARIANCE
from smsurv.likelihood._spells import Spells
from smsurv.prediction._one_hazard import FittedFrailty, GroupEffects
from smsurv.response._frailty import FrailtyTerm
from smsurv.results._record import FitRecord
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._passes import Likelihood

START_VARIANCE = 0.5
# A Newton step multiplies a variance by at most exp(2).
_LARGEST_LOG_STEP = 2


def variance_parameter(label: str) -> Coordinates:
    """The logarithm of a frailty's variance."""
    lower = np.log(SMALLEST_VARIANCE)
    return Coordinates.extra(f"log_var[{label}]", "variance", lower, max_step=_LARGEST_LOG_STEP)


class NullModel(NamedTuple):
    """Fewer frailties, and the distribution of the likelihood ratio against them.

    That is a mixture of chi-square distributions; ``weights[j]`` is the share of j degrees.
    `untested` names the parameters that the smaller model keeps in another form.
    """

    frailty: "Frailty"
    weights: Sequence[float]
    untested: Sequence[str] = ()


class FinerRule(NamedTuple):
    """The same frailties under more nodes, and the most that these may move the log-likelihood."""

    frailty: "Frailty"
    tolerance: float


class Frailty:
    """The frailties that a likelihood integrates out. This base class stands for none.

    Their parameters come after those of the hazards.
    """

    @property
    def pilot_steps(self) -> int:
        """The Newton steps of the fit without frailties that gives the hazards their start."""
        return 0

    @property
    def held_at_first(self) -> bool:
        """Whether the last parameter stays at its start until the others are near theirs."""
        return False

    def coordinates(self) -> list[Coordinates]:
        """The parameters."""
        return []

    def start(self) -> list[float]:
        """Their starting values."""
        return []

    def null(self, reduced: FitRecord | None = None) -> NullModel:
        """The frailties of the fit `reduced`, or by default none."""
        return NullModel(Frailty(), (1.0,))

    def finer_rule(self) -> FinerRule | None:
        """How to check the integrals over the frailties, if their rule has a fixed size."""
        return None

    def check_clusters(self, clusters: Ints) -> None:
        """Raise if the clusters of a sandwich would split a group."""

    def effects(self, likelihood: Likelihood, raw: Floats) -> pd.DataFrame:
        """The predicted log frailties: one row per group, and one column per frailty."""
        return pd.DataFrame()

    def report(self, findings: Findings, effects: pd.DataFrame) -> Any:
        """Add the variances to the findings. Returns what predictions need of the frailties."""
        return None


@dataclass(frozen=True, eq=False)
class SharedFrailty(Frailty):
    """One frailty per group, which multiplies a single hazard. Its parameter is a log variance.

    Attributes
    ----------
    place : int
        Its place among the formula's ``re()`` and ``frailty()`` terms.
    truncated : ndarray of bool, of shape (nobs,)
        The rows that are seen only because their group was event-free at their start.
    """

    term: FrailtyTerm
    place: int
    truncated: Bools
    steps: int = 6

    @classmethod
    def of(
        cls, term: FrailtyTerm, right: RightSide, weights: Floats, truncated: Bools, steps: int = 6
    ) -> "SharedFrailty":
        """The frailty of a right side; `steps` are its `pilot_steps`."""
        term.check_constant(weights, "A weight", "since it repeats the whole group")
        labels = [call.label for call in right.named("re", "frailty")]
        return cls(term, labels.index(term.label), truncated, steps)

    @property
    def pilot_steps(self) -> int:
        return self.steps

    def coordinates(self) -> list[Coordinates]:
        return [variance_parameter(self.term.label)]

    def start(self) -> list[float]:
        return [np.log(START_VARIANCE)]

    def null(self, reduced: FitRecord | None = None) -> NullModel:
        return NullModel(Frailty(), (0.5, 0.5))

    def check_clusters(self, clusters: Ints) -> None:
        self.term.check_constant(clusters, "The cluster", "whose rows are not independent")

    def notes(self) -> list[str]:
        """What a summary says of it."""
        notes = ["The ratios compare subjects of equal frailty."]
        if self.truncated.any():
            notes.append("Late entries are truncated: the frailty's law is that at time 0.")
        return notes

    @property
    def block_rows(self) -> int | None:
        """The rows per block of the likelihood, if not the default."""
        return None

    def counts(self) -> dict[str, int]:
        """The counts of its groups, under their headings in a summary."""
        return {"Groups": len(self.term.levels)}

    def groups(self, rows: Ints, weights: Floats) -> Groups:
        """The groups of some rows. There is one weight per row of the sample."""
        return Groups.of(self.term.codes[rows], rows, weights[rows])

    def block(
        self, spells: Spells, rows: Ints, weights: Floats, before_entry: Integral | None
    ) -> GroupedBlock:
        """The likelihood of some rows, which are whole groups."""
        groups = self.groups(rows, weights)
        return FrailtyBlock(spells, groups, LAWS[self.term.dist], before_entry)

    def is_frailty_of(self, reduced: FitRecord) -> bool:
        """Whether another fit has a single frailty, with these groups and this distribution."""
        if reduced.variances is None:
            return False
        distributions = reduced.variances.table["law"]
        frailties = distributions[distributions.isin(LAWS)]
        same_distribution = frailties.tolist() == [self.term.dist]
        return same_distribution and self.term.has_groups_of(frailties.index[0])

    def effects(self, likelihood: Likelihood, raw: Floats) -> pd.DataFrame:
        modes = np.zeros(len(self.term.levels))
        for rows, block_modes in likelihood.each("modes", raw):
            modes[self.term.codes[rows]] = block_modes
        return pd.DataFrame({self.term.label: modes}, self.term.levels)

    def report(self, findings: Findings, effects: pd.DataFrame) -> GroupEffects:
        return self.report_at(findings, effects[self.term.label].to_numpy(), -1)

    def report_at(self, findings: Findings, modes: Floats, from_end: int) -> FittedFrailty:
        """`report`, given the groups' modes and the negative place of the log variance."""
        term = self.term
        variance, error = findings.variance_at(from_end)
        if not variance:
            modes = np.zeros(len(modes))
        predicted = pd.Series(modes, term.levels.rename(term.group.text))
        findings.variances.insert(
            self.place, Variance(term.label, term.dist, variance, error, predicted)
        )
        position = len(findings.solution.raw) + from_end if variance else None
        return FittedFrailty(term.dist, position, term.group, predicted)


def has_frailty(record: FitRecord) -> bool:
    """Whether a fit integrates over any frailty."""
    return any(term.kind == "variance" for term in record.terms)
