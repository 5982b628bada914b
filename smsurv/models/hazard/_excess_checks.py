"""The residuals of an excess-hazard fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smsurv.estimation._one_hazard import attributed_events, one_hazard_residuals
from smsurv.estimation._problem import Problem
from smsurv.estimation._solution import Solution
from smsurv.response._survival import Survival


def excess_residuals(problem: Problem, solution: Solution) -> tuple[Any, Any]:
    """Each row's deaths that are due to the excess hazard, and those that it expects.

    A death in an interval counts by the excess hazard's share of the cumulative hazard over it.
    The deaths less those expected are the row's score in a constant added to the log hazard.
    """
    process = problem.processes[None]
    survival = process.survival
    population = process.population
    assert population is not None
    if survival.until is None:
        return one_hazard_residuals(problem, solution)

    slopes, frailties = attributed_events(problem, solution)
    raw = solution.raw[problem.hazards[None].columns]
    intervals = Survival(survival.label, survival.stop, survival.until, survival.event)
    within = frailties * replace(process, survival=intervals).cumhaz(raw, solution.nodes)
    total_within = within + population.beside_events
    has_interval = (survival.until > survival.stop) & (total_within > 0)
    deaths = np.divide(within, total_within, out=slopes.copy(), where=has_interval)
    expected = frailties * process.cumhaz(raw, solution.nodes) + np.maximum(deaths - slopes, 0)
    index = problem.rows.sample.index
    return pd.Series(deaths, index), pd.Series(expected, index)
