"""The drawing of a prediction over two variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import distance_transform_edt

from smsurv import _canvas
from smsurv._labels import Labels
from smsurv._table import as_numbers, column_of, factorized, normalized
from smsurv._types import Bools, Floats, Ints
from smsurv.prediction._far_rows import far_rows_allowed
from smsurv.prediction._quantity import Quantity
from smsurv.results._predicting import Predicting
from smsurv.results._rows import RowAccess

# Points along each axis of a surface.
_AXIS_POINTS = 60
# An axis leaves out this share of the rows at each end, where the surface is mostly noise.
_TRIMMED = 0.01
# A surface has a peak if its maximum is more than this many times its median.
_PEAK_RATIO = 4
# Contours by ratios reach down to the maximum over this, and are sparser beyond the second ratio.
_WIDEST_RATIO = 1000
_WIDE_RATIO = 100
# A contour's label within this share of an axis from the edge would be cut off.
_LABEL_MARGIN = 0.03
# A title gives a default value to this many digits of the range that it was taken from.
_TITLE_DIGITS = 3
# The options of a prediction that describe its rows, and not its quantity.
_OF_THE_ROWS = ("start", "exposures")


def typical_value(column: pd.Series) -> Any:
    """A column's median or, for a factor or an indicator, its commonest level."""
    values = normalized(column.dropna() if column.notna().any() else column)
    if isinstance(values, np.ndarray) and len(np.unique(values)) > 2:
        return np.sort(values)[len(values) // 2]
    coded = factorized(values)
    return coded.categories[np.bincount(coded.codes).argmax()]


def read_held_values(at: Mapping[str, Any] | None, time_names: Sequence[str]) -> dict[str, Any]:
    """The values in ``at=``, a dict or a Series, with the time under the name ``t``."""
    held = {}
    for name, value in ({} if at is None else at).items():
        if np.size(value) != 1:
            raise ValueError(f"In at, {name!r} must be one value, but it holds {np.size(value):,}.")
        if np.ndim(value):
            value = np.ravel(value)[0]
        held["t" if name in time_names else name] = value
    return held


def time_axis(first: float, last: float) -> Floats:
    """Times after `first`, at which a hazard may be singular, up to `last`."""
    return np.linspace(first, last, _AXIS_POINTS + 1)[1:]


def _covariate_values(frame: pd.DataFrame, name: str) -> Floats:
    return as_numbers(normalized(column_of(frame, name)), f"The axis {name!r}")


def covariate_axis(frame: pd.DataFrame, name: str) -> Floats:
    """Values over the middle of a numeric column."""
    lowest, highest = np.nanquantile(_covariate_values(frame, name), [_TRIMMED, 1 - _TRIMMED])
    return np.linspace(lowest, highest, _AXIS_POINTS)


def _nearest_points(axis: Floats, values: Floats) -> Ints:
    """The point of an even axis that is nearest to each value. Beyond the axis, that is its end."""
    return np.searchsorted((axis[:-1] + axis[1:]) / 2, values)


def near_the_data(
    axes: Sequence[Floats], extents: Sequence[tuple[Floats, Floats]], reach: float
) -> Bools:
    """Which points of a surface lie near a row, once each axis is scaled to a length of one.

    Parameters
    ----------
    axes : pair of ndarray of shape (points,)
        The horizontal axis and the vertical one.
    extents : pair of (ndarray, ndarray), of shape (rows,)
        From where to where each row lies on each axis: its entry and its exit on that of time, and
        twice its value on that of a covariate.
    reach : float
        The greatest distance that counts as near.

    Returns
    -------
    ndarray of bool, of shape (vertical points, horizontal points)
    """
    corners = []
    for axis, (lowest, highest) in zip(axes, extents, strict=True):
        corners += [_nearest_points(axis, lowest), _nearest_points(axis, highest)]
    horizontal, vertical = axes
    is_empty = np.ones((len(vertical), len(horizontal)), dtype=bool)
    for left, right, bottom, top in np.unique(np.column_stack(corners), axis=0):
        is_empty[bottom : top + 1, left : right + 1] = False
    spacing = [1 / (len(vertical) - 1), 1 / (len(horizontal) - 1)]
    return distance_transform_edt(is_empty, sampling=spacing) <= reach


def _contour_options(surface: Floats) -> dict[str, Any]:
    """Even contours, or ones by ratios where a peak would leave the rest of the surface blank."""
    lowest, median, highest = np.quantile(surface, [0, 0.5, 1])
    if not (lowest > 0 and _PEAK_RATIO * median < highest < np.inf):
        return {"locator": _canvas.pyplot().MaxNLocator(12, steps=[1, 2, 5, 10])}
    lowest = max(lowest, highest / _WIDEST_RATIO)
    multiples = [1, 1.5, 2, 3, 5, 7] if highest < _WIDE_RATIO * lowest else [1, 2, 5]
    decades = 10 ** np.arange(np.floor(np.log10(lowest)), np.log10(highest) + 1)
    levels = np.outer(decades, multiples).ravel()
    first = np.searchsorted(levels, lowest, "right") - 1
    last = np.searchsorted(levels, highest)
    levels = levels[first : last + 1]
    extend = "min" if surface.min() < levels[0] else "neither"
    return {"levels": levels, "norm": "log", "extend": extend}


def draw_contours(ax: Any, grid: Sequence[Floats], surface: Floats, label: str) -> None:
    """Draw labelled contours over a mesh, blank where the surface is NaN, with a colour bar."""
    options = _contour_options(surface[~np.isnan(surface)])
    filled = ax.contourf(*grid, surface, cmap="YlGnBu", alpha=0.75, **options)
    lines = ax.contour(filled, colors="black", linewidths=0.6)
    for text in ax.clabel(lines, fmt="%.3g", fontsize="x-small"):
        place = ax.transLimits.transform(text.get_position())
        text.set_visible(bool(np.all((place > _LABEL_MARGIN) & (place < 1 - _LABEL_MARGIN))))
    colour_bar = ax.figure.colorbar(filled, ax=ax, label=_canvas.plain(label), format="%.3g")
    colour_bar.minorticks_off()


def _rounded(value: float, spread: float) -> float:
    """A value without the decimals that mean nothing beside the spread of its variable."""
    if not 0 < spread < np.inf:
        return value
    decimals = _TITLE_DIGITS - 1 - int(np.floor(np.log10(spread)))
    return round(value, max(decimals, 0))


def _check_reach(too_far: Any) -> None:
    if too_far is not None and not (isinstance(too_far, int | float) and too_far > 0):
        raise ValueError(f"too_far must be a share of an axis, such as 0.1, or None: {too_far!r}.")


class SurfacePlots(Predicting):
    """The plot of a surface, for a results class."""

    def _extents(
        self, access: RowAccess, quantity: Quantity, axes: Mapping[str, Floats]
    ) -> list[tuple[Floats, Floats]]:
        """Where the fitted rows lie on each axis: all along it, if its covariate is not seen."""
        frame = access.sample().kept()
        follow_up = access.follow_up(quantity)
        extents = []
        for name, axis in axes.items():
            if name == "t":
                extents.append((follow_up.start, follow_up.stop))
            elif name in self._engine.quantities.unseen_covariates:
                extents.append((np.full(len(frame), axis[0]), np.full(len(frame), axis[-1])))
            else:
                values = _covariate_values(frame, name)
                extents.append((values, values))
        counted = ~np.isnan(extents).any(axis=(0, 1)) & (follow_up.weights > 0)
        return [(lowest[counted], highest[counted]) for lowest, highest in extents]

    def _surface_title(
        self, held: Mapping[str, Any], spreads: Mapping[str, float], words: Labels
    ) -> str | None:
        """The values that are held. Those that have a spread are defaults, and are rounded."""
        shown = {}
        for name, value in held.items():
            shown_name = words.time(self._time_label) if name == "t" else name
            shown[shown_name] = _rounded(value, spreads[name]) if name in spreads else value
        return words.describe(shown) or None

    def plot_surface(
        self,
        x: str,
        y: str,
        which: str | None = None,
        at: Mapping[str, Any] | None = None,
        ax: Any = None,
        *,
        too_far: float | None = 0.1,
        labels: Mapping[Any, Any] | None = None,
        **options: Any,
    ) -> Any:
        """Draw a prediction over two variables, as labelled contours, blank where no row lies.

        Parameters
        ----------
        x, y : str
            Numeric columns, or ``"t"``. They run over the middle 98% of the fitted rows.
        which : str, optional
            As in `get_prediction`.
        at : dict, optional
            Values of the other columns and, if it is not an axis, of ``t``. By default their
            medians or commonest levels, and the middle of the follow-up. Under ``cumulative()``
            it must hold an id, whose history is in the option ``exposures``.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        too_far : float or None
            Leave blank what is further than this from every fitted row, each axis having a length
            of one. Along time, a row lies wherever it is at risk. None draws the whole surface.
        labels : dict, optional
            The words to show, as in `PredictionResults.plot`.
        **options
            Other arguments of `predict`, such as ``start``, ``frailty``, ``cause`` or ``state``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        quantities = self._engine.quantities
        words = Labels(labels, self._time_label)
        _check_reach(too_far)
        access = self._fitted_rows("plot_surface")
        frame = access.sample().kept()
        for name, (lowest, highest) in quantities.unseen_covariates.items():
            frame[name] = np.linspace(lowest, highest, len(frame))
        frailty = options.get("frailty", "zero")
        arguments = {name: value for name, value in options.items() if name not in _OF_THE_ROWS}
        quantity = self._quantity(which, **arguments)
        quantity.require_one_state("A surface")
        first, last = quantities.span(quantity)
        first = max(first, options.get("start") or 0)
        # No id is a typical one, so the user must say whose history is drawn.
        covariates = self._covariates(quantity)
        held = {name: typical_value(frame[name]) for name in covariates}
        measured = [name for name in covariates if frame[name].dtype.kind == "f"]
        spreads = {name: frame[name].max() - frame[name].min() for name in measured}
        if not quantity.constant:
            held["t"] = (first + last) / 2
            spreads["t"] = last - first
        stated = read_held_values(at, quantities.time_names)
        held |= stated
        spreads = {name: spread for name, spread in spreads.items() if name not in stated}

        axes = {}
        for name in (x, y):
            if name in quantities.time_names:
                axes["t"] = time_axis(first, last)
            elif name in held:
                axes[name] = covariate_axis(frame, name)
        if len(axes) < 2:
            raise ValueError(f"x and y must be two of the model's variables: {', '.join(held)}.")
        held = {name: value for name, value in held.items() if name not in axes}
        grid = np.meshgrid(*axes.values())
        varied = {name: values.ravel() for name, values in zip(axes, grid, strict=True)}
        with far_rows_allowed():
            surface = self.predict(held | varied, which=which, **options).reshape(grid[0].shape)
        if too_far is not None:
            extents = self._extents(access, quantity, axes)
            surface[~near_the_data(list(axes.values()), extents, too_far)] = np.nan

        ax = _canvas.axes(ax)
        draw_contours(ax, grid, surface, words.name(self._with_frailty(quantity.label, frailty)))
        x_label = words.time(x) if x in quantities.time_names else words.name(x)
        y_label = words.time(y) if y in quantities.time_names else words.name(y)
        return _canvas.finish(ax, x_label, y_label, self._surface_title(held, spreads, words))
