"""Bases and penalties against SciPy's splines and numerical integrals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline, CubicSpline

from smsurv.smooth._splines import MSpline, NaturalSpline, PSpline
from smsurv.smooth._tensor import SmoothSpace

KNOTS = np.array([0.3, 0.5, 1.4, 2.0, 4.5])
FINE = np.linspace(KNOTS[0], KNOTS[-1], 42_001)


def roughness(second_derivatives):
    return np.trapezoid(second_derivatives[:, :, None] * second_derivatives[:, None], FINE, axis=0)


def test_natural_spline():
    ours, theirs = NaturalSpline(KNOTS), CubicSpline(KNOTS, np.eye(5), bc_type="natural")
    assert_allclose(ours.basis(FINE), theirs(FINE), atol=1e-12)
    for end, step in ((KNOTS[0], -2.0), (KNOTS[-1], 3.0)):
        assert_allclose(
            ours.basis(np.array([end + step]))[0], theirs(end) + step * theirs(end, 1), atol=1e-11
        )
    root = ours.penalty_root()
    assert_allclose(root.T @ root, roughness(theirs(FINE, 2)), rtol=1e-5, atol=1e-6)


def test_p_spline():
    ours = PSpline.over(0, 10, 8)
    theirs = BSpline(-0.01 + 10.02 / 5 * np.arange(-3, 9), np.eye(8), 3)
    inside = np.linspace(-0.01, 10.01, 101)
    assert_allclose(ours.basis(inside), theirs(inside), atol=1e-12)
    assert_allclose(
        ours.basis(np.array([12.01]))[0], theirs(10.01) + 2 * theirs(10.01, 1), atol=1e-12
    )


def test_m_spline():
    ours = MSpline(KNOTS)
    values = ours.basis(FINE)
    assert values.min() >= 0 and not ours.basis(np.array([0.2, 4.6])).any()
    assert_allclose(values @ ours.unit_coefficients, 1)
    assert_allclose(
        ours.integral(np.array([0, 4.5, 9.0])), np.outer([0, 1, 1], np.ones(7)), atol=1e-12
    )
    assert_allclose(
        ours.integral(FINE[20_000:20_001])[0],
        np.trapezoid(values[:20_001], FINE[:20_001], axis=0),
        atol=1e-6,
    )
    curvature = np.gradient(
        np.gradient(values, FINE, axis=0, edge_order=2), FINE, axis=0, edge_order=2
    )
    root = ours.penalty_root()
    assert_allclose(root.T @ root, roughness(curvature), rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("select", [False, True])
def test_constrained_tensor_penalties_are_diagonal(select):
    bases = [NaturalSpline(KNOTS), NaturalSpline(np.arange(4.0))]
    roots = [basis.penalty_root() for basis in bases]
    constraint = np.random.default_rng(0).uniform(1, 2, (20, 1))
    space = SmoothSpace.tensor(bases).constrained(constraint)
    null = space.null
    space = space.fully_penalized() if select else space
    directions = np.hstack([space.null, space.penalized])
    assert np.linalg.matrix_rank(directions) == 19
    assert_allclose(constraint.T @ np.hstack([directions, space.reported]), 0, atol=1e-12)
    assert_allclose(space.reported.T @ space.reported, np.eye(19), atol=1e-12)
    first, second = (root.T @ root * len(root) / np.sum(root**2) for root in roots)
    penalties = [np.kron(first, np.eye(4)), np.kron(np.eye(5), second), *([null @ null.T] * select)]
    for penalty, diagonal in zip(penalties, space.diagonals, strict=True):
        expected = np.diag(np.pad(diagonal, (space.null.shape[1], 0)))
        assert_allclose(directions.T @ penalty @ directions, expected, atol=1e-10)
