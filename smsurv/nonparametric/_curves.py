"""The result of a nonparametric estimate: one curve per level."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import count, listing, warn
from smsurv._table import read_times
from smsurv._types import Bools, Floats
from smsurv.nonparametric._steps import number_at_risk
from smsurv.prediction._at_risk import NumbersAtRisk
from smsurv.prediction._results import Estimates, PredictionResults
from smsurv.response._sample import Sample
from smsurv.response._ties import TIE_TOLERANCE

# Enough for the steps of a curve to look sharp.
_PLOTTED_TIMES = 500
# Up to this many steps are each drawn at their exact time.
_MOST_PLOTTED_EXITS = 2000


class CurveValues(NamedTuple):
    """A curve's estimates at some times, and their standard errors."""

    estimates: Floats
    errors: Floats


class Curve(ABC):
    """The estimate for one group, from rows that are at risk on (start, stop].

    Parameters
    ----------
    start, stop, weights : ndarray of shape (rows,)
        A weight is the number of people that its row counts for among those at risk.

    Attributes
    ----------
    end : float
        The last time at which there is an estimate; by default, the last exit.
    exits : ndarray of shape (rows,)
        The times at which the curve may jump.
    """

    def __init__(self, start: Floats, stop: Floats, weights: Floats) -> None:
        self.end = float(stop.max())
        self.exits = stop
        self._entries = start
        self._counts = weights

    @abstractmethod
    def at(self, times: Floats) -> CurveValues:
        """The estimates and their standard errors, at times up to `end`."""

    def at_risk(self, times: Floats) -> Floats:
        """The number at risk at each time, counting those who leave at that very time."""
        return number_at_risk(self._entries, self.exits, self._counts, times)

    def why_it_ends(self) -> str:
        """A sentence that says why there is no estimate past `end`."""
        return f"Nobody is followed past {self.end:.6g}, so there is no estimate there."


def describe_dropped(dropped: Mapping[str, int]) -> list[str]:
    """The rows left out for each reason, as the repr of a result shows them."""
    return [f"{rows:,} dropped for {reason}" for reason, rows in dropped.items()]


def read_curve_times(times: Any) -> Floats:
    """The user's times, checked."""
    grid = read_times(times)
    wrong = ~(grid >= 0)
    if wrong.any():
        raise ValueError(f"times must not be negative or missing, but hold {listing(grid[wrong])}.")
    return grid


def _within_follow_up(curve: Curve, times: Floats) -> Bools:
    """Flag the times up to a curve's end, which may be short of them by rounding error."""
    return times <= curve.end * (1 + TIE_TOLERANCE)


def values_of(curves: Sequence[Curve], times: Floats) -> CurveValues:
    """Every curve at every time, flattened, with NaN past the curve's own end."""
    shape = (len(curves), len(times))
    values = np.full(shape, np.nan)
    errors = np.full(shape, np.nan)
    for place, curve in enumerate(curves):
        followed = _within_follow_up(curve, times)
        if followed.any():
            curve_values = curve.at(np.minimum(times[followed], curve.end))
            values[place, followed] = curve_values.estimates
            errors[place, followed] = curve_values.errors
    return CurveValues(values.ravel(), errors.ravel())


def warn_past_end(curves: Sequence[Curve], times: Floats) -> None:
    """Warn if some of the times lie past the end of a curve."""
    shortest = min(curves, key=lambda curve: curve.end)
    if not _within_follow_up(shortest, times).all():
        warn(shortest.why_it_ends(), DomainWarning)


