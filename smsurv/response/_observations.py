"""From rows of visits to what is observed at each time, and the paths that this allows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smsurv._types import Bools, Floats, Ints
from smsurv.likelihood._chains import Chains
from smsurv.response._readings import Readings, sole_state


def latest(flags: Bools) -> Ints:
    """For each place, the last one that is flagged, itself included; or 0 if there is none."""
    return np.maximum.accumulate(np.where(flags, np.arange(len(flags)), 0))


@dataclass(frozen=True, eq=False)
class Observations:
    """Visits and dated entries in order of subject and time. Visits at one time are one.

    Attributes
    ----------
    rows : ndarray of shape (observations,)
        The last row of the sample in each, whose covariates hold until the next.
    time : ndarray of shape (observations,)
    first : ndarray of bool, of shape (observations,)
        Whether each is its subject's first, whose state is known.
    entry : ndarray of shape (observations,)
        The state of a dated entry, or -1.
    chances : ndarray of shape (observations, states)
        The chance of what is seen, in each state.
    """

    readings: Readings
    rows: Ints
    time: Floats
    first: Bools
    entry: Ints
    chances: Floats

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def known(self) -> Ints:
        """The state that each shows for certain, or -1."""
        return sole_state(self.chances > 0)

    @cached_property
    def _unknown_by_depth(self) -> list[Ints]:
        """Those of unknown state: the first after a known one, then the second, and so on."""
        unknown = np.flatnonzero(self.known < 0)
        depth = unknown - latest(self.known >= 0)[unknown]
        ends = np.cumsum(np.bincount(depth))
        return np.split(unknown[np.argsort(depth, kind="stable")], ends[:-1])[1:]

    def _spread(self, flags: Bools, ends: Ints, paths: Bools) -> Bools:
        """The states that `paths` lead to from some, in the gaps before the observations `ends`."""
        has_length = self.time[ends] > self.time[ends - 1]
        return np.where(has_length[:, None], flags @ paths, flags)

    @cached_property
    def _allowed_by_past(self) -> Bools:
        """The states possible at each observation, given it and those before."""
        allowed = self.chances > 0
        for places in self._unknown_by_depth:
            allowed[places] &= allowed[places - 1] @ self.readings.unseen_paths
        return allowed

    def _before(self, allowed: Bools, ends: Ints) -> Bools:
        """The states possible just before the observations `ends`, given the `allowed` at them."""
        entry = self.entry[ends]
        return np.where(entry[:, None] >= 0, self.readings.graph.arrows.T[entry], allowed[ends])

    @cached_property
    def _allowed(self) -> Bools:
        """The states possible at each observation, given all the subject's."""
        allowed = self._allowed_by_past.copy()
        has_next = np.append(~self.first[1:], False)
        for places in reversed(self._unknown_by_depth):
            ends = places[has_next[places]] + 1
            before = self._before(allowed, ends)
            allowed[ends - 1] &= self._spread(before, ends, self.readings.unseen_paths.T)
        return allowed

    def _reached(self, ends: Ints) -> Bools:
        """The states that can be reached in the gaps before the observations `ends`."""
        return self._spread(self._allowed_by_past[ends - 1], ends, self.readings.unseen_paths)

    def impossible(self) -> Ints:
        """The observations to which no path leads from a possible one before."""
        ends = np.flatnonzero(~self.first)
        allowed = self._allowed_by_past
        has_path = (self._reached(ends) & self._before(allowed, ends)).any(axis=1)
        return ends[~has_path & allowed[ends - 1].any(axis=1)]

    @cached_property
    def gap_ends(self) -> Ints:
        """The observations that end a gap: all but the first, and those after a dated death."""
        ends = np.flatnonzero(~self.first)
        is_over = self._allowed_by_past[ends - 1] @ self.readings.final
        return ends[~is_over]

    def chains(self, every_state: bool = False) -> Chains:
        """The gaps. With `every_state`, they also follow the states that later visits rule out."""
        ends = self.gap_ends
        live = self._reached(ends)
        if not every_state:
            before = self._before(self._allowed, ends)
            live &= self._spread(before, ends, self.readings.unseen_paths.T)
        graph = self.readings.graph
        return Chains(
            sources=graph.sources,
            targets=graph.targets,
            exact=self.readings.exact,
            rows=self.rows[ends - 1],
            start=self.time[ends - 1],
            stop=self.time[ends],
            initial=sole_state(self._allowed_by_past[ends - 1]),
            entry=self.entry[ends],
            seen=self.chances[ends],
            live=live,
        )

    def without_later_visits(self) -> "Observations":
        """The same as if only the first visit and the dated entries showed a state."""
        shown = self.first | (self.entry >= 0)
        return replace(self, chances=np.where(shown[:, None], self.chances, 1.0))

    def guessed_states(self) -> Ints:
        """A state for each: the likeliest that is possible, and among equals the one before."""
        guesses = self.known.copy()
        for places in self._unknown_by_depth:
            chances = self.chances[places] * self._allowed[places]
            before = guesses[places - 1]
            stays = chances[np.arange(len(places)), before] == chances.max(axis=1)
            guesses[places] = np.where(stays, before, chances.argmax(axis=1))
        return guesses
