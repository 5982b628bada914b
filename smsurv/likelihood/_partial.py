"""The weighted partial likelihood of every risk-set model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._features import group_sums, triple_product
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._risk_sets import EventTimes, RiskSets


def weighted_square(values: Floats, weights: Floats) -> Floats:
    """``values.T @ diag(weights) @ values``."""
    return triple_product(np.ones((len(values), 1)), weights, values, values, True)[0]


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
        sets, x, shares = block.sets, block.x, block.shares
        self.block, self.sets, self.x, self.eta = block, sets, x, eta
        self.risk = np.exp(eta)
        sums = sets.risk_sums(self.risk, x).take(sets.places, axis=0)
        if shares is not None:
            self._event_risk = sets.sizes * self.risk[sets.events]
            tied = group_sums(x[sets.events], sets.places, len(sets.grid), self._event_risk)
            sums -= shares[:, None] * tied[sets.places]
        self.denominators, self.means = sums[:, 0], sums / sums[:, :1]
        self.jumps = block.mean_sizes / self.denominators

    def by_time(self, values: Floats) -> Floats:
        return group_sums(values, self.sets.places, len(self.sets.grid))

    @property
    def llf(self) -> float:
        events = self.sets.sizes @ self.eta[self.sets.events]
        return float(events - self.block.mean_sizes @ np.log(self.denominators))

    def expected(self, values: Floats) -> Floats:
        """Each row's sum, over the events it is at risk for, of its chance times `values`."""
        sets, shares, terms = self.sets, self.block.shares, self.jumps[:, None] * values
        out = sets.time_sums(self.by_time(terms)) * self.risk[:, None]
        if shares is not None:
            out[sets.events] -= (
                self._event_risk[:, None] * self.by_time(terms * shares[:, None])[sets.places]
            )
        return out

    def sums(self, by_event: Floats | None = None) -> tuple[Floats, Floats]:
        """The score and the information, each event time's part multiplied by `by_event`."""
        sets, by_event = self.sets, np.ones(len(self.jumps)) if by_event is None else by_event
        spread = self.block.mean_sizes * by_event
        score = (sets.sizes * by_event) @ self.block.event_x - spread @ self.means
        rows = self.expected(by_event[:, None])[:, 0]
        information = weighted_square(self.x, rows) - weighted_square(self.means, spread)
        # The first column is the constant, of which the likelihood says nothing.
        score[0] = information[0] = information[:, 0] = 0
        return score, information

    @cached_property
    def schoenfeld(self) -> Floats:
        """Each event's columns, less their mean over its risk set."""
        if self.block.shares is None:
            return self.block.event_x - self.means
        counts = np.bincount(self.sets.places)[:, None]
        return self.block.event_x - (self.by_time(self.means) / counts)[self.sets.places]

    def row_scores(self) -> Floats:
        expected = self.expected(self.means)
        scores = expected - expected[:, :1] * self.x
        scores[self.sets.events] += self.sets.sizes[:, None] * self.schoenfeld
        return scores

    def baseline(self) -> Baseline:
        grid = self.sets.grid
        running = grid.running(self.by_time(self.jumps[:, None] * self.means))
        variance = grid.running(self.by_time((self.jumps / self.denominators)[:, None]))[:, 0]
        cumhaz, running[:, 0] = running[:, 0].copy(), 0
        return Baseline(grid, self.block.centre, cumhaz, -running, variance)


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
        self.event_x, self.mean_sizes = x[sets.events], sets.sizes
        self.shares: Floats | None = None
        counts = np.bincount(sets.places)[sets.places]
        if efron and counts.max() > 1:
            self.shares = (
                np.arange(len(counts)) - np.searchsorted(sets.places, sets.places)
            ) / counts
            self.mean_sizes = sets.totals[sets.places] / counts

    def linear(self, raw: Floats) -> Floats:
        return self.x @ np.append(0, raw[1:])

    def at(self, raw: Floats) -> PartialFit:
        return PartialFit(self, self.linear(raw))

    def evaluate(self, raw: Floats) -> Sums:
        fit = self.at(raw)
        return Sums(fit.llf, *fit.sums())

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        fit = self.at(raw)
        scores = fit.row_scores()
        return np.arange(len(scores)), scores + self.correction(fit) if self.correction else scores

    def baseline(self, raw: Floats) -> Baseline:
        return self.at(raw).baseline()
