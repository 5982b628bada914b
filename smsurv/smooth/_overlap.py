"""Finding the columns that repeat earlier ones.

Linear dependencies among the columns of a design X are those of any R with ``R.T @ R = X.T @ X``.
So they are sought in such a root, whose size does not depend on the number of rows.
"""

import numpy as np
from scipy.linalg import solve_triangular

from smsurv._types import Floats

# The design is known through its cross-product, which resolves about half the digits.
TOLERANCE = 1e-6
# An eigenvalue below this share of the largest, about ten units of rounding, is zero.
_ZERO_EIGENVALUE = 2e-15


def gram_root(gram: Floats) -> Floats:
    """R with ``R.T @ R = gram``, in which the dependencies among the columns are exact.

    Parameters
    ----------
    gram : ndarray of shape (p, p)
        A cross-product. It is scaled to a unit diagonal first, so that units do not matter.

    Returns
    -------
    ndarray of shape (rank, p)
    """
    norms = np.sqrt(np.diag(gram))
    divisors = np.where(norms > 0, norms, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(gram / np.outer(divisors, divisors))
    nonzero = eigenvalues > _ZERO_EIGENVALUE * eigenvalues[-1]
    return (eigenvectors[:, nonzero] * np.sqrt(eigenvalues[nonzero])).T * norms


class Span:
    """A growing set of independent columns, held as their QR decomposition.

    Attributes
    ----------
    basis : ndarray of shape (length, columns)
        Q, which is orthonormal.
    triangle : ndarray of shape (columns, columns)
        R, which is upper triangular.
    """

    def __init__(self, length: int) -> None:
        self.basis = np.zeros((length, 0))
        self.triangle = np.zeros((0, 0))

    def residual(self, columns: Floats) -> Floats:
        """The part of some columns outside the span."""
        # The second pass restores the orthogonality that the first loses.
        for _ in range(2):
            columns = columns - self.basis @ (self.basis.T @ columns)
        return columns

    def weights(self, column: Floats) -> Floats:
        """The regression of a column on the columns added so far."""
        return solve_triangular(self.triangle, self.basis.T @ column)

    def redundant(self, columns: Floats) -> Floats:
        """The combinations v for which ``columns @ v`` lies in the span.

        Parameters
        ----------
        columns : ndarray of shape (length, m)

        Returns
        -------
        ndarray of shape (m, combinations)
            An orthonormal basis of those combinations.
        """
        _, singular_values, right_vectors = np.linalg.svd(self.residual(columns))
        rank = np.count_nonzero(singular_values > TOLERANCE * np.linalg.norm(columns))
        return right_vectors[rank:].T

    def add(self, columns: Floats) -> None:
        """Extend the span by columns that are independent of it."""
        basis, triangle = np.linalg.qr(self.residual(columns))
        below = np.zeros((len(triangle), len(self.triangle)))
        self.triangle = np.block([[self.triangle, self.basis.T @ columns], [below, triangle]])
        self.basis = np.hstack([self.basis, basis])
