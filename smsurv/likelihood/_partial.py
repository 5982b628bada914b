"""The weighted partial likelihood of every risk-set model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from smsurv._ext.risksets import event_means
from smsurv._saved import saved
from smsurv._types import Floats, Ints
from smsurv.hazard._features import group_sums, triple_product
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._risk_sets import EventTimes, RiskSets


def weighted_square(values: Floats, weights: Floats) -> Floats:
    """``values.T @ diag(weights) @ values``."""
    return triple_product(np.ones((len(values), 1)), weights, values, values, True)[0]


@saved("baseline", "grid centre cumhaz slopes variance")
@dataclass(frozen=True, eq=False)
class Baseline:
    """A baseline cumulative hazard, as running sums over the event times of each stratum.

    It is that of a row whose raw columns are `centre`. `slopes` are its derivatives in the raw
    coefficients, and `variance` is what is left of its variance given these.
    """

    grid: EventTimes
    centre: Floats
    cumhaz: Floats
    slopes: Floats
    variance: Floats


class PartialFit:
    """The partial likelihood at a linear predictor, and all that follows from it.

    Each event has a denominator. Under Efron's rule the k-th of m tied events leaves the share
    ``k / m`` of their risk out of its own.
    """

    def __init__(self, block: "PartialBlock", eta: Floats) -> None:
        sets = self.sets = block.sets
        self.x, self.event_x, self.mean_sizes = block.x, block.event_x, block.mean_sizes
        self.tied, self.shares, self.centre = block.tied, block.shares, block.centre
        self.risk, own = np.exp(eta), eta[sets.events]
        self._event_risk = sets.sizes * np.exp(own)
        self.means, self.denominators = np.empty_like(self.event_x), np.empty(len(own))
        event_means(
            self.means,
            self.denominators,
            sets.risk_sums(self.risk, self.x),
            sets.places,
            self.event_x,
            self._event_risk,
            bool(len(self.tied)),
        )
        self.jumps = self.mean_sizes / self.denominators
        self.llf = float(sets.sizes @ own - self.mean_sizes @ np.log(self.denominators))

    def by_time(self, values: Floats, weights: Floats) -> Floats:
        """The sums of ``weights * values`` over the events at each time."""
        return group_sums(values, self.sets.places, len(self.sets.grid), weights)

    def _over_ties(self, values: Floats) -> Floats:
        """For each of the `tied` events, the sum of `values` over those at its time."""
        codes = np.cumsum(self.shares == 0) - 1
        return group_sums(values, codes, codes[-1] + 1)[codes]

    def expected(self, values: Floats) -> Floats:
        """Each row's sum, over the events it is at risk for, of its chance times `values`."""
        out, tied = self.sets.time_sums(self.by_time(values, self.jumps)), self.tied
        out *= self.risk[:, None]
        if len(tied):
            spared = self._over_ties((self.jumps[tied] * self.shares)[:, None] * values[tied])
            out[self.sets.events[tied]] -= self._event_risk[tied, None] * spared
        return out

    def sums(self, by_event: Floats | None = None) -> tuple[Floats, Floats]:
        """The score and the information, each event time's part multiplied by `by_event`."""
        by_event = np.ones(len(self.jumps)) if by_event is None else by_event
        spread = self.mean_sizes * by_event
        score = (self.sets.sizes * by_event) @ self.event_x - spread @ self.means
        rows = self.expected(by_event[:, None])[:, 0]
        information = weighted_square(self.x, rows) - weighted_square(self.means, spread)
        # The first column is the constant, of which the likelihood says nothing.
        score[0] = information[0] = information[:, 0] = 0
        return score, information

    def schoenfeld(self) -> Floats:
        """Each event's columns, less their mean over its risk set."""
        residuals, tied = self.event_x - self.means, self.tied
        if len(tied):
            sums = self._over_ties(self.means[tied])
            residuals[tied] = self.event_x[tied] - sums / sums[:, :1]
        return residuals

    def row_scores(self) -> Floats:
        scores = self.expected(self.means)
        scores -= scores[:, :1] * self.x
        scores += group_sums(self.schoenfeld(), self.sets.events, len(scores), self.sets.sizes)
        return scores

    def baseline(self) -> Baseline:
        grid, places = self.sets.grid, self.sets.places
        slopes = grid.running(self.by_time(self.means, -self.jumps))
        variance = grid.running(np.bincount(places, self.jumps / self.denominators))
        cumhaz, slopes[:, 0] = -slopes[:, 0], 0
        return Baseline(grid, self.centre, cumhaz, slopes, variance)


class PartialBlock(Block):
    """All the rows of a risk-set model.

    `x` holds their raw columns less `centre`; the first is the constant, and stays 1.
    `correction` gives what estimating the weights adds to the rows' scores.
    """

    def __init__(
        self,
        sets: RiskSets,
        x: Floats,
        centre: Floats,
        efron: bool = False,
        correction: Callable[[PartialFit], Floats] | None = None,
    ) -> None:
        self.sets, self.x, self.centre, self.correction = sets, x, centre, correction
        self.event_x, self.mean_sizes = x.take(sets.events, axis=0), sets.sizes.copy()
        counts = np.bincount(sets.places)[sets.places]
        # The events that Efron's rule applies to, and the share of their risk that each spares.
        tied = self.tied = np.flatnonzero((counts > 1) & efron)
        self.shares = (tied - np.searchsorted(sets.places, sets.places[tied])) / counts[tied]
        self.mean_sizes[tied] = sets.totals[sets.places[tied]] / counts[tied]
        # A fit asks again for its first point, in the global tests, and for its last.
        self._first: tuple[Floats, Sums] | None = None
        self._last: tuple[Floats, PartialFit] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": None}

    def linear(self, raw: Floats) -> Floats:
        return self.x @ np.append(0, raw[1:])

    def at(self, raw: Floats) -> PartialFit:
        last = self._last
        if last is None or not np.array_equal(last[0], raw):
            self._last = last = raw.copy(), PartialFit(self, self.linear(raw))
        return last[1]

    def loglike(self, raw: Floats) -> float:
        return self.at(raw).llf

    def evaluate(self, raw: Floats) -> Sums:
        if self._first is not None and np.array_equal(self._first[0], raw):
            return self._first[1]
        fit = self.at(raw)
        sums = Sums(fit.llf, *fit.sums())
        self._first = self._first or (raw.copy(), sums)
        return sums

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        fit = self.at(raw)
        scores = fit.row_scores()
        return np.arange(len(scores)), scores + self.correction(fit) if self.correction else scores

    def baseline(self, raw: Floats) -> Baseline:
        return self.at(raw).baseline()
