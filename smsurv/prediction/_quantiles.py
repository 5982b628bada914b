"""Quantiles of the time to event, by inverting a model's survival or incidence."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import count, listing, warn
from smsurv._table import Table, read_times
from smsurv._types import Floats
from smsurv.prediction._dual import Dual
from smsurv.prediction._engine import Batch, PredictionEngine
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._far_rows import warn_of_far_rows
from smsurv.prediction._intervals import LINKS, Limits
from smsurv.prediction._new_rows import NewRows, check_times
from smsurv.prediction._quantity import Quantity, Start
from smsurv.prediction._results import Estimates
from smsurv.prediction._roots import Curve, bisect, false_position

# A smooth curve that has not reached a share by this multiple of the follow-up never does.
_FARTHEST = 1e6
# Beyond the follow-up, each try reaches this many times as far from the start as the last.
_EXPANSION = 4
# A slope is read over this share of the time since the start, on either side. That of a step
# function needs a window that holds several steps.
_SMOOTH_WINDOW = 1e-6
_STEP_WINDOW = 0.1
# A confidence limit can fall back where few are at risk, so bisection alone could miss its first
# crossing. It is first read at the ends of this many equal stretches of the follow-up.
_SCANNED_STRETCHES = 64


@dataclass(frozen=True, eq=False)
class Inversion:
    """The times at which the rising curve of each row reaches some shares.

    Attributes
    ----------
    shares : ndarray of shape (curves, shares)
    start : float or ndarray of shape (rows,)
    """

    engine: PredictionEngine
    quantity: Quantity
    table: Table
    shares: Floats
    start: Start

    @cached_property
    def targets(self) -> Floats:
        """The shares, on the scale that the quantity's formula gives."""
        return -np.log1p(-self.shares) if self.quantity.gives_cumhaz else self.shares

    @cached_property
    def _limit(self) -> float:
        """The time beyond which the search never looks."""
        quantities = self.engine.quantities
        _, last = quantities.span(self.quantity)
        ends = [end for _, end in quantities.supports(self.quantity.hazards).values()]
        return min([last if quantities.steps else _FARTHEST * last, *ends])

    def _horizons(self, starts: Floats) -> Floats:
        """The time up to which the search looks first: as a rule, the last follow-up."""
        first, last = self.engine.quantities.span(self.quantity)
        return np.minimum(np.where(last > starts, last, starts + last - first), self._limit)

    def _curve_starts(self) -> Floats:
        """The time at which each curve begins, of shape (curves, 1)."""
        return np.full(len(self.table), self.start)[:, None]

    def _curves_at(self, times: Floats, raw: Floats) -> Iterator[Dual]:
        """An `Evaluation` of each curve at its own times, of shape (curves, T)."""
        return self.engine.rows(self.quantity, self.table, self.start, times, raw)

    def _crossing(self, curve: Curve, target: Floats, starts: Floats) -> Floats:
        """The first time at which a rising curve reaches `target`; infinite if it never does."""
        lower = np.broadcast_to(starts, target.shape)
        upper = np.broadcast_to(self._horizons(starts), target.shape)
        at_once = target <= self.quantity.at_start
        short = (curve(upper) < target) & ~at_once
        while np.any(short & (upper < self._limit)):
            expanded = np.minimum(starts + _EXPANSION * (upper - starts), self._limit)
            further = np.where(short, expanded, upper)
            try:
                still_short = curve(further) < target
            except ValueError:
                # A term such as pwc() ends here.
                break
            lower = np.where(short, upper, lower)
            upper = further
            short = still_short
        search = bisect if self.engine.quantities.steps else false_position
        crossing = search(curve, target, np.where(short | at_once, upper, lower), upper)
        return np.select([at_once, short], [starts, np.inf], crossing)

    def _curve(self, batch: Batch, times: Floats) -> Floats:
        return self.quantity.formula(batch.evaluator, batch.starts, times).value

    def _slope(self, curve: Curve, times: Floats, starts: Floats) -> Floats:
        """The derivative of a curve in time, by a central difference.

        It is infinite at the start, where a quantile lies only if some are in the state already.
        """
        share = _STEP_WINDOW if self.engine.quantities.steps else _SMOOTH_WINDOW
        window = share * (times - starts)
        before = times - window
        after = np.minimum(times + window, np.maximum(times, self._horizons(starts)))
        rise = curve(after) - curve(before)
        return np.divide(rise, after - before, out=np.full(rise.shape, np.inf), where=window != 0)

    def evaluation(self, raw: Floats) -> Iterator[Dual]:
        """An `Evaluation` of the quantiles.

        A quantile t solves ``F(t, raw) = target``, so by the implicit function theorem its
        gradient is ``-grad F / (dF / dt)``.
        """
        engine = self.engine
        draws = np.atleast_2d(raw)
        for batch in engine.batches(self.quantity, self.table, self.start, self.targets, draws):
            curve = partial(self._curve, batch)
            # The targets were batched in the place of the times.
            crossing = self._crossing(curve, batch.times, batch.starts)
            if raw.ndim == 2:
                yield batch.evaluator.jacobian(batch.evaluator.constant(crossing))
                continue
            times = np.where(np.isfinite(crossing), crossing, self._horizons(batch.starts))
            evaluator = engine.quantities.evaluator(self.quantity, self.table.take(batch.rows), raw)
            at_crossing = self.quantity.formula(evaluator, batch.starts, times)
            slope = self._slope(curve, times, batch.starts)
            yield evaluator.jacobian(at_crossing.chain(crossing, -1 / slope))

    def _band(self, z: float, times: Floats) -> Limits:
        """The pointwise limits of each curve at its own times, of shape (curves, T)."""
        value, error, _ = self.engine.delta_method(partial(self._curves_at, times))
        band = LINKS[self.quantity.link].delta(value, z * error)
        return Limits(band.lower.reshape(times.shape), band.upper.reshape(times.shape))

    def limits_from_band(self, z: float) -> Limits:
        """The interval that inverts the curve's pointwise limits (Brookmeyer and Crowley 1982).

        It runs from the first time at which the upper limit of the rising curve reaches the
        target, to the first at which its lower limit does. It needs no slope, which a step
        function does not have.

        Parameters
        ----------
        z : float
            The normal quantile of the level.

        Returns
        -------
        Limits
            Infinite where the band does not reach the target within the follow-up.
        """
        starts = self._curve_starts()[:, 0]
        ends = np.maximum(starts, self._horizons(starts))
        edges = np.linspace(starts, ends, _SCANNED_STRETCHES + 1, axis=1)
        scanned = self._band(z, edges[:, 1:])
        # One search serves both limits: the upper one's targets come first, then the lower one's.
        upper_reached = scanned.upper[:, None, :] >= self.targets[:, :, None]
        lower_reached = scanned.lower[:, None, :] >= self.targets[:, :, None]
        reached = np.concatenate([upper_reached, lower_reached], axis=1)
        share_count = self.targets.shape[1]

        def both_limits(times: Floats) -> Floats:
            band = self._band(z, times)
            return np.hstack([band.upper[:, :share_count], band.lower[:, share_count:]])

        stretch = reached.argmax(axis=2)
        targets = np.tile(self.targets, 2)
        before = np.take_along_axis(edges, stretch, axis=1)
        after = np.take_along_axis(edges, stretch + 1, axis=1)
        crossings = bisect(both_limits, targets, before, after)
        earliest, latest = np.hsplit(np.where(reached.any(axis=2), crossings, np.inf), 2)
        return Limits(earliest.ravel(), latest.ravel())


