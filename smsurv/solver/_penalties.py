"""The quadratic penalties of a model, which one orthogonal basis makes diagonal."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from smsurv._matrices import Matrix, plus_diagonal
from smsurv._types import Floats


@dataclass(frozen=True, eq=False)
class Penalties:
    """K commuting penalties on p working parameters.

    With the smoothing parameters `smoothing`, of shape (K,), the j-th penalty is
    ``S_j = smoothing[j] * basis @ diag(diagonals[j]) @ basis.T``, and S is their sum.

    Attributes
    ----------
    names : sequence of str
        A label for each penalty.
    diagonals : ndarray of shape (K, p)
        The eigenvalues of each penalty.
    basis : ndarray of shape (p, p) or None
        Their common orthonormal eigenvectors, or None for the identity.
    """

    names: Sequence[str]
    diagonals: Floats
    basis: Floats | None = None

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def stack(cls, parts: Sequence["Penalties"]) -> "Penalties":
        """The penalties of several sets of parameters, one set after the other."""
        names = [name for part in parts for name in part.names]
        diagonals = block_diag(*[part.diagonals for part in parts])
        if all(part.basis is None for part in parts):
            return cls(names, diagonals)
        bases = []
        for part in parts:
            size = part.diagonals.shape[1]
            bases.append(np.eye(size) if part.basis is None else part.basis)
        return cls(names, diagonals, block_diag(*bases))

    @cached_property
    def _penalized(self) -> Floats:
        """The columns of `diagonals` that are not zero, of shape (K, rank)."""
        return self.diagonals[:, self.diagonals.any(axis=0)]

    @property
    def rank(self) -> int:
        """The rank of S."""
        return self._penalized.shape[1]

    def matrix(self, smoothing: Floats) -> Floats:
        """S, of shape (p, p)."""
        eigenvalues = smoothing @ self.diagonals
        if self.basis is None:
            return np.diag(eigenvalues)
        return (self.basis * eigenvalues) @ self.basis.T

    def added_to(self, information: Matrix, smoothing: Floats) -> Matrix:
        """``information + S``."""
        if self.basis is None:
            return plus_diagonal(information, smoothing @ self.diagonals)
        return information + self.matrix(smoothing)

    def after(self, smoothing: Floats, matrix: Matrix) -> list[Matrix]:
        """``matrix @ S_j`` for each penalty, where the matrix may be too large to form."""
        if self.basis is None:
            return [matrix * diagonal for diagonal in smoothing[:, None] * self.diagonals]
        return list(self.times(smoothing, matrix))

    def _rotated(self, matrix: Matrix) -> Matrix:
        """A matrix in the basis that makes the penalties diagonal."""
        return matrix if self.basis is None else self.basis.T @ matrix @ self.basis

    def traces(self, smoothing: Floats, matrix: Matrix) -> Floats:
        """``trace(matrix @ S_j)`` for each penalty, of shape (K,)."""
        return smoothing * (self.diagonals @ self._rotated(matrix).diagonal())

    def paired_traces(self, smoothing: Floats, matrix: Floats) -> Floats:
        """``trace(matrix @ S_j @ matrix @ S_k)`` for a symmetric matrix, of shape (K, K)."""
        eigenvalues = smoothing[:, None] * self.diagonals
        return eigenvalues @ self._rotated(matrix) ** 2 @ eigenvalues.T

    def value(self, smoothing: Floats, params: Floats) -> float:
        """``params' S params / 2``, which is taken off the log-likelihood."""
        rotated = params if self.basis is None else params @ self.basis
        return float(smoothing @ self.diagonals @ rotated**2) / 2

    def times(self, smoothing: Floats, rows: Floats) -> Floats:
        """``rows @ S_j`` for each penalty.

        Parameters
        ----------
        smoothing : ndarray of shape (K,)
        rows : ndarray of shape (..., p)

        Returns
        -------
        ndarray of shape (K, ..., p)
        """
        eigenvalues = smoothing[:, None] * self.diagonals
        broadcast_axes = (1,) * (rows.ndim - 1)
        eigenvalues = eigenvalues.reshape(len(eigenvalues), *broadcast_axes, rows.shape[-1])
        if self.basis is None:
            return rows * eigenvalues
        return (rows @ self.basis * eigenvalues) @ self.basis.T

    def log_determinant(self, smoothing: Floats) -> float:
        """The sum of the logarithms of the non-zero eigenvalues of S."""
        with np.errstate(divide="ignore"):
            return float(np.log(smoothing @ self._penalized).sum())

    def shares(self, smoothing: Floats) -> Floats:
        """Each penalty's share of each non-zero eigenvalue of S, of shape (K, rank)."""
        eigenvalues = smoothing[:, None] * self._penalized
        return eigenvalues / eigenvalues.sum(axis=0)

    def balanced(self, information: Matrix) -> Floats:
        """The smoothing parameters at which each penalty weighs about as much as the data.

        Each is the geometric mean of the information over the penalty's eigenvalue, along the
        eigenvectors where both are positive. It is one if there are none.

        Parameters
        ----------
        information : matrix of shape (p, p)

        Returns
        -------
        ndarray of shape (K,)
        """
        data_weights = np.abs(self._rotated(information).diagonal())
        smoothing = np.ones(len(self))
        for penalty, eigenvalues in enumerate(self.diagonals):
            positive = (eigenvalues > 0) & (data_weights > 0)
            if positive.any():
                ratios = data_weights[positive] / eigenvalues[positive]
                smoothing[penalty] = np.exp(np.log(ratios).mean())
        return smoothing
