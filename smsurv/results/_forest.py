"""The drawing of a forest plot: names on the left, intervals in the middle, figures at right."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from smsurv import _canvas
from smsurv._labels import Labels
from smsurv.results._effect_table import (
    Effect,
    Ratio,
    interval_heading,
    limits_text,
    pvalue_text,
    ratio_text,
)

# Sizes in inches: the intervals, a character of the names, the figures, a line, and the margins.
_INTERVALS_WIDTH = 3.0
_CHARACTER_WIDTH = 0.08
_FIGURES_WIDTH = 2.5
_LINE_HEIGHT = 0.22
_MARGINS_HEIGHT = 1.0
# In points: the gap before each column of text, and the least width of the column of ratios.
_COLUMN_GAP = 10
_RATIOS_WIDTH = 115
# With several fits, this share of a line parts one effect from the next.
_GAP_BETWEEN_EFFECTS = 0.4
_INDENT = "    "


class _Row(NamedTuple):
    """A name on the left, and the effect of each fit that has one, by the number of the fit."""

    name: str
    effects: Mapping[int, Effect]
    is_section: bool = False


class _Figures(NamedTuple):
    """The texts to the right of the intervals, on the line at the height `y`."""

    y: float
    ratio: str
    pvalue: str
    weight: str = "normal"


def _grouped(
    entries: Sequence[tuple[int, Effect]], key: Callable[[Effect], str]
) -> list[list[tuple[int, Effect]]]:
    """The numbered effects that have the same key, in the order in which they first come."""
    groups: dict[str, list[tuple[int, Effect]]] = {}
    for number, effect in entries:
        groups.setdefault(key(effect), []).append((number, effect))
    return list(groups.values())


def _measures(effects: Sequence[Effect]) -> str:
    return " or ".join(dict.fromkeys(effect.measure for effect in effects))


def _side_by_side(entries: Sequence[tuple[int, Effect]]) -> list[dict[int, Effect]]:
    """The effects of each row, by the number of the fit.

    The fits share a row for each level. Levels of one fit that have the same label keep a row
    each, and a reference that all the fits of a row agree on is shown once.
    """
    rows: dict[tuple[str, int], dict[int, Effect]] = {}
    for number, effect in entries:
        repeat = 0
        while number in rows.setdefault((effect.level, repeat), {}):
            repeat += 1
        rows[effect.level, repeat][number] = effect
    for key, effects in rows.items():
        if all(effect.ratio.is_reference for effect in effects.values()):
            first = min(effects)
            rows[key] = {first: effects[first]}
    return list(rows.values())


def _variable_rows(entries: Sequence[tuple[int, Effect]]) -> Iterator[_Row]:
    """A variable under one setting of its modifiers: one row, or a heading and its levels."""
    _, first = entries[0]
    name = f"{first.variable} ({first.given})" if first.given else first.variable
    if first.is_interaction:
        name = f"{name} (ratio of ratios)"
    levels = _side_by_side(entries)
    if len(levels) == 1 and not first.is_interaction:
        yield _Row(f"{name}, {first.level}" if first.level else name, levels[0])
        return
    yield _Row(name, {})
    for effects in levels:
        yield _Row(_INDENT + effects[min(effects)].level, effects)


def _rows(fits: Sequence[Sequence[Effect]]) -> Iterator[_Row]:
    entries = [(number, effect) for number, effects in enumerate(fits) for effect in effects]
    has_several_measures = len(_grouped(entries, lambda effect: effect.measure)) > 1
    for outcome_entries in _grouped(entries, lambda effect: effect.outcome):
        effects = [effect for _, effect in outcome_entries]
        if outcome := effects[0].outcome:
            name = f"{outcome}: {_measures(effects)}" if has_several_measures else outcome
            yield _Row(name, {}, is_section=True)
        for variable_entries in _grouped(outcome_entries, lambda effect: effect.variable):
            for setting_entries in _grouped(variable_entries, lambda effect: effect.given):
                yield from _variable_rows(setting_entries)


def _write(ax: Any, text: str, line: _Figures, offset: float) -> Any:
    """Write on a line, some points to the right of the intervals."""
    return ax.annotate(
        _canvas.plain(text),
        (1, line.y),
        xycoords=("axes fraction", "data"),
        xytext=(offset, 0),
        textcoords="offset points",
        va="center",
        fontsize="small",
        fontweight=line.weight,
        annotation_clip=False,
    )


def _write_figures(ax: Any, lines: Sequence[_Figures]) -> None:
    """Write the ratios, and the p-values clear of the widest of them."""
    ratios = [_write(ax, line.ratio, line, _COLUMN_GAP) for line in lines]
    width = max(_RATIOS_WIDTH, *map(_canvas.width_in_points, ratios))
    for line in lines:
        _write(ax, line.pvalue, line, width + 2 * _COLUMN_GAP)


def _draw_interval(ax: Any, y: float, ratio: Ratio, number: int) -> None:
    """A mark and its interval. An arrow shows a limit beyond the axis; a reference is hollow."""
    colour = _canvas.style(number)["color"]
    left, right = ax.get_xlim()
    has_limits = not np.isnan(ratio.lower)
    if has_limits:
        ends = np.clip([ratio.lower, ratio.upper], left, right)
        ax.hlines(y, *ends, color=colour, linewidth=1.3)
        if ratio.lower < left:
            ax.plot(left, y, "<", color=colour, markersize=4, clip_on=False)
        if ratio.upper > right:
            ax.plot(right, y, ">", color=colour, markersize=4, clip_on=False)
    if left <= ratio.estimate <= right:
        face = colour if has_limits else "white"
        ax.plot(ratio.estimate, y, _canvas.marker(number), color=colour, mfc=face, markersize=5.5)


def _figures(y: float, effect: Effect) -> _Figures:
    ratio = effect.ratio
    text = effect.note
    if not np.isnan(ratio.lower):
        text = f"{ratio_text(ratio)} ({limits_text(ratio)})"
    return _Figures(y, text, pvalue_text(ratio.pvalue))


def _heights(rows: Sequence[_Row], fit_count: int) -> list[float]:
    """The height of each row, in lines."""
    gap = _GAP_BETWEEN_EFFECTS if fit_count > 1 else 0
    return [len(row.effects) + gap if row.effects else 1 for row in rows]


def _name_rows(ax: Any, rows: Sequence[_Row], middles: Sequence[float]) -> None:
    """Write the names as tick labels, flush left."""
    ax.set_yticks(middles, [_canvas.plain(row.name) for row in rows], ha="left", fontsize="small")
    tick_labels = ax.get_yticklabels()
    for row, tick_label in zip(rows, tick_labels, strict=True):
        if row.is_section:
            tick_label.set_fontweight("bold")
    widest = max(_canvas.width_in_points(tick_label) for tick_label in tick_labels)
    ax.tick_params(axis="y", length=0, pad=widest + _COLUMN_GAP)


def _add_legend(ax: Any, fits: Mapping[str, Sequence[Effect]], with_measures: bool) -> None:
    """Name the fits, above the intervals."""
    for number, (name, effects) in enumerate(fits.items()):
        text = f"{name} ({_measures(effects)})" if with_measures else name
        colour = _canvas.style(number)["color"]
        ax.plot([], [], _canvas.marker(number), color=colour, label=_canvas.plain(text))
    ax.legend(
        frameon=False,
        fontsize="small",
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=1 if with_measures else min(len(fits), 2),
    )


def draw_forest(fits: Mapping[str, Sequence[Effect]], ax: Any, alpha: float, labels: Labels) -> Any:
    """Draw the effects of some fits, by the name of each fit, and return the figure."""
    rows = list(_rows(list(fits.values())))
    heights = _heights(rows, len(fits))
    names_width = _CHARACTER_WIDTH * max(len(row.name) for row in rows)
    width = names_width + _INTERVALS_WIDTH + _FIGURES_WIDTH
    ax = _canvas.axes(ax, (width, _MARGINS_HEIGHT + _LINE_HEIGHT * (sum(heights) + len(fits))))

    effects = [effect for fit_effects in fits.values() for effect in fit_effects]
    ratios = np.array([effect.ratio for effect in effects])
    _canvas.log_axis(ax, "x", ratios[:, 0], ratios[:, 1:3], 1.0)
    ax.axvline(1, **_canvas.NO_EFFECT_LINE)
    middles = np.cumsum(heights) - np.array(heights) / 2
    heading = labels.name(f"Ratio ({interval_heading(alpha)})")
    figures = [_Figures(-0.6, heading, labels.name("p-value"), "bold")]
    for row, middle in zip(rows, middles, strict=True):
        for line, (number, effect) in enumerate(row.effects.items()):
            y = middle + line - (len(row.effects) - 1) / 2
            _draw_interval(ax, y, effect.ratio, number)
            figures.append(_figures(y, effect))
    _write_figures(ax, figures)
    ax.set_ylim(sum(heights) + 0.2, -0.2)
    _name_rows(ax, rows, middles.tolist())

    figure = _canvas.finish(ax, _measures(effects), "")
    ax.spines["left"].set_visible(False)
    if len(fits) > 1:
        _add_legend(ax, fits, len({_measures(fit_effects) for fit_effects in fits.values()}) > 1)
    return figure
