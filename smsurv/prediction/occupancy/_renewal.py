"""The renewal equations, for intensities that depend on the time spent in a state.

Let ``S_r(v, u)`` be the chance of staying in r from an entry at v until u. The rate e of entries
into each state, and the chance P of being in it, solve

    e_s(u) = sum_r integral S_r(v, u) q_rs(v, u) dE_r(v)
    P_s(u) = integral S_s(v, u) dE_s(v)

where ``dE_r`` is ``e_r(v) dv``, plus those who are in r at the start. Each e is a polynomial on
each panel, and the first equation is made to hold at the panels' nodes. Times are counted from the
start, which all the rows share.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smsurv._types import Bools, Floats, Ints
from smsurv.prediction._dual import Dual
from smsurv.prediction.occupancy._clocks import Instants
from smsurv.prediction.occupancy._cohorts import (
    MOST_HALVINGS,
    MOST_PANELS,
    ROUGHNESS,
    Cohort,
    Departures,
    departures,
    mesh_for,
)
from smsurv.prediction.occupancy._convolution import NODES, Convolution, ConvolutionRule, Mesh
from smsurv.prediction.occupancy._course import Course, Move

# If a stay's length depends on when it began, the panels of the sojourn must suit those who enter
# at these shares of the way to the last time.
_TRIAL_ENTRIES = (0, 0.4, 0.8)
# The share of people that a panel may lose or gain, and a share that shows it to be far too wide.
_LEAK = 2e-6
_GROSS_LEAK = 1e-3


def _stack(duals: Sequence[Dual]) -> Dual:
    """Duals of shape (size, n) as one of shape (size, n, count)."""
    return Dual.concatenate([dual[:, :, None] for dual in duals], 2)


def _transformed(matrix: Floats, dual: Dual) -> Dual:
    """A matrix of shape (U, N) applied to a dual of shape (size, N, count)."""
    size, nodes, count, width = dual.gradient.shape
    gradient = matrix @ dual.gradient.reshape(size, nodes, count * width)
    return Dual(matrix @ dual.value, gradient.reshape(size, len(matrix), count, width))


def _is_tabulated(course: Course, source: int) -> bool:
    """Whether a stay in `source` has one distribution, whenever it begins."""
    return all(course.evaluator.reads_only_sojourn(move.key) for move in course.exits(source))


def _entered_again(course: Course) -> list[int]:
    """The states that can be both entered and left."""
    targets = {move.target for move in course.moves}
    return [source for source in course.sources if source in targets]


def _initial_cohorts(course: Course, end: float) -> list[Cohort]:
    """Those who are, at the start, in each state that can be left."""
    return [
        Cohort(course, source, course.entered[0, source], course.start[0, 0], end)
        for source in course.sources
        if course.initial[source] > 0
    ]


@dataclass(frozen=True, eq=False)
class RenewalSolution:
    """The `Solution` for rows that share their start and their times of entry.

    Attributes
    ----------
    end : float
        The last time that the meshes reach, on the data's axis.
    entry_mesh, sojourn_mesh : Mesh
        The panels of the time since the start, with N nodes, and those of the sojourn.
    """

    course: Course
    times: Floats
    end: float
    entry_mesh: Mesh
    sojourn_mesh: Mesh

    @property
    def _start(self) -> float:
        return self.course.start[0, 0]

    def _zeros(self, count: int) -> Dual:
        return self.course.evaluator.constant(np.zeros((len(self.times), count)))

    def _later_departures(self, source: int, rule: ConvolutionRule) -> Departures:
        """How those who enter `source` after the start leave it: the kernels of convolutions."""
        if _is_tabulated(self.course, source):
            cohort = Cohort(self.course, source, self._start, self._start, self.end)
            return cohort.departures(self.sojourn_mesh.nodes)
        rows = (len(self.times), 1)
        entered = np.tile(self._start + rule.entries, rows)
        ends = np.tile(np.minimum(self._start + rule.ends, self.end), rows)
        since = Instants(entered, np.zeros(entered.shape))
        until = Instants(ends, np.tile(rule.sojourns, rows))
        return departures(self.course, source, entered, since, until)

    @cached_property
    def _rule(self) -> ConvolutionRule:
        return ConvolutionRule(self.entry_mesh.nodes, self.entry_mesh, self.sojourn_mesh)

    @cached_property
    def _first_moves(self) -> dict[Move, Dual]:
        """The rate at which those who are in a state at the start leave it, at the nodes."""
        rates = {move: self._zeros(len(self.entry_mesh.nodes)) for move in self.course.moves}
        for cohort in _initial_cohorts(self.course, self.end):
            for move, density in cohort.departures(self.entry_mesh.nodes).leaving.items():
                rates[move] = density * self.course.initial[cohort.source]
        return rates

    @cached_property
    def _later_moves(self) -> dict[Move, Convolution]:
        """The maps from the rate of entry into a state to the rate of each move out of it."""
        convolutions = {}
        for source in _entered_again(self.course):
            tabulated = _is_tabulated(self.course, source)
            for move, density in self._later_departures(source, self._rule).leaving.items():
                convolutions[move] = Convolution(self._rule, density, tabulated)
        return convolutions

    def _solve(self, given: Floats) -> Floats:
        """Solve ``e_s = given_s + sum_r A_rs e_r`` panel by panel, since the past alone matters.

        Both `given` and the result have the shape (size, K, N, columns).
        """
        size, states, nodes, columns = given.shape
        rates = given.copy()
        order = states * NODES
        for first in range(0, nodes, NODES):
            panel = slice(first, first + NODES)
            within = np.zeros((size, states, NODES, states, NODES))
            for move, convolution in self._later_moves.items():
                matrix = convolution.matrix[:, panel]
                rates[:, move.target, panel] += matrix[..., :first] @ rates[:, move.source, :first]
                within[:, move.target, :, move.source] = matrix[..., panel]
            system = np.eye(order) - within.reshape(size, order, order)
            solved = np.linalg.solve(system, rates[:, :, panel].reshape(size, order, columns))
            rates[:, :, panel] = solved.reshape(size, states, NODES, columns)
        return rates

    @cached_property
    def entry_rates(self) -> Dual:
        """e at the nodes, of shape (size, K, N). Its gradient solves the same linear equations."""
        shape = (len(self.times), len(self.course.initial), len(self.entry_mesh.nodes))
        given = self.course.evaluator.constant(np.zeros(shape))
        for move, rate in self._first_moves.items():
            given.value[:, move.target] += rate.value
            given.gradient[:, move.target] += rate.gradient
        rates = self._solve(given.value[..., None])[..., 0]
        if not self.course.evaluator.width:
            return Dual(rates, given.gradient)
        for move, convolution in self._later_moves.items():
            given.gradient[:, move.target] += convolution.kernel_gradient(rates[:, move.source])
        return Dual(rates, self._solve(given.gradient))

    def _chances(self, delays: Floats) -> Dual:
        """P at some delays after the start, of shape (size, delays, K)."""
        course = self.course
        entries = _stack([self.entry_rates[:, state] for state in range(len(course.initial))])
        absorbed = _transformed(self.entry_mesh.integration(delays), entries) + course.initial
        chances = [absorbed[:, :, state] for state in range(len(course.initial))]
        for source in course.sources:
            chances[source] = self._zeros(len(delays))
        for cohort in _initial_cohorts(course, self.end):
            staying = cohort.departures(delays).staying
            chances[cohort.source] = staying * course.initial[cohort.source]
        if delays.any():
            rule = ConvolutionRule(delays, self.entry_mesh, self.sojourn_mesh)
            for source in _entered_again(course):
                staying = self._later_departures(source, rule).staying
                convolution = Convolution(rule, staying, _is_tabulated(course, source))
                chances[source] = chances[source] + convolution(self.entry_rates[:, source])
        return _stack(chances)

    @cached_property
    def _delays(self) -> tuple[Floats, Ints]:
        """The distinct delays that were asked for, and the place of each time among them."""
        delays, places = np.unique(self.times - self._start, return_inverse=True)
        return delays, places.reshape(self.times.shape)

    def _integrated(self, at_nodes: Dual) -> Dual:
        delays, places = self._delays
        return _transformed(self.entry_mesh.integration(delays), at_nodes).pick(places)

    def probability(self) -> Dual:
        delays, places = self._delays
        return self._chances(delays).pick(places)

    def time_in_state(self) -> Dual:
        return self._integrated(self._chances(self.entry_mesh.nodes))

    def moves(self) -> Dual:
        rates = dict(self._first_moves)
        for move, convolution in self._later_moves.items():
            rates[move] = rates[move] + convolution(self.entry_rates[:, move.source])
        return self._integrated(_stack([rates[move] for move in self.course.moves]))

    def _surplus(self, delays: Floats) -> Floats:
        """The sum of the chances less one. Nothing in the method makes it zero, so it is a test."""
        return np.nan_to_num(self._chances(delays).value.sum(axis=2) - 1)

    @property
    def error(self) -> float:
        return float(np.abs(self._surplus(self.entry_mesh.edges[-1:])).max())

    def coarse_panels(self) -> Bools:
        """The panels of the entries on which e is rough, or over which people are lost."""
        mesh = self.entry_mesh
        roughness = np.nan_to_num(mesh.roughness(self.entry_rates.value)).max(axis=(0, 1))
        leaks = np.abs(np.diff(self._surplus(mesh.edges[1:]), prepend=0)).max(axis=0)
        # A quick cycle of moves can lose so many that the later panels have nobody left to lose.
        widths = np.diff(mesh.edges)
        failed_width = np.minimum.accumulate(np.where(leaks > _GROSS_LEAK, widths, np.inf))
        return (roughness > ROUGHNESS) | (leaks > _LEAK) | (widths >= failed_width)


def _first_meshes(course: Course, end: float) -> tuple[Mesh, Mesh]:
    """The mesh of the entries that suits the first moves, and the mesh of the sojourns."""
    start = course.start[0, 0]
    length = end - start
    trials = []
    for source in _entered_again(course):
        shares = _TRIAL_ENTRIES[:1] if _is_tabulated(course, source) else _TRIAL_ENTRIES
        entries = start + length * np.array(shares)
        trials += [Cohort(course, source, entry, entry, end) for entry in entries]
    sojourn_mesh = mesh_for(trials, np.zeros(0), length)
    return mesh_for(_initial_cohorts(course, end), sojourn_mesh.edges, length), sojourn_mesh


def solve_renewal(course: Course, times: Floats) -> RenewalSolution:
    """Solve the renewal equations on panels that are halved until they follow the rates of entry.

    Parameters
    ----------
    course : Course
        Its rows share their start and their times of entry.
    times : ndarray of shape (size, T)
        Finite, and not before the start. Some are after it.

    Returns
    -------
    RenewalSolution
    """
    end = times.max()
    plain = course.without_gradients()
    trial = RenewalSolution(plain, times, end, *_first_meshes(plain, end))
    for _ in range(MOST_HALVINGS):
        coarse = trial.coarse_panels()
        if not coarse.any() or len(coarse) + coarse.sum() > MOST_PANELS:
            break
        trial = replace(trial, entry_mesh=trial.entry_mesh.halved(coarse, np.zeros(0)))
    return replace(trial, course=course) if course.evaluator.width else trial
