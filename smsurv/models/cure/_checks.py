"""The checks of a cure model's fit against its rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from smsurv._types import Floats, Ints
from smsurv.estimation._expected_rates import check_expected_deaths, explain_lack_of_excess
from smsurv.estimation._maximize import NODES
from smsurv.estimation._observed import excess_curves, one_event_curves, population_request
from smsurv.estimation._observed_hazards import piecewise_hazards
from smsurv.estimation._problem import Problem
from smsurv.estimation._process import Susceptibility
from smsurv.estimation._solution import Findings, Solution
from smsurv.models.cure._evaluator import CURE, UNCURED
from smsurv.models.cure._likelihood import Attribution, CureBlock
from smsurv.results._rows import Observed, ObservedHazard

# A doubtful fit in which a smaller share of the rows is cured has found no cure.
_NO_CURE = 1e-3


def _attribution(problem: Problem, raw: Floats, nodes: int) -> Attribution:
    """What the fit makes of each row of the sample."""
    by_row = np.empty((len(Attribution._fields), len(problem.rows)))
    for block in problem.blocks(nodes):
        assert isinstance(block, CureBlock)
        by_row[:, block.positions] = block.attribution(raw)
    return Attribution(*by_row)


def susceptibility(problem: Problem, raw: Floats) -> Susceptibility:
    """Each row's event of the uncured, and its chance of being one of them."""
    attribution = _attribution(problem, raw, NODES[0])
    return Susceptibility(attribution.events, attribution.uncured)


def cure_residuals(problem: Problem, solution: Solution) -> tuple[Any, Any]:
    """Each row's events that are due to the modelled hazard, and those that it expects."""
    attribution = _attribution(problem, solution.raw, solution.nodes)
    index = problem.rows.sample.index
    return pd.Series(attribution.events, index), pd.Series(attribution.cumhaz, index)


def _as_one_hazard(problem: Problem) -> Problem:
    """The same rows under a lone hazard: an estimate with no model knows nothing of cure."""
    return replace(problem, processes={None: problem.processes[UNCURED]})


def observed_survival(problem: Problem, rows: Ints) -> Sequence[Observed]:
    """Kaplan-Meier, or Pohar-Perme for an excess hazard."""
    is_total = problem.processes[UNCURED].population is None
    curves = one_event_curves if is_total else excess_curves
    (curve,) = curves(_as_one_hazard(problem), rows)
    return [curve._replace(request=population_request(problem, "survival"))]


def observed_hazard(problem: Problem, rows: Ints) -> Sequence[ObservedHazard]:
    """The hazard of everyone, in bands of time."""
    (hazard,) = piecewise_hazards(_as_one_hazard(problem), rows)
    return [hazard._replace(request=population_request(problem, "hazard"))]


def _share_cured(problem: Problem, raw: Floats) -> float:
    """The weighted mean of the rows' cure fractions."""
    cure = problem.processes[CURE]
    cure_raw = raw[problem.hazards[CURE].columns]
    fractions = np.empty(len(problem.rows))
    for rows, design in zip(cure.blocks, cure.hazard.rows, strict=True):
        fractions[rows] = expit(design.local(cure_raw)[:, 0])
    return float(np.average(fractions, weights=problem.rows.weights))


def check_fit(problem: Problem, findings: Findings) -> None:
    """Hold any expected rates against the deaths, and name the commonest causes of a bad fit."""
    solution = findings.solution
    is_excess = problem.processes[UNCURED].population is not None
    if is_excess:
        check_expected_deaths(problem, findings)
    if findings.failure is None and not solution.estimate.unbounded.any():
        return
    if _share_cured(problem, solution.raw) < _NO_CURE:
        simpler = "ExcessHazardModel" if is_excess else "HazardModel"
        findings.failure = (
            f"the data show no cure, so the cure fraction drifts to zero (fit {simpler} instead)"
        )
    if is_excess:
        cumhaz = _attribution(problem, solution.raw, solution.nodes).cumhaz
        explain_lack_of_excess(problem, findings, float(problem.rows.weights @ cumhaz))
