"""The one prediction machinery: any quantity, for rows, contrasts or averages, with intervals."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import count, warn
from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats, Ints
from smsurv.design._lagged_sums import LaggedSum
from smsurv.formula._exposures import ExposureRecords
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._intervals import LINKS, HeldAtZero
from smsurv.prediction._path_evaluator import PathEvaluator
from smsurv.prediction._paths import Paths
from smsurv.prediction._quantity import Quantities, Quantity
from smsurv.prediction._results import DEFAULT_DRAWS, Estimates
from smsurv.solver._passes import add_up
from smsurv.solver._workers import serial_blas

# Values computed at once, counting those at the nodes of nested integrals.
_BATCH_VALUES = 40_000
# Entries in the gradients of one batch: 64 MB.
_BATCH_GRADIENTS = 2**23
# With more than this share of a gradient's columns in use, picking them out does not pay.
_MOSTLY_USED = 0.5
# The panels that an integral is taken to have, where no history of exposure cuts it further.
_USUAL_PANELS = 20

# From raw coefficients to some estimates, in pieces. For a vector of coefficients the pieces
# carry raw gradients; for a matrix, each holds its estimates for the first row, then the second.
Evaluation = Callable[[Floats], Iterable[Dual]]


@saved("coefficients", "raw root non_negative held held_score held_curvature apart", added="refits")
@dataclass(frozen=True, eq=False)
class Coefficients:
    """The raw coefficients and their approximate normal distribution.

    Attributes
    ----------
    raw : ndarray of shape (raw,)
        The estimates.
    root : ndarray of shape (raw, rank)
        ``root @ root.T`` is their covariance.
    non_negative : ndarray
        The places of M-spline coefficients.
    held, held_score, held_curvature : ndarray of shape (held,)
        The places of those estimated at zero, and there the first derivative and minus the second
        of the penalized log-likelihood.
    apart : ndarray
        The standard deviations of further, independent errors in the last coefficients.
    refits : ndarray of shape (refits, raw) or None
        The coefficients of the bootstrap's refits, if limits are their percentiles.
    """

    raw: Floats
    root: Floats
    non_negative: Ints
    held: Ints
    held_score: Floats
    held_curvature: Floats
    apart: Floats = field(default_factory=lambda: np.zeros(0))
    refits: Floats | None = None

    @property
    def _apart_places(self) -> slice:
        return slice(len(self.raw) - len(self.apart), len(self.raw))

    def draw(self, size: int, seed: Any, noise: int) -> Floats:
        """Draw the raw coefficients, followed by some standard normal ones.

        Parameters
        ----------
        size : int
            The number of draws.
        seed : int, Generator or None
        noise : int
            The number of standard normal coefficients.

        Returns
        -------
        ndarray of shape (size, raw + noise)
        """
        rank = self.root.shape[1]
        generator = np.random.default_rng(seed)
        normal = generator.standard_normal((size, rank + len(self.apart) + noise))
        correlated, independent, standard = np.hsplit(normal, [rank, rank + len(self.apart)])
        draws = np.hstack([self.raw + correlated @ self.root.T, standard])
        draws[:, self._apart_places] += independent * self.apart
        draws[:, self.non_negative] = np.maximum(draws[:, self.non_negative], 0)
        return draws

    def refits_with_noise(self, noise: int, repeated: bool) -> Floats:
        """The refits, each followed by draws of `noise` standard normal coefficients.

        These carry the error that a step baseline has given the coefficients, as the refits' own
        baselines are not kept. If `repeated`, each refit comes with several such draws, so that
        they add little error of their own. The result has the shape (draws, raw + noise).
        """
        assert self.refits is not None
        repeats = math.ceil(DEFAULT_DRAWS / len(self.refits)) if noise and repeated else 1
        raw = np.tile(self.refits, (repeats, 1))
        return np.hstack([raw, np.random.default_rng(0).standard_normal((len(raw), noise))])

    def standard_errors(self, gradient: Floats) -> Floats:
        """The delta method: ``se**2 = |g root|**2 + |g apart|**2 + |g_noise|**2``.

        Parameters
        ----------
        gradient : ndarray of shape (values, raw + noise)
            Each value's derivatives g in the raw coefficients, then in the standard normal ones.

        Returns
        -------
        ndarray of shape (values,)
        """
        in_raw, in_noise = np.hsplit(gradient, [len(self.raw)])
        independent = in_raw[:, self._apart_places] * self.apart
        parts = [self._times_root(in_raw), independent, in_noise]
        return np.sqrt(sum(np.einsum("vc,vc->v", part, part) for part in parts))

    def _times_root(self, gradient: Floats) -> Floats:
        """``gradient @ root``, without the columns of zeros, such as those of an unused re()."""
        used = gradient.any(axis=0)
        if not 0 < used.mean() < _MOSTLY_USED:
            return gradient @ self.root
        return gradient[:, used] @ self.root[used]


class Batch(NamedTuple):
    """Some rows of a table, ready for a formula.

    `rows` are their places in the table. The others repeat them for each draw of the
    coefficients: `starts` has the shape (size, 1), and `times` (size, T).
    """

    rows: Ints
    evaluator: HazardEvaluator
    starts: Floats
    times: Floats


class DeltaMethod(NamedTuple):
    """Estimates, their standard errors, and their slopes in the coefficients held at zero."""

    value: Floats
    error: Floats
    held_slopes: Floats


def _values_per_row(quantity: Quantity, times: int) -> int:
    """Roughly, the values that a row needs at this many times, to size the batches."""
    if quantity.depth < 2:
        return times * quantity.segments
    # An integral has ten nodes per panel, and about twenty panels beside those that the times cut.
    # A nested integral takes them anew for each time, and a third level has ten nodes in each gap.
    nodes_by_depth = {2: (times + 20) * 10, 3: times * 200, 4: times * 2000}
    # Each segment of a path adds panels, and is read at the nodes of all of them.
    nodes = nodes_by_depth[quantity.depth] + 10 * (quantity.segments - 1)
    return max(nodes, quantity.nodes) * quantity.segments


def _weighted_sums(quantity: Quantity, batch: Batch, weights: Floats) -> tuple[Dual, ...]:
    """A batch's part of the numerator of an average and, for a rate, of its denominator."""
    evaluator = batch.evaluator
    values = quantity.natural(quantity.formula(evaluator, batch.starts, batch.times))
    if quantity.at_risk is None:
        return (evaluator.total(values, weights),)
    since = np.minimum(batch.starts, batch.times[:, :1])
    at_risk = quantity.at_risk(evaluator, since, batch.times).decay()
    return evaluator.total(values * at_risk, weights), evaluator.total(at_risk, weights)


