"""Ages and periods, read from the labels that statistics offices give them."""

import html
import re
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import count, listing, show, warn
from smsurv._table import as_numbers, normalized
from smsurv._types import Bools, Floats

# The patterns apply to a label in lower case, with plain hyphens and single spaces.
_AGE = r"(\d{1,5}(?:\.\d+)?)"
_UP_TO = r"(?:-|to under|to less than|to ?<|to|-<)"
# Words that say only that the label is an age, as in "Y_GE85" and "AGEGROUP_YEARS05-09".
_AGE_WORDS = re.compile(
    r"age ?group|age[ds]?|years?|yrs?|\by(?=\d|\b)|(?<=\d)y\b|\bold\b|\bof\b|from"
)
_SINGLE_AGE = re.compile(rf"{_AGE}(?:,0*| ?-)?")
_AGE_BAND = re.compile(rf"[\[(]?{_AGE} ?(?:{_UP_TO}|, | |,(?=.*[\])])) ?{_AGE}[\])]?")
_UNDER_AGE = re.compile(rf"(?:<|lt|under|less than|below) ?{_AGE}")
_AGE_AND_OVER = re.compile(
    rf"(?:>=|\u2265|ge) ?{_AGE}"
    rf"|{_AGE} ?(?:\+|plus|(?:and|or|&) (?:over|older|above|more|up))"
    rf"|\[{_AGE}, ?inf[\])]"
)
_OVER_AGE = re.compile(rf"(?:>|gt|over|more than) ?{_AGE}")
# Eurostat's last class, which starts where the others end.
_OPEN_CLASS = re.compile(r"open|open-ended class")
_ALL_AGES = re.compile(r"total|all|all groups|total,? all|total \(all ?\)")

_PERIOD = re.compile(r"(\d{1,4})(?:[.,]0*)?(?: ?(?:-|/|:|to| ) ?(\d{4}|\d\d)?|\+)?")
_DATE = re.compile(r"\d{4}-(?:0\d|1[0-2])-[0-3]\d")
_PERIOD_IN_NAME = re.compile(r"(?<![\d.])(?:1[6-9]|2[01])\d\d(?:[-/:_ ](?:\d{4}|\d\d))?(?!\d)")


class Band(NamedTuple):
    """The two ends that a label names. `last` is infinite if the band is open."""

    first: float
    last: float


class Ages(NamedTuple):
    """The lower end of each row's age band, and the age at which the oldest band ends.

    `end` is None unless the label of the oldest band names both of its ends. `open_ended` says
    that it names no upper end on purpose, as "85+" does.
    """

    lower_ends: Floats
    end: float | None
    open_ended: bool = False


def decimal_years(dates: Any) -> Floats:
    """Dates as calendar years with their fraction: 2 July 2001 is about 2001.5."""
    year = dates.astype("datetime64[Y]")
    opening = year.astype(dates.dtype)
    closing = (year + np.timedelta64(1, "Y")).astype(dates.dtype)
    return 1970 + year.astype(float) + (dates - opening) / (closing - opening)


def _plain(label: Any) -> str:
    """A label in lower case, with plain hyphens and single spaces, and without dot leaders."""
    text = html.unescape(str(label)).casefold().replace("_", " ")
    text = re.sub(r"[\u2010-\u2015\u2212]", "-", text)
    return " ".join(text.split()).rstrip(".\u2026* ")


def _age_text(label: Any) -> str:
    return " ".join(_AGE_WORDS.sub(" ", _plain(label)).split())


def is_total(ages: pd.Series) -> Bools:
    """Flag the rows that sum over the ages, labelled such as "Total" or "All ages"."""
    totals = [label for label in ages.unique() if _ALL_AGES.fullmatch(_age_text(label))]
    return ages.isin(totals).to_numpy()


def _closed_age_band(text: str) -> Band | None:
    if match := _SINGLE_AGE.fullmatch(text):
        return Band(float(match[1]), float(match[1]))
    if match := _UNDER_AGE.fullmatch(text):
        return Band(0, max(float(match[1]) - 1, 0))
    match = _AGE_BAND.fullmatch(text)
    if match and float(match[1]) <= float(match[2]):
        return Band(float(match[1]), float(match[2]))
    return None


def _open_age_band(text: str, closed: list[Band]) -> Band | None:
    """An open band, whose lower end may depend on the `closed` bands before it."""
    if match := _AGE_AND_OVER.fullmatch(text):
        return Band(float(match[1] or match[2] or match[3]), np.inf)
    if match := _OVER_AGE.fullmatch(text):
        # "Over 85" follows "80-84" in some tables, and "85" or "81-85" in others.
        age = float(match[1])
        already_covered = age in [band.last for band in closed] and not _share_ends(closed)
        return Band(age + 1 if already_covered else age, np.inf)
    if closed and _OPEN_CLASS.fullmatch(text):
        return Band(_end_of_oldest(closed), np.inf)
    return None


