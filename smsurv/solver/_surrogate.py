"""A model of the smoothing criterion that can be searched without reading the data.

Around a fit with coefficients b0, at log smoothing parameters rho0, the surrogate is

    C(rho) + g'(b(rho) - b0) + (rho - rho0)' B (rho - rho0) / 2

- C is the criterion of the quadratic model of the log-likelihood at b0, and b(rho) is that
  model's penalized maximum. In it the information H is constant.
- g, the *drift*, is the gradient in the coefficients of ``trace(W H)``, where W is the derivative
  of the criterion in H. It accounts, to first order, for the change in the information.
- B is zero at first. `Surrogate.learn_curvature` estimates it from the last steps, and
  `Surrogate.match_curvature` sets it to make the Hessian exact at rho0.

The value and the gradient at rho0 are exact. So the surrogate's minimum is a Newton step that
also follows the criterion's plateaus, and few passes over the data are needed.

In the shapes below, p is the number of parameters and K the number of penalties.
"""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from smsurv._matrices import Matrix
from smsurv._types import Bools, Floats
from smsurv.solver._criteria import Criterion
from smsurv.solver._differences import Differences
from smsurv.solver._linalg import factorize
from smsurv.solver._newton import Mode
from smsurv.solver._objective import Objective, TraceDerivatives

# The longest Newton step in rho. It carries a coefficient from nearly free to nearly removed,
# and no quadratic describes the criterion farther than that.
_MAX_STEP = 5.0
# A floor on the Hessian's eigenvalues, so that a flat direction does not divide by zero.
_LEAST_CURVATURE = 1e-8
# How closely a component must follow exp(-rho) to be taken for a smooth becoming a straight line.
_TAIL_TOLERANCE = 0.05
# The gradient to aim for along such a tail: safely below `_STATIONARY_GRADIENT`.
_TAIL_GRADIENT = 3e-7

# The surrogate is minimized ten times more precisely than the criterion, so as not to limit it.
_STATIONARY_GRADIENT = 1e-6
# A stationary component with less curvature than this would take a step made of rounding error.
_STATIONARY_CURVATURE = 1e-4
# Limits on the minimization. Eleven of the longest steps cross the whole range of rho, and the
# last trial of a step is a two-thousandth of it.
_MOST_ITERATIONS = 50
_MOST_TRIALS = 12
# A relative rise of the surrogate that is only rounding error.
_ROUNDING = 1e-14

# Over a longer step in rho than this, the curvature changes too much to be learned from.
_LONGEST_SECANT = 1
# Nor does a step show it unless the inner fits' errors are a tenth of its move, the root of this.
_LOOSE_SHARE = 1e-2

# Falls of rho to try, longest first. One is safe if the penalized information is still positive
# definite after a fall half as long again, which keeps the search clear of the pole.
_FALLS = (8.0, 4.0, 2.0, 1.0, 0.5, 0.25, 0.1)
_FALL_MARGIN = 1.5

# With less curvature than this, the criterion hardly depends on a component: it is on a plateau.
_PLATEAU_CURVATURE = 1e-3
# Rises of rho, twentyfold and a thousandfold in the smoothing, that look beyond a nearby ridge.
_RISES = (3, 7)
# So far from the fit, a difference of under one unit of log-likelihood is no evidence.
_RISE_GAIN = 1
# The values of rho to scan back from a plateau, measured from where the penalty weighs as much
# as the data. A coefficient's shrinkage changes over about four units, so no valley is skipped.
_SCAN = np.linspace(-7, 9, 9)
_SCAN_SPACING = 2
# A point of the scan is a dip if it lies below both neighbours by more than rounding error.
_DIP_DEPTH = 1e-6
# The scan may miss the bottom of a valley, so a dip slightly above the fit is still explored.
_DIP_ALLOWANCE = 0.2
# The bottom must be lower than the fit by this much to be worth an inner fit.
_DIP_GAIN = 1e-3


