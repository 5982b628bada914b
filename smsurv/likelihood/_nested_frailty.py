"""The likelihood of outer groups with a normal effect a, whose inner groups each share a frailty.

Given a, an inner group has the integral J of `SharedIntegral`, at ``x + a`` and ``H exp(a)``. So

    I = log E[exp(sum over inner groups of J(x + a, H exp(a)))]

Its gradient is the posterior mean over a of the exponent's gradient. Its Hessian is the posterior
mean of the exponent's Hessian, plus the posterior covariance of that gradient.

The parameters of the frailties are the log variance of a, then that of the inner frailty.
"""

from functools import cached_property

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._rules import Integral
from smsurv.likelihood._frailty import Evidence, GroupedBlock, Posterior, bordered
from smsurv.likelihood._groups import Groups, posterior_weights, sum_over_nodes
from smsurv.likelihood._laws import HIGHEST_LOG_FRAILTY, GroupIntegral, Law, LogNormal
from smsurv.likelihood._normal_effects import (
    MODE_TOLERANCE,
    NormalEffects,
    VaryingSlopes,
    score_covariance,
)
from smsurv.likelihood._shared_integral import EventMoments, SharedIntegral
from smsurv.likelihood._spells import Spells
from smsurv.likelihood._tabulated import TabulatedLogNormal


class _InnerIntegrals:
    """J for each inner group, as a function of its outer group's effect a."""

    def __init__(self, evidence: Evidence, inner: Groups, law: Law, variance: float) -> None:
        if isinstance(law, LogNormal) and evidence.terms is None:
            counts = inner.total(np.ones(len(evidence.events)), evidence.events)
            law = TabulatedLogNormal(counts, variance)
        self.shared = SharedIntegral(inner, law, evidence.events, evidence.terms)
        self.x = evidence.x
        self.cumhaz = inner.total(evidence.cumhaz.value)
        self.variance = variance

    def at(self, a: Floats) -> tuple[GroupIntegral, EventMoments | None]:
        """J and its derivatives in its own arguments, for one a per inner group."""
        x = self.x + a[self.shared.event_groups]
        return self.shared(x, self.cumhaz * np.exp(a), self.variance)

    def derivatives(self, a: Floats) -> tuple[Floats, Floats]:
        """The first and second derivatives of J in a."""
        integral, moments = self.at(a)
        cumhaz = self.cumhaz * np.exp(a)
        slope = cumhaz * integral.d_h
        curvature = slope + cumhaz**2 * integral.d_hh
        if moments is None:
            return slope + self.shared.counts, curvature

        inner = self.shared.groups
        events = self.shared.events
        slope += inner.total(moments.mean_slope, events)
        curvature += inner.total(moments.mean_curvature, events)
        curvature += (inner.total(moments.deviations, events) ** 2).sum(axis=1)
        curvature -= 2 * cumhaz * inner.total(moments.with_frailty, events)
        return slope, curvature


