"""Net survival under late entry, its standards and its test, on arrays of patients by times."""

from typing import NamedTuple

import numpy as np
import pytest
from hazard_helpers import cell_changes, life_table, nodes, population_rate, rates, registry
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import DomainWarning

import smsurv
from smsurv.nonparametric import ederer2, logrank, net_logrank, pohar_perme

LEFT = "Surv(start, stop, dead)"
MATCHED = life_table().match()
TIMES = np.array([5, 0.3, 0, 8.5, 2])
DATA = registry(240).rename(columns={"t": "stop"})
DATA["start"] = np.floor(DATA["stop"] * (DATA["id"] % 3) * 4) / 10


class Arrays(NamedTuple):
    """The grid, and then arrays of its times by the patients. `before` is `now` one step ago."""

    grid: np.ndarray
    at_risk: np.ndarray
    dying: np.ndarray
    now: np.ndarray
    before: np.ndarray


def arrays(data, times=()):
    """`now` is the population's cumulative hazard from time zero."""
    grid = np.unique([0, *data["start"], *data["stop"], *times])[:, None]
    age, year, sex = (data[name].to_numpy() for name in ("age", "year", "sex"))
    cumhaz = []
    for time in grid[:, 0]:
        row, at, widths = nodes(0, np.full(len(data), time), cell_changes(data), order=1)
        rate = population_rate(age[row] + at, year[row] + at, sex[row])
        cumhaz.append(np.bincount(row, widths * rate, len(data)))
    now = np.array(cumhaz)
    start, stop, dead = (data[name].to_numpy() for name in ("start", "stop", "dead"))
    at_risk = ((start < grid) | (start == 0)) & (grid <= stop)
    return Arrays(grid[:, 0], at_risk, (stop == grid) * dead, now, np.vstack([now[:1], now[:-1]]))


def assert_curve(table, grid, steps, variance_steps):
    places = np.searchsorted(grid, TIMES)
    survival = np.exp(-np.cumsum(steps))[places]
    assert_allclose(table["predicted"], survival, 1e-9)
    assert_allclose(table["se"], survival * np.sqrt(np.cumsum(variance_steps))[places], 1e-9)


def test_pohar_perme_with_late_entry():
    grid, at_risk, dying, now, before = arrays(DATA, TIMES)
    total = np.sum(np.exp(now) * at_risk, axis=1)
    steps = np.sum(np.exp(now) * dying, axis=1) / total
    steps -= np.log(total / np.sum(np.exp(before) * at_risk, axis=1))
    variance_steps = np.sum(np.exp(2 * now) * dying, axis=1) / total**2
    curves = pohar_perme(f"{LEFT} ~ 1", DATA, MATCHED)
    assert_curve(curves.summary_frame(TIMES), grid, steps, variance_steps)
    counted = at_risk.sum(axis=1)[np.searchsorted(grid, TIMES)]
    assert_allclose(curves.at_risk(TIMES)["at_risk"], counted)


def test_ederer2_and_the_expected_survival():
    grid, at_risk, dying, now, before = arrays(DATA, TIMES)
    size = at_risk.sum(axis=1)
    expected_steps = np.sum((now - before) * at_risk, axis=1) / size
    deaths = dying.sum(axis=1)
    curves = ederer2(f"{LEFT} ~ 1", DATA, MATCHED)
    table = curves.summary_frame(TIMES)
    assert_curve(table, grid, deaths / size - expected_steps, deaths / size**2)
    expected = np.exp(-np.cumsum(expected_steps))[np.searchsorted(grid, TIMES)]
    assert_allclose(curves.expected_survival(TIMES)["expected"], expected, 1e-9)


def test_expected_survival_is_drawn_in_the_colour_of_its_curve():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    curves = pohar_perme(f"{LEFT} ~ sex", DATA, MATCHED)
    figure = curves.plot(expected=True)
    women, _, expected_of_women, *_ = figure.axes[0].lines
    times, drawn = expected_of_women.get_data()
    assert expected_of_women.get_color() == women.get_color()
    assert_allclose(drawn[100], curves.expected_survival(times[100])["expected"][0])
    pyplot.close(figure)


