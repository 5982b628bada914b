"""The hazard model, with or without a shared frailty."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from smsurv._types import Floats, Ints
from smsurv.fitting._coordinates import Coordinates
from smsurv.fitting._estimate import pilot
from smsurv.fitting._passes import Likelihood, Workers
from smsurv.formula._frailty import FrailtyTerm
from smsurv.formula._parse import ParsedFormula, read_formula
from smsurv.formula._response import read_survival
from smsurv.formula._sample import Sample, partition
from smsurv.likelihood._block import Block
from smsurv.likelihood._frailty import FrailtyBlock, Groups
from smsurv.likelihood._hazard import HazardBlock
from smsurv.likelihood._laws import LAWS, SMALLEST_VARIANCE
from smsurv.likelihood._spells import integral
from smsurv.models._base import SurvivalModel
from smsurv.models._fit import NODES, Fit
from smsurv.models._options import FitOptions
from smsurv.models._report import Report, Variance, log_variance
from smsurv.models._spells import Process, Rates
from smsurv.nonparametric._steps import kaplan_meier, nelson_aalen
from smsurv.results._hazard_family import FittedFrailty, HazardFamily
from smsurv.results._quantity import Family
from smsurv.results._record import Record
from smsurv.results._rows import Observed

START_VARIANCE = 0.5


def variance_parameter(label: str) -> Coordinates:
    """The logarithm of a frailty's variance."""
    return Coordinates.extra(f"log_var[{label}]", "variance", np.log(SMALLEST_VARIANCE), max_step=2)


class SingleHazardModel(SurvivalModel):
    """One hazard on (start, stop] rows."""

    # Each row's population hazard at exit, in an additive excess model.
    _expected: Floats | None = None
    # The population hazards that multiply the model's, in a multiplicative one.
    _rates: Rates | None = None

    def __init__(self, formula: ParsedFormula, sample: Sample) -> None:
        survival, sample = read_survival(formula.responses[0], sample)
        super().__init__(formula, sample, survival.to_frame())
        self._frailty = frailty = FrailtyTerm.find(formula.right, sample)
        self._order = [call.label for call in formula.right.named("re", "frailty")]
        self._truncated = np.zeros(len(sample), dtype=bool)
        if frailty is not None:
            frailty.check_constant(self._weights, "A weight", "since it repeats the whole group")
            self._truncated = frailty.truncated_rows(survival, sample)
            self._extras, self._units = [variance_parameter(frailty.label)], "the frailty's groups"
        blocks = partition(len(sample), None if frailty is None else frailty.codes)
        self._process = Process.build(
            formula.right, sample, survival, blocks, bool(self._truncated.any())
        )
        self._hazards = {None: self._process.hazard}
        self._name_parameters()

    def _expected_in(self, index: Ints) -> Floats | None:
        return None if self._expected is None else self._expected[index]

    def _plain_blocks(self, nodes: int, weights: Floats) -> list[Block]:
        """The likelihood without any frailty."""
        spells = self._process.spells(self._process.rule(nodes), rates=self._rates)
        return [HazardBlock(own, i, weights[i], self._expected_in(i)) for i, own in spells]

    def _blocks(self, nodes: int, weights: Floats) -> Sequence[Block]:
        frailty = self._frailty
        if frailty is None:
            return self._plain_blocks(nodes, weights)
        rule, start, blocks = self._process.rule(nodes), self._process.survival.start, []
        entry = np.where(self._truncated, start, 0)
        for index, spells in self._process.spells(rule, start - entry, self._rates):
            groups = Groups.of(frailty.codes[index], index, weights[index])
            before = None
            if entry[index].any():
                times = np.zeros(len(index)), entry[index]
                exposure = None if self._rates is None else self._rates(index, *times)
                before = integral(rule, spells.rows, *times, exposure)
            blocks.append(
                FrailtyBlock(spells, groups, LAWS[frailty.dist], before, self._expected_in(index))
            )
        return blocks

    def _start(self, options: FitOptions, pool: Workers) -> Floats:
        start = self._process.constant(self._weights, self._rates)
        if self._frailty is None:
            return start
        plain = self._hazard_coordinates(options.select)[0]
        likelihood = Likelihood(self._plain_blocks(options.nodes or NODES[0], self._weights), pool)
        rough = pilot(likelihood, plain, plain.working(start), options.smoothing)
        return np.append(plain.to_reported @ rough, np.log(START_VARIANCE))

    def _without_frailty(
        self, fit: Fit, reduced: Record | None, pool: Workers
    ) -> tuple[float, Sequence[float]]:
        self._require_data()
        if not fit.estimate.free[-1]:
            return fit.estimate.llf_penalized, (0.5, 0.5)
        likelihood = Likelihood(self._plain_blocks(fit.nodes, self._weights), pool)
        plain = self._hazard_coordinates(fit.options.select)[0]
        start = plain.working(self._process.constant(self._weights, self._rates))
        return fit.refit(likelihood, plain, start), (0.5, 0.5)

    def _check_clusters(self, clusters: Ints) -> None:
        if self._frailty is not None:
            self._frailty.check_constant(clusters, "The cluster", "whose rows are not independent")

    def _fitted_frailty(self, report: Report) -> FittedFrailty | None:
        """Add the frailty's variance and predicted effects to the report."""
        frailty, fit = self._frailty, report.fit
        if frailty is None:
            return None
        variance, error = log_variance(fit, report.covariance, -1)
        modes = np.zeros(len(frailty.levels))
        for block in report.likelihood.blocks if variance else ():
            assert isinstance(block, FrailtyBlock)
            with np.errstate(all="ignore"):
                modes[frailty.codes[block.groups.positions]] = block.posterior(fit.raw)[0]
        effects = pd.Series(modes, frailty.levels.rename(frailty.group.text))
        entry = Variance(frailty.label, frailty.dist, variance, error, effects)
        report.variances.insert(self._order.index(frailty.label), entry)
        return FittedFrailty(
            frailty.dist, len(fit.raw) - 1 if variance else None, frailty.group, effects
        )

    def _counts(self) -> tuple[dict[str, float], float]:
        survival, counts = self._process.survival, self._process.survival.counts()
        if self._frailty is not None:
            counts["Groups"] = len(self._frailty.levels)
        return counts, float(self._weights @ survival.event)

    def _notes(self) -> list[str]:
        if self._frailty is None:
            return []
        notes = ["The ratios compare subjects of equal frailty."]
        if self._truncated.any():
            notes.append("Late entries are truncated: the frailty's law is that at time 0.")
        return notes


