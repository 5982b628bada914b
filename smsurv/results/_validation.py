"""The checks of a results object against new data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smsurv import _canvas
from smsurv._labels import Labels
from smsurv._messages import check_choice
from smsurv._table import factorized, read_times
from smsurv._types import Floats, Ints
from smsurv.formula._exposures import Exposures
from smsurv.prediction._far_rows import far_rows_allowed, warn_of_far_share
from smsurv.prediction._new_rows import read_covariates
from smsurv.prediction._results import normal_quantile
from smsurv.results._exposed import reads_exposures
from smsurv.results._predicting import Predicting
from smsurv.results._record import FitRecord
from smsurv.results._roles import varying_columns
from smsurv.results._scored_data import AS_FITTED, ScoredData, ScoreReader
from smsurv.results._scores import (
    Outcomes,
    censoring_weights,
    count_pairs,
    count_uno_pairs,
    observed_incidence,
    risk_ranks,
)

# Risks are rounded to this many decimals, so that equal covariates fall in one class.
_RISK_DECIMALS = 12
_CALIBRATION_INCHES = (4.8, 4.6)
# The diagonal runs this far beyond the highest point or bar.
_HEADROOM = 1.05
_PAIR_COUNTERS = {"harrell": count_pairs, "uno": count_uno_pairs}


def _read_horizons(times: Any, name: str) -> Floats:
    horizons = read_times(times, name)
    if not (np.isfinite(horizons) & (horizons >= 0)).all():
        raise ValueError(f"{name} must be finite and not negative, not {times!r}.")
    return horizons


def _read_horizon(time: Any, name: str = "time") -> float:
    horizons = _read_horizons(time, name)
    if len(horizons) > 1:
        raise ValueError(f"{name} must be one number, not {len(horizons):,}.")
    return float(horizons[0])


def _median_event_time(outcomes: Outcomes) -> float:
    """The weighted median of the times of the events; midway between two times if both are one."""
    order = np.argsort(outcomes.exit[outcomes.event])
    times = outcomes.exit[outcomes.event][order]
    running = np.cumsum(outcomes.weights[outcomes.event][order])
    lower = np.searchsorted(running, running[-1] / 2, side="left")
    upper = np.searchsorted(running, running[-1] / 2, side="right")
    return float(times[lower] + times[upper]) / 2


def _rows_by_code(codes: Ints) -> list[Ints]:
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


class Validating(Predicting):
    """Scores on new data, for models of the time to a first event."""

    _record: FitRecord

    def _scored_data(
        self,
        data: Any,
        cause: Any,
        censored: Any,
        frailty: str | None,
        arguments: Mapping[str, Any],
    ) -> ScoredData:
        reader = ScoreReader.of(self._record.description, self._engine.quantities)
        return reader.read(data, cause, censored, frailty, arguments)

    def _warn_of_far_rows(self, scored: ScoredData, horizon: float) -> None:
        """A score is an average, so it warns only if much of its weight is far from the data."""
        quantities = self._engine.quantities
        quantity = quantities.quantity(scored.request)
        table = read_covariates(quantities, quantity, scored.frame, "data")
        outcomes = scored.outcomes
        start = float(outcomes.entry.min())
        times = np.full((len(table), 1), max(horizon, start))
        everyone = [np.arange(len(table))]
        weights = outcomes.weights
        warn_of_far_share(quantities, quantity, table, start, times, weights, everyone, "data")

    def _predict_scored(self, scored: ScoredData, times: Any, **changes: Any) -> Floats:
        """A prediction of shape (rows, times), by default that on which the rows are scored."""
        request = replace(scored.request, **changes)
        first_entry = float(scored.outcomes.entry.min())
        cumulative = request.which != "log_hazard"
        start = first_entry if cumulative and first_entry > 0 else None
        with far_rows_allowed():
            quantity = self._engine.quantities.quantity(request)
            values = self._values(quantity, scored.frame, times, start)
        return values.reshape(len(scored.frame), -1)

    def _risks(self, scored: ScoredData, times: Any) -> Floats:
        """The chance of the event by each time, of shape (rows, times)."""
        values = self._predict_scored(scored, times)
        self._warn_of_far_rows(scored, np.max(times))
        return values if scored.request.which == "cif" else 1 - values

    def _linear_predictor(self, scored: ScoredData) -> Floats:
        """The part of the log hazard that is free of time, in a model of one hazard."""
        quantities = self._engine.quantities
        quantity = quantities.quantity(scored.request)
        table = read_covariates(quantities, quantity, scored.frame, "data")
        hazard = quantities.hazards[None]
        rows = hazard.design.rows(table, quantity.random)
        # The first time function is the constant.
        return rows.local(self._engine.coefficients.raw[hazard.columns])[:, 0]

    def _shares_one_baseline(self, scored: ScoredData) -> bool:
        """Whether the linear predictor alone orders the risks, and so at every horizon alike."""
        quantities = self._engine.quantities
        quantity = quantities.quantity(scored.request)
        # Further columns are those of strata, of a life table or of a frailty's groups.
        if quantities.selector or quantity.columns or quantity.random:
            return False
        own_risk = scored.request.which != "overall_survival"
        return own_risk and not varying_columns(quantities.hazards[None].design)

    def _log_risk(self, scored: ScoredData, horizon: float) -> Floats:
        """An increasing function of the risk, which keeps its digits near 0 and near 1."""
        quantities = self._engine.quantities
        request = scored.request
        if request.which == "survival":
            return np.log(self._predict_scored(scored, [horizon], which="cumhaz")[:, 0])
        predicted = self._predict_scored(scored, [horizon])[:, 0]
        if request.which == "overall_survival":
            return np.log(-np.log(predicted))
        if quantities.selector != "cause":
            return np.log(-np.log1p(-predicted))
        # These are the log odds, with the complement of the risk summed from its parts.
        complement = self._predict_scored(scored, [horizon], which="survival", cause=None)[:, 0]
        for cause in quantities.hazards:
            if cause != request.cause:
                complement = complement + self._predict_scored(scored, [horizon], cause=cause)[:, 0]
        return np.log(predicted) - np.log(complement)

    def _risk_ranks(self, scored: ScoredData, horizon: float) -> Ints:
        """Rank the rows by their risks; where these are all 0 or all 1, by their hazards."""
        if self._shares_one_baseline(scored):
            return risk_ranks([self._linear_predictor(scored)])
        first_entry = scored.outcomes.entry.min()
        if horizon <= first_entry:
            # Nobody has any risk yet, so the order is that at the first exit.
            exits = scored.outcomes.exit
            horizon = float(exits[exits > first_entry].min(initial=exits.max()))
        with np.errstate(divide="ignore"):
            log_risk = self._log_risk(scored, horizon)
        if self._engine.quantities.steps:
            return risk_ranks([log_risk, self._linear_predictor(scored)])
        if np.isfinite(log_risk).all():
            return risk_ranks([log_risk])
        log_hazard = self._predict_scored(scored, [horizon], which="log_hazard")[:, 0]
        return risk_ranks([log_risk, log_hazard])

    def _check_entries(self, scored: ScoredData) -> None:
        """Late entry is allowed for one kind of event, and so are split rows, unless it recurs."""
        if not scored.outcomes.entry.any():
            return
        recurrent = self._rows is not None and self._rows.has_recurrences()
        if recurrent or scored.request.which == "cif":
            scored.require_from_zero()

    @reads_exposures("data")
    def concordance(
        self,
        data: Any,
        time: float | None = None,
        *,
        cause: Any = None,
        censored: Any = AS_FITTED,
        frailty: str | None = None,
        weights: Any = None,
        strata: Any = None,
        method: str = "harrell",
        tau: float | None = None,
        exposures: Exposures | None = None,
    ) -> float:
        """The concordance of the predicted risks with the order of the events in new data.

        Parameters
        ----------
        data : DataFrame
            The response and the covariates, one row per subject. Rows with missing values are
            left out, with a warning. After late entry, which competing risks may not have, an
            event is compared with those at risk at its time. So a subject of one event may also be
            split into (start, stop] rows.
        time : float, optional
            The horizon of the risks, which matters only if the hazards are not proportional. By
            default the median time of the events.
        cause : optional
            For competing risks, the cause of interest. A Fine-Gray model knows its own, and
            refuses another.
        censored : optional
            For competing risks, the value that means no event. If it is not passed, that of the
            fit.
        frailty : str, optional
            As in `get_prediction`; by default integrated out, or zero for ``re()``.
        weights : str or array_like, optional
            A column of `data`, or one weight per row. By default the rows count alike, even if
            the model was fitted with weights.
        strata : str or array_like, optional
            Compare only the rows that agree in this column. By default all the rows are compared,
            and a stratified model gives each the risk of its own stratum.
        method : {"harrell", "uno"}
            Harrell's counts all comparable pairs alike, and so depends on the censoring. Uno's
            weights each by the inverse chance that it escapes censoring, and needs every subject
            followed from time 0.
        tau : float, optional
            Count only the pairs whose earlier event is at or before this time. By default all of
            them or, for Uno's, those by `time`. It is also the default of `time`.
        exposures : Exposures, optional
            The histories of the subjects of `data`, for a model with ``cumulative()``.

        Returns
        -------
        float
            0.5 for predictions no better than chance, and 1 for a perfect order.
        """
        check_choice("method", method, _PAIR_COUNTERS)
        arguments = {"weights": weights, "strata": strata}
        scored = self._scored_data(data, cause, censored, frailty, arguments)
        self._check_entries(scored)
        if method == "uno":
            scored.require_from_zero()
            tau = time if tau is None else tau
        outcomes = scored.outcomes
        no_pairs = "No pair of rows can be ordered: the concordance needs events, and longer times."
        if not outcomes.event.any():
            raise ValueError(no_pairs)
        if time is not None:
            horizon = _read_horizon(time, "time")
        elif tau is not None:
            horizon = _read_horizon(tau, "tau")
        else:
            horizon = _median_event_time(outcomes)
        last_event = np.inf if tau is None else _read_horizon(tau, "tau")
        ranks = self._risk_ranks(scored, horizon)
        if not outcomes.entry.any():
            self._warn_of_far_rows(scored, horizon)

        members = [np.arange(len(ranks))]
        if strata is not None:
            members = _rows_by_code(factorized(scored.sample.arguments["strata"]).codes)
        counter = _PAIR_COUNTERS[method]
        pairs = [counter(outcomes.take(rows), ranks[rows], last_event) for rows in members]
        comparable = sum(stratum.comparable for stratum in pairs)
        if comparable <= 0:
            raise ValueError(no_pairs)
        return sum(stratum.concordant for stratum in pairs) / comparable

    @reads_exposures("data")
    def brier_score(
        self,
        data: Any,
        times: Any,
        *,
        cause: Any = None,
        censored: Any = AS_FITTED,
        frailty: str | None = None,
        weights: Any = None,
        exposures: Exposures | None = None,
    ) -> pd.Series:
        """The mean squared error of the predicted risks in new data, weighted for censoring.

        The weights (Graf and others 1999) take censoring as independent of the covariates. An
        excess-hazard model is scored on overall survival, and so needs a life table.

        Parameters
        ----------
        data : DataFrame
            As in `concordance`, but every subject is followed from time 0.
        times : array_like
            The horizons, up to and including the closing date, on which all who are left are
            censored.
        cause, censored, frailty : optional
            As in `concordance`.
        weights : str or array_like, optional
            A column of `data`, or one weight per row. By default the rows count alike, even if
            the model was fitted with weights.
        exposures : Exposures, optional
            The histories of the subjects of `data`, for a model with ``cumulative()``.

        Returns
        -------
        Series
            By time; lower is better.
        """
        scored = self._scored_data(data, cause, censored, frailty, {"weights": weights})
        scored.require_from_zero()
        outcomes = scored.outcomes
        horizons = _read_horizons(times, "times")
        known = np.column_stack([censoring_weights(outcomes, horizon) for horizon in horizons])
        happened = outcomes.event[:, None] & (outcomes.exit[:, None] <= horizons)
        errors = (happened - self._risks(scored, horizons)) ** 2
        scores = np.average(known * errors, axis=0, weights=outcomes.weights)
        return pd.Series(scores, pd.Index(horizons, name="t"), name="brier_score")

    @reads_exposures("data")
    def plot_calibration(
        self,
        data: Any,
        time: float,
        bins: int = 10,
        *,
        cause: Any = None,
        censored: Any = AS_FITTED,
        frailty: str | None = None,
        ax: Any = None,
        alpha: float = 0.05,
        weights: Any = None,
        exposures: Exposures | None = None,
        labels: Mapping[Any, Any] | None = None,
    ) -> Any:
        """Draw the observed risk against the predicted one, in classes of the latter.

        Parameters
        ----------
        data : DataFrame
            As in `brier_score`.
        time : float
            The horizon.
        bins : int
            The number of classes, which have equally many rows as far as ties allow.
        cause, censored, frailty : optional
            As in `concordance`.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.
        alpha : float
            One minus the level of the bars.
        weights : str or array_like, optional
            As in `brier_score`. The bars take them as counts of repeated rows.
        exposures : Exposures, optional
            The histories of the subjects of `data`, for a model with ``cumulative()``.
        labels : dict, optional
            The words to show, as in `PredictionResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if not (isinstance(bins, int | np.integer) and bins > 0):
            raise ValueError(f"bins must be a whole number of at least 1, not {bins!r}.")
        scored = self._scored_data(data, cause, censored, frailty, {"weights": weights})
        scored.require_from_zero()
        outcomes = scored.outcomes
        horizon = _read_horizon(time)
        # This refuses a horizon after the closing date.
        censoring_weights(outcomes, horizon)

        risks = self._risks(scored, [horizon])[:, 0].round(_RISK_DECIMALS)
        edges = np.quantile(risks, np.arange(1, bins) / bins)
        classes = _rows_by_code(np.searchsorted(edges, risks))
        predicted = [np.average(risks[rows], weights=outcomes.weights[rows]) for rows in classes]
        incidences = [observed_incidence(outcomes.take(rows), horizon) for rows in classes]
        observed = np.array([incidence.risk for incidence in incidences])
        margins = normal_quantile(alpha) * np.array([incidence.se for incidence in incidences])

        ax = _canvas.axes(ax, _CALIBRATION_INCHES)
        bars = np.abs([np.minimum(margins, observed), np.minimum(margins, 1 - observed)])
        ax.errorbar(predicted, observed, bars, fmt="o", color=_canvas.style(0)["color"])
        top = min(_HEADROOM * max(np.max(predicted), np.max(observed + margins)), 1)
        ax.plot([0, top], [0, top], color="0.4", linestyle="--", linewidth=0.9)
        words = Labels(labels)
        x_label = words.name(f"predicted risk by {horizon:g}")
        return _canvas.finish(ax, x_label, words.name("observed risk"))
