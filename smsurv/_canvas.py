"""What all plots share. matplotlib is an optional extra, imported only here."""

import math
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np

from smsurv._types import Floats

# The lines differ in dash and in lightness as well as in hue, so that they read in grey.
_COLOURS = ("#0b3c5d", "#d55e00", "#3a9d8f", "#7b3294", "#b8a000", "#56a0d3", "#444444")
_DASHES = ("-", "--", "-.", ":", (0, (7, 2)), (0, (3, 1, 1, 1, 1, 1)))
_MARKERS = ("o", "s", "D", "^", "v", "P")
_FILLS = ("#0b3c5d", "#e8a15c", "#3a9d8f", "#ded3e8", "#7b3294", "#efe8b0")
_HATCHES = ("", "//", "..", "xx", "\\\\", "--")

# Widths and heights, in inches.
_FIGURE_SIZE = (6.4, 4.2)
_PANEL_WIDTH = 4.2
_PANEL_HEIGHT = 3.4
_MAX_PANELS_PER_ROW = 3
POINTS_PER_INCH = 72
# A longer entry of a legend, in characters, is broken into lines.
_LEGEND_WIDTH = 50

# The axis of a rate cuts off the bands that rise above this multiple of the highest estimate.
_TALLEST_BAND = 2
# The margin above the curves, as a share of the axis.
_TOP_MARGIN = 0.05

NO_EFFECT_LINE = {"color": "0.4", "linewidth": 0.7, "zorder": 0}
# A log axis cuts off the limits that lie further than this factor from all the estimates.
_WIDEST_LIMITS = 20
# An estimate beyond this factor from one has run to infinity, and does not set a log axis.
_LARGEST_RATIO = 1e4
# The margin at each end of a log axis, as a share of its length.
_LOG_MARGIN = 0.05
# The ticks in each decade of a log axis whose ends are within each factor of one another.
_LOG_TICKS = {12: (1, 1.5, 2, 3, 5, 7), 150: (1, 2, 5), 3000: (1, 3), math.inf: (1,)}
# Within this factor, a log axis has evenly spaced values for ticks.
_NEARLY_LINEAR = 3


def pyplot() -> Any:
    """Import ``matplotlib.pyplot``, or say how to install it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install it, or smsurv's extra [plot].") from error
    return plt


def axes(ax: Any = None, size: tuple[float, float] = _FIGURE_SIZE) -> Any:
    """The user's axes, or those of a new figure."""
    if ax is None:
        _, ax = pyplot().subplots(figsize=size, layout="constrained")
    return ax


def panels(ax: Any, count: int) -> list[Any]:
    """A list of `count` axes: the user's, or those of a new figure."""
    if ax is None:
        return _new_panels(count)
    if isinstance(ax, np.ndarray):
        given = list(ax.flat)
    elif isinstance(ax, Iterable):
        given = list(ax)
    else:
        given = [ax]
    if len(given) < count:
        raise ValueError(f"This plot has {count} panels: pass that many axes in ax, or none.")
    return given[:count]


def _new_panels(count: int) -> list[Any]:
    """The axes of a new figure, row by row. Four panels make a square."""
    n_columns = 2 if count == 4 else min(count, _MAX_PANELS_PER_ROW)
    n_rows = math.ceil(count / n_columns)
    size = (_PANEL_WIDTH * n_columns, _PANEL_HEIGHT * n_rows) if count > 1 else _FIGURE_SIZE
    _, grid = pyplot().subplots(
        n_rows, n_columns, figsize=size, layout="constrained", squeeze=False
    )
    for spare in grid.flat[count:]:
        spare.remove()
    return list(grid.flat[:count])


def plain(label: object) -> str:
    """A label that matplotlib will not read as mathematics, nor hide from a legend."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def wrapped(text: str, width: int) -> list[str]:
    """A text as lines of up to `width` characters, broken at spaces and at its own line breaks."""
    lines = []
    for line in text.split("\n"):
        lines += textwrap.wrap(line, width, break_long_words=False, break_on_hyphens=False) or [""]
    return lines


def style(number: int) -> dict[str, Any]:
    """The colour and dashes of a plot's line, counted from 0."""
    return {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def marker(number: int) -> str:
    """The shape of a plot's points, counted from 0."""
    return _MARKERS[number % len(_MARKERS)]


def width_in_points(text: Any) -> float:
    """The width of a text that a figure holds."""
    return float(text.get_window_extent().width * POINTS_PER_INCH / text.figure.dpi)


def start_at_zero(ax: Any) -> None:
    """Extend the vertical axis down to zero. It still grows to hold whatever is drawn later."""
    ax.update_datalim([(0, 0)], updatex=False)
    for line in ax.lines:
        line.sticky_edges.y.append(0)
    ax.autoscale(axis="y", enable=None)


def cut_tall_bands(ax: Any) -> None:
    """Run a linear vertical axis from zero, and end it before a band can flatten the lines."""
    heights = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in ax.lines])
    highest = heights[np.isfinite(heights)].max(initial=0)
    if ax.get_yscale() == "linear" and highest > 0:
        top = min(ax.dataLim.y1, _TALLEST_BAND * highest)
        ax.set_ylim(0, top * (1 + _TOP_MARGIN))


