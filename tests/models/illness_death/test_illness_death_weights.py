"""Weights in the illness-death model, against repeated rows."""

import numpy as np
import pandas as pd
import pytest
from multistate import VISITS, cohort
from numpy.testing import assert_allclose

import smsurv
from smsurv import IllnessDeathModel

WEIBULL = VISITS + "log(t) + x"


def weighted_cohort(size, seed, **options):
    data = cohort(size, seed, **options).drop(columns="onset")
    return data.assign(w=np.random.default_rng(seed).integers(0, 4, size)[data["g"]])


def repeated(data):
    """Each group as many times as its weight, with a label for each copy."""
    copies = [data[data["w"] > copy].assign(copy=copy) for copy in range(data["w"].max())]
    rows = pd.concat(copies, ignore_index=True)
    return rows.assign(g=rows["g"] + len(data) * rows["copy"])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"clock": "semi-markov", "formulas": {"12": "log(t) + onset"}},
        {"formulas": {"01": "log(t) + frailty(g)", "12": "frailty(g)"}},
    ],
)
def test_a_weight_repeats_a_person_or_a_group(options):
    data = weighted_cohort(120, 1, covariance=[0.8, 0, 0.8])
    weighted = IllnessDeathModel.from_formula(WEIBULL, data, weights="w", **options).fit()
    expected = IllnessDeathModel.from_formula(WEIBULL, repeated(data), **options).fit()
    assert_allclose([weighted.llf, weighted.bic], [expected.llf, expected.bic], atol=1e-4)
    assert_allclose(weighted.params, expected.params, atol=1e-4)
    assert_allclose(weighted.bse, expected.bse, rtol=1e-3)
    averages = [
        res.get_standardized(times=[4], which="p01", start=1, frailty="zero").predicted
        for res in (weighted, expected)
    ]
    assert_allclose(*averages, rtol=1e-4)


@pytest.mark.slow
def test_sampling_weights_undo_a_biased_sample(tmp_path):
    data = cohort(3000, 2)
    chance = np.where(data["dead"] == 1, 0.8, 0.25)
    kept = np.random.default_rng(0).random(len(data)) < chance
    sample = data.assign(w=1 / chance)[kept]
    res = IllnessDeathModel.from_formula(WEIBULL, sample, sampling_weights="w").fit()
    truth = []
    for shape, scale, effect in [(1.5, 7, 0.5), (1.8, 10, -0.3), (1.3, 4, 0.3)]:
        truth += [np.log(shape / scale**shape), shape - 1, effect]
    assert np.all(np.abs(res.params - truth) < 3 * res.bse)

    as_counts = IllnessDeathModel.from_formula(WEIBULL, sample, weights=7 * sample["w"])
    assert_allclose(res.bse, as_counts.fit(cov_type="cluster").bse, rtol=1e-4)
    res.save(tmp_path / "fit")
    assert_allclose(smsurv.load(tmp_path / "fit").bse, res.bse)


def test_impossible_weights():
    data = weighted_cohort(80, 1)
    with pytest.raises(ValueError, match="constant within each group"):
        IllnessDeathModel.from_formula(WEIBULL + " + frailty(g)", data, weights=np.arange(80))
    with pytest.raises(ValueError, match="all zero"):
        IllnessDeathModel.from_formula(WEIBULL, data, weights=np.zeros(80))
    with pytest.raises(ValueError, match="of positive weight"):
        IllnessDeathModel.from_formula(WEIBULL, data, weights=1 - data["dead"])
