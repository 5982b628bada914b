"""The object that every prediction, contrast and average returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from smsurv import _canvas
from smsurv._table import without_columns
from smsurv._types import Floats
from smsurv.prediction._intervals import LINKS, HeldAtZero, Limits, percentile_limits

# Draws for a simultaneous band when none were asked for.
DEFAULT_DRAWS = 2000
# A legend is readable with up to this many lines, each named by up to this many inputs.
_MOST_LEGEND_LINES = 12
_MOST_LEGEND_INPUTS = 4


def normal_quantile(alpha: float) -> float:
    """The z of a two-sided interval at the level ``1 - alpha``."""
    if not (isinstance(alpha, float | np.floating) and 0 < alpha < 1):
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
    return float(ndtri(1 - alpha / 2))


def describe_values(values: Mapping[Any, Any]) -> str:
    """Write named values for a legend or a title, such as "age = 70, sex = male"."""
    parts = []
    for name, value in values.items():
        text = f"{value:.6g}" if isinstance(value, float) else value
        parts.append(f"{name} = {text}")
    return ", ".join(parts)


@dataclass(frozen=True, eq=False)
class Estimates:
    """Values on the scale that a quantity's formula gives, with what their intervals need.

    Attributes
    ----------
    value, error : ndarray of shape (values,)
        The estimates and their standard errors.
    link : str
        The scale of the intervals, a key of `LINKS`.
    simulate : callable or None
        From a number of draws of the coefficients and a seed to the values under each draw.
    held : HeldAtZero or None
        Set for a model with an M-spline baseline.
    steps : bool
        Whether the values are a step function of time.
    limits : callable or None
        From a normal quantile to pointwise limits, if these do not come from `error`.
    refitted : callable or None
        Gives the values under each refit of a bootstrap, if their percentiles are the limits.
    """

    value: Floats
    error: Floats
    link: str
    simulate: Callable[[int, Any], Floats] | None = None
    held: HeldAtZero | None = None
    steps: bool = False
    limits: Callable[[float], Limits] | None = None
    refitted: Callable[[], Floats] | None = None

    @property
    def is_cumhaz(self) -> bool:
        """Whether the values are minus the logarithms of what the user asked for."""
        return self.link == "cumhaz"

    @cached_property
    def _refitted_values(self) -> Floats:
        assert self.refitted is not None
        link = LINKS[self.link]
        # Quadrature can carry a probability just outside its range.
        return np.clip(self.refitted(), link.lowest, link.highest)

    def pointwise_limits(self, z: float) -> Limits:
        """The limits of each value alone, for the normal quantile `z`, without simulation."""
        if self.refitted is not None:
            return percentile_limits(self._refitted_values, 2 * ndtr(-z))
        if self.limits is not None:
            return self.limits(z)
        link = LINKS[self.link]
        limits = link.delta(self.value, z * self.error)
        if self.held is None or link.lowest != 0:
            return limits
        # A hazard that can be zero has no logarithm to be normal on.
        vague = self.error >= self.value
        return Limits(
            np.where(vague, 0, limits.lower),
            np.where(vague, self.value + z * self.error, limits.upper),
        )


class PredictionResults:
    """Predicted values with their uncertainty.

    Returned by ``get_prediction``, ``get_contrast``, ``get_standardized`` and their like.

    Attributes
    ----------
    predicted : ndarray
        The estimates: over the rows asked for and, within a row, over the times.
    se : ndarray
        Their standard errors, by the delta method, on the same scale.
    """

    def __init__(
        self,
        inputs: pd.DataFrame,
        estimates: Estimates,
        label: str,
        time: str | None = "t",
        n_sim: int | None = None,
        seed: Any = None,
        time_label: str | None = None,
        null_value: float | None = None,
    ) -> None:
        if n_sim is not None and not (isinstance(n_sim, int | np.integer) and n_sim > 1):
            raise ValueError(f"n_sim must be a whole number of draws, such as 2000, not {n_sim!r}.")
        self._inputs = inputs
        self._estimates = estimates
        self._label = label
        self._time = time
        self._n_sim = n_sim
        self._seed = seed
        self._time_label = time_label or time
        self._null_value = null_value
        self.predicted = estimates.value
        self.se = estimates.error
        if estimates.is_cumhaz:
            self.predicted = np.exp(-estimates.value)
            self.se = np.where(self.predicted == 0, 0, estimates.error) * self.predicted

    def __repr__(self) -> str:
        return f"<PredictionResults: {self._label}, {len(self.predicted)} values>"

    @cached_property
    def _draws(self) -> Floats:
        """The values under simulated coefficients, of shape (draws, values)."""
        if self._estimates.simulate is None:
            raise ValueError(f"The {self._label} has pointwise intervals only.")
        # Without n_sim the user gave no seed either, and the band should still repeat.
        seed = 0 if self._n_sim is None and self._seed is None else self._seed
        return self._estimates.simulate(self._n_sim or DEFAULT_DRAWS, seed)

    def _simultaneous_limits(self, alpha: float) -> Limits:
        estimates = self._estimates
        band = LINKS[estimates.link].band(estimates.value, self._draws, alpha)
        if estimates.limits is None and estimates.refitted is None:
            return band
        # A symmetric band can fall inside such limits, yet it must hold for each value too.
        pointwise = estimates.pointwise_limits(normal_quantile(alpha))
        return Limits(np.fmin(band.lower, pointwise.lower), np.fmax(band.upper, pointwise.upper))

    def _limits(self, alpha: float, simultaneous: bool) -> Limits:
        z = normal_quantile(alpha)
        estimates = self._estimates
        if simultaneous:
            limits = self._simultaneous_limits(alpha)
        elif self._n_sim is not None:
            limits = percentile_limits(self._draws, alpha)
        elif estimates.refitted is not None:
            # In a refit, a coefficient that was held at zero is already free to rise.
            return estimates.pointwise_limits(z)
        else:
            limits = estimates.pointwise_limits(z)
        if estimates.held is None:
            return limits
        return estimates.held.widen(limits, LINKS[estimates.link], z)

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> Floats:
        """The confidence limits.

        Parameters
        ----------
        alpha, simultaneous
            As in `summary_frame`.

        Returns
        -------
        ndarray of shape (values, 2)
            The lower and the upper limit of each estimate.
        """
        with np.errstate(all="ignore"):
            limits = np.column_stack(self._limits(alpha, simultaneous))
        return np.exp(-limits[:, ::-1]) if self._estimates.is_cumhaz else limits

    def summary_frame(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """The inputs, then ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        simultaneous : bool
            Whether the limits hold for all the rows at once, rather than for each alone. The
            band comes from the ``n_sim`` draws of the prediction, or else from 2,000.

        Returns
        -------
        DataFrame
        """
        lower, upper = self.conf_int(alpha, simultaneous).T
        columns = {"predicted": self.predicted, "se": self.se, "ci_lower": lower, "ci_upper": upper}
        estimates = pd.DataFrame(np.column_stack(list(columns.values())), columns=list(columns))
        return pd.concat([without_columns(self._inputs, columns), estimates], axis=1)

    def plot(self, ax: Any = None, alpha: float = 0.05, simultaneous: bool = False) -> Any:
        """Draw the estimates with their band.

        The horizontal axis is time, or with a single time the input that varies most. Each
        combination of the other inputs gets a line.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        alpha, simultaneous
            As in `summary_frame`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        ax = _canvas.axes(ax)
        limits = self.conf_int(alpha, simultaneous)
        distinct = self._inputs.nunique()
        varying = list(distinct.index[distinct > 1])
        numeric = [name for name in varying if self._inputs[name].dtype.kind in "iuf"]
        if self._time in varying:
            horizontal = self._time
        elif numeric:
            horizontal = max(numeric, key=distinct.get)
        else:
            self._draw_points(ax, limits, varying)
            return _canvas.finish(ax, "", self._label)
        self._draw_lines(ax, limits, horizontal, [name for name in varying if name != horizontal])
        if self._null_value is not None:
            ax.axhline(self._null_value, color="0.5", linewidth=0.7, zorder=0)
        horizontal_label = self._time_label if horizontal == self._time else horizontal
        return _canvas.finish(ax, horizontal_label, self._label)

    def _legend(self, columns: list[Any], row: int) -> str:
        shown = columns[:_MOST_LEGEND_INPUTS]
        return describe_values({name: self._inputs[name].iloc[row] for name in shown})

    def _draw_points(self, ax: Any, limits: Floats, varying: list[Any]) -> None:
        """Draw each estimate as a point with an error bar, named by the inputs that vary."""
        rows = range(len(self._inputs))
        margins = np.abs(limits.T - self.predicted)
        ax.errorbar(rows, self.predicted, margins, fmt="o", color=_canvas.style(0)["color"])
        ax.set_xticks(rows, [_canvas.plain(self._legend(varying, row)) for row in rows])
        ax.set_xlim(-0.5, len(rows) - 0.5)

    def _draw_lines(self, ax: Any, limits: Floats, horizontal: Any, others: list[Any]) -> None:
        """Draw a line along the input `horizontal` for each combination of the `others`."""
        line_of_row = np.zeros(len(self._inputs), dtype=np.intp)
        if others:
            groups = self._inputs.groupby(others, sort=False, observed=True, dropna=False)
            line_of_row = groups.ngroup().to_numpy()
        lines = np.unique(line_of_row)
        has_legend = bool(others) and len(lines) <= _MOST_LEGEND_LINES
        steps = self._estimates.steps and horizontal == self._time
        positions = self._inputs[horizontal].to_numpy()
        for line in lines:
            rows = np.flatnonzero(line_of_row == line)
            rows = rows[np.argsort(positions[rows], kind="stable")]
            label = self._legend(others, rows[0]) if has_legend else None
            _canvas.curve(ax, positions[rows], self.predicted[rows], limits[rows], label, steps)
