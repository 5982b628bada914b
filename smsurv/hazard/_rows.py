"""The factored design: every column is a time function times a covariate feature.

With time functions ``b(t)``, row i has the linear predictor ``b(t) @ local[i]``, and its *local*
coefficients are linear in the *raw* ones, which multiply the columns. Everything that involves
time is done on the local coefficients; this module carries the results to the raw ones.

The columns come in groups. A group's raw coefficients form a matrix B of shape (depth, width),
and it adds ``B @ features[i]`` to the local coefficients of its time functions. So
``local[i] = J_i @ raw``, where J_i is made of the blocks ``kron(identity, features[i])``. A
gradient g in the local coefficients becomes ``J_i.T @ g``, and a Hessian M becomes
``J_i.T @ M @ J_i``. The methods compute these group by group, and never form J_i, nor the design
at the nodes of the quadrature.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from smsurv._ext.products import add_pair_rows, row_dots
from smsurv._matrices import Arrow, Matrix
from smsurv._types import Floats, Ints
from smsurv.hazard._features import (
    Features,
    add_features,
    contiguous,
    kronecker_rows,
    product,
    transposed_product,
)
from smsurv.hazard._pairs import Group, Outer, Pair, TiltPlan

# The rows that are enough to show whether many have proportional hazards.
_PROBED_ROWS = 200


class ImplicitTable(ABC):
    """A table of `Moments` that is never formed, as it is too large or differs from row to row.

    It does the two products that would need it. Its first `depth` moments are the integrals of
    ``h b``, and its length is the number of all of them.
    """

    depth: int

    @abstractmethod
    def __len__(self) -> int:
        """The number of moments."""

    @abstractmethod
    def sum_rows(
        self, rows: "FactoredDesign", pairs: Sequence[Pair], values: Floats, weights: Floats
    ) -> list[Floats]:
        """For each pair, `Pair.sum_rows` of the products that the moments `values` stand for."""

    @abstractmethod
    def tilt(self, rows: "FactoredDesign", pairs: Sequence[Pair], matrix: Floats) -> Floats:
        """The first result of `FactoredDesign.quadratic_form`."""


@dataclass(frozen=True, eq=False)
class Moments:
    """One symmetric matrix per row, ``einsum("if,fab->iab", values, table)``, never formed.

    Attributes
    ----------
    values : ndarray of shape (rows, moments)
    table : ndarray of shape (moments, depth, depth), or ImplicitTable
    first : ndarray of shape (rows, depth) or None
        The matrices' first rows, if they are at hand.
    """

    values: Floats
    table: Floats | ImplicitTable
    first: Floats | None = None


def _first_rows(moments: Moments | None, outer: Outer | None) -> Floats | None:
    """The first row of each row's whole matrix, of shape (rows, depth), if it is at hand."""
    if moments is None or moments.first is None:
        return None
    if outer is None:
        return moments.first
    first = moments.first.copy()
    weights = contiguous(outer.weights)
    add_pair_rows(first, outer.index, weights, outer.vectors[:, :1], outer.vectors)
    return first


