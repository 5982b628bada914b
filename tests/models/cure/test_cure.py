"""The cure model against its definition, integrated by SciPy, and against closed forms."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import expit
from statsmodels.tools.sm_exceptions import ConvergenceWarning, DomainWarning, SpecificationWarning

import smsurv

CURE_TIME = 6.0
NEW = pd.DataFrame({"x": [-0.5, 0.8], "g": ["a", "b"]})


@cache
def _cohort(size=500, seed=1, rate=0.0):
    """The uncured have the hazard ``0.6 exp(0.4 x) / (1 - t / 6)``; others die at `rate`."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, size)
    g = rng.choice(["a", "b"], size)
    is_cured = rng.random(size) < expit(-0.3 - 0.8 * x + 0.5 * (g == "b"))
    scaled = rng.exponential(size=size) / (0.6 * np.exp(0.4 * x) * CURE_TIME)
    death = np.where(is_cured, np.inf, -CURE_TIME * np.expm1(-scaled))
    if rate:
        death = np.minimum(death, rng.exponential(1 / rate, size))
    closing = rng.uniform(2, 10, size)
    stop = np.minimum(death, closing)
    start = np.where(rng.random(size) < 0.3, rng.uniform(0, 7, size), 0)
    columns = {"x": x, "g": g, "start": start, "stop": stop, "dead": death < closing}
    data = pd.DataFrame(columns).assign(rate=rate, w=rng.integers(1, 4, size))
    return data[start < stop].reset_index(drop=True)


def model(right="t + x", data=None, cure="x + g", cure_time=CURE_TIME, **options):
    data = _cohort() if data is None else data
    formula = f"Surv(start, stop, dead) ~ {right}"
    return smsurv.CureModel.from_formula(formula, data, cure=cure, cure_time=cure_time, **options)


@cache
def fitted():
    return model().fit()


class Definition:
    """One subject under ``~ t + x`` and ``cure="x + g"``, as the model is defined."""

    def __init__(self, params, x, g):
        self.intercept = params["uncured:Intercept"] + params["uncured:x"] * x
        self.slope = params["uncured:t"]
        logit = params["cure:Intercept"] + params["cure:x"] * x + params["cure:g[T.b]"] * (g == "b")
        self.fraction = expit(logit)

    def uncured_hazard(self, t):
        return np.exp(self.intercept + self.slope * t) / (1 - t / CURE_TIME)

    def uncured_survival(self, t):
        if t >= CURE_TIME:
            return 0.0
        # In u = -log(1 - t / tau) the integrand has no pole.
        cumhaz, _ = quad(
            lambda u: CURE_TIME * np.exp(self.intercept - self.slope * CURE_TIME * np.expm1(-u)),
            0,
            -np.log1p(-t / CURE_TIME),
        )
        return np.exp(-cumhaz)

    def survival(self, t):
        return self.fraction + (1 - self.fraction) * self.uncured_survival(t)

    def cure(self, t):
        return self.fraction / self.survival(t)

    def hazard(self, t):
        return self.uncured_hazard(t) * (1 - self.cure(t)) if t < CURE_TIME else 0.0

    def cumhaz(self, t):
        return -np.log(self.survival(t))

    def rmst(self, t):
        return self.fraction * t + (1 - self.fraction) * self.uncured_rmst(t)

    def uncured_rmst(self, t):
        return quad(self.uncured_survival, 0, min(t, CURE_TIME))[0]


def defined(params, name, times):
    subjects = [Definition(params, row.x, row.g) for row in NEW.itertuples()]
    return np.array([[getattr(subject, name)(t) for t in times] for subject in subjects])


def test_the_likelihood_with_late_entry_weights_and_deaths_of_the_cured():
    data = _cohort(rate=0.08)
    assert (data["start"] > CURE_TIME).any() and data.query("stop > 6")["dead"].any()
    cure_model = model(data=data, expected="rate", weights="w")
    params = pd.Series([-0.4, 0.1, 0.3, -0.2, -0.5, 0.4], cure_model.exog_names)
    expected = 0
    for row in data.itertuples():
        subject = Definition(params, row.x, row.g)
        term = np.log(subject.survival(row.stop) / subject.survival(row.start))
        expected += row.w * (term + row.dead * np.log(row.rate + subject.hazard(row.stop)))
    assert_allclose(cure_model.loglike(params), expected, rtol=1e-9)


