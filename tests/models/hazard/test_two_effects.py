"""Nested frailties and random slopes against likelihoods integrated on fine grids."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import fit, jacobian, life_table, model, registry, split
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import smsurv
from smsurv.likelihood._laws import LAWS
from smsurv.likelihood._tabulated import TabulatedLogNormal

LATE = "Surv(entry, t, dead)"
NESTED = "frailty(family) + frailty(id)"
NESTED_GAMMA = "frailty(family) + frailty(id, 'gamma')"
SLOPE = "frailty(family, slope=x)"
# The trapezoid rule on these grids is exact to about ten digits.
NORMAL = np.arange(-7, 7.1, 0.25)
NORMAL_WEIGHTS = stats.norm.logpdf(NORMAL) + np.log(0.25)
INNER = np.arange(-14, 5, 0.2)
every_structure = pytest.mark.parametrize("terms", [NESTED, NESTED_GAMMA, SLOPE])


@cache
def families(size=360, outer=0.5, inner=0.5, slope=0.0, correlation=0.0, rate=0.0, seed=0):
    """Families of three pairs, with the hazard ``exp(-0.7 + 0.5 x + effects) + rate``."""
    rng = np.random.default_rng(seed)
    pair = np.arange(size) // 2
    family = pair // 3
    x = rng.normal(size=size)
    first, second = rng.normal(size=(2, size))[:, family]
    effects = np.sqrt(outer) * first + np.sqrt(inner) * rng.normal(size=size)[pair]
    effects += x * np.sqrt(slope) * (correlation * first + np.sqrt(1 - correlation**2) * second)
    times = rng.exponential(1 / (np.exp(-0.7 + 0.5 * x + effects) + rate))
    ends = rng.uniform(2, 5, size)
    exits = np.minimum(times, ends)
    columns = {"t": exits, "dead": times < ends, "x": x, "id": pair, "family": family}
    entry = exits * rng.uniform(0, 0.4, size) * (rng.random(size) < 0.5)
    data = pd.DataFrame(columns).assign(entry=entry, rate=0.1 + 0.1 * (x > 0))
    return data.sample(frac=1, random_state=seed)


def data_for(terms):
    return families(inner=0, slope=0.5, correlation=-0.3) if terms == SLOPE else families()


@cache
def fitted(terms):
    return fit(f"x + {terms}", data_for(terms))


def inner_weights(terms, variance):
    if "gamma" in terms:
        density = stats.gamma.logpdf(np.exp(INNER), 1 / variance, scale=variance) + INNER
    else:
        density = stats.norm.logpdf(INNER, scale=np.sqrt(variance))
    return density + np.log(0.2)


def standardized(data, x):
    at_events = data["x"][data["dead"]]
    return (np.asarray(x) - at_events.mean()) / at_events.std(ddof=0)


def effects_on_grid(terms, parameters, z):
    """The log frailty of some rows on a grid of two dimensions, and the weights of the second."""
    if "slope" not in terms:
        effects = np.exp(parameters[0] / 2) * NORMAL[:, None] + INNER
        return effects * np.ones((len(z), 1, 1)), inner_weights(terms, np.exp(parameters[1]))
    slopes = parameters[1] * NORMAL[:, None] + np.exp(parameters[2] / 2) * NORMAL
    return parameters[0] * NORMAL[:, None] + z[:, None, None] * slopes, NORMAL_WEIGHTS


def integrate(by_row, data, terms, second_weights):
    """Each family's log integral of a row-wise log integrand."""
    integrals = []
    for family in np.unique(data["family"]):
        rows = (data["family"] == family).to_numpy()
        sharing = data["family" if "slope" in terms else "id"].to_numpy()
        given_first = sum(
            logsumexp(by_row[sharing == label].sum(axis=0) + second_weights, axis=1)
            for label in np.unique(sharing[rows])
        )
        integrals.append(logsumexp(given_first + NORMAL_WEIGHTS))
    return np.array(integrals)


def brute_llf(params, data, terms, scale="total", truncated=False):
    def column(name):
        return data[name].to_numpy()[:, None, None]

    effects, weights = effects_on_grid(terms, params[2:], standardized(data, data["x"]))
    hazard = np.exp(params[0] + params[1] * column("x") + effects)
    at_event = np.log(hazard + column("rate") * (scale == "additive"))
    if scale == "multiplicative":
        hazard = hazard * column("rate")
    exposure = column("t") if truncated else column("t") - column("entry")
    llf = integrate(column("dead") * at_event - hazard * exposure, data, terms, weights)
    if truncated:
        llf -= integrate(-hazard * column("entry"), data, terms, weights)
    return llf.sum()


