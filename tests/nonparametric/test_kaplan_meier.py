"""Kaplan-Meier and the log-rank test, against R's survival, statsmodels and rows solved by hand."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import jacobian, registry, split
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.tools.sm_exceptions import DomainWarning, SpecificationWarning

import smsurv
from smsurv.nonparametric import kaplan_meier, logrank

R = json.loads((Path(__file__).parents[1] / "data" / "kaplan-meier.json").read_text())
TIMES = [0.25, 1.1, 3, 7.5]
DATA = registry(400)
DATA["stop"] = np.ceil(4 * DATA["t"]) / 4
DATA["start"] = np.where(DATA["id"] % 3 == 0, np.floor(2 * DATA["stop"]) / 4, 0)
DATA["w"] = 0.5 + DATA["id"] % 7 / 3
DATA["copies"] = DATA["id"] % 4


@pytest.mark.filterwarnings("ignore:The curve never reaches")
@pytest.mark.parametrize(
    ("case", "left", "arguments"),
    [
        ("plain", "Surv(stop, dead)", {}),
        ("late", "Surv(start, stop, dead)", {}),
        ("sampled", "Surv(stop, dead)", {"sampling_weights": "w"}),
    ],
)
def test_curves_and_quantiles_are_those_of_survfit(case, left, arguments):
    curves = kaplan_meier(f"{left} ~ stage", DATA, **arguments)
    table = curves.summary_frame(TIMES)
    for column in ("predicted", "se", "ci_lower", "ci_upper"):
        assert_allclose(table[column], R[case][column], 1e-7)
    quantiles = curves.get_quantile([0.25, 0.5]).summary_frame()
    assert_allclose(quantiles["predicted"], R[case]["quantile"])
    assert_allclose(quantiles["ci_lower"], R[case]["quantile_lower"])
    assert_allclose(quantiles["ci_upper"], R[case]["quantile_upper"])


def test_robust_errors_under_late_entry_are_the_infinitesimal_jackknife():
    data = DATA.iloc[:100]
    start, stop, dead, given = data[["start", "stop", "dead", "w"]].to_numpy().T
    exits = np.unique(stop)[:, None]

    def survival(log_weights):
        weights = np.exp(log_weights)
        hazards = (
            ((stop == exits) * dead) @ weights / (((start < exits) & (exits <= stop)) @ weights)
        )
        return np.prod(1 - hazards[:, None] * (exits <= TIMES), axis=0)

    curves = kaplan_meier("Surv(start, stop, dead) ~ 1", data, sampling_weights="w")
    errors = np.linalg.norm(jacobian(survival, np.log(given)), axis=1)
    assert_allclose(curves.summary_frame(TIMES)["se"], errors, 1e-6)


def test_the_curve_is_that_of_statsmodels():
    peer = SurvfuncRight(DATA["t"], DATA["dead"])
    curves = kaplan_meier("Surv(t, dead) ~ 1", DATA)
    table = curves.summary_frame(peer.surv_times)
    assert_allclose([table["predicted"], table["se"]], [peer.surv_prob, peer.surv_prob_se])
    assert_allclose(curves.at_risk(peer.surv_times)["at_risk"], peer.n_risk)


def test_weights_are_repeated_rows():
    repeated = DATA.loc[DATA.index.repeat(DATA["copies"])]
    formula = "Surv(start, stop, dead) ~ stage"
    weighted = kaplan_meier(formula, DATA, weights="copies")
    plain = kaplan_meier(formula, repeated)
    pd.testing.assert_frame_equal(weighted.summary_frame(TIMES), plain.summary_frame(TIMES))
    pd.testing.assert_frame_equal(weighted.at_risk(TIMES), plain.at_risk(TIMES))
    pd.testing.assert_frame_equal(weighted.median_table(), plain.median_table())
    assert_allclose(weighted.get_rmst(TIMES).se, plain.get_rmst(TIMES).se)
    test = logrank(formula, DATA, weights="copies")
    assert_allclose(test.statistic, logrank(formula, repeated).statistic)


def test_those_at_risk_have_entered_and_not_left():
    table = kaplan_meier("Surv(start, stop, dead) ~ 1", DATA, sampling_weights="w").at_risk([0, 3])
    at_three = (DATA["start"] < 3) & (DATA["stop"] >= 3)
    assert table["at_risk"].tolist() == [(DATA["start"] == 0).sum(), at_three.sum()]


def test_without_censoring_the_median_is_the_samples():
    times = np.random.default_rng(0).exponential(size=40)
    curves = kaplan_meier("Surv(time, 1) ~ 1", {"time": times})
    assert_allclose(curves.get_quantile().predicted, np.median(times))
    at_the_end = curves.summary_frame(times.max()).iloc[0]
    assert at_the_end["predicted"] == 0
    assert at_the_end[["se", "ci_lower", "ci_upper"]].isna().all()


def test_a_median_that_is_not_reached_is_infinite():
    curves = kaplan_meier("Surv(time, dead) ~ 1", {"time": [1, 2, 3], "dead": [1, 0, 0]})
    with pytest.warns(DomainWarning, match="never reaches"):
        assert curves.get_quantile().predicted == np.inf


@pytest.mark.parametrize(
    ("left", "counted", "expected"),
    [
        (
            "Surv(stop, dead)",
            "subjects",
            [
                [137, 75, 7.25, 4.5, np.inf, 3.084306569, 0.1211038348],
                [114, 71, 5, 2.75, 8, 2.855263158, 0.1415347118],
                [149, 103, 3, 1.75, 4.75, 2.496308725, 0.1316369806],
            ],
        ),
        (
            "Surv(start, stop, dead)",
            "rows",
            [
                [137, 75, 3.5, 2.25, 5.75, 2.713672259, 0.1523145438],
                [114, 71, 2.5, 1.5, 4, 2.410337878, 0.1720484655],
                [149, 103, 1.5, 1, 2.5, 2.118437637, 0.1452186701],
            ],
        ),
    ],
)
def test_the_table_and_the_restricted_mean_are_those_of_survfit(left, counted, expected):
    # From summary(survfit(..., conf.type = "log-log"), rmean = 4.1)$table.
    curves = kaplan_meier(f"{left} ~ stage", DATA)
    table = curves.median_table().set_index("stage")
    assert table.columns.tolist() == [counted, "events", "median", "ci_lower", "ci_upper"]
    means = curves.get_rmst(4.1)
    assert_allclose(np.column_stack([table, means.predicted, means.se]), expected, 1e-8)


def test_the_robust_error_of_the_restricted_mean_is_the_infinitesimal_jackknife():
    data = DATA.iloc[:100]
    start, stop, dead, given = data[["start", "stop", "dead", "w"]].to_numpy().T
    exits = np.unique(stop)[:, None]
    widths = np.diff(np.minimum(exits, TIMES), axis=0, prepend=0)

    def areas(log_weights):
        weights = np.exp(log_weights)
        at_risk = ((start < exits) & (exits <= stop)) @ weights
        survival = np.cumprod(1 - ((stop == exits) * dead) @ weights / at_risk)
        return np.append(1, survival[:-1]) @ widths

    curves = kaplan_meier("Surv(start, stop, dead) ~ 1", data, sampling_weights="w")
    means = curves.get_rmst(TIMES)
    assert_allclose(means.predicted, areas(np.log(given)))
    assert_allclose(means.se, np.linalg.norm(jacobian(areas, np.log(given)), axis=1), 1e-6, 1e-9)


def test_without_censoring_the_restricted_mean_is_the_samples():
    times = np.append(0, np.random.default_rng(0).exponential(size=39))
    horizons = [0, 1, 50, np.inf]
    means = kaplan_meier("Surv(time, 1) ~ 1", {"time": times}).get_rmst(horizons)
    restricted = np.minimum(times[:, None], horizons)
    assert_allclose(means.predicted, restricted.mean(axis=0))
    assert_allclose(means.se, restricted.std(axis=0) / np.sqrt(40))


def test_there_is_no_restricted_mean_past_the_follow_up():
    curves = kaplan_meier("Surv(time, dead) ~ 1", {"time": [1, 2, 3], "dead": [1, 0, 0]})
    with pytest.warns(DomainWarning, match="Nobody is followed past 3"):
        assert_allclose(curves.get_rmst([3, 4]).predicted, [1 + 2 * 2 / 3, np.nan])
    assert curves.median_table()["median"].item() == np.inf


def test_times_that_differ_by_rounding_are_tied():
    data = {"time": [0.1 + 0.2, 0.3, 0.7 - 0.4], "dead": [1, 0, 0]}
    curves = kaplan_meier("Surv(time, dead) ~ 1", data)
    assert_allclose(curves.predict(0.3), 2 / 3)
    assert curves.at_risk(0.3)["at_risk"].item() == 3


def test_a_gap_in_the_risk_set_is_reported():
    data = {"start": [0, 0, 3], "stop": [1, 2, 4], "dead": [1, 0, 1]}
    with pytest.warns(DomainWarning, match="Nobody is at risk between 2 and 3"):
        kaplan_meier("Surv(start, stop, dead) ~ 1", data)


def test_fractional_counts_are_reported():
    with pytest.warns(SpecificationWarning, match="pass sampling_weights="):
        kaplan_meier("Surv(t, dead) ~ 1", DATA, weights="w")


@pytest.mark.parametrize(
    ("case", "right"), [("test", "stage"), ("stratified_test", "stage + strata(sex)")]
)
def test_the_test_is_that_of_survdiff(case, right):
    test = logrank(f"Surv(stop, dead) ~ {right}", DATA)
    assert test.df == 2
    assert_allclose(test.statistic, R[case]["statistic"], 1e-8)
    assert_allclose(test.pvalue, np.exp(-test.statistic / 2))
    for column in ("observed", "expected"):
        assert_allclose(test.summary_frame()[column], R[case][column], 1e-8)


def test_under_late_entry_the_test_is_the_score_test_of_a_cox_model():
    data = DATA[~DATA["t"].duplicated()].assign(start=DATA["t"] * (DATA["id"] % 3) / 3)
    formula = "Surv(start, t, dead) ~ stage + strata(sex)"
    model = smsurv.CoxModel.from_formula(formula, data)
    score = model.score(np.zeros(2))
    statistic = -score @ np.linalg.solve(model.hessian(np.zeros(2)), score)
    assert_allclose(logrank(formula, data).statistic, statistic)


def test_splitting_the_rows_changes_nothing():
    pieces = split(DATA.drop(columns=["start", "stop"]), [1, 4])
    whole = logrank("Surv(t, dead) ~ stage", DATA)
    assert_allclose(logrank("Surv(start, stop, dead) ~ stage", pieces).statistic, whole.statistic)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(t, dead) ~ strata(sex)", "gives only one"),
        ("Surv(t, dead) ~ sex + strata(sex)", "singular: the group with sex 'female'"),
        ("Surv(t, dead) ~ stage + sex + strata(sex)", "singular: some groups"),
        ("Surv(t, dead > 1) ~ sex", "no events"),
        ("Surv(t, dead) ~ sex + s(age)", "factors to split by"),
    ],
)
def test_tests_that_cannot_be_made(formula, message):
    with pytest.raises(ValueError, match=message):
        logrank(formula, DATA)
