"""The predictions of a multi-state model, against closed forms and other solvers."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from statsmodels.tools.sm_exceptions import DomainWarning

import smsurv

GRAPH = ["a->b", "b->a", "a->c", "b->c"]
ENDS = [(0, 1), (1, 0), (0, 2), (1, 2)]
ROW = {"x": [0.5]}


@cache
def stays():
    log_hazards = {
        "a->b": lambda t, x: -0.7 + 0.1 * t + 0.5 * x["x"],
        "b->a": lambda t, x: -0.3 * np.log(t - x["entered"]),
        "a->c": lambda t, x: -1.5,
        "b->c": lambda t, x: -0.8 + 0.4 * np.log(t - x["entered"]),
    }
    people = pd.DataFrame({"x": np.linspace(-1, 1, 300)})
    return smsurv.simulate.multi_state(people, log_hazards, 12, seed=1)


@cache
def fit(right, clock="markov", recovery=True):
    data = stays()
    graph = GRAPH
    if not recovery:
        graph = [key for key in GRAPH if key != "b->a"]
        data = data[data.groupby("id").cumcount() < 2]
        data = data.assign(to=data["to"].mask(data["to"] == "a", data["state"]))
    formula = f"Stay(start, stop, state, to) ~ {right}"
    return smsurv.MultiStateModel.from_formula(
        formula, data, transitions=graph, groups="id", clock=clock
    ).fit()


def generator(params, time=1.0, x=0.5):
    """Q for any of the terms 1, x, t and log(t)."""
    terms = {"Intercept": 1, "x": x, "t": time, "log(t)": np.log(time)}
    rates = np.zeros((3, 3))
    for key, ends in zip(GRAPH, ENDS, strict=True):
        rates[ends] = np.exp(sum(params.get(f"{key}:{n}", 0) * v for n, v in terms.items()))
    return rates - np.diag(rates.sum(axis=1))


def delta_errors(res, function):
    """The standard errors of a function of the parameters, by central differences."""
    slopes = []
    params = res.params.to_dict()
    for name, value in params.items():
        above = function(params | {name: value + 1e-5})
        below = function(params | {name: value - 1e-5})
        slopes.append((above - below) / 2e-5)
    slopes = np.array(slopes).reshape(len(slopes), -1)
    return np.sqrt(np.diag(slopes.T @ res.cov_params().to_numpy() @ slopes))


def test_constant_intensities_give_the_matrix_exponential():
    res = fit("x")
    rows = pd.DataFrame({"x": [0.5, -1], "state": "unread"})

    def chances(params):
        by_row = [[expm(generator(params, x=x) * (t - 1))[1] for t in (4, 1.5)] for x in rows["x"]]
        return np.swapaxes(by_row, 1, 2).ravel()

    frame = res.get_prediction(rows, [4, 1.5], start=1, initial="b").summary_frame()
    assert_allclose(frame["predicted"], chances(res.params), atol=1e-8)
    assert_allclose(frame["se"], delta_errors(res, chances), rtol=1e-6)
    assert frame["state"].tolist() == 2 * list("aabbcc")
    assert frame["t"].tolist() == 6 * [4, 1.5]
    assert frame["x"].tolist() == 6 * [0.5] + 6 * [-1]


def test_lifetimes_follow_from_the_fundamental_matrix():
    res = fit("x")
    rates = generator(res.params)
    initial = {"a": 0.7, "b": 0.3}
    durations = np.array([0.7, 0.3]) @ np.linalg.inv(-rates[:2, :2])
    moves = durations @ np.where(rates > 0, rates, 0)[:2]

    def lifetime(which, **more):
        return res.predict(ROW, [np.inf], which, initial=initial, **more)

    assert_allclose(lifetime("time_in_state"), [*durations, np.inf], rtol=1e-7)
    assert_allclose(lifetime("entries"), moves, rtol=1e-7)
    assert_allclose(lifetime("ever", state="b"), 0.3 + 0.7 * rates[0, 1] / -rates[0, 0])
    # Moves within a set are no entries into it.
    assert_allclose(lifetime("entries", state=["b", "c"]), durations[0] * -rates[0, 0], rtol=1e-7)


@pytest.mark.parametrize("right", ["t + x", "log(t) + x"])
def test_changing_intensities_agree_with_a_general_solver(right):
    res = fit(right)
    params = res.params.to_dict()

    def derivative(time, values):
        rates = generator(params, time)
        chances = values[:3]
        return np.concatenate([chances @ rates, chances, chances @ np.where(rates > 0, rates, 0)])

    solved = solve_ivp(derivative, (1e-14, 5), np.eye(9)[0], t_eval=[1, 5], rtol=1e-9, atol=1e-11)
    ours = [
        res.predict(ROW, [1, 5], which) for which in ("probability", "time_in_state", "entries")
    ]
    assert_allclose(np.concatenate(ours), solved.y.ravel(), atol=1e-7)


def test_a_cycle_far_faster_than_the_horizon():
    data = stays().assign(start=stays()["start"] / 1e5, stop=stays()["stop"] / 1e5)
    data["to"] = data["to"].mask(data["to"] == "c", data["state"])
    formula = "Stay(start, stop, state, to) ~ 1"
    res = smsurv.MultiStateModel.from_formula(formula, data, transitions=GRAPH[:2]).fit()
    onset, recovery = np.exp(res.params)
    with pytest.warns(DomainWarning, match="past the last follow-up"):
        chance = res.predict(times=[10], state="b")
    assert_allclose(chance, onset / (onset + recovery), rtol=1e-7)
    with pytest.raises(ValueError, match="move for ever among the states a, b"):
        res.predict(times=[np.inf])


def test_quick_cycles_on_a_reset_clock_are_followed_or_refused():
    data = stays().assign(to=stays()["to"].mask(stays()["to"] == "c", stays()["state"]))
    formula = "Stay(start, stop, state, to) ~ 1"
    res = smsurv.MultiStateModel.from_formula(
        formula, data, transitions=GRAPH[:2], groups="id", clock="semi-markov"
    ).fit()
    onset, recovery = np.exp(res.params)
    with pytest.warns(DomainWarning, match="past the last follow-up"):
        assert_allclose(res.predict(times=[600], state="b"), onset / (onset + recovery), atol=1e-5)
    with pytest.warns(DomainWarning), pytest.raises(ValueError, match="moves are too many"):
        res.predict(times=[1e6])


def weibull(params, key):
    """The intensity and its integral under log(t) + x."""
    scale = np.exp(params[f"{key}:Intercept"] + 0.5 * params[f"{key}:x"])
    shape = 1 + params[f"{key}:log(t)"]
    return (lambda d: scale * d ** (shape - 1)), (lambda d: scale * d**shape / shape)


def test_a_reset_clock_agrees_with_a_direct_integral():
    res = fit("log(t) + x", "semi-markov", recovery=False)

    def chance(params):
        onset, to_onset = weibull(params, "a->b")
        _, to_death = weibull(params, "a->c")
        _, dying = weibull(params, "b->c")

        def density(u):
            # Nothing leads to a, so its clock has run since 0.
            leaving = to_onset(u) + to_death(u) - to_onset(1) - to_death(1)
            return onset(u) * np.exp(-leaving - dying(4 - u))

        return quad(density, 1, 4, epsabs=1e-11)[0]

    prediction = res.get_prediction(ROW, [4], start=1, state="b")
    assert_allclose(prediction.predicted, chance(res.params), atol=1e-6)
    assert_allclose(prediction.se, delta_errors(res, chance), rtol=1e-4)
    _, dying = weibull(res.params, "b->c")
    rows = {"x": [0.5, 0.5], "since": [0.25, 1]}
    still_ill = res.predict(rows, [3], start=1, initial="b", entered="since", state="b")
    assert_allclose(still_ill, np.exp([dying(0.75) - dying(2.75), -dying(2)]), rtol=1e-8)


def test_a_lifetime_of_weibull_stays_follows_from_the_embedded_chain():
    res = fit("log(t) + x", "semi-markov")
    curves = {key: weibull(res.params, key) for key in GRAPH}

    def integral(state, rate):
        exits = [curves[key][1] for key in GRAPH if key[0] == state]
        return quad(lambda d: rate(d) * np.exp(-sum(cumhaz(d) for cumhaz in exits)), 0, 100)[0]

    falls_ill = integral("a", curves["a->b"][0])
    recovers = integral("b", curves["b->a"][0])
    episodes = falls_ill / (1 - falls_ill * recovers)
    assert_allclose(res.predict(ROW, [np.inf], "entries", state="b"), episodes, rtol=1e-5)
    time_ill = res.predict(ROW, [np.inf], "time_in_state", state="b")
    assert_allclose(time_ill, episodes * integral("b", np.ones_like), rtol=1e-5)


def test_two_scales_agree_with_a_direct_integral():
    res = fit("t + sojourn", recovery=True)
    params = res.params.to_dict()

    def rate(key, time, entered):
        effects = params[f"{key}:t"] * time + params[f"{key}:sojourn"] * (time - entered)
        return np.exp(params[f"{key}:Intercept"] + effects)

    def first_recovery(time):
        cumhaz = quad(lambda u: rate("b->a", u, 1) + rate("b->c", u, 1), 2, time)[0]
        return rate("b->a", time, 1) * np.exp(-cumhaz)

    arguments = {"start": 2, "initial": "b", "entered": 1}
    recovered = res.predict(times=[5], which="ever", state="a", **arguments)
    assert_allclose(recovered, quad(first_recovery, 2, 5)[0], atol=1e-7)
    hazard = res.predict(times=[5], which="hazard", transition="b->a", entered=1)
    assert_allclose(hazard, rate("b->a", 5, 1))
    cumhaz = res.predict(times=[5], which="cumhaz", transition="b->a", start=2, entered=1)
    assert_allclose(cumhaz, quad(lambda u: rate("b->a", u, 1), 2, 5)[0])


@pytest.mark.parametrize("which", ["probability", "time_in_state", "entries"])
def test_the_renewal_equations_give_the_markov_answer_without_memory(which, monkeypatch):
    res = fit("t + x")
    markov = res.get_prediction(ROW, [0.5, 6], which)
    monkeypatch.setattr("smsurv.prediction.occupancy._course.Course.has_memory", True)
    renewal = res.get_prediction(ROW, [0.5, 6], which)
    assert_allclose(renewal.predicted, markov.predicted, atol=1e-6)
    assert_allclose(renewal.se, markov.se, atol=1e-6)


def test_contrasts_and_averages_run_over_the_states():
    res = fit("t + x")
    rows = pd.DataFrame({"x": [-1, 0, 1.0], "arm": ["u", "u", "v"]})
    chances = res.predict(rows, [1, 3]).reshape(3, 6)
    contrast = res.get_contrast(rows[1:], rows[:1], [1, 3], "probability_difference")
    assert_allclose(contrast.predicted, (chances[1:] - chances[0]).ravel(), atol=1e-9)
    assert contrast.summary_frame()["state"].tolist() == 2 * list("aabbcc")
    average = res.get_standardized(rows, [1, 3], by="arm").summary_frame()
    assert_allclose(average["predicted"], [*chances[:2].mean(axis=0), *chances[2]], atol=1e-9)
    assert average.columns[:3].tolist() == ["arm", "state", "t"]
    assert average["state"].tolist() == 2 * list("aabbcc")


def test_simulated_limits_are_near_those_of_the_delta_method():
    res = fit("x")
    simulated = res.get_prediction(ROW, [2], n_sim=1000, seed=1).conf_int()
    assert_allclose(simulated, res.get_prediction(ROW, [2]).conf_int(), atol=0.01)


def test_a_quantile_inverts_the_chance_of_ever_visiting():
    res = fit("x")
    median = res.get_quantile(ROW, state="c").predicted
    assert_allclose(res.predict(ROW, median, state="c"), 0.5)


@pytest.mark.parametrize("start", [0, 2])
def test_a_share_that_is_in_the_state_already_has_the_start_as_its_quantile(start):
    res = fit("x")
    options = {"q": [0.3, 0.5], "start": start, "initial": {"a": 0.6, "b": 0.4}, "state": "b"}
    rates = generator(res.params)
    # The rest leave a at a constant rate, and a constant share of them go to b.
    leaving = -rates[0, 0]
    median = start - np.log1p(-0.1 / 0.6 * leaving / rates[0, 1]) / leaving
    averaged = res.get_standardized(ROW, which="quantile", **options)
    for quantiles in (res.get_quantile(ROW, **options), averaged):
        table = quantiles.summary_frame()
        assert_allclose(table["predicted"], [start, median])
        assert_allclose(table.loc[0, ["se", "ci_lower", "ci_upper"]].tolist(), [0, start, start])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"state": "d"}, "state= names 'd'"),
        ({"state": []}, "empty list"),
        ({"initial": {"a": 0.5}}, "add up to 1"),
        ({"initial": ["a", "b"]}, "one state, or a dict"),
        ({"entered": 1}, "after start"),
        ({"entered": [0, 1]}, "name of a column"),
        ({"transition": "a->b"}, "takes state="),
        ({"which": "hazard"}, "pass transition="),
        ({"which": "hazard", "transition": "a->b", "state": "a"}, "do not apply"),
        ({"which": "hazard", "transition": "a->b", "entered": 3}, "after the first of times"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit("x").predict(ROW, [2], **arguments)


def test_what_needs_one_curve_asks_for_a_state():
    res = fit("x")
    with pytest.raises(ValueError, match="pass state="):
        res.get_quantile(ROW)
    with pytest.raises(ValueError, match="pass state="):
        res.get_standardized(q=0.5)
    with pytest.raises(ValueError, match="pass state="):
        res.plot_surface("x", "t")


def test_the_plots_show_the_moves_and_the_observed_states():
    res = fit("1")
    moves = stays().groupby(["state", "to"]).size()
    texts = {text.get_text() for text in res.plot_graph().axes[0].texts}
    assert texts >= {"a", "b", "c", *(str(moves[key[0], key[-1]]) for key in GRAPH)}
    observed = smsurv.nonparametric.aalen_johansen(
        "Stay(start, stop, state, to) ~ 1", stays(), transitions=GRAPH, groups="id"
    )
    model, steps = res.plot_fit().axes[0].lines[2:4]
    assert_allclose(steps.get_ydata(), observed.predict(steps.get_xdata(), state="b"))
    assert_allclose(model.get_ydata(), observed.predict(model.get_xdata(), state="b"), atol=0.08)
    assert len(res.plot_stacked(times=[0, 1, 2], initial="b").axes[0].collections) == 3
    plt.close("all")


def test_extrapolations_warn():
    with pytest.warns(DomainWarning, match="lifetime answer rests on extrapolation"):
        fit("x").predict(ROW, [np.inf], "time_in_state", start=11)
    with pytest.warns(DomainWarning, match="longest stay in the data"):
        fit("log(t) + x", "semi-markov").predict(ROW, [12], start=11, initial="b", entered=0)
