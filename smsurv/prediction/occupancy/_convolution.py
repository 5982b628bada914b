"""Piecewise polynomials of time, and their convolutions with the distribution of a stay."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from smsurv._types import Bools, Floats, Ints
from smsurv.hazard._panels import gauss_legendre, panel_nodes, pieces
from smsurv.prediction._dual import Dual

# Nodes per panel. Eight follow an exponential over two of its means to seven digits.
NODES = 8
# Two meshes cut a convolution into shorter pieces, which need fewer.
_NODES_PER_PIECE = 6
# Edges closer than this share of their size are one.
_SAME_EDGE = 1e-9
# A kink within this share of a panel from its middle is the better place to cut it.
_NEAR_MIDDLE = 0.4
# From values at the nodes of [-1, 1] to the Legendre coefficients of their polynomial.
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(gauss_legendre(NODES)[0], NODES - 1))
_TO_INTEGRAL = legendre.legint(_TO_LEGENDRE, lbnd=-1)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Panels from 0, on which a function is the polynomial through its values at N Gauss nodes."""

    edges: Floats

    @classmethod
    def of(cls, cuts: Floats, length: float) -> "Mesh":
        """The panels into which some cuts divide (0, length)."""
        edges = np.unique([0, *cuts[(cuts > 0) & (cuts < length)], length])
        has_room = np.diff(edges) > _SAME_EDGE * edges[1:]
        return cls(edges[np.append(has_room, True)])

    @cached_property
    def nodes(self) -> Floats:
        """The nodes, in order, of shape (N,)."""
        nodes, _ = panel_nodes(self.edges[:-1], self.edges[1:], NODES)
        return nodes.ravel()

    def halved(self, panels: Bools, kinks: Floats) -> "Mesh":
        """The same with some panels cut in two: at a kink near the middle, or else right there."""
        cuts = []
        for lower, upper in zip(self.edges[:-1][panels], self.edges[1:][panels], strict=True):
            middle = (lower + upper) / 2
            near = kinks[np.abs(kinks - middle) < _NEAR_MIDDLE * (upper - lower)]
            cuts.append(near[np.argmin(np.abs(near - middle))] if len(near) else middle)
        return Mesh(np.sort(np.append(self.edges, cuts)))

    def roughness(self, values: Floats) -> Floats:
        """The integral that each panel's polynomial may have wrong, of shape (..., panels).

        That is its width times its two top Legendre coefficients. `values` has the shape (..., N).
        """
        by_panel = values.reshape(*values.shape[:-1], -1, NODES)
        return np.abs(by_panel @ _TO_LEGENDRE[-2:].T).sum(axis=-1) * np.diff(self.edges)

    def _locate(self, times: Floats) -> tuple[Ints, Floats]:
        """Each time's panel, and its place there on [-1, 1]."""
        panels = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self.edges) - 2)
        return panels, 2 * (times - self.edges[panels]) / np.diff(self.edges)[panels] - 1

    def interpolation(self, times: Floats) -> sparse.csr_array:
        """The matrix from values at the nodes to those at `times`, of shape (times, N)."""
        panels, places = self._locate(times)
        weights = legendre.legvander(places, NODES - 1) @ _TO_LEGENDRE
        columns = NODES * panels[:, None] + np.arange(NODES)
        pointers = NODES * np.arange(len(times) + 1)
        shape = (len(times), len(self.nodes))
        return sparse.csr_array((weights.ravel(), columns.ravel(), pointers), shape)

    def integration(self, times: Floats) -> Floats:
        """The matrix from values at the nodes to their integrals from 0, of shape (times, N)."""
        lower = self.edges[:-1]
        widths = np.diff(self.edges)
        shares = np.clip((times[:, None] - lower) / widths, 0, 1)
        weights = legendre.legvander(2 * shares - 1, NODES) @ _TO_INTEGRAL
        weights = np.where(shares[..., None] > 0, weights * widths[:, None] / 2, 0)
        return weights.reshape(len(times), -1)


def _first_halves(ends: Floats, near: Mesh, far: Mesh) -> tuple[Ints, Floats, Floats]:
    """Gauss points x on each (0, end / 2), between the edges of x and those of ``end - x``.

    Returns each point's end, the point, and its weight.
    """
    own_edges = np.broadcast_to(near.edges, (len(ends), len(near.edges)))
    cuts = np.hstack([own_edges, ends[:, None] - far.edges])
    owners, lower, upper = pieces(np.zeros(len(ends)), ends / 2, cuts)
    points, weights = panel_nodes(lower, upper, _NODES_PER_PIECE)
    return np.repeat(owners, _NODES_PER_PIECE), points.ravel(), weights.ravel()


