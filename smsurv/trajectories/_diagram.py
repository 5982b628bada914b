"""The line diagram of selected concepts.

Steps run from left to right, so that a step of many concepts is a list of short horizontal
labels. Lengths are in points, measured from the upper left corner.
"""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv import _canvas
from smsurv._messages import count, show
from smsurv._types import Floats, Ints

_FONT_SIZE = 9.0
_LINE_HEIGHT = 11.0
_PADDING = 4.0
_MARGIN = 6.0
# The caption and the headings of the steps stand above the boxes.
_HEADER_HEIGHT = 62.0
# How far a line between two boxes of one step bends out.
_BOW = 24.0
# Lines that climb far need a wider gap between steps to stay apart.
_HEIGHT_PER_GAP = 6
_MIN_GAP = 40
_MAX_GAP = 150
_POINTS_PER_LINE = 25
_LABEL_CHARACTERS = 34
_LABEL_LINES = 4
_MAX_CONCEPTS_PER_STEP = 200

_INK = "#111111"
_DARK_GREY = "#4a4a4a"
_PALE_GREY = "#a8a8a8"
_BOX_FILL = "#eef2f5"


class _Texts(NamedTuple):
    """The matplotlib texts: each concept's codes and support, each step's heading, the caption."""

    codes: list[Any]
    supports: list[Any]
    headings: list[Any]
    caption: Any


@dataclass(frozen=True)
class _Boxes:
    """Where each concept's box is, and the width and height of the whole diagram."""

    left: Floats
    right: Floats
    middle: Floats
    height: Floats
    size: Floats

    def scale(self, room: Floats) -> float:
        """How much the text must shrink for the diagram to fit a width and a height."""
        return min(1.0, float(np.min(room / self.size)))


def draw(nodes: pd.DataFrame, edges: Ints, min_supports: list[int], id: object, ax: Any) -> Any:
    """Draw a selection, and return the figure.

    Parameters
    ----------
    nodes : DataFrame
        The result of `ConceptLattice.select`, the top concept first.
    edges : ndarray of shape (n_edges, 2)
        Parent and child, by their labels in the index of `nodes`.
    min_supports : list of int
        The smallest support at each step after the top.
    id : str
        The name of the column of objects.
    ax : matplotlib Axes or None
        The user's axes.

    Returns
    -------
    matplotlib Figure
    """
    steps = nodes["step"].to_numpy()
    step_sizes = np.bincount(steps)
    if step_sizes.max() > _MAX_CONCEPTS_PER_STEP:
        raise ValueError(
            f"Step {step_sizes.argmax()} keeps {count(step_sizes.max(), 'concept')}, and a diagram "
            f"has room for {_MAX_CONCEPTS_PER_STEP} per step. Pass higher thresholds, or read the "
            "table of select()."
        )
    edges = nodes.index.get_indexer(edges.ravel()).reshape(-1, 2)
    is_new_figure = ax is None
    ax = _canvas.axes(ax)
    ax.set_axis_off()
    room = np.full(2, np.inf) if is_new_figure else _room(ax)

    texts = _write_texts(ax, nodes, min_supports[: steps.max()], id)
    boxes = _arrange(texts, steps, edges, room)
    scale = boxes.scale(room)
    for text in [*texts.codes, *texts.supports, *texts.headings, texts.caption]:
        text.set_fontsize(_FONT_SIZE * scale)

    if is_new_figure:
        ax.figure.set_layout_engine("none")
        ax.figure.set_size_inches(boxes.size / _canvas.POINTS_PER_INCH)
        ax.set_position((0, 0, 1, 1))
    width, height = boxes.size
    ax.set(xlim=(-_MARGIN, width - _MARGIN), ylim=(height - _MARGIN, -_MARGIN))
    _draw_boxes(ax, boxes, scale)
    _draw_lines(ax, boxes, steps, nodes["support"].to_numpy(), edges, scale)
    return ax.figure


