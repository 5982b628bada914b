"""The likelihood of groups that share a frailty Z, integrated out.

For a group of weight w, with D events of log hazard x and the total cumulative hazard H,

    l = sum over groups of w (sum over events of x  +  K(D, H, psi)  -  K(0, H0, psi))

where ``K(D, H, psi) = log E[Z**D exp(-Z H)]``. The last term is there only with truncated
entries: it conditions on surviving H0, the cumulative hazard before them.

An excess or an interval-censored event adds ``f(x + b)``, where ``b = log Z``, and no longer
factors out of the expectation. The first two terms then become one numerical integral,

    log E[exp(sum over events of f(x + b)  -  Z H)]

Its gradient is the posterior mean of the exponent's gradient. Its Hessian is the posterior mean
of the exponent's Hessian, plus the posterior covariance of that gradient.

The p raw coefficients are the hazard's, then psi, the logarithm of the frailty's variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from smsurv._types import Floats, Ints
from smsurv.hazard._rules import Integral
from smsurv.hazard._values import Values
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._events import EventTerms
from smsurv.likelihood._groups import Groups, posterior_weights
from smsurv.likelihood._laws import GroupIntegral, Law
from smsurv.likelihood._spells import Spells

# The trapezoid rule in s, after ``b = mode + scale * sinh(s)``. It reaches 74 scales from the
# mode, and so also suits the gamma's long tail.
_GRID = np.linspace(-5, 5, 81)
_GRID_SPACING = 1 / 8
_OFFSETS = np.sinh(_GRID)
_LOG_WIDTHS = np.log(np.cosh(_GRID) * _GRID_SPACING)
# Far nodes have no weight, and are held here so that their frailty does not overflow.
_HIGHEST_LOG_FRAILTY = 50

# Newton's method for the posterior mode. From the flat side of ``exp(b)`` a step overshoots, so
# steps are bounded. The tolerance is in scales, and so small that the nodes move smoothly.
_MOST_MODE_STEPS = 200
_LONGEST_MODE_STEP = 1
_MODE_TOLERANCE = 1e-7

# A deviation below this adds less than rounding error to a covariance.
_NEGLIGIBLE_DEVIATION = 1e-9


@dataclass(frozen=True, eq=False)
class _IntegralTerm:
    """A term ``sign * K(D, H, psi)`` of each group, and the cumulative hazards that make up H."""

    sign: float
    cumhaz: Values
    integral: GroupIntegral


@dataclass(frozen=True, eq=False)
class _EventMoments:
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


@dataclass(frozen=True, eq=False)
class _Evaluation:
    """Each group's log-likelihood, and what its derivatives are made of.

    Attributes
    ----------
    llf : ndarray of shape (groups,)
    at_events : Values
        x.
    follow_up, entry : _IntegralTerm
        The integral of what was seen, and that of surviving to entry, if there is one.
    event_moments : _EventMoments or None
        None if the events factor out of the integral.
    """

    llf: Floats
    at_events: Values
    follow_up: _IntegralTerm
    entry: _IntegralTerm | None
    event_moments: _EventMoments | None

    @property
    def integral_terms(self) -> list[_IntegralTerm]:
        """The one or two integrals."""
        return [self.follow_up] if self.entry is None else [self.follow_up, self.entry]

    @property
    def event_slopes(self) -> Floats | float:
        """The derivative of the log-likelihood in each event's x."""
        return 1 if self.event_moments is None else self.event_moments.mean_slope


def _sum_over_nodes(weights: Floats, values: Floats) -> Floats:
    """The sum of ``weights * values`` along each row."""
    return np.einsum("iq,iq->i", weights, values)


