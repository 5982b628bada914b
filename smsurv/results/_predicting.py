"""The prediction methods of a results object."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from smsurv._messages import check_choice, count
from smsurv._table import as_frame
from smsurv._types import Floats
from smsurv.prediction._dual import Dual
from smsurv.prediction._engine import Evaluation, PredictionEngine
from smsurv.prediction._new_rows import NewRows, check_times
from smsurv.prediction._quantiles import quantiles
from smsurv.prediction._quantity import Quantity, Request
from smsurv.prediction._results import PredictionResults
from smsurv.results._averages import Population, standardize
from smsurv.results._rows import RowAccess


def _contrasts(choices: Any) -> dict[str, str | None]:
    """The contrasts of a model, and the quantity that each compares; None for its hazard."""
    ratios = {f"{name}_ratio": name for name in ("intensity", "mean") if name in choices}
    return {"hazard_ratio": None, **ratios, **{f"{name}_difference": name for name in choices}}


class Predicting:
    """Predictions, for a results class that has a `_engine` and perhaps the fitted `_rows`."""

    _engine: PredictionEngine
    _rows: RowAccess | None

    def _fitted_rows(self, name: str) -> RowAccess:
        if self._rows is None:
            raise ValueError(
                f"{name} needs the fitted rows, which these results do not hold after "
                "remove_data() or load(). Ask for it before, or fit the model again."
            )
        return self._rows

    def _quantity(self, which: str | None, *others: Any) -> Quantity:
        quantities = self._engine.quantities
        return quantities.quantity(Request(quantities.default if which is None else which, *others))

    @property
    def _time_label(self) -> str:
        """The user's own name for the time axis."""
        name = self._engine.quantities.time_names[-1]
        return "time" if name == "stop" else name

    def _for_rows(
        self, quantity: Quantity, exog: Any, times: Any, start: float | None
    ) -> tuple[NewRows, Evaluation]:
        engine = self._engine
        rows = NewRows.read(engine.quantities, quantity, exog, times)
        origin = check_times(engine.quantities, quantity, rows.table, start, rows.times)
        return rows, partial(engine.rows, quantity, rows.table, origin, rows.times)

    def predict(
        self,
        exog: Any = None,
        times: Any = None,
        which: str | None = None,
        start: float | None = None,
        frailty: str = "zero",
        cause: Any = None,
        process: str | None = None,
        transition: str | None = None,
    ) -> Floats:
        """The estimates of `get_prediction`, without their uncertainty.

        Returns
        -------
        ndarray
            Over the rows of `exog` and, within a row, over `times`.
        """
        quantity = self._quantity(which, frailty, cause, process, transition)
        values = self._engine.values(self._for_rows(quantity, exog, times, start)[1])
        return np.exp(-values) if quantity.link == "cumhaz" else values

    def get_prediction(
        self,
        exog: Any = None,
        times: Any = None,
        which: str | None = None,
        start: float | None = None,
        frailty: str = "zero",
        cause: Any = None,
        process: str | None = None,
        transition: str | None = None,
        n_sim: int | None = None,
        seed: Any = None,
    ) -> PredictionResults:
        """Predict for new rows, with intervals.

        Parameters
        ----------
        exog : DataFrame or dict
            The covariates, and nothing else need be there. May be left out if there are none.
        times : array_like, optional
            The times, for every row. Without them, `exog` holds one time a row, in a column
            named ``t`` or like the response's time.
        which : str, optional
            The quantity: by default ``"hazard"``, or the nearest thing to it that the model has.
            Each model's class lists its own.
        start : float, optional
            Condition on being event-free at this time; integrals run from it. By default 0,
            also after late entry.
        frailty : {"zero", "marginal", "group"}
            A frailty of one and random effects of zero; the average over the frailty's law; or
            the predicted effect of the row's group.
        cause, process, transition : optional
            Which hazard is meant, in a model that has several.
        n_sim : int, optional
            Take the limits from this many draws of the coefficients, not the delta method.
        seed : int or Generator, optional
            For those draws.

        Returns
        -------
        PredictionResults
        """
        quantity = self._quantity(which, frailty, cause, process, transition)
        rows, evaluation = self._for_rows(quantity, exog, times, start)
        found = self._engine.estimates(evaluation, quantity.link, quantity, rows.times.shape[1])
        return PredictionResults(
            rows.inputs(), found, quantity.label, rows.time, n_sim, seed, self._time_label
        )

    def get_contrast(
        self,
        exog: Any,
        reference: Any,
        times: Any = None,
        which: str = "hazard_ratio",
        start: float | None = None,
        frailty: str = "zero",
        cause: Any = None,
        process: str | None = None,
        transition: str | None = None,
        n_sim: int | None = None,
        seed: Any = None,
    ) -> PredictionResults:
        """Compare the rows of `exog` with those of `reference`.

        Parameters
        ----------
        exog : DataFrame or dict
        reference : DataFrame or dict
            One row, or one for each row of `exog`.
        which : str
            ``"hazard_ratio"``, or any quantity of the model followed by ``_difference``, such as
            ``"survival_difference"`` and ``"rmst_difference"``. A ratio's interval is built on
            the log scale, and a difference's is symmetric.
        times, start, frailty, cause, process, transition, n_sim, seed
            As in `get_prediction`.

        Returns
        -------
        PredictionResults
        """
        engine = self._engine
        contrasts = _contrasts(engine.quantities.choices())
        check_choice("For this model, which", which, contrasts)
        request = Request(contrasts[which] or "", frailty, cause, process, transition)
        engine.quantities.check(request)
        quantity = (
            engine.quantities.quantity(request)
            if request.which
            else engine.quantities.ratio(request)
        )
        rows = NewRows.read(engine.quantities, quantity, exog, times)
        origin = check_times(engine.quantities, quantity, rows.table, start, rows.times)
        other = NewRows.read(engine.quantities, quantity, reference, [0], "reference")
        if len(other.table) not in (1, len(rows.table)):
            raise ValueError(
                f"reference must have one row, or one for each of the {count(len(rows.table))} "
                f"of exog; it has {len(other.table):,}."
            )
        if times is None and rows.time in (given := as_frame(reference)).columns:
            if np.any(given[rows.time].to_numpy() != rows.times[:, 0]):
                raise ValueError(f"exog and reference hold different times in {rows.time!r}.")
        against = other.table.take(np.arange(len(rows.table)) % len(other.table))
        if quantity.check is not None:
            quantity.check(against, origin, rows.times)
        for column in quantity.within:
            if np.any(np.asarray(rows.table[column]) != np.asarray(against[column])):
                raise ValueError(
                    f"The strata of {column!r} have free baselines, so no ratio between them."
                )
        ratio = which.endswith("_ratio")

        def evaluation(raw: Floats) -> Iterator[Dual]:
            sides = (
                engine.rows(quantity, t, origin, rows.times, raw) for t in (rows.table, against)
            )
            for first, second in zip(*sides, strict=True):
                first, second = quantity.natural(first), quantity.natural(second)
                yield first / second if ratio else first - second

        link = "log" if ratio else "identity"
        found = engine.estimates(evaluation, link, quantity, rows.times.shape[1])
        label = f"{quantity.label} {'ratio' if ratio else 'difference'}"
        return PredictionResults(
            rows.inputs(), found, label, rows.time, n_sim, seed, self._time_label
        )

    def get_standardized(
        self,
        exog: Any = None,
        times: Any = None,
        which: str | None = None,
        by: Any = None,
        weights: Any = None,
        reference: Any = None,
        start: float | None = None,
        frailty: str = "zero",
        cause: Any = None,
        process: str | None = None,
        transition: str | None = None,
        n_sim: int | None = None,
        seed: Any = None,
    ) -> PredictionResults:
        """Average a prediction over a population.

        A hazard is that of the population still at risk, so it weights each row by its survival.
        The covariates count as fixed in the standard errors.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The population: by default the fitted rows.
        times : array_like
        which : str, optional
            Any quantity of the model; by default ``"survival"``, where it has one.
        by : str or list of str, optional
            One average for each level of these columns, in sorted order.
        weights : str or array_like, optional
            One a row, such as `smsurv.icss_weights`; they are scaled within each level of `by`.
            By default equal, or for the fitted rows the model's own.
        reference : DataFrame or dict, optional
            A second population, whose average is subtracted. `by` and `weights` apply to both.
        start, frailty, cause, process, transition, n_sim, seed
            As in `get_prediction`.

        Returns
        -------
        PredictionResults
        """
        if times is None:
            raise ValueError("Say at which times to average: pass times=.")
        which = self._engine.quantities.default_average if which is None else which
        if str(which).startswith("log_"):
            raise ValueError(f"Average which={which[4:]!r}, and take its logarithm afterwards.")
        quantity = self._quantity(which, frailty, cause, process, transition)
        quantity = replace(
            quantity, hazards=list(dict.fromkeys([*quantity.hazards, *quantity.at_risk_hazards]))
        )
        if exog is None:
            rows = self._fitted_rows("get_standardized without exog")
            populations = [Population.fitted(rows, by, weights)]
        else:
            populations = [Population.read(as_frame(exog, "exog"), "exog", by, weights)]
        if reference is not None:
            frame = as_frame(reference, "reference")
            populations.append(
                Population.read(frame, "reference", by, populations[0].weights_for(frame, weights))
            )
        inputs, found, label = standardize(self._engine, quantity, populations, times, start)
        return PredictionResults(inputs, found, label, "t", n_sim, seed, self._time_label)

    def get_quantile(
        self,
        exog: Any = None,
        q: Any = 0.5,
        start: float | None = None,
        frailty: str = "zero",
        cause: Any = None,
        process: str | None = None,
        transition: str | None = None,
        n_sim: int | None = None,
        seed: Any = None,
    ) -> PredictionResults:
        """The time by which a share `q` has had the event: by default, the median.

        It is a time on the model's own axis, also with `start`. Its interval is built on the log
        scale. A share that is never reached gives infinity, and a warning. With `cause`, the
        share is that cause's cumulative incidence.

        Parameters
        ----------
        exog : DataFrame or dict
        q : float or array_like
            Between 0 and 1. The output runs over the rows and, within a row, over `q`.
        start, frailty, cause, process, transition, n_sim, seed
            As in `get_prediction`.

        Returns
        -------
        PredictionResults
        """
        quantities = self._engine.quantities
        quantity = self._quantity(
            quantities.distribution(cause), frailty, cause, process, transition
        )
        inputs, found = quantiles(self._engine, quantity, exog, q, start)
        return PredictionResults(inputs, found, "time to event", None, n_sim, seed)
