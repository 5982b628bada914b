"""The quantities of an excess hazard: beside the other causes of death, or as a ratio to them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats
from smsurv.lifetable._match import MatchedLifeTable
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._one_hazard import (
    Conditional,
    HazardQuantities,
    Marginal,
    frailty_view,
    hazard_quantity,
)
from smsurv.prediction._quantity import Quantity, Request, Start

_WITH_OTHER_CAUSES = ("overall_survival", "crude_disease", "crude_other", "years_lost")


@dataclass(frozen=True, eq=False)
class _TwoCauses:
    """The excess hazard h, and the population's hazard p as a second, known one.

    H and P are their integrals from the start. The first four methods are each a `Formula`.
    """

    view: Conditional | Marginal
    population: MatchedLifeTable

    def all_causes(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The cumulative hazard of death from any cause, ``H + P``."""
        expected = self.population._lives(evaluator.table).cumulative(start, times)
        return self.view.cumhaz(evaluator, start, times) + expected

    def crude_disease(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The probability of death from the disease: the integral of ``h exp(-H - P)``."""
        return self._crude(evaluator, start, times, partial(self.view.hazard, evaluator, start))

    def crude_other(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The probability of death from other causes: the integral of ``p exp(-H - P)``."""
        lives = self.population._lives(evaluator.table)
        return self._crude(evaluator, start, times, lambda at: evaluator.constant(lives.rate(at)))

    def years_lost(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The years lost to the disease: the integral of ``(1 - exp(-H)) exp(-P)``."""
        lives = self.population._lives(evaluator.table)

        def lost(at: Floats) -> Dual:
            expected_survival = np.exp(-lives.cumulative(start, at))
            net_survival = self.view.cumhaz(evaluator, start, at).decay()
            return (1 - net_survival) * expected_survival

        decay = partial(self.all_causes, evaluator, start)
        cuts = lives.cuts(start[:, 0], times.max(axis=1))
        return evaluator.integral(lost, [None], start, times, decay, cuts) * lives.unit

    def _crude(
        self,
        evaluator: HazardEvaluator,
        start: Floats,
        times: Floats,
        rate: Callable[[Floats], Dual],
    ) -> Dual:
        """The probability of death from the cause whose hazard is `rate`."""
        decay = partial(self.all_causes, evaluator, start)
        # The population's hazard jumps at each birthday and each new year.
        cuts = self.population._lives(evaluator.table).cuts(start[:, 0], times.max(axis=1))
        return evaluator.incidence(rate, decay, [None], start, times, cuts)

    def check(self, table: Table, start: Start, times: Floats) -> None:
        """Check that the life table reaches as far as these rows are followed."""
        self.population._check_reach(self.population._lives(table), start, times.max(axis=1))

    def quantity(self, which: str) -> Quantity:
        """One of `_WITH_OTHER_CAUSES`."""
        match which:
            case "overall_survival":
                return Quantity("overall survival", self.all_causes, "cumhaz")
            case "crude_disease":
                label = "probability of death from the disease"
                return Quantity(label, self.crude_disease, "loglog", depth=2)
            case "crude_other":
                label = "probability of death from other causes"
                return Quantity(label, self.crude_other, "loglog", depth=2)
            case "years_lost":
                return Quantity("years of life lost", self.years_lost, "log", depth=2)
        raise KeyError(which)


@saved("excess_family", "hazards time_names frailty noun population", added="timeless")
@dataclass(frozen=True, eq=False)
class ExcessQuantities(HazardQuantities):
    """An additive excess hazard; `population` is None where the rates came as a column."""

    noun: str = "excess "
    population: MatchedLifeTable | None = None

    net = True

    def choices(self) -> Sequence[str]:
        return (*super().choices(), *_WITH_OTHER_CAUSES)

    def ratio_name(self, key: Hashable) -> str:
        return "excess hazard ratio"

    def states(self) -> list[tuple[str, dict[str, Any]]]:
        return [
            ("dead of the disease", {"which": "crude_disease"}),
            ("dead of other causes", {"which": "crude_other"}),
            ("alive", {"which": "overall_survival"}),
        ]

    def _quantity(self, request: Request) -> Quantity:
        if request.which not in _WITH_OTHER_CAUSES:
            return super()._quantity(request)
        if self.population is None:
            raise ValueError(
                f"which={request.which!r} needs the population's hazard at every time, and a "
                "column gives it at exit alone. Fit with a life table: expected=table.match(...)."
            )
        view, needs = frailty_view(None, self.hazards[None], self.frailty, request.frailty)
        causes = _TwoCauses(view, self.population)
        quantity = replace(causes.quantity(request.which), **needs)
        columns = [*quantity.columns, *self.population._columns]
        return replace(quantity, columns=columns, check=causes.check)


@saved("ratio_family", "hazards time_names frailty noun", added="timeless")
@dataclass(frozen=True, eq=False)
class RatioQuantities(HazardQuantities):
    """A multiplicative model, which has no survival of its own."""

    default = "ratio"
    modelled_rate = "ratio"

    def choices(self) -> Sequence[str]:
        return ("ratio", "log_ratio")

    def ratio_name(self, key: Hashable) -> str:
        return "relative mortality ratio"

    def _quantity(self, request: Request) -> Quantity:
        view, needs = frailty_view(None, self.hazards[None], self.frailty, request.frailty)
        ratio = hazard_quantity("intensity", view, **needs)
        if request.which == "ratio":
            return replace(ratio, label="mortality ratio", null_value=1.0)

        def log_ratio(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
            return ratio.formula(evaluator, start, times).log()

        return replace(
            ratio,
            label="log mortality ratio",
            formula=log_ratio,
            link="identity",
            log_of="ratio",
            null_value=0.0,
        )
