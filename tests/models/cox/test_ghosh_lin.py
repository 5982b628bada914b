"""The Ghosh-Lin models against their formulas on rows-by-times arrays."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from risk_set_oracles import (
    ROWS,
    DenseFit,
    geskus_weights,
    ghosh_lin,
    grid,
    histories,
    resample,
    split,
)
from statsmodels.tools.numdiff import approx_fprime

from smsurv import CoxModel, GhoshLinModel
from smsurv.nonparametric import mean_cumulative

# The keywords of the model, and those of the dense version.
METHODS = {
    "ipcw": ({}, {}),
    "mao-lin": ({"terminal_weight": 2.5}, {"terminal_weight": 2.5}),
    "cox weights": ({"weight_formula": "x + z"}, {"model": (["x", "z"], None)}),
    "stratified weights": ({"weight_formula": "x + strata(z)"}, {"model": (["x"], "z")}),
    "ipsw": (
        {"weighting": "ipsw", "weight_formula": "x + z"},
        {"weighting": "ipsw", "model": (["x", "z"], None)},
    ),
    "stratified ipsw": (
        {"weighting": "ipsw", "weight_formula": "x + strata(z)", "terminal_weight": 1},
        {"weighting": "ipsw", "model": (["x"], "z"), "terminal_weight": 1},
    ),
}


def model(right, data, **keywords):
    return GhoshLinModel.from_formula(ROWS + right, data, groups="id", terminal="death", **keywords)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("digits", "strata"), [(1, None), (1, "g"), (6, None)])
def test_it_equals_the_dense_estimator(method, digits, strata):
    data, (keywords, same) = histories(digits=digits, varying=True), METHODS[method]
    res = model("x + z" + (" + strata(g)" if strata else ""), data, **keywords).fit()
    dense, times, covariance = ghosh_lin(data, ["x", "z"], strata, **same)
    assert_allclose(res.params, dense.params, rtol=1e-6)
    assert_allclose(res.cov_params(), covariance, rtol=2e-5)
    assert ("taken as known" in " ".join(res.summary().as_text().split())) == ("model" in same)
    if not strata:
        wanted = np.exp(dense.params[0]) * dense.jumps[times <= 3].sum()
        assert_allclose(res.predict({"x": [1], "z": [0]}, [3]), wanted, rtol=1e-6)


def test_ipsw_models_death_on_the_same_terms_by_default():
    data = histories()
    dense = ghosh_lin(data, ["x", "z"], **METHODS["ipsw"][1])[0]
    assert_allclose(model("x + z", data, weighting="ipsw").fit().params, dense.params, rtol=1e-6)


def with_gaps(data, seed=0):
    """The rows cut in two, less some of those that neither begin nor end a subject."""
    rows = split(data, seed).round({"start": 2, "stop": 2}).query("start < stop")
    inner = (rows["start"] > 0) & (rows["stop"] < rows.groupby("id")["stop"].transform("max"))
    unseen = inner & (np.random.default_rng(seed).random(len(rows)) < 0.3)
    return rows[~unseen].reset_index(drop=True)


@pytest.mark.parametrize("strata", [None, "g"])
def test_with_gaps_the_scores_are_derivatives_in_the_weights(strata):
    data = with_gaps(histories(40))
    res = model("x + z" + (" + strata(g)" if strata else ""), data).fit()
    times, same = grid(data, data["event"] == 1, strata)
    events = same * (data[["stop"]].to_numpy() == times) * data[["event"]].to_numpy()
    x = data[["x", "z"]].to_numpy(float)

    def total_score(by_subject):
        weights = by_subject[data["id"]]
        risk = same * geskus_weights(data, weights, strata, times) * np.exp(x @ res.params)[:, None]
        counts = events * weights[:, None]
        return counts.sum(axis=1) @ x - counts.sum(axis=0) / risk.sum(axis=0) @ risk.T @ x

    assert_allclose(total_score(np.ones(40)), 0, atol=1e-5)
    scores = approx_fprime(np.ones(40), total_score, 1e-5, centered=True)
    moves = np.linalg.solve(res.model.information(res.params), scores)
    assert_allclose(res.cov_params(), moves @ moves.T, rtol=1e-5)


def test_with_gaps_and_strata_it_is_each_mean_cumulative_function():
    data, times = with_gaps(histories(150, digits=6)), [0.5, 2, 4]
    # A censoring tied with a death leaves first here, and last there.
    data["stop"] += 1e-4 * data["death"]
    data.loc[data["death"] == 1, "event"] = 0
    found = model("strata(g)", data).fit().predict({"g": [0, 1]}, times)
    wanted = mean_cumulative(ROWS + "g", data, "id", "death").summary_frame(times)
    assert_allclose(found, wanted["predicted"], rtol=1e-9)


def test_a_time_at_which_nobody_is_observed_changes_no_weight():
    data = histories(digits=6)
    crossing = data[(data["start"] < 1) & (data["stop"] > 1)]
    before = pd.concat([data[data["stop"] <= 1], crossing.assign(stop=1, event=0, death=0)])
    after = pd.concat([data[data["start"] >= 1], crossing.assign(start=1)])
    after[["start", "stop"]] += 3
    paused = model("x + z", pd.concat([before, after])).fit()
    assert_allclose(paused.params, model("x + z", data).fit().params, rtol=1e-7)


def test_a_change_of_stratum_is_no_censoring():
    data = histories().assign(later=lambda d: d["start"] > 0)
    ends = data.groupby("id")["stop"].transform("max")
    # Nobody is censored before the last event, so the dead keep a weight of 1.
    data.loc[data["stop"] == ends, "death"] = 1
    dead = data[data["death"] == 1]
    lingering = dead.assign(start=dead["stop"], stop=9, event=0)
    cox = CoxModel.from_formula(
        ROWS + "x + strata(later)", pd.concat([data, lingering]), groups="id", ties="breslow"
    )
    res = model("x + strata(later)", data).fit()
    assert_allclose([res.params, res.bse], [cox.fit().params, cox.fit().bse], rtol=1e-7)


def test_under_ipsw_the_hazard_of_death_runs_on_through_a_gap():
    data = with_gaps(histories())
    x, stop = data[["x"]].to_numpy(), data[["stop"]].to_numpy()

    def at_risk(times):
        return (data[["start"]].to_numpy() < times) & (times <= stop)

    deaths, _ = grid(data, data["death"] == 1, None)
    dying = DenseFit(x, at_risk(deaths), (stop == deaths) * data[["death"]].to_numpy())
    times, _ = grid(data, data["event"] == 1, None)
    weights = np.exp(np.outer(np.exp(x @ dying.params), dying.jumps @ (deaths[:, None] < times)))
    counts = weights * (stop == times) * data[["event"]].to_numpy()
    wanted = DenseFit(x, weights * at_risk(times), counts).params
    assert_allclose(model("x", data, weighting="ipsw").fit().params, wanted, rtol=1e-6)


def test_gaps_that_cannot_be_weighted_are_refused():
    with pytest.raises(ValueError, match="gaps between rows.*weight_formula"):
        model("x", with_gaps(histories()), weight_formula="x")
    rows = [(1, 0, 2, 1, 1), (2, 0, 1, 0, 0), (2, 3, 4, 1, 0)]
    with pytest.raises(ValueError, match="returns from a gap, at 3"):
        model("1", pd.DataFrame(rows, columns=["id", "start", "stop", "event", "death"]))


def test_with_no_covariates_it_is_the_mean_cumulative_function():
    data, times = histories(250, digits=6), [0.5, 2, 4]
    found = model("1", data).fit().get_prediction(times=times).summary_frame()
    wanted = mean_cumulative(ROWS + "1", data, "id", "death").summary_frame(times)
    assert_allclose(found["predicted"], wanted["predicted"], rtol=1e-9)
    assert_allclose(found["se"], wanted["se"], rtol=0.12)


@pytest.mark.parametrize("keywords", [{}, {"weighting": "ipsw"}, {"weight_formula": "x"}])
def test_with_no_deaths_it_is_a_clustered_cox_model(keywords):
    data = histories().assign(death=0)
    res = model("x + z", data, **keywords).fit()
    cox = CoxModel.from_formula(ROWS + "x + z", data, groups="id", ties="breslow").fit()
    assert_allclose(res.params, cox.params)
    assert_allclose(res.cov_params(), cox.cov_params())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ipcw", "ipsw"])
def test_the_mean_has_the_errors_of_refits_to_repeated_subjects(method):
    data, (keywords, same) = histories(100), METHODS[method]
    res = model("x + z", data, **keywords).fit(cov_type="bootstrap", cov_kwds={"n_boot": 30})
    draws = []
    for own in resample(data, 0, 30, "id"):
        dense, times, _ = ghosh_lin(own, ["x", "z"], **same)
        draws.append([*dense.params, dense.jumps[times <= 2].sum() * np.exp(dense.params[1])])
    errors = np.std(draws, axis=0, ddof=1)
    assert_allclose(res.bse, errors[:2], rtol=1e-4)
    found = res.get_prediction({"x": [0], "z": [1]}, [2]).summary_frame()
    assert_allclose(found["se"], errors[2], rtol=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_splitting_shuffling_and_the_unit_change_nothing(method):
    data = histories(seed=2, varying=True)
    changed = split(data)
    changed[["start", "stop"]] /= 12
    one, other = (model("x + z", own, **METHODS[method][0]).fit() for own in (data, changed))
    assert_allclose(other.params, one.params, rtol=1e-7)
    assert_allclose(other.cov_params(), one.cov_params(), rtol=1e-7)


@pytest.mark.filterwarnings("ignore:There are only 2 clusters")
def test_a_recurrence_at_time_zero_counts_its_subject_once():
    rows = [(1, 0, 0, 1, 0), (1, 0, 2, 0, 1), (2, 0, 3, 0, 0)]
    data = pd.DataFrame(rows, columns=["id", "start", "stop", "event", "death"])
    assert_allclose(model("1", data).fit().predict(times=[1]), 0.5)


@pytest.mark.filterwarnings("ignore:.*rows are dropped")
def test_what_it_cannot_do_names_what_can():
    data = histories()
    with pytest.raises(ValueError, match="late entry.*MarginalIntensityModel"):
        model("x", data[data["start"] > 0], weight_formula="x")
    with pytest.raises(ValueError, match="dropped for missing values"):
        model("x", data.assign(x=data["x"].where(data["start"] > 0)), weighting="ipsw")
    with pytest.raises(ValueError, match="JointFrailtyModel"):
        model("x + frailty(id)", data)
    with pytest.raises(ValueError, match="terminal_weight must be a number"):
        model("x", data, terminal_weight=-1)
    with pytest.raises(ValueError, match="weighting must be one of"):
        model("x", data, weighting="ipw")
