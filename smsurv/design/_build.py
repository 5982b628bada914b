"""Building one hazard from a right side: its design, its rows and its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from formulaic.parser.types import Factor, Term

from smsurv._types import Floats
from smsurv.design._design import Design, Product, RandomGroup, SmoothColumns
from smsurv.design._factors import Numeric, product_width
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
from smsurv.design._smooths import learn_mspline, learn_numbers, learn_random, learn_smooth
from smsurv.design._terms import Parametric, Smooth, Training
from smsurv.formula._parse import RightSide
from smsurv.hazard._rows import FactoredDesign
from smsurv.smooth._overlap import Span, gram_root
from smsurv.smooth._splines import MSpline
from smsurv.solver._coordinates import Coordinates, TermBlock
from smsurv.solver._passes import serial_blas


@dataclass(frozen=True, eq=False)
class Parametrization:
    """The parameters of one hazard: parametric ones first, then the other terms as written.

    `root` is a square root of the mean cross-product of the raw columns, and `fixed` holds
    the raw coefficients of the offsets.
    """

    design: Design
    parts: Sequence[Coordinates | PlacedSmooth]
    root: Floats
    fixed: Floats

    def coordinates(self, select: bool = False) -> Coordinates:
        parts = [
            part.coordinates(self.root, select) if isinstance(part, PlacedSmooth) else part
            for part in self.parts
        ]
        wide = [parts.pop()] if parts[-1].wide else []
        size = len(self.fixed) - sum(part.wide for part in wide)
        # The parts share one raw space, unlike those of different hazards.
        apart = Coordinates.stack([replace(part, design=part.design[:0]) for part in parts])
        design = np.hstack([part.design[:size] for part in parts])
        return Coordinates.stack([replace(apart, design=design, fixed=self.fixed[:size]), *wide])

    def constant(self, rate: float) -> Floats:
        """Reported parameters that come as near as they can to a constant hazard."""
        coordinates, spline = self.coordinates(), self.design.mspline
        target, working = -self.fixed, np.zeros(len(coordinates))
        if spline is None:
            target[0] += np.log(rate)
            free = coordinates.standardized
            columns = self.root @ coordinates.to_raw[:, free]
            working[free] = np.linalg.lstsq(columns, self.root @ target, rcond=None)[0]
        else:
            level = rate * np.exp(self.root[:, 0] @ self.root @ target)
            working[coordinates.lower == 0] = level * spline.unit_coefficients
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
        own, last = self.parametrization, self.parametrization.parts[-1]
        assert isinstance(last, Coordinates)
        *others, group = own.design.parts
        assert isinstance(group, RandomGroup)
        design = replace(own.design, parts=[*others, replace(group, wide=False)])
        columns = np.eye(design.size, last.wide, last.wide - design.size)
        last = replace(
            last, design=columns, to_reported=np.eye(last.wide), fixed=np.zeros(0), wide=0
        )
        rows = [replace(block, groups=design.groups) for block in self.rows]
        return BuiltHazard(replace(own, design=design, parts=[*own.parts[:-1], last]), rows)


def _mspline(right: RightSide, training: Training) -> MSpline | None:
    calls = right.named("mspline")
    if not calls:
        return None
    own = calls[0].arguments["x"]
    for expression in right.expressions():
        if expression.timed and expression is not own:
            raise ValueError(
                f"{calls[0].label} takes proportional covariates only, but another term involves "
                f"{expression.text}. For effects that vary in time, use s(t) as the baseline."
            )
    return learn_mspline(calls[0], training)


def _with_intercept(right: RightSide) -> RightSide:
    others = [term for term in right.parametric if str(term) != "1"]
    return replace(right, parametric=[Term([Factor("1", eval_method="literal")]), *others])


def _parametric(
    terms: Sequence[Parametric], layout: Layout, root: Floats, absorbed: bool, rows: int
) -> tuple[Coordinates, Span]:
    names = [name for term in terms for name in term.names]
    columns = [layout.columns(product) for term in terms for product in term.products]
    design = np.hstack([np.zeros((layout.design.size, 0)), *columns])
    span = check_independent(root @ design, names, rows)
    skip, blocks, first = int(absorbed), [], 0
    for term in terms[skip:]:
        blocks.append(TermBlock(term.label, "parametric", slice(first, first + len(term.names))))
        first += len(term.names)
    triangle = span.triangle[skip:, skip:]
    return parametric_coordinates(names[skip:], blocks, design[:, skip:], triangle), span


def _smooth_columns(smooth: Smooth, columns: Floats) -> SmoothColumns:
    copies: list[str | None] = [None]
    if smooth.by is not None:
        name = smooth.by.expression.text
        copies = (
            [f"per unit of {name}"]
            if smooth.levels is None
            else [f"{name} = {v}" for v in smooth.levels]
        )
    return SmoothColumns(smooth.margins, copies, columns.argmax(axis=0).reshape(len(copies), -1))


def build_hazard(
    right: RightSide, training: Training, intercept: bool = True, wide: bool = False
) -> BuiltHazard:
    """Learn a right side from the data. ``frailty()`` and ``strata()`` are left to the model.

    With ``intercept=False``, or an M-spline baseline, the terms are coded as beside an intercept,
    which is then left out: the baseline stands for it. `wide` says that the model can keep
    one large ``re()`` apart; that term then comes last.
    """
    with serial_blas:
        return _build(right, training, intercept, wide)


def _build(right: RightSide, training: Training, intercept: bool, wide: bool) -> BuiltHazard:
    spline = _mspline(right, training)
    absorbed = spline is not None or not intercept
    parametric = learn_parametric(_with_intercept(right) if absorbed else right, training)
    smooths = {c.label: learn_smooth(c, training) for c in right.named("s", "te", "ti")}
    random = {c.label: learn_random(c, training) for c in right.named("re")}
    largest = max(random.values(), key=lambda effect: len(effect.levels), default=None)
    if wide and spline is None and largest and len(largest.levels) > WIDE_LEVELS:
        random[largest.label] = replace(random.pop(largest.label), wide=True)
    offsets: list[Product] = [
        (Numeric(learn_numbers(call.arguments["x"], call.label, training)[0]),)
        for call in right.named("offset")
    ]
    if not (parametric or smooths or random):
        raise ValueError(f"The right side {right.text!r} has nothing to estimate. Write ~ 1.")
    widths = {term.label: len(term.names) for term in parametric}
    widths |= {label: product_width(smooth.factors) for label, smooth in smooths.items()}
    widths |= {label: len(effect.levels) * (not effect.wide) for label, effect in random.items()}
    widest = max(widths, key=widths.__getitem__)
    check_width(widest if len(widths) == 1 else f"With {widest}, the formula", sum(widths.values()))

    products = [product for term in parametric for product in term.products]
    products += [*(smooth.factors for smooth in smooths.values()), *offsets]
    layout = Layout.arrange(products, list(random.values()), spline, training)
    columns = {label: layout.columns(smooth.factors) for label, smooth in smooths.items()}
    placed = {label: _smooth_columns(smooths[label], own) for label, own in columns.items()}
    design = replace(layout.design, smooths=placed)
    (rows, gram), size = training.designed(design), training.counts()[0]
    root = gram_root(gram / size)
    root = np.pad(root, ((0, 0), (0, design.size - root.shape[1])))

    first, span = _parametric(parametric, layout, root, absorbed, size)
    parts: dict[str, Coordinates | PlacedSmooth] = {}
    for smooth in sorted(smooths.values(), key=lambda smooth: len(smooth.margins)):
        parts[smooth.label] = PlacedSmooth.beside(smooth, columns[smooth.label], root, span)
    last_groups = reversed(design.groups)

    def own_columns() -> Floats:
        group = next(last_groups)
        return np.eye(
            design.size, group.depth * group.width * (not group.wide), -group.columns.start
        )

    for label, effect in reversed(random.items()):
        own = own_columns()
        parts[label] = random_coordinates(effect, None if effect.wide else own)
    if spline is not None:
        label = right.named("mspline")[0].label
        parts[label] = mspline_coordinates(label, spline, own_columns())
    fixed = sum((layout.columns(offset)[:, 0] for offset in offsets), np.zeros(design.size))
    ordered = [first, *(parts[call.label] for call in right.calls if call.label in parts)]
    ordered.sort(key=lambda part: isinstance(part, Coordinates) and part.wide)
    return BuiltHazard(Parametrization(design, ordered, root, fixed), rows)
