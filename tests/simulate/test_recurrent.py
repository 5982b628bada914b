"""The simulators of recurrent and competing events, and the true marginal intensity."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import kstest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv.simulate import competing_risks, marginal_intensity, recurrent_events

TIMES = np.array([2, 0, 0.5])


def unit(t, x):
    return 0 * t


def multi_state(t, x):
    return np.where(x["events"] < 3, 0.4 * x["events"] - 0.3 * t, -np.inf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "shares"),
    [
        ({}, [10.0, 22.4, 25.7, 20.2, 21.8]),
        ({"variance": 0.16, "dist": "lognormal"}, [12.0, 21.7, 22.4, 17.5, 26.5]),
        ({"variance": 0.5}, [21.3, 22.9, 18.3, 13.1, 24.4]),
    ],
)
def test_the_counts_are_those_of_coz_2024(process, shares):
    rows = recurrent_events(
        {"x": np.arange(8000) % 2},
        lambda t, x: 0.3 * x["x"] - (1 + t) ** 2 / 16,
        3,
        seed=0,
        **process,
    )
    counts = rows.groupby("id")["event"].sum().clip(upper=4)
    assert_allclose(np.bincount(counts) / 80, shares, atol=1.5)


def test_a_renewal_process_draws_each_gap_afresh():
    rows = recurrent_events(500, lambda t, x: np.log(2 * t), 10, timescale="gap", seed=0)
    third = rows.groupby("id").nth(2)
    assert kstest((third["stop"] - third["start"]) ** 2, "expon").pvalue > 0.01


def test_the_truth_has_closed_forms():
    lognormal = marginal_intensity(1, unit, TIMES, variance=0.4, dist="lognormal")
    assert_allclose(
        lognormal[["intensity", "mean"]].T, np.exp(0.2) * np.array([TIMES**0, TIMES]), atol=1e-6
    )
    dying = marginal_intensity(1, unit, TIMES, variance=0.5, log_death=unit)
    assert_allclose(dying["intensity"], 1 / (1 + TIMES / 2), rtol=1e-6)
    assert_allclose(dying["mean"], 1 - (1 + TIMES / 2) ** -2, atol=1e-6)
    births = marginal_intensity(1, lambda t, x: np.log(1 + x["events"]), TIMES / 2, states=60)
    assert_allclose(births["mean"], np.expm1(TIMES / 2), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "process",
    [{}, {"variance": 0.5, "dist": "lognormal", "log_death": lambda t, x: t - 2, "alpha": 1.5}],
)
def test_a_multi_state_process_has_its_true_mean(process):
    rows = recurrent_events(5000, multi_state, 2, seed=1, **process)
    counts = rows.groupby("id")["event"].sum()
    truth = marginal_intensity(1, multi_state, [2], states=3, **process)["mean"].item()
    assert counts.max() == 3
    assert abs(counts.mean() - truth) < 3 * counts.sem()
    assert (rows["start"] == rows.groupby("id")["stop"].shift(fill_value=0)).all()


def test_a_seed_repeats_and_a_cap_warns():
    pd.testing.assert_frame_equal(*(recurrent_events(20, unit, 2, seed=3) for _ in range(2)))
    with pytest.warns(SpecificationWarning, match="reached max_events=1"):
        rows = recurrent_events(20, unit, 5, max_events=1, seed=0)
    assert rows.groupby("id")["event"].sum().max() == 1


def test_competing_causes_have_their_incidences():
    hazards = {"early": unit, "late": lambda t, x: np.log(2 * t)}
    rows = competing_risks(8000, hazards, 1, censored="none", seed=0)
    # The integral of exp(-t - t^2) over (0, 1], and the survival at 1.
    early, none = 0.507071, np.exp(-2)
    shares = rows["cause"].value_counts(normalize=True)[["early", "late", "none"]]
    assert_allclose(shares, [early, 1 - early - none, none], atol=0.015)
