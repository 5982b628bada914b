"""What the equations of a graph are given, and what they answer."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from smsurv._types import Floats, Ints
from smsurv.prediction._dual import Dual
from smsurv.prediction.occupancy._clocks import EntryEvaluator


class Move(NamedTuple):
    """A transition: the key of its intensity, and the places of its two states."""

    key: Hashable
    source: int
    target: int


@dataclass(frozen=True, eq=False)
class Course:
    """Some rows that set out through a graph of K states.

    Attributes
    ----------
    evaluator : EntryEvaluator
    moves : sequence of Move
        The M transitions that can happen. A state that none of them leaves absorbs.
    initial : ndarray of shape (K,)
        The share in each state at the start.
    start : ndarray of shape (size, 1)
    entered : ndarray of shape (size, K)
        When those who are in each state at the start entered it.
    """

    evaluator: EntryEvaluator
    moves: Sequence[Move]
    initial: Floats
    start: Floats
    entered: Floats

    @property
    def sources(self) -> list[int]:
        """The states that can be left."""
        return sorted({move.source for move in self.moves})

    @property
    def has_memory(self) -> bool:
        """Whether the future depends on the time spent in the present state."""
        return any(self.evaluator.reads_sojourn(move.key) for move in self.moves)

    def exits(self, source: int) -> list[Move]:
        """The moves out of one state."""
        return [move for move in self.moves if move.source == source]

    def take(self, rows: Ints) -> "Course":
        """The course of some of the rows."""
        evaluator = self.evaluator.take(rows)
        return replace(
            self, evaluator=evaluator, start=self.start[rows], entered=self.entered[rows]
        )

    def without_gradients(self) -> "Course":
        """The same with gradients of length zero."""
        return replace(self, evaluator=self.evaluator.without_gradients())


class Solution(Protocol):
    """Where the rows of a course are at some times, of shape (size, T)."""

    @property
    def error(self) -> float:
        """An estimate of the largest numerical error in a probability."""

    def probability(self) -> Dual:
        """The chance of being in each state, of shape (size, T, K)."""

    def time_in_state(self) -> Dual:
        """The expected time in each state since the start, of shape (size, T, K)."""

    def moves(self) -> Dual:
        """The expected number of each move since the start, of shape (size, T, M)."""
