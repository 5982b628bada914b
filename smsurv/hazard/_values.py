"""What a predictor returns: values, and the products of their derivatives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._features import group_sums
from smsurv.hazard._pairs import Outer
from smsurv.hazard._rows import FactoredDesign, Moments


@dataclass(frozen=True, eq=False)
class Values:
    """Log hazards, hazards or cumulative hazards, with derivatives in the raw coefficients.

    Attributes
    ----------
    rows : FactoredDesign
    index : ndarray of shape (k,) or None
        The row that each value belongs to; None if there is one value a row, in order.
    value : ndarray of shape (k,)
    local : ndarray of shape (k, depth)
        The gradients in the local coefficients.
    moments : Moments or None
    bend : pair of ndarray of shapes (k, depth) and (k,), or None
        The second derivatives of value j in the local coefficients are matrix j of `moments`,
        plus ``weights[j] * outer(vectors[j], vectors[j])``, where ``vectors, weights = bend``.
    """

    rows: FactoredDesign
    index: Ints | None
    value: Floats
    local: Floats
    moments: Moments | None = None
    bend: tuple[Floats, Floats] | None = None

    @cached_property
    def _owners(self) -> Ints:
        """The row of each value."""
        return np.arange(len(self.rows)) if self.index is None else self.index

    def first_order(self, positions: Ints) -> "Values":
        """The values at some positions, with their gradients but no second derivatives."""
        owners = self._owners[positions]
        return Values(self.rows, owners, self.value[positions], self.local.take(positions, axis=0))

    def _by_row(self, values: Floats, weights: Floats) -> Floats:
        return group_sums(values, self._owners, len(self.rows), weights)

    def local_sums(self, weights: Floats) -> Floats:
        """Each row's weighted sum of local gradients, of shape (rows, depth)."""
        return self._by_row(self.local, weights)

    def gradient(self, weights: Floats) -> Floats:
        """The gradient of ``weights @ value``."""
        return self.rows.pull(self.local_sums(weights))

    def jacobian(self) -> Floats:
        """The gradient of each value, of shape (k, size)."""
        return self.rows.expand(self.local, self.index)

    def row_gradients(self, weights: Floats) -> Floats:
        """The gradient of each row's weighted sum of values, of shape (rows, size)."""
        return self.rows.expand(self.local_sums(weights))

    def outer(self, weights: Floats) -> Outer:
        """The weighted outer products of the gradients, to pass to `hessian`."""
        return Outer(self.local, self._owners, weights)

    def hessian(self, weights: Floats, plus: Outer | None = None) -> Floats:
        """The Hessian of ``weights @ value``, plus some outer products on the same rows.

        Parameters
        ----------
        weights : ndarray of shape (k,)
        plus : Outer, optional
            Further local matrices. Passing them here saves a second pass over the features.

        Returns
        -------
        ndarray or Arrow of shape (size, size)
            In the raw coefficients.
        """
        ones = np.ones(len(self.rows))
        if self.bend is not None:
            vectors, bend_weights = self.bend
            bend = Outer(vectors, self._owners, weights * bend_weights)
            rest = replace(self, bend=None).hessian(weights, plus)
            return self.rows.cross(None, ones, bend) + rest
        moments = self.moments
        if moments is None:
            return self.rows.cross(None, ones, plus)
        if self.index is None and plus is None:
            return self.rows.cross(moments, weights)
        # Weights passed to `cross` would also multiply `plus`, so they go into the moments.
        if self.index is not None or (weights != 1).any():
            moments = Moments(self._by_row(moments.values, weights), moments.table)
        return self.rows.cross(moments, ones, plus)
