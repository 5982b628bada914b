"""The drawing of the smooths of places: of areas, and of two coordinates."""

from typing import Any

import numpy as np

from smsurv import _canvas
from smsurv._labels import Labels
from smsurv._types import Ints
from smsurv.design._factors import LevelMargin
from smsurv.results._term_effects import FittedSmooth

# Points along each axis of a map.
_AXIS_POINTS = 70
# The labels of more areas than this would run into each other.
_MOST_LABELS = 30
# A map has about this many bands of colour.
_COLOUR_BANDS = 12


def draw_areas(ax: Any, smooth: FittedSmooth, title: str, z: float, labels: Labels) -> Any:
    """Draw each area's effect with its interval, from the lowest to the highest."""
    (margin,) = smooth.columns.margins
    assert isinstance(margin, LevelMargin)
    levels = margin.spline.levels
    ranks = np.arange(1, len(levels) + 1)
    effect = smooth.estimates(np.eye(len(levels)), smooth.columns.places[0])
    lower, upper = effect.pointwise_limits(z)
    order = np.argsort(effect.value, kind="stable")

    colour = _canvas.style(0)["color"]
    ax.plot(ranks, effect.value[order], ".", color=colour, markersize=4)
    ax.vlines(ranks, lower[order], upper[order], color=colour, alpha=0.3, linewidth=1)
    ax.axhline(0, color="0.5", linewidth=0.7, zorder=0)
    if len(levels) <= _MOST_LABELS:
        names = [
            _canvas.plain(labels.level(margin.expression.text, level)) for level in levels[order]
        ]
        ax.set_xticks(ranks, names, rotation=90, fontsize="x-small")
    x_label = f"{labels.name(margin.expression.text)}, in order of effect"
    return _canvas.finish(ax, x_label, labels.name(smooth.effect_label), title)


def draw_surface(
    ax: Any, smooth: FittedSmooth, places: Ints, title: str, z: float, labels: Labels
) -> Any:
    """Draw one copy of a smooth of two coordinates, whose raw columns are at `places`.

    The map is hatched where the interval excludes zero, and blank far from the data.
    """
    (margin,) = smooth.columns.margins
    points = margin.spline.grid(_AXIS_POINTS)
    effect = smooth.estimates(margin.spline.basis(points), places)
    shape = (_AXIS_POINTS, _AXIS_POINTS)
    mesh = [coordinate.reshape(shape) for coordinate in points.T]
    is_blank = ~margin.spline.covers(points)
    values = np.ma.masked_array(effect.value, is_blank).reshape(shape)
    clearance = np.abs(values) - z * effect.error.reshape(shape)

    # The colours are symmetric about zero, so that white is no effect. A surface that is flat
    # beside its errors stays pale.
    largest = max(np.abs(values).max(), z * np.median(effect.error))
    filled = ax.contourf(*mesh, values, _COLOUR_BANDS, cmap="RdBu_r", vmin=-largest, vmax=largest)
    if clearance.max() > 0:
        hatched = ax.contourf(*mesh, clearance, [0, np.inf], colors="none", hatches=["//"])
        hatched.set(edgecolor=(0, 0, 0, 0.35), linewidth=0)
    ax.figure.colorbar(filled, ax=ax, label=labels.name(smooth.effect_label))
    ax.set_aspect("equal", adjustable="datalim")
    first, second = margin.variables
    return _canvas.finish(ax, labels.name(first.text), labels.name(second.text), title)
