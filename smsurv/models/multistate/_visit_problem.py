"""The multi-state model of states seen at visits."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import listing
from smsurv._table import Table, is_missing
from smsurv._types import Floats, Ints
from smsurv.design._terms import Training
from smsurv.estimation._problem import (
    LikelihoodBuilder,
    LikelihoodFactor,
    ModelDescription,
    Problem,
)
from smsurv.estimation._process import Process
from smsurv.estimation._proportional import sandwich_model_test
from smsurv.estimation._rows import ModelRows
from smsurv.estimation._solution import Findings
from smsurv.estimation._weights import with_subject_weights
from smsurv.likelihood._chains import Chains
from smsurv.models.multistate._clocks import on_axis
from smsurv.models.multistate._crude_paths import CrudePaths
from smsurv.models.multistate._drift import warn_of_drift
from smsurv.models.multistate._followed import followed_visits
from smsurv.models.multistate._graph_formulas import GraphFormulas, Owners
from smsurv.models.multistate._graph_quantities import graph_quantities
from smsurv.models.multistate._intensities import constant_intensities, learn_intensities
from smsurv.models.multistate._prevalence import VisitDiagnostics
from smsurv.models.multistate._visit_likelihood import visit_blocks
from smsurv.prediction._quantity import Quantities
from smsurv.response._graph import StateGraph
from smsurv.response._readings import Readings
from smsurv.response._sample import Sample, partition
from smsurv.response._state_visits import StateVisits, draw_visits

# Gaps per block. A pass over one takes some tens of milliseconds, which dwarfs Python's share, and
# its arrays at the nodes are a few megabytes.
_BLOCK_GAPS = 4000
# The likelihood has plateaus towards zero and infinity, on which a longer step can land.
_LONGEST_STEP = 1.0


def _check_arguments(
    formulas: GraphFormulas, arguments: Mapping[str, Any], semi_markov: bool
) -> None:
    if arguments["groups"] is None:
        raise ValueError("Visit(time, state) needs groups=, the column of the subjects.")
    if semi_markov or formulas.reading_sojourn() or arguments["entered"] is not None:
        raise ValueError(
            "Visits do not show when a state was entered, so they take no sojourn, entered= or "
            "clock='semi-markov'. If every move is dated, write the data as Stay(start, stop, "
            "state, to). For illness and death with no recovery, use IllnessDeathModel."
        )


def visit_problem(
    formulas: GraphFormulas,
    frame: pd.DataFrame,
    readings: Readings,
    arguments: Mapping[str, Any],
    subset: Any,
    missing: str,
    semi_markov: bool,
) -> Problem:
    """The problem of a formula whose left side is ``Visit(...)``."""
    _check_arguments(formulas, arguments, semi_markov)
    graph = readings.graph
    response = formulas.main.responses[0]
    distinct_sides = list(dict.fromkeys(formulas.sides.values()))
    visits, sample = draw_visits(
        frame, response, readings, distinct_sides, arguments, subset, missing
    )
    sample = with_subject_weights(sample, visits.histories)
    chains = visits.observations.chains()
    weights = sample.weights()[chains.rows]
    paths = CrudePaths.of(visits.observations, chains)
    _check_estimable(graph, paths, weights)

    subjects = visits.histories.subjects[chains.rows]
    blocks = partition(len(chains), subjects, _BLOCK_GAPS)
    # The gaps' own rows are read anew, so that a factor has only the levels that occur in them.
    table = Sample.read(frame, sample.table.columns, {}, sample.positions[chains.rows]).table
    sides = {owners: on_axis(right, False, False) for owners, right in formulas.sides.items()}
    intensities = learn_intensities(sides, partial(_training, graph, chains, table, blocks))
    row_blocks = [chains.rows[block] for block in blocks]
    processes: dict[Hashable, Process] = {}
    for transition, (key, hazard) in enumerate(intensities.hazards.items()):
        stand_in = paths.stand_in(transition, f"The transition {key!r}", len(sample))
        processes[key] = Process(stand_in, hazard, sample.table, row_blocks, stand_in=True)
    return Problem(
        description=ModelDescription(
            name="MultiStateModel",
            title="Multi-state model",
            kind="multi-state visits",
            formula=formulas.main,
            units="subjects",
            other_formulas=formulas.headings(),
            notes=_notes(readings),
        ),
        rows=_model_rows(visits, chains, sample),
        processes=processes,
        common=intensities.common,
        likelihood=LikelihoodBuilder(
            blocks=partial(visit_blocks, chains),
            start=partial(constant_intensities, paths.rates(weights)),
            factors=partial(_one_factor, paths.total_moves(weights)),
            longest_step=_LONGEST_STEP,
        ),
        quantities=partial(_quantities, graph, chains, formulas.history_columns(None)),
        diagnostics=VisitDiagnostics(
            observations=visits.observations,
            proportional_hazards=sandwich_model_test,
            follow_up=partial(followed_visits, chains),
            why_not="the times of the moves are not seen. Check it with get_prevalence, plot_fit "
            "and test_proportional_hazards",
        ),
    )


def _check_estimable(graph: StateGraph, paths: CrudePaths, weights: Floats) -> None:
    """Refuse visits that say nothing of some transition. There is a weight per gap."""
    chains = paths.chains
    if not weights @ (chains.stop - chains.start):
        raise ValueError(
            "No subject of positive weight is seen at two times, so there is nothing to fit. Check "
            "groups=, the times and any subset."
        )
    never_made = [
        key
        for transition, key in enumerate(graph.transitions)
        if not weights[chains.possible(transition)].any()
    ]
    if never_made:
        raise ValueError(
            f"Nobody can have made the move {listing(never_made)}: it lies on no path between "
            "successive visits. Remove it from transitions, or check the states and any subset."
        )
    if not paths.total_moves(weights):
        raise ValueError(
            "Nobody is seen to change state, so no intensity can be estimated. Check the states "
            "and any subset."
        )


def _training(
    graph: StateGraph, chains: Chains, table: Table, blocks: Sequence[Ints], owners: Owners
) -> Training:
    """The ends of all the gaps, with as events those in which the `owners` can have been made."""
    transitions = [graph.transitions.index(key) for key in owners]
    events = np.flatnonzero(np.any([chains.possible(number) for number in transitions], axis=0))
    is_dated = chains.exact[chains.targets[transitions]].all()
    earliest = chains.stop if is_dated else chains.start
    return Training(
        table,
        chains.stop,
        events,
        span=(float(chains.start.min()), float(chains.stop.max())),
        blocks=blocks,
        event_bounds=(earliest[events], chains.stop[events]),
        starts=chains.start,
    )


def _notes(readings: Readings) -> list[str]:
    notes = ["A move is counted where successive known states differ; the fit allows for any path."]
    if readings.exact.any():
        states = [readings.graph.states[state] for state in np.flatnonzero(readings.exact).tolist()]
        notes.append(f"Every entry into {listing(states)} is taken as seen and dated.")
    return notes


def _population(visits: StateVisits, chains: Chains, sample: Sample) -> Ints:
    """The row of each subject's first gap; or the only visit, if that has the covariates."""
    histories = visits.histories
    followed, first_gaps = np.unique(histories.subjects[chains.rows], return_index=True)
    seen_once = np.delete(histories.first, followed)
    for column in sample.table.columns.values():
        seen_once = seen_once[~is_missing(column[seen_once])]
    return np.concatenate([chains.rows[first_gaps], seen_once])


def _model_rows(visits: StateVisits, chains: Chains, sample: Sample) -> ModelRows:
    histories = visits.histories
    # Two fits can be compared only if their codes mean the same.
    chances = visits.readings.chances[visits.values]
    identity = [np.ascontiguousarray(column) for column in chances.T]
    return ModelRows(
        sample,
        visits.to_frame(),
        visits.counts(),
        clusters=histories.subjects,
        histories=histories,
        identity=identity,
        population=_population(visits, chains, sample),
    )


def _one_factor(moves: float, problem: Problem) -> list[LikelihoodFactor]:
    """For the BIC, the events are the fewest moves that explain the visits."""
    return [LikelihoodFactor(slice(None), moves)]


def _quantities(
    graph: StateGraph,
    chains: Chains,
    history_columns: Mapping[str, Sequence[str]],
    problem: Problem,
    findings: Findings,
) -> Quantities:
    warn_of_drift(chains, problem, findings)
    return graph_quantities(graph, [], history_columns, problem, findings)
