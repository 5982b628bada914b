"""Weights of subjects and of events, and late entry, in the weighted risk-set models."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from risk_set_oracles import ROWS, DenseFit, competing, geskus_weights, grid, histories, split
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import DomainWarning, SpecificationWarning

import smsurv
from smsurv import CoxModel, FineGrayModel, GhoshLinModel, HuangWangModel

FEW = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 4}}
NEW = {"x": [0.5, -1], "z": [1, 0], "g": [0, 1]}


def fine_gray(right, data, **keywords):
    return FineGrayModel.from_formula(
        "Surv(start, stop, cause) ~ " + right, data, cause=1, **keywords
    )


def ghosh_lin(right, data, **keywords):
    return GhoshLinModel.from_formula(ROWS + right, data, groups="id", terminal="death", **keywords)


def huang_wang(right, data, **keywords):
    return HuangWangModel.from_formula(
        ROWS + right, data, groups="id", terminal="death", **keywords
    )


def as_rows(data):
    """Competing risks in the columns of histories. Any cause is a death."""
    return data.assign(
        id=np.arange(len(data)),
        start=0.0,
        stop=data["time"],
        event=(data["cause"] == 1) * 1,
        death=(data["cause"] > 0) * 1,
    )


def truncated(data, seed=0):
    """What is seen if half the subjects enter late. Entries tie with exits of every kind."""
    rng = np.random.default_rng(seed)
    size = data["id"].max() + 1
    entry = (rng.integers(2, size=size) * rng.uniform(0, 1.5, size)).round(1)[data["id"]]
    seen = data.assign(start=np.maximum(data["start"], entry))[data["stop"] > entry]
    seen = seen.assign(id=pd.factorize(seen["id"])[0]).reset_index(drop=True)
    return seen.assign(w=1 + seen["id"] % 3)


def repeated(data, copies):
    rows = data.loc[data.index.repeat(copies)]
    return rows.assign(id=rows["id"] + 1000 * rows.groupby(level=0).cumcount())


@pytest.mark.parametrize("strata", [None, "g"])
@pytest.mark.parametrize("model", [fine_gray, ghosh_lin])
def test_after_late_entry_the_scores_are_derivatives_in_the_weights(model, strata):
    data = truncated(as_rows(competing(70)) if model is fine_gray else histories(40))
    res = model("x + z" + (" + strata(g)" if strata else ""), data, weights="w").fit()
    times, same = grid(data, data["event"] == 1, strata)
    stop = data[["stop"]].to_numpy()
    events = same * (stop == times) * data[["event"]].to_numpy()
    stays = same.copy()
    if model is fine_gray:
        stays &= ~((data[["event"]].to_numpy() == 1) & (times > stop))
    x = data[["x", "z"]].to_numpy(float)
    relative_risk = np.exp(x @ res.params)[:, None]

    def total_score(log_factors):
        weights = data["w"].to_numpy() * np.exp(log_factors)[data["id"]]
        risk = stays * geskus_weights(data, weights, strata, times) * relative_risk
        counts = events * weights[:, None]
        return counts.sum(axis=1) @ x - counts.sum(axis=0) / risk.sum(axis=0) @ risk.T @ x

    unchanged = np.zeros(data["id"].nunique())
    assert_allclose(total_score(unchanged), 0, atol=1e-5)
    scores = approx_fprime(unchanged, total_score, 1e-7)
    moves = np.linalg.solve(res.model.information(res.params), scores)
    assert_allclose(res.cov_params(), moves @ moves.T, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "data", "keywords"),
    [
        (fine_gray, as_rows(competing()), {}),
        (ghosh_lin, histories(), {}),
        (ghosh_lin, histories(), {"weighting": "ipsw"}),
        (ghosh_lin, histories(), {"weight_formula": "x"}),
        (huang_wang, histories(150), {}),
    ],
)
def test_a_weight_repeats_the_subject_who_stays_one_unit(model, data, keywords):
    data = data.assign(w=1 + data["id"] % 3)
    copies = repeated(data, data["w"]).assign(unit=lambda rows: rows["id"] % 1000)
    for options in [FEW] if model is huang_wang else [FEW, {"cov_kwds": {}}]:
        by_unit = options | {"cov_kwds": options["cov_kwds"] | {"groups": "unit"}}
        wanted = model("x + z", copies, **keywords).fit(**by_unit)
        for weights in ({"weights": "w"}, {"sampling_weights": 0.37 * data["w"]}):
            res = model("x + z", data, adaptive=False, **weights, **keywords).fit(**options)
            assert_allclose([res.params, res.bse], [wanted.params, wanted.bse], rtol=1e-5)


@pytest.mark.parametrize("model", [ghosh_lin, huang_wang])
def test_a_weight_may_not_vary_within_a_subject(model):
    data = histories()
    with pytest.raises(ValueError, match="weights='w'.* varies between rows in .* subjects"):
        model("x", data.assign(w=1 + data["start"]), weights="w")


def test_late_entry_recovers_the_subdistribution_hazards():
    rng = np.random.default_rng(1)
    size = 12_000
    x = rng.integers(2, size=size)
    # The incidence is 1 - (1 - (1 - exp(-t)) / 2) ** exp(0.7 x).
    share = 1 - rng.uniform(size=size) ** np.exp(-0.7 * x)
    first = share < 0.5
    time = np.where(first, -np.log1p(-2 * share * first), rng.exponential(size=size))
    censoring = 0.5 + rng.exponential(3, size)
    cause = np.where(time < censoring, 2 - first, 0)
    data = as_rows(pd.DataFrame({"x": x, "time": np.minimum(time, censoring), "cause": cause}))
    res = fine_gray("x", truncated(data), sampling_weights="w").fit()
    assert abs(res.params["x"] - 0.7) < 3 * res.bse["x"] < 0.15
    assert_allclose(res.predict({"x": [0]}, [1]), -np.expm1(-1) / 2, rtol=0.06)


def test_late_entry_and_kinds_of_event_recover_the_mean_count():
    rng = np.random.default_rng(2)
    size = 4000
    x = rng.integers(2, size=(size, 1))
    death = rng.exponential(2, (size, 1))
    end = np.minimum(death, 3)
    stop = np.cumsum(rng.exponential(np.exp(-0.5 * x), (size, 25)), axis=1)
    start = np.column_stack([np.zeros(size), stop[:, :-1]])
    columns = {
        "id": np.arange(size)[:, None],
        "x": x,
        "start": start,
        "stop": np.minimum(stop, end),
        "event": (stop < end) * rng.integers(1, 3, stop.shape),
        "death": (stop >= end) & (death < 3),
    }
    data = pd.DataFrame(
        {name: np.broadcast_to(values, stop.shape)[start < end] for name, values in columns.items()}
    )
    res = ghosh_lin("x", truncated(data), weights="w", event_weights={1: 1, 2: 3}).fit()
    assert abs(res.params["x"] - 0.5) < 3 * res.bse["x"] < 0.2
    assert_allclose(res.predict({"x": [0]}, [2]), 2 * 2 * -np.expm1(-1), rtol=0.08)


@pytest.mark.filterwarnings("ignore:The file holds the baseline")
@pytest.mark.parametrize("model", [fine_gray, ghosh_lin])
def test_a_weighted_fit_with_late_entry_is_drawn_and_saved(model, tmp_path):
    data = truncated(as_rows(competing(200)) if model is fine_gray else histories(150))
    data[["start", "stop"]] += 40
    res = model("x + z + strata(g)", data, weights="w").fit(**FEW)
    plt.close(res.plot_fit(by="z"))
    res.save(tmp_path / "fit")
    loaded = smsurv.load(tmp_path / "fit")
    limits = [fit.get_prediction(NEW, [41, 42], start=40).conf_int() for fit in (res, loaded)]
    assert_allclose(*limits)
    with pytest.warns(DomainWarning, match="before the first entry at 40.*start=40"):
        assert_allclose(res.predict(NEW, [42]), res.predict(NEW, [42], start=40))


def test_an_entry_after_everyone_has_failed_is_refused():
    rows = {"start": [0, 0, 3, 3.5], "stop": [1, 2, 4, 5], "cause": [2, 1, 1, 0]}
    with pytest.raises(ValueError, match=r"enters.* at 3 \(1 subject: 'c'\).*curve is then 0"):
        fine_gray("1", pd.DataFrame(rows, index=list("abcd")))


def test_split_rows_do_not_pass_for_late_entry():
    rows = split(as_rows(competing(digits=6)), ends=["cause"])
    with pytest.raises(ValueError, match="one row per subject.*150 rows.*CompetingRisksModel"):
        fine_gray("x", rows)


def test_each_recurrence_counts_by_its_weight():
    data = histories()
    kinds = np.where(data["event"] == 1, np.take(["mild", "severe"], data.index % 2), "none")
    by_kind = {"none": 0, "mild": 0.5, "severe": 2}
    data["size"] = pd.Series(kinds).map(by_kind)
    sizes = (data["size"] + 3 * data["death"]).to_numpy()
    times, _ = grid(data, sizes > 0, None)
    counts = (data[["stop"]].to_numpy() == times) * sizes[:, None]
    weights = geskus_weights(data, np.ones(len(data)), None, times)
    dense = DenseFit(data[["x"]].to_numpy(), weights, counts)
    for rows, event_weights in [
        (data, "size"),
        (data, data["size"].where(data["event"] == 1).to_numpy()),
        (data.assign(event=kinds), by_kind),
    ]:
        res = ghosh_lin("x", rows, terminal_weight=3, event_weights=event_weights).fit()
        assert_allclose(res.params, dense.params, rtol=1e-6)
        assert_allclose(res.predict({"x": [0]}, [2]), dense.jumps[times <= 2].sum(), rtol=1e-6)
    with pytest.raises(ValueError, match="holds 'none' in .* rows.*event_weights lacks"):
        ghosh_lin("x", data.assign(event=kinds), event_weights={"mild": 1, "severe": 2})
    with pytest.raises(ValueError, match="event_weights='x' must be finite and not negative"):
        ghosh_lin("x", data, event_weights="x")


def test_plot_fit_does_not_warn_where_a_stratum_ends():
    data = competing(200)
    data.loc[(data["g"] == 1) & (data["time"] > 1), ["time", "cause"]] = [1, 0]
    figure = CoxModel.from_formula("Surv(time, cause > 0) ~ x + strata(g)", data).fit().plot_fit()
    assert figure.axes[0].lines[0].get_xdata().max() == data["time"].max()
    plt.close(figure)


def test_huang_wang_warns_of_few_clusters():
    data = histories(120).eval("centre = id % 6")
    with pytest.warns(SpecificationWarning, match="only 6 clusters"):
        huang_wang("x", data).fit(cov_kwds={"groups": "centre"})


def test_adaptive_changes_the_default_covariance():
    data = as_rows(competing())
    cox = CoxModel.from_formula(ROWS + "x", data, adaptive=True)
    assert cox.fit().cov_type == "integrated"
    for model in (fine_gray("x", data, adaptive=True), ghosh_lin("x", data, adaptive=True)):
        assert model.fit().cov_type == "cluster-integrated"
    assert huang_wang("x", histories(120), adaptive=True).fit().cov_type == "bootstrap"
