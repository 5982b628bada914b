"""Coverage of the intervals of an excess hazard ``te(t, age, year)``, after Fauvernier (2019).

Usage: python benchmarks/coverage_net_survival.py [--samples 200] [--rows 2000] [--scenarios ...]
"""

import argparse
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from _coverage import (
    EARLY_TIMES,
    Outcome,
    by_point,
    gather,
    judge,
    outcome,
    print_study,
    watched_fit,
    with_covariance,
)
from _replicates import print_table
from scipy.integrate import quad

import smsurv

FORMULA = "Surv(t, dead) ~ te(t, age, year, k=[6, 5, 4], knots='events')"
AGES = (45, 55, 65, 75, 85)
YEARS = (1998, 2002, 2006, 2010, 2013)
TIMES = (*EARLY_TIMES, 0.5, 1, 2, 3, 5)
GRID = pd.DataFrame(product(AGES, YEARS, TIMES), columns=["age", "year", "t"])
# The quantity that each value of the argument ``which`` gives.
QUANTITIES = {"hazard": "excess hazard", "survival": "net survival"}


def poor_prognosis(t: Any, age: Any, year: Any) -> Any:
    """A log excess hazard with a high early peak, and effects that are nearly proportional."""
    scaled_age = (age - 65) / 12
    decades = (year - 2005) / 10
    baseline = -1.1 + 1.0 * np.exp(-((t - 0.6) ** 2)) - 0.2 * t
    return baseline + scaled_age * (0.1 + 0.2 * np.exp(-t)) - 0.2 * decades


def good_prognosis(t: Any, age: Any, year: Any) -> Any:
    """A log excess hazard whose effect of age fades with time, and whose trend differs by age."""
    scaled_age = (age - 65) / 12
    decades = (year - 2005) / 10
    baseline = -2.3 + 0.9 * np.exp(-((t - 0.9) ** 2)) - 0.2 * t
    age_effect = scaled_age * (0.25 + 0.7 * np.exp(-2 * t)) + 0.08 * scaled_age**2
    return baseline + age_effect - decades * (0.15 + 0.12 * scaled_age)


SCENARIOS = {"poor": poor_prognosis, "good": good_prognosis}


@cache
def truth(scenario: str) -> dict[str, pd.DataFrame]:
    """The true excess hazard and net survival at the points of `GRID`."""

    def hazard(t: float, age: float, year: float) -> float:
        return np.exp(SCENARIOS[scenario](t, age, year))

    rows = []
    for age, year, t in GRID.itertuples(index=False):
        cumhaz, _ = quad(hazard, 0, t, args=(age, year))
        rows.append((t, f"age {age}, {year}", hazard(t, age, year), np.exp(-cumhaz)))
    values = pd.DataFrame(rows, columns=["t", "where", "hazard", "survival"])
    return {which: values[["t", "where"]].assign(true=values[which]) for which in QUANTITIES}


@cache
def expected_rates() -> Any:
    """The mortality from other causes."""
    rates = smsurv.datasets.load("life_table")
    return smsurv.LifeTable.from_frame(rates, rate="rate", by=["sex"]).match()


def draw(scenario: str, rows: int, number: int) -> pd.DataFrame:
    """One sample of patients."""
    rng = np.random.default_rng([list(SCENARIOS).index(scenario), number])
    patients = pd.DataFrame(
        {
            "age": 20 + 75 * rng.beta(4, 2.6, rows),
            "year": rng.uniform(1995, 2015, rows),
            "sex": rng.choice(["female", "male"], rows),
        }
    )
    return smsurv.simulate.survival(
        patients,
        lambda t, covariates: SCENARIOS[scenario](t, covariates["age"], covariates["year"]),
        np.minimum(5, 2018 - patients["year"]),
        expected=expected_rates(),
        seed=rng,
    )


def excess_intervals(scenario: str, res: Any) -> pd.DataFrame:
    """Judge the intervals of the excess hazard and of net survival."""
    intervals = []
    for which, true in truth(scenario).items():
        intervals.append(judge(res.get_prediction(GRID, which=which), QUANTITIES[which], true))
    return pd.concat(intervals)


def one_sample(scenario: str, rows: int, number: int) -> Outcome:
    """Draw one sample, and fit it without and with the switch."""
    data = draw(scenario, rows, number)
    build = partial(smsurv.ExcessHazardModel.from_formula, FORMULA, data, expected=expected_rates())
    plain = watched_fit(build, adaptive=False, cov_type="corrected")
    adaptive = watched_fit(build, adaptive=True)
    results = {
        "plain, frequentist": with_covariance(plain.res, "frequentist"),
        "plain": with_covariance(plain.res, "bayes"),
        "plain, corrected": plain.res,
        "adaptive": adaptive.res,
    }
    fits = {"plain": plain, "adaptive": adaptive}
    return outcome(fits, results, partial(excess_intervals, scenario))


def print_medians(intervals: pd.DataFrame) -> None:
    """Print the median coverage over the points, which is the figure that Fauvernier reports."""
    rows = []
    for method, of_method in intervals.groupby("method", sort=False):
        row = [method]
        for _, of_quantity in of_method.groupby("quantity", sort=False):
            row.append(f"{by_point(of_quantity)['covered'].mean().median():.1f}")
        rows.append(row)
    print_table(["Fit", "Excess hazard: median", "Net survival: median"], rows)


def report(scenario: str, study: Outcome) -> None:
    """Print every table of one scenario."""
    print_study(f"{scenario.capitalize()} prognosis", study)
    print_medians(study.intervals)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=SCENARIOS)
    options = parser.parse_args()
    for scenario in options.scenarios:
        outcomes = [one_sample(scenario, options.rows, number) for number in range(options.samples)]
        report(scenario, gather(outcomes))


if __name__ == "__main__":
    main()
