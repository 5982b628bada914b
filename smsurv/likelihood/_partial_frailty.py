"""The Cox model with a shared frailty: the likelihood profiled over the baseline's jumps.

The raw coefficients are the columns', then psi, the log variance. The information in the log
jumps is a diagonal less one rank-one term a group. It is never formed: a product with it is two
sweeps over the risk sets, and conjugate gradients do the rest. EM would take hundreds of steps.
"""

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._features import group_sums
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._groups import Groups
from smsurv.likelihood._laws import Law
from smsurv.likelihood._partial import Baseline, PartialBlock, weighted_square

_POOLS = 8


class _State:
    """The likelihood at some coefficients and jumps."""

    def __init__(
        self, block: "FrailtyPartialBlock", eta: Floats, variance: float, jumps: Floats
    ) -> None:
        sets, groups = block.plain.sets, block.groups
        self.block, self.sets, self.risk, self.jumps = block, sets, np.exp(eta), jumps
        # The risk sets carry the groups' weights, which are kept apart here.
        self.unit_risk = self.risk / np.where(groups.weights > 0, groups.weights, 1)[groups.codes]
        self.cumhaz = sets.time_sums(jumps[:, None])[:, 0] * self.unit_risk
        self.integral = block.law.integral(block.counts, groups.total(self.cumhaz), variance)
        self.frailty = -self.integral.d_h[groups.codes]
        self.expected = jumps * self._at_risk(self.frailty[:, None])[:, 0]
        # The constant makes it the Breslow partial likelihood as the variance goes to zero.
        events = sets.sizes @ eta[sets.events] + sets.totals @ (np.log(jumps / sets.totals) + 1)
        self.llf = float(events + groups.weights @ self.integral.value)

    def _at_risk(self, values: Floats) -> Floats:
        return self.sets.risk_sums(self.risk, values)

    def group_changes(self, moves: Floats) -> Floats:
        """The change in each group's cumulative hazard for some moves of the log jumps."""
        rows = self.sets.time_sums(self.jumps[:, None] * moves) * self.unit_risk[:, None]
        return self.block.groups.total(rows)

    def spread(self, by_row: Floats) -> Floats:
        """Its adjoint, with the groups' weights, for values given on the rows."""
        return self.jumps[:, None] * self._at_risk(by_row)

    def _times(self, moves: Floats) -> Floats:
        coupled = self.integral.d_hh[:, None] * self.group_changes(moves)
        return self.expected[:, None] * moves - self.spread(coupled[self.block.groups.codes])

    def solve(self, right: Floats, tolerance: float) -> Floats:
        """Solve the information in the log jumps against each column."""
        solution, residual = np.zeros_like(right), right.copy()
        direction = residual / self.expected[:, None]
        size = first = np.sum(residual * direction, axis=0)
        for _ in range(1000):
            if not np.any(size > tolerance**2 * first):
                break
            image = self._times(direction)
            curvature = np.sum(direction * image, axis=0)
            step = size / np.where(curvature > 0, curvature, np.inf)
            solution, residual = solution + step * direction, residual - step * image
            scaled = residual / self.expected[:, None]
            size, previous = np.sum(residual * scaled, axis=0), size
            direction = scaled + size / np.where(previous > 0, previous, np.inf) * direction
        return solution


