"""The mean cumulative function."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from risk_set_oracles import ROWS, histories, split
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv.nonparametric import mean_cumulative

COLUMNS, TIMES = ["id", "start", "stop", "event", "death"], [0, 0.5, 2, 3.95]


def dense(data, terminal, t):
    times = np.unique(data["stop"][data["stop"] <= t])
    start, stop = data[["start"]].to_numpy(), data[["stop"]].to_numpy()
    ends, owner = stop == times, np.unique(data["id"])[:, None] == data[["id"]].to_numpy().T
    at_risk, events, deaths = (
        owner @ (1.0 * own)
        for own in (
            (start < times) & (times <= stop),
            ends * data[["event"]].to_numpy(),
            ends * data[["death"]].to_numpy() * bool(terminal),
        )
    )
    total = at_risk.sum(axis=0)
    rate, dying = events.sum(axis=0) / total, deaths.sum(axis=0) / total
    alive = np.append(1, np.cumprod(1 - dying))[:-1]
    mean, to_come = alive @ rate, alive @ rate - np.cumsum(alive * rate)
    terms = alive * (events - at_risk * rate) - to_come * (deaths - at_risk * dying)
    return mean, np.linalg.norm((terms / total).sum(axis=1))


@pytest.mark.parametrize("terminal", [None, "death"])
def test_it_equals_its_formula_with_ties_gaps_and_late_entry(terminal):
    data = histories().sample(frac=0.85, random_state=0)
    found = mean_cumulative(ROWS + "z", data, "id", terminal).summary_frame(TIMES)
    wanted = [dense(own, terminal, t) for _, own in data.groupby("z") for t in TIMES]
    assert_allclose(found[["predicted", "se"]], wanted, atol=1e-12)
    assert found["z"].tolist() == [0] * 4 + [1] * 4
    later = found[found["t"] > 0]
    assert_allclose(later["ci_upper"], later.eval("predicted * exp(1.959964 * se / predicted)"))


def test_without_censoring_it_is_the_mean_count():
    data = histories().groupby("id").filter(lambda own: own["death"].any())
    counts = (data["event"] * (data["stop"] <= 2)).groupby(data["id"]).sum()
    assert_allclose(mean_cumulative(ROWS + "1", data, "id", "death").predict([2]), counts.mean())


def test_splitting_and_shuffling_change_nothing():
    one, other = (
        mean_cumulative(ROWS + "1", own, "id", "death").summary_frame(TIMES)
        for own in (histories(), split(histories()))
    )
    assert_allclose(one, other, atol=1e-12)


def test_a_recurrence_at_time_zero_counts_its_subject_once():
    data = pd.DataFrame([(1, 0, 2, 0, 0), (1, 0, 0, 1, 0), (2, 0, 3, 0, 0)], columns=COLUMNS)
    found = mean_cumulative(ROWS + "1", data, "id").summary_frame([1])
    assert_allclose(found[["predicted", "se"]], [[0.5, 8**-0.5]])


def test_there_is_no_estimate_past_the_follow_up():
    with pytest.warns(DomainWarning, match="Nobody is followed past 5.1"):
        assert np.isnan(mean_cumulative(ROWS + "1", histories(), "id").predict([6])).all()


def test_bad_input():
    data = histories()
    with pytest.raises(ValueError, match="overlapping rows in 1 subject"):
        mean_cumulative(ROWS + "1", pd.concat([data, data[:1]]), "id")
    with pytest.raises(ValueError, match="rows after the terminal event"):
        mean_cumulative(ROWS + "1", data.assign(death=1), "id", "death")
    with pytest.raises(ValueError, match="must be 1, or factors"):
        mean_cumulative(ROWS + "s(x)", data, "id")
