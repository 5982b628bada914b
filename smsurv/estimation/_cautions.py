"""What the user must be told of any fit."""

from collections.abc import Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    EstimationWarning,
    PerfectSeparationWarning,
    SpecificationWarning,
)

from smsurv._messages import count, listing, warn
from smsurv.estimation._problem import Problem
from smsurv.estimation._solution import Findings, Solution
from smsurv.results._record import TermRecord

# A smooth that uses more than this share of its columns, and more than a parabola, may need more.
_FULL_SHARE = 0.85
_FEWEST_EDF = 2.5
# With fewer equal clusters, the 95% interval of a mean by the sandwich covers under 93%.
_FEWEST_CLUSTERS = 20


def runaway_variance(solution: Solution) -> str | None:
    """A failure: unlike a coefficient, a variance that runs to infinity takes the rest with it."""
    estimate = solution.estimate
    for term in solution.coordinates.terms:
        unbounded = term.kind == "variance" and estimate.unbounded[term.columns].any()
        if unbounded and np.any(estimate.params[term.columns] > 0):
            return f"the data do not determine {term.label}, which runs to infinity"
    return None


def warn_of_failure(failure: str) -> None:
    warn(f"The fit did not converge: {failure}. Do not rely on it.", ConvergenceWarning)


def _check_convergence(findings: Findings) -> None:
    solution = findings.solution
    if findings.failure is not None:
        warn_of_failure(findings.failure)
    elif solution.estimate.unbounded.any():
        places = np.flatnonzero(solution.estimate.unbounded).tolist()
        names = listing(solution.coordinates.names[place] for place in places)
        findings.caution(
            f"The estimate of {names} runs to infinity, as when a level or a value of a covariate "
            "has no events. Its value and standard error mean nothing; the other estimates hold. "
            "Merge that level with another, or drop the term.",
            PerfectSeparationWarning,
        )


def _note_barrier(findings: Findings) -> None:
    if findings.solution.estimate.guarded:
        findings.notes.append(
            "The criterion falls without bound at light smoothing, so a barrier was added to it."
        )


def _check_quadrature(findings: Findings) -> None:
    solution = findings.solution
    if solution.quadrature_error is not None:
        findings.caution(
            f"The integrals are not accurate: doubling the {solution.nodes} nodes a panel moves "
            f"the log-likelihood by {solution.quadrature_error:.2g}. A term may jump or be "
            "infinite within the follow-up: write steps with pwc(), or split the rows there.",
            EstimationWarning,
        )


def _check_basis_sizes(findings: Findings, terms: Sequence[TermRecord]) -> None:
    for term in terms:
        width = term.columns.stop - term.columns.start
        nearly_full = term.edf > max(_FULL_SHARE * width, _FEWEST_EDF)
        if term.kind == "smooth" and term.penalized and nearly_full:
            findings.notes.append(
                f"Warning: {term.label} uses {term.edf:.1f} of its {width} degrees of freedom, "
                "so its k may be too small. Refit with a larger k, and compare."
            )


def _check_weights(problem: Problem, findings: Findings) -> None:
    fractional = problem.counts.fractional_weights
    if fractional and not findings.solution.options.robust:
        findings.caution(
            f"The weights are fractional in {count(fractional)}, but count as repeated rows. "
            "If they are sampling or inverse-probability weights, pass them as sampling_weights, "
            "or use cov_type='cluster'.",
            SpecificationWarning,
        )


def few_clusters_caution(clusters: int, unpenalized: int) -> str | None:
    """The warning that a sandwich or a bootstrap has too few clusters, if it has."""
    if clusters >= _FEWEST_CLUSTERS and clusters > unpenalized:
        return None
    return (
        f"There are only {count(clusters, 'cluster')}, for "
        f"{count(unpenalized, 'unpenalized coefficient')}. With too few clusters, a sandwich "
        "or a bootstrap gives errors that are too small. Use smaller clusters if they are "
        "independent, or model the groups with frailty(), re() or strata()."
    )


def _check_clusters(problem: Problem, findings: Findings) -> None:
    solution = findings.solution
    if not solution.options.robust:
        return
    clusters = problem.store.cluster_count(problem, solution)
    if clusters is None:
        return
    caution = few_clusters_caution(clusters, int(solution.coordinates.standardized.sum()))
    if caution is not None:
        findings.caution(caution, SpecificationWarning)


def _note_boundaries(findings: Findings) -> None:
    for entry in findings.variances:
        if entry.variance == 0:
            findings.notes.append(
                f"The variance of {entry.label} is on the boundary, at zero, and has no "
                "standard error. The fit is that of the model without it."
            )


def add_cautions(problem: Problem, findings: Findings, terms: Sequence[TermRecord]) -> None:
    """Warn of whatever makes the fit doubtful, and note it for the summary."""
    _check_convergence(findings)
    _note_barrier(findings)
    _check_quadrature(findings)
    _check_basis_sizes(findings, terms)
    _check_weights(problem, findings)
    _check_clusters(problem, findings)
    _note_boundaries(findings)
