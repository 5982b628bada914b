"""The score test of proportional hazards for the smooth models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from risk_set_oracles import ROWS, competing, histories, visits

import smsurv
from smsurv.solver._workers import workers

LEFT = "Surv(time, cause > 0) ~ "


@pytest.fixture(scope="module")
def data():
    return competing(300, digits=6)


def transform(name, data):
    if name != "km":
        return np.log if name == "log" else np.positive
    ordered = data.sort_values("time")
    events = ordered["cause"].to_numpy() > 0
    curve = np.append(1, np.cumprod(1 - events / np.arange(len(data), 0, -1)))
    knots = np.append(0, np.quantile(ordered["time"][events], np.linspace(0.1, 1, 10)))
    return lambda t: np.interp(t, knots, 1 - curve[np.searchsorted(ordered["time"], knots)])


@pytest.mark.parametrize("name", ["km", "identity", "log"])
def test_it_equals_the_formula_on_a_fine_grid(data, name):
    res = smsurv.HazardModel.from_formula(LEFT + "x + C(g) + t", data).fit()
    g, u = transform(name, data), (np.arange(2000) + 0.5) / 2000
    # Each row's exit, then the nodes of its integral, crowded near 0.
    times = np.outer(data["time"], np.append(1, u**3))
    fixed = np.column_stack([np.ones(300), data["x"], data["g"] == 1, data["g"] == 2])
    fixed = np.repeat(fixed, times.shape[1], axis=0)
    design, added = np.column_stack([fixed, times.ravel()]), fixed * g(times.reshape(-1, 1))
    params = res.params[["Intercept", "x", "C(g)[T.1]", "C(g)[T.2]", "t"]].to_numpy()
    mass = np.outer(data["time"], np.append(0, 3 * u**2 / 2000)).ravel() * np.exp(design @ params)
    events = np.outer(data["cause"] > 0, np.arange(times.shape[1]) == 0).ravel()
    score, mixed = (events - mass) @ added, added.T * mass @ design
    variance = added.T * mass @ added - mixed @ np.linalg.solve(design.T * mass @ design, mixed.T)
    nuisance = [] if name == "identity" else [0]

    def form(own):
        own = np.array(nuisance + own, dtype=int)
        return score[own] @ np.linalg.solve(variance[np.ix_(own, own)], score[own])

    table = res.test_proportional_hazards(name)
    assert table["df"].to_dict() == {"x": 1, "C(g)": 2, "GLOBAL": 3}
    assert_allclose(
        table["statistic"], [form(j) - form([]) for j in ([1], [2, 3], [1, 2, 3])], rtol=1e-3
    )


def test_a_stiff_smooth_is_tested_as_its_line(data):
    line = smsurv.HazardModel.from_formula(LEFT + "x + t", data).fit()
    stiff = smsurv.HazardModel.from_formula(LEFT + "s(x) + s(t)", data).fit(smoothing=[1e12] * 2)
    assert_allclose(stiff.test_proportional_hazards(), line.test_proportional_hazards(), rtol=1e-4)


def test_causes_are_tested_as_their_own_models(data):
    both = smsurv.CompetingRisksModel.from_formula("Surv(time, cause) ~ x + t", data).fit()
    each = [
        smsurv.HazardModel.from_formula(f"Surv(time, cause == {cause}) ~ x + t", data)
        .fit()
        .test_proportional_hazards()
        .loc["x", "statistic"]
        for cause in (1, 2)
    ]
    table = both.test_proportional_hazards()
    assert list(table.index) == ["1:x", "2:x", "GLOBAL"]
    assert_allclose(table["statistic"], [*each, sum(each)], rtol=1e-5)


def weibull(rng, size, shapes=(1.5, 1.5)):
    x = np.arange(size) % 2
    time, end = (
        (rng.exponential(np.exp(-0.5 * x))) ** (1 / np.take(shapes, x)),
        rng.uniform(0, 3, size),
    )
    return pd.DataFrame({"x": x, "time": np.minimum(time, end), "cause": time < end})


@pytest.mark.slow
def test_its_size_and_power():
    rng = np.random.default_rng(0)

    def statistic(rows):
        model = smsurv.HazardModel.from_formula(LEFT + "s(t, k=5) + x", rows)
        return model.fit(nodes=8).test_proportional_hazards().loc["x", "statistic"]

    found = np.array([statistic(weibull(rng, 200)) for _ in range(80)])
    # Three standard errors about the mean of a chi-square on 1, and above a size of 5%.
    assert abs(found.mean() - 1) < 3 * np.sqrt(2 / 80)
    assert np.mean(found > 3.84) < 0.125
    assert statistic(weibull(rng, 400, (1, 1.8))) > 15


def test_with_dependent_rows_it_is_near_the_robust_wald_test():
    rows = histories(500, digits=6, variance=1.5)
    plain, wider = (
        smsurv.MarginalIntensityModel.from_formula(ROWS + right, rows, groups="id").fit()
        for right in ("x + t", "x + t + x:t")
    )
    found = plain.test_proportional_hazards("identity").loc["x", "statistic"]
    assert_allclose(found**0.5, abs(wider.tvalues["x:t"]), rtol=0.15)


@pytest.mark.parametrize(
    ("kind", "right", "keywords", "labels"),
    [
        ("HazardModel", "x + t + frailty(id)", {}, ["x"]),
        ("ExcessHazardModel", "x + t", {"expected": "rate"}, ["x"]),
        (
            "JointFrailtyModel",
            "x + t",
            {"groups": "id", "terminal": "death"},
            ["recurrent:x", "death:x"],
        ),
    ],
)
def test_it_is_the_score_test_of_the_wider_model(kind, right, keywords, labels):
    rows = histories(200, digits=6).assign(rate=0.05)
    table, wider, params = widened(getattr(smsurv, kind), ROWS + right, rows, **keywords)
    score = wider.score(params)
    assert list(table.index) == [*labels, "GLOBAL"]
    wanted = score @ np.linalg.solve(wider.information(params), score)
    assert_allclose(table.loc["GLOBAL", "statistic"], wanted, rtol=1e-4)


def widened(kind, formula, rows, **keywords):
    """The test, and the model with ``x:t`` with its parameters under the null."""
    res = kind.from_formula(formula, rows, **keywords).fit()
    wider = kind.from_formula(formula + " + x:t", rows, **keywords)
    params = res.params.reindex(wider.exog_names, fill_value=0)
    return res.test_proportional_hazards("identity"), wider, params


def test_an_illness_death_model_takes_the_spread_of_the_scores(data):
    formula = "Interval(left, right) + Surv(end, dead) ~ x + t"
    table, wider, params = widened(smsurv.IllnessDeathModel, formula, visits(data))
    design = wider._problem.coordinates().design
    with workers() as pool:
        spread = (
            design.T
            @ wider._problem.summed_likelihood(16, pool).score_products(design @ params, None)
            @ design
        )
    bread = np.linalg.inv(wider.information(params))[params.index.str.endswith("x:t")]
    step = bread @ wider.score(params)
    wanted = step @ np.linalg.solve(bread @ spread @ bread.T, step)
    assert list(table.index) == ["01:x", "02:x", "12:x", "GLOBAL"]
    assert_allclose(table.loc["GLOBAL", "statistic"], wanted, rtol=1e-4)


def test_bad_requests(data):
    with pytest.raises(ValueError, match="no term free of time"):
        smsurv.HazardModel.from_formula(LEFT + "t", data).fit().test_proportional_hazards()
    res = smsurv.HazardModel.from_formula(LEFT + "x", data.assign(time=data["time"].round())).fit()
    with pytest.raises(ValueError, match="infinite for the \\d+ events at time 0"):
        res.test_proportional_hazards("log")
    with pytest.raises(ValueError, match="transform must be one of"):
        res.test_proportional_hazards("rank")
