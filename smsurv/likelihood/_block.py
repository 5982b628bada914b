"""What the optimizer asks of a likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from smsurv._matrices import Matrix
from smsurv._types import Floats, Ints


class Sums(NamedTuple):
    """A log-likelihood, its gradient, and minus its Hessian."""

    llf: float
    score: Floats
    information: Matrix


class Block(ABC):
    """The log-likelihood of an independent block of rows, in the raw coefficients.

    A family implements `evaluate` and `scores`. The optimizer differences the information for
    the higher derivatives, unless the block is `analytic` and gives them itself.
    """

    analytic = False

    @abstractmethod
    def evaluate(self, raw: Floats) -> Sums:
        """The block's sums."""

    @abstractmethod
    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        """The position in the sample of a row of each independent unit, and the units' scores."""

    def loglike(self, raw: Floats) -> float:
        """The log-likelihood alone. Worth overriding where that is cheaper."""
        return self.evaluate(raw).llf

    def information_slopes(self, raw: Floats, directions: Floats) -> Floats:
        """The derivatives of the information along the rows of `directions`, stacked."""
        raise NotImplementedError

    def trace_derivatives(self, raw: Floats, matrix: Floats, order: int) -> tuple[Floats, ...]:
        """The gradient of ``trace(matrix @ information)``, and its Hessian if `order` is 2."""
        raise NotImplementedError


class Independent(Block):
    """The product of likelihoods that have the same units and share no coefficient."""

    def __init__(self, blocks: Sequence[Block], columns: Sequence[slice]) -> None:
        self.parts = list(zip(blocks, columns, strict=True))
        self.analytic = all(block.analytic for block in blocks)

    def evaluate(self, raw: Floats) -> Sums:
        llf, scores, informations = zip(
            *(block.evaluate(raw[own]) for block, own in self.parts), strict=True
        )
        return Sums(sum(llf), np.concatenate(scores), block_diag(*informations))

    def loglike(self, raw: Floats) -> float:
        return sum(block.loglike(raw[own]) for block, own in self.parts)

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        units, scores = zip(*(block.scores(raw[own]) for block, own in self.parts), strict=True)
        return units[0], np.hstack(scores)

    def information_slopes(self, raw: Floats, directions: Floats) -> Floats:
        out = np.zeros((len(directions), len(raw), len(raw)))
        for block, own in self.parts:
            moving = np.flatnonzero(directions[:, own].any(axis=1))
            if len(moving):
                out[moving, own, own] = block.information_slopes(raw[own], directions[moving, own])
        return out

    def trace_derivatives(self, raw: Floats, matrix: Floats, order: int) -> tuple[Floats, ...]:
        each = [
            block.trace_derivatives(raw[own], matrix[own, own], order) for block, own in self.parts
        ]
        gradient = np.concatenate([part[0] for part in each])
        return (gradient,) if order == 1 else (gradient, block_diag(*(part[1] for part in each)))
