"""Fitting the illness-death model: special cases, invariants, frailties and bad input."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from multistate import KEYS, VISITS, Person, cohort, every_pattern, normal_scales
from numpy.testing import assert_allclose
from scipy.stats import chi2
from statsmodels.tools.sm_exceptions import (
    MissingDataError,
    PerfectSeparationWarning,
    SpecificationWarning,
)

from smsurv import HazardModel, IllnessDeathModel

CLOCKS = pytest.mark.parametrize("clock", ["markov", "semi-markov"])
TIMES = ["entry", "left", "right", "time"]
WEIBULL = "log(t) + x"


def build(data, right=WEIBULL, **options):
    return IllnessDeathModel.from_formula(VISITS + right, data, **options)


@CLOCKS
@pytest.mark.parametrize(
    "right", ["log(t) * x", "s(t, knots=[0, 2, 4, 10]) + x", "mspline(t, knots=[0, 3, 10]) + x"]
)
def test_exact_onsets_make_three_hazard_models(clock, right):
    data = cohort(300, 3, clock=clock)
    ill, exit_ = data["onset"].notna(), data["onset"].fillna(data["time"])
    res = build(data.assign(left=exit_, right=data["onset"]), right, clock=clock).fit()
    origin = data["onset"] * (clock == "semi-markov")
    parts = [
        data.assign(a=data["entry"], b=exit_, event=ill),
        data.assign(a=data["entry"], b=exit_, event=~ill & (data["dead"] == 1)),
        data.assign(a=data["onset"] - origin, b=data["time"] - origin, event=data["dead"])[ill],
    ]
    models = [HazardModel.from_formula("Surv(a, b, event) ~ " + right, own) for own in parts]
    # The criterion of an M-spline may have several minima, so the smoothing is passed on.
    strengths = res.smoothing_params.to_numpy().reshape(3, -1)
    fits = [model.fit(smoothing=own) for model, own in zip(models, strengths, strict=True)]
    assert_allclose(res.llf, sum(own.llf for own in fits), atol=2e-3)
    assert_allclose(res.edf, sum(own.edf for own in fits), atol=2e-3)
    for key, own in zip(KEYS, fits, strict=True):
        found = res.get_prediction({"x": [1]}, [1, 3], "hazard", transition=key)
        expected = own.get_prediction({"x": [1]}, [1, 3])
        assert_allclose([found.predicted, found.se], [expected.predicted, expected.se], rtol=1e-3)


@pytest.mark.slow
@CLOCKS
@pytest.mark.parametrize("right", [WEIBULL, "s(t, k=5) + x", "mspline(t, k=5) + x"])
def test_the_order_of_rows_and_the_unit_of_time_change_nothing(clock, right):
    data = cohort(200, 5, (3, 1.5, 1.2), clock=clock)
    days = data.assign(**{name: 365.25 * data[name] for name in TIMES})
    first, second = (
        build(own, right, clock=clock).fit() for own in (data, days.sample(frac=1, random_state=0))
    )
    assert first.converged and second.converged
    assert_allclose(second.llf + data["dead"].sum() * np.log(365.25), first.llf, atol=2e-3)
    one, other = (
        res.get_prediction({"x": [1]}, [5 * unit], "p01", unit)
        for res, unit in ((first, 1), (second, 365.25))
    )
    assert_allclose(other.conf_int(), one.conf_int(), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["laml", "lcv"])
@pytest.mark.parametrize("right", ["s(t, k=5)", "mspline(t, k=5)"])
def test_the_smoothing_is_a_minimum_of_its_criterion(right, criterion):
    model = build(cohort(300, 1, (3, 1.5, 1.2)), "log(t)", formulas={"01": right, "02": right})
    res = model.fit(criterion=criterion)
    assert res.converged
    for factor in ([2, 1], [0.5, 1], [1, 2], [1, 0.5]):
        near = model.fit(smoothing=res.smoothing_params * factor, start_params=res.params)
        assert getattr(near, criterion) > getattr(res, criterion) - 1e-4


def test_a_weibull_fit_is_that_of_smoothhazard():
    res = build(pd.read_csv(Path(__file__).parents[2] / "data" / "idm-cohort.csv")).fit()
    assert_allclose(res.llf, -580.011314, atol=1e-5)
    assert_allclose(res.params.filter(like=":x"), [0.0085847, 0.8170498, 0.0577135], atol=1e-5)


def test_the_age_axis_converges_from_default_starts():
    data = cohort(300, 5)
    old = data.assign(**{name: data[name] + 70 for name in TIMES})
    young, aged = (build(own, "t + x").fit() for own in (data, old))
    assert_allclose(aged.llf, young.llf, atol=1e-5)
    assert all(build(old, right).fit().converged for right in (WEIBULL, "s(t)", "mspline(t)"))


def test_entry_at_zero_equals_no_entry():
    data = cohort(150, 1, late=False)
    plain = IllnessDeathModel.from_formula("Interval(left, right) + Surv(time, dead) ~ t", data)
    assert_allclose(plain.fit().params, build(data, "t").fit().params)


def test_the_sandwich_of_copies_is_that_of_the_original():
    data = cohort(150, 1).assign(person=range(150))
    once = build(data).fit(cov_type="cluster")
    twice = build(pd.concat([data, data])).fit(cov_type="cluster", cov_kwds={"groups": "person"})
    assert_allclose(twice.bse, once.bse, rtol=1e-4)


def test_proportional_hazards_are_tested_though_the_likelihood_is_not_concave():
    table = build(cohort(300, 1)).fit().test_proportional_hazards()
    assert table["df"].tolist() == [1, 1, 1, 3]
    assert table["statistic"].min() >= 0 and table["pvalue"].min() > 0.01
    data = pd.concat([cohort(300, 1).assign(x=0), cohort(300, 2, (4, 1.8, 1.3)).assign(x=1)])
    assert build(data).fit().test_proportional_hazards().loc["01:x", "pvalue"] < 1e-3


def with_frailties(data, *keys, **options):
    return build(data, "x", formulas=dict.fromkeys(keys, "x + frailty(g)"), **options).fit()


def test_a_frailty_with_its_effects_and_its_test():
    data = cohort(400, 1, (1, 1, 1), covariance=[0.8, 0, 0], group_size=8)
    res, null = with_frailties(data, "01"), with_frailties(data)
    spread, test = res.params.iloc[-1], res.test_frailty()
    assert_allclose(res.frailty_variance, spread**2)
    assert_allclose(res.frailty_variance_se, 2 * abs(spread) * res.bse.iloc[-1])
    assert abs(spread**2 - 0.8) < 2 * res.frailty_variance_se.item()
    assert_allclose(test.statistic, 2 * (res.llf - null.llf), atol=1e-5)
    assert_allclose(test.pvalue, chi2.sf(test.statistic, 1) / 2)
    scales, weights = normal_scales([[spread]], [0], 60)
    for row in data[data["g"] == 7].itertuples():
        weights = weights * Person(res.params, row.x, False, scales).seen_and_selected(row)[0]
    mean = weights @ np.log(scales[:, 0]) / weights.sum()
    assert_allclose(np.ravel(res.random_effects.loc[7]), mean, atol=1e-5)


def test_tests_between_nested_frailties():
    data = cohort(160, 2, (1, 1, 1), covariance=[0.8, 0, 0.8], group_size=8)
    one, apart = with_frailties(data, "01"), with_frailties(data, "01", "12")
    tied = with_frailties(data, "01", "12", correlated=True)
    assert tied.converged and tied.llf >= apart.llf >= one.llf
    assert_allclose(np.diag(tied.frailty_cov), tied.frailty_variance)
    for full, reduced, weights in (
        (apart, one, [0.5, 0]),
        (apart, with_frailties(data), [0.5, 0.25]),
        (tied, one, [0.5, 0.5]),
        (tied, apart, [1, 0]),
    ):
        test = full.test_frailty(reduced)
        # The reduced model is refitted with the nodes of the full one.
        assert_allclose(test.statistic, 2 * (full.llf - reduced.llf), atol=1e-3)
        assert_allclose(test.pvalue, weights @ chi2.sf(test.statistic, [1, 2]))


def test_a_variance_of_zero_is_a_converged_fit():
    data = cohort(200, 1, (1, 1, 1))
    # Each group pairs someone seen ill early with someone who was not.
    rank = data["right"].fillna(99).rank(method="first")
    data["g"] = np.minimum(rank, len(data) + 1 - rank)
    res, null = with_frailties(data, "01"), with_frailties(data)
    assert res.converged and res.frailty_variance.item() == 0
    assert np.isnan(res.frailty_variance_se.item())
    assert_allclose([res.params[:-1], res.bse[:-1]], [null.params, null.bse], rtol=1e-4)
    assert res.test_frailty().statistic < 1e-6


def test_the_summary_counts_each_pattern():
    lines = str(build(every_pattern(), "1").fit().summary()).splitlines()
    for name, rows in {
        "Onset in an interval": 5,
        "Exact onset": 2,
        "Never seen ill, last state unknown": 3,
        "Known healthy to the end": 2,
        "Ill at entry": 4,
    }.items():
        (line,) = (line for line in lines if line.startswith(name))
        assert line.split(":")[1].split()[0] == str(rows)


def test_missing_values_drop_rows_but_not_as_bounds_or_in_unused_columns():
    data = cohort(100, 1).assign(z=lambda d: d["x"].mask(d.index < 5))
    kept = data.copy()
    assert build(data, "x", missing="raise").fit().nobs == 100
    assert build(data, "x", formulas={"12": "z"}).fit().nobs == 95
    assert build(data, "z", formulas=dict.fromkeys(KEYS, "x")).fit().nobs == 100
    with pytest.raises(MissingDataError, match="'z'"):
        build(data, "x", formulas={"12": "z"}, missing="raise")
    pd.testing.assert_frame_equal(data, kept)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("left", 3.6, "'left' is after 'right'"),
        ("right", 7, "is after the last news 'time'"),
        ("left", 0.5, "'left' is before 'entry'"),
        ("left", -1, "'left' is negative"),
        ("left", np.inf, "'left' is infinite"),
        ("entry", 6, "the last news 'time' is not after 'entry'"),
    ],
)
def test_times_out_of_order_name_their_rows(column, value, message):
    data = every_pattern()
    data.loc[0, column] = value
    with pytest.raises(ValueError, match=rf"{message} in 1 row \(index 0\)"):
        build(data)


def test_data_coded_for_smoothhazard_get_the_conversion():
    data = cohort(100, 1)
    with pytest.warns(SpecificationWarning, match=r"right = right.where\(flag == 1\)"):
        build(data.assign(right=data["right"].fillna(data["left"])))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dead": 0}, "transition 12 has no possible event"),
        ({"right": np.nan, "left": lambda d: d["time"]}, "transition 01 has no possible event"),
        ({"dead": lambda d: d["dead"] * (d["right"] < 9)}, "transition 02 has no possible event"),
        ({"right": np.nan, "left": np.nan}, "Nobody is seen ill"),
        ({"dead": lambda d: d["dead"] + 1}, "the event must be 0/1"),
    ],
)
def test_events_that_cannot_be_fitted(change, message):
    with pytest.raises(ValueError, match=message):
        build(every_pattern().assign(**change))


def test_a_level_without_deaths_is_named():
    data = cohort(200, 1).assign(z=lambda d: (d["dead"] == 0) & (d.index % 2 == 0))
    with pytest.warns(PerfectSeparationWarning, match="'02:z', '12:z'"):
        build(data, "z").fit()


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("mspline(t, knots=[0, 2, 5])", {}, "'01'.*knots run from 0 to 5"),
        ("mspline(t) + x:t", {}, "proportional covariates only"),
        ("log(right)", {}, "'right' is a bound .* the time axis is t"),
        ("x", {"formulas": {"21": "x"}}, "one of '01', '02', '12'"),
        ("x", {"formulas": ["01"]}, "formulas must be a dict"),
        ("x", {"clock": "semi"}, "clock must be"),
        ("x", {"correlated": True}, "at least two transitions"),
        ("frailty(g, dist='gamma')", {}, "log-normal"),
        ("frailty(g) + frailty(x)", {}, r"one effect per transition.*re\(x\)"),
        ("frailty(g)", {"formulas": {"02": "frailty(x)"}}, "share one grouping"),
    ],
)
def test_impossible_models(right, options, message):
    with pytest.raises(ValueError, match=message):
        build(every_pattern(), right, **options)


def test_what_the_semi_markov_clock_cannot_take():
    data = every_pattern()
    with pytest.raises(ValueError, match="needs a bound on their onset"):
        build(data.assign(left=data["left"].mask(data.index == 11)), clock="semi-markov")
    with pytest.raises(ValueError, match=r"1 row \(index 5\) the onset is at the instant of death"):
        build(data.assign(dead=1), clock="semi-markov")


def test_a_frailty_on_a_spline_warns_of_the_time_before_entry():
    data = cohort(100, 1)
    with pytest.warns(SpecificationWarning, match="Prefer a parametric baseline"):
        build(data.assign(**{name: data[name] + 70 for name in TIMES}), "s(t, k=4) + frailty(g)")
