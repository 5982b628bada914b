"""One entry for each model class, for the tests that run over them all.

An entry holds one small example, which the contract's tests read, and the variants that the
generator in ``crossed`` crosses with every feature and output.
"""

from dataclasses import dataclass, field, replace
from functools import cache, partial
from operator import mul

import pandas as pd
from crossed import cohorts, estimators
from crossed.checks import ROW_CHECKS
from crossed.features import (
    CHANGING_RATIOS,
    FRAILTIES,
    RISK_SETS,
    SANDWICHES,
    SMOOTH_HAZARD,
    STRUCTURED_FRAILTIES,
    TIME_TERMS,
)
from crossed.saturated import BASELINE_PER_STRATUM, RATE_PER_PIECE
from crossed.variants import (
    Saturated,
    Variant,
    amount,
    duration,
    hazard_quantities,
    logarithm,
    probability,
    rate,
    survival_quantities,
)

import smsurv

RESIDUALS = frozenset({"martingale_residuals", "deviance_residuals"})
PROPORTIONALITY = frozenset({"test_proportional_hazards"})
FRAILTY_TEST = frozenset({"test_frailty"})


@cache
def _data(name, rows):
    """Every data set gets a number ``x`` and a factor ``g``, fixed within a subject."""
    data = smsurv.datasets.load(name).iloc[:rows].copy()
    if "start" in data:
        data = data[data["id"] < data["id"].iloc[-1]]
        data = data.assign(admitted=(data.groupby("id")["event"].cumsum() > data["event"]) * 1)
    number = (
        data["age"] if "age" in data else (data["id"] * 7 % 11 if "id" in data else data["entry"])
    )
    factor = next(data[name] for name in ("sex", "arm", "treated", "z1") if name in data)
    return data.assign(
        x=number * 1.0, g=factor.astype("category").cat.codes.map({0: "no", 1: "yes"})
    )


@dataclass(frozen=True)
class Example:
    """One model class, with a small fit and the facts that the tests over all models read.

    Attributes
    ----------
    kind : str
        The name of the class.
    source : tuple
        The name of a data set, and how many of its rows to take.
    left : str
        The left side of the formula.
    times : tuple of str
        The columns that hold times, with the exit last.
    timed : str
        A right side with a smooth, whose knots scale with ``unit``.
    options : dict
        For ``from_formula``. A function among the values is called with the unit of time.
    request : dict or None
        The arguments of a prediction; None if the model predicts nothing.
    at : tuple
        The times of that prediction.
    prefix : str
        Of the labels of the first hazard's coefficients.
    variants : tuple of Variant
    fit_options : dict
        For ``fit``.
    has_likelihood : bool
    refuses_split_rows : str, optional
        Words of the error for a subject in several rows, if the model takes only one.
    checks : set of str
        The residuals and tests that the example's fit gives. The others must say why not.
    alternatives : tuple of str
        The classes to which the manual sends a user for anything that this one lacks.
    """

    kind: str
    source: tuple
    left: str
    times: tuple
    timed: str
    options: dict = field(default_factory=dict)
    request: dict | None = field(default_factory=dict)
    at: tuple = (0.5, 2)
    prefix: str = ""
    variants: tuple[Variant, ...] = ()
    fit_options: dict = field(default_factory=dict)
    has_likelihood: bool = True
    refuses_split_rows: str | None = None
    checks: frozenset[str] = RESIDUALS | PROPORTIONALITY
    alternatives: tuple[str, ...] = ()

    @property
    def data(self):
        return _data(*self.source).copy()

    def model(self, data=None, right=None, **options):
        unit = options.pop("unit", 1)
        formula = f"{self.left} ~ {right or self.timed}".replace("unit", repr(unit))
        for name, value in self.options.items():
            options[name] = value(unit) if callable(value) else value
        return getattr(smsurv, self.kind).from_formula(
            formula, self.data if data is None else data, **options
        )

    def fit(self, data=None, right=None, **options):
        return self.model(data, right, **options).fit(**self.fit_options)

    @property
    def new(self):
        return pd.DataFrame(
            {"x": self.data["x"].quantile([0.3, 0.8]).to_numpy(), "g": ["no", "yes"]}
        )

    def prediction(self, res, new=None, unit=1):
        request = {
            key: value * unit if key == "start" else value for key, value in self.request.items()
        }
        return res.get_prediction(
            self.new if new is None else new, [unit * t for t in self.at], **request
        )


