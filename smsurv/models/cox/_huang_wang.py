"""The Huang-Wang model."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, SpecificationWarning

from smsurv._messages import check_choice, listing, warn
from smsurv._saved import saved_model
from smsurv._types import Bools, Floats
from smsurv.estimation._bootstrap import Bootstrap, Replicate, in_sorted_order
from smsurv.estimation._cautions import few_clusters_caution, warn_of_failure
from smsurv.estimation._options import FitOptions, check_covariance, whole_number
from smsurv.estimation._problem import (
    LikelihoodBuilder,
    ModelDescription,
    Problem,
    differing_formulas,
)
from smsurv.estimation._rare_levels import rare_level_cautions
from smsurv.estimation._rows import ModelRows
from smsurv.estimation._weights import weight_arguments
from smsurv.formula._parse import ParsedFormula, RightSide, read_formula
from smsurv.models._base import SurvivalModel
from smsurv.models.cox._dominance import dominance_caution
from smsurv.models.cox._keywords import refusing_exposures
from smsurv.models.cox._moment_equations import MomentEquations, MomentEstimate
from smsurv.models.cox._resampled import ResampledResults
from smsurv.models.cox._risk_set import RiskDesign
from smsurv.models.cox._time_terms import refuse_time
from smsurv.response._histories import Histories, draw_histories, read_terminal, terminal_names
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival
from smsurv.results._record import FitRecord, TermRecord
from smsurv.results._results import SurvivalResults
from smsurv.results._wald import NO_TEST, parametric_test

# The variance given to an estimate that runs to infinity.
_UNBOUNDED_VARIANCE = 1e8


@saved_model("HuangWangModel")
class HuangWangModel(SurvivalModel):
    """Recurrences and death that share a frailty of any distribution (Huang and Wang 2004).

    Build it with `from_formula`. The frailty is estimated from each subject's count, so the
    association is positive and is not itself estimated. Labels are prefixed by ``"recurrent:"``
    and the terminal column's name. The estimator solves moment equations: it has no likelihood,
    no criteria and no predictions. `JointFrailtyModel` has all three.

    Examples
    --------
    >>> import smsurv
    >>> data = smsurv.datasets.load("admissions")
    >>> model = smsurv.HuangWangModel.from_formula(
    ...     "Surv(start, stop, event) ~ treated", data, groups="id", terminal="death"
    ... )
    >>> list(model.fit().params.index)
    ['recurrent:Intercept', 'recurrent:treated', 'death:treated']
    """

    _results_class = ResampledResults
    _equations: MomentEquations

    @classmethod
    @refusing_exposures
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        *,
        groups: Any,
        terminal: str | Mapping[str, str],
        weights: Any = None,
        sampling_weights: Any = None,
        adaptive: bool = False,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula : str
            ``Surv(start, stop, event)`` and covariates that are fixed within a subject.
        data, subset, missing
            As for `HazardModel.from_formula`.
        groups : str or array_like
            The subjects, each followed from 0 without a gap.
        terminal : str or dict
            The column that flags death, or ``{column: "right side"}``.
        weights, sampling_weights : str or array_like, optional
            As for `HazardModel.from_formula`, but constant within a subject. A weight repeats its
            subject, and the bootstrap takes the weighted subject as one unit.
        adaptive : bool
            Accepted as for the other models. Nothing here is smoothed, so it has no effect.

        Returns
        -------
        HuangWangModel
        """
        subject_weights = weight_arguments(weights, sampling_weights)
        arguments = [groups, *terminal_names(terminal), *subject_weights.values()]
        parsed, frame = read_formula(formula, data, arguments=arguments, adaptive=adaptive)
        terminal_sides = read_terminal({} if terminal is None else terminal, parsed, 1)
        sample = draw_histories(
            frame, parsed, groups, terminal_sides, subset, missing, subject_weights
        )
        problem, equations = _problem(parsed, sample, terminal_sides)
        model = cls(problem)
        model._equations = equations
        return model

    def fit(
        self,
        criterion: str = "laml",
        smoothing: Any = None,
        select: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: Any = None,
        maxiter: int = 200,
        nodes: int | None = None,
        disp: bool = False,
        n_jobs: int | None = None,
    ) -> SurvivalResults:
        """Solve the estimating equations.

        The covariance is a bootstrap over the subjects, which runs when it is first needed.

        Parameters
        ----------
        cov_type : {"bootstrap"}, optional
        cov_kwds, maxiter, disp, n_jobs
            As for `HazardModel.fit`.
        criterion, smoothing, select, start_params, nodes
            Accepted as for the other models. Nothing here is smoothed or integrated.

        Returns
        -------
        SurvivalResults
        """
        problem = self._problem
        check_choice("With no likelihood, cov_type", cov_type or "bootstrap", ["bootstrap"])
        check_covariance("bootstrap", cov_kwds or {}, criterion, False)
        if np.size([] if smoothing is None else smoothing) or select:
            raise ValueError("HuangWangModel has no penalties, so takes no smoothing or select.")
        options = FitOptions(cov_kwds=cov_kwds or {}, disp=disp, n_jobs=n_jobs)
        clusters = problem.store.clusters(problem, options.cov_kwds.get("groups"))
        bootstrap = Bootstrap.of(problem, clusters, options)
        maxiter = whole_number("maxiter", maxiter, 0)

        fitted = self._equations.solve(problem.rows.weights, maxiter)
        record = _record(problem, fitted)
        notes = list(record.notes)
        dominance = dominance_caution(self._equations, problem, fitted, maxiter)
        if dominance is not None:
            warn(dominance.warning, SpecificationWarning)
            notes.append(dominance.note)
        few_clusters = few_clusters_caution(int(bootstrap.clusters.max()) + 1, len(fitted.params))
        cautions = [few_clusters] if few_clusters else rare_level_cautions(problem, clusters)
        for caution in cautions:
            warn(caution, SpecificationWarning)
            notes.append(caution)
        record = replace(record, notes=notes)
        replicate = partial(
            _replicate, self._equations, problem.rows.weights, fitted.unbounded, maxiter
        )
        complete = partial(
            _with_covariance, record, bootstrap, replicate, fitted.unbounded, options.percentile
        )
        return ResampledResults._pending(self, record, problem.hazards, complete)


