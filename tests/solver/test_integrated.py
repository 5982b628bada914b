"""The integrated covariances, against sums over a grid of the log smoothing parameters.

The oracle follows the formulas to the letter, with dense penalties and their pseudo-inverses.
"""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import eigh, orth
from scipy.special import log_expit
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smsurv
from smsurv._matrices import dense
from smsurv.solver._importance import posterior_rule
from smsurv.solver._integrated import integrated_covariance
from smsurv.solver._quadratic import QuadraticModel

CANCER = smsurv.datasets.load("cancer").iloc[:800].copy()
# Relatives have similar ages, which gives their frailty a variance.
CANCER["family"] = CANCER["age"].rank(method="first") // 4
# The rule promises 5% on standard errors.
ACCURACY = 0.05


def hazard(terms, data=CANCER):
    return smsurv.HazardModel.from_formula(f"Surv(t, dead) ~ {terms}", data)


def working(res):
    return res._rows.solution.estimate, res._rows.solution.coordinates


def flipped(information, penalty):
    curvature = information + penalty
    values, vectors = eigh(information, curvature)
    return curvature @ (vectors * np.abs(values)) @ vectors.T @ curvature


def grid_covariance(res, step, score_products=None):
    """The covariance of the reported parameters, by the midpoint rule in rho."""
    estimate, coordinates = working(res)
    free = np.ix_(estimate.free, estimate.free)
    count = len(estimate.smoothing)
    units = np.array([coordinates.penalties.matrix(unit)[free] for unit in np.eye(count)])
    penalized = orth(sum(unit / np.abs(unit).max() for unit in units), rcond=1e-14)
    fitted = np.tensordot(estimate.smoothing, units, 1)
    information = flipped(estimate.information[free], fitted)
    params = estimate.params[estimate.free]
    balance = np.log(coordinates.penalties.balanced(estimate.information))

    criteria = []
    moments = []
    for shift in product(np.arange(-23, 15, step), repeat=count):
        penalties = np.exp(balance + shift)[:, None, None] * units
        penalty = penalties.sum(axis=0)
        restricted = penalized.T @ penalty @ penalized
        pseudo_inverse = penalized @ np.linalg.solve(restricted, penalized.T)
        inverse = np.linalg.inv(information + penalty)
        move = inverse @ (fitted - penalty) @ params
        edf = np.einsum("ij,kji->k", pseudo_inverse - inverse, penalties)
        if edf.min() <= 0:
            continue
        squares = params @ penalty @ params - move @ (information + penalty) @ move
        determinants = np.linalg.slogdet(information + penalty)[1]
        determinants -= np.linalg.slogdet(restricted)[1]
        criteria.append((squares + determinants) / 2 - np.log(edf).sum())
        if score_products is not None:
            inverse = inverse @ (score_products + penalty) @ inverse
        moments.append(inverse + np.outer(move, move))
    weights = np.exp(np.min(criteria) - criteria)
    to_reported = coordinates.to_reported[:, estimate.free]
    return to_reported @ np.average(moments, axis=0, weights=weights) @ to_reported.T


@pytest.mark.parametrize(
    ("terms", "options", "step"),
    [
        ("s(t) + age", {}, 0.5),
        ("s(t)", {"criterion": "lcv"}, 0.5),
        ("s(t)", {"select": True}, 1),
        ("s(t, adaptive=True) + sex", {}, 1),
        ("s(t) + s(year)", {}, 1),
        ("te(t, age, k=4)", {}, 1),
        ("s(t) + re(id % 12)", {}, 1),
        ("s(t) + frailty(family, dist='gamma')", {}, 0.5),
        ("mspline(t) + age", {}, 0.5),
    ],
)
def test_integrated_is_the_mean_over_a_grid(terms, options, step):
    res = hazard(terms).fit(cov_type="integrated", **options)
    assert_allclose(res.bse, np.sqrt(np.diag(grid_covariance(res, step))), rtol=ACCURACY)


