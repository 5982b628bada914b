"""Competing causes that are found at visits: their joint likelihood, and their residuals."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from smsurv._types import Floats
from smsurv.estimation._independent import (
    constant_hazards,
    independent_blocks,
    independent_residuals,
)
from smsurv.estimation._problem import LikelihoodBuilder, Problem
from smsurv.estimation._solution import Solution
from smsurv.likelihood._block import Block
from smsurv.likelihood._competing_intervals import (
    CauseHazard,
    CompetingIntervalsBlock,
    EventIntervals,
    IntervalProbabilities,
)

# A block's arrays have a line for each node of each interval, so its rows are fewer than usual.
BLOCK_ROWS = 2000
# The follow-up is cut into at least this many panels of possible times of events.
_FEWEST_PANELS = 3


def _until_left(problem: Problem) -> Problem:
    """The problem with each event between visits censored at its left bound."""
    processes = {
        key: replace(process, survival=process.survival.until_left())
        for key, process in problem.processes.items()
    }
    return replace(problem, processes=processes)


def _interval_probabilities(problem: Problem, nodes: int) -> Iterator[IntervalProbabilities | None]:
    """For each block of rows, its events between visits; None if it has none."""
    processes = list(problem.processes.values())
    columns = [hazard.columns for hazard in problem.hazards.values()]
    rules = [process.rule(nodes) for process in processes]
    causes = np.argmax([process.survival.event for process in processes], axis=0)
    # The causes differ in their events alone.
    follow_up = processes[0].survival
    widest = (follow_up.end.max() - follow_up.start.min()) / _FEWEST_PANELS

    for number, rows in enumerate(processes[0].blocks):
        places = np.flatnonzero(follow_up.end[rows] > follow_up.stop[rows])
        if not len(places):
            yield None
            continue
        positions = rows[places]
        intervals = EventIntervals(
            places, causes[positions], follow_up.stop[positions], follow_up.end[positions]
        )
        hazards = []
        for process, rule, cause_columns in zip(processes, rules, columns, strict=True):
            predictor = process.hazard.design.predictor
            hazards.append(CauseHazard(predictor, rule, process.hazard.rows[number], cause_columns))
        yield IntervalProbabilities(intervals, hazards, nodes, widest)


def _blocks(problem: Problem, nodes: int, weights: Floats) -> Sequence[Block]:
    """The likelihood of all the causes together."""
    row_blocks = next(iter(problem.processes.values())).blocks
    known_parts = independent_blocks(_until_left(problem), nodes, weights)
    interval_parts = _interval_probabilities(problem, nodes)
    blocks = []
    for rows, known, intervals in zip(row_blocks, known_parts, interval_parts, strict=True):
        if intervals is None:
            blocks.append(known)
        else:
            blocks.append(CompetingIntervalsBlock(known, intervals, weights[rows]))
    return blocks


JOINT_LIKELIHOOD = LikelihoodBuilder(_blocks, constant_hazards)


def residuals_at_visits(problem: Problem, solution: Solution) -> tuple[Any, Any]:
    """Each row's event of each cause, and its cumulative hazard averaged over the event's time."""
    events, until_left = independent_residuals(problem, solution)
    row_blocks = next(iter(problem.processes.values())).blocks
    interval_parts = _interval_probabilities(problem, solution.nodes)
    within = np.zeros(until_left.shape)
    for rows, intervals in zip(row_blocks, interval_parts, strict=True):
        if intervals is not None:
            within[rows[intervals.rows]] = intervals.expected_cumhaz(solution.raw)
    return events, until_left + within
