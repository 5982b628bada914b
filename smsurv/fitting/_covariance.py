"""Covariances of the working parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smsurv._types import Floats
from smsurv.fitting._coordinates import Coordinates
from smsurv.fitting._estimate import Estimate
from smsurv.fitting._linalg import cholesky, covariance_root, made_definite, padded, submatrix

COVARIANCES = (
    "bayes",
    "corrected",
    "frequentist",
    "cluster",
    "cluster-bayes",
    "cluster-corrected",
    "bootstrap",
)


@dataclass(frozen=True, eq=False)
class SmoothingUncertainty:
    """What not knowing the smoothing parameters adds (Wood, Pya and Saefken 2016).

    Attributes
    ----------
    through_mean, through_spread : ndarray of shape (p, p)
        The terms for their effect on the estimate, and on its covariance.
    rho_se : ndarray of shape (K,)
        The standard errors of their logarithms; NaN where they were not chosen by LAML.
    """

    through_mean: Floats
    through_spread: Floats
    rho_se: Floats

    @classmethod
    def of(cls, estimate: Estimate) -> "SmoothingUncertainty":
        search, free, size = estimate.search, estimate.free, len(estimate.params)
        if search is None or not np.isfinite(search.exact_hessian).all():
            none = np.zeros((size, size))
            return cls(none, none, np.full(len(estimate.strengths), np.nan))
        values, vectors = np.linalg.eigh(search.exact_hessian)
        # The 0.1 is a weak prior that keeps a parameter on a plateau from dominating.
        rho_root = vectors / np.sqrt(np.maximum(values, 0) + 0.1)
        mean_root = rho_root.T @ search.here.first
        changes = search.slopes + search.here.penalties.times(estimate.strengths, np.eye(size))
        covariance = submatrix(estimate.covariance, free)
        factor = cholesky(covariance)
        if factor is None:
            factor = np.linalg.cholesky(made_definite(covariance)).T
        # This term depends on the basis in which the factor is triangular. As in Wood's method
        # it is the reported one, but for parametric columns, whose origin should not matter.
        coordinates = search.objective.coordinates
        basis = coordinates.to_reported.copy()
        for term in coordinates.terms:
            if term.kind == "parametric":
                basis[term.columns] = np.eye(size)[term.columns]
        factor = np.linalg.qr(factor @ submatrix(basis, free).T).Q.T @ factor
        spread = np.zeros_like(covariance)
        for change in np.tensordot(rho_root.T, changes, 1):
            inner = np.triu(factor @ submatrix(change, free) @ factor.T)
            inner[np.diag_indices(len(inner))] /= 2
            derivative = inner @ factor
            spread += derivative.T @ derivative
        rho_se = np.sqrt(vectors**2 @ (1 / np.maximum(np.abs(values), 1e-12)))
        return cls(mean_root.T @ mean_root, padded(spread, free), rho_se)

    def edf(self, estimate: Estimate, own: slice) -> float:
        """The corrected degrees of freedom of some parameters, capped by ``trace(2F - FF)``."""
        added = np.vdot((self.through_mean + self.through_spread)[own], estimate.information[own])
        return float(np.minimum(estimate.edf[own].sum() + added, estimate.edf1[own].sum()))


def sandwich(estimate: Estimate, coordinates: Coordinates, score_products: Floats) -> Floats:
    """``V (sum of U U') V``, from the raw scores' outer products."""
    bread = coordinates.to_raw @ estimate.covariance
    return bread.T @ score_products @ bread


def covariance(
    kind: str,
    estimate: Estimate,
    coordinates: Coordinates,
    uncertainty: SmoothingUncertainty,
    robust: Callable[[], Floats],
) -> Floats:
    """The covariance named `kind`. `robust` gives the sandwich, and is called only if needed."""
    bayes = estimate.covariance
    if kind == "bayes":
        return bayes
    if kind == "corrected":
        return bayes + uncertainty.through_mean + uncertainty.through_spread
    if kind == "cluster":
        return robust()
    bias = bayes @ coordinates.penalties.matrix(estimate.strengths) @ bayes
    if kind == "frequentist":
        # An excess hazard's information need not be positive in the penalized directions.
        root = covariance_root(bayes - bias)
        return root @ root.T
    return robust() + bias + (uncertainty.through_mean if kind == "cluster-corrected" else 0)
