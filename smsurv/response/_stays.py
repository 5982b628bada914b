"""``Stay(start, stop, state, to)``: stays in the states of a graph, with exact times, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smsurv._table import as_numbers
from smsurv._types import Bools, Floats, Ints
from smsurv.formula._calls import Call
from smsurv.formula._parse import RightSide
from smsurv.response._codes import warn_of_coded_times
from smsurv.response._graph import StateGraph, moves_heading
from smsurv.response._histories import Histories
from smsurv.response._sample import Sample
from smsurv.response._state_rows import (
    StateSelection,
    listed_moves,
    places_in,
    read_states,
    subject_histories,
)
from smsurv.response._survival import Survival, read_times
from smsurv.response._ties import TIE_TOLERANCE, tied

_EMPTY = "no time at risk"


@dataclass(frozen=True, eq=False)
class Stays:
    """Rows in which a subject is in `state` on (start, stop], and then moves to `to`.

    Attributes
    ----------
    histories : Histories
        The subjects and the times. Its events are the moves.
    state, to : ndarray of shape (rows,)
        Places among the graph's states. They are equal in a row that ends in no move.
    entered : ndarray of shape (rows,) or None
        When the state was entered, if that is needed.
    """

    graph: StateGraph
    histories: Histories
    state: Ints
    to: Ints
    entered: Floats | None = None

    @property
    def start(self) -> Floats:
        return self.histories.survival.start

    @property
    def stop(self) -> Floats:
        return self.histories.survival.stop

    def at_risk(self, transition: str) -> Bools:
        """The rows in the source of a transition."""
        source, _ = self.graph.ends(transition)
        return self.state == source

    def moves(self, transition: str) -> Bools:
        """The rows that end in a transition."""
        source, target = self.graph.ends(transition)
        return (self.state == source) & (self.to == target)

    def take(self, rows: Ints) -> "Stays":
        """Some rows."""
        entered = None if self.entered is None else self.entered[rows]
        histories = self.histories.take(rows)
        return Stays(self.graph, histories, self.state[rows], self.to[rows], entered)

    def to_frame(self) -> pd.DataFrame:
        columns = {"start": self.start, "stop": self.stop, "state": self.state, "to": self.to}
        return pd.DataFrame(columns, copy=False)

    def counts(self) -> dict[str, float]:
        """What a summary says of the moves and the follow-up."""
        counts: dict[str, float] = {
            moves_heading(key): int(self.moves(key).sum()) for key in self.graph.transitions
        }
        counts["Time at risk"] = (self.stop - self.start)[~self.graph.absorbing[self.state]].sum()
        return counts


def _check_rows(stays: Stays) -> None:
    """Refuse what is wrong with a row on its own."""
    histories = stays.histories
    moved = histories.survival.event
    histories.refuse(
        stays.start > stays.stop, "rows that stop before they start", "Correct their times."
    )
    outside = moved & ~stays.graph.arrows[stays.state, stays.to]
    moves = listed_moves(stays.graph, stays.state[outside], stays.to[outside])
    histories.refuse(
        outside,
        f"a move that is not among the transitions ({moves})",
        "Add it to transitions, or correct these rows.",
    )
    histories.refuse(
        moved & (stays.start == stays.stop),
        "a move on a row that starts where it stops",
        "Nobody is at risk in such a row. Give it a length, or join it to the row before as one "
        "move.",
    )


def _check_sequences(stays: Stays) -> None:
    """Refuse rows that contradict the row before."""
    histories = stays.histories
    previous = histories.previous
    later = previous >= 0
    histories.refuse(
        later & (stays.start < stays.stop[previous]),
        "overlapping rows",
        "A subject is in one state at a time, and all its rows are on one scale of time: for a "
        "clock that restarts, keep that scale and pass clock='semi-markov'.",
    )
    left_in = stays.to[previous]
    histories.refuse(
        later & (stays.start == stays.stop[previous]) & (stays.state != left_in),
        "adjoining rows whose states disagree",
        "A row must begin in the state in which the row before it ends. Correct one of the two.",
    )
    impossible = later & ~stays.graph.reachable[left_in, stays.state]
    moves = listed_moves(stays.graph, left_in[impossible], stays.state[impossible])
    histories.refuse(
        impossible,
        f"a change of state between rows that no path of the transitions allows ({moves})",
        "Correct these rows, or add the transitions.",
    )


def _read_stays(call: Call, sample: Sample, graph: StateGraph) -> tuple[Stays, Sample]:
    """The checked stays, and the sample without its empty rows."""
    start = read_times(call, "start", sample)
    stop = read_times(call, "stop", sample)
    warn_of_coded_times(call, sample, stop)
    state = read_states(call, "state", sample, graph)
    to = read_states(call, "to", sample, graph)
    to = np.where(to < 0, state, to)
    histories = subject_histories(Survival(call.label, start, stop, to != state), sample)
    stays = Stays(graph, histories, state, to)
    _check_rows(stays)

    sample = sample.without(start == stop, _EMPTY)
    stays = stays.take(np.flatnonzero(start < stop))
    start, stop = tied(stays.start, stays.stop)
    survival = replace(stays.histories.survival, start=start, stop=stop)
    stays = replace(stays, histories=replace(stays.histories, survival=survival))
    _check_sequences(stays)
    return stays, sample


def _given_entry_times(stays: Stays, sample: Sample) -> Floats:
    """The argument ``entered``, checked."""
    label = sample.labels["entered"]
    entered = as_numbers(sample.arguments["entered"], label)
    stays.histories.refuse(
        ~np.isfinite(entered) | (entered > stays.start + TIE_TOLERANCE * stays.stop),
        f"a time of entry ({label}) that is infinite or after the row's start",
        "It is the time at which the row's state was entered, on the scale of start and stop.",
    )
    return np.minimum(entered, stays.start)


def _seen_entry_times(stays: Stays, needed: Bools) -> Floats:
    """The time of each subject's last move before each row, or 0. Raises if it may be unseen."""
    histories = stays.histories
    previous = histories.previous
    advice = (
        "The time since entering the state is then unknown. Pass entered=, the column of the "
        "times at which each row's state was entered"
    )
    if len(histories) == len(previous):
        advice += ", or groups=, if a subject has several rows"
    histories.refuse(
        needed & histories.enters_late & stays.graph.enterable[stays.state],
        "a first row that starts after 0, in a state that can be entered,",
        f"{advice}.",
    )
    histories.refuse(
        needed & (previous >= 0) & (stays.state != stays.to[previous]),
        "a change of state in a gap between rows",
        f"{advice}.",
    )
    return histories.last_event_time()


