"""The plots of a results object."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from smsurv import _canvas
from smsurv._table import as_numbers, column_of, factorized, normalized, read_times
from smsurv._types import Floats
from smsurv.design._design import SmoothColumns
from smsurv.design._factors import Margin
from smsurv.prediction._new_rows import needed_columns
from smsurv.prediction._quantity import Request
from smsurv.prediction._results import normal_quantile
from smsurv.results._averages import Population
from smsurv.results._predicting import Predicting
from smsurv.results._record import FitRecord, TermRecord

_POINTS = 120


def _sections(smooth: SmoothColumns) -> Iterator[tuple[list[str], Floats]]:
    """The other margins' product at a few of their values, with the words for these."""
    if len(smooth.margins) == 1:
        yield [], np.ones((1, 1))
        return

    def at(margin: Margin, share: float) -> tuple[str, Floats]:
        value = float(f"{np.quantile(margin.spline.knots, share):.4g}")
        return f"{margin.expression.text} = {value:g}", margin.spline.basis(np.array([value]))

    for share in (0.25, 0.5, 0.75) if len(smooth.copies) == 1 else (0.5,):
        words, product = at(smooth.margins[1], share)
        labels = [words]
        for margin in smooth.margins[2:]:
            words, basis = at(margin, 0.5)
            labels, product = [*labels, words], np.kron(product, basis)
        yield labels, product


def _levels(surface: Floats) -> dict[str, Any]:
    """Even contours, or ones by ratios where a peak would leave the rest of the surface blank."""
    low, middle, high = np.quantile(surface, [0, 0.5, 1])
    if not (low > 0 and 4 * middle < high < np.inf):
        return {"levels": 10}
    low = max(low, high / 1000)
    steps = [1, 1.5, 2, 3, 5, 7] if high < 100 * low else [1, 2, 5]
    decades = 10 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
    levels = np.outer(decades, steps).ravel()
    levels = levels[np.searchsorted(levels, low, "right") - 1 : np.searchsorted(levels, high) + 1]
    extend = "min" if surface.min() < levels[0] else "neither"
    return {"levels": levels, "norm": "log", "extend": extend}


