"""Quadrature rules for a log-linear hazard over a range of time.

With ``h(t) = exp(b(t) @ local)``, a cumulative hazard and its first two derivatives in the local
coefficients are the integrals of ``h``, ``h b`` and ``h b b'``. Time is cut into panels on which
b is smooth, and each panel gets Gauss-Legendre nodes.

Splines are cubics on each panel: ``b = C @ (1, u, u**2, u**3)``, where u runs from -1 to 1 across
the panel. Then ``b b'`` has degree six, so all those integrals are fixed combinations of seven
*moments* per panel, the integrals of ``h u**j``. `PolynomialRule` computes only these, however
many time functions there are, and stores nothing at the nodes.

Other functions, such as ``log(t)`` and ``s(age + t)``, are evaluated at the nodes by
`TabulatedRule`. Its moments are simply the distinct entries of ``h b b'``, integrated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from smsurv._ext.quadrature import node_products, panel_integrals
from smsurv._types import Floats, Ints
from smsurv.hazard._features import contiguous, triangle
from smsurv.hazard._panels import gauss_legendre, panel_nodes, pieces
from smsurv.hazard._rows import FactoredDesign, Moments
from smsurv.hazard._values import Values

# Bytes of tabulated time functions that a rule may keep between passes over the data.
CACHE_BYTES = 400 * 2**20

# The powers of u in a cubic, and in the product of two cubics.
_CUBIC_TERMS = 4
_PRODUCT_TERMS = 7
# Values of u. The first four fix a cubic; the others check that the function is one.
_PROBES = np.array([-0.9, -0.38, 0.38, 0.9, -0.99, -0.65, 0.07, 0.61, 0.99])
_POWERS = np.vander(_PROBES, _CUBIC_TERMS, increasing=True)
_INTERPOLATION = np.linalg.inv(_POWERS[:_CUBIC_TERMS])
# A function is a cubic if it is within this share of its largest value, which allows for rounding.
_CUBIC_TOLERANCE = 1e-10


class TimeFunctions(Protocol):
    """The functions ``b(t)`` of a predictor. The first is the constant 1."""

    @property
    def mixed(self) -> bool:
        """Whether some depend on the row too, as ``s(age + t)`` does."""

    @property
    def singular(self) -> bool:
        """Whether some are not smooth at time zero, as ``log(t)`` is not."""

    def values(self, times: Floats, covariates: Any = None, index: Ints | None = None) -> Floats:
        """The functions at some times, for the rows `index` of `covariates`."""

    def cuts(self, lower: float, upper: float) -> Floats:
        """The times, common to all rows, at which they are not smooth."""

    def row_cuts(self, covariates: Any, index: Ints, start: Floats, stop: Floats) -> Floats:
        """The other such times in each interval, of shape (intervals, c), with NaN for none."""


class Integral(Protocol):
    """The cumulative hazards over some intervals, as a function of the local coefficients."""

    def __call__(self, local: Floats, order: int = 2, tilt: Floats | None = None) -> Values:
        """Evaluate them.

        Parameters
        ----------
        local : ndarray of shape (rows, depth)
        order : int
            The number of derivatives that are needed.
        tilt : ndarray of shape (rows, len(table)), optional
            Multiplies each row's hazard by a function of time, given by its coefficients on the
            functions that the rule's table refers to.

        Returns
        -------
        Values
            One per interval.
        """


class Rule(Protocol):
    """A way to integrate a predictor's hazard within some range of time."""

    @property
    def table(self) -> Floats:
        """The table of its `Moments`."""

    def over(
        self, rows: FactoredDesign, start: Floats, stop: Floats, index: Ints | None = None
    ) -> Integral:
        """Prepare the intervals (start, stop] of the rows `index`, by default one a row."""


def _owners(rows: FactoredDesign, index: Ints | None) -> Ints:
    """The row of each interval."""
    return np.arange(len(rows)) if index is None else contiguous(index, dtype=np.intp)


