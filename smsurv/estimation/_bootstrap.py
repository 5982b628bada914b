"""The bootstrap over clusters, for every model."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from tqdm import tqdm

from smsurv._messages import count, warn
from smsurv._types import Floats, Ints
from smsurv.estimation._options import whole_number
from smsurv.solver._passes import thread_count

# From each row's number of copies to some estimates, or None if the refit failed.
Refit = Callable[[Floats], Floats | None]


def _replicates(
    refit: Refit, clusters: Ints, seeds: list[np.random.SeedSequence]
) -> list[Floats | None]:
    size, found = clusters.max() + 1, []
    for seed in seeds:
        copies = np.bincount(np.random.default_rng(seed).integers(size, size=size), minlength=size)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                found.append(refit(copies[clusters].astype(float)))
            except (ValueError, np.linalg.LinAlgError):
                found.append(None)
    return found


@dataclass(eq=False)
class Bootstrap:
    """Draws whole clusters with replacement, as weights on the frozen design."""

    clusters: Ints
    n_boot: int
    seed: Any
    n_jobs: int | None
    disp: bool
    failed: int = 0

    @classmethod
    def of(
        cls, clusters: Ints, cov_kwds: Mapping[str, Any], n_jobs: int | None, disp: bool
    ) -> "Bootstrap":
        n_boot, seed = (
            whole_number("n_boot", cov_kwds.get("n_boot", 200), 2),
            cov_kwds.get("seed", 0),
        )
        if isinstance(seed, np.random.Generator):
            seed = seed.integers(2**63)
        try:
            entropy = np.random.SeedSequence(seed).entropy
        except (TypeError, ValueError):
            raise ValueError(
                f"seed must be a whole number, not below 0, or a numpy Generator; it is {seed!r}."
            ) from None
        return cls(clusters, n_boot, entropy, n_jobs, disp)

    def run(self, refit: Refit) -> Iterator[Floats]:
        """The estimates of the refits that succeed. Each has its own seed, whatever runs it."""
        seeds, jobs = (
            np.random.SeedSequence(self.seed).spawn(self.n_boot),
            thread_count(self.n_jobs or 1),
        )
        step = 1 if jobs == 1 else -(-self.n_boot // (8 * jobs))
        tasks = (
            delayed(_replicates)(refit, self.clusters, seeds[i : i + step])
            for i in range(0, self.n_boot, step)
        )
        self.failed = 0
        with tqdm(total=self.n_boot, desc="bootstrap", disable=not self.disp) as bar:
            for batch in Parallel(jobs, return_as="generator", max_nbytes=None)(tasks):
                self.failed += sum(found is None for found in batch)
                bar.update(len(batch))
                yield from (found for found in batch if found is not None)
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
