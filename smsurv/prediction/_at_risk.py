"""The numbers at risk that stand under a curve of time."""

from collections.abc import Callable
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
_POINTS_PER_INCH = 72
# More rows than this would leave no room for the curves.
_MOST_ROWS = 12
# Marks one text in each row of a table, so that a later plot on the same axes writes below it.
_ROW_MARK = "numbers-at-risk"


class NumbersAtRisk(NamedTuple):
    """Numbers at risk, of shape (groups, T), with a row of `levels` for each group."""

    heading: str
    levels: pd.DataFrame
    numbers: Floats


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


def draw_numbers_at_risk(
    ax: Any, counter: RiskCounter, at_risk: Any, labels: Labels, grow: bool
) -> None:
    """Write a row of numbers per group below some finished axes.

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
    widest = 0.0
    for row, numbers in enumerate(table.numbers, heading_row + 1):
        cells = [
            _write(ax, f"{number:,.0f}", time, row, ha="center")
            for time, number in zip(times, numbers, strict=True)
        ]
        cells[0].set_gid(_ROW_MARK)
        widest = max(widest, _canvas.width_in_points(cells[0]))
    # A frame with no columns has no records, and its one group needs no name.
    for row, level in enumerate(table.levels.to_dict("records"), heading_row + 1):
        _write(ax, labels.describe(level), times[0], row, -widest / 2 - _NAME_GAP, ha="right")
    heading = labels.name(table.heading)
    _write(ax, heading, times[0], heading_row, -widest / 2, fontweight="bold", gid=_ROW_MARK)
    if grow:
        extra_height = _ROW_HEIGHT * (len(table.numbers) + 1.5) / _POINTS_PER_INCH
        ax.figure.set_figheight(ax.figure.get_figheight() + extra_height)
