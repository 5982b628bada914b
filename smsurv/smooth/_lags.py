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
        """b as a polynomial after each knot, with room for the fourth power of its integral.

        Returns
        -------
        ndarray of shape (size, size, 5)
            Entry ``[j, a, p]`` is the coefficient of ``(lag - knots[j])**p`` in function a.
        """
        between_knots = self._pieces.table[1:-1].transpose(0, 2, 1)
        return np.ascontiguousarray(np.pad(between_knots, ((0, 1), (0, 0), (0, 1))))

    @cached_property
    def integral_table(self) -> Floats:
        """As `table`, for B, the integral of b from the first knot."""
        powers = np.arange(1, self.table.shape[2])
        table = np.zeros(self.table.shape)
        table[:, :, 1:] = self.table[:, :, :-1] / powers
        gaps = np.diff(self.knots)[:, None]
        over_each_gap = np.einsum("jp,jap->ja", gaps**powers, table[:-1, :, 1:])
        table[1:, :, 0] = np.cumsum(over_each_gap, axis=0)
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
