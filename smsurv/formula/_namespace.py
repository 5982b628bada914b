"""The names that a formula can use beside the data's columns."""

import builtins
import itertools
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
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
        a, b = points[wrong[0]], points[wrong[0] + 1]
        fault = f"{show(a)} is repeated" if a == b else f"{show(b)} comes after {show(a)}"
        raise ValueError(f"{what} must increase, but {fault}. Sort them and drop any repeats.")
    return points


def interval_labels(breaks: np.ndarray) -> list[str]:
    return [f"({show(a)}, {show(b)}]" for a, b in itertools.pairwise(breaks)]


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


def look_up(name: str, context: Mapping[str, Any], called: bool) -> tuple[bool, Any]:
    """Whether a name is known, and the caller's value for it, or None if it is built in."""
    standard = BUILT_IN.get(name, getattr(builtins, name, None))
    if name not in context or context[name] is standard:
        return standard is not None, None
    value = context[name]
    if standard is not None:
        # A caller's variable that happens to be called C, or math.log, must not hide ours.
        scalar_only = getattr(value, "__module__", None) == "math"
        if name in ("C", "I", "np", "pwc") or (called and (scalar_only or not callable(value))):
            return True, None
    return True, (Module(value.__name__) if isinstance(value, ModuleType) else value,)
