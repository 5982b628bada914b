"""Quadrature rules for a log-linear hazard over a range of time.

With ``h(t) = exp(b(t) @ local)``, a cumulative hazard and its first two derivatives in the local
coefficients are the integrals of ``h``, ``h b`` and ``h b b'``. Time is cut into panels on which
b is smooth, and each panel gets Gauss-Legendre nodes.

Splines are cubics on each panel: ``b = C @ (1, u, u**2, u**3)``, where u runs from -1 to 1 across
the panel. Then ``b b'`` has degree six, so all those integrals are fixed combinations of seven
*moments* per panel, the integrals of ``h u**j``. `PolynomialRule` computes only these, however
many time functions there are, and stores nothing at the nodes.

`LexisRule`, in its own module, does the same for splines of shifted times, such as ``s(age + t)``.
Other functions, such as ``log(t)`` and ``s(dose * t)``, are left to `TabulatedRule`.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from smsurv._ext.quadrature import panel_integrals
from smsurv._types import Floats, Ints
from smsurv.hazard._cubics import CUBIC_TERMS, cubics_between
from smsurv.hazard._features import contiguous
from smsurv.hazard._panels import gauss_legendre
from smsurv.hazard._rows import FactoredDesign, ImplicitTable, Moments
from smsurv.hazard._scales import TimeScales
from smsurv.hazard._values import Values

# The powers of u in the product of two cubics.
_PRODUCT_TERMS = 7


class TimeFunctions(Protocol):
    """The functions ``b(t)`` of a predictor. The first is the constant 1."""

    @property
    def mixed(self) -> bool:
        """Whether some depend on the row too, as ``s(age + t)`` does."""

    @property
    def singular(self) -> bool:
        """Whether some are not smooth at time zero, as ``log(t)`` is not."""

    @property
    def scales(self) -> TimeScales | None:
        """Their factors on each time scale, if the rows enter only by shifting some scales."""

    def values(self, times: Floats, covariates: Any = None, index: Ints | None = None) -> Floats:
        """The functions at some times, for the rows `index` of `covariates`."""

    def at_nodes(self, times: Floats, covariates: Any, index: Ints | None) -> Floats:
        """Likewise at times of shape (panels, nodes), with the result as (panels, depth, nodes)."""

    def cuts(self, lower: float, upper: float) -> Floats:
        """The times, common to all rows, at which they are not smooth."""

    def row_cuts(self, covariates: Any, index: Ints, start: Floats, stop: Floats) -> Floats:
        """The other such times in each interval, of shape (intervals, c), with NaN for none."""

    def pieces(
        self, covariates: Any, index: Ints, start: Floats, stop: Floats, common_cuts: Floats
    ) -> tuple[Ints, Floats, Floats]:
        """The intervals split at some common cuts and at their rows' own, as by `pieces`."""


class Integral(Protocol):
    """The cumulative hazards over some intervals, as a function of the local coefficients."""

    def __call__(
        self,
        local: Floats,
        order: int = 2,
        tilt: Floats | None = None,
        linear_tilt: Floats | None = None,
    ) -> Values:
        """Evaluate them.

        Parameters
        ----------
        local : ndarray of shape (rows, depth)
        order : int
            The number of derivatives that are needed.
        tilt : ndarray of shape (rows, len(table)), optional
            Multiplies each row's hazard by a function of time, given by its coefficients on the
            functions that the rule's table refers to.
        linear_tilt : ndarray of shape (rows, depth), optional
            The same, by coefficients on the time functions. If both are given, they add up.

        Returns
        -------
        Values
            One per interval.
        """


class Rule(Protocol):
    """A way to integrate a predictor's hazard within some range of time."""

    @property
    def table(self) -> Floats | ImplicitTable:
        """The table of its `Moments`."""

    def over(
        self, rows: FactoredDesign, start: Floats, stop: Floats, index: Ints | None = None
    ) -> Integral:
        """Prepare the intervals (start, stop] of the rows `index`, by default one a row."""


def interval_rows(rows: FactoredDesign, index: Ints | None) -> Ints:
    """The row of each interval."""
    return np.arange(len(rows)) if index is None else contiguous(index, dtype=np.intp)


def cubic_table(functions: TimeFunctions, cuts: Floats) -> Floats | None:
    """The functions as cubics in u on each panel, found by interpolation.

    Parameters
    ----------
    functions : TimeFunctions
        Functions of time alone.
    cuts : ndarray of shape (panels + 1,)

    Returns
    -------
    ndarray of shape (panels, depth, 4) or None
        The coefficients of ``u**0`` to ``u**3``; None if some function is not such a cubic.
    """
    cubics = cubics_between(functions.values, cuts)
    if cubics is None:
        return None
    # The first function is exactly the constant.
    cubics[:, :, 0] = (1, 0, 0, 0)
    return contiguous(cubics.transpose(0, 2, 1))


@dataclass(frozen=True, eq=False)
class PolynomialRule:
    """Gauss-Legendre moments of a log hazard that is a cubic on each panel.

    Attributes
    ----------
    cuts : ndarray of shape (panels + 1,)
    cubics : ndarray of shape (panels, depth, 4)
        The time functions, from `cubic_table`.
    nodes : int
        The number of nodes per panel.
    """

    cuts: Floats
    cubics: Floats
    nodes: int

    @cached_property
    def table(self) -> Floats:
        """From the moments 0 to 6 to the integrals of ``h b b'``.

        Returns
        -------
        ndarray of shape (7 * panels, depth, depth)
            Entry ``[7 * p + j, a, b]`` is the coefficient of ``u**j`` on panel p in the product
            of functions a and b: the sum over i of ``cubics[p, a, i] * cubics[p, b, j - i]``.
        """
        panels, depth, _ = self.cubics.shape
        table = np.zeros((panels, _PRODUCT_TERMS, depth, depth))
        for power in range(CUBIC_TERMS):
            products = np.einsum("pa,pbj->pjab", self.cubics[:, :, power], self.cubics)
            table[:, power : power + CUBIC_TERMS] += products
        return table.reshape(-1, depth, depth)

    def over(
        self, rows: FactoredDesign, start: Floats, stop: Floats, index: Ints | None = None
    ) -> Integral:
        start = contiguous(start, dtype=float)
        stop = contiguous(stop, dtype=float)
        return partial(self._integrate, rows, index, interval_rows(rows, index), start, stop)

    def _integrate(
        self,
        rows: FactoredDesign,
        index: Ints | None,
        owners: Ints,
        start: Floats,
        stop: Floats,
        local: Floats,
        order: int = 2,
        tilt: Floats | None = None,
        linear_tilt: Floats | None = None,
    ) -> Values:
        points, weights = gauss_legendre(self.nodes, padded=True)
        gradient, sums = panel_integrals(
            local,
            owners,
            start,
            stop,
            self.cuts,
            self.cubics,
            points,
            weights,
            tilt,
            with_moments=order == 2,
            linear_tilt=linear_tilt,
        )
        # The first function is 1, so the first row of b b' is b.
        moments = None if sums is None else Moments(sums, self.table, gradient)
        return Values(rows, index, gradient[:, 0].copy(), gradient, moments)
