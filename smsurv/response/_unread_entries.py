"""The entry times of a period analysis, if the response leaves them out."""

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import warn_of_rows
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival


def _numbers(sample: Sample, name: str) -> np.ndarray:
    """A column of the user's data on the sample's rows; all NaN if there is no such number."""
    column = sample.frame.get(name)
    if not isinstance(column, pd.Series) or not pd.api.types.is_numeric_dtype(column):
        return np.full(len(sample), np.nan)
    return column.to_numpy(dtype=float, na_value=np.nan)[sample.positions]


def warn_of_unread_entries(survival: Survival, sample: Sample) -> None:
    """Warn if rows such as those of `follow_up` enter late, but are read as at risk from 0."""
    if survival.tabulated or survival.start.any():
        return
    start = _numbers(sample, "start")
    stop = _numbers(sample, "stop")
    is_late = start > 0
    if is_late.any() and np.all(start <= stop) and np.allclose(stop, survival.stop):
        warn_of_rows(
            f"{survival.label} has everyone at risk from time 0, but the column 'start' is later "
            "in {rows}. The time before it then counts as survived by all, and survival is too "
            "high. Write Surv(start, stop, event), or drop that column if it is no time of entry.",
            int(is_late.sum()),
            SpecificationWarning,
            topic="unread entries",
        )
