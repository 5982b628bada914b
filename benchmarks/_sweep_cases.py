"""The families, terms and outputs that sweep.py crosses, and their data."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import smsurv

# First on the path, since a script beside this one has the name of the generator's package.
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from crossed import cohorts

FAMILIES_PER_CLINIC = 10
REGIONS = 8
FRAILTY_SPREAD = 0.4
MAP_SIDE = 6
DOSES_PER_SUBJECT = 3
YEARS_BETWEEN_VISITS = 0.5
TIMES = np.linspace(0.15, 3, 20)


def _adjoining_districts(district: int) -> list[int]:
    """The districts of a square map that are next to one, in its row or in its column."""
    rows, columns = np.divmod(np.arange(MAP_SIDE**2), MAP_SIDE)
    steps = np.abs(rows - rows[district]) + np.abs(columns - columns[district])
    return np.flatnonzero(steps == 1).tolist()


NEIGHBORS = {district: _adjoining_districts(district) for district in range(MAP_SIDE**2)}


def draw_subjects(size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Subjects in families within clinics, with every column that a term reads."""
    subjects = cohorts.draw_subjects(size, rng)
    family = subjects["family"]
    subjects = subjects.assign(
        clinic=family // FAMILIES_PER_CLINIC,
        region=pd.Categorical(rng.integers(REGIONS, size=size)),
        district=rng.integers(MAP_SIDE**2, size=size),
        born=rng.uniform(0, 20, size),
        north=rng.uniform(-1, 1, size),
    )
    for level in ("family", "clinic"):
        subjects["log_risk"] += rng.normal(0, FRAILTY_SPREAD, size)[subjects[level]]
    return subjects


def draw_doses(size: int) -> smsurv.Exposures:
    rng = np.random.default_rng(2)
    records = size * DOSES_PER_SUBJECT
    doses = {
        "id": np.arange(records) // DOSES_PER_SUBJECT,
        "time": rng.uniform(-1, cohorts.LAST_TIME, records),
        "dose": rng.exponential(size=records),
    }
    return smsurv.Exposures(doses, id="id", time="time")


