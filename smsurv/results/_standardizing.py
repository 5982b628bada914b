"""The averages of a results object's predictions over a population."""

from dataclasses import replace
from typing import Any, NamedTuple

from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._labels import qualified
from smsurv._messages import check_choice, warn
from smsurv.formula._exposures import Exposures
from smsurv.prediction._contrasts import (
    DIFFERENCE,
    Comparison,
    contrast_names,
    read_contrast,
    split_contrast,
)
from smsurv.prediction._quantity import Quantities, Quantity, Request
from smsurv.prediction._results import PredictionResults
from smsurv.results._averages import standardize, standardize_quantiles
from smsurv.results._exposed import reads_exposures
from smsurv.results._population_checks import (
    warn_of_alike_populations,
    warn_of_split_rows,
    warn_of_unused_weights,
)
from smsurv.results._populations import fitted_populations, given_populations
from smsurv.results._predicting import Predicting
from smsurv.results._risk_counts import FittedCounter
from smsurv.results._selected_populations import (
    warn_of_selected_entrants,
    warn_of_unweighted_uncured,
)

_QUANTILES = ("quantile", "quantile_ratio", "quantile_difference")


class _Unstated(str):
    """A default that reads and compares as its text, but shows that the user did not choose it."""


UNSTATED_FRAILTY: str = _Unstated("zero")


class _Average(NamedTuple):
    """What is averaged, and how it is compared with any reference."""

    quantity: Quantity
    comparison: Comparison


def _read_average(quantities: Quantities, request: Request, has_reference: bool) -> _Average:
    """What ``request.which`` asks to average. For a quantile, that is the curve to invert."""
    which = request.which
    plain = [*quantities.choices(), "quantile"]
    check_choice(
        "For this model, which",
        which,
        [*quantities.choices(), *contrast_names(quantities), *_QUANTILES],
    )
    if which not in plain and not has_reference:
        raise ValueError(
            f"which={which!r} compares two populations: pass the second as reference=."
        )
    comparison = DIFFERENCE if which in plain else split_contrast(which)[1]
    if which in _QUANTILES:
        curve = replace(request, which=quantities.distribution(request.cause))
        return _Average(quantities.quantity(curve), comparison)
    if which in plain:
        return _Average(quantities.quantity(request), comparison)
    return _Average(read_contrast(quantities, request, of_averages=True).quantity, comparison)


def _check_times_or_shares(which: str, times: Any, q: Any, n_sim: int | None) -> None:
    if which in _QUANTILES:
        if times is not None:
            raise ValueError("A quantile is a time: leave out times=, and give the shares in q=.")
        if n_sim is not None:
            raise ValueError("Standardized quantiles have no simulated limits: leave out n_sim=.")
    elif q is not None:
        raise ValueError(f"q= applies to which='quantile' and its contrasts, not to {which!r}.")
    elif times is None:
        raise ValueError("Say at which times to average: pass times=.")


