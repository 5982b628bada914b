"""One whole fit: the estimate, its degrees of freedom and its criteria."""

from dataclasses import dataclass

import numpy as np

from smsurv._types import Bools, Floats
from smsurv.fitting._coordinates import Coordinates
from smsurv.fitting._criteria import CRITERIA, Laml, Lcv
from smsurv.fitting._linalg import padded, submatrix
from smsurv.fitting._newton import Mode, maximize
from smsurv.fitting._objective import Objective
from smsurv.fitting._passes import Likelihood
from smsurv.fitting._smoothing import Search
from smsurv.fitting._surrogate import Surrogate


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fit in working parameters.

    Attributes
    ----------
    covariance : ndarray
        The inverse penalized information of the `free` parameters, and zero elsewhere.
    edf, edf1 : ndarray
        The diagonals of F and of ``2F - FF``, where F is that inverse times the information.
    unbounded : ndarray of bool
        The reported coefficients that run to infinity.
    failure : str or None
        Why the fit did not converge.
    search : Surrogate or None
        The final state of the search for the smoothing parameters, if LAML chose them.
    """

    params: Floats
    llf: float
    llf_penalized: float
    strengths: Floats
    free: Bools
    score: Floats
    information: Floats
    covariance: Floats
    edf: Floats
    edf1: Floats
    laml: float
    lcv: float
    unbounded: Bools
    failure: str | None
    search: Surrogate | None


def _objective(likelihood: Likelihood, coordinates: Coordinates, start: Floats) -> Objective:
    objective = Objective(
        likelihood, coordinates, np.clip(start, coordinates.lower, coordinates.upper)
    )
    if not objective.first.finite:
        raise ValueError(
            "The log-likelihood is not finite at the starting values. Check start_params and any "
            "offset, and that every term of time can be integrated from the earliest start."
        )
    return objective


def pilot(
    likelihood: Likelihood,
    coordinates: Coordinates,
    start: Floats,
    smoothing: Floats | None = None,
    maxiter: int = 6,
) -> Floats:
    """Rough working parameters at moderate smoothing, to start a harder model from."""
    objective = _objective(likelihood, coordinates, start)
    if smoothing is None:
        smoothing = coordinates.penalties.balanced(objective.first.information)
    return maximize(objective, smoothing, objective.first, maxiter, tolerance=1).point.params


def _undetermined(objective: Objective, covariance: Floats) -> tuple[Bools, bool]:
    """The reported coefficients that only the ridge holds, and whether the data ignore some."""
    root, to_reported = np.sqrt(objective.ridge), objective.coordinates.to_reported
    held = root > 0
    if objective.ridge @ np.diag(covariance) < 1e-3:
        return np.zeros(len(root), dtype=bool), False
    shares, vectors = np.linalg.eigh(submatrix(covariance * np.outer(root, root), held))
    weak = shares > 1e-3
    loadings = to_reported @ covariance[:, held] @ (vectors[:, weak] * root[held, None])
    variance = np.einsum("ij,jk,ik->i", to_reported, covariance, to_reported, optimize=True)
    return (loadings**2 / shares[weak]).sum(axis=1) > 0.9 * variance, bool(shares[-1] > 0.9)


def _summarize(
    objective: Objective, mode: Mode, failure: str | None, search: Surrogate | None
) -> Estimate:
    coordinates, strengths = objective.coordinates, mode.strengths
    laml, lcv = (kind(mode.point, coordinates, strengths, mode.step) for kind in (Laml, Lcv))
    params, llf = (lcv.params, lcv.llf) if mode.converged else (mode.point.params, mode.point.llf)
    llf += objective.ridge_value(params)
    size, flat = len(params), True
    edf = edf1 = np.full(size, np.nan)
    covariance = padded(np.full((mode.step.free.sum(),) * 2, np.nan), mode.step.free)
    unbounded = np.zeros(size, dtype=bool)
    if np.isfinite(lcv.value):
        covariance, shrinkage = lcv.covariance, lcv.shrinkage.sum(axis=0)
        edf = lcv.counted - np.diag(shrinkage)
        edf1 = lcv.counted - np.einsum("ij,ji->i", shrinkage, shrinkage)
        unbounded, flat = _undetermined(objective, covariance)
    if flat:
        failure = "the log-likelihood is flat or not concave where the iterations ended"
    return Estimate(
        params,
        float(llf),
        float(llf - coordinates.penalties.value(strengths, params)),
        strengths,
        mode.step.free,
        mode.point.score - mode.point.information @ (params - mode.point.params),
        mode.point.information,
        covariance,
        edf,
        edf1,
        laml.value if np.isfinite(laml.value) else np.nan,
        float(edf.sum() - llf),
        unbounded,
        failure,
        search if np.isfinite(laml.value) else None,
    )


def estimate(
    likelihood: Likelihood,
    coordinates: Coordinates,
    start: Floats,
    criterion: str = "laml",
    smoothing: Floats | None = None,
    maxiter: int = 200,
    smoothing_start: Floats | None = None,
) -> Estimate:
    """Maximize a penalized likelihood, choosing the smoothing unless it is given."""
    objective, failure, search = _objective(likelihood, coordinates, start), None, None
    if smoothing is None and len(coordinates.penalties):
        outer = Search(objective, CRITERIA[criterion], maxiter, smoothing_start)
        if not outer.run():
            failure = f"the search for the smoothing parameters stopped after {outer.steps} steps"
        mode, search = outer.current.mode, outer.current if criterion == "laml" else None
    else:
        strengths = np.zeros(0) if smoothing is None else smoothing
        mode = maximize(objective, strengths, objective.first, maxiter)
    if not mode.converged:
        failure = f"Newton's method found no maximum within maxiter={maxiter} steps"
    found = _summarize(objective, mode, failure, search)
    likelihood.workers.report(
        f"{'stopped' if found.failure else 'converged'}: log-likelihood {found.llf:.6f}"
    )
    return found
