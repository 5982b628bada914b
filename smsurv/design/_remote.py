"""Learning a design from partitions that stay on the workers of a Dask cluster.

Levels and codings come from a few witness rows that hold every level. Sums come from all the
partitions. Quantiles, and the state of a transform such as ``center()``, need the whole of a
column: one worker gathers it, one expression at a time.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from operator import methodcaller
from typing import Any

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


def witnesses(right: RightSide, training: Training) -> Ints:
    """A few rows of a partition: one of each level of each factor, and some others."""
    groups = [call.arguments["g"] for call in right.named("re")]
    others = [
        *right.factors.values(),
        *(call.arguments["by"] for call in right.calls if "by" in call.arguments),
    ]
    rows = [training.few_rows(), training.events[:2]]
    for expression in (own for own in [*groups, *others] if own.timed or own.columns):
        values = replace(expression, state={}).evaluate(training.table, training.times)
        if (
            expression in groups
            or isinstance(values, pd.Categorical)
            or expression.source.startswith("C(")
        ):
            rows.append(np.unique(factorized(values).codes, return_index=True)[1][:_MOST_LEVELS])
    return np.unique(np.concatenate(rows))


def _columns(training: Training, expression: Expression) -> tuple[pd.DataFrame, Floats]:
    times = training.times if expression.timed else np.zeros(0)
    return training.table.select(expression.columns).to_frame(), times


def _on_whole_columns(
    parts: Sequence[tuple[pd.DataFrame, Floats]], method: str, expression: Expression
) -> Any:
    frame, times = (
        pd.concat([part[0] for part in parts]),
        np.concatenate([part[1] for part in parts]),
    )
    table = Table({name: normalized(frame[name]) for name in frame}, len(frame))
    training = Training(
        table, times if len(times) else np.zeros(len(frame)), np.zeros(0, dtype=np.intp), (0, 0), []
    )
    expression = copy.deepcopy(expression)
    return training.learn(expression)[0] if method == "learn" else training.option(expression)


def _distinct_values(training: Training, expression: Expression, events: bool) -> Floats:
    values = np.asarray(expression.evaluate(training.table, training.times), dtype=float)
    return np.unique(values[training.events] if events else values)


def _cross_product(training: Training, design: Design) -> Floats:
    return training.designed(design)[1]


def _call(part: Any, method: str, *arguments: Any) -> Any:
    return methodcaller(method, *arguments)(part)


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

    def _whole(self, method: str, expression: Expression) -> Any:
        return next(
            self.parts.map(_columns, expression)
            .merged(_on_whole_columns, method, expression)
            .results()
        )

    def learn(self, expression: Expression) -> tuple[Expression, Column]:
        if (
            expression.column is None
            and not expression.is_time
            and (expression.timed or expression.columns)
        ):
            expression = self._whole("learn", expression)
            return expression, expression.evaluate(self.table, self.times)
        return super().learn(expression)

    def option(self, expression: Expression | None, default: object = None) -> object:
        if expression is not None and (expression.timed or expression.columns):
            return self._whole("option", expression)
        return super().option(expression, default)

    def total(self, factors: Sequence[Factor], function: Callable[[Evaluator], Any]) -> Any:
        return self.parts.total(_call, "total", factors, function)

    def distinct(self, expression: Expression, values: Floats, events: bool) -> Any:
        merged = self.parts.map(_distinct_values, expression, events).merged(
            lambda own: distinct(np.concatenate(own))
        )
        return _RemoteValues(merged, merged.total(len))

    def rows_after(self, time: float) -> int:
        return self.parts.total(_call, "rows_after", time)

    def events_between(self, breaks: Floats) -> Ints:
        return self.parts.total(_call, "events_between", breaks)

    def counts(self) -> tuple[int, int]:
        return self.parts.total(_call, "counts")

    def designed(self, design: Design) -> tuple[list[FactoredDesign], Floats]:
        return super().designed(design)[0], self.parts.total(_cross_product, design)
