"""The columns of ``cumulative()``, its quadrature, and its fit in every model that takes it."""

import inspect

import numpy as np
import pandas as pd
import pytest
from every_model import EXAMPLES
from exposure_oracles import (
    cohort,
    direct_sums,
    dosed_model,
    draw_records,
    exposures_of,
    natural_basis,
    one_dose_by_hand,
)
from numpy.testing import assert_allclose, assert_array_equal

import smsurv
from smsurv._table import Table
from smsurv.design._lagged_sums import LaggedSum
from smsurv.formula._calls import subject_expression
from smsurv.formula._exposures import read_exposures
from smsurv.hazard._panels import panel_nodes
from smsurv.smooth._lags import DoseSpline, LagSpline

LAGS = np.array([0.5, 1.0, 2.5, 4.0])
DOSES = np.array([0.0, 1.0, 1.5, 2.0])
CURVE = "cumulative(dose, lags=[0, 4], k=4)"


def lagged_sum(records, lags=LAGS, doses=None):
    steps = read_exposures(exposures_of(records))
    dose_spline = None if doses is None else DoseSpline(doses)
    expression = subject_expression("the term", steps)
    return LaggedSum(expression, "dose", LagSpline(lags), dose_spline, steps.episodes, steps)


def of_ids(ids):
    return Table({"id": np.asarray(ids)}, len(ids))


@pytest.mark.parametrize("episodes", [False, True])
@pytest.mark.parametrize("doses", [None, DOSES])
def test_the_sliding_window_gives_the_sums_over_records(episodes, doses):
    rng = np.random.default_rng(1)
    # The follow-up is hundreds of gaps long, so that any drift of the sliding sums would show.
    records = draw_records(rng, 2, 500, last=200, episodes=episodes)
    total = lagged_sum(records, doses=doses)
    ids = np.repeat([1, 2, 0], 3000)
    times = np.tile(np.linspace(-4, 210, 3000), 3)
    in_order = total.evaluate(of_ids(ids), times)
    chosen = rng.choice(len(ids), 40)
    expected = [direct_sums(records, ids[row], times[row], LAGS, doses)[0] for row in chosen]
    assert_allclose(in_order[chosen], expected, atol=1e-10)
    assert_allclose(total.evaluate(of_ids(ids[chosen]), times[chosen]), expected, atol=1e-10)
    assert not in_order[(times > 208) | (ids == 2)].any()


@pytest.mark.parametrize("unit", [1, 1 / 12, 1 / 365.25])
def test_the_window_is_open_on_the_left_and_closed_on_the_right_in_any_unit(unit):
    dates = np.arange(40)
    records = pd.DataFrame({"id": dates, "date": dates * unit, "dose": 1.0})
    total = lagged_sum(records, np.array([1.0, 3, 7]) * unit)
    assert not total.evaluate(of_ids(dates), (dates + 1) * unit).any()
    at_the_end = total.evaluate(of_ids(dates), (dates + 7) * unit)
    assert_allclose(at_the_end, np.tile([0, 0, 1], (40, 1)), atol=1e-12)


@pytest.mark.parametrize("episodes", [False, True])
def test_panels_end_with_the_windows_and_are_narrow_within_them(episodes):
    records = draw_records(np.random.default_rng(2), 1, 30, episodes=episodes)
    lags = np.linspace(0.5, 4, 8)
    start = np.array([0.0])
    stop = np.array([1000.0])
    cuts = lagged_sum(records, lags).cuts(of_ids([0]), np.array([0]), start, stop)
    _, lower, upper = cuts.pieces(start, stop)
    dates = records.filter(["date", "start", "stop"]).to_numpy().ravel()
    ends = np.concatenate([dates + 0.5, dates + 4])
    assert np.isin(ends[ends > 0], upper).all()
    lag = (lower + upper)[:, None] / 2 - dates
    in_a_window = ((lag > 0.5) & (lag < 4)).any(axis=1)
    assert np.max((upper - lower)[in_a_window]) <= 0.5 + 1e-8
    assert lower[-1] == ends.max()


def test_very_uneven_knots_take_one_panel_each():
    records = pd.DataFrame({"id": [0], "date": [1.0], "dose": [1.0]})
    lags = np.array([0, 0.001, 1, 300])
    cuts = lagged_sum(records, lags).cuts(of_ids([0]), np.array([0]), np.zeros(1), np.full(1, 1e3))
    assert_array_equal(cuts.time, 1 + lags)


@pytest.mark.parametrize("episodes", [False, True])
def test_the_log_likelihood_is_that_of_the_definition(episodes):
    rng = np.random.default_rng(4)
    patients = pd.DataFrame({"id": np.arange(7), "time": rng.uniform(3, 9, 7)})
    patients = patients.assign(entry=rng.uniform(0, 2, 7), dead=[1, 1, 0, 1, 1, 1, 0])
    records = draw_records(rng, 6, 24, last=7, episodes=episodes)
    formula = f"Surv(entry, time, dead) ~ t + cumulative(dose, lags={LAGS.tolist()})"
    model = smsurv.HazardModel.from_formula(formula, patients, exposures=exposures_of(records))
    params = np.array([-2, 0.1, 0.4, -0.3, 0.2, 0.1])

    def log_hazard(subject, times):
        lagged = direct_sums(records, subject, times, LAGS)
        return params[0] + params[1] * times + lagged @ params[2:]

    expected = 0
    for subject, stop, entry, dead in patients.itertuples(index=False):
        dates = records[records["id"] == subject].filter(["date", "start", "stop"]).to_numpy()
        edges = np.unique(np.clip([entry, stop, *(dates.reshape(-1, 1) + LAGS).flat], entry, stop))
        nodes, weights = panel_nodes(edges[:-1], edges[1:], 12)
        hazards = np.exp(log_hazard(subject, nodes.ravel()))
        expected += dead * log_hazard(subject, stop)[0] - weights.ravel() @ hazards
    assert_allclose(model.loglike(params), expected, atol=3e-5)