def cubic_table(functions: TimeFunctions, cuts: Floats) -> Floats | None:
    """The functions as cubics in u on each panel, found by interpolation.

    Parameters
    ----------
    functions : TimeFunctions
    cuts : ndarray of shape (panels + 1,)

    Returns
    -------
    ndarray of shape (panels, depth, 4) or None
        The coefficients of ``u**0`` to ``u**3``; None if some function is not such a cubic.
    """
    if functions.mixed or functions.singular:
        return None
    times = cuts[:-1, None] + np.diff(cuts)[:, None] * (1 + _PROBES) / 2
    values = functions.values(times.ravel()).reshape(*times.shape, -1)
    cubics = _INTERPOLATION @ values[:, :_CUBIC_TERMS]
    errors = np.abs(_POWERS @ cubics - values)
    if not np.all(errors <= _CUBIC_TOLERANCE * np.abs(values).max(axis=(0, 1))):
        return None
    # The first function is exactly the constant.
    cubics[:, :, 0] = (1, 0, 0, 0)
    return contiguous(cubics.transpose(0, 2, 1))


@dataclass(frozen=True, eq=False)
class PolynomialRule:
    """Gauss-Legendre moments of a log hazard that is a cubic on each panel.

    Attributes
    ----------
    cuts : ndarray of shape (panels + 1,)
    cubics : ndarray of shape (panels, depth, 4)
        The time functions, from `cubic_table`.
    nodes : int
        The number of nodes per panel.
    """

    cuts: Floats
    cubics: Floats
    nodes: int

    @cached_property
    def table(self) -> Floats:
        """From the moments 0 to 6 to the integrals of ``h b b'``.

        Returns
        -------
        ndarray of shape (7 * panels, depth, depth)
            Entry ``[7 * p + j, a, b]`` is the coefficient of ``u**j`` on panel p in the product
            of functions a and b: the sum over i of ``cubics[p, a, i] * cubics[p, b, j - i]``.
        """
        panels, depth, _ = self.cubics.shape
        table = np.zeros((panels, _PRODUCT_TERMS, depth, depth))
        for power in range(_CUBIC_TERMS):
            products = np.einsum("pa,pbj->pjab", self.cubics[:, :, power], self.cubics)
            table[:, power : power + _CUBIC_TERMS] += products
        return table.reshape(-1, depth, depth)

    def over(
        self, rows: FactoredDesign, start: Floats, stop: Floats, index: Ints | None = None
    ) -> Integral:
        start = contiguous(start, dtype=float)
        stop = contiguous(stop, dtype=float)
        return partial(self._integrate, rows, index, _owners(rows, index), start, stop)

    def _integrate(
        self,
        rows: FactoredDesign,
        index: Ints | None,
        owners: Ints,
        start: Floats,
        stop: Floats,
        local: Floats,
        order: int = 2,
        tilt: Floats | None = None,
    ) -> Values:
        points, weights = gauss_legendre(self.nodes, padded=True)
        gradient, sums = panel_integrals(
            local, owners, start, stop, self.cuts, self.cubics, points, weights, tilt, order == 2
        )
        # The first function is 1, so the first row of b b' is b.
        moments = None if sums is None else Moments(sums, self.table, gradient)
        return Values(rows, index, gradient[:, 0].copy(), gradient, moments)


class _Nodes(NamedTuple):
    """The time functions, of shape (panels, depth, nodes), and the weights, (panels, nodes)."""

    functions: Floats
    weights: Floats


class _Cover(NamedTuple):
    """How some intervals are made up of the rule's whole panels, and of pieces of their own.

    Interval i belongs to row ``owners[i]``. It holds the panels from ``first_panel[i]`` up to
    ``end_panel[i]``, and the pieces from ``piece_bounds[i]`` up to ``piece_bounds[i + 1]``.
    """

    owners: Ints
    first_panel: Ints
    end_panel: Ints
    piece_bounds: Ints


