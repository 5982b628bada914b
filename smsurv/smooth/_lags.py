"""The two margins of a lagged effect: a spline of the lag, and one of the dose."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smsurv._messages import count
from smsurv._saved import saved
from smsurv._types import Floats
from smsurv.smooth._splines import NaturalSpline


@saved("lag_spline", "knots")
@dataclass(frozen=True, eq=False)
class LagSpline(NaturalSpline):
    """A natural spline b that is zero outside its knots, which span the window of lags."""

    def basis(self, x: Floats) -> Floats:
        inside = (x >= self.knots[0]) & (x <= self.knots[-1])
        return np.where(inside[:, None], super().basis(x), 0.0)

    @cached_property
    def table(self) -> Floats:
        """b as a polynomial after each knot.

        Returns
        -------
        ndarray of shape (size, 4, size)
            Entry ``[j, p, a]`` is the coefficient of ``(lag - knots[j])**p`` in function a.
        """
        table = self._pieces.table[1:].copy()
        table[-1] = 0
        return table

    @cached_property
    def integral_table(self) -> Floats:
        """As `table`, of shape (size, 5, size), for B, the integral of b from the first knot."""
        powers = np.arange(1, self.table.shape[1] + 1)
        table = np.pad(self.table / powers[:, None], ((0, 0), (1, 0), (0, 0)))
        gaps = np.diff(self.knots)[:, None]
        over_each_gap = np.einsum("jp,jpa->ja", gaps**powers, table[:-1, 1:])
        table[1:, 0] = np.cumsum(over_each_gap, axis=0)
        return table


@saved("dose_spline", "knots")
@dataclass(frozen=True, eq=False)
class DoseSpline(NaturalSpline):
    """A natural spline whose first knot is 0, without the one function that is not zero there."""

    @cached_property
    def _whole(self) -> NaturalSpline:
        return NaturalSpline(self.knots)

    @property
    def size(self) -> int:
        return len(self.knots) - 1

    def basis(self, x: Floats) -> Floats:
        negative = np.count_nonzero(x < 0)
        if negative:
            raise ValueError(
                f"The dose is negative in {count(negative)}, but a surface starts at zero."
            )
        return np.ascontiguousarray(self._whole.basis(x)[:, 1:])

    def penalty_root(self) -> Floats:
        """That of the whole spline less its first column, of shape (size - 1, size)."""
        return self._whole.penalty_root()[:, 1:]
