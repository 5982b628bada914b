"""The survival of people who are ill, given the time of their onset or its distribution.

For an onset at u, ``A_12(s, t | u)`` is the integral of the intensity of death over (s, t]. Under
the semi-Markov clock it runs over the durations from ``s - u`` to ``t - u``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smsurv._types import Floats
from smsurv.hazard._panels import panel_nodes
from smsurv.models.illness_death._onset_evaluator import OnsetEvaluator
from smsurv.models.illness_death._states import (
    DEATH_AFTER_ILLNESS,
    FROM_ILL,
    Scales,
    Scenario,
    at_extreme_scales,
    divided,
    mean_over,
    refined,
    time_of_emptying,
)
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import OUTER_NODES
from smsurv.prediction._panel_edges import halve_steep_panels_by_row, panel_edges

# Shares of a case's last duration at which its panels crowd towards a singularity at 0.
_GRADED_SHARES = 0.05 ** np.arange(1, 7)


def _time_lived(cumhaz: Dual, weights: Floats, scales: Scales) -> Dual:
    """The sum over some nodes of ``w exp(-z A)``, where z is the multiplier of 12.

    Its gradient is ``-sum of w exp(-z A) (z A)'``. Summing A over the nodes before z multiplies
    it spares an array of gradients at the nodes for each scenario.

    Parameters
    ----------
    cumhaz : Dual of shape (cases, nodes)
    weights : ndarray of shape (cases, nodes)
    scales : mapping

    Returns
    -------
    Dual of shape (cases, 1)
    """
    scale = scales[DEATH_AFTER_ILLNESS]
    multiplier = scale.value if isinstance(scale, Dual) else scale
    terms = np.exp(-multiplier * cumhaz.value) * weights
    # Where A has overflowed, its term is zero.
    total = np.sum(terms * np.where(terms == 0, 0, cumhaz.value), axis=1, keepdims=True)
    exponent = Dual(total, terms[:, None] @ cumhaz.gradient) * scale
    return Dual(terms.sum(axis=1, keepdims=True), -exponent.gradient)


@dataclass(frozen=True, eq=False)
class Prognosis:
    """Some rows that are ill at a start, each with `count` possible onsets.

    A *case* is a row with one of its onsets. A quantity is a sum over a row's cases and over the
    scenarios, whose weights are those of the case and the frailties together. The public methods
    take times of shape (size, T), or (cases, T), and give duals of shape (size, T).

    Attributes
    ----------
    evaluator : OnsetEvaluator
        It has one row per case.
    start, clock_zero : ndarray of shape (cases, 1)
        The start, and the time at which the clock of 12 reads 0.
    scenarios : sequence of Scenario
    spread : float
        The scenarios' multipliers mostly lie within this factor of one.
    count : int
    """

    evaluator: OnsetEvaluator
    start: Floats
    clock_zero: Floats
    scenarios: Sequence[Scenario]
    spread: float
    count: int

    def by_row(self, by_case: Dual) -> Dual:
        """The sum over each row's cases."""
        return by_case.reshape(-1, self.count, by_case.value.shape[1]).sum(1)

    def total_weight(self) -> Dual:
        """Each row's sum of weights, of shape (size, 1)."""
        one = self.evaluator.constant(np.ones(self.start.shape))
        return self.by_row(mean_over(self.scenarios, lambda _: one))

    def divided_by(self, total: Dual) -> "Prognosis":
        """The same with each row's weights divided by a `total`, of shape (size, 1)."""
        of_cases = total[np.arange(len(self.start)) // self.count]
        return replace(self, scenarios=divided(self.scenarios, of_cases))

    def alive(self, times: Floats) -> Dual:
        """``p11(t) = exp(-A_12(s, t | u))``."""
        return self.by_row(self._surviving(self._on_clock(times)))

    def dead(self, times: Floats) -> Dual:
        """``p12(t) = 1 - p11(t)``."""
        return 1 - self.alive(times)

    def time_alive(self, times: Floats) -> Dual:
        """The time lived from the start: the integral of ``p11``."""
        evaluator = self.evaluator
        start = self._on_clock(self.start)
        times = self._on_clock(times)
        if self.count > 1:
            return self.by_row(self._time_alive_on_own_panels(start, times))
        levels = at_extreme_scales(self._dying_level, self.spread)
        cuts = refined(evaluator, start, times, evaluator.cuts(FROM_ILL, start, times), levels)
        return self.by_row(evaluator.integral(self._surviving, FROM_ILL, start, times, None, cuts))

    def _time_alive_on_own_panels(self, start: Floats, end: Floats) -> Dual:
        """The integral of each case from its `start` to its one `end`, on the clock of 12.

        A row has hundreds of cases, which die at different speeds. If they shared their panels,
        each would be evaluated at the nodes that all the others need.
        """
        evaluator = self.evaluator
        singular = evaluator.singular(FROM_ILL)
        cuts = evaluator.cuts(FROM_ILL, start, end, graded=not singular)
        if singular:
            cuts = np.hstack([cuts, end * _GRADED_SHARES])
        edges = panel_edges(start, end, cuts)
        for level in at_extreme_scales(lambda times: self._dying_in_turn(times).value, self.spread):
            edges = halve_steep_panels_by_row(edges, level)
        nodes, weights = panel_nodes(edges[:, :-1], edges[:, 1:], OUTER_NODES, singular)
        nodes = np.clip(nodes, edges[:, :-1, None], edges[:, 1:, None])
        cumhaz = self._dying_in_turn(nodes.reshape(len(start), -1))
        weights = weights.reshape(len(start), -1)

        return mean_over(self.scenarios, partial(_time_lived, cumhaz, weights))

    def horizon(self, step: float, limit: float) -> tuple[Floats, bool]:
        """A time for each case that stands for infinity, and whether all are dead by `limit`.

        The search first looks `step` ahead. `limit` is on the clock of 12.
        """
        start = self._on_clock(self.start)
        horizon, emptied = time_of_emptying(self._dying_level, self.spread, start, step, limit)
        return horizon + self.clock_zero, emptied

    def by_case(self, times: Floats) -> Floats:
        """Times of the rows, repeated for their cases. Those of the cases stay as they are."""
        return np.repeat(times, len(self.start) // len(times), axis=0)

    def _on_clock(self, times: Floats) -> Floats:
        return np.maximum(self.by_case(times) - self.clock_zero, 0)

    def _dying(self, clock_times: Floats) -> Dual:
        return self.evaluator.cumhaz(DEATH_AFTER_ILLNESS, self._on_clock(self.start), clock_times)

    def _dying_in_turn(self, clock_times: Floats) -> Dual:
        """As `_dying`, for times in order: each stretch between them is integrated only once."""
        before = np.hstack([self._on_clock(self.start), clock_times[:, :-1]])
        return self.evaluator.between(DEATH_AFTER_ILLNESS, before, clock_times).running()[:, 1:]

    def _dying_level(self, clock_times: Floats) -> Floats:
        return self._dying(clock_times).value

    def _surviving(self, clock_times: Floats) -> Dual:
        cumhaz = self._dying(clock_times)
        return mean_over(
            self.scenarios, lambda scales: (cumhaz * scales[DEATH_AFTER_ILLNESS]).decay()
        )
