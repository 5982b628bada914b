"""The penalties of one margin, in coordinates that make them diagonal.

A diagonal penalty has an exact null space and an exact log determinant, however far apart the
smoothing parameters are.
"""

from dataclasses import dataclass

import numpy as np

from smsurv._types import Floats


def penalty_eigenbasis(root: Floats) -> tuple[Floats, Floats]:
    """Decompose the penalty ``S = root.T @ root`` as ``U @ diag(d) @ U.T``.

    Going through the root keeps the small eigenvalues of very uneven knots.

    Parameters
    ----------
    root : ndarray of shape (rank, size)
        Of full row rank.

    Returns
    -------
    eigenvalues : ndarray of shape (size,)
        d, decreasing, with exact zeros for the null space.
    eigenvectors : ndarray of shape (size, size)
        U, which is orthogonal.
    """
    _, singular_values, right_vectors = np.linalg.svd(root)
    nullity = root.shape[1] - len(singular_values)
    return np.pad(singular_values**2, (0, nullity)), right_vectors.T


@dataclass(frozen=True, eq=False)
class DiagonalPenalties:
    """Penalty j of the coefficients ``directions @ a`` is ``sum(diagonals[j] * a**2)``.

    Attributes
    ----------
    directions : ndarray of shape (size, m)
        Independent vectors of coefficients. Those that no penalty touches are orthonormal, and
        orthogonal to the rest. The rest need not be orthogonal to one another.
    diagonals : ndarray of shape (penalties, m)
        Non-negative, free of the variable's unit, and exactly zero where a direction is free.
    """

    directions: Floats
    diagonals: Floats

    @classmethod
    def from_root(cls, root: Floats, allowed: Floats) -> "DiagonalPenalties":
        """The single penalty ``root.T @ root``, scaled to a mean non-zero eigenvalue of one.

        Parameters
        ----------
        root : ndarray of shape (rank, size)
            Of full row rank.
        allowed : ndarray of shape (size, m)
            Orthonormal basis of the coefficients that the margin may take.

        Returns
        -------
        DiagonalPenalties
            Its directions are the penalty's eigenvectors within `allowed`.
        """
        eigenvalues, eigenvectors = penalty_eigenbasis(root @ allowed)
        scaled = eigenvalues / eigenvalues[eigenvalues > 0].mean()
        return cls(allowed @ eigenvectors, scaled[None])
