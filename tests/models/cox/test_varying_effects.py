"""Effects that vary in time, against R, against split rows, and on rows-by-times arrays."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from risk_set_oracles import ROWS, competing, grid, histories
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

import smsurv
from smsurv import CoxModel, FineGrayModel, GhoshLinModel

BOTH = "x + z + x:log(t) + z:t"
NEW = pd.DataFrame({"x": [0.5, -1], "z": [1, 0], "g": [0, 1]})


def cox(right, data, **keywords):
    return CoxModel.from_formula("Surv(time, cause > 0) ~ " + right, data, **keywords)


def fine_gray(right, data, **keywords):
    return FineGrayModel.from_formula("Surv(time, cause) ~ " + right, data, cause=1, **keywords)


# survival 3.5-3: coxph(Surv(time, cause > 0) ~ x + z + tt(x) + tt(z) + strata(g), ties=ties,
# tt=list(function(x, t, ...) x * log(t), function(x, t, ...) x * t)), on competing(200).
@pytest.mark.parametrize(
    ("ties", "params", "bse", "llf"),
    [
        (
            "efron",
            [0.516118124, 0.314044382, 0.118007075, -0.128767618],
            [0.113233702, 0.255240403, 0.104058822, 0.231325903],
            -510.444032,
        ),
        (
            "breslow",
            [0.483774665, 0.287028834, 0.107714881, -0.122635946],
            [0.112734749, 0.255256419, 0.103754450, 0.231742289],
            -518.103724,
        ),
    ],
)
def test_it_equals_coxph(ties, params, bse, llf):
    res = cox(BOTH + " + strata(g)", competing(200), ties=ties).fit()
    assert_allclose([res.params, res.bse], [params, bse], atol=1e-6)
    assert_allclose(res.llf, llf, atol=1e-6)


def test_it_equals_crr():
    # cmprsk 2.2-11: crr(time, cause, cbind(x, z), cbind(x, z), function(t) cbind(log(t), t)).
    res = fine_gray(BOTH, competing(200)).fit()
    assert_allclose(res.params, [0.54315957, 0.26102814, -0.02445796, -0.32904313], atol=1e-6)
    assert_allclose(res.bse, [0.116653531, 0.315158903, 0.125935033, 0.300338648], rtol=1e-5)
    assert_allclose(res.predict(NEW[:1], [0.55, 2.05]), [0.252778919, 0.571292781], rtol=1e-6)


def split_at_events(data):
    """A row for each event time at which a row is at risk, with that time in ``at``."""
    times = np.unique(data["stop"][data["event"] == 1])
    at_risk = (data[["start"]].to_numpy() < times) & (times <= data[["stop"]].to_numpy())
    rows, places = np.nonzero(at_risk)
    pieces = data.iloc[rows].assign(at=times[places], start=np.append(0, times)[places])
    pieces["event"] *= pieces["stop"] == pieces["at"]
    return pieces.assign(stop=pieces["at"], row=rows)


@pytest.mark.parametrize(
    ("digits", "terms", "as_columns"),
    [
        (6, "x:log(t)", "x:log(at)"),
        (1, "z:t", "z:at"),
        (1, "x:I(t > 2)", "x:I(at > 2)"),
        (1, "x:log(t) + far:t + u:I(t > 1)", "x:log(at) + far:at + u:I(at > 1)"),
        (6, "x:log(t) + far:t + u:I(t > 1)", "x:log(at) + far:at + u:I(at > 1)"),
        (6, "f:pwc(t, [0, 1, 6])", "I((f == 'b') * (at > 1)) + I((f == 'c') * (at > 1))"),
        (1, "f:t + x:f:t", "I((f == 'b') * at) + I((f == 'c') * at) + x:f:at"),
    ],
)
def test_it_equals_the_fit_to_split_rows(terms, as_columns, digits):
    data = histories(60, digits=digits, varying=True)
    noise = np.random.default_rng(0).normal(size=(2, len(data)))
    data = data.assign(f=np.take(list("abc"), data["id"] % 3), u=noise[0], far=100 + noise[1])
    data["w"] = data["id"] % 4
    pieces = split_at_events(data)
    fixed = ROWS + "x + z + f + strata(g) + "
    res = CoxModel.from_formula(fixed + terms, data, groups="id", weights="w").fit()
    wanted = CoxModel.from_formula(fixed + as_columns, pieces, groups="id", weights="w").fit()
    assert_allclose(res.llf, wanted.llf, rtol=1e-10)
    order = np.argsort(res.params.to_numpy())
    wanted_order = np.argsort(wanted.params.to_numpy())
    assert_allclose(res.params.iloc[order], wanted.params.iloc[wanted_order], atol=1e-6)
    assert_allclose(res.bse.iloc[order], wanted.bse.iloc[wanted_order], rtol=1e-5)
    by_row = np.bincount(pieces["row"], wanted.martingale_residuals, len(data))
    assert_allclose(res.martingale_residuals, by_row, atol=1e-6, rtol=1e-5)
    tests = [fit.test_proportional_hazards("log").loc["z", "statistic"] for fit in (res, wanted)]
    assert_allclose(*tests, rtol=1e-5)


def test_an_extreme_row_counts_only_while_it_is_at_risk():
    data = competing(200, digits=6).eval("x = exp(2 * x)")
    data = data.assign(start=0, stop=data["time"], event=(data["cause"] > 0) * 1)
    data.loc[data["time"].idxmin(), "x"] = 3e4
    with pytest.warns(SpecificationWarning, match="x gives 1 row.*outlier"):
        wanted = CoxModel.from_formula(ROWS + "x + x:at", split_at_events(data)).fit()
    with pytest.warns(SpecificationWarning, match="x gives 1 row.*outlier"):
        res = cox("x + x:t", data).fit()
    assert_allclose(res.params, wanted.params, atol=1e-6)


def dense_cumhaz(data, params, new, start, times):
    """Breslow's cumulative hazard under BOTH, its gradient, and its variance at known effects."""
    event_times, in_stratum = grid(data, data["cause"] > 0, "g", "time")

    def columns(rows):
        x = rows[["x"]].to_numpy() + 0 * event_times
        z = rows[["z"]].to_numpy() + 0 * event_times
        return np.stack([x, z, x * np.log(event_times), z * event_times], axis=2)

    exits = data[["time"]].to_numpy()
    risk = in_stratum * (exits >= event_times) * np.exp(columns(data) @ params)
    totals = risk.sum(axis=0)
    events = in_stratum * (exits == event_times) * (data[["cause"]].to_numpy() > 0)
    jumps = events.sum(axis=0) / totals
    means = np.einsum("ik,ikp->kp", risk, columns(data)) / totals[:, None]
    strata = data["g"].to_numpy()[in_stratum.argmax(axis=0)]
    new_risk = np.exp(columns(new) @ params) * (new[["g"]].to_numpy() == strata)
    counted = (start < event_times[:, None]) & (event_times[:, None] <= times)
    gradient = np.einsum("ik,ikp,kt->itp", new_risk * jumps, columns(new) - means, counted)
    return (new_risk * jumps) @ counted, gradient, (new_risk**2 * jumps / totals) @ counted


