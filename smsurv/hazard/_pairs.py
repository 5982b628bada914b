"""Groups of columns of the factored design, and the block of a matrix that two of them make.

`smsurv.hazard._rows` describes the design, and its local and raw coefficients.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smsurv._ext.products import add_pair_rows, pair_rows
from smsurv._matrices import Arrow, Matrix
from smsurv._types import Floats, Ints
from smsurv.hazard._features import (
    Features,
    Indicators,
    add_bilinear_forms,
    contiguous,
    pair_cost,
    triangle,
    triple_product,
)


@dataclass(frozen=True)
class Group:
    """The columns that are some time functions times `width` features.

    Attributes
    ----------
    functions : slice
        Its time functions among all of them. Their number is its `depth`.
    columns : slice
        Its raw columns, in which the features run faster than the time functions.
    width : int
        The number of its features.
    wide : bool
        A wide group is the last, and one-hot: its own block of a raw matrix is kept as a diagonal.
    """

    functions: slice
    columns: slice
    width: int
    wide: bool = False

    @property
    def depth(self) -> int:
        return self.functions.stop - self.functions.start


@dataclass(frozen=True, eq=False)
class Outer:
    """Matrices ``weights[j] * outer(vectors[j], vectors[j])``, each added to row ``index[j]``."""

    vectors: Floats
    index: Ints
    weights: Floats


@dataclass(frozen=True, eq=False)
class Pair:
    """Two groups with their features, which make one block of a symmetric raw matrix.

    Its *products* are the distinct products of a time function of each group: all of them for two
    groups, and a packed triangle for a group with itself.
    """

    left: Group
    right: Group
    left_features: Features
    right_features: Features

    @property
    def same(self) -> bool:
        return self.left is self.right

    @property
    def has_constant(self) -> bool:
        """Whether the left group is free of time, so that the products are the right functions."""
        return self.left.functions.stop == 1

    @property
    def linear_functions(self) -> slice | None:
        """The time functions that the products are, if either group is free of time."""
        if self.has_constant:
            return self.right.functions
        return self.left.functions if self.right.functions.stop == 1 else None

    def pick(self, table: Floats) -> Floats:
        """The products' entries in a table of local matrices, of shape (moments, products)."""
        block = table[:, self.left.functions, self.right.functions]
        if self.same:
            packing = triangle(self.left.depth)
            return block[:, packing.rows, packing.columns]
        return block.reshape(len(table), -1)

    def products(self, vectors: Floats) -> Floats:
        """From time functions, of shape (k, depth), to the products, (k, products)."""
        left = vectors[:, self.left.functions]
        right = vectors[:, self.right.functions]
        return pair_rows(left, right, self.same)

    @property
    def product_count(self) -> int:
        if self.same:
            return len(triangle(self.left.depth).rows)
        return self.left.depth * self.right.depth

    def add_products(self, out: Floats, outer: Outer) -> None:
        """Add the products' entries in some outer products to their rows of `out`."""
        left = outer.vectors[:, self.left.functions]
        right = outer.vectors[:, self.right.functions]
        add_pair_rows(out, outer.index, contiguous(outer.weights), left, right, self.same)

    def products_are_cheaper(self, table: Floats) -> bool:
        """Whether the features should meet each row's products, rather than its moments.

        Per row, turning moments into products and multiplying those by the pairs of features
        takes ``products * (moments + pairs)`` operations. Multiplying the moments by the pairs
        takes ``moments * pairs``. `table` is the result of `pick`.
        """
        moments, products = table.shape
        pairs = pair_cost(self.left_features, self.right_features, self.same)
        return products * (moments + pairs) < moments * pairs

    def sum_rows(self, values: Floats, weights: Floats) -> Floats:
        """Sum values, of shape (rows, f), times the pairs of features, into (f, width, width).

        Of a wide group with itself, only the diagonal is summed, into (f, width, 1).
        """
        return triple_product(values, weights, *self._summed_features())

    def _summed_features(self) -> tuple[Features, Features, bool]:
        """The two features whose products make up the block, and whether they are the same."""
        left = self.left_features
        if self.left.wide:
            assert isinstance(left, Indicators)
            return left, left.values[:, None].copy(), False
        return left, self.right_features, self.same

    def add_forms(self, out: Floats, matrices: Floats) -> None:
        """``out[i, f] += left_features[i] @ matrices[f] @ right_features[i]``."""
        add_bilinear_forms(out, matrices, *self._summed_features())

    def forms(self, matrices: Floats) -> Floats:
        """What `add_forms` adds, of shape (rows, f)."""
        out = np.zeros((self.left_features.shape[0], len(matrices)))
        self.add_forms(out, matrices)
        return out

    def unfold(self, sums: Floats) -> Floats:
        """From (products, left width, right width) to the block of a raw matrix."""
        left = self.left
        right = self.right
        if self.same:
            sums = sums[triangle(left.depth).places]
        sums = sums.reshape(left.depth, right.depth, left.width, right.width)
        return sums.transpose(0, 2, 1, 3).reshape(left.depth * left.width, -1)

    def fold(self, matrix: Matrix) -> Floats:
        """The adjoint of `unfold`, counting the mirrored block of a symmetric matrix too."""
        left = self.left
        right = self.right
        if left.wide:
            return matrix.tail[None, :, None]
        first_columns = matrix.columns if isinstance(matrix, Arrow) else matrix
        block = first_columns[right.columns, left.columns].T
        block = block.reshape(left.depth, left.width, right.depth, right.width)
        block = block.transpose(0, 2, 1, 3)
        if not self.same:
            return 2 * block.reshape(-1, left.width, right.width)
        packing = triangle(left.depth)
        multiplicity = np.where(packing.rows == packing.columns, 1.0, 2.0)
        return block[packing.rows, packing.columns] * multiplicity[:, None, None]


class TiltPlan(NamedTuple):
    """The cheapest way to add one pair's part of a quadratic form to a tilt.

    The pair's forms with `matrices` give some factors per row, and those times `loadings` are its
    part. Without loadings, the forms are its part themselves. `folded` is the pair's block of the
    form's matrix, whose forms are the coefficients on the pair's products.
    """

    pair: Pair
    folded: Floats
    matrices: Floats
    loadings: Floats

    @classmethod
    def of(cls, pair: Pair, matrix: Floats, table: Floats) -> "TiltPlan":
        folded = pair.fold(matrix)
        pair_table = pair.pick(table)
        if pair.right.wide or pair.products_are_cheaper(pair_table):
            return cls(pair, folded, folded, pair_table.T)
        if pair.left.width == pair.right.width == 1:
            # The one factor is the product of the two features.
            return cls(pair, folded, np.ones((1, 1, 1)), folded[:, 0].T @ pair_table.T)
        return cls(pair, folded, np.tensordot(pair_table, folded, 1), np.empty((0, len(table))))
