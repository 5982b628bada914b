"""The excess-hazard model."""

from typing import Any, Self

from smsurv.formula._parse import ParsedFormula
from smsurv.formula._sample import Sample
from smsurv.models._base import read_formula
from smsurv.models._hazard import SingleHazardModel
from smsurv.models._report import Report
from smsurv.results._hazard_family import HazardFamily
from smsurv.results._quantity import Family


class ExcessHazardModel(SingleHazardModel):
    """A penalized model of the hazard in excess of the population's."""

    _title = "Excess hazard model"
    _kind = "additive excess hazard"
    _ratio = "excess HR"

    def __init__(self, formula: ParsedFormula, sample: Sample) -> None:
        super().__init__(formula, sample)
        self._expected = self._sample.non_negative("expected")

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        *,
        expected: Any,
        weights: Any = None,
    ) -> Self:
        parsed, frame = read_formula(formula, data, arguments=[expected, weights])
        arguments = {"expected": expected, "weights": weights}
        return cls(parsed, Sample.draw(frame, parsed.columns, arguments, subset, missing))

    def _finish(self, report: Report) -> Family:
        frailty = self._fitted_frailty(report)
        return HazardFamily(self._fitted_hazards(), frailty, "excess ", time_names=self._time_names)
