"""A model with further functions of time, whose scores say what the fit has missed."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.design._build import BuiltHazard
from smsurv.design._design import DenseGroup, TimeBasis
from smsurv.design._factors import Evaluator, Numeric
from smsurv.design._kinks import Kink
from smsurv.estimation._problem import Problem
from smsurv.formula._expression import Expression
from smsurv.formula._syntax import TIME
from smsurv.hazard._features import Features, dense
from smsurv.hazard._rows import FactoredDesign


class TimeTransform(NamedTuple):
    """`width` functions g of time, the times at which they bend, and whether g(0) is infinite."""

    function: Callable[[Floats], Floats]
    bends: Floats
    singular: bool = False
    width: int = 1


class Addition(NamedTuple):
    """The columns g(t), then g(t) times each of `columns`: raw ones free of time, combined."""

    transform: TimeTransform
    columns: Floats

    @property
    def size(self) -> int:
        return self.transform.width * (1 + self.columns.shape[1])


@dataclass(frozen=True, eq=False)
class _AddedGroup(DenseGroup):
    """The features 1, then those of the group that is free of time, combined by `columns`."""

    time_free: DenseGroup
    columns: Floats

    def combined(self, time_free_features: Features) -> Floats:
        combinations = dense(time_free_features) @ self.columns
        return np.column_stack([np.ones(len(combinations)), combinations])

    def features(self, rows: Evaluator, random: bool) -> Features:
        return self.combined(self.time_free.features(rows, random))


def _widened(hazard: BuiltHazard, addition: Addition) -> BuiltHazard:
    transform, columns = addition
    time = hazard.design.time
    expression = Expression("g(t)", f"g({TIME})", {}, True, {"g": transform.function})
    g = Numeric(expression, tuple(range(transform.width)))
    bends = Kink(Expression("t", TIME, {}, True), transform.bends)
    singular = time.singular or transform.singular
    basis = TimeBasis([*time.products, (g,)], [*time.kinks, bends], singular)
    time_free = hazard.design.parts[0]
    assert isinstance(time_free, DenseGroup)
    added = _AddedGroup(len(time.products), [], np.zeros(columns.shape[1] + 1), time_free, columns)
    design = replace(hazard.design, time=basis, parts=[*hazard.design.parts, added])
    blocks = []
    for block in hazard.rows:
        features = added.combined(block.features[0])
        blocks.append(FactoredDesign(design.groups, [*block.features, features], block.covariates))
    return BuiltHazard(replace(hazard.parametrization, design=design), blocks)


def widened(problem: Problem, additions: Mapping[Hashable, Addition]) -> Problem:
    """The problem with further raw columns at the end of some of its hazards."""
    processes = dict(problem.processes)
    for key, addition in additions.items():
        processes[key] = replace(processes[key], hazard=_widened(processes[key].hazard, addition))
    store = problem.store.transformed(widened, additions)
    return replace(problem, processes=processes, store=store)


def insertion_places(problem: Problem, additions: Mapping[Hashable, Addition]) -> Ints:
    """For each added column, the raw coefficient of the problem that it comes before."""
    ends = [problem.hazards[key].columns.stop for key in additions]
    return np.repeat(ends, [addition.size for addition in additions.values()])
