"""Write the simulated data sets of ``smsurv.datasets``."""

from pathlib import Path

import numpy as np
import pandas as pd

from smsurv import simulate


def adverse_events(rng):
    n = 800
    patients = pd.DataFrame(
        {"arm": rng.choice(["control", "treated"], n), "age": rng.normal(62, 9, n).round(1)}
    )
    hazards = {
        1: lambda t, x: (
            -3.4 + (0.6 + 0.9 * (x["arm"] == "treated")) * np.exp(-(((t - 2) / 2) ** 2))
        ),
        2: lambda t, x: -3.3 + 0.05 * t - 0.4 * (x["arm"] == "treated") + 0.03 * (x["age"] - 62),
    }
    return simulate.competing_risks(patients, hazards, rng.uniform(9, 18, n), seed=rng).rename(
        columns={"t": "months"}
    )


def admissions(rng):
    n = 600
    patients = pd.DataFrame(
        {"treated": rng.integers(2, size=n), "age": rng.normal(68, 9, n).round(1)}
    )
    return simulate.recurrent_events(
        patients,
        lambda t, x: -0.5 + 0.8 * np.exp(-1.5 * t) - 0.4 * x["treated"] + 0.01 * (x["age"] - 68),
        rng.uniform(2.5, 4, n),
        variance=0.8,
        log_death=lambda t, x: -2 + 0.1 * t - 0.25 * x["treated"] + 0.04 * (x["age"] - 68),
        seed=rng,
    )


def dementia(rng):
    n = 1500
    people = pd.DataFrame(
        {"sex": rng.choice(["female", "male"], n), "educated": rng.binomial(1, 0.6, n)}
    )
    hazards = {
        "01": lambda t, x: -3.6 + 0.13 * (t - 80) - 0.5 * x["educated"],
        "02": lambda t, x: -3.4 + 0.10 * (t - 80) + 0.5 * (x["sex"] == "male"),
        "12": lambda t, x: -2.1 + 0.06 * (t - 80) + 0.4 * (x["sex"] == "male"),
    }
    entry = 65 + 20 * rng.beta(1.2, 2, n)
    drawn = simulate.illness_death(
        people, hazards, entry + 20, (2, 3), entry=entry, missed=0.1, seed=rng
    )
    return drawn.drop(columns="onset").round(3)


def main():
    tables = {
        "cancer": simulate.cancer_registry(5000, seed=1)
        .drop(columns="excess")
        .round({"age": 2, "year": 3}),
        "life_table": simulate.life_table(),
        "adverse_events": adverse_events(np.random.default_rng(2)),
        "admissions": admissions(np.random.default_rng(3)),
        "transplant": simulate.joint_design_b(500, seed=4),
        "dementia": dementia(np.random.default_rng(5)),
        "stays": simulate.hospital_stays(4000, seed=2020),
    }
    folder = Path(__file__).resolve().parents[1] / "smsurv" / "datasets"
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.7g")


if __name__ == "__main__":
    main()
