"""The weighted partial likelihood of every risk-set model.

In the shapes below, K is the number of event times and p that of the raw columns. The first column
is the constant, so the first column of a weighted sum of rows is the sum of the weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from smsurv._ext.risksets import event_means
from smsurv._saved import saved
from smsurv._types import Floats, Ints
from smsurv.hazard._features import group_sums, triple_product
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._jump_influence import JumpInfluence
from smsurv.likelihood._risk_gaps import narrow_gaps
from smsurv.likelihood._risk_sets import EventTimes, RiskSets


def weighted_square(values: Floats, weights: Floats) -> Floats:
    """``values.T @ diag(weights) @ values``."""
    return triple_product(np.ones((len(values), 1)), weights, values, values, True)[0]


@saved("baseline", "grid centre cumhaz slopes variance")
@dataclass(frozen=True, eq=False)
class Baseline:
    """A baseline cumulative hazard, as running sums over the event times of each stratum.

    Attributes
    ----------
    centre : ndarray of shape (p,)
        The raw columns of the row whose cumulative hazard it is.
    cumhaz : ndarray of shape (K,)
    slopes : ndarray of shape (K, raw)
        Its regression on the raw coefficients.
    variance : ndarray of shape (K,)
        What is left of its variance given these.
    """

    grid: EventTimes
    centre: Floats
    cumhaz: Floats
    slopes: Floats
    variance: Floats


class PartialFit:
    """The partial likelihood at a linear predictor, and all that follows from it.

    Let S0 and S1 sum ``w exp(eta)`` and ``w exp(eta) x`` over a risk set, and E0 and E1 over its m
    tied events, whose mean weight is wbar. The j-th of them, from 0, has the share ``f = j / m``
    under Efron's rule and 0 under Breslow's. Then::

        denominator = S0 - f E0      mean = (S1 - f E1) / denominator      jump = wbar / denominator
        llf = sum over the events of (w eta - wbar log(denominator))

    Risks that would overflow are first brought nearer to the others, which changes no mean.

    Parameters
    ----------
    block : PartialBlock
    eta : ndarray of shape (nobs,)
    sets : RiskSets, optional
        In place of the block's, risk sets whose weights hold a part of eta that varies in time.
    event_eta : ndarray of shape (events,), optional
        With such `sets`, the linear predictor of each event at its time.

    Attributes
    ----------
    denominators, jumps : ndarray of shape (events,)
    means : ndarray of shape (events, p)
    """

    def __init__(
        self,
        block: "PartialBlock",
        eta: Floats,
        sets: RiskSets | None = None,
        event_eta: Floats | None = None,
    ) -> None:
        sets = block.sets if sets is None else sets
        # The block keeps its last fit, so a reference back to it would delay freeing both.
        self.sets = sets
        self.x = block.x
        self.centre = block.centre
        self.event_x = block.event_x
        self.mean_sizes = block.mean_sizes
        self.tied = block.tied
        self.shares = block.shares

        narrowed = narrow_gaps(eta) if event_eta is None else None
        self.risk = np.exp(eta if narrowed is None else narrowed.eta)
        event_risk = self.risk[sets.events] if event_eta is None else np.exp(event_eta)
        event_eta = eta[sets.events] if event_eta is None else event_eta
        self._event_risk = sets.sizes * event_risk
        self.means = np.empty_like(self.event_x)
        self.denominators = np.empty(len(event_eta))
        event_means(
            self.means,
            self.denominators,
            self.column_sums(sets),
            sets.places,
            self.event_x,
            self._event_risk,
            bool(len(self.tied)),
        )
        self.jumps = self.mean_sizes / self.denominators
        log_denominators = np.log(self.denominators)
        if narrowed is not None:
            log_denominators += narrowed.shift_at(log_denominators)
        self.llf = float(sets.sizes @ event_eta - self.mean_sizes @ log_denominators)

    def column_sums(self, sets: RiskSets) -> Floats:
        """The sums of ``w exp(eta) x`` over some members of the risk sets, of shape (K, p)."""
        return sets.risk_sums(self.risk, self.x)

    def deviation_sums(self, sets: RiskSets, jump_sums: Floats, rows: Ints) -> Floats:
        """For some members of the risk sets, the sums over time of ``w jump (x - mean)``.

        Parameters
        ----------
        sets : RiskSets
        jump_sums : ndarray of shape (K, p)
            The sum of ``jump mean`` at each event time.
        rows : ndarray of shape (m,)

        Returns
        -------
        ndarray of shape (m, p)
        """
        over_times = sets.time_sums(jump_sums)[rows]
        return over_times[:, :1] * self.x[rows] - over_times

    def by_time(self, values: Floats, weights: Floats) -> Floats:
        """The sums of ``weights * values`` over the events at each time."""
        return group_sums(values, self.sets.places, len(self.sets.grid), weights)

    def _over_ties(self, values: Floats) -> Floats:
        """For each of the `tied` events, the sum of `values` over those at its time."""
        codes = np.cumsum(self.shares == 0) - 1
        return group_sums(values, codes, codes[-1] + 1)[codes]

    def _spared(self, values: Floats) -> Floats:
        """What Efron's rule takes off the `expected` values of each of the `tied` events."""
        tied = self.tied
        spared_jumps = self.jumps[tied] * self.shares
        return self._event_risk[tied, None] * self._over_ties(spared_jumps[:, None] * values[tied])

    def expected(self, values: Floats) -> Floats:
        """Each row's sum of ``w exp(eta) jump values`` over the events that it is at risk for.

        Parameters
        ----------
        values : ndarray of shape (events, c)

        Returns
        -------
        ndarray of shape (nobs, c)
        """
        expected = self.sets.time_sums(self.by_time(values, self.jumps))
        expected *= self.risk[:, None]
        if len(self.tied):
            expected[self.sets.events[self.tied]] -= self._spared(values)
        return expected

    def _expected_columns(self, g: Floats, expected_g: Floats) -> Floats:
        """Each row's `expected` value of ``g x``, given that of g, of shape (nobs, 1)."""
        return expected_g * self.x

    def _expected_squares(self, g: Floats) -> Floats:
        """The sum over the rows of the `expected` value of ``g x x'``."""
        return weighted_square(self.x, self.expected(g[:, None])[:, 0])

    def sums(self, by_event: Floats | None = None) -> tuple[Floats, Floats]:
        """The score and the information, with each event's part multiplied by a number g.

        ::

            score = sum of g (w x - wbar mean)
            information = sum of g wbar (the covariance of x over the risk set)

        Parameters
        ----------
        by_event : ndarray of shape (events,), optional
            g, which tied events share. By default 1.

        Returns
        -------
        score : ndarray of shape (p,)
        information : ndarray of shape (p, p)
        """
        g = np.ones(len(self.jumps)) if by_event is None else by_event
        event_weights = self.mean_sizes * g
        score = (self.sets.sizes * g) @ self.event_x - event_weights @ self.means
        information = self._expected_squares(g)
        information -= weighted_square(self.means, event_weights)
        forget_constant(score, information)
        return score, information

    def schoenfeld(self) -> Floats:
        """Each event's columns, less their mean over its risk set."""
        residuals = self.event_x - self.means
        if len(self.tied):
            sums = self._over_ties(self.means[self.tied])
            residuals[self.tied] = self.event_x[self.tied] - sums / sums[:, :1]
        return residuals

    def row_scores(self, by_event: Floats | None = None) -> Floats:
        """Each row's part of the score: the sum of ``g (x - mean) w (dN - exp(eta) jump)``.

        Parameters
        ----------
        by_event : ndarray of shape (events,), optional
            g, as in `sums`.

        Returns
        -------
        ndarray of shape (nobs, p)
        """
        g = np.ones(len(self.jumps)) if by_event is None else by_event
        scores = self.expected(self.means if by_event is None else self.means * g[:, None])
        scores -= self._expected_columns(g, scores[:, :1])
        scores += group_sums(self.schoenfeld(), self.sets.events, len(scores), self.sets.sizes * g)
        return scores

    def _jump_variances(self) -> Floats:
        return np.bincount(self.sets.places, self.jumps / self.denominators)

    def baseline(self) -> Baseline:
        """The running sums of ``jump``, of ``-jump mean`` and of ``jump / denominator``."""
        grid = self.sets.grid
        slopes = grid.running(self.by_time(self.means, -self.jumps))
        cumhaz = -slopes[:, 0]
        slopes[:, 0] = 0
        return Baseline(grid, self.centre, cumhaz, slopes, grid.running(self._jump_variances()))

    def jump_influence(self) -> JumpInfluence:
        """How the rows move the jumps. An event adds its share, by weight, of its time's jump."""
        sets = self.sets
        per_weight = np.bincount(sets.places, self.jumps) / sets.totals
        at_event = sets.sizes * per_weight[sets.places]
        if len(self.tied):
            at_event[self.tied] += self._spared(1 / self.denominators[:, None])[:, 0]
        return JumpInfluence(sets, self.risk, at_event, self._jump_variances())


