"""One hazard on (start, stop] rows: the part that several models are made of."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.formula._build import BuiltHazard, build_hazard
from smsurv.formula._parse import RightSide
from smsurv.formula._response import Survival, require_events
from smsurv.formula._sample import Sample
from smsurv.formula._terms import Training
from smsurv.hazard._rules import Rule
from smsurv.likelihood._spells import Exposure, Spells

# Known rates that multiply a hazard: from some rows, their starts and their stops.
Rates = Callable[[Ints, Floats, Floats], Exposure]


@dataclass(frozen=True, eq=False)
class Process:
    """A response, the hazard built for it, and the blocks of rows that it is summed over."""

    survival: Survival
    hazard: BuiltHazard
    blocks: Sequence[Ints]

    @classmethod
    def build(
        cls,
        right: RightSide,
        sample: Sample,
        survival: Survival,
        blocks: Sequence[Ints],
        from_zero: bool = False,
    ) -> "Process":
        """`from_zero` says that the hazard is needed from time 0, even if all rows enter later."""
        right.refuse("strata", "for a baseline a level of g, write g + s(t, by=g).")
        weights = sample.weights()
        require_events(survival.event, weights, survival.label)
        if not weights[survival.stop > survival.start].any():
            raise ValueError(
                f"{survival.label} has no time at risk: every row ends where it starts."
            )
        span = 0.0 if from_zero else float(survival.start.min()), float(survival.stop.max())
        training = Training(
            sample.table, survival.stop, np.flatnonzero(survival.event), span, blocks
        )
        return cls(survival, build_hazard(right, training), blocks)

    def rule(self, nodes: int) -> Rule:
        design = self.hazard.design
        return design.predictor.rule(*design.span, nodes)

    def spells(
        self, rule: Rule, start: Floats | None = None, rates: Rates | None = None
    ) -> Iterator[tuple[Ints, Spells]]:
        """Each block's rows and spells; `start` replaces the response's own."""
        survival, predictor = self.survival, self.hazard.design.predictor
        start = survival.start if start is None else start
        for index, rows in zip(self.blocks, self.hazard.rows, strict=True):
            times = start[index], survival.stop[index], survival.event[index]
            exposure = None if rates is None else rates(index, *times[:2])
            yield index, Spells.prepare(predictor, rule, rows, *times, exposure)

    def constant(self, weights: Floats, rates: Rates | None = None) -> Floats:
        """Reported parameters for the constant hazard that fits the rows."""
        survival = self.survival
        at_risk = np.sum(weights * (survival.stop - survival.start))
        if rates is not None:
            each = (
                (weights[i], rates(i, survival.start[i], survival.stop[i])) for i in self.blocks
            )
            at_risk = sum(np.sum(w[e.index] * e.rate * (e.stop - e.start)) for w, e in each)
        rate = weights[survival.event].sum() / at_risk
        return self.hazard.parametrization.constant(rate)
