"""Joint frailty models of recurrences and one or two terminal events."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from smsurv._messages import check_choice
from smsurv._saved import saved_model
from smsurv._types import Floats, Ints
from smsurv.estimation._independent import constant_hazards, independent_blocks
from smsurv.estimation._observed import population_request
from smsurv.estimation._problem import (
    Diagnostics,
    LikelihoodBuilder,
    ModelDescription,
    Problem,
    differing_formulas,
)
from smsurv.estimation._process import build_processes
from smsurv.estimation._proportional import smooth_model_test
from smsurv.estimation._rows import ModelRows
from smsurv.estimation._solution import Findings, Solution
from smsurv.formula._parse import ParsedFormula, RightSide, read_formula
from smsurv.likelihood._block import Block
from smsurv.likelihood._groups import Groups
from smsurv.likelihood._joint import JointBlock
from smsurv.likelihood._joint_integral import Association
from smsurv.likelihood._laws import LAWS
from smsurv.models._base import SurvivalModel
from smsurv.models.joint._frailty import JointFrailty
from smsurv.models.joint._quantities import JointQuantities
from smsurv.models.joint._results import JointResults
from smsurv.nonparametric._steps import kaplan_meier
from smsurv.response._histories import Histories, draw_histories, read_terminal, terminal_names
from smsurv.response._sample import Sample, partition
from smsurv.results._rows import Observed
from smsurv.solver._workers import workers


@saved_model("JointFrailtyModel")
class JointFrailtyModel(SurvivalModel):
    """Recurrences and terminal events that share a frailty.

    With one terminal event the intensity of recurrences is ``u r(t)`` and the terminal hazard
    ``u**alpha h(t)`` (Liu, Wolfe and Huang 2004). With two it is RESTE (Charles-Nelson 2020):
    ``u1 u2 r(t)``, ``u1 h1(t)`` and ``u2 h2(t)``, for independent gamma frailties.

    Build it with `from_formula`. Its results are `JointResults`; labels are prefixed by
    ``"recurrent:"`` or a terminal column's name. They predict ``"hazard"``, ``"log_hazard"``,
    ``"cumhaz"``, ``"survival"`` and ``"rmst"`` for each ``process=``, that process alone
    counting. So with two causes ``"survival"`` is a net survival; for real risks, use
    ``get_dynamic_prediction``.

    Examples
    --------
    >>> import smsurv
    >>> data = smsurv.datasets.load("admissions")
    >>> model = smsurv.JointFrailtyModel.from_formula(
    ...     "Surv(start, stop, event) ~ log(t) + treated", data, groups="id", terminal="death"
    ... )
    >>> list(model.fit().params.index[-2:])
    ['log_var[frailty(id)]', 'alpha']
    """

    _results_class = JointResults

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        *,
        groups: Any,
        terminal: str | Mapping[str, str],
        dist: str = "gamma",
        alpha: float | None = None,
        timescale: str = "calendar",
        adaptive: bool = False,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula : str
            ``Surv(start, stop, event)``, on the calendar scale, and the terms of the recurrences.
            Every subject starts at 0; covariates may change between rows.
        data, subset, missing
            As for `HazardModel.from_formula`.
        groups : str or array_like
            The subjects.
        terminal : dict or str
            ``{column: "right side"}`` for one or two terminal events, each flagged by its column
            on the subject's last row. A name alone takes the right side of the recurrences.
        dist : {"gamma", "lognormal"}
        alpha : float, optional
            The power of the frailty in the terminal hazard; by default it is estimated. Two
            terminal events need ``alpha=1`` and gamma frailties.
        timescale : {"calendar", "gap"}
            Under ``"gap"``, ``t`` in the formula of the recurrences is the time since the last.
        adaptive : bool
            As for `HazardModel.from_formula`.

        Returns
        -------
        JointFrailtyModel
        """
        check_choice("dist", dist, LAWS)
        check_choice("timescale", timescale, ("calendar", "gap"))
        parsed, frame = read_formula(
            formula, data, arguments=[groups, *terminal_names(terminal)], adaptive=adaptive
        )
        terminal_sides = read_terminal(terminal or {}, parsed, 2)
        association = _association(dist, len(terminal_sides), alpha)
        sample = draw_histories(frame, parsed, groups, terminal_sides, subset, missing)
        gap_time = timescale == "gap"
        return cls(_problem(parsed, sample, terminal_sides, association, gap_time, _name(groups)))


def _name(groups: Any) -> str:
    """The column under which new rows will hold their subjects."""
    if isinstance(groups, pd.Series | pd.Index) and groups.name:
        return str(groups.name)
    return groups if isinstance(groups, str) else "groups"


