"""The manual's matrix of models and features is true, cell by cell."""

import re
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from crossed.cases import Case
from crossed.cohorts import OUTCOME_COLUMNS, columns_among
from crossed.features import FEATURES, takes
from every_model import CROSSED, EXAMPLES

PAGE = Path(__file__).parents[2] / "docs" / "guide" / "combinations.rst"
FEATURE_NAMED = {feature.name: feature for feature in FEATURES}
# Enough for every fit to converge, and for the events that re() asks for.
SUBJECTS = 180


def read_table(name):
    """The page's table of this name, indexed by its first column."""
    pattern = rf":name: {name}\n(?: +:.*\n)*\n((?: +.*\n)+)"
    lines = re.search(pattern, PAGE.read_text())[1].splitlines()
    header, *rows = [[cell.strip() for cell in line.split("|")] for line in lines]
    return pd.DataFrame(rows, columns=header).set_index(header[0])


def class_name(heading):
    """As from "Fine-Gray" to "FineGrayModel"."""
    return re.sub("[ -]", "", heading.title()) + "Model"


# Studies


def variants_of(model):
    """The class's variants. The page speaks of a life table, and not of a column of rates."""
    return [
        variant
        for variant in CROSSED
        if variant.model == model and variant.options.get("expected") != "rate"
    ]


def study_of(variant, *feature_names):
    variant = replace(variant, cohort=replace(variant.cohort, subjects=SUBJECTS))
    features = tuple(FEATURE_NAMED[name] for name in feature_names)
    return Case(0, variant, features, checks=()).study


@cache
def plain_study(model):
    """Shared among the cells, so that the model is fitted once for all its outputs."""
    study = study_of(variants_of(model)[0])
    return study.with_fit_options(**EXAMPLES[model].fit_options)


def with_left_side(study, left):
    cohort = replace(study.variant.cohort, left=left, left_with_start=left)
    return replace(study, variant=replace(study.variant, cohort=cohort))


def estimates(study):
    assert study.results.converged
    return study.results.params


# Each of these uses a feature with a model, and returns numbers that must be finite.


def fit_with(feature_name, model):
    return estimates(study_of(variants_of(model)[0], feature_name))


def fit_exposure(model):
    variant = variants_of(model)[0]
    study = study_of(variant, "past doses")
    # Without the keyword, the term itself must be refused.
    return estimates(
        study if takes(variant, "exposures") else replace(study, options=variant.options)
    )


def fit_frailty(model):
    # Where there are several hazards, an effect on each would make the fit slow.
    for variant in variants_of(model):
        if "frailty(" in str(variant.options):
            return estimates(study_of(variant))
    return fit_with("log-normal frailty", model)


def fit_intervals(model):
    for variant in variants_of(model):
        if variant.cohort.left.startswith("Interval"):
            return estimates(study_of(variant))
    study = plain_study(model)
    rows = study.rows
    right = rows["stop"].where(rows["event"] > 0)
    study = replace(study, rows=rows.assign(left=0.9 * rows["stop"], right=right))
    return estimates(with_left_side(study, "Interval(left, right)"))


def fit_changing_covariates(model):
    study = plain_study(model)
    rows = study.rows
    middle = (rows["start"] + rows["stop"]) / 2
    no_outcome = dict.fromkeys(columns_among(OUTCOME_COLUMNS, rows), 0)
    before = rows.assign(stop=middle, **no_outcome)
    after = rows.assign(start=middle, z=rows["z"] + rows["x"])
    left = study.variant.cohort.left.replace("Surv(stop", "Surv(start, stop")
    return estimates(with_left_side(replace(study, rows=pd.concat([before, after])), left))


def residuals(model):
    return plain_study(model).results.martingale_residuals


def proportionality(model):
    return plain_study(model).results.test_proportional_hazards()


def plot_of_fit(model):
    figure = plain_study(model).results.plot_fit()
    plt.close(figure)
    return figure.axes[0].lines[0].get_ydata()


