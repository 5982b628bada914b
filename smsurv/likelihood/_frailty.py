"""The likelihood of groups that share a frailty, integrated out.

The raw coefficients are the hazard's, then psi, the logarithm of the frailty's variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from smsurv._types import Floats, Ints
from smsurv.hazard._features import group_sums
from smsurv.hazard._rules import Integral
from smsurv.hazard._values import Values
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._events import EventTerms
from smsurv.likelihood._laws import GroupIntegral, Law
from smsurv.likelihood._spells import Spells

# The trapezoid rule after b = mode + scale * sinh(x), which also suits the gamma's long tail.
_SINH = np.linspace(-5, 5, 81)
_OFFSETS, _LOG_WIDTHS = np.sinh(_SINH), np.log(np.cosh(_SINH) / 8)


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups of a block: each row's code, and each group's first position and weight."""

    codes: Ints
    positions: Ints
    weights: Floats

    @classmethod
    def of(cls, labels: Ints, positions: Ints, weights: Floats) -> "Groups":
        _, first, codes = np.unique(labels, return_index=True, return_inverse=True)
        return cls(codes, positions[first], weights[first])

    def __len__(self) -> int:
        return len(self.weights)

    def total(self, values: Floats, index: Ints | None = None) -> Floats:
        """Sum values, one a row or one an entry of `index`, within each group."""
        codes = self.codes if index is None else self.codes[index]
        if values.ndim == 1:
            return np.bincount(codes, values, len(self))
        return group_sums(values, codes, len(self))


@dataclass(frozen=True, eq=False)
class _Exposure:
    """A term ``sign * K(D, H)`` of each group, and the cumulative hazards that make up H."""

    sign: float
    cumhaz: Values
    integral: GroupIntegral


@dataclass(frozen=True, eq=False)
class _InnerEvents:
    """The posterior moments of p, the slope of an event's term given the frailty.

    `spread` is p less its mean at each node, times the root of the node's posterior weight.
    """

    mean: Floats
    curvature: Floats
    with_frailty: Floats
    with_psi: Floats
    spread: Floats


def posterior_weights(log_integrand: Floats) -> tuple[Floats, Floats]:
    """The logarithm of each row's sum of exponentials, and the terms' shares of it."""
    peak = log_integrand.max(axis=1, keepdims=True)
    mass = np.exp(log_integrand - peak)
    total = mass.sum(axis=1, keepdims=True)
    return (peak + np.log(total))[:, 0], mass / total


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("iq,iq->i", a, b)


