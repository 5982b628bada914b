"""Predictions along paths of changing covariates: closed forms, R's survfit, and bad paths."""

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import fit, life_table, numerical_errors, registry
from numpy.testing import assert_allclose

import smsurv

DATA = registry().assign(cause=lambda data: data["dead"] * (1 + data["id"] % 2))
PATHS = pd.DataFrame(
    {
        "id": ["b", "a", "b", "b", "a"],
        "start": [3.0, 0.0, 0.0, 1.0, 2.5],
        "stop": [6.0, 2.5, 1.0, 3.0, np.inf],
        "x": [1.0, 3.0, 0.5, 4.0, 1.0],
        "age": [70, 60, 70, 70, 60],
        "sex": "male",
        "year": 2010,
    }
)
SECOND = PATHS[PATHS["id"] == "a"]
TIMES = [0.5, 1, 2.7, 5]


@pytest.fixture(scope="module")
def res():
    return fit("s(t, k=4) + x + x:t + age")


def test_constant_hazards_add_up_over_the_segments():
    results = fit("x")
    first, second = results.predict({"x": [3, 1]}, 1)
    survival = np.exp(-2.5 * first - 2.5 * second)
    at_change = np.exp(-2.5 * first)
    expected = {
        "hazard": second,
        "cumhaz": -np.log(survival),
        "survival": survival,
        "rmst": (1 - at_change) / first + (at_change - survival) / second,
    }
    for which, value in expected.items():
        assert_allclose(results.predict(SECOND, 5, which, id="id"), value)
    assert_allclose(results.predict(SECOND, 2.5, "hazard", id="id"), first)
    assert_allclose(
        results.predict(SECOND, 5, "cumhaz", start=2, id="id"), first / 2 + 2.5 * second
    )


def test_the_output_runs_over_the_ids_and_the_times(res):
    table = res.get_prediction(PATHS, TIMES, "survival", groups="id").summary_frame()
    assert table["id"].tolist() == ["b"] * 4 + ["a"] * 4
    assert table["t"].tolist() == TIMES * 2
    segments = PATHS[PATHS["id"] == "b"].assign(t=lambda rows: rows["stop"].clip(upper=5))
    product = res.predict(segments, which="survival", start="start").prod()
    assert_allclose(table["predicted"][3], product)


def test_without_times_each_row_is_predicted_at_its_stop(res):
    rows = PATHS[PATHS["id"] == "b"]
    at_stops = res.get_prediction(rows, which="survival", id="id").summary_frame()
    assert at_stops["start"].tolist() == rows["start"].tolist()
    assert_allclose(at_stops["predicted"], res.predict(rows, rows["stop"], "survival", id="id"))


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_errors_are_those_of_numerical_gradients():
    results = fit("log(t) + x")
    expected = numerical_errors(results, lambda moved: moved.predict(PATHS, 5, "rmst", id="id"))
    prediction = results.get_prediction(PATHS, 5, "rmst", id="id")
    assert_allclose(prediction.se, expected, rtol=1e-4)
    simulated = results.get_prediction(PATHS, 5, "rmst", id="id", n_sim=400, seed=0)
    assert_allclose(simulated.conf_int(), prediction.conf_int(), rtol=0.05)


@pytest.mark.parametrize(
    ("kind", "formula", "options", "asked"),
    [
        (smsurv.CoxModel, "Surv(t, dead) ~ x + strata(sex)", {}, {"which": "rmst"}),
        (smsurv.CoxModel, "Surv(t, dead) ~ x + x:t", {}, {"which": "survival", "start": 0.3}),
        (smsurv.CompetingRisksModel, "Surv(t, cause) ~ t + x", {}, {"which": "cif", "cause": 2}),
        (
            smsurv.HazardModel,
            "Surv(t, dead) ~ x + frailty(np.floor(age / 10), dist='gamma')",
            {},
            {"which": "survival", "frailty": "marginal", "start": 0.3},
        ),
        (
            smsurv.ExcessHazardModel,
            "Surv(t, dead) ~ x",
            {"expected": life_table().match()},
            {"which": "crude_disease"},
        ),
    ],
)
def test_a_path_that_never_changes_is_a_plain_row(kind, formula, options, asked):
    results = kind.from_formula(formula, DATA, **options).fit(n_jobs=1)
    paths = PATHS.assign(x=PATHS["age"] / 30)
    along = results.get_prediction(paths, TIMES, id="id", **asked)
    plain = results.get_prediction(
        paths.drop_duplicates("id").drop(columns="start"), TIMES, **asked
    )
    assert_allclose(along.summary_frame().iloc[:, -4:], plain.summary_frame().iloc[:, -4:], 1e-6)


