"""A model's parameters as the optimizer, the likelihood and the user each see them.

*Working* parameters are well scaled, and make the penalties diagonal. *Raw* ones multiply the
columns of the factored design. *Reported* ones are those of the formula. Each is a linear
function of the working ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from smsurv._matrices import Matrix, plus_diagonal
from smsurv._types import Bools, Floats


@dataclass(frozen=True, eq=False)
class Penalties:
    """Commuting penalties ``basis @ diag(diagonals[j]) @ basis.T``, one a smoothing parameter.

    `basis` is orthogonal, and None for the identity. `smoothing` are the smoothing parameters.
    """

    names: Sequence[str]
    diagonals: Floats
    basis: Floats | None = None

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _penalized(self) -> Floats:
        return self.diagonals[:, self.diagonals.any(axis=0)]

    @property
    def rank(self) -> int:
        return self._penalized.shape[1]

    def matrix(self, smoothing: Floats) -> Floats:
        total = smoothing @ self.diagonals
        return np.diag(total) if self.basis is None else (self.basis * total) @ self.basis.T

    def added_to(self, information: Matrix, smoothing: Floats) -> Matrix:
        if self.basis is None:
            return plus_diagonal(information, smoothing @ self.diagonals)
        return information + self.matrix(smoothing)

    def after(self, smoothing: Floats, matrix: Matrix) -> list[Matrix]:
        """``matrix @ S_j`` for each penalty S_j."""
        if self.basis is None:
            return [matrix * own for own in smoothing[:, None] * self.diagonals]
        return list(self.times(smoothing, matrix))

    def value(self, smoothing: Floats, params: Floats) -> float:
        """Half the quadratic form: what is taken off the log-likelihood."""
        rotated = params if self.basis is None else params @ self.basis
        return float(smoothing @ self.diagonals @ rotated**2) / 2

    def times(self, smoothing: Floats, rows: Floats) -> Floats:
        """``rows @ S_j`` for each penalty S_j, stacked on a new first axis."""
        scaled = smoothing[:, None] * self.diagonals
        scaled = scaled.reshape(len(scaled), *[1] * (rows.ndim - 1), rows.shape[-1])
        return rows * scaled if self.basis is None else (rows @ self.basis * scaled) @ self.basis.T

    def log_determinant(self, smoothing: Floats) -> float:
        """The sum of the logarithms of the total penalty's non-zero eigenvalues."""
        with np.errstate(divide="ignore"):
            return float(np.log(smoothing @ self._penalized).sum())

    def shares(self, smoothing: Floats) -> Floats:
        """Each penalty's share of each non-zero eigenvalue."""
        parts = smoothing[:, None] * self._penalized
        return parts / parts.sum(axis=0)

    def balanced(self, information: Matrix) -> Floats:
        """Strengths at which each penalty weighs about as much as the data."""
        if self.basis is not None:
            information = self.basis.T @ information @ self.basis
        data, out = np.abs(information.diagonal()), np.ones(len(self))
        for j, diagonal in enumerate(self.diagonals):
            seen = (diagonal > 0) & (data > 0)
            if seen.any():
                out[j] = np.exp(np.log(data[seen] / diagonal[seen]).mean())
        return out


@dataclass(frozen=True, eq=False)
class TermBlock:
    """The parameters of one term of a formula.

    `kind` is "parametric", "smooth", "mspline", "random", "variance" or "extra". For a smooth,
    ``root.T @ root`` is the mean cross-product of its working columns over the fitted rows.
    """

    label: str
    kind: str
    columns: slice
    root: Floats | None = None
    penalties: slice = field(default_factory=lambda: slice(0, 0))


