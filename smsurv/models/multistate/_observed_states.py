"""The Aalen-Johansen curves that ``plot_fit`` draws a model of stays beside."""

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.estimation._observed import population_request
from smsurv.estimation._problem import Problem
from smsurv.nonparametric._state_steps import StateSteps
from smsurv.nonparametric._steps import weight_at_risk
from smsurv.response._stays import Stays
from smsurv.results._rows import Observed

# After late entry the curves begin once this share of the largest risk set is reached. The few
# who enter first would otherwise decide all that follows.
_FIRST_RISK_SET = 0.1


def _first_time(stays: Stays, weights: Floats) -> float:
    entries = np.unique(stays.start)
    at_risk = weight_at_risk(stays.start, stays.stop, weights, np.nextafter(entries, np.inf))
    return float(entries[np.argmax(at_risk >= _FIRST_RISK_SET * at_risk.max())])


def observed_states(stays: Stays, problem: Problem, rows: Ints) -> list[Observed]:
    """Each state's estimate from some rows. The model is to set out from the same shares."""
    stays = stays.take(rows)
    weights = problem.rows.weights[rows]
    start = _first_time(stays, weights)
    steps = StateSteps(stays, weights, start)
    states = stays.graph.states
    initial = dict(zip(states, steps.chances[0], strict=True))
    times = np.concatenate([[start], steps.times, [stays.stop.max()]])
    chances = steps.chances[steps.passed(times)]
    curves = []
    for place, state in enumerate(states):
        request = population_request(problem, "probability", state=state, initial=initial)
        curves.append(Observed("Aalen-Johansen", times, chances[:, place], request))
    return curves
