"""Life expectancy, its loss and the tails, against closed forms and a fine grid."""

from functools import cache

import numpy as np
import pytest
from hazard_helpers import fit, life_table, numerical_errors, population_rate, rates, registry
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import DomainWarning

import smsurv

LIFE = [np.inf]
MAN = {"age": 61.25, "year": 2004.5, "sex": "male"}


def flat_table(rate):
    return smsurv.LifeTable.from_frame({"age": [0, 100], "m": rate}, year=None, rate="m")


@cache
def spline_fit():
    return fit("s(t, k=4) + age", registry(600), expected=life_table().match())


@pytest.mark.parametrize(("unit", "per_year"), [("years", 1), ("days", 365.25)])
def test_constant_hazards_have_closed_forms(unit, per_year):
    data = registry().assign(t=registry()["t"] * per_year)
    res = fit("1", data, expected=flat_table(0.01).match(time_unit=unit))
    excess = np.exp(res.params.iloc[0]) * per_year
    total = excess + 0.01

    def for_life(which, **tail):
        return res.predict({"age": 50}, LIFE, which, **tail)

    for tail in ("model", "constant"):
        assert_allclose(for_life("life_expectancy", tail=tail), 1 / total, 1e-8)
        assert_allclose(for_life("years_lost", tail=tail), 100 - 1 / total, 1e-8)
        assert_allclose(for_life("crude_disease", tail=tail), excess / total, 1e-8)
    stops = {"tail": "zero", "tail_start": 3 * per_year}
    alive = np.exp(-3 * total)
    assert_allclose(for_life("life_expectancy", **stops), (1 - alive) / total + 100 * alive, 1e-8)
    assert_allclose(for_life("crude_other", **stops), 1 - (1 - alive) * excess / total, 1e-8)
    assert_allclose(for_life("life_expectancy", start=4 * per_year, **stops), 100, 1e-8)


@pytest.mark.parametrize("tail", ["model", "constant", "zero"])
@pytest.mark.parametrize("start", [0, 2, 8])
def test_the_lifetime_against_a_fine_grid(tail, start):
    res = spline_fit()
    step = 1 / 200
    middles = np.arange(start + step / 2, 70, step)
    read_at = middles if tail == "model" else np.minimum(middles, 6.3)
    excess = res.predict(MAN, read_at, tail="model")
    if tail == "zero":
        excess[middles > 6.3] = 0
    other = population_rate(MAN["age"] + middles, MAN["year"] + middles, "male")

    def survival(hazard):
        return np.exp(-step * (np.cumsum(hazard) - hazard / 2))

    def predicted(which, times=LIFE):
        return res.predict(MAN, times, which, start=start, tail=tail, tail_start=6.3)

    alive = survival(excess + other)
    assert_allclose(predicted("life_expectancy"), step * alive.sum(), 2e-5)
    assert_allclose(predicted("years_lost"), step * (survival(other) - alive).sum(), 2e-5)
    assert_allclose(predicted("crude_disease"), step * alive @ excess, 2e-5)
    assert_allclose(predicted("crude_disease") + predicted("crude_other"), 1)
    assert_allclose(predicted("rmst", [20]), step * survival(excess)[middles < 20].sum(), 2e-5)
    assert_allclose(predicted("hazard", middles[::2000]), excess[::2000])


@pytest.mark.filterwarnings("ignore:.*within maxiter=0")
@pytest.mark.parametrize("tail", ["model", "constant", "zero"])
def test_the_standard_errors(tail):
    res = spline_fit()
    arguments = {"times": [5, np.inf], "which": "life_expectancy", "tail": tail}
    errors = numerical_errors(res, lambda moved: moved.predict(MAN, **arguments))
    assert_allclose(res.get_prediction(MAN, **arguments).se, errors, 1e-4)


def test_averages_and_contrasts_over_a_lifetime():
    res = spline_fit()
    rows = registry(5).drop(columns="t")
    arguments = {"times": LIFE, "tail": "zero", "tail_start": 8}
    lost = res.predict(rows, which="years_lost", **arguments)
    average = res.get_standardized(rows, which="years_lost", **arguments)
    assert_allclose(average.predicted, lost.mean())
    contrast = res.get_contrast(rows[:1], rows[1:2], which="years_lost_difference", **arguments)
    assert_allclose(contrast.predicted, lost[0] - lost[1])


@pytest.mark.parametrize(("right", "cure_time"), [("log(t)", None), ("s(t, k=4)", 8)])
def test_a_cure_model_needs_no_tail(right, cure_time):
    records = smsurv.simulate.dated_registry(800, seed=1)
    rows = smsurv.follow_up(records, "diagnosis", "exit", "dead")
    rows = rows.assign(year=rows["diagnosis"].dt.year)
    res = smsurv.CureModel.from_formula(
        f"Surv(stop, dead) ~ {right}", rows, cure_time=cure_time, expected=life_table().match()
    ).fit()
    step = 1 / 200
    middles = np.arange(step / 2, 70, step)
    other = population_rate(MAN["age"] + middles, MAN["year"] + middles, "male")
    expected_survival = np.exp(-step * (np.cumsum(other) - other / 2))
    net_survival = res.predict(MAN, middles, "survival", tail="model")
    lost = step * expected_survival @ (1 - net_survival)
    assert_allclose(res.predict(MAN, LIFE, "years_lost"), lost, 2e-5)
    crude = [res.predict(MAN, LIFE, which) for which in ("crude_disease", "crude_other")]
    assert_allclose(sum(crude), 1, 1e-6)


def test_a_constant_tail_stops_the_current_age_too():
    res = fit("log(t) + I(age + t)", expected=life_table().match())
    hazards = res.predict(MAN, [4, 30], tail="constant", tail_start=4)
    assert_allclose(hazards, res.predict(MAN, 4).item())


def test_only_an_unstated_tail_warns():
    res = spline_fit()
    with pytest.warns(DomainWarning, match="Extrapolating to 15"):
        unstated = res.predict(MAN, 15, "life_expectancy")
    assert_allclose(res.predict(MAN, 15, "life_expectancy", tail="model"), unstated)
    for_life = res.predict(MAN, [200, np.inf], "life_expectancy", tail="model")
    assert_allclose(for_life[0], for_life[1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "tail='model'.*tail='constant'.*tail='zero'"),
        ({"tail": "flat"}, "tail must be one of"),
        ({"tail_start": 5}, "needs a tail"),
        ({"tail": "zero", "tail_start": -1}, "one finite time"),
        ({"tail": "zero", "tail_start": [5, 6]}, "one finite time"),
        ({"tail": "zero", "which": "survival"}, "must be finite"),
    ],
)
def test_bad_tails(arguments, message):
    with pytest.raises(ValueError, match=message):
        spline_fit().predict(MAN, LIFE, **({"which": "years_lost"} | arguments))


def test_a_last_rate_of_zero_is_refused():
    immortal = rates().assign(rate=rates()["rate"] * (rates()["age"] < 110))
    table = smsurv.LifeTable.from_frame(immortal, rate="rate", by="sex")
    with pytest.raises(ValueError, match="last rate, at age 110, is zero"):
        fit("1", expected=table.match()).predict(MAN, LIFE, "life_expectancy", tail="zero")


def test_a_table_that_ends_young_is_reported():
    table = smsurv.LifeTable.from_frame(rates().query("age < 75"), rate="rate", by="sex")
    res = fit("1", registry().query("age < 64"), expected=table.match())
    with pytest.warns(DomainWarning, match="ends at age 74"):
        res.predict(MAN, LIFE, "life_expectancy", tail="zero")
