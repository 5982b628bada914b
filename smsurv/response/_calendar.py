"""From dates, and a window of the calendar, to rows at risk."""

import contextlib
import datetime
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import count, listing, show, warn
from smsurv._table import as_frame, as_numbers, column_of, normalized
from smsurv._types import Bools, Floats

_DAYS_PER_YEAR = 365.25
# A death on the day of origin must have some time at risk, and has half of that day on average.
_DAYS_TO_SAME_DAY_DEATH = 0.5
# An error shows the labels of this many rows.
_ROWS_SHOWN = 6
# Nobody has lived this many years.
_LONGEST_LIFE = 125
# A numpy date in years, months or weeks stands for several days.
_UNITS_OVER_A_DAY = ("Y", "M", "W")


class _Period(NamedTuple):
    """The first and the last day, as numbers of days. Both are infinite if there is no period."""

    first: float
    last: float


def _rows(frame: pd.DataFrame, chosen: Bools) -> str:
    """Count some rows, and name the first."""
    return f"{count(chosen.sum())} (index {listing(frame.index[chosen], _ROWS_SHOWN)})"


def _named_column(frame: pd.DataFrame, argument: str, name: Any) -> pd.Series:
    if not pd.api.types.is_scalar(name):
        raise TypeError(f"{argument} must be the name of a column, not a {type(name).__name__}.")
    return column_of(frame, name)


def _is_date(value: Any) -> bool:
    return isinstance(value, datetime.date | np.datetime64) and not pd.isna(value)


def _day_number(date: Any) -> float:
    """The days from 1970 to a date as it is written, whatever its time of day and its zone."""
    stamp = pd.Timestamp(date)
    return float((stamp.date() - datetime.date(1970, 1, 1)).days)


def _day_numbers(frame: pd.DataFrame, column: pd.Series) -> Floats:
    """`_day_number` of each row of a column."""
    missing = column.isna().to_numpy()
    if missing.any():
        raise ValueError(
            f"{column.name!r} is missing in {_rows(frame, missing)}. Fill in these dates or drop "
            "the rows. Those who are still alive exit on the last day that they were known to be."
        )
    if column.dtype.kind == "M":
        return normalized(column).astype("datetime64[D]").astype(float)
    codes, values = pd.factorize(column)
    is_date = np.array([_is_date(value) for value in values], dtype=bool)
    if not is_date.all():
        raise ValueError(
            f"{column.name!r} must hold dates, but holds {listing(values[~is_date], 2)} in "
            f"{count((~is_date)[codes].sum())}. Convert it first, and say how it is written, as in "
            f"pd.to_datetime(data[{column.name!r}], format='%Y-%m-%d')."
        )
    return np.array([_day_number(value) for value in values])[codes]


def _refuse_two_zones(origin: pd.Series, exit: pd.Series) -> None:
    """Refuse dates in two time zones: which day each of them means would be a guess."""
    if origin.dtype.kind != "M" or exit.dtype.kind != "M":
        return
    samples = [pd.DatetimeIndex(pd.to_datetime(column.iloc[:1])) for column in (origin, exit)]
    zones = [str(sample.tz) for sample in samples if sample.tz is not None]
    if len(set(zones)) > 1:
        raise ValueError(
            f"{origin.name!r} and {exit.name!r} are in different time zones, {listing(zones)}. "
            "Bring them to one with .dt.tz_convert(), or keep each date as it is written with "
            ".dt.tz_localize(None)."
        )


def _read_period(period: Any) -> _Period:
    if period is None:
        return _Period(-np.inf, np.inf)
    usage = "period must be its first and its last day, such as ('2012-01-01', '2015-12-31')"
    if np.shape(period) != (2,):
        raise ValueError(f"{usage}, not {period!r}.")
    days = []
    for date in period:
        if isinstance(date, str):
            # Any other text, such as "2015" or "01/02/2015", could mean several days.
            with contextlib.suppress(ValueError):
                date = datetime.datetime.fromisoformat(date)
        is_vague = isinstance(date, np.datetime64) and (
            np.datetime_data(date.dtype)[0] in _UNITS_OVER_A_DAY
        )
        if is_vague or not _is_date(date):
            raise ValueError(f"{usage}, but holds {show(date)}.")
        days.append(_day_number(date))
    first, last = days
    if last < first:
        raise ValueError(f"The period {period!r} is empty: its last day comes before its first.")
    return _Period(first, last)


def _read_max_time(max_time: Any) -> float:
    if max_time is None:
        return np.inf
    if not isinstance(max_time, Real) or isinstance(max_time, bool) or not float(max_time) > 0:
        raise ValueError(f"max_time must be a positive number of years, not {show(max_time)}.")
    return float(max_time)


def _warn_of_coded_dates(frame: pd.DataFrame, origin: str, exit: str, days: Floats) -> None:
    """Warn of follow-up longer than any life, as from an exit of 9999-12-31 for the living."""
    too_long = days > _LONGEST_LIFE * _DAYS_PER_YEAR
    if too_long.any():
        warn(
            f"{exit!r} is over {_LONGEST_LIFE} years after {origin!r} in {_rows(frame, too_long)}. "
            "If such a date is a code for those still alive, replace it by the last day that they "
            "were known to be: they now count as surviving years that nobody has seen.",
            SpecificationWarning,
        )


