"""The log-likelihood in working parameters, with the higher derivatives that smoothing needs.

In the shapes below, p is the number of parameters and K the number of penalties.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from smsurv._matrices import (
    Arrow,
    Matrix,
    arrow_part,
    congruent,
    finite,
    plus_diagonal,
    trace_of_product,
)
from smsurv._types import Floats
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._passes import Likelihood

# The ridge on standardized unpenalized coefficients, as a share of their information at the
# start. It moves an ordinary estimate in the ninth digit, and stops one that would run to
# infinity near -20, where the others and the smoothing criteria have their limits.
RIDGE = 1e-9

# The steps of the first and second differences of the information, in standard errors. A second
# difference divides by the square of its step, so it needs a longer one to outweigh rounding.
_FIRST_STEP = 1e-4
_SECOND_STEP = 1e-2

# A direction shorter than this, in standard errors, is not worth a pass over the data. The
# second derivative goes with the square of the length, so its threshold is the root.
NEGLIGIBLE_LENGTH = 1e-6
_NEGLIGIBLE_LENGTH_FOR_CURVATURE = 1e-3


@dataclass(frozen=True, eq=False)
class Point:
    """Working parameters, and the log-likelihood, score and information there."""

    params: Floats
    llf: float
    score: Floats
    information: Matrix

    @property
    def finite(self) -> bool:
        """Whether the log-likelihood and the information are both finite."""
        return bool(np.isfinite(self.llf) and finite(self.information))


class TraceDerivatives(NamedTuple):
    """A trace's gradient, of shape (p,), and its curvature along K directions, of shape (K, K)."""

    gradient: Floats
    curvature: Floats


