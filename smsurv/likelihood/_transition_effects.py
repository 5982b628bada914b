"""The normal random effects that a group shares in the illness-death model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np

from smsurv._saved import saved
from smsurv._types import Floats
from smsurv.likelihood._laws import gauss_hermite

# The nodes per effect. With three effects the grid is their cube, so each gets fewer.
_NODES = 15
_NODES_FOR_THREE_EFFECTS = 9
# An axis that moves the effects by less than each of these gets the corresponding number of nodes.
# The error in a group's log-likelihood, of the order of reach**(2 * nodes), is then rounding error.
_SMALL_REACHES = (0, 1e-3, 0.03)
_FEWER_NODES = (1, 3, 5)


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

    @cached_property
    def grid(self) -> tuple[Floats, Floats]:
        """The points and the weights of the quadrature over xi."""
        return normal_grid(len(self), self._nodes)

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
        choices = np.array([*_FEWER_NODES, self._nodes])
        counts = choices[np.searchsorted(_SMALL_REACHES, reaches, side="right")]
        return _product_grid(tuple(counts.tolist()))

    def root(self, values: Floats) -> Floats:
        """B, from the values of its free entries."""
        root = np.zeros((len(self), len(self)))
        for entry, value in zip(self.entries, values, strict=True):
            root[entry] = value
        return root
