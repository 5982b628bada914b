"""The checks of an excess-hazard fit against the rows: a curve to draw it beside, and residuals."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smsurv._types import Ints
from smsurv.estimation._observed import population_request
from smsurv.estimation._one_hazard import attributed_events, one_hazard_residuals
from smsurv.estimation._problem import Problem
from smsurv.estimation._solution import Solution
from smsurv.nonparametric._pohar_perme import NetSurvivalCurve
from smsurv.nonparametric._steps import turnbull
from smsurv.response._survival import Survival
from smsurv.results._rows import Observed

_CURVE_POINTS = 400


def observed_survival(problem: Problem, rows: Ints) -> list[Observed]:
    """Net survival by Pohar-Perme, or overall survival by Turnbull if deaths lie in intervals."""
    process = problem.processes[None]
    population = process.population
    assert population is not None
    survival = process.survival.take(rows)
    weights = problem.rows.weights[rows]
    if survival.until is not None:
        request = population_request(problem, "overall_survival")
        return [Observed("Turnbull", *turnbull(survival, weights), request)]
    if population.lives is None or not population.additive or survival.start.any():
        raise ValueError(
            "plot_fit draws net survival beside Pohar-Perme, which needs an additive model "
            "with a life table, expected=table.match(...), and no late entry."
        )
    curve = NetSurvivalCurve(survival, population.lives.take(rows), weights)
    times = np.linspace(0, survival.stop.max(), _CURVE_POINTS)
    request = population_request(problem, "survival")
    return [Observed("Pohar-Perme", times, curve.at(times)[0], request)]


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