def test_coefficients_on_their_bound_stay_there():
    rng = np.random.default_rng(0)
    times = np.append(rng.uniform(0, 1, 150), rng.uniform(4, 5, 150))
    data = pd.DataFrame({"t": times, "dead": 1})
    res = hazard("mspline(t, k=10)", data).fit(cov_type="integrated")
    assert (res.params == 0).sum() >= 2
    assert_allclose(res.bse, np.sqrt(np.diag(grid_covariance(res, 0.5))), rtol=ACCURACY)


def test_negative_eigenvalues_of_the_information_are_flipped():
    data = CANCER.iloc[:300].assign(rate=3 * CANCER["rate"])
    formula = "Surv(t, dead) ~ te(t, age, k=[6, 5])"
    model = smsurv.ExcessHazardModel.from_formula(formula, data, expected="rate")
    res = model.fit(cov_type="integrated")
    assert np.linalg.eigvalsh(working(res)[0].information)[0] < 0
    assert_allclose(res.bse, np.sqrt(np.diag(grid_covariance(res, 1))), rtol=ACCURACY)


def test_curvatures_that_cancel_give_no_spurious_peak():
    def log_excess_hazard(t, covariates):
        scaled_age = (covariates["age"] - 65) / 12
        cure_logit = -0.1 - 0.4 * scaled_age - 0.08 * scaled_age**2
        log_weibull = np.log(1.1 / 1.6) + 0.1 * np.log(t / 1.6)
        return log_weibull + log_expit(-cure_logit - (t / 1.6) ** 1.1)

    # In this sample, the information on the hazard just before the cure time happens to vanish.
    rng = np.random.default_rng(np.random.SeedSequence(1, spawn_key=[13]))
    patients = pd.DataFrame({"age": 20 + 75 * rng.beta(4, 2.6, 1500)})
    patients["year"] = rng.uniform(2000, 2016, 1500)
    patients["sex"] = rng.choice(["female", "male"], 1500)
    rates = smsurv.LifeTable.from_frame(smsurv.datasets.load("life_table"), rate="rate", by="sex")
    end = np.minimum(15, 2021 - patients["year"])
    data = smsurv.simulate.survival(
        patients, log_excess_hazard, end, expected=rates.match(), seed=rng
    )
    res = smsurv.CureModel.from_formula(
        "Surv(t, dead) ~ s(t, k=6)", data, cure="s(age, k=5)", cure_time=10, expected="rate"
    ).fit(cov_type="integrated")
    assert np.abs(np.linalg.eigvalsh(working(res)[0].information)).min() < 1e-3
    # Over many such samples, the estimates have a standard deviation of 0.015.
    assert_allclose(res.get_standardized(which="cure").se, 0.015, rtol=0.2)


def test_cluster_integrated_is_the_mean_of_the_sandwich():
    data = smsurv.datasets.load("admissions")
    formula = "Surv(start, stop, event) ~ s(t, adaptive=True) + treated"
    model = smsurv.HazardModel.from_formula(formula, data)
    res = model.fit(cov_type="cluster-integrated", cov_kwds={"groups": "id"})
    estimate, coordinates = working(res)
    sandwich = model.fit(cov_type="cluster", cov_kwds={"groups": "id"}).cov_params().to_numpy()
    bread = np.linalg.inv(coordinates.to_reported @ estimate.covariance)
    expected = grid_covariance(res, 1, bread @ sandwich @ bread.T)
    assert_allclose(res.bse, np.sqrt(np.diag(expected)), rtol=ACCURACY)


def test_many_independent_smooths_get_what_each_would_alone():
    data = CANCER.assign(centre=np.arange(800) % 5)
    knots = "knots=[0, 0.1, 0.3, 0.7, 1.5, 3, 6, 20], adaptive=True"
    res = hazard(f"C(centre) + s(t, by=C(centre), {knots})", data).fit(cov_type="integrated")
    times = [0.05, 0.5, 2, 4]
    for centre, rows in data.groupby("centre"):
        alone = hazard(f"s(t, {knots})", rows).fit(cov_type="integrated")
        together = res.get_prediction({"centre": centre}, times, "log_hazard")
        assert_allclose(together.se, alone.get_prediction(None, times, "log_hazard").se, ACCURACY)


