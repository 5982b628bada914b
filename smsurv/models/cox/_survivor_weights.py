"""Inverse weights that come from a Cox model of censoring, or of death."""

from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smsurv._messages import warn
from smsurv._types import Floats, Ints
from smsurv.likelihood._inverse_weights import exponential_members
from smsurv.likelihood._partial import Baseline
from smsurv.likelihood._risk_sets import Members, RiskSets, before_entry
from smsurv.models.cox._risk_set import RiskDesign
from smsurv.response._histories import Histories


@dataclass(frozen=True, eq=False)
class WeightModel:
    """A fitted Cox model: row i has the cumulative hazard ``risks[i] * baseline(t)``."""

    design: RiskDesign
    baseline: Baseline
    risks: Floats

    @classmethod
    def fit(cls, design: RiskDesign, weights: Floats) -> "WeightModel":
        block = design.block(design.sets(weights, weights * design.survival.event))
        fitted = design.solve(block)
        if fitted.failure:
            warn(
                f"The model of the weights did not converge: {fitted.failure}.", ConvergenceWarning
            )
        raw = design.coordinates.raw(fitted.params)
        return cls(design, block.baseline(raw), np.exp(block.linear(raw)))

    def _level(self, times: Floats, strata: Ints, inclusive: bool) -> Floats:
        """The baseline cumulative hazard at some times, or just before them."""
        return self.baseline.grid.read(self.baseline.cumhaz, times, strata, inclusive)

    def _reweighted(
        self, members: Members, sets: RiskSets, rates: Floats, origins: Floats
    ) -> list[Members]:
        """Members whose weights at t are multiplied by ``exp(rates (baseline(t-) - origins))``."""
        strata = self.design.codes[members.rows]
        reweighted: list[Members] = []
        for stratum in np.flatnonzero(np.bincount(strata)):
            part = members.take(np.flatnonzero(strata == stratum))
            levels = self._level(sets.grid.times, np.full(len(sets.grid), stratum), False)
            reweighted += exponential_members(part, rates[part.rows], origins[part.rows], levels)
        return reweighted

    def keeping_the_dead(self, sets: RiskSets, dead: Members) -> RiskSets:
        """For a model of censoring: the dead stay, with the weight ``G(t-) / G(death-)``."""
        at_death = self._level(self.design.survival.stop, self.design.codes, False)
        fading = self._reweighted(dead, sets, -self.risks, at_death)
        return replace(sets, members=[*sets.members, *fading])

    def inflating_survivors(self, sets: RiskSets, histories: Histories) -> RiskSets:
        """For a model of death: the living, and their events, have the weight ``1 / S(t-)``.

        Through a gap, the hazard of death runs on under the covariates of the row before it.
        """
        survival = self.design.survival
        strata = self.design.codes
        at_start = self._level(before_entry(survival.start), strata, True)
        before_stop = self._level(survival.stop, strata, False)
        until = survival.stop.copy()
        later = histories.previous >= 0
        until[histories.previous[later]] = survival.start[later]
        at_next_row = self._level(until, strata, True)
        earlier_rows = histories.sums_before(self.risks * (at_next_row - at_start))
        (members,) = sets.members
        members = replace(members, scale=members.scale * np.exp(earlier_rows[members.rows, None]))
        before_event = (earlier_rows + self.risks * (before_stop - at_start))[sets.events]
        living = self._reweighted(members, sets, self.risks, at_start)
        return replace(sets, members=living, sizes=sets.sizes * np.exp(before_event))