class FrailtyBlock(Block):
    """Whole groups of spells.

    Parameters
    ----------
    spells : Spells
    groups : Groups
    law : Law
        The distribution of the frailty.
    before_entry : Integral, optional
        Gives each row's cumulative hazard up to a truncated entry.
    """

    def __init__(
        self, spells: Spells, groups: Groups, law: Law, before_entry: Integral | None = None
    ) -> None:
        self.spells = spells
        self.groups = groups
        self.law = law
        self.before_entry = before_entry
        self.event_groups = groups.codes[spells.events]
        self.counts = np.bincount(self.event_groups, minlength=len(groups)).astype(float)

    def loglike(self, raw: Floats) -> float:
        """The log-likelihood alone."""
        return float(self.groups.weights @ self._evaluation(raw, 1).llf)

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        """A row of each group, and the group's score."""
        local_scores, psi_scores = self._weighted_scores(self._evaluation(raw, 1))
        hazard_scores = self.groups.total(self.spells.rows.expand(local_scores))
        return self.groups.positions, np.column_stack([hazard_scores, psi_scores])

    def evaluate(self, raw: Floats) -> Sums:
        """The log-likelihood, the score and the information.

        With primes for derivatives in the hazard's coefficients, each K adds to the Hessian
        ``K_h H'' + K_hh H' H'^T`` in those coefficients, ``K_hpsi H'`` across, and ``K_psipsi``.
        """
        evaluation = self._evaluation(raw, 2)
        groups = self.groups
        at_events = evaluation.at_events
        local_scores, psi_scores = self._weighted_scores(evaluation)

        hessian = np.zeros((len(raw), len(raw)))
        for term in evaluation.integral_terms:
            weights = term.sign * groups.weights
            integral = term.integral
            gradients = groups.total(term.cumhaz.jacobian())
            hessian[:-1, :-1] += term.cumhaz.hessian((weights * integral.d_h)[groups.codes])
            hessian[:-1, :-1] += (gradients.T * (weights * integral.d_hh)) @ gradients
            hessian[-1, :-1] += (weights * integral.d_hpsi) @ gradients
            hessian[-1, -1] += weights @ integral.d_psipsi
            if term is evaluation.follow_up and evaluation.event_moments is not None:
                self._add_event_moments(hessian, at_events, evaluation.event_moments, gradients)
        if at_events.bend is not None:
            event_weights = groups.weights[self.event_groups] * evaluation.event_slopes
            hessian[:-1, :-1] += at_events.hessian(event_weights)
        hessian[:-1, -1] = hessian[-1, :-1]

        score = np.append(self.spells.rows.pull(local_scores), psi_scores.sum())
        return Sums(float(groups.weights @ evaluation.llf), score, -hessian)

    def modes(self, raw: Floats) -> tuple[Ints, Floats]:
        """A row of each group, and the posterior mode of the group's log frailty."""
        return self.groups.positions, self._evaluation(raw, 1).follow_up.integral.mode

    def attributed(self, raw: Floats) -> tuple[Floats, Floats]:
        """Each row's events that are due to the modelled hazard, and its posterior mean frailty."""
        evaluation = self._evaluation(raw, 1)
        events = np.zeros(len(self.groups.codes))
        events[self.spells.events] = evaluation.event_slopes
        return events, -evaluation.follow_up.integral.d_h[self.groups.codes]

    def _evaluation(self, raw: Floats, order: int) -> _Evaluation:
        """Each group's log-likelihood, with the derivatives of H up to `order`."""
        groups = self.groups
        spells = self.spells
        variance = np.exp(raw[-1])
        local = spells.rows.local(raw[:-1])
        at_events = spells.at_events(local)
        cumhaz = spells.cumhaz(local, order)
        llf = np.zeros(len(groups))

        entry = None
        if self.before_entry is not None:
            entry_cumhaz = self.before_entry(local, order)
            no_events = np.zeros(len(groups))
            selection = self.law.integral(no_events, groups.total(entry_cumhaz.value), variance)
            entry = _IntegralTerm(-1, entry_cumhaz, selection)
            llf -= selection.value

        group_cumhaz = groups.total(cumhaz.value)
        if spells.terms is None:
            integral = self.law.integral(self.counts, group_cumhaz, variance)
            event_moments = None
            llf += groups.total(at_events.value, spells.events)
        else:
            integral, event_moments = self._integral_with_events(
                at_events.value, spells.terms, group_cumhaz, variance
            )
        follow_up = _IntegralTerm(1, cumhaz, integral)
        return _Evaluation(llf + integral.value, at_events, follow_up, entry, event_moments)

    def _weighted_scores(self, evaluation: _Evaluation) -> tuple[Floats, Floats]:
        """Each row's score in its local coefficients, and each group's score in psi."""
        weights = self.groups.weights
        event_weights = weights[self.event_groups] * evaluation.event_slopes
        local_scores = evaluation.at_events.local_sums(event_weights)
        psi_scores = np.zeros(len(weights))
        for term in evaluation.integral_terms:
            cumhaz_slopes = term.sign * weights * term.integral.d_h
            local_scores += term.cumhaz.local_sums(cumhaz_slopes[self.groups.codes])
            psi_scores += term.sign * weights * term.integral.d_psi
        return local_scores, psi_scores

    def _mode_and_scale(
        self, x: Floats, event_terms: EventTerms, cumhaz: Floats, variance: float
    ) -> tuple[Floats, Floats]:
        """Each group's posterior mode of b, and the posterior's width there."""
        mode = self.law.integral(self.counts, cumhaz, variance).mode
        for _ in range(_MOST_MODE_STEPS):
            terms = event_terms(x + mode[self.event_groups])
            events_slope = self.groups.total(terms.slope, self.spells.events)
            events_curvature = self.groups.total(terms.curvature, self.spells.events)
            expected = cumhaz * np.exp(mode)
            prior = self.law.kernel(mode, variance)
            # Excess events make the posterior less concave, or not at all, so they are left out.
            scale = (expected - prior.curvature - np.minimum(events_curvature, 0)) ** -0.5
            step = (events_slope - expected + prior.slope) * scale**2
            step = np.clip(step, -_LONGEST_MODE_STEP, _LONGEST_MODE_STEP)
            mode = mode + step
            if not np.any(np.abs(step) > _MODE_TOLERANCE * scale):
                break
        return mode, scale

    def _integral_with_events(
        self, x: Floats, event_terms: EventTerms, cumhaz: Floats, variance: float
    ) -> tuple[GroupIntegral, _EventMoments]:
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
        _EventMoments
            What its derivatives in x are made of.
        """
        event_groups = self.event_groups
        mode, scale = self._mode_and_scale(x, event_terms, cumhaz, variance)
        b = np.minimum(mode[:, None] + scale[:, None] * _OFFSETS, _HIGHEST_LOG_FRAILTY)
        frailty = np.exp(b)
        density = self.law.log_density(b, variance)
        terms = event_terms(x[:, None] + b[event_groups])
        from_events = self.groups.total(terms.value, self.spells.events)
        log_integrand = from_events - cumhaz[:, None] * frailty + density.value
        log_sum, mass = posterior_weights(log_integrand + _LOG_WIDTHS)

        mean_frailty = _sum_over_nodes(mass, frailty)
        mean_psi_score = _sum_over_nodes(mass, density.slope)
        centred_frailty = frailty - mean_frailty[:, None]
        centred_psi_score = density.slope - mean_psi_score[:, None]
        weighted_frailty = mass * centred_frailty
        weighted_psi_score = mass * centred_psi_score
        psi_score_variance = _sum_over_nodes(weighted_psi_score, centred_psi_score)
        integral = GroupIntegral(
            value=log_sum + np.log(scale),
            d_h=-mean_frailty,
            d_psi=mean_psi_score,
            d_hh=_sum_over_nodes(weighted_frailty, centred_frailty),
            d_hpsi=-_sum_over_nodes(weighted_frailty, centred_psi_score),
            d_psipsi=_sum_over_nodes(mass, density.curvature) + psi_score_variance,
            mode=mode,
        )

        event_mass = mass[event_groups]
        mean_slope = _sum_over_nodes(event_mass, terms.slope)
        centred_slope = terms.slope - mean_slope[:, None]
        moments = _EventMoments(
            mean_slope=mean_slope,
            mean_curvature=_sum_over_nodes(event_mass, terms.curvature),
            with_frailty=_sum_over_nodes(weighted_frailty[event_groups], centred_slope),
            with_psi=_sum_over_nodes(weighted_psi_score[event_groups], centred_slope),
            deviations=centred_slope * np.sqrt(event_mass),
        )
        return integral, moments

    def _add_event_moments(
        self, hessian: Floats, at_events: Values, moments: _EventMoments, cumhaz_gradients: Floats
    ) -> None:
        """Add to the Hessian the posterior moments that involve the events.

        In the hazard's coefficients a group adds ``sum of E[f''] x' x'^T + var(sum of f' x')``,
        less ``sum of cov(f', Z) x' H'^T`` and its transpose.

        Parameters
        ----------
        hessian : ndarray of shape (p, p)
            It is changed in place, but for its last column.
        at_events : Values
        moments : _EventMoments
        cumhaz_gradients : ndarray of shape (groups, p - 1)
            H'.
        """
        event_groups = self.event_groups
        gradients = at_events.jacobian()
        weights = self.groups.weights[event_groups]
        alone = self.counts[event_groups] == 1

        slope_variance = _sum_over_nodes(moments.deviations, moments.deviations)
        curvature = moments.mean_curvature + alone * slope_variance
        within_events = (gradients.T * (weights * curvature)) @ gradients
        with_frailty = gradients.T * (weights * moments.with_frailty)
        with_cumhaz = with_frailty @ cumhaz_gradients[event_groups]
        hessian[:-1, :-1] += within_events - with_cumhaz - with_cumhaz.T
        hessian[-1, :-1] += (weights * moments.with_psi) @ gradients

        # Events that share a group covary. Sum them in each cell, which is a group at a node.
        matters = ~alone[:, None] & (np.abs(moments.deviations) > _NEGLIGIBLE_DEVIATION)
        event, node = np.nonzero(matters)
        if len(event):
            _, cells = np.unique(event_groups[event] * len(_GRID) + node, return_inverse=True)
            entries = moments.deviations[event, node] * np.sqrt(weights[event])
            by_cell = csr_array((entries, (cells, event)), shape=(cells.max() + 1, len(gradients)))
            cell_gradients = by_cell @ gradients
            hessian[:-1, :-1] += cell_gradients.T @ cell_gradients