@pytest.mark.parametrize(("rows", "start"), [(2, 0), (90, 0.3)])
def test_curves_have_the_errors_of_the_likelihood(rows, start):
    data = competing(700, digits=6)
    res = cox(BOTH + " + strata(g)", data, ties="breslow").fit()
    new = data[["x", "z", "g"]][:rows]
    times = np.array([2, 0.4, 1])
    value, gradient, variance = dense_cumhaz(data, res.params.to_numpy(), new, start, times)
    variance += np.einsum("itp,pq,itq->it", gradient, res.cov_params(), gradient)
    found = res.get_prediction(new, times, "cumhaz", start=start)
    assert_allclose(found.predicted, value.ravel(), rtol=1e-9)
    assert_allclose(found.se, np.sqrt(variance).ravel(), rtol=1e-7)
    own_times = res.predict(new.assign(t=times[np.arange(rows) % 3]), which="cumhaz", start=start)
    assert_allclose(own_times, value[np.arange(rows), np.arange(rows) % 3], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are only 8 clusters")
@pytest.mark.parametrize(
    ("size", "digits", "clusters", "rtol"), [(200, 1, 8, 1e-3), (900, 6, 20, 0.03)]
)
def test_curves_sum_the_squared_influences_of_the_clusters(size, digits, clusters, rtol):
    data = competing(size, digits=digits).assign(cluster=np.arange(size) % clusters)
    requests = [
        {"times": [0.4, 2]},
        {"times": [2], "start": 0.5},
        {"times": [2], "which": "rmst"},
    ]

    def fit(weights):
        return cox(BOTH + " + strata(g)", data, groups="cluster", weights=weights).fit()

    def values(res):
        curves = [res.predict(NEW, **request) for request in requests]
        return np.concatenate([*curves, curves[0].reshape(2, 2).mean(axis=0)])

    res = fit(None)
    moved = [values(fit(1 + 1e-4 * (data["cluster"] == cluster))) for cluster in range(clusters)]
    wanted = np.linalg.norm((np.array(moved) - values(res)) / 1e-4, axis=0)
    errors = [res.get_prediction(NEW, **request).se for request in requests]
    errors.append(res.get_standardized(NEW, [0.4, 2]).se)
    assert_allclose(np.concatenate(errors), wanted, rtol=rtol)


@pytest.mark.slow
def test_the_bootstrap_of_a_curve_agrees_with_the_sandwich():
    model = cox("z + z:log(t)", competing(400))
    sandwich = model.fit(cov_type="cluster")
    bootstrap = model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 100})
    errors = [res.get_prediction(NEW, [0.5, 2]).se for res in (sandwich, bootstrap)]
    assert_allclose(*errors, rtol=0.2)


