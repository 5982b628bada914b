"""Codes in a response that are mistaken for causes or for times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

import smsurv

rng = np.random.default_rng(3)
DATA = pd.DataFrame(
    {
        "time": rng.uniform(1, 60, 200).round(),
        "cause": rng.integers(0, 3, 200),
        "x": rng.normal(size=200),
    }
)
DATA["status"] = DATA["cause"].replace(0, 3)
MODELS = [(smsurv.FineGrayModel, {"cause": 1}), (smsurv.CompetingRisksModel, {})]


@pytest.mark.parametrize(("model", "options"), MODELS)
def test_causes_without_the_censored_code_warn(model, options):
    with pytest.warns(SpecificationWarning, match="never the censored value 0.*censored=None"):
        model.from_formula("Surv(time, status) ~ x", DATA, **options)
    model.from_formula("Surv(time, status) ~ x", DATA, censored=None, **options)
    named = model.from_formula("Surv(time, status) ~ x", DATA, censored=3, **options).fit()
    usual = model.from_formula("Surv(time, cause) ~ x", DATA, **options).fit()
    assert_allclose(named.params, usual.params)


@pytest.mark.parametrize(("model", "options"), MODELS)
@pytest.mark.parametrize("blank", [np.nan, pd.NA])
def test_a_missing_value_as_the_censored_code_shows_fillna(model, options, blank):
    with pytest.raises(ValueError, match=r"cause\.fillna\(0\)"):
        model.from_formula("Surv(time, cause) ~ x", DATA, censored=blank, **options)


@pytest.mark.parametrize("code", [999, 9999, 99999])
@pytest.mark.parametrize("time", ["time", "time / 12", "0, time"])
def test_a_coded_follow_up_warns(code, time):
    data = DATA.assign(time=DATA["time"].mask(DATA.index == 4, code))
    with pytest.warns(ValueWarning, match=f"'time' is {code} in 1 row"):
        smsurv.CoxModel.from_formula(f"Surv({time}, cause > 0) ~ x", data)


def test_real_and_capped_times_do_not_warn():
    near = DATA.assign(time=(16 * DATA["time"]).mask(DATA.index == 4, 999))
    assert smsurv.CoxModel.from_formula("Surv(time, cause > 0) ~ x", near).fit().nobs == 200
    coded = DATA.assign(time=DATA["time"].mask(DATA.index == 0, 9999))
    capped = smsurv.CoxModel.from_formula("Surv(np.minimum(time, 50), cause > 0) ~ x", coded)
    assert capped.fit().nobs == 200
