"""``Surv(time, cause)`` as stays in an event-free state, which each cause leads out of."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from smsurv._messages import listing
from smsurv.formula._calls import Call
from smsurv.response._causes import read_causes
from smsurv.response._graph import StateGraph, state_label
from smsurv.response._histories import Histories
from smsurv.response._sample import Sample
from smsurv.response._state_rows import subject_histories
from smsurv.response._stays import Stays
from smsurv.response._ties import tied

EVENT_FREE = "event-free"
# A stay cannot be empty, so a row that ends at time 0 is taken to end at this time.
JUST_AFTER_ZERO = float(np.finfo(float).tiny)


class CauseStays(NamedTuple):
    """The stays, the cause that each absorbing state stands for, and the rows that are kept."""

    stays: Stays
    causes: dict[str, Hashable]
    sample: Sample


def _check_histories(histories: Histories) -> None:
    """Refuse a subject who is at risk twice at once, or after an event."""
    survival = histories.survival
    previous = histories.previous
    later = previous >= 0
    histories.refuse(
        later & (survival.start < survival.stop[previous]),
        "overlapping rows",
        "groups must name the subject, whose rows are disjoint, as in Surv(start, stop, cause).",
    )
    histories.refuse(
        later & survival.event[previous],
        "rows after an event",
        "A competing risk ends the follow-up: drop these rows, or describe them with Stay(...).",
    )


def read_cause_stays(response: Call, sample: Sample, censored: Any) -> CauseStays:
    """Read the response of competing risks. The event-free state comes first in its graph."""
    survival, rows_of_causes, sample = read_causes(response, sample, censored)
    names = [state_label(cause) for cause in rows_of_causes]
    states = [EVENT_FREE, *names]
    if len(set(states)) < len(states):
        raise ValueError(
            f"In {response.label}, the causes are {listing(rows_of_causes)}. Their names must "
            f"differ from each other and from {EVENT_FREE!r}: rename them, or pass censored=."
        )
    graph = StateGraph(states, np.zeros(len(names), dtype=np.intp), np.arange(1, len(states)))
    to = np.zeros(len(sample), dtype=np.intp)
    for place, rows in enumerate(rows_of_causes.values(), 1):
        to[rows] = place

    start, stop = tied(survival.start, survival.stop)
    survival = replace(survival, start=start, stop=np.maximum(stop, JUST_AFTER_ZERO))
    histories = subject_histories(survival, sample)
    _check_histories(histories)
    stays = Stays(graph, histories, np.zeros_like(to), to)
    return CauseStays(stays, dict(zip(names, rows_of_causes, strict=True)), sample)
