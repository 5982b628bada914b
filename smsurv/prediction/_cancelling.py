"""The covariates that a ratio of hazards does not need, since they cancel."""

from dataclasses import replace

import numpy as np
import pandas as pd

from smsurv._messages import listing
from smsurv._table import column_of
from smsurv.design._design import Design
from smsurv.design._raw_blocks import raw_blocks, without_columns
from smsurv.prediction._engine import PredictionEngine
from smsurv.prediction._quantity import Quantity
from smsurv.prediction._unread import ComparedColumns


def _differs(column: str, frame: pd.DataFrame, reference: pd.DataFrame) -> bool:
    """Whether a column differs between any row and its reference. A missing value does."""
    values = column_of(frame, column, "exog").to_numpy(dtype=object, na_value=np.nan)
    others = column_of(reference, column, "reference").to_numpy(dtype=object, na_value=np.nan)
    return bool(np.any(values != others))


def _check_cancel(design: Design, absent: set[str], differing: set[str], cumulative: bool) -> None:
    """Raise unless the terms of the absent columns are one factor common to both sides."""
    needed: set[str] = set()
    reasons = []
    for block in raw_blocks(design):
        if not block.columns & absent:
            continue
        if block.columns & differing:
            needed |= block.columns & absent
            reasons.append(f"shares a term with {listing(sorted(block.columns & differing))}")
        elif block.timed and cumulative:
            needed |= block.columns & absent
            reasons.append("has an effect that changes with time")
    if needed:
        noun = "column" if len(needed) == 1 else "columns"
        raise ValueError(
            f"exog lacks the {noun} {listing(sorted(needed))}, and so does reference. A covariate "
            f"that {' or '.join(dict.fromkeys(reasons))} does not cancel in this contrast: give "
            "its value in both."
        )


def without_cancelling_terms(
    engine: PredictionEngine, quantity: Quantity, compared: ComparedColumns
) -> tuple[PredictionEngine, Quantity]:
    """Leave out the terms of the covariates that neither side of a ratio gives.

    Such a covariate is taken to be equal on both sides. It cancels unless it shares a term with
    one that differs or, in a ratio of integrals, with time. It is refused if it may be misspelt.

    Parameters
    ----------
    engine : PredictionEngine
    quantity : Quantity
        One hazard, or its integral.
    compared : ComparedColumns
        The two sides. The reference has one row, or one for each row of the other.

    Returns
    -------
    engine : PredictionEngine
    quantity : Quantity
        These need only the columns that were given.
    """
    frame = compared.frame
    reference = compared.reference
    (key,) = quantity.all_hazards
    hazard = engine.quantities.hazards[key]
    columns = {*hazard.design.columns(random=False), *quantity.within}
    absent = {name for name in columns if name not in frame and name not in reference}
    # Other columns, such as those of a frailty's groups, are needed in any case.
    absent -= set(quantity.columns) - set(quantity.within)
    absent -= set(quantity.supplied)
    if not absent or not len(frame) or not len(reference):
        return engine, quantity
    compared.check_left_out(absent)
    shared = [name for name in columns if name in frame and name in reference]
    differing = {name for name in shared if _differs(name, frame, reference)}
    _check_cancel(hazard.design, absent, differing, cumulative=quantity.depth > 0)

    reduced = replace(hazard, design=without_columns(hazard.design, absent))
    # Settled quantities keep the errors of a step baseline, which a copy would compute again.
    quantities = engine.quantities.settled() if quantity.depth else engine.quantities
    quantities = replace(quantities, hazards={**quantities.hazards, key: reduced})
    quantity = replace(
        quantity,
        columns=[name for name in quantity.columns if name not in absent],
        within=[name for name in quantity.within if name not in absent],
    )
    return replace(engine, quantities=quantities), quantity