class ConvolutionRule:
    """A rule for integrals over the entries v and the sojourns d with ``v + d = u``, for some u.

    Each half of such a line is laid out from its own end, so that v and d keep their digits where
    they are tiny, and where a Weibull intensity is infinite.

    Parameters
    ----------
    ends : ndarray of shape (U,)
        The times u.
    entry_mesh, sojourn_mesh : Mesh
        The integrand is smooth between their edges.

    Attributes
    ----------
    ends, entries, sojourns : ndarray of shape (points,)
        Each point's u, v and d.
    """

    def __init__(self, ends: Floats, entry_mesh: Mesh, sojourn_mesh: Mesh) -> None:
        early, entries, early_weights = _first_halves(ends, entry_mesh, sojourn_mesh)
        late, sojourns, late_weights = _first_halves(ends, sojourn_mesh, entry_mesh)
        self._count = len(ends)
        self._owners = np.append(early, late)
        self._weights = np.append(early_weights, late_weights)
        self.ends = ends[self._owners]
        self.entries = np.append(entries, ends[late] - sojourns)
        self.sojourns = np.append(ends[early] - entries, sojourns)
        self.at_entries = entry_mesh.interpolation(self.entries)
        self.at_sojourns = sojourn_mesh.interpolation(self.sojourns)

    def point_matrix(self, values: Floats) -> sparse.csc_array:
        """The matrix, (U, points), from a function to its integrals with these point values."""
        pointers = np.arange(len(values) + 1)
        shape = (self._count, len(values))
        return sparse.csc_array((self._weights * values, self._owners, pointers), shape)

    def _spread(self, interpolation: sparse.csr_array) -> sparse.csc_array:
        """The matrix that adds each point's value to its line's entries for a mesh's N nodes."""
        points, nodes = interpolation.shape
        places = np.repeat(self._owners, NODES) * nodes + interpolation.indices
        weights = np.repeat(self._weights, NODES) * interpolation.data
        shape = (self._count * nodes, points)
        return sparse.csc_array((weights, places, interpolation.indptr), shape)

    @cached_property
    def _over_entries(self) -> sparse.csc_array:
        return self._spread(self.at_entries)

    @cached_property
    def _over_sojourns(self) -> sparse.csc_array:
        return self._spread(self.at_sojourns)

    def entry_matrix(self, values: Floats) -> Floats:
        """The matrix, (U, N), from a function of v to its integrals with these point values."""
        return (self._over_entries @ values).reshape(self._count, -1)

    def sojourn_matrix(self, values: Floats) -> Floats:
        """As `entry_matrix`, for a function of d at the nodes of the sojourns."""
        return (self._over_sojourns @ values).reshape(self._count, -1)


@dataclass(frozen=True, eq=False)
class Convolution:
    """The map from a rate of entry e to the integrals of ``e(v) k(v, d)`` along a rule's lines.

    Attributes
    ----------
    kernel : Dual of shape (size, points)
        k at the rule's points or, if `tabulated`, at the nodes of its mesh of sojourns. A kernel
        that does not depend on v is tabulated, which needs a hundredth of the values.
    """

    rule: ConvolutionRule
    kernel: Dual
    tabulated: bool

    @cached_property
    def matrix(self) -> Floats:
        """The map, from e at the N nodes of the entries, of shape (size, U, N)."""
        rule = self.rule
        matrices = []
        for values in self.kernel.value:
            at_points = rule.at_sojourns @ values if self.tabulated else values
            matrices.append(rule.entry_matrix(at_points))
        return np.stack(matrices)

    def kernel_gradient(self, rate: Floats) -> Floats:
        """The integrals' gradients, (size, U, width), with the rate, (size, N), held fixed."""
        rule = self.rule
        gradients = []
        for of_row, slopes in zip(rate, self.kernel.gradient, strict=True):
            at_points = rule.at_entries @ of_row
            if self.tabulated:
                gradients.append(rule.sojourn_matrix(at_points) @ slopes)
            else:
                gradients.append(rule.point_matrix(at_points) @ slopes)
        return np.stack(gradients)

    def __call__(self, rate: Dual) -> Dual:
        """The integrals, of shape (size, U), for a rate of shape (size, N)."""
        gradient = self.matrix @ rate.gradient
        if gradient.size:
            gradient += self.kernel_gradient(rate.value)
        return Dual((self.matrix @ rate.value[..., None])[..., 0], gradient)
