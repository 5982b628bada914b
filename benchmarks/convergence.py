"""How often does a fit fail to converge, and does it then warn?

    python benchmarks/convergence.py --fits 5000
    python benchmarks/convergence.py --case 17

Each case is drawn from its number alone: the family, 100 to 1,000 subjects, the true hazards, the
formula and the options. The command exits with 1 if over one fit in a thousand fails, or if any
fit raises an error, fails in silence or reports negative degrees of freedom.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from _replicates import print_table
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smsurv
from smsurv import simulate

SEED = 2026
FEWEST_SUBJECTS = 100
MOST_SUBJECTS = 1000
YEARS = 5
LONG_FOLLOW_UP = 15
GROUP_SIZE = 10
LCV_SHARE = 0.15
ADAPTIVE_SHARE = 0.25
LATE_ENTRY_SHARE = 0.25
MULTIPLICATIVE_SHARE = 0.15
# An adaptive illness-death fit to more subjects than this can take a minute.
MOST_ADAPTIVE_ILLNESS_DEATH = 200
ALLOWED_FAILURE_RATE = 1e-3
# A term that its penalty removes has no degrees of freedom, give or take this rounding error.
EDF_ROUNDING = 1e-3

# The log hazard over time, and the effect of a standard normal covariate x.
TIME_SHAPES = (
    lambda t: 0 * t,
    lambda t: 0.3 * (t - 2),
    lambda t: -0.4 * np.log(t + 0.02),
    lambda t: 0.5 * np.log(t + 0.02),
    lambda t: 2.5 * np.exp(-6 * t) - 0.3,
    lambda t: 1.5 * np.exp(-((t - 1.5) ** 2)) - 0.7,
    lambda t: 0.2 * (t - 2.5) ** 2 - 0.5,
)
EFFECTS = (
    lambda t, x: 0 * x,
    lambda t, x: 0.5 * x,
    lambda t, x: 0.25 * (x**2 - 1),
    lambda t, x: 0.6 * np.sin(1.5 * x),
    lambda t, x: 0.8 * x * np.exp(-t),
)

SMOOTH_FORMULAS = (
    "s(t) + x + z",
    "s(t) + s(x) + z",
    "te(t, x)",
    "te(t, x) + z",
    "s(t) + s(x) + ti(t, x)",
    "s(t) + s(t, by=x) + z",
    "mspline(t) + x + z",
)
SIMPLE_FORMULAS = ("s(t) + x + z", "s(t) + s(x)", "log(t) + x + z", "mspline(t, k=5) + x")
PROPORTIONAL_FORMULAS = ("x + z", "s(x) + z", "s(x) + s(w)", "te(x, w) + z")
RECURRENT = "Surv(start, stop, event)"


class Draw:
    """The random choices that make up one case."""

    def __init__(self, number: int) -> None:
        self.rng = np.random.default_rng([SEED, number])
        log_subjects = self.rng.uniform(np.log(FEWEST_SUBJECTS), np.log(MOST_SUBJECTS))
        self.subjects = round(np.exp(log_subjects))
        self.criterion = "lcv" if self.chance(LCV_SHARE) else "laml"
        self.adaptive = self.chance(ADAPTIVE_SHARE)
        self.late = self.chance(LATE_ENTRY_SHARE)

    def chance(self, probability: float) -> bool:
        """True with this probability."""
        return bool(self.rng.random() < probability)

    def choice(self, options: Sequence[Any]) -> Any:
        """One of the options, all equally likely."""
        return options[self.rng.integers(len(options))]

    def covariates(self) -> pd.DataFrame:
        """Normal x, uniform w, binary z, the group g, and the time of censoring."""
        size = self.subjects
        columns = {
            "x": self.rng.normal(size=size),
            "w": self.rng.uniform(-1, 1, size),
            "z": self.rng.integers(2, size=size),
            "g": np.arange(size) // GROUP_SIZE,
            "end": np.minimum(self.rng.uniform(1.5, 2 * YEARS, size), YEARS),
        }
        return pd.DataFrame(columns)

    def entry(self) -> Any:
        """The times of entry, which are spread over the first year if it is late."""
        return self.rng.uniform(0, 1, self.subjects) if self.late else 0

    def log_hazard(self, lowest: float = 0.1, highest: float = 0.5) -> Callable[..., Any]:
        """A true log hazard, whose typical rate per year lies between the two given."""
        level = self.rng.uniform(np.log(lowest), np.log(highest))
        shape = self.choice(TIME_SHAPES)
        effect = self.choice(EFFECTS)

        def log_hazard(t: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
            group_effect = 0.5 * (rows["z"].to_numpy() - 0.5)
            return level + shape(t) + effect(t, rows["x"].to_numpy()) + group_effect

        return log_hazard

    def right_side(self, formulas: Sequence[str]) -> str:
        """One of the formulas, with adaptive smooths of time if the case has them."""
        formula = self.choice(formulas)
        if self.adaptive:
            for smooth in ("s(t)", "s(t, by=x)", "te(t, x)", "ti(t, x)", "te(t, age)"):
                formula = formula.replace(smooth, smooth[:-1] + ", adaptive=True)")
        return formula

    def response(self, status: str = "dead") -> str:
        """The left side of a formula for right-censored times."""
        return f"Surv(entry, t, {status})" if self.late else f"Surv(t, {status})"

    def survival(self, **frailty: Any) -> pd.DataFrame:
        """Right-censored times."""
        rows = self.covariates()
        log_hazard = self.log_hazard()
        return simulate.survival(
            rows, log_hazard, "end", entry=self.entry(), seed=self.rng, **frailty
        )

    def grouped_survival(self) -> pd.DataFrame:
        """Right-censored times in groups, whose frailty may have no variance."""
        variance = self.choice((0, 0.25, 1))
        distribution = self.choice(("gamma", "lognormal"))
        return self.survival(groups="g", variance=variance, dist=distribution)

    def frailty_term(self, truncated: bool = False) -> str:
        """A term for the groups."""
        distribution = self.choice(("gamma", "lognormal", None))
        if distribution is None:
            return "re(g)"
        selection = ", truncated=True" if truncated else ""
        return f"frailty(g, dist='{distribution}'{selection})"

    def competing_risks(self) -> pd.DataFrame:
        """The first of two events."""
        log_hazards = {1: self.log_hazard(0.1, 0.3), 2: self.log_hazard(0.1, 0.3)}
        return simulate.competing_risks(
            self.covariates(), log_hazards, "end", entry=self.entry(), seed=self.rng
        )

    def recurrences(self) -> pd.DataFrame:
        """Recurrent events that death ends, with a frailty on both."""
        return simulate.recurrent_events(
            self.covariates(),
            self.log_hazard(0.3, 0.8),
            "end",
            variance=self.choice((0.25, 0.5, 1)),
            log_death=self.log_hazard(0.08, 0.2),
            seed=self.rng,
        )


class Case(NamedTuple):
    """The arguments of a model's ``from_formula``."""

    model: Any
    formula: str
    data: pd.DataFrame
    keywords: dict[str, Any]


