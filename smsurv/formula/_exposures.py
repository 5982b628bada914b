"""The long table of doses that ``cumulative()`` reads."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import count, listing, show, warn
from smsurv._table import Column, as_frame, as_numbers, column_of, is_missing, normalized
from smsurv._types import Bools, Floats, Ints

# An error shows the labels of this many records, and this many ids of each side of a mismatch.
_RECORDS_SHOWN = 6
_IDS_SHOWN = 3
# A whole number, perhaps with leading zeros or written as a float.
_WHOLE_NUMBER = re.compile(r"0*(\d+)(\.0+)?")
# From here on, a float cannot tell a whole number from the next.
_FIRST_INEXACT_ID = 2.0**53
_FILL_IN = "Fill them in: to leave a record out is to say that the subject was unexposed."


def _column(frame: pd.DataFrame, name: str) -> Column:
    return normalized(column_of(frame, name, "the exposures"))


def _refuse(frame: pd.DataFrame, wrong: Bools, fault: str, advice: str) -> None:
    """Raise if any records are wrong, and name the first."""
    if not wrong.any():
        return
    labels = listing(frame.index[wrong][:_RECORDS_SHOWN])
    more = ", ..." if wrong.sum() > _RECORDS_SHOWN else ""
    raise ValueError(
        f"In the exposures, {fault} in {count(wrong.sum())} (index {labels}{more}). {advice}"
    )


def _finite_numbers(frame: pd.DataFrame, name: str, advice: str = _FILL_IN) -> Floats:
    column = _column(frame, name)
    if not len(column):
        return np.zeros(0)
    values = as_numbers(column, f"In the exposures, {name!r}")
    _refuse(frame, ~np.isfinite(values), f"{name!r} is missing or infinite", advice)
    return values


def _spelling(label: Hashable) -> str:
    """An id without what files tend to change: its type, case, outer spaces and leading zeros."""
    text = str(label).strip().casefold()
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else text


def has_rounded_ids(ids: Column) -> bool:
    """Whether some ids are floats too large to have kept their last digits."""
    labels = ids.categories if isinstance(ids, pd.Categorical) else ids
    return labels.dtype.kind == "f" and bool(np.any(np.abs(labels) >= _FIRST_INEXACT_ID))


def warn_of_rounded_ids(name: str, where: str) -> None:
    """Warn that the column of ids `name` is one of which `has_rounded_ids` holds."""
    warn(
        f"In {where}, {name!r} holds floats of 2**53 or more, which have lost their last digits. A "
        "subject may then miss its records and count as unexposed, or get those of another. Read "
        "the ids from their source as text, or as integers with no missing value.",
        SpecificationWarning,
    )


def warn_of_misspelt_ids(misspelt: Mapping[Hashable, Hashable], where: str) -> None:
    """Warn of the result of `ExposureRecords.misspelt_ids`, if it holds any."""
    if not misspelt:
        return
    listed, given = next(iter(misspelt.items()))
    warn(
        f"The exposures spell {count(len(misspelt), 'id')} differently from {where}, such as "
        f"{show(listed)} for {show(given)}. Those records are not read, as if the doses had not "
        "been given. If the subjects are the same, write the ids alike.",
        SpecificationWarning,
    )


@dataclass(frozen=True, eq=False)
class ExposureRecords:
    """A table of exposures, checked, as *steps* that are sorted by subject and then by date.

    A dose is one step. An episode is two: a rise of the dose rate, and as large a fall.

    Attributes
    ----------
    frame : DataFrame
        A copy of the user's table.
    id : str
        Its column of subjects.
    episodes : bool
    places : dict
        The number of each subject, by its id. Anyone else has the next number, and no step.
    bounds : ndarray of shape (subjects + 2,)
        Subject i has the steps ``bounds[i]:bounds[i + 1]``.
    rows, dates, signs : ndarray of shape (steps,)
        Each step's row of `frame`, its time, and -1 if it is a fall or else 1.
    """

    frame: pd.DataFrame
    id: str
    episodes: bool
    places: Mapping[Hashable, int]
    bounds: Ints
    rows: Ints
    dates: Floats
    signs: Ints

    @classmethod
    def read(cls, frame: pd.DataFrame, id: str, first: str, last: str | None) -> "ExposureRecords":
        """Doses at the times in the column `first`, or episodes from then until `last`."""
        ids = _column(frame, id)
        _refuse(frame, is_missing(ids), f"{id!r} is missing", "Say whose records these are.")
        if has_rounded_ids(ids):
            warn_of_rounded_ids(id, "the exposures")
        subjects, labels = pd.factorize(ids)
        # A dict matches 2 with 2.0, and never "2" with 2.
        places = {label: place for place, label in enumerate(pd.Index(labels).tolist())}
        rows = np.arange(len(frame))
        dates = _finite_numbers(frame, first)
        signs = np.ones(len(frame), dtype=np.intp)
        if last is not None:
            ongoing = "Let an episode that is still going stop after the last time of interest."
            stops = _finite_numbers(frame, last, f"{_FILL_IN} {ongoing}")
            advice = "Correct their times. For doses at points in time, use time= instead."
            _refuse(frame, stops <= dates, f"{last!r} is not after {first!r}", advice)
            rows = np.concatenate([rows, rows])
            dates = np.concatenate([dates, stops])
            signs = np.concatenate([signs, -signs])
        order = np.lexsort([dates, subjects[rows]])
        rows = rows[order]
        bounds = np.searchsorted(subjects[rows], np.arange(len(places) + 2))
        return cls(frame, id, last is not None, places, bounds, rows, dates[order], signs[order])

    def doses(self, name: str, non_negative: bool) -> Floats:
        """A column of doses, with one for each step."""
        values = _finite_numbers(self.frame, name)
        if non_negative:
            advice = "A surface starts at a dose of zero: correct them, or leave out doses=."
            _refuse(self.frame, values < 0, f"{name!r} is negative", advice)
        return values[self.rows]

    def subjects_of(self, ids: Column) -> Ints:
        """The number of the subject of each id, none of which is missing."""
        codes = ids.codes if isinstance(ids, pd.Categorical) else ids
        # The nodes of a quadrature repeat each id many times, so each run is looked up once.
        begins_run = np.ones(len(codes), dtype=bool)
        begins_run[1:] = codes[1:] != codes[:-1]
        firsts = np.flatnonzero(begins_run)
        if isinstance(ids, pd.Categorical):
            labels = ids.categories.take(codes[firsts])
        else:
            labels = pd.Index(ids[firsts])
        unlisted = len(self.places)
        subjects = [self.places.get(label, unlisted) for label in labels.tolist()]
        return np.repeat(np.array(subjects, dtype=np.intp), np.diff(firsts, append=len(codes)))

    def lists_any(self, ids: Column) -> bool:
        """Whether any of these ids has a record."""
        return bool(np.any(self.subjects_of(ids) < len(self.places)))

    @cached_property
    def _has_numeric_ids(self) -> bool:
        return bool(pd.api.types.is_numeric_dtype(self.frame[self.id]))

    @cached_property
    def _ids_by_spelling(self) -> Mapping[str, Sequence[Hashable]]:
        ids: dict[str, list[Hashable]] = {}
        for label in self.places:
            ids.setdefault(_spelling(label), []).append(label)
        return ids

    def misspelt_ids(self, *columns: Column) -> dict[Hashable, Hashable]:
        """The ids of the records that these columns hold only in another spelling, and that one.

        An id without records is unexposed, so nothing else would show that "007" has missed "7".
        """
        distinct = [pd.Index(pd.unique(column)) for column in columns]
        if self._has_numeric_ids and all(map(pd.api.types.is_numeric_dtype, distinct)):
            return {}
        given = dict.fromkeys(label for labels in distinct for label in labels.tolist())
        if self.places.keys() <= given.keys():
            return {}
        misspelt = {}
        for label in given:
            for listed in self._ids_by_spelling.get(_spelling(label), ()):
                if listed not in given:
                    misspelt[listed] = label
        return misspelt

    def describe_mismatch(self, ids: Column, where: str) -> str:
        """Say that none of these ids has a record, with some of each side to show why."""
        given = listing(pd.Index(pd.unique(ids)).tolist(), _IDS_SHOWN)
        return (
            f"No id in {where} has a record in the exposures: {self.id!r} holds {given} in the "
            f"first, and {listing(self.places, _IDS_SHOWN) or 'nothing'} in the second."
        )


class Exposures:
    """Histories of exposure: doses at points in time, or dose rates over episodes.

    Pass it as ``exposures=`` to a model whose formula has a ``cumulative()`` term, and to that
    model's predictions. Whatever is not listed is a dose of zero. Records add up: they may be in
    any order, overlap or repeat.

    Parameters
    ----------
    frame : DataFrame or dict
        One row per record, with a column for each kind of dose. It is copied.
    id : str
        The column of subjects, which the data have under the same name.
    time : str, optional
        The column of the times of the doses. Times are on the model's axis, and may be negative.
    start, stop : str, optional
        In place of `time`, the columns that bound each episode. The doses are then rates per unit
        of time, over (start, stop].

    Examples
    --------
    >>> import smsurv
    >>> given = {"id": [1, 1, 2], "month": [-2, 3, 0.5], "dose": [10, 20, 10]}
    >>> smsurv.Exposures(given, id="id", time="month")
    <Exposures: 3 doses of 2 subjects>
    """

    def __init__(
        self,
        frame: Any,
        id: str,
        time: str | None = None,
        *,
        start: str | None = None,
        stop: str | None = None,
    ) -> None:
        names = {"id": id, "time": time, "start": start, "stop": stop}
        given = {argument: name for argument, name in names.items() if name is not None}
        if set(given) not in ({"id", "time"}, {"id", "start", "stop"}):
            raise ValueError(
                "Pass id=, and either time= for doses at points in time, or both start= and stop= "
                "for dose rates over episodes."
            )
        for argument, name in given.items():
            if not isinstance(name, str):
                raise TypeError(
                    f"{argument} must be the name of a column, not a {type(name).__name__}."
                )
        copy = as_frame(frame, "The table of exposures").copy()
        first = given["start"] if time is None else time
        self._records = ExposureRecords.read(copy, id, first, stop)

    def __repr__(self) -> str:
        records = self._records
        listed = count(len(records.frame), "episode" if records.episodes else "dose")
        return f"<Exposures: {listed} of {count(len(records.places), 'subject')}>"


def read_exposures(exposures: Any) -> ExposureRecords | None:
    """The records of the argument ``exposures``, if it was given."""
    if exposures is None:
        return None
    if isinstance(exposures, Exposures):
        return exposures._records
    raise TypeError(
        f"exposures must say which column is which, so it cannot be a {type(exposures).__name__}. "
        "Pass smsurv.Exposures(frame, id='id', time='time'), or with start= and stop= for episodes."
    )
