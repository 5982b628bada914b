"""Cubic splines of one variable, and the square roots of their penalties.

Each is expanded once into a table of polynomials, which one compiled loop evaluates.
"""

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import solve_triangular

from smsurv._ext.basis import piecewise_polynomial
from smsurv._messages import listing
from smsurv._saved import saved
from smsurv._types import Floats
from smsurv.smooth._basis import Basis, BasisRequest, SortedValues
from smsurv.smooth._penalties import DiagonalPenalties

_DEGREE = 3
# A natural spline needs an inner knot to bend at, and a cubic needs four B-splines.
MIN_NATURAL_SIZE = 3
_MIN_P_SPLINE_SIZE = 4
# Gaps between knots count as equal within this share of their range, to allow for rounding.
_EQUIDISTANT = 1e-8


@dataclass(frozen=True, eq=False)
class PiecewisePolynomial:
    """Functions that are polynomials between breaks, and beyond them.

    Attributes
    ----------
    breaks : ndarray of shape (k,)
    table : ndarray of shape (k + 1, degree + 1, functions)
        ``table[p, j, a]`` is the coefficient of ``(x - origin)**j`` in function a on piece p.
        Piece 0 lies below the first break, which is its origin. The origin of any other piece is
        the break on its left.
    """

    breaks: Floats
    table: Floats

    def __call__(self, x: Floats) -> Floats:
        """Return the functions at x, of shape (len(x), functions)."""
        x = np.ascontiguousarray(x, dtype=float)
        return piecewise_polynomial(x, self.breaks, _origins(self.breaks), self.table)


def _origins(breaks: Floats) -> Floats:
    return np.concatenate([breaks[:1], breaks])


def _tabulate(spline: BSpline, breaks: Floats, tail_order: int) -> PiecewisePolynomial:
    """Expand a spline at its breaks, keeping `tail_order` Taylor terms beyond the outer ones."""
    origins = _origins(breaks)
    terms = [spline(origins, nu=power) / factorial(power) for power in range(spline.k + 1)]
    table = np.stack(terms, axis=1)
    table[[0, -1], tail_order:] = 0
    return PiecewisePolynomial(breaks, np.ascontiguousarray(table))


def cubic_pieces(knots: Floats, values: Floats, curvature: Floats) -> PiecewisePolynomial:
    """The cubics with given values and second derivatives at the knots, and straight tails.

    Parameters
    ----------
    knots : ndarray of shape (k,)
    values, curvature : ndarray of shape (k, functions)

    Returns
    -------
    PiecewisePolynomial
    """
    gaps = np.diff(knots)[:, None]
    chords = np.diff(values, axis=0) / gaps
    table = np.zeros((len(knots) + 1, _DEGREE + 1, values.shape[1]))
    table[1:, 0] = values
    table[1:-1, 1] = chords - gaps * (2 * curvature[:-1] + curvature[1:]) / 6
    table[1:-1, 2] = curvature[:-1] / 2
    table[1:-1, 3] = np.diff(curvature, axis=0) / (6 * gaps)
    # The tails keep the value and the slope of the outer knots.
    table[0, :2] = table[1, :2]
    table[-1, 1] = chords[-1] + gaps[-1] * (curvature[-2] + 2 * curvature[-1]) / 6
    return PiecewisePolynomial(knots, table)


def values_at(values: SortedValues, positions: Floats) -> Floats:
    """Interpolate sorted values linearly at fractional, zero-based positions."""
    neighbours = np.array([np.floor(positions), np.ceil(positions)], dtype=np.intp)
    below, above = values.take(neighbours)
    return below + positions % 1 * (above - below)


@saved("natural_spline", "knots")
@dataclass(frozen=True, eq=False)
class NaturalSpline(Basis):
    """Natural cubic spline whose coefficients are its values at the knots."""

    knots: Floats

    @classmethod
    def learn(cls, request: BasisRequest) -> "NaturalSpline":
        """Take the listed knots, or else evenly spaced quantiles of the distinct values."""
        knots = request.listed_knots(at_least=MIN_NATURAL_SIZE)
        if knots is not None:
            request.warn_of_linear_tail(knots[-1])
            return cls(knots)
        values = request.distinct_values()
        size = request.size_within(len(values), at_least=MIN_NATURAL_SIZE)
        return cls(values_at(values, np.linspace(0, len(values) - 1, size)))

    @property
    def size(self) -> int:
        return len(self.knots)

    @cached_property
    def _curvature_equations(self) -> tuple[Floats, Floats]:
        """The equations ``B @ curvatures = D @ values`` that make the slope continuous.

        With the gaps h between the knots, row j of D holds ``1/h_j, -1/h_j - 1/h_{j+1},
        1/h_{j+1}``, and row j of B holds ``h_j/6, (h_j + h_{j+1})/3, h_{j+1}/6``.

        Returns
        -------
        differences : ndarray of shape (size - 2, size)
            D.
        band : ndarray of shape (size - 2, size - 2)
            B, for the second derivatives at the inner knots.
        """
        gaps = np.diff(self.knots)
        chords = np.diff(np.eye(self.size), axis=0) / gaps[:, None]
        off_diagonal = np.diag(gaps[1:-1] / 6, 1)
        band = np.diag((gaps[:-1] + gaps[1:]) / 3) + off_diagonal + off_diagonal.T
        return np.diff(chords, axis=0), band

    @cached_property
    def _pieces(self) -> PiecewisePolynomial:
        """The cubics that the values and curvatures at the knots fix, with straight tails."""
        differences, band = self._curvature_equations
        curvature = np.zeros((self.size, self.size))
        curvature[1:-1] = np.linalg.solve(band, differences)
        return cubic_pieces(self.knots, np.eye(self.size), curvature)

    def basis(self, x: Floats) -> Floats:
        return self._pieces(x)

    def penalty_root(self) -> Floats:
        """The root of the integrated squared second derivative, ``R.T @ R = D.T @ inv(B) @ D``.

        Returns
        -------
        ndarray of shape (size - 2, size)
            R, of full row rank.
        """
        differences, band = self._curvature_equations
        return solve_triangular(np.linalg.cholesky(band), differences, lower=True)

    def penalties(self, allowed: Floats) -> DiagonalPenalties:
        return DiagonalPenalties.from_root(self.penalty_root(), allowed)


