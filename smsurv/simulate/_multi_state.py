"""The simulator of histories on any graph of states."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._messages import count, listing
from smsurv._table import without_columns
from smsurv._types import Bools, Floats, Ints
from smsurv.response._graph import StateGraph
from smsurv.response._state_choices import read_initial
from smsurv.simulate._inputs import FollowUp, read_follow_up, read_subjects
from smsurv.simulate._inversion import CENSORED, Hazard, LogHazard, first_event
from smsurv.simulate._visits import Schedule, read_schedule

# A history with more moves than this comes of an intensity that is infinite in effect.
_MOST_MOVES = 10_000
# A sum of equal steps may miss, by this share, the end of follow-up that it should meet.
_ROUNDING = 1e-12


class _Stays(NamedTuple):
    """Some stays. Subjects are numbered from 0, and states are places in the graph."""

    subject: Ints
    start: Floats
    stop: Floats
    state: Ints
    to: Ints


def _joined_by_subject(parts: list[_Stays]) -> _Stays:
    """The stays of several rounds as one. Each subject's keep the order of the rounds."""
    subject = np.concatenate([part.subject for part in parts])
    order = np.argsort(subject, kind="stable")
    return _Stays(
        subject=subject[order],
        start=np.concatenate([part.start for part in parts])[order],
        stop=np.concatenate([part.stop for part in parts])[order],
        state=np.concatenate([part.state for part in parts])[order],
        to=np.concatenate([part.to for part in parts])[order],
    )


def _first_states(
    rng: np.random.Generator, graph: StateGraph, frame: pd.DataFrame, initial: Any
) -> Ints:
    """Each subject's state at entry: one for all, drawn by shares, or read from a column."""
    names_column = isinstance(initial, str) and initial in frame and initial not in graph.states
    if names_column:
        states = graph.codes(frame[initial])
        if (states < 0).any():
            raise ValueError(
                f"The column {initial!r} holds no state in {count((states < 0).sum())}. The "
                f"states are {listing(graph.states, 30)}."
            )
    else:
        states = rng.choice(len(graph.states), len(frame), p=read_initial(graph, initial))
    if graph.absorbing[states].any():
        raise ValueError(
            "initial puts subjects in a state that no transition leaves, so they have no history."
        )
    return states


def _after_entry(log_hazard: LogHazard, times: Floats, covariates: pd.DataFrame) -> Any:
    """A log hazard at times that are kept after the entry, where it may be infinite.

    A time that is a tiny sojourn after the entry is otherwise rounded to the entry itself.
    """
    earliest = np.nextafter(covariates["entered"].to_numpy(), np.inf)
    return log_hazard(np.maximum(times, earliest), covariates)


def _draw_stays(
    rng: np.random.Generator,
    graph: StateGraph,
    log_hazards: list[LogHazard],
    frame: pd.DataFrame,
    follow_up: FollowUp,
    first_states: Ints,
) -> _Stays:
    """Draw one more stay for everyone who is still followed, until nobody is."""
    state = first_states.copy()
    entered = follow_up.entry.copy()
    # A state that nothing leads to has been held since time 0, as the model takes it.
    entered[~graph.enterable[state]] = 0
    present = follow_up.entry.copy()
    followed = np.ones(len(frame), dtype=bool)
    parts = []
    for _ in range(_MOST_MOVES):
        covariates = frame.assign(entered=entered)
        occupied = np.where(followed, state, -1)
        for source in np.unique(state[followed]):
            rows = np.flatnonzero(occupied == source)
            exits = np.flatnonzero(graph.sources == source)
            hazards = [Hazard(log_hazards[place], covariates) for place in exits]
            stop, cause = first_event(rng, hazards, rows, present[rows], follow_up.end[rows])
            to = np.where(cause == CENSORED, source, graph.targets[exits][cause])
            parts.append(_Stays(rows, present[rows], stop, state[rows], to))
            state[rows] = to
            entered[rows] = stop
            present[rows] = stop
        followed = (present < follow_up.end) & ~graph.absorbing[state]
        if not followed.any():
            return _joined_by_subject(parts)
    raise ValueError(
        f"Some subjects make over {_MOST_MOVES:,} moves. Check that the functions give the "
        "logarithms of the intensities, in the unit of end."
    )


def _visit_times(
    rng: np.random.Generator, schedule: Schedule, follow_up: FollowUp, closing: bool
) -> pd.DataFrame:
    """The ``subject`` and ``time`` of the visits from entry on, and at the end if `closing`."""
    subjects = np.arange(len(follow_up.entry))
    times = follow_up.entry
    rounds = []
    if closing:
        rounds.append(pd.DataFrame({"subject": subjects, "time": follow_up.end}))
    while len(subjects):
        rounds.append(pd.DataFrame({"subject": subjects, "time": times}))
        times = times + rng.uniform(schedule.shortest, schedule.longest, len(times))
        end = follow_up.end[subjects]
        times = np.where(np.abs(times - end) < _ROUNDING * end, end, times)
        subjects = subjects[times <= end]
        times = times[times <= end]
    return pd.concat(rounds, ignore_index=True).drop_duplicates()


