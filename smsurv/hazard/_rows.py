"""The factored design: every column is a time function times a covariate feature.

With time functions ``b(t)``, row i has the linear predictor ``b(t) @ local[i]``, and its *local*
coefficients are linear in the *raw* ones, which multiply the columns. Everything that involves
time is done on the local coefficients; this module carries the results to the raw ones.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from smsurv._ext.products import add_product, add_rows, pair_rows
from smsurv._matrices import Arrow, Matrix
from smsurv._types import Floats, Ints
from smsurv.hazard._features import (
    Features,
    Indicators,
    add_bilinear_forms,
    add_features,
    contiguous,
    kronecker_rows,
    pair_cost,
    product,
    transposed_product,
    triangle,
    triple_product,
)


@dataclass(frozen=True)
class Group:
    """The columns that share some time functions: these times `width` features.

    A `wide` group is the last, and one-hot: its own block of a raw matrix is kept as a diagonal.
    """

    functions: slice
    columns: slice
    width: int
    wide: bool = False

    @property
    def depth(self) -> int:
        return self.functions.stop - self.functions.start


@dataclass(frozen=True, eq=False)
class Moments:
    """One symmetric matrix a row, ``einsum("if,fab->iab", values, table)``, never formed.

    `first` holds the matrices' first rows, if they are at hand.
    """

    values: Floats
    table: Floats
    first: Floats | None = None


@dataclass(frozen=True, eq=False)
class Outer:
    """Matrices ``weights[j] * outer(vectors[j], vectors[j])``, each added to row ``index[j]``."""

    vectors: Floats
    index: Ints
    weights: Floats


@dataclass(frozen=True)
class _Pair:
    """Two groups, and the distinct products of their time functions."""

    left: Group
    right: Group

    @property
    def same(self) -> bool:
        return self.left is self.right

    def pick(self, table: Floats) -> Floats:
        block = table[:, self.left.functions, self.right.functions]
        if self.same:
            rows, columns, _ = triangle(self.left.depth)
            return block[:, rows, columns]
        return block.reshape(len(table), -1)

    def products(self, vectors: Floats) -> Floats:
        return pair_rows(
            vectors[:, self.left.functions], vectors[:, self.right.functions], self.same
        )

    def unfold(self, sums: Floats) -> Floats:
        """From (products, features, features) to a block of a raw matrix."""
        left, right = self.left, self.right
        if self.same:
            sums = sums[triangle(left.depth)[2]]
        sums = sums.reshape(left.depth, right.depth, left.width, right.width)
        return sums.transpose(0, 2, 1, 3).reshape(left.depth * left.width, -1)

    def fold(self, matrix: Floats) -> Floats:
        """The adjoint of `unfold`, counting the mirrored block of a symmetric matrix too."""
        left, right = self.left, self.right
        block = matrix[left.columns, right.columns]
        block = block.reshape(left.depth, left.width, right.depth, right.width)
        block = block.transpose(0, 2, 1, 3)
        if not self.same:
            return 2 * block.reshape(-1, left.width, right.width)
        rows, columns, _ = triangle(left.depth)
        return block[rows, columns] * np.where(rows == columns, 1.0, 2.0)[:, None, None]


def _reduce_first(moments: int, products: int, pairs: int) -> bool:
    """Whether to go from moments to products before, rather than after, summing the rows."""
    return products * (moments + pairs) < moments * pairs


@dataclass(frozen=True, eq=False)
class FactoredDesign:
    """A block of rows of the factored design.

    Attributes
    ----------
    groups : sequence of Group
        The first holds the columns free of time, whose time function is the constant.
    features : sequence of arrays of shape (rows, width)
        One a group.
    covariates : object
        What time functions such as ``s(age + t)`` need of the rows. It has a ``take`` method.
    """

    groups: Sequence[Group]
    features: Sequence[Features]
    covariates: Any = None

    def __len__(self) -> int:
        return self.features[0].shape[0]

    @cached_property
    def size(self) -> int:
        """The number of raw coefficients."""
        return max(group.columns.stop for group in self.groups)

    @cached_property
    def depth(self) -> int:
        """The number of local coefficients."""
        return max(group.functions.stop for group in self.groups)

    def take(self, index: Ints) -> "FactoredDesign":
        covariates = None if self.covariates is None else self.covariates.take(index)
        return FactoredDesign(
            self.groups, [features[index] for features in self.features], covariates
        )

    def _parts(self) -> Iterator[tuple[Group, Features]]:
        return zip(self.groups, self.features, strict=True)

    def _pairs(self) -> Iterator[tuple[_Pair, Features, Features]]:
        parts = [part for part in self._parts() if part[0].width]
        for place, (left, first) in enumerate(parts):
            for right, second in parts[place:]:
                yield _Pair(left, right), first, second

    def local(self, raw: Floats) -> Floats:
        """Each row's local coefficients, of shape (rows, depth)."""
        out = np.zeros((len(self), self.depth))
        for group, features in self._parts():
            coefficients = raw[group.columns].reshape(group.depth, group.width)
            add_features(out, group.functions, features, coefficients.T)
        return out

    def pull(self, gradients: Floats) -> Floats:
        """Sum local gradients, of shape (rows, ..., depth), into raw ones, (..., size)."""
        out = np.empty((*gradients.shape[1:-1], self.size))
        for group, features in self._parts():
            own = gradients[..., group.functions].reshape(len(self), -1)
            out[..., group.columns] = transposed_product(own, features).reshape(*out.shape[:-1], -1)
        return out

    def expand(self, gradients: Floats, index: Ints | None = None) -> Floats:
        """Carry local gradients, one a row or an entry of `index`, to the raw coefficients."""
        out = np.empty((len(gradients), self.size))
        for group, features in self._parts():
            if group.width:
                picked = features if index is None else features[index]
                out[:, group.columns] = kronecker_rows(gradients[:, group.functions], picked)
        return out

    def cross(self, moments: Moments | None, weights: Floats, outer: Outer | None = None) -> Matrix:
        """Sum the rows' local matrices, `moments` and `outer`, into a raw one.

        Equal to ``sum_i weights[i] * J_i.T @ local_matrix_i @ J_i``, J being the derivative of
        the local coefficients in the raw ones.
        """
        last, weights = self.groups[-1], contiguous(weights, dtype=float)
        out, tail = np.zeros((self.size, self.size - last.width * last.wide)), np.zeros(last.width)
        for pair, left, right in self._pairs():
            same, sums, reduced = pair.same, None, None
            if pair.left.wide:
                assert isinstance(left, Indicators)
                right, same = left.values[:, None].copy(), False
            if moments is not None:
                table = pair.pick(moments.table)
                if moments.first is not None and pair.left.functions.stop == 1:
                    reduced = moments.first[:, pair.right.functions].copy()
                elif pair.right.wide or _reduce_first(
                    len(table), table.shape[1], pair_cost(left, right, same)
                ):
                    reduced = product(moments.values, table)
                else:
                    summed = triple_product(moments.values, weights, left, right, same)
                    sums = np.tensordot(table, summed, (0, 0))
            if outer is not None:
                products = pair.products(outer.vectors)
                if reduced is None:
                    reduced = np.zeros((len(self), products.shape[1]))
                add_rows(reduced, outer.index, contiguous(outer.weights), products)
            if reduced is not None:
                rest = triple_product(reduced, weights, left, right, same)
                sums = rest if sums is None else sums + rest
            if sums is not None and pair.left.wide:
                tail = sums.ravel()
            elif sums is not None:
                block = pair.unfold(sums)
                out[pair.right.columns, pair.left.columns] = block.T
                if not pair.right.wide:
                    out[pair.left.columns, pair.right.columns] = block
        return Arrow(out, tail) if last.wide else out

    def quadratic_form(
        self, matrix: Floats, table: Floats, vectors: Floats, index: Ints
    ) -> tuple[Floats, Floats]:
        """The function ``x_i(t) @ matrix @ x_i(t)`` of each row; the adjoint of `cross`.

        Returns its coefficients on the functions of time that `table` refers to, of shape
        (rows, len(table)), and its values where the time functions of rows `index` are `vectors`.
        """
        tilt, values = np.zeros((len(self), len(table))), np.zeros(len(index))
        # Narrow factors of `tilt`, gathered so that it is swept once.
        linear = np.zeros((len(self), self.depth))
        factors, coefficients = [linear], [table[:, 0].T]
        for pair, left, right in self._pairs():
            same, folded, picked = pair.same, pair.fold(matrix), pair.pick(table)
            with_constant, cost = pair.left.functions.stop == 1, pair_cost(left, right, same)
            direct = with_constant or _reduce_first(len(picked), len(folded), cost)
            if direct or len(index):
                forms = np.zeros((len(self), len(folded)))
                add_bilinear_forms(forms, folded, left, right, same)
            if len(index):
                values += np.einsum("if,if->i", forms[index], pair.products(vectors))
            if with_constant:
                linear[:, pair.right.functions] += forms
            elif direct:
                factors.append(forms)
                coefficients.append(picked.T)
            elif left.shape[1] == right.shape[1] == 1:
                factors.append(np.zeros((len(self), 1)))
                add_bilinear_forms(factors[-1], np.ones((1, 1, 1)), left, right, same)
                coefficients.append(folded[:, 0].T @ picked.T)
            else:
                add_bilinear_forms(tilt, np.tensordot(picked, folded, 1), left, right, same)
        add_product(tilt, 0, np.hstack(factors), contiguous(np.vstack(coefficients)))
        return tilt, values
