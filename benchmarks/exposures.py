"""Time and memory of a cumulative exposure: against pammtools, and as the records grow.

Run ``python benchmarks/exposures.py``. It fails if a target is missed. Times are CPU seconds on one
thread, from the two frames to the summary. Each size runs in a process of its own, whose peak
memory includes the imports and the data.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from _dosed_cohorts import Cohort, dosed_cohort
from _measuring import best_duration, in_new_process, machine, peak_megabytes, print_row

import smsurv

FORMULA = "Surv(time, dead) ~ s(t, k=5) + age + cumulative(dose, lags=[0, 12], k=7)"
PEER_SCRIPT = Path(__file__).with_name("exposures.R")
LEAST_SPEED_UP = 15
MOST_MEGABYTES = 2000
# Of the time, for ten times the records.
LARGEST_GROWTH = 12
# The subjects and the records of each, in the comparison with the peer.
PEER_SIZE = (900, 2)
RECORDS = 50


class Measurement(NamedTuple):
    """What a fit cost."""

    cpu_seconds: float
    megabytes: float


def fit_seconds(cohort: Cohort, runs: int) -> float:
    """The fewest CPU seconds of some fits."""

    def fit() -> Any:
        exposures = cohort.exposures()
        model = smsurv.HazardModel.from_formula(FORMULA, cohort.patients, exposures=exposures)
        return model.fit(n_jobs=1)

    return best_duration(fit, runs).cpu_seconds


def peer_seconds(cohort: Cohort) -> float | None:
    """The CPU seconds of pammtools, or None if it is not installed."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        patients = Path(folder) / "patients.csv"
        doses = Path(folder) / "doses.csv"
        cohort.patients.astype({"dead": int}).to_csv(patients, index=False)
        cohort.records.to_csv(doses, index=False)
        command = ["Rscript", PEER_SCRIPT, patients, doses]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return float(output) if output.strip() else None


def against_peer(files: list[str] | None) -> list[str]:
    """Print our time and the peer's. Return the targets that are missed."""
    if files is None:
        cohort = dosed_cohort(np.random.default_rng(0), *PEER_SIZE)
    else:
        cohort = Cohort(*map(pd.read_csv, files))
    seconds = fit_seconds(cohort, runs=5)
    peer = peer_seconds(cohort)
    label = f"{len(cohort.patients):,} subjects, {len(cohort.records):,} doses"
    print_row("", "smsurv", "pammtools", "ratio")
    if peer is None:
        print_row(label, f"{seconds:.2f}", "absent")
        return []
    print_row(label, f"{seconds:.2f}", f"{peer:.1f}", f"{peer / seconds:.0f}")
    return ["the speed against pammtools"] if peer < LEAST_SPEED_UP * seconds else []


def measure(subjects: int, records: int) -> Measurement:
    """Simulate a cohort, and time one fit in this process."""
    cohort = dosed_cohort(np.random.default_rng(0), subjects, records)
    return Measurement(fit_seconds(cohort, runs=1), peak_megabytes())


def growth(subjects: int) -> list[str]:
    """Print the cost of a cohort, after two with a tenth of its records, and return any misses."""
    print_row("", "seconds", "peak MB")
    measurements = []
    for size in [(subjects // 10, RECORDS), (subjects, RECORDS // 10), (subjects, RECORDS)]:
        measurement = in_new_process(measure, *size)
        label = "{:,} subjects, {} records each".format(*size)
        print_row(label, f"{measurement.cpu_seconds:.1f}", f"{measurement.megabytes:.0f}")
        measurements.append(measurement)
    *tenths, whole = measurements
    missed = []
    if any(whole.cpu_seconds > LARGEST_GROWTH * tenth.cpu_seconds for tenth in tenths):
        missed.append("the growth of the time")
    if whole.megabytes > MOST_MEGABYTES:
        missed.append("the memory")
    return missed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--parts", nargs="+", choices=["peer", "growth"], default=["peer", "growth"]
    )
    parser.add_argument("--subjects", type=int, default=100_000)
    parser.add_argument(
        "--files",
        nargs=2,
        metavar="CSV",
        help="other data for the peer: id, time, dead and age; then id, month and dose",
    )
    options = parser.parse_args()
    print(machine())
    missed = []
    if "peer" in options.parts:
        missed += against_peer(options.files)
    if "growth" in options.parts:
        missed += growth(options.subjects)
    if missed:
        sys.exit(f"Missed: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
