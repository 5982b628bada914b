"""The drawing of a model's smooths."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from smsurv import _canvas
from smsurv._types import Floats
from smsurv.design._design import SmoothColumns
from smsurv.design._factors import LevelMargin, Margin
from smsurv.prediction._results import normal_quantile
from smsurv.results._map_plots import draw_areas, draw_surface
from smsurv.results._record import TermRecord
from smsurv.results._term_effects import FittedSmooth, TermEffects, fitted_smooths

# Points along a smooth curve: enough that no corner shows.
CURVE_POINTS = 120
# A longer title would run out of its panel.
_LONGEST_TITLE = 39


class _Section(NamedTuple):
    """Values of the margins after the first: in words, and the product of their bases there."""

    words: list[str]
    basis: Floats


def _margin_at(margin: Margin, share: float) -> tuple[str, Floats]:
    """A rounded quantile of a margin's knots: in words, and its basis there."""
    value = float(f"{np.quantile(margin.spline.knots, share):.4g}")
    return f"{margin.expression.text} = {value:g}", margin.spline.basis(np.array([value]))


def _sections(smooth: SmoothColumns) -> Iterator[_Section]:
    """The sections to draw: at the quartiles of the second margin, and the medians of the rest."""
    if len(smooth.margins) == 1:
        yield _Section([], np.ones((1, 1)))
        return
    # With by=, three sections for each level would crowd the panel.
    shares = (0.25, 0.5, 0.75) if len(smooth.copies) == 1 else (0.5,)
    for share in shares:
        text, product = _margin_at(smooth.margins[1], share)
        words = [text]
        for margin in smooth.margins[2:]:
            text, basis = _margin_at(margin, 0.5)
            words.append(text)
            product = np.kron(product, basis)
        yield _Section(words, product)


def _draw_curves(ax: Any, smooth: FittedSmooth, title: str, z: float) -> Any:
    """Draw a smooth along its first margin, with a band for the normal quantile `z`."""
    first_margin = smooth.columns.margins[0]
    grid = first_margin.spline.grid(CURVE_POINTS)
    basis = first_margin.spline.basis(grid)
    for copy, places in zip(smooth.columns.copies, smooth.columns.places, strict=True):
        for section in _sections(smooth.columns):
            effect = smooth.estimates(np.kron(basis, section.basis), places)
            limits = np.column_stack(effect.pointwise_limits(z))
            words = [copy, *section.words] if copy else section.words
            _canvas.curve(ax, grid, effect.value, limits, ", ".join(words) or None)
    return _canvas.finish(ax, first_margin.expression.text, smooth.effect_label, title)


def _title(term: TermRecord) -> str:
    name = term.label
    if len(name) > _LONGEST_TITLE:
        name = name[: _LONGEST_TITLE - len("...")] + "..."
    return f"{name}, edf {term.edf:.1f}"


def _drawings(smooth: FittedSmooth, z: float) -> Iterator[Callable[[Any], Any]]:
    """For each panel that a smooth needs, the function that draws on its axes."""
    title = _title(smooth.term)
    first_margin = smooth.columns.margins[0]
    if isinstance(first_margin, LevelMargin):
        yield partial(draw_areas, smooth=smooth, title=title, z=z)
    elif first_margin.spline.dimension == 1:
        yield partial(_draw_curves, smooth=smooth, title=title, z=z)
    else:
        for copy, places in zip(smooth.columns.copies, smooth.columns.places, strict=True):
            copy_title = f"{title}\n{copy}" if copy else title
            yield partial(draw_surface, smooth=smooth, places=places, title=copy_title, z=z)


class TermPlots(TermEffects):
    """The plot of the smooths of a results class."""

    def plot_terms(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw each smooth with its band, on the scale of the log hazard.

        A tensor product is drawn along its first margin, at a few values of the others. A Markov
        random field is drawn as its areas in order of their effects. A thin plate is a map, which
        is hatched where the interval excludes zero and blank far from the data.

        Parameters
        ----------
        ax : sequence of matplotlib.axes.Axes, optional
            One for each smooth; for a thin plate with ``by=``, one for each level.
        alpha : float
            One minus the level of the bands.

        Returns
        -------
        matplotlib.figure.Figure
        """
        z = normal_quantile(alpha)
        smooths = fitted_smooths(self._record, self._engine.quantities)
        drawings = [drawing for smooth in smooths for drawing in _drawings(smooth, z)]
        for panel, draw in zip(_canvas.panels(ax, len(drawings)), drawings, strict=True):
            figure = draw(panel)
        return figure
