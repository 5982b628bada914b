"""From the solution of a risk-set model to what it predicts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

from smsurv._matrices import dense
from smsurv._messages import count, warn
from smsurv.estimation._problem import Problem
from smsurv.estimation._solution import Findings, Solution
from smsurv.models.cox._disclosure import Census
from smsurv.models.cox._quantities import StepQuantities
from smsurv.models.cox._ranges import StrataRanges
from smsurv.models.cox._risk_set import RiskDesign
from smsurv.models.cox._robust_baseline import (
    as_partial,
    bootstrap_baseline,
    fitted_sets,
    sandwich_baseline,
)
from smsurv.models.cox._steps import StepBaseline

# On the log scale. A double ends near 700.
_HUGE_EFFECT = 300


def _check_extreme_risks(design: RiskDesign, problem: Problem, findings: Findings) -> None:
    """Name the term that drove the relative risks out of the range of a double."""
    solution = findings.solution
    # One product settles it for an ordinary fit.
    log_risks = design.x[:, 1:] @ solution.raw[1 : design.x.shape[1]]
    if not solution.coordinates.terms or np.abs(log_risks).max() <= _HUGE_EFFECT:
        return
    to_raw = solution.coordinates.design[1 : design.x.shape[1]]
    columns = design.columns_at_exit()[:, 1:]
    effects = {}
    for term in solution.coordinates.terms:
        raw = to_raw[:, term.columns] @ solution.params[term.columns]
        effects[term.label] = np.abs(columns @ raw)
    label = max(effects, key=lambda name: effects[name].max())
    extreme = effects[label] > _HUGE_EFFECT
    if not extreme.any():
        return
    explanation = (
        "a relative risk too far from 1 to compute. Look there for an outlier or a code for a "
        "missing value."
    )
    category: type[Warning] = SpecificationWarning
    if findings.failure:
        category = ConvergenceWarning
        explanation += (
            " If there is none, the term orders the events perfectly, and its effect runs to "
            "infinity."
        )
    elif solution.estimate.unbounded.any():
        # The warning of an infinite estimate names the term.
        return
    warn(f"{label} gives {problem.rows.sample.rows(extreme)} {explanation}", category)
    # A note is saved with the fit, so it names no row.
    findings.notes.append(f"{label} gives {count(extreme.sum())} {explanation}")


def _take_census(design: RiskDesign, problem: Problem, solution: Solution) -> Census:
    """Count as one person the rows of a subject, whether the model or its covariance names it."""
    subjects = problem.subjects
    if subjects is None and solution.clusters is not None:
        subjects = replace(problem, rows=replace(problem.rows, clusters=solution.clusters)).subjects
    people = np.arange(len(problem.rows)) if subjects is None else subjects.subjects
    return Census.of(fitted_sets(problem, solution), people, design.x)


def _robust_baseline(
    problem: Problem, findings: Findings, steps: StepBaseline
) -> Callable[[], StepBaseline] | None:
    """What gives the baseline its robust errors, when they are first needed.

    The errors of a baseline under inverse weights always come from a bootstrap.
    """
    solution = findings.solution.lean()
    if problem.likelihood.working or solution.options.cov_type == "bootstrap":
        return partial(bootstrap_baseline, problem, solution, steps)
    if solution.options.robust:
        return partial(sandwich_baseline, problem, solution, dense(findings.covariance), steps)
    return None


def step_quantities(
    design: RiskDesign, kind: str, problem: Problem, findings: Findings
) -> StepQuantities:
    """What a risk-set model predicts. `kind` is as in `StepQuantities`."""
    _check_extreme_risks(design, problem, findings)
    solution = findings.solution.lean()
    with np.errstate(all="ignore"):
        baseline = as_partial(findings.likelihood.blocks[0]).baseline(solution.raw)
    steps = StepBaseline(baseline, solution.raw, design.strata)
    weights = problem.rows.weights
    return StepQuantities(
        hazards=problem.hazards,
        baseline=steps,
        kind=kind,
        frailty=findings.fitted_frailty,
        robust_baseline=_robust_baseline(problem, findings, steps),
        ranges=StrataRanges.of(design.survival, design.codes, len(design.strata), weights),
        take_census=partial(_take_census, design, problem, solution),
        time_names=problem.description.time_names,
    )
