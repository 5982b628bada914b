"""The prediction methods of a results object."""

from typing import Any

from smsurv._table import as_frame
from smsurv._types import Floats
from smsurv.formula._exposures import Exposures
from smsurv.prediction._contrasts import compare_rows, read_contrast
from smsurv.prediction._quantiles import quantiles
from smsurv.prediction._quantity import Request
from smsurv.prediction._results import PredictionResults
from smsurv.results._exposed import reads_exposures
from smsurv.results._prediction_steps import PredictionSteps


class Predicting(PredictionSteps):
    """The predictions of a results class."""

    @reads_exposures("exog")
    def predict(
        self,
        exog: Any = None,
        times: Any = None,
        which: str | None = None,
        start: Any = None,
        frailty: str = "zero",
        cause: Any = None,
        process: str | None = None,
        transition: str | None = None,
        onset: Any = None,
        *,
        id: str | None = None,
        groups: str | None = None,
        initial: Any = None,
        entered: Any = None,
        state: Any = None,
        tail: str | None = None,
        tail_start: Any = None,
        exposures: Exposures | None = None,
    ) -> Floats:
        """The estimates of `get_prediction`, without their uncertainty.

        Parameters
        ----------
        exog, times, which, start, frailty, cause, process, transition, onset, id, groups
            As in `get_prediction`.
        initial, entered, state, tail, tail_start
            Likewise.
        exposures : Exposures, optional
            As in `get_prediction`.

        Returns
        -------
        ndarray
            Over the rows of `exog` and, within a row, over `times`.
        """
        request = Request(
            self._which(which),
            frailty,
            cause,
            process,
            transition,
            onset,
            initial=initial,
            entered=entered,
            state=state,
            tail=tail,
            tail_start=tail_start,
        )
        quantity = self._engine.quantities.quantity(request)
        path = self._path_columns(id, groups)
        values = self._values(quantity, exog, times, start, path)
        self._warn_of_unused_columns(quantity, exog, start, onset, path)
        return values

    @reads_exposures("exog")
    def get_prediction(
        self,
        exog: Any = None,
        times: Any = None,
        which: str | None = None,
        start: Any = None,
        frailty: str = "zero",
        cause: Any = None,
        process: str | None = None,
        transition: str | None = None,
        n_sim: int | None = None,
        seed: Any = None,
        onset: Any = None,
        *,
        id: str | None = None,
        groups: str | None = None,
        initial: Any = None,
        entered: Any = None,
        state: Any = None,
        tail: str | None = None,
        tail_start: Any = None,
        exposures: Exposures | None = None,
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
        start : float, str or array_like, optional
            Condition on being event-free at this time; integrals run from it. By default 0,
            also after late entry. A column's name, a Series or an array gives each row its own.
            With a list and one row of `exog`, or none, the output runs over the starts.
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
        onset : float, str or tuple, optional
            In an illness-death model, the time at which the illness began: one for all the rows,
            the name of a column, or a tuple ``(left, right)`` of those if it lies between two.
        id, groups : str, optional
            Two names for one argument: a column of ids. The rows of `exog` with one id are then
            the (start, stop] stretches of a path of changing covariates, in columns named
            ``start`` and ``stop`` or as in the response. The output runs over the ids and
            `times`; without `times` it is at each row's stop. By default it starts with the path.
        initial : state or dict, optional
            In a `MultiStateModel`, the state at `start`, or the share in each of several states.
            By default the first state.
        entered : float or str, optional
            In a `MultiStateModel`, the time at which `initial`, or the source of `transition`, was
            entered: one for all the rows, or the name of a column. By default `start`, or 0 if no
            transition leads to that state.
        state : state or list, optional
            In a `MultiStateModel`, the state to predict for, or several that count as one. Without
            it the output runs over the rows, then the states, then the times.
        tail : {"model", "constant", "zero"}, optional
            How an excess hazard continues past `tail_start`: by its formula, at its value then, or
            not at all.
        tail_start : float, optional
            By default the last time of follow-up.
        exposures : Exposures, optional
            The histories that a ``cumulative()`` term needs, found by the column of ids in `exog`.
            An id with no record is unexposed.

        Returns
        -------
        PredictionResults
        """
        request = Request(
            self._which(which),
            frailty,
            cause,
            process,
            transition,
            onset,
            initial=initial,
            entered=entered,
            state=state,
            tail=tail,
            tail_start=tail_start,
        )
        quantity = self._engine.quantities.quantity(request)
        path = self._path_columns(id, groups)
        rows, evaluation = self._for_rows(quantity, exog, times, start, path)
        self._warn_of_unused_columns(quantity, exog, start, onset, path)
        estimates = self._engine.estimates(evaluation, quantity.link, quantity, rows.times.shape[1])
        return PredictionResults(
            rows.inputs(quantity.states),
            estimates,
            self._with_frailty(quantity.label, frailty),
            rows.time,
            n_sim,
            seed,
            self._time_label,
            quantity.null_value,
            self._counter(quantity, [rows.frame] if path is None else []),
        )

    @reads_exposures("exog", "reference")
    def get_contrast(
        self,
        exog: Any,
        reference: Any,
        times: Any = None,
        which: str = "hazard_ratio",
        start: Any = None,
        frailty: str = "zero",
        cause: Any = None,
        process: str | None = None,
        transition: str | None = None,
        n_sim: int | None = None,
        seed: Any = None,
        onset: Any = None,
        *,
        id: str | None = None,
        groups: str | None = None,
        initial: Any = None,
        entered: Any = None,
        state: Any = None,
        tail: str | None = None,
        tail_start: Any = None,
        exposures: Exposures | None = None,
    ) -> PredictionResults:
        """Compare the rows of `exog` with those of `reference`.

        Parameters
        ----------
        exog : DataFrame or dict
            The covariates of the rows to compare. In a ratio of hazards, those that cancel may be
            left out of both sides, which must then differ in a covariate and in no other column.
        reference : DataFrame or dict
            One row, or one for each row of `exog`. Two frames with the same labels are paired by
            label, and two that share none by position; other indexes are refused.
            With `id`: one row that holds throughout, one path, or a path for each id.
        which : str
            ``"hazard_ratio"``, or any quantity of the model followed by ``_ratio`` or
            ``_difference``, such as ``"cif_ratio"`` and ``"rmst_difference"``. In ``"risk_ratio"``
            and ``"risk_difference"``, the risk is a cause's cumulative incidence, or else one minus
            the survival. A ratio's interval is built on the log scale; a difference's is symmetric.
        times, start, frailty, cause, process, transition, n_sim, seed, onset, id, groups
            As in `get_prediction`.
        initial, entered, state, tail, tail_start
            Likewise.
        exposures : Exposures, optional
            The histories of the ids of both `exog` and `reference`, as in `get_prediction`.

        Returns
        -------
        PredictionResults
        """
        request = Request(
            which,
            frailty,
            cause,
            process,
            transition,
            onset,
            initial=initial,
            entered=entered,
            state=state,
            tail=tail,
            tail_start=tail_start,
        )
        contrast = read_contrast(self._engine.quantities, request)
        path = self._path_columns(id, groups)
        rows, estimates = compare_rows(self._engine, contrast, exog, reference, times, start, path)
        self._warn_of_exit_times(contrast.quantity, exog, times)
        self._warn_of_unused_columns(contrast.quantity, exog, start, onset, path)
        compared = []
        if path is None and reference is not None:
            compared = [as_frame(reference, "reference"), rows.frame]
        return PredictionResults(
            rows.inputs(contrast.quantity.states),
            estimates,
            self._with_frailty(f"{contrast.quantity.label} {contrast.comparison.name}", frailty),
            rows.time,
            n_sim,
            seed,
            self._time_label,
            contrast.comparison.null_value,
            self._counter(contrast.quantity, compared),
        )

    @reads_exposures("exog")
    def get_quantile(
        self,
        exog: Any = None,
        q: Any = 0.5,
        start: Any = None,
        frailty: str = "zero",
        cause: Any = None,
        process: str | None = None,
        transition: str | None = None,
        n_sim: int | None = None,
        seed: Any = None,
        onset: Any = None,
        *,
        initial: Any = None,
        entered: Any = None,
        state: Any = None,
        tail: str | None = None,
        tail_start: Any = None,
        exposures: Exposures | None = None,
    ) -> PredictionResults:
        """The time by which a share `q` has had the event: by default, the median.

        It is a time on the model's own axis, also with `start`. A share that is never reached
        gives infinity, and a warning. With `cause`, the share is that cause's cumulative incidence.
        With the `process` of one of a joint model's several terminal events, it is one minus the
        net survival, which leaves out the other events, and the label says "net".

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
        initial, entered, state, tail, tail_start
            Likewise.
        exposures : Exposures, optional
            As in `get_prediction`.

        Returns
        -------
        PredictionResults
        """
        request = Request(
            self._engine.quantities.distribution(cause),
            frailty,
            cause,
            process,
            transition,
            onset,
            initial=initial,
            entered=entered,
            state=state,
            tail=tail,
            tail_start=tail_start,
        )
        quantity = self._engine.quantities.quantity(request)
        quantity.require_one_state("A quantile")
        inputs, estimates = quantiles(self._engine, quantity, exog, q, start)
        self._warn_of_unused_columns(quantity, exog, start, onset)
        label = self._with_frailty(self._engine.quantities.quantile_label(request), frailty)
        return PredictionResults(inputs, estimates, label, None, n_sim, seed)
