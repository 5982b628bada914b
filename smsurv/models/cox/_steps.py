"""A fitted step baseline, and the cumulative hazards that it gives to new rows."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats, Ints
from smsurv.design._strata import Strata
from smsurv.likelihood._partial import Baseline
from smsurv.likelihood._risk_sets import EventTimes, before_entry
from smsurv.models.cox._baseline_error import (
    BaselineError,
    CorrelatedError,
    IndependentError,
    read_by_row,
)
from smsurv.models.cox._time_terms import columns_without_time
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import FittedHazard, HazardEvaluator


@saved("step_baseline", "baseline raw strata", added="correlated")
@dataclass(frozen=True, eq=False)
class StepBaseline:
    """A baseline fitted at the coefficients `raw`.

    Its error is `correlated` under a sandwich or a bootstrap, but not in files of format 1.
    """

    baseline: Baseline
    raw: Floats
    strata: Strata
    correlated: CorrelatedError | None = None

    @cached_property
    def error(self) -> BaselineError:
        """Its own error, given the coefficients."""
        return self.correlated or IndependentError(self.baseline, len(self.strata))

    def at_times(self, times: Floats) -> "StepBaseline":
        """The baseline and its error at some sorted times, with nothing of what lies between."""
        fitted = self.baseline
        strata = np.arange(len(self.strata))
        grid = EventTimes(np.tile(times, len(strata)), np.repeat(strata, len(times)))

        def read(running: Floats) -> Floats:
            return fitted.grid.read(running, grid.times, grid.strata)

        kept = Baseline(
            grid, fitted.centre, read(fitted.cumhaz), read(fitted.slopes), read(self.error.variance)
        )
        correlated = None if self.correlated is None else self.correlated.on_grid(grid)
        return replace(self, baseline=kept, correlated=correlated)


def _all_rows_alike(values: np.ndarray) -> bool:
    return bool((values == values[:1]).all())


def moved_by_draws(cumhaz: Floats, gradient: Floats, moves: Floats) -> Floats:
    """Cumulative hazards as draws move the baseline. The log scale keeps them above 0."""
    change = np.einsum("itc,ic->it", gradient, moves)
    return cumhaz * np.exp(change / np.where(cumhaz > 0, cumhaz, np.inf))


class StepEvaluator(HazardEvaluator):
    """New rows under a step baseline: ``cumhaz = exp(x b) * baseline(t)``.

    Gradients are kept in the raw coefficients, then in the loadings of the baseline's error in
    each row's own stratum. `jacobian` and `total` carry them to the raw coefficients and the noise.

    Parameters
    ----------
    steps : StepBaseline
    error : BaselineError or None
        None where the baseline's error is not needed: for the estimates alone, or for a ratio.
    hazard : FittedHazard
    table : Table
    raw : ndarray of shape (raw + noise,) or (draws, raw + noise)
    random : bool
        Whether ``re()`` terms count.
    """

    def __init__(
        self,
        steps: StepBaseline,
        error: BaselineError | None,
        hazard: FittedHazard,
        table: Table,
        raw: Floats,
        random: bool,
    ) -> None:
        self._n_raw = len(steps.raw)
        super().__init__({}, table, raw, range(self._n_raw), random)
        self._steps = steps
        self._error = error
        self._coefficients = np.atleast_2d(raw)
        self._has_gradient = raw.ndim == 1
        if self._has_gradient and error is not None:
            self.width = self._n_raw + error.width
        # A ratio within a stratum may leave out which one it is.
        self._table_strata = np.zeros(len(table), dtype=np.intp)
        if set(steps.strata.columns) <= set(table.columns):
            self._table_strata = steps.strata.of_rows(table)
        self._strata = np.tile(self._table_strata, len(self._coefficients))

        self._hazard = hazard
        self._x = columns_without_time(hazard.design.rows(table, random)) - steps.baseline.centre
        self._x[:, 0] = 0

    @cached_property
    def _risk(self) -> Dual:
        """``exp(x b)``, of shape (size, 1)."""
        columns = self._hazard.columns
        linear = self._coefficients[:, columns] @ self._x.T
        risk = self.constant(np.exp(linear).reshape(-1, 1))
        if self._has_gradient:
            risk.gradient[:, 0, columns] = risk.value * self._x
        return risk

    def relative_risk(self, times: Floats) -> Dual:
        """``exp(x b)``, at times of shape (size, T)."""
        return self._risk * np.ones(times.shape)

    def _by_stratum(self) -> Iterator[tuple[int, Ints]]:
        """Each stratum that the table holds, and its rows."""
        order = np.argsort(self._table_strata, kind="stable")
        strata, firsts = np.unique(self._table_strata[order], return_index=True)
        return zip(strata.tolist(), np.split(order, firsts[1:]), strict=True)

    @cached_property
    def _moves(self) -> Floats:
        """For each draw and row, how far the raw coefficients and the baseline's error move."""
        assert self._error is not None
        raw, noise = np.hsplit(self._coefficients, [self._n_raw])
        moves = np.empty((len(raw), len(self._table_strata), self._n_raw + self._error.width))
        moves[..., : self._n_raw] = (raw - self._steps.raw)[:, None]
        for stratum, rows in self._by_stratum():
            moves[:, rows, self._n_raw :] = self._error.moves(noise, stratum)[:, None]
        return moves.reshape(self.size, -1)

    def cumhaz(self, key: Hashable, start: Floats, times: Floats) -> Dual:
        """The cumulative hazard over (start, times]. From time 0, the events at 0 count.

        Parameters
        ----------
        key : None
            The model has one hazard.
        start : ndarray of shape (size, 1)
        times : ndarray of shape (size, T)

        Returns
        -------
        Dual of shape (size, T)
        """
        baseline = self._steps.baseline
        strata = self._strata
        start = before_entry(start)
        if self._has_gradient and all(map(_all_rows_alike, (strata, start, times))):
            # As in an average: one reading of the baseline serves every row.
            strata = strata[:1]
            start = start[:1]
            times = times[:1]

        def increase(running: Floats) -> Floats:
            at_start = read_by_row(baseline.grid, running, strata, start)
            return read_by_row(baseline.grid, running, strata, times) - at_start

        value = increase(baseline.cumhaz)
        if self._error is None:
            return self.constant(value * self._risk.value)
        loadings = self._error.loadings(strata, start, times)
        gradient = np.concatenate([increase(baseline.slopes), loadings], axis=2)
        if self._has_gradient:
            # The risk does not move with the baseline's error, which is most of the gradient.
            of_raw = slice(self._n_raw)
            gradient = gradient * self._risk.value[..., None]
            gradient[..., of_raw] += self._risk.gradient[..., of_raw] * value[..., None]
            return Dual(value * self._risk.value, gradient)
        return self.constant(moved_by_draws(value, gradient, self._moves) * self._risk.value)

    def integral(
        self,
        integrand: Callable[[Floats], Dual],
        keys: Sequence[Hashable],
        start: Floats,
        times: Floats,
        decay: Callable[[Floats], Dual] | None = None,
        cuts: Floats | None = None,
    ) -> Dual:
        """The exact integral of a function that steps at the event times."""
        return self.step_integral(integrand, keys, start, times)

    def cuts(
        self, keys: Sequence[Hashable], start: Floats, times: Floats, graded: bool = True
    ) -> Floats:
        """Each row's start, and the event times of the table's strata."""
        grid = self._steps.baseline.grid
        jumps = grid.times[np.isin(grid.strata, self._table_strata)]
        return np.hstack([start, np.broadcast_to(jumps, (self.size, len(jumps)))])

    def _add_stratum(self, full: Floats, rows: Ints | slice, local: Floats, stratum: int) -> None:
        """Add a gradient within one stratum to some rows of one in the coefficients and noise."""
        n_raw = self._n_raw
        full[rows, ..., :n_raw] += local[..., :n_raw]
        if self._error is not None:
            self._error.add_gradient(full[..., n_raw:], rows, local[..., n_raw:], stratum)

    def jacobian(self, dual: Dual) -> Dual:
        """The values, flattened, with their gradients in the raw coefficients and the noise."""
        if not self._has_gradient:
            return dual.reshape(-1)
        gradient = np.zeros((*dual.value.shape, self._coefficients.shape[1]))
        if _all_rows_alike(self._table_strata):
            self._add_stratum(gradient, slice(None), dual.gradient, self._table_strata[0])
            return Dual(dual.value, gradient).reshape(-1)
        for stratum, rows in self._by_stratum():
            self._add_stratum(gradient, rows, dual.gradient[rows], stratum)
        return Dual(dual.value, gradient).reshape(-1)

    def total(self, dual: Dual, weights: Floats) -> Dual:
        """The weighted sum over the table's rows, with its gradient likewise."""
        if not self._has_gradient:
            return super().total(dual, weights)
        strata = np.unique(self._table_strata)
        stratum_weights = np.where(self._table_strata == strata[:, None], weights, 0)
        by_stratum = np.tensordot(stratum_weights, dual.gradient, 1)
        gradient = np.zeros((dual.value.shape[1], self._coefficients.shape[1]))
        for stratum, local in zip(strata.tolist(), by_stratum, strict=True):
            self._add_stratum(gradient, slice(None), local, stratum)
        return Dual(weights @ dual.value, gradient)
