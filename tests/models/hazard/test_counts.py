"""Tables of counts against Poisson regression, and against the fit to the people that they hold."""

from functools import cache

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import DomainWarning, SpecificationWarning

import smsurv
from smsurv.response._cells import Cells

EDGES = np.array([0, 0.5, 1, 2, 4])
STEPS = f"pwc(t, breaks={EDGES.tolist()})"
CELLS = "Counts(dead, years, time=middle)"
SCALES = [None, "additive", "multiplicative"]


@cache
def people():
    rng = np.random.default_rng(1)
    ward = np.arange(1500) % 24
    hospital = ward // 2
    x = rng.integers(3, size=len(ward))
    rate = 0.03 + 0.02 * x
    effects = rng.normal(0, 0.5, 12)[hospital] + rng.normal(0, 0.4, 24)[ward]
    log_risk = -1.2 + x * rng.normal(0.3, 0.3, 24)[ward] + effects
    death = rng.exponential(1 / (rate + np.exp(log_risk)))
    columns = {"ward": ward, "hospital": hospital, "x": x, "rate": rate, "w": 1 + hospital % 3}
    return pd.DataFrame(columns).assign(time=np.minimum(death, 4), dead=death < 4)


@cache
def table():
    """The people by ward, x and band of time. Some cells hold nobody."""
    bands = pd.DataFrame({"lower": EDGES[:-1], "upper": EDGES[1:]})
    rows = people().merge(bands, "cross")
    rows["years"] = rows["time"].clip(rows["lower"], rows["upper"]) - rows["lower"]
    rows["dead"] &= (rows["years"] > 0) & (rows["time"] <= rows["upper"])
    rows["middle"] = (rows["lower"] + rows["upper"]) / 2
    keys = ["ward", "hospital", "x", "rate", "w", "middle"]
    return rows.groupby(keys, as_index=False)[["dead", "years"]].sum()


def model(right, data=None, scale=None, left=CELLS, **options):
    data = table() if data is None else data
    if scale is None:
        return smsurv.HazardModel.from_formula(f"{left} ~ {right}", data, **options)
    options = {"expected": "rate", "scale": scale, **options}
    return smsurv.ExcessHazardModel.from_formula(f"{left} ~ {right}", data, **options)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize(
    "terms",
    [
        "x + offset(0.1 * x**2)",
        "x + re(ward)",
        "x + frailty(ward, dist='gamma')",
        "x + frailty(ward)",
    ],
)
def test_a_table_gives_the_piecewise_fit_of_its_people(terms, scale):
    right = f"{STEPS} + {terms}"
    res = model(right, scale=scale, weights="w").fit()
    expected = model(right, people(), scale, "Surv(time, dead)", weights="w").fit()
    assert_allclose([res.llf, res.bic, res.edf], [expected.llf, expected.bic, expected.edf], 1e-6)
    assert_allclose(res.bse["x"], expected.bse["x"], 1e-5)
    which = "ratio" if scale == "multiplicative" else "survival"
    predictions = [fit.get_prediction({"x": [1]}, [0.1, 4], which) for fit in (res, expected)]
    assert_allclose(predictions[0].conf_int(), predictions[1].conf_int(), 1e-5)

    by_ward = res.martingale_residuals.groupby(table()["ward"]).sum()
    assert_allclose(by_ward, expected.martingale_residuals.groupby(people()["ward"]).sum(), 0, 1e-3)


# The rule over an additive slope takes its size from the rows, so it differs between the two.
@pytest.mark.parametrize(
    ("terms", "scale"),
    [
        ("frailty(hospital) + frailty(ward)", None),
        ("frailty(hospital) + frailty(ward)", "additive"),
        ("frailty(ward, slope=x)", None),
    ],
)
def test_two_effects_per_group_have_the_likelihood_of_the_people(terms, scale):
    tabulated = model(f"x + {terms}", table().query("ward < 6"), scale)
    expected = model(f"x + {terms}", people().query("ward < 6"), scale, "Surv(time, dead)")
    at = [-1, 0.3, -1, -0.5, -2][: len(expected.exog_names)]
    assert_allclose(tabulated.loglike(at), expected.loglike(at), 1e-9)
    assert_allclose(tabulated.score(at), expected.score(at), 1e-6)
    assert_allclose(tabulated.hessian(at), expected.hessian(at), 1e-6, 1e-8)


