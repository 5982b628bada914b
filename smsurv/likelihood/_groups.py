"""Groups of rows that share a frailty, and the posterior weights of a quadrature over it."""

from dataclasses import dataclass

import numpy as np

from smsurv._ext.products import add_indexed_products, add_pair_rows, pair_rows
from smsurv._types import Floats, Ints
from smsurv.hazard._features import contiguous, dense, group_sums
from smsurv.hazard._rows import FactoredDesign
from smsurv.hazard._values import Values

# Lighter nodes get no weight. Their products would be subnormal numbers, which are slow to use.
_LOWEST_LOG_MASS = -400


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups of a block.

    Attributes
    ----------
    codes : ndarray of shape (rows,)
        Each row's group, numbered from zero.
    positions : ndarray of shape (groups,)
        The position in the sample of each group's first row in the block.
    weights : ndarray of shape (groups,)
    """

    codes: Ints
    positions: Ints
    weights: Floats

    @classmethod
    def of(cls, labels: Ints, positions: Ints, weights: Floats) -> "Groups":
        """The groups of rows with these labels, positions and weights."""
        _, first_rows, codes = np.unique(labels, return_index=True, return_inverse=True)
        return cls(codes, positions[first_rows], weights[first_rows])

    def __len__(self) -> int:
        return len(self.weights)

    def total(
        self, values: Floats, index: Ints | None = None, weights: Floats | None = None
    ) -> Floats:
        """Sum values within each group, times any `weights`.

        There is one value per row, or one per entry of `index`.
        """
        codes = self.codes if index is None else self.codes[index]
        if values.ndim > 1:
            return group_sums(values, codes, len(self), weights)
        return np.bincount(codes, values if weights is None else weights * values, len(self))

    def gradients(self, values: Values) -> Floats:
        """``total(values.jacobian())``, of shape (groups, size), for one value per row."""
        ones = np.ones((len(self.codes), 1))
        return gradient_sums(values, ones, self.codes, len(self))[:, 0]

    def local(self, rows: FactoredDesign, raw: Floats) -> Floats:
        """The rows' local coefficients, if each group has raw ones of its own.

        Parameters
        ----------
        rows : FactoredDesign
        raw : ndarray of shape (groups, size)

        Returns
        -------
        ndarray of shape (rows, depth)
        """
        local = np.zeros((len(rows), rows.depth))
        for part, features in zip(rows.groups, rows.features, strict=True):
            if part.width:
                coefficients = raw[:, part.columns].reshape(len(self), part.depth, part.width)
                by_feature = contiguous(coefficients.transpose(0, 2, 1))
                columns = contiguous(dense(features))
                add_indexed_products(local, part.functions.start, columns, by_feature, self.codes)
        return local


def gradient_sums(values: Values, factors: Floats, codes: Ints, group_count: int) -> Floats:
    """Each group's sums of ``factors[j, c] * values.jacobian()[j]``, without that Jacobian.

    Parameters
    ----------
    values : Values
        k of them. With several factors, those of a group should be adjacent, for speed.
    factors : ndarray of shape (k, c)
    codes : ndarray of shape (k,)
        The group of each value.
    group_count : int

    Returns
    -------
    ndarray of shape (group_count, c, size)
    """
    rows = values.rows
    ones = np.ones(len(codes))
    gradients = np.empty((group_count, factors.shape[1], rows.size))
    for part, features in zip(rows.groups, rows.features, strict=True):
        if part.width:
            scaled_local = pair_rows(factors, values.local[:, part.functions])
            picked = features if values.index is None else features[values.index]
            sums = np.zeros((group_count, scaled_local.shape[1] * part.width))
            add_pair_rows(sums, codes, ones, scaled_local, dense(picked))
            gradients[:, :, part.columns] = sums.reshape(group_count, factors.shape[1], -1)
    return gradients


def sum_over_nodes(weights: Floats, values: Floats) -> Floats:
    """The sum of ``weights * values`` along each row: under posterior weights, a mean."""
    return np.einsum("iq,iq->i", weights, values)


def posterior_weights(log_integrand: Floats) -> tuple[Floats, Floats]:
    """Sum a quadrature on the log scale, without overflow.

    Parameters
    ----------
    log_integrand : ndarray of shape (groups, nodes)
        The logarithm of the integrand times the node's weight.

    Returns
    -------
    log_integral : ndarray of shape (groups,)
        ``log(sum(exp(log_integrand)))`` over the nodes.
    weights : ndarray of shape (groups, nodes)
        Each node's share of that sum.
    """
    peak = log_integrand.max(axis=1, keepdims=True)
    log_mass = log_integrand - peak
    mass = np.exp(np.maximum(log_mass, _LOWEST_LOG_MASS))
    mass *= log_mass > _LOWEST_LOG_MASS
    total = mass.sum(axis=1, keepdims=True)
    return (peak + np.log(total))[:, 0], mass / total
