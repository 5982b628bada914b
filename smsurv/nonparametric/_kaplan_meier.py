"""The Kaplan-Meier estimator, with its medians and its restricted means."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import count, warn
from smsurv.formula._parse import read_formula
from smsurv.nonparametric._curves import CurveResults, CurveValues, read_curve_times
from smsurv.nonparametric._groups import (
    read_levels,
    read_weighted_follow_up,
    time_name,
    warn_of_gap,
)
from smsurv.nonparametric._product_limit import KaplanMeierCurve, pointwise_limits
from smsurv.prediction._intervals import Limits
from smsurv.prediction._quantiles import read_shares
from smsurv.prediction._results import Estimates, PredictionResults, normal_quantile
from smsurv.response._sample import Sample
from smsurv.response._selection import Selection

_HALF = np.array([0.5])
# A tick that is tall enough to show beside the steps of its curve.
_CENSOR_MARK = {"marker": "|", "s": 90, "linewidths": 1.1, "zorder": 3}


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

    def __init__(
        self,
        time: str,
        levels: pd.DataFrame,
        curves: Sequence[KaplanMeierCurve],
        sample: Sample,
        has_start: bool,
    ) -> None:
        super().__init__("survival", time, levels, curves, sample)
        self._has_start = has_start

    def _estimates(self, values: CurveValues) -> Estimates:
        return replace(super()._estimates(values), limits=partial(pointwise_limits, values))

    def median_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate each curve's subjects, its events, and its median with confidence limits.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The levels, then ``subjects``, ``events``, ``median``, ``ci_lower`` and ``ci_upper``.
            With ``Surv(start, stop, event)`` a subject may have several rows, so ``rows`` replaces
            ``subjects``. Both are counted as in `at_risk`. The median and its limits are those of
            `get_quantile`, and are infinite if they are not reached.

        Examples
        --------
        >>> data = {"time": [1, 2, 3, 4, 5], "dead": [1, 1, 1, 0, 1]}
        >>> kaplan_meier("Surv(time, dead) ~ 1", data).median_table()
           subjects  events  median  ci_lower  ci_upper
        0         5       4     3.0       1.0       inf
        """
        z = normal_quantile(alpha)
        curves = self._curves
        lower, upper = np.hstack([curve.quantile_limits(_HALF, z) for curve in curves])
        columns = {
            "rows" if self._has_start else "subjects": [curve.rows for curve in curves],
            "events": [curve.events for curve in curves],
            "median": np.concatenate([curve.quantiles(_HALF) for curve in curves]),
            "ci_lower": lower,
            "ci_upper": upper,
        }
        return pd.concat([self._levels.reset_index(drop=True), pd.DataFrame(columns)], axis=1)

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

    def get_rmst(self, times: Any) -> PredictionResults:
        """The restricted mean survival time: the area under each curve from 0 to a horizon.

        The standard error is Greenwood's, or a robust one under sampling weights, and the limits
        are symmetric. After late entry, a curve counts as 1 until its first entry.

        Parameters
        ----------
        times : float or array_like
            The horizons. The output runs over the levels and, within a level, over `times`. Past a
            level's follow-up the mean is NaN, with a warning, unless its curve has fallen to zero.

        Returns
        -------
        PredictionResults

        Examples
        --------
        >>> data = {"time": [1, 2, 2, 4], "dead": [1, 0, 1, 1]}
        >>> kaplan_meier("Surv(time, dead) ~ 1", data).get_rmst(3).predicted.tolist()
        [2.25]
        """
        horizons = read_curve_times(times)
        too_short = [curve for curve in self._curves if not curve.has_mean_to(horizons.max())]
        if too_short:
            warn(min(too_short, key=lambda curve: curve.end).why_it_ends(), DomainWarning)
        means = [curve.restricted_mean(horizon) for curve in self._curves for horizon in horizons]
        values, errors = np.array(means).T
        return PredictionResults(
            self._inputs("t", horizons),
            Estimates(values, errors, "identity"),
            "restricted mean survival time",
            time_label=self._time,
            counter=self._count,
        )

    def plot(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        at_risk: Any = False,
        labels: Mapping[Any, Any] | None = None,
        censor_marks: bool = False,
    ) -> Any:
        """Draw the curves with their pointwise confidence bands.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.
        alpha : float
            One minus the confidence level.
        at_risk, labels
            As in `smsurv.PredictionResults.plot`.
        censor_marks : bool
            Whether to mark the times of censoring on the curves. A row that ends where another of
            its group starts is taken to go on, and has no mark.

        Returns
        -------
        matplotlib.figure.Figure
        """
        earlier_lines = 0 if ax is None else len(ax.lines)
        figure = super().plot(ax, alpha, at_risk=at_risk, labels=labels)
        if censor_marks:
            ax = figure.axes[0] if ax is None else ax
            for curve, line in zip(self._curves, ax.lines[earlier_lines:], strict=False):
                times = curve.censoring_times()
                heights = curve.at(times).estimates
                ax.scatter(times, heights, color=line.get_color(), **_CENSOR_MARK)
        return figure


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
        warn_of_gap(survival, levels, place)
        curves.append(KaplanMeierCurve(survival, weighted.weights[rows], weighted.sampled))
    has_start = "start" in response.arguments
    return KaplanMeierResults(time_name(response), levels, curves, weighted.sample, has_start)
