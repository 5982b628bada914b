"""The likelihood of recurrences and terminal events that share frailties.

The raw coefficients are each process's, recurrences first, then those of the `Association`.
"""

from collections.abc import Sequence

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._values import Values
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._frailty import Groups
from smsurv.likelihood._joint_integral import Association, Integral
from smsurv.likelihood._spells import Spells


class JointBlock(Block):
    """Whole subjects, with the spells of each process on the same rows."""

    def __init__(
        self,
        spells: Sequence[Spells],
        columns: Sequence[slice],
        subjects: Groups,
        association: Association,
    ) -> None:
        self.spells, self.subjects, self.association = spells, subjects, association
        first = columns[-1].stop
        self.columns = [
            *columns,
            *(slice(first + j, first + j + 1) for j in range(association.extras)),
        ]
        self.counts = [
            subjects.total(np.ones(len(own.events)), own.events)[:, None] for own in spells
        ]

    def _terms(
        self, raw: Floats, order: int
    ) -> tuple[Floats, list[Values], list[Values], Integral]:
        subjects, events, cumhaz = self.subjects, [], []
        llf = np.zeros(len(subjects))
        for spells, own in zip(self.spells, self.columns, strict=False):
            local = spells.rows.local(raw[own])
            events.append(spells.at_events(local))
            cumhaz.append(spells.cumhaz(local, order))
            llf += subjects.total(events[-1].value, spells.events)
        totals = [subjects.total(own.value)[:, None] for own in cumhaz]
        integral = self.association.integral(
            self.counts, totals, list(raw[-self.association.extras :]), order
        )
        return llf + integral.value, events, cumhaz, integral

    def loglike(self, raw: Floats) -> float:
        return float(self.subjects.weights @ self._terms(raw, 1)[0])

    def _scores(
        self, events: list[Values], cumhaz: list[Values], integral: Integral
    ) -> tuple[Floats, list[Floats]]:
        """Each subject's score, and the gradients of the integral's arguments."""
        subjects = self.subjects
        chains = [subjects.total(own.jacobian()) for own in cumhaz]
        chains += [np.ones((len(subjects), 1))] * self.association.extras
        scores = np.hstack(
            [
                chain * slope[:, None]
                for chain, slope in zip(chains, integral.gradient.T, strict=True)
            ]
        )
        for spells, own, values in zip(self.spells, self.columns, events, strict=False):
            scores[:, own] += subjects.total(values.jacobian(), spells.events)
        return scores * subjects.weights[:, None], chains

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        return self.subjects.positions, self._scores(*self._terms(raw, 1)[1:])[0]

    def evaluate(self, raw: Floats) -> Sums:
        llf, events, cumhaz, integral = self._terms(raw, 2)
        (scores, chains), weights = self._scores(events, cumhaz, integral), self.subjects.weights
        assert integral.hessian is not None
        second = integral.hessian * weights[:, None, None]
        hessian = np.block(
            [
                [(a.T * second[:, i, j]) @ b for j, b in enumerate(chains)]
                for i, a in enumerate(chains)
            ]
        )
        for j, (spells, own) in enumerate(zip(self.spells, self.columns, strict=False)):
            hessian[own, own] += cumhaz[j].hessian(
                (weights * integral.gradient[:, j])[self.subjects.codes]
            )
            if events[j].bend is not None:
                hessian[own, own] += events[j].hessian(weights[self.subjects.codes[spells.events]])
        return Sums(float(weights @ llf), scores.sum(axis=0), -hessian)

    def posterior(self, raw: Floats) -> tuple[Ints, Floats, Floats, Floats]:
        """A row of each subject; its events seen and expected, by process; and its modes."""
        _, _, cumhaz, integral = self._terms(raw, 1)
        totals = np.column_stack([self.subjects.total(own.value) for own in cumhaz])
        return (
            self.subjects.positions,
            np.hstack(self.counts),
            -integral.gradient[:, : len(cumhaz)] * totals,
            integral.modes,
        )
