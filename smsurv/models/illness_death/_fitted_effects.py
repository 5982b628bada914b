"""The fitted frailties of an illness-death model, as the scenarios that a prediction averages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._saved import saved
from smsurv._types import Floats
from smsurv.formula._expression import Expression
from smsurv.likelihood._transition_effects import FrailtyStructure, normal_grid
from smsurv.models.illness_death._states import TRANSITIONS, Scenario, unit_scales
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._one_hazard import group_effects

# Gauss-Hermite points per effect, by the number of effects: their product bounds the cost.
_POINTS_PER_EFFECT = {1: 25, 2: 13, 3: 9}
# Points of that grid with less weight than this are left out.
_SMALLEST_WEIGHT = 1e-11


class Mixture(NamedTuple):
    """Scenarios, whose multipliers mostly lie within the factor `spread` of one."""

    scenarios: list[Scenario]
    spread: float


@saved("fitted_effects", "structure first group means")
@dataclass(frozen=True, eq=False)
class FittedEffects:
    """Shared random effects ``b = L xi``, where xi is standard normal.

    Attributes
    ----------
    structure : FrailtyStructure
        The transition that carries each effect, and the entries of L that are free.
    first : int
        The place of the first of those entries among the raw coefficients.
    group : Expression
    means : DataFrame or None
        Each group's predicted effects; None if they were not saved.
    """

    structure: FrailtyStructure
    first: int
    group: Expression
    means: pd.DataFrame | None

    @property
    def positions(self) -> list[int]:
        """The places of the entries of L among the raw coefficients."""
        return list(range(self.first, self.first + len(self.structure.entries)))

    def of_groups(self, evaluator: HazardEvaluator) -> Mixture:
        """The one scenario in which each row has the predicted effects of its group."""
        means = group_effects(self.group, self.means, evaluator)
        scales = unit_scales()
        for effect, carrier in enumerate(self.structure.carriers):
            scales[TRANSITIONS[carrier]] = np.exp(means[:, [effect]])
        return Mixture([Scenario(scales)], float(np.exp(np.abs(means).max())))

    def _scales_at(self, entries: Sequence[Dual], xi: Floats) -> dict[str, Any]:
        """The multipliers ``exp(L xi)``, given the free entries of L."""
        scales = unit_scales()
        for effect, carrier in enumerate(self.structure.carriers):
            terms = [
                entry * xi[column]
                for entry, (row, column) in zip(entries, self.structure.entries, strict=True)
                if row == effect
            ]
            scales[TRANSITIONS[carrier]] = Dual.add_all(terms).exp()
        return scales

    def prior(self, evaluator: HazardEvaluator) -> Mixture:
        """The distribution of the effects at time 0, on a Gauss-Hermite grid of xi."""
        effect_count = len(self.structure)
        points, weights = normal_grid(effect_count, _POINTS_PER_EFFECT[effect_count])
        kept = weights > _SMALLEST_WEIGHT
        weights = weights[kept] / weights[kept].sum()
        entries = [evaluator.extra(position) for position in self.positions]
        scenarios = [
            Scenario(self._scales_at(entries, xi), weight)
            for xi, weight in zip(points[kept], weights, strict=True)
        ]
        total_variance = sum(entry.value**2 for entry in entries)
        return Mixture(scenarios, float(np.exp(2 * np.sqrt(total_variance).max())))
