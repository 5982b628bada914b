"""What the results of a Cox model add."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smsurv import _canvas
from smsurv._labels import Labels
from smsurv.results._checking import draw_trend
from smsurv.results._populations import Population
from smsurv.results._results import SurvivalResults


class CoxResults(SurvivalResults):
    """A fitted `CoxModel`: `SurvivalResults`, and the checks that are particular to it."""

    def global_tests(self) -> pd.DataFrame:
        """The Wald, likelihood-ratio and score tests that every coefficient is zero.

        Returns
        -------
        DataFrame
            With ``statistic``, ``df`` and ``pvalue``. A test that does not hold is NaN. With a
            sandwich, a bootstrap or a frailty only the Wald test holds. With penalties only the
            likelihood ratio does, approximately, on the effective degrees of freedom.
        """
        assert self._record.tests is not None
        return self._record.tests.copy()

    def schoenfeld_residuals(self, scaled: bool = False) -> pd.DataFrame:
        """Each event's covariates, less their mean over its risk set.

        Parameters
        ----------
        scaled : bool
            Scale them by the covariance and add the estimates, so that each estimates the
            coefficient at its time (Grambsch and Therneau 1994).

        Returns
        -------
        DataFrame
            One row per event, indexed by its time, and one column per coefficient.
        """
        return self._fitted_rows("schoenfeld_residuals").schoenfeld(scaled)

    def plot_schoenfeld(self, ax: Any = None, *, labels: Mapping[Any, Any] | None = None) -> Any:
        """Draw the scaled Schoenfeld residuals of each parametric coefficient against time.

        Under proportional hazards their trend is the flat line of the estimate. Its 95% band takes
        the residuals as independent and unweighted.

        Parameters
        ----------
        ax : sequence of matplotlib.axes.Axes, optional
            One for each coefficient.
        labels : dict, optional
            The words to show, as in `PredictionResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        words = Labels(labels)
        residuals = self.schoenfeld_residuals(scaled=True)
        times = residuals.index.to_numpy()
        names: list[str] = []
        for term in self._record.terms:
            if term.kind == "parametric":
                names += self._record.names[term.columns]
        if not names:
            raise ValueError("The model has no parametric coefficient to plot.")
        for panel, name in zip(_canvas.panels(ax, len(names)), names, strict=True):
            draw_trend(panel, times, residuals[name].to_numpy(), self.params[name])
            label = f"coefficient of {words.name(name)}"
            figure = _canvas.finish(panel, words.time(self._time_label), label)
        return figure

    def plot_log_log(
        self, by: Any, ax: Any = None, *, labels: Mapping[Any, Any] | None = None
    ) -> Any:
        """Draw ``log(-log S)`` of Kaplan-Meier for each level of a column, in log time.

        Under proportional hazards the curves are parallel. For recurrent events they are the
        logarithms of the mean cumulative functions.

        Parameters
        ----------
        by : str or list of str
            One curve for each level of these columns.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        labels : dict, optional
            The words to show, as in `PredictionResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        words = Labels(labels)
        access = self._fitted_rows("plot_log_log")
        ax = _canvas.axes(ax)
        population = Population.read(access.sample().kept(), "the fitted data", by, None)
        y_label = "log(-log survival)"
        for place, rows in enumerate(population.members):
            curve = access.observed(rows)[0]
            if curve.request["which"] == "mean":
                y_label = "log(mean number of events)"
                cumhaz = curve.values
            else:
                with np.errstate(divide="ignore"):
                    cumhaz = -np.log(curve.values)
            shown = (curve.times > 0) & (cumhaz > 0) & np.isfinite(cumhaz)
            label = words.describe(population.level(place))
            _canvas.curve(ax, curve.times[shown], np.log(cumhaz[shown]), None, label, steps=True)
        ax.set_xscale("log")
        return _canvas.finish(ax, words.time(self._time_label), words.name(y_label))
