"""The drawing of a model's smooths."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from smsurv import _canvas
from smsurv._types import Floats
from smsurv.design._design import SmoothColumns
from smsurv.design._factors import Margin
from smsurv.prediction._results import normal_quantile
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


def _draw_smooth(ax: Any, smooth: FittedSmooth, z: float) -> Any:
    """Draw a smooth along its first margin, with a band for the normal quantile `z`."""
    term = smooth.term
    first_margin = smooth.columns.margins[0]
    grid = first_margin.spline.grid(CURVE_POINTS)
    basis = first_margin.spline.basis(grid)
    for copy, places in zip(smooth.columns.copies, smooth.columns.places, strict=True):
        for section in _sections(smooth.columns):
            effect = smooth.estimates(np.kron(basis, section.basis), places)
            limits = np.column_stack(effect.pointwise_limits(z))
            words = [copy, *section.words] if copy else section.words
            _canvas.curve(ax, grid, effect.value, limits, ", ".join(words) or None)
    name = term.label
    if len(name) > _LONGEST_TITLE:
        name = name[: _LONGEST_TITLE - len("...")] + "..."
    title = f"{name}, edf {term.edf:.1f}"
    return _canvas.finish(ax, first_margin.expression.text, f"effect on the {smooth.scale}", title)


class TermPlots(TermEffects):
    """The plot of the smooths of a results class."""

    def plot_terms(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw each smooth with its band, on the scale of the log hazard.

        A tensor product is drawn along its first margin, at a few values of the others.

        Parameters
        ----------
        ax : sequence of matplotlib.axes.Axes, optional
            One for each smooth.
        alpha : float
            One minus the level of the bands.

        Returns
        -------
        matplotlib.figure.Figure
        """
        z = normal_quantile(alpha)
        smooths = fitted_smooths(self._record, self._engine.quantities)
        for panel, smooth in zip(_canvas.panels(ax, len(smooths)), smooths, strict=True):
            figure = _draw_smooth(panel, smooth, z)
        return figure
