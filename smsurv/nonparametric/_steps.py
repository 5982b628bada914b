"""Step curves on (start, stop] rows with weights, which statsmodels' versions do not all take."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smsurv._types import Bools, Floats, Ints
from smsurv.response._survival import Survival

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
        # A row that starts at 0 is at risk at 0.
        not_yet_entered = weight_from(np.where(start > 0, start, -1), weights, times)
        return cls(times, weight_from(stop, weights, times) - not_yet_entered, places, weights)

    def rate(self, flagged: Bools) -> Floats:
        """The weight of the flagged rows that end at each time, over the weight at risk."""
        ending = np.bincount(self.places, self.weights * flagged, len(self.times))
        return ending / np.where(ending > 0, self.at_risk, 1)

    def surviving(self, flagged: Bools) -> Floats:
        """The Kaplan-Meier estimate before the first time, and then after each."""
        return np.append(1, np.cumprod(np.maximum(1 - self.rate(flagged), 0)))


def kaplan_meier(survival: Survival, weights: Floats) -> StepCurve:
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
    """The nonparametric survival of interval-censored rows with late entry, by EM.

    The hazard has a mass ``h_j`` at each right bound, or at 200 of them if there are more. An event
    in (L, R] falls on step j with the chance ``S_j h_j / (S(L) - S(R))``, where ``S_j`` is the
    survival just before the step. Each iteration sets ``h_j`` to the expected events at the step
    over the expected weight at risk.

    Parameters
    ----------
    survival : Survival
    weights : ndarray of shape (rows,)

    Returns
    -------
    StepCurve
        At the first entry, and at each step.
    """
    event = survival.event
    right_bounds = np.unique(survival.end[event])
    kept = np.linspace(0, len(right_bounds) - 1, _MOST_STEPS).round().astype(int)
    steps = right_bounds[np.unique(kept)]
    size = len(steps) + 1

    # A row is known to survive the steps in [entry, survived); its event is in [first, last).
    entry = np.searchsorted(steps, survival.start, side="right")
    survived = np.searchsorted(steps, survival.stop, side="right")
    last = np.searchsorted(steps, survival.end[event]) + 1
    first = np.minimum(survived[event], last - 1)
    survived[event] = first

    def sum_covering(begin: Ints, end: Ints, values: Floats) -> Floats:
        """At each step, the sum of the values whose range [begin, end) holds it."""
        return np.cumsum(np.bincount(begin, values, size) - np.bincount(end, values, size))[:-1]

    surely_at_risk = sum_covering(np.minimum(entry, survived), survived, weights)
    hazard = np.full(len(steps), 1 / size)
    for _ in range(_EM_ITERATIONS):
        alive = np.append(1, np.cumprod(1 - hazard))
        weight_per_chance = weights[event] / np.maximum(alive[first] - alive[last], _LEAST_DIVISOR)
        reaching = sum_covering(first, last, weight_per_chance) * alive[:-1]
        outliving_interval = sum_covering(first, last, weight_per_chance * alive[last])
        at_risk = surely_at_risk + reaching - outliving_interval
        hazard = reaching * hazard / np.maximum(at_risk, _LEAST_DIVISOR)
        hazard = np.clip(hazard, 0, _HIGHEST_HAZARD)
    return StepCurve(np.append(survival.start.min(), steps), alive)
