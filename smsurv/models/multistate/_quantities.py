"""The quantities of the illness-death model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import warn
from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats
from smsurv.formula._expression import Expression
from smsurv.likelihood._transition_effects import FrailtyStructure, normal_grid
from smsurv.models.multistate._occupancy import TRANSITIONS, Occupancy, Scenario
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._new_rows import check_within_support, warn_of_extrapolation
from smsurv.prediction._one_hazard import Conditional, group_effects, hazard_quantity
from smsurv.prediction._quantity import Formula, Quantity, Request
from smsurv.prediction._several_hazards import SeveralHazards, find_key, total_cumhaz

__all__ = ["TRANSITIONS", "FittedEffects", "IllnessDeathQuantities"]

_HEALTHY, _ILL = TRANSITIONS[:2], TRANSITIONS[2:]
# Each quantity's label, the transitions that it reads, the depth of its integrals, and itself.
_STATES: dict[str, tuple[str, Sequence[str], int, Any]] = {
    "p00": ("probability of being healthy", _HEALTHY, 1, lambda c, t: c.healthy(t)),
    "p01": ("probability of being ill", TRANSITIONS, 3, lambda c, t: c.ill(t, True)),
    "p02": (
        "probability of death",
        TRANSITIONS,
        3,
        lambda c, t: c.while_healthy(t, "02") + c.ill(t, False),
    ),
    "p02_direct": (
        "probability of death without illness",
        _HEALTHY,
        2,
        lambda c, t: c.while_healthy(t, "02"),
    ),
    "p02_ill": ("probability of death after illness", TRANSITIONS, 3, lambda c, t: c.ill(t, False)),
    "p11": ("survival of the ill", _ILL, 1, lambda c, t: c.staying_ill(t)),
    "p12": ("probability of death of the ill", _ILL, 1, lambda c, t: 1 - c.staying_ill(t)),
    "F01": ("probability of having been ill", _HEALTHY, 2, lambda c, t: c.while_healthy(t, "01")),
    "le_healthy": ("time lived healthy", _HEALTHY, 2, lambda c, t: c.while_healthy(t, None)),
    "le_ill": ("time lived ill", TRANSITIONS, 4, lambda c, t: c.time_ill(t)),
    "le_total": (
        "life expectancy",
        TRANSITIONS,
        4,
        lambda c, t: c.while_healthy(t, None) + c.time_ill(t),
    ),
    "le_from_ill": ("life expectancy of the ill", _ILL, 2, lambda c, t: c.time_from_ill(t)),
}
_STATES["F02"] = _STATES["p02_direct"]


@saved("fitted_effects", "structure first group means")
@dataclass(frozen=True, eq=False)
class FittedEffects:
    """Shared random effects: the entries of their root start at `first` in the raw coefficients."""

    structure: FrailtyStructure
    first: int
    group: Expression
    means: pd.DataFrame | None

    @property
    def positions(self) -> list[int]:
        return list(range(self.first, self.first + len(self.structure.entries)))

    def of_groups(self, evaluator: HazardEvaluator) -> tuple[list[Scenario], float]:
        means, scales = group_effects(self.group, self.means, evaluator), [1.0] * 3
        for k, carrier in enumerate(self.structure.carriers):
            scales[carrier] = np.exp(means[:, [k]])  # type: ignore[call-overload]
        return [Scenario(scales)], float(np.exp(np.abs(means).max()))

    def prior(self, evaluator: HazardEvaluator) -> tuple[list[Scenario], float]:
        structure, scenarios = self.structure, []
        entries = [evaluator.extra(position) for position in self.positions]
        points, weights = normal_grid(len(structure), (25, 13, 9)[len(structure) - 1])
        for xi, weight in zip(points[weights > 1e-11], weights[weights > 1e-11], strict=True):
            scales: list[Any] = [1] * 3
            for k, carrier in enumerate(structure.carriers):
                own = [
                    entry * xi[j]
                    for entry, (i, j) in zip(entries, structure.entries, strict=True)
                    if i == k
                ]
                scales[carrier] = sum(own[1:], own[0]).exp()
            scenarios.append(Scenario(scales, weight / weights[weights > 1e-11].sum()))
        return scenarios, float(np.exp(2 * np.sqrt(sum(entry.value**2 for entry in entries)).max()))


@saved("illness_death_family", "hazards time_names semi_markov effects")
@dataclass(frozen=True, eq=False)
class IllnessDeathQuantities(SeveralHazards):
    semi_markov: bool = False
    effects: FittedEffects | None = None

    selector = "transition"
    default_average = "p00"

    def without_groups(self) -> Self:
        effects = self.effects and replace(self.effects, means=None)
        return replace(super().without_groups(), effects=effects)

    def choices(self) -> Sequence[str]:
        return ("hazard", "log_hazard", "cumhaz", *_STATES)

    def states(self) -> list[tuple[str, dict[str, Any]]]:
        names = {
            "p00": "healthy",
            "p01": "ill",
            "p02_ill": "dead after illness",
            "p02_direct": "dead without illness",
        }
        return [(name, {"which": which}) for which, name in names.items()]

    def distribution(self, cause: Any) -> str:
        return "p02"

    def _courses(
        self, frailty: str, ill: bool, evaluator: HazardEvaluator, start: Floats
    ) -> Occupancy:
        """The cohort under ``frailty=``, for people who are healthy, or `ill`, at the start."""
        if self.effects is None or frailty == "zero":
            return Occupancy(evaluator, start, self.semi_markov, [Scenario()])
        if frailty == "group":
            return Occupancy(evaluator, start, self.semi_markov, *self.effects.of_groups(evaluator))
        scenarios, spread = self.effects.prior(evaluator)
        if start.any():
            chances = Occupancy(
                evaluator, 0 * start, self.semi_markov, scenarios, spread
            ).selection(start, ill)
            total = sum(chances[1:], chances[0])
            scenarios = [
                replace(own, weight=chance / total)
                for own, chance in zip(scenarios, chances, strict=True)
            ]
        return Occupancy(evaluator, start, self.semi_markov, scenarios, spread)

    def _last_knot(self, keys: Sequence[str], start: float) -> float:
        """The last time at which all these intensities exist."""
        splines = {key: self.hazards[key].design.mspline for key in keys}
        ends = (
            own.knots[-1] + start * (self.semi_markov and key == "12")
            for key, own in splines.items()
            if own
        )
        return float(min(ends, default=np.inf))

    def _lifetime(
        self, courses: Occupancy, keys: Sequence[str], span: tuple[float, float]
    ) -> Floats:
        """Each row's horizon for an infinite time; warn if much then rests on the model's tail."""
        start, (first, last), estimate = courses.start, span, courses.evaluator.is_estimate
        knot = self._last_knot(keys, float(start[0, 0]))
        horizon, reached = courses.horizon(
            "01" in keys, "12" in keys, (last - first) / 20, min(knot, 1e6 * last)
        )
        if estimate and not reached and np.isinf(knot):
            raise ValueError(
                "There is no lifetime answer: the extrapolated intensities fall so fast that some "
                "people never die. Give a finite horizon in times."
            )
        if estimate:
            end = np.minimum(
                last + start if self.semi_markov and keys == _ILL else np.maximum(last, start), knot
            )
            alive = courses.healthy(end).value if "01" in keys else courses.staying_ill(end).value
            alive = alive + courses.ill(end, True).value if len(keys) == 3 else alive
            if alive.max() > 0.05:
                rest = (
                    "rests on extrapolation"
                    if np.isinf(knot)
                    else f"stops at the last knot, {knot:.6g}"
                )
                warn(
                    f"{alive.max():.1%} of those at the start are still alive at the last "
                    f"observed time, {end.max():.6g}, so the lifetime answer {rest}.",
                    DomainWarning,
                )
        return horizon

    def _check(self, keys: Sequence[str], table: Table, start: float, times: Floats) -> None:
        finite = times[np.isfinite(times)]
        for key in keys:
            support = self.hazards[key].design.support
            shift = start * (self.semi_markov and key == "12")
            if support is not None:
                check_within_support(support, start - shift, finite.max(initial=start) - shift)
        if self.semi_markov and keys == _ILL:
            start, finite = 0, finite - start
        warn_of_extrapolation(self._range(keys), start, finite, True)

    def _range(self, keys: Sequence[str]) -> tuple[float, float]:
        on_clock = [
            key for key in TRANSITIONS if not self.semi_markov or (key == "12") == (keys == _ILL)
        ]
        spans = np.array([self.hazards[key].design.span for key in on_clock])
        return float(spans[:, 0].min()), float(spans[:, 1].max())

    def span(self, quantity: Quantity) -> tuple[float, float]:
        return self._range(_ILL if quantity.label.endswith("12") else _HEALTHY)

    def _state(self, request: Request) -> Quantity:
        if request.transition is not None:
            raise ValueError(
                f"which={request.which!r} takes no transition: only 'hazard' and 'cumhaz' do."
            )
        label, keys, depth, compute = _STATES[request.which]

        def formula(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
            courses = self._courses(request.frailty, keys == _ILL, evaluator, start)
            if np.isinf(times).any():
                times = np.where(
                    np.isinf(times), self._lifetime(courses, keys, self._range(keys)), times
                )
            return compute(courses, times)

        link = "log" if request.which.startswith("le_") else "logit"
        return Quantity(
            label,
            formula,
            link,
            keys,
            depth,
            check=partial(self._check, keys),
            unbounded=True,
            own_range=True,
        )

    def _intensity(self, request: Request) -> Quantity:
        key = str(find_key(TRANSITIONS, request.transition, "transition"))
        plain = hazard_quantity(request.which, Conditional(key))

        def formula(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
            # On the semi-Markov clock the start is a duration, which selects nobody.
            since = 0 * start if self.semi_markov and key == "12" else start
            courses, one = (
                self._courses(request.frailty, key == "12", evaluator, since),
                evaluator.constant(np.ones(start.shape)),
            )
            scale, own = (
                courses.mean(lambda scales: one * scales[TRANSITIONS.index(key)]),
                plain.formula(evaluator, start, times),
            )
            return own + scale.log() if request.which == "log_hazard" else own * scale

        competing = _ILL if key == "12" else _HEALTHY
        at_risk: Formula | None = None if plain.at_risk is None else total_cumhaz(competing)
        return replace(
            plain,
            label=f"{plain.label} {key}",
            formula=formula,
            at_risk=at_risk,
            at_risk_hazards=competing,
        )

    def _quantity(self, request: Request) -> Quantity:
        quantity = self._state(request) if request.which in _STATES else self._intensity(request)
        if self.effects is None or request.frailty == "zero":
            return replace(quantity, random=self._random(request))
        if request.frailty == "group":
            return replace(quantity, random=True, columns=self.effects.group.columns)
        self._random(request)
        # The selection up to the start reads the other transitions too.
        needed = TRANSITIONS if "12" in quantity.hazards else _HEALTHY
        return replace(quantity, extras=self.effects.positions, also_reads=needed)
