"""The Aalen-Johansen estimate of the chances of a graph's states, and its variance."""

from functools import cached_property

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._features import group_sums
from smsurv.nonparametric._steps import ratio_or_zero, weight_at_risk
from smsurv.response._stays import Stays


def _running_products(matrices: Floats) -> Floats:
    """``M_0, M_0 M_1, M_0 M_1 M_2, ...`` for matrices of shape (n, K, K), in 2n products."""
    if len(matrices) < 2:
        return matrices
    of_pairs = _running_products(matrices[:-1:2] @ matrices[1::2])
    products = np.empty(matrices.shape)
    products[0] = matrices[0]
    products[1::2] = of_pairs
    products[2::2] = of_pairs[: (len(matrices) - 1) // 2] @ matrices[2::2]
    return products


def _products_to_end(matrices: Floats) -> Floats:
    """``M_j ... M_(n-1)`` for each j, and last the identity: shape (n + 1, K, K)."""
    transposed = np.ascontiguousarray(matrices[::-1].swapaxes(1, 2))
    products = _running_products(transposed)[::-1].swapaxes(1, 2)
    return np.concatenate([products, np.eye(matrices.shape[1])[None]])


def shares_at_risk(stays: Stays, weights: Floats, start: float) -> Floats:
    """The weight in each state just after `start`, over that in all. Zeros if there is none."""
    present = (stays.start <= start) & (start < stays.stop)
    in_state = np.bincount(stays.state, weights * present, len(stays.graph.states))
    return ratio_or_zero(in_state, in_state.sum())


class StateSteps:
    """The estimate ``p(t) = p(start) prod_(start < u <= t) (I + dA(u))``.

    ``dA_rs(u)`` is the weight of the moves from r to s at u, over the weight ``Y_r(u)`` at risk in
    r, and each row of dA adds up to zero.

    Parameters
    ----------
    stays : Stays
    weights : ndarray of shape (rows,)
    start : float
    initial : ndarray of shape (K,), optional
        ``p(start)``. By default it is estimated, by the shares at risk just after the start.

    Attributes
    ----------
    times : ndarray of shape (U,)
        The distinct times of the moves after the start.
    chances : ndarray of shape (U + 1, K)
        p at the start, and after each of those times.
    """

    def __init__(
        self, stays: Stays, weights: Floats, start: float, initial: Floats | None = None
    ) -> None:
        self._stays = stays
        self._weights = weights
        self._start = start
        self._estimates_initial = initial is None
        self._moved = (stays.to != stays.state) & (stays.stop > start)
        self.times = np.unique(stays.stop[self._moved])
        # A row is at risk at the times whose places run from its entry up to, but not to, its exit.
        self._entries = np.searchsorted(self.times, stays.start, side="right")
        self._exits = np.searchsorted(self.times, stays.stop, side="right")
        self._at_risk = self._weight_in_states()
        self._factors = self._step_matrices()
        first = shares_at_risk(stays, weights, start) if initial is None else initial
        self.chances = np.vstack([first, first @ _running_products(self._factors)])

    def _weight_in_states(self) -> Floats:
        """Y, of shape (U, K)."""
        stays = self._stays
        at_risk = []
        for state in range(len(stays.graph.states)):
            rows = stays.state == state
            spans = (stays.start[rows], stays.stop[rows])
            at_risk.append(weight_at_risk(*spans, self._weights[rows], self.times))
        return np.column_stack(at_risk)

    def _step_matrices(self) -> Floats:
        """``I + dA``, of shape (U, K, K)."""
        stays = self._stays
        moved = self._moved
        states = np.arange(len(stays.graph.states))
        moves = np.zeros((len(self.times), len(states), len(states)))
        places = (self._exits[moved] - 1, stays.state[moved], stays.to[moved])
        np.add.at(moves, places, self._weights[moved])
        factors = ratio_or_zero(moves, self._at_risk[..., None])
        factors[:, states, states] = np.maximum(1 - factors.sum(axis=2), 0)
        return factors

    def passed(self, times: Floats) -> Ints:
        """The number of steps up to each time, which is its place among the `chances`."""
        return np.searchsorted(self.times, times, side="right")

    @cached_property
    def _subjects(self) -> Ints:
        """Each row's subject, numbered from 0."""
        return np.unique(self._stays.histories.subjects, return_inverse=True)[1]

    def _by_subject(self, rows: Ints, of_rows: Floats) -> Floats:
        """The weighted sums of some rows' influences, (rows, K), of shape (subjects, K)."""
        count = self._subjects.max() + 1
        return group_sums(of_rows, self._subjects[rows], count, self._weights[rows])

    def _initial_influence(self) -> Floats:
        """The derivative of ``p(start)`` in each subject's weight, of shape (subjects, K)."""
        stays = self._stays
        present = (stays.start <= self._start) & (self._start < stays.stop)
        rows = np.flatnonzero(present & self._estimates_initial)
        in_state = np.eye(len(stays.graph.states))[stays.state[rows]]
        return self._by_subject(rows, (in_state - self.chances[0]) / self._weights[rows].sum())

    def _advance(self, influence: Floats, first: int, last: int) -> Floats:
        """Carry each subject's influence on p, (subjects, K), over the steps in [first, last).

        Let ``B(u)`` be the product of the later factors, and ``c_r(u) = p_r(u-) / Y_r(u)``. A row
        in r adds ``c_r (B_s - B_r)`` if it moves to s, and takes off the sum of ``c_r (dA B)_r``
        over its time at risk. That sum is a difference of two running sums.
        """
        stays = self._stays
        products = _products_to_end(self._factors[first:last])
        later = products[1:]
        leverage = ratio_or_zero(self.chances[first:last], self._at_risk[first:last])
        expected = np.zeros(products.shape)
        expected[1:] = np.cumsum(leverage[..., None] * (products[:-1] - later), axis=0)

        rows = np.flatnonzero((self._entries < last) & (self._exits > first))
        state = stays.state[rows]
        entries = np.maximum(self._entries[rows], first) - first
        exits = np.minimum(self._exits[rows], last) - first
        of_rows = expected[entries, state] - expected[exits, state]
        moves = self._moved[rows] & (self._exits[rows] <= last)
        step = exits[moves] - 1
        jumps = later[step, stays.to[rows[moves]]] - later[step, state[moves]]
        of_rows[moves] += leverage[step, state[moves], None] * jumps
        return influence @ products[0] + self._by_subject(rows, of_rows)

    def covariances(self, times: Floats) -> Floats:
        """The infinitesimal jackknife: ``sum_i U_i' U_i``, with ``U_i = dp(t) / dw_i``.

        Here ``w_i`` multiplies the weights of all the rows of subject i. The work is linear in the
        rows for each time.

        Parameters
        ----------
        times : ndarray of shape (T,)

        Returns
        -------
        ndarray of shape (T, K, K)
        """
        stops, places = np.unique(self.passed(times), return_inverse=True)
        influence = self._initial_influence()
        done = 0
        covariances = []
        for stop in stops:
            if stop > done:
                influence = self._advance(influence, done, stop)
            done = stop
            covariances.append(influence.T @ influence)
        return np.array(covariances)[places]
