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
    """``diag(spine) + left @ right.T``."""

    # Makes ``array @ matrix`` call our operator rather than NumPy's.
    __array_ufunc__ = None

    def __init__(self, spine: Floats, left: Floats, right: Floats) -> None:
        self.spine, self.left, self.right = spine, left, right

    def __len__(self) -> int:
        return len(self.spine)

    @property
    def T(self) -> "LowRank":
        return LowRank(self.spine, self.right, self.left)

    def diagonal(self) -> Floats:
        return self.spine + np.einsum("ir,ir->i", self.left, self.right)

    def trace(self) -> float:
        return float(self.diagonal().sum())

    def __getitem__(self, block: tuple[slice, slice]) -> Floats:
        """A block on the diagonal, as an array."""
        own = block[0]
        return np.diag(self.spine[own]) + self.left[own] @ self.right[own].T

    def __add__(self, other: "LowRank") -> "LowRank":
        sides = np.hstack([self.left, other.left]), np.hstack([self.right, other.right])
        return LowRank(self.spine + other.spine, *sides)

    def __mul__(self, scale: Any) -> "LowRank":
        """Scale the columns, by one number or one each."""
        return LowRank(self.spine * scale, self.left, self.right * np.reshape(scale, (-1, 1)))

    def __sub__(self, other: "LowRank") -> "LowRank":
        return self + other * -1

    def __truediv__(self, scale: float) -> "LowRank":
        return self * (1 / scale)

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, LowRank):
            return (other.T @ self.T).T
        left = np.hstack([self.left, self.spine[:, None] * other.left])
        return LowRank(
            self.spine * other.spine, left, np.hstack([other.T @ self.right, other.right])
        )

    def __rmatmul__(self, rows: Floats) -> Floats:
        return rows * self.spine + rows @ self.left @ self.right.T


@dataclass(frozen=True, eq=False)
class Arrow(LowRank):
    """The symmetric matrix that has these first `columns`, and is diagonal past them."""

    columns: Floats
    tail: Floats

    @property
    def head(self) -> Floats:
        return self.columns[: self.columns.shape[1]]

    @property
    def border(self) -> Floats:
        return self.columns[self.columns.shape[1] :]

    @cached_property
    def spine(self) -> Floats:  # type: ignore[override]
        return np.append(np.zeros(len(self.head)), self.tail)

    @cached_property
    def left(self) -> Floats:  # type: ignore[override]
        return np.hstack([self.columns, np.eye(*self.columns.shape)])

    @cached_property
    def right(self) -> Floats:  # type: ignore[override]
        return np.hstack([np.eye(*self.columns.shape), np.vstack([0 * self.head, self.border])])

    def diagonal(self) -> Floats:
        return np.append(self.head.diagonal(), self.tail)

    def __add__(self, other: LowRank) -> LowRank:
        if isinstance(other, Arrow):
            return Arrow(self.columns + other.columns, self.tail + other.tail)
        return super().__add__(other)

    def __mul__(self, scale: Any) -> LowRank:
        return (
            super().__mul__(scale)
            if np.ndim(scale)
            else Arrow(self.columns * scale, self.tail * scale)
        )


def dense(matrix: Matrix) -> Floats:
    return matrix[:, :] if isinstance(matrix, LowRank) else matrix


def finite(matrix: Matrix) -> bool:
    parts = (matrix.columns, matrix.tail) if isinstance(matrix, Arrow) else (matrix,)
    return all(np.isfinite(part).all() for part in parts)


def plus_diagonal(matrix: Matrix, diagonal: Floats) -> Matrix:
    if isinstance(matrix, Arrow):
        size = len(matrix.head)
        return Arrow(plus_diagonal(matrix.columns, diagonal[:size]), matrix.tail + diagonal[size:])
    out = matrix.copy()
    out.flat[: len(diagonal) * (len(diagonal) + 1) : len(diagonal) + 1] += diagonal
    return out


def plus_square(matrix: Matrix, root: Floats) -> Matrix:
    """``matrix + root @ root.T``."""
    return matrix + (
        LowRank(0 * matrix.spine, root, root) if isinstance(matrix, LowRank) else root @ root.T
    )


def trace_of_product(a: Matrix, b: Matrix) -> float:
    if not isinstance(a, LowRank):
        return float(np.einsum("ij,ji->", a, b))
    spines = a.spine @ b.diagonal() + b.spine @ (a.diagonal() - a.spine)
    return float(spines + np.vdot(a.right.T @ b.left, a.left.T @ b.right))


def diagonal_of_product(a: Matrix, b: Matrix) -> Floats:
    return (a @ b).diagonal() if isinstance(a, LowRank) else np.einsum("ij,ji->i", a, b)


def congruent(matrix: Matrix, by: Any) -> Matrix:
    """``by.T @ matrix @ by``. For a large matrix, `by` is sparse and leaves its tail alone."""
    if isinstance(matrix, Arrow):
        corner = by[: len(matrix.head), : by.shape[1] - len(matrix.tail)].toarray()
        return Arrow(by.T @ matrix.columns @ corner, matrix.tail)
    if isinstance(matrix, LowRank):
        return LowRank(by.T @ matrix.spine, by.T @ matrix.left, by.T @ matrix.right)
    return by.T @ matrix @ by