@saved("p_spline", "knots")
@dataclass(frozen=True, eq=False)
class PSpline(Basis):
    """Cubic B-splines on equidistant knots, continued as straight lines beyond the outer ones."""

    knots: Floats

    @classmethod
    def learn(cls, request: BasisRequest) -> "PSpline":
        """Take the listed knots, or fill in between two listed ends, or else span the values."""
        knots = request.listed_knots(at_least=2)
        if knots is None:
            values = request.distinct_values()
            size = request.size_within(len(values), at_least=_MIN_P_SPLINE_SIZE)
            return cls.over(values.take(0), values.take(-1), size)
        request.warn_of_linear_tail(knots[-1])
        if len(knots) == 2:
            size = request.size(at_least=_MIN_P_SPLINE_SIZE)
            knots = np.linspace(knots[0], knots[1], size - 2)
        if np.ptp(np.diff(knots)) > _EQUIDISTANT * np.ptp(knots):
            raise ValueError(
                f"In {request.label}, the knots of a P-spline must be equidistant, not "
                f"{listing(knots)}. Give its two ends and k, or use bs='cr'."
            )
        return cls(knots)

    @classmethod
    def over(cls, lower: float, upper: float, size: int) -> "PSpline":
        """`size` functions on a range, which is widened by 0.1% at each end."""
        widening = (upper - lower) / 1000
        return cls(np.linspace(lower - widening, upper + widening, size - 2))

    @property
    def size(self) -> int:
        return len(self.knots) + 2

    @cached_property
    def _pieces(self) -> PiecewisePolynomial:
        knots = self.knots
        steps = np.arange(1, _DEGREE + 1)
        below = knots[0] - (knots[1] - knots[0]) * steps[::-1]
        above = knots[-1] + (knots[-1] - knots[-2]) * steps
        spline = BSpline(np.concatenate([below, knots, above]), np.eye(self.size), _DEGREE)
        return _tabulate(spline, knots, tail_order=2)

    def basis(self, x: Floats) -> Floats:
        return self._pieces(x)

    def penalty_root(self) -> Floats:
        """The second differences of the coefficients, of shape (size - 2, size)."""
        return np.diff(np.eye(self.size), 2, axis=0)

    def penalties(self, allowed: Floats) -> DiagonalPenalties:
        return DiagonalPenalties.from_root(self.penalty_root(), allowed)


@saved("m_spline", "knots")
@dataclass(frozen=True, eq=False)
class MSpline:
    """Non-negative cubic M-splines, each of integral one, and zero outside the knots.

    They are not a `Basis`: they add up to the baseline hazard itself, not to a term of its log.
    """

    knots: Floats

    @property
    def size(self) -> int:
        return len(self.knots) + 2

    @cached_property
    def _padded_knots(self) -> Floats:
        return np.pad(self.knots, _DEGREE, mode="edge")

    @cached_property
    def unit_coefficients(self) -> Floats:
        """The coefficients of the constant function 1, which are the B-splines' integrals."""
        order = _DEGREE + 1
        return (self._padded_knots[order:] - self._padded_knots[:-order]) / order

    @cached_property
    def _spline(self) -> BSpline:
        return BSpline(self._padded_knots, np.diag(1 / self.unit_coefficients), _DEGREE)

    @cached_property
    def _pieces(self) -> PiecewisePolynomial:
        return _tabulate(self._spline, self.knots, tail_order=1)

    @cached_property
    def integral(self) -> PiecewisePolynomial:
        """The I-splines: the integrals from the first knot."""
        return _tabulate(self._spline.antiderivative(), self.knots, tail_order=1)

    def basis(self, x: Floats) -> Floats:
        """The functions at `x`, of shape (len(x), size)."""
        inside = (x >= self.knots[0]) & (x <= self.knots[-1])
        # Rounding can leave a function just below zero at the end of its support.
        return np.maximum(self._pieces(x), 0) * inside[:, None]

    def penalty_root(self) -> Floats:
        """The root of the integrated squared second derivative, ``R.T @ R = C.T @ G @ C``.

        The second derivative is linear between knots. C holds its values at the knots, and G the
        integrals of the products of the hat functions that interpolate them.

        Returns
        -------
        ndarray of shape (size - 2, size)
            R, of full row rank.
        """
        gaps = np.diff(self.knots)
        off_diagonal = np.diag(gaps / 6, 1)
        hat_products = np.diag(np.convolve(gaps, [1 / 3, 1 / 3])) + off_diagonal + off_diagonal.T
        return np.linalg.cholesky(hat_products).T @ self._spline(self.knots, nu=2)
