"""The likelihood of the illness-death model, with or without shared random effects.

    l = sum over units of w log E[product over courses of the sum over paths of exp(v(U))]

A unit is a person or a group, and its weight w is negative if it is what had to happen for the
group to be seen. The effects are ``U = B xi``, with xi standard normal, and only scale a path:

    v(U) = v(0) + sum over transitions of  n U - (exp(U) - 1) A

where n says whether the path takes the transition and A is its cumulative intensity. So the
gradient v' is a sum of terms, each a number of the path times a *feature* of the node xi.

At a node, a course's score c is the mean of v' over its paths, and a unit's score u is the sum of
its courses' scores. With E and var over the posterior of the paths and of xi, a unit has

    score   = E[u]
    Hessian = sum over courses of (E[v'' + v' v'^T] - E[c c^T])  +  var(u)

The p raw coefficients are those of 01, 02 and 12, then the free entries of B.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._features import group_sums, triangle
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._groups import Groups
from smsurv.likelihood._local_scores import LocalScores, ScoreMoments
from smsurv.likelihood._onsets import Leg, Paths
from smsurv.likelihood._path_posterior import Posterior, Units
from smsurv.likelihood._transition_effects import FrailtyStructure

# The position of the feature that is one at every node.
_CONSTANT = 0
# From this many effects, the nodes far outnumber a course's local coefficients.
_EFFECTS_FOR_LOCAL_SCORES = 2


@dataclass(frozen=True, eq=False)
class _Features:
    """The features of a node, in order: 1, each ``exp(U_i)``, each xi_j, each ``exp(U_i) xi_j``.

    The last kind is there only for the free entries (i, j) of B.
    """

    effects: FrailtyStructure

    def at_nodes(self, posterior: Posterior) -> Floats:
        """Their values, of shape (units, features, nodes)."""
        ones = np.ones(posterior.mass.shape)[:, None]
        frailties = np.exp(posterior.effects)
        products = [frailties[:, [i]] * posterior.xi[:, [j]] for i, j in self.effects.entries]
        return np.hstack([ones, frailties, posterior.xi, *products])

    def frailty(self, transition: int) -> int:
        """The position of the feature that multiplies a transition's intensity."""
        if transition not in self.effects.carriers:
            return _CONSTANT
        return 1 + list(self.effects.carriers).index(transition)

    def xi(self, j: int) -> int:
        """The position of xi_j."""
        return 1 + len(self.effects) + j

    def product(self, entry: int) -> int:
        """The position of ``exp(U_i) xi_j``, for the free entry of B with this number."""
        return 1 + 2 * len(self.effects) + entry


@dataclass(frozen=True, eq=False)
class _GradientTerm:
    """One term of the gradient of v: `values` times a feature.

    Attributes
    ----------
    columns : slice
        The k coefficients that it concerns.
    feature : int
    values : ndarray of shape (paths, k)
    logarithmic : bool
        It is the derivative of the logarithm of an M-spline. Its square then cancels the second
        derivative, and both are left out: they are infinite where the intensity is zero.
    """

    columns: slice
    feature: int
    values: Floats
    logarithmic: bool = False


def _weighted_products(scores: Floats, weights: Floats) -> Floats:
    """The sum of ``weights * outer(score, score)``, for scores of shape (..., p)."""
    rows = scores.reshape(-1, scores.shape[-1])
    return (rows.T * weights.ravel()) @ rows


