"""Shifted time scales and other terms that do not factor, against the dense NumPy predictor."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from dense_predictor import DenseLikelihood, design_matrix, nodes
from numpy.testing import assert_allclose, assert_array_equal

import smsurv
from smsurv._ext.dispatch import use_instructions
from smsurv.design._design import TimeBasis
from smsurv.hazard import _tabulated
from smsurv.hazard._cubics import cubics_everywhere
from smsurv.hazard._lexis import LexisRule
from smsurv.response import _sample

TIMES = np.array([0.2, 1, 2.5, 5])
# Some rows lie beyond the outer knots of the shifted scales.
AGES = np.array([42, 44, 45, 47, 49])
YEARS = np.array([2001, 2003, 2005, 2007])
T = f"knots={TIMES.tolist()}"
AGE = f"knots={AGES.tolist()}"
YEAR = f"knots={YEARS.tolist()}"
AGE_YEAR = f"age + t, year + t, knots=[{AGES.tolist()}, {YEARS.tolist()}]"
ON_THE_DIAGRAM = [
    f"s(t, {T}) + s(age + t, {AGE}) + s(year + t, {YEAR}, bs='ps') + x",
    f"s(t, {T}) + te({AGE_YEAR})",
    f"g + te({AGE_YEAR}, by=g) + t:x",
    f"g + s(age + t, {AGE}, by=g) + s(t, {T}, by=g) + re(site) + re(site, t)",
    f"te(t, age + t, x, k=3, knots=[{TIMES.tolist()}, {AGES.tolist()}, None])",
    f"s(age + t, {AGE}) + ti(age + t, x, k=3, knots=[[42, 45, 49], None]) + I(year + t):x",
    f"s((12 * age + t * 12) / 12, {AGE}) + s(4008 - (year + t), {YEAR}) + pwc(t, breaks=[0, 1, 5])",
    f"area + s(age + t, {AGE}, by=area) + t:area",
    f"s(age + t / 4, {AGE}) + s(t + age, {AGE}, by=x)",
    f"te(t, age + t, year + t, knots=[[0.2, 1, 5], [42, 45, 49], {YEARS[:3].tolist()}])",
]
AT_THE_NODES = [
    f"s(t, {T}) + s(age + t * rate, {AGE}) + re(g, t)",
    f"g + s(age + t, {AGE}, by=g) + np.sin(year + t)",
]


def cohort(size):
    rng = np.random.default_rng(0)
    stop = np.append(rng.uniform(0.05, 5, size - 3), [1, 2.5, 5])
    data = pd.DataFrame(
        {
            "start": stop * rng.uniform(0, 0.9, size) * (rng.random(size) < 0.4),
            "stop": stop,
            "dead": rng.random(size) < 0.7,
            "age": rng.uniform(40, 47, size),
            "year": rng.uniform(1999, 2005, size),
            "x": rng.normal(size=size),
            "g": rng.choice(list("abc"), size),
            "area": np.array(list("abcdefghi"))[np.arange(size) % 9],
            "site": rng.integers(6, size=size),
            "w": rng.integers(1, 4, size),
            "rate": rng.uniform(0.1, 0.9, size),
        }
    )
    # These rows start on knots, and cross those of all three scales at once.
    data.loc[size - 2 :, ["start", "age", "year"]] = [0, 44, 2002]
    return data


@pytest.fixture(scope="module")
def data():
    return cohort(120)


def kinks_of(data):
    def kinks(row):
        age, year, rate = data.loc[row, ["age", "year", "rate"]]
        on_age = np.outer(AGES - age, [1, 4, 1 / rate]).ravel()
        return [*TIMES, *on_age, *(YEARS - year)]

    return kinks


def close(ours, theirs):
    assert_allclose(ours, theirs, rtol=0, atol=1e-9 * np.abs(theirs).max())


@pytest.mark.parametrize("right", ON_THE_DIAGRAM + AT_THE_NODES)
def test_sums_and_their_derivatives(data, right, monkeypatch):
    monkeypatch.setattr(_tabulated, "CHUNK_VALUES", 10_000)
    formula = f"Surv(start, stop, dead) ~ {right}"
    model = smsurv.ExcessHazardModel.from_formula(formula, data, weights="w", expected="rate")
    design = model._problem.hazards[None].design
    columns = [data[name].to_numpy() for name in ("start", "stop", "dead", "w", "rate")]
    dense = DenseLikelihood(design, model._problem.rows.sample.table, *columns, kinks_of(data))
    rng = np.random.default_rng(1)
    scale = 1 / np.maximum(np.abs(dense.x).max(axis=0), 1)
    raw, direction = rng.normal(0, 0.3, (2, design.size)) * scale
    matrix = np.cov(rng.normal(size=(design.size, 200)) * scale[:, None])
    llf, first, second, third, fourth = dense.terms(raw)
    leverage = np.sum(dense.x @ matrix * dense.x, axis=1)
    units = np.outer(scale, scale)

    (block,) = model._problem.blocks(13)
    assert isinstance(block.spells.rule, LexisRule) == (right in ON_THE_DIAGRAM)
    for instructions in ("portable", "avx512"):
        use_instructions(instructions)
        sums = block.evaluate(raw)
        close([sums.llf, block.loglike(raw)], [llf, llf])
        close(sums.score * scale, -first @ dense.x * scale)
        close(sums.information * units, dense.square(second) * units)
        (slope,) = block.information_slopes(raw, direction[None])
        close(slope * units, dense.square(third * (dense.x @ direction)) * units)
        gradient, hessian = block.trace_derivatives(raw, matrix, 2)
        close(gradient * scale, (third * leverage) @ dense.x * scale)
        close(block.trace_derivatives(raw, matrix, 1)[0] * scale, gradient * scale)
        close(hessian * units, dense.square(fourth * leverage) * units)


def test_intervals_of_any_rows_far_beyond_the_data(data):
    model = smsurv.HazardModel.from_formula(f"Surv(stop, dead) ~ {ON_THE_DIAGRAM[1]}", data)
    design = model._problem.hazards[None].design
    table = model._problem.rows.sample.table
    rows = design.rows(table)
    raw = np.random.default_rng(2).normal(0, 1e-5, design.size)
    index = np.array([7, 7, 7, 0, 119, 3])
    start = np.array([0, 3, 3, 20, 1, 4])
    stop = np.array([3, 3, 300, 21, 1 + 1e-9, 4.5])
    rule = design.predictor.rule(0, 300, 16)
    cumhaz = rule.over(rows, start, stop, index)(rows.local(raw), 1)

    interval, times, widths = nodes(start, stop, lambda place: kinks_of(data)(index[place]))
    columns = design_matrix(design, table, times, index[interval])
    mass = widths * np.exp(columns @ raw)
    assert_allclose(cumhaz.value, np.bincount(interval, mass), rtol=1e-10)
    for place, gradient in enumerate(cumhaz.jacobian()):
        close(gradient, (mass * (interval == place)) @ columns)


@pytest.mark.parametrize(
    ("response", "more"),
    [
        ("Surv(start, stop, dead)", " + frailty(site, truncated=True)"),
        ("Interval(left, right)", ""),
    ],
)
def test_other_likelihoods_fit_as_with_the_functions_at_the_nodes(
    data, response, more, monkeypatch
):
    visits = data.assign(
        left=np.where(data["dead"], 0.6 * data["stop"], data["stop"]),
        right=np.where(data["dead"], data["stop"], np.inf),
        dead=data["dead"] & (data["site"] + data["w"] > 3),
    )
    formula = f"{response} ~ t + s(age + t, knots=[42, 45, 49], fx=True) + x{more}"
    on_diagram = smsurv.HazardModel.from_formula(formula, visits).fit()
    monkeypatch.setattr(TimeBasis, "scales", None)
    at_nodes = smsurv.HazardModel.from_formula(formula, visits).fit()
    assert_allclose(on_diagram.params, at_nodes.params, rtol=1e-7)
    assert_allclose(on_diagram.bse, at_nodes.bse, rtol=1e-7)


def test_threads_do_not_change_a_bit(data, monkeypatch):
    monkeypatch.setattr(_sample, "BLOCK_ROWS", 40)
    model = smsurv.HazardModel.from_formula(f"Surv(stop, dead) ~ s(age + t, {AGE})", data)
    assert_array_equal(model.fit(n_jobs=1).params, model.fit(n_jobs=3).params)


@pytest.mark.parametrize("right", ["s(age + t) + s(year + t)", "s(age + t * rate)"])
def test_what_is_kept_at_the_nodes_is_bounded(right, monkeypatch):
    monkeypatch.setattr(_tabulated, "MIXED_CACHE_BYTES", 10**5)
    size = 2000
    model = smsurv.HazardModel.from_formula(f"Surv(stop, dead) ~ {right}", cohort(size))
    tracemalloc.start()
    blocks = model._problem.blocks(64)
    kept_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    # Ten functions on a single panel would take 5,120 bytes per row.
    assert len(blocks) == 1
    assert kept_bytes < 1000 * size


def test_functions_that_bend_beyond_the_outer_cells_are_no_cubics():
    edges = np.array([-1.0, 0, 1])
    assert cubics_everywhere(lambda x: np.abs(x)[:, None], edges) is not None
    assert cubics_everywhere(lambda x: np.minimum(np.abs(x), 5)[:, None], edges) is None
