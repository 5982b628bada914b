"""Fitting any problem, from the options to what the results keep."""

from typing import NamedTuple

from smsurv.estimation._fitted import FittedProblem
from smsurv.estimation._maximize import check_frailty_rule, maximize
from smsurv.estimation._misfit import check_smooths_of_time
from smsurv.estimation._options import FitOptions
from smsurv.estimation._problem import Problem
from smsurv.estimation._record_builder import RecordBuilder, first_findings
from smsurv.estimation._uncertainty import Uncertainty
from smsurv.prediction._engine import PredictionEngine
from smsurv.results._record import FitRecord
from smsurv.solver._workers import workers

# The covariances that need no matrix over the levels of a large re().
_WIDE_COVARIANCES = ("bayes", "corrected", "integrated")


class Fit(NamedTuple):
    """The three parts of any results. Only the last holds rows of the data."""

    record: FitRecord
    engine: PredictionEngine
    rows: FittedProblem


def fit(problem: Problem, options: FitOptions) -> Fit:
    """Maximize a problem's penalized likelihood, and work out all that follows from that."""
    if problem.rows.sampled and not options.robust:
        raise ValueError(
            f"cov_type={options.cov_type!r} would take the sampling_weights for repeated rows. "
            "Leave it out, or use 'bootstrap' or one of the sandwiches, such as 'cluster'."
        )
    if options.cov_type == "bootstrap":
        problem.store.require_in_memory("The bootstrap", "Use cov_type='cluster'.")
    if problem.coordinates().wide and options.cov_type not in _WIDE_COVARIANCES:
        problem = problem.narrowed(options.cov_type)
    coordinates = problem.coordinates(options.select)
    clusters = problem.store.clusters(problem, options.cov_kwds.get("groups"))

    with workers(options.n_jobs, options.disp) as pool:
        solution, likelihood = maximize(problem, options, coordinates, clusters, pool)
        solution = check_frailty_rule(problem, solution, pool)
        uncertainty = Uncertainty(problem, solution, likelihood)
        findings = first_findings(uncertainty)
        quantities = problem.quantities(problem, findings)
        check_smooths_of_time(problem, findings)
        builder = RecordBuilder(problem, findings, uncertainty)
        record = builder.record()
        engine = PredictionEngine(quantities, builder.coefficients()).with_exposures(None)
    return Fit(record, engine, FittedProblem(problem, solution.lean(), record))
