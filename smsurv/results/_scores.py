"""Scores of predictions against censored outcomes, on arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from smsurv._types import Bools, Floats, Ints

# Equal covariates can give risks that differ by this much on the log scale, through rounding.
_SAME_RISK = 1e-11
# A horizon within this share of the last exit is the closing date, but for rounding.
_SAME_TIME = 1e-12


@dataclass(frozen=True, eq=False)
class Outcomes:
    """What happened to some subjects. Each array has the shape (n,).

    Attributes
    ----------
    entry, exit : ndarray
        The subject is at risk on (entry, exit].
    event : ndarray of bool
        Whether the follow-up ends in the event of interest.
    ended : ndarray of bool
        Whether it ends in any event, competing ones included.
    weights : ndarray
        Positive weights, which count as repeated rows.
    """

    entry: Floats
    exit: Floats
    event: Bools
    ended: Bools
    weights: Floats

    def take(self, rows: Ints) -> "Outcomes":
        """The outcomes of some of the subjects."""
        return Outcomes(
            self.entry[rows],
            self.exit[rows],
            self.event[rows],
            self.ended[rows],
            self.weights[rows],
        )


class Pairs(NamedTuple):
    """The weight of the comparable pairs, and of those in the right order, a tie counting half."""

    comparable: float
    concordant: float


class Incidence(NamedTuple):
    """A nonparametric risk and its standard error."""

    risk: float
    se: float


def risk_ranks(keys: Sequence[Floats]) -> Ints:
    """Rank the rows by a log risk, and break its ties by any further keys."""
    ranks = np.zeros(len(keys[0]), dtype=np.intp)
    for key in keys:
        distinct, places = np.unique(key, return_inverse=True)
        rises = np.diff(distinct) > _SAME_RISK
        levels = np.cumsum(np.append(False, rises))[places]
        _, ranks = np.unique(ranks * len(distinct) + levels, return_inverse=True)
    return ranks


def _weight_below(ranks: Ints, weights: Floats, lengths: Ints, limits: Ints) -> Floats:
    """For each query, the weight of ``ranks[:length]`` under its limit, in O(n log(n)**2)."""
    totals = np.zeros(len(lengths))
    span = int(ranks.max()) + 2
    # A prefix is a union of aligned runs, one for each set bit of its length.
    for level in range(len(ranks).bit_length()):
        keys = (np.arange(len(ranks)) >> level) * span + ranks
        order = np.argsort(keys)
        running = np.append(0, np.cumsum(weights[order]))
        queries = np.flatnonzero((lengths >> level) & 1)
        run = (lengths[queries] >> level) - 1
        stop = np.searchsorted(keys[order], run * span + limits[queries])
        totals[queries] += running[stop] - running[run << level]
    return totals


def _pairs_beyond(
    outcomes: Outcomes, ranks: Ints, positions: Floats, cutoffs: Floats, event_weights: Floats
) -> Pairs:
    """The pairs of each event with the rows whose position is above that event's cutoff."""
    order = np.argsort(-positions, kind="stable")
    lengths = np.searchsorted(-positions[order], -cutoffs)
    weights = outcomes.weights[order]
    event_ranks = ranks[outcomes.event]
    partners = np.append(0, np.cumsum(weights))[lengths]
    below = _weight_below(ranks[order], weights, lengths, event_ranks)
    not_above = _weight_below(ranks[order], weights, lengths, event_ranks + 1)
    return Pairs(float(event_weights @ partners), float(event_weights @ (below + not_above) / 2))


def _weights_of_events(outcomes: Outcomes, tau: float) -> Floats:
    """The weight of each event, or 0 if it comes after `tau`."""
    return np.where(outcomes.exit <= tau, outcomes.weights, 0)[outcomes.event]


def count_pairs(outcomes: Outcomes, ranks: Ints, tau: float = np.inf) -> Pairs:
    """Count the pairs of Harrell's concordance, which is ``concordant / comparable``.

    An event is compared with all who are at risk at its time and are seen to last longer, with
    those censored at its own time, and with those who had a competing event, who never have it
    (Wolbers and others 2014). A pair weighs the product of its two weights.

    Parameters
    ----------
    outcomes : Outcomes
    ranks : ndarray of shape (n,)
        The ranks of the predicted risks, from 0.
    tau : float
        Only the events up to this time count.

    Returns
    -------
    Pairs
    """
    competing = outcomes.ended & ~outcomes.event
    _, places = np.unique(np.where(competing, np.inf, outcomes.exit), return_inverse=True)
    # At one time, the censored come after the events.
    lasting = 2.0 * places + ~outcomes.event
    event_weights = _weights_of_events(outcomes, tau)
    outlasting = _pairs_beyond(outcomes, ranks, lasting, lasting[outcomes.event], event_weights)
    if not outcomes.entry.any():
        return outlasting
    # Those who enter at an event's time or later outlast it, but were not at risk.
    entry = np.where(outcomes.entry > 0, outcomes.entry, -np.inf)
    just_before = np.nextafter(outcomes.exit[outcomes.event], -np.inf)
    absent = _pairs_beyond(outcomes, ranks, entry, just_before, event_weights)
    return Pairs(
        outlasting.comparable - absent.comparable, outlasting.concordant - absent.concordant
    )


