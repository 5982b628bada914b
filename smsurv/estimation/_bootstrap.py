"""The bootstrap over clusters, for every model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from tqdm import tqdm

from smsurv._messages import collecting, count, warn
from smsurv._types import Floats, Ints
from smsurv.estimation._options import FitOptions, whole_number
from smsurv.estimation._problem import Problem
from smsurv.estimation._solution import Solution
from smsurv.likelihood._block import Block
from smsurv.likelihood._laws import SMALLEST_VARIANCE
from smsurv.solver._estimate import estimate
from smsurv.solver._passes import Likelihood
from smsurv.solver._workers import thread_count, workers

DEFAULT_REFITS = 200
# Each process takes this many batches of refits, which bounds the results held at once.
_BATCHES_PER_JOB = 8

# From each row's number of copies to some estimates, or None if the refit failed.
Replicate = Callable[[Floats], Floats | None]


def _replicates(
    replicate: Replicate, clusters: Ints, seeds: Sequence[np.random.SeedSequence]
) -> list[Floats | None]:
    n_clusters = clusters.max() + 1
    estimates = []
    for seed in seeds:
        drawn = np.random.default_rng(seed).integers(n_clusters, size=n_clusters)
        copies = np.bincount(drawn, minlength=n_clusters)[clusters].astype(float)
        # The filters of the warnings module are shared by all threads, and so are left alone.
        with collecting(), np.errstate(all="ignore"):
            try:
                estimates.append(replicate(copies))
            except (ValueError, np.linalg.LinAlgError):
                estimates.append(None)
    return estimates


def _entropy(seed: Any) -> Any:
    if isinstance(seed, np.random.Generator):
        seed = seed.integers(2**63)
    try:
        return np.random.SeedSequence(seed).entropy
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be a whole number, not below 0, or a numpy Generator; it is {seed!r}."
        ) from None


@dataclass(eq=False)
class Bootstrap:
    """Draws whole clusters with replacement, as weights on the frozen design."""

    clusters: Ints
    n_boot: int
    entropy: Any
    n_jobs: int | None
    disp: bool
    failed: int = 0

    @classmethod
    def of(cls, problem: Problem, clusters: Ints | None, options: FitOptions) -> "Bootstrap":
        """The bootstrap that ``cov_kwds`` asks for. With no `clusters`, it draws rows."""
        n_boot = whole_number("n_boot", options.cov_kwds.get("n_boot", DEFAULT_REFITS), 2)
        entropy = _entropy(options.cov_kwds.get("seed", 0))
        if clusters is None:
            clusters = np.arange(len(problem.rows))
        return cls(clusters, n_boot, entropy, options.n_jobs, options.disp)

    def _batches(self, replicate: Replicate) -> Iterator[list[Floats | None]]:
        """The refits, in order. Each has its own seed, whatever runs it."""
        seeds = np.random.SeedSequence(self.entropy).spawn(self.n_boot)
        jobs = thread_count(self.n_jobs or 1)
        if jobs == 1:
            for seed in seeds:
                yield _replicates(replicate, self.clusters, [seed])
            return
        size = -(-self.n_boot // (_BATCHES_PER_JOB * jobs))
        tasks = [
            delayed(_replicates)(replicate, self.clusters, seeds[first : first + size])
            for first in range(0, self.n_boot, size)
        ]
        # Not every backend of joblib can yield results as they come, so they run in rounds.
        with Parallel(jobs, max_nbytes=None) as parallel:
            for first in range(0, len(tasks), jobs):
                yield from parallel(tasks[first : first + jobs])

    def run(self, replicate: Replicate) -> Iterator[Floats]:
        """The estimates of the refits that succeed."""
        self.failed = 0
        with tqdm(total=self.n_boot, desc="bootstrap", disable=not self.disp) as bar:
            for batch in self._batches(replicate):
                succeeded = [estimates for estimates in batch if estimates is not None]
                self.failed += len(batch) - len(succeeded)
                bar.update(len(batch))
                yield from succeeded
        if self.n_boot - self.failed < 2:
            raise ValueError(
                f"{self.failed} of the {self.n_boot} bootstrap refits failed, so there is no "
                "covariance. Simplify the model, or use cov_type='cluster'."
            )
        if self.failed:
            warn(f"The {self.describe()}. The covariance may be too small.", ConvergenceWarning)

    def describe(self) -> str:
        return (
            f"bootstrap over {count(self.clusters.max() + 1, 'cluster')} had {self.n_boot} refits, "
            f"of which {self.failed} failed"
        )


class Refit(NamedTuple):
    """The working parameters of a fit to resampled rows, and its likelihood."""

    params: Floats
    blocks: Sequence[Block]


def refit(problem: Problem, solution: Solution, copies: Floats) -> Refit | None:
    """Fit so many copies of each row, choosing the smoothing again. None if that fails."""
    options = solution.options
    original = solution.estimate
    blocks = problem.blocks(solution.nodes, problem.rows.weights * copies)
    with workers() as pool:
        fitted = estimate(
            Likelihood(blocks, pool),
            solution.coordinates,
            original.params,
            options.criterion,
            options.smoothing,
            options.maxiter,
        )
    newly_unbounded = fitted.unbounded & ~original.unbounded
    if fitted.failure or newly_unbounded.any():
        return None
    return Refit(fitted.params, blocks)


def _refitted_params(problem: Problem, solution: Solution, copies: Floats) -> Floats | None:
    resampled = refit(problem, solution, copies)
    return None if resampled is None else resampled.params


def in_sorted_order(refits: Floats) -> Floats:
    """The refits, of shape (refits, p), no longer in the order of their seeds.

    The seeds say which clusters each refit drew, so that order could disclose a cluster's effect.
    """
    return refits[np.argsort(refits.sum(axis=1), kind="stable")]


class Resampling(NamedTuple):
    """The working parameters of the refits, (refits, p), their covariance, and that in words."""

    refits: Floats
    covariance: Floats
    note: str


def resample(problem: Problem, solution: Solution) -> Resampling:
    """Run the bootstrap that the options of a solution ask for."""
    bootstrap = Bootstrap.of(problem, solution.clusters, solution.options)
    refits = np.array(list(bootstrap.run(partial(_refitted_params, problem, solution.lean()))))
    moves = refits - solution.estimate.params
    # A variance moves on its own scale: its logarithm would be far away on the boundary.
    log_variances = solution.coordinates.lower == np.log(SMALLEST_VARIANCE)
    is_free = solution.estimate.free[log_variances]
    moves[:, log_variances] = np.expm1(moves[:, log_variances]) * is_free
    covariance = np.atleast_2d(np.cov(moves, rowvar=False))
    return Resampling(in_sorted_order(refits), covariance, f"the {bootstrap.describe()}")
