"""What nested frailties, late entry and weights add to the time of a fit, and how it grows.

    python benchmarks/combinations.py

Each line times two fits with their summaries, by the wall clock, and gives the ratio beside its
target. Late entry keeps the number of subjects, so that the two fits are of one size. The data
are simulated by the cohorts of tests/crossed.
"""

import argparse
import sys
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np
from _measuring import machine, print_row, timed

import smsurv

# First on the path, since a script beside this one has the name of the generator's package.
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from crossed import cohorts

MOST_FOR_NESTING = 5
MOST_FOR_ENTRY_OR_WEIGHTS = 2
MOST_FOR_TEN_TIMES = 12
ILLNESS_DEATH_ROWS = 400
FAMILIES_PER_CLINIC = 4
FRAILTY_SPREAD = 0.5


@cache
def simulate(cohort, size):
    """Subjects in families of three, within clinics; each level has its own frailty."""
    rng = np.random.default_rng(1)
    subjects = cohorts.draw_subjects(size, rng)
    subjects["clinic"] = subjects["family"] // FAMILIES_PER_CLINIC
    for level in ("family", "clinic"):
        subjects["log_risk"] += rng.normal(0, FRAILTY_SPREAD, size)[subjects[level]]
    subjects["w"] = rng.integers(1, 4, size)[subjects["family"]]
    return cohort.follow(subjects, rng)


def enter_late(rows, size):
    """The first `size` subjects still followed at their entry, which for half is in year one."""
    rng = np.random.default_rng(2)
    entry = rng.uniform(-1, 1, rows["id"].max() + 1).clip(min=0)[rows["id"]]
    seen = rows.assign(start=np.maximum(rows["start"], entry))[rows["stop"] > entry]
    return seen[seen["id"].isin(seen["id"].unique()[:size])]


@dataclass(frozen=True)
class Workload:
    """One fit. The model is the name of a class, and the options are for ``from_formula``."""

    model: str
    cohort: cohorts.Cohort
    right: str
    size: int
    options: dict = field(default_factory=dict)
    late_entry: bool = False

    def seconds(self, runs):
        if self.late_entry:
            rows = enter_late(simulate(self.cohort, 2 * self.size), self.size)
            left = self.cohort.left_with_start
        else:
            rows = simulate(self.cohort, self.size)
            left = self.cohort.left
        build = getattr(smsurv, self.model).from_formula
        formula = f"{left} ~ {self.right}"
        seconds, _ = timed(lambda: build(formula, rows, **self.options).fit(), runs)
        return seconds

    def weighted(self):
        return replace(self, options={**self.options, "weights": "w"})

    def entering_late(self):
        return replace(self, late_entry=True)

    def with_term(self, term):
        return replace(self, right=f"{self.right} + {term}")

    def tenth(self):
        return replace(self, size=self.size // 10)


def print_ratio(label, base_seconds, seconds, target):
    ratio = seconds / base_seconds
    verdict = "" if ratio <= target else "MISSED"
    print_row(label, f"{base_seconds:.3f}", f"{seconds:.3f}", f"{ratio:.1f}", target, verdict)


def print_growth(name, workload, seconds, runs):
    """Compare a workload's known time with that of a tenth of its subjects."""
    print_ratio(f"{name}: ten times", workload.tenth().seconds(runs), seconds, MOST_FOR_TEN_TIMES)


def time_nesting(size, runs):
    for dist in ("gamma", "lognormal"):
        right = f"s(t) + z + g + frailty(family, dist='{dist}')"
        inner = Workload("HazardModel", cohorts.ONE_EVENT, right, size)
        nested = inner.with_term("frailty(clinic)")
        seconds = nested.seconds(runs)
        print_ratio(
            f"Nested, {dist}: to inner alone", inner.seconds(runs), seconds, MOST_FOR_NESTING
        )
        print_growth(f"Nested, {dist}", nested, seconds, runs)


def time_entry_and_weights(size, runs):
    """Each of the models that weight their risk sets or integrate over histories."""
    histories = cohorts.RECURRENCES_AND_DEATH
    subjects = {"groups": "id", "terminal": "death"}
    truncated = {**subjects, "truncated": True}
    # The joint model has an integral per subject, so it takes fewer.
    workloads = {
        "Fine-Gray": Workload("FineGrayModel", cohorts.TWO_CAUSES, "z + g", size, {"cause": 1}),
        "Ghosh-Lin": Workload("GhoshLinModel", histories, "z + g", size, subjects),
        "Joint": Workload("JointFrailtyModel", histories, "log(t) + z + g", size // 4, truncated),
    }
    for name, plain in workloads.items():
        plain_seconds = plain.seconds(runs)
        late = plain.entering_late()
        late_seconds = late.seconds(runs)
        print_ratio(f"{name}: late entry", plain_seconds, late_seconds, MOST_FOR_ENTRY_OR_WEIGHTS)
        weighted_seconds = plain.weighted().seconds(runs)
        print_ratio(f"{name}: weights", plain_seconds, weighted_seconds, MOST_FOR_ENTRY_OR_WEIGHTS)
        print_growth(f"{name}, late entry", late, late_seconds, runs)


def time_illness_death(size, runs):
    plain = Workload("IllnessDeathModel", cohorts.ILLNESS_AND_DEATH, "log(t) + z + g", size // 10)
    weighted_seconds = plain.weighted().seconds(runs)
    print_ratio(
        "Illness-death: weights", plain.seconds(runs), weighted_seconds, MOST_FOR_ENTRY_OR_WEIGHTS
    )

    two_levels = replace(plain, size=ILLNESS_DEATH_ROWS).with_term("frailty(family) + re(centre)")
    label = f"Illness-death, frailty + re: {ILLNESS_DEATH_ROWS} rows"
    print_row(label, "", f"{two_levels.seconds(runs=1):.3f}", "", "seconds")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--subjects", type=int, default=20_000, help="in the largest fits")
    parser.add_argument("--runs", type=int, default=2, help="of each fit")
    options = parser.parse_args()
    print(machine())
    print_row("comparison", "base, s", "with it, s", "ratio", "target")
    time_nesting(options.subjects, options.runs)
    time_entry_and_weights(options.subjects, options.runs)
    time_illness_death(options.subjects, options.runs)


if __name__ == "__main__":
    main()
