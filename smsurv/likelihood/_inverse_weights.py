"""Inverse-probability weights for the partial likelihood, without expanding the rows.

Subjects who can have no more events, having died or met a competing cause, stay in the risk sets
with their chance of still being under observation.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial.chebyshev import chebpts1, chebvander

from smsurv._messages import count, listing, show
from smsurv._types import Bools, Floats, Ints
from smsurv.hazard._features import contiguous, group_sums
from smsurv.likelihood._partial import PartialFit
from smsurv.likelihood._risk_sets import EventTimes, Members, RiskSets, sweep_order

# exp(rate * span) is interpolated in the rate at this many points, on ranges over which its
# logarithm moves by at most _REACH. That errs by under 1e-9.
_POINTS = 12
_REACH = 3.0
# A weight that falls matters to that error most when its logarithm is near this, and less beyond.
_FADED = 8.0
# The exponential of this is still a double.
_LARGEST_EXPONENT = 600


class _Timeline(NamedTuple):
    """The times at which spells stop or start after 0, and the places of these among them."""

    times: EventTimes
    stops: Ints
    late: Ints
    starts: Ints


@dataclass(frozen=True, eq=False)
class ObservedSpells:
    """The unbroken stretches (start, stop] over which subjects are observed in one stratum.

    Every attribute has the shape (spells,).

    Attributes
    ----------
    rows : ndarray
        The last row of each, whose weight and covariates it takes.
    entering : ndarray of bool
        Whether it starts after a time unobserved: at a late entry, or at the end of a gap.
    censored : ndarray of bool
        Whether observation stops at its end, for good or for a gap.
    exiting : ndarray of bool
        Whether it ends in death or in any cause. A move to another stratum is none of these three.
    lingering : ndarray of bool
        The exits after which the subject stays in the risk sets.
    subjects : Index
        The label of each one's subject, for errors.
    """

    rows: Ints
    start: Floats
    stop: Floats
    strata: Ints
    entering: Bools
    censored: Bools
    exiting: Bools
    lingering: Bools
    subjects: pd.Index

    @cached_property
    def timeline(self) -> _Timeline:
        """The times at which those under observation change, whatever the weights."""
        late = np.flatnonzero(self.start > 0)
        times = np.append(self.stop, self.start[late])
        strata = np.append(self.strata, self.strata[late])
        order = sweep_order(times, strata)
        distinct, sorted_places = EventTimes.distinct(times, strata, order)
        places = np.empty_like(sorted_places)
        places[order] = sorted_places
        return _Timeline(distinct, places[: len(self.stop)], late, places[len(self.stop) :])

    def afterlife(self, grid: EventTimes, weights: Floats) -> Members:
        """The lingering subjects, at the event times after their exit. `weights` are the rows'."""
        spells = np.flatnonzero(self.lingering)
        spells = spells[np.argsort(self.stop[spells])]
        strata = self.strata[spells]
        rows = self.rows[spells]
        first = grid.up_to(self.stop[spells], strata)
        last = grid.bounds(self.strata.max() + 1)[strata + 1]
        return Members.of(rows, weights[rows], first, last, len(grid))


class _Observed(NamedTuple):
    """The weight under observation around each time of the timeline, in the order of events.

    The `censored` leave first, then the exits; then come those who enter.
    """

    before: Floats
    uncensored: Floats
    staying: Floats
    after: Floats

    @classmethod
    def _summed(cls, spells: ObservedSpells, weights: Floats) -> "_Observed":
        times, stops, late, starts = spells.timeline
        stopping = np.bincount(stops, weights, len(times))
        censored = np.bincount(stops, weights * spells.censored, len(times))
        if not len(late):
            before = times.remaining(stopping)
            after = before - stopping
            return cls(before, before - censored, after, after)
        starting = np.bincount(starts, weights[late], len(times))
        entering = np.bincount(starts, weights[late] * spells.entering[late], len(times))
        before = times.remaining(stopping - starting)
        after = before - stopping + starting
        return cls(before, before - censored, after - entering, after)

    @classmethod
    def weigh(cls, spells: ObservedSpells, weights: Floats) -> "_Observed":
        """The weights, which are exactly 0 where there is nobody, whatever the rounding error."""
        totals = cls._summed(spells, weights)
        if np.array_equal(weights, np.rint(weights)):
            return totals
        for total, people in zip(totals, cls._summed(spells, np.sign(weights)), strict=True):
            total[people == 0] = 0
        return totals


def _inverse(totals: Floats) -> Floats:
    return 1 / np.where(totals > 0, totals, np.inf)


