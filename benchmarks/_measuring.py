"""What the timed benchmarks share: their data, their clocks and their tables."""

import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd


def _population(age):
    return 2e-5 * np.exp(0.095 * age)


def _excess(t, age, yod):
    a, y = (age - 60) / 15, (yod - 2000) / 10
    baseline = -2.3 + 0.9 * np.exp(-((t - 0.9) ** 2)) - 0.2 * t
    return np.exp(
        baseline
        + a * (0.25 + 0.7 * np.exp(-2 * t))
        + 0.08 * a**2
        - y * (0.15 + 0.12 * a - 0.03 * t)
    )


def registry(rows, seed=1, group_size=50, variance=0.09):
    """A cancer registry followed for five years, in which about half of the patients die.

    Deaths are drawn by thinning, which is exact, and quick enough for ten million rows.
    """
    rng, groups = np.random.default_rng(seed), max(rows // group_size, 2)
    age, yod = 20 + 72 * rng.beta(3, 2.2, rows), rng.uniform(1990, 2010, rows)
    sex, stage = rng.integers(2, size=rows, dtype="i1"), rng.integers(4, size=rows, dtype="i1")
    hospital = rng.permutation(rows) % groups
    risk = np.exp(
        0.15 * sex + 0.35 * (stage - 1.5) + rng.normal(0, variance**0.5, groups)[hospital]
    )
    fu, dead = np.minimum(5, 2013 - yod), np.zeros(rows, dtype=int)
    for first in range(0, rows, 200_000):
        own = np.arange(first, min(first + 200_000, rows))
        peak = np.max([_excess(t, age[own], yod[own]) for t in np.linspace(0, 2, 9)], axis=0)
        bound, t = 1.2 * risk[own] * peak + _population(age[own] + 5), np.zeros(len(own))
        while len(own):
            t = t + rng.exponential(1 / bound)
            hazard = risk[own] * _excess(np.minimum(t, 5), age[own], yod[own]) + _population(
                age[own] + np.minimum(t, 5)
            )
            followed = t < fu[own]
            dies = followed & (rng.random(len(own)) * bound < hazard)
            fu[own[dies]], dead[own[dies]] = t[dies], 1
            own, t, bound = (values[followed & ~dies] for values in (own, t, bound))
    columns = {
        "fu": fu,
        "dead": dead,
        "age": age,
        "yod": yod,
        "hospital": hospital,
        "rate": _population(age + fu),
    }
    columns["sex"] = pd.Categorical.from_codes(sex, ["F", "M"])
    columns["stage"] = pd.Categorical.from_codes(stage, ["I", "II", "III", "IV"])
    return pd.DataFrame(columns, copy=False)


def timed(fit, runs):
    """The median seconds of a fit with its summary, and its last results."""
    seconds = []
    for _ in range(runs):
        began = time.perf_counter()
        res = fit()
        str(res.summary())
        seconds.append(time.perf_counter() - began)
        if not res.converged:
            raise RuntimeError("A fit did not converge, so its time means nothing.")
    return statistics.median(seconds), res


def peak_megabytes():
    """Of this whole process. Linux's own figure, unlike getrusage, forgets the parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def machine():
    name, details = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if details.exists() and "model name" in details.read_text():
        name = details.read_text().split("model name")[1].splitlines()[0].strip("\t: ")
    versions = f"Python {platform.python_version()}, NumPy {np.__version__}"
    return f"{name}, {os.cpu_count()} cores, {versions}"


def print_row(*cells):
    print(f"{cells[0]:<44}" + "".join(f"{cell:>13}" for cell in cells[1:]), flush=True)