class Objective:
    """A log-likelihood as a function of the working parameters b, less a slight ridge.

    Its value is ``l(raw(b)) - sum(ridge * (b - anchor)**2) / 2``.

    Parameters
    ----------
    likelihood : Likelihood
        l, a function of the raw coefficients.
    coordinates : Coordinates
        The map from working to raw parameters.
    start : ndarray of shape (p,)
        The anchor of the ridge. The information there sets the ridge's size.
    ridge : ndarray of shape (p,), optional
        Another size for the ridge.

    Attributes
    ----------
    first : Point
        The objective at `start`.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        coordinates: Coordinates,
        start: Floats,
        ridge: Floats | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.coordinates = coordinates
        self.anchor = start
        self.ridge = np.zeros(len(start))

        unridged = self.evaluate(start)
        diagonal = np.abs(unridged.information.diagonal())[coordinates.standardized]
        if ridge is not None:
            self.ridge = ridge
        elif unridged.finite and len(diagonal):
            self.ridge = RIDGE * np.median(diagonal) * coordinates.standardized
        information = plus_diagonal(unridged.information, self.ridge)
        self.first = Point(start, unridged.llf, unridged.score, information)

    def ridge_value(self, params: Floats) -> float:
        """What the ridge takes off the log-likelihood."""
        return float(self.ridge @ (params - self.anchor) ** 2) / 2

    def loglike(self, params: Floats) -> float:
        """The objective alone, in a cheaper pass."""
        with np.errstate(all="ignore"):
            raw = self.coordinates.raw(params)
            return self.likelihood.total("loglike", raw) - self.ridge_value(params)

    def evaluate(self, params: Floats) -> Point:
        """The objective and its two derivatives, in one pass over the data."""
        to_raw = self.coordinates.to_raw
        # A trial step may overflow, which the optimizer sees in the result.
        with np.errstate(all="ignore"):
            raw = self.coordinates.raw(params)
            llf, raw_score, raw_information = self.likelihood.total("evaluate", raw)
            return Point(
                params,
                llf=llf - self.ridge_value(params),
                score=raw_score @ to_raw - self.ridge * (params - self.anchor),
                information=plus_diagonal(congruent(raw_information, to_raw), self.ridge),
            )

    def trace_gradient(self, point: Point, matrix: Matrix) -> Floats:
        """For an analytic likelihood, the gradient of ``trace(matrix @ information)``.

        Parameters
        ----------
        point : Point
            Where to differentiate.
        matrix : matrix of shape (p, p)
            A symmetric matrix, held fixed.

        Returns
        -------
        ndarray of shape (p,)
        """
        raw = self.coordinates.raw(point.params)
        raw_gradient = self.likelihood.total("trace_gradient", raw, self._raw_weight(point, matrix))
        return raw_gradient @ self.coordinates.to_raw

    def trace_derivatives(
        self, point: Point, matrix: Matrix, directions: Floats
    ) -> TraceDerivatives:
        """`trace_gradient`, and in the same pass the curvature along some K directions."""
        to_raw = self.coordinates.to_raw
        raw = self.coordinates.raw(point.params)
        raw_gradient, curvature = self.likelihood.total(
            "trace_curvature", raw, self._raw_weight(point, matrix), directions @ to_raw.T
        )
        return TraceDerivatives(raw_gradient @ to_raw, curvature)

    def _raw_weight(self, point: Point, matrix: Matrix) -> Matrix:
        """The matrix that has the same trace with the raw information as `matrix` has with H."""
        if isinstance(point.information, Arrow):
            matrix = arrow_part(matrix, len(point.information.head))
        return congruent(matrix, self.coordinates.to_raw.T)

    def slopes(self, point: Point, directions: Floats, lengths: Floats) -> list[Matrix]:
        """The derivative of the information H along each direction d.

        An analytic likelihood gives them all in one pass. Otherwise each takes a pass, for the
        forward difference ``(H(b + step * d) - H(b)) / step``.

        Parameters
        ----------
        point : Point
            Where to differentiate.
        directions : ndarray of shape (K, p)
        lengths : ndarray of shape (K,)
            The lengths of the directions in standard errors.

        Returns
        -------
        list of K matrices of shape (p, p)
        """
        slopes = [point.information * 0] * len(directions)
        moving = np.flatnonzero(lengths > NEGLIGIBLE_LENGTH).tolist()
        if self.likelihood.analytic and len(moving):
            to_raw = self.coordinates.to_raw
            raw = self.coordinates.raw(point.params)
            raw_directions = directions[moving] @ to_raw.T
            raw_slopes = self.likelihood.total("information_slopes", raw, raw_directions)
            for axis, raw_slope in zip(moving, raw_slopes, strict=True):
                slopes[axis] = congruent(raw_slope, to_raw)
            return slopes

        for axis in moving:
            step = _FIRST_STEP / lengths[axis]
            moved = self.evaluate(point.params + step * directions[axis])
            slopes[axis] = (moved.information - point.information) / step
        return slopes

    def differenced_trace_curvature(
        self,
        point: Point,
        matrix: Matrix,
        first: Floats,
        second: Floats,
        lengths: Floats,
        slopes: list[Matrix],
    ) -> Floats:
        """The Hessian in rho of ``f = trace(matrix @ information)``, over a surface b(rho).

        It is for a likelihood that is not analytic, and comes from differences of f along each
        axis of rho and each pair of axes.

        Parameters
        ----------
        point : Point
            Where to differentiate.
        matrix : matrix of shape (p, p)
            A symmetric matrix, held fixed.
        first : ndarray of shape (K, p)
        second : ndarray of shape (K, K, p)
            The derivatives of the surface, b_j and b_jk.
        lengths : ndarray of shape (K,)
            The lengths of the b_j in standard errors.
        slopes : list of K matrices of shape (p, p)
            The derivatives of the information along the b_j.

        Returns
        -------
        ndarray of shape (K, K)
        """
        trace_slopes = np.array([trace_of_product(slope, matrix) for slope in slopes])
        steps = _SECOND_STEP / np.maximum(lengths, 1)

        def quadratic_form(axes: list[int]) -> float:
            """``move' Hessian move`` for one step along each of the axes."""
            move = np.zeros(len(first))
            move[axes] = steps[axes]
            moved = self.evaluate(point.params + move @ first + move @ (move @ second) / 2)
            change = trace_of_product(matrix, moved.information - point.information)
            return 2 * (change - move @ trace_slopes)

        differences = np.zeros((len(first), len(first)))
        moving = np.flatnonzero(lengths > _NEGLIGIBLE_LENGTH_FOR_CURVATURE).tolist()
        for j in moving:
            differences[j, j] = quadratic_form([j])
        for j, k in combinations(moving, 2):
            differences[j, k] = (quadratic_form([j, k]) - differences[j, j] - differences[k, k]) / 2
            differences[k, j] = differences[j, k]
        return differences / np.outer(steps, steps)
