"""The speed of the test of net survival beside relsurv's, and the memory of a period analysis.

Usage: python benchmarks/registry.py [--only test|period] [--rows 1000000]

The test needs Rscript with relsurv, which also supplies its data. The exit status says whether the
test is ten times as fast as relsurv's, and the period analysis stays under 1 GB.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from _measuring import PATIENTS_PER_BATCH, in_new_process, machine, peak_megabytes, print_row

import smsurv

LEAST_SPEEDUP = 10
MOST_MEGABYTES = 1000
RUNS = 3
PERIOD = ("2015-01-01", "2019-12-31")


def compare_tests(folder: Path) -> bool:
    """Time both tests by sex on relsurv's 5,971 patients, and say whether the target is met."""
    command = ["Rscript", str(Path(__file__).with_suffix(".R")), str(folder)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    peer_seconds, peer_statistic = map(float, output.split()[-2:])

    patients = pd.read_csv(folder / "patients.csv", parse_dates=["diagnosis"])
    rates = pd.read_csv(folder / "rates.csv").query("year >= 1990")
    table = smsurv.LifeTable.from_frame(rates, rate="rate", by=["sex"])
    expected = table.match(year="diagnosis", time_unit="days")
    seconds = []
    for _ in range(RUNS):
        began = time.process_time()
        test = smsurv.nonparametric.net_logrank("Surv(days, dead) ~ sex", patients, expected)
        seconds.append(time.process_time() - began)

    speedup = peer_seconds / min(seconds)
    print_row("Test of net survival", "CPU seconds", "Chi-square", "Speed-up")
    print_row("relsurv's rs.diff", f"{peer_seconds:.2f}", f"{peer_statistic:.4f}")
    print_row("net_logrank", f"{min(seconds):.3f}", f"{test.statistic:.4f}", f"{speedup:.0f}")
    return speedup >= LEAST_SPEEDUP


def simulate(folder: Path, rows: int) -> None:
    """Write a registry, drawn in batches to bound the memory."""
    batches = [
        smsurv.simulate.dated_registry(min(PATIENTS_PER_BATCH, rows - first), seed=first)
        for first in range(0, rows, PATIENTS_PER_BATCH)
    ]
    pd.concat(batches, ignore_index=True).to_pickle(folder / "registry")


def period_analysis(folder: Path) -> bool:
    """Go from dates to standardized net survival, and say whether the memory is within bounds."""
    registry = pd.read_pickle(folder / "registry")
    table = smsurv.LifeTable.from_frame(smsurv.simulate.life_table(), rate="rate", by=["sex"])
    expected = table.match(year="diagnosis")
    print_row(f"Period analysis of {len(registry):,} patients", "At risk", "CPU seconds", "Peak MB")
    for label, standard in {"Pohar-Perme": None, "Age-standardized": 1}.items():
        began = time.process_time()
        rows = smsurv.follow_up(registry, "diagnosis", "exit", "dead", period=PERIOD)
        curves = smsurv.nonparametric.pohar_perme(
            "Surv(start, stop, dead) ~ 1", rows, expected, standard=standard
        )
        curves.summary_frame([1, 5, 10])
        seconds = time.process_time() - began
        print_row(label, f"{len(rows):,}", f"{seconds:.1f}", f"{peak_megabytes():.0f}")
    return peak_megabytes() < MOST_MEGABYTES


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["test", "period"])
    parser.add_argument("--rows", type=int, default=1_000_000)
    options = parser.parse_args()
    print(machine())
    met = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if options.only != "period":
            met.append(compare_tests(folder))
        if options.only != "test":
            in_new_process(simulate, folder, options.rows)
            met.append(in_new_process(period_analysis, folder))
    print(f"The targets are met: {'yes' if all(met) else 'NO'}.")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
