"""New rows under intensities that may depend on when a state was entered."""

import copy
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from smsurv._table import Table
from smsurv._types import Bools, Floats, Ints
from smsurv.hazard._rules import Rule
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import FittedHazard, HazardEvaluator

# With both scales of time, each entry has integrals of its own. The thousands that a convolution
# takes need only about eight digits after the point, which a rule a fifth as long gives.
_NODES_FOR_MANY_ENTRIES = 8
# The difference of two cumulative intensities below this keeps those eight digits.
_LARGEST_TO_SUBTRACT = 1e6
# A log intensity jumps if it moves by this much between points this share to each side of a kink.
SMALLEST_JUMP = 1e-4
BESIDE = 1e-7


class Instants(NamedTuple):
    """Some instants on both clocks: that of the data, and the time since entering the state.

    Neither is computed from the other, which would lose the digits of a very short sojourn.
    """

    time: Floats
    sojourn: Floats


class EntryEvaluator(HazardEvaluator):
    """An evaluator of intensities for people who entered the source at given times.

    Those times have the shape (size, 1), or one per instant, (size, T).

    Parameters
    ----------
    hazards, table, raw, extras, random
        As for `HazardEvaluator`.
    reset : collection
        The keys of the intensities whose own axis of time is the sojourn.
    entry_column : str, optional
        The column from which a design with both scales of time reads the time of entry. It enters
        only functions of time, so the local coefficients do not depend on it.
    """

    def __init__(
        self,
        hazards: Mapping[Hashable, FittedHazard],
        table: Table,
        raw: Floats,
        extras: Sequence[int],
        random: bool,
        reset: Collection[Hashable] = (),
        entry_column: str | None = None,
    ) -> None:
        self._reset = reset
        self._entry_column = entry_column
        self._has_many_entries = False
        self._with_both_scales = {
            key for key, hazard in hazards.items() if entry_column in hazard.design.time.columns
        }
        self._with_doses = {
            key for key, hazard in hazards.items() if hazard.design.time.lagged_sums
        }
        if self._with_both_scales:
            table = self._with_entries(table, np.zeros(len(table)))
        super().__init__(hazards, table, raw, extras, random)

    def _with_entries(self, table: Table, entered: Floats) -> Table:
        assert self._entry_column is not None
        return Table({**table.columns, self._entry_column: entered}, len(table))

    @property
    def is_log_linear(self) -> bool:
        """Whether every intensity has a logarithm everywhere, which an M-spline may lack."""
        return all(part.predictor.log_linear for part in self._parts.values())

    def reads_sojourn(self, key: Hashable) -> bool:
        """Whether an intensity depends on the time since its source was entered."""
        return key in self._reset or key in self._with_both_scales

    def reads_only_sojourn(self, key: Hashable) -> bool:
        """Whether an intensity is the same function of the sojourn after any time of entry."""
        is_constant = self._parts[key].rows.depth == 1
        return is_constant or (key in self._reset and key not in self._with_both_scales)

    def sharp_breaks(self, start: Floats, times: Floats) -> Floats:
        """Where each row's intensities jump on the data's clock, or bend because of its doses.

        The result has the shape (size, breaks). It is sorted, and filled up with the last time.
        """
        end = times.max(axis=1, keepdims=True)
        breaks = [end]
        for key in self._parts:
            if key in self._reset:
                continue
            cuts = self.cuts([key], start, times, graded=False)
            is_break = (cuts > start) & (cuts < end)
            if is_break.any() and key not in self._with_doses:
                is_break &= self._jumps_at(key, np.where(is_break, cuts, end))
            breaks.append(np.where(is_break, cuts, end))
        return np.sort(np.hstack(breaks), axis=1)

    def _jumps_at(self, key: Hashable, times: Floats) -> Bools:
        plain = self.without_gradients()
        before = plain.log_hazard(key, times * (1 - BESIDE)).value
        after = plain.log_hazard(key, times * (1 + BESIDE)).value
        return ~np.isclose(before, after, rtol=0, atol=SMALLEST_JUMP)

    def take(self, rows: Ints, keys: Collection[Hashable] | None = None) -> Self:
        """An evaluator of some rows, which may repeat, for the intensities `keys` or for all."""
        taken = copy.copy(self)
        taken.size = len(rows)
        taken._parts = {
            key: replace(part, rows=part.rows.take(rows), local=part.local[rows])
            for key, part in self._parts.items()
            if keys is None or key in keys
        }
        return taken

    def without_gradients(self) -> Self:
        """The same with gradients of length zero, for trials whose errors are not wanted."""
        plain = copy.copy(self)
        plain._derivatives = False
        plain.width = 0
        return plain

    def _after_entries(self, key: Hashable, entered: Floats) -> Self:
        """An evaluator of one intensity, with a row for each entry if it has both scales."""
        if key not in self._with_both_scales:
            return self
        evaluator = self.take(np.repeat(np.arange(self.size), entered.shape[1]), [key])
        evaluator._has_many_entries = entered.shape[1] > 1
        part = evaluator._parts[key]
        covariates = self._with_entries(part.rows.covariates, entered.ravel())
        evaluator._parts[key] = replace(part, rows=replace(part.rows, covariates=covariates))
        return evaluator

    def _rule(self, key: Hashable, earliest: float, first_end: float, latest: float) -> Rule:
        if self._has_many_entries:
            return self._parts[key].predictor.rule(earliest, latest, _NODES_FOR_MANY_ENTRIES)
        return super()._rule(key, earliest, first_end, latest)

    def _on_axis(self, key: Hashable, instants: Instants) -> Floats:
        """The instants on an intensity's own axis of time."""
        return instants.sojourn if key in self._reset else instants.time

    def _is_shared_by_entries(self, key: Hashable, entered: Floats) -> bool:
        """Whether there are many entries, to all of which an intensity is one function of time.

        Many entries are those of a convolution, whose instants are the same in every row.
        """
        return entered.shape[1] > 1 and not self.reads_sojourn(key)

    def _by_differences(self, key: Hashable, lower: Floats, upper: Floats) -> Dual | None:
        """The integrals over many intervals, each (T,), as differences of one running integral.

        The result has the shape (size, T). It is None if rounding would spoil the differences.
        """
        distinct, places = np.unique(np.append(lower, upper), return_inverse=True)
        times = np.tile(distinct, (self.size, 1))
        evaluator = copy.copy(self)
        evaluator._has_many_entries = not self.singular([key])
        running = evaluator.cumhaz(key, times[:, :1], times)
        if not running.value.max() < _LARGEST_TO_SUBTRACT:
            return None
        lower_places, upper_places = np.split(places, 2)
        return running[:, upper_places] - running[:, lower_places]

    def log_intensity(self, key: Hashable, entered: Floats, instants: Instants) -> Dual:
        """The logarithm of the intensity `key` at some instants, of shape (size, T)."""
        evaluator = self._after_entries(key, entered)
        times = self._on_axis(key, instants)
        return evaluator.log_hazard(key, times.reshape(evaluator.size, -1)).reshape(*times.shape)

    def intensity(self, key: Hashable, entered: Floats, instants: Instants) -> Dual:
        """The intensity `key` at some instants, of shape (size, T)."""
        if self._is_shared_by_entries(key, entered):
            distinct, places = np.unique(instants.time[0], return_inverse=True)
            return self.hazard(key, np.tile(distinct, (self.size, 1)))[:, places]
        evaluator = self._after_entries(key, entered)
        times = self._on_axis(key, instants)
        return evaluator.hazard(key, times.reshape(evaluator.size, -1)).reshape(*times.shape)

    def cumulative(self, key: Hashable, entered: Floats, since: Instants, until: Instants) -> Dual:
        """The integral of the intensity `key` between instants, of the shape of `until`."""
        if self._is_shared_by_entries(key, entered):
            differences = self._by_differences(key, since.time[0], until.time[0])
            if differences is not None:
                return differences
        evaluator = self._after_entries(key, entered)
        upper = self._on_axis(key, until)
        lower = self._on_axis(key, since)
        if entered.shape[1] == 1 and lower.shape[1] == 1:
            return evaluator.cumhaz(key, lower, upper)
        lower = np.broadcast_to(lower, upper.shape)
        by_row = (evaluator.size, -1)
        cumhaz = evaluator.between(key, lower.reshape(by_row), upper.reshape(by_row))
        return cumhaz.reshape(*upper.shape)

    def kinks(self, key: Hashable, entered: Floats, since: Instants, until: Instants) -> Floats:
        """How long after `since` the intensity is not smooth. All instants have one column.

        The result has the shape (size, kinks), and may hold NaN or times beyond `until`.
        """
        evaluator = self._after_entries(key, entered)
        lower = self._on_axis(key, since)
        return evaluator.cuts([key], lower, self._on_axis(key, until), graded=False) - lower
