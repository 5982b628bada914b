"""One smooth hazard, with or without a shared frailty: the core of the hazard and excess models.

It is built in two steps, so that the rows may be the partitions of a Dask frame. First the rows are
read and checked. Then a design, learned from all of them, completes the problem.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smsurv._types import Floats, Ints
from smsurv.design._build import BuiltHazard
from smsurv.design._smooths import require_groups
from smsurv.design._terms import Training
from smsurv.estimation._frailty import Frailty, SharedFrailty
from smsurv.estimation._independent import constant_hazards, independent_blocks
from smsurv.estimation._nested_frailty import NestedFrailty
from smsurv.estimation._population import PopulationRates
from smsurv.estimation._problem import LikelihoodBuilder, Problem
from smsurv.estimation._process import Process, check_estimable, learn_hazard, training_rows
from smsurv.estimation._rows import ModelRows
from smsurv.estimation._slope_frailty import SlopeFrailty
from smsurv.estimation._solution import Solution
from smsurv.estimation._weights import with_effective_weights
from smsurv.formula._parse import ParsedFormula, RightSide
from smsurv.likelihood._block import Block
from smsurv.likelihood._spells import integral
from smsurv.response._frailty import FrailtyTerm, refuse_nesting_and_slopes
from smsurv.response._intervals import read_interval
from smsurv.response._sample import Sample, partition
from smsurv.response._selection import Selection
from smsurv.response._survival import Survival, read_survival
from smsurv.solver._passes import with_spread_sample
from smsurv.solver._workers import workers


def _most_levels(right: RightSide, sample: Sample) -> int:
    """Of any ``re()``. A block returns sums for every level, so it should have as many rows."""
    columns = [call.arguments["g"].column for call in right.named("re")]
    return max((len(pd.unique(sample.table[name])) for name in columns if name), default=0)


def read_frailty(
    formula: ParsedFormula, survival: Survival, sample: Sample, whole_groups: bool
) -> SharedFrailty | None:
    """One shared frailty, two nested ones, or one with a slope, as the formula has."""
    right = formula.right
    calls = right.named("frailty")
    if not calls:
        return None
    if formula.responses[0].name == "Interval":
        refuse_nesting_and_slopes(calls, "A model of Interval()", "exact times, in Surv()")
    if len(calls) > 1:
        return NestedFrailty.read(right, survival, sample)

    term = FrailtyTerm.read(calls[0], sample)
    # Rows that are not whole groups cannot be asked to explain their starts.
    truncated = np.zeros(len(sample), dtype=bool)
    if whole_groups or "truncated" in term.call.arguments:
        truncated = term.truncated_rows(survival, sample)
    shared = SharedFrailty.of(term, right, sample.weights(), truncated)
    if "slope" in term.call.arguments:
        return SlopeFrailty.around(shared, survival, sample)
    return shared


@dataclass(frozen=True, eq=False)
class HazardRows:
    """The rows of one hazard, read and checked, before its design is known.

    `knot_times` are the times that default knots come from, if these are not the exits.
    """

    formula: ParsedFormula
    sample: Sample
    survival: Survival
    shared: SharedFrailty | None
    blocks: Sequence[Ints]
    knot_times: Floats | None

    @classmethod
    def read(
        cls, formula: ParsedFormula, sample: Sample, missing: str, whole_groups: bool = True
    ) -> "HazardRows":
        """Read the response and any frailty; `whole_groups` is false for a few sampled rows."""
        response = formula.responses[0]
        knot_times = None
        if response.name == "Interval":
            survival, knot_times, sample = read_interval(response, sample, missing)
        else:
            survival, sample = read_survival(response, sample)
        sample = with_effective_weights(sample)
        shared = read_frailty(formula, survival, sample, whole_groups)
        groups = None if shared is None else shared.term.codes
        block_rows = None if shared is None else shared.block_rows
        blocks = partition(
            len(sample), groups, block_rows, least=_most_levels(formula.right, sample)
        )
        if groups is None:
            arranged = with_spread_sample(blocks)
        else:
            # Neighbours then have the same panels, which saves a quarter of the quadrature's time.
            arranged = [rows[np.argsort(survival.stop[rows], kind="stable")] for rows in blocks]
        return cls(formula, sample, survival, shared, arranged, knot_times)

    @property
    def frailty(self) -> Frailty:
        return self.shared or Frailty()

    @property
    def notes(self) -> list[str]:
        return [] if self.shared is None else self.shared.notes()

    def with_effective_weights(self, sums: Floats) -> "HazardRows":
        """The same with any sampling weights scaled by the `weight_sums` of all the data."""
        return replace(self, sample=with_effective_weights(self.sample, sums))

    def training(self) -> Training:
        from_zero = self.shared is not None and bool(self.shared.truncated.any())
        table = self.sample.table
        return training_rows(self.survival, table, self.blocks, from_zero, self.knot_times)

    def learn(self, training: Training) -> BuiltHazard:
        # The likelihood of a frailty cannot keep a large re() apart.
        return learn_hazard(None, self.formula.right, training, wide=self.shared is None)

    def model_rows(self, identity: Sequence[Floats] = ()) -> ModelRows:
        counts = self.survival.counts()
        clusters = None
        if self.shared is not None:
            counts |= self.shared.counts()
            clusters = self.shared.term.codes
        subjects = None
        if isinstance(self.shared, NestedFrailty):
            subjects = self.shared.subjects(self.survival)
        outcome = self.survival.to_frame()
        return ModelRows(self.sample, outcome, counts, clusters, subjects, identity)

    def process(self, hazard: BuiltHazard, population: PopulationRates | None = None) -> Process:
        return Process(self.survival, hazard, self.sample.table, self.blocks, population)


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to build a model of one hazard on any rows. `assemble` is the model's own part."""

    formula: ParsedFormula
    selection: Selection
    assemble: Callable[[HazardRows, BuiltHazard], Problem]

    def read(self, frame: pd.DataFrame, whole_groups: bool = True) -> HazardRows:
        """The rows of one part of a frame, whose `screening` the caller adds up and warns of."""
        sample = self.selection.draw(frame, warn=False)
        return HazardRows.read(self.formula, sample, self.selection.missing, whole_groups)

    def problem(self, frame: pd.DataFrame) -> Problem:
        """The problem of a frame in memory."""
        sample = self.selection.draw(frame)
        rows = HazardRows.read(self.formula, sample, self.selection.missing)
        check_estimable(self.formula.right, rows.survival, rows.sample)
        hazard = rows.learn(rows.training())
        if rows.shared is not None:
            require_groups("the frailty", len(rows.shared.term.levels), len(rows.sample))
        return self.assemble(rows, hazard)


