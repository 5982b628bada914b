"""The excess-hazard model."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import check_choice
from smsurv._saved import saved_model
from smsurv._types import Floats
from smsurv.design._build import BuiltHazard
from smsurv.estimation._dask import dask_problem, is_dask_frame, without_rows
from smsurv.estimation._observed_hazards import piecewise_hazards
from smsurv.estimation._one_hazard import ONE_HAZARD, HazardRows, Recipe
from smsurv.estimation._population import PopulationRates
from smsurv.estimation._problem import Diagnostics, ModelDescription, Problem
from smsurv.estimation._proportional import smooth_model_test
from smsurv.estimation._solution import Findings
from smsurv.estimation._weights import weight_arguments
from smsurv.formula._parse import Call, read_formula
from smsurv.lifetable._expected_deaths import too_few_deaths
from smsurv.lifetable._life_table import LifeTable
from smsurv.lifetable._match import MatchedLifeTable
from smsurv.models._base import SurvivalModel
from smsurv.models.hazard._excess_checks import excess_residuals, observed_survival
from smsurv.models.hazard._excess_quantities import ExcessQuantities, RatioQuantities
from smsurv.response._selection import Selection

# Rates that would give this many times the deaths seen, and some more, are in another unit. The
# margin allows for rates that are known at exit only, where they are highest.
_TOO_MANY_DEATHS = 2.5
_CHANCE_DEATHS = 10
# Mortality rises by a tenth per year of age, so rates at exit overstate ten years by this factor.
_EXIT_RATE_MARGIN = 1.6
# Rates that explain a smaller share of the deaths may be in another unit too.
_TOO_FEW_DEATHS = 0.005
# A doubtful fit whose excess explains a smaller share of the deaths has found none.
_NO_EXCESS = 0.02


@saved_model("ExcessHazardModel")
class ExcessHazardModel(SurvivalModel):
    """A penalized model of a cohort's mortality beside that of the population.

    Build it with `from_formula`. In an additive model ``"hazard"``, ``"log_hazard"``,
    ``"cumhaz"``, ``"survival"`` and ``"rmst"`` are those of the excess hazard: survival is net
    survival. With a life table it also predicts ``"overall_survival"``, the probabilities of
    death ``"crude_disease"`` and ``"crude_other"``, and ``"years_lost"``, for rows that hold the
    table's matching columns. A multiplicative model predicts ``"ratio"`` and ``"log_ratio"``.

    ``llf`` leaves out what the parameters do not touch: the population's cumulative hazard if
    additive, and its log hazard at the events if multiplicative. So criteria compare models of
    one scale only.

    Examples
    --------
    >>> import smsurv
    >>> data = smsurv.datasets.load("cancer")
    >>> model = smsurv.ExcessHazardModel.from_formula(
    ...     "Surv(t, dead) ~ te(t, age)", data, expected="rate"
    ... )
    >>> model.fit().converged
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
        expected: Any,
        scale: str = "additive",
        weights: Any = None,
        sampling_weights: Any = None,
        adaptive: bool = False,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula, data, subset, missing, weights, sampling_weights
            As for `HazardModel.from_formula`. ``Interval(left, right, entry)`` needs a life table
            and the additive scale.
        expected : MatchedLifeTable, str or array_like
            The population's mortality: ``table.match(...)``, or a column of hazards in the unit
            of follow-up. An additive model reads that column as the hazard at each row's exit, and
            a multiplicative one as constant over the row.
        scale : {"additive", "multiplicative"}
            Whether the model's hazard is added to the population's, or multiplies it.
        adaptive : bool
            As for `HazardModel.from_formula`.

        Returns
        -------
        ExcessHazardModel
        """
        check_choice("scale", scale, ("additive", "multiplicative"))
        if expected is None or isinstance(expected, LifeTable):
            raise TypeError(
                "expected must be a column of hazards, or table.match(age=..., year=...)."
            )
        table = expected if isinstance(expected, MatchedLifeTable) else None
        columns = [] if table is None else table._columns
        arguments = {"expected": expected if table is None else None}
        arguments |= weight_arguments(weights, sampling_weights)
        responses = [("Surv",), ("Interval",)]
        parsed, frame = read_formula(
            formula, without_rows(data), responses, [*arguments.values()], adaptive=adaptive
        )
        _check_interval(parsed.responses[0], table, scale)
        selection = Selection(parsed.responses, [parsed.right], columns, arguments, subset, missing)
        recipe = Recipe(parsed, selection, partial(_assemble, table, scale))
        return cls(dask_problem(recipe, data) if is_dask_frame(data) else recipe.problem(frame))


def _check_interval(response: Call, table: MatchedLifeTable | None, scale: str) -> None:
    """Deaths between visits are modelled on the additive scale, with a life table."""
    if response.name != "Interval":
        return
    if scale != "additive":
        raise ValueError(
            f"{response.label} cannot be used with scale={scale!r}: a mortality ratio is fitted "
            "to exact times of death only. Use scale='additive', with a life table."
        )
    if table is None:
        raise ValueError(
            f"{response.label} needs the population's hazard all through each interval, and a "
            "column of rates gives it at one time. Pass a life table: expected=table.match(...)."
        )


def _population_rates(
    rows: HazardRows, table: MatchedLifeTable | None, additive: bool
) -> PopulationRates:
    survival = rows.survival
    if table is None:
        at_exit = rows.sample.non_negative("expected")
        assert at_exit is not None
        population = PopulationRates(at_exit, None, additive)
    else:
        lives = table._follow(rows.sample.table, survival.start, survival.end)
        population = PopulationRates.of_table(lives, survival, additive)
    impossible = survival.event & (population.at_exit == 0)
    if not additive and impossible.any():
        raise ValueError(
            f"The expected rate is zero in {rows.sample.rows(impossible)} with an event, "
            "which no multiple of it could explain. Correct the rates, or use scale='additive'."
        )
    return population


def _assemble(
    table: MatchedLifeTable | None, scale: str, rows: HazardRows, hazard: BuiltHazard
) -> Problem:
    additive = scale == "additive"
    population = _population_rates(rows, table, additive)
    left_out = "cumulative hazard" if additive else "log hazard at the events"
    return Problem(
        description=ModelDescription(
            name="ExcessHazardModel",
            title="Excess hazard model" if additive else "Mortality ratio model",
            kind=f"{scale} excess hazard",
            formula=rows.formula,
            ratio="excess HR" if additive else "ratio",
            notes=[*rows.notes, f"The log-likelihood leaves out the population's {left_out}."],
        ),
        rows=rows.model_rows(identity=[population.at_exit]),
        processes={None: rows.process(hazard, population)},
        frailty=rows.frailty,
        likelihood=ONE_HAZARD,
        quantities=partial(_excess_quantities, table) if additive else _ratio_quantities,
        diagnostics=Diagnostics(
            observed=observed_survival,
            observed_hazards=piecewise_hazards,
            residuals=excess_residuals,
            proportional_hazards=smooth_model_test,
        ),
    )


def _population_deaths(part: Problem) -> float:
    process = part.processes[None]
    assert process.population is not None
    return process.population.expected_events(process.survival, part.rows.weights)


def _excess_deaths(part: Problem, raw: Floats, nodes: int) -> float:
    process = part.processes[None]
    halfway = replace(process, survival=process.survival.halfway())
    cumhaz = halfway.cumhaz(raw[part.hazards[None].columns], nodes)
    return float(part.rows.weights @ cumhaz)


def _check_expected_deaths(problem: Problem, findings: Findings) -> None:
    """Rates in another unit, or of a frailer population, can fit well and still mislead."""
    expected = problem.total(_population_deaths)
    seen = problem.counts.events
    population = problem.processes[None].population
    assert population is not None
    margin = _EXIT_RATE_MARGIN if population.lives is None else 1
    shortfall = too_few_deaths(seen, expected) if seen * margin < expected else None
    advice = "Check that the expected rates are in the unit of follow-up."
    if expected > _TOO_MANY_DEATHS * seen + _CHANCE_DEATHS:
        findings.caution(
            f"The expected rates alone would give about {expected:,.0f} deaths, but the data "
            f"have {seen:,.0f}. {advice}",
            SpecificationWarning,
        )
    elif shortfall is not None:
        findings.caution(shortfall, SpecificationWarning)
    elif 0 < expected < _TOO_FEW_DEATHS * seen:
        findings.notes.append(
            f"The expected rates explain only {expected / seen:.2%} of the deaths, so net "
            f"survival is all but overall survival. {advice}"
        )


def _explain_failure(problem: Problem, findings: Findings) -> None:
    """Name the commonest cause of a doubtful fit: there is no excess to model."""
    solution = findings.solution
    if findings.failure is None and not solution.estimate.unbounded.any():
        return
    excess = problem.total(_excess_deaths, solution.raw, solution.nodes)
    if not excess > max(0.5, _NO_EXCESS * problem.counts.events):
        findings.failure = (
            "the data show no excess mortality, so the log excess hazard drifts to minus "
            "infinity (check that the expected rates are in the unit of follow-up)"
        )


def _excess_quantities(
    table: MatchedLifeTable | None, problem: Problem, findings: Findings
) -> ExcessQuantities:
    _check_expected_deaths(problem, findings)
    _explain_failure(problem, findings)
    return ExcessQuantities(
        problem.hazards,
        findings.fitted_frailty,
        population=table,
        time_names=problem.description.time_names,
    )


def _ratio_quantities(problem: Problem, findings: Findings) -> RatioQuantities:
    time_names = problem.description.time_names
    return RatioQuantities(problem.hazards, findings.fitted_frailty, time_names=time_names)
