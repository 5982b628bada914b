"""Passes over the blocks of a likelihood that live on the workers of a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.likelihood._block import Block
from smsurv.solver._passes import Likelihood, Workers, add_up, workers


def _quietly(part: Any, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    with workers(), np.errstate(all="ignore"):
        return function(part, *arguments)


class Remote:
    """Objects held by Dask futures, one a partition.

    They are results of tasks, never scattered, so Dask computes again those of a lost worker.
    """

    def __init__(self, client: Any, futures: Sequence[Any]) -> None:
        self.client, self.futures = client, list(futures)

    def map(self, function: Callable[..., Any], *arguments: Any) -> "Remote":
        """``function(part, *arguments)`` for each, left on the workers."""
        call = _Call(function, arguments)
        return Remote(self.client, self.client.map(call, self.futures, pure=False, key="smsurv"))

    def merged(self, function: Callable[..., Any], *arguments: Any) -> "Remote":
        """``function(parts, *arguments)``, on one worker."""
        return Remote(
            self.client, [self.client.submit(_Call(function, arguments), self.futures, pure=False)]
        )

    def results(self) -> Iterator[Any]:
        """The objects themselves, in order."""
        for first in range(0, len(self.futures), 16):
            yield from self.client.gather(self.futures[first : first + 16])

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return add_up(self.map(function, *arguments).results())


class _Call:
    """A function and its arguments, which Dask would otherwise search for keys of its own."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self.function, self.arguments = function, arguments

    def __call__(self, part: Any) -> Any:
        return _quietly(part, self.function, self.arguments)


def _sum_blocks(blocks: Sequence[Block], method: str, arguments: Sequence[Any]) -> Any:
    return Likelihood(blocks, Workers()).total(method, *arguments)


def _unit_products(blocks: Sequence[Block], raw: Floats) -> Floats:
    return Likelihood(blocks, Workers()).score_products(raw, None)


class RemoteLikelihood(Likelihood):
    """`parts` holds a list of blocks for each partition. A pass brings back one sum from each."""

    def __init__(self, parts: Remote, analytic: bool, workers: Workers) -> None:
        super().__init__([], workers)
        self.parts, self.analytic = parts, analytic

    def total(self, method: str, *arguments: Any) -> Any:
        sums = self.parts.map(_sum_blocks, method, arguments)
        return add_up(self.workers.track(sums.results(), len(sums.futures)))

    def score_products(self, raw: Floats, clusters: Ints | None) -> Floats:
        return self.parts.total(_unit_products, raw)
