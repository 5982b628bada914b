"""The integral over a log-normal frailty, interpolated where very many values are needed."""

import numpy as np
from scipy.interpolate import CubicSpline

from smsurv._types import Floats
from smsurv.likelihood._laws import GroupIntegral, LogNormal

# The knots in log H. At this spacing a cubic spline errs by about 1e-8 of the values.
_LOWEST = -12
_SPACING = 1 / 32
_INTERVALS = 576
_KNOTS = _LOWEST + _SPACING * np.arange(_INTERVALS + 1)
# A group is integrated at a dozen values of H or more, so a table pays from this many groups.
_FEWEST_GROUPS = 64


class TabulatedLogNormal(LogNormal):
    """A log-normal frailty, with a table of ``K(D, H)`` and its derivatives for each common D.

    A nested frailty is integrated for every inner group at every outer node. At one variance K
    depends on D and H alone, and a spline in log H costs a tenth of the quadrature.

    Parameters
    ----------
    events : ndarray of shape (groups,)
        The values of D that will be asked for, in whole numbers.
    variance : float
        The one variance that will be asked for.
    """

    def __init__(self, events: Floats, variance: float) -> None:
        frequencies = np.bincount(events.astype(np.intp))
        common = np.flatnonzero(frequencies >= _FEWEST_GROUPS)
        # For each D, the number of its table, or -1 if it has none.
        self.tables = np.full(len(frequencies), -1)
        self.tables[common] = np.arange(len(common))
        self.coefficients = None
        if not len(common):
            return
        exact = np.array(super().integral(common[:, None].astype(float), np.exp(_KNOTS), variance))
        # A trial step may overflow. Its integrals are then left to the quadrature.
        if np.isfinite(exact).all():
            cubics = CubicSpline(_KNOTS, exact, axis=2).c
            # By power, by field of `GroupIntegral`, and by table and interval together.
            self.coefficients = cubics.transpose(0, 2, 3, 1).reshape(4, len(exact), -1)

    def integral(self, events: Floats, cumhaz: Floats, variance: Floats | float) -> GroupIntegral:
        """K for arrays of shape (groups,): from the tables, or beyond them by quadrature."""
        if self.coefficients is None:
            return super().integral(events, cumhaz, variance)
        tables = self.tables[events.astype(np.intp)]
        with np.errstate(divide="ignore"):
            places = (np.log(cumhaz) - _LOWEST) / _SPACING
        covered = (tables >= 0) & (places >= 0) & (places < _INTERVALS)
        places = np.where(covered, places + tables * _INTERVALS, 0)
        intervals = places.astype(np.intp)
        offsets = (places - intervals) * _SPACING

        # Horner's rule, from the highest power.
        integrals = self.coefficients[0].take(intervals, axis=1)
        for coefficient in self.coefficients[1:]:
            integrals *= offsets
            integrals += coefficient.take(intervals, axis=1)
        beyond = np.flatnonzero(~covered)
        if len(beyond):
            integrals[:, beyond] = super().integral(events[beyond], cumhaz[beyond], variance)
        return GroupIntegral._make(integrals)
