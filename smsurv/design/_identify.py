"""From terms to identifiable, well-scaled parameters.

Parametric columns must be independent. A smooth loses the directions that are both unpenalized
and spanned by earlier terms; its penalty identifies the rest. Columns are seen here through
``root``, a square root of the mean cross-product of the raw columns, and never row by row.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, solve_triangular

from smsurv._messages import listing
from smsurv._types import Floats
from smsurv.design._terms import RandomEffect, Smooth
from smsurv.smooth._overlap import TOLERANCE, Span
from smsurv.smooth._penalties import penalty_eigenbasis
from smsurv.smooth._splines import MSpline
from smsurv.smooth._tensor import SmoothSpace
from smsurv.solver._coordinates import Coordinates, TermBlock
from smsurv.solver._penalties import Penalties

# A residual below this share of its column's norm is rounding error, however small the spread.
_ROUNDING = 1e-14
# An error names the earlier columns that make up more than this share of a collinear one.
_NAMED_SHARE = 1e-5


def check_independent(columns: Floats, names: Sequence[str], rows: int, intercept: bool) -> Span:
    """The span of the parametric columns; raise if one repeats those before it.

    `intercept` says whether the first column is the constant.
    """
    span = Span(len(columns))
    norms = np.linalg.norm(columns, axis=0)
    for place, name in enumerate(names):
        column = columns[:, place]
        norm = norms[place]
        spread = norm
        if place > 0:
            # Measured about the first column, usually the intercept: a large mean is no fault.
            first = span.basis[:, 0]
            spread = np.linalg.norm(column - first * (first @ column))
        if np.linalg.norm(span.residual(column)) > max(TOLERANCE * spread, _ROUNDING * norm):
            span.add(column[:, None])
            continue
        involved = []
        if place > 0:
            shares = np.abs(span.weights(column)) * norms[:place]
            involved = np.flatnonzero(shares > _NAMED_SHARE * norm).tolist()
        if not involved or (intercept and involved == [0]):
            raise ValueError(
                f"The column {name!r} is constant in all {rows:,} rows, so its effect cannot be "
                "estimated. Remove it from the formula, or merge the levels that it stands for."
            )
        repeated = listing(names[other] for other in involved)
        raise ValueError(
            f"The column {name!r} is collinear with {repeated} in all {rows:,} rows, so their "
            "effects cannot be told apart. Remove one of them from the formula."
        )
    return span


def _unpenalized_coordinates(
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
    """Parameters whose working columns are orthonormal: ``reported = inv(R) @ working``.

    Parameters
    ----------
    names : sequence of str
        The labels of the p reported columns.
    terms : sequence of TermBlock
        The terms that the columns belong to.
    design : ndarray of shape (raw, p)
        The reported columns, as combinations of the raw ones.
    triangle : ndarray of shape (p, p)
        R, of the QR decomposition of the reported columns.

    Returns
    -------
    Coordinates
        Its `laml_shift` is ``log|det(R)|``.
    """
    to_reported = solve_triangular(triangle, np.eye(len(names))) if len(names) else triangle
    log_determinant = float(np.log(np.abs(np.diag(triangle))).sum())
    coordinates = _unpenalized_coordinates(names, design, to_reported, terms)
    return replace(coordinates, laml_shift=log_determinant)


def _penalty_names(smooth: Smooth, label: str, count: int) -> list[str]:
    """The names of the first `count` penalties of one copy of a smooth, which is called `label`.

    The margins' penalties come first, and the null space's last. A name mentions the margin only
    if there are several margins, and the penalty only if its margin has several.
    """
    names = []
    for margin in smooth.margins:
        for penalty in margin.spline.penalty_names:
            qualifiers = []
            if len(smooth.margins) > 1:
                qualifiers.append(f"[{margin.expression.text}]")
            if len(margin.spline.penalty_names) > 1:
                qualifiers.append(f"[{penalty}]")
            names.append(label + "".join(qualifiers))
    names.append(f"{label}[null]")
    return names[:count]


def _smooth_penalties(smooth: Smooth, spaces: Sequence[SmoothSpace]) -> Penalties:
    """The penalties of all the copies, whose directions are in turn null and penalized."""
    per_copy = [np.pad(space.diagonals, ((0, 0), (space.null.shape[1], 0))) for space in spaces]
    if smooth.shared:
        # A copy with no null space has no penalty on it.
        count = max(len(diagonals) for diagonals in per_copy)
        padded = [
            np.pad(diagonals, ((0, count - len(diagonals)), (0, 0))) for diagonals in per_copy
        ]
        return Penalties(_penalty_names(smooth, smooth.label, count), np.hstack(padded))
    labels = [smooth.label]
    if smooth.levels is not None:
        labels = [f"{smooth.label}[{level}]" for level in smooth.levels]
    names = []
    for label, diagonals in zip(labels, per_copy, strict=True):
        names.extend(_penalty_names(smooth, label, len(diagonals)))
    return Penalties(names, block_diag(*per_copy))


@dataclass(frozen=True, eq=False)
class PlacedSmooth:
    """A smooth with, for each copy, its raw columns and the space left to it."""

    smooth: Smooth
    columns: Sequence[Floats]
    spaces: Sequence[SmoothSpace]

    @classmethod
    def beside(cls, smooth: Smooth, columns: Floats, root: Floats, span: Span) -> "PlacedSmooth":
        """Remove the directions that are unpenalized and repeat the earlier terms.

        Parameters
        ----------
        smooth : Smooth
        columns : ndarray of shape (raw, copies * functions)
            The smooth's columns, as combinations of the raw ones.
        root : ndarray of shape (rank, raw)
            ``root.T @ root`` is the mean cross-product of the raw columns.
        span : Span
            The unpenalized columns of the earlier terms. This smooth's are added to it.

        Returns
        -------
        PlacedSmooth
        """
        copies = np.hsplit(columns, 1 if smooth.by is None else smooth.by.width)
        spaces = []
        for copy in copies:
            space = smooth.space
            functions = root @ copy
            free = functions @ space.null
            if len(space.diagonals) == 0 and Span(len(root)).redundant(free).size:
                raise ValueError(
                    f"The data cannot determine all {free.shape[1]} coefficients of "
                    f"{smooth.label}. Use fewer knots, within the data's range, or drop fx=True."
                )
            redundant = span.redundant(free)
            if redundant.size:
                space = space.constrained(space.null @ redundant)
            span.add(functions @ space.null)
            spaces.append(space)
        if not any(space.reported.shape[1] for space in spaces):
            raise ValueError(f"{smooth.label} repeats the other terms entirely. Remove it.")
        return cls(smooth, copies, spaces)

    def coordinates(self, root: Floats, select: bool) -> Coordinates:
        """The smooth's parameters: ``reported = rotation @ diag(scale) @ working``.

        The rotation makes the penalties diagonal. The scale gives each unpenalized column a mean
        square of one, and leaves the penalized columns alone.

        Parameters
        ----------
        root : ndarray of shape (rank, raw)
            ``root.T @ root`` is the mean cross-product of the raw columns.
        select : bool
            Whether a penalized smooth gets a further penalty, on its null space.

        Returns
        -------
        Coordinates
        """
        spaces = []
        designs = []
        rotations = []
        for columns, space in zip(self.columns, self.spaces, strict=True):
            if select and space.diagonals.size and space.null.size:
                space = space.fully_penalized()
            spaces.append(space)
            designs.append(columns @ space.reported)
            rotations.append(space.reported.T @ np.hstack([space.null, space.penalized]))
        design = np.hstack(designs)
        rotation = block_diag(*rotations)
        penalties = _smooth_penalties(self.smooth, spaces)

        is_free = penalties.diagonals.sum(axis=0) == 0
        rotated = root @ design @ rotation
        scale = 1 / np.where(is_free, np.linalg.norm(rotated, axis=0), 1)

        label = self.smooth.label
        size = len(is_free)
        has_free_trend = any(margin.spline.has_free_trend for margin in self.smooth.margins)
        term = TermBlock(
            label,
            "smooth",
            columns=slice(0, size),
            root=rotated * scale,
            penalties=slice(0, len(penalties)),
            shrinks_away=len(penalties) > 0 and not has_free_trend,
        )
        names = [f"{label}[{place}]" for place in range(size)]
        # The free columns are orthonormal before scaling, and orthogonal to the others, so
        # scaling is all that separates LAML in the working and in the reported coefficients.
        return replace(
            _unpenalized_coordinates(names, design, rotation * scale, [term]),
            penalties=penalties,
            standardized=is_free,
            laml_shift=-float(np.log(scale).sum()),
        )


def _penalized_coordinates(
    label: str,
    kind: str,
    names: Sequence[str],
    design: Floats,
    identity: Floats,
    penalties: Penalties,
) -> Coordinates:
    """Coefficients under one penalty, which are reported as they are fitted."""
    size = len(names)
    term = TermBlock(label, kind, slice(0, size), None, slice(0, 1))
    coordinates = _unpenalized_coordinates(names, design, identity, [term])
    return replace(coordinates, penalties=penalties, standardized=np.zeros(size, dtype=bool))


def random_coordinates(effect: RandomEffect, design: Floats | None) -> Coordinates:
    """Random effects, whose smoothing parameter is the inverse of their variance.

    With no `design` they are wide, and in a raw space of their own.
    """
    label = effect.label
    size = len(effect.levels)
    names = [f"{label}[{level}]" for level in effect.levels]
    penalties = Penalties([label], np.ones((1, size)))
    if design is not None:
        return _penalized_coordinates(label, "random", names, design, np.eye(size), penalties)
    identity = sparse.eye_array(size, format="csr")
    coordinates = _penalized_coordinates(label, "random", names, identity, identity, penalties)
    return replace(coordinates, fixed=np.zeros(size), wide=size)


def mspline_coordinates(label: str, spline: MSpline, design: Floats) -> Coordinates:
    """Non-negative coefficients, whose smoothing parameter is kappa in ``kappa * c' Omega c``."""
    eigenvalues, eigenvectors = penalty_eigenbasis(spline.penalty_root())
    names = [f"{label}[{place}]" for place in range(spline.size)]
    # The solver halves every penalty, and kappa is defined without that half.
    penalties = Penalties([label], 2 * eigenvalues[None], eigenvectors)
    identity = np.eye(spline.size)
    coordinates = _penalized_coordinates(label, "mspline", names, design, identity, penalties)
    return replace(coordinates, lower=np.zeros(spline.size))