@pytest.mark.parametrize("expected", [None, "rate"])
def test_the_derivatives_with_smooths_in_both_parts(expected):
    data = _cohort(200, rate=0.08 if expected else 0.0)
    cure_model = model("s(t, k=4) + x:t", data, "s(x, k=4) + g", expected=expected, weights="w")
    at = np.random.default_rng(0).normal(0, 0.2, len(cure_model.exog_names))
    steps = 1e-5 * np.eye(len(at))
    slopes = [(cure_model.loglike(at + h) - cure_model.loglike(at - h)) / 2e-5 for h in steps]
    bends = [(cure_model.score(at + h) - cure_model.score(at - h)) / 2e-5 for h in steps]
    assert_allclose(cure_model.score(at), slopes, rtol=1e-6, atol=1e-6)
    assert_allclose(cure_model.hessian(at), bends, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "which", "process"),
    [
        *[(which, which, None) for which in ("survival", "cure", "hazard", "cumhaz", "rmst")],
        ("uncured_survival", "survival", "uncured"),
        ("uncured_rmst", "rmst", "uncured"),
    ],
)
def test_predictions_and_their_errors(name, which, process):
    res = fitted()
    times = [0.5, 5.99, CURE_TIME, 40]
    prediction = res.get_prediction(NEW, times, which, process=process)
    assert_allclose(prediction.predicted, defined(res.params, name, times).ravel(), 1e-7, 1e-12)

    gradients = []
    for step in 1e-4 * np.eye(len(res.params)):
        change = defined(res.params + step, name, times) - defined(res.params - step, name, times)
        gradients.append(change.ravel() / 2e-4)
    variances = np.sum(res.cov_params().to_numpy() @ gradients * gradients, axis=0)
    assert_allclose(prediction.se, np.sqrt(variances), 1e-4, 1e-9)
    assert np.isfinite(prediction.conf_int()).all()


def test_the_cure_fraction_needs_no_time_and_is_averaged_over_the_survivors():
    res = fitted()
    fractions = defined(res.params, "cure", [0])[:, 0]
    assert_allclose(res.predict(NEW, which="cure"), fractions)
    assert_allclose(res.get_standardized(NEW, which="cure").predicted, fractions.mean())
    survivals = defined(res.params, "survival", [2])[:, 0]
    average = res.get_standardized(NEW, [2], "cure", weights=[1, 3])
    assert_allclose(average.predicted, (fractions @ [1, 3]) / (survivals @ [1, 3]))
    difference = res.get_contrast(NEW[1:], NEW[:1], which="cure_difference")
    assert_allclose(difference.predicted, fractions[1] - fractions[0])
    logits = res.get_design(NEW, process="cure") @ res.params
    assert_allclose(expit(logits), fractions)


def test_a_later_start_and_the_ratios():
    res = fitted()
    survivals = defined(res.params, "survival", [1, 3, 9])
    later = res.predict(NEW, [3, 9], "survival", start=1)
    assert_allclose(later, (survivals[:, 1:] / survivals[:, :1]).ravel())
    assert_allclose(res.predict(NEW, [9], "survival", start=7), 1)
    hazards = defined(res.params, "hazard", [2])[:, 0]
    assert_allclose(res.get_contrast(NEW[1:], NEW[:1], [2]).predicted, hazards[1] / hazards[0])
    ratio = res.get_contrast({"x": [1]}, {"x": [0]}, [2], process="uncured")
    assert_allclose(ratio.predicted, np.exp(res.params["uncured:x"]))


def test_quantiles_of_the_uncured_and_of_everyone():
    res = fitted()
    subject = Definition(res.params, -0.5, "a")
    median = brentq(lambda t: subject.uncured_survival(t) - 0.5, 0, 5.9)
    assert_allclose(res.get_quantile({"x": [-0.5]}, process="uncured").predicted, median)
    with pytest.warns(DomainWarning, match="never reached"):
        quantiles = res.get_quantile(NEW[:1], [0.2, 0.9]).predicted
    assert_allclose(quantiles, [brentq(lambda t: subject.survival(t) - 0.8, 0, 5.9), np.inf])


def test_a_long_restricted_mean_follows_a_steep_fall_to_the_cure_fraction():
    data = _cohort().assign(stop=lambda d: d["stop"].where(d["dead"], 300))
    res = model("1", data, "1", None).fit()
    rate = np.exp(res.params["uncured:Intercept"])
    fraction = expit(res.params["cure:Intercept"])
    assert_allclose(res.predict(times=[300], which="rmst"), 300 * fraction + (1 - fraction) / rate)


def test_with_everyone_followed_to_the_cure_time_the_cure_is_a_logistic_regression():
    data = _cohort().query("start == 0").assign(stop=lambda d: d["stop"].where(d["dead"], 6))
    # A hair below the cure time, as a subtraction of dates may leave it.
    res = model(data=data.assign(stop=data["stop"] * (1 - 1e-15)), cure="g").fit()
    shares = 1 - data.groupby("g")["dead"].mean()
    prediction = res.get_prediction(NEW, which="cure")
    assert_allclose(prediction.predicted, shares, rtol=1e-6)
    assert_allclose(prediction.se, np.sqrt(shares * (1 - shares) / data.groupby("g").size()), 1e-6)


