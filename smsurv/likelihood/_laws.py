"""The distributions of a frailty Z, and their integrals over one group.

A group with D events and the cumulative hazard H adds to the log-likelihood

    K(D, H, psi) = log E[Z**D exp(-Z H)]

psi is the logarithm of the variance v. For the gamma distribution that is the variance of Z,
which has mean one. For the log-normal it is the variance of ``b = log Z``, which has mean zero.
"""

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import digamma, gammaln, polygamma, wrightomega

from smsurv._ext.frailty import lognormal_integrals
from smsurv._types import Floats
from smsurv.likelihood._events import Derivatives

# A variance below this is on the boundary: the model is the one without the frailty.
SMALLEST_VARIANCE = 1e-6
# Far nodes of a quadrature have no weight, and are held here so that their frailty stays finite.
HIGHEST_LOG_FRAILTY = 50

# Forty Hermite nodes err by 6e-12 at a variance of 1 and by 4e-7 at 4. Wider ones need more.
_HERMITE_NODES = 40
_WIDE_VARIANCE = 3
_HERMITE_NODES_IF_WIDE = 120

# Below this variance the terms of the gamma's constant cancel, and Stirling's series is better.
_STIRLING_VARIANCE = 0.02


class GroupIntegral(NamedTuple):
    """K, its derivatives in H and psi, and the posterior mode of log Z, for each group.

    ``-d_h`` is the posterior mean of Z, and `d_hh` is its posterior variance.
    """

    value: Floats
    d_h: Floats
    d_psi: Floats
    d_hh: Floats
    d_hpsi: Floats
    d_psipsi: Floats
    mode: Floats


class Law(Protocol):
    """A distribution of frailties. The arguments of each method broadcast against each other."""

    name: str

    def integral(self, events: Floats, cumhaz: Floats, variance: Floats | float) -> GroupIntegral:
        """K and its derivatives.

        Parameters
        ----------
        events : ndarray of shape (groups, ...)
            D, in whole numbers.
        cumhaz : ndarray of shape (groups, ...)
            H.
        variance : float or ndarray
            ``exp(psi)``.

        Returns
        -------
        GroupIntegral
            Arrays of the arguments' common shape.
        """

    def mode(self, events: Floats, cumhaz: Floats, variance: Floats | float) -> Floats:
        """The posterior mode of log Z alone."""

    def log_density(self, b: Floats, variance: Floats | float) -> Derivatives:
        """The log density of ``b = log Z``, and its first two derivatives in psi."""

    def kernel(self, b: Floats, variance: Floats | float) -> Derivatives:
        """The log density but for a constant, and its first two derivatives in b."""

    def log_mean(self, variance: Floats) -> Floats:
        """``log E[Z]``, which is also its own derivative in psi."""


@lru_cache(maxsize=16)
def gauss_hermite(nodes: int) -> tuple[Floats, Floats]:
    """The nodes and weights of the Gauss rule for a standard normal distribution."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return points, weights / weights.sum()


class LogNormal:
    """A frailty whose logarithm is normal, with mean zero and variance v."""

    name = "lognormal"

    def integral(self, events: Floats, cumhaz: Floats, variance: Floats | float) -> GroupIntegral:
        """K, by Gauss-Hermite quadrature around each group's posterior mode."""
        arrays = np.broadcast_arrays(events, cumhaz, variance)
        shape = arrays[0].shape
        events, cumhaz, variances = (np.array(array, dtype=float).ravel() for array in arrays)
        narrow = variances.max(initial=0) <= _WIDE_VARIANCE
        points, weights = gauss_hermite(_HERMITE_NODES if narrow else _HERMITE_NODES_IF_WIDE)
        integrals = lognormal_integrals(events, cumhaz, variances, points, weights)
        return GroupIntegral._make(integrals.reshape(len(GroupIntegral._fields), *shape))

    def mode(self, events: Floats, cumhaz: Floats, variance: Floats | float) -> Floats:
        """``v D - w``, where ``w + log(w) = log(v H) + v D``."""
        with np.errstate(divide="ignore"):
            return variance * events - wrightomega(np.log(variance * cumhaz) + variance * events)

    def log_density(self, b: Floats, variance: Floats | float) -> Derivatives:
        """``-b**2 / (2 v) - log(2 pi v) / 2``, and two derivatives in psi."""
        half_square = b**2 / (2 * variance)
        return Derivatives(
            value=-half_square - np.log(2 * np.pi * variance) / 2,
            slope=half_square - 0.5,
            curvature=-half_square,
        )

    def kernel(self, b: Floats, variance: Floats | float) -> Derivatives:
        """``-b**2 / (2 v)``, and two derivatives in b."""
        return Derivatives(
            value=-(b**2) / (2 * variance),
            slope=-b / variance,
            curvature=np.zeros_like(b) - 1 / variance,
        )

    def log_mean(self, variance: Floats) -> Floats:
        """``v / 2``."""
        return variance / 2


