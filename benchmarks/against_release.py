"""Time this checkout beside an earlier version of smsurv, in one run.

Build the earlier version in place in some folder, with ``python setup.py build_ext --inplace``, and
run ``python benchmarks/against_release.py FOLDER``, or name some workloads after it. The targets
are ratios to commit 15c431d. Each version runs in a process of its own, and the two take turns.
"""

import argparse
import os
import statistics
import subprocess
import sys
import warnings
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
from _measuring import machine, print_row, registry, timed

CHECKOUT = Path(__file__).resolve().parents[1]
# A version repeats a workload up to so many times, until its fits add up to so many seconds.
MOST_RUNS = 7
ENOUGH_SECONDS = 3


@dataclass(frozen=True)
class Workload:
    """`data` is a number of rows of the registry, or the name of an example data set."""

    formula: str
    target: float = 1
    model: str = "HazardModel"
    data: int | str = 20_000
    options: dict = field(default_factory=dict)


DEATH = "Surv(fu, dead) ~ "
EXCESS = {"model": "ExcessHazardModel", "options": {"expected": "rate"}}
SUBJECTS = {"data": "admissions", "options": {"groups": "id", "terminal": "death"}}
RECURRENCE = "Surv(start, stop, event) ~ "
WORKLOADS = {
    "lexis": Workload(DEATH + "s(t) + s(age + t) + s(yod + t)", 20),
    "lexis_tensor": Workload(DEATH + "s(t) + te(age + t, yod + t)", 10),
    "crossed": Workload(DEATH + "s(t) + age + re(area) + re(hospital)", 6),
    "frailty_net": Workload(DEATH + "te(t, age, yod) + frailty(area)", 3, **EXCESS),
    "by_region": Workload(DEATH + "C(region) + s(t, by=C(region)) + age", 2.5),
    "headline": Workload(DEATH + "s(t) + te(t, age) + frailty(hospital)", 2),
    "spline": Workload(DEATH + "s(t)", 1.5),
    "tensor3_net": Workload(DEATH + "te(t, age, yod)", 2, **EXCESS),
    "million": Workload(DEATH + "te(t, age, yod)", 2.5, data=1_000_000, **EXCESS),
    # The others need only be no slower.
    "additive": Workload(DEATH + "s(t) + s(age) + s(yod) + sex + stage"),
    "tensor2": Workload(DEATH + "te(t, age)"),
    "random": Workload(DEATH + "s(t) + age + sex + stage + re(hospital)", data=5000),
    "frailty": Workload(DEATH + "s(t, k=6, fx=True) + age + sex + stage + frailty(hospital)"),
    "cox": Workload(DEATH + "age + yod + sex + stage", model="CoxModel", data=200_000),
    "cox_robust": Workload(
        DEATH + "age + yod + sex + stage",
        model="CoxModel",
        data=200_000,
        options={"groups": "hospital"},
    ),
    "marginal": Workload(RECURRENCE + "s(t) + treated", model="MarginalIntensityModel", **SUBJECTS),
    "joint": Workload(RECURRENCE + "log(t) + treated", model="JointFrailtyModel", **SUBJECTS),
    "illness_death": Workload(
        "Interval(left, right, entry=entry) + Surv(time, dead) ~ log(t)",
        model="IllnessDeathModel",
        data="dementia",
    ),
}


@cache
def registry_with_areas(rows):
    numbers = np.arange(rows)
    return registry(rows).assign(area=numbers % 1000, region=numbers % 20)


def serve():
    """Fit each workload that a line of input names, and print its seconds and log-likelihood."""
    # Imported here, since only this process has the version to time on its path.
    import smsurv

    warnings.simplefilter("ignore")
    for line in sys.stdin:
        workload = WORKLOADS[line.strip()]
        load = smsurv.datasets.load if isinstance(workload.data, str) else registry_with_areas
        data = load(workload.data)
        build = getattr(smsurv, workload.model).from_formula

        def fit(workload=workload, data=data, build=build):
            return build(workload.formula, data, **workload.options).fit()

        seconds, res = timed(fit, 1)
        print(seconds, res.llf, flush=True)


class Version:
    """A process that fits with the package in some folder."""

    def __init__(self, folder):
        self.process = subprocess.Popen(
            [sys.executable, __file__, "--serve"],
            env={**os.environ, "PYTHONPATH": str(folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def fit(self, name):
        """The seconds and the log-likelihood of one fit."""
        print(name, file=self.process.stdin, flush=True)
        seconds, llf = map(float, self.process.stdout.readline().split())
        return seconds, llf


def compare(name, earlier, current):
    seconds = {earlier: [], current: []}
    llf = {}
    for _ in range(MOST_RUNS):
        for version, times in seconds.items():
            if sum(times) < ENOUGH_SECONDS:
                time, llf[version] = version.fit(name)
                times.append(time)
    before = statistics.median(seconds[earlier])
    now = statistics.median(seconds[current])
    target = WORKLOADS[name].target
    change = llf[current] - llf[earlier]
    verdict = "" if before / now >= target else "MISSED"
    figures = [f"{before:.3f}", f"{now:.3f}", f"{before / now:.2f}", target, f"{change:.0e}"]
    print_row(name, *figures, verdict)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="that holds the earlier version's smsurv/")
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"no such workload: {', '.join(unknown)}")
    if not (options.folder / "smsurv").is_dir():
        parser.error(f"{options.folder} holds no folder smsurv")
    versions = [Version(options.folder.resolve()), Version(CHECKOUT)]
    print(machine())
    print_row("workload", "earlier, s", "now, s", "ratio", "target", "llf change")
    for name in options.workloads or WORKLOADS:
        compare(name, *versions)
    for version in versions:
        version.process.communicate()


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
