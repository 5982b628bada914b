"""The search for the smoothing parameters: Newton's method on rho, their logarithms.

The criterion, LAML or LCV, is a function of rho through the coefficients that maximize the
penalized log-likelihood. So each of its values costs an *inner fit* of several passes over the
data. The search saves passes by minimizing a `Surrogate`, which reads no data, between fits:

1. Start from light smoothing, with a rough inner fit, and try one long step that takes the
   information to be constant. Or, from a fit to a part of a large sample, move the coefficients
   and rho together, at one pass per step, until they are near the end.
2. Compute the exact gradient of the criterion. If it is negligible, go to step 6.
3. Correct the surrogate's curvature by what the last step showed or, if the gradient has been
   falling slowly, by the exact Hessian, which costs more passes. Minimize it in a box around rho.
4. If that minimum is very near, accept it without reading the data, and go to step 6.
5. Fit the coefficients at that minimum, only as precisely as the predicted gain deserves. Halve
   the step while the criterion rises, adapt the size of the box, and go back to step 2. If no
   step helps, the search has stalled: either at a minimum, or in failure.
6. Finish the inner fit. The criterion flattens as a smooth nears a straight line, so a small
   gradient does not prove a minimum. Look for a lower valley of the surrogate: go back to step 2
   from there if a fit confirms it, and stop otherwise.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from smsurv._types import Floats
from smsurv.likelihood._inexact import quadrature_error
from smsurv.solver._criteria import Criterion, Laml
from smsurv.solver._newton import (
    LLF_ROUNDING,
    TOLERANCE,
    Mode,
    maximize,
    newton_step,
    penalized_llf,
)
from smsurv.solver._objective import Objective, Point
from smsurv.solver._surrogate import Surrogate, unblocked

# At a gradient below this, doubling a smoothing parameter alters the criterion's fifth decimal.
GRADIENT_TOLERANCE = 1e-5

# The range of rho, measured from where a penalty weighs as much as the data. At its ends, the
# lighter of the two is about 1e-11 of the heavier or less, and no longer matters. A penalty that
# is not diagonal costs the penalized information digits as it grows, so it stops sooner.
_RANGE_BELOW = 25
_RANGE_ABOVE = 30
_RANGE_ABOVE_NOT_DIAGONAL = 20

# Step 1. From light smoothing the criterion has a slope to follow, whereas heavy smoothing is a
# plateau. Where there are several minima, survPen's start leads to the same one as this does.
_START_BELOW_BALANCE = 4.5
# Where that leaves the maximum undefined, more smoothing may not. These rises are tried in turn.
_START_RISES = (0, 4, 8)
# The first inner fit only has to come within about three standard errors of its maximum.
_ROUGH_TOLERANCE = 10
# The long step is worth an inner fit if it promises this gain. It is kept if the criterion then
# falls as promised, within this share, which shows that the information has hardly moved.
_LEAST_LEAP_GAIN = 2
_LEAP_ERROR = 0.1
# From a part of the sample, Newton's method needs about three steps to come this near.
_MOST_APPROACH_STEPS = 6
_APPROACH_TOLERANCE = 1e-3

# Step 3. The most that rho may fall in one step. It may rise twice as far, because more
# smoothing cannot make the penalized information singular.
_WIDEST_REACH = 8.0
# After a very short step the box keeps this much room, so that it can grow again.
_NARROWEST_REACH = 1e-3
# The exact Hessian describes the criterion only near the fit, so its box is small.
_EXACT_REACH = 2
# Newton's method should do better than keep this share of the gradient. One slow step may be
# chance; two in a row show that the surrogate's curvature is wrong.
_SLOW_SHARE = 0.3
_SLOW_STEPS = 2
# A search that slows again after the exact Hessian has helped it keeps that Hessian for good.
_SLOW_SPELLS = 2

# Step 4. One more twentyfold fall takes a gradient of this size to about the tolerance.
_LAST_GRADIENT = 3e-4
_LAST_FALL = 20
# Coefficients that move by 1e-4 standard errors, the root of this, leave the information as is.
_LAST_DECREMENT = 1e-8

# Step 5. An inner fit leaves the criterion off by about the root of its tolerance. A tolerance
# of this factor times the squared gain keeps that error to a tenth of the gain.
_TOLERANCE_PER_SQUARED_GAIN = 1e-2
# However large the gain, the inner fit comes within a tenth of a standard error.
_LOOSEST_TOLERANCE = 1e-2
# Predicted coefficients are a better start than the current ones unless clearly less likely.
_PREDICTION_ALLOWANCE = 1
# Each trial costs an inner fit, and the last is under a hundredth of the proposed step.
_MOST_TRIALS = 8
# Differences in the criterion below this cannot be told from the error of its computation.
_CRITERION_NOISE = 1e-8
# A surrogate that predicts no gain although the gradient is steep is blocked by its box.
_NO_GAIN = 1e-11
_STEEP_GRADIENT = 1e-3
# Quadrature and differencing can leave a gradient of this size at a true minimum.
_GRADIENT_NOISE = 1e-2
# A step may rise by the noise of the criterion, so on the floor of a flat valley the search can go
# in circles. It has stalled if so many steps in a row have not gained this much between them.
_IDLE_STEPS = 12
_IDLE_GAIN = 1e-5

# Step 6. Another valley must be lower by more than the noise, or the search could go in circles.
_VALLEY_GAIN = 1e-4


class _Outcome(Enum):
    """What one step of the search came to."""

    GO_ON = auto()
    AT_MINIMUM = auto()
    FAILED = auto()


@dataclass
class _Pace:
    """What the recent steps say of the next one.

    Attributes
    ----------
    previous_slope : float
        The largest component of the gradient before the last step.
    reach : float
        How far rho may fall in the next step.
    slow_steps : int
        The number of successive steps after which the gradient had hardly fallen.
    slow_spells : int
        The number of times that the search has turned slow.
    record : float
        The criterion after the last step that made progress.
    idle_steps : int
        The number of steps since then.
    previous_fit : Surrogate or None
        Where the last step began.
    """

    previous_slope: float = np.inf
    reach: float = _WIDEST_REACH
    slow_steps: int = 0
    slow_spells: int = 0
    record: float = np.inf
    idle_steps: int = 0
    previous_fit: Surrogate | None = None

    @property
    def slow(self) -> bool:
        """Whether the surrogate needs the exact Hessian."""
        return self.slow_steps >= _SLOW_STEPS or self.slow_spells >= _SLOW_SPELLS

    def note_slope(self, slope: float) -> None:
        """Count the last step as slow or not, from the gradient that it left."""
        if slope > _SLOW_SHARE * self.previous_slope:
            self.slow_steps += 1
        else:
            self.slow_steps = 0
        if self.slow_steps == _SLOW_STEPS:
            self.slow_spells += 1

    def note_value(self, value: float) -> None:
        """Count the last step as idle or not, from the criterion that it reached."""
        if value < self.record - _IDLE_GAIN:
            self.record = value
            self.idle_steps = 0
        else:
            self.idle_steps += 1

    def note_step(self, slope: float, length: float, halvings: int) -> None:
        """Shrink the box to a step that had to be halved, and widen it after one that did not."""
        self.previous_slope = slope
        if halvings:
            self.reach = max(length, _NARROWEST_REACH)
        else:
            self.reach = min(2 * self.reach, _WIDEST_REACH)


def _noise(mode: Mode) -> float:
    """How far the criterion may be off, given that the inner fit stopped short."""
    return mode.step.decrement**0.5 + LLF_ROUNDING * abs(mode.point.llf) + _CRITERION_NOISE


def _usable(fit: Surrogate) -> bool:
    """Whether the inner fit converged, to a point where the criterion is defined."""
    return bool(fit.mode.converged and np.isfinite(fit.here.value))


class Search:
    """Chooses the smoothing parameters, by the steps at the top of this module.

    Parameters
    ----------
    objective : Objective
        The log-likelihood, with its penalties.
    kind : type of Criterion
        The criterion to minimize.
    maxiter : int
        The most steps of the search, and of each inner fit.
    start : ndarray of shape (K,) or None
        Smoothing parameters to start from.
    from_part : bool, optional
        Whether they and the objective's start are a fit to a part of a large sample.

    Attributes
    ----------
    current : Surrogate
        The best fit so far.
    steps : int
        The number of steps taken.
    balance, lower, upper : ndarray of shape (K,)
        The rho at which each penalty weighs as much as the data, and the bounds on rho.
    """

    def __init__(
        self,
        objective: Objective,
        kind: type[Criterion],
        maxiter: int,
        start: Floats | None,
        from_part: bool = False,
    ) -> None:
        self.objective = objective
        self.kind = kind
        self.maxiter = maxiter
        self.steps = 0

        penalties = objective.coordinates.penalties
        self.balance = np.log(penalties.balanced(objective.first.information))
        self.lower = self.balance - _RANGE_BELOW
        if penalties.basis is None:
            self.upper = self.balance + _RANGE_ABOVE
            rho = self.balance - _START_BELOW_BALANCE
        else:
            self.upper = self.balance + _RANGE_ABOVE_NOT_DIAGONAL
            rho = self.balance
        if start is not None:
            rho = np.clip(np.log(start), self.lower, self.balance)
        if from_part:
            self.current = self._approach(rho)
        else:
            self.current = self._first_fit(rho, objective.first)
            self._leap()

    def run(self) -> bool:
        """Iterate, and say whether the search converged. The result is left in `current`."""
        pace = _Pace()
        while self.steps < self.maxiter:
            slope = self._largest_slope()
            if slope is None:
                return False
            self.steps += 1
            self.objective.likelihood.workers.report(
                f"step {self.steps}: {self.kind.__name__.upper()} {self.current.here.value:.6f}, "
                f"largest gradient {slope:.1e}"
            )

            if slope >= GRADIENT_TOLERANCE:
                outcome = self._descend(slope, pace)
            elif self._polish():
                # The gradient came from a loose inner fit, so it is computed again.
                outcome = _Outcome.GO_ON
            else:
                outcome = _Outcome.AT_MINIMUM

            if outcome is _Outcome.GO_ON:
                continue
            if outcome is _Outcome.FAILED or not self.current.mode.converged:
                return False
            if not self._move_to_lower_valley():
                return True
            pace = _Pace()
        return False

    def _approach(self, rho: Floats) -> Surrogate:
        """Step 1 from a good start: choose rho anew for the quadratic model at each Newton step."""
        objective = self.objective
        coordinates = objective.coordinates
        point = objective.first
        for _ in range(min(self.maxiter, _MOST_APPROACH_STEPS)):
            smoothing = np.exp(rho)
            mode = Mode(point, newton_step(point, coordinates, smoothing), smoothing, True)
            fit = Surrogate(objective, self.kind, mode)
            if not _usable(fit):
                break
            target = self._propose(fit.without_drift(), _Pace())
            if target.step.decrement < _APPROACH_TOLERANCE:
                return self._first_fit(np.log(target.smoothing), point)

            move = np.clip(target.step.move, -coordinates.max_step, coordinates.max_step)
            trial = objective.evaluate(coordinates.moved(point.params, move))
            height = penalized_llf(point, coordinates, target.smoothing)
            if not trial.finite or penalized_llf(trial, coordinates, target.smoothing) < height:
                break
            point = trial
            rho = np.log(target.smoothing)
        return self._first_fit(rho, point)

    def _first_fit(self, rho: Floats, start: Point) -> Surrogate:
        """Step 1: a rough fit at `rho`, or with more smoothing if it has no maximum there."""
        objective = self.objective
        for rise in _START_RISES:
            smoothing = np.exp(rho + rise)
            mode = maximize(objective, smoothing, start, self.maxiter, _ROUGH_TOLERANCE)
            fit = Surrogate(objective, self.kind, mode)
            if _usable(fit):
                break
        return fit

    def _leap(self) -> None:
        """Step 1: move to the surrogate's minimum without its drift, which costs passes to find."""
        origin = self.current
        if not _usable(origin) or self.maxiter == 0:
            return
        target = self._propose(origin.without_drift(), _Pace())
        promised = origin.here.value - target.value
        if promised < _LEAST_LEAP_GAIN:
            return
        fit = self._refit(target, _LOOSEST_TOLERANCE)
        if fit is not None and abs(fit.here.value - target.value) < _LEAP_ERROR * promised:
            self.current = fit

    def _largest_slope(self) -> float | None:
        """Step 2: the largest component of the gradient that no bound blocks.

        None means that the search cannot go on from the current fit.
        """
        current = self.current
        if not _usable(current):
            return None
        gradient = current.gradient(current.here)
        if not np.isfinite(gradient).all():
            return None
        # Negative degrees of freedom show that the search is falling into a pole.
        if self.steps and current.here.edf < 0:
            return None
        movable = unblocked(current.rho, gradient, self.lower, self.upper, 0)
        return np.abs(gradient[movable]).max(initial=0)

    def _descend(self, slope: float, pace: _Pace) -> _Outcome:
        """Steps 3 to 5: propose other smoothing parameters, and move towards them."""
        origin = self.current
        pace.note_slope(slope)
        if pace.previous_fit is not None and not pace.slow:
            origin.learn_curvature(pace.previous_fit)
        pace.previous_fit = origin
        target = self._propose(origin, pace)
        gain = origin.value(origin.here) - origin.value(target)

        nearly_there = slope < min(_LAST_GRADIENT, pace.previous_slope / _LAST_FALL)
        if nearly_there and self._accept_without_data(target):
            return _Outcome.AT_MINIMUM

        halvings = None
        if gain > _NO_GAIN or slope < _STEEP_GRADIENT:
            halvings = self._advance(target, gain)
        if halvings is None or (gain < _CRITERION_NOISE and pace.slow):
            return self._judge_stall(slope)
        pace.note_value(self.current.here.value)
        if pace.idle_steps >= _IDLE_STEPS:
            return self._judge_stall(slope)

        length = np.abs(self.current.rho - origin.rho).max()
        pace.note_step(slope, length, halvings)
        return _Outcome.GO_ON

    def _propose(self, current: Surrogate, pace: _Pace) -> Criterion:
        """Step 3: the minimum of the surrogate, in the box where it can be trusted."""
        if pace.slow:
            current.match_curvature()
            fall = min(pace.reach, _EXACT_REACH)
            rise = fall
        else:
            fall = pace.reach
            rise = 2 * pace.reach
        trusted = np.maximum(current.lowest_safe(), current.rho - fall)
        lower = np.maximum(trusted, self.lower)
        upper = np.minimum(current.rho + rise, self.upper)
        return current.minimize(current.here, lower, upper)

    def _accept_without_data(self, target: Criterion) -> bool:
        """Step 4: move to `target` if that cannot change the information, and say if so."""
        if target.step.decrement > _LAST_DECREMENT:
            return False
        self.current = self.current.moved_to(target)
        return True

    def _advance(self, target: Criterion, gain: float) -> int | None:
        """Step 5: move towards `target`, halving the step until the criterion does not rise.

        `gain` is the fall in the criterion that the surrogate predicts. The result is the number
        of halvings, or None if no step was taken.
        """
        origin = self.current
        step = np.log(target.smoothing) - origin.rho
        height = origin.value(origin.here)
        # The drift corrects it for a loose inner fit, but differences give only part of the drift.
        if self.objective.likelihood.analytic:
            height += origin.mode.step.decrement
        else:
            height += _noise(origin.mode)
        for halvings in range(_MOST_TRIALS):
            deserved = _TOLERANCE_PER_SQUARED_GAIN * gain**2
            tolerance = float(np.clip(deserved, TOLERANCE, _LOOSEST_TOLERANCE))
            fit = self._refit(target, tolerance)
            if fit is not None and self._is_lower(fit, height + _noise(fit.mode)):
                self.current = fit
                return halvings
            step = step / 2
            gain = gain / 4
            target = origin.at(origin.rho + step)
        return None

    def _is_lower(self, fit: Surrogate, ceiling: float) -> bool:
        """Step 5: whether the criterion at `fit` is at most `ceiling`, or only seems higher.

        An excess within the likelihood's quadrature error says nothing. The change from the current
        fit is then found by the trapezoid rule on the criterion's slope.
        """
        if fit.here.value <= ceiling:
            return True
        if fit.here.value > ceiling + quadrature_error(self.objective.likelihood.blocks):
            return False
        origin = self.current
        mean_gradient = (origin.gradient(origin.here) + fit.gradient(fit.here)) / 2
        return bool(mean_gradient @ (fit.rho - origin.rho) < 0)

    def _refit(self, target: Criterion, tolerance: float) -> Surrogate | None:
        """The inner fit at the smoothing parameters of `target`, or None if it fails."""
        coordinates = self.objective.coordinates
        start = self.current.mode.point
        move = np.clip(target.step.move, -coordinates.max_step, coordinates.max_step)
        predicted = self.objective.evaluate(coordinates.moved(start.params, move))

        predicted_height = penalized_llf(predicted, coordinates, target.smoothing)
        current_height = penalized_llf(start, coordinates, target.smoothing)
        if predicted.finite and predicted_height > current_height - _PREDICTION_ALLOWANCE:
            start = predicted

        mode = maximize(self.objective, target.smoothing, start, self.maxiter, tolerance)
        fit = Surrogate(self.objective, self.kind, mode)
        # A step whose coefficients were predicted exactly is nearly always the last one, and the
        # covariance then needs the Hessian of LAML.
        predicted_exactly = mode.point is predicted and mode.step.decrement < TOLERANCE
        if predicted_exactly and isinstance(fit.here, Laml):
            fit.expect_hessian()
        return fit if _usable(fit) else None

    def _judge_stall(self, slope: float) -> _Outcome:
        """Decide what it means that no point nearby is lower.

        It is a minimum if the gradient is at the level of its noise, or if coefficients have
        bounds: the criterion has a kink where one meets its bound. Otherwise the gradient may
        have come from a loose inner fit, and the search goes on once that is finished.
        """
        may_be_kinked = np.isfinite(self.objective.coordinates.lower).any()
        polished = self._polish()
        if slope < _GRADIENT_NOISE or may_be_kinked:
            return _Outcome.AT_MINIMUM
        return _Outcome.GO_ON if polished else _Outcome.FAILED

    def _polish(self) -> bool:
        """Step 6: finish the inner fit, and say whether it was loose and now is not."""
        mode = self.current.mode
        if mode.step.decrement < TOLERANCE:
            return False
        mode = maximize(self.objective, mode.smoothing, mode.point, self.maxiter)
        self.current = Surrogate(self.objective, self.kind, mode)
        return mode.step.decrement < TOLERANCE

    def _move_to_lower_valley(self) -> bool:
        """Step 6: move to the first other valley that a fit shows to be lower, and say if so."""
        origin = self.current
        for valley in origin.other_valleys(self.balance):
            fit = self._refit(valley, TOLERANCE)
            if fit is not None and fit.here.value < origin.here.value - _VALLEY_GAIN:
                self.current = fit
                return True
        return False
