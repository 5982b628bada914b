"""The likelihood of groups whose frailties are integrated out.

For a group of weight w, whose rows have the cumulative hazards H and whose events have the log
hazards x,

    l = sum over groups of w (I(x, H)  -  I(no events, H0))

where I is the logarithm of the group's likelihood, integrated over its frailties. The last term is
there only with truncated entries: it conditions on surviving H0, the cumulative hazards before
them. Each kind of frailty supplies I, as a `Posterior`.

The p raw coefficients are the hazard's, then the k parameters of the frailties.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._rules import Integral
from smsurv.hazard._values import Values
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._events import EventTerms
from smsurv.likelihood._frailty_derivatives import SharedInformation, SharedTrace
from smsurv.likelihood._groups import Groups
from smsurv.likelihood._laws import Law
from smsurv.likelihood._shared_integral import SharedIntegral
from smsurv.likelihood._spells import Spells


class Evidence(NamedTuple):
    """What is seen of some rows, at given coefficients of the hazard.

    Attributes
    ----------
    cumhaz : Values
        H, for each row.
    events : ndarray of shape (events,)
        The rows with an event.
    at_events : Values or None
        x; None for the time before entry, which has no events.
    terms : EventTerms or None
        What an event adds as a function f of x; None if it adds x itself.
    """

    cumhaz: Values
    events: Ints
    at_events: Values | None = None
    terms: EventTerms | None = None

    @property
    def x(self) -> Floats:
        """The values of x, of shape (events,)."""
        return np.zeros(0) if self.at_events is None else self.at_events.value

    def x_gradients(self) -> Floats:
        """The gradients of x in the hazard's coefficients, of shape (events, p - k)."""
        assert self.at_events is not None
        return self.at_events.jacobian()


class Posterior(ABC):
    """The integral I of each group, with its derivatives, which are posterior moments.

    Attributes
    ----------
    evidence : Evidence
    value : ndarray of shape (groups,)
        I.
    cumhaz_slopes : ndarray of shape (rows,)
        Its derivatives in H, which are minus the rows' posterior mean frailties.
    event_slopes : ndarray of shape (events,)
        Its derivatives in x.
    frailty_scores : ndarray of shape (groups, k)
        Its derivatives in the parameters of the frailties.
    """

    evidence: Evidence
    value: Floats
    cumhaz_slopes: Floats
    event_slopes: Floats
    frailty_scores: Floats

    @abstractmethod
    def hessian(self) -> Floats:
        """The Hessian of the weighted sum of I, of shape (p, p), as if H and x were linear.

        It leaves out the terms of `event_curvatures`.
        """

    @abstractmethod
    def event_curvatures(self) -> Floats:
        """For events with `terms`, the factors of ``x' x'^T`` that `hessian` leaves out.

        The factored design sums these terms without multiplying out the gradients x'.
        """

    @abstractmethod
    def modes(self) -> tuple[Ints, Floats]:
        """A row of each of the smallest groups, and the posterior modes of its log frailties."""


def bordered(in_hazard: Floats, across: Floats, in_frailties: Floats) -> Floats:
    """A symmetric matrix from its parts, of shapes (p - k, p - k), (k, p - k) and (k, k)."""
    return np.vstack([np.hstack([in_hazard, across.T]), np.hstack([across, in_frailties])])


