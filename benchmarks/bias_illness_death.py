"""Bias and coverage of the illness-death model.

Usage: python benchmarks/bias_illness_death.py [--study curves] [--samples 200]

The study "curves" compares plain and adaptive smooth intensities. The studies "effects" and
"frailty" fit Weibull intensities, in two designs of Touraine (2013).
"""

import argparse
from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from _coverage import Outcome, gather, judge, plain_and_adaptive, print_study
from _replicates import describe, estimates, print_table, quiet_fit, replicate, variance
from scipy.integrate import quad

from smsurv import CoxModel, IllnessDeathModel
from smsurv.simulate import illness_death


class Weibull(NamedTuple):
    """A baseline intensity on the scale of age."""

    shape: float
    scale: float

    def hazard(self, age: Any) -> Any:
        """The intensity at this age."""
        return self.shape / self.scale * (age / self.scale) ** (self.shape - 1)

    def cumhaz(self, start: float, stop: Any) -> Any:
        """The intensity's integral between two ages."""
        return (stop / self.scale) ** self.shape - (start / self.scale) ** self.shape


class PublishedFrailty(NamedTuple):
    """Touraine's estimates of the variance, and the power of the test in percent."""

    mean: float
    sd: float
    power: float


RESPONSE = "Interval(left, right, entry=entry) + Surv(time, dead) ~ "
FORMULA = RESPONSE + "log(t) + x"
TRANSITIONS = ("01", "02", "12")
LABELS = [f"{transition}:x" for transition in TRANSITIONS]
YOUNGEST = 65

# The baselines of the three transitions: Touraine's "set B", and those fitted to the Paq1000 data.
SET_B = (Weibull(13, 91), Weibull(14, 87), Weibull(14.5, 83))
PAQUID = (Weibull(10.9, 92.3), Weibull(8.7, 89.7), Weibull(6.0, 70.7))
PAQUID_EFFECTS = (-0.4, -0.2, 0.2)

CURVE_FORMULA = RESPONSE + "s(t, k=8) + x"
CURVE_SUBJECTS = 1000
# The years after the youngest age at which the curves are judged.
ELAPSED = np.array([1 / 12, 2 / 12, 0.25, 0.5, 1, 2, 5, 10, 15, 20])

EFFECT_SUBJECTS = 2000
# The effect on onset under each analysis, by its column.
ANALYSES = {
    "diagnosis x": "Cox, at diagnosis",
    "midpoint x": "Cox, at midpoint",
    "01:x": "illness-death",
}
# By the true effects of x, Touraine's mean and coverage for onset under each analysis.
PUBLISHED_EFFECTS = {
    (0.5, 2, 0.5): ("0.90 (21)", "0.66 (79)", "0.50 (95)"),
    (0.5, 0.5, 2): ("0.17 (20)", "0.06 (3)", "0.55 (91)"),
    (0.5, 2, 2): ("0.60 (90)", "0.35 (85)", "0.50 (96)"),
    (-0.5, -0.5, 0.5): ("-0.63 (78)", "-0.60 (84)", "-0.46 (94)"),
}

FRAILTY_SUBJECTS = 3000
FRAILTY_VARIANCE = 0.1
# By the number of groups.
PUBLISHED_FRAILTY = {
    300: PublishedFrailty(0.100, 0.033, 98.5),
    600: PublishedFrailty(0.101, 0.041, 86.0),
    1500: PublishedFrailty(0.100, 0.066, 45.6),
}


def log_intensity(baseline: Weibull, effect: float, age: Any, people: pd.DataFrame) -> Any:
    """The true log intensity of one transition."""
    return np.log(baseline.hazard(age)) + effect * people["x"].to_numpy()


