"""The argument ``start=``: one time for all the rows, or one for each."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._messages import count, listing
from smsurv._table import as_numbers, column_or_array, normalized, read_times
from smsurv._types import Floats, Ints
from smsurv.prediction._quantity import Start


class RowStarts(NamedTuple):
    """The starts, or None for the default, and the row of the frame that each output row is of."""

    start: Start | None
    rows: Ints


def is_listed(start: Any) -> bool:
    """Whether this is a list of starts, with no labels that tie them to rows."""
    return not isinstance(start, pd.Series) and np.ndim(start) > 0


def _checked(starts: Floats) -> Floats:
    """Refuse the starts that are no times."""
    wrong = ~((starts >= 0) & (starts < np.inf))
    if wrong.any():
        raise ValueError(
            f"start must be a finite time, not below 0, but it is {listing(starts[wrong], 4)} "
            f"({count(wrong.sum(), 'value')})."
        )
    return starts


def read_listed_starts(start: Any) -> Floats:
    """One start, or a flat list of them."""
    return _checked(read_times(start, "start"))


def start_of_rows(start: Any, frame: pd.DataFrame) -> Start | None:
    """One start, or one per row of `frame` from a column's name, a Series or an array."""
    if start is None:
        return None
    if not isinstance(start, str) and np.ndim(start) == 0:
        return float(read_listed_starts(start)[0])
    column = column_or_array(frame, "start", start)
    return _checked(as_numbers(normalized(column), "start"))


def read_starts(start: Any, frame: pd.DataFrame) -> RowStarts:
    """As `start_of_rows`, but a lone row is repeated for each of a list of starts."""
    if len(frame) == 1 and is_listed(start):
        starts = read_listed_starts(start)
        return RowStarts(starts, np.zeros(len(starts), dtype=np.intp))
    return RowStarts(start_of_rows(start, frame), np.arange(len(frame)))
