"""The quantities of an excess hazard: beside the other causes of death, or as a ratio to them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from smsurv._saved import saved
from smsurv._types import Floats
from smsurv.lifetable._match import MatchedLifeTable
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._excess import (
    EXCESS_STATES,
    TAIL_ARGUMENTS,
    WITH_OTHER_CAUSES,
    excess_quantity,
)
from smsurv.prediction._one_hazard import (
    HazardQuantities,
    frailty_view,
    hazard_quantity,
)
from smsurv.prediction._quantity import Quantity, Request


@saved("excess_family", "hazards time_names frailty noun population", added="timeless")
@dataclass(frozen=True, eq=False)
class ExcessQuantities(HazardQuantities):
    """An additive excess hazard; `population` is None where the rates came as a column."""

    noun: str = "excess "
    population: MatchedLifeTable | None = None

    net = True
    takes = TAIL_ARGUMENTS

    def choices(self) -> Sequence[str]:
        return (*super().choices(), *WITH_OTHER_CAUSES)

    def ratio_name(self, key: Hashable) -> str:
        return "excess hazard ratio"

    def states(self) -> list[tuple[str, dict[str, Any]]]:
        return EXCESS_STATES

    def _quantity(self, request: Request) -> Quantity:
        hazard = self.hazards[None]
        view, needs = frailty_view(None, hazard, self.frailty, request.frailty)
        return excess_quantity(request, view, hazard, self.population, **needs)


@saved("ratio_family", "hazards time_names frailty noun", added="timeless")
@dataclass(frozen=True, eq=False)
class RatioQuantities(HazardQuantities):
    """A multiplicative model, which has no survival of its own."""

    default = "ratio"
    modelled_rate = "ratio"

    def choices(self) -> Sequence[str]:
        return ("ratio", "log_ratio")

    def ratio_name(self, key: Hashable) -> str:
        return "relative mortality ratio"

    def _quantity(self, request: Request) -> Quantity:
        view, needs = frailty_view(None, self.hazards[None], self.frailty, request.frailty)
        ratio = hazard_quantity("intensity", view, **needs)
        if request.which == "ratio":
            return replace(ratio, label="mortality ratio", null_value=1.0)

        def log_ratio(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
            return ratio.formula(evaluator, start, times).log()

        return replace(
            ratio,
            label="log mortality ratio",
            formula=log_ratio,
            link="identity",
            log_of="ratio",
            null_value=0.0,
        )
