"""The argument ``entered=`` of a multi-state prediction: when the present state was entered."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from smsurv._messages import count, listing
from smsurv._table import Table, as_numbers
from smsurv._types import Floats
from smsurv.response._graph import StateGraph


@dataclass(frozen=True)
class GivenEntry:
    """When a state was entered: a time, the name of a column, or None for the default."""

    given: float | str | None

    @classmethod
    def read(cls, entered: Any) -> "GivenEntry":
        """Read the user's argument."""
        if entered is None or isinstance(entered, str):
            return cls(entered)
        if isinstance(entered, Real) and not isinstance(entered, bool):
            return cls(float(entered))
        raise ValueError(
            "entered must be one time, or the name of a column of exog that holds one per row; "
            f"it is {entered!r}."
        )

    @property
    def columns(self) -> list[str]:
        return [self.given] if isinstance(self.given, str) else []

    def times(self, graph: StateGraph, table: Table, start: Floats) -> Floats:
        """Each row's entry into each state, (rows, states), if it is there at `start`, (rows, 1).

        By default that is the start, or 0 if no transition leads to the state.
        """
        if self.given is None:
            return np.where(graph.enterable, start, 0.0)
        if isinstance(self.given, str):
            entered = as_numbers(table[self.given], repr(self.given))[:, None]
        else:
            entered = np.full(start.shape, self.given)
        return np.repeat(entered, len(graph.states), axis=1)


def check_entries(entered: Floats, first_read: Floats, name: str) -> None:
    """Refuse entries, of shape (rows, n), after the first time that is read, which is `name`."""
    wrong = ~(np.isfinite(entered) & (entered <= first_read))
    if wrong.any():
        raise ValueError(
            f"entered ({listing(np.unique(entered[wrong]), 4)}) is infinite or after {name} in "
            f"{count(wrong.any(axis=1).sum())}. It is when the state was entered, on the axis of "
            f"times and start: make {name} no earlier than that."
        )