def _log_range(values: Floats, limits: Floats, marked: float | None) -> tuple[float, float]:
    """The ends of a log axis for some estimates and their limits, and any `marked` value."""
    shown = np.isfinite(values) & (values > 0)
    if marked is not None:
        shown &= (values > marked / _LARGEST_RATIO) & (values < marked * _LARGEST_RATIO)
    estimates = values[shown] if marked is None else np.append(values[shown], marked)
    if not len(estimates):
        raise ValueError("A log axis needs positive values: pass log=False.")
    ends = np.append(estimates, limits[shown])
    lowest = max(np.nanmin(ends), estimates.min() / _WIDEST_LIMITS)
    highest = min(np.nanmax(ends), estimates.max() * _WIDEST_LIMITS)
    margin = (highest / lowest) ** _LOG_MARGIN if highest > lowest else 2
    return lowest / margin, highest * margin


def log_axis(ax: Any, name: str, values: Floats, limits: Floats, marked: float | None) -> None:
    """Make an axis logarithmic, with ticks such as 0.5, 1 and 2 in place of powers of ten.

    Parameters
    ----------
    ax : matplotlib Axes
    name : {"x", "y"}
    values : ndarray of shape (n_points,)
        The estimates that it must show.
    limits : ndarray of shape (n_points, 2)
        Their limits, which it shows unless they are very wide.
    marked : float or None
        A further value to show, such as a ratio of one.
    """
    axis = ax.xaxis if name == "x" else ax.yaxis
    lowest, highest = _log_range(values, limits, marked)
    if axis.get_scale() == "log":
        # The axes hold an earlier plot, which must stay in view.
        earlier_lowest, earlier_highest = axis.get_view_interval()
        lowest = min(lowest, earlier_lowest)
        highest = max(highest, earlier_highest)
    ax.set(**{f"{name}scale": "log"})
    ax.set(**{f"{name}lim": (lowest, highest)})
    plt = pyplot()
    if highest < _NEARLY_LINEAR * lowest:
        axis.set_major_locator(plt.MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        multiples = next(ticks for span, ticks in _LOG_TICKS.items() if highest / lowest < span)
        axis.set_major_locator(plt.LogLocator(subs=multiples, numticks=8))
    axis.set_major_formatter(plt.FuncFormatter(_plain_number))
    axis.set_minor_locator(plt.NullLocator())


def _plain_number(value: float, position: int | None = None) -> str:
    return np.format_float_positional(value, 6, fractional=False, trim="-")


def fill(number: int) -> dict[str, Any]:
    """The colour and hatching of a plot's area, counted from 0."""
    place = number % len(_FILLS)
    return {"facecolor": _FILLS[place], "hatch": _HATCHES[place], "edgecolor": "white"}


def curve(
    ax: Any,
    x: Floats,
    y: Floats,
    limits: Floats | None = None,
    label: object = None,
    steps: bool = False,
    number: int | None = None,
) -> None:
    """Draw a line with its confidence band.

    Parameters
    ----------
    ax : matplotlib Axes
        Where to draw.
    x, y : ndarray of shape (n_points,)
        The points of the line.
    limits : ndarray of shape (n_points, 2), optional
        The lower and upper limits of the band.
    label : object, optional
        The line's entry in the legend.
    steps : bool
        Whether each value holds until the next point.
    number : int, optional
        Which `style` to use; by default the next that the axes have not used.
    """
    line_style = style(len(ax.lines) if number is None else number)
    text = None if label is None else plain(label)
    drawstyle = "steps-post" if steps else "default"
    ax.plot(x, y, label=text, drawstyle=drawstyle, linewidth=1.8, **line_style)
    if limits is not None:
        lower, upper = limits.T
        step = "post" if steps else None
        colour = line_style["color"]
        ax.fill_between(x, lower, upper, step=step, color=colour, alpha=0.16, linewidth=0)


def finish(ax: Any, x: object, y: object, title: object = None) -> Any:
    """Label the axes, and add a legend if anything has a label. Returns the figure."""
    ax.set(xlabel=plain(x), ylabel=plain(y))
    if title is not None:
        ax.set_title(plain(title), fontsize="medium")
    if type(ax.xaxis.get_major_locator()) is pyplot().AutoLocator:
        # Calendar years would otherwise come as 2002.5, and run into each other.
        ax.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
    ax.spines[["top", "right"]].set_visible(False)
    labelled_artists, names = ax.get_legend_handles_labels()
    if labelled_artists:
        entries = ["\n".join(wrapped(name, _LEGEND_WIDTH)) for name in names]
        ax.legend(labelled_artists, entries, frameon=False, fontsize="small", handlelength=3)
    return ax.figure


def uncover_lines(ax: Any) -> None:
    """Move the legend beside the axes if even its best place within them covers a line.

    The figure must be one of ours, whose layout makes room for it there.
    """
    legend = ax.get_legend()
    ax.autoscale_view()
    box = legend.get_window_extent()
    paths = [line.get_transform().transform_path(line.get_path()) for line in ax.lines]
    if any(path.intersects_bbox(box, filled=False) for path in paths):
        legend.set_loc("center left")
        legend.set_bbox_to_anchor((1, 0.5))