class Standardizing(Predicting):
    """Averages of predictions."""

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

    @reads_exposures("exog", "reference", fitted=True)
    def get_standardized(
        self,
        exog: Any = None,
        times: Any = None,
        which: str | None = None,
        by: Any = None,
        weights: Any = None,
        reference: Any = None,
        start: Any = None,
        frailty: str = UNSTATED_FRAILTY,
        cause: Any = None,
        process: str | None = None,
        transition: str | None = None,
        n_sim: int | None = None,
        seed: Any = None,
        onset: Any = None,
        *,
        q: Any = None,
        initial: Any = None,
        entered: Any = None,
        state: Any = None,
        tail: str | None = None,
        tail_start: Any = None,
        exposures: Exposures | None = None,
    ) -> PredictionResults:
        """Average a prediction over a population.

        A hazard is that of the population still at risk, so it weights each row by its survival.
        Likewise ``"le_if_ill"`` weights it by its chance of falling ill, and ``"le_alive"`` by its
        chance of being alive. With ``process="uncured"`` every row counts as uncured: for the
        uncured within a population, pass as `weights` each row's chance of not being cured.
        The covariates count as fixed in the standard errors.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The population: by default the fitted rows or, where the model knows its subjects, each
            subject's first row. The clusters of ``cov_kwds`` may name the subjects too.
        times : array_like
            The times at which to average.
        which : str, optional
            Any quantity of the model; by default ``"survival"``, where it has one. ``"quantile"``
            is the time by which a share `q` of the population has had the event. With `reference`,
            also any contrast of `get_contrast`, ``"quantile_ratio"`` or ``"quantile_difference"``:
            it compares the two averages, so ``"hazard_ratio"`` is the marginal one.
        by : str or list of str, optional
            One average for each level of these columns, in sorted order.
        weights : str or array_like, optional
            One per row, such as `smsurv.icss_weights`; they are scaled within each level of `by`.
            A Series is aligned by label. By default equal, or for the fitted rows the model's own.
            Rows in `exog` count equally even if the fit weighted them, with a warning.
            A subject has the weight and the level of its first row.
        reference : DataFrame or dict, optional
            A second population, whose average is subtracted unless `which` asks for a ratio.
            `by`, `weights` and `start` apply to both.
            Without `exog`, a copy of the fitted data is also cut to each subject's first row.
        start : float, str or array_like, optional
            Each row's prediction is conditional on being event-free then, and keeps its weight.
            So the rows stand for the population at `start`: the result is not the average survival
            from 0 divided by its value at `start`. A column's name, a Series or an array gives each
            row its own. With one row of `exog` or none, any other list gives an average per start.
        frailty : {"zero", "marginal", "group"}
            As in `get_prediction`. The population's curve is ``"marginal"``, or ``"group"`` under
            ``re()``. If the model has such terms and this is left out, it warns.
        cause, process, transition, n_sim, seed, onset
            As in `get_prediction`.
        q : float or array_like, optional
            In place of `times`, the shares whose quantiles are wanted; by default the median's.
            Their intervals are as in `get_quantile`, and pointwise only.
        initial, entered, state, tail, tail_start
            As in `get_prediction`.
        exposures : Exposures, optional
            As in `get_prediction`. Without `exog`, by default the histories of the fit.

        Returns
        -------
        PredictionResults
        """
        engine = self._engine
        if which is None:
            which = engine.quantities.default_average if q is None else "quantile"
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
        quantity, comparison = _read_average(engine.quantities, request, reference is not None)
        if times is None and which not in _QUANTILES:
            times = quantity.default_time
        _check_times_or_shares(which, times, q, n_sim)
        if exog is None:
            access = self._fitted_rows("get_standardized without exog")
            populations = fitted_populations(access, reference, by, weights, start)
            if weights is None:
                warn_of_split_rows(access)
            if populations.listed_starts is None:
                warn_of_selected_entrants(engine, access, populations.sides[0], which)
        else:
            populations = given_populations(exog, reference, by, weights, start)
            if weights is None:
                weight_column = self._record.description.weight_column
                warn_of_unused_weights(populations.sides[0].frame, weight_column, self._rows)

        if which in _QUANTILES:
            shares = 0.5 if q is None else q
            inputs, estimates = standardize_quantiles(
                engine, quantity, populations, shares, comparison
            )
            label = qualified("standardized", engine.quantities.quantile_label(request))
            time = None
        else:
            inputs, estimates = standardize(engine, quantity, populations, times, comparison)
            label = qualified("standardized", quantity.label)
            time = "t"
        if weights is None and reference is None:
            warn_of_unweighted_uncured(engine, quantity, populations.sides[0])
        self._warn_of_unstated_frailty(frailty)
        self._warn_of_unused_columns(quantity, exog, start, onset)
        null_value = quantity.null_value
        if reference is not None:
            warn_of_alike_populations(engine.quantities, quantity, populations, weights, start)
            label = f"{label} {comparison.name}"
            null_value = comparison.null_value
        label = self._with_frailty(label, frailty)
        levels = [populations.sides[0].levels]
        counter = FittedCounter(
            self._fitted_rows, quantity, levels, by_first_row=True, of_new_rows=exog is not None
        )
        return PredictionResults(
            inputs, estimates, label, time, n_sim, seed, self._time_label, null_value, counter
        )
