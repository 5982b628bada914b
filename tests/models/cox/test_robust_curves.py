"""Curves under a sandwich or a bootstrap, against refits with each cluster's weight changed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from risk_set_oracles import ROWS, DenseFit, competing, ghosh_lin, grid, histories, resample
from statsmodels.tools.sm_exceptions import DomainWarning, SpecificationWarning

from smsurv import CoxModel, FineGrayModel, GhoshLinModel
from smsurv.models.cox import _robust_baseline

NEW = {"x": [0.5, -1], "g": [0, 1]}
FIRST = {"x": [0.5], "g": [0]}
SECOND = {"x": [0.5], "g": [1]}


def curves(res):
    """Every kind of prediction, within a stratum and between two."""
    return [
        res.get_prediction(NEW, [0.7, 1.3, 3], "mean"),
        res.get_prediction(NEW, [2, 3], start=1),
        res.get_prediction(NEW, [2.5], "rmst"),
        res.get_contrast(FIRST, SECOND, [1.3, 3], "mean_difference"),
        res.get_standardized(NEW, [1.3, 3], frailty="zero"),
    ]


def errors(res):
    return np.concatenate([curve.se for curve in curves(res)])


def recurrences(size, digits):
    """Weighted subjects in 20 clusters, which span the strata."""
    data = histories(size, seed=3, digits=digits, varying=True, variance=1.5)
    return data.assign(cluster=data["id"] % 20, w=1.0 + data["id"] % 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "ties", "size", "digits", "clusters", "rtol"),
    [
        ("", "efron", 100, 1, 7, 1e-4),
        ("", "breslow", 400, 6, 20, 3e-2),
        (" + frailty(id, dist='gamma')", None, 40, 1, 7, 2e-3),
    ],
)
@pytest.mark.filterwarnings("ignore:There are only 7 clusters")
def test_errors_sum_the_squared_influences_of_the_clusters(
    term, ties, size, digits, clusters, rtol
):
    data = recurrences(size, digits).assign(cluster=lambda rows: rows["id"] % clusters)

    def fit(weights):
        formula = ROWS + "x + strata(g)" + term
        return CoxModel.from_formula(
            formula, data, groups="cluster", weights=weights, ties=ties
        ).fit()

    def values(res):
        return np.concatenate(
            [
                res.predict(NEW, [0.7, 1.3, 3], "mean"),
                res.predict(NEW, [2, 3], start=1),
                res.predict(NEW, [2.5], "rmst"),
                res.predict(FIRST, [1.3, 3], "mean") - res.predict(SECOND, [1.3, 3], "mean"),
                res.predict(NEW, [1.3, 3]).reshape(2, 2).mean(axis=0),
            ]
        )

    res, step = fit(data["w"]), 1e-3 if term else 1e-4
    moved = [values(fit(data["w"] * (1 + step * (data["cluster"] == c)))) for c in range(clusters)]
    wanted = np.linalg.norm((np.array(moved) - values(res)) / step, axis=0)
    # With more event times than bins, only the errors from time 0 are exact.
    assert_allclose(errors(res), wanted, rtol=rtol)
    assert_allclose(errors(res)[:6], wanted[:6], rtol=rtol if term else 1e-4)


@pytest.fixture(scope="module")
def clustered():
    return CoxModel.from_formula(ROWS + "x + strata(g)", recurrences(400, 6), groups="id").fit()


@pytest.mark.slow
def test_the_sandwich_agrees_with_the_bootstrap(clustered):
    bootstrap = clustered.model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 150})
    assert_allclose(errors(clustered), errors(bootstrap), rtol=0.18)


def test_simulated_limits_are_robust_too(clustered):
    plain = clustered.get_contrast(FIRST, SECOND, [1, 3], "mean_difference")
    drawn = clustered.get_contrast(FIRST, SECOND, [1, 3], "mean_difference", n_sim=4000, seed=0)
    assert_allclose(np.diff(drawn.conf_int()), np.diff(plain.conf_int()), rtol=0.07)


def test_random_sums_stand_in_for_a_square_matrix(clustered, monkeypatch):
    wanted = errors(clustered)
    monkeypatch.setattr(_robust_baseline, "MOST_CORRELATED", 0)
    monkeypatch.setattr(_robust_baseline, "_RANDOM_SUMS", 256)
    assert_allclose(errors(clustered.model.fit()), wanted, rtol=0.15)


@pytest.mark.parametrize("argument", ["weights", "sampling_weights"])
def test_a_constant_factor_in_the_weights_changes_nothing(argument):
    data = recurrences(150, 6)
    outputs = []
    for factor in (1e-3, 1e6):
        model = CoxModel.from_formula(
            ROWS + "x + strata(g)", data, **{argument: factor * data["w"]}
        )
        res = model.fit(cov_type="cluster" if argument == "weights" else None)
        outputs.append([*res.bse, *errors(res), *res.test_proportional_hazards()["statistic"]])
    assert_allclose(*outputs, rtol=1e-5)


def test_the_bootstrap_keeps_the_covariances_of_the_increments():
    data = histories(100, variance=2)
    model = GhoshLinModel.from_formula(ROWS + "z", data, groups="id", terminal="death")
    res = model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 40})
    draws = []
    for rows in resample(data, 0, 40, "id"):
        dense, times, _ = ghosh_lin(rows, ["z"])
        draws.append(dense.jumps[(times > 2) & (times <= 4)].sum())
    found = res.get_prediction({"z": [0]}, [4], start=2)
    assert_allclose(found.se, np.std(draws, ddof=1), rtol=0.08)


def test_the_schoenfeld_test_sums_the_efficient_scores_of_the_clusters():
    data = recurrences(100, 1)
    res = CoxModel.from_formula(ROWS + "x", data, groups="id", ties="breslow").fit()
    times, _ = grid(data, data["event"] == 1, None)
    start, stop = data[["start"]].to_numpy(), data[["stop"]].to_numpy()
    counts = (stop == times) * data[["event"]].to_numpy()
    fit = DenseFit(data[["x"]].to_numpy(), (start < times) * (times <= stop), counts)
    centred = fit.centred[..., 0]
    g = times - np.average(times, weights=np.sum(fit.expected * centred**2, axis=0))
    scores = np.bincount(data["id"], (counts - fit.expected) * centred @ g)
    table = res.test_proportional_hazards("identity")
    assert_allclose(table["statistic"], scores.sum() ** 2 / (scores @ scores), rtol=1e-5)


def test_a_stratum_that_is_one_cluster_is_warned_of():
    data = recurrences(200, 6)
    res = CoxModel.from_formula(
        ROWS + "x + strata(cluster)", data.eval("cluster = id % 50"), groups="cluster"
    ).fit()
    with pytest.warns(SpecificationWarning, match="fewer than 5 clusters in the strata"):
        res.get_prediction({"x": [0], "cluster": [1]}, [0.5])


@pytest.mark.parametrize(
    "ask",
    [
        lambda res: res.predict(SECOND, [2]),
        lambda res: res.get_standardized(times=[2]),
        lambda res: res.get_contrast(
            FIRST, SECOND, [2], f"{res._engine.quantities.kind}_difference"
        ),
    ],
)
@pytest.mark.parametrize("fine_gray", [False, True])
def test_a_stratum_has_its_own_end(ask, fine_gray):
    data = competing(200)
    data.loc[(data["g"] == 1) & (data["time"] > 1), ["time", "cause"]] = [1, 0]
    if fine_gray:
        model = FineGrayModel.from_formula("Surv(time, cause) ~ x + strata(g)", data, cause=1)
        res = model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 3})
    else:
        res = CoxModel.from_formula("Surv(time, cause > 0) ~ x + strata(g)", data).fit()
    assert res.predict(FIRST, [2]) > 0
    assert res.get_contrast(SECOND, {"x": [0], "g": [1]}).predicted > 0
    with pytest.warns(DomainWarning, match="last follow-up at 1 in the stratum 1"):
        ask(res)


def test_a_stratum_has_its_own_first_entry():
    data = competing(200).eval("entry = 2 * (g == 1)").eval("time = time + entry")
    res = CoxModel.from_formula("Surv(entry, time, cause > 0) ~ x + strata(g)", data).fit()
    assert res.get_quantile(SECOND, start=2).predicted > 2
    for ask in (lambda: res.predict(SECOND, [3]), lambda: res.get_quantile(SECOND)):
        with pytest.warns(DomainWarning, match="first entry at 2 in the stratum 1"):
            ask()
