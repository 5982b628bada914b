"""The quantities of a cure model: of everyone, of the uncured, and the chance of being cured."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from smsurv._messages import check_choice
from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats
from smsurv.lifetable._match import MatchedLifeTable
from smsurv.models.cure._cure_time import end_of_risk
from smsurv.models.cure._evaluator import CURE, UNCURED, CureEvaluator
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._excess import (
    EXCESS_STATES,
    TAIL_ARGUMENTS,
    WITH_OTHER_CAUSES,
    excess_quantity,
)
from smsurv.prediction._new_rows import warn_of_extrapolation
from smsurv.prediction._one_hazard import HAZARD_QUANTITIES, Conditional, hazard_quantity
from smsurv.prediction._quantity import Formula, Quantity, Request, Start
from smsurv.prediction._several_hazards import SeveralHazards

_BOTH_PARTS = (UNCURED, CURE)
_EVERYONE = Conditional(None)
# At the cure time a hazard is zero or infinite, so by default it is drawn over this share of it.
_DRAWN_SHARE = 0.99


def _cure(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
    """The chance of being cured among the event-free, which no earlier start changes."""
    assert isinstance(evaluator, CureEvaluator)
    return evaluator.cure(times)


def _restricted_mean_of_uncured(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
    """The integral of their survival. The evaluator's own panels are short enough for it."""

    def survival(at: Floats) -> Dual:
        return evaluator.cumhaz(UNCURED, start, at).decay()

    return evaluator.integral(survival, [UNCURED], start, times)


def _with_last_deaths(
    integral: Formula,
    all_causes: Formula,
    end: float,
    evaluator: HazardEvaluator,
    start: Floats,
    times: Floats,
) -> Dual:
    """The probability of death from the disease, with that of the uncured who last to the `end`.

    They die in an instant too short for the `integral` of the hazard to see. Their share is the
    fall in overall survival over that instant, which is ``exp(-all_causes)``.
    """
    instant = np.maximum(start, [np.nextafter(end, 0), end])
    alive = all_causes(evaluator, start, instant).decay()
    last_deaths = alive[:, :1] - alive[:, 1:]
    return integral(evaluator, start, times) + last_deaths * (times >= end)


