"""A life table tied to the columns of a cohort."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import count, listing, show, warn, warn_of_rows
from smsurv._saved import saved
from smsurv._table import Column, Table, as_numbers, factorized
from smsurv._types import Bools, Floats, Ints
from smsurv.lifetable._labels import decimal_years
from smsurv.lifetable._rates import Lives

YEARS_IN = {"years": 1.0, "months": 1 / 12, "days": 1 / 365.25}
# Nobody is known to have reached this age.
_OLDEST = 123
# In years. Follow-up that ends on the table's edge must not count as outside it by rounding.
_EDGE_SLACK = 1e-6
# Follow-up in years stays under this number; read as days or months, it is under half a year.
_LONGEST_STUDY = 31
_SHORTEST_STUDY = 0.5
# Mortality doubles every seven years, so one rate cannot serve an open band that starts younger.
_YOUNGEST_OPEN_BAND = 80


def _level_places(
    values: Column, levels: Sequence[Any], cohort_column: str, table_column: str
) -> Ints:
    """The place of each value among a table's levels. Text may differ in case."""
    coded = factorized(values)
    exact = {level: place for place, level in enumerate(levels)}
    folded = {level.casefold(): place for level, place in exact.items() if isinstance(level, str)}

    def place_of(level: Any) -> int:
        if level in exact:
            return exact[level]
        return folded.get(level.casefold(), -1) if isinstance(level, str) else -1

    places = np.array([place_of(level) for level in coded.categories])
    unknown = places < 0
    if unknown.any():
        raise ValueError(
            f"The life table has no rates for {listing(coded.categories[unknown])}, which "
            f"{cohort_column!r} holds in {count(unknown[coded.codes].sum())}. The data's levels "
            f"are {listing(coded.categories, 20)}; those of the table's {table_column!r} are "
            f"{listing(levels, 20)}. Recode one to match the other."
        )
    return places[coded.codes]


def _refuse_rows(wrong: Bools, column: str) -> None:
    if wrong.any():
        raise ValueError(
            f"{column!r} is negative or not finite in {count(wrong.sum())}, so the life "
            "table cannot be looked up. Correct these rows or drop them."
        )


def _end_of_last_cell(lower_ends: Floats) -> float:
    """Where the ages or the years end, if the last cell is as wide as the one before."""
    last_width = lower_ends[-1] - lower_ends[-2] if len(lower_ends) > 1 else 1
    return lower_ends[-1] + last_width


def _warn_outside(axis: str, lower_ends: Floats, at_entry: Floats, at_exit: Floats) -> None:
    """Warn of follow-up before the first or past the last cell of the age or year `axis`."""
    early = at_entry < lower_ends[0] - _EDGE_SLACK
    late = at_exit > _end_of_last_cell(lower_ends) + _EDGE_SLACK
    for outside, side, edge in (
        (early, "before its first", lower_ends[0]),
        (late, "past its last", lower_ends[-1]),
    ):
        if outside.any():
            warn_of_rows(
                "The follow-up of {rows} runs outside the life table, "
                f"{side} {axis}, {show(edge)}. The rates of that {axis} are carried on.",
                outside.sum(),
                DomainWarning,
                topic=("outside the life table", side, axis),
            )


