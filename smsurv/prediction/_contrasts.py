"""Ratios and differences of a quantity between two sets of rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from operator import sub, truediv
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._messages import count
from smsurv._table import Table, as_frame
from smsurv._types import Floats
from smsurv.prediction._dual import Dual
from smsurv.prediction._engine import PredictionEngine
from smsurv.prediction._new_rows import NewRows, check_times, read_covariates
from smsurv.prediction._pairing import paired_rows, row_labels
from smsurv.prediction._quantity import Quantity
from smsurv.prediction._results import Estimates


@dataclass(frozen=True)
class Comparison:
    """A way to compare two values, the scale of its interval, and its value when they are equal."""

    name: str
    combine: Callable[[Dual, Dual], Dual]
    link: str
    null_value: float


RATIO = Comparison("ratio", truediv, "log", 1.0)
DIFFERENCE = Comparison("difference", sub, "identity", 0.0)


class Contrast(NamedTuple):
    """The `which` of a quantity, or None for the model's own rate, and how it is compared."""

    which: str | None
    comparison: Comparison


def contrasts_of(choices: Sequence[str]) -> dict[str, Contrast]:
    """The contrasts of a model that has these quantities, by the names that the user gives."""
    contrasts = {"hazard_ratio": Contrast(None, RATIO)}
    for which in ("intensity", "mean"):
        if which in choices:
            contrasts[f"{which}_ratio"] = Contrast(which, RATIO)
    for which in choices:
        contrasts[f"{which}_difference"] = Contrast(which, DIFFERENCE)
    return contrasts


def _paired_reference(exog: Any, reference: Any, size: int) -> pd.DataFrame:
    """The reference as one row, or as the row that goes with each of the `size` rows of `exog`."""
    frame = as_frame({} if reference is None else reference, "reference")
    if len(frame) <= 1:
        return frame
    if len(frame) != size:
        raise ValueError(
            f"reference must have one row, or one for each of the {count(size)} of exog; it has "
            f"{len(frame):,}."
        )
    return frame.iloc[paired_rows(row_labels(exog), row_labels(reference), size)]


def _check_same_strata(quantity: Quantity, table: Table, reference: Table) -> None:
    for column in quantity.within:
        if np.any(np.asarray(table[column]) != np.asarray(reference[column])):
            raise ValueError(
                f"The strata of {column!r} have free baselines, so no ratio between them."
            )


def compare_rows(
    engine: PredictionEngine,
    quantity: Quantity,
    comparison: Comparison,
    exog: Any,
    reference: Any,
    times: Any,
    start: Any,
) -> tuple[NewRows, Estimates]:
    """Compare a quantity between each row of `exog` and its row of `reference`.

    Parameters
    ----------
    engine : PredictionEngine
    quantity : Quantity
    comparison : Comparison
    exog, reference, times, start
        As the user gave them.

    Returns
    -------
    rows : NewRows
        Those of `exog`.
    estimates : Estimates
        Over the rows and, within a row, over its times.
    """
    quantities = engine.quantities
    rows = NewRows.read(quantities, quantity, exog, times)
    size = len(rows.table)
    origin = check_times(quantities, quantity, rows.table, start, rows.times)

    reference_frame = _paired_reference(exog, reference, size)
    reference_table = read_covariates(quantities, quantity, reference_frame, "reference")
    reference_table = reference_table.take(np.arange(size) % len(reference_table))
    if times is None and rows.time in reference_frame.columns:
        if np.any(reference_frame[rows.time].to_numpy() != rows.times[:, 0]):
            raise ValueError(f"exog and reference hold different times in {rows.time!r}.")
    if quantity.check is not None:
        quantity.check(reference_table, origin, rows.times)
    _check_same_strata(quantity, rows.table, reference_table)

    def evaluation(raw: Floats) -> Iterator[Dual]:
        of_exog = engine.rows(quantity, rows.table, origin, rows.times, raw)
        of_reference = engine.rows(quantity, reference_table, origin, rows.times, raw)
        for first, second in zip(of_exog, of_reference, strict=True):
            yield comparison.combine(quantity.natural(first), quantity.natural(second))

    return rows, engine.estimates(evaluation, comparison.link, quantity, rows.times.shape[1])
