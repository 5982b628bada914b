"""The quantities of a marginal intensity, with or without a terminal event."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from smsurv._saved import saved
from smsurv.prediction._one_hazard import (
    HAZARD_QUANTITIES,
    Conditional,
    hazard_quantity,
)
from smsurv.prediction._quantity import Quantity, Request
from smsurv.prediction._several_hazards import SeveralHazards, find_key, incidence, total_cumhaz


@saved("intensity_family", "hazards time_names")
@dataclass(frozen=True, eq=False)
class IntensityQuantities(SeveralHazards):
    """Recurrent events, first among the hazards, and perhaps death."""

    default = "intensity"
    default_average = "mean"
    selector = "process"

    def choices(self) -> Sequence[str]:
        return ("intensity", "mean", *HAZARD_QUANTITIES)

    def _quantity(self, request: Request) -> Quantity:
        (key, *deaths), which, random = self.hazards, request.which, self._random(request)
        if request.process not in (None, "recurrent"):
            key = find_key(["recurrent", *deaths], request.process, "process")
            if which == "mean":
                raise ValueError("which='mean' counts recurrences. For death, ask for 'survival'.")
            return hazard_quantity(
                "hazard" if which == "intensity" else which, Conditional(key), random=random
            )
        if which in ("survival", "rmst"):
            hint = f" For death, pass process={deaths[0]!r}." if deaths else ""
            raise ValueError(
                f"Recurrent events have no {which}: ask for 'intensity' or 'mean'.{hint}"
            )
        own = hazard_quantity(
            "intensity" if which == "hazard" else which, Conditional(key), random=random
        )
        if deaths and which == "mean":
            return replace(own, formula=incidence(key, deaths), hazards=[key, *deaths], depth=2)
        at_risk = total_cumhaz(deaths) if deaths and not own.depth else None
        return replace(own, at_risk=at_risk, at_risk_hazards=deaths)
