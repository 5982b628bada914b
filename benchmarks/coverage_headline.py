"""Coverage of the survival intervals of ``Surv(t, dead) ~ s(t) + te(t, age) + frailty(id)``.

Usage: python benchmarks/coverage_headline.py [--samples 200] [--rows 1000]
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
    gather,
    judge,
    outcome,
    print_study,
    time_in_words,
    watched_fit,
    with_covariance,
)
from _replicates import NORMAL_QUANTILE, print_table
from scipy.integrate import quad

import smsurv

FORMULA = "Surv(t, dead) ~ s(t) + te(t, age) + frailty(id)"
AGES = (45, 65, 80)
TIMES = (*EARLY_TIMES, 0.5, 1, 3, 5)
VARIANCE = 0.4
GROUP_SIZE = 5
# Enough nodes to average over the frailty to rounding error.
HERMITE_NODES = 80
# The quantity that each value of the argument ``frailty`` gives.
QUANTITIES = {"zero": "survival, frailty of one", "marginal": "marginal survival"}


def log_hazard(t: Any, age: Any) -> Any:
    """The true log hazard, at a frailty of one."""
    scaled_age = (age - 65) / 12
    baseline = -2.1 + 0.9 * np.exp(-((t - 0.7) ** 2)) - 0.1 * t
    return baseline + scaled_age * (0.25 + 0.45 * np.exp(-t)) + 0.05 * scaled_age**2


def cumulative_hazard(t: float, age: float) -> float:
    """The true cumulative hazard, at a frailty of one."""
    integral, _ = quad(lambda time: np.exp(log_hazard(time, age)), 0, t)
    return integral


@cache
def truth() -> dict[str, np.ndarray]:
    """The true survival by age and then by time, for each value of the argument ``frailty``."""
    cumhaz = np.array([cumulative_hazard(t, age) for age, t in product(AGES, TIMES)])
    nodes, weights = np.polynomial.hermite_e.hermegauss(HERMITE_NODES)
    frailties = np.exp(np.sqrt(VARIANCE) * nodes)
    survival_by_frailty = np.exp(-np.outer(cumhaz, frailties))
    return {"zero": np.exp(-cumhaz), "marginal": survival_by_frailty @ weights / weights.sum()}


def draw(rows: int, seed: int) -> pd.DataFrame:
    """One sample of patients."""
    rng = np.random.default_rng([2, seed])
    patients = pd.DataFrame(
        {"id": np.arange(rows) // GROUP_SIZE, "age": 20 + 75 * rng.beta(4, 2.6, rows)}
    )
    return smsurv.simulate.survival(
        patients,
        lambda t, covariates: log_hazard(t, covariates["age"]),
        np.minimum(rng.uniform(2, 12, rows), 6),
        groups="id",
        variance=VARIANCE,
        seed=rng,
    )


def survival_intervals(res: Any) -> pd.DataFrame:
    """Judge the intervals of both kinds of survival."""
    points = pd.DataFrame(product([f"age {age}" for age in AGES], TIMES), columns=["where", "t"])
    intervals = []
    for frailty, true in truth().items():
        prediction = res.get_prediction({"age": AGES}, TIMES, "survival", frailty=frailty)
        intervals.append(judge(prediction, QUANTITIES[frailty], points.assign(true=true)))
    return pd.concat(intervals)


def one_sample(rows: int, number: int) -> Outcome:
    """Draw one sample, and fit it without and with the switch."""
    build = partial(smsurv.HazardModel.from_formula, FORMULA, draw(rows, number))
    plain = watched_fit(build, adaptive=False, cov_type="corrected")
    adaptive = watched_fit(build, adaptive=True)
    results = {
        "plain": with_covariance(plain.res, "bayes"),
        "plain, corrected": plain.res,
        "adaptive": adaptive.res,
    }
    intervals, fits = outcome({"plain": plain, "adaptive": adaptive}, results, survival_intervals)
    fits["variance"] = [fit.res.frailty_variance.iloc[0] for fit in (plain, adaptive)]
    fits["variance se"] = [fit.res.frailty_variance_se.iloc[0] for fit in (plain, adaptive)]
    return Outcome(intervals, fits)


def print_points(intervals: pd.DataFrame) -> None:
    """Print the coverage of survival at a frailty of one, as plain / adaptive, at each point."""
    conditional = intervals[intervals["quantity"] == QUANTITIES["zero"]]
    coverage = conditional.groupby(["t", "where", "method"])["covered"].mean().unstack()
    rows = []
    for time, by_age in coverage.groupby("t"):
        cells = [f"{point.plain:.1f} / {point.adaptive:.1f}" for point in by_age.itertuples()]
        rows.append([time_in_words(time), *cells])
    print_table(["Time", *(f"Age {age}" for age in AGES)], rows)


def print_variances(fits: pd.DataFrame) -> None:
    """Print the frailty's estimated variance, and the coverage of an interval on the log scale."""
    rows = []
    for method, of_method in fits[~fits["failed"]].groupby("method", sort=False):
        estimates = of_method["variance"]
        errors = of_method["variance se"]
        covered = np.abs(np.log(estimates / VARIANCE)) < NORMAL_QUANTILE * errors / estimates
        rows.append(
            [
                method,
                f"{estimates.mean():.3f} ({estimates.std():.3f})",
                f"{errors.mean():.3f}",
                f"{100 * covered.mean():.1f} ({100 * covered.sem():.1f})",
            ]
        )
    print_table(["Fit", "Variance: mean (sd)", "Mean standard error", "Coverage"], rows)


def report(study: Outcome) -> None:
    """Print every table."""
    print_study(FORMULA, study)
    print_points(study.intervals)
    print_variances(study.fits)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--rows", type=int, default=1000)
    options = parser.parse_args()
    report(gather([one_sample(options.rows, number) for number in range(options.samples)]))


if __name__ == "__main__":
    main()
