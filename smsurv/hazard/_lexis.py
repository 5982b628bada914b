"""The quadrature of a log hazard with shifted time scales, such as ``s(age + t)``.

Each row has panels of its own, which end wherever one of its scales meets a knot. On a panel every
time function is a polynomial in w, the time from its middle. So, as in `PolynomialRule`,
a few moments per panel, the integrals of ``h w**j``, give all the integrals of ``h b b'``.

The way from those moments to ``h b b'`` differs from row to row, and is never formed. Instead the
moments of all rows are summed by cell of the Lexis diagram, and only the sums meet the splines. A
row's cost therefore grows with the number of its panels, and not with the square of the depth.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from smsurv._ext.lexis import SCALE_LIMIT, expand_terms, integrate, sum_moments
from smsurv._types import Floats, Ints
from smsurv.hazard._features import Features, contiguous, kronecker_rows
from smsurv.hazard._pairs import Pair
from smsurv.hazard._panels import gauss_legendre
from smsurv.hazard._rows import FactoredDesign, ImplicitTable, Moments
from smsurv.hazard._rules import Integral, interval_rows
from smsurv.hazard._scales import CellPolynomials, Diagram, Terms, TimeScales, cell_edges
from smsurv.hazard._values import Values


def _sums_by_cell(pair: Pair, products: CellPolynomials) -> bool:
    """Whether to sum a pair's moments by cell for each two features, or else row by row.

    The first takes one product of moments per two features, and the second one per two functions.
    """
    return not pair.right.wide and pair.left.width * pair.right.width <= products.count


def _expanded(features: Features) -> Floats:
    """Features of any kind as a plain array."""
    if isinstance(features, np.ndarray):
        return features
    return kronecker_rows(np.ones((features.shape[0], 1)), features)


def _feature_pairs(pair: Pair, weights: Floats) -> Floats:
    """Each row's weighted products of two features, of shape (rows, left width * right width)."""
    left = weights[:, None] * _expanded(pair.left_features)
    right = _expanded(pair.right_features)
    return (left[:, :, None] * right[:, None, :]).reshape(len(weights), -1)


