"""The thin plate regression spline of two coordinates (Wood 2003).

It treats all directions alike, so turning the map or changing its unit leaves a fit as it is.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.sparse.linalg import eigsh
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import count, warn
from smsurv._saved import saved
from smsurv._types import Bools, Floats
from smsurv.smooth._basis import SPLINE_ARGUMENTS, Basis, BasisRequest
from smsurv.smooth._penalties import DiagonalPenalties
from smsurv.smooth._tensor import complement

_DEFAULT_SIZE = 30
# The functions that do not bend: 1, x and y.
_PLANE = 3
# The radial functions are centred on at most this many points, which bounds the cost of a row.
_MOST_KNOTS = 2000
# Points whose width is below this share of their length are on a line, but for rounding.
_ON_A_LINE = 1e-7
# No region is this many times as long as it is wide, so such coordinates differ in their units.
_UNLIKE_UNITS = 100
# Lanczos iteration is the quicker if it is asked for at most this share of the eigenpairs.
_LANCZOS_SHARE = 0.1
# On a regular grid eigenvalues come in pairs. Asking for more lets it find both of the last pair.
_SPARE_EIGENPAIRS = 10
# The distances from this many points to the knots fit in the processor's cache.
_CHUNK_POINTS = 64
# A map is drawn this far from the knots, in units of `scale`: about a tenth of its width.
_REACH = 0.25


class _Standardized(NamedTuple):
    """The knots, as ``(point - centre) / scale``."""

    knots: Floats
    centre: Floats
    scale: float


def _standardize(points: Floats) -> _Standardized:
    """Centre and scale sorted, distinct points, (n, 2), and keep some at evenly spaced ranks."""
    centre = points.mean(axis=0)
    squared_distances = np.sum((points - centre) ** 2, axis=1)
    scale = float(np.sqrt(squared_distances.mean())) or 1.0
    ranks = np.linspace(0, len(points) - 1, min(len(points), _MOST_KNOTS))
    kept = points[np.round(ranks).astype(np.intp)]
    return _Standardized((kept - centre) / scale, centre, scale)


def _check_knots(knots: Floats, size: int, label: str) -> None:
    if len(knots) < size:
        advice = f"The largest that works is k={len(knots)}."
        if len(knots) <= _PLANE:
            advice = "Enter the places as a factor."
        verb = "are taken at no more than" if len(knots) == _MOST_KNOTS else "have only"
        raise ValueError(
            f"In {label}, the coordinates {verb} {count(len(knots), 'distinct point')}, fewer "
            f"than k={size}. {advice}"
        )
    length, width = np.linalg.svd(knots - knots.mean(axis=0), compute_uv=False)
    if width < _ON_A_LINE * length:
        raise ValueError(
            f"In {label}, all {count(len(knots), 'distinct point')} lie on a line. Use a smooth "
            "of one coordinate or, if the two have different units, te()."
        )


def _warn_of_unlike_units(knots: Floats, label: str) -> None:
    narrow, wide = np.sort(np.ptp(knots, axis=0))
    if wide > _UNLIKE_UNITS * narrow:
        warn(
            f"In {label}, one coordinate has {wide / narrow:,.0f} times the range of the other, "
            "so the smooth can hardly bend along the second. A thin plate needs both in one unit: "
            "convert them, or use te().",
            SpecificationWarning,
        )


def _radial(points: Floats, knots: Floats) -> Floats:
    """``r**2 log(r)`` of the distance from each point to each knot, of shape (points, knots)."""
    squares = cdist(points, knots, "sqeuclidean")
    values = np.log(np.maximum(squares, np.finfo(float).tiny))
    values *= squares
    values /= 2
    return np.asarray(values)


def _plane(points: Floats) -> Floats:
    return np.column_stack([np.ones(len(points)), points])


def _leading_eigenpairs(matrix: Floats, size: int) -> tuple[Floats, Floats]:
    """The `size` eigenvalues that are largest in absolute value, and their eigenvectors."""
    wanted = size + _SPARE_EIGENPAIRS
    if wanted <= _LANCZOS_SHARE * len(matrix):
        # A fixed start makes the fit repeat exactly.
        start = np.random.default_rng(0).standard_normal(len(matrix))
        values, vectors = eigsh(matrix, wanted, v0=start)
    else:
        values, vectors = np.linalg.eigh(matrix)
    largest = np.argsort(-np.abs(values), kind="stable")[:size]
    return values[largest], vectors[:, largest]


def _bending_functions(knots: Floats, size: int) -> tuple[Floats, Floats]:
    """The combinations of the radial functions that are kept, and their penalty.

    Let E hold the radial functions at the knots, and T the plane there. Take the `size` leading
    eigenpairs (d, U) of E, and Z spanning the null space of ``T.T @ U``. Then the functions are
    ``e(p) @ U @ Z``, and their penalty is ``Z.T @ diag(d) @ Z``. Z is chosen to make that diagonal.

    Parameters
    ----------
    knots : ndarray of shape (n, 2)
    size : int
        k.

    Returns
    -------
    weights : ndarray of shape (n, k - 3)
        ``U @ Z``.
    energies : ndarray of shape (k - 3,)
        The diagonal of the penalty.
    """
    values, vectors = _leading_eigenpairs(_radial(knots, knots), size)
    allowed = complement(vectors.T @ _plane(knots))
    energies, rotation = np.linalg.eigh((allowed.T * values) @ allowed)
    weights = vectors @ allowed @ rotation
    # An eigenvector's sign is arbitrary, and would otherwise change with the rounding errors.
    largest = np.abs(weights).argmax(axis=0)
    return weights * np.sign(weights[largest, np.arange(len(largest))]), energies


@saved("thin_plate", "knots centre scale weights energies")
@dataclass(frozen=True, eq=False)
class ThinPlate(Basis):
    """The smoothest k - 3 combinations of ``r**2 log(r)`` about the knots, then 1, x and y.

    Attributes
    ----------
    knots : ndarray of shape (n, 2)
        Distinct points of the data, as ``(point - centre) / scale``.
    centre : ndarray of shape (2,)
    scale : float
    weights : ndarray of shape (n, k - 3)
        The combinations.
    energies : ndarray of shape (k - 3,)
        The bending energy of each, which is the diagonal of the penalty.
    """

    knots: Floats
    centre: Floats
    scale: float
    weights: Floats
    energies: Floats

    dimension: ClassVar[int] = 2
    arguments: ClassVar[frozenset[str]] = SPLINE_ARGUMENTS - {"knots"}

    @classmethod
    def learn(cls, request: BasisRequest) -> "ThinPlate":
        """Centre the radial functions on the distinct points, and keep ``k`` functions."""
        size = request.size(at_least=_PLANE + 1, default=_DEFAULT_SIZE)
        knots, centre, scale = request.of_distinct_points(_standardize)
        _check_knots(knots, size, request.label)
        _warn_of_unlike_units(knots, request.label)
        weights, energies = _bending_functions(knots, size)
        return cls(knots, centre, scale, weights, energies)

    @property
    def size(self) -> int:
        return len(self.energies) + _PLANE

    def basis(self, x: Floats) -> Floats:
        # Patients often share the coordinates of their district. Each point is computed once.
        distinct, places = np.unique(x[:, 0] + 1j * x[:, 1], return_inverse=True)
        points = (np.column_stack([distinct.real, distinct.imag]) - self.centre) / self.scale
        bending = np.empty((len(points), len(self.energies)))
        for first in range(0, len(points), _CHUNK_POINTS):
            chunk = slice(first, first + _CHUNK_POINTS)
            bending[chunk] = _radial(points[chunk], self.knots) @ self.weights
        return np.hstack([bending, _plane(points)])[places]

    def penalties(self, allowed: Floats) -> DiagonalPenalties:
        # Rounding can leave the energy of two knots that nearly coincide below zero.
        energies = np.maximum(self.energies, np.finfo(float).eps * self.energies.max())
        diagonal = np.pad(energies / energies.mean(), (0, _PLANE))
        return DiagonalPenalties(allowed, diagonal[None])

    @property
    def kinks(self) -> Floats:
        return np.zeros(0)

    def grid(self, points: int) -> Floats:
        axes = np.linspace(self.knots.min(axis=0), self.knots.max(axis=0), points).T
        mesh = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        return self.centre + self.scale * mesh

    def covers(self, x: Floats) -> Bools:
        tree = KDTree(self.knots)
        distances, _ = tree.query((x - self.centre) / self.scale)
        # A knot's nearest knot is itself, so its neighbour is the second nearest.
        spacings, _ = tree.query(self.knots, k=[2])
        return np.asarray(distances <= max(_REACH, np.median(spacings)))
