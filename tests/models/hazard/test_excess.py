"""Excess hazards and mortality ratios, against brute force and a simulated cohort."""

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import cell_changes, fit, life_table, model, nodes, population_rate, registry
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, DomainWarning, SpecificationWarning

import smsurv

DATA, MATCHED = registry(), life_table().match()
CAUSES = ("overall_survival", "crude_disease", "crude_other")


def rate_at(rows, times):
    return population_rate(rows["age"].values + times, rows["year"].values + times, rows["sex"])


def test_the_additive_likelihood_leaves_out_the_populations_cumulative_hazard():
    res = fit("1", expected=MATCHED)
    excess, rate = np.exp(res.params.iloc[0]), rate_at(DATA, DATA["t"].values)
    assert_allclose(res.llf, DATA["dead"] @ np.log(excess + rate) - excess * DATA["t"].sum())
    assert_allclose(DATA["dead"] @ (1 / (excess + rate)), DATA["t"].sum())
    assert "leaves out the population's cumulative hazard" in " ".join(str(res.summary()).split())


def test_a_constant_ratio_is_observed_over_expected_deaths():
    data = DATA.assign(entry=DATA["t"] / 4)
    row, times, weights = nodes(data["entry"], data["t"], cell_changes(data), order=1)
    deaths = data["dead"].sum()
    for expected, total in (
        (MATCHED, weights @ rate_at(data.iloc[row], times)),
        ("rate", data["rate"] @ (data["t"] - data["entry"])),
    ):
        res = fit("1", data, "Surv(entry, t, dead)", expected=expected, scale="multiplicative")
        found = res.get_prediction(times=1)
        assert_allclose([found.predicted[0], res.bse.iloc[0]], [deaths / total, deaths**-0.5], 1e-6)


def test_no_population_mortality_gives_the_total_hazard():
    assert_allclose(
        fit("s(t) + age", expected=np.zeros(300)).params, fit("s(t) + age").params, 1e-4
    )


@pytest.mark.parametrize("start", [0, 1.5])
def test_the_quantities_with_other_causes_against_brute_force(start):
    res, new = fit("t + age", expected=MATCHED), DATA.iloc[[3]].assign(age=81.3)
    _, times, weights = nodes(start, [7.2], cell_changes(new), order=6)
    row, inner, masses = nodes(start, np.append(times, 7.2), cell_changes(new), order=6)

    def excess(t):
        return np.exp(res.params.iloc[0] + res.params["t"] * t + res.params["age"] * 81.3)

    net, other = (
        np.exp(-np.bincount(row, masses * own)) for own in (excess(inner), rate_at(new, inner))
    )
    alive = net * other
    expected = {
        "overall_survival": alive[-1],
        "crude_disease": weights @ (alive[:-1] * excess(times)),
        "crude_other": weights @ (alive[:-1] * rate_at(new, times)),
        "years_lost": weights @ (other - alive)[:-1],
    }
    for which, value in expected.items():
        assert_allclose(res.predict(new, 7.2, which, start), value, 1e-8, err_msg=which)


@pytest.mark.parametrize("frailty", ["zero", "marginal", "group"])
def test_the_three_states_add_to_one(frailty):
    res = fit("log(t) + s(age + t, k=4) + frailty(id)", registry(800), expected=MATCHED)
    each = [res.predict(registry(6), [0, 0.01, 3, 10], own, frailty=frailty) for own in CAUSES]
    assert_allclose(np.sum(each, axis=0), 1, atol=1e-7)


def test_crude_probabilities_match_the_causes_counted_in_a_large_cohort():
    patients = registry(500)[["age", "year", "sex"]]
    cohort = smsurv.simulate.survival(
        patients.loc[patients.index.repeat(40)],
        lambda t, x: -1.8 - 0.25 * t + 0.02 * (x["age"] - 65),
        8,
        expected=MATCHED,
        seed=4,
    )
    res = fit("t + age", cohort, expected=MATCHED)
    for t in (2, 7.9):
        dead, excess = cohort["t"] <= t, cohort["excess"] == 1
        counted = [np.mean(~dead), np.mean(dead & excess), np.mean(dead & ~excess)]
        found = [res.get_standardized(patients, t, which).predicted[0] for which in CAUSES]
        assert_allclose(found, counted, atol=0.007)


