"""Piecewise-constant hazards, against counts by hand and against fits of ``pwc()``."""

import numpy as np
import pytest
from hazard_helpers import cell_changes, fit, life_table, nodes, population_rate, registry
from numpy.testing import assert_allclose

import smsurv

DATA = registry(600).assign(entry=lambda data: data["t"] * (data["id"] % 3) / 4)
LATE = "Surv(entry, t, dead)"


def observed_hazards(res, rows=None):
    rows = np.arange(res.nobs) if rows is None else rows
    return res._fitted_rows("plot_fit").observed_hazards(rows)


def by_hand(data, edges, weights=1.0):
    """The deaths, the time at risk and the expected deaths in each band."""
    weights = np.broadcast_to(weights, len(data))
    cuts = np.hstack([cell_changes(data), np.tile(edges, (len(data), 1))])
    row, times, lengths = nodes(data["entry"], data["t"], cuts, order=1)
    people = data.iloc[row]
    rate = population_rate(people["age"] + times, people["year"] + times, people["sex"])
    deaths = np.histogram(-data["t"], -edges[::-1], weights=weights * data["dead"])[0][::-1]
    time_at_risk = np.histogram(times, edges, weights=weights[row] * lengths)[0]
    expected = np.histogram(times, edges, weights=weights[row] * lengths * rate)[0]
    return deaths, time_at_risk, expected


def test_a_hazard_is_the_events_over_the_time_at_risk_of_the_rows_asked_for():
    rows = np.flatnonzero(DATA["sex"] == "male")
    counts = 1.0 + DATA["id"].to_numpy() % 2
    (observed,) = observed_hazards(fit("1", DATA, LATE, weights=counts), rows)
    deaths, time_at_risk, _ = by_hand(DATA.iloc[rows], observed.edges, counts[rows])
    assert_allclose(observed.values, deaths / time_at_risk)
    assert_allclose(observed.errors, np.sqrt(deaths) / time_at_risk)


def test_sampling_weights_are_squared_in_the_errors():
    weights = 10.0 + 30 * (DATA["id"].to_numpy() % 2)
    (observed,) = observed_hazards(fit("1", DATA, LATE, sampling_weights=weights))
    _, time_at_risk, _ = by_hand(DATA, observed.edges, weights)
    squares, _, _ = by_hand(DATA, observed.edges, weights**2)
    assert_allclose(observed.errors, np.sqrt(squares) / time_at_risk)


def test_a_life_table_is_subtracted_or_divides():
    table = life_table().match()
    (excess,) = observed_hazards(fit("1", DATA, LATE, expected=table))
    (ratio,) = observed_hazards(fit("1", DATA, LATE, expected=table, scale="multiplicative"))
    deaths, time_at_risk, expected = by_hand(DATA, excess.edges)
    assert_allclose(excess.values, (deaths - expected) / time_at_risk)
    assert_allclose(ratio.values, deaths / expected)
    assert_allclose(ratio.errors, np.sqrt(deaths) / expected)
    assert (excess.request["which"], ratio.request["which"]) == ("hazard", "ratio")


@pytest.mark.parametrize(
    ("left", "arguments"),
    [
        ("Surv(entry, time, dead)", {"expected": "rate"}),
        ("Interval(np.maximum(0.8 * time, entry), time.where(dead == 1), entry)", {}),
    ],
)
def test_events_that_cannot_be_counted_get_the_maximum_of_the_likelihood(left, arguments):
    data = DATA.rename(columns={"t": "time"})
    (observed,) = observed_hazards(fit("1", data, left, **arguments))
    edges = observed.edges
    steps = fit(f"pwc(t, breaks={edges.tolist()})", data, left, **arguments)
    hazard = steps.get_prediction(times=(edges[:-1] + edges[1:]) / 2, which="hazard")
    assert_allclose(observed.values, hazard.predicted, rtol=1e-4)
    # The two errors come from different estimates of the information.
    assert_allclose(observed.errors, hazard.se, rtol=0.15)


def test_each_cause_has_its_own_hazard_in_the_same_bands():
    data = DATA.assign(cause=DATA["dead"] * (1 + DATA["id"] % 2))
    res = smsurv.CompetingRisksModel.from_formula("Surv(entry, t, cause) ~ 1", data).fit()
    for cause, observed in enumerate(observed_hazards(res), 1):
        deaths, time_at_risk, _ = by_hand(data.assign(dead=data["cause"] == cause), observed.edges)
        assert_allclose(observed.values, deaths / time_at_risk)
        assert observed.request["cause"] == cause
