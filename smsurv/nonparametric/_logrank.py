"""Log-rank tests: of survival, and of net survival."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from smsurv._messages import count
from smsurv._types import Floats, Ints
from smsurv.formula._parse import read_formula
from smsurv.lifetable._match import MatchedLifeTable
from smsurv.nonparametric._cohort import IMPOSSIBLE_AGES, Cohort
from smsurv.nonparametric._curves import describe_dropped
from smsurv.nonparametric._groups import (
    describe_level,
    read_compared_groups,
    read_strata,
    read_weighted_follow_up,
)
from smsurv.nonparametric._net_survival import read_cohort, warn_of_too_few_deaths
from smsurv.nonparametric._steps import ratio_or_zero, weight_at_risk
from smsurv.response._sample import Sample
from smsurv.response._selection import Selection
from smsurv.response._survival import Survival, require_events

# An eigenvalue of the covariance below this share of the largest is rounding error.
_SINGULAR = 1e-10


class _Comparison(NamedTuple):
    """Each group's observed and expected events, and the covariance of their differences."""

    observed: Floats
    expected: Floats
    covariance: Floats


def _compare_survival(survival: Survival, weights: Floats, groups: Ints, size: int) -> _Comparison:
    """The terms of the log-rank test in one stratum.

    At each time of an event, let n be the number at risk, ``p_g`` the share of group g among
    them, and d the number of events. With sums over those times::

        E_g  = sum p_g d
        V_gh = sum d (n - d) / (n - 1) p_g ([g = h] - p_h)

    Parameters
    ----------
    survival : Survival
    weights, groups : ndarray of shape (rows,)
    size : int
        The number of groups, in all the strata.

    Returns
    -------
    _Comparison
    """
    event = survival.event
    times, places = np.unique(survival.stop[event], return_inverse=True)
    events = np.bincount(places, weights[event], len(times))
    at_risk = np.zeros((size, len(times)))
    for group in np.unique(groups):
        rows = groups == group
        at_risk[group] = weight_at_risk(
            survival.start[rows], survival.stop[rows], weights[rows], times
        )
    total = at_risk.sum(axis=0)
    shares = at_risk / total
    spread = ratio_or_zero(events * (total - events), total - 1)
    covariance = np.diag(shares @ spread) - (shares * spread) @ shares.T
    return _Comparison(np.bincount(groups, weights * event, size), shares @ events, covariance)


@np.errstate(**IMPOSSIBLE_AGES)
def _compare_net_survival(cohorts: dict[int, Cohort], size: int) -> _Comparison:
    """The terms of the test of net survival in one stratum.

    At each time ``s_j`` of the grid, ``Y_g`` is group g's sum of W, the inverse of expected
    survival, over those at risk, and ``p_g = Y_g / Y``. ``N_g`` and ``Q_g`` are the sums of W and
    of its square over the deaths. No subscript means all the groups, and a prime marks the same
    people's weights at ``s_{j-1}``. The growth of Y is the weighted number of population deaths::

        O_g  = sum_j N_g - (Y_g - Y_g')
        E_g  = sum_j p_g N - (p_g + p_g') / 2 (Y - Y')
        V_gh = sum_j sum_k ([g = k] - p_g) ([h = k] - p_h) Q_k

    Parameters
    ----------
    cohorts : dict
        The people of each group that the stratum holds.
    size : int
        The number of groups, in all the strata.

    Returns
    -------
    _Comparison
    """
    grid = np.unique(np.concatenate([cohort.grid for cohort in cohorts.values()]))
    sums = np.zeros((4, size, len(grid)))
    for group, cohort in cohorts.items():
        sums[:, group] = cohort.weighted_risk_sets(grid)
    at_end, at_start, deaths, squared_deaths = sums
    shares = ratio_or_zero(at_end, at_end.sum(axis=0))
    mean_shares = (shares + ratio_or_zero(at_start, at_start.sum(axis=0))) / 2
    population_deaths = at_end - at_start

    observed = np.sum(deaths - population_deaths, axis=1)
    expected = shares @ deaths.sum(axis=0) - mean_shares @ population_deaths.sum(axis=0)
    cross = shares @ squared_deaths.T
    covariance = np.diag(squared_deaths.sum(axis=1)) - cross - cross.T
    covariance += (shares * squared_deaths.sum(axis=0)) @ shares.T
    return _Comparison(observed, expected, covariance)


def _refuse_singular(covariance: Floats, levels: pd.DataFrame, events: float) -> None:
    """Raise unless the differences between the groups all have some variance."""
    eigenvalues = np.linalg.eigvalsh(covariance[1:, 1:])
    least = _SINGULAR * max(eigenvalues[-1], events)
    if eigenvalues[0] > least:
        return
    isolated = np.flatnonzero(np.diag(covariance) <= least).tolist()
    if isolated:
        reason = f"the group with {describe_level(levels, isolated[0])} is never at risk beside"
    else:
        reason = "some groups are never at risk beside"
    raise ValueError(
        f"The test's covariance is singular: {reason} the others, in one stratum, when an event "
        "happens. Merge groups or strata, or leave those rows out."
    )


