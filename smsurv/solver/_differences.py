"""The derivatives of a smoothing criterion, where those of the information are differences.

The notation is that of `_criteria`. The information H enters the derivatives in rho through its
slopes H_j along the b_j, and through ``f = trace(W H)`` with W held fixed. Each difference costs a
pass over the data, so only those that matter are taken.

**The gradient** needs the H_j. A slope from an earlier step serves again, rescaled, while its error
is far below the tolerance of the search. So a smooth that has become a straight line, or the idle
penalty of an adaptive smooth, soon costs nothing.

**The Hessian** also needs that of f over the surface b(rho):

    T_jk = b_j' f'' b_k + b_jk' f'

Differencing all of it would take K (K + 1) / 2 passes. But the slopes give an approximation for
nothing: f' within the span of the b_j, and ``trace(W H_j V H_k)`` for the first term. The two are
equal in a Poisson regression with a coefficient per row, and both vanish for smooths that share no
rows. So only the diagonal of T is differenced, and the K pairs whose approximations are largest.
With up to three penalties, those are all the pairs.

In the shapes below, p is the number of parameters and K the number of penalties.
"""

from functools import cached_property
from itertools import combinations

import numpy as np

from smsurv._matrices import Matrix, trace_of_product
from smsurv._types import Floats
from smsurv.solver._criteria import Criterion
from smsurv.solver._objective import NEGLIGIBLE_LENGTH, MeasuredSlope, Objective

# The error that an earlier slope may put in the gradient: a tenth of the search's tolerance.
_SLOPE_ERROR = 1e-6
# Directions of the coefficients that are this close to collinear count as one.
_COLLINEAR = 1e-10
# A penalty's entries of T are about as large as its slope. Below this size they are not worth a
# pass: the corrected covariance adds a thousand times as much to the Hessian's diagonal.
_NEGLIGIBLE_SIZE = 1e-4
# An entry of the Hessian matters in proportion to the diagonal, which counts as at least this.
_LEAST_DIAGONAL = 0.01


