"""Bias and coverage of the illness-death model, in two studies of Touraine (2013).

Run ``python benchmarks/bias_illness_death.py``. It prints the tables of
``docs/studies/illness_death.rst``.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from _replicates import describe, estimates, print_table, quiet_fit, replicate, variance

from smsurv import CoxModel, IllnessDeathModel
from smsurv.simulate import illness_death

FORMULA = "Interval(left, right, entry=entry) + Surv(time, dead) ~ log(t) + x"
LABELS = ["01:x", "02:x", "12:x"]
# The Weibull shapes and scales of 01, 02 and 12.
SET_B = [(13, 91), (14, 87), (14.5, 83)]
PAQUID = [(10.9, 92.3), (8.7, 89.7), (6.0, 70.7)]
# The effects of x, and the thesis's mean and coverage for onset under each analysis.
SCENARIOS = {
    (0.5, 2, 0.5): ("0.90 (21)", "0.66 (79)", "0.50 (95)"),
    (0.5, 0.5, 2): ("0.17 (20)", "0.06 (3)", "0.55 (91)"),
    (0.5, 2, 2): ("0.60 (90)", "0.35 (85)", "0.50 (96)"),
    (-0.5, -0.5, 0.5): ("-0.63 (78)", "-0.60 (84)", "-0.46 (94)"),
}
ANALYSES = {"diagnosis x": "Cox, at diagnosis", "midpoint x": "Cox, at midpoint"}
GROUP_EFFECTS, GROUP_VARIANCE = (-0.4, -0.2, 0.2), 0.1
# The number of groups of 3,000 people, and the thesis's mean, standard deviation and power.
GROUPINGS = {300: (0.100, 0.033, 98.5), 600: (0.101, 0.041, 86.0), 1500: (0.100, 0.066, 45.6)}


def weibull(t: Any, x: pd.DataFrame, shape: float, scale: float, effect: float) -> Any:
    return np.log(shape / scale) + (shape - 1) * np.log(t / scale) + effect * x["x"].to_numpy()


def cohort(
    rng: np.random.Generator, n: int, laws: Sequence[Any], effects: Sequence[float], **more: Any
) -> pd.DataFrame:
    hazards = {
        label[:2]: partial(weibull, shape=shape, scale=scale, effect=effect)
        for label, (shape, scale), effect in zip(LABELS, laws, effects, strict=True)
    }
    people, entry = pd.DataFrame({"x": 1.0 * (rng.random(n) < 0.4)}), rng.uniform(65, 70, n)
    end = entry + rng.uniform(18, 22, n)
    return illness_death(people, hazards, end, (2, 3), entry=entry, seed=rng, **more)


def three_analyses(effects: Sequence[float], rng: np.random.Generator) -> dict[str, float]:
    data = cohort(rng, 2000, SET_B, effects)
    found = estimates(quiet_fit(IllnessDeathModel.from_formula(FORMULA, data)), LABELS)
    ill = data["right"].notna()
    onsets = {"diagnosis ": data["right"], "midpoint ": (data["left"] + data["right"]) / 2}
    for name, onset in onsets.items():
        naive = data.assign(exit=onset.fillna(data["left"]), ill=ill)
        naive = naive[naive["exit"] > naive["entry"]]
        model = CoxModel.from_formula("Surv(entry, exit, ill) ~ x", naive)
        found |= estimates(quiet_fit(model), ["x"], name)
    return found | {"dead": data["dead"].mean(), "ill": ill.mean()}


def hidden_onsets(samples: int) -> None:
    onset, deaths = [], []
    for number, (effects, printed) in enumerate(SCENARIOS.items()):
        rows = replicate(partial(three_analyses, effects), samples, 1, number)
        name = ", ".join(map(str, effects))
        analyses = (ANALYSES | {"01:x": "illness-death"}).items()
        for (key, title), thesis in zip(analyses, printed, strict=True):
            failed = rows[key].isna().sum()
            onset.append([name, title, *describe(rows, key, effects[0]), thesis, failed])
        others = [cell for j in (1, 2) for cell in describe(rows, LABELS[j], effects[j])[::2]]
        deaths.append([name, f"{rows['dead'].mean():.0%}", f"{rows['ill'].mean():.0%}", *others])
    print_table(["Effects", "Analysis", "Mean (sd)", "Bias", "Coverage", "Thesis", "Failed"], onset)
    print_table(
        ["Effects", "Dead", "Seen ill", "02: mean (sd)", "Coverage", "12: mean (sd)", "Coverage"],
        deaths,
    )


def shared_effect(groups: int, onset_scale: float, rng: np.random.Generator) -> dict[str, float]:
    codes, laws = np.arange(3000) % groups, [(PAQUID[0][0], onset_scale), *PAQUID[1:]]
    data = cohort(rng, 3000, laws, GROUP_EFFECTS, groups=codes, covariance=[GROUP_VARIANCE, 0, 0])
    model = IllnessDeathModel.from_formula(
        FORMULA, data.assign(g=codes), formulas={"01": "log(t) + x + frailty(g)"}
    )
    res = quiet_fit(model)
    if res is None:
        return {}
    others = {"p": res.test_frailty().pvalue, "ill": data["right"].notna().mean()}
    return estimates(res, LABELS) | variance(res, 0, "variance") | others


def random_effect(samples: int, groups: int, onset_scale: float) -> None:
    rows = replicate(partial(shared_effect, groups, onset_scale), samples, 2, groups)
    truths = zip([*LABELS, "variance"], [*GROUP_EFFECTS, GROUP_VARIANCE], strict=True)
    table = [[key, truth, *describe(rows, key, truth), ""] for key, truth in truths]
    mean, spread, power = GROUPINGS[groups]
    table[-1][-1] = f"{mean:.3f} ({spread:.2f})"
    print_table(["Parameter", "Truth", "Mean (sd)", "Bias", "Coverage", "Thesis"], table)
    print(
        f"{groups} groups, {rows['ill'].mean():.0%} seen ill. "
        f"Power: {np.mean(rows['p'].dropna() < 0.05):.1%} (thesis: {power}%). "
        f"Variances at zero: {np.sum(rows['variance'] == 0)}. "
        f"Failed fits: {rows['variance'].isna().sum()}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--groups", type=int, choices=GROUPINGS, default=600)
    parser.add_argument("--onset-scale", type=float, default=PAQUID[0][1], help="of 01's Weibull")
    options = parser.parse_args()
    hidden_onsets(options.samples)
    random_effect(options.samples, options.groups, options.onset_scale)


if __name__ == "__main__":
    main()
