"""What the results of a Cox model add."""

from typing import Any

import numpy as np
import pandas as pd

from smsurv import _canvas
from smsurv.results._averages import Population
from smsurv.results._checking import draw_trend
from smsurv.results._results import SurvivalResults


class CoxResults(SurvivalResults):
    """A fitted `CoxModel`: `SurvivalResults`, and the checks that are particular to it."""

    def global_tests(self) -> pd.DataFrame:
        """The Wald, likelihood-ratio and score tests that every coefficient is zero.

        Returns
        -------
        DataFrame
            With ``statistic``, ``df`` and ``pvalue``. A test that does not hold is NaN: with
            clusters or a frailty only the Wald test does, and with penalties only the
            likelihood ratio, approximately, on the effective degrees of freedom.
        """
        assert self._record.tests is not None
        return self._record.tests.copy()

    def schoenfeld_residuals(self, scaled: bool = False) -> pd.DataFrame:
        """Each event's covariates, less their mean over its risk set, indexed by its time.

        Parameters
        ----------
        scaled : bool
            Scale them by the covariance and add the estimates, so that each estimates the
            coefficient at its time (Grambsch and Therneau 1994).
        """
        return self._fitted_rows("schoenfeld_residuals").schoenfeld(scaled)

    def plot_schoenfeld(self, ax: Any = None) -> Any:
        """Draw the scaled Schoenfeld residuals of each parametric coefficient against time.

        Under proportional hazards their trend, drawn with a 95% band, is the flat line of the
        estimate. `ax` holds one axes a coefficient. Returns the figure.
        """
        residuals, record = self.schoenfeld_residuals(scaled=True), self._record
        names = [
            name for t in record.terms if t.kind == "parametric" for name in record.names[t.columns]
        ]
        if not names:
            raise ValueError("The model has no parametric coefficient to plot.")
        for own, name in zip(_canvas.panels(ax, len(names)), names, strict=True):
            draw_trend(
                own, residuals.index.to_numpy(), residuals[name].to_numpy(), self.params[name]
            )
            figure = _canvas.finish(own, self._time_label, f"coefficient of {name}")
        return figure

    def plot_log_log(self, by: Any, ax: Any = None) -> Any:
        """Draw ``log(-log S)`` of Kaplan-Meier for each level of the column `by`, in log time.

        Under proportional hazards the curves are parallel. For recurrent events they are the
        logarithms of the mean cumulative functions. Returns the figure.
        """
        access, ax = self._fitted_rows("plot_log_log"), _canvas.axes(ax)
        population = Population.read(access.sample().kept(), "the fitted data", by, None)
        counted = False
        for place, rows in enumerate(population.members):
            curve = access.observed(rows)[0]
            counted |= curve.request["which"] == "mean"
            with np.errstate(divide="ignore"):
                cumhaz = curve.values if curve.request["which"] == "mean" else -np.log(curve.values)
            shown = (curve.times > 0) & (cumhaz > 0) & np.isfinite(cumhaz)
            label = ", ".join(population.describe(place))
            _canvas.curve(ax, curve.times[shown], np.log(cumhaz[shown]), None, label, steps=True)
        ax.set_xscale("log")
        label = "log(mean number of events)" if counted else "log(-log survival)"
        return _canvas.finish(ax, self._time_label, label)
