"""The registry with dates, against the net survival that its docstring states."""

import numpy as np
from hazard_helpers import life_table
from scipy.special import expit

import smsurv


def test_pohar_perme_finds_the_stated_net_survival():
    registry = smsurv.simulate.dated_registry(30_000, seed=1)
    rows = smsurv.follow_up(registry, "diagnosis", "exit", "dead", max_time=5)
    rows = rows[rows["diagnosis"] < "2015-01-01"]
    age = (rows["age"] - 65) / 10
    year = (rows["diagnosis"] - np.datetime64("2010-01-01")).dt.days / 3652.5
    stage = rows["stage"].cat.codes - 1
    cured = expit(0.2 - 0.25 * age - stage + 0.5 * year)
    expected = life_table().match(year="diagnosis")
    curves = smsurv.nonparametric.pohar_perme("Surv(stop, dead) ~ stage", rows, expected)
    for time in (1, 5):
        uncured = np.exp(-((time / 1.6) ** 1.2) * np.exp(0.1 * age + 0.3 * stage))
        truth = (cured + (1 - cured) * uncured).groupby(stage).mean()
        table = curves.summary_frame(time)
        assert np.all(np.abs(table["predicted"] - truth.to_numpy()) < 3 * table["se"])
