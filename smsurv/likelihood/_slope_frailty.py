"""The likelihood of groups with a normal intercept and a correlated normal slope on a covariate z.

With u1 and u2 standard normal, and L the Cholesky factor of the covariance, a row has the effect

    e = L11 u1 + z (L21 u1 + L22 u2)

    I = log E[exp(sum over events of f(x + e)  -  sum over rows of H exp(e))]

Its gradient is the posterior mean of the exponent's gradient. Its Hessian is the posterior mean
of the exponent's Hessian, plus the posterior covariance of that gradient. Nothing is divided by
the factor, which may be singular.

The parameters are L11, L21 and ``psi = log(L22**2)``. The likelihood is even in L22, so Newton's
method could never leave an L22 of zero. It does leave the lower bound of psi.
"""

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._rules import Integral
from smsurv.likelihood._events import Derivatives
from smsurv.likelihood._frailty import Evidence, GroupedBlock, Posterior, bordered
from smsurv.likelihood._groups import Groups, posterior_weights, sum_over_nodes
from smsurv.likelihood._laws import HIGHEST_LOG_FRAILTY
from smsurv.likelihood._normal_effects import (
    MODE_TOLERANCE,
    NormalEffects,
    VaryingSlopes,
    score_covariance,
)
from smsurv.likelihood._spells import Spells

# The derivative of e in each parameter is a function of u, times z to this power.
_POWERS = (0, 1, 1)


def cholesky_factor(parameters: Floats) -> Floats:
    """L, of shape (2, 2), from L11, L21 and psi."""
    return np.array([[parameters[0], 0], [parameters[1], np.exp(parameters[2] / 2)]])


