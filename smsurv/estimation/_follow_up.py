"""The time at risk of the fitted rows, from which plots count the numbers at risk."""

import numpy as np

from smsurv._types import Floats
from smsurv.estimation._problem import Problem
from smsurv.prediction._quantity import Quantity
from smsurv.results._rows import FollowUp


def people_per_row(problem: Problem) -> Floats:
    """A weight counts repeated rows, whereas a row with a sampling weight is still one person."""
    weights = problem.rows.weights
    return (weights > 0).astype(float) if problem.rows.sampled else weights


def process_follow_up(problem: Problem, quantity: Quantity) -> FollowUp:
    """The rows at risk of the last hazard that a quantity reads, on the time scale of that one."""
    keys = [key for key in problem.processes if key in quantity.hazards or not quantity.hazards]
    process = problem.processes[keys[-1]]
    survival = process.survival
    people = people_per_row(problem)
    if process.stand_in or survival.tabulated:
        return FollowUp(None, survival.start, survival.stop, people)
    if problem.subjects is not None:
        # After an event at time 0, a subject's next row starts at 0 too, and stands for both.
        previous = problem.subjects.previous
        is_continued = np.isin(np.arange(len(people)), previous)
        people = np.where(is_continued & (survival.stop == 0), 0, people)
    heading = "Number at risk" if survival.until is None else "Number known to be at risk"
    return FollowUp(heading, survival.start, survival.stop, people)
