"""The time and the bytes of a pass over a Dask frame, on a local cluster of two workers.

Run ``python benchmarks/cluster.py``, or give the numbers of rows. The model is the excess hazard
``te(t, age, yod)``, and the rows are read from Parquet files of 250,000 each.
"""

import argparse
import pickle
import statistics
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
from _measuring import machine, peak_megabytes, print_row, registry
from distributed import Client, LocalCluster

import smsurv
from smsurv.solver._remote import RemoteLikelihood

PARTITION = 250_000


def watch(passes):
    """Record each pass's method, its seconds, and the bytes to and from one partition."""
    total = RemoteLikelihood.total

    def watched(self, method, *arguments):
        began = time.perf_counter()
        sums = total(self, method, *arguments)
        passes.append((method, time.perf_counter() - began, len(pickle.dumps((arguments, sums)))))
        return sums

    RemoteLikelihood.total = watched


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, default=[10**6, 10**7])
    options, passes = parser.parse_args(), []
    watch(passes)
    print(machine())
    print_row("rows", "whole fit, s", "passes", "a pass, s", "a pass, MB", "workers, MB")
    for rows in options.rows:
        settings = {
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
            "threads_per_worker": 1,
        }
        with (
            tempfile.TemporaryDirectory() as folder,
            LocalCluster(n_workers=2, **settings) as cluster,
            Client(cluster) as client,
        ):
            parts = -(-rows // PARTITION)
            for part in range(parts):
                registry(rows // parts, seed=part).to_parquet(Path(folder) / f"{part:04}.parquet")
            passes.clear()
            client.run(exec, "import smsurv")
            began = time.perf_counter()
            model = smsurv.ExcessHazardModel.from_formula(
                "Surv(fu, dead) ~ te(t, age, yod)", dd.read_parquet(folder), expected="rate"
            )
            res = model.fit()
            seconds, newton = (
                time.perf_counter() - began,
                [own for own in passes if own[0] == "evaluate"],
            )
            assert res.converged
            memory = sum(client.run(peak_megabytes).values())
            each = (
                f"{statistics.median(own[1] for own in newton):.2f}",
                f"{parts * newton[0][2] / 1e6:.2f}",
            )
            print_row(
                f"{rows:,}, in {parts} partitions",
                f"{seconds:.1f}",
                len(passes),
                *each,
                f"{memory:,.0f}",
            )


if __name__ == "__main__":
    main()
