"""Blocks whose log-likelihood has an error that the optimizer must allow for."""

from collections.abc import Iterable

from smsurv.likelihood._block import Block


class InexactBlock(Block):
    """A block that integrates by an adaptive rule with few nodes.

    Its score is a posterior moment, and so not quite the slope of the computed log-likelihood,
    whose nodes move with the coefficients. Near the maximum, a step that brings the score to zero
    may then seem to lose. The optimizer judges a change within the error by the scores instead.

    Attributes
    ----------
    quadrature_error : float
        A generous bound on the error of the log-likelihood.
    """

    quadrature_error: float


def quadrature_error(blocks: Iterable[Block]) -> float:
    """The sum of the errors that some blocks declare, which is zero for most models."""
    return sum(block.quadrature_error for block in blocks if isinstance(block, InexactBlock))
