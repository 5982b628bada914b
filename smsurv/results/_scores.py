"""Scores of predictions against censored outcomes, on arrays."""

import numpy as np

from smsurv._types import Bools, Floats, Ints


def _counts_below(ranks: Ints, lengths: Ints, limits: Ints) -> Ints:
    """For each query, how many of ``ranks[:length]`` are under its limit, in O(n log**2 n)."""
    out, span = np.zeros(len(lengths), dtype=np.int64), int(ranks.max()) + 2
    # A prefix is a union of aligned runs, one for each set bit of its length.
    for level in range(len(ranks).bit_length()):
        keys = np.sort((np.arange(len(ranks)) >> level) * span + ranks)
        asked = np.flatnonzero((lengths >> level) & 1)
        run = (lengths[asked] >> level) - 1
        out[asked] += np.searchsorted(keys, run * span + limits[asked]) - (run << level)
    return out


def concordance(times: Floats, event: Bools, competing: Bools, risk: Floats) -> float:
    """The share of comparable pairs whose earlier event has the higher risk; ties count half.

    An event is compared with all who are seen to last longer, with those censored at its own time,
    and with those who had a competing event, who never have it (Wolbers and others 2014).
    """
    distinct, ranks = np.unique(risk, return_inverse=True)
    # Equal covariates can give risks that differ in the last digits.
    ranks = np.cumsum(np.append(False, np.diff(distinct) > 1e-12 * np.abs(distinct[1:])))[ranks]
    lasting = 2 * np.unique(np.where(competing, np.inf, times), return_inverse=True)[1] + ~event
    order = np.argsort(-lasting, kind="stable")
    later = np.searchsorted(-lasting[order], -lasting[event])
    if not later.any():
        raise ValueError(
            "No pair of rows can be ordered: the concordance needs events, and longer times."
        )
    below, not_above = (
        _counts_below(ranks[order], later, ranks[event] + step).sum() for step in (0, 1)
    )
    return float((below + not_above) / (2 * later.sum()))


def censoring_weights(times: Floats, ended: Bools, horizon: float) -> Floats:
    """The inverse chance that each row's state at `horizon` is known, or 0 where it is not.

    The chance is the Kaplan-Meier curve of censoring, which at tied times comes after the events.
    """
    distinct, places = np.unique(times, return_inverse=True)
    censored, later = np.bincount(places, ~ended), len(times) - np.cumsum(np.bincount(places))
    uncensored = np.append(1, np.cumprod(1 - censored / np.maximum(censored + later, 1)))
    at_horizon = uncensored[np.searchsorted(distinct, horizon, side="right")]
    if at_horizon == 0:
        raise ValueError(
            f"Everyone left is censored by {distinct[-1]:.6g}: choose times before that."
        )
    return np.where(
        times > horizon, 1 / at_horizon, ended / np.maximum(uncensored[places], at_horizon)
    )
