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

from smsurv._types import Bools, Floats
from smsurv.solver._penalties import Penalties


def _shifted(positions: slice, by: int) -> slice:
    """The same range, moved along."""
    return slice(positions.start + by, positions.stop + by)


def _block_diagonal(matrices: list[Any], as_sparse: bool) -> Any:
    """The matrices along the diagonal of a sparse or a dense one."""
    if as_sparse:
        # The zeros of a dense block would be stored too.
        blocks = [sparse.csr_array(matrix) for matrix in matrices]
        return sparse.csr_array(sparse.block_diag(blocks))
    return block_diag(*matrices)


@dataclass(frozen=True, eq=False)
class TermBlock:
    """The parameters of one term of a formula.

    Attributes
    ----------
    label : str
        The term as the user sees it.
    kind : {"parametric", "smooth", "mspline", "random", "variance", "extra"}
    columns : slice
        Its positions among the parameters.
    root : ndarray or None
        For a smooth, ``root.T @ root`` is the mean cross-product of its working columns over the
        fitted rows.
    penalties : slice
        The positions of its penalties among the model's.
    intercept : bool
        Whether it is the constant of a log hazard.
    shrinks_away : bool
        Whether it is a smooth whose penalties leave no trend free.
    """

    label: str
    kind: str
    columns: slice
    root: Floats | None = None
    penalties: slice = field(default_factory=lambda: slice(0, 0))
    intercept: bool = False
    shrinks_away: bool = False


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The three views of the p parameters, their penalties and their bounds.

    Attributes
    ----------
    names : sequence of str
        Labels of the reported parameters.
    design : ndarray of shape (raw, p)
    fixed : ndarray of shape (raw,)
        ``raw = design @ reported + fixed``; offsets are columns with a fixed coefficient.
    to_reported : ndarray of shape (p, p)
        ``reported = to_reported @ working``.
    penalties : Penalties
        The penalties on the working parameters.
    terms : sequence of TermBlock
        The terms that the parameters belong to.
    lower, upper, max_step : ndarray of shape (p,)
        Bounds on the working parameters, and on a Newton step.
    standardized : ndarray of bool, of shape (p,)
        The unpenalized parameters whose columns have unit scale.
    regression : ndarray of bool, of shape (p,)
        The parameters that LAML integrates over: not variances and the like.
    needs_previous : ndarray of bool, of shape (p,)
        The parameters that mean nothing, and are held, while the last one before them that is
        not of this kind is on its lower bound.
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
        """The derivative of the raw parameters in the working ones, of shape (raw, p)."""
        return self.design @ self.to_reported

    @cached_property
    def variances(self) -> Bools:
        """The parameters of the frailties' variances that have a lower bound, of shape (p,)."""
        is_variance = np.zeros(len(self), dtype=bool)
        for term in self.terms:
            is_variance[term.columns] = term.kind == "variance"
        return is_variance & np.isfinite(self.lower)

    def raw(self, working: Floats) -> Floats:
        """The raw parameters that correspond to working ones."""
        return self.to_raw @ working + self.fixed

    def working(self, reported: Floats) -> Floats:
        """The working parameters that correspond to reported ones."""
        size = len(self) - self.wide
        to_reported = self.to_reported[:size, :size].toarray() if self.wide else self.to_reported
        # The reported parameters have the user's units, so the equations are scaled alike first.
        scale = np.abs(to_reported).max(axis=1, initial=0)
        solved = np.linalg.solve(to_reported / scale[:, None], reported[:size] / scale)
        return np.append(solved, reported[size:])

    @classmethod
    def extra(
        cls,
        name: str,
        kind: str = "extra",
        lower: float = -np.inf,
        upper: float = np.inf,
        max_step: float = np.inf,
    ) -> "Coordinates":
        """One unpenalized parameter beside the regression coefficients, such as a log variance."""
        return cls(
            names=[name],
            design=np.eye(1),
            fixed=np.zeros(1),
            to_reported=np.eye(1),
            penalties=Penalties([], np.zeros((0, 1))),
            terms=[TermBlock(name, kind, slice(0, 1))],
            lower=np.array([lower]),
            upper=np.array([upper]),
            max_step=np.array([max_step]),
            standardized=np.array([False]),
            regression=np.array([False]),
            needs_previous=np.array([False]),
        )

    def holding(self, position: int, value: float) -> "Coordinates":
        """The same coordinates, with one working parameter fixed."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[position] = value
        upper[position] = value
        return replace(self, lower=lower, upper=upper)

    def with_steps_within(self, longest: float) -> "Coordinates":
        """The same coordinates, in which a step moves no column of unit scale by over `longest`.

        The penalized columns of a smooth all take the scale of their largest, so that those which
        the data barely reach get no longer steps.
        """
        limits = np.full(len(self), np.inf)
        for term in self.terms:
            penalized = ~self.standardized[term.columns]
            if term.root is not None and penalized.any():
                limits[term.columns] = (
                    longest / np.linalg.norm(term.root[:, penalized], axis=0).max()
                )
        limits[self.standardized] = longest
        return replace(self, max_step=np.minimum(self.max_step, limits))

    def moved(self, working: Floats, move: Floats) -> Floats:
        """Take a step, landing exactly on the bounds that it reaches."""
        capped = np.where(move >= self.upper - working, self.upper, working + move)
        return np.where(move <= self.lower - working, self.lower, capped)

    def prefixed(self, prefix: str) -> "Coordinates":
        """The same coordinates, with a prefix on every label."""
        penalty_names = [prefix + name for name in self.penalties.names]
        return replace(
            self,
            names=[prefix + name for name in self.names],
            penalties=replace(self.penalties, names=penalty_names),
            terms=[replace(term, label=prefix + term.label) for term in self.terms],
        )

    @classmethod
    def stack(cls, parts: Sequence["Coordinates"]) -> "Coordinates":
        """The parameters of several parts, one after the other. Only the last may be wide."""
        if len(parts) == 1:
            return parts[0]

        terms = []
        first_column = 0
        first_penalty = 0
        for part in parts:
            for term in part.terms:
                columns = _shifted(term.columns, first_column)
                penalties = _shifted(term.penalties, first_penalty)
                terms.append(replace(term, columns=columns, penalties=penalties))
            first_column += len(part)
            first_penalty += len(part.penalties)

        wide = parts[-1].wide
        return cls(
            names=[name for part in parts for name in part.names],
            design=_block_diagonal([part.design for part in parts], as_sparse=wide > 0),
            fixed=np.concatenate([part.fixed for part in parts]),
            to_reported=_block_diagonal([part.to_reported for part in parts], as_sparse=wide > 0),
            penalties=Penalties.stack([part.penalties for part in parts]),
            terms=terms,
            lower=np.concatenate([part.lower for part in parts]),
            upper=np.concatenate([part.upper for part in parts]),
            max_step=np.concatenate([part.max_step for part in parts]),
            standardized=np.concatenate([part.standardized for part in parts]),
            regression=np.concatenate([part.regression for part in parts]),
            needs_previous=np.concatenate([part.needs_previous for part in parts]),
            laml_shift=sum(part.laml_shift for part in parts),
            wide=wide,
        )
