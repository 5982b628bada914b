"""Coverage, error and width of adaptive smooths of time with the integrated covariance.

Usage: python benchmarks/coverage_adaptive.py [--samples 200] [--minutes M] [--colrec FILE]
       python benchmarks/coverage_adaptive.py --hazards NAME ... [--k K] [--samples 200]

FILE holds the colrec data of R's relsurv, with the columns time, in years, and dead. The second
form runs some hazards alone, perhaps with K knots in the smooth of time, and checks no target.
"""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import coverage_headline as headline
import numpy as np
import pandas as pd
from _replicates import print_table, replicate
from numpy import exp
from statsmodels.duration.survfunc import SurvfuncRight

import smsurv

SIZES = (500, 3000)
AGES = (42, 66, 84)
TIMES = np.array([1 / 52, 2 / 52, 1 / 12, 2 / 12, 0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.75])
FOLLOW_UP = 5
# A time counts once this many events are expected by then.
LEAST_EVENTS = 5
# Cumulative hazards are sums over this grid, which is finest at the start.
GRID = FOLLOW_UP * np.linspace(0, 1, 4001) ** 4
# The cells take turns, this many samples at a time, so that a run can stop early.
BATCH = 2


def hump(t):
    return exp(-2.1 + 0.9 * exp(-((t - 0.7) ** 2)) - 0.1 * t)


# The hazards that the method was chosen on. Surfaces also take a = (age - 65) / 12.
SHAPES = {
    "line": lambda t: 0.25 * exp(-0.15 * t),
    "Weibull": lambda t: 0.1875 * t**-0.25,
    "peak": lambda t: 0.12 + 1.5 * exp(-t / 0.08),
    "surgery": lambda t: 0.13 + 0.3 * exp(-t / 1.2) + 40 * t * exp(-t / 0.04),
    "hump": hump,
    "bathtub": lambda t: 0.5 * exp(-t / 0.3) + 0.05 + 0.002 * t**3,
    "late bump": lambda t: exp(-2.2 + 0.8 * exp(-(((t - 3) / 0.7) ** 2))),
}
SURFACES = {
    "hump by age": lambda t, a: hump(t) * exp(a * (0.25 + 0.45 * exp(-t)) + 0.05 * a**2),
    "peak by age": lambda t, a: 0.12 * exp(0.25 * a + 0.06 * a**2) + exp(0.8 * a - t / 0.1),
}
OTHER_SHAPES = {
    "rising": lambda t: 0.12 * t**0.5,
    "log-logistic": lambda t: 0.45 * t**0.5 / (1 + 0.6 * t**1.5),
    "infarction": lambda t: 0.08 + 0.02 * t + 3 * exp(-t / 0.02),
    "cure": lambda t: 0.02 + 0.6 * exp(-t / 0.8),
    "two peaks": lambda t: 0.1 + exp(-t / 0.05) + 0.2 * exp(-(((t - 1.2) / 0.6) ** 2)),
    "delayed": lambda t: 0.06 + 0.2 / (1 + exp(-(t - 1.5) / 0.4)),
}


class Cell(NamedTuple):
    """One hazard at one sample size."""

    name: str
    size: int

    def hazard(self, t: np.ndarray, age: Any) -> np.ndarray:
        if self.name in SURFACES:
            return SURFACES[self.name](t, (age - 65) / 12)
        return (SHAPES | OTHER_SHAPES)[self.name](t)

    def cumhaz(self, age: float) -> np.ndarray:
        """The cumulative hazard on `GRID`."""
        middles = (GRID[1:] + GRID[:-1]) / 2
        return np.append(0, np.cumsum(self.hazard(middles, age) * np.diff(GRID)))

    @property
    def ages(self) -> tuple[int, ...]:
        return AGES if self.name in SURFACES else AGES[:1]


def draw_ages(size: int, rng: np.random.Generator) -> np.ndarray:
    return 20 + 75 * rng.beta(4, 2.6, size)


def draw(cell: Cell, rng: np.random.Generator) -> pd.DataFrame:
    patients = pd.DataFrame({"age": draw_ages(cell.size, rng)})
    censoring = np.minimum(rng.uniform(2, 12, cell.size), FOLLOW_UP)
    if cell.name in SURFACES:
        return smsurv.simulate.survival(
            patients, lambda t, x: np.log(cell.hazard(t, x["age"])), censoring, seed=rng
        )
    deaths = np.interp(rng.exponential(size=cell.size), cell.cumhaz(65), GRID, right=np.inf)
    return patients.assign(t=np.minimum(deaths, censoring), dead=deaths <= censoring)


