"""Ratios and differences of a quantity between two sets of rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from operator import sub, truediv
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._messages import check_choice, count
from smsurv._table import Table, as_frame
from smsurv._types import Floats
from smsurv.prediction._cancelling import without_cancelling_terms
from smsurv.prediction._dual import Dual
from smsurv.prediction._engine import PredictionEngine
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._far_rows import warn_of_far_rows
from smsurv.prediction._new_rows import NewRows, check_rows, check_times, read_covariates
from smsurv.prediction._pairing import paired_rows, row_labels
from smsurv.prediction._path_rows import PathColumns
from smsurv.prediction._paths import sized_for_paths
from smsurv.prediction._quantity import Quantities, Quantity, Request
from smsurv.prediction._results import Estimates
from smsurv.prediction._unread import ComparedColumns, column_names, model_columns

# The contrasts in which the terms of a log hazard subtract, so that equal ones cancel.
_OF_LOG_HAZARDS = (
    "hazard_ratio",
    "intensity_ratio",
    "log_hazard_difference",
    "log_ratio_difference",
    "cumhaz_ratio",
    "mean_ratio",
)
# The quantities that have no ratio under their own name: logarithms, and the modelled rates.
_WITHOUT_RATIO = ("log_hazard", "log_ratio", "hazard", "ratio")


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
    """A quantity, and how it is compared.

    If `proportional`, it is a contrast of one hazard, or of its integral, on the log scale.
    """

    quantity: Quantity
    comparison: Comparison
    proportional: bool


def contrast_names(quantities: Quantities) -> list[str]:
    """The values that the `which` of a contrast may take."""
    choices = list(quantities.choices())
    if "survival" in choices or "cif" in choices:
        choices.append("risk")
    ratios = [f"{which}_ratio" for which in choices if which not in _WITHOUT_RATIO]
    return ["hazard_ratio", *ratios, *(f"{which}_difference" for which in choices)]


def split_contrast(which: str) -> tuple[str, Comparison]:
    """The name of what a contrast compares, and how it does."""
    compared, _, comparison = which.rpartition("_")
    return compared, RATIO if comparison == RATIO.name else DIFFERENCE


def _risk(quantities: Quantities, request: Request) -> Quantity:
    """The chance of the event: a cause's cumulative incidence, or one minus the survival."""
    if quantities.risk_is_incidence(request):
        return quantities.quantity(replace(request, which="cif"))
    survival = quantities.quantity(replace(request, which="survival"))

    def risk(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        return 1 - survival.natural(survival.formula(evaluator, start, times))

    return replace(survival, label="risk", formula=risk, link="loglog")


def read_contrast(quantities: Quantities, request: Request, of_averages: bool = False) -> Contrast:
    """The contrast that ``request.which`` names, between rows or else between averages."""
    check_choice("For this model, which", request.which, contrast_names(quantities))
    compared, comparison = split_contrast(request.which)
    rate = replace(request, which=quantities.modelled_rate)
    if compared == "risk":
        quantity = _risk(quantities, request)
    elif request.which != "hazard_ratio":
        quantity = quantities.quantity(replace(request, which=compared))
    elif not of_averages:
        quantities.check(rate)
        quantity = quantities.ratio(rate)
    elif quantities.steps:
        raise ValueError(
            "A marginal hazard ratio needs a hazard, which a step baseline does not have. Fit "
            "HazardModel, or compare the curves themselves."
        )
    else:
        quantity = quantities.quantity(rate)
    # An integral over a frailty, or one that other events cut short, is not proportional.
    of_one_hazard = len(quantity.all_hazards) == 1 and not quantity.extras and quantity.depth < 2
    return Contrast(quantity, comparison, of_one_hazard and request.which in _OF_LOG_HAZARDS)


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


class _Sides(NamedTuple):
    """The rows of a contrast, the reference of each, and what predicts for them."""

    engine: PredictionEngine
    quantity: Quantity
    rows: NewRows
    reference: Table


def _read_rows(
    engine: PredictionEngine, contrast: Contrast, exog: Any, reference: Any, times: Any, start: Any
) -> _Sides:
    quantity = contrast.quantity
    frame = as_frame({} if exog is None else exog, "exog")
    reference_frame = _paired_reference(exog, reference, len(frame))
    read = model_columns(engine.quantities, quantity)
    neutral = [*engine.quantities.time_names, *column_names(start)]
    compared = ComparedColumns(frame, reference_frame, read, neutral)
    if contrast.proportional:
        engine, quantity = without_cancelling_terms(engine, quantity, compared)
    rows = NewRows.read(engine.quantities, quantity, frame, times, start=start)
    table = read_covariates(engine.quantities, quantity, reference_frame, "reference")
    if times is None and rows.time in reference_frame.columns:
        if np.any(reference_frame[rows.time].to_numpy() != rows.times[:, 0]):
            raise ValueError(f"exog and reference hold different times in {rows.time!r}.")
    compared.warn_if_alike()
    return _Sides(engine, quantity, rows, table.take(np.arange(len(rows.table)) % len(table)))


def _read_paths(
    engine: PredictionEngine, quantity: Quantity, rows: NewRows, reference: Any, path: PathColumns
) -> _Sides:
    frame = as_frame({} if reference is None else reference, "reference")
    if len(frame) > 1:
        table: Table = path.reference(engine.quantities, quantity, frame, rows)
    else:
        table = read_covariates(engine.quantities, quantity, frame, "reference")
        table = table.take(np.zeros(len(rows.table), dtype=np.intp))
    return _Sides(engine, quantity, rows, table)


def _warn_of_alike_paths(
    quantities: Quantities, quantity: Quantity, exog: Any, reference: Any, path: PathColumns
) -> None:
    """Warn if two sets of paths differ only in columns that are not read."""
    frame = as_frame(exog, "exog")
    reference_frame = as_frame({} if reference is None else reference, "reference")
    read = model_columns(quantities, quantity)
    for bounds in path.bounds:
        read.update(bounds)
    ComparedColumns(frame, reference_frame, read, [path.subject]).warn_if_alike()


def compare_rows(
    engine: PredictionEngine,
    contrast: Contrast,
    exog: Any,
    reference: Any,
    times: Any,
    start: Any,
    path: PathColumns | None = None,
) -> tuple[NewRows, Estimates]:
    """Compare a quantity between each row of `exog` and its row of `reference`.

    Parameters
    ----------
    engine : PredictionEngine
    contrast : Contrast
    exog, reference, times, start
        As the user gave them.
    path : PathColumns, optional
        If the rows make up paths, the columns that say how.

    Returns
    -------
    rows : NewRows
        Those of `exog`.
    estimates : Estimates
        Over the rows and, within a row, over its times.
    """
    if path is None:
        sides = _read_rows(engine, contrast, exog, reference, times, start)
    else:
        rows = path.rows(engine.quantities, contrast.quantity, exog, times, start)
        sides = _read_paths(engine, contrast.quantity, rows, reference, path)
        _warn_of_alike_paths(engine.quantities, contrast.quantity, exog, reference, path)
    engine, quantity, rows, reference_table = sides
    quantities = engine.quantities
    origin = check_times(quantities, quantity, rows.table, rows.start, rows.times)
    check_rows(quantity, reference_table, origin, rows.times)
    _check_same_strata(quantity, rows.table, reference_table)
    warn_of_far_rows(quantities, quantity, rows.table, origin, rows.times)
    warn_of_far_rows(quantities, quantity, reference_table, origin, rows.times, "the reference")
    comparison = contrast.comparison
    quantity = sized_for_paths(quantity, rows.table, reference_table)

    def evaluation(raw: Floats) -> Iterator[Dual]:
        of_exog = engine.rows(quantity, rows.table, origin, rows.times, raw)
        of_reference = engine.rows(quantity, reference_table, origin, rows.times, raw)
        for first, second in zip(of_exog, of_reference, strict=True):
            yield comparison.combine(quantity.natural(first), quantity.natural(second))

    return rows, engine.estimates(evaluation, comparison.link, quantity, rows.times.shape[1])
