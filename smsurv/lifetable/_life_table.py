"""The life table that users build."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from smsurv._messages import check_choice, listing, show
from smsurv._table import as_frame
from smsurv._types import Floats
from smsurv.lifetable._grid import arrange, warn_of_midpoints, warn_of_skips
from smsurv.lifetable._hmd import read_files
from smsurv.lifetable._match import YEARS_IN, MatchedLifeTable
from smsurv.lifetable._measures import as_rates
from smsurv.lifetable._plausibility import check_level
from smsurv.lifetable._sheets import Layout, read_sheet, wide_table_hint

# One column; or those of a wide table, in a list or by the level that each holds.
Columns = str | Sequence[Any] | Mapping[Any, Any]


def _as_list(names: Sequence[str] | str | None) -> list[str]:
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def _chosen_measure(measures: Mapping[str, Columns | None], frame: pd.DataFrame) -> str:
    """The one argument that names the table's values."""
    chosen = [measure for measure, columns in measures.items() if columns is not None]
    if len(chosen) != 1:
        raise ValueError(
            "Name one column of the life table, in rate= or in probability=, survival= or "
            f"survivors=.{wide_table_hint(frame, 'rate')}"
        )
    return chosen[0]


def _check_span(span: str | None, measure: str) -> None:
    if span is None:
        return
    check_choice("span", span, ("year", "band"))
    if measure not in ("probability", "survival"):
        raise ValueError(f"span= goes with probability= or survival=, not with {measure}=.")


def _check_years_to_keep(years: Any) -> None:
    is_pair = np.ndim(years) == 1 and len(years) == 2
    if not is_pair or not all(isinstance(year, Real) for year in years):
        raise ValueError(
            "years must be the first and the last year to keep, such as (1990, 2020). To read a "
            "file for each sex, pass a list: read_hmd([females, males])."
        )


