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

# A sparse matrix with more than this share of its entries filled multiplies faster as an array.
_DENSE_SHARE = 0.05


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

    def first_columns(self, count: int) -> Floats:
        """The first columns, as an array of shape (p, count)."""
        return plus_diagonal(self.left @ self.right[:count].T, self.spine[:count])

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
        # A stack of rows is flattened, or each of its layers would read the factors again.
        through_factors = rows.reshape(-1, len(self)) @ self.left @ self.right.T
        return rows * self.spine + through_factors.reshape(rows.shape)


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

    def __len__(self) -> int:
        return len(self.columns)

    def __rmatmul__(self, rows: Any) -> Any:
        if isinstance(rows, LowRank):
            # Python asks a subclass first, even on the right.
            return NotImplemented
        size = len(self.head)
        in_tail = rows[..., :size] @ self.border.T + rows[..., size:] * self.tail
        return np.concatenate([rows @ self.columns, in_tail], axis=-1)

    def __matmul__(self, other: Any) -> Any:
        """The product with an array or a `LowRank`."""
        if isinstance(other, LowRank):
            return super().__matmul__(other)
        return (other.T @ self).T


class ArrowInverse(LowRank):
    """The inverse of an `Arrow`, ``diag(spine) + L inverse(C) L'``, or a multiple of it.

    C is the Schur complement, of order h. The spine is zero in the head, and `right` is L, whose
    first h rows are the identity. So `left` holds the first h columns of the inverse.

    The smoothing criteria multiply it by penalties and by other arrows, and need little more than
    traces of the results. Those products are therefore left as a `Product`.
    """

    @cached_property
    def _diagonal(self) -> Floats:
        return super().diagonal()

    def diagonal(self) -> Floats:
        """The diagonal, of shape (p,)."""
        return self._diagonal.copy()

    def first_columns(self, count: int) -> Floats:
        """The first columns, as an array of shape (p, count)."""
        return self.left if count == self.left.shape[1] else super().first_columns(count)

    def __mul__(self, scale: Any) -> LowRank:
        """Scale the columns, by one number or by one number per column."""
        if np.ndim(scale):
            return Product(self, scale)
        return ArrowInverse(self.spine * scale, self.left * scale, self.right)

    def __matmul__(self, other: Any) -> Any:
        """The product with an array, an `Arrow` or any `LowRank`."""
        if isinstance(other, Arrow):
            return Product(self, np.zeros(len(self)), other)
        return super().__matmul__(other)


