"""The moments of the illness-death scores over a large grid of effects.

The Hessian needs ``E[c c^T]`` for each course and ``var(u)`` for each unit, where c is a course's
score at a node and u is the sum of a unit's c. With three effects there are 461 nodes, and with a
smooth or a ``re()`` there are many raw coefficients. But ``c = J^T s``, where s is the score in the
course's few *local* coefficients, and the matrix J does not depend on the node. So the sums over
the nodes are taken on s, and J is applied once, afterwards.

The local coefficients are those of 01, 02 and 12, then the free entries of B. A transition whose
design differs between the paths of a course has none, and its raw coefficients stand for them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smsurv._types import Floats
from smsurv.likelihood._onsets import Leg
from smsurv.likelihood._path_posterior import Posterior, Units


class ScoreMoments(NamedTuple):
    """Weighted sums over the units.

    Attributes
    ----------
    score : ndarray of shape (p,)
        That of ``E[u]``.
    curvature : ndarray of shape (p, p)
        That of ``var(u)``, less the sum over the unit's courses of ``E[c c^T]``.
    """

    score: Floats
    curvature: Floats


def _transposed(matrices: Floats) -> Floats:
    return matrices.transpose(0, 2, 1)


def _sum_of_products(left: Floats, right: Floats, weights: Floats) -> Floats:
    """The sum over i of ``weights[i] * left[i].T @ right[i]``, for arrays of shape (k, m, p)."""
    size = left.shape[2]
    return left.reshape(-1, size).T @ (right * weights[:, None, None]).reshape(-1, size)


class LocalScores:
    """The scores of some units' courses, in their local coefficients.

    Parameters
    ----------
    units : Units
    columns : sequence of slice
        The positions of each transition's raw coefficients. The entries of B follow them.
    """

    def __init__(self, units: Units, columns: Sequence[slice]) -> None:
        self._units = units
        self._columns = columns
        self._axes = []
        first = 0
        for design, by_path in zip(units.paths.rows, units.paths.by_path, strict=True):
            width = design.size if by_path else design.depth
            self._axes.append(slice(first, first + width))
            first += width
        self._first_entry = first

    def moments(self, legs: Sequence[Leg], posterior: Posterior) -> ScoreMoments:
        """The score, and what the scores' moments add to the Hessian.

        Parameters
        ----------
        legs : sequence of Leg
        posterior : Posterior

        Returns
        -------
        ScoreMoments
        """
        units = self._units
        course_weights = units.weights[units.of_course]
        jacobians = self._jacobians()
        root_mass = np.sqrt(posterior.mass)[units.of_course]

        # Once each node is scaled by the root of its mass, a second moment is a plain product.
        scores = self._scores(legs, posterior)
        scores *= root_mass[:, None]
        course_means = _transposed(scores @ root_mass[:, :, None]) @ jacobians
        unit_means = units.total(course_means)
        curvature = -_sum_of_products(unit_means, unit_means, units.weights)
        within_courses = scores @ _transposed(scores)
        curvature -= _sum_of_products(jacobians, within_courses @ jacobians, course_weights)

        for owners, courses in units.courses_by_unit:
            # The local coefficients of a unit are those of all its courses.
            unit_scores = scores[courses].reshape(len(owners), -1, scores.shape[2])
            unit_jacobians = jacobians[courses].reshape(len(owners), -1, jacobians.shape[2])
            weights = units.weights[owners]
            _, local_count, raw_count = unit_jacobians.shape
            if local_count < 2 * raw_count:
                products = unit_scores @ _transposed(unit_scores)
                curvature += _sum_of_products(unit_jacobians, products @ unit_jacobians, weights)
            else:
                # In a large group, the raw coefficients are the fewer.
                raw_scores = _transposed(unit_scores) @ unit_jacobians
                curvature += _sum_of_products(raw_scores, raw_scores, weights)
        return ScoreMoments(units.weights @ unit_means[:, 0], curvature)

    def _jacobians(self) -> Floats:
        """Each course's J, of shape (courses, local, p)."""
        paths = self._units.paths
        people = paths.courses.rows
        entry_count = len(self._units.effects.entries)
        first_raw_entry = self._columns[-1].stop
        shape = (len(people), self._first_entry + entry_count, first_raw_entry + entry_count)
        jacobians = np.zeros(shape)
        jacobians[:, self._first_entry :, first_raw_entry:] = np.eye(entry_count)
        for transition, design in enumerate(paths.rows):
            block = jacobians[:, self._axes[transition], self._columns[transition]]
            if paths.by_path[transition]:
                block[:] = np.eye(design.size)
            else:
                identities = np.tile(np.eye(design.depth), (len(people), 1))
                expanded = design.expand(identities, np.repeat(people, design.depth))
                block[:] = expanded.reshape(block.shape)
        return jacobians

    def _path_gradients(self, legs: Sequence[Leg]) -> tuple[Floats, Floats]:
        """``n (log intensity)'`` and ``A'`` of each transition, both of shape (paths, local)."""
        paths = self._units.paths
        of_events = []
        of_cumhaz = []
        for design, by_path, leg in zip(paths.rows, paths.by_path, legs, strict=True):
            events = np.zeros_like(leg.cumhaz)
            events[leg.taken] = leg.log_rate.local
            of_events.append(design.expand(events) if by_path else events)
            of_cumhaz.append(design.expand(leg.cumhaz) if by_path else leg.cumhaz)
        return np.hstack(of_events), np.hstack(of_cumhaz)

    def _scores(self, legs: Sequence[Leg], posterior: Posterior) -> Floats:
        """s, of shape (courses, local, nodes).

        For a transition it is the mean over the paths of ``n (log intensity)' - exp(U) A'``. Its
        first element, for the intercept, is the score in U. Times xi_j, that is the score in the
        entry of B that multiplies xi_j.
        """
        units = self._units
        effects = units.effects
        of_events, of_cumhaz = self._path_gradients(legs)
        frailties = np.exp(posterior.effects)
        local_count = self._first_entry + len(effects.entries)
        scores = np.empty((len(units.of_course), local_count, posterior.mass.shape[1]))
        for courses, paths in units.paths_by_course:
            shares = posterior.shares[paths]
            expected = _transposed(of_cumhaz[paths]) @ shares
            course_frailties = frailties[units.of_course[courses]]
            for effect, transition in enumerate(effects.carriers):
                expected[:, self._axes[transition]] *= course_frailties[:, effect, None]
            observed = _transposed(of_events[paths]) @ shares
            observed -= expected
            scores[courses, : self._first_entry] = observed
        for entry, (i, j) in enumerate(effects.entries):
            intercept = self._axes[effects.carriers[i]].start
            xi = posterior.xi[units.of_course, j]
            np.multiply(scores[:, intercept], xi, out=scores[:, self._first_entry + entry])
        return scores
