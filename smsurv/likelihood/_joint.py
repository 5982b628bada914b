"""The likelihood of recurrences and terminal events that share frailties.

Given its frailties, a subject's processes are independent. So with the weight w,

    l = sum over subjects of w (sum over events of x  +  log I(counts, H, extras))

where x is the log hazard at an event of any process. I is the integral over the frailties, which
an `Association` gives. It depends on the subject only through the number of events and the
cumulative hazard H of each process.

The p raw coefficients are each process's, recurrences first, then the association's extras.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._values import Values
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._groups import Groups
from smsurv.likelihood._joint_integral import Association, Integral
from smsurv.likelihood._spells import Spells


class _Evaluation(NamedTuple):
    """Each subject's log-likelihood, with x and the rows' H for each process, and log I."""

    llf: Floats
    at_events: list[Values]
    cumhaz: list[Values]
    integral: Integral


class JointBlock(Block):
    """Whole subjects, with the spells of each process on the same rows.

    Parameters
    ----------
    spells : sequence of Spells
        The spells of each process, recurrences first.
    columns : sequence of slice
        The positions of each process's coefficients.
    subjects : Groups
    association : Association
        How the frailties enter.
    """

    def __init__(
        self,
        spells: Sequence[Spells],
        columns: Sequence[slice],
        subjects: Groups,
        association: Association,
    ) -> None:
        self.spells = spells
        self.columns = columns
        self.subjects = subjects
        self.association = association
        self.counts = [
            subjects.total(np.ones(len(process.events)), process.events)[:, None]
            for process in spells
        ]

    def loglike(self, raw: Floats) -> float:
        """The log-likelihood alone."""
        return float(self.subjects.weights @ self._evaluation(raw, 1).llf)

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        """A row of each subject, and the subject's score."""
        evaluation = self._evaluation(raw, 1)
        scores = self._scores(evaluation, self._argument_gradients(evaluation))
        return self.subjects.positions, scores

    def evaluate(self, raw: Floats) -> Sums:
        """The log-likelihood, the score and the information.

        Let a_i be the arguments of ``log I``, and let primes be derivatives in the coefficients.
        A subject's Hessian is ``sum of (log I)_ij a_i' a_j'^T + sum of (log I)_i a_i''``, plus
        the ``x''`` of its events.
        """
        evaluation = self._evaluation(raw, 2)
        integral = evaluation.integral
        weights = self.subjects.weights
        codes = self.subjects.codes
        gradients = self._argument_gradients(evaluation)
        scores = self._scores(evaluation, gradients)

        assert integral.hessian is not None
        curvatures = integral.hessian * weights[:, None, None]
        blocks = []
        for i, left in enumerate(gradients):
            row = [(left.T * curvatures[:, i, j]) @ right for j, right in enumerate(gradients)]
            blocks.append(row)
        hessian = np.block(blocks)

        for process, columns in enumerate(self.columns):
            cumhaz_slopes = weights * integral.gradient[:, process]
            hessian[columns, columns] += evaluation.cumhaz[process].hessian(cumhaz_slopes[codes])
            at_events = evaluation.at_events[process]
            if at_events.bend is not None:
                event_weights = weights[codes[self.spells[process].events]]
                hessian[columns, columns] += at_events.hessian(event_weights)
        return Sums(float(weights @ evaluation.llf), scores.sum(axis=0), -hessian)

    def posterior(self, raw: Floats) -> tuple[Ints, Floats, Floats, Floats]:
        """What each subject's data say of its frailties.

        Parameters
        ----------
        raw : ndarray of shape (p,)

        Returns
        -------
        positions : ndarray of shape (subjects,)
            The position in the sample of a row of each subject.
        observed, expected : ndarray of shape (subjects, processes)
            The numbers of events, and H times the posterior mean of the factor that multiplies it.
        modes : ndarray of shape (subjects, frailties)
            The posterior modes of the log frailties.
        """
        _, _, cumhaz, integral = self._evaluation(raw, 1)
        totals = np.column_stack([self.subjects.total(process.value) for process in cumhaz])
        expected = -integral.gradient[:, : len(cumhaz)] * totals
        return self.subjects.positions, np.hstack(self.counts), expected, integral.modes

    def _evaluation(self, raw: Floats, order: int) -> _Evaluation:
        """Each subject's log-likelihood, with derivatives up to `order`."""
        subjects = self.subjects
        at_events = []
        cumhaz = []
        llf = np.zeros(len(subjects))
        for spells, columns in zip(self.spells, self.columns, strict=True):
            local = spells.rows.local(raw[columns])
            log_hazards = spells.at_events(local)
            llf += subjects.total(log_hazards.value, spells.events)
            at_events.append(log_hazards)
            cumhaz.append(spells.cumhaz(local, order))

        totals = [subjects.total(process.value)[:, None] for process in cumhaz]
        extras = list(raw[-self.association.extras :])
        integral = self.association.integral(self.counts, totals, extras, order)
        return _Evaluation(llf + integral.value, at_events, cumhaz, integral)

    def _argument_gradients(self, evaluation: _Evaluation) -> list[Floats]:
        """The gradient of each argument of I in its own k coefficients, of shape (subjects, k)."""
        of_cumhaz = [self.subjects.total(process.jacobian()) for process in evaluation.cumhaz]
        of_extras = [np.ones((len(self.subjects), 1))] * self.association.extras
        return of_cumhaz + of_extras

    def _scores(self, evaluation: _Evaluation, argument_gradients: list[Floats]) -> Floats:
        """Each subject's ``w (sum of x' + sum of (log I)_i a_i')``, of shape (subjects, p)."""
        slopes = evaluation.integral.gradient.T
        through_arguments = [
            gradient * slope[:, None]
            for gradient, slope in zip(argument_gradients, slopes, strict=True)
        ]
        scores = np.hstack(through_arguments)
        for process, columns in enumerate(self.columns):
            event_gradients = evaluation.at_events[process].jacobian()
            scores[:, columns] += self.subjects.total(event_gradients, self.spells[process].events)
        return scores * self.subjects.weights[:, None]
