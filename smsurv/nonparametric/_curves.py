"""The result of a nonparametric estimate: one curve per level."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import count, listing, warn
from smsurv._table import Table, factorized, read_times, split_by
from smsurv._types import Floats, Ints
from smsurv.formula._parse import RightSide
from smsurv.prediction._results import Estimates, PredictionResults
from smsurv.response._sample import Sample

# More levels than this come of a continuous column on the right side.
_MOST_CURVES = 500
# Enough for the steps of a curve to look sharp.
_PLOTTED_TIMES = 500


class CurveValues(NamedTuple):
    """A curve's estimates at some times, and their standard errors."""

    estimates: Floats
    errors: Floats


class Curve(Protocol):
    """The estimate for one group, which is followed up to the time `end`."""

    end: float

    def at(self, times: Floats) -> CurveValues:
        """The estimates and their standard errors, at times up to `end`."""


def read_levels(right: RightSide, sample: Sample) -> tuple[pd.DataFrame, list[Ints]]:
    """The combinations of the factors on a right side, and the rows of each."""
    special_terms = [call.label for call in right.calls]
    terms_in_time = [text for text, factor in right.factors.items() if factor.timed]
    if wrong := special_terms + terms_in_time:
        raise ValueError(f"The right side must be 1, or factors to split by, not {listing(wrong)}.")
    columns = {}
    for text, factor in right.factors.items():
        column = factorized(factor.single(sample.table))
        if (column.codes < 0).any():
            raise ValueError(
                f"{text} has no value in {sample.rows(column.codes < 0)}. Give these rows a "
                "level, or drop them."
            )
        columns[text] = column
    levels, members = split_by(Table(columns, len(sample)))
    if len(members) > _MOST_CURVES:
        raise ValueError(
            f"{right.text} would give {len(members):,} curves, one per level. Cut it into classes."
        )
    return levels, members


class CurveResults:
    """Nonparametric curves, one for each level of the formula's factors, in sorted order.

    `pohar_perme` and `mean_cumulative` return it.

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
        for reason, rows in self._dropped.items():
            parts.append(f"{rows:,} dropped for {reason}")
        return f"<CurveResults: {', '.join(parts)}>"

    def _evaluate(self, times: Floats, time_name: str) -> PredictionResults:
        """Every curve at every time, with NaN past the curve's own follow-up."""
        shape = (len(self._curves), len(times))
        values = np.full(shape, np.nan)
        errors = np.full(shape, np.nan)
        for place, curve in enumerate(self._curves):
            followed = times <= curve.end
            if followed.any():
                values[place, followed], errors[place, followed] = curve.at(times[followed])
        curve_of_row = np.repeat(np.arange(len(self._curves)), len(times))
        inputs = self._levels.iloc[curve_of_row].reset_index(drop=True)
        inputs[time_name] = np.tile(times, len(self._curves))
        estimates = Estimates(values.ravel(), errors.ravel(), "log", steps=True)
        return PredictionResults(inputs, estimates, self._label, time_name)

    def _at(self, times: Any) -> PredictionResults:
        """The curves at the user's times, with a warning for any past the follow-up."""
        grid = read_times(times)
        wrong = ~(grid >= 0)
        if wrong.any():
            raise ValueError(
                f"times must not be negative or missing, but hold {listing(grid[wrong])}."
            )
        end = min(curve.end for curve in self._curves)
        if grid.max() > end:
            warn(
                f"Nobody is followed past {end:.6g}, so there is no estimate there.", DomainWarning
            )
        return self._evaluate(grid, "t")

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
            ``ci_upper``. The limits are built on the log scale.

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

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the curves with their pointwise confidence bands.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.
        alpha : float
            One minus the confidence level.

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
        end = max(curve.end for curve in self._curves)
        return self._evaluate(np.linspace(0, end, _PLOTTED_TIMES), self._time).plot(ax, alpha)
