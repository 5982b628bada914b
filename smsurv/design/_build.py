"""Building one hazard from a right side: its design, its rows and its parameters.

1. Each term learns its levels, knots and centring from the data.
2. The terms' columns are laid out as the raw columns of a factored design.
3. One pass over the rows gives their features, and the cross-product of the raw columns.
4. That cross-product shows where terms overlap, and what is left of each becomes parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from formulaic.parser.types import Factor, Term

from smsurv._types import Floats
from smsurv.design._cumulative import CumulativeSmooth, learn_cumulative
from smsurv.design._design import Design, Product, RandomGroup, SmoothColumns
from smsurv.design._factors import product_width
from smsurv.design._identify import (
    PlacedSmooth,
    check_independent,
    mspline_coordinates,
    parametric_coordinates,
    random_coordinates,
)
from smsurv.design._layout import Layout
from smsurv.design._limits import WIDE_LEVELS, check_width
from smsurv.design._parametric import learn_parametric
from smsurv.design._smooths import (
    learn_mspline,
    learn_numeric,
    learn_random,
    learn_smooth,
    with_all_areas,
)
from smsurv.design._survey import survey
from smsurv.design._terms import Parametric, RandomEffect, Smooth, Training
from smsurv.formula._calls import Call
from smsurv.formula._parse import RightSide
from smsurv.hazard._pairs import Group
from smsurv.hazard._rows import FactoredDesign
from smsurv.smooth._overlap import Span, gram_root
from smsurv.smooth._splines import MSpline
from smsurv.solver._coordinates import Coordinates, TermBlock
from smsurv.solver._workers import serial_blas


@dataclass(frozen=True, eq=False)
class Parametrization:
    """The parameters of one hazard: parametric ones first, then the other terms as written.

    Attributes
    ----------
    parts : sequence of Coordinates or PlacedSmooth
        The parameters of the terms. A wide random effect comes last.
    root : ndarray of shape (rank, raw)
        ``root.T @ root`` is the mean cross-product of the raw columns.
    fixed : ndarray of shape (raw,)
        The raw coefficients of the offsets.
    """

    design: Design
    parts: Sequence[Coordinates | PlacedSmooth]
    root: Floats
    fixed: Floats

    def coordinates(self, select: bool = False) -> Coordinates:
        """All the parameters; with `select`, the smooths' null spaces are penalized too."""
        return self._coordinates(select) if select else self._plain_coordinates

    @cached_property
    def _plain_coordinates(self) -> Coordinates:
        return self._coordinates(select=False)

    def _coordinates(self, select: bool) -> Coordinates:
        parts = [
            part.coordinates(self.root, select) if isinstance(part, PlacedSmooth) else part
            for part in self.parts
        ]
        wide_parts = [parts.pop()] if parts[-1].wide else []
        narrow_size = len(self.fixed) - sum(part.wide for part in wide_parts)
        # Stacking gives each part raw columns of its own, whereas these parts share theirs.
        stacked = Coordinates.stack([replace(part, design=part.design[:0]) for part in parts])
        design = np.hstack([part.design[:narrow_size] for part in parts])
        narrow = replace(stacked, design=design, fixed=self.fixed[:narrow_size])
        return Coordinates.stack([narrow, *wide_parts])

    def constant(self, rate: float) -> Floats:
        """Reported parameters that come as near as they can to a constant hazard.

        The unpenalized parameters are the least-squares fit of ``log(rate) - offset`` over the
        rows. An M-spline baseline is instead the constant ``rate * exp(-mean(offset))``.

        Parameters
        ----------
        rate : float
            The hazard to come near to.

        Returns
        -------
        ndarray of shape (p,)
        """
        coordinates = self.coordinates()
        baseline = self.design.mspline
        target = -self.fixed
        working = np.zeros(len(coordinates))
        # Raw column 0 is the constant.
        if baseline is None:
            target[0] += np.log(rate)
            free = coordinates.standardized
            columns = self.root @ coordinates.to_raw[:, free]
            working[free] = np.linalg.lstsq(columns, self.root @ target, rcond=None)[0]
        else:
            level = rate * np.exp(self.root[:, 0] @ self.root @ target)
            working[coordinates.lower == 0] = level * baseline.unit_coefficients
        return coordinates.to_reported @ working


