"""Write the simulated data sets of ``smsurv.datasets``."""

from pathlib import Path

import numpy as np
import pandas as pd

from smsurv import simulate


def adverse_events(rng):
    """A trial in which adverse events, most of them early, compete with leaving treatment."""
    n = 800
    patients = pd.DataFrame(
        {"arm": rng.choice(["control", "treated"], n), "age": rng.normal(62, 9, n).round(1)}
    )

    def adverse_event(t, x):
        peak_height = 0.6 + 0.9 * (x["arm"] == "treated")
        return -3.4 + peak_height * np.exp(-(((t - 2) / 2) ** 2))

    def end_of_treatment(t, x):
        return -3.3 + 0.05 * t - 0.4 * (x["arm"] == "treated") + 0.03 * (x["age"] - 62)

    end = rng.uniform(9, 18, n)
    log_hazards = {1: adverse_event, 2: end_of_treatment}
    drawn = simulate.competing_risks(patients, log_hazards, end, seed=rng)
    return drawn.rename(columns={"t": "months"})


def admissions(rng):
    """Admissions that recur until death, with which they share a gamma frailty."""
    n = 600
    patients = pd.DataFrame(
        {"treated": rng.integers(2, size=n), "age": rng.normal(68, 9, n).round(1)}
    )

    def admission(t, x):
        return -0.5 + 0.8 * np.exp(-1.5 * t) - 0.4 * x["treated"] + 0.01 * (x["age"] - 68)

    def death(t, x):
        return -2 + 0.1 * t - 0.25 * x["treated"] + 0.04 * (x["age"] - 68)

    end = rng.uniform(2.5, 4, n)
    return simulate.recurrent_events(
        patients, admission, end, variance=0.8, log_death=death, seed=rng
    )


def dementia(rng):
    """A cohort of the elderly, visited every two or three years, with age as the time."""
    n = 1500
    people = pd.DataFrame(
        {"sex": rng.choice(["female", "male"], n), "educated": rng.binomial(1, 0.6, n)}
    )
    log_hazards = {
        "01": lambda t, x: -3.6 + 0.13 * (t - 80) - 0.5 * x["educated"],
        "02": lambda t, x: -3.4 + 0.10 * (t - 80) + 0.5 * (x["sex"] == "male"),
        "12": lambda t, x: -2.1 + 0.06 * (t - 80) + 0.4 * (x["sex"] == "male"),
    }
    entry = 65 + 20 * rng.beta(1.2, 2, n)
    drawn = simulate.illness_death(
        people, log_hazards, end=entry + 20, spacing=(2, 3), entry=entry, missed=0.1, seed=rng
    )
    return drawn.drop(columns="onset").round(3)


def disability(rng):
    """Interviews about every two years, by age. Disability can end, and death is dated."""
    n = 700
    people = pd.DataFrame({"sex": rng.choice(["female", "male"], n)})

    def male(x):
        return x["sex"] == "male"

    log_hazards = {
        "able->disabled": lambda t, x: -2.3 + 0.08 * (t - 80) - 0.4 * male(x),
        "disabled->able": lambda t, x: -1.6 - 0.06 * (t - 80),
        "able->dead": lambda t, x: -3.5 + 0.09 * (t - 80) + 0.5 * male(x),
        "disabled->dead": lambda t, x: -2.1 + 0.07 * (t - 80) + 0.5 * male(x),
    }
    entry = np.round(65 + 25 * rng.beta(1, 1.8, n), 1)
    drawn = simulate.multi_state(
        people,
        log_hazards,
        end=entry + 12,
        initial={"able": 0.85, "disabled": 0.15},
        entry=entry,
        spacing=(1.5, 2.5),
        exact=["dead"],
        seed=rng,
    )
    return drawn.rename(columns={"time": "age"}).round(3)


def cancer(rng):
    """A registry as it would be published: rounded, and without the cause of death."""
    patients = simulate.cancer_registry(5000, seed=rng)
    return patients.drop(columns="excess").round({"age": 2, "year": 3})


def main():
    tables = {
        "cancer": cancer(np.random.default_rng(1)),
        "life_table": simulate.life_table(),
        "adverse_events": adverse_events(np.random.default_rng(2)),
        "admissions": admissions(np.random.default_rng(3)),
        "transplant": simulate.joint_design_b(500, seed=4),
        "dementia": dementia(np.random.default_rng(5)),
        "disability": disability(np.random.default_rng(6)),
        "stays": simulate.hospital_stays(4000, seed=2020),
    }
    folder = Path(__file__).resolve().parents[1] / "smsurv" / "datasets"
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.7g")


if __name__ == "__main__":
    main()
