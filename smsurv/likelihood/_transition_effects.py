"""The normal random effects that a group shares in the illness-death model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from smsurv._saved import saved
from smsurv._types import Floats
from smsurv.likelihood._laws import gauss_hermite

# The nodes per effect. With three effects the grid is their cube, so each gets fewer.
_NODES = 15
_NODES_FOR_THREE_EFFECTS = 9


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
    points, weights = gauss_hermite(nodes)
    places = np.array(list(product(range(nodes), repeat=dimensions)), dtype=np.intp)
    return points[places], weights[places].prod(axis=1)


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

    @cached_property
    def grid_without_last(self) -> tuple[Floats, Floats]:
        """The same for a function that is constant in the last of xi, which is left at zero."""
        points, weights = normal_grid(len(self) - 1, self._nodes)
        return np.pad(points, ((0, 0), (0, 1))), weights

    def root(self, values: Floats) -> Floats:
        """B, from the values of its free entries."""
        root = np.zeros((len(self), len(self)))
        for entry, value in zip(self.entries, values, strict=True):
            root[entry] = value
        return root