def draw_stays(
    frame: pd.DataFrame,
    call: Call,
    graph: StateGraph,
    sides: Mapping[Any, RightSide],
    arguments: Mapping[str, Any],
    subset: Any,
    missing: str,
    timed_states: Bools | None = None,
) -> tuple[Stays, Sample]:
    """Read and check the stays, and keep those that have the covariates that they need.

    The histories are checked, and the times of entry found, before any row is dropped for a
    covariate.

    Parameters
    ----------
    frame : DataFrame
    call : Call
        The response.
    graph : StateGraph
    sides : dict
        Right sides, each under the transition or the tuple of transitions that reads it. A row
        needs those that leave its state, and one under the key None.
    arguments : dict
        ``groups``, and any of ``entered`` and the weights. None stands for one that is not given.
    subset, missing
        As in ``from_formula``.
    timed_states : ndarray of bool, of shape (states,), optional
        The states in which the time since entry is needed.

    Returns
    -------
    stays : Stays
    sample : Sample
        The same rows.
    """
    selection = StateSelection([call], (), (), arguments, subset, missing)
    stays, whole = _read_stays(call, selection.draw(frame, warn=False), graph)
    if "entered" in whole.labels:
        stays = replace(stays, entered=_given_entry_times(stays, whole))
    elif timed_states is not None and timed_states.any():
        stays = replace(stays, entered=_seen_entry_times(stays, timed_states[stays.state]))

    needed = []
    for key in sides:
        if key is None:
            needed.append(whole.positions)
            continue
        transitions = [key] if isinstance(key, str) else key
        at_risk = np.any([stays.at_risk(transition) for transition in transitions], axis=0)
        needed.append(whole.positions[at_risk])
    moves = {f"moves {key}": whole.positions[stays.moves(key)] for key in graph.transitions}
    selection = replace(selection, right_sides=list(sides.values()), needed=needed, moves=moves)
    sample = selection.draw(frame)
    sample = sample.without(places_in(whole, sample) < 0, _EMPTY)
    return stays.take(places_in(whole, sample)), sample
