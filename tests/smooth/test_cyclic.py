"""Cyclic splines, against SciPy's periodic spline and integrals on a fine grid."""

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import fit, model, nodes, registry
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from statsmodels.tools.sm_exceptions import DomainWarning, SpecificationWarning

import smsurv
from smsurv.hazard._lexis import LexisRule
from smsurv.smooth._cyclic import CyclicSpline

UNEVEN_KNOTS = np.array([0.5, 2, 3, 7, 11, 12.5])
SEASON = "s(year + t, bs='cc', knots=[0, 1], k=5)"


def log_hazard(t, x):
    return -1.2 + 0.7 * np.cos(2 * np.pi * (x["year"] + t)) + 0.03 * (x["age"] - 70)


@pytest.fixture(scope="module")
def data():
    covariates = registry(400)[["age", "year", "sex", "x"]]
    rows = smsurv.simulate.survival(covariates, log_hazard, 3, seed=1)
    return rows.assign(month=np.ceil(rows["year"] % 1 * 12))


@pytest.fixture(scope="module")
def seasonal(data):
    return fit(f"t + age + {SEASON}", data)


def test_the_functions_and_the_penalty_are_those_of_a_periodic_spline():
    spline = CyclicSpline(UNEVEN_KNOTS)
    values = np.eye(5)[[0, 1, 2, 3, 4, 0]]
    peer = CubicSpline(UNEVEN_KNOTS, values, bc_type="periodic")
    x = np.linspace(-30, 30, 241)
    assert_allclose(spline.basis(x), peer(x), atol=1e-12)

    _, points, weights = nodes([0.5], [12.5], UNEVEN_KNOTS, order=3)
    roughness = (peer(points, 2).T * weights) @ peer(points, 2)
    penalties = spline.penalties(np.eye(5))
    matrix = (penalties.directions * penalties.diagonals) @ penalties.directions.T
    assert_allclose(matrix / np.trace(matrix), roughness / np.trace(roughness), atol=1e-12)
    assert np.count_nonzero(penalties.diagonals == 0) == 1


@pytest.mark.parametrize(
    ("right", "turning_points"),
    [
        (f"t + {SEASON}", lambda rows: -rows["year"]),
        (f"log(t) + {SEASON}", lambda rows: -rows["year"]),
        (f"s(year + t, knots=[1995, 2005, 2025]) + {SEASON}", lambda rows: -rows["year"]),
        ("s(365 * (year - t), bs='cc', knots=[-365, 0], k=5, by=sex)", lambda rows: rows["year"]),
        ("te(x, year + t, bs=['cr', 'cc'], knots=[None, [0, 1]], k=[3, 5])", lambda r: -r["year"]),
        ("t + s(t, bs='cc', knots=[0, 1], k=5)", lambda rows: 0 * rows["year"]),
        ("t + s(4 * t, bs='cc', knots=[0, 4], k=5)", lambda rows: 0 * rows["year"]),
    ],
)
def test_panels_are_cut_at_every_knot_of_every_turn(data, right, turning_points):
    rows = data.iloc[:120].assign(start=lambda rows: rows["t"] / 3)
    res = fit(right, rows, "Surv(start, t, dead)")
    cuts = turning_points(rows).to_numpy()[:, None] % 1 + np.arange(-4, 16) / 4
    owner, times, weights = nodes(rows["start"], rows["t"], cuts, order=16)
    cumhaz = np.bincount(owner, weights * res.predict(rows.iloc[owner].assign(t=times)))
    at_events = res.predict(rows[rows["dead"] == 1], which="log_hazard")
    assert_allclose(res.llf, at_events.sum() - cumhaz.sum(), rtol=1e-7)
    assert_allclose(res.predict(rows, which="cumhaz", start="start"), cumhaz, rtol=1e-7)


def test_the_season_is_summed_by_cell(seasonal):
    (hazard,) = seasonal._engine.quantities.hazards.values()
    assert isinstance(hazard.design.predictor.rule(0, 3, 6), LexisRule)


def test_a_season_is_recovered_and_is_the_same_in_any_year(seasonal):
    phases = np.linspace(0, 1, 9)
    season = seasonal.get_term("s(year", {"year": 1850, "t": 40 + phases})
    shape = season.predicted - season.predicted[:-1].mean()
    assert np.abs(shape - 0.7 * np.cos(2 * np.pi * phases)).max() < 0.25
    assert seasonal.wald_test_terms().table.loc[SEASON, "pvalue"] < 1e-6
    survival = seasonal.predict({"age": 70, "year": [2004.3, 2104.3]}, [2.5], "survival")
    assert_allclose(survival[0], survival[1])


def test_over_many_turns_each_adds_the_same(data):
    res = fit(SEASON, data)
    with pytest.warns(DomainWarning, match="past the last follow-up"):
        cumhaz = res.predict({"year": 2004.3}, [1, 20, 200], "cumhaz")
    assert_allclose(cumhaz / cumhaz[0], [1, 20, 200])


