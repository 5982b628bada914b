"""New rows under a step baseline, when their relative risks change with time."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.likelihood._changing_risks import ChangingRisks
from smsurv.likelihood._partial_varying import TimeColumns
from smsurv.likelihood._risk_sets import before_entry
from smsurv.models.cox._steps import StepEvaluator, moved_by_draws
from smsurv.models.cox._time_terms import time_columns
from smsurv.prediction._dual import Dual


@dataclass(frozen=True, eq=False)
class _StratumRows:
    """The new rows of one stratum, at its K event times.

    Attributes
    ----------
    rows : ndarray of shape (m,)
        Their places in the evaluator.
    places : slice
        Those of the event times in the baseline.
    local : ndarray of shape (m, D)
        Each row's coefficients of the time `functions`, of shape (K, D).
    """

    stratum: int
    rows: Ints
    places: slice
    local: Floats
    functions: Floats

    @cached_property
    def risks(self) -> ChangingRisks:
        return ChangingRisks.throughout(self.local, self.functions)

    @cached_property
    def squared_risks(self) -> ChangingRisks:
        return ChangingRisks.throughout(2 * self.local, self.functions)

    def increments(self, running: Floats) -> Floats:
        """What each event time adds to one of the baseline's running sums."""
        return np.diff(running[self.places], axis=0, prepend=0)

    def sums_by_bin(self, ends: Ints, running: Floats, edges: Ints, squared: bool) -> Floats:
        """A `BinSums`, for the rows' event times from the first of their `ends` to each other."""
        risks = self.squared_risks if squared else self.risks
        increments = self.increments(running)[:, None]
        at_ends = risks.running_sums(increments, ends)
        at_edges = risks.running_sums(increments, edges[None]).transpose(0, 2, 1)
        # The sums rise with time, so clipping them cuts each bin to the row's range.
        return np.diff(np.clip(at_edges, at_ends[:, :1], at_ends[:, 1:]), axis=2)


class VaryingStepEvaluator(StepEvaluator):
    """A `StepEvaluator` in which ``cumhaz = sum over event times s of exp(x(s) b) jump(s)``.

    The gradient sums ``exp(x(s) b) (x(s) jump(s) + slope of jump(s))`` likewise, and the baseline's
    error enters with each of its increments multiplied by ``exp(x(s) b)``.
    """

    @cached_property
    def _time(self) -> TimeColumns:
        return time_columns(self._hazard.design)

    @cached_property
    def _local(self) -> Floats:
        """Each row's coefficients of the time functions, of shape (size, D)."""
        draws = self._coefficients[:, self._hazard.columns]
        return np.vstack([self._time.local(self._x, raw) for raw in draws])

    @cached_property
    def _strata_with_events(self) -> list[_StratumRows]:
        grid = self._steps.baseline.grid
        bounds = grid.bounds(len(self._steps.strata))
        first_of_draws = np.arange(0, self.size, len(self._x))[:, None]
        strata = []
        for stratum, table_rows in self._by_stratum():
            places = slice(bounds[stratum], bounds[stratum + 1])
            if places.stop > places.start:
                rows = (first_of_draws + table_rows).ravel()
                functions = self._time.functions(grid.times[places])
                strata.append(_StratumRows(stratum, rows, places, self._local[rows], functions))
        return strata

    def relative_risk(self, times: Floats) -> Dual:
        """``exp(x(t) b)``, at times of shape (size, T)."""
        functions = self._time.functions(times.ravel()).reshape(*times.shape, -1)
        risk = self.constant(np.exp(np.einsum("id,itd->it", self._local, functions)))
        if self._has_gradient:
            columns = self._x[:, None] * functions[..., self._time.function_of]
            risk.gradient[..., : self._n_raw] = risk.value[..., None] * columns
        return risk

    def _stratum_cumhaz(self, part: _StratumRows, limits: Floats) -> Dual:
        """The cumulative hazards of one stratum's rows, from their first limit to each other."""
        baseline = self._steps.baseline
        ends = np.searchsorted(baseline.grid.times[part.places], limits, "right")
        if (ends == ends[:1]).all():
            ends = ends[:1]

        def weighted_sums(increments: Floats) -> Floats:
            sums = part.risks.running_sums(increments, ends)
            return sums[:, 1:] - sums[:, :1]

        of_functions = weighted_sums(part.increments(baseline.cumhaz)[:, None] * part.functions)
        value = of_functions[..., 0]
        if self._error is None:
            return Dual(value, np.zeros((*value.shape, self.width)))
        slopes = weighted_sums(part.increments(baseline.slopes))
        loadings = self._error.changing_loadings(part.stratum, partial(part.sums_by_bin, ends))
        if self._has_gradient:
            slopes += self._x[part.rows, None] * of_functions[..., self._time.function_of]
            return Dual(value, np.concatenate([slopes, loadings], axis=2))
        gradient = np.concatenate([slopes, loadings], axis=2)
        return self.constant(moved_by_draws(value, gradient, self._moves[part.rows]))

    def cumhaz(self, key: Hashable, start: Floats, times: Floats) -> Dual:
        """As in `StepEvaluator`."""
        limits = np.hstack([before_entry(start), times])
        cumhaz = self.constant(np.zeros(times.shape))
        for part in self._strata_with_events:
            of_stratum = self._stratum_cumhaz(part, limits[part.rows])
            cumhaz.value[part.rows] = of_stratum.value
            cumhaz.gradient[part.rows] = of_stratum.gradient
        return cumhaz
