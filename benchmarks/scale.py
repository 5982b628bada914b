"""Time and peak memory as the rows, the groups and the threads grow.

Run ``python benchmarks/scale.py``; ``--ten-million`` adds a fit of that many rows, which takes a
few minutes. Each fit has a process of its own, whose peak includes the imports and the data.
"""

import argparse
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from _measuring import in_new_process, machine, peak_megabytes, print_row, registry, timed

import smsurv

TENSOR = "te(t, age, yod)"
HEADLINE = "s(t) + te(t, age)"
MILLION = 10**6
# A time is the median of this many fits. From a million rows up, one fit is steady enough.
RUNS = 5
# Small groups say little of their variance, so theirs is larger than that of the hospitals.
SMALL_GROUP_VARIANCE = 0.3

MODELS_OF_CAUSES = ("CompetingRisksModel", "FineGrayModel")
MODELS_OF_RECURRENCES = (
    "MarginalIntensityModel",
    "GhoshLinModel",
    "HuangWangModel",
    "JointFrailtyModel",
)


@dataclass(frozen=True)
class Workload:
    """A fit to time.

    Attributes
    ----------
    model : str
        The name of the model's class.
    terms : str
        The right side of the formula.
    subjects : int
    group_size : int, optional
        The patients per group, if they replace the registry's large hospitals.
    options, fit : dict
        The keywords of ``from_formula``, and those of ``fit``.
    """

    model: str
    terms: str
    subjects: int
    group_size: int | None = None
    options: dict[str, Any] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)

    def formula(self) -> str:
        """The whole formula, on the columns of `simulate`."""
        if self.model in MODELS_OF_RECURRENCES:
            return f"Surv(start, stop, event) ~ {self.terms}"
        return f"Surv(fu, dead) ~ {self.terms}"

    def simulate(self) -> pd.DataFrame:
        """Data of the kind that the model takes."""
        if self.model in MODELS_OF_RECURRENCES:
            return smsurv.simulate.joint_design_a(self.subjects, seed=1)
        if self.group_size is None:
            data = registry(self.subjects)
        else:
            data = registry(
                self.subjects, group_size=self.group_size, variance=SMALL_GROUP_VARIANCE
            )
        if self.model in MODELS_OF_CAUSES:
            # A death is of cause 1 in the even rows, and of cause 2 in the odd ones.
            data["dead"] *= 1 + np.arange(self.subjects) % 2
        return data

    def tenfold(self) -> "Workload":
        """The same fit of ten times the subjects."""
        return replace(self, subjects=10 * self.subjects)


class Measurement(NamedTuple):
    """What a fit cost, and its estimates."""

    seconds: float
    megabytes: float
    params: np.ndarray


HISTORIES = {"groups": "id", "terminal": "death"}
OTHER_MODELS = (
    Workload("CompetingRisksModel", "s(t) + s(age)", 20_000),
    Workload("CoxModel", "age + yod + sex + stage", 20_000),
    Workload("FineGrayModel", "age + yod + sex + stage", 20_000, options={"cause": 1}),
    Workload("MarginalIntensityModel", "s(t) + z1 + z2", 10_000, options=HISTORIES),
    Workload("GhoshLinModel", "z1 + z2", 10_000, options=HISTORIES),
    Workload(
        "HuangWangModel", "z1 + z2", 10_000, options=HISTORIES, fit={"cov_kwds": {"n_boot": 10}}
    ),
    Workload("JointFrailtyModel", "log(t) + z1 + z2", 2000, options=HISTORIES),
)


def measure(workload: Workload) -> Measurement:
    """Simulate the data of a workload, and time its fit in this process."""
    model_class = getattr(smsurv, workload.model)
    data = workload.simulate()

    def fit() -> Any:
        model = model_class.from_formula(workload.formula(), data, **workload.options)
        return model.fit(**workload.fit)

    seconds, res = timed(fit, RUNS if workload.subjects < MILLION else 1)
    return Measurement(seconds, peak_megabytes(), res.params.to_numpy())


def report(label: str, workload: Workload, against: Measurement | None = None) -> Measurement:
    """Measure a workload in a new process, and print its row."""
    measurement = in_new_process(measure, workload)
    ratio = "" if against is None else f"{measurement.seconds / against.seconds:.2f}"
    print_row(label, f"{measurement.seconds:.2f}", f"{measurement.megabytes:,.0f}", ratio)
    return measurement


def report_rows(ten_million: bool) -> None:
    """Time an excess hazard on more and more rows."""
    sizes = [20_000, 200_000, MILLION]
    if ten_million:
        sizes.append(10 * MILLION)
    previous = None
    for rows in sizes:
        workload = Workload(
            "ExcessHazardModel",
            TENSOR,
            rows,
            options={"expected": "rate"},
            fit={"disp": rows > MILLION},
        )
        previous = report(f"tensor3_net, {rows:,} rows", workload, against=previous)


def report_threads() -> None:
    """Time one fit on two threads and on one, and compare the answers."""
    workload = Workload("HazardModel", TENSOR, 200_000, fit={"n_jobs": 2})
    parallel = report("tensor3, 200,000 rows, two threads", workload)
    serial = report("  one thread", replace(workload, fit={"n_jobs": 1}), against=parallel)
    print(f"  the same answer to the last bit: {np.array_equal(serial.params, parallel.params)}")


def report_groups() -> None:
    """Time a frailty and a random effect on more and more groups."""
    plain = Workload("HazardModel", HEADLINE, 200_000, group_size=2)
    frailty = Workload("HazardModel", f"{HEADLINE} + frailty(hospital)", 20_000, group_size=2)
    random_effect = Workload("HazardModel", "s(t) + age + re(hospital)", 20_000, group_size=20)

    without_frailty = report(f"{HEADLINE}, 200,000 rows", plain)
    report("  with a frailty in 100,000 groups", frailty.tenfold(), against=without_frailty)

    fewer_groups = report("frailty, 10,000 groups of 2", frailty)
    report("  100,000 groups", frailty.tenfold(), against=fewer_groups)

    fewer_levels = report("re(), 1,000 levels of 20", random_effect)
    report("  10,000 levels", random_effect.tenfold(), against=fewer_levels)


def report_other_models() -> None:
    """Time each of the other models at two sizes."""
    for workload in OTHER_MODELS:
        smaller = report(f"{workload.model}, {workload.subjects:,} subjects", workload)
        larger = workload.tenfold()
        report(f"  {larger.subjects:,}", larger, against=smaller)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ten-million", action="store_true")
    options = parser.parse_args()
    print(machine())
    print_row("fit", "seconds", "peak MB", "to row above")
    report_rows(options.ten_million)
    report_threads()
    report_groups()
    report_other_models()


if __name__ == "__main__":
    main()