def _smooth(*knots):
    return f"s(t, knots=np.array({list(knots)}) * unit) + x + g"


def _variants(first, *changes):
    """A variant, and others that each differ from it by a dict of fields."""
    return (first, *(replace(first, **change) for change in changes))


CANCER = ("cancer", 500)
TRIAL = ("adverse_events", 300)
STAYS = ("admissions", 450)
ROWS = "Surv(start, stop, event)"
SPELLS = ("start", "stop")
SUBJECTS = {"groups": "id", "terminal": "death"}
SMALL_BOOTSTRAP = {"cov_kwds": {"n_boot": 12}}
SURVIVAL = {"which": "survival"}

HAZARD_FEATURES = SMOOTH_HAZARD | FRAILTIES | {"late entry"}
RECURRENT_RATES = (amount("mean"), rate("intensity"))
CRUDE_STATES = tuple(map(probability, ["overall_survival", "crude_disease", "crude_other"]))
# In years, whatever the unit of follow-up.
YEARS_OF_LIFE = (amount("years_lost"), amount("life_expectancy"))
MORTALITY_RATIOS = (amount("ratio"), logarithm("log_ratio", 0))
CAUSE_STATES = (probability("cif", cause=1), probability("cif", cause=2), probability("survival"))
ILLNESS_STATES = tuple(map(probability, ["p00", "p01", "p02"]))
ILLNESS_QUANTITIES = (
    *ILLNESS_STATES,
    *map(probability, ["p02_direct", "p02_ill", "p11", "p12", "F01", "F02"]),
    *map(duration, ["le_healthy", "le_ill", "le_total", "le_from_ill", "le_if_ill"]),
    rate("hazard", transition="01"),
)
ILLNESS_GRAPH = {"transitions": ["0->1", "0->2", "1->2"], "groups": "id"}
# Visits say less than stays do, so only the onset takes the terms of a case.
RECOVERY_GRAPH = {
    "transitions": ["0->1", "1->0", "0->2", "1->2"],
    "groups": "id",
    "exact": [2],
    "formulas": {"1->0": "1", "0->2": "0", "1->2": "0"},
    "common": {("0->2", "1->2"): "z"},
}
GRAPH_STATES = tuple(probability("probability", state=state) for state in (1, 0, 2))
GRAPH_QUANTITIES = (
    *GRAPH_STATES,
    probability("ever", state=1),
    duration("time_in_state", state=1),
    amount("entries", state=1),
    rate("hazard", transition="0->1"),
    logarithm("log_hazard", -1, transition="1->2"),
)
JOINT_QUANTITIES = (
    *hazard_quantities(process="death"),
    *hazard_quantities(process="recurrent"),
    probability("cif", process="death"),
)
NEED_INDIVIDUALS = {
    "averages": "Cells are no population.",
    "plot of the fit": "A curve of survival with no model needs individuals.",
}
CURE_QUANTITIES = (*hazard_quantities(), probability("cure"), *hazard_quantities(process="uncured"))
CURE_OPTIONS = {"cure": "z + g", "cure_time": cohorts.cure_time}
UNTRUNCATED = {**SUBJECTS, "truncated": False}
TWO_ENDS = {**UNTRUNCATED, "terminal": {"death": "z + g", "transplant": "z"}}

