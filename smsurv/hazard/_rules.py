"""Quadrature rules for a log-linear hazard over a range of time.

Where every time function is a cubic between cuts, the integrals of ``h b b'`` follow from seven
moments a panel and nothing is stored at the nodes. Otherwise the functions are tabulated there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from smsurv._ext.quadrature import node_products, panel_moments
from smsurv._types import Floats, Ints
from smsurv.hazard._features import contiguous, product, triangle
from smsurv.hazard._panels import gauss_legendre, panel_nodes, pieces
from smsurv.hazard._rows import FactoredDesign, Moments
from smsurv.hazard._values import Values

# Bytes of tabulated time functions that a rule may keep between passes over the data.
CACHE_BYTES = 400 * 2**20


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
        """Evaluate them, with `order` derivatives.

        `tilt` multiplies each row's hazard by a function of time, given by its coefficients on
        the functions that the rule's table refers to.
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
    return np.arange(len(rows)) if index is None else contiguous(index, dtype=np.intp)


# Four points fix a cubic; the others check that the function is one.
_PROBES = np.array([-0.9, -0.38, 0.38, 0.9, -0.99, -0.65, 0.07, 0.61, 0.99])
_POWERS = np.vander(_PROBES, 4, increasing=True)
_INTERPOLATION = np.linalg.inv(_POWERS[:4])


def cubic_table(functions: TimeFunctions, cuts: Floats) -> Floats | None:
    """The functions as cubics on each panel, of shape (panels, m, 4); None if they are not."""
    if functions.mixed or functions.singular:
        return None
    times = cuts[:-1, None] + np.diff(cuts)[:, None] * (1 + _PROBES) / 2
    values = functions.values(times.ravel()).reshape(*times.shape, -1)
    table = _INTERPOLATION @ values[:, :4]
    if not np.all(np.abs(_POWERS @ table - values) <= 1e-10 * np.abs(values).max(axis=(0, 1))):
        return None
    table[:, :, 0] = (1, 0, 0, 0)
    return contiguous(table.transpose(0, 2, 1))


@dataclass(frozen=True, eq=False)
class PolynomialRule:
    """Gauss-Legendre moments of a log hazard that is a cubic on each panel."""

    cuts: Floats
    cubics: Floats
    nodes: int

    @cached_property
    def _linear(self) -> Floats:
        """From the moments 0 to 3 to the integrals of ``h b``."""
        return contiguous(self.cubics.transpose(0, 2, 1).reshape(-1, self.cubics.shape[1]))

    @cached_property
    def table(self) -> Floats:
        """From the moments 0 to 6 to the integrals of ``h b b'``."""
        panels, depth, _ = self.cubics.shape
        table = np.zeros((panels, 7, depth, depth))
        for power in range(4):
            table[:, power : power + 4] += np.einsum(
                "pa,pbj->pjab", self.cubics[:, :, power], self.cubics
            )
        return table.reshape(-1, depth, depth)

    def over(
        self, rows: FactoredDesign, start: Floats, stop: Floats, index: Ints | None = None
    ) -> Integral:
        start, stop = contiguous(start, dtype=float), contiguous(stop, dtype=float)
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
        count = 7 if order == 2 else 4
        sums = panel_moments(
            local, owners, start, stop, self.cuts, self.cubics, points, weights, tilt, count
        )
        gradient = product(sums, self.table[:, 0] if order == 2 else self._linear)
        moments = Moments(sums, self.table, gradient) if order == 2 else None
        return Values(rows, index, gradient[:, 0].copy(), gradient, moments)


class TabulatedRule:
    """Gauss-Legendre sums with the time functions evaluated at the nodes.

    Whole panels share their nodes among the rows, unless the functions depend on the row.
    """

    def __init__(self, functions: TimeFunctions, depth: int, cuts: Floats, nodes: int) -> None:
        self.functions, self.depth, self.cuts, self.nodes = functions, depth, cuts, nodes
        self._room = CACHE_BYTES
        common = cuts[:1] if functions.mixed else cuts
        self._panels = self._tabulate(common[:-1], common[1:], None, None)

    @cached_property
    def table(self) -> Floats:
        place = triangle(self.depth)[2]
        return np.eye(place.max() + 1)[:, place]

    def _tabulate(
        self, lower: Floats, upper: Floats, covariates: Any, index: Ints | None
    ) -> tuple[Floats, Floats]:
        times, weights = panel_nodes(lower, upper, self.nodes, self.functions.singular, True)
        if not len(times):
            return np.empty((0, self.depth, times.shape[1])), weights
        index = None if index is None else np.repeat(index, times.shape[1])
        values = self.functions.values(times.ravel(), covariates, index)
        return contiguous(values.reshape(*times.shape, -1).transpose(0, 2, 1)), weights

    def _split(
        self, rows: FactoredDesign, owners: Ints, start: Floats, stop: Floats
    ) -> tuple[Ints, Ints, tuple[Ints, Floats, Floats]]:
        """Each interval's range of whole panels, and its own pieces."""
        cuts = self.cuts
        if self.functions.mixed:
            own = self.functions.row_cuts(rows.covariates, owners, start, stop)
            every = np.hstack([own, np.broadcast_to(cuts, (len(start), len(cuts)))])
            none = np.zeros(len(start), dtype=np.intp)
            return none, none, pieces(start, stop, every)
        first = np.minimum(np.searchsorted(cuts, start), len(cuts) - 1)
        last = np.maximum(np.searchsorted(cuts, stop, side="right") - 1, 0)
        head = np.minimum(cuts[first], stop)
        lower = np.column_stack([start, np.maximum(cuts[last], head)])
        upper = np.column_stack([head, stop])
        kept = upper > lower
        return first, last, (np.nonzero(kept)[0], lower[kept], upper[kept])

    def over(
        self, rows: FactoredDesign, start: Floats, stop: Floats, index: Ints | None = None
    ) -> Integral:
        owners = _owners(rows, index)
        first, last, (interval, lower, upper) = self._split(rows, owners, start, stop)
        bounds = np.searchsorted(interval, np.arange(len(start) + 1))
        own: Any = partial(self._tabulate, lower, upper, rows.covariates, owners[interval])
        size = 8 * len(lower) * (self.depth + 1) * self._panels[1].shape[1]
        if size <= self._room:
            self._room -= size
            own = own()
        return partial(self._integrate, rows, index, (owners, first, last), bounds, own)

    def _integrate(
        self,
        rows: FactoredDesign,
        index: Ints | None,
        ranges: tuple[Ints, Ints, Ints],
        bounds: Ints,
        own: tuple[Floats, Floats] | Callable[[], tuple[Floats, Floats]],
        local: Floats,
        order: int = 2,
        tilt: Floats | None = None,
    ) -> Values:
        tabulated = own() if callable(own) else own
        sums = node_products(local, *ranges, *self._panels, bounds, *tabulated, tilt, order == 2)
        moments = Moments(sums, self.table) if order == 2 else None
        return Values(rows, index, sums[:, 0].copy(), contiguous(sums[:, : self.depth]), moments)
