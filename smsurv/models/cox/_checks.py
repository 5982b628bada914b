"""The tests and residuals of a Cox model. The test of proportionality also serves Fine-Gray."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from smsurv._types import Bools, Floats
from smsurv.estimation._problem import Problem
from smsurv.estimation._proportional import candidate_columns, score_tests, time_transform
from smsurv.estimation._solution import Findings, Solution
from smsurv.hazard._features import group_sums
from smsurv.likelihood._partial import PartialBlock, PartialFit
from smsurv.likelihood._partial_frailty import FrailtyPartialBlock
from smsurv.likelihood._risk_sets import Members, before_entry
from smsurv.models.cox._risk_set import RiskDesign
from smsurv.models.cox._robust_baseline import cluster_of_rows
from smsurv.results._wald import parametric_test
from smsurv.solver._workers import serial_blas


def global_tests(problem: Problem, findings: Findings) -> pd.DataFrame:
    """That every coefficient is zero; NaN for a test that does not hold for this fit."""
    solution = findings.solution
    coordinates = solution.coordinates
    estimate = solution.estimate
    tested = coordinates.regression
    penalized = len(coordinates.penalties) > 0
    independent = problem.rows.clusters is None and not solution.options.robust
    tests = {}
    if tested.any() and not penalized:
        wald = parametric_test(estimate.params[tested], findings.covariance[np.ix_(tested, tested)])
        tests["Wald"] = (wald.statistic, wald.df_constraint)
    if tested.any() and independent:
        null_llf, score, information = findings.likelihood.total("evaluate", coordinates.fixed)
        tests["likelihood ratio"] = (2 * (estimate.llf - null_llf), estimate.edf.sum())
        if not penalized:
            to_raw = coordinates.to_raw
            test = parametric_test(score @ to_raw, to_raw.T @ information @ to_raw)
            tests["score"] = (test.statistic, test.df_constraint)
    table = pd.DataFrame(list(tests.values()), list(tests), ["statistic", "df"], dtype=float)
    table = table.reindex(["Wald", "likelihood ratio", "score"])
    return table.assign(pvalue=chdtrc(table["df"], table["statistic"].clip(lower=0)))


def _partial_fit(problem: Problem, solution: Solution) -> PartialFit:
    """The plain partial likelihood at the solution, with any predicted frailties as offsets."""
    (block,) = problem.blocks(solution.nodes)
    if isinstance(block, FrailtyPartialBlock):
        offsets = np.log(block.state(solution.raw).frailty)
        return PartialFit(block.plain, block.plain.linear(solution.raw[:-1]) + offsets)
    assert isinstance(block, PartialBlock)
    return block.at(solution.raw)


def _expected_outside(design: RiskDesign, fit: PartialFit, outside: Bools) -> Floats:
    """The events expected of the rows of no weight, which are in no risk set."""
    rows = np.flatnonzero(outside)
    grid = fit.sets.grid
    first = grid.up_to(before_entry(design.survival.start[rows]), design.codes[rows])
    last = grid.up_to(design.survival.stop[rows], design.codes[rows])
    members = Members.of(rows, np.ones(len(rows)), first, last, len(grid))
    jumps = np.bincount(fit.sets.places, fit.jumps)[:, None]
    return fit.risk[rows] * replace(fit.sets, members=[members]).time_sums(jumps)[rows, 0]


def residuals(
    design: RiskDesign, problem: Problem, solution: Solution
) -> tuple[pd.Series, pd.Series]:
    """Each row's event, and the events expected of it."""
    fit = _partial_fit(problem, solution)
    survival = design.survival
    weights = problem.rows.weights
    weighted = weights > 0
    expected = fit.expected(np.ones((len(fit.jumps), 1)))[:, 0]
    expected[weighted] /= weights[weighted]
    if not weighted.all():
        expected[~weighted] = _expected_outside(design, fit, ~weighted)
    index = problem.rows.sample.index
    return pd.Series(survival.event.astype(float), index), pd.Series(expected, index)


