import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smsurv

rng = np.random.default_rng(5)
DATA = pd.DataFrame({"time": rng.exponential(size=80), "age": rng.normal(60, 10, 80), "z": 1.0})
DATA.loc[3, "age"] = np.nan


def fit(term):
    return smsurv.CoxModel.from_formula(f"Surv(time, 1) ~ {term}", DATA).fit()


@pytest.mark.parametrize("argument", ["x", "age", "z", "t"])
def test_the_argument_of_a_lambda_hides_other_names(argument):
    res = fit(f"age.apply(lambda {argument}: {argument} if {argument} < 65 else 65)")
    plain = fit("np.minimum(age, 65)")
    assert res.nobs == 79
    assert_allclose(res.params, plain.params)
    new = {"age": [50, 70]}
    assert_allclose(res.predict(new, [1]), plain.predict(new, [1]))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("age.map(lambda x: x + y)", "no column 'y'"),
        ("age.map(lambda x: x^2)", r"write \*\*"),
        ("I([x + 1 for x in age])", "comprehension"),
    ],
)
def test_what_cannot_work_is_named(term, message):
    with pytest.raises(ValueError, match=message):
        fit(term)
