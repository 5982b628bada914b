"""The Huang-Wang model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from smsurv._messages import check_choice, count, listing, warn
from smsurv._saved import saved_model
from smsurv._types import Bools, Floats
from smsurv.estimation._bootstrap import Bootstrap
from smsurv.estimation._options import check_covariance, whole_number
from smsurv.formula._parse import ParsedFormula, RightSide, read_formula
from smsurv.likelihood._poisson import PoissonBlock
from smsurv.models._base import SurvivalModel
from smsurv.models.cox._resampled import ResampledResults
from smsurv.models.cox._risk_set import RiskDesign
from smsurv.nonparametric._steps import weight_from
from smsurv.response._histories import Histories, draw_histories, read_terminal, terminal_names
from smsurv.response._sample import Sample
from smsurv.results._record import FitRecord, TermRecord
from smsurv.results._results import SurvivalResults
from smsurv.results._wald import NO_TEST, parametric_test
from smsurv.solver._estimate import estimate
from smsurv.solver._passes import Likelihood, workers

_UNBOUNDED_VARIANCE = 1e8
# A count is divided by the share of the events that its follow-up sees: at least exp(-20).
_MOST_LOG_SCALE = 20


@saved_model("HuangWangModel")
class HuangWangModel(SurvivalModel):
    """Recurrences and death that share a frailty of any law (Huang and Wang 2004).

    Build it with `from_formula`. The frailty is estimated from each subject's count, so the
    association is positive and is not itself estimated. Labels are prefixed by ``"recurrent:"``
    and the terminal column's name. The estimator solves moment equations: it has no likelihood,
    no criteria and no predictions. `JointFrailtyModel` has all three.
    """

    _title = "Huang-Wang model"
    _kind = "moment equations"
    _ratio = "ratio"

    def __init__(
        self, formula: ParsedFormula, sample: Sample, terminal: Mapping[str, RightSide]
    ) -> None:
        histories, sample = Histories.read(formula.responses[0], sample, list(terminal))
        histories.require_unbroken("HuangWangModel", sample)
        super().__init__(formula, sample, histories.to_frame())
        self._follow(histories, formula, terminal)
        rights, responses = histories.processes(formula.right, terminal)
        self._responses, self._designs = responses, {}
        for key, right in rights.items():
            for name in ("frailty", "strata", "re"):
                right.refuse(name, "the model has its own frailty, and one baseline a process.")
            design = RiskDesign.build(
                right, sample, responses[key], "JointFrailtyModel", key == "recurrent"
            )
            varying = np.any(design.x != design.x[histories.first][histories.subjects], axis=1)
            advice = "HuangWangModel needs them fixed: use JointFrailtyModel."
            histories.refuse(varying, "covariates that change between rows", advice)
            self._designs[key] = design
        self._hazards = {key: design.hazard for key, design in self._designs.items()}
        self._name_parameters()
        if "recurrent:Intercept" not in self._default_coordinates.names:
            raise ValueError("HuangWangModel needs an intercept, for the mean of the frailty.")
        if len(self._default_coordinates.penalties):
            raise ValueError(
                "With no likelihood, smoothing cannot be chosen: give each smooth fx=True."
            )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        *,
        groups: Any,
        terminal: str | Mapping[str, str],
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
        """
        parsed, frame = read_formula(formula, data, arguments=[groups, *terminal_names(terminal)])
        ends = read_terminal({} if terminal is None else terminal, parsed, 1)
        return cls(parsed, draw_histories(frame, parsed, groups, ends, subset, missing), ends)

    def _solve(self, weights: Floats, maxiter: int) -> tuple[Floats, Bools, str | None]:
        """For these weights of the rows: the estimates, those without bound, and any failure."""
        histories, (recurrent, terminal) = self._histories, self._designs.values()
        last, survival = histories.last, recurrent.survival
        ends, events = survival.stop[last], np.flatnonzero(survival.event & (weights > 0))
        times, places = np.unique(survival.stop[events], return_inverse=True)
        # The shape F of the cumulative rate, from the recurrences as right-truncated times.
        counted, own_ends = np.bincount(places, weights[events]), ends[histories.subjects[events]]
        seen = np.cumsum(counted) - counted.sum() + weight_from(own_ends, weights[events], times)
        later = np.append(np.cumsum((counted / seen)[::-1])[::-1], 0)
        counts = np.bincount(histories.subjects, survival.event) * (weights[last] > 0)
        logs = later[np.searchsorted(times, ends, "right")] * (counts > 0)
        if logs.max() > _MOST_LOG_SCALE:
            raise ValueError(
                f"The counts of {count((logs > _MOST_LOG_SCALE).sum(), 'subject')} cannot be "
                "scaled to the whole follow-up, as few subjects are followed beyond a recurrence. "
                "For a single event a subject, use CompetingRisksModel."
            )
        scaled = counts * np.exp(logs)

        coordinates, x = (
            recurrent.hazard.parametrization.coordinates(),
            recurrent.x[last] + recurrent.centre,
        )
        start = coordinates.working(
            recurrent.hazard.parametrization.constant(np.average(scaled, weights=weights[last]))
        )
        with workers() as pool:
            rates = estimate(
                Likelihood([PoissonBlock(x, scaled, weights[last])], pool),
                coordinates,
                start,
                maxiter=maxiter,
            )
        frailty = (scaled * np.exp(-x @ coordinates.raw(rates.params)))[histories.subjects]
        # A death says nothing if nobody at risk of it has had a recurrence.
        dying = histories.dead & (survival.stop <= ends[weights[last] * scaled > 0].max())
        others, deaths = terminal.solve(
            terminal.block(terminal.sets(weights * frailty, weights * dying)), maxiter
        )
        params = coordinates.to_reported @ rates.params, others.to_reported @ deaths.params
        unbounded = np.append(rates.unbounded, deaths.unbounded)
        return np.concatenate(params), unbounded, rates.failure or deaths.failure

    def _replicate(self, known: Bools, maxiter: int, copies: Floats) -> Floats | None:
        """A refit fails if an estimate runs to infinity that is not `known` to."""
        params, unbounded, failure = self._solve(copies, maxiter)
        return None if failure or (unbounded & ~known).any() else params

    def _counts(self) -> dict[str, float]:
        return self._histories.counts()

    def _with_covariance(
        self, bootstrap: Bootstrap, unbounded: Bools, maxiter: int, record: FitRecord
    ) -> FitRecord:
        self._require_data()
        draws = list(bootstrap.run(partial(self._replicate, unbounded, maxiter)))
        covariance = np.atleast_2d(np.cov(draws, rowvar=False))
        # Every refit stops such an estimate at the same place, which would pass for precision.
        covariance[unbounded] = covariance[:, unbounded] = 0
        covariance[unbounded, unbounded] = _UNBOUNDED_VARIANCE
        terms = [
            replace(
                term,
                test=parametric_test(
                    record.params[term.columns], covariance[term.columns, term.columns]
                ),
            )
            for term in record.terms
        ]
        return replace(
            record, covariance=covariance, terms=terms, cov_note=f"the {bootstrap.describe()}"
        )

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
        self._require_data()
        check_choice("With no likelihood, cov_type", cov_type or "bootstrap", ["bootstrap"])
        check_covariance("bootstrap", cov_kwds or {}, criterion, False)
        if np.size([] if smoothing is None else smoothing) or select:
            raise ValueError("HuangWangModel has no penalties, so takes no smoothing or select.")
        coordinates, clusters = self._default_coordinates, self._read_clusters(cov_kwds or {})
        assert clusters is not None
        bootstrap, size = Bootstrap.of(clusters, cov_kwds or {}, n_jobs, disp), len(coordinates)
        (params, unbounded, failure), notes = (
            self._solve(self._weights, whole_number("maxiter", maxiter, 0)),
            [],
        )
        if failure:
            warn(f"The fit did not converge: {failure}. Do not rely on it.", ConvergenceWarning)
        if unbounded.any():
            names = listing(coordinates.names[j] for j in np.flatnonzero(unbounded).tolist())
            notes.append(
                f"The estimate of {names} runs to infinity, as when a level or a value of a "
                "covariate has no events. Merge that level with another, or drop the term."
            )
            warn(notes[0], PerfectSeparationWarning)
        terms = [
            TermRecord(t.label, t.kind, t.columns, len(params[t.columns]), NO_TEST)
            for t in coordinates.terms
        ]
        record = FitRecord(
            description=self._describe(),
            names=coordinates.names,
            params=params,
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
            failure=failure,
            notes=notes,
        )
        return ResampledResults(
            self, record, partial(self._with_covariance, bootstrap, unbounded, maxiter, record)
        )

    def _at(self, params: Any, method: str) -> Any:
        raise NotImplementedError("HuangWangModel solves moment equations, and has no likelihood.")
