"""The multi-state model of exact stays, against hazard models of the same rows."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smsurv

GRAPH = ["home->ward", "ward->home", "home->dead", "ward->dead"]
DEATHS = ("home->dead", "ward->dead")


@cache
def _stays():
    rng = np.random.default_rng(0)
    size = 300
    people = pd.DataFrame(
        {"x": rng.normal(50, 2, size), "g": rng.choice(["a", "b", "c"], size), "w": 1}
    )
    people["centre"] = np.arange(size) % 5
    log_hazards = {
        "home->ward": lambda t, x: -0.5 + 0.1 * (x["x"] - 50) + 0.1 * t,
        "ward->home": lambda t, x: 0.3 + 0.3 * np.log(t - x["entered"]),
        "home->dead": lambda t, x: -2.5 + 0.3 * x["centre"] + 0 * t,
        "ward->dead": lambda t, x: -1.5 + 0.3 * x["centre"] + 0 * t,
    }
    rows = smsurv.simulate.multi_state(people, log_hazards, 4, seed=1)
    return rows.astype({"state": object, "to": object})


def stays():
    return _stays().copy()


def model_of(right, data=None, **options):
    return smsurv.MultiStateModel.from_formula(
        f"Stay(start, stop, state, to) ~ {right}",
        stays() if data is None else data,
        **{"transitions": GRAPH, "groups": "id", **options},
    )


def at_risk(key, data):
    source, target = key.split("->")
    return data.assign(event=data["to"] == target, key=key)[data["state"] == source]


def split(data):
    """Each row in two halves."""
    middle = (data["start"] + data["stop"]) / 2
    return pd.concat([data.assign(stop=middle, to=None), data.assign(start=middle)])


def hazard_fit(formula, data, **options):
    return smsurv.HazardModel.from_formula(formula, data).fit(**options)


def test_each_transition_is_a_hazard_model_of_its_rows_at_risk():
    right = "s(t, k=3) + center(x) + g"
    res = model_of(right).fit()
    apart = {
        key: hazard_fit(f"Surv(start, stop, event) ~ {right}", at_risk(key, stays()))
        for key in GRAPH
    }
    assert res.states == ["home", "ward", "dead"]
    for name in ("llf", "edf", "bic", "laml"):
        total = sum(getattr(fit, name) for fit in apart.values())
        assert_allclose(getattr(res, name), total, atol=2e-3, err_msg=name)
    for key, fit in apart.items():
        assert_allclose(res.params[f"{key}:" + fit.params.index], fit.params, atol=2e-3)
        residuals = res.martingale_residuals[key]
        assert_allclose(
            residuals[fit.martingale_residuals.index], fit.martingale_residuals, 0, 2e-3
        )
        assert not residuals.drop(fit.martingale_residuals.index).any()


@pytest.mark.parametrize(
    "terms", ["x + g", "s(t, knots=[0, 1, 2, 4]) + x:t", "re(centre) + offset(x / 100)"]
)
def test_common_terms_are_those_of_stacked_rows(terms):
    res = model_of("1", common={DEATHS: terms}).fit()
    stacked = pd.concat([at_risk(key, stays()) for key in DEATHS])
    deaths = hazard_fit(f"Surv(start, stop, event) ~ key + {terms}", stacked)
    others = [
        hazard_fit("Surv(start, stop, event) ~ 1", at_risk(key, stays())) for key in GRAPH[:2]
    ]
    assert_allclose(res.llf, deaths.llf + sum(fit.llf for fit in others), atol=1e-3)
    names = deaths.params.index[2:]
    labels = "home->dead,ward->dead:" + names
    assert list(res.params.index[4:]) == list(labels)
    assert_allclose(res.params[labels], deaths.params[names], atol=1e-3)
    assert_allclose(res.bse[labels], deaths.bse[names], rtol=1e-2)
    new = pd.DataFrame({"x": [49.0], "g": "b", "centre": 1, "key": "ward->dead"})
    ours = res.get_prediction(new, [1, 3], "hazard", transition="ward->dead")
    theirs = deaths.get_prediction(new, [1, 3], "hazard")
    assert_allclose([ours.predicted, ours.se], [theirs.predicted, theirs.se], rtol=2e-3)


def test_a_transform_that_is_both_common_and_in_an_own_term_has_one_state():
    own = {"ward->dead": "center(x):t"}
    res = model_of("1", formulas=own, common={DEATHS: "center(x)"}).fit()
    data = stays()
    data["centred"] = data["x"] - data["x"].mean()
    own = {"ward->dead": "centred:t"}
    plain = model_of("1", data, formulas=own, common={DEATHS: "centred"}).fit()
    assert_allclose(res.params, plain.params, atol=1e-6)


def test_a_common_intercept_only_where_no_transition_has_one():
    res = model_of("1", formulas=dict.fromkeys(DEATHS, "0"), common={DEATHS: "1"}).fit()
    data = stays()
    rate = (data["to"] == "dead").sum() / (data["stop"] - data["start"]).sum()
    assert_allclose(res.params["home->dead,ward->dead:Intercept"], np.log(rate))
    assert len(res.params) == 3


def test_the_sojourn_runs_on_across_rows_under_either_clock():
    data = stays()
    reset = data.assign(time=data["stop"] - data["start"])
    expected = sum(
        hazard_fit("Surv(time, event) ~ log(t)", at_risk(key, reset)).llf for key in GRAPH
    )
    halves = split(data.assign(since=data["start"])).sample(frac=1, random_state=0)
    for model in (
        model_of("log(t)", halves, clock="semi-markov"),
        model_of("log(sojourn)", halves),
        model_of("log(sojourn)", halves, groups=None, entered="since"),
    ):
        assert_allclose(model.fit().llf, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("right", "on_sojourn"),
    [("t + sojourn", "I(t + start) + t"), ("t + log(sojourn)", "I(t + start) + log(t)")],
)
def test_two_scales(right, on_sojourn):
    data = stays()
    res = model_of("1", split(data), formulas={"ward->home": right}).fit()
    rows = at_risk("ward->home", data.assign(time=data["stop"] - data["start"]))
    expected = hazard_fit(f"Surv(time, event) ~ {on_sojourn}", rows)
    assert_allclose(res.params.filter(like="ward->home"), expected.params, atol=1e-5)


def test_a_sandwich_over_rows_keeps_a_rows_transitions_together():
    data = stays().query("start == 0")
    graph = ["home->ward", "home->dead"]
    res = model_of("x", data, transitions=graph, groups=None).fit(cov_type="cluster")
    causes = data.assign(cause=data["to"].map({"home": 0, "ward": 1, "dead": 2}))
    competing = smsurv.CompetingRisksModel.from_formula("Surv(stop, cause) ~ x", causes)
    assert_allclose(res.cov_params(), competing.fit(cov_type="cluster").cov_params(), rtol=1e-5)


def test_a_row_needs_only_the_covariates_of_its_own_transitions():
    data = stays()
    data["unit"] = data["g"].where(data["state"] == "ward")
    own = {"ward->home": "unit"}
    res = model_of("1", data, formulas=own).fit(cov_type="cluster")
    filled = model_of("1", data.fillna({"unit": "a"}), formulas=own).fit(cov_type="cluster")
    assert res.nobs == len(data)
    assert_allclose([res.params, res.bse], [filled.params, filled.bse])


def test_a_dropped_row_still_dates_the_next_entry():
    data = stays().assign(since=lambda rows: rows["start"])
    data.loc[data.index[::9], "x"] = np.nan
    res = model_of("t + x", data, clock="semi-markov").fit()
    given = model_of("t + x", data.dropna(subset="x"), clock="semi-markov", entered="since").fit()
    assert_allclose(res.params, given.params)


def test_a_likelihood_ratio_knows_what_is_shared():
    shared = model_of("1", common={DEATHS: "x"}).fit()
    apart = model_of("1", formulas=dict.fromkeys(DEATHS, "x")).fit()
    assert_allclose(apart.compare_lr_test(shared)[0], 2 * (apart.llf - shared.llf))
    with pytest.raises(ValueError, match="special case|nested"):
        model_of("g", common={DEATHS: "x"}).fit().compare_lr_test(apart)


def test_a_likelihood_ratio_knows_the_clocks():
    constant = model_of("1").fit()
    of_time = model_of("1", formulas={"home->ward": "t"}).fit()
    of_sojourn = model_of(
        "1", formulas={"home->ward": "sojourn + x", "ward->home": "sojourn"}
    ).fit()
    assert of_sojourn.compare_lr_test(constant)[2] == 3
    with pytest.raises(ValueError, match="special case|nested"):
        of_sojourn.compare_lr_test(of_time)


@pytest.mark.parametrize(
    ("larger", "restricted", "clock", "nested"),
    [
        ("s(t, k=4) + log(sojourn)", "s(t, k=4)", "markov", True),
        ("s(t, k=4) + log(sojourn)", "s(t, k=3)", "markov", True),
        ("s(t, k=4) + log(sojourn)", "log(t)", "markov", True),
        ("t + I(t**2) + log(sojourn)", "poly(t, 2)", "markov", True),
        ("t + s(sojourn, k=4)", "log(sojourn)", "markov", True),
        ("t + log(sojourn)", "log(t)", "semi-markov", True),
        ("t + log(sojourn) + x", "t", "semi-markov", False),
        ("t + log(sojourn)", "log(t)", "markov", False),
        ("s(sojourn, k=4)", "t", "markov", False),
        ("t + s(sojourn, k=4)", "log(t)", "markov", False),
        ("s(t, k=4) + log(sojourn)", "t + sojourn", "markov", False),
        ("s(t, k=4)", "sojourn", "markov", False),
    ],
)
def test_a_likelihood_ratio_across_the_axes_of_time(larger, restricted, clock, nested):
    res = model_of("1", formulas={"ward->home": larger}).fit()
    special = model_of("1", formulas={"ward->home": restricted}, clock=clock).fit()
    if nested:
        statistic = max(0, 2 * (res.llf - special.llf))
        assert_allclose(res.compare_lr_test(special).statistic, statistic)
    else:
        with pytest.raises(ValueError, match="not nested"):
            res.compare_lr_test(special)


def test_the_markov_assumption_can_be_tested_without_the_rows():
    markov = model_of("1", formulas={"ward->home": "t"}).fit()
    both = model_of("1", formulas={"ward->home": "t + log(sojourn)"}).fit()
    both.remove_data()
    assert both.compare_lr_test(markov).df == 1


@pytest.mark.parametrize(
    ("given", "advised"),
    [
        ({"formulas": {"ward->home": "start"}}, {"formulas": {"ward->home": "I(t - sojourn)"}}),
        (
            {"formulas": dict.fromkeys(DEATHS, "0"), "common": {DEATHS: "x + C(state)"}},
            {"common": {DEATHS: "x"}},
        ),
    ],
)
def test_a_covariate_that_changes_with_every_move_is_not_held_fixed(given, advised, tmp_path):
    res = model_of("1", **given).fit()
    assert_allclose(res.llf, model_of("1", **advised).fit().llf)
    res.save(tmp_path / "fit")
    row = {"x": 50, "start": 0, "state": "home"}
    for fit in (res, smsurv.load(tmp_path / "fit")):
        with pytest.raises(ValueError, match="changes with every move"):
            fit.predict(row, [1])


def test_the_start_may_be_held_fixed_until_the_first_move():
    res = model_of("1", formulas={"home->ward": "start"}).fit()
    admission = np.exp(res.params["home->ward:Intercept"] + res.params["home->ward:start"])
    leaving = admission + np.exp(res.params["home->dead:Intercept"])
    ever = res.predict({"start": 1}, [2], "ever", start=1, state="ward")
    assert_allclose(ever, admission / leaving * -np.expm1(-leaving))


def test_a_likelihood_ratio_and_a_design_with_two_scales():
    smooth = model_of("1", formulas={"ward->home": "t + s(sojourn, k=3, fx=True)"}).fit()
    linear = model_of("1", formulas={"ward->home": "t + sojourn"}).fit()
    assert smooth.compare_lr_test(linear)[2] == 1
    design = linear.get_design(times=[1, 2], transition="ward->home")
    log_hazards = linear.predict(times=[1, 2], which="log_hazard", transition="ward->home")
    assert_allclose(design @ linear.params, log_hazards)


def test_a_common_random_effect_is_saved_without_its_groups(tmp_path):
    res = model_of(
        "1", stays().eval("centre = (centre * 2) % 5"), common={DEATHS: "re(centre)"}
    ).fit()
    res.save(tmp_path / "model.smsurv")
    loaded = smsurv.load(tmp_path / "model.smsurv")
    assert_allclose(loaded.params[4:], np.sort(res.params[4:]))
    raw = loaded._engine.coefficients.raw
    assert_allclose(raw, loaded._record.design @ loaded.params)
    frames = [fit.get_prediction(times=[2]).summary_frame() for fit in (res, loaded)]
    pd.testing.assert_frame_equal(*frames)


def test_a_common_smooth_is_one_term():
    res = model_of("1", common={DEATHS: "s(x, k=4)"}).fit()
    term = res.get_term("home->dead,ward->dead:s(x, k=4)", {"x": [48, 52]})
    log_hazards = res.predict({"x": [48, 52]}, [1], "log_hazard", transition="ward->dead")
    assert_allclose(np.diff(term.predicted), np.diff(log_hazards))


SOUND = [(1, 0, 1, "a", "b"), (1, 1, 2, "b", "a"), (1, 2, 3, "a", "b"), (1, 3, 4, "b", "c")]


def small_model(more=(), right="1", **options):
    data = pd.DataFrame([*SOUND, *more], columns=["id", "start", "stop", "state", "to"])
    data["x"] = np.arange(len(data)) ** 2
    return model_of(right, data, **{"transitions": ["a->b", "b->a", "b->c"], **options})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(7, 0, 1, "A", "b")], "'state' holds 'A' in 1 row"),
        ([(7, 0, 1, "a", "c")], r"not among the transitions \('a->c'\) in 1 subject .*: 7"),
        ([(7, 0, 2, "a", None), (7, 1, 3, "a", "b")], "overlapping rows in 1 subject"),
        ([(7, 1, 1, "a", "b")], "starts where it stops"),
        ([(7, 2, 1, "a", "b")], "stop before they start"),
        ([(7, 0, 1, "a", "a"), (7, 1, 3, "b", "c")], "states disagree"),
        ([(1, 5, 6, "a", None)], r"no path .*\('c->a'\)"),
    ],
)
def test_impossible_stays(rows, message):
    with pytest.raises(ValueError, match=message):
        small_model(rows)


@pytest.mark.parametrize(
    "rows", [[(7, 1, 2, "b", "c")], [(7, 0, 1, "a", None), (7, 2, 3, "b", "c")]]
)
def test_an_unseen_entry_is_refused_only_where_the_sojourn_is_read(rows):
    rows = [*rows, (8, 0, 5, "a", "b")]
    assert small_model(rows, formulas={"a->b": "sojourn"}).exog_names[1] == "a->b:sojourn"
    for options in ({"clock": "semi-markov"}, {"formulas": {"b->c": "sojourn"}}):
        with pytest.raises(ValueError, match="1 subject .*: 7.*Pass entered="):
            small_model(rows, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transitions": "a->b"}, "must be a list"),
        ({"transitions": ["a->b", "a->a"]}, "to itself"),
        ({"transitions": ["a->b", "a -> b"]}, "twice"),
        ({"transitions": ["a->b", "b->a", "b->c", "a->c"]}, "No row ends in the transition 'a->c'"),
        ({"formulas": {"a->c": "1"}}, "'a->c', which is not a transition"),
        ({"formulas": {"a->b": "0"}}, "has no terms"),
        ({"common": {"a->b": "x"}}, "two or more transitions"),
        ({"common": {("a->b", "b->a"): "1"}}, "adds nothing"),
        ({"right": "x", "common": {("a->b", "b->a"): "x"}}, "'a->b' gets 'x' twice"),
        ({"right": "I(2 * x)", "common": {("a->b", "b->a"): "x"}}, "collinear"),
        ({"right": "frailty(id)"}, r"use re\(\)"),
        ({"right": "mspline(t)"}, r"Use s\(t\)"),
        ({"entered": "stop", "clock": "semi-markov"}, "after the row's start"),
        ({"exact": ["c"]}, "are for Visit"),
        ({"clock": "reset"}, "clock must be one of"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        small_model(**options)


def test_a_column_named_sojourn_is_ambiguous():
    with pytest.raises(ValueError, match="sojourn is ambiguous"):
        model_of("sojourn", stays().assign(sojourn=1.0))
