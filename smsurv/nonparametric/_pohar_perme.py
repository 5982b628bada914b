"""The Pohar-Perme estimator of net survival."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import show, warn
from smsurv._types import Floats, Ints
from smsurv.formula._parse import read_formula
from smsurv.lifetable._expected_deaths import too_few_deaths
from smsurv.lifetable._match import MatchedLifeTable
from smsurv.lifetable._rates import Lives, Stretches
from smsurv.nonparametric._curves import CurveResults, CurveValues, read_levels
from smsurv.response._sample import partition
from smsurv.response._selection import Selection
from smsurv.response._survival import Survival, read_survival

# Terms of the series of exp(x) that reach machine precision for |x| <= 1/2.
_TERMS = 15
# People per block, whose stretches of constant hazard then take a few megabytes.
_BLOCK_ROWS = 20_000


def _cumhaz_before(stretches: Stretches) -> Floats:
    """The cumulative hazard of each stretch's person, up to the start of that stretch."""
    increments = stretches.rate * (stretches.stop - stretches.start)
    # The sum runs on through all the people, so it needs spare digits for the subtraction.
    running = np.cumsum(increments, dtype=np.longdouble) - increments
    first_of_person = np.searchsorted(stretches.person, stretches.person)
    return (running - running[first_of_person]).astype(float)


def _sum_exponentials(
    heights: Floats, slopes: Floats, enter: Ints, leave: Ints, offsets: Floats
) -> Floats:
    """At each offset x, the sum of ``height * exp(slope * x)`` over the stretches that hold it.

    The sum is ``sum over k of x**k / k! * (sum of height * slope**k)``. The inner sums change
    only where a stretch enters or leaves, so running sums give them at every offset at once.

    Parameters
    ----------
    heights, slopes : ndarray of shape (stretches,)
        The slopes are at most 1.
    enter, leave : ndarray of shape (stretches,)
        A stretch holds the offsets at the places in [enter, leave).
    offsets : ndarray of shape (T,)
        Between -1/2 and 1/2.

    Returns
    -------
    ndarray of shape (T,)
    """
    size = len(offsets) + 1
    total = np.zeros(len(offsets))
    coefficients = heights
    power = np.ones(len(offsets))
    for k in range(1, _TERMS + 1):
        changes = np.bincount(leave, coefficients, size) - np.bincount(enter, coefficients, size)
        # Summed from the end, where few are left, so that their sums keep their digits.
        total += power * np.cumsum(changes[:0:-1])[::-1]
        coefficients = coefficients * slopes
        power = power * offsets / k
    return total


def _weights_at_risk(lives: Lives, stop: Floats, weights: Floats, times: Floats) -> Floats:
    """``sum of weights * W(t)`` over those with ``stop > t``.

    W, the inverse of a person's expected survival, is an exponential on each stretch of constant
    hazard. The times are cut into windows so short that a power series about the middle of each
    is exact to machine precision. No array of people by times is then needed.

    Parameters
    ----------
    lives : Lives
    stop, weights : ndarray of shape (people,)
    times : ndarray of shape (T,)
        In increasing order.

    Returns
    -------
    ndarray of shape (T,)
    """
    total = np.zeros(len(times))
    for block in partition(len(stop), block_rows=_BLOCK_ROWS):
        stretches = lives.take(block).pieces(np.zeros(len(block)), stop[block])
        stretch_weights = weights[block][stretches.person]
        cumhaz_before = _cumhaz_before(stretches)
        # A stretch holds the times at the places in [first, last).
        first = np.searchsorted(times, stretches.start)
        last = np.searchsorted(times, stretches.stop)

        width = 1 / max(stretches.rate.max(initial=0), 1 / (1 + stop.max()))
        windows = np.floor(times / width)
        edges = np.append(np.flatnonzero(np.diff(windows, prepend=-1)), len(times))
        for begin, end in itertools.pairwise(edges):
            middle = (windows[begin] + 0.5) * width
            present = np.flatnonzero((first < end) & (last > np.maximum(first, begin)))
            rate = stretches.rate[present]
            cumhaz_at_middle = cumhaz_before[present] + rate * (middle - stretches.start[present])
            total[begin:end] += _sum_exponentials(
                heights=stretch_weights[present] * np.exp(cumhaz_at_middle),
                slopes=rate * width,
                enter=np.maximum(first[present] - begin, 0),
                leave=np.minimum(last[present], end) - begin,
                offsets=(times[begin:end] - middle) / width,
            )
    return total


def _cumhaz_at_exit(lives: Lives, stop: Floats) -> Floats:
    """The population's cumulative hazard over each person's follow-up."""
    cumhaz = np.empty(len(stop))
    for block in partition(len(stop), block_rows=_BLOCK_ROWS):
        exits = stop[block, None]
        cumhaz[block] = lives.take(block).cumulative(np.zeros_like(exits), exits)[:, 0]
    return cumhaz


