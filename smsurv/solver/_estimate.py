"""One whole fit: the estimate, its degrees of freedom and its criteria.

In the shapes below, p is the number of parameters and K the number of penalties.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from smsurv._matrices import LowRank, Matrix, congruent
from smsurv._types import Bools, Floats
from smsurv.solver._barrier import GUARDED_CRITERIA
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._criteria import CRITERIA, Laml, Lcv
from smsurv.solver._freedom import DegreesOfFreedom
from smsurv.solver._newton import Mode, maximize, newton_step, penalized_llf
from smsurv.solver._objective import Objective
from smsurv.solver._passes import Likelihood
from smsurv.solver._smoothing import Search
from smsurv.solver._surrogate import Surrogate

# A pilot fit stops within one standard error of its maximum: going further can drive a variance so
# near zero that the full fit stays there. It also ends with any step under a tenth of its first.
# Both figures are squared here.
_PILOT_TOLERANCE = 1
_PILOT_SHARE = 0.01
# A fit to a few of the blocks is only a start, and is given up if it needs more steps than this.
_THINNED_MAXITER = 20

# A minimum at which negative degrees of freedom cancel more than this is the foot of a pole.
_MOST_CANCELLED = 1

# Where the data determine a direction, the ridge gives about 1e-9 of its precision. A share
# above this shows that the data's information has all but vanished.
_WEAK_SHARE = 1e-3
# Above this share, the data never had any information on the direction.
_IGNORED_SHARE = 0.9
# A coefficient is unbounded if the weak directions make up this share of its variance.
_UNBOUNDED_SHARE = 0.9
# An outlier inflates the scale of its column, so that the ridge also holds a finite coefficient.
# A ridge this much lighter lets that one settle within a few steps, while an infinite one runs on.
_LIGHTER_RIDGE = 1e-4
_LIGHTER_MAXITER = 5


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fit in working parameters.

    Attributes
    ----------
    params : ndarray of shape (p,)
    llf, llf_penalized : float
        The log-likelihood, without and with the penalty.
    smoothing : ndarray of shape (K,)
    free : ndarray of bool, of shape (p,)
        The parameters that are not on a bound.
    score : ndarray of shape (p,)
    information : matrix of shape (p, p)
        The gradient and minus the Hessian of the unpenalized log-likelihood.
    covariance : matrix of shape (p, p)
        The inverse penalized information of the `free` parameters, and zero elsewhere.
    edf, edf1 : ndarray of shape (p,)
        The diagonals of F and of ``2F - FF``, where F is that inverse times the information.
        No term's sum of `edf` is negative: see `_freedom`. A failed fit may have NaN instead.
    laml, lcv : float
        The two criteria, or NaN where they are undefined.
    unbounded : ndarray of bool, of shape (p,)
        The reported coefficients that run to infinity.
    failure : str or None
        Why the fit did not converge.
    search : Surrogate or None
        The final state of the search for the smoothing parameters, if LAML chose them.
    guarded : bool
        Whether the criterion alone had no minimum in reach, so that a barrier was added to it.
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
    guarded: bool = False


class _Undetermined(NamedTuple):
    """The reported coefficients that only the ridge holds, and whether the data ignore some."""

    unbounded: Bools
    flat: bool


def _objective(likelihood: Likelihood, coordinates: Coordinates, start: Floats) -> Objective:
    """The objective from a start, which is moved within the bounds and must be finite."""
    start = np.clip(start, coordinates.lower, coordinates.upper)
    objective = Objective(likelihood, coordinates, start)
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
    """Rough working parameters, to start a harder model from.

    Parameters
    ----------
    likelihood : Likelihood
    coordinates : Coordinates
    start : ndarray of shape (p,)
        Working parameters to start from.
    smoothing : ndarray of shape (K,), optional
        By default each penalty weighs about as much as the data.
    maxiter : int, optional
        The most Newton steps to take.

    Returns
    -------
    ndarray of shape (p,)
    """
    objective = _objective(likelihood, coordinates, start)
    if smoothing is None:
        smoothing = coordinates.penalties.balanced(objective.first.information)
    first_step = newton_step(objective.first, coordinates, smoothing)
    share_of_first = 0 if first_step.factor is None else _PILOT_SHARE * first_step.decrement
    tolerance = max(_PILOT_TOLERANCE, share_of_first)
    mode = maximize(objective, smoothing, objective.first, maxiter, tolerance)
    if not mode.converged or mode.step.decrement < _PILOT_TOLERANCE:
        return mode.point.params
    # No step follows the last one, so the log-likelihood alone is enough to check it.
    move = np.clip(mode.step.move, -coordinates.max_step, coordinates.max_step)
    params = coordinates.moved(mode.point.params, move)
    height = objective.loglike(params) - coordinates.penalties.value(smoothing, params)
    gains = height > penalized_llf(mode.point, coordinates, smoothing)
    return params if gains else mode.point.params


def _undetermined(objective: Objective, covariance: Matrix) -> _Undetermined:
    """Find the directions that the ridge holds, rather than the data.

    With R the root of the ridge and V the covariance, each eigenvalue of ``R V R'`` is the
    ridge's share of the precision in one direction.

    Parameters
    ----------
    objective : Objective
    covariance : matrix of shape (p, p)

    Returns
    -------
    _Undetermined
    """
    size = len(covariance)
    sum_of_shares = objective.ridge @ covariance.diagonal()
    if sum_of_shares < _WEAK_SHARE:
        return _Undetermined(np.zeros(size, dtype=bool), flat=False)

    ridged = np.flatnonzero(objective.ridge)
    ridge_root = np.zeros((len(ridged), size))
    ridge_root[np.arange(len(ridged)), ridged] = np.sqrt(objective.ridge[ridged])
    scaled_covariance = ridge_root @ covariance
    shares, directions = np.linalg.eigh(scaled_covariance @ ridge_root.T)
    weak = shares > _WEAK_SHARE

    to_reported = objective.coordinates.to_reported
    loadings = to_reported @ scaled_covariance.T @ directions[:, weak]
    weak_variance = (loadings**2 / shares[weak]).sum(axis=1)
    variance = congruent(covariance, to_reported.T).diagonal()
    unbounded = weak_variance > _UNBOUNDED_SHARE * variance
    return _Undetermined(unbounded, flat=bool(shares[-1] > _IGNORED_SHARE))


def _undefined_covariance(coordinates: Coordinates, free: Bools) -> Matrix:
    """A covariance that is NaN for the free parameters, and zero for the others."""
    if coordinates.wide:
        column = np.where(free, np.nan, 0)[:, None]
        return LowRank(column[:, 0], column, column)
    return np.where(np.outer(free, free), np.nan, 0)


def _summarize(
    objective: Objective, mode: Mode, failure: str | None, search: Surrogate | None
) -> Estimate:
    """Describe the fit at `mode`, and replace `failure` if its curvature shows a worse one."""
    coordinates = objective.coordinates
    point = mode.point
    laml = Laml(point, coordinates, mode.smoothing, mode.step)
    lcv = Lcv(point, coordinates, mode.smoothing, mode.step)

    # After convergence the last step is so short that the quadratic model can take it.
    params = lcv.params if mode.converged else point.params
    llf = lcv.llf if mode.converged else point.llf
    llf += objective.ridge_value(params)

    if np.isfinite(lcv.value):
        covariance = lcv.covariance
        freedom = DegreesOfFreedom.at(lcv)
        lcv_value = lcv.edf - llf
        undetermined = _undetermined(objective, covariance)
    else:
        covariance = _undefined_covariance(coordinates, mode.step.free)
        freedom = DegreesOfFreedom.undefined(len(params))
        lcv_value = np.nan
        undetermined = _Undetermined(np.zeros(len(params), dtype=bool), flat=True)

    if undetermined.flat:
        failure = "the log-likelihood is flat or not concave where the iterations ended"
    elif freedom.edf.sum() < 0:
        failure = "the smoothing is too light for a log-likelihood that is not concave"
    freedom = freedom.never_negative(coordinates.terms, converged=failure is None)

    laml_defined = np.isfinite(laml.value)
    return Estimate(
        params=params,
        llf=float(llf),
        llf_penalized=float(llf - coordinates.penalties.value(mode.smoothing, params)),
        smoothing=mode.smoothing,
        free=mode.step.free,
        score=point.score - point.information @ (params - point.params),
        information=point.information,
        covariance=covariance,
        edf=freedom.edf,
        edf1=freedom.edf1,
        laml=laml.value if laml_defined else np.nan,
        lcv=float(lcv_value),
        unbounded=undetermined.unbounded,
        failure=failure,
        search=search if laml_defined else None,
    )


def _inner_failure(mode: Mode, maxiter: int) -> str | None:
    """Why an inner fit did not converge, or None if it did."""
    if mode.converged:
        return None
    return f"Newton's method found no maximum within maxiter={maxiter} steps"


def _run_search(search: Search, criterion: str) -> Estimate:
    """Run a search for the smoothing parameters, and describe where it ends."""
    failure = None
    if not search.run():
        failure = f"the search for the smoothing parameters stopped after {search.steps} steps"
    mode = search.current.mode
    failure = _inner_failure(mode, search.maxiter) or failure
    laml_surrogate = search.current if criterion == "laml" else None
    return _summarize(search.objective, mode, failure, laml_surrogate)


def _near_pole(fit: Estimate, objective: Objective) -> bool:
    """Whether negative degrees of freedom cancel some of those that no penalty can take away."""
    unpenalized = np.sum(objective.coordinates.standardized & fit.free)
    return bool(fit.edf.sum() < unpenalized - _MOST_CANCELLED)


def _with_chosen_smoothing(
    objective: Objective,
    criterion: str,
    maxiter: int,
    smoothing_start: Floats | None,
    from_part: bool,
) -> Estimate:
    """Minimize the criterion or, if that fails or nears a pole, the criterion plus a barrier."""
    search = Search(objective, CRITERIA[criterion], maxiter, smoothing_start, from_part)
    fit = _run_search(search, criterion)
    if search.steps == maxiter or (fit.failure is None and not _near_pole(fit, objective)):
        return fit
    if objective.coordinates.wide:
        # The barrier needs eigenvectors, which a large random effect puts out of reach.
        return fit

    # The poles lie towards light smoothing, so this search starts from heavier smoothing.
    search = Search(objective, GUARDED_CRITERIA[criterion], maxiter, np.exp(search.balance))
    guarded_fit = _run_search(search, criterion)
    return fit if guarded_fit.failure else replace(guarded_fit, guarded=True)


def _fit(
    objective: Objective,
    criterion: str,
    smoothing: Floats | None,
    maxiter: int,
    smoothing_start: Floats | None,
    from_part: bool = False,
) -> Estimate:
    """Fit at the smoothing that is given, or else choose it. For `from_part`, see `Search`."""
    if smoothing is None and len(objective.coordinates.penalties):
        return _with_chosen_smoothing(objective, criterion, maxiter, smoothing_start, from_part)
    smoothing = np.zeros(0) if smoothing is None else smoothing
    mode = maximize(objective, smoothing, objective.first, maxiter)
    return _summarize(objective, mode, _inner_failure(mode, maxiter), None)


def _has_finite_maximum(objective: Objective, smoothing: Floats, maxiter: int) -> bool:
    """Whether the data, and not the ridge, hold every coefficient at this smoothing."""
    if not objective.first.finite:
        return False
    fit = _fit(objective, "laml", smoothing, min(maxiter, _LIGHTER_MAXITER), None)
    return fit.failure is None and not fit.unbounded.any()


def _thinned_estimate(
    likelihood: Likelihood,
    coordinates: Coordinates,
    start: Floats,
    smoothing: Floats | None,
    maxiter: int,
) -> Estimate | None:
    """A fit to a few blocks of a large sample, or None if it would not be a sound start."""
    thinned = likelihood.thinned()
    if thinned is None:
        return None
    maxiter = min(maxiter, _THINNED_MAXITER)
    # A few blocks may not support the model although the whole sample does.
    with suppress(ValueError):
        rough = estimate(thinned, coordinates, start, "laml", smoothing, maxiter)
        if rough.failure is None and not rough.unbounded.any():
            return rough
    return None


def estimate(
    likelihood: Likelihood,
    coordinates: Coordinates,
    start: Floats,
    criterion: str = "laml",
    smoothing: Floats | None = None,
    maxiter: int = 200,
    smoothing_start: Floats | None = None,
) -> Estimate:
    """Maximize a penalized likelihood, choosing the smoothing unless it is given.

    Parameters
    ----------
    likelihood : Likelihood
        The log-likelihood, in the raw parameters.
    coordinates : Coordinates
        The working parameters, with their penalties and bounds.
    start : ndarray of shape (p,)
        Working parameters to start from.
    criterion : {"laml", "lcv"}, optional
        What the smoothing parameters minimize.
    smoothing : ndarray of shape (K,), optional
        Smoothing parameters to hold fixed.
    maxiter : int, optional
        The most steps of the search for the smoothing parameters, and of each inner fit.
    smoothing_start : ndarray of shape (K,), optional
        Smoothing parameters to start the search from. Without them, a large sample starts from
        a fit to a few of its blocks.

    Returns
    -------
    Estimate
        A fit that did not converge is returned too, with the reason in its `failure`.

    Raises
    ------
    ValueError
        If the log-likelihood is not finite at the start.
    """
    rough = None
    if smoothing_start is None:
        rough = _thinned_estimate(likelihood, coordinates, start, smoothing, maxiter)
        if rough is not None:
            start = rough.params
            smoothing_start = rough.smoothing

    objective = _objective(likelihood, coordinates, start)
    from_part = rough is not None
    fit = _fit(objective, criterion, smoothing, maxiter, smoothing_start, from_part)
    if fit.failure is None and fit.unbounded.any():
        lighter = Objective(likelihood, coordinates, fit.params, _LIGHTER_RIDGE * objective.ridge)
        if _has_finite_maximum(lighter, fit.smoothing, maxiter):
            fit = _fit(lighter, criterion, smoothing, maxiter, fit.smoothing)
    status = "stopped" if fit.failure else "converged"
    likelihood.workers.report(f"{status}: log-likelihood {fit.llf:.6f}")
    return fit
