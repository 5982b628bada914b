"""From a problem to its solution: the starting values, and a quadrature that is fine enough."""

from dataclasses import replace

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.estimation._options import FitOptions
from smsurv.estimation._problem import Problem
from smsurv.estimation._solution import Solution
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._estimate import estimate, pilot
from smsurv.solver._passes import Likelihood
from smsurv.solver._workers import Workers

# Nodes per panel, tried in turn until doubling them no longer changes the log-likelihood.
NODES = (8, 16, 32, 64)
# An estimate is a good start for a finer quadrature if the log-likelihoods are this close.
_NEAR_ENOUGH = 10
# With fewer Newton steps allowed, the user wants the likelihood near the start, and no refit.
_FEWEST_STEPS = 5
# The Newton steps for which a frailty's last parameter is held.
_HELD_STEPS = 3


def accurate(llf: float, finer_llf: float) -> bool:
    """Whether two quadratures agree, far below any difference that a test could see."""
    return abs(llf - finer_llf) <= 2e-5 + 1e-9 * abs(llf)


def starting_values(problem: Problem, options: FitOptions, pool: Workers) -> Floats:
    """Reported parameters to start from.

    With a frailty, the hazards first take a few steps of the fit without it.
    """
    frailty = problem.frailty
    nodes = options.nodes or NODES[0]
    start = problem.likelihood.start(problem)
    if frailty.pilot_steps:
        plain = problem.with_fewer_frailties()
        coordinates = plain.coordinates(options.select)
        likelihood = plain.summed_likelihood(nodes, pool)
        working = coordinates.working(start)
        working = pilot(likelihood, coordinates, working, options.smoothing, frailty.pilot_steps)
        start = coordinates.to_reported @ working
    start = np.append(start, frailty.start())
    if frailty.held_at_first:
        coordinates = problem.coordinates(options.select)
        likelihood = problem.summed_likelihood(nodes, pool)
        working = coordinates.working(start)
        held = coordinates.holding(-1, working[-1])
        working = pilot(likelihood, held, working, options.smoothing, _HELD_STEPS)
        start = coordinates.to_reported @ working
    return start


def maximize(
    problem: Problem,
    options: FitOptions,
    coordinates: Coordinates,
    clusters: Ints | None,
    pool: Workers,
) -> tuple[Solution, Likelihood]:
    """Fit, and fit again with twice the nodes for as long as that changes the log-likelihood."""
    nodes = options.nodes or NODES[0]
    likelihood = problem.summed_likelihood(nodes, pool)
    reported = starting_values(problem, options, pool) if options.start is None else options.start
    start = coordinates.working(reported)
    smoothing_start = None
    while True:
        fitted = estimate(
            likelihood,
            coordinates,
            start,
            options.criterion,
            options.smoothing,
            options.maxiter,
            smoothing_start,
        )
        solution = Solution(options, coordinates, fitted, nodes, clusters)
        if options.nodes or not problem.likelihood.integrates:
            return solution, likelihood

        finer = problem.summed_likelihood(2 * nodes, pool)
        finer_llf = finer.total("loglike", solution.raw)
        error = abs(finer_llf - fitted.llf)
        failed_again = fitted.failure is not None and nodes > NODES[0]
        if accurate(fitted.llf, finer_llf) or failed_again:
            return solution, likelihood
        if nodes == NODES[-1] or options.maxiter < _FEWEST_STEPS:
            return replace(solution, quadrature_error=error), likelihood

        if fitted.failure is None and error < _NEAR_ENOUGH:
            start = fitted.params
            smoothing_start = fitted.smoothing
        nodes *= 2
        likelihood = finer


def check_frailty_rule(problem: Problem, solution: Solution, pool: Workers) -> Solution:
    """Record in the solution how far a finer rule over the frailties moves it, if too far."""
    rule = problem.frailty.finer_rule()
    if rule is None or solution.estimate.failure is not None:
        return solution
    finer = replace(problem, frailty=rule.frailty).summed_likelihood(solution.nodes, pool)
    error = abs(finer.total("loglike", solution.raw) - solution.estimate.llf)
    return replace(solution, frailty_rule_error=error) if error > rule.tolerance else solution
