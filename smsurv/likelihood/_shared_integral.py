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

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from smsurv._ext.frailty import centre_rows, excess_shares, log_total_hazards
from smsurv._ext.products import row_dots
from smsurv._types import Floats, Ints
from smsurv.hazard._features import contiguous, group_sums
from smsurv.hazard._values import Values
from smsurv.likelihood._events import EventTerms, ExcessEvents
from smsurv.likelihood._groups import Groups, gradient_sums, posterior_weights, sum_over_nodes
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

# Nodes with less posterior weight than this add nothing to the moments of a bounded slope.
_NEGLIGIBLE_MASS = 1e-20
# A variance of slopes below this is the rounding error of the largest, which is about one.
_NEGLIGIBLE_VARIANCE = 1e-14
# A frailty is held above this beside an excess event, whose expected rate may be zero.
_LEAST_FRAILTY = 1e-300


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

    @classmethod
    def mean(cls, parts: Sequence["EventMoments"], mass: Floats, scale: Floats) -> "EventMoments":
        """The means of several moments, each of which is given the value of another effect.

        Parameters
        ----------
        parts : sequence of EventMoments
        mass : ndarray of shape (events, parts)
            The posterior weight of each value.
        scale : ndarray of shape (events, parts)
            What each value multiplies Z by.

        Returns
        -------
        EventMoments
            Its `deviations` have a column for each node of each part.
        """
        roots = np.sqrt(mass)
        return cls(
            sum_over_nodes(mass, np.column_stack([part.mean_slope for part in parts])),
            sum_over_nodes(mass, np.column_stack([part.mean_curvature for part in parts])),
            sum_over_nodes(mass * scale, np.column_stack([part.with_frailty for part in parts])),
            sum_over_nodes(mass, np.column_stack([part.with_psi for part in parts])),
            np.hstack([part.deviations * roots[:, [place]] for place, part in enumerate(parts)]),
        )


class _TermsAtNodes:
    """``f(x + b)`` for each event, at the nodes b of its group.

    Parameters
    ----------
    terms : EventTerms
    x, codes : ndarray of shape (events,)
        The codes are those of the events' groups.
    b : ndarray of shape (groups, nodes)

    Attributes
    ----------
    totals : ndarray of shape (groups, nodes)
        The sums of f over each group's events.
    """

    def __init__(self, terms: EventTerms, x: Floats, codes: Ints, b: Floats) -> None:
        self.codes = codes
        self.derivatives = terms(x[:, None] + b[codes])
        self.totals = group_sums(self.derivatives.value, codes, len(b))

    def slopes(self, nodes: slice) -> Floats:
        """f' at some of the nodes, as a new array."""
        return self.derivatives.slope[:, nodes].copy()

    def mean_curvature(
        self, nodes: slice, mass: Floats, mean_slope: Floats, deviations: Floats
    ) -> Floats:
        """The posterior mean of f'', from the weights of those nodes or the moments of f'."""
        return row_dots(self.derivatives.curvature[:, nodes], mass, self.codes)


class _ExcessTermsAtNodes:
    """The same for ``f(x + b) = log(exp(x) Z + r)``, with no exponential or logarithm per node."""

    def __init__(self, terms: ExcessEvents, x: Floats, codes: Ints, frailty: Floats) -> None:
        larger = np.maximum(x, terms.log_expected)
        self.excess = np.exp(x - larger)
        self.expected = np.exp(terms.log_expected - larger)
        self.codes = codes
        self.frailty = np.maximum(frailty, _LEAST_FRAILTY)
        self.totals = log_total_hazards(self.excess, self.expected, codes, self.frailty)
        self.totals += np.bincount(codes, larger, len(frailty))[:, None]

    def slopes(self, nodes: slice) -> Floats:
        frailty = contiguous(self.frailty[:, nodes])
        return excess_shares(self.excess, self.expected, self.codes, frailty)

    def mean_curvature(
        self, nodes: slice, mass: Floats, mean_slope: Floats, deviations: Floats
    ) -> Floats:
        """Here ``f'' = f' (1 - f')``."""
        return mean_slope * (1 - mean_slope) - sum_over_nodes(deviations, deviations)


