"""The nonparametric curves that ``plot_fit`` draws a model beside."""

import numpy as np

from smsurv._types import Bools, Floats, Ints
from smsurv.estimation._problem import Problem
from smsurv.nonparametric._steps import incidence, kaplan_meier, turnbull
from smsurv.response._survival import Survival
from smsurv.results._rows import Observed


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


def _has_recurrences(survival: Survival, groups: Ints) -> bool:
    """Whether some row starts at an event of its own group."""
    # A complex number holds a pair: here a group and a time.
    starts = groups + 1j * survival.start
    stops = groups + 1j * survival.stop
    return bool(np.isin(starts, stops[survival.event]).any())


def one_event_curves(problem: Problem, rows: Ints) -> list[Observed]:
    """For a lone process: Kaplan-Meier, or Turnbull, or the mean count if the events recur."""
    survival = problem.processes[None].survival.take(rows)
    weights = problem.rows.weights[rows]
    request = population_request(problem, "survival")
    if survival.until is not None:
        return [Observed("Turnbull", *turnbull(survival, weights), request)]
    clusters = problem.rows.clusters
    if clusters is not None and _has_recurrences(survival, clusters[rows]):
        return [mean_curve(problem, rows, np.zeros(len(problem.rows), dtype=bool))]
    return [Observed("Kaplan-Meier", *kaplan_meier(survival, weights), request)]
