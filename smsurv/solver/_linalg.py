"""Symmetric matrices that may not be positive definite."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs

from smsurv._matrices import Arrow, LowRank, Matrix
from smsurv._types import Bools, Floats


def cholesky(matrix: Floats) -> Floats | None:
    """The upper Cholesky factor, or None if there is none."""
    factor, failed = dpotrf(matrix, clean=True)
    return None if failed or not np.isfinite(factor.diagonal()).all() else factor


def submatrix(matrix: Floats, kept: Bools) -> Floats:
    return matrix if kept.all() else matrix[np.ix_(kept, kept)]


def padded(matrix: Floats, kept: Bools) -> Floats:
    """Undo `submatrix`, with zeros."""
    if kept.all():
        return matrix
    out = np.zeros((len(kept), len(kept)))
    out[np.ix_(kept, kept)] = matrix
    return out


@dataclass(frozen=True, eq=False)
class Factor:
    """The Cholesky factor of the part of a matrix that is `kept`; its inverse is zero elsewhere."""

    upper: Floats
    kept: Bools

    def half_log_determinant(self) -> float:
        return float(np.log(self.upper.diagonal()).sum())

    def solve(self, vector: Floats) -> Floats:
        out = np.zeros(len(vector))
        if len(self.upper):
            out[self.kept] = dpotrs(self.upper, vector[self.kept])[0]
        return out

    def inverse(self) -> Matrix:
        half = dpotri(self.upper)[0] if len(self.upper) else self.upper
        out = half + half.T
        out.flat[:: len(out) + 1] /= 2
        return padded(out, self.kept)


@dataclass(frozen=True, eq=False)
class SchurFactor(Factor):
    """For an `Arrow`: the factor of its head's Schur complement; `slopes` is border over tail."""

    tail: Floats
    slopes: Floats

    def half_log_determinant(self) -> float:
        return super().half_log_determinant() + float(np.log(self.tail).sum()) / 2

    def solve(self, vector: Floats) -> Floats:
        first, rest = np.split(vector, [len(self.kept)])
        first = super().solve(first - rest @ self.slopes)
        return np.append(first, rest / self.tail - self.slopes @ first)

    def inverse(self) -> Matrix:
        spread = np.vstack([np.eye(len(self.kept)), -self.slopes])
        return LowRank(
            np.append(np.zeros(len(self.kept)), 1 / self.tail), spread @ super().inverse(), spread
        )


def factorize(matrix: Matrix, kept: Bools, mend: bool = False) -> Factor | None:
    """None unless the part `kept` is positive definite, or is to be made so."""
    if isinstance(matrix, Arrow):
        tail = np.abs(matrix.tail) if mend else matrix.tail
        if not np.all(tail > 0):
            return None
        slopes = matrix.border / tail[:, None]
        head = factorize(matrix.head - matrix.border.T @ slopes, kept[: len(matrix.head)], mend)
        return None if head is None else SchurFactor(head.upper, head.kept, tail, slopes)
    part = submatrix(matrix, kept)
    upper = cholesky(made_definite(part) if mend else part) if len(part) else part
    return None if upper is None else Factor(upper, kept)


def _balanced_eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """Values and (scaled) vectors with ``matrix = (vectors * values) @ vectors.T``."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(matrix / np.outer(safe, safe))
    return values, vectors * safe[:, None]


def made_definite(matrix: Floats, floor: float = 1e-10) -> Floats:
    """The matrix with its eigenvalues made positive, whatever the scales of its variables."""
    values, vectors = _balanced_eigh(matrix)
    return (vectors * np.maximum(np.abs(values), floor * max(values[-1], 1))) @ vectors.T


def covariance_root(covariance: Matrix) -> Floats:
    """R with ``R @ R.T`` equal to a positive semi-definite matrix, less any spine."""
    if isinstance(covariance, LowRank):
        basis, triangle = np.linalg.qr(covariance.right)
        core = basis.T @ covariance.left @ triangle.T
        return basis @ covariance_root((core + core.T) / 2)
    if not np.isfinite(covariance).all():
        return np.full_like(covariance, np.nan)
    values, vectors = _balanced_eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) * (np.diag(covariance) > 0)[:, None]