def unblocked(rho: Floats, gradient: Floats, lower: Floats, upper: Floats, least: float) -> Bools:
    """The components of rho with a gradient larger than `least`, and room to go downhill."""
    can_fall = (gradient > least) & (rho > lower)
    can_rise = (gradient < -least) & (rho < upper)
    return can_fall | can_rise


def _descent(gradient: Floats, hessian: Floats) -> Floats:
    """A downhill step in rho, ``-inverse(|hessian|) @ gradient``, lengthened along tails.

    ``|hessian|`` has the absolute values of the Hessian's eigenvalues.

    Parameters
    ----------
    gradient : ndarray of shape (k,)
    hessian : ndarray of shape (k, k)
        The derivatives in the k components that may move.

    Returns
    -------
    ndarray of shape (k,)
        The step, with no component longer than `_MAX_STEP`.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    curvatures = np.maximum(np.abs(eigenvalues), _LEAST_CURVATURE)
    step = -eigenvectors @ (gradient @ eigenvectors / curvatures)

    # On the way to a straight line the gradient decays like exp(-rho), and Newton's method would
    # advance by one per step. Go at once to where the gradient vanishes.
    unit_step = np.abs(step - 1) < _TAIL_TOLERANCE
    decaying = np.abs(np.diag(hessian) + gradient) < -_TAIL_TOLERANCE * gradient
    on_tail = unit_step & decaying
    step[on_tail] = np.clip(np.log(-gradient[on_tail] / _TAIL_GRADIENT), 1, _MAX_STEP)
    return step / max(1, np.abs(step).max() / _MAX_STEP)


class Surrogate:
    """The criterion near one fit, by the formula at the top of this module.

    A point of the surrogate is given as a `Criterion`, which `at` makes. It keeps the
    factorizations that the value, the gradient and the Hessian share.

    Parameters
    ----------
    objective : Objective
        The log-likelihood, with its penalties.
    kind : type of Criterion
        The criterion to approximate.
    mode : Mode
        The inner fit.

    Attributes
    ----------
    rho : ndarray of shape (K,)
        The logarithms of the fit's smoothing parameters.
    here : Criterion
        The criterion at `rho`.
    """

    def __init__(self, objective: Objective, kind: type[Criterion], mode: Mode) -> None:
        self.objective = objective
        self.kind = kind
        self.mode = mode
        self.rho = np.log(mode.smoothing)
        self.here = kind(mode.point, objective.coordinates, mode.smoothing, mode.step)
        self._added_curvature = np.zeros((len(self.rho), len(self.rho)))
        self._expects_hessian = False

    @cached_property
    def slopes(self) -> list[Matrix]:
        """The K derivatives of the information in rho, each of shape (p, p)."""
        if not self.objective.likelihood.analytic:
            return self._differences.slopes
        return self.objective.slopes(self.mode.point, self.here.first, self.here.lengths)

    @cached_property
    def _differences(self) -> Differences:
        """For a likelihood that is not analytic, the derivatives that differences give."""
        return Differences(self.objective, self.here)

    @cached_property
    def _trace_derivatives(self) -> TraceDerivatives:
        """For an analytic likelihood, g and the curvature of ``trace(W H)`` along the b_j."""
        return self.objective.trace_derivatives(self.mode.point, self.here.weight, self.here.first)

    def expect_hessian(self) -> None:
        """Say that `exact_hessian` will probably be needed, so that one of its passes gives g."""
        self._expects_hessian = self.objective.likelihood.analytic

    @cached_property
    def _drift(self) -> Floats:
        """g, of shape (p,): the gradient of ``trace(W H)`` in the coefficients."""
        here = self.here
        if self._expects_hessian:
            return self._trace_derivatives.gradient
        if self.objective.likelihood.analytic:
            return self.objective.trace_gradient(self.mode.point, here.weight)
        return self._differences.drift

    @cached_property
    def exact_hessian(self) -> Floats:
        """The Hessian of the true criterion at `rho`, of shape (K, K). It reads the data.

        By differences, the smallest entries off the diagonal are approximate if K is over 3.
        """
        if not self.objective.likelihood.analytic:
            return self._differences.hessian
        # For f = trace(W H), the chain rule gives b_j' f'' b_k + b_jk' f'.
        second = self.here.second(self.slopes)
        trace = self._trace_derivatives
        hessian = self.here.hessian(second, self.slopes) + trace.curvature + second @ trace.gradient
        return (hessian + hessian.T) / 2

    def match_curvature(self) -> None:
        """Make the Hessian at the current fit exact too, at the cost of more passes."""
        difference = self.exact_hessian - self.hessian(self.here)
        if np.isfinite(difference).all():
            self._added_curvature = self._added_curvature + difference

    def learn_curvature(self, earlier: "Surrogate") -> None:
        """Take over B from the fit before, corrected by what the step from there showed.

        Over the step s, the earlier surrogate missed the gradient by m. With A its Hessian and
        ``u = A s / (s' A s)``, adding ``m u' + u m' - (m's) u u'`` to B would have put that right.
        It is the least symmetric change that does so, in the metric of A. A step that is long, or
        lost in the error of the inner fits, shows nothing and leaves B at zero.

        Parameters
        ----------
        earlier : Surrogate
        """
        step = self.rho - earlier.rho
        if np.abs(step).max() > _LONGEST_SECANT:
            return
        predicted = earlier.at(self.rho)
        looseness = max(earlier.mode.step.decrement, self.mode.step.decrement)
        if not np.isfinite(predicted.value) or looseness > _LOOSE_SHARE * predicted.step.decrement:
            return
        change = earlier.hessian(predicted) @ step
        if not change @ step > 0:
            return

        missed = self.gradient(self.here) - earlier.gradient(predicted)
        dual = change / (change @ step)
        cross = np.outer(missed, dual)
        correction = cross + cross.T - (missed @ step) * np.outer(dual, dual)
        self._added_curvature = earlier._added_curvature + correction

    def moved_to(self, target: Criterion) -> "Surrogate":
        """The surrogate about a point so near that the data need not be read again."""
        mode = Mode(self.mode.point, target.step, target.smoothing, converged=True)
        moved = Surrogate(self.objective, self.kind, mode)
        moved._drift = self._drift
        if not self.objective.likelihood.analytic:
            moved._differences = self._differences
        if self._expects_hessian:
            moved._trace_derivatives = self._trace_derivatives
        return moved

    def without_drift(self) -> "Surrogate":
        """The same with g at zero, which saves a pass. In a large sample g is small."""
        driftless = copy.copy(self)
        driftless._drift = np.zeros(len(self.mode.point.params))
        return driftless

    def at(self, rho: Floats) -> Criterion:
        """The criterion of the quadratic model at other log smoothing parameters."""
        return self.kind(self.mode.point, self.objective.coordinates, np.exp(rho))

    def _offset(self, criterion: Criterion) -> Floats:
        """``rho - rho0`` at a point."""
        return np.log(criterion.smoothing) - self.rho

    def value(self, criterion: Criterion) -> float:
        """The surrogate at a point."""
        offset = self._offset(criterion)
        linear = self._drift @ criterion.step.move
        quadratic = offset @ self._added_curvature @ offset / 2
        return criterion.value + float(linear + quadratic)

    def gradient(self, criterion: Criterion) -> Floats:
        """The surrogate's gradient in rho at a point, of shape (K,)."""
        correction = criterion.first @ self._drift + self._added_curvature @ self._offset(criterion)
        return criterion.gradient() + correction

    def hessian(self, criterion: Criterion) -> Floats:
        """The surrogate's Hessian in rho at a point, of shape (K, K)."""
        return criterion.hessian() + criterion.second_along(self._drift) + self._added_curvature

    def lowest_safe(self) -> Floats:
        """A lower bound on rho that keeps the penalized information positive definite.

        It matters where the information itself is not. Near a singular penalized information the
        surrogate falls without bound, and the true criterion does not.
        """
        mode = self.mode
        penalties = self.objective.coordinates.penalties
        for fall in _FALLS:
            lighter = np.exp(-_FALL_MARGIN * fall) * mode.smoothing
            curvature = penalties.added_to(mode.point.information, lighter)
            if factorize(curvature, mode.step.free) is not None:
                break
        return self.rho - fall

    def minimize(self, start: Criterion, lower: Floats, upper: Floats) -> Criterion:
        """Minimize the surrogate within a box, by projected Newton steps.

        Parameters
        ----------
        start : Criterion
            The point to start from.
        lower, upper : ndarray of shape (K,)
            The bounds on rho.

        Returns
        -------
        Criterion
            The lowest point reached.
        """
        current = start
        rho = np.log(start.smoothing)
        for _ in range(_MOST_ITERATIONS):
            gradient = self.gradient(current)
            if not unblocked(rho, gradient, lower, upper, _STATIONARY_GRADIENT).any():
                break

            hessian = self.hessian(current)
            stationary = np.abs(gradient) < _STATIONARY_GRADIENT
            flat = stationary & (np.abs(np.diag(hessian)) < _STATIONARY_CURVATURE)
            moving = unblocked(rho, gradient, lower, upper, 0) & ~flat
            step = np.zeros(len(rho))
            step[moving] = _descent(gradient[moving], hessian[np.ix_(moving, moving)])

            height = self.value(current)
            for _ in range(_MOST_TRIALS):
                trial_rho = np.clip(rho + step, lower, upper)
                trial = self.at(trial_rho)
                if self.value(trial) <= height + _ROUNDING * abs(height):
                    break
                step = step / 2
            else:
                # No step along this direction goes downhill.
                break
            current = trial
            rho = trial_rho
        return current

    def other_valleys(self, balance: Floats) -> Iterator[Criterion]:
        """Lower points of the surrogate that Newton's method would not reach from here.

        Parameters
        ----------
        balance : ndarray of shape (K,)
            The rho at which each penalty weighs as much as the data.

        Yields
        ------
        Criterion
            First the points that are much lower with more smoothing of one term, and then the
            valleys on the way back from each plateau.
        """
        height = self.value(self.here)
        on_plateau = np.abs(np.diag(self.hessian(self.here))) < _PLATEAU_CURVATURE
        for penalty in np.flatnonzero(~on_plateau).tolist():
            yield from self._smoother_points(penalty, height)
        for penalty in np.flatnonzero(on_plateau).tolist():
            yield from self._valleys_along(penalty, balance[penalty], height)

    def _smoother_points(self, penalty: int, height: float) -> Iterator[Criterion]:
        """The points well below `height` at which one penalty is much heavier."""
        for rise in _RISES:
            rho = self.rho.copy()
            rho[penalty] += rise
            trial = self.at(rho)
            if self.value(trial) < height - _RISE_GAIN:
                yield trial

    def _valleys_along(self, penalty: int, balance: float, height: float) -> Iterator[Criterion]:
        """Scan one component of rho, and give the bottom of each dip that is below `height`."""
        grid = np.tile(self.rho, (len(_SCAN), 1))
        grid[:, penalty] = balance + _SCAN
        trials = [self.at(rho) for rho in grid]
        values = np.array([self.value(trial) for trial in trials])
        for place in range(1, len(trials) - 1):
            lighter, value, heavier = values[place - 1 : place + 2]
            # Beside a point where the criterion is undefined, a dip is a pole and not a valley.
            is_dip = value < min(lighter, heavier) - _DIP_DEPTH and np.isfinite(lighter)
            if is_dip and value < height + _DIP_ALLOWANCE:
                rho = grid[place]
                bottom = self.minimize(trials[place], rho - _SCAN_SPACING, rho + _SCAN_SPACING)
                if self.value(bottom) < height - _DIP_GAIN:
                    yield bottom
