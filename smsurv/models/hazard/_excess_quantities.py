"""The quantities of an excess hazard: beside the other causes of death, or as a ratio to them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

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
from smsurv.prediction._quantity import Quantity, Request

_WITH_OTHER_CAUSES = ("overall_survival", "crude_disease", "crude_other", "years_lost")


@dataclass(frozen=True, eq=False)
class _TwoCauses:
    """The excess hazard, and the population's as a second, known one."""

    view: Conditional | Marginal
    population: MatchedLifeTable

    def all_causes(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        expected = self.population._lives(evaluator.table).cumulative(start, times)
        return self.view.cumhaz(evaluator, start, times) + expected

    def _crude(
        self, evaluator: HazardEvaluator, start: Floats, times: Floats, disease: bool
    ) -> Dual:
        lives = self.population._lives(evaluator.table)
        return evaluator.incidence(
            lambda at: (
                self.view.hazard(evaluator, start, at)
                if disease
                else evaluator.constant(lives.rate(at))
            ),
            lambda at: self.all_causes(evaluator, start, at),
            [None],
            start,
            times,
            lives.cuts(start[:, 0], times.max(axis=1)),
        )

    def crude_disease(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        return self._crude(evaluator, start, times, disease=True)

    def crude_other(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        return self._crude(evaluator, start, times, disease=False)

    def years_lost(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        lives = self.population._lives(evaluator.table)

        def lost(at: Floats) -> Dual:
            expected = evaluator.constant(lives.cumulative(start, at)).decay()
            return (1 - self.view.cumhaz(evaluator, start, at).decay()) * expected.value

        cuts = lives.cuts(start[:, 0], times.max(axis=1))
        total = evaluator.integral(
            lost, [None], start, times, lambda at: self.all_causes(evaluator, start, at), cuts
        )
        return total * lives.unit

    def check(self, table: Table, start: float, times: Floats) -> None:
        self.population._check_reach(self.population._lives(table), start, times.max(axis=1))


@saved("excess_family", "hazards time_names frailty noun population")
@dataclass(frozen=True, eq=False)
class ExcessQuantities(HazardQuantities):
    """An additive excess hazard; `population` is None where the rates came as a column."""

    noun: str = "excess "
    population: MatchedLifeTable | None = None

    def choices(self) -> Sequence[str]:
        return (*super().choices(), *_WITH_OTHER_CAUSES)

    def states(self) -> list[tuple[str, dict[str, Any]]]:
        names = ("dead of the disease", "dead of other causes", "alive")
        kinds = ("crude_disease", "crude_other", "overall_survival")
        return [(name, {"which": which}) for name, which in zip(names, kinds, strict=True)]

    def _quantity(self, request: Request) -> Quantity:
        if request.which not in _WITH_OTHER_CAUSES:
            return super()._quantity(request)
        if self.population is None:
            raise ValueError(
                f"which={request.which!r} needs the population's hazard at every time, and a "
                "column gives it at exit alone. Fit with a life table: expected=table.match(...)."
            )
        view, needs = frailty_view(None, self.hazards[None], self.frailty, request.frailty)
        causes, base = _TwoCauses(view, self.population), hazard_quantity("survival", view, **needs)
        label, formula, link, depth = {
            "overall_survival": ("overall survival", causes.all_causes, "cumhaz", 1),
            "crude_disease": (
                "probability of death from the disease",
                causes.crude_disease,
                "loglog",
                2,
            ),
            "crude_other": (
                "probability of death from other causes",
                causes.crude_other,
                "loglog",
                2,
            ),
            "years_lost": ("years of life lost", causes.years_lost, "log", 2),
        }[request.which]
        columns = [*base.columns, *self.population._columns]
        return replace(
            base,
            label=label,
            formula=formula,
            link=link,
            depth=depth,
            columns=columns,
            check=causes.check,
        )


@saved("ratio_family", "hazards time_names frailty noun")
@dataclass(frozen=True, eq=False)
class RatioQuantities(HazardQuantities):
    """A multiplicative model, which has no survival of its own."""

    default = "ratio"

    def choices(self) -> Sequence[str]:
        return ("ratio", "log_ratio")

    def _quantity(self, request: Request) -> Quantity:
        view, needs = frailty_view(None, self.hazards[None], self.frailty, request.frailty)
        ratio = replace(hazard_quantity("intensity", view, **needs), label="mortality ratio")
        if request.which == "ratio":
            return ratio
        return replace(
            ratio,
            label="log mortality ratio",
            link="identity",
            formula=lambda *at: ratio.formula(*at).log(),
        )
