"""What an illness-death model predicts, against closed forms and brute force."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from multistate import KEYS, VISITS, Intensity, Person, cohort, differences, normal_scales
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv import IllnessDeathModel

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")

CHANCES = ["p00", "p01", "p02", "p02_direct", "p02_ill", "p11", "p12", "F01", "F02"]
EVERY = [*CHANCES, "le_healthy", "le_ill", "le_total", "le_from_ill"]
FROM_ILL = ("p11", "p12", "le_from_ill")
CLOCKS = pytest.mark.parametrize("clock", ["markov", "semi-markov"])
KNOTS = [0, 3, 6, 10]
ONE = {"x": [1.0]}


@cache
def fitted(right, clock="markov", shapes=(1.5, 1.8, 1.3), **options):
    data = cohort(300, 1, shapes, clock=clock)
    return IllnessDeathModel.from_formula(VISITS + right, data, clock=clock).fit(**options)


@cache
def frail(clock):
    data = cohort(240, 2, clock=clock, covariance=[0.8, 0, 0.6], group_size=8)
    formulas = dict.fromkeys(["01", "12"], "log(t) + x + frailty(g)")
    return IllnessDeathModel.from_formula(
        VISITS + "log(t) + x", data, formulas=formulas, clock=clock
    ).fit()


def brute(params, which, start, times, clock, x=1, knots=()):
    person = Person(params, x, clock != "markov", knots=knots)
    return np.ravel([person.predict(which, start, t) for t in times])


def delta_error(res, function):
    slopes = differences(lambda at: function(pd.Series(at, res.params.index)), res.params)
    return np.sqrt(np.einsum("ip,pq,iq->i", slopes, res.cov_params(), slopes))


def test_constant_intensities_have_closed_forms():
    res = fitted("1")
    (a, b, c), span = np.exp(res.params.to_numpy()), np.array([0, 0.5, 4, np.inf])
    p00, p11 = np.exp(-(a + b) * span), np.exp(-c * span)
    p01, healthy = a * (p00 - p11) / (c - a - b), (1 - p00) / (a + b)
    ill = (a * healthy - p01) / c
    exact = [p00, p01, 1 - p00 - p01, b * healthy, c * ill, p11, 1 - p11, a * healthy, b * healthy]
    exact += [healthy, ill, healthy + ill, (1 - p11) / c]
    for which, expected in zip(EVERY, exact, strict=True):
        found = res.predict(times=2 + span, which=which, start=2)
        assert_allclose(found, expected, rtol=1e-8, atol=1e-11, err_msg=which)


@CLOCKS
@pytest.mark.parametrize("shapes", [(1.5, 1.8, 1.3), (0.6, 0.7, 0.6)])
@pytest.mark.parametrize("start", [0, 2.5])
def test_weibull_quantities(clock, shapes, start):
    res, times = fitted("log(t) + x", clock, shapes), [7, start + 0.01, 4]
    for which in EVERY:
        found = res.predict(ONE, times, which, start)
        assert_allclose(found, brute(res.params, which, start, times, clock), 2e-6, err_msg=which)


@pytest.mark.slow
@CLOCKS
def test_lifetime_quantities(clock):
    res = fitted("log(t) + x", clock)
    for which in EVERY:
        found = res.predict({"x": [0, 1]}, [np.inf], which, 1)
        expected = [brute(res.params, which, 1, [np.inf], clock, x)[0] for x in (0, 1)]
        assert_allclose(found, expected, rtol=1e-6, atol=1e-10, err_msg=which)


@pytest.mark.slow
@CLOCKS
def test_mspline_quantities(clock):
    res = fitted(f"mspline(t, knots={KNOTS}) + x", clock, smoothing=(50, 50, 50))
    for which in EVERY:
        expected = brute(res.params, which, 1, [8], clock, knots=KNOTS)
        assert_allclose(res.predict(ONE, [8], which, 1), expected, 1e-6, err_msg=which)


def test_an_mspline_lifetime_stops_at_the_last_knot():
    res = fitted(f"mspline(t, knots={KNOTS}) + x", "markov", smoothing=(50, 50, 50))
    with pytest.warns(DomainWarning, match="still alive .* stops at the last knot, 10"):
        lifetime = res.predict({"x": [0]}, [np.inf], "le_total", 8)
    assert_allclose(lifetime, res.predict({"x": [0]}, [10], "le_total", 8))
    with pytest.raises(ValueError, match="The time 11 is outside the knots"):
        res.predict(ONE, [11], "p01")


@CLOCKS
def test_identities_with_smooth_and_time_varying_terms(clock):
    res, exog, times = fitted("s(t, k=4) + x + t:x", clock), {"x": [0, 1]}, [1, 3, 8]
    p = {which: res.predict(exog, times, which, 1) for which in EVERY}
    assert_allclose(p["p00"] + p["p01"] + p["p02_direct"] + p["p02_ill"], 1, rtol=1e-9)
    assert_allclose(p["F01"] + p["F02"], 1 - p["p00"], rtol=1e-9)
    assert_allclose(p["p00"] + p["p01"] + p["p02"], 1, rtol=1e-9)
    assert_allclose(p["le_healthy"] + p["le_ill"], p["le_total"], rtol=1e-9)
    slope = differences(lambda at: res.predict(exog, at, "le_ill", 1), [3.0], 1e-3)
    assert_allclose(slope[:, 0], p["p01"][1::3], rtol=1e-5)


def test_lifetime_risks_add_up_to_one():
    risks = (fitted("log(t) + x").predict(ONE, [np.inf], which, 3) for which in ("F01", "F02"))
    assert_allclose(sum(risks), 1, rtol=1e-10)


@CLOCKS
def test_at_the_start_nothing_has_happened_and_nothing_is_uncertain(clock):
    for which in EVERY:
        frame = fitted("log(t) + x", clock).get_prediction(ONE, [2], which, 2).summary_frame()
        value = float(which in ("p00", "p11"))
        assert frame.iloc[0, -4:].tolist() == [value, 0, value, value]


@CLOCKS
def test_intensities(clock):
    res, times = fitted("log(t) + x", clock), np.array([1.0, 5])
    for key in KEYS:
        rate = Intensity.of(res.params, key, 1)
        assert_allclose(res.predict(ONE, times, "hazard", transition=key), rate(times))
        found = res.predict(ONE, times, "cumhaz", 0.5, transition=key)
        assert_allclose(found, rate.total(times) - rate.total(0.5))


@CLOCKS
@pytest.mark.parametrize("which", ["p00", "p01", "p02", "p12", "F01", "le_healthy", "le_from_ill"])
def test_standard_errors(clock, which):
    res, times = fitted("log(t) + x", clock), [4] + [np.inf] * (which[0] != "p")
    expected = delta_error(res, lambda params: brute(params, which, 1, times, clock))
    assert_allclose(res.get_prediction(ONE, times, which, 1).se, expected, rtol=1e-4)


@CLOCKS
def test_standard_error_of_the_time_lived_ill(clock):
    res = fitted("x", clock)

    def closed_form(params):
        a, b, c = (Intensity.of(params, key, 1).level for key in KEYS)
        return np.array([a / (a + b) / c, (1 + a / c) / (a + b)])

    found = [res.get_prediction(ONE, [np.inf], which).se[0] for which in ("le_ill", "le_total")]
    assert_allclose(found, delta_error(res, closed_form), rtol=1e-6)


def test_simulated_intervals_and_bands():
    res, times = fitted("log(t) + x"), [2, 4, 6]
    delta = res.get_prediction(ONE, times, "p01", 1)
    drawn = res.get_prediction(ONE, times, "p01", 1, n_sim=500, seed=1)
    assert_allclose([drawn.predicted, drawn.se], [delta.predicted, delta.se])
    draws = np.random.default_rng(0).multivariate_normal(res.params, res.cov_params(), 500)
    values = [brute(pd.Series(own, res.params.index), "p01", 1, times, "markov") for own in draws]
    # The difference of two such quantiles has a standard deviation of 0.17 standard errors.
    error = drawn.conf_int() - np.quantile(values, [0.025, 0.975], axis=0).T
    assert np.all(np.abs(error) < 0.6 * delta.se[:, None])
    lower, upper = drawn.conf_int(simultaneous=True).T
    assert 0.92 < np.mean(np.all((lower < values) & (values < upper), axis=1)) < 0.98


def test_contrasts_and_standardization():
    res, times = fitted("log(t) + x"), [3, 6]

    def mixture(*weights):
        return lambda params: sum(
            w * brute(params, "p01", 1, times, "markov", x) for x, w in enumerate(weights)
        )

    contrast = res.get_contrast(ONE, {"x": [0]}, times, "p01_difference", start=1)
    average = res.get_standardized({"x": [0, 1, 1, 1]}, times, "p01", start=1)
    for found, function in ((contrast, mixture(-1, 1)), (average, mixture(0.25, 0.75))):
        assert_allclose(found.predicted, function(res.params), rtol=1e-6)
        assert_allclose(found.se, delta_error(res, function), rtol=1e-4)
    ratio = res.get_contrast(ONE, {"x": [0]}, [2], transition="12")
    assert_allclose(np.log(ratio.conf_int()[0]), res.conf_int().loc["12:x"])


def test_the_median_is_that_of_death():
    res = fitted("log(t) + x")
    median = res.get_quantile(ONE, start=1).predicted
    assert_allclose(brute(res.params, "p02", 1, median, "markov"), 0.5, rtol=1e-6)


def marginal(params, which, start, end, clock, nodes=16):
    scales, weights = normal_scales(np.diag(params.iloc[-2:]), [0, 2], nodes)
    person = Person(params, 1, clock != "markov", scales)
    if start:
        weights = weights * person.predict("p01" if which in FROM_ILL else "p00", 0, start)
    return np.atleast_1d(weights @ person.predict(which, start, end) / weights.sum())


@pytest.mark.slow
@CLOCKS
@pytest.mark.parametrize(
    ("which", "start", "end"),
    [
        ("p00", 0, 5),
        ("p01", 2, 6),
        ("p02", 0, 6),
        ("F01", 3, np.inf),
        ("p11", 3, 6),
        ("le_from_ill", 2, 9),
    ],
)
def test_marginal_quantities_allow_for_selection(clock, which, start, end):
    res = frail(clock)
    found = res.predict(ONE, [end], which, start, "marginal")
    assert_allclose(found, marginal(res.params, which, start, end, clock), rtol=2e-4)


@pytest.mark.parametrize("which", ["p00", "p11"])
def test_marginal_standard_errors_allow_for_the_variances(which):
    res = frail("markov")
    expected = delta_error(res, lambda params: marginal(params, which, 2, 5, "markov", 10))
    assert_allclose(res.get_prediction(ONE, [5], which, 2, "marginal").se, expected, rtol=1e-3)


@CLOCKS
def test_predictions_for_a_group_and_at_no_effect(clock):
    res = frail(clock)
    first, last = np.exp(res.random_effects.loc[3])
    for frailty, scales in (("group", [first, 1, last]), ("zero", [1, 1, 1])):
        person = Person(res.params, 1, clock != "markov", [scales])
        for which in ("p01", "p12", "le_total"):
            found = res.predict({"x": [1], "g": [3]}, [6], which, 1, frailty)
            assert_allclose(found, person.predict(which, 1, 6), rtol=1e-6)


def test_extrapolation_warns():
    res = fitted("log(t) + x")
    with pytest.warns(DomainWarning, match="Extrapolating to 30, past the last follow-up"):
        res.predict(ONE, [30], "p01")
    with pytest.warns(DomainWarning, match="still alive at the last observed time"):
        res.predict(ONE, [np.inf], "le_total", 8)
    with warnings.catch_warnings(action="error"):
        assert res.predict({"x": [6]}, [np.inf], "le_total") > 0


def test_a_lifetime_that_never_ends_is_refused():
    res = fitted("t", "markov", (0.5, 0.5, 0.5))
    with pytest.raises(ValueError, match="some people never die"):
        res.predict(times=[np.inf], which="le_total")


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"which": "p01", "start": 3}, "not before the start"),
        ({"which": "survival"}, "which must be"),
        ({"which": "hazard"}, "transition"),
        ({"which": "hazard", "transition": "10"}, "'01', '02'"),
        ({"which": "p01", "transition": "01"}, "takes no transition"),
        ({"which": "p01", "frailty": "group"}, "needs a model with a frailty"),
    ],
)
def test_impossible_requests(request_, message):
    with pytest.raises(ValueError, match=message):
        fitted("log(t) + x").predict(ONE, [2], **request_)
