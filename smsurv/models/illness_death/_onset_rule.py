"""The quadrature over the time of onset, by which the illness-death model predicts."""

from typing import NamedTuple

import numpy as np

from smsurv._types import Floats
from smsurv.models.illness_death._onset_evaluator import OnsetEvaluator
from smsurv.models.illness_death._states import FROM_HEALTHY, FROM_ILL, TRANSITIONS

# Shares of the interval at which panels crowd towards a singularity at a duration of 0.
_GRADED_SHARES = 0.2 ** np.arange(1, 13)


def by_row(values: Floats) -> Floats:
    """An array with all its axes after the first made one."""
    return values.reshape(len(values), -1)


class OnsetRule(NamedTuple):
    """A quadrature rule over the time of onset. Each array has the shape (size, T, nodes)."""

    onsets: Floats
    weights: Floats
    horizons: Floats

    def gaps(self, semi_markov: bool) -> tuple[Floats, Floats]:
        """The ends of the gap after each onset, on the clock of 12, of shape (size, T * nodes)."""
        following = np.concatenate([self.onsets[..., 1:], self.horizons[..., :1]], axis=2)
        if semi_markov:
            lower = self.horizons - following
            upper = self.horizons - self.onsets
        else:
            lower = self.onsets
            upper = following
        return by_row(lower), by_row(np.maximum(lower, upper))


def onset_cuts(
    evaluator: OnsetEvaluator, start: Floats, semi_markov: bool, last_onsets: Floats, ends: Floats
) -> Floats:
    """The onsets at which the chance of falling ill and living until some times is not smooth.

    Parameters
    ----------
    evaluator : OnsetEvaluator
    start : ndarray of shape (size, 1)
    semi_markov : bool
    last_onsets : ndarray of shape (size, T)
    ends : ndarray of shape (size * T, ends)
        The times lived until, with a row for each of `last_onsets`.

    Returns
    -------
    ndarray of shape (size * T, cuts)
    """
    time_count = last_onsets.shape[1]
    keys = FROM_HEALTHY if semi_markov else TRANSITIONS
    left = np.repeat(start, time_count, axis=0)
    right = last_onsets.reshape(-1, 1)
    cuts = [np.repeat(evaluator.cuts(keys, start, last_onsets), time_count, axis=0)]
    if semi_markov:
        # A knot at the duration d is a kink at the onset t - d.
        zero = np.zeros(start.shape)
        longest = ends.reshape(len(zero), -1) - start
        durations = evaluator.cuts(FROM_ILL, zero, longest, graded=False)
        durations = np.repeat(durations, time_count, axis=0)
        cuts.extend(end[:, None] - durations for end in ends.T)
        if evaluator.singular(FROM_ILL):
            cuts.append(right - (right - left) * _GRADED_SHARES)
    terms = evaluator.onset_terms
    if terms is not None:
        table = evaluator.table.take(np.repeat(np.arange(evaluator.size), time_count))
        cuts.append(terms.cuts(table, left[:, 0], right[:, 0], ends, semi_markov))
        if terms.singular:
            cuts.append(right * _GRADED_SHARES)
    return np.hstack(cuts)
