"""The illness-death likelihood's sum over paths and its integral over random effects.

A *unit* is a set of courses that share their effects ``U = B xi``. Its likelihood is

    E[product over its courses of the sum over their paths of exp(v(U))]

    v(U) = log weight + sum over transitions of  n (log intensity + U) - exp(U) A

where n says whether the path takes the transition, and A is its cumulative intensity. The
expectation is over the standard normal xi, by a Gauss-Hermite rule that is centred and scaled on
each unit's posterior. Without effects there is one node.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._features import group_sums
from smsurv.likelihood._follow_up import DEATH_WHILE_ILL
from smsurv.likelihood._groups import Groups, posterior_weights
from smsurv.likelihood._onsets import Leg, Paths
from smsurv.likelihood._transition_effects import FrailtyStructure

# A path through an M-spline intensity of zero has a log intensity below this, and no likelihood.
_IMPOSSIBLE_LOG_RATE = -200
# If such a path has more than this share of its course, no path of that course is possible.
_IMPOSSIBLE_SHARE = 0.01

# Newton's method for the posterior mode. From the flat side of ``exp(U)`` a step overshoots, so
# the change in U is bounded. The tolerance is so small that the nodes move smoothly.
_MOST_MODE_STEPS = 60
_LONGEST_EFFECT_STEP = 1
_MODE_TOLERANCE = 1e-7
# The uncertainty about the path can make the posterior flat, or not concave. This floor on its
# curvature keeps the nodes at most twice as spread as the prior's.
_LEAST_CURVATURE = 0.25


@dataclass(frozen=True, eq=False)
class Posterior:
    """What the data say of the effects and of the paths.

    Attributes
    ----------
    llf : ndarray of shape (units,)
        Each unit's log-likelihood.
    xi, effects : ndarray of shape (units, effects, nodes)
        The nodes, and U at each.
    mass : ndarray of shape (units, nodes)
        The posterior weights of the nodes.
    shares : ndarray of shape (paths, nodes)
        Each path's share of its course's likelihood, at each node.
    """

    llf: Floats
    xi: Floats
    effects: Floats
    mass: Floats
    shares: Floats


class Batch(NamedTuple):
    """Owners with equally many members, such as courses and their paths, handled as one array.

    Attributes
    ----------
    owners : ndarray of shape (k,)
    members : ndarray of shape (k, members per owner)
    """

    owners: Ints
    members: Ints


def _batches(owner_of_member: Ints) -> list[Batch]:
    """One batch for each number of members that an owner has."""
    counts = np.bincount(owner_of_member)
    by_owner = np.argsort(owner_of_member, kind="stable")
    firsts = np.cumsum(counts) - counts
    batches = []
    for count in np.unique(counts):
        owners = np.flatnonzero(counts == count)
        batches.append(Batch(owners, by_owner[firsts[owners, None] + np.arange(count)]))
    return batches


class _Quadrature(NamedTuple):
    """Each unit's nodes xi, with U and the log weights there, and the sums over paths at them."""

    xi: Floats
    effects: Floats
    log_weights: Floats
    course_llf: Floats
    shares: Floats


