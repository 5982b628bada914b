"""Everything that data or a call may have. A new feature is one entry of `FEATURES`."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import polars as pl

import smsurv
from crossed.cohorts import OUTCOME_COLUMNS, TIME_COLUMNS, columns_among

# Tied times, entries and gaps lie on one grid, so that they tie with each other too. A power of
# two is exact in floating point.
GRID = 1 / 8
# The subjects share this many histories of exposure, each of two records.
PLANS = 40


@dataclass(frozen=True)
class Feature:
    """Something that a case may have.

    Attributes
    ----------
    name : str
    apply : callable
        From a study and a generator to the study with this feature.
    chance : float
        Of being drawn, for a variant that takes it.
    population : callable, optional
        From the subjects and a generator to altered subjects, before they are followed.
    slots : tuple of str
        Two features that fill the same slot are never drawn together.
    universal : bool
        Whether every model takes it. Otherwise a variant declares it by name.
    keyword : str, optional
        Every model whose ``from_formula`` has this argument takes it.
    condition : callable, optional
        Says of a variant whether it takes it, in place of the two above.
    spoils : tuple of str
        The checks that do not hold with it.
    explains : str, optional
        Words of a warning that it gives true cause for.
    """

    name: str
    apply: Callable
    chance: float = 0.2
    population: Callable | None = None
    slots: tuple[str, ...] = ()
    universal: bool = False
    keyword: str | None = None
    condition: Callable | None = None
    spoils: tuple[str, ...] = ()
    explains: str | None = None

    def suits(self, variant):
        if self.condition is not None:
            return self.condition(variant)
        return self.universal or takes(variant, self.keyword) or self.name in variant.features


def takes(variant, keyword):
    """Whether a variant's ``from_formula`` has this argument."""
    return keyword in inspect.signature(getattr(smsurv, variant.model).from_formula).parameters


# Populations


def _shared_risk(column, spread, subjects, rng):
    effects = rng.normal(0, spread, subjects[column].max() + 1)
    return subjects.assign(log_risk=subjects["log_risk"] + effects[subjects[column]])


def _unequal_strata(subjects, rng):
    return subjects.assign(log_risk=subjects["log_risk"] + 0.4 * (subjects["stratum"] == "south"))


_alike_in_families = partial(_shared_risk, "family", 0.7)
_alike_in_centres = partial(_shared_risk, "centre", 0.3)


