"""The model of cause-specific hazards."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from smsurv._saved import saved_model
from smsurv._types import Bools, Ints
from smsurv.estimation._independent import (
    constant_hazards,
    factor_per_process,
    independent_blocks,
    independent_residuals,
)
from smsurv.estimation._observed import population_request
from smsurv.estimation._observed_hazards import piecewise_hazards
from smsurv.estimation._problem import Diagnostics, LikelihoodBuilder, ModelDescription, Problem
from smsurv.estimation._process import build_processes
from smsurv.estimation._proportional import smooth_model_test
from smsurv.estimation._rows import ModelRows
from smsurv.estimation._solution import Findings
from smsurv.estimation._weights import weight_arguments, with_effective_weights
from smsurv.formula._exposures import Exposures
from smsurv.formula._parse import INTERVAL_WITH_CAUSE, ParsedFormula, RightSide, read_formula
from smsurv.models._base import SurvivalModel
from smsurv.models.hazard._competing_quantities import CompetingQuantities
from smsurv.models.hazard._competing_visits import BLOCK_ROWS, JOINT_LIKELIHOOD, residuals_at_visits
from smsurv.nonparametric._steps import incidence, interval_incidences
from smsurv.prediction._several_hazards import find_key
from smsurv.response._causes import read_causes, read_causes_at_visits
from smsurv.response._sample import Sample, partition
from smsurv.response._selection import Selection
from smsurv.response._survival import Survival
from smsurv.results._record import CauseCoding
from smsurv.results._rows import Observed

_FACTORED_LIKELIHOOD = LikelihoodBuilder(independent_blocks, constant_hazards, factor_per_process)


@saved_model("CompetingRisksModel")
class CompetingRisksModel(SurvivalModel):
    """A penalized hazard for each of several competing causes.

    Build it with `from_formula`. Labels are prefixed by the cause, as in ``"1:age"``. With
    ``cause=``, its results predict ``"cif"``, the cumulative incidence, and ``"hazard"``,
    ``"log_hazard"`` and ``"cumhaz"``. ``"survival"`` and ``"rmst"`` are event-free without a
    cause. With one they treat the other causes as censoring, and one minus that survival
    overstates the risk: use ``"cif"``.

    Examples
    --------
    >>> import smsurv
    >>> data = smsurv.datasets.load("adverse_events")
    >>> res = smsurv.CompetingRisksModel.from_formula("Surv(months, cause) ~ s(t)", data).fit()
    >>> risk = res.predict(times=[6, 12], which="cif", cause=1)
    >>> bool(0 < risk[0] < risk[1] < 1)
    True
    """

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        *,
        censored: Any = 0,
        formulas: Mapping[Any, str] | None = None,
        weights: Any = None,
        sampling_weights: Any = None,
        adaptive: bool = False,
        exposures: Exposures | None = None,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula : str
            ``Surv(time, cause)``, ``Surv(start, stop, cause)`` or, for events found at visits,
            ``Interval(left, right, entry=entry, cause=cause)``; then the right side of every cause.
            Causes are numbers or text, in sorted order. In an interval, a censored row has no
            `right`, and its cause is blank or the `censored` value.
        data, subset, missing, weights, sampling_weights
            As for `HazardModel.from_formula`.
        censored : object
            The value of `cause` that means no event, or None if no row is censored.
        formulas : dict, optional
            ``{cause: "right side"}``, for the causes that have their own.
        adaptive : bool
            As for `HazardModel.from_formula`.
        exposures : Exposures, optional
            As for `HazardModel.from_formula`.

        Returns
        -------
        CompetingRisksModel
        """
        if not isinstance(formulas, Mapping | None):
            raise ValueError(
                f"formulas must be a dict from a cause to its right side, not {formulas!r}."
            )
        arguments = weight_arguments(weights, sampling_weights)
        responses = [("Surv",), (INTERVAL_WITH_CAUSE,)]
        parsed, frame = read_formula(
            formula, data, responses, [*arguments.values()], adaptive=adaptive, exposures=exposures
        )
        overrides = {key: parsed.other_side(text) for key, text in (formulas or {}).items()}
        right_sides = [parsed.right, *overrides.values()]
        selection = Selection(parsed.responses, right_sides, (), arguments, subset, missing)
        return cls(_problem(parsed, selection.draw(frame), censored, overrides, missing))


