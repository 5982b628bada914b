"""The log-likelihood in working parameters, with the higher derivatives that smoothing needs."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from smsurv._matrices import Matrix, congruent, finite, plus_diagonal, trace_of_product
from smsurv._types import Floats
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._passes import Likelihood

# The ridge on standardized unpenalized coefficients, as a share of their information at the
# start. It moves an ordinary estimate in the ninth digit, and stops one that would run to
# infinity near -20, where the others and the smoothing criteria have their limits.
RIDGE = 1e-9

# Steps of the first and second differences of the information, in standard errors.
_FIRST_STEP, _SECOND_STEP = 1e-4, 1e-2


@dataclass(frozen=True, eq=False)
class Point:
    """Working parameters, and the log-likelihood, score and information there."""

    params: Floats
    llf: float
    score: Floats
    information: Matrix

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.llf) and finite(self.information))


class Objective:
    """A likelihood seen through some coordinates. The first point evaluated sets the ridge."""

    def __init__(self, likelihood: Likelihood, coordinates: Coordinates, start: Floats) -> None:
        self.likelihood, self.coordinates = likelihood, coordinates
        self.anchor, self.ridge = start, np.zeros(len(start))
        first = self.evaluate(start)
        diagonal = np.abs(first.information.diagonal())[coordinates.standardized]
        if first.finite and len(diagonal):
            self.ridge = RIDGE * np.median(diagonal) * coordinates.standardized
        self.first = Point(
            start, first.llf, first.score, plus_diagonal(first.information, self.ridge)
        )

    def ridge_value(self, params: Floats) -> float:
        return float(self.ridge @ (params - self.anchor) ** 2) / 2

    def evaluate(self, params: Floats) -> Point:
        to_raw = self.coordinates.to_raw
        with np.errstate(all="ignore"):
            llf, score, information = self.likelihood.total(
                "evaluate", self.coordinates.raw(params)
            )
            return Point(
                params,
                llf - self.ridge_value(params),
                score @ to_raw - self.ridge * (params - self.anchor),
                plus_diagonal(congruent(information, to_raw), self.ridge),
            )

    def trace_derivatives(self, point: Point, matrix: Floats, order: int) -> list[Floats]:
        """For an analytic likelihood, the derivatives of ``trace(matrix @ information)``."""
        to_raw, raw = self.coordinates.to_raw, self.coordinates.raw(point.params)
        sums = self.likelihood.total("trace_derivatives", raw, to_raw @ matrix @ to_raw.T, order)
        return [sums[0] @ to_raw, *(to_raw.T @ second @ to_raw for second in sums[1:])]

    def slopes(self, point: Point, directions: Floats, lengths: Floats) -> list[Matrix]:
        """The information's derivative along each direction, of `lengths` standard errors."""
        to_raw = self.coordinates.to_raw
        out = [point.information * 0] * len(directions)
        moving = np.flatnonzero(lengths > 1e-6).tolist()
        if self.likelihood.analytic and len(moving):
            raw, moves = self.coordinates.raw(point.params), directions[moving] @ to_raw.T
            for j, slope in zip(
                moving, self.likelihood.total("information_slopes", raw, moves), strict=True
            ):
                out[j] = congruent(slope, to_raw)
            return out
        for j in moving:
            step = _FIRST_STEP / lengths[j]
            moved = self.evaluate(point.params + step * directions[j])
            out[j] = (moved.information - point.information) / step
        return out

    def trace_curvature(
        self,
        point: Point,
        matrix: Matrix,
        first: Floats,
        second: Floats,
        lengths: Floats,
        slopes: list[Matrix],
    ) -> Floats:
        """The Hessian of ``trace(matrix @ information)`` over a surface of parameters.

        The surface has the derivatives `first`, of shape (K, p), and `second`, (K, K, p).
        """
        if self.likelihood.analytic:
            gradient, hessian = self.trace_derivatives(point, matrix, 2)
            return first @ hessian @ first.T + second @ gradient
        tangents = np.array([trace_of_product(slope, matrix) for slope in slopes])
        steps = _SECOND_STEP / np.maximum(lengths, 1)

        def bend(*axes: int) -> float:
            move = np.zeros(len(first))
            move[list(axes)] = steps[list(axes)]
            moved = self.evaluate(point.params + move @ first + move @ (move @ second) / 2)
            return 2 * (
                trace_of_product(matrix, moved.information - point.information) - move @ tangents
            )

        out, moving = np.zeros((len(first), len(first))), np.flatnonzero(lengths > 1e-3).tolist()
        for j in moving:
            out[j, j] = bend(j)
        for j, k in combinations(moving, 2):
            out[j, k] = out[k, j] = (bend(j, k) - out[j, j] - out[k, k]) / 2
        return out / np.outer(steps, steps)