def _write_texts(ax: Any, nodes: pd.DataFrame, min_supports: list[int], id: object) -> _Texts:
    """Write every text at the origin, so that it can be measured before it is placed."""

    def write(text: str, **style: Any) -> Any:
        style = {"fontsize": _FONT_SIZE, "color": _INK, "va": "center_baseline", **style}
        return ax.text(0, 0, _canvas.plain(text), in_layout=False, **style)

    labels = _labels(nodes["intent"].tolist())
    codes = [write(label, weight="bold", va="center") for label in labels]
    supports = [
        write(f"{support:,} ({_percent(share)})", ha="right", va="center")
        for support, share in zip(nodes["support"], nodes["share"], strict=True)
    ]
    headings = [write("Top", color=_DARK_GREY)]
    for step, min_support in enumerate(min_supports, start=1):
        headings.append(write(f"Step {step}: at least {min_support:,}", color=_DARK_GREY))
    caption = write(
        f"Boxes count the values of {show(id)} with all the codes shown; shares are of all "
        f"{nodes['support'].iloc[0]:,}.\nEach can count in several boxes, so shares do not add up."
        "\nThe dark line into a box comes from its smallest parent.",
        va="top",
    )
    return _Texts(codes, supports, headings, caption)


def _arrange(texts: _Texts, steps: Ints, edges: Ints, room: Floats) -> _Boxes:
    """Lay out the boxes, and move the texts into them.

    The supports go beside the codes, or under them if that lets the text be larger.
    """
    code_widths = _widths(texts.codes)
    support_widths = _widths(texts.supports)
    heading_widths = _widths(texts.headings)[steps]
    caption_width = _widths([texts.caption])[0]
    code_lines = np.array([text.get_text().count("\n") + 1 for text in texts.codes])

    def boxes_around(text_widths: Floats, n_lines: Ints) -> _Boxes:
        widths = np.maximum(text_widths + 3 * _PADDING, heading_widths)
        return _layout(steps, edges, widths, _LINE_HEIGHT * n_lines + _PADDING, caption_width)

    beside = boxes_around(code_widths + support_widths + 2 * _PADDING, code_lines)
    under = boxes_around(np.maximum(code_widths, support_widths), code_lines + 1)
    is_stacked = under.scale(room) > beside.scale(room)
    boxes = under if is_stacked else beside
    shift = _LINE_HEIGHT / 2 if is_stacked else 0

    for step, heading in enumerate(texts.headings):
        heading.set_position((boxes.left[steps == step][0], _HEADER_HEIGHT - _LINE_HEIGHT))
    for node, middle in enumerate(boxes.middle):
        texts.codes[node].set_position((boxes.left[node] + _PADDING, middle - shift))
        support_level = middle + shift * code_lines[node]
        texts.supports[node].set_position((boxes.right[node] - _PADDING, support_level))
    return boxes


def _labels(intents: list[tuple[Any, ...]]) -> list[str]:
    """What each concept adds to the top, so that a box can be read without following lines."""
    top = intents[0]
    prefix = "+ " if top else ""
    labels = [_joined(top) if top else "All"]
    for intent in intents[1:]:
        labels.append(prefix + _joined(code for code in intent if code not in top))
    return [
        textwrap.fill(label, _LABEL_CHARACTERS, max_lines=_LABEL_LINES, placeholder=" ...")
        for label in labels
    ]


def _joined(attributes: Iterable[Any]) -> str:
    return ", ".join(map(str, attributes))


def _percent(share: float) -> str:
    """A share as a percentage, with more decimals when it is small.

    >>> [_percent(share) for share in (1, 0.1234, 0.00456, 0.000012)]
    ['100%', '12.3%', '0.46%', '<0.01%']
    """
    if share in (0, 1):
        return f"{share:.0%}"
    if share >= 0.01:
        return f"{share:.1%}"
    if share >= 0.0001:
        return f"{share:.2%}"
    return "<0.01%"


