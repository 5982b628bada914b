"""The illness-death likelihood against brute force, and its derivatives against differences."""

import numpy as np
import pandas as pd
import pytest
from multistate import (
    KEYS,
    VISITS,
    cohort,
    differences,
    every_pattern,
    illness_death_loglike,
    normal_scales,
)
from numpy.testing import assert_allclose

from smsurv import IllnessDeathModel

CLOCKS = pytest.mark.parametrize("clock", ["markov", "semi-markov"])
KNOTS = [0, 2.2, 5, 8]
MSPLINE = f"mspline(t, knots={KNOTS})"


def labelled(model, values):
    return pd.Series(values, model.exog_names, dtype=float)


def weibulls(shapes):
    each = zip((-2, -2.5, -1.2), shapes, (0.5, -0.3, 0.2), strict=True)
    return [value for level, shape, effect in each for value in (level, shape - 1, effect)]


def with_frailties(carriers, correlated, clock, right="log(t) + x"):
    formulas = {KEYS[k]: f"{right} + frailty(g)" for k in carriers}
    return IllnessDeathModel.from_formula(
        VISITS + right, every_pattern(), formulas=formulas, clock=clock, correlated=correlated
    )


def spline_params(model, zeros=()):
    params = labelled(model, np.random.default_rng(0).uniform(0.1, 0.5, len(model.exog_names)))
    params.iloc[list(zeros)] = 0
    return params


@CLOCKS
@pytest.mark.parametrize("shapes", [(1, 1, 1), (1.5, 2, 1.3), (0.6, 0.5, 0.6), (0.3, 3, 0.3)])
def test_weibull_likelihood_of_every_pattern(clock, shapes):
    model = with_frailties([], False, clock)
    params = labelled(model, weibulls(shapes))
    expected = illness_death_loglike(params, every_pattern(), clock != "markov")
    assert_allclose(model.loglike(params), expected, atol=2e-5)


