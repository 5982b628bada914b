"""The search for quantiles, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from smsurv.prediction._roots import false_position

TARGETS = np.random.default_rng(0).uniform(0.02, 0.98, (500, 1))


def search(curve, upper):
    """The roots, and the number of times that the curve was read."""
    trials = []

    def counted(times):
        trials.append(times)
        return curve(times)

    with np.errstate(all="ignore"):
        roots = false_position(counted, TARGETS, 0 * TARGETS, np.full_like(TARGETS, upper))
    return roots, len(trials)


@pytest.mark.parametrize("shape", [0.7, 1, 4])
def test_weibull_quantiles_take_few_steps(shape):
    roots, steps = search(lambda times: -np.expm1(-(times**shape)), upper=8)
    assert_allclose(roots, (-np.log1p(-TARGETS)) ** (1 / shape), rtol=2e-13)
    assert steps <= 22


def test_a_curve_that_overflows_is_still_inverted():
    roots, _ = search(np.expm1, upper=1e6)
    assert_allclose(roots, np.log1p(TARGETS), rtol=2e-13)


def test_a_plateau_at_the_target_gives_its_first_time():
    roots, _ = search(lambda times: np.minimum(times, TARGETS), upper=3)
    assert_allclose(roots, TARGETS, rtol=2e-13)
