"""Simulators of one event a subject."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smsurv._table import Table, column_of, normalized
from smsurv._types import Floats
from smsurv.lifetable._match import MatchedLifeTable
from smsurv.simulate._inversion import (
    Hazard,
    LogHazard,
    cumulative,
    entrants,
    first_event,
    follow_up,
    frailties,
    group_codes,
    subjects,
)


def _other_causes(
    rng: np.random.Generator, expected: Any, frame: pd.DataFrame, entry: Floats, stop: Floats
) -> tuple[Floats, Any]:
    """Each row's death from other causes by `stop`, or infinity; and their hazard as a function."""
    every = np.arange(len(frame))
    if not isinstance(expected, MatchedLifeTable):
        if not callable(expected):
            raise TypeError("expected must be table.match(...), or a hazard f(t, x).")
        hazard = Hazard(lambda t, x: np.log(expected(t, x)), frame)
        times, which = first_event(rng, [hazard], every, entry, stop)
        return np.where(which == 0, times, np.inf), lambda t: hazard(t, every)
    lives = expected._lives(
        Table({n: normalized(column_of(frame, n)) for n in expected._columns}, len(frame))
    )
    (owner, lower, upper, rate), times = lives.pieces(entry, stop), np.full(len(frame), np.inf)
    with np.errstate(divide="ignore"):
        deaths = lower + rng.exponential(size=len(rate)) / rate
    np.minimum.at(times, owner, np.where(deaths < upper, deaths, np.inf))
    return times, lives.rate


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

    Parameters
    ----------
    data : DataFrame or int
        The covariates, or a number of subjects who have none.
    log_hazard : callable
        ``f(t, x)``; with `expected`, of the excess hazard.
    end : float, str or array_like
        The time of censoring: one for all, a column's name, or one a row.
    entry : float, str or array_like
        The time of late entry. Everyone is event-free then, so a frailty is drawn given that.
    groups : str or array_like, optional
        The groups that share a frailty; by default each row has its own.
    variance : float
        Of the log frailty if `dist` is ``"lognormal"``, of the frailty if it is ``"gamma"``.
    dist : str
    expected : MatchedLifeTable or callable, optional
        The population's mortality: ``table.match(...)``, or its hazard as ``f(t, x)``.
    seed : int or Generator, optional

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
    rng, frame = np.random.default_rng(seed), subjects(data)
    (first, last), codes = follow_up(frame, entry, end), group_codes(frame, groups)
    exposure, late = np.zeros(codes.max() + 1), np.flatnonzero(first > 0)
    if variance and len(late):
        np.add.at(
            exposure,
            codes[late],
            cumulative(Hazard(log_hazard, frame), late, 0 * first[late], first[late]),
        )
    frailty = entrants(
        rng, lambda n: frailties(rng, n, variance, dist)[:, None], exposure[:, None]
    )[codes, 0]
    times, which = first_event(
        rng, [Hazard(log_hazard, frame, frailty)], np.arange(len(frame)), first, last
    )
    columns = {"entry": first} if len(late) else {}
    columns |= {"t": times, "dead": (which == 0) * 1} | ({"frailty": frailty} if variance else {})
    if expected is not None:
        other, rate = _other_causes(rng, expected, frame, first, times)
        sooner, exit_ = other < times, np.minimum(other, times)
        columns |= {
            "t": exit_,
            "dead": columns["dead"] | sooner,
            "rate": rate(exit_),
            "excess": columns["dead"] * ~sooner,
        }
    return frame.assign(**columns)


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
    data, end, entry, seed
        As for `survival`.
    log_hazards : dict
        ``{cause: f(t, x)}``.
    censored : object
        The value of ``cause`` for no event.

    Returns
    -------
    DataFrame
        `data` with ``t`` and ``cause``, and ``entry`` if it is late.
    """
    if not log_hazards or censored in log_hazards:
        raise ValueError(
            f"log_hazards needs at least one cause, and none equal to censored={censored!r}."
        )
    rng, frame = np.random.default_rng(seed), subjects(data)
    (first, last), hazards = (
        follow_up(frame, entry, end),
        [Hazard(own, frame) for own in log_hazards.values()],
    )
    times, which = first_event(rng, hazards, np.arange(len(frame)), first, last)
    late = {"entry": first} if first.any() else {}
    return frame.assign(
        **late, t=times, cause=pd.Series([*log_hazards, censored]).to_numpy()[which]
    )
