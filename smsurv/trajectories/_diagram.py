"""The line diagram of selected concepts.

Steps run from left to right, so that a step of many concepts is a list of short horizontal
labels. Lengths are in points, measured from the upper left corner.
"""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smsurv import _canvas
from smsurv._messages import count, show
from smsurv._types import Floats, Ints

_FONT = 9.0
_LINE = 11.0
_PADDING = 4.0
_MARGIN = 6.0
_HEADING = 62.0
_BOW = 24.0
_LABEL_CHARACTERS = 34
_LABEL_LINES = 4
_MOST_IN_A_STEP = 200
_INK, _FAINT, _PALE, _FILL = "#111111", "#4a4a4a", "#a8a8a8", "#eef2f5"


@dataclass(frozen=True)
class _Boxes:
    """Where each concept's box is, and how large the whole diagram."""

    left: Floats
    right: Floats
    middle: Floats
    height: Floats
    size: Floats

    def scale(self, room: Floats) -> float:
        """How much the text must shrink for the diagram to fit a width and a height."""
        return min(1.0, *(room / self.size))


def draw(nodes: pd.DataFrame, edges: Ints, floors: list[int], id: object, ax: Any) -> Any:
    """Draw a selection, and return the figure.

    Parameters
    ----------
    nodes : DataFrame
        The result of `ConceptLattice.select`, the top concept first.
    edges : ndarray of shape (n_edges, 2)
        Parent and child, by their labels in the index of `nodes`.
    floors : list of int
        The smallest support at each step after the top.
    id : str
        The name of the column of objects.
    ax : matplotlib Axes or None
        The user's axes.
    """
    steps = nodes["step"].to_numpy()
    sizes = np.bincount(steps)
    if sizes.max() > _MOST_IN_A_STEP:
        raise ValueError(
            f"Step {sizes.argmax()} keeps {count(sizes.max(), 'concept')}, and a diagram has room "
            f"for {_MOST_IN_A_STEP} a step. Pass higher thresholds, or read the table of select()."
        )
    edges = nodes.index.get_indexer(edges.ravel()).reshape(-1, 2)
    own_figure, ax = ax is None, _canvas.axes(ax)
    ax.set_axis_off()
    room = np.full(2, np.inf) if own_figure else _room(ax)

    def write(text: str, **style: Any) -> Any:
        style = {"fontsize": _FONT, "color": _INK, "va": "center_baseline", **style}
        return ax.text(0, 0, _canvas.plain(text), in_layout=False, **style)

    labels = _labels(nodes["intent"].tolist())
    names = [write(label, weight="bold", va="center") for label in labels]
    numbers = [
        write(f"{support:,} ({_percent(share)})", ha="right", va="center")
        for support, share in zip(nodes["support"], nodes["share"], strict=True)
    ]
    headings = ["Top", *(f"Step {s}: at least {n:,}" for s, n in enumerate(floors, start=1))]
    heads = [write(heading, color=_FAINT) for heading in headings[: len(sizes)]]
    caption = write(
        f"Boxes count the values of {show(id)} with all the codes shown; shares are of all "
        f"{nodes['support'].iloc[0]:,}.\nEach can count in several boxes, so shares do not add up."
        "\nThe dark line into a box comes from its smallest parent.",
        va="top",
    )

    # The numbers go beside the codes, or under them if that lets the text be larger.
    name_widths, number_widths, head_widths = _widths(names), _widths(numbers), _widths(heads)
    lines = np.array([label.count("\n") + 1 for label in labels])
    beside, under = (
        _layout(
            steps,
            edges,
            np.maximum(widths + 3 * _PADDING, head_widths[steps]),
            _LINE * height + _PADDING,
            _widths([caption])[0],
        )
        for widths, height in (
            (name_widths + number_widths + 2 * _PADDING, lines),
            (np.maximum(name_widths, number_widths), lines + 1),
        )
    )
    boxes = max(beside, under, key=lambda option: option.scale(room))
    for step, head in enumerate(heads):
        head.set_position((boxes.left[steps == step][0], _HEADING - _LINE))
    shift = _LINE / 2 if boxes is under else 0
    for node, (name, number) in enumerate(zip(names, numbers, strict=True)):
        name.set_position((boxes.left[node] + _PADDING, boxes.middle[node] - shift))
        number.set_position(
            (boxes.right[node] - _PADDING, boxes.middle[node] + shift * lines[node])
        )
    scale = boxes.scale(room)
    for text in (*names, *numbers, *heads, caption):
        text.set_fontsize(_FONT * scale)

    if own_figure:
        ax.figure.set_layout_engine("none")
        ax.figure.set_size_inches(boxes.size / 72)
        ax.set_position((0, 0, 1, 1))
    width, height = boxes.size
    ax.set(xlim=(-_MARGIN, width - _MARGIN), ylim=(height - _MARGIN, -_MARGIN))
    _draw_boxes(ax, boxes, scale)
    _draw_lines(ax, boxes, steps, nodes["support"].to_numpy(), edges, scale)
    return ax.figure


