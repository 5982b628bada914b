"""Covariates that give the outcome away."""

import numpy as np
from scipy.special import gammaln
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import count, warn
from smsurv._table import Column, factorized
from smsurv._types import Floats, Ints
from smsurv.formula._parse import RightSide
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival

_MOST_BANDS = 100
# Nearly every column is cleared on this many rows.
_TRIAL_ROWS = 1000
# Levels that would fall apart by chance more often than this are no evidence.
_CHANCE = 1e-6


def _bands(values: Column, exits: Floats) -> tuple[Ints, Floats, Floats] | None:
    """Each row's band, in order of time, and each band's first and last exit; None if they meet."""
    coded = factorized(values)
    size = len(coded.categories)
    if size > _MOST_BANDS:
        return None
    first, last = np.full(size, np.inf), np.full(size, -np.inf)
    np.minimum.at(first, coded.codes, exits)
    np.maximum.at(last, coded.codes, exits)
    order = np.argsort(first)
    first, last = first[order], last[order]
    # Many values, each with one exit time and in no order, are copies of rows: a resample.
    if size > 10 and np.all(first == last) and np.ptp(np.sign(np.diff(order))):
        return None
    return (np.argsort(order)[coded.codes], first, last) if np.all(last[:-1] < first[1:]) else None


def _foretells(survival: Survival, band: Ints, first: Floats, last: Floats) -> bool:
    """Whether rows carry their band through the time of the bands before it."""
    sizes = np.bincount(band)
    log_chance = gammaln(len(sizes) + 1) + gammaln(sizes + 1).sum() - gammaln(len(band) + 1)
    if log_chance > np.log(_CHANCE):
        return False
    start, before = survival.start[band > 0], band[band > 0] - 1
    # A row that starts where another stops carries on a history, and its value was known then.
    continued = (start > 0) & (start >= first[before]) & np.isin(start, survival.end)
    early = (start == 0) | (start < last[before] * (1 - 1e-9))
    return bool(np.mean(early & ~continued) > 0.1)


def warn_of_outcome_bands(right: RightSide, sample: Sample, survival: Survival) -> None:
    """Warn of each covariate that was made by cutting the exit time into bands.

    Rows that were split at the bands' ends are at risk in their own band alone, and pass.
    """
    calls = [call for call in right.calls if call.name not in ("frailty", "re")]
    expressions = [*right.factors.values(), *(own for call in calls for own in call.expressions())]
    names = [name for expression in expressions for name in expression.columns]
    exits, few = survival.end, slice(None, None, -(-len(sample) // _TRIAL_ROWS))
    for name in dict.fromkeys(names):
        values = sample.table[name]
        bands = _bands(values[few], exits[few]) and _bands(values, exits)
        if bands and _foretells(survival, *bands):
            warn(
                f"The {len(bands[1])} levels of {name!r} have disjoint exit times over "
                f"{count(len(sample))}, as if it was made by cutting the exit time into bands. It "
                "is then part of the outcome, and its effect means nothing. For a hazard that "
                "changes with time, write pwc(t, breaks=[...]), or split the rows at the breaks.",
                SpecificationWarning,
            )
