"""The Aalen-Johansen estimate, against its definition and numerical derivatives of it."""

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import registry
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import DomainWarning

import smsurv
from smsurv.nonparametric import aalen_johansen, kaplan_meier

GRAPH = ["a->b", "b->a", "a->c", "b->c"]
FORMULA = "Stay(start, stop, state, to) ~ 1"


@pytest.fixture(scope="module")
def stays():
    """Shuffled stays with late entry, two first states and tied times."""
    people = pd.DataFrame({"entry": np.tile([0, 0, 0.5, 1.5], 10), "arm": np.repeat([2, 1], 20)})
    log_hazards = dict.fromkeys(GRAPH, lambda t, x: -1)
    drawn = smsurv.simulate.multi_state(
        people, log_hazards, 4, entry="entry", initial={"a": 0.6, "b": 0.4}, seed=5
    )
    drawn = drawn.round(1)
    has_empty_stay = (drawn["start"] == drawn["stop"]).groupby(drawn["id"]).transform("any")
    return drawn[~has_empty_stay].sample(frac=1, random_state=1)


def by_definition(columns, weights, start, time, initial):
    entries, exits, state, to = columns
    chances = np.bincount(state, weights * ((entries <= start) & (start < exits)), 3)
    chances = chances / chances.sum() if initial is None else np.eye(3)["abc".index(initial)]
    for moment in np.unique(exits[(exits > start) & (exits <= time)]):
        at_risk = np.bincount(state, weights * ((entries < moment) & (moment <= exits)), 3)
        step = np.eye(3)
        for row in np.flatnonzero((exits == moment) & (to != state)):
            step[state[row], [state[row], to[row]]] += np.array([-1, 1]) * (
                weights[row] / at_risk[state[row]]
            )
        chances = chances @ step
    return chances


@pytest.mark.parametrize(("start", "initial"), [(0, None), (0.5, None), (1, "b")])
def test_estimates_and_errors_follow_the_definition(stays, start, initial):
    times = [3.5, start, 2]
    columns = [stays[name].to_numpy() for name in ("start", "stop")]
    columns += [stays[name].map("abc".index).to_numpy() for name in ("state", "to")]

    def estimate(weights):
        return np.transpose([by_definition(columns, weights, start, t, initial) for t in times])

    ones = np.ones(len(stays))
    steps = [1e-6 * (stays["id"] == subject).to_numpy() for subject in stays["id"].unique()]
    influence = (np.array([estimate(ones + step) for step in steps]) - estimate(ones)) / 1e-6
    res = aalen_johansen(
        FORMULA, stays, transitions=GRAPH, groups="id", start=start, initial=initial
    )
    frame = res.summary_frame(times)
    assert_allclose(frame["predicted"], estimate(ones).ravel(), atol=1e-12)
    assert_allclose(frame["se"], np.linalg.norm(influence, axis=0).ravel(), atol=1e-6)
    assert frame["state"].tolist() == list("aaabbbccc")
    alive = res.summary_frame(times, state=["a", "b"])
    assert_allclose(alive["se"], frame["se"][6:], atol=1e-8)


def test_two_states_give_kaplan_meier_and_greenwood():
    data = smsurv.datasets.load("cancer").iloc[:300].assign(start=0, state=0)
    formula = "Stay(start, t, state, dead) ~ sex"
    ours = aalen_johansen(formula, data, transitions=["0->1"]).summary_frame([1, 3], state=0)
    expected = kaplan_meier("Surv(t, dead) ~ sex", data).summary_frame([1, 3])
    columns = ["sex", "t", "predicted", "se"]
    pd.testing.assert_frame_equal(ours[columns], expected[columns])


def test_levels_come_first_and_each_has_its_own_rows(stays):
    formula = FORMULA.replace("1", "arm")
    both = aalen_johansen(formula, stays, transitions=GRAPH, groups="id")
    second = aalen_johansen(FORMULA, stays[stays["arm"] == 2], transitions=GRAPH, groups="id")
    assert_allclose(both.predict([1, 2])[6:], second.predict([1, 2]))
    in_b = stays.query("arm == 2 and state == 'b' and start < 2 <= stop")
    assert second.at_risk([2], state="b")["at_risk"].tolist() == [len(in_b)]


