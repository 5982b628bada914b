"""The rows of a log hazard's design, in the parameters that a fit reports."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smsurv._table import Table
from smsurv._types import Floats
from smsurv.design._design import Design
from smsurv.formula._exposures import Exposures
from smsurv.prediction._new_rows import NewRows, check_times
from smsurv.prediction._quantity import Request
from smsurv.results._exposed import reads_exposures
from smsurv.results._predicting import Predicting


def raw_columns(design: Design, table: Table, times: Floats, random: bool = False) -> Floats:
    """The raw columns of each row at each of its times. Those of an M-spline are zero.

    Parameters
    ----------
    design : Design
    table : Table
    times : ndarray of shape (rows, T)
    random : bool
        Whether the columns of ``re()`` are filled in, or zero.

    Returns
    -------
    ndarray of shape (rows * T, raw)
    """
    rows = design.rows(table, random)
    owners = np.repeat(np.arange(len(table)), times.shape[1])
    with np.errstate(divide="ignore", invalid="ignore"):
        functions = design.time.values(times.ravel(), rows.covariates, owners)
        functions = np.pad(functions, ((0, 0), (0, max(rows.depth - functions.shape[1], 0))))
        return rows.expand(functions, owners)


class Designing(Predicting):
    """The prediction matrix of a results class."""

    @reads_exposures("exog")
    def get_design(
        self,
        exog: Any = None,
        times: Any = None,
        frailty: str = "zero",
        cause: Any = None,
        process: str | None = None,
        transition: str | None = None,
        *,
        exposures: Exposures | None = None,
    ) -> pd.DataFrame:
        """The prediction matrix X, such that ``X @ params`` plus any offset is the log hazard.

        That is the hazard that the formula models: an excess hazard, a mortality ratio or an
        intensity. Under a step baseline it is the log of the hazard relative to the baseline, and
        needs no times. An ``mspline`` baseline is not linear on this scale, and is refused.

        Parameters
        ----------
        exog, times, cause, process, transition
            As in `get_prediction`.
        frailty : {"zero", "group"}
            Whether the columns of ``re()`` are zero, or mark each row's group. The effects of
            ``frailty()`` are not parameters, so they have no columns.
        exposures : Exposures, optional
            As in `get_prediction`.

        Returns
        -------
        DataFrame
            With a column for each of `params`; those of other hazards and of variances are zero.
            The rows run over those of `exog` and, within one, over `times`. They have the labels
            of `exog` and, if `times` is given, the time as a second level.
        """
        if frailty == "marginal":
            raise ValueError("A marginal hazard is not linear in the parameters: it has no design.")
        quantities = self._engine.quantities
        request = Request(quantities.modelled_rate, frailty, cause, process, transition)
        quantities.check(request)
        quantity = replace(quantities.linear_predictor(request), columns=(), within=())
        (key,) = quantity.hazards
        hazard = quantities.hazards[key]
        if hazard.design.mspline is not None:
            raise ValueError(
                "An mspline() baseline is linear in the hazard and not in its logarithm, so the "
                "model has no prediction matrix. Fit s(t) in its place."
            )
        rows = NewRows.read(quantities, quantity, exog, times)
        check_times(quantities, quantity, rows.table, None, rows.times)
        table = quantities.design_rows(rows.table)
        raw = raw_columns(hazard.design, table, rows.times, quantity.random)
        matrix = raw @ self._record.design[hazard.columns]

        index = rows.frame.index
        if times is not None:
            labels = index.to_flat_index().repeat(rows.times.shape[1])
            index = pd.MultiIndex.from_arrays([labels, rows.times.ravel()], names=[index.name, "t"])
        return pd.DataFrame(matrix, index, list(self._record.names))