class TabulatedRule:
    """Gauss-Legendre sums with the time functions evaluated at the nodes.

    Whole panels share their nodes among the rows, unless the functions depend on the row.
    """

    def __init__(self, functions: TimeFunctions, depth: int, cuts: Floats, nodes: int) -> None:
        self.functions = functions
        self.depth = depth
        self.cuts = cuts
        self.nodes = nodes
        self._bytes_left = CACHE_BYTES
        shared_cuts = cuts[:1] if functions.mixed else cuts
        self._panels = self._tabulate(shared_cuts[:-1], shared_cuts[1:], None, None)

    @cached_property
    def table(self) -> Floats:
        """From a packed triangle to its symmetric matrix, of shape (entries, depth, depth)."""
        packing = triangle(self.depth)
        return np.eye(len(packing.rows))[:, packing.places]

    def _tabulate(
        self, lower: Floats, upper: Floats, covariates: Any, index: Ints | None
    ) -> _Nodes:
        """The nodes of some panels, which belong to the rows `index` of `covariates`."""
        times, weights = panel_nodes(
            lower, upper, self.nodes, graded=self.functions.singular, padded=True
        )
        panels, nodes = times.shape
        if panels == 0:
            return _Nodes(np.empty((0, self.depth, nodes)), weights)
        if index is not None:
            index = np.repeat(index, nodes)
        values = self.functions.values(times.ravel(), covariates, index)
        return _Nodes(contiguous(values.reshape(panels, nodes, -1).transpose(0, 2, 1)), weights)

    def _whole_panels(self, start: Floats, stop: Floats) -> tuple[Ints, Ints]:
        """The first and the last cut within each interval, between which panels are shared."""
        if self.functions.mixed:
            zeros = np.zeros(len(start), dtype=np.intp)
            return zeros, zeros
        first = np.minimum(np.searchsorted(self.cuts, start), len(self.cuts) - 1)
        last = np.maximum(np.searchsorted(self.cuts, stop, side="right") - 1, 0)
        return first, last

    def _end_pieces(
        self, start: Floats, stop: Floats, first: Ints, last: Ints
    ) -> tuple[Ints, Floats, Floats]:
        """What is left before and after each interval's whole panels, in the form of `pieces`."""
        head_stop = np.minimum(self.cuts[first], stop)
        tail_start = np.maximum(self.cuts[last], head_stop)
        lower = np.column_stack([start, tail_start])
        upper = np.column_stack([head_stop, stop])
        has_length = upper > lower
        interval, _ = np.nonzero(has_length)
        return interval, lower[has_length], upper[has_length]

    def over(
        self, rows: FactoredDesign, start: Floats, stop: Floats, index: Ints | None = None
    ) -> Integral:
        owners = _owners(rows, index)
        first, last = self._whole_panels(start, stop)
        if self.functions.mixed:
            row_cuts = self.functions.row_cuts(rows.covariates, owners, start, stop)
            common_cuts = np.broadcast_to(self.cuts, (len(start), len(self.cuts)))
            interval, lower, upper = pieces(start, stop, np.hstack([row_cuts, common_cuts]))
        else:
            interval, lower, upper = self._end_pieces(start, stop, first, last)
        piece_bounds = np.searchsorted(interval, np.arange(len(start) + 1))
        cover = _Cover(owners, first, last, piece_bounds)

        tabulate = partial(self._tabulate, lower, upper, rows.covariates, owners[interval])
        weights = self._panels.weights
        bytes_needed = weights.itemsize * len(lower) * (self.depth + 1) * weights.shape[1]
        if bytes_needed > self._bytes_left:
            return partial(self._integrate, rows, index, cover, tabulate)
        self._bytes_left -= bytes_needed
        return partial(self._integrate, rows, index, cover, tabulate())

    def _integrate(
        self,
        rows: FactoredDesign,
        index: Ints | None,
        cover: _Cover,
        piece_nodes: _Nodes | Callable[[], _Nodes],
        local: Floats,
        order: int = 2,
        tilt: Floats | None = None,
    ) -> Values:
        """Sum over the nodes. Those of the pieces are made anew if there was no room for them."""
        if not isinstance(piece_nodes, _Nodes):
            piece_nodes = piece_nodes()
        sums = node_products(
            local,
            cover.owners,
            cover.first_panel,
            cover.end_panel,
            self._panels.functions,
            self._panels.weights,
            cover.piece_bounds,
            piece_nodes.functions,
            piece_nodes.weights,
            tilt,
            order == 2,
        )
        # The packed triangle of b b' starts with its first row, which is b, and that with 1.
        gradient = contiguous(sums[:, : self.depth])
        moments = Moments(sums, self.table) if order == 2 else None
        return Values(rows, index, sums[:, 0].copy(), gradient, moments)
