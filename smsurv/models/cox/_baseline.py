"""The step baseline of a fitted risk-set model, and its errors by the bootstrap."""

from dataclasses import replace
from functools import partial

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smsurv._types import Floats
from smsurv.estimation._bootstrap import Bootstrap, refit
from smsurv.estimation._problem import Problem
from smsurv.estimation._solution import Findings, Solution
from smsurv.likelihood._block import Block
from smsurv.likelihood._partial import Baseline, PartialBlock
from smsurv.likelihood._partial_frailty import FrailtyPartialBlock
from smsurv.models.cox._quantities import StepBaseline, StepQuantities
from smsurv.models.cox._risk_set import RiskDesign

# On the log scale. A double ends near 700.
_HUGE_EFFECT = 300
# A regression on p coefficients needs twice as many refits, and this many more.
_SPARE_REFITS = 10


def _explain_failure(design: RiskDesign, problem: Problem, findings: Findings) -> None:
    """Name the term that drove the relative risks out of the range of a double."""
    solution = findings.solution
    to_raw = solution.coordinates.design[1 : design.x.shape[1]]
    effects = {}
    for term in solution.coordinates.terms:
        raw = to_raw[:, term.columns] @ solution.params[term.columns]
        effects[term.label] = np.abs(design.x[:, 1:] @ raw)
    label = max(effects, key=lambda name: effects[name].max())
    extreme = effects[label] > _HUGE_EFFECT
    if extreme.any():
        findings.caution(
            f"{label} gives {problem.rows.sample.rows(extreme)} a relative risk too far from 1 to "
            "compute. Look there for an outlier or a code for a missing value. If there is "
            "none, the term orders the events perfectly, and its effect runs to infinity.",
            ConvergenceWarning,
        )


def _baseline_of(block: Block, raw: Floats) -> Baseline:
    assert isinstance(block, PartialBlock | FrailtyPartialBlock)
    return block.baseline(raw)


def _moves(problem: Problem, solution: Solution, fitted: Baseline, copies: Floats) -> Floats | None:
    """How far a refit moves the working parameters, then the baseline at each event time."""
    resampled = refit(problem, solution, copies)
    if resampled is None:
        return None
    baseline = _baseline_of(resampled.blocks[0], solution.coordinates.raw(resampled.params))
    cumhaz = baseline.grid.read(baseline.cumhaz, fitted.grid.times, fitted.grid.strata)
    return np.concatenate([resampled.params - solution.estimate.params, cumhaz - fitted.cumhaz])


def _resampled_baseline(problem: Problem, solution: Solution, steps: StepBaseline) -> StepBaseline:
    """The baseline with its errors from a bootstrap.

    Over the refits, the move y of the cumulative hazard at each event time is regressed on the
    move x of the p coefficients. The regression gives the slopes, and what it leaves gives the
    variance. Only X'X, X'y and y'y are kept, so the memory does not grow with the refits.
    """
    fitted = steps.baseline
    size = len(solution.coordinates)
    to_raw = solution.coordinates.to_raw
    xx = np.zeros((size + 1, size + 1))
    xy = np.zeros((size + 1, len(fitted.grid)))
    yy = np.zeros(len(fitted.grid))
    refits = 0
    bootstrap = Bootstrap.of(problem, solution.clusters, solution.options)
    for moves in bootstrap.run(partial(_moves, problem, solution, fitted)):
        x = np.append(1, moves[:size])
        y = moves[size:]
        xx += np.outer(x, x)
        xy += np.outer(x, y)
        yy += y**2
        refits += 1
    if refits < 2 * size + _SPARE_REFITS:
        # Too few refits to regress on so many coefficients: keep the formula's slopes.
        regression = np.vstack([np.zeros(len(fitted.grid)), (fitted.slopes @ to_raw).T])
        variance = (yy - np.sum(regression * (2 * xy - xx @ regression), axis=0)) / refits
        return replace(steps, baseline=replace(fitted, variance=np.maximum(variance, 0)))
    regression = np.linalg.lstsq(xx, xy, rcond=None)[0]
    variance = np.maximum(yy - np.sum(regression * xy, axis=0), 0) / (refits - size - 1)
    # The first raw column is the constant, which moves nothing.
    slopes = np.pad(regression[1:].T @ np.linalg.pinv(to_raw[1:], 1e-15), ((0, 0), (1, 0)))
    return replace(steps, baseline=replace(fitted, slopes=slopes, variance=variance))


def step_quantities(
    design: RiskDesign, which: str, problem: Problem, findings: Findings
) -> StepQuantities:
    """What a risk-set model predicts; `which` is its default quantity.

    The errors of a baseline under inverse weights have no closed form, and come from a bootstrap.
    """
    if findings.failure:
        _explain_failure(design, problem, findings)
    solution = findings.solution.lean()
    with np.errstate(all="ignore"):
        baseline = _baseline_of(findings.likelihood.blocks[0], solution.raw)
    steps = StepBaseline(baseline, solution.raw, design.strata)
    resampled = None
    if problem.likelihood.working or solution.options.cov_type == "bootstrap":
        resampled = partial(_resampled_baseline, problem, solution, steps)
    return StepQuantities(
        problem.hazards,
        steps,
        which,
        findings.fitted_frailty,
        resampled,
        time_names=problem.description.time_names,
    )
