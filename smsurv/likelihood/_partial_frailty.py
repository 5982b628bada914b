"""The Cox model with a shared frailty: the likelihood profiled over the baseline's jumps.

The raw coefficients are those of the p columns, then psi, the log variance. The information in the
K log jumps is a diagonal less one rank-one term per group. It is never formed: a product with it is
two sweeps over the risk sets, and conjugate gradients do the rest. EM would take hundreds of steps.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._features import group_sums
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._groups import Groups
from smsurv.likelihood._jump_influence import JumpInfluence
from smsurv.likelihood._laws import Law
from smsurv.likelihood._partial import Baseline, PartialBlock, forget_constant, weighted_square

# Limits that only a failing search meets: on conjugate gradients, Newton steps and their halvings.
_MOST_ITERATIONS = 1000
_MOST_STEPS = 100
_MOST_HALVINGS = 30
# Relative residuals of conjugate gradients. Newton's method mends the error of a rough step, but
# the derivatives of the profile need every digit.
_STEP_TOLERANCE = 1e-4
_VARIANCE_TOLERANCE = 1e-6
_DERIVATIVE_TOLERANCE = 1e-11
# The Newton decrement per event at which the jumps have converged.
_CONVERGED = 1e-20
# Under this decrement, rounding error hides whether a step raised the likelihood.
_UNMEASURABLE_GAIN = 1e-6
# A step multiplies a jump by at most exp(2).
_LARGEST_LOG_STEP = 2
# The baseline's variance is exact at this many times, in each of this many pools of strata.
_EXACT_TIMES = 13
_POOLS = 8


class _State:
    """The likelihood at some coefficients and jumps.

    With D a group's events, H its cumulative hazard, F the log of the integral over its frailty,
    and d the events at each time::

        llf = sum over events of w eta + sum of d (log(jump / d) + 1) + sum over groups of w F(D, H)

    The constants make it Breslow's partial likelihood as the variance goes to zero.

    Attributes
    ----------
    cumhaz, frailty : ndarray of shape (nobs,)
        Each row's cumulative hazard at a frailty of 1, and its group's posterior mean frailty.
    expected : ndarray of shape (K,)
        The events expected at each time.
    """

    def __init__(
        self, block: "FrailtyPartialBlock", eta: Floats, variance: float, jumps: Floats
    ) -> None:
        sets = block.plain.sets
        groups = block.groups
        self.sets = sets
        self.groups = groups
        self.jumps = jumps
        self.risk = np.exp(eta)
        # The risk sets carry the groups' weights, which a group's own hazard must not.
        self.unit_risk = self.risk / np.where(groups.weights > 0, groups.weights, 1)[groups.codes]
        self.cumhaz = sets.time_sums(jumps[:, None])[:, 0] * self.unit_risk
        self.integral = block.law.integral(block.counts, groups.total(self.cumhaz), variance)
        self.frailty = -self.integral.d_h[groups.codes]
        self.expected = self.by_time(self.frailty[:, None])[:, 0]
        at_events = sets.sizes @ eta[sets.events] + sets.totals @ (np.log(jumps / sets.totals) + 1)
        self.llf = float(at_events + groups.weights @ self.integral.value)

    def group_changes(self, moves: Floats) -> Floats:
        """The change in each group's cumulative hazard for moves of the log jumps, (K, c)."""
        by_row = self.sets.time_sums(self.jumps[:, None] * moves) * self.unit_risk[:, None]
        return self.groups.total(by_row)

    def by_time(self, by_row: Floats) -> Floats:
        """The adjoint of `group_changes`, with the groups' weights, for values on the rows."""
        return self.jumps[:, None] * self.sets.risk_sums(self.risk, by_row)

    def _information_times(self, moves: Floats) -> Floats:
        coupled = self.integral.d_hh[:, None] * self.group_changes(moves)
        return self.expected[:, None] * moves - self.by_time(coupled[self.groups.codes])

    def solve(self, right: Floats, tolerance: float) -> Floats:
        """Solve the information in the log jumps against each column, by conjugate gradients.

        Parameters
        ----------
        right : ndarray of shape (K, c)
        tolerance : float
            The residual to reach, relative to the first. The preconditioner is `expected`.

        Returns
        -------
        ndarray of shape (K, c)
        """
        solution = np.zeros_like(right)
        residual = right.copy()
        direction = residual / self.expected[:, None]
        squared_norm = np.sum(residual * direction, axis=0)
        target = tolerance**2 * squared_norm
        for _ in range(_MOST_ITERATIONS):
            if not np.any(squared_norm > target):
                break
            image = self._information_times(direction)
            curvature = np.sum(direction * image, axis=0)
            step = squared_norm / np.where(curvature > 0, curvature, np.inf)
            solution += step * direction
            residual -= step * image
            preconditioned = residual / self.expected[:, None]
            previous_norm = np.where(squared_norm > 0, squared_norm, np.inf)
            squared_norm = np.sum(residual * preconditioned, axis=0)
            direction = preconditioned + squared_norm / previous_norm * direction
        return solution