class KaplanMeierWeights:
    """The weights ``b(t) / b(T)`` after an exit at T, within each stratum (Geskus 2011).

    Here ``b(t) = Y(t) / S(t-)``, where Y is the weight under observation and S the Kaplan-Meier
    curve of the exits. In the terms of `_Observed`, b is multiplied after each time by::

        (uncensored / before) * (after / staying)

    With no late entry and no gap the second factor is 1, and b is proportional to the Kaplan-Meier
    curve of censoring.

    Parameters
    ----------
    sets : RiskSets
        The risk sets of the rows themselves.
    spells : ObservedSpells
    weights : ndarray of shape (nobs,)
        The rows' weights, constant within a subject.
    ties_first : bool
        Whether a censoring comes before an event at the same time in the variance, as in Fine and
        Gray (1999). In Ghosh and Lin (2002) it comes after.

    Attributes
    ----------
    sets : RiskSets
        The risk sets with the lingering subjects.
    """

    def __init__(
        self, sets: RiskSets, spells: ObservedSpells, weights: Floats, ties_first: bool
    ) -> None:
        self.spells = spells
        self.weights = weights[spells.rows]
        self.observed = _Observed.weigh(spells, self.weights)
        self.has_entries = bool(spells.entering.any())
        self.ties_first = ties_first and not self.has_entries
        timeline = spells.timeline
        if self.has_entries:
            self._refuse_extinction(sets.grid)

        # While nobody is observed there is no event, so any positive stand-in for 0 will do: it
        # cancels when someone enters.
        stand_in = self.weights[self.weights > 0].min()
        before, uncensored, staying, after = (
            np.where(total > 0, total, stand_in) for total in self.observed
        )
        log_steps = np.log(uncensored / before * after / staying)
        log_b_after = timeline.times.running(log_steps)

        members = spells.afterlife(sets.grid, weights)
        stop_of_row = np.zeros(sets.size, dtype=np.intp)
        stop_of_row[spells.rows] = timeline.stops
        self.exits = stop_of_row[members.rows]
        b_at_exit = np.exp(log_b_after[self.exits] - log_steps[self.exits])
        earlier_times = timeline.times.up_to(sets.grid.times, sets.grid.strata, inclusive=False)
        self.members = replace(
            members,
            scale=members.scale / b_at_exit[:, None],
            factor=np.exp(log_b_after)[:, None],
            steps=np.maximum(earlier_times - 1, 0),
        )
        self.sets = replace(sets, members=[*sets.members, self.members])

    def _refuse_extinction(self, grid: EventTimes) -> None:
        """Raise if S reaches 0, someone enters, and an event follows: b is then infinite."""
        timeline = self.spells.timeline
        times = timeline.times
        exits = np.bincount(timeline.stops, self.weights * self.spells.exiting, len(times))
        emptied = self.observed.staying == 0
        extinct = times.running(np.where(emptied, exits, 0)) > 0
        stratum_ends = grid.bounds(times.strata[-1] + 1)[times.strata + 1]
        events_follow = grid.up_to(times.times, times.strata) < stratum_ends
        refilled = extinct & emptied & (self.observed.after > 0) & events_follow
        if not refilled.any():
            return
        place = np.flatnonzero(refilled)[times.times[refilled].argmin()]
        subjects = self.spells.subjects[timeline.late[timeline.starts == place]]
        raise ValueError(
            f"Someone enters, or returns from a gap, at {show(times.times[place])} "
            f"({count(len(subjects), 'subject')}: {listing(subjects)}), after the last subject "
            "under observation in that stratum has died or failed. The Kaplan-Meier curve is then "
            "0, and the weights are infinite. Start the follow-up at that time, end it before, or "
            "merge strata."
        )

    def _pair_sums(self, fit: PartialFit, by_event: Floats | None) -> Floats:
        """q(u): minus the derivative of the score in the log step of b at each time u, (U, p).

        It sums ``w exp(eta) jump (x - mean)`` over the pairs of a lingering subject and an event
        time on either side of u: those whose subject has exited, less those whose time has passed.
        """
        times = self.spells.timeline.times
        rows = self.members.rows
        lingering = replace(fit.sets, members=[self.members])
        jump_sums = fit.by_time(fit.means, fit.jumps if by_event is None else fit.jumps * by_event)
        by_subject = fit.deviation_sums(lingering, jump_sums, rows)
        over_subjects = fit.column_sums(lingering)
        by_time = over_subjects * jump_sums[:, :1] - over_subjects[:, :1] * jump_sums

        exited = self.exits + 1 if self.ties_first else self.exits
        passed = times.up_to(lingering.grid.times, lingering.grid.strata, self.ties_first)
        changes = group_sums(by_subject, exited, len(times) + 1, fit.risk[rows])
        changes -= group_sums(by_time, passed, len(times) + 1)
        # Summed from the end, q is small where few are at risk. Each stratum's changes sum to 0.
        return -np.cumsum(changes[:0:-1], axis=0)[::-1]

    def _over_spells(self, values: Floats, shift: int) -> Floats:
        """Sum values over each spell: (start, stop] for a `shift` of 1, and [start, stop) for 0."""
        timeline = self.spells.timeline
        strata = self.spells.strata
        sums = np.zeros((len(values) + 1, values.shape[1]))
        np.cumsum(values, axis=0, out=sums[1:])
        first = timeline.times.bounds(strata.max() + 1)[strata]
        first[timeline.late] = timeline.starts + shift
        over_spells = sums.take(timeline.stops + shift, axis=0)
        if first.any():
            over_spells -= sums.take(first, axis=0)
        return over_spells

    def correction(self, fit: PartialFit, by_event: Floats | None) -> Floats:
        """What estimating b adds to each row's score.

        A spell adds its weight times the sum over u of ``-q(u)`` times the derivative, in that
        weight, of the log step of b at u. With no late entry and no gap, the derivative takes the
        large-sample form of Fine and Gray (1999), ``-(dC_i - Y_i dC / Y) / Y``, where C counts the
        censored. Otherwise it is exact, so that a gap's start and its end can cancel.

        Parameters
        ----------
        fit : PartialFit
        by_event : ndarray of shape (events,) or None
            What multiplies each event's part of the score, if not 1.

        Returns
        -------
        ndarray of shape (nobs, p)
            A spell's part is on its last row.
        """
        spells = self.spells
        timeline = spells.timeline
        observed = self.observed
        q = self._pair_sums(fit, by_event)
        if self.has_entries:
            if_censored = _inverse(observed.uncensored)
            if_at_risk = if_censored - _inverse(observed.before)
        else:
            if_censored = _inverse(observed.before)
            if_at_risk = (observed.before - observed.uncensored) * if_censored**2
        at_stop = if_censored[timeline.stops] * spells.censored
        scores = q.take(timeline.stops, axis=0) * at_stop[:, None]
        scores -= self._over_spells(q * if_at_risk[:, None], shift=1)
        if self.has_entries:
            if_entering = _inverse(observed.staying)
            if_present = if_entering - _inverse(observed.after)
            at_start = if_entering[timeline.starts] * spells.entering[timeline.late]
            scores[timeline.late] -= q[timeline.starts] * at_start[:, None]
            scores += self._over_spells(q * if_present[:, None], shift=0)
        return group_sums(scores, spells.rows, len(fit.x), self.weights)


