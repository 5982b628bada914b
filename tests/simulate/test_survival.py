"""The simulators of one event a subject, against the laws that they draw from."""

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import life_table
from numpy.testing import assert_allclose
from scipy import stats

from smsurv import simulate


@pytest.mark.parametrize("shape", [0.3, 3])
@pytest.mark.parametrize("entry", [0, 0.5])
def test_times_invert_the_cumulative_hazard(shape, entry):
    drawn = simulate.survival(
        300, lambda t, x: np.log(shape) + (shape - 1) * np.log(t), 2, entry=entry, seed=1
    )
    target = simulate.survival(300, lambda t, x: 0, 100, seed=1)["t"]
    exact = (entry**shape + target) ** (1 / shape)
    assert_allclose(drawn["t"] ** shape, np.minimum(exact, 2) ** shape, atol=1e-4)
    assert np.array_equal(drawn["dead"], exact < 2)


def test_a_late_entrant_has_the_frailty_of_a_survivor():
    drawn = simulate.survival(3000, lambda t, x: 0, 3, entry=2, variance=0.5, dist="gamma", seed=2)
    assert stats.kstest(drawn["frailty"], stats.gamma(2, scale=1 / 4).cdf).pvalue > 0.01


def test_a_group_shares_its_lognormal_frailty():
    data = pd.DataFrame({"g": np.arange(3000) // 2})
    drawn = simulate.survival(data, lambda t, x: -1, 1, groups="g", variance=0.49, seed=3)
    assert drawn.groupby("g")["frailty"].nunique().max() == 1
    assert stats.kstest(np.log(drawn["frailty"][::2]), stats.norm(0, 0.7).cdf).pvalue > 0.01
    assert list(data.columns) == ["g"]


def test_the_population_adds_a_second_cause():
    drawn = simulate.survival(5000, lambda t, x: np.log(0.3), 2, expected=lambda t, x: 0.1, seed=4)
    dead = 1 - np.exp(-0.8)
    assert_allclose(drawn[["dead", "excess", "rate"]].mean(), [dead, 0.75 * dead, 0.1], atol=0.02)


def test_competing_causes_share_the_events_by_their_hazards():
    hazards = {"a": lambda t, x: np.log(0.3), "b": lambda t, x: np.log(0.1)}
    drawn = simulate.competing_risks(5000, hazards, 2, censored="none", seed=5)
    left = np.exp(-0.8)
    shares = drawn["cause"].value_counts(normalize=True)[["a", "b", "none"]]
    assert_allclose(shares, [0.75 * (1 - left), 0.25 * (1 - left), left], atol=0.02)


def test_a_seed_repeats():
    first, again, other = (simulate.cancer_registry(50, seed=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"log_hazard": -1}, TypeError, r"function f\(t, x\)"),
        ({"log_hazard": lambda t, x: np.ones(10)}, ValueError, "second argument"),
        ({"log_hazard": lambda t, x: np.nan}, ValueError, "gave NaN"),
        ({"entry": 5}, ValueError, "end must be after entry"),
        ({"end": np.inf}, ValueError, "end must be finite"),
        ({"variance": -1}, ValueError, "must not be negative"),
        ({"expected": life_table()}, TypeError, "table.match"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        simulate.survival(10, **({"log_hazard": lambda t, x: 0, "end": 5} | arguments))