class _SlopePosterior(Posterior):
    """The posterior of the two effects. Arrays over its nodes have one column per node."""

    def __init__(self, block: "SlopeBlock", evidence: Evidence, parameters: Floats) -> None:
        groups = block.groups
        self.evidence = evidence
        self.groups = groups
        self.z = block.z
        self.root = cholesky_factor(parameters)
        loadings = self.root[0] + self.z[:, None] * self.root[1]
        self.effects = NormalEffects(groups, loadings, self._derivatives)

        nodes = self.effects.nodes(self.effects.peak(), log_concave=evidence.terms is None)
        intercepts = nodes.u @ self.root[0]
        slopes = nodes.u @ self.root[1]
        e = self.z[:, None] * slopes[groups.codes]
        e += intercepts[groups.codes]
        self.frailty = np.exp(np.minimum(e, HIGHEST_LOG_FRAILTY))
        # Each group's sums of ``z**power H exp(e)``, for the powers 0, 1 and 2.
        self.expected = [
            groups.total(self.frailty, weights=evidence.cumhaz.value * self.z**power)
            for power in range(3)
        ]
        self.at_events = self._event_terms(evidence.x[:, None] + e[evidence.events])
        log_integrand = self._totals(self.at_events.value, power=0) + nodes.log_weights
        self.value, self.mass = posterior_weights(log_integrand)

        first_effect = nodes.u[:, :, 0]
        # The factors of the derivatives of e that depend on u, in the order of `_POWERS`.
        self.factors = (first_effect, first_effect, self.root[1, 1] * nodes.u[:, :, 1] / 2)
        self._take_means()

    def _event_terms(self, x: Floats) -> Derivatives:
        if self.evidence.terms is None:
            # Both derivatives are the same at every node, so one column stands for all.
            shape = x.shape if x.ndim == 1 else (len(x), 1)
            return Derivatives(x, np.ones(shape), np.zeros(shape))
        return self.evidence.terms(x)

    def _derivatives(self, e: Floats) -> tuple[Floats, Floats]:
        """The first and second derivatives of each row's log-likelihood in its e."""
        events = self.evidence.events
        terms = self._event_terms(self.evidence.x + e[events])
        expected = self.evidence.cumhaz.value * np.exp(e)
        # A cell of a table is among the events once for each of its own.
        slope = np.bincount(events, terms.slope, len(e)) - expected
        curvature = np.bincount(events, terms.curvature, len(e)) - expected
        return slope, curvature

    def _totals(self, of_events: Floats, power: int) -> Floats:
        """Each group's sum of ``z**power (of_events - H exp(e))``, of shape (groups, nodes).

        Given f or one of its derivatives, that bracket is the row's log-likelihood or its
        derivative in e.
        """
        events = self.evidence.events
        return self.groups.total(of_events, events, self.z[events] ** power) - self.expected[power]

    def _take_means(self) -> None:
        """The first derivatives at each node, and their posterior means."""
        self.row_mass = self.mass[self.groups.codes]
        self.cumhaz_slopes = -sum_over_nodes(self.row_mass, self.frailty)
        event_mass = self.row_mass[self.evidence.events]
        self.event_slopes = sum_over_nodes(event_mass, self.at_events.slope)

        residuals = [self._totals(self.at_events.slope, power) for power in (0, 1)]
        pairs = zip(self.factors, _POWERS, strict=True)
        self.node_scores = np.stack([factor * residuals[power] for factor, power in pairs], axis=-1)
        self.frailty_scores = np.einsum("gq,gqk->gk", self.mass, self.node_scores)

    def hessian(self) -> Floats:
        groups = self.groups
        events = self.evidence.events
        row_weights = groups.weights[groups.codes]
        gradients = self.evidence.cumhaz.jacobian()
        parts = [
            VaryingSlopes(groups.codes, -self.frailty - self.cumhaz_slopes[:, None], gradients)
        ]
        in_hazard = np.zeros((gradients.shape[1], gradients.shape[1]))
        across = -(self._with_parameters(self.frailty, slice(None)) * row_weights) @ gradients

        if self.evidence.terms is not None:
            x_gradients = self.evidence.x_gradients()
            curvature = self.at_events.curvature
            across += (self._with_parameters(curvature, events) * row_weights[events]) @ x_gradients
            deviations = self.at_events.slope - self.event_slopes[:, None]
            parts.append(VaryingSlopes(groups.codes[events], deviations, x_gradients))

        weighted_mass = groups.weights[:, None] * self.mass
        mean_hessian = bordered(in_hazard, across, self._in_parameters(weighted_mass))
        score_deviations = self.node_scores - self.frailty_scores[:, None, :]
        return mean_hessian + score_covariance(weighted_mass, parts, score_deviations)

    def event_curvatures(self) -> Floats:
        return sum_over_nodes(self.row_mass[self.evidence.events], self.at_events.curvature)

    def _with_parameters(self, values: Floats, rows: Ints | slice) -> Floats:
        """The posterior means of some rows' values times each derivative of e: (3, rows)."""
        weighted = self.row_mass[rows] * values
        codes = self.groups.codes[rows]
        means = []
        for factor, power in zip(self.factors, _POWERS, strict=True):
            means.append(sum_over_nodes(weighted, factor[codes]) * self.z[rows] ** power)
        return np.array(means)

    def _in_parameters(self, weighted_mass: Floats) -> Floats:
        """The posterior mean of the exponent's Hessian in the three parameters."""
        curvatures = [self._totals(self.at_events.curvature, power) for power in (0, 1, 2)]
        hessian = np.zeros((3, 3))
        for i, j in zip(*np.tril_indices(3), strict=True):
            curvature = curvatures[_POWERS[i] + _POWERS[j]]
            hessian[i, j] = np.sum(weighted_mass * self.factors[i] * self.factors[j] * curvature)
            hessian[j, i] = hessian[i, j]
        # The second derivative of e in psi is half its first.
        hessian[2, 2] += self.groups.weights @ self.frailty_scores[:, 2] / 2
        return hessian

    def modes(self) -> tuple[Ints, Floats]:
        """A row of each group, and the joint posterior mode of its intercept and its slope."""
        return self.groups.positions, self.effects.peak(MODE_TOLERANCE).mode @ self.root.T


class SlopeBlock(GroupedBlock):
    """Whole groups of spells, whose rows have the covariate `z`.

    The other arguments are those of `GroupedBlock`.
    """

    frailty_size = 3

    def __init__(
        self, spells: Spells, groups: Groups, z: Floats, before_entry: Integral | None
    ) -> None:
        super().__init__(spells, groups, before_entry)
        self.z = z

    def posterior(self, evidence: Evidence, parameters: Floats) -> Posterior:
        return _SlopePosterior(self, evidence, parameters)
