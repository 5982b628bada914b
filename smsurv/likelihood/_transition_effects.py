"""The normal random effects that a group shares in the illness-death model."""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np

from smsurv._saved import saved
from smsurv._types import Floats
from smsurv.likelihood._laws import gauss_hermite

# The nodes per effect. With three effects the grid fills a cube, so each gets fewer.
_NODES = 15
_NODES_FOR_THREE_EFFECTS = 9
# The rule that checks a fit has this many more.
_MORE_NODES = 6
# Bounds on the error of the fit's rules in the log-likelihood, per person. They leave room for
# variances of several units in small groups, whose posterior is the most skewed.
_ERROR_PER_PERSON = 1e-4
_ERROR_PER_PERSON_FOR_THREE_EFFECTS = 1e-3
# An axis that moves the effects by less than each of these gets the corresponding number of nodes.
# The error in a group's log-likelihood, of the order of reach**(2 * nodes), is then rounding error.
_SMALL_REACHES = (0, 1e-3, 0.03)
_FEWER_NODES = (1, 3, 5)
# A line of the grid with less weight than each of these gets the corresponding number of nodes.
# Two nodes fewer make its error about ten times as large, which a tenth of the weight makes up for.
_LIGHT_WEIGHTS = (1e-5, 1e-4, 1e-3)
_NODES_ON_LIGHT_LINES = (3, 5, 7)


def normal_grid(dimensions: int, nodes: int) -> tuple[Floats, Floats]:
    """The product Gauss-Hermite rule of a standard normal vector.

    Parameters
    ----------
    dimensions : int
    nodes : int
        The number of nodes along each dimension.

    Returns
    -------
    points : ndarray of shape (nodes**dimensions, dimensions)
    weights : ndarray of shape (nodes**dimensions,)
    """
    return _product_grid((nodes,) * dimensions)


@cache
def _product_grid(counts: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The same, with a number of nodes for each dimension."""
    rules = [gauss_hermite(count) for count in counts]
    points = np.array(list(product(*[points for points, _ in rules])))
    weights = np.array(list(product(*[weights for _, weights in rules])))
    return points, weights.prod(axis=1)


@cache
def _tapered_grid(dimensions: int, nodes: int) -> tuple[Floats, Floats]:
    """A Gauss-Hermite rule that spends few nodes on the corners of the cube.

    The integral is taken one axis at a time. Through each point of the earlier axes runs a line
    along the next, whose error counts with the weight of that point. So a light line gets a
    shorter rule. Unlike dropping the light nodes, this keeps the low moments exact.

    Parameters
    ----------
    dimensions : int
    nodes : int
        The number of nodes on a line of ordinary weight.

    Returns
    -------
    points : ndarray of shape (size, dimensions)
    weights : ndarray of shape (size,)
    """
    if dimensions == 1:
        return normal_grid(1, nodes)
    choices = (*_NODES_ON_LIGHT_LINES, nodes)
    points = []
    weights = []
    for point, weight in zip(*_tapered_grid(dimensions - 1, nodes), strict=True):
        line_points, line_weights = gauss_hermite(choices[bisect(_LIGHT_WEIGHTS, weight)])
        points += [[*point, line_point] for line_point in line_points]
        weights.append(weight * line_weights)
    return np.array(points), np.concatenate(weights)


@saved("effects", "carriers correlated")
@dataclass(frozen=True, eq=False)
class FrailtyStructure:
    """The effects ``U = B xi``, where xi is standard normal and B is lower triangular.

    Attributes
    ----------
    carriers : sequence of int
        The transitions that carry an effect.
    correlated : bool
        Whether the effects are correlated. If not, B is diagonal.
    """

    carriers: Sequence[int] = ()
    correlated: bool = False

    def __len__(self) -> int:
        return len(self.carriers)

    @cached_property
    def entries(self) -> list[tuple[int, int]]:
        """The row and the column of each free entry of B, row by row."""
        if not self.correlated:
            return [(row, row) for row in range(len(self))]
        return [(row, column) for row in range(len(self)) for column in range(row + 1)]

    @property
    def _nodes(self) -> int:
        return _NODES if len(self) < 3 else _NODES_FOR_THREE_EFFECTS

    @property
    def error_per_person(self) -> float:
        """A bound on the quadrature's error in the log-likelihood, per unit of weight."""
        if not len(self):
            return 0.0
        return _ERROR_PER_PERSON if len(self) < 3 else _ERROR_PER_PERSON_FOR_THREE_EFFECTS

    @cached_property
    def grid(self) -> tuple[Floats, Floats]:
        """The points and the weights of the quadrature over xi."""
        if len(self) < 3:
            return normal_grid(len(self), self._nodes)
        return _tapered_grid(len(self), self._nodes)

    def grid_for(self, reaches: Floats) -> tuple[Floats, Floats]:
        """A grid with fewer nodes along the axes that hardly move the effects.

        A variance of zero is a common estimate. The integrand is then a polynomial of low degree
        along its axis, for which a few nodes are as exact as many.

        Parameters
        ----------
        reaches : ndarray of shape (effects,)
            For each axis, the most that one unit along it changes an effect. Minus one marks an
            axis on which nothing depends.

        Returns
        -------
        points, weights : ndarray
            As from `normal_grid`.
        """
        if reaches.min() >= _SMALL_REACHES[-1]:
            return self.grid
        choices = np.array([*_FEWER_NODES, self._nodes])
        counts = choices[np.searchsorted(_SMALL_REACHES, reaches, side="right")]
        return _product_grid(tuple(counts.tolist()))

    def root(self, values: Floats) -> Floats:
        """B, from the values of its free entries."""
        root = np.zeros((len(self), len(self)))
        for entry, value in zip(self.entries, values, strict=True):
            root[entry] = value
        return root


class FinerStructure(FrailtyStructure):
    """The same effects on a finer grid, against which a fit's own is checked."""

    @property
    def _nodes(self) -> int:
        return super()._nodes + _MORE_NODES
