"""The quantities of cause-specific hazards."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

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
    selector = "cause"

    def choices(self) -> Sequence[str]:
        return (*HAZARD_QUANTITIES, "cif")

    def distribution(self, cause: Any) -> str:
        return "survival" if cause is None else "cif"

    def states(self) -> list[tuple[str, dict[str, Any]]]:
        causes = [(f"cause {key}", {"which": "cif", "cause": key}) for key in self.hazards]
        return [*causes, ("event-free", {"which": "survival"})]

    def _quantity(self, request: Request) -> Quantity:
        keys, which, random = list(self.hazards), request.which, self._random(request)
        every = total_cumhaz(keys)
        if request.cause is None and which in ("cumhaz", "survival", "rmst"):
            label, formula, link, depth = {
                "cumhaz": ("cumulative hazard of any cause", every, "log", 1),
                "survival": ("event-free survival", every, "cumhaz", 1),
                "rmst": (
                    "restricted mean event-free time",
                    restricted_mean(every, keys),
                    "identity",
                    2,
                ),
            }[which]
            return Quantity(label, formula, link, keys, depth, random=random)
        key = find_key(keys, request.cause, "cause")
        if which == "cif":
            label = f"cumulative incidence of cause {key}"
            return Quantity(label, incidence(key, keys), "loglog", keys, 2, random=random)
        own = hazard_quantity(which, Conditional(key), random=random)
        at_risk = None if own.at_risk is None else every
        return replace(
            own, label=f"{own.label} of cause {key}", at_risk=at_risk, at_risk_hazards=keys
        )