@CLOCKS
@pytest.mark.parametrize("right", ["t + x", "log(t) * x"])
def test_likelihood_with_other_terms_of_time(clock, right):
    model = with_frailties([], False, clock, right)
    params = labelled(model, np.tile([-2, 0.3, 0.4, -0.6][: len(model.exog_names) // 3], 3))
    expected = illness_death_loglike(params, every_pattern(), clock != "markov")
    assert_allclose(model.loglike(params), expected, atol=2e-5)


@CLOCKS
@pytest.mark.parametrize("zeros", [(), (0, 1, 5, 7, 14)])
def test_mspline_likelihood(clock, zeros):
    model = with_frailties([], False, clock, f"{MSPLINE} + x")
    params = spline_params(model, [j + (model.exog_names[0] == "01:x") for j in zeros])
    expected = illness_death_loglike(params, every_pattern(), clock != "markov", knots=KNOTS)
    assert_allclose(model.loglike(params), expected, atol=1e-7)


def test_markov_illness_at_entry_needs_no_left_bound():
    data = every_pattern()
    vague = data.assign(left=data["left"].mask(data["right"] <= data["entry"]))
    first, second = (
        IllnessDeathModel.from_formula(VISITS + "log(t) + x", d) for d in (data, vague)
    )
    assert first.loglike(weibulls((1.5, 2, 1.3))) == second.loglike(weibulls((1.5, 2, 1.3)))


FRAILTIES = pytest.mark.parametrize(
    ("carriers", "root"),
    [
        ([0], [[0.8]]),
        ([2], [[0.7]]),
        ([1, 2], [[0.6, 0], [0, 0.5]]),
        ([0, 1], [[0.6, 0], [-0.4, 0.3]]),
        ([0, 1, 2], [[0.4, 0, 0], [0.2, 0.3, 0], [-0.2, 0.1, 0.3]]),
    ],
)


def frail(carriers, root, clock):
    correlated = bool(np.tril(root, -1).any())
    model = with_frailties(carriers, correlated, clock)
    entries = np.array(root)[np.tril_indices(len(root))] if correlated else np.diag(root)
    return model, labelled(model, [*weibulls((0.8, 1.6, 0.7)), *entries])


@CLOCKS
@FRAILTIES
def test_frailty_likelihood_with_selection(carriers, root, clock):
    model, params = frail(carriers, root, clock)
    grid = normal_scales(root, carriers, (80, 35, 14)[len(carriers) - 1])
    expected = illness_death_loglike(params, every_pattern(), clock != "markov", grid)
    assert_allclose(model.loglike(params), expected, atol=3e-5)


def check_derivatives(model, params, tolerance):
    """Along random directions, since each evaluation integrates several times."""
    params = np.asarray(params)
    moves = np.random.default_rng(1).standard_normal((2, len(params)))
    slopes = differences(lambda at: model.loglike(params + at @ moves), [0, 0])
    assert_allclose(moves @ model.score(params), slopes, rtol=tolerance, atol=tolerance)
    bends = differences(lambda at: model.score(params + at @ moves), [0, 0])
    assert_allclose(model.hessian(params) @ moves.T, bends, rtol=tolerance, atol=tolerance)


@CLOCKS
@pytest.mark.parametrize("right", ["log(t) * x", "s(t, k=4) + x", "s(t + x, k=4)"])
def test_derivatives(clock, right):
    model = IllnessDeathModel.from_formula(VISITS + right, every_pattern(), clock=clock)
    check_derivatives(model, -0.5 * spline_params(model), 1e-6)


@pytest.mark.slow
@CLOCKS
@FRAILTIES
def test_derivatives_with_frailties(carriers, root, clock):
    check_derivatives(*frail(carriers, root, clock), 1e-3)


@CLOCKS
@pytest.mark.parametrize("carriers", [[], [0, 2]])
def test_mspline_derivatives_inside(clock, carriers):
    model = with_frailties(carriers, False, clock, f"{MSPLINE} + x")
    check_derivatives(model, spline_params(model), 1e-4 if carriers else 1e-6)


@CLOCKS
def test_mspline_derivatives_where_an_intensity_is_zero(clock):
    """The intensity of 01 is zero up to the second knot: one-sided differences hold there."""
    data = cohort(60, 1, late=False).assign(left=lambda d: d["left"].where(d["left"] > 3, 0))
    data = data[~(data["right"] < 3)]
    model = IllnessDeathModel.from_formula(
        VISITS + "x", data, formulas={"01": MSPLINE}, clock=clock
    )
    params = spline_params(model, range(4)).to_numpy()
    score, hessian = model.score(params), model.hessian(params)
    for j, move in enumerate(1e-6 * np.eye(len(params))[:6]):
        for function, slope in ((model.loglike, score[j]), (model.score, hessian[j])):
            here, near, far = (function(params + k * move) for k in range(3))
            assert_allclose(slope, (4 * near - 3 * here - far) / 2e-6, rtol=1e-4, atol=1e-4)


def test_an_exact_onset_where_the_intensity_is_zero_is_impossible():
    data = every_pattern().iloc[:11]
    model = IllnessDeathModel.from_formula(VISITS + "1", data, formulas={"01": MSPLINE})
    assert not model.loglike(spline_params(model, range(5))) > -np.inf


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("small", [0, 9e-4, 0.029])
def test_fewer_nodes_for_a_small_variance_change_nothing(monkeypatch, correlated, small):
    model = with_frailties([0, 1, 2], correlated, "markov")
    entries = [0.6, 0.3, small, -0.4, small / 2, 0.5] if correlated else [small, 0.6, small]
    params = np.array([*weibulls((1.5, 2, 1.3)), *entries])
    llf = model.loglike(params)
    hessian = model.hessian(params)
    monkeypatch.setattr("smsurv.likelihood._transition_effects._FEWER_NODES", (9, 9, 9))
    assert_allclose(llf, model.loglike(params), rtol=0, atol=1e-9)
    assert_allclose(hessian, model.hessian(params), rtol=1e-7, atol=1e-6)
