"""The speed of ``MultiStateModel`` on visits: beside R's packages, and as the sample grows.

``python benchmarks/visits.py peers`` needs R with msm, which supplies the heart transplant data. It
times msm on the first workload, unless ``--recorded`` is given. The times of nhm and flexmsm are
always recorded ones, from one run each.

``python benchmarks/visits.py scale`` fits each size in a process of its own, whose peak memory
includes the imports and the data.

The times are CPU seconds of ``from_formula``, ``fit`` and ``summary`` on one thread.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from _measuring import best_duration, in_new_process, machine, peak_megabytes
from _replicates import print_table
from scipy.linalg import expm

from smsurv import MultiStateModel

PEER_SCRIPT = Path(__file__).with_name("visits.R")
RUNS = 3
HEART_GRAPH = ["1->2", "1->4", "2->1", "2->3", "2->4", "3->2", "3->4"]

SUBJECTS = (10_000, 100_000)
VISITS = 10
# Ten times the subjects may take this many times as long, in this much memory.
LARGEST_RATIO = 12
MOST_MEGABYTES = 2000
RECOVERY_GRAPH = ["0->1", "1->0", "1->2", "2->1"]


def constant_intensities(visits: pd.DataFrame) -> MultiStateModel:
    return MultiStateModel.from_formula(
        "Visit(years, state) ~ donor_age + rejections",
        visits,
        transitions=HEART_GRAPH,
        groups="id",
        exact=[4],
    )


def linear_in_time(visits: pd.DataFrame) -> MultiStateModel:
    return MultiStateModel.from_formula(
        "Visit(years, state) ~ t",
        visits,
        transitions=HEART_GRAPH,
        groups="id",
        exact=[4],
        formulas={"1->2": "t + donor_age", "1->4": "t + donor_age"},
    )


def smooth_illness_death(visits: pd.DataFrame) -> MultiStateModel:
    """The states are well, ever ill and dead."""
    ever_ill = visits["state"].isin([2, 3]).groupby(visits["id"]).cummax()
    return MultiStateModel.from_formula(
        "Visit(years, state) ~ s(t) + donor_age + female",
        visits.assign(state=visits["state"].mask(ever_ill & (visits["state"] < 4), 2)),
        transitions=["1->2", "1->4", "2->4"],
        groups="id",
        exact=[4],
    )


class Workload(NamedTuple):
    """A model, its peer with the CPU seconds recorded for it, and the ratio to reach."""

    build: Callable[[pd.DataFrame], MultiStateModel]
    peer: str
    peer_seconds: float
    target: float


WORKLOADS = {
    "constant": Workload(constant_intensities, "msm, recorded", 31, 50),
    "linear in time": Workload(linear_in_time, "nhm, recorded: unfinished", 380, 500),
    "smooth": Workload(smooth_illness_death, "flexmsm, recorded: one Hessian", 75, 15),
}


def compare_with_peers(recorded: bool) -> list[str]:
    """Print the table, and return the workloads that miss their targets."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "visits.csv"
        command = ["Rscript", str(PEER_SCRIPT), str(path), "data" if recorded else "fit"]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        visits = pd.read_csv(path)
    workloads = dict(WORKLOADS)
    if not recorded:
        seconds, llf, version = printed.split()[-3:]
        peer = f"msm {version}, log-likelihood {llf}"
        workloads["constant"] = workloads["constant"]._replace(
            peer=peer, peer_seconds=float(seconds)
        )

    rows = []
    missed = []
    for name, workload in workloads.items():
        llf = workload.build(visits).fit(n_jobs=1).llf
        duration = best_duration(lambda build=workload.build: build(visits).fit(n_jobs=1), RUNS)
        ratio = workload.peer_seconds / duration.cpu_seconds
        ours = [name, f"{llf:.4f}", f"{duration.cpu_seconds:.2f}"]
        theirs = [workload.peer, f"{workload.peer_seconds:.0f}"]
        rows.append([*ours, *theirs, f"{ratio:.0f}", f"{workload.target:.0f}"])
        if ratio < workload.target:
            missed.append(name)
    print_table(["Model", "Log-likelihood", "Seconds", "Peer", "Seconds", "Ratio", "Target"], rows)
    return missed


def panel_study(subjects: int) -> pd.DataFrame:
    """Three states with recovery, seen about yearly. Worsening speeds up with time and with x.

    The intensities are constant within each gap, so that a state is drawn from a row of a matrix
    exponential. Gaps and x take few values, so that few of those are needed.
    """
    rng = np.random.default_rng(0)
    lengths = np.linspace(0.5, 1.5, 11)
    x = rng.integers(2, size=subjects)
    times = [rng.uniform(0, 1, subjects)]
    states = [rng.integers(2, size=subjects)]
    for visit in range(1, VISITS):
        worsening = 0.15 * np.exp(0.08 * visit + 0.4 * np.arange(2))[:, None, None]
        generators = worsening * np.eye(3, k=1) + 0.25 * np.eye(3, k=-1)
        generators -= generators.sum(axis=2, keepdims=True) * np.eye(3)
        chances = expm(lengths[:, None, None, None] * generators).cumsum(axis=-1)
        gap = rng.integers(len(lengths), size=subjects)
        thresholds = chances[gap, x, states[-1], :-1]
        states.append((rng.random((subjects, 1)) > thresholds).sum(axis=1))
        times.append(times[-1] + lengths[gap])
    return pd.DataFrame(
        {
            "id": np.tile(np.arange(subjects), VISITS),
            "time": np.concatenate(times),
            "state": np.concatenate(states),
            "x": np.tile(x, VISITS),
            "z": rng.normal(size=subjects * VISITS),
        }
    )


def measure(subjects: int, baseline: str) -> tuple[float, float]:
    """The CPU seconds of one fit to so many subjects, and the peak memory of this process."""
    visits = panel_study(subjects)

    def fit():
        return MultiStateModel.from_formula(
            "Visit(time, state) ~ x + z",
            visits,
            transitions=RECOVERY_GRAPH,
            groups="id",
            formulas={"0->1": f"{baseline} + x + z", "1->2": "t + x + z"},
        ).fit(n_jobs=1)

    return best_duration(fit, 1).cpu_seconds, peak_megabytes()


def grow(baseline: str) -> list[str]:
    """Print the table, and return the targets that are missed."""
    measurements = [in_new_process(measure, subjects, baseline) for subjects in SUBJECTS]
    fewest_seconds, _ = measurements[0]
    rows = [
        [f"{subjects:,}", f"{seconds:.1f}", f"{seconds / fewest_seconds:.1f}", f"{megabytes:,.0f}"]
        for subjects, (seconds, megabytes) in zip(SUBJECTS, measurements, strict=True)
    ]
    print_table(["Subjects", "Seconds", "Ratio", "Peak MB"], rows)
    seconds, megabytes = measurements[-1]
    targets = {
        "time": seconds / fewest_seconds <= LARGEST_RATIO,
        "memory": megabytes < MOST_MEGABYTES,
    }
    return [name for name, is_met in targets.items() if not is_met]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=["peers", "scale"])
    parser.add_argument("--recorded", action="store_true", help="do not time msm")
    parser.add_argument("--baseline", default="t", help="of the onset in scale, such as 's(t)'")
    arguments = parser.parse_args()
    print(machine())
    if arguments.task == "peers":
        missed = compare_with_peers(arguments.recorded)
    else:
        missed = grow(arguments.baseline)
    if missed:
        sys.exit(f"Short of the target: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
