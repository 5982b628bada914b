"""The estimating equations of Huang and Wang (2004).

Subject i has the rate of recurrences ``u_i exp(x_i b) r(t)`` and the hazard of death
``u_i exp(z_i c) h(t)``. With F the shape of the cumulative rate, scaled to end at 1, the count m_i
by the end of follow-up y_i has ``E[m_i / F(y_i)] = exp(x_i b)``. That gives b, then the frailties
``u_i = m_i / (F(y_i) exp(x_i b))``, which weight a Cox model of death.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from smsurv._messages import count
from smsurv._types import Bools, Floats
from smsurv.hazard._features import group_sums
from smsurv.likelihood._partial import PartialBlock
from smsurv.likelihood._poisson import PoissonBlock
from smsurv.models.cox._risk_set import RiskDesign
from smsurv.nonparametric._steps import weight_from
from smsurv.response._histories import Histories
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._estimate import Estimate, estimate
from smsurv.solver._passes import Likelihood
from smsurv.solver._workers import workers

# A count is divided by the share of the events that its follow-up sees: at least exp(-20).
_MOST_LOG_SCALE = 20


class MomentEstimate(NamedTuple):
    """The solution of the equations.

    Attributes
    ----------
    params, unbounded : ndarray of shape (p,)
        The reported parameters, and whether each runs to infinity.
    failure : str or None
    scaled : ndarray of shape (subjects,)
        The scaled counts.
    influences : callable
        Gives how far each subject moves each parameter, (subjects, p), to first order and with the
        others' scaled counts and frailties held.
    """

    params: Floats
    unbounded: Bools
    failure: str | None
    scaled: Floats
    influences: Callable[[], Floats]


def _reported_moves(coordinates: Coordinates, fitted: Estimate, scores: Floats) -> Floats:
    """The moves of the reported parameters that some raw scores, one per row, bring about."""
    return scores @ (coordinates.to_raw @ fitted.covariance @ coordinates.to_reported.T)


@dataclass(frozen=True, eq=False)
class MomentEquations:
    """The subjects, and the designs of their recurrences and of their deaths."""

    histories: Histories
    recurrent: RiskDesign
    terminal: RiskDesign

    def scaled_counts(self, weights: Floats) -> Floats:
        """``m_i / F(y_i)`` for each subject.

        F is the product-limit estimate from the recurrences as right-truncated times:
        ``-log F(y)`` sums, over the event times s after y, the events at s over the events up to s
        of the subjects still followed at s.
        """
        histories = self.histories
        survival = self.recurrent.survival
        ends = survival.stop[histories.last]
        events = np.flatnonzero(survival.event & (weights > 0))
        times, places = np.unique(survival.stop[events], return_inverse=True)
        at_time = np.bincount(places, weights[events])
        of_followed = weight_from(ends[histories.subjects[events]], weights[events], times)
        so_far = np.cumsum(at_time) - at_time.sum() + of_followed
        still_to_come = np.append(np.cumsum((at_time / so_far)[::-1])[::-1], 0)

        counts = np.bincount(histories.subjects, survival.event) * (weights[histories.last] > 0)
        log_scales = np.where(counts > 0, still_to_come[np.searchsorted(times, ends, "right")], 0)
        if log_scales.max() > _MOST_LOG_SCALE:
            raise ValueError(
                f"The counts of {count((log_scales > _MOST_LOG_SCALE).sum(), 'subject')} cannot "
                "be scaled to the whole follow-up, as few subjects are followed beyond a "
                "recurrence. For a single event a subject, use CompetingRisksModel."
            )
        return counts * np.exp(log_scales)

    def _rates(self, x: Floats, scaled: Floats, weights: Floats, maxiter: int) -> Estimate:
        """The Poisson regression of the subjects' scaled counts."""
        coordinates = self.recurrent.coordinates
        mean = np.average(scaled, weights=weights)
        start = coordinates.working(self.recurrent.hazard.parametrization.constant(mean))
        with workers() as pool:
            likelihood = Likelihood([PoissonBlock(x, scaled, weights)], pool)
            return estimate(likelihood, coordinates, start, maxiter=maxiter)

    def _influences(
        self, rate_scores: Floats, rates: Estimate, block: PartialBlock, deaths: Estimate
    ) -> Floats:
        """Each subject's moves of the parameters of the rates, and then of those of death."""
        of_deaths = self.terminal.coordinates
        _, row_scores = block.scores(of_deaths.raw(deaths.params))
        death_scores = group_sums(row_scores, self.histories.subjects, len(self.histories))
        rate_moves = _reported_moves(self.recurrent.coordinates, rates, rate_scores)
        return np.hstack([rate_moves, _reported_moves(of_deaths, deaths, death_scores)])

    def solve(self, weights: Floats, maxiter: int) -> MomentEstimate:
        """The estimates, for these weights of the rows."""
        histories = self.histories
        last = histories.last
        stop = self.recurrent.survival.stop
        scaled = self.scaled_counts(weights)
        x = self.recurrent.x[last] + self.recurrent.centre
        rates = self._rates(x, scaled, weights[last], maxiter)

        log_means = x @ self.recurrent.coordinates.raw(rates.params)
        frailties = scaled * np.exp(-log_means)
        # A death says nothing if nobody at risk of it has had a recurrence.
        informative = histories.dead & (stop <= stop[last][weights[last] * scaled > 0].max())
        sets = self.terminal.sets(weights * frailties[histories.subjects], weights * informative)
        block = self.terminal.block(sets)
        deaths = self.terminal.solve(block, maxiter)

        params = np.append(
            self.recurrent.coordinates.to_reported @ rates.params,
            self.terminal.coordinates.to_reported @ deaths.params,
        )
        unbounded = np.append(rates.unbounded, deaths.unbounded)
        rate_scores = x * (weights[last] * (scaled - np.exp(log_means)))[:, None]
        influences = partial(self._influences, rate_scores, rates, block, deaths)
        return MomentEstimate(
            params, unbounded, rates.failure or deaths.failure, scaled, influences
        )
