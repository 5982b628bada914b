"""The laws of a frailty Z, and ``K(D, H, psi) = log E[Z**D exp(-Z H)]`` with its derivatives.

psi is the logarithm of the variance: of Z, which has mean one, for the gamma law, and of log Z,
which has mean zero, for the log-normal.
"""

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from smsurv._ext.frailty import lognormal_integrals
from smsurv._types import Floats

# A variance below this is on the boundary: the model is the one without the frailty.
SMALLEST_VARIANCE = 1e-6


class GroupIntegral(NamedTuple):
    """K, its derivatives in H and psi, and the posterior mode of log Z."""

    value: Floats
    d_h: Floats
    d_psi: Floats
    d_hh: Floats
    d_hpsi: Floats
    d_psipsi: Floats
    mode: Floats


class Law(Protocol):
    name: str

    def integral(self, events: Floats, cumhaz: Floats, variance: Floats | float) -> GroupIntegral:
        """K for whole numbers of `events`."""

    def log_density(self, b: Floats, variance: Floats | float) -> tuple[Floats, Floats, Floats]:
        """The log density of ``b = log Z``, and its first two derivatives in psi."""

    def kernel(self, b: Floats, variance: Floats | float) -> tuple[Floats, Floats, Floats]:
        """The log density but for a constant, and its first two derivatives in b."""

    def log_mean(self, variance: Floats) -> Floats:
        """``log E[Z]``, which is also its own derivative in psi."""


@lru_cache(maxsize=16)
def gauss_hermite(nodes: int) -> tuple[Floats, Floats]:
    """Nodes and weights of a standard normal law."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return points, weights / weights.sum()


class LogNormal:
    name = "lognormal"

    def integral(self, events: Floats, cumhaz: Floats, variance: Floats | float) -> GroupIntegral:
        arrays = np.broadcast_arrays(events, cumhaz, variance)
        d, h, v = (np.array(array, dtype=float).ravel() for array in arrays)
        # Forty nodes err by 6e-12 at a variance of 1 and by 4e-7 at 4; wider laws need more.
        nodes = 40 if v.max(initial=0) <= 3 else 120
        out = lognormal_integrals(d, h, v, *gauss_hermite(nodes))
        return GroupIntegral(*out.reshape(7, *arrays[0].shape))

    def log_density(self, b: Floats, variance: Floats | float) -> tuple[Floats, Floats, Floats]:
        square = b**2 / (2 * variance)
        return -square - np.log(2 * np.pi * variance) / 2, square - 0.5, -square

    def kernel(self, b: Floats, variance: Floats | float) -> tuple[Floats, Floats, Floats]:
        return -(b**2) / (2 * variance), -b / variance, np.zeros_like(b) - 1 / variance

    def log_mean(self, variance: Floats) -> Floats:
        return variance / 2


def _gamma_constant(variance: Floats | float) -> tuple[Floats, Floats, Floats]:
    """``a log a - a - lgamma(a)`` at ``a = 1 / variance``, and two derivatives in psi."""
    v = np.asarray(variance)
    a = 1 / v
    first = -a * (np.log(a) - digamma(a))
    exact = a * np.log(a) - a - gammaln(a), first, a - first - a**2 * polygamma(1, a)
    # Those terms cancel as the variance nears zero, where Stirling's series takes over.
    series = (
        -np.log(2 * np.pi * v) / 2 - v / 12 + v**3 / 360 - v**5 / 1260,
        -0.5 - v / 12 + v**3 / 120 - v**5 / 252,
        -v / 12 + v**3 / 40 - 5 * v**5 / 252,
    )
    value, slope, curvature = np.where(v < 0.02, series, exact)
    return value, slope, curvature


def rising_terms(events: Floats, variance: Floats | float) -> Floats:
    """``sum(log1p(j * variance) for j in range(events))``, and two derivatives in psi."""
    counts = np.asarray(events).astype(np.intp)
    steps = np.multiply.outer(variance, np.arange(counts.max(initial=0)))
    terms = np.stack([np.log1p(steps), steps / (1 + steps), steps / (1 + steps) ** 2])
    if np.ndim(variance) == 0:
        return np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0)))[:, counts]
    return (terms * (np.arange(steps.shape[-1]) < counts[..., None])).sum(axis=-1)


class Gamma:
    name = "gamma"

    def integral(self, events: Floats, cumhaz: Floats, variance: Floats | float) -> GroupIntegral:
        d, h, v = events, cumhaz, variance
        rising, grown, log_grown = rising_terms(d, v), 1 + v * h, np.log1p(v * h)
        d_h, d_hpsi = -(1 + v * d) / grown, v * (h - d) / grown**2
        return GroupIntegral(
            rising[0] - (d + 1 / v) * log_grown,
            d_h,
            rising[1] + log_grown / v + h * d_h,
            -v * d_h / grown,
            d_hpsi,
            rising[2] - log_grown / v + h / grown + h * d_hpsi,
            np.log1p(v * d) - log_grown,
        )

    def log_density(self, b: Floats, variance: Floats | float) -> tuple[Floats, Floats, Floats]:
        value, slope, curvature = _gamma_constant(variance)
        drop = (np.expm1(b) - b) / variance
        return value - drop, slope + drop, curvature - drop

    def kernel(self, b: Floats, variance: Floats | float) -> tuple[Floats, Floats, Floats]:
        rise = np.expm1(b)
        return (b - rise) / variance, -rise / variance, -(rise + 1) / variance

    def log_mean(self, variance: Floats) -> Floats:
        return np.zeros_like(variance)


LAWS: dict[str, Law] = {"lognormal": LogNormal(), "gamma": Gamma()}
