"""How the time and memory of the illness-death model and of RESTE grow with the sample.

Run ``python benchmarks/multistate.py``. Each size is fitted in a process of its own, whose peak
memory includes the imports and the data. The time is the best of three of ``from_formula``,
``fit`` and ``summary`` on one thread.
"""

import sys
import time
from typing import Any

import numpy as np
from _measuring import in_new_process, peak_megabytes
from _replicates import print_table
from bias_illness_death import FORMULA, SET_B, cohort

from smsurv import IllnessDeathModel, JointFrailtyModel
from smsurv.simulate import joint_design_b

# The smaller size of each model, and the megabytes allowed at ten times that.
WORKLOADS = {"illness-death": (10_000, 2000), "RESTE": (2000, 1000)}
LARGEST_RATIO = 12


def build(name: str, data: Any) -> Any:
    if name == "illness-death":
        return IllnessDeathModel.from_formula(FORMULA, data)
    return JointFrailtyModel.from_formula(
        "Surv(start, stop, event) ~ log(t) + z1 + z2",
        data,
        groups="id",
        terminal={"death1": "log(t) + z1", "death2": "log(t) + z1"},
        alpha=1,
    )


def measure(name: str, size: int) -> tuple[float, float, float]:
    """Seconds, seconds of CPU, and peak megabytes."""
    rng, runs = np.random.default_rng(0), []
    data = (
        joint_design_b(size, seed=rng) if name == "RESTE" else cohort(rng, size, SET_B, [0.5] * 3)
    )
    for _ in range(3):
        began, cpu = time.perf_counter(), time.process_time()
        res = build(name, data).fit(n_jobs=1)
        str(res.summary())
        runs.append((time.perf_counter() - began, time.process_time() - cpu))
        if not res.converged:
            raise RuntimeError(f"{name} did not converge on {size:,} people.")
        del res
    return *np.min(runs, axis=0), peak_megabytes()


def main() -> None:
    rows, missed = [], []
    for name, (size, allowed) in WORKLOADS.items():
        small, large = (in_new_process(measure, name, n) for n in (size, 10 * size))
        for n, (seconds, cpu, peak) in ((size, small), (10 * size, large)):
            ratio = f"{seconds / small[0]:.1f}"
            rows.append([name, f"{n:,}", f"{seconds:.2f}", f"{cpu:.2f}", ratio, f"{peak:,.0f}"])
        if large[0] > LARGEST_RATIO * small[0] or large[2] > allowed:
            missed.append(name)
    print_table(["Model", "People", "Seconds", "CPU seconds", "Ratio", "Peak MB"], rows)
    if missed:
        sys.exit(f"Over the target of time or memory: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
