"""The predictor: from a row's local coefficients to its hazard and cumulative hazard.

Evaluation has two stages. Given rows and times, a predictor first prepares whatever does not
depend on the coefficients. It returns a function of the local coefficients, which the optimizer
calls at each step. The two predictors have the same methods, described on the first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from smsurv._ext.products import row_dots
from smsurv._types import Floats, Ints
from smsurv.hazard._features import contiguous
from smsurv.hazard._lexis import LexisRule, LexisTable
from smsurv.hazard._panels import graded_cuts
from smsurv.hazard._periodic import unrolled
from smsurv.hazard._rows import FactoredDesign, Moments
from smsurv.hazard._rules import (
    Integral,
    PolynomialRule,
    Rule,
    TimeFunctions,
    cubic_table,
)
from smsurv.hazard._tabulated import TabulatedRule
from smsurv.hazard._values import Values
from smsurv.smooth._splines import MSpline

# The hazard or its log at some times, as a function of the local coefficients.
Points = Callable[[Floats], Values]

# Outside the fitted range, each panel reaches exp(0.3) times as far as the one before, so that
# the number of panels grows only with the log of the distance.
_LOG_GROWTH = 0.3
# The fitted range gets panels of its own once it is overshot by this share of its width, which
# is about where the first of those panels ends.
_OVERSHOOT = 0.35
# Unless told otherwise, integrals keep their relative accuracy down to the range over this.
_FINEST_DIVISOR = 100
# Cuts within this share of each other would make a panel with no room for nodes.
_SAME_CUT = 1e-13


def _ints(index: Ints | None) -> Ints | None:
    return None if index is None else contiguous(index, dtype=np.intp)


def _pick(local: Floats, index: Ints | None) -> Floats:
    return local if index is None else local.take(index, axis=0)


@dataclass(frozen=True, eq=False)
class LogLinearPredictor:
    """``log h(t) = b(t) @ local``.

    Attributes
    ----------
    functions : TimeFunctions
        The functions b.
    depth : int
        Their number.
    span : pair of float
        The range of time seen in fitting.
    """

    functions: TimeFunctions
    depth: int
    span: tuple[float, float]

    log_linear: ClassVar[bool] = True

    @property
    def singular(self) -> bool:
        return self.functions.singular

    def knots(self, lower: float, upper: float) -> Floats:
        """The times, common to all rows, at which the hazard is not smooth, but for zero."""
        return self.functions.cuts(lower, upper)

    def cuts(self, lower: float, upper: float, finest: float | None = None) -> Floats:
        """Edges of panels from `lower` to `upper`, on each of which the hazard is smooth.

        Parameters
        ----------
        lower, upper : float
        finest : float, optional
            The smallest time up to which an integral must keep its relative accuracy.

        Returns
        -------
        ndarray of shape (panels + 1,)
        """
        candidates = [self.functions.cuts(lower, upper)]
        if self.depth > 1:
            candidates += self._extrapolation_cuts(lower, upper)
        if self.singular:
            finest = finest or upper / _FINEST_DIVISOR
            candidates.append(graded_cuts(upper, min(finest, upper)))
        cuts = np.unique(np.concatenate(candidates))
        inner = cuts[(cuts > lower) & (cuts < upper)]
        edges = np.concatenate([[lower], inner, [upper]])
        if len(cuts) == 0:
            return edges
        has_room = np.diff(edges) > _SAME_CUT * edges[1:]
        return edges[np.append(has_room, True)]

    def _extrapolation_cuts(self, lower: float, upper: float) -> list[Floats]:
        """Cuts on both sides of the fitted range, ever further apart."""
        first, last = self.span
        width = last - first
        reach = max(upper - first, last - lower, width)
        steps = np.arange(1, 2 + np.log(reach / width) / _LOG_GROWTH)
        distances = width * np.exp(_LOG_GROWTH * steps)
        cuts = [first + distances, last - distances]
        if upper > last + _OVERSHOOT * width or lower < first - _OVERSHOOT * width:
            cuts.append(np.array([first, last]))
        return cuts

    def row_cuts(self, rows: FactoredDesign, index: Ints, start: Floats, stop: Floats) -> Floats:
        """Further edges of each interval's panels, with NaN for none."""
        if not self.functions.mixed:
            return np.empty((len(start), 0))
        return self.functions.row_cuts(rows.covariates, index, start, stop)

    def rule(self, lower: float, upper: float, nodes: int, finest: float | None = None) -> Rule:
        """A quadrature rule for intervals within [lower, upper], where lower < upper."""
        cuts = self.cuts(lower, upper, finest)
        rule = self._moment_rule(cuts, nodes) if len(cuts) > 1 and not self.singular else None
        return rule or TabulatedRule(self.functions, self.depth, cuts, nodes)

    def _moment_rule(self, cuts: Floats, nodes: int) -> Rule | None:
        """A rule that needs no functions at the nodes, if they are piecewise polynomials."""
        if not self.functions.mixed:
            cubics = cubic_table(self.functions, cuts)
            return None if cubics is None else PolynomialRule(cuts, cubics, nodes)
        scales = self.functions.scales
        if scales is not None:
            scales = unrolled(scales, cuts[0], cuts[-1])
        table = None if scales is None else LexisTable.of(scales, cuts)
        return None if table is None else LexisRule(table, nodes)

    def log_hazard(
        self, rows: FactoredDesign, times: Floats, index: Ints | None = None, floor: float = 0
    ) -> Points:
        """Prepare the log hazard at some times.

        Parameters
        ----------
        rows : FactoredDesign
        times : ndarray of shape (k,)
        index : ndarray of shape (k,), optional
            The row of each time. By default there is one time per row.
        floor : float
            What stands for a baseline of zero, in a predictor that can have one.

        Returns
        -------
        callable
            From local coefficients, of shape (rows, depth), to k `Values`.
        """
        basis = self.functions.values(times, rows.covariates, index)
        return partial(self._log_hazard, rows, _ints(index), basis)

    def hazard(self, rows: FactoredDesign, times: Floats, index: Ints | None = None) -> Points:
        """As `log_hazard`, for the hazard itself."""
        basis = self.functions.values(times, rows.covariates, index)
        return partial(self._hazard, rows, _ints(index), basis)

    @staticmethod
    def _log_hazard(
        rows: FactoredDesign, index: Ints | None, basis: Floats, local: Floats
    ) -> Values:
        """``b @ local``, whose gradient is b."""
        log_hazard = row_dots(basis, local, np.arange(len(local)) if index is None else index)
        return Values(rows, index, log_hazard, basis)

    @staticmethod
    def _hazard(rows: FactoredDesign, index: Ints | None, basis: Floats, local: Floats) -> Values:
        """``h = exp(b @ local)``, whose gradient is ``h b`` and whose Hessian is ``h b b'``."""
        hazard = np.exp(np.einsum("ia,ia->i", basis, _pick(local, index)))
        return Values(rows, index, hazard, basis * hazard[:, None], bend=(basis, hazard))


