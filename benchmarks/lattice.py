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
    """Print the time that a block takes, and the peak memory so far."""
    began = time.perf_counter()
    cpu_began = time.process_time()
    yield
    seconds = time.perf_counter() - began
    cpu_seconds = time.process_time() - cpu_began
    print(
        f"{label:<14}{seconds:6.2f} s ({cpu_seconds:.2f} s of CPU), "
        f"peak memory {peak_megabytes():,.0f} MB"
    )


def report_analysis(patients: int, codes: int) -> None:
    """Time each step of an analysis of simulated stays."""
    with measured("simulate"):
        stays = hospital_stays(patients, n_codes=codes, seed=0)
    with measured("from_frame"):
        lattice = ConceptLattice.from_frame(stays, id="id", attribute="code")
    with measured("edges"):
        edges = lattice.edges()
    with measured("select"):
        lattice.select()
    with measured("compare"):
        lattice.compare(stays.groupby("id")["surgery"].first())
    print(f"{len(stays):,} rows, {len(edges):,} edges, {lattice}")


def report_refusal() -> None:
    """Time the refusal of a table with too many concepts: each patient has half of the codes."""
    has_code = np.random.default_rng(0).random((20_000, 40)) < 0.5
    patient, code = np.nonzero(has_code)
    stays = {"id": patient, "code": code}
    with measured("dense table"):
        try:
            ConceptLattice.from_frame(stays, id="id", attribute="code", min_support=0.01)
        except ValueError as error:
            print(error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=200_000)
    parser.add_argument("--codes", type=int, default=1000)
    options = parser.parse_args()
    report_analysis(options.patients, options.codes)
    report_refusal()


if __name__ == "__main__":
    main()
