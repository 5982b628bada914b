"""Seconds and peak memory of the steps of a net survival analysis, on a simulated registry.

Usage: python benchmarks/net_survival.py [--rows 200000]

Each step runs in a process of its own, so its peak memory is that of the whole process, with the
data loaded. Matching and standardizing must each beat the fit and stay under 1 GB; the exit
status says whether they do.
"""

import argparse
import pickle
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from _measuring import check_converged, in_new_process, peak_megabytes

import smsurv

FORMULA = "Surv(t, dead) ~ te(t, age, year)"
# The years after diagnosis at which net survival is reported.
TIMES = np.linspace(0.5, 10, 20)
DAYS_PER_YEAR = 365.25
MOST_MEGABYTES = 1000

# A step takes the registry and the folder that the steps share, and returns its seconds.
Step = Callable[[pd.DataFrame, Path], float]


class Measurement(NamedTuple):
    """What a step cost."""

    seconds: float
    megabytes: float


def life_table() -> smsurv.LifeTable:
    """The rates of the registry's population."""
    return smsurv.LifeTable.from_frame(smsurv.datasets.load("life_table"), rate="rate", by=["sex"])


def simulate(folder: Path, rows: int) -> None:
    """Write the registry, with its follow-up in whole days too."""
    data = smsurv.simulate.cancer_registry(rows, variance=0, seed=1)
    data.assign(days=np.ceil(DAYS_PER_YEAR * data["t"])).to_pickle(folder / "data")


def fit(data: pd.DataFrame, folder: Path) -> float:
    """Time the fit, and keep its results for `standardize`."""
    began = time.perf_counter()
    res = smsurv.ExcessHazardModel.from_formula(FORMULA, data, expected="rate").fit()
    res.summary()
    seconds = time.perf_counter() - began
    check_converged(res)
    res.remove_data()
    (folder / "results").write_bytes(pickle.dumps(res))
    return seconds


def match(data: pd.DataFrame, folder: Path) -> float:
    """Time the lookup of the rates. Building a model does that, so this builds the smallest."""
    began = time.perf_counter()
    smsurv.ExcessHazardModel.from_formula("Surv(t, dead) ~ 1", data, expected=life_table().match())
    return time.perf_counter() - began


def standardize(data: pd.DataFrame, folder: Path) -> float:
    """Time the age-standardized net survival of the fit."""
    res = pickle.loads((folder / "results").read_bytes())
    began = time.perf_counter()
    weights = smsurv.icss_weights(data["age"])
    res.get_standardized(data, TIMES, weights=weights).summary_frame()
    return time.perf_counter() - began


def pohar_perme(data: pd.DataFrame, folder: Path) -> float:
    """Time the nonparametric estimate of net survival."""
    began = time.perf_counter()
    expected = life_table().match(time_unit="days")
    curve = smsurv.nonparametric.pohar_perme("Surv(days, dead) ~ 1", data, expected=expected)
    curve.summary_frame(TIMES * DAYS_PER_YEAR)
    return time.perf_counter() - began


STEPS: dict[str, Step] = {
    "Fit the excess ``te(t, age, year)``": fit,
    "Build and match the life table": match,
    "Standardize at 20 times, with intervals": standardize,
    "Pohar-Perme, on whole days": pohar_perme,
}


def measure(step: Step, folder: Path) -> Measurement:
    """Load the registry, and run one step in this process."""
    seconds = step(pd.read_pickle(folder / "data"), folder)
    return Measurement(seconds, peak_megabytes())


def meets_target(step: Measurement, fitting: Measurement) -> bool:
    """Whether a step is quicker than the fit, and within the limit of memory."""
    return step.seconds < fitting.seconds and step.megabytes < MOST_MEGABYTES


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000)
    rows = parser.parse_args().rows
    print(f".. csv-table:: {rows:,} patients\n   :header: Step, Seconds, Peak MB\n")
    measurements = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        in_new_process(simulate, folder, rows)
        for title, step in STEPS.items():
            measurement = in_new_process(measure, step, folder)
            measurements[step] = measurement
            cells = f"{measurement.seconds:.2f}, {measurement.megabytes:.0f}"
            print(f'   "{title}", {cells}', flush=True)
    met = all(meets_target(measurements[step], measurements[fit]) for step in (match, standardize))
    print(f"\nMatching and standardizing beat the fit, under 1 GB: {'yes' if met else 'NO'}.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
