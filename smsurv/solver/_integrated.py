"""The covariance averaged over the smoothing parameters. Computing it reads no data.

Under the quadratic model of `QuadraticModel`, a penalty S in place of the fitted S0 would give the
coefficients the covariance ``V = inv(H + S)``, and move them by ``d = V (S0 - S) b``. The
integrated covariance is the mean of ``V + d d'`` over the posterior of the smoothing parameters.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from smsurv._matrices import Arrow, LowRank, Matrix, plus_diagonal
from smsurv._types import Bools, Floats
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._estimate import Estimate
from smsurv.solver._importance import Rule, posterior_rule
from smsurv.solver._linalg import factorize, submatrix
from smsurv.solver._quadratic import QuadraticModel, batches, inverse_roots

# A penalty this many times the information is as good as infinite. Relative to a heavier one, the
# eigenvalues of the information would be lost in rounding.
_HEAVIEST_PENALTY = 1e11
# Along a direction that the penalty dominates, the quadratic model may put its peak at most this
# many of its standard errors from the fit. A peak further off outweighs the fit's own smoothing.
_FURTHEST_PEAK = 3
# The penalty dominates a direction if the information is under this share of their sum.
_WEAK_SHARE = 0.1


class _FreeDirections(NamedTuple):
    """Directions that span the f parameters off their bounds, and make the penalties diagonal.

    Attributes
    ----------
    vectors : ndarray of shape (p, f)
        Orthonormal.
    diagonals : ndarray of shape (K, f)
    """

    vectors: Floats
    diagonals: Floats


def _free_directions(coordinates: Coordinates, free: Bools) -> _FreeDirections:
    """Restrict the penalties to the free parameters.

    Only an M-spline has penalized coefficients on a bound. It has one penalty, whose restriction
    is made diagonal again.
    """
    penalties = coordinates.penalties
    basis = np.eye(len(free)) if penalties.basis is None else penalties.basis
    vectors = basis.copy()
    diagonals = penalties.diagonals.copy()
    for term in coordinates.terms:
        if term.kind != "mspline" or free[term.columns].all():
            continue
        places = np.arange(len(free))[term.columns][free[term.columns]]
        diagonal = diagonals[term.penalties.start]
        root = (basis[places] * np.sqrt(diagonal))[:, diagonal > 0]
        left_vectors, singular_values, _ = np.linalg.svd(root)
        vectors[:, term.columns] = 0
        vectors[np.ix_(places, places)] = left_vectors
        diagonal[:] = 0
        diagonal[places[: len(singular_values)]] = singular_values**2
    return _FreeDirections(vectors[:, free], diagonals[:, free])


def _correction(information: Floats, penalty: Floats, params: Floats) -> Floats:
    """What to add to H, for a quadratic model that is concave and has no spurious peak.

    Let ``H + S = R'R`` and ``inv(R)' H inv(R) = U diag(m) U'``. Along these directions the
    log-likelihood has the slopes ``u = U' inv(R)' S b``, and its quadratic model peaks
    ``u / sqrt(m)`` standard errors away. If the log-likelihood is not concave, the rows' curvatures
    can cancel, so that m is near zero while u is not. That peak is then far off and very high,
    though the log-likelihood has none. So each m is replaced with::

        m* = max(|m|, min((u / 3)**2, 0.1))

    Parameters
    ----------
    information : ndarray of shape (p, p)
        H.
    penalty : ndarray of shape (p,)
        The diagonal of S.
    params : ndarray of shape (p,)
        b.

    Returns
    -------
    ndarray of shape (p, p)
        ``R'U diag(m* - m) U'R``.
    """
    score = penalty * params
    heaviest = _HEAVIEST_PENALTY * np.abs(information.diagonal())
    penalty = np.where(heaviest > 0, np.minimum(penalty, heaviest), penalty)
    curvature = plus_diagonal(information, penalty)
    everything = np.ones(len(penalty), dtype=bool)
    factor = factorize(curvature, everything) or factorize(curvature, everything, mend=True)
    assert factor is not None
    half_scaled = solve_triangular(factor.upper, information, trans="T")
    scaled = solve_triangular(factor.upper, half_scaled.T, trans="T")
    values, vectors = np.linalg.eigh(scaled)
    slopes = solve_triangular(factor.upper, score, trans="T") @ vectors
    least_values = np.minimum((slopes / _FURTHEST_PEAK) ** 2, _WEAK_SHARE)
    increases = np.maximum(np.abs(values), least_values) - values
    loadings = factor.upper.T @ vectors
    return (loadings * increases) @ loadings.T


def _concave_model(
    information: Matrix, params: Floats, diagonals: Floats, smoothing: Floats
) -> QuadraticModel:
    """The quadratic model around a fit, with the `_correction` of H.

    Beside a large random effect, the levels' own information is made positive, and then that of the
    other parameters given the levels is corrected.
    """
    penalty = smoothing @ diagonals
    if isinstance(information, Arrow):
        size = len(information.head)
        tail = np.abs(information.tail)
        slopes = information.border / (tail + penalty[size:])[:, None]
        given_levels = information.head - information.border.T @ slopes
        head = information.head + _correction(given_levels, penalty[:size], params[:size])
        information = Arrow(np.vstack([head, information.border]), tail)
    else:
        information = information + _correction(information, penalty, params)
    return QuadraticModel(information, information @ params + penalty * params, diagonals)


def _mean_covariance(
    model: QuadraticModel, params: Floats, rule: Rule, score_products: Floats | None
) -> Floats:
    """The mean of ``V + d d'``, or of ``V (M + S) V + d d'`` if M is given."""
    penalties = model.penalty(rule.points)
    size = len(params)
    total = np.zeros((size, size))
    for batch in batches(len(penalties), size):
        weights = rule.weights[batch]
        roots = inverse_roots(model.information, penalties[batch])
        shifts = np.einsum("nij,ni->nj", roots, roots @ model.linear) - params
        total += (shifts.T * weights) @ shifts
        if score_products is None:
            roots *= np.sqrt(weights)[:, None, None]
            stacked = roots.reshape(-1, size)
            total += stacked.T @ stacked
        else:
            covariances = roots.transpose(0, 2, 1) @ roots
            halves = covariances @ score_products + covariances * penalties[batch, None, :]
            total += np.tensordot(weights, halves @ covariances, 1)
    return total


def _mean_wide_covariance(model: QuadraticModel, params: Floats, rule: Rule) -> LowRank:
    """The mean of ``V + d d'`` beside a large random effect, without a matrix over its levels.

    Every entry is exact but the covariances between two levels. Those are what follows if the
    levels are independent given the other parameters, as they are in each V.
    """
    size = len(model.information.head)
    columns = np.zeros((len(params), size))
    variances = np.zeros(len(params))
    for penalty, weight in zip(model.penalty(rule.points), rule.weights, strict=True):
        factor = model.factor(penalty)
        assert factor is not None
        covariance = factor.inverse()
        shift = factor.solve(model.linear) - params
        # The left factor of the inverse of an `Arrow` is that inverse's first columns.
        columns += weight * (covariance.left + np.outer(shift, shift[:size]))
        variances += weight * (covariance.diagonal() + shift**2)

    head_root = inverse_roots(columns[:size], np.zeros((1, size)))[0]
    root = columns @ head_root.T
    spine = np.maximum(variances - np.sum(root**2, axis=1), 0)
    spine[:size] = 0
    return LowRank(spine, root, root)


def integrated_covariance(
    estimate: Estimate, coordinates: Coordinates, score_products: Floats | None = None
) -> Matrix | None:
    """The mean of ``V + d d'``, or of ``V (M + S) V + d d'``, over the smoothing parameters.

    Parameters on a bound stay there. Those beside the coefficients, such as the log variance of a
    frailty, count as unpenalized coefficients.

    Parameters
    ----------
    estimate : Estimate
        A fit with p working parameters.
    coordinates : Coordinates
    score_products : ndarray of shape (p, p), optional
        M, the sum of the outer products of the clusters' scores in the working parameters. It
        cannot be given beside a large random effect that is kept apart.

    Returns
    -------
    matrix of shape (p, p), or None
        None if there is nothing to average: no penalty acts on a free parameter, or the fit
        failed and has no covariance.
    """
    if not np.isfinite(estimate.covariance.diagonal()).all():
        return None
    if coordinates.wide:
        return _integrated_beside_levels(estimate, coordinates)

    vectors, diagonals = _free_directions(coordinates, estimate.free)
    acting = diagonals.any(axis=1)
    if not acting.any():
        return None
    smoothing = estimate.smoothing[acting]
    params = estimate.params @ vectors
    information = vectors.T @ estimate.information @ vectors
    model = _concave_model(information, params, diagonals[acting], smoothing)
    rule = posterior_rule(model, np.log(smoothing))
    if rule is None:
        return None
    if score_products is not None:
        score_products = vectors.T @ score_products @ vectors
    return vectors @ _mean_covariance(model, params, rule, score_products) @ vectors.T


def _integrated_beside_levels(estimate: Estimate, coordinates: Coordinates) -> LowRank | None:
    """`integrated_covariance` beside a large random effect, where every penalty is diagonal."""
    free = estimate.free
    arrow = estimate.information
    free_head = free[: len(arrow.head)]
    columns = np.vstack([submatrix(arrow.head, free_head), arrow.border[:, free_head]])
    params = estimate.params[free]
    diagonals = coordinates.penalties.diagonals[:, free]
    model = _concave_model(Arrow(columns, arrow.tail), params, diagonals, estimate.smoothing)
    rule = posterior_rule(model, np.log(estimate.smoothing))
    if rule is None:
        return None

    covariance = _mean_wide_covariance(model, params, rule)
    spine = np.zeros(len(free))
    spine[free] = covariance.spine
    root = np.zeros((len(free), covariance.left.shape[1]))
    root[free] = covariance.left
    return LowRank(spine, root, root)