class GroupedBlock(Block):
    """Whole groups of spells. A subclass integrates over their frailties.

    Parameters
    ----------
    spells : Spells
    groups : Groups
        The independent groups.
    before_entry : Integral or None
        Gives each row's cumulative hazard up to a truncated entry.
    """

    # k, the number of the frailties' parameters.
    frailty_size: int

    def __init__(self, spells: Spells, groups: Groups, before_entry: Integral | None) -> None:
        self.spells = spells
        self.groups = groups
        self.before_entry = before_entry
        self.row_weights = groups.weights[groups.codes]
        self.event_weights = self.row_weights[spells.events]

    @abstractmethod
    def posterior(self, evidence: Evidence, parameters: Floats) -> Posterior:
        """Integrate over the frailties, at their k parameters."""

    def loglike(self, raw: Floats) -> float:
        """The log-likelihood alone."""
        return self._llf(self._follow_up(raw, 1), self._entry(raw, 1))

    def score(self, raw: Floats) -> Floats:
        """The score alone."""
        return self._total_score(self._follow_up(raw, 1), self._entry(raw, 1))

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        """A row of each group, and the group's score."""
        local_scores, frailty_scores = self._scores(self._follow_up(raw, 1), self._entry(raw, 1))
        hazard_scores = self.groups.total(self.spells.rows.expand(local_scores))
        return self.groups.positions, np.hstack([hazard_scores, frailty_scores])

    def evaluate(self, raw: Floats) -> Sums:
        """The log-likelihood, the score and the information."""
        follow_up = self._follow_up(raw, 2)
        entry = self._entry(raw, 2)
        score = self._total_score(follow_up, entry)
        hessian = self._hessian(follow_up)
        if entry is not None:
            hessian -= self._hessian(entry)
        return Sums(self._llf(follow_up, entry), score, -hessian)

    def modes(self, raw: Floats) -> tuple[Ints, Floats]:
        """A row of each of the smallest groups, and the posterior modes of its log frailties."""
        return self._follow_up(raw, 1).modes()

    def attributed(self, raw: Floats) -> tuple[Floats, Floats]:
        """Each row's events that are due to the modelled hazard, and its posterior mean frailty."""
        follow_up = self._follow_up(raw, 1)
        # A cell of a table is among the events once for each of its own.
        events = np.bincount(self.spells.events, follow_up.event_slopes, len(self.groups.codes))
        return events, -follow_up.cumhaz_slopes

    def _follow_up(self, raw: Floats, order: int) -> Posterior:
        """The integral of what was seen, with the derivatives of H up to `order`."""
        spells = self.spells
        local = spells.rows.local(raw[: -self.frailty_size])
        cumhaz = spells.cumhaz(local, order)
        evidence = Evidence(cumhaz, spells.events, spells.at_events(local), spells.terms)
        return self.posterior(evidence, raw[-self.frailty_size :])

    def _entry(self, raw: Floats, order: int) -> Posterior | None:
        """The integral of surviving to the truncated entries, if there are any."""
        if self.before_entry is None:
            return None
        local = self.spells.rows.local(raw[: -self.frailty_size])
        evidence = Evidence(self.before_entry(local, order), np.zeros(0, dtype=np.intp))
        return self.posterior(evidence, raw[-self.frailty_size :])

    def _llf(self, follow_up: Posterior, entry: Posterior | None) -> float:
        by_group = follow_up.value if entry is None else follow_up.value - entry.value
        return float(self.groups.weights @ by_group)

    def _local_scores(self, posterior: Posterior) -> Floats:
        """Each row's weighted gradient of I in its local coefficients."""
        evidence = posterior.evidence
        scores = evidence.cumhaz.local_sums(self.row_weights * posterior.cumhaz_slopes)
        if evidence.at_events is not None:
            scores += evidence.at_events.local_sums(self.event_weights * posterior.event_slopes)
        return scores

    def _scores(self, follow_up: Posterior, entry: Posterior | None) -> tuple[Floats, Floats]:
        """Each row's score in its local coefficients, and each group's in the frailties'."""
        local_scores = self._local_scores(follow_up)
        frailty_scores = follow_up.frailty_scores
        if entry is not None:
            local_scores -= self._local_scores(entry)
            frailty_scores = frailty_scores - entry.frailty_scores
        return local_scores, self.groups.weights[:, None] * frailty_scores

    def _total_score(self, follow_up: Posterior, entry: Posterior | None) -> Floats:
        local_scores, frailty_scores = self._scores(follow_up, entry)
        return np.append(self.spells.rows.pull(local_scores), frailty_scores.sum(axis=0))

    def _hessian(self, posterior: Posterior) -> Floats:
        """The posterior's Hessian, plus the second derivatives of H and x times their slopes."""
        hessian = posterior.hessian()
        in_hazard = hessian[: -self.frailty_size, : -self.frailty_size]
        cumhaz, _, at_events, terms = posterior.evidence
        within_events = None
        if at_events is not None and terms is not None:
            within_events = at_events.outer(self.event_weights * posterior.event_curvatures())
        in_hazard += cumhaz.hessian(self.row_weights * posterior.cumhaz_slopes, within_events)
        if at_events is not None and at_events.bend is not None:
            in_hazard += at_events.hessian(self.event_weights * posterior.event_slopes)
        return hessian


