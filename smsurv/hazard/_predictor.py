"""The predictor: from a row's local coefficients to its hazard and cumulative hazard."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._features import contiguous
from smsurv.hazard._panels import graded_cuts
from smsurv.hazard._rows import FactoredDesign, Moments
from smsurv.hazard._rules import (
    Integral,
    PolynomialRule,
    Rule,
    TabulatedRule,
    TimeFunctions,
    cubic_table,
)
from smsurv.hazard._values import Values
from smsurv.smooth._splines import MSpline

Points = Callable[[Floats], Values]


def _ints(index: Ints | None) -> Ints | None:
    return None if index is None else contiguous(index, dtype=np.intp)


def _pick(local: Floats, index: Ints | None) -> Floats:
    return local if index is None else local.take(index, axis=0)


@dataclass(frozen=True, eq=False)
class LogLinearPredictor:
    """``log h(t) = b(t) @ local``. `span` is the range of time seen in fitting."""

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

        `finest` is the smallest time up to which an integral must keep its relative accuracy.
        """
        first, last = self.span
        found = [self.functions.cuts(lower, upper)]
        if self.depth > 1:
            width = last - first
            steps = np.arange(1, 2 + np.log(max(upper - first, last - lower, width) / width) / 0.3)
            beyond = width * np.exp(0.3 * steps)
            found += [first + beyond, last - beyond]
            if upper > last + 0.35 * width or lower < first - 0.35 * width:
                found.append(np.array([first, last]))
        if self.singular:
            found.append(graded_cuts(upper, min(finest or upper / 100, upper)))
        inner = np.unique(np.concatenate(found))
        edges = np.concatenate([[lower], inner[(inner > lower) & (inner < upper)], [upper]])
        # A cut within rounding error of another would make a panel with no room for nodes.
        return edges[np.append(np.diff(edges) > 1e-13 * edges[1:], True)] if len(inner) else edges

    def row_cuts(self, rows: FactoredDesign, index: Ints, start: Floats, stop: Floats) -> Floats:
        """Further edges of each interval's panels, with NaN for none."""
        if not self.functions.mixed:
            return np.empty((len(start), 0))
        return self.functions.row_cuts(rows.covariates, index, start, stop)

    def rule(self, lower: float, upper: float, nodes: int, finest: float | None = None) -> Rule:
        """A quadrature rule for intervals within [lower, upper], where lower < upper."""
        cuts = self.cuts(lower, upper, finest)
        cubics = cubic_table(self.functions, cuts) if len(cuts) > 1 else None
        if cubics is None:
            return TabulatedRule(self.functions, self.depth, cuts, nodes)
        return PolynomialRule(cuts, cubics, nodes)

    def log_hazard(
        self, rows: FactoredDesign, times: Floats, index: Ints | None = None, floor: float = 0
    ) -> Points:
        """Prepare the log hazard at some times of the rows `index`, by default one a row.

        `floor` stands for a baseline of zero, where a predictor can have one.
        """
        basis = self.functions.values(times, rows.covariates, index)
        return partial(self._at, rows, _ints(index), basis, True)

    def hazard(self, rows: FactoredDesign, times: Floats, index: Ints | None = None) -> Points:
        """As `log_hazard`, for the hazard itself."""
        basis = self.functions.values(times, rows.covariates, index)
        return partial(self._at, rows, _ints(index), basis, False)

    @staticmethod
    def _at(
        rows: FactoredDesign, index: Ints | None, basis: Floats, log: bool, local: Floats
    ) -> Values:
        eta = np.einsum("ia,ia->i", basis, _pick(local, index))
        if log:
            return Values(rows, index, eta, basis)
        hazard = np.exp(eta)
        return Values(rows, index, hazard, basis * hazard[:, None], bend=(basis, hazard))


@dataclass(frozen=True, eq=False)
class MSplinePredictor:
    """``h(t) = exp(local[0]) * M(t) @ local[1:]``. Its integrals are exact."""

    spline: MSpline

    log_linear: ClassVar[bool] = False
    singular: ClassVar[bool] = False

    @cached_property
    def table(self) -> Floats:
        """The second derivatives are the first ones, placed in row and column 0."""
        every = np.arange(self.spline.size + 1)
        table = np.zeros((len(every),) * 3)
        table[every, 0, every] = table[every, every, 0] = 1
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
    ) -> Values:
        picked = _pick(local, index)
        baseline = np.einsum("ia,ia->i", basis, picked[:, 1:])
        gradient = np.column_stack([baseline, basis]) * np.exp(picked[:, :1])
        return Values(rows, index, gradient[:, 0].copy(), gradient, Moments(gradient, self.table))

    @staticmethod
    def _log(
        rows: FactoredDesign, index: Ints | None, basis: Floats, floor: float, local: Floats
    ) -> Values:
        picked, ones = _pick(local, index), np.ones(len(basis))
        baseline = np.einsum("ia,ia->i", basis, picked[:, 1:]) + floor
        shares = basis / baseline[:, None]
        gradient, bend = np.column_stack([ones, shares]), np.column_stack([0 * ones, shares])
        return Values(rows, index, picked[:, 0] + np.log(baseline), gradient, bend=(bend, -ones))


Predictor = LogLinearPredictor | MSplinePredictor