@cache
def truth(cell: Cell) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The times that count, and the true values at each age and each of those times."""
    population = draw_ages(100, np.random.default_rng(0))
    risks = [1 - exp(-np.interp(TIMES, GRID, cell.cumhaz(age))) for age in population]
    times = TIMES[cell.size * np.mean(risks, axis=0) >= LEAST_EVENTS]
    log_hazard = [np.log(cell.hazard(times, age)) for age in cell.ages]
    survival = [exp(-np.interp(times, GRID, cell.cumhaz(age))) for age in cell.ages]
    return times, {"log_hazard": np.concatenate(log_hazard), "survival": np.concatenate(survival)}


def fit(terms: str, data: pd.DataFrame, adaptive: bool) -> tuple[Any, bool]:
    """The default fit or the adaptive one, and whether it warned."""
    terms = terms.format(", adaptive=True" if adaptive else "")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = smsurv.HazardModel.from_formula(f"Surv(t, dead) ~ {terms}", data)
        res = model.fit(cov_type="integrated" if adaptive else None, n_jobs=1)
    return res, bool(caught)


def judge(label: str, prediction: Any, true: np.ndarray) -> dict[str, float]:
    """At each point, whether the interval covers, its width, and the squared error."""
    lower, upper = np.asarray(prediction.conf_int()).T
    measures = {
        "covers": 100.0 * ((lower <= true) & (true <= upper)),
        "width": upper - lower,
        "square": (prediction.predicted - true) ** 2,
    }
    return {
        f"{label} {measure} {point}": value
        for measure, values in measures.items()
        for point, value in enumerate(values)
    }


def one_sample(cell: Cell, k: int | None, rng: np.random.Generator) -> dict[str, float]:
    data = draw(cell, rng)
    times, true = truth(cell)
    terms = "s(t{0})" if k is None else f"s(t, k={k}{{0}})"
    if cell.name in SURFACES:
        terms += " + te(t, age{0})"
    row: dict[str, float] = {}
    for method in ("plain", "adaptive"):
        res, row[f"{method} warned"] = fit(terms, data, method == "adaptive")
        for which, values in true.items():
            prediction = res.get_prediction({"age": cell.ages}, times, which)
            row |= judge(f"{method} {which}", prediction, values)
    return row


headline_truth = cache(headline.truth)


def one_headline_sample(rng: np.random.Generator) -> dict[str, float]:
    data = headline.draw(1000, int(rng.integers(2**31)))
    res, warned = fit("s(t{0}) + te(t, age{0}) + frailty(id)", data, adaptive=True)
    row = {"adaptive warned": float(warned)}
    for kind, values in headline_truth().items():
        patients = {"age": headline.AGES}
        prediction = res.get_prediction(patients, headline.TIMES, "survival", frailty=kind)
        row |= judge(kind, prediction, values)
    return row


def simulate(studies: dict[Any, Callable], samples: int, minutes: float) -> dict[Any, pd.DataFrame]:
    """The rows of each study, until there are enough or the time is up."""
    deadline = time.monotonic() + 60 * minutes
    batches = defaultdict(list)
    for first in range(0, samples, BATCH):
        for number, (key, study) in enumerate(studies.items()):
            batches[key].append(replicate(study, min(BATCH, samples - first), number, first))
        if time.monotonic() > deadline:
            break
    return {key: pd.concat(frames) for key, frames in batches.items()}


def summarize(rows: pd.DataFrame) -> dict[str, float]:
    """One cell's figures. Width and error are of the log hazard, averaged over the points."""
    means = rows.mean()
    figures = {"warned": rows["adaptive warned"].sum()}
    for method in ("plain", "adaptive"):
        for which in ("log_hazard", "survival"):
            coverage = means.filter(like=f"{method} {which} covers")
            figures[f"{method} {which} mean"] = coverage.mean()
            figures[f"{method} {which} worst"] = coverage.min()
        figures[f"{method} width"] = means.filter(like=f"{method} log_hazard width").mean()
        squares = means.filter(like=f"{method} log_hazard square")
        figures[f"{method} error"] = np.sqrt(squares).mean()
    figures["width ratio"] = figures["adaptive width"] / figures["plain width"]
    figures["error ratio"] = figures["adaptive error"] / figures["plain error"]
    figures["width in errors"] = figures["adaptive width"] / (3.92 * figures["adaptive error"])
    return figures