class CurveResults:
    """Nonparametric curves, one for each level of the formula's factors, in sorted order.

    The estimators of `smsurv.nonparametric` return it, or a subclass.

    Attributes
    ----------
    nobs : int
        The rows used.

    Examples
    --------
    >>> import smsurv
    >>> data = {"id": [1, 1, 2], "start": [0, 1, 0], "stop": [1, 3, 3], "event": [1, 0, 0]}
    >>> smsurv.nonparametric.mean_cumulative("Surv(start, stop, event) ~ 1", data, "id")
    <CurveResults: mean number of events, 1 curve, 3 rows>
    """

    # The scale on which the limits are built, a key of `LINKS`.
    _link = "log"

    def __init__(
        self, label: str, time: str, levels: pd.DataFrame, curves: Sequence[Curve], sample: Sample
    ) -> None:
        self.nobs = len(sample)
        self._label = label
        self._time = time
        self._levels = levels
        self._curves = curves
        self._dropped = sample.dropped

    def __repr__(self) -> str:
        parts = [self._label, count(len(self._curves), "curve"), count(self.nobs)]
        parts += describe_dropped(self._dropped)
        return f"<{type(self).__name__}: {', '.join(parts)}>"

    def _inputs(self, name: str, values: Floats) -> pd.DataFrame:
        """A row for each curve and each of the `values`, which go in the column `name`."""
        curve_of_row = np.repeat(np.arange(len(self._curves)), len(values))
        inputs = self._levels.iloc[curve_of_row].reset_index(drop=True)
        inputs[name] = np.tile(values, len(self._curves))
        return inputs

    def _estimates(self, values: CurveValues) -> Estimates:
        return Estimates(values.estimates, values.errors, self._link, steps=True)

    def _evaluate(self, times: Floats, time_name: str) -> PredictionResults:
        """Every curve at every time, with NaN past the curve's own follow-up."""
        estimates = self._estimates(values_of(self._curves, times))
        inputs = self._inputs(time_name, times)
        return PredictionResults(inputs, estimates, self._label, time_name, counter=self._count)

    def _count(self, times: Floats) -> NumbersAtRisk:
        numbers = np.array([curve.at_risk(times) for curve in self._curves])
        return NumbersAtRisk("Number at risk", self._levels, numbers)

    def _at(self, times: Any) -> PredictionResults:
        """The curves at the user's times, with a warning for any past the follow-up."""
        grid = read_curve_times(times)
        warn_past_end(self._curves, grid)
        return self._evaluate(grid, "t")

    def _plotted_times(self) -> Floats:
        """An even grid, the end of each curve, and every exit unless they are too many to see."""
        ends = [curve.end for curve in self._curves]
        times = np.union1d(np.linspace(0, max(ends), _PLOTTED_TIMES), ends)
        exits = np.unique(np.concatenate([curve.exits for curve in self._curves]))
        if len(exits) > _MOST_PLOTTED_EXITS:
            return times
        return np.union1d(times, exits[exits <= max(ends)])

    def at_risk(self, times: Any) -> pd.DataFrame:
        """Count those at risk in each curve.

        A row is at risk at t if ``start < t <= stop``, and at 0 if it starts then.

        Parameters
        ----------
        times : float or array_like
            In the unit of follow-up, and in any order.

        Returns
        -------
        DataFrame
            The levels and the time ``t``, then ``at_risk``. A row counts as often as its
            ``weights`` say, and once whatever its ``sampling_weights``.

        Examples
        --------
        >>> import smsurv
        >>> data = {"time": [1, 2, 2, 4], "dead": [1, 0, 1, 1]}
        >>> smsurv.nonparametric.kaplan_meier("Surv(time, dead) ~ 1", data).at_risk([0, 2, 3])
             t  at_risk
        0  0.0      4.0
        1  2.0      3.0
        2  3.0      1.0
        """
        grid = read_curve_times(times)
        frame = self._inputs("t", grid)
        frame["at_risk"] = np.concatenate([curve.at_risk(grid) for curve in self._curves])
        return frame

    def predict(self, times: Any) -> Floats:
        """Estimate the curves at some times.

        Parameters
        ----------
        times : float or array_like
            In the unit of follow-up, and in any order.

        Returns
        -------
        ndarray of shape (levels * times,)
            Over the levels, and within a level over `times`. Past a level's follow-up the
            estimate is NaN, with a warning.

        Examples
        --------
        >>> import smsurv
        >>> data = {"id": [1, 1, 2], "start": [0, 1, 0], "stop": [1, 3, 3], "event": [1, 0, 0]}
        >>> res = smsurv.nonparametric.mean_cumulative("Surv(start, stop, event) ~ 1", data, "id")
        >>> res.predict([0.5, 2]).tolist()
        [0.0, 0.5]
        """
        return self._at(times).predicted

    def summary_frame(self, times: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the curves with their standard errors and confidence limits.

        Parameters
        ----------
        times : float or array_like
            In the unit of follow-up, and in any order.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The levels and the time ``t``, then ``predicted``, ``se``, ``ci_lower`` and
            ``ci_upper``. The limits are built on the log scale, unless the estimator says
            otherwise.

        Examples
        --------
        >>> import smsurv
        >>> data = {"id": [1, 1, 2], "start": [0, 1, 0], "stop": [1, 3, 3], "event": [1, 0, 0]}
        >>> res = smsurv.nonparametric.mean_cumulative("Surv(start, stop, event) ~ 1", data, "id")
        >>> res.summary_frame([2]).round(2)
             t  predicted    se  ci_lower  ci_upper
        0  2.0        0.5  0.35      0.13       2.0
        """
        return self._at(times).summary_frame(alpha)

    def plot(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        at_risk: Any = False,
        labels: Mapping[Any, Any] | None = None,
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

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import smsurv
        >>> data = {"id": [1, 1, 2], "start": [0, 1, 0], "stop": [1, 3, 3], "event": [1, 0, 0]}
        >>> res = smsurv.nonparametric.mean_cumulative("Surv(start, stop, event) ~ 1", data, "id")
        >>> figure = res.plot()  # doctest: +SKIP
        """
        curves = self._evaluate(self._plotted_times(), self._time)
        return curves.plot(ax, alpha, at_risk=at_risk, labels=labels)
