"""Kolmogorov's forward equations, for intensities that do not depend on the sojourn.

The row vector p of the chances of the K states solves ``p' = p Q(t)``. On a panel of width h, with
the nodes ``c_j`` and the weights ``a_ij`` of Radau's collocation, its values at the nodes solve

    Y_i = p + h sum_j a_ij Y_j Q(c_j)

The last node is the panel's end. This rule is stable for intensities of any size, so a panel
need only follow p, however fast the moves are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from smsurv._types import Floats
from smsurv.prediction._dual import Dual
from smsurv.prediction._panel_edges import panel_edges
from smsurv.prediction.occupancy._course import Course

# Nodes per panel. The rule has the order 2 * 5 - 1.
_NODES = 5
# The last node is read this share of a panel early, since an intensity may jump at the edge.
_INSIDE = 1e-9
# The error allowed on a panel, relative to a value and beside it.
_RELATIVE_ERROR = 1e-8
_ABSOLUTE_ERROR = 1e-12
# Near a power of the time, as under log(t), errors are up to this many times their estimate.
_UNDERSTATEMENT = 100
# A panel is cut into at most this many at once, and this many times over.
_MOST_PIECES = 6
_MOST_REFINEMENTS = 25
_MOST_PANELS = 2000
# A state that would be left more often than exp(21) = 1e9 times per panel is left at once, to the
# precision above. Its exits are slowed to that, in proportion, so that none overflows.
_LARGEST_LOG_EXITS = 21.0


def _radau_rule() -> tuple[Floats, Floats, Floats]:
    """The nodes c in (0, 1], the weights a, and the row that gives a top Legendre coefficient.

    ``a_ij`` is the integral from 0 to ``c_i`` of the polynomial that is one at ``c_j`` and zero at
    the other nodes. The coefficient is that of the polynomial through values at 0 and the nodes.
    """
    points = legendre.legroots([0] * (_NODES - 1) + [-1, 1])
    lagrange = np.linalg.inv(legendre.legvander(points, _NODES - 1))
    integrals = legendre.legvander(points, _NODES) @ legendre.legint(lagrange, lbnd=-1)
    top = np.linalg.inv(legendre.legvander(np.append(-1, points), _NODES))[-1]
    return (points + 1) / 2, integrals / 2, top


_SHARES, _WEIGHTS, _TOP_COEFFICIENT = _radau_rule()


def _with_left_ends(first: Floats, at_nodes: Floats) -> Floats:
    """Put before each panel's values, (size, P, nodes, n), the last of the panel before."""
    left = np.concatenate([first[:, None], at_nodes[:, :-1, -1]], axis=1)
    return np.concatenate([left[:, :, None], at_nodes], axis=2)


