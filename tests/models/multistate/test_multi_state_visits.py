"""The multi-state model of visits, against closed forms and the models that it includes."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

import smsurv

GRAPH = ["well->ill", "ill->well", "well->dead", "ill->dead"]
LOG_HAZARDS = {
    "well->ill": lambda t, x: -1.2 + 0.15 * t + 0.4 * x["x"],
    "ill->well": lambda t, x: -0.7 + 0 * t,
    "well->dead": lambda t, x: -2.5 + 0 * t,
    "ill->dead": lambda t, x: -1.4 + 0 * t,
}


@cache
def _simulated(spacing):
    people = pd.DataFrame({"x": np.random.default_rng(0).normal(size=250)})
    exact = () if spacing is None else ["dead"]
    rows = smsurv.simulate.multi_state(people, LOG_HAZARDS, 5, spacing=spacing, exact=exact, seed=1)
    return rows.astype({"state": object})


def visits():
    return _simulated((0.5, 1.2)).copy()


def model_of(right, data=None, **options):
    if isinstance(data, list):
        data = pd.DataFrame(data, columns=["id", "time", "state", "x"][: len(data[0])])
    return smsurv.MultiStateModel.from_formula(
        f"Visit(time, state) ~ {right}",
        visits() if data is None else data,
        **{"transitions": GRAPH, "groups": "id", "exact": ["dead"], **options},
    )


def paths(*histories):
    """Visits a unit of time apart, with a letter per state."""
    return [
        (subject, time, state)
        for subject, history in enumerate(histories)
        for time, state in enumerate(history)
    ]


def test_two_states_at_equal_gaps_have_a_closed_form():
    res = model_of(
        "1", paths("aaabb", "aaaabbb", "ba", "a"), transitions=["a->b", "b->a"], exact=None
    )
    res = res.fit()
    chances = np.array([2 / 7, 1 / 4])
    rates = -np.log(1 - chances.sum()) * chances / chances.sum()
    assert_allclose(res.params, np.log(rates), atol=1e-6)
    assert_allclose(res.llf, np.log([5 / 7, 2 / 7, 3 / 4, 1 / 4]) @ [5, 2, 3, 1], atol=1e-6)


def test_with_every_state_exact_it_is_the_model_of_stays():
    stays = _simulated(None)
    right = "s(t, knots=[0, 2, 5]) + x"
    of_stays = smsurv.MultiStateModel.from_formula(
        f"Stay(start, stop, state, to) ~ {right}", stays, transitions=GRAPH, groups="id"
    ).fit(smoothing=[1, 2, 3, 4], cov_type="cluster")
    first = stays[stays["start"] == 0].assign(time=0.0)
    rows = pd.concat([first, stays.assign(time=stays["stop"], state=stays["to"])])
    dated = model_of(right, rows, exact=["well", "ill", "dead"])
    dated = dated.fit(smoothing=[1, 2, 3, 4], cov_type="cluster")
    effects = [f"{key}:x" for key in GRAPH]
    assert_allclose(dated.llf, of_stays.llf, atol=1e-5)
    assert_allclose(dated.params[effects], of_stays.params[effects], atol=1e-6)
    assert_allclose(dated.bse[effects], of_stays.bse[effects], rtol=1e-5)


def test_it_includes_the_illness_death_model():
    people = smsurv.datasets.load("dementia").iloc[:150]
    right = "s(t, knots=[65, 82, 105])"
    expected = smsurv.IllnessDeathModel.from_formula(
        f"Interval(left, right, entry=entry) + Surv(time, dead) ~ {right}", people
    ).fit()
    people = people[["entry", "left", "right", "time", "dead"]].assign(id=people.index)
    last_state = np.select([people["dead"] == 1, people["right"].notna()], [2, 1], np.nan)
    rows = [
        people.assign(time=people["entry"], state=0),
        people.assign(time=people["left"], state=0),
        people.assign(time=people["right"], state=1).dropna(subset="time"),
        people.assign(state=last_state),
    ]
    res = model_of(right, pd.concat(rows), transitions=["0->1", "0->2", "1->2"], exact=[2]).fit()
    assert_allclose([res.llf, res.edf], [expected.llf, expected.edf], atol=5e-3)


def test_it_needs_no_scaling_and_a_weight_repeats_a_subject():
    data = visits()
    data["w"] = 1 + data["id"] % 2
    res = model_of("t + x", data, weights="w").fit()
    copies = pd.concat([data, data[data["w"] == 2].assign(id=lambda rows: rows["id"] + 1000)])
    copies = copies.assign(time=365 * copies["time"], x=2000 + 1e-3 * copies["x"])
    other = model_of("t + x", copies).fit()
    effects = [f"{key}:x" for key in GRAPH]
    assert_allclose(other.params[effects] * 1e-3, res.params[effects], atol=1e-5)
    assert_allclose(other.bse[effects] * 1e-3, res.bse[effects], rtol=1e-4)


def test_only_the_rows_that_begin_a_gap_need_covariates():
    data = visits()
    is_last = ~data["id"].duplicated(keep="last")
    is_inner = data["id"].duplicated() & ~is_last & (np.arange(len(data)) % 11 == 0)
    lacks_all = data["id"] < 3
    holes = data.assign(x=data["x"].mask(is_last | is_inner | lacks_all))
    res = model_of("x", holes).fit()
    complete = model_of("x", data[~is_inner & ~lacks_all]).fit()
    assert res.nobs == complete.nobs + data["id"][lacks_all].nunique()
    assert_allclose(res.params, complete.params, atol=1e-7)
    averages = [fit.get_standardized(times=[2], state="ill").predicted for fit in (res, complete)]
    assert_allclose(*averages, rtol=1e-6)


def test_repeated_rows_and_a_subject_seen_once_add_nothing():
    data = visits()
    more = pd.concat([data, data[::7], data[:1].assign(id=-1)])
    more = pd.concat([more, data[data["state"] == "dead"].assign(time=9.0)])
    right = "s(t, k=3, fx=True)"
    params = np.full(12, -0.5)
    assert_allclose(model_of(right, more).loglike(params), model_of(right).loglike(params))


def test_an_intensity_that_drifts_to_zero_is_named():
    rows = paths(*["aabbc", "abbbb", "aaaab", "abc"] * 5, "ac")
    model = model_of("1", rows, transitions=["a->b", "b->c", "a->c"], exact=[])
    with pytest.warns(PerfectSeparationWarning, match="'a->c' drifts to 0") as caught:
        res = model.fit()
    assert len(caught) == 1
    without = model_of("1", rows, transitions=["a->b", "b->c"], exact=[]).fit()
    assert_allclose(res.params[:2], without.params, atol=1e-5)


@pytest.mark.parametrize(
    ("histories", "fast"),
    [(["aac", "aaac", "aaa", "ac", "bc"], "b->c"), (["ababab", "abbaba"], "b->a")],
)
def test_an_intensity_that_drifts_to_infinity_is_named(histories, fast):
    model = model_of("1", paths(*histories), transitions=["a->b", fast], exact=[])
    with pytest.warns(Warning) as caught:
        model.fit()
    assert any(f"'{fast}' drifts to infinity" in str(warning.message) for warning in caught)


def test_prevalence_is_that_of_the_matrix_exponential():
    data = visits()
    res = model_of("1", data).fit()
    onset, recovery, well_death, ill_death = np.exp(res.params)
    generator = np.array([[-onset - well_death, onset], [recovery, -recovery - ill_death]])
    before = data.groupby("id").shift()
    later = data[before["time"].notna() & (data["state"] != "dead")]
    starts = {
        "first": (np.zeros(len(later), dtype=int), later["time"]),
        "previous": ((before["state"] == "ill")[later.index] * 1, (data["time"] - before["time"])),
    }
    for given, (states, lengths) in starts.items():
        chances = expm(lengths[later.index].to_numpy()[:, None, None] * generator)
        chances = chances[np.arange(len(later)), states]
        ill = pd.DataFrame({"observed": later["state"] == "ill"})
        ill["expected"] = chances[:, 1] / chances.sum(axis=1)
        by_bin = ill.groupby(pd.cut(later["time"], [1, 2, 5]), observed=False)
        table = res.get_prevalence([1, 2, 5], given=given)
        assert list(table["state"]) == ["well", "well", "ill", "ill"]
        assert_allclose(table[["observed", "expected"]][2:], by_bin.sum(), rtol=1e-6)
        assert_allclose(table["visits"][:2], by_bin.size())

    figure = res.plot_fit(breaks=[1, 2, 5], given="previous")
    plt.close(figure)
    expected_line, observed_points = figure.axes[1].lines[:2]
    assert_allclose(expected_line.get_ydata(), by_bin["expected"].mean(), rtol=1e-6)
    assert_allclose(observed_points.get_ydata(), by_bin["observed"].mean())
    res.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        res.get_prevalence([0, 5])


FINE = [(1, 0, "a"), (1, 1, "b"), (1, 2, "c"), (2, 0, "a"), (2, 2, "a"), (2, 3, "b"), (2, 4, "b")]


def small_model(more=(), right="1", **options):
    options = {"transitions": ["a->b", "b->c"], "exact": ["c"], **options}
    return model_of(right, [*FINE, *more], **options)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(2, 5, "B")], "holds 'B' in 1 row.*codes="),
        ([(2, 5, "a")], r"no path between them \('b, then a'\) in 1 subject .*: 2"),
        ([(2, 5, None), (2, 6, "a")], "no path between them"),
        ([(1, 3, "b")], "'c, then b'"),
        ([(3, 0, "a"), (3, 0, "c")], "'a, then c'"),
        ([(2, 2, "b")], "two states at one time in 1 subject"),
        ([(3, 0, None), (3, 1, "b")], "first visit whose state is not known.*: 3"),
    ],
)
def test_impossible_visits(rows, message):
    with pytest.raises(ValueError, match=message):
        small_model(rows)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exact": None}, r"pass exact=\['c'\]"),
        ({"exact": ["d"]}, "exact names 'd'"),
        ({"groups": None}, "needs groups="),
        ({"clock": "semi-markov"}, "take no sojourn"),
        ({"right": "sojourn"}, "take no sojourn"),
        ({"transitions": ["a->b", "b->c", "a->d"]}, "Nobody can have made the move 'a->d'"),
        ({"codes": {"a": ["a", "b"]}}, "also the name of a state"),
        ({"codes": {"alive": ["a", "z"]}}, "'alive' names 'z'"),
        ({"codes": {"high": {"a": 1.5}}}, "from 0 to 1"),
        ({"codes": {"alive": "a"}}, "codes must be a dict"),
        ({"weights": [1, 1, 2, 1, 1, 1, 1]}, "varies between rows in 1 subject"),
        ({"subset": [0, 3]}, "seen at two times"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        small_model(**options)


def test_a_dated_entry_is_never_dropped_from_a_history():
    rows = [(1, 0, "a", 1), (1, 1, "b", None), (1, 2, "b", 0), (1, 3, "c", 0), (2, 0, "a", 2)]
    rows += [(2, 1, "b", 3), (2, 2, "c", 3)]
    with pytest.raises(ValueError, match="dated entry that would be lost.*: 1"):
        model_of("x", rows, transitions=["a->b", "b->c"], exact=["b", "c"])


def test_repeats_of_a_visit_must_agree_on_the_covariates_of_the_next_gap():
    data = visits()
    with pytest.raises(ValueError, match="repeated visit with another value of 'x' in 1 subject"):
        model_of("x", pd.concat([data, data.head(1).assign(x=9.0)]))
    harmless = pd.concat([data, data.head(1), data.tail(1).assign(x=9.0)])
    params = np.full(8, -0.5)
    assert_allclose(model_of("x", harmless).loglike(params), model_of("x").loglike(params))


def test_the_last_state_seen_is_not_held_fixed_in_a_prediction():
    res = model_of("1", formulas={"ill->dead": "state"}).fit()
    with pytest.raises(ValueError, match="'ill->dead' reads 'state'"):
        res.predict({"state": "well"}, [1])


def test_a_failed_fit_names_the_coefficients_of_a_level_that_is_never_ill():
    data = visits()
    never_ill = (data["state"] == "well").groupby(data["id"]).transform("all")
    model = model_of("rare", data.assign(rare=(never_ill & (data["id"] < 60)).astype(int)))
    with pytest.warns(ConvergenceWarning, match="do not determine .*'ill->dead:rare'"):
        model.fit()
