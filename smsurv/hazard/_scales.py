"""Functions of several time scales, as polynomials on the cells of a Lexis diagram.

A *scale* is time plus an offset of the row, as current age is ``t + age``. Scale 0 is time itself.
Each scale's knots cut it into *cells*, and ``x_s`` is the distance from the centre of a cell of
scale s, as a share of the range of time. A function such as a column of ``te(age + t, year + t)``
is a product of one cubic per scale, so in each cell of the diagram it is a combination of a few
*monomials*, ``prod(x_s ** e_s)``.

This module holds what ``smsurv._ext.lexis`` is given, and that one says how it is used.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._cubics import Functions, cubics_between, cubics_everywhere, powers_needed
from smsurv.hazard._features import contiguous, triangle
from smsurv.hazard._panels import VECTOR_LENGTH

# One power per scale.
Exponents = tuple[int, ...]

# Knots within this share of the scale's size are one knot, to allow for rounding.
_SAME_KNOT = 1e-13
# In counting the knots that a row can cross, its line is longer by this share of the scale's size.
_SLACK = 1e-9


class TimeScales(NamedTuple):
    """The time functions, each written as a product of functions of one scale.

    Attributes
    ----------
    knots : sequence of ndarray
        The knots of each scale after the first.
    offsets : callable
        From the covariates of some rows to their offsets, of shape (rows, scales).
    products : sequence of mappings
        The time functions come in products, of which the first is the constant. Each maps the
        scales that it involves to the factors on that scale of all its functions.
    periods : sequence of float or None
        For each scale after the first, the time after which its functions and knots repeat.
    """

    knots: Sequence[Floats]
    offsets: Callable[[Any], Floats]
    products: Sequence[Mapping[int, Functions]]
    periods: Sequence[float | None] = ()


def cell_edges(knots: Floats) -> Floats:
    """The edges of a shifted scale's cells. The outer two are endless, but are given a width."""
    knots = np.unique(knots) if len(knots) else np.zeros(1)
    is_distinct = np.diff(knots, prepend=-np.inf) > _SAME_KNOT * np.abs(knots).max()
    knots = knots[is_distinct]
    width = np.ptp(knots) or 1.0
    return np.concatenate([[knots[0] - width], knots, [knots[-1] + width]])


def _most_crossings(knots: Floats, duration: float) -> int:
    """The most knots that a row can cross in this time."""
    reach = duration + _SLACK * (duration + np.abs(knots).max())
    return int(np.max(np.searchsorted(knots, knots + reach, side="right") - np.arange(len(knots))))


class Diagram(NamedTuple):
    """The cells of all the scales, for times from `lower` to `upper`.

    Attributes
    ----------
    ends, centres : ndarray of shape (scales, most cells)
        A scale's last cell ends at infinity.
    lower, upper : float
    panels : int
        The most panels that a row can have.
    powers : int
        The number of coefficients that the product of two time functions has on a panel.
    depth : int
        The number of time functions.
    """

    ends: Floats
    centres: Floats
    lower: float
    upper: float
    panels: int
    powers: int
    depth: int

    @classmethod
    def of(cls, edges: Sequence[Floats], degree: int, depth: int) -> "Diagram":
        """From the edges of each scale's cells, and the highest degree of a time function."""
        shape = (len(edges), max(map(len, edges)) - 1)
        ends = np.full(shape, np.inf)
        centres = np.zeros(shape)
        for scale, scale_edges in enumerate(edges):
            cells = len(scale_edges) - 1
            ends[scale, : cells - 1] = scale_edges[1:-1]
            centres[scale, :cells] = (scale_edges[:-1] + scale_edges[1:]) / 2
        cuts, *shifted = edges
        duration = cuts[-1] - cuts[0]
        crossings = sum(_most_crossings(scale_edges[1:-1], duration) for scale_edges in shifted)
        panels = len(cuts) - 1 + crossings
        return cls(ends, centres, cuts[0], cuts[-1], panels, 2 * degree + 1, depth)

    @property
    def columns(self) -> int:
        """The number of a row's values: one per time function, and per power on each panel."""
        return self.depth + self.panels * self.powers


class Term(NamedTuple):
    """The function ``features[row] @ table[cell] @ monomials``.

    Attributes
    ----------
    degrees : tuple of int
        The highest power of each scale. Among the monomials, the last scale runs fastest.
    strides : ndarray of shape (scales,)
        The cell is the product of these with the cells of the scales.
    table : ndarray of shape (cells, width, padded monomials)
    features : ndarray of shape (rows, width)
    onto_features : bool
        Whether a sum of moments is added to the features, or else to the table.
    """

    degrees: Exponents
    strides: Ints
    table: Floats
    features: Floats
    onto_features: bool


