"""What a saved model holds, and how results are made from it again."""

from dataclasses import replace
from typing import Any

import numpy as np

from smsurv._saved import MODELS
from smsurv.prediction._engine import PredictionEngine
from smsurv.results._record import FitRecord
from smsurv.storage import _container
from smsurv.storage._codec import Decoder, Encoder

# What a document can raise that is well formed, but is no model.
_INVALID = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)


def _model_tag(model: Any) -> str:
    for tag, kind in MODELS.items():
        if type(model) is kind:
            return tag
    raise ValueError(
        f"A {type(model).__name__} cannot be saved, as its class has no name in the format: it "
        "would load as another model. Pickle the results instead."
    )


def _record_without_groups(record: FitRecord) -> FitRecord:
    """The coefficients of ``re()`` stay, as the covariance involves them, but are numbered."""
    names = list(record.names)
    for term in record.terms:
        if term.kind == "random":
            names[term.columns] = [f"{term.label}[#{j}]" for j in range(len(names[term.columns]))]
    variances = record.variances and replace(record.variances, effects=None)
    return replace(record, names=names, variances=variances)


def save_results(
    path: Any, model: Any, record: FitRecord, engine: PredictionEngine, include_groups: bool
) -> None:
    """Write the parts of some results that hold no rows."""
    quantities = engine.quantities
    if not include_groups:
        record = _record_without_groups(record)
        quantities = quantities.without_groups()
    parts = {
        "model": _model_tag(model),
        "record": record,
        "family": quantities,
        "coefficients": engine.coefficients,
    }
    encode = Encoder()
    try:
        document = {key: encode(part) for key, part in parts.items()}
    except ValueError as error:
        raise ValueError(
            f"This model cannot be saved: {error}. Compute that term in a column of the data, and "
            "refit."
        ) from None
    _container.write(path, document, b"".join(encode.arrays))


def _check_sizes(record: FitRecord, engine: PredictionEngine) -> None:
    size = len(record.names)
    raw = engine.coefficients.raw
    hazards = engine.quantities.hazards.values()
    consistent = [
        record.params.shape == (size,) and len(record.covariance) == size,
        all(0 <= term.columns.start <= term.columns.stop <= size for term in record.terms),
        raw.ndim == 1 and record.design.shape[1] == size,
        all(hazard.design.size == len(raw[hazard.columns]) for hazard in hazards),
    ]
    if not all(consistent):
        raise ValueError("its parts differ in size")


def load_results(path: Any) -> Any:
    """The results that a file holds, of the class that its model gives."""
    document, arrays = _container.read(path)
    try:
        decode = Decoder(arrays)
        parts = {key: decode(part) for key, part in document.items()}
        record = parts["record"]
        engine = PredictionEngine(parts["family"], parts["coefficients"])
        _check_sizes(record, engine)
        results = MODELS[parts["model"]]._restored(record, engine)
        # A summary reads nearly every field, and so shows any that is of the wrong kind.
        with np.errstate(all="ignore"):
            results.summary().as_text()
    except _INVALID as error:
        reason = error if type(error) is ValueError else f"{type(error).__name__}: {error}"
        raise ValueError(
            f"{str(path)!r} is refused, as it is not a valid saved model: {reason}."
        ) from error
    return results
