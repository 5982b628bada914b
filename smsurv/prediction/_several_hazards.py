"""The quantities of models with several hazards on the same rows."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from smsurv._messages import listing, show
from smsurv._types import Floats
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._one_hazard import (
    frailty_view,
)
from smsurv.prediction._quantity import Formula, Quantities, Request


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