def _shift(part: slice, by: int) -> slice:
    return slice(part.start + by, part.stop + by)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The three views of the parameters, their penalties and their bounds.

    Attributes
    ----------
    names : sequence of str
        Labels of the reported parameters.
    design : ndarray of shape (raw, p)
    fixed : ndarray of shape (raw,)
        ``raw = design @ reported + fixed``; offsets are columns with a fixed coefficient.
    to_reported : ndarray of shape (p, p)
        ``reported = to_reported @ working``.
    lower, upper, max_step : ndarray of shape (p,)
        Bounds on the working parameters, and on a Newton step.
    standardized : ndarray of bool
        The unpenalized parameters whose columns have unit scale.
    regression : ndarray of bool
        The parameters that LAML integrates over: not variances and the like.
    needs_previous : ndarray of bool
        The parameters that mean nothing, and are held, while the one before is on its bound.
    laml_shift : float
        What LAML gains from working to reported parameters.
    wide : int
        The number of last parameters that are the levels of a large random effect. They are the
        same in all three views, and the matrices are then sparse.
    """

    names: Sequence[str]
    design: Any
    fixed: Floats
    to_reported: Any
    penalties: Penalties
    terms: Sequence[TermBlock]
    lower: Floats
    upper: Floats
    max_step: Floats
    standardized: Bools
    regression: Bools
    needs_previous: Bools
    laml_shift: float = 0.0
    wide: int = 0

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def to_raw(self) -> Any:
        return self.design @ self.to_reported

    def raw(self, working: Floats) -> Floats:
        return self.to_raw @ working + self.fixed

    def working(self, reported: Floats) -> Floats:
        size = len(self) - self.wide
        square = self.to_reported[:size, :size].toarray() if self.wide else self.to_reported
        scale = np.abs(square).max(axis=1, initial=0)
        return np.append(
            np.linalg.solve(square / scale[:, None], reported[:size] / scale), reported[size:]
        )

    @classmethod
    def extra(
        cls,
        name: str,
        kind: str = "extra",
        lower: float = -np.inf,
        upper: float = np.inf,
        max_step: float = np.inf,
    ) -> "Coordinates":
        """One parameter beside the regression coefficients, such as a log variance."""
        no = np.zeros(1, dtype=bool)
        return cls(
            [name],
            np.eye(1),
            np.zeros(1),
            np.eye(1),
            Penalties([], np.zeros((0, 1))),
            [TermBlock(name, kind, slice(0, 1))],
            np.array([lower]),
            np.array([upper]),
            np.array([max_step]),
            standardized=no,
            regression=no,
            needs_previous=no,
        )

    def holding(self, position: int, value: float) -> "Coordinates":
        """The same, with one working parameter fixed."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[position] = upper[position] = value
        return replace(self, lower=lower, upper=upper)

    def moved(self, working: Floats, move: Floats) -> Floats:
        """Take a step, landing exactly on the bounds that it reaches."""
        inside = np.where(move >= self.upper - working, self.upper, working + move)
        return np.where(move <= self.lower - working, self.lower, inside)

    def prefixed(self, prefix: str) -> "Coordinates":
        return replace(
            self,
            names=[prefix + name for name in self.names],
            penalties=replace(self.penalties, names=[prefix + n for n in self.penalties.names]),
            terms=[replace(term, label=prefix + term.label) for term in self.terms],
        )

    @classmethod
    def stack(cls, parts: Sequence["Coordinates"]) -> "Coordinates":
        """The parameters of several parts, one after the other."""
        if len(parts) == 1:
            return parts[0]
        terms, size, count = [], 0, 0
        for part in parts:
            terms += [
                replace(t, columns=_shift(t.columns, size), penalties=_shift(t.penalties, count))
                for t in part.terms
            ]
            size, count = size + len(part), count + len(part.penalties)
        bases = [part.penalties.basis for part in parts]
        basis = None
        if any(own is not None for own in bases):
            pairs = zip(parts, bases, strict=True)
            basis = block_diag(*(np.eye(len(part)) if own is None else own for part, own in pairs))
        penalties = Penalties(
            [name for part in parts for name in part.penalties.names],
            block_diag(*(part.penalties.diagonals for part in parts)),
            basis,
        )
        vectors = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in (
                "fixed",
                "lower",
                "upper",
                "max_step",
                "standardized",
                "regression",
                "needs_previous",
            )
        }
        wide = parts[-1].wide

        def diagonal(matrices: list[Any]) -> Any:
            return sparse.csr_array(sparse.block_diag(matrices)) if wide else block_diag(*matrices)

        return cls(
            names=[name for part in parts for name in part.names],
            design=diagonal([part.design for part in parts]),
            to_reported=diagonal([part.to_reported for part in parts]),
            wide=wide,
            penalties=penalties,
            terms=terms,
            laml_shift=sum(part.laml_shift for part in parts),
            **vectors,
        )
