"""One Kaplan-Meier curve, with its standard errors, its quantiles and its area."""

from typing import NamedTuple

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.nonparametric._curves import Curve, CurveValues
from smsurv.nonparametric._steps import RiskTable, ratio_or_zero, weight_at_risk
from smsurv.prediction._intervals import LINKS, Limits
from smsurv.response._survival import Survival
from smsurv.response._ties import TIE_TOLERANCE

# A product of many factors that should equal a share, such as 0.5, misses it by less than this.
_ROUNDING = 1e-9


class RestrictedMean(NamedTuple):
    """The mean time without the event up to a horizon, and its standard error."""

    estimate: float
    error: float


def pointwise_limits(values: CurveValues, z: float) -> Limits:
    """Limits on the scale of ``log(-log S)``. There are none where there is no standard error."""
    with np.errstate(all="ignore"):
        limits = LINKS["loglog"].delta(values.estimates, z * values.errors)
    lower, upper = np.where(np.isnan(values.errors), np.nan, limits)
    return Limits(lower, upper)


def _entry_places(survival: Survival, table: RiskTable) -> Ints:
    """The place of the first of the table's times at which each row is at risk."""
    return np.searchsorted(table.times, survival.start, side="right") * (survival.start > 0)


def _sampling_variance(survival: Survival, table: RiskTable, survivors: Floats) -> Floats:
    """The infinitesimal-jackknife variance of ``log S``, with the rows independent.

    That is ``sum_i w_i**2 U_i(t)**2``. With h the share of the weight at risk that has the event,
    and m the weight that does not, row i has the influence::

        U_i(t) = sum over s <= t of (event_i(s) - at_risk_i(s) h(s)) / m(s)

    Let C be the running sum of ``h / m``. While row i is at risk, ``U_i = C(start_i) - C(t)``, and
    from its exit on it is constant. So running sums give the variance at all times at once.

    Parameters
    ----------
    survival : Survival
    table : RiskTable
    survivors : ndarray of shape (T,)
        m at each of the table's times.

    Returns
    -------
    ndarray of shape (T,)
    """
    size = len(table.times)
    exits = table.places
    entries = _entry_places(survival, table)
    running = np.cumsum(ratio_or_zero(table.rate(survival.event), survivors))
    at_entry = np.append(0, running)[entries]
    squared_weights = table.weights**2

    def sum_over_staying(values: Floats) -> Floats:
        return np.cumsum(np.bincount(entries, values, size) - np.bincount(exits, values, size))

    of_staying = (
        running**2 * sum_over_staying(squared_weights)
        - 2 * running * sum_over_staying(squared_weights * at_entry)
        + sum_over_staying(squared_weights * at_entry**2)
    )
    at_exit = ratio_or_zero(survival.event, survivors[exits]) + at_entry - running[exits]
    of_departed = np.cumsum(np.bincount(exits, squared_weights * at_exit**2, size))
    return np.maximum(of_staying, 0) + of_departed


def _first_time_at_or_below(times: Floats, curve: Floats, heights: Floats) -> Floats:
    """When a step curve first falls to each height, or infinity if it never does.

    If it rests at exactly that height before it falls further, this is the middle of the rest. So
    without censoring, the median is the usual one of a sample.
    """
    # The lowest value so far is sorted, even for a confidence limit, which can rise.
    depth = -np.minimum.accumulate(np.nan_to_num(curve, nan=1))
    times = np.append(times, np.inf)
    reached = times[np.searchsorted(depth, -heights - _ROUNDING)]
    passed = times[np.searchsorted(depth, -heights + _ROUNDING)]
    return np.where(np.isinf(passed), reached, (reached + passed) / 2)


