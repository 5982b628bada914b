"""Cause-specific hazards and their incidences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from risk_set_oracles import competing, split
from scipy.integrate import cumulative_simpson
from statsmodels.duration.survfunc import CumIncidenceRight
from statsmodels.tools.numdiff import approx_fprime

from smsurv import CompetingRisksModel, HazardModel

LEFT = "Surv(time, cause) ~ "


def fit(formula, data, **keywords):
    return CompetingRisksModel.from_formula(formula, data, **keywords).fit()


@pytest.fixture(scope="module")
def data():
    rows = competing(600, digits=6)
    # A monotone change of time, so that the hazards are not constant.
    return rows.assign(time=rows["time"] ** 0.7)


@pytest.fixture(scope="module")
def smooth(data):
    return fit(LEFT + "s(t, k=6) + x", data, formulas={2: "log(t) + z"})


@pytest.mark.parametrize("start", [0, 0.4])
def test_constant_hazards_have_closed_forms(data, start):
    rows = data.assign(entry=data["time"] * 0.3 * data["z"])
    res, times = fit("Surv(entry, time, cause) ~ 1", rows), np.array([0.5, 2])
    events = np.bincount(rows["cause"])[1:]
    logs = np.log(events / (rows["time"] - rows["entry"]).sum())
    assert_allclose(res.params[["1:Intercept", "2:Intercept"]], logs, rtol=1e-7)

    def closed(logs):
        rates = np.exp(logs)
        ended = -np.expm1(-rates.sum() * (times - start))
        return np.concatenate([rates[1] / rates.sum() * ended, 1 - ended, ended / rates.sum()])

    requests = [{"which": "cif", "cause": 2}, {"which": "survival"}, {"which": "rmst"}]
    found = pd.concat(
        res.get_prediction(None, times, start=start, **r).summary_frame() for r in requests
    )
    value, error = (
        closed(logs),
        np.sqrt(approx_fprime(logs, closed, centered=True) ** 2 @ (1 / events)),
    )
    assert_allclose(found["predicted"], value, rtol=1e-7)
    assert_allclose(found["se"], error, rtol=1e-5)
    power = np.exp(1.959964 * error[:2] / np.abs(value[:2] * np.log(value[:2])))
    assert_allclose(found["ci_lower"][:2], value[:2] ** power, rtol=1e-5)


def test_it_is_one_hazard_model_a_cause(data, smooth):
    each = [
        HazardModel.from_formula(f"Surv(time, cause == {cause}) ~ {right}", data).fit()
        for cause, right in ((1, "s(t, k=6) + x"), (2, "log(t) + z"))
    ]
    assert_allclose(smooth.params, pd.concat(own.params for own in each), rtol=1e-3, atol=1e-5)
    for name in ("llf", "edf", "aic", "aic_corrected", "bic", "laml"):
        assert_allclose(getattr(smooth, name), sum(getattr(own, name) for own in each), atol=5e-3)
    assert_allclose(smooth.martingale_residuals[2], each[1].martingale_residuals, atol=1e-6)


def test_incidences_are_the_integrals_and_add_to_one(smooth):
    new, grid = {"x": [0.7], "z": [1]}, np.linspace(0.25, 2.25, 801)
    hazards = np.array([smooth.predict(new, grid, cause=cause) for cause in (1, 2)])
    alive = np.exp(-cumulative_simpson(hazards.sum(axis=0), x=grid, initial=0))
    wanted = cumulative_simpson(hazards * alive, x=grid, initial=0)[:, ::200]
    found = [smooth.predict(new, grid[::200], "cif", 0.25, cause=cause) for cause in (1, 2)]
    assert_allclose(found, wanted, atol=1e-8)
    from_zero = [smooth.predict(new, grid[::200], "cif", cause=cause) for cause in (1, 2)]
    assert_allclose(sum(from_zero) + smooth.predict(new, grid[::200], "survival"), 1, atol=1e-7)


def test_standardized_incidences_follow_aalen_johansen(data, smooth):
    peer, times = (
        CumIncidenceRight(data["time"], data["cause"].where(data["time"] < 2, 0)),
        [0.5, 1.5],
    )
    places = np.searchsorted(peer.times, times, "right") - 1
    for cause in (1, 2):
        found = smooth.get_standardized(times=times, which="cif", cause=cause).summary_frame()
        each = smooth.predict(data, times, "cif", cause=cause).reshape(-1, 2)
        assert_allclose(found["predicted"], each.mean(axis=0))
        assert_allclose(found["predicted"], peer.cinc[cause - 1][places], atol=0.02)
        assert_allclose(found["se"], peer.cinc_se[cause - 1][places], rtol=0.2)


@pytest.mark.slow
def test_a_difference_of_incidences_has_the_spread_of_simulated_coefficients(smooth):
    rows = {"x": [1], "z": [0]}, {"x": [0], "z": [1]}
    found, drawn = (
        smooth.get_contrast(*rows, [1], "cif_difference", cause=1, **options)
        for options in ({}, {"n_sim": 2000, "seed": 0})
    )
    one, other = (smooth.predict(own, [1], "cif", cause=1) for own in rows)
    assert_allclose(found.predicted, one - other)
    assert_allclose(drawn.conf_int(), found.conf_int(), atol=0.006)


def test_a_sandwich_stacks_the_causes(data):
    rows = data.assign(centre=np.arange(600) % 40)
    model = CompetingRisksModel.from_formula(LEFT + "1", rows)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": "centre"})
    events = np.eye(3)[rows["cause"]][:, 1:]
    scores = pd.DataFrame(events - np.outer(rows["time"], np.exp(res.params)))
    moves = scores.groupby(rows["centre"]).sum() / events.sum(axis=0)
    assert_allclose(res.cov_params(), moves.T @ moves, rtol=1e-6)


def test_weights_splitting_shuffling_and_the_unit_change_nothing(data):
    rows = data.assign(start=0.0, stop=data["time"], w=data["g"])
    formula = "Surv(start, stop, cause) ~ s(t, knots={}) + x"
    knots, changed = np.array([0, 0.4, 1, 2, rows["stop"].max()]), split(rows, ends=["cause"])
    changed[["start", "stop"]] *= 8
    one = fit(formula.format(knots.tolist()), rows.loc[rows.index.repeat(rows["w"])])
    other = fit(formula.format((8 * knots).tolist()), changed, weights="w")
    found = [
        res.get_prediction({"x": [1]}, [unit], "cif", cause=1).conf_int()
        for res, unit in ((one, 1), (other, 8))
    ]
    assert_allclose(*found, rtol=1e-4)


@pytest.mark.parametrize("dtype", ["object", "string", "category"])
def test_causes_may_be_text_in_any_order(data, dtype):
    text = data.assign(cause=data["cause"].map({0: "none", 1: "relapse", 2: "death"}).astype(dtype))
    one, other = fit(LEFT + "x", data), fit(LEFT + "x", text, censored="none")
    assert list(other.params.index) == [
        "death:Intercept",
        "death:x",
        "relapse:Intercept",
        "relapse:x",
    ]
    assert_allclose(other.params, one.params.iloc[[2, 3, 0, 1]])
    with pytest.raises(ValueError, match="'death', 'none', 'relapse' in its 600 rows.*censored="):
        fit(LEFT + "x", text)


def test_a_cause_with_no_events_is_named(data):
    with pytest.raises(ValueError, match="declares the cause 3, which has no events"):
        fit(LEFT + "x", data.assign(cause=pd.Categorical(data["cause"], [0, 1, 2, 3])))
    with pytest.raises(ValueError, match="names the cause 3, which has no events"):
        fit(LEFT + "x", data, formulas={3: "z"})
    with pytest.raises(ValueError, match="Cause 2 of .* has no events of positive weight"):
        fit(LEFT + "x", data, weights=1 * (data["cause"] != 2))


def test_bad_requests(data, smooth):
    with pytest.raises(ValueError, match="formulas must be a dict"):
        fit(LEFT + "x", data, formulas=["z"])
    with pytest.raises(ValueError, match="pass cause= with one of 1, 2"):
        smooth.predict(data[:1], [1], "cif")
    with pytest.raises(ValueError, match="cause must be one of 1, 2, not 0"):
        smooth.predict(data[:1], [1], "cif", cause=0)
    with pytest.raises(ValueError, match="use re\\(\\)"):
        fit(LEFT + "frailty(g)", data)
