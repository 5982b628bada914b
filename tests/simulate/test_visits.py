"""The simulators of visits, against the laws that they are given."""

import numpy as np
import pandas as pd
import pytest
from multistate import KEYS, Person, normal_scales
from numpy.testing import assert_allclose

from smsurv.simulate import illness_death, interval_censored

N = 6000
PARAMS = pd.Series(
    [-2, 0.5, -2.5, 0.8, -1, -0.4],
    [f"{k}:{name}" for k in KEYS for name in ("Intercept", "log(t)")],
)
HAZARDS = {
    key: lambda t, x, key=key: PARAMS[f"{key}:Intercept"] + PARAMS[f"{key}:log(t)"] * np.log(t)
    for key in KEYS
}


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["markov", "semi-markov"])
@pytest.mark.parametrize("root", [np.zeros((2, 2)), np.array([[1.2, 0], [0.8, 0.5]])])
def test_the_final_states_follow_the_model_given_health_at_entry(clock, root):
    covariance = np.zeros((3, 3))
    covariance[::2, ::2] = root @ root.T
    data = illness_death(N, HAZARDS, 6, 1, entry=3, clock=clock, covariance=covariance, seed=1)
    ill, dead = data["onset"].notna(), data["dead"] == 1
    scales, weights = normal_scales(root, [0, 2], 20)
    person = Person(PARAMS, 0, clock != "markov", scales)
    weights = weights * person.predict("p00", 0, 3)
    for which, rows in {"p00": ~ill & ~dead, "p01": ill & ~dead, "p02_ill": ill & dead}.items():
        chance = np.average(person.predict(which, 3, 6), weights=weights)
        assert_allclose(rows.mean(), chance, atol=3 * np.sqrt(chance * (1 - chance) / N))


def test_visits_bracket_the_onset_and_death_hides_some():
    data = illness_death(1000, HAZARDS, 8, (1, 2), entry=1, seed=1)
    seen, hidden = data.dropna(), data[data["right"].isna() & data["onset"].notna()]
    assert seen.eval("entry <= left < onset <= right <= time").all()
    assert (seen["right"] - seen["left"]).between(1, 2).all()
    assert hidden["dead"].any() and hidden.eval("left < onset < time < left + 2").all()


def test_two_states_with_missed_visits():
    data = interval_censored(N, lambda t, x: np.log(0.5) + 0 * t, 30, 1, missed=0.25, seed=1)
    assert_allclose(data["onset"].mean(), 2, atol=0.08)
    assert_allclose(np.mean(data["right"] == np.ceil(data["onset"])), 0.75, atol=0.02)
    assert data.dropna().eval("left < onset <= right").all()


def test_a_seed_repeats_the_draw():
    first, second = (illness_death(20, HAZARDS, 5, 1, seed=3) for _ in range(2))
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"log_hazards": {"01": HAZARDS["01"]}}, "must have the keys"),
        ({"spacing": 0}, "spacing must be"),
        ({"missed": 1}, "missed a chance below 1"),
        ({"covariance": [1, 1]}, "three variances"),
        ({"covariance": [1, -1, 1]}, "three variances"),
        ({"covariance": [1, np.nan, 1]}, "three variances"),
        ({"covariance": np.tril(np.ones((3, 3)))}, "3 by 3 covariance"),
        ({"entry": 5}, "end must be after entry"),
    ],
)
def test_impossible_designs(change, message):
    with pytest.raises(ValueError, match=message):
        illness_death(10, **{"log_hazards": HAZARDS, "end": 5, "spacing": 1, **change})
