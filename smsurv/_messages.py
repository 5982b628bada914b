"""Wording shared by errors and warnings."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep
_collected: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar(
    "warnings", default=None
)


def count(number: Any, noun: str = "row") -> str:
    """Write a count with its noun.

    >>> count(1), count(1200, "group")
    ('1 row', '1,200 groups')
    """
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def show(value: Any) -> str:
    """Write one value as a user would type it."""
    value = value.item() if isinstance(value, np.generic) else value
    return f"{value:.10g}" if isinstance(value, float) else repr(value)


def listing(values: Iterable[Any], most: int = 8) -> str:
    """Write the first few values, and count the rest.

    >>> listing(["a", 2.0, 3, 4], most=2)
    "'a', 2 and 2 more"
    """
    items = list(values)
    text = ", ".join(show(item) for item in items[:most])
    return text if len(items) <= most else f"{text} and {len(items) - most:,} more"


@contextmanager
def collecting() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Gather this thread's warnings instead of issuing them."""
    found: list[tuple[str, type[Warning]]] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line of the call stack outside this package."""
    if (found := _collected.get()) is not None:
        found.append((message, category))
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Raise unless an argument is one of its choices."""
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {listing(options, 30)}, not {show(value)}.")