def test_december_is_next_to_january(data):
    res = fit("t + s(month, bs='cc', knots=[0.5, 12.5], k=6)", data)
    assert len(res.params) == 2 + 4
    effects = res.get_term("s(month", {"month": [0.5, 12.5, 1, 13, -11]}).predicted
    assert_allclose(effects, effects[[1, 0, 3, 4, 2]], atol=1e-12)


def test_only_a_part_of_the_cycle_without_data_is_far():
    data = registry(1500)
    res = fit("s(hour, bs='cc', knots=[0, 24], k=5)", data.assign(hour=data["x"]))
    res.predict({"hour": [23, 26, -22]}, [1])
    with pytest.warns(DomainWarning, match="far from the data in hour"):
        res.predict({"hour": 14}, [1])


def test_time_stays_adaptive_beside_a_cyclic_margin(data):
    term = "te(t, month, bs=['cr', 'cc'], knots=[None, [0.5, 12.5]], k=4)"
    res = model(term, data, adaptive=True).fit(smoothing=[1, 1, 1])
    suffixes = [name.removeprefix(term) for name in res.smoothing_params.index]
    assert suffixes == ["[t][even]", "[t][late]", "[month]"]


def test_a_cycle_holds_no_trend(data):
    cycle = fit("s(month, bs='cc', knots=[0.5, 12.5])", data)
    with pytest.raises(ValueError, match="nested|special case"):
        cycle.compare_lr_test(fit("month", data))


def test_the_season_of_onset_in_an_illness_death_model():
    people = smsurv.datasets.load("dementia").iloc[:300]
    formula = "Interval(left, right, entry=entry) + Surv(time, dead) ~ 1"

    def llf(term):
        formulas = {"12": term}
        return smsurv.IllnessDeathModel.from_formula(formula, people, formulas=formulas).fit().llf

    # The remainder has kinks of its own, at which the onsets are cut in another way.
    cyclic = llf("s(onset, bs='cc', knots=[0, 4], k=5, fx=True)")
    assert_allclose(cyclic, llf("s(onset % 4, bs='cc', knots=[0, 4], k=5, fx=True)"), atol=1e-3)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(month, bs='cc')", r"needs knots.*knots=\[0.5, 12.5\].*knots=\[0, 1\]"),
        ("te(age, month, bs=['cr', 'cc'])", "needs knots"),
        ("s(month, bs='cc', knots='events')", "needs knots"),
        ("s(month, bs='cc', knots=[0, 12], k=3)", "at least 4"),
        ("s(month, bs='cc', knots=[0, 6, 12])", "at least 4 knots"),
        ("s(month, bs='cc', knots=[0, 1])", "only 1 point of the cycle"),
        ("te(age, month, bs=['cr', 'cc', 'cc'])", "3 entries for 2 margins. Give a name"),
        ("s(t, bs='cc', knots=[0, 1], adaptive=True)", "cannot be used with bs='cc'"),
        ("s(year + 3650 * t, bs='cc', knots=[0, 1])", "too many to integrate over.*one unit"),
        ("s(3650 * t, bs='cc', knots=[0, 1])", "too many to integrate over"),
    ],
)
def test_bad_input(data, term, message):
    with pytest.raises(ValueError, match=message):
        fit(term, data)


def test_a_saved_season_predicts_the_same(seasonal, tmp_path):
    seasonal.save(tmp_path / "model")
    request = {"exog": {"age": 70, "year": 2030.2}, "times": [0.4, 2.7], "which": "rmst"}
    loaded = smsurv.load(tmp_path / "model").get_prediction(**request).summary_frame()
    pd.testing.assert_frame_equal(loaded, seasonal.get_prediction(**request).summary_frame())


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("s(month, bs='cc', knots=[1, 12])", "from 0.5 to 12.5"),
        ("s(month % 7, bs='cc', knots=[0, 2, 4, 6])", "from -0.5 to 6.5"),
        ("te(age, month, bs=['cr', 'cc'], knots=[None, [1, 12]])", "from 0.5 to 12.5"),
    ],
)
def test_ends_that_merge_two_numbered_values_warn(data, term, advice):
    with pytest.warns(SpecificationWarning, match=f"have the same effect.*{advice}"):
        model(term, data)


def test_ends_that_are_one_moment_do_not_warn(data):
    hours = data.assign(hour=np.arange(len(data)) % 25)
    assert len(model("s(hour, bs='cc', knots=[0, 24], k=5)", hours).exog_names) == 4


@pytest.mark.parametrize("fraction", [0, 0.5])
def test_a_season_of_dates_that_are_only_years_warns(data, fraction):
    with pytest.warns(SpecificationWarning, match="cycle of the follow-up time"):
        model(SEASON, data.assign(year=data["year"] // 1 + fraction))
