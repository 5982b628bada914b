"""The time and the bytes of a pass over a Dask frame, on a local cluster of two workers.

Run ``python benchmarks/cluster.py``, or give the numbers of rows. The model is the excess hazard
``te(t, age, yod)``, and the rows are read from Parquet files of 250,000 each.
"""

import argparse
import math
import pickle
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import dask.dataframe as dd
from _measuring import check_converged, machine, peak_megabytes, print_row, registry
from distributed import Client, LocalCluster

import smsurv
from smsurv.solver._remote import RemoteLikelihood

FORMULA = "Surv(fu, dead) ~ te(t, age, yod)"
ROWS_PER_PARTITION = 250_000
CLUSTER = {
    "n_workers": 2,
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
}


class Pass(NamedTuple):
    """One sum over the partitions. The bytes are those to and from one partition."""

    method: str
    seconds: float
    bytes_per_partition: int


@contextmanager
def recorded_passes() -> Iterator[list[Pass]]:
    """Record each pass over a Dask frame, in the list that this yields."""
    passes = []
    total = RemoteLikelihood.total

    def recording_total(likelihood: RemoteLikelihood, method: str, *arguments: Any) -> Any:
        began = time.perf_counter()
        sums = total(likelihood, method, *arguments)
        seconds = time.perf_counter() - began
        passes.append(Pass(method, seconds, len(pickle.dumps((arguments, sums)))))
        return sums

    with mock.patch.object(RemoteLikelihood, "total", recording_total):
        yield passes


def write_partitions(rows: int, folder: Path) -> int:
    """Write a registry of this many rows as Parquet files, and return their number."""
    partitions = math.ceil(rows / ROWS_PER_PARTITION)
    for number in range(partitions):
        registry(rows // partitions, seed=number).to_parquet(folder / f"{number:04}.parquet")
    return partitions


def report(rows: int, folder: Path, client: Client) -> None:
    """Fit this many rows on the cluster, and print the costs."""
    partitions = write_partitions(rows, folder)
    # The workers import the package before the clock starts.
    client.run(exec, "import smsurv")
    with recorded_passes() as passes:
        began = time.perf_counter()
        data = dd.read_parquet(folder)
        res = smsurv.ExcessHazardModel.from_formula(FORMULA, data, expected="rate").fit()
        seconds = time.perf_counter() - began
    check_converged(res)

    # The typical pass is that of a Newton step, which brings back a score and an information.
    newton_steps = [step for step in passes if step.method == "evaluate"]
    seconds_per_pass = statistics.median(step.seconds for step in newton_steps)
    megabytes_per_pass = partitions * newton_steps[0].bytes_per_partition / 1e6
    worker_megabytes = sum(client.run(peak_megabytes).values())
    print_row(
        f"{rows:,}, in {partitions} partitions",
        f"{seconds:.1f}",
        len(passes),
        f"{seconds_per_pass:.2f}",
        f"{megabytes_per_pass:.2f}",
        f"{worker_megabytes:,.0f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, default=[10**6, 10**7])
    options = parser.parse_args()
    print(machine())
    print_row("rows", "whole fit, s", "passes", "a pass, s", "a pass, MB", "workers, MB")
    for rows in options.rows:
        # Each size gets new workers, so that their peak memory is that of this fit.
        with (
            tempfile.TemporaryDirectory() as folder,
            LocalCluster(**CLUSTER) as cluster,
            Client(cluster) as client,
        ):
            report(rows, Path(folder), client)


if __name__ == "__main__":
    main()
