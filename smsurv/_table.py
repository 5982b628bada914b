"""The user's frames, and their columns in the few types that the rest of the package handles."""

from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._messages import count, listing
from smsurv._types import Floats, Ints

# A NumPy array of numbers, booleans or dates, or a pandas Categorical.
Column = Any


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas view of a pandas or polars frame, or of a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if type(data).__module__.startswith("polars"):
        data = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if type(data).__module__.startswith("dask"):
        raise TypeError(
            f"{name} is a Dask frame, which only HazardModel and ExcessHazardModel can fit. Call "
            ".compute() on it first."
        )
    if isinstance(data, Mapping | pd.Series):
        columns = {key: _positional(value) for key, value in data.items()}
        if nested := [key for key, value in columns.items() if np.ndim(value) > 1]:
            raise ValueError(f"In {name}, {listing(nested)} must be one value or a flat list.")
        lengths = {key: len(value) for key, value in columns.items() if np.ndim(value)}
        longest = max(lengths.values(), default=1)
        if set(lengths.values()) - {1, longest}:
            raise ValueError(f"The columns of {name} must be of one length, but have {lengths}.")
        for key, length in lengths.items():
            if length != longest:
                columns[key] = columns[key][0]
        return pd.DataFrame(columns, index=range(longest))
    raise TypeError(
        f"{name} must be a pandas or polars DataFrame, or a dict of columns, "
        f"not {type(data).__name__}."
    )


def no_such_column(name: str, columns: Iterable[Any], where: str = "the data") -> str:
    names = [column for column in columns if isinstance(column, str)]
    close = get_close_matches(str(name), names, 1)
    hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {listing(names, 20)}."
    return f"There is no column {name!r} in {where}. {hint}"


def column_of(frame: pd.DataFrame, name: str, where: str = "the data") -> pd.Series:
    if name not in frame.columns:
        raise ValueError(no_such_column(name, frame.columns, where))
    column = frame[name]
    if column.ndim > 1:
        raise ValueError(
            f"There are {column.shape[1]} columns named {name!r} in {where}: keep one."
        )
    return column


def column_or_array(frame: pd.DataFrame, argument: str, given: Any) -> pd.Series:
    """The values of an argument that is a column's name, or has one value a row of `frame`."""
    if isinstance(given, str):
        return column_of(frame, given)
    if isinstance(given, pd.Series) and not given.index.equals(frame.index):
        if given.index.is_unique and frame.index.is_unique and frame.index.isin(given.index).all():
            return given.reindex(frame.index)
    if np.ndim(given) != 1 or len(given) != len(frame):
        raise ValueError(
            f"{argument} must be the name of a column, or hold one value for each of the "
            f"{count(len(frame))} of the data; it has the shape {np.shape(given)}."
        )
    return pd.Series(given.array if isinstance(given, pd.Series) else given, index=frame.index)


def _positional(values: Any) -> Any:
    return values.array if isinstance(values, pd.Series) else values


def _from_polars(column: Any) -> Any:
    if hasattr(column.dtype, "categories") and type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    if column.dtype.is_integer() and column.null_count():
        # As floats, long identifiers would lose digits, and so merge.
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    return column.to_numpy()


def factorized(values: Any) -> pd.Categorical:
    """Values as a Categorical of the levels present, in their declared order or else sorted."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        declared = pd.Categorical(values)
        present = np.bincount(declared.codes + 1, minlength=len(declared.categories) + 1)[1:]
        return declared if present.all() else declared.remove_unused_categories()
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError as error:
        name = "A column" if getattr(values, "name", None) is None else repr(values.name)
        raise ValueError(
            f"{name} must hold one number, date or text a row, all of one kind: {error}."
        ) from error
    levels = pd.Index(list(levels), dtype=object) if levels.dtype.kind in "OUS" else levels
    return pd.Categorical.from_codes(codes, levels, validate=False)


def normalized(series: pd.Series) -> Column:
    """A column as a NumPy array, or as a Categorical if it holds text or is one."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return factorized(series)
    kind = dtype.kind
    if dtype == np.dtype(object):
        found = pd.api.types.infer_dtype(series, skipna=True)
        kinds = {"integer": "i", "boolean": "b", "date": "M", "datetime": "M", "timedelta": "m"}
        numbers = found in ("floating", "mixed-integer-float", "decimal", "empty")
        kind = "f" if numbers else kinds.get(found, "O")
    if kind in "biuf":
        if kind == "f" or series.hasnans:
            return series.to_numpy(dtype=float, na_value=np.nan)
        if kind == "u" and series.max() >= 2**63:
            return series.to_numpy(dtype=np.uint64)
        # Narrow integers would overflow silently in I(age**2).
        return series.to_numpy(dtype=bool if kind == "b" else np.int64)
    if kind == "c":
        raise ValueError(f"{series.name!r} holds complex numbers. Take their real part.")
    if kind == "M":
        return pd.DatetimeIndex(pd.to_datetime(series)).tz_localize(None).to_numpy()
    if kind == "m":
        return pd.TimedeltaIndex(pd.to_timedelta(series)).to_numpy()
    return factorized(series)


