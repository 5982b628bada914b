"""Factors and roots of symmetric matrices that may not be positive definite."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs

from smsurv._matrices import Arrow, ArrowInverse, LowRank, Matrix
from smsurv._types import Bools, Floats

# A mended matrix has a condition number of at most the inverse of this, so it can be factorized.
_EIGENVALUE_FLOOR = 1e-10


def cholesky(matrix: Floats) -> Floats | None:
    """The upper Cholesky factor, or None if there is none."""
    # LAPACK stores by columns, so here and below it is given transposes, which need no reordering.
    lower, failed = dpotrf(matrix.T, lower=True, clean=True)
    if failed or not np.isfinite(lower.diagonal()).all():
        return None
    return lower.T


def submatrix(matrix: Floats, kept: Bools) -> Floats:
    """The rows and columns that are `kept`."""
    return matrix if kept.all() else matrix[np.ix_(kept, kept)]


def padded(matrix: Floats, kept: Bools) -> Floats:
    """Undo `submatrix`, with zeros in the rows and columns that were not kept."""
    if kept.all():
        return matrix
    whole = np.zeros((len(kept), len(kept)))
    whole[np.ix_(kept, kept)] = matrix
    return whole


@dataclass(frozen=True, eq=False)
class Factor:
    """The Cholesky factor of part of a matrix. Its inverse is taken to be zero elsewhere.

    Attributes
    ----------
    upper : ndarray of shape (k, k)
        The part is ``upper.T @ upper``.
    kept : ndarray of bool, of shape (p,)
        The k rows and columns that make up the part.
    """

    upper: Floats
    kept: Bools

    def half_log_determinant(self) -> float:
        """Half the logarithm of the part's determinant."""
        return float(np.log(self.upper.diagonal()).sum())

    def solve(self, vector: Floats) -> Floats:
        """``inverse() @ vector``, of shape (p,)."""
        solution = np.zeros(len(vector))
        if len(self.upper):
            solution[self.kept] = dpotrs(self.upper.T, vector[self.kept], lower=True)[0]
        return solution

    def inverse(self) -> Matrix:
        """The inverse of the part, padded to the shape (p, p)."""
        # LAPACK fills only one triangle, and refuses an empty matrix.
        triangle = dpotri(self.upper.T, lower=True)[0].T if len(self.upper) else self.upper
        inverse = triangle + triangle.T
        inverse.flat[:: len(inverse) + 1] /= 2
        return padded(inverse, self.kept)


@dataclass(frozen=True, eq=False)
class SchurFactor(Factor):
    """The factor of an `Arrow` ``[[A, B'], [B, D]]``, where D is diagonal.

    `upper` and `kept` describe the Schur complement ``C = A - B' inverse(D) B``, of h rows.

    Attributes
    ----------
    tail : ndarray of shape (levels,)
        The diagonal of D.
    border : ndarray of shape (levels, h)
        B.
    """

    tail: Floats
    border: Floats

    def half_log_determinant(self) -> float:
        """``(logdet(C) + logdet(D)) / 2``."""
        return super().half_log_determinant() + float(np.log(self.tail).sum()) / 2

    def solve(self, vector: Floats) -> Floats:
        """``inverse() @ vector``, by eliminating the tail."""
        in_head, in_tail = np.split(vector, [len(self.kept)])
        head_solution = super().solve(in_head - (in_tail / self.tail) @ self.border)
        tail_solution = (in_tail - self.border @ head_solution) / self.tail
        return np.append(head_solution, tail_solution)

    def inverse(self) -> Matrix:
        """``diag(0, inverse(D)) + L inverse(C) L'``, where L stacks I on ``-inverse(D) B``."""
        head_size = len(self.kept)
        spine = np.append(np.zeros(head_size), 1 / self.tail)
        loadings = np.empty((len(spine), head_size))
        loadings[:head_size] = np.eye(head_size)
        np.multiply(self.border, -spine[head_size:, None], out=loadings[head_size:])
        columns = np.empty_like(loadings)
        columns[:head_size] = super().inverse()
        np.matmul(loadings[head_size:], columns[:head_size], out=columns[head_size:])
        return ArrowInverse(spine, columns, loadings)


def _factorize_arrow(matrix: Arrow, kept: Bools, mend: bool) -> SchurFactor | None:
    """`factorize` for an `Arrow`, whose tail is always kept."""
    tail = np.abs(matrix.tail) if mend else matrix.tail
    if not np.all(tail > 0):
        return None
    # The product of an array with its own transpose takes half the time of another.
    scaled_border = matrix.border * tail[:, None] ** -0.5
    complement = matrix.head - scaled_border.T @ scaled_border
    head_factor = factorize(complement, kept[: len(matrix.head)], mend)
    if head_factor is None:
        return None
    return SchurFactor(head_factor.upper, head_factor.kept, tail, matrix.border)


def factorize(matrix: Matrix, kept: Bools, mend: bool = False) -> Factor | None:
    """The Cholesky factor of part of a symmetric matrix.

    Parameters
    ----------
    matrix : ndarray or Arrow, of shape (p, p)
    kept : ndarray of bool, of shape (p,)
        The rows and columns to factorize.
    mend : bool, optional
        Whether to make that part positive definite first.

    Returns
    -------
    Factor or None
        None if the part is not positive definite.
    """
    if isinstance(matrix, Arrow):
        return _factorize_arrow(matrix, kept, mend)
    part = submatrix(matrix, kept)
    if not len(part):
        return Factor(part, kept)
    upper = cholesky(made_definite(part) if mend else part)
    return None if upper is None else Factor(upper, kept)


def _balanced_eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """Values and vectors with ``matrix = (vectors * values) @ vectors.T``.

    The values are the eigenvalues of the matrix scaled to a unit diagonal, so they do not depend
    on the scales of its variables.
    """
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return values, vectors * scale[:, None]


def made_definite(matrix: Floats, floor: float = _EIGENVALUE_FLOOR) -> Floats:
    """The matrix with its eigenvalues made positive, and at least `floor` times the largest."""
    values, vectors = _balanced_eigh(matrix)
    positive_values = np.maximum(np.abs(values), floor * max(values[-1], 1))
    return (vectors * positive_values) @ vectors.T


def covariance_root(covariance: Matrix) -> Floats:
    """R such that ``R @ R.T`` is a covariance, with any negative eigenvalue set to zero.

    Parameters
    ----------
    covariance : ndarray or LowRank, of shape (p, p)
        Of a `LowRank`, the root leaves out the spine.

    Returns
    -------
    ndarray of shape (p, r)
        All NaN if the covariance is not finite.
    """
    if isinstance(covariance, LowRank):
        basis, triangle = np.linalg.qr(covariance.right)
        core = basis.T @ covariance.left @ triangle.T
        return basis @ covariance_root((core + core.T) / 2)
    if not np.isfinite(covariance).all():
        return np.full_like(covariance, np.nan)
    values, vectors = _balanced_eigh(covariance)
    # A parameter held on its bound must not get a variance from rounding error.
    varies = np.diag(covariance) > 0
    return vectors * np.sqrt(np.maximum(values, 0)) * varies[:, None]
