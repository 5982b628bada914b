"""The errors of a step baseline under a sandwich, and by the bootstrap.

Both regress the baseline on the coefficients, over the clusters or over the refits. The regression
gives the slopes, and what it leaves is the baseline's own error. In the shapes, K is the number of
event times and G that of the clusters.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.estimation._bootstrap import Bootstrap, refit
from smsurv.estimation._problem import Problem
from smsurv.estimation._solution import Solution
from smsurv.hazard._features import group_sums
from smsurv.likelihood._block import Block
from smsurv.likelihood._jump_influence import JumpInfluence
from smsurv.likelihood._partial import Baseline, PartialBlock
from smsurv.likelihood._partial_frailty import FrailtyPartialBlock
from smsurv.likelihood._risk_sets import EventTimes, RiskSets
from smsurv.models.cox._baseline_error import MOST_CORRELATED, Bins, CorrelatedError
from smsurv.models.cox._steps import StepBaseline
from smsurv.models.cox._time_terms import varies_in_time
from smsurv.solver._linalg import covariance_root
from smsurv.solver._workers import serial_blas

# A regression on p coefficients needs twice as many refits, and this many more.
_SPARE_REFITS = 10
# The influences are taken for this many sums of jumps at a time, which bounds the memory.
_COLUMNS_AT_ONCE = 16
# With too many strata for a square matrix, their covariances come from this many random sums of
# the clusters. An average over strata then has its baseline's error to about 3%.
_RANDOM_SUMS = 512
# A direction of the coefficients with a smaller relative spread holds only rounding error.
_NO_SPREAD = 1e-7
# Likewise an increment of the baseline whose variance is below this share of its square.
_NO_VARIANCE = 1e-12


def as_partial(block: Block) -> PartialBlock | FrailtyPartialBlock:
    """The block of a risk-set model, under its own type."""
    assert isinstance(block, PartialBlock | FrailtyPartialBlock)
    return block


def fitted_sets(problem: Problem, solution: Solution) -> RiskSets:
    """The risk sets under the rows' own weights."""
    block = as_partial(problem.blocks(solution.nodes)[0])
    return block.sets if isinstance(block, PartialBlock) else block.plain.sets


def cluster_of_rows(problem: Problem, solution: Solution) -> Ints:
    """The cluster of each row. Without clusters, each row is its own."""
    return np.arange(len(problem.rows)) if solution.clusters is None else solution.clusters


def _increments(grid: EventTimes, running: Floats) -> Floats:
    """The inverse of `EventTimes.running`, for one value per time."""
    same_stratum = np.diff(grid.strata, prepend=-1) == 0
    return running - np.where(same_stratum, np.roll(running, 1), 0)


def _raw_slopes(solution: Solution, slopes: Floats) -> Floats:
    """Slopes in the working parameters, (K, p), as slopes in the raw coefficients."""
    # The first raw column is the constant, which moves nothing.
    to_working = np.linalg.pinv(solution.coordinates.to_raw[1:], 1e-15)
    return np.pad(slopes @ to_working, ((0, 0), (1, 0)))


