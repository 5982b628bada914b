"""Coverage of the survival intervals of ``Surv(t, dead) ~ s(t) + te(t, age) + frailty(id)``.

Usage: python benchmarks/coverage_headline.py [--samples 200] [--rows 1000]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.integrate import quad

import smsurv

FORMULA = "Surv(t, dead) ~ s(t) + te(t, age) + frailty(id)"
AGES, TIMES, VARIANCE, GROUP_SIZE = (45, 65, 80), (1, 3, 5), 0.4, 5


def log_hazard(t, age):
    a = (age - 65) / 12
    baseline = -2.1 + 0.9 * np.exp(-((t - 0.7) ** 2)) - 0.1 * t
    return baseline + a * (0.25 + 0.45 * np.exp(-t)) + 0.05 * a**2


def truth() -> dict[str, np.ndarray]:
    cumhaz = np.array(
        [quad(lambda u, a=a: np.exp(log_hazard(u, a)), 0, t)[0] for a in AGES for t in TIMES]
    )
    points, weights = np.polynomial.hermite_e.hermegauss(80)
    each = np.exp(-np.outer(cumhaz, np.exp(np.sqrt(VARIANCE) * points)))
    return {"zero": np.exp(-cumhaz), "marginal": each @ weights / weights.sum()}


def draw(rows: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng([2, seed])
    patients = pd.DataFrame(
        {"id": np.arange(rows) // GROUP_SIZE, "age": 20 + 75 * rng.beta(4, 2.6, rows)}
    )
    return smsurv.simulate.survival(
        patients,
        lambda t, x: log_hazard(t, x["age"]),
        np.minimum(rng.uniform(2, 12, rows), 6),
        groups="id",
        variance=VARIANCE,
        seed=rng,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--rows", type=int, default=1000)
    options, true = parser.parse_args(), truth()
    frames, fits, failed = [], [], []
    for seed in range(options.samples):
        data = draw(options.rows, seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = smsurv.HazardModel.from_formula(FORMULA, data)
            res, corrected = model.fit(n_jobs=1), model.fit(cov_type="corrected", n_jobs=1)
        if caught or not (res.converged and corrected.converged):
            failed.append(seed)
            continue
        variance, error = res.frailty_variance.iloc[0], res.frailty_variance_se.iloc[0]
        fits.append((data["dead"].sum(), res.edf, variance, error))
        for kind, values in true.items():
            found, wider = (
                own.get_prediction({"age": AGES}, TIMES, "survival", frailty=kind).summary_frame()
                for own in (res, corrected)
            )
            bayes, both = (
                100 * ((own["ci_lower"] <= values) & (values <= own["ci_upper"]))
                for own in (found, wider)
            )
            frames.append(found.assign(kind=kind, true=values, bayes=bayes, corrected=both))
    every = pd.concat(frames)
    every["bias"] = every["predicted"] - every["true"]
    means = every.groupby(["age", "t", "kind"])[["true", "bias", "bayes", "corrected"]].mean()

    print(".. csv-table::")
    print('   :header: Age, Years, "Survival, frailty of one", Bias, Bayes, Corrected, ', end="")
    print('"Survival, marginal", Bias, Bayes, Corrected\n')
    for age in AGES:
        for t in TIMES:
            own = (means.loc[age, t, kind] for kind in true)
            cells = ("{:.3f}, {:+.4f}, {:.1f}, {:.1f}".format(*row) for row in own)
            print(f"   {age}, {t}, {', '.join(cells)}")
    totals = every.groupby("kind")[["bayes", "corrected"]].mean()
    overall = (", , {:.1f}, {:.1f}".format(*totals.loc[kind]) for kind in true)
    print(f"   All, , {', '.join(overall)}\n")
    events, edf, variance, error = np.transpose(fits)
    covered = np.abs(np.log(variance / VARIANCE)) < 1.96 * error / variance
    print(f"Fits that failed or warned: {len(failed)} of {options.samples}.", *failed)
    print(f"Median events {np.median(events):.0f}, median edf {np.median(edf):.1f}.")
    print(
        f"Variance: true {VARIANCE}, mean {variance.mean():.3f}, standard deviation "
        f"{variance.std(ddof=1):.3f}, mean standard error {np.nanmean(error):.3f}, coverage "
        f"{100 * covered.mean():.1f}."
    )


if __name__ == "__main__":
    main()
