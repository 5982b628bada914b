"""The shared frailties of an illness-death model: their parameters, their test and their report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import comb

import numpy as np
import pandas as pd

from smsurv._messages import listing
from smsurv._types import Floats, Ints
from smsurv.estimation._frailty import FinerRule, Frailty, NullModel
from smsurv.estimation._solution import Findings, Variance
from smsurv.formula._parse import RightSide
from smsurv.likelihood._laws import SMALLEST_VARIANCE
from smsurv.likelihood._transition_effects import FinerStructure, FrailtyStructure
from smsurv.models.illness_death._fitted_effects import FittedEffects
from smsurv.models.illness_death._states import TRANSITIONS
from smsurv.response._frailty import FrailtyTerm
from smsurv.response._sample import Sample
from smsurv.results._record import FitRecord
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._passes import Likelihood

# The standard deviation that each frailty starts from, and the most that a step may add to it.
_START_SPREAD = 0.5
_LARGEST_STEP = 0.5
# On so many groups, this error in the log-likelihood moves a variance by 0.1 standard errors.
_TOLERANCE = 0.1
_FEWEST_GROUPS = 100


def _check_one_effect(key: str, right: RightSide) -> None:
    """Refuse nested or crossed frailties, and slopes."""
    calls = right.named("frailty")
    reason = (
        "IllnessDeathModel integrates over one effect per transition and group, for each further "
        "one would multiply the cost"
    )
    if len(calls) > 1:
        raise ValueError(
            f"The transition {key} takes one frailty() term, but has {calls[0].label} and "
            f"{calls[1].label}: {reason}. Keep it for the smaller groups, and write the other as "
            f"in re({calls[1].arguments['g'].text}): re() terms may be nested or crossed."
        )
    for call in calls:
        if "slope" in call.arguments:
            group = call.arguments["g"].text
            raise ValueError(
                f"{call.label} cannot have a slope here: {reason}. For an independent random "
                f"slope, write frailty({group}) + re({group}, {call.arguments['slope'].text})."
            )


def _check_term(term: FrailtyTerm) -> None:
    advice = f"Write frailty({term.group.text})."
    if term.dist != "lognormal":
        raise ValueError(
            f"{term.label} cannot be used here: the effects are log-normal, since the "
            "transitions' effects are integrated together as one normal vector, and an unseen "
            f"onset takes away the gamma's closed form. {advice}"
        )
    truncated = term.call.arguments.get("truncated")
    if truncated is not None and truncated.source != "True":
        raise ValueError(
            f"{term.label} cannot be used here: entry= always means truncation, so the "
            f"log-normal effects have their distribution at time 0. {advice}"
        )


@dataclass(frozen=True, eq=False)
class TransitionFrailties(Frailty):
    """Normal effects on the log intensities, shared within groups.

    Their covariance is ``L L'``, and the parameters are the free entries of the triangle L.

    Attributes
    ----------
    term : FrailtyTerm or None
        It gives the groups, which all the effects share. None if there is no effect.
    labels : sequence of str
        One per effect.
    """

    term: FrailtyTerm | None
    structure: FrailtyStructure
    labels: Sequence[str]

    @classmethod
    def read(
        cls, right_sides: Sequence[RightSide], sample: Sample, correlated: bool
    ) -> "TransitionFrailties":
        """The ``frailty()`` terms of the transitions' right sides."""
        terms = {}
        for transition, right in enumerate(right_sides):
            _check_one_effect(TRANSITIONS[transition], right)
            term = FrailtyTerm.find(right, sample)
            if term is not None:
                terms[transition] = term
        if correlated and len(terms) < 2:
            raise ValueError("correlated=True needs frailty() on at least two transitions.")
        if len({term.group.key for term in terms.values()}) > 1:
            names = listing(dict.fromkeys(term.group.text for term in terms.values()))
            raise ValueError(
                f"The transitions' frailties must share one grouping, not {names}: the likelihood "
                "is one integral per group, over the effects of all its transitions. Keep "
                "frailty() for the smallest groups, and write the others with re()."
            )
        for term in terms.values():
            _check_term(term)
            term.check_constant(sample.weights(), "A weight", "since it repeats the whole group")
        labels = [f"{TRANSITIONS[number]}:{term.label}" for number, term in terms.items()]
        first_term = next(iter(terms.values()), None)
        return cls(first_term, FrailtyStructure(list(terms), correlated), labels)

    @property
    def pilot_steps(self) -> int:
        # With onsets unseen, the fit without frailties needs more steps than other models'.
        return 0 if self.term is None else 20

    def coordinates(self) -> list[Coordinates]:
        parts = []
        for row, column in self.structure.entries:
            name = f"sd[{self.labels[row]}]"
            if self.structure.correlated:
                name = f"chol[{self.labels[row]}, {self.labels[column]}]"
            parts.append(Coordinates.extra(name, "variance", max_step=_LARGEST_STEP))
        return parts

    def start(self) -> list[float]:
        return [_START_SPREAD if row == column else 0.0 for row, column in self.structure.entries]

    def finer_rule(self) -> FinerRule | None:
        if self.term is None:
            return None
        structure = FinerStructure(self.structure.carriers, self.structure.correlated)
        # The error grows with the number of groups, and a score's spread with its square root.
        groups = max(len(self.term.levels), _FEWEST_GROUPS)
        tolerance = _TOLERANCE * np.sqrt(groups / _FEWEST_GROUPS)
        return FinerRule(replace(self, structure=structure), tolerance)

    def check_clusters(self, clusters: Ints) -> None:
        if self.term is not None:
            self.term.check_constant(clusters, "The cluster", "whose rows are not independent")

    def _reduced_to(self, reduced: FitRecord | None) -> "TransitionFrailties":
        """Those of the effects that another fit has."""
        labels = []
        parameters = 0
        if reduced is not None and reduced.variances is not None:
            labels = list(reduced.variances.table.index)
            parameters = sum(term.kind == "variance" for term in reduced.terms)
        kept = [effect for effect, label in enumerate(self.labels) if label in labels]
        carriers = [self.structure.carriers[effect] for effect in kept]
        structure = FrailtyStructure(carriers, parameters > len(kept))
        if len(structure.entries) != parameters:
            raise ValueError("reduced has a frailty that this model lacks.")
        term = self.term if kept else None
        return TransitionFrailties(term, structure, [self.labels[effect] for effect in kept])

    def null(self, reduced: FitRecord | None = None) -> NullModel:
        fewer = self._reduced_to(reduced)
        df = len(self.structure.entries) - len(fewer.structure.entries)
        if not self.structure.correlated:
            # Each variance is independently on its boundary half of the time.
            return NullModel(fewer, [comb(df, j) / 2**df for j in range(df + 1)])
        weights = np.zeros(df + 1)
        if len(fewer.structure) == len(self.structure):
            # Only correlations are tested, and zero is inside their range.
            weights[-1] = 1
        else:
            # Exact for one more effect; for several, the largest that the p-value can be.
            weights[-2:] = 0.5
        return NullModel(fewer, weights.tolist())

    def effects(self, likelihood: Likelihood, raw: Floats) -> pd.DataFrame:
        assert self.term is not None
        means = np.zeros((len(self.term.levels), len(self.structure)))
        for rows, block_means in likelihood.each("means", raw):
            means[self.term.codes[rows]] = block_means
        return pd.DataFrame(means, self.term.levels.rename(self.term.group.text), self.labels)

    def _variance(self, effect: int, root: Floats, covariance: Floats) -> tuple[float, float]:
        """An effect's variance, ``sum_j L[effect, j]**2``, and its error by the delta method."""
        variance = root[effect] @ root[effect]
        if not variance > SMALLEST_VARIANCE:
            return 0.0, np.nan
        entries = self.structure.entries
        slope = np.array([2 * root[i, j] if i == effect else 0.0 for i, j in entries])
        return variance, np.sqrt(slope @ covariance @ slope)

    def _report_correlations(self, findings: Findings, root: Floats) -> None:
        size = len(self.structure)
        matrix = np.diag([entry.variance for entry in findings.variances])
        matrix[-size:, -size:] = root @ root.T
        labels = [entry.label for entry in findings.variances]
        findings.frailty_covariance = pd.DataFrame(matrix, labels, labels)
        if np.abs(np.diag(root)).min() ** 2 < SMALLEST_VARIANCE:
            findings.notes.append(
                "The frailties' covariance is singular: on the boundary, as at a correlation "
                "of 1 or -1."
            )

    def report(self, findings: Findings, effects: pd.DataFrame) -> FittedEffects:
        assert self.term is not None
        raw = findings.solution.raw
        size = len(self.structure.entries)
        root = self.structure.root(raw[-size:])
        for effect, label in enumerate(self.labels):
            variance, error = self._variance(effect, root, findings.covariance[-size:, -size:])
            predicted = effects[label].rename(None)
            findings.variances.append(Variance(label, "lognormal", variance, error, predicted))
        if len(findings.variances) == len(self.labels) > 1:
            findings.effects = effects
        if self.structure.correlated:
            self._report_correlations(findings, root)
        return FittedEffects(self.structure, len(raw) - size, self.term.group, effects)
