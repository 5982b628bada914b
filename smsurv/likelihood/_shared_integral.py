"""The integral of each group's likelihood over one frailty Z.

For a group with D events of log hazard x and the total cumulative hazard H, it is

    sum over events of x  +  K(D, H, psi)

where ``K(D, H, psi) = log E[Z**D exp(-Z H)]``, and psi is the logarithm of the frailty's variance.

An excess or an interval-censored event adds ``f(x + b)``, where ``b = log Z``, and no longer
factors out of the expectation. The two terms then become one numerical integral,

    log E[exp(sum over events of f(x + b)  -  Z H)]

Its gradient is the posterior mean of the exponent's gradient. Its Hessian is the posterior mean
of the exponent's Hessian, plus the posterior covariance of that gradient.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from smsurv._types import Floats, Ints
from smsurv.likelihood._events import EventTerms
from smsurv.likelihood._groups import Groups, posterior_weights, sum_over_nodes
from smsurv.likelihood._laws import HIGHEST_LOG_FRAILTY, GroupIntegral, Law

# The trapezoid rule in s, after ``b = mode + scale * sinh(s)``. It reaches 74 scales from the
# mode, and so also suits the gamma's long tail.
_GRID = np.linspace(-5, 5, 81)
_GRID_SPACING = 1 / 8
_OFFSETS = np.sinh(_GRID)
_LOG_WIDTHS = np.log(np.cosh(_GRID) * _GRID_SPACING)

# Newton's method for the posterior mode. From the flat side of ``exp(b)`` a step overshoots, so
# steps are bounded. The tolerance is in scales, and so small that the nodes move smoothly.
_MOST_MODE_STEPS = 200
_LONGEST_MODE_STEP = 1
_MODE_TOLERANCE = 1e-7
# Where excess events flatten the posterior, a step takes this share of the curvature without them.
_LEAST_CONCAVITY = 0.25

# A deviation below this adds less than rounding error to a covariance.
_NEGLIGIBLE_DEVIATION = 1e-9


@dataclass(frozen=True, eq=False)
class EventMoments:
    """Posterior moments of the events inside the integral, where ``f' = f'(x + b)``.

    Attributes
    ----------
    mean_slope, mean_curvature : ndarray of shape (events,)
        The means of f' and f''.
    with_frailty, with_psi : ndarray of shape (events,)
        The covariances of f' with Z, and with the derivative of the log density in psi.
    deviations : ndarray of shape (events, nodes)
        f' less its mean, times the root of the node's posterior weight.
    """

    mean_slope: Floats
    mean_curvature: Floats
    with_frailty: Floats
    with_psi: Floats
    deviations: Floats


class SharedIntegral:
    """The integral over the frailty of each of some groups.

    Parameters
    ----------
    groups : Groups
    law : Law
        The distribution of the frailty.
    events : ndarray of shape (events,)
        The rows with an event.
    terms : EventTerms or None
        f; None if an event adds its log hazard.
    """

    def __init__(self, groups: Groups, law: Law, events: Ints, terms: EventTerms | None) -> None:
        self.groups = groups
        self.law = law
        self.events = events
        self.terms = terms
        self.event_groups = groups.codes[events]
        self.counts = np.bincount(self.event_groups, minlength=len(groups)).astype(float)

    def __call__(
        self, x: Floats, cumhaz: Floats, variance: float
    ) -> tuple[GroupIntegral, EventMoments | None]:
        """Integrate, as at the top of this module.

        Parameters
        ----------
        x : ndarray of shape (events,)
        cumhaz : ndarray of shape (groups,)
            H.
        variance : float

        Returns
        -------
        GroupIntegral
            The logarithm of the integral, events included, with its derivatives in H and psi.
        EventMoments or None
            What its derivatives in x are made of; None if the events factor out.
        """
        if self.terms is not None:
            return self._integral_with_events(x, self.terms, cumhaz, variance)
        integral = self.law.integral(self.counts, cumhaz, variance)
        from_events = np.bincount(self.event_groups, x, len(self.groups))
        return integral._replace(value=integral.value + from_events), None

    def _mode_and_scale(
        self, x: Floats, event_terms: EventTerms, cumhaz: Floats, variance: float
    ) -> tuple[Floats, Floats]:
        """Each group's posterior mode of b, and the posterior's width there."""
        mode = self.law.integral(self.counts, cumhaz, variance).mode
        for _ in range(_MOST_MODE_STEPS):
            terms = event_terms(x + mode[self.event_groups])
            events_slope = self.groups.total(terms.slope, self.events)
            events_curvature = self.groups.total(terms.curvature, self.events)
            expected = cumhaz * np.exp(mode)
            prior = self.law.kernel(mode, variance)
            # Excess events make the posterior less concave, or not at all, so its width omits them.
            scale = (expected - prior.curvature - np.minimum(events_curvature, 0)) ** -0.5
            concavity = expected - prior.curvature - events_curvature
            concavity = np.maximum(concavity, _LEAST_CONCAVITY / scale**2)
            step = (events_slope - expected + prior.slope) / concavity
            step = np.clip(step, -_LONGEST_MODE_STEP, _LONGEST_MODE_STEP)
            mode = mode + step
            if not np.any(np.abs(step) > _MODE_TOLERANCE * scale):
                break
        return mode, scale

    def _integral_with_events(
        self, x: Floats, event_terms: EventTerms, cumhaz: Floats, variance: float
    ) -> tuple[GroupIntegral, EventMoments]:
        """``log E[exp(sum of f(x + b) - Z H)]`` for each group, by adaptive quadrature.

        Parameters
        ----------
        x : ndarray of shape (events,)
        event_terms : EventTerms
            f.
        cumhaz : ndarray of shape (groups,)
            H.
        variance : float

        Returns
        -------
        GroupIntegral
            The integral, with its derivatives in H and psi.
        EventMoments
            What its derivatives in x are made of.
        """
        event_groups = self.event_groups
        mode, scale = self._mode_and_scale(x, event_terms, cumhaz, variance)
        b = np.minimum(mode[:, None] + scale[:, None] * _OFFSETS, HIGHEST_LOG_FRAILTY)
        frailty = np.exp(b)
        density = self.law.log_density(b, variance)
        terms = event_terms(x[:, None] + b[event_groups])
        from_events = self.groups.total(terms.value, self.events)
        log_integrand = from_events - cumhaz[:, None] * frailty + density.value
        log_sum, mass = posterior_weights(log_integrand + _LOG_WIDTHS)

        mean_frailty = sum_over_nodes(mass, frailty)
        mean_psi_score = sum_over_nodes(mass, density.slope)
        centred_frailty = frailty - mean_frailty[:, None]
        centred_psi_score = density.slope - mean_psi_score[:, None]
        weighted_frailty = mass * centred_frailty
        weighted_psi_score = mass * centred_psi_score
        psi_score_variance = sum_over_nodes(weighted_psi_score, centred_psi_score)
        integral = GroupIntegral(
            value=log_sum + np.log(scale),
            d_h=-mean_frailty,
            d_psi=mean_psi_score,
            d_hh=sum_over_nodes(weighted_frailty, centred_frailty),
            d_hpsi=-sum_over_nodes(weighted_frailty, centred_psi_score),
            d_psipsi=sum_over_nodes(mass, density.curvature) + psi_score_variance,
            mode=mode,
        )

        event_mass = mass[event_groups]
        mean_slope = sum_over_nodes(event_mass, terms.slope)
        centred_slope = terms.slope - mean_slope[:, None]
        moments = EventMoments(
            mean_slope=mean_slope,
            mean_curvature=sum_over_nodes(event_mass, terms.curvature),
            with_frailty=sum_over_nodes(weighted_frailty[event_groups], centred_slope),
            with_psi=sum_over_nodes(weighted_psi_score[event_groups], centred_slope),
            deviations=centred_slope * np.sqrt(event_mass),
        )
        return integral, moments

    def event_hessian(
        self,
        group_weights: Floats,
        moments: EventMoments,
        gradients: Floats,
        cumhaz_gradients: Floats,
    ) -> tuple[Floats, Floats]:
        """What the posterior moments that involve the events add to the Hessian.

        In the hazard's p coefficients a group adds ``sum of E[f''] x' x'^T + var(sum of f' x')``,
        less ``sum of cov(f', Z) x' H'^T`` and its transpose.

        Parameters
        ----------
        group_weights : ndarray of shape (groups,)
        moments : EventMoments
        gradients : ndarray of shape (events, p)
            x'.
        cumhaz_gradients : ndarray of shape (groups, p)
            H'.

        Returns
        -------
        hessian : ndarray of shape (p, p)
            In the hazard's coefficients.
        with_psi : ndarray of shape (p,)
            Between those and psi.
        """
        event_groups = self.event_groups
        weights = group_weights[event_groups]
        alone = self.counts[event_groups] == 1

        slope_variance = sum_over_nodes(moments.deviations, moments.deviations)
        curvature = moments.mean_curvature + alone * slope_variance
        within_events = (gradients.T * (weights * curvature)) @ gradients
        with_frailty = gradients.T * (weights * moments.with_frailty)
        with_cumhaz = with_frailty @ cumhaz_gradients[event_groups]
        hessian = within_events - with_cumhaz - with_cumhaz.T
        with_psi = (weights * moments.with_psi) @ gradients

        # Events that share a group covary. Sum them in each cell, which is a group at a node.
        matters = ~alone[:, None] & (np.abs(moments.deviations) > _NEGLIGIBLE_DEVIATION)
        event, node = np.nonzero(matters)
        if len(event):
            _, cells = np.unique(event_groups[event] * len(_GRID) + node, return_inverse=True)
            entries = moments.deviations[event, node] * np.sqrt(weights[event])
            by_cell = csr_array((entries, (cells, event)), shape=(cells.max() + 1, len(gradients)))
            cell_gradients = by_cell @ gradients
            hessian += cell_gradients.T @ cell_gradients
        return hessian, with_psi
