"""The names that a formula can use beside the data's columns."""

import builtins
import itertools
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from importlib import import_module
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from smsurv._messages import count, listing, show
from smsurv._saved import saved


def increasing(values: Any, what: str, least: int) -> np.ndarray:
    """Check knots or breaks; `what` names them and their term."""
    try:
        points = np.array(values, dtype=float)
    except (TypeError, ValueError):
        points = np.zeros((0, 0))
    if points.ndim != 1 or len(points) < least or not np.isfinite(points).all():
        raise ValueError(
            f"{what} must be a list of at least {least} finite numbers, both ends included, "
            f"not {values!r}."
        )
    wrong = np.flatnonzero(np.diff(points) <= 0)
    if len(wrong):
        earlier = points[wrong[0]]
        later = points[wrong[0] + 1]
        fault = f"{show(later)} comes after {show(earlier)}"
        if earlier == later:
            fault = f"{show(earlier)} is repeated"
        raise ValueError(f"{what} must increase, but {fault}. Sort them and drop any repeats.")
    return points


def interval_labels(breaks: np.ndarray) -> list[str]:
    """The intervals between some breaks, as text."""
    return [f"({show(left)}, {show(right)}]" for left, right in itertools.pairwise(breaks)]


def pwc(x: Any, breaks: Any) -> pd.Categorical:
    """The interval (a, b] that each value lies in; the first also holds its left end."""
    breaks = increasing(breaks, "The breaks of pwc()", 2)
    x = np.asarray(x, dtype=float)
    outside = ~((x >= breaks[0]) & (x <= breaks[-1]))
    if outside.any():
        raise ValueError(
            f"the breaks run from {show(breaks[0])} to {show(breaks[-1])}, and "
            f"{count(outside.sum(), 'value')} lie outside them: {listing(np.unique(x[outside]), 3)}"
            ". Widen the breaks, or keep the times, and start= in a prediction, within them"
        )
    codes = np.maximum(np.searchsorted(breaks, x) - 1, 0)
    return pd.Categorical.from_codes(codes, interval_labels(breaks), validate=False)


def exp10(x: Any) -> Any:
    """``10**x``: formulaic's own computes ``x**10``."""
    return np.power(10.0, x)


BUILT_IN: dict[str, Any] = {**TRANSFORMS, "exp10": exp10, "pwc": pwc, "sqrt": np.sqrt}
TRANSFORMS_WITH_STATE = frozenset(
    ["bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize"]
)
# A caller's variable that happens to have one of these names must not hide ours.
_NEVER_HIDDEN = ("C", "I", "np", "pwc")


@saved("module", "name")
@dataclass(frozen=True)
class Module:
    """Stands for a module that the caller imported, which could not be pickled."""

    name: str

    def __call__(self) -> ModuleType:
        return import_module(self.name)


def caller_names(frame: FrameType | None) -> Mapping[str, Any]:
    """The variables visible where ``from_formula`` was called."""
    return {} if frame is None else ChainMap(frame.f_locals, frame.f_globals)


class Origin(Enum):
    """Where a name that is no column comes from."""

    BUILT_IN = auto()
    CALLER = auto()
    UNKNOWN = auto()


def origin_of(name: str, context: Mapping[str, Any], called: bool) -> Origin:
    """Whose value a name takes, given the caller's variables and whether the name is called."""
    standard = BUILT_IN.get(name, getattr(builtins, name, None))
    fallback = Origin.UNKNOWN if standard is None else Origin.BUILT_IN
    if name not in context or context[name] is standard or name in _NEVER_HIDDEN:
        return fallback
    value = context[name]
    if called and not callable(value):
        return fallback
    library = str(getattr(value, "__module__", "")).partition(".")[0]
    # The functions of math take no columns, and those of patsy work in its own formulas alone.
    if standard is not None and library in ("math", "patsy"):
        return Origin.BUILT_IN
    return Origin.CALLER


def kept_value(value: Any) -> Any:
    """A caller's variable, as an expression keeps it."""
    return Module(value.__name__) if isinstance(value, ModuleType) else value
