"""The cyclic cubic spline, for a variable such as the season, whose two ends are one point."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.linalg import null_space, solve_triangular
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import count, show, warn
from smsurv._saved import saved
from smsurv._types import Floats
from smsurv.smooth._basis import Basis, BasisRequest
from smsurv.smooth._penalties import DiagonalPenalties
from smsurv.smooth._splines import PiecewisePolynomial, cubic_pieces

# The ends count as two knots, and a cycle needs three functions to have a phase.
_MIN_KNOTS = 4
# As for any other smooth, two distinct values are a factor.
_MIN_PHASES = 3
# A variable with more distinct values than this is taken to have enough phases.
_MOST_VALUES_CHECKED = 10_000
# Phases that agree to this many decimals of a turn differ by rounding error alone.
_PHASE_DECIMALS = 9
# The numbers of days in a week, of months in a year, of hours in a day and of weeks in a year.
_CALENDAR_COUNTS = (7, 12, 24, 52)


def _phases(values: Floats, period: float) -> Floats:
    """The distinct points of the cycle on which some values fall, as shares of a turn."""
    return np.unique(np.round(values / period % 1, _PHASE_DECIMALS) % 1)


def _check_phases(request: BasisRequest, values: Floats, period: float) -> None:
    """Refuse a variable whose values fall on one or two points of the cycle, as whole years do."""
    phases = _phases(values, period)
    if len(phases) < _MIN_PHASES:
        raise ValueError(
            f"In {request.label}, the data fall on only {count(len(phases), 'point')} of the "
            f"cycle, whose period is {show(period)}. Check that the knots are in the variable's "
            "unit, and that it is not rounded to whole periods."
        )


def _warn_of_merged_ends(request: BasisRequest, values: Floats, knots: Floats) -> None:
    """Warn of ends such as 1 and 12 for the months, which make December the same as January."""
    first, last = knots[[0, -1]]
    spans_the_values = values[0] == first and values[-1] == last
    is_numbered = np.all(values % 1 == 0) and last - first + 1 in _CALENDAR_COUNTS
    if spans_the_values and is_numbered:
        warn(
            f"In {request.label}, the two ends are one point of the cycle, so the values "
            f"{show(first)} and {show(last)} have the same effect. If one follows the other, as "
            f"January does December, let the knots run from {show(first - 0.5)} to "
            f"{show(last + 0.5)}.",
            SpecificationWarning,
        )


def _warn_of_common_phase(request: BasisRequest, period: float) -> None:
    """Warn if the rows differ by whole turns alone, as in ``year + t`` with whole years."""
    values = request.values_at_one_time()
    if len(values) > 1 and len(_phases(values, period)) == 1:
        warn(
            f"In {request.label}, the rows differ only by whole periods of {show(period)}, so "
            "this is a cycle of the follow-up time, and not of the calendar. For the season, the "
            "date must hold the fraction of the year, as in 2015.37.",
            SpecificationWarning,
        )


@saved("cyclic_spline", "knots")
@dataclass(frozen=True, eq=False)
class CyclicSpline(Basis):
    """Periodic cubic spline whose coefficients are its values at all the knots but the last."""

    knots: Floats

    has_free_trend: ClassVar[bool] = False

    @classmethod
    def learn(cls, request: BasisRequest) -> "CyclicSpline":
        """Take the listed knots, or fill in between two listed ends."""
        knots = request.listed_knots(at_least=2)
        if knots is None:
            raise ValueError(
                f"In {request.label}, bs='cc' needs knots, whose two ends give the period. For the "
                "month of diagnosis write s(month, bs='cc', knots=[0.5, 12.5]), and for the "
                "current season s(year + t, bs='cc', knots=[0, 1])."
            )
        if len(knots) == 2:
            knots = np.linspace(knots[0], knots[1], request.size(at_least=_MIN_KNOTS))
        if len(knots) < _MIN_KNOTS:
            raise ValueError(
                f"In {request.label}, a cyclic spline needs at least {_MIN_KNOTS} knots, both ends "
                "included. List more, or give the two ends and k."
            )
        spline = cls(knots)
        distinct = request.distinct_values()
        if len(distinct) <= _MOST_VALUES_CHECKED:
            values = distinct.take(np.arange(len(distinct)))
            _check_phases(request, values, spline.period)
            _warn_of_merged_ends(request, values, knots)
        _warn_of_common_phase(request, spline.period)
        return spline

    @property
    def size(self) -> int:
        return len(self.knots) - 1

    @property
    def period(self) -> float:
        return float(self.knots[-1] - self.knots[0])

    @property
    def kinks(self) -> Floats:
        return self.knots[:-1]

    @cached_property
    def _curvature_equations(self) -> tuple[Floats, Floats]:
        """The equations ``B @ curvatures = D @ values`` that make the slope continuous.

        With h_j the gap after knot j, row j of D holds ``1/h_{j-1}, -1/h_{j-1} - 1/h_j, 1/h_j``,
        and row j of B holds ``h_{j-1}/6, (h_{j-1} + h_j)/3, h_j/6``. The indices wrap round.

        Returns
        -------
        differences, band : ndarray of shape (size, size)
            D and B.
        """
        gaps = np.diff(self.knots)[:, None]
        this_knot = np.eye(self.size)
        next_knot = np.roll(this_knot, -1, axis=0)
        chords = (next_knot - this_knot) / gaps
        differences = chords - np.roll(chords, 1, axis=0)
        off_diagonal = next_knot * gaps / 6
        diagonal = this_knot * (np.roll(gaps, 1) + gaps) / 3
        return differences, diagonal + off_diagonal + off_diagonal.T

    @cached_property
    def _pieces(self) -> PiecewisePolynomial:
        """The cubics of one turn, whose last knot repeats the first."""
        differences, band = self._curvature_equations
        closed = np.append(np.arange(self.size), 0)
        curvature = np.linalg.solve(band, differences)
        return cubic_pieces(self.knots, np.eye(self.size)[closed], curvature[closed])

    def basis(self, x: Floats) -> Floats:
        origin = self.knots[0]
        return self._pieces(origin + (x - origin) % self.period)

    def penalties(self, allowed: Floats) -> DiagonalPenalties:
        """The integrated squared second derivative over one turn, ``D.T @ inv(B) @ D``.

        Parameters
        ----------
        allowed : ndarray of shape (size, m)
            Orthonormal basis of the coefficients that the margin may take.

        Returns
        -------
        DiagonalPenalties
            Only the constant is free.
        """
        differences, band = self._curvature_equations
        cholesky = np.linalg.cholesky(band)
        root = solve_triangular(cholesky, differences, lower=True)
        # The rows of D add up to zero, so one combination of the root's rows is redundant.
        redundant = cholesky.sum(axis=0, keepdims=True)
        return DiagonalPenalties.from_root(null_space(redundant).T @ root, allowed)
