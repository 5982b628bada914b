"""The time of onset in the illness-death model: as a covariate of 12, and in predictions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from multistate import VISITS, Person, cohort, dense, differences, every_pattern, normal_scales
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import DomainWarning, SpecificationWarning

import smsurv
from smsurv import HazardModel, IllnessDeathModel

CLOCKS = pytest.mark.parametrize("clock", ["markov", "semi-markov"])
LONG_TAILS = pytest.mark.filterwarnings("ignore:.*still alive at the last observed time")
ROW = {"x": [1.0]}
STEP = 2.7
# Terms that are free of time, each with its value at an onset u.
TERMS = {
    "onset": lambda u: u,
    "log(onset)": np.log,
    f"I(onset > {STEP})": lambda u: u > STEP,
    f"np.maximum(onset, {STEP})": lambda u: np.maximum(u, STEP),
}


class PersonWithOnset(Person):
    """A Weibull intensity of 12 times terms in the onset, and times a step after a year ill."""

    def __init__(self, params, x, semi_markov, scales=((1, 1, 1),)):
        super().__init__(params, x, semi_markov, scales, knots=(STEP, 1))
        self.params = params

    def ill_for(self, onset, duration, dead=False):
        effects = [
            self.params[f"12:{k}"] * f(onset) for k, f in TERMS.items() if f"12:{k}" in self.params
        ]
        first_year = self.z[2] * np.exp(sum(effects))
        later = first_year * np.exp(self.params.get("12:I(t - onset > 1)", 0))
        origin = 0.0 if self.semi_markov else onset
        total = self.a[2].total
        turn = origin + np.minimum(duration, 1)
        cumhaz = first_year * (total(turn) - total(origin))
        cumhaz = cumhaz + later * (total(origin + duration) - total(turn))
        rate = (
            np.where(duration > 1, later, first_year) * self.a[2](origin + duration) if dead else 1
        )
        return np.exp(-cumhaz) * rate

    def through_bounds(self, row):
        """As `seen_and_selected`, but the bounds count also for someone ill at entry."""
        if row.right > row.entry or np.isnan(row.right):
            return self.seen_and_selected(row)
        seen = self.through_illness(0, row.left, row.right, row.time, row.dead)
        return seen, self.through_illness(0, row.left, row.right, row.entry)

    def ill_and_alive(self, left, right, times):
        """At each node of the frailties and each time: the chance of this onset and of survival."""
        return np.transpose([self.through_illness(0, left, right, time) for time in times])


def build(data, ill, right="log(t) + x", **options):
    data = data.drop(columns="onset", errors="ignore")
    return IllnessDeathModel.from_formula(VISITS + right, data, formulas={"12": ill}, **options)


def some_params(model):
    values = np.random.default_rng(0).uniform(-0.3, 0.4, len(model.exog_names))
    params = pd.Series(values, model.exog_names)
    params[params.index.str.endswith("Intercept")] -= 2
    return params


@cache
def fitted(clock, ill="log(t) + x + onset", frailty=""):
    data = cohort(300, 2, clock=clock, covariance=[0.8, 0, 0.8] if frailty else None)
    return build(data, ill + frailty, clock=clock).fit()


def person_of(res, clock):
    if res.params.index.str.startswith("sd").any():
        scales, weights = normal_scales([[res.params.iloc[-1]]], [2], 25)
        return PersonWithOnset(res.params, 1, clock != "markov", scales), weights
    return PersonWithOnset(res.params, 1, clock != "markov"), np.ones(1)


@pytest.mark.parametrize(
    ("clock", "terms"),
    [
        ("markov", "onset"),
        ("semi-markov", "onset"),
        ("markov", "I(t - onset > 1) + log(onset)"),
        ("markov", f"I(onset > {STEP})"),
        ("semi-markov", f"np.maximum(onset, {STEP}) + log(onset)"),
    ],
)
def test_likelihood_of_every_pattern(clock, terms):
    data = every_pattern()
    model = build(data, f"log(t) + x + {terms}", clock=clock)
    params = some_params(model)
    expected = 0
    for row in data.itertuples():
        seen, selected = PersonWithOnset(params, row.x, clock != "markov").through_bounds(row)
        expected += np.log(seen / selected)[0]
    assert_allclose(model.loglike(params), expected, atol=2e-5)


@CLOCKS
def test_likelihood_with_frailties(clock):
    data = every_pattern()
    formulas = {"01": "log(t) + x + frailty(g)", "12": "log(t) + x + onset + frailty(g)"}
    model = IllnessDeathModel.from_formula(VISITS + "log(t)", data, formulas=formulas, clock=clock)
    params = some_params(model)
    scales, weights = normal_scales(np.diag(params.iloc[-2:]), [0, 2], 15)
    expected = 0
    for _, group in data.groupby("g"):
        chances = [
            PersonWithOnset(params, row.x, clock != "markov", scales).through_bounds(row)
            for row in group.itertuples()
        ]
        seen, selected = np.prod(chances, axis=0) @ weights
        expected += np.log(seen / selected)
    assert_allclose(model.loglike(params), expected, atol=2e-5)


@pytest.mark.parametrize(
    ("clock", "right", "ill"),
    [
        ("markov", "t", "t:onset + s(t - onset, k=4)"),
        ("semi-markov", "t + frailty(g)", "log(t) + x:onset + frailty(g)"),
        ("markov", "t", "t + onset + frailty(g)"),
    ],
)
def test_derivatives(clock, right, ill):
    model = build(every_pattern(), ill, right, clock=clock)
    params = some_params(model).to_numpy() * 0.5
    assert_allclose(model.score(params), differences(model.loglike, params), rtol=1e-4, atol=1e-4)
    assert_allclose(model.hessian(params), differences(model.score, params), rtol=1e-4, atol=1e-3)


@CLOCKS
def test_with_exact_onsets_a_smooth_is_that_of_a_hazard_model(clock):
    data = cohort(300, 3, clock=clock)
    exact = data.assign(left=data["onset"].fillna(data["time"]), right=data["onset"])
    right = "log(t) + s(onset, k=5)"
    res = build(exact, right, clock=clock).fit()
    origin = data["onset"] * (clock == "semi-markov")
    ill = data.assign(a=data["onset"] - origin, b=data["time"] - origin).dropna(subset="onset")
    alone = HazardModel.from_formula("Surv(a, b, dead) ~ " + right, ill).fit()
    rows = {"onset": [2.0, 3.0]}
    joint = res.get_prediction(rows, [3.5], "hazard", transition="12")
    expected = alone.get_prediction(rows, [3.5])
    assert_allclose([joint.predicted, joint.se], [expected.predicted, expected.se], rtol=2e-3)
    by_argument = res.predict(None, [3.5], "hazard", transition="12", onset=3)
    assert_allclose(by_argument, joint.predicted[1])


@pytest.mark.slow
@LONG_TAILS
@CLOCKS
@pytest.mark.parametrize("terms", ["onset", f"I(onset > {STEP})"])
def test_predictions_for_the_healthy(clock, terms):
    res = fitted(clock, f"log(t) + x + {terms}")
    person, _ = person_of(res, clock)
    for which in ("p01", "p02", "le_ill"):
        expected = [person.predict(which, 1, time)[0] for time in (4, 7)]
        assert_allclose(res.predict(ROW, [4, 7], which, start=1), expected, rtol=1e-5)
    lifetime = res.predict(ROW, [np.inf], "le_total", start=1)
    assert_allclose(lifetime, person.predict("le_total", 1, np.inf), rtol=1e-4)


@pytest.mark.slow
@LONG_TAILS
@pytest.mark.parametrize(
    ("clock", "ill", "frailty"),
    [
        ("markov", "log(t) + x", ""),
        ("markov", "log(t) + x + onset", ""),
        ("semi-markov", "log(t) + x", ""),
        ("semi-markov", "log(t) + x + onset", ""),
        ("markov", "log(t) + x", " + frailty(g)"),
        ("semi-markov", "t + x + onset", " + frailty(g)"),
    ],
)
def test_the_ill_and_the_living(clock, ill, frailty):
    res = fitted(clock, ill, frailty)
    person, prior = person_of(res, clock)
    options = {"frailty": "marginal" if frailty else "zero"}
    for onset, bounds in [(2, (2, 2)), ((1.5, 3), (1.5, 3))]:
        alive = prior @ person.ill_and_alive(*bounds, [3, 4, 6])
        p11 = res.predict(ROW, [3, 4, 6], "p11", start=3, onset=onset, **options)
        assert_allclose(p11, alive / alive[0], rtol=1e-5)
        times, _, weights = dense(3, 6)
        lived = prior @ person.ill_and_alive(*bounds, times) @ weights / alive[0]
        life = res.predict(ROW, [6], "le_from_ill", start=3, onset=onset, **options)
        assert_allclose(life, lived, rtol=1e-5)

    def from_one(which, time):
        return res.predict(ROW, [time], which, start=1, **options)

    life_after = from_one("le_total", np.inf) - from_one("le_total", 4)
    assert_allclose(from_one("le_alive", 4), life_after / (1 - from_one("p02", 4)), rtol=1e-5)
    assert_allclose(from_one("le_if_ill", 6), from_one("le_ill", 6) / from_one("F01", 6))


@LONG_TAILS
def test_life_of_the_living_is_a_mixture_under_the_markov_clock():
    res = fitted("markov", "log(t) + x")
    person, _ = person_of(res, "markov")
    healthy = person.predict("p00", 1, 4)
    ill = person.predict("p01", 1, 4)
    lives = [person.predict(which, 4, np.inf) for which in ("le_total", "le_from_ill")]
    expected = (healthy * lives[0] + ill * lives[1]) / (healthy + ill)
    at_once, later = res.predict(ROW, [1, 4], "le_alive", start=1)
    assert_allclose(later, expected[0], rtol=1e-5)
    assert_allclose(at_once, person.predict("le_total", 1, np.inf)[0], rtol=1e-5)
    assert res.predict(ROW, [1], "le_if_ill", start=1) == 0


@cache
def held_at(*params):
    """Results at these parameters, which every quantity's differences share."""
    with pytest.warns(match="did not converge"):
        return fitted("markov", "t + x + onset").model.fit(start_params=params, maxiter=0)


