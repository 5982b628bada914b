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
from typing import Any, NamedTuple

import pandas as pd
from _measuring import in_new_process, machine, peak_megabytes, print_row, registry, timed

import smsurv

PEER_SCRIPT = Path(__file__).with_name("peers.R")
MOST_PEER_RUNS = 3
REGISTRY_ROWS = 20_000


@dataclass(frozen=True)
class Workload:
    """A fit to time.

    Attributes
    ----------
    model : str
        The name of the model's class.
    formula : str
    targets : dict
        For each R package, how many times as fast smsurv should be.
    data : int or str
        A number of rows of the registry, or the R package that ships the data set.
    options, fit : dict
        The keywords of ``from_formula``, and those of ``fit``.
    """

    model: str
    formula: str
    targets: dict[str, int]
    data: int | str = REGISTRY_ROWS
    options: dict[str, Any] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)


class PeerTiming(NamedTuple):
    """The time of an R package on a workload."""

    seconds: float
    version: str


def on_registry(
    terms: str,
    targets: dict[str, int],
    rows: int = REGISTRY_ROWS,
    model: str = "HazardModel",
    **options: Any,
) -> Workload:
    """A model of the deaths in the simulated registry."""
    return Workload(model, f"Surv(fu, dead) ~ {terms}", targets, rows, options)


def joint_frailty(baseline: str, target: int, timescale: str, **fit: Any) -> Workload:
    """A joint model of frailtypack's data on readmissions."""
    terms = f"{baseline} + female + treated"
    return Workload(
        model="JointFrailtyModel",
        formula=f"Surv(start, stop, event) ~ {terms}",
        targets={"frailtypack": target},
        data="frailtypack",
        options={"groups": "id", "terminal": {"death": terms}, "timescale": timescale},
        fit=fit,
    )


def illness_death(baseline: str, target: int, **fit: Any) -> Workload:
    """An illness-death model of SmoothHazard's data on dementia."""
    formulas = {"01": f"{baseline} + certif + gender", "02": f"{baseline} + gender"}
    return Workload(
        model="IllnessDeathModel",
        formula=f"Interval(left, right, entry=entry) + Surv(time, dead) ~ {baseline}",
        targets={"SmoothHazard": target},
        data="SmoothHazard",
        options={"formulas": formulas},
        fit=fit,
    )


# peers.R knows the workloads by these names.
WORKLOADS = {
    "spline": on_registry("s(t)", {"survPen": 20, "mgcv": 10}),
    "additive": on_registry("s(t) + s(age) + s(yod) + sex + stage", {"survPen": 50, "mgcv": 5}),
    "tensor2": on_registry("te(t, age)", {"survPen": 50, "mgcv": 7}),
    "tensor3": on_registry("te(t, age, yod)", {"survPen": 150, "mgcv": 10}),
    "tensor3_net": on_registry(
        "te(t, age, yod)", {"survPen": 150}, model="ExcessHazardModel", expected="rate"
    ),
    "random": on_registry("s(t) + age + sex + stage + re(hospital)", {"survPen": 50}, rows=5000),
    "frailty": on_registry(
        "s(t, knots=[0, 0.5, 1, 2, 3, 5], fx=True) + age + sex + stage + frailty(hospital)",
        {"mexhaz": 10},
    ),
    "cox": on_registry("age + yod + sex + stage", {"survival": 3}, rows=200_000, model="CoxModel"),
    "cox_robust": on_registry(
        "age + yod + sex + stage",
        {"survival": 100},
        rows=200_000,
        model="CoxModel",
        groups="hospital",
    ),
    "joint_weibull": joint_frailty("log(t)", target=10, timescale="calendar"),
    "joint_mspline": joint_frailty(
        "mspline(t, knots=np.linspace(0, 2176, 14))",
        target=30,
        timescale="gap",
        smoothing=[9.55e9, 1.41e12],
    ),
    "idm_weibull": illness_death("log(t)", target=30),
    "idm_mspline": illness_death("mspline(t)", target=50, smoothing=[8e5, 2e5, 5e4]),
    "idm_cv": illness_death("mspline(t)", target=100, criterion="lcv"),
}


def run_peer_script(package: str, task: str, path: Path) -> list[str]:
    """The words that peers.R prints. There are none if R or the package is missing."""
    if shutil.which("Rscript") is None:
        return []
    command = ["Rscript", str(PEER_SCRIPT), package, task, str(path), str(MOST_PEER_RUNS)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


def time_peer(package: str, name: str, path: Path) -> PeerTiming | None:
    """The time of an R package on the workload of this name, or None if it is not installed."""
    words = run_peer_script(package, name, path)
    if not words:
        return None
    seconds, version = words[-2:]
    return PeerTiming(float(seconds), version)


def time_smsurv(name: str, path: Path, runs: int) -> tuple[float, float]:
    """The median seconds of the workload of this name, and the peak megabytes."""
    workload = WORKLOADS[name]
    model_class = getattr(smsurv, workload.model)
    data = pd.read_csv(path)

    def fit() -> Any:
        model = model_class.from_formula(workload.formula, data, **workload.options)
        return model.fit(**workload.fit)

    seconds, _ = timed(fit, runs)
    return seconds, peak_megabytes()


def data_file(workload: Workload, folder: Path) -> Path | None:
    """The CSV file that both sides read, or None if its R package is not installed."""
    path = folder / f"{workload.data}.csv"
    if path.exists():
        return path
    if isinstance(workload.data, int):
        registry(workload.data).to_csv(path, index=False)
    else:
        run_peer_script(workload.data, "data", path)
    return path if path.exists() else None


def report(name: str, folder: Path, runs: int, alone: bool) -> None:
    """Time the workload of this name, and print a row for each of its peers."""
    workload = WORKLOADS[name]
    path = data_file(workload, folder)
    if path is None:
        print(f"{name}: skipped, as its data come with {workload.data}, which is not installed")
        return
    seconds, megabytes = in_new_process(time_smsurv, name, path, runs)
    for package, target in workload.targets.items():
        peer = None if alone else time_peer(package, name, path)
        if peer is None:
            reason = "not run" if alone else "not installed: skipped"
            label = f"{name}, {package} {reason}"
            print_row(label, f"{seconds:.3f}", "", "", target, f"{megabytes:.0f}")
            continue
        ratio = peer.seconds / seconds
        print_row(
            f"{name}, {package} {peer.version}",
            f"{seconds:.3f}",
            f"{peer.seconds:.2f}",
            f"{ratio:.1f}",
            target,
            f"{megabytes:.0f}",
            "" if ratio >= target else "MISSED",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    parser.add_argument("--runs", type=int, default=7, help="of each of our fits")
    parser.add_argument("--alone", action="store_true", help="do not time the peers")
    options = parser.parse_args()
    unknown = set(options.workloads) - set(WORKLOADS)
    if unknown:
        parser.error(f"no such workload: {', '.join(sorted(unknown))}")
    print(machine())
    print_row("workload, peer", "smsurv, s", "peer, s", "ratio", "target", "peak MB")
    with tempfile.TemporaryDirectory() as folder:
        for name in options.workloads or WORKLOADS:
            report(name, Path(folder), options.runs, options.alone)


if __name__ == "__main__":
    main()
