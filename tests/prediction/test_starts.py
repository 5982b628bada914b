"""A start for each row, against one call per row."""

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import fit, life_table, registry
from numpy.testing import assert_allclose

import smsurv

DATA = registry().assign(cause=lambda data: data["dead"] * (1 + data["id"] % 2))
ROWS = DATA.iloc[:3].assign(age=[60.0, 70.0, 75.0], alive=[0.0, 2.0, 0.7]).set_axis([7, 3, 5])
ONE = {"age": 70, "sex": "male"}


def fitted(kind, formula):
    return kind.from_formula(formula, DATA).fit(n_jobs=1)


@pytest.fixture(scope="module")
def res():
    return fit("s(t, k=5) + s(age + t, k=4) + sex")


@pytest.fixture(scope="module")
def cox():
    return fitted(smsurv.CoxModel, "Surv(t, dead) ~ age + strata(sex)")


def assert_as_one_by_one(method, rows=ROWS, **arguments):
    together = method(rows, start="alive", **arguments).summary_frame()
    apart = pd.concat(
        method(rows.loc[[label]], start=start, **arguments).summary_frame()
        for label, start in rows["alive"].items()
    )
    assert_allclose(together.iloc[:, -4:], apart.iloc[:, -4:], rtol=1e-6, atol=1e-12)
    assert_allclose(together["start"], together["alive"])


@pytest.mark.parametrize("which", ["survival", "rmst"])
def test_each_row_starts_at_its_own_time(res, cox, which):
    for results in (res, cox):
        assert_as_one_by_one(results.get_prediction, times=[3, 5], which=which)
        contrast = {"reference": ONE, "times": [3, 5], "which": f"{which}_difference"}
        assert_as_one_by_one(results.get_contrast, **contrast)


def test_quantiles_start_at_each_row_s_time(res, cox):
    for results in (res, cox):
        assert_as_one_by_one(results.get_quantile, q=[0.1, 0.2])


def test_other_families_take_a_start_per_row():
    excess = fit("s(t, k=4) + age", expected=life_table().match())
    assert_as_one_by_one(excess.get_prediction, times=[4], which="crude_other")
    competing = fitted(smsurv.CompetingRisksModel, "Surv(t, cause) ~ log(t) + age")
    assert_as_one_by_one(competing.get_prediction, times=[4], which="cif", cause=1)


@pytest.mark.parametrize("clock", ["markov", "semi-markov"])
def test_life_expectancies_run_over_starting_ages(clock):
    rng = np.random.default_rng(0)
    onset, direct, after = rng.exponential([[4], [6], [2]], (3, 200))
    ill = onset < direct
    time = np.where(ill, onset + after, direct)
    right = np.where(ill, onset, np.nan)
    data = pd.DataFrame({"left": np.fmin(right, time), "right": right, "time": time, "dead": 1})
    model = smsurv.IllnessDeathModel.from_formula(
        "Interval(left, right) + Surv(time, dead) ~ log(t)", data, clock=clock
    )
    results = model.fit(n_jobs=1)
    starts = [0.5, 1, 3]
    table = results.get_prediction(times=np.inf, which="le_total", start=starts).summary_frame()
    apart = [results.predict(times=np.inf, which="le_total", start=start)[0] for start in starts]
    assert table["start"].tolist() == starts
    assert_allclose(table["predicted"], apart, rtol=1e-6)


def test_a_series_is_matched_by_label_and_an_array_by_position(res):
    expected = res.predict(ROWS, 5, "survival", start="alive")
    for start in (ROWS["alive"][::-1], ROWS["alive"].to_numpy(), ROWS["alive"].tolist()):
        assert_allclose(res.predict(ROWS, 5, "survival", start=start), expected)


def test_the_time_last_seen_may_be_the_start(res):
    rows = ROWS.assign(t=ROWS["alive"])
    expected = res.predict(ROWS, 5, "rmst", start="alive")
    assert_allclose(res.predict(rows, 5, "rmst", start="t"), expected)


def test_an_average_gives_each_row_its_start(res):
    of_rows = res.predict(ROWS, 5, "survival", start="alive")
    assert_allclose(res.get_standardized(ROWS, 5, start="alive").predicted, of_rows.mean())
    older = ROWS.assign(age=ROWS["age"] + 5)
    difference = of_rows.mean() - res.predict(older, 5, "survival", start="alive").mean()
    paired = res.get_standardized(ROWS, 5, reference=older[::-1], start=ROWS["alive"].to_numpy())
    assert_allclose(paired.predicted, difference)
    starts = np.linspace(0, 2, len(DATA))
    of_fitted = res.predict(DATA, 4, "survival", start=starts).mean()
    assert_allclose(res.get_standardized(times=4, start=starts).predicted, of_fitted)


def test_an_average_runs_over_a_list_of_starts(res):
    table = res.get_standardized(times=[4, 5], by="sex", start=[0, 1]).summary_frame()
    assert table["start"].tolist() == [0, 0, 1, 1] * 2
    later = res.get_standardized(times=[4, 5], by="sex", start=1)
    assert_allclose(table.query("start == 1")["se"], later.se)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([0, 1], "one value for each of the 3 rows"),
        ([0, np.nan, 1], "start must be a finite time.*1 value"),
        ([0, -1, 1], "not below 0"),
        ([0, 6, 1], "not before the start, which is 6 in 1 row"),
        ("alvie", "Did you mean 'alive'"),
    ],
)
def test_impossible_starts_are_refused(res, start, message):
    with pytest.raises(ValueError, match=message):
        res.predict(ROWS, 5, "survival", start=start)
