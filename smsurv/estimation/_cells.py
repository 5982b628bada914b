"""One smooth hazard, fitted to a table of events and person-time.

A cell is one node of the quadrature. With eta the log hazard at its time, it adds

    events * f(eta) - persontime * m * exp(eta)

where f is as for any event, and m is the expected rate in a model of mortality ratios, or else 1.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.design._build import BuiltHazard
from smsurv.design._smooths import require_groups
from smsurv.design._terms import Training, distinct
from smsurv.estimation._cell_checks import DIAGNOSTICS_OF_CELLS, check_cells_as_clusters
from smsurv.estimation._dask import is_dask_frame
from smsurv.estimation._one_hazard import HazardRows, Recipe, read_frailty
from smsurv.estimation._population import PopulationRates
from smsurv.estimation._problem import Problem
from smsurv.estimation._process import Process
from smsurv.estimation._rows import ModelRows
from smsurv.estimation._solution import Findings
from smsurv.estimation._weights import with_effective_weights
from smsurv.formula._parse import ParsedFormula
from smsurv.hazard._points import PointRule
from smsurv.hazard._rows import FactoredDesign
from smsurv.hazard._rules import Rule
from smsurv.likelihood._events import ExcessEvents
from smsurv.likelihood._hazard import HazardBlock
from smsurv.likelihood._spells import Exposure, Spells, integral
from smsurv.prediction._one_hazard import HazardQuantities
from smsurv.prediction._quantity import Quantities
from smsurv.response._cells import Cells, check_terms_of_cells, read_cells
from smsurv.response._sample import Sample, partition
from smsurv.response._survival import require_events

# A cell holds every product of two functions of time, so its blocks are smaller than the usual.
_BLOCK_CELLS = 2000
# The integral over a frailty takes the events one by one, and under an additive excess hazard at
# each of its nodes. Beyond so many events, it would need gigabytes.
_MOST_EVENTS_UNDER_FRAILTY = 5_000_000
_MOST_EXCESS_EVENTS_UNDER_FRAILTY = 250_000


@dataclass(frozen=True, eq=False)
class CellProcess(Process):
    """A process whose rows are `Cells`."""

    survival: Cells

    def rule(self, nodes: int, from_zero: bool = False) -> Rule:
        return PointRule(self.hazard.design.predictor)

    def _exposures(self) -> Floats:
        """What multiplies each cell's hazard: its person-time, or its expected deaths."""
        if self.population is None or self.population.additive:
            return self.survival.persontime
        return self.survival.persontime * self.population.at_exit

    def _spells_of(self, rule: Rule, rows: Ints, design: FactoredDesign, events: Ints) -> Spells:
        """Some cells, with a term for an event at each of the places `events` among them."""
        times = self.survival.stop[rows]
        exposure = Exposure(np.arange(len(rows)), times, times, self._exposures()[rows])
        cumhaz = integral(rule, design, times, times, exposure)
        predictor = self.hazard.design.predictor
        at_events = predictor.log_hazard(design, times[events], events)
        terms = None
        if self.population is not None and self.population.additive:
            terms = ExcessEvents.of(self.population.at_exit[rows][events])
        return Spells(design, events, at_events, cumhaz, rule, terms, predictor.log_linear)

    def spells(self, rule: Rule, start: Floats | None = None) -> Iterator[tuple[Ints, Spells]]:
        """Each block's cells, with their events one by one, as a frailty's integral takes them."""
        for rows, design in zip(self.blocks, self.hazard.rows, strict=True):
            events = np.repeat(np.arange(len(rows)), self.survival.events[rows].astype(np.intp))
            yield rows, self._spells_of(rule, rows, design, events)

    def independent_blocks(self, nodes: int, weights: Floats) -> Iterator[HazardBlock]:
        """Its likelihood if the cells are independent. The events of a cell share one term."""
        for rows, design in zip(self.blocks, self.hazard.rows, strict=True):
            events = np.flatnonzero(self.survival.event[rows])
            spells = self._spells_of(self.rule(nodes), rows, design, events)
            event_counts = self.survival.events[rows][events]
            yield HazardBlock(spells, rows, weights[rows], event_counts=event_counts)

    def events_and_time_at_risk(self, weights: Floats) -> Floats:
        return np.array([weights @ self.survival.events, weights @ self._exposures()])

    def cumhaz(self, raw: Floats, nodes: int) -> Floats:
        """The events of the modelled hazard that each cell expects, at a frailty of one."""
        predictor = self.hazard.design.predictor
        hazards = np.empty(len(self.survival.stop))
        for rows, design in zip(self.blocks, self.hazard.rows, strict=True):
            at_cells = predictor.hazard(design, self.survival.stop[rows])
            hazards[rows] = at_cells(design.local(raw)).value
        return hazards * self._exposures()


