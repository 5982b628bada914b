"""The marginal intensity, its sandwich, and its mean count under death."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from risk_set_oracles import ROWS, histories, split
from statsmodels.tools.numdiff import approx_fprime

from smsurv import HazardModel, MarginalIntensityModel, load
from smsurv.nonparametric import mean_cumulative


@pytest.fixture(scope="module")
def data():
    return histories(300, digits=6)


def model(right, data, **keywords):
    return MarginalIntensityModel.from_formula(ROWS + right, data, groups="id", **keywords)


@pytest.mark.parametrize("start", [0, 1])
def test_constant_rates_have_closed_forms(data, start):
    res, subjects = model("1", data, terminal="death").fit(), data.groupby("id")
    events, ends = subjects[["event", "death"]].sum().to_numpy(), subjects["stop"].max().to_numpy()
    rates = events.sum(axis=0) / ends.sum()
    moves = (events - np.outer(ends, rates)) / events.sum(axis=0)
    assert list(res.params.index) == ["recurrent:Intercept", "death:Intercept"]
    assert_allclose(res.params, np.log(rates), rtol=1e-7)
    assert_allclose(res.cov_params(), moves.T @ moves, rtol=1e-6)
    assert_allclose(res.qic, 2 * (np.sum(moves**2 * events.sum(axis=0)) - res.llf))

    def log_mean(logs):
        return logs[0] - logs[1] + np.log(-np.expm1(-np.exp(logs[1]) * (3 - start)))

    error = np.linalg.norm(moves @ approx_fprime(np.log(rates), log_mean, centered=True))
    found = res.get_prediction(None, [3], "mean", start).conf_int()[0]
    assert_allclose(
        np.log(found), log_mean(np.log(rates)) + 1.959964 * error * np.array([-1, 1]), rtol=1e-5
    )
    assert_allclose(res.predict(None, [3], "survival", process="death"), np.exp(-3 * rates[1]))


def test_the_sandwich_sums_rows_with_gaps_and_changing_covariates():
    rows = histories(100, digits=6, varying=True).sample(frac=0.8, random_state=0)
    res = model("x + z", rows).fit()
    x = np.column_stack([np.ones(len(rows)), rows["x"], rows["z"]])
    expected = (np.exp(x @ res.params) * (rows["stop"] - rows["start"])).to_numpy()
    scores = pd.DataFrame(x * (rows["event"].to_numpy() - expected)[:, None])
    moves = np.linalg.solve(x.T * expected @ x, scores.groupby(rows["id"].to_numpy()).sum().T)
    assert_allclose(res.cov_params(), moves @ moves.T, rtol=1e-6)


def test_the_covariances_are_built_from_one_another(data):
    rows = data.assign(start=data["start"] ** 0.6, stop=data["stop"] ** 0.6)
    own, names = model("s(t) + z", rows), ("bayes", "frequentist", "cluster", "cluster-bayes", None)
    bayes, frequentist, cluster, both, default = (own.fit(cov_type=name) for name in names)
    bias = bayes.cov_params() - frequentist.cov_params()
    assert_allclose(both.cov_params(), cluster.cov_params() + bias, atol=1e-8)
    added = np.linalg.eigvalsh(default.cov_params() - both.cov_params())
    assert default.cov_type == "cluster-corrected"
    assert added[-1] > 1e-6 > 1e3 * np.abs(added[:-1]).max()
    assert_allclose([bayes.qic, cluster.qic], default.qic)
    assert_allclose(bayes.params, HazardModel.from_formula(ROWS + "s(t) + z", rows).fit().params)


@pytest.mark.parametrize("terminal", [None, "death"])
def test_the_mean_follows_the_mean_cumulative_function(data, terminal):
    res, times = model("z + s(t, by=C(z), k=5)", data, terminal=terminal).fit(), [2, 4]
    found = res.get_prediction({"z": [0, 1]}, times, "mean").summary_frame()
    wanted = mean_cumulative(ROWS + "z", data, "id", terminal).summary_frame(times)
    assert np.all(np.abs(found["predicted"] - wanted["predicted"]) < 0.7 * wanted["se"])
    assert_allclose(found["se"], wanted["se"], rtol=0.15)
    rates = res.predict({"z": [1, 0]}, times).reshape(2, 2)
    assert_allclose(res.get_contrast({"z": [1]}, {"z": [0]}, times).predicted, rates[0] / rates[1])


def test_death_may_have_its_own_terms_and_leaves_the_rate_alone(data):
    joint, alone = (model("z + t", data, terminal=own).fit() for own in ({"death": "x"}, None))
    assert list(joint.params.index[3:]) == ["death:Intercept", "death:x"]
    assert_allclose(joint.params[:3], alone.params, rtol=1e-6)
    assert_allclose(joint.bse[:3], alone.bse, rtol=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_splitting_shuffling_and_the_unit_change_nothing(data, seed):
    knots, changed = np.array([0, 1, 2, 5.1]), split(data, seed)
    changed[["start", "stop"]] *= 365
    limits = [
        model(f"s(t, knots={(unit * knots).tolist()}) + x", own, terminal="death")
        .fit()
        .get_prediction({"x": [1]}, [2 * unit], "mean")
        .conf_int()
        for own, unit in ((data, 1), (changed, 365))
    ]
    assert_allclose(*limits, rtol=1e-4)


def test_bad_requests(data):
    with pytest.raises(ValueError, match="sandwich already allows"):
        model("frailty(id)", data)
    with pytest.raises(ValueError, match="cluster must hold whole subjects"):
        model("x", data).fit(cov_kwds={"groups": np.arange(len(data))})
    with pytest.raises(ValueError, match="no survival.*process='death'"):
        model("1", data, terminal="death").fit().predict(None, [1], "survival")


def test_a_weight_repeats_its_subject_within_one_cluster(data, tmp_path):
    rows = data.assign(w=data["id"] % 4)
    repeated = rows.loc[rows.index.repeat(rows["w"])]
    copy = repeated.groupby(level=0).cumcount().to_numpy()
    repeated = repeated.assign(family=repeated["id"], id=4 * repeated["id"] + copy)
    res = model("log(t) + z", rows, terminal="death", weights="w").fit()
    expected = model("log(t) + z", repeated, terminal="death").fit(cov_kwds={"groups": "family"})
    assert_allclose(res.params, expected.params, atol=1e-6)
    assert_allclose(res.cov_params(), expected.cov_params(), atol=1e-7)
    assert_allclose([res.llf, res.qic], [expected.llf, expected.qic])
    assert_allclose(res.test_proportional_hazards(), expected.test_proportional_hazards(), 1e-4)
    means = [fit.get_standardized(times=[1, 2]).summary_frame() for fit in (res, expected)]
    assert_allclose(*means, rtol=1e-5)
    assert_allclose(rows["w"] @ res.martingale_residuals, 0, atol=1e-4)
    res.save(tmp_path / "fit")
    assert_allclose(load(tmp_path / "fit").bse, res.bse)


def test_sampling_weights_are_scaled_by_subjects_and_not_by_rows(data):
    rows = data.assign(w=0.5 + data["id"] % 3)
    weights = rows.groupby("id")["w"].first()
    scaled = rows["w"] * weights.sum() / (weights**2).sum()
    res = model("log(t) + z", rows.assign(w=100 * rows["w"]), sampling_weights="w").fit()
    expected = model("log(t) + z", rows, weights=scaled).fit()
    assert_allclose([res.llf, *res.bse], [expected.llf, *expected.bse], rtol=1e-6)
    assert "Effective subjects" in str(res.summary())


@pytest.mark.parametrize("argument", ["weights", "sampling_weights"])
def test_a_weight_that_varies_names_its_column_and_subjects(data, argument):
    subject = data["id"].value_counts().idxmax()
    rows = data.assign(w=np.where(data["id"] == subject, data["stop"], 1))
    with pytest.raises(ValueError, match=rf"{argument}='w'.* in 1 subject .*: {subject}\."):
        model("z", rows, **{argument: "w"})