def _cholesky_columns(deviations: Floats, codes: Ints, group_count: int) -> Iterator[Floats]:
    """A root of the covariance of each group's slopes, by Cholesky's method with pivoting.

    For two events i and j of one group, ``deviations[i] @ deviations[j]`` is the sum of
    ``column[i] * column[j]`` over the columns. The slopes are smooth functions of one frailty, so
    a few columns exhaust their variance, however many events and nodes there are.

    Parameters
    ----------
    deviations : ndarray of shape (events, nodes)
    codes : ndarray of shape (events,)
        The group of each event.
    group_count : int

    Yields
    ------
    ndarray of shape (events,)
        One column of every group's root. It is zero in the groups that need no more.
    """
    unexplained = sum_over_nodes(deviations, deviations)
    columns: list[Floats] = []
    for _ in range(min(deviations.shape)):
        largest = np.zeros(group_count)
        np.fmax.at(largest, codes, unexplained)
        unfinished = largest > _NEGLIGIBLE_VARIANCE
        if not unfinished.any():
            return
        candidates = np.flatnonzero(unexplained == largest[codes])
        group_pivots = np.zeros(group_count, dtype=np.intp)
        group_pivots[codes[candidates]] = candidates
        pivots = group_pivots[codes]

        covariance = row_dots(deviations, deviations, pivots)
        for earlier in columns:
            covariance -= earlier * earlier[pivots]
        precision = np.divide(1, largest, out=np.zeros(group_count), where=unfinished)
        column = covariance * np.sqrt(precision)[codes]
        unexplained = unexplained - column**2
        columns.append(column)
        yield column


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
        mode = self.law.mode(self.counts, cumhaz, variance)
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
        terms: _TermsAtNodes | _ExcessTermsAtNodes
        if isinstance(event_terms, ExcessEvents):
            terms = _ExcessTermsAtNodes(event_terms, x, event_groups, frailty)
        else:
            terms = _TermsAtNodes(event_terms, x, event_groups, b)
        log_integrand = terms.totals - cumhaz[:, None] * frailty + density.value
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

        return integral, self._event_moments(terms, mass, centred_frailty, centred_psi_score)

    def _event_moments(
        self,
        terms: _TermsAtNodes | _ExcessTermsAtNodes,
        mass: Floats,
        centred_frailty: Floats,
        centred_psi_score: Floats,
    ) -> EventMoments:
        """The moments of f' and f''. The last three arguments have the shape (groups, nodes)."""
        negligible = mass.max(axis=0) < _NEGLIGIBLE_MASS
        first = negligible.argmin()
        nodes = slice(first, len(negligible) - negligible[::-1].argmin())
        root_mass = np.sqrt(mass[:, nodes])

        event_groups = self.event_groups
        # The slopes are the largest array of a pass, so they become their deviations in place.
        deviations = terms.slopes(nodes)
        mean_slope = row_dots(deviations, mass[:, nodes], event_groups)
        centre_rows(deviations, mean_slope, root_mass, event_groups)
        frailty_deviations = root_mass * centred_frailty[:, nodes]
        psi_deviations = root_mass * centred_psi_score[:, nodes]
        return EventMoments(
            mean_slope=mean_slope,
            mean_curvature=terms.mean_curvature(nodes, mass[:, nodes], mean_slope, deviations),
            with_frailty=row_dots(deviations, frailty_deviations, event_groups),
            with_psi=row_dots(deviations, psi_deviations, event_groups),
            deviations=deviations,
        )

    def event_curvatures(self, moments: EventMoments) -> Floats:
        """Each event's factor of ``x' x'^T`` in the Hessian, which `event_hessian` leaves out.

        It is ``E[f'']``, plus ``var(f')`` if the event is the only one of its group.
        """
        alone = self.counts[self.event_groups] == 1
        slope_variance = sum_over_nodes(moments.deviations, moments.deviations)
        return moments.mean_curvature + np.where(alone, slope_variance, 0)

    def event_hessian(
        self,
        group_weights: Floats,
        moments: EventMoments,
        at_events: Values,
        cumhaz_gradients: Floats,
    ) -> tuple[Floats, Floats]:
        """What the posterior moments that involve the events add to the Hessian.

        In the hazard's p coefficients a group of several events adds ``var(sum of f' x')``. Any
        group takes off ``sum of cov(f', Z) x' H'^T`` and its transpose. The rest is in
        `event_curvatures`.

        Parameters
        ----------
        group_weights : ndarray of shape (groups,)
        moments : EventMoments
        at_events : Values
            x, with its gradients x'.
        cumhaz_gradients : ndarray of shape (groups, p)
            H'.

        Returns
        -------
        hessian : ndarray of shape (p, p)
            In the hazard's coefficients.
        with_psi : ndarray of shape (p,)
            Between those and psi.
        """
        weights = group_weights[self.event_groups]
        with_psi = at_events.gradient(weights * moments.with_psi)
        factors = (weights * moments.with_frailty)[:, None]
        with_frailty = gradient_sums(at_events, factors, self.event_groups, len(self.groups))
        with_cumhaz = with_frailty[:, 0].T @ cumhaz_gradients
        root = self._root_of_event_covariance(weights, moments.deviations, at_events)
        return root.T @ root - with_cumhaz - with_cumhaz.T, with_psi

    def _root_of_event_covariance(
        self, weights: Floats, deviations: Floats, at_events: Values
    ) -> Floats:
        """R, where ``R'R`` adds up ``w var(sum of f' x')`` over the groups of several events."""
        size = at_events.rows.size
        several = self.counts > 1
        in_company = np.flatnonzero(several[self.event_groups])
        events = in_company[np.argsort(self.event_groups[in_company], kind="stable")]
        # The groups of several events are numbered anew, so that the others cost nothing.
        codes = (np.cumsum(several) - 1)[self.event_groups[events]]
        group_count = int(several.sum())
        columns = list(_cholesky_columns(deviations.take(events, axis=0), codes, group_count))
        if not columns:
            return np.zeros((0, size))
        factors = np.column_stack(columns) * np.sqrt(weights[events])[:, None]
        root = gradient_sums(at_events.first_order(events), factors, codes, group_count)
        return root.reshape(-1, size)
