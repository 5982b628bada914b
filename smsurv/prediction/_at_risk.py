"""The numbers at risk that stand under a curve of time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv import _canvas
from smsurv._labels import Labels
from smsurv._messages import listing
from smsurv._table import read_times
from smsurv._types import Floats

# In points: the height of a row of the table, and the gap between a name and its numbers.
_ROW_HEIGHT = 12.5
_NAME_GAP = 8
# In points: the least gap between two columns of numbers.
_COLUMN_GAP = 2
# A longer name of a group, in characters, is broken into lines.
_NAME_WIDTH = 30
# More rows than this would leave no room for the curves.
_MOST_ROWS = 12
# Marks one text in each line of a table, so that a later plot on the same axes writes below it.
_ROW_MARK = "numbers-at-risk"


class NumbersAtRisk(NamedTuple):
    """Numbers at risk, of shape (groups, T), with a row of `levels` for each group."""

    heading: str
    levels: pd.DataFrame
    numbers: Floats


class _Column(NamedTuple):
    """The texts of the numbers at one time, and the width of the widest, in points."""

    time: float
    cells: Sequence[Any]
    width: float


# From some times to the numbers at risk at them.
RiskCounter = Callable[[Floats], NumbersAtRisk]


def wants_table(at_risk: Any) -> bool:
    """Whether the argument ``at_risk`` asks for the numbers."""
    if isinstance(at_risk, bool | np.bool_):
        return bool(at_risk)
    return at_risk is not None


def _table_times(ax: Any, at_risk: Any) -> Floats:
    """The times in ``at_risk``, or the ticks of the axis. They stay the ticks."""
    if isinstance(at_risk, bool | np.bool_):
        left, right = ax.get_xlim()
        ticks = ax.get_xticks()
        times = ticks[(ticks >= max(left, 0)) & (ticks <= right)]
    else:
        times = np.unique(read_times(at_risk))
        wrong = ~(np.isfinite(times) & (times >= 0))
        if wrong.any():
            raise ValueError(
                f"at_risk must be True, or times that are finite and not negative, but it holds "
                f"{listing(times[wrong])}."
            )
    ax.set_xticks(times)
    return times


def _write(ax: Any, text: str, x: float, row: float, shift: float = 0, **style: Any) -> Any:
    """Write at the time `x`, some rows below the label of the axis, wherever the layout puts it."""
    return ax.annotate(
        _canvas.plain(text),
        (x, 0),
        xycoords=("data", ax.xaxis.label),
        xytext=(shift, -_ROW_HEIGHT * row),
        textcoords="offset points",
        va="center",
        fontsize="small",
        annotation_clip=False,
        **style,
    )


def _write_numbers(ax: Any, times: Floats, numbers: Floats, rows: Sequence[int]) -> list[_Column]:
    """Write the `numbers`, of shape (groups, T), with each group in its row."""
    cells = np.empty(numbers.shape, dtype=object)
    for (group, place), number in np.ndenumerate(numbers):
        time = float(times[place])
        cells[group, place] = _write(ax, f"{number:,.0f}", time, rows[group], ha="center")
    return [
        _Column(time, column, max(map(_canvas.width_in_points, column)))
        for time, column in zip(times, cells.T, strict=True)
    ]


def _legible(columns: Sequence[_Column], ax: Any) -> list[_Column]:
    """The columns within the limits of the axis, but for any that would run into the one before."""
    left, right = sorted(ax.get_xlim())
    points_per_pixel = _canvas.POINTS_PER_INCH / ax.figure.dpi
    legible = []
    taken_until = -np.inf
    for column in columns:
        if not left <= column.time <= right:
            continue
        pixels = ax.get_xaxis_transform().transform([(left, 0), (column.time, 0)])[:, 0]
        middle = np.ptp(pixels) * points_per_pixel
        if middle - column.width / 2 >= taken_until:
            legible.append(column)
            taken_until = middle + column.width / 2 + _COLUMN_GAP
    return legible


def _fit_to_axis(columns: Sequence[_Column], names: Sequence[Any], ax: Any) -> None:
    """Show only the legible columns and their ticks, and set the `names` beside the first."""
    times = [column.time for column in _legible(columns, ax)]
    for column in columns:
        for cell in column.cells:
            cell.set_visible(column.time in times)
    for name in names:
        name.set_visible(bool(times))
        name.xy = (min(times, default=0), 0)
    if times:
        ax.set_xticks(times)


def draw_numbers_at_risk(
    ax: Any, counter: RiskCounter, at_risk: Any, labels: Labels, grow: bool
) -> None:
    """Write a row of numbers per group below some finished axes.

    The table follows any later change to the limits of the axis.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
    counter : RiskCounter
    at_risk : bool or array_like
        As the user gave it. If it is False, nothing is written.
    labels : Labels
    grow : bool
        Whether the figure is our own, and may grow to make room.
    """
    if not wants_table(at_risk):
        return
    times = _table_times(ax, at_risk)
    table = counter(times)
    if len(table.numbers) > _MOST_ROWS:
        raise ValueError(
            f"The numbers at risk would take {len(table.numbers):,} rows, and {_MOST_ROWS} fit. "
            "Draw fewer curves, or pass at_risk=False."
        )
    heading_row = 1 + sum(text.get_gid() == _ROW_MARK for text in ax.texts)
    # A frame with no columns has no records, and its one group needs no name.
    levels = table.levels.to_dict("records") or [{}]
    name_lines: list[str] = []
    number_rows = []
    for level in levels:
        number_rows.append(heading_row + 1 + len(name_lines))
        name_lines += _canvas.wrapped(labels.describe(level), _NAME_WIDTH)
    columns = _write_numbers(ax, times, table.numbers, number_rows)

    left_edge = -columns[0].width / 2
    heading = labels.name(table.heading)
    names = [_write(ax, heading, times[0], heading_row, left_edge, fontweight="bold")]
    for row, line in enumerate(name_lines, heading_row + 1):
        names.append(_write(ax, line, times[0], row, left_edge - _NAME_GAP, ha="right"))
    for name in names:
        name.set_gid(_ROW_MARK)
    _fit_to_axis(columns, names, ax)
    ax.callbacks.connect("xlim_changed", partial(_fit_to_axis, columns, names))
    if grow:
        extra_height = _ROW_HEIGHT * (len(name_lines) + 1.5) / _canvas.POINTS_PER_INCH
        ax.figure.set_figheight(ax.figure.get_figheight() + extra_height)