def _labels(intents: list[tuple[Any, ...]]) -> list[str]:
    """What each concept adds to the top, so that a box can be read without following lines."""
    top = intents[0]
    prefix = "+ " if top else ""
    added = [prefix + _joined(x for x in intent if x not in top) for intent in intents[1:]]
    return [
        textwrap.fill(text, _LABEL_CHARACTERS, max_lines=_LABEL_LINES, placeholder=" ...")
        for text in (_joined(top) if top else "All", *added)
    ]


def _joined(attributes: Any) -> str:
    return ", ".join(map(str, attributes))


def _percent(share: float) -> str:
    """A share as a percentage, with more decimals when it is small.

    >>> [_percent(share) for share in (1, 0.1234, 0.00456, 0.000012)]
    ['100%', '12.3%', '0.46%', '<0.01%']
    """
    if share in (0, 1):
        return f"{share:.0%}"
    return f"{share:.1%}" if share >= 0.01 else f"{share:.2%}" if share >= 1e-4 else "<0.01%"


def _widths(texts: list[Any]) -> Floats:
    return np.array([text.get_window_extent().width * 72 / text.figure.dpi for text in texts])


def _layout(steps: Ints, edges: Ints, widths: Floats, heights: Floats, narrowest: float) -> _Boxes:
    """Spread each step over the height of the tallest, in the order of its parents' positions."""
    tallest = np.bincount(steps, heights + _PADDING).max()
    left, right, middle = np.zeros((3, len(steps)))
    parents, children = edges[steps[edges[:, 0]] < steps[edges[:, 1]]].T
    # Lines that climb far need a wider gap to stay apart.
    gap = float(np.clip(tallest / 6, 40, 150))
    start = 0.0
    for step in range(steps.max() + 1):
        layer = np.flatnonzero(steps == step)
        if step:
            means = [middle[parents[children == node]].mean() for node in layer]
            layer = layer[np.argsort(np.round(means, 6), kind="stable")]
        slots = heights[layer] + (tallest - heights[layer].sum()) / len(layer)
        middle[layer] = _HEADING + np.cumsum(slots) - slots / 2
        left[layer], right[layer] = start, start + widths[layer].max()
        start = right[layer[0]] + gap
    bow = _BOW if (steps[edges] == steps.max()).all(axis=1).any() else 0
    size = np.array([max(right.max() + bow, narrowest), _HEADING + tallest]) + 2 * _MARGIN
    return _Boxes(left, right, middle, heights, size)


def _room(ax: Any) -> Floats:
    """The width and height of the user's axes, once their figure has been laid out."""
    figure = ax.figure.canvas.figure
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    return ax.get_window_extent().size * 72 / figure.dpi


def _draw_boxes(ax: Any, boxes: _Boxes, scale: float) -> None:
    ax.barh(
        boxes.middle,
        boxes.right - boxes.left,
        boxes.height,
        boxes.left,
        color=_FILL,
        edgecolor=_FAINT,
        linewidth=0.7 * scale,
        zorder=2,
    )


def _draw_lines(
    ax: Any, boxes: _Boxes, steps: Ints, support: Ints, edges: Ints, scale: float
) -> None:
    """Join parents to children, darkest from the parent of which a child is the largest part."""
    smallest_parent = np.full(len(steps), np.inf)
    np.minimum.at(smallest_parent, edges[:, 1], support[edges[:, 0]])
    along = np.linspace(0, 1, 25)
    for parent, child in edges:
        y = boxes.middle[parent] + along * (boxes.middle[child] - boxes.middle[parent])
        if steps[parent] == steps[child]:
            x = boxes.right[parent] + _BOW * np.sin(np.pi * along)
        elif steps[parent] < steps[child]:
            x = boxes.right[parent] + along * (boxes.left[child] - boxes.right[parent])
        else:
            x = boxes.left[parent] + along * (boxes.right[child] - boxes.left[parent])
        # A child that was kept by a shorter path can stand level with a parent, or before it.
        dashes = "-" if steps[child] == steps[parent] + 1 else "--"
        main = support[parent] == smallest_parent[child]
        colour, width, level = (_FAINT, 0.9, 1.5) if main else (_PALE, 0.5, 1)
        ax.plot(x, y, color=colour, linewidth=width * scale, linestyle=dashes, zorder=level)