def cohort(
    rng: np.random.Generator,
    subjects: int,
    baselines: Sequence[Weibull],
    effects: Sequence[float],
    **frailty: Any,
) -> pd.DataFrame:
    """People who enter healthy at 65 to 70, and are seen every 2 to 3 years for about 20."""
    log_intensities = {}
    for transition, baseline, effect in zip(TRANSITIONS, baselines, effects, strict=True):
        log_intensities[transition] = partial(log_intensity, baseline, effect)
    people = pd.DataFrame({"x": (rng.random(subjects) < 0.4).astype(float)})
    entry = rng.uniform(YOUNGEST, 70, subjects)
    end = entry + rng.uniform(18, 22, subjects)
    return illness_death(people, log_intensities, end, (2, 3), entry=entry, seed=rng, **frailty)


def healthy_probability(age: Any) -> Any:
    """The true probability of staying healthy from the youngest age to this one, at x = 0."""
    onset, healthy_death, _ = PAQUID
    return np.exp(-onset.cumhaz(YOUNGEST, age) - healthy_death.cumhaz(YOUNGEST, age))


def ill_probability(age: float) -> float:
    """The true probability of being ill and alive at this age, if healthy at the youngest."""
    onset, _, ill_death = PAQUID

    def density(onset_age: float) -> float:
        survival_when_ill = np.exp(-ill_death.cumhaz(onset_age, age))
        return healthy_probability(onset_age) * onset.hazard(onset_age) * survival_when_ill

    probability, _ = quad(density, YOUNGEST, age)
    return probability


@cache
def true_probabilities() -> dict[str, np.ndarray]:
    """The true probabilities of the two living states, by the argument ``which``."""
    ages = YOUNGEST + ELAPSED
    return {"p00": healthy_probability(ages), "p01": np.array(list(map(ill_probability, ages)))}


def curve_intervals(res: Any) -> pd.DataFrame:
    """Judge the intervals of the three intensities, and of the probabilities of two states."""
    ages = YOUNGEST + ELAPSED
    points = pd.DataFrame({"t": ELAPSED, "where": ""})
    intervals = []
    for transition, baseline in zip(TRANSITIONS, PAQUID, strict=True):
        prediction = res.get_prediction({"x": [0]}, ages, "hazard", transition=transition)
        true = points.assign(true=baseline.hazard(ages))
        intervals.append(judge(prediction, f"intensity {transition}", true))
    for which, probabilities in true_probabilities().items():
        prediction = res.get_prediction({"x": [0]}, ages, which, start=YOUNGEST)
        intervals.append(judge(prediction, which, points.assign(true=probabilities)))
    return pd.concat(intervals)


def compare_curves(number: int) -> Outcome:
    """Draw one sample, and fit smooth intensities without and with the switch."""
    data = cohort(np.random.default_rng([3, number]), CURVE_SUBJECTS, PAQUID, PAQUID_EFFECTS)
    build = partial(IllnessDeathModel.from_formula, CURVE_FORMULA, data)
    return plain_and_adaptive(build, curve_intervals)


def three_analyses(effects: Sequence[float], rng: np.random.Generator) -> dict[str, float]:
    """The illness-death estimates from one sample, and those of two Cox models of the onset."""
    data = cohort(rng, EFFECT_SUBJECTS, SET_B, effects)
    row = estimates(quiet_fit(IllnessDeathModel.from_formula(FORMULA, data)), LABELS)
    ill = data["right"].notna()
    onsets = {"diagnosis ": data["right"], "midpoint ": (data["left"] + data["right"]) / 2}
    for prefix, onset in onsets.items():
        naive = data.assign(exit=onset.fillna(data["left"]), ill=ill)
        naive = naive[naive["exit"] > naive["entry"]]
        model = CoxModel.from_formula("Surv(entry, exit, ill) ~ x", naive)
        row |= estimates(quiet_fit(model), ["x"], prefix)
    return row | {"dead": data["dead"].mean(), "ill": ill.mean()}


