"""A model of the smoothing criterion that can be searched without reading the data.

It is the criterion of the quadratic model of the log-likelihood at the current fit, plus a term
linear in the coefficients for the change in the information. Its value and gradient at the
current smoothing parameters are exact, so its minimum is a Newton step that also follows the
criterion's plateaus, and few passes over the data are needed.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from smsurv._matrices import Matrix, trace_of_product
from smsurv._types import Bools, Floats
from smsurv.solver._criteria import Criterion
from smsurv.solver._linalg import factorize
from smsurv.solver._newton import Mode
from smsurv.solver._objective import Objective

_MAX_STEP = 5.0


def unblocked(rho: Floats, gradient: Floats, lower: Floats, upper: Floats, least: float) -> Bools:
    """The components that have a gradient to follow, and room to follow it."""
    return ((gradient > least) & (rho > lower)) | ((gradient < -least) & (rho < upper))


def _descent(gradient: Floats, hessian: Floats) -> Floats:
    values, vectors = np.linalg.eigh(hessian)
    step = -vectors @ (gradient @ vectors / np.maximum(np.abs(values), 1e-8))
    # On the way to a straight line the gradient decays like exp(-rho), and Newton would advance
    # by one a step: go to where it vanishes.
    tail = (np.abs(step - 1) < 0.05) & (np.abs(np.diag(hessian) + gradient) < -0.05 * gradient)
    step[tail] = np.clip(np.log(-gradient[tail] / 3e-7), 1, _MAX_STEP)
    return step / max(1, np.abs(step).max() / _MAX_STEP)


class Surrogate:
    """The criterion near the fit `mode`."""

    def __init__(self, objective: Objective, kind: type[Criterion], mode: Mode) -> None:
        self.objective, self.kind, self.mode = objective, kind, mode
        self.rho = np.log(mode.smoothing)
        self.here = kind(mode.point, objective.coordinates, mode.smoothing, mode.step)
        self._bend = np.zeros((len(self.rho), len(self.rho)))

    @cached_property
    def slopes(self) -> list[Matrix]:
        """The derivatives of the information in rho."""
        return self.objective.slopes(self.mode.point, self.here.first, self.here.lengths)

    @cached_property
    def _drift(self) -> Floats:
        """The gradient, in the coefficients, of what the criterion takes from the information."""
        here = self.here
        if self.objective.likelihood.analytic:
            return self.objective.trace_derivatives(self.mode.point, here.weight, 1)[0]
        # Differences give it along the directions that rho moves in: take the shortest such.
        scale = np.where(here.lengths > 1e-6, 1 / np.maximum(here.lengths, 1e-6), 0)
        directions = here.first * scale[:, None]
        along = np.array([trace_of_product(slope, here.weight) for slope in self.slopes])
        duals = directions @ here.step.curvature
        return np.linalg.lstsq(duals @ directions.T, along * scale, rcond=1e-10)[0] @ duals

    @cached_property
    def exact_hessian(self) -> Floats:
        here = self.here
        second = here.second(self.slopes)
        hessian = here.hessian(second, self.slopes) + self.objective.trace_curvature(
            self.mode.point, here.weight, here.first, second, here.lengths, self.slopes
        )
        return (hessian + hessian.T) / 2

    def match_curvature(self) -> None:
        """Make the Hessian at the current fit exact too, at the cost of more passes."""
        difference = self.exact_hessian - self.hessian(self.here)
        if np.isfinite(difference).all():
            self._bend = self._bend + difference

    def moved_to(self, target: Criterion) -> "Surrogate":
        """The model about a point so near that the data need not be read again."""
        other = Surrogate(
            self.objective, self.kind, Mode(self.mode.point, target.step, target.smoothing, True)
        )
        other._drift = self._drift
        return other

    def at(self, rho: Floats) -> Criterion:
        return self.kind(self.mode.point, self.objective.coordinates, np.exp(rho))

    def _offset(self, criterion: Criterion) -> Floats:
        return np.log(criterion.smoothing) - self.rho

    def value(self, criterion: Criterion) -> float:
        offset = self._offset(criterion)
        change = self._drift @ criterion.step.move + offset @ self._bend @ offset / 2
        return criterion.value + float(change)

    def gradient(self, criterion: Criterion) -> Floats:
        extra = criterion.first @ self._drift + self._bend @ self._offset(criterion)
        return criterion.gradient() + extra

    def hessian(self, criterion: Criterion) -> Floats:
        second = criterion.second()
        return criterion.hessian(second) + second @ self._drift + self._bend

    def lowest_safe(self) -> Floats:
        """A bound on rho that keeps P positive definite where the information is not.

        Near a singular P the model falls without bound, and the true criterion does not.
        """
        mode, penalties = self.mode, self.objective.coordinates.penalties
        for fall in (8.0, 4.0, 2.0, 1.0, 0.5, 0.25, 0.1):
            lighter = penalties.added_to(
                mode.point.information, np.exp(-1.5 * fall) * mode.smoothing
            )
            if factorize(lighter, mode.step.free) is not None:
                break
        return self.rho - fall

    def minimize(self, start: Criterion, lower: Floats, upper: Floats) -> Criterion:
        """Projected Newton on the model, within a box."""
        current, rho = start, np.log(start.smoothing)
        for _ in range(50):
            gradient, hessian = self.gradient(current), self.hessian(current)
            if not unblocked(rho, gradient, lower, upper, 1e-6).any():
                break
            flat = (np.abs(gradient) < 1e-6) & (np.abs(np.diag(hessian)) < 1e-4)
            moving = unblocked(rho, gradient, lower, upper, 0) & ~flat
            step, ceiling = np.zeros(len(rho)), self.value(current)
            step[moving] = _descent(gradient[moving], hessian[np.ix_(moving, moving)])
            for _ in range(12):
                target = np.clip(rho + step, lower, upper)
                trial = self.at(target)
                if self.value(trial) <= ceiling + 1e-14 * abs(ceiling):
                    break
                step = step / 2
            else:
                break
            current, rho = trial, target
        return current

    def other_valleys(self, centre: Floats) -> Iterator[Criterion]:
        """Lower points of the model: back from each plateau, or much lower with more smoothing."""
        height, flat = self.value(self.here), np.abs(np.diag(self.hessian(self.here))) < 1e-3
        for j in np.flatnonzero(~flat):
            for rise in (3, 7):
                trial = self.at(self.rho + rise * (np.arange(len(flat)) == j))
                # A difference of under one unit of log-likelihood is no evidence.
                if self.value(trial) < height - 1:
                    yield trial
        for j in np.flatnonzero(flat):
            grid = np.tile(self.rho, (9, 1))
            grid[:, j] = centre[j] + np.linspace(-7, 9, 9)
            trials = [self.at(rho) for rho in grid]
            values = np.array([self.value(trial) for trial in trials])
            for i in range(1, len(trials) - 1):
                dip = values[i] < min(values[i - 1], values[i + 1]) - 1e-6
                if dip and np.isfinite(values[i - 1]) and values[i] < height + 0.2:
                    found = self.minimize(trials[i], grid[i] - 2, grid[i] + 2)
                    if self.value(found) < height - 1e-3:
                        yield found