def _share_ends(bands: list[Band]) -> bool:
    """Whether the bands are written as 0-5, 5-10, and not as 0-4, 5-9."""
    ordered = sorted(set(bands))
    return any(band.first < band.last == after.first for band, after in pairwise(ordered))


def _end_of_oldest(bands: list[Band]) -> float:
    """The exact age at which the oldest band ends."""
    oldest = max(bands)
    if oldest.first < oldest.last and _share_ends(bands):
        return oldest.last
    return oldest.last + 1


def _all_read(
    labels: pd.Categorical, bands: list[Band | None], name: Any, examples: str
) -> list[Band]:
    """The band of each distinct label, or an error that shows the labels without one."""
    unread = np.array([band is None for band in bands])
    if unread.any():
        raise ValueError(
            f"In the life table, {name!r} cannot be read in {count(unread[labels.codes].sum())}: "
            f"{listing(labels.categories[unread])}. Drop these rows, or write {examples}."
        )
    return [band for band in bands if band is not None]


def _check_age_bands(bands: list[Band], labels: pd.Index, name: Any) -> None:
    """Refuse bands that overlap, and warn of a gap after a band whose end is named."""
    label_of = dict(zip(bands, labels, strict=True))
    for band, after in pairwise(sorted(label_of)):
        pair = f"{show(label_of[band])} and {show(label_of[after])}"
        if band.first < after.first < band.last:
            raise ValueError(
                f"In the life table, the ages {pair} of {name!r} overlap. Drop the rows of the "
                "wider band."
            )
        if band.first < band.last < after.first - 1:
            warn(
                f"The life table has no ages between {pair}. The rates before the gap are "
                "carried over it.",
                DomainWarning,
            )


def read_ages(column: pd.Series) -> Ages:
    """Read ages from numbers, or from labels such as "<1 year", "Y5-9" and "85 and over"."""
    labels = normalized(column)
    if not isinstance(labels, pd.Categorical):
        return Ages(as_numbers(labels, f"In the life table, {column.name!r}"), None)
    texts = [_age_text(label) for label in labels.categories]
    closed = [band for band in map(_closed_age_band, texts) if band is not None]
    attempts = [_closed_age_band(text) or _open_age_band(text, closed) for text in texts]
    bands = _all_read(labels, attempts, column.name, "the lower end of each band as a number")
    _check_age_bands(bands, labels.categories, column.name)
    lower_ends = np.array([band.first for band in bands], dtype=float)[labels.codes]
    oldest = max(bands)
    if oldest.first < oldest.last < np.inf:
        return Ages(lower_ends, _end_of_oldest(bands))
    return Ages(lower_ends, None, open_ended=oldest.last == np.inf)


def _period(label: Any) -> Band | None:
    """The first and last year of a label such as "2019", "2016-2018" or "2016/17"."""
    if isinstance(label, float):
        return Band(label, label)
    text = _plain(label)
    if _DATE.fullmatch(text):
        year = float(decimal_years(np.datetime64(text)))
        return Band(year, year)
    match = _PERIOD.fullmatch(text)
    if match is None:
        return None
    first = int(match[1])
    if match[2] is None:
        return Band(first, first)
    last = int(match[2])
    if len(match[2]) == 2:
        last = first + (last - first) % 100
    return Band(first, last) if first <= last else None


def period_in_name(name: Any) -> str | None:
    """The year or period in a column's name, such as 2019, "X2019" or "mx_2016-2018"."""
    match = _PERIOD_IN_NAME.search(_plain(name))
    return None if match is None else match[0]


def _are_rolling(periods: list[Band]) -> bool:
    """Whether periods overlap, as 2016-2018 and 2017-2019 do, but 2010-2015 and 2015-2020 don't."""
    for period, after in pairwise(sorted(set(periods))):
        overlapping = period.first < after.first < period.last
        two_year_window = period.first + 1 == after.first == period.last
        if overlapping or two_year_window:
            return True
    return False


def _centred_lower_ends(periods: list[Band]) -> Floats:
    """Lower ends that give each rolling period the time nearest to its own middle."""
    middles = [(period.first + period.last + 1) / 2 for period in periods]
    distinct, places = np.unique(middles, return_inverse=True)
    steps = np.diff(distinct) if len(distinct) > 1 else np.ones(1)
    steps_before = np.append(steps[0], steps)[: len(distinct)]
    return (distinct - steps_before / 2)[places]


def read_years(column: pd.Series) -> Floats:
    """The lower end of each row's period, from numbers, dates or labels such as "2016-2018"."""
    values = normalized(column)
    if not isinstance(values, pd.Categorical):
        if values.dtype.kind == "M":
            return decimal_years(values)
        return as_numbers(values, f"In the life table, {column.name!r}")
    if values.categories.dtype.kind == "M":
        return decimal_years(np.asarray(values))
    attempts = [_period(label) for label in values.categories]
    periods = _all_read(values, attempts, column.name, "a year, or its first and last year")
    if _are_rolling(periods):
        return _centred_lower_ends(periods)[values.codes]
    return np.array([period.first for period in periods], dtype=float)[values.codes]