def _has_event(events: pd.Series) -> Bools:
    """Flag the codes that are neither 0 nor missing."""
    name = f"The event {events.name!r}, with 0 or False for none,"
    return np.abs(as_numbers(normalized(events), name)) > 0


def _censored(events: pd.Series, cut_short: Bools) -> pd.Series:
    """The events, in their own type, with none in the rows that are cut short."""
    values = events.dropna().astype(object)
    is_boolean = pd.api.types.infer_dtype(values) == "boolean"
    no_event = False if is_boolean else 0
    if isinstance(events.dtype, pd.CategoricalDtype) and no_event not in events.cat.categories:
        events = events.cat.set_categories([no_event, *events.cat.categories])
    return events.mask(cut_short, no_event)


def follow_up(
    data: Any,
    origin: str,
    exit: str,
    event: str,
    period: Any = None,
    max_time: float | None = None,
) -> pd.DataFrame:
    """Turn dates into times at risk, perhaps within a window of the calendar.

    With the period's `first` and `last` days, a row is at risk on (start, stop], where::

        start = max(first - 1 day - origin, 0)
        stop  = min(exit - origin, last - origin, max_time)

    So adjacent periods share out all the time at risk and all the events. An event on the day of
    origin, if that day is in the period, comes after half a day at risk.

    Parameters
    ----------
    data : DataFrame
        One row per person.
    origin, exit : str
        The columns of the dates at which follow-up begins and ends, such as those of diagnosis and
        of death or last contact. Only the day counts, in the column's own time zone.
    event : str
        The column that says how follow-up ended: 0 or False if censored, and any other number or
        True for an event.
    period : (date, date), optional
        The first and the last day of the window, both included. Text is written as "2015-12-31".
    max_time : float, optional
        The years of follow-up after which everybody is censored.

    Returns
    -------
    pandas.DataFrame
        The rows that have some time at risk, with their index and all their columns. ``start`` and
        ``stop`` are new, in years of 365.25 days. The event is 0 where ``stop`` is before the exit.

    Raises
    ------
    ValueError
        If a date is missing or is no date, an exit is before its origin, the period is empty, or
        the data already have a column ``start`` or ``stop``.

    Examples
    --------
    >>> data = pd.DataFrame({
    ...     "diagnosis": pd.to_datetime(["2005-07-01", "2009-12-31", "2013-12-31"]),
    ...     "exit": pd.to_datetime(["2008-03-01", "2012-12-31", "2018-05-20"]),
    ...     "dead": [1, 1, 1],
    ... })
    >>> rows = follow_up(data, "diagnosis", "exit", "dead", period=("2012-01-01", "2015-12-31"))
    >>> rows[["start", "stop", "dead"]].round(1)
       start  stop  dead
    1    2.0   3.0     1
    2    0.0   2.0     0
    """
    frame = as_frame(data)
    if taken := [name for name in ("start", "stop") if name in frame.columns]:
        raise ValueError(
            f"follow_up adds the columns 'start' and 'stop', but the data already have "
            f"{listing(taken)}. Rename or drop them."
        )
    window = _read_period(period)
    longest = _read_max_time(max_time)
    origins = _named_column(frame, "origin", origin)
    exits = _named_column(frame, "exit", exit)
    events = _named_column(frame, "event", event)
    _refuse_two_zones(origins, exits)
    origin_day = _day_numbers(frame, origins)
    days_to_exit = _day_numbers(frame, exits) - origin_day
    if (days_to_exit < 0).any():
        raise ValueError(
            f"{exit!r} is before {origin!r} in {_rows(frame, days_to_exit < 0)}. Correct these "
            "rows or drop them."
        )

    days_to_entry = np.maximum(window.first - 1 - origin_day, 0)
    days_to_stop = np.minimum(days_to_exit, window.last - origin_day)
    _warn_of_coded_dates(frame, origin, exit, days_to_stop)
    begins_in_period = (window.first <= origin_day) & (origin_day <= window.last)
    same_day = _has_event(events) & (days_to_exit == 0) & begins_in_period
    days_to_exit[same_day] = _DAYS_TO_SAME_DAY_DEATH
    days_to_stop[same_day] = _DAYS_TO_SAME_DAY_DEATH
    start = days_to_entry / _DAYS_PER_YEAR
    stop = np.minimum(days_to_stop / _DAYS_PER_YEAR, longest)
    cut_short = stop < days_to_exit / _DAYS_PER_YEAR

    at_risk = np.flatnonzero(stop > start)
    # Passing through as_frame again makes it a frame with labels, whatever the data were.
    rows = as_frame(frame.take(at_risk))
    rows[event] = _censored(events.take(at_risk), cut_short[at_risk]).array
    rows["start"] = start[at_risk]
    rows["stop"] = stop[at_risk]
    return rows
