"""The Pohar-Perme estimator of net survival."""

import itertools
from typing import Any

import numpy as np

from smsurv._types import Floats
from smsurv.formula._parse import read_formula
from smsurv.lifetable._match import MatchedLifeTable
from smsurv.lifetable._rates import Lives
from smsurv.nonparametric._curves import CurveResults, read_levels
from smsurv.response._sample import partition
from smsurv.response._selection import Selection
from smsurv.response._survival import Survival, read_survival

# Terms of the series of exp(x) that reach machine precision for |x| <= 1/2.
_TERMS = 15


def _weights_at_risk(lives: Lives, stop: Floats, weights: Floats, times: Floats) -> Floats:
    """``sum of weights * W(t)`` over those with ``stop > t``, at sorted times.

    W, the inverse of a person's expected survival, is an exponential on each piece of constant
    hazard. About the middle of a short window it is a power series, whose coefficients come and
    go with the pieces; so running sums give every time at once, and exactly.
    """
    out = np.zeros(len(times))
    for block in partition(len(stop), block_rows=20_000):
        owner, lower, upper, rate = lives.take(block).pieces(np.zeros(len(block)), stop[block])
        before = np.cumsum(rate * (upper - lower), dtype=np.longdouble) - rate * (upper - lower)
        log_weight = (before - before[np.searchsorted(owner, owner)]).astype(float)
        first, last = np.searchsorted(times, lower), np.searchsorted(times, upper)
        width = 1 / max(rate.max(initial=0), 1 / (1 + stop.max()))
        windows = np.floor(times / width)
        edges = np.append(np.flatnonzero(np.diff(windows, prepend=-1)), len(times))
        for begin, end in itertools.pairwise(edges):
            middle = (windows[begin] + 0.5) * width
            own = np.flatnonzero((first < end) & (last > np.maximum(first, begin)))
            enter, leave = np.maximum(first[own] - begin, 0), np.minimum(last[own], end) - begin
            term = weights[block][owner[own]] * np.exp(
                log_weight[own] + rate[own] * (middle - lower[own])
            )
            step, power, size = rate[own] * width, np.ones(end - begin), end - begin + 1
            for k in range(1, _TERMS + 1):
                # Summed from the end, where few are left, so that their sums keep their digits.
                changes = np.bincount(leave, term, size) - np.bincount(enter, term, size)
                out[begin:end] += power * np.cumsum(changes[:0:-1])[::-1]
                term, power = term * step, power * (times[begin:end] - middle) / (width * k)
    return out


class NetSurvivalCurve:
    """The estimate for one group."""

    def __init__(self, survival: Survival, lives: Lives, weights: Floats) -> None:
        stop = survival.stop
        self._rows, self.end = (lives, stop, weights), float(stop[weights > 0].max())
        exits, places = np.unique(np.minimum(stop, self.end), return_inverse=True)
        inverse = np.empty(len(stop))
        for block in partition(len(stop), block_rows=20_000):
            ends = stop[block, None]
            inverse[block] = np.exp(lives.take(block).cumulative(0 * ends, ends)[:, 0])
        staying = _weights_at_risk(*self._rows, exits)
        at_risk = staying + np.bincount(places, weights * inverse)
        deaths = weights * inverse * survival.event
        # The growth of the weights since the last exit is the expected deaths, exactly.
        self._staying = np.append(weights.sum(), staying)
        jumps = np.bincount(places, deaths) / at_risk - np.log(at_risk / self._staying[:-1])
        self._exits, self._cumhaz = np.append(0, exits), np.append(0, np.cumsum(jumps))
        self._variance = np.append(0, np.cumsum(np.bincount(places, deaths * inverse) / at_risk**2))

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        last = np.searchsorted(self._exits, times, side="right") - 1
        cumhaz, between = self._cumhaz[last], times > self._exits[last]
        if between.any():
            asked, places = np.unique(times[between], return_inverse=True)
            grown = _weights_at_risk(*self._rows, asked)[places]
            cumhaz[between] -= np.log(grown / self._staying[last[between]])
        return np.exp(-cumhaz), np.exp(-cumhaz) * np.sqrt(self._variance[last])


def pohar_perme(
    formula: str, data: Any, expected: MatchedLifeTable, subset: Any = None, missing: str = "drop"
) -> CurveResults:
    """Estimate net survival without a model (Pohar Perme, Stare and Estève 2012).

    The estimate is ``exp(-cumulative excess hazard)``, with the population's hazard integrated
    exactly. It moves between the deaths, and may rise or pass 1.

    Parameters
    ----------
    formula : str
        ``"Surv(time, dead) ~ 1"``, or with factors on the right for one curve a level.
    data : DataFrame
    expected : MatchedLifeTable
        From `smsurv.LifeTable.match`.
    subset, missing
        As for `smsurv.HazardModel.from_formula`.

    Returns
    -------
    CurveResults
    """
    if not isinstance(expected, MatchedLifeTable):
        raise TypeError(
            "Pohar-Perme needs the population's hazard at every time: pass "
            "expected=table.match(age=..., year=...), not a column or a bare table."
        )
    parsed, frame = read_formula(formula, data)
    sample = Selection(
        parsed.responses, [parsed.right], expected._columns, {}, subset, missing
    ).draw(frame)
    survival, sample = read_survival(parsed.responses[0], sample)
    if survival.start.any():
        raise ValueError(
            f"pohar_perme takes no late entry, but {sample.rows(survival.start > 0)} start after "
            "0. Use ExcessHazardModel, which does."
        )
    lives = expected._follow(sample.table, survival.start, survival.stop)
    levels, members = read_levels(parsed.right, sample)
    curves = [
        NetSurvivalCurve(survival.take(own), lives.take(own), np.ones(len(own))) for own in members
    ]
    return CurveResults(
        "net survival", parsed.responses[0].arguments["stop"].text, levels, curves, sample
    )
