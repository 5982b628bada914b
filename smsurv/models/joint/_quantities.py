"""The quantities of the joint frailty models, process by process."""

from collections.abc import Hashable, Sequence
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
    check_frailty_applies,
    hazard_quantity,
)
from smsurv.prediction._quantity import Quantity, Request
from smsurv.prediction._several_hazards import SeveralHazards, find_key

# The integral takes its arguments up to this, so that their products stay finite.
_LARGEST_ARGUMENT = 1e100


def log_integral(
    association: Association, events: Sequence[Any], cumhaz: Sequence[Dual], extras: Sequence[Dual]
) -> Dual:
    """A subject's integral over its frailties: ``log E[prod_j z_j**n_j exp(-z_j H_j)]``.

    Here z_j is the multiplier that the frailties give to process j. All the arrays and duals
    broadcast to one shape, which is that of the result.

    Parameters
    ----------
    association : Association
    events : sequence of int or ndarray
        The number of events n_j of each process, recurrences first.
    cumhaz : sequence of Dual
        The cumulative hazard H_j of each process, at a frailty of one.
    extras : sequence of Dual
        The parameters of the frailties' distribution.

    Returns
    -------
    Dual
    """
    arguments = [*cumhaz, *extras]
    shape = np.broadcast_shapes(*(argument.value.shape for argument in arguments))

    def column(values: Any) -> Floats:
        return np.minimum(np.broadcast_to(values, shape), _LARGEST_ARGUMENT).reshape(-1, 1)

    integral = association.integral(
        [column(counts) for counts in events],
        [column(dual.value) for dual in cumhaz],
        [column(dual.value) for dual in extras],
        1,
    )
    slopes = [slope.reshape(shape) for slope in integral.gradient.T]
    return Dual.of(integral.value.reshape(shape), *zip(arguments, slopes, strict=True))


@dataclass(frozen=True, eq=False)
class JointMarginal(Marginal):
    """One process, number `process`, with the multiplier z that it carries integrated out."""

    association: Association
    process: int

    def _log_moment(self, evaluator: HazardEvaluator, times: Floats, power: int) -> Dual:
        """``log E[z**power exp(-z H(t))]``, in which the other processes play no part."""
        cumhaz = evaluator.cumhaz(self.key, np.zeros((len(times), 1)), times)
        no_cumhaz = evaluator.constant(np.zeros(times.shape))
        processes = range(1 + self.association.causes)
        events = [power if process == self.process else 0 for process in processes]
        cumhazes = [cumhaz if process == self.process else no_cumhaz for process in processes]
        positions = range(self.position, self.position + self.association.extras)
        extras = [evaluator.extra(position) for position in positions]
        return log_integral(self.association, events, cumhazes, extras)

    def _log_survival(self, evaluator: HazardEvaluator, times: Floats) -> Dual:
        return self._log_moment(evaluator, times, 0)

    def _frailty_of_survivors(self, evaluator: HazardEvaluator, times: Floats) -> Dual:
        return (self._log_moment(evaluator, times, 1) - self._log_survival(evaluator, times)).exp()


@saved("joint_family", "hazards time_names association frailties response gap_time")
@dataclass(frozen=True, eq=False)
class JointQuantities(SeveralHazards):
    """The recurrences, first among the hazards, and one or two terminal events.

    `frailties` holds, for each process, the predicted logarithm of its multiplier.
    """

    association: Association
    frailties: Sequence[FittedFrailty]
    response: Call
    gap_time: bool

    selector = "process"

    @property
    def deaths(self) -> list[Hashable]:
        """The keys of the terminal events."""
        return list(self.hazards)[1:]

    @property
    def subject_column(self) -> str:
        """The column that names each row's subject."""
        return self.frailties[0].group.columns[0]

    @property
    def extras(self) -> list[int]:
        """The places of the frailties' parameters, which follow the hazards' coefficients."""
        first = list(self.hazards.values())[-1].columns.stop
        return list(range(first, first + self.association.extras))

    def without_groups(self) -> Self:
        frailties = [replace(frailty, effects=None) for frailty in self.frailties]
        return replace(super().without_groups(), frailties=frailties)

    def choices(self) -> Sequence[str]:
        return HAZARD_QUANTITIES

    def _quantity(self, request: Request) -> Quantity:
        key = find_key(list(self.hazards), request.process, "process")
        process = list(self.hazards).index(key)
        # Of two terminal events, the survival from one leaves out the other.
        net = key in self.deaths and len(self.deaths) > 1
        check_frailty_applies(request.frailty, has_frailty=True, has_random=self.has_random)
        view: Conditional | Marginal = Conditional(key)
        needs: dict[str, Any] = {}
        if request.frailty == "group":
            frailty = self.frailties[process]
            view = Conditional(key, frailty)
            needs = {"random": True, "columns": frailty.group.columns}
        elif request.frailty == "marginal":
            association = self.association
            view = JointMarginal(key, association.dist, self.extras[0], association, process)
            needs = {"extras": self.extras}
        quantity = hazard_quantity(request.which, view, net=net, **needs)
        return replace(quantity, label=f"{quantity.label} ({key})")