def _interpolation(rates: Floats) -> tuple[Floats, Floats]:
    """Points, and for each rate the weights that interpolate a function of it from them."""
    distinct = np.unique(rates)
    if len(distinct) <= _POINTS:
        return distinct, (rates[:, None] == distinct).astype(float)
    middle = (distinct[-1] + distinct[0]) / 2
    half_width = (distinct[-1] - distinct[0]) / 2
    points = chebpts1(_POINTS)
    basis = chebvander(np.clip((rates - middle) / half_width, -1, 1), _POINTS - 1)
    return middle + half_width * points, basis @ np.linalg.inv(chebvander(points, _POINTS - 1))


def _ranges(rates: Floats, spans: Floats) -> Iterator[Ints]:
    """Split some rates into as few ranges as can each be interpolated up to its longest span."""
    order = np.argsort(np.abs(rates))
    sizes = np.abs(rates)[order]
    spans = spans[order]
    first = 0
    while first < len(order):
        longest = np.maximum.accumulate(spans[first:])
        if rates[order[first]] < 0:
            longest = np.minimum(longest, _FADED / sizes[first])
        reaches = (sizes[first:] - sizes[first]) * longest
        end = first + max(1, int(np.searchsorted(reaches, _REACH, "right")))
        yield np.sort(order[first:end])
        first = end


def exponential_members(
    members: Members, rates: Floats, origins: Floats, levels: Floats
) -> Iterator[Members]:
    """Members whose weights are further multiplied by ``exp(rates[j] * (levels[k] - origins[j]))``.

    That is no product of a row's factor and a time's, but it is a short sum of such products.

    Parameters
    ----------
    members : Members
        With weights that do not change in time.
    rates, origins : ndarray of shape (members,)
        The rates have one sign.
    levels : ndarray of shape (K,)
        One per event time. They rise within each stratum.

    Yields
    ------
    Members
        Those of one range of the rates.
    """
    is_new = np.append(True, levels[1:] != levels[:-1])
    steps = np.cumsum(is_new) - 1
    distinct_levels = levels[is_new]
    for in_range in _ranges(rates, levels[members.last - 1] - origins):
        part = members.take(in_range)
        points, scale = _interpolation(rates[in_range])
        scale *= part.scale
        scale *= np.exp(np.multiply.outer(origins[in_range], -points))
        reached = distinct_levels[: steps[part.last[-1] - 1] + 1]
        # The cap is met only where none of these members is at risk.
        factor = np.exp(np.minimum(np.multiply.outer(reached, points), _LARGEST_EXPONENT))
        yield replace(part, scale=contiguous(scale), factor=factor, steps=steps)
