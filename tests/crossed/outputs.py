"""Checks of what one fit gives. Each takes a study and a generator, and asserts."""

import io
import tempfile
import warnings
from contextlib import contextmanager, nullcontext
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid

import smsurv
from crossed.cohorts import TERMINAL_COLUMNS, columns_among

# Integrals are cut into panels at the times asked for, so two requests differ by the error of
# the quadrature.
QUADRATURE_TOLERANCE = 1e-5
ROUNDING = 1e-9
ESTIMATE_COLUMNS = ["predicted", "se", "ci_lower", "ci_upper"]


@contextmanager
def explained(message):
    """Allow a warning that the check itself gives cause for."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield


def draw_one(choices, rng):
    return choices[rng.integers(len(choices))]


def draw_request(study, rng):
    """One of the variant's quantities, and one value of ``frailty=``."""
    return draw_one(study.variant.quantities, rng), draw_one(study.frailties, rng)


def _draw_arguments(study, rng):
    quantity, frailty = draw_request(study, rng)
    return {"times": study.times, "frailty": frailty, **quantity.request}


def checked_estimates(prediction):
    """The values, errors and limits, of shape (values, 4), which must be finite and in order."""
    frame = prediction.summary_frame()[ESTIMATE_COLUMNS]
    assert np.isfinite(frame).all(axis=None), f"A prediction is not finite:\n{frame}"
    ordered = frame["predicted"].between(frame["ci_lower"] - ROUNDING, frame["ci_upper"] + ROUNDING)
    assert ordered.all(), f"A prediction lies outside its interval:\n{frame}"
    return frame.to_numpy()


def _assert_within(values, bounds, name):
    values = np.asarray(values, dtype=float)
    lower, upper = bounds
    within = (values >= lower - ROUNDING) & (values <= upper + ROUNDING)
    assert within.all(), f"{name} leaves {bounds}: {values[~within]}"


def sound_fit(study, rng):
    """The fit converges, on the complete rows, to finite estimates, and prints its summary."""
    results = study.results
    assert results.converged, "The fit did not converge."
    expected = len(study.rows)
    if study.variant.keeps_last_rows:
        expected += len(set(study.data["id"])) - study.rows["id"].nunique()
    assert results.nobs == expected, f"nobs is {results.nobs} of {expected} rows."
    summary = str(results.summary())
    finite = np.isfinite(results.params) & np.isfinite(results.bse)
    # A variance of zero has no error, and the summary must then say so.
    assert finite.all() or "boundary" in summary, f"Not finite: {list(finite.index[~finite])}"


def data_unchanged(study, rng):
    assert study.data.equals(study.frame()), "The user's data were changed."


def predictions_in_range(study, rng):
    """Every quantity lies within its bounds, and the states add to one."""
    frailty = draw_one(study.frailties, rng)
    for quantity in study.variant.quantities:
        _assert_within(study.predict(quantity, frailty=frailty), quantity.bounds, quantity.request)
    if study.variant.states:
        total = sum(study.predict(state, frailty=frailty) for state in study.variant.states)
        assert_allclose(total, 1, QUADRATURE_TOLERANCE, err_msg="the sum of the states")


def alone_as_in_batch(study, rng):
    """One row at one time gets the estimate, error and limits that it gets among others."""
    arguments = _draw_arguments(study, rng)
    batch = checked_estimates(study.results.get_prediction(study.new, **arguments))
    row = rng.integers(len(study.new))
    time = rng.integers(len(study.times))
    arguments["times"] = study.times[[time]]
    alone = checked_estimates(study.results.get_prediction(study.new.iloc[[row]], **arguments))
    expected = batch[row * len(study.times) + time]
    assert_allclose(alone[0], expected, QUADRATURE_TOLERANCE, err_msg=str(arguments))