@every_structure
@pytest.mark.parametrize("truncated", [False, True])
@pytest.mark.parametrize("scale", ["total", "additive", "multiplicative"])
def test_likelihood_and_derivatives(terms, scale, truncated):
    data = families(48)
    kind = {} if scale == "total" else {"expected": "rate", "scale": scale}
    built = model(f"x + {terms[:-1]}, truncated={truncated})", data, LATE, **kind)
    frailties = [0.6, -0.2, -1.5] if terms == SLOPE else [-0.8, -1.0]
    params = np.array([-0.6, 0.4, *frailties])
    expected = brute_llf(params, data, terms, scale, truncated)
    assert_allclose(built.loglike(params), expected, atol=5e-5)
    # Along a direction that moves every parameter. The nodes move too, within the rule's error.
    direction = np.array([0.5, -0.3, 0.4, 0.6, -0.7])[: len(params)]
    slope = jacobian(lambda step: built.loglike(params + step * direction), [0])
    curvature = jacobian(lambda step: built.score(params + step * direction), [0])
    assert_allclose(built.score(params) @ direction, slope, atol=5e-4)
    assert_allclose(built.hessian(params) @ direction, curvature[:, 0], atol=2e-3)


@pytest.mark.parametrize("variance", [1e-6, 0.5, 4])
def test_the_tables_of_the_inner_integral_agree_with_its_quadrature(variance):
    rng = np.random.default_rng(0)
    events = rng.choice([0.0, 1, 7, 30], 600, p=[0.4, 0.3, 0.28, 0.02])
    cumhaz = np.append(0, np.exp(rng.uniform(-14, 8, 599)))
    tabulated = TabulatedLogNormal(events, variance).integral(events, cumhaz, variance)
    assert_allclose(tabulated, LAWS["lognormal"].integral(events, cumhaz, variance), 1e-6, 1e-7)


def test_nested_frailties_recover_the_truth():
    res = fit(f"x + {NESTED}", families(6000, outer=0.3, inner=0.6))
    assert np.all(np.abs(res.frailty_variance - [0.3, 0.6]) < 3 * res.frailty_variance_se)
    assert np.all(np.abs(res.params.iloc[:2] - [-0.7, 0.5]) < 3 * res.bse.iloc[:2])
    assert res.frailty_variance_se.max() < 0.07


def test_a_slope_recovers_the_truth():
    res = fit(f"x + {SLOPE}", families(3000, inner=0, slope=0.3, correlation=-0.5))
    assert np.all(np.abs(res.frailty_variance - [0.5, 0.3]) < 3 * res.frailty_variance_se)
    assert np.all(np.abs(res.params.iloc[:2] - [-0.7, 0.5]) < 3 * res.bse.iloc[:2])
    assert_allclose(res.frailty_cov.iloc[0, 1], -0.5 * np.sqrt(0.15), atol=0.1)


def test_the_order_of_nested_terms_only_orders_the_report():
    res = fitted(NESTED)
    swapped = fit("x + frailty(id) + frailty(family)", families())
    assert list(swapped.frailty_variance.index) == ["frailty(id)", "frailty(family)"]
    assert_allclose(swapped.frailty_variance, res.frailty_variance[::-1])
    assert_allclose(np.diag(swapped.frailty_cov), swapped.frailty_variance)
    assert_allclose(swapped.random_effects.sort_index(), res.random_effects.sort_index())
    assert "Inner groups" in res.summary().as_text()


def test_a_slope_follows_the_units_and_the_origin_of_its_covariate():
    res = fitted(SLOPE)
    moved = fit("x + frailty(family, slope=age)", data_for(SLOPE).eval("age = 60 + 10 * x"))
    to_age = np.array([[1, -6], [0, 0.1]])
    assert_allclose(moved.llf, res.llf)
    assert_allclose(moved.frailty_cov, to_age @ res.frailty_cov.to_numpy() @ to_age.T, 1e-6)
    assert_allclose(moved.random_effects, res.random_effects.to_numpy() @ to_age.T, atol=1e-6)

    z = standardized(data_for(SLOPE), [-6, -5])

    def variances(params):
        root = np.array([[params[2], 0], [params[3], np.exp(params[4] / 2)]])
        return ((np.array([[1, z[0]], [0, (z[1] - z[0]) / 10]]) @ root) ** 2).sum(axis=1)

    slopes = jacobian(variances, moved.params)
    errors = np.sqrt(np.diag(slopes @ moved.cov_params().to_numpy() @ slopes.T))
    assert_allclose(moved.frailty_variance_se, errors, 1e-6)


