"""The excess-hazard model."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

from smsurv._messages import check_choice
from smsurv._saved import saved_model
from smsurv._types import Floats
from smsurv.design._build import BuiltHazard
from smsurv.estimation._cells import is_table, table_problem
from smsurv.estimation._dask import dask_problem, is_dask_frame, without_rows
from smsurv.estimation._expected_rates import (
    check_expected_deaths,
    check_ratio_of_cells,
    explain_lack_of_excess,
    matched_table,
    population_rates,
)
from smsurv.estimation._observed import excess_curves
from smsurv.estimation._observed_hazards import piecewise_hazards
from smsurv.estimation._one_hazard import ONE_HAZARD, HazardRows, Recipe
from smsurv.estimation._problem import Diagnostics, ModelDescription, Problem
from smsurv.estimation._proportional import smooth_model_test
from smsurv.estimation._solution import Findings
from smsurv.estimation._weights import weight_arguments
from smsurv.formula._calls import Call
from smsurv.formula._exposures import Exposures
from smsurv.formula._parse import read_formula
from smsurv.lifetable._match import MatchedLifeTable
from smsurv.models._base import SurvivalModel
from smsurv.models.hazard._excess_checks import excess_residuals
from smsurv.models.hazard._excess_quantities import ExcessQuantities, RatioQuantities
from smsurv.response._selection import Selection


@saved_model("ExcessHazardModel")
class ExcessHazardModel(SurvivalModel):
    """A penalized model of a cohort's mortality beside that of the population.

    Build it with `from_formula`. In an additive model ``"hazard"``, ``"log_hazard"``,
    ``"cumhaz"``, ``"survival"`` and ``"rmst"`` are those of the excess hazard: survival is net
    survival. With a life table it also predicts ``"overall_survival"``, the probabilities of
    death ``"crude_disease"`` and ``"crude_other"``, ``"life_expectancy"`` and its loss
    ``"years_lost"``, for rows that hold the table's matching columns. Given a ``tail=``, the last
    four take an infinite time. A multiplicative model predicts ``"ratio"`` and ``"log_ratio"``.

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
        exposures: Exposures | None = None,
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
            a multiplicative one as constant over the row. With ``Counts()`` it is a column of
            rates too: each cell's expected deaths over its person-time.
        scale : {"additive", "multiplicative"}
            Whether the model's hazard is added to the population's, or multiplies it.
        adaptive : bool
            As for `HazardModel.from_formula`.
        exposures : Exposures, optional
            As for `HazardModel.from_formula`.

        Returns
        -------
        ExcessHazardModel
        """
        check_choice("scale", scale, ("additive", "multiplicative"))
        table = matched_table(expected)
        columns = [] if table is None else table._columns
        arguments = {"expected": expected if table is None else None}
        arguments |= weight_arguments(weights, sampling_weights)
        responses = [("Surv",), ("Interval",), ("Counts",)]
        parsed, frame = read_formula(
            formula,
            without_rows(data),
            responses,
            [*arguments.values()],
            adaptive=adaptive,
            exposures=exposures,
        )
        _check_interval(parsed.responses[0], table, scale)
        _check_counts(parsed.responses[0], table)
        selection = Selection(parsed.responses, [parsed.right], columns, arguments, subset, missing)
        recipe = Recipe(parsed, selection, partial(_assemble, table, scale))
        if is_table(parsed):
            return cls(table_problem(recipe, data, frame))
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


def _check_counts(response: Call, table: MatchedLifeTable | None) -> None:
    """A cell does not hold the ages and dates at which a life table would be read."""
    if response.name == "Counts" and table is not None:
        raise ValueError(
            f"{response.label} cannot be matched with a life table, which needs each person's age "
            "and date. Pass as expected= a column of rates: each cell's expected deaths over its "
            "person-time."
        )


def _assemble(
    table: MatchedLifeTable | None, scale: str, rows: HazardRows, hazard: BuiltHazard
) -> Problem:
    additive = scale == "additive"
    population = population_rates(rows.sample, rows.survival, table, additive)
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
            observed=excess_curves,
            observed_hazards=piecewise_hazards,
            residuals=excess_residuals,
            proportional_hazards=smooth_model_test,
        ),
    )


def _excess_deaths(part: Problem, raw: Floats, nodes: int) -> float:
    process = part.processes[None]
    halfway = replace(process, survival=process.survival.halfway())
    cumhaz = halfway.cumhaz(raw[part.hazards[None].columns], nodes)
    return float(part.rows.weights @ cumhaz)


def _explain_failure(problem: Problem, findings: Findings) -> None:
    """Name the commonest cause of a doubtful fit: there is no excess to model."""
    solution = findings.solution
    if findings.failure is None and not solution.estimate.unbounded.any():
        return
    excess = problem.total(_excess_deaths, solution.raw, solution.nodes)
    explain_lack_of_excess(problem, findings, excess)


def _excess_quantities(
    table: MatchedLifeTable | None, problem: Problem, findings: Findings
) -> ExcessQuantities:
    check_expected_deaths(problem, findings)
    _explain_failure(problem, findings)
    return ExcessQuantities(
        problem.hazards,
        findings.fitted_frailty,
        population=table,
        time_names=problem.description.time_names,
    )


def _ratio_quantities(problem: Problem, findings: Findings) -> RatioQuantities:
    check_ratio_of_cells(problem, findings)
    time_names = problem.description.time_names
    return RatioQuantities(problem.hazards, findings.fitted_frailty, time_names=time_names)