@dataclass(frozen=True, eq=False)
class LexisTable(ImplicitTable):
    """The time functions on a Lexis diagram.

    A row's moments are the integrals of ``h b``, and then those of ``h w**j`` on each of its
    panels. A tilt holds coefficients on the same functions.

    Attributes
    ----------
    diagram : Diagram
    offsets : callable
        From the covariates of some rows to their offsets, of shape (rows, scales).
    functions : dict
        The products of time functions but the constant, by the place of their first function.
    depth : int
    """

    diagram: Diagram
    offsets: Callable[[Any], Floats]
    functions: dict[int, CellPolynomials]
    depth: int
    _pair_products: dict[tuple[int, int, bool], CellPolynomials] = field(default_factory=dict)

    @classmethod
    def of(cls, scales: TimeScales, cuts: Floats) -> "LexisTable | None":
        """The table for time cut at `cuts`; None unless all the factors are piecewise cubics."""
        edges = [cuts, *map(cell_edges, scales.knots)]
        if len(edges) > SCALE_LIMIT:
            return None
        functions = {}
        depth = 1
        for product in scales.products[1:]:
            polynomials = CellPolynomials.interpolate(product, edges)
            if polynomials is None:
                return None
            functions[depth] = polynomials
            depth += polynomials.count
        degree = max(sum(polynomials.degrees) for polynomials in functions.values())
        return cls(Diagram.of(edges, degree, depth), scales.offsets, functions, depth)

    def __len__(self) -> int:
        return self.diagram.columns

    @cached_property
    def _with_constant(self) -> dict[int, CellPolynomials]:
        """As `functions`, with the constant joined to the first product, which saves a term."""
        functions = dict(self.functions)
        return {0: functions.pop(1).after_constant(), **functions}

    def terms(self, coefficients: Floats) -> Terms:
        """The time functions, with each row's coefficients on them in the first columns."""
        terms = [
            polynomials.term(coefficients[:, first : first + polynomials.count])
            for first, polynomials in self._with_constant.items()
        ]
        return Terms.of(terms, self.diagram)

    def _products(self, pair: Pair) -> CellPolynomials:
        """A pair's products of two time functions."""
        left = pair.left.functions.start
        right = pair.right.functions.start
        key = (left, right, pair.same)
        if key not in self._pair_products:
            self._pair_products[key] = self.functions[left].times(self.functions[right], pair.same)
        return self._pair_products[key]

    def sum_rows(
        self, rows: FactoredDesign, pairs: Sequence[Pair], values: Floats, weights: Floats
    ) -> list[Floats]:
        terms = {}
        for pair in pairs:
            if pair.linear_functions is not None:
                continue
            products = self._products(pair)
            if _sums_by_cell(pair, products):
                features = _feature_pairs(pair, weights)
                terms[pair] = products.term(features, products.empty_table(features.shape[1]))
            else:
                terms[pair] = products.term(np.zeros((len(rows), products.count)))
        all_terms = Terms.of(list(terms.values()), self.diagram)
        sum_moments(self.diagram, self.offsets(rows.covariates), contiguous(values), all_terms)

        sums = []
        for pair in pairs:
            if pair.linear_functions is not None:
                sums.append(pair.sum_rows(values[:, pair.linear_functions], weights))
            elif terms[pair].onto_features:
                sums.append(pair.sum_rows(terms[pair].features, weights))
            else:
                integrals = self._products(pair).integrals(terms[pair].table)
                sums.append(integrals.reshape(-1, pair.left.width, pair.right.width))
        return sums

    def tilt(self, rows: FactoredDesign, pairs: Sequence[Pair], matrix: Floats) -> Floats:
        linear = np.zeros((len(rows), self.depth))
        terms = []
        for pair in pairs:
            folded = pair.fold(matrix)
            if pair.linear_functions is not None:
                linear[:, pair.linear_functions] += pair.forms(folded)
                continue
            products = self._products(pair)
            if _sums_by_cell(pair, products):
                table = products.combinations(folded.reshape(len(folded), -1))
                terms.append(products.term(_feature_pairs(pair, np.ones(len(rows))), table))
            else:
                terms.append(products.term(pair.forms(folded)))
        all_terms = Terms.of(terms, self.diagram)
        tilt = expand_terms(self.diagram, self.offsets(rows.covariates), all_terms)
        tilt[:, : self.depth] = linear
        return tilt


@dataclass(frozen=True, eq=False)
class LexisRule:
    """Gauss-Legendre moments on each row's own panels, with `nodes` nodes per panel."""

    table: LexisTable
    nodes: int

    def over(
        self, rows: FactoredDesign, start: Floats, stop: Floats, index: Ints | None = None
    ) -> Integral:
        start = contiguous(start, dtype=float)
        stop = contiguous(stop, dtype=float)
        offsets = self.table.offsets(rows.covariates)
        return partial(self._integrate, rows, index, offsets, start, stop)

    def _integrate(
        self,
        rows: FactoredDesign,
        index: Ints | None,
        offsets: Floats,
        start: Floats,
        stop: Floats,
        local: Floats,
        order: int = 2,
        tilt: Floats | None = None,
        linear_tilt: Floats | None = None,
    ) -> Values:
        table = self.table
        depth = table.depth
        points, weights = gauss_legendre(self.nodes)
        sums = np.empty((len(start), len(table) if order == 2 else depth))
        if tilt is not None:
            linear_tilt = tilt if linear_tilt is None else linear_tilt + tilt[:, :depth]
        integrate(
            table.diagram,
            offsets,
            interval_rows(rows, index),
            start,
            stop,
            points,
            weights,
            log_hazard=table.terms(local),
            tilt=tilt,
            linear_tilt=None if linear_tilt is None else table.terms(linear_tilt),
            integrals=sums,
            gradient=table.terms(sums),
        )
        gradient = contiguous(sums[:, :depth])
        moments = Moments(sums, table) if order == 2 else None
        return Values(rows, index, gradient[:, 0].copy(), gradient, moments)
