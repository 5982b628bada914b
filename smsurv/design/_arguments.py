"""Reading and checking the arguments of our own terms, and what a basis may ask about them."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import check_choice, count, listing, show, warn
from smsurv._table import Column, codes_in
from smsurv._types import Floats, Ints
from smsurv.design._factors import finite_numbers, refuse_missing
from smsurv.design._limits import check_width
from smsurv.design._terms import Training
from smsurv.formula._calls import Call
from smsurv.formula._expression import Expression
from smsurv.formula._namespace import increasing
from smsurv.smooth._basis import SortedValues, Summary

# The default k. A tensor's margins are smaller, because their sizes multiply.
_SMOOTH_SIZE = 10
_TENSOR_MARGIN_SIZE = 5
# A last knot within this share of the end of follow-up is at that end, but for rounding.
_SAME_TIME = 1e-9
# This many values of each part of the rows show how the rows differ.
_MOST_VALUES_AT_ONE_TIME = 1000
# What each margin of a tensor product takes in these arguments.
_ENTRY_PER_MARGIN = {"k": "a number", "knots": "a list of knots", "bs": "a name"}


def learn_numbers(
    expression: Expression, label: str, training: Training
) -> tuple[Expression, Floats]:
    """An argument of the term `label` that must be one column of finite numbers."""
    expression, values = training.learn(expression)
    try:
        numbers = finite_numbers(expression, values, training.times)
    except ValueError as error:
        raise ValueError(f"In {label}, {error}") from None
    if numbers.ndim != 1:
        raise ValueError(f"In {label}, {expression.text} must be a single column.")
    return expression, numbers


def read_flag(call: Call, name: str, training: Training) -> bool:
    """An argument that is True or False, and False by default."""
    value = training.option(call.arguments.get(name), False)
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"In {call.label}, {name} must be True or False, not {show(value)}.")
    return bool(value)


def checked_size(k: Any, label: str, at_least: int) -> int:
    """The argument ``k``, which must be a whole number, neither too small nor too large."""
    if isinstance(k, bool) or not isinstance(k, int | np.integer) or k < at_least:
        raise ValueError(f"In {label}, k must be a whole number of at least {at_least}, not {k!r}.")
    check_width(label, int(k))
    return int(k)


def read_per_margin(call: Call, name: str, margins: int, training: Training) -> list[Any]:
    """The argument ``k``, ``knots`` or ``bs``, as a list with one entry per margin."""
    value: Any = training.option(call.arguments.get(name))
    if value is None or isinstance(value, str) or not hasattr(value, "__len__"):
        return [value] * margins
    entries = list(value)
    if name == "knots" and margins == 1:
        is_nested = len(entries) == 1 and not np.isscalar(entries[0])
        if not is_nested:
            return [value]
    if len(entries) != margins:
        raise ValueError(
            f"In {call.label}, {name} has {len(entries)} entries for {count(margins, 'margin')}. "
            f"Give {_ENTRY_PER_MARGIN[name]} for each margin."
        )
    return entries


def _summarize_points(
    summarize: Callable[[Floats], Summary], training: Training, expression: Expression
) -> Summary:
    return summarize(np.unique(expression.evaluate(training.table), axis=0))


def _values_at(training: Training, expression: Expression, time: float) -> Floats:
    with np.errstate(all="ignore"):
        values = expression.evaluate(training.table, np.full(len(training.times), time))
    numbers = np.asarray(values, dtype=float)
    return np.unique(numbers[np.isfinite(numbers)])[:_MOST_VALUES_AT_ONE_TIME]


class _LevelCounts(NamedTuple):
    """The events in each level, and the rows of each value that is not a level."""

    events: Ints
    unknown: Counter[Any]


def _count_levels(training: Training, expression: Expression, levels: pd.Index) -> _LevelCounts:
    values = expression.single(training.table)
    refuse_missing(expression, values)
    codes = codes_in(values, levels)
    unknown = Counter(np.asarray(values[codes < 0], dtype=object))
    event_codes = codes[training.events]
    return _LevelCounts(np.bincount(event_codes[event_codes >= 0], minlength=len(levels)), unknown)


@dataclass(frozen=True, eq=False)
class MarginRequest:
    """One margin of a smooth, as its basis sees it. `BasisRequest` describes the methods.

    Attributes
    ----------
    expression, values
        The margin's variable, and its values on the training rows.
    k, knots
        The margin's share of these arguments, or None if they are not given.
    """

    call: Call
    expression: Expression
    values: Column
    k: Any
    knots: Any
    training: Training

    def __post_init__(self) -> None:
        if isinstance(self.knots, str):
            check_choice(f"In {self.label}, knots that are not a list", self.knots, ["events"])

    @property
    def label(self) -> str:
        return self.call.label

    @property
    def in_tensor(self) -> bool:
        return self.call.name != "s"

    def option(self, name: str, default: object = None) -> object:
        return self.training.option(self.call.arguments.get(name), default)

    def listed_knots(self, at_least: int) -> Floats | None:
        if self.knots is None or isinstance(self.knots, str):
            return None
        return increasing(self.knots, f"In {self.label}, the knots", at_least)

    def warn_of_linear_tail(self, last_knot: float) -> None:
        last_time = self.training.span[1]
        if self.expression.is_time and last_knot < last_time * (1 - _SAME_TIME):
            later_rows = self.training.rows_after(last_knot)
            warn(
                f"In {self.label}, the last knot is at {show(last_knot)} but the follow-up runs to "
                f"{show(last_time)} ({count(later_rows)} end later). "
                "Beyond the last knot the smooth continues as a straight line.",
                SpecificationWarning,
            )

    def size(self, at_least: int, default: int | None = None) -> int:
        if self.k is not None:
            return checked_size(self.k, self.label, at_least)
        if default is not None:
            return default
        return _TENSOR_MARGIN_SIZE if self.in_tensor else _SMOOTH_SIZE

    def distinct_values(self, events_only: bool = False) -> SortedValues:
        expression = self.expression
        if isinstance(self.knots, str):
            events_only = True
        values = self.values
        knot_times = self.training.knot_times
        of_time_alone = expression.timed and not expression.columns
        if knot_times is not None and of_time_alone and not events_only:
            values = np.asarray(expression.evaluate(None, knot_times), dtype=float)
            values = values[np.isfinite(values)]
        return self.training.distinct(expression, values, events=events_only)

    def values_at_one_time(self) -> Floats:
        if not (self.expression.timed and self.expression.columns):
            return np.zeros(0)
        parts = self.training.of_each_part(_values_at, self.expression, self.training.span[1])
        return np.unique(np.concatenate(parts))

    def event_times(self) -> SortedValues:
        return self.training.event_times()

    def of_distinct_points(self, summarize: Callable[[Floats], Summary]) -> Summary:
        summarize_points = partial(_summarize_points, summarize)
        summary: Summary = self.training.on_whole_columns(summarize_points, self.expression)
        return summary

    def events_by_level(self, levels: pd.Index, argument: str) -> Ints:
        parts = self.training.of_each_part(_count_levels, self.expression, levels)
        unknown: Counter[Any] = sum((part.unknown for part in parts), Counter())
        if unknown:
            raise ValueError(
                f"In {self.label}, {self.expression.text} holds {listing(unknown)} in "
                f"{count(unknown.total())}, but {argument} has no such key. Its keys are "
                f"{listing(levels)}. Add an entry for each, or correct the labels."
            )
        return np.sum([part.events for part in parts], axis=0)

    def size_within(self, distinct: int, at_least: int) -> int:
        size = self.size(at_least)
        if size <= distinct:
            return size
        variable = self.expression.text
        if isinstance(self.knots, str):
            variable = f"{variable} in the rows with an event"
        shortage = f"In {self.label}, {variable} has only {count(distinct, 'distinct value')}"
        if distinct < at_least:
            raise ValueError(
                f"{shortage}, too few for a smooth. Enter it as a linear term or a factor."
            )
        if self.k is not None:
            raise ValueError(
                f"{shortage}, fewer than k={size}. The largest that works is k={distinct}."
            )
        warn(f"{shortage}, so k is lowered from {size} to {distinct}.", SpecificationWarning)
        return distinct
