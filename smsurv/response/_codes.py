"""Codes such as 9999, which files hold in place of a follow-up time that is not known."""

import re

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from smsurv._messages import show, warn_of_rows
from smsurv._types import Floats
from smsurv.formula._calls import Call
from smsurv.response._sample import Sample

# 999, 9998, 9999.9, 8888 and the like. A real follow-up is too often 99 to suspect that.
_CODE = re.compile(r"9{2,}[789](\.9+)?|8{4,}")
# Codes come in runs, such as 9997 to 9999.9, which are this long.
_RUN_OF_CODES = 3
# Such a time is suspected if it is this many times every other.
_LEAP = 1.5


def _candidates(call: Call, sample: Sample, stop: Floats) -> dict[str, Floats]:
    """The exit times, and the numbers that they are computed from, as in ``days / 365.25``."""
    expression = call.arguments["stop"]
    candidates = {expression.text: stop}
    for name in expression.columns:
        column = sample.table[name]
        if isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
            candidates[name] = column
    return candidates


def warn_of_coded_times(call: Call, sample: Sample, stop: Floats) -> None:
    """Warn if the longest follow-up of ``Surv(...)`` looks like a code, and lies far out."""
    longest = stop.argmax()
    for name, values in _candidates(call, sample, stop).items():
        code = float(values[longest])
        if not _CODE.fullmatch(show(code)):
            continue
        coded = values > code - _RUN_OF_CODES
        if coded.all() or stop[coded].min() <= _LEAP * stop[~coded].max():
            continue
        warn_of_rows(
            f"In {call.label}, {name!r} is {show(code)} in {{rows}}, far beyond every other time. "
            "If that is a code for an unknown time, correct these rows or make it missing: "
            f"{name}.mask({name} >= {show(values[coded].min())}).",
            int(coded.sum()),
            ValueWarning,
            topic=("coded time", name),
        )
        return
