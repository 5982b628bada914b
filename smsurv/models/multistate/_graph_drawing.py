"""A drawing of a graph of states, with a label on each arrow."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from smsurv import _canvas
from smsurv._labels import Labels
from smsurv._types import Floats
from smsurv.response._graph import StateGraph

# How far an arrow bows, as a share of its length, if another comes back or a box is in its way.
_BOW_OF_PAIR = 0.14
_BOW_OF_DETOUR = 0.3
# A box this near to a straight arrow is in its way. Neighbouring boxes are one apart.
_CLEARANCE = 0.2
# The shares of a straight arrow by which its label may leave the middle, in order of preference.
_LABEL_SHIFTS = np.array([0, 0.12, -0.12, 0.24, -0.24])
# The margin around the boxes, and the inches per unit of distance.
_MARGIN = 0.4
_INCHES = 2.0


def state_positions(graph: StateGraph) -> Floats:
    """Where to draw each state, of shape (states, 2).

    The states that can be left stand in a row, in their order. Those that absorb stand in a row
    below, in the order of the states that lead to them. A plain chain stays in one row.
    """
    count = len(graph.states)
    positions = np.column_stack([np.arange(count, dtype=float), np.zeros(count)])
    absorbing = np.flatnonzero(graph.absorbing)
    last_source = count - len(absorbing) - 1
    leads_to_absorbing = graph.arrows[:, absorbing]
    if len(absorbing) == 1 and not leads_to_absorbing[:last_source].any():
        return positions
    centres = positions[:, 0] @ leads_to_absorbing / leads_to_absorbing.sum(axis=0)
    places = np.argsort(np.argsort(centres, kind="stable"))
    positions[absorbing, 0] = last_source / 2 + places - (len(absorbing) - 1) / 2
    positions[absorbing, 1] = -max(0.8, last_source / 2)
    return positions


def _bow(graph: StateGraph, positions: Floats, source: int, target: int) -> float:
    """How far the arrow between two states bows to its left."""
    arrow = positions[target] - positions[source]
    offsets = positions - positions[source]
    along = offsets @ arrow / (arrow @ arrow)
    distances = np.linalg.norm(offsets - along[:, None] * arrow, axis=1)
    others = ~np.isin(np.arange(len(positions)), [source, target])
    if np.any(others & (along > 0) & (along < 1) & (distances < _CLEARANCE)):
        return _BOW_OF_DETOUR
    return _BOW_OF_PAIR if graph.arrows[target, source] else 0.0


def _kept_apart(middles: Floats, directions: Floats) -> Floats:
    """Move along its arrow each label that would lie on another. Both have the shape (M, 2)."""
    places = middles.copy()
    for label, direction in enumerate(directions):
        candidates = middles[label] + _LABEL_SHIFTS[:, None] * direction
        others = np.delete(places, label, axis=0)
        distances = np.linalg.norm(candidates[:, None] - others, axis=2)
        room = distances.min(axis=1, initial=_CLEARANCE)
        places[label] = candidates[np.argmax(room)]
    return places


def draw_graph(graph: StateGraph, labels: Sequence[str], title: str, ax: Any, words: Labels) -> Any:
    """Draw a box for each state, and an arrow with one of `labels` for each transition."""
    positions = state_positions(graph)
    ends = list(zip(graph.sources, graph.targets, strict=True))
    bows = np.array([_bow(graph, positions, source, target) for source, target in ends])
    arrows = positions[graph.targets] - positions[graph.sources]
    to_the_left = np.column_stack([-arrows[:, 1], arrows[:, 0]])
    middles = positions[graph.sources] + (arrows + bows[:, None] * to_the_left) / 2
    middles = _kept_apart(middles, arrows * (bows == 0)[:, None])
    lowest = np.vstack([positions, middles]).min(axis=0) - _MARGIN
    highest = np.vstack([positions, middles]).max(axis=0) + _MARGIN
    width, height = _INCHES * (highest - lowest)
    ax = _canvas.axes(ax, (width, height))

    colour = _canvas.style(0)["color"]
    boxes = []
    for name, position, absorbs in zip(graph.states, positions, graph.absorbing, strict=True):
        outline = {"boxstyle": "round,pad=0.6", "ec": colour, "fc": "0.88" if absorbs else "white"}
        text = _canvas.plain(words.level("state", name))
        boxes.append(ax.text(*position, text, ha="center", va="center", bbox=outline))
    for (source, target), bow, middle, label in zip(ends, bows, middles, labels, strict=True):
        line = {
            "arrowstyle": "-|>",
            "color": colour,
            "connectionstyle": f"arc3,rad={-bow}",
            "patchA": boxes[source].get_bbox_patch(),
            "patchB": boxes[target].get_bbox_patch(),
        }
        # An arrow is clipped to the boxes, which get their size only when they are drawn.
        ax.annotate("", positions[target], positions[source], arrowprops=line, zorder=4)
        backing = {"fc": "white", "ec": "none", "pad": 1.5}
        ax.text(*middle, label, ha="center", va="center", size="small", bbox=backing, zorder=5)
    ax.set(xlim=(lowest[0], highest[0]), ylim=(lowest[1], highest[1]), aspect="equal")
    ax.set_title(_canvas.plain(words.name(title)), fontsize="medium")
    ax.set_axis_off()
    return ax.figure
