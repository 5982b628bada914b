"""The mean number of recurrent events, with or without death."""

from typing import Any

import numpy as np

from smsurv._types import Bools, Floats, Ints
from smsurv.formula._parse import read_formula
from smsurv.nonparametric._curves import CurveResults, read_levels
from smsurv.nonparametric._steps import RiskTable
from smsurv.response._histories import Histories
from smsurv.response._selection import Selection
from smsurv.response._survival import Survival


class MeanCurve:
    """The estimate for one group, with the variance of Ghosh and Lin (2000)."""

    def __init__(self, survival: Survival, dead: Bools, subjects: Ints) -> None:
        table = RiskTable.of(survival.start, survival.stop, np.ones(len(dead)))
        self.end, self._times, self._subjects = float(table.times[-1]), table.times, subjects
        alive, deaths = table.surviving(dead)[:-1], table.rate(dead)
        steps = alive * table.rate(survival.event)
        mean = np.cumsum(steps)
        # A subject's influence at t is A(t) - mean(t) B(t). Each row adds to A and B a jump at
        # its end, and takes off a part of these running sums.
        own, self._mean = table.places, np.append(0, mean)
        self._jumps = (
            np.stack([alive[own] * survival.event + mean[own] * dead, dead]) / table.at_risk[own]
        )
        expected = np.stack([steps + mean * deaths, deaths]) / table.at_risk
        self._running = np.pad(np.cumsum(expected, axis=1), ((0, 0), (1, 0)))
        self._first = np.where(
            survival.start > 0, np.searchsorted(table.times, survival.start, "right"), 0
        )
        self._last = own + 1

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        places = np.searchsorted(self._times, times, side="right")
        distinct, back = np.unique(places, return_inverse=True)
        errors = np.empty(len(distinct))
        for j, place in enumerate(distinct):
            mix = np.array([1, -self._mean[place]])
            running = (mix[:, None] * self._running).sum(axis=0)
            rows = (mix[:, None] * self._jumps).sum(axis=0) * (self._last <= place)
            rows -= running[np.minimum(self._last, place)] - running[np.minimum(self._first, place)]
            errors[j] = np.sqrt(np.sum(np.bincount(self._subjects, rows) ** 2))
        return self._mean[places], errors[back]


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
        ``"Surv(start, stop, event) ~ 1"``, or with factors on the right for one curve a level.
    data : DataFrame
        One row an interval at risk.
    groups : str or array_like
        The subjects.
    terminal : str, optional
        The column that flags death, after which a subject adds no events. Without it, the dead
        count as censored, and the mean is that had nobody died.
    subset, missing
        As for `smsurv.HazardModel.from_formula`.

    Returns
    -------
    CurveResults
    """
    if not isinstance(terminal, str | None):
        raise ValueError("terminal must name the column that flags death.")
    parsed, frame = read_formula(formula, data, arguments=[groups, terminal])
    ends = [] if terminal is None else [terminal]
    sample = Selection(
        parsed.responses, [parsed.right], ends, {"groups": groups}, subset, missing
    ).draw(frame)
    histories, sample = Histories.read(parsed.responses[0], sample, ends)
    levels, members = read_levels(parsed.right, sample)
    survival, dead, subjects = histories.at_risk(), histories.dead, histories.subjects
    curves = [MeanCurve(survival.take(own), dead[own], subjects[own]) for own in members]
    stop = parsed.responses[0].arguments["stop"].text
    return CurveResults(
        "mean number of events", "time" if stop == "stop" else stop, levels, curves, sample
    )
