"""Warnings that an average is over another population than the one that was likely meant."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import warn
from smsurv._table import column_of
from smsurv.prediction._quantity import Quantities, Quantity
from smsurv.prediction._unread import ComparedColumns, column_names, model_columns
from smsurv.response._sample import Sample
from smsurv.results._populations import Populations
from smsurv.results._rows import RowAccess


def warn_of_split_rows(access: RowAccess) -> None:
    """Warn that an average over the fitted rows counts a subject once for each of its rows."""
    if access.has_unnamed_subjects():
        warn(
            "The fitted rows continue one another, but the model does not know whose they are. So "
            "this averages rows, and those who were followed longest count most. Pass one row per "
            "subject as exog, such as data.groupby('id').head(1), or name the subjects with "
            "fit(cov_type='cluster', cov_kwds={'groups': 'id'}).",
            SpecificationWarning,
        )


def _holds_fitted_rows(frame: pd.DataFrame, sample: Sample) -> bool:
    """Whether a frame is the fitted data, as given or as kept, with perhaps some columns set."""
    if len(frame) == len(sample.frame):
        fitted = sample.frame
    elif len(frame) == len(sample):
        fitted = sample.frame.iloc[sample.positions]
    else:
        return False
    for name in sample.table.columns:
        if name in frame.columns and fitted[name].nunique() > 1:
            if frame[name].reset_index(drop=True).equals(fitted[name].reset_index(drop=True)):
                return True
    return False


def _advice_on_weights(
    frame: pd.DataFrame, weight_column: str | None, access: RowAccess | None
) -> str | None:
    """What to pass, if the rows of `frame` had unequal weights in the fit."""
    if weight_column is not None and weight_column in frame.columns:
        unequal = column_of(frame, weight_column, "exog").nunique() > 1
        return f"weights={weight_column!r}" if unequal else None
    if access is None or not access.in_memory():
        return None
    sample = access.sample()
    if np.ptp(sample.weights()) > 0 and _holds_fitted_rows(frame, sample):
        return "the same weights as weights="
    return None


def warn_of_unused_weights(
    frame: pd.DataFrame, weight_column: str | None, access: RowAccess | None
) -> None:
    """Warn that the rows of `exog` count equally, though the fit weighted them."""
    advice = _advice_on_weights(frame, weight_column, access)
    if advice is not None:
        warn(
            "The model was fitted with weights, but this average counts the rows of exog equally. "
            f"For the population that they stand for, pass {advice}. To keep this average without "
            "the warning, pass weights=np.ones(len(exog)).",
            SpecificationWarning,
        )


def warn_of_alike_populations(
    quantities: Quantities, quantity: Quantity, populations: Populations, weights: Any, start: Any
) -> None:
    """Warn if a population and its reference differ only in columns that are not read."""
    population, reference = populations.sides
    labels = population.frame.index
    paired = reference.frame
    if len(paired) == len(labels) and paired.index.is_unique and paired.index.isin(labels).all():
        paired = paired.loc[labels]
    read = {*model_columns(quantities, quantity), *population.levels, *column_names(weights, start)}
    ComparedColumns(population.frame, paired, read, quantities.time_names).warn_if_alike()
