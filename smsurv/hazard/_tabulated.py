"""The quadrature of time functions of any form, by evaluating them at the nodes.

The moments are simply the distinct entries of ``h b b'``, integrated. The intervals are taken in
chunks, whose functions fit in the processor's cache. Functions that depend on the row, such as
``s(dose * t)``, are kept up to a fixed size and evaluated anew in every pass beyond it, so
memory does not grow with the nodes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from smsurv._ext.quadrature import node_products
from smsurv._types import Floats, Ints
from smsurv.hazard._features import contiguous, group_sums, triangle
from smsurv.hazard._pairs import Pair
from smsurv.hazard._panels import panel_nodes
from smsurv.hazard._rows import FactoredDesign, ImplicitTable, Moments
from smsurv.hazard._rules import Integral, TimeFunctions, interval_rows
from smsurv.hazard._values import Values

# Bytes of functions of time alone that a rule may keep between passes over the data. They are
# needed only on the two ends of each interval.
CACHE_BYTES = 400 * 2**20
# Functions of the row too are needed on every panel. Only a small sample's can be kept.
MIXED_CACHE_BYTES = 64 * 2**20
# A chunk has about this many values of the functions: enough to repay evaluating the expressions.
CHUNK_VALUES = 2**18


@dataclass(frozen=True, eq=False)
class PackedTable(ImplicitTable):
    """The table of moments that are the upper triangle of the matrix, packed row by row."""

    depth: int

    def __len__(self) -> int:
        return self.depth * (self.depth + 1) // 2

    def _places(self, pair: Pair) -> Ints:
        """The moment that each of a pair's products is."""
        return pair.pick(triangle(self.depth).places[None])[0]

    def sum_rows(
        self, rows: FactoredDesign, pairs: Sequence[Pair], values: Floats, weights: Floats
    ) -> list[Floats]:
        return [pair.sum_rows(values.take(self._places(pair), axis=1), weights) for pair in pairs]

    def tilt(self, rows: FactoredDesign, pairs: Sequence[Pair], matrix: Floats) -> Floats:
        forms = np.hstack([pair.forms(pair.fold(matrix)) for pair in pairs])
        places = np.concatenate([self._places(pair) for pair in pairs])
        return contiguous(group_sums(forms.T, places, len(self)).T)


class _Nodes(NamedTuple):
    """The time functions, of shape (panels, depth, nodes), and the weights, (panels, nodes)."""

    functions: Floats
    weights: Floats


class _Chunk(NamedTuple):
    """How some intervals are made up of the rule's whole panels, and of pieces of their own.

    Interval i belongs to row ``owners[i]``. It holds the panels from ``first_panel[i]`` up to
    ``end_panel[i]``, and the pieces from ``piece_bounds[i]`` up to ``piece_bounds[i + 1]``.
    `piece_nodes` is either the nodes of the pieces, or a function that makes them.
    """

    owners: Ints
    first_panel: Ints
    end_panel: Ints
    piece_bounds: Ints
    piece_nodes: _Nodes | Callable[[], _Nodes]


class TabulatedRule:
    """Gauss-Legendre sums with the time functions evaluated at the nodes.

    Whole panels share their nodes among the rows, unless the functions depend on the row.
    """

    def __init__(self, functions: TimeFunctions, depth: int, cuts: Floats, nodes: int) -> None:
        self.functions = functions
        self.depth = depth
        self.cuts = cuts
        self.nodes = nodes
        self.table = PackedTable(depth)
        self._bytes_left = MIXED_CACHE_BYTES if functions.mixed else CACHE_BYTES
        shared_cuts = cuts[:1] if functions.mixed else cuts
        self._panels = self._tabulate(shared_cuts[:-1], shared_cuts[1:], None, None)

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
        return _Nodes(self.functions.at_nodes(times, covariates, index), weights)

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
        owners = interval_rows(rows, index)
        first, last = self._whole_panels(start, stop)
        if self.functions.mixed:
            interval, lower, upper = self.functions.pieces(
                rows.covariates, owners, start, stop, self.cuts
            )
        else:
            interval, lower, upper = self._end_pieces(start, stop, first, last)
        piece_bounds = np.searchsorted(interval, np.arange(len(start) + 1))

        chunks = []
        for begin, end in pairwise(self._chunk_edges(piece_bounds)):
            bounds = piece_bounds[begin : end + 1]
            part = slice(bounds[0], bounds[-1])
            nodes = self._piece_nodes(lower[part], upper[part], rows, owners[interval[part]])
            whole_panels = (first[begin:end], last[begin:end])
            chunks.append(_Chunk(owners[begin:end], *whole_panels, bounds - bounds[0], nodes))
        return partial(self._integrate, rows, index, chunks)

    def _chunk_edges(self, piece_bounds: Ints) -> Ints:
        """The first interval of each chunk, and the number of intervals. There is always one."""
        chunk = piece_bounds[:-1] * (self.depth * self.nodes) // CHUNK_VALUES
        return np.concatenate([[0], 1 + np.flatnonzero(np.diff(chunk)), [len(chunk)]])

    def _piece_nodes(
        self, lower: Floats, upper: Floats, rows: FactoredDesign, owners: Ints
    ) -> _Nodes | Callable[[], _Nodes]:
        """The nodes of some pieces if they are to be kept, and else a function that makes them."""
        tabulate = partial(self._tabulate, lower, upper, rows.covariates, owners)
        weights = self._panels.weights
        bytes_needed = weights.itemsize * len(lower) * (self.depth + 1) * weights.shape[1]
        if bytes_needed > self._bytes_left:
            return tabulate
        self._bytes_left -= bytes_needed
        return tabulate()

    def _chunk_sums(self, chunk: _Chunk, local: Floats, order: int, tilt: Floats | None) -> Floats:
        """The sums over the nodes, with a row per interval."""
        nodes = chunk.piece_nodes if isinstance(chunk.piece_nodes, _Nodes) else chunk.piece_nodes()
        return node_products(
            local,
            chunk.owners,
            chunk.first_panel,
            chunk.end_panel,
            self._panels.functions,
            self._panels.weights,
            chunk.piece_bounds,
            nodes.functions,
            nodes.weights,
            tilt,
            order == 2,
        )

    def _integrate(
        self,
        rows: FactoredDesign,
        index: Ints | None,
        chunks: Sequence[_Chunk],
        local: Floats,
        order: int = 2,
        tilt: Floats | None = None,
        linear_tilt: Floats | None = None,
    ) -> Values:
        if linear_tilt is not None:
            tilt = np.zeros((len(local), len(self.table))) if tilt is None else tilt.copy()
            tilt[:, : self.depth] += linear_tilt
        sums = np.vstack([self._chunk_sums(chunk, local, order, tilt) for chunk in chunks])
        # The packed triangle of b b' starts with its first row, which is b, and that with 1.
        gradient = contiguous(sums[:, : self.depth])
        moments = Moments(sums, self.table) if order == 2 else None
        return Values(rows, index, sums[:, 0].copy(), gradient, moments)
