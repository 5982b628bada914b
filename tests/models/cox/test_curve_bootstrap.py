"""The size and the seed of the bootstrap behind the curves of Fine-Gray and Ghosh-Lin models."""

import pytest
from numpy.testing import assert_allclose
from risk_set_oracles import ROWS, competing, histories

from smsurv import CoxModel, FineGrayModel, GhoshLinModel


def fine_gray():
    return FineGrayModel.from_formula("Surv(time, cause) ~ x", competing(), cause=1)


def ghosh_lin():
    return GhoshLinModel.from_formula(ROWS + "x", histories(), groups="id", terminal="death")


@pytest.mark.parametrize("build", [fine_gray, ghosh_lin])
def test_the_curves_follow_n_boot_and_seed(build):
    model = build()

    def error(n_boot, seed):
        res = model.fit(cov_kwds={"n_boot": n_boot, "seed": seed})
        assert_allclose(res.bse, model.fit().bse)
        return res.get_prediction({"x": 0}, [1]).se[0]

    first = error(5, 1)
    assert first == error(5, 1)
    assert first != error(5, 2)
    assert first != error(6, 1)
    for key, value in {"n_boot": 1, "seed": -1, "limits": "percentile"}.items():
        with pytest.raises(ValueError, match=key):
            model.fit(cov_kwds={key: value})


def test_a_cox_model_has_no_such_bootstrap():
    model = CoxModel.from_formula(ROWS + "x", histories(), groups="id")
    with pytest.raises(ValueError, match="does not apply"):
        model.fit(cov_kwds={"n_boot": 5})
