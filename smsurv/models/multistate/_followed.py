"""Who is under observation in a multi-state model, for the numbers below its plots."""

import numpy as np

from smsurv.estimation._follow_up import people_per_row
from smsurv.estimation._problem import Problem
from smsurv.likelihood._chains import Chains
from smsurv.prediction._quantity import Quantity
from smsurv.response._stays import Stays
from smsurv.results._rows import FollowUp

_UNDER_OBSERVATION = "Number under observation"


def followed_stays(stays: Stays, problem: Problem, quantity: Quantity) -> FollowUp:
    """Everyone in a state that can be left or, for one transition, those in its source."""
    people = people_per_row(problem)
    if quantity.clock is None:
        return FollowUp(_UNDER_OBSERVATION, stays.start, stays.stop, people)
    in_source = stays.at_risk(str(quantity.clock))
    survival = problem.processes[quantity.clock].survival
    # Under a reset clock the time of a plot depends on entered=, so no one count goes with it.
    is_reset = np.any(survival.stop[in_source] != stays.stop[in_source])
    heading = None if is_reset else "Number at risk"
    return FollowUp(heading, survival.start, survival.stop, people * in_source)


def followed_visits(chains: Chains, problem: Problem, quantity: Quantity) -> FollowUp:
    """Those between two visits, whatever the quantity: their state then is not known."""
    size = len(problem.rows)
    start = np.full(size, chains.start.min())
    start[chains.rows] = chains.start
    stop = start.copy()
    stop[chains.rows] = chains.stop
    return FollowUp(_UNDER_OBSERVATION, start, stop, people_per_row(problem) * (stop > start))