def describe_text(values: pd.Categorical) -> str:
    """Say why a column of text is not one of numbers."""
    levels = pd.Series(values.categories.astype(str))
    wrong = pd.to_numeric(levels, errors="coerce").isna().to_numpy()
    if not wrong.any():
        return "it is stored as text or as a categorical. Convert it with pd.to_numeric"
    rows, examples = count(wrong[values.codes].sum()), listing(levels[wrong], 4)
    if levels[wrong].str.match(r"\s*(\d{4}-\d\d|\d\d?[/.-]\d\d?[/.-]\d\d)").all():
        return (
            f"it holds dates as text in {rows}, such as {examples}. Read them with pd.to_datetime"
        )
    if levels[wrong].str.fullmatch(r"\s*-?\d*,\d+\s*").any():
        return (
            f"it holds text with decimal commas in {rows}, such as {examples}. Read the file with "
            "decimal=',', or replace the commas and convert it with pd.to_numeric"
        )
    return (
        f"it holds text in {rows}, such as {examples}. Correct these values or make them "
        "missing, then convert it with pd.to_numeric"
    )


def as_numbers(values: Column, name: str) -> Floats:
    """A column as floats; `name` introduces it in the error for any other type."""
    if isinstance(values, pd.Categorical):
        if values.categories.dtype.kind in "biuf":
            return np.asarray(values, dtype=float)
        raise ValueError(f"{name} must be numeric, but {describe_text(values)}.")
    if values.dtype.kind in "mM":
        what = "dates" if values.dtype.kind == "M" else "time differences"
        raise ValueError(
            f"{name} must be numeric, but holds {what} in {count(len(values))}. Convert it to a "
            "unit of your choice, for example (end - start).dt.days / 365.25 for years."
        )
    return np.asarray(values, dtype=float)


def read_times(times: Any, name: str = "times") -> Floats:
    if isinstance(times, Iterator | Set) or np.ndim(times) > 1 or not np.size(times):
        raise ValueError(f"{name} must be a number, or a flat list of at least one.")
    return as_numbers(normalized(pd.Series(np.ravel(times))), name)


def codes_in(values: Column, levels: pd.Index) -> Ints:
    """The place of each value among some levels, or -1."""
    values = values if isinstance(values, pd.Categorical) else factorized(values)
    # A dict matches 2 with 2.0 and True with 1, and never "2" with 2.
    places = {level: place for place, level in enumerate(levels)}
    found = [places.get(level, -1) for level in values.categories]
    return np.array([*found, -1], dtype=np.intp)[values.codes]


@dataclass(frozen=True, eq=False)
class Table:
    """Normalized columns of one length."""

    columns: Mapping[str, Column]
    size: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, name: str) -> Column:
        return self.columns[name]

    def take(self, index: Ints) -> "Table":
        return Table({name: column[index] for name, column in self.columns.items()}, len(index))

    def select(self, names: Any) -> "Table":
        return Table({name: self.columns[name] for name in names}, self.size)

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(dict(self.columns), index=range(self.size))


class Repeats(NamedTuple):
    """One row of each kind, and each row's kind."""

    examples: Ints
    kinds: Ints


def repeats(columns: Iterable[Column], size: int) -> Repeats | None:
    """The rows that are equal in all these columns; None unless a fifth are repeats."""
    kinds, distinct = np.zeros(size, dtype=np.intp), 1
    for column in columns:
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        if len(levels) == 1:
            continue
        kinds, combinations = pd.factorize(kinds * len(levels) + codes)
        distinct = len(combinations)
        if distinct > 0.8 * size:
            return None
    examples = np.empty(distinct, dtype=np.intp)
    examples[kinds] = np.arange(size)
    return Repeats(examples, kinds)


def pooled(table: Table, weights: Floats) -> tuple[Table, Floats]:
    """A table with its repeated rows merged, where that pays, and the total weight of each row."""
    found = repeats(table.columns.values(), len(table))
    if found is None:
        return table, weights
    return table.take(found.examples), np.bincount(found.kinds, weights)


def split_by(table: Table) -> tuple[pd.DataFrame, list[Ints]]:
    """The combinations of a table's columns that occur, in sorted order, and the rows of each."""
    codes = np.zeros(len(table), dtype=np.intp)
    for column in table.columns.values():
        coded = factorized(column)
        codes = np.unique(codes * len(coded.categories) + coded.codes, return_inverse=True)[1]
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    first = table.take(np.array([rows[0] for rows in members]))
    return pd.DataFrame(
        {k: np.asarray(v) for k, v in first.columns.items()}, range(len(first))
    ), members
