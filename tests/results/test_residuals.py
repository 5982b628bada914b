"""Martingale and deviance residuals, and the plots of the model checks."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from risk_set_oracles import ROWS, competing, histories

import smsurv

LEFT = "Surv(time, cause > 0) ~ "


@pytest.fixture(scope="module")
def data():
    return competing(200, digits=6).assign(rate=0.1).set_axis(np.arange(200)[::-1] * 3)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore:.*rows are dropped")
def test_a_hazard_model_takes_the_cumulative_hazard_off_the_event(data):
    rows = data.assign(x=data["x"].where(data["g"] > 0), entry=0.2 * data["time"])
    res, kept = (
        smsurv.HazardModel.from_formula("Surv(entry, time, cause > 0) ~ x + t", rows).fit(),
        rows.dropna(),
    )
    a, b, c = res.params[["Intercept", "x", "t"]]
    expected = (
        np.exp(a + b * kept["x"]) * (np.exp(c * kept["time"]) - np.exp(c * kept["entry"])) / c
    )
    event = kept["cause"] > 0
    martingale = event - expected
    assert res.martingale_residuals.index.equals(kept.index)
    assert_allclose(res.martingale_residuals, martingale, atol=1e-9)
    deviance = np.sign(martingale) * np.sqrt(-2 * (martingale + event * np.log(expected)))
    assert_allclose(res.deviance_residuals, deviance, atol=1e-7)


def test_an_excess_event_counts_by_its_chance(data):
    res = smsurv.ExcessHazardModel.from_formula(LEFT + "x", data, expected="rate").fit()
    excess = np.exp(res.params["Intercept"] + res.params["x"] * data["x"])
    wanted = (data["cause"] > 0) * excess / (excess + 0.1) - excess * data["time"]
    assert_allclose(res.martingale_residuals, wanted, atol=1e-9)


def test_an_interval_expects_the_mean_cumulative_hazard_within_it(data):
    left = np.floor(data["time"])
    rows = data.assign(left=left, right=(left + 1).where(data["cause"] > 0))
    res = smsurv.HazardModel.from_formula("Interval(left, right) ~ 1", rows).fit()
    rate = np.exp(res.params["Intercept"])
    wanted = (data["cause"] > 0) * rate / np.expm1(rate) - rate * left
    assert_allclose(res.martingale_residuals, wanted, atol=1e-9)


@pytest.mark.parametrize("kind", ["HazardModel", "CoxModel"])
def test_a_gamma_frailty_enters_by_its_posterior_mean(kind):
    rows = histories(100, digits=6, variance=1)
    res = getattr(smsurv, kind).from_formula(ROWS + "x + frailty(id, dist='gamma')", rows).fit()
    subjects, shape = rows.groupby("id").last(), 1 / res.frailty_variance.iloc[0]
    cumhaz, counts = res.predict(subjects, which="cumhaz"), rows.groupby("id")["event"].sum()
    wanted = counts - cumhaz * (shape + counts) / (shape + cumhaz)
    assert_allclose(res.martingale_residuals.groupby(rows["id"]).sum(), wanted, atol=1e-7)


@pytest.mark.parametrize("kind", ["MarginalIntensityModel", "JointFrailtyModel"])
def test_each_process_has_residuals_that_sum_to_zero(kind):
    model = getattr(smsurv, kind).from_formula(
        ROWS + "x", histories(150, digits=6), groups="id", terminal="death"
    )
    res = model.fit()
    assert list(res.deviance_residuals.columns) == ["recurrent", "death"]
    assert_allclose(res.martingale_residuals.sum(), 0, atol=1e-3)
    assert [ax.get_title() for ax in res.plot_residuals("x").axes] == ["recurrent", "death"]


def test_the_trend_of_a_plot_shows_a_missing_square():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 600)
    rows = {"x": x, "time": rng.exponential(np.exp(-(x**2) / 2)), "f": np.where(x > 1, "b", "a")}
    res = smsurv.CoxModel.from_formula("Surv(time, 1) ~ x", rows).fit()
    trend = res.plot_residuals("x").axes[0].lines[0].get_ydata()
    assert min(trend[0], trend[-1]) > 0.3 > 0 > trend[len(trend) // 2]
    ax = res.plot_residuals("f", "deviance").axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b"]
    assert_allclose(ax.lines[0].get_ydata(), res.deviance_residuals.groupby(rows["f"]).mean())


def test_a_plot_leaves_out_the_rows_that_lack_its_column(data):
    rows = data.assign(u=data["x"].where(data["g"] > 0), f=data["g"].map({1: "a", 2: "b"}))
    res = smsurv.CoxModel.from_formula(LEFT + "z", rows).fit()
    for name in ("u", "f"):
        ax = res.plot_residuals(name).axes[0]
        assert len(ax.collections[-1].get_offsets()) == rows[name].count()
        assert np.isfinite(ax.lines[0].get_ydata()).all()


def test_the_plots_of_a_cox_model(data):
    res = smsurv.CoxModel.from_formula(LEFT + "x + z", data).fit()
    panels = res.plot_schoenfeld().axes
    assert len(panels) == 2
    assert_allclose(panels[1].collections[-1].get_offsets()[:, 1].mean(), res.params["z"])
    first = data[data["z"] == 0].sort_values("time")
    survival = np.cumprod(1 - (first["cause"] > 0) / np.arange(len(first), 0, -1))
    shown = res.plot_log_log("z").axes[0].lines[0].get_ydata()
    assert_allclose(shown, np.log(-np.log(survival[(survival > 0) & (survival < 1)])))
    recurrent = smsurv.CoxModel.from_formula(ROWS + "z", histories(), groups="id").fit()
    assert "mean" in recurrent.plot_log_log("z").axes[0].get_ylabel()
