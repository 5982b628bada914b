"""Covariances of the working parameters."""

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
    "frequentist",
    "cluster",
    "cluster-bayes",
    "cluster-corrected",
    "bootstrap",
)


def _through_spread(estimate: Estimate, search: Surrogate, rho_root: Floats) -> Floats:
    """A root of the term for the smoothing parameters' effect on the covariance."""
    free, coordinates, size = estimate.free, search.objective.coordinates, len(estimate.params)
    changes = np.array(search.slopes) + coordinates.penalties.times(
        estimate.smoothing, np.eye(size)
    )
    own = factorize(estimate.covariance, free) or factorize(estimate.covariance, free, mend=True)
    assert own is not None
    # The term depends on the basis in which the factor is triangular. As in Wood's method it is
    # the reported one, but for parametric columns, whose origin should not matter.
    basis = coordinates.to_reported.copy()
    for term in coordinates.terms:
        if term.kind == "parametric":
            basis[term.columns] = np.eye(size)[term.columns]
    factor, roots = np.linalg.qr(own.upper @ submatrix(basis, free).T).Q.T @ own.upper, []
    for change in np.tensordot(rho_root.T, changes, 1):
        inner = np.triu(factor @ submatrix(change, free) @ factor.T)
        inner[np.diag_indices(len(inner))] /= 2
        roots.append(factor.T @ inner.T)
    out = np.zeros((size, len(factor) * len(roots)))
    out[free] = np.hstack(roots)
    return out


@dataclass(frozen=True, eq=False)
class SmoothingUncertainty:
    """What not knowing the smoothing parameters adds (Wood, Pya and Saefken 2016).

    Attributes
    ----------
    through_mean, whole : ndarray of shape (p, r)
        Roots of the term for their effect on the estimate; and of that with the term for their
        effect on its covariance. The second term is left out beside a large random effect.
    rho_se : ndarray of shape (K,)
        The standard errors of their logarithms; NaN where they were not chosen by LAML.
    """

    through_mean: Floats
    whole: Floats
    rho_se: Floats

    @classmethod
    def of(cls, estimate: Estimate) -> "SmoothingUncertainty":
        search = estimate.search
        if search is None or not np.isfinite(search.exact_hessian).all():
            none = np.zeros((len(estimate.params), 0))
            return cls(none, none, np.full(len(estimate.smoothing), np.nan))
        values, vectors = np.linalg.eigh(search.exact_hessian)
        # The 0.1 is a weak prior that keeps a parameter on a plateau from dominating.
        rho_root = vectors / np.sqrt(np.maximum(values, 0) + 0.1)
        whole = mean = search.here.first.T @ rho_root
        if not search.objective.coordinates.wide:
            whole = np.hstack([mean, _through_spread(estimate, search, rho_root)])
        return cls(mean, whole, np.sqrt(vectors**2 @ (1 / np.maximum(np.abs(values), 1e-12))))

    def edf(self, estimate: Estimate, own: slice) -> float:
        """The corrected degrees of freedom of some parameters, capped by ``trace(2F - FF)``."""
        added = np.vdot(self.whole[own], (estimate.information @ self.whole)[own])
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
) -> Matrix:
    """The covariance named `kind`. `robust` gives the sandwich, and is called only if needed."""
    bayes = estimate.covariance
    if kind == "bayes":
        return bayes
    if kind == "corrected":
        return plus_square(bayes, uncertainty.whole)
    if kind == "cluster":
        return robust()
    bias = bayes @ coordinates.penalties.matrix(estimate.smoothing) @ bayes
    if kind == "frequentist":
        # An excess hazard's information need not be positive in the penalized directions.
        root = covariance_root(bayes - bias)
        return root @ root.T
    widened = robust() + bias
    return (
        plus_square(widened, uncertainty.through_mean) if kind == "cluster-corrected" else widened
    )
