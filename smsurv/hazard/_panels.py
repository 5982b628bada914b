"""Cutting time into panels, and Gauss-Legendre nodes on them."""

from functools import lru_cache

import numpy as np

from smsurv._types import Floats, Ints

# Below this depth in log time, the mass of a Weibull hazard of shape 0.1 is under 1e-10.
_DEEPEST = 230


@lru_cache(maxsize=64)
def gauss_legendre(nodes: int, padded: bool = False) -> tuple[Floats, Floats]:
    """Nodes and weights on [-1, 1]; `padded` to a multiple of four with weightless nodes."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    padding = (0, -nodes % 4 if padded else 0)
    return np.pad(points, padding, mode="edge"), np.pad(weights, padding)


def panel_nodes(
    lower: Floats, upper: Floats, nodes: int, graded: bool = False, padded: bool = False
) -> tuple[Floats, Floats]:
    """Times and weights on each panel, with a last axis of nodes.

    If `graded`, the rule is applied in log time, where a power of t is an exponential.
    """
    points, weights = gauss_legendre(nodes, padded)
    lower, upper = lower[..., None], upper[..., None]
    half = (upper - lower) / 2
    times, widths = lower + half * (1 + points), half * weights
    if not graded:
        return times, widths
    positive = lower > 0
    half_log = np.log1p(2 * half / np.where(positive, lower, np.inf)) / 2
    spread = lower * np.exp(half_log * (1 + points))
    return np.where(positive, spread, times), np.where(
        positive, spread * half_log * weights, widths
    )


def graded_cuts(upper: float, finest: float) -> Floats:
    """Cuts towards a singularity at zero: evenly in log time down to `finest`, then ever wider."""
    depths = list(np.arange(1.0, min(np.log(upper / finest), 40) + 2))
    deepest, width = depths[-1] + _DEEPEST, 1.5
    while depths[-1] < deepest:
        depths.append(depths[-1] + width)
        width *= 1.5
    return upper * np.exp(-np.minimum(depths, deepest))


def pieces(start: Floats, stop: Floats, cuts: Floats) -> tuple[Ints, Floats, Floats]:
    """Split intervals at cuts, of shape (intervals, c) with NaN for none.

    Returns the interval, the lower end and the upper end of each piece, in order.
    """
    start, stop = start[:, None], stop[:, None]
    edges = np.sort(np.hstack([start, np.fmin(np.fmax(cuts, start), stop), stop]), axis=1)
    owner, place = np.nonzero(edges[:, 1:] > edges[:, :-1])
    return owner, edges[owner, place], edges[owner, place + 1]
