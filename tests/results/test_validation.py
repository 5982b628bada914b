"""Concordance, Brier score and calibration on new data."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from every_model import EXAMPLES, fitted
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import smsurv

CANCER = smsurv.datasets.load("cancer")
FORMULA = "Surv(t, dead) ~ log(t) + age + stage"


@pytest.fixture(scope="module")
def res():
    return smsurv.HazardModel.from_formula(FORMULA, CANCER[:2000]).fit()


def test_against_scikit_survival(res):
    """From concordance_index_censored and brier_score of scikit-survival 0.28.0, on our risks."""
    new = CANCER[2000:3000]
    assert_allclose(res.concordance(new), 0.6510724986766769, rtol=1e-10)
    assert_allclose(
        res.brier_score(new, [1, 4, 8]),
        [0.17178481975288226, 0.22290100544867716, 0.21398586415778897],
        rtol=1e-8,
    )
    tied = new.assign(t=np.ceil(new["t"]), age=new["age"].round(-1))
    assert_allclose(res.concordance(tied), 0.6626926215995633, rtol=1e-10)


def test_brier_score_with_ties_by_hand():
    data = pd.DataFrame({"t": [1, 2, 2, 3, 4], "dead": [1, 1, 0, 0, 1]})
    res = smsurv.HazardModel.from_formula("Surv(t, dead) ~ 1", data).fit()
    risk = 1 - np.exp(-2.5 * 3 / 12)
    # At time 2 the death comes first, and one of the three left is censored.
    assert_allclose(res.brier_score(data, 2.5), (2 * (1 - risk) ** 2 + 2 * 1.5 * risk**2) / 5)


@pytest.mark.parametrize("kind", ["CompetingRisksModel", "FineGrayModel"])
def test_competing_risks_by_brute_force(kind):
    res, data = fitted(kind), EXAMPLES[kind].data.assign(months=lambda d: np.ceil(d["months"]))
    t, cause = data["months"].to_numpy(), data["cause"].to_numpy()
    risk = res.predict(data, [5], **EXAMPLES[kind].request).round(11)
    outlasts = (t > t[:, None]) | ((t == t[:, None]) & (cause == 0)) | (cause == 2)
    pairs, order = outlasts & (cause == 1)[:, None], np.sign(risk[:, None] - risk)
    assert_allclose(res.concordance(data, 5, cause=1), (order[pairs].mean() + 1) / 2)
    # Nobody is censored by then, so the score is a plain mean.
    assert_allclose(
        res.brier_score(data, [5], cause=1), np.mean((((t <= 5) & (cause == 1)) - risk) ** 2)
    )
    if kind == "FineGrayModel":
        assert res.concordance(data, 5) == res.concordance(data, 5, cause=1)
    else:
        with pytest.raises(ValueError, match="Pass cause="):
            res.concordance(data)


def drawn(figure):
    points, _, (bars,) = figure.axes[0].containers[0].lines
    plt.close(figure)
    return *np.array(points.get_data(), float), np.ptp(
        np.array(bars.get_segments())[..., 1], axis=1
    ) / (2 * 1.959964)


def test_calibration(res):
    new = CANCER[2000:]
    predicted, observed, _ = drawn(res.plot_calibration(new, 8, bins=5))
    assert len(predicted) == 5 and np.all(np.diff(predicted) > 0)
    assert_allclose(observed, predicted, atol=0.07)
    curve, (_, observed, error) = (
        SurvfuncRight(new["t"], new["dead"]),
        drawn(res.plot_calibration(new, 8, bins=1)),
    )
    at = np.searchsorted(curve.surv_times, 8) - 1
    assert_allclose(
        [observed[0], error[0]], [1 - curve.surv_prob[at], curve.surv_prob_se[at]], rtol=1e-6
    )


def test_calibration_of_an_incidence():
    data = EXAMPLES["CompetingRisksModel"].data
    _, observed, error = drawn(fitted("CompetingRisksModel").plot_calibration(data, 12, 1, cause=2))
    curve = CumIncidenceRight(data["months"], data["cause"])
    at = np.searchsorted(curve.times, 12) - 1
    assert_allclose([observed[0], error[0]], [curve.cinc[1][at], curve.cinc_se[1][at]], rtol=1e-6)


def test_what_cannot_be_scored(res):
    for kind in (
        "MarginalIntensityModel",
        "GhoshLinModel",
        "JointFrailtyModel",
        "IllnessDeathModel",
    ):
        with pytest.raises(ValueError, match="time to a first event"):
            fitted(kind).concordance(EXAMPLES[kind].data)
    with pytest.raises(ValueError, match="one row a subject"):
        fitted("CoxModel").concordance(EXAMPLES["CoxModel"].data)
    with pytest.raises(ValueError, match="life table"):
        fitted("ExcessHazardModel").brier_score(EXAMPLES["ExcessHazardModel"].data, [1])
    with pytest.raises(ValueError, match="Everyone left is censored by 10"):
        res.brier_score(CANCER, [10.5])
    with pytest.raises(ValueError, match="lacks the column 'dead'"):
        res.concordance(CANCER.drop(columns="dead"))
