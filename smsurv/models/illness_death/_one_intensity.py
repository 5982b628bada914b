"""One intensity of the illness-death model, among those who are at risk of it at the start."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smsurv._types import Floats
from smsurv.models.illness_death._chances import Chances
from smsurv.models.illness_death._onset_argument import GivenOnset, OnsetBounds
from smsurv.models.illness_death._onset_evaluator import OnsetEvaluator, as_onset_evaluator
from smsurv.models.illness_death._states import FROM_ILL, Scenario, mean_over
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._quantity import Formula, Quantity


@dataclass(frozen=True, eq=False)
class OneIntensity:
    """The formulas of the transition `key`.

    Attributes
    ----------
    unscaled : Quantity
        Its hazard, log hazard or cumulative hazard, at a frailty of one.
    given : GivenOnset or None
        The argument ``onset``.
    """

    key: str
    unscaled: Quantity
    chances: Chances
    given: GivenOnset | None

    @property
    def _is_of_the_ill(self) -> bool:
        return self.key in FROM_ILL

    def _onset(self, evaluator: OnsetEvaluator) -> OnsetBounds | None:
        return evaluator.onsets(self.given) if self._is_of_the_ill else None

    def at_onset(
        self, formula: Formula, evaluator: HazardEvaluator, start: Floats, times: Floats
    ) -> Dual:
        """A formula, with each row at its own onset if it has one."""
        evaluator = as_onset_evaluator(evaluator)
        onset = self._onset(evaluator)
        if onset is not None:
            evaluator = evaluator.at_onsets(onset.left)
        return formula(evaluator, start, times)

    def _scenarios(self, evaluator: OnsetEvaluator, start: Floats) -> Sequence[Scenario]:
        """The frailties of those who are at risk at the start."""
        chances = self.chances
        onset = self._onset(evaluator)
        if onset is None:
            # On the semi-Markov clock the start is a duration, which selects nobody.
            is_duration = chances.semi_markov and self._is_of_the_ill
            selected_at = np.zeros(start.shape) if is_duration else start
            return chances.at_start(evaluator, selected_at, self._is_of_the_ill).scenarios
        present = onset.left + start if chances.semi_markov else np.maximum(onset.left, start)
        return chances.ill_since(evaluator, onset, present, present).scenarios

    def scaled(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The `unscaled` quantity, times the mean multiplier of those at risk at the start."""
        scenarios = self._scenarios(as_onset_evaluator(evaluator), start)
        one = evaluator.constant(np.ones(start.shape))
        scale = mean_over(scenarios, lambda scales: one * scales[self.key])
        values = self.at_onset(self.unscaled.formula, evaluator, start, times)
        return values * scale if self.unscaled.log_of is None else values + scale.log()