@pytest.mark.slow
@LONG_TAILS
@pytest.mark.parametrize(
    ("which", "onset"),
    [("p01", None), ("le_if_ill", None), ("le_alive", None), ("p11", (1, 2)), ("le_from_ill", 1)],
)
def test_standard_errors_are_those_of_differences(which, onset):
    res = fitted("markov", "t + x + onset")

    def prediction(params):
        return held_at(*params).predict(ROW, [5], which, start=2, onset=onset)[0]

    slope = differences(prediction, res.params, 1e-4)
    predicted = res.get_prediction(ROW, [5], which, start=2, onset=onset)
    assert_allclose(predicted.se, np.sqrt(slope @ res.cov_params() @ slope), rtol=1e-4)


def test_each_row_may_have_its_onset_and_the_fit_is_saved(tmp_path):
    res = fitted("semi-markov", f"log(t) + x + I(onset > {STEP})")
    rows = pd.DataFrame({"x": [0.0, 1.0], "l": [1.0, 2.0], "r": [1.0, 3.0]})
    apart = [
        res.predict({"x": [x]}, [4, 5], "p11", start=3, onset=(left, right))
        for x, left, right in rows.to_numpy()
    ]
    res.save(tmp_path / "fit")
    loaded = smsurv.load(tmp_path / "fit")
    together = loaded.get_prediction(rows, [4, 5], "p11", start=3, onset=("l", "r"))
    assert_allclose(together.predicted, np.ravel(apart))
    drawn = loaded.get_prediction(rows, [4, 5], "p11", start=3, onset=("l", "r"), n_sim=200, seed=1)
    limits = ["ci_lower", "ci_upper"]
    assert_allclose(drawn.summary_frame()[limits], together.summary_frame()[limits], atol=0.06)
    by_column = res.predict(rows.assign(onset=rows["l"]), [4], "p11", start=3)
    assert_allclose(by_column, res.predict(rows, [4], "p11", start=3, onset="l"))


