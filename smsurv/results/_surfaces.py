"""The drawing of a prediction over two variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smsurv import _canvas
from smsurv._table import as_numbers, column_of, factorized, normalized
from smsurv._types import Floats

# Points along each axis of a surface.
_AXIS_POINTS = 60
# An axis leaves out this share of the rows at each end, where the surface is mostly noise.
_TRIMMED = 0.01
# A surface has a peak if its maximum is more than this many times its median.
_PEAK_RATIO = 4
# Contours by ratios reach down to the maximum over this, and are sparser beyond the second ratio.
_WIDEST_RATIO = 1000
_WIDE_RATIO = 100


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


def covariate_axis(frame: pd.DataFrame, name: str) -> Floats:
    """Values over the middle of a numeric column."""
    values = as_numbers(normalized(column_of(frame, name)), f"The axis {name!r}")
    lowest, highest = np.nanquantile(values, [_TRIMMED, 1 - _TRIMMED])
    return np.linspace(lowest, highest, _AXIS_POINTS)


def _contour_options(surface: Floats) -> dict[str, Any]:
    """Even contours, or ones by ratios where a peak would leave the rest of the surface blank."""
    lowest, median, highest = np.quantile(surface, [0, 0.5, 1])
    if not (lowest > 0 and _PEAK_RATIO * median < highest < np.inf):
        return {"levels": 10}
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
    """Draw labelled contours of a surface over a mesh, with a colour bar that `label` names."""
    filled = ax.contourf(*grid, surface, cmap="YlGnBu", alpha=0.75, **_contour_options(surface))
    lines = ax.contour(filled, colors="black", linewidths=0.6)
    ax.clabel(lines, fmt="%.3g", fontsize="x-small")
    colour_bar = ax.figure.colorbar(filled, ax=ax, label=_canvas.plain(label), format="%.3g")
    colour_bar.minorticks_off()