def print_cells(table: pd.DataFrame) -> None:
    header = ["Hazard", "Subjects", "Plain h", "Adaptive h", "Plain S", "Adaptive S"]
    rows = []
    for (name, size), figures in table.iterrows():
        row = [name, size]
        for which in ("log_hazard", "survival"):
            for method in ("plain", "adaptive"):
                mean = figures[f"{method} {which} mean"]
                row.append(f"{mean:.1f}/{figures[f'{method} {which} worst']:.0f}")
        rows.append([*row, f"{figures['width ratio']:.2f}", f"{figures['error ratio']:.2f}"])
    print_table([*header, "Width", "Error"], rows)


def check(name: str, value: float, least: float = -np.inf, most: float = np.inf) -> list[str]:
    """One row of the table of targets."""
    limits = [f"{sign} {limit:g}" for sign, limit in ((">=", least), ("<=", most))]
    target = ", ".join(limit for limit in limits if "inf" not in limit)
    return [name, f"{value:.3g}", target, "pass" if least <= value <= most else "FAIL"]


def check_cells(label: str, table: pd.DataFrame, least_mean: float, least_point: float) -> list:
    """The targets of a set of hazards. Two cells have too few events for the usual worst point."""
    exceptions = {
        "log_hazard": {Cell("late bump", 500): 62},
        "survival": {Cell("late bump", 500): 62, Cell("Weibull", 500): 71},
    }
    rows = []
    for which, limits in exceptions.items():
        prefix = f"{label}, {which.replace('_', ' ')}"
        means = table[f"adaptive {which} mean"]
        worst = table[f"adaptive {which} worst"]
        rows.append(check(f"{prefix}: mean coverage", means.mean(), 94, 99))
        rows.append(check(f"{prefix}: lowest mean", means.min(), least_mean))
        for cell, limit in limits.items():
            if cell in worst.index:
                rows.append(check(f"{prefix}: {cell.name}, {cell.size}", worst[cell], limit))
                worst = worst.drop(cell)
        rows.append(check(f"{prefix}: worst point", worst.min(), least_point))
    errors = table["error ratio"]
    return [
        *rows,
        check(f"{label}: largest error ratio", errors.max(), most=1.3),
        check(f"{label}: geometric mean error ratio", exp(np.log(errors).mean()), most=0.9),
        check(f"{label}: largest width / 3.92 errors", table["width in errors"].max(), most=1.5),
        check(f"{label}: fits that warned", table["warned"].sum(), most=0),
    ]


def distance_from_kaplan_meier(path: str) -> float:
    """The largest distance in the first year, in standard errors of Kaplan-Meier's estimate."""
    data = pd.read_csv(path).rename(columns={"time": "t"})
    times = np.array([1 / 52, *np.array([0.5, 1, 2, 3, 6, 12]) / 12])
    res, _ = fit("s(t{0})", data, adaptive=True)
    curve = SurvfuncRight(data["t"], data["dead"])
    places = np.searchsorted(curve.surv_times, times, side="right") - 1
    differences = res.predict(times=times, which="survival") - curve.surv_prob[places]
    return float(np.abs(differences / curve.surv_prob_se[places]).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--minutes", type=float, default=np.inf, help="stop early after this long")
    parser.add_argument("--colrec", metavar="FILE")
    parser.add_argument("--hazards", nargs="+", metavar="NAME")
    parser.add_argument("--k", type=int)
    options = parser.parse_args()

    cells = [Cell(name, size) for name in (*SHAPES, *SURFACES, *OTHER_SHAPES) for size in SIZES]
    if options.hazards:
        cells = [cell for cell in cells if cell.name in options.hazards]
    studies: dict[Any, Callable] = {cell: partial(one_sample, cell, options.k) for cell in cells}
    if not options.hazards:
        studies["headline"] = one_headline_sample
    results = simulate(studies, options.samples, options.minutes)
    figures = [summarize(results[cell]) for cell in cells]
    table = pd.DataFrame(figures, pd.MultiIndex.from_tuples(cells))
    print(f"{len(results[cells[0]])} samples per cell.\n")
    print_cells(table)
    if options.hazards:
        print(table["width in errors"].round(2).to_string())
        return

    headline_coverage = results["headline"].mean().filter(like="covers")
    checks = [
        *check_cells("Design", table.loc[[*SHAPES, *SURFACES]], least_mean=90, least_point=78),
        *check_cells("Others", table.loc[list(OTHER_SHAPES)], least_mean=92, least_point=85),
        check("Headline study: worst point", headline_coverage.min(), 88),
    ]
    if options.colrec:
        distance = distance_from_kaplan_meier(options.colrec)
        checks.append(check("colrec: standard errors from Kaplan-Meier", distance, most=1.5))
    print_table(["Figure", "Value", "Target", "Verdict"], checks)


if __name__ == "__main__":
    main()
