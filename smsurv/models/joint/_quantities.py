"""The quantities of the joint frailty models, process by process."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from smsurv._labels import Phrase
from smsurv._saved import saved
from smsurv._types import Floats
from smsurv.formula._calls import Call
from smsurv.likelihood._joint_integral import Association
from smsurv.models.joint._entry import Truncation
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
from smsurv.prediction._quantity import Formula, Quantity, Request
from smsurv.prediction._several_hazards import SeveralHazards, find_key

# The integral takes its arguments up to this, so that their products stay finite.
_LARGEST_ARGUMENT = 1e100
# The integrals computed at once, so that the arrays over their nodes stay in cache.
_BATCH_INTEGRALS = 1000

NO_MEAN_ON_GAP_TIME = (
    "Under timescale='gap' each recurrence restarts the clock, so their mean number is no integral "
    "of the intensity. Fit with timescale='calendar', or use MarginalIntensityModel. For the risk "
    "of the next recurrence, use get_dynamic_prediction with process='recurrent' and which='risk'."
)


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

    event_columns = [column(counts) for counts in events]
    cumhaz_columns = [column(dual.value) for dual in cumhaz]
    extra_columns = [column(dual.value) for dual in extras]
    size = len(cumhaz_columns[0])
    value = np.empty(size)
    gradient = np.empty((size, len(arguments)))
    for first in range(0, size, _BATCH_INTEGRALS):
        batch = slice(first, first + _BATCH_INTEGRALS)
        integral = association.integral(
            [values[batch] for values in event_columns],
            [values[batch] for values in cumhaz_columns],
            [values[batch] for values in extra_columns],
            1,
        )
        value[batch] = integral.value
        gradient[batch] = integral.gradient
    slopes = [slope.reshape(shape) for slope in gradient.T]
    return Dual.of(value.reshape(shape), *zip(arguments, slopes, strict=True))


@dataclass(frozen=True, eq=False)
class JointMarginal(Marginal):
    """One process, with the multiplier z that it carries integrated out.

    Each public method is a `Formula`.

    Attributes
    ----------
    processes : sequence
        The keys of all the processes, recurrences first.
    origin : float
        The time at which the frailties have their distribution, unless the start is earlier.
        Cumulative hazards H run from there.
    """

    association: Association
    processes: Sequence[Hashable]
    origin: float

    def _log_moment(
        self,
        evaluator: HazardEvaluator,
        start: Floats,
        times: Floats,
        power: int,
        avoided: Sequence[Hashable],
    ) -> Dual:
        """``log E[z**power exp(-sum_j z_j H_j(t))]``, where j runs over the `avoided` processes."""
        origin = np.minimum(start, self.origin)
        no_cumhaz = evaluator.constant(np.zeros(times.shape))
        events = [power if key == self.key else 0 for key in self.processes]
        cumhaz = [
            evaluator.cumhaz(key, origin, times) if key in avoided else no_cumhaz
            for key in self.processes
        ]
        positions = range(self.position, self.position + self.association.extras)
        extras = [evaluator.extra(position) for position in positions]
        return log_integral(self.association, events, cumhaz, extras)

    def _log_multiplier(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """``log E[z | T > t]``, in which the other processes play no part."""
        log_survival = self._log_moment(evaluator, start, times, 0, [self.key])
        return self._log_moment(evaluator, start, times, 1, [self.key]) - log_survival

    def log_hazard(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """``log h(t) + log E[z | T > t]``."""
        return evaluator.log_hazard(self.key, times) + self._log_multiplier(evaluator, start, times)

    def hazard(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """``h(t) E[z | T > t]``."""
        multiplier = self._log_multiplier(evaluator, start, times).exp()
        return evaluator.hazard(self.key, times) * multiplier

    def cumhaz(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """``log E[exp(-z H(start))] - log E[exp(-z H(t))]``."""
        log_survival = self._log_moment(evaluator, start, np.hstack([start, times]), 0, [self.key])
        return (log_survival[:, :1] - log_survival[:, 1:]).zero_where(times == start)

    def incidence(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The events expected from the start among those alive then, allowing for death.

        With ``S(v) = exp(-sum_k z_k H_k(v))`` over the terminal events k, that is the integral of
        ``h(v) E[z S(v)] / E[S(start)]`` over v from the start to t.
        """
        deaths = self.processes[1:]
        log_alive = self._log_moment(evaluator, start, start, 0, deaths)

        def decay(at: Floats) -> Dual:
            return log_alive - self._log_moment(evaluator, start, at, 1, deaths)

        keys = list(dict.fromkeys([self.key, *deaths]))
        return evaluator.incidence(partial(evaluator.hazard, self.key), decay, keys, start, times)


