"""The quantities of cause-specific hazards."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from smsurv._labels import Phrase
from smsurv._saved import saved
from smsurv.prediction._one_hazard import (
    HAZARD_QUANTITIES,
    Conditional,
    hazard_quantity,
    restricted_mean,
)
from smsurv.prediction._quantity import Quantity, Request
from smsurv.prediction._several_hazards import SeveralHazards, find_key, incidence, total_cumhaz


@saved("competing_family", "hazards time_names")
@dataclass(frozen=True, eq=False)
class CompetingQuantities(SeveralHazards):
    """One hazard per cause. Without ``cause=``, a quantity is that of an event of any cause."""

    selector = "cause"

    def choices(self) -> Sequence[str]:
        return (*HAZARD_QUANTITIES, "cif")

    def distribution(self, cause: Any) -> str:
        return "survival" if cause is None else "cif"

    def states(self) -> list[tuple[str, dict[str, Any]]]:
        causes = [(f"cause {key}", {"which": "cif", "cause": key}) for key in self.hazards]
        return [*causes, ("event-free", {"which": "survival"})]

    def _of_any_cause(self, which: str) -> Quantity | None:
        """A quantity of the sum of the hazards; None for one that needs a cause."""
        keys = list(self.hazards)
        cumhaz = total_cumhaz(keys)
        match which:
            case "cumhaz":
                return Quantity("cumulative hazard of any cause", cumhaz, "log", keys)
            case "survival":
                return Quantity("event-free survival", cumhaz, "cumhaz", keys)
            case "rmst":
                formula = restricted_mean(cumhaz, keys)
                return Quantity("restricted mean event-free time", formula, "identity", keys, 2)
        return None

    def _of_one_cause(self, which: str, cause: Any) -> Quantity:
        keys = list(self.hazards)
        key = find_key(keys, cause, "cause")
        if which == "cif":
            quantity = Quantity("cumulative incidence", incidence(key, keys), "loglog", keys, 2)
        else:
            quantity = hazard_quantity(which, Conditional(key))
            # An event of any cause ends the time at risk.
            at_risk = None if quantity.at_risk is None else total_cumhaz(keys)
            quantity = replace(quantity, at_risk=at_risk, at_risk_hazards=keys)
        label = Phrase(f"{quantity.label} of cause {key}", quantity.label, outcome=("cause", key))
        return replace(quantity, label=label, common_label=quantity.label)

    def _quantity(self, request: Request) -> Quantity:
        random = self._random(request)
        quantity = self._of_any_cause(request.which) if request.cause is None else None
        if quantity is None:
            quantity = self._of_one_cause(request.which, request.cause)
        return replace(quantity, random=random)
