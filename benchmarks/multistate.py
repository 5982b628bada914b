"""How the time and memory of the illness-death model and of RESTE grow with the sample.

Run ``python benchmarks/multistate.py``. Each size is fitted in a process of its own, whose peak
memory includes the imports and the data. The time is the best of three of ``from_formula``,
``fit`` and ``summary`` on one thread. RESTE is the joint frailty model of two terminal events.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from _measuring import Duration, best_duration, in_new_process, peak_megabytes
from _replicates import print_table
from bias_illness_death import FORMULA, SET_B, cohort

from smsurv import IllnessDeathModel, JointFrailtyModel
from smsurv.simulate import joint_design_b

RUNS = 3
# Ten times the people may take this many times as long: linear growth, with room for noise.
LARGEST_RATIO = 12


class Workload(NamedTuple):
    """A model with its simulator, its smaller size, and the memory allowed at ten times that."""

    simulate: Callable[[int], pd.DataFrame]
    build: Callable[[pd.DataFrame], Any]
    people: int
    most_megabytes: int


class Measurement(NamedTuple):
    """What a fit of some number of people cost."""

    people: int
    duration: Duration
    megabytes: float


def illness_death_data(people: int) -> pd.DataFrame:
    """A cohort seen at visits, with one covariate that acts alike on the three transitions."""
    return cohort(np.random.default_rng(0), people, SET_B, (0.5, 0.5, 0.5))


def illness_death_model(data: pd.DataFrame) -> IllnessDeathModel:
    """Weibull intensities of the three transitions."""
    return IllnessDeathModel.from_formula(FORMULA, data)


def reste_data(people: int) -> pd.DataFrame:
    """Recurrences that end in one of two causes of death."""
    return joint_design_b(people, seed=np.random.default_rng(0))


def reste_model(data: pd.DataFrame) -> JointFrailtyModel:
    """Weibull hazards of the three processes, with one frailty per cause of death."""
    return JointFrailtyModel.from_formula(
        "Surv(start, stop, event) ~ log(t) + z1 + z2",
        data,
        groups="id",
        terminal={"death1": "log(t) + z1", "death2": "log(t) + z1"},
        alpha=1,
    )


WORKLOADS = {
    "illness-death": Workload(
        illness_death_data, illness_death_model, people=10_000, most_megabytes=2000
    ),
    "RESTE": Workload(reste_data, reste_model, people=2000, most_megabytes=1000),
}


def measure(name: str, people: int) -> Measurement:
    """Simulate this many people, and time their fit in this process."""
    workload = WORKLOADS[name]
    data = workload.simulate(people)
    duration = best_duration(lambda: workload.build(data).fit(n_jobs=1), RUNS)
    return Measurement(people, duration, peak_megabytes())


def table_row(name: str, measurement: Measurement, smaller: Measurement) -> list[str]:
    """The cells of a measurement, with the ratio of its time to that of the smaller size."""
    duration = measurement.duration
    return [
        name,
        f"{measurement.people:,}",
        f"{duration.seconds:.2f}",
        f"{duration.cpu_seconds:.2f}",
        f"{duration.seconds / smaller.duration.seconds:.1f}",
        f"{measurement.megabytes:,.0f}",
    ]


def main() -> None:
    rows = []
    missed = []
    for name, workload in WORKLOADS.items():
        smaller = in_new_process(measure, name, workload.people)
        larger = in_new_process(measure, name, 10 * workload.people)
        rows.append(table_row(name, smaller, smaller))
        rows.append(table_row(name, larger, smaller))
        too_slow = larger.duration.seconds > LARGEST_RATIO * smaller.duration.seconds
        if too_slow or larger.megabytes > workload.most_megabytes:
            missed.append(name)
    print_table(["Model", "People", "Seconds", "CPU seconds", "Ratio", "Peak MB"], rows)
    if missed:
        sys.exit(f"Over the target of time or memory: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