def test_times_and_starts_outside_the_data(stays):
    res = aalen_johansen(FORMULA, stays, transitions=GRAPH, groups="id", start=1)
    with pytest.raises(ValueError, match="before the start"):
        res.predict([0.5])
    with pytest.warns(DomainWarning, match="Nobody is followed past 4"):
        assert np.isnan(res.predict([5])).all()
    with pytest.raises(ValueError, match=r"next entry is at 0\.5"):
        aalen_johansen(FORMULA, stays[stays["entry"] > 0], transitions=GRAPH, groups="id")
    with pytest.raises(ValueError, match="Nobody is followed after start=4"):
        aalen_johansen(FORMULA, stays, transitions=GRAPH, groups="id", start=4)


def competing():
    data = registry(400)
    data["stop"] = np.ceil(4 * data["t"]) / 4
    data["start"] = np.where(data["id"] % 3 == 0, np.floor(2 * data["stop"]) / 4, 0)
    data["cause"] = data["dead"] * (1 + data["id"] % 2)
    return data


@pytest.mark.parametrize(
    ("left", "risks", "errors"),
    [
        (
            "Surv(stop, cause)",
            [0.1179487179, 0.2205128205, 0.1268292683, 0.2487804878],
            [0.02309809825, 0.02968958347, 0.02324247636, 0.03019358329],
        ),
        (
            "Surv(start, stop, cause)",
            [0.1657992266, 0.2804829520, 0.1684573672, 0.3013624580],
            [0.03163162296, 0.03684738676, 0.03070589211, 0.03559228083],
        ),
    ],
)
def test_cumulative_incidences_are_those_of_survfit(left, risks, errors):
    res = aalen_johansen(f"{left} ~ sex", competing())
    assert res.states == ["event-free", "1", "2"]
    table = res.summary_frame([1, 5], state=1)
    assert_allclose([table["predicted"], table["se"]], [risks, errors], 1e-8)


@pytest.mark.parametrize("left", ["Surv(early, {})", "Surv(start + 1, stop + 1, {})"])
def test_event_free_survival_is_kaplan_meier_with_events_at_zero_or_nobody_there(left):
    data = competing().eval("early = stop - 0.25")
    data["why"] = data["cause"].map({0: "alive", 1: "cancer", 2: "other"}).astype("category")
    res = aalen_johansen(f"{left.format('why')} ~ sex", data, censored="alive")
    # Sampling weights give Kaplan-Meier the jackknife, which after late entry is not Greenwood's.
    ones = np.ones(len(data))
    curves = kaplan_meier(f"{left.format('dead')} ~ sex", data, sampling_weights=ones)
    times = [0, 2, 5]
    ours = res.summary_frame(times, state="event-free")
    assert_allclose(ours[["predicted", "se"]], curves.summary_frame(times)[["predicted", "se"]])
    pd.testing.assert_frame_equal(res.at_risk(times, state="cancer"), curves.at_risk(times))


def test_split_rows_of_competing_risks_give_the_same_estimate():
    data = competing().assign(id=np.arange(400))
    middle = (data["start"] + data["stop"]) / 2
    halves = pd.concat([data.assign(stop=middle, cause=0), data.assign(start=middle)])
    formula = "Surv(start, stop, cause) ~ sex"
    pd.testing.assert_frame_equal(
        aalen_johansen(formula, halves, groups="id").summary_frame([1, 5]),
        aalen_johansen(formula, data).summary_frame([1, 5]),
    )
    with pytest.raises(ValueError, match="rows after an event"):
        aalen_johansen(formula, halves.assign(cause=1), groups="id", censored=None)
    with pytest.raises(ValueError, match="overlapping rows"):
        aalen_johansen(formula, data, groups="sex")


def test_competing_risks_report_a_gap_unless_they_start_after_it():
    data = {"start": [0, 0, 3, 3], "stop": [1, 2, 4, 5], "cause": [1, 0, 2, 0]}
    formula = "Surv(start, stop, cause) ~ 1"
    with pytest.warns(DomainWarning, match="Nobody is at risk between 2 and 3"):
        aalen_johansen(formula, data)
    assert_allclose(aalen_johansen(formula, data, start=3).predict(4), [0.5, 0, 0.5])


@pytest.mark.parametrize(
    ("left", "arguments", "message"),
    [
        ("Surv(stop, cause)", {"transitions": ["0->1"]}, "leave them out"),
        ("Surv(stop, cause)", {"initial": 1}, "leave them out"),
        ("Stay(start, stop, dead, cause)", {}, "needs transitions="),
        ("Stay(start, stop, dead, cause)", {"transitions": GRAPH, "censored": 9}, "goes with Surv"),
    ],
)
def test_arguments_of_the_other_response_are_refused(left, arguments, message):
    with pytest.raises(ValueError, match=message):
        aalen_johansen(f"{left} ~ 1", competing(), **arguments)
