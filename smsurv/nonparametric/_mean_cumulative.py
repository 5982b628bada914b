"""The mean number of recurrent events, with or without death."""

from typing import Any

import numpy as np

from smsurv._types import Bools, Floats, Ints
from smsurv.formula._parse import read_formula
from smsurv.nonparametric._curves import Curve, CurveResults, CurveValues
from smsurv.nonparametric._groups import read_levels, time_name
from smsurv.nonparametric._steps import RiskTable
from smsurv.response._histories import Histories
from smsurv.response._selection import Selection
from smsurv.response._survival import Survival


class MeanCurve(Curve):
    """The estimate for one group, with the variance of Ghosh and Lin (2000).

    The mean is ``mu(t) = sum over s <= t of S(s-) dR(s)``, where S is the Kaplan-Meier estimate of
    being alive, and dR the events over the number at risk, n. Its variance is the sum over the
    subjects of their squared influences, ``A_i(t) - mu(t) B_i(t)``, with::

        A_i(t) = sum over s <= t of (S(s-) dM_i(s) + mu(s) dD_i(s)) / n(s)
        B_i(t) = sum over s <= t of dD_i(s) / n(s)

    Here dM and dD are the subject's events and death, each less its expectation while at risk.

    Parameters
    ----------
    survival : Survival
        The at-risk intervals, and whether each ends in a recurrent event.
    dead : ndarray of bool, of shape (rows,)
        Whether each interval ends in death.
    subjects : ndarray of shape (rows,)
        The code of each interval's subject.
    """

    def __init__(self, survival: Survival, dead: Bools, subjects: Ints) -> None:
        ones = np.ones(len(dead))
        super().__init__(survival.start, survival.stop, ones)
        table = RiskTable.of(survival.start, survival.stop, ones)
        self._times = table.times
        self._subjects = subjects

        alive = table.surviving(dead)[:-1]
        steps = alive * table.rate(survival.event)
        mean = np.cumsum(steps)
        self._mean = np.append(0, mean)

        # What each row adds to A and to B at its exit, of shape (2, rows).
        exits = table.places
        observed = np.stack([alive[exits] * survival.event + mean[exits] * dead, dead])
        self._observed = observed / table.at_risk[exits]
        # What a row at risk from the start would take off by each time, of shape (2, T + 1).
        death_rate = table.rate(dead)
        expected = np.stack([steps + mean * death_rate, death_rate]) / table.at_risk
        self._expected = np.pad(np.cumsum(expected, axis=1), ((0, 0), (1, 0)))
        # A row is at risk at the times whose places are in [first, last).
        after_entry = np.searchsorted(table.times, survival.start, side="right")
        self._first = np.where(survival.start > 0, after_entry, 0)
        self._last = exits + 1

    def _standard_error(self, passed: int) -> float:
        """The standard error of the mean once this many exit times have passed."""
        mean = self._mean[passed]
        observed = (self._observed[0] - mean * self._observed[1]) * (self._last <= passed)
        running = self._expected[0] - mean * self._expected[1]
        at_exit = running[np.minimum(self._last, passed)]
        at_entry = running[np.minimum(self._first, passed)]
        influences = np.bincount(self._subjects, observed - (at_exit - at_entry))
        return np.sqrt(np.sum(influences**2))

    def at(self, times: Floats) -> CurveValues:
        """The mean number of events, and its standard error, at times up to `end`."""
        passed = np.searchsorted(self._times, times, side="right")
        distinct, places = np.unique(passed, return_inverse=True)
        errors = np.array([self._standard_error(number) for number in distinct])
        return CurveValues(self._mean[passed], errors[places])


def mean_cumulative(
    formula: str,
    data: Any,
    groups: Any,
    terminal: str | None = None,
    subset: Any = None,
    missing: str = "drop",
) -> CurveResults:
    """Estimate the mean number of recurrent events by each time.

    The standard errors allow for any dependence within a subject.

    Parameters
    ----------
    formula : str
        ``"Surv(start, stop, event) ~ 1"``, or with factors on the right for one curve per level.
    data : DataFrame
        Each row is one at-risk interval.
    groups : str or array_like
        The subject of each row, or the column that holds it.
    terminal : str, optional
        The column that flags death, after which a subject adds no events. Without it, the dead
        count as censored, and the mean is that had nobody died.
    subset : array_like, optional
        The rows to use, as for `smsurv.HazardModel.from_formula`.
    missing : {"drop", "raise"}
        What to do with rows that have missing values.

    Returns
    -------
    CurveResults

    Examples
    --------
    >>> data = {"id": [1, 1, 2], "start": [0, 1, 0], "stop": [1, 3, 3], "event": [1, 0, 0]}
    >>> mean_cumulative("Surv(start, stop, event) ~ 1", data, groups="id").predict([2]).tolist()
    [0.5]
    """
    if not isinstance(terminal, str | None):
        raise ValueError("terminal must name the column that flags death.")
    parsed, frame = read_formula(formula, data, arguments=[groups, terminal])
    response = parsed.responses[0]
    terminal_columns = [] if terminal is None else [terminal]
    selection = Selection(
        parsed.responses,
        [parsed.right],
        terminal_columns,
        {"groups": groups},
        subset,
        missing,
        terminal=terminal_columns,
    )
    histories, sample = Histories.read(response, selection.draw(frame), terminal_columns)
    levels, members = read_levels(parsed.right, sample)
    survival = histories.at_risk()
    dead = histories.dead
    subjects = histories.subjects
    curves = [MeanCurve(survival.take(rows), dead[rows], subjects[rows]) for rows in members]
    return CurveResults("mean number of events", time_name(response), levels, curves, sample)
