"""A process: one kind of event, the rows at risk of it, and the design of its hazard."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smsurv._table import Repeats, Table, repeats
from smsurv._types import Floats, Ints
from smsurv.design._build import BuiltHazard, build_hazard
from smsurv.design._factors import Margin
from smsurv.design._terms import Training
from smsurv.estimation._population import PopulationRates
from smsurv.formula._parse import RightSide
from smsurv.hazard._rows import FactoredDesign
from smsurv.hazard._rules import Rule
from smsurv.likelihood._hazard import HazardBlock
from smsurv.likelihood._spells import Exposure, Spells
from smsurv.response._leaks import warn_of_outcome_bands
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival, require_events


def _in_proportional_order(equal: Repeats | None, design: FactoredDesign) -> Repeats | None:
    """Renumber the kinds of rows in a block, so that those of proportional hazards are adjacent."""
    order = design.proportional_order()
    if order is None:
        return equal
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    if equal is None:
        return Repeats(order, places)
    kind_order = np.argsort(places[equal.examples])
    return Repeats(equal.examples[kind_order], np.argsort(kind_order)[equal.kinds])


class Susceptibility(NamedTuple):
    """For a hazard that only some of the rows are subject to: two chances, given the data.

    Attributes
    ----------
    events : ndarray of shape (nobs,)
        That a row ends in an event of this hazard.
    susceptible : ndarray of shape (nobs,)
        That it is subject to the hazard at all.
    """

    events: Floats
    susceptible: Floats


@dataclass(frozen=True, eq=False)
class Process:
    """A response and its hazard.

    Attributes
    ----------
    survival : Survival
        The rows at risk and their events.
    hazard : BuiltHazard
        The parameters, and the design on each of `blocks`.
    table : Table
        The covariates of the rows.
    blocks : sequence of ndarray
        The rows of each block that the likelihood is summed over. A row in none is not at risk.
    population : PopulationRates or None
        The known rates of an excess hazard.
    stand_in : bool
        Whether `survival` only stands for a follow-up that is not seen, for starts and for checks.
    is_hazard : bool
        False if the design gives the logit of being cured of another process's hazard.
    """

    survival: Survival
    hazard: BuiltHazard
    table: Table
    blocks: Sequence[Ints]
    population: PopulationRates | None = None
    stand_in: bool = False
    is_hazard: bool = True

    @property
    def times_are_unseen(self) -> bool:
        """Whether events are known only to lie between two times."""
        return self.stand_in or self.survival.until is not None

    @property
    def events_are_seen(self) -> bool:
        """Whether it is known which events are due to this hazard, and when they came."""
        additive = self.population is not None and self.population.additive
        return not (self.times_are_unseen or additive)

    @property
    def time_margins(self) -> list[Margin]:
        """The margins of its smooths that are functions of time alone, but for cycles."""
        smooths = self.hazard.design.smooths.values()
        margins = [margin for smooth in smooths for margin in smooth.margins]
        timed = [margin for margin in margins if margin.expression.timed]
        of_time_alone = [margin for margin in timed if not margin.expression.columns]
        return [margin for margin in of_time_alone if margin.spline.period is None]

    def rule(self, nodes: int, from_zero: bool = False) -> Rule:
        """The quadrature over the follow-up; `from_zero` extends it to before the first entry."""
        design = self.hazard.design
        first, last = design.span
        return design.predictor.rule(0.0 if from_zero else first, last, nodes)

    def exposure(self, rows: Ints, start: Floats, stop: Floats) -> Exposure | None:
        """The known rates that multiply the hazard over some rows' (start, stop], if any."""
        if self.population is None or self.population.additive:
            return None
        return self.population.exposure(rows, start, stop)

    def _prepare(self, rule: Rule, rows: Ints, design: FactoredDesign, starts: Floats) -> Spells:
        survival = self.survival
        start = starts[rows]
        stop = survival.stop[rows]
        expected = None
        if self.population is not None and self.population.additive:
            expected = self.population.beside_events[rows]
        return Spells.prepare(
            self.hazard.design.predictor,
            rule,
            design,
            start,
            stop,
            survival.event[rows],
            exposure=self.exposure(rows, start, stop),
            expected=expected,
            until=None if survival.until is None else survival.until[rows],
        )

    def spells(self, rule: Rule, start: Floats | None = None) -> Iterator[tuple[Ints, Spells]]:
        """Each block's rows and spells; `start` replaces the response's own."""
        start = self.survival.start if start is None else start
        for rows, design in zip(self.blocks, self.hazard.rows, strict=True):
            yield rows, self._prepare(rule, rows, design, start)

    def _likelihood_inputs(self, rows: Ints) -> Iterator[Floats]:
        """All that a row's term of the likelihood depends on, column by column."""
        survival = self.survival
        for name in self.hazard.design.columns():
            yield self.table[name][rows]
        for values in (survival.stop, survival.until, survival.event, survival.start):
            if values is not None:
                yield values[rows]
        if self.population is not None:
            yield self.population.beside_events[rows] * survival.event[rows]

    @cached_property
    def equal_rows(self) -> list[Repeats | None]:
        """In each block, the rows whose terms of the likelihood are equal, as with whole days.

        Their examples are in the order that is fastest to integrate.
        """
        if self.population is not None and not self.population.additive:
            return [None for _ in self.blocks]
        return [
            _in_proportional_order(repeats(self._likelihood_inputs(rows), len(rows)), design)
            for rows, design in zip(self.blocks, self.hazard.rows, strict=True)
        ]

    def independent_blocks(self, nodes: int, weights: Floats) -> Iterator[HazardBlock]:
        """Its likelihood if the rows are independent. Equal rows are summed once."""
        rule = self.rule(nodes)
        start = self.survival.start
        for rows, design, equal in zip(self.blocks, self.hazard.rows, self.equal_rows, strict=True):
            if equal is None:
                yield HazardBlock(self._prepare(rule, rows, design, start), rows, weights[rows])
                continue
            spells = self._prepare(rule, rows[equal.examples], design.take(equal.examples), start)
            yield HazardBlock(spells, rows, weights[rows], equal.kinds)

    def events_and_time_at_risk(self, weights: Floats) -> Floats:
        """The weighted events and the weighted time at risk, whose ratio is a constant hazard."""
        survival = self.survival.halfway()
        events = weights[survival.event].sum()
        if self.population is None or self.population.additive:
            return np.array([events, np.sum(weights * (survival.stop - survival.start))])
        expected_events = 0.0
        for rows in self.blocks:
            pieces = self.population.exposure(rows, survival.start[rows], survival.stop[rows])
            lengths = pieces.stop - pieces.start
            expected_events += np.sum(weights[rows][pieces.index] * pieces.rate * lengths)
        return np.array([events, expected_events])

    def cumhaz(self, raw: Floats, nodes: int) -> Floats:
        """Each row's cumulative hazard at a frailty of one, for this hazard's raw coefficients."""
        cumhaz = np.zeros(len(self.survival.stop))
        for rows, spells in self.spells(self.rule(nodes)):
            cumhaz[rows] = spells.cumhaz(spells.rows.local(raw), 1).value
        return cumhaz


