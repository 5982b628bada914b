"""The likelihood of competing causes whose events may lie between two visits.

With H the cumulative hazard of all causes together, a row that enters at e adds

    censored at a:       -H(e, a)
    cause j at a:        -H(e, a) + log h_j(a)
    cause j in (a, b]:   -H(e, a) + log P,     P = integral over (a, b] of h_j(u) exp(-H(a, u)) du

All but ``log P`` is the likelihood of independent hazards. P ties the causes together. With primes
for derivatives in the p raw coefficients of all the causes, and ``S = exp(-H(a, u))``,

    P'  = integral of S (h' - h H')
    P'' = integral of S (h'' - h H'' + h H' H'^T - h' H'^T - H' h'^T)

These hold the hazard and not its logarithm, which an M-spline can make infinite.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smsurv._ext.paths import running_sums
from smsurv._types import Floats, Ints
from smsurv.hazard._features import group_sums
from smsurv.hazard._predictor import Predictor
from smsurv.hazard._rows import FactoredDesign
from smsurv.hazard._rules import Rule
from smsurv.hazard._values import Values
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._follow_up import FollowUp
from smsurv.likelihood._onset_nodes import onset_nodes

# An M-spline can be zero over the interval of a row of no weight. This keeps its logarithm finite.
_LEAST_PROBABILITY = 1e-100


@dataclass(frozen=True, eq=False)
class CauseHazard:
    """One cause's hazard on a block of rows.

    Attributes
    ----------
    predictor : Predictor
    rule : Rule
        How to integrate it.
    rows : FactoredDesign
        The covariates.
    columns : slice
        The positions of its coefficients among those of all the causes.
    """

    predictor: Predictor
    rule: Rule
    rows: FactoredDesign
    columns: slice


class EventIntervals(NamedTuple):
    """Events known to lie in (left, right]: each one's row of the block, and its cause's number."""

    rows: Ints
    causes: Ints
    left: Floats
    right: Floats


class _Nodes(NamedTuple):
    """Possible times of the events, in order of interval and then of time."""

    interval: Ints
    time: Floats
    weight: Floats


class _CauseAtNodes(NamedTuple):
    """One cause at the nodes.

    Attributes
    ----------
    steps : Values
        The increments of its cumulative hazard from each node to the next.
    cumhaz : ndarray of shape (nodes, depth)
        The local gradient of its cumulative hazard since the left bound. The first column, that
        of the intercept, is also the cumulative hazard itself.
    hazard : Values
        Its hazard at the nodes of its own events.
    """

    steps: Values
    cumhaz: Floats
    hazard: Values


class _Evaluation(NamedTuple):
    """P for each interval, and what it is made of.

    `per_hazard` is each node's weight times ``S / P``. Times the hazard, that is `shares`: the
    chance that the event came at that node.
    """

    probability: Floats
    per_hazard: Floats
    shares: Floats
    causes: Sequence[_CauseAtNodes]


def _event_nodes(
    intervals: EventIntervals, hazards: Sequence[CauseHazard], nodes: int, widest: float
) -> _Nodes:
    """The quadrature of an illness-death onset, for people followed only until it is found."""
    count = len(intervals.rows)
    never = np.zeros(count, dtype=bool)
    courses = FollowUp(
        rows=intervals.rows,
        entry=intervals.left,
        left=intervals.left,
        right=intervals.right,
        time=intervals.right,
        dead=never,
        onset=~never,
        given=never,
        direct=never,
        sign=np.ones(count),
    )
    predictors = [hazard.predictor for hazard in hazards]
    designs = [hazard.rows for hazard in hazards]
    batches = onset_nodes(courses, predictors, designs, False, nodes, widest)
    interval = np.concatenate([batch.course for batch in batches])
    time = np.concatenate([batch.time for batch in batches])
    weight = np.concatenate([batch.weight for batch in batches])
    order = np.lexsort((time, interval))
    return _Nodes(interval[order], time[order], weight[order])


class IntervalProbabilities:
    """The terms ``log P`` of some events, with their derivatives.

    Parameters
    ----------
    intervals : EventIntervals
        At least one, each of positive width.
    hazards : sequence of CauseHazard
    nodes : int
    widest : float
        The quadrature over an event's time has this many nodes on a piece of this width.
    """

    def __init__(
        self, intervals: EventIntervals, hazards: Sequence[CauseHazard], nodes: int, widest: float
    ) -> None:
        self.rows = intervals.rows
        self._hazards = hazards
        self._nodes = _event_nodes(intervals, hazards, nodes, widest)
        interval, time, _ = self._nodes
        self._bounds = np.searchsorted(interval, np.arange(len(self.rows) + 1))
        self._owners = self.rows[interval]

        previous_time = np.roll(time, 1)
        previous_time[self._bounds[:-1]] = intervals.left
        self._nodes_of_cause = []
        self._steps = []
        self._at_nodes = []
        for cause, hazard in enumerate(hazards):
            places = np.flatnonzero(intervals.causes[interval] == cause)
            at_nodes = hazard.predictor.hazard(hazard.rows, time[places], self._owners[places])
            self._nodes_of_cause.append(places)
            self._steps.append(hazard.rule.over(hazard.rows, previous_time, time, self._owners))
            self._at_nodes.append(at_nodes)

    def log_probabilities(self, raw: Floats) -> Floats:
        """``log P``, of shape (intervals,)."""
        return np.log(self._evaluation(raw, 1).probability)

    def scores(self, raw: Floats) -> Floats:
        """``P' / P``, of shape (intervals, p)."""
        return self._scores(self._evaluation(raw, 1))

    def expected_cumhaz(self, raw: Floats) -> Floats:
        """Each cause's mean cumulative hazard from a to the event, of shape (intervals, causes)."""
        evaluation = self._evaluation(raw, 1)
        cumhaz = np.column_stack([cause.cumhaz[:, 0] for cause in evaluation.causes])
        return group_sums(cumhaz, self._nodes.interval, len(self.rows), evaluation.shares)

    def sums(self, raw: Floats, weights: Floats) -> Sums:
        """The weighted sum of ``log P``, whose Hessian is ``P'' / P - P' P'^T / P**2``.

        Parameters
        ----------
        raw : ndarray of shape (p,)
        weights : ndarray of shape (intervals,)

        Returns
        -------
        Sums
        """
        evaluation = self._evaluation(raw, 2)
        scores = self._scores(evaluation)
        information = (scores.T * weights) @ scores - self._relative_hessian(evaluation, weights)
        return Sums(float(weights @ np.log(evaluation.probability)), weights @ scores, information)

    def _evaluation(self, raw: Floats, order: int) -> _Evaluation:
        """The quadrature, with the derivatives of the cumulative hazards up to `order`."""
        interval, _, node_weights = self._nodes
        total_cumhaz = np.zeros(len(interval))
        event_hazard = np.empty(len(interval))
        causes = []
        for cause, hazard in enumerate(self._hazards):
            local = hazard.rows.local(raw[hazard.columns])
            steps = self._steps[cause](local, order)
            cumhaz = running_sums(steps.local, self._bounds, forwards=True, strictly=False)
            at_nodes = self._at_nodes[cause](local)
            total_cumhaz += cumhaz[:, 0]
            event_hazard[self._nodes_of_cause[cause]] = at_nodes.value
            causes.append(_CauseAtNodes(steps, cumhaz, at_nodes))
        weighted_survival = node_weights * np.exp(-total_cumhaz)
        probability = np.bincount(interval, weighted_survival * event_hazard) + _LEAST_PROBABILITY
        per_hazard = weighted_survival / probability[interval]
        return _Evaluation(probability, per_hazard, per_hazard * event_hazard, causes)

    def _scores(self, evaluation: _Evaluation) -> Floats:
        """``P' / P``, of shape (intervals, p)."""
        interval = self._nodes.interval
        count = len(self.rows)
        scores = []
        for hazard, cause, places in zip(
            self._hazards, evaluation.causes, self._nodes_of_cause, strict=True
        ):
            per_hazard = evaluation.per_hazard[places]
            from_hazard = group_sums(cause.hazard.local, interval[places], count, per_hazard)
            from_survival = group_sums(cause.cumhaz, interval, count, evaluation.shares)
            scores.append(hazard.rows.expand(from_hazard - from_survival, self.rows))
        return np.hstack(scores)

    def _relative_hessian(self, evaluation: _Evaluation, weights: Floats) -> Floats:
        """The weighted sum of ``P'' / P``, of shape (p, p)."""
        node_weights = weights[self._nodes.interval]
        shares = node_weights * evaluation.shares
        per_hazard = node_weights * evaluation.per_hazard
        # A step of the cumulative hazard counts for its own node and for every later one.
        step_weights = running_sums(shares[:, None], self._bounds, forwards=False, strictly=False)
        gradients_by_cause = [
            hazard.rows.expand(cause.cumhaz, self._owners)
            for hazard, cause in zip(self._hazards, evaluation.causes, strict=True)
        ]
        cumhaz_gradients = np.hstack(gradients_by_cause)

        hessian = (cumhaz_gradients.T * shares) @ cumhaz_gradients
        for hazard, cause, places in zip(
            self._hazards, evaluation.causes, self._nodes_of_cause, strict=True
        ):
            columns = hazard.columns
            hessian[columns, columns] += cause.hazard.hessian(per_hazard[places])
            hessian[columns, columns] -= cause.steps.hessian(step_weights[:, 0])
            across = (cause.hazard.jacobian().T * per_hazard[places]) @ cumhaz_gradients[places]
            hessian[columns] -= across
            hessian[:, columns] -= across.T
        return hessian


class CompetingIntervalsBlock(Block):
    """Independent rows, some with an event between two visits.

    Parameters
    ----------
    until_left : Block
        The likelihood of the rows up to their left bounds, with the exact events. Its units are
        the rows, in order.
    intervals : IntervalProbabilities
    weights : ndarray of shape (rows,)
    """

    def __init__(
        self, until_left: Block, intervals: IntervalProbabilities, weights: Floats
    ) -> None:
        self.until_left = until_left
        self.intervals = intervals
        self.interval_weights = weights[intervals.rows]

    def loglike(self, raw: Floats) -> float:
        """The log-likelihood alone."""
        within = self.interval_weights @ self.intervals.log_probabilities(raw)
        return self.until_left.loglike(raw) + float(within)

    def evaluate(self, raw: Floats) -> Sums:
        """The log-likelihood, the score and the information."""
        before = self.until_left.evaluate(raw)
        within = self.intervals.sums(raw, self.interval_weights)
        information = before.information + within.information
        return Sums(before.llf + within.llf, before.score + within.score, information)

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        """Each row's position, and its weighted score."""
        positions, scores = self.until_left.scores(raw)
        scores[self.intervals.rows] += self.interval_weights[:, None] * self.intervals.scores(raw)
        return positions, scores