@dataclass(frozen=True, eq=False)
class ForwardSolution:
    """The `Solution` on P panels, whose `edges`, of shape (size, P + 1), include the `times`."""

    course: Course
    times: Floats
    edges: Floats

    @cached_property
    def _widths(self) -> Floats:
        return np.diff(self.edges)

    @cached_property
    def _directions(self) -> Floats:
        """What each move does to the states, of shape (M, K): -1 to its source, 1 to its target."""
        directions = np.zeros((len(self.course.moves), len(self.course.initial)))
        for place, move in enumerate(self.course.moves):
            directions[place, move.source] = -1
            directions[place, move.target] = 1
        return directions

    @cached_property
    def _rates(self) -> Dual:
        """Each intensity at the nodes, times the panel's width, of shape (size, P, nodes, M)."""
        course = self.course
        widths = self._widths[..., None]
        nodes = self.edges[:, :-1, None] + widths * np.minimum(_SHARES, 1 - _INSIDE)
        rates = course.evaluator.constant(np.zeros((*nodes.shape, len(course.moves))))
        is_empty = np.broadcast_to(widths == 0, nodes.shape)
        for source in course.sources:
            exits = course.exits(source)
            log_rates = []
            for move in exits:
                log_intensity = course.evaluator.log_hazard(move.key, nodes.reshape(len(nodes), -1))
                log_rates.append(log_intensity.reshape(*nodes.shape) + np.log(widths))
            largest = np.max([log_rate.value for log_rate in log_rates], axis=0)
            slowing = np.maximum(largest - _LARGEST_LOG_EXITS, 0)
            for move, log_rate in zip(exits, log_rates, strict=True):
                rate = (log_rate - slowing).exp().zero_where(is_empty)
                place = course.moves.index(move)
                rates.value[..., place] = rate.value
                rates.gradient[..., place, :] = rate.gradient
        return rates

    @cached_property
    def _systems(self) -> Floats:
        """Each panel's matrix ``I - h a_ij Q_j'``, of shape (size, P, nodes * K, nodes * K)."""
        leaves = self._directions < 0
        generator = np.einsum("...m,mr,ms->...sr", self._rates.value, leaves, self._directions)
        blocks = _WEIGHTS[:, None, :, None] * generator.swapaxes(2, 3)[:, :, None]
        order = _NODES * len(self.course.initial)
        return np.eye(order) - blocks.reshape(*self._widths.shape, order, order)

    def _solve(self, right_sides: Floats) -> Floats:
        """Solve each panel's system. Both sides have the shape (size, P, nodes, K, columns)."""
        stacked = right_sides.reshape(*self._systems.shape[:3], -1)
        return np.linalg.solve(self._systems, stacked).reshape(right_sides.shape)

    @cached_property
    def _carries(self) -> Floats:
        """The matrices from p at each panel's start to its nodes: (size, P, nodes, K, K)."""
        states = len(self.course.initial)
        shape = (*self._widths.shape, _NODES, states, states)
        return self._solve(np.broadcast_to(np.eye(states), shape))

    def _march(self, first: Floats, added: Floats) -> Floats:
        """Carry columns from panel to panel, each of which adds a part of its own.

        `first` has the shape (size, K, columns). `added` and the result are at the nodes, and have
        the shape (size, P, nodes, K, columns).
        """
        at_nodes = added.copy()
        left = first
        for panel in range(at_nodes.shape[1]):
            at_nodes[:, panel] += self._carries[:, panel] @ left[:, None]
            left = at_nodes[:, panel, -1]
        return at_nodes

    @cached_property
    def _initial(self) -> Floats:
        return np.tile(self.course.initial, (len(self.edges), 1))

    @cached_property
    def _chances(self) -> Dual:
        """Y at the nodes, of shape (size, P, nodes, K).

        Its gradient solves the same equations, with ``h sum_j a_ij Y_j dQ_j`` added on the right.
        """
        nothing = np.zeros((*self._carries.shape[:-1], 1))
        chances = self._march(self._initial[..., None], nothing)[..., 0]
        width = self.course.evaluator.width
        if not width:
            return self.course.evaluator.constant(chances)
        at_risk = chances[..., [move.source for move in self.course.moves]]
        net_flows = self._directions.T @ (self._rates.gradient * at_risk[..., None])
        integrated = _WEIGHTS @ net_flows.reshape(*chances.shape[:3], -1)
        added = self._solve(integrated.reshape(net_flows.shape))
        return Dual(chances, self._march(np.zeros((*self._initial.shape, width)), added))

    @cached_property
    def _flows(self) -> Dual:
        """``h Y_r q_rs`` at the nodes, of shape (size, P, nodes, M)."""
        return self._chances[:, :, :, [move.source for move in self.course.moves]] * self._rates

    def _at_times(self, at_edges: Dual) -> Dual:
        return at_edges.pick((self.edges[:, None, :] < self.times[:, :, None]).sum(axis=2))

    def _accumulated(self, at_nodes: Dual) -> Dual:
        """The sums, up to each time, of the rule's weights times some values at the nodes."""
        by_panel = (at_nodes * _WEIGHTS[-1, :, None]).sum(2)
        running = Dual(by_panel.value.cumsum(1), by_panel.gradient.cumsum(1))
        zero = self.course.evaluator.constant(np.zeros(by_panel.value[:, :1].shape))
        return self._at_times(Dual.concatenate([zero, running], 1))

    def probability(self) -> Dual:
        first = self.course.evaluator.constant(self._initial[:, None])
        return self._at_times(Dual.concatenate([first, self._chances[:, :, -1]], 1))

    def time_in_state(self) -> Dual:
        return self._accumulated(self._chances * self._widths[..., None, None])

    def moves(self) -> Dual:
        return self._accumulated(self._flows)

    @cached_property
    def _errors(self) -> tuple[Floats, Floats]:
        """The error and the size of each chance and count of moves, of shape (size, P, K + M).

        Over a panel each is a polynomial of size A, whose top Legendre coefficient c says how well
        it follows the truth. At the panel's end the order is doubled, so the error is ``c**2 / A``.
        """
        within = _WEIGHTS @ self._flows.value
        before = within[:, :, -1:].cumsum(axis=1) - within[:, :, -1:]
        counts = _with_left_ends(before[:, 0, 0], before + within)
        chances = _with_left_ends(self._initial, self._chances.value)
        values = np.concatenate([chances, counts], axis=3)
        sizes = np.abs(values).max(axis=2)
        errors = (_TOP_COEFFICIENT @ values) ** 2 / np.where(sizes > 0, sizes, 1)
        return errors, sizes

    @property
    def error(self) -> float:
        errors, sizes = self._errors
        return float(np.nan_to_num(errors / np.maximum(sizes, 1)).max())

    def further_cuts(self) -> Floats:
        """Cuts that should bring each panel's error within bounds: (size, cuts), or NaN."""
        errors, sizes = self._errors
        singular = self.course.evaluator.singular([move.key for move in self.course.moves])
        floor = _ABSOLUTE_ERROR / _UNDERSTATEMENT if singular else _ABSOLUTE_ERROR
        excess = np.nan_to_num(errors / (_RELATIVE_ERROR * sizes + floor)).max(axis=2)
        # The error falls with this power of the width. The aim is a tenth of the bound.
        needed = np.ceil((10 * excess) ** (1 / (2 * _NODES)))
        pieces = np.where(excess > 1, np.minimum(needed, _MOST_PIECES), 1)[..., None]
        shares = np.arange(1, _MOST_PIECES) / pieces
        lower = self.edges[:, :-1, None]
        upper = self.edges[:, 1:, None]
        cuts = lower + (upper - lower) * shares
        if singular:
            cuts = np.where(lower > 0, lower * (upper / lower) ** shares, cuts)
        return np.where(shares < 1, cuts, np.nan).reshape(len(cuts), -1)


def solve_forward(course: Course, times: Floats) -> ForwardSolution:
    """Solve the forward equations on panels that are cut until they follow the solution.

    Parameters
    ----------
    course : Course
        One without memory.
    times : ndarray of shape (size, T)
        Finite, and not before the start.

    Returns
    -------
    ForwardSolution
    """
    cuts = course.evaluator.cuts([move.key for move in course.moves], course.start, times)
    plain = course.without_gradients()
    trial = ForwardSolution(plain, times, panel_edges(course.start, times, cuts))
    for _ in range(_MOST_REFINEMENTS):
        cuts = trial.further_cuts()
        if np.isnan(cuts).all() or trial.edges.shape[1] > _MOST_PANELS:
            break
        edges = panel_edges(course.start, times, np.hstack([trial.edges, cuts]))
        trial = ForwardSolution(plain, times, edges)
    return ForwardSolution(course, times, trial.edges) if course.evaluator.width else trial
