"""The posterior of rho, the log smoothing parameters, if the log-likelihood were quadratic.

With b, H and S0 the coefficients, the information and the penalty of a fit, the log-likelihood of
other coefficients x is taken to be ``g'x - x'Hx / 2``, where ``g = (H + S0) b``. At any other
penalty ``S = sum S_j``, in which S_j includes its ``exp(rho_j)``:

    V   = inv(H + S)                          the covariance of x, whose mean is V g
    e_j = trace(pinv(S) S_j) - trace(V S_j)   the degrees of freedom of penalty j
    C   = (logdet(H + S) - logdet+(S) - g'Vg) / 2 - sum log e_j

The density of rho is proportional to ``exp(-C)``. Its prior, the product of the e_j, vanishes as a
smoothing parameter runs to infinity. In the shapes, there are p coefficients, K penalties and n
values of rho.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from smsurv._matrices import Arrow, LowRank, Matrix, plus_diagonal, trace_of_product
from smsurv._types import Bools, Floats, Ints
from smsurv.solver._linalg import Factor, factorize

# A batch of matrices holds about this many numbers, so that it stays in the processor's cache.
_BATCH_CELLS = 400_000
# Beyond this order, matrix products on the halves of a matrix are faster than LAPACK's routines.
_LARGEST_UNSPLIT = 40
# Degrees of freedom within this of zero are rounding error.
_EDF_ROUNDING = 1e-11


def batches(count: int, size: int) -> Iterator[slice]:
    """Split `count` square matrices of order `size` into batches."""
    length = max(_BATCH_CELLS // size**2, 1)
    for first in range(0, count, length):
        yield slice(first, first + length)


def inverse_roots(information: Floats, penalties: Floats) -> Floats:
    """Lower triangles W with ``W'W = inv(information + diag(penalty))``, one per penalty.

    Parameters
    ----------
    information : ndarray of shape (p, p)
    penalties : ndarray of shape (n, p)

    Returns
    -------
    ndarray of shape (n, p, p)
        With NaN where the sum is not positive definite.
    """
    count, size = penalties.shape
    roots = np.empty((count, size, size))
    roots[:] = information
    roots.reshape(count, -1)[:, :: size + 1] += penalties
    _invert_in_place(roots)
    return roots


def _invert_in_place(matrices: Floats) -> None:
    """Replace each of some symmetric matrices with the inverse of its lower Cholesky factor.

    A large ``[[A, B'], [B, D]]`` is split in halves. With W_A the result for A, ``L = B W_A'``,
    and W_D the result for ``D - L L'``, its own result is ``[[W_A, 0], [-W_D L W_A, W_D]]``.
    """
    size = matrices.shape[1]
    if size <= _LARGEST_UNSPLIT:
        for matrix in matrices:
            upper, failed = dpotrf(matrix.T, clean=True, overwrite_a=True)
            matrix[:] = np.nan if failed else dtrtri(upper, overwrite_c=True)[0].T
        return
    half = size // 2
    first = matrices[:, :half, :half]
    second = matrices[:, half:, half:]
    _invert_in_place(first)
    lower = matrices[:, half:, :half] @ first.transpose(0, 2, 1)
    second -= lower @ lower.transpose(0, 2, 1)
    _invert_in_place(second)
    matrices[:, half:, :half] = second @ (-lower @ first)
    matrices[:, :half, half:] = 0


def _pairwise_traces(covariance: Matrix, penalties: Floats) -> Floats:
    """``trace(V S_j V S_k)`` for every j and k, given the diagonal of each S_j."""
    if not isinstance(covariance, LowRank):
        return penalties @ covariance**2 @ penalties.T
    products = [covariance * penalty for penalty in penalties]
    return np.array([[trace_of_product(left, right) for right in products] for left in products])


@dataclass(frozen=True, eq=False)
class QuadraticModel:
    """A quadratic log-likelihood, in coordinates that make every penalty diagonal.

    Attributes
    ----------
    information : ndarray or Arrow, of shape (p, p)
        H.
    linear : ndarray of shape (p,)
        g.
    diagonals : ndarray of shape (K, p)
        The diagonal of each penalty at a smoothing parameter of one.
    """

    information: Matrix
    linear: Floats
    diagonals: Floats

    @cached_property
    def penalized(self) -> Bools:
        """The coefficients that some penalty touches."""
        return self.diagonals.sum(axis=0) > 0

    def penalty(self, rho: Floats) -> Floats:
        """The diagonal of S: of shape (p,) for one rho, and (n, p) for several."""
        return np.exp(rho) @ self.diagonals

    def factor(self, penalty: Floats) -> Factor | None:
        """The factor of ``H + diag(penalty)``, or None if that is not positive definite."""
        return factorize(plus_diagonal(self.information, penalty), np.ones(len(penalty), bool))

    def _integrals(self, penalties: Floats) -> tuple[Floats, Floats]:
        """``(logdet(H + S) - g'Vg) / 2`` and the diagonal of V, or NaN, for each diagonal of S."""
        integrals = np.full(len(penalties), np.nan)
        variances = np.full(penalties.shape, np.nan)
        if isinstance(self.information, Arrow):
            for place, penalty in enumerate(penalties):
                factor = self.factor(penalty)
                if factor is not None:
                    square = self.linear @ factor.solve(self.linear)
                    integrals[place] = factor.half_log_determinant() - square / 2
                    variances[place] = factor.inverse().diagonal()
            return integrals, variances

        for batch in batches(*penalties.shape):
            roots = inverse_roots(self.information, penalties[batch])
            half_log_determinants = -np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
            squares = np.sum((roots @ self.linear) ** 2, axis=1)
            integrals[batch] = half_log_determinants - squares / 2
            variances[batch] = np.einsum("nij,nij->nj", roots, roots)
        return integrals, variances

    def _criterion_and_edf(
        self, rho: Floats, integrals: Floats, variances: Floats
    ) -> tuple[Floats, Floats]:
        """C and the e_j from the results of `_integrals`, at one rho or at several."""
        diagonals = self.diagonals[:, self.penalized]
        penalties = np.exp(rho) @ diagonals
        edf = np.exp(rho) * ((1 / penalties - variances[..., self.penalized]) @ diagonals.T)
        defined = np.all(edf > -_EDF_ROUNDING, axis=-1)
        edf = np.maximum(edf, _EDF_ROUNDING)
        criterion = integrals - np.log(penalties).sum(axis=-1) / 2 - np.log(edf).sum(axis=-1)
        return np.where(defined, criterion, np.inf), edf

    def criterion(self, rho: Floats) -> Floats:
        """C, of shape (n,), at each row of `rho`. It is infinite where it is undefined."""
        criterion, _ = self.criterion_and_variances(rho)
        return criterion

    def criterion_and_variances(self, rho: Floats) -> tuple[Floats, Floats]:
        """C, and the diagonal of V, of shape (n, p), which is zero where C is undefined."""
        integrals, variances = self._integrals(self.penalty(rho))
        criterion, _ = self._criterion_and_edf(rho, integrals, variances)
        return criterion, np.where(np.isfinite(criterion)[:, None], variances, 0)

    def criterion_and_gradient(self, rho: Floats) -> tuple[float, Floats]:
        """C and its gradient at one rho.

        With ``x = V g``, the gradient is ``(x' S_k x - e_k) / 2 - sum_j (de_j / drho_k) / e_j``,
        and ``de_j / drho_k = [j = k] e_j + trace(V S_j V S_k) - trace(pinv(S) S_j pinv(S) S_k)``.

        Parameters
        ----------
        rho : ndarray of shape (K,)

        Returns
        -------
        criterion : float
            Infinite where it is undefined.
        gradient : ndarray of shape (K,)
        """
        penalties = np.exp(rho)[:, None] * self.diagonals
        total_penalty = penalties.sum(axis=0)
        factor = self.factor(total_penalty)
        if factor is None:
            return np.inf, np.zeros(len(rho))
        covariance = factor.inverse()
        mean = factor.solve(self.linear)
        integral = factor.half_log_determinant() - self.linear @ mean / 2
        criterion, edf = self._criterion_and_edf(rho, integral, covariance.diagonal())

        shares = penalties[:, self.penalized] / total_penalty[self.penalized]
        edf_slopes = np.diag(edf) + _pairwise_traces(covariance, penalties) - shares @ shares.T
        resolved = edf > _EDF_ROUNDING
        prior_gradient = (1 / edf[resolved]) @ edf_slopes[resolved]
        return float(criterion), (penalties @ mean**2 - edf) / 2 - prior_gradient

    def coupling(self, rho: Floats) -> Floats:
        """``trace(V S_j V S_k)``: the degrees of freedom that each two penalties compete for."""
        penalties = np.exp(rho)[:, None] * self.diagonals
        factor = self.factor(penalties.sum(axis=0))
        assert factor is not None
        return _pairwise_traces(factor.inverse(), penalties)

    def without_levels(self, penalty: Floats) -> "QuadraticModel":
        """The model with the levels of its large random effect integrated out at some penalty."""
        arrow = self.information
        size = len(arrow.head)
        slopes = arrow.border / (arrow.tail + penalty[size:])[:, None]
        information = arrow.head - arrow.border.T @ slopes
        linear = self.linear[:size] - self.linear[size:] @ slopes
        return QuadraticModel(information, linear, self.diagonals[:, :size])

    def given_others(self, group: Ints, rho: Floats) -> "QuadraticModel":
        """The smaller model of some penalties, with the other coefficients integrated out.

        With the group's coefficients k and the others o, H becomes the Schur complement
        ``H_kk - H_ko inv(H_oo + S_oo) H_ok``, and g becomes ``g_k - H_ko inv(H_oo + S_oo) g_o``.

        Parameters
        ----------
        group : ndarray of int
            The penalties to keep. They share no coefficient with the others.
        rho : ndarray of shape (K,)
            Where to hold the others. C must be finite there.

        Returns
        -------
        QuadraticModel
        """
        other_smoothing = np.exp(rho)
        other_smoothing[group] = 0
        other_penalty = other_smoothing @ self.diagonals
        diagonals = self.diagonals[group]
        model = self
        if isinstance(self.information, Arrow):
            size = len(self.information.head)
            if diagonals[:, size:].any():
                # Integrating out the rest would fill the matrix over the levels.
                information = plus_diagonal(self.information, other_penalty)
                return QuadraticModel(information, self.linear, diagonals)
            model = self.without_levels(other_penalty)
            other_penalty = other_penalty[:size]
            diagonals = diagonals[:, :size]

        kept = diagonals.any(axis=0)
        information = model.information[np.ix_(kept, kept)]
        linear = model.linear[kept]
        if not kept.all():
            other_information = model.information[np.ix_(~kept, ~kept)]
            root = inverse_roots(other_information, other_penalty[None, ~kept])[0]
            cross = root @ model.information[np.ix_(~kept, kept)]
            information = information - cross.T @ cross
            linear = linear - (root @ model.linear[~kept]) @ cross
        return QuadraticModel(information, linear, diagonals[:, kept])
