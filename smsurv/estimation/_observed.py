"""The nonparametric curves that ``plot_fit`` draws a model beside."""

import numpy as np

from smsurv._types import Bools, Floats, Ints
from smsurv.estimation._problem import Problem
from smsurv.nonparametric._cohort import Cohort
from smsurv.nonparametric._net_curves import PoharPermeCurve
from smsurv.nonparametric._steps import incidence, product_limit, turnbull
from smsurv.results._rows import Observed

# The times at which Pohar-Perme is drawn: enough that it looks continuous.
_CURVE_POINTS = 400


def population_request(problem: Problem, which: str, **selectors: object) -> dict[str, object]:
    """The arguments under which the average prediction of the fitted rows describes the sample."""
    has_random = any(hazard.design.has_random for hazard in problem.hazards.values())
    return {"which": which, "frailty": "group" if has_random else "marginal", **selectors}


def mean_curve(problem: Problem, rows: Ints, dead: Bools, sizes: Floats | None = None) -> Observed:
    """The mean cumulative function of the first process; `sizes` replace its flags of events."""
    survival = next(iter(problem.processes.values())).survival.take(rows)
    events = survival.event if sizes is None else sizes[rows]
    times, means = incidence(survival, problem.rows.weights[rows], events, dead[rows])
    return Observed("mean cumulative function", times, means, population_request(problem, "mean"))


def has_recurrences(problem: Problem) -> bool:
    """Whether a subject is at risk again after an event, at once or after a gap."""
    survival = problem.processes[None].survival
    subjects = problem.subjects
    if subjects is not None:
        return bool(survival.event[subjects.previous[subjects.previous >= 0]].any())
    if problem.rows.clusters is None:
        return False
    # In a cluster of several subjects, a row that starts at an event of that cluster shows it.
    # A complex number holds a pair: here a cluster and a time.
    starts = problem.rows.clusters + 1j * survival.start
    stops = problem.rows.clusters + 1j * survival.stop
    return bool(np.isin(starts, stops[survival.event]).any())


def one_event_curves(problem: Problem, rows: Ints) -> list[Observed]:
    """For a lone process: Kaplan-Meier, or Turnbull, or the mean count if the events recur."""
    survival = problem.processes[None].survival.take(rows)
    weights = problem.rows.weights[rows]
    request = population_request(problem, "survival")
    if survival.until is not None:
        return [Observed("Turnbull", *turnbull(survival, weights), request)]
    if has_recurrences(problem):
        return [mean_curve(problem, rows, np.zeros(len(problem.rows), dtype=bool))]
    return [Observed("Kaplan-Meier", *product_limit(survival, weights), request)]


def excess_curves(problem: Problem, rows: Ints) -> list[Observed]:
    """Net survival by Pohar-Perme, or overall survival by Turnbull if deaths lie in intervals."""
    process = problem.processes[None]
    population = process.population
    assert population is not None
    survival = process.survival.take(rows)
    weights = problem.rows.weights[rows]
    if survival.until is not None:
        request = population_request(problem, "overall_survival")
        return [Observed("Turnbull", *turnbull(survival, weights), request)]
    if population.lives is None or not population.additive:
        raise ValueError(
            "plot_fit draws net survival beside Pohar-Perme, which needs an additive model "
            "with a life table, expected=table.match(...)."
        )
    cohort = Cohort(survival, population.lives.take(rows), weights)
    curve = PoharPermeCurve(cohort.take(np.flatnonzero(weights)))
    if curve.end == 0:
        raise ValueError(
            "plot_fit draws net survival beside Pohar-Perme, which needs somebody at risk from "
            "time 0, but every row has late entry. Use plot_fit(which='hazard')."
        )
    times = np.linspace(0, curve.end, _CURVE_POINTS)
    request = population_request(problem, "survival")
    return [Observed("Pohar-Perme", times, curve.at(times).estimates, request)]
