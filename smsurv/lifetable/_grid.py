"""A life table's values on their grid of strata, ages and years."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import count, listing, show, warn
from smsurv._table import factorized, normalized
from smsurv._types import Bools, Floats, Ints
from smsurv.lifetable._labels import read_ages, read_years
from smsurv.lifetable._sheets import Sheet

# A larger grid comes of naming the wrong columns, and would exhaust the memory.
_MOST_CELLS = 10**8
# Tables end by 130 years. Ages in months or days go far beyond.
_HIGHEST_AGE = 150
_CELLS_SHOWN = 5
# Ages are midpoints if more than this share look so. The bands of infancy and the last may not.
_MIDPOINT_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class Grid:
    """The values of a life table, which may be rates, probabilities or survivors.

    Attributes
    ----------
    values : ndarray of shape (strata, ages, years)
    name : str
        What messages call the values.
    ages, widths : ndarray of shape (ages,)
        The lower end and the width of each age band. An open band is as wide as the one before.
    years : ndarray of shape (years,), or None
        The lower ends of the periods, or None for a table of one undated period.
    by, strata : sequence
        The names of the stratifying columns, and their levels in each stratum.
    open_ended : bool
        Whether the oldest band is labelled as open, such as "85+".
    """

    values: Floats
    name: str
    ages: Floats
    widths: Floats
    years: Floats | None
    by: Sequence[str]
    strata: Sequence[tuple[Any, ...]]
    open_ended: bool = False

    def describe(self, stratum: int, year: int) -> list[str]:
        """The year and the levels at these places of the grid, in words."""
        levels = zip(self.by, self.strata[stratum], strict=True)
        words = [f"{name} {show(level)}" for name, level in levels]
        return words if self.years is None else [f"year {show(self.years[year])}", *words]

    def list_cells(self, flagged: Bools) -> str:
        """Count the flagged cells, and name the first few."""
        places = np.argwhere(flagged)
        names = []
        for stratum, age, year in places[:_CELLS_SHOWN]:
            names.append(", ".join([f"age {show(self.ages[age])}", *self.describe(stratum, year)]))
        if len(places) > _CELLS_SHOWN:
            names.append("...")
        return f"{count(len(places), 'cell')}: {'; '.join(names)}"

    def refuse(self, flagged: Bools, fault: str, advice: str) -> None:
        """Raise if any cell is flagged."""
        if flagged.any():
            raise ValueError(f"The life table has {fault} in {self.list_cells(flagged)}. {advice}")


def _read_strata(sheet: Sheet) -> tuple[list[tuple[Any, ...]], Ints]:
    """The combinations of levels that occur, in sorted order, and the place of each row's."""
    if not sheet.layout.by:
        return [()], np.zeros(len(sheet.keys), dtype=np.intp)
    columns = [np.asarray(factorized(normalized(sheet.keys[name]))) for name in sheet.layout.by]
    places, strata = pd.MultiIndex.from_arrays(columns).factorize(sort=True)
    return strata.tolist(), places


def _check_in_years(ages: Floats, years: Floats, sheet: Sheet) -> None:
    if not 0 <= ages[0] <= ages[-1] <= _HIGHEST_AGE:
        raise ValueError(
            f"In the life table, {sheet.layout.age!r} runs from {show(ages[0])} to "
            f"{show(ages[-1])}, but must be in years. Divide ages in days by 365.25, and drop "
            "any rows whose age is a code."
        )
    if not np.isfinite(years).all():
        raise ValueError(
            f"In the life table, {sheet.layout.year!r} runs from {show(years[0])} to "
            f"{show(years[-1])}, but must be in years."
        )


def _band_widths(ages: Floats, end: float | None) -> Floats:
    if end is not None:
        return np.diff(ages, append=end)
    if len(ages) == 1:
        return np.ones(1)
    widths = np.diff(ages)
    return np.append(widths, widths[-1])


def warn_of_skips(grid: Grid) -> None:
    """Warn of a gap amid single ages or single years."""
    for axis, lower_ends in (("age", grid.ages), ("year", grid.years)):
        if lower_ends is None:
            continue
        widths = np.diff(lower_ends)
        skips = (widths[:-2] == 1) & (widths[1:-1] > 1) & (widths[2:] == 1)
        if skips.any():
            warn(
                f"The life table goes by single years, but skips the {axis} "
                f"{listing(lower_ends[1:-2][skips] + 1)}. The rates before each gap are carried "
                "over it.",
                DomainWarning,
            )


def warn_of_midpoints(grid: Grid) -> None:
    """Warn of bands labelled by their middle: 2.5, 7.5, ... or, in completed years, 2, 7, ..."""
    ages = grid.ages
    halves = ages % 1 == 0.5
    middles_of_five = (ages % 5 == 2) & (grid.widths == 5)
    if np.mean(halves | middles_of_five) > _MIDPOINT_SHARE:
        warn(
            f"The life table's ages, {listing(ages, 4)}, look like the midpoints of bands. They "
            "are read as lower ends, which gives everyone the rates of younger people. Label each "
            "band by the age at which it starts.",
            DomainWarning,
        )


def arrange(sheet: Sheet) -> Grid:
    """Put the rows of a sheet on their grid, and refuse repeats, negative values and holes."""
    layout = sheet.layout
    row_ages = read_ages(sheet.keys[layout.age])
    row_years = np.zeros(len(sheet.keys))
    if layout.year is not None:
        row_years = read_years(sheet.keys[layout.year])
    ages, age_places = np.unique(row_ages.lower_ends, return_inverse=True)
    years, year_places = np.unique(row_years, return_inverse=True)
    _check_in_years(ages, years, sheet)
    strata, stratum_places = _read_strata(sheet)

    shape = (len(strata), len(ages), len(years))
    if np.prod(shape, dtype=float) > _MOST_CELLS:
        raise ValueError(
            f"The life table is not a grid: {len(sheet.keys):,} rows for {shape} levels."
        )
    cells = np.ravel_multi_index((stratum_places, age_places, year_places), shape)
    values = np.full(shape, np.nan)
    values.flat[cells] = sheet.values
    grid = Grid(
        values=values,
        name=sheet.name,
        ages=ages,
        widths=_band_widths(ages, row_ages.end),
        years=None if layout.year is None else years,
        by=layout.by,
        strata=strata,
        open_ended=row_ages.open_ended,
    )

    rows_per_cell = np.bincount(cells, minlength=values.size).reshape(shape)
    grid.refuse(
        rows_per_cell > 1,
        "repeated rows",
        "Keep one, or name the column that tells them apart in by= or year=.",
    )
    grid.refuse(values < 0, f"a negative {grid.name!r}", "Correct them.")
    grid.refuse(
        np.isnan(values),
        f"holes, with no {grid.name!r},",
        "Every stratum needs every age and year: fill them in, or cut the table short of them.",
    )
    return grid