@dataclass(frozen=True, eq=False, kw_only=True)
class _CellTraining(Training):
    """Cells to learn from, which hold `event_total` events between them."""

    event_total: int

    def counts(self) -> tuple[int, int]:
        return len(self.times), self.event_total


@dataclass(frozen=True, eq=False)
class CellRows(HazardRows):
    """The cells of a table, read and checked, before the design is known."""

    survival: Cells

    @classmethod
    def of(cls, formula: ParsedFormula, sample: Sample) -> "CellRows":
        cells, sample = read_cells(formula.responses[0], sample)
        sample = with_effective_weights(sample)
        require_events(cells.event, sample.weights(), cells.label)
        shared = read_frailty(formula, cells, sample, whole_groups=True)
        groups = None if shared is None else shared.term.codes
        return cls(
            formula, sample, cells, shared, partition(len(sample), groups, _BLOCK_CELLS), None
        )

    def training(self) -> Training:
        """Each cell counts once, at its time. It is seen from the beginning of its band."""
        cells = self.survival
        edges = cells.band_edges()
        bands = np.searchsorted(distinct(cells.stop), cells.stop, side="right") - 1
        return _CellTraining(
            self.sample.table,
            cells.stop,
            np.flatnonzero(cells.event),
            (float(edges[0]), float(cells.stop.max())),
            self.blocks,
            observed_span=(float(edges[0]), float(edges[-1])),
            starts=edges[bands],
            event_total=int(cells.events.sum()),
        )

    def learn(self, training: Training) -> BuiltHazard:
        """The hazard. If a term such as ``pwc()`` ends within the outer bands, so does its span."""
        hazard = super().learn(training)
        design = hazard.design
        one_row = self.sample.table.take(np.zeros(1, dtype=np.intp))
        outermost_times = (training.times.min(), training.times.max())
        span = []
        for edge, time in zip(design.span, outermost_times, strict=True):
            try:
                design.time.values(np.array([edge]), one_row)
                span.append(edge)
            except ValueError:
                span.append(float(time))
        design = replace(design, span=(span[0], span[1]))
        return replace(hazard, parametrization=replace(hazard.parametrization, design=design))

    def model_rows(self, identity: Any = ()) -> ModelRows:
        # Groups of cells are no subjects.
        return replace(super().model_rows(identity), histories=None)

    def process(self, hazard: BuiltHazard, population: PopulationRates | None = None) -> Process:
        if self.shared is not None:
            self._check_size_for_frailty(population is not None and population.additive)
        return CellProcess(self.survival, hazard, self.sample.table, self.blocks, population)

    def _check_size_for_frailty(self, additive: bool) -> None:
        most = _MOST_EXCESS_EVENTS_UNDER_FRAILTY if additive else _MOST_EVENTS_UNDER_FRAILTY
        events = self.survival.events.sum()
        if events > most:
            raise ValueError(
                f"frailty() takes the events of {self.survival.label} one by one, and here at most "
                f"{most:,}, but the table has {events:,.0f}. With so many, use re() in its place."
            )


def is_table(formula: ParsedFormula) -> bool:
    """Whether the response is ``Counts()``."""
    return formula.responses[0].name == "Counts"


def _quantities(
    of_model: Callable[[Problem, Findings], Quantities],
    has_time: bool,
    problem: Problem,
    findings: Findings,
) -> Quantities:
    check_cells_as_clusters(problem, findings)
    quantities = of_model(problem, findings)
    assert isinstance(quantities, HazardQuantities)
    return replace(quantities, timeless=not has_time)


def table_problem(recipe: Recipe, data: Any, frame: Any) -> Problem:
    """The problem of a table: the user's `data`, of which `frame` is the pandas form."""
    formula = recipe.formula
    response = formula.responses[0]
    if is_dask_frame(data):
        raise ValueError(f"{response.label} takes a table in memory: pass data.compute().")
    check_terms_of_cells(response, formula.right)
    rows = CellRows.of(formula, recipe.selection.draw(frame))
    hazard = rows.learn(rows.training())
    if rows.shared is not None:
        require_groups("the frailty", len(rows.shared.term.levels), len(rows.sample))
    problem = recipe.assemble(rows, hazard)
    return replace(
        problem,
        description=replace(problem.description, units="cells"),
        likelihood=replace(problem.likelihood, integrates=False),
        quantities=partial(_quantities, problem.quantities, rows.survival.has_time),
        diagnostics=replace(DIAGNOSTICS_OF_CELLS, residuals=problem.diagnostics.residuals),
    )
