"""A frailty with a correlated random slope: ``frailty(g, slope=x)``."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from smsurv._types import Floats, Ints
from smsurv.design._arguments import learn_numbers
from smsurv.estimation._frailty import (
    START_VARIANCE,
    Frailty,
    NullModel,
    SharedFrailty,
    has_frailty,
    variance_parameter,
)
from smsurv.estimation._solution import Findings, Variance
from smsurv.hazard._rules import Integral
from smsurv.likelihood._laws import SMALLEST_VARIANCE
from smsurv.likelihood._slope_frailty import SlopeBlock, cholesky_factor
from smsurv.likelihood._spells import Spells
from smsurv.prediction._two_effects import FittedSlope, SlopeCovariate
from smsurv.response._frailty import FrailtyTerm, timeless_training
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival
from smsurv.results._record import FitRecord
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._passes import Likelihood

# The variance that the slope starts from, per standard deviation of its covariate.
_START_SLOPE_VARIANCE = 0.1
# The most that a Newton step may add to an entry of the Cholesky factor.
_LARGEST_STEP = 0.5
# A row has a hundred nodes or more, so blocks are small enough to stay in the processor's cache.
_BLOCK_ROWS = 1000


def _check_term(term: FrailtyTerm) -> None:
    slope = term.call.arguments["slope"]
    if slope.timed:
        raise ValueError(
            f"In {term.label}, the slope cannot depend on time, since each row's effect must "
            f"multiply its whole cumulative hazard. Write frailty({term.group.text}) + "
            f"re({term.group.text}, {slope.text}), or split the rows and use a column."
        )
    if slope.source.startswith("C("):
        raise ValueError(
            f"In {term.label}, the slope must be on one column of numbers, and {slope.text} is a "
            "factor. For two levels, write the indicator of one, as in slope=(arm == 'B')."
        )
    if term.dist != "lognormal":
        raise ValueError(
            f"In {term.label}, dist must be 'lognormal': the intercept and the slope are jointly "
            "normal. Remove dist= or slope=."
        )


def _check_identified(term: FrailtyTerm, x: Floats) -> None:
    name = term.call.arguments["slope"].text
    distinct = len(np.unique(x))
    if distinct == 1:
        raise ValueError(f"In {term.label}, {name} is constant, so it has no slope. Remove slope=.")
    if distinct == 2 and not len(term.mixed_groups(x)):
        raise ValueError(
            f"In {term.label}, {name} has two values and never varies within a group, so the data "
            "cannot determine two variances and a covariance. Remove slope=, or fit each value "
            f"of {name} apart."
        )


def _centre_and_scale(x: Floats, survival: Survival, weights: Floats) -> tuple[float, float]:
    """The mean and standard deviation of x over the events, which splitting rows leaves alone."""
    event_weights = weights * survival.event_counts
    if len(np.unique(x[event_weights > 0])) < 2:
        return float(x.mean()), float(x.std())
    centre = np.average(x, weights=event_weights)
    return float(centre), float(np.sqrt(np.average((x - centre) ** 2, weights=event_weights)))


@dataclass(frozen=True, eq=False)
class SlopeFrailty(SharedFrailty):
    """A normal intercept and slope per group, with a free covariance.

    The parameters are those of `SlopeBlock`, for the standardized covariate, so that the fit does
    not depend on the units or the origin of x. The report is for x itself.

    Attributes
    ----------
    z : ndarray of shape (nobs,)
        The standardized covariate.
    """

    covariate: SlopeCovariate = field(kw_only=True)
    z: Floats = field(kw_only=True)

    @classmethod
    def around(cls, intercept: SharedFrailty, survival: Survival, sample: Sample) -> "SlopeFrailty":
        """Add to a frailty the slope that its term names."""
        term = intercept.term
        _check_term(term)
        training = timeless_training(sample)
        expression, x = learn_numbers(term.call.arguments["slope"], term.label, training)
        _check_identified(term, x)
        centre, scale = _centre_and_scale(x, survival, sample.weights())
        covariate = SlopeCovariate(expression, centre, scale)
        z = covariate.standardized(sample.table)
        return cls(term, intercept.place, intercept.truncated, covariate=covariate, z=z)

    @property
    def labels(self) -> list[str]:
        """The names of the intercept and of the slope."""
        label = self.term.label
        return [f"{label}[Intercept]", f"{label}[{self.covariate.expression.text}]"]

    @property
    def block_rows(self) -> int:
        return _BLOCK_ROWS

    def coordinates(self) -> list[Coordinates]:
        label = self.term.label
        return [
            Coordinates.extra(f"chol[{label}, 1, 1]", "variance", max_step=_LARGEST_STEP),
            Coordinates.extra(f"chol[{label}, 2, 1]", "variance", max_step=_LARGEST_STEP),
            variance_parameter(f"{label}, slope given intercept"),
        ]

    def start(self) -> list[float]:
        return [np.sqrt(START_VARIANCE), 0.0, np.log(_START_SLOPE_VARIANCE)]

    def null(self, reduced: FitRecord | None = None) -> NullModel:
        if reduced is None or not has_frailty(reduced):
            # The weights depend on the design. These give the largest that the p-value can be.
            return NullModel(Frailty(), (0, 0, 0.5, 0.5))
        intercept = SharedFrailty(self.term, self.place, self.truncated)
        if not intercept.is_frailty_of(reduced):
            raise ValueError(
                "reduced has a frailty that this model lacks. Give it the log-normal "
                f"frailty({self.term.group.text})."
            )
        # The slope's variance is on its boundary, and its covariance is free.
        return NullModel(intercept, (0, 0.5, 0.5), untested=self.coordinates()[0].names)

    def block(
        self, spells: Spells, rows: Ints, weights: Floats, before_entry: Integral | None
    ) -> SlopeBlock:
        return SlopeBlock(spells, self.groups(rows, weights), self.z[rows], before_entry)

    def effects(self, likelihood: Likelihood, raw: Floats) -> pd.DataFrame:
        """Each group's intercept and slope, for the standardized covariate."""
        modes = np.zeros((len(self.term.levels), 2))
        for rows, block_modes in likelihood.each("modes", raw):
            modes[self.term.codes[rows]] = block_modes
        return pd.DataFrame(modes, self.term.levels.rename(self.term.group.text), self.labels)

    def _fitted_root(self, findings: Findings) -> Floats:
        """The Cholesky factor, with exact zeros for the entries that are on the boundary."""
        solution = findings.solution
        root = cholesky_factor(solution.raw[-3:])
        if not solution.estimate.free[-1]:
            root[1, 1] = 0
        return np.where(root**2 < SMALLEST_VARIANCE, 0, root)

    def _errors(self, findings: Findings, root: Floats) -> Floats:
        """The standard errors of the two variances, by the delta method.

        With L the factor and t a row of `SlopeCovariate.to_original`, a variance is ``|t L|**2``.
        """
        to_original = self.covariate.to_original
        loadings = to_original @ root
        in_first_column = 2 * loadings[:, :1] * to_original
        in_psi = loadings[:, 1:] ** 2
        jacobian = np.hstack([in_first_column, in_psi])
        return np.sqrt(np.diag(jacobian @ findings.covariance[-3:, -3:] @ jacobian.T))

    def _report_covariance(self, findings: Findings, covariance: Floats) -> None:
        """Set the covariance of all the effects, among which those of ``re()`` are independent."""
        matrix = np.diag([entry.variance for entry in findings.variances])
        places = slice(self.place, self.place + 2)
        matrix[places, places] = covariance
        labels = [entry.label for entry in findings.variances]
        findings.frailty_covariance = pd.DataFrame(matrix, labels, labels)

    def report(self, findings: Findings, effects: pd.DataFrame) -> FittedSlope:
        root = self._fitted_root(findings)
        to_original = self.covariate.to_original
        covariance = to_original @ root @ root.T @ to_original.T
        errors = self._errors(findings, root)
        modes = np.where(root.any(axis=1), effects, 0)
        predicted = pd.DataFrame(modes @ to_original.T, effects.index, self.labels)

        for number, label in enumerate(self.labels):
            variance = float(covariance[number, number])
            error = float(errors[number]) if variance else np.nan
            entry = Variance(label, "lognormal", variance, error, predicted[label].rename(None))
            findings.variances.insert(self.place + number, entry)
        if len(findings.variances) == len(self.labels):
            findings.effects = predicted
        self._report_covariance(findings, covariance)
        if np.diag(covariance).all() and not np.diag(root).all():
            findings.notes.append(
                f"The covariance of {self.term.label} is singular: on the boundary, at a "
                "correlation of 1 or -1. The standard errors take that as known."
            )
        position = len(findings.solution.raw) - 3 if root.any() else None
        return FittedSlope(position, self.term.group, self.covariate, predicted)
