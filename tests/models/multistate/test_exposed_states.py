"""``cumulative()`` in a multi-state model, against columns and chances worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from exposure_oracles import direct_sums, exposures_of, one_dose_by_hand
from numpy.testing import assert_allclose

import smsurv

LOG_HAZARDS = {
    "well->ill": lambda t, x: -1,
    "ill->well": lambda t, x: -1,
    "well->dead": lambda t, x: -2,
    "ill->dead": lambda t, x: -1,
}
GRAPH = list(LOG_HAZARDS)
TERM = "cumulative(dose, [0, 2], 3, fx=True)"
STAYS = "Stay(start, stop, state, to)"
SUBJECTS = 200


@pytest.fixture(scope="module")
def records():
    rng = np.random.default_rng(1)
    dates = rng.uniform(-1, 3, SUBJECTS)
    doses = rng.uniform(0.5, 2, SUBJECTS)
    return pd.DataFrame({"id": np.arange(1, SUBJECTS + 1), "date": dates, "dose": doses})


@pytest.mark.parametrize("at_visits", [False, True])
def test_own_and_common_terms_fit_and_predict_as_by_hand(records, at_visits):
    left = "Visit(time, state)" if at_visits else STAYS
    seen = {"exact": ["dead"]} if at_visits else {}
    spacing = 0.5 if at_visits else None
    data = smsurv.simulate.multi_state(SUBJECTS, LOG_HAZARDS, 4, spacing=spacing, seed=2, **seen)

    def fit(term, **options):
        return smsurv.MultiStateModel.from_formula(
            f"{left} ~ 1",
            data.merge(records),
            transitions=GRAPH,
            groups="id",
            formulas={"well->ill": term},
            common={("well->dead", "ill->dead"): term},
            **seen,
            **options,
        ).fit()

    exposures = exposures_of(records)
    res = fit(TERM, exposures=exposures)
    by_hand = fit(one_dose_by_hand(2))
    assert_allclose(res.llf, by_hand.llf, atol=1e-4)
    request = {"times": [1.5, 3.5], "which": "probability", "initial": "well"}
    prediction = res.get_prediction(records[["id"]].iloc[:3], exposures=exposures, **request)
    expected = by_hand.get_prediction(records.iloc[:3], **request)
    assert_allclose(prediction.predicted, expected.predicted, 1e-4)
    assert_allclose(prediction.se, expected.se, 1e-3)
    assert res.get_term("well->dead,ill->dead:cumulative", {"lag": 1, "dose": 1}).se > 0


@pytest.mark.parametrize(
    ("right", "clock"), [(TERM, "semi-markov"), (f"log(sojourn) + {TERM}", "markov")]
)
def test_a_clock_that_restarts_is_refused(records, right, clock):
    data = smsurv.simulate.multi_state(SUBJECTS, LOG_HAZARDS, 4, seed=2)
    with pytest.raises(ValueError, match="cannot be used here.*restarts"):
        smsurv.MultiStateModel.from_formula(
            f"{STAYS} ~ {right}",
            data,
            transitions=GRAPH,
            groups="id",
            clock=clock,
            exposures=exposures_of(records),
        )


def chances_by_steps(params, records, subject, end, step=0.005):
    """The chances of well and ill at `end`, by following each step's entrants into each state."""
    middles = np.arange(step / 2, end, step)
    weights = params.filter(like="cumulative")
    by_dose = direct_sums(records, subject, middles, [0, 1, 2]) @ weights
    entries = np.append(0, middles)
    shares = np.zeros((2, len(entries)))
    shares[0, 0] = 1
    intercepts = np.reshape([params[f"{move}:Intercept"] for move in GRAPH], (2, 2, 1))
    slopes = np.reshape([params.get(f"{move}:sojourn", 0) for move in GRAPH], (2, 2, 1))
    for place, time in enumerate(middles):
        switching, dying = step * np.exp(intercepts + slopes * np.maximum(time - entries, 0))
        switching[0] *= np.exp(by_dose[place])
        leaving = switching + dying
        leavers = -shares * np.expm1(-leaving)
        shares -= leavers
        entrants = (leavers * switching / leaving).sum(axis=1)[::-1]
        # Entrants have half a step left in which to leave again.
        returners = entrants * switching[:, -1] / 2
        shares[:, place + 1] = entrants * (1 - leaving[:, -1] / 2) + returners[::-1]
    return shares.sum(axis=1)


@pytest.mark.parametrize("right", [TERM, f"sojourn + {TERM}"])
def test_doses_and_the_sojourn_together_predict_as_small_steps_do(records, right):
    data = smsurv.simulate.multi_state(SUBJECTS, LOG_HAZARDS, 4, seed=2)
    res = smsurv.MultiStateModel.from_formula(
        f"{STAYS} ~ 1",
        data,
        transitions=GRAPH,
        groups="id",
        formulas={"well->ill": right, "ill->well": "sojourn"},
        exposures=exposures_of(records),
    ).fit()
    plans = pd.DataFrame({"id": [1, 1, 2], "date": [-0.4, 1.1, 0.7], "dose": [3, 2, 4]})
    subjects = [2, 3, 1]
    chances = res.predict({"id": subjects}, [3], exposures=exposures_of(plans))
    expected = [chances_by_steps(res.params, plans, subject, 3) for subject in subjects]
    assert_allclose(np.reshape(chances, (3, 3))[:, :2], expected, atol=1e-5)
