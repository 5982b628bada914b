"""One-dimensional spline bases and the square roots of their penalties."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import solve_triangular

from smsurv._ext.basis import piecewise_polynomial
from smsurv._saved import saved
from smsurv._types import Floats


@dataclass(frozen=True, eq=False)
class PiecewisePolynomial:
    """Functions that are polynomials between breaks, and beyond them.

    ``table[p, j, a]`` is the coefficient of ``(x - origin)**j`` in function a on piece p. Piece 0
    lies below the first break; each piece's origin is the break on its left, or the first.
    """

    breaks: Floats
    table: Floats

    def __call__(self, x: Floats) -> Floats:
        """Return the functions at x, of shape (len(x), functions)."""
        origins = np.concatenate([self.breaks[:1], self.breaks])
        return piecewise_polynomial(
            np.ascontiguousarray(x, dtype=float), self.breaks, origins, self.table
        )


def _tabulate(spline: BSpline, breaks: Floats, tail_order: int) -> PiecewisePolynomial:
    """Expand a spline at its breaks, keeping `tail_order` Taylor terms beyond the outer ones."""
    origins = np.concatenate([breaks[:1], breaks])
    table = np.stack([spline(origins, nu=j) / factorial(j) for j in range(spline.k + 1)], axis=1)
    table[[0, -1], tail_order:] = 0
    return PiecewisePolynomial(breaks, np.ascontiguousarray(table))


@saved("natural_spline", "knots")
@dataclass(frozen=True, eq=False)
class NaturalSpline:
    """Natural cubic spline whose coefficients are its values at the knots."""

    knots: Floats

    @property
    def size(self) -> int:
        return len(self.knots)

    @cached_property
    def _bands(self) -> tuple[Floats, Floats]:
        """D and B, where ``B @ curvatures = D @ values`` at the inner knots."""
        gaps = np.diff(self.knots)
        differences = np.diff(np.diff(np.eye(self.size), axis=0) / gaps[:, None], axis=0)
        beside = np.diag(gaps[1:-1] / 6, 1)
        return differences, np.diag((gaps[:-1] + gaps[1:]) / 3) + beside + beside.T

    @cached_property
    def basis(self) -> PiecewisePolynomial:
        k, gaps = self.size, np.diff(self.knots)[:, None]
        differences, band = self._bands
        values, curvature = np.eye(k), np.zeros((k, k))
        curvature[1:-1] = np.linalg.solve(band, differences)
        chords = np.diff(values, axis=0) / gaps
        table = np.zeros((k + 1, 4, k))
        table[1:, 0] = values
        table[1:-1, 1] = chords - gaps * (2 * curvature[:-1] + curvature[1:]) / 6
        table[1:-1, 2] = curvature[:-1] / 2
        table[1:-1, 3] = np.diff(curvature, axis=0) / (6 * gaps)
        table[0, :2] = table[1, :2]
        table[-1, 1] = chords[-1] + gaps[-1] * curvature[-2] / 6
        return PiecewisePolynomial(self.knots, table)

    def penalty_root(self) -> Floats:
        """R of full row rank, with ``R.T @ R`` the integral of the squared second derivative."""
        differences, band = self._bands
        return solve_triangular(np.linalg.cholesky(band), differences, lower=True)


@saved("p_spline", "knots")
@dataclass(frozen=True, eq=False)
class PSpline:
    """Cubic B-splines on equidistant knots, continued as straight lines beyond the outer ones."""

    knots: Floats

    @classmethod
    def over(cls, lower: float, upper: float, size: int) -> "PSpline":
        """`size` functions on a range, which is widened by 0.1% at each end."""
        margin = (upper - lower) / 1000
        return cls(np.linspace(lower - margin, upper + margin, size - 2))

    @property
    def size(self) -> int:
        return len(self.knots) + 2

    @cached_property
    def basis(self) -> PiecewisePolynomial:
        knots, steps = self.knots, np.arange(1, 4)
        below = knots[0] - (knots[1] - knots[0]) * steps[::-1]
        above = knots[-1] + (knots[-1] - knots[-2]) * steps
        spline = BSpline(np.concatenate([below, knots, above]), np.eye(self.size), 3)
        return _tabulate(spline, knots, tail_order=2)

    def penalty_root(self) -> Floats:
        """The second differences of the coefficients."""
        return np.diff(np.eye(self.size), 2, axis=0)


@saved("m_spline", "knots")
@dataclass(frozen=True, eq=False)
class MSpline:
    """Non-negative cubic M-splines, each of integral one, and zero outside the knots."""

    knots: Floats

    @property
    def size(self) -> int:
        return len(self.knots) + 2

    @cached_property
    def unit_coefficients(self) -> Floats:
        """The coefficients of the constant function 1."""
        padded = np.pad(self.knots, 3, mode="edge")
        return (padded[4:] - padded[:-4]) / 4

    @cached_property
    def _spline(self) -> BSpline:
        return BSpline(np.pad(self.knots, 3, mode="edge"), np.diag(1 / self.unit_coefficients), 3)

    @cached_property
    def _pieces(self) -> PiecewisePolynomial:
        return _tabulate(self._spline, self.knots, tail_order=1)

    @cached_property
    def integral(self) -> PiecewisePolynomial:
        """The I-splines: the integrals from the first knot."""
        return _tabulate(self._spline.antiderivative(), self.knots, tail_order=1)

    def basis(self, x: Floats) -> Floats:
        inside = (x >= self.knots[0]) & (x <= self.knots[-1])
        # Rounding can leave a function just below zero at the end of its support.
        return np.maximum(self._pieces(x), 0) * inside[:, None]

    def penalty_root(self) -> Floats:
        """R of full row rank, with ``R.T @ R`` the integral of the squared second derivative."""
        gaps = np.diff(self.knots)
        beside = np.diag(gaps / 6, 1)
        hats = np.diag(np.convolve(gaps, [1 / 3, 1 / 3])) + beside + beside.T
        return np.linalg.cholesky(hats).T @ self._spline(self.knots, nu=2)
