"""Hazards on (start, stop] rows: the part that several models are made of."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from smsurv._table import Repeats, Table, repeats
from smsurv._types import Floats, Ints
from smsurv.design._build import BuiltHazard, build_hazard
from smsurv.design._terms import Training
from smsurv.estimation._fit import Fit
from smsurv.estimation._proportional import test_smooth_model
from smsurv.formula._parse import RightSide
from smsurv.hazard._rows import FactoredDesign
from smsurv.hazard._rules import Rule
from smsurv.likelihood._block import Block, Independent
from smsurv.likelihood._hazard import HazardBlock
from smsurv.likelihood._spells import Exposure, Spells
from smsurv.models._base import SurvivalModel
from smsurv.response._leaks import warn_of_outcome_bands
from smsurv.response._survival import Survival, require_events

# Known rates that multiply a hazard: from some rows, their starts and their stops.
Rates = Callable[[Ints, Floats, Floats], Exposure]


@dataclass(frozen=True, eq=False)
class Process:
    """A response, the hazard built for it, and the blocks of rows that it is summed over."""

    survival: Survival
    hazard: BuiltHazard
    blocks: Sequence[Ints]
    rates: Rates | None = None
    expected: Floats | None = None

    def rule(self, nodes: int, from_zero: bool = False) -> Rule:
        design = self.hazard.design
        return design.predictor.rule(0.0 if from_zero else design.span[0], design.span[1], nodes)

    def _prepare(self, rule: Rule, index: Ints, rows: FactoredDesign, start: Floats) -> Spells:
        survival, predictor = self.survival, self.hazard.design.predictor
        times = start[index], survival.stop[index], survival.event[index]
        exposure = None if self.rates is None else self.rates(index, *times[:2])
        expected, until = (
            None if own is None else own[index] for own in (self.expected, survival.until)
        )
        return Spells.prepare(
            predictor, rule, rows, *times, exposure=exposure, expected=expected, until=until
        )

    def spells(self, rule: Rule, start: Floats | None = None) -> Iterator[tuple[Ints, Spells]]:
        """Each block's rows and spells; `start` replaces the response's own."""
        start = self.survival.start if start is None else start
        for index, rows in zip(self.blocks, self.hazard.rows, strict=True):
            yield index, self._prepare(rule, index, rows, start)

    def repeats(self, table: Table, index: Ints) -> Repeats | None:
        """The rows of a block whose terms of the likelihood are equal, as with whole days."""
        if self.rates is not None:
            return None
        own = self.survival
        read = [table[name] for name in self.hazard.design.columns()]
        read += [
            values for values in (own.stop, own.until, own.event, own.start) if values is not None
        ]
        at_events = [] if self.expected is None else [self.expected[index] * own.event[index]]
        return repeats(chain((column[index] for column in read), at_events), len(index))

    def likelihood(
        self, nodes: int, weights: Floats, equal: Sequence[Repeats | None]
    ) -> Iterator[HazardBlock]:
        """Its blocks if the rows are independent. Each block's `equal` rows are summed once."""
        rule = self.rule(nodes)
        for index, rows, own in zip(self.blocks, self.hazard.rows, equal, strict=True):
            kept, kinds = index, None
            if own is not None:
                kept, rows, kinds = index[own.examples], rows.take(own.examples), own.kinds
            spells = self._prepare(rule, kept, rows, self.survival.start)
            yield HazardBlock(spells, index, weights[index], kinds)

    def exposure(self, weights: Floats) -> Floats:
        """The weighted events, and the weighted time at risk."""
        survival, rates = self.survival.halfway(), self.rates
        at_risk = np.sum(weights * (survival.stop - survival.start))
        if rates is not None:
            each = (
                (weights[i], rates(i, survival.start[i], survival.stop[i])) for i in self.blocks
            )
            at_risk = sum(np.sum(w[e.index] * e.rate * (e.stop - e.start)) for w, e in each)
        return np.array([weights[survival.event].sum(), at_risk])


