"""The steps that the methods of a results object share: reading a request, and its rows."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from smsurv._labels import Phrase
from smsurv._table import as_frame
from smsurv._types import Floats
from smsurv.prediction._engine import Evaluation, PredictionEngine
from smsurv.prediction._far_rows import warn_of_far_rows
from smsurv.prediction._new_rows import NewRows, check_times, needed_columns
from smsurv.prediction._path_rows import PathColumns
from smsurv.prediction._paths import sized_for_paths
from smsurv.prediction._quantity import Quantity, Request
from smsurv.prediction._unread import model_columns, warn_of_exit_times, warn_of_unused_column
from smsurv.results._record import FitRecord
from smsurv.results._risk_counts import FittedCounter
from smsurv.results._rows import RowAccess


class PredictionSteps:
    """The base of a results class with an `_engine`, a `_record` and perhaps the `_rows`."""

    _engine: PredictionEngine
    _record: FitRecord
    _rows: RowAccess | None

    def _fitted_rows(self, name: str) -> RowAccess:
        if self._rows is None:
            raise ValueError(
                f"{name} needs the fitted rows, which these results do not hold after "
                "remove_data() or load(). Ask for it before, or fit the model again."
            )
        return self._rows

    def _which(self, which: str | None) -> str:
        """The name of the quantity asked for, or else of the model's default."""
        return self._engine.quantities.default if which is None else which

    def _quantity(self, which: str | None, **arguments: Any) -> Quantity:
        """The quantity for some of the fields of a `Request`."""
        return self._engine.quantities.quantity(Request(self._which(which), **arguments))

    def _with_frailty(self, label: str, frailty: str) -> str:
        """A label that says whose prediction it is, if the model has frailties or ``re()``."""
        if self._record.variances is None:
            return label
        return Phrase(f"{label}, frailty='{frailty}'", label)

    @property
    def _time_label(self) -> str:
        """The user's own name for the time axis."""
        name = self._engine.quantities.time_names[-1]
        return "time" if name == "stop" else name

    def _covariates(self, quantity: Quantity) -> list[str]:
        """The columns that a quantity reads, but for the ids by which it finds any exposures."""
        ids = {total.expression.column for total in self._engine.lagged_sums}
        needed = needed_columns(self._engine.quantities, quantity)
        return [name for name in needed if name not in ids]

    def _counter(self, quantity: Quantity, compared: list[pd.DataFrame]) -> FittedCounter:
        """What counts those at risk, in the groups that some new rows stand for."""
        covariates = self._covariates(quantity) if compared else []
        # The user's frames may change before the plot is drawn.
        copies = [frame.copy(deep=False) for frame in compared]
        return FittedCounter(self._fitted_rows, quantity, copies, covariates, of_new_rows=True)

    def _path_columns(self, id: str | None, groups: str | None) -> PathColumns | None:
        """The columns that make paths of the rows, if the user named one of ids."""
        if id is None and groups is None:
            return None
        subject = groups if id is None else id
        if not isinstance(subject, str) or not (id is None or groups is None):
            raise ValueError("Pass either id= or groups=, with the name of the column of ids.")
        stop_names = ["stop", *self._engine.quantities.time_names]
        bounds = [("start", name) for name in stop_names]
        outcome = self._record.description.outcome
        if outcome is not None and {"start", "stop"} <= set(outcome.arguments):
            start = outcome.arguments["start"].column
            stop = outcome.arguments["stop"].column
            if start is not None and stop is not None:
                bounds.insert(0, (start, stop))
        return PathColumns(subject, bounds)

    def _warn_of_unused_columns(
        self, quantity: Quantity, exog: Any, start: Any, onset: Any, path: PathColumns | None = None
    ) -> None:
        """Warn of a column named ``start`` or ``onset``, where that argument was not passed."""
        if exog is None or path is not None:
            return
        frame = as_frame(exog, "exog")
        response = self._record.description.response_names
        known = response | model_columns(self._engine.quantities, quantity)
        # Rows of the data may keep their (start, stop] beside a response on another clock.
        are_data_rows = {"stop", *response} <= set(frame.columns)
        if start is None and quantity.depth > 0 and "start" not in known and not are_data_rows:
            warn_of_unused_column("start", frame)
        if onset is None and quantity.after_onset and "onset" not in known:
            warn_of_unused_column("onset", frame)

    def _warn_of_exit_times(self, quantity: Quantity, exog: Any, times: Any) -> None:
        """Warn if rows of the data are predicted at their exits, and not at a default time."""
        if exog is not None and times is None:
            response = self._record.description.response_names
            warn_of_exit_times(self._engine.quantities, quantity, as_frame(exog, "exog"), response)

    def _for_rows(
        self, quantity: Quantity, exog: Any, times: Any, start: Any, path: PathColumns | None
    ) -> tuple[NewRows, Evaluation]:
        engine = self._engine
        quantities = engine.quantities
        if path is None:
            rows = NewRows.read(quantities, quantity, exog, times, start=start)
        else:
            rows = path.rows(quantities, quantity, exog, times, start)
        self._warn_of_exit_times(quantity, exog, times)
        origin = check_times(quantities, quantity, rows.table, rows.start, rows.times)
        warn_of_far_rows(quantities, quantity, rows.table, origin, rows.times)
        quantity = sized_for_paths(quantity, rows.table)
        return rows, partial(engine.rows, quantity, rows.table, origin, rows.times)

    def _values(
        self, quantity: Quantity, exog: Any, times: Any, start: Any, path: PathColumns | None = None
    ) -> Floats:
        _, evaluation = self._for_rows(quantity, exog, times, start, path)
        values = self._engine.values(evaluation)
        return np.exp(-values) if quantity.gives_cumhaz else values
