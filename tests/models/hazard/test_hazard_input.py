"""What users trip over: the response, the terms and the options of a fit."""

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import fit, model, registry, split
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    DomainWarning,
    MissingDataError,
    PerfectSeparationWarning,
    SpecificationWarning,
)

DATA = registry()
SPELLS = "Surv(entry, t, dead)"


def changed(rows, **values):
    data = DATA.assign(entry=0.0)
    for name, value in values.items():
        data[name] = data[name].mask(data.index < rows, value)
    return data


def says(res, heading, number):
    text = " ".join(str(res.summary()).split())
    return f"{heading}: {number}" in text


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (DATA["dead"] + 1, r"1 \(\d+ rows\) and 2 \(\d+ rows\).*Surv\(t, dead == 2\)"),
        (DATA["dead"].map({0: "alive", 1: "died"}), "'alive'.*dead == 'died'"),
        (DATA["dead"] / 2, "0.5"),
        (0, "no events in 300 rows"),
    ],
)
def test_an_event_must_be_a_flag(column, message):
    with pytest.raises(ValueError, match=message):
        model("age", DATA.assign(dead=column))


def test_an_event_may_be_an_expression():
    assert fit("age", DATA.assign(s=DATA["dead"] + 1), "Surv(t, s == 2)").llf == fit("age").llf


def test_an_event_at_time_zero_adds_its_log_hazard():
    data = changed(3, t=0, dead=1)
    for left in ("Surv(t, dead)", SPELLS):
        res = fit("1", data, left)
        assert res.nobs == 300
        assert_allclose(np.exp(res.params), data["dead"].sum() / data["t"].sum())
    with pytest.raises(ValueError, match="infinite at time 0, where 3 rows end"):
        model("log(t)", data)


def test_empty_rows_are_dropped_unless_they_hold_an_event():
    res = fit("age", changed(2, entry=1, t=1, dead=0), SPELLS)
    assert res.nobs == 298
    assert says(res, "no time at risk", 2)
    with pytest.raises(ValueError, match=r"'entry' equals 't' in 2 rows \(index 0, 1\)"):
        model("age", changed(2, entry=1, t=1, dead=1), SPELLS)
    with pytest.raises(ValueError, match="'entry' is after 't' in 2 rows"):
        model("age", changed(2, entry=11), SPELLS)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (changed(2, t=-1), "'t' is negative in 2 rows"),
        (changed(1, t=np.inf), "'t' is infinite in 1 row"),
        (changed(4, entry=-0.1), "'entry' is negative in 4 rows"),
        (changed(0).assign(t=pd.Timestamp("2020-01-01")), "'t'.*dates.*dt.days"),
        (changed(0).assign(t=pd.to_timedelta(DATA["t"], "D")), "time differences.*dt.days"),
        (changed(0).assign(t="2020-01-31"), "dates as text.*pd.to_datetime"),
        (changed(0).assign(t="1,5"), "decimal commas"),
        (changed(0).assign(t=1j), "complex"),
        (changed(0).assign(t=[[1]] * 300), "'t' must hold one number"),
    ],
)
def test_impossible_times_are_refused_when_the_model_is_built(data, message):
    with pytest.raises(ValueError, match=message):
        model("age", data, SPELLS)


def test_age_as_the_time_axis():
    data = DATA.assign(entry=DATA["age"], t=DATA["age"] + DATA["t"])
    res = fit("s(t)", data, SPELLS)
    assert_allclose(res.martingale_residuals.sum(), 0, atol=1e-5)
    for ask in (
        lambda **k: res.predict(None, 80, "survival", **k),
        lambda **k: res.get_standardized(times=80, which="hazard", **k).predicted,
    ):
        with pytest.warns(DomainWarning, match="before the first entry.*start="):
            ask()
        assert 0 < ask(start=70)[0] < 1


def test_entry_may_be_zero_and_a_covariate():
    assert_allclose(fit("s(t) + age", changed(0), SPELLS).params, fit("s(t) + age").params)
    data = DATA.assign(entry=(DATA["z"] > 0) * DATA["t"].clip(upper=1) / 2)
    res = fit("entry", data, SPELLS)
    hazard = np.exp(res.params["Intercept"] + res.params["entry"] * data["entry"])
    assert_allclose(
        data["entry"] @ (data["dead"] - hazard * (data["t"] - data["entry"])), 0, 0, 1e-6
    )
    assert says(res, "Rows starting after 0", (DATA["z"] > 0).sum())


def test_the_time_column_is_a_synonym_of_t():
    data = split(DATA, [1])
    left = "Surv(start, stop, dead)"
    assert fit("s(stop)", data, left).llf == fit("s(t)", data, left).llf
    with pytest.raises(ValueError, match="t is ambiguous.*write stop"):
        model("s(t)", data.assign(t=1), left)


@pytest.mark.filterwarnings("ignore:.*misses the data")
def test_heavy_ties_lower_a_default_k():
    data = DATA.assign(t=np.ceil(DATA["t"] / 2))
    with pytest.warns(SpecificationWarning, match="5 distinct values, so k is lowered"):
        assert len(fit("s(t)", data).params) == 5
    with pytest.raises(ValueError, match="largest that works is k=5"):
        model("s(t, k=8)", data)


