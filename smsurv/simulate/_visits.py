"""Simulators of onsets that are seen only at visits."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._messages import check_choice, listing
from smsurv._types import Floats
from smsurv.hazard._features import group_sums
from smsurv.simulate._frailties import draw_given_entry
from smsurv.simulate._inputs import check_number, read_follow_up, read_groups, read_subjects
from smsurv.simulate._inversion import CENSORED, Hazard, LogHazard, cumhaz_at_entry, first_event
from smsurv.solver._linalg import covariance_root

_TRANSITIONS = ("01", "02", "12")
# The two ways to leave the healthy state, by their positions among the transitions.
_ILLNESS = 0
_DEATH_WHILE_HEALTHY = 1
# Rounding can make an eigenvalue of a singular covariance matrix this negative.
_LOWEST_EIGENVALUE = -1e-12


class Schedule(NamedTuple):
    """The range of the time between visits, and the probability that a visit is missed."""

    shortest: float
    longest: float
    missed: float


def read_schedule(frame: pd.DataFrame, spacing: Any, missed: float) -> Schedule:
    """Check the arguments that describe the visits."""
    labelled_by_subject = isinstance(spacing, pd.Series) and set(spacing.index) == set(frame.index)
    if np.size(spacing) not in (1, 2) or (labelled_by_subject and len(frame) > 1):
        raise ValueError(
            "spacing must be one time or a range (shortest, longest) for everyone, not one value "
            "per row. Simulate apart the subjects whose visits differ."
        )
    check_number("missed", missed)
    shortest, longest = np.broadcast_to(spacing, 2)
    if not (0 < shortest <= longest and 0 <= missed < 1):
        raise ValueError(
            "spacing must be a positive time or range of times, and missed a chance below 1."
        )
    return Schedule(shortest, longest, missed)


def _visits_around(
    rng: np.random.Generator, schedule: Schedule, entry: Floats, stop: Floats, onset: Floats
) -> tuple[Floats, Floats]:
    """Draw visits up to `stop`: return the last before the onset, and the first after it or NaN.

    All arrays have shape (nobs,). `onset` is NaN for a subject who has none.
    """
    visit = entry
    left = entry
    right = np.full(len(entry), np.nan)
    while np.any(visit < stop):
        visit = visit + rng.uniform(schedule.shortest, schedule.longest, len(entry))
        attended = rng.random(len(entry)) >= schedule.missed
        examined = attended & (visit <= stop) & np.isnan(right)
        ill = visit >= onset
        left = np.where(examined & ~ill, visit, left)
        right = np.where(examined & ill, visit, right)
    return left, right


def interval_censored(
    data: Any,
    log_hazard: LogHazard,
    end: Any,
    spacing: Any,
    *,
    entry: Any = 0,
    missed: float = 0,
    seed: Any = None,
) -> pd.DataFrame:
    """Draw an event that is found only at the next visit.

    Parameters
    ----------
    data : DataFrame or int
        The covariates, with one row per subject, or a number of subjects who have none.
    log_hazard : callable
        ``f(t, x)``, where t is an array of times and x a frame with the covariates of each.
    end : float, str or array_like
        The time of censoring: one for all, a column's name, or one per row. A Series is matched
        to `data` by its index.
    spacing : float or (float, float)
        The time between visits, or the range that it is uniform on. The first visit is at entry.
    entry : float, str or array_like, default 0
        The time of late entry, given like `end`.
    missed : float, default 0
        The probability that a visit is missed.
    seed : int or Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataFrame
        `data` with ``entry``, ``left``, ``right`` (NaN if never seen) and the true ``onset``.

    Examples
    --------
    >>> drawn = interval_censored(100, lambda t, x: -1, end=5, spacing=1, seed=1)
    >>> (drawn["right"] - drawn["left"]).dropna().unique().tolist()
    [1.0]
    """
    rng = np.random.default_rng(seed)
    frame = read_subjects(data)
    entry, end = read_follow_up(frame, entry, end)
    schedule = read_schedule(frame, spacing, missed)
    exits = first_event(rng, [Hazard(log_hazard, frame)], np.arange(len(frame)), entry, end)
    onset = np.where(exits.cause == CENSORED, np.nan, exits.time)
    left, right = _visits_around(rng, schedule, entry, end, onset)
    return frame.assign(entry=entry, left=left, right=right, onset=onset)


def illness_death(
    data: Any,
    log_hazards: Mapping[str, LogHazard],
    end: Any,
    spacing: Any,
    *,
    entry: Any = 0,
    missed: float = 0,
    clock: str = "markov",
    groups: Any = None,
    covariance: Any = None,
    seed: Any = None,
) -> pd.DataFrame:
    """Draw illness, seen only at visits, and death, whose time is exact.

    The states are 0 (healthy), 1 (ill) and 2 (dead). Everyone is healthy at entry. The intensity
    of a transition is ``exp(f(t, x) + b)``, where b is the group's normal effect on it.

    Parameters
    ----------
    data : DataFrame or int
        The covariates, with one row per subject, or a number of subjects who have none.
    log_hazards : dict
        ``f(t, x)`` for each of ``"01"``, ``"02"`` and ``"12"``.
    end : float, str or array_like
        The time of censoring: one for all, a column's name, or one per row. A Series is matched
        to `data` by its index.
    spacing : float or (float, float)
        The time between visits, or the range that it is uniform on. The first visit is at entry.
    entry : float, str or array_like, default 0
        The time of late entry, given like `end`.
    missed : float, default 0
        The probability that a visit is missed.
    clock : {"markov", "semi-markov"}, default "markov"
        Under the second, t in the hazard of 12 is the time since onset.
    groups : str or array_like, optional
        The groups that share their three effects; by default each row has its own.
    covariance : array_like, optional
        The covariance of the effects at time 0: three variances, or a 3 by 3 matrix, in the order
        01, 02, 12. A Series or a DataFrame is read by these labels. The effects are drawn given
        that the whole group was healthy at entry. By default there are none.
    seed : int or Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataFrame
        `data` with ``entry``, ``left``, ``right`` (NaN if never seen ill), ``time``, ``dead``, and
        the true ``onset``.

    Examples
    --------
    >>> log_hazards = {"01": lambda t, x: -2, "02": lambda t, x: -3, "12": lambda t, x: -1}
    >>> illness_death(100, log_hazards, end=10, spacing=(1, 2), seed=1).columns.tolist()
    ['entry', 'left', 'right', 'time', 'dead', 'onset']
    """
    check_choice("clock", clock, ("markov", "semi-markov"))
    if set(log_hazards) != set(_TRANSITIONS):
        raise ValueError(
            f"log_hazards must have the keys '01', '02' and '12', not {list(log_hazards)}."
        )
    rng = np.random.default_rng(seed)
    frame = read_subjects(data)
    entry, end = read_follow_up(frame, entry, end)
    schedule = read_schedule(frame, spacing, missed)
    frailties = _transition_frailties(rng, frame, log_hazards, entry, groups, covariance)
    hazards = {
        transition: Hazard(log_hazards[transition], frame, frailty)
        for transition, frailty in zip(_TRANSITIONS, frailties.T, strict=True)
    }

    rows = np.arange(len(frame))
    from_healthy = first_event(rng, [hazards["01"], hazards["02"]], rows, entry, end)
    onset = np.where(from_healthy.cause == _ILLNESS, from_healthy.time, np.nan)
    exit_time = from_healthy.time.copy()
    dead = from_healthy.cause == _DEATH_WHILE_HEALTHY

    ill = np.flatnonzero(from_healthy.cause == _ILLNESS)
    origin = onset[ill] if clock == "semi-markov" else np.zeros(len(ill))
    from_ill = first_event(rng, [hazards["12"]], ill, onset[ill] - origin, end[ill] - origin)
    dead[ill] = from_ill.cause != CENSORED
    exit_time[ill] = np.where(dead[ill], from_ill.time + origin, end[ill])

    left, right = _visits_around(rng, schedule, entry, exit_time, onset)
    return frame.assign(
        entry=entry, left=left, right=right, time=exit_time, dead=dead.astype(int), onset=onset
    )


def _transition_frailties(
    rng: np.random.Generator,
    frame: pd.DataFrame,
    log_hazards: Mapping[str, LogHazard],
    entry: Floats,
    groups: Any,
    covariance: Any,
) -> Floats:
    """Draw the frailties, of shape (nobs, 3), given that each group was healthy at entry."""
    shape = (len(frame), len(_TRANSITIONS))
    if covariance is None:
        return np.ones(shape)
    matrix = _read_covariance(covariance)
    root = covariance_root(matrix)
    group = read_groups(frame, groups)
    cumhaz = np.zeros(shape)
    for position in (_ILLNESS, _DEATH_WHILE_HEALTHY):
        if matrix[position, position] != 0:
            hazard = Hazard(log_hazards[_TRANSITIONS[position]], frame)
            cumhaz[:, position] = cumhaz_at_entry(hazard, entry)
    group_cumhaz = group_sums(cumhaz, group, group.max() + 1)

    def draw_at_origin(size: int) -> Floats:
        return np.exp(rng.standard_normal((size, len(_TRANSITIONS))) @ root.T)

    return draw_given_entry(rng, draw_at_origin, group_cumhaz)[group]


def _read_covariance(covariance: Any) -> Floats:
    """The 3 by 3 covariance matrix of the effects, in the order of the transitions."""
    if isinstance(covariance, pd.Series | pd.DataFrame):
        covariance = _in_transition_order(covariance)
    matrix = np.asarray(covariance, dtype=float)
    if matrix.ndim == 1:
        matrix = np.diag(matrix)
    symmetric = matrix.shape == (3, 3) and np.allclose(matrix, matrix.T)
    if not (symmetric and np.linalg.eigvalsh(matrix)[0] > _LOWEST_EIGENVALUE):
        raise ValueError("covariance must be three variances, or a 3 by 3 covariance matrix.")
    return matrix


def _in_transition_order(covariance: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    """Sort each axis by its labels. An axis with pandas' default labels 0, 1, 2 stays as it is."""
    for axis, labels in enumerate(covariance.axes):
        if labels.equals(pd.RangeIndex(len(labels))):
            continue
        if len(labels) != len(_TRANSITIONS) or set(labels) != set(_TRANSITIONS):
            raise ValueError(
                f"covariance has the labels {listing(labels)}. Label it by the transitions '01', "
                "'02' and '12', or call .to_numpy() on it if it is in that order."
            )
        covariance = covariance.take(labels.get_indexer(_TRANSITIONS), axis=axis)
    return covariance
