"""The hazard model, with or without a shared frailty."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any, Self

import numpy as np
import pandas as pd

from smsurv._saved import saved_model
from smsurv._types import Bools, Floats
from smsurv.estimation._fit import NODES, Fit
from smsurv.estimation._frailty import START_VARIANCE, SharedFrailty
from smsurv.estimation._options import FitOptions
from smsurv.estimation._process import SpellsModel
from smsurv.estimation._record_builder import RecordBuilder
from smsurv.formula._parse import ParsedFormula, RightSide, read_formula
from smsurv.likelihood._block import Block
from smsurv.likelihood._frailty import FrailtyBlock, Groups
from smsurv.likelihood._laws import LAWS
from smsurv.likelihood._spells import integral
from smsurv.prediction._one_hazard import FittedFrailty, HazardQuantities
from smsurv.prediction._quantity import Quantities
from smsurv.response._frailty import FrailtyTerm
from smsurv.response._intervals import open_columns, read_interval
from smsurv.response._sample import Sample, partition
from smsurv.response._survival import Survival, read_survival
from smsurv.solver._estimate import pilot
from smsurv.solver._passes import Likelihood, Workers, workers


def is_distributed(data: Any) -> bool:
    return type(data).__module__.startswith("dask")


def without_rows(data: Any) -> Any:
    """For a Dask frame, an empty pandas one with its columns; any other data as they are."""
    return pd.DataFrame(columns=data.columns) if is_distributed(data) else data


def _most_levels(right: RightSide, sample: Sample) -> int:
    """Of any ``re()``. A block returns sums for every level, so it should have as many rows."""
    columns = [call.arguments["g"].column for call in right.named("re")]
    return max((len(pd.unique(sample.table[name])) for name in columns if name), default=0)


class SingleHazardModel(SharedFrailty, SpellsModel):
    """One hazard on (start, stop] rows."""

    _takes_wide = True

    def __init__(self, formula: ParsedFormula, sample: Sample, missing: str = "drop") -> None:
        if formula.responses[0].name == "Interval":
            survival, knot_times, sample = read_interval(formula.responses[0], sample, missing)
        else:
            (survival, sample), knot_times = read_survival(formula.responses[0], sample), None
        super().__init__(formula, sample, survival.to_frame())
        frailty = self._share(formula.right, FrailtyTerm.find(formula.right, sample))
        self._truncated = (
            np.zeros(len(sample), dtype=bool)
            if frailty is None
            else self._truncated_rows(frailty, survival)
        )
        self._responses = {None: survival}
        self._partition = partition(
            len(sample),
            None if frailty is None else frailty.codes,
            least=_most_levels(formula.right, sample),
        )
        self._learn(formula, knot_times)

    def _truncated_rows(self, frailty: FrailtyTerm, survival: Survival) -> Bools:
        return frailty.truncated_rows(survival, self._sample)

    def _learn(self, formula: ParsedFormula, knot_times: Floats | None) -> None:
        """Build the hazard, once the rows have been read and checked."""
        from_zero = bool(self._truncated.any())
        self._build_hazards(
            {None: formula.right}, self._responses, self._partition, from_zero, knot_times
        )
        self._name_parameters()

    @classmethod
    def _on_partitions(
        cls, formula: ParsedFormula, data: Any, draw: Mapping[str, Any], *arguments: Any
    ) -> Self:
        """The model of a Dask frame. `draw` holds the arguments of `Sample.draw`."""
        # Dask is optional, and that module's classes extend this one.
        return import_module("smsurv.models.hazard._distributed").build(
            cls, formula, data, draw, arguments
        )

    def _blocks(self, nodes: int, weights: Floats) -> Sequence[Block]:
        frailty, process = self._frailty, self._process()
        if frailty is None:
            return self._independent_blocks(nodes, weights)
        rule, start, blocks = (
            process.rule(nodes, bool(self._truncated.any())),
            process.survival.start,
            [],
        )
        entry = np.where(self._truncated, start, 0)
        for index, spells in process.spells(rule, start - entry):
            groups, before = Groups.of(frailty.codes[index], index, weights[index]), None
            if entry[index].any():
                times = np.zeros(len(index)), entry[index]
                exposure = None if self._rates is None else self._rates(index, *times)
                before = integral(rule, spells.rows, *times, exposure)
            blocks.append(FrailtyBlock(spells, groups, LAWS[frailty.dist], before))
        return blocks

    def _start(self, options: FitOptions, pool: Workers) -> Floats:
        start = self._constants()
        if self._frailty is None:
            return start
        plain = self._hazard_coordinates(options.select)[0]
        likelihood = self._likelihood(options.nodes or NODES[0], pool, "_independent_blocks")
        rough = pilot(likelihood, plain, plain.working(start), options.smoothing)
        return np.append(plain.to_reported @ rough, np.log(START_VARIANCE))

    def _reduced_likelihood(self, fit: Fit, pool: Workers) -> tuple[Likelihood, Floats]:
        return self._likelihood(fit.nodes, pool, "_independent_blocks"), self._constants()

    def _fitted_frailty(self, report: RecordBuilder) -> FittedFrailty | None:
        if self._frailty is None:
            return None
        return self._report_frailty(report, self._group_modes(report.fit, report.likelihood))

    def _group_modes(self, fit: Fit, likelihood: Likelihood) -> Floats:
        return self._modes(fit.raw, likelihood)

    def _modes(self, raw: Floats, likelihood: Likelihood) -> Floats:
        """Each group's posterior mode of the log frailty."""
        assert self._frailty is not None
        modes = np.zeros(len(self._frailty.levels))
        for positions, own in likelihood.each("modes", raw):
            modes[self._frailty.codes[positions]] = own
        return modes

    def _events_and_expected(self, fit: Fit) -> tuple[Any, Any]:
        events, scale = np.zeros(len(self._weights)), np.ones(len(self._weights))
        with workers() as pool:
            found = self._likelihood(fit.nodes, pool).each("attributed", fit.raw)
            for index, own in zip(self._partition, found, strict=True):
                events[index], scale[index] = own
        expected, survival = scale * self._cumhaz(None, fit), self._responses[None]
        if survival.until is not None:
            # The cumulative hazard expected within an event's interval is one less its slope.
            events, expected = survival.event * 1.0, expected + survival.event - events
        return pd.Series(events, self._sample.index), pd.Series(expected, self._sample.index)

    def _counts(self) -> dict[str, float]:
        groups = {} if self._frailty is None else {"Groups": len(self._frailty.levels)}
        return {**self._responses[None].counts(), **groups}

    def _notes(self) -> list[str]:
        truncated = ["Late entries are truncated: the frailty's law is that at time 0."]
        return [*self._frailty_notes(), *(truncated if self._truncated.any() else [])]