class _CensoringCurve(NamedTuple):
    """The Kaplan-Meier curve G of censoring, which at tied times comes after the events.

    Entry j of `uncensored` is G just before ``times[j]``, and its last entry is G after them all.
    `before_exit` is G just before each row's exit.
    """

    times: Floats
    uncensored: Floats
    before_exit: Floats


def _censoring_curve(outcomes: Outcomes) -> _CensoringCurve:
    times, places = np.unique(outcomes.exit, return_inverse=True)
    censored = np.bincount(places, outcomes.weights * ~outcomes.ended)
    leaving = np.bincount(places, outcomes.weights)
    later = np.append(np.cumsum(leaving[::-1])[::-1][1:], 0)
    staying = np.divide(later, censored + later, out=np.ones(len(times)), where=censored > 0)
    uncensored = np.append(1, np.cumprod(staying))
    return _CensoringCurve(times, uncensored, uncensored[places])


def count_uno_pairs(outcomes: Outcomes, ranks: Ints, tau: float = np.inf) -> Pairs:
    """Count the pairs of Uno's concordance (Uno and others 2011).

    They are those of `count_pairs`, each divided by the chance that it is seen. With G the curve
    of censoring, that is ``G(T-)**2`` for an event at T and a row that outlasts it, and
    ``G(T-) G(U-)`` if that row had a competing event at an earlier U (Wolbers and others 2014).

    Parameters
    ----------
    outcomes : Outcomes
        All are followed from time 0.
    ranks : ndarray of shape (n,)
        The ranks of the predicted risks, from 0.
    tau : float
        Only the events up to this time count.

    Returns
    -------
    Pairs
    """
    event = outcomes.event
    seen = _censoring_curve(outcomes).before_exit
    event_weights = _weights_of_events(outcomes, tau) / seen[event]
    _, places = np.unique(outcomes.exit, return_inverse=True)
    # At one time, all the others come after the events.
    lasting = 2.0 * places + ~event
    later = _pairs_beyond(outcomes, ranks, lasting, lasting[event], event_weights / seen[event])
    competing = outcomes.ended & ~event
    if not competing.any():
        return later
    earliness = np.where(competing, -outcomes.exit, -np.inf)
    weighted = replace(outcomes, weights=outcomes.weights / seen)
    earlier = _pairs_beyond(weighted, ranks, earliness, -outcomes.exit[event], event_weights)
    return Pairs(later.comparable + earlier.comparable, later.concordant + earlier.concordant)


def censoring_weights(outcomes: Outcomes, horizon: float) -> Floats:
    """The inverse chance that each row's state at `horizon` is known, or 0 where it is not.

    With G the Kaplan-Meier curve of censoring, which at tied times comes after the events, a row
    that ends in an event at T by the horizon h has ``1 / G(T-)``, and one that outlasts h has
    ``1 / G(h)``. On the closing date G(h) is zero. Those censored on it are known to be event-free
    then, and have ``1 / G(h-)``.

    Parameters
    ----------
    outcomes : Outcomes
    horizon : float

    Returns
    -------
    ndarray of shape (n,)
    """
    times, uncensored, before_exit = _censoring_curve(outcomes)
    at_horizon = uncensored[np.searchsorted(times, horizon, side="right")]
    if at_horizon > 0:
        return np.where(outcomes.exit > horizon, 1 / at_horizon, outcomes.ended / before_exit)
    closing_date = times[-1]
    if horizon > closing_date * (1 + _SAME_TIME):
        raise ValueError(
            f"Everyone left is censored by {closing_date:.6g}: choose times no later than that."
        )
    known = outcomes.ended | (outcomes.exit == closing_date)
    return known / before_exit


def observed_incidence(outcomes: Outcomes, horizon: float) -> Incidence:
    """The Aalen-Johansen risk by `horizon`; with one kind of event, that of Kaplan and Meier.

    It is ``F = sum(S(t-) d / n)`` over the times t, where n are at risk, d have the event of
    interest, and S is the share free of any event. Its variance is the delta method's.

    Parameters
    ----------
    outcomes : Outcomes
    horizon : float

    Returns
    -------
    Incidence
    """
    times, places = np.unique(outcomes.exit, return_inverse=True)
    in_time = times <= horizon
    at_risk = np.cumsum(np.bincount(places, outcomes.weights)[::-1])[::-1]
    ended = np.bincount(places, outcomes.weights * outcomes.ended) * in_time
    events = np.bincount(places, outcomes.weights * outcomes.event) * in_time
    event_free = np.append(1, np.cumprod(1 - ended / at_risk))[:-1]
    risk = np.cumsum(event_free * events / at_risk)

    to_come = risk[-1] - risk
    left = at_risk - ended
    greenwood = np.divide(ended, at_risk * left, out=np.zeros(len(times)), where=left > 0)
    of_jumps = event_free * (1 - events / at_risk) - 2 * to_come
    variance = to_come**2 * greenwood + event_free * events / at_risk**2 * of_jumps
    return Incidence(float(risk[-1]), float(np.sqrt(max(variance.sum(), 0))))
