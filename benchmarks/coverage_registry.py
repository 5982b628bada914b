"""Coverage of the loss of life expectancy, and the level of the test of net survival.

Usage: python benchmarks/coverage_registry.py [--samples 200] [--studies tails cure level]
"""

import argparse
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from _replicates import print_table, quiet_fit, replicate
from scipy.special import expit

import smsurv

PATIENTS = 2000
AGES = (50, 65, 80)
# The loss is that of men diagnosed at these ages on the first day of this year.
YEAR = 2010
MEN = pd.DataFrame({"age": AGES, "sex": "male", "stage": "II", "year": YEAR})
TAILS = ("model", "constant", "zero")
TAIL_START = 8
# The truth is integrated by the midpoint rule, on steps of this many years.
STEP = 1 / 400
TIMES = np.arange(STEP / 2, 90, STEP)
PERIOD = ("2010-01-01", "2019-12-31")

Sample = Callable[[np.random.Generator], dict[str, float]]


@cache
def expected_rates(year: str) -> Any:
    """The mortality from other causes, read at the column `year`."""
    rates = smsurv.simulate.life_table()
    return smsurv.LifeTable.from_frame(rates, rate="rate", by=["sex"]).match(year=year)


def survival_under(hazard: np.ndarray) -> np.ndarray:
    """The survival at `TIMES`, from the hazard there."""
    return np.exp(-STEP * (np.cumsum(hazard) - hazard / 2))


def true_loss(net_survival: np.ndarray, age: int) -> float:
    """The years that a man loses, from his net survival at `TIMES`."""
    rates = smsurv.simulate.life_table().query("sex == 'male'")
    rates = rates.pivot_table("rate", "age", "year")
    ages = np.minimum(age + TIMES.astype(int), rates.index[-1])
    years = np.minimum(YEAR + TIMES.astype(int), rates.columns[-1])
    expected_survival = survival_under(rates.to_numpy()[ages, years - rates.columns[0]])
    return STEP * np.sum((1 - net_survival) * expected_survival)


def log_excess_hazard(t: Any, age: Any) -> Any:
    """An early peak, and an effect of age that fades with time."""
    baseline = -2.0 + 0.9 * np.exp(-((t - 0.9) ** 2)) - 0.2 * t
    return baseline + (age - 65) / 12 * (0.25 + 0.5 * np.exp(-2 * t))


@cache
def loss_under_tail(tail: str, age: int) -> float:
    """The true loss, if the true excess hazard has this tail."""
    read_at = TIMES if tail == "model" else np.minimum(TIMES, TAIL_START)
    hazard = np.exp(log_excess_hazard(read_at, age))
    if tail == "zero":
        hazard[TIMES > TAIL_START] = 0
    return true_loss(survival_under(hazard), age)


@cache
def loss_under_cure(age: int) -> float:
    """The true loss in `smsurv.simulate.dated_registry`."""
    scaled_age = (age - 65) / 10
    cured = expit(0.2 - 0.25 * scaled_age)
    uncured_survival = np.exp(-((TIMES / 1.6) ** 1.2) * np.exp(0.1 * scaled_age))
    return true_loss(cured + (1 - cured) * uncured_survival, age)


def judge(name: str, prediction: Any, truths: list[float]) -> dict[str, float]:
    """For each age, the true loss, its estimate, and whether the interval holds it."""
    row = {}
    for age, truth, line in zip(AGES, truths, prediction.summary_frame().itertuples(), strict=True):
        row[f"{name}|{age}|true"] = truth
        row[f"{name}|{age}|estimate"] = line.predicted
        row[f"{name}|{age}|covered"] = line.ci_lower <= truth <= line.ci_upper
    return row


