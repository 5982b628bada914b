"""A Dask frame gives the fit of the same rows in memory. The cluster is our own, on loopback."""

import itertools
import os
import pickle
import signal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from hazard_helpers import registry
from numpy.testing import assert_allclose

import smsurv
from smsurv.solver._remote import RemoteLikelihood

NEW = {
    "age": [50, 75],
    "year": [2005, 2010],
    "sex": ["male", "female"],
    "stage": ["I", "IV"],
    "id": [3, 4],
}
CHAIN = {area: [other for other in (area - 1, area + 1) if 0 <= other <= 12] for area in range(13)}


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "threads_per_worker": 1,
        "silence_logs": 50,
    }
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def data():
    frame = smsurv.datasets.load("cancer").iloc[:3000].copy()
    frame.loc[frame.index[-80:], "stage"] = "IV"
    frame.loc[[5, 1500], "age"] = np.nan
    frame.loc[700:759, "age"] = np.nan
    return frame.assign(w=1 + frame["id"] % 3, region=frame["id"] % 17)


def spread(frame):
    """Uneven partitions: one empty, one all missing, and a level that only the last holds."""
    edges = [0, 700, 700, 760, 1800, len(frame)]
    pieces = [dask.delayed(frame.iloc[a:b]) for a, b in itertools.pairwise(edges)]
    return dd.from_delayed(pieces, meta=frame.iloc[:0])


def assert_same(remote, local, **options):
    assert remote.converged and type(remote) is type(local)
    assert list(remote.params.index) == list(local.params.index)
    assert abs(remote.llf - local.llf) < 1e-4
    frames = [
        res.get_prediction(NEW, [0.5, 4], "survival", **options).summary_frame()
        for res in (remote, local)
    ]
    assert_allclose(*(frame[["predicted", "se"]] for frame in frames), atol=1e-6)
    assert remote._record.description.counts == pytest.approx(local._record.description.counts)
    assert len(smsurv.compare(remote, local)) == 2


@pytest.mark.parametrize(
    "right",
    [
        "te(t, age, k=4) + stage + s(year, k=4, knots='events', by=sex) + sex",
        "pwc(t, breaks=[0, 1, 3, 10]) + center(age) + poly(year, 2) + I(age**2 - age.mean()) + "
        "re(region)",
    ],
)
def test_hazard_model(client, data, right):
    fits = [
        smsurv.HazardModel.from_formula(f"Surv(t, dead) ~ {right}", own, weights="w")
        for own in (spread(data), data)
    ]
    assert isinstance(fits[0], smsurv.HazardModel)
    remote, local = (model.fit(cov_type="cluster", cov_kwds={"groups": "id"}) for model in fits)
    assert_same(remote, local)
    assert_allclose(remote.params, local.params, atol=1e-5)
    assert_allclose(fits[0].score(local.params), fits[1].score(local.params), atol=1e-5, rtol=1e-7)
    assert_allclose(pickle.loads(pickle.dumps(remote)).predict(NEW, [1]), remote.predict(NEW, [1]))


@pytest.mark.slow
def test_excess_model_with_a_life_table_and_a_frailty(client, data):
    table = smsurv.LifeTable.from_frame(smsurv.datasets.load("life_table"), rate="rate", by=["sex"])
    formula = "Surv(t, dead) ~ s(t, k=5) + age + frailty(id)"
    remote, local = (
        smsurv.ExcessHazardModel.from_formula(formula, own, expected=table.match()).fit()
        for own in (spread(data), data)
    )
    assert_same(remote, local, frailty="group")
    pd.testing.assert_series_equal(remote.random_effects, local.random_effects, atol=1e-6)
    assert_allclose(remote.test_frailty(), local.test_frailty(), rtol=1e-6)


def test_adaptive_knots_and_covariance_come_from_all_the_partitions(client):
    # Sorted, so that the first partition has no event.
    data = smsurv.datasets.load("cancer").iloc[:900].sort_values("dead", ignore_index=True)
    predictions = []
    for frame in (dd.from_pandas(data, npartitions=5), data):
        model = smsurv.HazardModel.from_formula("Surv(t, dead) ~ s(t)", frame, adaptive=True)
        predictions.append(model.fit().get_prediction(None, [0.05, 0.5, 4], "survival"))
    remote, local = predictions
    assert_allclose(remote.predicted, local.predicted, atol=1e-6)
    assert_allclose(remote.se, local.se, rtol=1e-4)


def test_points_and_areas_come_from_all_the_partitions(client):
    formula = (
        "Surv(t, dead) ~ t + s(year + t, bs='cc', knots=[0, 1], k=4) + s(center(x), z, k=8) + "
        "s(g, bs='mrf', neighbors=CHAIN)"
    )
    # Sorted, so that each partition has areas of its own.
    data = registry(600).sort_values("g", ignore_index=True)
    new = {"year": 2005.3, "x": [1, 3], "z": 0.5, "g": [0, 12]}
    predictions = []
    for frame in (dd.from_pandas(data, npartitions=3), data):
        res = smsurv.HazardModel.from_formula(formula, frame).fit(smoothing=[5, 0.1, 3])
        predictions.append(res.get_prediction(new, [0.5, 4], "survival"))
    remote, local = predictions
    assert_allclose(remote.predicted, local.predicted, atol=1e-6)
    assert_allclose(remote.se, local.se, rtol=1e-4)
    stray = data.assign(g=data["g"].mask(data.index.isin([150, 550]), 99))
    with pytest.raises(ValueError, match="g holds 99 in 2 rows"):
        smsurv.HazardModel.from_formula(formula, dd.from_pandas(stray, npartitions=3))