def _values_for_draws(evaluation: Evaluation, draws: Floats) -> Floats:
    """The estimates, of shape (draws, values), under each row of a matrix of coefficients."""
    with np.errstate(all="ignore"), serial_blas:
        return np.hstack([piece.value.reshape(len(draws), -1) for piece in evaluation(draws)])


def _values_in_chunks(evaluation: Evaluation, draws: Floats, cost: int) -> Floats:
    """`_values_for_draws` in bounded memory, where a row of the data takes `cost` values."""
    step = max(1, _BATCH_VALUES // cost)
    chunks = [draws[first : first + step] for first in range(0, len(draws), step)]
    return np.vstack([_values_for_draws(evaluation, chunk) for chunk in chunks])


@dataclass(frozen=True, eq=False)
class PredictionEngine:
    """What a fitted model can predict, and the coefficients with which it does.

    `rows` and `average` build an `Evaluation`; `values` and `estimates` run one.
    """

    quantities: Quantities
    coefficients: Coefficients

    def settled(self) -> "PredictionEngine":
        """The engine once it has taken all that it will ever need from the fitted rows."""
        return PredictionEngine(self.quantities.settled(), self.coefficients)

    @property
    def lagged_sums(self) -> list[LaggedSum]:
        """The factors of the ``cumulative()`` terms of all the hazards."""
        hazards = self.quantities.hazards.values()
        return [total for hazard in hazards for total in hazard.design.time.lagged_sums]

    def with_exposures(self, records: ExposureRecords | None) -> "PredictionEngine":
        """The engine whose ``cumulative()`` terms read these histories, or none."""
        if not self.lagged_sums:
            return self
        hazards = {}
        for key, hazard in self.quantities.hazards.items():
            design = replace(hazard.design, time=hazard.design.time.with_exposures(records))
            hazards[key] = replace(hazard, design=design)
        return replace(self, quantities=replace(self.quantities, hazards=hazards))

    def _row_cost(self, quantity: Quantity, times: int) -> int:
        """`_values_per_row`, allowing for the panels that the longest history of exposure adds."""
        values = _values_per_row(quantity, times)
        cuts = [total.most_cuts for total in self.lagged_sums if total.records is not None]
        if quantity.depth == 0:
            return values
        return values + values * max(cuts, default=0) // _USUAL_PANELS

    def _fitted_raw(self) -> Floats:
        """The fitted coefficients, followed by the mean of the standard normal ones."""
        return np.append(self.coefficients.raw, np.zeros(self.quantities.noise))

    def _evaluator(self, quantity: Quantity, table: Table, raw: Floats) -> HazardEvaluator:
        if not isinstance(table, Paths):
            return self.quantities.evaluator(quantity, table, raw)
        segments = self.quantities.evaluator(quantity, table.segments, raw)
        return PathEvaluator(segments, table, raw, self.quantities.steps)

    def batches(
        self,
        quantity: Quantity,
        table: Table,
        start: float | Floats,
        times: Floats,
        raw: Floats,
        summed: bool = False,
    ) -> Iterator[Batch]:
        """Split the rows into batches that take bounded memory.

        Parameters
        ----------
        quantity : Quantity
        table : Table
        start : float or ndarray of shape (rows,)
        times : ndarray of shape (rows, T)
        raw : ndarray of shape (raw + noise,) or (draws, raw + noise)
        summed : bool
            Whether the values will be summed over the rows. If not, each will have a gradient in
            every raw coefficient, so fewer fit in a batch.

        Yields
        ------
        Batch
        """
        draws = len(raw) if raw.ndim == 2 else 1
        capacity = _BATCH_VALUES
        if not summed:
            capacity = min(capacity, _BATCH_GRADIENTS // raw.shape[-1])
        step = max(1, capacity // (self._row_cost(quantity, times.shape[1]) * draws))
        starts = np.full(len(table), start)[:, None]
        for first in range(0, len(table), step):
            rows = np.arange(first, min(first + step, len(table)))
            evaluator = self._evaluator(quantity, table.take(rows), raw)
            repeated = np.tile(rows, draws)
            yield Batch(rows, evaluator, starts[repeated], times[repeated])

    def rows(
        self, quantity: Quantity, table: Table, start: float | Floats, times: Floats, raw: Floats
    ) -> Iterator[Dual]:
        """An `Evaluation` of each row at each of its times. The arguments are as in `batches`."""
        for batch in self.batches(quantity, table, start, times, raw):
            values = quantity.formula(batch.evaluator, batch.starts, batch.times)
            yield batch.evaluator.jacobian(values)

    def average(
        self,
        quantity: Quantity,
        table: Table,
        weights: Floats,
        start: float | Floats,
        times: Floats,
        raw: Floats,
    ) -> Dual:
        """The weighted mean of a quantity over some rows, at each time.

        That is ``sum_i w_i f_i(t) / sum_i w_i``. A rate is that of the people still at risk:
        ``sum_i w_i S_i(t) f_i(t) / sum_i w_i S_i(t)``, where S is the survival from the start.
        For a mean among those who meet a condition, S is the chance of meeting it.

        Parameters
        ----------
        quantity, table, start, raw
            As in `batches`.
        weights : ndarray of shape (rows,)
        times : ndarray of shape (T,)

        Returns
        -------
        Dual of shape (T,), or (draws * T,)
        """
        grid = np.broadcast_to(times, (len(table), len(times)))
        batches = self.batches(quantity, table, start, grid, raw, summed=True)
        totals = add_up(_weighted_sums(quantity, batch, weights[batch.rows]) for batch in batches)
        denominator = weights.sum() if quantity.at_risk is None else totals[1]
        return totals[0] / denominator

    def values(self, evaluation: Evaluation) -> Floats:
        """The estimates alone."""
        return _values_for_draws(evaluation, self._fitted_raw()[None])[0]

    def _simulate(self, evaluation: Evaluation, cost: int, size: int, seed: Any) -> Floats:
        """The estimates under `size` draws of the coefficients; a row takes `cost` values."""
        draws = self.coefficients.draw(size, seed, self.quantities.noise)
        return _values_in_chunks(evaluation, draws, cost)

    def _refitted(self, evaluation: Evaluation, cost: int, quantity: Quantity) -> Floats:
        """The estimates under the bootstrap's refits."""
        # A ratio of hazards needs no baseline.
        reads_baseline = quantity.depth > 0
        draws = self.coefficients.refits_with_noise(self.quantities.noise, reads_baseline)
        return _values_in_chunks(evaluation, draws, cost)

    def delta_method(self, evaluation: Evaluation) -> DeltaMethod:
        """The estimates with their standard errors."""
        values = []
        errors = []
        held_slopes = []
        with np.errstate(all="ignore"), serial_blas:
            for piece in evaluation(self._fitted_raw()):
                values.append(piece.value)
                errors.append(self.coefficients.standard_errors(piece.gradient))
                held_slopes.append(piece.gradient[:, self.coefficients.held])
        return DeltaMethod(
            np.concatenate(values), np.concatenate(errors), np.concatenate(held_slopes)
        )

    def estimates(
        self, evaluation: Evaluation, link: str, quantity: Quantity, times: int
    ) -> Estimates:
        """The estimates, with all that their intervals need.

        Parameters
        ----------
        evaluation : Evaluation
        link : str
            The scale of the intervals, a key of `LINKS`.
        quantity : Quantity
            The quantity that `evaluation` reads.
        times : int
            The number of times per row, which sizes the batches of draws.

        Returns
        -------
        Estimates
        """
        value, error, held_slopes = self.delta_method(evaluation)
        if undefined := np.isnan(value).sum():
            warn(
                f"The prediction is undefined in {count(undefined, 'value')}, as a contrast is "
                "where both sides are zero or infinite. If that is at time 0, ask for a later one.",
                DomainWarning,
            )
        if LINKS[link].highest == 1:
            # Quadrature can carry a probability just outside its range.
            value = np.clip(value, 0, 1)
        held = None
        if self.quantities.supports(quantity.hazards):
            coefficients = self.coefficients
            held = HeldAtZero(held_slopes, coefficients.held_score, coefficients.held_curvature)
        cost = self._row_cost(quantity, times)
        simulate = partial(self._simulate, evaluation, cost)
        refitted = None
        if self.coefficients.refits is not None:
            refitted = partial(self._refitted, evaluation, cost, quantity)
        # A ratio of hazards needs no baseline, so it has no steps.
        steps = self.quantities.steps and quantity.depth > 0
        return Estimates(value, error, link, simulate, held, steps, refitted=refitted)
