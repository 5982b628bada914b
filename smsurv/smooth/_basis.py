"""What a smooth needs of the basis of one of its margins.

A new kind of smooth is a subclass of `Basis` and a line of `BASES`, the table of ``bs=``. The rest
is common to all bases: centring, tensor products, ``by``, ``fx``, the removal of overlaps with
other terms, and the cutting of the quadrature's panels. Mark the subclass `saved` so that its fits
can be saved.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np
import pandas as pd

from smsurv._types import Bools, Floats, Ints
from smsurv.smooth._penalties import DiagonalPenalties

Summary = TypeVar("Summary")

# The arguments of a term that a spline takes.
SPLINE_ARGUMENTS = frozenset({"k", "knots", "by", "fx", "shared", "diff"})


class SortedValues(Protocol):
    """Distinct values in increasing order, which may lie on another machine."""

    def __len__(self) -> int:
        """The number of values."""

    def take(self, places: Any, /) -> Any:
        """The values at some positions."""


class BasisRequest(Protocol):
    """What the formula asks of one margin, and the data that it may learn from.

    The methods check the user's arguments, and raise errors that name the term.
    """

    @property
    def label(self) -> str:
        """The term as the user wrote it."""

    @property
    def in_tensor(self) -> bool:
        """Whether the term is a tensor product, ``te`` or ``ti``."""

    def option(self, name: str, default: object = None) -> object:
        """The value of any other argument of the term."""

    def listed_knots(self, at_least: int) -> Floats | None:
        """The increasing knots that the user listed, or None if there is no list."""

    def warn_of_linear_tail(self, last_knot: float) -> None:
        """Warn if the margin is time, and the follow-up runs beyond `last_knot`."""

    def size(self, at_least: int, default: int | None = None) -> int:
        """The argument ``k``; failing that `default`; failing that the term's usual size."""

    def distinct_values(self, events_only: bool = False) -> SortedValues:
        """The values to place knots on. With ``knots="events"``, always those of the events."""

    def values_at_one_time(self) -> Floats:
        """The distinct values that a variable such as ``year + t`` has when all rows share a time.

        There are none unless it reads both time and the data. Of very many, only some are given.
        """

    def event_times(self) -> SortedValues:
        """The distinct times of the events; of one that is known to an interval, both its ends."""

    def size_within(self, distinct: int, at_least: int) -> int:
        """As `size`, but at most `distinct`: a default is lowered, and a larger ``k`` refused."""

    def of_distinct_points(self, summarize: Callable[[Floats], Summary]) -> Summary:
        """A small summary of the sorted, distinct rows of the coordinates, (points, dimension)."""

    def events_by_level(self, levels: pd.Index, argument: str) -> Ints:
        """The events in each of `levels`, the keys of `argument`. Any other value is refused."""


class Basis(ABC):
    """The functions that a smooth combines, and their penalties.

    Subclasses are frozen dataclasses that hold nothing of the rows.

    Attributes
    ----------
    knots : ndarray
        The increasing values of the variable that fix the functions.
    penalty_names : tuple of str
        One name per penalty. Results show them only if there are several.
    dimension : int
        The number of variables. A basis of two is written ``s(x, y)``. It takes them as the
        columns of an array, and can be neither a function of time nor a margin of a tensor.
    arguments : frozenset of str
        The arguments of the term that it takes. Any other is refused.
    has_free_trend : bool
        Whether the penalties leave more than levels free, as they do a straight line. Without a
        trend a smooth can shrink to nothing, and is tested as a random effect is.
    """

    knots: Floats
    penalty_names: ClassVar[tuple[str, ...]] = ("roughness",)
    dimension: ClassVar[int] = 1
    arguments: ClassVar[frozenset[str]] = SPLINE_ARGUMENTS
    has_free_trend: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def learn(cls, request: BasisRequest) -> "Basis":
        """Choose the functions from the term's ``k`` and ``knots`` and the variable's values."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of functions."""

    @abstractmethod
    def basis(self, x: Floats) -> Floats:
        """The functions at `x`, as a C-contiguous array of shape (len(x), size)."""

    @abstractmethod
    def penalties(self, allowed: Floats) -> DiagonalPenalties:
        """The penalties, in coordinates that make all of them diagonal.

        For a single penalty, return ``DiagonalPenalties.from_root(root, allowed)``.

        Parameters
        ----------
        allowed : ndarray of shape (size, m)
            Orthonormal basis of the coefficients that the margin may take: the identity, or in
            ``ti`` the coefficients of the centred functions.

        Returns
        -------
        DiagonalPenalties
            With m directions that span `allowed`, and one diagonal per penalty name. The
            penalties leave the constant function free, so that the smooth can be centred.
        """

    @property
    def period(self) -> float | None:
        """The distance after which the functions repeat, as their `kinks` then do; or None."""
        return None

    @property
    def kinks(self) -> Floats:
        """The values at which the functions are not smooth, where the quadrature must cut."""
        return self.knots

    def grid(self, points: int) -> Floats:
        """Where to draw the smooth: this many values of the variable, or a square mesh of two."""
        return np.linspace(self.knots[0], self.knots[-1], points)

    def covers(self, x: Floats) -> Bools:
        """Which points of its `grid` are near enough to the data to be drawn."""
        return np.ones(len(x), dtype=bool)

    @property
    def key(self) -> Hashable:
        """A value that two bases share only if their functions are the same."""
        return type(self), self.size, self.knots.tobytes()


class LevelBasis(Basis):
    """An indicator for each of `levels`, which only the penalties tie together.

    Its variable holds labels, and `basis` takes their places among the levels. A design keeps
    just those codes. It can be neither a function of time nor a margin of a tensor.
    """

    levels: pd.Index

    @property
    def size(self) -> int:
        return len(self.levels)

    def basis(self, x: Floats | Ints) -> Floats:
        return np.equal.outer(x, np.arange(self.size)).astype(float)

    @property
    def kinks(self) -> Floats:
        return np.zeros(0)

    @property
    def key(self) -> Hashable:
        return type(self), tuple(self.levels)
