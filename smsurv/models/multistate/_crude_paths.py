"""A plausible path through each gap between visits, for starting values and for checks."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse.csgraph import shortest_path

from smsurv._types import Bools, Floats, Ints
from smsurv.likelihood._chains import Chains
from smsurv.response._graph import StateGraph
from smsurv.response._observations import Observations
from smsurv.response._survival import Survival

# A transition that is on no shortest path starts as if it was made this many times.
_FEWEST_MOVES = 0.5


def _shortest_paths(graph: StateGraph) -> tuple[Bools, Floats]:
    """The shortest path between each two states.

    Returns
    -------
    moves : ndarray of bool, of shape (states, states, transitions)
        The transitions that it makes.
    shares : ndarray of shape (states, states, states)
        The share of the time in each state, if all those on it get the same.
    """
    size = len(graph.states)
    _, predecessors = shortest_path(graph.arrows, unweighted=True, return_predecessors=True)
    moves = np.zeros((size, size, len(graph.transitions)), dtype=bool)
    shares = np.zeros((size, size, size))
    for first, last in np.ndindex(size, size):
        backwards = [last]
        while predecessors[first, backwards[-1]] >= 0:
            backwards.append(predecessors[first, backwards[-1]])
        shares[first, last, backwards] = 1 / len(backwards)
        for target, source in pairwise(backwards):
            moves[first, last] |= (graph.sources == source) & (graph.targets == target)
    return moves, shares


@dataclass(frozen=True, eq=False)
class CrudePaths:
    """Each gap as the shortest path between guesses of the states at its two ends.

    Attributes
    ----------
    before, after : ndarray of shape (gaps,)
        The guesses.
    moves, shares : ndarray
        From `_shortest_paths`.
    """

    chains: Chains
    before: Ints
    after: Ints
    moves: Bools
    shares: Floats

    @classmethod
    def of(cls, observations: Observations, chains: Chains) -> "CrudePaths":
        guesses = observations.guessed_states()
        ends = observations.gap_ends
        moves, shares = _shortest_paths(observations.readings.graph)
        return cls(chains, guesses[ends - 1], guesses[ends], moves, shares)

    def _made(self, transition: int) -> Bools:
        """The gaps whose path makes a transition."""
        return self.moves[self.before, self.after, transition]

    def _shares_in_source(self, transition: int) -> Floats:
        return self.shares[self.before, self.after, self.chains.sources[transition]]

    def total_moves(self, weights: Floats) -> float:
        """The moves of all the paths, for a weight per gap."""
        return float(weights @ self.moves.sum(axis=2)[self.before, self.after])

    def rates(self, weights: Floats) -> Floats:
        """Each transition's moves over the time in its source, for a weight per gap."""
        lengths = weights * (self.chains.stop - self.chains.start)
        fewest = _FEWEST_MOVES * weights[weights > 0].mean()
        rates = np.empty(len(self.chains.sources))
        for transition in range(len(rates)):
            moves = max(weights @ self._made(transition), fewest)
            time_at_risk = lengths @ self._shares_in_source(transition) or lengths.sum()
            rates[transition] = moves / time_at_risk
        return rates

    def stand_in(self, transition: int, label: str, size: int) -> Survival:
        """A follow-up for one transition on `size` rows, each holding the gap that it begins."""
        chains = self.chains
        made = self._made(transition)
        if not made.any():
            made = chains.possible(transition)
        at_risk = made | (self._shares_in_source(transition) > 0)
        rows = chains.rows[at_risk]
        start = np.full(size, chains.start[at_risk].min())
        start[rows] = chains.start[at_risk]
        until = start.copy()
        until[rows] = chains.stop[at_risk]
        event = np.zeros(size, dtype=bool)
        event[chains.rows[made]] = True
        is_dated = chains.exact[chains.targets[transition]]
        stop = until if is_dated else np.where(event, start, until)
        return Survival(label, start, stop, event, until)