def _conditional_incidence(counted: Conditional, deaths: Sequence[Conditional]) -> Formula:
    """At known frailties, the integral of ``z h(v) exp(-sum_k z_k H_k(start, v))``."""
    keys = list(dict.fromkeys(view.key for view in [counted, *deaths]))

    def formula(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        def decay(at: Floats) -> Dual:
            return Dual.add_all(view.cumhaz(evaluator, start, at) for view in deaths)

        rate = partial(counted.hazard, evaluator, start)
        return evaluator.incidence(rate, decay, keys, start, times)

    return formula


@saved(
    "joint_family",
    "hazards time_names association frailties response gap_time",
    added="truncation",
)
@dataclass(frozen=True, eq=False)
class JointQuantities(SeveralHazards):
    """The recurrences, first among the hazards, and the terminal events.

    `frailties` holds, for each process, the predicted logarithm of its multiplier. `truncation` is
    the model's argument ``truncated``.
    """

    association: Association
    frailties: Sequence[FittedFrailty]
    response: Call
    gap_time: bool
    truncation: Truncation = None

    selector = "process"

    @property
    def recurrent(self) -> Hashable:
        """The key of the recurrences."""
        return next(iter(self.hazards))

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
        return (*HAZARD_QUANTITIES, "mean", "cif")

    def check(self, request: Request) -> None:
        # As with competing risks, cause= may name the terminal event of a cumulative incidence.
        if request.which == "cif" and request.process is None:
            request = replace(request, cause=None)
        super().check(request)

    def _names_competing_death(self, request: Request) -> bool:
        """Whether ``process=`` names one of several terminal events."""
        if request.process is None or len(self.deaths) < 2:
            return False
        return find_key(list(self.hazards), request.process, "process") in self.deaths

    def risk_is_incidence(self, request: Request) -> bool:
        return self._names_competing_death(request) or super().risk_is_incidence(request)

    def quantile_label(self, request: Request) -> str:
        label = super().quantile_label(request)
        return f"net {label}" if self._names_competing_death(request) else label

    def _conditional(self, key: Hashable, frailty: str) -> Conditional:
        """A process at a frailty of one or, for "group", at each subject's predicted one."""
        if frailty != "group":
            return Conditional(key)
        return Conditional(key, self.frailties[list(self.hazards).index(key)])

    def _marginal(self, key: Hashable) -> JointMarginal:
        """A process with the frailties integrated out."""
        # Without truncation nothing selects the frailties before the first subject enters.
        first_entry, _ = self.span_of(self.deaths)
        origin = first_entry if self.truncation is False else 0.0
        association = self.association
        return JointMarginal(
            key, association.dist, self.extras[0], association, list(self.hazards), origin
        )

    def _needs(self, frailty: str) -> dict[str, Any]:
        """The fields that a quantity needs under ``frailty=``."""
        if frailty == "group":
            return {"random": True, "columns": self.frailties[0].group.columns}
        return {"extras": self.extras} if frailty == "marginal" else {}

    def _incidence(self, key: Hashable, frailty: str, label: str, link: str) -> Quantity:
        """The expected number of events of one process, which any terminal event puts a stop to."""
        formula: Formula
        if frailty == "marginal":
            formula = self._marginal(key).incidence
        else:
            deaths = [self._conditional(death, frailty) for death in self.deaths]
            formula = _conditional_incidence(self._conditional(key, frailty), deaths)
        hazards = list(dict.fromkeys([key, *self.deaths]))
        return Quantity(label, formula, link, hazards, depth=2, **self._needs(frailty))

    def _mean(self, request: Request) -> Quantity:
        if request.process is not None:
            if find_key(list(self.hazards), request.process, "process") in self.deaths:
                raise ValueError(
                    "which='mean' counts recurrences. For a terminal event, ask for 'cif'."
                )
        if self.gap_time:
            raise ValueError(NO_MEAN_ON_GAP_TIME)
        return self._incidence(self.recurrent, request.frailty, "mean number of events", "log")

    def _cumulative_incidence(self, request: Request) -> Quantity:
        if request.process == self.recurrent:
            raise ValueError(
                "which='cif' is the risk of a terminal event. For the recurrences, ask for 'mean'."
            )
        if request.cause is None:
            key = find_key(self.deaths, request.process, "process")
        else:
            key = find_key(self.deaths, request.cause, "cause")
        common_label = "cumulative incidence"
        label = Phrase(f"{common_label} ({key})", common_label, outcome=("process", key))
        quantity = self._incidence(key, request.frailty, label, "loglog")
        return replace(quantity, common_label=common_label)

    def _quantity(self, request: Request) -> Quantity:
        check_frailty_applies(request.frailty, has_frailty=True, has_random=self.has_random)
        if request.which == "mean":
            return self._mean(request)
        if request.which == "cif":
            return self._cumulative_incidence(request)
        key = find_key(list(self.hazards), request.process, "process")
        # Of several terminal events, the survival from one leaves out the others.
        net = key in self.deaths and len(self.deaths) > 1
        view: Conditional | Marginal = self._conditional(key, request.frailty)
        if request.frailty == "marginal":
            view = self._marginal(key)
        quantity = hazard_quantity(request.which, view, net=net, **self._needs(request.frailty))
        label = Phrase(f"{quantity.label} ({key})", quantity.label, outcome=("process", key))
        return replace(quantity, label=label)
