"""Fits that between them hold every kind of record of a saved file, and what to ask of each."""

from functools import partial

import numpy as np
import pandas as pd
from every_model import EXAMPLES, fitted

import smsurv


def _rich():
    limit = 70
    right = (
        "s(t, k=4, bs='ps') + te(age + t, year, k=3) + poly(x, 2):t + C(stage, contr.sum) + "
        "I(age > limit)"
        " + center(np.sqrt(year - 1999)):g + I(t > 2):I(age - age.mean()) + offset(0.1 * log(t)) "
        "+ frailty(id % 9, dist='gamma')"
    )
    data = (
        smsurv.datasets.load("cancer")
        .iloc[:900]
        .assign(x=lambda d: d["year"] % 1, g=lambda d: d["sex"])
    )
    assert (data["age"] > limit).any()
    return smsurv.HazardModel.from_formula(f"Surv(t, dead) ~ {right}", data).fit()


def _life_table(scale):
    rates = smsurv.datasets.load("life_table").query("age % 5 == 0 and year % 5 == 0")
    expected = smsurv.LifeTable.from_frame(rates, rate="rate", by=["sex"]).match()
    data = EXAMPLES["HazardModel"].data
    return smsurv.ExcessHazardModel.from_formula(
        "Surv(t, dead) ~ pwc(t, [0, 2, 10]) + re(stage)", data, expected=expected, scale=scale
    ).fit()


def _wide():
    data = smsurv.simulate.survival(
        pd.DataFrame({"id": np.arange(1820) // 7}),
        lambda t, x: 0,
        4,
        groups="id",
        variance=0.3,
        seed=1,
    )
    return smsurv.HazardModel.from_formula("Surv(t, dead) ~ 1 + re(id)", data).fit()


def _illness():
    example = EXAMPLES["IllnessDeathModel"]
    data = example.data.assign(id=lambda d: d.index % 20)
    return example.model(
        data, "t", formulas={"01": "t + frailty(id)", "12": "1"}, clock="semi-markov"
    ).fit()


def _reste():
    data, terminal = (
        smsurv.datasets.load("transplant").query("id <= 150"),
        {"death1": "z1", "death2": "1"},
    )
    formula = "Surv(start, stop, event) ~ mspline(t, k=3) + z1"
    return smsurv.JointFrailtyModel.from_formula(
        formula, data, groups="id", terminal=terminal, alpha=1, timescale="gap"
    ).fit()


def _stratified():
    return EXAMPLES["CoxModel"].model(right="x + strata(g) + frailty(id)").fit()


def _typed_expressions():
    data = EXAMPLES["HazardModel"].data
    grades = pd.Categorical(data["stage"], sorted(data["stage"].unique()), ordered=True)
    rows = data.assign(old=data["age"] > 70, grade=grades)
    formula = "Surv(t, dead) ~ I(~old) + I(grade > 'I') + center(age)"
    return smsurv.HazardModel.from_formula(formula, rows).fit()


def _adaptive():
    return EXAMPLES["HazardModel"].fit(right="s(t, k=6, by=sex) + sex + s(age, k=4)", adaptive=True)


def _one_period():
    sheet = smsurv.datasets.load("life_table").query("year == 2010").drop(columns="year")
    table = smsurv.LifeTable.from_frame(sheet, year=None, rate="rate", by="sex")
    data = EXAMPLES["HazardModel"].data
    formula = "Surv(t, dead) ~ t"
    return smsurv.ExcessHazardModel.from_formula(formula, data, expected=table.match()).fit()


def _grouped(terms):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"id": np.arange(480) // 4, "x": rng.normal(size=480)})
    rows["family"] = rows["id"] // 4
    family = rng.normal(0, 0.6, (2, 30))[:, rows["family"]]
    log_hazard = family[0] + family[1] * rows["x"] + rng.normal(0, 0.6, 120)[rows["id"]]
    rows = rows.assign(t=rng.exponential(np.exp(-log_hazard)), dead=1)
    return smsurv.HazardModel.from_formula(f"Surv(t, dead) ~ x + {terms}", rows).fit()


def _clustered_cox():
    return EXAMPLES["CoxModel"].fit(right="x + strata(g)")


def _varying_cox():
    formula = "Surv(t, dead) ~ age + age:t"
    return smsurv.CoxModel.from_formula(formula, EXAMPLES["HazardModel"].data.iloc[:150]).fit()


def _shared_and_truncated():
    data = smsurv.datasets.load("transplant").query("id <= 150 and stop > 0.05")
    late = data.assign(start=data["start"].clip(lower=0.05))
    return smsurv.JointFrailtyModel.from_formula(
        "Surv(start, stop, event) ~ z1",
        late,
        groups="id",
        terminal={"death1": "1", "death2": "1"},
        frailties="shared",
        truncated=True,
        alpha=[1, 0.5],
    ).fit()


def _onset():
    return EXAMPLES["IllnessDeathModel"].fit(right="t", formulas={"12": "t + onset"})


def _two_scales():
    own = {"0->2": "1", "1->2": "log(sojourn)"}
    common = {("0->2", "1->2"): "t + re(id % 4)"}
    return EXAMPLES["MultiStateModel"].fit(right="t + x", formulas=own, common=common)


def _percentiles():
    model = EXAMPLES["HazardModel"].model(right="t + x")
    return model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 20, "limits": "percentile"})


