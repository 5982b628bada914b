"""Predictions, averages and quantiles: closed forms, intervals, order and bad input."""

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import fit, life_table, registry
from numpy.testing import assert_allclose
from scipy.stats import norm
from statsmodels.tools.sm_exceptions import DomainWarning

import smsurv

DATA, ONE, Z = registry(), {"age": 70, "sex": "male"}, norm.ppf(0.975) * np.array([-1, 1])


@pytest.fixture(scope="module")
def res():
    return fit("s(t, k=5) + s(age + t, k=4) + sex")


@pytest.mark.parametrize("start", [0, 2])
def test_a_constant_hazard_has_closed_forms(start):
    res, events, span = fit("1"), DATA["dead"].sum(), 5 - start
    rate = events / DATA["t"].sum()
    limits = rate * np.exp(Z / np.sqrt(events))
    for which, formula in {
        "hazard": lambda h: h,
        "log_hazard": np.log,
        "cumhaz": lambda h: h * span,
        "survival": lambda h: np.exp(-h * span),
    }.items():
        found = res.get_prediction(None, 5, which, start)
        assert_allclose(found.predicted, formula(rate))
        assert_allclose(found.conf_int()[0], np.sort(formula(limits)), 1e-6)
    mean = res.get_prediction(None, 5, "rmst", start)
    assert_allclose(mean.conf_int()[0], -np.expm1(-rate * span) / rate + Z * mean.se)
    quantiles = res.get_quantile(q=[0.5, 0.2], start=start)
    assert_allclose(quantiles.predicted, start - np.log([0.5, 0.8]) / rate)
    assert_allclose(quantiles.se, (quantiles.predicted - start) / np.sqrt(events), 1e-6)


@pytest.mark.parametrize("which", ["hazard", "survival", "rmst"])
def test_a_row_depends_on_no_other_row_or_time(res, which):
    new, times = DATA.iloc[[5, 1, 5]], [7, 0.2, 7, 3]
    found = res.get_prediction(new[["age", "sex"]], times, which).summary_frame()
    assert list(found.columns) == ["age", "sex", "t", "predicted", "se", "ci_lower", "ci_upper"]
    assert list(found["t"]) == times * 3
    alone = [res.predict(new.iloc[[j]], t, which)[0] for j in range(3) for t in times]
    assert_allclose(found["predicted"], alone, 1e-8)
    assert_allclose(res.predict(found, which=which), alone, 1e-8)


def test_survival_at_zero_is_certain(res):
    for found in (res.get_prediction(ONE, 0, "survival"), res.get_standardized(times=0)):
        assert found.summary_frame().iloc[0, -4:].tolist() == [1, 0, 1, 1]


def test_past_the_follow_up_a_smooth_is_a_line():
    with pytest.warns(DomainWarning, match="Extrapolating to 30.*straight line"):
        found = fit("s(t)").predict(None, [10, 20, 30], "log_hazard")
    assert_allclose(np.diff(found, 2), 0, atol=1e-10)


def test_a_proportional_ratio_is_its_coefficient():
    res = fit("s(t) + sex")
    found = res.get_contrast({"sex": "male"}, {"sex": "female"}, [1, 6])
    assert_allclose(found.conf_int(0.1), [np.exp(res.conf_int(0.1).loc["sex[T.male]"])] * 2)


def test_averages_by_level(res):
    weights = DATA.groupby("sex")["age"].transform(smsurv.icss_weights)
    survival, hazard = (res.predict(DATA, 3, which) for which in ("survival", "hazard"))
    found = res.get_standardized(times=3, by="sex", weights=weights)
    expected = (weights * survival).groupby(DATA["sex"]).sum().to_numpy()
    assert list(found.summary_frame()["sex"]) == ["female", "male"]
    assert_allclose(found.predicted, expected)
    spread = np.outer(found.se / np.abs(expected * np.log(expected)), -Z)
    assert_allclose(found.conf_int(), expected[:, None] ** np.exp(spread))
    pooled = res.get_standardized(times=3, which="hazard").predicted
    assert_allclose(pooled, survival @ hazard / survival.sum())


def test_a_standardized_difference_weights_each_side_by_its_own_rows(res):
    first, second = DATA.iloc[:100], DATA.iloc[100:200]
    a, b = (np.average(res.predict(d, 3, "rmst"), weights=d["x"]) for d in (first, second))
    for weights in ("x", DATA["x"]):
        found = res.get_standardized(first, 3, "rmst", weights=weights, reference=second)
        assert_allclose(found.conf_int()[0], a - b + Z * found.se)


def test_the_fitted_rows_keep_their_weights():
    res = fit("t + age", weights="g")
    expected = np.average(res.predict(DATA, 3, "survival"), weights=DATA["g"])
    assert_allclose(res.get_standardized(times=3).predicted, expected)


