"""What the optimizer asks of a likelihood.

A log-likelihood is a sum over blocks of rows that are independent of each other. In the shapes
below, p is the number of raw coefficients.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smsurv._matrices import Matrix
from smsurv._types import Floats, Ints


class Sums(NamedTuple):
    """A log-likelihood, its gradient of shape (p,), and minus its Hessian, of shape (p, p)."""

    llf: float
    score: Floats
    information: Matrix


class Block(ABC):
    """The log-likelihood of an independent block of rows, in the raw coefficients.

    A family implements `evaluate` and `scores`. The optimizer differences the information for
    the higher derivatives, unless the block is `analytic` and gives them itself. It then
    implements `information_slopes`, and either `trace_derivatives` or, if a whole Hessian of the
    trace would cost too much, `trace_gradient` and `trace_curvature`.
    """

    analytic = False

    @abstractmethod
    def evaluate(self, raw: Floats) -> Sums:
        """The log-likelihood, the score and the information.

        Parameters
        ----------
        raw : ndarray of shape (p,)

        Returns
        -------
        Sums
        """

    @abstractmethod
    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        """The score of each independent unit: a row, or a group that shares a frailty.

        Parameters
        ----------
        raw : ndarray of shape (p,)

        Returns
        -------
        positions : ndarray of shape (units,)
            The position in the sample of one row of each unit.
        scores : ndarray of shape (units, p)
            The weighted scores, which sum to the block's score.
        """

    def loglike(self, raw: Floats) -> float:
        """The log-likelihood alone. It is worth overriding where that is cheaper."""
        return self.evaluate(raw).llf

    def score(self, raw: Floats) -> Floats:
        """The score alone, of shape (p,). It is worth overriding where that is cheaper."""
        return self.evaluate(raw).score

    def information_slopes(self, raw: Floats, directions: Floats) -> tuple[Matrix, ...]:
        """For an analytic block, the derivatives of the information along some directions.

        Parameters
        ----------
        raw : ndarray of shape (p,)
        directions : ndarray of shape (k, p)

        Returns
        -------
        tuple of k matrices of shape (p, p)
        """
        raise NotImplementedError

    def trace_derivatives(self, raw: Floats, matrix: Matrix, order: int) -> tuple[Matrix, ...]:
        """For an analytic block, the derivatives of ``trace(matrix @ information)``.

        Parameters
        ----------
        raw : ndarray of shape (p,)
        matrix : matrix of shape (p, p)
            A symmetric matrix, held fixed. It is an `Arrow` if the information is one.
        order : {1, 2}
            The highest derivative.

        Returns
        -------
        tuple of ndarray
            The gradient, of shape (p,), and for order 2 the Hessian, of shape (p, p).
        """
        raise NotImplementedError

    def trace_gradient(self, raw: Floats, matrix: Matrix) -> Floats:
        """For an analytic block, the gradient of ``trace(matrix @ information)``: (p,)."""
        return self.trace_derivatives(raw, matrix, 1)[0]

    def trace_curvature(
        self, raw: Floats, matrix: Matrix, directions: Floats
    ) -> tuple[Floats, Floats]:
        """For an analytic block, `trace_gradient` and the trace's curvature along some directions.

        Parameters
        ----------
        raw : ndarray of shape (p,)
        matrix : matrix of shape (p, p)
        directions : ndarray of shape (k, p)

        Returns
        -------
        gradient : ndarray of shape (p,)
        curvature : ndarray of shape (k, k)
            ``directions @ hessian @ directions.T``.
        """
        gradient, hessian = self.trace_derivatives(raw, matrix, 2)
        return gradient, directions @ hessian @ directions.T


class Independent(Block):
    """The product of likelihoods that have the same units and share no coefficient.

    The log-likelihood is the sum of theirs, so the information is block diagonal.

    Parameters
    ----------
    blocks : sequence of Block
    columns : sequence of slice
        The positions of each block's coefficients. The likelihood is flat in any others.
    """

    def __init__(self, blocks: Sequence[Block], columns: Sequence[slice]) -> None:
        self.parts = list(zip(blocks, columns, strict=True))
        self.analytic = all(block.analytic for block in blocks)

    def evaluate(self, raw: Floats) -> Sums:
        """The parts' sums, put together."""
        llf = 0.0
        score = np.zeros(len(raw))
        information = np.zeros((len(raw), len(raw)))
        for block, columns in self.parts:
            part = block.evaluate(raw[columns])
            llf += part.llf
            score[columns] = part.score
            information[columns, columns] = part.information
        return Sums(llf, score, information)

    def loglike(self, raw: Floats) -> float:
        """The sum of the parts' log-likelihoods."""
        return sum(block.loglike(raw[columns]) for block, columns in self.parts)

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        """The units' positions, and their scores in each part, side by side."""
        by_part = [block.scores(raw[columns]) for block, columns in self.parts]
        positions, _ = by_part[0]
        scores = np.zeros((len(positions), len(raw)))
        for (_, columns), (_, part_scores) in zip(self.parts, by_part, strict=True):
            scores[:, columns] = part_scores
        return positions, scores

    def information_slopes(self, raw: Floats, directions: Floats) -> tuple[Matrix, ...]:
        """The parts' slopes. A part is not asked about directions that leave it alone."""
        slopes = np.zeros((len(directions), len(raw), len(raw)))
        for block, columns in self.parts:
            moving = np.flatnonzero(directions[:, columns].any(axis=1))
            if len(moving):
                part_slopes = block.information_slopes(raw[columns], directions[moving, columns])
                slopes[moving, columns, columns] = part_slopes
        return tuple(slopes)

    def trace_derivatives(self, raw: Floats, matrix: Floats, order: int) -> tuple[Floats, ...]:
        """The parts' derivatives, each for its diagonal block of the matrix."""
        gradient = np.zeros(len(raw))
        hessian = np.zeros((len(raw), len(raw)))
        for block, columns in self.parts:
            derivatives = block.trace_derivatives(raw[columns], matrix[columns, columns], order)
            gradient[columns] = derivatives[0]
            if order == 2:
                hessian[columns, columns] = derivatives[1]
        return (gradient,) if order == 1 else (gradient, hessian)
