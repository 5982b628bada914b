"""A smooth's coefficients: tensor products of margins, and constraints that keep them diagonal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.linalg import block_diag

from smsurv._types import Floats
from smsurv.smooth._basis import Basis
from smsurv.smooth._penalties import DiagonalPenalties


def complement(vectors: Floats) -> Floats:
    """Orthonormal basis of the orthogonal complement of some independent columns."""
    orthogonal, _ = np.linalg.qr(vectors, mode="complete")
    return orthogonal[:, vectors.shape[1] :]


def _tensor_diagonals(margins: Sequence[DiagonalPenalties]) -> Floats:
    """Each penalty of each margin, times the identity in the other margins' coordinates."""
    diagonals = []
    for place, margin in enumerate(margins):
        for diagonal in margin.diagonals:
            factors: list[Floats] = [np.ones(other.directions.shape[1]) for other in margins]
            factors[place] = diagonal
            diagonals.append(reduce(np.kron, factors))
    return np.stack(diagonals)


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
    def tensor(cls, bases: Sequence[Basis], sums: Sequence[Floats] | None = None) -> "SmoothSpace":
        """The tensor product of one or more margins.

        The directions are ``kron(U_1, ..., U_n)``, where U_i holds those of margin i. A penalty
        of margin i with the diagonal d becomes ``kron(1, ..., d, ..., 1)``.

        Parameters
        ----------
        bases : sequence of Basis
            The margins. The functions of the last run fastest.
        sums : sequence of ndarray of shape (size,), optional
            Each margin's column sums over the data. If given, the margins are centred first,
            as in ``ti``.

        Returns
        -------
        SmoothSpace
            With the penalties of the first margin, then those of the second, and so on.
        """
        allowed: list[Floats]
        if sums is None:
            allowed = [np.eye(basis.size) for basis in bases]
        else:
            allowed = [complement(column_sums[:, None]) for column_sums in sums]
        margins = [basis.penalties(space) for basis, space in zip(bases, allowed, strict=True)]
        directions = reduce(np.kron, [margin.directions for margin in margins])
        diagonals = _tensor_diagonals(margins)
        is_penalized = diagonals.any(axis=0)
        return cls(
            reported=reduce(np.kron, allowed),
            null=directions[:, ~is_penalized],
            penalized=directions[:, is_penalized],
            diagonals=diagonals[:, is_penalized],
        )

    def constrained(self, vectors: Floats) -> "SmoothSpace":
        """Keep the coefficients b for which ``C.T @ b = 0``.

        Each penalized direction p becomes ``p - N @ pinv(C.T @ N) @ C.T @ p``, where N is `null`.
        It moves within the null space alone, so the penalties keep their diagonals.

        Parameters
        ----------
        vectors : ndarray of shape (functions, c)
            C. The matrix ``N.T @ C`` must have rank c.

        Returns
        -------
        SmoothSpace
            With c unpenalized directions fewer.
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
        return replace(
            self, null=self.reported, penalized=self.reported[:, :0], diagonals=np.zeros((0, 0))
        )

    def fully_penalized(self) -> "SmoothSpace":
        """Add an identity penalty on the null space (Marra and Wood 2011)."""
        return replace(
            self,
            null=self.null[:, :0],
            penalized=np.hstack([self.penalized, self.null]),
            diagonals=block_diag(self.diagonals, np.ones((1, self.null.shape[1]))),
        )
