"""The likelihood of recurrences and terminal events that share frailties.

Given its frailties, a subject's processes are independent. So with the weight w,

    l = sum over subjects of w (sum over events of x  +  log I(counts, H, extras))

where x is the log hazard at an event of any process. I is the integral over the frailties, which
an `Association` gives. It depends on the subject only through the number of events and the
cumulative hazard H of each process.

A subject who is seen only for being alive at a late entry has the terminal hazards B before it.
They are added to H, and ``log E[exp(-sum_k z_k B_k)]``, the log chance of entering, is subtracted.

The p raw coefficients are each process's, recurrences first, then the association's extras.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._rules import Integral as TimeIntegral
from smsurv.hazard._values import Values
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._groups import Groups
from smsurv.likelihood._joint_integral import Association
from smsurv.likelihood._joint_quadrature import Integral
from smsurv.likelihood._spells import Spells


class LateEntries(NamedTuple):
    """The first rows of a block's truncated subjects, and each terminal hazard before them."""

    rows: Ints
    cumhaz: Sequence[TimeIntegral]


class _Entering(NamedTuple):
    """The truncated subjects, their B for each terminal event, and their log chance of entering."""

    subjects: Ints
    cumhaz: list[Values]
    integral: Integral


class _Evaluation(NamedTuple):
    """Each subject's log-likelihood, with x and the rows' H for each process, and log I."""

    llf: Floats
    at_events: list[Values]
    cumhaz: list[Values]
    integral: Integral
    entering: _Entering | None


class _Gradients(NamedTuple):
    """The gradient of each argument of an integral in its own k coefficients: (subjects, k).

    The first list is for I. The second is for the chance of entering, and may be empty.
    """

    of_integral: list[Floats]
    of_entering: list[Floats]


def _chained_scores(integral: Integral, gradients: list[Floats]) -> Floats:
    """Each subject's ``sum of (log I)_i a_i'``."""
    slopes = integral.gradient.T
    parts = [gradient * slope[:, None] for gradient, slope in zip(gradients, slopes, strict=True)]
    return np.hstack(parts)


