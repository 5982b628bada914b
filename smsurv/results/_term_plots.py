"""The drawing of a model's smooths."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from smsurv import _canvas
from smsurv._labels import Labels
from smsurv._types import Floats
from smsurv.design._design import SmoothColumns
from smsurv.design._factors import Coded, LevelMargin, Margin
from smsurv.design._variables import Variable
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


def _margin_at(margin: Margin, share: float, labels: Labels) -> tuple[str, Floats]:
    """A rounded quantile of a margin's knots: in words, and its basis there."""
    value = float(f"{np.quantile(margin.spline.knots, share):.4g}")
    return labels.describe({margin.expression.text: value}), margin.spline.basis(np.array([value]))


def _sections(smooth: SmoothColumns, labels: Labels) -> Iterator[_Section]:
    """The sections to draw: at the quartiles of the second margin, and the medians of the rest."""
    if len(smooth.margins) == 1:
        yield _Section([], np.ones((1, 1)))
        return
    # With by=, three sections for each level would crowd the panel.
    shares = (0.25, 0.5, 0.75) if len(smooth.copies) == 1 else (0.5,)
    for share in shares:
        text, product = _margin_at(smooth.margins[1], share, labels)
        words = [text]
        for margin in smooth.margins[2:]:
            text, basis = _margin_at(margin, 0.5, labels)
            words.append(text)
            product = np.kron(product, basis)
        yield _Section(words, product)


def _copy_names(smooth: FittedSmooth, labels: Labels) -> list[str | None]:
    """The words for each copy of a smooth that ``by`` makes."""
    for factor in smooth.block.factors:
        if isinstance(factor, Coded):
            column = Variable(factor, []).name
            levels = factor.levels[factor.coding.argmax(axis=0)]
            return [labels.describe({column: level}) for level in levels]
    return [None if copy is None else labels.name(copy) for copy in smooth.columns.copies]


def _draw_curves(ax: Any, smooth: FittedSmooth, title: str, z: float, labels: Labels) -> Any:
    """Draw a smooth along its first margin, with a band for the normal quantile `z`."""
    first_margin = smooth.columns.margins[0]
    grid = first_margin.spline.grid(CURVE_POINTS)
    basis = first_margin.spline.basis(grid)
    for copy, places in zip(_copy_names(smooth, labels), smooth.columns.places, strict=True):
        for section in _sections(smooth.columns, labels):
            effect = smooth.estimates(np.kron(basis, section.basis), places)
            limits = np.column_stack(effect.pointwise_limits(z))
            words = [copy, *section.words] if copy else section.words
            _canvas.curve(ax, grid, effect.value, limits, ", ".join(words) or None)
    variable = first_margin.expression
    x_label = labels.time(variable.text) if variable.is_time else labels.name(variable.text)
    return _canvas.finish(ax, x_label, labels.name(smooth.effect_label), title)


def _title(term: TermRecord, labels: Labels) -> str:
    name = labels.name(term.label)
    if len(name) > _LONGEST_TITLE:
        name = name[: _LONGEST_TITLE - len("...")] + "..."
    return f"{name}, edf {term.edf:.1f}"


def _drawings(smooth: FittedSmooth, z: float, labels: Labels) -> Iterator[Callable[[Any], Any]]:
    """For each panel that a smooth needs, the function that draws on its axes."""
    title = _title(smooth.term, labels)
    first_margin = smooth.columns.margins[0]
    if isinstance(first_margin, LevelMargin):
        yield partial(draw_areas, smooth=smooth, title=title, z=z, labels=labels)
    elif first_margin.spline.dimension == 1:
        yield partial(_draw_curves, smooth=smooth, title=title, z=z, labels=labels)
    else:
        for copy, places in zip(_copy_names(smooth, labels), smooth.columns.places, strict=True):
            copy_title = f"{title}\n{copy}" if copy else title
            yield partial(
                draw_surface, smooth=smooth, places=places, title=copy_title, z=z, labels=labels
            )


class TermPlots(TermEffects):
    """The plot of the smooths of a results class."""

    def plot_terms(
        self, ax: Any = None, alpha: float = 0.05, *, labels: Mapping[Any, Any] | None = None
    ) -> Any:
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
        labels : dict, optional
            The words to show, as in `PredictionResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        z = normal_quantile(alpha)
        words = Labels(labels, self._time_label)
        smooths = fitted_smooths(self._record, self._engine.quantities)
        drawings = [drawing for smooth in smooths for drawing in _drawings(smooth, z, words)]
        for panel, draw in zip(_canvas.panels(ax, len(drawings)), drawings, strict=True):
            figure = draw(panel)
        return figure
