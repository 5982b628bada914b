"""Cohorts whose hazard follows a known weight curve of past doses, with times in months."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import smsurv

WINDOW = 12
# Doses come from half a year before the follow-up to its end.
FIRST_DOSE = -6
LAST_MONTH = 24
# The mean of a subject's total dose, however many records share it.
TOTAL_DOSE = 2.5
# The hazard of the unexposed is highest at month 0, and this at age 65.
FIRST_HAZARD = 0.04
# No weight curve exceeds this, which bounds the hazard.
HIGHEST_WEIGHT = 0.5
# Deaths are drawn for this many subjects at a time, which bounds the memory.
SUBJECTS_PER_BATCH = 10_000


class Curve(NamedTuple):
    """A weight curve within the window, and its integral from a lag of 0."""

    weight: Callable[[np.ndarray], np.ndarray]
    integral: Callable[[np.ndarray], np.ndarray]


PEAK = Curve(
    weight=lambda lag: 0.45 * lag / 3 * np.exp(1 - lag / 3),
    integral=lambda lag: 0.45 * np.e * (3 - (3 + lag) * np.exp(-lag / 3)),
)
DECAY = Curve(
    weight=lambda lag: 0.5 * np.exp(-lag / 3),
    integral=lambda lag: 1.5 * (1 - np.exp(-lag / 3)),
)


class Histories(NamedTuple):
    """Arrays of shape (subjects, records). Doses at points in time have no `stop`."""

    start: np.ndarray
    stop: np.ndarray | None
    dose: np.ndarray

    def effect(self, curve: Curve, subjects: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The log hazard ratio of some subjects, each at one time."""
        lag = t[:, None] - self.start[subjects]
        within = np.clip(lag, 0, WINDOW)
        if self.stop is None:
            weights = np.where(lag == within, curve.weight(within), 0)
        else:
            since_stop = np.clip(t[:, None] - self.stop[subjects], 0, WINDOW)
            weights = curve.integral(within) - curve.integral(since_stop)
        return (self.dose[subjects] * weights).sum(axis=1)

    def totals(self) -> np.ndarray:
        """Each subject's total dose."""
        durations = 1 if self.stop is None else self.stop - self.start
        return (self.dose * durations).sum(axis=1)


class Cohort(NamedTuple):
    """One row per subject, and one per record."""

    patients: pd.DataFrame
    records: pd.DataFrame

    def exposures(self) -> smsurv.Exposures:
        if "month" in self.records:
            return smsurv.Exposures(self.records, id="id", time="month")
        return smsurv.Exposures(self.records, id="id", start="start", stop="stop")


def _draw_histories(
    rng: np.random.Generator, subjects: int, records: int, episodes: bool
) -> Histories:
    shape = (subjects, records)
    start = rng.uniform(FIRST_DOSE, LAST_MONTH, shape)
    level = rng.uniform(0, 2 * TOTAL_DOSE, (subjects, 1))
    dose = level * rng.uniform(0.5, 1.5, shape) / records
    if not episodes:
        return Histories(start, None, dose)
    durations = rng.uniform(0.5, 3, shape)
    return Histories(start, start + durations, dose / durations)


def _draw_deaths(
    rng: np.random.Generator, histories: Histories, curve: Curve, risk: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """The time of each death before `end`, or infinity. Thinning draws them exactly."""
    deaths = np.full(len(risk), np.inf)
    bound = FIRST_HAZARD * risk * np.exp(HIGHEST_WEIGHT * histories.totals())
    for at_risk in np.array_split(np.arange(len(risk)), 1 + len(risk) // SUBJECTS_PER_BATCH):
        candidate = np.zeros(len(at_risk))
        while len(at_risk):
            candidate = candidate + rng.exponential(1 / bound[at_risk])
            log_ratio = histories.effect(curve, at_risk, candidate) - 0.2 * np.sqrt(candidate)
            hazard = FIRST_HAZARD * risk[at_risk] * np.exp(log_ratio)
            followed = candidate < end[at_risk]
            dies = followed & (rng.random(len(at_risk)) * bound[at_risk] < hazard)
            deaths[at_risk[dies]] = candidate[dies]
            at_risk = at_risk[followed & ~dies]
            candidate = candidate[followed & ~dies]
    return deaths


def dosed_cohort(
    rng: np.random.Generator,
    subjects: int,
    records: int,
    curve: Curve = PEAK,
    episodes: bool = False,
) -> Cohort:
    """Subjects who are followed for one to two years, each with this many records.

    The hazard is ``0.04 exp(-0.2 sqrt(t) + 0.03 (age - 65) + the weighted sum of past doses)``.
    """
    age = rng.normal(65, 9, subjects)
    end = rng.uniform(LAST_MONTH / 2, LAST_MONTH, subjects)
    histories = _draw_histories(rng, subjects, records, episodes)
    deaths = _draw_deaths(rng, histories, curve, np.exp(0.03 * (age - 65)), end)
    ids = np.arange(subjects)
    patients = {"id": ids, "time": np.minimum(deaths, end), "dead": deaths < end, "age": age}
    columns = {"id": np.repeat(ids, records), "dose": histories.dose.ravel()}
    if histories.stop is None:
        columns["month"] = histories.start.ravel()
    else:
        columns["start"] = histories.start.ravel()
        columns["stop"] = histories.stop.ravel()
    return Cohort(pd.DataFrame(patients), pd.DataFrame(columns, copy=False))