def survival_agrees_with_its_kin(study, rng):
    """S = exp(-H), S(t | s) = S(t) / S(s), and the restricted mean is the area under S."""
    quantities = study.variant.quantities
    survival = draw_one([quantity for quantity in quantities if quantity.which == "survival"], rng)
    kin = {other.which: other for other in quantities if other.selector == survival.selector}
    frailty = draw_one(study.frailties, rng)
    curve = study.predict(survival, frailty=frailty)

    conditional = study.predict(survival, study.times[1:], frailty, start=study.times[0])
    assert_allclose(conditional, curve[:, 1:] / curve[:, :1], QUADRATURE_TOLERANCE, err_msg="start")
    if "cumhaz" in kin:
        cumhaz = study.predict(kin["cumhaz"], frailty=frailty)
        assert_allclose(np.exp(-cumhaz), curve, QUADRATURE_TOLERANCE, err_msg="cumhaz")
    if "rmst" in kin:
        grid = np.linspace(0, study.times[-1], 401)
        area = trapezoid(study.predict(survival, grid, frailty), grid)
        restricted_mean = study.predict(kin["rmst"], frailty=frailty)[:, -1]
        # Even under a step function, the trapezoids err by at most half a step of the grid.
        assert_allclose(restricted_mean, area, atol=grid[1] / 2, err_msg="rmst")


def contrasts(study, rng):
    """A difference is that of the two predictions, and its error is at most the sum of theirs."""
    quantity, frailty = draw_request(study, rng)
    arguments = {"times": study.times, "frailty": frailty, **quantity.selector}
    first = study.new.iloc[[0]]
    second = study.new.iloc[[-1]]
    contrast = study.results.get_contrast(
        first, second, which=f"{quantity.which}_difference", **arguments
    )
    checked_estimates(contrast)
    minuend = study.results.get_prediction(first, which=quantity.which, **arguments)
    subtrahend = study.results.get_prediction(second, which=quantity.which, **arguments)
    difference = minuend.predicted - subtrahend.predicted
    assert_allclose(contrast.predicted, difference, QUADRATURE_TOLERANCE, ROUNDING)
    _assert_within(contrast.se / (minuend.se + subtrahend.se), (0, 1), "A contrast's error")


def hazard_ratios(study, rng):
    """Since ``z`` enters as a straight line, one more unit of it multiplies by exp(its effect)."""
    results = study.results
    reference = study.new.iloc[[rng.integers(len(study.new))]]
    exposed = reference.assign(z=reference["z"] + 1)
    ratio = results.get_contrast(exposed, reference, study.times, which="hazard_ratio")
    expected = np.exp([results.params["z"], *results.conf_int().loc["z"]])
    for estimates in ratio.summary_frame()[["predicted", "ci_lower", "ci_upper"]].to_numpy():
        assert_allclose(estimates, expected, 1e-6, err_msg="the hazard ratio and its limits")


def averages(study, rng):
    """The default average is over the subjects, each counted by its weight."""
    # The first quantity is a curve. Hazards would be averaged over the survivors alone.
    request = {"frailty": draw_one(study.frailties, rng), **study.variant.quantities[0].request}
    knows_subjects = "groups" in study.options
    with nullcontext() if knows_subjects else explained("The fitted rows continue one another"):
        average = study.results.get_standardized(times=study.times, by="stratum", **request)

    population = study.rows.drop_duplicates("id") if knows_subjects else study.rows
    expected = []
    for _, members in population.groupby("stratum"):
        curves = study.results.predict(members.drop(columns="stop"), study.times, **request)
        expected.append(np.average(curves.reshape(len(members), -1), 0, members.get("w")))
    assert_allclose(checked_estimates(average)[:, 0], np.ravel(expected), QUADRATURE_TOLERANCE)


def predicted_risks(study, rows, times, frailty):
    distribution = study.variant.distribution
    values = study.results.predict(rows, times, frailty=frailty, **distribution.request)
    at_zero = study.results.predict(rows[:1], [0.0], frailty=frailty, **distribution.request)
    # A survival falls from 1, and an incidence rises from 0.
    return np.abs(values - at_zero)


def quantiles(study, rng):
    """The risk passes q at the quantile."""
    share = rng.uniform(0.05, 0.3)
    frailty = draw_one(study.frailties, rng)
    row = study.new.iloc[[rng.integers(len(study.new))]]
    selector = study.variant.distribution.selector
    # A subject at low risk may reach the share after the follow-up, or never.
    with explained("Extrapolating|The share q is never reached"):
        quantile = study.results.get_quantile(row, share, frailty=frailty, **selector).predicted[0]
        if np.isinf(quantile):
            assert predicted_risks(study, row, study.times[-1:], frailty) < share
            return
        before, after = predicted_risks(study, row, quantile * np.array([0.999, 1.001]), frailty)
    assert before <= share <= after, f"The risk goes from {before} to {after}, not past {share}."


