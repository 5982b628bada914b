"""Bias and coverage of the joint frailty models.

Usage: python benchmarks/bias_joint.py [--study curves] [--samples 200] [--scenarios ...]

The study "curves" compares plain and adaptive smooth baselines. The study "parameters" fits
parametric baselines, in two designs of Charles-Nelson (2020).
"""

import argparse
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from _coverage import EARLY_TIMES, Outcome, gather, judge, plain_and_adaptive, print_study
from _replicates import describe, estimates, print_table, quiet_fit, replicate, variance
from scipy.integrate import quad

from smsurv import GhoshLinModel, HuangWangModel, JointFrailtyModel
from smsurv.simulate import joint_design_a, joint_design_b, recurrent_events

SUBJECTS = 500
RESPONSE = "Surv(start, stop, event) ~ "
EFFECTS = {"recurrent:z1": 1, "recurrent:z2": -0.5, "death:z1": 0.7}


class Baselines(NamedTuple):
    """The true hazards of the two processes, at a frailty of one and covariates of zero."""

    recurrent: Callable[[Any], Any]
    death: Callable[[Any], Any]


SCENARIOS = {
    "peak": Baselines(
        recurrent=lambda t: 0.5 + 1.5 * np.exp(-t / 0.15),
        death=lambda t: 0.1 + 0.04 * t + 0.4 * np.exp(-t / 0.25),
    ),
    "line": Baselines(
        recurrent=lambda t: np.exp(-0.3 * t),
        death=lambda t: 0.15 * np.exp(0.2 * t),
    ),
}
CURVE_VARIANCE = 0.5
TIMES = (*EARLY_TIMES, 0.5, 0.75, 1, 1.5, 2, 2.5, 2.9)

# What Charles-Nelson reports, by the true variance: means, standard deviations and coverages.
PUBLISHED_JOINT = {
    0: ["0.95 (0.16) 80", "-0.46 (0.18) 66", "0.49 (0.38) 70", "0.04 (0.15)"],
    1: ["0.99 (0.14) 94", "-0.49 (0.13) 95", "0.73 (0.18) 94", "0.87 (0.06)", "1.09 (0.21)"],
    5: ["0.83 (0.23) 75", "-0.51 (0.20) 85", "0.59 (0.26) 91", "1.36 (0.05)", "1.48 (0.22)"],
}
PUBLISHED_CONVERGED = {0: "47%", 1: "60%", 5: "77%"}
PUBLISHED_GHOSH_LIN = {
    0: ["1.01 (0.11) 93", "-0.49 (0.12) 92"],
    1: ["0.75 (0.14) 56", "-0.49 (0.15) 95"],
    5: ["0.59 (0.21) 49", "-0.49 (0.22) 94"],
}
PUBLISHED_HUANG_WANG = {
    0: ["1.02 (0.19)", "-0.49 (0.22)", "0.72 (0.21)"],
    1: ["1.00 (0.22)", "-0.50 (0.24)", "0.70 (0.24)"],
    5: ["1.00 (0.39)", "-0.52 (0.42)", "0.69 (0.42)"],
}
GHOSH_LIN_EFFECTS = {"z1": 1, "z2": -0.5}
TWO_CAUSE_EFFECTS = {"recurrent:z1": 1, "recurrent:z2": -0.5, "death1:z1": 0.7, "death2:z1": -1}
TWO_CAUSE_VARIANCES = {"theta1": 0.5, "theta2": 0.5}
PUBLISHED_TWO_CAUSES = [
    "0.99 (0.15)",
    "-0.50 (0.12)",
    "0.69 (0.25)",
    "-0.98 (0.26)",
    "0.53 (0.13)",
    "0.51 (0.13)",
]
COLUMNS = ["Parameter", "Truth", "Mean (sd)", "Bias", "Coverage", "Published"]


