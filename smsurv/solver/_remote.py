"""Passes over the blocks of a likelihood that live on the workers of a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.likelihood._block import Block
from smsurv.solver._passes import Likelihood, add_up
from smsurv.solver._workers import Workers, workers

# Results are fetched this many at a time: few round trips, and little memory on the client.
_GATHERED_AT_ONCE = 16


class _Call:
    """A function and its arguments, which Dask would otherwise search for keys of its own."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self.function = function
        self.arguments = arguments

    def __call__(self, part: Any) -> Any:
        # As on the client, BLAS is serial and the optimizer sees an overflow in the result.
        with workers(), np.errstate(all="ignore"):
            return self.function(part, *self.arguments)


class Remote:
    """Objects held by Dask futures, one per partition.

    They are results of tasks, never scattered, so Dask computes again those of a lost worker.

    Parameters
    ----------
    client : distributed.Client
    futures : sequence of distributed.Future
    """

    def __init__(self, client: Any, futures: Sequence[Any]) -> None:
        self.client = client
        self.futures = list(futures)

    def map(self, function: Callable[..., Any], *arguments: Any) -> "Remote":
        """``function(part, *arguments)`` for each part, left on the workers."""
        call = _Call(function, arguments)
        futures = self.client.map(call, self.futures, pure=False, key="smsurv")
        return Remote(self.client, futures)

    def merged(self, function: Callable[..., Any], *arguments: Any) -> "Remote":
        """``function(parts, *arguments)``, on one worker."""
        call = _Call(function, arguments)
        future = self.client.submit(call, self.futures, pure=False)
        return Remote(self.client, [future])

    def results(self) -> Iterator[Any]:
        """The objects themselves, in order."""
        for start in range(0, len(self.futures), _GATHERED_AT_ONCE):
            yield from self.client.gather(self.futures[start : start + _GATHERED_AT_ONCE])

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The sum over the parts of ``function(part, *arguments)``."""
        return add_up(self.map(function, *arguments).results())


def _sum_blocks(blocks: Sequence[Block], method: str, arguments: Sequence[Any]) -> Any:
    """One partition's share of `Likelihood.total`."""
    return Likelihood(blocks, Workers()).total(method, *arguments)


def _unit_products(blocks: Sequence[Block], raw: Floats) -> Floats:
    """One partition's share of `Likelihood.score_products`."""
    return Likelihood(blocks, Workers()).score_products(raw, None)


class RemoteLikelihood(Likelihood):
    """A likelihood whose blocks stay on a cluster. A pass brings back one sum per partition.

    Parameters
    ----------
    parts : Remote
        A list of blocks for each partition.
    analytic : bool
        Whether every block gives the derivatives of its information.
    workers : Workers
        Shows the progress on the client.
    """

    def __init__(self, parts: Remote, analytic: bool, workers: Workers) -> None:
        super().__init__([], workers)
        self.parts = parts
        self.analytic = analytic

    def total(self, method: str, *arguments: Any) -> Any:
        """The sum over the blocks of one of their methods."""
        sums = self.parts.map(_sum_blocks, method, arguments)
        return add_up(self.workers.track(sums.results(), len(sums.futures)))

    def score_products(self, raw: Floats, clusters: Ints | None) -> Floats:
        """The sum of the outer products of the units' scores. Each unit is its own cluster."""
        return self.parts.total(_unit_products, raw)
