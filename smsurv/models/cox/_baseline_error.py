"""The error of a step baseline that is left once the coefficients are given.

It is carried by standard normal coefficients, the noise, which follow the raw ones. A cumulative
hazard has a few loadings within its own stratum; the error says what these are, and how they map
to the noise. In the shapes, K is the number of event times.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import betainc

from smsurv._saved import saved
from smsurv._types import Floats, Ints
from smsurv.likelihood._partial import Baseline
from smsurv.likelihood._risk_sets import EventTimes
from smsurv.solver._linalg import covariance_root

# A stratum's event times fall into at most this many bins, which sets the size of a gradient.
_MOST_BINS = 128
# The most bins over all the strata, beyond one each. Correlated ones need a square matrix.
_MOST_INDEPENDENT = 4096
MOST_CORRELATED = 1024
# The bridges of bins this far apart share a coefficient. No single value's variance is changed.
_BRIDGES = 8
# Graded bins grow as the square of their distance from an end, to under twice the mean length.
_FLATNESS = 3

# For new rows of one stratum whose relative risks change with time. It takes a running sum over the
# event times, the places in the stratum at which the bins begin and end, and whether to square the
# risks. It gives the sums of the risks times the increments, of shape (rows, T, bins).
BinSums = Callable[[Floats, Ints, bool], Floats]


def _bin_count(grid: EventTimes, n_strata: int, most_in_all: int) -> int:
    most_times = int(np.bincount(grid.strata).max())
    return min(max(most_in_all // n_strata, 1), _MOST_BINS, most_times)


def _per_stratum(values: Floats, grid: EventTimes) -> "pd.api.typing.SeriesGroupBy":
    return pd.Series(values).groupby(grid.strata)


def read_by_row(grid: EventTimes, running: Floats, strata: Ints, times: Floats) -> Floats:
    """Running sums at `times`, of shape (rows, T), in each row's stratum."""
    return grid.read(running, times, np.broadcast_to(strata[:, None], times.shape))


@dataclass(frozen=True, eq=False)
class IndependentError:
    """Independent increments, as a likelihood gives: one coefficient per bin of event times.

    A value's loading on a bin is the root of the variance that it takes from the bin. So the
    variance of every cumulative hazard is exact; only covariances within one bin are rounded.
    """

    baseline: Baseline
    n_strata: int

    @cached_property
    def width(self) -> int:
        """The number of a value's loadings."""
        return _bin_count(self.baseline.grid, self.n_strata, _MOST_INDEPENDENT)

    @property
    def noise(self) -> int:
        """The number of standard normal coefficients."""
        return self.width * self.n_strata

    @cached_property
    def variance(self) -> Floats:
        """The variance at each event time. An interpolated one may dip, and is levelled."""
        return _per_stratum(self.baseline.variance, self.baseline.grid).cummax().to_numpy()

    @cached_property
    def _bin_edges(self) -> Floats:
        """The variance at the edges of each stratum's bins."""
        bounds = self.baseline.grid.bounds(self.n_strata)
        times_before = np.diff(bounds)[:, None] * np.arange(self.width + 1) // self.width
        return np.where(times_before > 0, self.variance[bounds[:-1, None] + times_before - 1], 0)

    def loadings(self, strata: Ints, start: Floats, times: Floats) -> Floats:
        """The loadings of the cumulative hazards over (start, times], of shape (rows, T, width)."""
        grid = self.baseline.grid
        edges = self._bin_edges[strata][:, None]
        lower = read_by_row(grid, self.variance, strata, start)[..., None]
        upper = read_by_row(grid, self.variance, strata, times)[..., None]
        taken = np.minimum(upper, edges[..., 1:]) - np.maximum(lower, edges[..., :-1])
        return np.sqrt(np.maximum(taken, 0))

    def changing_loadings(self, stratum: int, bin_sums: BinSums) -> Floats:
        """The loadings of sums of increments, each multiplied by its relative risk."""
        n_times = np.diff(self.baseline.grid.bounds(self.n_strata))[stratum]
        edges = n_times * np.arange(self.width + 1) // self.width
        return np.sqrt(np.maximum(bin_sums(self.variance, edges, True), 0))

    def _columns(self, stratum: int) -> slice:
        return slice(stratum * self.width, (stratum + 1) * self.width)

    def add_gradient(
        self, gradient: Floats, rows: Ints | slice, loadings: Floats, stratum: int
    ) -> None:
        """Add one stratum's loadings, (rows, ..., width), to those rows of a noise gradient."""
        gradient[rows, ..., self._columns(stratum)] += loadings

    def moves(self, noise: Floats, stratum: int) -> Floats:
        """What one stratum's loadings multiply, (draws, width), for some draws of the noise."""
        return noise[:, self._columns(stratum)]


