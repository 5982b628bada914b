"""Square matrices too large to form: those of a random effect with thousands of levels.

They answer to the same few operators as NumPy's arrays, and the functions here take either.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from smsurv._saved import saved
from smsurv._types import Floats

# A NumPy array, or a `LowRank`.
Matrix = Any


@saved("low_rank", "spine left right")
class LowRank:
    """The matrix ``diag(spine) + left @ right.T``.

    Parameters
    ----------
    spine : ndarray of shape (p,)
    left, right : ndarray of shape (p, r)
    """

    # Makes ``array @ matrix`` call our operator rather than NumPy's.
    __array_ufunc__ = None

    def __init__(self, spine: Floats, left: Floats, right: Floats) -> None:
        self.spine = spine
        self.left = left
        self.right = right

    def __len__(self) -> int:
        return len(self.spine)

    @property
    def T(self) -> "LowRank":
        """The transpose."""
        return LowRank(self.spine, self.right, self.left)

    def diagonal(self) -> Floats:
        """The diagonal, of shape (p,)."""
        return self.spine + np.einsum("ir,ir->i", self.left, self.right)

    def trace(self) -> float:
        """The sum of the diagonal."""
        return float(self.diagonal().sum())

    def __getitem__(self, block: tuple[slice, slice]) -> Floats:
        """A block on the diagonal, as an array. Its columns are taken to be its rows."""
        rows = block[0]
        return np.diag(self.spine[rows]) + self.left[rows] @ self.right[rows].T

    def __add__(self, other: "LowRank") -> "LowRank":
        left = np.hstack([self.left, other.left])
        right = np.hstack([self.right, other.right])
        return LowRank(self.spine + other.spine, left, right)

    def __mul__(self, scale: Any) -> "LowRank":
        """Scale the columns, by one number or by one number per column."""
        return LowRank(self.spine * scale, self.left, self.right * np.reshape(scale, (-1, 1)))

    def __sub__(self, other: "LowRank") -> "LowRank":
        return self + other * -1

    def __truediv__(self, scale: float) -> "LowRank":
        return self * (1 / scale)

    def __matmul__(self, other: Any) -> Any:
        """The product with an array, or ``(D + L R') M = D E + L (M' R)' + (D A) B'``.

        Here this matrix is ``D + L R'``, and the other is ``M = E + A B'``.
        """
        if not isinstance(other, LowRank):
            return (other.T @ self.T).T
        left = np.hstack([self.left, self.spine[:, None] * other.left])
        right = np.hstack([other.T @ self.right, other.right])
        return LowRank(self.spine * other.spine, left, right)

    def __rmatmul__(self, rows: Floats) -> Floats:
        return rows * self.spine + rows @ self.left @ self.right.T


@dataclass(frozen=True, eq=False)
class Arrow(LowRank):
    """The symmetric matrix ``[[head, border.T], [border, diag(tail)]]``.

    The information of a large random effect has this form, because no row has two of its levels.
    As a `LowRank`, its rank is twice the size of the head.

    Attributes
    ----------
    columns : ndarray of shape (h + levels, h)
        The first h columns: the head above the border.
    tail : ndarray of shape (levels,)
    """

    columns: Floats
    tail: Floats

    @property
    def head(self) -> Floats:
        """The dense corner, of shape (h, h)."""
        return self.columns[: self.columns.shape[1]]

    @property
    def border(self) -> Floats:
        """The rows below the head, of shape (levels, h)."""
        return self.columns[self.columns.shape[1] :]

    @cached_property
    def spine(self) -> Floats:  # type: ignore[override]
        return np.append(np.zeros(len(self.head)), self.tail)

    @cached_property
    def left(self) -> Floats:  # type: ignore[override]
        return np.hstack([self.columns, np.eye(*self.columns.shape)])

    @cached_property
    def right(self) -> Floats:  # type: ignore[override]
        border_alone = np.vstack([0 * self.head, self.border])
        return np.hstack([np.eye(*self.columns.shape), border_alone])

    def diagonal(self) -> Floats:
        """The diagonal, of shape (h + levels,)."""
        return np.append(self.head.diagonal(), self.tail)

    def __add__(self, other: LowRank) -> LowRank:
        if isinstance(other, Arrow):
            return Arrow(self.columns + other.columns, self.tail + other.tail)
        return super().__add__(other)

    def __mul__(self, scale: Any) -> LowRank:
        """Scale the columns. Only one number for them all keeps the matrix symmetric."""
        if np.ndim(scale):
            return super().__mul__(scale)
        return Arrow(self.columns * scale, self.tail * scale)


def dense(matrix: Matrix) -> Floats:
    """The matrix as an array."""
    return matrix[:, :] if isinstance(matrix, LowRank) else matrix


def finite(matrix: Matrix) -> bool:
    """Whether every entry of an array or an `Arrow` is finite."""
    if isinstance(matrix, Arrow):
        return finite(matrix.columns) and finite(matrix.tail)
    return bool(np.isfinite(matrix).all())


def plus_diagonal(matrix: Matrix, diagonal: Floats) -> Matrix:
    """``matrix + diag(diagonal)``, for an `Arrow`, or for the top square of an array."""
    if isinstance(matrix, Arrow):
        head_size = len(matrix.head)
        columns = plus_diagonal(matrix.columns, diagonal[:head_size])
        return Arrow(columns, matrix.tail + diagonal[head_size:])
    total = matrix.copy()
    stride = len(diagonal) + 1
    total.flat[: len(diagonal) * stride : stride] += diagonal
    return total


def plus_square(matrix: Matrix, root: Floats) -> Matrix:
    """``matrix + root @ root.T``."""
    if isinstance(matrix, LowRank):
        return matrix + LowRank(0 * matrix.spine, root, root)
    return matrix + root @ root.T


def trace_of_product(first: Matrix, second: Matrix) -> float:
    """``trace(first @ second)``, without forming the product."""
    if not isinstance(first, LowRank):
        return float(np.einsum("ij,ji->", first, second))
    with_spines = first.spine @ second.diagonal() + second.spine @ (first.diagonal() - first.spine)
    without_spines = np.vdot(first.right.T @ second.left, first.left.T @ second.right)
    return float(with_spines + without_spines)


def diagonal_of_product(first: Matrix, second: Matrix) -> Floats:
    """``diag(first @ second)``, without forming the product as an array."""
    if isinstance(first, LowRank):
        return (first @ second).diagonal()
    return np.einsum("ij,ji->i", first, second)


def congruent(matrix: Matrix, by: Any) -> Matrix:
    """``by.T @ matrix @ by``: the same quadratic form in other coordinates.

    Parameters
    ----------
    matrix : ndarray or LowRank, of shape (p, p)
    by : array of shape (p, q)
        For a `LowRank` it is sparse, and must be the identity on the levels of the random effect,
        which are the only places where the spine is not zero.

    Returns
    -------
    matrix of shape (q, q), of the same kind
    """
    if isinstance(matrix, Arrow):
        new_head_size = by.shape[1] - len(matrix.tail)
        corner = by[: len(matrix.head), :new_head_size].toarray()
        return Arrow(by.T @ matrix.columns @ corner, matrix.tail)
    if isinstance(matrix, LowRank):
        return LowRank(by.T @ matrix.spine, by.T @ matrix.left, by.T @ matrix.right)
    return by.T @ matrix @ by
