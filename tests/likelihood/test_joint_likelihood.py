"""The joint models' likelihood against brute force, and its derivatives against differences."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from joint_oracles import frailty_grid, subject_loglike
from multistate import ROWS, differences, power_integral, subject_totals, two_cause_integral
from numpy.testing import assert_allclose

from smsurv import JointFrailtyModel
from smsurv.likelihood._joint_integral import Association

KNOTS = [0, 2, 5]


def columns(rows):
    return list(np.array(rows, dtype=float).T[..., None])


@pytest.mark.parametrize("dist", ["gamma", "lognormal"])
@pytest.mark.parametrize("variance", [0.01, 0.5, 2, 5, 12])
def test_one_frailty_at_extreme_counts(dist, variance):
    rows = list(product([0, 1, 200], [0, 1], [1e-3, 2, 150], [1e-3, 4], [-1, 0, 0.3, 3]))
    n, d, recurring, dying, alpha = columns(rows)
    extras = [np.log(variance), alpha]
    found = Association(dist, 1, None).integral([n, d], [recurring, dying], extras, 1)
    expected = [power_integral(*row[:4], variance, row[4], dist) for row in rows]
    assert_allclose(found.value, expected, rtol=0, atol=1e-6)


def test_gamma_with_a_power_of_one_has_a_closed_form_down_to_no_variance():
    n, d, recurring, dying = columns(list(product([0, 3, 200], [0, 1], [0.1, 50], [0.01, 2])))
    for variance in (1e-6, 1e-3, 0.02, 3):
        found = Association("gamma", 1, 1).integral(
            [n, d], [recurring, dying], [np.log(variance)], 1
        )
        rising = [np.log1p(np.arange(count) * variance).sum() for count in (n + d).ravel()]
        decay = (1 / variance + n + d) * np.log1p(variance * (recurring + dying))
        assert_allclose(found.value, rising - decay.ravel(), rtol=0, atol=1e-7)


@pytest.mark.parametrize("variances", [(0.5, 0.5), (0.05, 4), (5, 0.05), (4, 4)])
def test_two_frailties_at_extreme_counts(variances):
    rows = [
        (0, 0, 0, 1e-3, 1e-3, 1e-3),
        (0, 0, 0, 300, 0.1, 0.1),
        (0, 1, 0, 30, 2, 0.5),
        (3, 0, 1, 2, 0.5, 3),
        (40, 1, 0, 2, 0.01, 1),
        (200, 0, 0, 150, 1, 1),
    ]
    arrays = columns(rows)
    found = Association("gamma", 2, 1).integral(arrays[:3], arrays[3:], list(np.log(variances)), 1)
    expected = [two_cause_integral(r[0], r[1:3], r[3], r[4:], variances, 900) for r in rows]
    assert_allclose(found.value, expected, rtol=0, atol=1e-6)


def histories():
    """Unsorted rows: a covariate that changes, a gap, no recurrence, and a recurrence at death."""
    rows = [
        ("b", 1.0, 2.5, 0, 0, 0, 1.0),
        ("a", 0.0, 4.0, 0, 0, 0, 0.0),
        ("b", 0.0, 1.0, 1, 0, 0, 0.0),
        ("c", 0.0, 0.7, 0, 1, 0, 1.0),
        ("b", 2.5, 3.0, 1, 0, 0, 0.5),
        ("d", 0.0, 1.0, 1, 0, 0, 1.0),
        ("b", 3.0, 4.5, 0, 0, 1, 0.5),
        ("d", 1.5, 2.0, 1, 1, 0, 0.0),
        ("e", 0.0, 3.0, 1, 0, 1, 0.0),
        ("f", 0.0, 5.0, 1, 0, 0, 0.5),
    ]
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event", "one", "two", "x"])


def model_at(right, deaths, **options):
    model = JointFrailtyModel.from_formula(
        ROWS + right, histories(), groups="id", terminal=dict.fromkeys(deaths, right), **options
    )
    params = pd.Series(np.random.default_rng(0).uniform(0.1, 0.6, len(model.exog_names)))
    params.index = model.exog_names
    params[params.index.str.contains("log\\(t")] *= -1
    return model, params


def check_derivatives(model, params):
    assert_allclose(model.score(params), differences(model.loglike, params), rtol=1e-5, atol=1e-6)
    assert_allclose(model.hessian(params), differences(model.score, params), rtol=1e-5, atol=1e-5)


BASELINES = pytest.mark.parametrize("right", ["log(t) + x", f"mspline(t, knots={KNOTS}) + x"])
TIMESCALES = pytest.mark.parametrize("timescale", ["calendar", "gap"])


@BASELINES
@TIMESCALES
@pytest.mark.parametrize(("dist", "alpha"), [("gamma", None), ("lognormal", None), ("gamma", -0.5)])
def test_one_terminal_event(right, timescale, dist, alpha):
    model, params = model_at(right, ["one"], dist=dist, alpha=alpha, timescale=timescale)
    variance, expected = np.exp(params.filter(like="frailty").item()), 0
    for _, rows in histories().groupby("id"):
        logs, events, totals = subject_totals(params, rows, ["one"], timescale == "gap", KNOTS)
        expected += logs + power_integral(
            *events, *totals, variance, alpha or params["alpha"], dist
        )
    assert_allclose(model.loglike(params), expected, atol=2e-6)
    if timescale == "gap":
        check_derivatives(model, params)


@BASELINES
@TIMESCALES
def test_two_terminal_events(right, timescale):
    model, params = model_at(right, ["one", "two"], alpha=1, timescale=timescale)
    variances, expected = np.exp(params.to_numpy()[-2:]), 0
    for _, rows in histories().groupby("id"):
        logs, n, totals = subject_totals(params, rows, ["one", "two"], timescale == "gap", KNOTS)
        expected += logs + two_cause_integral(n[0], n[1:], totals[0], totals[1:], variances)
    assert_allclose(model.loglike(params), expected, atol=2e-6)
    if timescale == "calendar":
        check_derivatives(model, params)


def late_histories():
    """Three causes, weights, and late entries: one before a change of covariate, one unmarked."""
    rows = histories().assign(three=0, marked=lambda d: d["id"] != "e")
    rows.loc[[2, 3, 5, 8], "start"] = [0.4, 0.2, 0.6, 1.5]
    rows.loc[9, "three"] = 1
    return rows.assign(w=rows["id"].map({"a": 1, "b": 3, "c": 2, "d": 1, "e": 2, "f": 1}))


@pytest.mark.parametrize("truncated", [True, False, "marked"])
@pytest.mark.parametrize(
    ("right", "causes", "options"),
    [
        ("log(t) + x", ["one"], {}),
        ("log(t) + x", ["one", "two"], {"alpha": 1}),
        ("log(t) + x", ["one", "two", "three"], {"frailties": "shared", "dist": "lognormal"}),
        (
            f"mspline(t, knots={KNOTS}) + x",
            ["one", "two", "three"],
            {"frailties": "shared", "alpha": {"two": -0.5}},
        ),
    ],
)
def test_late_entry_weights_and_a_power_per_cause(right, causes, options, truncated):
    data = late_histories()
    model = JointFrailtyModel.from_formula(
        ROWS + right,
        data,
        groups="id",
        terminal=causes,
        truncated=truncated,
        weights="w",
        **options,
    )
    values = np.random.default_rng(0).uniform(0.1, 0.6, len(model.exog_names))
    params = pd.Series(values, model.exog_names)
    params[params.index.str.contains("log\\(t")] *= -1
    fixed = options.get("alpha") if "frailties" in options else None
    grid = frailty_grid(params, causes, options.get("dist", "gamma"), fixed)
    expected = 0
    for _, rows in data.groupby("id"):
        is_truncated = rows["marked"].all() if truncated == "marked" else truncated
        loglike = subject_loglike(params, rows, causes, grid, is_truncated, KNOTS)
        expected += rows["w"].iloc[0] * loglike
    assert_allclose(model.loglike(params), expected, atol=5e-6)
    if truncated == "marked":
        direction = np.random.default_rng(1).normal(size=len(params))
        for function, derivative in [(model.loglike, model.score), (model.score, model.hessian)]:
            slope = differences(lambda step, f=function: f(params + step[0] * direction), [0])
            assert_allclose(derivative(params) @ direction, slope[..., 0], rtol=1e-5, atol=1e-5)
