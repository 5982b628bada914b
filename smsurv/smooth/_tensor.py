"""A smooth's coefficients: tensor penalties, constraints, and a basis that makes them diagonal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.linalg import block_diag

from smsurv._types import Floats


def complement(vectors: Floats) -> Floats:
    """Orthonormal basis of the orthogonal complement of some independent columns."""
    return np.linalg.qr(vectors, mode="complete")[0][:, vectors.shape[1] :]


def penalty_eigenbasis(root: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenvectors of ``root.T @ root``, with exact zeros for its null space.

    Going through the root keeps the small eigenvalues of very uneven knots.
    """
    _, singular, vectors = np.linalg.svd(root)
    return np.pad(singular**2, (0, root.shape[1] - len(singular))), vectors.T


@dataclass(frozen=True, eq=False)
class SmoothSpace:
    """The coefficients that a smooth may take, as combinations of its basis functions.

    Attributes
    ----------
    reported : ndarray of shape (functions, p)
        Orthonormal basis in which the coefficients are reported.
    null : ndarray of shape (functions, p - q)
        Orthonormal basis of the unpenalized directions.
    penalized : ndarray of shape (functions, q)
        The other directions, orthogonal to `null`. Every penalty is diagonal in them.
    diagonals : ndarray of shape (penalties, q)
        Those diagonals.
    """

    reported: Floats
    null: Floats
    penalized: Floats
    diagonals: Floats

    @classmethod
    def tensor(cls, roots: Sequence[Floats], sums: Sequence[Floats] | None = None) -> "SmoothSpace":
        """The tensor product of margins with these penalty roots, one penalty a margin.

        With `sums`, the column sums of each margin, the margins are centred first. Each
        penalty is scaled to a mean non-zero eigenvalue of one, which frees it of any unit.
        """
        bases: list[Floats] = [np.eye(root.shape[1]) for root in roots]
        if sums is not None:
            bases = [complement(total[:, None]) for total in sums]
        values, vectors = [], []
        for root, basis in zip(roots, bases, strict=True):
            eigenvalues, eigenvectors = penalty_eigenbasis(root @ basis)
            values.append(eigenvalues / eigenvalues[eigenvalues > 0].mean())
            vectors.append(basis @ eigenvectors)
        diagonals = np.stack([grid.ravel() for grid in np.meshgrid(*values, indexing="ij")])
        directions, curved = reduce(np.kron, vectors), diagonals.any(axis=0)
        return cls(
            reduce(np.kron, bases),
            directions[:, ~curved],
            directions[:, curved],
            diagonals[:, curved],
        )

    def constrained(self, vectors: Floats) -> "SmoothSpace":
        """Keep the coefficients orthogonal to the columns of `vectors`.

        The constraints are met by moving within the null space, so the penalties stay diagonal.
        """
        in_null = self.null.T @ vectors
        shift = np.linalg.lstsq(in_null.T, vectors.T @ self.penalized, rcond=None)[0]
        return replace(
            self,
            reported=self.reported @ complement(self.reported.T @ vectors),
            null=self.null @ complement(in_null),
            penalized=self.penalized - self.null @ shift,
        )

    def unpenalized(self) -> "SmoothSpace":
        """The same space without its penalties."""
        return SmoothSpace(self.reported, self.reported, self.reported[:, :0], np.zeros((0, 0)))

    def fully_penalized(self) -> "SmoothSpace":
        """Add an identity penalty on the null space (Marra and Wood 2011)."""
        return SmoothSpace(
            self.reported,
            self.null[:, :0],
            np.hstack([self.penalized, self.null]),
            block_diag(self.diagonals, np.ones((1, self.null.shape[1]))),
        )