def _cure():
    sheet = smsurv.datasets.load("life_table").query("age % 5 == 0 and year % 5 == 0")
    expected = smsurv.LifeTable.from_frame(sheet, rate="rate", by=["sex"]).match()
    data = EXAMPLES["HazardModel"].data
    formula = "Surv(t, dead) ~ log(t)"
    return smsurv.CureModel.from_formula(formula, data, cure="s(age, k=4)", expected=expected).fit()


def _seasons_and_maps():
    data = EXAMPLES["HazardModel"].data.assign(area=lambda d: d["id"] % 3)
    graph = {0: [1], 1: [0, 2], 2: [1, 3], 3: [2]}
    assert set(data["area"]) < set(graph)
    right = (
        "s(year + t, bs='cc', knots=[0, 1], k=4) + s(area, bs='mrf', neighbors=graph) + "
        "s(age // 10, year // 5, k=6)"
    )
    return smsurv.HazardModel.from_formula(f"Surv(t, dead) ~ {right}", data).fit()


def _lagged_doses():
    data = EXAMPLES["HazardModel"].data.assign(id=lambda d: d.index % 50)
    rng = np.random.default_rng(1)
    starts = rng.uniform(-2, 5, 100)
    courses = {"id": np.arange(100) // 2, "start": starts, "stop": starts + 1}
    courses |= {"a": rng.uniform(0, 2, 100), "b": rng.uniform(0, 2, 100)}
    terms = "cumulative(a, [0, 3], k=4) + cumulative(b, [0.5, 1, 4], doses=[0, 1, 2])"
    return EXAMPLES["HazardModel"].fit(data, f"t + {terms}", exposures=_episodes(courses))


def _episodes(courses):
    return smsurv.Exposures(courses, id="id", start="start", stop="stop")


def _table():
    cells = {"deaths": [12, 30, 41], "years": [900, 1200, 800], "x": [0, 1, 2], "rate": [0.01] * 3}
    return smsurv.ExcessHazardModel.from_formula(
        "Counts(deaths, years) ~ x", cells, expected="rate", scale="multiplicative"
    ).fit()


def _request(example):
    return example.request and {
        "exog": example.new.to_dict("list"),
        "times": list(example.at),
        **example.request,
    }


_PATIENT = {
    "age": [60],
    "year": [2005.5],
    "sex": ["male"],
    "stage": ["II"],
    "x": [0.5],
    "g": ["male"],
    "id": [4],
}
_ASK = {"exog": _PATIENT, "times": [1, 3], "frailty": "group"}
_MARGINAL = {"exog": {"x": [0.5]}, "times": [1], "which": "survival", "frailty": "marginal"}
VARIANTS = {
    kind: (partial(fitted, kind), _request(example)) for kind, example in EXAMPLES.items()
} | {
    "every_term": (_rich, {**_ASK, "which": "survival"}),
    "life_table": (partial(_life_table, "additive"), {**_ASK, "which": "crude_disease"}),
    "mortality_ratio": (partial(_life_table, "multiplicative"), _ASK),
    "large_random_effect": (_wide, _ASK),
    "illness_frailty": (_illness, {**_ASK, "times": [80], "start": 70, "which": "le_total"}),
    "reste": (
        _reste,
        {
            "exog": {"z1": [1], "id": [4]},
            "times": [0.3],
            "process": "recurrent",
            "frailty": "group",
        },
    ),
    "stratified_cox": (
        _stratified,
        {**_ASK, "exog": {"x": [60], "g": ["yes"], "id": [4]}, "which": "rmst"},
    ),
    "typed_expressions": (
        _typed_expressions,
        {"exog": {"old": [1], "grade": ["II"], "age": [75]}, "times": [1]},
    ),
    "adaptive": (_adaptive, {"exog": _PATIENT, "times": [0.1, 3], "which": "survival"}),
    "one_period": (_one_period, {"exog": _PATIENT, "times": [3], "which": "overall_survival"}),
    "nested_frailties": (partial(_grouped, "frailty(family) + frailty(id, 'gamma')"), _MARGINAL),
    "random_slope": (partial(_grouped, "frailty(family, slope=x)"), _MARGINAL),
    "cox_at_two_times": (_clustered_cox, {"exog": {"x": [60], "g": ["yes"]}, "times": [1, 2]}),
    "varying_cox": (_varying_cox, {"exog": {"age": [60]}, "times": [1, 3]}),
    "shared_and_truncated": (
        _shared_and_truncated,
        {"exog": {"z1": [1]}, "times": [0.3], "start": 0.1, "process": "death2", "which": "cumhaz"},
    ),
    "seasons_and_maps": (
        _seasons_and_maps,
        {"exog": {**_PATIENT, "area": [3]}, "times": [1, 3], "which": "survival"},
    ),
    "lagged_doses": (
        _lagged_doses,
        {
            "exog": _PATIENT,
            "times": [1, 3],
            "which": "survival",
            "exposures": {"id": 4, "start": [-1, 1], "stop": 2, "a": 1, "b": 0.5},
        },
    ),
    "onset": (_onset, {"times": [85], "start": 75, "which": "p01"}),
    "weibull_cure": (_cure, {"exog": _PATIENT, "times": [0, 3], "which": "cure"}),
    "multi_state": (
        _two_scales,
        {"exog": {"x": [5]}, "times": [2], "start": 1, "initial": 1, "entered": 0.5, "state": 2},
    ),
    "table_without_time": (_table, {"exog": {"x": [1]}}),
    "percentiles": (_percentiles, {"exog": {"x": [60]}, "times": [1], "which": "survival"}),
}
# The arguments of save, beside the path, for the fits that have more.
SAVED_WITH = {"cox_at_two_times": {"times": [1, 2]}}


def answers(res, request):
    found = {
        "names": list(res.params.index),
        "params": res.params.tolist(),
        "bse": res.bse.tolist(),
        "edf": res.edf,
    }
    if request is not None and "exposures" in request:
        # A request is kept as JSON, so it holds the columns of its episodes.
        request = {**request, "exposures": _episodes(request["exposures"])}
    if request is not None:
        found["prediction"] = (
            res.get_prediction(**request).summary_frame().iloc[:, -4:].to_numpy().tolist()
        )
    return found
