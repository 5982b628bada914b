"""The quantities of models with several hazards on the same rows."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from smsurv._messages import listing, show
from smsurv._types import Floats
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._one_hazard import (
    HAZARD_QUANTITIES,
    Conditional,
    frailty_view,
    hazard_quantity,
    restricted_mean,
)
from smsurv.prediction._quantity import Formula, Quantities, Quantity, Request


def find_key(keys: Sequence[Hashable], value: Any, name: str) -> Hashable:
    """The hazard that ``cause=``, ``process=`` or ``transition=`` names."""
    if value is None:
        raise ValueError(f"Say which is meant: pass {name}= with one of {listing(keys)}.")
    for key in keys:
        if key == value or str(key) == str(value):
            return key
    raise ValueError(f"{name} must be one of {listing(keys)}, not {show(value)}.")


def total_cumhaz(keys: Sequence[Hashable]) -> Formula:
    def formula(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        first, *others = (evaluator.cumhaz(key, start, times) for key in keys)
        return sum(others, first)

    return formula


def incidence(key: Hashable, ending: Sequence[Hashable]) -> Formula:
    """The expected number of events of one kind, which the events `ending` put a stop to."""
    decay, keys = total_cumhaz(ending), list(dict.fromkeys([key, *ending]))

    def formula(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        return evaluator.incidence(
            lambda at: evaluator.hazard(key, at),
            lambda at: decay(evaluator, start, at),
            keys,
            start,
            times,
        )

    return formula


@dataclass(frozen=True, eq=False)
class SeveralHazards(Quantities):
    def _random(self, request: Request) -> bool:
        """Whether ``re()`` terms count, after checking that ``frailty=`` applies."""
        most = max(self.hazards, key=lambda key: self.hazards[key].design.has_random)
        return bool(frailty_view(most, self.hazards[most], None, request.frailty)[1].get("random"))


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