@saved("cure_family", "hazards time_names cure_time net population")
@dataclass(frozen=True, eq=False)
class CureQuantities(SeveralHazards):
    """A mixture cure model.

    Attributes
    ----------
    cure_time : float
        Infinite if the model has none.
    net : bool
        Whether the hazard is an excess over the population's.
    population : MatchedLifeTable or None
        That population's rates, if they came from a life table.
    """

    cure_time: float = np.inf
    net: bool = False
    population: MatchedLifeTable | None = None

    selector = "process"
    follows_paths = False
    takes = TAIL_ARGUMENTS

    @property
    def of_first_event(self) -> bool:
        return True

    def choices(self) -> Sequence[str]:
        with_other_causes = WITH_OTHER_CAUSES if self.net else ()
        return (*HAZARD_QUANTITIES, "cure", *with_other_causes)

    def states(self) -> list[tuple[str, dict[str, Any]]]:
        return EXCESS_STATES if self.net else super().states()

    def check(self, request: Request) -> None:
        super().check(request)
        takes_tail = self.net and request.process is None and request.which != "cure"
        if not takes_tail and (request.tail is not None or request.tail_start is not None):
            raise ValueError(
                "tail= and tail_start= apply only to the excess hazard of everyone, in a model "
                "with expected=. A cure model needs neither: leave them out."
            )

    def evaluator(self, quantity: Quantity, table: Table, raw: Floats) -> HazardEvaluator:
        hazards = {key: self.hazards[key] for key in quantity.all_hazards}
        return CureEvaluator(hazards, table, raw, quantity.random, end_of_risk(self.cure_time))

    def linear_predictor(self, request: Request) -> Quantity:
        check_choice("The model has two designs, so process", request.process, _BOTH_PARTS)
        quantity = self.quantity(replace(request, process=UNCURED))
        if request.process == UNCURED:
            return quantity
        return replace(quantity, hazards=[CURE], check=None, own_range=True, constant=True)

    def scale_of(self, key: Hashable) -> str:
        return "log odds of cure" if key == CURE else "log hazard of the uncured"

    def ratio_name(self, key: Hashable) -> str:
        if key == CURE:
            return "odds ratio of cure"
        return "excess hazard ratio" if self.net else "hazard ratio"

    def drawn_hazards(self) -> dict[Hashable, dict[str, Any]]:
        # The hazard of the uncured is infinite at the cure time, so that of everyone is drawn.
        return {UNCURED: {}}

    def span(self, quantity: Quantity) -> tuple[float, float]:
        first, last = super().span(quantity)
        is_hazard = quantity.depth == 0 and quantity.link != "logit"
        return first, min(last, _DRAWN_SHARE * self.cure_time) if is_hazard else last

    def quantile_label(self, request: Request) -> str:
        return "time to event" if request.process is None else "time to event of the uncured"

    def _of_one_hazard(self, which: str, view: Conditional) -> Quantity:
        return hazard_quantity(which, view, "excess " if self.net else "", self.net)

    def _of_excess(self, request: Request) -> Quantity:
        hazard = self.hazards[UNCURED]
        quantity = excess_quantity(request, _EVERYONE, hazard, self.population, needs_tail=False)
        if request.which != "crude_disease" or np.isinf(self.cure_time):
            return quantity
        all_causes = self._of_excess(replace(request, which="overall_survival")).formula
        end = end_of_risk(self.cure_time)
        return replace(
            quantity, formula=partial(_with_last_deaths, quantity.formula, all_causes, end)
        )

    def _of_everyone(self, request: Request) -> Quantity:
        if request.which == "cure":
            label = "probability of cure"
            quantity = Quantity(
                label, _cure, "logit", depth=0, at_risk=_EVERYONE.cumhaz, default_time=0.0
            )
        elif self.net:
            quantity = self._of_excess(request)
        else:
            quantity = self._of_one_hazard(request.which, _EVERYONE)
        return replace(quantity, hazards=_BOTH_PARTS)

    def _of_uncured(self, request: Request) -> Quantity:
        if request.process != UNCURED:
            raise ValueError(
                f"process must be {UNCURED!r}, or left out for everyone, not {request.process!r}. "
                "For the chance of being cured, pass which='cure'."
            )
        check_choice(f"With process={UNCURED!r}, which", request.which, HAZARD_QUANTITIES)
        quantity = self._of_one_hazard(request.which, Conditional(UNCURED))
        if request.which == "rmst":
            quantity = replace(quantity, formula=_restricted_mean_of_uncured)
        return replace(
            quantity,
            label=f"{quantity.label} of the uncured",
            cure_columns=self.hazards[CURE].design.columns(random=False),
        )

    def _check_times(self, quantity: Quantity, table: Table, start: Start, times: Floats) -> None:
        """Check the times up to the cure time. What follows it is assumed, and no extrapolation."""
        if quantity.check is not None:
            quantity.check(table, start, times)
        if CURE not in quantity.hazards and np.max(start) >= end_of_risk(self.cure_time):
            raise ValueError(
                f"None of the uncured is left at cure_time={self.cure_time:g}, so start must be "
                f"earlier, but it reaches {np.max(start):g}."
            )
        cumulative = quantity.depth > 0
        lowest = float(np.min(start) if cumulative else times.min())
        read = np.minimum(times, self.cure_time)
        warn_of_extrapolation(self.span_of(quantity.hazards), lowest, read, cumulative)

    def _quantity(self, request: Request) -> Quantity:
        if request.process is None:
            quantity = self._of_everyone(request)
        else:
            quantity = self._of_uncured(request)
        quantity = replace(quantity, random=self._random(request))
        if np.isinf(self.cure_time):
            return quantity
        return replace(quantity, check=partial(self._check_times, quantity), own_range=True)
