"""New rows under an illness-death model, each taken at several times of onset."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from smsurv._table import Table
from smsurv._types import Floats
from smsurv.hazard._values import Values
from smsurv.models.illness_death._onset_argument import GivenOnset, OnsetBounds
from smsurv.models.illness_death._onset_formula import ONSET_TIME
from smsurv.models.illness_death._onset_terms import OnsetTerms, with_onsets
from smsurv.models.illness_death._states import DEATH_AFTER_ILLNESS, FROM_ILL
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import FittedHazard, HazardEvaluator
from smsurv.prediction.occupancy._clocks import EntryEvaluator


class OnsetEvaluator(EntryEvaluator):
    """An evaluator whose rows can be repeated, and given a time of onset.

    If the onset is a covariate of 12, one row has other local coefficients at each onset. So the
    gradients of 12 are then kept in its raw coefficients, which join the `extras`.

    Parameters
    ----------
    hazards, table, raw, extras, random
        As for `HazardEvaluator`.
    onset_terms : OnsetTerms or None
        How 12 depends on the onset, if it does.

    Attributes
    ----------
    onset_terms : OnsetTerms or None
        None also if 12 is not among the hazards.
    """

    def __init__(
        self,
        hazards: Mapping[Hashable, FittedHazard],
        table: Table,
        raw: Floats,
        extras: Sequence[int],
        random: bool,
        onset_terms: OnsetTerms | None,
    ) -> None:
        self.onset_terms = onset_terms if DEATH_AFTER_ILLNESS in hazards else None
        self._hazards = hazards
        self._random = random
        self._given_table = table
        if self.onset_terms is not None:
            columns = hazards[DEATH_AFTER_ILLNESS].columns
            extras = [*extras, *range(columns.start, columns.stop)]
            table = with_onsets(table, np.full(len(table), self.onset_terms.typical))
        super().__init__(hazards, table, raw, extras, random)

    def onsets(self, given: GivenOnset | None) -> OnsetBounds | None:
        """Each row's onset: from ``onset=``, or else from the column of the covariate, if any."""
        table = self._given_table
        if given is None:
            if self.onset_terms is None or ONSET_TIME not in table.columns:
                return None
            given = GivenOnset.read(ONSET_TIME)
        left, right = given.bounds(table.columns.get, len(table))
        draws = (len(self._draws), 1)
        return OnsetBounds(np.tile(left, draws), np.tile(right, draws))

    def repeated(self, count: int, keys: Sequence[Hashable] | None = None) -> Self:
        """The same with each row `count` times, for the hazards `keys` or for all."""
        owners = np.repeat(np.arange(self.size), count)
        repeated = copy.copy(self)
        repeated.size = len(owners)
        repeated.table = self.table.take(owners)
        repeated._each = self._each * count
        repeated._parts = {
            key: replace(part, rows=part.rows.take(owners), local=part.local[owners])
            for key, part in self._parts.items()
            if keys is None or key in keys
        }
        return repeated

    def at_onsets(self, onsets: Floats) -> Self:
        """An evaluator of 12 with a row for each of some onsets, of shape (size, count)."""
        ill = self.repeated(onsets.shape[1], FROM_ILL)
        if self.onset_terms is None:
            return ill
        hazard = self._hazards[DEATH_AFTER_ILLNESS]
        ill.table = with_onsets(ill.table, np.ravel(onsets))
        rows = hazard.design.rows(ill.table, self._random)
        rows_of_draws = np.arange(ill.size).reshape(len(self._draws), -1)
        local = [
            rows.take(rows_of_draw).local(draw[hazard.columns])
            for rows_of_draw, draw in zip(rows_of_draws, self._draws, strict=True)
        ]
        part = replace(ill._parts[DEATH_AFTER_ILLNESS], rows=rows, local=np.vstack(local))
        ill._parts = {DEATH_AFTER_ILLNESS: part}
        return ill

    def after_onsets(self, onsets: Floats, lower: Floats, upper: Floats) -> Dual:
        """The integral of 12 over each interval (lower, upper], after its own onset."""
        if self.onset_terms is None:
            return self.between(DEATH_AFTER_ILLNESS, lower, upper)
        lower, upper = np.broadcast_arrays(lower, upper)
        ill = self.at_onsets(onsets)
        cumhaz = ill.between(
            DEATH_AFTER_ILLNESS, lower.reshape(ill.size, -1), upper.reshape(ill.size, -1)
        )
        return cumhaz.reshape(*upper.shape)

    def _dual(self, part: Any, values: Values) -> Dual:
        if self.onset_terms is None or part is not self._parts[DEATH_AFTER_ILLNESS]:
            return super()._dual(part, values)
        dual = self.constant(values.value.reshape(self.size, -1))
        if self._derivatives:
            dual.gradient[..., -part.rows.size :] = values.jacobian().reshape(*dual.value.shape, -1)
        return dual


def as_onset_evaluator(evaluator: HazardEvaluator) -> OnsetEvaluator:
    """The evaluator that a formula of the illness-death model is given, under its own type."""
    assert isinstance(evaluator, OnsetEvaluator)
    return evaluator
