"""Dynamic predictions, against brute force and against simulated subjects."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from multistate import (
    ROWS,
    Intensity,
    admissions,
    differences,
    power_integral,
    subject_totals,
    two_causes,
)
from numpy.testing import assert_allclose

from smsurv import JointFrailtyModel

CAUSES = ["death1", "death2"]
HISTORY = pd.DataFrame(
    {
        "id": ["b", "a", "b", "b"],
        "start": [0.4, 0, 0, 0.7],
        "stop": [0.7, 0.5, 0.4, 1],
        "event": [1, 0, 1, 0],
        "x": [0, 1, 0, 1],
    }
)


@cache
def fitted(dist="gamma", timescale="calendar"):
    data, options = admissions(200, 1, alpha=1.5, dist=dist), {"dist": dist, "timescale": timescale}
    return JointFrailtyModel.from_formula(
        ROWS + "log(t) + x", data, groups="id", terminal="death", **options
    ).fit()


@cache
def fitted_reste():
    terminal = dict.fromkeys(CAUSES, "log(t) + x")
    return JointFrailtyModel.from_formula(
        ROWS + "log(t) + x", two_causes(250, 1), groups="id", terminal=terminal, alpha=1
    ).fit()


@pytest.mark.parametrize(("dist", "timescale"), [("gamma", "gap"), ("lognormal", "calendar")])
def test_risks_and_their_errors(dist, timescale):
    res, times = fitted(dist, timescale), [3, 1.5]

    def risks(values):
        params, found = pd.Series(values, res.params.index), []
        law = np.exp(params.filter(like="frailty").item()), params["alpha"], dist
        for _, rows in HISTORY.assign(death=0).groupby("id"):
            _, (n, _), (r, d) = subject_totals(params, rows, ["death"], timescale == "gap")
            total = Intensity.of(params, "death", 1).total
            ahead = d + total(np.array(times)) - total(rows["stop"].max())
            now = power_integral(n, 0, r, d, *law)
            found += [-np.expm1(power_integral(n, 0, r, own, *law) - now) for own in ahead]
        return found

    frame = res.get_dynamic_prediction(HISTORY, times).summary_frame()
    assert frame[["id", "t"]].to_numpy().tolist() == [["a", 3], ["a", 1.5], ["b", 3], ["b", 1.5]]
    assert_allclose(frame["predicted"], risks(res.params), rtol=1e-6)
    slopes = differences(risks, res.params)
    assert_allclose(
        frame["se"] ** 2, np.diag(slopes @ res.cov_params().to_numpy() @ slopes.T), 1e-4
    )


def shares_who_die(res, frailties, keys, now, horizon):
    """Among those alive `now` with 0, 1 and 2 recurrences, the share who die of each cause.

    On the calendar scale the times of the recurrences add nothing to their number.
    """
    rng, laws = np.random.default_rng(0), [Intensity.of(res.params, key, 1) for key in keys]
    counts = rng.poisson(frailties[0] * Intensity.of(res.params, "recurrent", 1).total(now))
    deaths = [
        (rng.exponential(size=len(u)) * law.shape / (u * law.level)) ** (1 / law.shape)
        for u, law in zip(frailties[1:], laws, strict=True)
    ]
    first, cause = np.min(deaths, axis=0), np.argmin(deaths, axis=0)
    for n in range(3):
        edges, alike = np.linspace(0, now, n + 2), (counts == n) & (first > now)
        history = {"start": edges[:-1], "stop": edges[1:], "event": np.arange(n + 1) < n}
        shares = [
            np.mean((first[alike] <= horizon) & (cause[alike] == j)) for j in range(len(keys))
        ]
        yield pd.DataFrame(history).assign(id=1, x=1), shares, 0.5 / np.sqrt(alike.sum())


def test_risks_are_the_shares_who_die_among_subjects_with_that_history():
    res = fitted()
    variance = res.frailty_variance.item()
    u = np.random.default_rng(1).gamma(1 / variance, variance, 400_000)
    for history, shares, error in shares_who_die(
        res, [u, u ** res.params["alpha"]], ["death"], 1, 3
    ):
        assert_allclose(res.get_dynamic_prediction(history, [3]).predicted, shares, atol=3 * error)


def test_so_are_the_risks_of_two_causes():
    res, rng = fitted_reste(), np.random.default_rng(1)
    u1, u2 = (rng.gamma(1 / variance, variance, 400_000) for variance in res.frailty_variance)
    for history, shares, error in shares_who_die(res, [u1 * u2, u1, u2], CAUSES, 0.1, 0.6):
        found = [res.get_dynamic_prediction(history, [0.6], key).predicted[0] for key in CAUSES]
        assert_allclose(found, shares, atol=3 * error)
        assert_allclose(res.get_dynamic_prediction(history, [0.6]).predicted, sum(found), rtol=1e-6)


def test_simulated_limits_of_a_cause_agree_with_the_delta_method():
    history = HISTORY.assign(start=HISTORY["start"] / 5, stop=HISTORY["stop"] / 5)
    delta = fitted_reste().get_dynamic_prediction(history, [0.6], "death2")
    drawn = fitted_reste().get_dynamic_prediction(history, [0.6], "death2", n_sim=200, seed=0)
    assert np.all(np.abs(drawn.conf_int() - delta.conf_int()) < 0.7 * delta.se[:, None])


def test_there_is_no_risk_at_the_last_stop():
    frame = fitted().get_dynamic_prediction(HISTORY, [1]).summary_frame()
    assert frame.iloc[1, 2:].tolist() == [0, 0, 0, 0]


def test_an_empty_history_gives_the_marginal_risk():
    history = {"id": [1], "start": [0], "stop": [0], "event": [0], "x": [1]}
    alive = fitted().predict({"x": [1]}, [2], "survival", frailty="marginal", process="death")
    assert_allclose(fitted().get_dynamic_prediction(history, [2]).predicted, 1 - alive, rtol=1e-6)


@pytest.mark.parametrize(
    ("history", "arguments", "message"),
    [
        (HISTORY, ([0.8],), "before the last stop of 1 subject: 'b'"),
        (HISTORY, ([2], "relapse"), "process"),
        (HISTORY.drop(columns="x"), ([2],), "lacks the column 'x'"),
        (HISTORY.drop(columns="id"), ([2],), "lacks the column 'id'"),
        (HISTORY.assign(x=[0, np.nan, 0, 1]), ([2],), "'x' is missing in 1 row"),
        (HISTORY.assign(death=[0, 1, 0, 0]), ([2],), "subjects still alive"),
        (HISTORY.assign(start=0), ([2],), "overlapping rows"),
        (HISTORY.drop(index=2), ([2],), "first start above 0"),
    ],
)
def test_impossible_requests(history, arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted().get_dynamic_prediction(history, *arguments)
