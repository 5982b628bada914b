"""The excess-hazard model."""

from typing import Any, Self

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import check_choice, count, warn
from smsurv._saved import saved_model
from smsurv._table import column_or_array
from smsurv._types import Floats, Ints
from smsurv.estimation._record_builder import RecordBuilder
from smsurv.formula._parse import ParsedFormula, read_formula
from smsurv.lifetable._life_table import LifeTable
from smsurv.lifetable._match import MatchedLifeTable
from smsurv.likelihood._spells import Exposure
from smsurv.models.hazard._excess_quantities import ExcessQuantities, RatioQuantities
from smsurv.models.hazard._hazard import SingleHazardModel, is_distributed, without_rows
from smsurv.nonparametric._pohar_perme import NetSurvivalCurve
from smsurv.prediction._quantity import Quantities
from smsurv.response._sample import Sample
from smsurv.results._rows import Observed


@saved_model("ExcessHazardModel")
class ExcessHazardModel(SingleHazardModel):
    """A penalized model of a cohort's mortality beside that of the population.

    Build it with `from_formula`. In an additive model ``"hazard"``, ``"log_hazard"``,
    ``"cumhaz"``, ``"survival"`` and ``"rmst"`` are those of the excess hazard: survival is net
    survival. With a life table it also predicts ``"overall_survival"``, the probabilities of
    death ``"crude_disease"`` and ``"crude_other"``, and ``"years_lost"``, for rows that hold the
    table's matching columns. A multiplicative model predicts ``"ratio"`` and ``"log_ratio"``.

    ``llf`` leaves out what the parameters do not touch: the population's cumulative hazard if
    additive, and its log hazard at the events if multiplicative. So criteria compare models of
    one scale only.

    Examples
    --------
    >>> import smsurv
    >>> data = smsurv.datasets.load("cancer")
    >>> model = smsurv.ExcessHazardModel.from_formula(
    ...     "Surv(t, dead) ~ te(t, age)", data, expected="rate"
    ... )
    >>> model.fit().converged
    True
    """

    def __init__(
        self,
        formula: ParsedFormula,
        sample: Sample,
        population: MatchedLifeTable | None,
        scale: str,
    ) -> None:
        super().__init__(formula, sample)
        survival, self._population, self._additive = (
            self._responses[None],
            population,
            scale == "additive",
        )
        self._title = "Excess hazard model" if self._additive else "Mortality ratio model"
        self._kind, self._ratio = (
            f"{scale} excess hazard",
            "excess HR" if self._additive else "ratio",
        )
        self._lives, at_exit = None, self._sample.non_negative("expected")
        if population is not None:
            self._lives = population._follow(self._sample.table, survival.start, survival.stop)
            at_exit = self._lives.rate(survival.stop)
        assert at_exit is not None
        self._at_exit = at_exit
        if self._additive:
            self._expected = at_exit
        elif (impossible := survival.event & (at_exit == 0)).any():
            raise ValueError(
                f"The expected rate is zero in {self._sample.rows(impossible)} with an event, "
                "which no multiple of it could explain. Correct the rates, or use scale='additive'."
            )
        else:
            self._rates = self._exposure

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        *,
        expected: Any,
        scale: str = "additive",
        weights: Any = None,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula, data, subset, missing, weights
            As for `HazardModel.from_formula`.
        expected : MatchedLifeTable, str or array_like
            The population's mortality: ``table.match(...)``, or a column of hazards in the unit
            of follow-up. An additive model reads that column as the hazard at each row's exit, and
            a multiplicative one as constant over the row.
        scale : {"additive", "multiplicative"}
            Whether the model's hazard is added to the population's, or multiplies it.
        """
        check_choice("scale", scale, ("additive", "multiplicative"))
        if expected is None or isinstance(expected, LifeTable):
            raise TypeError(
                "expected must be a column of hazards, or table.match(age=..., year=...)."
            )
        parsed, frame = read_formula(formula, without_rows(data), arguments=[expected, weights])
        population = expected if isinstance(expected, MatchedLifeTable) else None
        columns = [*parsed.columns, *(population._columns if population else [])]
        arguments = {"expected": None if population else expected, "weights": weights}
        draw = {"columns": columns, "arguments": arguments, "subset": subset, "missing": missing}
        if is_distributed(data):
            return cls._on_partitions(parsed, data, draw, population, scale)
        sample = Sample.draw(frame, **draw)
        model = cls(parsed, sample, population, scale)
        if population is None and model._responses[None].event.all():
            if holes := column_or_array(frame, "expected", expected).isna().sum():
                warn(
                    f"{sample.labels['expected']} is missing in {count(holes)}, and without them "
                    "no censored row is left, which overstates the hazard. Give every row a rate.",
                    SpecificationWarning,
                )
        return model

    def _exposure(self, index: Ints, start: Floats, stop: Floats) -> Exposure:
        if self._lives is None:
            return Exposure(np.arange(len(index)), start, stop, self._at_exit[index])
        return Exposure(*self._lives.take(index).pieces(start, stop))

    def _identity(self) -> list[Floats]:
        return [self._at_exit]

    def _notes(self) -> list[str]:
        left_out = "cumulative hazard" if self._additive else "log hazard at the events"
        return [*super()._notes(), f"The log-likelihood leaves out the population's {left_out}."]

    def _population_events(self) -> float:
        """Roughly, the deaths that the population's rates alone would give."""
        survival, rates = self._responses[None], self._at_exit
        if self._lives is not None:
            rates = self._lives.rate((survival.start + survival.stop) / 2)
        return float(self._weights @ (rates * (survival.stop - survival.start)))

    def _check_unit(self, report: RecordBuilder) -> None:
        """Rates in another unit than the follow-up can fit well, and give a wrong net survival."""
        expected, seen = self._sum("_population_events"), self._totals.events
        advice = "Check that the expected rates are in the unit of follow-up."
        # The margin allows for rates that are known at exit only, where they are highest.
        if expected > 2.5 * seen + 10:
            report.caution(
                f"The expected rates alone would give about {expected:,.0f} deaths, but the data "
                f"have {seen:,.0f}. {advice}",
                SpecificationWarning,
            )
        elif 0 < expected < 0.005 * seen:
            report.notes.append(
                f"The expected rates explain only {expected / seen:.2%} of the deaths, so net "
                f"survival is all but overall survival. {advice}"
            )

    def _finish(self, report: RecordBuilder) -> Quantities:
        hazards, frailty = self._fitted_hazards(), self._fitted_frailty(report)
        if not self._additive:
            return RatioQuantities(hazards, frailty, time_names=self._time_names)
        self._check_unit(report)
        doubtful = report.failure is not None or report.fit.estimate.unbounded.any()
        least = max(0.5, 0.02 * self._factors()[0][1])
        fit = report.fit
        if doubtful and not self._sum("_expected_events", fit.raw, fit.nodes) > least:
            report.failure = (
                "the data show no excess mortality, so the log excess hazard drifts to minus "
                "infinity (check that the expected rates are in the unit of follow-up)"
            )
        return ExcessQuantities(
            hazards, frailty, population=self._population, time_names=self._time_names
        )

    def _observed(self, rows: Ints) -> list[Observed]:
        survival = self._responses[None].take(rows)
        if self._lives is None or not self._additive or survival.start.any():
            raise ValueError(
                "plot_fit draws net survival beside Pohar-Perme, which needs an additive model "
                "with a life table, expected=table.match(...), and no late entry."
            )
        curve = NetSurvivalCurve(survival, self._lives.take(rows), self._weights[rows])
        times = np.linspace(0, survival.stop.max(), 400)
        request = {"which": "survival", "frailty": self._population_frailty()}
        return [Observed("Pohar-Perme", times, curve.at(times)[0], request)]
