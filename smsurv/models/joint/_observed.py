"""The nonparametric curves that ``plot_fit`` draws a joint model beside."""

from collections.abc import Hashable

from smsurv._types import Ints
from smsurv.estimation._observed import mean_curve, population_request
from smsurv.estimation._problem import Problem
from smsurv.nonparametric._steps import incidence, product_limit
from smsurv.results._rows import Observed


def observed_curves(problem: Problem, rows: Ints, process: Hashable = None) -> list[Observed]:
    """The curve of one process on some rows or, by default, those of the terminal events.

    That is the mean cumulative function for the recurrences, Kaplan-Meier for a lone terminal
    event, and Aalen-Johansen for each of several.
    """
    histories = problem.rows.histories
    assert histories is not None
    recurrent, *deaths = problem.processes
    if process == recurrent:
        return [mean_curve(problem, rows, histories.dead)]
    weights = problem.rows.weights[rows]
    curves = []
    for key in deaths if process is None else [process]:
        survival = problem.processes[key].survival.take(rows)
        if len(deaths) == 1:
            request = population_request(problem, "survival", process=key)
            curves.append(Observed("Kaplan-Meier", *product_limit(survival, weights), request))
        else:
            times, risks = incidence(survival, weights, survival.event, histories.dead[rows])
            request = population_request(problem, "cif", cause=key)
            curves.append(Observed("Aalen-Johansen", times, risks, request))
    return curves
