"""Predictions of the risk-set models, whose baseline is a step function."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import listing, warn
from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats
from smsurv.models.cox._baseline_error import Bins, correlated_noise
from smsurv.models.cox._disclosure import Census
from smsurv.models.cox._ranges import StrataRanges, strata_in_words
from smsurv.models.cox._steps import StepBaseline, StepEvaluator
from smsurv.models.cox._time_terms import varies_in_time
from smsurv.models.cox._varying_steps import VaryingStepEvaluator
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._one_hazard import FittedFrailty, frailty_view, hazard_quantity
from smsurv.prediction._quantity import AtObservedTimes, Quantities, Quantity, Request, Start

# With G clusters, a sandwich misses about 1 / G of a baseline's variance; with one, all of it.
_FEWEST_CLUSTERS = 5

# From a model's quantities and a request to what is requested.
_Builder = Callable[["StepQuantities", Request], Quantity]


def _of_hazard(quantities: "StepQuantities", request: Request) -> Quantity:
    """A quantity that is defined as for any hazard."""
    view, needs = frailty_view(None, quantities.hazards[None], quantities.frailty, request.frailty)
    return hazard_quantity(request.which, view, **needs)


def _restricted_mean(quantities: "StepQuantities", request: Request) -> Quantity:
    quantities.require_whole_curve("A restricted mean")
    return replace(_of_hazard(quantities, request), nodes=len(quantities.baseline.baseline.grid))


def _incidence(quantities: "StepQuantities", request: Request) -> Quantity:
    """``1 - exp(-cumhaz)``, of a subdistribution hazard."""
    cumhaz = _of_hazard(quantities, replace(request, which="cumhaz"))

    def incidence(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        if start.any() and quantities.starts_after_entry(evaluator.table, start[:, 0]):
            raise ValueError(
                "A Fine-Gray model cannot condition on a start after the first entry, since one "
                "cause's incidence does not say who is still event-free: use CompetingRisksModel."
            )
        return 1 - cumhaz.formula(evaluator, start, times).decay()

    return replace(cumhaz, label="cumulative incidence", formula=incidence, link="loglog")


class _Kind(NamedTuple):
    """What one of the models predicts.

    `rate` names what its ratios compare. `distribution` is the quantity that its quantiles invert.
    """

    rate: str
    builders: Mapping[str, _Builder]
    distribution: str | None


# Each kind of model goes by its default quantity, which is what a file holds.
COX = "survival"
FINE_GRAY = "cif"
GHOSH_LIN = "mean"
_KINDS = {
    COX: _Kind(
        "hazard",
        {
            "survival": _of_hazard,
            "cumhaz": _of_hazard,
            "rmst": _restricted_mean,
            "mean": _of_hazard,
        },
        "survival",
    ),
    FINE_GRAY: _Kind("subdistribution hazard", {"cif": _incidence}, "cif"),
    GHOSH_LIN: _Kind("rate", {"mean": _of_hazard}, None),
}


@saved(
    "step_family",
    "hazards time_names baseline first frailty resampled",
    added="ranges census kept_times take_census",
    renamed={"first": "kind", "resampled": "robust_baseline"},
)
@dataclass(frozen=True, eq=False)
class StepQuantities(Quantities):
    """What a Cox, Fine-Gray or Ghosh-Lin model predicts.

    Attributes
    ----------
    kind : str
        `COX`, `FINE_GRAY` or `GHOSH_LIN`.
    robust_baseline : callable or None
        Gives the baseline with its errors from a sandwich or a bootstrap, until they are settled.
    ranges : StrataRanges or None
        None in files of format 1.
    census : Census or None
        The people behind the baseline. Until it is settled, `take_census` gives it.
    kept_times : ndarray or None
        The only times at which a model saved with ``times=`` predicts.
    """

    baseline: StepBaseline
    kind: str
    frailty: FittedFrailty | None = None
    robust_baseline: Callable[[], StepBaseline] | None = None
    ranges: StrataRanges | None = None
    census: Census | None = None
    kept_times: Floats | None = None
    take_census: Callable[[], Census] | None = None

    steps = True

    @property
    def default(self) -> str:  # type: ignore[override]
        """The default `which`."""
        return self.kind

    @property
    def default_average(self) -> str:
        """The default `which` of an average."""
        return self.kind

    @property
    def _varies_in_time(self) -> bool:
        return varies_in_time(self.hazards[None].design)

    @cached_property
    def noise(self) -> int:
        """The standard normal coefficients that carry the baseline's error."""
        if self.robust_baseline is None:
            return self.baseline.error.noise
        bins = Bins.of(self.baseline.baseline.grid, len(self.baseline.strata))
        return correlated_noise(bins.n_strata, bins.count)

    @cached_property
    def with_errors(self) -> StepBaseline:
        """The baseline with the errors that the fit's covariance calls for."""
        return self.baseline if self.robust_baseline is None else self.robust_baseline()

    def settled(self) -> "StepQuantities":
        """The same, once it needs the fitted rows no more."""
        return replace(
            self,
            baseline=self.with_errors,
            robust_baseline=None,
            census=self.census if self.take_census is None else self.take_census(),
            take_census=None,
        )

    def without_groups(self) -> Self:
        """The same without the labels and the predicted effects of any groups."""
        frailty = self.frailty and replace(self.frailty, effects=None)
        return replace(super().without_groups(), frailty=frailty)

    def for_saving(self, times: Floats | None) -> "StepQuantities":
        """What a file keeps of the settled quantities.

        Parameters
        ----------
        times : ndarray or None
            The only times at which to keep the baseline. Without them it is kept whole, with a
            warning.

        Returns
        -------
        StepQuantities
        """
        if times is None:
            if self.kept_times is None:
                self._warn_of_disclosure()
            return self
        if self._varies_in_time:
            raise ValueError(
                "With an effect that varies in time, a curve needs the baseline at every event "
                "time, so times= cannot be used. Save the whole fit and guard the file, or share "
                "a table of predictions."
            )
        times = np.unique(np.asarray(times, dtype=float))
        if not (np.all(np.isfinite(times) & (times >= 0)) and np.any(times > 0)):
            raise ValueError(
                f"times must be finite, none below 0 and one above, but hold [{listing(times)}]."
            )
        return self._kept_at(times)

    def _warn_of_disclosure(self) -> None:
        advice = "Guard it as you do the data"
        if not self._varies_in_time:
            advice += ", or keep only some times, as in save(path, times=[1, 5, 10])"
        warn(
            "The file holds the baseline at every event time, which can disclose patients' "
            f"covariates and the times of their events. {advice}.",
            UserWarning,
        )

    def _kept_at(self, times: Floats) -> "StepQuantities":
        grid = self.baseline.baseline.grid
        step_ends = times
        if grid.times.min() > 0:
            # With no event at 0, that time gives nothing away and needs no step.
            step_ends = times[times > 0]
            times = np.append(0, step_ends)
        if self.kept_times is not None:
            # Its steps were checked when it was first saved, and joining them only adds people.
            self._refuse_other_times(times)
        elif self.census is not None:
            self.census.check(grid, self.baseline.strata, step_ends)
        if self.ranges is None:
            raise ValueError(
                "This model comes from a file of an earlier release, which does not say how many "
                "people each step holds. Fit it again to save it with times=."
            )
        ranges = self.ranges.at_times(times)
        hazard = self.hazards[None]
        # The design's own range ends at one patient's exit.
        design = replace(hazard.design, span=(float(ranges.first.min()), float(ranges.last.max())))
        return replace(
            self,
            hazards={None: replace(hazard, design=design)},
            baseline=self.baseline.at_times(step_ends),
            ranges=ranges,
            census=None,
            kept_times=times,
        )

    def _refuse_other_times(self, times: Floats) -> None:
        assert self.kept_times is not None
        absent = np.setdiff1d(times, self.kept_times)
        if len(absent):
            raise ValueError(
                f"This model was saved with its baseline at the times "
                f"{listing(self.kept_times, 20)} only, and not at {listing(absent, 4)}. Ask for "
                "those, or save the fit again with other times."
            )

    def require_whole_curve(self, need: str) -> None:
        """Raise if the baseline was saved at some times only."""
        if self.kept_times is not None:
            raise ValueError(
                f"{need} needs the whole curve, but this model was saved with its baseline at the "
                f"times {listing(self.kept_times, 20)} only. Compute it before saving."
            )

    def starts_after_entry(self, table: Table, start: Floats) -> bool:
        """Whether any row's start is after the first entry to its stratum."""
        if self.ranges is None:
            return bool(start.any())
        return bool(self.ranges.after_first_entry(self.baseline.strata.of_rows(table), start).any())

    def choices(self) -> Sequence[str]:
        """The values that `which` may take."""
        return tuple(_KINDS[self.kind].builders)

    def distribution(self, cause: Any) -> str:
        """The quantity that quantiles invert."""
        if self.kind == GHOSH_LIN:
            raise ValueError(
                "A count of recurrences is no time to an event, so it has no quantiles. Ask "
                "get_prediction for the curve of the 'mean'."
            )
        which = _KINDS[self.kind].distribution or super().distribution(cause)
        self.require_whole_curve("A quantile")
        return which

    @property
    def strata_columns(self) -> Sequence[str]:
        """The columns that choose among the baselines."""
        return self.baseline.strata.columns

    def _with_strata(self, quantity: Quantity) -> Quantity:
        return replace(quantity, columns=[*quantity.columns, *self.baseline.strata.columns])

    def ratio_name(self, key: Hashable) -> str:
        return f"{_KINDS[self.kind].rate} ratio"

    def ratio(self, request: Request) -> Quantity:
        """The relative risk, whose ratios hold within a stratum. It needs no baseline."""
        view, needs = frailty_view(None, self.hazards[None], self.frailty, request.frailty)
        if request.frailty == "marginal" and self.frailty is not None:
            raise ValueError("A marginal hazard ratio needs a hazard, which HazardModel has.")
        group_frailty = self.frailty if request.frailty == "group" else None

        def relative_risk(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
            assert isinstance(evaluator, StepEvaluator)
            log_frailty = np.zeros(times.shape)
            if group_frailty is not None:
                log_frailty += group_frailty.of_rows(evaluator)
            return evaluator.relative_risk(times) * np.exp(log_frailty)

        return replace(
            self._with_strata(hazard_quantity("hazard", view, **needs)),
            label=_KINDS[self.kind].rate,
            formula=relative_risk,
            constant=not self._varies_in_time,
            within=self.baseline.strata.columns,
        )

    def _check_times(self, table: Table, start: Start, times: Floats) -> None:
        """Refuse the times that were not saved, and warn of those outside a stratum's range."""
        assert self.ranges is not None
        if self.kept_times is not None:
            starts = np.ravel(start)
            self._refuse_other_times(np.append(times, starts[starts > 0]))
        strata = self.baseline.strata
        any_start = self.kind != FINE_GRAY
        self.ranges.warn_of_extrapolation(strata, strata.of_rows(table), start, times, any_start)

    def _quantity(self, request: Request) -> Quantity:
        quantity = self._with_strata(_KINDS[self.kind].builders[request.which](self, request))
        if self.ranges is None:
            return quantity
        if isinstance(request.which, AtObservedTimes):
            return replace(quantity, own_range=True)
        return replace(quantity, check=self._check_times, own_range=True)

    def _warn_of_few_clusters(self, table: Table) -> None:
        steps = self.with_errors
        if steps.correlated is None or len(steps.strata) == 1:
            return
        too_few = np.flatnonzero(steps.correlated.clusters < _FEWEST_CLUSTERS)
        doubtful = np.intersect1d(too_few, steps.baseline.grid.strata)
        if len(doubtful) and np.isin(steps.strata.of_rows(table), doubtful).any():
            warn(
                f"There are fewer than {_FEWEST_CLUSTERS} clusters"
                f"{strata_in_words(steps.strata, doubtful)}, so the error of the baseline there, "
                "and the intervals of its curves, are too small. Use smaller clusters or larger "
                "strata.",
                SpecificationWarning,
            )

    def evaluator(self, quantity: Quantity, table: Table, raw: Floats) -> HazardEvaluator:
        """The rows of a table under some coefficients. Estimates alone need no robust errors."""
        hazard = self.hazards[None]
        fitted = np.append(self.baseline.raw, np.zeros(self.noise))
        evaluator = VaryingStepEvaluator if self._varies_in_time else StepEvaluator
        is_ratio = quantity.depth == 0
        if is_ratio or np.array_equal(raw, fitted[None]):
            return evaluator(self.baseline, None, hazard, table, raw, quantity.random)
        if raw.ndim == 1:
            self._warn_of_few_clusters(table)
        steps = self.with_errors
        return evaluator(steps, steps.error, hazard, table, raw, quantity.random)