def _no_likelihood(*arguments: Any) -> NoReturn:
    raise NotImplementedError("HuangWangModel solves moment equations, and has no likelihood.")


def _fixed_design(
    right: RightSide, sample: Sample, histories: Histories, survival: Survival, intercept: bool
) -> RiskDesign:
    """The design of one process, whose covariates may not change within a subject."""
    for name in ("frailty", "strata", "re"):
        right.refuse(
            name,
            "the model has its own frailty, and one baseline per process. Write the groups as a "
            "factor, or use JointFrailtyModel, which takes re() and s(t, by=g).",
        )
    refuse_time(right, "HuangWangModel", "JointFrailtyModel")
    design = RiskDesign.build(right, sample, survival, intercept)
    changed = np.any(design.x != design.x[histories.first][histories.subjects], axis=1)
    advice = "HuangWangModel needs them fixed: use JointFrailtyModel."
    histories.refuse(changed, "covariates that change between rows", advice)
    if intercept and not any(term.intercept for term in design.coordinates.terms):
        raise ValueError("HuangWangModel needs an intercept, for the mean of the frailty.")
    if len(design.coordinates.penalties):
        raise ValueError(
            "With no likelihood, smoothing cannot be chosen: give each smooth fx=True, or use "
            "JointFrailtyModel."
        )
    return design


