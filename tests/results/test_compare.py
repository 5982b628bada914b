"""The table of criteria, and the fits that it refuses."""

import pytest
from hazard_helpers import fit, model, registry
from numpy.testing import assert_allclose

import smsurv


def test_criteria_side_by_side_whatever_the_order_of_the_rows():
    plain, smooth = fit("age"), fit("s(t) + age", registry()[::-1])
    table = smsurv.compare(plain, smooth)
    assert list(table.index) == ["Surv(t, dead) ~ age", "Surv(t, dead) ~ s(t) + age"]
    assert_allclose(table["aic"], [4 - 2 * plain.llf, 2 * (smooth.edf - smooth.llf)])
    assert_allclose(table["delta"], [plain.aic - smooth.aic_corrected, 0])


def test_under_lcv_the_plain_aic_ranks():
    plain, smooth = fit("age"), model("s(t) + age").fit("lcv")
    assert_allclose(smsurv.compare(plain, smooth)["delta"], [plain.aic - smooth.aic, 0])


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"data": registry(299)}, r"same rows \(300 and 299\)"),
        ({}, {"data": registry(600)[300:]}, "same rows"),
        ({}, {"left": "Surv(t * 12, dead)"}, "same rows"),
        ({}, {"weights": "g"}, "weights"),
        ({}, {"expected": "rate"}, "different kinds"),
        ({"expected": "rate"}, {"expected": "rate", "scale": "multiplicative"}, "different kinds"),
        ({"expected": "rate"}, {"expected": registry()["rate"] / 2}, "expected rates"),
    ],
)
def test_fits_that_cannot_be_compared(first, second, message):
    with pytest.raises(ValueError, match=message):
        smsurv.compare(fit("age", **first), fit("age", **second))
