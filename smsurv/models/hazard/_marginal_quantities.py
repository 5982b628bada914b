"""The quantities of a marginal intensity, with or without a terminal event."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

from smsurv._saved import saved
from smsurv.prediction._one_hazard import HAZARD_QUANTITIES, Conditional, hazard_quantity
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

    def ratio_name(self, key: Hashable) -> str:
        return "rate ratio" if key == next(iter(self.hazards)) else "hazard ratio"

    def _of_death(self, which: str, key: Hashable) -> Quantity:
        if which == "mean":
            raise ValueError("which='mean' counts recurrences. For death, ask for 'survival'.")
        return hazard_quantity("hazard" if which == "intensity" else which, Conditional(key))

    def _of_recurrences(self, which: str, key: Hashable, deaths: list[Hashable]) -> Quantity:
        """A quantity of the intensity r among the living.

        With deaths, the mean number of events is the integral of ``r(s) S(s)``, where S is the
        survival from the start.
        """
        if which in ("survival", "rmst"):
            hint = f" For death, pass process={deaths[0]!r}." if deaths else ""
            raise ValueError(
                f"Recurrent events have no {which}: ask for 'intensity' or 'mean'.{hint}"
            )
        quantity = hazard_quantity("intensity" if which == "hazard" else which, Conditional(key))
        if not deaths:
            return quantity
        if which == "mean":
            formula = incidence(key, deaths)
            return replace(quantity, formula=formula, hazards=[key, *deaths], depth=2)
        is_rate = quantity.depth == 0
        at_risk = total_cumhaz(deaths) if is_rate else None
        return replace(quantity, at_risk=at_risk, at_risk_hazards=deaths)

    def _quantity(self, request: Request) -> Quantity:
        random = self._random(request)
        recurrent, *deaths = self.hazards
        if request.process in (None, "recurrent"):
            quantity = self._of_recurrences(request.which, recurrent, deaths)
        else:
            key = find_key(["recurrent", *deaths], request.process, "process")
            quantity = self._of_death(request.which, key)
        return replace(quantity, random=random)
