"""The prediction methods of a results object."""

from functools import partial
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import check_choice, warn
from smsurv._types import Floats
from smsurv.prediction._contrasts import DIFFERENCE, compare_rows, contrasts_of
from smsurv.prediction._engine import Evaluation, PredictionEngine
from smsurv.prediction._new_rows import NewRows, check_times
from smsurv.prediction._quantiles import quantiles
from smsurv.prediction._quantity import Quantity, Request
from smsurv.prediction._results import PredictionResults
from smsurv.results._averages import fitted_populations, given_populations, standardize
from smsurv.results._record import FitRecord
from smsurv.results._rows import RowAccess


class _Unstated(str):
    """A default that reads and compares as its text, but shows that the user did not choose it."""


UNSTATED_FRAILTY: str = _Unstated("zero")


class Predicting:
    """Predictions, for a results class with an `_engine`, a `_record` and perhaps the `_rows`."""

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

    def _quantity(
        self,
        which: str | None,
        frailty: str = "zero",
        cause: Any = None,
        process: str | None = None,
        transition: str | None = None,
        onset: Any = None,
    ) -> Quantity:
        quantities = self._engine.quantities
        if which is None:
            which = quantities.default
        return quantities.quantity(Request(which, frailty, cause, process, transition, onset))

    def _with_frailty(self, label: str, frailty: str) -> str:
        """A label that says whose prediction it is, if the model has frailties or ``re()``."""
        if self._record.variances is None:
            return label
        return f"{label}, frailty='{frailty}'"

    def _warn_of_unstated_frailty(self, frailty: str) -> None:
        """Warn that an average at the default frailty is not the population's."""
        variances = self._record.variances
        if not isinstance(frailty, _Unstated) or variances is None:
            return
        # With no variance everyone has a frailty of one, and the two averages are the same.
        if (variances.table["variance"] == 0).all():
            return
        if self._engine.quantities.has_random:
            advice = "frailty='group' to give each row its group's effect"
        else:
            advice = "frailty='marginal' to average over the frailty too"
        warn(
            "This average is not the population's curve: by default it gives everyone a frailty "
            f"of one, and random effects of zero. Pass {advice}, or frailty='zero' to keep this "
            "curve without the warning.",
            SpecificationWarning,
        )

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
        onset: Any = None,
    ) -> Floats:
        """The estimates of `get_prediction`, without their uncertainty.

        Parameters
        ----------
        exog, times, which, start, frailty, cause, process, transition, onset
            As in `get_prediction`.

        Returns
        -------
        ndarray
            Over the rows of `exog` and, within a row, over `times`.
        """
        quantity = self._quantity(which, frailty, cause, process, transition, onset)
        _, evaluation = self._for_rows(quantity, exog, times, start)
        values = self._engine.values(evaluation)
        return np.exp(-values) if quantity.gives_cumhaz else values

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
        onset: Any = None,
    ) -> PredictionResults:
        """Predict for new rows, with intervals.

        Parameters
        ----------
        exog : DataFrame or dict
            The covariates, and nothing else need be there. May be left out if there are none.
        times : array_like, optional
            The times, for every row. Without them, `exog` holds one time per row, in a column
            named ``t`` or like the response's time.
        which : str, optional
            The quantity: by default ``"hazard"``, or the nearest thing to it that the model has.
            Each model's class lists its own.
        start : float, optional
            Condition on being event-free at this time; integrals run from it. By default 0,
            also after late entry.
        frailty : {"zero", "marginal", "group"}
            A frailty of one and random effects of zero; the average over the frailty's
            distribution; or the predicted effect of the row's group. The label of the result says
            which.
        cause, process, transition : optional
            Which hazard is meant, in a model that has several.
        n_sim : int, optional
            Take the limits from this many draws of the coefficients, not the delta method.
        seed : int or Generator, optional
            For those draws.
        onset : float, optional
            In an illness-death model, the time at which the illness began.

        Returns
        -------
        PredictionResults
        """
        quantity = self._quantity(which, frailty, cause, process, transition, onset)
        rows, evaluation = self._for_rows(quantity, exog, times, start)
        estimates = self._engine.estimates(evaluation, quantity.link, quantity, rows.times.shape[1])
        return PredictionResults(
            rows.inputs(),
            estimates,
            self._with_frailty(quantity.label, frailty),
            rows.time,
            n_sim,
            seed,
            self._time_label,
            quantity.null_value,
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
        onset: Any = None,
    ) -> PredictionResults:
        """Compare the rows of `exog` with those of `reference`.

        Parameters
        ----------
        exog : DataFrame or dict
            The covariates of the rows to compare.
        reference : DataFrame or dict
            One row, or one for each row of `exog`. Two frames with the same labels are paired by
            label, and two that share none by position; other indexes are refused.
        which : str
            ``"hazard_ratio"``, or any quantity of the model followed by ``_difference``, such as
            ``"survival_difference"`` and ``"rmst_difference"``. A ratio's interval is built on
            the log scale, and a difference's is symmetric.
        times, start, frailty, cause, process, transition, n_sim, seed, onset
            As in `get_prediction`.

        Returns
        -------
        PredictionResults
        """
        quantities = self._engine.quantities
        contrasts = contrasts_of(quantities.choices())
        check_choice("For this model, which", which, contrasts)
        compared, comparison = contrasts[which]
        if compared is None:
            request = Request(quantities.modelled_rate, frailty, cause, process, transition, onset)
            quantities.check(request)
            quantity = quantities.ratio(request)
        else:
            quantity = self._quantity(compared, frailty, cause, process, transition, onset)
        rows, estimates = compare_rows(
            self._engine, quantity, comparison, exog, reference, times, start
        )
        return PredictionResults(
            rows.inputs(),
            estimates,
            self._with_frailty(f"{quantity.label} {comparison.name}", frailty),
            rows.time,
            n_sim,
            seed,
            self._time_label,
            comparison.null_value,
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
        frailty: str = UNSTATED_FRAILTY,
        cause: Any = None,
        process: str | None = None,
        transition: str | None = None,
        n_sim: int | None = None,
        seed: Any = None,
        onset: Any = None,
    ) -> PredictionResults:
        """Average a prediction over a population.

        A hazard is that of the population still at risk, so it weights each row by its survival.
        The covariates count as fixed in the standard errors.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The population: by default the fitted rows or, where the model knows its subjects, each
            subject's first row.
        times : array_like
            The times at which to average.
        which : str, optional
            Any quantity of the model; by default ``"survival"``, where it has one.
        by : str or list of str, optional
            One average for each level of these columns, in sorted order.
        weights : str or array_like, optional
            One per row, such as `smsurv.icss_weights`; they are scaled within each level of `by`.
            A Series is aligned by label. By default equal, or for the fitted rows the model's own.
            A subject has the weight and the level of its first row.
        reference : DataFrame or dict, optional
            A second population, whose average is subtracted. `by` and `weights` apply to both.
            Without `exog`, a copy of the fitted data is also cut to each subject's first row.
        start : float, optional
            Each row's prediction is conditional on being event-free then, and keeps its weight.
            So the rows stand for the population at `start`: the result is not the average survival
            from 0 divided by its value at `start`.
        frailty : {"zero", "marginal", "group"}
            As in `get_prediction`. The population's curve is ``"marginal"``, or ``"group"`` under
            ``re()``. If the model has such terms and this is left out, it warns.
        cause, process, transition, n_sim, seed, onset
            As in `get_prediction`.

        Returns
        -------
        PredictionResults
        """
        if times is None:
            raise ValueError("Say at which times to average: pass times=.")
        if which is None:
            which = self._engine.quantities.default_average
        quantity = self._quantity(which, frailty, cause, process, transition, onset)
        if exog is None:
            access = self._fitted_rows("get_standardized without exog")
            populations = fitted_populations(access, reference, by, weights)
        else:
            populations = given_populations(exog, reference, by, weights)
        inputs, estimates = standardize(self._engine, quantity, populations, times, start)
        self._warn_of_unstated_frailty(frailty)
        label = f"standardized {quantity.label}"
        null_value = quantity.null_value
        if reference is not None:
            label = f"{label} {DIFFERENCE.name}"
            null_value = DIFFERENCE.null_value
        label = self._with_frailty(label, frailty)
        return PredictionResults(
            inputs, estimates, label, "t", n_sim, seed, self._time_label, null_value
        )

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
        onset: Any = None,
    ) -> PredictionResults:
        """The time by which a share `q` has had the event: by default, the median.

        It is a time on the model's own axis, also with `start`. A share that is never reached
        gives infinity, and a warning. With `cause`, the share is that cause's cumulative incidence.

        Under a smooth baseline the interval is built on the log scale. Under a step baseline it
        runs between the times at which the curve's two pointwise limits first reach `q`, and a
        limit that never does gives infinity.

        Parameters
        ----------
        exog : DataFrame or dict
            The covariates.
        q : float or array_like
            Between 0 and 1. The output runs over the rows and, within a row, over `q`.
        start, frailty, cause, process, transition, n_sim, seed, onset
            As in `get_prediction`.

        Returns
        -------
        PredictionResults
        """
        which = self._engine.quantities.distribution(cause)
        quantity = self._quantity(which, frailty, cause, process, transition, onset)
        inputs, estimates = quantiles(self._engine, quantity, exog, q, start)
        label = self._with_frailty("time to event", frailty)
        return PredictionResults(inputs, estimates, label, None, n_sim, seed)