def _clusters_by_stratum(sets: RiskSets, clusters: Ints, n_strata: int) -> tuple[Ints, bool]:
    """The number of clusters at risk in each stratum, and whether no cluster is in two."""
    rows = np.concatenate([members.rows for members in sets.members])
    firsts = np.concatenate([members.first for members in sets.members])
    pairs = np.unique(clusters[rows] * n_strata + sets.grid.strata[firsts])
    nested = bool(np.all(np.diff(pairs // n_strata) > 0))
    return np.bincount(pairs % n_strata, minlength=n_strata), nested


def _bins(problem: Problem, steps: StepBaseline) -> Bins:
    """With effects that vary in time, no exact variance corrects the interpolation within a bin."""
    cut = Bins.graded if varies_in_time(problem.hazards[None].design) else Bins.of
    return cut(steps.baseline.grid, len(steps.strata))


def _with_error(
    steps: StepBaseline,
    bins: Bins,
    sets: RiskSets,
    clusters: Ints,
    slopes: Floats,
    variance: Floats | None,
    root: Floats,
) -> StepBaseline:
    """The baseline with new slopes and a correlated error.

    Parameters
    ----------
    steps : StepBaseline
    bins : Bins
    sets : RiskSets
    clusters : ndarray of shape (strata,)
        The number of clusters in each stratum.
    slopes : ndarray of shape (K, raw)
    variance : ndarray of shape (K,) or None
        The variance given the coefficients. None interpolates it between the ends of the bins.
    root : ndarray of shape (strata * bins, r)
        A root of the covariance of the bins' increments, given the coefficients.

    Returns
    -------
    StepBaseline
    """
    fitted = steps.baseline
    # Within a bin, the error grows as it would if the events were independent.
    shares = sets.sizes / sets.totals[sets.places]
    squared_jumps = _increments(fitted.grid, fitted.cumhaz) ** 2
    clock = bins.clock(squared_jumps * np.bincount(sets.places, shares**2))
    root = root.reshape(bins.n_strata, bins.count, -1)
    error = CorrelatedError(fitted.grid, fitted.variance, clock, root, clusters)
    variance = np.maximum(error.unscaled_variance if variance is None else variance, 0)
    return replace(
        steps,
        baseline=replace(fitted, slopes=slopes, variance=variance),
        correlated=replace(error, variance=variance),
    )


@dataclass(frozen=True, eq=False)
class _ClusterInfluence:
    """The matrix P of the clusters' influences on the bins' increments, known by its products."""

    influence: JumpInfluence
    clusters: Ints
    bins: Bins

    def by_bin(self, by_time: Floats) -> Floats:
        return group_sums(by_time, self.bins.codes, len(self.bins))

    def on_jumps(self, multipliers: Floats) -> Floats:
        """The jumps' moves, (K, c), for multipliers of the clusters, (G, c)."""
        return self.influence.on_jumps(multipliers.take(self.clusters, axis=0))

    def _square_times_indicators(self, codes: Ints, n_codes: int) -> Floats:
        """``P' P`` times the indicators of some sets of bins, which `codes` give by event time."""
        columns = []
        for first in range(0, n_codes, _COLUMNS_AT_ONCE):
            indicators = codes[:, None] == np.arange(first, min(first + _COLUMNS_AT_ONCE, n_codes))
            of_rows = self.influence.of_rows(indicators.astype(float))
            of_clusters = group_sums(of_rows, self.clusters, self.clusters.max() + 1)
            columns.append(self.by_bin(self.on_jumps(of_clusters)))
        return np.hstack(columns)

    def square(self, apart: bool) -> Floats:
        """``P' P``. If no cluster reaches two strata, they are `apart`, and share their sweeps."""
        bins = self.bins
        if not apart:
            return self._square_times_indicators(bins.codes, len(bins))
        blocks = self._square_times_indicators(bins.places, bins.count)
        same_stratum = np.kron(np.eye(bins.n_strata), np.ones((bins.count, bins.count)))
        return np.tile(blocks, bins.n_strata) * same_stratum

    def random_root(self, moves: Floats) -> Floats:
        """A root of ``P' P`` from random sums of the clusters, less their regression on `moves`."""
        generator = np.random.default_rng(0)
        columns = []
        for _ in range(_RANDOM_SUMS // _COLUMNS_AT_ONCE):
            signs = generator.choice([-1.0, 1.0], (len(moves), _COLUMNS_AT_ONCE))
            columns.append(self.by_bin(self.on_jumps(signs - moves @ (moves.T @ signs))))
        return np.hstack(columns) / np.sqrt(_RANDOM_SUMS)


def sandwich_baseline(
    problem: Problem, solution: Solution, covariance: Floats, steps: StepBaseline
) -> StepBaseline:
    """The baseline of a Cox model with the errors of a sandwich.

    Cluster g moves the coefficients by ``d[g] = V U[g]``, and the cumulative hazard by
    ``psi[g](t) + slopes(t) d[g]``. With C the coefficients' covariance and ``k = sum(psi d)``::

        new slopes = slopes + k inv(C)        variance given them = sum(psi**2) - k inv(C) k'

    If C is the plain sandwich, the whole variance is the sum of the clusters' squared moves.

    Parameters
    ----------
    problem : Problem
    solution : Solution
    covariance : ndarray of shape (p, p)
        C, of the working parameters.
    steps : StepBaseline
        As the likelihood gives it.

    Returns
    -------
    StepBaseline
    """
    block = as_partial(problem.blocks(solution.nodes)[0])
    grid = steps.baseline.grid
    clusters = cluster_of_rows(problem, solution)
    bins = _bins(problem, steps)
    with serial_blas, np.errstate(all="ignore"):
        influence = _ClusterInfluence(block.jump_influence(solution.raw), clusters, bins)
        sets = influence.influence.sets
        positions, scores = block.scores(solution.raw)
        cluster_scores = group_sums(scores, clusters[positions], clusters.max() + 1)
        whitener = np.linalg.pinv(np.nan_to_num(covariance_root(covariance)), _NO_SPREAD)
        bread = solution.coordinates.to_raw @ solution.estimate.covariance
        moves = cluster_scores @ (bread @ whitener.T)

        jump_regression = influence.on_jumps(moves) if moves.size else np.zeros((len(grid), 0))
        regression = grid.running(jump_regression)
        slopes = steps.baseline.slopes + _raw_slopes(solution, regression @ whitener)
        variance = influence.influence.running_squares(clusters)
        if variance is not None:
            variance -= np.sum(regression**2, axis=1)

        counts, nested = _clusters_by_stratum(sets, clusters, bins.n_strata)
        if len(bins) > MOST_CORRELATED:
            root = influence.random_root(moves)
        else:
            explained = influence.by_bin(jump_regression)
            square = influence.square(nested) - explained @ explained.T
            # A jump with one row at risk has no variance. A root would magnify its rounding error.
            increments = influence.by_bin(_increments(grid, steps.baseline.cumhaz)[:, None])[:, 0]
            is_fixed = np.diag(square) < _NO_VARIANCE * increments**2
            square[is_fixed] = 0
            square[:, is_fixed] = 0
            root = covariance_root((square + square.T) / 2)
        return _with_error(steps, bins, sets, counts, slopes, variance, root)


def _moves(problem: Problem, solution: Solution, fitted: Baseline, copies: Floats) -> Floats | None:
    """How far a refit moves the working parameters, then the baseline at each event time."""
    resampled = refit(problem, solution, copies)
    if resampled is None:
        return None
    baseline = as_partial(resampled.blocks[0]).baseline(solution.coordinates.raw(resampled.params))
    cumhaz = baseline.grid.read(baseline.cumhaz, fitted.grid.times, fitted.grid.strata)
    return np.concatenate([resampled.params - solution.estimate.params, cumhaz - fitted.cumhaz])


def bootstrap_baseline(problem: Problem, solution: Solution, steps: StepBaseline) -> StepBaseline:
    """The baseline with its errors from a bootstrap.

    Over the refits, the move y of the cumulative hazard at each event time is regressed on the
    move x of the p coefficients. Of y, only X'y, y'y and the increments of the bins are kept, so
    there is no array of refits by event times.

    Parameters
    ----------
    problem : Problem
    solution : Solution
    steps : StepBaseline
        As the likelihood gives it.

    Returns
    -------
    StepBaseline
    """
    fitted = steps.baseline
    grid = fitted.grid
    bins = _bins(problem, steps)
    size = len(solution.coordinates)

    def by_bin(running: Floats) -> Floats:
        return np.bincount(bins.codes, _increments(grid, running), len(bins))

    xy = np.zeros((size + 1, len(grid)))
    yy = np.zeros(len(grid))
    x_rows = []
    bin_moves = []
    bootstrap = Bootstrap.of(problem, solution.clusters, solution.options)
    for moves in bootstrap.run(partial(_moves, problem, solution, fitted)):
        y = moves[size:]
        x_rows.append(np.append(1, moves[:size]))
        bin_moves.append(by_bin(y))
        xy += np.outer(x_rows[-1], y)
        yy += y**2

    x = np.array(x_rows)
    xx = x.T @ x
    if len(x) < 2 * size + _SPARE_REFITS:
        # Too few refits to regress on so many coefficients: keep the formula's slopes.
        slopes = fitted.slopes
        regression = np.vstack([np.zeros(len(grid)), (slopes @ solution.coordinates.to_raw).T])
        degrees = len(x)
    else:
        regression = np.linalg.lstsq(xx, xy, rcond=None)[0]
        slopes = _raw_slopes(solution, regression[1:].T)
        degrees = len(x) - size - 1
    variance = (yy - np.sum(regression * (2 * xy - xx @ regression), axis=0)) / degrees

    residuals = np.array(bin_moves) - x @ np.array([by_bin(row) for row in regression])
    if len(bins) < min(len(x), MOST_CORRELATED):
        root = covariance_root(residuals.T @ residuals / degrees)
    else:
        kept = residuals[:MOST_CORRELATED]
        root = kept.T * np.sqrt(len(x) / len(kept) / degrees)
    sets = fitted_sets(problem, solution)
    counts, _ = _clusters_by_stratum(sets, bootstrap.clusters, bins.n_strata)
    return _with_error(steps, bins, sets, counts, slopes, variance, root)