class FrailtyBlock(Block):
    """Whole groups of spells.

    `before_entry` gives each row's cumulative hazard up to a truncated entry.
    """

    def __init__(
        self, spells: Spells, groups: Groups, law: Law, before_entry: Integral | None = None
    ) -> None:
        self.spells, self.groups, self.law, self.before_entry = spells, groups, law, before_entry
        self.event_groups = groups.codes[spells.events]
        self.counts = np.bincount(self.event_groups, minlength=len(groups)).astype(float)

    def _inner_integral(
        self, x: Floats, event_terms: EventTerms, cumhaz: Floats, variance: float
    ) -> tuple[GroupIntegral, _InnerEvents]:
        """The integral with the events inside it, for they no longer factor out."""
        owner, events = self.event_groups, self.spells.events
        mode = self.law.integral(self.counts, cumhaz, variance).mode
        for _ in range(200):
            slope, bend = (
                self.groups.total(own, events) for own in event_terms(x + mode[owner])[1:]
            )
            exposure, (_, pull, stiffness) = cumhaz * np.exp(mode), self.law.kernel(mode, variance)
            # Excess events make the posterior less concave, or not at all: they are left out.
            scale = (exposure - stiffness - np.minimum(bend, 0)) ** -0.5
            step = np.clip((slope - exposure + pull) * scale**2, -1, 1)
            mode = mode + step
            if not np.any(np.abs(step) > 1e-7 * scale):
                break
        b = np.minimum(mode[:, None] + scale[:, None] * _OFFSETS, 50)
        frailty, (density, s, s2) = np.exp(b), self.law.log_density(b, variance)
        terms, p, bends = event_terms(x[:, None] + b[owner])
        log_integrand = self.groups.total(terms, events) - cumhaz[:, None] * frailty + density
        value, mass = posterior_weights(log_integrand + _LOG_WIDTHS)
        mean_z, mean_s, own = _dot(mass, frailty), _dot(mass, s), mass[owner]
        z, s, mean_p = frailty - mean_z[:, None], s - mean_s[:, None], _dot(own, p)
        mass_z, mass_s, centred = mass * z, mass * s, p - mean_p[:, None]
        integral = GroupIntegral(
            value + np.log(scale),
            -mean_z,
            mean_s,
            _dot(mass_z, z),
            -_dot(mass_z, s),
            _dot(mass, s2) + _dot(mass_s, s),
            mode,
        )
        return integral, _InnerEvents(
            mean_p,
            _dot(own, bends),
            _dot(mass_z[owner], centred),
            _dot(mass_s[owner], centred),
            centred * np.sqrt(own),
        )

    def _terms(
        self, raw: Floats, order: int
    ) -> tuple[Floats, Values, list[_Exposure], _InnerEvents | None]:
        """Each group's log-likelihood, and what its derivatives are made of."""
        groups, variance, inner = self.groups, np.exp(raw[-1]), None
        local = self.spells.rows.local(raw[:-1])
        at_events, cumhaz = self.spells.at_events(local), self.spells.cumhaz(local, order)
        exposures, llf = [], np.zeros(len(groups))
        if self.before_entry is not None:
            before = self.before_entry(local, order)
            selection = self.law.integral(0 * self.counts, groups.total(before.value), variance)
            exposures.append(_Exposure(-1, before, selection))
            llf -= selection.value
        total = groups.total(cumhaz.value)
        if self.spells.terms is None:
            integral = self.law.integral(self.counts, total, variance)
            llf += groups.total(at_events.value, self.spells.events)
        else:
            integral, inner = self._inner_integral(
                at_events.value, self.spells.terms, total, variance
            )
        return llf + integral.value, at_events, [_Exposure(1, cumhaz, integral), *exposures], inner

    def loglike(self, raw: Floats) -> float:
        return float(self.groups.weights @ self._terms(raw, 1)[0])

    def _first_order(
        self, at_events: Values, exposures: list[_Exposure], inner: _InnerEvents | None
    ) -> tuple[Floats, Floats]:
        """Each row's weighted local score, and each group's weighted score in psi."""
        weights, codes = self.groups.weights, self.groups.codes
        share = 1 if inner is None else inner.mean
        local, psi = at_events.local_sums(weights[self.event_groups] * share), 0 * weights
        for part in exposures:
            local += part.cumhaz.local_sums((part.sign * weights * part.integral.d_h)[codes])
            psi += part.sign * weights * part.integral.d_psi
        return local, psi

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        local, psi = self._first_order(*self._terms(raw, 1)[1:])
        scores = self.groups.total(self.spells.rows.expand(local))
        return self.groups.positions, np.column_stack([scores, psi])

    def evaluate(self, raw: Floats) -> Sums:
        llf, at_events, exposures, inner = self._terms(raw, 2)
        groups, hessian = self.groups, np.zeros((len(raw), len(raw)))
        local, psi = self._first_order(at_events, exposures, inner)
        for part in exposures:
            weights, integral = part.sign * groups.weights, part.integral
            gradients = groups.total(part.cumhaz.jacobian())
            hessian[:-1, :-1] += part.cumhaz.hessian((weights * integral.d_h)[groups.codes])
            hessian[:-1, :-1] += (gradients.T * (weights * integral.d_hh)) @ gradients
            hessian[-1, :-1] += (weights * integral.d_hpsi) @ gradients
            hessian[-1, -1] += weights @ integral.d_psipsi
            if inner is not None and part.sign > 0:
                self._add_inner_events(hessian, at_events, inner, gradients)
        if at_events.bend is not None:
            share = 1 if inner is None else inner.mean
            hessian[:-1, :-1] += at_events.hessian(groups.weights[self.event_groups] * share)
        hessian[:-1, -1] = hessian[-1, :-1]
        score = np.append(self.spells.rows.pull(local), psi.sum())
        return Sums(float(groups.weights @ llf), score, -hessian)

    def _add_inner_events(
        self, hessian: Floats, at_events: Values, inner: _InnerEvents, gradients: Floats
    ) -> None:
        """Add the posterior covariances that involve the events."""
        owner, x = self.event_groups, at_events.jacobian()
        weights, alone = self.groups.weights[owner], self.counts[owner] == 1
        own = inner.curvature + alone * _dot(inner.spread, inner.spread)
        with_frailty = (x.T * (weights * inner.with_frailty)) @ gradients[owner]
        hessian[:-1, :-1] += (x.T * (weights * own)) @ x - with_frailty - with_frailty.T
        hessian[-1, :-1] += (weights * inner.with_psi) @ x
        # Events that share a group covary: sum them at each node, skipping weightless nodes.
        event, node = np.nonzero(~alone[:, None] & (np.abs(inner.spread) > 1e-9))
        if len(event):
            cells = np.unique(owner[event] * len(_SINH) + node, return_inverse=True)[1]
            entries = inner.spread[event, node] * np.sqrt(weights[event])
            summed = csr_array((entries, (cells, event)), shape=(cells.max() + 1, len(x))) @ x
            hessian[:-1, :-1] += summed.T @ summed

    def modes(self, raw: Floats) -> tuple[Ints, Floats]:
        """A row of each group, and the posterior mode of its log frailty."""
        return self.groups.positions, self._terms(raw, 1)[2][0].integral.mode

    def attributed(self, raw: Floats) -> tuple[Floats, Floats]:
        """Each row's events that are due to the modelled hazard, and its posterior mean frailty."""
        _, _, exposures, inner = self._terms(raw, 1)
        events = np.zeros(len(self.groups.codes))
        events[self.spells.events] = 1 if inner is None else inner.mean
        return events, -exposures[0].integral.d_h[self.groups.codes]
