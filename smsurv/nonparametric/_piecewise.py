"""Hazards that are constant in bands of time, with no covariates, to check a model against."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from smsurv._types import Bools, Floats, Ints
from smsurv.nonparametric._steps import ratio_or_zero
from smsurv.response._survival import Survival

# A plot cannot resolve more bands than this.
_MOST_BANDS = 12
# The iterations stop once no band's hazard moves by this share of the largest.
_TOLERANCE = 1e-8
_MOST_ITERATIONS = 1000
# Below this cumulative hazard, an event lies in the middle of its stretch to six digits.
_SMALL_CUMHAZ = 1e-6
# A hazard below this share of the crude rate is on its way to zero, and has no standard error.
_BOUNDARY_SHARE = 1e-4


class BandRates(NamedTuple):
    """Rates and their standard errors, of shape (causes, bands). NaN where nobody is at risk."""

    values: Floats
    errors: Floats


def band_edges(survival: Survival, weights: Floats) -> Floats:
    """The edges of bands that hold about equal numbers of events.

    Each inner edge is the time at which an event was found. So where everybody is seen at the
    same visits, no band lies strictly between two of them, where nothing could be estimated.
    """
    first = survival.start.min()
    last = survival.end.max()
    times = survival.end[survival.event & (weights > 0)]
    # Both the number of bands and the events in each grow as the root of the number of events.
    bands = min(round(np.sqrt(len(times)) / 2), _MOST_BANDS)
    if bands < 2:
        return np.array([first, last])
    inner = np.quantile(times, np.arange(1, bands) / bands, method="inverted_cdf")
    return np.unique([first, *inner, last])


def time_in_bands(start: Floats, stop: Floats, edges: Floats) -> Floats:
    """The length of each (start, stop] within each band, of shape (rows, bands)."""
    return np.diff(np.clip(edges, start[:, None], stop[:, None]), axis=1)


def band_of(times: Floats, edges: Floats) -> Ints:
    """The band (a, b] of each time. The first also holds its left end."""
    return np.searchsorted(edges[1:-1], times)


def events_in_bands(times: Floats, causes: Bools, weights: Floats, edges: Floats) -> Floats:
    """The weight of each cause's events in each band; `causes` has the shape (causes, rows)."""
    bands = band_of(times, edges)
    return np.array([np.bincount(bands, weights * flags, len(edges) - 1) for flags in causes])


def poisson_rates(events: Floats, variances: Floats, exposure: Floats) -> BandRates:
    """Counts over their exposure, with the standard errors ``sqrt(variances) / exposure``."""
    exposure = np.where(exposure > 0, exposure, np.nan)
    return BandRates(events / exposure, np.sqrt(variances) / exposure)


def _share_before_event(cumhaz: Floats) -> Floats:
    """The mean share of a stretch of constant hazard that passes before an event within it."""
    safe = np.maximum(cumhaz, _SMALL_CUMHAZ)
    return (1 - 1 / exprel(safe)) / safe


@dataclass(frozen=True, eq=False)
class _Events:
    """Events whose time may be unknown, and which may be due to a known rate.

    Attributes
    ----------
    causes : ndarray of bool, of shape (causes, events)
    lengths : ndarray of shape (events, bands)
        The length of each event's interval within each band: zero for an exact one.
    exact_band : ndarray of bool, of shape (events, bands)
        The band of each exact event.
    known_rate : ndarray of shape (events, 1)
    """

    causes: Bools
    lengths: Floats
    exact_band: Bools
    known_rate: Floats

    def expectations(self, hazards: Floats) -> tuple[Floats, Floats]:
        """What each event adds to each band, on average, under hazards of shape (causes, bands).

        Returns
        -------
        modelled, time_at_risk : ndarray of shape (events, bands)
            The chance that the event is in the band and not due to the known rate; and the time
            spent in the band between the left bound and the event.
        """
        modelled_rate = self.causes.T @ hazards
        rate = modelled_rate + self.known_rate
        cumhaz = (hazards.sum(axis=0) + self.known_rate) * self.lengths
        reaching = np.exp(cumhaz - np.cumsum(cumhaz, axis=1))
        density = rate * reaching * self.lengths * exprel(-cumhaz)
        in_band = ratio_or_zero(density, density.sum(axis=1, keepdims=True)) + self.exact_band
        in_later_band = 1 - np.cumsum(in_band, axis=1)
        time_at_risk = self.lengths * (in_later_band + in_band * _share_before_event(cumhaz))
        return in_band * ratio_or_zero(modelled_rate, rate), time_at_risk


def _errors(scores: Floats, weights: Floats, variance_weights: Floats) -> Floats:
    """Standard errors from each row's scores, whose outer products estimate the information."""
    inverse = np.linalg.pinv((scores.T * weights) @ scores, hermitian=True)
    influences = scores @ inverse
    return np.sqrt(variance_weights @ influences**2)


def latent_rates(
    survival: Survival,
    causes: Bools,
    known_rate: Floats,
    edges: Floats,
    weights: Floats,
    variance_weights: Floats,
) -> BandRates:
    """Maximum-likelihood hazards, where events cannot simply be counted in their bands.

    That is so if they lie between visits, or may be due to a known rate. Each step of EM sets a
    hazard h to its expected events D over the expected time at risk T. A row's score in ``log h``
    is its own ``D - h T``.

    Parameters
    ----------
    survival : Survival
        The follow-up, ended by an event of any cause.
    causes : ndarray of bool, of shape (causes, rows)
        The rows with an event of each cause.
    known_rate : ndarray of shape (rows,)
        A rate that adds to the hazard: its value at an exact event, or its mean over an interval.
    edges : ndarray of shape (bands + 1,)
    weights, variance_weights : ndarray of shape (rows,)
        The second are the first again if they are counts, and their squares otherwise.

    Returns
    -------
    BandRates
    """
    event = survival.event
    left = survival.stop[event]
    right = survival.end[event]
    holds_right = band_of(right, edges)[:, None] == np.arange(len(edges) - 1)
    events = _Events(
        causes=causes[:, event],
        lengths=time_in_bands(left, right, edges),
        exact_band=holds_right & (left == right)[:, None],
        known_rate=known_rate[event, None],
    )
    time_at_risk = time_in_bands(survival.start, survival.stop, edges)
    sure_time = weights @ time_at_risk
    longest_time = sure_time + weights[event] @ events.lengths
    crude_rates = ratio_or_zero(causes @ weights, longest_time.sum())[:, None]

    hazards = crude_rates * np.ones(len(edges) - 1)
    for _ in range(_MOST_ITERATIONS):
        modelled, unseen_time = events.expectations(hazards)
        previous = hazards
        expected_events = (events.causes * weights[event]) @ modelled
        hazards = ratio_or_zero(expected_events, sure_time + weights[event] @ unseen_time)
        if np.abs(hazards - previous).max() <= _TOLERANCE * hazards.max():
            break

    time_at_risk[event] += unseen_time
    scores = -hazards * time_at_risk[:, None]
    scores[event] += events.causes.T[:, :, None] * modelled[:, None]
    inside = hazards > _BOUNDARY_SHARE * crude_rates
    errors = np.zeros(hazards.shape)
    if inside.any():
        errors[inside] = hazards[inside] * _errors(scores[:, inside], weights, variance_weights)
    seen = longest_time > 0
    return BandRates(np.where(seen, hazards, np.nan), np.where(seen, errors, np.nan))