class IllnessDeathBlock(Block):
    """Whole groups of people. Without effects, each person is a group.

    Parameters
    ----------
    paths : Paths
    groups : Groups
    effects : FrailtyStructure
    columns : sequence of slice
        The positions of each transition's coefficients.
    """

    def __init__(
        self, paths: Paths, groups: Groups, effects: FrailtyStructure, columns: Sequence[slice]
    ) -> None:
        self.paths = paths
        self.groups = groups
        self.effects = effects
        self.columns = columns
        self._units = Units(paths, groups, effects)
        self._features = _Features(effects)
        self._first_entry = columns[-1].stop

    def loglike(self, raw: Floats) -> float:
        """The log-likelihood alone."""
        _, posterior = self._posterior(raw, 1)
        return float(self._units.weights @ posterior.llf)

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        """A row of each group, and the group's score."""
        units = self._units
        legs, posterior = self._posterior(raw, 1)
        features = self._features.at_nodes(posterior)
        course_scores = self._course_scores(self._gradient_terms(legs), features, posterior.shares)
        unit_scores = np.einsum("gq,gqp->gp", posterior.mass, units.total(course_scores))
        group_scores = group_sums(unit_scores, units.groups, len(self.groups), units.weights)
        return self.groups.positions, group_scores

    def evaluate(self, raw: Floats) -> Sums:
        """The log-likelihood, the score and the information, as at the top of this module."""
        units = self._units
        legs, posterior = self._posterior(raw, 2)
        features = self._features.at_nodes(posterior)
        terms = self._gradient_terms(legs)
        node_weights = posterior.mass * units.weights[:, None]
        hessian = self._path_hessian(
            legs, terms, self._feature_moments(features, node_weights, posterior.shares)
        )

        if len(self.effects) < _EFFECTS_FOR_LOCAL_SCORES:
            moments = self._score_moments(terms, features, posterior)
        else:
            moments = self._local_scores.moments(legs, posterior)
        hessian += moments.curvature
        return Sums(float(units.weights @ posterior.llf), moments.score, -hessian)

    @cached_property
    def _local_scores(self) -> LocalScores:
        return LocalScores(self._units, self.columns)

    def _score_moments(
        self, terms: Sequence[_GradientTerm], features: Floats, posterior: Posterior
    ) -> ScoreMoments:
        """The moments of the scores, from their raw form at every node."""
        units = self._units
        node_weights = posterior.mass * units.weights[:, None]
        course_scores = self._course_scores(terms, features, posterior.shares)
        scores_at_nodes = units.total(course_scores)
        unit_scores = np.einsum("gq,gqp->gp", posterior.mass, scores_at_nodes)
        curvature = -_weighted_products(course_scores, node_weights[units.of_course])
        if len(self.effects):
            curvature += _weighted_products(scores_at_nodes - unit_scores[:, None], node_weights)
        return ScoreMoments(units.weights @ unit_scores, curvature)

    def means(self, raw: Floats) -> tuple[Ints, Floats]:
        """A row of each group, and the posterior means of U, of shape (groups, effects)."""
        _, posterior = self._posterior(raw, 1)
        means = np.einsum("gq,gkq->gk", posterior.mass, posterior.effects)
        return self.groups.positions, means[self._units.signs > 0]

    def _posterior(self, raw: Floats, order: int) -> tuple[list[Leg], Posterior]:
        """The transitions, with derivatives up to `order`, and the posterior that they give."""
        legs = self.paths.legs([raw[columns] for columns in self.columns], order)
        return legs, self._units.posterior(legs, raw[self._first_entry :])

    def _gradient_terms(self, legs: Sequence[Leg]) -> list[_GradientTerm]:
        """The terms of v'. In the entry (i, j) of B, it is ``n_i xi_j - A_i exp(U_i) xi_j``."""
        terms = []
        for transition, leg in enumerate(legs):
            terms += self._transition_terms(transition, leg)
        for entry, (i, j) in enumerate(self.effects.entries):
            transition = self.effects.carriers[i]
            column = slice(self._first_entry + entry, self._first_entry + entry + 1)
            taken = self._units.taken[:, [transition]]
            cumhaz = legs[transition].cumhaz[:, :1]
            terms.append(_GradientTerm(column, self._features.xi(j), taken))
            terms.append(_GradientTerm(column, self._features.product(entry), -cumhaz))
        return terms

    def _transition_terms(self, transition: int, leg: Leg) -> list[_GradientTerm]:
        """The terms of ``v' = n (log intensity)' - exp(U) A'`` in one transition's coefficients."""
        design = self.paths.rows[transition]
        owners = self.paths.owners[transition]
        columns = self.columns[transition]
        bend = leg.log_rate.bend
        terms = []

        # The part of the log intensity's gradient that an M-spline gives is a term apart.
        constant_part = np.zeros_like(leg.cumhaz)
        if bend is None:
            constant_part[leg.taken] = leg.log_rate.local
        else:
            constant_part[leg.taken] = leg.log_rate.local - bend[0]

        if transition in self.effects.carriers:
            feature = self._features.frailty(transition)
            terms.append(_GradientTerm(columns, feature, design.expand(-leg.cumhaz, owners)))
        else:
            constant_part -= leg.cumhaz
        terms.append(_GradientTerm(columns, _CONSTANT, design.expand(constant_part, owners)))

        if bend is not None:
            # The spline's coefficients follow the intercept, and are the design's second group.
            spline_gradient = bend[0][:, 1:]
            spline_part = np.zeros((len(self.paths), spline_gradient.shape[1]))
            spline_part[leg.taken] = spline_gradient
            spline = design.groups[1].columns
            spline_columns = slice(columns.start + spline.start, columns.start + spline.stop)
            terms.append(_GradientTerm(spline_columns, _CONSTANT, spline_part, logarithmic=True))
        return terms

    @property
    def _size(self) -> int:
        """p, the number of raw coefficients."""
        return self._first_entry + len(self.effects.entries)

    def _course_scores(
        self, terms: Sequence[_GradientTerm], features: Floats, shares: Floats
    ) -> Floats:
        """c: the mean of v' over each course's paths, at each node.

        Parameters
        ----------
        terms : sequence of _GradientTerm
        features : ndarray of shape (units, features, nodes)
        shares : ndarray of shape (paths, nodes)

        Returns
        -------
        ndarray of shape (courses, nodes, p)
        """
        course_count = len(self._units.of_course)
        node_count = shares.shape[1]
        scores = np.zeros((course_count, node_count, self._size))
        for term in terms:
            if node_count == 1:
                means = group_sums(term.values, self.paths.course, course_count, shares[:, 0])
                scores[:, 0, term.columns] += means
                continue
            for courses, paths in self._units.paths_by_course:
                means = shares[paths].transpose(0, 2, 1) @ term.values[paths]
                feature = features[self._units.of_course[courses], term.feature, :, None]
                scores[courses, :, term.columns] += means * feature
        return scores

    def _feature_moments(self, features: Floats, node_weights: Floats, shares: Floats) -> Floats:
        """For each path, the sum over nodes of its posterior weight times each two features.

        Parameters
        ----------
        features : ndarray of shape (units, features, nodes)
        node_weights : ndarray of shape (units, nodes)
            The posterior weights of the nodes, times the unit's weight.
        shares : ndarray of shape (paths, nodes)

        Returns
        -------
        ndarray of shape (paths, features, features)
        """
        count = features.shape[1]
        if count == 1:
            return (node_weights[self._units.of_path] * shares)[..., None]
        packing = triangle(count)
        moments = np.empty((len(self.paths), len(packing.rows)))
        for units, paths in self._units.paths_by_unit:
            unit_features = features[units]
            weighted = unit_features * node_weights[units, None]
            pairs = np.empty((len(units), len(packing.rows), shares.shape[1]))
            for first, place in enumerate(np.diag(packing.places)):
                with_later = pairs[:, place : place + count - first]
                np.multiply(weighted[:, first, None], unit_features[:, first:], out=with_later)
            moments[paths] = shares[paths] @ pairs.transpose(0, 2, 1)
        return moments[:, packing.places]

    def _path_hessian(
        self, legs: Sequence[Leg], terms: Sequence[_GradientTerm], moments: Floats
    ) -> Floats:
        """The weighted sum over courses of ``E[v'' + v' v'^T]``.

        It is built as a half, to which its transpose is added. So a part that is its own mirror
        image is halved, and any other is entered on one side only.

        Parameters
        ----------
        legs : sequence of Leg
        terms : sequence of _GradientTerm
        moments : ndarray of shape (paths, features, features)
            The result of `_feature_moments`.

        Returns
        -------
        ndarray of shape (p, p)
        """
        half = self._half_gradient_products(terms, moments)
        for transition, (leg, columns) in enumerate(zip(legs, self.columns, strict=True)):
            frailty_weights = moments[:, _CONSTANT, self._features.frailty(transition)]
            cumhaz_hessian = self.paths.cumhaz_hessian(transition, leg, frailty_weights)
            half[columns, columns] -= cumhaz_hessian / 2
        self._add_half_root_curvature(half, legs, moments)
        return half + half.T

    def _half_gradient_products(self, terms: Sequence[_GradientTerm], moments: Floats) -> Floats:
        """The half of ``E[v' v'^T]``, with each pair of terms entered once."""
        half = np.zeros((self._size, self._size))
        for place, left in enumerate(terms):
            later_features = {term.feature for term in terms[place:]}
            weighted = {
                feature: left.values * moments[:, left.feature, feature, None]
                for feature in later_features
            }
            partners = terms[place + 1 :] if left.logarithmic else terms[place:]
            for right in partners:
                product = weighted[right.feature].T @ right.values
                half[left.columns, right.columns] += product / 2 if right is left else product
        return half

    def _add_half_root_curvature(self, half: Floats, legs: Sequence[Leg], moments: Floats) -> None:
        """Add the half of ``E[v'']`` that involves B.

        For the entry (i, j), v'' is ``-exp(U_i) xi_j A_i'`` with the transition's coefficients,
        and ``-exp(U_i) xi_j xi_m A_i`` with the entry (i, m) of the same row.
        """
        for entry, (i, _) in enumerate(self.effects.entries):
            transition = self.effects.carriers[i]
            cumhaz = legs[transition].cumhaz
            position = self._first_entry + entry
            with_product = moments[:, :, self._features.product(entry)]

            design = self.paths.rows[transition]
            owners = self.paths.owners[transition]
            by_row = group_sums(cumhaz, owners, len(design), with_product[:, _CONSTANT])
            half[position, self.columns[transition]] -= design.pull(by_row)
            for other_entry, (other_i, m) in enumerate(self.effects.entries):
                if other_i == i:
                    curvature = with_product[:, self._features.xi(m)] @ cumhaz[:, 0]
                    half[position, self._first_entry + other_entry] -= curvature / 2
