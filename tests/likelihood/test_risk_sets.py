"""The sweeps over risk sets, against rows-by-times arrays."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from smsurv.likelihood._inverse_weights import exponential_members
from smsurv.likelihood._risk_sets import RiskSets, places_in, sweep_order


def draw(seed, size=200, strata=4):
    """Risk sets with ties, late entry, times of zero, no weight and a stratum with no events."""
    rng = np.random.default_rng(seed)
    start = rng.integers(0, 10, size) * (rng.random(size) < 0.5) * 1.0
    stop = start + rng.integers(start > 0, 12)
    codes, weights = rng.integers(strata, size=size), rng.integers(0, 3, size) * 1.0
    sizes = weights * (rng.random(size) < 0.5) * (codes != 1)
    sets = RiskSets.of(start, stop, codes, sweep_order(stop, codes), weights, sizes)
    times, own = sets.grid.times, sets.grid.strata
    assert_array_equal(
        np.column_stack([own, times]), np.unique(np.c_[codes, stop][sizes > 0], axis=0)
    )
    assert_array_equal(times[sets.places], stop[sets.events])
    entered = (start[:, None] < times) | (start[:, None] == 0)
    return (
        rng,
        sets,
        weights[:, None] * entered * (times <= stop[:, None]) * (codes[:, None] == own),
    )


@pytest.mark.parametrize("seed", range(10))
def test_both_sums(seed):
    rng, sets, dense = draw(seed, strata=1 + seed % 4)
    risk, values, steps = (
        rng.random(200),
        rng.normal(size=(200, 3)),
        rng.normal(size=(len(sets.grid), 2)),
    )
    assert_allclose(sets.risk_sums(risk, values), dense.T * risk @ values, atol=1e-12)
    assert_allclose(sets.time_sums(steps), dense @ steps, atol=1e-12)


def test_an_enormous_term_takes_no_digits_from_the_others():
    rng, sets, dense = draw(0, strata=1)
    risk, steps = rng.random(200), rng.random((len(sets.grid), 1))
    risk[np.flatnonzero(dense[:, -3] * (dense[:, 0] == 0))[0]] = steps[0] = 1e18
    assert_allclose(sets.risk_sums(risk, np.ones((200, 1)))[:, 0], risk @ dense, rtol=1e-12)
    assert_allclose(sets.time_sums(steps), dense @ steps, rtol=1e-12)


@pytest.mark.parametrize(("sign", "spread"), [(1, 0.5), (-1, 0.5), (-1, 2)])
def test_interpolated_weights(sign, spread):
    rng, sets, dense = draw(1, 2000, strata=1)
    (members,), levels = sets.members, np.cumsum(rng.exponential(0.2, len(sets.grid)))
    origins = np.append(0, levels)[np.argmax(dense > 0, axis=1)]
    rates = sign * np.exp(rng.normal(0, spread, 2000)) * np.where(origins > 0, 0, 1)
    rates = np.where(origins > 0, sign * rng.uniform(0.5, 2, 2000), rates)
    rows = members.rows
    sets = replace(
        sets, members=list(exponential_members(members, rates[rows], origins[rows], levels))
    )
    wanted = dense * np.exp(rates[:, None] * (levels - origins[:, None]))
    assert_allclose(sets.time_sums(np.eye(len(levels))), wanted, rtol=2e-9, atol=4e-9)
    assert_allclose(
        sets.risk_sums(np.ones(2000), np.ones((2000, 1)))[:, 0], wanted.sum(0), rtol=1e-9
    )


@pytest.mark.parametrize("inclusive", [True, False])
def test_a_long_search_keeps_its_shape(inclusive):
    edges, values = np.arange(50.0), np.random.default_rng(0).integers(60, size=(300, 40)).T * 1.0
    wanted = np.searchsorted(edges, values, "right" if inclusive else "left")
    assert_array_equal(places_in(edges, values, inclusive), wanted)
