"""The likelihood of a mixture cure model.

With z the logit of being cured and K the cumulative hazard of the uncured, the logit of being cured
among those still event-free at t is ``z + K(t)``. Call that a at a row's stop, and b at its start.
With ``softplus(x) = log(1 + exp(x))``, a row of weight w adds

    w (softplus(-a) - softplus(-b) + d f(x)),    x = log h(stop) - softplus(a)

Here h is the hazard of the uncured, so x is the log hazard of everyone. d flags an event, and f(x)
is x, or ``log(exp(x) + r)`` beside an expected rate r. From the cure time on K is infinite, so such
a start or stop adds nothing, and such an event adds ``w log r``.

The raw coefficients are those of the hazard, then those of the logit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from smsurv._types import Floats, Ints
from smsurv.estimation._problem import Problem
from smsurv.estimation._process import Process
from smsurv.hazard._pairs import Outer
from smsurv.hazard._rows import FactoredDesign
from smsurv.hazard._rules import Rule
from smsurv.hazard._values import Values
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._events import Derivatives, ExcessEvents
from smsurv.models.cure._evaluator import CURE, UNCURED


class _Evaluation(NamedTuple):
    """The parts of the log-likelihood. The *ends* are the stops and starts before the cure time.

    Attributes
    ----------
    cumhaz : Values
        K at each end.
    cured : ndarray of shape (ends,)
        ``expit(z + K)`` there.
    uncured : ndarray of shape (ends,)
        One minus that, with its own digits.
    log_hazard : Values
        ``log h`` at each event.
    event_terms : Derivatives
        f(x) at each event.
    """

    llf: float
    cumhaz: Values
    cured: Floats
    uncured: Floats
    log_hazard: Values
    event_terms: Derivatives


class Attribution(NamedTuple):
    """For each row of a block, what the fit makes of it. Each has the shape (rows,).

    Attributes
    ----------
    events : ndarray
        The chance that the row ends in an event of the modelled hazard.
    uncured : ndarray
        The chance that it is uncured, given all that was seen of it.
    cumhaz : ndarray
        The cumulative hazard of everyone, cured or not, over its time at risk.
    """

    events: Floats
    uncured: Floats
    cumhaz: Floats


class CureBlock(Block):
    """Independent rows of a mixture cure model.

    Parameters
    ----------
    uncured : Process
        All the rows, and the hazard of the uncured.
    positions : ndarray of shape (rows,)
        The rows of this block.
    hazard_rows, cure_rows : FactoredDesign
        Their designs in the two parts.
    rule : Rule
        How the hazard is integrated.
    weights : ndarray of shape (rows,)
    end_of_risk : float
        The time from which K is infinite.
    """

    def __init__(
        self,
        uncured: Process,
        positions: Ints,
        hazard_rows: FactoredDesign,
        cure_rows: FactoredDesign,
        rule: Rule,
        weights: Floats,
        end_of_risk: float,
    ) -> None:
        self.positions = positions
        self.hazard_rows = hazard_rows
        self.cure_columns = cure_rows.expand(np.ones((len(positions), 1)))
        survival = uncured.survival.take(positions)

        stops = np.flatnonzero(survival.stop < end_of_risk)
        starts = np.flatnonzero(survival.start < end_of_risk)
        end_times = np.append(survival.stop[stops], survival.start[starts])
        self.end_rows = np.append(stops, starts)
        self.end_signs = np.append(np.ones(len(stops)), -np.ones(len(starts)))
        self.end_weights = weights[self.end_rows]
        self.cumhaz = rule.over(hazard_rows, np.zeros(len(end_times)), end_times, self.end_rows)

        # The stops come first among the ends, so these are also the events' places among the ends.
        self.event_ends = np.flatnonzero(survival.event[stops])
        self.event_rows = stops[self.event_ends]
        self.event_weights = weights[self.event_rows]
        predictor = uncured.hazard.design.predictor
        event_times = survival.stop[self.event_rows]
        self.log_hazard = predictor.log_hazard(hazard_rows, event_times, self.event_rows)

        self.excess_terms = None
        self.llf_of_the_cured = 0.0
        if uncured.population is not None:
            expected = uncured.population.at_exit[positions]
            self.excess_terms = ExcessEvents.of(expected[self.event_rows])
            late_events = survival.event & (survival.stop >= end_of_risk)
            self.llf_of_the_cured = float(weights[late_events] @ np.log(expected[late_events]))

    def _evaluation(self, raw: Floats, order: int) -> _Evaluation:
        """The log-likelihood, with the derivatives of K up to `order`."""
        hazard_raw, cure_raw = np.split(raw, [self.hazard_rows.size])
        local = self.hazard_rows.local(hazard_raw)
        cumhaz = self.cumhaz(local, order)
        logits = (self.cure_columns @ cure_raw)[self.end_rows] + cumhaz.value

        log_hazard = self.log_hazard(local)
        x = log_hazard.value + log_expit(-logits[self.event_ends])
        if self.excess_terms is None:
            event_terms = Derivatives(x, np.ones_like(x), np.zeros_like(x))
        else:
            event_terms = self.excess_terms(x)

        log_survival = -(self.end_weights * self.end_signs) @ log_expit(logits)
        llf = float(log_survival + self.event_weights @ event_terms.value + self.llf_of_the_cured)
        return _Evaluation(llf, cumhaz, expit(logits), expit(-logits), log_hazard, event_terms)

    def _at_ends(self, of_events: Floats) -> Floats:
        """A value of each event at its own stop, and zero at the other ends."""
        values = np.zeros(len(self.end_rows))
        values[self.event_ends] = of_events
        return values

    def _by_row(self, rows: Ints, values: Floats) -> Floats:
        """The sum of some values for each row of the block."""
        return np.bincount(rows, values, len(self.positions))

    def _logit_slopes(self, at: _Evaluation) -> Floats:
        """The derivatives of a row's term in the logit at each end, of shape (ends,).

        With p the chance of cure there, they are ``-(1 - p) - d f' p`` at a stop, and ``1 - p`` at
        a start.
        """
        return -self.end_signs * at.uncured - self._at_ends(at.event_terms.slope) * at.cured

    def _row_scores(self, at: _Evaluation) -> tuple[Floats, Floats]:
        """Each row's weighted score in its local coefficients, (rows, depth), and in z, (rows,)."""
        slopes = self.end_weights * self._logit_slopes(at)
        from_events = at.log_hazard.local_sums(self.event_weights * at.event_terms.slope)
        return at.cumhaz.local_sums(slopes) + from_events, self._by_row(self.end_rows, slopes)

    def _score(self, at: _Evaluation) -> Floats:
        """The gradient of the log-likelihood, of shape (p,)."""
        in_local, in_logit = self._row_scores(at)
        return np.append(self.hazard_rows.pull(in_local), in_logit @ self.cure_columns)

    def _hessian(self, at: _Evaluation) -> Floats:
        """The second derivatives of the log-likelihood, of shape (p, p).

        With primes for gradients in all the coefficients, and u for the logit at an end, it is

            sum over ends of w (slope K'' + bend u' u'^T)  +  sum over events of w f'' x' x'^T

        `slope` is that of `_logit_slopes`. `bend` is ``p (1 - p) (1 - d f')`` at a stop, and
        ``-p (1 - p)`` at a start. The gradients are ``u' = (K', 1)`` and
        ``x' = ((log h)' - p K', -p)``, in the local coefficients and in z.
        """
        slopes = self.end_weights * self._logit_slopes(at)
        bends = at.cured * at.uncured * (self.end_signs - self._at_ends(at.event_terms.slope))
        cured_at_events = at.cured[self.event_ends]
        x_in_local = (
            at.log_hazard.local - cured_at_events[:, None] * at.cumhaz.local[self.event_ends]
        )

        # The outer products of the ends and of the events are summed together.
        rows = np.append(self.end_rows, self.event_rows)
        factors = np.append(self.end_weights * bends, self.event_weights * at.event_terms.curvature)
        in_local = np.vstack([at.cumhaz.local, x_in_local])
        in_logit = np.append(np.ones(len(self.end_rows)), -cured_at_events)

        in_hazard = at.cumhaz.hessian(slopes, Outer(in_local, rows, factors))
        gradients = Values(self.hazard_rows, rows, in_logit, in_local)
        across = self.cure_columns.T @ gradients.row_gradients(factors * in_logit)
        curvatures = self._by_row(rows, factors * in_logit**2)
        in_cure = (self.cure_columns.T * curvatures) @ self.cure_columns
        return np.block([[in_hazard, across.T], [across, in_cure]])

    def loglike(self, raw: Floats) -> float:
        """The log-likelihood alone."""
        return self._evaluation(raw, 1).llf

    def score(self, raw: Floats) -> Floats:
        """The score alone."""
        return self._score(self._evaluation(raw, 1))

    def evaluate(self, raw: Floats) -> Sums:
        """The log-likelihood, the score and the information."""
        at = self._evaluation(raw, 2)
        return Sums(at.llf, self._score(at), -self._hessian(at))

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        """Each row's position, and its weighted score."""
        in_local, in_logit = self._row_scores(self._evaluation(raw, 1))
        in_cure = in_logit[:, None] * self.cure_columns
        return self.positions, np.hstack([self.hazard_rows.expand(in_local), in_cure])

    def attribution(self, raw: Floats) -> Attribution:
        """What the fit makes of each row. The slope at a stop is minus the chance of no cure."""
        at = self._evaluation(raw, 1)
        is_stop = self.end_signs > 0
        return Attribution(
            events=self._by_row(self.event_rows, at.event_terms.slope),
            uncured=self._by_row(self.end_rows, -self._logit_slopes(at) * is_stop),
            cumhaz=self._by_row(self.end_rows, self.end_signs * np.log(at.cured)),
        )


def cure_blocks(
    end_of_risk: float, problem: Problem, nodes: int, weights: Floats
) -> Sequence[CureBlock]:
    """The likelihood of a problem's rows, block by block."""
    uncured = problem.processes[UNCURED]
    rule = uncured.rule(nodes, from_zero=True)
    designs = zip(uncured.hazard.rows, problem.processes[CURE].hazard.rows, strict=True)
    return [
        CureBlock(uncured, rows, hazard_rows, cure_rows, rule, weights[rows], end_of_risk)
        for rows, (hazard_rows, cure_rows) in zip(uncured.blocks, designs, strict=True)
    ]
