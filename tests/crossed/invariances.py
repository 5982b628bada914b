"""Checks that fit a second time, to data or with options that must give the same answers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from crossed.cohorts import OUTCOME_COLUMNS, columns_among
from crossed.features import shuffle
from crossed.outputs import draw_request

# Two fits stop at slightly different points, and more so where they search for smoothing
# parameters, in which the criterion is nearly flat.
TOLERANCE = 1e-4
SMOOTHED_TOLERANCE = 3e-3
# An error moves more than its estimate does.
ERROR_TOLERANCE_FACTOR = 10

# With 200 refits a bootstrap error has a Monte Carlo error of 5%. The limit is six times that on
# the log scale, and a factor of 1.5 lies two more beyond it.
REFITS = 200
LARGEST_ERROR_RATIO = 1.35


class Answers(NamedTuple):
    """What two fits are compared on: the effects of ``z``, and one quantity in years."""

    effects: np.ndarray
    effect_errors: np.ndarray
    predictions: np.ndarray
    prediction_errors: np.ndarray


def answers(study, request):
    results = study.results
    labels = [label for label in results.params.index if label.split(":")[-1] == "z"]
    assert labels, "The fit has no effect of z."
    predictions = np.empty(0)
    errors = np.empty(0)
    if request is not None:
        quantity, frailty = request
        predictions = quantity.in_years(study.predict(quantity, frailty=frailty), study.unit)
        if not study.variant.resampled_curves:
            prediction = results.get_prediction(
                study.new, study.times, frailty=frailty, **quantity.request
            )
            errors = prediction.se
            if not quantity.logarithmic:
                errors = quantity.in_years(errors, study.unit)
    return Answers(
        results.params[labels].to_numpy(), results.bse[labels].to_numpy(), predictions, errors
    )


def _draw_shared_request(study, rng):
    return draw_request(study, rng) if study.variant.quantities else None


def assert_same_answers(study, other, rng, compare_errors=True):
    request = _draw_shared_request(study, rng)
    expected = answers(study, request)
    actual = answers(other, request)
    tolerance = SMOOTHED_TOLERANCE if len(study.results.smoothing_params) else TOLERANCE
    assert_allclose(actual.effects, expected.effects, atol=tolerance, err_msg="effects of z")
    assert_allclose(
        actual.predictions, expected.predictions, tolerance, tolerance / 10, err_msg=str(request)
    )
    # A bootstrap draws other subjects once they are in another order.
    if compare_errors and study.results.cov_type != "bootstrap":
        tolerance *= ERROR_TOLERANCE_FACTOR
        assert_allclose(actual.effect_errors, expected.effect_errors, tolerance, err_msg="bse")
        assert_allclose(
            actual.prediction_errors,
            expected.prediction_errors,
            tolerance,
            err_msg=f"se of {request}",
        )


def plain_frame(study, rng):
    """The order, the index, the types and any incomplete subjects change nothing."""
    disguises = () if study.disguises else (shuffle,)
    assert_same_answers(study, replace(study, disguises=disguises), rng)


def other_unit(study, rng):
    unit = 365.25 if study.unit == 1 else 1.0
    assert_same_answers(study, replace(study, unit=unit), rng)


def _relabel(frame):
    """Reverse the order of every set of labels, which also changes the reference levels."""
    return frame.assign(
        id=10_000 - frame["id"],
        family="family " + (1000 - frame["family"]).astype(str),
        centre=-frame["centre"],
        g=frame["g"].map({"no": "placebo", "yes": "drug"}),
        stratum=frame["stratum"].map({"north": 2, "south": 1}),
    )


def other_labels(study, rng):
    relabelled = replace(study, rows=_relabel(study.rows), new=_relabel(study.new))
    assert_same_answers(study, relabelled, rng)


def split_rows(study, rng):
    rows = study.rows
    middle = rows["start"] + rng.uniform(0.1, 0.9, len(rows)) * (rows["stop"] - rows["start"])
    no_outcome = dict.fromkeys(columns_among(OUTCOME_COLUMNS, rows), 0)
    halves = pd.concat([rows.assign(stop=middle, **no_outcome), rows.assign(start=middle)])
    # A sandwich that is given no clusters takes each row as one.
    has_clusters = "groups" in study.options or "groups" in study.fit_options.get("cov_kwds", {})
    compare_errors = has_clusters or not study.is_robust
    assert_same_answers(study, replace(study, rows=halves), rng, compare_errors)


def repeated_rows(study, rng):
    """A whole weight is that many copies of a family."""
    rows = study.rows
    stride = rows["id"].max() + 1
    label_columns = columns_among(["id", "household", "family"], rows)
    copies = []
    for copy in range(rows["w"].max()):
        copied = rows[rows["w"] > copy]
        labels = {name: copied[name] + copy * stride for name in label_columns}
        copies.append(copied.assign(**labels, w=1))
    # A sandwich takes a weighted row as one unit, and its copies as several.
    assert_same_answers(study, replace(study, rows=pd.concat(copies)), rng, not study.is_robust)


def scaled_weights(study, rng):
    """A constant factor in sampling weights changes nothing."""
    factor = rng.choice([0.001, 250.0])
    scaled = replace(study, rows=study.rows.assign(w=factor * study.rows["w"]))
    assert_same_answers(study, scaled, rng)


def errors_match_bootstrap(study, rng):
    """The analytic errors, of effects and of curves, agree with those of a bootstrap."""
    has_independent_rows = study.rows["id"].is_unique and "w" not in study.rows
    if not (study.is_robust or has_independent_rows):
        study = study.with_fit_options(cov_type="cluster", cov_kwds={"groups": "family"})
    cov_kwds = {**study.fit_options.get("cov_kwds", {}), "n_boot": REFITS, "seed": 1}
    resampled = study.with_fit_options(cov_type="bootstrap", cov_kwds=cov_kwds)

    # The first quantity is a curve that accumulates events, so its error is well determined.
    request = (study.variant.quantities[0], "zero")
    analytic = answers(study, request)
    bootstrap = answers(resampled, request)
    ratios = np.append(
        analytic.effect_errors / bootstrap.effect_errors,
        analytic.prediction_errors / bootstrap.prediction_errors,
    )
    assert np.all(np.abs(np.log(ratios)) < np.log(LARGEST_ERROR_RATIO)), (
        f"Analytic over bootstrap errors, of z and then of {request}: {ratios.round(2)}"
    )