def tails_sample(rng: np.random.Generator) -> dict[str, float]:
    """The loss under each tail, from a smooth excess hazard."""
    patients = pd.DataFrame(
        {
            "age": 20 + 70 * rng.beta(3.5, 2, PATIENTS),
            "year": rng.uniform(2000, 2016, PATIENTS),
            "sex": rng.choice(["female", "male"], PATIENTS),
        }
    )
    expected = expected_rates("year")
    data = smsurv.simulate.survival(
        patients,
        lambda t, covariates: log_excess_hazard(t, covariates["age"]),
        np.minimum(12, 2020 - patients["year"]),
        expected=expected,
        seed=rng,
    )
    formula = "Surv(t, dead) ~ s(t) + s(t, by=age)"
    res = quiet_fit(smsurv.ExcessHazardModel.from_formula(formula, data, expected=expected))
    if res is None:
        return {}
    row = {}
    for tail in TAILS:
        loss = res.get_prediction(MEN, [np.inf], "years_lost", tail=tail, tail_start=TAIL_START)
        row |= judge(f"tail='{tail}'", loss, [loss_under_tail(tail, age) for age in AGES])
    return row


def cure_sample(rng: np.random.Generator) -> dict[str, float]:
    """The loss from a Weibull cure model, in a period analysis."""
    registry = smsurv.simulate.dated_registry(PATIENTS, seed=rng)
    rows = smsurv.follow_up(registry, "diagnosis", "exit", "dead", period=PERIOD)
    rows["year"] = 2000 + (rows["diagnosis"] - pd.Timestamp("2000-01-01")).dt.days / 365.25
    model = smsurv.CureModel.from_formula(
        "Surv(start, stop, dead) ~ log(t) + age + stage",
        rows,
        cure="age + stage + year",
        expected=expected_rates("year"),
    )
    res = quiet_fit(model)
    if res is None:
        return {}
    loss = res.get_prediction(MEN, [np.inf], "years_lost")
    return judge("cure model", loss, [loss_under_cure(age) for age in AGES])


def level_sample(rng: np.random.Generator) -> dict[str, float]:
    """The p-values of tests by sex, which changes the population's mortality but not the excess."""
    registry = smsurv.simulate.dated_registry(PATIENTS, seed=rng)
    expected = expected_rates("diagnosis")
    cohort = smsurv.follow_up(registry, "diagnosis", "exit", "dead", max_time=10)
    period = smsurv.follow_up(registry, "diagnosis", "exit", "dead", period=PERIOD, max_time=10)
    formula = "Surv(start, stop, dead) ~ sex"
    tests = {
        "net_logrank": smsurv.nonparametric.net_logrank(formula, cohort, expected),
        "net_logrank, period": smsurv.nonparametric.net_logrank(formula, period, expected),
        "net_logrank, period, strata": smsurv.nonparametric.net_logrank(
            f"{formula} + strata(stage)", period, expected
        ),
        "logrank, of all deaths": smsurv.nonparametric.logrank(formula, cohort),
    }
    return {name: test.pvalue for name, test in tests.items()}


def print_losses(samples: pd.DataFrame) -> None:
    """Print the bias and the coverage of each loss."""
    fitted = samples.dropna().astype(float)
    print(f"{len(fitted)} of {len(samples)} fits converged.\n")
    rows = []
    for point in dict.fromkeys(column.rpartition("|")[0] for column in fitted):
        estimates = fitted[f"{point}|estimate"]
        truth = f"{fitted[f'{point}|true'].iloc[0]:.2f}"
        mean_and_sd = f"{estimates.mean():.2f} ({estimates.std():.2f})"
        coverage = f"{100 * fitted[f'{point}|covered'].mean():.1f}"
        rows.append([*point.split("|"), truth, mean_and_sd, coverage])
    print_table(["Fit", "Age", "Years lost", "Mean (SD)", "Coverage"], rows)


def print_levels(pvalues: pd.DataFrame) -> None:
    """Print how often each test rejects."""
    rows = []
    for name, column in pvalues.items():
        rows.append(
            [name, *(f"{100 * (column < level).mean():.1f}" for level in (0.01, 0.05, 0.1))]
        )
    print_table(["Test", "At 1%", "At 5%", "At 10%"], rows)


STUDIES: dict[str, tuple[Sample, Callable[[pd.DataFrame], None]]] = {
    "tails": (tails_sample, print_losses),
    "cure": (cure_sample, print_losses),
    "level": (level_sample, print_levels),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=STUDIES)
    options = parser.parse_args()
    for name in options.studies:
        one_sample, report = STUDIES[name]
        report(replicate(one_sample, options.samples, list(STUDIES).index(name)))


if __name__ == "__main__":
    main()