_ENTRIES = [
    Example(
        "HazardModel",
        CANCER,
        "Surv(t, dead)",
        ("t",),
        _smooth(0, 1, 3, 10),
        request=SURVIVAL,
        variants=(
            Variant(
                "one event",
                cohorts.ONE_EVENT,
                features=HAZARD_FEATURES | STRUCTURED_FRAILTIES | {"truncated frailty"},
                checks=ROW_CHECKS | {"hazard ratios", "scores", "bootstrap"},
                quantities=hazard_quantities(),
                distribution=probability("survival"),
                saturated=Saturated(
                    RATE_PER_PIECE,
                    (
                        (rate("hazard"), estimators.occurrence_rate),
                        (probability("survival"), estimators.piecewise_survival),
                    ),
                ),
                share=2,
            ),
            Variant(
                "recurrences",
                cohorts.RECURRENCES,
                features=HAZARD_FEATURES | STRUCTURED_FRAILTIES | {"gaps"},
                checks=ROW_CHECKS | {"bootstrap"},
                quantities=RECURRENT_RATES,
                saturated=Saturated(
                    RATE_PER_PIECE, ((amount("mean"), estimators.piecewise_cumhaz),)
                ),
            ),
            Variant(
                "intervals",
                cohorts.VISITED,
                features=HAZARD_FEATURES,
                checks={"residuals", "bootstrap"},
                quantities=hazard_quantities(),
                distribution=probability("survival"),
            ),
            Variant(
                "counts",
                cohorts.TABLE,
                features=HAZARD_FEATURES,
                checks={"residuals", "split rows", "hazard ratios", "bootstrap"},
                quantities=hazard_quantities(),
                distribution=probability("survival"),
                saturated=Saturated(
                    RATE_PER_PIECE, ((rate("hazard"), estimators.occurrence_rate),)
                ),
                exempt=NEED_INDIVIDUALS,
                share=0.6,
            ),
        ),
    ),
    Example(
        "ExcessHazardModel",
        CANCER,
        "Surv(t, dead)",
        ("t",),
        _smooth(0, 1, 3, 10),
        {"expected": "rate"},
        SURVIVAL,
        variants=_variants(
            Variant(
                "additive, column",
                cohorts.REGISTRY,
                features=HAZARD_FEATURES | STRUCTURED_FRAILTIES,
                checks=ROW_CHECKS | {"bootstrap"},
                quantities=hazard_quantities(),
                options={"expected": "rate"},
                distribution=probability("survival"),
                saturated=Saturated(RATE_PER_PIECE, ((rate("hazard"), estimators.excess_rate),)),
                exempt={"plot of the fit": "It needs a life table, and no late entry."},
                share=0.7,
            ),
            {
                "name": "additive, life table",
                # Nested frailties are slow on the additive scale, so only one variant has them.
                "features": HAZARD_FEATURES,
                "options": {"expected": cohorts.matched_life_table},
                "quantities": (*hazard_quantities(), *CRUDE_STATES, *YEARS_OF_LIFE),
                "states": CRUDE_STATES,
                "saturated": None,
            },
            {
                "name": "additive, intervals",
                "cohort": cohorts.VISITED_REGISTRY,
                "features": HAZARD_FEATURES,
                "checks": {"residuals"},
                "options": {"expected": cohorts.matched_life_table},
                "quantities": (*hazard_quantities(), *CRUDE_STATES),
                "states": CRUDE_STATES,
                "saturated": None,
                "exempt": {},
                "share": 0.5,
            },
            {
                "name": "multiplicative, column",
                "options": {"expected": "rate", "scale": "multiplicative"},
                "quantities": MORTALITY_RATIOS,
                "distribution": None,
                "saturated": Saturated(
                    RATE_PER_PIECE, ((amount("ratio"), estimators.mortality_ratio),)
                ),
            },
            {
                "name": "multiplicative, life table",
                "options": {"expected": cohorts.matched_life_table, "scale": "multiplicative"},
                "quantities": MORTALITY_RATIOS,
                "distribution": None,
                "saturated": None,
            },
            {
                "name": "additive, counts",
                "cohort": cohorts.REGISTRY_TABLE,
                "features": HAZARD_FEATURES,
                "checks": {"residuals", "split rows", "bootstrap"},
                "exempt": NEED_INDIVIDUALS,
                "share": 0.5,
            },
            {
                "name": "multiplicative, counts",
                "cohort": cohorts.REGISTRY_TABLE,
                "checks": {"residuals", "split rows", "bootstrap"},
                "options": {"expected": "rate", "scale": "multiplicative"},
                "quantities": MORTALITY_RATIOS,
                "distribution": None,
                "saturated": Saturated(
                    RATE_PER_PIECE, ((amount("ratio"), estimators.mortality_ratio),)
                ),
                "exempt": NEED_INDIVIDUALS,
                "share": 0.5,
            },
        ),
    ),
    Example(
        "CureModel",
        CANCER,
        "Surv(t, dead)",
        ("t",),
        _smooth(0, 1, 3, 8),
        {"cure": "g", "cure_time": partial(mul, 8), "expected": "rate"},
        SURVIVAL,
        prefix="uncured:",
        variants=_variants(
            Variant(
                "total hazard",
                cohorts.CURABLE,
                features=SMOOTH_HAZARD | {"late entry"},
                checks={"proportional hazards", "split rows", "scores", "bootstrap"},
                quantities=CURE_QUANTITIES,
                options=CURE_OPTIONS,
                distribution=probability("survival"),
                exempt={
                    "constant path": "Covariates cannot change in this model.",
                    "changing path": "Covariates cannot change in this model.",
                    "design": "The hazard of everyone is not linear in the parameters.",
                },
                share=0.6,
            ),
            {
                "name": "no cure time",
                "features": (SMOOTH_HAZARD - TIME_TERMS) | {"Weibull baseline", "late entry"},
                "options": {"cure": "z + g"},
            },
            {
                "name": "excess hazard",
                "cohort": cohorts.CURABLE_REGISTRY,
                "checks": {"proportional hazards", "split rows", "bootstrap"},
                "options": {**CURE_OPTIONS, "expected": cohorts.matched_life_table},
            },
        ),
    ),
    Example(
        "CompetingRisksModel",
        TRIAL,
        "Surv(months, cause)",
        ("months",),
        _smooth(0, 2, 6, 18),
        request={"which": "cif", "cause": 1},
        prefix="1:",
        variants=_variants(
            Variant(
                "two causes",
                cohorts.TWO_CAUSES,
                features=SMOOTH_HAZARD | {"late entry"},
                checks=ROW_CHECKS | {"scores", "bootstrap"},
                quantities=(*CAUSE_STATES, duration("rmst"), *hazard_quantities(cause=2)),
                states=CAUSE_STATES,
                distribution=probability("cif", cause=1),
                saturated=Saturated(
                    RATE_PER_PIECE, ((probability("cif", cause=1), estimators.piecewise_incidence),)
                ),
                share=1.5,
            ),
            {
                "name": "intervals",
                "cohort": cohorts.VISITED_CAUSES,
                "checks": {"residuals"},
                "saturated": None,
                "share": 0.4,
            },
        ),
    ),
    Example(
        "MarginalIntensityModel",
        STAYS,
        ROWS,
        SPELLS,
        _smooth(0, 0.5, 2, 4),
        SUBJECTS,
        {"which": "mean"},
        prefix="recurrent:",
        variants=_variants(
            Variant(
                "no terminal event",
                cohorts.RECURRENCES,
                features=SMOOTH_HAZARD | {"late entry", "gaps"},
                checks=ROW_CHECKS | {"bootstrap"},
                quantities=RECURRENT_RATES,
                options={"groups": "id"},
                saturated=Saturated(
                    RATE_PER_PIECE, ((amount("mean"), estimators.piecewise_cumhaz),)
                ),
            ),
            {
                "name": "terminal event",
                "cohort": cohorts.RECURRENCES_AND_DEATH,
                "options": SUBJECTS,
                "quantities": (*RECURRENT_RATES, *hazard_quantities(process="death")),
                "saturated": Saturated(
                    RATE_PER_PIECE,
                    ((amount("mean"), partial(estimators.piecewise_incidence, ended_by="death")),),
                ),
            },
        ),
    ),
    Example(
        "CoxModel",
        STAYS,
        ROWS,
        SPELLS,
        "s(x, k=4) + g",
        {"groups": "id"},
        SURVIVAL,
        variants=_variants(
            Variant(
                "default ties",
                cohorts.ONE_EVENT,
                features=RISK_SETS | CHANGING_RATIOS | FRAILTIES | {"late entry"},
                checks=ROW_CHECKS | {"hazard ratios", "scores", "bootstrap"},
                quantities=survival_quantities(),
                distribution=probability("survival"),
                saturated=Saturated(
                    BASELINE_PER_STRATUM,
                    ((amount("cumhaz"), estimators.nelson_aalen),),
                    {"ties": "breslow"},
                ),
                step_baseline=True,
                exempt={"repeated rows": "Efron's rule takes the copies of a row as ties."},
            ),
            {"name": "Breslow", "options": {"ties": "breslow"}, "exempt": {}},
            {
                "name": "recurrences",
                "cohort": cohorts.RECURRENCES,
                "features": RISK_SETS | CHANGING_RATIOS | {"late entry", "gaps"},
                "checks": ROW_CHECKS | {"bootstrap"},
                "options": {"groups": "id"},
                "quantities": (amount("mean"), amount("cumhaz")),
                "distribution": None,
            },
        ),
    ),
    Example(
        "FineGrayModel",
        TRIAL,
        "Surv(months, cause)",
        ("months",),
        "x + g",
        {"cause": 1},
        {"which": "cif"},
        fit_options=SMALL_BOOTSTRAP,
        refuses_split_rows="Use CompetingRisksModel",
        checks=PROPORTIONALITY,
        variants=(
            Variant(
                "cause 1",
                cohorts.TWO_CAUSES,
                features=RISK_SETS | CHANGING_RATIOS | {"late entry"},
                checks={"hazard ratios", "proportional hazards", "scores", "bootstrap"},
                quantities=(probability("cif"),),
                options={"cause": 1},
                distribution=probability("cif"),
                saturated=Saturated(
                    BASELINE_PER_STRATUM,
                    ((probability("cif"), estimators.subdistribution_incidence),),
                ),
                step_baseline=True,
                resampled_curves=True,
                exempt={"start per row": "A later start needs the hazard of every cause."},
            ),
        ),
    ),
    Example(
        "GhoshLinModel",
        STAYS,
        ROWS,
        SPELLS,
        "x + g",
        SUBJECTS,
        {"which": "mean"},
        fit_options=SMALL_BOOTSTRAP,
        checks=frozenset(),
        variants=_variants(
            Variant(
                "censoring weights",
                cohorts.RECURRENCES_AND_DEATH,
                features=RISK_SETS | {"late entry", "gaps"},
                checks={"hazard ratios", "split rows", "bootstrap"},
                quantities=(amount("mean"),),
                options=SUBJECTS,
                saturated=Saturated(
                    BASELINE_PER_STRATUM, ((amount("mean"), estimators.mean_count),)
                ),
                step_baseline=True,
                resampled_curves=True,
                share=0.4,
            ),
            {
                "name": "deaths counted",
                "options": {**SUBJECTS, "terminal_weight": 2},
                "saturated": Saturated(
                    BASELINE_PER_STRATUM,
                    ((amount("mean"), partial(estimators.mean_count, terminal_weight=2)),),
                ),
            },
            {
                "name": "weighted events",
                "options": {**SUBJECTS, "event_weights": "severity"},
                "saturated": Saturated(
                    BASELINE_PER_STRATUM,
                    ((amount("mean"), partial(estimators.mean_count, event_weights="severity")),),
                ),
            },
            {
                "name": "modelled censoring",
                "features": RISK_SETS,
                "options": {**SUBJECTS, "weight_formula": "g"},
                "saturated": None,
                "share": 0.2,
            },
            {
                "name": "survival weights",
                "features": RISK_SETS | {"gaps"},
                "options": {**SUBJECTS, "weighting": "ipsw"},
                "saturated": Saturated(
                    BASELINE_PER_STRATUM, ((amount("mean"), estimators.nelson_aalen),)
                ),
                "share": 0.2,
            },
        ),
    ),
    Example(
        "HuangWangModel",
        STAYS,
        ROWS,
        SPELLS,
        "x + g",
        SUBJECTS,
        request=None,
        fit_options=SMALL_BOOTSTRAP,
        has_likelihood=False,
        checks=frozenset(),
        alternatives=("JointFrailtyModel",),
        prefix="recurrent:",
        variants=(
            Variant(
                "one terminal event",
                cohorts.RECURRENCES_AND_DEATH,
                checks={"split rows"},
                options=SUBJECTS,
                fit_options=SMALL_BOOTSTRAP,
                share=0.6,
            ),
        ),
    ),
    Example(
        "JointFrailtyModel",
        STAYS,
        ROWS,
        SPELLS,
        _smooth(0, 0.5, 2, 4),
        SUBJECTS,
        {"which": "survival", "process": "death", "frailty": "marginal"},
        checks=RESIDUALS | PROPORTIONALITY | FRAILTY_TEST,
        prefix="recurrent:",
        variants=_variants(
            Variant(
                "gamma",
                cohorts.RECURRENCES_AND_DEATH,
                features=SMOOTH_HAZARD | {"late entry", "gaps"},
                checks=ROW_CHECKS | {"frailty test", "dynamic predictions"},
                quantities=(*JOINT_QUANTITIES, amount("mean")),
                options=UNTRUNCATED,
                frailties=("zero", "marginal", "group"),
                distribution=probability("survival", process="death"),
                share=0.2,
            ),
            {"name": "log-normal", "options": {**UNTRUNCATED, "dist": "lognormal", "alpha": 1}},
            {
                "name": "truncated",
                "options": {**SUBJECTS, "truncated": True},
                "exempt": {
                    "residuals": "They leave out the time before entry, so their sum is not 0."
                },
            },
            {
                "name": "gap time",
                "features": SMOOTH_HAZARD,
                "quantities": JOINT_QUANTITIES,
                "options": {**SUBJECTS, "timescale": "gap"},
            },
            {
                "name": "two terminal events",
                "cohort": cohorts.RECURRENCES_AND_TWO_ENDS,
                "options": {**TWO_ENDS, "alpha": 1},
            },
            {
                "name": "shared frailty",
                "cohort": cohorts.RECURRENCES_AND_TWO_ENDS,
                "options": {**TWO_ENDS, "frailties": "shared", "alpha": {"transplant": 1}},
            },
        ),
    ),
    Example(
        "IllnessDeathModel",
        ("dementia", 200),
        "Interval(left, right, entry=entry) + Surv(time, dead)",
        ("entry", "left", "right", "time"),
        _smooth(65, 85, 105),
        request={"which": "p01", "start": 70},
        at=(75, 90),
        prefix="01:",
        refuses_split_rows="takes no start here",
        checks=PROPORTIONALITY,
        variants=_variants(
            Variant(
                "Markov",
                cohorts.ILLNESS_AND_DEATH,
                features=SMOOTH_HAZARD | {"late entry"},
                checks={"proportional hazards"},
                quantities=(*ILLNESS_QUANTITIES, amount("cumhaz", transition="12")),
                states=ILLNESS_STATES,
                distribution=probability("p02"),
                exempt={"constant path": "Covariates cannot change in this model."},
                share=0.3,
            ),
            {"name": "semi-Markov", "options": {"clock": "semi-markov"}, "share": 0.15},
            {
                "name": "onset as a covariate",
                "quantities": ILLNESS_QUANTITIES,
                "options": {"formulas": {"12": "z + onset"}},
                "share": 0.15,
            },
            {
                "name": "frailty in the onset",
                "features": SANDWICHES | {"Weibull baseline", "offset"},
                "options": {"formulas": {"01": "z + g + frailty(family)"}},
                "frailties": ("zero", "marginal", "group"),
                "share": 0.1,
            },
        ),
    ),
    Example(
        "MultiStateModel",
        STAYS,
        "Stay(start, stop, admitted, np.maximum(np.maximum(admitted, event), 2 * death))",
        SPELLS,
        _smooth(0, 1, 4),
        ILLNESS_GRAPH,
        {"which": "probability", "state": 1},
        prefix="0->1:",
        variants=_variants(
            Variant(
                "stays",
                cohorts.STAYS_IN_STATES,
                features=SMOOTH_HAZARD | {"late entry", "gaps"},
                checks=ROW_CHECKS | {"bootstrap"},
                quantities=(*GRAPH_QUANTITIES, amount("cumhaz", transition="0->2")),
                options=ILLNESS_GRAPH,
                states=GRAPH_STATES,
                distribution=probability("ever", state=2),
                exempt={"constant path": "Its predictions hold the covariates fixed."},
                share=0.5,
            ),
            {
                "name": "semi-Markov stays",
                "features": SMOOTH_HAZARD,
                "options": {**ILLNESS_GRAPH, "clock": "semi-markov"},
                "share": 0.15,
            },
            {
                "name": "sojourn and common terms",
                "features": SMOOTH_HAZARD,
                "options": {
                    **ILLNESS_GRAPH,
                    "formulas": {"0->2": "1", "1->2": "sojourn"},
                    "common": {("0->2", "1->2"): "t + z"},
                },
                "share": 0.15,
            },
            {
                "name": "visits",
                "cohort": cohorts.STATES_AT_VISITS,
                "features": SMOOTH_HAZARD | {"late entry"},
                "checks": {"proportional hazards"},
                "options": RECOVERY_GRAPH,
                "keeps_last_rows": True,
                "share": 0.3,
            },
        ),
    ),
]
EXAMPLES = {example.kind: example for example in _ENTRIES}
CROSSED = [
    replace(variant, model=example.kind) for example in _ENTRIES for variant in example.variants
]


@cache
def fitted(kind):
    """Shared among the tests, which must not change it."""
    return EXAMPLES[kind].fit()
