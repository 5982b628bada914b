"""From a fit to its record: covariance, terms, variances, and what the user must be told."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    EstimationWarning,
    PerfectSeparationWarning,
    SpecificationWarning,
)

from smsurv._matrices import Matrix, congruent
from smsurv._messages import count, listing, warn
from smsurv._types import Floats
from smsurv.estimation._fit import Fit
from smsurv.prediction._engine import Coefficients
from smsurv.results._record import FitRecord, TermRecord, Variances
from smsurv.results._wald import NO_TEST, parametric_test, smooth_test
from smsurv.solver._covariance import SmoothingUncertainty, covariance
from smsurv.solver._linalg import covariance_root
from smsurv.solver._passes import Likelihood

_COVARIANCE_NOTES = {
    "bayes": "the inverse of the penalized information",
    "corrected": "the inverse of the penalized information, plus the uncertainty of the smoothing",
    "frequentist": "the sampling covariance of the penalized estimate, without its bias",
    "cluster": "a sandwich over {}",
    "cluster-bayes": "a sandwich over {}, plus the smoothing bias",
    "cluster-corrected": "a sandwich over {}, plus the bias and the uncertainty of the smoothing",
}


@dataclass(frozen=True, eq=False)
class Variance:
    """One frailty or random effect. `se` is NaN where there is none; 0 is the boundary."""

    label: str
    law: str
    variance: float
    se: float
    effects: pd.Series | None


def log_variance(fit: Fit, working: Floats, position: int) -> tuple[float, float]:
    """The variance whose logarithm is the parameter at `position`, and its error."""
    if not fit.estimate.free[position]:
        return 0.0, np.nan
    variance = float(np.exp(fit.estimate.params[position]))
    return variance, variance * float(np.sqrt(working[position, position]))


@dataclass(eq=False)
class RecordBuilder:
    """The record of a fit, while a model adds what is particular to it.

    Attributes
    ----------
    covariance : ndarray
        Of the working parameters, as ``cov_type`` asks.
    variances : list of Variance
        Those of ``re()`` terms to begin with.
    effects, frailty_covariance
        Set to replace the default of one Series of effects, and independent ones.
    """

    fit: Fit
    likelihood: Likelihood
    failure: str | None = field(init=False)
    variances: list[Variance] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    statistics: dict[str, float] = field(default_factory=dict)
    effects: pd.DataFrame | None = None
    frailty_covariance: pd.DataFrame | None = None
    tests: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        fit, options = self.fit, self.fit.options
        self.failure = fit.estimate.failure or self._runaway_variance()
        self.uncertainty = SmoothingUncertainty.of(fit.estimate)
        self._sandwich = cache(lambda: fit.sandwich(self.likelihood))
        if options.cov_type == "bootstrap":
            bootstrap = fit.bootstrap()
            moves = list(bootstrap.run(fit.lean().replicate))
            self.covariance: Matrix = np.atleast_2d(np.cov(moves, rowvar=False))
            self.cov_note = f"the {bootstrap.describe()}"
        else:
            self.covariance = covariance(
                options.cov_type, fit.estimate, fit.coordinates, self.uncertainty, self.sandwich
            )
            units = self._sandwich()[1] if options.robust else ""
            self.cov_note = _COVARIANCE_NOTES[options.cov_type].format(units)
        self.params = fit.coordinates.to_reported @ fit.estimate.params
        self.variances += self._random_effects()
        # A wide term comes last among the parameters, but in its own place here.
        if fit.coordinates.wide:
            self.variances.sort(key=lambda own: fit.model._order.index(own.label))

    def _runaway_variance(self) -> str | None:
        """Unlike a coefficient, a variance that runs to infinity takes the others with it."""
        estimate = self.fit.estimate
        for term in self.fit.coordinates.terms:
            if term.kind == "variance" and estimate.unbounded[term.columns].any():
                if np.any(estimate.params[term.columns] > 0):
                    return f"the data do not determine {term.label}, which runs to infinity"
        return None

    def sandwich(self) -> Floats:
        return self._sandwich()[0]

    def working_likelihood(self) -> None:
        """Say that the likelihood is only an estimating function, which QIC is the criterion of."""
        self.statistics["QIC"] = self.fit.quasi_criterion(self.sandwich())
        self.notes.append(
            "The likelihood is a working one: compare models by QIC, not by AIC or a likelihood "
            "ratio."
        )

    def caution(self, message: str, category: type[Warning]) -> None:
        """Warn now, and in the summary."""
        self.notes.append(message)
        warn(message, category)

    def _random_effects(self) -> Iterator[Variance]:
        estimate, levels = self.fit.estimate, iter(self.fit.model._random_levels())
        for term in self.fit.coordinates.terms:
            if term.kind == "random":
                with np.errstate(divide="ignore"):
                    variance = float(1 / estimate.smoothing[term.penalties][0])
                error = variance * float(self.uncertainty.rho_se[term.penalties][0])
                if self.fit.options.smoothing is None and estimate.edf[term.columns].sum() < 1e-3:
                    variance, error = 0.0, np.nan
                effects = pd.Series(self.params[term.columns], next(levels))
                yield Variance(term.label, "normal", variance, error, effects)

    def _terms(self, reported: Matrix) -> Iterator[TermRecord]:
        estimate = self.fit.estimate
        # The test of a smooth is derived for the Bayesian covariance, or one that stands for it.
        working = self.covariance if self.fit.options.robust else estimate.covariance
        for term in self.fit.coordinates.terms:
            own, test = term.columns, NO_TEST
            if term.kind in ("parametric", "extra"):
                test = parametric_test(self.params[own], reported[own, own])
            elif term.root is not None:
                edf1 = estimate.edf1[own].sum()
                test = smooth_test(estimate.params[own], working[own, own], term.root, edf1)
            penalized = term.penalties.stop > term.penalties.start
            yield TermRecord(
                term.label, term.kind, own, float(estimate.edf[own].sum()), test, penalized
            )

    def _variances(self) -> Variances | None:
        own = self.variances
        if not own:
            return None
        for entry in own:
            if entry.variance == 0:
                self.notes.append(
                    f"The variance of {entry.label} is on the boundary, at zero, and has no "
                    "standard error. The fit is that of the model without it."
                )
        labels = [entry.label for entry in own]
        rows = [(entry.variance, entry.se, entry.law) for entry in own]
        effects = self.effects
        if effects is None:
            each = [entry.effects for entry in own]
            effects = (
                each[0] if len(own) == 1 else pd.concat(each, keys=labels, names=["term", "group"])
            )
        return Variances(
            pd.DataFrame(rows, labels, ["variance", "se", "law"]), effects, self.frailty_covariance
        )

    def _cautions(self, terms: Sequence[TermRecord]) -> None:
        fit, names = self.fit, self.fit.coordinates.names
        if self.failure is not None:
            warn(
                f"The fit did not converge: {self.failure}. Do not rely on it.", ConvergenceWarning
            )
        elif fit.estimate.unbounded.any():
            unbounded = [names[j] for j in np.flatnonzero(fit.estimate.unbounded).tolist()]
            self.caution(
                f"The estimate of {listing(unbounded)} runs to infinity, as when a level or a "
                "value of a covariate has no events. Its value and standard error mean nothing; "
                "the other estimates hold. Merge that level with another, or drop the term.",
                PerfectSeparationWarning,
            )
        if fit.quadrature_error is not None:
            self.caution(
                f"The integrals are not accurate: doubling the {fit.nodes} nodes a panel moves the "
                f"log-likelihood by {fit.quadrature_error:.2g}. A term may jump or be infinite "
                "within the follow-up: write steps with pwc(), or split the rows there.",
                EstimationWarning,
            )
        for term in terms:
            width = term.columns.stop - term.columns.start
            if term.kind == "smooth" and term.penalized and term.edf > max(0.85 * width, 2.5):
                self.notes.append(
                    f"Warning: {term.label} uses {term.edf:.1f} of its {width} degrees of freedom, "
                    "so its k may be too small. Refit with a larger k, and compare."
                )
        fractions = fit.model._totals.fractions
        if fractions and not fit.options.robust:
            self.caution(
                f"The weights are fractional in {count(fractions)}, but count as repeated rows. "
                "If they are sampling or inverse-probability weights, use cov_type='cluster'.",
                SpecificationWarning,
            )

    def record(self) -> FitRecord:
        fit, estimate, coordinates = self.fit, self.fit.estimate, self.fit.coordinates
        reported = congruent(self.covariance, coordinates.to_reported.T)
        reported = reported if coordinates.wide else (reported + reported.T) / 2
        terms = list(self._terms(reported))
        self._cautions(terms)
        criterion = fit.options.criterion.upper() if fit.options.smoothing is None else "fixed"
        criterion = criterion if len(estimate.smoothing) else "none"
        edf = float(estimate.edf.sum())
        factors, corrected = fit.model._factors(), edf
        if estimate.search is not None:
            corrected = sum(self.uncertainty.edf(estimate, own) for own, _ in factors)
        bic = sum(estimate.edf[own].sum() * np.log(events) for own, events in factors)
        return FitRecord(
            description=fit.model._describe(),
            names=coordinates.names,
            params=self.params,
            covariance=reported,
            cov_type=fit.options.cov_type,
            cov_note=self.cov_note,
            design=coordinates.design,
            terms=terms,
            llf=estimate.llf,
            llf_penalized=estimate.llf_penalized,
            edf=edf,
            edf_corrected=np.nan if criterion == "LCV" else corrected,
            bic=float(bic - 2 * estimate.llf),
            laml=estimate.laml,
            lcv=estimate.lcv,
            criterion=criterion,
            smoothing=pd.Series(estimate.smoothing, list(coordinates.penalties.names), dtype=float),
            variances=self._variances(),
            failure=self.failure,
            notes=self.notes,
            statistics=self.statistics,
            tests=self.tests,
        )

    def coefficients(self) -> Coefficients:
        estimate, coordinates = self.fit.estimate, self.fit.coordinates
        root, none = (
            coordinates.to_raw @ covariance_root(self.covariance),
            np.zeros(0, dtype=np.intp),
        )
        if coordinates.wide:
            apart = np.sqrt(self.covariance.spine[-coordinates.wide :])
            return Coefficients(self.fit.raw, root, none, none, none, none, apart)
        bounded = np.flatnonzero(coordinates.regression & (coordinates.lower == 0))
        held, places = bounded[~estimate.free[bounded]], np.abs(coordinates.to_raw).argmax(axis=0)
        penalty = coordinates.penalties.matrix(estimate.smoothing)
        score, curvature = (
            estimate.score - penalty @ estimate.params,
            np.diag(estimate.information + penalty),
        )
        return Coefficients(
            self.fit.raw, root, places[bounded], places[held], score[held], curvature[held]
        )
