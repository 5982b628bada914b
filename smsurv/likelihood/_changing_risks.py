"""Relative risks that change with time, without an array of rows by times.

Row i has the relative risk ``exp(local[i] @ functions[k])`` at the k-th time. Over a stretch of
time, that is a short sum of products of a row's part and a time's, which the sweeps over the risk
sets can take. The sum is exact if the rows, or the times of the stretch, are of few kinds.
Otherwise it interpolates between a few of those times, and a stretch is halved until that is
accurate.

In the shapes, D is the number of time functions, K that of the times, and r that of the products.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import lu

from smsurv._ext.risksets import add_risk_sums, add_time_sums
from smsurv._types import Floats, Ints
from smsurv.hazard._features import contiguous
from smsurv.likelihood._risk_sets import Members, RiskSets

# The most products in a stretch. With fewer, the stretches are so many that the sweeps cost more.
_MOST_PRODUCTS = 16
# The relative error allowed at the extreme rows. It leaves a margin of ten for the others.
_TOLERANCE = 1e-10
# Where a log risk moves by more than this, so few products never reach the tolerance.
_WIDEST_RANGE = 6.0
# The extreme rows are sought over this many parts of a stretch.
_SEARCHED_PARTS = 4
# This many rows are enough to see that a continuous covariate has too many values.
_SAMPLED_ROWS = 100
# The exponential of this is still a double.
_LARGEST_EXPONENT = 700


class _Kinds(NamedTuple):
    """The distinct rows of a matrix, and the place of each of its rows among them."""

    distinct: Floats
    codes: Ints

    def indicators(self, rows: Ints | slice = slice(None)) -> Floats:
        return np.eye(len(self.distinct)).take(self.codes[rows], axis=0)


def _few_kinds(matrix: Floats) -> _Kinds | None:
    """The kinds of the rows of a matrix, or None if they are too many."""
    sampled = matrix[:: len(matrix) // _SAMPLED_ROWS + 1]
    if len(np.unique(sampled.sum(axis=1))) > _MOST_PRODUCTS:
        return None
    codes = np.full(len(matrix), -1)
    examples = []
    for code in range(_MOST_PRODUCTS):
        example = matrix[codes.argmin()]
        examples.append(example)
        codes[(matrix == example).all(axis=1)] = code
        if codes.min() >= 0:
            return _Kinds(np.array(examples), codes)
    return None


def _lagrange_weights(points: Floats) -> tuple[Ints, Floats]:
    """Nodes among some points, and the weights, (K, r), that interpolate a polynomial from them.

    Elimination with pivoting picks Leja's nodes, which spread as Chebyshev's do as far as the
    points allow.
    """
    half_width = np.ptp(points) / 2 or 1.0
    scaled = (points - points.min()) / half_width - 1
    order, lower, _ = lu(chebvander(scaled, _MOST_PRODUCTS - 1), p_indices=True)
    nodes = np.argsort(order)[:_MOST_PRODUCTS]
    return nodes, lower[order] @ np.linalg.inv(lower[:_MOST_PRODUCTS])


def _halfway(log_risks: Floats) -> int:
    """The place by which some log risks, (K, rows), have made half their moves. It is not 0."""
    travelled = np.cumsum(np.abs(np.diff(log_risks, axis=0)).max(axis=1))
    return int(np.searchsorted(travelled, travelled[-1] / 2)) + 1


class Stretch(NamedTuple):
    """The times ``begin:end``, and their parts of the products.

    Attributes
    ----------
    factor : ndarray of shape (end - begin, r)
    anchors : ndarray of shape (r, D) or None
        The time functions at which a row's parts are its risks. None if a row has one part, in
        the place of its kind.
    """

    begin: int
    end: int
    factor: Floats
    anchors: Floats | None


@dataclass(frozen=True, eq=False)
class ChangingRisks:
    """The relative risks of some rows at some times.

    Attributes
    ----------
    local : ndarray of shape (rows, D)
        Each row's coefficients of the time functions.
    functions : ndarray of shape (K, D)
        The time functions, in order of time. The first is the constant.
    first, last : ndarray of shape (rows,)
        A row's risks are needed only at the times ``first:last``. An extreme row that leaves early
        then does not shorten the later stretches.
    """

    local: Floats
    functions: Floats
    first: Ints
    last: Ints

    @classmethod
    def throughout(cls, local: Floats, functions: Floats) -> "ChangingRisks":
        """The risks of every row at every time."""
        first = np.zeros(len(local), dtype=np.intp)
        return cls(local, functions, first, first + len(functions))

    @cached_property
    def _row_kinds(self) -> _Kinds | None:
        """Rows are of one kind if their risks keep the same ratio."""
        return _few_kinds(self.local[:, 1:])

    @cached_property
    def _mean_functions(self) -> Floats:
        """About these, both parts of a kind's product stay in the range of a double."""
        return self.functions.mean(axis=0)

    def _extreme_rows(self, begin: int, end: int) -> Ints:
        """The rows needed in a stretch whose risks move most, up or down, over some part of it."""
        needed = np.flatnonzero((self.first < end) & (self.last > begin))
        if not len(needed):
            return needed
        directions = np.eye(self.functions.shape[1])[1:]
        if len(directions) > 1:
            places = np.linspace(begin, end - 1, _SEARCHED_PARTS + 1).astype(int)
            directions = np.vstack([directions, np.diff(self.functions[places], axis=0)])
        moves = directions @ self.local.take(needed, axis=0).T
        return needed[np.union1d(moves.argmin(axis=1), moves.argmax(axis=1))]

    def _overflows(self, rows: Ints, begin: int, log_risks: Floats) -> bool:
        """Whether any of these log risks, from the time `begin` on, is needed and too large."""
        places = begin + np.arange(len(log_risks))[:, None]
        needed = (self.first[rows] <= places) & (places < self.last[rows])
        return not np.all(log_risks[needed] < _LARGEST_EXPONENT)

    def _interpolated(self, begin: int, end: int, log_risks: Floats) -> Stretch | None:
        """One stretch, if it holds the `log_risks` of the extreme rows, (end - begin, rows)."""
        ranges = np.ptp(log_risks, axis=0)
        if ranges.max() > _WIDEST_RANGE:
            return None
        # With one covariate or one time function, every log change is a multiple of the widest. The
        # changes are then smooth in it, even where they are not smooth in time.
        log_changes = log_risks - log_risks[0]
        nodes, weights = _lagrange_weights(log_changes[:, ranges.argmax()])
        changes = np.exp(log_changes)
        if np.abs(weights @ changes[nodes] / changes - 1).max() > _TOLERANCE:
            return None
        return Stretch(begin, end, weights, self.functions[begin + nodes])

    @cached_property
    def stretches(self) -> list[Stretch]:
        """Stretches that hold, once, every time at which a row is needed."""
        n_times = len(self.functions)
        if self._row_kinds is not None:
            deviations = (self.functions - self._mean_functions)[:, 1:]
            return [Stretch(0, n_times, np.exp(deviations @ self._row_kinds.distinct.T), None)]
        stretches = []
        pending = [(0, n_times)]
        while pending:
            begin, end = pending.pop()
            time_kinds = _few_kinds(self.functions[begin:end])
            if time_kinds is not None:
                stretches.append(Stretch(begin, end, time_kinds.indicators(), time_kinds.distinct))
                continue
            rows = self._extreme_rows(begin, end)
            if not len(rows):
                continue
            log_risks = self.functions[begin:end] @ self.local[rows].T
            if self._overflows(rows, begin, log_risks):
                return [Stretch(0, n_times, np.full((n_times, 1), np.nan), self.functions[:1])]
            stretch = self._interpolated(begin, end, log_risks)
            if stretch is None:
                middle = begin + _halfway(log_risks)
                pending += [(middle, end), (begin, middle)]
            else:
                stretches.append(stretch)
        return stretches

    def scale(self, stretch: Stretch, rows: Ints) -> Floats:
        """Some rows' parts of the products of a stretch, of shape (rows, r)."""
        local = self.local.take(rows, axis=0)
        if stretch.anchors is None:
            assert self._row_kinds is not None
            return self._row_kinds.indicators(rows) * np.exp(local @ self._mean_functions)[:, None]
        log_risks = local @ stretch.anchors.T
        return np.exp(log_risks, out=log_risks)

    def running_sums(self, values: Floats, ends: Ints) -> Floats:
        """For each row, the sums of ``relative risk * values`` over the times before some places.

        Parameters
        ----------
        values : ndarray of shape (K, c)
        ends : ndarray of shape (rows, T), or (1, T) if the rows share them

        Returns
        -------
        ndarray of shape (rows, T, c)
        """
        rows = np.arange(len(self.local))
        sums = np.zeros((len(rows), ends.shape[1], values.shape[1]))
        for stretch in self.stretches:
            begin, end, factor, _ = stretch
            running = np.zeros((len(factor) + 1, factor.shape[1], values.shape[1]))
            np.cumsum(factor[:, :, None] * values[begin:end, None], axis=0, out=running[1:])
            at_ends = running[np.clip(ends, begin, end) - begin]
            scale = self.scale(stretch, rows)
            if len(ends) == 1:
                sums += np.tensordot(scale, at_ends[0], (1, 1))
            else:
                sums += np.einsum("ir,itrc->itc", scale, at_ends)
        return sums


