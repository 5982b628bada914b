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
from pathlib import Path

import numpy as np
import pandas as pd
from _measuring import in_new_process, peak_megabytes

import smsurv

FORMULA = "Surv(t, dead) ~ te(t, age, year)"


def life_table() -> smsurv.LifeTable:
    return smsurv.LifeTable.from_frame(smsurv.datasets.load("life_table"), rate="rate", by=["sex"])


def simulate(folder: Path, rows: int) -> None:
    data = smsurv.simulate.cancer_registry(rows, variance=0, seed=1)
    data.assign(days=np.ceil(365.25 * data["t"])).to_pickle(folder / "data")


def fit(data: pd.DataFrame, folder: Path) -> float:
    began = time.perf_counter()
    res = smsurv.ExcessHazardModel.from_formula(FORMULA, data, expected="rate").fit()
    res.summary()
    seconds = time.perf_counter() - began
    assert res.converged
    res.remove_data()
    (folder / "results").write_bytes(pickle.dumps(res))
    return seconds


def match(data: pd.DataFrame, folder: Path) -> float:
    """Rates are looked up when a model is built, so this builds the smallest one."""
    began = time.perf_counter()
    smsurv.ExcessHazardModel.from_formula("Surv(t, dead) ~ 1", data, expected=life_table().match())
    return time.perf_counter() - began


def standardize(data: pd.DataFrame, folder: Path) -> float:
    res = pickle.loads((folder / "results").read_bytes())
    began = time.perf_counter()
    weights = smsurv.icss_weights(data["age"])
    res.get_standardized(data, np.linspace(0.5, 10, 20), weights=weights).summary_frame()
    return time.perf_counter() - began


def pohar_perme(data: pd.DataFrame, folder: Path) -> float:
    began = time.perf_counter()
    expected = life_table().match(time_unit="days")
    curve = smsurv.nonparametric.pohar_perme("Surv(days, dead) ~ 1", data, expected=expected)
    curve.summary_frame(np.linspace(0.5, 10, 20) * 365.25)
    return time.perf_counter() - began


STEPS = {
    "Fit the excess ``te(t, age, year)``": fit,
    "Build and match the life table": match,
    "Standardize at 20 times, with intervals": standardize,
    "Pohar-Perme, on whole days": pohar_perme,
}


def measure(step, folder: Path) -> tuple[float, float]:
    return step(pd.read_pickle(folder / "data"), folder), peak_megabytes()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000)
    rows, found = parser.parse_args().rows, {}
    print(f".. csv-table:: {rows:,} patients\n   :header: Step, Seconds, Peak MB\n")
    with tempfile.TemporaryDirectory() as name:
        in_new_process(simulate, Path(name), rows)
        for title, step in STEPS.items():
            seconds, memory = found[step] = in_new_process(measure, step, Path(name))
            print(f'   "{title}", {seconds:.2f}, {memory:.0f}', flush=True)
    met = all(
        found[step][0] < found[fit][0] and found[step][1] < 1000 for step in (match, standardize)
    )
    print(f"\nMatching and standardizing beat the fit, under 1 GB: {'yes' if met else 'NO'}.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
