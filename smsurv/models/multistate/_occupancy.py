"""Transition probabilities and life expectancies of the illness-death model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smsurv._types import Floats
from smsurv.hazard._panels import panel_nodes
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import OUTER_NODES, HazardEvaluator

TRANSITIONS = ("01", "02", "12")
# exp(-30) of those at the start are left at a horizon that stands for infinity.
_NEGLIGIBLE = 30


@dataclass(frozen=True, eq=False)
class Scenario:
    """Multipliers of the three intensities, and their weight in an average.

    Each is a number, or a dual or an array of shape (size, 1).
    """

    scales: Sequence[Any] = (1, 1, 1)
    weight: Any = 1


def _backward_sums(terms: Dual, carries: Dual) -> Dual:
    """Solve ``x[i] = terms[i] + carries[i] * x[i + 1]`` along the second axis, by doubling."""
    step = 1
    while step < terms.value.shape[1]:
        terms = Dual.concatenate(
            [terms[:, :-step] + carries[:, :-step] * terms[:, step:], terms[:, -step:]], 1
        )
        carries = Dual.concatenate([carries[:, :-step] * carries[:, step:], carries[:, -step:]], 1)
        step *= 2
    return terms


class Occupancy:
    """A cohort's chances from `start`, averaged over scenarios.

    The scenarios' multipliers mostly lie within a factor `spread` of one.
    """

    def __init__(
        self,
        evaluator: HazardEvaluator,
        start: Floats,
        semi_markov: bool,
        scenarios: Sequence[Scenario],
        spread: float = 1,
    ) -> None:
        self.evaluator, self.start, self.semi_markov = evaluator, start, semi_markov
        self.scenarios, self.spread = scenarios, spread

    def mean(self, quantity: Callable[[Sequence[Any]], Dual]) -> Dual:
        first, *others = (quantity(own.scales) * own.weight for own in self.scenarios)
        return sum(others, first)

    def _leaving(self, times: Floats) -> list[Dual]:
        return [self.evaluator.cumhaz(key, self.start, times) for key in TRANSITIONS[:2]]

    def dying(self, onsets: Floats, times: Floats) -> Dual:
        """The cumulative intensity of 12 up to `times`, after an onset at `onsets`."""
        if self.semi_markov:
            return self.evaluator.between("12", 0 * onsets, np.maximum(times - onsets, 0))
        return self.evaluator.between("12", onsets, times)

    def _health(self, times: Floats, then: str | None = None) -> Callable[[Sequence[Any]], Dual]:
        """Being healthy at `times`, times the intensity of the transition `then`."""
        (ill, dead), rate = (
            self._leaving(times),
            None if then is None else self.evaluator.hazard(then, times),
        )

        def quantity(scales: Sequence[Any]) -> Dual:
            healthy = (ill * scales[0] + dead * scales[1]).decay()
            if rate is None:
                return healthy
            return (healthy * rate * scales[TRANSITIONS.index(then)]).zero_where(healthy.value == 0)

        return quantity

    def _scaled(self, level: Callable[[Floats], Floats]) -> list[Callable[[Floats], Floats]]:
        scales = {1, self.spread, 1 / self.spread}
        return [lambda at, scale=scale: scale * level(at) for scale in sorted(scales)]  # type: ignore[misc]

    def _refined(
        self,
        start: Floats,
        times: Floats,
        cuts: Floats,
        levels: Sequence[Callable[[Floats], Floats]],
    ) -> Floats:
        for level in levels:
            cuts = self.evaluator.edges(start, times, cuts, level)
        return cuts

    def _left(self, times: Floats) -> Floats:
        return sum(own.value for own in self._leaving(times))  # type: ignore[return-value]

    def healthy(self, times: Floats) -> Dual:
        return self.mean(self._health(times))

    def while_healthy(self, times: Floats, then: str | None) -> Dual:
        """The time lived healthy, or the chance of leaving health by the transition `then`."""
        keys, start = TRANSITIONS[:2], self.start
        cuts = self._refined(
            start, times, self.evaluator.cuts(keys, start, times), self._scaled(self._left)
        )
        return self.evaluator.integral(
            lambda at: self.mean(self._health(at, then)), keys, start, times, None, cuts
        )

    def staying_ill(self, times: Floats) -> Dual:
        cumhaz = self.dying(self.start, times)
        return self.mean(lambda scales: (cumhaz * scales[2]).decay())

    def time_from_ill(self, times: Floats) -> Dual:
        start, times = (
            (0 * self.start, times - self.start) if self.semi_markov else (self.start, times)
        )
        own = Occupancy(self.evaluator, start, False, self.scenarios)
        levels = self._scaled(lambda at: own.dying(start, at).value)
        cuts = self._refined(start, times, self.evaluator.cuts(["12"], start, times), levels)
        return self.evaluator.integral(own.staying_ill, ["12"], start, times, None, cuts)

    def _onsets(self, times: Floats) -> tuple[Floats, Floats, Floats]:
        """Nodes, weights and the horizon, of shape (size, T, nodes), to integrate over onsets."""
        evaluator, (size, count) = self.evaluator, times.shape
        keys = TRANSITIONS[:2] if self.semi_markov else TRANSITIONS
        start, ends = np.repeat(self.start, count, axis=0), times.reshape(-1, 1)
        cuts = [np.repeat(evaluator.cuts(keys, self.start, times), count, axis=0)]
        if self.semi_markov:
            durations = evaluator.cuts(["12"], 0 * self.start, times - self.start, graded=False)
            cuts.append(ends - np.repeat(durations, count, axis=0))
            cuts += (
                [ends - (ends - start) * 0.2 ** np.arange(1, 13)]
                if evaluator.singular(["12"])
                else []
            )

        def leaving(at: Floats) -> Floats:
            return self._left(at.reshape(size, -1)).reshape(at.shape)

        def surviving(at: Floats) -> Floats:
            horizons = np.broadcast_to(ends, at.shape).reshape(size, -1)
            return -np.minimum(
                self.spread * self.dying(at.reshape(size, -1), horizons).value, 40
            ).reshape(at.shape)

        edges = self._refined(start, ends, np.hstack(cuts), [*self._scaled(leaving), surviving])
        nodes, weights = panel_nodes(
            edges[:, :-1], edges[:, 1:], OUTER_NODES, evaluator.singular(keys)
        )
        nodes = np.clip(nodes, edges[:, :-1, None], edges[:, 1:, None]).reshape(size, count, -1)
        return nodes, weights.reshape(nodes.shape), np.broadcast_to(times[..., None], nodes.shape)

    def _after_onset(self, nodes: Floats, weights: Floats, outcome: Callable[[Any], Dual]) -> Dual:
        """The integral of the density of onset times an outcome, given the multiplier of 12."""
        density = self._health(nodes.reshape(len(nodes), -1), "01")
        terms = self.mean(lambda scales: density(scales) * outcome(scales[2])).reshape(*nodes.shape)
        return (terms * weights).zero_where(weights == 0).sum(2)

    def ill(self, times: Floats, alive: bool) -> Dual:
        """The chance of having fallen ill and of being alive at `times`, or dead."""
        nodes, weights, ends = self._onsets(times)
        cumhaz = self.dying(nodes.reshape(len(nodes), -1), ends.reshape(len(nodes), -1))
        return self._after_onset(
            nodes, weights, lambda z: (cumhaz * z).decay() if alive else 1 - (cumhaz * z).decay()
        )

    def selection(self, times: Floats, ill: bool) -> list[Dual]:
        """Each scenario's weight times its chance of being healthy, or ill, at `times`."""
        if not ill:
            healthy = self._health(times)
            return [healthy(own.scales) * own.weight for own in self.scenarios]
        nodes, weights, ends = (own[:, 0] for own in self._onsets(times))
        density, cumhaz = self._health(nodes, "01"), self.dying(nodes, ends)
        terms = (
            density(own.scales) * (cumhaz * own.scales[2]).decay() * (weights * own.weight)
            for own in self.scenarios
        )
        return [own.zero_where(weights == 0).sum(1).reshape(-1, 1) for own in terms]

    def time_ill(self, times: Floats) -> Dual:
        """The time lived ill. What each onset has left to live is summed from gap to gap."""
        (nodes, weights, ends), evaluator, size = self._onsets(times), self.evaluator, len(times)
        lower, upper = nodes, np.concatenate([nodes[..., 1:], ends[..., :1]], axis=2)
        if self.semi_markov:
            lower, upper = ends - upper, ends - lower
        lower, upper = lower.reshape(size, -1), np.maximum(lower, upper).reshape(size, -1)
        gaps = evaluator.between("12", lower, upper)
        # Where the intensity is huge, nobody lives beyond the first part of a gap.
        reach = lower + (upper - lower) * np.minimum(1, 16 * self.spread / gaps.value)
        inner, inner_weights = panel_nodes(lower, np.minimum(reach, upper), OUTER_NODES)
        within = evaluator.between(
            "12",
            np.repeat(lower, OUTER_NODES, axis=1),
            np.minimum(inner, upper[..., None]).reshape(size, -1),
        )
        before = evaluator.between("12", 0 * lower, lower) if self.semi_markov else None

        def left_to_live(scale: Any) -> Dual:
            lived = ((within * scale).decay().reshape(*inner.shape) * inner_weights).sum(2)
            carries = (gaps * scale).decay()
            if before is not None:
                lived, carries = (
                    lived * (before * scale).decay(),
                    evaluator.constant(np.ones(lower.shape)),
                )
            count = nodes.shape[2]
            return _backward_sums(lived.reshape(-1, count), carries.reshape(-1, count)).reshape(
                size, -1
            )

        return self._after_onset(nodes, weights, left_to_live)

    def horizon(self, healthy: bool, ill: bool, step: float, limit: float) -> tuple[Floats, bool]:
        """Each row's time by which those states have emptied, and whether all do so by `limit`."""
        end, reached = self.start, True
        for needed, level in (
            (healthy, lambda _, at: self._left(at)),
            (ill, lambda since, at: self.dying(since, at).value),
        ):
            since, width = end, step
            short = np.full(end.shape, needed)
            while (short & (end < limit)).any():
                end, width = np.where(short, np.minimum(since + width, limit), end), 1.5 * width
                short &= level(since, end) < _NEGLIGIBLE * self.spread
            reached &= not short.any()
        return end, reached
