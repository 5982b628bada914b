"""Frames of any library as pandas frames, and values matched to their rows."""

from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import narwhals.stable.v2 as narwhals
import numpy as np
import pandas as pd

from smsurv._messages import count, listing

# The key in a frame's ``attrs`` that says its index only numbers rows that came without labels.
_UNLABELLED = "smsurv_unlabelled"


def _marked_unlabelled(frame: pd.DataFrame) -> pd.DataFrame:
    frame.attrs[_UNLABELLED] = True
    return frame


def without_columns(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """The frame less any of these columns. ``DataFrame.drop`` would double the time of one row."""
    kept = [place for place, name in enumerate(frame.columns.tolist()) if name not in names]
    return frame if len(kept) == frame.shape[1] else frame.take(kept, axis=1)


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas view of a dict of columns, or of any frame that narwhals reads."""
    if isinstance(data, pd.DataFrame):
        view = data.copy(deep=False)
        # A pandas frame has labels, even if it descends from one that had none.
        view.attrs.pop(_UNLABELLED, None)
        return view
    if isinstance(data, Mapping | pd.Series):
        return _from_columns(dict(data.items()), name)
    if type(data).__module__.startswith("dask"):
        raise TypeError(
            f"{name} is a Dask frame, which only HazardModel and ExcessHazardModel can fit. Call "
            ".compute() on it first."
        )
    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise TypeError(
            f"{name} must be a pandas or polars DataFrame, an Arrow table or a dict of columns, "
            f"not {type(data).__name__}."
        )
    columns = {column.name: _from_narwhals(column) for column in frame.iter_columns()}
    return _marked_unlabelled(pd.DataFrame(columns, copy=False))


def _from_narwhals(column: Any) -> Any:
    """The values of another library's column. No type fails here, as the column may be unused."""
    try:
        return _converted(column)
    except (ValueError, TypeError, NotImplementedError, OverflowError):
        # A list is refused as a value, by the column's name, if a model does read it.
        unreadable = np.empty(len(column), dtype=object)
        unreadable.fill([str(column.dtype)])
        return unreadable


def _converted(column: Any) -> Any:
    dtype = column.dtype
    if dtype == narwhals.Enum:
        return pd.Categorical(column.to_list(), categories=list(dtype.categories))
    if dtype == narwhals.Categorical and column.implementation.is_pyarrow():
        # Narwhals' own conversions give the missing values of a dictionary its first level.
        return column.to_native().to_pandas().array
    if dtype == narwhals.Datetime and dtype.time_zone is not None:
        # NumPy gets the times in UTC, where a local midnight can fall on the day before.
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(dtype.time_zone).array
    if dtype == narwhals.Int128 or dtype == narwhals.UInt128:
        return _as_objects(column)
    if dtype.is_integer() and column.null_count():
        # As floats, long identifiers would lose digits, and so merge.
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if dtype.is_nested() or dtype == narwhals.Unknown or dtype == narwhals.Object:
        return _as_objects(column)
    return column.to_numpy()


def _as_objects(column: Any) -> np.ndarray:
    return np.fromiter(column.to_list(), dtype=object, count=len(column))


def _plain_values(given: Any) -> Any:
    """Another library's column as an array, and anything else as it is."""
    if isinstance(given, pd.Series | np.ndarray | list) or np.isscalar(given):
        return given
    column = narwhals.from_native(given, series_only=True, pass_through=True)
    return _from_narwhals(column) if isinstance(column, narwhals.Series) else given


def _from_columns(given: Mapping[Any, Any], name: str) -> pd.DataFrame:
    """A frame of some columns. A single value serves every row, and Series align by label."""
    columns = {
        key: pd.Series(values) if isinstance(values, Mapping) else _plain_values(values)
        for key, values in given.items()
    }
    nested = [key for key, values in columns.items() if np.ndim(values) > 1]
    if nested:
        raise ValueError(f"In {name}, {listing(nested)} must be one value or a flat list.")
    lengths = {key: len(values) for key, values in columns.items() if np.ndim(values)}
    size = max(lengths.values(), default=1)
    if set(lengths.values()) - {1, size}:
        raise ValueError(f"The columns of {name} must be of one length, but have {lengths}.")
    for key in [key for key, length in lengths.items() if length != size]:
        columns[key] = next(iter(columns[key]))
        del lengths[key]

    labelled = [key for key in lengths if isinstance(columns[key], pd.Series)]
    index = columns[labelled[0]].index if labelled else pd.RangeIndex(size)
    for key in labelled:
        if len(labelled) < len(lengths) and not columns[key].index.equals(index):
            raise ValueError(
                f"In {name}, the Series {labelled[0]!r} and {key!r} differ in their index, so the "
                "columns without labels cannot be matched to them. Pass a DataFrame."
            )
        columns[key] = aligned(columns[key], index, f"In {name}, {key!r}").array
    frame = pd.DataFrame(columns, index=index)
    return frame if labelled else _marked_unlabelled(frame)


def aligned(given: Any, index: pd.Index, name: str) -> Any:
    """Put labelled values in the order of some rows, or refuse them.

    Parameters
    ----------
    given : object
        A Series or a DataFrame is matched by label. Anything else is returned as it is.
    index : Index
        The labels of the rows.
    name : str
        What an error calls `given`.

    Returns
    -------
    object
        `given`, with `index` as its index if it has one.
    """
    if not isinstance(given, pd.Series | pd.DataFrame) or given.index.equals(index):
        return given
    advice = "Give it the same index, or pass .to_numpy() if it is already in the rows' order."
    repeated = f"{name} has another index than the rows, and labels repeat. {advice}"
    if not given.index.is_unique:
        raise ValueError(repeated)
    if given.index.nlevels == index.nlevels:
        places = given.index.get_indexer(index)
    else:
        places = np.full(len(index), -1)
    absent = places < 0
    if absent.any():
        raise ValueError(
            f"{name} is matched by label, and must hold one value for each of the "
            f"{count(len(index))}, but its index lacks the labels of {count(absent.sum())}: "
            f"{listing(index[absent][:4])}. {advice}"
        )
    # One value per distinct label is clear. With labels to spare, positions may have been meant.
    if not index.is_unique and len(given) != index.nunique():
        raise ValueError(repeated)
    return given.iloc[places].set_axis(index)


def aligned_with_rows(given: Any, frame: pd.DataFrame, name: str) -> Any:
    """A Series or a DataFrame in the order of a frame's rows, as in `aligned`.

    Rows that came without labels are only numbered. Another index says nothing of them, even if
    it holds the same numbers, as that of a sorted frame does.
    """
    if frame.attrs.get(_UNLABELLED) and not given.index.equals(frame.index):
        raise ValueError(
            f"{name} has a pandas index that is not 0, 1, 2, ... for the {count(len(frame))} of "
            "the data, which have no labels to match it to. Pass .to_numpy() if it is already in "
            "the rows' order, or make it a column of the data."
        )
    return aligned(given, frame.index, name)


def no_such_column(name: str, columns: Iterable[Any], where: str = "the data") -> str:
    """Say that a column is absent, and which one may have been meant."""
    names = [column for column in columns if isinstance(column, str)]
    close = get_close_matches(str(name), names, 1)
    hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {listing(names, 20)}."
    return f"There is no column {name!r} in {where}. {hint}"


def column_of(frame: pd.DataFrame, name: str, where: str = "the data") -> pd.Series:
    """The one column of this name."""
    if name not in frame.columns:
        raise ValueError(no_such_column(name, frame.columns, where))
    column = frame[name]
    if column.ndim > 1:
        raise ValueError(
            f"There are {column.shape[1]} columns named {name!r} in {where}: keep one."
        )
    return column


def column_or_array(frame: pd.DataFrame, argument: str, given: Any) -> pd.Series:
    """The values of an argument that is a column's name, or has one value per row of `frame`."""
    if isinstance(given, str):
        return column_of(frame, given)
    if isinstance(given, pd.Series):
        return aligned_with_rows(given, frame, argument)
    values = _plain_values(given)
    if np.ndim(values) != 1 or len(values) != len(frame):
        raise ValueError(
            f"{argument} must be the name of a column, or hold one value for each of the "
            f"{count(len(frame))} of the data; it has the shape {np.shape(values)}."
        )
    return pd.Series(values, index=frame.index)