@dataclass(frozen=True, eq=False)
class _CoupledInfluence(JumpInfluence):
    """The influences when frailties tie the jumps together.

    The fields give the rows' scores in the log jumps. With J the information in these, the
    influences are the scores times ``inv(J) diag(jumps)``.
    """

    state: _State

    def of_rows(self, loadings: Floats) -> Floats:
        jumps = self.state.jumps[:, None]
        return super().of_rows(self.state.solve(jumps * loadings, _VARIANCE_TOLERANCE))

    def on_jumps(self, multipliers: Floats) -> Floats:
        jumps = self.state.jumps[:, None]
        return jumps * self.state.solve(super().on_jumps(multipliers), _VARIANCE_TOLERANCE)

    def running_squares(self, clusters: Ints) -> None:
        return None


class _Coupling(NamedTuple):
    """How the coefficients and the log jumps meet.

    Attributes
    ----------
    cumhaz_slopes : ndarray of shape (groups, p)
        The derivatives of each group's cumulative hazard in the columns' coefficients.
    information : ndarray of shape (K, p + 1)
        The information between the log jumps and the raw coefficients.
    regression : ndarray of shape (K, p + 1)
        The information in the log jumps solved against that: minus the best log jumps' slopes.
    """

    cumhaz_slopes: Floats
    information: Floats
    regression: Floats


def _with_psi(columns: Floats) -> Floats:
    """Append a column of zeros, for the log variance."""
    return np.pad(columns, ((0, 0), (0, 1)))