def _association(dist: str, causes: int, alpha: Any) -> Association:
    is_number = isinstance(alpha, int | float | np.number) and np.isfinite(alpha)
    if alpha is not None and not is_number:
        raise ValueError(f"alpha must be a number, or None to estimate it, not {alpha!r}.")
    if causes == 2 and (alpha != 1 or dist != "gamma"):
        raise ValueError(
            "With two terminal events the model is RESTE, whose frailties are gamma and have "
            f"no power: pass alpha=1 and dist='gamma', not alpha={alpha!r} and dist={dist!r}."
        )
    return Association(dist, causes, None if alpha is None else float(alpha))


def _notes(association: Association, gap_time: bool) -> list[str]:
    notes = ["The ratios compare subjects of equal frailty."]
    if association.causes == 1 and association.alpha is not None:
        notes.append(f"The power alpha is fixed at {association.alpha:g}.")
    if gap_time:
        notes.append("In the recurrences, t is the time since the last.")
    return notes


def _problem(
    formula: ParsedFormula,
    sample: Sample,
    terminal: Mapping[str, RightSide],
    association: Association,
    gap_time: bool,
    groups: str,
) -> Problem:
    histories, sample = Histories.read(formula.responses[0], sample, list(terminal))
    histories.require_unbroken("JointFrailtyModel", sample, gaps=True)
    rows = ModelRows.of_subjects(sample, histories)
    right_sides, responses = histories.processes(formula.right, terminal)
    for right in right_sides.values():
        right.refuse("frailty", "the model has its own, on groups=. For further levels, use re().")
    if gap_time:
        calendar = histories.survival
        origin = histories.last_event_time()
        responses["recurrent"] = replace(
            calendar, start=calendar.start - origin, stop=calendar.stop - origin
        )
    blocks = partition(len(sample), histories.subjects)
    labels = [f"frailty({groups})"] if len(terminal) == 1 else list(terminal)
    return Problem(
        description=ModelDescription(
            name="JointFrailtyModel",
            title="Joint frailty model",
            kind="joint frailty",
            formula=formula,
            other_formulas=differing_formulas(formula, terminal),
            notes=_notes(association, gap_time),
        ),
        rows=rows,
        processes=build_processes(right_sides, responses, sample, blocks),
        frailty=JointFrailty(
            association, labels, histories.subjects, histories.labels.rename(groups)
        ),
        likelihood=LikelihoodBuilder(_blocks, constant_hazards),
        quantities=partial(_quantities, association, gap_time),
        diagnostics=Diagnostics(
            observed=_kaplan_meier,
            residuals=_residuals,
            residual_rows=histories.last,
            proportional_hazards=smooth_model_test,
        ),
    )


def _blocks(problem: Problem, nodes: int, weights: Floats) -> Sequence[Block]:
    frailty = problem.frailty
    if not isinstance(frailty, JointFrailty):
        return independent_blocks(problem, nodes, weights)
    columns = [hazard.columns for hazard in problem.hazards.values()]
    by_process = [process.spells(process.rule(nodes)) for process in problem.processes.values()]
    blocks = []
    for rows_and_spells in zip(*by_process, strict=True):
        rows = rows_and_spells[0][0]
        spells = [process_spells for _, process_spells in rows_and_spells]
        subjects = Groups.of(frailty.subjects[rows], rows, weights[rows])
        blocks.append(JointBlock(spells, columns, subjects, frailty.association))
    return blocks


def _quantities(
    association: Association, gap_time: bool, problem: Problem, findings: Findings
) -> JointQuantities:
    return JointQuantities(
        problem.hazards,
        association,
        findings.fitted_frailty,
        problem.description.formula.responses[0],
        gap_time,
        time_names=problem.description.time_names,
    )


def _residuals(problem: Problem, solution: Solution) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each subject's events of each process, and those expected given its frailties."""
    frailty = problem.frailty
    assert isinstance(frailty, JointFrailty)
    with workers() as pool:
        posterior = frailty.posterior(problem.summed_likelihood(solution.nodes, pool), solution.raw)
    events = pd.DataFrame(posterior.events, frailty.subject_labels, list(problem.processes))
    expected = pd.DataFrame(posterior.expected, events.index, events.columns)
    return events, expected


def _kaplan_meier(problem: Problem, rows: Ints) -> list[Observed]:
    _, *terminal = problem.processes
    if len(terminal) > 1:
        raise ValueError(
            "Causes tied by the recurrences have no nonparametric net survival to draw. Check "
            "the fit with plot_residuals."
        )
    survival = problem.processes[terminal[0]].survival.take(rows)
    times, surviving = kaplan_meier(survival, problem.rows.weights[rows])
    request = population_request(problem, "survival", process=terminal[0])
    return [Observed("Kaplan-Meier", times, surviving, request)]