def training_rows(
    survival: Survival,
    table: Table,
    blocks: Sequence[Ints],
    from_zero: bool = False,
    knot_times: Floats | None = None,
) -> Training:
    """What a design learns its knots and levels from.

    `from_zero` says that the hazard is needed from time 0, even if all the rows enter later.
    """
    times = survival.end
    events = np.flatnonzero(survival.event)
    event_bounds = None
    if survival.until is not None:
        # A row last seen at 0 adds nothing, and must not meet log(t) there.
        times = np.where(times > 0, times, times[times > 0].min())
        event_bounds = (survival.stop[events], times[events])
    observed = (float(survival.start.min()), float(times.max()))
    needed = (0.0, observed[1]) if from_zero else observed
    return Training(
        table,
        times,
        events,
        needed,
        blocks,
        event_bounds,
        knot_times,
        observed_span=observed,
        starts=survival.start,
    )


def check_estimable(right: RightSide, survival: Survival, sample: Sample) -> None:
    """Refuse a response that says nothing of a hazard, and warn of covariates made from it."""
    weights = sample.weights()
    require_events(survival.event, weights, survival.label)
    if not weights[survival.end > survival.start].any():
        raise ValueError(f"{survival.label} has no time at risk: every row ends where it starts.")
    warn_of_outcome_bands(right, sample, survival)


def learn_hazard(
    key: Hashable, right: RightSide, training: Training, wide: bool = False
) -> BuiltHazard:
    """The design of a smooth hazard. In a model of several, an error says which it is."""
    right.refuse(
        "strata",
        "this model's baseline is part of its formula. For one baseline per level of g, write "
        "g + s(t, by=g).",
    )
    try:
        return build_hazard(right, training, wide=wide)
    except ValueError as error:
        if key is None:
            raise
        raise ValueError(f"For the hazard {key!r}: {error}") from error


def build_processes(
    right_sides: Mapping[Hashable, RightSide],
    responses: Mapping[Hashable, Survival],
    sample: Sample,
    blocks: Sequence[Ints],
    knot_times: Floats | None = None,
) -> dict[Hashable, Process]:
    """A smooth hazard for each of some responses on the same rows. A lone one has the key None."""
    for key, survival in responses.items():
        check_estimable(right_sides[key], survival, sample)
    processes = {}
    for key, survival in responses.items():
        training = training_rows(survival, sample.table, blocks, knot_times=knot_times)
        hazard = learn_hazard(key, right_sides[key], training)
        processes[key] = Process(survival, hazard, sample.table, blocks)
    return processes