class FrailtyPartialBlock(Block):
    """A Breslow partial likelihood whose rows share a frailty within `groups`."""

    def __init__(self, plain: PartialBlock, groups: Groups, law: Law) -> None:
        self.plain = plain
        self.groups = groups
        self.law = law
        self.counts = groups.total(np.ones(len(plain.sets.events)), plain.sets.events)
        # The last posterior frailties, from which the next search for the jumps starts.
        self._frailty = np.ones(len(groups.codes))

    def state(self, raw: Floats) -> _State:
        """The state at the best jumps. The likelihood is concave in their logarithms."""
        sets = self.plain.sets
        eta = self.plain.linear(raw[:-1])
        variance = np.exp(raw[-1])
        jumps = sets.totals / sets.risk_sums(np.exp(eta), self._frailty[:, None])[:, 0]
        state = _State(self, eta, variance, jumps)
        for _ in range(_MOST_STEPS):
            gradient = sets.totals - state.expected
            step = state.solve(gradient[:, None], _STEP_TOLERANCE)[:, 0]
            decrement = step @ gradient
            if not decrement > _CONVERGED * sets.totals.sum():
                break
            step /= max(1, np.abs(step).max() / _LARGEST_LOG_STEP)
            for _ in range(_MOST_HALVINGS):
                trial = _State(self, eta, variance, state.jumps * np.exp(step))
                if trial.llf >= state.llf or decrement < _UNMEASURABLE_GAIN:
                    break
                step /= 2
            state = trial
        if np.isfinite(state.llf) and state.frailty.min() > 0:
            self._frailty = state.frailty
        return state

    def _coupling(self, state: _State) -> _Coupling:
        x = self.plain.x
        codes = self.groups.codes
        integral = state.integral
        cumhaz_slopes = group_sums(x, codes, len(self.groups), state.cumhaz)
        by_row = state.frailty[:, None] * x - (integral.d_hh[:, None] * cumhaz_slopes)[codes]
        information = state.by_time(np.column_stack([by_row, -integral.d_hpsi[codes]]))
        information[:, 0] = 0
        regression = state.solve(information, _DERIVATIVE_TOLERANCE)
        return _Coupling(cumhaz_slopes, information, regression)

    def loglike(self, raw: Floats) -> float:
        """The profile log-likelihood."""
        return self.state(raw).llf

    def evaluate(self, raw: Floats) -> Sums:
        """The profile log-likelihood, its score and its information.

        With b the raw coefficients and j the log jumps, the score is that at fixed jumps, and the
        information is ``I_bb - I_bj inv(I_jj) I_jb``.

        Parameters
        ----------
        raw : ndarray of shape (p + 1,)

        Returns
        -------
        Sums
        """
        state = self.state(raw)
        plain = self.plain
        weights = self.groups.weights
        integral = state.integral
        coupling = self._coupling(state)
        slopes = coupling.cumhaz_slopes
        column_score = plain.sets.sizes @ plain.event_x + (weights * integral.d_h) @ slopes
        score = np.append(column_score, weights @ integral.d_psi)

        expected = weights[self.groups.codes] * state.frailty * state.cumhaz
        with_psi = -(weights * integral.d_hpsi) @ slopes
        information = np.empty((len(raw), len(raw)))
        information[:-1, :-1] = weighted_square(plain.x, expected)
        information[:-1, :-1] -= weighted_square(slopes, weights * integral.d_hh)
        information[-1, :-1] = with_psi
        information[:-1, -1] = with_psi
        information[-1, -1] = -weights @ integral.d_psipsi
        through_jumps = coupling.information.T @ coupling.regression
        information -= (through_jumps + through_jumps.T) / 2
        forget_constant(score, information)
        return Sums(state.llf, score, information)

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        """A row of each group, and the group's efficient score ``U_b - I_bj inv(I_jj) U_j``."""
        state = self.state(raw)
        sets = self.plain.sets
        groups = self.groups
        coupling = self._coupling(state)
        at_events = _with_psi(self.plain.event_x) - coupling.regression[sets.places]
        exposure = _with_psi(coupling.cumhaz_slopes) - state.group_changes(coupling.regression)
        scores = groups.total(at_events, sets.events) + state.integral.d_h[:, None] * exposure
        scores[:, -1] += state.integral.d_psi
        scores[:, 0] = 0
        return groups.positions, scores * groups.weights[:, None]

    def modes(self, raw: Floats) -> tuple[Ints, Floats]:
        """A row of each group, and the posterior mode of its log frailty."""
        return self.groups.positions, self.state(raw).integral.mode

    def baseline(self, raw: Floats) -> Baseline:
        """The baseline at a frailty of 1, with the variance that the likelihood gives it."""
        state = self.state(raw)
        grid = self.plain.sets.grid
        slopes = -grid.running(state.jumps[:, None] * self._coupling(state).regression)
        cumhaz = grid.running(state.jumps)
        return Baseline(grid, self.plain.centre, cumhaz, slopes, _cumhaz_variance(state))

    def jump_influence(self, raw: Floats) -> JumpInfluence:
        """How the rows move the baseline's jumps. Only sums over whole groups have a meaning."""
        state = self.state(raw)
        sets = self.plain.sets
        return _CoupledInfluence(sets, state.risk * state.frailty, sets.sizes, state.jumps, state)


def _cumhaz_variance(state: _State) -> Floats:
    """The variance of the cumulative hazard at each event time, given the coefficients.

    The groups tie the jumps together, which inflates the variance of independent jumps by a smooth
    factor. That is computed at a few times, and interpolated. Beyond a few strata, several strata
    share one factor.
    """
    grid = state.sets.grid
    independent = state.jumps**2 / state.expected
    inflation = np.empty(len(grid))
    pools = grid.strata % _POOLS
    for pool in np.unique(pools):
        in_pool = pools == pool
        times = grid.times[in_pool]
        marks = np.unique(np.quantile(times, np.linspace(0, 1, _EXACT_TIMES), method="lower"))
        summed = (grid.times[:, None] <= marks) & in_pool[:, None]
        solved = state.solve(state.jumps[:, None] * summed, _VARIANCE_TOLERANCE)
        at_marks = (state.jumps @ (solved * summed)) / (independent @ summed)
        inflation[in_pool] = np.interp(times, marks, at_marks)
    return grid.running(independent) * inflation
