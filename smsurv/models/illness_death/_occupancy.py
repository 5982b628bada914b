"""Transition probabilities and life expectancies of the illness-death model.

The states are 0 (healthy), 1 (ill) and 2 (dead). In the formulas, ``a_jk`` is the intensity of the
transition from j to k, ``A_jk(s, t)`` is its integral over (s, t], and s is the start. Under the
semi-Markov clock, ``A_12(u, t)`` runs over the durations from 0 to ``t - u``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from smsurv._types import Bools, Floats
from smsurv.hazard._panels import panel_nodes
from smsurv.models.illness_death._onset_evaluator import OnsetEvaluator
from smsurv.models.illness_death._onset_rule import OnsetRule, by_row, onset_cuts
from smsurv.models.illness_death._prognosis import Prognosis
from smsurv.models.illness_death._states import (
    DEATH_AFTER_ILLNESS,
    DIRECT_DEATH,
    FROM_HEALTHY,
    ONSET,
    TRANSITIONS,
    Scales,
    Scenario,
    at_extreme_scales,
    mean_over,
    refined,
    time_of_emptying,
)
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import OUTER_NODES
from smsurv.prediction.occupancy._course import Course, Move
from smsurv.prediction.occupancy._solve import occupancy

_MOVES = (Move(ONSET, 0, 1), Move(DIRECT_DEATH, 0, 2), Move(DEATH_AFTER_ILLNESS, 1, 2))
# Onsets whose cumulative intensity of death exceeds this leave no survivors, so need no more nodes.
_NO_SURVIVORS = 40
# Within a gap between onsets, life is integrated until the cumulative intensity reaches this.
_GAP_REACH = 16
# If the onset is a covariate, a lifetime must outlast the onsets at these shares of their range.
_TRIAL_ONSETS = np.linspace(0.001, 1, 32)


def _backward_sums(terms: Dual, carries: Dual) -> Dual:
    """Solve ``x[i] = terms[i] + carries[i] * x[i + 1]`` along the second axis, by doubling."""
    step = 1
    while step < terms.value.shape[1]:
        summed = terms[:, :-step] + carries[:, :-step] * terms[:, step:]
        carried = carries[:, :-step] * carries[:, step:]
        terms = Dual.concatenate([summed, terms[:, -step:]], 1)
        carries = Dual.concatenate([carried, carries[:, -step:]], 1)
        step *= 2
    return terms


@dataclass(frozen=True, eq=False)
class Occupancy:
    """The chances of some rows from a start, averaged over scenarios.

    The public methods take times of shape (size, T), and give duals of that shape.

    Attributes
    ----------
    evaluator : OnsetEvaluator
    start : ndarray of shape (size, 1)
    semi_markov : bool
        Whether the intensity of 12 runs on the time since onset.
    scenarios : sequence of Scenario
    spread : float
        The scenarios' multipliers mostly lie within this factor of one.
    """

    evaluator: OnsetEvaluator
    start: Floats
    semi_markov: bool
    scenarios: Sequence[Scenario]
    spread: float = 1

    def mean(self, quantity: Callable[[Scales], Dual]) -> Dual:
        """The weighted sum over the scenarios of a function of their multipliers."""
        return mean_over(self.scenarios, quantity)

    def healthy(self, times: Floats) -> Dual:
        """``p00(t) = exp(-A_01(s, t) - A_02(s, t))``."""
        return self.mean(self._health(times))

    def time_healthy(self, times: Floats) -> Dual:
        """The time lived healthy: the integral of ``p00``."""
        return self._while_healthy(times, None)

    def ever_ill(self, times: Floats) -> Dual:
        """The chance of having fallen ill: the integral of ``p00 a_01``."""
        return self._while_healthy(times, ONSET)

    def dead_without_illness(self, times: Floats) -> Dual:
        """The chance of having died healthy: the integral of ``p00 a_02``."""
        return self._while_healthy(times, DIRECT_DEATH)

    def ill(self, times: Floats) -> Dual:
        """``p01(t)``: the integral over onsets u of ``p00(u) a_01(u) exp(-A_12(u, t))``."""
        rule = self._onset_rule(times)
        cumhaz = self._dying(by_row(rule.onsets), by_row(rule.horizons))
        return self._after_onset(rule, lambda scale: (cumhaz * scale).decay())

    def dead_after_illness(self, times: Floats) -> Dual:
        """The integral over onsets u of ``p00(u) a_01(u) (1 - exp(-A_12(u, t)))``."""
        rule = self._onset_rule(times)
        cumhaz = self._dying(by_row(rule.onsets), by_row(rule.horizons))
        return self._after_onset(rule, lambda scale: 1 - (cumhaz * scale).decay())

    def dead(self, times: Floats) -> Dual:
        """``p02(t)``: the chance of having died, by either path."""
        return self.dead_without_illness(times) + self.dead_after_illness(times)

    def time_alive(self, times: Floats) -> Dual:
        """The time lived: the integral of ``p00 + p01``."""
        return self.time_healthy(times) + self.time_ill(times)

    def time_ill(self, times: Floats) -> Dual:
        """The time lived ill: the integral over onsets u of ``p00(u) a_01(u) L(u)``.

        ``L(u)`` is the time that someone who falls ill at u lives before t. The onsets cut time
        into gaps, and each gap is integrated only once: ``L_i = l_i + c_i L_(i+1)``, where l is
        the time lived within gap i and c is the chance of surviving it. Under the semi-Markov
        clock the gaps are durations, l includes the survival up to the gap, and c is one.
        """
        evaluator = self.evaluator
        if self._is_plain_markov:
            return self._time_ill_on_graph(times)
        rule = self._onset_rule(times)
        if evaluator.onset_terms is not None:
            return self._time_ill_by_onset(rule)
        lower, upper = rule.gaps(self.semi_markov)
        over_gaps = evaluator.between(DEATH_AFTER_ILLNESS, lower, upper)
        # Where the intensity is huge, nobody lives beyond the first part of a gap.
        share_lived = np.minimum(1, _GAP_REACH * self.spread / over_gaps.value)
        reach = np.minimum(lower + (upper - lower) * share_lived, upper)
        nodes, weights = panel_nodes(lower, reach, OUTER_NODES)
        up_to_nodes = evaluator.between(
            DEATH_AFTER_ILLNESS,
            np.repeat(lower, OUTER_NODES, axis=1),
            by_row(np.minimum(nodes, upper[..., None])),
        )
        up_to_gaps = None
        if self.semi_markov:
            up_to_gaps = evaluator.between(DEATH_AFTER_ILLNESS, np.zeros(lower.shape), lower)
        gap_count = rule.onsets.shape[2]

        def left_to_live(scale: Any) -> Dual:
            lived = ((up_to_nodes * scale).decay().reshape(*nodes.shape) * weights).sum(2)
            if up_to_gaps is None:
                carries = (over_gaps * scale).decay()
            else:
                lived = lived * (up_to_gaps * scale).decay()
                carries = evaluator.constant(np.ones(lower.shape))
            sums = _backward_sums(lived.reshape(-1, gap_count), carries.reshape(-1, gap_count))
            return sums.reshape(len(times), -1)

        return self._after_onset(rule, left_to_live)

    def time_ill_if_ill(self, times: Floats) -> Dual:
        """The mean time lived ill before t, among those who fall ill by then."""
        ever_ill = self.ever_ill(times)
        return (self.time_ill(times) / ever_ill).zero_where(times == self.start)

    @property
    def _is_plain_markov(self) -> bool:
        """Whether the intensities are log-linear, and read neither the onset nor a frailty."""
        has_memory = self.semi_markov or self.evaluator.onset_terms is not None
        is_unscaled = all(scenario.has_unit_scales for scenario in self.scenarios)
        return self.evaluator.is_log_linear and is_unscaled and not has_memory

    def _time_ill_on_graph(self, times: Floats) -> Dual:
        """`time_ill` by the routine for any graph, which serves all the times in one pass."""
        all_healthy = np.array([1.0, 0, 0])
        course = Course(self.evaluator, _MOVES, all_healthy, self.start, np.tile(self.start, 3))
        time_ill = occupancy(course, times, "time_in_state")[:, :, 1]
        return self.mean(lambda scales: time_ill)

    def _time_ill_by_onset(self, rule: OnsetRule) -> Dual:
        """`time_ill` if the onset is a covariate, so that no two onsets share a gap's integral."""
        onsets, weights, horizons = map(by_row, rule)
        density = self._health(onsets, ONSET)

        def chance(scales: Scales) -> Dual:
            return (density(scales) * weights).zero_where(weights == 0)

        prognosis = replace(self._prognosis(onsets, onsets, chance), count=rule.onsets.shape[2])
        return prognosis.time_alive(horizons.reshape(-1, 1)).reshape(len(onsets), -1)

    def ill_since_start(self, present: Floats) -> Prognosis:
        """The prognosis from `present` after an onset at the start, under the same scenarios."""
        return self._prognosis(self.start, present, None)

    def ill_at(self, present: Floats, right: Floats, exact: Bools, horizon: Floats) -> Prognosis:
        """The prognosis of those who fall ill by `right`, and are still alive at `present`.

        An onset at u has the weight ``p00(u) a_01(u) exp(-A_12(u, present))``, so a row's weights
        add up to the chance of all that.

        Parameters
        ----------
        present, right : ndarray of shape (size, 1)
        exact : ndarray of bool, of shape (size, 1)
            The rows whose onset is known to be at the start. Their weights are only proportional.
        horizon : ndarray of shape (size, 1)
            The time that will be asked for, which may be infinite.

        Returns
        -------
        Prognosis
        """
        if exact.all():
            onsets = self.start
            intensity = self.evaluator.constant(np.zeros(onsets.shape))
        else:
            later = np.hstack([present, np.where(np.isinf(horizon), present, horizon)])
            onsets, weights, _ = map(by_row, self._onset_rule(right, later))
            intensity = (self.evaluator.hazard(ONSET, onsets) * weights).zero_where(weights == 0)
        intensity = intensity + exact
        healthy = self._health(onsets)
        cumhaz = self._dying(onsets, np.broadcast_to(present, onsets.shape))

        def chance(scales: Scales) -> Dual:
            survival = (cumhaz * scales[DEATH_AFTER_ILLNESS]).decay()
            return healthy(scales) * intensity * scales[ONSET] * survival

        if self.semi_markov or self.evaluator.onset_terms is not None:
            return self._prognosis(onsets, present, chance)
        # The future does not depend on the onset, so one case per row is enough.
        return self._prognosis(present, present, lambda scales: chance(scales).sum(1)[:, None])

    def _prognosis(
        self, onsets: Floats, present: Floats, chance: Callable[[Scales], Dual] | None
    ) -> Prognosis:
        """A case for each onset, of shape (size, count), whose weight is multiplied by `chance`."""
        count = onsets.shape[1]
        scenarios = []
        for scenario in self.scenarios:
            of_cases = scenario.repeated(count)
            if chance is not None:
                weight = chance(scenario.scales) * scenario.weight
                of_cases = replace(of_cases, weight=weight.reshape(-1, 1))
            scenarios.append(of_cases)
        start = np.broadcast_to(present, onsets.shape).reshape(-1, 1)
        clock_zero = onsets.reshape(-1, 1) if self.semi_markov else np.zeros(start.shape)
        evaluator = self.evaluator.at_onsets(onsets)
        return Prognosis(evaluator, start, clock_zero, scenarios, self.spread, count)

    def selection(self, times: Floats, ill: bool) -> list[Dual]:
        """Each scenario's weight times its chance of being healthy, or `ill`, at `times`."""
        if not ill:
            healthy = self._health(times)
            return [healthy(scenario.scales) * scenario.weight for scenario in self.scenarios]
        onsets, weights, horizons = map(by_row, self._onset_rule(times))
        density = self._health(onsets, ONSET)
        cumhaz = self._dying(onsets, horizons)
        chances = []
        for scenario in self.scenarios:
            survival = (cumhaz * scenario.scales[DEATH_AFTER_ILLNESS]).decay()
            terms = density(scenario.scales) * survival * (weights * scenario.weight)
            chances.append(terms.zero_where(weights == 0).sum(1).reshape(-1, 1))
        return chances

    def horizon(self, keys: Sequence[str], step: float, limit: Floats) -> tuple[Floats, bool]:
        """A time that stands for infinity: by then the states that `keys` leave have emptied.

        Parameters
        ----------
        keys : sequence of str
            The transitions that the quantity reads.
        step : float
            How far ahead to look first.
        limit : ndarray of shape (size, 1)
            The latest time allowed.

        Returns
        -------
        horizon : ndarray of shape (size, 1)
        emptied : bool
            Whether the states of all the rows have emptied by `limit`.
        """
        horizon, health_emptied = time_of_emptying(
            self._leaving_level, self.spread, self.start, step, limit
        )
        if DEATH_AFTER_ILLNESS not in keys:
            return horizon, health_emptied
        if self.evaluator.onset_terms is None:
            # The last to fall ill must have time to die.
            dying = partial(self._dying_level, horizon)
        else:
            dying = partial(self._outliving_level, horizon)
        horizon, illness_emptied = time_of_emptying(dying, self.spread, horizon, step, limit)
        return horizon, health_emptied and illness_emptied

    def _outliving_level(self, last_onset: Floats, times: Floats) -> Floats:
        """Minus the log of the largest chance of staying healthy until an onset, then alive."""
        onsets = self.start + (last_onset - self.start) * _TRIAL_ONSETS
        dying = self._dying_level(onsets, np.broadcast_to(times, onsets.shape))
        return np.min(self._leaving_level(onsets) + dying, axis=1, keepdims=True)

    def _leaving(self, times: Floats) -> dict[str, Dual]:
        """``A_01(s, t)`` and ``A_02(s, t)``."""
        return {key: self.evaluator.cumhaz(key, self.start, times) for key in FROM_HEALTHY}

    def _leaving_level(self, times: Floats) -> Floats:
        return np.sum([cumhaz.value for cumhaz in self._leaving(times).values()], axis=0)

    def _dying(self, onsets: Floats, times: Floats) -> Dual:
        """``A_12(u, t)``, after an onset at u."""
        if self.semi_markov:
            durations = np.maximum(times - onsets, 0)
            return self.evaluator.after_onsets(onsets, np.zeros(onsets.shape), durations)
        return self.evaluator.after_onsets(onsets, onsets, times)

    def _dying_level(self, onsets: Floats, times: Floats) -> Floats:
        return self._dying(onsets, times).value

    def _health(self, times: Floats, then: str | None = None) -> Callable[[Scales], Dual]:
        """``p00(t)``, times the intensity of any transition `then`, as a function of the scales."""
        leaving = self._leaving(times)

        def healthy(scales: Scales) -> Dual:
            return Dual.add_all(cumhaz * scales[key] for key, cumhaz in leaving.items()).decay()

        if then is None:
            return healthy
        intensity = self.evaluator.hazard(then, times)

        def density(scales: Scales) -> Dual:
            at_risk = healthy(scales)
            return (at_risk * intensity * scales[then]).zero_where(at_risk.value == 0)

        return density

    def _while_healthy(self, times: Floats, then: str | None) -> Dual:
        """The integral of ``p00``, times the intensity of any transition `then`."""
        cuts = self.evaluator.cuts(FROM_HEALTHY, self.start, times)
        levels = at_extreme_scales(self._leaving_level, self.spread)
        cuts = refined(self.evaluator, self.start, times, cuts, levels)

        def integrand(at: Floats) -> Dual:
            return self.mean(self._health(at, then))

        return self.evaluator.integral(integrand, FROM_HEALTHY, self.start, times, None, cuts)

    def _onset_rule(self, times: Floats, later: Floats | None = None) -> OnsetRule:
        """A rule over the onsets between the start and each time.

        The integrand depends on the time, so each pair of a row and a time has its own panels.
        With one time per row, `later` may hold others until which the illness is followed.
        """
        evaluator = self.evaluator
        size, time_count = times.shape
        keys = FROM_HEALTHY if self.semi_markov else TRANSITIONS
        starts = np.repeat(self.start, time_count, axis=0)
        ends = times.reshape(-1, 1)
        cuts = onset_cuts(
            evaluator, self.start, self.semi_markov, times, ends if later is None else later
        )

        def leaving(onsets: Floats) -> Floats:
            return self._leaving_level(onsets.reshape(size, -1)).reshape(onsets.shape)

        def surviving(onsets: Floats) -> Floats:
            # The later the onset, the likelier the survival: the sign makes this level rise.
            horizons = np.broadcast_to(ends, onsets.shape).reshape(size, -1)
            cumhaz = self.spread * self._dying_level(onsets.reshape(size, -1), horizons)
            return -np.minimum(cumhaz, _NO_SURVIVORS).reshape(onsets.shape)

        levels = [*at_extreme_scales(leaving, self.spread), surviving]
        if evaluator.onset_terms is not None:
            # A later onset may then also make the survival less likely.
            levels.append(lambda onsets: -surviving(onsets))
        edges = refined(evaluator, starts, ends, cuts, levels)
        lower = edges[:, :-1]
        upper = edges[:, 1:]
        nodes, weights = panel_nodes(lower, upper, OUTER_NODES, evaluator.singular(keys))
        onsets = np.clip(nodes, lower[..., None], upper[..., None]).reshape(size, time_count, -1)
        horizons = np.broadcast_to(times[..., None], onsets.shape)
        return OnsetRule(onsets, weights.reshape(onsets.shape), horizons)

    def _after_onset(self, rule: OnsetRule, outcome: Callable[[Any], Dual]) -> Dual:
        """The integral of the density of onset times an outcome, given the multiplier of 12."""
        density = self._health(by_row(rule.onsets), ONSET)
        integrand = self.mean(lambda scales: density(scales) * outcome(scales[DEATH_AFTER_ILLNESS]))
        terms = integrand.reshape(*rule.onsets.shape) * rule.weights
        return terms.zero_where(rule.weights == 0).sum(2)