@dataclass(frozen=True, eq=False)
class MSplinePredictor:
    """``h(t) = exp(local[0]) * M(t) @ local[1:]``. With exact integrals, it is its own `Rule`."""

    spline: MSpline

    log_linear: ClassVar[bool] = False
    singular: ClassVar[bool] = False

    @cached_property
    def table(self) -> Floats:
        """The second derivatives are the first ones, placed in row and column 0."""
        depth = self.spline.size + 1
        place = np.arange(depth)
        table = np.zeros((depth, depth, depth))
        table[place, 0, place] = 1
        table[place, place, 0] = 1
        return table

    def knots(self, lower: float, upper: float) -> Floats:
        return self.spline.knots

    def cuts(self, lower: float, upper: float, finest: float | None = None) -> Floats:
        knots = self.spline.knots
        return np.concatenate([[lower], knots[(knots > lower) & (knots < upper)], [upper]])

    def row_cuts(self, rows: FactoredDesign, index: Ints, start: Floats, stop: Floats) -> Floats:
        return np.empty((len(start), 0))

    def rule(self, lower: float, upper: float, nodes: int, finest: float | None = None) -> Rule:
        return self

    def over(
        self, rows: FactoredDesign, start: Floats, stop: Floats, index: Ints | None = None
    ) -> Integral:
        basis = np.maximum(self.spline.integral(stop) - self.spline.integral(start), 0)
        return partial(self._linear, rows, _ints(index), basis)

    def hazard(self, rows: FactoredDesign, times: Floats, index: Ints | None = None) -> Points:
        return partial(self._linear, rows, _ints(index), self.spline.basis(times))

    def log_hazard(
        self, rows: FactoredDesign, times: Floats, index: Ints | None = None, floor: float = 0
    ) -> Points:
        return partial(self._log, rows, _ints(index), self.spline.basis(times), floor)

    def _linear(
        self,
        rows: FactoredDesign,
        index: Ints | None,
        basis: Floats,
        local: Floats,
        order: int = 2,
        tilt: Floats | None = None,
        linear_tilt: Floats | None = None,
    ) -> Values:
        """``exp(a) * basis @ c``, where a row's local coefficients are a followed by c.

        `basis`, of shape (k, size), holds the M-splines for a hazard and their integrals for a
        cumulative hazard. The derivative in a is the value itself. The order and the tilts are
        those of `Integral`, and are not used.
        """
        coefficients = _pick(local, index)
        baseline = np.einsum("ia,ia->i", basis, coefficients[:, 1:])
        gradient = np.column_stack([baseline, basis]) * np.exp(coefficients[:, :1])
        return Values(rows, index, gradient[:, 0].copy(), gradient, Moments(gradient, self.table))

    @staticmethod
    def _log(
        rows: FactoredDesign, index: Ints | None, basis: Floats, floor: float, local: Floats
    ) -> Values:
        """``a + log(basis @ c + floor)``, where a row's local coefficients are a followed by c.

        With ``s = basis / (basis @ c + floor)``, the gradient in c is s and the Hessian ``-s s'``.
        """
        coefficients = _pick(local, index)
        baseline = np.einsum("ia,ia->i", basis, coefficients[:, 1:]) + floor
        log_hazard = coefficients[:, 0] + np.log(baseline)
        slopes = basis / baseline[:, None]
        ones = np.ones(len(basis))
        gradient = np.column_stack([ones, slopes])
        bend_vectors = np.column_stack([np.zeros(len(basis)), slopes])
        return Values(rows, index, log_hazard, gradient, bend=(bend_vectors, -ones))


Predictor = LogLinearPredictor | MSplinePredictor
