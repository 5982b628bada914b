"""Passes over the blocks of a likelihood."""

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from smsurv._ext.products import add_rows
from smsurv._types import Floats, Ints
from smsurv.likelihood._block import Block
from smsurv.solver._workers import Workers

# The most numbers that the clusters' scores may take at once, which is 128 MiB.
CLUSTER_SUMS = 2**24

# A start is fitted to a few blocks, if they are so small a part of the sample that the fit costs
# less than the passes that it saves. With over 40 times their rows, it would be too far off.
_THINNED_BLOCKS = 4
_FEWEST_BLOCKS_TO_THIN = 50
_LONGEST_STRIDE = 40


def _thinning_stride(block_count: int) -> int | None:
    """A start is fitted to ``blocks[::stride]``, or to nothing if this is None."""
    if block_count < _FEWEST_BLOCKS_TO_THIN:
        return None
    return min(math.ceil(block_count / _THINNED_BLOCKS), _LONGEST_STRIDE)


def with_spread_sample(blocks: Sequence[Ints]) -> Sequence[Ints]:
    """Exchange independent rows among blocks, so that `Likelihood.thinned` is a fair sample.

    The rows may be sorted by anything. So they are cut into short runs, and the blocks that a start
    is fitted to get a random row of each run. The other blocks keep the rest, in order.
    """
    stride = _thinning_stride(len(blocks))
    if stride is None:
        return blocks
    rows = np.concatenate(blocks)
    sampled_blocks = len(blocks[::stride])
    run_count = sum(len(block) for block in blocks[::stride])
    edges = np.arange(run_count + 1) * len(rows) // run_count
    drawn = np.random.default_rng(0).integers(edges[:-1], edges[1:])

    spread = np.array_split(np.delete(rows, drawn), len(blocks) - sampled_blocks)
    for number, block in enumerate(np.array_split(rows[drawn], sampled_blocks)):
        spread.insert(number * stride, block)
    return spread


def add_up(results: Iterable[Any]) -> Any:
    """Sum numbers, arrays or tuples of them, in order, so that threads cannot change the sum."""
    total: Any = None
    for result in results:
        if total is None:
            total = result
        elif isinstance(result, tuple):
            total = tuple(so_far + term for so_far, term in zip(total, result, strict=True))
        else:
            total = total + result
    return total


class Likelihood:
    """A log-likelihood that is a sum over blocks.

    Parameters
    ----------
    blocks : sequence of Block
        Independent parts of the sample.
    workers : Workers
        The threads that evaluate them.

    Attributes
    ----------
    analytic : bool
        Whether every block gives the derivatives of its information.
    """

    def __init__(self, blocks: Sequence[Block], workers: Workers) -> None:
        self.blocks = blocks
        self.workers = workers
        self.analytic = all(block.analytic for block in blocks)

    def on(self, workers: Workers) -> Self:
        """The same likelihood, run by other threads."""
        likelihood = copy.copy(self)
        likelihood.workers = workers
        return likelihood

    def thinned(self) -> "Likelihood | None":
        """A few evenly spread blocks, for a cheap start, or None unless there are many."""
        stride = _thinning_stride(len(self.blocks))
        return None if stride is None else Likelihood(self.blocks[::stride], self.workers)

    def each(self, method: str, *arguments: Any) -> Iterator[Any]:
        """The result of one of the blocks' methods, for each block in turn."""
        return self.workers.map(lambda block: getattr(block, method)(*arguments), self.blocks)

    def total(self, method: str, *arguments: Any) -> Any:
        """The sum over the blocks of one of their methods."""
        return add_up(self.each(method, *arguments))

    def score_products(self, raw: Floats, clusters: Ints | None) -> Floats:
        """The sum over clusters of ``U U'``, where U is the sum of a cluster's scores.

        Parameters
        ----------
        raw : ndarray of shape (p,)
            The raw coefficients.
        clusters : ndarray of shape (nobs,) or None
            A code for each row of the sample. None makes each independent unit a cluster.

        Returns
        -------
        ndarray of shape (p, p)
        """
        if clusters is not None:
            return self._cluster_products(raw, clusters)

        def unit_products(block: Block) -> Floats:
            _, scores = block.scores(raw)
            return scores.T @ scores

        return add_up(self.workers.map(unit_products, self.blocks))

    def _cluster_products(self, raw: Floats, clusters: Ints) -> Floats:
        """`score_products` for clusters, which are summed one range of codes at a time.

        The first pass reads every block and notes which codes it holds. Later passes read only
        the blocks that reach into their range.
        """
        cluster_count = clusters.max() + 1
        range_size = max(CLUSTER_SUMS // len(raw), 1)
        lowest_code = dict.fromkeys(self.blocks, 0)
        highest_code = dict.fromkeys(self.blocks, cluster_count - 1)
        products = np.zeros((len(raw), len(raw)))
        for start in range(0, cluster_count, range_size):
            stop = min(start + range_size, cluster_count)
            blocks = [
                block
                for block in self.blocks
                if lowest_code[block] < stop and highest_code[block] >= start
            ]
            cluster_scores = np.zeros((stop - start, len(raw)))
            block_scores = Likelihood(blocks, self.workers).each("scores", raw)
            for block, (positions, scores) in zip(blocks, block_scores, strict=True):
                codes = clusters[positions]
                lowest_code[block] = codes.min()
                highest_code[block] = codes.max()
                in_range = (codes >= start) & (codes < stop)
                places = (codes[in_range] - start).astype(np.intp)
                add_rows(cluster_scores, places, np.ones(len(places)), scores[in_range])
            products += cluster_scores.T @ cluster_scores
        return products
