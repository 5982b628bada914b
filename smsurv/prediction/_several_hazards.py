"""The quantities of models with several hazards on the same rows."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from smsurv._messages import listing, show
from smsurv._types import Floats
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._one_hazard import check_frailty_applies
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
    """The sum of the cumulative hazards `keys` from the start."""

    def formula(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        return Dual.add_all(evaluator.cumhaz(key, start, times) for key in keys)

    return formula


def incidence(key: Hashable, ending: Sequence[Hashable]) -> Formula:
    """The expected number of events of one kind, which other events put a stop to.

    That is the integral of ``h(s) exp(-sum_j H_j(start, s))`` over s from the start to t.

    Parameters
    ----------
    key : hashable
        The hazard h of the events that are counted.
    ending : sequence
        The hazards j that end the time at risk. If `key` is among them, the result is a cumulative
        incidence.

    Returns
    -------
    Formula
    """
    ending_cumhaz = total_cumhaz(ending)
    keys = list(dict.fromkeys([key, *ending]))

    def formula(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        rate = partial(evaluator.hazard, key)
        decay = partial(ending_cumhaz, evaluator, start)
        return evaluator.incidence(rate, decay, keys, start, times)

    return formula


@dataclass(frozen=True, eq=False)
class SeveralHazards(Quantities):
    """The base of the quantities of a model with several hazards."""

    def _random(self, request: Request) -> bool:
        """Whether ``re()`` terms count, after checking that ``frailty=`` applies to them."""
        check_frailty_applies(request.frailty, has_frailty=False, has_random=self.has_random)
        return request.frailty == "group"
