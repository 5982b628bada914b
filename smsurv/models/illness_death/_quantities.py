"""The quantities of the illness-death model."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._labels import Phrase
from smsurv._messages import listing, warn
from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats
from smsurv.models.illness_death._chances import Chances
from smsurv.models.illness_death._fitted_effects import FittedEffects
from smsurv.models.illness_death._lifetimes import (
    Lifetime,
    lifetime_of_healthy,
    lifetime_of_ill,
    warn_of_tail,
)
from smsurv.models.illness_death._occupancy import Occupancy
from smsurv.models.illness_death._one_intensity import OneIntensity
from smsurv.models.illness_death._onset_argument import GivenOnset, OnsetBounds, check_bounds
from smsurv.models.illness_death._onset_evaluator import OnsetEvaluator, as_onset_evaluator
from smsurv.models.illness_death._onset_formula import ONSET_TIME
from smsurv.models.illness_death._onset_terms import OnsetTerms
from smsurv.models.illness_death._prognosis import Prognosis
from smsurv.models.illness_death._state_quantities import (
    QUANTITIES_OF_HEALTHY,
    QUANTITIES_OF_ILL,
    StateQuantity,
)
from smsurv.models.illness_death._states import (
    DEATH_AFTER_ILLNESS,
    FROM_HEALTHY,
    FROM_ILL,
    ONSET,
    TRANSITIONS,
)
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._new_rows import check_within_support, warn_of_extrapolation
from smsurv.prediction._one_hazard import Conditional, check_frailty_applies, hazard_quantity
from smsurv.prediction._quantity import Formula, Quantity, Request, Start
from smsurv.prediction._several_hazards import SeveralHazards, find_key, total_cumhaz

# The values of one row when each onset has its own integral over time, which sizes the batches.
_NODES_FOR_EACH_ONSET = 20_000
# An onset may lie outside the follow-up by this share of its length with no warning.
_ONSET_SLACK = 0.01
# Added to a row's weight in an average, which so exists at the start, when nobody is ill yet.
_LEAST_CHANCE = 1e-100
_INTENSITIES = ("hazard", "log_hazard", "cumhaz")


def _as_weight(chance: Dual) -> Dual:
    """A chance in the form of `Quantity.at_risk`, so that it weights an average."""
    return -(chance + _LEAST_CHANCE).log()


def _by_time(values: Floats, times: Floats) -> Floats:
    """A column of values, repeated for each time of its row."""
    return np.repeat(values, times.shape[1], axis=0)


@saved("illness_death_family", "hazards time_names semi_markov effects", added="onset_terms")
@dataclass(frozen=True, eq=False)
class IllnessDeathQuantities(SeveralHazards):
    """The three intensities, and the probabilities and life expectancies that follow from them.

    With `semi_markov`, the intensity of 12 runs on the time since onset. With `onset_terms`, it
    has the time of onset as a covariate.
    """

    semi_markov: bool = False
    effects: FittedEffects | None = None
    onset_terms: OnsetTerms | None = None

    selector = "transition"
    default_average = "p00"
    follows_paths = False
    takes = ("onset",)

    @property
    def unseen_covariates(self) -> Mapping[str, tuple[float, float]]:
        return {} if self.onset_terms is None else {ONSET_TIME: self._span_on_clock(False)}

    def without_groups(self) -> Self:
        effects = self.effects and replace(self.effects, means=None)
        return replace(super().without_groups(), effects=effects)

    def choices(self) -> Sequence[str]:
        return (*_INTENSITIES, *QUANTITIES_OF_HEALTHY, *QUANTITIES_OF_ILL, "le_alive")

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

    def _clock_zero(self, key: Hashable, onset: Floats) -> Floats:
        """The time at which an intensity's clock reads 0, after these onsets."""
        return onset if self._runs_on_duration(key) else np.zeros(onset.shape)

    def evaluator(self, quantity: Quantity, table: Table, raw: Floats) -> HazardEvaluator:
        hazards = {key: self.hazards[key] for key in quantity.all_hazards}
        return OnsetEvaluator(
            hazards, table, raw, quantity.extras, quantity.random, self.onset_terms
        )

    def _chances(self, request: Request) -> Chances:
        memory = self.semi_markov or self.onset_terms is not None
        return Chances(request.frailty, self.effects, self.semi_markov, memory)

    def _lifetime_of_healthy(self, occupancy: Occupancy, keys: Sequence[str]) -> Lifetime:
        last_knot = np.full(occupancy.start.shape, np.inf)
        for key, (_, last) in self.supports(keys).items():
            last_knot = np.minimum(last_knot, last + self._clock_zero(key, occupancy.start))
        return lifetime_of_healthy(occupancy, keys, self._span_on_clock(False), last_knot)

    def _lifetime_of_ill(self, prognosis: Prognosis) -> Lifetime:
        _, last_knot = self.supports(FROM_ILL).get(DEATH_AFTER_ILLNESS, (0, np.inf))
        return lifetime_of_ill(prognosis, self._span_on_clock(self.semi_markov), last_knot)

    def _check(
        self,
        keys: Sequence[str],
        table: Table,
        start: Start,
        times: Floats,
        onset: OnsetBounds | None = None,
    ) -> None:
        """Check the times against the range of each intensity, on its own clock."""
        starts = np.reshape(start, (-1, 1))
        left, right = onset or (starts, starts)
        finite = np.isfinite(times)
        for key, support in self.supports(keys).items():
            lowest = starts - self._clock_zero(key, right)
            highest = np.where(finite, times, starts) - self._clock_zero(key, left)
            check_within_support(support, lowest.min(), highest.max())
        on_durations = self._on_durations(keys)
        span = self._span_on_clock(on_durations)
        if on_durations:
            warn_of_extrapolation(span, np.min(starts - right), (times - left)[finite], True)
        else:
            warn_of_extrapolation(span, starts.min(), times[finite], True)

    def _warn_of_far_onsets(self, onset: OnsetBounds) -> None:
        first, last = self._span_on_clock(False)
        slack = _ONSET_SLACK * (last - first)
        onsets = np.unique(onset)
        outside = onsets[(onsets < first - slack) | (onsets > last + slack)]
        if len(outside):
            warn(
                f"Extrapolating to an onset at {listing(outside, 4)}, outside the follow-up from "
                f"{first:.6g} to {last:.6g}.",
                DomainWarning,
            )

    def _check_ill(
        self, given: GivenOnset | None, chances: Chances, table: Table, start: Start, times: Floats
    ) -> None:
        """Check the onsets and the times of people who are ill at the start."""
        starts = np.full(len(table), start)[:, None]
        if given is None and ONSET_TIME in table.columns and self.onset_terms is not None:
            given = GivenOnset.read(ONSET_TIME)
        onset = OnsetBounds(starts, starts)
        if given is not None:
            onset = given.bounds(table.columns.get, len(table))
        check_bounds(onset, starts)
        self._check(FROM_ILL, table, start, times, onset)
        between_visits = chances.memory and bool(np.any(onset.left < onset.right))
        if between_visits:
            for support in self.supports(
                FROM_HEALTHY if self.semi_markov else TRANSITIONS
            ).values():
                check_within_support(support, onset.left.min(), onset.right.max())
        if between_visits or self.onset_terms is not None:
            self._warn_of_far_onsets(onset)

    def _state(self, state: StateQuantity, formula: Formula) -> Quantity:
        nested = self.onset_terms is not None and state.depth > 3
        return Quantity(
            state.label,
            formula,
            state.link,
            state.hazards,
            state.depth,
            check=partial(self._check, state.hazards),
            unbounded=True,
            own_range=True,
            nodes=_NODES_FOR_EACH_ONSET if nested else 0,
            clock=ONSET,
            supplied=() if self.onset_terms is None else (ONSET_TIME,),
        )

    def _from_health(self, request: Request) -> Quantity:
        state = QUANTITIES_OF_HEALTHY[request.which]
        chances = self._chances(request)

        def formula(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
            occupancy = chances.at_start(as_onset_evaluator(evaluator), start)
            if np.isinf(times).any():
                lifetime = self._lifetime_of_healthy(occupancy, state.hazards)
                warn_of_tail(lifetime)
                times = np.where(np.isinf(times), lifetime.horizon, times)
            return state.compute(occupancy, times)

        def weight(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
            assert state.among is not None
            occupancy = chances.at_start(as_onset_evaluator(evaluator), start)
            if np.isinf(times).any():
                lifetime = self._lifetime_of_healthy(occupancy, state.hazards)
                times = np.where(np.isinf(times), lifetime.horizon, times)
            return _as_weight(state.among(occupancy, times))

        return replace(self._state(state, formula), at_risk=None if state.among is None else weight)

    def _from_illness(self, request: Request) -> Quantity:
        state = QUANTITIES_OF_ILL[request.which]
        chances = self._chances(request)
        given = None if request.onset is None else GivenOnset.read(request.onset)

        def compute(prognosis: Prognosis, times: Floats) -> Dual:
            if np.isinf(times).any():
                lifetime = self._lifetime_of_ill(prognosis)
                warn_of_tail(lifetime)
                times = prognosis.by_case(times)
                times = np.where(np.isinf(times), lifetime.horizon, times)
            return state.compute(prognosis, times)

        def formula(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
            evaluator = as_onset_evaluator(evaluator)
            onset = evaluator.onsets(given)
            if onset is None:
                return compute(chances.newly_ill(evaluator, start), times)
            # The rule over the onsets depends on the time, so each time gets a row.
            onset = OnsetBounds(_by_time(onset.left, times), _by_time(onset.right, times))
            horizon = times.reshape(-1, 1)
            by_time = evaluator.repeated(times.shape[1])
            prognosis = chances.ill_since(by_time, onset, _by_time(start, times), horizon)
            return compute(prognosis, horizon).reshape(*times.shape)

        quantity = replace(
            self._state(state, formula),
            check=partial(self._check_ill, given, chances),
            after_onset=True,
        )
        if given is None:
            return replace(quantity, optional=quantity.supplied)
        if chances.weighs_onsets(given.exact):
            quantity = replace(quantity, also_reads=TRANSITIONS, depth=state.depth + 2)
        return replace(quantity, columns=given.columns)

    def _life_of_the_living(self, request: Request) -> Quantity:
        """The life expectancy at each time t of someone alive then, and healthy at the start s.

        It is the integral of ``p00(s, v) + p01(s, v)`` over v after t, divided by its value at t.
        That value weights an average, which is thus the life left to a population's survivors.
        """
        chances = self._chances(request)

        def formula(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
            by_time = as_onset_evaluator(evaluator).repeated(times.shape[1])
            healthy, ill = chances.alive(by_time, _by_time(start, times), times.reshape(-1, 1))
            of_healthy = self._lifetime_of_healthy(healthy, TRANSITIONS)
            of_ill = self._lifetime_of_ill(ill)
            warn_of_tail(of_healthy, of_ill)
            life = healthy.time_alive(of_healthy.horizon) + ill.time_alive(of_ill.horizon)
            return life.reshape(*times.shape)

        def weight(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
            occupancy = chances.at_start(as_onset_evaluator(evaluator), start)
            return _as_weight(occupancy.healthy(times) + occupancy.ill(times))

        def check(table: Table, start: Start, times: Floats) -> None:
            if np.isinf(times).any():
                raise ValueError(
                    "For which='le_alive', times are those at which the person is known to be "
                    "alive, and start is the last time known healthy. The life left is always "
                    "unrestricted: pass start=70, times=[75], and not an infinite time."
                )
            self._check(TRANSITIONS, table, start, times)

        state = QUANTITIES_OF_HEALTHY["le_total"]._replace(label="life expectancy of the living")
        nodes = _NODES_FOR_EACH_ONSET if chances.memory else 0
        return replace(self._state(state, formula), at_risk=weight, check=check, nodes=nodes)

    def _intensity(self, request: Request) -> Quantity:
        """A quantity of one intensity, times the mean multiplier of those at risk at the start."""
        key = str(find_key(TRANSITIONS, request.transition, "transition"))
        ill = key in FROM_ILL
        unscaled = hazard_quantity(request.which, Conditional(key))
        given = self._onset_of_intensity(request, key)
        intensity = OneIntensity(key, unscaled, self._chances(request), given)

        def check(table: Table, start: Start, times: Floats) -> None:
            source = given or GivenOnset.read(ONSET_TIME)
            if set(source.columns) <= set(table.columns):
                onset = source.bounds(table.columns.get, len(table))
                check_bounds(onset, None)
                self._warn_of_far_onsets(onset)

        competing = FROM_ILL if ill else FROM_HEALTHY
        leaving = partial(intensity.at_onset, total_cumhaz(competing))
        quantity = replace(
            unscaled,
            label=Phrase(f"{unscaled.label} {key}", unscaled.label, outcome=("transition", key)),
            formula=intensity.scaled,
            at_risk=None if unscaled.at_risk is None else leaving,
            at_risk_hazards=competing,
            check=check if ill and self.onset_terms is not None else None,
            clock=key,
        )
        if given is None:
            return quantity
        return replace(quantity, columns=given.columns, supplied=(ONSET_TIME,))

    def _onset_of_intensity(self, request: Request, key: str) -> GivenOnset | None:
        if request.onset is None:
            return None
        if key not in FROM_ILL or self.onset_terms is None:
            clock = " Its times are those since the onset." if self._runs_on_duration(key) else ""
            raise ValueError(
                f"onset= does not apply to the intensity of {key}, whose formula does not have "
                f"the time of onset.{clock}"
            )
        given = GivenOnset.read(request.onset)
        if not given.exact:
            raise ValueError(
                "An intensity needs an exact onset. For one between two bounds, ask for 'p11', "
                "'p12' or 'le_from_ill'."
            )
        return given

    def _without_frailties(self, request: Request) -> Quantity:
        if request.which in _INTENSITIES:
            return self._intensity(request)
        if request.transition is not None:
            raise ValueError(
                f"which={request.which!r} takes no transition: only 'hazard' and 'cumhaz' do."
            )
        if request.which in QUANTITIES_OF_ILL:
            return self._from_illness(request)
        if request.onset is not None:
            raise ValueError(
                f"which={request.which!r} is for people who are healthy at the start, so it takes "
                f"no onset=. That is for {listing(QUANTITIES_OF_ILL)}."
            )
        if request.which == "le_alive":
            return self._life_of_the_living(request)
        return self._from_health(request)

    def _quantity(self, request: Request) -> Quantity:
        quantity = self._without_frailties(request)
        check_frailty_applies(request.frailty, self.effects is not None, self.has_random)
        if request.frailty == "group":
            columns = () if self.effects is None else self.effects.group.columns
            return replace(quantity, random=True, columns=[*quantity.columns, *columns])
        if request.frailty == "marginal" and self.effects is not None:
            # The selection up to the start reads the other transitions too.
            needed = TRANSITIONS if DEATH_AFTER_ILLNESS in quantity.hazards else FROM_HEALTHY
            return replace(quantity, extras=self.effects.positions, also_reads=needed)
        return quantity
