"""Time adaptive fits, with their integrated covariance, against the plain fits of the same formula.

    python benchmarks/adaptive_cost.py
    python benchmarks/adaptive_cost.py --models tensor joint --subjects 500

Each fit includes ``from_formula`` and the summary, and is timed in seconds of CPU on one thread.
Illness-death and visits take minutes per fit at the largest size.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from _measuring import best_duration, machine, print_row, registry
from _sweep_cases import FAMILIES, draw_rows

import smsurv
from smsurv.solver._workers import serial_blas

MOST_TIMES_PLAIN = 4
# The first fit of a model imports modules and fills caches, so a small one goes untimed.
WARM_UP_SUBJECTS = 200

patients = cache(registry)


def hazard(right_side: str, subjects: int, adaptive: bool) -> Any:
    formula = f"Surv(fu, dead) ~ {right_side}"
    return smsurv.HazardModel.from_formula(formula, patients(subjects), adaptive=adaptive)


def excess(right_side: str, subjects: int, adaptive: bool) -> Any:
    formula = f"Surv(fu, dead) ~ {right_side}"
    rows = patients(subjects)
    return smsurv.ExcessHazardModel.from_formula(formula, rows, expected="rate", adaptive=adaptive)


def of_family(name: str, subjects: int, adaptive: bool) -> Any:
    """A family of the sweep, with one smooth of time per process."""
    family = FAMILIES[name]
    formula = f"{family.cohort.left} ~ s(t) + z + g"
    rows = draw_rows(family.cohort, subjects)
    build = getattr(smsurv, family.model).from_formula
    return build(formula, rows, adaptive=adaptive, **family.options)


MODELS: dict[str, Callable[[int, bool], Any]] = {
    "smooth": partial(hazard, "s(t)"),
    "readme": partial(hazard, "s(t) + te(t, age) + frailty(hospital)"),
    "excess": partial(excess, "te(t, age)"),
    "tensor": partial(excess, "te(t, age, yod)"),
    "illness_death": partial(of_family, "illness_death"),
    "joint": partial(of_family, "joint"),
    "marginal": partial(of_family, "marginal"),
    "cure": partial(of_family, "cure"),
    "stays": partial(of_family, "stays"),
    "visits": partial(of_family, "visits"),
}


def cpu_seconds(name: str, subjects: int, adaptive: bool, runs: int) -> float:
    """The shortest of some runs. The data are drawn before the clock starts."""
    build = partial(MODELS[name], subjects, adaptive)
    build()
    return best_duration(lambda: build().fit(n_jobs=1), runs).cpu_seconds


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--subjects", nargs="+", type=int, default=[500, 3000, 20000])
    parser.add_argument("--runs", type=int, default=3, help="of which the shortest counts")
    options = parser.parse_args()

    warnings.simplefilter("ignore")
    print(machine())
    print_row("model and subjects", "plain, s", "adaptive, s", "ratio")
    ratios = []
    with serial_blas:
        MODELS["smooth"](WARM_UP_SUBJECTS, True).fit().summary()
        for name in options.models:
            for subjects in options.subjects:
                plain = cpu_seconds(name, subjects, False, options.runs)
                adaptive = cpu_seconds(name, subjects, True, options.runs)
                ratios.append(adaptive / plain)
                cells = [f"{plain:.3f}", f"{adaptive:.3f}", f"{ratios[-1]:.1f}"]
                print_row(f"{name} {subjects}", *cells)
    return int(max(ratios) > MOST_TIMES_PLAIN)


if __name__ == "__main__":
    sys.exit(main())
