"""Joint frailty models of recurrences and terminal events."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from smsurv._messages import check_choice
from smsurv._saved import saved_model
from smsurv._types import Bools, Floats, Ints
from smsurv.estimation._independent import constant_hazards, independent_blocks
from smsurv.estimation._problem import (
    Diagnostics,
    LikelihoodBuilder,
    ModelDescription,
    Problem,
    differing_formulas,
)
from smsurv.estimation._process import Process, check_estimable, learn_hazard, training_rows
from smsurv.estimation._proportional import smooth_model_test
from smsurv.estimation._rows import ModelRows
from smsurv.estimation._solution import Findings, Solution
from smsurv.estimation._weights import weight_arguments
from smsurv.formula._exposures import Exposures
from smsurv.formula._parse import ParsedFormula, RightSide, read_formula
from smsurv.likelihood._block import Block
from smsurv.likelihood._groups import Groups
from smsurv.likelihood._joint import JointBlock, LateEntries
from smsurv.likelihood._joint_integral import Association
from smsurv.likelihood._spells import Spells
from smsurv.models._base import SurvivalModel
from smsurv.models.joint._association import power_labels, read_association
from smsurv.models.joint._entry import (
    Truncation,
    entry_notes,
    read_truncation,
    truncated_rows,
    truncation_columns,
)
from smsurv.models.joint._frailty import JointFrailty
from smsurv.models.joint._observed import observed_curves
from smsurv.models.joint._quantities import JointQuantities
from smsurv.models.joint._results import JointResults
from smsurv.response._histories import Histories, draw_histories, read_terminal, terminal_names
from smsurv.response._sample import Sample, partition
from smsurv.solver._workers import workers


@saved_model("JointFrailtyModel")
class JointFrailtyModel(SurvivalModel):
    """Recurrences and terminal events that share a frailty.

    With one terminal event the intensity of recurrences is ``u r(t)`` and the terminal hazard
    ``u**alpha h(t)`` (Liu, Wolfe and Huang 2004). With two it is by default RESTE (Charles-Nelson
    2020): ``u1 u2 r(t)``, ``u1 h1(t)`` and ``u2 h2(t)``, for independent gamma frailties. Under
    ``frailties="shared"`` it is Zeng's model: ``u r(t)``, and ``u**alpha_k h_k(t)`` for each of
    any number of causes.

    Build it with `from_formula`. Its results are `JointResults`; labels are prefixed by
    ``"recurrent:"`` or a terminal column's name. They predict ``"hazard"``, ``"log_hazard"``,
    ``"cumhaz"``, ``"survival"`` and ``"rmst"`` for each ``process=``, that process alone
    counting. So with several causes ``"survival"`` is a net survival. Two quantities allow for
    every terminal event: ``"mean"``, the expected number of recurrences, and ``"cif"``, the risk
    of the terminal event that ``process=`` or ``cause=`` names.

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
        terminal: str | Sequence[str] | Mapping[str, str],
        dist: str = "gamma",
        alpha: float | Sequence[float | None] | Mapping[str, float | None] | None = None,
        timescale: str = "calendar",
        adaptive: bool = False,
        frailties: str | None = None,
        truncated: bool | str | None = None,
        weights: Any = None,
        sampling_weights: Any = None,
        exposures: Exposures | None = None,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula : str
            ``Surv(start, stop, event)``, on the calendar scale, and the terms of the recurrences.
            Covariates may change between rows. A first start above 0 needs `truncated`.
        data, subset, missing
            As for `HazardModel.from_formula`.
        groups : str or array_like
            The subjects.
        terminal : dict, str or list of str
            ``{column: "right side"}`` for the terminal events, each flagged by its column on the
            subject's last row. A name alone takes the right side of the recurrences.
        dist : {"gamma", "lognormal"}
            The distribution of the frailty.
        alpha : float, dict or list, optional
            The power of the frailty in the terminal hazards; by default it is estimated. A number
            fixes every power. ``{column: number}`` fixes some, as does a list in the order of
            `terminal`, with None for those to estimate.
        timescale : {"calendar", "gap"}
            Under ``"gap"``, ``t`` in the formula of the recurrences is the time since the last,
            and every subject must start at 0.
        adaptive : bool
            As for `HazardModel.from_formula`.
        frailties : {"separate", "shared"}, optional
            By default each of one or two terminal events has a separate frailty, and two need
            ``alpha=1`` and ``dist="gamma"``. Under ``"shared"`` any number of them have the one
            frailty, with powers labelled ``"alpha[column]"``.
        truncated : bool or str, optional
            What a first start above 0 means. If True, the frailty has its distribution at time 0,
            and those who enter are the survivors; the first row's covariates hold before entry.
            If False, it has its distribution at entry. A boolean column says which for each
            subject, on its first row.
        weights : str or array_like, optional
            How many times each subject is repeated; constant within a subject. A sandwich or a
            bootstrap takes a weighted subject as one unit.
        sampling_weights : str or array_like, optional
            As for `HazardModel.from_formula`, and constant within a subject.
        exposures : Exposures, optional
            As for `HazardModel.from_formula`. On gap time, only the terminal events can read them.

        Returns
        -------
        JointFrailtyModel
        """
        check_choice("timescale", timescale, ("calendar", "gap"))
        truncation = read_truncation(truncated)
        columns = truncation_columns(truncation)
        weighting = weight_arguments(weights, sampling_weights)
        arguments = [groups, *terminal_names(terminal), *weighting.values(), *columns]
        parsed, frame = read_formula(
            formula, data, arguments=arguments, adaptive=adaptive, exposures=exposures
        )
        terminal_sides = read_terminal(terminal or {}, parsed, math.inf)
        association = read_association(dist, list(terminal_sides), alpha, frailties)
        sample = draw_histories(
            frame, parsed, groups, terminal_sides, subset, missing, weighting, columns
        )
        settings = _Settings(association, timescale == "gap", truncation)
        return cls(_problem(parsed, sample, terminal_sides, settings, _name(groups)))


class _Settings(NamedTuple):
    """The choices of ``from_formula`` that the fit and its predictions both need."""

    association: Association
    gap_time: bool
    truncation: Truncation


def _name(groups: Any) -> str:
    """The column under which new rows will hold their subjects."""
    if isinstance(groups, pd.Series | pd.Index) and groups.name:
        return str(groups.name)
    return groups if isinstance(groups, str) else "groups"


def _notes(settings: _Settings, labels_of_powers: Sequence[str]) -> list[str]:
    notes = ["The ratios compare subjects of equal frailty."]
    for label, power in zip(labels_of_powers, settings.association.powers, strict=False):
        if power is not None:
            notes.append(f"The power {label} is fixed at {power:g}.")
    if settings.gap_time:
        notes.append("In the recurrences, t is the time since the last.")
    return notes


def _processes(
    right: RightSide,
    terminal: Mapping[str, RightSide],
    histories: Histories,
    sample: Sample,
    gap_time: bool,
    truncated: Bools,
) -> dict[Hashable, Process]:
    """The recurrences, then the terminal events, whose hazards truncation needs from time 0."""
    right_sides, responses = histories.processes(right, terminal)
    if gap_time:
        right.refuse(
            "cumulative",
            "on gap time the clock of the recurrences restarts, and that of the exposures does "
            "not. Use timescale='calendar'.",
        )
        calendar = histories.survival
        origin = histories.last_event_time()
        responses["recurrent"] = replace(
            calendar, start=calendar.start - origin, stop=calendar.stop - origin
        )
    for key, survival in responses.items():
        advice = "the model has its own, on groups=. For further levels, use re()."
        right_sides[key].refuse("frailty", advice)
        check_estimable(right_sides[key], survival, sample)
    blocks = partition(len(sample), histories.subjects)
    processes = {}
    for key, survival in responses.items():
        from_zero = key in terminal and bool(truncated.any())
        training = training_rows(survival, sample.table, blocks, from_zero)
        hazard = learn_hazard(key, right_sides[key], training)
        processes[key] = Process(survival, hazard, sample.table, blocks)
    return processes


def _problem(
    formula: ParsedFormula,
    sample: Sample,
    terminal: Mapping[str, RightSide],
    settings: _Settings,
    groups: str,
) -> Problem:
    association = settings.association
    causes = list(terminal)
    histories, sample = Histories.read(formula.responses[0], sample, causes)
    truncated = truncated_rows(histories, sample, settings.truncation, settings.gap_time)
    rows = ModelRows.of_subjects(sample, histories)
    frailty = JointFrailty(
        association=association,
        labels=[f"frailty({groups})"] if association.frailties == 1 else causes,
        power_labels=power_labels(association, causes),
        subjects=histories.subjects,
        subject_labels=histories.labels.rename(groups),
        truncated=truncated,
    )
    return Problem(
        description=ModelDescription(
            name="JointFrailtyModel",
            title="Joint frailty model",
            kind="joint frailty",
            formula=formula,
            other_formulas=differing_formulas(formula, terminal),
            notes=_notes(settings, frailty.power_labels) + entry_notes(histories, truncated),
        ),
        rows=rows,
        processes=_processes(
            formula.right, terminal, histories, rows.sample, settings.gap_time, truncated
        ),
        frailty=frailty,
        likelihood=LikelihoodBuilder(_blocks, constant_hazards),
        quantities=partial(_quantities, settings),
        diagnostics=Diagnostics(
            observed=observed_curves,
            residuals=_residuals,
            residual_rows=histories.last,
            proportional_hazards=smooth_model_test,
        ),
    )


def _late_entries(
    problem: Problem, truncated: Bools, rows: Ints, terminal_spells: Sequence[Spells]
) -> LateEntries | None:
    """The terminal hazards before the entries of the truncated subjects in a block of rows."""
    first_rows = np.flatnonzero(truncated[rows])
    if not len(first_rows):
        return None
    entry = problem.processes["recurrent"].survival.start[rows[first_rows]]
    zero = np.zeros(len(entry))
    cumhaz = [spells.rule.over(spells.rows, zero, entry, first_rows) for spells in terminal_spells]
    return LateEntries(first_rows, cumhaz)


def _blocks(problem: Problem, nodes: int, weights: Floats) -> Sequence[Block]:
    frailty = problem.frailty
    if not isinstance(frailty, JointFrailty):
        # With no frailty, the hazard before entry cancels.
        return independent_blocks(problem, nodes, weights)
    columns = [hazard.columns for hazard in problem.hazards.values()]
    recurrences, *deaths = problem.processes.values()
    from_zero = bool(frailty.truncated.any())
    by_process = [recurrences.spells(recurrences.rule(nodes))]
    by_process += [process.spells(process.rule(nodes, from_zero)) for process in deaths]
    blocks = []
    for rows_and_spells in zip(*by_process, strict=True):
        rows = rows_and_spells[0][0]
        spells = [process_spells for _, process_spells in rows_and_spells]
        subjects = Groups.of(frailty.subjects[rows], rows, weights[rows])
        late_entries = _late_entries(problem, frailty.truncated, rows, spells[1:])
        blocks.append(JointBlock(spells, columns, subjects, frailty.association, late_entries))
    return blocks


def _quantities(settings: _Settings, problem: Problem, findings: Findings) -> JointQuantities:
    return JointQuantities(
        problem.hazards,
        settings.association,
        findings.fitted_frailty,
        problem.description.formula.responses[0],
        settings.gap_time,
        settings.truncation,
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
