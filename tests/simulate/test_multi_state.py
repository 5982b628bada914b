"""The simulator of any graph, against distributions that are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import kstest, weibull_min

from smsurv.simulate import multi_state

RATES = {"a->b": 0.5, "b->a": 1.0, "a->c": 0.1, "b->c": 0.4}
GENERATOR = np.array([[-0.6, 0.5, 0.1], [1, -1.4, 0.4], [0, 0, 0]])
LOG_HAZARDS = {key: lambda t, x, rate=rate: np.log(rate) for key, rate in RATES.items()}


def shares(states):
    return [np.mean(states == state) for state in "abc"]


def test_stays_adjoin_and_end_with_the_right_chances():
    people = pd.DataFrame({"x": np.arange(4000.0)}, index=np.arange(4000)[::-1])
    stays = multi_state(people, LOG_HAZARDS, 3, entry=1, initial="b", seed=1)
    assert stays.columns.tolist() == ["id", "start", "stop", "state", "to", "x"]
    assert (stays["x"] == stays["id"] - 1).all()
    before = stays.groupby("id").shift().dropna()
    assert (before["stop"] == stays["start"][before.index]).all()
    assert (before["to"] == stays["state"][before.index]).all()
    assert_allclose(shares(stays.groupby("id")["to"].last()), expm(2 * GENERATOR)[1], atol=0.025)


def test_an_intensity_that_is_infinite_at_entry():
    log_hazards = {
        "a->b": lambda t, x: 0,
        "b->c": lambda t, x: np.log(0.5) - 0.5 * np.log(t - x["entered"]),
    }
    stays = multi_state(1500, log_hazards, 200, seed=2).query("state == 'b'")
    assert kstest(stays["stop"] - stays["start"], weibull_min(0.5).cdf).pvalue > 0.01


@pytest.mark.parametrize("exact", [[], ["c"]])
def test_visits_show_the_states_of_the_same_histories(exact):
    stays = multi_state(300, LOG_HAZARDS, 3, seed=3)
    visits = multi_state(300, LOG_HAZARDS, 3, spacing=(0.3, 0.6), exact=exact, seed=3)
    pairs = visits.merge(stays, on="id", suffixes=("", "_stay"))
    during = pairs.query("start <= time < stop")
    assert (during["state"] == during["state_stay"]).all()
    assert len(during) == len(visits.query("state != 'c' and time < 3"))
    dead = visits.query("state == 'c'").set_index("id")["time"]
    died = stays.query("to == 'c'").set_index("id")["stop"]
    assert dead.index.is_unique
    if exact:
        assert dead.tolist() == died.tolist()
        assert (visits.groupby("id")["time"].max().drop(dead.index) == 3).all()
    else:
        assert (dead - died[dead.index]).between(0, 0.6).all()


def test_first_states_come_from_shares_or_a_column():
    drawn = multi_state(1000, LOG_HAZARDS, 0.01, initial={"a": 0.3, "b": 0.7}, seed=4)
    assert_allclose(shares(drawn.groupby("id")["state"].first()), [0.3, 0.7, 0], atol=0.05)
    given = multi_state({"first": ["b", "a"]}, LOG_HAZARDS, 1, initial="first", seed=4)
    assert given.groupby("id")["state"].first().tolist() == ["b", "a"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"initial": "c"}, "no transition leaves"),
        ({"initial": "d"}, "not a state"),
        ({"exact": ["c"]}, "pass spacing="),
        ({"spacing": -1}, "positive time"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        multi_state(5, LOG_HAZARDS, 1, **arguments)