@LONG_TAILS
@pytest.mark.parametrize(("which", "onset"), [("le_from_ill", (0.5, 1)), ("le_if_ill", None)])
def test_a_list_of_starts(which, onset):
    res = fitted("markov")
    apart = [res.predict(ROW, [np.inf], which, start=start, onset=onset) for start in (1, 2.5)]
    together = res.predict(ROW, [np.inf], which, start=[1, 2.5], onset=onset)
    assert_allclose(together, np.ravel(apart), rtol=1e-6)


def test_a_known_effect_is_recovered():
    rng = np.random.default_rng(1)
    size = 2500
    onset = rng.exponential(4, size)
    direct = rng.exponential(15, size)
    ill = onset < direct
    death = np.where(ill, onset + rng.exponential(np.exp(2 - 0.3 * onset)), direct)
    time = np.minimum(death, 8)
    next_visit = np.ceil(onset / 2) * 2
    seen = ill & (next_visit <= time)
    data = pd.DataFrame({"entry": 0.0, "time": time, "dead": death < 8})
    data["left"] = np.where(seen, next_visit - 2, np.floor(time / 2) * 2)
    data["right"] = np.where(seen, next_visit, np.nan)
    res = build(data, "onset", "1").fit()
    truth = [-np.log(4), -np.log(15), -2, 0.3]
    assert np.all(np.abs(res.params - truth) < 3 * res.bse)
    assert res.bse["12:onset"] < 0.05
    assert res.test_proportional_hazards().loc["12:onset", "pvalue"] > 0.01