@pytest.mark.parametrize("scale", [None, "multiplicative"])
def test_poisson_regression_with_its_sandwich_residuals_and_score_test(scale):
    cells = table().query("years > 0")
    exposure = cells["years"] * (cells["rate"] if scale else 1)
    poisson = smf.poisson("dead ~ np.log(middle) + I(x + middle)", cells, exposure=exposure)
    expected = poisson.fit(disp=0, cov_type="HC0")
    res = model("log(t) + I(x + t)", scale=scale).fit(cov_type="cluster")
    assert res.nobs == len(cells) < len(table())
    assert_allclose(res.params, expected.params, 1e-6)
    assert_allclose(res.bse, expected.bse, 1e-6)
    assert_allclose(res.martingale_residuals, expected.resid, atol=1e-6)

    constant = smf.poisson("dead ~ middle + x", cells, exposure=exposure).fit(disp=0)
    score_test = constant.score_test(exog_extra=(cells["x"] * cells["middle"]).to_numpy()[:, None])
    test = model("t + x", scale=scale).fit().test_proportional_hazards("identity")
    assert_allclose(test.loc["x", "statistic"], score_test[0], 1e-5)


@pytest.mark.parametrize("scale", SCALES)
def test_the_smoothing_is_at_the_best_of_its_criterion(scale):
    shifted = table().assign(age=lambda cells: cells["hospital"])
    smooth = model("s(age + t, k=6)", shifted, scale)
    res = smooth.fit()
    for factor in (0.8, 1.25):
        assert smooth.fit(smoothing=factor * res.smoothing_params).laml > res.laml


def test_an_m_spline_baseline_is_read_at_each_cell():
    res = model("mspline(t, k=3) + x").fit()
    cells = table().query("years > 0")
    hazards = res.predict(cells)
    assert_allclose(res.llf, cells["dead"] @ np.log(hazards) - cells["years"] @ hazards)


def test_without_time_a_rate_is_predicted_with_none():
    res = model("C(x)", left="Counts(dead, years)").fit()
    sums = table().groupby("x")[["dead", "years"]].sum()
    rates = sums["dead"] / sums["years"]
    frame = res.get_prediction({"x": [0, 1, 2]}).summary_frame()
    assert "t" not in frame
    assert_allclose(frame[["predicted", "se"]].T, [rates, rates / np.sqrt(sums["dead"])], 1e-6)
    assert_allclose(res.get_contrast({"x": [1]}, {"x": [0]}).predicted, rates[1] / rates[0], 1e-6)
    assert_allclose(res.predict({"x": [0]}, [30], "survival"), np.exp(-30 * rates[0]), 1e-5)
    assert_allclose(res.get_quantile({"x": [0]}).predicted, np.log(2) / rates[0], 1e-6)
    crude = res.get_standardized(which="hazard", weights="years").predicted
    assert_allclose(crude, sums["dead"].sum() / sums["years"].sum(), 1e-6)
    assert len(smsurv.compare(res, model("C(x) + t").fit())) == 2


@pytest.mark.parametrize(
    ("times", "edges"),
    [
        ([0.25, 0.75, 1.5, 3], [0, 0.5, 1, 2, 4]),
        ([62.5, 67.5, 72.5], [60, 65, 70, 75]),
        ([1, 2, 3], [0, 1.5, 2.5, 3.5]),
        ([0, 1], [0, 0.5, 1.5]),
        ([2], [0, 4]),
    ],
)
def test_the_bands_that_some_times_stand_for(times, edges):
    ones = np.ones(len(times))
    cells = Cells(
        "", 0 * ones, np.array(times), ones > 0, events=ones, persontime=ones, has_time=True
    )
    assert_allclose(cells.band_edges(), edges)