class FrailtyPartialBlock(Block):
    """A Breslow partial likelihood whose rows share a frailty within `groups`."""

    def __init__(self, plain: PartialBlock, groups: Groups, law: Law) -> None:
        self.plain, self.groups, self.law = plain, groups, law
        self.counts = groups.total(np.ones(len(plain.sets.events)), plain.sets.events)
        # The last posterior frailties, from which the next search for the jumps starts.
        self._frailty = np.ones(len(groups.codes))

    def state(self, raw: Floats) -> _State:
        """The state at the best jumps. The likelihood is concave in their logarithms."""
        sets, eta, variance = self.plain.sets, self.plain.linear(raw[:-1]), np.exp(raw[-1])
        jumps = sets.totals / sets.risk_sums(np.exp(eta), self._frailty[:, None])[:, 0]
        state = _State(self, eta, variance, jumps)
        for _ in range(100):
            gradient = sets.totals - state.expected
            step = state.solve(gradient[:, None], 1e-4)[:, 0]
            decrement = step @ gradient
            if not decrement > 1e-20 * sets.totals.sum():
                break
            step /= max(1, np.abs(step).max() / 2)
            for _ in range(30):
                trial = _State(self, eta, variance, state.jumps * np.exp(step))
                if trial.llf >= state.llf or decrement < 1e-6:
                    break
                step /= 2
            state = trial
        if np.isfinite(state.llf) and state.frailty.min() > 0:
            self._frailty = state.frailty
        return state

    def _mixed(self, state: _State) -> tuple[Floats, Floats, Floats]:
        """Each group's dH, the information between jumps and coefficients, and its solution."""
        x, codes, k = self.plain.x, self.groups.codes, state.integral
        changes = group_sums(x, codes, len(self.groups), state.cumhaz)
        rows = state.frailty[:, None] * x - (k.d_hh[:, None] * changes)[codes]
        mixed = state.spread(np.column_stack([rows, -k.d_hpsi[codes]]))
        mixed[:, 0] = 0
        return changes, mixed, state.solve(mixed, 1e-11)

    def loglike(self, raw: Floats) -> float:
        return self.state(raw).llf

    def evaluate(self, raw: Floats) -> Sums:
        state, plain, weights = self.state(raw), self.plain, self.groups.weights
        (changes, mixed, solved), k = self._mixed(state), state.integral
        score = plain.sets.sizes @ plain.event_x + (weights * k.d_h) @ changes
        information = np.empty((len(raw), len(raw)))
        rows = weights[self.groups.codes] * state.frailty * state.cumhaz
        information[:-1, :-1] = weighted_square(plain.x, rows) - weighted_square(
            changes, weights * k.d_hh
        )
        information[-1, :-1] = information[:-1, -1] = -(weights * k.d_hpsi) @ changes
        information[-1, -1] = -weights @ k.d_psipsi
        information -= (mixed.T @ solved + solved.T @ mixed) / 2
        score[0] = information[0] = information[:, 0] = 0
        return Sums(state.llf, np.append(score, weights @ k.d_psi), information)

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        state, sets, groups = self.state(raw), self.plain.sets, self.groups
        (changes, _, solved), k = self._mixed(state), state.integral
        events = np.pad(self.plain.event_x, ((0, 0), (0, 1))) - solved[sets.places]
        exposure = np.pad(changes, ((0, 0), (0, 1))) - state.group_changes(solved)
        scores = groups.total(events, sets.events) + k.d_h[:, None] * exposure
        scores[:, -1] += k.d_psi
        scores[:, 0] = 0
        return groups.positions, scores * groups.weights[:, None]

    def modes(self, raw: Floats) -> tuple[Ints, Floats]:
        """A row of each group, and the posterior mode of its log frailty."""
        return self.groups.positions, self.state(raw).integral.mode

    def baseline(self, raw: Floats) -> Baseline:
        state, grid = self.state(raw), self.plain.sets.grid
        slopes = -grid.running(state.jumps[:, None] * self._mixed(state)[2])
        # The groups tie the jumps together, which inflates the variance by a smooth factor. It is
        # computed at a dozen times and interpolated. Beyond a few strata, several share one.
        apart, factor = state.jumps**2 / state.expected, np.empty(len(grid))
        pools = grid.strata % _POOLS
        for own in (pools == pool for pool in np.unique(pools)):
            marks = np.unique(np.quantile(grid.times[own], np.linspace(0, 1, 13), method="lower"))
            before = (grid.times[:, None] <= marks) & own[:, None]
            solved = state.solve(state.jumps[:, None] * before, 1e-6)
            exact = (state.jumps @ (solved * before)) / (apart @ before)
            factor[own] = np.interp(grid.times[own], marks, exact)
        variance = grid.running(apart) * factor
        return Baseline(grid, self.plain.centre, grid.running(state.jumps), slopes, variance)