def _typical(column: pd.Series) -> Any:
    values = normalized(column)
    if isinstance(values, np.ndarray) and len(np.unique(values)) > 2:
        return np.sort(values)[len(values) // 2]
    coded = factorized(values)
    return coded.categories[np.bincount(coded.codes).argmax()]


class Plotting(Predicting):
    """Plots, for a results class that also has a `_record`. Each returns its figure."""

    _record: FitRecord

    def _smooths(self) -> Iterator[tuple[TermRecord, SmoothColumns, Floats]]:
        terms = {term.label: term for term in self._record.terms}
        for key, hazard in self._engine.quantities.hazards.items():
            for label, smooth in hazard.design.smooths.items():
                term = terms[label if key is None else f"{key}:{label}"]
                yield term, smooth, self._record.design[hazard.columns, term.columns]

    def plot_terms(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw each smooth with its band, on the scale of the log hazard.

        A tensor product is drawn along its first margin, at a few values of the others.

        Parameters
        ----------
        ax : sequence of matplotlib.axes.Axes, optional
            One for each smooth.
        alpha : float
            One minus the level of the bands.

        Returns
        -------
        matplotlib.figure.Figure
        """
        smooths, record, z = list(self._smooths()), self._record, normal_quantile(alpha)
        if not smooths:
            raise ValueError("The model has no s(), te() or ti() term. Plot a prediction instead.")
        for own, (term, smooth, design) in zip(
            _canvas.panels(ax, len(smooths)), smooths, strict=True
        ):
            first, covariance = smooth.margins[0], record.covariance[term.columns, term.columns]
            grid = np.linspace(first.spline.knots[0], first.spline.knots[-1], _POINTS)
            for copy, places in zip(smooth.copies, smooth.places, strict=True):
                for labels, others in _sections(smooth):
                    columns = np.kron(first.spline.basis(grid), others) @ design[places]
                    effect = columns @ record.params[term.columns]
                    margin = z * np.sqrt(np.abs(np.sum(columns @ covariance * columns, axis=1)))
                    label = ", ".join([*([copy] if copy else []), *labels]) or None
                    _canvas.curve(
                        own,
                        grid,
                        effect,
                        np.column_stack([effect - margin, effect + margin]),
                        label,
                    )
            name = term.label if len(term.label) < 40 else term.label[:36] + "..."
            title = f"{name}, edf {term.edf:.1f}"
            figure = _canvas.finish(own, first.expression.text, "effect on the log hazard", title)
        return figure

    def plot_surface(
        self,
        x: str,
        y: str,
        which: str | None = None,
        at: Mapping[str, Any] | None = None,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Draw a prediction over two variables, as labelled contours.

        Parameters
        ----------
        x, y : str
            Numeric columns, or ``"t"``. They run over the middle 98% of the fitted rows.
        which : str, optional
            As in `get_prediction`.
        at : dict, optional
            Values of the other columns and, if it is not an axis, of ``t``. By default their
            medians or commonest levels, and the middle of the follow-up.
        ax : matplotlib.axes.Axes, optional
        **options
            ``start``, ``frailty``, ``cause``, ``process`` or ``transition``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        quantities, frame = (
            self._engine.quantities,
            self._fitted_rows("plot_surface").sample().kept(),
        )
        selectors = (options.get(name) for name in ("cause", "process", "transition"))
        quantity = self._quantity(which, options.get("frailty", "zero"), *selectors)
        first, last = quantities.span(quantity)
        first = max(first, options.get("start") or 0)
        held = {name: _typical(frame[name]) for name in needed_columns(quantities, quantity)}
        held["t"] = (first + last) / 2
        held |= {
            "t" if name in quantities.time_names else name: v for name, v in (at or {}).items()
        }
        axes = {}
        for name in (x, y):
            if name in quantities.time_names:
                axes["t"] = np.linspace(first, last, 61)[1:]
            elif name in held:
                values = as_numbers(normalized(column_of(frame, name)), f"The axis {name!r}")
                axes[name] = np.linspace(np.quantile(values, 0.01), np.quantile(values, 0.99), 60)
        if len(axes) < 2:
            raise ValueError(f"x and y must be two of the model's variables: {', '.join(held)}.")
        grid = np.meshgrid(*axes.values())
        exog = held | {name: own.ravel() for name, own in zip(axes, grid, strict=True)}
        surface = self.predict(exog, which=which, **options).reshape(grid[0].shape)
        ax = _canvas.axes(ax)
        filled = ax.contourf(*grid, surface, cmap="YlGnBu", alpha=0.75, **_levels(surface))
        lines = ax.contour(filled, colors="black", linewidths=0.6)
        ax.clabel(lines, fmt="%.3g", fontsize="x-small")
        bar = ax.figure.colorbar(filled, ax=ax, label=quantity.label, format="%.3g")
        bar.minorticks_off()
        words = [
            f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}"
            for k, v in held.items()
            if k not in axes
        ]
        return _canvas.finish(ax, x, y, ", ".join(words) or None)

    def plot_fit(self, by: Any = None, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the model, averaged over the fitted rows, beside a nonparametric estimate.

        That is Kaplan-Meier; Pohar-Perme for an excess hazard; Aalen-Johansen for competing
        risks; and the mean cumulative function for recurrent events. After late entry the two
        agree only as far as entry is unrelated to the covariates.

        Parameters
        ----------
        by : str or list of str, optional
            One pair of curves for each level of these columns.
        ax : matplotlib.axes.Axes, optional
        alpha : float
            One minus the level of the model's bands.

        Returns
        -------
        matplotlib.figure.Figure
        """
        access = self._fitted_rows("plot_fit")
        sample, subjects = access.sample(), access.subjects()
        population = Population.read(sample.kept(), "the fitted data", by, sample.weights())
        curves = [access.observed(rows) for rows in population.members]
        ax, number = _canvas.axes(ax), 0
        for place, (rows, observed) in enumerate(zip(population.members, curves, strict=True)):
            level = population.describe(place)
            rows = (
                rows if subjects is None else rows[np.unique(subjects[rows], return_index=True)[1]]
            )
            for curve in observed:
                first, last = curve.times[0], curve.times[-1]
                grid = (
                    curve.times if self._engine.quantities.steps else np.linspace(first, last, 41)
                )
                grid = grid[
                    np.unique(
                        np.linspace(0, len(grid) - 1, 200 if len(rows) < 2000 else 41).astype(int)
                    )
                ]
                exog, weights = population.frame.iloc[rows], population.weights[rows]
                model = self.get_standardized(
                    exog, grid, weights=weights, start=first, **curve.request
                )
                cause = [f"cause {curve.request['cause']}"] if "cause" in curve.request else []
                label = ", ".join([*level, *cause]) or "model"
                _canvas.curve(
                    ax, grid, model.predicted, model.conf_int(alpha), label, number=number
                )
                colour = _canvas.style(number)["color"]
                ax.step(curve.times, curve.values, where="post", color=colour, linewidth=0.7)
                number += 1
        ax.plot([], [], color="0.3", linewidth=0.7, label=f"{curve.name} (thin)")
        label = model._label.removeprefix("standardized ").split(" of cause")[0]
        return _canvas.finish(ax, self._time_label, label)

    def plot_stacked(
        self,
        exog: Any = None,
        times: Any = None,
        start: float | None = None,
        frailty: str = "zero",
        ax: Any = None,
    ) -> Any:
        """Draw the probabilities of the states, stacked to one.

        For competing risks, an illness-death model, or an excess hazard with a life table.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            One row, or several to average over; by default the fitted ones.
        times : array_like, optional
            By default from `start` to the last follow-up.
        start, frailty
            As in `get_prediction`; `start` is by default the first entry.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        quantities = self._engine.quantities
        states = quantities.states()
        first, last = quantities.span(quantities.quantity(Request(**states[0][1])))
        start = first if start is None else start
        grid = np.linspace(start, last, 41) if times is None else np.sort(read_times(times))
        shares = [
            self.get_standardized(exog, grid, start=start, frailty=frailty, **request).predicted
            for _, request in states
        ]
        ax, labels = _canvas.axes(ax), [_canvas.plain(name) for name, _ in states]
        for place, area in enumerate(ax.stackplot(grid, shares, labels=labels, linewidth=0)):
            area.set(**_canvas.fill(place))
        ax.set(xlim=(grid[0], grid[-1]), ylim=(0, 1))
        figure = _canvas.finish(ax, self._time_label, "probability")
        ax.legend(
            reverse=True, frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1)
        )
        return figure

    def plot_hazards(
        self, exog: Any = None, times: Any = None, ax: Any = None, alpha: float = 0.05
    ) -> Any:
        """Draw each of the model's hazards, with its band, for the rows of `exog`.

        Parameters
        ----------
        exog : DataFrame or dict
        times : array_like, optional
            By default the range over which each hazard was observed.
        ax : sequence of matplotlib.axes.Axes, optional
            One for each cause, process or transition.
        alpha : float

        Returns
        -------
        matplotlib.figure.Figure
        """
        quantities = self._engine.quantities
        for own, (key, hazard) in zip(
            _canvas.panels(ax, len(quantities.hazards)), quantities.hazards.items(), strict=True
        ):
            grid = np.linspace(*hazard.design.span, _POINTS)[1:] if times is None else times
            selector: dict[str, Any] = {} if key is None else {quantities.selector: key}
            which = "ratio" if quantities.default == "ratio" else "hazard"
            figure = self.get_prediction(exog, grid, which, **selector).plot(own, alpha)
        return figure
