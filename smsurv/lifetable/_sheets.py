"""From a published sheet, long or wide, to one tidy row per cell."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._messages import count, listing
from smsurv._table import as_numbers, column_of, no_such_column, normalized
from smsurv._types import Floats
from smsurv.lifetable._labels import is_total, period_in_name

# What offices and spreadsheets write in a cell that has no value. Eurostat's mark is the colon.
MISSING_MARKS = ("", ".", "..", "...", ":", "na", "nan", "n/a", "#n/a")
_WORDS_FOR_SEX = {
    "female": {"f", "female", "females", "women", "woman", "fmle"},
    "male": {"m", "male", "males", "men", "man", "mle"},
}
_SEVERAL_NAMES = (list, tuple, range, pd.Index, np.ndarray)


class Layout(NamedTuple):
    """The columns that say which cell a row is. `year` is None in a table of one period."""

    age: str
    year: str | None
    by: list[str]

    @property
    def names(self) -> list[str]:
        if self.year is None:
            return [self.age, *self.by]
        return [self.age, self.year, *self.by]


class Sheet(NamedTuple):
    """One row per cell: the columns of `layout` in `keys`, and the `values`.

    `name` is what messages call the values.
    """

    keys: pd.DataFrame
    values: Floats
    layout: Layout
    name: str


def sex_in_name(name: Any) -> str | None:
    """The sex that a name such as "Females" or "mx_m" speaks of, if it speaks of just one."""
    words = set(re.findall(r"[a-z]+", str(name).casefold()))
    sexes = [sex for sex, spellings in _WORDS_FOR_SEX.items() if words & spellings]
    return sexes[0] if len(sexes) == 1 else None


def wide_table_hint(frame: pd.DataFrame, argument: str) -> str:
    """Show the call that reads a frame, if it seems to have a column per year or per sex."""
    years = [name for name in frame.columns if period_in_name(name)]
    if len(years) > 1:
        shown = listing(years) if len(years) <= 3 else f"{listing(years[:2])}, ..., {years[-1]!r}"
        return f" For a table with a column per year, list those columns: {argument}=[{shown}]."
    columns = {sex_in_name(name): name for name in frame.columns[::-1]}
    if "female" in columns and "male" in columns:
        sexes = {sex: columns[sex] for sex in _WORDS_FOR_SEX}
        return f" For a table with a column per sex, write {argument}={sexes}, by='sex'."
    return ""


def _with_clean_names(frame: pd.DataFrame, wanted: list[Any]) -> pd.DataFrame:
    """A frame whose columns, and named index, go by the `wanted` names where they nearly do."""
    wanted_by_text = {str(name).strip(): name for name in wanted}

    def clean(name: Any) -> Any:
        if name in wanted:
            return name
        # A byte-order mark sticks to the first name, in one of two spellings.
        text = str(name).strip(" \ufeff").removeprefix("ï»¿")
        return wanted_by_text.get(text, text if isinstance(name, str) else name)

    frame = frame.rename(columns=clean)
    in_index = [name for name in frame.index.names if name in wanted and name not in frame]
    if in_index:
        frame = frame.reset_index(in_index)
    return frame.reset_index(drop=True)


def _without_padding(column: pd.Series) -> pd.Series:
    """A column whose text is stripped, and whose blank cells are missing."""
    if not pd.api.types.is_string_dtype(column.dtype):
        return column
    stripped = [cell.strip() if isinstance(cell, str) else cell for cell in column]
    cells = pd.Series(stripped, dtype=object, name=column.name)
    blank = cells == ""
    cells = cells.mask(blank)
    if blank.any():
        # One blank cell makes a reader take a column of numbers for text.
        with suppress(ValueError):
            return pd.to_numeric(cells)
    return cells


def _read_values(column: pd.Series) -> Floats:
    if column.dtype == object:
        column = column.mask(column.astype(str).str.casefold().isin(MISSING_MARKS))
        with suppress(ValueError, TypeError):
            column = pd.to_numeric(column)
    return as_numbers(normalized(column), f"In the life table, {column.name!r}")


def _tidy(frame: pd.DataFrame, keys: list[str], values: list[Any], argument: str) -> pd.DataFrame:
    """The columns wanted, without padding and blank rows."""
    columns = {}
    for name in [*values, *keys]:
        if name not in frame.columns:
            message = no_such_column(name, frame.columns, "the life table")
            raise ValueError(message + wide_table_hint(frame, argument))
        columns[name] = _without_padding(column_of(frame, name, "the life table"))
    return pd.DataFrame(columns).dropna(how="all")


def _columns_by_level(columns: Any, argument: str) -> dict[Any, Any]:
    """The value columns of a wide table, by the year or level that each holds."""
    by_level = dict(columns) if isinstance(columns, Mapping) else {name: name for name in columns}
    names = list(by_level.values())
    if not names or not all(isinstance(name, str | int | np.integer | float) for name in names):
        raise TypeError(f"{argument}= takes the names of columns of the life table, not values.")
    return by_level


def _spread_dimension(frame: pd.DataFrame, layout: Layout, levels: list[Any]) -> tuple[str, Layout]:
    """The name of what runs across the columns of a wide table, and a layout that has it."""
    absent = [name for name in layout.names if name not in frame.columns]
    are_years = all(period_in_name(level) for level in levels)
    if layout.year in absent and not are_years:
        raise ValueError(
            f"{no_such_column(str(layout.year), frame.columns, 'the life table')} Nor are "
            f"{listing(levels)} all years. For a table of one period, pass year=None."
        )
    if len(absent) == 1:
        return absent[0], layout
    if not absent and are_years and layout.year is None:
        return "year", layout._replace(year="year")
    if not absent and "sex" not in layout.names and any(map(sex_in_name, levels)):
        return "sex", layout._replace(by=[*layout.by, "sex"])
    raise ValueError(
        f"The life table has a column for each of {listing(levels)}. Exactly one name in age=, "
        "year= and by= must then be no column, and say what these are, as in by='sex'; "
        f"{listing(absent) or 'none'} of them are no columns."
    )


def _checked(keys: pd.DataFrame, values: pd.Series, layout: Layout, name: str) -> Sheet:
    """The sheet without its totals over age, once every row is known to name its cell."""
    kept = ~is_total(keys[layout.age])
    keys = keys[kept]
    if not len(keys):
        raise ValueError("The life table has no rows.")
    for key, column in keys.items():
        if column.hasnans:
            raise ValueError(
                f"In the life table, {key!r} is missing in {count(column.isna().sum())}. "
                "Fill them in or drop them."
            )
    return Sheet(keys, _read_values(values[kept]), layout, name)


def _read_long(frame: pd.DataFrame, layout: Layout, column: Any, argument: str) -> Sheet:
    frame = _with_clean_names(frame, [*layout.names, column])
    if layout.year is not None and layout.year not in frame.columns:
        raise ValueError(
            f"{no_such_column(layout.year, frame.columns, 'the life table')} For a table of one "
            f"period, pass year=None.{wide_table_hint(frame, argument)}"
        )
    frame = _tidy(frame, layout.names, [column], argument)
    return _checked(frame[layout.names], frame[column], layout, column)


def _read_wide(frame: pd.DataFrame, layout: Layout, columns: Any, argument: str) -> Sheet:
    by_level = _columns_by_level(columns, argument)
    frame = _with_clean_names(frame, [*layout.names, *by_level.values()])
    spread, layout = _spread_dimension(frame, layout, list(by_level))
    shared = [name for name in layout.names if name != spread]
    frame = _tidy(frame, shared, list(by_level.values()), argument)
    keys = []
    values = []
    for level, column in by_level.items():
        label = period_in_name(level) if spread == layout.year else level
        keys.append(frame[shared].assign(**{spread: label}))
        values.append(frame[column])
    all_keys = pd.concat(keys, ignore_index=True)
    all_values = pd.concat(values, ignore_index=True).rename(argument)
    return _checked(all_keys, all_values, layout, argument)


def read_sheet(frame: pd.DataFrame, layout: Layout, columns: Any, argument: str) -> Sheet:
    """Read the cells of a life table from a frame.

    Parameters
    ----------
    frame : DataFrame
    layout : Layout
        The names that the user gave for the age, the year and the strata.
    columns : str, list or dict
        The column of values; or those of a wide table, perhaps by the level that each holds.
    argument : str
        The argument that gave `columns`, for messages.

    Returns
    -------
    Sheet
    """
    if not all(pd.api.types.is_scalar(name) for name in layout.names):
        raise TypeError(
            "age=, year= and by= take the names of columns of the life table, not their values."
            + wide_table_hint(frame, argument)
        )
    if isinstance(columns, (Mapping, *_SEVERAL_NAMES)):
        return _read_wide(frame, layout, columns, argument)
    if not pd.api.types.is_scalar(columns):
        raise TypeError(f"{argument}= takes the names of columns of the life table, not values.")
    return _read_long(frame, layout, columns, argument)
