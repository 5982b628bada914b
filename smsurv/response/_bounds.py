"""The bounds of ``Interval(left, right, entry)``, read and checked."""

import re
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from smsurv._messages import listing, show, warn
from smsurv._types import Bools, Floats
from smsurv.formula._calls import Call
from smsurv.response._sample import Sample
from smsurv.response._survival import read_times

# How files write "never": 99, 999, 9998, 9999.9, 8888 and the like.
_CODE = re.compile(r"9+[789](\.9+)?|8{3,}|7{3,}")
# A right bound is a code if it is this many times every other time; less if it is written as one.
_LEAP = 100
_LEAP_OF_CODE = 2
# A leap means nothing unless it starts from this many distinct times.
_FEWEST_TIMES = 3
# A code that is near the real times is suspected if this many rows hold it, and none is open.
_FEWEST_ROWS = 5


class Bounds(NamedTuple):
    """Each row's entry and bounds. A bound is NaN where there is none."""

    entry: Floats
    left: Floats
    right: Floats


def refuse_rows(
    call: Call,
    sample: Sample,
    wrong: Bools,
    fault: str,
    advice: str = "Correct these rows or drop them.",
    **more_names: str,
) -> None:
    """Raise if any row is `wrong`. `fault` names the call's arguments as ``{left}`` and so on."""
    if wrong.any():
        names = {"entry": "the entry at 0", **more_names}
        for key, expression in call.arguments.items():
            names[key] = repr(expression.text)
        raise ValueError(
            f"In {call.label}, {fault.format(**names)} in {sample.rows(wrong)}. {advice}"
        )


def _first_code(left: Floats, right: Floats) -> float | None:
    """The smallest right bound that is too far beyond all the other times to be one of them."""
    last_left = np.nanmax(left, initial=0)
    beyond = np.unique(right[right > last_left])
    real_times = np.unique(np.concatenate([left[left > 0], right[right <= last_left]]))
    before = np.append(last_left, beyond[:-1])
    for place in np.flatnonzero((before > 0) & (beyond > _LEAP_OF_CODE * before)):
        bound = float(beyond[place])
        leaps = bound > _LEAP * before[place] and len(real_times) + place >= _FEWEST_TIMES
        if leaps or _CODE.fullmatch(show(bound)):
            return bound
    return None


def _check_open_bounds(call: Call, sample: Sample, left: Floats, right: Floats) -> None:
    """A code such as 9999 says that the event is sure to come by then, which is not meant."""
    name = call.arguments["right"].text
    code = _first_code(left, right)
    if code is not None:
        coded = right >= code
        raise ValueError(
            f"In {call.label}, {name!r} is {listing(np.unique(right[coded]), 3)} in "
            f"{sample.rows(coded)}, far beyond every other time. For an event that was never "
            f"seen, leave the right bound missing or infinite: {name}.mask({name} >= {show(code)})."
        )
    if np.isnan(right).any():
        return
    largest = float(right.max())
    coded = (right == largest) & (left < largest)
    if _CODE.fullmatch(show(largest)) and coded.sum() >= _FEWEST_ROWS:
        warn(
            f"In {call.label}, no row is right-censored, and {name!r} is {show(largest)} in "
            f"{sample.rows(coded)}. If that is a code for no event, make it missing or infinite.",
            ValueWarning,
        )


def read_bounds(call: Call, sample: Sample) -> Bounds:
    """The arguments of ``Interval(...)``. An infinite right bound is none."""
    left = read_times(call, "left", sample, open_ended=True)
    right = read_times(call, "right", sample, open_ended=True)
    entry = read_times(call, "entry", sample) if "entry" in call.arguments else np.zeros(len(left))
    refuse_rows(call, sample, np.isinf(left), "{left} is infinite")
    right = np.where(np.isinf(right), np.nan, right)
    refuse_rows(call, sample, left > right, "{left} is after {right}")
    _check_open_bounds(call, sample, left, right)
    return Bounds(entry, left, right)
