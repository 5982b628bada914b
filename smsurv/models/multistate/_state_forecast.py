"""What becomes of people who set out from given states: a multi-state model's main formulas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import listing, warn
from smsurv._types import Bools, Floats
from smsurv.models.multistate._entry_argument import GivenEntry
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction.occupancy._clocks import EntryEvaluator
from smsurv.prediction.occupancy._course import Course, Move
from smsurv.prediction.occupancy._solve import (
    LARGEST_TAIL,
    lifetime_horizon,
    occupancy,
    still_moving,
)
from smsurv.response._graph import StateGraph, closure


def _summed(values: Dual, members: Bools) -> Dual:
    """Sums over some sets, (sets, n), of values of shape (size, T, n): (size, sets * T)."""
    sums = [values[:, :, np.flatnonzero(chosen)].sum(2) for chosen in members]
    return Dual.concatenate(sums, 1)


@dataclass(frozen=True, eq=False)
class StateForecast:
    """The quantities of some sets of states. Each public method is a `Formula`.

    Its result has the shape (size, sets * T), and runs over the sets, then the times.

    Attributes
    ----------
    initial : ndarray of shape (states,)
        The share in each state at the start.
    members : ndarray of bool, of shape (sets, states)
    follow_up : (float, float)
        The range of time that the data cover.
    history_columns : dict
        For some transitions, their covariates that change with every move.
    """

    graph: StateGraph
    initial: Floats
    entry: GivenEntry
    members: Bools
    follow_up: tuple[float, float]
    history_columns: Mapping[str, Sequence[str]]

    def probability(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The chance of being in the set at each time."""
        course = self._course(evaluator, start, self._leading_to(self._in_any_set))
        chances = occupancy(course, self._finite(course, times), "probability")
        return _summed(chances, self.members)

    def ever(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The chance of having been in the set: that of being in it, if it could not be left."""
        chances = []
        for chosen in self.members:
            course = self._course(evaluator, start, self._leading_to(chosen) & ~chosen)
            absorbed = occupancy(course, self._finite(course, times), "probability")
            chances.append(_summed(absorbed, chosen[None]))
        return Dual.concatenate(chances, 1)

    def time_in_state(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The expected time in the set: the integral of its probability from the start."""
        course = self._course(evaluator, start, self._leading_to(self._in_any_set))
        durations = occupancy(course, self._finite(course, times), "time_in_state")
        reached = self.graph.reachable[self.initial > 0].any(axis=0)
        is_endless = np.isinf(times)[..., None] & reached & self.graph.absorbing
        durations = durations + np.where(is_endless, np.inf, 0)
        sums = _summed(durations, self.members)
        is_infinite = np.isinf(sums.value)
        return sums.zero_where(is_infinite) + np.where(is_infinite, np.inf, 0)

    def entries(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The expected number of moves into the set, from outside it, after the start."""
        graph = self.graph
        enters = ~self.members[:, graph.sources] & self.members[:, graph.targets]
        doorsteps = np.isin(np.arange(len(graph.states)), graph.sources[enters.any(axis=0)])
        course = self._course(evaluator, start, self._leading_to(doorsteps))
        moves = occupancy(course, self._finite(course, times), "moves")
        places = [graph.transitions.index(str(move.key)) for move in course.moves]
        return _summed(moves, enters[:, places])

    @property
    def _in_any_set(self) -> Bools:
        return np.asarray(self.members.any(axis=0))

    def _leading_to(self, states: Bools) -> Bools:
        """The states from which any of these can be reached. What follows the others is idle."""
        return np.asarray(self.graph.reachable[:, states].any(axis=1))

    def _course(self, evaluator: HazardEvaluator, start: Floats, can_leave: Bools) -> Course:
        """The rows' course through the graph, if only some of its states can be left."""
        assert isinstance(evaluator, EntryEvaluator)
        graph = self.graph
        paths = closure(graph.arrows & can_leave[:, None])
        from_initial = paths[self.initial > 0]
        moves = []
        for key in graph.transitions:
            source, target = graph.ends(key)
            if can_leave[source] and from_initial[:, source].any():
                moves.append(Move(key, source, target))
        self._refuse_history_columns(moves)
        entered = self.entry.times(graph, evaluator.table, start)
        return Course(evaluator, moves, self.initial, start, entered)

    def _refuse_history_columns(self, moves: Sequence[Move]) -> None:
        """Refuse to hold a covariate fixed if an earlier move of the course would change it."""
        targets = {move.target for move in moves}
        for move in moves:
            columns = self.history_columns.get(str(move.key))
            if columns and move.source in targets:
                raise ValueError(
                    f"The transition {move.key!r} reads {listing(columns)}, which changes with "
                    "every move, but a prediction of the states holds the covariates fixed. In a "
                    "model of stays, write the time of entering the state as I(t - sojourn). In "
                    "place of the state, give each transition its own intercept, and put the "
                    "terms that they share in common=."
                )

    def _finite(self, course: Course, times: Floats) -> Floats:
        """The times, with a horizon by which everyone has settled in place of infinity."""
        if np.isfinite(times).all():
            return times
        self._refuse_endless_cycles(course)
        first, last = self.follow_up
        lifelong = np.flatnonzero(np.isinf(times).any(axis=1))
        of_lifelong = course.take(lifelong)
        horizon = lifetime_horizon(of_lifelong, last - first)
        if course.evaluator.is_estimate:
            if not horizon.emptied:
                raise ValueError(
                    "There is no lifetime answer: the extrapolated intensities fall so fast that "
                    "some people never move on. Give a finite horizon in times."
                )
            self._warn_of_tail(of_lifelong)
        finite = times.copy()
        finite[lifelong] = np.where(np.isinf(times[lifelong]), horizon.time, times[lifelong])
        return finite

    def _refuse_endless_cycles(self, course: Course) -> None:
        settled = np.ones(len(self.initial), dtype=bool)
        settled[course.sources] = False
        can_settle = self._leading_to(settled)
        trapped = [state for state in course.sources if not can_settle[state]]
        if trapped:
            names = ", ".join(self.graph.states[state] for state in trapped)
            raise ValueError(
                f"There is no lifetime answer: people move for ever among the states {names}, "
                "which lead to none that absorbs. Give a finite horizon in times."
            )

    def _warn_of_tail(self, course: Course) -> None:
        """Warn if much of a lifetime answer is still to be decided when the data end."""
        _, last = self.follow_up
        undecided = still_moving(course, np.maximum(course.start, last)).max()
        if undecided > LARGEST_TAIL:
            warn(
                f"Up to {undecided:.1%} of those at the start can still move at the last observed "
                f"time, {last:.6g}, so the lifetime answer rests on extrapolation.",
                DomainWarning,
            )