def draw(scenario: str, number: int) -> pd.DataFrame:
    """One sample of recurrences and deaths, whose baselines change with time."""
    baselines = SCENARIOS[scenario]

    def log_intensity(t: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
        effect = EFFECTS["recurrent:z1"] * rows["z1"] + EFFECTS["recurrent:z2"] * rows["z2"]
        return np.log(baselines.recurrent(t)) + effect.to_numpy()

    def log_death(t: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
        return np.log(baselines.death(t)) + EFFECTS["death:z1"] * rows["z1"].to_numpy()

    rng = np.random.default_rng([3, list(SCENARIOS).index(scenario), number])
    subjects = pd.DataFrame(rng.integers(2, size=(SUBJECTS, 2)), columns=["z1", "z2"])
    end = np.minimum(rng.uniform(1, 5, SUBJECTS), 3)
    return recurrent_events(
        subjects, log_intensity, end, variance=CURVE_VARIANCE, log_death=log_death, seed=rng
    )


@cache
def true_curves(scenario: str) -> dict[tuple[str, str], pd.DataFrame]:
    """The true baselines and their integrals, by the arguments ``process`` and ``which``."""
    points = pd.DataFrame({"t": TIMES, "where": ""})
    curves = {}
    for process, hazard in SCENARIOS[scenario]._asdict().items():
        curves[process, "hazard"] = points.assign(true=hazard(points["t"]))
        curves[process, "cumhaz"] = points.assign(true=[quad(hazard, 0, t)[0] for t in TIMES])
    return curves


def baseline_intervals(scenario: str, res: Any) -> pd.DataFrame:
    """Judge the intervals of both baselines and of their integrals."""
    intervals = []
    for (process, which), true in true_curves(scenario).items():
        prediction = res.get_prediction({"z1": [0], "z2": [0]}, TIMES, which, process=process)
        intervals.append(judge(prediction, f"{process} {which}", true))
    return pd.concat(intervals)


def compare_curves(scenario: str, number: int) -> Outcome:
    """Draw one sample, and fit smooth baselines without and with the switch."""
    build = partial(
        JointFrailtyModel.from_formula,
        RESPONSE + "s(t) + z1 + z2",
        draw(scenario, number),
        groups="id",
        terminal={"death": "s(t) + z1"},
    )
    return plain_and_adaptive(build, partial(baseline_intervals, scenario))


def three_models(theta: float, rng: np.random.Generator) -> dict[str, float]:
    """The joint, Ghosh-Lin and Huang-Wang estimates from one sample with one terminal event."""
    data = joint_design_a(SUBJECTS, theta, seed=rng)
    row = {}
    joint = JointFrailtyModel.from_formula(
        RESPONSE + "log(t) + z1 + z2", data, groups="id", terminal={"death": "log(t) + z1"}
    )
    res = quiet_fit(joint)
    if res is not None:
        row |= estimates(res, [*EFFECTS, "alpha"])
        row |= variance(res, 0, "theta")
        row["bounded"] = "alpha is on its boundary" in str(res.summary())

    ghosh_lin = GhoshLinModel.from_formula(
        RESPONSE + "z1 + z2", data, groups="id", terminal="death", weighting="ipsw"
    )
    row |= estimates(quiet_fit(ghosh_lin), list(GHOSH_LIN_EFFECTS), "GL ")

    huang_wang = HuangWangModel.from_formula(
        RESPONSE + "z1 + z2", data, groups="id", terminal={"death": "z1"}
    )
    res = quiet_fit(huang_wang)
    if res is not None:
        # Its standard errors would take a bootstrap.
        row |= {f"HW {label}": res.params[label] for label in EFFECTS}
    return row


def parameter_rows(
    samples: pd.DataFrame, prefix: str, truths: dict[str, float], published: Sequence[str]
) -> list[list[object]]:
    """One row of `COLUMNS` per parameter."""
    rows = []
    for (label, truth), figures in zip(truths.items(), published, strict=True):
        rows.append([label, truth, *describe(samples, prefix + label, truth), figures])
    return rows


def study_one_cause(count: int) -> None:
    """Print a table for each of the three models, and one of boundaries and failures."""
    tables: dict[str, list[list[object]]] = {"": [], "GL ": [], "HW ": []}
    endings = []
    for theta in PUBLISHED_JOINT:
        samples = replicate(partial(three_models, theta), count, 1, theta)
        joint_truths = EFFECTS | {"theta": theta}
        # Without a frailty the power has no true value.
        if theta > 0:
            joint_truths["alpha"] = 1
        for prefix, truths, published in (
            ("", joint_truths, PUBLISHED_JOINT),
            ("GL ", GHOSH_LIN_EFFECTS, PUBLISHED_GHOSH_LIN),
            ("HW ", EFFECTS, PUBLISHED_HUANG_WANG),
        ):
            for row in parameter_rows(samples, prefix, truths, published[theta]):
                tables[prefix].append([theta, *row])
        at_zero = np.sum(samples["theta"] == 0)
        at_bound = int(samples["bounded"].sum())
        failures = samples[["theta", "GL z1", "HW death:z1"]].isna().sum()
        endings.append([theta, at_zero, at_bound, *failures, PUBLISHED_CONVERGED[theta]])
    for table in tables.values():
        print_table(["theta1", *COLUMNS], table)
    header = [
        "theta1",
        "theta at 0",
        "alpha at a bound",
        "Failed: joint",
        "Ghosh-Lin",
        "Huang-Wang",
    ]
    print_table([*header, "Published: converged"], endings)


def two_causes(rng: np.random.Generator) -> dict[str, float]:
    """The estimates from one sample with two terminal events."""
    model = JointFrailtyModel.from_formula(
        RESPONSE + "log(t) + z1 + z2",
        joint_design_b(SUBJECTS, seed=rng),
        groups="id",
        terminal={"death1": "log(t) + z1", "death2": "log(t) + z1"},
        alpha=1,
    )
    res = quiet_fit(model)
    if res is None:
        return {}
    effects = estimates(res, list(TWO_CAUSE_EFFECTS))
    return effects | variance(res, 0, "theta1") | variance(res, 1, "theta2")


def study_two_causes(count: int) -> None:
    """Print the table of the model with two terminal events."""
    samples = replicate(two_causes, count, 2)
    truths = TWO_CAUSE_EFFECTS | TWO_CAUSE_VARIANCES
    print_table(COLUMNS, parameter_rows(samples, "", truths, PUBLISHED_TWO_CAUSES))
    at_zero = (samples[list(TWO_CAUSE_VARIANCES)] == 0).any(axis=1).sum()
    failures = samples["theta1"].isna().sum()
    print(f"Fits with a variance at zero: {at_zero}. Failed fits: {failures}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", choices=("curves", "parameters"), default="curves")
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument(
        "--scenarios", nargs="+", choices=SCENARIOS, default=SCENARIOS, help="of the curves"
    )
    options = parser.parse_args()
    if options.study == "parameters":
        study_one_cause(options.samples)
        study_two_causes(options.samples)
        return
    for scenario in options.scenarios:
        outcomes = [compare_curves(scenario, number) for number in range(options.samples)]
        print_study(scenario.capitalize(), gather(outcomes))


if __name__ == "__main__":
    main()
