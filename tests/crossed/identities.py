"""Checks that two ways of asking one fit agree. Each takes a study and a generator, and asserts."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from crossed.outputs import (
    QUADRATURE_TOLERANCE,
    ROUNDING,
    checked_estimates,
    draw_one,
    draw_request,
    explained,
    predicted_risks,
)

# The quantities that are the rate which a formula models, or its logarithm.
MODELLED_RATES = ("hazard", "log_hazard", "intensity", "ratio", "log_ratio")


def start_per_row(study, rng):
    """A start for each row gives what a call for each row gives."""
    quantity, frailty = draw_request(study, rng)
    arguments = {"times": study.times, "frailty": frailty, **quantity.request}
    rows = study.new.iloc[[0, -1]].assign(seen=rng.uniform(0, study.times[0], 2))
    together = study.results.predict(rows, start="seen", **arguments)
    apart = [
        study.results.predict(rows.iloc[[position]], start=start, **arguments)
        for position, start in enumerate(rows["seen"])
    ]
    assert_allclose(
        together, np.ravel(apart), QUADRATURE_TOLERANCE, ROUNDING, err_msg=str(arguments)
    )


def _path(before, after, change):
    """The covariates of `before` up to the time `change`, and those of `after` from then on."""
    stretches = [after.assign(start=change, stop=np.inf), before.assign(start=0.0, stop=change)]
    return pd.concat(stretches, ignore_index=True)


def constant_path(study, rng):
    """A path along which nothing changes gives the plain prediction."""
    quantity, frailty = draw_request(study, rng)
    rows = study.new.sort_values("id")
    path = _path(rows, rows, rng.uniform(0, study.times[-1]))
    arguments = {"times": study.times, "frailty": frailty, **quantity.request}
    along_path = study.results.predict(path, id="id", **arguments)
    plain = study.results.predict(rows, **arguments)
    assert_allclose(along_path, plain, QUADRATURE_TOLERANCE, ROUNDING, err_msg=str(arguments))


def changing_path(study, rng):
    """Survival along a path is the product of the survivals through its stretches."""
    survival = next(
        quantity for quantity in study.variant.quantities if quantity.which == "survival"
    )
    predict = study.results.predict
    before = study.new.iloc[[rng.integers(len(study.new))]]
    after = before.assign(z=before["z"] + 1)
    change = rng.uniform(0, study.times[0])
    along_path = predict(_path(before, after, change), study.times, id="id", **survival.request)
    until_change = predict(before, [change], **survival.request)
    since_change = predict(after, study.times, start=change, **survival.request)
    assert_allclose(along_path, until_change * since_change, QUADRATURE_TOLERANCE)


def design_matrix(study, rng):
    """The prediction matrix times the parameters is the log hazard, or its ratio to a baseline."""
    results = study.results
    # The offset is then zero.
    rows = study.new.assign(x=0.0)
    if study.variant.step_baseline:
        reference = rows.iloc[[0]]
        exposed = reference.assign(z=reference["z"] + 1, g=study.new["g"].iloc[-1])
        exposed_design = results.get_design(exposed, study.times).to_numpy()
        design = exposed_design - results.get_design(reference, study.times).to_numpy()
        expected = np.log(results.get_contrast(exposed, reference, study.times).predicted)
    else:
        rates = [rate for rate in study.variant.quantities if rate.which in MODELLED_RATES]
        rate = draw_one(rates, rng)
        design = results.get_design(rows, study.times, **rate.selector).to_numpy()
        values = results.predict(rows, study.times, **rate.request)
        expected = values if rate.logarithmic else np.log(values)
    # A variance of zero has a logarithm of minus infinity, and a column of zeros.
    used = design.any(axis=0)
    assert_allclose(design[:, used] @ results.params[used], expected, atol=1e-8)


def standardized_ratio(study, rng):
    """A standardized ratio is the ratio of the two averages of the rows' predictions."""
    curve = study.variant.quantities[0]
    frailty = draw_one(study.frailties, rng)
    arguments = {"times": study.times, "frailty": frailty, **curve.selector}
    exposed = study.new.assign(z=study.new["z"] + 1)
    # The ratio of two mortality ratios goes by the name of a hazard ratio.
    which = "hazard_ratio" if curve.which == "ratio" else f"{curve.which}_ratio"
    ratio = study.results.get_standardized(
        exposed, reference=study.new, which=which, weights=np.ones(len(exposed)), **arguments
    )
    exposed_curves = study.results.predict(exposed, which=curve.which, **arguments)
    numerator = exposed_curves.reshape(len(exposed), -1).mean(axis=0)
    denominator = study.predict(curve, frailty=frailty).mean(axis=0)
    assert_allclose(checked_estimates(ratio)[:, 0], numerator / denominator, QUADRATURE_TOLERANCE)


def standardized_quantile(study, rng):
    """The average risk passes q at the standardized quantile."""
    frailty = draw_one(study.frailties, rng)
    reached = predicted_risks(study, study.new, study.times[-1:], frailty).mean()
    share = rng.uniform(0.3, 0.9) * reached
    selector = study.variant.distribution.selector
    # The upper limit may lie after the follow-up.
    with explained("Extrapolating|The share q is never reached"):
        average = study.results.get_standardized(
            study.new, q=share, frailty=frailty, weights=np.ones(len(study.new)), **selector
        )
        quantile = average.predicted[0]
    before = predicted_risks(study, study.new, [0.999 * quantile], frailty).mean()
    after = predicted_risks(study, study.new, [1.001 * quantile], frailty).mean()
    assert before <= share <= after, f"The risk goes from {before} to {after}, not past {share}."
