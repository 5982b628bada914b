"""One whole fit: the estimate, its degrees of freedom and its criteria."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from smsurv._matrices import LowRank, Matrix, congruent, dense, diagonal_of_product
from smsurv._types import Bools, Floats
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._criteria import CRITERIA, Laml, Lcv
from smsurv.solver._linalg import padded, submatrix
from smsurv.solver._newton import Mode, maximize
from smsurv.solver._objective import Objective
from smsurv.solver._passes import Likelihood
from smsurv.solver._smoothing import Search
from smsurv.solver._surrogate import Surrogate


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
    smoothing: Floats
    free: Bools
    score: Floats
    information: Matrix
    covariance: Matrix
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


def _undetermined(objective: Objective, covariance: Matrix) -> tuple[Bools, bool]:
    """The reported coefficients that only the ridge holds, and whether the data ignore some."""
    to_reported, held = objective.coordinates.to_reported, np.flatnonzero(objective.ridge)
    if objective.ridge @ covariance.diagonal() < 1e-3:
        return np.zeros(len(covariance), dtype=bool), False
    roots = np.zeros((len(held), len(covariance)))
    roots[np.arange(len(held)), held] = np.sqrt(objective.ridge[held])
    columns = roots @ covariance
    shares, vectors = np.linalg.eigh(columns @ roots.T)
    weak = shares > 1e-3
    loadings = to_reported @ columns.T @ vectors[:, weak]
    variance = congruent(covariance, to_reported.T).diagonal()
    return (loadings**2 / shares[weak]).sum(axis=1) > 0.9 * variance, bool(shares[-1] > 0.9)


def _summarize(
    objective: Objective, mode: Mode, failure: str | None, search: Surrogate | None
) -> Estimate:
    coordinates, smoothing = objective.coordinates, mode.smoothing
    laml, lcv = (kind(mode.point, coordinates, smoothing, mode.step) for kind in (Laml, Lcv))
    params, llf = (lcv.params, lcv.llf) if mode.converged else (mode.point.params, mode.point.llf)
    llf += objective.ridge_value(params)
    size, flat = len(params), True
    edf = edf1 = np.full(size, np.nan)
    undefined = np.where(mode.step.free, np.nan, 0)[:, None]
    covariance: Matrix = LowRank(undefined[:, 0], undefined, undefined)
    if not coordinates.wide:
        covariance = padded(submatrix(dense(covariance), mode.step.free), mode.step.free)
    unbounded = np.zeros(size, dtype=bool)
    if np.isfinite(lcv.value):
        covariance, shrinkage = lcv.covariance, lcv.total_shrinkage
        edf = lcv.counted - shrinkage.diagonal()
        edf1 = lcv.counted - diagonal_of_product(shrinkage, shrinkage)
        unbounded, flat = _undetermined(objective, covariance)
    if flat:
        failure = "the log-likelihood is flat or not concave where the iterations ended"
    elif edf.sum() < 0:
        failure = "the smoothing is too light for a log-likelihood that is not concave"
    return Estimate(
        params,
        float(llf),
        float(llf - coordinates.penalties.value(smoothing, params)),
        smoothing,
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
    few = likelihood.thinned()
    if few is not None and smoothing_start is None:
        with suppress(ValueError):
            rough = estimate(few, coordinates, start, "laml", smoothing, min(maxiter, 20))
            if rough.failure is None and not rough.unbounded.any():
                start, smoothing_start = rough.params, rough.smoothing
    objective, failure, search = _objective(likelihood, coordinates, start), None, None
    if smoothing is None and len(coordinates.penalties):
        outer = Search(objective, CRITERIA[criterion], maxiter, smoothing_start)
        if not outer.run():
            failure = f"the search for the smoothing parameters stopped after {outer.steps} steps"
        mode, search = outer.current.mode, outer.current if criterion == "laml" else None
    else:
        smoothing = np.zeros(0) if smoothing is None else smoothing
        mode = maximize(objective, smoothing, objective.first, maxiter)
    if not mode.converged:
        failure = f"Newton's method found no maximum within maxiter={maxiter} steps"
    found = _summarize(objective, mode, failure, search)
    likelihood.workers.report(
        f"{'stopped' if found.failure else 'converged'}: log-likelihood {found.llf:.6f}"
    )
    return found