class KaplanMeierCurve(Curve):
    """The estimate for one group.

    With d the weight of the events at s, and n the weight at risk::

        S(t)         = product over s <= t of (1 - d(s) / n(s))
        Var log S(t) = sum over s <= t of d(s) / (n(s) (n(s) - d(s)))      (Greenwood)

    Parameters
    ----------
    survival : Survival
    weights : ndarray of shape (rows,)
        Positive.
    sampled : bool
        Whether they are sampling weights, for which `_sampling_variance` replaces Greenwood's.

    Attributes
    ----------
    rows, events : int
        The numbers of rows and of events, counted as those at risk are.
    """

    def __init__(self, survival: Survival, weights: Floats, sampled: bool) -> None:
        ones = np.ones(len(weights))
        super().__init__(survival.start, survival.stop, ones if sampled else weights)
        table = RiskTable.of(survival.start, survival.stop, weights)
        # Rows are counted, since sums of fractional weights need not cancel exactly.
        rows_at_risk = weight_at_risk(survival.start, survival.stop, ones, table.times)
        all_fail = rows_at_risk == np.bincount(table.places, survival.event)
        exhausted = np.logical_or.accumulate(all_fail)

        hazard = table.rate(survival.event)
        survivors = np.where(exhausted, 0, table.at_risk * (1 - hazard))
        if sampled:
            variance = _sampling_variance(survival, table, survivors)
        else:
            variance = np.cumsum(ratio_or_zero(hazard, survivors))
        estimates = np.where(exhausted, 0, table.surviving(survival.event)[1:])
        errors = np.where(exhausted, np.nan, estimates * np.sqrt(variance))
        self.rows = round(self._counts.sum())
        self.events = round(self._counts[survival.event].sum())
        self._survival = survival
        self._table = table
        self._survivors = survivors
        self._sampled = sampled
        self._times = table.times
        self._values = CurveValues(estimates, errors)

    def at(self, times: Floats) -> CurveValues:
        """The survival, and its standard error, at times up to `end`."""
        passed = np.searchsorted(self._times, times, side="right")
        estimates = np.append(1, self._values.estimates)
        errors = np.append(0, self._values.errors)
        return CurveValues(estimates[passed], errors[passed])

    def quantiles(self, shares: Floats) -> Floats:
        """The times by which these shares have had the event."""
        return _first_time_at_or_below(self._times, self._values.estimates, 1 - shares)

    def quantile_limits(self, shares: Floats, z: float) -> Limits:
        """The times at which the curve's two pointwise limits reach these shares."""
        band = pointwise_limits(self._values, z)
        # Where the curve is zero so is its lower limit, though its upper one is unknown.
        lower_band = np.where(self._values.estimates == 0, 0, band.lower)
        return Limits(
            _first_time_at_or_below(self._times, lower_band, 1 - shares),
            _first_time_at_or_below(self._times, band.upper, 1 - shares),
        )

    def censoring_times(self) -> Floats:
        """The times at which more rows leave without an event than enter.

        A row that ends where another begins may be one subject's, whose follow-up goes on.
        """
        survival = self._survival
        size = len(self._times)
        leaving = np.bincount(self._table.places, self._counts * ~survival.event, size)
        resumes = (survival.start > 0) & np.isin(survival.start, self._times)
        places = np.searchsorted(self._times, survival.start[resumes])
        entering = np.bincount(places, self._counts[resumes], size)
        return self._times[leaving > entering]

    def has_mean_to(self, horizon: float) -> bool:
        """Whether the curve is known up to a horizon: it is followed that far, or falls to zero."""
        return bool(horizon <= self.end * (1 + TIE_TOLERANCE) or self._values.estimates[-1] == 0)

    def restricted_mean(self, horizon: float) -> RestrictedMean:
        """The area under the curve from 0 to a horizon, and its standard error.

        With A(s) the area from s to the horizon, and the other symbols as for the class::

            Var = sum over s < horizon of A(s)**2 d(s) / (n(s) (n(s) - d(s)))

        Under sampling weights it is ``sum_i w_i**2 U_i**2``, where U is as in `_sampling_variance`
        but with each time's term multiplied by A(s).

        Parameters
        ----------
        horizon : float

        Returns
        -------
        RestrictedMean
            NaN unless the curve `has_mean_to` the horizon.
        """
        if not self.has_mean_to(horizon):
            return RestrictedMean(np.nan, np.nan)
        widths = np.diff(np.minimum(self._times, horizon), prepend=0)
        areas = widths * np.append(1, self._values.estimates[:-1])
        later_areas = np.append(np.cumsum(areas[:0:-1])[::-1], 0)

        survival = self._survival
        table = self._table
        hazard = table.rate(survival.event)
        leverage = ratio_or_zero(later_areas, self._survivors)
        if not self._sampled:
            return RestrictedMean(areas.sum(), np.sqrt(np.sum(later_areas * leverage * hazard)))
        running = np.append(0, np.cumsum(leverage * hazard))
        expected = running[table.places + 1] - running[_entry_places(survival, table)]
        influence = survival.event * leverage[table.places] - expected
        return RestrictedMean(areas.sum(), np.sqrt(np.sum((table.weights * influence) ** 2)))