class SpellsModel(SurvivalModel):
    """A model whose hazards are built by the predictor, each for a response on the same rows."""

    # The population hazards that multiply the model's, in a multiplicative one.
    _rates: Rates | None = None
    # Whether its likelihood can keep a large re() apart.
    _takes_wide = False
    # Each row's population hazard at exit, in an additive excess model.
    _expected: Floats | None = None

    def _build_hazards(
        self,
        rights: Mapping[Hashable, RightSide],
        responses: Mapping[Hashable, Survival],
        blocks: Sequence[Ints],
        from_zero: bool = False,
        knot_times: Floats | None = None,
    ) -> None:
        """`from_zero` says that the hazards are needed from 0, even if all rows enter later."""
        trainings = {}
        for key, survival in responses.items():
            require_events(survival.event, self._weights, survival.label)
            if not self._weights[survival.end > survival.start].any():
                raise ValueError(
                    f"{survival.label} has no time at risk: every row ends where it starts."
                )
            warn_of_outcome_bands(rights[key], self._sample, survival)
            trainings[key] = self._training(survival, blocks, from_zero, knot_times)
        self._train(rights, responses, trainings)

    def _training(
        self, survival: Survival, blocks: Sequence[Ints], from_zero: bool, knot_times: Floats | None
    ) -> Training:
        times, events, bounds = survival.end, np.flatnonzero(survival.event), None
        if survival.until is not None:
            # A row last seen at 0 adds nothing, and must not meet log(t) there.
            times = np.where(times > 0, times, times[times > 0].min())
            bounds = survival.stop[events], times[events]
        seen = float(survival.start.min()), float(times.max())
        span = (0.0, seen[1]) if from_zero else seen
        return Training(
            self._sample.table, times, events, span, blocks, bounds, knot_times, observed_span=seen
        )

    def _train(
        self,
        rights: Mapping[Hashable, RightSide],
        responses: Mapping[Hashable, Survival],
        trainings: Mapping[Hashable, Training],
    ) -> None:
        self._responses, hazards = responses, {}
        for key, right in rights.items():
            right.refuse("strata", "for a baseline a level of g, write g + s(t, by=g).")
            try:
                hazards[key] = build_hazard(
                    right,
                    trainings[key],
                    wide=self._takes_wide and len(rights) == 1 and not self._extras,
                )
            except ValueError as error:
                if key is None:
                    raise
                raise ValueError(f"For the hazard {key!r}: {error}") from error
            self._partition = trainings[key].blocks
        self._hazards = hazards

    def _process(self, key: Hashable = None) -> Process:
        return Process(
            self._responses[key], self._hazards[key], self._partition, self._rates, self._expected
        )

    def _constants(self) -> Floats:
        """Reported parameters for constant hazards."""
        rates = np.divide(*self._sum("_exposures").T)
        pairs = zip(self._hazards.values(), rates, strict=True)
        return np.concatenate([hazard.parametrization.constant(rate) for hazard, rate in pairs])

    def _exposures(self) -> Floats:
        return np.array([self._process(key).exposure(self._weights) for key in self._hazards])

    def _sum(self, method: str, *arguments: Any) -> Any:
        """A method that gives a sum over this model's rows, for all of the data."""
        return getattr(self, method)(*arguments)

    def _expected_events(self, raw: Floats, nodes: int) -> float:
        """The weighted sum of a single hazard's `_cumhaz`."""
        return float(np.sum(self._weights * self._cumhaz_at(None, raw, nodes)))

    @cached_property
    def _repeats(self) -> dict[Hashable, list[Repeats | None]]:
        return {
            key: [self._process(key).repeats(self._sample.table, rows) for rows in self._partition]
            for key in self._hazards
        }

    def _independent_blocks(self, nodes: int, weights: Floats) -> Sequence[Block]:
        """The likelihood of the hazards with no frailty."""
        columns = [hazard.columns for hazard in self._fitted_hazards().values()]
        each = [
            list(self._process(key).likelihood(nodes, weights, self._repeats[key]))
            for key in self._hazards
        ]
        return (
            each[0]
            if len(each) == 1
            else [Independent(own, columns) for own in zip(*each, strict=True)]
        )

    def _cumhaz(self, key: Hashable, fit: Fit) -> Floats:
        """Each row's cumulative hazard, at a frailty of one."""
        self._require_rows()
        return self._cumhaz_at(key, fit.raw, fit.nodes)

    def _cumhaz_at(self, key: Hashable, raw: Floats, nodes: int) -> Floats:
        process, raw = self._process(key), raw[self._fitted_hazards()[key].columns]
        out = np.empty(len(self._weights))
        for index, spells in process.spells(process.rule(nodes)):
            out[index] = spells.cumhaz(spells.rows.local(raw), 1).value
        return out

    def _test_proportional_hazards(self, fit: Fit, transform: str) -> pd.DataFrame:
        return test_smooth_model(fit, transform)