def test_residuals_criteria_and_scores():
    res = fitted()
    data = _cohort()
    cumhaz = res.predict(data.drop(columns="dead"), which="cumhaz", start="start")
    assert_allclose(res.martingale_residuals, data["dead"] - cumhaz, atol=1e-8)
    assert_allclose(res.bic, 6 * np.log(data["dead"].sum()) - 2 * res.llf)
    assert list(res.test_proportional_hazards().index) == ["uncured:x", "GLOBAL"]
    assert res.compare_lr_test(model(cure="x").fit()).df == 1
    without_cure = smsurv.HazardModel.from_formula("Surv(start, stop, dead) ~ x", data).fit()
    assert smsurv.compare(res, without_cure)["delta"].iloc[0] == 0

    followed = data.query("start == 0").assign(stop=lambda d: d["stop"].where(d["dead"], 9))
    risks = 1 - res.predict(followed[["x", "g"]], [3], "survival")
    brier = np.mean(((followed["stop"] <= 3) - risks) ** 2)
    assert_allclose(res.brier_score(followed, [3]), brier)


def test_the_plots():
    res = model("s(t, k=4)", cure="s(x, k=4)").fit()
    labels = [axes.get_ylabel() for axes in res.plot_terms().axes]
    assert labels == ["effect on the log hazard of the uncured", "effect on the log odds of cure"]
    assert res.plot_hazards(NEW).axes[0].get_ylabel() == "hazard"
    ratios = res.plot_hazard_ratio("x").axes[0].lines[0].get_ydata()
    assert np.isfinite(ratios).all()
    assert res.plot_fit().axes[0].get_ylabel() == "survival"
    assert res.plot_fit(which="hazard").axes[0].get_ylabel() == "hazard"
    plt.close("all")


def test_a_missed_early_peak_is_reported_and_an_adaptive_smooth_follows_it():
    data = _cohort(2500).query("start == 0").copy()
    early = data["dead"] & (data.index % 5 == 0)
    data.loc[early, "stop"] = np.random.default_rng(0).exponential(0.02, early.sum())
    with pytest.warns(SpecificationWarning, match="misses the data"):
        model("s(t, k=4)", data, "1").fit()
    res = model("s(t, k=10)", data, "1", adaptive=True).fit()
    seen = (data["stop"] > 0.1).mean()
    assert_allclose(res.predict(times=[0.1], which="survival"), seen, atol=0.005)


def test_split_rows_may_not_change_their_covariates():
    data = _cohort().query("start == 0 and stop > 1")

    def split(at):
        return pd.concat([data.assign(stop=at, dead=False), data.assign(start=at, g="b")])

    changed = (data["g"] == "a").sum()
    with pytest.raises(ValueError, match=f"hold from time 0, but {changed} rows"):
        model(data=split(data["stop"] / 2))
    with pytest.warns(SpecificationWarning, match=f"hold from time 0, but {changed} rows"):
        model(data=split(1.0))


@pytest.mark.parametrize("tail", [{}, {"tail": "constant", "tail_start": 3}])
def test_the_states_add_up_though_many_uncured_last_until_the_cure_time(tail):
    rates = smsurv.LifeTable.from_frame(smsurv.datasets.load("life_table"), rate="rate", by=["sex"])
    patient = {"age": 60, "year": 2000, "sex": "male"}
    cure_model = model("1", _cohort().assign(**patient), "1", expected=rates.match())
    with pytest.warns(ConvergenceWarning):
        res = cure_model.fit(start_params=[np.log(0.01), 0], maxiter=0)
    assert res.predict(times=[6 - 1e-8], which="survival", process="uncured") > 0.25
    states = ("crude_disease", "crude_other", "overall_survival")
    for start in (0, 5):
        chances = [res.predict(patient, [5, 6, 9], which, start, **tail) for which in states]
        assert_allclose(sum(chances), 1, 1e-7)


def test_data_without_cure():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"start": 0.0, "stop": rng.weibull(2, 200), "dead": 1})
    with pytest.warns(ConvergenceWarning, match="show no cure"):
        assert not model("log(t)", data, "1", None).fit().converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cure": "x + t"}, "involves time"),
        ({"cure": "s(stop)"}, "involves time"),
        ({"cure": "frailty(g)"}, "no frailty"),
        ({"right": "frailty(g)"}, "no frailty"),
        ({"right": "mspline(t)"}, "needs a log hazard"),
        ({"cure": "x + I(2 * x)"}, "For cure="),
        ({"right": "s(t)", "cure_time": None}, r"s\(t\) needs cure_time"),
        ({"right": "s(log(t))", "cure_time": None}, "needs cure_time"),
        ({"right": "log(t) + x:t", "cure_time": None}, "needs cure_time"),
        ({"cure_time": 12}, "Nobody .* is followed to cure_time=12"),
        ({"cure_time": 2}, r"event at or after cure_time=2 in \d+ rows"),
        ({"cure_time": 2, "expected": "rate"}, "where the expected rate is zero"),
        *[({"cure_time": wrong}, "one positive") for wrong in (0, np.inf, np.nan, "6", True, [6])],
    ],
)
def test_a_model_that_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        model(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"process": "cure"}, "pass which='cure'"),
        ({"process": "uncured", "which": "cure"}, "With process='uncured', which"),
        ({"process": "uncured", "start": 7}, "None of the uncured is left"),
        ({"id": "g"}, "cannot predict along a path"),
        ({"which": "overall_survival"}, "which must be"),
    ],
)
def test_a_prediction_that_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted().predict(NEW.assign(start=0, stop=9), [8], **arguments)