def _padded(monomials: int) -> int:
    return monomials + -monomials % VECTOR_LENGTH


def _powers_of_w(monomials: Iterable[Exponents]) -> dict[Exponents, int]:
    """For these monomials and all that lead to them, how many powers of w each is needed with."""
    needed: dict[Exponents, int] = {}
    for exponents in monomials:
        count = 1
        while any(exponents):
            needed[exponents] = max(needed.get(exponents, 0), count)
            exponents, _ = _lowered(exponents)
            count += 1
    return needed


def _lowered(exponents: Exponents) -> tuple[Exponents, int]:
    """The monomial one step before, and the scale of that step."""
    scale = max(place for place, exponent in enumerate(exponents) if exponent)
    return (*exponents[:scale], exponents[scale] - 1, *exponents[scale + 1 :]), scale


@lru_cache(maxsize=64)
def _steps(term_degrees: tuple[Exponents, ...], powers: int) -> tuple[Ints, list[Ints]]:
    """The `steps` and `slots` of `Terms`. Terms share the steps that they have in common."""
    by_term = [list(np.ndindex(*np.add(degrees, 1))) for degrees in term_degrees]
    needed = _powers_of_w(itertools.chain(*by_term))
    # In this order a step seldom reads the slots of the one before, and need not wait for it.
    targets = sorted(
        (sum(exponents), power, exponents)
        for exponents, count in needed.items()
        for power in range(count)
    )
    constant = (0,) * len(term_degrees[0])
    slots = {(constant, power): power for power in range(powers)}
    steps = np.empty((len(targets), 4), dtype=np.intp)
    for step, (_, power, exponents) in enumerate(targets):
        lowered, scale = _lowered(exponents)
        slots[exponents, power] = powers + step
        steps[step] = (powers + step, slots[lowered, power], slots[lowered, power + 1], scale)

    term_slots = []
    for monomials in by_term:
        places = np.zeros(_padded(len(monomials)), dtype=np.intp)
        places[: len(monomials)] = [slots[exponents, 0] for exponents in monomials]
        term_slots.append(places)
    return steps, term_slots


class Terms(NamedTuple):
    """Some terms, with the steps from the powers of w to their monomials.

    Attributes
    ----------
    terms : sequence of Term
    steps : ndarray of shape (steps, 4)
        Each has the slot that it fills, the two that it reads, and its scale.
    slots : sequence of ndarray
        The slots of each term's monomials.
    """

    terms: Sequence[Term]
    steps: Ints
    slots: Sequence[Ints]

    @classmethod
    def of(cls, terms: Sequence[Term], diagram: Diagram) -> "Terms":
        steps, slots = _steps(tuple(term.degrees for term in terms), diagram.powers)
        return cls(terms, steps, slots)