def tied_cox(right):
    i = np.arange(1, 61)
    time = 1 + i * 13 % 17 + (10 - i * 7 % 11) // 2
    data = pd.DataFrame({"x": i * 7 % 11 / 5, "g": i % 2, "to": time, "dead": i * 5 % 7 > 1})
    formula = f"Surv(since, to, dead) ~ {right}"
    return data, smsurv.CoxModel.from_formula(formula, data.assign(since=0), ties="breslow").fit()


COX_PATH = {"id": 1, "since": [0, 4, 9.5], "to": [4, 9.5, 18], "x": [0, 2, 1], "g": [0, 0, 1]}


@pytest.mark.parametrize(
    ("right", "survival"),
    [
        ("x + g", [0.960634262731, 0.701211579578, 0.349139229326]),
        ("x + strata(g)", [0.958422714999, 0.666613366979, 0.272926746934]),
    ],
)
def test_a_cox_curve_is_that_of_r(right, survival):
    """The values are from ``survfit(fit, newdata, id=)`` of the package survival."""
    _, results = tied_cox(right)
    assert_allclose(results.predict(COX_PATH, [4, 8, 15], id="id"), survival, rtol=1e-6)


def test_the_error_of_a_cox_curve_sums_over_the_event_times():
    data, results = tied_cox("x + g")
    covariates = data[["x", "g"]].to_numpy()
    risks = np.exp(covariates @ results.params)
    variance = 0
    gradient = 0
    for time in data["to"][data["dead"] & (data["to"] <= 15)]:
        segment = np.searchsorted(COX_PATH["to"], time)
        current = np.array([COX_PATH["x"][segment], COX_PATH["g"][segment]])
        at_risk = risks * (data["to"].to_numpy() >= time)
        jump = np.exp(current @ results.params) / at_risk.sum()
        variance += jump**2
        gradient += jump * (current - at_risk @ covariates / at_risk.sum())
    expected = np.sqrt(variance + gradient @ results.cov_params() @ gradient)
    assert_allclose(results.get_prediction(COX_PATH, 15, "cumhaz", id="id").se, expected, 1e-6)


@pytest.mark.parametrize("cov_type", [None, "cluster"])
def test_many_segments_do_not_widen_a_cox_interval(cov_type):
    results = smsurv.CoxModel.from_formula("Surv(t, dead) ~ x", DATA).fit(cov_type=cov_type)
    edges = np.linspace(0, 5, 400)
    path = {"id": 1, "start": edges[:-1], "stop": edges[1:], "x": 2}
    along = results.get_prediction(path, [1, 5], id="id")
    assert_allclose(along.se, results.get_prediction({"x": 2}, [1, 5]).se)


def test_paths_are_compared_with_a_row_a_path_or_paths_by_id(res):
    def contrast(reference):
        return res.get_contrast(PATHS, reference, TIMES, "survival_ratio", id="id").predicted

    along = res.predict(PATHS, TIMES, "survival", id="id")
    row = {"x": 1, "age": 65}
    assert_allclose(contrast(row), along / np.tile(res.predict(row, TIMES, "survival"), 2))
    assert_allclose(contrast(SECOND), along / np.tile(along[4:], 2))
    assert_allclose(contrast(PATHS[::-1]), 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": [2.0, 0, 0, 1, 2.5]}, "rows overlap for 1 subject: 'b'"),
        ({"start": [3.5, 0, 0, 1, 2.6]}, "has a hole for 2 subjects: 'b', 'a'"),
        ({"stop": [6.0, 2.5, 1, 3, 2.5]}, "does not stop after it starts, for 1 subject: 'a'"),
        ({"stop": [4.0, 2.5, 1, 3, 9]}, "ends before .* 1 subject: 'b'"),
        ({"start": [3.0, 0.7, 0, 1, 2.5]}, "begins after .* 1 subject: 'a'"),
        ({"id": ["b", None, "b", "b", "a"]}, "'id' is missing in 1 row"),
    ],
)
def test_broken_paths_are_refused_by_name(res, change, message):
    with pytest.raises(ValueError, match=message):
        res.predict(PATHS.assign(**change), TIMES, "survival", id="id")