class Differences:
    """The derivatives of a criterion at one fit, by the method at the top of this module.

    Parameters
    ----------
    objective : Objective
        The log-likelihood, with its penalties. It keeps the slopes that are measured here.
    criterion : Criterion
        The criterion at the fit.
    """

    def __init__(self, objective: Objective, criterion: Criterion) -> None:
        self._objective = objective
        self._criterion = criterion

    @cached_property
    def slopes(self) -> list[Matrix]:
        """The H_j, each of shape (p, p). They take at most K passes."""
        return [self._slope(penalty) for penalty in range(len(self._criterion.smoothing))]

    def _slope(self, penalty: int) -> Matrix:
        """One H_j: zero if b_j is negligible, an earlier one if that will do, or else a new one."""
        point = self._criterion.point
        direction = self._criterion.first[penalty]
        length = self._criterion.lengths[penalty]
        if not length > NEGLIGIBLE_LENGTH:
            return point.information * 0

        measured = self._objective.measured_slopes
        slope = self._carried_over(measured[penalty], direction) if penalty in measured else None
        if slope is None:
            slope = self._objective.differenced_slope(point, direction, length)
            measured[penalty] = MeasuredSlope(point.params, direction, slope)
        return slope

    def _carried_over(self, earlier: MeasuredSlope, direction: Floats) -> Matrix | None:
        """An earlier slope, rescaled for a new direction, or None if it would be too far off.

        Write the new direction as ``c d + r``, where r is orthogonal to the earlier direction d in
        the metric of H. Relative to the earlier slope, leaving out r errs by ``|r| / |d|``. The
        slope along ``c d`` changes by about ``|c|`` per standard error that the fit has moved.

        Parameters
        ----------
        earlier : MeasuredSlope
        direction : ndarray of shape (p,)

        Returns
        -------
        matrix of shape (p, p), or None
        """
        criterion = self._criterion
        information = criterion.point.information
        dual = information @ earlier.direction
        squared_length = earlier.direction @ dual
        if not squared_length > 0:
            return None
        multiple = float(direction @ dual / squared_length)
        remainder = direction - multiple * earlier.direction
        turn = np.sqrt(abs(remainder @ (information @ remainder)) / squared_length)

        move = criterion.point.params - earlier.params
        distance = criterion.lengths_of(move[None], move[None] @ criterion.step.curvature)[0]
        error = self._size(earlier.slope) * (turn + abs(multiple) * distance)
        return earlier.slope * multiple if error < _SLOPE_ERROR else None

    def _size(self, slope: Matrix) -> float:
        """What a slope adds to the gradient, plus a norm in which its entries cannot cancel."""
        squared_norm = self._criterion.paired_slopes([slope])[0, 0]
        return abs(trace_of_product(slope, self._criterion.weight)) + abs(squared_norm) ** 0.5

    @cached_property
    def _trace_slopes(self) -> Floats:
        """``b_j' f'``, of shape (K,)."""
        return np.array([trace_of_product(slope, self._criterion.weight) for slope in self.slopes])

    @cached_property
    def drift(self) -> Floats:
        """The shortest vector, in standard errors, that agrees with f' along every b_j."""
        criterion = self._criterion
        moving = criterion.lengths > NEGLIGIBLE_LENGTH
        scale = np.where(moving, 1 / np.maximum(criterion.lengths, NEGLIGIBLE_LENGTH), 0)
        directions = criterion.first * scale[:, None]
        duals = directions @ criterion.step.curvature
        gram = duals @ directions.T
        combination = np.linalg.lstsq(gram, self._trace_slopes * scale, rcond=_COLLINEAR)[0]
        return combination @ duals

    @cached_property
    def _second(self) -> Floats:
        """The b_jk, of shape (K, K, p)."""
        return self._criterion.second(self.slopes)

    @cached_property
    def hessian(self) -> Floats:
        """The Hessian of the criterion, of shape (K, K). It takes at most 2K more passes."""
        criterion = self._criterion
        without_trace = criterion.hessian(self._second, self.slopes)
        first_term = criterion.paired_slopes(self.slopes)
        second_term = self._second @ self.drift
        approximate = first_term + second_term

        sizes = np.array([self._size(slope) for slope in self.slopes])
        active = np.flatnonzero(sizes > _NEGLIGIBLE_SIZE).tolist()
        scales = np.sqrt(np.abs(np.diag(without_trace + approximate)) + _LEAST_DIAGONAL)
        importance = (np.abs(first_term) + np.abs(second_term)) / np.outer(scales, scales)
        pairs = sorted(combinations(active, 2), key=lambda pair: importance[pair], reverse=True)

        hessian = without_trace + self._with_differences(approximate, active, pairs[: len(sizes)])
        return (hessian + hessian.T) / 2

    def _with_differences(
        self, approximate: Floats, axes: list[int], pairs: list[tuple[int, int]]
    ) -> Floats:
        """T, with differences in place of the approximation on some axes and pairs of them."""
        units = 1 / np.maximum(self._criterion.lengths, 1)
        steps = np.diag(units)
        trace_hessian = approximate.copy()
        along_axis = {j: self._curvature_along(steps[j]) for j in axes}
        for j in axes:
            trace_hessian[j, j] = along_axis[j] / units[j] ** 2
        for j, k in pairs:
            mixed = self._curvature_along(steps[j] + steps[k]) - along_axis[j] - along_axis[k]
            trace_hessian[j, k] = mixed / (2 * units[j] * units[k])
            trace_hessian[k, j] = trace_hessian[j, k]
        return trace_hessian

    def _curvature_along(self, direction: Floats) -> float:
        """``direction' T direction`` for a direction of rho, in one pass."""
        criterion = self._criterion
        return self._objective.differenced_trace_curvature(
            criterion.point,
            criterion.weight,
            velocity=direction @ criterion.first,
            acceleration=direction @ (direction @ self._second),
            slope=float(direction @ self._trace_slopes),
        )
