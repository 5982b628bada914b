"""Simulators of one event per subject."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._table import Table, column_of, normalized
from smsurv._types import Floats
from smsurv.lifetable._match import MatchedLifeTable
from smsurv.simulate._frailties import draw_frailties, draw_given_entry
from smsurv.simulate._inputs import check_number, read_follow_up, read_groups, read_subjects
from smsurv.simulate._inversion import CENSORED, Hazard, LogHazard, cumhaz_at_entry, first_event


class _OtherDeaths(NamedTuple):
    """Each row's time of death from other causes, or infinity, and its hazard at given times."""

    time: Floats
    rate_at: Callable[[Floats], Floats]


def survival(
    data: Any,
    log_hazard: LogHazard,
    end: Any,
    *,
    entry: Any = 0,
    groups: Any = None,
    variance: float = 0,
    dist: str = "lognormal",
    expected: Any = None,
    seed: Any = None,
) -> pd.DataFrame:
    """Draw right-censored times from any log hazard.

    The hazard is ``u * exp(log_hazard(t, x)) + expected(t, x)``, where u is the group's frailty.
    Everyone is event-free at entry, so the frailties are drawn given that.

    Parameters
    ----------
    data : DataFrame or int
        The covariates, with one row per subject, or a number of subjects who have none.
    log_hazard : callable
        ``f(t, x)``, where t is an array of times and x a frame with the covariates of each. With
        `expected`, it is the log of the excess hazard.
    end : float, str or array_like
        The time of censoring: one for all, a column's name, or one per row. A Series is matched
        to `data` by its index.
    entry : float, str or array_like, default 0
        The time of late entry, given like `end`.
    groups : str or array_like, optional
        The groups that share a frailty; by default each row has its own.
    variance : float, default 0
        The variance of log u if `dist` is ``"lognormal"``, or of u if it is ``"gamma"``.
    dist : {"lognormal", "gamma"}, default "lognormal"
        The distribution of u: log-normal with median 1, or gamma with mean 1.
    expected : MatchedLifeTable or callable, optional
        The population's mortality: ``table.match(...)``, or its hazard as ``f(t, x)``.
    seed : int or Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataFrame
        `data` with ``t`` and ``dead``; ``entry`` if it is late; ``frailty`` if there is one; and
        with `expected`, its ``rate`` at exit and ``excess``, which flags the excess deaths.

    Examples
    --------
    >>> drawn = survival(1000, lambda t, x: np.log(0.2), end=5, seed=1)
    >>> bool(abs(drawn["dead"].mean() - (1 - np.exp(-1))) < 0.05)
    True
    """
    rng = np.random.default_rng(seed)
    frame = read_subjects(data)
    entry, end = read_follow_up(frame, entry, end)
    frailty = _shared_frailty(rng, Hazard(log_hazard, frame), entry, groups, variance, dist)
    hazard = Hazard(log_hazard, frame, frailty)
    exits = first_event(rng, [hazard], np.arange(len(frame)), entry, end)
    dead = exits.cause != CENSORED

    columns: dict[str, Any] = {"entry": entry} if entry.any() else {}
    columns["t"] = exits.time
    columns["dead"] = dead.astype(int)
    if variance:
        columns["frailty"] = frailty
    if expected is not None:
        other_deaths = draw_other_deaths(rng, expected, frame, entry, exits.time)
        other_cause_first = other_deaths.time < exits.time
        columns["t"] = np.minimum(other_deaths.time, exits.time)
        columns["dead"] = (dead | other_cause_first).astype(int)
        columns["rate"] = other_deaths.rate_at(columns["t"])
        columns["excess"] = (dead & ~other_cause_first).astype(int)
    return frame.assign(**columns)


