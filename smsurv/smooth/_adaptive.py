"""The adaptive spline of time, which can follow an early peak and still be smooth later."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from smsurv._messages import count
from smsurv._saved import saved
from smsurv._types import Floats
from smsurv.smooth._basis import BasisRequest, SortedValues
from smsurv.smooth._penalties import DiagonalPenalties
from smsurv.smooth._splines import MIN_NATURAL_SIZE, NaturalSpline, values_at
from smsurv.smooth._tensor import complement

# The default k. It is twice the plain one, because about half the knots go to the first events.
_SMOOTH_SIZE = 20
_TENSOR_MARGIN_SIZE = 10
# Knots lie at least this many distinct event times apart, or tied times would be fitted as spikes.
_LEAST_SPACING = 2


def early_knots(event_times: SortedValues, size: int) -> Floats:
    """Knots that are densest among the first events.

    Knot j of k interpolates the m times at the position ``2j + (m + 1 - 2k) (j / (k - 1))**2``.

    Parameters
    ----------
    event_times : sorted values
        The m distinct times of the events.
    size : int
        k, which is at most ``(m + 1) // 2``.

    Returns
    -------
    ndarray of shape (k,)
        The first and the last are those of `event_times`.
    """
    places = np.arange(size)
    spare_times = len(event_times) - 1 - _LEAST_SPACING * (size - 1)
    positions = _LEAST_SPACING * places + spare_times * (places / (size - 1)) ** 2
    return values_at(event_times, positions)


@saved("adaptive_spline", "knots")
@dataclass(frozen=True, eq=False)
class AdaptiveSpline(NaturalSpline):
    """A natural cubic spline of time with two penalties, of which the second grows with time."""

    penalty_names: ClassVar[tuple[str, ...]] = ("even", "late")

    @classmethod
    def learn(cls, request: BasisRequest) -> "AdaptiveSpline":
        """Take the listed knots, or else as many of `early_knots` as the events allow."""
        knots = request.listed_knots(at_least=MIN_NATURAL_SIZE)
        if knots is not None:
            request.warn_of_linear_tail(knots[-1])
            return cls(knots)

        default_size = _TENSOR_MARGIN_SIZE if request.in_tensor else _SMOOTH_SIZE
        size = request.size(at_least=MIN_NATURAL_SIZE, default=default_size)
        event_times = request.event_times()
        largest_size = (len(event_times) - 1) // _LEAST_SPACING + 1
        if largest_size < MIN_NATURAL_SIZE:
            needed = _LEAST_SPACING * (MIN_NATURAL_SIZE - 1) + 1
            raise ValueError(
                f"In {request.label}, the events have only "
                f"{count(len(event_times), 'distinct time')}, and an adaptive smooth needs "
                f"{needed}. Write adaptive=False in this term, or enter t as a linear term."
            )
        return cls(early_knots(event_times, min(size, largest_size)))

    @property
    def _widths(self) -> Floats:
        """The stretch of time that each inner knot stands for, ``(x[j + 1] - x[j - 1]) / 2``."""
        return (self.knots[2:] - self.knots[:-2]) / 2

    def _bends(self) -> Floats:
        """For each inner knot, a spline whose curvature is one there and zero at the other knots.

        The curvature is a hat of area w_j and centroid c_j. Integrated twice from the right, it
        gives 0 after knot j, ``(x[j + 1] - x[j])**2 / 6`` at it, and ``w_j (c_j - x)`` before it.
        This closed form keeps its digits where the first knots are very close together.

        Returns
        -------
        ndarray of shape (size, size - 2)
            The values of each spline at the knots.
        """
        knots = self.knots - self.knots[0]
        centroids = (knots[:-2] + knots[1:-1] + knots[2:]) / 3
        bends = np.triu(self._widths * (centroids - knots[:, None]))
        inner = np.arange(1, self.size - 1)
        bends[inner, inner - 1] = np.diff(knots)[1:] ** 2 / 6
        return bends

    def penalties(self, allowed: Floats) -> DiagonalPenalties:
        """``sum(w_j f''(x_j)**2)`` and ``sum(w_j (x_j - x_0)**3 f''(x_j)**2)``, over inner knots.

        The second resembles smoothing in log time. Both are diagonal in the straight lines and
        the `_bends`, each made orthogonal to the lines and of unit length.

        Parameters
        ----------
        allowed : ndarray of shape (size, m)
            Orthonormal basis of the coefficients that the margin may take.

        Returns
        -------
        DiagonalPenalties
            The positive entries of each diagonal have a geometric mean of one.
        """
        elapsed = self.knots - self.knots[0]
        lines = np.linalg.qr(np.column_stack([np.ones(self.size), elapsed])).Q
        bends = self._bends()
        bends -= lines @ (lines.T @ bends)
        if allowed.shape[1] < self.size:
            # Adding a line to a bend centres it, and leaves its curvature as it is.
            constraints = complement(allowed).T
            bends -= lines @ np.linalg.pinv(constraints @ lines) @ constraints @ bends
            lines = lines @ complement((constraints @ lines).T)

        lengths = np.linalg.norm(bends, axis=0)
        even = self._widths / lengths**2
        diagonals = np.stack([even, even * elapsed[1:-1] ** 3])
        diagonals /= np.exp(np.log(diagonals).mean(axis=1, keepdims=True))
        directions = np.hstack([bends / lengths, lines])
        return DiagonalPenalties(directions, np.pad(diagonals, ((0, 0), (0, lines.shape[1]))))
