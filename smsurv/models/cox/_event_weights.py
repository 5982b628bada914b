"""How many events each recurrence counts as, in the weighted counts of Mao and Lin (2016)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from smsurv._messages import listing, show
from smsurv._table import Table, as_numbers, column_or_array, factorized, normalized
from smsurv._types import Floats
from smsurv.formula._calls import Call
from smsurv.formula._expression import Expression
from smsurv.response._histories import Histories
from smsurv.response._sample import Sample
from smsurv.response._survival import response_values

_ARGUMENT = "event_weights"
# The name under which the flags of any kind of event join the columns of the data for a while.
_ANY_KIND = "event of any kind"


class WeightedEvents(NamedTuple):
    """The subjects, their rows, and the size of the recurrence that ends each row, or 0."""

    histories: Histories
    sample: Sample
    sizes: Floats


def event_size(name: str, value: Any) -> float:
    """Check the number of events that something counts as."""
    if not (isinstance(value, int | float | np.number) and 0 <= value < np.inf):
        raise ValueError(f"{name} must be a number, not below 0; it is {value!r}.")
    return float(value)


def _weights_of_kinds(call: Call, sample: Sample, by_kind: Mapping[Any, Any]) -> Floats:
    """Each row's weight, from the kind of event that the response holds. The kind 0 is none."""
    weights = {0: 0.0}
    for kind, weight in by_kind.items():
        weights[kind] = event_size(f"In {_ARGUMENT}, the weight of {show(kind)}", weight)
    expression = call.arguments["event"]
    coded = factorized(response_values(expression, sample))
    kinds = coded.categories.tolist()
    name = f"In {call.label}, {expression.text!r}"
    if (coded.codes < 0).any():
        raise ValueError(f"{name} has no value in {sample.rows(coded.codes < 0)}. Fill them in.")
    unknown = [kind for kind in kinds if kind not in weights]
    if unknown:
        raise ValueError(
            f"{name} holds {listing(unknown)} in {sample.rows(coded.isin(unknown))}, which "
            f"{_ARGUMENT} lacks. Give every kind a weight, and 0 to the value for no event."
        )
    return np.array([weights[kind] for kind in kinds])[coded.codes]


def _carrying(sample: Sample, weights: Floats) -> Sample:
    """The sample with the weights among its arguments, so that they follow any dropped rows."""
    arguments = Table({**sample.arguments.columns, _ARGUMENT: weights}, len(sample))
    return replace(sample, arguments=arguments)


def _read_kinds(
    call: Call, sample: Sample, terminal: str, by_kind: Mapping[Any, Any]
) -> WeightedEvents:
    weights = _weights_of_kinds(call, sample, by_kind)
    flags = Expression(call.arguments["event"].text, "flags", {"flags": _ANY_KIND}, timed=False)
    any_kind = replace(call, arguments={**call.arguments, "event": flags})
    table = Table({**sample.table.columns, _ANY_KIND: weights > 0}, len(sample))
    flagged = _carrying(replace(sample, table=table), weights)
    histories, kept = Histories.read(any_kind, flagged, [terminal])
    kept = replace(kept, table=kept.table.select(list(sample.table.columns)))
    return WeightedEvents(histories, kept, kept.arguments[_ARGUMENT])


def _sizes_by_row(histories: Histories, sample: Sample, given: Any) -> Floats:
    """Only the rows that end in a recurrence need a weight."""
    label = f"{_ARGUMENT}={given!r}" if isinstance(given, str) else _ARGUMENT
    values = column_or_array(sample.frame, _ARGUMENT, given).iloc[sample.positions]
    sizes = np.where(histories.survival.event, as_numbers(normalized(values), label), 0.0)
    wrong = ~(np.isfinite(sizes) & (sizes >= 0))
    if wrong.any():
        raise ValueError(
            f"{label} must be finite and not negative at each event, but holds "
            f"{listing(np.unique(sizes[wrong]), 3)} in {sample.rows(wrong)}. Correct them."
        )
    return sizes


def read_weighted_events(
    call: Call, sample: Sample, terminal: str, event_weights: Any
) -> WeightedEvents:
    """Read the response, and the argument ``event_weights`` in any of its forms."""
    if isinstance(event_weights, Mapping):
        return _read_kinds(call, sample, terminal, event_weights)
    histories, sample = Histories.read(call, sample, [terminal])
    if event_weights is None:
        return WeightedEvents(histories, sample, histories.survival.event.astype(float))
    return WeightedEvents(histories, sample, _sizes_by_row(histories, sample, event_weights))