def _stays(subjects: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """A stay in health and, for those seen to be ill, a second stay."""
    rows = cohorts.ILLNESS_AND_DEATH.follow(subjects, rng)
    falls_ill = rows["right"].notna()
    onset = (rows["left"] + rng.random(len(rows)) * (rows["right"] - rows["left"]))[falls_ill]
    last_stays = rows.assign(
        start=onset.reindex(rows.index, fill_value=0.0),
        state=np.where(falls_ill, "ill", "well"),
        to=np.where(rows["event"] == 1, "dead", None),
    )
    first_stays = rows[falls_ill].assign(stop=onset, state="well", to="ill")
    return pd.concat([first_stays, last_stays], ignore_index=True)


def _visits(subjects: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The states of those stays at regular visits, and the dates of the deaths."""
    stays = _stays(subjects, rng)
    visits = [
        stays[(stays["start"] <= time) & (time < stays["stop"])].assign(time=time)
        for time in np.arange(0, cohorts.LAST_TIME, YEARS_BETWEEN_VISITS)
    ]
    deaths = stays[stays["to"] == "dead"]
    visits.append(deaths.assign(time=deaths["stop"], state="dead"))
    return pd.concat(visits, ignore_index=True)


@dataclass(frozen=True)
class Family:
    """A model and its data.

    `options` are for ``from_formula``, and `request` is for its predictions. `share` scales the
    number of subjects, so that the plain fits of all families take about as long.
    """

    model: str
    cohort: cohorts.Cohort
    options: Mapping[str, Any] = field(default_factory=dict)
    request: Mapping[str, Any] = field(default_factory=dict)
    baseline: str = "s(t, k=6)"
    share: float = 1


@cache
def draw_rows(cohort: cohorts.Cohort, size: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    return cohort.follow(draw_subjects(size, rng), rng)


HISTORIES = cohorts.RECURRENCES_AND_DEATH
SUBJECTS = {"groups": "id", "terminal": "death"}
GRAPH = {"transitions": ["well->ill", "well->dead", "ill->dead"], "groups": "id"}
STAYS = cohorts.Cohort(_stays, "Stay(start, stop, state, to)", "")
VISITS = cohorts.Cohort(_visits, "Visit(time, state)", "")
SURVIVAL = {"which": "survival"}
INCIDENCE = {"which": "cif", "cause": 1}
MEAN = {"which": "mean"}
ILL = {"which": "probability", "initial": "well", "state": "ill"}
LIFE_TABLE = cohorts.matched_life_table(1.0)
FAMILIES = {
    "hazard": Family("HazardModel", cohorts.ONE_EVENT, request=SURVIVAL),
    "interval": Family("HazardModel", cohorts.VISITED, request=SURVIVAL),
    "excess": Family("ExcessHazardModel", cohorts.REGISTRY, {"expected": LIFE_TABLE}, SURVIVAL),
    "ratio": Family(
        "ExcessHazardModel",
        cohorts.REGISTRY,
        {"expected": LIFE_TABLE, "scale": "multiplicative"},
        {"which": "ratio"},
    ),
    "cure": Family(
        "CureModel", cohorts.CURABLE, {"cure": "z", "cure_time": cohorts.LAST_TIME}, SURVIVAL
    ),
    "competing": Family("CompetingRisksModel", cohorts.TWO_CAUSES, request=INCIDENCE),
    "competing_interval": Family(
        "CompetingRisksModel", cohorts.VISITED_CAUSES, request=INCIDENCE, share=0.5
    ),
    "marginal": Family("MarginalIntensityModel", HISTORIES, SUBJECTS, MEAN, share=0.5),
    "cox": Family("CoxModel", cohorts.ONE_EVENT, request=SURVIVAL, baseline=""),
    "fine_gray": Family("FineGrayModel", cohorts.TWO_CAUSES, {"cause": 1}, {"which": "cif"}, ""),
    "ghosh_lin": Family("GhoshLinModel", HISTORIES, SUBJECTS, MEAN, baseline="", share=0.5),
    "huang_wang": Family("HuangWangModel", HISTORIES, SUBJECTS, MEAN, baseline="", share=0.5),
    "joint": Family(
        "JointFrailtyModel", HISTORIES, SUBJECTS, {**SURVIVAL, "process": "death"}, share=0.5
    ),
    "illness_death": Family(
        "IllnessDeathModel", cohorts.ILLNESS_AND_DEATH, request={"which": "p01"}, share=0.5
    ),
    "stays": Family("MultiStateModel", STAYS, GRAPH, ILL),
    "visits": Family("MultiStateModel", VISITS, {**GRAPH, "exact": ["dead"]}, ILL, share=0.25),
}


class Term(NamedTuple):
    """What is added to the covariates ``z + g``, and whether it takes the baseline's place."""

    text: str
    is_baseline: bool = False
    frailty: str = "zero"
    has_doses: bool = False

    def right_side(self, family: Family) -> str:
        baseline = "" if self.is_baseline else family.baseline
        return " + ".join(filter(None, [baseline, "z + g", self.text]))


TERMS = {
    "plain": Term(""),
    "weibull": Term("log(t)", is_baseline=True),
    "piecewise": Term("pwc(t, breaks=[0, 0.5, 1, 2, 4])", is_baseline=True),
    "mspline": Term("mspline(t, k=5)", is_baseline=True),
    "adaptive": Term("s(t, adaptive=True)", is_baseline=True),
    "tensor": Term("te(t, x)", is_baseline=True),
    "smooth": Term("s(x)"),
    "surface": Term("te(x, born)"),
    "factor": Term("region + x:region"),
    "smooth_by_factor": Term("region + s(x, k=5, by=region)"),
    "time_by_factor": Term("region + s(t, k=5, by=region)", is_baseline=True),
    "time_by_number": Term("x + s(t, k=5, by=x)"),
    "log_time_by_number": Term("x + x:log(t)"),
    "shifted": Term("s(born + t)"),
    "scaled": Term("s(born * t, k=5)"),
    "season": Term("s(born + t, bs='cc', knots=[0, 1])"),
    "map": Term("s(x, north)"),
    "field": Term("s(district, bs='mrf', neighbors=NEIGHBORS)"),
    "doses": Term("cumulative(dose, lags=[0, 1], k=5)", has_doses=True),
    "strata": Term("strata(clinic)"),
    "random": Term("re(clinic)", frailty="group"),
    "crossed": Term("re(clinic) + re(district)"),
    "gamma": Term("frailty(family, dist='gamma')", frailty="marginal"),
    "lognormal": Term("frailty(family)", frailty="marginal"),
    "nested": Term("frailty(family) + frailty(clinic)", frailty="marginal"),
    "slope": Term("frailty(clinic, slope=z)", frailty="marginal"),
    "frailty_and_random": Term("frailty(family) + re(centre)"),
}


class Fitted(NamedTuple):
    """A fit, with its rows, one row per subject, and the arguments of its predictions."""

    res: Any
    rows: pd.DataFrame
    subjects: pd.DataFrame
    request: dict[str, Any]

    def selector(self, *names: str) -> dict[str, Any]:
        """Those of the arguments that a method takes."""
        return {name: self.request[name] for name in names if name in self.request}


def _contrast(fit: Fitted) -> Any:
    request = {**fit.request, "which": fit.request["which"] + "_difference"}
    untreated = fit.subjects.assign(g="no")
    return fit.res.get_contrast(untreated.assign(g="yes"), untreated, TIMES, **request).se


def _quantiles(fit: Fitted) -> Any:
    selector = fit.selector("cause", "process", "frailty", "initial", "state", "exposures")
    return fit.res.get_quantile(fit.subjects, 0.1, **selector).se


def _dynamic(fit: Fitted) -> Any:
    early = fit.rows[(fit.rows["stop"] < 1) & (fit.rows["death"] == 0)]
    return fit.res.get_dynamic_prediction(early, TIMES[TIMES > 1]).se


OUTPUTS: dict[str, Callable[[Fitted], Any]] = {
    "patient": lambda fit: fit.res.get_prediction(fit.subjects[:1], TIMES, **fit.request).se,
    "prediction": lambda fit: fit.res.get_prediction(fit.subjects, TIMES, **fit.request).se,
    "contrast": _contrast,
    "quantile": _quantiles,
    "standardized": lambda fit: fit.res.get_standardized(times=TIMES, **fit.request).se,
    "dynamic": _dynamic,
    "residuals": lambda fit: fit.res.martingale_residuals,
    "proportionality": lambda fit: fit.res.test_proportional_hazards(),
    "concordance": lambda fit: fit.res.concordance(fit.rows, 2, **fit.selector("cause")),
    "brier": lambda fit: fit.res.brier_score(fit.rows, TIMES[::4], **fit.selector("cause")),
    "plot_calibration": lambda fit: fit.res.plot_calibration(fit.rows, 2, **fit.selector("cause")),
    "plot_fit": lambda fit: fit.res.plot_fit(by="g"),
    "plot_forest": lambda fit: fit.res.plot_forest(),
    "plot_hazard_ratio": lambda fit: fit.res.plot_hazard_ratio("g"),
    "plot_hazards": lambda fit: fit.res.plot_hazards(fit.subjects[:1]),
    "plot_residuals": lambda fit: fit.res.plot_residuals(),
    "plot_schoenfeld": lambda fit: fit.res.plot_schoenfeld(),
    "plot_stacked": lambda fit: fit.res.plot_stacked(fit.subjects[:1]),
    "plot_surface": lambda fit: fit.res.plot_surface("t", "z"),
    "plot_survival": lambda fit: fit.res.plot_survival("g", adjusted=True),
    "plot_terms": lambda fit: fit.res.plot_terms(),
}
# The outputs that only one class of results has.
ONLY_IN = {"dynamic": smsurv.JointResults, "plot_schoenfeld": smsurv.CoxResults}