def _takes_exposures(kind):
    return "exposures" in inspect.signature(getattr(smsurv, kind).from_formula).parameters


@pytest.mark.parametrize("kind", list(filter(_takes_exposures, EXAMPLES)))
def test_one_dose_each_fits_and_predicts_as_its_columns_written_by_hand(kind):
    example = EXAMPLES[kind]
    data = example.data
    data["who"] = data.get("id", np.arange(len(data)))
    first, last = np.nanquantile(data[list(example.times)], [0.02, 0.98])
    window = round(0.7 * (last - first), 2)
    rng = np.random.default_rng(5)
    records = pd.DataFrame({"who": data["who"].unique()})
    records["date"] = rng.uniform(first - window, last - window / 2, len(records))
    records["dose"] = rng.uniform(0.5, 2, len(records))
    exposures = smsurv.Exposures(records, id="who", time="date")

    term = f"cumulative(dose, [0, {window}], 3, fx=True)"
    res = example.fit(data, f"x + {term}", exposures=exposures)
    by_hand = example.fit(data.merge(records), f"x + {one_dose_by_hand(window)}")
    assert_allclose(res.llf, by_hand.llf, atol=1e-4)

    new = records.iloc[:4].assign(x=data["x"].median(), g="yes")
    request = {"times": example.at, **example.request}
    prediction = res.get_prediction(new[["who", "x", "g"]], exposures=exposures, **request)
    expected = by_hand.get_prediction(new, **request)
    assert_allclose(prediction.predicted, expected.predicted, 1e-3)
    assert_allclose(prediction.se, expected.se, 1e-3)


def test_a_surface_has_the_two_penalties_of_a_tensor_product():
    lags = np.array([0.0, 1, 4])
    doses = np.array([0.0, 1, 2])
    label = f"cumulative(dose, lags={lags.tolist()}, doses={doses.tolist()})"
    res = dosed_model(label).fit(smoothing=[1e9, 1e9])
    assert list(res.smoothing_params.index) == [f"{label}[lag]", f"{label}[dose]"]
    # What neither penalty touches is a line in the lag, times the dose.
    line = dosed_model("cumulative(dose, lags=[0, 1, 4])").fit(smoothing=[1e9])
    assert_allclose(res.llf, line.llf, atol=1e-4)
    assert_allclose(res.edf, 3, atol=1e-3)
    at = pd.DataFrame({"lag": [0.3, 2, 2, 5], "dose": [1.5, 0.5, 0, 1]})
    basis = np.einsum(
        "ia,ic->iac", natural_basis(lags)(at["lag"]), natural_basis(doses)(at["dose"])[:, 1:]
    )
    expected = basis.reshape(len(at), -1) @ res.params.iloc[1:] * (at["lag"] <= 4)
    assert_allclose(res.get_term("cumulative", at).predicted, expected, atol=1e-12)


def test_records_add_up_in_any_order_and_unit_of_dose():
    _, records = cohort()
    res = dosed_model(f"age + {CURVE}").fit()
    halves = pd.concat([records, records]).sample(frac=1, random_state=0)
    nothing = records.assign(date=records["date"] + 0.1, dose=0.0)
    in_micrograms = pd.concat([halves.assign(dose=halves["dose"] * 5e5), nothing])
    other = dosed_model(f"age + {CURVE}", records=in_micrograms).fit()
    assert_allclose(other.llf, res.llf, atol=1e-3)
    assert_allclose(other.params.iloc[2:] * 1e6, res.params.iloc[2:], atol=1e-3)


def test_a_line_that_the_baseline_already_holds_is_estimated_once():
    patients, _ = cohort()
    everyone = pd.DataFrame({"id": patients["id"], "date": 0.0, "dose": 2.0})
    res = dosed_model("t + cumulative(dose, [0, 10], 5)", records=everyone).fit()
    assert len(res.params) == 5
    smooth = "Surv(time, dead) ~ s(t, knots=[0, 2.5, 5, 7.5, 10])"
    assert_allclose(res.llf, smsurv.HazardModel.from_formula(smooth, patients).fit().llf, atol=1e-3)


def test_two_kinds_of_dose_are_two_terms():
    _, records = cohort()
    is_first = records.index % 2 == 0
    records["a"] = records["dose"].where(is_first, 0)
    records["b"] = records["dose"].where(~is_first, 0)

    def fit(*columns):
        terms = [f"cumulative({name}, [0, 4], 3, fx=True)" for name in columns]
        return dosed_model(" + ".join(terms), records=records).fit()

    apart = fit("a", "b")
    together = fit("dose")
    params = np.concatenate([together.params, together.params.iloc[1:]])
    assert_allclose(apart.model.loglike(params), together.llf, atol=1e-4)
    assert apart.compare_lr_test(together).df == 3
    penalized = dosed_model("age + cumulative(a, [0, 4], 5)", records=records).fit()
    assert penalized.compare_lr_test(fit("a")).statistic > 0
    with pytest.raises(ValueError, match="not nested"):
        penalized.compare_lr_test(fit("b"))
