"""Covariate features of some rows, dense, one-hot or tensor, behind the same few products.

A matrix of features has one row per row of the data. It is an array, or else `Indicators` or
`Kronecker`, which are never expanded where a product can do without. Each product is defined by
the NumPy expression that it equals.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from smsurv._ext.products import add_pair_products, add_product, add_rows, pair_rows, pair_sums
from smsurv._types import Floats, Ints

contiguous = np.ascontiguousarray


@dataclass(frozen=True, eq=False)
class Indicators:
    """The matrix whose row i is zero but for ``values[i]`` in column ``codes[i]``."""

    codes: Ints
    values: Floats
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), self.width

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


Features = Floats | Indicators | Kronecker


def dense(features: Floats | Kronecker) -> Floats:
    """The features as a plain array."""
    if isinstance(features, Kronecker):
        return pair_rows(features.left, features.right)
    return features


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
    out = np.zeros((len(left), right.shape[1]))
    add_product(out, 0, contiguous(left), contiguous(right))
    return out


def add_features(out: Floats, columns: slice, features: Features, coefficients: Floats) -> None:
    """``out[:, columns] += features @ coefficients``."""
    coefficients = contiguous(coefficients)
    if isinstance(features, Indicators):
        out[:, columns] += coefficients[features.codes] * features.values[:, None]
    elif isinstance(features, Kronecker):
        add_pair_products(out, columns.start, features.left, features.right, False, coefficients)
    else:
        add_product(out, columns.start, features, coefficients)


def transposed_product(values: Floats, features: Features) -> Floats:
    """``values.T @ features``."""
    if isinstance(features, Indicators):
        return group_sums(values, features.codes, features.width, features.values).T
    if isinstance(features, Kronecker):
        ones = np.ones(len(values))
        return pair_sums(contiguous(values), ones, features.left, features.right, False)
    return values.T @ features


def kronecker_rows(values: Floats, features: Features) -> Floats:
    """The matrix whose row i is ``kron(values[i], features[i])``."""
    if isinstance(features, Indicators):
        out = np.zeros((len(values), values.shape[1], features.width))
        out[np.arange(len(values)), :, features.codes] = values * features.values[:, None]
        return out.reshape(len(values), -1)
    return pair_rows(values, dense(features))


def _nonzeros_per_row(features: Features) -> int:
    return 1 if isinstance(features, Indicators) else features.shape[1]


def pair_cost(left: Features, right: Features, same: bool) -> int:
    """The number of distinct non-zero products of two features in a row."""
    count = _nonzeros_per_row(left)
    if same:
        return count * (count + 1) // 2
    return count * _nonzeros_per_row(right)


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
    values = contiguous(values)
    shape = (values.shape[1], left.shape[1], right.shape[1])
    if isinstance(left, Indicators):
        if not isinstance(right, Indicators):
            return triple_product(values, weights, right, left, False).transpose(0, 2, 1)
        cells = left.codes * right.width + right.codes
        cell_weights = weights * left.values * right.values
        sums = group_sums(values, cells, left.width * right.width, cell_weights)
        return sums.T.reshape(shape)
    if isinstance(right, Indicators):
        pairs = pair_rows(values, dense(left))
        sums = group_sums(pairs, right.codes, right.width, weights * right.values)
        return sums.T.reshape(shape)
    if same and isinstance(left, Kronecker):
        left_pairs, right_pairs = left.squares()
        return pair_sums(values, weights, left_pairs, right_pairs, False)[:, left.places()]
    left = dense(left)
    right = dense(right)
    if values.shape[1] == 1:
        # This is one weighted cross-product, which needs no products of pairs of features.
        return pair_sums(left, weights, values, right, False)[None]
    sums = pair_sums(values, weights, left, right, same)
    if same:
        return sums[:, triangle(left.shape[1]).places]
    return sums.reshape(shape)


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
    if isinstance(left, Indicators):
        if isinstance(right, Indicators):
            out += (matrices[:, left.codes, right.codes] * (left.values * right.values)).T
        else:
            add_bilinear_forms(out, matrices.transpose(0, 2, 1), right, left, False)
    elif isinstance(right, Indicators):
        by_row = matrices.transpose(2, 0, 1)[right.codes]
        out += np.einsum("ifc,ic->if", by_row, dense(left) * right.values[:, None])
    elif len(matrices) == 1:
        out[:, 0] += np.einsum("id,id->i", product(dense(left), matrices[0]), dense(right))
    elif not same:
        add_pair_products(out, 0, dense(left), dense(right), False, contiguous(by_pair))
    elif isinstance(left, Kronecker):
        left_pairs, right_pairs = left.squares()
        add_pair_products(out, 0, left_pairs, right_pairs, False, _packed(by_pair, left.places()))
    else:
        places = triangle(left.shape[1]).places
        add_pair_products(out, 0, left, left, True, _packed(by_pair, places))