def _gamma_constant(variance: Floats | float) -> Derivatives:
    """``a log a - a - lgamma(a)`` at the shape ``a = 1 / v``, and two derivatives in psi."""
    v = np.asarray(variance)
    a = 1 / v
    exact_slope = -a * (np.log(a) - digamma(a))
    exact = Derivatives(
        value=a * np.log(a) - a - gammaln(a),
        slope=exact_slope,
        curvature=a - exact_slope - a**2 * polygamma(1, a),
    )
    stirling = Derivatives(
        value=-np.log(2 * np.pi * v) / 2 - v / 12 + v**3 / 360 - v**5 / 1260,
        slope=-0.5 - v / 12 + v**3 / 120 - v**5 / 252,
        curvature=-v / 12 + v**3 / 40 - 5 * v**5 / 252,
    )
    return Derivatives._make(np.where(v < _STIRLING_VARIANCE, stirling, exact))


def rising_terms(events: Floats, variance: Floats | float) -> Floats:
    """``sum(log(1 + j v) for j in range(D))``, and two derivatives in psi.

    It equals ``lgamma(D + 1 / v) - lgamma(1 / v) + D log v``, whose terms cancel for a small v.

    Parameters
    ----------
    events : ndarray of shape (groups, ...)
        D, in whole numbers.
    variance : float or ndarray
        v. An array broadcasts against `events`.

    Returns
    -------
    ndarray of shape (3, groups, ...)
    """
    counts = np.asarray(events).astype(np.intp)
    j = np.arange(counts.max(initial=0))
    multiples = np.multiply.outer(variance, j)
    terms = np.stack(
        [np.log1p(multiples), multiples / (1 + multiples), multiples / (1 + multiples) ** 2]
    )
    if np.ndim(variance) == 0:
        # With one variance, every group reads the same table of running sums.
        running_sums = np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0)))
        return running_sums[:, counts]
    included = j < counts[..., None]
    return (terms * included).sum(axis=-1)


class Gamma:
    """A gamma frailty, with mean one and variance v."""

    name = "gamma"

    def integral(self, events: Floats, cumhaz: Floats, variance: Floats | float) -> GroupIntegral:
        """``K = sum(log(1 + j v) for j in range(D)) - (D + 1 / v) log(1 + v H)``.

        The posterior is gamma too. Its shape and its rate are ``1 + v D`` and ``1 + v H`` times
        those of the prior.
        """
        rising, rising_slope, rising_curvature = rising_terms(events, variance)
        rate_ratio = 1 + variance * cumhaz
        log_rate_ratio = np.log1p(variance * cumhaz)
        d_h = -(1 + variance * events) / rate_ratio
        d_hpsi = variance * (cumhaz - events) / rate_ratio**2
        return GroupIntegral(
            value=rising - (events + 1 / variance) * log_rate_ratio,
            d_h=d_h,
            d_psi=rising_slope + log_rate_ratio / variance + cumhaz * d_h,
            d_hh=-variance * d_h / rate_ratio,
            d_hpsi=d_hpsi,
            d_psipsi=(
                rising_curvature - log_rate_ratio / variance + cumhaz / rate_ratio + cumhaz * d_hpsi
            ),
            mode=self.mode(events, cumhaz, variance),
        )

    def mode(self, events: Floats, cumhaz: Floats, variance: Floats | float) -> Floats:
        """``log((1 + v D) / (1 + v H))``."""
        return np.log1p(variance * events) - np.log1p(variance * cumhaz)

    def log_density(self, b: Floats, variance: Floats | float) -> Derivatives:
        """``constant(v) - (exp(b) - 1 - b) / v``, and two derivatives in psi."""
        constant = _gamma_constant(variance)
        fall_from_mode = (np.expm1(b) - b) / variance
        return Derivatives(
            value=constant.value - fall_from_mode,
            slope=constant.slope + fall_from_mode,
            curvature=constant.curvature - fall_from_mode,
        )

    def kernel(self, b: Floats, variance: Floats | float) -> Derivatives:
        """``-(exp(b) - 1 - b) / v``, and two derivatives in b."""
        above_mean = np.expm1(b)
        return Derivatives(
            value=(b - above_mean) / variance,
            slope=-above_mean / variance,
            curvature=-(above_mean + 1) / variance,
        )

    def log_mean(self, variance: Floats) -> Floats:
        """Zero, whatever the variance."""
        return np.zeros_like(variance)


LAWS: dict[str, Law] = {"lognormal": LogNormal(), "gamma": Gamma()}
