"""Likelihood-ratio tests that the variances of frailties are zero."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smsurv._messages import warn
from smsurv._types import Floats, Ints
from smsurv.estimation._problem import Problem
from smsurv.estimation._solution import Solution
from smsurv.results._record import FitRecord
from smsurv.results._rows import FrailtyTest
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._estimate import estimate
from smsurv.solver._workers import workers


def _design_effect(solution: Solution, record: FitRecord, tested: Ints) -> float:
    """How many times the likelihood overstates the evidence on some parameters.

    With R their robust covariance and V the likelihood's own, it is the mean eigenvalue of
    ``inv(V) R`` (Rao and Scott 1984). It is 1 unless the fit asked for a robust covariance.
    """
    tested = tested[solution.estimate.free[tested]]
    if not solution.options.robust or not len(tested):
        return 1.0
    block = np.ix_(tested, tested)
    ratio = np.linalg.pinv(solution.estimate.covariance[block]) @ record.covariance[block]
    return float(np.trace(ratio)) / len(tested)


def _test(
    solution: Solution, null_llf: float, weights: Sequence[float], design_effect: float = 1.0
) -> FrailtyTest:
    """Refer the likelihood ratio to ``sum_j weights[j] * chi2(j)``, a mixture."""
    statistic = max(0.0, 2 * (solution.estimate.llf_penalized - null_llf)) / design_effect
    tails = chdtrc(np.arange(1, len(weights)), statistic)
    return FrailtyTest(statistic, float(np.dot(weights[1:], tails)))


def _refit(problem: Problem, solution: Solution, coordinates: Coordinates, start: Floats) -> float:
    """The penalized log-likelihood of a reduced model, at the solution's smoothing."""
    with workers(solution.options.n_jobs) as pool:
        likelihood = problem.summed_likelihood(solution.nodes, pool)
        fitted = estimate(likelihood, coordinates, start, smoothing=solution.estimate.smoothing)
    if fitted.failure or solution.estimate.failure:
        warn("A fit that this test compares did not converge.", ConvergenceWarning)
    return fitted.llf_penalized


def _variance_places(solution: Solution) -> Ints:
    terms = solution.coordinates.terms
    return np.array([term.columns.start for term in terms if term.kind == "variance"])


def _variance_count(record: FitRecord) -> int:
    return sum(term.kind == "variance" for term in record.terms)


def _hazard_terms(record: FitRecord) -> list[str]:
    return sorted(term.label for term in record.terms if term.kind not in ("variance", "extra"))


def _check_nested(record: FitRecord, reduced: FitRecord) -> None:
    """Raise unless two fits differ in their frailties alone."""
    if record.description.fingerprint != reduced.description.fingerprint:
        raise ValueError("reduced must be fitted to the same rows as this model.")
    same_terms = _hazard_terms(record) == _hazard_terms(reduced)
    if not same_terms or _variance_count(reduced) >= _variance_count(record):
        raise ValueError("reduced must have the terms of this model, with fewer frailties.")


def frailty_test(
    problem: Problem, solution: Solution, record: FitRecord, reduced: FitRecord | None
) -> FrailtyTest:
    """Test the model against the frailties of the fit `reduced`, or by default against none."""
    if not _variance_count(record):
        raise ValueError(
            "test_frailty needs a model with a frailty. The effects of re() are not "
            "integrated out, so it has no likelihood ratio: fit frailty() in its place."
        )
    if reduced is not None:
        _check_nested(record, reduced)
    null = problem.frailty.null(reduced)
    hazard_size = len(solution.coordinates) - len(problem.frailty.start())
    if not solution.estimate.free[hazard_size:].any():
        # Every variance is on its boundary, so the fit is already that of the null model.
        return _test(solution, solution.estimate.llf_penalized, null.weights)
    smaller = problem.with_fewer_frailties(reduced)
    start = np.append(solution.estimate.params[:hazard_size], null.frailty.start())
    null_llf = _refit(smaller, solution, smaller.coordinates(solution.options.select), start)
    variances = _variance_places(solution)
    kept = {*smaller.coordinates().names, *null.untested}
    dropped = variances[[record.names[place] not in kept for place in variances]]
    return _test(solution, null_llf, null.weights, _design_effect(solution, record, dropped))


def variance_test(
    problem: Problem, solution: Solution, record: FitRecord, number: int
) -> FrailtyTest:
    """Test one of several log variances, by holding it on its boundary."""
    coordinates = solution.coordinates
    place = _variance_places(solution)[number]
    held = coordinates.holding(place, coordinates.lower[place])
    null_llf = _refit(problem, solution, held, solution.estimate.params)
    return _test(
        solution, null_llf, (0.5, 0.5), _design_effect(solution, record, np.array([place]))
    )
