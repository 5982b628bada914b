"""Covariances of the working parameters.

V is the inverse of the penalized information, S the total penalty, and rho the logarithms of the
smoothing parameters. In the shapes, p is the number of parameters and K the number of penalties.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smsurv._matrices import Matrix, plus_square
from smsurv._types import Floats
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._estimate import Estimate
from smsurv.solver._linalg import covariance_root, factorize, submatrix
from smsurv.solver._surrogate import Surrogate

COVARIANCES = (
    "bayes",
    "corrected",
    "integrated",
    "frequentist",
    "cluster",
    "cluster-bayes",
    "cluster-corrected",
    "cluster-integrated",
    "bootstrap",
)
# What each average over the smoothing parameters comes to if they are not chosen from the data.
AT_FIXED_SMOOTHING = {"integrated": "bayes", "cluster-integrated": "cluster-bayes"}

# The precision of a weak prior on rho, which keeps a parameter on a plateau from dominating.
_RHO_PRIOR_PRECISION = 0.1
# A floor on the criterion's curvature, so that a standard error on a plateau is huge but finite.
_LEAST_CURVATURE = 1e-12


def _covariance_factor(estimate: Estimate, coordinates: Coordinates) -> Floats:
    """R with ``R'R = V`` over the free parameters, triangular in the reported basis.

    The correction for smoothing depends on the basis in which R is triangular. As in Wood's
    method it is the reported one, but for parametric columns, whose origin should not matter.
    """
    free = estimate.free
    factor = factorize(estimate.covariance, free) or factorize(estimate.covariance, free, mend=True)
    assert factor is not None
    basis = coordinates.to_reported.copy()
    for term in coordinates.terms:
        if term.kind == "parametric":
            basis[term.columns] = np.eye(len(coordinates))[term.columns]
    rotation = np.linalg.qr(factor.upper @ submatrix(basis, free).T).Q
    return rotation.T @ factor.upper


def _through_covariance(estimate: Estimate, search: Surrogate, rho_root: Floats) -> Floats:
    """A root of the term for the smoothing parameters' effect on the covariance.

    With ``V = R'R``, the term is the sum of ``dR' dR`` over the columns of `rho_root`. Along one
    of them the penalized information changes by dP, and ``dR = -U R``, where U is the upper
    triangle of ``R dP R'`` with its diagonal halved.

    Parameters
    ----------
    estimate : Estimate
        The fit, with k free parameters.
    search : Surrogate
        The final state of the search for its smoothing parameters.
    rho_root : ndarray of shape (K, K)
        A root of the covariance of rho.

    Returns
    -------
    ndarray of shape (p, k)
    """
    coordinates = search.objective.coordinates
    size = len(estimate.params)
    factor = _covariance_factor(estimate, coordinates)

    squares = np.zeros((len(factor), len(factor)))
    information_slopes = np.tensordot(rho_root.T, np.array(search.slopes), 1)
    for direction, information_slope in zip(rho_root.T, information_slopes, strict=True):
        slope = coordinates.penalties.added_to(information_slope, estimate.smoothing * direction)
        triangle = np.triu(factor @ submatrix(slope, estimate.free) @ factor.T)
        triangle[np.diag_indices(len(triangle))] /= 2
        squares += triangle.T @ triangle
    root = np.zeros((size, len(factor)))
    root[estimate.free] = factor.T @ covariance_root(squares)
    return root


@dataclass(frozen=True, eq=False)
class SmoothingUncertainty:
    """What not knowing the smoothing parameters adds (Wood, Pya and Saefken 2016).

    Attributes
    ----------
    through_mean : ndarray of shape (p, K)
        A root of the term for their effect on the estimate, ``J cov(rho) J'``, where J is the
        derivative of the estimate in rho and cov(rho) is the inverse Hessian of LAML.
    whole : ndarray of shape (p, r)
        A root of that term plus the term for their effect on the covariance. The second term is
        left out beside a large random effect.
    rho_se : ndarray of shape (K,)
        The standard errors of rho. Where LAML did not choose it they are NaN, and the roots have
        no columns.
    """

    through_mean: Floats
    whole: Floats
    rho_se: Floats

    @classmethod
    def of(cls, estimate: Estimate) -> "SmoothingUncertainty":
        """The uncertainty of a fit. Computing it reads the data."""
        search = estimate.search
        if search is None or not np.isfinite(search.exact_hessian).all():
            empty_root = np.zeros((len(estimate.params), 0))
            return cls(empty_root, empty_root, np.full(len(estimate.smoothing), np.nan))

        curvatures, directions = np.linalg.eigh(search.exact_hessian)
        rho_root = directions / np.sqrt(np.maximum(curvatures, 0) + _RHO_PRIOR_PRECISION)
        through_mean = search.here.first.T @ rho_root
        if search.objective.coordinates.wide:
            whole = through_mean
        else:
            whole = np.hstack([through_mean, _through_covariance(estimate, search, rho_root)])
        rho_variance = directions**2 @ (1 / np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
        return cls(through_mean, whole, np.sqrt(rho_variance))

    def edf(self, estimate: Estimate, columns: slice) -> float:
        """The corrected degrees of freedom of some parameters.

        They are those parameters' part of ``trace((V + whole whole') H)``, where H is the
        information, and at most their part of ``trace(2F - FF)``, where F is ``V H``.
        """
        added = np.vdot(self.whole[columns], (estimate.information @ self.whole)[columns])
        return float(np.minimum(estimate.edf[columns].sum() + added, estimate.edf1[columns].sum()))


def sandwich(estimate: Estimate, coordinates: Coordinates, score_products: Floats) -> Floats:
    """The robust covariance ``V (sum of U U') V``, where U is the score of a cluster.

    Parameters
    ----------
    estimate : Estimate
    coordinates : Coordinates
    score_products : ndarray of shape (raw, raw)
        The sum of the outer products of the clusters' scores in the raw parameters.

    Returns
    -------
    ndarray of shape (p, p)
    """
    bread = coordinates.to_raw @ estimate.covariance
    return bread.T @ score_products @ bread


def covariance(
    kind: str,
    estimate: Estimate,
    coordinates: Coordinates,
    uncertainty: SmoothingUncertainty,
    robust: Callable[[], Floats],
) -> Matrix:
    """One of the covariances that need neither resampling nor an average over rho.

    ::

        bayes               V
        corrected           V + both terms for the uncertainty of rho
        frequentist         V - V S V
        cluster             sandwich
        cluster-bayes       sandwich + V S V
        cluster-corrected   sandwich + V S V + the term for the effect of rho on the estimate

    Parameters
    ----------
    kind : str
        A name from the table.
    estimate : Estimate
    coordinates : Coordinates
    uncertainty : SmoothingUncertainty
    robust : callable
        Gives the sandwich. It reads the data, so it is called only if needed.

    Returns
    -------
    matrix of shape (p, p)
    """
    bayes = estimate.covariance
    if kind == "bayes":
        return bayes
    if kind == "corrected":
        return plus_square(bayes, uncertainty.whole)
    if kind == "cluster":
        return robust()

    squared_bias = bayes @ coordinates.penalties.matrix(estimate.smoothing) @ bayes
    if kind == "frequentist":
        # An excess hazard's information need not be positive in the penalized directions.
        root = covariance_root(bayes - squared_bias)
        return root @ root.T
    cluster_bayes = robust() + squared_bias
    if kind == "cluster-corrected":
        return plus_square(cluster_bayes, uncertainty.through_mean)
    return cluster_bayes
