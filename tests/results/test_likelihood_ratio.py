"""The likelihood-ratio test of nested fits: a closed form, and all that it refuses."""

from functools import cache

import numpy as np
import pytest
from hazard_helpers import fit, model, registry
from numpy.testing import assert_allclose
from scipy.stats import chi2

import smsurv

DATA = registry()
fitted = cache(fit)


def test_constant_hazards_have_a_closed_form():
    totals = DATA.groupby("stage")[["dead", "t"]].sum()
    expected_events = totals["t"] * totals["dead"].sum() / totals["t"].sum()
    statistic = 2 * np.sum(totals["dead"] * np.log(totals["dead"] / expected_events))
    test = fitted("stage").compare_lr_test(fitted("1"))
    assert_allclose(test, [statistic, chi2.sf(statistic, 2), 2], rtol=1e-6)


@pytest.mark.parametrize(
    ("larger", "restricted"),
    [
        ("s(age, k=4) + sex", "age"),
        ("te(t, age, k=[3, 3])", "s(t, k=5) + s(age, k=4)"),
        ("age + x", "I(age + 3 * x)"),
        ("age + x", "age + offset(x / 10)"),
        ("stage", "I(stage == 'III')"),
        ("mspline(t, k=3) + age + x", "mspline(t, k=3) + center(age)"),
    ],
)
def test_nested_fits_are_tested_on_their_corrected_degrees_of_freedom(larger, restricted):
    first, second = fitted(larger), fitted(restricted)
    test = first.compare_lr_test(second)
    assert_allclose(test.statistic, max(2 * (first.llf - second.llf), 0))
    assert_allclose(test.df, first.edf_corrected - second.edf_corrected)
    assert_allclose(test.pvalue, chi2.sf(test.statistic, max(test.df, 0.5)))


@pytest.mark.parametrize(
    ("larger", "restricted", "message"),
    [
        ("age", "age + x", "not nested"),
        ("age + x", "stage", "not nested"),
        ("age + x", "log(age)", "not nested"),
        ("age + x", "age + offset(log(x))", "not nested"),
        ("s(age, k=4) + sex", "age:sex", "not nested"),
        ("s(age + t, k=4) + sex", "age", "not nested"),
        ("s(t, k=5) + s(age, k=4)", "te(t, age, k=[3, 3])", "not nested"),
        ("age", "age", "nothing to test"),
        ("age + frailty(stage)", "age", "use test_frailty"),
    ],
)
def test_fits_that_are_not_nested_are_refused(larger, restricted, message):
    with pytest.raises(ValueError, match=message):
        fitted(larger).compare_lr_test(fitted(restricted))


def test_ratios_that_are_not_chi_square_are_refused():
    with pytest.raises(ValueError, match="not on the same rows"):
        fitted("age + x").compare_lr_test(fit("age", DATA[1:]))
    with pytest.raises(ValueError, match="different kinds"):
        fitted("age + x").compare_lr_test(
            smsurv.CoxModel.from_formula("Surv(t, dead) ~ x", DATA).fit()
        )
    with pytest.raises(ValueError, match="sandwich"):
        model("age + x").fit(cov_type="cluster").compare_lr_test(fitted("age"))
    data = DATA.assign(cause=DATA["dead"] * (1 + DATA["id"] % 2))
    first, second = [
        smsurv.FineGrayModel.from_formula(f"Surv(t, cause) ~ {right}", data, cause=1).fit()
        for right in ("age + x", "age")
    ]
    with pytest.raises(ValueError, match="working one"):
        first.compare_lr_test(second)
