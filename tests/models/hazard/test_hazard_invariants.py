"""Changes of the data that must not change a fit."""

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import fit, life_table, model, registry, split
from numpy.testing import assert_allclose

from smsurv.estimation import _process

KNOTS = "knots=[0, 0.7, 2, 5, 10]"
RIGHTS = [
    f"s(t, {KNOTS}) + s(age, k=4) + sex",
    "te(t, age, knots=[[0, 1, 3, 10], [30, 60, 95]])",
    "log(t) + stage + t:z",
    f"s(t, {KNOTS}) + age + frailty(id, dist='gamma')",
]
KINDS = {
    "total": {},
    "additive": {"expected": life_table().match()},
    "multiplicative": {"expected": life_table().match(), "scale": "multiplicative"},
}
every_model = pytest.mark.parametrize(
    ("seed", "right", "kind"),
    [
        pytest.param(4 * i + j, right, kind, id=f"{name}-{j}")
        for i, (name, kind) in enumerate(KINDS.items())
        for j, right in enumerate(RIGHTS)
    ],
)


def sample(seed):
    return registry(1000).sample(350, random_state=seed).reset_index(drop=True)


def assert_same(first, second, rtol=1e-3):
    assert_allclose([first.llf, first.edf], [second.llf, second.edf], atol=2 * rtol)
    a, b = (res.get_prediction(registry(5), [0.5, 4]) for res in (first, second))
    assert_allclose([a.predicted, a.se], [b.predicted, b.se], rtol)


@every_model
def test_the_order_of_the_rows(seed, right, kind):
    data = sample(seed)
    assert_same(fit(right, data, **kind), fit(right, data.sample(frac=1, random_state=1), **kind))


@every_model
def test_splitting_the_rows(seed, right, kind):
    data, cuts = sample(seed), np.sort(np.random.default_rng(seed).uniform(0, 8, 3))
    pieces = fit(right, split(data, cuts), "Surv(start, stop, dead)", **kind)
    assert_same(fit(right, data, **kind), pieces)


@every_model
def test_weights_are_repeated_rows_or_groups(seed, right, kind):
    data = sample(seed)
    data["w"] = np.random.default_rng(seed).integers(1, 4, 201)[data["id"]]
    repeated = data.loc[data.index.repeat(data["w"])]
    repeated["id"] += 1000 * repeated.groupby(level=0).cumcount().to_numpy()
    assert_same(fit(right, data, weights="w", **kind), fit(right, repeated, **kind))


@pytest.mark.parametrize("right", ["s(t) + te(t, age, k=4)", "log(t) * z + frailty(id)"])
@pytest.mark.parametrize("excess", [False, True])
def test_the_unit_of_time(right, excess):
    data, new, found = sample(20), registry(3), []
    for name, scale in {"years": 1, "months": 12, "days": 365.25}.items():
        kind = {"expected": life_table().match(time_unit=name)} if excess else {}
        res, times = fit(right, data.assign(t=data["t"] * scale), **kind), [scale, 5 * scale]
        survival = res.get_prediction(new, times, "survival")
        own = [survival.predicted, survival.se, res.predict(new, times) * scale, [res.edf]]
        own.append(res.get_contrast(new, new.iloc[:1], times).predicted)
        for which in ("crude_disease", "years_lost") if excess else ():
            own.append(res.predict(new, times, which))
        found.append(np.concatenate(own))
    assert_allclose(found[1:], [found[0]] * 2, 1e-3)


def test_the_origin_and_scale_of_a_covariate():
    data = sample(21)
    first = fit("s(t) + year * t + s(age)", data)
    moved = data.assign(year=data["year"] * 3e7, age=data["age"] / 1e6)
    second = fit("s(t) + year * t + s(age)", moved)
    assert_allclose(first.predict(data), second.predict(moved), 1e-4)


def test_a_weight_of_zero_is_a_row_left_out():
    data = sample(22)
    weights = pd.Series(1 * (data["z"] > -1))
    assert_same(fit(RIGHTS[1], data, weights=weights), fit(RIGHTS[1], data, subset=weights > 0))


@pytest.mark.parametrize(
    ("left", "right", "kind"),
    [
        ("Surv(t, dead)", "s(t, k=4) + sex", {}),
        ("Surv(entry, t, dead)", "t + s(age + t, k=4) + re(stage)", {"weights": "w"}),
        ("Surv(t, dead)", "te(t, age, k=3)", {"expected": "rate", "weights": "w"}),
        ("Surv(t, dead)", "mspline(t, k=3) + sex", {}),
        ("Interval(seen, until)", "log(t) + sex", {}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*misses the data")
def test_equal_rows_summed_once(monkeypatch, left, right, kind):
    data = registry(1000).assign(t=lambda d: np.ceil(d["t"]), age=lambda d: d["age"].round(-1))
    data = data.assign(
        entry=data["id"] % 2 / 2,
        until=(data["t"] + data["id"] % 2).where(data["dead"] == 1),
        rate=data["rate"].round(2),
        w=1 + data["id"] % 3,
    )
    data = data.rename(columns={"t": "seen"}) if "seen" in left else data

    def findings():
        res = model(right, data, left, **kind).fit(cov_type="cluster")
        return res.model._problem.processes[None].equal_rows[0], [
            res.llf,
            *res.bse,
            *res.martingale_residuals,
        ]

    equal, merged = findings()
    monkeypatch.setattr(_process, "repeats", lambda columns, size: None)
    unmerged, apart = findings()
    # Rows that are not merged may still be put in another order.
    assert unmerged is None or len(unmerged.examples) == len(data)
    assert len(equal.examples) < 700
    assert_allclose(merged, apart, rtol=1e-5, atol=1e-7)