def _widths(texts: list[Any]) -> Floats:
    """The widths of some matplotlib texts."""
    return np.array([_canvas.width_in_points(text) for text in texts])


def _layout(steps: Ints, edges: Ints, widths: Floats, heights: Floats, min_width: float) -> _Boxes:
    """Spread each step over the height of the tallest, in the order of its parents' positions."""
    tallest = np.bincount(steps, heights + _PADDING).max()
    gap = float(np.clip(tallest / _HEIGHT_PER_GAP, _MIN_GAP, _MAX_GAP))
    parent_steps, child_steps = steps[edges].T
    parents, children = edges[parent_steps < child_steps].T
    left = np.zeros(len(steps))
    right = np.zeros(len(steps))
    middle = np.zeros(len(steps))
    column_left = 0.0
    for step in range(steps.max() + 1):
        column = np.flatnonzero(steps == step)
        if step > 0:
            parent_levels = [middle[parents[children == node]].mean() for node in column]
            # The last digits must not reorder boxes whose parents are level.
            column = column[np.argsort(np.round(parent_levels, 6), kind="stable")]
        slots = heights[column] + (tallest - heights[column].sum()) / len(column)
        column_right = column_left + widths[column].max()
        middle[column] = _HEADER_HEIGHT + np.cumsum(slots) - slots / 2
        left[column] = column_left
        right[column] = column_right
        column_left = column_right + gap

    within_last_step = (parent_steps == steps.max()) & (child_steps == steps.max())
    bow = _BOW if within_last_step.any() else 0
    size = np.array([max(right.max() + bow, min_width), _HEADER_HEIGHT + tallest]) + 2 * _MARGIN
    return _Boxes(left, right, middle, heights, size)


def _room(ax: Any) -> Floats:
    """The width and height of the user's axes, once their figure has been laid out."""
    # The axes may be in a subfigure, whose canvas leads to the whole figure.
    figure = ax.figure.canvas.figure
    engine = figure.get_layout_engine()
    if engine is not None:
        engine.execute(figure)
    return ax.get_window_extent().size * _canvas.POINTS_PER_INCH / figure.dpi


def _draw_boxes(ax: Any, boxes: _Boxes, scale: float) -> None:
    ax.barh(
        y=boxes.middle,
        width=boxes.right - boxes.left,
        height=boxes.height,
        left=boxes.left,
        color=_BOX_FILL,
        edgecolor=_DARK_GREY,
        linewidth=0.7 * scale,
        zorder=2,
    )


def _draw_lines(
    ax: Any, boxes: _Boxes, steps: Ints, support: Ints, edges: Ints, scale: float
) -> None:
    """Join parents to children, darkest from the parent of which a child is the largest part."""
    smallest_parent = np.full(len(steps), np.inf)
    np.minimum.at(smallest_parent, edges[:, 1], support[edges[:, 0]])
    dark = {"color": _DARK_GREY, "linewidth": 0.9 * scale, "zorder": 1.5}
    pale = {"color": _PALE_GREY, "linewidth": 0.5 * scale, "zorder": 1}
    along = np.linspace(0, 1, _POINTS_PER_LINE)
    for parent, child in edges:
        y = boxes.middle[parent] + along * (boxes.middle[child] - boxes.middle[parent])
        # A child that was kept by a shorter path can stand level with a parent, or before it.
        if steps[parent] == steps[child]:
            x = boxes.right[parent] + _BOW * np.sin(np.pi * along)
        elif steps[parent] < steps[child]:
            x = boxes.right[parent] + along * (boxes.left[child] - boxes.right[parent])
        else:
            x = boxes.left[parent] + along * (boxes.right[child] - boxes.left[parent])
        dashes = "-" if steps[child] == steps[parent] + 1 else "--"
        style = dark if support[parent] == smallest_parent[child] else pale
        ax.plot(x, y, linestyle=dashes, **style)
