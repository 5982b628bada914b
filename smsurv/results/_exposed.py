"""The argument ``exposures`` of the methods that predict.

Results hold no history of exposure in their designs. A method that needs some runs on a copy of
the results whose designs hold them, so the code below it knows nothing of exposures.
"""

import copy
import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, Protocol, TypeVar, cast

import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import warn
from smsurv._table import as_frame, column_of, is_missing, normalized
from smsurv.formula._exposures import (
    ExposureRecords,
    has_rounded_ids,
    read_exposures,
    warn_of_misspelt_ids,
    warn_of_rounded_ids,
)
from smsurv.prediction._engine import PredictionEngine
from smsurv.results._rows import RowAccess


class _Results(Protocol):
    _engine: PredictionEngine

    def _fitted_rows(self, name: str) -> RowAccess:
        """The fitted rows, which the method `name` needs."""


Results = TypeVar("Results", bound=_Results)
Method = TypeVar("Method", bound=Callable[..., Any])


def _with_records(results: Results, records: ExposureRecords | None) -> Results:
    exposed = copy.copy(results)
    exposed._engine = results._engine.with_exposures(records)
    return exposed


def with_fitted_exposures(results: Results, need: str) -> Results:
    """The results with the histories of the fit, if they lack any. `need` names who asks."""
    if all(total.records is not None for total in results._engine.lagged_sums):
        return results
    return _with_records(results, results._fitted_rows(need).exposures())


def _warn_of_unmatched_ids(records: ExposureRecords, frames: Mapping[str, pd.DataFrame]) -> None:
    """Warn if rows seem to miss their records. A frame that lacks its ids is refused later."""
    ids = {}
    for name, frame in frames.items():
        if records.id in frame.columns:
            column = normalized(column_of(frame, records.id, name))
            ids[name] = column[~is_missing(column)]
            if has_rounded_ids(column):
                warn_of_rounded_ids(records.id, name)
    if not ids or not records.places:
        return
    where = " or ".join(ids)
    if any(map(records.lists_any, ids.values())):
        warn_of_misspelt_ids(records.misspelt_ids(*ids.values()), where)
        return
    mismatch = records.describe_mismatch(next(iter(ids.values())), where)
    warn(
        f"{mismatch} So every row counts as unexposed. If that is not meant, write the ids alike.",
        SpecificationWarning,
    )


def reads_exposures(*row_arguments: str, fitted: bool = False) -> Callable[[Method], Method]:
    """Make a method of the results run under the histories in its keyword ``exposures``.

    Parameters
    ----------
    *row_arguments : str
        The names of the method's arguments that hold rows, and so ids.
    fitted : bool
        Whether the method takes the fitted rows if the first of those is not given. Their
        histories are then those of the fit, unless others are passed.

    Returns
    -------
    callable
        The decorator.
    """

    def decorate(method: Method) -> Method:
        signature = inspect.signature(method)

        @wraps(method)
        def exposed(results: _Results, *args: Any, **kwargs: Any) -> Any:
            records = read_exposures(kwargs.get("exposures"))
            if not results._engine.lagged_sums:
                if records is not None:
                    raise ValueError(
                        "The model has no cumulative() term, so it reads no exposures=. Leave "
                        "them out."
                    )
                return method(results, *args, **kwargs)
            arguments = signature.bind(results, *args, **kwargs).arguments
            rows = {name: arguments.get(name) for name in row_arguments}
            on_fitted_rows = fitted and next(iter(rows.values()), None) is None
            need = f"{method.__name__} without new rows"
            if records is None:
                results = with_fitted_exposures(results, need) if on_fitted_rows else results
                return method(results, *args, **kwargs)
            frames = {
                name: as_frame(given, name) for name, given in rows.items() if given is not None
            }
            if on_fitted_rows:
                frames["the fitted data"] = results._fitted_rows(need).sample().kept()
            results = _with_records(results, records)
            _warn_of_unmatched_ids(records, frames)
            return method(results, *args, **kwargs)

        return cast(Method, exposed)

    return decorate
