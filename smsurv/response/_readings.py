"""What the state at a visit may say: the arguments ``exact`` and ``codes``."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from smsurv._messages import listing, show
from smsurv._types import Bools, Floats, Ints
from smsurv.response._graph import StateGraph, closure, state_label

_CODES_USAGE = (
    "codes must be a dict such as {'alive': ['well', 'ill']}, or with known chances of a reading "
    "{'positive': {'ill': 0.9, 'well': 0.05}}"
)


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping)


def _read_exact(exact: Any, graph: StateGraph) -> Bools:
    flags = np.zeros(len(graph.states), dtype=bool)
    if exact is None:
        absorbing = [graph.states[state] for state in np.flatnonzero(graph.absorbing).tolist()]
        if absorbing:
            raise ValueError(
                f"Say whether the entries into {listing(absorbing)} are dated, as deaths usually "
                f"are: pass exact={absorbing!r}. If they are only found at visits, pass exact=[]. "
                "The two give different intensities."
            )
        return flags
    if isinstance(exact, bool | Mapping):
        raise ValueError(f"exact must be a list of states, such as ['dead'], not {exact!r}.")
    states = exact if _is_list(exact) else [exact]
    for state in states:
        flags[graph.state(state, "exact")] = True
    return flags


def _read_code(code: str, meaning: Any, graph: StateGraph) -> Floats:
    """The chance of one code in each state."""
    if _is_list(meaning):
        meaning = dict.fromkeys(meaning, 1)
    if not isinstance(meaning, Mapping):
        raise ValueError(f"{_CODES_USAGE}, but it gives {meaning!r} for {code!r}.")
    chances = np.zeros(len(graph.states))
    for state, chance in meaning.items():
        if not (isinstance(chance, Real) and 0 <= float(chance) <= 1):
            raise ValueError(
                f"In codes, the chance of {code!r} in the state {show(state)} must be a number "
                f"from 0 to 1, not {show(chance)}."
            )
        chances[graph.state(state, f"The code {code!r}")] = chance
    if not chances.any():
        raise ValueError(f"The code {code!r} can be seen in no state. Name its states in codes.")
    return chances


def sole_state(possible: Bools) -> Ints:
    """In each row of some flags over the states, the only state that is flagged, or else -1."""
    return np.where(possible.sum(axis=1) == 1, possible.argmax(axis=1), -1)


@dataclass(frozen=True, eq=False)
class Readings:
    """The values that a visit may show: the states, then the `codes`, then the missing value.

    Attributes
    ----------
    exact : ndarray of bool, of shape (states,)
        The states whose every entry is seen and dated.
    chances : ndarray of shape (values, states)
        The chance of each value in each state. The index -1 gives the missing value's.
    """

    graph: StateGraph
    exact: Bools
    codes: list[str]
    chances: Floats

    @classmethod
    def read(cls, graph: StateGraph, exact: Any, codes: Any) -> "Readings":
        """Read the two arguments."""
        if not isinstance(codes, Mapping | None):
            raise ValueError(f"{_CODES_USAGE}, not {codes!r}.")
        size = len(graph.states)
        by_code: dict[str, Floats] = {}
        for given, meaning in (codes or {}).items():
            code = state_label(given)
            if code in graph.states or code in by_code:
                raise ValueError(
                    f"The code {show(given)} is also the name of a state, or of another code. Give "
                    f"the reading a name of its own in the data, such as 'looks {code}'."
                )
            by_code[code] = _read_code(code, meaning, graph)
        chances = np.vstack([np.eye(size), *by_code.values(), np.ones(size)])
        return cls(graph, _read_exact(exact, graph), list(by_code), chances)

    @cached_property
    def known(self) -> Ints:
        """The state that each value shows for certain, or -1."""
        return sole_state(self.chances > 0)

    @cached_property
    def unseen_paths(self) -> Bools:
        """Whether each state leads to each other with no dated entry."""
        return closure(self.graph.arrows & ~self.exact)

    @property
    def final(self) -> Bools:
        """The absorbing states whose entry is dated, after which there is nothing to follow."""
        return self.exact & self.graph.absorbing

    def label(self, value: int) -> str:
        """A value in words."""
        return [*self.graph.states, *self.codes, "unknown"][value]