def test_the_effects_of_a_slope_are_the_joint_mode():
    res = fitted(SLOPE)
    data = data_for(SLOPE)
    effects = res.random_effects.to_numpy()
    design = np.column_stack([np.ones(len(data)), data["x"]])
    log_hazard = (design * (res.params.to_numpy()[:2] + effects[data["family"]])).sum(axis=1)
    residuals = (data["dead"] - data["t"] * np.exp(log_hazard)).to_numpy()
    scores = pd.DataFrame(design * residuals[:, None]).groupby(data["family"].to_numpy()).sum()
    assert_allclose(scores @ res.frailty_cov.to_numpy(), effects, atol=1e-6)
    assert_allclose(res.predict(data, [1], "log_hazard", frailty="group"), log_hazard)


def test_the_effects_of_nested_frailties_are_modes():
    res = fitted(NESTED)
    data = families()
    outer = res.random_effects["frailty(family)"]
    inner = res.random_effects["frailty(id)"]
    fixed = res.params["Intercept"] + res.params["x"] * data["x"]
    log_hazard = fixed + data["family"].map(outer) + data["id"].map(inner)
    scores = (data["dead"] - data["t"] * np.exp(log_hazard)).groupby(data["id"]).sum()
    assert_allclose(scores * res.frailty_variance.iloc[1], inner, atol=1e-6)
    assert_allclose(res.predict(data, [1], "log_hazard", frailty="group"), log_hazard)

    def log_posterior(a):
        total = stats.norm.logpdf(a[0], scale=np.sqrt(res.frailty_variance.iloc[0]))
        for _, pair in data.assign(fixed=fixed).query("family == 7").groupby("id"):
            cumhaz = np.sum(pair["t"] * np.exp(pair["fixed"]))
            integrand = pair["dead"].sum() * (a + INNER) - cumhaz * np.exp(a + INNER)
            total += logsumexp(integrand + inner_weights(NESTED, res.frailty_variance.iloc[1]))
        return total

    assert_allclose(jacobian(log_posterior, [outer[7]]), 0, atol=1e-5)


@every_structure
@pytest.mark.parametrize("which", ["survival", "hazard", "mean", "rmst"])
def test_marginal_predictions_and_their_errors(terms, which):
    res = fitted(terms)
    x = np.array([-1.0, 1.5])

    def by_grid(params):
        effects, weights = effects_on_grid(terms, params[2:], standardized(data_for(terms), x))
        mass = np.exp(NORMAL_WEIGHTS[:, None] + weights)
        rate = np.exp(params[0] + params[1] * x[:, None, None] + effects)
        survival = np.exp(-2 * rate)
        integrands = {"survival": survival, "hazard": rate * survival, "mean": 2 * rate}
        integrands["rmst"] = -np.expm1(-2 * rate) / rate
        value = (mass * integrands[which]).sum(axis=(1, 2))
        return value / (mass * survival).sum(axis=(1, 2)) if which == "hazard" else value

    prediction = res.get_prediction({"x": x}, [2], which, frailty="marginal")
    slopes = jacobian(by_grid, res.params)
    errors = np.sqrt(np.diag(slopes @ res.cov_params().to_numpy() @ slopes.T))
    assert_allclose(prediction.predicted, by_grid(res.params.to_numpy()), 2e-5)
    assert_allclose(prediction.se, errors, 1e-3)


@every_structure
def test_marginal_quantiles_draws_and_extremes(terms):
    res = fitted(terms)
    median = res.get_quantile({"x": [1]}, 0.5, frailty="marginal").predicted
    assert_allclose(res.predict({"x": [1]}, median, "survival", frailty="marginal"), 0.5)
    assert_allclose(res.predict({"x": [1]}, [0], "survival", frailty="marginal"), 1)
    request = {"exog": {"x": [-1, 1]}, "times": [1, 2], "which": "survival", "frailty": "marginal"}
    drawn = res.get_prediction(**request, n_sim=400, seed=0)
    assert_allclose(drawn.conf_int(), res.get_prediction(**request).conf_int(), atol=0.03)