@dataclass(frozen=True, eq=False)
class Bins:
    """Each stratum's event times, cut into at most `count` runs.

    Attributes
    ----------
    places : ndarray of shape (K,)
        The bin of each event time, within its stratum.
    """

    grid: EventTimes
    n_strata: int
    count: int
    places: Ints

    @classmethod
    def graded(cls, grid: EventTimes, n_strata: int) -> "Bins":
        """As many bins, but the shortest at both ends, where a single jump matters most."""
        count = _bin_count(grid, n_strata, MOST_CORRELATED)
        bounds = grid.bounds(n_strata)
        lengths = np.diff(bounds)[:, None]
        # Each bin has one time. The others are spread by a curve that is flat at both ends.
        numbers = np.arange(count)
        spread = np.maximum(lengths - count, 0) * betainc(_FLATNESS, _FLATNESS, numbers / count)
        firsts = bounds[:-1, None] + np.minimum(numbers, lengths) + spread.astype(np.intp)
        codes = np.searchsorted(firsts.ravel(), np.arange(len(grid)), "right") - 1
        return cls(grid, n_strata, count, codes % count)

    @classmethod
    def of(cls, grid: EventTimes, n_strata: int) -> "Bins":
        """The bins of a `CorrelatedError`, of equal length."""
        count = _bin_count(grid, n_strata, MOST_CORRELATED)
        bounds = grid.bounds(n_strata)
        ranks = np.arange(len(grid)) - bounds[grid.strata]
        lengths = np.diff(bounds)[grid.strata]
        return cls(grid, n_strata, count, ranks * np.minimum(count, lengths) // lengths)

    def __len__(self) -> int:
        return self.n_strata * self.count

    @cached_property
    def codes(self) -> Ints:
        """The bin of each event time, among those of all the strata."""
        return self.grid.strata * self.count + self.places

    def clock(self, jump_variances: Floats) -> Floats:
        """Each time's bin, plus the share of the bin's `jump_variances` that has come by then."""
        usable = np.isfinite(jump_variances) & (jump_variances > 0)
        so_far = pd.Series(np.where(usable, jump_variances, 1)).groupby(self.codes).cumsum()
        shares = so_far / so_far.groupby(self.codes).transform("last")
        return self.places + shares.to_numpy()


def correlated_noise(n_strata: int, bins: int) -> int:
    """The noise of a `CorrelatedError`, which is known before the error is computed."""
    return n_strata * min(bins, _BRIDGES) + min(n_strata * bins, MOST_CORRELATED)


@saved("correlated_error", "grid variance clock root clusters")
@dataclass(frozen=True, eq=False)
class CorrelatedError:
    """Increments that clusters tie together, within a stratum and between strata.

    The increments D of the bins have their full covariance. At the share u of bin j, the error is::

        scale(t) * (D[0] + ... + D[j - 1] + u D[j] + sd(D[j]) bridge(u))

    The Brownian bridges are independent of all else, and the scale, which is near 1, makes the
    variance exact at every event time. It need not rise with time.

    Attributes
    ----------
    variance : ndarray of shape (K,)
    clock : ndarray of shape (K,)
        ``j + u`` at each event time.
    root : ndarray of shape (strata, bins, r)
        A root of the covariance of D.
    clusters : ndarray of shape (strata,)
        The number of clusters that each stratum's error rests on.
    """

    grid: EventTimes
    variance: Floats
    clock: Floats
    root: Floats
    clusters: Ints

    @property
    def _bins(self) -> int:
        return self.root.shape[1]

    @property
    def _bridges(self) -> int:
        return min(self._bins, _BRIDGES)

    @property
    def width(self) -> int:
        """The number of a value's loadings: on the bins, then on the bridges."""
        return self._bins + self._bridges

    @property
    def noise(self) -> int:
        """The number of standard normal coefficients: those of the bridges, then of `root`."""
        return correlated_noise(len(self.root), self._bins)

    @cached_property
    def _bin_variances(self) -> Floats:
        return np.sum(self.root**2, axis=2)

    def _bin_and_share(self, clock: Floats) -> tuple[Ints, Floats]:
        bins = np.minimum(clock.astype(np.intp), self._bins - 1)
        return bins, clock - bins

    @cached_property
    def unscaled_variance(self) -> Floats:
        """The variance at each event time if the scale were 1. It is exact where a bin ends."""
        earlier = np.cumsum(self.root, axis=1) - self.root
        of_earlier = np.sum(earlier**2, axis=2)
        added = 2 * np.sum(earlier * self.root, axis=2) + self._bin_variances
        bins, shares = self._bin_and_share(self.clock)
        return of_earlier[self.grid.strata, bins] + shares * added[self.grid.strata, bins]

    @cached_property
    def _scale(self) -> Floats:
        unscaled = np.where(self.unscaled_variance > 0, self.unscaled_variance, np.inf)
        return np.sqrt(np.maximum(self.variance, 0) / unscaled)

    def _bin_loadings(self, strata: Ints, times: Floats) -> Floats:
        clock = read_by_row(self.grid, self.clock, strata, times)
        scale = read_by_row(self.grid, self._scale, strata, times)
        return scale[..., None] * np.clip(clock[..., None] - np.arange(self._bins), 0, 1)

    def _bridge_at(self, strata: Ints, times: Floats) -> tuple[Ints, Floats, Floats]:
        """The bin of each time, and the factors ``u`` and ``1 - u`` times ``scale * sd(D[j])``.

        The covariance of a bridge at two times is the first factor of the earlier time, times the
        second factor of the later.
        """
        bins, shares = self._bin_and_share(read_by_row(self.grid, self.clock, strata, times))
        scale = read_by_row(self.grid, self._scale, strata, times)
        size = scale * np.sqrt(self._bin_variances[strata[:, None], bins])
        return bins, size * shares, size * (1 - shares)

    def loadings(self, strata: Ints, start: Floats, times: Floats) -> Floats:
        """The loadings of the cumulative hazards over (start, times], of shape (rows, T, width)."""
        on_bins = self._bin_loadings(strata, times) - self._bin_loadings(strata, start)
        first_bin, first_past, first_left = self._bridge_at(strata, start)
        last_bin, last_past, last_left = self._bridge_at(strata, times)
        covariance = np.where(first_bin == last_bin, first_past * last_left, 0)
        bridges = np.arange(self._bridges)
        at_start = first_bin[..., None] % self._bridges == bridges
        at_end = last_bin[..., None] % self._bridges == bridges
        variances = np.where(at_end, (last_past * last_left - 2 * covariance)[..., None], 0)
        variances += np.where(at_start, (first_past * first_left)[..., None], 0)
        return np.concatenate([on_bins, np.sqrt(np.maximum(variances, 0))], axis=2)

    def changing_loadings(self, stratum: int, bin_sums: BinSums) -> Floats:
        """The loadings of sums of increments, each multiplied by its relative risk r.

        With the scale taken as 1, the loading on a bin is the sum of ``r du``. The bin's bridge
        adds the variance ``var(D) (sum(r**2 du) - sum(r du)**2)``.

        Parameters
        ----------
        stratum : int
        bin_sums : BinSums

        Returns
        -------
        ndarray of shape (rows, T, width)
        """
        first, end = self.grid.bounds(len(self.root))[stratum : stratum + 2]
        edges = np.searchsorted(self.clock[first:end], np.arange(self._bins + 1), "right")
        on_bins = bin_sums(self.clock, edges, False)
        variances = self._bin_variances[stratum] * (bin_sums(self.clock, edges, True) - on_bins**2)
        bridge_of_bin = np.eye(self._bridges)[np.arange(self._bins) % self._bridges]
        return np.concatenate([on_bins, np.sqrt(np.maximum(variances @ bridge_of_bin, 0))], axis=2)

    def _columns(self, stratum: int) -> tuple[slice, slice]:
        """The places in the noise of the columns of `root`, and of a stratum's bridges."""
        all_bridges = len(self.root) * self._bridges
        of_root = slice(all_bridges, all_bridges + self.root.shape[2])
        return of_root, slice(stratum * self._bridges, (stratum + 1) * self._bridges)

    def add_gradient(
        self, gradient: Floats, rows: Ints | slice, loadings: Floats, stratum: int
    ) -> None:
        """Add one stratum's loadings, (rows, ..., width), to those rows of a noise gradient."""
        of_root, of_bridges = self._columns(stratum)
        on_bins = loadings[..., : self._bins]
        gradient[rows, ..., of_root] += np.tensordot(on_bins, self.root[stratum], 1)
        gradient[rows, ..., of_bridges] += loadings[..., self._bins :]

    def moves(self, noise: Floats, stratum: int) -> Floats:
        """What one stratum's loadings multiply, (draws, width), for some draws of the noise."""
        of_root, of_bridges = self._columns(stratum)
        return np.hstack([noise[:, of_root] @ self.root[stratum].T, noise[:, of_bridges]])

    def on_grid(self, grid: EventTimes) -> "CorrelatedError":
        """The same error at the times of `grid` alone, which are the same in each stratum."""
        n_strata = len(self.root)
        strata = np.arange(n_strata)
        times = grid.times.reshape(n_strata, -1)
        n_times = times.shape[1]
        loadings = (self._bin_loadings(strata, times) @ self.root).reshape(len(grid), -1)
        covariance = loadings @ loadings.T

        bins, past, left = self._bridge_at(strata, times)
        same_bin = bins[:, :, None] == bins[:, None, :]
        bridges = np.where(same_bin, past[:, :, None] * left[:, None, :], 0)
        bridges = np.triu(bridges) + np.triu(bridges, 1).transpose(0, 2, 1)
        covariance.reshape(n_strata, n_times, n_strata, n_times)[strata, :, strata] += bridges

        root = covariance_root(covariance)
        largest = np.argsort(-np.sum(root**2, axis=0))[:MOST_CORRELATED]
        increments = np.diff(root[:, largest].reshape(n_strata, n_times, -1), axis=1, prepend=0)
        clock = np.tile(np.arange(1.0, n_times + 1), n_strata)
        return CorrelatedError(grid, np.diag(covariance), clock, increments, self.clusters)


BaselineError = IndependentError | CorrelatedError
