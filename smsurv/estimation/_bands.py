"""Bands of time, and the events that a hazard has and expects in them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.estimation._problem import Problem
from smsurv.estimation._process import Process
from smsurv.hazard._features import group_sums
from smsurv.likelihood._spells import integral
from smsurv.nonparametric._piecewise import band_of

# The shares of the events that have come by the end of each band, and the fewest in the first.
_SHARES = np.array([1 / 256, 1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1])
_FEWEST_EVENTS = 8
# Times are rounded if the follow-up has at most this many steps: 25 years of months.
_MOST_STEPS = 300
# Two figures are enough for an expected count.
NODES = 3


@dataclass(frozen=True, eq=False)
class Bands:
    """Bands (a, b] between some `edges`; the first also holds its left end.

    `events` counts those that the bands were chosen from, and `step` is what their times are
    rounded to, if they are.
    """

    edges: Floats
    events: int
    step: float | None = None
    first_event: float = np.inf

    @cached_property
    def ranges(self) -> list[tuple[float, float]]:
        """The ranges of time to check: each band, then the start to the end of each later one."""
        edges = self.edges.tolist()
        bands = [(edges[j], edges[j + 1]) for j in range(len(edges) - 1)]
        return bands + [(edges[0], edge) for edge in edges[2:-1]]

    @cached_property
    def members(self) -> Floats:
        """Whether each band is in each range, of shape (bands, ranges)."""
        starts, stops = np.transpose(self.ranges)
        return ((self.edges[:-1, None] >= starts) & (self.edges[1:, None] <= stops)).astype(float)

    def before_first_event(self) -> "Bands":
        """The time before any event as the only band."""
        return self.only(self.edges[0], np.nextafter(self.first_event, -np.inf))

    def coarser(self) -> "Bands":
        """Half as many bands."""
        return replace(self, edges=np.unique([self.edges[0], *self.edges[1::2], self.edges[-1]]))

    def only(self, start: float, stop: float) -> "Bands":
        """One range as the only band."""
        holds_left_end = start == self.edges[0]
        first = start if holds_left_end else np.nextafter(start, np.inf)
        return replace(self, edges=np.array([first, stop]))


def _rounding_step(times: Floats) -> float | None:
    """The step of some sorted event times, if they are heavily tied on a coarse lattice."""
    gaps = np.diff(times)
    gaps = gaps[gaps > 1e-9 * times[-1]]
    if not 0 < len(gaps) <= min(_MOST_STEPS, len(times) / 2):
        return None
    step = float(np.median(gaps))
    # Calendar months and years differ a little in length, and a zero is often made half a step.
    on_lattice = np.abs(gaps / step - np.round(gaps / step)) < 0.12
    coarse = times[-1] - times[0] <= _MOST_STEPS * step
    return step if coarse and on_lattice.mean() > 0.7 else None


def choose_bands(part: Problem, key: Hashable) -> Bands:
    """Bands that hold ever more of a process's events."""
    process = part.processes[key]
    survival = process.survival.halfway()
    counted = np.flatnonzero(survival.event & (part.rows.weights > 0))
    counted = counted[np.argsort(survival.stop[counted])]
    times = survival.stop[counted]
    event_counts = survival.event_counts[counted]
    events = int(event_counts.sum())
    first = float(survival.start.min())
    if events < 2 * _FEWEST_EVENTS:
        return Bands(np.array([first]), events)
    ranks = np.maximum(np.round(_SHARES * events), _FEWEST_EVENTS)
    ends = times[np.searchsorted(np.cumsum(event_counts), ranks)]
    taken_as_exact = not (process.times_are_unseen or survival.tabulated)
    step = _rounding_step(times) if taken_as_exact else None
    return Bands(np.unique(np.append(first, ends[ends > first])), events, step, times[0])


class BandSums(NamedTuple):
    """Weighted sums over rows for each of `Bands.ranges`, and the `events` at any time.

    `squares` sums the squared events of each cluster, or is zero if no sandwich is in use.
    """

    observed: Floats
    expected: Floats
    squares: Floats
    events: float


