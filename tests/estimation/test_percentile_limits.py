"""Percentile limits, against fits to resampled data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from risk_set_oracles import ROWS, competing, histories, resample, visits

import smsurv

SINGLE = competing(220, digits=6).assign(id=np.arange(220))
REPEATED = histories(90, digits=6, variance=1)
FOLLOWED = {"groups": "id", "terminal": "death"}
NEW = {"x": [0.0, 1.0]}
MODELS = {
    "hazard": ("HazardModel", "Surv(time, cause > 0) ~ x", SINGLE, {}),
    "frailty": ("HazardModel", ROWS + "x + frailty(id, dist='gamma')", REPEATED, {}),
    "competing": ("CompetingRisksModel", "Surv(time, cause) ~ x", SINGLE, {}),
    "cox": ("CoxModel", "Surv(time, cause > 0) ~ x", SINGLE, {"ties": "breslow"}),
    "fine-gray": ("FineGrayModel", "Surv(time, cause) ~ x", SINGLE, {"cause": 1}),
    "huang-wang": ("HuangWangModel", ROWS + "x", REPEATED, FOLLOWED),
    "illness-death": (
        "IllnessDeathModel",
        "Interval(left, right) + Surv(end, dead) ~ x",
        visits(SINGLE),
        {},
    ),
}


def fits(name, n_boot):
    """The fit with percentile limits, and the fits to the data that its bootstrap draws."""
    kind, formula, data, keywords = MODELS[name]

    def build(rows):
        return getattr(smsurv, kind).from_formula(formula, rows, **keywords)

    options = {"n_boot": n_boot, "seed": 5, "limits": "percentile"}
    res = build(data).fit(cov_type="bootstrap", cov_kwds=options)
    return res, [build(rows).fit() for rows in resample(data, 5, n_boot, "id")]


def percentiles(values, alpha=0.05):
    return np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0).T


@pytest.mark.filterwarnings("ignore:The file holds the baseline")
@pytest.mark.parametrize("name", MODELS)
def test_the_limits_of_parameters_are_those_of_the_refits(name, tmp_path):
    res, refits = fits(name, 4)
    expected = percentiles([refit.params for refit in refits], 0.2)
    assert_allclose(res.conf_int(0.2), expected, atol=2e-3)
    text = res.summary(alpha=0.2).as_text()
    for label in res.params.index:
        if label.endswith("x") or "frailty" in label:
            assert f"{np.exp(res.conf_int(0.2).loc[label, 1]):.4f}" in text
    res.save(tmp_path / "fit")
    assert_allclose(smsurv.load(tmp_path / "fit").conf_int(), res.conf_int())


def test_predictions_contrasts_and_averages_are_those_of_the_refits(tmp_path):
    res, refits = fits("hazard", 6)
    res.save(tmp_path / "fit")
    for ask in (
        lambda fit: fit.get_prediction(NEW, [0.5, 1], which="survival"),
        lambda fit: fit.get_contrast({"x": 1}, {"x": 0}, [1], which="survival_difference"),
        lambda fit: fit.get_standardized(SINGLE, [1]),
        lambda fit: fit.get_quantile(NEW, q=0.2),
    ):
        expected = percentiles([ask(refit).predicted for refit in refits])
        assert_allclose(ask(res).conf_int(), expected, atol=1e-3)
        assert_allclose(ask(smsurv.load(tmp_path / "fit")).conf_int(), ask(res).conf_int())


@pytest.mark.slow
def test_a_step_baseline_has_exact_ratios_and_curves_near_the_refits():
    res, refits = fits("cox", 100)
    ratio = res.get_contrast({"x": 1}, {"x": 0}).conf_int()
    assert_allclose(ratio, percentiles([np.exp(refit.params) for refit in refits]), rtol=1e-4)
    times = np.quantile(SINGLE["time"], [0.3, 0.6])
    curve = res.get_prediction(NEW, times)
    expected = percentiles([refit.predict(NEW, times).ravel() for refit in refits], 0.2)
    # The 10% point of 100 refits has an error of 0.17 standard errors.
    assert np.all(np.abs(curve.conf_int(0.2) - expected) < 0.5 * curve.se[:, None])


def test_a_file_without_groups_holds_no_refits_of_their_effects(tmp_path):
    data = REPEATED.assign(centre=REPEATED["id"] % 6)
    model = smsurv.HazardModel.from_formula(ROWS + "x + re(centre)", data)
    options = {"groups": "id", "n_boot": 4, "limits": "percentile"}
    res = model.fit(smoothing=[2], cov_type="bootstrap", cov_kwds=options)
    res.save(tmp_path / "fit")
    loaded = smsurv.load(tmp_path / "fit")
    assert np.isnan(loaded._record.refits[:, 2:]).all()
    assert not loaded._engine.coefficients.refits[:, -6:].any()
    assert_allclose(loaded.conf_int().iloc[:2], res.conf_int().iloc[:2])
    limits = [fit.get_prediction(NEW, [1]).conf_int() for fit in (loaded, res)]
    assert_allclose(*limits)


def test_other_limits_are_refused():
    model = smsurv.CoxModel.from_formula("Surv(time, cause > 0) ~ x", SINGLE)
    with pytest.raises(ValueError, match="'wald', 'percentile'"):
        model.fit(cov_type="bootstrap", cov_kwds={"limits": "bca"})
    with pytest.raises(ValueError, match="does not apply"):
        model.fit(cov_type="cluster", cov_kwds={"limits": "percentile"})
