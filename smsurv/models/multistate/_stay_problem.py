"""The multi-state model of stays with exact times: an ordinary hazard for each transition."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from smsurv._table import Table
from smsurv._types import Bools, Floats, Ints
from smsurv.design._parametric import check_not_numbers
from smsurv.design._terms import Training
from smsurv.estimation._independent import factor_per_process, independent_residuals
from smsurv.estimation._problem import (
    Diagnostics,
    LikelihoodBuilder,
    ModelDescription,
    Problem,
    one_factor,
)
from smsurv.estimation._process import Process, training_rows
from smsurv.estimation._proportional import smooth_model_test
from smsurv.estimation._rows import ModelRows
from smsurv.estimation._weights import with_effective_weights
from smsurv.formula._parse import RightSide
from smsurv.likelihood._block import Block, Independent
from smsurv.models.multistate._clocks import (
    ENTERED,
    is_singular_at_entry,
    on_axis,
    reads_sojourn,
    reads_time,
)
from smsurv.models.multistate._followed import followed_stays
from smsurv.models.multistate._graph_formulas import GraphFormulas, Owners
from smsurv.models.multistate._graph_quantities import graph_quantities
from smsurv.models.multistate._intensities import constant_intensities, learn_intensities
from smsurv.models.multistate._observed_states import observed_states
from smsurv.response._graph import StateGraph, closure
from smsurv.response._leaks import warn_of_outcome_bands
from smsurv.response._sample import Sample, partition
from smsurv.response._stays import Stays, draw_stays
from smsurv.response._survival import Survival

# A term is tried near a sojourn of zero on this many rows.
_TRIAL_ROWS = 8
_NO_EXPOSURES_AFTER_RESET = (
    "under the semi-Markov clock, or with a term such as log(sojourn), a transition's time "
    "restarts at each entry, and that of the exposures does not. Use clock='markov', with a term "
    "such as s(sojourn)."
)


def stay_problem(
    formulas: GraphFormulas,
    frame: pd.DataFrame,
    graph: StateGraph,
    arguments: Mapping[str, Any],
    subset: Any,
    missing: str,
    semi_markov: bool,
) -> Problem:
    """The problem of a formula whose left side is ``Stay(...)``."""
    timed = graph.transitions if semi_markov else formulas.reading_sojourn()
    timed_states = np.zeros(len(graph.states), dtype=bool)
    timed_states[[graph.ends(key)[0] for key in timed]] = True
    # Which rows are complete does not depend on the clock, so any axis serves to choose them.
    for_selection = {owners: on_axis(right, True, True) for owners, right in formulas.sides.items()}
    response = formulas.main.responses[0]
    stays, sample = draw_stays(
        frame, response, graph, for_selection, arguments, subset, missing, timed_states
    )
    sample = with_effective_weights(sample)
    _require_moves(stays, sample.weights())
    _refuse_numbers_as_text(formulas, sample.table)

    at_risk = _RowsAtRisk(stays, sample, graph.transitions if semi_markov else ())
    if timed and not semi_markov:
        at_risk = replace(at_risk, reset=_reset_transitions(formulas, at_risk))
    sides = _sides_on_axes(formulas, at_risk.reset, semi_markov)
    for owners, right in for_selection.items():
        rows = at_risk.rows(owners)
        survival = at_risk.survival(owners).take(rows)
        warn_of_outcome_bands(right, at_risk.sample_of(rows), survival)
    intensities = learn_intensities(sides, at_risk.training)
    processes: dict[Hashable, Process] = {
        key: Process(at_risk.survival((key,)), hazard, at_risk.table, at_risk.blocks(key))
        for key, hazard in intensities.hazards.items()
    }
    history_columns = formulas.history_columns(arguments["entered"])
    notes = ["Semi-Markov clock: t is the time since entering the state."] if semi_markov else []
    return Problem(
        description=ModelDescription(
            name="MultiStateModel",
            title="Multi-state model",
            kind="multi-state stays",
            formula=formulas.main,
            other_formulas=formulas.headings(),
            notes=notes,
        ),
        rows=_model_rows(stays, sample),
        processes=processes,
        common=intensities.common,
        likelihood=LikelihoodBuilder(
            blocks=partial(_blocks, graph),
            start=_crude_intensities,
            factors=one_factor if intensities.common else factor_per_process,
        ),
        quantities=partial(graph_quantities, graph, list(at_risk.reset), history_columns),
        diagnostics=Diagnostics(
            residuals=independent_residuals,
            observed=partial(observed_states, stays),
            follow_up=partial(followed_stays, stays),
            proportional_hazards=smooth_model_test,
            why_not="check it with plot_fit(), which draws the Aalen-Johansen estimate, and with "
            "its residuals",
        ),
    )


def _refuse_numbers_as_text(formulas: GraphFormulas, table: Table) -> None:
    """Look at all the rows: the cell that made a column text may be at risk of few transitions."""
    for right in formulas.sides.values():
        for expression in right.factors.values():
            values = table.columns.get(expression.column or "")
            if isinstance(values, pd.Categorical):
                check_not_numbers(expression, values)


@dataclass(frozen=True, eq=False)
class _RowsAtRisk:
    """The stays as each transition sees them. The axis of those in `reset` is the sojourn."""

    stays: Stays
    sample: Sample
    reset: Collection[str]

    def _with_entered(self, table: Table, rows: Ints | slice) -> Table:
        if self.stays.entered is None:
            return table
        return Table({**table.columns, ENTERED: self.stays.entered[rows]}, len(table))

    @property
    def table(self) -> Table:
        """The covariates of all the rows."""
        return self._with_entered(self.sample.table, slice(None))

    def _flags(self, owners: Owners) -> Bools:
        return np.any([self.stays.at_risk(key) for key in owners], axis=0)

    def rows(self, owners: Owners) -> Ints:
        """The rows at risk of any of some transitions."""
        return np.flatnonzero(self._flags(owners))

    def blocks(self, key: str) -> list[Ints]:
        """The rows at risk of a transition, in blocks."""
        rows = self.rows((key,))
        return [rows[block] for block in partition(len(rows))]

    def sample_of(self, rows: Ints) -> Sample:
        """Some rows, whose factors have only the levels that occur in them."""
        sample = self.sample
        part = Sample.read(sample.frame, sample.table.columns, {}, sample.positions[rows])
        return replace(part, table=self._with_entered(part.table, rows))

    def survival(self, owners: Owners) -> Survival:
        """All the rows, on the axis of some transitions. Those not at risk of them are empty."""
        stays = self.stays
        start = stays.start
        stop = stays.stop
        if owners[0] in self.reset:
            start = start - stays.entered
            stop = stop - stays.entered
        at_risk = self._flags(owners)
        earliest = start[at_risk].min()
        return Survival(
            label=f"The transition {','.join(owners)!r}",
            start=np.where(at_risk, start, earliest),
            stop=np.where(at_risk, stop, earliest),
            event=np.any([stays.moves(key) for key in owners], axis=0),
        )

    def training(self, owners: Owners) -> Training:
        """What the terms of some transitions learn their knots and centring from."""
        rows = self.rows(owners)
        survival = self.survival(owners).take(rows)
        return training_rows(survival, self.sample_of(rows).table, partition(len(rows)))


def _sides_on_axes(
    formulas: GraphFormulas, reset: Collection[str], semi_markov: bool
) -> dict[Owners, RightSide]:
    """Each right side on the axis of its transitions, which is the sojourn if they are `reset`."""
    sides = {}
    for owners, right in formulas.sides.items():
        is_reset = owners[0] in reset
        if is_reset:
            right.refuse("cumulative", _NO_EXPOSURES_AFTER_RESET)
        sides[owners] = on_axis(right, is_reset, semi_markov)
    return sides


def _require_moves(stays: Stays, weights: Floats) -> None:
    for key in stays.graph.transitions:
        moves = stays.moves(key)
        if not weights[moves].any():
            weighted = " of positive weight" if moves.any() else ""
            raise ValueError(
                f"No row{weighted} ends in the transition {key!r}, so its intensity cannot be "
                "estimated. Remove it from transitions, or check the states and any subset."
            )


def _reset_transitions(formulas: GraphFormulas, at_risk: _RowsAtRisk) -> list[str]:
    """Under the Markov clock, the transitions whose axis is better the sojourn.

    Those that share a term of either scale have one axis. It is the sojourn if they do not read
    ``t``, or if a term is singular at a sojourn of zero.
    """
    transitions = at_risk.stays.graph.transitions
    linked = np.zeros((len(transitions), len(transitions)), dtype=bool)
    of_time = np.zeros(len(transitions), dtype=bool)
    of_sojourn = np.zeros(len(transitions), dtype=bool)
    singular = np.zeros(len(transitions), dtype=bool)
    longest = float(np.max(at_risk.stays.stop - at_risk.stays.entered))
    for owners, right in formulas.sides.items():
        owned = np.isin(transitions, owners)
        if reads_time(right) or reads_sojourn(right):
            linked |= np.outer(owned, owned)
        of_time[owned] |= reads_time(right)
        of_sojourn[owned] |= reads_sojourn(right)
        trial = at_risk.table.take(at_risk.rows(owners)[:_TRIAL_ROWS])
        singular[owned] |= is_singular_at_entry(right, trial, longest)
    linked = closure(linked)
    is_reset = (linked @ singular) | ((linked @ of_sojourn) & ~(linked @ of_time))
    return [key for key, reset in zip(transitions, is_reset, strict=True) if reset]


def _model_rows(stays: Stays, sample: Sample) -> ModelRows:
    if "groups" not in sample.labels:
        return ModelRows(sample, stays.to_frame(), stays.counts())
    histories = stays.histories
    counts = {"Subjects": len(histories), **stays.counts()}
    return ModelRows(sample, stays.to_frame(), counts, histories.subjects, histories)


def _blocks(graph: StateGraph, problem: Problem, nodes: int, weights: Floats) -> Sequence[Block]:
    """The likelihood. A block holds rows of one state, and all the transitions out of it."""
    hazards = problem.hazards
    blocks: list[Block] = []
    for source in np.unique(graph.sources):
        exits = graph.exits(source)
        by_exit = [problem.processes[key].independent_blocks(nodes, weights) for key in exits]
        columns = [hazards[key].columns for key in exits]
        blocks.extend(Independent(parts, columns) for parts in zip(*by_exit, strict=True))
    return blocks


def _crude_intensities(problem: Problem) -> Floats:
    """Reported parameters that give each transition its moves over its time at risk."""
    rates = []
    for process in problem.processes.values():
        moves, time_at_risk = process.events_and_time_at_risk(problem.rows.weights)
        rates.append(moves / time_at_risk)
    return constant_intensities(rates, problem)
