"""Do the intervals of a weight curve cover a known one?

Run ``python benchmarks/coverage_exposures.py``. It prints a table in reStructuredText, and fails if
a scenario's coverage under ``cov_type="integrated"``, averaged over the lags, is under 92%.
"""

import argparse
import sys
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from _dosed_cohorts import DECAY, PEAK, WINDOW, Curve, dosed_cohort
from _replicates import print_table, quiet_fit, replicate

import smsurv

FORMULA = f"Surv(time, dead) ~ s(t, k=5) + age + cumulative(dose, lags=[0, {WINDOW}])"
SUBJECTS = 900
RECORDS = 2
# The middle of each half-month of the window.
LAGS = np.arange(0.25, WINDOW, 0.5)
LEAST_COVERAGE = 92
COV_TYPES = ("bayes", "integrated")
HEADER = (
    "Scenario",
    "Covariance",
    "Fits",
    "Coverage",
    "Worst",
    "Worst at",
    "Largest bias",
    "Mean error",
)


class Scenario(NamedTuple):
    """A true weight curve, and the kind of its records."""

    curve: Curve
    episodes: bool


SCENARIOS = {
    "Peak": Scenario(PEAK, episodes=False),
    "Decay": Scenario(DECAY, episodes=False),
    "Episodes": Scenario(PEAK, episodes=True),
}


def one_sample(scenario: Scenario, cov_type: str, rng: np.random.Generator) -> dict[str, float]:
    """At each lag, the error of the estimate, and whether its interval covers the truth."""
    cohort = dosed_cohort(rng, SUBJECTS, RECORDS, *scenario)
    model = smsurv.HazardModel.from_formula(FORMULA, cohort.patients, exposures=cohort.exposures())
    res = quiet_fit(model, cov_type=cov_type)
    if res is None:
        return {}
    curve = res.get_term("cumulative", {"lag": LAGS, "dose": 1}).summary_frame()
    truth = scenario.curve.weight(LAGS)
    errors = curve["predicted"] - truth
    covered = (curve["ci_lower"] <= truth) & (truth <= curve["ci_upper"])
    return {**errors.add_prefix("error "), **covered.astype(float).add_prefix("covered ")}


def coverages(samples: pd.DataFrame) -> np.ndarray:
    """In percent, of shape (samples, lags)."""
    return 100 * samples.filter(like="covered").to_numpy()


def describe(samples: pd.DataFrame) -> list[object]:
    """The figures in one row of the table."""
    by_sample = coverages(samples).mean(axis=1)
    by_lag = coverages(samples).mean(axis=0)
    errors = samples.filter(like="error").to_numpy()
    monte_carlo_error = by_sample.std(ddof=1) / np.sqrt(len(samples))
    return [
        len(samples),
        f"{by_sample.mean():.1f} ({monte_carlo_error:.1f})",
        f"{by_lag.min():.0f}",
        LAGS[by_lag.argmin()],
        f"{np.abs(errors.mean(axis=0)).max():.3f}",
        f"{np.abs(errors).mean():.3f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--cov-types", nargs="+", default=COV_TYPES)
    options = parser.parse_args()
    rows = []
    missed = []
    for seed, (name, scenario) in enumerate(SCENARIOS.items()):
        for cov_type in options.cov_types:
            draw = partial(one_sample, scenario, cov_type)
            samples = replicate(draw, options.samples, seed).dropna()
            rows.append([name, cov_type, *describe(samples)])
            if cov_type == "integrated" and coverages(samples).mean() < LEAST_COVERAGE:
                missed.append(name)
    print_table(HEADER, rows)
    if missed:
        sys.exit(f"Under {LEAST_COVERAGE}%: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
