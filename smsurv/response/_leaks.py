"""Covariates that give the outcome away."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import count, warn
from smsurv._table import Column, factorized, is_missing
from smsurv._types import Floats, Ints
from smsurv.formula._parse import RightSide
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival

# A column with more values than this was not cut into bands.
_MOST_BANDS = 100
# Nearly every column is cleared on this many rows.
_TRIAL_ROWS = 1000
# This many events give a correlation near 1 to three digits.
_TRIAL_EVENTS = 200
# Levels that would fall apart by chance more often than this are no evidence.
_CHANCE = 1e-6
# The bands foretell the exit if more than this share of the later rows enter before their band.
_EARLY_SHARE = 0.1
# Up to this many values, each with one exit time, can fall in order by chance.
_FEW_VALUES = 10
# No honest covariate ranks the times of this many events with this correlation.
_FEWEST_EVENTS = 20
_COPY_CORRELATION = 0.995


class _Bands(NamedTuple):
    """Each row's band, in order of time, and each band's first and last exit."""

    of_rows: Ints
    first: Floats
    last: Floats


def _bands(values: Column, exits: Floats) -> _Bands | None:
    """The levels of a column as bands of the exit time; None if their exits mingle."""
    coded = factorized(values)
    size = len(coded.categories)
    if size > _MOST_BANDS or is_missing(values).any():
        return None
    first = np.full(size, np.inf)
    last = np.full(size, -np.inf)
    np.minimum.at(first, coded.codes, exits)
    np.maximum.at(last, coded.codes, exits)
    order = np.argsort(first)
    first = first[order]
    last = last[order]
    # Many values, each with one exit time and in no order, are copies of rows: a resample.
    if size > _FEW_VALUES and np.all(first == last) and np.ptp(np.sign(np.diff(order))):
        return None
    if not np.all(last[:-1] < first[1:]):
        return None
    return _Bands(np.argsort(order)[coded.codes], first, last)


def _foretells(survival: Survival, bands: _Bands) -> bool:
    """Whether rows carry their band through the time of the bands before it."""
    sizes = np.bincount(bands.of_rows)
    log_chance = gammaln(len(sizes) + 1) + gammaln(sizes + 1).sum() - gammaln(sizes.sum() + 1)
    if log_chance > np.log(_CHANCE):
        return False
    later = bands.of_rows > 0
    start = survival.start[later]
    band_before = bands.of_rows[later] - 1
    # A row that starts where another stops carries on a history, and its value was known then.
    continued = (start > 0) & (start >= bands.first[band_before]) & np.isin(start, survival.end)
    early = (start == 0) | (start < bands.last[band_before] * (1 - 1e-9))
    return bool(np.mean(early & ~continued) > _EARLY_SHARE)


def _trial(size: int, rows: int) -> slice:
    """About so many of `size` rows, evenly spread."""
    return slice(None, None, max(math.ceil(size / rows), 1))


def _ranks(values: Floats) -> Floats:
    """Ranks scaled so that the dot product of two is their correlation; zeros if all are tied."""
    ordered = np.sort(values)
    twice_ranks = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")
    centred = twice_ranks - float(len(values))
    return centred / max(float(np.linalg.norm(centred)), 1e-300)


class _EventTimes(NamedTuple):
    """Some rows with an event, and the `_ranks` of their times."""

    rows: Ints
    entry: Floats
    exit: Floats
    duration: Floats

    @classmethod
    def of(cls, survival: Survival) -> "_EventTimes":
        rows = np.flatnonzero(survival.event)
        rows = rows[_trial(len(rows), _TRIAL_EVENTS)]
        start = survival.start[rows]
        end = survival.end[rows]
        return cls(rows, _ranks(start), _ranks(end), _ranks(end - start))

    def are_copied_by(self, values: Column) -> bool:
        """Whether a column rises with the time to the event, and not just with the entry."""
        if len(self.rows) < _FEWEST_EVENTS or isinstance(values, pd.Categorical):
            return False
        if len(np.unique(values[self.rows])) <= _FEW_VALUES or is_missing(values[self.rows]).any():
            return False
        ranks = _ranks(values[self.rows].astype(float))
        # On the age scale, the age at entry follows the age at exit closely, and is honest.
        entry_shortfall = 1 - abs(ranks @ self.entry)
        shortfall = 1 - max(ranks @ self.duration, ranks @ self.exit)
        return bool(shortfall < (1 - _COPY_CORRELATION) * entry_shortfall - 1e-12)


def warn_of_outcome_bands(right: RightSide, sample: Sample, survival: Survival) -> None:
    """Warn of each covariate that is the follow-up time, or was made by cutting it into bands.

    Rows that were split at the bands' ends are at risk in their own band alone, and pass.
    """
    expressions = list(right.factors.values())
    for call in right.calls:
        if call.name not in ("frailty", "re", "cumulative"):
            expressions += call.expressions()
    names = dict.fromkeys(name for expression in expressions for name in expression.columns)
    if not names:
        return
    # Beside time, as in I(t > onset), a column is read only as far as it is known by then.
    fixed = {
        name for expression in expressions if not expression.timed for name in expression.columns
    }
    exits = survival.end
    trial = _trial(len(sample), _TRIAL_ROWS)
    event_times = _EventTimes.of(survival)
    for name in names:
        values = sample.table[name]
        bands = _bands(values[trial], exits[trial]) and _bands(values, exits)
        if bands and _foretells(survival, bands):
            warn(
                f"The {len(bands.first)} levels of {name!r} have disjoint exit times over "
                f"{count(len(sample))}, as if it was made by cutting the exit time into bands. It "
                "is then part of the outcome, and its effect means nothing. For a hazard that "
                "changes with time, write pwc(t, breaks=[...]), or split the rows at the breaks.",
                SpecificationWarning,
            )
        elif name in fixed and event_times.are_copied_by(values):
            warn(
                f"{name!r} rises in step with the follow-up of the rows with an event, as if it "
                "was the follow-up time. It is then part of the outcome, and its effect means "
                "nothing. For a second time scale, write a term in t, such as s(t - entry).",
                SpecificationWarning,
            )
