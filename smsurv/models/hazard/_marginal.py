"""The model of the marginal intensity of recurrent events."""

from collections.abc import Mapping
from typing import Any, Self

from smsurv._saved import saved_model
from smsurv._types import Ints
from smsurv.estimation._record_builder import RecordBuilder
from smsurv.formula._parse import ParsedFormula, RightSide, read_formula
from smsurv.models.hazard._independent import IndependentHazardsModel
from smsurv.models.hazard._marginal_quantities import IntensityQuantities
from smsurv.prediction._quantity import Quantities
from smsurv.response._histories import Histories, draw_histories, read_terminal, terminal_names
from smsurv.response._sample import Sample
from smsurv.results._rows import Observed


@saved_model("MarginalIntensityModel")
class MarginalIntensityModel(IndependentHazardsModel):
    """The rate of recurrent events in a population, whatever their dependence within a subject.

    Build it with `from_formula`. Its results predict ``"intensity"`` and ``"mean"``, the expected
    number of events. With a terminal event the intensity is that among the living, the mean
    counts none after death, labels are prefixed by ``"recurrent:"`` and the terminal column's
    name, and ``process=`` with that name gives the quantities of a `HazardModel` for death.

    ``llf`` is a working likelihood: compare models by ``qic``, and use no likelihood-ratio test.
    """

    _title = "Marginal intensity model"
    _kind = "marginal intensity"
    _ratio = "rate ratio"
    _default_cov_type = "cluster-corrected"

    def __init__(
        self, formula: ParsedFormula, sample: Sample, terminal: Mapping[str, RightSide]
    ) -> None:
        histories, sample = Histories.read(formula.responses[0], sample, list(terminal))
        super().__init__(formula, sample, histories.to_frame())
        self._follow(histories, formula, terminal)
        if terminal:
            self._ratio = "ratio"
        rights, responses = histories.processes(formula.right, terminal)
        self._build(
            rights,
            responses,
            "the sandwich already allows for any frailty. Remove it, or use HazardModel.",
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
        terminal: str | Mapping[str, str] | None = None,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula : str
            ``Surv(start, stop, event)`` and the terms of the log intensity. The rows may be in
            any order, have gaps, or be cut without an event.
        data, subset, missing
            As for `HazardModel.from_formula`.
        groups : str or array_like
            The subjects.
        terminal : str or dict, optional
            The column that flags death, whose hazard then has the same right side; or
            ``{column: "right side"}``.
        """
        parsed, frame = read_formula(formula, data, arguments=[groups, *terminal_names(terminal)])
        ends = read_terminal(terminal, parsed, 1)
        return cls(parsed, draw_histories(frame, parsed, groups, ends, subset, missing), ends)

    def _counts(self) -> dict[str, float]:
        return self._histories.counts()

    def _finish(self, report: RecordBuilder) -> Quantities:
        report.working_likelihood()
        return IntensityQuantities(self._fitted_hazards(), time_names=self._time_names)

    def _observed(self, rows: Ints) -> list[Observed]:
        return [self._mean_curve(rows, self._histories.dead)]
