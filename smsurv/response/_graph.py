"""The states of a multi-state model, and the transitions between them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from smsurv._messages import listing, show
from smsurv._saved import saved
from smsurv._table import Column, factorized
from smsurv._types import Bools, Ints

_ARROW = "->"
# A whole number as a column of floats writes it.
_WHOLE_FLOAT = re.compile(r"(-?\d+)\.0+")
_USAGE = "transitions must be a list such as ['well->ill', 'ill->dead']"


def state_label(value: Any) -> str:
    """The name of a state, which is the same for 1, 1.0 and "1".

    >>> state_label(1.0), state_label("1"), state_label("well")
    ('1', '1', 'well')
    """
    text = str(value).strip()
    whole = _WHOLE_FLOAT.fullmatch(text)
    return text if whole is None else whole[1]


def moves_heading(transition: str) -> str:
    """The heading under which a summary counts the moves of one transition."""
    return f"Moves, {transition}"


def _ends(text: Any) -> list[str] | None:
    """The source and the target that a text names; None if it is no transition."""
    if not isinstance(text, str):
        return None
    ends = [state_label(end) for end in text.split(_ARROW)]
    return ends if len(ends) == 2 and all(ends) else None


def closure(arrows: Bools) -> Bools:
    """Whether a path of any length, zero included, leads from each state to each other."""
    reached = arrows | np.eye(len(arrows), dtype=bool)
    for via in range(len(arrows)):
        reached = reached | np.outer(reached[:, via], reached[via])
    return reached


@saved("state_graph", "states sources targets")
@dataclass(frozen=True, eq=False)
class StateGraph:
    """States, and the transitions between them.

    Attributes
    ----------
    states : sequence of str
        Those that can be left, then those that absorb, each in order of appearance.
    sources, targets : ndarray of shape (transitions,)
        The two ends of each transition, as places among `states`.
    """

    states: Sequence[str]
    sources: Ints
    targets: Ints

    @classmethod
    def read(cls, transitions: Any) -> "StateGraph":
        """Read the argument ``transitions``."""
        if isinstance(transitions, str | set) or not isinstance(transitions, Iterable):
            raise ValueError(f"{_USAGE}, not {transitions!r}.")
        pairs = []
        for text in transitions:
            ends = _ends(text)
            if ends is None:
                raise ValueError(f"{_USAGE}, but it holds {show(text)}.")
            if ends[0] == ends[1]:
                raise ValueError(
                    f"The transition {text!r} leads from a state to itself. Remove it: staying "
                    "needs no transition. For events that recur, use HazardModel."
                )
            if ends in pairs:
                raise ValueError(f"transitions holds {text!r} twice. Remove one.")
            pairs.append(ends)
        if not pairs:
            raise ValueError(f"{_USAGE}, but it is empty.")
        source_names = [source for source, _ in pairs]
        target_names = [target for _, target in pairs]
        states = list(dict.fromkeys(source_names + target_names))
        sources = np.array([states.index(name) for name in source_names], dtype=np.intp)
        targets = np.array([states.index(name) for name in target_names], dtype=np.intp)
        return cls(states, sources, targets)

    @cached_property
    def transitions(self) -> list[str]:
        """The key of each transition, such as ``"well->ill"``."""
        ends = zip(self.sources, self.targets, strict=True)
        return [self.arrow(source, target) for source, target in ends]

    @cached_property
    def arrows(self) -> Bools:
        """Whether a transition leads from each state to each other, of shape (states, states)."""
        arrows = np.zeros((len(self.states), len(self.states)), dtype=bool)
        arrows[self.sources, self.targets] = True
        return arrows

    @cached_property
    def reachable(self) -> Bools:
        """Whether each state leads to each other by any path. A state reaches itself."""
        return closure(self.arrows)

    @property
    def absorbing(self) -> Bools:
        """Whether no transition leaves each state."""
        return np.asarray(~self.arrows.any(axis=1))

    @property
    def enterable(self) -> Bools:
        """Whether some transition leads to each state."""
        return np.asarray(self.arrows.any(axis=0))

    def arrow(self, source: int, target: int) -> str:
        """A move between two states in words, whether or not it is a transition."""
        return f"{self.states[source]}{_ARROW}{self.states[target]}"

    def ends(self, transition: str) -> tuple[int, int]:
        """The places of a transition's source and target."""
        place = self.transitions.index(transition)
        return int(self.sources[place]), int(self.targets[place])

    def exits(self, source: int) -> list[str]:
        """The keys of the transitions out of one state."""
        return [key for key in self.transitions if self.ends(key)[0] == source]

    def state(self, value: Any, argument: str) -> int:
        """The place of the state that an argument names."""
        label = state_label(value)
        if label not in self.states:
            raise ValueError(
                f"{argument} names {show(value)}, which is not a state. The states are "
                f"{listing(self.states, 30)}."
            )
        return self.states.index(label)

    def transition(self, value: Any, argument: str) -> str:
        """The key of the transition that an argument names."""
        key = _ARROW.join(_ends(value) or ())
        if key not in self.transitions:
            raise ValueError(
                f"{argument} names {show(value)}, which is not a transition. The transitions are "
                f"{listing(self.transitions, 30)}."
            )
        return key

    def codes(self, values: Column, further: Sequence[str] = ()) -> Ints:
        """The place of each value among the states and then some `further` labels, or -1."""
        coded = factorized(values)
        place_of_label = {label: place for place, label in enumerate([*self.states, *further])}
        places = [place_of_label.get(state_label(level), -1) for level in coded.categories]
        # A missing value has the code -1, and so takes the last entry.
        places.append(-1)
        return np.array(places, dtype=np.intp)[coded.codes]
