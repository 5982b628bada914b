"""Time and memory of the concept lattice of 200,000 patients and 1,000 codes.

Run ``python benchmarks/lattice.py``. Peak memory is that of the whole process, with the imports
and the simulated data.
"""

import argparse
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from _measuring import peak_megabytes

from smsurv.simulate import hospital_stays
from smsurv.trajectories import ConceptLattice


@contextmanager
def measured(label: str) -> Iterator[None]:
    began, cpu = time.perf_counter(), time.process_time()
    yield
    seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
    print(
        f"{label:<14}{seconds:6.2f} s ({cpu:.2f} s of CPU), peak memory {peak_megabytes():,.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=200_000)
    parser.add_argument("--codes", type=int, default=1000)
    options = parser.parse_args()

    with measured("simulate"):
        stays = hospital_stays(options.patients, n_codes=options.codes, seed=0)
    with measured("from_frame"):
        lattice = ConceptLattice.from_frame(stays, id="id", attribute="code")
    with measured("edges"):
        edges = lattice.edges()
    with measured("select"):
        lattice.select()
    with measured("compare"):
        lattice.compare(stays.groupby("id")["surgery"].first())
    print(f"{len(stays):,} rows, {len(edges):,} edges, {lattice}")

    patient, code = np.nonzero(np.random.default_rng(0).random((20_000, 40)) < 0.5)
    with measured("dense table"):
        try:
            ConceptLattice.from_frame({"id": patient, "code": code}, "id", "code", 0.01)
        except ValueError as error:
            print(error)


if __name__ == "__main__":
    main()
