"""The Huang-Wang estimator against its three steps written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from risk_set_oracles import ROWS, DenseFit, histories, resample, split
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    PerfectSeparationWarning,
    SpecificationWarning,
)

from smsurv import HuangWangModel

FEW = {"n_boot": 8, "seed": 1}


def model(right, data, terminal="death"):
    return HuangWangModel.from_formula(ROWS + right, data, groups="id", terminal=terminal)


def by_steps(data, for_death=("x", "z")):
    subjects = data.sort_values("stop").groupby("id").last()
    ends, counts = subjects["stop"].to_numpy(), data.groupby("id")["event"].sum().to_numpy()
    events = data[data["event"] == 1]
    at, own_end = events["stop"].to_numpy(), subjects["stop"][events["id"]].to_numpy()
    times = np.unique(at)
    rates = np.array([np.sum(at == s) / np.sum((at <= s) & (own_end >= s)) for s in times])
    scaled = counts / np.exp(-(ends[:, None] < times).astype(float) @ rates)
    x = sm.add_constant(subjects[["x", "z"]].to_numpy())
    beta = sm.GLM(scaled, x, sm.families.Poisson()).fit(tol=1e-12).params
    frailty = scaled / np.exp(x @ beta)
    dying = (subjects["death"].to_numpy() == 1) & (ends <= ends[frailty > 0].max())
    times = np.unique(ends[dying])
    weights, deaths = frailty[:, None] * (ends[:, None] >= times), ends[:, None] == times
    dense = DenseFit(subjects[list(for_death)].to_numpy(float), weights, deaths * dying[:, None])
    return np.append(beta, dense.params)


@pytest.mark.parametrize("digits", [1, 6])
def test_it_equals_its_steps(digits):
    data = histories(120, digits=digits)
    res = model("x + z", data).fit(cov_kwds=FEW)
    assert list(res.params.index[[0, 1, -1]]) == ["recurrent:Intercept", "recurrent:x", "death:z"]
    assert_allclose(res.params, by_steps(data), rtol=1e-6)
    draws = [by_steps(own) for own in resample(data, 1, 8, "id")]
    assert_allclose(res.cov_params(), np.cov(draws, rowvar=False), rtol=1e-4, atol=1e-8)
    assert "8 refits" in " ".join(res.summary().as_text().split())


def test_death_may_have_its_own_terms():
    data = histories(120)
    assert_allclose(
        model("x + z", data, {"death": "g"}).fit().params, by_steps(data, "g"), rtol=1e-6
    )
    assert_allclose(
        model("x + z", data, {"death": "1"}).fit().params, by_steps(data)[:3], rtol=1e-6
    )


def test_it_recovers_the_conditional_effects():
    res = model("x + z", histories(2500, digits=6)).fit()
    assert_allclose(res.params.iloc[1:], [0.3, -0.5, 0.6, 0], atol=0.15)


def test_splitting_shuffling_and_the_unit_change_nothing():
    data = histories(120)
    changed = split(data)
    changed[["start", "stop"]] *= 30.4
    one, other = (model("x + z", own).fit(cov_kwds=FEW) for own in (data, changed))
    assert_allclose(other.params, one.params, rtol=1e-8)
    assert_allclose(other.bse, one.bse, rtol=1e-7)


def test_what_it_cannot_do_names_what_can():
    data = histories()
    with pytest.raises(ValueError, match="change between rows.*JointFrailtyModel"):
        model("x", histories(varying=True))
    with pytest.raises(ValueError, match="gaps between rows.*MarginalIntensityModel"):
        model("x", data.assign(start=data["start"] * 1.001))
    with pytest.raises(ValueError, match="fx=True"):
        model("s(x)", data)
    with pytest.raises(ValueError, match="needs an intercept"):
        model("x - 1", data)
    with pytest.raises(ValueError, match="terminal must name"):
        model("x", data, None)
    with pytest.raises(ValueError, match="cov_type must be one of 'bootstrap'"):
        model("x", data).fit(cov_type="cluster")
    with pytest.raises(ValueError, match="JointFrailtyModel"):
        model("x", data).fit().predict({"x": [0]}, [1])


def test_a_level_with_no_events_is_named():
    data = histories(120)
    with pytest.warns(PerfectSeparationWarning, match="'death:z' runs to infinity"):
        res = model("x + z", data.assign(death=data["death"] * data["z"])).fit(cov_kwds=FEW)
    assert res.converged
    assert res.pvalues["death:z"] > 0.99
    # With no recurrences its frailties are all zero, and its deaths cannot be explained.
    with (
        pytest.warns(ConvergenceWarning),
        pytest.warns(PerfectSeparationWarning, match="'recurrent:z'.* runs to infinity"),
    ):
        assert (
            not model("x + z", data.assign(event=data["event"] * (1 - data["z"])))
            .fit(maxiter=20)
            .converged
        )


def test_follow_up_that_ends_at_the_first_event_is_refused():
    with pytest.raises(ValueError, match="followed beyond a recurrence.*CompetingRisksModel"):
        model("x", histories(digits=6).query("start == 0")).fit()


def patient(label, stops, x=0.0):
    """A subject with a recurrence at each stop but the last, at which it dies."""
    rows = pd.DataFrame({"id": label, "start": [0, *stops[:-1]], "stop": stops, "x": x, "z": 1})
    return rows.assign(event=(rows.index < len(stops) - 1) * 1, death=lambda d: 1 - d["event"])


@pytest.mark.parametrize(
    ("added", "named"),
    [
        ([patient(999, [1e-5, 2e-5])], "1 subject: 999"),
        ([patient(999, np.linspace(0.01, 4, 300))], "1 subject: 999"),
        ([patient(999, [1e-5, 2e-5], x=6)], "1 subject: 999"),
        ([patient(998, [1e-5, 4e-5]), patient(999, [2e-5, 3e-5])], "2 subjects: 998, 999"),
    ],
)
def test_the_subjects_who_decide_the_fit_are_named(added, named):
    with pytest.warns(SpecificationWarning, match=f"decided by {named}"):
        res = model("x + z", pd.concat([histories(200, digits=6), *added])).fit(cov_kwds=FEW)
    counted, labels = named.split(": ")
    note = " ".join(res.summary().as_text().split()).partition("decided by ")[2]
    assert note.startswith(f"{counted}. ")
    assert labels not in note


def test_the_results_work_or_say_why_not():
    res = model("x + z", histories(120)).fit(cov_kwds=FEW)
    assert_allclose(res.normalized_cov_params, res.cov_params())
    for method in (res.plot_hazards, res.plot_terms, res.plot_fit, res.get_quantile):
        with pytest.raises(ValueError, match="JointFrailtyModel"):
            method()