class HazardModel(SingleHazardModel):
    """A penalized model of the log hazard, with any smooth of time and covariates.

    Build it with `from_formula`. Its results predict ``"hazard"``, ``"log_hazard"``,
    ``"cumhaz"``, ``"survival"`` and ``"rmst"``, and for recurrent events ``"intensity"`` and
    ``"mean"``.

    Examples
    --------
    >>> import smsurv
    >>> data = smsurv.datasets.load("cancer")
    >>> res = smsurv.HazardModel.from_formula("Surv(t, dead) ~ s(t) + s(age) + sex", data).fit()
    >>> res.converged
    True
    """

    _title = "Hazard model"
    _kind = "total hazard"

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        *,
        weights: Any = None,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula : str
            ``Surv(time, event)`` or ``Surv(start, stop, event)``, ``~``, and the terms of the log
            hazard, in which the time axis is ``t``.
        data : DataFrame
            From pandas or polars. It is never changed.
        subset : array_like, optional
            The rows to use: a boolean mask, or labels of the index.
        missing : {"drop", "raise"}
            What to do with rows that lack a value the model reads. The summary counts them.
        weights : str or array_like, optional
            Counts: a weight of 2 is a repeated row, or with ``frailty()`` a repeated group. For
            sampling weights, fit with ``cov_type="cluster"``.
        """
        parsed, frame = read_formula(formula, data, arguments=[weights])
        return cls(
            parsed, Sample.draw(frame, parsed.columns, {"weights": weights}, subset, missing)
        )

    def _finish(self, report: Report) -> Family:
        frailty = self._fitted_frailty(report)
        return HazardFamily(self._fitted_hazards(), frailty, time_names=self._time_names)

    def _observed(self, rows: Ints) -> list[Observed]:
        survival, weights = self._process.survival.take(rows), self._weights[rows]
        frailty = self._population_frailty()
        if self._frailty is not None:
            # A row that starts at an event of its own group is the spell after a recurrence.
            codes = self._frailty.codes[rows]
            if np.isin(
                codes + 1j * survival.start, (codes + 1j * survival.stop)[survival.event]
            ).any():
                curve = nelson_aalen(survival, weights)
                return [Observed("Nelson-Aalen", *curve, {"which": "mean", "frailty": frailty})]
        curve = kaplan_meier(survival, weights)
        return [Observed("Kaplan-Meier", *curve, {"which": "survival", "frailty": frailty})]
