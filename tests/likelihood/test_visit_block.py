"""The likelihood of visits, against differential equations solved row by row."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import poisson

import smsurv
from smsurv._ext import dispatch
from smsurv.likelihood._gap_panels import collocation
from smsurv.models.multistate import _visit_likelihood, _visit_problem

STATES = ["well", "ill", "ward", "dead"]
GRAPH = ["well->ill", "ill->well", "ill->ward", "ward->well", "well->dead", "ward->dead"]
SOURCES = [STATES.index(key.split("->")[0]) for key in GRAPH]
TARGETS = [STATES.index(key.split("->")[1]) for key in GRAPH]
EXACT = ["ward", "dead"]
IS_EXACT = np.isin(STATES, EXACT)
CODES = {"home": {"well": 1, "ill": 1}, "positive": {"well": 0.1, "ill": 0.8, "ward": 0.9}}
# The last entry of a row says whether it is a dated entry.
ROWS = [
    (1, 0.0, "well", 0.5, False),
    (1, 0.7, "positive", -1.0, False),
    (1, 1.5, None, 0.0, False),
    (1, 2.0, "home", 1.0, False),
    (1, 2.6, "ward", 0.3, True),
    (1, 3.0, "ward", 0.2, False),
    (1, 3.9, "ill", 0.2, False),
    (1, 4.5, None, 0.8, False),
    (1, 5.0, "dead", np.nan, True),
    (2, 0.4, "ill", 1.0, False),
    (2, 1.0, "ill", -0.4, False),
    (2, 1.0, "ward", 0.6, True),
    (2, 1.8, "home", 0.1, False),
    (2, 2.2, "ward", -0.7, True),
    (2, 3.5, "positive", np.nan, False),
    (3, 0.0, "ward", -0.2, False),
    (3, 1.2, "dead", 0.0, True),
    (4, 2.0, "well", 0.9, False),
]
VISITS = pd.DataFrame(ROWS, columns=["id", "time", "state", "x", "dated"])
# Each right side, with its columns as a function of the time and of x.
TERMS = {
    "x": lambda t, x: [1, x],
    "t + x:t": lambda t, x: [1, t, x * t],
    "log(t) + x": lambda t, x: [1, np.log(t), x],
    "I(t > 2.1) + np.maximum(t - x - 1, 0)": lambda t, x: [1, t > 2.1, max(t - x - 1, 0)],
}


def model_of(right, data=VISITS, **options):
    return smsurv.MultiStateModel.from_formula(
        f"Visit(time, state) ~ {right}",
        data,
        transitions=GRAPH,
        groups="id",
        exact=EXACT,
        codes=CODES,
        **options,
    )


def coefficients(model):
    size = len(model.exog_names)
    return np.random.default_rng(size).uniform(-0.45, 0.35, size)


def intensities(params, columns, time, x):
    matrix = np.zeros((len(STATES), len(STATES)))
    matrix[SOURCES, TARGETS] = np.exp(params.reshape(len(GRAPH), -1) @ columns(time, x))
    return matrix


def carried(alpha, params, columns, start, stop, x):
    """Alpha at the end of a gap with no dated entry, solved in the square root of time."""

    def slope(root, alpha):
        rates = intensities(params, columns, max(root**2, 1e-300), x)
        unseen = np.where(IS_EXACT, 0, rates)
        return 2 * root * (alpha @ unseen - alpha * rates.sum(axis=1))

    roots = np.sqrt([start, stop])
    return solve_ivp(slope, roots, alpha, method="DOP853", rtol=1e-9, atol=1e-12).y[:, -1]


def direct_loglike(params, columns):
    total = 0.0
    for _, subject in VISITS.groupby("id"):
        rows = list(subject.itertuples())
        alpha = np.equal(STATES, rows[0].state).astype(float)
        for before, row in pairwise(rows):
            alpha = carried(alpha, params, columns, before.time, row.time, before.x)
            if row.dated:
                alpha = alpha @ intensities(params, columns, row.time, before.x)
            if pd.notna(row.state):
                chances = CODES.get(row.state, {row.state: 1})
                alpha = alpha * [chances.get(state, 0) for state in STATES]
        total += np.log(alpha.sum())
    return total


@pytest.mark.parametrize("right", TERMS)
def test_the_likelihood_solves_the_forward_equations(right):
    model = model_of(right, VISITS.sample(frac=1, random_state=0))
    params = coefficients(model)
    assert_allclose(model.loglike(params), direct_loglike(params, TERMS[right]), atol=5e-6)


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("log(t) + x", {}),
        ("x", {"common": {("well->ill", "ward->dead"): "s(t, k=4, by=x, fx=True)"}}),
        ("t + re(id)", {"weights": VISITS["id"] + 1}),
    ],
)
@pytest.mark.filterwarnings("ignore:re.id. has")
def test_the_derivatives_are_those_of_the_likelihood(right, options):
    if "common" in options:
        options = {**options, "formulas": {"well->ill": "1"}}
    model = model_of(right, **options)
    params = coefficients(model)
    score = model.score(params)
    hessian = model.hessian(params)
    for move in 1e-5 * np.random.default_rng(1).normal(size=(3, len(params))):
        rise = model.loglike(params + move) - model.loglike(params - move)
        assert_allclose(2 * score @ move, rise, rtol=1e-6)
        change = model.score(params + move) - model.score(params - move)
        assert_allclose(2 * hessian @ move, change, atol=1e-10)


def test_blocks_instructions_and_memory_change_nothing(monkeypatch):
    model = model_of("t + x:t")
    params = coefficients(model)
    expected = model.hessian(params)
    monkeypatch.setattr(_visit_problem, "_BLOCK_GAPS", 4)
    monkeypatch.setattr(_visit_likelihood, "_MOST_KEPT", 0)
    dispatch.use_instructions("portable")
    try:
        assert_allclose(model_of("t + x:t").hessian(params), expected, atol=1e-6)
    finally:
        dispatch.use_instructions("avx512")


@pytest.mark.parametrize("nodes", [6, 20])
def test_the_number_of_nodes_need_not_suit_the_vector_code(nodes):
    # Three of ten stay in a, and one of ten in b leaves it, at gaps of one unit.
    moves = [("a", "a")] * 3 + [("a", "b")] * 7 + [("b", "b")] * 9 + [("b", "a")]
    rows = [(subject, time, move[time]) for subject, move in enumerate(moves) for time in (0, 1)]
    model = constant_model(rows, ["a->b", "b->a"])
    assert_allclose(model.fit(nodes=nodes).bse, model.fit().bse, rtol=1e-3)


def constant_model(rows, graph, **options):
    data = pd.DataFrame(rows, columns=["id", "time", "state"])
    return smsurv.MultiStateModel.from_formula(
        "Visit(time, state) ~ 1", data, transitions=graph, groups="id", exact=[], **options
    )


@pytest.mark.parametrize("moves", [5, 11])
def test_many_moves_in_one_short_gap(moves):
    line = [f"{state}->{state + 1}" for state in range(moves)]
    model = constant_model([(1, 0, 0), (1, 0.001, moves)], line)
    assert_allclose(model.loglike(np.zeros(moves)), poisson.logsf(moves - 1, 0.001), atol=2e-5)


@pytest.mark.parametrize("speed", [1, 40, 1e4, 1e7])
def test_a_cycle_far_faster_than_the_gaps(speed):
    rows = [(1, 0, "a"), (1, 1, "b"), (1, 3, "a"), (1, 4, "c")]
    rates = np.array([speed, 3 * speed, 0.8])
    generator = np.array([[-1, 1, 0], [3, -3, 0], [0, 0, 0]]) * speed
    generator = generator + np.array([[0, 0, 0], [0, -0.8, 0.8], [0, 0, 0]])
    step = expm(generator)
    expected = np.log(step[0, 1] * (step @ step)[1, 0] * step[0, 2])
    model = constant_model(rows, ["a->b", "b->a", "b->c"])
    assert_allclose(model.loglike(np.log(rates)), expected, atol=2e-5)


def test_a_long_history_does_not_underflow():
    rows = [(1, 0, "a"), *((1, time, "noisy") for time in range(1, 1001)), (1, 1001, "b")]
    model = constant_model(rows, ["a->b", "b->a"], codes={"noisy": {"a": 0.01, "b": 0.01}})
    assert_allclose(model.loglike(np.zeros(2)), 1000 * np.log(0.01) + np.log(0.5), atol=1e-6)


def test_the_rule_of_two_nodes():
    butcher, _ = collocation(2)
    shift = np.sqrt(3) / 6
    assert_allclose(butcher, [[0.25, 0.25 - shift], [0.25 + shift, 0.25]])
