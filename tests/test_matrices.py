"""The matrices that are never formed, against the arrays that they stand for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from smsurv._matrices import Arrow, congruent, dense, diagonal_of_product, trace_of_product
from smsurv.solver._linalg import factorize

HEAD = 4
SIZE = 13


def arrow(rng, diagonal=0.0):
    columns = rng.normal(size=(SIZE, HEAD))
    columns[:HEAD] = columns[:HEAD] + columns[:HEAD].T + diagonal * np.eye(HEAD)
    return Arrow(columns, diagonal + rng.uniform(size=SIZE - HEAD))


@pytest.mark.parametrize("held", [[], [2]])
def test_products_with_the_inverse_of_an_arrow(held):
    rng = np.random.default_rng(0)
    information = arrow(rng, diagonal=12)
    kept = ~np.isin(np.arange(SIZE), held)
    factor = factorize(information, kept)
    inverse = factor.inverse()
    formed = np.zeros((SIZE, SIZE))
    formed[np.ix_(kept, kept)] = np.linalg.inv(dense(information)[np.ix_(kept, kept)])
    rows = rng.normal(size=(2, 3, SIZE))
    assert_allclose(rows @ inverse, rows @ formed, atol=1e-14)
    assert_allclose(factor.solve(rows[0, 0]), formed @ rows[0, 0], atol=1e-14)

    in_head = rng.uniform(size=SIZE) * (np.arange(SIZE) < HEAD)
    anywhere = rng.uniform(size=SIZE)
    slope = arrow(rng)
    products = [
        (inverse * in_head, formed * in_head),
        (inverse * anywhere, formed * anywhere),
        (inverse @ slope, formed @ dense(slope)),
        (inverse * anywhere + inverse @ slope, formed * anywhere + formed @ dense(slope)),
        (inverse / 2 * anywhere, formed * anywhere / 2),
    ]
    for first, first_formed in products:
        assert_allclose(first.trace(), first_formed.trace())
        for second, second_formed in products:
            product = first_formed @ second_formed
            assert_allclose(trace_of_product(first, second), product.trace())
            assert_allclose(diagonal_of_product(first, second), product.diagonal(), atol=1e-14)

    weight = inverse * anywhere @ inverse
    assert_allclose(trace_of_product(weight, slope), np.vdot(dense(weight), dense(slope)))
    assert_allclose(trace_of_product(slope, inverse / 2), np.vdot(formed, dense(slope)) / 2)


def test_an_arrow_times_arrays():
    rng = np.random.default_rng(1)
    matrix = arrow(rng)
    rows = rng.normal(size=(3, SIZE))
    assert_allclose(rows @ matrix, rows @ dense(matrix))
    assert_allclose(matrix @ rows[0], dense(matrix) @ rows[0])
    by = sparse.block_diag([rng.normal(size=(HEAD, 3)), np.eye(SIZE - HEAD)], format="csr")
    assert_allclose(dense(congruent(matrix, by)), by.T @ dense(matrix) @ by)