@dataclass(frozen=True, eq=False)
class BuiltHazard:
    """A hazard's parameters, and its design on each block of the training rows."""

    parametrization: Parametrization
    rows: Sequence[FactoredDesign]

    @property
    def design(self) -> Design:
        return self.parametrization.design

    def narrowed(self) -> "BuiltHazard":
        """The same, with a wide random effect's matrices formed in full."""
        *other_groups, wide_group = self.design.parts
        *other_parts, wide_part = self.parametrization.parts
        assert isinstance(wide_group, RandomGroup)
        assert isinstance(wide_part, Coordinates)
        design = replace(self.design, parts=[*other_groups, replace(wide_group, wide=False)])
        narrow_part = replace(
            wide_part,
            design=_selection(design, design.groups[-1]),
            to_reported=np.eye(wide_part.wide),
            fixed=np.zeros(0),
            wide=0,
        )
        parts = [*other_parts, narrow_part]
        rows = [replace(block, groups=design.groups) for block in self.rows]
        return BuiltHazard(replace(self.parametrization, design=design, parts=parts), rows)


@dataclass(frozen=True, eq=False)
class _Terms:
    """The terms of a right side, by kind.

    If `absorbed`, the first parametric term is an intercept that a baseline stands for.
    """

    parametric: Sequence[Parametric]
    smooths: Sequence[Smooth]
    random: Sequence[RandomEffect]
    offsets: Sequence[Product]
    baseline: MSpline | None
    absorbed: bool

    def products(self) -> list[Product]:
        """The products of factors that need dense raw columns."""
        products = [product for term in self.parametric for product in term.products]
        products.extend(smooth.factors for smooth in self.smooths)
        products.extend(self.offsets)
        return products

    def smooths_of_columns(self) -> list[Smooth]:
        """The smooths whose variables are those of the rows, and not of their exposures."""
        return [smooth for smooth in self.smooths if not isinstance(smooth, CumulativeSmooth)]


def build_hazard(
    right: RightSide, training: Training, intercept: bool = True, wide: bool = False
) -> BuiltHazard:
    """Learn a right side from the data. ``frailty()`` and ``strata()`` are left to the model.

    Parameters
    ----------
    right : RightSide
        The parsed terms.
    training : Training
        The rows to learn from.
    intercept : bool
        If False, or with an M-spline baseline, the terms are coded as beside an intercept, which
        is then left out: the baseline stands for it.
    wide : bool
        Whether the model can keep one large ``re()`` apart. That term then comes last.

    Returns
    -------
    BuiltHazard
    """
    with serial_blas:
        terms = _learn_terms(right, training, intercept, wide)
        _check_size(terms, right)

        layout = Layout.arrange(terms.products(), terms.random, terms.baseline, training)
        smooths = {smooth.label: _smooth_columns(smooth, layout) for smooth in terms.smooths}
        design = replace(layout.design, smooths=smooths)

        rows, gram = training.designed(design)
        design = replace(design, coverage=survey(terms.smooths_of_columns(), training))
        nobs, _ = training.counts()
        root = gram_root(gram / nobs)
        # The cross-product leaves out the last columns, which are identified by their penalties.
        root = np.pad(root, ((0, 0), (0, design.size - root.shape[1])))

        parts = _identify_terms(terms, right, layout, root, nobs)
        fixed = np.zeros(design.size)
        for offset in terms.offsets:
            fixed += layout.columns(offset)[:, 0]
        return BuiltHazard(Parametrization(design, parts, root, fixed), rows)


def _learn_smooth(call: Call, right: RightSide, training: Training) -> Smooth:
    if call.name != "cumulative":
        return learn_smooth(call, training, right.adaptive)
    assert right.exposures is not None
    return learn_cumulative(call, right.exposures, training)


def _learn_terms(right: RightSide, training: Training, intercept: bool, wide: bool) -> _Terms:
    baseline = learn_mspline(right, training)
    absorbed = baseline is not None or not intercept
    parametric = learn_parametric(_with_intercept(right) if absorbed else right, training)
    # A term that is written twice counts once.
    smooth_calls = right.named("s", "te", "ti", "cumulative")
    smooths = {call.label: _learn_smooth(call, right, training) for call in smooth_calls}
    effects = {call.label: learn_random(call, training) for call in right.named("re")}
    random = [with_all_areas(effect, smooths.values()) for effect in effects.values()]
    if wide and baseline is None:
        random = _with_largest_wide(random)
    offsets: list[Product] = [
        (learn_numeric(call.arguments["x"], call.label, training),)
        for call in right.named("offset")
    ]
    return _Terms(parametric, list(smooths.values()), random, offsets, baseline, absorbed)


def _with_intercept(right: RightSide) -> RightSide:
    intercept = Term([Factor("1", eval_method="literal")])
    others = [term for term in right.parametric if str(term) != "1"]
    return replace(right, parametric=[intercept, *others])


