"""The shared frailties of an illness-death model: their parameters, their test and their report."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import comb

import numpy as np
import pandas as pd

from smsurv._messages import listing
from smsurv.estimation._record_builder import RecordBuilder, Variance
from smsurv.formula._parse import RightSide
from smsurv.likelihood._illness_death import FrailtyStructure
from smsurv.likelihood._laws import SMALLEST_VARIANCE
from smsurv.models.multistate._quantities import TRANSITIONS, FittedEffects
from smsurv.response._frailty import FrailtyTerm
from smsurv.response._sample import Sample
from smsurv.results._record import FitRecord
from smsurv.solver._coordinates import Coordinates

_START_SPREAD = 0.5


@dataclass(frozen=True, eq=False)
class TransitionFrailties:
    """`term` gives the groups, which all share, or is None; `labels` has one entry an effect."""

    term: FrailtyTerm | None
    effects: FrailtyStructure
    labels: Sequence[str]

    @classmethod
    def read(
        cls, rights: Sequence[RightSide], sample: Sample, correlated: bool
    ) -> "TransitionFrailties":
        found = (FrailtyTerm.find(right, sample) for right in rights)
        terms = {j: term for j, term in enumerate(found) if term is not None}
        if correlated and len(terms) < 2:
            raise ValueError("correlated=True needs frailty() on at least two transitions.")
        if len({term.group.key for term in terms.values()}) > 1:
            names = listing(dict.fromkeys(term.group.text for term in terms.values()))
            raise ValueError(f"The transitions' frailties must share one grouping, not {names}.")
        for term in terms.values():
            truncated = term.call.arguments.get("truncated")
            if term.dist != "lognormal" or (truncated is not None and truncated.source != "True"):
                raise ValueError(
                    f"{term.label} cannot be used here: the effects are log-normal, and entry= "
                    f"always means truncation. Write frailty({term.group.text})."
                )
        labels = [f"{TRANSITIONS[j]}:{term.label}" for j, term in terms.items()]
        return cls(
            next(iter(terms.values()), None), FrailtyStructure(list(terms), correlated), labels
        )

    def coordinates(self) -> list[Coordinates]:
        labels = self.labels
        names = (
            f"chol[{labels[i]}, {labels[j]}]" if self.effects.correlated else f"sd[{labels[i]}]"
            for i, j in self.effects.entries
        )
        return [Coordinates.extra(name, "variance", max_step=0.5) for name in names]

    def start(self) -> list[float]:
        return [_START_SPREAD * (i == j) for i, j in self.effects.entries]

    def reduced_to(self, reduced: FitRecord | None) -> "TransitionFrailties":
        """Those of them that another fit has; none if there is no such fit."""
        labels, parameters = [], 0
        if reduced is not None and reduced.variances is not None:
            labels = list(reduced.variances.table.index)
            parameters = sum(term.kind == "variance" for term in reduced.terms)
        kept = [j for j, label in enumerate(self.labels) if label in labels]
        effects = FrailtyStructure([self.effects.carriers[j] for j in kept], parameters > len(kept))
        if len(effects.entries) != parameters:
            raise ValueError("reduced has a frailty that this model lacks.")
        return TransitionFrailties(self.term, effects, [self.labels[j] for j in kept])

    def mixture(self, reduced: "TransitionFrailties") -> list[float]:
        """The weights of the chi-square laws of a likelihood ratio against fewer frailties."""
        fewer = len(self.effects.entries) - len(reduced.effects.entries)
        if not self.effects.correlated:
            return [comb(fewer, j) / 2**fewer for j in range(fewer + 1)]
        if len(reduced.effects) == len(self.effects):
            return [0.0] * fewer + [1.0]
        # Exact for one more effect; for several, the largest that the p-value can be.
        return [0.0] * (fewer - 1) + [0.5, 0.5]

    def report(self, report: RecordBuilder) -> FittedEffects | None:
        """Add the variances and the predicted effects to a report."""
        frailty, effects, raw = self.term, self.effects, report.fit.raw
        if frailty is None:
            return None
        size = len(effects.entries)
        root, means = effects.root(raw[-size:]), np.zeros((len(frailty.levels), len(effects)))
        for positions, own in report.likelihood.each("means", raw):
            means[frailty.codes[positions]] = own
        frame = pd.DataFrame(means, frailty.levels.rename(frailty.group.text), self.labels)
        covariance = root @ root.T
        for k, label in enumerate(self.labels):
            slope = np.array([2 * root[i, j] * (i == k) for i, j in effects.entries])
            error = np.sqrt(slope @ report.covariance[-size:, -size:] @ slope)
            variance, error = (
                (covariance[k, k], error) if covariance[k, k] > SMALLEST_VARIANCE else (0.0, np.nan)
            )
            report.variances.append(
                Variance(label, "lognormal", variance, error, frame[label].rename(None))
            )
        if len(report.variances) == len(effects) > 1:
            report.effects = frame
        if effects.correlated:
            table = pd.DataFrame(np.diag([own.variance for own in report.variances]))
            table.iloc[-len(effects) :, -len(effects) :] = covariance
            labels = [own.label for own in report.variances]
            report.frailty_covariance = table.set_axis(labels).set_axis(labels, axis=1)
            if np.abs(np.diag(root)).min() ** 2 < SMALLEST_VARIANCE:
                report.notes.append(
                    "The frailties' covariance is singular: on the boundary, as at a correlation "
                    "of 1 or -1."
                )
        return FittedEffects(effects, len(raw) - size, frailty.group, frame)
