"""The gaps between visits, in chains that are independent given the states that are known."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smsurv._types import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Chains:
    """Gaps in order of subject and time. A chain runs from one known state to the next.

    Attributes
    ----------
    sources, targets : ndarray of shape (transitions,)
        The states at the two ends of each transition.
    exact : ndarray of bool, of shape (states,)
        The states whose every entry is dated.
    rows : ndarray of shape (gaps,)
        The row of the sample that begins each gap, and holds its covariates.
    start, stop : ndarray of shape (gaps,)
        They are equal only where a dated entry follows another row at once.
    initial : ndarray of shape (gaps,)
        The state at the start if it is known, which begins a chain; or else -1.
    entry : ndarray of shape (gaps,)
        The state that is entered at the stop, if that is a dated entry; or else -1.
    seen : ndarray of shape (gaps, states)
        The chance, in each state, of what the visit at the stop shows.
    live : ndarray of bool, of shape (gaps, states)
        The states that the likelihood must follow within each gap.
    """

    sources: Ints
    targets: Ints
    exact: Bools
    rows: Ints
    start: Floats
    stop: Floats
    initial: Ints
    entry: Ints
    seen: Floats
    live: Bools

    def __len__(self) -> int:
        """The number of gaps."""
        return len(self.rows)

    @cached_property
    def first_gap(self) -> Ints:
        """The first gap of each chain, and then the number of gaps."""
        return np.append(np.flatnonzero(self.initial >= 0), len(self))

    @property
    def first_rows(self) -> Ints:
        """The row of the sample that begins each chain."""
        return self.rows[self.first_gap[:-1]]

    def take(self, gaps: Ints | slice) -> "Chains":
        """Some whole chains."""
        return replace(
            self,
            rows=self.rows[gaps],
            start=self.start[gaps],
            stop=self.stop[gaps],
            initial=self.initial[gaps],
            entry=self.entry[gaps],
            seen=self.seen[gaps],
            live=self.live[gaps],
        )

    def possible(self, transition: int) -> Bools:
        """The gaps in which a transition can have been made."""
        target = self.targets[transition]
        in_source = self.live[:, self.sources[transition]]
        if self.exact[target]:
            return in_source & (self.entry == target)
        return in_source & self.live[:, target] & (self.stop > self.start)
