"""Whether (start, stop] rows are pieces of longer follow-ups, if no subjects are named."""

import numpy as np
import pandas as pd

from smsurv._table import Table
from smsurv._types import Bools, Ints
from smsurv.response._survival import Survival
from smsurv.response._ties import tied

# Fewer later rows than this may meet the ends of others by chance.
_FEWEST_LATER_ROWS = 10
# In split data every later row continues another, but for a few beside rows that were dropped.
_NEARLY_ALL = 0.98
# At the times of a split, most of the rows that stop go on. Among rounded times, few would seem to.
_MOST = 0.5
# A covariate tells people apart if it has this many distinct values per row.
_DISTINCT_SHARE = 0.05


def _continued(start_keys: Ints, stop_keys: Ints, later: Bools) -> tuple[int, int]:
    """How many `later` rows can each continue a row of their own, and how many rows they meet."""
    keys, distinct = pd.factorize(np.concatenate([start_keys[later], stop_keys]))
    starting = np.bincount(keys[: later.sum()], minlength=len(distinct))
    stopping = np.bincount(keys[later.sum() :], minlength=len(distinct))
    return int(np.minimum(starting, stopping).sum()), int(stopping[starting > 0].sum())


def looks_split(survival: Survival, covariates: Table) -> bool:
    """Whether nearly every row that starts late continues one that stops then.

    Late entry at rounded times can look the same. So most of the rows that stop at those times must
    go on, or else a covariate with many values must carry over from each row to the next.
    """
    start, stop = tied(survival.start, survival.end)
    later = start > start.min()
    if later.sum() < _FEWEST_LATER_ROWS:
        return False
    needed = _NEARLY_ALL * later.sum()
    time_codes, times = pd.factorize(np.concatenate([start, stop]))
    start_codes, stop_codes = np.split(time_codes, 2)
    continued, met = _continued(start_codes, stop_codes, later)
    if continued < needed:
        return False
    if continued > _MOST * met:
        return True
    for column in covariates.columns.values():
        codes, values = pd.factorize(column, use_na_sentinel=False)
        if len(values) >= max(_DISTINCT_SHARE * len(start), _FEWEST_LATER_ROWS):
            offsets = codes * len(times)
            continued, _ = _continued(offsets + start_codes, offsets + stop_codes, later)
            if continued >= needed:
                return True
    return False


def count_changes(survival: Survival, covariates: Table) -> int:
    """In rows that look split, how many continue another row in time, but with other covariates."""
    if not looks_split(survival, covariates):
        return 0
    start, stop = tied(survival.start, survival.end)
    later = start > start.min()
    time_codes, times = pd.factorize(np.concatenate([start, stop]))
    start_codes, stop_codes = np.split(time_codes, 2)
    patterns = np.zeros(len(start), dtype=np.intp)
    for column in covariates.columns.values():
        codes, values = pd.factorize(column, use_na_sentinel=False)
        patterns, _ = pd.factorize(patterns * len(values) + codes)
    offsets = patterns * len(times)
    in_time, _ = _continued(start_codes, stop_codes, later)
    unchanged, _ = _continued(offsets + start_codes, offsets + stop_codes, later)
    return in_time - unchanged
