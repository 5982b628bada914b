"""How the blocks of the illness-death likelihood are put together, to save time and memory."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._follow_up import DEATH_WHILE_ILL, FollowUp
from smsurv.likelihood._groups import Groups
from smsurv.likelihood._illness_death import IllnessDeathBlock
from smsurv.likelihood._inexact import InexactBlock
from smsurv.likelihood._transition_effects import FrailtyStructure


def split_off_selection(
    courses: FollowUp, groups: Groups, effects: FrailtyStructure
) -> list[FollowUp]:
    """The courses in one part, or in two if the second can then have a smaller grid.

    The chance that a group was all healthy at entry does not involve the effect on 12. It goes to
    the second part, which need not integrate over that effect.
    """
    if len(effects) < 2 or DEATH_WHILE_ILL not in effects.carriers:
        return [courses]
    group = groups.codes[courses.rows]
    selection = courses.sign < 0
    all_healthy = selection & ~np.isin(group, group[selection & courses.onset])
    if not all_healthy.any():
        return [courses]
    return [courses.take(np.flatnonzero(~all_healthy)), courses.take(np.flatnonzero(all_healthy))]


class SplitBlock(Block):
    """The sum of the two parts of `split_off_selection`, which have the same groups."""

    def __init__(self, seen: IllnessDeathBlock, selection: IllnessDeathBlock) -> None:
        self._seen = seen
        self._selection = selection

    def loglike(self, raw: Floats) -> float:
        """The log-likelihood alone."""
        return self._seen.loglike(raw) + self._selection.loglike(raw)

    def evaluate(self, raw: Floats) -> Sums:
        """The log-likelihood, the score and the information."""
        seen = self._seen.evaluate(raw)
        selection = self._selection.evaluate(raw)
        return Sums(
            llf=seen.llf + selection.llf,
            score=seen.score + selection.score,
            information=seen.information + selection.information,
        )

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        """A row of each group, and the group's score."""
        positions, of_seen = self._seen.scores(raw)
        _, of_selection = self._selection.scores(raw)
        return positions, of_seen + of_selection

    def means(self, raw: Floats) -> tuple[Ints, Floats]:
        """A row of each group, and the posterior means of its effects."""
        return self._seen.means(raw)


class DeferredBlock(InexactBlock):
    """A block that is built when needed, and not kept for a single log-likelihood.

    A fit checks its quadrature once with twice the nodes, of onset and of the integrals up to
    each. Keeping all those blocks would take four times the memory of the fit itself.

    Parameters
    ----------
    build : callable
        Builds the block.
    quadrature_error : float
        A bound on the error of its integrals over the effects.
    """

    def __init__(
        self, build: Callable[[], IllnessDeathBlock | SplitBlock], quadrature_error: float
    ) -> None:
        self._build = build
        self.quadrature_error = quadrature_error
        self._used = False

    @cached_property
    def _block(self) -> IllnessDeathBlock | SplitBlock:
        """The block, which is kept from now on."""
        self._used = True
        return self._build()

    def loglike(self, raw: Floats) -> float:
        """The log-likelihood. If this is the block's first use, the block is not kept."""
        block = self._block if self._used else self._build()
        self._used = True
        return block.loglike(raw)

    def evaluate(self, raw: Floats) -> Sums:
        """The log-likelihood, the score and the information."""
        return self._block.evaluate(raw)

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        """A row of each group, and the group's score."""
        return self._block.scores(raw)

    def means(self, raw: Floats) -> tuple[Ints, Floats]:
        """A row of each group, and the posterior means of its effects."""
        return self._block.means(raw)