def test_the_tests_use_their_mixtures():
    def check(res, reduced, test, weights):
        statistic = 2 * (res.llf - reduced.llf)
        tails = stats.chi2.sf(statistic, np.arange(1, len(weights) + 1))
        assert_allclose(test, [statistic, tails @ weights], 1e-4)

    nested = fitted(NESTED)
    check(nested, fit("x", families()), nested.test_frailty(), [0.5, 0.25])
    for term in ("frailty(family)", "frailty('id', truncated=False)"):
        reduced = fit(f"x + {term}", families())
        check(nested, reduced, nested.test_frailty(reduced), [0.5])
    with pytest.raises(ValueError, match="a frailty that this model lacks"):
        nested.test_frailty(fit("x + frailty(id, 'gamma')", families()))

    slope = fitted(SLOPE)
    plain = fit("x", data_for(SLOPE))
    check(slope, plain, slope.test_frailty(plain), [0, 0.5, 0.5])
    reduced = fit("x + frailty(family)", data_for(SLOPE))
    check(slope, reduced, slope.test_frailty(reduced), [0.5, 0.5])
    with pytest.raises(ValueError, match="a frailty that this model lacks"):
        slope.test_frailty(fit("x + frailty(id)", data_for(SLOPE)))


@every_structure
def test_weights_repeat_whole_families(terms):
    data = data_for(terms).assign(w=lambda rows: 1 + rows["family"] % 2)
    copies = data[data["w"] == 2].eval("family = family + 1000").eval("id = id + 1000")
    weighted = fit(f"x + {terms}", data, weights="w")
    repeated = fit(f"x + {terms}", pd.concat([data, copies]))
    assert_allclose(weighted.params, repeated.params, atol=1e-5)
    assert_allclose(weighted.bse, repeated.bse, 1e-4)
    with pytest.raises(ValueError, match=r"constant within each group of frailty\(family"):
        model(f"x + {terms}", data.assign(w=1 + data["id"] % 2), weights="w")


@pytest.mark.parametrize("terms", [NESTED, SLOPE])
def test_a_sandwich_sums_the_scores_of_families(terms):
    data = data_for(terms)
    res = fitted(terms)
    # The covariate of a slope is standardized, so each family's score comes from one model.
    (block,) = res.model._problem.blocks(8)
    coordinates = res.model._problem.coordinates()
    raw = coordinates.raw(coordinates.working(res.params.to_numpy()))
    by_family = jacobian(lambda at: block._follow_up(at, 1).value, raw) @ coordinates.design
    bread = res.cov_params().to_numpy()
    robust = res.model.fit(cov_type="cluster")
    assert_allclose(robust.cov_params(), bread @ by_family.T @ by_family @ bread, 0.03, 1e-5)
    with pytest.raises(ValueError, match="cluster must be constant"):
        res.model.fit(cov_type="cluster", cov_kwds={"groups": data["id"]})


@pytest.mark.parametrize("terms", [NESTED_GAMMA, SLOPE])
def test_beside_smooths_and_random_effects(terms, tmp_path):
    data = data_for(terms).assign(region=lambda rows: rows["id"] % 4)
    res = fit(f"s(t, k=5) + x + {terms} + re(region)", data)
    assert res.frailty_variance.index[-1] == "re(region)"
    assert_allclose(np.diag(res.frailty_cov), res.frailty_variance)
    # The residuals add up to the score of the intercept.
    assert_allclose(res.martingale_residuals.sum(), 0, atol=1e-4)
    assert res.test_proportional_hazards().loc["x", "pvalue"] > 0.01

    res.save(tmp_path / "groups", include_groups=True)
    request = {"exog": data.iloc[:3], "times": [1, 2], "which": "survival", "frailty": "group"}
    assert_allclose(smsurv.load(tmp_path / "groups").predict(**request), res.predict(**request))


@every_structure
def test_a_file_without_groups_predicts_for_the_population(terms, tmp_path):
    res = fitted(terms)
    res.save(tmp_path / "model")
    loaded = smsurv.load(tmp_path / "model")
    rows = data_for(terms).iloc[:3]
    saved, original = (
        results.get_prediction(rows, [1, 2], "survival", frailty="marginal")
        for results in (loaded, res)
    )
    assert_allclose(saved.conf_int(), original.conf_int())
    assert_allclose(loaded.frailty_cov, res.frailty_cov)
    with pytest.raises(ValueError, match="include_groups=True"):
        loaded.predict(rows, [1], frailty="group")


def test_the_subjects_of_an_average_are_the_inner_groups():
    people = families().assign(id=lambda rows: rows.index)
    whole = fit(f"x + {NESTED}", people)
    in_parts = fit(f"x + {NESTED}", split(people, [1]), "Surv(start, stop, dead)")
    averages = [res.get_standardized(times=[2], frailty="marginal") for res in (whole, in_parts)]
    assert_allclose(averages[0].predicted, averages[1].predicted, 1e-6)


