"""The object that every prediction, contrast and average returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from smsurv import _canvas
from smsurv._types import Floats
from smsurv.prediction._intervals import LINKS, HeldAtZero, Limits

# Draws for a simultaneous band when none were asked for.
DEFAULT_DRAWS = 2000


def normal_quantile(alpha: float) -> float:
    if not (isinstance(alpha, float | np.floating) and 0 < alpha < 1):
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
    return float(ndtri(1 - alpha / 2))


@dataclass(frozen=True, eq=False)
class Estimates:
    """Values on the scale that a quantity's formula gives, with what their intervals need.

    `simulate` recomputes them for some number of draws of the coefficients, from a seed. `held`
    is set for models with an M-spline baseline, and `steps` for a step function of time.
    """

    value: Floats
    error: Floats
    link: str
    simulate: Callable[[int, Any], Floats] | None = None
    held: HeldAtZero | None = None
    steps: bool = False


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
    ) -> None:
        if n_sim is not None and not (isinstance(n_sim, int | np.integer) and n_sim > 1):
            raise ValueError(f"n_sim must be a whole number of draws, such as 2000, not {n_sim!r}.")
        self._inputs, self._estimates, self._label, self._time = inputs, estimates, label, time
        self._n_sim, self._seed, self._time_label = n_sim, seed, time_label or time
        self.predicted, self.se = estimates.value, estimates.error
        if estimates.link == "cumhaz":
            self.predicted = np.exp(-estimates.value)
            self.se = np.where(self.predicted == 0, 0, estimates.error) * self.predicted

    def __repr__(self) -> str:
        return f"<PredictionResults: {self._label}, {len(self.predicted)} values>"

    @cached_property
    def _draws(self) -> Floats:
        if self._estimates.simulate is None:
            raise ValueError(f"The {self._label} has pointwise intervals only.")
        # Without n_sim the user gave no seed either, and the band should still repeat.
        seed = 0 if self._n_sim is None and self._seed is None else self._seed
        return self._estimates.simulate(self._n_sim or DEFAULT_DRAWS, seed)

    def _limits(self, alpha: float, simultaneous: bool) -> Limits:
        z, estimates = normal_quantile(alpha), self._estimates
        link, value, error = LINKS[estimates.link], estimates.value, estimates.error
        if simultaneous:
            limits = link.band(value, self._draws, alpha)
        elif self._n_sim is not None:
            method = "linear" if np.isfinite(self._draws).all() else "inverted_cdf"
            lower, upper = np.quantile(self._draws, [alpha / 2, 1 - alpha / 2], 0, method=method)  # type: ignore[call-overload]
            limits = lower, upper
        else:
            limits = link.delta(value, z * error)
            if estimates.held is not None and link.lowest == 0:
                # A hazard that can be zero has no logarithm to be normal on.
                vague = error >= value
                limits = (
                    np.where(vague, 0, limits[0]),
                    np.where(vague, value + z * error, limits[1]),
                )
        return limits if estimates.held is None else estimates.held.widen(limits, link, z)

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> Floats:
        """The confidence limits, of shape (values, 2). See `summary_frame`."""
        with np.errstate(all="ignore"):
            limits = np.column_stack(self._limits(alpha, simultaneous))
        return np.exp(-limits[:, ::-1]) if self._estimates.link == "cumhaz" else limits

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
        inputs = self._inputs.drop(columns=list(columns), errors="ignore")
        return pd.concat([inputs, pd.DataFrame(columns)], axis=1)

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
        ax, inputs, limits = _canvas.axes(ax), self._inputs, self.conf_int(alpha, simultaneous)
        distinct = inputs.nunique()
        varying = list(distinct.index[distinct > 1])
        numeric = [name for name in varying if inputs[name].dtype.kind in "iuf"]
        x = self._time if self._time in varying else max(numeric, key=distinct.get, default=None)
        others = [name for name in varying if name != x]
        if x is None:
            errors = np.abs(limits.T - self.predicted)
            ax.errorbar(
                range(len(inputs)), self.predicted, errors, fmt="o", color=_canvas.style(0)["color"]
            )
            ax.set_xticks(
                range(len(inputs)),
                [_canvas.plain(_legend(inputs, others, j)) for j in inputs.index],
            )
            ax.set_xlim(-0.5, len(inputs) - 0.5)
            return _canvas.finish(ax, "", self._label)
        lines = (
            inputs.groupby(others, sort=False, observed=True, dropna=False).ngroup()
            if others
            else 0 * inputs.index
        )
        for line in np.unique(lines):
            own = np.flatnonzero(lines == line)
            own = own[np.argsort(inputs[x].to_numpy()[own], kind="stable")]
            label = _legend(inputs, others, own[0]) if others and np.max(lines) < 12 else None
            steps = self._estimates.steps and x == self._time
            _canvas.curve(
                ax, inputs[x].to_numpy()[own], self.predicted[own], limits[own], label, steps
            )
        if self._label.endswith((" ratio", " difference")):
            ax.axhline(float(self._label.endswith("ratio")), color="0.5", linewidth=0.7, zorder=0)
        return _canvas.finish(ax, self._time_label if x == self._time else x, self._label)


def _legend(inputs: pd.DataFrame, columns: list[Any], row: int) -> str:
    values = ((name, inputs[name].iloc[row]) for name in columns[:4])
    return ", ".join(f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}" for k, v in values)
