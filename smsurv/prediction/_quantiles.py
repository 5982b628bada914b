"""Quantiles of the time to event, by inverting a model's survival or incidence."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import count, listing, warn
from smsurv._table import Table, read_times
from smsurv._types import Floats
from smsurv.prediction._dual import Dual
from smsurv.prediction._engine import Batch, PredictionEngine
from smsurv.prediction._intervals import LINKS, Limits
from smsurv.prediction._new_rows import NewRows, check_times, read_start
from smsurv.prediction._quantity import Quantity
from smsurv.prediction._results import Estimates

# A smooth curve that has not reached a share by this multiple of the follow-up never does.
_FARTHEST = 1e6
# Beyond the follow-up, each try reaches this many times as far from the start as the last.
_EXPANSION = 4
# Bisection stops at this relative width, near the precision of a float, or after this many steps.
_TOLERANCE = 1e-13
_MOST_BISECTIONS = 200
# A slope is read over this share of the time since the start, on either side. That of a step
# function needs a window that holds several steps.
_SMOOTH_WINDOW = 1e-6
_STEP_WINDOW = 0.1
# A confidence limit can fall back where few are at risk, so bisection alone could miss its first
# crossing. It is first read at the ends of this many equal stretches of the follow-up.
_SCANNED_STRETCHES = 64

# From each row's times, of shape (rows, T), to its values there.
Curve = Callable[[Floats], Floats]


def _bisect(curve: Curve, target: Floats, lower: Floats, upper: Floats) -> Floats:
    """The time in (lower, upper] at which a curve reaches `target`. All have one shape."""
    for _ in range(_MOST_BISECTIONS):
        if np.all(upper - lower <= _TOLERANCE * upper):
            break
        middle = (lower + upper) / 2
        below = curve(middle) < target
        lower = np.where(below, middle, lower)
        upper = np.where(below, upper, middle)
    return upper


@dataclass(frozen=True, eq=False)
class _Inversion:
    """The times at which the rising curve of each row reaches some targets.

    Attributes
    ----------
    targets : ndarray of shape (rows, shares)
        On the scale that the quantity's formula gives.
    start : float
    horizon : float
        The time up to which the search looks first: as a rule, the last follow-up.
    limit : float
        The time beyond which it never looks.
    """

    engine: PredictionEngine
    quantity: Quantity
    table: Table
    targets: Floats
    start: float
    horizon: float
    limit: float

    def _crossing(self, curve: Curve, target: Floats) -> Floats:
        """The first time at which a rising curve reaches `target`; infinite if it never does."""
        lower = np.full(target.shape, self.start)
        upper = np.full(target.shape, self.horizon)
        short = curve(upper) < target
        while short.any() and upper.max() < self.limit:
            expanded = np.minimum(self.start + _EXPANSION * (upper - self.start), self.limit)
            further = np.where(short, expanded, upper)
            try:
                still_short = curve(further) < target
            except ValueError:
                # A term such as pwc() ends here.
                break
            lower = np.where(short, upper, lower)
            upper = further
            short = still_short
        crossing = _bisect(curve, target, np.where(short, upper, lower), upper)
        return np.where(short, np.inf, crossing)

    def _curve(self, batch: Batch, times: Floats) -> Floats:
        return self.quantity.formula(batch.evaluator, batch.starts, times).value

    def _slope(self, curve: Curve, times: Floats) -> Floats:
        """The derivative of a curve in time, by a central difference."""
        share = _STEP_WINDOW if self.engine.quantities.steps else _SMOOTH_WINDOW
        window = share * (times - self.start)
        before = times - window
        after = np.minimum(times + window, np.maximum(times, self.horizon))
        return (curve(after) - curve(before)) / (after - before)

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
            crossing = self._crossing(curve, batch.times)
            if raw.ndim == 2:
                yield batch.evaluator.jacobian(batch.evaluator.constant(crossing))
                continue
            times = np.where(np.isfinite(crossing), crossing, self.horizon)
            evaluator = engine.quantities.evaluator(self.quantity, self.table.take(batch.rows), raw)
            at_crossing = self.quantity.formula(evaluator, batch.starts, times)
            yield evaluator.jacobian(at_crossing.chain(crossing, -1 / self._slope(curve, times)))

    def _band(self, z: float, times: Floats) -> Limits:
        """The pointwise limits of each row's curve at its own times, of shape (rows, T)."""
        evaluation = partial(self.engine.rows, self.quantity, self.table, self.start, times)
        value, error, _ = self.engine.delta_method(evaluation)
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
        edges = np.linspace(self.start, max(self.start, self.horizon), _SCANNED_STRETCHES + 1)
        scanned = self._band(z, np.tile(edges[1:], (len(self.table), 1)))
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
        crossings = _bisect(both_limits, targets, edges[stretch], edges[stretch + 1])
        earliest, latest = np.hsplit(np.where(reached.any(axis=2), crossings, np.inf), 2)
        return Limits(earliest.ravel(), latest.ravel())


def _inversion(
    engine: PredictionEngine, quantity: Quantity, rows: NewRows, start: float
) -> _Inversion:
    """Set up the search for the shares that `rows` holds in place of times."""
    quantities = engine.quantities
    first, last = quantities.span(quantity)
    limit = last if quantities.steps else _FARTHEST * last
    for _, end in quantities.supports(quantity.hazards).values():
        limit = min(limit, end)
    horizon = last if last > start else start + last - first
    shares = rows.times
    targets = -np.log1p(-shares) if quantity.gives_cumhaz else shares
    return _Inversion(engine, quantity, rows.table, targets, start, min(horizon, limit), limit)


def _warn_of_late_quantiles(times: Floats, label: str, last: float) -> None:
    never = np.isinf(times)
    if never.any():
        warn(
            f"The share q is never reached in {count(never.sum(), 'prediction')}, whose quantile "
            f"is infinite: the {label} levels off first, or its baseline ends.",
            DomainWarning,
        )
    if np.any(times[~never] > last):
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
    shares = read_times(q, "q")
    if not np.all((shares > 0) & (shares < 1)):
        raise ValueError(f"q must lie between 0 and 1, but holds {listing(shares)}.")
    rows = NewRows.read(quantities, quantity, exog, shares)
    origin = read_start(quantities, quantity, start)
    check_times(quantities, quantity, rows.table, start, np.full((len(rows.table), 1), origin))

    inversion = _inversion(engine, quantity, rows, origin)
    estimates = engine.estimates(inversion.evaluation, "log", quantity, len(shares))
    _, last = quantities.span(quantity)
    _warn_of_late_quantiles(estimates.value, quantity.label, last)
    estimates = replace(
        estimates,
        error=np.where(np.isinf(estimates.value), np.nan, estimates.error),
        held=None,
        steps=False,
        limits=inversion.limits_from_band if quantities.steps else None,
    )
    rows = replace(rows, time="q", frame=rows.frame.drop(columns="q", errors="ignore"))
    return rows.inputs(), estimates
