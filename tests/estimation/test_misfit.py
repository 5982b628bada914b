"""A smooth of time that misses the events says so, and one that follows them is silent."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import smsurv

MISS = re.compile(r"from (\S+) to (\S+): there are (?:about )?([\d,]+) .*? expects ([\d,]+)\.")


def cohort(n, seed, peak=0.08):
    """A constant hazard, and a share `peak` who die within days."""
    rng = np.random.default_rng(seed)
    death = np.where(rng.random(n) < peak, rng.exponential(0.01, n), rng.exponential(6, n))
    end = rng.uniform(3, 8, n)
    data = pd.DataFrame({"t": np.minimum(death, end), "dead": (death < end).astype(int)})
    return data.assign(id=data.index // 4, rate=0.02, start=0.0, age=rng.normal(size=n))


def miss_of(model):
    with pytest.warns(UserWarning, match="misses the data") as caught:
        res = model.fit()
    message = str(caught[0].message)
    figures = [float(figure.replace(",", "")) for figure in MISS.search(message).groups()]
    return res, message, figures


def test_both_numbers_are_right():
    data = cohort(3000, 0)
    model = smsurv.HazardModel.from_formula("Surv(t, dead) ~ s(t) + age", data)
    res, message, (start, stop, observed, expected) = miss_of(model)
    assert "adaptive=True" in message
    assert "misses the data" in str(res.summary())
    assert observed == pytest.approx(data["dead"][data["t"].between(start, stop)].sum(), abs=1)
    until = [data.assign(t=data["t"].clip(upper=time)) for time in (start, stop)]
    cumhaz = [res.predict(rows, which="cumhaz").sum() for rows in until]
    assert expected == pytest.approx(cumhaz[1] - cumhaz[0], abs=1)


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        ("HazardModel", "Surv(t, dead) ~ s(t, k=5) + frailty(id)", {}),
        ("HazardModel", "Interval(0.7 * t, t.where(dead == 1)) ~ s(t, k=5)", {}),
        ("ExcessHazardModel", "Surv(t, dead) ~ te(t, age, k=4)", {"expected": "rate"}),
        (
            "ExcessHazardModel",
            "Surv(t, dead) ~ s(t, k=5)",
            {"expected": "rate", "scale": "multiplicative"},
        ),
        ("CompetingRisksModel", "Surv(t, dead * (1 + id % 2)) ~ s(t, k=5)", {}),
        ("MarginalIntensityModel", "Surv(start, t, dead) ~ s(t, k=5)", {"groups": np.arange(1500)}),
    ],
)
def test_every_kind_of_fit_sees_an_early_peak(kind, formula, options):
    data = cohort(1500, 1).rename(columns={"t": "time"})
    left, right = formula.split("~")
    formula = re.sub(r"\bt\b", "time", left) + "~" + right
    model = getattr(smsurv, kind).from_formula(formula, data, **options)
    _, _, (_, stop, observed, expected) = miss_of(model)
    assert stop < 0.2
    assert observed > 1.5 * expected


@pytest.mark.parametrize(("rounding", "per_year"), [(np.ceil, 1), (np.ceil, 4)])
def test_rounded_times_get_their_own_advice(rounding, per_year):
    data = cohort(3000, 2, peak=0)
    data["t"] = rounding(data["t"] * per_year) / per_year
    _, message, _ = miss_of(smsurv.HazardModel.from_formula("Surv(t, dead) ~ s(t, k=5)", data))
    assert "Interval(" in message
    assert f"steps of {1 / per_year:g}" in message


@pytest.mark.slow
def test_a_true_model_is_left_in_peace():
    """Also with times in whole days, and under weights that are not counts."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(15):
            data = cohort(1000, seed, peak=0).assign(w=lambda d: np.exp(d["age"]))
            days = data.assign(t=np.ceil(365 * data["t"]))
            formula = "Surv(t, dead) ~ s(t, k=5)"
            smsurv.HazardModel.from_formula(formula, days).fit()
            smsurv.HazardModel.from_formula(formula, data, sampling_weights="w").fit()
    assert [str(warning.message) for warning in caught] == []


def test_the_switch_follows_the_peak_and_is_the_fit_written_out():
    data = cohort(3000, 0)
    switched = smsurv.HazardModel.from_formula("Surv(t, dead) ~ s(t) + age", data, adaptive=True)
    written = smsurv.HazardModel.from_formula("Surv(t, dead) ~ s(t, adaptive=True) + age", data)
    res = switched.fit()
    assert res.cov_type == "integrated"
    np.testing.assert_allclose(res.bse, written.fit(cov_type="integrated").bse)
    share_dead = (data["t"] < 0.02).mean()
    assert 1 - res.get_standardized(times=[0.02]).predicted[0] == pytest.approx(share_dead, rel=0.1)


def test_the_switch_keeps_a_sandwich():
    data = cohort(300, 0, peak=0).assign(w=lambda d: np.exp(d["age"]))
    formula = "Surv(t, dead) ~ s(t, k=5)"
    model = smsurv.HazardModel.from_formula(formula, data, sampling_weights="w", adaptive=True)
    assert model.fit().cov_type == "cluster-integrated"
