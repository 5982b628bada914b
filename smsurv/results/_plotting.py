"""The plots of a results object."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from smsurv import _canvas
from smsurv._labels import Labels
from smsurv._messages import check_choice
from smsurv._table import read_times
from smsurv._types import Floats, Ints
from smsurv.formula._exposures import Exposures
from smsurv.prediction._at_risk import draw_numbers_at_risk
from smsurv.prediction._far_rows import far_rows_allowed
from smsurv.prediction._quantity import Request
from smsurv.prediction._results import normal_quantile
from smsurv.results._exposed import reads_exposures
from smsurv.results._hazard_plots import draw_bands, hazard_of_those_at_risk
from smsurv.results._populations import Population
from smsurv.results._risk_counts import FittedCounter
from smsurv.results._rows import Observed, RowAccess
from smsurv.results._selected_populations import warn_of_selected_entrants
from smsurv.results._standardizing import UNSTATED_FRAILTY, Standardizing
from smsurv.results._term_plots import CURVE_POINTS

# Times at which an average is drawn. Each costs a prediction for every row.
_AVERAGE_POINTS = 41
# A step curve is drawn at up to this many of its steps, if it averages fewer than this many rows.
_STEP_POINTS = 200
_MANY_ROWS = 2000


class _DrawnFit(NamedTuple):
    """Axes with the model's lines, the estimator beside them, and what the last one is."""

    ax: Any
    estimator: str
    request: Mapping[str, Any]


def _one_row_per_subject(access: RowAccess, rows: Ints) -> Ints:
    """Of these fitted rows, one for each subject: its first in time, if that is among them."""
    subjects = access.subjects()
    first_rows = access.first_rows()
    if subjects is None or first_rows is None:
        return rows
    is_later = ~np.isin(rows, first_rows)
    rows = rows[np.argsort(is_later, kind="stable")]
    _, places = np.unique(subjects[rows], return_index=True)
    return rows[places]


def _comparison_times(observed: Observed, steps: bool, rows: int) -> Floats:
    """The times at which to draw the model's average over some rows beside an observed curve."""
    if not steps:
        return np.linspace(observed.times[0], observed.times[-1], _AVERAGE_POINTS)
    points = _STEP_POINTS if rows < _MANY_ROWS else _AVERAGE_POINTS
    places = np.linspace(0, len(observed.times) - 1, points).astype(int)
    return observed.times[np.unique(places)]


def _legend(population: Population, level: int, request: Mapping[str, Any], words: Labels) -> str:
    """The name of the model's curve for one level of ``by=``, and perhaps a cause or state."""
    parts = [words.describe(population.level(level))]
    if "cause" in request:
        parts.append(words.outcome("cause", request["cause"]))
    if "state" in request:
        parts.append(words.level("state", request["state"]))
    return ", ".join(filter(None, parts)) or words.name("model")


