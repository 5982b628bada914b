"""Step curves on (start, stop] rows with weights, which statsmodels' versions do not all take."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smsurv._types import Bools, Floats, Ints
from smsurv.response._survival import Survival
from smsurv.response._ties import TIE_TOLERANCE

# Turnbull's curve is only drawn, and a plot resolves neither more steps nor more iterations.
_MOST_STEPS = 200
_EM_ITERATIONS = 500
# These keep the iterations from dividing by zero, and the survival from reaching it.
_LEAST_DIVISOR = 1e-12
_HIGHEST_HAZARD = 1 - 1e-6


class StepCurve(NamedTuple):
    """A curve that takes each of its `values` from the matching one of `times` on."""

    times: Floats
    values: Floats


def weight_from(values: Floats, weights: Floats, times: Floats) -> Floats:
    """The total weight of the values at or after each time."""
    order = np.argsort(values)
    tails = np.append(np.cumsum(weights[order][::-1])[::-1], 0)
    return tails[np.searchsorted(values[order], times)]


def weight_at_risk(start: Floats, stop: Floats, weights: Floats, times: Floats) -> Floats:
    """The total weight of the rows whose (start, stop] holds each time."""
    # A row that starts at 0 is at risk at 0.
    not_yet_entered = weight_from(np.where(start > 0, start, -1), weights, times)
    return weight_from(stop, weights, times) - not_yet_entered


def number_at_risk(start: Floats, stop: Floats, people: Floats, times: Floats) -> Floats:
    """`weight_at_risk` at times that a user chose, which may miss an exit by rounding error."""
    return weight_at_risk(start, stop, people, times * (1 - TIE_TOLERANCE))


def ratio_or_zero(numerator: Floats, denominator: Floats) -> Floats:
    """The ratio, or zero where the denominator is not positive, as when nobody is at risk."""
    ratio = np.zeros(np.broadcast(numerator, denominator).shape)
    return np.divide(numerator, denominator, out=ratio, where=denominator > 0)


@dataclass(frozen=True, eq=False)
class RiskTable:
    """The risk sets of some rows.

    Attributes
    ----------
    times, at_risk : ndarray of shape (T,)
        The distinct exit times in order, and the weight at risk at each.
    places, weights : ndarray of shape (rows,)
        The place of each row's exit among `times`, and the row's weight.
    """

    times: Floats
    at_risk: Floats
    places: Ints
    weights: Floats

    @classmethod
    def of(cls, start: Floats, stop: Floats, weights: Floats) -> "RiskTable":
        """The risk sets of rows that are at risk on (start, stop]."""
        times, places = np.unique(stop, return_inverse=True)
        return cls(times, weight_at_risk(start, stop, weights, times), places, weights)

    def rate(self, flagged: Bools) -> Floats:
        """The weight of the flagged rows that end at each time, over the weight at risk."""
        ending = np.bincount(self.places, self.weights * flagged, len(self.times))
        return ending / np.where(ending > 0, self.at_risk, 1)

    def surviving(self, flagged: Bools) -> Floats:
        """The Kaplan-Meier estimate before the first time, and then after each."""
        return np.append(1, np.cumprod(np.maximum(1 - self.rate(flagged), 0)))


def product_limit(survival: Survival, weights: Floats) -> StepCurve:
    """The product-limit estimate, ``S(t) = product over s <= t of (1 - d(s) / n(s))``.

    Here d is the weight of the events, and n the weight at risk.

    Parameters
    ----------
    survival : Survival
    weights : ndarray of shape (rows,)

    Returns
    -------
    StepCurve
        At the first entry, and at each distinct exit time.
    """
    table = RiskTable.of(survival.start, survival.stop, weights)
    times = np.append(survival.start.min(), table.times)
    return StepCurve(times, table.surviving(survival.event))


def incidence(survival: Survival, weights: Floats, counted: Bools, ending: Bools) -> StepCurve:
    """The mean number of `counted` events, given that the `ending` ones prevent any more.

    This is ``sum over s <= t of S(s-) d(s) / n(s)``, where S is the Kaplan-Meier estimate for the
    ending events, d the weight of the counted ones, and n the weight at risk. With competing
    causes it is the Aalen-Johansen estimate.

    Parameters
    ----------
    survival : Survival
    weights : ndarray of shape (rows,)
    counted, ending : ndarray of bool, of shape (rows,)
        Whether each row ends in an event of that kind.

    Returns
    -------
    StepCurve
        At the first entry, and at each distinct exit time.
    """
    table = RiskTable.of(survival.start, survival.stop, weights)
    times = np.append(survival.start.min(), table.times)
    steps = table.surviving(ending)[:-1] * table.rate(counted)
    return StepCurve(times, np.append(0, np.cumsum(steps)))


def turnbull(survival: Survival, weights: Floats) -> StepCurve:
    """The nonparametric survival of interval-censored rows: `interval_incidences` of one cause.

    Parameters
    ----------
    survival : Survival
    weights : ndarray of shape (rows,)

    Returns
    -------
    StepCurve
        At the first entry, and at each step.
    """
    (risk,) = interval_incidences(survival, weights, survival.event[None])
    return StepCurve(risk.times, 1 - risk.values)


def _sum_covering(begin: Ints, end: Ints, values: Floats, steps: int) -> Floats:
    """At each step, the sum of the values whose range [begin, end) holds it."""
    changes = np.bincount(begin, values, steps + 1) - np.bincount(end, values, steps + 1)
    return np.cumsum(changes)[:-1]


def _step_chances(hazards: Floats) -> Floats:
    """The chance of each cause at each step, from hazards of shape (causes, steps)."""
    event_free = np.cumprod(1 - hazards.sum(axis=0))
    return hazards * np.append(1, event_free[:-1])


def interval_incidences(survival: Survival, weights: Floats, causes: Bools) -> list[StepCurve]:
    """The nonparametric incidences of interval-censored causes with late entry, by Turnbull's EM.

    Cause k has a hazard ``h_kj`` at each right bound j, or at 200 of them if there are more. An
    event of that cause in (L, R] falls on step j with a chance proportional to ``S_j h_kj``, where
    ``S_j`` is the event-free survival just before the step. Each iteration sets ``h_kj`` to the
    expected events at the step over the expected weight at risk.

    Parameters
    ----------
    survival : Survival
        The follow-up, ended by an event of any cause.
    weights : ndarray of shape (rows,)
    causes : ndarray of bool, of shape (causes, rows)
        The rows with an event of each cause.

    Returns
    -------
    list of StepCurve
        For each cause, at the first entry and at each step.
    """
    event = survival.event
    if not event.any():
        span = np.array([survival.start.min(), survival.stop.max()])
        return [StepCurve(span, np.zeros(2)) for _ in causes]
    right_bounds = np.unique(survival.end[event])
    kept = np.linspace(0, len(right_bounds) - 1, _MOST_STEPS).round().astype(int)
    steps = right_bounds[np.unique(kept)]
    size = len(steps)

    # A row is known to survive the steps in [entry, survived); its event is in [first, last).
    entry = np.searchsorted(steps, survival.start, side="right")
    survived = np.searchsorted(steps, survival.stop, side="right")
    last = np.searchsorted(steps, survival.end) + 1
    first = np.minimum(survived, last - 1)
    survived = np.where(event, first, survived)
    surely_at_risk = _sum_covering(np.minimum(entry, survived), survived, weights, size)
    events_by_cause = [(first[rows], last[rows], weights[rows]) for rows in causes]

    hazards = np.full((len(causes), size), 1 / (len(causes) * (size + 1)))
    for _ in range(_EM_ITERATIONS):
        chances = _step_chances(hazards)
        events = np.empty(hazards.shape)
        at_risk = surely_at_risk.copy()
        for cause, (begin, end, event_weights) in enumerate(events_by_cause):
            to_come = np.append(np.cumsum(chances[cause, ::-1])[::-1], 0)
            per_chance = event_weights / np.maximum(to_come[begin] - to_come[end], _LEAST_DIVISOR)
            covering = _sum_covering(begin, end, per_chance, size)
            after_interval = _sum_covering(begin, end, per_chance * to_come[end], size)
            events[cause] = np.maximum(covering, 0) * chances[cause]
            at_risk += covering * to_come[:-1] - after_interval
        at_risk = np.maximum(at_risk, events.sum(axis=0) / _HIGHEST_HAZARD)
        hazards = events / np.maximum(at_risk, _LEAST_DIVISOR)
    times = np.append(survival.start.min(), steps)
    return [StepCurve(times, np.append(0, np.cumsum(part))) for part in _step_chances(hazards)]
