"""Reading and checking the arguments that the simulators share."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._messages import count, show
from smsurv._table import (
    as_frame,
    as_numbers,
    column_or_array,
    factorized,
    levels_to_check,
    normalized,
    warn_of_missing_codes,
    warn_of_twins,
)
from smsurv._types import Floats, Ints


class FollowUp(NamedTuple):
    """When each row's follow-up begins, and when it is censored. Both have shape (nobs,)."""

    entry: Floats
    end: Floats


def read_subjects(data: Any) -> pd.DataFrame:
    """The covariates, or that many subjects with none."""
    if isinstance(data, int | np.integer):
        frame = pd.DataFrame(index=range(data))
    else:
        frame = as_frame(data)
    if not len(frame):
        raise ValueError("There is nobody to simulate: data has no rows.")
    return frame


def check_number(name: str, value: Any) -> None:
    """Raise unless an argument is one finite number."""
    if np.ndim(value) > 0:
        raise ValueError(f"{name} must be one number, but holds {count(np.size(value), 'value')}.")
    if value is None or isinstance(value, str) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be a finite number, not {show(value)}.")


def check_count(name: str, value: Any) -> None:
    """Raise unless an argument is a whole number that is not negative."""
    if not (isinstance(value, int | np.integer) and value >= 0):
        raise ValueError(f"{name} must be a whole number, not below 0; it is {value!r}.")


def read_numbers(frame: pd.DataFrame, name: str, given: Any) -> Floats:
    """One number per row, from a number, a column's name, an array, or a Series by its labels."""
    if np.ndim(given) == 0 and not isinstance(given, str):
        given = np.full(len(frame), given)
    values = normalized(column_or_array(frame, name, given))
    if isinstance(values, pd.Categorical):
        if pd.to_numeric(values.categories, errors="coerce").notna().all():
            return np.asarray(values, dtype=float)
    # Dates and durations are refused here: a plain conversion would count their nanoseconds.
    return as_numbers(values, name)


def _read_times(frame: pd.DataFrame, name: str, given: Any) -> Floats:
    """One finite, non-negative time per row."""
    times = read_numbers(frame, name, given)
    invalid = ~(np.isfinite(times) & (times >= 0))
    if invalid.any():
        raise ValueError(
            f"{name} must be finite and not negative, but is not in {count(invalid.sum())}."
        )
    return times


def read_follow_up(frame: pd.DataFrame, entry: Any, end: Any) -> FollowUp:
    """Each row's entry and end of follow-up, which must come in that order."""
    follow_up = FollowUp(_read_times(frame, "entry", entry), _read_times(frame, "end", end))
    empty = follow_up.end <= follow_up.entry
    if empty.any():
        raise ValueError(f"end must be after entry, but is not in {count(empty.sum())}.")
    return follow_up


def read_groups(frame: pd.DataFrame, groups: Any) -> Ints:
    """Number each row's group from 0. Without `groups`, each row is a group."""
    if groups is None:
        return np.arange(len(frame))
    labels = column_or_array(frame, "groups", groups)
    if labels.hasnans:
        raise ValueError(f"groups is missing in {count(labels.isna().sum())}.")
    levels = factorized(labels)
    text_levels = levels_to_check(levels)
    warn_of_missing_codes("groups", text_levels)
    warn_of_twins("groups", text_levels)
    return levels.codes.astype(np.intp)
