"""A variance whose maximum is at zero gets there in a few steps, and a small one is not lost."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from smsurv.likelihood._block import Block, Sums
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._estimate import estimate
from smsurv.solver._passes import Likelihood
from smsurv.solver._workers import Workers

LOWEST = np.log(1e-6)


class RandomIntercepts(Block):
    """Independent normal means, each with the variance ``exp(psi)`` plus a known one."""

    def __init__(self, squares, known):
        self.squares = np.array(squares, dtype=float)
        self.known = np.array(known, dtype=float)

    def evaluate(self, raw):
        variance = np.exp(raw[0])
        total = variance + self.known
        llf = -np.sum(np.log(total) + self.squares / total) / 2
        slope = variance * np.sum(self.squares / total**2 - 1 / total) / 2
        curvature = slope + variance**2 * np.sum(1 / total**2 - 2 * self.squares / total**3) / 2
        return Sums(llf, np.array([slope]), np.array([[-curvature]]))

    def scores(self, raw):
        raise NotImplementedError


def fitted(block):
    pool = Workers()
    coordinates = Coordinates.extra("log_var", "variance", LOWEST, max_step=2)
    fit = estimate(Likelihood([block], pool), coordinates, np.log([0.5]))
    assert fit.failure is None
    return fit.params[0], pool.passes


def test_a_maximum_at_zero_takes_few_passes():
    log_variance, passes = fitted(RandomIntercepts([0.5] * 100, [1] * 100))
    assert log_variance == LOWEST
    assert passes <= 6


@pytest.mark.parametrize("variance", [1e-1, 1e-2, 1e-4])
def test_a_small_variance_is_found(variance):
    log_variance, _ = fitted(RandomIntercepts([1 + variance] * 10_000, [1] * 10_000))
    assert_allclose(np.exp(log_variance), variance, rtol=1e-3)


def test_the_search_comes_back_from_the_bound():
    # The many vague means favour zero, and the two precise ones a variance of about 1e-4.
    block = RandomIntercepts([0] * 20_000 + [2e-4] * 2, [10] * 20_000 + [1e-5] * 2)
    grid = np.linspace(-11, -7, 401)
    best = grid[np.argmax([block.evaluate([psi]).llf for psi in grid])]
    assert_allclose(fitted(block)[0], best, atol=0.01)
