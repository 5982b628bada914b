"""The panels on which a prediction integrates over time."""

from collections.abc import Callable

import numpy as np

from smsurv._types import Floats

# The most that a cumulative hazard may grow over a panel: the nodes then follow exp(-H) closely.
_LARGEST_GROWTH = 4.0
# Beyond this cumulative hazard nobody is left, so panels need not be short.
_EXHAUSTED = 45.0
# After this many halvings a panel is narrower than the precision of a float.
_MOST_HALVINGS = 60


def panel_edges(start: Floats, times: Floats, cuts: Floats) -> Floats:
    """Each row's sorted, distinct edges from its start to its last time.

    Parameters
    ----------
    start : ndarray of shape (size, 1)
    times : ndarray of shape (size, T)
    cuts : ndarray of shape (size, cuts)
        Further edges. Those that are NaN or out of range are ignored.

    Returns
    -------
    ndarray of shape (size, edges)
        A row with fewer edges than others repeats its last.
    """
    end = times.max(axis=1, keepdims=True)
    inside = np.fmin(np.fmax(cuts, start), end)
    edges = np.sort(np.hstack([start, times, inside]), axis=1)
    # Repeats move to the end, where the columns that no row needs are dropped.
    edges[:, 1:] = np.where(np.diff(edges) > 0, edges[:, 1:], np.inf)
    needed = max(np.isfinite(edges).sum(axis=1).max(), 2)
    return np.minimum(np.sort(edges, axis=1)[:, :needed], end)


def halve_steep_panels(edges: Floats, cumhaz: Callable[[Floats], Floats]) -> Floats:
    """Halve the panels until ``exp(-cumhaz)`` falls gently over each, in every row."""
    for _ in range(_MOST_HALVINGS):
        level = cumhaz(edges)
        gentle = np.diff(level) <= _LARGEST_GROWTH
        steep = (~gentle & (level[:, :-1] < _EXHAUSTED)).any(axis=0)
        if not steep.any():
            break
        middles = (edges[:, :-1] + edges[:, 1:])[:, steep] / 2
        edges = np.sort(np.hstack([edges, middles]), axis=1)
    return edges


def halve_steep_panels_by_row(edges: Floats, cumhaz: Callable[[Floats], Floats]) -> Floats:
    """As `halve_steep_panels`, but a panel is halved only in the rows in which it is steep."""
    for _ in range(_MOST_HALVINGS):
        level = cumhaz(edges)
        steep = ~(np.diff(level) <= _LARGEST_GROWTH) & (level[:, :-1] < _EXHAUSTED)
        if not steep.any():
            break
        middles = np.where(steep, (edges[:, :-1] + edges[:, 1:]) / 2, np.nan)
        edges = panel_edges(edges[:, :1], edges[:, -1:], np.hstack([edges, middles]))
    return edges
