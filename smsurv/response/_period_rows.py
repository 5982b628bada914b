"""Telling the rows of a period analysis, whose late entries all fall on one date.

A column named ``start`` proves nothing by itself: it is also left over in each subject's last
split row, where it is rightly ignored.
"""

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import warn_of_rows
from smsurv._types import Floats
from smsurv.response._sample import Sample

_YEAR = pd.Timedelta(days=365.25)
# Fewer distinct times of entry could match a column by chance.
_FEWEST_ENTRIES = 5
# The dates of entry count as one if their range is under this share of that of the times of entry.
_SAME_DATE = 0.01


def _as_floats(column: object, sample: Sample) -> Floats:
    """Numbers, or dates in years, on the sample's rows; all NaN for anything else."""
    if isinstance(column, pd.Series) and pd.api.types.is_datetime64_any_dtype(column):
        column = (column - column.min()) / _YEAR
    if not isinstance(column, pd.Series) or column.dtype.kind not in "iuf":
        return np.full(len(sample), np.nan)
    return column.to_numpy(dtype=float, na_value=np.nan)[sample.positions]


def has_period_rows(sample: Sample) -> bool:
    """Whether the rows whose ``start`` is late enter on one date, by some column of origins."""
    start = _as_floats(sample.frame.get("start"), sample)
    is_late = np.isfinite(start) & (start > 0)
    entries = start[is_late]
    if len(np.unique(entries)) < _FEWEST_ENTRIES:
        return False
    for _, column in sample.frame.items():
        origins = _as_floats(column, sample)[is_late]
        if np.isfinite(origins).all() and np.ptp(origins + entries) < _SAME_DATE * np.ptp(entries):
            return True
    return False


def count_unread_entries(stop: Floats, sample: Sample) -> int:
    """The rows whose column ``start`` is late, if a response's `stop` is the column beside it."""
    listed_start = _as_floats(sample.frame.get("start"), sample)
    is_late = listed_start > 0
    if not is_late.any():
        return 0
    listed_stop = _as_floats(sample.frame.get("stop"), sample)
    is_same_follow_up = np.all(listed_start <= listed_stop) and np.allclose(listed_stop, stop)
    return int(is_late.sum()) if is_same_follow_up else 0


def warn_of_late_rows(label: str, late_rows: int) -> None:
    """Warn that some rows enter late, but that the response `label` has them at risk from 0."""
    warn_of_rows(
        f"{label} has everyone at risk from time 0, but the column 'start' is later in {{rows}}. "
        "The time before it then counts as survived by all, and survival is too high. Write "
        "Surv(start, stop, event), or drop that column if it is no time of entry.",
        late_rows,
        SpecificationWarning,
        topic="unread entries",
    )
