"""The argument ``onset=`` of a prediction: when the illness of those who are ill began."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from smsurv._messages import count, listing
from smsurv._table import as_numbers
from smsurv._types import Floats


class OnsetBounds(NamedTuple):
    """The earliest and the latest onset of each row, of shape (rows, 1). They may be equal."""

    left: Floats
    right: Floats


def _read_bound(bound: Any, given: Any) -> float | str:
    if isinstance(bound, str):
        return bound
    if isinstance(bound, Real) and not isinstance(bound, bool) and 0 <= float(bound) < np.inf:
        return float(bound)
    raise ValueError(
        "onset must be a finite time, not below 0, or the name of a column that holds one per "
        f"row, or a tuple (left, right) of those for an onset between two visits; it is {given!r}."
    )


@dataclass(frozen=True)
class GivenOnset:
    """Two bounds, each a time or the name of a column. An exact onset has the same one twice."""

    left: float | str
    right: float | str

    @classmethod
    def read(cls, onset: Any) -> "GivenOnset":
        """Read the user's argument."""
        bounds = onset if isinstance(onset, tuple) and len(onset) == 2 else (onset, onset)
        return cls(_read_bound(bounds[0], onset), _read_bound(bounds[1], onset))

    @property
    def exact(self) -> bool:
        return self.left == self.right

    @property
    def columns(self) -> list[str]:
        return [bound for bound in (self.left, self.right) if isinstance(bound, str)]

    def bounds(self, column: Callable[[str], Any], rows: int) -> OnsetBounds:
        """The bounds of some rows, given a function that finds their columns."""

        def values(bound: float | str) -> Floats:
            if isinstance(bound, str):
                return as_numbers(column(bound), repr(bound))[:, None]
            return np.full((rows, 1), bound)

        return OnsetBounds(values(self.left), values(self.right))


def check_bounds(onset: OnsetBounds, start: Floats | None) -> None:
    """Refuse onsets that are impossible, or that come after a start of shape (rows, 1)."""
    wrong = ~((onset.left >= 0) & (onset.left <= onset.right) & np.isfinite(onset.right))
    if wrong.any():
        raise ValueError(
            f"The onset is negative or infinite, or its bounds are in the wrong order, in "
            f"{count(wrong.sum())}. Correct them."
        )
    if start is not None and (late := onset.right > start).any():
        raise ValueError(
            f"The onset ({listing(np.unique(onset.right[late]), 4)}) is after the start in "
            f"{count(late.sum())}, but this quantity is for people who are ill at the start. Pass "
            "start= at the onset or later."
        )
