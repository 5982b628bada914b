"""Columns in the few types that the rest of the package handles."""

from collections.abc import Iterator, Set
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import count
from smsurv._table._text import describe_text
from smsurv._types import Bools, Floats, Ints

# A NumPy array of numbers, booleans or dates, or a pandas Categorical.
Column = Any

# NumPy's kind for each thing that pandas can find in a column of objects.
_KIND_OF_OBJECTS = {
    "integer": "i",
    "boolean": "b",
    "floating": "f",
    "mixed-integer-float": "f",
    "decimal": "f",
    "empty": "f",
    "date": "M",
    "datetime": "M",
    "timedelta": "m",
}


def _without_unused_levels(declared: pd.Categorical) -> pd.Categorical:
    """As ``remove_unused_categories``, which took a sixth of one patient's prediction."""
    present = np.bincount(declared.codes + 1, minlength=len(declared.categories) + 1)[1:] > 0
    if present.all():
        return declared
    # A missing value has the code -1, and so takes the last entry.
    new_codes = np.append(np.cumsum(present) - 1, -1)
    dtype = pd.CategoricalDtype(declared.categories[present], declared.ordered)
    return pd.Categorical.from_codes(new_codes[declared.codes], dtype=dtype, validate=False)


def factorized(values: Any) -> pd.Categorical:
    """Values as a Categorical of the levels present, in their declared order or else sorted."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return _without_unused_levels(pd.Categorical(values))
    name = "A column" if getattr(values, "name", None) is None else repr(values.name)
    try:
        codes, levels = pd.factorize(values, sort=True)
    except (TypeError, NotImplementedError) as error:
        raise ValueError(
            f"{name} must hold one number, date or text a row, all of one kind: {error}."
        ) from error
    if levels.dtype.kind in "OUS":
        levels = pd.Index(list(levels), dtype=object)
    if isinstance(levels, pd.MultiIndex):
        raise ValueError(
            f"{name} holds tuples, such as {levels[0]}. Write each label as one number or text."
        )
    return pd.Categorical.from_codes(codes, levels, validate=False)


def _kind(series: pd.Series) -> str:
    """NumPy's kind of what a column holds, however it is stored."""
    if series.dtype.type is Decimal:
        return "f"
    if series.dtype != np.dtype(object):
        return series.dtype.kind
    content = pd.api.types.infer_dtype(series, skipna=True)
    if content in ("mixed", "mixed-integer"):
        if all(isinstance(value, Real | Decimal) for value in series.dropna()):
            return "f"
    return _KIND_OF_OBJECTS.get(content, "O")


def normalized(series: pd.Series) -> Column:
    """A column as a NumPy array, or as a Categorical if it holds text or is one."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return factorized(series)
    kind = _kind(series)
    if kind == "f" or (kind in "biu" and series.hasnans):
        return series.to_numpy(dtype=float, na_value=np.nan)
    if kind == "b":
        return series.to_numpy(dtype=bool)
    if kind == "u" and len(series) and series.max() >= 2**63:
        return series.to_numpy(dtype=np.uint64)
    if kind in "iu":
        # Narrow integers would overflow silently in I(age**2).
        return series.to_numpy(dtype=np.int64)
    if kind == "c":
        raise ValueError(f"{series.name!r} holds complex numbers. Take their real part.")
    if kind == "M":
        return pd.DatetimeIndex(pd.to_datetime(series)).tz_localize(None).to_numpy()
    if kind == "m":
        return pd.TimedeltaIndex(pd.to_timedelta(series)).to_numpy()
    return factorized(series)


def is_missing(values: Any) -> Bools:
    """The rows of a column, or of a matrix, that lack a value."""
    missing = np.asarray(pd.isna(values))
    return missing if missing.ndim == 1 else np.asarray(missing.any(axis=1))


def is_text(values: Any) -> bool:
    """Whether a column is a factor whose levels are all text."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return False
    return values.dtype.categories.inferred_type == "string"


def as_numbers(values: Column, name: str) -> Floats:
    """A column as floats; `name` introduces it in the error for any other type."""
    if isinstance(values, pd.Categorical):
        if values.categories.dtype.kind in "biuf":
            return np.asarray(values, dtype=float)
        raise ValueError(f"{name} must be numeric, but {describe_text(values)}.")
    if values.dtype.kind in "mM":
        content = "dates" if values.dtype.kind == "M" else "time differences"
        raise ValueError(
            f"{name} must be numeric, but holds {content} in {count(len(values))}. Convert it to a "
            "unit of your choice, for example (end - start).dt.days / 365.25 for years."
        )
    return np.asarray(values, dtype=float)


def read_times(times: Any, name: str = "times") -> Floats:
    """One time, or a flat list of them, as floats."""
    if isinstance(times, Iterator | Set) or np.ndim(times) > 1 or not np.size(times):
        raise ValueError(f"{name} must be a number, or a flat list of at least one.")
    return as_numbers(normalized(pd.Series(np.ravel(times))), name)


def codes_in(values: Column, levels: pd.Index) -> Ints:
    """The place of each value among some levels, or -1."""
    coded = values if isinstance(values, pd.Categorical) else factorized(values)
    # A dict matches 2 with 2.0 and True with 1, and never "2" with 2.
    place_of_level = {level: place for place, level in enumerate(levels)}
    places = [place_of_level.get(level, -1) for level in coded.categories]
    # A missing value has the code -1, and so takes the last entry.
    places.append(-1)
    return np.array(places, dtype=np.intp)[coded.codes]
