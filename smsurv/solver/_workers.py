"""The threads and the progress bar of a fit."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Beyond this many threads the interpreter's share of a pass is the limit.
_MOST_THREADS = 8
# Enough tasks in the queue to keep every thread busy while the oldest one is awaited.
_MOST_PENDING = 4 * _MOST_THREADS
# Just under 32 MiB, the largest freed array from which glibc learns to keep memory for reuse.
_REUSED_BYTES = 30 * 2**20


def _core_count() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count(n_jobs: int | None) -> int:
    """The number of threads to use. `n_jobs` is None for a default, and -1 for every core."""
    if n_jobs is None:
        return min(_core_count(), _MOST_THREADS)
    if not isinstance(n_jobs, int | np.integer) or (n_jobs < 1 and n_jobs != -1):
        raise ValueError(f"n_jobs must be a positive integer, -1 or None, not {n_jobs!r}.")
    return _core_count() if n_jobs == -1 else int(n_jobs)


@cache
def _libraries() -> ThreadpoolController:
    """The loaded libraries that have thread pools. Finding them is slow, so it is done once."""
    return ThreadpoolController()


class _SerialBlas:
    """Holds BLAS to one thread while any fit runs.

    Our matrices are small, and sums that do not depend on a thread count repeat exactly. The
    limit is global to the process, so fits on several threads share it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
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


def _bounded_map(
    pool: ThreadPoolExecutor, function: Callable[[Item], Result], items: Sequence[Item]
) -> Iterator[Result]:
    """Like ``pool.map``, but results cannot pile up, and an interrupt leaves little to wait for."""
    pending: deque[Future[Result]] = deque()
    for item in items:
        pending.append(pool.submit(function, item))
        if len(pending) > _MOST_PENDING:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


class Workers:
    """Maps a function over items, in order, and shows the progress if asked.

    Parameters
    ----------
    pool : ThreadPoolExecutor, optional
        Without it, the calling thread does the work.
    bar : tqdm, optional
        The progress bar.

    Attributes
    ----------
    passes : int
        The number of passes over the data so far.
    """

    def __init__(self, pool: ThreadPoolExecutor | None = None, bar: Any = None) -> None:
        self._pool = pool
        self._bar = bar
        self.passes = 0

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Make one pass: ``function(item)`` for each item, in order."""

        def quietly(item: Item) -> Result:
            # A trial step may overflow, which the optimizer sees in the result.
            with np.errstate(all="ignore"):
                return function(item)

        if self._pool is None or len(items) < 2:
            return self.track(map(quietly, items), len(items))
        return self.track(_bounded_map(self._pool, quietly, items), len(items))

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
        """Write a line above the progress bar, if there is one."""
        if self._bar is not None:
            self._bar.write(text, file=self._bar.fp)


@contextmanager
def workers(n_jobs: int | None = 1, disp: bool = False) -> Iterator[Workers]:
    """Start the threads of one fit, and its progress bar if `disp` is true."""
    threads = thread_count(n_jobs)
    # Freeing one large, untouched array makes glibc keep arrays of a block's size for reuse.
    # Otherwise it returns them to the system at every pass, and page faults double the time.
    np.empty(_REUSED_BYTES, dtype=np.uint8)
    with ExitStack() as stack:
        stack.enter_context(serial_blas)
        pool = None
        if threads > 1:
            pool = ThreadPoolExecutor(threads)
            stack.callback(pool.shutdown, cancel_futures=True)
        bar = None
        if disp:
            from tqdm import tqdm

            bar = stack.enter_context(tqdm(total=1, unit="block", leave=False))
        yield Workers(pool, bar)