@saved("life_table", "_rates _ages _years _strata _age _year _by _time_unit", added="_open_ended")
@dataclass(frozen=True, eq=False, repr=False)
class MatchedLifeTable:
    """A life table, and the columns of a cohort to look it up by.

    `LifeTable.match` builds it. Pass it as ``expected=``.

    Examples
    --------
    >>> import smsurv
    >>> rates = smsurv.datasets.load("life_table")
    >>> smsurv.LifeTable.from_frame(rates, rate="rate", by="sex").match()
    <MatchedLifeTable on 'age', 'year', 'sex', follow-up in years>
    """

    _rates: Floats
    _ages: Floats
    _years: Floats
    _strata: Sequence[tuple[Any, ...]]
    _age: str
    # None if the table has one period, which holds at all dates.
    _year: str | None
    _by: Mapping[str, str]
    _time_unit: str
    # Whether the oldest band was labelled as open, such as "85+".
    _open_ended: bool = False

    def __repr__(self) -> str:
        return f"<MatchedLifeTable on {listing(self._columns)}, follow-up in {self._time_unit}>"

    @property
    def _columns(self) -> list[str]:
        """The columns of the cohort that a look-up reads."""
        if self._year is None:
            return [self._age, *self._by.values()]
        return [self._age, self._year, *self._by.values()]

    def _stratum(self, table: Table) -> Ints:
        """The place of each row's stratum in the life table."""
        if not self._by:
            return np.zeros(len(table), dtype=np.intp)
        levels = []
        table_places = []
        cohort_places = []
        for position, (table_column, cohort_column) in enumerate(self._by.items()):
            in_strata = [stratum[position] for stratum in self._strata]
            distinct = list(dict.fromkeys(in_strata))
            levels.append(distinct)
            table_places.append([distinct.index(level) for level in in_strata])
            cohort_places.append(
                _level_places(table[cohort_column], distinct, cohort_column, table_column)
            )
        known = pd.MultiIndex.from_arrays(table_places)
        stratum = known.get_indexer(pd.MultiIndex.from_arrays(cohort_places))
        if (stratum < 0).any():
            absent = []
            for places in np.unique(np.column_stack(cohort_places)[stratum < 0], axis=0):
                absent.append(tuple(levels[column][place] for column, place in enumerate(places)))
            raise ValueError(
                f"The life table has no rates for {listing(absent)}, which the data hold in "
                f"{count((stratum < 0).sum())}. It has {listing(self._strata, 20)}."
            )
        return stratum

    def _calendar_years(self, table: Table) -> Floats:
        """Each row's calendar year, with its fraction, at time zero."""
        if self._year is None:
            return np.zeros(len(table))
        column = table[self._year]
        if isinstance(column, np.ndarray) and column.dtype.kind == "M":
            years = decimal_years(column)
        else:
            years = as_numbers(column, f"The year {self._year!r}")
        _refuse_rows(~np.isfinite(years), self._year)
        return years

    def _lives(self, table: Table) -> Lives:
        """The population hazards of a cohort's rows."""
        ages = as_numbers(table[self._age], f"The age {self._age!r}")
        _refuse_rows(~(ages >= 0) | np.isinf(ages), self._age)
        return Lives(
            rates=self._rates,
            ages=self._ages,
            years=self._years,
            unit=YEARS_IN[self._time_unit],
            age=ages,
            year=self._calendar_years(table),
            stratum=self._stratum(table),
        )

    def _check_reach(self, lives: Lives, start: Any, stop: Floats) -> None:
        """Warn of impossible ages, and of follow-up outside the table."""
        years_to_entry = lives.unit * start
        years_to_exit = lives.unit * stop
        age_at_exit = lives.age + years_to_exit
        if age_at_exit.max() > _OLDEST:
            warn_of_rows(
                "{rows} reach an impossible age, up to "
                f"{age_at_exit.max():,.0f} years. {self._age!r} must be in years, and the "
                f"follow-up in the time_unit given to match(), here {self._time_unit!r}.",
                (age_at_exit > _OLDEST).sum(),
                DomainWarning,
                topic="impossible age",
            )
            return
        age_judged = age_at_exit
        if self._open_ended and self._ages[-1] >= _YOUNGEST_OPEN_BAND:
            # The table itself says that its last rate holds at all the older ages.
            age_judged = np.minimum(age_at_exit, self._ages[-1])
        _warn_outside("age", self._ages, lives.age + years_to_entry, age_judged)
        if self._year is not None:
            year_at_entry = lives.year + years_to_entry
            _warn_outside("year", self._years, year_at_entry, lives.year + years_to_exit)

    def _check_lifetime(self, lives: Lives, start: Any, stop: Floats) -> None:
        """As `_check_reach`, where the table's last age and year are meant to carry on."""
        immortal = (lives.last_rate == 0) & np.isinf(stop)
        if immortal.any():
            raise ValueError(
                f"The life table's last rate, at age {show(self._ages[-1])}, is zero for "
                f"{count(immortal.sum())}, who would never die. Drop the table's last ages, or "
                "give a finite horizon."
            )
        self._check_reach(lives, start, np.full(len(lives), start))
        varies_with_age = np.ptp(self._rates, axis=1).any()
        last_age = _end_of_last_cell(self._ages)
        outlived = np.any(lives.age + lives.unit * stop > last_age)
        if outlived and varies_with_age and last_age <= _YOUNGEST_OPEN_BAND:
            warn(
                f"The life table ends at age {show(self._ages[-1])}, whose rate is carried on for "
                "life. That overstates life expectancy: use a table that reaches the oldest ages.",
                DomainWarning,
            )

    def _follow(self, table: Table, start: Floats, stop: Floats) -> Lives:
        """The lives of a cohort, checked against its follow-up."""
        lives = self._lives(table)
        self._check_reach(lives, start, stop)
        longest = stop.max()
        if lives.unit < 1 and longest < _LONGEST_STUDY and lives.unit * longest < _SHORTEST_STUDY:
            warn(
                f"The longest follow-up is {longest:.3g} {self._time_unit}. If it is in years, "
                "pass time_unit='years' to match().",
                DomainWarning,
                topic="short follow-up",
            )
        return lives
