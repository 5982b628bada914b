"""Cutting time into panels, and Gauss-Legendre nodes on them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from smsurv._types import Floats, Ints

# Below this depth in log time, the mass of a Weibull hazard of shape 0.1 is under 1e-10.
_DEEPEST = 230
# Panels keep a width of one in log time to this depth at most, which is the end of the digits.
_DEEPEST_EVEN = 40
# Deeper panels hold ever less of the integral, so each is this much wider than the last.
_WIDENING = 1.5
# The kernels take this many nodes at a time.
VECTOR_LENGTH = 4


@lru_cache(maxsize=64)
def gauss_legendre(nodes: int, padded: bool = False) -> tuple[Floats, Floats]:
    """Nodes and weights on [-1, 1]; `padded` to a multiple of four with weightless nodes."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    padding = (0, -nodes % VECTOR_LENGTH if padded else 0)
    return np.pad(points, padding, mode="edge"), np.pad(weights, padding)


def panel_nodes(
    lower: Floats, upper: Floats, nodes: int, graded: bool = False, padded: bool = False
) -> tuple[Floats, Floats]:
    """Gauss-Legendre times and weights on each panel.

    A node x of weight w on [-1, 1] becomes ``t = lower + h * (1 + x)`` of weight ``h * w``, where
    h is half the panel's width. In log time it becomes ``t = lower * exp(g * (1 + x))`` of weight
    ``t * g * w``, where ``g = log(upper / lower) / 2``.

    Parameters
    ----------
    lower, upper : ndarray of any one shape
        The ends of the panels.
    nodes : int
        The number of nodes per panel.
    graded : bool
        Whether to work in log time, where a power of t is an exponential. A panel that starts at
        zero is not graded.
    padded : bool
        Whether to add weightless nodes, up to a multiple of four.

    Returns
    -------
    times, weights : ndarray of shape (*lower.shape, nodes)
    """
    points, unit_weights = gauss_legendre(nodes, padded)
    lower = lower[..., None]
    upper = upper[..., None]
    half_width = (upper - lower) / 2
    times = lower + half_width * (1 + points)
    weights = half_width * unit_weights
    if not graded:
        return times, weights
    positive = lower > 0
    half_log_width = np.log1p(2 * half_width / np.where(positive, lower, np.inf)) / 2
    graded_times = lower * np.exp(half_log_width * (1 + points))
    graded_weights = graded_times * half_log_width * unit_weights
    return np.where(positive, graded_times, times), np.where(positive, graded_weights, weights)


def graded_cuts(upper: float, finest: float) -> Floats:
    """Cuts at ``upper * exp(-depth)``, towards a singularity at zero.

    Parameters
    ----------
    upper : float
        The end of the range.
    finest : float
        The depths are 1, 2, ... until the cuts pass this time. After that the steps widen.

    Returns
    -------
    ndarray of shape (cuts,)
        Decreasing times.
    """
    even_depth = min(np.log(upper / finest), _DEEPEST_EVEN)
    depths = list(np.arange(1.0, even_depth + 2))
    deepest = depths[-1] + _DEEPEST
    step = _WIDENING
    while depths[-1] < deepest:
        depths.append(depths[-1] + step)
        step *= _WIDENING
    return upper * np.exp(-np.minimum(depths, deepest))


def pieces(start: Floats, stop: Floats, cuts: Floats) -> tuple[Ints, Floats, Floats]:
    """Split intervals at cuts.

    Parameters
    ----------
    start, stop : ndarray of shape (intervals,)
    cuts : ndarray of shape (intervals, c)
        In any order. NaN, and cuts outside their interval, are ignored.

    Returns
    -------
    interval, lower, upper : ndarray of shape (pieces,)
        The interval that each piece belongs to, and the piece's ends, in order.
    """
    start = start[:, None]
    stop = stop[:, None]
    # Unlike clip, fmax replaces NaN.
    clipped = np.fmin(np.fmax(cuts, start), stop)
    edges = np.sort(np.hstack([start, clipped, stop]), axis=1)
    interval, place = np.nonzero(edges[:, 1:] > edges[:, :-1])
    return interval, edges[interval, place], edges[interval, place + 1]


def places_within(counts: Ints) -> tuple[Ints, Ints]:
    """For groups of these sizes, one after another: each member's group, and its place in it."""
    group = np.repeat(np.arange(len(counts)), counts)
    firsts = np.cumsum(counts) - counts
    return group, np.arange(len(group)) - firsts[group]


class Cuts(NamedTuple):
    """Times strictly within some intervals, sorted by `interval` and then by `time`.

    Unlike a padded array, this takes little memory if a few intervals have very many cuts.
    """

    interval: Ints
    time: Floats

    def padded(self, intervals: int) -> Floats:
        """The cuts as an array of shape (intervals, c), with NaN for none."""
        counts = np.bincount(self.interval, minlength=intervals)
        times = np.full((intervals, counts.max(initial=0)), np.nan)
        times[places_within(counts)] = self.time
        return times

    def pieces(self, start: Floats, stop: Floats) -> tuple[Ints, Floats, Floats]:
        """Split the intervals (start, stop] here. The result is as that of `pieces`."""
        counts = np.bincount(self.interval, minlength=len(start))
        interval = np.repeat(np.arange(len(start)), counts + 1)
        lower = start[interval]
        upper = stop[interval]
        piece_before = np.arange(len(self.time)) + self.interval
        upper[piece_before] = self.time
        lower[piece_before + 1] = self.time
        return interval, lower, upper