def test_a_cohort_with_no_excess_says_so():
    with (
        pytest.warns(ConvergenceWarning, match="no excess mortality"),
        pytest.warns(SpecificationWarning, match="unit of follow-up"),
    ):
        assert not model("t", expected=DATA["rate"] * 365).fit().converged


def test_rates_in_another_unit_are_noticed_even_if_they_fit():
    data = smsurv.datasets.load("cancer")
    deaths = round(12 * data["rate"] @ data["t"])
    with pytest.warns(SpecificationWarning, match=f"about {deaths:,} deaths.*have 3,126"):
        assert fit("s(t) + age", data, expected=data["rate"] * 12).converged
    for unit, noted in [(1, False), (365.25, True)]:
        summary = str(fit("t + age", data, expected=data["rate"] / unit).summary())
        assert ("The expected rates explain only 0.07%" in summary) == noted


def test_rates_given_for_the_dead_alone_warn():
    with pytest.warns(SpecificationWarning, match="no censored row is left"):
        model("t", expected=DATA["rate"].where(DATA["dead"] == 1))


def test_a_wrong_unit_warns():
    with pytest.warns(DomainWarning, match="impossible age.*time_unit"):
        model("t", DATA.assign(t=DATA["t"] * 365), expected=MATCHED)
    with pytest.warns(DomainWarning, match="longest follow-up is 10 days"):
        model("t", expected=life_table().match(time_unit="days"))


def test_a_reference_past_the_table_warns_too():
    res, new = fit("t", expected=MATCHED), DATA.iloc[:1]
    with pytest.warns(DomainWarning, match="past its last age"):
        res.get_contrast(new, new.assign(age=109), 5, "years_lost_difference")
    with pytest.warns(DomainWarning, match="past its last age"):
        res.get_standardized(new, 5, "years_lost", reference=new.assign(age=109))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"expected": life_table()}, TypeError, r"table.match\("),
        ({"expected": "z"}, ValueError, "expected='z' must be finite and not negative"),
        ({"expected": "rates"}, ValueError, "Did you mean 'rate'"),
        ({"expected": pd.Series(np.zeros(300)), "scale": "multiplicative"}, ValueError, "is zero"),
        ({"expected": "rate", "scale": "ratio"}, ValueError, "scale must be one of"),
    ],
)
def test_bad_expected_rates(arguments, error, message):
    with pytest.raises(error, match=message):
        model("t", **arguments)


def test_a_column_of_rates_cannot_give_crude_probabilities():
    with pytest.raises(ValueError, match="Fit with a life table"):
        fit("t", expected="rate").predict(DATA, 1, "crude_other")


def test_fewer_deaths_than_the_table_expects():
    """Under a constant rate of 0.1, the table expects a tenth of the time at risk in deaths."""
    rng = np.random.default_rng(0)
    death = rng.exponential(1 / 0.08, 4000)
    data = pd.DataFrame({"t": np.minimum(death, 5), "dead": death < 5, "age": 80, "year": 2000})
    rates = pd.DataFrame({"age": range(100), "rate": 0.1 * np.minimum(np.arange(1, 101) / 80, 1)})
    table = smsurv.LifeTable.from_frame(rates, year=None, rate="rate")
    model = smsurv.ExcessHazardModel.from_formula("Surv(t, dead) ~ 1", data, expected=table.match())
    with pytest.warns(UserWarning) as caught:
        model.fit()
    numbers = f"{data['dead'].sum():,} against {0.1 * data['t'].sum():,.0f}"
    assert any(numbers in str(warning.message) for warning in caught)
