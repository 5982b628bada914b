"""Log risks too far apart for a double, as when one value of a covariate is an outlier.

A partial likelihood compares the risks within each risk set. Across a wide gap in the sorted log
risks, the rows below count for nothing beside those above, however wide the gap is. So the gap
can be narrowed, and every mean over a risk set stays as it is. The logarithm of a denominator
moves by as much as the rows that dominate it, which is known.
"""

from typing import NamedTuple

import numpy as np

from smsurv._types import Floats

# A double ends near exp(709), and a risk is still to be multiplied by its columns and summed.
_LARGEST_LOG_RISK = 600
# The variance of a baseline holds the square of a risk, which must fit in a double too.
_LARGEST_NARROWED = 345
# Beside a row that is higher by this much, a row weighs 2e-35. Half of it still dwarfs the
# logarithm of any sum of weights, so a denominator shows which side of a gap dominates it.
_NARROWED_GAP = 80


class NarrowedRisks(NamedTuple):
    """Log risks whose wide gaps have been narrowed.

    Attributes
    ----------
    eta : ndarray of shape (nobs,)
        The narrowed log risks.
    middles : ndarray of shape (gaps,)
        The middle of each narrowed gap, in increasing order.
    shifts : ndarray of shape (gaps + 1,)
        What was taken off the log risks below, between and above the gaps.
    """

    eta: Floats
    middles: Floats
    shifts: Floats

    def shift_at(self, log_risks: Floats) -> Floats:
        """What narrowing took off the logarithms of some risks, or of some sums of risks."""
        return self.shifts[np.searchsorted(self.middles, log_risks)]


def narrow_gaps(eta: Floats) -> NarrowedRisks | None:
    """Bring the log risks within the range of a double, and leave the median row where it is.

    Parameters
    ----------
    eta : ndarray of shape (nobs,)
        The log risks.

    Returns
    -------
    NarrowedRisks or None
        None if they are within that range already, or if narrowing their gaps is not enough.
    """
    largest = max(eta.max(), -eta.min())
    if not _LARGEST_LOG_RISK < largest < np.inf:
        return None

    ordered = np.sort(eta)
    gaps = np.diff(ordered)
    wide = np.flatnonzero(gaps > _NARROWED_GAP)
    below_gaps = ordered[wide]
    shifts = np.append(0, np.cumsum(gaps[wide] - _NARROWED_GAP))
    median = ordered[len(ordered) // 2]
    shifts -= shifts[np.searchsorted(below_gaps, median)]

    narrowed = eta - shifts[np.searchsorted(below_gaps, eta)]
    if np.abs(narrowed).max() > _LARGEST_NARROWED:
        return None
    middles = below_gaps - shifts[:-1] + _NARROWED_GAP / 2
    return NarrowedRisks(narrowed, middles, shifts)