class _NestedPosterior(Posterior):
    """The posterior of both effects. Arrays over the nodes of a have one column per node."""

    def __init__(self, block: "NestedBlock", evidence: Evidence, log_variances: Floats) -> None:
        self.evidence = evidence
        self.inner = block.inner
        nesting = block.nesting
        self.nesting = nesting
        outer_variance, inner_variance = np.exp(log_variances)
        self.outer_sd = np.sqrt(outer_variance)
        self.given_a = _InnerIntegrals(evidence, block.inner, block.law, inner_variance)
        loadings = np.full((len(block.inner), 1), self.outer_sd)
        self.effects = NormalEffects(nesting, loadings, self.given_a.derivatives)

        nodes = self.effects.nodes(self.effects.peak(), log_concave=evidence.terms is None)
        self.u = nodes.u[:, :, 0]
        a = np.minimum(self.outer_sd * self.u, HIGHEST_LOG_FRAILTY)
        self.outer_frailty = np.exp(a)[nesting.codes]
        by_node = [self.given_a.at(node[nesting.codes]) for node in a.T]
        stacked = np.array([integral for integral, _ in by_node])
        self.integrals = GroupIntegral._make(stacked.transpose(1, 2, 0))
        self.event_moments = [moments for _, moments in by_node if moments is not None]
        log_integrand = nesting.total(self.integrals.value) + nodes.log_weights
        self.value, self.mass = posterior_weights(log_integrand)
        self._take_means()

    def _take_means(self) -> None:
        """The first derivatives at each node, and their posterior means."""
        self.inner_mass = self.mass[self.nesting.codes]
        self.node_slopes = self.outer_frailty * self.integrals.d_h
        self.mean_slopes = sum_over_nodes(self.inner_mass, self.node_slopes)
        self.cumhaz_slopes = self.mean_slopes[self.inner.codes]

        # The outer variance enters through the density of a alone.
        outer_scores = (self.u**2 - 1) / 2
        inner_scores = self.nesting.total(self.integrals.d_psi)
        self.node_scores = np.stack([outer_scores, inner_scores], axis=-1)
        self.frailty_scores = np.einsum("gq,gqk->gk", self.mass, self.node_scores)

        self.event_slopes = np.ones(len(self.evidence.events))
        if self.event_moments:
            event_mass = self.inner_mass[self.given_a.shared.event_groups]
            self.event_slopes = sum_over_nodes(event_mass, self._node_event_slopes())

    def _node_event_slopes(self) -> Floats:
        return np.column_stack([moments.mean_slope for moments in self.event_moments])

    def hessian(self) -> Floats:
        gradients = self.inner.gradients(self.evidence.cumhaz)
        deviations = self.node_slopes - self.mean_slopes[:, None]
        parts = [VaryingSlopes(self.nesting.codes, deviations, gradients)]
        hessian = self._mean_hessian(gradients)
        if self.event_moments:
            self._add_mean_event_hessian(hessian, gradients)
            x_gradients = self.evidence.x_gradients()
            outer_codes = self.nesting.codes[self.given_a.shared.event_groups]
            event_deviations = self._node_event_slopes() - self.event_slopes[:, None]
            parts.append(VaryingSlopes(outer_codes, event_deviations, x_gradients))
        weighted_mass = self.nesting.weights[:, None] * self.mass
        score_deviations = self.node_scores - self.frailty_scores[:, None, :]
        return hessian + score_covariance(weighted_mass, parts, score_deviations)

    def _mean_hessian(self, gradients: Floats) -> Floats:
        """The posterior mean of the Hessian given a. `gradients` are the inner groups' H'."""
        weights = self.inner.weights
        mass_by_frailty = self.inner_mass * self.outer_frailty
        d_hh = sum_over_nodes(mass_by_frailty * self.outer_frailty, self.integrals.d_hh)
        d_hpsi = sum_over_nodes(mass_by_frailty, self.integrals.d_hpsi)
        in_hazard = (gradients.T * (weights * d_hh)) @ gradients
        across = np.zeros((2, gradients.shape[1]))
        across[1] = (weights * d_hpsi) @ gradients
        in_outer = -self.nesting.weights @ sum_over_nodes(self.mass, self.u**2) / 2
        in_inner = weights @ sum_over_nodes(self.inner_mass, self.integrals.d_psipsi)
        return bordered(in_hazard, across, np.diag([in_outer, in_inner]))

    def _add_mean_event_hessian(self, hessian: Floats, cumhaz_gradients: Floats) -> None:
        """Add, in place, what events inside the inner integrals add to `_mean_hessian`."""
        at_events = self.evidence.at_events
        assert at_events is not None
        in_hazard, with_inner = self.given_a.shared.event_hessian(
            self.inner.weights, self._mean_event_moments, at_events, cumhaz_gradients
        )
        hessian[:-2, :-2] += in_hazard
        hessian[-1, :-2] += with_inner
        hessian[:-2, -1] += with_inner

    @cached_property
    def _mean_event_moments(self) -> EventMoments:
        """The posterior mean over a of the events' moments given a."""
        inner_codes = self.given_a.shared.event_groups
        mass = self.inner_mass[inner_codes]
        return EventMoments.mean(self.event_moments, mass, self.outer_frailty[inner_codes])

    def event_curvatures(self) -> Floats:
        return self.given_a.shared.event_curvatures(self._mean_event_moments)

    def modes(self) -> tuple[Ints, Floats]:
        """A row of each inner group, with the mode of a, and that of the inner effect given it."""
        a = self.outer_sd * self.effects.peak(MODE_TOLERANCE).mode[self.nesting.codes, 0]
        integral, _ = self.given_a.at(a)
        return self.inner.positions, np.column_stack([a, integral.mode])


class NestedBlock(GroupedBlock):
    """Whole outer groups of spells.

    Parameters
    ----------
    spells : Spells
    outer, inner : Groups
        Each inner group lies within one outer group.
    law : Law
        The distribution of the inner frailty.
    before_entry : Integral or None
        Gives each row's cumulative hazard up to a truncated entry.
    """

    frailty_size = 2

    def __init__(
        self, spells: Spells, outer: Groups, inner: Groups, law: Law, before_entry: Integral | None
    ) -> None:
        super().__init__(spells, outer, before_entry)
        self.inner = inner
        self.law = law
        outer_of_inner = np.zeros(len(inner), dtype=np.intp)
        outer_of_inner[inner.codes] = outer.codes
        # The outer groups again, with the inner groups in the place of rows.
        self.nesting = Groups(outer_of_inner, outer.positions, outer.weights)

    def posterior(self, evidence: Evidence, parameters: Floats) -> Posterior:
        return _NestedPosterior(self, evidence, parameters)
