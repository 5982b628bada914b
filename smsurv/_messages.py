"""Wording shared by errors and warnings."""

import os
import sys
import warnings
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from types import FrameType
from typing import Any

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep


@dataclass(frozen=True)
class Notice:
    """A warning that was gathered instead of issued.

    Notices of one `topic` from several parts of the data are one warning. If they concern some
    `rows`, `message` holds ``{rows}`` in place of their count, and the counts add up.
    """

    topic: Hashable
    message: str
    category: type[Warning]
    rows: int | None = None

    @property
    def text(self) -> str:
        return (
            self.message if self.rows is None else self.message.replace("{rows}", count(self.rows))
        )


_collected: ContextVar[list[Notice] | None] = ContextVar("warnings", default=None)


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
def collecting() -> Iterator[list[Notice]]:
    """Gather this thread's warnings instead of issuing them."""
    notices: list[Notice] = []
    token = _collected.set(notices)
    try:
        yield notices
    finally:
        _collected.reset(token)


def _issue(notice: Notice) -> None:
    """Warn at the first line of the call stack outside this package."""
    notices = _collected.get()
    if notices is not None:
        notices.append(notice)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(notice.text, notice.category, stacklevel=level)


def warn(message: str, category: type[Warning], topic: Hashable = None) -> None:
    """Warn the user. Give a `topic` if the message's figures differ between Dask partitions."""
    _issue(Notice(message if topic is None else topic, message, category))


def warn_of_rows(message: str, rows: int, category: type[Warning], topic: Hashable) -> None:
    """Warn of some rows, whose count takes the place of ``{rows}`` in the message."""
    _issue(Notice(topic, message, category, int(rows)))


def issue_merged(notices: Iterable[Notice]) -> None:
    """Issue the notices from several parts of the data: one for each topic."""
    merged: dict[Hashable, Notice] = {}
    for notice in notices:
        first = merged.setdefault(notice.topic, notice)
        if first is not notice and first.rows is not None and notice.rows is not None:
            merged[notice.topic] = replace(first, rows=first.rows + notice.rows)
    for notice in merged.values():
        _issue(notice)


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Raise unless an argument is one of its choices."""
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {listing(options, 30)}, not {show(value)}.")
