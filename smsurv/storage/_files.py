"""Saving and loading results."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smsurv._saved import MODELS
from smsurv.design._design import Design, RandomGroup
from smsurv.models.cox._resampled import ResampledResults
from smsurv.prediction._engine import PredictionEngine
from smsurv.prediction._one_hazard import FittedFrailty
from smsurv.prediction._quantity import Quantities
from smsurv.results._record import FitRecord
from smsurv.results._results import SurvivalResults
from smsurv.storage import _container
from smsurv.storage._codec import Decoder, Encoder


def _design_without_groups(design: Design) -> Design:
    parts = [
        replace(part, levels=pd.Index(np.full(part.width, np.nan)))
        if isinstance(part, RandomGroup)
        else part
        for part in design.parts
    ]
    return replace(design, parts=parts)


def _family_without_groups(quantities: Any) -> Quantities:
    changes: dict[str, Any] = {
        "hazards": {
            key: replace(own, design=_design_without_groups(own.design))
            for key, own in quantities.hazards.items()
        }
    }
    if isinstance(getattr(quantities, "frailty", None), FittedFrailty):
        changes["frailty"] = replace(quantities.frailty, effects=None)
    if getattr(quantities, "frailties", None):
        changes["frailties"] = [replace(own, effects=None) for own in quantities.frailties]
    if getattr(quantities, "effects", None):
        changes["effects"] = replace(quantities.effects, means=None)
    return replace(quantities, **changes)


def _record_without_groups(record: FitRecord) -> FitRecord:
    """The coefficients of ``re()`` stay, as the covariance involves them, but are numbered."""
    names = list(record.names)
    for term in record.terms:
        if term.kind == "random":
            names[term.columns] = [f"{term.label}[#{j}]" for j in range(len(names[term.columns]))]
    variances = record.variances and replace(record.variances, effects=None)
    return replace(record, names=names, variances=variances)


def save(results: SurvivalResults, path: Any, include_groups: bool) -> None:
    record, engine = results._settled(), results._engine.settled()
    quantities, encode = engine.quantities, Encoder()
    if not include_groups:
        record, quantities = _record_without_groups(record), _family_without_groups(quantities)
    name = next(name for name, kind in MODELS.items() if isinstance(results.model, kind))
    parts = {
        "model": name,
        "record": record,
        "family": quantities,
        "coefficients": engine.coefficients,
    }
    try:
        document = {key: encode(part) for key, part in parts.items()}
    except ValueError as error:
        raise ValueError(
            f"This model cannot be saved: {error}. Compute that term in a column of the data, and "
            "refit."
        ) from None
    _container.write(path, document, b"".join(encode.arrays))


def _check_sizes(record: FitRecord, engine: PredictionEngine) -> None:
    size, raw = len(record.names), engine.coefficients.raw
    fits = [
        record.params.shape == (size,) and len(record.covariance) == size,
        all(0 <= term.columns.start <= term.columns.stop <= size for term in record.terms),
        raw.ndim == 1 and record.design.shape[1] == size,
        *(own.design.size == len(raw[own.columns]) for own in engine.quantities.hazards.values()),
    ]
    if not all(fits):
        raise ValueError("its parts differ in size")


def load(path: Any) -> SurvivalResults:
    """Read a model written by `SurvivalResults.save`.

    Nothing in the file is run as it is read, and its formula must keep to an allowlist.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    SurvivalResults
        With its estimates, tests, summary and predictions, and no rows.

    Raises
    ------
    ValueError
        If the file is truncated, altered, too large or from a newer release.
    """
    document, arrays = _container.read(path)
    try:
        decode = Decoder(arrays)
        parts = {key: decode(part) for key, part in document.items()}
        kind, record = MODELS[parts["model"]], parts["record"]
        engine = PredictionEngine(parts["family"], parts["coefficients"])
        _check_sizes(record, engine)
        model = kind._shell(
            record.description.formulas["Formula"], list(record.names), record.description.response
        )
        if not engine.quantities.hazards:
            results: SurvivalResults = ResampledResults(model, record)
        else:
            results = kind._results_class(model, record, engine, None)
        with np.errstate(all="ignore"):
            results.summary().as_text()
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        reason = error if type(error) is ValueError else f"{type(error).__name__}: {error}"
        raise ValueError(
            f"{str(path)!r} is refused, as it is not a valid saved model: {reason}."
        ) from error
    return results


# The results' own methods lie in a lower layer, and are handed these.
SurvivalResults._storage = save, load