@pytest.mark.parametrize("model", [cox, fine_gray])
def test_ratios_follow_time_and_outlive_the_data(model, tmp_path):
    res = model(BOTH + " + strata(g)", competing(300)).fit(
        cov_type="bootstrap", cov_kwds={"n_boot": 6}
    )
    with pytest.warns(UserWarning, match="Guard it as you do the data.$"):
        res.save(tmp_path / "fit")
    loaded = smsurv.load(tmp_path / "fit")
    times = np.array([0.2, 1, 3])
    differences = np.column_stack([[0.5] * 3, [1] * 3, 0.5 * np.log(times), times])
    errors = np.sqrt(np.diag(differences @ res.cov_params().to_numpy() @ differences.T))
    ratio = loaded.get_contrast(NEW[:1], {"x": [0], "z": [0], "g": [0]}, times)
    assert_allclose(np.log(ratio.predicted), differences @ res.params)
    assert_allclose(ratio.se / ratio.predicted, errors)
    assert_allclose(*[fit.get_prediction(NEW, times).conf_int() for fit in (res, loaded)])
    assert_allclose(*[fit.get_quantile(NEW, 0.1).predicted for fit in (res, loaded)])
    with pytest.raises(ValueError, match="varies in time.*times= cannot be used"):
        res.save(tmp_path / "fit", times=[1, 2])
    plt.close(res.plot_fit())


def test_simulated_limits_agree_with_the_delta_method():
    res = cox(BOTH + " + strata(g)", competing(600)).fit()
    plain = res.get_prediction(NEW, [0.5, 1.5]).conf_int()
    drawn = res.get_prediction(NEW, [0.5, 1.5], n_sim=3000, seed=0).conf_int()
    assert_allclose(np.diff(drawn), np.diff(plain), rtol=0.08)


def weibull(size, seed=0):
    """The hazard is ``exp(0.5 x) t ** (0.4 x)``, and censoring is uniform."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, size)
    shape = 1 + 0.4 * x
    time = (rng.exponential(size=size) * shape * np.exp(-0.5 * x)) ** (1 / shape)
    end = rng.uniform(0, 4, size)
    return pd.DataFrame({"x": x, "time": np.minimum(time, end), "cause": (time < end) * 1})


def test_it_recovers_the_truth_in_linear_memory():
    data = weibull(10_000)
    tracemalloc.start()
    try:
        res = cox("x + x:log(t)", data).fit()
        average = res.get_standardized(times=[1]).predicted
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_allclose(res.params, [0.5, 0.4], atol=0.06)
    truth = np.exp(-np.exp(0.5 * data["x"]) / (1 + 0.4 * data["x"]))
    assert_allclose(average, truth.mean(), atol=0.015)
    # Rows by times would take 600 MB.
    assert peak < 100e6


def test_a_smooth_of_time_is_a_line_when_it_is_stiff_and_else_follows_the_truth():
    data = weibull(800)
    model = cox("x + s(t, by=x, k=5)", data)
    assert_allclose(model.fit(smoothing=[1e12]).llf, cox("x + x:t", data).fit().llf, atol=1e-4)
    res = model.fit()
    times = np.array([0.3, 1, 2])
    ratio = res.get_contrast({"x": [1]}, {"x": [0]}, times)
    assert np.all(np.abs(ratio.predicted - np.exp(0.5) * times**0.4) < 3 * ratio.se)
    plt.close(res.plot_terms())


def test_the_fine_gray_test_is_the_robust_score_test_of_the_added_term():
    data = competing(300).assign(w=lambda rows: 1 + rows.index % 2)
    res = fine_gray("x + z", data, weights="w").fit()
    wider = fine_gray("x + z + x:t + z:t", data, weights="w")
    at_null = np.append(res.params, [0, 0])
    information = wider.information(at_null)
    efficient = np.hstack([-information[2:, :2] @ np.linalg.inv(information[:2, :2]), np.eye(2)])
    # The sandwich of a fit that stays at the null holds the sum of the squared scores.
    with pytest.warns(ConvergenceWarning):
        sandwich = wider.fit(start_params=at_null, maxiter=0).cov_params().to_numpy()
    variance = efficient @ information @ sandwich @ information @ efficient.T
    score = efficient @ wider.score(at_null)
    table = res.test_proportional_hazards("identity")
    wanted = [*(score**2 / np.diag(variance)), score @ np.linalg.solve(variance, score)]
    assert_allclose(table["statistic"], wanted, rtol=1e-6)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x * log(t)", r"^log\(t\) is a function of time alone.*x \+ x:log\(t\)"),
        ("x + s(t)", "function of time alone"),
        ("x + offset(t)", "function of time alone"),
        ("I(x * t)", "both time and a covariate.*split the rows"),
        ("x + strata(g, I(t > 1))", "a row stays in one stratum"),
        ("x:t + frailty(g)", r"With frailty\(g\).*no term in time.*HazardModel"),
        ("s(t, by=C(g), k=4)", "constant among the rows at risk.*numeric x"),
    ],
)
def test_what_cannot_vary_in_time_is_refused(right, message):
    with pytest.raises(ValueError, match=message):
        cox(right, competing())


def test_ghosh_lin_names_the_model_that_takes_terms_in_time():
    with pytest.raises(ValueError, match="no term in time, such as x:t.*MarginalIntensityModel"):
        GhoshLinModel.from_formula(ROWS + "x + x:t", histories(), groups="id", terminal="death")
