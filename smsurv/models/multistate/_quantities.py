"""The quantities of the illness-death model."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import warn
from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats
from smsurv.formula._expression import Expression
from smsurv.likelihood._transition_effects import FrailtyStructure, normal_grid
from smsurv.models.multistate._occupancy import (
    DEATH_AFTER_ILLNESS,
    FROM_HEALTHY,
    FROM_ILL,
    ONSET,
    TRANSITIONS,
    Occupancy,
    Scenario,
    unit_scales,
)
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._new_rows import check_within_support, warn_of_extrapolation
from smsurv.prediction._one_hazard import (
    Conditional,
    check_frailty_applies,
    group_effects,
    hazard_quantity,
)
from smsurv.prediction._quantity import Quantity, Request, Start
from smsurv.prediction._several_hazards import SeveralHazards, find_key, total_cumhaz

# Gauss-Hermite points per effect, by the number of effects: their product bounds the cost.
_POINTS_PER_EFFECT = {1: 25, 2: 13, 3: 9}
# Points of that grid with less weight than this are left out.
_SMALLEST_WEIGHT = 1e-11
# The search for a horizon first looks this share of the follow-up ahead, and at most this many
# times the last follow-up.
_FIRST_STEP = 1 / 20
_FARTHEST = 1e6
# A lifetime answer warns if more than this share outlive the data.
_LARGEST_TAIL = 0.05


class _StateQuantity(NamedTuple):
    """A quantity of the states. `hazards`, `depth` and `link` are as in `Quantity`."""

    label: str
    compute: Callable[[Occupancy, Floats], Dual]
    hazards: Sequence[str]
    depth: int
    link: str


_STATES = {
    "p00": _StateQuantity(
        "probability of being healthy", Occupancy.healthy, FROM_HEALTHY, 1, "logit"
    ),
    "p01": _StateQuantity("probability of being ill", Occupancy.ill, TRANSITIONS, 3, "logit"),
    "p02": _StateQuantity("probability of death", Occupancy.dead, TRANSITIONS, 3, "logit"),
    "p02_direct": _StateQuantity(
        "probability of death without illness",
        Occupancy.dead_without_illness,
        FROM_HEALTHY,
        2,
        "logit",
    ),
    "p02_ill": _StateQuantity(
        "probability of death after illness", Occupancy.dead_after_illness, TRANSITIONS, 3, "logit"
    ),
    "p11": _StateQuantity("survival of the ill", Occupancy.staying_ill, FROM_ILL, 1, "logit"),
    "p12": _StateQuantity(
        "probability of death of the ill", Occupancy.dead_from_ill, FROM_ILL, 1, "logit"
    ),
    "F01": _StateQuantity(
        "probability of having been ill", Occupancy.ever_ill, FROM_HEALTHY, 2, "logit"
    ),
    "le_healthy": _StateQuantity(
        "time lived healthy", Occupancy.time_healthy, FROM_HEALTHY, 2, "log"
    ),
    "le_ill": _StateQuantity("time lived ill", Occupancy.time_ill, TRANSITIONS, 4, "log"),
    "le_total": _StateQuantity("life expectancy", Occupancy.time_alive, TRANSITIONS, 4, "log"),
    "le_from_ill": _StateQuantity(
        "life expectancy of the ill", Occupancy.time_from_ill, FROM_ILL, 2, "log"
    ),
}
_STATES["F02"] = _STATES["p02_direct"]


def _starts_ill(keys: Sequence[Hashable]) -> bool:
    """Whether a quantity that reads these transitions is that of people who are already ill."""
    return all(key in FROM_ILL for key in keys)


class _Mixture(NamedTuple):
    """Scenarios, whose multipliers mostly lie within the factor `spread` of one."""

    scenarios: list[Scenario]
    spread: float


@saved("fitted_effects", "structure first group means")
@dataclass(frozen=True, eq=False)
class FittedEffects:
    """Shared random effects ``b = L xi``, where xi is standard normal.

    Attributes
    ----------
    structure : FrailtyStructure
        The transition that carries each effect, and the entries of L that are free.
    first : int
        The place of the first of those entries among the raw coefficients.
    group : Expression
    means : DataFrame or None
        Each group's predicted effects; None if they were not saved.
    """

    structure: FrailtyStructure
    first: int
    group: Expression
    means: pd.DataFrame | None

    @property
    def positions(self) -> list[int]:
        """The places of the entries of L among the raw coefficients."""
        return list(range(self.first, self.first + len(self.structure.entries)))

    def of_groups(self, evaluator: HazardEvaluator) -> _Mixture:
        """The one scenario in which each row has the predicted effects of its group."""
        means = group_effects(self.group, self.means, evaluator)
        scales = unit_scales()
        for effect, carrier in enumerate(self.structure.carriers):
            scales[TRANSITIONS[carrier]] = np.exp(means[:, [effect]])
        return _Mixture([Scenario(scales)], float(np.exp(np.abs(means).max())))

    def _scales_at(self, entries: Sequence[Dual], xi: Floats) -> dict[str, Any]:
        """The multipliers ``exp(L xi)``, given the free entries of L."""
        scales = unit_scales()
        for effect, carrier in enumerate(self.structure.carriers):
            terms = [
                entry * xi[column]
                for entry, (row, column) in zip(entries, self.structure.entries, strict=True)
                if row == effect
            ]
            scales[TRANSITIONS[carrier]] = Dual.add_all(terms).exp()
        return scales

    def prior(self, evaluator: HazardEvaluator) -> _Mixture:
        """The distribution of the effects at time 0, on a Gauss-Hermite grid of xi."""
        effect_count = len(self.structure)
        points, weights = normal_grid(effect_count, _POINTS_PER_EFFECT[effect_count])
        kept = weights > _SMALLEST_WEIGHT
        weights = weights[kept] / weights[kept].sum()
        entries = [evaluator.extra(position) for position in self.positions]
        scenarios = [
            Scenario(self._scales_at(entries, xi), weight)
            for xi, weight in zip(points[kept], weights, strict=True)
        ]
        total_variance = sum(entry.value**2 for entry in entries)
        return _Mixture(scenarios, float(np.exp(2 * np.sqrt(total_variance).max())))


@saved("illness_death_family", "hazards time_names semi_markov effects")
@dataclass(frozen=True, eq=False)
class IllnessDeathQuantities(SeveralHazards):
    """The three intensities, and the probabilities and life expectancies that follow from them.

    With `semi_markov`, the intensity of 12 runs on the time since onset.
    """

    semi_markov: bool = False
    effects: FittedEffects | None = None

    selector = "transition"
    default_average = "p00"
    follows_paths = False

    def without_groups(self) -> Self:
        effects = self.effects and replace(self.effects, means=None)
        return replace(super().without_groups(), effects=effects)

    def choices(self) -> Sequence[str]:
        return ("hazard", "log_hazard", "cumhaz", *_STATES)

    def states(self) -> list[tuple[str, dict[str, Any]]]:
        return [
            ("healthy", {"which": "p00"}),
            ("ill", {"which": "p01"}),
            ("dead after illness", {"which": "p02_ill"}),
            ("dead without illness", {"which": "p02_direct"}),
        ]

    def distribution(self, cause: Any) -> str:
        return "p02"

    def span(self, quantity: Quantity) -> tuple[float, float]:
        return self._span_on_clock(self._runs_on_duration(quantity.clock))

    def shares_clock(self, quantity: Quantity, key: Hashable) -> bool:
        return self._runs_on_duration(key) == self._runs_on_duration(quantity.clock)

    def _runs_on_duration(self, key: Hashable) -> bool:
        """Whether this intensity runs on the time since onset."""
        return self.semi_markov and key in FROM_ILL

    def _span_on_clock(self, duration: bool) -> tuple[float, float]:
        """The range of the times since onset, or of the ordinary times, that the data cover."""
        return self.span_of([key for key in TRANSITIONS if self._runs_on_duration(key) == duration])

    def _on_durations(self, keys: Sequence[str]) -> bool:
        """Whether all these intensities run on the time since onset."""
        return all(self._runs_on_duration(key) for key in keys)

    def _clock_zero(self, key: Hashable, start: Floats) -> Floats:
        """The earliest time at which an intensity's clock can read 0, in a prediction."""
        return start if self._runs_on_duration(key) else np.zeros(start.shape)

    def _occupancy(
        self, frailty: str, ill: bool, evaluator: HazardEvaluator, start: Floats
    ) -> Occupancy:
        """The chances under ``frailty=``, for people who are healthy, or `ill`, at the start."""
        if self.effects is None or frailty == "zero":
            return Occupancy(evaluator, start, self.semi_markov, [Scenario()])
        if frailty == "group":
            scenarios, spread = self.effects.of_groups(evaluator)
            return Occupancy(evaluator, start, self.semi_markov, scenarios, spread)
        scenarios, spread = self.effects.prior(evaluator)
        if start.any():
            # By Bayes' rule, the state at the start says something of the frailties.
            from_zero = Occupancy(
                evaluator, np.zeros(start.shape), self.semi_markov, scenarios, spread
            )
            chances = from_zero.selection(start, ill)
            total = Dual.add_all(chances)
            scenarios = [
                replace(scenario, weight=chance / total)
                for scenario, chance in zip(scenarios, chances, strict=True)
            ]
        return Occupancy(evaluator, start, self.semi_markov, scenarios, spread)

    def _last_knot(self, keys: Sequence[str], start: Floats) -> Floats:
        """Each row's last time at which all these intensities exist, of shape (size, 1)."""
        last_knot = np.full(start.shape, np.inf)
        for key, (_, last) in self.supports(keys).items():
            last_knot = np.minimum(last_knot, last + self._clock_zero(key, start))
        return last_knot

    def _lifetime(self, occupancy: Occupancy, keys: Sequence[str]) -> Floats:
        """Each row's horizon for an infinite time, of shape (size, 1)."""
        first, last = self._span_on_clock(self._on_durations(keys))
        last_knot = self._last_knot(keys, occupancy.start)
        limit = np.minimum(last_knot, _FARTHEST * last)
        horizon, emptied = occupancy.horizon(keys, _FIRST_STEP * (last - first), limit)
        if not occupancy.evaluator.is_estimate:
            return horizon
        if not emptied and np.isinf(last_knot).all():
            raise ValueError(
                "There is no lifetime answer: the extrapolated intensities fall so fast that some "
                "people never die. Give a finite horizon in times."
            )
        if self._on_durations(keys):
            last_observed = occupancy.start + last
        else:
            last_observed = np.maximum(occupancy.start, last)
        _warn_of_tail(occupancy, keys, np.minimum(last_observed, last_knot), last_knot.max())
        return horizon

    def _check(self, keys: Sequence[str], table: Table, start: Start, times: Floats) -> None:
        """Check the times against the range of each intensity, on its own clock."""
        starts = np.reshape(start, (-1, 1))
        finite = np.isfinite(times)
        for key, support in self.supports(keys).items():
            zero = self._clock_zero(key, starts)
            on_clock = np.where(finite, times, starts) - zero
            check_within_support(support, np.min(starts - zero), on_clock.max())
        on_durations = self._on_durations(keys)
        zero = starts if on_durations else np.zeros(starts.shape)
        span = self._span_on_clock(on_durations)
        warn_of_extrapolation(span, np.min(starts - zero), (times - zero)[finite], cumulative=True)

    def _state(self, request: Request) -> Quantity:
        if request.transition is not None:
            raise ValueError(
                f"which={request.which!r} takes no transition: only 'hazard' and 'cumhaz' do."
            )
        state = _STATES[request.which]

        def formula(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
            ill = _starts_ill(state.hazards)
            occupancy = self._occupancy(request.frailty, ill, evaluator, start)
            if np.isinf(times).any():
                times = np.where(np.isinf(times), self._lifetime(occupancy, state.hazards), times)
            return state.compute(occupancy, times)

        return Quantity(
            state.label,
            formula,
            state.link,
            state.hazards,
            state.depth,
            check=partial(self._check, state.hazards),
            unbounded=True,
            own_range=True,
            clock=ONSET,
        )

    def _intensity(self, request: Request) -> Quantity:
        """A quantity of one intensity, times the mean multiplier of those at risk at the start."""
        key = str(find_key(TRANSITIONS, request.transition, "transition"))
        ill = key in FROM_ILL
        unscaled = hazard_quantity(request.which, Conditional(key))

        def formula(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
            # On the semi-Markov clock the start is a duration, which selects nobody.
            selected_at = np.zeros(start.shape) if self._runs_on_duration(key) else start
            occupancy = self._occupancy(request.frailty, ill, evaluator, selected_at)
            one = evaluator.constant(np.ones(start.shape))
            scale = occupancy.mean(lambda scales: one * scales[key])
            values = unscaled.formula(evaluator, start, times)
            return values * scale if unscaled.log_of is None else values + scale.log()

        competing = FROM_ILL if ill else FROM_HEALTHY
        return replace(
            unscaled,
            label=f"{unscaled.label} {key}",
            formula=formula,
            at_risk=None if unscaled.at_risk is None else total_cumhaz(competing),
            at_risk_hazards=competing,
            clock=key,
        )

    def _quantity(self, request: Request) -> Quantity:
        quantity = self._state(request) if request.which in _STATES else self._intensity(request)
        check_frailty_applies(request.frailty, self.effects is not None, self.has_random)
        if request.frailty == "group":
            columns = () if self.effects is None else self.effects.group.columns
            return replace(quantity, random=True, columns=columns)
        if request.frailty == "marginal" and self.effects is not None:
            # The selection up to the start reads the other transitions too.
            needed = TRANSITIONS if DEATH_AFTER_ILLNESS in quantity.hazards else FROM_HEALTHY
            return replace(quantity, extras=self.effects.positions, also_reads=needed)
        return quantity


def _warn_of_tail(
    occupancy: Occupancy, keys: Sequence[str], last_observed: Floats, last_knot: float
) -> None:
    """Warn if many are left, in the states that `keys` leave, when the data end."""
    if _starts_ill(keys):
        alive = occupancy.staying_ill(last_observed).value
    else:
        alive = occupancy.healthy(last_observed).value
        if DEATH_AFTER_ILLNESS in keys:
            alive = alive + occupancy.ill(last_observed).value
    if alive.max() > _LARGEST_TAIL:
        if np.isinf(last_knot):
            consequence = "rests on extrapolation"
        else:
            consequence = f"stops at the last knot, {last_knot:.6g}"
        warn(
            f"{alive.max():.1%} of those at the start are still alive at the last observed time, "
            f"{last_observed.max():.6g}, so the lifetime answer {consequence}.",
            DomainWarning,
        )
