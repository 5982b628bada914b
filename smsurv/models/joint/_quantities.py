"""The quantities of the joint frailty models, process by process."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from smsurv._saved import saved
from smsurv._types import Floats
from smsurv.formula._parse import Call
from smsurv.likelihood._joint_integral import Association
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._one_hazard import (
    HAZARD_QUANTITIES,
    Conditional,
    FittedFrailty,
    Marginal,
    hazard_quantity,
)
from smsurv.prediction._quantity import Quantity, Request
from smsurv.prediction._several_hazards import SeveralHazards, find_key


def log_integral(
    association: Association, events: Sequence[Any], cumhaz: Sequence[Dual], extras: Sequence[Dual]
) -> Dual:
    """A subject's integral over its frailties, for duals that broadcast to one shape."""
    arguments = [*cumhaz, *extras]
    shape = np.broadcast_shapes(*(own.value.shape for own in arguments))

    def column(values: Any) -> Floats:
        return np.minimum(np.broadcast_to(values, shape), 1e100).reshape(-1, 1)

    found = association.integral(
        [column(own) for own in events],
        [column(own.value) for own in cumhaz],
        [column(own.value) for own in extras],
        1,
    )
    slopes = (slope.reshape(shape) for slope in found.gradient.T)
    return Dual.of(found.value.reshape(shape), *zip(arguments, slopes, strict=True))


@dataclass(frozen=True, eq=False)
class JointMarginal(Marginal):
    """One process, number `process`, with the frailties that it carries integrated out."""

    association: Association
    process: int

    def _log(self, evaluator: HazardEvaluator, times: Floats, events: int) -> Dual:
        cumhaz, every = (
            evaluator.cumhaz(self.key, 0 * times[:, :1], times),
            range(1 + self.association.causes),
        )
        extras = [evaluator.extra(self.position + j) for j in range(self.association.extras)]
        own = [j == self.process for j in every]
        return log_integral(
            self.association,
            [events * flag for flag in own],
            [cumhaz * flag for flag in own],
            extras,
        )

    def _survivors(self, evaluator: HazardEvaluator, times: Floats) -> Dual:
        return (self._log(evaluator, times, 1) - self._log(evaluator, times, 0)).exp()

    def cumhaz(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        log_survival = self._log(evaluator, np.hstack([start, times]), 0)
        return (log_survival[:, :1] - log_survival[:, 1:]).zero_where(times == start)


@saved("joint_family", "hazards time_names association frailties response gap_time")
@dataclass(frozen=True, eq=False)
class JointQuantities(SeveralHazards):
    """`frailties` holds, for each process, the predicted logarithm of its multiplier."""

    association: Association
    frailties: Sequence[FittedFrailty]
    response: Call
    gap_time: bool

    selector = "process"

    @property
    def extras(self) -> list[int]:
        first = list(self.hazards.values())[-1].columns.stop
        return list(range(first, first + self.association.extras))

    def without_groups(self) -> Self:
        frailties = [replace(frailty, effects=None) for frailty in self.frailties]
        return replace(super().without_groups(), frailties=frailties)

    def choices(self) -> Sequence[str]:
        return HAZARD_QUANTITIES

    def _quantity(self, request: Request) -> Quantity:
        key = find_key(list(self.hazards), request.process, "process")
        number = list(self.hazards).index(key)
        if request.frailty == "group":
            frailty = self.frailties[number]
            own = hazard_quantity(
                request.which, Conditional(key, frailty), random=True, columns=frailty.group.columns
            )
        elif self._random(request) or request.frailty == "zero":
            own = hazard_quantity(request.which, Conditional(key))
        else:
            view = JointMarginal(
                key, self.association.dist, self.extras[0], self.association, number
            )
            own = hazard_quantity(request.which, view, extras=self.extras)
        net = "net " if number and self.association.causes == 2 and "survival" in own.label else ""
        return replace(own, label=f"{net}{own.label} ({key})")