@pytest.mark.slow
# Four knots are too few for the first months.
@pytest.mark.filterwarnings("ignore:.*misses the data")
def test_a_lost_worker_costs_time_only(client, data, monkeypatch):
    formula, passes, total = (
        "Surv(t, dead) ~ te(t, age, k=4) + frailty(id)",
        [],
        RemoteLikelihood.total,
    )
    before = client.run(os.getpid)

    def end_a_worker_partway(self, *arguments):
        passes.append(arguments[0])
        if len(passes) == 5:
            os.kill(min(before.values()), signal.SIGTERM)
        return total(self, *arguments)

    monkeypatch.setattr(RemoteLikelihood, "total", end_a_worker_partway)
    remote = smsurv.HazardModel.from_formula(formula, spread(data)).fit()
    client.wait_for_workers(2)
    assert min(before.values()) not in client.run(os.getpid).values()
    assert_same(remote, smsurv.HazardModel.from_formula(formula, data).fit())


@pytest.mark.parametrize(
    ("right", "change"),
    [
        ("age", lambda d: d.assign(t=d["t"].where(d.index % 900 != 1, -1))),
        ("age", lambda d: d.assign(dead=d["dead"] + 1)),
        ("age", lambda d: d.assign(dead=0)),
        ("log(year - 2000.1)", lambda d: d),
        ("s(year)", lambda d: d.assign(year=d["year"].where(d.index != 2000, np.inf))),
        ("age + twice", lambda d: d.assign(twice=2 * d["age"])),
        ("agee", lambda d: d),
    ],
)
def test_errors_read_as_for_pandas(client, data, right, change):
    messages = []
    for own in (spread(change(data)), change(data)):
        with pytest.raises(ValueError) as caught:
            smsurv.HazardModel.from_formula(f"Surv(t, dead) ~ {right}", own)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_warnings_count_the_rows_of_all_partitions(client, data):
    rates = smsurv.datasets.load("life_table").query("age <= 85")
    expected, messages = smsurv.LifeTable.from_frame(rates, rate="rate", by=["sex"]).match(), []
    for own in (spread(data), data):
        with pytest.warns(UserWarning, match="outside the life table") as caught:
            smsurv.ExcessHazardModel.from_formula("Surv(t, dead) ~ t", own, expected=expected)
        messages.append([str(warning.message) for warning in caught])
    assert messages[0] == messages[1]


def test_what_is_not_supported_is_refused(client, data):
    frame, build = spread(data), smsurv.HazardModel.from_formula
    for right in ("frailty(id) + frailty(sex)", "frailty(id, slope=age)"):
        with pytest.raises(ValueError, match="Dask frame takes.*pandas or polars"):
            build(f"Surv(t, dead) ~ {right}", frame)
    for formula, options in [
        ("Interval(t, t) ~ age", {}),
        ("Surv(t, dead) ~ age", {"subset": [1]}),
        ("Surv(t, dead) ~ age", {"weights": np.ones(3000)}),
        ("Surv(t, dead) ~ frailty(id % 2)", {}),
    ]:
        with pytest.raises(ValueError, match="Dask frame"):
            build(formula, frame, **options)
    with pytest.raises(TypeError, match="Dask"):
        smsurv.CoxModel.from_formula("Surv(t, dead) ~ age", frame)
    model = build("Surv(t, dead) ~ age", frame)
    with pytest.raises(ValueError, match="bootstrap is not available"):
        model.fit(cov_type="bootstrap")
    res = model.fit()
    for ask in (
        lambda: res.martingale_residuals,
        lambda: res.get_standardized(times=[1]),
        res.test_proportional_hazards,
    ):
        with pytest.raises(ValueError, match="rows stay on the workers"):
            ask()


def test_dropped_rows_are_judged_over_all_partitions(client, data):
    holed = data.assign(age=data["age"].where(data["dead"] == 1))
    messages = []
    for frame in (spread(holed), holed):
        with pytest.warns(UserWarning, match="censored") as caught:
            smsurv.HazardModel.from_formula("Surv(t, dead) ~ age", frame)
        messages.append([str(warning.message) for warning in caught])
    assert messages[0] == messages[1]


def test_sampling_weights_and_a_missed_peak(client, data):
    early = data.assign(t=data["t"].where(data["id"] % 10 > 0, data["t"] / 500))
    fits = []
    for frame in (spread(early), early):
        model = smsurv.HazardModel.from_formula(
            "Surv(t, dead) ~ s(t, k=4) + age", frame, sampling_weights="w"
        )
        with pytest.warns(UserWarning, match="misses the data"):
            fits.append(model.fit())
    assert_allclose(fits[0].conf_int(), fits[1].conf_int(), atol=1e-5)


def test_the_partitions_add_up_to_the_same_map_of_the_data(client, data):
    formula = "Surv(t, dead) ~ stage + s(t, by=stage, k=3) + te(age, year, k=[3, 3])"
    complete = data.dropna()
    remote, local = [
        smsurv.HazardModel.from_formula(formula, frame)._problem.hazards[None].design.coverage
        for frame in (spread(complete), complete)
    ]
    for of_partitions, of_all in zip(remote, local, strict=True):
        assert_allclose(of_partitions.upper, of_all.upper)
        assert of_partitions.slack == of_all.slack
        assert (of_partitions.near == of_all.near).all()