@dataclass(frozen=True, eq=False)
class CellPolynomials:
    """Some functions, each a product of one polynomial per scale.

    Attributes
    ----------
    factors : sequence of ndarray of shape (cells, powers, functions)
        One per scale. A scale that is not involved has one cell and one power, and holds ones.
    """

    factors: Sequence[Floats]

    @classmethod
    def interpolate(
        cls, product: Mapping[int, Functions], edges: Sequence[Floats]
    ) -> "CellPolynomials | None":
        """Find the polynomials of a product of time functions.

        Parameters
        ----------
        product : mapping
            The factors on each scale that is involved, as in `TimeScales`.
        edges : sequence of ndarray
            The edges of the cells of every scale.

        Returns
        -------
        CellPolynomials or None
            None unless all the factors are cubics on their cells.
        """
        duration = edges[0][-1] - edges[0][0]
        factors = {}
        for scale, functions in product.items():
            # Time itself is needed only between its outer edges.
            find_cubics = cubics_between if scale == 0 else cubics_everywhere
            cubics = find_cubics(functions, edges[scale])
            if cubics is None:
                return None
            # The cubics are in u, which runs from -1 to 1 across a cell, and is a multiple of x.
            powers = np.arange(powers_needed(cubics))
            u_per_x = 2 * duration / np.diff(edges[scale])
            factors[scale] = cubics[:, powers] * (u_per_x[:, None] ** powers)[:, :, None]
        count = next(iter(factors.values())).shape[2]
        not_involved = np.ones((1, 1, count))
        return cls([factors.get(scale, not_involved) for scale in range(len(edges))])

    @property
    def count(self) -> int:
        """The number of functions."""
        return self.factors[0].shape[2]

    @cached_property
    def degrees(self) -> Exponents:
        return tuple(factor.shape[1] - 1 for factor in self.factors)

    @cached_property
    def _cells(self) -> list[int]:
        return [len(factor) for factor in self.factors]

    @cached_property
    def _powers(self) -> list[int]:
        return [factor.shape[1] for factor in self.factors]

    @cached_property
    def _strides(self) -> Ints:
        cells = np.array(self._cells, dtype=np.intp)
        later_cells = cells.prod() // np.cumprod(cells)
        return np.where(cells > 1, later_cells, 0)

    @cached_property
    def _axes(self) -> list[Floats]:
        """The factors, each with its cells and powers on one axis."""
        return [factor.reshape(-1, self.count) for factor in self.factors]

    def after_constant(self) -> "CellPolynomials":
        """The constant 1, followed by these functions."""
        factors = [np.pad(factor, ((0, 0), (0, 0), (1, 0))) for factor in self.factors]
        for factor in factors:
            factor[:, 0, 0] = 1
        return CellPolynomials(factors)

    def times(self, other: "CellPolynomials", same: bool) -> "CellPolynomials":
        """The products of a function of each; if they are the `same`, as a packed triangle."""
        if same:
            left_places, right_places, _ = triangle(self.count)
        else:
            left_places, right_places = np.indices((self.count, other.count)).reshape(2, -1)
        factors = []
        for left_factor, right_factor in zip(self.factors, other.factors, strict=True):
            left = left_factor[:, :, left_places]
            right = right_factor[:, :, right_places]
            powers = left.shape[1] + right.shape[1] - 1
            factor = np.zeros((max(len(left), len(right)), powers, len(left_places)))
            for power in range(left.shape[1]):
                factor[:, power : power + right.shape[1]] += left[:, power, None] * right
            factors.append(factor)
        return CellPolynomials(factors)

    def _as_table(self, coefficients: Floats) -> Floats:
        """From the axes (width, cell 0, power 0, cell 1, power 1, ...) to those of a `Term`."""
        width = len(coefficients)
        shape = np.column_stack([self._cells, self._powers]).ravel()
        cell_axes = range(1, len(shape), 2)
        power_axes = range(2, len(shape) + 1, 2)
        ordered = coefficients.reshape(width, *shape).transpose(*cell_axes, 0, *power_axes)
        table = self.empty_table(width)
        table[:, :, : math.prod(self._powers)] = ordered.reshape(len(table), width, -1)
        return table

    def _from_table(self, table: Floats) -> Floats:
        """The inverse of `_as_table`."""
        scales = len(self.factors)
        monomials = table[:, :, : math.prod(self._powers)]
        by_scale = monomials.reshape(*self._cells, table.shape[1], *self._powers)
        cell_axes = np.arange(scales)
        interleaved = np.column_stack([cell_axes, cell_axes + scales + 1]).ravel()
        return by_scale.transpose(scales, *interleaved)

    def empty_table(self, width: int) -> Floats:
        """A table of zeros, for a term with these cells and monomials."""
        return np.zeros((math.prod(self._cells), width, _padded(math.prod(self._powers))))

    @cached_property
    def table(self) -> Floats:
        """The table of the term whose features are the coefficients of these functions."""
        coefficients = np.ones(self.count)
        for axis in self._axes:
            coefficients = coefficients[..., None, :] * axis
        return self._as_table(np.moveaxis(coefficients, -1, 0))

    @cached_property
    def _last_scale(self) -> int:
        """The last scale that is involved, over which one matrix product does most of the work."""
        return max((scale for scale, axis in enumerate(self._axes) if len(axis) > 1), default=0)

    @cached_property
    def _earlier_scales(self) -> Floats:
        """The coefficients of the product of all the other scales' factors, a column a function."""
        coefficients = np.ones((1, self.count))
        for scale, axis in enumerate(self._axes):
            if scale != self._last_scale:
                coefficients = (coefficients[:, None] * axis).reshape(-1, self.count)
        return coefficients

    def combinations(self, coefficients: Floats) -> Floats:
        """The table of combinations of the functions, given as an array (functions, width)."""
        last = self._axes[self._last_scale]
        combined = [(self._earlier_scales * column) @ last.T for column in coefficients.T]
        return self._as_table(np.array(combined))

    def integrals(self, table: Floats) -> Floats:
        """From a table of moments to the functions' integrals: the adjoint of `combinations`."""
        last = self._axes[self._last_scale]
        moments = self._from_table(table).reshape(table.shape[1], -1, len(last))
        sums = [np.einsum("mf,mf->f", part @ last, self._earlier_scales) for part in moments]
        return np.column_stack(sums)

    def term(self, features: Floats, table: Floats | None = None) -> Term:
        """The term with these features: by default, coefficients of the functions themselves."""
        if table is None:
            return Term(self.degrees, self._strides, self.table, features, onto_features=True)
        return Term(self.degrees, self._strides, table, contiguous(features), onto_features=False)
