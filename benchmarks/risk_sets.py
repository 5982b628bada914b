"""Time and memory of Fine-Gray and Ghosh-Lin on 200,000 subjects, beside a Cox fit of their rows.

Run ``python benchmarks/risk_sets.py``. It prints a table in reStructuredText, and fails if a model
takes more than 5 times its Cox fit, or 1 GB. Each runs in a process of its own, and is timed from
the frame to the summary, as the best of some repeats. Peak memory is that of the whole process,
with the imports and the data.
"""

import argparse
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from _measuring import Duration, best_duration, in_new_process, peak_megabytes

from smsurv import CoxModel, FineGrayModel, GhoshLinModel

LARGEST_RATIO = 5
MOST_MEGABYTES = 1000
TERMS = "treated + age + C(stage)"
RECURRENCES = f"Surv(start, stop, event) ~ {TERMS}"
HISTORIES = {"groups": "id", "terminal": "death"}

HEADER = ("Model", "Rows", "Seconds", "CPU seconds", "Times Cox", "Peak MB")
LABEL_WIDTH = 18
CELL_WIDTH = 12

Simulator = Callable[[int], pd.DataFrame]


class Workload(NamedTuple):
    """A fit to time, with the keywords of its ``from_formula``."""

    label: str
    model: Any
    formula: str
    options: dict[str, Any]


class Measurement(NamedTuple):
    """What a fit of some number of rows cost."""

    rows: int
    duration: Duration
    megabytes: float


def covariates(rng: np.random.Generator, size: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Some subjects, and their relative risks."""
    subjects = pd.DataFrame(
        {
            "treated": rng.integers(2, size=size),
            "age": rng.normal(65, 10, size),
            "stage": rng.integers(3, size=size),
        }
    )
    log_risk = -0.3 * subjects["treated"] + 0.02 * (subjects["age"] - 65) + 0.3 * subjects["stage"]
    return subjects, np.exp(log_risk.to_numpy())


def competing(size: int) -> pd.DataFrame:
    """The first of censoring (0), a cause that depends on the covariates (1), and another (2)."""
    rng = np.random.default_rng(0)
    subjects, risk = covariates(rng, size)
    censoring = rng.uniform(0, 8, size)
    first_cause = rng.exponential(5 / risk)
    second_cause = rng.exponential(6, size)
    times = [censoring, first_cause, second_cause]
    return subjects.assign(time=np.min(times, axis=0), cause=np.argmin(times, axis=0))


def recurrent(size: int) -> pd.DataFrame:
    """Poisson events and death, which share a gamma frailty."""
    rng = np.random.default_rng(0)
    subjects, risk = covariates(rng, size)
    risk = risk * rng.gamma(2, 0.5, size)
    death = rng.exponential(7 / risk)
    censoring = rng.uniform(0, 6, size)
    end = np.minimum(death, censoring)
    died = death < censoring

    # A subject has one row per event, and a last row that stops at the end of follow-up.
    events = rng.poisson(0.6 * risk * end)
    ids = np.repeat(np.arange(size), events + 1)
    is_last = np.append(ids[1:] > ids[:-1], True)
    is_first = np.roll(is_last, 1)
    # Given their number, the times of a Poisson process are uniform over the follow-up.
    stop = end[ids] * np.where(is_last, 1, rng.random(len(ids)))
    stop = stop[np.lexsort((stop, ids))]
    start = np.where(is_first, 0, np.roll(stop, 1))
    rows = subjects.take(ids).reset_index(drop=True)
    return rows.assign(id=ids, start=start, stop=stop, event=~is_last, death=is_last & died[ids])


def ghosh_lin(label: str, **options: Any) -> Workload:
    """A Ghosh-Lin fit of the recurrences."""
    return Workload(label, GhoshLinModel, RECURRENCES, HISTORIES | options)


# The fits of each simulator's data. The first is the Cox fit, with which the others are compared.
WORKLOADS: dict[Simulator, list[Workload]] = {
    competing: [
        Workload("Cox, one cause", CoxModel, f"Surv(time, cause == 1) ~ {TERMS}", {}),
        Workload("Fine-Gray", FineGrayModel, f"Surv(time, cause) ~ {TERMS}", {"cause": 1}),
    ],
    recurrent: [
        Workload("Cox, clustered", CoxModel, RECURRENCES, {"groups": "id"}),
        ghosh_lin("Ghosh-Lin, IPCW"),
        ghosh_lin("Mao-Lin", terminal_weight=2),
        ghosh_lin("IPCW, Cox weights", weight_formula=TERMS),
        ghosh_lin("Ghosh-Lin, IPSW", weighting="ipsw"),
    ],
}


def measure(simulator: Simulator, workload: Workload, subjects: int, repeats: int) -> Measurement:
    """Simulate this many subjects, and time their fit in this process."""
    data = simulator(subjects)

    def fit() -> Any:
        return workload.model.from_formula(workload.formula, data, **workload.options).fit(n_jobs=1)

    duration = best_duration(fit, repeats)
    return Measurement(len(data), duration, peak_megabytes())


def print_line(label: str, *cells: str) -> None:
    """Print one row of the table, as soon as it is measured."""
    padded = [cell.rjust(CELL_WIDTH) for cell in cells]
    print(" ".join([label.ljust(LABEL_WIDTH), *padded]), flush=True)


def print_rule() -> None:
    """Print a border of the table."""
    borders = ["=" * CELL_WIDTH for _ in HEADER[1:]]
    print_line("=" * LABEL_WIDTH, *borders)


def report(simulator: Simulator, subjects: int, repeats: int) -> list[str]:
    """Print a row for each fit of one simulator's data. Return the labels of those over a limit."""
    missed = []
    cox_seconds = None
    for workload in WORKLOADS[simulator]:
        measurement = in_new_process(measure, simulator, workload, subjects, repeats)
        duration = measurement.duration
        if cox_seconds is None:
            cox_seconds = duration.cpu_seconds
        ratio = duration.cpu_seconds / cox_seconds
        print_line(
            workload.label,
            f"{measurement.rows:,}",
            f"{duration.seconds:.2f}",
            f"{duration.cpu_seconds:.2f}",
            f"{ratio:.1f}",
            f"{measurement.megabytes:.0f}",
        )
        if ratio > LARGEST_RATIO or measurement.megabytes > MOST_MEGABYTES:
            missed.append(workload.label)
    return missed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=200_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()

    print_rule()
    print_line(*HEADER)
    print_rule()
    missed = []
    for simulator in WORKLOADS:
        missed += report(simulator, options.subjects, options.repeats)
    print_rule()
    if missed:
        sys.exit(f"Over the limits: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
