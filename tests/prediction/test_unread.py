"""A column that a prediction ignores is reported, where it would be taken to have counted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from risk_set_oracles import competing, visits
from statsmodels.tools.sm_exceptions import SpecificationWarning

import smsurv

DATA = competing().rename(columns={"x": "age", "z": "sex"})
ROW = {"age": 0, "sex": 1}


@pytest.fixture(scope="module")
def res():
    return smsurv.CoxModel.from_formula("Surv(time, cause > 0) ~ age + sex", DATA).fit()


@pytest.mark.parametrize(
    ("exog", "reference", "message"),
    [
        ({"Sex": 1}, {"Sex": 0}, "Did you mean 'sex' for 'Sex'"),
        ({"age": 1, "SEX": 1}, {"age": 0, "SEX": 0}, "Did you mean 'sex' for 'SEX'"),
        ({"grade": 2}, {"grade": 0}, "'grade', which the model does not read"),
        ({"age": 1}, {"age": 1.0}, "nothing that the model reads"),
    ],
)
def test_a_misspelt_covariate_does_not_cancel(res, exog, reference, message):
    with pytest.raises(ValueError, match=message):
        res.get_contrast(exog, reference, [1])


def test_other_columns_that_agree_leave_a_ratio_alone(res):
    rest = {"site": "a", "note": np.nan}
    ratio = res.get_contrast({"sex": 1, "time": 1, **rest}, {"sex": 0, **rest})
    assert_allclose(ratio.predicted, np.exp(res.params["sex"]))
    assert res.get_contrast(ROW, ROW).predicted == 1


def test_sides_that_differ_only_in_unread_columns(res):
    first = DATA.assign(Sex=1)
    second = DATA.assign(Sex=0)
    path = {"id": 1, "start": [0, 1], "stop": [1, 2], **ROW}
    comparisons = [
        lambda: res.get_contrast(first, second),
        lambda: res.get_contrast(path | {"Sex": 1}, ROW | {"Sex": 0}, 2, "risk_ratio", id="id"),
        lambda: res.get_standardized(first, 1, reference=second[::-1]),
        lambda: res.get_standardized(times=1, reference=second),
    ]
    for compare in comparisons:
        with pytest.warns(SpecificationWarning, match="only in 'Sex'.*Did you mean 'sex'"):
            compare()


def test_populations_may_differ_only_in_their_weights(res):
    first = DATA.assign(w=DATA["sex"])
    difference = res.get_standardized(first, 1, weights="w", reference=DATA.assign(w=1))
    survival = res.predict(DATA, 1, "survival")
    assert_allclose(difference.predicted, survival[DATA["sex"] == 1].mean() - survival.mean())


def test_a_column_named_start(res):
    row = ROW | {"start": 0.5}
    predictions = [
        lambda **start: res.get_prediction(row, 1, "survival", **start),
        lambda **start: res.get_contrast(row, ROW | {"sex": 0}, 1, "risk_ratio", **start),
        lambda **start: res.get_quantile(row, **start),
        lambda **start: res.get_standardized(row, 1, **start),
    ]
    for predict in predictions:
        with pytest.warns(SpecificationWarning, match="pass start='start'"):
            ignored = predict()
        assert ignored.predicted != predict(start="start").predicted


@pytest.mark.parametrize("formula", ["Surv(start, time, cause > 0) ~ age", "Surv(time, 1) ~ start"])
def test_a_start_of_the_formula_gives_no_warning(formula):
    data = DATA.assign(start=0.05 * DATA["sex"])
    res = smsurv.HazardModel.from_formula(formula, data).fit()
    assert 0 < res.predict({"age": 0, "start": 0.05}, 1, "survival") < 1


def test_a_column_named_onset():
    formula = "Interval(left, right) + Surv(end, dead) ~ 1"
    res = smsurv.IllnessDeathModel.from_formula(formula, visits(DATA), clock="semi-markov").fit()
    with pytest.warns(SpecificationWarning, match="pass onset='onset'"):
        res.predict({"onset": 0.5}, 2, "p11", start=1)
    survival = res.predict({"onset": 0.5}, 2, "p11", start=1, onset="onset")
    assert_allclose(survival, np.exp(-np.exp(res.params["12:Intercept"])))


def test_fits_with_other_strata_are_told_so(res):
    # Both strata have an exit at the earliest time, which so cannot tell them apart.
    assert DATA.groupby("sex")["time"].min().nunique() == 1
    formula = "Surv(time, cause > 0) ~ age + strata(sex)"
    with pytest.raises(ValueError, match="strata"):
        res.compare_lr_test(smsurv.CoxModel.from_formula(formula, DATA).fit())