# From a fit, and each event's g as in `PartialFit.sums`, to what estimating the weights adds to the
# rows' scores.
Correction = Callable[[PartialFit, Floats | None], Floats]


def forget_constant(score: Floats, information: Floats) -> None:
    """Clear, in place, the entries of the constant, of which a partial likelihood says nothing."""
    score[0] = 0
    information[0] = 0
    information[:, 0] = 0


class PartialBlock(Block):
    """All the rows of a risk-set model.

    Parameters
    ----------
    sets : RiskSets
    x : ndarray of shape (nobs, p)
        The raw columns less `centre`. The first is the constant, and stays 1.
    centre : ndarray of shape (p,)
    efron : bool
        Whether tied events follow Efron's rule, and not Breslow's.
    correction : Correction, optional

    Attributes
    ----------
    tied : ndarray
        The events that Efron's rule applies to; `shares` are their f, as in `PartialFit`.
    mean_sizes : ndarray of shape (events,)
        Each event's wbar.
    """

    def __init__(
        self,
        sets: RiskSets,
        x: Floats,
        centre: Floats,
        efron: bool = False,
        correction: Correction | None = None,
    ) -> None:
        self.sets = sets
        self.x = x
        self.centre = centre
        self.correction = correction
        self.event_x = x.take(sets.events, axis=0)

        events_at_time = np.bincount(sets.places)[sets.places]
        self.tied = np.flatnonzero((events_at_time > 1) & efron)
        tied_places = sets.places[self.tied]
        tie_sizes = events_at_time[self.tied]
        self.shares = (self.tied - np.searchsorted(sets.places, tied_places)) / tie_sizes
        self.mean_sizes = sets.sizes.copy()
        self.mean_sizes[self.tied] = sets.totals[tied_places] / tie_sizes

        # A fit asks again for its first point, in the global tests, and for its last.
        self._first: tuple[Floats, Sums] | None = None
        self._last: tuple[Floats, PartialFit] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": None}

    def linear(self, raw: Floats) -> Floats:
        """The linear predictor, without the constant."""
        return self.x @ np.append(0, raw[1:])

    def _fit(self, raw: Floats) -> PartialFit:
        return PartialFit(self, self.linear(raw))

    def at(self, raw: Floats) -> PartialFit:
        """The fit at some raw coefficients."""
        last = self._last
        if last is None or not np.array_equal(last[0], raw):
            last = (raw.copy(), self._fit(raw))
            self._last = last
        return last[1]

    def loglike(self, raw: Floats) -> float:
        """The log partial likelihood."""
        return self.at(raw).llf

    def evaluate(self, raw: Floats) -> Sums:
        """The log partial likelihood, its score and its information."""
        if self._first is not None and np.array_equal(self._first[0], raw):
            return self._first[1]
        fit = self.at(raw)
        score, information = fit.sums()
        sums = Sums(fit.llf, score, information)
        if self._first is None:
            self._first = (raw.copy(), sums)
        return sums

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        """The rows' positions and their scores, with any correction."""
        fit = self.at(raw)
        scores = fit.row_scores()
        if self.correction is not None:
            scores += self.correction(fit, None)
        return np.arange(len(scores)), scores

    def baseline(self, raw: Floats) -> Baseline:
        """The baseline, with the variance that independent rows give it."""
        return self.at(raw).baseline()

    def jump_influence(self, raw: Floats) -> JumpInfluence:
        """How the rows move the baseline's jumps."""
        return self.at(raw).jump_influence()