def copied_groups():
    """Families that are all alike, though their pairs differ."""
    one_family = families(24, outer=0, inner=2)
    copies = [one_family.assign(family=k, id=one_family["id"] + 100 * k) for k in range(6)]
    return pd.concat(copies, ignore_index=True)


def test_an_outer_variance_on_the_boundary():
    res = fit(f"x + {NESTED}", copied_groups())
    inner_alone = fit("x + frailty(id)", copied_groups())
    assert_allclose(res.frailty_variance, [0, *inner_alone.frailty_variance], 1e-4)
    assert np.isnan(res.frailty_variance_se.iloc[0])
    assert not res.random_effects["frailty(family)"].any()
    assert_allclose(res.test_frailty(inner_alone).statistic, 0, atol=1e-4)
    request = {"exog": {"x": [0]}, "times": [1], "which": "survival", "frailty": "marginal"}
    assert_allclose(res.predict(**request), inner_alone.predict(**request), 1e-4)


def test_a_slope_and_an_intercept_on_the_boundary():
    res = fit(f"x + {SLOPE}", copied_groups())
    assert not res.frailty_cov.to_numpy().any()
    assert res.frailty_variance_se.isna().all()
    assert_allclose(res.llf, fit("x", copied_groups()).llf, atol=1e-3)
    assert_allclose(res.test_frailty().pvalue, 1, atol=1e-3)


def test_a_singular_covariance_is_a_converged_fit():
    # Two kinds of family give two points, through which the effects follow a line.
    frail = copied_groups().eval("family = family + 6").eval("t = t * exp(-1.5 - x)")
    res = fit(f"x + {SLOPE}", pd.concat([copied_groups(), frail]))
    assert_allclose(np.linalg.det(res.frailty_cov), 0, atol=1e-12)
    assert np.isfinite(res.frailty_variance_se).all()
    assert "singular" in res.summary().as_text()


@pytest.mark.parametrize("terms", ["frailty(g) + frailty(id)", "frailty(g, slope=z)"])
def test_the_probabilities_of_an_excess_model_add_up(terms):
    data = registry(100)
    res = fit(f"age + {terms}", data, expected=life_table().match(age="age", year="year"))
    for frailty in ("marginal", "group"):
        total = sum(
            res.predict(data.iloc[:2], [3], which, frailty=frailty)
            for which in ("crude_disease", "crude_other", "overall_survival")
        )
        assert_allclose(total, 1, 1e-6)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("frailty(family) + frailty(I(id % 7))", r"crossed, not nested.*'family'.*0, 1.*re\("),
        ("frailty(family) + frailty(I(family + 1))", "the same 60 groups"),
        ("frailty(family, 'gamma') + frailty(id)", "outer effect is normal"),
        (f"{NESTED} + frailty(I(family // 2))", r"at most two.*re\(\)"),
        (f"{SLOPE} + frailty(id)", r"three dimensions.*re\(family, x\)"),
        ("frailty(family, 'gamma', slope=x)", "jointly normal"),
        ("frailty(family, slope=log(t))", "cannot depend on time"),
        ("frailty(family, slope=C(id % 3))", "is a factor"),
        ("frailty(family, slope=0 * x)", "is constant"),
        ("frailty(family, slope=family % 2)", "never varies within a group"),
    ],
)
def test_bad_terms_are_refused(right, message):
    with pytest.raises(ValueError, match=message):
        model(right, families())


def test_late_starts_must_be_explained_once():
    with pytest.raises(ValueError, match="two meanings"):
        model(NESTED, families(), LATE)
    with pytest.raises(ValueError, match="disagree on the truncation"):
        model("frailty(family, truncated=True) + frailty(id, truncated=False)", families(), LATE)


@pytest.mark.parametrize("terms", [NESTED, SLOPE])
def test_other_models_refuse(terms):
    data = families().assign(right=lambda rows: rows["t"].where(rows["dead"]))
    message = r"(takes one frailty|takes no slope=|cannot have a slope).*re\("
    with pytest.raises(ValueError, match=message):
        smsurv.CoxModel.from_formula(f"Surv(t, dead) ~ x + {terms}", data)
    with pytest.raises(ValueError, match=message):
        model(terms, data, "Interval(entry, right)")
    with pytest.raises(ValueError, match=message):
        formula = f"Interval(entry, right) + Surv(t, dead) ~ x + {terms}"
        smsurv.IllnessDeathModel.from_formula(formula, data)
