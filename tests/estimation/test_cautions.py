"""Levels that a sandwich cannot measure, and smooths of time that fall to zero."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, SpecificationWarning

import smsurv

rng = np.random.default_rng(6)
DATA = pd.DataFrame(
    {"time": rng.exponential(size=300), "x": rng.normal(size=300), "centre": np.arange(300) % 60}
)


def clustered(model, right, cov_type="cluster", **keywords):
    built = model.from_formula(f"Surv(time, 1) ~ {right}", DATA)
    return built.fit(cov_type=cov_type, cov_kwds={"groups": "centre", **keywords})


@pytest.mark.parametrize("model", [smsurv.CoxModel, smsurv.HazardModel])
@pytest.mark.parametrize(
    ("term", "level"),
    [
        ("I(centre == 7)", "1"),
        ("I(2.0 * (centre > 2))", "0"),
        ("C(np.minimum(centre // 29, 2))", "2"),
    ],
)
def test_a_level_in_few_clusters_warns(model, term, level):
    with pytest.warns(SpecificationWarning, match=f"is {level} in 3 clusters or fewer") as caught:
        res = clustered(model, f"x + {term}")
    assert len(caught) == 1
    assert "3 clusters or fewer" in " ".join(res.summary().as_text().split())


def test_a_level_of_one_row_warns_under_sampling_weights_alone():
    data = DATA.assign(grade=["rare", *["low", "high"] * 149, "low"], w=1.0)
    formula = "Surv(time, 1) ~ grade"
    smsurv.CoxModel.from_formula(formula, data).fit()
    with pytest.warns(SpecificationWarning, match="grade is 'rare' in 3 rows or fewer"):
        smsurv.CoxModel.from_formula(formula, data, sampling_weights="w").fit()


@pytest.mark.parametrize("term", ["I(centre < 4)", "offset(1.0 * (centre == 7))", "re(centre)"])
def test_enough_clusters_offsets_and_random_effects_do_not_warn(term):
    assert clustered(smsurv.HazardModel, f"x + {term}").converged


def early_events():
    generator = np.random.default_rng(3)
    event = generator.random(140) < 0.2
    time = np.where(event, generator.uniform(20, 30, 140), generator.exponential(900, 140))
    return pd.DataFrame({"time": time, "event": event})


def test_a_hazard_that_falls_to_zero_is_explained():
    data = early_events()
    with pytest.warns(PerfectSeparationWarning, match="zero after the last event") as caught:
        res = smsurv.HazardModel.from_formula("Surv(time, event) ~ s(t)", data).fit()
    assert not any("Merge" in str(warning.message) for warning in caught)
    at_risk = (data["time"].to_numpy() >= data.loc[data["event"], ["time"]].to_numpy()).sum(axis=1)
    kaplan_meier = np.prod(1 - 1 / at_risk)
    assert_allclose(res.predict(times=[1000], which="survival"), kaplan_meier, atol=0.01)
