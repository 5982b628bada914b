"""The log-likelihood in working parameters, with the higher derivatives that smoothing needs.

In the shapes below, p is the number of parameters and K the number of penalties.
"""

from dataclasses import dataclass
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

# A direction shorter than this, in standard errors, is not worth a pass over the data.
NEGLIGIBLE_LENGTH = 1e-6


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


class MeasuredSlope(NamedTuple):
    """The derivative of the information, at some working parameters and along some direction."""

    params: Floats
    direction: Floats
    slope: Matrix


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
    measured_slopes : dict of int to MeasuredSlope
        Under each penalty's number, the last slope that was differenced for it.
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
        self.measured_slopes: dict[int, MeasuredSlope] = {}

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
        """For an analytic likelihood, the derivative of the information along each direction.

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
        if len(moving):
            to_raw = self.coordinates.to_raw
            raw = self.coordinates.raw(point.params)
            raw_directions = directions[moving] @ to_raw.T
            raw_slopes = self.likelihood.total("information_slopes", raw, raw_directions)
            for axis, raw_slope in zip(moving, raw_slopes, strict=True):
                slopes[axis] = congruent(raw_slope, to_raw)
        return slopes

    def differenced_slope(self, point: Point, direction: Floats, length: float) -> Matrix:
        """``(H(b + step * d) - H(b)) / step``, for a direction d of `length` standard errors."""
        step = _FIRST_STEP / length
        moved = self.evaluate(point.params + step * direction)
        return (moved.information - point.information) / step

    def differenced_trace_curvature(
        self, point: Point, matrix: Matrix, velocity: Floats, acceleration: Floats, slope: float
    ) -> float:
        """The second derivative of ``f = trace(matrix @ information)`` along a curve, in one pass.

        The curve is ``b + s * velocity + s**2 * acceleration / 2``. For a short step s, the
        derivative is ``2 (f(s) - f(0) - s * slope) / s**2``.

        Parameters
        ----------
        point : Point
            Where to differentiate.
        matrix : matrix of shape (p, p)
            A symmetric matrix, held fixed.
        velocity, acceleration : ndarray of shape (p,)
            The velocity is at most about one standard error long.
        slope : float
            The first derivative of f along the curve.

        Returns
        -------
        float
        """
        step = _SECOND_STEP
        moved = self.evaluate(point.params + step * velocity + step**2 * acceleration / 2)
        change = trace_of_product(matrix, moved.information - point.information)
        return float(2 * (change - step * slope) / step**2)
