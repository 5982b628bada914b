"""The checks of a results object against the rows that it was fitted to."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.special import xlogy

from smsurv import _canvas
from smsurv._labels import Labels
from smsurv._messages import check_choice
from smsurv._table import as_numbers, column_of, factorized, normalized
from smsurv._types import Floats
from smsurv.results._predicting import Predicting

# More points than these are thinned before they are drawn.
_MOST_POINTS = 4000
# With at most this many distinct values, each gets its own mean instead of a curve.
_MOST_LEVELS = 10
_TREND_KNOTS = 5
_TREND_POINTS = 101
# The share of the distance between two levels over which their points are spread to each side.
_JITTER = 0.15
# The normal quantile of a 95% band.
_Z_95 = 1.96


def _least_squares(basis: Floats, y: Floats, at: Floats) -> tuple[Floats, Floats]:
    """The fitted values for the rows `at`, and their 95% margins under unequal variances."""
    inverse = np.linalg.pinv(basis)
    coefficients = inverse @ y
    influences = inverse * (y - basis @ coefficients)
    sandwich = influences @ influences.T
    variances = np.abs(np.sum(at @ sandwich * at, axis=1))
    return at @ coefficients, _Z_95 * np.sqrt(variances)


def _draw_means(ax: Any, x: Floats, y: Floats) -> None:
    """The mean of `y` at each value of `x`, with its 95% bar."""
    levels = pd.Series(y).groupby(x).agg(["mean", "sem"])
    ax.errorbar(
        levels.index.to_numpy(),
        levels["mean"].to_numpy(),
        _Z_95 * levels["sem"].to_numpy(),
        fmt="o",
        markersize=4,
        color=_canvas.style(0)["color"],
        capsize=4,
    )


def _draw_spline(ax: Any, x: Floats, y: Floats, distinct: Floats) -> None:
    """The least-squares natural spline of `y` in `x`, with its 95% band."""
    knots = np.quantile(distinct, np.linspace(0, 1, _TREND_KNOTS))
    grid = np.linspace(distinct[0], distinct[-1], _TREND_POINTS)
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    trend, margin = _least_squares(spline(x), y, spline(grid))
    _canvas.curve(ax, grid, trend, np.column_stack([trend - margin, trend + margin]), number=0)


def draw_trend(ax: Any, x: Floats, y: Floats, level: float, discrete: bool = False) -> None:
    """Some points, the trend of their mean with its band, and the line that it should follow."""
    finite = np.isfinite(y) & np.isfinite(x)
    x = x[finite].astype(float)
    y = y[finite]
    distinct = np.unique(x)
    if discrete or len(distinct) <= _MOST_LEVELS:
        _draw_means(ax, x, y)
        spacing = np.diff(distinct).min() if len(distinct) > 1 else 1
        x = x + spacing * np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(x))
    else:
        _draw_spline(ax, x, y, distinct)
    stride = math.ceil(len(x) / _MOST_POINTS)
    ax.scatter(x[::stride], y[::stride], s=6, color="0.55", alpha=0.5, linewidths=0, zorder=0)
    ax.axhline(level, color="black", linewidth=0.8, linestyle="--")


class Checking(Predicting):
    """Residuals and tests of fit."""

    @property
    def martingale_residuals(self) -> pd.Series | pd.DataFrame:
        """The events seen, less those expected, for each fitted row.

        With a frailty they are expected given its posterior mean. In an additive excess model an
        event counts by its chance of being an excess one. A model of several hazards gives a
        frame with a column for each, and a joint frailty model has one row per subject.
        """
        events, expected = self._fitted_rows("martingale_residuals").events_and_expected()
        return events - expected

    @property
    def deviance_residuals(self) -> pd.Series | pd.DataFrame:
        """The `martingale_residuals`, made more symmetric: signed roots of a Poisson deviance."""
        events, expected = self._fitted_rows("deviance_residuals").events_and_expected()
        with np.errstate(all="ignore"):
            deviance = 2 * (xlogy(events, events) - xlogy(events, expected) - events + expected)
        return np.sign(events - expected) * np.sqrt(deviance.clip(lower=0))

    def test_proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """Test each term free of time for an effect that changes with ``g(t)``.

        It is the score test for adding the term times g, with no refit; a smooth enters by its
        fitted values. For a Cox model it is the Schoenfeld test. Every model, the Cox model
        included, uses a sandwich over the fit's clusters if its covariance is a sandwich or a
        bootstrap, and an illness-death model always does. The test needs a baseline that fits:
        under a wrongly constant one, its size can be 11% rather than 5%.

        Parameters
        ----------
        transform : {"km", "identity", "log"}
            g: one minus the Kaplan-Meier curve, time itself, or its logarithm.

        Returns
        -------
        DataFrame
            With ``statistic``, ``df`` and ``pvalue``, one row per term and then ``"GLOBAL"``.
        """
        check_choice("transform", transform, ("km", "identity", "log"))
        return self._fitted_rows("test_proportional_hazards").test_proportional_hazards(transform)

    def plot_residuals(
        self,
        x: str = "t",
        kind: str = "martingale",
        ax: Any = None,
        *,
        labels: Mapping[Any, Any] | None = None,
    ) -> Any:
        """Draw residuals against a covariate or the follow-up, with their trend.

        Against a covariate, a trend that leaves zero shows the shape that the model misses.
        Its 95% band takes the residuals as independent. Against the follow-up of a single event,
        the trend falls from 1 in any model, since early exits are mostly events.

        Parameters
        ----------
        x : str
            A column of the data, or ``"t"`` for the exit time. A subject takes its last row's.
        kind : {"martingale", "deviance"}
            The residuals to draw.
        ax : matplotlib.axes.Axes, optional
            One for each of the model's hazards.
        labels : dict, optional
            The words to show, as in `PredictionResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice("kind", kind, ("martingale", "deviance"))
        access = self._fitted_rows("plot_residuals")
        residuals = self.martingale_residuals if kind == "martingale" else self.deviance_residuals
        rows, values = access.residual_rows()
        words = Labels(labels)
        label = words.time(self._time_label)
        if x not in self._engine.quantities.time_names:
            values = normalized(column_of(access.sample().kept(), x).iloc[rows])
            label = words.name(x)

        levels = None
        if isinstance(values, pd.Categorical):
            coded = factorized(values)
            levels = [_canvas.plain(words.level(x, level)) for level in coded.categories]
            places = np.where(coded.codes < 0, np.nan, coded.codes)
        else:
            places = as_numbers(values, repr(x))

        frame = pd.DataFrame(residuals)
        for panel, name in zip(_canvas.panels(ax, frame.shape[1]), frame, strict=True):
            draw_trend(panel, places, frame[name].to_numpy(), 0, discrete=levels is not None)
            if levels is not None:
                panel.set_xticks(range(len(levels)), levels)
            title = (
                words.level(self._engine.quantities.selector, name) if residuals.ndim == 2 else None
            )
            figure = _canvas.finish(panel, label, words.name(f"{kind} residual"), title)
        return figure