def test_a_large_random_effect_needs_no_matrix_over_its_levels(monkeypatch):
    rng = np.random.default_rng(1)
    centre = np.arange(800) % 40
    data = CANCER.assign(centre=centre, t=CANCER["t"] * rng.lognormal(0, 0.5, 40)[centre])
    in_full = hazard("s(t) + age + re(centre)", data).fit(cov_type="integrated")
    monkeypatch.setattr("smsurv.design._build.WIDE_LEVELS", 10)
    estimate, coordinates = working(hazard("s(t) + age + re(centre)", data).fit())
    assert coordinates.wide == 40
    to_reported = coordinates.to_reported.toarray()
    apart = to_reported @ dense(integrated_covariance(estimate, coordinates)) @ to_reported.T
    assert_allclose(np.sqrt(np.diag(apart)), in_full.bse, rtol=ACCURACY / 2)


def random_model():
    rng = np.random.default_rng(2)
    design = rng.normal(size=(30, 9))
    diagonals = rng.lognormal(size=(3, 9)) * (rng.uniform(size=(3, 9)) < 0.6)
    return QuadraticModel(design.T @ design, 10 * rng.normal(size=9), diagonals)


def test_the_gradient_is_that_of_the_criterion():
    model = random_model()
    rho = np.array([1.0, -0.5, 3])
    steps = 1e-5 * np.eye(3)
    differences = (model.criterion(rho + steps) - model.criterion(rho - steps)) / 2e-5
    criterion, gradient = model.criterion_and_gradient(rho)
    assert_allclose(criterion, model.criterion(rho[None]))
    assert_allclose(gradient, differences, rtol=1e-6)


def test_the_rule_does_not_depend_on_where_the_fit_ended_on_a_plateau():
    near = posterior_rule(random_model(), np.array([20.0, 0, -15]))
    far = posterior_rule(random_model(), np.array([30.0, 9, -25]))
    assert_array_equal(near.points, far.points)


@pytest.mark.parametrize(
    ("averaged", "plain"), [("integrated", "bayes"), ("cluster-integrated", "cluster-bayes")]
)
@pytest.mark.parametrize(("terms", "smoothing"), [("s(t) + age", [3.0]), ("t + age", None)])
def test_with_no_smoothing_to_choose_there_is_nothing_to_average(averaged, plain, terms, smoothing):
    model = hazard(terms)
    res = model.fit(smoothing=smoothing, cov_type=averaged)
    assert_array_equal(
        res.cov_params(), model.fit(smoothing=smoothing, cov_type=plain).cov_params()
    )


def test_it_changes_no_estimate_and_is_deterministic():
    model = hazard("s(t, adaptive=True) + s(age)")
    res = model.fit(cov_type="integrated")
    assert_array_equal(res.params, model.fit().params)
    assert_array_equal(res.cov_params(), model.fit(cov_type="integrated").cov_params())


def test_tests_of_terms_and_bands_follow_it():
    model = hazard("s(t) + s(year)")
    plain = model.fit()
    res = model.fit(cov_type="integrated")
    statistics = res.wald_test_terms().table["statistic"]
    assert statistics["s(t)"] != pytest.approx(plain.wald_test_terms().table["statistic"]["s(t)"])

    years = {"year": np.linspace(CANCER["year"].min(), CANCER["year"].max(), 9)}
    widths = []
    for fit in (plain, res):
        band = fit.get_prediction(years, [1], "log_hazard").conf_int(simultaneous=True)
        widths.append(np.ptp(np.asarray(band), axis=1).mean())
    assert widths[1] > 1.05 * widths[0]


def test_a_fit_that_stopped_early_warns_and_still_has_errors():
    with pytest.warns(ConvergenceWarning):
        res = hazard("s(t, adaptive=True)").fit(cov_type="integrated", maxiter=1)
    assert np.isfinite(res.bse).all()
