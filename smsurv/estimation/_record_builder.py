"""From the findings of a fit to the plain values that its results keep."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smsurv._matrices import Matrix, congruent
from smsurv._types import Floats
from smsurv.design._design import Design, RandomGroup
from smsurv.estimation._cautions import add_cautions, runaway_variance
from smsurv.estimation._problem import Problem
from smsurv.estimation._solution import Findings, Solution, Variance
from smsurv.estimation._uncertainty import Uncertainty
from smsurv.prediction._engine import Coefficients
from smsurv.results._record import FitRecord, TermRecord, Variances
from smsurv.results._wald import NO_TEST, TermTest, parametric_test, shrunken_test, smooth_test
from smsurv.solver._coordinates import TermBlock
from smsurv.solver._linalg import covariance_root

# A random effect with fewer degrees of freedom has a variance of zero.
_NEGLIGIBLE_EDF = 1e-3


def _random_groups(design: Design) -> list[RandomGroup]:
    return [part for part in design.parts if isinstance(part, RandomGroup)]


def _random_levels(problem: Problem) -> Iterator[pd.Index]:
    """The groups of each ``re()``, in the order of the parameters."""
    common = [terms.parametrization.design for terms in problem.common]
    common_groups = [part for design in common for part in _random_groups(design)]
    # The design of a hazard also holds the terms that it shares, after its own.
    shared_levels = [part.levels for part in common_groups]
    for hazard in problem.hazards.values():
        for part in _random_groups(hazard.design):
            if not any(part.levels is levels for levels in shared_levels):
                yield part.levels.rename(part.group.text)
    for part in common_groups:
        yield part.levels.rename(part.group.text)


def _random_effect_variances(uncertainty: Uncertainty) -> list[Variance]:
    """The variance of each ``re()``: the inverse of its smoothing parameter."""
    problem = uncertainty.problem
    solution = uncertainty.solution
    estimate = solution.estimate
    terms = [term for term in solution.coordinates.terms if term.kind == "random"]
    variances = []
    for term, levels in zip(terms, _random_levels(problem), strict=True):
        with np.errstate(divide="ignore"):
            variance = float(1 / estimate.smoothing[term.penalties][0])
        error = variance * float(uncertainty.of_smoothing.rho_se[term.penalties][0])
        chosen = solution.options.smoothing is None
        if chosen and estimate.edf[term.columns].sum() < _NEGLIGIBLE_EDF:
            variance = 0.0
            error = np.nan
        effects = pd.Series(solution.params[term.columns], levels)
        variances.append(Variance(term.label, "normal", variance, error, effects))
    if solution.coordinates.wide:
        # A large re() comes last among the parameters, but where it was written here.
        written = [call.label for call in problem.description.formula.right.named("re")]
        variances.sort(key=lambda entry: written.index(entry.label))
    return variances


def first_findings(uncertainty: Uncertainty) -> Findings:
    """What every model finds: the covariance, any failure, and the variances."""
    problem = uncertainty.problem
    solution = uncertainty.solution
    covariance, cov_note = uncertainty.covariance(solution.options.cov_type)
    findings = Findings(
        solution=solution,
        likelihood=uncertainty.likelihood,
        covariance=covariance,
        cov_note=cov_note,
        failure=solution.estimate.failure or runaway_variance(solution),
        variances=_random_effect_variances(uncertainty),
    )
    if problem.frailty.start():
        effects = problem.store.frailty_effects(problem, solution, uncertainty.likelihood)
        findings.fitted_frailty = problem.frailty.report(findings, effects)
    if problem.likelihood.working or problem.rows.sampled:
        findings.qic = uncertainty.qic()
        findings.notes.append(
            "The likelihood is a working one: compare models by QIC, not by AIC or a likelihood "
            "ratio."
        )
    return findings


def _criterion_name(solution: Solution) -> str:
    """How the smoothing was chosen."""
    if not len(solution.estimate.smoothing):
        return "none"
    return solution.options.criterion.upper() if solution.options.smoothing is None else "fixed"


@dataclass(frozen=True, eq=False)
class RecordBuilder:
    """Turns findings, which are in working parameters, into a record in reported ones."""

    problem: Problem
    findings: Findings
    uncertainty: Uncertainty

    def _reported_covariance(self) -> Matrix:
        coordinates = self.findings.solution.coordinates
        reported = congruent(self.findings.covariance, coordinates.to_reported.T)
        return reported if coordinates.wide else (reported + reported.T) / 2

    def _shrunken_test(self, term: TermBlock) -> TermTest:
        solution = self.findings.solution
        estimate = solution.estimate
        columns = term.columns
        covariance = estimate.covariance[columns, columns]
        penalty = estimate.smoothing @ solution.coordinates.penalties.diagonals[:, columns]
        if solution.options.cov_type == "bootstrap":
            null_covariance = self.findings.covariance[columns, columns]
        else:
            with_bias = estimate.covariance
            if solution.options.robust:
                with_bias, _ = self.uncertainty.covariance("cluster-bayes")
            # A term that is zero has no smoothing bias of its own. That of the others stays.
            null_covariance = with_bias[columns, columns] - (covariance * penalty) @ covariance
        return shrunken_test(estimate.params[columns], covariance, penalty, null_covariance)

    def _terms(self, reported: Matrix) -> Iterator[TermRecord]:
        solution = self.findings.solution
        estimate = solution.estimate
        # The test of a smooth is derived for the Bayesian covariance, or one that stands for it.
        stands_for_bayes = solution.options.robust or solution.options.integrated
        working = self.findings.covariance if stands_for_bayes else estimate.covariance
        for term in solution.coordinates.terms:
            columns = term.columns
            test = NO_TEST
            if term.kind in ("parametric", "extra"):
                test = parametric_test(solution.params[columns], reported[columns, columns])
            elif term.shrinks_away:
                test = self._shrunken_test(term)
            elif term.root is not None:
                rank = estimate.edf1[columns].sum()
                params = estimate.params[columns]
                test = smooth_test(params, working[columns, columns], term.root, rank)
            edf = float(estimate.edf[columns].sum())
            penalized = term.penalties.stop > term.penalties.start
            yield TermRecord(term.label, term.kind, columns, edf, test, penalized, term.intercept)

    def _variances(self) -> Variances | None:
        entries = self.findings.variances
        if not entries:
            return None
        labels = [entry.label for entry in entries]
        rows = [(entry.variance, entry.se, entry.distribution) for entry in entries]
        table = pd.DataFrame(rows, labels, ["variance", "se", "law"])
        if self.findings.effects is not None:
            effects = self.findings.effects
        elif len(entries) == 1:
            effects = entries[0].effects
        else:
            by_term = [entry.effects for entry in entries]
            effects = pd.concat(by_term, keys=labels, names=["term", "group"])
        return Variances(table, effects, self.findings.frailty_covariance)

    def _reported_refits(self) -> Floats | None:
        refits = self.uncertainty.refits
        if refits is None:
            return None
        solution = self.findings.solution
        reported = refits @ solution.coordinates.to_reported.T
        # Every refit stops such an estimate at about the same place, which is no limit.
        reported[:, solution.estimate.unbounded] = np.nan
        return reported

    def _raw_refits(self) -> Floats | None:
        refits = self.uncertainty.refits
        if refits is None:
            return None
        coordinates = self.findings.solution.coordinates
        return refits @ coordinates.to_raw.T + coordinates.fixed

    def record(self) -> FitRecord:
        findings = self.findings
        solution = findings.solution
        estimate = solution.estimate
        coordinates = solution.coordinates
        covariance = self._reported_covariance()
        terms = list(self._terms(covariance))
        add_cautions(self.problem, findings, terms)

        criterion = _criterion_name(solution)
        factors = self.problem.likelihood.factors(self.problem)
        edf = float(estimate.edf.sum())
        edf_corrected = np.nan if criterion == "LCV" else edf
        if estimate.search is not None:
            of_smoothing = self.uncertainty.of_smoothing
            edf_corrected = sum(of_smoothing.edf(estimate, part.parameters) for part in factors)
        bic_penalty = sum(
            estimate.edf[part.parameters].sum() * np.log(part.events) for part in factors
        )
        return FitRecord(
            description=self.problem.describe(),
            names=coordinates.names,
            params=solution.params,
            covariance=covariance,
            cov_type=solution.options.cov_type,
            cov_note=findings.cov_note,
            design=coordinates.design,
            terms=terms,
            llf=estimate.llf,
            llf_penalized=estimate.llf_penalized,
            edf=edf,
            edf_corrected=edf_corrected,
            bic=float(bic_penalty - 2 * estimate.llf),
            laml=estimate.laml,
            lcv=estimate.lcv,
            criterion=criterion,
            smoothing=pd.Series(estimate.smoothing, list(coordinates.penalties.names), dtype=float),
            variances=self._variances(),
            failure=findings.failure,
            notes=findings.notes,
            qic=findings.qic,
            tests=findings.tests,
            refits=self._reported_refits(),
            unbounded=np.flatnonzero(estimate.unbounded).tolist(),
        )

    def coefficients(self) -> Coefficients:
        """The raw coefficients and their distribution, from which predictions get intervals."""
        solution = self.findings.solution
        estimate = solution.estimate
        coordinates = solution.coordinates
        covariance = self.findings.covariance
        root = coordinates.to_raw @ covariance_root(covariance)
        if coordinates.wide:
            none = np.zeros(0, dtype=np.intp)
            independent_errors = np.sqrt(covariance.spine[-coordinates.wide :])
            return Coefficients(solution.raw, root, none, none, none, none, independent_errors)

        non_negative = np.flatnonzero(coordinates.regression & (coordinates.lower == 0))
        held = non_negative[~estimate.free[non_negative]]
        raw_places = np.abs(coordinates.to_raw).argmax(axis=0)
        penalty = coordinates.penalties.matrix(estimate.smoothing)
        score = estimate.score - penalty @ estimate.params
        curvature = np.diag(estimate.information + penalty)
        return Coefficients(
            raw=solution.raw,
            root=root,
            non_negative=raw_places[non_negative],
            held=raw_places[held],
            held_score=score[held],
            held_curvature=curvature[held],
            refits=self._raw_refits(),
        )
