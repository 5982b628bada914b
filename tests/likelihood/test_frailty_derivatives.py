"""The derivatives of a shared frailty's information, against differences of that information."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smsurv
from smsurv._ext.frailty import log_total_hazards
from smsurv.likelihood._shared_integral import _cholesky_columns


def families(groups=40, size=5, seed=2):
    rng = np.random.default_rng(seed)
    family = np.repeat(np.arange(groups), size)
    x = rng.normal(size=len(family))
    hazard = np.exp(0.5 * x + rng.normal(0, 0.7, groups)[family])
    # Every other family is seen from time zero, and has no hazard before its entry.
    entry = rng.uniform(0, 0.5, len(family)) * (family % 2)
    time = entry + rng.exponential(1 / hazard)
    return pd.DataFrame(
        {
            "family": family,
            "x": x,
            "site": rng.integers(4, size=len(family)),
            "entry": entry,
            "time": np.minimum(time, 2),
            "dead": time < 2,
        }
    )


@pytest.mark.parametrize("dist", ["lognormal", "gamma"])
@pytest.mark.parametrize("truncated", [False, True])
@pytest.mark.parametrize("terms", ["te(t, x, k=4) + re(site)", "log(t) + x", "s(x + t, k=5)"])
def test_slopes_and_traces_equal_differences(terms, truncated, dist):
    frailty = f"frailty(family, dist='{dist}', truncated={truncated})"
    formula = f"Surv(entry, time, dead) ~ {terms} + {frailty}"
    problem = smsurv.HazardModel.from_formula(formula, families())._problem
    rng = np.random.default_rng(0)
    block = problem.blocks(8, rng.uniform(0.5, 2, 40)[families().family])[0]
    assert block.analytic
    size = len(problem.coordinates().fixed)
    raw = rng.normal(0, 0.2, size)
    directions = rng.normal(0, 0.3, (3, size))
    root = rng.normal(size=(size, size))
    matrix = root @ root.T

    def difference(function, direction, step=1e-4):
        return (function(raw + step * direction) - function(raw - step * direction)) / (2 * step)

    def close(actual, desired):
        assert_allclose(actual, desired, atol=1e-5 * np.abs(desired).max())

    slopes = [difference(lambda at: block.evaluate(at).information, way) for way in directions]
    close(block.information_slopes(raw, directions), slopes)
    close(block.score(raw), block.evaluate(raw).score)
    gradient, curvature = block.trace_curvature(raw, matrix, directions)
    close(directions @ gradient, np.tensordot(slopes, matrix))
    close(block.trace_gradient(raw, matrix), gradient)
    bends = [difference(lambda at: block.trace_gradient(at, matrix), way) for way in directions]
    close(curvature, bends @ directions.T)


def test_a_few_cholesky_columns_give_the_covariances_within_groups():
    rng = np.random.default_rng(1)
    codes = rng.integers(5, size=200)
    nodes = np.linspace(-1, 1, 41)
    deviations = np.tanh(rng.normal(size=(200, 1)) + 0.5 * nodes) / 20
    deviations[codes == 3] = 0
    root = np.column_stack(list(_cholesky_columns(deviations, codes, 6)))
    same_group = codes[:, None] == codes
    assert root.shape[1] < 12
    assert_allclose(
        (root @ root.T)[same_group], (deviations @ deviations.T)[same_group], atol=2e-14
    )


def test_products_of_hazards_keep_their_digits_beyond_the_range_of_numbers():
    rng = np.random.default_rng(3)
    codes = rng.integers(3, size=600)
    excess = rng.uniform(size=600)
    expected = rng.uniform(size=600) * (codes > 0)
    frailty = np.exp(np.outer([1, 1, 0.01, 1], [-690, -30, -1, 0, 2, 50]))
    logs = np.log(excess[:, None] * frailty[codes] + expected[:, None])
    sums = [logs[codes == group].sum(axis=0) for group in range(4)]
    assert_allclose(log_total_hazards(excess, expected, codes, frailty), sums, rtol=1e-13)