def _shared_frailty(
    rng: np.random.Generator, hazard: Hazard, entry: Floats, groups: Any, variance: float, dist: str
) -> Floats:
    """Draw each row's frailty, given that its whole group was event-free at entry."""
    check_number("variance", variance)
    group = read_groups(hazard.frame, groups)
    group_cumhaz = np.zeros(group.max() + 1)
    if variance:
        np.add.at(group_cumhaz, group, cumhaz_at_entry(hazard, entry))

    def draw_at_origin(size: int) -> Floats:
        return draw_frailties(rng, size, variance, dist)[:, None]

    return draw_given_entry(rng, draw_at_origin, group_cumhaz[:, None])[group, 0]


def draw_other_deaths(
    rng: np.random.Generator, expected: Any, frame: pd.DataFrame, entry: Floats, stop: Floats
) -> _OtherDeaths:
    """Draw the deaths from the population's mortality in (entry, stop]."""
    if isinstance(expected, MatchedLifeTable):
        return _draw_from_life_table(rng, expected, frame, entry, stop)
    if not callable(expected):
        raise TypeError("expected must be table.match(...), or a hazard f(t, x).")
    rows = np.arange(len(frame))
    hazard = Hazard(lambda t, x: np.log(expected(t, x)), frame)
    exits = first_event(rng, [hazard], rows, entry, stop)
    death_time = np.where(exits.cause == CENSORED, np.inf, exits.time)
    return _OtherDeaths(death_time, lambda times: hazard(times, rows))


def _draw_from_life_table(
    rng: np.random.Generator,
    expected: MatchedLifeTable,
    frame: pd.DataFrame,
    entry: Floats,
    stop: Floats,
) -> _OtherDeaths:
    """Draw an exponential time in each stretch of constant rate, and keep each row's first."""
    columns = {name: normalized(column_of(frame, name)) for name in expected._columns}
    lives = expected._lives(Table(columns, len(frame)))
    row, lower, upper, rate = lives.pieces(entry, stop)
    with np.errstate(divide="ignore"):
        candidate = lower + rng.exponential(size=len(rate)) / rate
    death_time = np.full(len(frame), np.inf)
    np.minimum.at(death_time, row, np.where(candidate < upper, candidate, np.inf))
    return _OtherDeaths(death_time, lives.rate)


def competing_risks(
    data: Any,
    log_hazards: Mapping[Any, LogHazard],
    end: Any,
    *,
    entry: Any = 0,
    censored: Any = 0,
    seed: Any = None,
) -> pd.DataFrame:
    """Draw the first of several competing events.

    Parameters
    ----------
    data : DataFrame or int
        The covariates, with one row per subject, or a number of subjects who have none.
    log_hazards : dict
        The log of each cause-specific hazard, as ``{cause: f(t, x)}``.
    end : float, str or array_like
        The time of censoring: one for all, a column's name, or one per row. A Series is matched
        to `data` by its index.
    entry : float, str or array_like, default 0
        The time of late entry, given like `end`.
    censored : object, default 0
        The value of ``cause`` for no event.
    seed : int or Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataFrame
        `data` with ``t`` and ``cause``, and ``entry`` if it is late.

    Examples
    --------
    >>> log_hazards = {"relapse": lambda t, x: -1, "death": lambda t, x: -2}
    >>> drawn = competing_risks(100, log_hazards, end=3, censored="none", seed=1)
    >>> sorted(set(drawn["cause"]))
    ['death', 'none', 'relapse']
    """
    if not log_hazards or censored in log_hazards:
        raise ValueError(
            f"log_hazards needs at least one cause, and none equal to censored={censored!r}."
        )
    rng = np.random.default_rng(seed)
    frame = read_subjects(data)
    entry, end = read_follow_up(frame, entry, end)
    hazards = [Hazard(log_hazard, frame) for log_hazard in log_hazards.values()]
    exits = first_event(rng, hazards, np.arange(len(frame)), entry, end)
    # The label of censoring goes last, where the position CENSORED finds it.
    labels = pd.Series([*log_hazards, censored]).to_numpy()
    if entry.any():
        frame = frame.assign(entry=entry)
    return frame.assign(t=exits.time, cause=labels[exits.cause])
