"""The result of a nonparametric estimate: one curve a level."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import count, listing, warn
from smsurv._table import Table, factorized, read_times, split_by
from smsurv._types import Floats, Ints
from smsurv.formula._parse import RightSide
from smsurv.prediction._results import Estimates, PredictionResults
from smsurv.response._sample import Sample

_MOST_CURVES = 500


class Curve(Protocol):
    end: float

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """The estimates and their standard errors, at times up to `end`."""


def read_levels(right: RightSide, sample: Sample) -> tuple[pd.DataFrame, list[Ints]]:
    """The combinations of the factors on a right side, and the rows of each."""
    wrong = [call.label for call in right.calls] + [t for t, e in right.factors.items() if e.timed]
    if wrong:
        raise ValueError(f"The right side must be 1, or factors to split by, not {listing(wrong)}.")
    columns = {text: factorized(own.single(sample.table)) for text, own in right.factors.items()}
    for text, column in columns.items():
        if (column.codes < 0).any():
            raise ValueError(
                f"{text} has no value in {sample.rows(column.codes < 0)}. Give these rows a "
                "level, or drop them."
            )
    levels, members = split_by(Table(columns, len(sample)))
    if len(members) > _MOST_CURVES:
        raise ValueError(
            f"{right.text} would give {len(members):,} curves, one a level. Cut it into classes."
        )
    return levels, members


class CurveResults:
    """Nonparametric curves, one for each level of the formula's factors, in sorted order.

    Attributes
    ----------
    nobs : int
        The rows used.
    """

    def __init__(
        self, label: str, time: str, levels: pd.DataFrame, curves: Sequence[Curve], sample: Sample
    ) -> None:
        self._label, self._time, self._levels, self._curves = label, time, levels, curves
        self.nobs, self._dropped = len(sample), sample.dropped

    def __repr__(self) -> str:
        dropped = "".join(
            f", {rows:,} dropped for {reason}" for reason, rows in self._dropped.items()
        )
        curves = count(len(self._curves), "curve")
        return f"<CurveResults: {self._label}, {curves}, {count(self.nobs)}{dropped}>"

    def _at(self, times: Any, time: str = "t", quietly: bool = False) -> PredictionResults:
        grid = read_times(times)
        if not np.all(grid >= 0):
            raise ValueError(
                f"times must not be negative or missing, but hold {listing(grid[~(grid >= 0)])}."
            )
        found = np.full((2, len(self._curves), len(grid)), np.nan)
        for place, curve in enumerate(self._curves):
            seen = grid <= curve.end
            if seen.any():
                found[:, place, seen] = curve.at(grid[seen])
        if np.isnan(found[0]).any() and not quietly:
            end = min(curve.end for curve in self._curves)
            warn(
                f"Nobody is followed past {end:.6g}, so there is no estimate there.", DomainWarning
            )
        inputs = self._levels.iloc[np.repeat(np.arange(len(self._curves)), len(grid))]
        inputs = inputs.reset_index(drop=True).assign(**{time: np.tile(grid, len(self._curves))})
        estimates = Estimates(found[0].ravel(), found[1].ravel(), "log", steps=True)
        return PredictionResults(inputs, estimates, self._label, time)

    def predict(self, times: Any) -> Floats:
        """The estimates, over the levels and within a level over `times`; NaN past follow-up."""
        return self._at(times).predicted

    def summary_frame(self, times: Any, alpha: float = 0.05) -> pd.DataFrame:
        """The levels and times, then ``predicted``, ``se``, and limits built on the log scale."""
        return self._at(times).summary_frame(alpha)

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the curves with their bands, and return the figure."""
        grid = np.linspace(0, max(curve.end for curve in self._curves), 500)
        return self._at(grid, self._time, quietly=True).plot(ax, alpha)
