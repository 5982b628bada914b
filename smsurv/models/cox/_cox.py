"""The Cox model."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from smsurv._messages import check_choice
from smsurv._saved import saved_model
from smsurv._types import Floats
from smsurv.estimation._fit import Fit
from smsurv.estimation._frailty import START_VARIANCE, SharedFrailty
from smsurv.estimation._options import FitOptions
from smsurv.estimation._proportional import candidate_columns, score_tests, time_transform
from smsurv.estimation._record_builder import RecordBuilder
from smsurv.formula._parse import ParsedFormula, read_formula
from smsurv.likelihood._block import Block
from smsurv.likelihood._frailty import Groups
from smsurv.likelihood._laws import LAWS
from smsurv.likelihood._partial import PartialBlock, PartialFit
from smsurv.likelihood._partial_frailty import FrailtyPartialBlock
from smsurv.models.cox._results import CoxResults
from smsurv.models.cox._risk_set import RiskDesign, RiskSetModel
from smsurv.prediction._quantity import Quantities
from smsurv.response._frailty import FrailtyTerm
from smsurv.response._sample import Sample
from smsurv.response._survival import read_survival
from smsurv.results._wald import parametric_test
from smsurv.solver._passes import Workers, serial_blas


@saved_model("CoxModel")
class CoxModel(SharedFrailty, RiskSetModel):
    """The Cox proportional hazards model, on right-censored or (start, stop] rows.

    Build it with `from_formula`. The right side may hold ``strata()``, ``offset()``,
    ``frailty()``, ``re()`` and smooths of covariates, but no term in time. Its results are
    `CoxResults`. They predict ``"survival"``, the default, ``"cumhaz"``, ``"rmst"`` and, for
    recurrent events, ``"mean"``; the model has no hazard.
    """

    _title = "Cox model"
    _results_class = CoxResults

    def __init__(self, formula: ParsedFormula, sample: Sample, ties: str | None) -> None:
        survival, sample = read_survival(formula.responses[0], sample)
        super().__init__(formula, sample, survival.to_frame())
        frailty = self._share(formula.right, FrailtyTerm.find(formula.right, sample))
        design = RiskDesign.build(formula.right, sample, survival, "HazardModel")
        self._efron = ties == "efron" or (ties is None and frailty is None)
        if frailty is not None:
            exits = design.survival.stop[survival.event]
            if self._efron and len(np.unique(exits)) < len(exits):
                raise ValueError(f"{frailty.label} needs ties='breslow': one jump an event time.")
            frailty.refuse_truncation(survival, sample)
        if "groups" in sample.labels:
            self._clusters = self._cluster_codes(sample.arguments["groups"])
        self._kind = f"Cox partial likelihood ({'Efron' if self._efron else 'Breslow'} ties)"
        self._adopt(design, robust="groups" in sample.labels)

    @classmethod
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
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula, data, subset, missing, weights
            As for `HazardModel.from_formula`. Times within 1e-10 of each other, relatively,
            count as tied.
        groups : str or array_like, optional
            Clusters, such as the subjects of recurrent events. The covariance is then a
            sandwich by default. The rows of a cluster may overlap. The baseline's own error
            still takes the rows as independent, so predicted curves can have intervals that are
            too narrow; under ``cov_type="bootstrap"`` it does not.
        ties : {"efron", "breslow"}, optional
            By default Efron's rule; with ``frailty()``, Breslow's.
        """
        check_choice("ties", "efron" if ties is None else ties, ("efron", "breslow"))
        parsed, frame = read_formula(formula, data, arguments=[groups, weights])
        arguments = {"groups": groups, "weights": weights}
        return cls(parsed, Sample.draw(frame, parsed.columns, arguments, subset, missing), ties)

    def _block(self, weights: Floats) -> PartialBlock:
        design = self._design
        return design.block(design.sets(weights, weights * design.survival.event), self._efron)

    def _blocks(self, nodes: int, weights: Floats) -> Sequence[Block]:
        if self._frailty is None:
            return [self._partial(weights)]
        groups = Groups.of(self._frailty.codes, np.arange(len(weights)), weights)
        return [FrailtyPartialBlock(self._partial(weights), groups, LAWS[self._frailty.dist])]

    def _start(self, options: FitOptions, pool: Workers) -> Floats:
        start = super()._start(options, pool)
        return start if self._frailty is None else np.append(start[:-1], np.log(START_VARIANCE))

    def _reduced_model(self, fit: Fit) -> tuple[Sequence[Block], Floats]:
        return [self._partial(self._weights)], np.zeros(len(fit.coordinates) - 1)

    def _notes(self) -> list[str]:
        return [
            f"Ties: {'Efron' if self._efron else 'Breslow'}.",
            *super()._notes(),
            *self._frailty_notes(),
        ]

    def _global_tests(self, report: RecordBuilder) -> pd.DataFrame:
        """That every coefficient is zero; NaN for a test that does not hold for this fit."""
        fit, coordinates = report.fit, report.fit.coordinates
        own, tests = coordinates.regression, {}
        if own.any() and not len(coordinates.penalties):
            wald = parametric_test(fit.estimate.params[own], report.covariance[np.ix_(own, own)])
            tests["Wald"] = wald.statistic, wald.df_constraint
        if (
            own.any()
            and self._frailty is None
            and self._clusters is None
            and not fit.options.robust
        ):
            llf, score, information = report.likelihood.total("evaluate", coordinates.fixed)
            tests["likelihood ratio"] = 2 * (fit.estimate.llf - llf), fit.estimate.edf.sum()
            if not len(coordinates.penalties):
                to_raw = coordinates.to_raw
                tests["score"] = parametric_test(score @ to_raw, to_raw.T @ information @ to_raw)[
                    ::2
                ]
        table = pd.DataFrame(list(tests.values()), list(tests), ["statistic", "df"], dtype=float)
        table = table.reindex(["Wald", "likelihood ratio", "score"])
        return table.assign(pvalue=chdtrc(table["df"], table["statistic"].clip(lower=0)))

    def _finish(self, report: RecordBuilder) -> Quantities:
        report.tests, block, frailty = self._global_tests(report), report.likelihood.blocks[0], None
        if isinstance(block, FrailtyPartialBlock):
            with np.errstate(all="ignore"):
                frailty = self._report_frailty(report, block.state(report.fit.raw).integral.mode)
        return self._family(report, False, frailty)

    def _partial_fit(self, fit: Fit) -> PartialFit:
        """The plain partial likelihood, with any predicted frailties as offsets."""
        self._require_data()
        block = self._blocks(0, self._weights)[0]
        if isinstance(block, FrailtyPartialBlock):
            eta = block.plain.linear(fit.raw[:-1]) + np.log(block.state(fit.raw).frailty)
            return PartialFit(block.plain, eta)
        assert isinstance(block, PartialBlock)
        return block.at(fit.raw)

    def _events_and_expected(self, fit: Fit) -> tuple[Any, Any]:
        partial, design, index = self._partial_fit(fit), self._design, self._sample.index
        survival, counted = design.survival, self._weights > 0
        expected = partial.expected(np.ones((len(partial.jumps), 1)))[:, 0]
        expected[counted] /= self._weights[counted]
        if not counted.all():
            # A row of no weight is in no risk set, so it is read off the baseline.
            own, start = partial.baseline(), np.where(survival.start > 0, survival.start, -1)
            upper, lower = (
                own.grid.read(own.cumhaz, t, design.codes) for t in (survival.stop, start)
            )
            expected = np.where(counted, expected, partial.risk * (upper - lower))
        return pd.Series(survival.event * 1.0, index), pd.Series(expected, index)

    def _schoenfeld(self, fit: Fit, scaled: bool) -> pd.DataFrame:
        partial, coordinates = self._partial_fit(fit), fit.coordinates
        own, size = coordinates.regression, self._design.x.shape[1]
        events, stop = partial.sets.events, self._design.survival.stop
        order = np.lexsort((events, stop[events]))
        residuals = partial.schoenfeld()[order]
        if scaled:
            moves = residuals @ coordinates.to_raw[:size] @ fit.estimate.covariance
            working = fit.estimate.params + partial.sets.sizes.sum() * moves
            residuals = working @ coordinates.to_reported[own].T
        else:
            residuals = residuals @ coordinates.design[:size, own]
        names = [name for name, kept in zip(coordinates.names, own, strict=True) if kept]
        return pd.DataFrame(
            residuals, pd.Index(stop[events[order]], name=self._time_names[-1]), names
        )

    def _test_proportional_hazards(self, fit: Fit, transform: str) -> pd.DataFrame:
        partial, coordinates, survival = (
            self._partial_fit(fit),
            fit.coordinates,
            self._design.survival,
        )
        g = time_transform(transform, survival, self._weights, exact=True)[0](
            survival.stop[partial.sets.events]
        )
        g = g - np.average(g, weights=partial.sets.sizes)
        own, size = coordinates.regression, self._design.x.shape[1]
        labels, candidates = candidate_columns(fit, slice(0, size), 0)
        with serial_blas:
            (_, first), (score, mixed), (_, second) = (partial.sums(g**power) for power in range(3))
            to_raw = coordinates.to_raw[:size, own]
            penalty = coordinates.penalties.matrix(fit.estimate.smoothing)[np.ix_(own, own)]
            mixed, second = candidates.T @ mixed @ to_raw, candidates.T @ second @ candidates
            taken = (
                mixed
                @ np.linalg.pinv(to_raw.T @ first @ to_raw + penalty, 0, hermitian=True)
                @ mixed.T
            )
        return score_tests(labels, score @ candidates, second - taken, np.diag(second))
