"""Learning a design from partitions that stay on the workers of a Dask cluster.

Levels and codings come from a few witness rows that hold every level. Sums come from all the
partitions. Quantiles, and the state of a transform such as ``center()``, need the whole of a
column: one worker gathers it, one expression at a time.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._table import Column, Table, factorized, normalized
from smsurv._types import Floats, Ints
from smsurv.design._design import Design
from smsurv.design._factors import Evaluator, Factor
from smsurv.design._terms import Training, distinct
from smsurv.formula._expression import Expression
from smsurv.formula._parse import RightSide
from smsurv.hazard._rows import FactoredDesign
from smsurv.solver._remote import Remote

# Of a column with more levels than this, the formula is refused in any case.
_MOST_LEVELS = 100_000


class _Inputs(NamedTuple):
    """What an expression reads of one partition. `times` is empty unless it reads the time."""

    frame: pd.DataFrame
    times: Floats


def witnesses(right: RightSide, training: Training) -> Ints:
    """A few rows of a partition: one of each level of each factor, and some others."""
    groups = [call.arguments["g"] for call in right.named("re")]
    by_variables = [call.arguments["by"] for call in right.calls if "by" in call.arguments]
    rows = [training.few_rows(), training.events[:2]]
    for expression in [*groups, *right.factors.values(), *by_variables]:
        if not _reads_rows(expression):
            continue
        values = replace(expression, state={}).evaluate(training.table, training.times)
        has_levels = (
            expression in groups
            or isinstance(values, pd.Categorical)
            or expression.source.startswith("C(")
        )
        if has_levels:
            _, first_rows = np.unique(factorized(values).codes, return_index=True)
            rows.append(first_rows[:_MOST_LEVELS])
    return np.unique(np.concatenate(rows))


def _reads_rows(expression: Expression) -> bool:
    return bool(expression.timed or expression.columns)


def _inputs(training: Training, expression: Expression) -> _Inputs:
    times = training.times if expression.timed else np.zeros(0)
    return _Inputs(training.table.select(expression.columns).to_frame(), times)


def _on_joined_inputs(
    partitions: Sequence[_Inputs],
    function: Callable[[Training, Expression], Any],
    expression: Expression,
) -> Any:
    """Join the partitions' inputs to an expression, and apply `function` to them."""
    frame = pd.concat([partition.frame for partition in partitions])
    times = np.concatenate([partition.times for partition in partitions])
    if len(times) == 0:
        times = np.zeros(len(frame))
    table = Table({name: normalized(frame[name]) for name in frame}, len(frame))
    training = Training(table, times, events=np.zeros(0, dtype=np.intp), span=(0, 0), blocks=[])
    return function(training, copy.deepcopy(expression))


def _learned(training: Training, expression: Expression) -> Expression:
    learned, _ = training.learn(expression)
    return learned


def _merge_distinct(partitions: Sequence[Floats]) -> Floats:
    return distinct(np.concatenate(partitions))


def _distinct_values(training: Training, expression: Expression, events: bool) -> Floats:
    values = np.asarray(expression.evaluate(training.table, training.times), dtype=float)
    return np.unique(values[training.events] if events else values)


def _cross_product(training: Training, design: Design) -> Floats:
    _, cross_product = training.designed(design)
    return cross_product


@dataclass(frozen=True)
class _RemoteValues:
    """An array on a worker."""

    array: Remote
    size: int

    def __len__(self) -> int:
        return self.size

    def take(self, places: Any) -> Any:
        return self.array.total(np.take, places)


@dataclass(frozen=True, eq=False)
class RemoteTraining(Training):
    """Its own rows are the witnesses, and `parts` holds the training of each partition."""

    parts: Remote = field(kw_only=True)

    def on_whole_columns(
        self, function: Callable[[Training, Expression], Any], expression: Expression
    ) -> Any:
        """Apply `function` on one worker, to the whole of the columns that an expression reads."""
        inputs = self.parts.map(_inputs, expression)
        return next(inputs.merged(_on_joined_inputs, function, expression).results())

    def learn(self, expression: Expression) -> tuple[Expression, Column]:
        # A bare column, or time itself, has no state to learn.
        is_bare = expression.column is not None or expression.is_time
        if _reads_rows(expression) and not is_bare:
            expression = self.on_whole_columns(_learned, expression)
            return expression, expression.evaluate(self.table, self.times)
        return super().learn(expression)

    def option(self, expression: Expression | None, default: object = None) -> object:
        if expression is not None and _reads_rows(expression):
            return self.on_whole_columns(Training.option, expression)
        return super().option(expression, default)

    def total(self, factors: Sequence[Factor], function: Callable[[Evaluator], Any]) -> Any:
        return self.parts.total(Training.total, factors, function)

    def of_each_part(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return list(self.parts.map(function, *arguments).results())

    def distinct(self, expression: Expression, values: Floats, events: bool) -> Any:
        merged = self.parts.map(_distinct_values, expression, events).merged(_merge_distinct)
        return _RemoteValues(merged, merged.total(len))

    def event_times(self) -> Any:
        merged = self.parts.map(Training.event_times).merged(_merge_distinct)
        return _RemoteValues(merged, merged.total(len))

    def rows_after(self, time: float) -> int:
        return self.parts.total(Training.rows_after, time)

    def events_between(self, breaks: Floats) -> Ints:
        return self.parts.total(Training.events_between, breaks)

    def counts(self) -> tuple[int, int]:
        return self.parts.total(Training.counts)

    def designed(self, design: Design) -> tuple[list[FactoredDesign], Floats]:
        witness_rows, _ = super().designed(design)
        return witness_rows, self.parts.total(_cross_product, design)
