"""The frailties of a joint model: their parameters, their test and their report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr
from statsmodels.tools.sm_exceptions import EstimationWarning

from smsurv._types import Bools, Floats, Ints
from smsurv.estimation._frailty import START_VARIANCE, Frailty, NullModel, variance_parameter
from smsurv.estimation._solution import Findings, Variance
from smsurv.formula._expression import Expression
from smsurv.likelihood._joint_integral import Association
from smsurv.likelihood._joint_quadrature import all_powers
from smsurv.prediction._one_hazard import FittedFrailty
from smsurv.results._record import FitRecord
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._passes import Likelihood

# With little heterogeneity the likelihood can rise for ever as the variance falls and the power
# grows. The power stops here, and the summary says so.
_LARGEST_POWER = 15.0
# A variance under this is reported as zero.
_NEGLIGIBLE = 1e-4
# A variance is clearly positive if its Wald statistic passes the one-sided 5% point.
_CLEARLY_POSITIVE = 1.64


class Posterior(NamedTuple):
    """One row per subject: the events and those expected by process, and the modes by frailty."""

    events: Floats
    expected: Floats
    modes: Floats


@dataclass(frozen=True, eq=False)
class JointFrailty(Frailty):
    """The parameters are a log variance per frailty, then each power alpha that is estimated.

    Attributes
    ----------
    labels : sequence of str
        One per frailty.
    power_labels : sequence of str
        One per terminal event, or none if the model has no powers.
    subjects : ndarray of shape (nobs,)
        Each row's place among `subject_labels`, which are named after their column.
    truncated : ndarray of bool, of shape (nobs,)
        The first rows of the subjects who are seen only because they were alive at their start.
    """

    association: Association
    labels: Sequence[str]
    power_labels: Sequence[str]
    subjects: Ints
    subject_labels: pd.Index
    truncated: Bools

    @property
    def _estimated_powers(self) -> list[str]:
        """Their labels."""
        labelled = zip(self.power_labels, self.association.powers, strict=False)
        return [label for label, power in labelled if power is None]

    @property
    def pilot_steps(self) -> int:
        return 6

    @property
    def held_at_first(self) -> bool:
        return bool(self._estimated_powers)

    def coordinates(self) -> list[Coordinates]:
        parts = [variance_parameter(label) for label in self.labels]
        for label in self._estimated_powers:
            power = Coordinates.extra(label, "extra", -_LARGEST_POWER, _LARGEST_POWER, max_step=2)
            parts.append(replace(power, needs_previous=np.ones(1, dtype=bool)))
        return parts

    def start(self) -> list[float]:
        log_variances = [np.log(START_VARIANCE) for _ in self.labels]
        powers = [1.0 for _ in self._estimated_powers]
        return log_variances + powers

    def null(self, reduced: FitRecord | None = None) -> NullModel:
        if self.association.frailties == 2:
            return NullModel(Frailty(), (0.25, 0.5, 0.25))
        # Estimated powers fit noise even when there is no frailty. With three of them, a test that
        # took them as fixed would reject nearly half the time, so each counts as a degree. A lone
        # power counts as fixed, which is the usual test of the model with one terminal event.
        powers = len(self._estimated_powers)
        degrees = powers if powers > 1 else 0
        return NullModel(Frailty(), np.pad([0.5, 0.5], (degrees, 0)).tolist())

    def posterior(self, likelihood: Likelihood, raw: Floats) -> Posterior:
        """What each subject's rows say of its frailties, in the order of `subject_labels`."""
        by_block = zip(*likelihood.each("posterior", raw), strict=True)
        rows, events, expected, modes = (np.concatenate(parts) for parts in by_block)
        order = np.argsort(self.subjects[rows])
        return Posterior(events[order], expected[order], modes[order])

    def effects(self, likelihood: Likelihood, raw: Floats) -> pd.DataFrame:
        return pd.DataFrame(self.posterior(likelihood, raw).modes, self.subject_labels, self.labels)

    def _report_variances(self, findings: Findings, modes: pd.DataFrame) -> pd.DataFrame:
        """Add the variances and their Wald tests. Returns the modes, zero where a variance is."""
        modes = modes.copy()
        tests = {}
        for place, label in enumerate(self.labels):
            variance, error = findings.variance_at(place - self.association.extras)
            z = 0.0
            if variance < _NEGLIGIBLE:
                variance = 0.0
                error = np.nan
                modes[label] = 0.0
            else:
                z = variance / error
            effects = modes[label].rename(None)
            findings.variances.append(
                Variance(label, self.association.dist, variance, error, effects)
            )
            tests[f"Wald z, one-sided, of {label}"] = (z, np.nan, ndtr(-z))
        findings.tests = pd.DataFrame(
            list(tests.values()), list(tests), ["statistic", "df", "pvalue"]
        )
        return modes

    def _report_powers(self, findings: Findings) -> None:
        solution = findings.solution
        frailty = findings.variances[-1]
        labels = self._estimated_powers
        if not frailty.variance:
            findings.notes.append("With no frailty, alpha has no meaning and no standard error.")
        for place, label in enumerate(labels, -len(labels)):
            if frailty.variance and not solution.estimate.free[place]:
                findings.caution(
                    f"{label} is on its boundary, at {solution.params[place]:g}: the frailty acts "
                    "on the terminal event almost alone, and its variance means little. Fix "
                    "alpha, for example at 1.",
                    EstimationWarning,
                )
        if not frailty.variance > _CLEARLY_POSITIVE * frailty.se:
            findings.caution(
                "The variance of the frailty is not clearly positive, so alpha is poorly "
                "identified. Do not interpret it, or fix it with alpha=1.",
                EstimationWarning,
            )

    def report(self, findings: Findings, effects: pd.DataFrame) -> list[FittedFrailty]:
        """Returns, for each process, the predicted logarithm of its multiplier."""
        association = self.association
        modes = self._report_variances(findings, effects)
        if self._estimated_powers:
            self._report_powers(findings)
        terminal = [modes[label] for label in self.labels]
        if association.frailties == 1:
            estimated = findings.solution.params[-association.extras :][1:]
            terminal = [terminal[0] * power for power in all_powers(association.powers, estimated)]
        elif len(findings.variances) == len(self.labels):
            findings.effects = modes
        column = str(self.subject_labels.name)
        group = Expression(column, "_c0", {"_c0": column}, False)
        multipliers = [modes.sum(axis=1), *terminal]
        return [FittedFrailty(association.dist, None, group, effect) for effect in multipliers]