@pytest.mark.parametrize("estimator", [pohar_perme, ederer2])
def test_a_standard_averages_the_age_classes(estimator):
    classes = estimator(f"{LEFT} ~ sex + I(age >= 65)", DATA, MATCHED).summary_frame([2])
    curves = estimator(f"{LEFT} ~ sex", DATA, MATCHED, standard={65: 3, 0: 1})
    table = curves.summary_frame([2])
    shares = np.array([0.25, 0.75])
    assert_allclose(table["predicted"], classes["predicted"].to_numpy().reshape(2, 2) @ shares)
    assert_allclose(table["se"] ** 2, classes["se"].to_numpy().reshape(2, 2) ** 2 @ shares**2)
    assert curves.at_risk(0)["at_risk"].sum() == (DATA["start"] == 0).sum()


def test_a_number_is_an_international_standard():
    shares = {15: 28, 45: 17, 55: 21, 65: 20, 75: 14}
    from_zero = DATA.drop(columns="start")
    by_hand = pohar_perme("Surv(stop, dead) ~ 1", from_zero, MATCHED, standard=shares)
    by_number = pohar_perme("Surv(stop, dead) ~ 1", from_zero, MATCHED, standard=2)
    assert_allclose(by_number.predict(3), by_hand.predict(3))


@pytest.mark.parametrize(
    ("standard", "message"),
    [
        (4, "must be 1, 2 or 3"),
        (True, "must be 1, 2 or 3"),
        ([0.5, 0.5], "must be 1, 2 or 3"),
        ({}, "not all zero"),
        ({0: 1, 60: -1}, "not negative"),
        ({"young": 1}, "must be numeric"),
        ({60: 1}, r"'age' is missing, under 60 or impossible in \d+ rows"),
        ({0: 1, 110: 1}, r"Nobody is in the age class '110\+' with sex 'female'"),
    ],
)
def test_bad_standards(standard, message):
    with pytest.raises(ValueError, match=message):
        pohar_perme(f"{LEFT} ~ sex", DATA, MATCHED, standard=standard)


@pytest.mark.parametrize("estimator", [pohar_perme, ederer2])
def test_there_is_no_estimate_past_a_time_with_nobody_at_risk(estimator):
    data = DATA.iloc[:3].assign(start=[0, 0, 3], stop=[1, 2, 4], dead=[1, 0, 1])
    with pytest.warns(DomainWarning, match="Nobody is at risk between 2 and 3"):
        values = estimator(f"{LEFT} ~ 1", data, MATCHED).predict([2, 2.5, 3.5])
    assert np.isnan(values).tolist() == [False, True, True]
    with pytest.warns(DomainWarning, match="Nobody is at risk between 0 and 3"):
        assert np.isnan(estimator(f"{LEFT} ~ 1", data.iloc[2:], MATCHED).predict(3.5))


def score_and_covariance(data):
    _, at_risk, dying, now, before = arrays(data)
    groups = data["stage"].to_numpy()[:, None] == ["I", "II", "III"]
    at_end = (np.exp(now) * at_risk) @ groups
    at_start = (np.exp(before) * at_risk) @ groups
    total = at_end.sum(axis=1, keepdims=True)
    total_at_start = at_start.sum(axis=1, keepdims=True)
    shares = at_end / total
    deaths = (np.exp(now) * dying) @ groups
    score = deaths - shares * deaths.sum(axis=1, keepdims=True)
    score -= (total + total_at_start) * (shares - at_start / total_at_start) / 2
    contrasts = np.eye(3) - shares[:, None]
    squares = (np.exp(2 * now) * dying) @ groups
    return score.sum(axis=0), np.einsum("jkg,jkh,jk->gh", contrasts, contrasts, squares)


def test_the_stratified_test_with_late_entry():
    scores, covariances = zip(
        *(score_and_covariance(rows) for _, rows in DATA.groupby("sex")), strict=True
    )
    score = sum(scores)
    test = net_logrank(f"{LEFT} ~ stage + strata(sex)", DATA, MATCHED)
    assert_allclose(
        test.statistic, score[:2] @ np.linalg.solve(sum(covariances)[:2, :2], score[:2])
    )
    table = test.summary_frame()
    assert_allclose(table["observed"] - table["expected"], score)


def test_without_population_mortality_the_test_has_the_log_rank_score():
    table = smsurv.LifeTable.from_frame(rates().assign(rate=0), rate="rate", by="sex")
    net = net_logrank(f"{LEFT} ~ stage", DATA, table.match()).summary_frame()
    assert_allclose(net["expected"], logrank(f"{LEFT} ~ stage", DATA).summary_frame()["expected"])


def test_groups_that_never_meet_cannot_be_compared():
    with pytest.raises(ValueError, match="singular"):
        net_logrank(f"{LEFT} ~ sex + strata(sex)", DATA, MATCHED)
