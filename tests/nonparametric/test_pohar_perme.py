"""Pohar-Perme against its definition, on an array of patients by times."""

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import cell_changes, life_table, nodes, population_rate, rates, registry
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.tools.sm_exceptions import DomainWarning, SpecificationWarning

import smsurv
from smsurv.nonparametric import pohar_perme

DATA, MATCHED, TIMES = registry(120), life_table().match(), np.array([5, 0.3, 0, 9.5, 2, 5])


def brute_force(data, times):
    grid = np.unique([0, *data["t"], *times])
    age, year, sex = (data[name].to_numpy() for name in ("age", "year", "sex"))

    def weights(t):
        row, at, widths = nodes(0, np.full(len(data), t), cell_changes(data), order=1)
        each = widths * population_rate(age[row] + at, year[row] + at, sex[row])
        return np.exp(np.bincount(row, each, len(data)))

    now = np.array([weights(t) for t in grid])
    before, exits = np.vstack([now[:1], now[:-1]]), data["t"].to_numpy()
    at_risk, dying = exits >= grid[:, None], (exits == grid[:, None]) * data["dead"].to_numpy()
    total = np.sum(now * at_risk, axis=1)
    steps = np.sum(now * dying, axis=1) / total - np.log(total / np.sum(before * at_risk, axis=1))
    places = np.searchsorted(grid, times)
    variance = np.cumsum(np.sum(now**2 * dying, axis=1) / total**2)
    return np.exp(-np.cumsum(steps))[places], np.sqrt(variance)[places]


@pytest.mark.parametrize(
    "data",
    [
        DATA,
        DATA.assign(t=DATA["t"].round()),
        pytest.param(
            DATA.assign(age=DATA["age"] / 4 + 77),
            marks=pytest.mark.filterwarnings("ignore:The cohort has fewer deaths"),
        ),
    ],
    ids=["plain", "ties and zeros", "very old"],
)
def test_the_estimate_is_exact(data):
    found = pohar_perme("Surv(t, dead) ~ 1", data, MATCHED).summary_frame(TIMES)
    survival, spread = brute_force(data, TIMES)
    assert_allclose([found["predicted"], found["se"]], [survival, survival * spread], 1e-9)
    assert_allclose(found["ci_upper"], survival * np.exp(1.959964 * spread), 1e-6)


def test_one_curve_a_level_in_sorted_order():
    found = pohar_perme("Surv(t, dead) ~ sex + I(age > 65)", DATA, MATCHED).summary_frame([1, 3])
    groups = DATA.groupby(["sex", DATA["age"] > 65])
    assert list(found["sex"]) == ["female"] * 4 + ["male"] * 4
    expected = np.concatenate([brute_force(own, [1, 3])[0] for _, own in groups])
    assert_allclose(found["predicted"], expected)


@pytest.mark.parametrize(("unit", "scale"), [("months", 12), ("days", 365.25)])
def test_the_unit_of_follow_up(unit, scale):
    data, matched = DATA.assign(t=DATA["t"] * scale), life_table().match(time_unit=unit)
    found = pohar_perme("Surv(t, dead) ~ 1", data, matched).predict(TIMES * scale)
    assert_allclose(found, pohar_perme("Surv(t, dead) ~ 1", DATA, MATCHED).predict(TIMES))


def test_no_population_mortality_gives_nelson_aalen():
    table = smsurv.LifeTable.from_frame(rates().assign(rate=0), rate="rate", by="sex")
    peer = SurvfuncRight(DATA["t"], DATA["dead"])
    found = pohar_perme("Surv(t, dead) ~ 1", DATA, table.match()).predict(peer.surv_times)
    assert_allclose(found, np.exp(-np.cumsum(peer.n_events / peer.n_risk)))


def test_there_is_no_estimate_past_the_follow_up():
    with pytest.warns(DomainWarning, match="Nobody is followed past 10"):
        assert np.isnan(pohar_perme("Surv(t, dead) ~ 1", DATA, MATCHED).predict(11))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(t, dead) ~ s(age)", "factors to split by"),
        ("Surv(t, dead) ~ poly(age, 2)", "single column"),
        ("Surv(t, dead) ~ sex + pd.cut(age, [50, 70, 100])", r"has no value in \d+ rows"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        pohar_perme(formula, pd.DataFrame(DATA), MATCHED)


def test_a_column_of_rates_is_not_enough():
    with pytest.raises(TypeError, match="table.match"):
        pohar_perme("Surv(t, dead) ~ 1", DATA, "rate")


def population_sample(size, ratio, seed=0):
    """People of 80 who die at `ratio` times a constant rate of 0.05, followed for five years."""
    lifetimes = np.random.default_rng(seed).exponential(1 / (0.05 * ratio), size)
    return pd.DataFrame({"t": np.minimum(lifetimes, 5), "dead": lifetimes < 5, "age": 80})


CONSTANT = smsurv.LifeTable.from_frame({"age": [0, 100], "m": 0.05}, year=None, rate="m").match()


def test_fewer_deaths_than_expected_are_reported():
    data = population_sample(2000, 0.7)
    counts = f"{data['dead'].sum()} against {0.05 * data['t'].sum():.0f}"
    with pytest.warns(SpecificationWarning, match=f"The cohort has fewer deaths.* {counts}"):
        pohar_perme("Surv(t, dead) ~ 1", data, CONSTANT)


def test_a_healthy_group_is_not_hidden_by_a_sick_one():
    healthy = population_sample(1000, 0.5).assign(stage="I")
    sick = population_sample(1000, 4).assign(stage="II")
    with pytest.warns(SpecificationWarning, match="The group with stage 'I' has fewer"):
        pohar_perme("Surv(t, dead) ~ stage", pd.concat([healthy, sick]), CONSTANT)


@pytest.mark.parametrize("size", [10, 5000])
def test_people_who_die_as_the_population_does_get_no_warning(size):
    for seed in range(10):
        curve = pohar_perme("Surv(t, dead) ~ 1", population_sample(size, 1, seed), CONSTANT)
        assert curve.nobs == size
