"""What a saved model holds, and how results are made from it again."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from smsurv._messages import listing, warn
from smsurv._saved import MODELS
from smsurv._table import read_times
from smsurv._types import Floats
from smsurv.prediction._engine import PredictionEngine
from smsurv.results._anonymity import without_groups
from smsurv.results._record import FitRecord
from smsurv.smooth._thin_plate import ThinPlate
from smsurv.storage import _container
from smsurv.storage._codec import Decoder, Encoder

# What a document can raise that is well formed, but is no model.
_INVALID = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)

Arguments = ParamSpec("Arguments")


def warning_of_positional_groups(save: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Make the method `save` warn of a second positional argument, which it could not see."""

    @wraps(save)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        # The first two are the results and the path.
        if len(args) > 2:
            warn(
                "The second argument of save is include_groups, which writes the labels of the "
                "groups to the file, and not remove_data as in statsmodels. Name the one that you "
                "mean: include_groups= or remove_data=.",
                ValueWarning,
            )
        save(*args, **kwargs)

    return checked


def read_kept_times(times: Any) -> Floats | None:
    """The argument ``times`` of ``save``, sorted and without repeats."""
    if times is None:
        return None
    grid = read_times(times)
    wrong = ~(np.isfinite(grid) & (grid >= 0))
    if wrong.any():
        raise ValueError(f"times must be finite and not negative, but hold {listing(grid[wrong])}.")
    return np.unique(grid)


def _model_tag(model: Any) -> str:
    for tag, kind in MODELS.items():
        if type(model) is kind:
            return tag
    raise ValueError(
        f"A {type(model).__name__} cannot be saved, as its class has no name in the format: it "
        "would load as another model. Pickle the results instead."
    )


def _warn_of_coordinates(engine: PredictionEngine) -> None:
    """Warn of each thin plate, whose knots are points of the data."""
    points = {}
    for hazard in engine.quantities.hazards.values():
        for label, smooth in hazard.design.smooths.items():
            basis = smooth.margins[0].spline
            if isinstance(basis, ThinPlate):
                points[label] = len(basis.knots)
    for label, number in points.items():
        warn(
            f"The file holds the coordinates of {number:,} points of the data, for {label}, which "
            "can disclose patients' homes. Guard it as you do the data, unless the points are "
            "those of whole areas or were rounded before the fit.",
            UserWarning,
        )


def save_results(
    path: Any,
    model: Any,
    record: FitRecord,
    engine: PredictionEngine,
    include_groups: bool,
    times: Floats | None,
) -> None:
    """Write the parts of some results that hold no rows. The engine must be settled."""
    tag = _model_tag(model)
    engine = replace(engine, quantities=engine.quantities.for_saving(times))
    if not include_groups:
        record, engine = without_groups(record, engine)
    parts = {
        "model": tag,
        "record": record,
        "family": engine.quantities,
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
    _warn_of_coordinates(engine)
    _container.write(path, document, b"".join(encode.arrays))


def _check_sizes(record: FitRecord, engine: PredictionEngine) -> None:
    size = len(record.names)
    raw = engine.coefficients.raw
    raw_refits = engine.coefficients.refits
    hazards = engine.quantities.hazards.values()
    consistent = [
        record.params.shape == (size,) and len(record.covariance) == size,
        all(0 <= term.columns.start <= term.columns.stop <= size for term in record.terms),
        record.refits is None or record.refits.shape[1:] == (size,),
        raw_refits is None or raw_refits.shape[1:] == raw.shape,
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
