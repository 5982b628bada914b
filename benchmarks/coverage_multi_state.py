"""Do the intervals of state probabilities cover, in panel studies with recovery and ageing?

Run ``python benchmarks/coverage_multi_state.py``. The page docs/studies/multi_state.rst has the
design.
"""

import argparse
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from _coverage import Outcome, gather, judge, mean_coverage, outcome, print_fits, watched_fit
from _replicates import print_table
from scipy.integrate import solve_ivp

from smsurv import MultiStateModel, simulate

STATES = ["well", "ill", "dead"]
LOG_HAZARDS = {
    "well->ill": lambda t, x: -1.9 + 0.07 * (t - 75) - 0.0015 * (t - 75) ** 2 + 0.4 * x["x"],
    "ill->well": lambda t, x: -1.2,
    "well->dead": lambda t, x: -3.7 + 0.09 * (t - 75),
    "ill->dead": lambda t, x: -2.3 + 0.06 * (t - 75),
}
FORMULAS = {"well->ill": "s(t) + x", "ill->well": "1"}
START = 65
AGES = np.array([67.0, 70, 75, 80, 85, 90])
FOLLOW_UP = 10


@cache
def truth(x: int, initial: str) -> pd.DataFrame:
    """The true chances, over states and then ages, by a general solver of the equations."""

    def derivative(age: float, chances: np.ndarray) -> np.ndarray:
        change = np.zeros(len(STATES))
        for transition, log_hazard in LOG_HAZARDS.items():
            source, target = map(STATES.index, transition.split("->"))
            flow = chances[source] * np.exp(log_hazard(age, {"x": x}))
            change[source] -= flow
            change[target] += flow
        return change

    first = np.eye(len(STATES))[STATES.index(initial)]
    solved = solve_ivp(derivative, (START, AGES[-1]), first, t_eval=AGES, rtol=1e-9, atol=1e-12)
    columns = {"state": np.repeat(STATES, len(AGES)), "t": np.tile(AGES, len(STATES))}
    return pd.DataFrame(columns).assign(x=x, true=solved.y.ravel())


def intervals_of(res: Any) -> pd.DataFrame:
    """Judge the chance of each state at each age, for both values of x and both first states."""
    judged = []
    for initial in ("well", "ill"):
        prediction = res.get_prediction({"x": [0, 1]}, AGES, start=START, initial=initial)
        true = pd.concat([truth(0, initial), truth(1, initial)])
        judged.append(judge(prediction, initial, true))
    return pd.concat(judged)


def one_study(subjects: int, adaptive: bool, number: int) -> Outcome:
    """Draw one panel study, fit it, and judge its intervals."""
    rng = np.random.default_rng([16, number])
    entry = rng.uniform(60, 85, subjects)
    visits = simulate.multi_state(
        pd.DataFrame({"x": np.arange(subjects) % 2}),
        LOG_HAZARDS,
        end=entry + FOLLOW_UP,
        initial={"well": 0.8, "ill": 0.2},
        entry=entry,
        spacing=(1, 3),
        exact=["dead"],
        seed=rng,
    )
    build = partial(
        MultiStateModel.from_formula,
        "Visit(time, state) ~ t",
        visits,
        transitions=list(LOG_HAZARDS),
        groups="id",
        formulas=FORMULAS,
        exact=["dead"],
    )
    method = "adaptive" if adaptive else "plain"
    fit = watched_fit(build, adaptive)
    return outcome({method: fit}, {method: fit.res}, intervals_of)


def print_coverage(intervals: pd.DataFrame) -> None:
    """Print the coverage for each first state and state, by age and over all the ages."""
    rows = []
    for (initial, state), of_pair in intervals.groupby(["quantity", "state"], sort=False):
        by_age = [f"{covered:.1f}" for covered in of_pair.groupby("t")["covered"].mean()]
        bias = of_pair.groupby(["t", "x"])["error"].mean().abs().max()
        rows.append([initial, state, *by_age, mean_coverage(of_pair), f"{bias:.3f}"])
    by_age = [f"{covered:.1f}" for covered in intervals.groupby("t")["covered"].mean()]
    rows.append(["all", "all", *by_age, mean_coverage(intervals), ""])
    print_table(["From", "State", *(f"{age:.0f}" for age in AGES), "Mean", "Largest bias"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--subjects", type=int, default=400)
    parser.add_argument("--adaptive", action="store_true")
    options = parser.parse_args()
    numbers = range(options.samples)
    study = gather([one_study(options.subjects, options.adaptive, number) for number in numbers])
    print_coverage(study.intervals)
    print_fits(study.fits)


if __name__ == "__main__":
    main()
