"""The outer iteration: Newton's method on the logarithms of the smoothing parameters."""

import numpy as np

from smsurv._types import Floats
from smsurv.solver._criteria import Criterion
from smsurv.solver._newton import TOLERANCE, Mode, maximize
from smsurv.solver._objective import Objective
from smsurv.solver._surrogate import Surrogate, unblocked

GRADIENT_TOLERANCE = 1e-5
# Tolerances of the inner fit: the first, and the loosest of the later ones.
_ROUGH, _LOOSE = 10, 1e-2


def _noise(mode: Mode) -> float:
    """How far the criterion may be off, the inner fit having stopped short."""
    return mode.step.decrement**0.5 + 1e-13 * abs(mode.point.llf) + 1e-8


class Search:
    """Chooses the smoothing parameters. After `run`, `current` is the best fit found."""

    def __init__(
        self, objective: Objective, kind: type[Criterion], maxiter: int, start: Floats | None
    ) -> None:
        self.objective, self.kind, self.maxiter = objective, kind, maxiter
        penalties = objective.coordinates.penalties
        self.centre = np.log(penalties.balanced(objective.first.information))
        # A penalty that is not diagonal costs P digits as it grows, so it stops sooner.
        self.lower = self.centre - 25
        self.upper = self.centre + (30 if penalties.basis is None else 20)
        self.steps = 0
        # Light smoothing, from which the criterion has a slope to follow: heavy smoothing is a
        # plateau. Where there are several minima, survPen's start leads to the same one.
        light = self.centre - (4.5 if penalties.basis is None else 0)
        rho = light if start is None else np.clip(np.log(start), self.lower, self.centre)
        # Where that leaves the maximum undefined, more smoothing may not.
        for extra in (0, 4, 8):
            mode = maximize(objective, np.exp(rho + extra), objective.first, maxiter, _ROUGH)
            self.current = Surrogate(objective, kind, mode)
            if mode.converged and np.isfinite(self.current.here.value):
                break

    def _refit(self, target: Criterion, tolerance: float) -> Surrogate | None:
        """Fit at other smoothing parameters, from the coefficients predicted for them."""
        coordinates, point = self.objective.coordinates, self.current.mode.point
        move = np.clip(target.step.move, -coordinates.max_step, coordinates.max_step)
        trial = self.objective.evaluate(coordinates.moved(point.params, move))
        heights = [
            at.llf - coordinates.penalties.value(target.smoothing, at.params)
            for at in (trial, point)
        ]
        start = trial if trial.finite and heights[0] > heights[1] - 1 else point
        mode = maximize(self.objective, target.smoothing, start, self.maxiter, tolerance)
        found = Surrogate(self.objective, self.kind, mode)
        return found if mode.converged and np.isfinite(found.here.value) else None

    def _advance(self, target: Criterion, gain: float) -> int | None:
        """Step towards `target`, halving until the criterion does not rise; count the halvings."""
        current = self.current
        step, height = np.log(target.smoothing) - current.rho, current.value(current.here)
        for halvings in range(8):
            found = self._refit(target, float(np.clip(1e-4 * gain**2, TOLERANCE, _LOOSE)))
            if found is not None:
                slack = _noise(found.mode) + current.mode.step.decrement
                if found.here.value <= height + slack:
                    self.current = found
                    return halvings
            step, gain = step / 2, gain / 4
            target = current.at(current.rho + step)
        return None

    def _finish(self, target: Criterion) -> bool:
        """Take a last step without reading the data, if it is too short to change the information.

        It is taken only when the gradient falls so fast that it is then under the tolerance.
        """
        if target.step.decrement > 1e-8:
            return False
        self.current = self.current.moved_to(target)
        return True

    def _polish(self) -> bool:
        """Finish the inner fit, if it was left loose; say whether it was."""
        mode = self.current.mode
        if mode.step.decrement < TOLERANCE:
            return False
        mode = maximize(self.objective, mode.smoothing, mode.point, self.maxiter)
        self.current = Surrogate(self.objective, self.kind, mode)
        return mode.step.decrement < TOLERANCE

    def _leave_plateau(self) -> bool:
        current = self.current
        for valley in current.other_valleys(self.centre):
            found = self._refit(valley, TOLERANCE)
            if found is not None and found.here.value < current.here.value - 1e-4:
                self.current = found
                return True
        return False

    def run(self) -> bool:
        """Iterate, and say whether the search converged."""
        previous, reach, slow = np.inf, 8.0, 0
        while self.steps < self.maxiter:
            current = self.current
            if not (current.mode.converged and np.isfinite(current.here.value)):
                return False
            gradient = current.gradient(current.here)
            if not np.isfinite(gradient).all() or (self.steps and current.here.edf < 0):
                return False
            self.steps += 1
            open_ = unblocked(current.rho, gradient, self.lower, self.upper, 0)
            size = np.abs(gradient[open_]).max(initial=0)
            self.objective.likelihood.workers.report(
                f"step {self.steps}: {self.kind.__name__.upper()} {current.here.value:.6f}, "
                f"largest gradient {size:.1e}"
            )
            if size >= GRADIENT_TOLERANCE:
                slow = slow + 1 if size > 0.3 * previous else 0
                exact = slow > 1
                if exact:
                    current.match_curvature()
                width = min(reach, 2) if exact else reach
                lower = np.maximum(
                    np.maximum(current.lowest_safe(), current.rho - width), self.lower
                )
                upper = np.minimum(current.rho + (width if exact else 2 * width), self.upper)
                target = current.minimize(current.here, lower, upper)
                gain = current.value(current.here) - current.value(target)
                if size < min(3e-4, previous / 20) and self._finish(target):
                    if not self._leave_plateau():
                        return True
                    previous, reach, slow = np.inf, 8.0, 0
                    continue
                halvings = self._advance(target, gain) if gain > 1e-11 or size < 1e-3 else None
                stalled = halvings is None or (gain < 1e-8 and slow > 1)
                if not stalled:
                    taken = np.abs(self.current.rho - current.rho).max()
                    previous, reach = size, max(taken, 1e-3) if halvings else min(2 * reach, 8)
                    continue
                # No lower point nearby is a minimum if the gradient is at the level of its
                # noise, or if a coefficient meets its bound here, which kinks the criterion.
                kinked = np.isfinite(self.objective.coordinates.lower).any()
                if not (size < 1e-2 or kinked):
                    if self._polish():
                        continue
                    return False
                self._polish()
            elif self._polish():
                continue
            if not self.current.mode.converged:
                return False
            if not self._leave_plateau():
                return True
            previous, reach, slow = np.inf, 8.0, 0
        return False