class Plotting(Standardizing):
    """The plots of a results class. Each returns its figure."""

    @reads_exposures(fitted=True)
    def plot_fit(
        self,
        by: Any = None,
        ax: Any = None,
        alpha: float = 0.05,
        which: str | None = None,
        *,
        at_risk: Any = False,
        labels: Mapping[Any, Any] | None = None,
    ) -> Any:
        """Draw the model, averaged over the fitted rows, beside a nonparametric estimate.

        That is Kaplan-Meier; Pohar-Perme for an excess hazard; Aalen-Johansen for competing
        risks and for stays; and the mean cumulative function for recurrent events. After late entry
        the two agree only as far as entry is unrelated to the covariates.

        Parameters
        ----------
        by : str or list of str, optional
            One pair of curves for each level of these columns.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        alpha : float
            One minus the level of the model's bands.
        which : {"hazard"}, optional
            Draw instead the model's hazard, averaged at each time over the rows then at risk,
            beside one that is constant in bands of time. The two agree under any late entry. For
            an excess model both are excess hazards, or mortality ratios.
        at_risk, labels
            As in `PredictionResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        words = Labels(labels)
        access = self._fitted_rows("plot_fit")
        sample = access.sample()
        population = Population.read(sample.kept(), "the fitted data", by, sample.weights())
        if which is not None:
            check_choice("which, unless it is left out,", which, ["hazard"])
        draw = self._draw_fitted_curves if which is None else self._draw_fitted_hazards
        drawn = draw(access, population, ax, alpha, words)
        if which is None:
            _canvas.start_at_zero(drawn.ax)
            subjects = Population.fitted(access, by, None, None)
            warn_of_selected_entrants(self._engine, access, subjects)

        drawn.ax.plot(
            [], [], color="0.3", linewidth=0.7, label=words.name(f"{drawn.estimator} (thin)")
        )
        quantity = self._quantity(**drawn.request)
        label = self._with_frailty(
            quantity.common_label or quantity.label, drawn.request["frailty"]
        )
        figure = _canvas.finish(drawn.ax, words.time(self._time_label), words.name(label))
        if ax is None:
            _canvas.uncover_lines(drawn.ax)
        counter = FittedCounter(self._fitted_rows, quantity, [population.levels])
        draw_numbers_at_risk(drawn.ax, counter, at_risk, words, grow=ax is None)
        return figure

    def _draw_fitted_curves(
        self, access: RowAccess, population: Population, ax: Any, alpha: float, words: Labels
    ) -> _DrawnFit:
        curves_by_level = [access.observed(rows) for rows in population.members]
        ax = _canvas.axes(ax)
        number = 0
        for level, curves in enumerate(curves_by_level):
            rows = _one_row_per_subject(access, population.members[level])
            for observed in curves:
                times = _comparison_times(observed, self._engine.quantities.steps, len(rows))
                request: dict[str, Any] = {"frailty": "zero", **observed.request}
                with far_rows_allowed():
                    model = self.get_standardized(
                        population.frame.iloc[rows],
                        times,
                        weights=population.weights[rows],
                        start=observed.times[0],
                        **request,
                    )
                legend = _legend(population, level, request, words)
                limits = model.conf_int(alpha)
                _canvas.curve(ax, times, model.predicted, limits, legend, number=number)
                colour = _canvas.style(number)["color"]
                ax.step(observed.times, observed.values, where="post", color=colour, linewidth=0.7)
                number += 1
        return _DrawnFit(ax, observed.name, request)

    def _draw_fitted_hazards(
        self, access: RowAccess, population: Population, ax: Any, alpha: float, words: Labels
    ) -> _DrawnFit:
        if self._engine.quantities.steps:
            raise ValueError(
                "A step baseline has no hazard to draw. Leave out which=, or fit HazardModel."
            )
        z = normal_quantile(alpha)
        rates_by_level = [access.observed_hazards(rows) for rows in population.members]
        ax = _canvas.axes(ax)
        number = 0
        for level, rates in enumerate(rates_by_level):
            frame = population.frame.iloc[population.members[level]]
            for observed in rates:
                quantity = self._quantity(**observed.request)
                times, model = hazard_of_those_at_risk(self._engine, quantity, frame, observed)
                with np.errstate(all="ignore"):
                    limits = np.column_stack(model.pointwise_limits(z))
                legend = _legend(population, level, observed.request, words)
                _canvas.curve(ax, times, model.value, limits, legend, number=number)
                draw_bands(ax, observed, alpha, number)
                number += 1
        return _DrawnFit(ax, observed.name, observed.request)

    @reads_exposures("exog", fitted=True)
    def plot_stacked(
        self,
        exog: Any = None,
        times: Any = None,
        start: float | None = None,
        frailty: str = UNSTATED_FRAILTY,
        ax: Any = None,
        *,
        initial: Any = None,
        entered: Any = None,
        tail: str | None = None,
        tail_start: Any = None,
        exposures: Exposures | None = None,
        at_risk: Any = False,
        labels: Mapping[Any, Any] | None = None,
    ) -> Any:
        """Draw the probabilities of the states, stacked to one.

        For competing risks, an illness-death or multi-state model, or an excess hazard with a life
        table.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            One row, or several to average over; by default the fitted ones.
        times : array_like, optional
            By default from `start` to the last follow-up.
        start, frailty
            As in `get_standardized`; `start` is by default the first entry.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        initial, entered, tail, tail_start
            As in `get_prediction`.
        exposures : Exposures, optional
            As in `get_standardized`.
        at_risk, labels
            As in `PredictionResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        quantities = self._engine.quantities
        words = Labels(labels)
        states = quantities.states()
        _, first_request = states[0]
        quantity = quantities.quantity(Request(**first_request))
        first, last = quantities.span(quantity)
        if start is None:
            start = first
        if times is None:
            grid = np.linspace(start, last, _AVERAGE_POINTS)
        else:
            grid = np.sort(read_times(times))
        arguments = {
            "start": start,
            # As plain text the frailty counts as stated, so it warns once and not per state.
            "frailty": str(frailty),
            "initial": initial,
            "entered": entered,
            "tail": tail,
            "tail_start": tail_start,
        }
        names = []
        shares = []
        with far_rows_allowed(exog is None and times is None):
            for name, request in states:
                average = self.get_standardized(exog, grid, **arguments, **request)
                names.append(_canvas.plain(words.level("state", name)))
                shares.append(average.predicted)
        self._warn_of_unstated_frailty(frailty)

        is_own_figure = ax is None
        ax = _canvas.axes(ax)
        for place, area in enumerate(ax.stackplot(grid, shares, labels=names, linewidth=0)):
            area.set(**_canvas.fill(place))
        ax.set(xlim=(grid[0], grid[-1]), ylim=(0, 1))
        label = words.name(self._with_frailty("probability", frailty))
        figure = _canvas.finish(ax, words.time(self._time_label), label)
        ax.legend(
            reverse=True, frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1)
        )
        counter = FittedCounter(self._fitted_rows, quantity, [], [], of_new_rows=exog is not None)
        draw_numbers_at_risk(ax, counter, at_risk, words, is_own_figure)
        return figure

    @reads_exposures("exog")
    def plot_hazards(
        self,
        exog: Any = None,
        times: Any = None,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        exposures: Exposures | None = None,
        at_risk: Any = False,
        labels: Mapping[Any, Any] | None = None,
    ) -> Any:
        """Draw each of the model's hazards, with its band, for the rows of `exog`.

        The vertical axis runs from zero to at most about twice the highest estimate, so a band
        that widens where few are at risk may run off the top.

        Parameters
        ----------
        exog : DataFrame or dict
            The covariates.
        times : array_like, optional
            By default the range over which each hazard was observed.
        ax : sequence of matplotlib.axes.Axes, optional
            One for each cause, process or transition.
        alpha : float
            One minus the level of the bands.
        exposures : Exposures, optional
            As in `get_prediction`.
        at_risk, labels
            As in `PredictionResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        quantities = self._engine.quantities
        drawn = quantities.drawn_hazards()
        for panel, (key, selector) in zip(
            _canvas.panels(ax, len(drawn)), drawn.items(), strict=True
        ):
            first, last = quantities.hazards[key].design.span
            grid = np.linspace(first, last, CURVE_POINTS)[1:] if times is None else times
            prediction = self.get_prediction(exog, grid, quantities.modelled_rate, **selector)
            figure = prediction.plot(panel, alpha, at_risk=at_risk, labels=labels)
            _canvas.cut_tall_bands(panel)
        return figure
