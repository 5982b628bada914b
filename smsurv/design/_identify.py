"""From terms to identifiable, well-scaled parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, solve_triangular

from smsurv._messages import listing
from smsurv._types import Floats
from smsurv.design._terms import RandomEffect, Smooth
from smsurv.smooth._overlap import TOLERANCE, Span
from smsurv.smooth._splines import MSpline
from smsurv.smooth._tensor import SmoothSpace, penalty_eigenbasis
from smsurv.solver._coordinates import Coordinates, Penalties, TermBlock


def check_independent(columns: Floats, names: Sequence[str], rows: int) -> Span:
    """The span of the parametric columns; raise if one repeats those before it."""
    span, norms = Span(len(columns)), np.linalg.norm(columns, axis=0)
    for j, name in enumerate(names):
        column, spread = columns[:, j], norms[j]
        if j:
            # Measured about the first column, usually the intercept: a large mean is no fault.
            spread = np.linalg.norm(column - span.basis[:, 0] * (span.basis[:, 0] @ column))
        if np.linalg.norm(span.residual(column)) > max(TOLERANCE * spread, 1e-14 * norms[j]):
            span.add(column[:, None])
            continue
        parts = np.abs(span.weights(column)) * norms[:j] if j else np.zeros(0)
        others = [names[i] for i in np.flatnonzero(parts > 1e-5 * norms[j]).tolist()]
        if others in ([], ["Intercept"]):
            raise ValueError(
                f"The column {name!r} is constant in all {rows:,} rows, so its effect cannot be "
                "estimated. Remove it from the formula, or merge the levels that it stands for."
            )
        raise ValueError(
            f"The column {name!r} is collinear with {listing(others)} in all {rows:,} rows, so "
            "their effects cannot be told apart. Remove one of them from the formula."
        )
    return span


def _plain(
    names: Sequence[str], design: Floats, to_reported: Floats, terms: Sequence[TermBlock]
) -> Coordinates:
    """Unpenalized, unbounded regression coefficients, in their own raw space."""
    size = len(names)
    return Coordinates(
        names,
        design,
        np.zeros(0),
        to_reported,
        Penalties([], np.zeros((0, size))),
        terms,
        lower=np.full(size, -np.inf),
        upper=np.full(size, np.inf),
        max_step=np.full(size, np.inf),
        standardized=np.ones(size, dtype=bool),
        regression=np.ones(size, dtype=bool),
        needs_previous=np.zeros(size, dtype=bool),
    )


def parametric_coordinates(
    names: Sequence[str], terms: Sequence[TermBlock], design: Floats, triangle: Floats
) -> Coordinates:
    """Working columns that are orthonormal, given the triangle of the reported ones."""
    to_reported = solve_triangular(triangle, np.eye(len(names))) if len(names) else triangle
    shift = float(np.log(np.abs(np.diag(triangle))).sum())
    return replace(_plain(names, design, to_reported, terms), laml_shift=shift)


@dataclass(frozen=True, eq=False)
class PlacedSmooth:
    """A smooth with, for each copy, its raw columns and the space left to it."""

    smooth: Smooth
    columns: Sequence[Floats]
    spaces: Sequence[SmoothSpace]

    @classmethod
    def beside(cls, smooth: Smooth, columns: Floats, root: Floats, span: Span) -> "PlacedSmooth":
        """Remove the directions that are unpenalized and repeat `span`, and add the rest to it."""
        copies = np.hsplit(columns, 1 if smooth.by is None else smooth.by.width)
        spaces = []
        for copy in copies:
            space, seen = smooth.space, root @ copy
            free = seen @ space.null
            if not len(space.diagonals) and Span(len(root)).redundant(free).size:
                raise ValueError(
                    f"The data cannot determine all {free.shape[1]} coefficients of "
                    f"{smooth.label}. Use fewer knots, within the data's range, or drop fx=True."
                )
            redundant = span.redundant(free)
            if redundant.size:
                space = space.constrained(space.null @ redundant)
            span.add(seen @ space.null)
            spaces.append(space)
        if not any(space.reported.shape[1] for space in spaces):
            raise ValueError(f"{smooth.label} repeats the other terms entirely. Remove it.")
        return cls(smooth, copies, spaces)

    def _penalty_names(self, level: object, count: int) -> list[str]:
        smooth = self.smooth
        label = smooth.label if level is None else f"{smooth.label}[{level}]"
        margins = [f"{label}[{margin.expression.text}]" for margin in smooth.margins]
        return [*(margins if len(margins) > 1 else [label]), f"{label}[null]"][:count]

    def coordinates(self, root: Floats, select: bool) -> Coordinates:
        """Its parameters. ``root.T @ root`` is the mean cross-product of the raw columns."""
        smooth, spaces = self.smooth, self.spaces
        if select:
            spaces = [
                s.fully_penalized() if s.diagonals.size and s.null.size else s for s in spaces
            ]
        design = np.hstack([c @ s.reported for c, s in zip(self.columns, spaces, strict=True)])
        rotation = block_diag(*(s.reported.T @ np.hstack([s.null, s.penalized]) for s in spaces))
        own = [np.pad(s.diagonals, ((0, 0), (s.null.shape[1], 0))) for s in spaces]
        if smooth.shared:
            count = max(map(len, own))
            diagonals = np.hstack([np.pad(d, ((0, count - len(d)), (0, 0))) for d in own])
            names = self._penalty_names(None, count)
        else:
            diagonals, levels = block_diag(*own), smooth.levels or [None]
            names = [
                n for g, d in zip(levels, own, strict=True) for n in self._penalty_names(g, len(d))
            ]
        free, seen = diagonals.sum(axis=0) == 0, root @ design @ rotation
        norms = np.linalg.norm(seen, axis=0)
        scale = 1 / np.where(free, norms, 1)
        term = TermBlock(
            smooth.label, "smooth", slice(0, len(free)), seen * scale, slice(0, len(names))
        )
        labels = [f"{smooth.label}[{j}]" for j in range(len(free))]
        # The free columns are orthonormal before scaling, and orthogonal to the others, so
        # scaling is all that separates LAML in the working and in the reported coefficients.
        return replace(
            _plain(labels, design, rotation * scale, [term]),
            penalties=Penalties(names, diagonals),
            standardized=free,
            laml_shift=-float(np.log(scale).sum()),
        )


def _penalized(
    label: str, kind: str, names: Sequence[str], design: Floats, same: Floats, penalties: Penalties
) -> Coordinates:
    size = len(names)
    term = TermBlock(label, kind, slice(0, size), None, slice(0, 1))
    plain = _plain(names, design, same, [term])
    return replace(plain, penalties=penalties, standardized=np.zeros(size, dtype=bool))


def random_coordinates(effect: RandomEffect, design: Floats | None) -> Coordinates:
    """Random effects, whose smoothing parameter is the inverse of their variance.

    With no `design` they are wide, and in a raw space of their own.
    """
    label, size = effect.label, len(effect.levels)
    names, penalties = (
        [f"{label}[{level}]" for level in effect.levels],
        Penalties([label], np.ones((1, size))),
    )
    if design is not None:
        return _penalized(label, "random", names, design, np.eye(size), penalties)
    same = sparse.eye_array(size, format="csr")
    return replace(
        _penalized(label, "random", names, same, same, penalties), fixed=np.zeros(size), wide=size
    )


def mspline_coordinates(label: str, spline: MSpline, design: Floats) -> Coordinates:
    """Non-negative coefficients, whose smoothing parameter is kappa in ``kappa * c' Omega c``."""
    values, vectors = penalty_eigenbasis(spline.penalty_root())
    names = [f"{label}[{j}]" for j in range(spline.size)]
    penalties = Penalties([label], 2 * values[None], vectors)
    return replace(
        _penalized(label, "mspline", names, design, np.eye(len(names)), penalties),
        lower=np.zeros(len(names)),
    )
