"""The Huang-Wang model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smsurv._messages import check_choice, warn
from smsurv._types import Floats
from smsurv.fitting._estimate import estimate
from smsurv.fitting._passes import Likelihood, workers
from smsurv.formula._histories import Histories, draw_histories, read_terminal, terminal_names
from smsurv.formula._parse import ParsedFormula, RightSide, read_formula
from smsurv.formula._sample import Sample
from smsurv.likelihood._poisson import PoissonBlock
from smsurv.models._base import SurvivalModel
from smsurv.models._bootstrap import Bootstrap
from smsurv.models._options import check_covariance
from smsurv.models._risk_set import RiskDesign
from smsurv.nonparametric._steps import weight_from
from smsurv.results._record import Record, TermRecord
from smsurv.results._resampled import ResampledResults
from smsurv.results._results import SurvivalResults
from smsurv.results._wald import NO_TEST, parametric_test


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
        histories.require_unbroken("HuangWangModel")
        super().__init__(formula, sample, histories.to_frame())
        self._follow(histories, formula, terminal)
        rights, responses = histories.processes(formula.right, terminal)
        self._designs = {}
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
        ends = read_terminal(terminal or "", parsed, 1)
        return cls(parsed, draw_histories(frame, parsed, groups, ends, subset, missing), ends)

    def _solve(self, weights: Floats) -> tuple[Floats, str | None]:
        """The reported estimates for these weights of the rows, and any failure."""
        histories, (recurrent, terminal) = self._histories, self._designs.values()
        last, survival = histories.last, recurrent.survival
        ends, events = survival.stop[last], np.flatnonzero(survival.event & (weights > 0))
        times, places = np.unique(survival.stop[events], return_inverse=True)
        # The shape F of the cumulative rate, from the recurrences as right-truncated times.
        counted, own_ends = np.bincount(places, weights[events]), ends[histories.subjects[events]]
        seen = np.cumsum(counted) - counted.sum() + weight_from(own_ends, weights[events], times)
        later = np.append(np.cumsum((counted / seen)[::-1])[::-1], 0)
        scaled = np.bincount(histories.subjects, survival.event) * np.exp(
            later[np.searchsorted(times, ends, "right")]
        )

        coordinates, x = (
            recurrent.hazard.parametrization.coordinates(),
            recurrent.x[last] + recurrent.centre,
        )
        start = coordinates.working(
            recurrent.hazard.parametrization.constant(np.average(scaled, weights=weights[last]))
        )
        with workers() as pool:
            rates = estimate(
                Likelihood([PoissonBlock(x, scaled, weights[last])], pool), coordinates, start
            )
        frailty = (scaled * np.exp(-x @ coordinates.raw(rates.params)))[histories.subjects]
        # A death says nothing if nobody at risk of it has had a recurrence.
        dying = histories.dead & (survival.stop <= ends[weights[last] * scaled > 0].max())
        deaths, _, failure = terminal.solve(
            terminal.block(terminal.sets(weights * frailty, weights * dying))
        )
        return np.concatenate(
            [coordinates.to_reported @ rates.params, deaths]
        ), rates.failure or failure

    def _replicate(self, copies: Floats) -> Floats | None:
        params, failure = self._solve(copies)
        return None if failure else params

    def _counts(self) -> dict[str, float]:
        return self._histories.counts()

    def _with_covariance(self, bootstrap: Bootstrap, record: Record) -> Record:
        self._require_data()
        covariance = np.atleast_2d(np.cov(list(bootstrap.run(self._replicate)), rowvar=False))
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
        cov_kwds, disp, n_jobs
            As for `HazardModel.fit`.
        criterion, smoothing, select, start_params, maxiter, nodes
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
        params, failure = self._solve(self._weights)
        if failure:
            warn(f"The fit did not converge: {failure}. Do not rely on it.", ConvergenceWarning)
        terms = [
            TermRecord(t.label, t.kind, t.columns, len(params[t.columns]), NO_TEST)
            for t in coordinates.terms
        ]
        record = Record(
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
            notes=[],
        )
        return ResampledResults(self, record, partial(self._with_covariance, bootstrap, record))

    def _at(self, params: Any, method: str) -> Any:
        raise NotImplementedError("HuangWangModel solves moment equations, and has no likelihood.")
