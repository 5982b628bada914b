"""Time each workload beside its peers in R, in one run.

Run ``python benchmarks/speed.py``, or name some workloads. With every peer it takes up to an
hour, nearly all of it the peers'. A peer that is not installed is skipped.
"""

import argparse
import shutil
import subprocess
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
from _measuring import in_new_process, machine, peak_megabytes, print_row, registry, timed

import smsurv


@dataclass(frozen=True)
class Workload:
    """`data` is a number of rows of the registry, or the R package that ships the data set."""

    model: str
    formula: str
    targets: dict
    data: int | str = 20_000
    options: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)


def _hazard(right, targets, data=20_000, model="HazardModel", **options):
    return Workload(model, f"Surv(fu, dead) ~ {right}", targets, data, options)


def _joint(baseline, target, timescale, **fit):
    right = f"{baseline} + female + treated"
    options = {"groups": "id", "terminal": {"death": right}, "timescale": timescale}
    return Workload(
        "JointFrailtyModel",
        f"Surv(start, stop, event) ~ {right}",
        {"frailtypack": target},
        "frailtypack",
        options,
        fit,
    )


def _illness(baseline, target, **fit):
    formula = f"Interval(left, right, entry=entry) + Surv(time, dead) ~ {baseline}"
    options = {"formulas": {"01": f"{baseline} + certif + gender", "02": f"{baseline} + gender"}}
    return Workload(
        "IllnessDeathModel", formula, {"SmoothHazard": target}, "SmoothHazard", options, fit
    )


WORKLOADS = {
    "spline": _hazard("s(t)", {"survPen": 20, "mgcv": 10}),
    "additive": _hazard("s(t) + s(age) + s(yod) + sex + stage", {"survPen": 50, "mgcv": 5}),
    "tensor2": _hazard("te(t, age)", {"survPen": 50, "mgcv": 7}),
    "tensor3": _hazard("te(t, age, yod)", {"survPen": 150, "mgcv": 10}),
    "tensor3_net": _hazard(
        "te(t, age, yod)", {"survPen": 150}, model="ExcessHazardModel", expected="rate"
    ),
    "random": _hazard("s(t) + age + sex + stage + re(hospital)", {"survPen": 50}, 5000),
    "frailty": _hazard(
        "s(t, knots=[0, 0.5, 1, 2, 3, 5], fx=True) + age + sex + stage + frailty(hospital)",
        {"mexhaz": 10},
    ),
    "cox": _hazard("age + yod + sex + stage", {"survival": 3}, 200_000, "CoxModel"),
    "cox_robust": _hazard(
        "age + yod + sex + stage", {"survival": 100}, 200_000, "CoxModel", groups="hospital"
    ),
    "joint_weibull": _joint("log(t)", 10, "calendar"),
    "joint_mspline": _joint(
        "mspline(t, knots=np.linspace(0, 2176, 14))", 30, "gap", smoothing=[9.55e9, 1.41e12]
    ),
    "idm_weibull": _illness("log(t)", 30),
    "idm_mspline": _illness("mspline(t)", 50, smoothing=[8e5, 2e5, 5e4]),
    "idm_cv": _illness("mspline(t)", 100, criterion="lcv"),
}


def peer(package, workload, path, runs=3):
    """The words that peers.R prints last; none if R or the package is missing."""
    if shutil.which("Rscript") is None:
        return []
    command = ["Rscript", Path(__file__).with_name("peers.R"), package, workload, path, str(runs)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[-2:]


def ours(name, path, runs):
    own, data = WORKLOADS[name], pd.read_csv(path)
    build = getattr(smsurv, own.model).from_formula
    seconds, _ = timed(lambda: build(own.formula, data, **own.options).fit(**own.fit), runs)
    return seconds, peak_megabytes()


def run(name, folder, options):
    own = WORKLOADS[name]
    path = Path(folder) / f"{own.data}.csv"
    if not path.exists():
        registry(own.data).to_csv(path, index=False) if isinstance(own.data, int) else peer(
            own.data, "data", path
        )
    if not path.exists():
        print(f"{name}: skipped, as its data come with {own.data}, which is not installed")
        return
    seconds, memory = in_new_process(ours, name, path, options.runs)
    for package, target in own.targets.items():
        found = [] if options.alone else peer(package, name, path)
        if not found:
            print_row(
                f"{name}, {package} {'not run' if options.alone else 'not installed: skipped'}",
                f"{seconds:.3f}",
                "",
                "",
                target,
                f"{memory:.0f}",
            )
            continue
        ratio = float(found[0]) / seconds
        verdict = "" if ratio >= target else "MISSED"
        print_row(
            f"{name}, {package} {found[1]}",
            f"{seconds:.3f}",
            f"{float(found[0]):.2f}",
            f"{ratio:.1f}",
            target,
            f"{memory:.0f}",
            verdict,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    parser.add_argument("--runs", type=int, default=7, help="of each of our fits")
    parser.add_argument("--alone", action="store_true", help="do not time the peers")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"no such workload: {', '.join(unknown)}")
    print(machine())
    print_row("workload, peer", "smsurv, s", "peer, s", "ratio", "target", "peak MB")
    with tempfile.TemporaryDirectory() as folder:
        for name in options.workloads or WORKLOADS:
            run(name, folder, options)


if __name__ == "__main__":
    main()
