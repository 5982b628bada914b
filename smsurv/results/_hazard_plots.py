"""The drawing of a population's hazard under the model, beside a piecewise-constant estimate."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smsurv import _canvas
from smsurv._types import Floats
from smsurv.prediction._dual import Dual
from smsurv.prediction._engine import PredictionEngine
from smsurv.prediction._new_rows import read_covariates
from smsurv.prediction._quantity import Quantity
from smsurv.prediction._results import Estimates, normal_quantile
from smsurv.results._rows import ObservedHazard

# The model is drawn at the middles of this many equal parts of each band, so most finely where
# the events are. With few bands there are more parts, to give at least this many points.
_PARTS_PER_BAND = 4
_FEWEST_POINTS = 40


def _times_in_bands(edges: Floats) -> Floats:
    bands = len(edges) - 1
    parts = max(_PARTS_PER_BAND, _FEWEST_POINTS // bands)
    return np.interp((np.arange(bands * parts) + 0.5) / parts, np.arange(len(edges)), edges)


def hazard_of_those_at_risk(
    engine: PredictionEngine, quantity: Quantity, frame: pd.DataFrame, observed: ObservedHazard
) -> tuple[Floats, Estimates]:
    """The model's rate among the rows at risk: ``sum_i y_i(t) h_i(t) / sum_i y_i(t)``.

    Here y is ``observed.exposure``. This is what the events over the time at risk estimate if the
    model holds, however entry, censoring and other causes of death depend on the covariates.

    Parameters
    ----------
    engine : PredictionEngine
    quantity : Quantity
        The rate h.
    frame : DataFrame
        The rows that `observed` describes.
    observed : ObservedHazard

    Returns
    -------
    times : ndarray of shape (T,)
        Those at which someone is at risk.
    estimates : Estimates
    """
    table = read_covariates(engine.quantities, quantity, frame, "the fitted data")
    times = np.array([at for at in _times_in_bands(observed.edges) if observed.exposure(at).any()])
    # The rows that were seen at risk stand in for weights from the model's own survival.
    rate = replace(quantity, at_risk=None)
    start = float(observed.edges[0])

    def evaluation(raw: Floats) -> Iterator[Dual]:
        for time in times:
            exposure = observed.exposure(time)
            rows = np.flatnonzero(exposure)
            yield engine.average(rate, table.take(rows), exposure[rows], start, time[None], raw)

    return times, engine.estimates(evaluation, rate.link, rate, 1)


def draw_bands(ax: Any, observed: ObservedHazard, alpha: float, number: int) -> None:
    """Draw a rate that is constant in bands as thin steps, with a bar in the middle of each."""
    colour = _canvas.style(number)["color"]
    edges = observed.edges
    ax.stairs(observed.values, edges, baseline=None, color=colour, linewidth=0.7)
    middles = (edges[:-1] + edges[1:]) / 2
    margins = normal_quantile(alpha) * observed.errors
    ax.vlines(middles, observed.values - margins, observed.values + margins, colour, linewidth=0.7)
