"""The people whom a prediction is for, given their state at the start and their frailties."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from smsurv._types import Floats
from smsurv.models.illness_death._fitted_effects import FittedEffects
from smsurv.models.illness_death._occupancy import Occupancy
from smsurv.models.illness_death._onset_argument import OnsetBounds
from smsurv.models.illness_death._onset_evaluator import OnsetEvaluator
from smsurv.models.illness_death._prognosis import Prognosis
from smsurv.models.illness_death._states import Scenario, divided
from smsurv.prediction._dual import Dual


def _reweighted(scenarios: Sequence[Scenario], weights: Sequence[Dual]) -> list[Scenario]:
    return [
        replace(scenario, weight=weight)
        for scenario, weight in zip(scenarios, weights, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Chances:
    """A model under one choice of ``frailty=``. Its methods take times of shape (size, 1).

    Attributes
    ----------
    frailty : {"zero", "marginal", "group"}
    effects : FittedEffects or None
    semi_markov : bool
    memory : bool
        Whether the intensity of 12 depends on the onset, through its clock or as a covariate.
    """

    frailty: str
    effects: FittedEffects | None
    semi_markov: bool
    memory: bool

    @property
    def marginal(self) -> bool:
        """Whether frailties are averaged over, so that a person's past says something of them."""
        return self.frailty == "marginal" and self.effects is not None

    def weighs_onsets(self, exact: bool) -> bool:
        """Whether the prognosis after a given onset needs the intensities of the healthy."""
        return self.marginal or (self.memory and not exact)

    def _unselected(self, evaluator: OnsetEvaluator, start: Floats) -> Occupancy:
        if self.effects is None or self.frailty == "zero":
            return Occupancy(evaluator, start, self.semi_markov, [Scenario()])
        if self.frailty == "group":
            scenarios, spread = self.effects.of_groups(evaluator)
        else:
            scenarios, spread = self.effects.prior(evaluator)
        return Occupancy(evaluator, start, self.semi_markov, scenarios, spread)

    def at_start(self, evaluator: OnsetEvaluator, start: Floats, ill: bool = False) -> Occupancy:
        """People who are healthy at the start, or else `ill` since an unknown time."""
        occupancy = self._unselected(evaluator, start)
        if not (self.marginal and start.any()):
            return occupancy
        # By Bayes' rule, the state at the start says something of the frailties.
        chances = replace(occupancy, start=np.zeros(start.shape)).selection(start, ill)
        scenarios = divided(_reweighted(occupancy.scenarios, chances), Dual.add_all(chances))
        return replace(occupancy, scenarios=scenarios)

    def newly_ill(self, evaluator: OnsetEvaluator, start: Floats) -> Prognosis:
        """People with an onset at the start, and the frailties of all who are ill then."""
        return self.at_start(evaluator, start, ill=True).ill_since_start(start)

    def ill_since(
        self, evaluator: OnsetEvaluator, onset: OnsetBounds, start: Floats, horizon: Floats
    ) -> Prognosis:
        """People who fell ill within some bounds and are alive at the start, up to a horizon."""
        exact = onset.left == onset.right
        if not self.weighs_onsets(bool(exact.all())):
            return self._unselected(evaluator, onset.left).ill_since_start(start)
        prognosis = self.at_start(evaluator, onset.left).ill_at(start, onset.right, exact, horizon)
        return prognosis.divided_by(prognosis.total_weight())

    def alive(
        self, evaluator: OnsetEvaluator, last_healthy: Floats, present: Floats
    ) -> tuple[Occupancy, Prognosis]:
        """People who are alive at `present`: the healthy and the ill, weighted by their shares."""
        occupancy = self.at_start(evaluator, last_healthy)
        still_healthy = occupancy.selection(present, ill=False)
        exact = np.zeros(present.shape, dtype=bool)
        ill = occupancy.ill_at(present, present, exact, present)
        alive = Dual.add_all(still_healthy) + ill.total_weight()
        scenarios = divided(_reweighted(occupancy.scenarios, still_healthy), alive)
        return replace(occupancy, start=present, scenarios=scenarios), ill.divided_by(alive)