class _SharedPosterior(Posterior):
    """The posterior of one frailty per group, which reads only the total H of the group's rows."""

    def __init__(self, evidence: Evidence, groups: Groups, law: Law, variance: float) -> None:
        self.evidence = evidence
        self.groups = groups
        self.shared = SharedIntegral(groups, law, evidence.events, evidence.terms)
        cumhaz = groups.total(evidence.cumhaz.value)
        self.integral, self.event_moments = self.shared(evidence.x, cumhaz, variance)

        self.value = self.integral.value
        self.cumhaz_slopes = self.integral.d_h[groups.codes]
        self.frailty_scores = self.integral.d_psi[:, None]
        if self.event_moments is None:
            self.event_slopes = np.ones(len(evidence.events))
        else:
            self.event_slopes = self.event_moments.mean_slope

    def hessian(self) -> Floats:
        """``K_hh H' H'^T`` in the hazard's coefficients, ``K_hpsi H'`` across, and ``K_psipsi``."""
        weights = self.groups.weights
        gradients = self.groups.gradients(self.evidence.cumhaz)
        in_hazard = (gradients.T * (weights * self.integral.d_hh)) @ gradients
        across = (weights * self.integral.d_hpsi) @ gradients
        if self.event_moments is not None:
            assert self.evidence.at_events is not None
            from_events, events_across = self.shared.event_hessian(
                weights, self.event_moments, self.evidence.at_events, gradients
            )
            in_hazard += from_events
            across += events_across
        return bordered(in_hazard, across[None], np.array([[weights @ self.integral.d_psipsi]]))

    def event_curvatures(self) -> Floats:
        assert self.event_moments is not None
        return self.shared.event_curvatures(self.event_moments)

    def modes(self) -> tuple[Ints, Floats]:
        return self.groups.positions, self.integral.mode


class FrailtyBlock(GroupedBlock):
    """Groups that each share one frailty, whose parameter is the logarithm of its variance.

    `law` is the frailty's distribution. The other arguments are those of `GroupedBlock`.
    """

    frailty_size = 1

    def __init__(
        self, spells: Spells, groups: Groups, law: Law, before_entry: Integral | None = None
    ) -> None:
        super().__init__(spells, groups, before_entry)
        self.law = law
        self.analytic = spells.log_linear and spells.terms is None

    def posterior(self, evidence: Evidence, parameters: Floats) -> Posterior:
        return _SharedPosterior(evidence, self.groups, self.law, np.exp(parameters[0]))

    def information_slopes(self, raw: Floats, directions: Floats) -> tuple[Floats, ...]:
        """The derivatives of the information along each direction, each of shape (p, p)."""
        slopes = np.zeros((len(directions), len(raw), len(raw)))
        for sign, information in self._signed_informations(raw):
            slopes += sign * np.stack([information.slope(direction) for direction in directions])
        return tuple(slopes)

    def trace_gradient(self, raw: Floats, matrix: Floats) -> Floats:
        """The gradient of ``trace(matrix @ information)``, of shape (p,)."""
        gradient = np.zeros(len(raw))
        for sign, trace in self._signed_traces(raw, matrix):
            gradient += sign * trace.gradient()
        return gradient

    def trace_curvature(
        self, raw: Floats, matrix: Floats, directions: Floats
    ) -> tuple[Floats, Floats]:
        """That gradient, and the trace's second derivatives along the directions."""
        gradient = np.zeros(len(raw))
        curvature = np.zeros((len(directions), len(directions)))
        for sign, trace in self._signed_traces(raw, matrix):
            part_gradient, part_curvature = trace.curvature(directions)
            gradient += sign * part_gradient
            curvature += sign * part_curvature
        return gradient, curvature

    def _signed_informations(self, raw: Floats) -> Iterator[tuple[int, SharedInformation]]:
        """The information of the follow-up, and that of any truncated entries, with their signs."""
        spells = self.spells
        groups = self.groups
        events = groups.total(np.ones(len(spells.events)), spells.events)
        yield 1, SharedInformation(spells, spells.cumhaz, events, groups, self.law, raw)
        if self.before_entry is not None:
            no_events = np.zeros(len(groups))
            yield -1, SharedInformation(spells, self.before_entry, no_events, groups, self.law, raw)

    def _signed_traces(self, raw: Floats, matrix: Floats) -> Iterator[tuple[int, SharedTrace]]:
        """``trace(matrix @ information)`` for each of `_signed_informations`."""
        rows = self.spells.rows
        no_points = np.zeros((0, rows.depth))
        no_rows = np.zeros(0, dtype=np.intp)
        table = self.spells.rule.table
        leverage, _ = rows.quadratic_form(matrix[:-1, :-1], table, no_points, no_rows)
        for sign, information in self._signed_informations(raw):
            yield sign, SharedTrace(information, matrix, leverage)