@pytest.mark.parametrize("right", ["s(t)", "s(t, knots='events')"])
def test_rare_late_events_and_a_closing_date(right):
    t = np.append(np.random.default_rng(1).uniform(3, 5, 25), np.full(2000, 5))
    res = fit(right, {"t": t, "dead": t < 5})
    assert_allclose(res.predict(None, 5, "survival"), 2000 / 2025, atol=1e-3)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(t, knots=[0, 2, 2, 10])", r"In s\(t.*2 is repeated"),
        ("s(t, knots=[0, 5, 2, 10])", "2 comes after 5"),
        ("pwc(t, breaks=[0, 3, 1, 10])", "In pwc.*1 comes after 3"),
        ("pwc(t, breaks=[0, 1, 5])", "follow-up runs from 0 to 10"),
        ("pwc(t, breaks=[0, 1e-6, 10])", r"no events in \(0, 1e-06\]"),
        ("mspline(t, knots=[0, 1, 5])", "include both ends"),
        ("age + I(0 * z + 3)", r"'I\(0 \* z \+ 3\)' is constant in all 300 rows"),
        ("age + z + I(age - z)", "collinear with 'age', 'z'"),
        ("frailty(sex) + frailty(g)", r"crossed, not nested.*re\(sex\)"),
        ("strata(sex)", r"s\(t, by=g\)"),
    ],
)
def test_a_bad_term_is_named(right, message):
    with pytest.raises(ValueError, match=message):
        model(right)


def test_a_column_named_intercept_is_no_constant():
    data = registry().assign(Intercept=lambda rows: rows["x"])
    with pytest.raises(ValueError, match="'x' is collinear with 'Intercept'"):
        model("0 + Intercept + x", data)


def test_knots_short_of_the_follow_up_warn():
    with pytest.warns(SpecificationWarning, match="last knot is at 5.*straight line"):
        res = fit("s(t, knots=[0, 1, 2, 5])")
    assert_allclose(np.diff(res.predict(None, [5, 7, 9], "log_hazard"), 2), 0, atol=1e-12)


def test_a_level_without_events_leaves_the_others_usable():
    data = DATA.assign(dead=DATA["dead"] * (DATA["stage"] != "II"))
    with pytest.warns(PerfectSeparationWarning, match=r"'stage\[T.II\]' runs to infinity"):
        res = model("t + age + stage", data).fit()
    rest = fit("t + age + stage", data[data["stage"] != "II"])
    assert_allclose(res.params[rest.params.index], rest.params, 1e-4)
    assert_allclose(res.bse[rest.params.index], rest.bse, 1e-4)


@pytest.mark.parametrize("k", [3, 10])
@pytest.mark.parametrize(("term", "columns"), [("stage:t", 2), ("stage:log(t)", 3)])
def test_a_time_varying_factor_is_at_full_rank(k, term, columns):
    res = fit(f"s(t, k={k}) + stage + {term}")
    assert len(res.params) == k + 2 + columns
    assert np.isfinite(res.bse).all()


def test_missing_values_drop_the_same_rows_everywhere():
    data = DATA.assign(w=1.0 + DATA["g"] % 2, unused=np.nan)
    for row, name in enumerate(["t", "dead", "age", "sex", "w", "g", "rate"]):
        data[name] = data[name].mask(data.index == row)
    before, right = data.copy(), "center(age) + sex + frailty(g)"
    res = fit(right, data, weights="w", expected="rate")
    assert says(res, "missing values", 7)
    assert_allclose(res.params, fit(right, data.iloc[7:], weights="w", expected="rate").params)
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(MissingDataError, match=r"'age' \(1 row\)"):
        model(right, data, missing="raise")


def test_fractional_weights_want_a_sandwich_which_ignores_their_scale():
    with pytest.warns(SpecificationWarning, match="fractional in 300 rows.*cov_type='cluster'"):
        model("age", weights="x").fit()
    errors = [model("age", weights=c * DATA["x"]).fit(cov_type="cluster").bse for c in (1, 40)]
    assert_allclose(*errors, 1e-6)
    with pytest.raises(ValueError, match="weights='z' must be finite and not negative"):
        model("age", weights="z")


def test_conflicting_covariance_options_raise():
    with pytest.raises(ValueError, match="groups.*does not apply to cov_type='bayes'"):
        model("age").fit(cov_kwds={"groups": "g"})
    with pytest.raises(ValueError, match="only for smoothing chosen by LAML"):
        model("s(t)").fit("lcv", cov_type="corrected")


def test_a_fit_that_stops_short_says_so():
    with pytest.warns(ConvergenceWarning):
        res = model("s(t) + age").fit(maxiter=1)
    assert not res.converged
    assert "did not converge" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("dtype", ["int16", "uint32", "Int64"])
def test_integer_times(dtype):
    data = DATA.assign(t=np.ceil(DATA["t"] * 365))
    whole, real = fit("s(t) + log(t)", data.astype({"t": dtype})), fit("s(t) + log(t)", data)
    assert_allclose(whole.predict(None, [30, 900], "rmst"), real.predict(None, [30.0, 900], "rmst"))


def test_a_subset_is_a_mask_or_labels():
    old = DATA["age"] > 60
    expected = fit("age", DATA[old]).llf
    for subset in (old, list(old), old.astype(object).where(old), DATA.index[old], old[::-1]):
        assert_allclose(fit("age", subset=subset).llf, expected)
    for subset, message in ((1 * old, "subset == 1"), ("age > 60", "mask"), ([1, 999], "999")):
        with pytest.raises(ValueError, match=message):
            model("age", subset=subset)