class NetSurvivalCurve:
    """The Pohar-Perme estimate for one group.

    Let ``W_i(t)`` be the inverse of person i's expected survival, and ``s_j`` the distinct exit
    times. With sums over those at risk at ``s_j``, and ``Y_j = sum W_i(s_j)``, the cumulative
    excess hazard K and its variance grow by::

        dK_j   = sum over the deaths of W_i(s_j) / Y_j  -  log(Y_j / sum W_i(s_{j-1}))
        dVar_j = sum over the deaths of W_i(s_j)**2 / Y_j**2

    The logarithm is the exact integral of the weighted population hazard, since ``dW = W r dt``.

    Parameters
    ----------
    survival : Survival
        Right-censored rows that start at 0.
    lives : Lives
        Their population hazards.
    weights : ndarray of shape (rows,)
        The number of people that each row stands for.

    Attributes
    ----------
    end : float
        The last time at which anybody is followed.
    deaths, expected_deaths : float
        The deaths seen, and those that the population's rates alone would give.
    """

    def __init__(self, survival: Survival, lives: Lives, weights: Floats) -> None:
        self._lives = lives
        self._stop = survival.stop
        self._weights = weights
        self.end = float(survival.stop[weights > 0].max())
        population_cumhaz = _cumhaz_at_exit(lives, survival.stop)
        self.deaths = float(np.sum(weights * survival.event))
        self.expected_deaths = float(np.sum(weights * population_cumhaz))

        exits, places = np.unique(np.minimum(survival.stop, self.end), return_inverse=True)
        inverse_survival = np.exp(population_cumhaz)
        staying = self._weight_staying(exits)
        at_risk = staying + np.bincount(places, weights * inverse_survival)
        weighted_deaths = weights * inverse_survival * survival.event

        # These four arrays hold time zero, and then each exit time.
        self._exits = np.append(0, exits)
        self._staying = np.append(weights.sum(), staying)
        observed_steps = np.bincount(places, weighted_deaths) / at_risk
        expected_steps = np.log(at_risk / self._staying[:-1])
        self._cumhaz = np.append(0, np.cumsum(observed_steps - expected_steps))
        variance_steps = np.bincount(places, weighted_deaths * inverse_survival) / at_risk**2
        self._variance = np.append(0, np.cumsum(variance_steps))

    def _weight_staying(self, times: Floats) -> Floats:
        return _weights_at_risk(self._lives, self._stop, self._weights, times)

    def at(self, times: Floats) -> CurveValues:
        """The net survival ``exp(-K)``, and its standard error, at times up to `end`."""
        last_exit = np.searchsorted(self._exits, times, side="right") - 1
        cumhaz = self._cumhaz[last_exit]
        between_exits = times > self._exits[last_exit]
        if between_exits.any():
            distinct, places = np.unique(times[between_exits], return_inverse=True)
            staying = self._weight_staying(distinct)[places]
            cumhaz[between_exits] -= np.log(staying / self._staying[last_exit[between_exits]])
        net_survival = np.exp(-cumhaz)
        return CurveValues(net_survival, net_survival * np.sqrt(self._variance[last_exit]))


def _warn_of_too_few_deaths(curves: list[NetSurvivalCurve], levels: pd.DataFrame) -> None:
    """Warn once if the cohort, or else one of its groups, has fewer deaths than expected."""
    deaths = sum(curve.deaths for curve in curves)
    expected_deaths = sum(curve.expected_deaths for curve in curves)
    if message := too_few_deaths(deaths, expected_deaths):
        warn(message, SpecificationWarning)
        return
    for place, curve in enumerate(curves):
        names = [f"{name} {show(column.iloc[place])}" for name, column in levels.items()]
        group = f"The group with {', '.join(names)}"
        if message := too_few_deaths(curve.deaths, curve.expected_deaths, group, len(curves)):
            warn(message, SpecificationWarning)
            return


def pohar_perme(
    formula: str, data: Any, expected: MatchedLifeTable, subset: Any = None, missing: str = "drop"
) -> CurveResults:
    """Estimate net survival without a model (Pohar Perme, Stare and Estève 2012).

    The estimate is ``exp(-cumulative excess hazard)``, with the population's hazard integrated
    exactly. It moves between the deaths, and may rise or pass 1.

    Parameters
    ----------
    formula : str
        ``"Surv(time, dead) ~ 1"``, or with factors on the right for one curve per level.
    data : DataFrame
        One row per person, followed from time zero.
    expected : MatchedLifeTable
        From `smsurv.LifeTable.match`.
    subset : array_like, optional
        The rows to use, as for `smsurv.HazardModel.from_formula`.
    missing : {"drop", "raise"}
        What to do with rows that have missing values.

    Returns
    -------
    CurveResults

    Warns
    -----
    SpecificationWarning
        If the cohort, or one of its groups, has clearly fewer deaths than the table expects.

    Examples
    --------
    >>> import smsurv
    >>> rates = smsurv.datasets.load("life_table")
    >>> expected = smsurv.LifeTable.from_frame(rates, rate="rate", by="sex").match()
    >>> curves = pohar_perme("Surv(t, dead) ~ stage", smsurv.datasets.load("cancer"), expected)
    >>> curves.predict([5]).round(2).tolist()
    [0.69, 0.55, 0.38]
    """
    if not isinstance(expected, MatchedLifeTable):
        raise TypeError(
            "Pohar-Perme needs the population's hazard at every time: pass "
            "expected=table.match(age=..., year=...), not a column or a bare table."
        )
    parsed, frame = read_formula(formula, data)
    response = parsed.responses[0]
    selection = Selection(parsed.responses, [parsed.right], expected._columns, {}, subset, missing)
    survival, sample = read_survival(response, selection.draw(frame))
    if survival.start.any():
        raise ValueError(
            f"pohar_perme takes no late entry, but {sample.rows(survival.start > 0)} start after "
            "0. Use ExcessHazardModel, which does."
        )
    lives = expected._follow(sample.table, survival.start, survival.stop)
    levels, members = read_levels(parsed.right, sample)
    curves = []
    for rows in members:
        curves.append(NetSurvivalCurve(survival.take(rows), lives.take(rows), np.ones(len(rows))))
    _warn_of_too_few_deaths(curves, levels)
    return CurveResults("net survival", response.arguments["stop"].text, levels, curves, sample)