def selector(study):
    distribution = study.variant.distribution
    return {} if distribution is None else distribution.selector


def curve_request(study):
    quantities = study.variant.quantities
    return quantities[0].request if quantities else {}


def prediction(model, **arguments):
    study = plain_study(model)
    return study.results.predict(study.new, study.times, **curve_request(study), **arguments)


def path(model):
    study = plain_study(model)
    stretches = study.new.iloc[[0, 0]].assign(start=[0, 1], stop=[1, 2], z=[0, 1])
    return study.results.predict(stretches, study.times, id="id", **curve_request(study))


def quantile(model):
    study = plain_study(model)
    return study.results.get_quantile(study.new.assign(z=0), 0.1, **selector(study)).predicted


def concordance(model):
    study = plain_study(model)
    return study.results.concordance(study.rows, 1.0, cause=selector(study).get("cause"))


def brier_score(model):
    study = plain_study(model)
    return study.results.brier_score(study.rows, study.times, cause=selector(study).get("cause"))


PROBES = {
    "Late entry": partial(fit_with, "late entry"),
    "``weights=``": partial(fit_with, "weights"),
    "``sampling_weights=``": partial(fit_with, "sampling weights"),
    "``Interval()``": fit_intervals,
    "Changing covariates": fit_changing_covariates,
    "``log(t)``, ``s(t)``": partial(fit_with, "Weibull baseline"),
    "``x:log(t)``": partial(fit_with, "ratio in log time"),
    "Penalized ``s(x)``": partial(fit_with, "smooth"),
    "Cyclic ``s(x)``": partial(fit_with, "cyclic smooth"),
    "The current season": partial(fit_with, "current season"),
    "``bs='mrf'``": partial(fit_with, "Markov random field"),
    "``s(x, y)``": partial(fit_with, "thin plate"),
    "``cumulative()``": fit_exposure,
    "``strata()``": partial(fit_with, "strata"),
    "``re()``": partial(fit_with, "random effect"),
    "``frailty()``": fit_frailty,
    "Nested frailties": partial(fit_with, "nested frailties"),
    "``frailty(slope=)``": partial(fit_with, "random slope"),
    "Predictions": prediction,
    "A later ``start=``": partial(prediction, start=0.25),
    "Paths": path,
    "``get_quantile``": quantile,
    "Residuals": residuals,
    "Proportionality test": proportionality,
    "``plot_fit``": plot_of_fit,
    "``concordance``": concordance,
    "``brier_score``": brier_score,
}
MATRIX = read_table("models-and-features").rename(columns=class_name)
ALTERNATIVES = read_table("what-to-use-instead")["Instead"]


def cells(answer):
    marked = MATRIX.stack() == answer
    return list(marked.index[marked])


def alternatives(feature, model):
    """The names in code that the page offers in place of a feature."""
    advice = ALTERNATIVES.get(feature, "")
    if "as for ``frailty()``" in advice:
        advice += ALTERNATIVES["``frailty()``"]
    names = re.findall("``(.+?)``", advice.replace("``frailty()``", ""))
    # An error writes the arguments of re() with the user's own columns.
    names = ["re(" if name.startswith("re(") else name for name in names]
    return [*names, *EXAMPLES[model].alternatives]


def test_the_matrix_is_whole():
    assert list(MATRIX.columns) == list(EXAMPLES)
    assert list(MATRIX.index) == list(PROBES)
    assert MATRIX.isin(["yes", "no"]).all(axis=None)


@pytest.mark.parametrize(("feature", "model"), cells("yes"))
def test_a_yes_works(feature, model):
    values = np.asarray(PROBES[feature](model), dtype=float)
    assert values.size > 0
    assert np.isfinite(values).all()


@pytest.mark.parametrize(("feature", "model"), cells("no"))
def test_a_no_says_what_to_use_instead(feature, model):
    advice = "|".join(map(re.escape, alternatives(feature, model)))
    assert advice, "The page offers nothing in its place."
    with pytest.raises(ValueError, match=advice):
        PROBES[feature](model)
