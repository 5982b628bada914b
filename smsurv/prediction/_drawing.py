"""The drawing of predictions: lines with bands, or points with bars."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smsurv import _canvas
from smsurv._labels import Labels
from smsurv._messages import listing, show
from smsurv._types import Floats, Ints
from smsurv.prediction._at_risk import RiskCounter, draw_numbers_at_risk, wants_table

# A legend is readable with up to this many lines, each named by up to this many inputs.
_MOST_LEGEND_LINES = 12
_MOST_LEGEND_INPUTS = 4
# The points at one level spread over this share of the distance to the next level.
_SPREAD = 0.4


def _codes(inputs: pd.DataFrame, columns: list[Any]) -> Ints:
    """Number the combinations of some columns, in the order in which they first come."""
    if not columns:
        return np.zeros(len(inputs), dtype=np.intp)
    return inputs.groupby(columns, sort=False, observed=True, dropna=False).ngroup().to_numpy()


def _first_rows(codes: Ints) -> Ints:
    return np.unique(codes, return_index=True)[1]


@dataclass(frozen=True, eq=False)
class Drawing:
    """Estimates, and the inputs that place them in a plot.

    Attributes
    ----------
    inputs : DataFrame
        One row per estimate.
    values : ndarray of shape (values,)
    limits : ndarray of shape (values, 2)
    label : str
        What the values are.
    time, time_label : str or None
        The column of `inputs` that holds the time, and the user's name for it.
    steps : bool
        Whether the values are a step function of time.
    null_value : float or None
        The value that means no effect, which gets a line. If it is one, the values are ratios.
    from_zero : bool
        Whether the vertical axis reaches down to zero, when time is on the other.
    """

    inputs: pd.DataFrame
    values: Floats
    limits: Floats
    label: str
    time: str | None
    time_label: str | None
    labels: Labels
    steps: bool = False
    null_value: float | None = None
    from_zero: bool = False
    title: str | None = None

    def plot(
        self,
        ax: Any,
        x: Any = None,
        log: bool | None = None,
        at_risk: Any = False,
        counter: RiskCounter | None = None,
    ) -> Any:
        """Draw the figure, and return it. The arguments are as in `PredictionResults.plot`."""
        horizontal = self._horizontal(x)
        if wants_table(at_risk):
            self._check_countable(horizontal, counter)
        is_own_figure = ax is None
        ax = _canvas.axes(ax)
        self._draw(ax, horizontal)
        self._scale(ax, horizontal, self.null_value == 1 if log is None else log)
        label = self.labels.name(self.label)
        figure = _canvas.finish(ax, self._axis_label(horizontal), label, self.title)
        if counter is not None:
            draw_numbers_at_risk(ax, counter, at_risk, self.labels, is_own_figure)
        return figure

    def _check_countable(self, horizontal: Any, counter: RiskCounter | None) -> None:
        if horizontal is None or horizontal != self.time:
            raise ValueError("at_risk needs time on the horizontal axis: predict at several times.")
        if counter is None:
            raise ValueError(
                "at_risk needs the fitted rows, which this result does not hold. It works on what "
                "get_prediction, get_contrast and get_standardized return, before any pickling."
            )

    def _scale(self, ax: Any, horizontal: Any, log: bool) -> None:
        """Set the vertical axis, and mark the value of no effect."""
        if log:
            _canvas.log_axis(ax, "y", self.values, self.limits, self.null_value)
        elif self.from_zero and horizontal is not None and horizontal == self.time:
            _canvas.start_at_zero(ax)
        if self.null_value is not None:
            ax.axhline(self.null_value, **_canvas.NO_EFFECT_LINE)

    def _varying(self) -> list[Any]:
        distinct = self.inputs.nunique()
        return list(distinct.index[distinct > 1])

    def _is_numeric(self, column: Any) -> bool:
        return self.inputs[column].dtype.kind in "iuf"

    def _horizontal(self, x: Any) -> Any:
        """The input on the horizontal axis: `x`, time, or the number that varies most, if any."""
        if x is not None:
            if self.time is not None and x in ("t", self.time_label):
                return self.time
            if x not in self.inputs.columns:
                raise ValueError(
                    f"x must be one of the inputs, {listing(self.inputs.columns)}, not {show(x)}."
                )
            return x
        varying = self._varying()
        if self.time in varying:
            return self.time
        numeric = [column for column in varying if self._is_numeric(column)]
        return max(numeric, key=lambda column: self.inputs[column].nunique(), default=None)

    def _axis_label(self, horizontal: Any) -> str:
        if horizontal is None:
            return ""
        if horizontal == self.time:
            return self.labels.time(self.time_label)
        return self.labels.name(horizontal)

    def _describe(self, columns: list[Any], row: int) -> str:
        values = {}
        for column in columns[:_MOST_LEGEND_INPUTS]:
            name = self._axis_label(column) if column == self.time else column
            values[name] = self.inputs[column].iloc[row]
        return self.labels.describe(values)

    def _draw(self, ax: Any, horizontal: Any) -> None:
        """Draw a series for each combination of the other inputs."""
        others = [column for column in self._varying() if column != horizontal]
        if horizontal is None:
            places = np.arange(len(self.inputs))
            self._draw_points(ax, places, places, None, 0)
            self._name_places(ax, [self._describe(others, row) for row in places.tolist()])
            return
        series = _codes(self.inputs, others)
        first_rows = _first_rows(series)
        has_legend = bool(others) and len(first_rows) <= _MOST_LEGEND_LINES
        names = [self._describe(others, row) if has_legend else None for row in first_rows]
        if self._is_numeric(horizontal):
            self._draw_lines(ax, horizontal, series, names)
        else:
            self._draw_by_level(ax, horizontal, series, names)

    def _draw_lines(self, ax: Any, horizontal: Any, series: Ints, names: list[Any]) -> None:
        steps = self.steps and horizontal == self.time
        positions = self.inputs[horizontal].to_numpy(dtype=float, na_value=np.nan)
        for number, name in enumerate(names):
            rows = np.flatnonzero(series == number)
            rows = rows[np.argsort(positions[rows], kind="stable")]
            if len(rows) == 1:
                # A line through one point would not show.
                self._draw_points(ax, positions[rows], rows, name, number)
            else:
                _canvas.curve(
                    ax, positions[rows], self.values[rows], self.limits[rows], name, steps
                )

    def _draw_by_level(self, ax: Any, horizontal: Any, series: Ints, names: list[Any]) -> None:
        places = _codes(self.inputs, [horizontal])
        for number, name in enumerate(names):
            rows = np.flatnonzero(series == number)
            shift = _SPREAD * (number - (len(names) - 1) / 2) / len(names)
            self._draw_points(ax, places[rows] + shift, rows, name, number)
        levels = self.inputs[horizontal].iloc[_first_rows(places)]
        self._name_places(ax, [self.labels.level(horizontal, level) for level in levels])

    def _draw_points(self, ax: Any, places: Any, rows: Ints, name: str | None, number: int) -> None:
        values = self.values[rows]
        ax.errorbar(
            places,
            values,
            np.abs(self.limits[rows].T - values),
            fmt=_canvas.marker(number),
            color=_canvas.style(number)["color"],
            label=None if name is None else _canvas.plain(name),
        )

    def _name_places(self, ax: Any, names: list[str]) -> None:
        ax.set_xticks(range(len(names)), [_canvas.plain(name) for name in names])
        ax.set_xlim(-0.5, len(names) - 0.5)
