"""Passes over the blocks of a likelihood, on threads."""

import copy
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, Self, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from smsurv._ext.products import add_rows
from smsurv._types import Floats, Ints
from smsurv.likelihood._block import Block

Item = TypeVar("Item")
Result = TypeVar("Result")

# Beyond this many threads the interpreter's share of a pass is the limit.
_MOST_THREADS = 8
# The most numbers that the clusters' scores may take at once.
CLUSTER_SUMS = 2**24


def thread_count(n_jobs: int | None) -> int:
    """The threads to use: None for a sensible default, -1 for every core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if n_jobs is None:
        return min(cores or 1, _MOST_THREADS)
    if not isinstance(n_jobs, int | np.integer) or (n_jobs < 1 and n_jobs != -1):
        raise ValueError(f"n_jobs must be a positive integer, -1 or None, not {n_jobs!r}.")
    return (cores or 1) if n_jobs == -1 else int(n_jobs)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


class _SerialBlas:
    """Holds BLAS to one thread while any fit runs.

    Our matrices are small, and sums that do not depend on a thread count repeat exactly. The
    limit is global to the process, so fits on several threads share it.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _libraries().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


serial_blas = _SerialBlas()


def _a_few_ahead(
    pool: ThreadPoolExecutor, function: Callable[[Item], Result], items: Sequence[Item]
) -> Iterator[Result]:
    """Like ``pool.map``, but results cannot pile up, and an interrupt leaves little to wait for."""
    pending: deque[Future[Result]] = deque()
    for item in items:
        pending.append(pool.submit(function, item))
        if len(pending) > 4 * _MOST_THREADS:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


class Workers:
    """Maps a function over items, in order, and shows the progress if asked."""

    def __init__(self, pool: ThreadPoolExecutor | None = None, bar: Any = None) -> None:
        self._pool, self._bar, self.passes = pool, bar, 0

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        def quietly(item: Item) -> Result:
            # A trial step may overflow; the optimizer sees that in the result.
            with np.errstate(all="ignore"):
                return function(item)

        if self._pool is None or len(items) < 2:
            return self.track(map(quietly, items), len(items))
        return self.track(_a_few_ahead(self._pool, quietly, items), len(items))

    def track(self, results: Iterable[Result], total: int) -> Iterator[Result]:
        """Count the results of one pass on the progress bar."""
        self.passes += 1
        if self._bar is not None:
            self._bar.set_description_str(f"pass {self.passes}", refresh=False)
            self._bar.reset(total)
        for result in results:
            if self._bar is not None:
                self._bar.update()
            yield result

    def report(self, text: str) -> None:
        if self._bar is not None:
            self._bar.write(text, file=self._bar.fp)


@contextmanager
def workers(n_jobs: int | None = 1, disp: bool = False) -> Iterator[Workers]:
    """Start the threads and the progress bar of one fit."""
    threads = thread_count(n_jobs)
    # Freeing one large, untouched array makes glibc keep arrays of a block's size for reuse.
    # Otherwise it returns them to the system at every pass, and page faults double the time.
    np.empty(30 * 2**20, dtype=np.uint8)
    with ExitStack() as stack:
        stack.enter_context(serial_blas)
        pool = bar = None
        if threads > 1:
            pool = ThreadPoolExecutor(threads)
            stack.callback(pool.shutdown, cancel_futures=True)
        if disp:
            from tqdm import tqdm

            bar = stack.enter_context(tqdm(total=1, unit="block", leave=False))
        yield Workers(pool, bar)


def add_up(results: Iterable[Any]) -> Any:
    """Sum numbers, arrays or tuples of them, in order, so that threads cannot change the sum."""
    total: Any = None
    for result in results:
        if total is None:
            total = result
        elif isinstance(result, tuple):
            total = tuple(a + b for a, b in zip(total, result, strict=True))
        else:
            total = total + result
    return total


class Likelihood:
    """A log-likelihood that is a sum over blocks."""

    def __init__(self, blocks: Sequence[Block], workers: Workers) -> None:
        self.blocks, self.workers = blocks, workers
        self.analytic = all(block.analytic for block in blocks)

    def on(self, workers: Workers) -> Self:
        """The same, run by other threads."""
        other = copy.copy(self)
        other.workers = workers
        return other

    def thinned(self) -> "Likelihood | None":
        """An evenly spread few of the blocks, for a cheap start; None unless there are many."""
        return (
            Likelihood(self.blocks[:: len(self.blocks) // 6], self.workers)
            if len(self.blocks) >= 50
            else None
        )

    def each(self, method: str, *arguments: Any) -> Iterator[Any]:
        """One of the blocks' methods, for each in turn."""
        return self.workers.map(lambda block: getattr(block, method)(*arguments), self.blocks)

    def total(self, method: str, *arguments: Any) -> Any:
        """The sum over the blocks of one of their methods."""
        return add_up(self.each(method, *arguments))

    def score_products(self, raw: Floats, clusters: Ints | None) -> Floats:
        """The sum over clusters of the outer products of their scores.

        `clusters` holds a code for each row of the sample; None makes each unit a cluster.
        """
        if clusters is None:
            return add_up(
                self.workers.map(lambda block: _square(block.scores(raw)[1]), self.blocks)
            )
        # The clusters are summed a range at a time. The first pass finds the blocks of each range.
        step, total = max(CLUSTER_SUMS // len(raw), 1), np.zeros((len(raw), len(raw)))
        ranges = dict.fromkeys(self.blocks, (0, clusters.max()))
        for first in range(0, clusters.max() + 1, step):
            blocks = [
                block
                for block, (low, high) in ranges.items()
                if low < first + step and high >= first
            ]
            sums = np.zeros((min(step, clusters.max() + 1 - first), len(raw)))
            for block, (positions, scores) in zip(
                blocks, Likelihood(blocks, self.workers).each("scores", raw), strict=True
            ):
                codes = clusters[positions]
                ranges[block], own = (
                    (codes.min(), codes.max()),
                    (codes >= first) & (codes < first + step),
                )
                add_rows(
                    sums, (codes[own] - first).astype(np.intp), np.ones(own.sum()), scores[own]
                )
            total += _square(sums)
        return total


def _square(scores: Floats) -> Floats:
    return scores.T @ scores