class Units:
    """The paths of some groups, arranged by course and by unit.

    A group has up to two units: what is seen of it, and what it had to do in order to be seen.
    The second divides the likelihood.

    Parameters
    ----------
    paths : Paths
    groups : Groups
    effects : FrailtyStructure

    Attributes
    ----------
    of_course : ndarray of shape (courses,)
    of_path : ndarray of shape (paths,)
        The unit of each course, and of each path.
    groups, signs, weights : ndarray of shape (units,)
        Each unit's group; -1 if it divides the likelihood, or else 1; and its signed weight.
    taken : ndarray of shape (paths, 3)
        n, for each path and transition.
    paths_by_course, paths_by_unit, courses_by_unit : list of Batch
    """

    def __init__(self, paths: Paths, groups: Groups, effects: FrailtyStructure) -> None:
        self.paths = paths
        self.effects = effects

        divides = paths.courses.sign < 0
        course_keys = 2 * groups.codes[paths.courses.rows] + divides
        keys, self.of_course = np.unique(course_keys, return_inverse=True)
        self.of_path = self.of_course[paths.course]
        self.groups = keys // 2
        self.signs = np.where(keys % 2, -1, 1)
        self.weights = groups.weights[self.groups] * self.signs

        self.taken = np.zeros((len(paths), len(paths.taken)))
        for transition, taken in enumerate(paths.taken):
            self.taken[taken, transition] = 1

    @cached_property
    def paths_by_course(self) -> list[Batch]:
        return _batches(self.paths.course)

    @cached_property
    def paths_by_unit(self) -> list[Batch]:
        return _batches(self.of_path)

    @cached_property
    def courses_by_unit(self) -> list[Batch]:
        return _batches(self.of_course)

    def __len__(self) -> int:
        return len(self.weights)

    def total(self, values: Floats) -> Floats:
        """Sum an array of shape (courses, ...) within each unit."""
        sums = group_sums(values.reshape(len(values), -1), self.of_course, len(self))
        return sums.reshape(-1, *values.shape[1:])

    def posterior(self, legs: Sequence[Leg], root_entries: Floats) -> Posterior:
        """Each unit's log-likelihood, by the formula at the top of this module.

        Parameters
        ----------
        legs : sequence of Leg
            The three transitions on every path.
        root_entries : ndarray of shape (entries,)
            The free entries of B.

        Returns
        -------
        Posterior
            The log-likelihoods are NaN if a course has no possible path.
        """
        log_rates = np.zeros(len(self.paths))
        log_survival = self.paths.log_weights.copy()
        for transition, leg in enumerate(legs):
            log_rates[leg.taken] += leg.log_rate.value
            if transition not in self.effects.carriers:
                log_survival -= leg.cumhaz[:, 0]
        fixed_part = log_survival + log_rates

        if len(self.effects):
            quadrature = self._adaptive_quadrature(legs, fixed_part, root_entries)
        else:
            no_effects = np.zeros((len(self), 0, 1))
            log_weights = np.zeros((len(self), 1))
            course_llf, shares = self._sum_over_paths(fixed_part[:, None])
            quadrature = _Quadrature(no_effects, no_effects, log_weights, course_llf, shares)

        shares = quadrature.shares
        llf, mass = posterior_weights(self.total(quadrature.course_llf) + quadrature.log_weights)
        has_mspline = any(leg.log_rate.bend is not None for leg in legs)
        if has_mspline and np.any(shares[log_rates < _IMPOSSIBLE_LOG_RATE] > _IMPOSSIBLE_SHARE):
            llf = llf * np.nan
        return Posterior(llf, quadrature.xi, quadrature.effects, mass, shares)

    def _sum_over_paths(self, values: Floats) -> tuple[Floats, Floats]:
        """The log sum of ``exp(values)`` over each course's paths, and the paths' shares of it.

        `values` and the shares have the shape (paths, nodes), and the sums (courses, nodes).
        """
        starts = self.paths.bounds[:-1]
        course = self.paths.course
        peak = np.maximum.reduceat(values, starts)
        mass = np.exp(values - peak[course])
        total = group_sums(mass, course, len(starts))
        return peak + np.log(total), mass / total[course]

    def _adaptive_quadrature(
        self, legs: Sequence[Leg], fixed_part: Floats, root_entries: Floats
    ) -> _Quadrature:
        """Place the nodes at ``xi = mode + scale @ z``, where z is the standard normal grid.

        The weight of a node is that of z, times ``det(scale) density(xi) / density(z)``.
        `fixed_part`, of shape (paths,), holds the terms of v that do not depend on U.
        """
        carriers = list(self.effects.carriers)
        root = self.effects.root(root_entries)
        taken = self.taken[:, carriers]
        cumhaz = np.column_stack([legs[transition].cumhaz[:, 0] for transition in carriers])
        mode, scale = self._mode_and_scale(fixed_part, taken, cumhaz, root)

        z, z_weights = self._grid(root, scale)
        xi = mode[:, :, None] + scale @ z.T
        effects = root @ xi
        log_determinant = np.log(np.einsum("gii->gi", scale)).sum(axis=1)
        log_density_ratio = (np.sum(z**2, axis=1) - np.einsum("giq,giq->gq", xi, xi)) / 2
        log_weights = np.log(z_weights) + log_density_ratio + log_determinant[:, None]

        # v is an inner product of what belongs to the path and what belongs to the node.
        path_terms = np.hstack([taken, -cumhaz, fixed_part[:, None]])
        node_terms = np.hstack([effects, np.exp(effects), np.ones((len(self), 1, len(z)))])
        course_llf = np.empty((len(self.of_course), len(z)))
        shares = np.empty((len(self.paths), len(z)))
        for courses, paths in self.paths_by_course:
            # This is `_sum_over_paths`, in place and on an array that stays in the cache.
            with np.errstate(invalid="ignore"):
                # An impossible path has the value minus infinity, which trips a flag in BLAS.
                values = path_terms[paths] @ node_terms[self.of_course[courses]]
            peak = values.max(axis=1)
            values -= peak[:, None]
            mass = np.exp(values, out=values)
            total = mass.sum(axis=1)
            mass /= total[:, None]
            course_llf[courses] = peak + np.log(total)
            shares[paths] = mass
        return _Quadrature(xi, effects, log_weights, course_llf, shares)

    def _grid(self, root: Floats, scale: Floats) -> tuple[Floats, Floats]:
        """The standard normal grid z, for nodes at which ``U = root @ (mode + scale @ z)``."""
        if len(self.effects) == 1:
            return self.effects.grid
        reaches = np.abs(root @ scale).max(axis=(0, 1))
        # Both matrices are triangular, so the last axis moves only the last effect.
        if self.effects.carriers[-1] == DEATH_WHILE_ILL and not self.paths.courses.onset.any():
            reaches[-1] = -1
        return self.effects.grid_for(reaches)

    def _mode_and_scale(
        self, fixed_part: Floats, taken: Floats, cumhaz: Floats, root: Floats
    ) -> tuple[Floats, Floats]:
        """Each unit's posterior mode of xi, by Newton's method.

        Parameters
        ----------
        fixed_part : ndarray of shape (paths,)
            The terms of v that do not depend on U.
        taken, cumhaz : ndarray of shape (paths, effects)
            n and A, for the transitions that carry an effect.
        root : ndarray of shape (effects, effects)
            B.

        Returns
        -------
        mode : ndarray of shape (units, effects)
        scale : ndarray of shape (units, effects, effects)
            The lower Cholesky factor of the inverse curvature there. Both are NaN on overflow.
        """
        xi = np.zeros((len(self), len(root)))
        for _ in range(_MOST_MODE_STEPS):
            gradient, curvature = self._log_posterior_slopes(xi, fixed_part, taken, cumhaz, root)
            if not np.isfinite(curvature).all():
                return np.full_like(xi, np.nan), np.full_like(curvature, np.nan)
            eigenvalues, eigenvectors = np.linalg.eigh(curvature)
            axes = eigenvectors / np.sqrt(np.maximum(eigenvalues, _LEAST_CURVATURE))[:, None]
            covariance = axes @ axes.transpose(0, 2, 1)
            step = (covariance @ gradient[..., None])[..., 0]
            effect_step = np.abs(step @ root.T).max(axis=1, keepdims=True)
            xi = xi + step / np.maximum(1, effect_step / _LONGEST_EFFECT_STEP)
            if np.abs(step).max() < _MODE_TOLERANCE:
                break
        return xi, np.linalg.cholesky(covariance)

    def _log_posterior_slopes(
        self, xi: Floats, fixed_part: Floats, taken: Floats, cumhaz: Floats, root: Floats
    ) -> tuple[Floats, Floats]:
        """The gradient and minus the Hessian of each unit's log posterior at xi.

        With ``s = B' (n - exp(U) A)``, and means and variances over each course's paths, they are
        ``sum of mean(s) - xi`` and ``I + B' diag(sum of mean(exp(U) A)) B - sum of var(s)``.
        The arguments are those of `_mode_and_scale`.
        """
        course = self.paths.course
        course_count = len(self.of_course)
        effects = (xi @ root.T)[self.of_path]
        expected = np.exp(effects) * cumhaz
        path_values = fixed_part + np.sum(taken * effects - expected, axis=1)
        _, shares = self._sum_over_paths(path_values[:, None])
        shares = shares[:, 0]

        slopes = (taken - expected) @ root
        mean_slopes = group_sums(slopes, course, course_count, shares)
        centred = slopes - mean_slopes[course]
        products = (centred[:, :, None] * centred[:, None]).reshape(len(slopes), -1)
        slope_variance = self.total(group_sums(products, course, course_count, shares))

        unit_expected = self.total(group_sums(expected, course, course_count, shares))
        if_path_known = np.eye(len(root)) + np.einsum("gk,ki,kj->gij", unit_expected, root, root)
        curvature = if_path_known - slope_variance.reshape(if_path_known.shape)
        return self.total(mean_slopes) - xi, curvature
