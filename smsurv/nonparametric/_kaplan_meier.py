"""The Kaplan-Meier estimator, with its standard errors and its quantiles."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import count, warn
from smsurv._types import Floats
from smsurv.formula._parse import read_formula
from smsurv.nonparametric._curves import Curve, CurveResults, CurveValues
from smsurv.nonparametric._groups import (
    describe_level,
    read_levels,
    read_weighted_follow_up,
    time_name,
)
from smsurv.nonparametric._steps import RiskTable, ratio_or_zero, weight_at_risk
from smsurv.prediction._intervals import LINKS, Limits
from smsurv.prediction._quantiles import read_shares
from smsurv.prediction._results import Estimates, PredictionResults, normal_quantile
from smsurv.response._selection import Selection
from smsurv.response._survival import Survival

# A product of many factors that should equal a share, such as 0.5, misses it by less than this.
_ROUNDING = 1e-9


def _pointwise_limits(values: CurveValues, z: float) -> Limits:
    """Limits on the scale of ``log(-log S)``. There are none where there is no standard error."""
    with np.errstate(all="ignore"):
        limits = LINKS["loglog"].delta(values.estimates, z * values.errors)
    lower, upper = np.where(np.isnan(values.errors), np.nan, limits)
    return Limits(lower, upper)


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
    entries = np.searchsorted(table.times, survival.start, side="right") * (survival.start > 0)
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
        band = _pointwise_limits(self._values, z)
        # Where the curve is zero so is its lower limit, though its upper one is unknown.
        lower_band = np.where(self._values.estimates == 0, 0, band.lower)
        return Limits(
            _first_time_at_or_below(self._times, lower_band, 1 - shares),
            _first_time_at_or_below(self._times, band.upper, 1 - shares),
        )


class KaplanMeierResults(CurveResults):
    """Kaplan-Meier curves, one for each level of the formula's factors, in sorted order.

    `kaplan_meier` returns it.

    Attributes
    ----------
    nobs : int
        The rows used.

    Examples
    --------
    >>> kaplan_meier("Surv(time, dead) ~ 1", {"time": [1, 2, 2, 4], "dead": [1, 0, 1, 1]})
    <KaplanMeierResults: survival, 1 curve, 4 rows>
    """

    _link = "loglog"
    _curves: Sequence[KaplanMeierCurve]

    def _estimates(self, values: CurveValues) -> Estimates:
        return replace(super()._estimates(values), limits=partial(_pointwise_limits, values))

    def get_quantile(self, q: Any = 0.5) -> PredictionResults:
        """The time by which a share `q` has had the event: by default, the median.

        Where a curve rests at exactly ``1 - q``, it is the middle of that stretch. The limits are
        the times at which the curve's pointwise limits reach ``1 - q`` (Brookmeyer and Crowley
        1982), and ``se`` is the width of the 95% interval over 3.92. A share that is never reached
        gives infinity, and a warning. So does a limit, without a warning, and ``se`` is then NaN.

        Parameters
        ----------
        q : float or array_like
            Between 0 and 1. The output runs over the levels and, within a level, over `q`.

        Returns
        -------
        PredictionResults

        Examples
        --------
        >>> data = {"time": [1, 2, 3, 4, 5], "dead": [1, 1, 1, 0, 1]}
        >>> kaplan_meier("Surv(time, dead) ~ 1", data).get_quantile().predicted.tolist()
        [3.0]
        """
        shares = read_shares(q)
        times = np.concatenate([curve.quantiles(shares) for curve in self._curves])
        unreached = np.isinf(times)
        if unreached.any():
            warn(
                f"The curve never reaches the share q in {count(unreached.sum(), 'case')}. Such a "
                "time is given as infinite: report it as not reached, or ask for a smaller q.",
                DomainWarning,
            )

        def limits(z: float) -> Limits:
            lower, upper = np.hstack([curve.quantile_limits(shares, z) for curve in self._curves])
            return Limits(lower, upper)

        z = normal_quantile(0.05)
        lower, upper = limits(z)
        errors = np.full(len(times), np.nan)
        bounded = np.isfinite(upper)
        errors[bounded] = (upper[bounded] - lower[bounded]) / (2 * z)
        estimates = Estimates(times, errors, "log", limits=limits)
        return PredictionResults(self._inputs("q", shares), estimates, "time to event", None)


def _warn_of_gap(survival: Survival, levels: pd.DataFrame, place: int) -> None:
    """Warn if nobody is at risk for a while between the first entry and the last exit."""
    order = np.argsort(survival.start)
    next_entry = survival.start[order][1:]
    covered_until = np.maximum.accumulate(survival.stop[order])[:-1]
    gaps = np.flatnonzero(next_entry > covered_until)
    if not len(gaps):
        return
    level = describe_level(levels, place)
    subject = f"Nobody with {level}" if level else "Nobody"
    resumed = next_entry[gaps[-1]]
    warn(
        f"{subject} is at risk between {covered_until[gaps[-1]]:.6g} and {resumed:.6g}, so from "
        "there on the curve misses some events, or has already fallen to zero. Condition on "
        f"being event-free at a later time: keep the rows that end after {resumed:.6g}, and move "
        "earlier entries up to it.",
        DomainWarning,
    )


def kaplan_meier(
    formula: str,
    data: Any,
    subset: Any = None,
    missing: str = "drop",
    *,
    weights: Any = None,
    sampling_weights: Any = None,
) -> KaplanMeierResults:
    """Estimate survival without a model (Kaplan and Meier 1958).

    The standard errors are Greenwood's. The limits are built on the scale of ``log(-log S)``, as
    those of the models are. Where a curve has fallen to zero, it has neither.

    Parameters
    ----------
    formula : str
        ``"Surv(time, event) ~ 1"``, or with factors on the right for one curve per level. With
        ``Surv(start, stop, event)``, each curve is conditional on surviving to its first entry.
    data : DataFrame
        One row per person, or one per at-risk interval.
    subset : array_like, optional
        The rows to use, as for `smsurv.HazardModel.from_formula`.
    missing : {"drop", "raise"}
        What to do with rows that have missing values.
    weights : str or array_like, optional
        The number of times that each row is repeated.
    sampling_weights : str or array_like, optional
        Survey or inverse-probability weights, in place of `weights`. The standard errors are then
        robust: they take the rows as independent, and the weights as known.

    Returns
    -------
    KaplanMeierResults

    Warns
    -----
    DomainWarning
        If late entry leaves a stretch of time in which nobody is at risk.

    Examples
    --------
    >>> data = {"time": [1, 2, 2, 4], "dead": [1, 0, 1, 1]}
    >>> kaplan_meier("Surv(time, dead) ~ 1", data).predict([1, 3]).round(2).tolist()
    [0.75, 0.5]
    """
    if weights is not None and sampling_weights is not None:
        raise ValueError("Pass weights, which count repeated rows, or sampling_weights: not both.")
    arguments = {"weights": weights, "sampling_weights": sampling_weights}
    parsed, frame = read_formula(formula, data, arguments=[weights, sampling_weights])
    response = parsed.responses[0]
    sample = Selection(parsed.responses, [parsed.right], (), arguments, subset, missing).draw(frame)
    weighted = read_weighted_follow_up(response, sample)
    levels, members = read_levels(parsed.right, weighted.sample)
    curves = []
    for place, rows in enumerate(members):
        survival = weighted.survival.take(rows)
        _warn_of_gap(survival, levels, place)
        curves.append(KaplanMeierCurve(survival, weighted.weights[rows], weighted.sampled))
    return KaplanMeierResults("survival", time_name(response), levels, curves, weighted.sample)
