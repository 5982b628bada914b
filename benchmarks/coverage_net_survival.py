"""Coverage of the intervals of an excess hazard ``te(t, age, year)``, after Fauvernier (2019).

Usage: python benchmarks/coverage_net_survival.py [--samples 200] [--rows 2000]
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from scipy.integrate import quad

import smsurv

FORMULA = "Surv(t, dead) ~ te(t, age, year, k=[6, 5, 4], knots='events')"
COVARIANCES = ("frequentist", "bayes", "corrected")
GRID = pd.DataFrame(
    itertools.product((45, 55, 65, 75, 85), (1998, 2002, 2006, 2010, 2013), (0.5, 1, 2, 3, 5)),
    columns=["age", "year", "t"],
)


def poor_prognosis(t, age, year):
    """A high early peak, and effects that are nearly proportional."""
    a, y = (age - 65) / 12, (year - 2005) / 10
    baseline = -1.1 + 1.0 * np.exp(-((t - 0.6) ** 2)) - 0.2 * t
    return baseline + a * (0.1 + 0.2 * np.exp(-t)) - 0.2 * y


def good_prognosis(t, age, year):
    """An effect of age that fades with time, and a trend that differs with age."""
    a, y = (age - 65) / 12, (year - 2005) / 10
    baseline = -2.3 + 0.9 * np.exp(-((t - 0.9) ** 2)) - 0.2 * t
    return baseline + a * (0.25 + 0.7 * np.exp(-2 * t)) + 0.08 * a**2 - y * (0.15 + 0.12 * a)


SCENARIOS = {"Poor prognosis": poor_prognosis, "Good prognosis": good_prognosis}


def truth(log_hazard) -> dict[str, np.ndarray]:
    cumhaz = [
        quad(lambda u, age=age, year=year: np.exp(log_hazard(u, age, year)), 0, t)[0]
        for age, year, t in GRID.to_numpy()
    ]
    hazard = np.exp(log_hazard(GRID["t"], GRID["age"], GRID["year"])).to_numpy()
    return {"hazard": hazard, "survival": np.exp(-np.array(cumhaz))}


def draw(log_hazard, expected, rows: int, seed) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    patients = pd.DataFrame(
        {
            "age": 20 + 75 * rng.beta(4, 2.6, rows),
            "year": rng.uniform(1995, 2015, rows),
            "sex": rng.choice(["female", "male"], rows),
        }
    )
    return smsurv.simulate.survival(
        patients,
        lambda t, x: log_hazard(t, x["age"], x["year"]),
        np.minimum(5, 2018 - patients["year"]),
        expected=expected,
        seed=rng,
    )


def study(number: int, log_hazard, samples: int, rows: int):
    """The coverage at each point of the grid, each fit's edf, and the seeds that failed."""
    rates = smsurv.datasets.load("life_table")
    expected = smsurv.LifeTable.from_frame(rates, rate="rate", by=["sex"]).match()
    true, edf, failed = truth(log_hazard), [], []
    hits = {key: [] for key in itertools.product(COVARIANCES, true)}
    for seed in range(samples):
        data = draw(log_hazard, expected, rows, [number, seed])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = smsurv.ExcessHazardModel.from_formula(FORMULA, data, expected=expected)
            fits = {"corrected": model.fit(cov_type="corrected", n_jobs=1)}
            found = {"smoothing": fits["corrected"].smoothing_params, "n_jobs": 1}
            for name in ("frequentist", "bayes"):
                fits[name] = model.fit(
                    cov_type=name, start_params=fits["corrected"].params, **found
                )
        if caught or not all(res.converged for res in fits.values()):
            failed.append(seed)
            continue
        edf.append(fits["corrected"].edf)
        for (name, which), own in hits.items():
            lower, upper = fits[name].get_prediction(GRID, which=which).conf_int().T
            own.append((lower <= true[which]) & (true[which] <= upper))
    return {key: 100 * np.mean(own, axis=0) for key, own in hits.items()}, edf, failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--rows", type=int, default=2000)
    options, notes = parser.parse_args(), []
    print(".. csv-table::")
    print('   :header: Scenario, Covariance, "Excess hazard: median", Mean, Lowest, ', end="")
    print('"Net survival: median", Mean, Lowest\n')
    for number, (title, log_hazard) in enumerate(SCENARIOS.items()):
        coverage, edf, failed = study(number, log_hazard, options.samples, options.rows)
        for name in COVARIANCES:
            own = (coverage[name, which] for which in ("hazard", "survival"))
            cells = (f"{np.median(c):.1f}, {c.mean():.1f}, {c.min():.1f}" for c in own)
            print(f"   {title}, {name}, {', '.join(cells)}", flush=True)
        worst = GRID.iloc[coverage["bayes", "survival"].argmin()]
        notes.append(
            f"{title}: {len(failed)} of {options.samples} fits failed or warned"
            f"{f' (seeds {failed})' if failed else ''}; median edf {np.median(edf):.1f}; net "
            f"survival is covered least at age {worst['age']:g}, year {worst['year']:g}, "
            f"t = {worst['t']:g}."
        )
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
