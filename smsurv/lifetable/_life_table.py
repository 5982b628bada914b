"""The life table that users build."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import check_choice, count, listing, show, warn
from smsurv._table import as_frame, as_numbers, column_of, factorized, normalized
from smsurv._types import Floats, Ints
from smsurv.lifetable._hmd import LOWER_END, read_rates
from smsurv.lifetable._match import YEARS_IN, MatchedLifeTable, decimal_years

# No age has an annual rate near this; rates per thousand soon pass it.
_HIGHEST_RATE = 20
_MOST_CELLS = 10**8


def _tidy(frame: pd.DataFrame, columns: Sequence[str], value: str) -> pd.DataFrame:
    """The columns wanted, without what a spreadsheet adds: marks, padding and blank rows."""
    frame = frame.rename(
        columns=lambda c: c if c in columns else str(c).strip(" \ufeff").removeprefix("ï»¿")
    )
    frame = pd.DataFrame({name: column_of(frame, name, "the life table") for name in columns})
    frame = frame.reset_index(drop=True)
    for name, column in frame.items():
        if pd.api.types.is_string_dtype(column.dtype):
            cells = pd.Series(
                [v.strip() if isinstance(v, str) else v for v in column], dtype=object
            )
            frame[name] = cells.mask(cells == "")
            if (cells == "").any():
                # One blank cell makes a reader take a column of numbers for text.
                with suppress(ValueError):
                    frame[name] = pd.to_numeric(frame[name])
    frame = frame.dropna(how="all")
    if not len(frame):
        raise ValueError("The life table has no rows.")
    for name in columns:
        if name != value and frame[name].hasnans:
            raise ValueError(
                f"In the life table, {name!r} is missing in {count(frame[name].isna().sum())}. "
                "Fill them in or drop them."
            )
    return frame


def _lower_ends(column: pd.Series) -> Floats:
    """Ages or years, from numbers, dates, or labels such as ``"5-9"`` and ``"110+"``."""
    values = normalized(column)
    if isinstance(values, pd.Categorical):
        found = [LOWER_END.fullmatch(str(level)) for level in values.categories]
        if all(found):
            return np.array([float(own[1]) for own in found if own])[values.codes]
    elif values.dtype.kind == "M":
        return decimal_years(values)
    return as_numbers(values, f"In the life table, {column.name!r}")


class LifeTable:
    """Annual mortality rates of a population, by age, calendar year and any strata.

    Build it with `from_frame` or `read_hmd`. Ages and years are the lower ends of the cells,
    which run up to the next listed value; the first and the last are open-ended.
    """

    def __init__(
        self,
        rates: Floats,
        ages: Floats,
        years: Floats,
        by: Sequence[str],
        strata: Sequence[tuple[Any, ...]],
    ) -> None:
        self._rates, self._ages, self._years = rates, ages, years
        self._by, self._strata = list(by), list(strata)

    def __repr__(self) -> str:
        ages, years = (f"{show(ends[0])} to {show(ends[-1])}" for ends in (self._ages, self._years))
        return f"<LifeTable: ages {ages}, years {years}, by {listing(self._by) or 'nothing else'}>"

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        age: str = "age",
        year: str = "year",
        rate: str | None = None,
        by: Sequence[str] | str = (),
        probability: str | None = None,
    ) -> Self:
        """Build a table from one row a cell.

        Parameters
        ----------
        frame : DataFrame
        age, year : str
            The columns of the cells' lower ends, in years: single years or bands. Labels such as
            ``"5-9"`` and ``"110+"`` are read too.
        rate : str, optional
            The column of deaths per person-year.
        by : sequence of str
            The columns of the strata, such as sex or region.
        probability : str, optional
            In place of `rate`, the column of annual probabilities of death. A probability of 1,
            which closes many tables, takes the rate of the age before.

        Examples
        --------
        >>> import smsurv
        >>> rates = smsurv.datasets.load("life_table")
        >>> smsurv.LifeTable.from_frame(rates, age="age", year="year", rate="rate", by=["sex"])
        <LifeTable: ages 0 to 110, years 1995 to 2025, by 'sex'>
        """
        value = rate if probability is None else probability
        if value is None or (rate is not None and probability is not None):
            raise ValueError("Name one column of the life table, in rate= or in probability=.")
        by = [by] if isinstance(by, str) else [] if by is None else list(by)
        frame = _tidy(as_frame(frame, "frame"), [age, year, value, *by], value)
        (ages, age_of), (years, year_of) = (
            np.unique(_lower_ends(frame[name]), return_inverse=True) for name in (age, year)
        )
        values = as_numbers(normalized(frame[value]), f"In the life table, {value!r}")
        if not (0 <= ages[0] <= ages[-1] <= 150 and np.isfinite(years).all()):
            raise ValueError(
                f"In the life table, {age!r} runs from {show(ages[0])} to {show(ages[-1])} and "
                f"{year!r} from {show(years[0])} to {show(years[-1])}. Both must be in years."
            )
        strata, stratum_of = [()], np.zeros(len(frame), dtype=np.intp)
        if by:
            keys = pd.MultiIndex.from_arrays(
                [np.asarray(factorized(normalized(frame[n]))) for n in by]
            )
            stratum_of, levels = keys.factorize(sort=True)
            strata = levels.tolist()
        shape = len(strata), len(ages), len(years)
        if np.prod(shape, dtype=float) > _MOST_CELLS:
            raise ValueError(
                f"The life table is not a grid: {len(frame):,} rows for {shape} levels."
            )
        table = cls(np.full(shape, np.nan), ages, years, by, strata)
        cells = np.ravel_multi_index((stratum_of, age_of, year_of), shape)
        table._fill(cells, values, value, probabilities=rate is None)
        table._check_plausible(value)
        return table

    def _check_plausible(self, name: str) -> None:
        """Warn of a table that is well formed, and yet hardly what was meant."""
        for what, ends in (("age", self._ages), ("year", self._years)):
            widths = np.diff(ends)
            skips = (widths[:-2] == 1) & (widths[1:-1] > 1) & (widths[2:] == 1)
            if skips.any():
                warn(
                    f"The life table goes by single years, but skips the {what} "
                    f"{listing(ends[1:-2][skips] + 1)}. The rates before each gap are carried "
                    "over it.",
                    DomainWarning,
                )
        young, old = self._rates[:, self._ages < 50], self._rates[:, self._ages >= 85]
        if young.size and np.median(young) > 2:
            raise ValueError(
                f"By {name!r}, most people under 50 would die within a year. It must be of death, "
                "not of survival, and per person, not per thousand."
            )
        if old.size and 0 < old.max() < 0.005 and np.ptp(self._rates):
            warn(
                f"{name!r} is under 0.005 even from age 85 on. A life table's rates are per year, "
                "whatever the unit of follow-up: multiply daily ones by 365.25.",
                DomainWarning,
            )

    def _refuse(self, cells: Ints, fault: str, advice: str) -> None:
        if not len(cells):
            return
        named = []
        for stratum, age, year in zip(*np.unravel_index(cells[:5], self._rates.shape), strict=True):
            own = (
                f"{name} {show(v)}" for name, v in zip(self._by, self._strata[stratum], strict=True)
            )
            named.append(
                ", ".join([f"age {show(self._ages[age])}", f"year {show(self._years[year])}", *own])
            )
        more = "; ..." if len(cells) > 5 else ""
        raise ValueError(
            f"The life table has {fault} in {count(len(cells), 'cell')}: "
            f"{'; '.join(named)}{more}. {advice}"
        )

    def _fill(self, cells: Ints, values: Floats, name: str, probabilities: bool) -> None:
        repeated = np.flatnonzero(np.bincount(cells) > 1)
        self._refuse(
            repeated, "repeated rows", "Keep one, or name the column that tells them apart in by=."
        )
        self._refuse(cells[values < 0], f"a negative {name!r}", "Correct them.")
        self._refuse(
            cells[values > (1 if probabilities else _HIGHEST_RATE)],
            f"an impossibly high {name!r}",
            "Give it per person and year, not per thousand.",
        )
        if probabilities:
            with np.errstate(divide="ignore"):
                values = -np.log1p(-values)
        rates = self._rates
        rates.flat[cells] = values
        for age in range(1, rates.shape[1]):
            closing = np.isinf(rates[:, age:]).all(axis=1)
            rates[:, age] = np.where(closing, rates[:, age - 1], rates[:, age])
        self._refuse(
            np.flatnonzero(np.isinf(rates)), "certain death before its last age", "Correct them."
        )
        self._refuse(
            np.flatnonzero(np.isnan(rates)),
            f"holes, with no {name!r},",
            "Every stratum needs every age and year: fill them in, or cut the table short of them.",
        )

    @classmethod
    def read_hmd(cls, path: Any, years: tuple[float, float] | None = None) -> Self:
        """Read period death rates as the Human Mortality Database publishes them.

        A file such as ``Mx_1x1.txt`` or ``Mx_5x1.txt`` gives a table by ``sex``, whose levels
        are ``"female"``, ``"male"`` and ``"total"``. A life table of one sex gives its ``mx``,
        with no strata. Where the oldest ages have no rate, because nobody reached them, they
        take that of the age before.

        Parameters
        ----------
        path : path or file
            As downloaded, or saved again by a spreadsheet.
        years : (float, float), optional
            The first and last year to keep, for a country with years missing.
        """
        frame = read_rates(path)
        frame = frame if years is None else frame[frame["year"].between(*years)]
        return cls.from_frame(frame, rate="rate", by=["sex"] if "sex" in frame else [])

    def to_frame(self) -> pd.DataFrame:
        """One row a cell: its strata, ``age``, ``year`` and ``rate``."""
        stratum, age, year = np.indices(self._rates.shape).reshape(3, -1)
        strata = pd.DataFrame(self._strata, columns=self._by).iloc[stratum].reset_index(drop=True)
        return strata.assign(age=self._ages[age], year=self._years[year], rate=self._rates.ravel())

    def match(
        self,
        age: str = "age",
        year: str = "year",
        by: Mapping[str, str] | None = None,
        time_unit: str = "years",
    ) -> MatchedLifeTable:
        """Name the columns of a cohort that say where each person is at time zero.

        Parameters
        ----------
        age : str
            The column of ages, in years whatever the unit of follow-up.
        year : str
            The column of dates, or of calendar years with their fraction. A whole number is
            read as 1 January.
        by : dict, optional
            ``{table's column: cohort's column}``. By default the names are the same.
        time_unit : {"years", "months", "days"}
            The unit of follow-up. A year is 365.25 days.

        Returns
        -------
        MatchedLifeTable
            To pass as ``expected=``.
        """
        check_choice("time_unit", time_unit, YEARS_IN)
        by = by or {}
        by = (
            by if isinstance(by, Mapping) else {n: n for n in ([by] if isinstance(by, str) else by)}
        )
        if unknown := [name for name in by if name not in self._by]:
            raise ValueError(
                f"The life table has no stratum {listing(unknown)}: it has "
                f"{listing(self._by) or 'none'}. Write by={{table's column: cohort's column}}."
            )
        columns = {name: by.get(name, name) for name in self._by}
        if not all(isinstance(name, str) for name in (age, year, *columns.values())):
            raise TypeError("match() takes the names of columns, not their values.")
        return MatchedLifeTable(
            self._rates, self._ages, self._years, self._strata, age, year, columns, time_unit
        )
