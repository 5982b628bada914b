"""Covariate features of a block of rows, dense or one-hot, behind the same few products."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from smsurv._ext.products import add_rows, pair_forms, pair_rows, pair_sums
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

    def __matmul__(self, matrix: Floats) -> Floats:
        return matrix[self.codes] * self.values[:, None]


Features = Floats | Indicators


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


def transposed_product(values: Floats, features: Features) -> Floats:
    """``values.T @ features``."""
    if isinstance(features, Indicators):
        return group_sums(values, features.codes, features.width, features.values).T
    return values.T @ features


def kronecker_rows(values: Floats, features: Features) -> Floats:
    """The matrix whose row i is ``kron(values[i], features[i])``."""
    if isinstance(features, Indicators):
        out = np.zeros((len(values), values.shape[1], features.width))
        out[np.arange(len(values)), :, features.codes] = values * features.values[:, None]
        return out.reshape(len(values), -1)
    return pair_rows(contiguous(values), features)


def pair_cost(left: Features, right: Features, same: bool) -> int:
    """The number of distinct non-zero products of two features in a row."""
    a, b = (1 if isinstance(side, Indicators) else side.shape[1] for side in (left, right))
    return a * (a + 1) // 2 if same else a * b


def triple_product(
    values: Floats, weights: Floats, left: Features, right: Features, same: bool
) -> Floats:
    """``einsum("if,i,ic,id->fcd", values, weights, left, right)``; `same` if left is right."""
    shape = values.shape[1], left.shape[1], right.shape[1]
    if isinstance(left, Indicators):
        if not isinstance(right, Indicators):
            return triple_product(values, weights, right, left, False).transpose(0, 2, 1)
        cells = left.codes * right.width + right.codes
        scaled = weights * left.values * right.values
        return group_sums(values, cells, left.width * right.width, scaled).T.reshape(shape)
    if isinstance(right, Indicators):
        pairs = pair_rows(contiguous(values), left)
        return group_sums(pairs, right.codes, right.width, weights * right.values).T.reshape(shape)
    if shape[0] == 1:
        return ((left * (weights * values[:, 0])[:, None]).T @ right)[None]
    sums = pair_sums(contiguous(values), weights, left, right, same)
    return sums[:, triangle(shape[1])[2]] if same else sums.reshape(shape)


def bilinear_forms(matrices: Floats, left: Features, right: Features, same: bool) -> Floats:
    """``einsum("fcd,ic,id->if", matrices, left, right)``; `same` if left is right."""
    if isinstance(left, Indicators):
        if not isinstance(right, Indicators):
            return bilinear_forms(matrices.transpose(0, 2, 1), right, left, False)
        return (matrices[:, left.codes, right.codes] * (left.values * right.values)).T
    if isinstance(right, Indicators):
        picked = matrices.transpose(2, 0, 1)[right.codes]
        return np.einsum("ifc,ic->if", picked, left * right.values[:, None])
    if len(matrices) == 1:
        return np.einsum("id,id->i", left @ matrices[0], right)[:, None]
    if same:
        rows, columns, _ = triangle(left.shape[1])
        matrices = matrices[:, rows, columns] + matrices[:, columns, rows] * (rows != columns)
    return pair_forms(contiguous(matrices.reshape(len(matrices), -1)), left, right, same)
