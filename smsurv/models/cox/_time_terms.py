"""Terms in time beside a free baseline: which are allowed, and how they are coded.

The baseline stands for every function of time alone, so only a covariate times such a function has
an effect to estimate.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from smsurv._types import Floats
from smsurv.design._build import BuiltHazard, build_hazard
from smsurv.design._design import Design
from smsurv.design._identify import parametric_coordinates
from smsurv.design._terms import Training
from smsurv.formula._expression import Expression
from smsurv.formula._parse import RightSide
from smsurv.hazard._rows import FactoredDesign
from smsurv.likelihood._partial_varying import TimeColumns
from smsurv.solver._coordinates import Coordinates


def _expressions_of(term: Term, right: RightSide) -> list[Expression]:
    return [right.factors[factor.expr] for factor in term.factors if factor.expr in right.factors]


def terms_in_time(right: RightSide) -> dict[str, list[Expression]]:
    """The expressions of each term that involves time, by its label."""
    terms = {str(term): _expressions_of(term, right) for term in right.parametric}
    terms |= {call.label: list(call.expressions()) for call in right.calls}
    return {
        label: expressions
        for label, expressions in terms.items()
        if any(expression.timed for expression in expressions)
    }


def refuse_time(right: RightSide, model: str, instead: str) -> None:
    """Raise if there is a term in time, which `model` does not take and `instead` does."""
    for label in terms_in_time(right):
        raise ValueError(
            f"{model} takes no term in time, such as {label}: its estimator is written for "
            f"constant effects. For effects that vary in time, use {instead}."
        )


def check_time_terms(right: RightSide) -> None:
    """Raise unless each term in time is a covariate times a function of time alone."""
    timed = terms_in_time(right)
    for call in right.named("strata"):
        if call.label in timed:
            raise ValueError(
                f"{call.label} involves time, but a row stays in one stratum. Split the rows where "
                "the stratum changes, and give it as a column."
            )
    for label, expressions in timed.items():
        if not any(expression.columns for expression in expressions):
            raise ValueError(
                f"{label} is a function of time alone, which the free baseline of this model "
                "already holds. Remove it. For an effect that varies in time, write x + x:log(t), "
                "not x * log(t); to model the baseline, use HazardModel or CompetingRisksModel."
            )
        for expression in expressions:
            if expression.timed and expression.columns:
                raise ValueError(
                    f"In {label}, one expression holds both time and a covariate. This model takes "
                    "them only as a product, such as x:log(t). Otherwise split the rows where the "
                    "value changes, or use HazardModel or CompetingRisksModel."
                )


def _is_categorical(expression: Expression, training: Training) -> bool:
    _, values = training.learn(expression)
    return isinstance(values, pd.Categorical) or "C" in expression.functions


def _absorbed_by_baseline(right: RightSide, training: Training) -> list[Term]:
    """The functions of time that multiply factors, as ``log(t)`` does in ``g:log(t)``.

    Without such a main effect, every level of the factor would get a column, and their sum would be
    a function of time alone.
    """
    absorbed = []
    for term in right.parametric:
        expressions = _expressions_of(term, right)
        covariates = [expression for expression in expressions if not expression.timed]
        if len(covariates) == len(expressions):
            continue
        if all(_is_categorical(covariate, training) for covariate in covariates):
            of_time = [factor for factor in term.factors if right.factors[factor.expr].timed]
            absorbed.append(Term(of_time))
    return list(dict.fromkeys(absorbed))


def _without_terms(hazard: BuiltHazard, absorbed: Sequence[Term]) -> BuiltHazard:
    """The hazard without the parameters of some parametric terms."""
    parametrization = hazard.parametrization
    parametric, *other_parts = parametrization.parts
    assert isinstance(parametric, Coordinates)
    labels = {":".join(factor.expr for factor in term.factors) for term in absorbed}
    kept: list[int] = []
    terms = []
    for term in parametric.terms:
        if term.label not in labels:
            first = len(kept)
            kept += range(term.columns.start, term.columns.stop)
            terms.append(replace(term, columns=slice(first, len(kept))))
    design = parametric.design[:, kept]
    # The columns are made orthonormal given the constant and the absorbed terms.
    given = np.column_stack([np.eye(len(design), 1), np.delete(parametric.design, kept, axis=1)])
    triangle = np.linalg.qr(parametrization.root @ np.hstack([given, design])).R
    of_kept = slice(given.shape[1], None)
    names = [parametric.names[column] for column in kept]
    reduced = parametric_coordinates(names, terms, design, triangle[of_kept, of_kept])
    return replace(hazard, parametrization=replace(parametrization, parts=[reduced, *other_parts]))


def build_beside_baseline(right: RightSide, training: Training, intercept: bool) -> BuiltHazard:
    """As `build_hazard`, with factors coded as beside the functions of time that they multiply."""
    absorbed = _absorbed_by_baseline(right, training)
    if not absorbed:
        return build_hazard(right, training, intercept)
    widened = replace(right, parametric=[*absorbed, *right.parametric])
    return _without_terms(build_hazard(widened, training, intercept), absorbed)


def varies_in_time(design: Design) -> bool:
    """Whether any effect of a design does."""
    return len(design.time.products) > 1


def time_columns(design: Design) -> TimeColumns:
    """The time function of each raw column."""
    by_group = [
        np.repeat(np.arange(group.functions.start, group.functions.stop), group.width)
        for group in design.groups
    ]
    return TimeColumns(design.time.values, np.concatenate(by_group))


def columns_without_time(rows: FactoredDesign) -> Floats:
    """The raw columns of some rows, with 1 in the place of every time function."""
    return rows.expand(np.ones((len(rows), rows.depth)))
