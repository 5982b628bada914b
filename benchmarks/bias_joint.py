"""Bias and coverage of the joint frailty models, in two designs of Charles-Nelson (2020).

Run ``python benchmarks/bias_joint.py``. It prints the tables of ``docs/studies/joint.rst``.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from _replicates import describe, estimates, print_table, quiet_fit, replicate, variance

from smsurv import GhoshLinModel, HuangWangModel, JointFrailtyModel
from smsurv.simulate import joint_design_a, joint_design_b

SUBJECTS = 500
RESPONSE = "Surv(start, stop, event) ~ "
TRUTH = {"recurrent:z1": 1, "recurrent:z2": -0.5, "death:z1": 0.7}
# The thesis's means, with their standard deviations and coverages, by theta1.
JOINT = {
    0: ["0.95 (0.16) 80", "-0.46 (0.18) 66", "0.49 (0.38) 70", "0.04 (0.15)", "6.7 (3.48)"],
    1: ["0.99 (0.14) 94", "-0.49 (0.13) 95", "0.73 (0.18) 94", "0.87 (0.06)", "1.09 (0.21)"],
    5: ["0.83 (0.23) 75", "-0.51 (0.20) 85", "0.59 (0.26) 91", "1.36 (0.05)", "1.48 (0.22)"],
}
CONVERGED = {0: "47%", 1: "60%", 5: "77%"}
GHOSH_LIN = {
    0: ["1.01 (0.11) 93", "-0.49 (0.12) 92"],
    1: ["0.75 (0.14) 56", "-0.49 (0.15) 95"],
    5: ["0.59 (0.21) 49", "-0.49 (0.22) 94"],
}
HUANG_WANG = {
    0: ["1.02 (0.19)", "-0.49 (0.22)", "0.72 (0.21)"],
    1: ["1.00 (0.22)", "-0.50 (0.24)", "0.70 (0.24)"],
    5: ["1.00 (0.39)", "-0.52 (0.42)", "0.69 (0.42)"],
}
RESTE = {
    "recurrent:z1": (1, "0.99 (0.15)"),
    "recurrent:z2": (-0.5, "-0.50 (0.12)"),
    "death1:z1": (0.7, "0.69 (0.25)"),
    "death2:z1": (-1, "-0.98 (0.26)"),
    "theta1": (0.5, "0.53 (0.13)"),
    "theta2": (0.5, "0.51 (0.13)"),
}
COLUMNS = ["Parameter", "Truth", "Mean (sd)", "Bias", "Coverage", "Thesis"]


def three_models(theta: float, rng: np.random.Generator) -> dict[str, float]:
    data, found = joint_design_a(SUBJECTS, theta, seed=rng), {}
    joint = JointFrailtyModel.from_formula(
        RESPONSE + "log(t) + z1 + z2", data, groups="id", terminal={"death": "log(t) + z1"}
    )
    if (res := quiet_fit(joint)) is not None:
        found |= estimates(res, [*TRUTH, "alpha"]) | variance(res, 0, "theta")
        found["bounded"] = "alpha is on its boundary" in str(res.summary())
    marginal = GhoshLinModel.from_formula(
        RESPONSE + "z1 + z2", data, groups="id", terminal="death", weighting="ipsw"
    )
    found |= estimates(quiet_fit(marginal), ["z1", "z2"], "GL ")
    borrowing = HuangWangModel.from_formula(
        RESPONSE + "z1 + z2", data, groups="id", terminal={"death": "z1"}
    )
    if (res := quiet_fit(borrowing)) is not None:
        found |= {f"HW {key}": res.params[key] for key in TRUTH}
    return found


def lines(
    rows: pd.DataFrame, lead: object, prefix: str, truths: dict[str, float], thesis: list[str]
) -> list[list[object]]:
    return [
        [lead, key, truth, *describe(rows, prefix + key, truth), printed]
        for (key, truth), printed in zip(truths.items(), thesis, strict=False)
    ]


def design_a(samples: int) -> None:
    joint, ghosh_lin, huang_wang, ends = [], [], [], []
    for theta in JOINT:
        rows = replicate(partial(three_models, theta), samples, 1, theta)
        # Without a frailty the power has no true value.
        truths = TRUTH | {"theta": theta} | ({"alpha": 1} if theta else {})
        joint += lines(rows, theta, "", truths, JOINT[theta])
        ghosh_lin += lines(rows, theta, "GL ", {"z1": 1, "z2": -0.5}, GHOSH_LIN[theta])
        huang_wang += lines(rows, theta, "HW ", TRUTH, HUANG_WANG[theta])
        failed = rows[["theta", "GL z1", "HW death:z1"]].isna().sum()
        bounds = np.sum(rows["theta"] == 0), int(rows["bounded"].sum())
        ends.append([theta, *bounds, *failed, CONVERGED[theta]])
    for table in (joint, ghosh_lin, huang_wang):
        print_table(["theta1", *COLUMNS], table)
    failures = ["Failed: joint", "Ghosh-Lin", "Huang-Wang"]
    print_table(["theta1", "theta at 0", "alpha at a bound", *failures, "Thesis: converged"], ends)


def two_causes(rng: np.random.Generator) -> dict[str, float]:
    model = JointFrailtyModel.from_formula(
        RESPONSE + "log(t) + z1 + z2",
        joint_design_b(SUBJECTS, seed=rng),
        groups="id",
        terminal={"death1": "log(t) + z1", "death2": "log(t) + z1"},
        alpha=1,
    )
    if (res := quiet_fit(model)) is None:
        return {}
    return estimates(res, list(RESTE)[:4]) | variance(res, 0, "theta1") | variance(res, 1, "theta2")


def design_b(samples: int) -> None:
    rows = replicate(two_causes, samples, 2)
    print_table(
        COLUMNS,
        [[key, truth, *describe(rows, key, truth), own] for key, (truth, own) in RESTE.items()],
    )
    at_zero = (rows[["theta1", "theta2"]] == 0).any(axis=1).sum()
    print(f"Fits with a variance at zero: {at_zero}. Failed fits: {rows['theta1'].isna().sum()}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    options = parser.parse_args()
    design_a(options.samples)
    design_b(options.samples)


if __name__ == "__main__":
    main()
