"""Smooth hazards with no frailty, whose likelihood is a product over the processes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smsurv._types import Floats
from smsurv.estimation._problem import LikelihoodFactor, Problem
from smsurv.estimation._solution import Solution
from smsurv.likelihood._block import Block, Independent


def independent_blocks(problem: Problem, nodes: int, weights: Floats) -> Sequence[Block]:
    """The likelihood of all the processes, block by block."""
    processes = problem.processes.values()
    by_process = [list(process.independent_blocks(nodes, weights)) for process in processes]
    if len(by_process) == 1:
        return by_process[0]
    columns = [hazard.columns for hazard in problem.hazards.values()]
    return [Independent(blocks, columns) for blocks in zip(*by_process, strict=True)]


def _events_and_time_at_risk(part: Problem) -> Floats:
    """Of shape (processes, 2)."""
    processes = part.processes.values()
    return np.array([process.events_and_time_at_risk(part.rows.weights) for process in processes])


def constant_hazards(problem: Problem) -> Floats:
    """Reported parameters that give each process its crude rate: events over time at risk."""
    totals = problem.total(_events_and_time_at_risk)
    parts = []
    for process, (events, time_at_risk) in zip(problem.processes.values(), totals, strict=True):
        parts.append(process.hazard.parametrization.constant(events / time_at_risk))
    return np.concatenate(parts)


def factor_per_process(problem: Problem) -> list[LikelihoodFactor]:
    """Each process has its own parameters and events, so that their criteria add up."""
    factors = []
    first = 0
    for process, coordinates in zip(
        problem.processes.values(), problem.hazard_coordinates(), strict=True
    ):
        events = problem.rows.weights[process.survival.event].sum()
        factors.append(LikelihoodFactor(slice(first, first + len(coordinates)), events))
        first += len(coordinates)
    return factors


def independent_residuals(problem: Problem, solution: Solution) -> tuple[Any, Any]:
    """Each row's events and its cumulative hazard: one column per process, or a Series for one."""
    index = problem.rows.sample.index
    events = {}
    expected = {}
    for key, process in problem.processes.items():
        events[key] = process.survival.event.astype(float)
        expected[key] = process.cumhaz(solution.raw[problem.hazards[key].columns], solution.nodes)
    if None in events:
        return pd.Series(events[None], index), pd.Series(expected[None], index)
    return pd.DataFrame(events, index), pd.DataFrame(expected, index)