def test_a_column_or_a_variable_of_that_name_keeps_its_meaning():
    data = cohort(100, 1)
    as_column = IllnessDeathModel.from_formula(VISITS + "onset", data.assign(onset=data["x"]))
    assert_allclose(as_column.fit().llf, build(data, "x", "x").fit().llf)
    data = data.drop(columns="onset")
    onset = 3
    with pytest.warns(SpecificationWarning, match="your variable"):
        as_variable = IllnessDeathModel.from_formula(VISITS + "I(t > onset)", data)
    step = f"I(t > {onset})"
    assert_allclose(as_variable.fit().llf, build(data, step, step).fit().llf)
    model = IllnessDeathModel.from_formula(VISITS + "1", data, formulas={"12": "onset"})
    assert "12:onset" in model.exog_names


@pytest.mark.parametrize(
    ("right", "ill", "message"),
    [
        ("onset", "1", "covariate of 12 only"),
        ("1", "re(onset)", "cannot make groups"),
        ("1", "sqrt(t - onset)", "clock='semi-markov'"),
    ],
)
def test_misplaced_onsets(right, ill, message):
    with pytest.raises(ValueError, match=message):
        build(cohort(100, 1), ill, right)


def test_those_ill_at_entry_need_a_bound():
    data = every_pattern()
    data.loc[12, "left"] = np.nan
    with pytest.raises(ValueError, match="'onset' needs a bound"):
        build(data, "onset")


@pytest.mark.parametrize(
    ("which", "options", "message"),
    [
        ("p11", {"onset": 4}, "after the start"),
        ("p11", {"onset": (2, 1)}, "wrong order"),
        ("p11", {"onset": [1, 2]}, "onset must be"),
        ("p01", {"onset": 1}, "healthy at the start"),
        ("hazard", {"transition": "01", "onset": 1}, "does not apply"),
        ("hazard", {"transition": "12", "onset": (1, 2)}, "exact onset"),
        ("hazard", {"transition": "12"}, "lacks the column 'onset'"),
        ("le_alive", {"times": [np.inf]}, "known to be alive"),
    ],
)
def test_impossible_predictions(which, options, message):
    with pytest.raises(ValueError, match=message):
        fitted("markov").predict(ROW, **{"times": [5], "which": which, "start": 3, **options})


def test_an_onset_outside_the_follow_up_warns():
    with pytest.warns(DomainWarning, match="onset at 30"):
        fitted("semi-markov").predict(ROW, [31], "p11", start=30)
