"""The null law of the test of a smooth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import chdtrc

from smsurv.results._wald import mixture_tail


@pytest.mark.parametrize("df", [0, 1, 6])
def test_equal_weights_give_a_chi_square_far_into_the_tail(df):
    for x in (0.1, 5, 300):
        assert_allclose(mixture_tail(x, df, 1, 1), chdtrc(df + 2, x), 1e-9)


@pytest.mark.parametrize("df", [0, 1, 6])
def test_unequal_weights_against_simulation(df):
    squares = np.random.default_rng(0).normal(size=(200_000, df + 2)) ** 2
    draws = squares @ [1.2, 0.15, *[1] * df]
    for share in (0.5, 0.05):
        assert_allclose(mixture_tail(np.quantile(draws, 1 - share), df, 1.2, 0.15), share, 0.03)
