"""The checks of a results object against new data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smsurv import _canvas
from smsurv._table import as_frame, read_times
from smsurv._types import Bools, Floats
from smsurv.prediction._new_rows import read_table
from smsurv.prediction._results import normal_quantile
from smsurv.response._causes import read_causes
from smsurv.response._selection import Selection
from smsurv.response._survival import read_survival
from smsurv.results._predicting import Predicting
from smsurv.results._record import FitRecord
from smsurv.results._scores import censoring_weights, concordance


@dataclass(frozen=True, eq=False)
class _Outcomes:
    """New subjects: their exits, the event of interest, and any event that ends follow-up."""

    frame: pd.DataFrame
    times: Floats
    event: Bools
    ended: Bools

    def incidence(self, rows: np.ndarray, horizon: float) -> tuple[float, float]:
        """The Kaplan-Meier or Aalen-Johansen risk of some rows, and its standard error."""
        times, places = np.unique(self.times[rows], return_inverse=True)
        ended, event = (
            np.bincount(places, own[rows]) * (times <= horizon) for own in (self.ended, self.event)
        )
        at_risk = np.cumsum(np.bincount(places)[::-1])[::-1]
        free = np.append(1, np.cumprod(1 - ended / at_risk))[:-1]
        risk = np.cumsum(free * event / at_risk)
        to_come, greenwood = risk[-1] - risk, ended / (at_risk * np.maximum(at_risk - ended, 1))
        variance = to_come**2 * greenwood + free * event / at_risk**2 * (
            free * (1 - event / at_risk) - 2 * to_come
        )
        return float(risk[-1]), float(np.sqrt(max(variance.sum(), 0)))


class Validating(Predicting):
    """For models of the time to a first event, and new data with one row a subject from time 0."""

    _record: FitRecord

    def _which_risk(self) -> str:
        quantities = self._engine.quantities
        choices, call = quantities.choices(), self._record.description.outcome
        which = next(
            (name for name in ("cif", "overall_survival", "survival") if name in choices), None
        )
        if which is None or call is None or call.name != "Surv" or quantities.selector == "process":
            raise ValueError(
                "This check needs a model of the time to a first event, with a response Surv(time, "
                "event). For this one, use plot_fit."
            )
        return which

    def _outcomes(self, data: Any, cause: Any, censored: Any) -> _Outcomes:
        competing, frame, call = (
            self._which_risk() == "cif",
            as_frame(data),
            self._record.description.outcome,
        )
        assert call is not None
        read_table(frame, call.columns, "data")
        sample = Selection([call]).draw(frame)
        if competing:
            survival, causes, sample = read_causes(call, sample, censored)
            event = next(
                (rows for key, rows in causes.items() if key == cause or str(key) == str(cause)),
                None,
            )
            if event is None:
                raise ValueError(
                    f"Pass cause= with the cause of interest: the data hold {list(causes)}."
                )
        else:
            survival, sample = read_survival(call, sample)
            event = survival.event
        if survival.start.any():
            raise ValueError(
                "This check needs one row a subject, followed from 0, but "
                f"{sample.rows(survival.start > 0)} start later."
            )
        return _Outcomes(frame.iloc[sample.positions], survival.stop, event, survival.event)

    def _risks(self, frame: pd.DataFrame, times: Floats, cause: Any, frailty: str | None) -> Floats:
        quantities, which = self._engine.quantities, self._which_risk()
        if frailty is None:
            frailty = (
                "zero"
                if any(own.design.has_random for own in quantities.hazards.values())
                else "marginal"
            )
        cause = None if which == "cif" and not quantities.selector else cause
        values = self.predict(frame, times, which, frailty=frailty, cause=cause).reshape(
            len(frame), -1
        )
        return values if which == "cif" else 1 - values

    def concordance(
        self,
        data: Any,
        time: float | None = None,
        *,
        cause: Any = None,
        censored: Any = 0,
        frailty: str | None = None,
    ) -> float:
        """Harrell's concordance of the predicted risks with the order of the events in new data.

        Parameters
        ----------
        data : DataFrame
            The response and the covariates, one row a subject, with no missing value.
        time : float, optional
            The horizon of the risks, which matters only if the hazards are not proportional. By
            default the median time of the events.
        cause, censored : optional
            For competing risks, the cause of interest and the value that means no event.
        frailty : str, optional
            As in `get_prediction`; by default integrated out, or zero for ``re()``.

        Returns
        -------
        float
            0.5 for predictions no better than chance, and 1 for a perfect order.
        """
        own = self._outcomes(data, cause, censored)
        if time is None:
            time = float(np.median(own.times[own.event] if own.event.any() else own.times))
        risk = self._risks(own.frame, read_times([time], "time"), cause, frailty)[:, 0]
        return concordance(own.times, own.event, own.ended & ~own.event, risk)

    def brier_score(
        self,
        data: Any,
        times: Any,
        *,
        cause: Any = None,
        censored: Any = 0,
        frailty: str | None = None,
    ) -> pd.Series:
        """The mean squared error of the predicted risks in new data, weighted for censoring.

        The weights (Graf and others 1999) take censoring as independent of the covariates. An
        excess-hazard model is scored on overall survival, and so needs a life table.

        Parameters
        ----------
        data, cause, censored, frailty
            As in `concordance`.
        times : array_like

        Returns
        -------
        Series
            By time; lower is better.
        """
        own, grid = self._outcomes(data, cause, censored), read_times(times)
        weights = np.column_stack([censoring_weights(own.times, own.ended, time) for time in grid])
        happened = own.event[:, None] & (own.times[:, None] <= grid)
        errors = (happened - self._risks(own.frame, grid, cause, frailty)) ** 2
        return pd.Series(
            np.mean(weights * errors, axis=0), pd.Index(grid, name="t"), name="brier_score"
        )

    def plot_calibration(
        self,
        data: Any,
        time: float,
        bins: int = 10,
        *,
        cause: Any = None,
        censored: Any = 0,
        frailty: str | None = None,
        ax: Any = None,
        alpha: float = 0.05,
    ) -> Any:
        """Draw the observed risk against the predicted one, in classes of the latter.

        Parameters
        ----------
        data, cause, censored, frailty
            As in `concordance`.
        time : float
            The horizon.
        bins : int
            The number of classes, of equal size as far as ties allow.
        ax : matplotlib.axes.Axes, optional
        alpha : float
            One minus the level of the bars.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if not (isinstance(bins, int | np.integer) and bins > 0):
            raise ValueError(f"bins must be a whole number of at least 1, not {bins!r}.")
        own = self._outcomes(data, cause, censored)
        censoring_weights(own.times, own.ended, time)
        risk = self._risks(own.frame, read_times([time], "time"), cause, frailty)[:, 0].round(12)
        classes = np.searchsorted(np.quantile(risk, np.arange(1, bins) / bins), risk)
        members = [np.flatnonzero(classes == value) for value in np.unique(classes)]
        observed, errors = np.array([own.incidence(rows, time) for rows in members]).T
        predicted, ax = [risk[rows].mean() for rows in members], _canvas.axes(ax, (4.8, 4.6))
        margins = normal_quantile(alpha) * errors
        bars = np.minimum(margins, observed), np.minimum(margins, 1 - observed)
        ax.errorbar(predicted, observed, np.abs(bars), fmt="o", color=_canvas.style(0)["color"])
        top = min(1.05 * max(*predicted, *(observed + margins)), 1)
        ax.plot([0, top], [0, top], color="0.4", linestyle="--", linewidth=0.9)
        return _canvas.finish(ax, f"predicted risk by {time:g}", "observed risk")