def schoenfeld_residuals(
    design: RiskDesign, problem: Problem, solution: Solution, scaled: bool
) -> pd.DataFrame:
    """One row per event, in order of time. Scaled, a residual r is ``b + events * V r``."""
    fit = _partial_fit(problem, solution)
    coordinates = solution.coordinates
    shown = coordinates.regression
    columns = design.x.shape[1]
    times = design.survival.stop[fit.sets.events]
    order = np.lexsort((fit.sets.events, times))
    raw_residuals = fit.schoenfeld()[order]
    if scaled:
        moves = raw_residuals @ coordinates.to_raw[:columns] @ solution.estimate.covariance
        working = solution.estimate.params + fit.sets.sizes.sum() * moves
        values = working @ coordinates.to_reported[shown].T
    else:
        values = raw_residuals @ coordinates.design[:columns, shown]
    names = [name for name, kept in zip(coordinates.names, shown, strict=True) if kept]
    index = pd.Index(times[order], name=problem.description.time_names[-1])
    return pd.DataFrame(values, index, names)


def _cluster_scores(
    problem: Problem, solution: Solution, fit: PartialFit, g: Floats | None
) -> Floats:
    """Each cluster's score with the events weighted by g, and through any inverse weights."""
    (block,) = problem.blocks(solution.nodes)
    scores = fit.row_scores(g)
    if isinstance(block, PartialBlock) and block.correction is not None:
        scores += block.correction(fit, g)
    clusters = cluster_of_rows(problem, solution)
    return group_sums(scores, clusters, clusters.max() + 1)


def schoenfeld_test(
    design: RiskDesign, problem: Problem, solution: Solution, transform: str
) -> pd.DataFrame:
    """The score test for adding each term times g(t) (Grambsch and Therneau 1994).

    With I(f) the information with each event time weighted by f, the score of the added terms has
    the variance ``I(g**2) - I(g) inv(I(1) + S) I(g)``, S being the penalty. Under a
    sandwich or a bootstrap, it is the sum over the clusters of the squares of their efficient
    scores, ``U(g) - I(g) inv(I(1) + S) U(1)``, plus the smoothing bias. A Fine-Gray model
    always takes that form, with scores that allow for its inverse weights.

    Parameters
    ----------
    design : RiskDesign
    problem : Problem
    solution : Solution
    transform : {"km", "identity", "log"}
        The name of g.

    Returns
    -------
    DataFrame
        One row per term, and then one for all of them.
    """
    fit = _partial_fit(problem, solution)
    coordinates = solution.coordinates
    survival = design.survival
    columns = design.x.shape[1]
    function = time_transform(transform, survival, problem.rows.weights, exact=True).function
    g = function(survival.stop[fit.sets.events])
    g = g - np.average(g, weights=fit.sets.sizes)
    time_free = design.hazard.design.groups[0].columns.stop
    labels, candidates = candidate_columns(solution, slice(0, columns), time_free)
    candidates = np.pad(candidates, ((0, columns - time_free), (0, 0)))
    in_model = coordinates.regression
    to_raw = coordinates.to_raw[:columns, in_model]
    penalty = coordinates.penalties.matrix(solution.estimate.smoothing)[np.ix_(in_model, in_model)]
    with serial_blas:
        _, plain_information = fit.sums(np.ones_like(g))
        score, mixed_information = fit.sums(g)
        curvature = to_raw.T @ plain_information @ to_raw + penalty
        mixed = candidates.T @ mixed_information @ to_raw
        regression = mixed @ np.linalg.pinv(curvature, 0, hermitian=True)
        if solution.options.robust or problem.likelihood.working:
            added = _cluster_scores(problem, solution, fit, g) @ candidates
            fitted = _cluster_scores(problem, solution, fit, None) @ to_raw
            efficient = added - fitted @ regression.T
            variance = efficient.T @ efficient + regression @ penalty @ regression.T
            scale = np.sum(added**2, axis=0)
        else:
            _, added_information = fit.sums(g**2)
            unadjusted = candidates.T @ added_information @ candidates
            variance = unadjusted - regression @ mixed.T
            scale = np.diag(unadjusted)
    return score_tests(labels, score @ candidates, variance, scale)
