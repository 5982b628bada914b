"""Finding the columns that repeat earlier ones."""

import numpy as np
from scipy.linalg import solve_triangular

from smsurv._types import Floats

# The design is known through its cross-product, which resolves about half the digits.
TOLERANCE = 1e-6


def gram_root(gram: Floats) -> Floats:
    """R with ``R.T @ R = gram``, in which the dependencies among the columns are exact."""
    scale = np.sqrt(np.diag(gram))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(gram / np.outer(safe, safe))
    kept = values > 2e-15 * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept])).T * scale


class Span:
    """A growing set of independent columns, held as ``basis @ triangle``."""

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
        """Combinations of `columns`, one a column of the result, that lie in the span."""
        _, singular, vectors = np.linalg.svd(self.residual(columns))
        rank = np.count_nonzero(singular > TOLERANCE * np.linalg.norm(columns))
        return vectors[rank:].T

    def add(self, columns: Floats) -> None:
        """Extend the span by columns that are independent of it."""
        basis, triangle = np.linalg.qr(self.residual(columns))
        below = np.zeros((len(triangle), len(self.triangle)))
        self.triangle = np.block([[self.triangle, self.basis.T @ columns], [below, triangle]])
        self.basis = np.hstack([self.basis, basis])
