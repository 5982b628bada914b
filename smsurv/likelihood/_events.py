"""What an event adds to a log-likelihood, as a function of x.

x is the log hazard at the event or, for one known only to lie in an interval, the logarithm of
the cumulative hazard over it. A frailty adds its own logarithm to x.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from smsurv._types import Bools, Floats


def _aligned(values: Floats, x: Floats) -> Floats:
    return values if x.ndim == 1 else values[:, None]


@dataclass(frozen=True, eq=False)
class ExcessEvents:
    """``log(exp(x) + r)``. Its slope is the chance that the event is an excess one."""

    log_expected: Floats

    @classmethod
    def of(cls, expected: Floats) -> "ExcessEvents":
        with np.errstate(divide="ignore"):
            return cls(np.log(expected))

    def __call__(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The terms and their first two derivatives."""
        log_expected = _aligned(self.log_expected, x)
        gap = x - log_expected
        share = expit(gap)
        return (
            np.maximum(x, log_expected) + np.log1p(np.exp(-np.abs(gap))),
            share,
            share * (1 - share),
        )


@dataclass(frozen=True, eq=False)
class CensoredEvents:
    """``log(1 - exp(-exp(x)))``, or x itself for the events whose time is `exact`."""

    exact: Bools

    def __call__(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        cumhaz, exact = np.exp(np.clip(x, -100, 6.5)), _aligned(self.exact, x)
        # Subtracting two survivals would lose every digit on a short interval.
        value, slope = np.log(-np.expm1(-cumhaz)), cumhaz / np.expm1(cumhaz)
        plain = exact | ~(x > -100)
        return (
            np.where(plain, x, value),
            np.where(plain, 1, slope),
            np.where(plain, 0, slope * (1 - cumhaz - slope)),
        )


EventTerms = ExcessEvents | CensoredEvents
