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
from smsurv._types import Bools
from smsurv.estimation._problem import Problem
from smsurv.estimation._process import Process
from smsurv.estimation._rare_levels import rare_level_cautions
from smsurv.estimation._solution import Findings, Solution
from smsurv.results._record import TermRecord
from smsurv.solver._coordinates import Coordinates

# A smooth that uses more than this share of its columns, and more than a parabola, may need more.
_FULL_SHARE = 0.85
_FEWEST_EDF = 2.5
# With fewer equal clusters, the 95% interval of a mean by the sandwich covers under 93%.
_FEWEST_CLUSTERS = 20
# A smooth of time can fall to zero over a stretch with no events of this share of the follow-up.
_LONG_STRETCH = 0.2


def runaway_variance(solution: Solution) -> str | None:
    """A failure: unlike a coefficient, a variance that runs to infinity takes the rest with it."""
    estimate = solution.estimate
    for term in solution.coordinates.terms:
        unbounded = term.kind == "variance" and estimate.unbounded[term.columns].any()
        if unbounded and np.any(estimate.params[term.columns] > 0):
            return f"the data do not determine {term.label}, which runs to infinity"
    return None


def warn_of_failure(failure: str, undetermined: Sequence[str] = ()) -> None:
    """Warn that a fit did not converge, and name any coefficients that may be the cause."""
    message = f"The fit did not converge: {failure}. Do not rely on it."
    if undetermined:
        message += (
            f" The data do not determine {listing(undetermined)}. Merge levels that have few "
            "events, or drop terms."
        )
    warn(message, ConvergenceWarning)


def _stretch_without_events(process: Process) -> str | None:
    """In words, a long end of the follow-up in which a process has no event."""
    survival = process.survival
    if not survival.event.any():
        return None
    first, last = process.hazard.design.span
    first_event = survival.stop[survival.event].min()
    last_event = survival.end[survival.event].max()
    if max(last - last_event, first_event - first) < _LONG_STRETCH * (last - first):
        return None
    if last - last_event > first_event - first:
        return f"after the last event, at {last_event:.4g}"
    return f"before the first event, at {first_event:.4g}"


def _baseline_parameters(process: Process, coordinates: Coordinates) -> Bools:
    """Flag the intercept and the smooths of time among the `coordinates` of a process."""
    smooths = process.hazard.design.smooths
    flags = np.zeros(len(coordinates), dtype=bool)
    for term in coordinates.terms:
        margins = smooths[term.label].margins if term.kind == "smooth" else ()
        flags[term.columns] = term.intercept or any(margin.expression.timed for margin in margins)
    return flags


def _explain_vanishing_hazards(problem: Problem, findings: Findings) -> Bools:
    """Warn of smooths of time that fall to zero where there are no events.

    Returns the flags of the parameters that run to infinity for some other reason.
    """
    unexplained = findings.solution.estimate.unbounded.copy()
    unexplained[findings.explained] = False
    remedy = "Give s(t) the option knots='events'"
    if not problem.description.formula.adaptive:
        remedy += ", or pass adaptive=True"
    first = 0
    for key, process in problem.processes.items():
        coordinates = process.hazard.parametrization.coordinates()
        places = slice(first, first + len(coordinates))
        first = places.stop
        unbounded = unexplained[places]
        if not (unbounded.any() and process.time_margins):
            continue
        stretch = _stretch_without_events(process)
        if stretch is None or np.any(unbounded & ~_baseline_parameters(process, coordinates)):
            continue
        hazard = "hazard" if key is None else f"hazard of {key!r}"
        findings.caution(
            f"The fitted {hazard} falls to zero {stretch}, so its logarithm runs to infinity "
            "there. The intercept and the coefficients of the smooth of time then mean nothing, "
            f"but the survival curves and the other estimates hold. {remedy}.",
            PerfectSeparationWarning,
        )
        unexplained[places] = False
    return unexplained


def _check_convergence(problem: Problem, findings: Findings) -> None:
    solution = findings.solution
    if findings.failure is not None:
        coordinates = solution.coordinates
        places = np.flatnonzero(solution.estimate.unbounded & coordinates.regression).tolist()
        warn_of_failure(findings.failure, [coordinates.names[place] for place in places])
        return
    unbounded = solution.estimate.unbounded
    if unbounded.any() and problem.store.in_memory:
        unbounded = _explain_vanishing_hazards(problem, findings)
    if unbounded.any():
        places = np.flatnonzero(unbounded).tolist()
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
    if solution.frailty_rule_error is not None:
        findings.caution(
            "The integrals over the frailties are not accurate: more nodes move the "
            f"log-likelihood by {solution.frailty_rule_error:.2g}, as they do for large variances "
            "in small groups. The variances may be off. Put frailty() on fewer transitions.",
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
    unpenalized = int(solution.coordinates.standardized.sum())
    too_few = None if clusters is None else few_clusters_caution(clusters, unpenalized)
    if too_few is not None:
        findings.caution(too_few, SpecificationWarning)
    elif problem.store.in_memory:
        for caution in rare_level_cautions(problem, solution.clusters):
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
    _check_convergence(problem, findings)
    _note_barrier(findings)
    _check_quadrature(findings)
    _check_basis_sizes(findings, terms)
    _check_weights(problem, findings)
    _check_clusters(problem, findings)
    _note_boundaries(findings)
