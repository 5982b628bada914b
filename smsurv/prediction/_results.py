"""The object that every prediction, contrast and average returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from smsurv._labels import Labels
from smsurv._table import without_columns
from smsurv._types import Floats
from smsurv.prediction._at_risk import RiskCounter
from smsurv.prediction._drawing import Drawing
from smsurv.prediction._intervals import LINKS, HeldAtZero, Limits, percentile_limits

# Draws for a simultaneous band when none were asked for.
DEFAULT_DRAWS = 2000


def normal_quantile(alpha: float) -> float:
    """The z of a two-sided interval at the level ``1 - alpha``."""
    if not (isinstance(alpha, float | np.floating) and 0 < alpha < 1):
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
    return float(ndtri(1 - alpha / 2))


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

    @property
    def is_probability(self) -> bool:
        """Whether what the user asked for lies between zero and one."""
        return self.is_cumhaz or LINKS[self.link].highest == 1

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
        counter: RiskCounter | None = None,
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
        self._counter = counter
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

    def plot(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        *,
        x: str | None = None,
        at_risk: Any = False,
        log: bool | None = None,
        labels: Mapping[Any, Any] | None = None,
    ) -> Any:
        """Draw the estimates with their band, one line for each combination of the other inputs.

        The axis of a probability over time starts at zero.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        alpha, simultaneous
            As in `summary_frame`.
        x : str, optional
            The input on the horizontal axis. By default time or, with a single time, the number
            that varies most. With a covariate here, each time gets a line.
        at_risk : bool or array_like
            Write the numbers at risk in the fitted data below the axis: at its ticks, or at these
            times. They are counted in each group that the plot compares, such as the arms of a
            trial; the values of a measurement, such as age, make no groups.
        log : bool, optional
            Whether the vertical axis is logarithmic. By default it is for a ratio.
        labels : dict, optional
            The words to show for columns, for levels and for any other text, as in
            ``{"rx": "Treatment", "Obs": "Observation", ("sex", 1): "Men", "t": "Years"}``.
            Keys that the plot does not use are ignored.

        Returns
        -------
        matplotlib.figure.Figure
        """
        drawing = Drawing(
            inputs=self._inputs,
            values=self.predicted,
            limits=self.conf_int(alpha, simultaneous),
            label=self._label,
            time=self._time,
            time_label=self._time_label,
            labels=Labels(labels),
            steps=self._estimates.steps,
            null_value=self._null_value,
            from_zero=self._estimates.is_probability,
        )
        return drawing.plot(ax, x, log, at_risk, self._counter)