def study_effects(count: int) -> None:
    """Print a table of the effect on onset, and one of the effects on death."""
    onset_rows = []
    death_rows = []
    for number, (effects, published) in enumerate(PUBLISHED_EFFECTS.items()):
        samples = replicate(partial(three_analyses, effects), count, 1, number)
        name = ", ".join(map(str, effects))
        for (column, analysis), figures in zip(ANALYSES.items(), published, strict=True):
            description = describe(samples, column, effects[0])
            onset_rows.append([name, analysis, *description, figures, samples[column].isna().sum()])
        death_row = [name, f"{samples['dead'].mean():.0%}", f"{samples['ill'].mean():.0%}"]
        for label, effect in zip(LABELS[1:], effects[1:], strict=True):
            description = describe(samples, label, effect)
            death_row += [description.mean_and_sd, description.coverage]
        death_rows.append(death_row)
    print_table(
        ["Effects", "Analysis", "Mean (sd)", "Bias", "Coverage", "Published", "Failed"], onset_rows
    )
    print_table(
        ["Effects", "Dead", "Seen ill", "02: mean (sd)", "Coverage", "12: mean (sd)", "Coverage"],
        death_rows,
    )


def shared_frailty(groups: int, onset_scale: float, rng: np.random.Generator) -> dict[str, float]:
    """The estimates from one sample whose groups share a frailty on the onset."""
    codes = np.arange(FRAILTY_SUBJECTS) % groups
    onset, healthy_death, ill_death = PAQUID
    data = cohort(
        rng,
        FRAILTY_SUBJECTS,
        (Weibull(onset.shape, onset_scale), healthy_death, ill_death),
        PAQUID_EFFECTS,
        groups=codes,
        covariance=[FRAILTY_VARIANCE, 0, 0],
    )
    model = IllnessDeathModel.from_formula(
        FORMULA, data.assign(g=codes), formulas={"01": "log(t) + x + frailty(g)"}
    )
    res = quiet_fit(model)
    if res is None:
        return {}
    row = estimates(res, LABELS) | variance(res, 0, "variance")
    return row | {"pvalue": res.test_frailty().pvalue, "ill": data["right"].notna().mean()}


def study_frailty(count: int, groups: int, onset_scale: float) -> None:
    """Print the estimates of the model with a frailty, and the power of its test."""
    samples = replicate(partial(shared_frailty, groups, onset_scale), count, 2, groups)
    published = PUBLISHED_FRAILTY[groups]
    rows = []
    for label, effect in zip(LABELS, PAQUID_EFFECTS, strict=True):
        rows.append([label, effect, *describe(samples, label, effect), ""])
    description = describe(samples, "variance", FRAILTY_VARIANCE)
    figures = f"{published.mean:.3f} ({published.sd:.2f})"
    rows.append(["variance", FRAILTY_VARIANCE, *description, figures])
    print_table(["Parameter", "Truth", "Mean (sd)", "Bias", "Coverage", "Published"], rows)
    power = np.mean(samples["pvalue"].dropna() < 0.05)
    print(
        f"{groups} groups, {samples['ill'].mean():.0%} seen ill. "
        f"Power: {power:.1%} (published: {published.power}%). "
        f"Variances at zero: {np.sum(samples['variance'] == 0)}. "
        f"Failed fits: {samples['variance'].isna().sum()}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", choices=("curves", "effects", "frailty"), default="curves")
    parser.add_argument("--samples", type=int, default=200)
    frailty = parser.add_argument_group("the study of a frailty")
    frailty.add_argument("--groups", type=int, choices=PUBLISHED_FRAILTY, default=600)
    frailty.add_argument("--onset-scale", type=float, default=PAQUID[0].scale)
    options = parser.parse_args()
    if options.study == "curves":
        outcomes = [compare_curves(number) for number in range(options.samples)]
        print_study(CURVE_FORMULA, gather(outcomes))
    elif options.study == "effects":
        study_effects(options.samples)
    else:
        study_frailty(options.samples, options.groups, options.onset_scale)


if __name__ == "__main__":
    main()