@saved_model("HazardModel")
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
            ``Surv(time, event)``, ``Surv(start, stop, event)`` or ``Interval(left, right, entry)``;
            then ``~`` and the terms of the log hazard, in which the time axis is ``t``.
        data : DataFrame
            From pandas, polars or Dask. It is never changed.
        subset : array_like, optional
            The rows to use: a boolean mask, or labels of the index.
        missing : {"drop", "raise"}
            What to do with rows that lack a value the model reads. The summary counts them.
        weights : str or array_like, optional
            Counts: a weight of 2 is a repeated row, or with ``frailty()`` a repeated group. For
            sampling weights, fit with ``cov_type="cluster"``.
        """
        parsed, frame = read_formula(
            formula, without_rows(data), [("Surv",), ("Interval",)], [weights]
        )
        draw = {
            "columns": parsed.columns,
            "arguments": {"weights": weights},
            "subset": subset,
            "missing": missing,
        }
        if is_distributed(data):
            return cls._on_partitions(parsed, data, draw, missing)
        return cls(
            parsed, Sample.draw(frame, **draw, may_be_missing=open_columns(parsed, [])), missing
        )

    def _finish(self, report: RecordBuilder) -> Quantities:
        frailty = self._fitted_frailty(report)
        return HazardQuantities(self._fitted_hazards(), frailty, time_names=self._time_names)
