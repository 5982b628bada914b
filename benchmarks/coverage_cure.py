"""Coverage of the intervals of the cure fraction, in simulated cancer registries.

Usage: python benchmarks/coverage_cure.py [--samples 200] [--rows 1500] [--seed 2]
                                          [--cov-type corrected] [--too-early] [--true-terms]

The exit status says whether the interval for the whole registry covers 92% or more, in each fit
whose assumption holds.
"""

import argparse
import sys
import warnings
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from _replicates import print_table, replicate
from scipy.special import expit, log_expit

import smsurv

# Of the uncured, 3% are alive after 5 years, and 0.05% after 10.
WEIBULL_SHAPE = 1.1
WEIBULL_SCALE = 1.6
LONGEST_FOLLOW_UP = 15
CLOSING_YEAR = 2021
AGES = (50, 65, 80)
EVERYONE = "all ages"
CURE = "s(age, k=5)"
TRUE_CURE = "age + I(age**2)"
# Each fit's terms of time, and its cure time.
FITS = {"Weibull": ("log(t)", None), "spline, 10 years": ("s(t, k=6)", 10)}
TOO_EARLY = {"spline, 4 years": ("s(t, k=6)", 4)}
LEAST_COVERAGE = 0.92


def cure_logit(age: Any) -> Any:
    """The log odds of being cured, which fall ever faster with age."""
    scaled_age = (age - 65) / 12
    return -0.1 - 0.4 * scaled_age - 0.08 * scaled_age**2


def log_excess_hazard(t: Any, covariates: Any) -> Any:
    """That of everyone: the Weibull hazard times the chance of being uncured."""
    scaled_time = t / WEIBULL_SCALE
    log_weibull = np.log(WEIBULL_SHAPE / WEIBULL_SCALE) + (WEIBULL_SHAPE - 1) * np.log(scaled_time)
    return log_weibull + log_expit(-cure_logit(covariates["age"]) - scaled_time**WEIBULL_SHAPE)


@cache
def expected_rates() -> Any:
    """The mortality from other causes."""
    rates = smsurv.datasets.load("life_table")
    return smsurv.LifeTable.from_frame(rates, rate="rate", by=["sex"]).match()


def draw(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """One registry."""
    patients = pd.DataFrame(
        {
            "age": 20 + 75 * rng.beta(4, 2.6, rows),
            "year": rng.uniform(2000, 2016, rows),
            "sex": rng.choice(["female", "male"], rows),
        }
    )
    end = np.minimum(LONGEST_FOLLOW_UP, CLOSING_YEAR - patients["year"])
    return smsurv.simulate.survival(
        patients, log_excess_hazard, end, expected=expected_rates(), seed=rng
    )


def judge(res: Any, data: pd.DataFrame) -> pd.DataFrame:
    """Each cure fraction's error and standard error, and whether its interval holds the truth."""
    by_age = res.get_prediction({"age": AGES}, which="cure").summary_frame()
    average = res.get_standardized(which="cure").summary_frame()
    estimates = pd.concat([by_age, average]).set_axis([*AGES, EVERYONE])
    truth = np.append(expit(cure_logit(np.array(AGES))), expit(cure_logit(data["age"])).mean())
    covered = (estimates["ci_lower"] <= truth) & (truth <= estimates["ci_upper"])
    errors = estimates["predicted"] - truth
    return pd.DataFrame({"error": errors, "se": estimates["se"], "covered": covered.astype(float)})


def one_sample(
    fits: dict[str, Any], cure: str, rows: int, cov_type: str, rng: np.random.Generator
) -> dict[Any, float]:
    """Draw a registry, and judge each fit. One that fails leaves its entries missing."""
    data = draw(rows, rng)
    outcomes = {}
    for name, (terms, cure_time) in fits.items():
        model = smsurv.CureModel.from_formula(
            f"Surv(t, dead) ~ {terms}", data, cure=cure, cure_time=cure_time, expected="rate"
        )
        with warnings.catch_warnings(action="ignore"):
            res = model.fit(cov_type=cov_type, n_jobs=1)
        if res.converged:
            for (where, measure), value in judge(res, data).stack().items():
                outcomes[name, where, measure] = value
    return outcomes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--rows", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--cov-type", default="corrected")
    parser.add_argument("--too-early", action="store_true", help="add a fit with a wrong cure time")
    parser.add_argument("--true-terms", action="store_true", help="fit age with no smooth")
    options = parser.parse_args()
    fits = FITS | TOO_EARLY if options.too_early else FITS
    cure = TRUE_CURE if options.true_terms else CURE
    judge_sample = partial(one_sample, fits, cure, options.rows, options.cov_type)
    samples = replicate(judge_sample, options.samples, options.seed)

    table = []
    met = True
    for name in fits:
        for where in (EVERYONE, *AGES):
            errors = samples[name, where, "error"].dropna()
            coverage = samples[name, where, "covered"].mean()
            mean_se = samples[name, where, "se"].mean()
            figures = [f"{errors.mean():+.4f}", f"{errors.std():.4f}", f"{mean_se:.4f}"]
            figures.append(f"{100 * coverage:.1f}")
            table.append([name, where, len(errors), *figures])
            if name in FITS and where == EVERYONE:
                met &= coverage >= LEAST_COVERAGE
    print_table(["Fit", "Age", "Converged", "Bias", "SD", "Mean SE", "Coverage"], table)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
