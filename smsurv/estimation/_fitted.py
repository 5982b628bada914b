"""A problem with its solution: all that results can answer only while they hold the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from smsurv._matrices import dense
from smsurv._types import Floats, Ints
from smsurv.estimation._follow_up import process_follow_up
from smsurv.estimation._frailty_tests import frailty_test, variance_test
from smsurv.estimation._problem import Problem
from smsurv.estimation._solution import Solution
from smsurv.estimation._uncertainty import Uncertainty
from smsurv.formula._exposures import ExposureRecords
from smsurv.prediction._quantity import Quantity
from smsurv.response._histories import Histories
from smsurv.response._sample import Sample
from smsurv.response._splits import looks_split
from smsurv.results._record import FitRecord
from smsurv.results._rows import FollowUp, FrailtyTest, Observed, ObservedHazard
from smsurv.solver._workers import workers

Check = TypeVar("Check")


def _no_rows() -> None:
    return None


@dataclass(frozen=True, eq=False)
class FittedProblem:
    """The results' `RowAccess`, which documents these methods."""

    problem: Problem
    solution: Solution
    record: FitRecord

    def __reduce__(self) -> tuple[Any, ...]:
        # The futures of a Dask frame mean nothing to another client, so its results unpickle with
        # no rows.
        if not self.problem.store.in_memory:
            return _no_rows, ()
        return FittedProblem, (self.problem, self.solution, self.record)

    def _require_rows(self) -> None:
        self.problem.store.require_in_memory(
            "This needs the fitted rows, and", "Pass a sample of them as exog."
        )

    def _offered(self, check: Check | None, name: str) -> Check:
        """One of the model's diagnostics, if it has it and its rows are at hand."""
        self._require_rows()
        if check is None:
            model = self.problem.description.name
            raise ValueError(f"{model} has no {name}: {self.problem.diagnostics.why_not}.")
        return check

    def _narrowed(self, need: str) -> "FittedProblem":
        """The same with its matrices formed in full, if it has a large random effect."""
        solution = self.solution
        if not solution.coordinates.wide:
            return self
        problem = self.problem.narrowed(need)
        estimate = replace(
            solution.estimate,
            information=dense(solution.estimate.information),
            covariance=dense(solution.estimate.covariance),
        )
        coordinates = problem.coordinates(solution.options.select)
        solution = replace(solution, coordinates=coordinates, estimate=estimate)
        return FittedProblem(problem, solution, self.record)

    def sample(self) -> Sample:
        self._require_rows()
        return self.problem.rows.sample

    def exposures(self) -> ExposureRecords | None:
        return self.problem.description.formula.right.exposures

    @cached_property
    def _histories(self) -> Histories | None:
        """The subjects that the model names, or else those that its covariance does."""
        problem = self.problem
        if problem.subjects is not None or not problem.store.in_memory:
            return problem.subjects
        return problem.as_subjects(self.solution.clusters)

    def subjects(self) -> Ints | None:
        histories = self._histories
        return None if histories is None else histories.subjects

    def first_rows(self) -> Ints | None:
        if self.problem.rows.population is not None:
            return self.problem.rows.population
        histories = self._histories
        if histories is None or len(histories) == len(self.problem.rows):
            return None
        return histories.first

    def has_recurrences(self) -> bool:
        histories = self._histories
        if histories is None:
            return False
        continued_rows = histories.previous[histories.previous >= 0]
        return bool(histories.survival.event[continued_rows].any())

    def has_unnamed_subjects(self) -> bool:
        follow_up = self.problem.follow_up
        if follow_up is None or self.first_rows() is not None:
            return False
        return looks_split(follow_up, self.sample().table)

    def has_cells(self) -> bool:
        return any(process.survival.tabulated for process in self.problem.processes.values())

    def in_memory(self) -> bool:
        return self.problem.store.in_memory

    def follow_up(self, quantity: Quantity) -> FollowUp:
        self.problem.store.require_in_memory("The numbers at risk need the fitted rows, and")
        follow_up = self.problem.diagnostics.follow_up or process_follow_up
        return follow_up(self.problem, quantity)

    def observed(self, rows: Ints) -> Sequence[Observed]:
        curves = self._offered(self.problem.diagnostics.observed, "nonparametric curve")
        return curves(self.problem, rows)

    def observed_hazards(self, rows: Ints) -> Sequence[ObservedHazard]:
        diagnostics = self.problem.diagnostics
        hazards = self._offered(diagnostics.observed_hazards, "piecewise-constant hazard")
        return hazards(self.problem, rows)

    def events_and_expected(self) -> tuple[Any, Any]:
        residuals = self._offered(self.problem.diagnostics.residuals, "residuals")
        return residuals(self.problem, self.solution)

    def residual_rows(self) -> tuple[Ints, Floats]:
        rows = self.problem.diagnostics.residual_rows
        if rows is None:
            rows = np.arange(len(self.problem.rows))
        last_process = list(self.problem.processes.values())[-1]
        return rows, last_process.survival.stop[rows]

    def schoenfeld(self, scaled: bool) -> pd.DataFrame:
        residuals = self._offered(self.problem.diagnostics.schoenfeld, "Schoenfeld residuals")
        return residuals(self.problem, self.solution, scaled)

    def test_proportional_hazards(self, transform: str) -> pd.DataFrame:
        diagnostics = self.problem.diagnostics
        test = self._offered(diagnostics.proportional_hazards, "test of proportional hazards")
        narrow = self._narrowed("test_proportional_hazards")
        return test(narrow.problem, narrow.solution, transform)

    def qic(self) -> float:
        narrow = self._narrowed("qic")
        with workers(self.solution.options.n_jobs) as pool:
            likelihood = narrow.problem.summed_likelihood(self.solution.nodes, pool)
            return Uncertainty(narrow.problem, narrow.solution, likelihood).qic()

    def test_frailty(self, record: FitRecord, reduced: FitRecord | None) -> FrailtyTest:
        return frailty_test(self.problem, self.solution, record, reduced)

    def test_variance(self, number: int) -> FrailtyTest:
        return variance_test(self.problem, self.solution, self.record, number)
