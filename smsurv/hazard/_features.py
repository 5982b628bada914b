"""Covariate features of some rows, dense, one-hot or tensor, behind the same few products."""

from dataclasses import dataclass
from functools import lru_cache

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
        return pair_rows(self.left, self.left, True), pair_rows(self.right, self.right, True)

    def places(self) -> Ints:
        """Where in that product each pair of columns is."""
        left, right = triangle(self.left.shape[1])[2], triangle(self.right.shape[1])[2]
        places = left[:, None, :, None] * (right.max() + 1) + right[None, :, None, :]
        return places.reshape(self.shape[1], -1)


Features = Floats | Indicators | Kronecker


def dense(features: Floats | Kronecker) -> Floats:
    return pair_rows(features.left, features.right) if isinstance(features, Kronecker) else features


@lru_cache(maxsize=256)
def triangle(size: int) -> tuple[Ints, Ints, Ints]:
    """Rows and columns of an upper triangle, and each cell's place in it, mirrored below."""
    rows, columns = np.triu_indices(size)
    place = np.empty((size, size), dtype=np.intp)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return rows, columns, place


def group_sums(values: Floats, codes: Ints, size: int, weights: Floats | None = None) -> Floats:
    """Sum the weighted rows of a matrix within each of `size` groups."""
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


def pair_cost(left: Features, right: Features, same: bool) -> int:
    """The number of distinct non-zero products of two features in a row."""
    a, b = (1 if isinstance(side, Indicators) else side.shape[1] for side in (left, right))
    return a * (a + 1) // 2 if same else a * b


def triple_product(
    values: Floats, weights: Floats, left: Features, right: Features, same: bool
) -> Floats:
    """``einsum("if,i,ic,id->fcd", values, weights, left, right)``; `same` if left is right."""
    values, shape = contiguous(values), (values.shape[1], left.shape[1], right.shape[1])
    if isinstance(left, Indicators):
        if not isinstance(right, Indicators):
            return triple_product(values, weights, right, left, False).transpose(0, 2, 1)
        cells = left.codes * right.width + right.codes
        scaled = weights * left.values * right.values
        return group_sums(values, cells, left.width * right.width, scaled).T.reshape(shape)
    if isinstance(right, Indicators):
        pairs = pair_rows(values, dense(left))
        return group_sums(pairs, right.codes, right.width, weights * right.values).T.reshape(shape)
    if same and isinstance(left, Kronecker):
        return pair_sums(values, weights, *left.squares(), False)[:, left.places()]
    left, right = dense(left), dense(right)
    if shape[0] == 1:
        return pair_sums(left, weights, values, right, False)[None]
    sums = pair_sums(values, weights, left, right, same)
    return sums[:, triangle(shape[1])[2]] if same else sums.reshape(shape)


def add_bilinear_forms(
    out: Floats, matrices: Floats, left: Features, right: Features, same: bool
) -> None:
    """``out += einsum("fcd,ic,id->if", matrices, left, right)``; `same` if left is right."""
    flat = matrices.reshape(len(matrices), -1).T
    if isinstance(left, Indicators):
        if isinstance(right, Indicators):
            out += (matrices[:, left.codes, right.codes] * (left.values * right.values)).T
        else:
            add_bilinear_forms(out, matrices.transpose(0, 2, 1), right, left, False)
    elif isinstance(right, Indicators):
        picked = matrices.transpose(2, 0, 1)[right.codes]
        out += np.einsum("ifc,ic->if", picked, dense(left) * right.values[:, None])
    elif len(matrices) == 1:
        out[:, 0] += np.einsum("id,id->i", product(dense(left), matrices[0]), dense(right))
    elif not same:
        add_pair_products(out, 0, dense(left), dense(right), False, contiguous(flat))
    elif isinstance(left, Kronecker):
        places = left.places().ravel()
        add_pair_products(
            out, 0, *left.squares(), False, group_sums(flat, places, places.max() + 1)
        )
    else:
        places = triangle(left.shape[1])[2].ravel()
        add_pair_products(out, 0, left, left, True, group_sums(flat, places, places.max() + 1))