def residuals(study, rng):
    """At the estimate, as many events are expected as were seen."""
    martingale = pd.DataFrame(study.results.martingale_residuals)
    assert np.isfinite(martingale).all(axis=None), "A martingale residual is not finite."
    assert np.isfinite(study.results.deviance_residuals).all(axis=None), "A deviance is not finite."
    if "w" not in study.rows:
        assert_allclose(martingale.sum(), 0, atol=0.01, err_msg="the sum of the residuals")


def wald_tests(study, rng):
    table = study.results.wald_test_terms().table
    # Random effects are documented to get no test.
    table = table[~table.index.str.endswith("re(centre)")]
    _assert_within(table["pvalue"], (0, 1), "The p-value of a term")
    for label in table.index[table.index.str.fullmatch("(.*:)?z")]:
        assert_allclose(table.loc[label, "pvalue"], study.results.pvalues[label], 1e-6)


def proportional_hazards(study, rng):
    table = study.results.test_proportional_hazards(draw_one(["km", "identity"], rng))
    # An effect that the model already lets vary in that way has no test.
    table = table[table["df"] > 0]
    _assert_within(table["pvalue"], (0, 1), "The p-value of proportional hazards")


def frailty_test(study, rng):
    test = study.results.test_frailty()
    _assert_within(test.statistic, (0, np.inf), "The statistic of the frailty")
    _assert_within(test.pvalue, (0, 1), "The p-value of the frailty")


def scores(study, rng):
    """The concordance is the share of ordered pairs, and the Brier score lies in [0, 1]."""
    rows = study.rows_in_unit
    arguments = {"frailty": "zero", **study.variant.distribution.selector}
    _assert_within(study.results.brier_score(rows, study.times, **arguments), (0, 1), "Brier")

    horizon = study.times[1]
    risk = predicted_risks(study, rows.drop(columns="stop"), [horizon], "zero")
    stop = rows["stop"].to_numpy()
    event = rows["event"].to_numpy()
    is_case = event == 1
    case_time = stop[is_case, None]
    outlasts = (stop > case_time) | ((stop == case_time) & (event == 0)) | (event > 1)
    concordant = (np.sign(risk[is_case, None] - risk) + 1) / 2
    concordance = study.results.concordance(rows, horizon, **arguments)
    assert_allclose(concordance, concordant[outlasts].mean(), 1e-6, err_msg="concordance")


def dynamic_predictions(study, rng):
    """Given a history, the risk of a terminal event is a probability that rises with time."""
    rows = study.rows_in_unit
    history = rows[(rows["event"] == 1) & (rows["stop"] < study.times[0])]
    history = history[~history[columns_among(TERMINAL_COLUMNS, history)].any(axis=1)]
    risks = checked_estimates(study.results.get_dynamic_prediction(history, study.times))[:, 0]
    _assert_within(risks, (0, 1), "A dynamic prediction")
    _assert_within(np.diff(risks.reshape(-1, len(study.times))), (0, 1), "Its rise")


def _assert_drawn(figure):
    try:
        assert any(axes.lines for axes in figure.axes), "The figure holds no curve."
        figure.savefig(io.BytesIO(), format="png", dpi=30)
    finally:
        plt.close(figure)


def plot_of_fit(study, rng):
    _assert_drawn(study.results.plot_fit(by="g"))


def plot_of_prediction(study, rng):
    _assert_drawn(study.results.get_prediction(study.new, **_draw_arguments(study, rng)).plot())


def plot_of_terms(study, rng):
    _assert_drawn(study.results.plot_terms())


def saved_model(study, rng):
    """A saved model prints and predicts the same."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        if study.variant.step_baseline:
            warnings.filterwarnings("ignore", "(?s).*(times=|baseline at every event time)")
        warnings.filterwarnings("ignore", "The file holds the coordinates")
        path = Path(folder) / "model.smsurv"
        study.results.save(path, include_groups=True)
        loaded = study.with_exposures(smsurv.load(path))
    assert str(loaded.summary()) == str(study.results.summary()), "The summary changed."
    if study.variant.quantities:
        arguments = _draw_arguments(study, rng)
        expected = checked_estimates(study.results.get_prediction(study.new, **arguments))
        actual = checked_estimates(loaded.get_prediction(study.new, **arguments))
        assert_allclose(actual, expected, ROUNDING, err_msg=str(arguments))
