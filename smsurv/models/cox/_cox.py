"""The Cox model."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from smsurv._messages import check_choice
from smsurv._saved import saved_model
from smsurv._types import Floats
from smsurv.design._smooths import require_groups
from smsurv.estimation._frailty import Frailty, SharedFrailty
from smsurv.estimation._observed import one_event_curves
from smsurv.estimation._problem import Diagnostics, ModelDescription, Problem
from smsurv.estimation._rows import ModelRows, cluster_codes
from smsurv.estimation._solution import Findings
from smsurv.estimation._weights import weight_arguments, with_effective_weights
from smsurv.formula._parse import ParsedFormula, read_formula
from smsurv.likelihood._block import Block
from smsurv.likelihood._groups import Groups
from smsurv.likelihood._laws import LAWS
from smsurv.likelihood._partial import PartialBlock
from smsurv.likelihood._partial_frailty import FrailtyPartialBlock
from smsurv.models._base import SurvivalModel
from smsurv.models.cox._baseline import step_quantities
from smsurv.models.cox._checks import global_tests, residuals, schoenfeld_residuals, schoenfeld_test
from smsurv.models.cox._keywords import refusing_exposures
from smsurv.models.cox._quantities import COX, StepQuantities
from smsurv.models.cox._ranges import over_all_strata
from smsurv.models.cox._results import CoxResults
from smsurv.models.cox._risk_set import PartialLikelihood, RiskDesign, partial_builder
from smsurv.models.cox._time_terms import refuse_time
from smsurv.response._frailty import FrailtyTerm
from smsurv.response._sample import Sample
from smsurv.response._selection import Selection
from smsurv.response._survival import read_survival


@saved_model("CoxModel")
class CoxModel(SurvivalModel):
    """The Cox proportional hazards model, on right-censored or (start, stop] rows.

    Build it with `from_formula`. The right side may hold ``strata()``, ``offset()``,
    ``frailty()``, ``re()`` and smooths of covariates. Without ``frailty()``, it may also hold a
    covariate times a function of time, such as ``x:log(t)`` or ``s(t, by=x)``. Its results are
    `CoxResults`. They predict ``"survival"``, the default, ``"cumhaz"``, ``"rmst"`` and, for
    recurrent events, ``"mean"``; the model has no hazard.

    Examples
    --------
    >>> import smsurv
    >>> data = smsurv.datasets.load("cancer")
    >>> res = smsurv.CoxModel.from_formula("Surv(t, dead) ~ age + strata(stage)", data).fit()
    >>> bool(res.params["age"] > 0)
    True
    """

    _results_class = CoxResults

    @classmethod
    @refusing_exposures
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        *,
        groups: Any = None,
        weights: Any = None,
        ties: str | None = None,
        sampling_weights: Any = None,
        adaptive: bool = False,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula, data, subset, missing, weights, sampling_weights
            As for `HazardModel.from_formula`. Times within 1e-10 of each other, relatively,
            count as tied.
        groups : str or array_like, optional
            Clusters, such as the subjects of recurrent events. The covariance is then a
            sandwich by default. So are the errors of the baseline and of every curve, and the
            test of proportional hazards. The rows of a cluster may overlap.
        ties : {"efron", "breslow"}, optional
            By default Efron's rule; with ``frailty()``, Breslow's.
        adaptive : bool
            As for `HazardModel.from_formula`.

        Returns
        -------
        CoxModel
        """
        check_choice("ties", "efron" if ties is None else ties, ("efron", "breslow"))
        arguments = {"groups": groups, **weight_arguments(weights, sampling_weights)}
        parsed, frame = read_formula(
            formula, data, arguments=list(arguments.values()), adaptive=adaptive
        )
        selection = Selection(parsed.responses, [parsed.right], (), arguments, subset, missing)
        return cls(_problem(parsed, selection.draw(frame), ties))


def _shared_frailty(
    term: FrailtyTerm, formula: ParsedFormula, sample: Sample, design: RiskDesign, efron: bool
) -> SharedFrailty:
    none_truncated = np.zeros(len(sample), dtype=bool)
    frailty = SharedFrailty.of(term, formula.right, sample.weights(), none_truncated, steps=0)
    event_times = design.survival.stop[design.survival.event]
    if efron and len(np.unique(event_times)) < len(event_times):
        raise ValueError(f"{term.label} needs ties='breslow': one jump an event time.")
    term.refuse_truncation(design.survival, sample)
    require_groups("the frailty", len(term.levels), len(sample))
    return frailty


def _problem(formula: ParsedFormula, sample: Sample, ties: str | None) -> Problem:
    survival, sample = read_survival(formula.responses[0], sample)
    sample = with_effective_weights(sample)
    term = FrailtyTerm.find(formula.right, sample)
    if term is not None:
        refuse_time(formula.right, f"With {term.label}, a Cox model", "HazardModel")
    design = RiskDesign.build(formula.right, sample, survival)
    efron = ties == "efron" or (ties is None and term is None)
    rule = "Efron" if efron else "Breslow"

    frailty = Frailty()
    clusters = None
    notes = [f"Ties: {rule}.", *design.notes()]
    if term is not None:
        frailty = _shared_frailty(term, formula, sample, design, efron)
        clusters = term.codes
        notes += frailty.notes()
    clustered = "groups" in sample.labels
    if clustered:
        clusters = cluster_codes(sample.arguments["groups"])
        frailty.check_clusters(clusters)

    groups = {} if clusters is None else {"Groups": clusters.max() + 1}
    counts = {**groups, **design.counts()}
    rows = ModelRows(sample, survival.to_frame(), counts, clusters, None, design.identity())
    plain = PartialLikelihood.of(design, partial(_plain_block, design, efron), rows.weights)
    return Problem(
        description=ModelDescription(
            name="CoxModel",
            title="Cox model",
            kind=f"Cox partial likelihood ({rule} ties)",
            formula=formula,
            notes=notes,
        ),
        rows=rows,
        processes={None: design.process(sample)},
        frailty=frailty,
        likelihood=partial_builder(partial(_blocks, plain)),
        quantities=partial(_quantities, design),
        diagnostics=Diagnostics(
            observed=partial(over_all_strata, one_event_curves),
            residuals=partial(residuals, design),
            proportional_hazards=partial(schoenfeld_test, design),
            schoenfeld=partial(schoenfeld_residuals, design),
        ),
        default_cov_type=design.sandwich_type() if clustered else "bayes",
    )


def _plain_block(design: RiskDesign, efron: bool, weights: Floats) -> PartialBlock:
    return design.block(design.sets(weights, weights * design.survival.event), efron)


def _blocks(
    plain: PartialLikelihood, problem: Problem, nodes: int, weights: Floats
) -> Sequence[Block]:
    """The partial likelihood, with any frailty integrated out."""
    block = plain.block(weights)
    if not isinstance(problem.frailty, SharedFrailty):
        return [block]
    term = problem.frailty.term
    groups = Groups.of(term.codes, np.arange(len(weights)), weights)
    return [FrailtyPartialBlock(block, groups, LAWS[term.dist])]


def _quantities(design: RiskDesign, problem: Problem, findings: Findings) -> StepQuantities:
    findings.tests = global_tests(problem, findings)
    return step_quantities(design, COX, problem, findings)