def _by_cause(
    overrides: Mapping[Any, RightSide], causes: Mapping[Hashable, Bools]
) -> dict[Hashable, RightSide]:
    """The right sides of ``formulas``, under the causes as the data write them."""
    by_cause = {}
    for given, right in overrides.items():
        if not any(key == given or str(key) == str(given) for key in causes):
            raise ValueError(
                f"formulas names the cause {given!r}, which has no events. The causes are "
                f"{list(causes)}."
            )
        by_cause[find_key(list(causes), given, "cause")] = right
    return by_cause


def _model_rows(sample: Sample, any_cause: Survival, causes: Mapping[Hashable, Bools]) -> ModelRows:
    counts = any_cause.counts()
    codes = np.zeros(len(sample), dtype=int)
    for code, (key, flags) in enumerate(causes.items(), 1):
        counts[f"Events, cause {key}"] = int(flags.sum())
        codes[flags] = code
    return ModelRows(sample, any_cause.to_frame().assign(event=codes), counts)


def _problem(
    formula: ParsedFormula,
    sample: Sample,
    censored: Any,
    overrides: Mapping[Any, RightSide],
    missing: str,
) -> Problem:
    response = formula.responses[0]
    knot_times = None
    if response.name == "Interval":
        any_cause, causes, knot_times, sample = read_causes_at_visits(
            response, sample, censored, missing
        )
    else:
        any_cause, causes, sample = read_causes(response, sample, censored)
    sample = with_effective_weights(sample)
    overrides = _by_cause(overrides, causes)
    right_sides = {key: overrides.get(key, formula.right) for key in causes}
    # The likelihood factors over the causes unless some event lies between two visits.
    joint = bool(np.any(any_cause.end > any_cause.stop))
    advice = "use re()." if joint else "use re(), or fit each cause with HazardModel."
    reason = f"the model integrates over no frailty. For effects of groups, {advice}"
    for right in right_sides.values():
        right.refuse("frailty", reason)
    responses = {
        key: replace(any_cause, label=f"Cause {key!r} of {any_cause.label}", event=flags)
        for key, flags in causes.items()
    }
    blocks = partition(len(sample), block_rows=BLOCK_ROWS if joint else None)
    return Problem(
        description=ModelDescription(
            name="CompetingRisksModel",
            title="Competing risks model",
            kind="cause-specific hazards",
            formula=formula,
            other_formulas={f"Cause {key}": right.text for key, right in overrides.items()},
            causes=CauseCoding(censored),
        ),
        rows=_model_rows(sample, any_cause, causes),
        processes=build_processes(right_sides, responses, sample, blocks, knot_times),
        likelihood=JOINT_LIKELIHOOD if joint else _FACTORED_LIKELIHOOD,
        quantities=_quantities,
        diagnostics=Diagnostics(
            observed=partial(_turnbull if joint else _aalen_johansen, any_cause),
            observed_hazards=piecewise_hazards,
            residuals=residuals_at_visits if joint else independent_residuals,
            proportional_hazards=smooth_model_test,
        ),
    )


def _quantities(problem: Problem, findings: Findings) -> CompetingQuantities:
    return CompetingQuantities(problem.hazards, time_names=problem.description.time_names)


def _aalen_johansen(any_cause: Survival, problem: Problem, rows: Ints) -> list[Observed]:
    survival = any_cause.take(rows)
    weights = problem.rows.weights[rows]
    curves = []
    for key, process in problem.processes.items():
        times, risks = incidence(survival, weights, process.survival.event[rows], survival.event)
        request = population_request(problem, "cif", cause=key)
        curves.append(Observed("Aalen-Johansen", times, risks, request))
    return curves


def _turnbull(any_cause: Survival, problem: Problem, rows: Ints) -> list[Observed]:
    causes = np.array([process.survival.event[rows] for process in problem.processes.values()])
    incidences = interval_incidences(any_cause.take(rows), problem.rows.weights[rows], causes)
    curves = []
    for key, (times, risks) in zip(problem.processes, incidences, strict=True):
        request = population_request(problem, "cif", cause=key)
        curves.append(Observed("Turnbull", times, risks, request))
    return curves
