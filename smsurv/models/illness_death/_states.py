"""The transitions of the illness-death model, and the multipliers that frailties give them.

The states are 0 (healthy), 1 (ill) and 2 (dead).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from smsurv._types import Floats
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator

ONSET = "01"
DIRECT_DEATH = "02"
DEATH_AFTER_ILLNESS = "12"
FROM_HEALTHY = (ONSET, DIRECT_DEATH)
FROM_ILL = (DEATH_AFTER_ILLNESS,)
TRANSITIONS = (*FROM_HEALTHY, *FROM_ILL)

# exp(-30) of those at the start are left at a horizon that stands for infinity.
_NEGLIGIBLE = 30
# Each try at such a horizon reaches this many times as far as the last.
_HORIZON_GROWTH = 1.5

# The multiplier of each transition's intensity: a number, or a dual or array of shape (size, 1).
Scales = Mapping[str, Any]
# From times to a cumulative intensity, by which panels are refined.
Level = Callable[[Floats], Floats]


def unit_scales() -> dict[str, Any]:
    """The multipliers that leave every intensity as it is."""
    return dict.fromkeys(TRANSITIONS, 1)


def _repeated(values: Any, count: int) -> Any:
    """Each row of a dual or an array `count` times. A number stands for all the rows."""
    if isinstance(values, Dual):
        return values[np.repeat(np.arange(len(values.value)), count)]
    return np.repeat(values, count, axis=0) if np.ndim(values) else values


@dataclass(frozen=True, eq=False)
class Scenario:
    """One value of the frailties: the multipliers that it gives, and its weight in an average."""

    scales: Scales = field(default_factory=unit_scales)
    weight: Any = 1

    @property
    def has_unit_scales(self) -> bool:
        """Whether it leaves every intensity as it is, in all the rows."""
        return all(isinstance(scale, int) and scale == 1 for scale in self.scales.values())

    def repeated(self, count: int) -> "Scenario":
        """The same with each row `count` times."""
        scales = {key: _repeated(scale, count) for key, scale in self.scales.items()}
        return Scenario(scales, _repeated(self.weight, count))


def mean_over(scenarios: Sequence[Scenario], quantity: Callable[[Scales], Dual]) -> Dual:
    """The weighted sum over some scenarios of a function of their multipliers."""
    return Dual.add_all(quantity(scenario.scales) * scenario.weight for scenario in scenarios)


def divided(scenarios: Sequence[Scenario], total: Dual) -> list[Scenario]:
    """Some scenarios, with their weights divided by a total."""
    return [Scenario(scenario.scales, scenario.weight / total) for scenario in scenarios]


def at_extreme_scales(level: Level, spread: float) -> list[Level]:
    """A cumulative intensity under a small, a typical and a large multiplier."""

    def scaled(scale: float, times: Floats) -> Floats:
        return scale * level(times)

    return [partial(scaled, scale) for scale in sorted({1, spread, 1 / spread})]


def refined(
    evaluator: HazardEvaluator, start: Floats, times: Floats, cuts: Floats, levels: Sequence[Level]
) -> Floats:
    """Edges of panels that are short enough for ``exp(-level)``, for each of the levels."""
    for level in levels:
        cuts = evaluator.edges(start, times, cuts, level)
    return cuts


def time_of_emptying(
    level: Level, spread: float, since: Floats, step: float, limit: float | Floats
) -> tuple[Floats, bool]:
    """Each row's time by which a state has emptied, and whether all have by `limit`.

    `level` is the cumulative intensity of leaving the state, and the search first looks `step`
    ahead of `since`. The multipliers of that intensity mostly lie within `spread` of one.
    """
    end = since
    occupied = np.ones(since.shape, dtype=bool)
    while (occupied & (end < limit)).any():
        end = np.where(occupied, np.minimum(since + step, limit), end)
        step *= _HORIZON_GROWTH
        occupied &= level(end) < _NEGLIGIBLE * spread
    return end, not occupied.any()