def _chained_hessian(integral: Integral, gradients: list[Floats], weights: Floats) -> Floats:
    """The weighted sum over subjects of ``sum of (log I)_ij a_i' a_j'^T``."""
    assert integral.hessian is not None
    curvatures = integral.hessian * weights[:, None, None]
    blocks = []
    for i, left in enumerate(gradients):
        blocks.append([(left.T * curvatures[:, i, j]) @ right for j, right in enumerate(gradients)])
    return np.block(blocks)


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
    late_entries : LateEntries, optional
    """

    def __init__(
        self,
        spells: Sequence[Spells],
        columns: Sequence[slice],
        subjects: Groups,
        association: Association,
        late_entries: LateEntries | None = None,
    ) -> None:
        self.spells = spells
        self.columns = columns
        self.subjects = subjects
        self.association = association
        self.late_entries = late_entries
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

        hessian = _chained_hessian(integral, gradients.of_integral, weights)
        for process, columns in enumerate(self.columns):
            cumhaz_slopes = weights * integral.gradient[:, process]
            hessian[columns, columns] += evaluation.cumhaz[process].hessian(cumhaz_slopes[codes])
            at_events = evaluation.at_events[process]
            if at_events.bend is not None:
                event_weights = weights[codes[self.spells[process].events]]
                hessian[columns, columns] += at_events.hessian(event_weights)
        self._add_entry_hessian(hessian, evaluation, gradients)
        return Sums(float(weights @ evaluation.llf), scores.sum(axis=0), -hessian)

    def _add_entry_hessian(
        self, hessian: Floats, evaluation: _Evaluation, gradients: _Gradients
    ) -> None:
        """Add the terms of the chance of entering, and those of ``B''`` in both integrals."""
        entering = evaluation.entering
        if entering is None:
            return
        weights = self.subjects.weights[entering.subjects]
        later = self._after_recurrences
        hessian[later, later] -= _chained_hessian(entering.integral, gradients.of_entering, weights)
        slopes_in_integral = evaluation.integral.gradient[entering.subjects, 1:]
        for cause, columns in enumerate(self.columns[1:]):
            slopes = slopes_in_integral[:, cause] - entering.integral.gradient[:, cause]
            hessian[columns, columns] += entering.cumhaz[cause].hessian(weights * slopes)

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
            The numbers of events, and the H of the rows, without any time before entry, times
            the posterior mean of the factor that multiplies it.
        modes : ndarray of shape (subjects, frailties)
            The posterior modes of the log frailties.
        """
        evaluation = self._evaluation(raw, 1)
        cumhaz = evaluation.cumhaz
        integral = evaluation.integral
        totals = np.column_stack([self.subjects.total(process.value) for process in cumhaz])
        expected = -integral.gradient[:, : len(cumhaz)] * totals
        return self.subjects.positions, np.hstack(self.counts), expected, integral.modes

    @property
    def _after_recurrences(self) -> slice:
        """The coefficients that the chance of entering depends on."""
        return slice(self.columns[0].stop, None)

    def _entering(
        self, terminal_locals: list[Floats], extras: list[Floats | float], order: int
    ) -> _Entering | None:
        """The chance of entering, given the local coefficients of each terminal hazard."""
        if self.late_entries is None:
            return None
        before_entry = zip(self.late_entries.cumhaz, terminal_locals, strict=True)
        cumhaz = [over_time(local, order) for over_time, local in before_entry]
        totals = [cause.value[:, None] for cause in cumhaz]
        integral = self.association.log_survival(totals, extras, order)
        return _Entering(self.subjects.codes[self.late_entries.rows], cumhaz, integral)

    def _evaluation(self, raw: Floats, order: int) -> _Evaluation:
        """Each subject's log-likelihood, with derivatives up to `order`."""
        subjects = self.subjects
        local_coefficients = []
        at_events = []
        cumhaz = []
        llf = np.zeros(len(subjects))
        for spells, columns in zip(self.spells, self.columns, strict=True):
            local = spells.rows.local(raw[columns])
            log_hazards = spells.at_events(local)
            llf += subjects.total(log_hazards.value, spells.events)
            local_coefficients.append(local)
            at_events.append(log_hazards)
            cumhaz.append(spells.cumhaz(local, order))

        totals = [subjects.total(process.value)[:, None] for process in cumhaz]
        extras = list(raw[-self.association.extras :])
        entering = self._entering(local_coefficients[1:], extras, order)
        if entering is not None:
            llf[entering.subjects] -= entering.integral.value
            for total, before_entry in zip(totals[1:], entering.cumhaz, strict=True):
                total[entering.subjects, 0] += before_entry.value
        integral = self.association.integral(self.counts, totals, extras, order)
        return _Evaluation(llf + integral.value, at_events, cumhaz, integral, entering)

    def _of_extras(self, subjects: int) -> list[Floats]:
        """The gradient of each extra parameter in itself."""
        return [np.ones((subjects, 1)) for _ in range(self.association.extras)]

    def _argument_gradients(self, evaluation: _Evaluation) -> _Gradients:
        of_cumhaz = [self.subjects.total(process.jacobian()) for process in evaluation.cumhaz]
        of_entering = []
        entering = evaluation.entering
        if entering is not None:
            before_entry = [cause.jacobian() for cause in entering.cumhaz]
            for total, gradient in zip(of_cumhaz[1:], before_entry, strict=True):
                total[entering.subjects] += gradient
            of_entering = before_entry + self._of_extras(len(entering.subjects))
        return _Gradients(of_cumhaz + self._of_extras(len(self.subjects)), of_entering)

    def _scores(self, evaluation: _Evaluation, gradients: _Gradients) -> Floats:
        """Each subject's ``w (sum of x' + sum of (log I)_i a_i')``, of shape (subjects, p)."""
        scores = _chained_scores(evaluation.integral, gradients.of_integral)
        entering = evaluation.entering
        if entering is not None:
            entry_scores = _chained_scores(entering.integral, gradients.of_entering)
            scores[entering.subjects, self._after_recurrences] -= entry_scores
        for process, columns in enumerate(self.columns):
            event_gradients = evaluation.at_events[process].jacobian()
            scores[:, columns] += self.subjects.total(event_gradients, self.spells[process].events)
        return scores * self.subjects.weights[:, None]