def test_predictions_reach_the_end_of_the_last_band_or_of_the_breaks():
    with pytest.warns(DomainWarning, match="past the last follow-up at 4"):
        model("t").fit().predict(times=[4.5])
    at_ends = table().assign(middle=lambda cells: EDGES[np.searchsorted(EDGES, cells["middle"])])
    res = model(STEPS, at_ends).fit()
    assert_allclose(res.get_quantile().predicted, model(STEPS).fit().get_quantile().predicted)


@pytest.mark.parametrize("scale", SCALES)
def test_the_drawn_rates_are_those_of_a_saturated_fit(scale):
    res = model(STEPS, scale=scale).fit()
    (axes,) = res.plot_fit(which="hazard").axes
    plt.close("all")
    values, edges, _ = axes.patches[0].get_data()
    assert_allclose(edges, EDGES)
    # In the additive model the two are different estimators, where the expected rates differ.
    assert_allclose(values, res.predict(times=EDGES[1:]), 0.03 if scale == "additive" else 1e-6)


def test_a_missed_peak_is_reported_and_an_adaptive_smooth_follows_it():
    middles = np.arange(0.025, 3, 0.05)
    hazard = 0.1 + np.exp(-middles / 0.05)
    deaths = np.random.default_rng(0).poisson(2000 * hazard)
    cells = pd.DataFrame({"middle": middles, "years": 2000.0, "dead": deaths})
    with pytest.warns(SpecificationWarning, match="misses the data"):
        model("s(t, k=4)", cells).fit()
    res = model("s(t)", cells, adaptive=True).fit()
    assert_allclose(res.predict(cells), hazard, 0.15)


def test_warnings_of_expected_deaths_and_of_a_sandwich_over_few_cells():
    with pytest.warns(SpecificationWarning, match="divide it by the person-time"):
        model("1", scale="additive", expected=table().eval("rate * years")).fit()
    with pytest.warns(SpecificationWarning, match="Each cell is a cluster. There are only 12"):
        model("x", subset=table()["ward"] == 0).fit(cov_type="cluster")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"left": "Counts(dead, years * (x > 0))"}, "is zero in .* with events"),
        ({"left": "Counts(dead - 1, years)"}, "'dead - 1' is negative in"),
        ({"left": "Counts(dead, -years)"}, "'-years' is negative in"),
        ({"left": "Counts(years, dead)"}, "must be whole numbers, but 'years'"),
        ({"left": "Counts(0 * dead, years)"}, "has no events"),
        ({"left": "Counts(dead)"}, "wrong number of arguments"),
        ({"left": "Counts(dead, years)", "right": "s(x + t)"}, "involves time, but"),
        ({"right": "offset(log(years + 1))"}, "person-time twice"),
        ({"right": "frailty(ward, truncated=True)"}, "needs each person's entry"),
        ({"right": "strata(x)"}, "baseline is part of its formula"),
        ({"left": "Counts(10**4 * dead, years)", "right": "frailty(ward)"}, r"use re\(\)"),
    ],
)
def test_a_table_that_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        model(**{"right": "1", **arguments})


def test_what_needs_individuals_is_refused():
    rates = smsurv.LifeTable.from_frame(smsurv.datasets.load("life_table"), rate="rate", by=["sex"])
    res = model("t + x").fit()
    for ask, message in [
        (lambda: model("1", scale="additive", expected=rates.match()), "a column of rates"),
        (lambda: model("1", dd.from_pandas(table(), 2)), "in memory"),
        (lambda: smsurv.CoxModel.from_formula(f"{CELLS} ~ x", table()), "needs individuals"),
        (res.plot_fit, "needs individuals"),
        (res.test_proportional_hazards, "needs individuals"),
        (lambda: res.concordance(table()), "time to a first event"),
        (lambda: res.get_standardized(times=[1]), "describes no population"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()
