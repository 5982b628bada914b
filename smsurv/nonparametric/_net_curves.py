"""The curves of one group beside a life table: net, relative and expected survival."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.nonparametric._cohort import IMPOSSIBLE_AGES, Cohort
from smsurv.nonparametric._curves import Curve, CurveValues
from smsurv.nonparametric._steps import ratio_or_zero, weight_at_risk


class Steps(NamedTuple):
    """What each step of a grid adds to a cumulative hazard, and to its variance."""

    cumhaz: Floats
    variance: Floats


class CohortCurve(Curve):
    """A curve ``exp(-K)``, where K jumps at the deaths and drifts with the population's hazard.

    Let ``s_j`` be the times of the cohort's grid. Over each step ``(s_{j-1}, s_j]`` the same people
    are at risk. The curve ends before the first step in which there is nobody.
    """

    @np.errstate(**IMPOSSIBLE_AGES)
    def __init__(self, cohort: Cohort) -> None:
        super().__init__(cohort.survival.start, cohort.survival.stop, cohort.weights)
        self.cohort = cohort
        empty_steps = np.flatnonzero(cohort.rows_at_risk(cohort.grid[1:]) == 0)
        self._next_entry = None
        if len(empty_steps):
            self.end = float(cohort.grid[empty_steps[0]])
            self._next_entry = cohort.grid[empty_steps[0] + 1]
        steps = self._steps()
        self._cumhaz = np.cumsum(steps.cumhaz)
        self._variance = np.cumsum(steps.variance)

    @abstractmethod
    def _steps(self) -> Steps:
        """What each step of the grid adds to K and to its variance."""

    @abstractmethod
    def _drift(self, times: Floats, last: Ints) -> Floats:
        """What K gains from the grid's times at the places `last` to these increasing times."""

    def why_it_ends(self) -> str:
        if self._next_entry is None:
            return super().why_it_ends()
        return (
            f"Nobody is at risk between {self.end:.6g} and {self._next_entry:.6g}, so there is no "
            f"estimate past {self.end:.6g}. Widen the period or the groups, or fit "
            "ExcessHazardModel."
        )

    @np.errstate(**IMPOSSIBLE_AGES)
    def at(self, times: Floats) -> CurveValues:
        """``exp(-K)`` and its standard error, at times up to `end`."""
        distinct, places = np.unique(times, return_inverse=True)
        last = np.searchsorted(self.cohort.grid, distinct, side="right") - 1
        cumhaz = self._cumhaz[last]
        off_grid = distinct > self.cohort.grid[last]
        if off_grid.any():
            cumhaz[off_grid] += self._drift(distinct[off_grid], last[off_grid])
        survival = np.exp(-cumhaz)
        errors = survival * np.sqrt(self._variance[last])
        return CurveValues(survival[places], errors[places])


class PoharPermeCurve(CohortCurve):
    """The Pohar-Perme estimate of net survival.

    Let ``W_i(t)`` be the inverse of person i's expected survival from time zero. With sums over
    those at risk at ``s_j``, and ``Y_j = sum W_i(s_j)``, K and its variance grow by::

        dK_j   = sum over the deaths of W_i(s_j) / Y_j  -  log(Y_j / sum W_i(s_{j-1}))
        dVar_j = sum over the deaths of W_i(s_j)**2 / Y_j**2

    The logarithm is the exact integral of the weighted population hazard, since ``dW = W r dt``.
    """

    def _steps(self) -> Steps:
        sums = self.cohort.weighted_risk_sets(self.cohort.grid)
        self._at_start = sums.at_start
        growth = ratio_or_zero(sums.at_end - sums.at_start, sums.at_start)
        return Steps(
            cumhaz=ratio_or_zero(sums.deaths, sums.at_end) - np.log1p(growth),
            variance=ratio_or_zero(sums.squared_deaths, sums.at_end**2),
        )

    def _drift(self, times: Floats, last: Ints) -> Floats:
        return -np.log(self.cohort.inverse_survival_staying(times) / self._at_start[last + 1])


class ExpectedCurve(CohortCurve):
    """The expected survival of Ederer II, under the mean population hazard of those at risk.

    With n people at risk in a step, and E the sum of their population hazards' integrals over it,
    ``dK = E / n``. The life table counts as exact, so there is no variance.
    """

    def _steps(self) -> Steps:
        cohort = self.cohort
        survival = cohort.survival
        self._at_risk = weight_at_risk(survival.start, survival.stop, cohort.weights, cohort.grid)
        self._expected_deaths = cohort.expected_deaths_by(cohort.grid)
        in_step = np.diff(self._expected_deaths, prepend=0)
        return Steps(ratio_or_zero(in_step, self._at_risk), np.zeros(len(in_step)))

    def _drift(self, times: Floats, last: Ints) -> Floats:
        since_last = self.cohort.expected_deaths_by(times) - self._expected_deaths[last]
        return since_last / self._at_risk[last + 1]


class Ederer2Curve(ExpectedCurve):
    """The Ederer II estimate of relative survival: the observed over the expected.

    With D deaths at the end of a step, and E and n as for the expected survival::

        dK = (D - E) / n        dVar = D / n**2
    """

    def _steps(self) -> Steps:
        expected = super()._steps()
        cohort = self.cohort
        exits = np.searchsorted(cohort.grid, cohort.survival.stop)
        deaths = np.bincount(exits, cohort.weights * cohort.survival.event, len(cohort.grid))
        observed = ratio_or_zero(deaths, self._at_risk)
        return Steps(observed - expected.cumhaz, ratio_or_zero(observed, self._at_risk))

    def _drift(self, times: Floats, last: Ints) -> Floats:
        return -super()._drift(times, last)


class StandardizedCurve(Curve):
    """The weighted mean of the curves of some age classes, which are independent.

    ``S = sum w_a S_a``, and ``se**2 = sum w_a**2 se_a**2``. It ends with the first of them to end.

    Parameters
    ----------
    curves : sequence of CohortCurve
    shares : sequence of float
        The weights ``w_a``, which add up to one.
    names : sequence of str
        The name of each class.
    """

    def __init__(
        self, curves: Sequence[CohortCurve], shares: Sequence[float], names: Sequence[str]
    ) -> None:
        super().__init__(
            np.concatenate([curve.cohort.survival.start for curve in curves]),
            np.concatenate([curve.cohort.survival.stop for curve in curves]),
            np.concatenate([curve.cohort.weights for curve in curves]),
        )
        self._curves = curves
        self._shares = np.array(shares)
        self._names = names
        self.end = min(curve.end for curve in curves)

    def why_it_ends(self) -> str:
        shortest = int(np.argmin([curve.end for curve in self._curves]))
        reason = self._curves[shortest].why_it_ends()
        if all(curve.end == self.end for curve in self._curves):
            return reason
        return f"The standard needs the age class {self._names[shortest]}. {reason}"

    def at(self, times: Floats) -> CurveValues:
        """The standardized estimate, and its standard error, at times up to `end`."""
        by_class = [curve.at(times) for curve in self._curves]
        estimates = np.array([values.estimates for values in by_class])
        errors = np.array([values.errors for values in by_class])
        return CurveValues(self._shares @ estimates, np.sqrt(self._shares**2 @ errors**2))