@dataclass(frozen=True, eq=False)
class ChangingRiskSets(RiskSets):
    """Risk sets in which each weight is multiplied by its row's relative risk at the time.

    The weights of the `members` are single products, as all are but those from a Cox model.

    Attributes
    ----------
    local, functions : ndarray
        As in `ChangingRisks`, at the distinct event times of all the strata.
    ranks : ndarray of shape (K,)
        The place of each event time among those.
    """

    local: Floats
    functions: Floats
    ranks: Ints

    @classmethod
    def around(
        cls, sets: RiskSets, local: Floats, functions: Floats, ranks: Ints
    ) -> "ChangingRiskSets":
        """The same members and events."""
        plain = (sets.size, sets.grid, sets.members, sets.events, sets.places, sets.sizes)
        return cls(*plain, local, functions, ranks)

    @cached_property
    def risks(self) -> ChangingRisks:
        """The relative risks of the members, while they are at risk."""
        first = np.full(self.size, len(self.functions))
        last = np.zeros(self.size, dtype=np.intp)
        for members in self.members:
            np.minimum.at(first, members.rows, self.ranks[members.first])
            np.maximum.at(last, members.rows, self.ranks[members.last - 1] + 1)
        return ChangingRisks(self.local, self.functions, first, last)

    def _sweeps(self) -> Iterator[tuple[Ints, Members]]:
        """The event times of each stretch, and its members. Only one set is in memory at a time."""
        for stretch in self.risks.stretches:
            inside = (self.ranks >= stretch.begin) & (self.ranks < stretch.end)
            places = np.flatnonzero(inside)
            inside_before = np.append(0, np.cumsum(inside))
            changes = stretch.factor.take(self.ranks[places] - stretch.begin, axis=0)
            steps = np.arange(len(places))
            for members in self.members:
                first = inside_before[members.first]
                last = inside_before[members.last]
                kept = np.flatnonzero(first < last)
                rows = members.rows[kept]
                scale = self.risks.scale(stretch, rows)
                scale *= members.scale[kept]
                factor = changes * members.factor[members.steps[places]]
                yield places, Members(rows, scale, first[kept], last[kept], factor, steps)

    def risk_sums(self, risk: Floats, values: Floats) -> Floats:
        """As in `RiskSets`."""
        values = contiguous(values)
        sums = np.zeros((len(self.grid), values.shape[1]))
        for places, members in self._sweeps():
            of_stretch = np.zeros((len(places), values.shape[1]))
            add_risk_sums(of_stretch, values, risk, *members.arguments)
            sums[places] += of_stretch
        return sums

    def time_sums(self, values: Floats) -> Floats:
        """As in `RiskSets`."""
        sums = np.zeros((self.size, values.shape[1]))
        for places, members in self._sweeps():
            add_time_sums(sums, contiguous(values[places]), *members.arguments)
        return sums