class LifeTable:
    """Annual mortality rates of a population, by age, calendar year and any strata.

    Build it with `from_frame` or `read_hmd`. Ages and years are the lower ends of the cells,
    which run up to the next listed value; the first and the last are open-ended.

    Parameters
    ----------
    rates : ndarray of shape (strata, ages, years)
        Deaths per person-year.
    ages : ndarray of shape (ages,)
        The lower ends of the age bands, in increasing order.
    years : ndarray of shape (years,), or None
        Likewise of the periods. None makes one period hold at all dates.
    by : sequence of str
        The names of the stratifying columns.
    strata : sequence of tuple
        The levels of those columns in each stratum.
    open_ended : bool
        Whether the last rate is that of all the older ages, as under a label such as ``"85+"``.

    Examples
    --------
    >>> import smsurv
    >>> rates = smsurv.datasets.load("life_table")
    >>> table = smsurv.LifeTable.from_frame(rates, rate="rate", by="sex")
    >>> table.match(age="age", year="year")
    <MatchedLifeTable on 'age', 'year', 'sex', follow-up in years>
    """

    def __init__(
        self,
        rates: Floats,
        ages: Floats,
        years: Floats | None,
        by: Sequence[str],
        strata: Sequence[tuple[Any, ...]],
        *,
        open_ended: bool = False,
    ) -> None:
        self._rates = rates
        self._ages = ages
        self._years = years
        self._by = list(by)
        self._strata = list(strata)
        self._open_ended = open_ended

    def __repr__(self) -> str:
        ages = f"ages {show(self._ages[0])} to {show(self._ages[-1])}"
        years = "one period"
        if self._years is not None:
            years = f"years {show(self._years[0])} to {show(self._years[-1])}"
        return f"<LifeTable: {ages}, {years}, by {listing(self._by) or 'nothing else'}>"

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        age: str = "age",
        year: str | None = "year",
        rate: Columns | None = None,
        by: Sequence[str] | str = (),
        probability: Columns | None = None,
        *,
        survival: Columns | None = None,
        survivors: Columns | None = None,
        span: str | None = None,
    ) -> Self:
        """Build a table from a frame, as statistics offices publish it.

        Name the values in one of `rate`, `probability`, `survival` and `survivors`. Each takes
        one column or, for a wide table, several: a list of columns named by their years, or a
        dict from each level to its column.

        Parameters
        ----------
        frame : DataFrame
        age : str
            The column of the age bands' lower ends, in years, or of labels such as ``"<1 year"``,
            ``"Y5-9"`` and ``"85 and over"``. Rows labelled as a total over ages are left out.
        year : str or None
            The column of the periods' lower ends, as years or dates, or of labels such as
            ``"2015-2019"``. Rolling periods, which overlap, stand for their middle. Pass None for
            a table of one period, which then holds at all dates.
        rate : str, list or dict, optional
            Deaths per person-year (mx).
        by : str or sequence of str
            The columns of the strata, such as sex or region. In a wide table, a name that is no
            column says what the value columns differ by.
        probability : str, list or dict, optional
            Chances of dying (qx), each giving the rate ``-log(1 - q) / n`` over its span of ``n``
            years. A chance of 1, which closes many tables, takes the rate of the age before;
            after chances over bands, that rate grown by 10% per year of age.
        survival : str, list or dict, optional
            Chances of surviving (px), as in the ``prob`` column of Stata's popmort files.
        survivors : str, list or dict, optional
            The number left alive at each exact age (lx), out of any number at the first.
        span : {"year", "band"}, optional
            Whether `probability` or `survival` is over one year, or over the whole age band as in
            an abridged table. By default this is judged from the values, with a warning if
            either could be meant.

        Returns
        -------
        LifeTable

        Raises
        ------
        ValueError
            If cells are missing, repeated or negative, if a label cannot be read, or if the
            values are clearly of another kind or unit.

        Warns
        -----
        DomainWarning
            If the rates are lower or higher than any population's, or zero at all old ages; if
            ages or years are skipped; or if the ages look like the midpoints of bands.

        Examples
        --------
        >>> import smsurv
        >>> rates = smsurv.datasets.load("life_table")
        >>> smsurv.LifeTable.from_frame(rates, age="age", year="year", rate="rate", by=["sex"])
        <LifeTable: ages 0 to 110, years 1995 to 2025, by 'sex'>

        A sheet of one period, with a column per sex:

        >>> sheet = {"age": ["65-74", "75+"], "men": [0.02, 0.09], "women": [0.01, 0.07]}
        >>> smsurv.LifeTable.from_frame(
        ...     sheet, year=None, rate={"male": "men", "female": "women"}, by="sex"
        ... )
        <LifeTable: ages 65 to 75, one period, by 'sex'>
        """
        frame = as_frame(frame, "frame")
        measures = {
            "rate": rate,
            "probability": probability,
            "survival": survival,
            "survivors": survivors,
        }
        measure = _chosen_measure(measures, frame)
        _check_span(span, measure)
        sheet = read_sheet(frame, Layout(age, year, _as_list(by)), measures[measure], measure)
        grid = as_rates(arrange(sheet), measure, span)
        check_level(grid)
        warn_of_skips(grid)
        warn_of_midpoints(grid)
        return cls(
            grid.values, grid.ages, grid.years, grid.by, grid.strata, open_ended=grid.open_ended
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
        path : path or file, or a list or dict of them
            As downloaded, or saved again by a spreadsheet. A list of life tables of one sex each,
            such as ``["fltper_1x1.txt", "mltper_1x1.txt"]``, gives a table by ``sex``, which is
            read from each file's title or name. A dict gives the file of each level of ``sex``.
        years : (float, float), optional
            The first and last year to keep, for a country with years missing.

        Returns
        -------
        LifeTable

        Examples
        --------
        >>> import io
        >>> females = io.StringIO("Year Age mx\\n2020 80 0.04\\n2020 81+ 0.09")
        >>> males = io.StringIO("Year Age mx\\n2020 80 0.06\\n2020 81+ 0.12")
        >>> LifeTable.read_hmd({"female": females, "male": males})
        <LifeTable: ages 80 to 81, years 2020 to 2020, by 'sex'>
        """
        if years is not None:
            _check_years_to_keep(years)
        frame = read_files(path)
        if years is not None:
            frame = frame[frame["year"].between(*years)]
        return cls.from_frame(frame, rate="rate", by=["sex"] if "sex" in frame else [])

    def to_frame(self) -> pd.DataFrame:
        """List the annual rates, as the table was read.

        Returns
        -------
        DataFrame
            One row per cell: its strata, the lower ends ``age`` and ``year``, and ``rate``. A
            table built with ``year=None`` has no ``year``.

        Examples
        --------
        >>> sheet = {"age": ["60-79", "80+"], "mx": [0.02, 0.1]}
        >>> LifeTable.from_frame(sheet, year=None, rate="mx").to_frame()
            age  rate
        0  60.0  0.02
        1  80.0  0.10
        """
        stratum, age, year = np.indices(self._rates.shape).reshape(3, -1)
        strata = pd.DataFrame(self._strata, columns=self._by).iloc[stratum]
        cells = strata.reset_index(drop=True).assign(age=self._ages[age])
        if self._years is not None:
            cells = cells.assign(year=self._years[year])
        return cells.assign(rate=self._rates.ravel())

    def match(
        self,
        age: str = "age",
        year: str | None = "year",
        by: Mapping[str, str] | None = None,
        time_unit: str = "years",
    ) -> MatchedLifeTable:
        """Name the columns of a cohort that say where each person is at time zero.

        Parameters
        ----------
        age : str
            The column of ages, in years whatever the unit of follow-up.
        year : str or None
            The column of dates, or of calendar years with their fraction. A whole number is
            read as 1 January. A table built with ``year=None`` reads no such column, and None
            does the same for any table of one period.
        by : dict, optional
            ``{table's column: cohort's column}``. By default the names are the same.
        time_unit : {"years", "months", "days"}
            The unit of follow-up. A year is 365.25 days.

        Returns
        -------
        MatchedLifeTable
            To pass as ``expected=``.

        Examples
        --------
        >>> import smsurv
        >>> table = LifeTable.from_frame(smsurv.datasets.load("life_table"), rate="rate", by="sex")
        >>> table.match(year="diagnosed", by={"sex": "gender"}, time_unit="days")
        <MatchedLifeTable on 'age', 'diagnosed', 'gender', follow-up in days>
        """
        check_choice("time_unit", time_unit, YEARS_IN)
        strata_columns = self._strata_columns(by)
        names = [age, *strata_columns.values()]
        if not all(isinstance(name, str) for name in names) or not isinstance(year, str | None):
            raise TypeError("match() takes the names of columns, not their values.")
        years = self._years
        if years is None:
            year = None
            years = np.zeros(1)
        elif year is None and len(years) > 1:
            raise ValueError(
                f"The life table has {len(years)} periods, so year= must name the cohort's "
                "column of dates or years at time zero."
            )
        return MatchedLifeTable(
            self._rates,
            self._ages,
            years,
            self._strata,
            age,
            year,
            strata_columns,
            time_unit,
            self._open_ended,
        )

    def _strata_columns(self, by: Any) -> dict[str, str]:
        """The cohort's column for each of the table's stratifying columns."""
        if not isinstance(by, Mapping):
            by = {name: name for name in _as_list(by)}
        if unknown := [name for name in by if name not in self._by]:
            raise ValueError(
                f"The life table has no stratum {listing(unknown)}: it has "
                f"{listing(self._by) or 'none'}. Write by={{table's column: cohort's column}}."
            )
        return {name: by.get(name, name) for name in self._by}
