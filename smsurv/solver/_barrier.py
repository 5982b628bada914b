"""A barrier that keeps the search for the smoothing parameters away from a pole.

With the notation of `_criteria`, let u_i be the directions that make both the information H and
the penalized information P diagonal, with ``u_i' P u_i = 1``. Then ``f_i = u_i' H u_i`` is the
degrees of freedom of a direction, and ``m_i = 1 - f_i = u_i' S u_i`` is the penalty's share in it.
LCV holds the sum of the f_i, and LAML holds minus half the sum of the log m_i.

Under a concave log-likelihood every f_i is between 0 and 1. Where it curves upwards, f_i is
negative, and only the penalty makes a maximum. With less smoothing that maximum meets a saddle
point and vanishes: P becomes singular, and f_i and both criteria run to minus infinity. This
*pole* is no evidence for those smoothing parameters. The criteria rest on a quadratic
approximation, which there makes the posterior infinitely wider than the prior. The barrier is

    G = sum of g(m_i),   g(m) = c max(m - 1, 0)^3

It is zero where H is positive semidefinite, has two continuous derivatives, and outgrows either
criterion at a pole. So the sum of the two has a minimum short of the pole.

In the shapes below, p is the number of parameters, k the number of directions and K the number
of penalties.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from smsurv._matrices import Matrix
from smsurv._types import Bools, Floats
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._criteria import Criterion, Laml, Lcv
from smsurv.solver._linalg import Factor, submatrix
from smsurv.solver._newton import Step
from smsurv.solver._objective import Point

# c. A direction can then lower LAML by at most 0.13 and LCV by 0.39, which is no evidence, and
# the slightly negative degrees of freedom of an ordinary fit, such as -0.1, cost next to nothing.
_STEEPNESS = 1.0
# Between shares that are closer than this, a divided difference is taken to be the derivative.
_EQUAL_SHARES = 1e-8


class _Directions(NamedTuple):
    """The u_i, as the columns of `vectors`, of shape (p, k), and the f_i, of shape (k,)."""

    vectors: Floats
    edf: Floats


def _principal_directions(information: Floats, factor: Factor) -> _Directions:
    """Solve ``H u = f P u``, over the parameters that the factor of P keeps.

    Parameters
    ----------
    information : ndarray of shape (p, p)
        H.
    factor : Factor
        The Cholesky factor of P.

    Returns
    -------
    _Directions
    """
    size = len(factor.upper)
    inverse_root = solve_triangular(factor.upper, np.eye(size))
    whitened = inverse_root.T @ submatrix(information, factor.kept) @ inverse_root
    edf, rotation = np.linalg.eigh(whitened)
    vectors = np.zeros((len(information), size))
    vectors[factor.kept] = inverse_root @ rotation
    return _Directions(vectors, edf)


def _divided_differences(points: Floats, values: Floats, slopes: Floats) -> Floats:
    """The slope of a function's chord between every two of k points, of shape (k, k)."""
    gaps = np.subtract.outer(points, points)
    tangents = np.add.outer(slopes, slopes) / 2
    apart = np.abs(gaps) > _EQUAL_SHARES
    return np.divide(np.subtract.outer(values, values), gaps, out=tangents, where=apart)