def hazard(draw: Draw) -> Case:
    formula = f"{draw.response()} ~ {draw.right_side(SMOOTH_FORMULAS)}"
    return Case(smsurv.HazardModel, formula, draw.survival(), {})


def interval(draw: Draw) -> Case:
    data = simulate.interval_censored(
        draw.covariates(), draw.log_hazard(), "end", (0.2, 1), entry=draw.entry(), seed=draw.rng
    )
    formula = f"Interval(left, right, entry=entry) ~ {draw.right_side(SMOOTH_FORMULAS)}"
    return Case(smsurv.HazardModel, formula, data, {})


def frailty(draw: Draw) -> Case:
    frailty_term = draw.frailty_term(truncated=draw.late)
    formula = f"{draw.response()} ~ {draw.right_side(SIMPLE_FORMULAS)} + {frailty_term}"
    return Case(smsurv.HazardModel, formula, draw.grouped_survival(), {})


def population_rate(t: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
    """Gompertz mortality: 2% a year at the mean age, with ten years of age per unit of x."""
    return 0.02 * np.exp(0.09 * (10 * rows["x"].to_numpy() + t))


def excess(draw: Draw) -> Case:
    data = draw.survival(expected=population_rate)
    formula = f"{draw.response()} ~ {draw.right_side(SMOOTH_FORMULAS)}"
    return Case(smsurv.ExcessHazardModel, formula, data, {"expected": "rate"})


def fading_excess(draw: Draw) -> Case:
    """Follow-up so long that most late deaths are expected, and the likelihood is not concave."""
    rows = draw.covariates()
    rows["end"] *= LONG_FOLLOW_UP / YEARS
    level = np.log(draw.rng.uniform(0.1, 0.4))
    decay = draw.rng.uniform(0.2, 0.6)

    def log_excess(t: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
        return level - decay * t + 0.4 * rows["x"].to_numpy() * np.exp(-t)

    data = simulate.survival(rows, log_excess, "end", expected=population_rate, seed=draw.rng)
    formula = f"Surv(t, dead) ~ {draw.right_side(('te(t, x)', 's(t) + s(x)'))}"
    return Case(smsurv.ExcessHazardModel, formula, data, {"expected": "rate"})


def registry(draw: Draw) -> Case:
    data = simulate.cancer_registry(draw.subjects, seed=draw.rng)
    right_side = draw.right_side(("te(t, age)", "s(t) + s(age)", "s(t) + age + sex"))
    keywords: dict[str, Any] = {"expected": "rate"}
    if draw.chance(MULTIPLICATIVE_SHARE):
        table = smsurv.LifeTable.from_frame(simulate.life_table(), rate="rate", by=["sex"])
        expected = table.match(by={"sex": "sex"}, time_unit="years")
        keywords = {"expected": expected, "scale": "multiplicative"}
    return Case(smsurv.ExcessHazardModel, f"Surv(t, dead) ~ {right_side}", data, keywords)


def competing(draw: Draw) -> Case:
    formula = f"{draw.response('cause')} ~ {draw.right_side(SMOOTH_FORMULAS)}"
    return Case(smsurv.CompetingRisksModel, formula, draw.competing_risks(), {})


def marginal(draw: Draw) -> Case:
    formula = f"{RECURRENT} ~ {draw.right_side(SMOOTH_FORMULAS)}"
    return Case(smsurv.MarginalIntensityModel, formula, draw.recurrences(), {"groups": "id"})


def cox(draw: Draw) -> Case:
    formula = f"{draw.response()} ~ {draw.choice(PROPORTIONAL_FORMULAS)}"
    return Case(smsurv.CoxModel, formula, draw.survival(), {})


def cox_frailty(draw: Draw) -> Case:
    formula = f"{draw.response()} ~ {draw.choice(('x + z', 's(x) + z'))} + {draw.frailty_term()}"
    return Case(smsurv.CoxModel, formula, draw.grouped_survival(), {})


def fine_gray(draw: Draw) -> Case:
    # This model takes no late entry.
    draw.late = False
    formula = f"{draw.response('cause')} ~ {draw.choice(PROPORTIONAL_FORMULAS)}"
    return Case(smsurv.FineGrayModel, formula, draw.competing_risks(), {"cause": 1})


def ghosh_lin(draw: Draw) -> Case:
    formula = f"{RECURRENT} ~ {draw.choice(('x + z', 's(x) + z'))}"
    keywords = {"groups": "id", "terminal": "death", "weighting": draw.choice(("ipcw", "ipsw"))}
    return Case(smsurv.GhoshLinModel, formula, draw.recurrences(), keywords)


def huang_wang(draw: Draw) -> Case:
    keywords = {"groups": "id", "terminal": "death"}
    return Case(smsurv.HuangWangModel, f"{RECURRENT} ~ x + z", draw.recurrences(), keywords)


def joint(draw: Draw) -> Case:
    formula = f"{RECURRENT} ~ {draw.right_side(SIMPLE_FORMULAS)}"
    keywords = {
        "groups": "id",
        "terminal": "death",
        "dist": draw.choice(("gamma", "lognormal")),
        "alpha": draw.choice((None, 1)),
    }
    return Case(smsurv.JointFrailtyModel, formula, draw.recurrences(), keywords)


def illness_death(draw: Draw) -> Case:
    clock = draw.choice(("markov", "semi-markov"))
    frail = draw.chance(0.25)
    draw.adaptive = draw.adaptive and draw.subjects <= MOST_ADAPTIVE_ILLNESS_DEATH
    log_hazards = {
        "01": draw.log_hazard(0.15, 0.4),
        "02": draw.log_hazard(0.08, 0.2),
        "12": draw.log_hazard(0.2, 0.5),
    }
    data = simulate.illness_death(
        draw.covariates(),
        log_hazards,
        "end",
        (0.3, 1),
        entry=draw.entry(),
        clock=clock,
        groups="g",
        covariance=[0.5 if frail else 0, 0, 0],
        seed=draw.rng,
    )
    right_side = draw.right_side(("s(t) + x", "log(t) + x + z", "mspline(t, k=5) + x"))
    keywords: dict[str, Any] = {"clock": clock}
    if frail:
        keywords["formulas"] = {"01": f"{right_side} + frailty(g)"}
    formula = f"Interval(left, right, entry=entry) + Surv(time, dead) ~ {right_side}"
    return Case(smsurv.IllnessDeathModel, formula, data, keywords)


class Family(NamedTuple):
    """A kind of case, and its percentage of all the cases. The slow kinds are rarer."""

    name: str
    case: Callable[[Draw], Case]
    percent: int


FAMILIES = (
    Family("Hazard", hazard, 17),
    Family("Interval-censored", interval, 8),
    Family("Shared frailty", frailty, 7),
    Family("Excess hazard", excess, 14),
    Family("Excess hazard, registry", registry, 6),
    Family("Excess hazard, fading", fading_excess, 4),
    Family("Competing risks", competing, 6),
    Family("Marginal intensity", marginal, 6),
    Family("Cox", cox, 10),
    Family("Cox with frailty", cox_frailty, 6),
    Family("Fine-Gray", fine_gray, 5),
    Family("Ghosh-Lin", ghosh_lin, 4),
    Family("Huang-Wang", huang_wang, 3),
    Family("Joint frailty", joint, 2),
    Family("Illness-death", illness_death, 2),
)
# The families take turns in this order, so that a case's number gives its family.
ROTATION = np.repeat(np.arange(len(FAMILIES)), [family.percent for family in FAMILIES])


@dataclass
class Outcome:
    """What became of one case."""

    number: int
    family: str
    subjects: int
    formula: str
    criterion: str
    converged: bool = False
    warned: bool = False
    negative_edf: bool = False
    raised: bool = False
    message: str = ""
    seconds: float = 0

    @property
    def faulty(self) -> bool:
        """Whether the fit did what no fit may do, converged or not."""
        return self.raised or self.negative_edf or not (self.converged or self.warned)

    def __str__(self) -> str:
        verdict = "converged" if self.converged else "failed"
        if self.negative_edf:
            verdict += ", with negative degrees of freedom"
        return (
            f"Case {self.number} {verdict}: {self.family}, {self.subjects} subjects, "
            f"{self.criterion.upper()}, {self.formula}\n    {self.message}"
        )


def family_of(number: int) -> Family:
    """The family of a case."""
    return FAMILIES[ROTATION[number % len(ROTATION)]]


def run(number: int, verbose: bool = False) -> Outcome:
    """Draw and fit one case."""
    family = family_of(number)
    draw = Draw(number)
    case = family.case(draw)
    outcome = Outcome(number, family.name, draw.subjects, case.formula, draw.criterion)

    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = case.model.from_formula(case.formula, case.data, **case.keywords)
            res = model.fit(draw.criterion, disp=verbose, n_jobs=1)
        except Exception as error:
            if verbose:
                raise
            outcome.raised = True
            outcome.message = repr(error)
            return outcome
    outcome.seconds = time.process_time() - started

    failures = [entry for entry in caught if issubclass(entry.category, ConvergenceWarning)]
    outcome.converged = res.converged
    outcome.warned = bool(failures)
    outcome.message = " ".join(str(entry.message) for entry in failures)
    degrees_of_freedom = np.append(res.edf_terms, [res.edf, res.edf_corrected])
    outcome.negative_edf = bool(np.any(degrees_of_freedom < -EDF_ROUNDING))
    if verbose:
        print(res.summary())
    return outcome


def table_row(name: str, outcomes: Sequence[Outcome]) -> list[object]:
    """The counts of some cases, and their mean time."""
    failed = [outcome for outcome in outcomes if not outcome.converged]
    return [
        name,
        len(outcomes),
        sum(outcome.criterion == "lcv" for outcome in outcomes),
        sum("adaptive" in outcome.formula for outcome in outcomes),
        len(failed),
        sum(outcome.warned for outcome in failed),
        sum(outcome.negative_edf for outcome in outcomes),
        f"{np.mean([outcome.seconds for outcome in outcomes]):.2f}",
    ]


def report(outcomes: Sequence[Outcome]) -> None:
    """Print one row per family, and the totals."""
    rows = []
    for family in FAMILIES:
        in_family = [outcome for outcome in outcomes if outcome.family == family.name]
        if in_family:
            rows.append(table_row(family.name, in_family))
    rows.append(table_row("All", outcomes))
    header = ["Family", "Fits", "LCV", "Adaptive", "Failed", "Warned", "Negative edf", "Seconds"]
    print_table(header, rows)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=5000, help="the number of cases")
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    parser.add_argument("--case", type=int, help="fit this case alone, and show its steps")
    arguments = parser.parse_args()
    if arguments.case is not None:
        print(run(arguments.case, verbose=True))
        return 0

    outcomes = []
    for number in range(arguments.first, arguments.first + arguments.fits):
        outcome = run(number)
        outcomes.append(outcome)
        if outcome.faulty or not outcome.converged:
            print(outcome, flush=True)
    report(outcomes)

    failures = sum(not outcome.converged for outcome in outcomes)
    too_many = failures > ALLOWED_FAILURE_RATE * len(outcomes)
    return int(too_many or any(outcome.faulty for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
