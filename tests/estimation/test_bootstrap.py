"""The bootstrap, for every kind of model."""

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from risk_set_oracles import ROWS, competing, histories, resample, visits
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smsurv

FOLLOWED = {"groups": "id", "terminal": "death"}
SINGLE = competing(220, digits=6).assign(id=np.arange(220), rate=0.05)
REPEATED = histories(90, digits=6, variance=1)
VISITS = visits(SINGLE)
MODELS = {
    "hazard": ("HazardModel", "Surv(time, cause > 0) ~ x + t", SINGLE, {}),
    "interval": ("HazardModel", "Interval(left, right) ~ x", VISITS, {}),
    "excess": ("ExcessHazardModel", "Surv(time, cause > 0) ~ x", SINGLE, {"expected": "rate"}),
    "frailty": ("HazardModel", ROWS + "x + frailty(id, dist='gamma')", REPEATED, {}),
    "competing": ("CompetingRisksModel", "Surv(time, cause) ~ x", SINGLE, {}),
    "marginal": ("MarginalIntensityModel", ROWS + "x", REPEATED, FOLLOWED),
    "cox": ("CoxModel", ROWS + "x + strata(g)", REPEATED, {"groups": "id", "ties": "breslow"}),
    "cox frailty": ("CoxModel", ROWS + "x + frailty(id, dist='gamma')", REPEATED, {}),
    "fine-gray": ("FineGrayModel", "Surv(time, cause) ~ x", SINGLE, {"cause": 1}),
    "ghosh-lin": ("GhoshLinModel", ROWS + "x", REPEATED, FOLLOWED | {"weight_formula": "x"}),
    "huang-wang": ("HuangWangModel", ROWS + "x", REPEATED, FOLLOWED),
    "joint": ("JointFrailtyModel", ROWS + "x", REPEATED, FOLLOWED | {"alpha": 1}),
    "illness-death": (
        "IllnessDeathModel",
        "Interval(left, right) + Surv(end, dead) ~ x",
        VISITS,
        {},
    ),
}


def build(name, data=None):
    kind, formula, own, keywords = MODELS[name]
    return getattr(smsurv, kind).from_formula(formula, own if data is None else data, **keywords)


def bootstrap(model, n_boot=3, seed=5, **options):
    return model.fit(cov_type="bootstrap", cov_kwds={"n_boot": n_boot, "seed": seed}, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_it_refits_to_repeated_clusters_with_a_bar_on_any_number_of_jobs(name, capsys):
    model = build(name)
    res = bootstrap(model)
    own = [label for label in res.params.index if label.endswith("x")]
    draws = [build(name, data).fit().params[own] for data in resample(MODELS[name][2], 5, 3, "id")]
    assert_allclose(res.bse[own], np.std(draws, axis=0, ddof=1), rtol=1e-3)
    assert_allclose(res.params, model.fit().params)
    assert "3 refits, of which 0 failed" in " ".join(res.summary().as_text().split())
    assert capsys.readouterr().err == ""
    with parallel_config("threading"):
        shown = bootstrap(model, n_jobs=2, disp=True).cov_params()
    assert_array_equal(shown, res.cov_params())
    assert "bootstrap: 100%" in capsys.readouterr().err


@pytest.mark.slow
def test_processes_give_the_same_draws():
    for name in ("marginal", "cox frailty", "fine-gray", "huang-wang"):
        one, other = (bootstrap(build(name), n_jobs=jobs).cov_params() for jobs in (1, 2))
        assert_array_equal(one, other)


def test_the_smoothing_is_chosen_again():
    formula = ROWS + "s(t, knots=[0, 0.5, 1, 2, 3]) + x"
    rows = REPEATED.assign(start=REPEATED["start"] ** 0.6, stop=REPEATED["stop"] ** 0.6)

    def model(data):
        return smsurv.MarginalIntensityModel.from_formula(formula, data, groups="id")

    draws = [model(own).fit().params["x"] for own in resample(rows, 5, 4, "id")]
    assert_allclose(bootstrap(model(rows), 4).bse["x"], np.std(draws, ddof=1), rtol=1e-4)


def test_failed_refits_are_counted():
    events = SINGLE.index[SINGLE["cause"] > 0]
    others = SINGLE.index[SINGLE["cause"] == 0]
    rows = SINGLE.assign(rare=SINGLE.index.isin([events[0], *others[:9]]) * 1)
    failed = sum(not own.query("cause > 0")["rare"].any() for own in resample(rows, 5, 20, "id"))
    model = smsurv.HazardModel.from_formula("Surv(time, cause > 0) ~ rare", rows)
    with pytest.warns(ConvergenceWarning, match=f"20 refits, of which {failed} failed"):
        res = bootstrap(model, 20)
    assert f"of which {failed} failed" in " ".join(res.summary().as_text().split())


def test_the_seed():
    model = build("cox")
    assert bootstrap(model).bse["x"] != bootstrap(model, seed=6).bse["x"]
    one, other = (bootstrap(model, seed=np.random.default_rng(0)).bse["x"] for _ in range(2))
    assert one == other
    with pytest.raises(ValueError, match="seed must be a whole number"):
        bootstrap(model, seed=-1)
    with pytest.raises(ValueError, match="n_boot must be a whole number of at least 2"):
        bootstrap(model, 1)
