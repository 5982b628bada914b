"""What the timed benchmarks share: their data, their clocks and their tables."""

import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# The registry follows a patient for this many years, or until it closes.
LONGEST_FOLLOW_UP = 5
CLOSING_YEAR = 2013
# Deaths are drawn for this many patients at a time, which bounds the memory.
PATIENTS_PER_BATCH = 200_000
# The excess hazard peaks within two years. The margin covers a peak between two of these times.
PEAK_TIMES = np.linspace(0, 2, 9)
PEAK_MARGIN = 1.2


class Duration(NamedTuple):
    """How long something took."""

    seconds: float
    cpu_seconds: float


def _population_hazard(age: np.ndarray) -> np.ndarray:
    """The Gompertz hazard of death from other causes."""
    return 2e-5 * np.exp(0.095 * age)


def _excess_hazard(t: Any, age: np.ndarray, year: np.ndarray) -> np.ndarray:
    """The excess hazard `t` years after a diagnosis at this age and in this year."""
    scaled_age = (age - 60) / 15
    scaled_year = (year - 2000) / 10
    baseline = -2.3 + 0.9 * np.exp(-((t - 0.9) ** 2)) - 0.2 * t
    age_slope = 0.25 + 0.7 * np.exp(-2 * t)
    year_slope = 0.15 + 0.12 * scaled_age - 0.03 * t
    return np.exp(
        baseline + scaled_age * age_slope + 0.08 * scaled_age**2 - scaled_year * year_slope
    )


def _draw_deaths(
    rng: np.random.Generator, age: np.ndarray, year: np.ndarray, relative_risk: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The follow-up of each patient, and whether it ends in death.

    Deaths are drawn by thinning, which is exact, and quick enough for ten million rows. Candidate
    times come at a constant rate that bounds the hazard, and each is a death with the chance
    ``hazard / bound``.
    """
    follow_up = np.minimum(LONGEST_FOLLOW_UP, CLOSING_YEAR - year)
    dead = np.zeros(len(age), dtype=bool)
    peak = np.max([_excess_hazard(t, age, year) for t in PEAK_TIMES], axis=0)
    bound = PEAK_MARGIN * relative_risk * peak + _population_hazard(age + LONGEST_FOLLOW_UP)

    at_risk = np.arange(len(age))
    candidate = np.zeros(len(age))
    while len(at_risk):
        candidate = candidate + rng.exponential(1 / bound[at_risk])
        t = np.minimum(candidate, LONGEST_FOLLOW_UP)
        excess = relative_risk[at_risk] * _excess_hazard(t, age[at_risk], year[at_risk])
        hazard = excess + _population_hazard(age[at_risk] + t)
        followed = candidate < follow_up[at_risk]
        dies = followed & (rng.random(len(at_risk)) * bound[at_risk] < hazard)
        follow_up[at_risk[dies]] = candidate[dies]
        dead[at_risk[dies]] = True
        survives = followed & ~dies
        at_risk = at_risk[survives]
        candidate = candidate[survives]
    return follow_up, dead


def registry(
    rows: int, seed: int = 1, group_size: int = 50, variance: float = 0.09
) -> pd.DataFrame:
    """A cancer registry followed for five years, in which about half of the patients die.

    Parameters
    ----------
    rows : int
        The number of patients.
    seed : int
    group_size : int
        The patients per hospital.
    variance : float
        The variance of a hospital's effect on the log excess hazard.

    Returns
    -------
    DataFrame
        ``fu`` is the follow-up in years, ``yod`` the year of diagnosis, and ``rate`` the
        population's hazard at the exit. The other columns are ``dead``, ``age``, ``hospital``,
        ``sex`` and ``stage``.
    """
    rng = np.random.default_rng(seed)
    hospitals = max(rows // group_size, 2)
    age = 20 + 72 * rng.beta(3, 2.2, rows)
    year = rng.uniform(1990, 2010, rows)
    sex = rng.integers(2, size=rows, dtype="i1")
    stage = rng.integers(4, size=rows, dtype="i1")
    hospital = rng.permutation(rows) % hospitals
    hospital_effects = rng.normal(0, variance**0.5, hospitals)
    relative_risk = np.exp(0.15 * sex + 0.35 * (stage - 1.5) + hospital_effects[hospital])

    follow_up = np.empty(rows)
    dead = np.empty(rows, dtype=int)
    for first in range(0, rows, PATIENTS_PER_BATCH):
        batch = slice(first, first + PATIENTS_PER_BATCH)
        follow_up[batch], dead[batch] = _draw_deaths(
            rng, age[batch], year[batch], relative_risk[batch]
        )
    columns = {
        "fu": follow_up,
        "dead": dead,
        "age": age,
        "yod": year,
        "hospital": hospital,
        "rate": _population_hazard(age + follow_up),
        "sex": pd.Categorical.from_codes(sex, ["F", "M"]),
        "stage": pd.Categorical.from_codes(stage, ["I", "II", "III", "IV"]),
    }
    return pd.DataFrame(columns, copy=False)


def check_converged(res: Any) -> None:
    """Refuse to time a fit that failed."""
    if not res.converged:
        raise RuntimeError("A fit did not converge, so its time means nothing.")


def timed(fit: Callable[[], Any], runs: int) -> tuple[float, Any]:
    """The median seconds of a fit with its summary, and its last results."""
    seconds = []
    for _ in range(runs):
        began = time.perf_counter()
        res = fit()
        str(res.summary())
        seconds.append(time.perf_counter() - began)
        check_converged(res)
    return statistics.median(seconds), res


def best_duration(fit: Callable[[], Any], runs: int) -> Duration:
    """The fewest seconds of a fit with its summary, on the clock and of CPU."""
    seconds = []
    cpu_seconds = []
    for _ in range(runs):
        began = time.perf_counter()
        cpu_began = time.process_time()
        res = fit()
        str(res.summary())
        seconds.append(time.perf_counter() - began)
        cpu_seconds.append(time.process_time() - cpu_began)
        check_converged(res)
        # Otherwise the next fit's peak memory would include these results.
        del res
    return Duration(min(seconds), min(cpu_seconds))


def peak_megabytes() -> float:
    """The peak memory of this whole process."""
    # Linux's own figure, unlike that of getrusage, leaves out the parent process's peak.
    status = Path("/proc/self/status")
    if status.exists():
        kibibytes = int(status.read_text().split("VmHWM:")[1].split()[0])
        return kibibytes * 1024 / 1e6
    # macOS counts in bytes, and the other systems in kilobytes.
    units_per_megabyte = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units_per_megabyte


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a fresh interpreter, so that the peak memory is that of this call."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _processor() -> str:
    """The processor's name, as fully as the system gives it."""
    details = Path("/proc/cpuinfo")
    if details.exists():
        for line in details.read_text().splitlines():
            key, _, value = line.partition(":")
            if key.strip() == "model name":
                return value.strip()
    return platform.processor() or platform.machine()


def machine() -> str:
    """One line on the hardware and the versions, to print above the timings."""
    versions = f"Python {platform.python_version()}, NumPy {np.__version__}"
    return f"{_processor()}, {os.cpu_count()} cores, {versions}"


def print_row(label: object, *cells: object) -> None:
    """Print one row of a table, as soon as it is measured."""
    print(f"{label:<44}" + "".join(f"{cell:>13}" for cell in cells), flush=True)
