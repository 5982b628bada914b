"""Symmetric matrices that may not be positive definite."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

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


def inverse_from(factor: Floats) -> Floats:
    """The inverse of a matrix, from its upper Cholesky factor."""
    upper = dpotri(factor)[0] if len(factor) else factor
    out = upper + upper.T
    out[np.diag_indices(len(out))] /= 2
    return out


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


def covariance_root(covariance: Floats) -> Floats:
    """R with ``R @ R.T`` equal to a positive semi-definite matrix."""
    if not np.isfinite(covariance).all():
        return np.full_like(covariance, np.nan)
    values, vectors = _balanced_eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) * (np.diag(covariance) > 0)[:, None]
