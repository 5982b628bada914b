"""The drawing of a model's smooths."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from smsurv import _canvas
from smsurv._types import Floats
from smsurv.design._design import SmoothColumns
from smsurv.design._factors import Margin
from smsurv.prediction._quantity import Quantities
from smsurv.results._record import FitRecord, TermRecord

# Points along a smooth curve: enough that no corner shows.
CURVE_POINTS = 120
# A longer title would run out of its panel.
_LONGEST_TITLE = 39


class FittedSmooth(NamedTuple):
    """A smooth term. `to_raw`, of shape (raw, p), maps its parameters to its hazard's raw ones."""

    term: TermRecord
    columns: SmoothColumns
    to_raw: Floats


class _Section(NamedTuple):
    """Values of the margins after the first: in words, and the product of their bases there."""

    words: list[str]
    basis: Floats


def fitted_smooths(record: FitRecord, quantities: Quantities) -> list[FittedSmooth]:
    """The smooths of all a model's hazards."""
    terms = {term.label: term for term in record.terms}
    smooths = []
    for key, hazard in quantities.hazards.items():
        for label, columns in hazard.design.smooths.items():
            term = terms[label if key is None else f"{key}:{label}"]
            smooths.append(FittedSmooth(term, columns, record.design[hazard.columns, term.columns]))
    return smooths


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


def draw_smooth(ax: Any, smooth: FittedSmooth, record: FitRecord, z: float) -> Any:
    """Draw a smooth along its first margin, with the band ``X b -+ z sqrt(diag(X V X'))``.

    Here b holds the term's parameters, V is their covariance, and X is their design on the grid.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
    smooth : FittedSmooth
    record : FitRecord
    z : float
        The normal quantile of the level.

    Returns
    -------
    matplotlib.figure.Figure
    """
    term = smooth.term
    params = record.params[term.columns]
    covariance = record.covariance[term.columns, term.columns]
    first_margin = smooth.columns.margins[0]
    grid = first_margin.spline.grid(CURVE_POINTS)
    basis = first_margin.spline.basis(grid)
    for copy, places in zip(smooth.columns.copies, smooth.columns.places, strict=True):
        for section in _sections(smooth.columns):
            design = np.kron(basis, section.basis) @ smooth.to_raw[places]
            effect = design @ params
            half_width = z * np.sqrt(np.abs(np.sum(design @ covariance * design, axis=1)))
            limits = np.column_stack([effect - half_width, effect + half_width])
            words = [copy, *section.words] if copy else section.words
            _canvas.curve(ax, grid, effect, limits, ", ".join(words) or None)
    name = term.label
    if len(name) > _LONGEST_TITLE:
        name = name[: _LONGEST_TITLE - len("...")] + "..."
    title = f"{name}, edf {term.edf:.1f}"
    return _canvas.finish(ax, first_margin.expression.text, "effect on the log hazard", title)
