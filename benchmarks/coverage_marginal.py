"""Coverage of the 95% intervals of MarginalIntensityModel.

Usage: python benchmarks/coverage_marginal.py [--study curves] [--samples 200] [--scenarios ...]

The study "curves" compares plain and adaptive fits. The study "covariances" compares the
covariances of the plain fit.
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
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
    plain_and_adaptive,
    print_fits,
    print_study,
    watched_fit,
)
from _replicates import print_table

from smsurv import MarginalIntensityModel, simulate

FOLLOW_UP = 3
CURVE_TIMES = (*EARLY_TIMES, 0.5, 0.75, 1, 1.5, 2, 2.5, 3)
COVARIANCE_TIMES = tuple(np.linspace(0.06, FOLLOW_UP, 50))
# The first is the default.
COVARIANCES = ("cluster-corrected", "cluster-bayes", "cluster", "corrected", "bayes", "frequentist")
# Drawing this many samples at a time is faster than drawing each alone.
BATCH = 25


def proportional(t: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
    """A log intensity with a constant effect of x."""
    return -((1 + t) ** 2) / 16 + 0.3 * rows["x"].to_numpy()


def waning(t: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
    """A log intensity whose effect of x fades, and then reverses."""
    return -((1 + t) ** 2) / 16 + (0.9 * np.exp(-t) - 0.2) * rows["x"].to_numpy()


def death(t: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
    """The log hazard of the terminal event."""
    return np.log(0.2) + 0.2 * t - 0.4 * rows["x"].to_numpy()


@dataclass(frozen=True)
class Scenario:
    """`process` holds the simulator's keywords, and `model` those of ``from_formula``."""

    log_intensity: Callable[[np.ndarray, pd.DataFrame], np.ndarray]
    right_side: str
    process: dict[str, Any] = field(default_factory=dict)
    model: dict[str, Any] = field(default_factory=dict)


SCENARIOS = {
    "Poisson": Scenario(proportional, "s(t, knots='events') + x"),
    "Frailty": Scenario(proportional, "s(t, knots='events') + x", {"variance": 0.5}),
    "Waning": Scenario(waning, "x + s(t, by=C(x), knots='events')", {"variance": 0.5}),
    "Death": Scenario(
        proportional,
        "x + s(t, by=C(x), knots='events')",
        {"variance": 0.5, "log_death": death},
        {"terminal": {"death": "s(t, k=5) + x"}},
    ),
    "Unpenalized": Scenario(proportional, "s(t, k=4, knots='events', fx=True) + x"),
}


@cache
def truth(name: str, times: tuple[float, ...]) -> dict[str, pd.DataFrame]:
    """The true intensity and mean count at ``x = 0``, and the true ratio of the intensities."""
    scenario = SCENARIOS[name]
    curves = simulate.marginal_intensity(
        {"x": [0, 1]}, scenario.log_intensity, times, **scenario.process
    )
    unexposed_intensity, exposed_intensity = curves["intensity"].to_numpy().reshape(2, -1)
    unexposed_mean, _ = curves["mean"].to_numpy().reshape(2, -1)
    points = pd.DataFrame({"t": times, "where": ""})
    return {
        "intensity": points.assign(true=unexposed_intensity),
        "ratio": points.assign(true=exposed_intensity / unexposed_intensity),
        "mean": points.assign(true=unexposed_mean),
    }


@lru_cache(maxsize=len(SCENARIOS))
def draw_batch(name: str, subjects: int, first: int) -> pd.DataFrame:
    """`BATCH` samples, from the one numbered `first` on."""
    scenario = SCENARIOS[name]
    people = pd.DataFrame(
        {
            "sample": first + np.repeat(np.arange(BATCH), subjects),
            "x": np.tile(np.arange(subjects) % 2, BATCH),
        }
    )
    seed = [list(SCENARIOS).index(name), first]
    return simulate.recurrent_events(
        people, scenario.log_intensity, FOLLOW_UP, seed=seed, **scenario.process
    )


def model_builder(name: str, subjects: int, number: int) -> Callable[..., Any]:
    """``from_formula`` for one sample, with every argument but ``adaptive``."""
    scenario = SCENARIOS[name]
    batch = draw_batch(name, subjects, first=number - number % BATCH)
    return partial(
        MarginalIntensityModel.from_formula,
        f"Surv(start, stop, event) ~ {scenario.right_side}",
        batch[batch["sample"] == number],
        groups="id",
        **scenario.model,
    )


def marginal_intervals(name: str, times: tuple[float, ...], res: Any) -> pd.DataFrame:
    """Judge the intervals of the intensity, the ratio and the mean count."""
    predictions = {
        "intensity": res.get_prediction({"x": [0]}, times, "intensity"),
        "ratio": res.get_contrast({"x": [1]}, {"x": [0]}, times),
        "mean": res.get_prediction({"x": [0]}, times, "mean"),
    }
    true = truth(name, times)
    return pd.concat(judge(predictions[quantity], quantity, true[quantity]) for quantity in true)


def compare_curves(name: str, subjects: int, number: int) -> Outcome:
    """Fit one sample without and with the switch."""
    build = model_builder(name, subjects, number)
    return plain_and_adaptive(build, partial(marginal_intervals, name, CURVE_TIMES))


def compare_covariances(name: str, subjects: int, number: int) -> Outcome:
    """Fit one sample without the switch, under each covariance."""
    build = model_builder(name, subjects, number)
    fits = {cov_type: watched_fit(build, False, cov_type) for cov_type in COVARIANCES}
    results = {cov_type: fit.res for cov_type, fit in fits.items()}
    default_fit = {"plain": fits[COVARIANCES[0]]}
    return outcome(default_fit, results, partial(marginal_intervals, name, COVARIANCE_TIMES))


def covariance_rows(name: str, intervals: pd.DataFrame) -> list[list[str]]:
    """For each quantity, the mean and worst coverages, and the error of the default's mean."""
    rows = []
    for quantity, of_quantity in intervals.groupby("quantity", sort=False):
        by_covariance = of_quantity.groupby("method")
        row = [name, quantity]
        for cov_type in COVARIANCES:
            by_time = by_point(by_covariance.get_group(cov_type))["covered"].mean()
            row.append(f"{by_time.mean():.1f} ({by_time.min():.0f})")
        by_sample = by_covariance.get_group(COVARIANCES[0]).groupby("sample")["covered"].mean()
        rows.append([*row, f"{by_sample.sem():.1f}"])
    return rows


def study_curves(names: Sequence[str], subjects: int, samples: int) -> None:
    """Print the plain and the adaptive coverage of each scenario."""
    for name in names:
        outcomes = [compare_curves(name, subjects, number) for number in range(samples)]
        print_study(name, gather(outcomes))


def study_covariances(names: Sequence[str], subjects: int, samples: int) -> None:
    """Print one table of all the scenarios and covariances."""
    rows = []
    fits = []
    for name in names:
        study = gather([compare_covariances(name, subjects, number) for number in range(samples)])
        rows += covariance_rows(name, study.intervals)
        fits.append(study.fits.assign(method=name))
    print_table(["Scenario", "Quantity", *COVARIANCES, "Error"], rows)
    print_fits(pd.concat(fits))


STUDIES = {"curves": study_curves, "covariances": study_covariances}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", choices=STUDIES, default="curves")
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--subjects", type=int, default=400)
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    options = parser.parse_args()
    STUDIES[options.study](options.scenarios, options.subjects, options.samples)


if __name__ == "__main__":
    main()
