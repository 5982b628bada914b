"""Covariate features of some rows, dense, sparse or tensor, behind the same few products.

A matrix of features has one row per row of the data. It is an array, or else one of the classes
below, which are never expanded where a product can do without. Each product is defined by the
NumPy expression that it equals.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, TypeGuard

import numpy as np

from smsurv._ext.products import (
    add_indexed_products,
    add_pair_products,
    add_pair_rows,
    add_product,
    add_rows,
    matrix_product,
    pair_rows,
    pair_sums,
)
from smsurv._types import Floats, Ints

contiguous = np.ascontiguousarray


@dataclass(frozen=True, eq=False)
class ByLevel:
    """The matrix with a copy of some columns per level, in which only a row's own is not zero.

    Row i is ``kron(eye(levels)[codes[i]], inner[i])``.
    """

    codes: Ints
    inner: Floats
    levels: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), self.levels * self.inner.shape[1]

    def __getitem__(self, index: Ints | slice) -> "ByLevel":
        return ByLevel(self.codes[index], self.inner[index], self.levels)


class Indicators(ByLevel):
    """The matrix whose row i is zero but for ``values[i]`` in column ``codes[i]``."""

    def __init__(self, codes: Ints, values: Floats, width: int) -> None:
        super().__init__(contiguous(codes, dtype=np.intp), contiguous(values)[:, None], width)

    @property
    def values(self) -> Floats:
        return self.inner[:, 0]

    @property
    def width(self) -> int:
        return self.levels

    def __getitem__(self, index: Ints | slice) -> "Indicators":
        return Indicators(self.codes[index], self.values[index], self.width)


@dataclass(frozen=True, eq=False)
class Kronecker:
    """The matrix whose row i is ``kron(left[i], right[i])``: smaller, and with fewer products."""

    left: Floats
    right: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), self.left.shape[1] * self.right.shape[1]

    def __getitem__(self, index: Ints | slice) -> "Kronecker":
        return Kronecker(self.left[index], self.right[index])

    def squares(self) -> tuple[Floats, Floats]:
        """Two matrices whose row-wise Kronecker product holds every product of two columns."""
        left_pairs = pair_rows(self.left, self.left, True)
        right_pairs = pair_rows(self.right, self.right, True)
        return left_pairs, right_pairs

    def places(self) -> Ints:
        """Where in that product each pair of columns is, of shape (width, width)."""
        left = triangle(self.left.shape[1]).places
        right = triangle(self.right.shape[1]).places
        places = left[:, None, :, None] * (right.max() + 1) + right[None, :, None, :]
        return places.reshape(self.shape[1], -1)


@dataclass(frozen=True, eq=False)
class SideBySide:
    """The matrix ``hstack(parts)``, of which some parts are sparse."""

    parts: Sequence["Features"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape[0], sum(part.shape[1] for part in self.parts)

    def __getitem__(self, index: Ints | slice) -> "SideBySide":
        return SideBySide([part[index] for part in self.parts])


Features = Floats | ByLevel | Kronecker | SideBySide


def _placed_parts(features: Features) -> Iterator[tuple[slice, Features]]:
    """Each part with its columns. Features that are not side by side are their only part."""
    start = 0
    for part in features.parts if isinstance(features, SideBySide) else [features]:
        stop = start + part.shape[1]
        yield slice(start, stop), part
        start = stop


def _pairs_of_parts(
    left: Features, right: Features, same: bool
) -> Iterator[tuple[slice, Features, slice, Features]]:
    """Each part of `left` with each of `right`; if they are the `same`, each pair once."""
    for left_columns, left_part in _placed_parts(left):
        for right_columns, right_part in _placed_parts(right):
            if not same or left_columns.start <= right_columns.start:
                yield left_columns, left_part, right_columns, right_part


def dense(features: Features) -> Floats:
    """The features as a plain array."""
    if isinstance(features, Kronecker):
        return pair_rows(features.left, features.right)
    if isinstance(features, SideBySide):
        return np.hstack([dense(part) for part in features.parts])
    if isinstance(features, ByLevel):
        rows, inner_width = features.inner.shape
        out = np.zeros((rows, features.levels, inner_width))
        out[np.arange(rows), features.codes] = features.inner
        return out.reshape(features.shape)
    return features


def _as_levels(features: Features) -> ByLevel:
    """The same features; unless they have levels already, as a single level."""
    if isinstance(features, ByLevel):
        return features
    return ByLevel(np.zeros(features.shape[0], dtype=np.intp), dense(features), 1)


class Triangle(NamedTuple):
    """The upper triangle of a symmetric matrix, packed row by row.

    `rows` and `columns` give the cell of each packed entry. `places`, of the matrix's shape,
    gives the packed entry of each cell.
    """

    rows: Ints
    columns: Ints
    places: Ints


@lru_cache(maxsize=256)
def triangle(size: int) -> Triangle:
    """The packing of a symmetric matrix of this order."""
    rows, columns = np.triu_indices(size)
    places = np.empty((size, size), dtype=np.intp)
    places[rows, columns] = np.arange(len(rows))
    places[columns, rows] = np.arange(len(rows))
    return Triangle(rows, columns, places)


def group_sums(values: Floats, codes: Ints, size: int, weights: Floats | None = None) -> Floats:
    """Sum the rows of a matrix within groups: ``out[codes[i]] += weights[i] * values[i]``.

    Parameters
    ----------
    values : ndarray of shape (rows, columns)
    codes : ndarray of shape (rows,)
        Each row's group, from 0 to ``size - 1``.
    size : int
        The number of groups.
    weights : ndarray of shape (rows,), optional
        One by default.

    Returns
    -------
    ndarray of shape (size, columns)
    """
    out = np.zeros((size, values.shape[1]))
    weights = np.ones(len(codes)) if weights is None else contiguous(weights, dtype=float)
    add_rows(out, contiguous(codes, dtype=np.intp), weights, contiguous(values))
    return out


def product(left: Floats, right: Floats) -> Floats:
    """``left @ right``, where right is small."""
    return matrix_product(contiguous(left), contiguous(right))


def add_features(out: Floats, columns: slice, features: Features, coefficients: Floats) -> None:
    """``out[:, columns] += features @ coefficients``."""
    coefficients = contiguous(coefficients)
    if isinstance(features, SideBySide):
        for part_columns, part in _placed_parts(features):
            add_features(out, columns, part, coefficients[part_columns])
    elif isinstance(features, ByLevel):
        by_level = coefficients.reshape(features.levels, -1, coefficients.shape[1])
        add_indexed_products(out, columns.start, features.inner, by_level, features.codes)
    elif isinstance(features, Kronecker):
        add_pair_products(out, columns.start, features.left, features.right, False, coefficients)
    else:
        add_product(out, columns.start, features, coefficients)


def transposed_product(values: Floats, features: Features, weights: Floats | None = None) -> Floats:
    """``values.T @ features``, or with weights ``values.T @ (weights[:, None] * features)``."""
    if isinstance(features, SideBySide):
        return np.hstack([transposed_product(values, part, weights) for part in features.parts])
    if weights is None and isinstance(features, np.ndarray):
        return values.T @ features
    weights = np.ones(len(values)) if weights is None else weights
    if isinstance(features, ByLevel):
        sums = np.zeros((features.levels, features.inner.shape[1] * values.shape[1]))
        add_pair_rows(sums, features.codes, weights, features.inner, values)
        return sums.reshape(features.shape[1], values.shape[1]).T
    if isinstance(features, Kronecker):
        return pair_sums(values, weights, features.left, features.right, False)
    return pair_sums(values, weights, np.ones((len(values), 1)), features, False)


def kronecker_rows(values: Floats, features: Features) -> Floats:
    """The matrix whose row i is ``kron(values[i], features[i])``."""
    return pair_rows(values, dense(features))


def _nonzeros_per_row(features: Features) -> int:
    if isinstance(features, SideBySide):
        return sum(_nonzeros_per_row(part) for part in features.parts)
    return features.inner.shape[1] if isinstance(features, ByLevel) else features.shape[1]


def pair_cost(left: Features, right: Features, same: bool) -> int:
    """The number of distinct non-zero products of two features in a row."""
    count = _nonzeros_per_row(left)
    if same:
        return count * (count + 1) // 2
    return count * _nonzeros_per_row(right)


def _is_column(features: Features) -> TypeGuard[Floats]:
    return isinstance(features, np.ndarray) and features.shape[1] == 1


def triple_product(
    values: Floats, weights: Floats, left: Features, right: Features, same: bool
) -> Floats:
    """``einsum("if,i,ic,id->fcd", values, weights, left, right)``.

    Parameters
    ----------
    values : ndarray of shape (rows, f)
    weights : ndarray of shape (rows,)
    left : Features of shape (rows, c)
    right : Features of shape (rows, d)
    same : bool
        Whether `left` is `right`, so that only one triangle need be summed.

    Returns
    -------
    ndarray of shape (f, c, d)
    """
    shape = (values.shape[1], left.shape[1], right.shape[1])
    if _is_column(left):
        return transposed_product(values, right, weights * left[:, 0]).reshape(shape)
    if isinstance(left, SideBySide) or isinstance(right, SideBySide):
        return _triple_product_of_parts(values, weights, left, right, same)
    if isinstance(left, ByLevel) or isinstance(right, ByLevel):
        return _triple_product_of_levels(values, weights, _as_levels(left), _as_levels(right))
    if same and isinstance(left, Kronecker):
        left_pairs, right_pairs = left.squares()
        return pair_sums(values, weights, left_pairs, right_pairs, False)[:, left.places()]
    if values.shape[1] == 1:
        # This is one weighted cross-product, which needs no products of pairs of features.
        return transposed_product(dense(left), right, weights * values[:, 0]).reshape(shape)
    sums = pair_sums(values, weights, dense(left), dense(right), same)
    if same:
        return sums[:, triangle(left.shape[1]).places]
    return sums.reshape(shape)


def _triple_product_of_parts(
    values: Floats, weights: Floats, left: Features, right: Features, same: bool
) -> Floats:
    """`triple_product`, for one pair of parts at a time."""
    out = np.empty((values.shape[1], left.shape[1], right.shape[1]))
    for rows, left_part, columns, right_part in _pairs_of_parts(left, right, same):
        block = triple_product(values, weights, left_part, right_part, same and rows == columns)
        out[:, rows, columns] = block
        if same:
            out[:, columns, rows] = block.transpose(0, 2, 1)
    return out


def _triple_product_of_levels(
    values: Floats, weights: Floats, left: ByLevel, right: ByLevel
) -> Floats:
    """`triple_product`, in which each row adds only to the cell of its two levels."""
    if right.inner.shape[1] == 1:
        pairs = left.inner
        weights = weights * right.inner[:, 0]
    else:
        pairs = pair_rows(left.inner, right.inner)
    cells = left.codes * right.levels + right.codes
    sums = transposed_product(values, ByLevel(cells, pairs, left.levels * right.levels), weights)
    sums = sums.reshape(-1, left.levels, right.levels, left.inner.shape[1], right.inner.shape[1])
    return sums.transpose(0, 1, 3, 2, 4).reshape(-1, left.shape[1], right.shape[1])


def _packed(coefficients: Floats, places: Ints) -> Floats:
    """Add up the coefficients of the pairs of features that have the same product."""
    return group_sums(coefficients, places.ravel(), places.max() + 1)


def add_bilinear_forms(
    out: Floats, matrices: Floats, left: Features, right: Features, same: bool
) -> None:
    """``out += einsum("fcd,ic,id->if", matrices, left, right)``: the adjoint of `triple_product`.

    Parameters
    ----------
    out : ndarray of shape (rows, f)
        It is changed in place.
    matrices : ndarray of shape (f, c, d)
    left : Features of shape (rows, c)
    right : Features of shape (rows, d)
    same : bool
        Whether `left` is `right`, so that only one triangle of products need be formed.
    """
    by_pair = matrices.reshape(len(matrices), -1).T
    if isinstance(left, SideBySide) or isinstance(right, SideBySide):
        _add_forms_of_parts(out, matrices, left, right, same)
    elif isinstance(left, ByLevel) or isinstance(right, ByLevel):
        _add_forms_of_levels(out, matrices, _as_levels(left), _as_levels(right))
    elif _is_column(left) and isinstance(right, Kronecker):
        add_pair_products(out, 0, right.left * left, right.right, False, contiguous(by_pair))
    elif len(matrices) == 1 and left.shape[1] > 1:
        out[:, 0] += np.einsum("id,id->i", product(dense(left), matrices[0]), dense(right))
    elif not same:
        add_pair_products(out, 0, dense(left), dense(right), False, contiguous(by_pair))
    elif isinstance(left, Kronecker):
        left_pairs, right_pairs = left.squares()
        add_pair_products(out, 0, left_pairs, right_pairs, False, _packed(by_pair, left.places()))
    else:
        places = triangle(left.shape[1]).places
        add_pair_products(out, 0, left, left, True, _packed(by_pair, places))


def _add_forms_of_parts(
    out: Floats, matrices: Floats, left: Features, right: Features, same: bool
) -> None:
    """`add_bilinear_forms`, for one pair of parts at a time."""
    for rows, left_part, columns, right_part in _pairs_of_parts(left, right, same):
        block = matrices[:, rows, columns]
        if same and rows != columns:
            block = block + matrices[:, columns, rows].transpose(0, 2, 1)
        add_bilinear_forms(out, block, left_part, right_part, same and rows == columns)


def _add_forms_of_levels(out: Floats, matrices: Floats, left: ByLevel, right: ByLevel) -> None:
    """`add_bilinear_forms`, in which each row reads only the cell of its two levels."""
    cells = left.codes * right.levels + right.codes
    pairs = pair_rows(left.inner, right.inner)
    blocks = matrices.reshape(len(matrices), left.levels, -1, right.levels, right.inner.shape[1])
    by_cell = blocks.transpose(1, 3, 2, 4, 0).reshape(-1, pairs.shape[1], len(matrices))
    add_indexed_products(out, 0, pairs, contiguous(by_cell), cells)
