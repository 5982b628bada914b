"""What an event adds to a log-likelihood, as a function f(x).

x is the log hazard at the event or, for one known only to lie in an interval, the logarithm of
the cumulative hazard over it. A frailty adds its own logarithm to x.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from smsurv._types import Bools, Floats

# Below this log cumulative hazard, ``log(1 - exp(-exp(x)))`` equals x to every digit.
_LOWEST_LOG_CUMHAZ = -100
# Above this one the event is certain, and ``exp(exp(x))`` would soon overflow.
_HIGHEST_LOG_CUMHAZ = 6.5


class Derivatives(NamedTuple):
    """A function's values, with its first and second derivatives in one variable."""

    value: Floats
    slope: Floats
    curvature: Floats


def _aligned(values: Floats, x: Floats) -> Floats:
    """One value per event, shaped to broadcast against x."""
    return values if x.ndim == 1 else values[:, None]


@dataclass(frozen=True, eq=False)
class ExcessEvents:
    """Events that are due either to the modelled excess hazard or to a known expected rate.

    Attributes
    ----------
    log_expected : ndarray of shape (events,)
        The logarithm of the expected rate r at each event.
    """

    log_expected: Floats

    @classmethod
    def of(cls, expected: Floats) -> "ExcessEvents":
        """The terms for some expected rates, which may be zero."""
        with np.errstate(divide="ignore"):
            return cls(np.log(expected))

    def __call__(self, x: Floats) -> Derivatives:
        """``f(x) = log(exp(x) + r)``. Its slope is the chance that the event is an excess one.

        Parameters
        ----------
        x : ndarray of shape (events,) or (events, nodes)

        Returns
        -------
        Derivatives
            Arrays of the shape of x.
        """
        log_expected = _aligned(self.log_expected, x)
        log_odds = x - log_expected
        value = np.maximum(x, log_expected) + np.log1p(np.exp(-np.abs(log_odds)))
        excess_share = expit(log_odds)
        return Derivatives(value, excess_share, excess_share * (1 - excess_share))


@dataclass(frozen=True, eq=False)
class CensoredEvents:
    """Events of which some are known only to lie in an interval.

    Attributes
    ----------
    exact : ndarray of bool, of shape (events,)
        The events whose time is known.
    """

    exact: Bools

    def __call__(self, x: Floats) -> Derivatives:
        """``f(x) = log(1 - exp(-exp(x)))``, or x itself for an exact event.

        Parameters
        ----------
        x : ndarray of shape (events,) or (events, nodes)

        Returns
        -------
        Derivatives
            Arrays of the shape of x.
        """
        cumhaz = np.exp(np.clip(x, _LOWEST_LOG_CUMHAZ, _HIGHEST_LOG_CUMHAZ))
        # Subtracting two survivals would lose every digit on a short interval.
        value = np.log(-np.expm1(-cumhaz))
        slope = cumhaz / np.expm1(cumhaz)
        curvature = slope * (1 - cumhaz - slope)
        linear = _aligned(self.exact, x) | ~(x > _LOWEST_LOG_CUMHAZ)
        return Derivatives(
            value=np.where(linear, x, value),
            slope=np.where(linear, 1, slope),
            curvature=np.where(linear, 0, curvature),
        )


@dataclass(frozen=True, eq=False)
class CensoredExcessEvents:
    """Deaths of either cause, of which some are known only to lie in an interval.

    Attributes
    ----------
    excess : ExcessEvents
        Its r is the expected rate at an exact death, and its integral over any other's interval.
    censored : CensoredEvents
    """

    excess: ExcessEvents
    censored: CensoredEvents

    def __call__(self, x: Floats) -> Derivatives:
        """``f(x) = log(1 - exp(-exp(x) - r))``, or ``log(exp(x) + r)`` for an exact death.

        That is the term of a censored event, taken at the term of an excess one.

        Parameters
        ----------
        x : ndarray of shape (events,) or (events, nodes)

        Returns
        -------
        Derivatives
            Arrays of the shape of x.
        """
        inner = self.excess(x)
        outer = self.censored(inner.value)
        curvature = outer.curvature * inner.slope**2 + outer.slope * inner.curvature
        return Derivatives(outer.value, outer.slope * inner.slope, curvature)


EventTerms = ExcessEvents | CensoredEvents | CensoredExcessEvents
