"""Predictions, checks and saved files of a model with ``cumulative()``."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from exposure_oracles import cohort, dosed_model, exposures_of
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid
from statsmodels.tools.sm_exceptions import SpecificationWarning

import smsurv

RIGHT = "t + age + cumulative(dose, lags=[0, 4], k=4)"
PLANS = pd.DataFrame({"id": ["once", "twice", "twice"], "date": [1, -1, 2.5], "dose": [2, 1, 3]})
HISTORY = exposures_of(PLANS)
NEW = {"id": ["once", "twice"], "age": 0.5}
NEVER = {"id": "never", "age": 0.5}


@pytest.fixture(scope="module")
def res():
    return dosed_model(RIGHT).fit()


def test_a_hazard_ratio_is_the_sum_of_the_weights(res):
    ratio = res.get_contrast(NEW, NEVER, [1, 2.75, 5, 7], exposures=HISTORY)
    lags = {"lag": [1.75, 4, 2, 3.75, 0.25, 2.5], "dose": [2, 2, 1, 1, 3, 3]}
    weights = res.get_term("cumulative", lags).predicted
    once = [0, weights[0], weights[1], 0]
    twice = [weights[2], weights[3] + weights[4], weights[5], 0]
    assert_allclose(np.log(ratio.predicted), once + twice, atol=1e-12)
    assert not ratio.se[[0, 3, 7]].any()


def test_integrals_follow_the_jumps_of_the_hazard(res):
    # The doses enter and leave the window at edges of these cells.
    edges = np.linspace(0, 8, 3201)
    middles = (edges[1:] + edges[:-1]) / 2
    hazard = res.predict(NEW, middles, exposures=HISTORY).reshape(2, -1)
    survival = np.exp(-np.cumsum(np.pad(hazard, ((0, 0), (1, 0))), axis=1) * edges[1])
    assert_allclose(res.predict(NEW, [8], "survival", exposures=HISTORY), survival[:, -1], 1e-5)
    area = cumulative_trapezoid(survival, edges)[:, -1]
    assert_allclose(res.predict(NEW, [8], "rmst", exposures=HISTORY), area, 1e-5)
    medians = [np.interp(-0.5, -curve, edges) for curve in survival]
    assert_allclose(res.get_quantile(NEW, exposures=HISTORY).predicted, medians, 1e-5)


def test_an_average_takes_the_fitted_histories_unless_it_gets_others(res):
    patients, records = cohort()
    halved = exposures_of(records.assign(dose=records["dose"] / 2))

    def mean_survival(rows, exposures):
        return res.predict(rows, [5], "survival", exposures=exposures).mean()

    observed = mean_survival(patients, exposures_of(records))
    assert_allclose(res.get_standardized(times=[5]).predicted, observed)
    counterfactual = res.get_standardized(times=[5], exposures=halved)
    assert_allclose(counterfactual.predicted, mean_survival(patients, halved))
    unexposed = patients.assign(id=-1)
    difference = res.get_standardized(times=[5], reference=unexposed)
    no_doses = exposures_of(records.iloc[:0])
    assert_allclose(difference.predicted, observed - mean_survival(unexposed, no_doses))


def test_new_rows_never_borrow_the_fitted_histories(res):
    patients, records = cohort()
    res.predict(patients, [5], exposures=exposures_of(records))
    calls = [
        lambda: res.predict(patients, [5]),
        lambda: res.get_prediction({"age": 0}, [5]),
        lambda: res.get_contrast(NEW, NEVER, [5]),
        lambda: res.get_quantile(patients),
        lambda: res.get_standardized(patients, [5]),
        lambda: res.get_design(patients, [5]),
        lambda: res.concordance(patients),
        lambda: res.brier_score(patients, [5]),
        lambda: res.plot_calibration(patients, 5),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="needs the history of each row: pass exposures="):
            call()


def test_a_history_that_both_sides_leave_out_cancels_in_a_hazard_ratio(res):
    ratio = res.get_contrast({"age": 1}, {"age": 0}, [2])
    assert_allclose(ratio.predicted, np.exp(res.params["age"]))


def test_ids_with_no_record_warn_only_if_none_has_one(res):
    with pytest.warns(SpecificationWarning, match="No id in exog has a record.*'never'.*'once'"):
        unexposed = res.predict(NEVER, [2], "log_hazard", exposures=HISTORY)
    assert_allclose(unexposed, res.params.iloc[:3] @ [1, 2, 0.5])
    res.get_contrast(NEVER, {"id": "once", "age": 0.5}, [2], exposures=HISTORY)


def test_the_ids_are_under_the_name_that_the_histories_give_them(res):
    plans = smsurv.Exposures(PLANS.rename(columns={"id": "plan"}), id="plan", time="date")
    renamed = res.predict({"plan": NEW["id"], "age": 0.5}, [3], exposures=plans)
    assert_allclose(renamed, res.predict(NEW, [3], exposures=HISTORY))


def test_wrong_histories_are_refused(res):
    episodes = exposures_of(PLANS.drop(columns="date").assign(start=0, stop=1))
    with pytest.raises(ValueError, match="fitted to doses at points in time.*are episodes"):
        res.predict(NEW, [3], exposures=episodes)
    with pytest.raises(ValueError, match="no column 'dose' in the exposures"):
        res.predict(NEW, [3], exposures=exposures_of(PLANS.drop(columns="dose")))
    with pytest.raises(ValueError, match="lacks the column 'id'"):
        res.predict({"age": 0}, [3], exposures=HISTORY)
    plain = smsurv.HazardModel.from_formula("Surv(time, dead) ~ age", cohort()[0]).fit()
    with pytest.raises(ValueError, match="no cumulative.. term"):
        plain.predict(NEW, [3], exposures=HISTORY)


def test_the_checks_read_the_histories(res):
    patients, records = cohort()
    exposures = exposures_of(records)
    risk = 1 - res.predict(patients, [5], "survival", exposures=exposures)
    # Nobody is censored before time 10.
    errors = (risk - (patients["time"] <= 5)) ** 2
    assert_allclose(res.brier_score(patients, [5], exposures=exposures), errors.mean())
    assert_allclose(res.martingale_residuals.sum(), 0, atol=1e-4)


def test_the_plots_draw_the_weight_curve_and_the_chosen_history(res):
    lag, weight = res.plot_terms().axes[0].lines[0].get_data()
    assert_allclose(lag[[0, -1]], [0, 4])
    assert_allclose(weight, res.get_term("cumulative", {"lag": lag, "dose": 1}).predicted)
    times, survival = res.plot_fit().axes[0].lines[0].get_data()
    assert_allclose(survival, res.get_standardized(times=times).predicted)
    assert res.plot_surface("t", "age", at={"id": "once"}, exposures=HISTORY).axes
    with pytest.raises(ValueError, match="lacks the column 'id'"):
        res.plot_surface("t", "age", exposures=HISTORY)
    figure = res.plot_hazard_ratio("id", "once", "never", [2, 3], exposures=HISTORY)
    weights = res.get_term("cumulative", {"lag": [1, 2], "dose": 2}).predicted
    assert_allclose(figure.axes[0].lines[0].get_ydata(), np.exp(weights))
    plt.close("all")


def test_survival_is_drawn_under_other_histories(res):
    _, records = cohort()
    halved = exposures_of(records.assign(dose=records["dose"] / 2))
    _, survival = res.plot_survival(times=[2, 5], exposures=halved).axes[0].lines[0].get_data()
    plt.close("all")
    assert_allclose(survival, res.get_standardized(times=[2, 5], exposures=halved).predicted)
    assert np.all(survival > res.get_standardized(times=[2, 5]).predicted)


def test_a_saved_model_holds_no_record_and_predicts_the_same(tmp_path):
    patients, records = cohort()
    patients["id"] = "patient-" + patients["id"].astype(str)
    records["id"] = "patient-" + records["id"].astype(str)
    res = dosed_model(RIGHT, patients, records).fit()
    expected = res.get_prediction(NEW, [3, 6], "survival", exposures=HISTORY).summary_frame()
    average = res.get_standardized(times=[5]).predicted
    assert_allclose(pickle.loads(pickle.dumps(res)).get_standardized(times=[5]).predicted, average)

    res.save(tmp_path / "model.smsurv", include_groups=True, remove_data=True)
    loaded = smsurv.load(tmp_path / "model.smsurv")
    for results in (res, loaded):
        prediction = results.get_prediction(NEW, [3, 6], "survival", exposures=HISTORY)
        pd.testing.assert_frame_equal(prediction.summary_frame(), expected)
        content = pickle.dumps(results)
        assert b"patient-" not in content
        assert not any(date.tobytes() in content for date in records["date"].to_numpy())
