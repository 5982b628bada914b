"""The quantities of any excess hazard: alone, or beside the other causes of death."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from smsurv._table import Table
from smsurv._types import Floats
from smsurv.lifetable._match import MatchedLifeTable
from smsurv.lifetable._rates import Lives
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import FittedHazard, HazardEvaluator
from smsurv.prediction._one_hazard import HazardView, hazard_quantity, restricted_mean
from smsurv.prediction._quantity import Quantity, Request, Start
from smsurv.prediction._tails import TAIL_CHOICES, WithTail, read_tail_start

# The values of `which` that need a life table.
WITH_OTHER_CAUSES = (
    "overall_survival",
    "crude_disease",
    "crude_other",
    "years_lost",
    "life_expectancy",
)
# The `Quantities.takes` and the `Quantities.states` of a model of an excess hazard.
TAIL_ARGUMENTS = ("tail", "tail_start")
EXCESS_STATES: list[tuple[str, dict[str, Any]]] = [
    ("dead of the disease", {"which": "crude_disease"}),
    ("dead of other causes", {"which": "crude_other"}),
    ("alive", {"which": "overall_survival"}),
]

# A lifetime ends where the expected survival is under 1e-10.
_LIFETIME_CUMHAZ = -np.log(1e-10)
# It has up to two cells of the table per year, so a row needs about this many nodes or more.
_LIFETIME_NODES = 1000


@dataclass(frozen=True, eq=False)
class _TwoCauses:
    """The excess hazard h, and the population's hazard p as a second, known one.

    H and P are their integrals from the start. The first five methods are each a `Formula`.

    Attributes
    ----------
    view : HazardView
    population : MatchedLifeTable
    tail_start : float or None
        Where h may jump or bend, if a tail was stated.
    for_life : bool
        Whether h is known at all times, so that the horizon may be infinite.
    """

    view: HazardView
    population: MatchedLifeTable
    tail_start: float | None
    for_life: bool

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

    def life_expectancy(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The years lived: the integral of ``exp(-H - P)``."""
        lives = self.population._lives(evaluator.table)
        decay = partial(self.all_causes, evaluator, start)
        ends, cuts = self._panels(lives, start, times)
        keys = [self.view.key]
        lived = evaluator.integral(lambda at: decay(at).decay(), keys, start, ends, decay, cuts)
        return lived * lives.unit

    def years_lost(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The years lost to the disease: the integral of ``(1 - exp(-H)) exp(-P)``."""
        lives = self.population._lives(evaluator.table)

        def lost(at: Floats) -> Dual:
            expected_survival = np.exp(-lives.cumulative(start, at))
            net_survival = self.view.cumhaz(evaluator, start, at).decay()
            return (1 - net_survival) * expected_survival

        def decay(at: Floats) -> Dual:
            # Years are still lost once no patient is left, so P must go on shaping the panels.
            excess = np.minimum(self.view.cumhaz(evaluator, start, at).value, _LIFETIME_CUMHAZ)
            return evaluator.constant(excess + lives.cumulative(start, at))

        ends, cuts = self._panels(lives, start, times)
        return evaluator.integral(lost, [self.view.key], start, ends, decay, cuts) * lives.unit

    def _crude(
        self,
        evaluator: HazardEvaluator,
        start: Floats,
        times: Floats,
        rate: Callable[[Floats], Dual],
    ) -> Dual:
        """The probability of death from the cause whose hazard is `rate`."""
        decay = partial(self.all_causes, evaluator, start)
        ends, cuts = self._panels(self.population._lives(evaluator.table), start, times)
        return evaluator.incidence(rate, decay, [self.view.key], start, ends, cuts)

    def _panels(self, lives: Lives, start: Floats, times: Floats) -> tuple[Floats, Floats]:
        """The times with an infinite one at the end of life, and the times at which p or h jump."""
        infinite = np.isinf(times)
        if infinite.any():
            times = np.where(infinite, lives.time_past(_LIFETIME_CUMHAZ, start), times)
        # The population's hazard jumps at each birthday and each new year.
        cuts = lives.cuts(start[:, 0], times.max(axis=1))
        if self.tail_start is not None:
            cuts = np.hstack([cuts, np.full(start.shape, self.tail_start)])
        return times, cuts

    def check(self, table: Table, start: Start, times: Floats) -> None:
        """Check that both hazards are known as far as these rows are followed."""
        lives = self.population._lives(table)
        infinite = np.isinf(times).any()
        if infinite and not self.for_life:
            raise ValueError(
                "An infinite horizon needs the excess hazard past the follow-up, of which the data "
                f"say nothing. Pass {TAIL_CHOICES}."
            )
        if infinite or self.tail_start is not None:
            self.population._check_lifetime(lives, start, times.max(axis=1))
        else:
            self.population._check_reach(lives, start, times.max(axis=1))

    def quantity(self, which: str) -> Quantity:
        """One of `WITH_OTHER_CAUSES`."""
        if which == "overall_survival":
            return Quantity("overall survival", self.all_causes, "cumhaz", check=self.check)
        label, formula, link = {
            "crude_disease": (
                "probability of death from the disease",
                self.crude_disease,
                "loglog",
            ),
            "crude_other": ("probability of death from other causes", self.crude_other, "loglog"),
            "years_lost": ("years of life lost", self.years_lost, "log"),
            "life_expectancy": ("life expectancy", self.life_expectancy, "log"),
        }[which]
        nodes = _LIFETIME_NODES if self.for_life else 0
        return Quantity(
            label, formula, link, depth=2, check=self.check, unbounded=True, nodes=nodes
        )


def _checked_tail_start(request: Request, hazard: FittedHazard) -> float | None:
    """The start of the request's tail, if it states one that the fitted hazard can have."""
    _, last_follow_up = hazard.design.span
    tail_start = read_tail_start(request, last_follow_up)
    if request.tail != "model":
        return tail_start
    if hazard.design.support is not None:
        raise ValueError(
            "tail='model' cannot continue mspline(), which does not exist past its knots. Pass "
            "tail='constant' or tail='zero'."
        )
    # The formula is read throughout, so wherever there are data they should cover the row.
    return last_follow_up


def excess_quantity(
    request: Request,
    view: HazardView,
    hazard: FittedHazard,
    population: MatchedLifeTable | None,
    *,
    needs_tail: bool = True,
    columns: Sequence[str] = (),
    **needs: Any,
) -> Quantity:
    """A quantity of an excess hazard, under the tail that the request states.

    Parameters
    ----------
    request : Request
        Its `which` is one of `WITH_OTHER_CAUSES`, or any that `hazard_quantity` takes.
    view : HazardView
        The excess hazard.
    hazard : FittedHazard
        The hazard whose design holds the range of the follow-up.
    population : MatchedLifeTable or None
        None if the population's rates came as a column.
    needs_tail : bool
        Whether an infinite horizon needs a stated tail. A cure model is its own.
    columns, **needs
        Further fields of the quantity.

    Returns
    -------
    Quantity
    """
    which = request.which
    tail_start = _checked_tail_start(request, hazard)
    if tail_start is not None and request.tail != "model":
        view = WithTail(view, tail_start, vanishes=request.tail == "zero")

    if which not in WITH_OTHER_CAUSES:
        quantity = hazard_quantity(which, view, "excess ", net=True)
        if which == "rmst" and tail_start is not None:
            formula = restricted_mean(view.cumhaz, [view.key], [tail_start])
            quantity = replace(quantity, formula=formula)
    elif population is None:
        raise ValueError(
            f"which={which!r} needs the population's hazard at every time, and a column gives it "
            "at exit alone. Fit with a life table: expected=table.match(...)."
        )
    else:
        for_life = tail_start is not None or not needs_tail
        quantity = _TwoCauses(view, population, tail_start, for_life).quantity(which)
        columns = [*columns, *population._columns]
    return replace(quantity, columns=columns, tail_start=tail_start, **needs)