@dataclass(frozen=True, eq=False)
class Product(LowRank):
    """The matrix ``V X``, where ``V = D + L inverse(C) L'`` and ``X = diag(scale) + arrow``.

    Its factors as a `LowRank` are formed only if they are asked for.

    Attributes
    ----------
    inverse : ArrowInverse
        V.
    scale : ndarray of shape (p,)
    arrow : Arrow or None
        None stands for zero. Its head is as large as that of V.
    """

    inverse: ArrowInverse
    scale: Floats
    arrow: Arrow | None = None

    @cached_property
    def _formed(self) -> LowRank:
        inverse = self.inverse
        plain = LowRank(inverse.spine, inverse.left, inverse.right)
        if self.arrow is None:
            return plain * self.scale
        return plain @ plus_diagonal(self.arrow, self.scale)

    @property
    def spine(self) -> Floats:  # type: ignore[override]
        return self._formed.spine

    @property
    def left(self) -> Floats:  # type: ignore[override]
        return self._formed.left

    @property
    def right(self) -> Floats:  # type: ignore[override]
        return self._formed.right

    def __len__(self) -> int:
        return len(self.scale)

    def diagonal(self) -> Floats:
        """The diagonal, of shape (p,)."""
        if self.arrow is None:
            return self.inverse.diagonal() * self.scale
        return super().diagonal()

    def __add__(self, other: LowRank) -> LowRank:
        if isinstance(other, Product) and other.inverse is self.inverse and self.arrow is None:
            return Product(self.inverse, self.scale + other.scale, other.arrow)
        return super().__add__(other)

    @cached_property
    def _tail(self) -> Floats:
        """The diagonal of X over the levels."""
        tail = self.scale[self.inverse.left.shape[1] :]
        return tail if self.arrow is None else tail + self.arrow.tail

    def _levels_times(self, factor: Floats) -> Floats:
        """The levels' rows of ``X @ factor``, for a factor of shape (p, h)."""
        size = factor.shape[1]
        rows = self._tail[:, None] * factor[size:]
        if self.arrow is not None:
            rows += self.arrow.border @ factor[:size]
        return rows

    @cached_property
    def _levels_left(self) -> Floats:
        """The levels' rows of ``X L inverse(C)``."""
        return self._levels_times(self.inverse.left)

    @cached_property
    def _levels_right(self) -> Floats:
        """The levels' rows of ``D X L``."""
        right = self.inverse.right
        return self.inverse.spine[right.shape[1] :, None] * self._levels_times(right)

    @cached_property
    def _core(self) -> Floats:
        """``L' X L inverse(C)``, of shape (h, h)."""
        left = self.inverse.left
        size = left.shape[1]
        core = self.scale[:size, None] * left[:size]
        if self.arrow is not None:
            core += self.arrow.columns.T @ left
        if self.arrow is not None or self._tail.any():
            core += self.inverse.right[size:].T @ self._levels_left
        return core

    @cached_property
    def _transposed_core(self) -> Floats:
        """A copy of ``_core.T``, with which a trace reads both matrices in order."""
        return np.ascontiguousarray(self._core.T)

    def trace_with(self, other: "Product") -> float:
        """``trace(V X V Y)``, where `other` is ``V Y``.

        It is ``trace(D X D Y) + 2 trace(inverse(C) L' X D Y L)``, plus the trace of the product of
        the two `_core`. Without arrows, the middle term needs only the diagonal of V.
        """
        size = self.inverse.left.shape[1]
        spine = self.inverse.spine[size:]
        tails = self._tail * other._tail * spine
        if self.arrow is None and other.arrow is None:
            mixed = tails @ (self.inverse.diagonal()[size:] - spine)
        else:
            mixed = np.vdot(self._levels_left, other._levels_right)
        return float(tails @ spine + 2 * mixed + np.vdot(self._core, other._transposed_core))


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


def arrow_part(matrix: LowRank, head_size: int) -> Arrow:
    """The entries of a symmetric matrix that count in the trace of its product with an `Arrow`."""
    if isinstance(matrix, Arrow):
        return matrix
    return Arrow(matrix.first_columns(head_size), matrix.diagonal()[head_size:])


def _trace_with_arrow(symmetric: LowRank, arrow: Arrow) -> float:
    """``trace(symmetric @ arrow)``."""
    part = arrow_part(symmetric, len(arrow.head))
    in_border = np.vdot(part.border, arrow.border)
    return float(np.vdot(part.head, arrow.head) + 2 * in_border + part.tail @ arrow.tail)


def trace_of_product(first: Matrix, second: Matrix) -> float:
    """``trace(first @ second)``, without forming the product.

    If one is an `Arrow`, the other must be symmetric.
    """
    if not isinstance(first, LowRank):
        return float(np.einsum("ij,ji->", first, second))
    if isinstance(second, Arrow):
        return _trace_with_arrow(first, second)
    if isinstance(first, Arrow):
        return _trace_with_arrow(second, first)
    if isinstance(first, Product) and isinstance(second, Product):
        if first.inverse is second.inverse:
            return first.trace_with(second)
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
        corner = by[: len(matrix.head), :new_head_size]
        if corner.nnz > _DENSE_SHARE * np.prod(corner.shape):
            corner = corner.toarray()
        return Arrow(np.ascontiguousarray(by.T @ matrix.columns @ corner), matrix.tail)
    if isinstance(matrix, LowRank):
        return LowRank(by.T @ matrix.spine, by.T @ matrix.left, by.T @ matrix.right)
    return by.T @ matrix @ by