class Barrier:
    """G and its derivatives, at the smoothing parameters of a criterion that is defined."""

    def __init__(self, criterion: Criterion) -> None:
        assert criterion.step.factor is not None
        directions = _principal_directions(criterion.point.information, criterion.step.factor)
        self._penalties = criterion.penalties
        self._smoothing = criterion.smoothing
        self._vectors = directions.vectors
        self._shares = 1 - directions.edf

        deficits = np.maximum(-directions.edf, 0)
        self.value = float(_STEEPNESS * np.sum(deficits**3))
        self._slopes = 3 * _STEEPNESS * deficits**2
        self._curvatures = 6 * _STEEPNESS * deficits

    @cached_property
    def _penalty_changes(self) -> Floats:
        """``A_j = U' S_j U`` for each penalty, of shape (K, k, k)."""
        return self._penalties.times(self._smoothing, self._vectors.T) @ self._vectors

    def weight(self) -> Floats:
        """The derivative of G in H, ``-sum of g'(m_i) m_i u_i u_i'``, of shape (p, p)."""
        return -(self._vectors * self._slopes * self._shares) @ self._vectors.T

    def gradient(self) -> Floats:
        """The gradient in rho with H held fixed, ``sum of g'(m_i) (1 - m_i) u_i' S_j u_i``."""
        return np.einsum("jii,i->j", self._penalty_changes, self._slopes * (1 - self._shares))

    def hessian(self, slopes: list[Matrix] | None) -> Floats:
        """The Hessian in rho, but for the term in the second derivative of H.

        By the perturbation of eigenvalues to second order, it is ``[j = k] gradient_j`` plus the
        sum of the entries of

            D0 * A_j * A_k  -  D1 * (A_j * B_k + B_j * A_k)  +  D2 * B_j * B_k

        The products are by entry, ``B_j = U' (S_j + H_j) U``, and Dn holds the divided
        differences of ``m**n g'(m)`` between every two of the m_i.

        Parameters
        ----------
        slopes : list of K matrices of shape (p, p), or None
            The H_j, the derivatives of H in rho. Without them, H is held fixed.

        Returns
        -------
        ndarray of shape (K, K)
        """
        penalty_changes = self._penalty_changes
        total_changes = penalty_changes
        if slopes is not None:
            total_changes = penalty_changes + self._vectors.T @ np.array(slopes) @ self._vectors

        mixed = self._paired_sums(1, penalty_changes, total_changes)
        from_penalties = self._paired_sums(0, penalty_changes, penalty_changes)
        from_totals = self._paired_sums(2, total_changes, total_changes)
        return from_penalties - mixed - mixed.T + from_totals + np.diag(self.gradient())

    def _paired_sums(self, power: int, lefts: Floats, rights: Floats) -> Floats:
        """The sum of the entries of ``Dn * lefts[j] * rights[k]``, where n is `power`."""
        # g' is zero below one, where a share may be zero and have no negative power.
        shares = np.maximum(self._shares, 1)
        values = shares**power * self._slopes
        slopes = shares**power * self._curvatures + power * shares ** (power - 1) * self._slopes
        differences = _divided_differences(self._shares, values, slopes)
        return np.tensordot(differences * lefts, rights, axes=((1, 2), (1, 2)))


class Guarded(Criterion):
    """A criterion plus the barrier. A subclass says which criterion."""

    _plain_kind: type[Criterion]

    def __init__(
        self, point: Point, coordinates: Coordinates, smoothing: Floats, step: Step | None = None
    ) -> None:
        self._plain = self._plain_kind(point, coordinates, smoothing, step)
        super().__init__(point, coordinates, smoothing, self._plain.step)

    @cached_property
    def _barrier(self) -> Barrier:
        return Barrier(self)

    def _counted(self) -> Bools:
        return self._plain.counted

    def _factor(self, kept: Bools) -> Factor | None:
        return self._plain.factor

    def _value(self) -> float:
        return self._plain.value + self._barrier.value

    @cached_property
    def weight(self) -> Matrix:
        """The criterion's derivative in H, plus the barrier's."""
        return self._plain.weight + self._barrier.weight()

    def gradient(self) -> Floats:
        """The criterion's gradient, plus the barrier's."""
        return self._plain.gradient() + self._barrier.gradient()

    def hessian(self, second: Floats | None = None, slopes: list[Matrix] | None = None) -> Floats:
        """The criterion's Hessian, plus the barrier's."""
        return self._plain.hessian(second, slopes) + self._barrier.hessian(slopes)


class GuardedLaml(Guarded):
    """LAML plus the barrier."""

    _plain_kind = Laml


class GuardedLcv(Guarded):
    """LCV plus the barrier."""

    _plain_kind = Lcv


GUARDED_CRITERIA: dict[str, type[Criterion]] = {"laml": GuardedLaml, "lcv": GuardedLcv}