@dataclass(frozen=True, eq=False)
class AverageInversion(Inversion):
    """The times at which the weighted mean of the rows' curves reaches some shares.

    There is one curve. Until its own start, a row counts as event-free.
    """

    weights: Floats

    def _curve_starts(self) -> Floats:
        return np.full((1, 1), np.min(self.start))

    def _from_own_start(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        return self.quantity.formula(evaluator, start, np.maximum(times, start))

    def _curves_at(self, times: Floats, raw: Floats) -> Iterator[Dual]:
        quantity = replace(self.quantity, formula=self._from_own_start)
        mean = self.engine.average(quantity, self.table, self.weights, self.start, times[0], raw)
        yield -mean.log() if quantity.gives_cumhaz else mean

    def _mean_curve(self, times: Floats) -> Floats:
        return self.engine.values(partial(self._curves_at, times))[None]

    @cached_property
    def crossings(self) -> Floats:
        """The quantiles, of shape (1, shares)."""
        with np.errstate(all="ignore"):
            return self._crossing(self._mean_curve, self.targets, self._curve_starts())

    def evaluation(self, raw: Floats) -> Iterator[Dual]:
        """An `Evaluation` of the quantiles, at the fitted coefficients only."""
        starts = self._curve_starts()
        crossing = self.crossings
        times = np.where(np.isfinite(crossing), crossing, self._horizons(starts))
        (at_crossing,) = self._curves_at(times, raw)
        yield at_crossing.chain(crossing[0], -1 / self._slope(self._mean_curve, times, starts)[0])


def read_shares(q: Any) -> Floats:
    """The argument ``q``."""
    shares = read_times(q, "q")
    if not np.all((shares > 0) & (shares < 1)):
        raise ValueError(f"q must lie between 0 and 1, but holds {listing(shares)}.")
    return shares


def check_start(
    engine: PredictionEngine, quantity: Quantity, table: Table, start: Start | None
) -> Start:
    """Check the start of a search, which has no other times. Returns it, or the default."""
    origin = engine.quantities.origin(quantity) if start is None else start
    times = np.full(len(table), origin)[:, None]
    return check_times(engine.quantities, quantity, table, start, times)


def as_quantiles(estimates: Estimates, limits: Callable[[float], Limits] | None) -> Estimates:
    """Estimates that are times: they have no error where infinite, and are no step function."""
    error = np.where(np.isinf(estimates.value), np.nan, estimates.error)
    return replace(estimates, error=error, held=None, steps=False, limits=limits)


def times_reached(times: Floats, start: Start) -> Floats:
    """Quantiles of shape (rows, shares), with the start for those that are never reached."""
    starts = np.reshape(start, (-1, 1))
    return np.where(np.isfinite(times), np.maximum(times, starts), starts)


def warn_of_late_quantiles(engine: PredictionEngine, quantity: Quantity, times: Floats) -> None:
    """Warn of quantiles that are infinite, or past the follow-up."""
    _, last = engine.quantities.span(quantity)
    never = np.isinf(times)
    if never.any():
        warn(
            f"The share q is never reached in {count(never.sum(), 'prediction')}, whose quantile "
            f"is infinite: the {quantity.label} levels off first, or its baseline ends.",
            DomainWarning,
        )
    if quantity.tail_start is None and np.any(times[~never] > last):
        warn(
            f"Extrapolating: a quantile lies past the last follow-up at {last:.6g}.", DomainWarning
        )


def quantiles(
    engine: PredictionEngine, quantity: Quantity, exog: Any, q: Any, start: Any
) -> tuple[pd.DataFrame, Estimates]:
    """The first time t at which ``F(t) >= q``, where F is the share who have had the event.

    Parameters
    ----------
    engine : PredictionEngine
    quantity : Quantity
        A survival, which is ``1 - F``, or an incidence.
    exog, q, start
        As the user gave them.

    Returns
    -------
    inputs : DataFrame
        One row for each row of `exog` and each share.
    estimates : Estimates
    """
    quantities = engine.quantities
    shares = read_shares(q)
    rows = NewRows.read(quantities, quantity, exog, shares, start=start)
    origin = check_start(engine, quantity, rows.table, rows.start)

    # The rows hold the shares in the place of their times.
    inversion = Inversion(engine, quantity, rows.table, rows.times, origin)
    estimates = engine.estimates(inversion.evaluation, "log", quantity, len(shares))
    warn_of_late_quantiles(engine, quantity, estimates.value)
    reached = times_reached(estimates.value.reshape(rows.times.shape), origin)
    warn_of_far_rows(quantities, quantity, rows.table, origin, reached)
    limits = inversion.limits_from_band if quantities.steps else None
    rows = replace(rows, time="q", frame=rows.frame.drop(columns="q", errors="ignore"))
    return rows.inputs(), as_quantiles(estimates, limits)
