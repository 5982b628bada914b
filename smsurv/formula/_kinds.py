"""The kind of each column in the fit, to which new rows are held.

An expression means one thing for ``1`` and another for ``"1"``, so new rows are converted to the
fitted kind where that is exact, and refused otherwise.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import count, listing
from smsurv._table import Column, codes_in, factorized, is_missing, is_text

# The names of the kinds are in saved files.
_KIND_OF_ARRAY = {
    "b": "booleans",
    "i": "integers",
    "u": "integers",
    "f": "numbers",
    "M": "dates",
    "m": "time differences",
}
_NUMERIC = ("booleans", "integers", "numbers", "numeric levels")
# Larger whole numbers are not exact as floats.
_LARGEST_EXACT = 2**53


def kind_of(column: Column) -> str:
    """What a normalized column holds."""
    if not isinstance(column, pd.Categorical):
        return _KIND_OF_ARRAY[column.dtype.kind]
    if is_text(column):
        return "text"
    return "numeric levels" if column.categories.dtype.kind in "biuf" else "levels"


def _refusal(name: str, values: Column, wrong: np.ndarray, fitted: str) -> ValueError:
    examples = listing(pd.unique(np.asarray(values, dtype=object)[wrong]), 4)
    return ValueError(
        f"The column {name!r} holds {examples} in {count(wrong.sum())}, but in the fit it held "
        f"{fitted}. Convert it."
    )


def _as_numeric_kind(name: str, column: Column, kind: str) -> Column:
    if kind == "numeric levels":
        return factorized(column)
    numbers = np.asarray(column, dtype=float)
    if kind == "booleans":
        wrong = ~((numbers == 0) | (numbers == 1) | np.isnan(numbers))
        if wrong.any():
            raise _refusal(name, column, wrong, "True or False")
        return numbers if np.isnan(numbers).any() else numbers == 1
    whole = (numbers == np.round(numbers)) & (np.abs(numbers) < _LARGEST_EXACT)
    return numbers.astype(np.int64) if kind == "integers" and whole.all() else numbers


def as_kind(name: str, column: Column, kind: str) -> Column:
    """A column of new rows, as the kind that it had in the fit."""
    given = kind_of(column)
    if given == kind or kind == "levels":
        return column
    if given in _NUMERIC and kind in _NUMERIC:
        return _as_numeric_kind(name, column, kind)
    present = ~is_missing(column)
    if present.any():
        raise _refusal(name, column, present, kind)
    blank_types = {"text": "category", "dates": "M8[ns]", "time differences": "m8[ns]"}
    blank = pd.Series([None] * len(column), dtype=blank_types.get(kind, float))
    return blank.array if kind == "text" else blank.to_numpy()


def in_order(name: str, column: Column, levels: Sequence[Any]) -> pd.Categorical:
    """A factor with all its fitted levels, for an expression that reads their order."""
    fitted = pd.Index(levels)
    codes = codes_in(column, fitted)
    unseen = (codes < 0) & ~is_missing(column)
    if unseen.any():
        raise _refusal(name, column, unseen, f"the levels {listing(levels, 20)}")
    return pd.Categorical.from_codes(codes, fitted, ordered=True)