class LogRankResults:
    """A log-rank test that several groups have the same hazard.

    `logrank` and `net_logrank` return it.

    Attributes
    ----------
    statistic : float
        Chi-square, if the hazards are the same.
    df : int
        The number of groups, less one.
    pvalue : float
    nobs : int
        The rows used.

    Examples
    --------
    >>> data = {"time": [1, 2, 3, 4], "dead": [1, 1, 1, 1], "arm": ["a", "a", "b", "b"]}
    >>> logrank("Surv(time, dead) ~ arm", data)
    <LogRankResults: log-rank test, chi2 = 2.882, df = 1, p = 0.0896, 4 rows>
    """

    def __init__(
        self, label: str, levels: pd.DataFrame, strata: Sequence[_Comparison], sample: Sample
    ) -> None:
        self._label = label
        self._levels = levels
        self._dropped = sample.dropped
        self._observed = np.sum([stratum.observed for stratum in strata], axis=0)
        self._expected = np.sum([stratum.expected for stratum in strata], axis=0)
        covariance = np.sum([stratum.covariance for stratum in strata], axis=0)
        _refuse_singular(covariance, levels, np.abs(self._observed).sum())
        # The differences add up to zero, so one group is left out.
        difference = (self._observed - self._expected)[1:]
        self.statistic = float(difference @ np.linalg.solve(covariance[1:, 1:], difference))
        self.df = len(difference)
        self.pvalue = float(chdtrc(self.df, self.statistic))
        self.nobs = len(sample)

    def __repr__(self) -> str:
        parts = [self._label, f"chi2 = {self.statistic:.4g}", f"df = {self.df}"]
        parts += [f"p = {self.pvalue:.3g}", count(self.nobs)]
        parts += describe_dropped(self._dropped)
        return f"<LogRankResults: {', '.join(parts)}>"

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate each group's events, beside those expected if the hazards were the same.

        Returns
        -------
        DataFrame
            The levels, then ``observed`` and ``expected``. For net survival these are excess
            deaths, each weighted by the inverse of the patient's expected survival.

        Examples
        --------
        >>> data = {"time": [1, 2, 3, 4], "dead": [1, 1, 1, 1], "arm": ["a", "a", "b", "b"]}
        >>> logrank("Surv(time, dead) ~ arm", data).summary_frame().round(2)
          arm  observed  expected
        0   a       2.0      0.83
        1   b       2.0      3.17
        """
        events = pd.DataFrame({"observed": self._observed, "expected": self._expected})
        return pd.concat([self._levels, events], axis=1)


def logrank(
    formula: str, data: Any, subset: Any = None, missing: str = "drop", *, weights: Any = None
) -> LogRankResults:
    """Test whether some groups have the same survival (Mantel 1966).

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ arm + strata(centre)"``. The groups are the combinations of
        the factors, and are compared within each stratum. ``Surv(start, stop, event)`` gives late
        entry.
    data : DataFrame
        One row per person, or one per at-risk interval.
    subset : array_like, optional
        The rows to use, as for `smsurv.HazardModel.from_formula`.
    missing : {"drop", "raise"}
        What to do with rows that have missing values.
    weights : str or array_like, optional
        The number of times that each row is repeated.

    Returns
    -------
    LogRankResults

    Raises
    ------
    ValueError
        If there is one group, or a group is never at risk beside another at an event.

    Examples
    --------
    >>> import smsurv
    >>> test = logrank("Surv(t, dead) ~ stage + strata(sex)", smsurv.datasets.load("cancer"))
    >>> test.df, test.pvalue < 0.001
    (2, True)
    """
    parsed, frame = read_formula(formula, data, arguments=[weights])
    arguments = {"weights": weights}
    sample = Selection(parsed.responses, [parsed.right], (), arguments, subset, missing).draw(frame)
    survival, counts, _, sample = read_weighted_follow_up(parsed.responses[0], sample)
    require_events(survival.event, counts, survival.label)
    levels, groups = read_compared_groups(parsed.right, sample)
    strata = [
        _compare_survival(survival.take(rows), counts[rows], groups[rows], len(levels))
        for rows in read_strata(parsed.right, sample)
    ]
    return LogRankResults("log-rank test", levels, strata, sample)


def net_logrank(
    formula: str, data: Any, expected: MatchedLifeTable, subset: Any = None, missing: str = "drop"
) -> LogRankResults:
    """Test whether some groups have the same net survival (Grafféo and others 2016).

    The test compares the excess hazards that `pohar_perme` estimates, over the whole follow-up.
    To compare the first five years, censor the rows there. Groups that differ in age can differ
    in net survival for that reason alone: put an age class in ``strata()``.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, dead) ~ sex + strata(site)"``. The groups are the combinations of the
        factors, and are compared within each stratum. ``Surv(start, stop, dead)`` gives late entry.
    data, expected, subset, missing
        As in `pohar_perme`.

    Returns
    -------
    LogRankResults

    Raises
    ------
    ValueError
        If there is one group, or a group is never at risk beside another at a death.

    Examples
    --------
    >>> import smsurv
    >>> rates = smsurv.datasets.load("life_table")
    >>> expected = smsurv.LifeTable.from_frame(rates, rate="rate", by="sex").match()
    >>> test = net_logrank("Surv(t, dead) ~ stage", smsurv.datasets.load("cancer"), expected)
    >>> test.df, test.pvalue < 0.001
    (2, True)
    """
    parsed, frame = read_formula(formula, data)
    cohort, sample = read_cohort(parsed, frame, expected, subset, missing)
    require_events(cohort.survival.event, cohort.weights, cohort.survival.label)
    levels, groups = read_compared_groups(parsed.right, sample)
    strata = []
    by_level: list[list[Cohort]] = [[] for _ in range(len(levels))]
    for rows in read_strata(parsed.right, sample):
        cohorts = {}
        for group in np.unique(groups[rows]).tolist():
            cohorts[group] = cohort.take(rows[groups[rows] == group])
            by_level[group].append(cohorts[group])
        strata.append(_compare_net_survival(cohorts, len(levels)))
    warn_of_too_few_deaths(by_level, levels)
    return LogRankResults("log-rank test of net survival", levels, strata, sample)
