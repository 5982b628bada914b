"""Confidence limits: by the delta method on a link scale, or from simulated coefficients."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from smsurv._types import Floats

Limits = tuple[Floats, Floats]


@dataclass(frozen=True)
class Link:
    """An increasing scale for intervals, its derivative, its inverse, and the values' range."""

    forward: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    lowest: float = 0
    highest: float = np.inf

    def around(self, value: Floats, margin: Floats) -> Limits:
        """The limits `margin` away on this scale; the value itself where it has no spread."""
        centre = self.forward(value)
        fixed = (margin == 0) | np.isinf(centre)
        return (
            np.where(fixed, value, self.inverse(centre - margin)),
            np.where(fixed, value, self.inverse(centre + margin)),
        )

    def delta(self, value: Floats, error: Floats) -> Limits:
        """The limits for a margin of `error` on the values' own scale."""
        return self.around(value, np.where(error == 0, 0, error * self.slope(value)))

    def band(self, value: Floats, draws: Floats, alpha: float) -> Limits:
        """Limits that hold for all the values at once."""
        distance = self.forward(draws) - self.forward(value)
        # A draw at the edge of the range is infinitely far, and counts as the farthest other.
        finite = np.isfinite(distance)
        farthest = np.where(finite, np.abs(distance), 0).max(axis=0)
        distance = np.where(finite, distance, np.nan_to_num(np.sign(distance)) * farthest)
        spread = distance.std(axis=0, ddof=1)
        ratios = np.abs(distance) / np.where(spread > 0, spread, np.inf)
        return self.around(value, np.quantile(ratios.max(axis=1), 1 - alpha) * spread)


_LOG = Link(np.log, np.reciprocal, np.exp)
LINKS = {
    "identity": Link(np.positive, np.ones_like, np.positive, -np.inf),
    "log": _LOG,
    "cumhaz": _LOG,
    "logit": Link(logit, lambda p: 1 / (p * (1 - p)), expit, highest=1),
    "loglog": Link(
        lambda p: -np.log(-np.log(p)),
        lambda p: -1 / (p * np.log(p)),
        lambda x: np.exp(-np.exp(-x)),
        highest=1,
    ),
}


@dataclass(frozen=True, eq=False)
class HeldAtZero:
    """M-spline coefficients estimated at zero, which have no standard error.

    `slopes` are the values' derivatives in them; `score` and `curvature` are those of the
    penalized log-likelihood.
    """

    slopes: Floats
    score: Floats
    curvature: Floats

    def widen(self, limits: Limits, link: Link, z: float) -> Limits:
        """Let each rise until it costs ``z**2 / 2``, and add the largest effect to each limit."""
        score = np.abs(self.score)
        steps = z**2 / (score + np.sqrt(score**2 + z**2 * np.maximum(self.curvature, 0)))
        effects = np.where(self.slopes == 0, 0, self.slopes * steps)
        lower = limits[0] + effects.min(axis=1, initial=0)
        upper = limits[1] + effects.max(axis=1, initial=0)
        return np.maximum(lower, link.lowest), np.minimum(upper, link.highest)