def _with_largest_wide(effects: list[RandomEffect]) -> list[RandomEffect]:
    """Mark the random effect with the most levels as wide and put it last, if it is large."""
    largest = max(effects, key=lambda effect: len(effect.levels), default=None)
    if largest is None or len(largest.levels) <= WIDE_LEVELS:
        return effects
    others = [effect for effect in effects if effect is not largest]
    return [*others, replace(largest, wide=True)]


def _check_size(terms: _Terms, right: RightSide) -> None:
    """Refuse a right side with no column, or with too many."""
    widths = {term.label: len(term.names) for term in terms.parametric}
    for smooth in terms.smooths:
        widths[smooth.label] = product_width(smooth.factors)
    for effect in terms.random:
        widths[effect.label] = 0 if effect.wide else len(effect.levels)
    if not widths:
        raise ValueError(f"The right side {right.text!r} has nothing to estimate. Write ~ 1.")
    widest = max(widths, key=lambda label: widths[label])
    subject = widest if len(widths) == 1 else f"With {widest}, the formula"
    check_width(subject, sum(widths.values()))


def _copy_names(smooth: Smooth) -> list[str | None]:
    """The words for each copy of a smooth that ``by`` makes."""
    if smooth.by is None:
        return [None]
    variable = smooth.by.expression.text
    if smooth.levels is None:
        return [f"per unit of {variable}"]
    return [f"{variable} = {level}" for level in smooth.levels]


def _smooth_columns(smooth: Smooth, layout: Layout) -> SmoothColumns:
    copies = _copy_names(smooth)
    places = layout.columns(smooth.factors).argmax(axis=0)
    return SmoothColumns(smooth.margins, copies, places.reshape(len(copies), -1))


def _selection(design: Design, group: Group) -> Floats:
    """The matrix that picks a group's columns from the raw ones, of shape (raw, columns)."""
    return np.eye(design.size, group.depth * group.width, -group.columns.start)


def _identify_terms(
    terms: _Terms, right: RightSide, layout: Layout, root: Floats, nobs: int
) -> list[Coordinates | PlacedSmooth]:
    """The parameters of all the terms, in the order in which they are reported."""
    parametric, span = _identify_parametric(terms, layout, root, nobs)
    by_label: dict[str, Coordinates | PlacedSmooth] = {}
    # A direction that two smooths leave unpenalized goes to the one with fewer margins.
    for smooth in sorted(terms.smooths, key=lambda smooth: len(smooth.margins)):
        columns = layout.columns(smooth.factors)
        by_label[smooth.label] = PlacedSmooth.beside(smooth, columns, root, span)

    # The dense groups are followed by the baseline's, and then by one per random effect.
    design = layout.design
    first_random = len(design.groups) - len(terms.random)
    for effect, group in zip(terms.random, design.groups[first_random:], strict=True):
        selection = None if effect.wide else _selection(design, group)
        by_label[effect.label] = random_coordinates(effect, selection)
    if terms.baseline is not None:
        label = right.named("mspline")[0].label
        selection = _selection(design, design.groups[first_random - 1])
        by_label[label] = mspline_coordinates(label, terms.baseline, selection)

    as_written = [by_label[call.label] for call in right.calls if call.label in by_label]
    return sorted([parametric, *as_written], key=_is_wide)


def _is_wide(part: Coordinates | PlacedSmooth) -> bool:
    return isinstance(part, Coordinates) and part.wide > 0


def _identify_parametric(
    terms: _Terms, layout: Layout, root: Floats, nobs: int
) -> tuple[Coordinates, Span]:
    """The parametric coefficients, and the span of their columns with any absorbed intercept."""
    names = [name for term in terms.parametric for name in term.names]
    columns = [layout.columns(product) for term in terms.parametric for product in term.products]
    design = np.hstack([np.zeros((layout.design.size, 0)), *columns])
    intercept = bool(terms.parametric) and not any(terms.parametric[0].products)
    span = check_independent(root @ design, names, nobs, intercept)

    # The intercept is one term and one column.
    kept = slice(1 if terms.absorbed else 0, None)
    blocks = []
    start = 0
    for term in terms.parametric[kept]:
        stop = start + len(term.names)
        has_factors = any(term.products)
        blocks.append(
            TermBlock(term.label, "parametric", slice(start, stop), intercept=not has_factors)
        )
        start = stop
    triangle = span.triangle[kept, kept]
    return parametric_coordinates(names[kept], blocks, design[:, kept], triangle), span
