"""Step curves on (start, stop] rows with weights, which statsmodels' versions do not all take."""

from dataclasses import dataclass

import numpy as np

from smsurv._types import Bools, Floats, Ints
from smsurv.response._survival import Survival


def weight_from(values: Floats, weights: Floats, times: Floats) -> Floats:
    """The total weight of the values at or after each time."""
    order = np.argsort(values)
    tails = np.append(np.cumsum(weights[order][::-1])[::-1], 0)
    return tails[np.searchsorted(values[order], times)]


@dataclass(frozen=True, eq=False)
class RiskTable:
    """The distinct exit times, the weight at risk at each, and the place of each row's exit."""

    times: Floats
    at_risk: Floats
    places: Ints
    weights: Floats

    @classmethod
    def of(cls, start: Floats, stop: Floats, weights: Floats) -> "RiskTable":
        times, places = np.unique(stop, return_inverse=True)
        # A row that starts at 0 is at risk at 0.
        waiting = weight_from(np.where(start > 0, start, -1), weights, times)
        return cls(times, weight_from(stop, weights, times) - waiting, places, weights)

    def rate(self, flagged: Bools) -> Floats:
        """The weight of the flagged rows that end at each time, over the weight at risk."""
        ending = np.bincount(self.places, self.weights * flagged, len(self.times))
        return ending / np.where(ending > 0, self.at_risk, 1)

    def surviving(self, flagged: Bools) -> Floats:
        """The Kaplan-Meier estimate before the first time, and then after each."""
        return np.append(1, np.cumprod(np.maximum(1 - self.rate(flagged), 0)))


def _table(survival: Survival, weights: Floats) -> tuple[RiskTable, Floats]:
    table = RiskTable.of(survival.start, survival.stop, weights)
    return table, np.append(survival.start.min(), table.times)


def kaplan_meier(survival: Survival, weights: Floats) -> tuple[Floats, Floats]:
    table, times = _table(survival, weights)
    return times, table.surviving(survival.event)


def incidence(
    survival: Survival, weights: Floats, counted: Bools, ending: Bools
) -> tuple[Floats, Floats]:
    """The mean number of `counted` events, given that the `ending` ones prevent any more.

    With competing causes this is the Aalen-Johansen estimate.
    """
    table, times = _table(survival, weights)
    return times, np.append(0, np.cumsum(table.surviving(ending)[:-1] * table.rate(counted)))


def turnbull(survival: Survival, weights: Floats) -> tuple[Floats, Floats]:
    """The nonparametric survival of interval-censored rows with late entry, by EM.

    The hazard has a mass at each right bound, or at 200 of them if there are more.
    """
    event = survival.event
    ends = np.unique(survival.end[event])
    ends = ends[np.unique(np.linspace(0, len(ends) - 1, 200).round().astype(int))]
    size, last = len(ends) + 1, np.searchsorted(ends, survival.end[event]) + 1
    entry, known = (
        np.searchsorted(ends, own, side="right") for own in (survival.start, survival.stop)
    )
    first = known[event] = np.minimum(known[event], last - 1)

    def covering(begin: Ints, end: Ints, values: Floats) -> Floats:
        return np.cumsum(np.bincount(begin, values, size) - np.bincount(end, values, size))[:-1]

    surely, hazard = covering(np.minimum(entry, known), known, weights), np.full(size - 1, 1 / size)
    for _ in range(500):
        alive = np.append(1, np.cumprod(1 - hazard))
        share = weights[event] / np.maximum(alive[first] - alive[last], 1e-12)
        inside = covering(first, last, share)
        at_risk = surely + inside * alive[:-1] - covering(first, last, share * alive[last])
        hazard = np.clip(inside * alive[:-1] * hazard / np.maximum(at_risk, 1e-12), 0, 1 - 1e-6)
    return np.append(survival.start.min(), ends), alive
