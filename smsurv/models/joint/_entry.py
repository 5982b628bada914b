"""Late entry in a joint model: which subjects are truncated, as ``truncated=`` says."""

from typing import Any

import numpy as np

from smsurv._types import Bools
from smsurv.response._histories import Histories
from smsurv.response._sample import Sample
from smsurv.response._survival import read_flags

# True or False for everyone, the column that says which for each subject, or None if unstated.
Truncation = bool | str | None

_QUESTION = (
    "Say when the frailty has its distribution. Build the model with truncated=True if at time 0, "
    "so that those who enter are the survivors, or with truncated=False if at each subject's entry."
)
_ON_GAP_TIME = (
    "Under timescale='gap' the time since the last recurrence is then unknown. Use "
    "timescale='calendar' with truncated=, or count time from a recurrence that starts follow-up."
)


def read_truncation(truncated: Any) -> Truncation:
    """The argument ``truncated``, checked."""
    if isinstance(truncated, bool | np.bool_):
        return bool(truncated)
    if truncated is None or isinstance(truncated, str):
        return truncated
    raise ValueError(
        "truncated must be True, False or the name of a boolean column, not a value of type "
        f"{type(truncated).__name__}."
    )


def truncation_columns(truncation: Truncation) -> list[str]:
    """The columns of the data that it reads."""
    return [truncation] if isinstance(truncation, str) else []


def truncated_rows(
    histories: Histories, sample: Sample, truncation: Truncation, gap_time: bool
) -> Bools:
    """The first rows of the subjects who are seen only because they were alive at a late entry."""
    if gap_time:
        histories.refuse_late_entry(_ON_GAP_TIME, sample)
    if truncation is None:
        histories.refuse_late_entry(_QUESTION, sample)
    if not isinstance(truncation, str):
        return histories.enters_late & bool(truncation)
    introduction = f"truncated={truncation!r} must be True or False, but"
    marked = read_flags(sample.table[truncation], introduction, "Mark the entry rows.")
    histories.refuse(
        marked & ~marked[histories.first][histories.subjects],
        f"rows marked by truncated={truncation!r} after an unmarked first row",
        "A subject enters once: mark its first row.",
    )
    return histories.enters_late & marked


def entry_notes(histories: Histories, truncated: Bools) -> list[str]:
    """What a summary says of the late entries."""
    notes = []
    if truncated.any():
        notes.append("Late entries are truncated: the frailty has its distribution at time 0.")
    if np.any(histories.enters_late & ~truncated):
        notes.append("Where a late entry is not truncated, the frailty has its distribution then.")
    return notes
