"""The kernels, with each set of instructions, against the dense NumPy predictor."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from dense_predictor import DenseLikelihood
from numpy.testing import assert_allclose

import smsurv
from smsurv._ext import products
from smsurv._ext.dispatch import use_instructions
from smsurv._ext.frailty import lognormal_integrals
from smsurv._ext.quadrature import panel_integrals
from smsurv.hazard import _tabulated
from smsurv.likelihood._laws import gauss_hermite

KNOTS = [0.2, 1, 2.5, 5]
CURRENT = [2, 4, 6, 9]
RIGHT_SIDES = [
    "1",
    f"s(t, knots={KNOTS}) + age + g",
    f"g + s(t, knots={KNOTS}, by=g) + t:age",
    f"s(t, knots={KNOTS}) + te(t, age, year, k=3, knots=[{KNOTS}, None, None]) + s(year, k=4)",
    "pwc(t, breaks=[0, 1, 2.5, 5]) + re(g) + re(g, age) + re(site, t)",
    f"C(area) + s(t, knots={KNOTS}, by=C(area)) + age",
    f"s(t, knots={KNOTS}) + s(t, knots={KNOTS}, by=C(area), diff=True) + s(age, k=5, by=C(area))",
    f"te(t, age, k=3, knots=[{KNOTS}, None], by=C(area)) + C(area):year + re(g)",
    "log(t) + age + offset(0.1 * year)",
    "log(t) + log(t):g + year",
    f"s(t, knots={KNOTS}) + te(age + t, year, k=3, knots=[{CURRENT}, None])",
]


@pytest.fixture(params=["avx512", "avx2", "portable"], autouse=True)
def instructions(request):
    available = use_instructions(request.param) == request.param
    if available:
        yield
    use_instructions("avx512")
    if not available:
        pytest.skip(f"This processor has no {request.param}.")


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 70
    stop = np.append(rng.uniform(0.05, 5, n - 3), [1, 2.5, 5])
    return pd.DataFrame(
        {
            "start": stop * rng.uniform(0, 0.9, n) * (rng.random(n) < 0.4),
            "stop": stop,
            "dead": rng.random(n) < 0.7,
            "age": rng.uniform(2, 5, n),
            "year": rng.normal(size=n),
            "g": rng.choice(list("abc"), n),
            "site": rng.integers(4, size=n),
            "w": rng.integers(1, 4, n),
            "rate": rng.uniform(0, 0.5, n),
            "area": np.arange(n) % 9,
        }
    )


def close(ours, theirs):
    assert_allclose(ours, theirs, rtol=0, atol=1e-8 * np.abs(theirs).max())


@pytest.fixture(scope="module")
def model_and_oracle(data):
    """Each pair is built once, for all the sets of instructions."""

    @cache
    def build(right, excess):
        formula = f"Surv(start, stop, dead) ~ {right}"
        if excess:
            model = smsurv.ExcessHazardModel.from_formula(
                formula, data, weights="w", expected="rate"
            )
        else:
            model = smsurv.HazardModel.from_formula(formula, data, weights="w")
        columns = [data[name].to_numpy() for name in ("start", "stop", "dead", "w")]
        graded = 5 * 0.25 ** np.arange(30 * ("log" in right))
        dense = DenseLikelihood(
            model._problem.hazards[None].design,
            model._problem.rows.sample.table,
            *columns,
            excess * data["rate"].to_numpy(),
            lambda row: [*KNOTS, *graded, *(CURRENT - data["age"][row])],
        )
        return model, dense

    return build


@pytest.mark.parametrize("excess", [False, True])
@pytest.mark.parametrize("right", RIGHT_SIDES)
def test_sums_and_their_derivatives(model_and_oracle, right, excess):
    model, dense = model_and_oracle(right, excess)
    design = model._problem.hazards[None].design
    rng = np.random.default_rng(1)
    raw, direction = rng.normal(0, 0.04, (2, design.size))
    matrix = np.cov(rng.normal(size=(design.size, 200))).reshape(design.size, -1)
    (block,), (llf, a1, a2, a3, a4) = model._problem.blocks(16), dense.terms(raw)
    sums, leverage = block.evaluate(raw), np.sum(dense.x @ matrix * dense.x, axis=1)
    close([sums.llf, block.loglike(raw)], [llf, llf])
    close(sums.score, -a1 @ dense.x)
    close(block.scores(raw)[1].sum(axis=0), -a1 @ dense.x)
    close(sums.information, dense.square(a2))
    close(
        block.information_slopes(raw, direction[None])[0], dense.square(a3 * (dense.x @ direction))
    )
    gradient, hessian = block.trace_derivatives(raw, matrix, 2)
    close([gradient, block.trace_derivatives(raw, matrix, 1)[0]], [(a3 * leverage) @ dense.x] * 2)
    close(hessian, dense.square(a4 * leverage))


def test_tabulating_again_at_each_pass_changes_nothing(data, monkeypatch):
    formula = "Surv(start, stop, dead) ~ log(t) + log(t):age"
    kept = smsurv.HazardModel.from_formula(formula, data).fit()
    monkeypatch.setattr(_tabulated, "CACHE_BYTES", 0)
    monkeypatch.setattr(_tabulated, "MIXED_CACHE_BYTES", 0)
    assert smsurv.HazardModel.from_formula(formula, data).fit().llf == kept.llf


def test_the_exponential_over_its_whole_range():
    x = np.concatenate([np.linspace(-700, 700, 20_001), [-800, 800, np.nan]])
    size, constant = len(x), np.array([[[1.0, 0, 0, 0]]])
    rule = np.zeros(4), np.array([2.0, 0, 0, 0])
    # Rows this far apart are never rescaled from one another, so each is one exponential.
    order = np.random.default_rng(0).permutation(size)
    sums, _ = panel_integrals(
        x[:, None].copy(),
        order,
        np.zeros(size),
        np.full(size, 0.5),
        np.array([0.0, 1]),
        constant,
        *rule,
        None,
        False,
    )
    found = np.empty(size)
    found[order] = 2 * sums[:, 0]
    assert_allclose(found[:-3], np.exp(x[:-3]), rtol=1e-15)
    assert found[-3] == 0 and not np.isfinite(found[-2:]).any()


@pytest.mark.parametrize("tilted", [False, True])
@pytest.mark.parametrize("classes", [1, 3, 300])
@pytest.mark.parametrize(("depth", "nodes"), [(2, 4), (8, 8), (19, 12)])
def test_panel_integrals_of_proportional_and_other_rows(depth, nodes, classes, tilted):
    rng = np.random.default_rng(depth)
    size = 300
    cuts = np.array([0, 0.5, 1, 3, 5])
    table = rng.normal(0, 0.3, (4, depth, 4))
    table[:, 0] = (1, 0, 0, 0)
    local = rng.normal(0, 0.5, (classes, depth)).repeat(size // classes, axis=0)
    local[:, 0] = rng.normal(size=size)
    local[::97, 0] -= 200
    index = np.sort(rng.integers(size, size=size + 1))
    stop = np.minimum(rng.uniform(0, 7, size + 1), 5)
    start = stop * rng.choice([0, 0.7, 1], size + 1, p=[0.9, 0.08, 0.02])
    tilt = rng.normal(size=(size, 4, 7)) if tilted else np.tile(np.eye(7)[0], (size, 4, 1))
    points, weights = np.polynomial.legendre.leggauss(nodes)

    lower = np.clip(start[:, None], cuts[:-1], cuts[1:])[..., None]
    half = (np.clip(stop[:, None], cuts[:-1], cuts[1:])[..., None] - lower) / 2
    u = 2 * (lower + half * (1 + points) - cuts[:-1, None]) / np.diff(cuts)[:, None] - 1
    powers = u[..., None] ** np.arange(7)
    functions = np.einsum("ipqj,paj->ipqa", powers[..., :4], table)
    terms = np.exp(np.einsum("ipqa,ia->ipq", functions, local[index])) * half * weights
    terms *= np.einsum("ipqj,ipj->ipq", powers, tilt[index])
    level = np.exp(local[index, :1])

    flat_tilt = tilt.reshape(size, -1) if tilted else None
    gradient, moments = panel_integrals(
        local, index, start, stop, cuts, table, points, weights, flat_tilt, True
    )
    close(gradient / level, np.einsum("ipq,ipqa->ia", terms, functions) / level)
    close(moments / level, np.einsum("ipq,ipqj->ipj", terms, powers).reshape(-1, 28) / level)


@pytest.mark.parametrize("seed", range(25))
def test_products_of_any_shape(seed):
    rng = np.random.default_rng(seed)
    n, (a, b, c) = rng.choice([1, 7, 500]), rng.choice([1, 2, 3, 4, 5, 9, 13, 50], 3)
    values, left, right = (rng.normal(size=(n, width)) for width in (a, b, c))
    weights, pairs = rng.normal(size=n), np.einsum("ib,ic->ibc", left, right).reshape(n, -1)
    assert_allclose(products.pair_rows(left, np.asfortranarray(right)), pairs)
    assert_allclose(
        products.pair_sums(values, weights, left, right, False),
        (values.T * weights) @ pairs,
        atol=1e-11,
    )
    square = np.einsum("ib,ic->ibc", left, left)[:, *np.triu_indices(b)]
    assert_allclose(
        products.pair_sums(values, weights, left, left, True),
        (values.T * weights) @ square,
        atol=1e-11,
    )
    out, coefficients = np.ones((n, a + 3)), rng.normal(size=(b * c, a))
    products.add_pair_products(out, 1, left, right, False, coefficients)
    products.add_product(out, 1, pairs, coefficients)
    assert_allclose(out, 1 + np.pad(2 * pairs @ coefficients, ((0, 0), (1, 2))), atol=1e-11)


@pytest.mark.parametrize("seed", range(25))
def test_indexed_products_of_any_shape(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([0, 1, 7, 200])
    a, b = rng.choice([1, 2, 3, 4, 5, 8, 9, 17, 33, 50], 2)
    left = rng.normal(size=(n, a))
    right = rng.normal(size=(n, b + 2))[:, 1:-1]
    weights = rng.normal(size=n)
    index = rng.integers(4, size=n)
    index[n // 4 : -n // 4].sort()
    weighted_indicators = np.eye(4)[index].T * weights

    sums = np.zeros((4, a, b))
    products.add_pair_rows(sums.reshape(4, -1), index, weights, left, right)
    assert_allclose(sums, np.einsum("gi,ia,ib->gab", weighted_indicators, left, right), atol=1e-11)

    packed = np.zeros((4, b * (b + 1) // 2))
    products.add_pair_rows(packed, index, weights, right, right, True)
    squares = np.einsum("gi,ia,ib->gab", weighted_indicators, right, right)
    assert_allclose(packed, squares[:, *np.triu_indices(b)], atol=1e-11)

    out = np.ones((n, b + 3))
    products.add_indexed_products(out, 2, left, sums, index)
    expected = np.einsum("ia,iab->ib", left, sums[index])
    assert_allclose(out, 1 + np.pad(expected, ((0, 0), (2, 1))), atol=1e-11)
    assert_allclose(products.matrix_product(left, sums[0]), left @ sums[0], atol=1e-11)
    table = rng.normal(size=(4, b))
    dots = (right * table[index]).sum(axis=1)
    assert_allclose(products.row_dots(right, table, index), dots, atol=1e-11)


def test_arrays_that_do_not_fit_are_refused():
    two, three = np.ones((2, 2)), np.ones((3, 2))
    with pytest.raises(ValueError, match="do not fit"):
        products.add_product(two, 1, two, two)
    with pytest.raises(ValueError, match="do not fit"):
        products.pair_rows(two, three)
    with pytest.raises(IndexError):
        products.add_rows(two, np.array([0, 1, 2]), np.ones(3), three)


@pytest.mark.parametrize(
    ("events", "cumhaz", "variance"),
    [(0, 0, 1), (0, 3, 2), (2, 0.1, 0.5), (200, 300, 1), (1, 1, 1e-6)],
)
def test_lognormal_integral(events, cumhaz, variance):
    b = np.sqrt(variance) * np.linspace(-12, 12, 200_001)
    logs = events * b - cumhaz * np.exp(b) - b**2 / (2 * variance)
    mass = np.exp(logs - logs.max())
    value = logs.max() + np.log(mass.sum() * (b[1] - b[0]) / np.sqrt(2 * np.pi * variance))
    found = lognormal_integrals(
        *(np.array([own], float) for own in (events, cumhaz, variance)), *gauss_hermite(40)
    )
    assert_allclose(found[:2, 0], [value, -mass @ np.exp(b) / mass.sum()], rtol=1e-7, atol=1e-8)