def test_a_quantile_inverts_survival(res):
    found = res.get_quantile(ONE, [0.3, 0.1], start=1).predicted
    assert_allclose(res.predict(ONE, found, "survival", start=1), [0.7, 0.9])


@pytest.mark.parametrize("right", ["t", "pwc(t, breaks=[0, 1, 10])"])
def test_a_share_never_reached_is_infinite(right):
    with pytest.warns(DomainWarning, match="never reached in 1 prediction"):
        found = fit(right).get_quantile(q=[0.1, 0.99]).predicted
    assert list(np.isinf(found)) == [False, True]


def test_simulated_limits_repeat_and_agree_with_the_delta_method():
    res = fit("t + age", expected=life_table().match())
    first, again = (res.get_prediction(ONE, 2, "survival", n_sim=4000, seed=1) for _ in range(2))
    assert np.array_equal(first.conf_int(), again.conf_int())
    assert_allclose(first.conf_int(), res.get_prediction(ONE, 2, "survival").conf_int(), atol=0.01)


def test_a_simultaneous_band_holds_for_the_whole_curve():
    res, times = fit("s(t, k=6)"), np.linspace(0, 10, 30)
    found = res.get_prediction(None, times, "log_hazard", n_sim=4000, seed=1)
    columns = np.column_stack(
        [
            # With no iterations a fit is its starting values, so each gives a column of the design.
            _at(res, unit).predict(None, times, "log_hazard")
            for unit in np.eye(6)
        ]
    )
    rng = np.random.default_rng(2)
    curves = rng.multivariate_normal(res.params, res.cov_params(), 4000) @ columns.T
    lower, upper = found.summary_frame(simultaneous=True)[["ci_lower", "ci_upper"]].to_numpy().T
    assert_allclose(np.all((lower < curves) & (curves < upper), axis=1).mean(), 0.95, atol=0.015)


def _at(res, params):
    with pytest.warns(Warning):
        return res.model.fit(start_params=params, smoothing=res.smoothing_params, maxiter=0)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda res: res.predict(ONE), "pass times="),
        (lambda res: res.predict(ONE, [1, -2]), r"hold -2 \(1 time\)"),
        (lambda res: res.predict(ONE, 1, "survival", start=2), "not before the start, 2"),
        (lambda res: res.predict(ONE, {1, 2}), "flat list"),
        (lambda res: res.predict(ONE, pd.Timedelta(1, "D")), "time differences"),
        (lambda res: res.predict(ONE, 1, "cif"), "which must be one of"),
        (lambda res: res.predict(ONE, 1, cause=1), "does not apply"),
        (lambda res: res.predict(ONE, 1, frailty="group"), r"needs a model with a frailty\(\)"),
        (lambda res: res.predict({"age": [[1, 2]], "sex": "male"}, 1), "'age' must be one value"),
        (lambda res: res.predict({"age": [1, 2, 3], "sex": ["male"] * 2}, 1), "of one length"),
        (lambda res: res.get_prediction(ONE, 1).summary_frame(95), "alpha must lie"),
        (lambda res: res.get_contrast(DATA[:3], DATA[:2], 1), "one for each of the 3 rows"),
        (lambda res: res.get_standardized(times=1, by="sx"), "Did you mean 'sex'"),
        (lambda res: res.get_standardized(times=1, weights="z"), "negative"),
        (lambda res: res.get_quantile(ONE, 50), "between 0 and 1"),
    ],
)
def test_bad_requests(res, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(res)


@pytest.mark.parametrize("which", ["hazard_ratio", "mean_ratio"])
def test_an_undefined_contrast_says_so(which):
    res = fit("log(t) + age")
    with pytest.warns(DomainWarning, match="undefined in 1 value"):
        found = res.get_contrast({"age": 71}, {"age": 70}, [0, 1], which)
    assert_allclose(found.predicted, [np.nan, np.exp(res.params["age"])])


def test_an_average_over_repeated_rows_is_that_of_their_predictions(res):
    rows = DATA.iloc[:200].assign(age=lambda d: d["age"].round(-1))
    weights = np.arange(200) % 7
    each = res.predict(rows, [1, 3], "survival").reshape(200, 2)
    found = res.get_standardized(rows, [1, 3], weights=weights)
    assert_allclose(found.predicted, np.average(each, 0, weights), rtol=1e-9)


def test_a_model_without_an_illness_refuses_an_onset(res):
    calls = [
        lambda: res.predict(ONE, 1, onset=0.5),
        lambda: res.get_prediction(ONE, 1, onset=0.5),
        lambda: res.get_contrast(ONE, ONE, 1, onset=0.5),
        lambda: res.get_standardized(ONE, 1, onset=0.5),
        lambda: res.get_quantile(ONE, onset=0.5),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="onset= does not apply"):
            call()