@dataclass(frozen=True, eq=False)
class FactoredDesign:
    """A block of rows of the factored design.

    Attributes
    ----------
    groups : sequence of Group
        The first holds the columns free of time, whose time function is the constant.
    features : sequence of arrays of shape (rows, width)
        One per group.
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
        """The design of the rows `index`."""
        features = [group_features[index] for group_features in self.features]
        covariates = None if self.covariates is None else self.covariates.take(index)
        return FactoredDesign(self.groups, features, covariates)

    def proportional_order(self) -> Ints | None:
        """An order that brings rows of proportional hazards together; None if that is of no use.

        The quadrature integrates one of a run of such rows, as are those in a level of ``by``.
        """
        if self.covariates is not None or len(self) < _PROBED_ROWS or self.depth == 1:
            return None
        # At arbitrary coefficients, only rows of one shape in time have the same sum.
        raw = np.sqrt(np.arange(2.0, self.size + 2))
        probe = self.take(np.linspace(0, len(self) - 1, _PROBED_ROWS).astype(np.intp))
        shape_count = len(np.unique(probe.local(raw)[:, 1:].sum(axis=1)))
        if not 1 < shape_count < _PROBED_ROWS / 2:
            return None
        return np.argsort(self.local(raw)[:, 1:].sum(axis=1), kind="stable")

    def _parts(self) -> Iterator[tuple[Group, Features]]:
        return zip(self.groups, self.features, strict=True)

    def _pairs(self) -> Iterator[Pair]:
        """The blocks on and above the diagonal of a raw matrix."""
        parts = [(group, features) for group, features in self._parts() if group.width]
        for place, (left, left_features) in enumerate(parts):
            for right, right_features in parts[place:]:
                yield Pair(left, right, left_features, right_features)

    def local(self, raw: Floats) -> Floats:
        """Each row's local coefficients, ``J_i @ raw``.

        Parameters
        ----------
        raw : ndarray of shape (size,)

        Returns
        -------
        ndarray of shape (rows, depth)
        """
        out = np.zeros((len(self), self.depth))
        for group, features in self._parts():
            coefficients = raw[group.columns].reshape(group.depth, group.width)
            add_features(out, group.functions, features, coefficients.T)
        return out

    def pull(self, gradients: Floats) -> Floats:
        """Sum local gradients into raw ones: ``sum_i gradients[i] @ J_i``.

        Parameters
        ----------
        gradients : ndarray of shape (rows, ..., depth)

        Returns
        -------
        ndarray of shape (..., size)
        """
        middle_shape = gradients.shape[1:-1]
        out = np.empty((*middle_shape, self.size))
        for group, features in self._parts():
            group_gradients = gradients[..., group.functions].reshape(len(self), -1)
            sums = transposed_product(group_gradients, features)
            out[..., group.columns] = sums.reshape(*middle_shape, -1)
        return out

    def expand(self, gradients: Floats, index: Ints | None = None) -> Floats:
        """Carry each local gradient to the raw coefficients: ``gradients[j] @ J_index[j]``.

        Parameters
        ----------
        gradients : ndarray of shape (k, depth)
        index : ndarray of shape (k,), optional
            The row of each gradient. By default there is one gradient per row.

        Returns
        -------
        ndarray of shape (k, size)
        """
        out = np.empty((len(gradients), self.size))
        for group, features in self._parts():
            if group.width:
                picked = features if index is None else features[index]
                out[:, group.columns] = kronecker_rows(gradients[:, group.functions], picked)
        return out

    def cross(self, moments: Moments | None, weights: Floats, outer: Outer | None = None) -> Matrix:
        """Sum the rows' local matrices into a raw one: ``sum_i weights[i] * J_i.T @ M_i @ J_i``.

        Parameters
        ----------
        moments : Moments or None
            One part of each matrix M_i.
        weights : ndarray of shape (rows,)
        outer : Outer, optional
            The other part.

        Returns
        -------
        ndarray or Arrow of shape (size, size)
            An `Arrow` if the last group is wide.
        """
        weights = contiguous(weights, dtype=float)
        last = self.groups[-1]
        wide_columns = last.width if last.wide else 0
        out = np.zeros((self.size, self.size - wide_columns))
        wide_diagonal = np.zeros(wide_columns)
        for pair, sums in self._sums_by_pair(moments, weights, outer):
            if sums is None:
                continue
            if pair.left.wide:
                wide_diagonal = sums.ravel()
                continue
            block = pair.unfold(sums)
            out[pair.right.columns, pair.left.columns] = block.T
            if not pair.right.wide:
                out[pair.left.columns, pair.right.columns] = block
        return Arrow(out, wide_diagonal) if last.wide else out

    def _sums_by_pair(
        self, moments: Moments | None, weights: Floats, outer: Outer | None
    ) -> Iterator[tuple[Pair, Floats | None]]:
        """Each pair with its `_pair_sums`. An implicit table sums its moments for all at once."""
        pairs = list(self._pairs())
        if moments is None or not isinstance(moments.table, ImplicitTable):
            first = _first_rows(moments, outer)
            for pair in pairs:
                if first is not None and pair.has_constant:
                    yield pair, pair.sum_rows(first[:, pair.right.functions], weights)
                else:
                    yield pair, self._pair_sums(pair, moments, weights, outer)
            return
        moment_sums = moments.table.sum_rows(self, pairs, moments.values, weights)
        for pair, sums in zip(pairs, moment_sums, strict=True):
            outer_sums = self._pair_sums(pair, None, weights, outer)
            yield pair, sums if outer_sums is None else sums + outer_sums

    def _pair_sums(
        self, pair: Pair, moments: Moments | None, weights: Floats, outer: Outer | None
    ) -> Floats | None:
        """One block of `cross`, in the form that `unfold` takes; None if there is nothing to sum.

        Moments become products either row by row, or after the sum over the rows, whichever is
        cheaper. `outer` joins the rows' products, so that both share one pass over the features.
        """
        sums = None
        row_products = None
        if moments is not None:
            assert not isinstance(moments.table, ImplicitTable)
            table = pair.pick(moments.table)
            if pair.right.wide or pair.products_are_cheaper(table):
                row_products = product(moments.values, table)
            else:
                by_moment = pair.sum_rows(moments.values, weights)
                sums = table.T @ by_moment.reshape(len(table), -1)
                sums = sums.reshape(-1, *by_moment.shape[1:])
        if outer is not None:
            if row_products is None:
                row_products = np.zeros((len(self), pair.product_count))
            pair.add_products(row_products, outer)
        if row_products is None:
            return sums
        product_sums = pair.sum_rows(row_products, weights)
        return product_sums if sums is None else sums + product_sums

    def _form_at_points(self, matrix: Floats, vectors: Floats, index: Ints) -> Floats:
        """The second result of `quadratic_form` alone."""
        values = np.zeros(len(index))
        if len(index):
            for pair in self.take(index)._pairs():
                forms = pair.forms(pair.fold(matrix))
                values += np.einsum("if,if->i", forms, pair.products(vectors))
        return values

    def quadratic_form(
        self, matrix: Matrix, table: Floats | ImplicitTable, vectors: Floats, index: Ints
    ) -> tuple[Floats, Floats]:
        """Each row's function ``q_i(t) = x_i(t) @ matrix @ x_i(t)``; the adjoint of `cross`.

        Here ``x_i(t) = b(t) @ J_i`` holds the raw columns of row i at time t.

        Parameters
        ----------
        matrix : ndarray or Arrow, of shape (size, size)
            Symmetric. It is an `Arrow` if the last group is wide.
        table : ndarray of shape (moments, depth, depth), or ImplicitTable
            A rule's table, which writes ``outer(b, b)`` in terms of some functions of time.
        vectors : ndarray of shape (k, depth)
            The time functions b at k points.
        index : ndarray of shape (k,)
            The row of each point.

        Returns
        -------
        tilt : ndarray of shape (rows, moments)
            The coefficients of each q_i on the table's functions of time.
        values : ndarray of shape (k,)
            q at the points.
        """
        if isinstance(table, ImplicitTable):
            tilt = table.tilt(self, list(self._pairs()), matrix)
            return tilt, self._form_at_points(matrix, vectors, index)
        # Most pairs add a narrow ``factors @ loadings`` to the tilt. These are laid side by side,
        # so that it is swept once. The pairs whose products are b itself share the first factors.
        linear_pairs = [pair for pair in self._pairs() if pair.has_constant]
        plans = [
            TiltPlan.of(pair, matrix, table) for pair in self._pairs() if not pair.has_constant
        ]
        loadings = np.vstack([table[:, 0].T, *(plan.loadings for plan in plans)])
        factors = np.zeros((len(self), len(loadings)))
        for pair in linear_pairs:
            pair.add_forms(factors[:, pair.right.functions], pair.fold(matrix))
        values = row_dots(vectors, factors[:, : self.depth], index)

        start = self.depth
        for plan in plans:
            pair_factors = factors[:, start : start + len(plan.loadings)]
            start += len(plan.loadings)
            if len(plan.loadings):
                plan.pair.add_forms(pair_factors, plan.matrices)
            if len(index):
                factors_are_forms = plan.matrices is plan.folded
                forms = pair_factors if factors_are_forms else plan.pair.forms(plan.folded)
                values += row_dots(plan.pair.products(vectors), forms, index)

        tilt = product(factors, loadings)
        for plan in plans:
            if not len(plan.loadings):
                plan.pair.add_forms(tilt, plan.matrices)
        return tilt, values
