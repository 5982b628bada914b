"""Confidence limits: by the delta method on a link scale, or from simulated coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from smsurv._types import Floats


class Limits(NamedTuple):
    """Confidence limits, each of shape (values,)."""

    lower: Floats
    upper: Floats


def percentile_limits(draws: Floats, alpha: float) -> Limits:
    """The central ``1 - alpha`` of the values in each column of `draws`, (draws, values)."""
    # Infinite draws cannot be interpolated.
    method: Any = "linear" if np.isfinite(draws).all() else "inverted_cdf"
    lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method=method)
    return Limits(lower, upper)


@dataclass(frozen=True)
class Link:
    """An increasing scale g for intervals, its derivative, its inverse, and the values' range."""

    forward: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    lowest: float = 0
    highest: float = np.inf

    def around(self, value: Floats, margin: Floats) -> Limits:
        """The limits `margin` away on this scale; the value itself where it has no spread."""
        centre = self.forward(value)
        fixed = (margin == 0) | np.isinf(centre)
        return Limits(
            np.where(fixed, value, self.inverse(centre - margin)),
            np.where(fixed, value, self.inverse(centre + margin)),
        )

    def delta(self, value: Floats, error: Floats) -> Limits:
        """The limits ``g^-1(g(value) -+ error g'(value))``.

        Parameters
        ----------
        value : ndarray of shape (values,)
        error : ndarray of shape (values,)
            The margin on the values' own scale: a normal quantile times the standard error.

        Returns
        -------
        Limits
        """
        return self.around(value, np.where(error == 0, 0, error * self.slope(value)))

    def band(self, value: Floats, draws: Floats, alpha: float) -> Limits:
        """Limits that hold for all the values at once: ``g^-1(g(value) -+ c s)``.

        Here s is the standard deviation of ``g(draw)``, and c is the ``1 - alpha`` quantile, over
        the draws, of the largest ``|g(draw) - g(value)| / s``.

        Parameters
        ----------
        value : ndarray of shape (values,)
        draws : ndarray of shape (draws, values)
        alpha : float

        Returns
        -------
        Limits
        """
        distance = self.forward(draws) - self.forward(value)
        # A draw at the edge of the range is infinitely far, and counts as the farthest other.
        finite = np.isfinite(distance)
        farthest = np.where(finite, np.abs(distance), 0).max(axis=0)
        distance = np.where(finite, distance, np.nan_to_num(np.sign(distance)) * farthest)
        spread = distance.std(axis=0, ddof=1)
        standardized = np.abs(distance) / np.where(spread > 0, spread, np.inf)
        critical_value = np.quantile(standardized.max(axis=1), 1 - alpha)
        return self.around(value, critical_value * spread)


_LOG = Link(np.log, np.reciprocal, np.exp)
LINKS = {
    "identity": Link(np.positive, np.ones_like, np.positive, lowest=-np.inf),
    "log": _LOG,
    "cumhaz": _LOG,
    "logit": Link(logit, lambda share: 1 / (share * (1 - share)), expit, highest=1),
    "loglog": Link(
        lambda share: -np.log(-np.log(share)),
        lambda share: -1 / (share * np.log(share)),
        lambda linked: np.exp(-np.exp(-linked)),
        highest=1,
    ),
}


@dataclass(frozen=True, eq=False)
class HeldAtZero:
    """M-spline coefficients estimated at zero, which have no standard error.

    Attributes
    ----------
    slopes : ndarray of shape (values, held)
        The values' derivatives in them.
    score, curvature : ndarray of shape (held,)
        The first derivative of the penalized log-likelihood in each, and minus the second.
    """

    slopes: Floats
    score: Floats
    curvature: Floats

    def widen(self, limits: Limits, link: Link, z: float) -> Limits:
        """Let each coefficient rise within the likelihood-ratio bound, and widen the limits.

        The rise d solves ``|score| d + curvature d**2 / 2 = z**2 / 2``. Each limit moves outwards
        by the largest effect that one such rise has on the value.

        Parameters
        ----------
        limits : Limits
        link : Link
            Its range bounds the result.
        z : float
            The normal quantile of the level.

        Returns
        -------
        Limits
        """
        score = np.abs(self.score)
        rises = z**2 / (score + np.sqrt(score**2 + z**2 * np.maximum(self.curvature, 0)))
        effects = np.where(self.slopes == 0, 0, self.slopes * rises)
        lower = limits.lower + effects.min(axis=1, initial=0)
        upper = limits.upper + effects.max(axis=1, initial=0)
        return Limits(np.maximum(lower, link.lowest), np.minimum(upper, link.highest))