def _blocks(problem: Problem, nodes: int, weights: Floats) -> Sequence[Block]:
    """The likelihood of independent rows, or of groups with their frailty integrated out."""
    frailty = problem.frailty
    if not isinstance(frailty, SharedFrailty):
        return independent_blocks(problem, nodes, weights)
    process = problem.processes[None]
    rule = process.rule(nodes, from_zero=bool(frailty.truncated.any()))
    # A truncated row is followed from 0, and conditioned on having reached its entry.
    entry = np.where(frailty.truncated, process.survival.start, 0)
    blocks = []
    for rows, spells in process.spells(rule, process.survival.start - entry):
        before_entry = None
        if entry[rows].any():
            zero = np.zeros(len(rows))
            exposure = process.exposure(rows, zero, entry[rows])
            before_entry = integral(rule, spells.rows, zero, entry[rows], exposure)
        blocks.append(frailty.block(spells, rows, weights, before_entry))
    return blocks


ONE_HAZARD = LikelihoodBuilder(_blocks, constant_hazards)


def attributed_events(problem: Problem, solution: Solution) -> tuple[Floats, Floats]:
    """Each row's slope in the term of its event, and its predicted frailty.

    For an event at a known time, the slope is its chance of being due to the modelled hazard.
    """
    process = problem.processes[None]
    events = np.zeros(len(problem.rows))
    frailties = np.ones(len(problem.rows))
    with workers() as pool:
        likelihood = problem.summed_likelihood(solution.nodes, pool)
        by_block = likelihood.each("attributed", solution.raw)
        for rows, (block_events, block_frailties) in zip(process.blocks, by_block, strict=True):
            events[rows] = block_events
            frailties[rows] = block_frailties
    return events, frailties


def one_hazard_residuals(problem: Problem, solution: Solution) -> tuple[Any, Any]:
    """Each row's events that are due to the modelled hazard, and those that it expects."""
    process = problem.processes[None]
    events, frailties = attributed_events(problem, solution)
    raw = solution.raw[problem.hazards[None].columns]
    expected = frailties * process.cumhaz(raw, solution.nodes)
    if process.survival.until is not None:
        # The cumulative hazard expected within an event's interval is one less its slope.
        expected = expected + process.survival.event - events
        events = process.survival.event.astype(float)
    index = problem.rows.sample.index
    return pd.Series(events, index), pd.Series(expected, index)
