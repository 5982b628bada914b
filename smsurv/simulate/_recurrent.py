"""The simulator of recurrent events."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import check_choice, count, warn
from smsurv._table import column_of
from smsurv._types import Bools, Floats, Ints
from smsurv.simulate._frailties import draw_frailties
from smsurv.simulate._inputs import (
    check_count,
    check_number,
    read_follow_up,
    read_numbers,
    read_subjects,
)
from smsurv.simulate._inversion import CENSORED, Hazard, LogHazard, first_event

# A stop is at least this multiple of its start, so that no row seems empty within rounding error.
_MIN_STOP_RATIO = 1 + 1e-8


class _Intervals(NamedTuple):
    """At-risk intervals: whose they are, their ends, and whether they end in a recurrence."""

    subject: Ints
    start: Floats
    stop: Floats
    event: Bools


def recurrent_events(
    data: Any,
    log_intensity: LogHazard,
    end: Any,
    *,
    timescale: str = "calendar",
    variance: float = 0,
    dist: str = "gamma",
    log_death: LogHazard | None = None,
    alpha: float = 1,
    max_events: int = 1000,
    seed: Any = None,
) -> pd.DataFrame:
    """Draw recurrent events: a Poisson, renewal or multi-state process, perhaps ended by death.

    A subject of frailty u has the intensity ``u * exp(log_intensity(t, x))``, and the hazard of
    death ``u**alpha * exp(log_death(t, x))``.

    Parameters
    ----------
    data : DataFrame or int
        The covariates, with one row per subject, or a number of subjects who have none.
    log_intensity : callable
        ``f(t, x)``. The column ``x["events"]`` counts the events so far, for a multi-state process.
    end : float, str or array_like
        The time of censoring: one for all, a column's name, or one per row. A Series is matched
        to `data` by its index.
    timescale : {"calendar", "gap"}, default "calendar"
        Under ``"gap"``, t is the time since the last event: a renewal process.
    variance : float, default 0
        The variance of each subject's frailty u if `dist` is ``"gamma"``, or else of log u.
    dist : {"gamma", "lognormal"}, default "gamma"
        The distribution of u: gamma with mean 1, or log-normal with median 1.
    log_death : callable, optional
        The log hazard of death ``f(t, x)``, on the calendar scale.
    alpha : float, default 1
        The power of the frailty in the hazard of death.
    max_events : int, default 1000
        A subject has no more events than this; a warning says if any reaches it.
    seed : int or Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataFrame
        Each row is one at-risk interval: ``id``, the covariates, ``start``, ``stop``, ``event``,
        and ``death`` with `log_death`. If `data` has a column ``id``, it is kept.

    Examples
    --------
    >>> rows = recurrent_events(100, lambda t, x: 0, end=2, variance=0.5, seed=1)
    >>> rows.columns.tolist()
    ['id', 'start', 'stop', 'event']
    """
    check_choice("timescale", timescale, ("calendar", "gap"))
    rng = np.random.default_rng(seed)
    frame = read_subjects(data)
    _warn_of_ambiguous_ids(frame)
    warn_of_hidden_column(frame)
    end = read_follow_up(frame, 0, end).end
    frailty = draw_frailties(rng, len(frame), variance, dist)
    terminal = {}
    if log_death is not None:
        terminal["death"] = Hazard(log_death, frame, frailty ** _read_alpha(frame, alpha))
    intensity = Hazard(log_intensity, frame, frailty)
    return draw_histories(
        rng, intensity, terminal, end, gap_time=timescale == "gap", max_events=max_events
    )


def _read_alpha(frame: pd.DataFrame, alpha: Any) -> float | Floats:
    """The power of the frailty: one number, or one per subject."""
    if np.ndim(alpha) == 0:
        check_number("alpha", alpha)
        return alpha
    powers = read_numbers(frame, "alpha", alpha)
    invalid = ~np.isfinite(powers)
    if invalid.any():
        raise ValueError(f"alpha must be finite, but is not in {count(invalid.sum())}.")
    return powers


def _warn_of_ambiguous_ids(frame: pd.DataFrame) -> None:
    """Warn if the column ``id``, which the result keeps, does not tell the subjects apart."""
    if "id" not in frame.columns:
        return
    ids = column_of(frame, "id")
    ambiguous = ids.isna() | ids.duplicated(keep=False)
    if ambiguous.any():
        warn(
            f"'id' is missing or repeated in {count(ambiguous.sum())} of data. Each row is drawn "
            "as a subject, so 'id' will not tell the subjects apart. Give each row an id of its "
            "own, or rename the column.",
            SpecificationWarning,
        )


def warn_of_hidden_column(frame: pd.DataFrame) -> None:
    """Warn if a covariate has the name under which the intensity gets the count of events."""
    if "events" in frame.columns:
        warn(
            "data has a column 'events', which log_intensity cannot read: there x['events'] "
            "counts the simulated events so far. Rename the column.",
            SpecificationWarning,
        )


def draw_histories(
    rng: np.random.Generator,
    intensity: Hazard,
    terminal: Mapping[str, Hazard],
    end: Floats,
    *,
    gap_time: bool = False,
    max_events: int,
) -> pd.DataFrame:
    """Draw each subject's terminal event, and then the recurrences before it.

    Parameters
    ----------
    rng : Generator
        The source of the draws.
    intensity : Hazard
        The intensity of the recurrences. Its frame has one row per subject.
    terminal : dict
        The hazard of each terminal event, by the name of the column that will flag it.
    end : ndarray of shape (n_subjects,)
        The time of censoring.
    gap_time : bool
        Whether the intensity's clock restarts at each event.
    max_events : int
        The most events that a subject can have.

    Returns
    -------
    DataFrame
        The (start, stop] rows, by subject and then by time.
    """
    check_count("max_events", max_events)
    frame = intensity.frame
    cause = np.full(len(frame), CENSORED)
    if terminal:
        subjects = np.arange(len(frame))
        end, cause = first_event(rng, list(terminal.values()), subjects, np.zeros(len(frame)), end)
    subject, start, stop, event = _draw_intervals(rng, intensity, end, gap_time, max_events)

    rows = frame.take(subject).assign(start=start, stop=stop, event=event.astype(int))
    for position, name in enumerate(terminal):
        # Only a subject's last row ends without a recurrence.
        rows[name] = (~event & (cause[subject] == position)).astype(int)
    if "id" not in rows:
        rows.insert(0, "id", subject + 1)
    return rows.iloc[np.argsort(subject, kind="stable")].reset_index(drop=True)


def _draw_intervals(
    rng: np.random.Generator, intensity: Hazard, end: Floats, gap_time: bool, max_events: int
) -> _Intervals:
    """Draw everyone's first interval, then the second of those who had an event, and so on."""
    at_risk = np.arange(len(end))
    start = np.zeros(len(end))
    rounds = []
    for n_events in range(max_events):
        covariates = intensity.frame.assign(events=n_events)
        hazard = Hazard(intensity.log_hazard, covariates, intensity.frailty)
        intervals = _draw_next(rng, hazard, at_risk, start, end[at_risk], gap_time)
        rounds.append(intervals)
        at_risk = at_risk[intervals.event]
        start = intervals.stop[intervals.event]
        if not len(at_risk):
            break
    if len(at_risk):
        warn(
            f"{count(len(at_risk), 'subject')} reached max_events={max_events}, and had no more.",
            SpecificationWarning,
        )
        rounds.append(_Intervals(at_risk, start, end[at_risk], np.zeros(len(at_risk), dtype=bool)))
    return _Intervals(
        subject=np.concatenate([intervals.subject for intervals in rounds]),
        start=np.concatenate([intervals.start for intervals in rounds]),
        stop=np.concatenate([intervals.stop for intervals in rounds]),
        event=np.concatenate([intervals.event for intervals in rounds]),
    )


def _draw_next(
    rng: np.random.Generator,
    hazard: Hazard,
    at_risk: Ints,
    start: Floats,
    end: Floats,
    gap_time: bool,
) -> _Intervals:
    """Draw the interval from `start` to the next event, or to `end`, of each subject at risk."""
    origin = start if gap_time else np.zeros(len(start))
    exits = first_event(rng, [hazard], at_risk, start - origin, end - origin)
    event_time = np.maximum(exits.time + origin, start * _MIN_STOP_RATIO)
    leaves_room = event_time * _MIN_STOP_RATIO < end
    event = (exits.cause != CENSORED) & leaves_room
    return _Intervals(at_risk, start, np.where(event, event_time, end), event)
