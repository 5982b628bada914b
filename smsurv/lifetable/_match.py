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
from smsurv._types import Floats, Ints
from smsurv.lifetable._rates import Lives

YEARS_IN = {"years": 1.0, "months": 1 / 12, "days": 1 / 365.25}
_OLDEST = 123


def decimal_years(dates: Any) -> Floats:
    """Dates as calendar years with their fraction: 2 July 2001 is about 2001.5."""
    year = dates.astype("datetime64[Y]")
    opening, closing = year.astype(dates.dtype), (year + np.timedelta64(1, "Y")).astype(dates.dtype)
    return 1970 + year.astype(float) + (dates - opening) / (closing - opening)


def _places(values: Column, levels: Sequence[Any], theirs: str, ours: str) -> Ints:
    """The place of each value among a table's levels. Text may differ in case."""
    coded, exact = factorized(values), {level: j for j, level in enumerate(levels)}
    folded = {level.casefold(): j for level, j in exact.items() if isinstance(level, str)}
    places = np.array(
        [
            exact.get(level, folded.get(level.casefold(), -1) if isinstance(level, str) else -1)
            for level in coded.categories
        ]
    )
    if (places < 0).any():
        raise ValueError(
            f"The life table has no rates for {listing(coded.categories[places < 0])}, which "
            f"{theirs!r} holds in {count((places[coded.codes] < 0).sum())}. The data's levels are "
            f"{listing(coded.categories, 20)}; those of the table's {ours!r} are "
            f"{listing(levels, 20)}. Recode one to match the other."
        )
    return places[coded.codes]


@saved("life_table", "_rates _ages _years _strata _age _year _by _time_unit")
@dataclass(frozen=True, eq=False, repr=False)
class MatchedLifeTable:
    """A life table, and the columns of a cohort to look it up by. See `LifeTable.match`."""

    _rates: Floats
    _ages: Floats
    _years: Floats
    _strata: Sequence[tuple[Any, ...]]
    _age: str
    _year: str
    _by: Mapping[str, str]
    _time_unit: str

    def __repr__(self) -> str:
        return f"<MatchedLifeTable on {listing(self._columns)}, follow-up in {self._time_unit}>"

    @property
    def _columns(self) -> list[str]:
        return [self._age, self._year, *self._by.values()]

    def _stratum(self, table: Table) -> Ints:
        if not self._by:
            return np.zeros(len(table), dtype=np.intp)
        levels = [list(dict.fromkeys(own)) for own in zip(*self._strata, strict=True)]
        pairs = zip(self._by.items(), levels, strict=True)
        places = [_places(table[theirs], own, theirs, ours) for (ours, theirs), own in pairs]
        known = pd.MultiIndex.from_tuples(
            [
                tuple(own.index(v) for own, v in zip(levels, key, strict=True))
                for key in self._strata
            ]
        )
        stratum = known.get_indexer(pd.MultiIndex.from_arrays(places))
        if (stratum < 0).any():
            absent = np.unique(np.column_stack(places)[stratum < 0], axis=0)
            keys = [tuple(own[j] for own, j in zip(levels, row, strict=True)) for row in absent]
            raise ValueError(
                f"The life table has no rates for {listing(keys)}, which the data hold in "
                f"{count((stratum < 0).sum())}. It has {listing(self._strata, 20)}."
            )
        return stratum

    def _lives(self, table: Table) -> Lives:
        age, year = as_numbers(table[self._age], f"The age {self._age!r}"), table[self._year]
        dated = isinstance(year, np.ndarray) and year.dtype.kind == "M"
        year = decimal_years(year) if dated else as_numbers(year, f"The year {self._year!r}")
        for name, wrong in (
            (self._age, ~(age >= 0) | np.isinf(age)),
            (self._year, ~np.isfinite(year)),
        ):
            if wrong.any():
                raise ValueError(
                    f"{name!r} is negative or not finite in {count(wrong.sum())}, so the life "
                    "table cannot be looked up. Correct these rows or drop them."
                )
        unit = YEARS_IN[self._time_unit]
        return Lives(self._rates, self._ages, self._years, unit, age, year, self._stratum(table))

    def _check_reach(self, lives: Lives, start: Any, stop: Floats) -> None:
        """Warn of impossible ages, and of follow-up outside the table."""
        attained = lives.age + lives.unit * stop
        if attained.max() > _OLDEST:
            warn_of_rows(
                "{rows} reach an impossible age, up to "
                f"{attained.max():,.0f} years. {self._age!r} must be in years, and the follow-up "
                f"in the time_unit given to match(), here {self._time_unit!r}.",
                (attained > _OLDEST).sum(),
                DomainWarning,
                topic="impossible age",
            )
            return
        for name, ends, origin in (
            ("age", self._ages, lives.age),
            ("year", self._years, lives.year),
        ):
            width = ends[-1] - ends[-2] if len(ends) > 1 else 1
            early = origin + lives.unit * start < ends[0] - 1e-6
            late = origin + lives.unit * stop > ends[-1] + width + 1e-6
            for outside, side, end in (
                (early, "before its first", ends[0]),
                (late, "past its last", ends[-1]),
            ):
                if outside.any():
                    warn_of_rows(
                        "The follow-up of {rows} runs outside the life table, "
                        f"{side} {name}, {show(end)}. The rates of that {name} are carried on.",
                        outside.sum(),
                        DomainWarning,
                        topic=("outside the life table", side, name),
                    )

    def _follow(self, table: Table, start: Floats, stop: Floats) -> Lives:
        """The lives of a cohort, checked against its follow-up."""
        lives = self._lives(table)
        self._check_reach(lives, start, stop)
        if lives.unit < 1 and stop.max() < 31 and lives.unit * stop.max() < 0.5:
            warn(
                f"The longest follow-up is {stop.max():.3g} {self._time_unit}. If it is in years, "
                "pass time_unit='years' to match().",
                DomainWarning,
                topic="short follow-up",
            )
        return lives