def _as_seen(
    graph: StateGraph, stays: _Stays, visits: pd.DataFrame, exact: Bools, follow_up: FollowUp
) -> pd.DataFrame:
    """The ``subject``, ``time`` and ``state`` of the visits and of the dated entries, in order."""
    moves = pd.DataFrame({"subject": stays.subject, "time": stays.stop, "state": stays.to})
    moves = moves[stays.to != stays.state]
    _, first = np.unique(stays.subject, return_index=True)
    at_entry = {
        "subject": stays.subject[first],
        "time": follow_up.entry,
        "state": stays.state[first],
    }
    changes = pd.concat([pd.DataFrame(at_entry), moves]).sort_values("time", kind="stable")
    seen = pd.merge_asof(visits.sort_values("time", kind="stable"), changes, "time", by="subject")
    seen = seen.sort_values(["subject", "time"])
    # A history ends when an absorbing state is first known: by its date, or else at a visit.
    was_known = exact[seen["state"]] | seen.duplicated(["subject", "state"])
    seen = seen[~(graph.absorbing[seen["state"]] & was_known)]
    dated = moves[exact[moves["state"]]]
    return pd.concat([seen, dated]).sort_values(["subject", "time"], kind="stable")


def _with_covariates(frame: pd.DataFrame, subjects: Ints, columns: dict[str, Any]) -> pd.DataFrame:
    rows = pd.DataFrame({"id": subjects + 1, **columns})
    covariates = without_columns(frame, list(rows.columns)).take(subjects)
    return pd.concat([rows, covariates.reset_index(drop=True)], axis=1)


def multi_state(
    data: Any,
    log_hazards: Mapping[str, LogHazard],
    end: Any,
    *,
    initial: Any = None,
    entry: Any = 0,
    spacing: Any = None,
    exact: Any = (),
    seed: Any = None,
) -> pd.DataFrame:
    """Draw histories on any graph of states, as stays or as they are seen at visits.

    Parameters
    ----------
    data : DataFrame or int
        The covariates, with one row per subject, or a number of subjects who have none.
    log_hazards : dict
        ``{"well->ill": f, ...}``, whose keys are the graph. In ``f(t, x)``, t is an array of times
        and x a frame with the covariates of each. ``x["entered"]`` is when the present state was
        entered, so the sojourn is ``t - x["entered"]``. The first state was entered at `entry`,
        or at 0 if no transition leads to it.
    end : float, str or array_like
        The time of censoring: one for all, a column's name, or one per row. A Series is matched
        to `data` by its index.
    initial : state, dict or str, optional
        The state at entry: one for all, a dict of the chance of each, or a column's name. By
        default the source of the first transition.
    entry : float, str or array_like, default 0
        The time of late entry, given like `end`.
    spacing : float or (float, float), optional
        The time between visits, or the range that it is uniform on. The first visit is at entry.
    exact : list
        With `spacing`, the states whose every entry is seen and dated, such as ``["dead"]``.
    seed : int or Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataFrame
        Sorted stays: ``id`` from 1, ``start``, ``stop``, ``state``, ``to`` (equal to ``state`` if
        censored) and the covariates. With `spacing`, visits and dated entries: ``id``, ``time``,
        ``state`` and the covariates. If any state is `exact`, there is also a visit at `end`, since
        a fit must know until when no dated entry came.

    Examples
    --------
    >>> log_hazards = {"well->ill": lambda t, x: -1, "ill->well": lambda t, x: 0}
    >>> multi_state(100, log_hazards, end=5, seed=1).columns.tolist()
    ['id', 'start', 'stop', 'state', 'to']
    >>> len(multi_state(100, log_hazards, end=5, spacing=1, seed=1))
    600
    """
    if not (isinstance(log_hazards, Mapping) and all(map(callable, log_hazards.values()))):
        raise ValueError("log_hazards must be a dict such as {'well->ill': lambda t, x: -1}.")
    rng = np.random.default_rng(seed)
    graph = StateGraph.read(list(log_hazards))
    frame = read_subjects(data)
    follow_up = read_follow_up(frame, entry, end)
    exact_states = [exact] if np.ndim(exact) == 0 and not isinstance(exact, set) else list(exact)
    is_exact = np.zeros(len(graph.states), dtype=bool)
    is_exact[[graph.state(state, "exact=") for state in exact_states]] = True
    if spacing is None and is_exact.any():
        raise ValueError("exact= applies to visits: pass spacing= too. Stays date every move.")
    schedule = None if spacing is None else read_schedule(frame, spacing, missed=0)

    first_states = _first_states(rng, graph, frame, initial)
    functions: list[LogHazard] = [partial(_after_entry, given) for given in log_hazards.values()]
    stays = _draw_stays(rng, graph, functions, frame, follow_up, first_states)
    names = np.array(graph.states, dtype=object)
    if schedule is None:
        times = {"start": stays.start, "stop": stays.stop}
        states = {"state": names[stays.state], "to": names[stays.to]}
        return _with_covariates(frame, stays.subject, times | states)
    visits = _visit_times(rng, schedule, follow_up, closing=bool(is_exact.any()))
    seen = _as_seen(graph, stays, visits, is_exact, follow_up)
    columns = {"time": seen["time"].to_numpy(), "state": names[seen["state"]]}
    return _with_covariates(frame, seen["subject"].to_numpy(), columns)
