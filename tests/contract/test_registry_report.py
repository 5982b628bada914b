"""The slips of a registry's report that would give a wrong number, beside the right calls."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import DomainWarning, SpecificationWarning

import smsurv
from smsurv.nonparametric import ederer2, kaplan_meier, net_logrank, pohar_perme

TABLE = smsurv.LifeTable.from_frame(smsurv.simulate.life_table(), rate="rate", by=["sex"])
EXPECTED = TABLE.match(year="diagnosis")
REGISTRY = smsurv.simulate.dated_registry(4000, seed=3)
DATES = ("diagnosis", "exit", "dead")
COHORT = smsurv.follow_up(REGISTRY.iloc[:1500], *DATES, max_time=10)
PERIOD = smsurv.follow_up(REGISTRY, *DATES, period=("2017-01-01", "2019-12-31"), max_time=10)
LEFT = "Surv(start, stop, dead)"


@pytest.fixture(scope="module")
def cure():
    formula = f"{LEFT} ~ log(t) + age"
    return smsurv.CureModel.from_formula(
        formula, COHORT, cure="age + stage", expected=EXPECTED
    ).fit()


def period_of_two_risks(selected):
    """Half have an excess hazard of 0.05 and half 0.5. Most enter at 2, if `selected` by living."""
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"severe": np.tile([0, 1], 1000), "rate": 0.01})
    rows["start"] = np.where(np.arange(2000) < 600, 0.0, 2.0)
    lifetimes = rng.exponential(1 / np.where(rows["severe"], 0.51, 0.06))
    if not selected:
        lifetimes += rows["start"]
    rows["stop"] = np.minimum(lifetimes, 5)
    rows["dead"] = lifetimes < 5
    rows = rows[rows["stop"] > rows["start"]]
    model = smsurv.ExcessHazardModel.from_formula(f"{LEFT} ~ severe", rows, expected="rate")
    return rows, model.fit()


def test_an_average_over_the_survivors_of_earlier_years_warns():
    rows, res = period_of_two_risks(selected=True)
    by_severity = np.exp([-0.05 * 3, -0.5 * 3])
    truth = by_severity.mean()
    with pytest.warns(SpecificationWarning, match="that enter late"):
        of_all = res.get_standardized(times=[3]).predicted
    assert_allclose(of_all, by_severity[rows["severe"]].mean(), atol=0.03)
    with pytest.warns(SpecificationWarning, match="that enter late"):
        res.plot_survival(times=[1, 3])

    is_new = rows["start"] == 0
    of_new = res.get_standardized(rows[is_new], times=[3]).predicted
    assert_allclose(of_new, truth, atol=0.03)
    assert_allclose(res.get_standardized(times=[3], weights=is_new).predicted, of_new)
    res.get_standardized(times=[3], by="severe")
    res.get_standardized(times=[3], start=2)


def test_younger_survivors_warn_only_where_other_causes_count():
    rows = PERIOD.assign(age=np.where(PERIOD["start"] > 0, 60, 80))
    res = smsurv.ExcessHazardModel.from_formula(f"{LEFT} ~ t", rows, expected=EXPECTED).fit()
    res.get_standardized(times=[5])
    with pytest.warns(SpecificationWarning, match="that enter late"):
        res.get_standardized(times=[5], which="overall_survival")


def test_the_legend_of_plot_fit_covers_no_curve():
    rows = COHORT.assign(
        group=pd.qcut(COHORT["age"], 4, labels=False) + 10 * (COHORT["stage"] == "I")
    )
    res = smsurv.HazardModel.from_formula(f"{LEFT} ~ t + C(group)", rows).fit()
    figure = res.plot_fit(by="group")
    figure.draw_without_rendering()
    (ax,) = figure.axes
    box = ax.get_legend().get_window_extent()
    assert figure.bbox.contains(box.x1, box.y1)
    for line in ax.lines:
        assert not box.count_contains(ax.transData.transform(line.get_xydata()))


def test_late_entrants_who_are_like_the_others_give_no_warning():
    _, res = period_of_two_risks(selected=False)
    truth = np.exp([-0.05 * 3, -0.5 * 3]).mean()
    assert_allclose(res.get_standardized(times=[3]).predicted, truth, atol=0.03)


@pytest.mark.parametrize(
    "estimator",
    [
        pohar_perme,
        ederer2,
        net_logrank,
        smsurv.ExcessHazardModel.from_formula,
        smsurv.CureModel.from_formula,
    ],
)
def test_a_period_without_its_start_warns(estimator):
    late = (PERIOD["start"] > 0).sum()
    with pytest.warns(SpecificationWarning) as caught:
        estimator("Surv(stop, dead) ~ sex", PERIOD, expected=EXPECTED)
    assert f"'start' is later in {late:,} rows" in str(caught[0].message)
    estimator("Surv(stop, dead) ~ sex", COHORT, expected=EXPECTED)


@pytest.mark.parametrize(
    "estimator",
    [
        kaplan_meier,
        smsurv.HazardModel.from_formula,
        smsurv.CoxModel.from_formula,
        smsurv.CompetingRisksModel.from_formula,
        smsurv.CureModel.from_formula,
    ],
)
def test_any_model_of_a_period_without_its_start_warns(estimator):
    period = PERIOD.copy()
    if estimator == smsurv.CompetingRisksModel.from_formula:
        period["dead"] *= 1 + period.index % 2
    with pytest.warns(SpecificationWarning, match="'start' is later"):
        estimator("Surv(stop, dead) ~ sex", period)
    last_split_rows = period.assign(start=period["stop"] / 2)
    estimator("Surv(stop, dead) ~ sex", last_split_rows)


@pytest.mark.parametrize("columns", [list(PERIOD), ["start", "stop", "dead"]])
def test_net_survival_without_its_start_warns_once_with_or_without_dates(columns):
    rows = PERIOD[columns].assign(rate=0.02)
    with pytest.warns(SpecificationWarning, match="'start' is later") as caught:
        smsurv.ExcessHazardModel.from_formula("Surv(stop, dead) ~ 1", rows, expected="rate")
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("kind", "event", "options"),
    [
        (smsurv.HazardModel, "dead", {}),
        (smsurv.CoxModel, "dead", {}),
        (smsurv.CompetingRisksModel, "cause", {}),
        (smsurv.CureModel, "dead", {"cure": "stage"}),
    ],
)
def test_any_average_over_a_period_warns_and_one_over_other_entrants_does_not(kind, event, options):
    rows = PERIOD.assign(cause=PERIOD["dead"] * (1 + PERIOD.index % 2))

    def average(data):
        res = kind.from_formula(f"Surv(start, stop, {event}) ~ stage", data, **options).fit()
        return res.get_standardized(times=[3]).predicted

    with pytest.warns(SpecificationWarning, match="that enter late"):
        of_period = average(rows)
    assert_allclose(average(rows.drop(columns="diagnosis")), of_period)


@pytest.mark.parametrize("estimator", [pohar_perme, ederer2])
def test_days_read_as_years_give_no_warning_of_numpy(estimator):
    in_days = COHORT.iloc[:100].assign(stop=COHORT["stop"] * 365.25)
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimator(f"{LEFT} ~ 1", in_days, EXPECTED).summary_frame([5, 365, 1825, 3000])
    categories = {warning.category for warning in caught}
    assert DomainWarning in categories
    assert RuntimeWarning not in categories


def test_zero_times_in_a_weibull_cure_model_get_advice_that_works():
    rows = COHORT.assign(stop=COHORT["stop"].where(COHORT["stop"] > 0.02, 0))
    with pytest.raises(ValueError, match="time is 0 in .* pass cure_time="):
        smsurv.CureModel.from_formula(f"{LEFT} ~ log(t)", rows, expected=EXPECTED)
    smsurv.CureModel.from_formula(f"{LEFT} ~ s(t)", rows, cure_time=9, expected=EXPECTED)
    smsurv.CureModel.from_formula(f"{LEFT} ~ 1", rows, expected=EXPECTED)


@pytest.mark.parametrize("estimator", [pohar_perme, ederer2])
def test_whole_years_warn_of_their_ties_and_months_do_not(estimator):
    def three_years(steps):
        rounded = COHORT.assign(stop=np.ceil(COHORT["stop"] * steps) / steps)
        return estimator(f"{LEFT} ~ 1", rounded, EXPECTED).predict([3])[0]

    exact = three_years(1e6)
    assert_allclose(three_years(12), exact, atol=0.005)
    with pytest.warns(SpecificationWarning, match="deaths share their time"):
        assert three_years(1) > exact + 0.01


def test_the_end_of_all_follow_up_blames_no_age_class():
    curves = pohar_perme(f"{LEFT} ~ 1", COHORT, EXPECTED, standard={0: 1, 65: 1})
    with pytest.warns(DomainWarning, match="^Nobody is followed past 10"):
        curves.predict([11])


def test_the_cure_of_rows_that_hold_their_exits_warns(cure):
    fractions = cure.predict(COHORT, times=[0], which="cure")
    assert_allclose(cure.predict(COHORT[["age", "stage"]], which="cure"), fractions)
    with pytest.warns(SpecificationWarning, match="at each row's own 'stop'"):
        at_exit = cure.predict(COHORT, which="cure")
    no_event = COHORT.drop(columns="dead")
    assert_allclose(cure.predict(no_event, which="cure"), at_exit)
    assert_allclose(at_exit, fractions / cure.predict(no_event, which="survival"), rtol=1e-6)


def test_the_uncured_within_a_population_need_their_weights(cure):
    with pytest.warns(SpecificationWarning, match="depends on 'age', 'stage'"):
        cure.get_standardized(times=[2], process="uncured")
    cured = cure.predict(COHORT, times=[0], which="cure")
    uncured = cure.get_standardized(times=[2], process="uncured", weights=1 - cured).predicted
    everyone = cure.get_standardized(times=[2]).predicted
    assert_allclose(cured.mean() + (1 - cured.mean()) * uncured, everyone)
    cure.get_standardized(COHORT.assign(age=60), times=[2], process="uncured")


def test_a_cure_time_in_another_unit_warns():
    months = COHORT.assign(stop=12 * COHORT["stop"])
    expected = TABLE.match(year="diagnosis", time_unit="months")
    formula = f"{LEFT} ~ log(t)"
    with pytest.warns(SpecificationWarning, match="most of the excess deaths"):
        smsurv.CureModel.from_formula(formula, months, cure_time=5, expected=expected)
    smsurv.CureModel.from_formula(formula, months, cure_time=60, expected=expected)


def test_an_infinite_time_is_refused_by_the_name_of_the_quantity(cure):
    with pytest.raises(ValueError, match="net survival is not computed over a lifetime"):
        cure.predict({"age": 60, "stage": "I"}, [np.inf], "survival")


def test_expected_deaths_in_place_of_rates_warn_in_a_mortality_ratio():
    cells = pd.DataFrame({"deaths": [30, 50], "years": [900, 700], "expected": [10.0, 30.0]})

    def ratio(expected):
        model = smsurv.ExcessHazardModel.from_formula(
            "Counts(deaths, years) ~ 1", cells, expected=expected, scale="multiplicative"
        )
        return np.exp(model.fit().params.iloc[0])

    assert_allclose(ratio(cells["expected"] / cells["years"]), 80 / 40)
    with pytest.warns(SpecificationWarning, match="divide it by the person-time"):
        ratio("expected")


def test_a_surface_of_rates_without_time_states_none():
    cells = pd.DataFrame({"age": [40, 40, 60, 60], "year": [1990, 2000] * 2, "cases": [3, 4, 8, 9]})
    res = smsurv.HazardModel.from_formula("Counts(cases, y) ~ age + year", cells.assign(y=1e4))
    assert res.fit().plot_surface("age", "year").axes[0].get_title() == ""


@pytest.mark.parametrize("last", ["2019", "2019-12"])
def test_a_period_does_not_end_on_the_first_day_of_a_numpy_year_or_month(last):
    with pytest.raises(ValueError, match="its first and its last day"):
        smsurv.follow_up(REGISTRY, *DATES, period=("2015-01-01", np.datetime64(last)))


def test_a_coded_exit_of_the_living_warns_unless_the_period_ends_it():
    exits = REGISTRY["exit"].astype("M8[s]")
    coded = REGISTRY.assign(exit=exits.where(REGISTRY["dead"] == 1, np.datetime64("9999-12-31")))
    with pytest.warns(SpecificationWarning, match="over 125 years after 'diagnosis'"):
        smsurv.follow_up(coded, *DATES, max_time=10)
    smsurv.follow_up(coded, *DATES, period=("2017-01-01", "2019-12-31"))