def _join_families(subjects):
    """Make each family a ``household``, and a family of every two households."""
    return subjects.assign(household=subjects["family"], family=subjects["family"] // 2)


def _alike_in_households(subjects, rng):
    subjects = _shared_risk("household", 0.6, _join_families(subjects), rng)
    return _shared_risk("family", 0.6, subjects, rng)


def _unequal_slopes(subjects, rng):
    """The effect of ``z`` differs between the families, as their risk does."""
    subjects = _alike_in_families(_join_families(subjects), rng)
    slopes = _per_group(subjects, "family", partial(rng.normal, 0, 0.4))
    return subjects.assign(log_risk=subjects["log_risk"] + slopes * subjects["z"])


# Follow-up


def _tie_times(study, rng):
    """Round the times up to the grid, and merge a subject's rows that then end together."""
    rows = study.rows.copy()
    times = columns_among(TIME_COLUMNS, rows)
    rows[times] = GRID * np.ceil(rows[times] / GRID)
    outcomes = columns_among(OUTCOME_COLUMNS, rows)
    rows[outcomes] = rows.groupby(["id", "stop"])[outcomes].transform("max")
    return replace(study, rows=rows[rows["start"] < rows["stop"]])


def _per_group(rows, column, draw):
    """Give each row the draw of its group. `draw` takes the number of groups."""
    return draw(rows[column].max() + 1)[rows[column]]


def _enter_late(study, rng):
    """Half of the subjects enter within the first year, if they are still followed then."""
    rows = study.rows
    entry = GRID * _per_group(rows, "id", partial(rng.integers, -7, 9)).clip(min=0)
    seen = rows["stop"] > entry
    if "left" in rows:
        seen &= (rows["left"] >= entry) & (rows["right"].fillna(np.inf) > entry)
    return replace(study, rows=rows.assign(start=np.maximum(rows["start"], entry))[seen])


def _open_gaps(study, rng):
    """Half of the subjects are out of sight for half a year, if they are followed beyond it."""
    rows = study.rows
    leaves = GRID * _per_group(rows, "id", partial(rng.integers, 2, 10))
    returns = leaves + 0.5
    is_away = (rows["id"] % 2 == 0) & (rows.groupby("id")["stop"].transform("max") > returns)

    before = rows.assign(stop=np.minimum(rows["stop"], leaves))
    before.loc[rows["stop"] > leaves, columns_among(OUTCOME_COLUMNS, rows)] = 0
    after = rows.assign(start=np.maximum(rows["start"], returns))
    pieces = pd.concat([rows[~is_away], before[is_away], after[is_away]])
    pieces = pieces[pieces["start"] < pieces["stop"]]
    return replace(study, rows=pieces.sort_values(["id", "stop"], ignore_index=True))


def _weigh(keyword, weights, study):
    return replace(study, rows=study.rows.assign(w=weights)).with_options(**{keyword: "w"})


def _whole_weights(study, rng):
    # Weights belong to the family, since under a frailty a weight repeats the whole group.
    return _weigh("weights", _per_group(study.rows, "family", partial(rng.integers, 1, 4)), study)


def _sampling_weights(study, rng):
    weights = _per_group(study.rows, "family", partial(rng.uniform, 0.5, 3))
    return _weigh("sampling_weights", weights, study)


# Calls


def term(name, text, frailties=None, **details):
    """A feature that adds `text` to the right side, and perhaps other values of ``frailty=``."""

    def add_term(study, rng):
        return replace(study, terms=(*study.terms, text), frailties=frailties or study.frailties)

    return Feature(name, add_term, **details)


def baseline(name, text, chance=0.25, spoils=()):
    return term(name, text, chance=chance, slots=("baseline",), spoils=spoils)


def _adapt(study, rng):
    return replace(study, terms=(*study.terms, "s(t)")).with_options(adaptive=True)


def _planned_records():
    """In years. They lie on the grid, so that doses tie with entries and with events."""
    rng = np.random.default_rng(0)
    size = 2 * PLANS
    start = GRID * rng.integers(-8, 24, size)
    stop = start + GRID * rng.integers(1, 12, size)
    dose = rng.uniform(0.5, 2, size)
    return pd.DataFrame({"plan": np.arange(size) // 2, "start": start, "stop": stop, "dose": dose})


def planned_doses(unit):
    records = _planned_records()
    return smsurv.Exposures(records.assign(given=records["start"] * unit), id="plan", time="given")


def planned_episodes(unit):
    records = _planned_records()
    records[["start", "stop"]] *= unit
    return smsurv.Exposures(records, id="plan", start="start", stop="stop")


def _takes_exposures(variant):
    options = variant.options
    restarts = options.get("timescale") == "gap" or options.get("clock") == "semi-markov"
    return takes(variant, "exposures") and "smooth baseline" in variant.features and not restarts


def exposure(name, text, exposures, chance):
    """A term of past doses. Its ids are a column of their own, which relabelling leaves alone."""

    def add_exposure(study, rng):
        rows = study.rows.assign(plan=study.rows["id"] % PLANS)
        study = replace(study, rows=rows, terms=(*study.terms, text))
        return study.with_options(exposures=exposures)

    spoils = ("bootstrap", "saturated")
    return Feature(
        name, add_exposure, chance, slots=("exposure",), condition=_takes_exposures, spoils=spoils
    )


def frailty(name, text, chance=0.1, population=_alike_in_families, spoils=()):
    return term(
        name,
        text,
        frailties=("zero", "marginal", "group"),
        chance=chance,
        population=population,
        slots=("random term", "risk sets"),
        spoils=("bootstrap", *spoils),
    )


def smooth(name, text, chance, spoils=()):
    # The bootstrap of a penalized fit is slow, and leaves out the bias that the errors allow for.
    return term(name, text, chance=chance, slots=("x",), spoils=("bootstrap", *spoils))


def changing_ratio(name, text, chance, spoils=()):
    """A covariate times a function of time, which risk sets do not take beside a frailty."""
    return term(name, text, chance=chance, slots=("x", "risk sets"), spoils=spoils)


def fitting(name, fit_options, chance=0.08, **details):
    """A feature that passes `fit_options` to ``fit``."""
    return Feature(
        name, lambda study, rng: study.with_fit_options(**fit_options), chance, **details
    )


def sandwich(cov_type):
    return fitting(cov_type, {"cov_type": cov_type}, slots=("covariance",))


def model_based(cov_type, chance=0.08):
    slots = ("covariance", "meaning of weights", "criterion")
    return fitting(cov_type, {"cov_type": cov_type}, chance, slots=slots)


def time_unit(name, unit):
    def change_unit(study, rng):
        return replace(study, unit=unit)

    return Feature(name, change_unit, chance=0.15, slots=("unit",), universal=True)


# Forms of the frame


def disguise(name, change, slot, chance=0.08):
    """A feature that changes the form of the frame, and none of its meaning."""

    def add_disguise(study, rng):
        return replace(study, disguises=(*study.disguises, change))

    return Feature(name, add_disguise, chance, slots=(slot,), universal=True)


def _add_incomplete_subjects(frame):
    """Add two subjects who lack a covariate and must be dropped, and a column that is unused."""
    copied = frame[frame["id"].isin(frame["id"].unique()[:2])]
    incomplete = copied.assign(id=copied["id"] + frame["id"].max() + 1, z=np.nan)
    return pd.concat([incomplete, frame], ignore_index=True).assign(unused=np.nan)


def shuffle(frame):
    return frame.sample(frac=1, random_state=0)


def _repeat_labels(frame):
    return frame.set_axis([f"row {position % 7}" for position in range(len(frame))])


def _two_level_index(frame):
    return frame.set_index([frame["g"].rename("first"), frame["z"].rename("second")])


def _categories(frame):
    levels = ["never seen", *sorted(frame["g"].unique())]
    ordered = pd.CategoricalDtype(levels, ordered=True)
    return frame.astype({"g": ordered, "stratum": "category", "family": "category"})


def _floats(frame):
    return frame.astype(dict.fromkeys(frame.select_dtypes("number"), float))


def _narrow_integers(frame):
    narrowed = {
        name: pd.to_numeric(frame[name], downcast="unsigned")
        for name in frame.select_dtypes("integer")
    }
    return frame.assign(**narrowed)


def _boolean_flags(frame):
    flags = [name for name in columns_among(OUTCOME_COLUMNS, frame) if frame[name].max() == 1]
    return frame.astype(dict.fromkeys(flags, bool))


def _arrow_columns(frame):
    return frame.convert_dtypes(dtype_backend="pyarrow")


# Features apply in this order.
FEATURES = (
    Feature("ties", _tie_times, chance=0.3, universal=True, explains="times are rounded"),
    Feature("late entry", _enter_late, chance=0.3, spoils=("scores",)),
    Feature("gaps", _open_gaps, chance=0.3),
    # Events that come in copies vary more than the counts that they pass for.
    Feature(
        "weights",
        _whole_weights,
        chance=0.25,
        slots=("weights",),
        keyword="weights",
        explains="misses the data",
    ),
    Feature(
        "sampling weights",
        _sampling_weights,
        slots=("weights", "meaning of weights"),
        keyword="sampling_weights",
    ),
    baseline("Weibull baseline", "log(t)"),
    baseline("piecewise baseline", "pwc(t, breaks={breaks})"),
    baseline("smooth baseline", "s(t, knots={breaks})", spoils=("bootstrap",)),
    # Default knots lie at quantiles of the times, which splitting the rows adds to.
    baseline("default knots", "s(t, k=5)", chance=0.1, spoils=("bootstrap", "split rows")),
    Feature(
        "adaptive baseline",
        _adapt,
        chance=0.03,
        slots=("baseline", "criterion"),
        spoils=("bootstrap", "split rows"),
    ),
    term("effect in time", "t:x", chance=0.1, slots=("x",)),
    smooth("tensor with time", "te(t, x, knots=[{breaks}, [-1, 0, 1]])", 0.04),
    changing_ratio("ratio in log time", "x + x:log(t)", 0.15),
    changing_ratio("smooth ratio", "x + s(t, by=x, knots={breaks})", 0.04, spoils=("bootstrap",)),
    smooth("smooth", "s(x, k=5)", 0.15),
    smooth("P-spline", "s(x, k=6, bs='ps')", 0.06),
    smooth("smooth by a factor", "s(x, k=4, by=g)", 0.06),
    smooth("cyclic smooth", "s(x, k=5, bs='cc', knots=[-1, 1])", 0.05),
    smooth("current season", "s(x + t / {year}, k=4, bs='cc', knots=[0, 2])", 0.05),
    smooth("thin plate", "s(x, np.sin(20 * x), k=8)", 0.05),
    term(
        "Markov random field",
        "s(centre, bs='mrf', neighbors=RING)",
        chance=0.06,
        population=_alike_in_centres,
        spoils=("bootstrap", "other labels"),
    ),
    exposure("past doses", "cumulative(dose, [0, 2 * {year}], k=4)", planned_doses, 0.06),
    exposure(
        "past episodes",
        "cumulative(dose, [{year} / 4, 2 * {year}], k=3, doses=[0, 1, 2])",
        planned_episodes,
        0.03,
    ),
    term("polynomial", "poly(x, 2)", chance=0.1, slots=("x",), universal=True),
    term("interaction", "x + x:g", chance=0.1, slots=("x",), universal=True),
    term("offset", "offset(0.2 * x)", chance=0.15),
    term("strata", "strata(stratum)", chance=0.4, population=_unequal_strata),
    frailty("gamma frailty", "frailty(family, dist='gamma', truncated=False)"),
    frailty("log-normal frailty", "frailty(family, truncated=False)"),
    # Under truncation, the second half of a split row would count as a late entry.
    frailty(
        "truncated frailty", "frailty(family, dist='gamma', truncated=True)", spoils=("split rows",)
    ),
    frailty(
        "nested frailties",
        "frailty(family, truncated=False) + frailty(household)",
        chance=0.04,
        population=_alike_in_households,
    ),
    frailty(
        "nested gamma frailty",
        "frailty(household, dist='gamma', truncated=False) + frailty(family)",
        chance=0.04,
        population=_alike_in_households,
    ),
    frailty(
        "random slope",
        "frailty(family, slope=z, truncated=False)",
        chance=0.06,
        population=_unequal_slopes,
    ),
    term(
        "random effect",
        "re(centre)",
        frailties=("zero", "group"),
        chance=0.12,
        population=_alike_in_centres,
        slots=("random term",),
        spoils=("bootstrap",),
    ),
    fitting(
        "clusters",
        {"cov_type": "cluster", "cov_kwds": {"groups": "family"}},
        chance=0.2,
        population=_alike_in_families,
        slots=("covariance",),
    ),
    sandwich("cluster"),
    sandwich("cluster-bayes"),
    sandwich("cluster-corrected"),
    fitting(
        "cluster-integrated",
        {"cov_type": "cluster-integrated"},
        chance=0.02,
        slots=("covariance", "criterion"),
    ),
    model_based("integrated", chance=0.03),
    model_based("bayes"),
    model_based("corrected"),
    model_based("frequentist"),
    fitting(
        "bootstrap covariance",
        {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 8, "seed": 1}},
        chance=0.02,
        slots=("covariance",),
        spoils=("bootstrap",),
    ),
    fitting("LCV", {"criterion": "lcv"}, slots=("criterion",)),
    time_unit("months", 12.0),
    time_unit("days", 365.25),
    disguise("missing values", _add_incomplete_subjects, "completeness", chance=0.2),
    disguise("shuffled rows", shuffle, "order", chance=0.3),
    disguise("repeated index", _repeat_labels, "index", chance=0.15),
    disguise("two-level index", _two_level_index, "index"),
    disguise("categories", _categories, "types"),
    disguise("floats", _floats, "types"),
    disguise("narrow integers", _narrow_integers, "types"),
    disguise("boolean flags", _boolean_flags, "types"),
    disguise("objects", lambda frame: frame.astype(object), "types"),
    disguise("nullable columns", pd.DataFrame.convert_dtypes, "types"),
    disguise("Arrow columns", _arrow_columns, "types"),
    disguise("polars", pl.from_pandas, "types"),
)

# The sets from which variants build their declarations.
TIME_TERMS = {
    "Weibull baseline",
    "piecewise baseline",
    "smooth baseline",
    "default knots",
    "adaptive baseline",
    "effect in time",
    "tensor with time",
    "current season",
}
COVARIATE_TERMS = {
    "smooth",
    "P-spline",
    "smooth by a factor",
    "cyclic smooth",
    "thin plate",
    "Markov random field",
    "offset",
    "random effect",
    "LCV",
}
FRAILTIES = {"gamma frailty", "log-normal frailty"}
STRUCTURED_FRAILTIES = {"nested frailties", "nested gamma frailty", "random slope"}
CHANGING_RATIOS = {"ratio in log time", "smooth ratio"}
SANDWICHES = {"clusters", "cluster", "cluster-bayes", "cluster-corrected", "cluster-integrated"}
MODEL_BASED = {"bayes", "corrected", "integrated", "frequentist"}
COVARIANCES = SANDWICHES | MODEL_BASED | {"bootstrap covariance"}
SMOOTH_HAZARD = TIME_TERMS | COVARIATE_TERMS | COVARIANCES
RISK_SETS = COVARIATE_TERMS | COVARIANCES | {"strata"}
