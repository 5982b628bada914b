"""The mixture cure model."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import count, warn
from smsurv._saved import saved_model
from smsurv._types import Floats, Ints
from smsurv.design._build import BuiltHazard
from smsurv.design._terms import Training
from smsurv.estimation._expected_rates import matched_table, population_rates
from smsurv.estimation._problem import Diagnostics, LikelihoodBuilder, ModelDescription, Problem
from smsurv.estimation._process import Process, check_estimable, learn_hazard, training_rows
from smsurv.estimation._proportional import smooth_model_test
from smsurv.estimation._rows import ModelRows
from smsurv.estimation._solution import Findings
from smsurv.estimation._weights import weight_arguments, with_effective_weights
from smsurv.formula._exposures import Exposures
from smsurv.formula._parse import ParsedFormula, RightSide, read_formula
from smsurv.lifetable._match import MatchedLifeTable
from smsurv.models._base import SurvivalModel
from smsurv.models.cure._checks import (
    check_fit,
    cure_residuals,
    observed_hazard,
    observed_survival,
    susceptibility,
)
from smsurv.models.cure._cure_time import (
    check_follow_up,
    end_of_risk,
    read_cure_time,
    refuse_zero_times,
    require_weibull,
    warn_of_late_excess,
    with_divisor,
    with_panels_towards,
)
from smsurv.models.cure._evaluator import CURE, UNCURED
from smsurv.models.cure._likelihood import cure_blocks
from smsurv.models.cure._quantities import CureQuantities
from smsurv.response._leaks import warn_of_outcome_bands
from smsurv.response._sample import Sample, partition
from smsurv.response._selection import Selection
from smsurv.response._splits import count_changes
from smsurv.response._survival import Survival, read_survival

# If more than this share of the late entries are distinct, they cannot meet exits by chance.
_UNTIED_SHARE = 0.5


@saved_model("CureModel")
class CureModel(SurvivalModel):
    """A mixture of the cured, who never have the event, and the uncured, with a penalized hazard.

    Build it with `from_formula`. Labels begin with ``"uncured:"`` or ``"cure:"``. Its results
    predict ``"cure"``: the chance of being cured among those still event-free, which at time 0,
    its default, is the cure fraction. ``"hazard"``, ``"log_hazard"``, ``"cumhaz"``, ``"survival"``
    and ``"rmst"`` are those of everyone or, with ``process="uncured"``, of the uncured, and so are
    the quantiles.

    With ``expected`` these are excess hazards and net survival, and ``llf`` leaves out the
    population's cumulative hazard. A life table adds the predictions that it adds to
    `ExcessHazardModel`.

    Examples
    --------
    >>> import smsurv
    >>> data = smsurv.datasets.load("cancer")
    >>> res = smsurv.CureModel.from_formula(
    ...     "Surv(t, dead) ~ log(t)", data, cure="stage", expected="rate"
    ... ).fit()
    >>> early, late = res.predict({"stage": ["I", "III"]}, which="cure")
    >>> bool(early > late)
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
        cure: str = "1",
        cure_time: float | None = None,
        expected: Any = None,
        weights: Any = None,
        sampling_weights: Any = None,
        adaptive: bool = False,
        exposures: Exposures | None = None,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula : str
            ``Surv(time, event)`` or, for late entry, ``Surv(start, stop, event)``; then ``~`` and
            the terms of the log hazard of the uncured. A row is a subject, whose covariates hold
            from time 0.
        data : DataFrame
            From pandas or polars. It is never changed.
        subset, missing
            As for `HazardModel.from_formula`.
        cure : str
            The terms of the logit of being cured. They may be smooths, and are free of time.
        cure_time : float, optional
            The time by which all the uncured have had the event: their hazard is that of the
            formula over ``1 - t / cure_time``. It is an assumption, which the cure fraction
            depends on. It may be left out only if time enters as ``log(t)`` alone, or not at all.
        expected : MatchedLifeTable, str or array_like, optional
            The population's mortality, to which the hazard is then added: ``table.match(...)``, or
            a column of hazards at each row's exit. The cured die as the population does.
        weights, sampling_weights, adaptive
            As for `HazardModel.from_formula`.
        exposures : Exposures, optional
            As for `HazardModel.from_formula`. Only the hazard of the uncured can read them.

        Returns
        -------
        CureModel
        """
        tau = read_cure_time(cure_time)
        table = None if expected is None else matched_table(expected)
        columns = [] if table is None else table._columns
        arguments = {"expected": expected if table is None else None}
        arguments |= weight_arguments(weights, sampling_weights)
        parsed, frame = read_formula(
            formula, data, arguments=[*arguments.values()], adaptive=adaptive, exposures=exposures
        )
        cure_side = parsed.other_side(cure)
        _check_terms(parsed.right, cure_side, tau)
        sides = [parsed.right, cure_side]
        selection = Selection(parsed.responses, sides, columns, arguments, subset, missing)
        return cls(_problem(parsed, cure_side, tau, table, selection.draw(frame)))


def _check_terms(hazard_side: RightSide, cure_side: RightSide, cure_time: float) -> None:
    """Refuse the terms that a cure model cannot take."""
    for side in (hazard_side, cure_side):
        side.refuse("frailty", "a cure model integrates over no frailty. For groups, use re().")
        side.refuse("mspline", "a cure model needs a log hazard. Use s(t), with cure_time=.")
    cure_side.refuse("strata", "for one cure fraction per level of g, write cure='C(g)'.")
    for expression in cure_side.expressions():
        if expression.timed:
            raise ValueError(
                f"In cure={cure_side.text!r}, {expression.text} involves time, but a subject is "
                "cured or not from time 0. Move the term to the formula, which is the hazard of "
                "the uncured."
            )
    if np.isinf(cure_time):
        require_weibull(hazard_side)


def _check_fixed_covariates(survival: Survival, sample: Sample, columns: Sequence[str]) -> None:
    """Refuse split rows whose covariates change, or warn where tied times leave a doubt."""
    changes = count_changes(survival, sample.table.select(columns))
    if not changes:
        return
    message = (
        f"CureModel takes each row's covariates to hold from time 0, but {count(changes)} of "
        f"{survival.label} start where a row with other covariates stops, as split rows do. Give "
        "one row per subject, and write a change at a known time as a term, such as I(t > change)."
    )
    entries = survival.start[survival.start > 0]
    if len(np.unique(entries)) > _UNTIED_SHARE * len(entries):
        raise ValueError(message)
    warn(message, SpecificationWarning)


def _training(
    survival: Survival, sample: Sample, blocks: Sequence[Ints], cure_time: float
) -> Training:
    """What both designs learn from: the follow-up before the cure time."""
    before_cure_time = Survival(
        survival.label,
        np.minimum(survival.start, cure_time),
        np.minimum(survival.stop, cure_time),
        survival.event & (survival.stop < end_of_risk(cure_time)),
    )
    return training_rows(before_cure_time, sample.table, blocks, from_zero=True)


def _learn_cure(cure_side: RightSide, training: Training) -> BuiltHazard:
    """The design of the logit. An error says that it is about this part."""
    try:
        return learn_hazard(None, cure_side, training)
    except ValueError as error:
        raise ValueError(f"For cure={cure_side.text!r}: {error}") from error


def _describe(
    formula: ParsedFormula, cure_side: RightSide, cure_time: float, is_excess: bool
) -> ModelDescription:
    hazard = "excess hazard" if is_excess else "hazard"
    notes = [f"A ratio is one of {hazard}s among the uncured, or of the odds of being cured."]
    if is_excess:
        notes.append("The log-likelihood leaves out the population's cumulative hazard.")
    other_formulas = {"Cure": cure_side.text}
    if np.isfinite(cure_time):
        other_formulas["Cure time"] = f"{cure_time:.10g}"
    return ModelDescription(
        name="CureModel",
        title="Cure model of the excess hazard" if is_excess else "Cure model",
        # The likelihood is that of a hazard model, so that their criteria can be compared.
        kind="additive excess hazard" if is_excess else "total hazard",
        formula=formula,
        ratio="ratio",
        other_formulas=other_formulas,
        notes=notes,
    )


def _problem(
    formula: ParsedFormula,
    cure_side: RightSide,
    cure_time: float,
    table: MatchedLifeTable | None,
    sample: Sample,
) -> Problem:
    survival, sample = read_survival(formula.responses[0], sample)
    sample = with_effective_weights(sample)
    check_estimable(formula.right, survival, sample)
    warn_of_outcome_bands(cure_side, sample, survival)
    _check_fixed_covariates(survival, sample, [*formula.right.columns, *cure_side.columns])
    population = None
    if table is not None or "expected" in sample.labels:
        population = population_rates(sample, survival, table, additive=True)
    expected = None if population is None else population.at_exit
    if np.isfinite(cure_time):
        check_follow_up(cure_time, survival, sample, expected)
        if population is not None:
            warn_of_late_excess(cure_time, survival, sample.weights(), population)
    else:
        refuse_zero_times(formula.right, survival, sample)

    blocks = partition(len(sample))
    training = _training(survival, sample, blocks, cure_time)
    hazard = learn_hazard(None, with_divisor(formula.right, cure_time), training)
    hazard = with_panels_towards(hazard, cure_time)
    uncured = Process(survival, hazard, sample.table, blocks, population)
    cure = Process(
        survival, _learn_cure(cure_side, training), sample.table, blocks, is_hazard=False
    )
    identity = [] if expected is None else [expected]
    return Problem(
        description=_describe(formula, cure_side, cure_time, population is not None),
        rows=ModelRows(sample, survival.to_frame(), survival.counts(), identity=identity),
        processes={UNCURED: uncured, CURE: cure},
        likelihood=LikelihoodBuilder(
            blocks=partial(cure_blocks, end_of_risk(cure_time)),
            start=partial(_starting_values, end_of_risk(cure_time)),
            susceptibility=susceptibility,
        ),
        quantities=partial(_quantities, cure_time, table),
        diagnostics=Diagnostics(
            observed=observed_survival,
            observed_hazards=observed_hazard,
            residuals=cure_residuals,
            proportional_hazards=smooth_model_test,
        ),
    )


def _starting_values(end: float, problem: Problem) -> Floats:
    """Half of the subjects are cured, and the others have the rate of those with an event."""
    uncured = problem.processes[UNCURED]
    survival = uncured.survival
    events = problem.rows.weights * (survival.event & (survival.stop < end))
    time_to_events = events @ (survival.stop - survival.start)
    # If every event is at time 0, any rate will do to find that the fit fails.
    rate = events.sum() / time_to_events if time_to_events else 1.0
    even_odds = problem.processes[CURE].hazard.parametrization.constant(1.0)
    return np.append(uncured.hazard.parametrization.constant(rate), even_odds)


def _quantities(
    cure_time: float, table: MatchedLifeTable | None, problem: Problem, findings: Findings
) -> CureQuantities:
    check_fit(problem, findings)
    return CureQuantities(
        problem.hazards,
        cure_time=cure_time,
        net=problem.processes[UNCURED].population is not None,
        population=table,
        time_names=problem.description.time_names,
    )