def _problem(
    formula: ParsedFormula, sample: Sample, terminal: Mapping[str, RightSide]
) -> tuple[Problem, MomentEquations]:
    histories, sample = Histories.read(formula.responses[0], sample, list(terminal))
    histories.require_unbroken("HuangWangModel", sample)
    rows = ModelRows.of_subjects(sample, histories)
    sample = rows.sample
    right_sides, responses = histories.processes(formula.right, terminal)
    designs: dict[Hashable, RiskDesign] = {}
    for key, right in right_sides.items():
        designs[key] = _fixed_design(right, sample, histories, responses[key], key == "recurrent")
    problem = Problem(
        description=ModelDescription(
            name="HuangWangModel",
            title="Huang-Wang model",
            kind="moment equations",
            formula=formula,
            ratio="ratio",
            other_formulas=differing_formulas(formula, terminal),
        ),
        rows=rows,
        processes={key: design.process(sample) for key, design in designs.items()},
        likelihood=LikelihoodBuilder(_no_likelihood, _no_likelihood),
        quantities=_no_likelihood,
    )
    return problem, MomentEquations(histories, *designs.values())


def _record(problem: Problem, fitted: MomentEstimate) -> FitRecord:
    """The record, short of its covariance and its tests."""
    coordinates = problem.coordinates()
    size = len(coordinates)
    notes = []
    if fitted.failure:
        warn_of_failure(fitted.failure)
    if fitted.unbounded.any():
        names = listing(coordinates.names[j] for j in np.flatnonzero(fitted.unbounded).tolist())
        notes.append(
            f"The estimate of {names} runs to infinity, as when a level or a value of a "
            "covariate has no events. Merge that level with another, or drop the term."
        )
        warn(notes[-1], PerfectSeparationWarning)
    terms = []
    for term in coordinates.terms:
        edf = len(fitted.params[term.columns])
        terms.append(
            TermRecord(term.label, term.kind, term.columns, edf, NO_TEST, intercept=term.intercept)
        )
    return FitRecord(
        description=problem.describe(),
        names=coordinates.names,
        params=fitted.params,
        covariance=np.full((size, size), np.nan),
        cov_type="bootstrap",
        cov_note="",
        design=coordinates.design,
        terms=terms,
        llf=np.nan,
        llf_penalized=np.nan,
        edf=size,
        edf_corrected=size,
        bic=np.nan,
        laml=np.nan,
        lcv=np.nan,
        criterion="none",
        smoothing=pd.Series(dtype=float),
        variances=None,
        failure=fitted.failure,
        notes=notes,
        unbounded=np.flatnonzero(fitted.unbounded).tolist(),
    )


def _replicate(
    equations: MomentEquations, weights: Floats, unbounded: Bools, maxiter: int, copies: Floats
) -> Floats | None:
    """A refit fails if an estimate runs to infinity that is not already `unbounded`."""
    fitted = equations.solve(weights * copies, maxiter)
    if fitted.failure or (fitted.unbounded & ~unbounded).any():
        return None
    return fitted.params


def _with_covariance(
    record: FitRecord,
    bootstrap: Bootstrap,
    replicate: Replicate,
    unbounded: Bools,
    percentile: bool,
) -> FitRecord:
    refits = np.array(list(bootstrap.run(replicate)))
    covariance = np.atleast_2d(np.cov(refits, rowvar=False))
    # Every refit stops such an estimate at the same place, which would pass for precision.
    covariance[unbounded] = 0
    covariance[:, unbounded] = 0
    covariance[unbounded, unbounded] = _UNBOUNDED_VARIANCE
    terms = []
    for term in record.terms:
        test = parametric_test(record.params[term.columns], covariance[term.columns, term.columns])
        terms.append(replace(term, test=test))
    cov_note = f"the {bootstrap.describe()}"
    kept = np.where(unbounded, np.nan, in_sorted_order(refits)) if percentile else None
    return replace(record, covariance=covariance, terms=terms, cov_note=cov_note, refits=kept)