def _modelled_events(process: Process, raw: Floats, weights: Floats) -> Floats:
    """Each row's weighted event. In an additive model, its chance of being an excess one."""
    survival = process.survival.halfway()
    events = weights * survival.event_counts
    population = process.population
    if population is None or not population.additive:
        return events
    predictor = process.hazard.design.predictor
    for rows, design in zip(process.blocks, process.hazard.rows, strict=True):
        places = np.flatnonzero(events[rows])
        dead = rows[places]
        excess = predictor.hazard(design, survival.stop[dead], places)(design.local(raw)).value
        events[dead] *= excess / (excess + population.at_exit[dead])
    return events


def _expected_events(
    process: Process, raw: Floats, weights: Floats, edges: Floats, share: float
) -> Floats:
    """The weighted cumulative hazard in each band, from a random `share` of the rows."""
    survival = process.survival.halfway()
    rule = process.rule(NODES)
    generator = np.random.default_rng(0)
    expected = np.zeros(len(edges) - 1)
    for rows, design in zip(process.blocks, process.hazard.rows, strict=True):
        drawn = np.flatnonzero((generator.random(len(rows)) < share) & (weights[rows] > 0))
        lower = np.maximum(survival.start[rows[drawn], None], edges[:-1])
        upper = np.minimum(survival.stop[rows[drawn], None], edges[1:])
        places, bands = np.nonzero(lower < upper)
        if not len(places):
            continue
        lower = lower[places, bands]
        upper = upper[places, bands]
        owners = rows[drawn[places]]
        design = design.take(drawn)
        local = design.local(raw)
        exposure = process.exposure(owners, lower, upper)
        if exposure is None:
            cumhaz = rule.over(design, lower, upper, places)(local, 1).value
        else:
            pieces = integral(rule, design.take(places), lower, upper, exposure)
            cumhaz = pieces(local[places], 1).value
        expected += np.bincount(bands, weights[owners] * cumhaz, len(expected))
    return expected / share


def _expected_in_cells(process: Process, raw: Floats, weights: Floats, edges: Floats) -> Floats:
    """Likewise for a table, from all its cells. Each lies in the band that holds its time."""
    times = process.survival.stop
    inside = (times >= edges[0]) & (times <= edges[-1])
    expected = weights * process.cumhaz(raw, NODES)
    return np.bincount(band_of(times[inside], edges), expected[inside], len(edges) - 1)


def band_sums(
    part: Problem,
    key: Hashable,
    raw: Floats,
    bands: Bands,
    share: float,
    robust: bool,
    clusters: Ints | None,
) -> BandSums:
    """The events of one process in each range of time, and those expected at a frailty of one.

    Parameters
    ----------
    part : Problem
    key : hashable
        The process.
    raw : ndarray
        The raw coefficients of the whole model.
    bands : Bands
    share : float
        The share of the rows that the expected events are summed over.
    robust : bool
        Whether the events may be dependent within `clusters`, or their weights not counts.
    clusters : ndarray of shape (nobs,) or None
    """
    process = part.processes[key]
    hazard_raw = raw[part.hazards[key].columns]
    edges = bands.edges
    weights = part.rows.weights
    if part.likelihood.susceptibility is None:
        events = _modelled_events(process, hazard_raw, weights)
    else:
        chances = part.likelihood.susceptibility(part, raw)
        events = weights * chances.events
        weights = weights * chances.susceptible
    times = process.survival.halfway().stop
    counted = np.flatnonzero((events > 0) & (times >= edges[0]) & (times <= edges[-1]))
    places = band_of(times[counted], edges)
    observed = np.bincount(places, events[counted], len(edges) - 1)
    squares: Floats = np.zeros(len(bands.ranges))
    if robust and clusters is None:
        squares = np.bincount(places, events[counted] ** 2, len(edges) - 1) @ bands.members
    elif robust and clusters is not None:
        size = clusters.max() + 1
        by_cluster = group_sums(bands.members[places], clusters[counted], size, events[counted])
        squares = np.sum(by_cluster**2, axis=0)
    expected = np.zeros(len(observed))
    if share and process.survival.tabulated:
        expected = _expected_in_cells(process, hazard_raw, weights, edges)
    elif share:
        expected = _expected_events(process, hazard_raw, weights, edges, share)
    return BandSums(observed @ bands.members, expected @ bands.members, squares, events.sum())
