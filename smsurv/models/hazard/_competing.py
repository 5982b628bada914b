"""The model of cause-specific hazards."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from smsurv._saved import saved_model
from smsurv._types import Ints
from smsurv.estimation._record_builder import RecordBuilder
from smsurv.formula._parse import ParsedFormula, RightSide, read_formula
from smsurv.models.hazard._competing_quantities import CompetingQuantities
from smsurv.models.hazard._independent import IndependentHazardsModel
from smsurv.nonparametric._steps import incidence
from smsurv.prediction._quantity import Quantities
from smsurv.prediction._several_hazards import find_key
from smsurv.response._causes import read_causes
from smsurv.response._sample import Sample
from smsurv.results._rows import Observed


@saved_model("CompetingRisksModel")
class CompetingRisksModel(IndependentHazardsModel):
    """A penalized hazard for each of several competing causes.

    Build it with `from_formula`. Labels are prefixed by the cause, as in ``"1:age"``. With
    ``cause=``, its results predict ``"cif"``, the cumulative incidence, and ``"hazard"``,
    ``"log_hazard"`` and ``"cumhaz"``. ``"survival"`` and ``"rmst"`` are event-free without a
    cause. With one they treat the other causes as censoring, and one minus that survival
    overstates the risk: use ``"cif"``.
    """

    _title = "Competing risks model"
    _kind = "cause-specific hazards"

    def __init__(
        self,
        formula: ParsedFormula,
        sample: Sample,
        censored: Any,
        overrides: Mapping[Any, RightSide],
    ) -> None:
        survival, causes, sample = read_causes(formula.responses[0], sample, censored)
        codes = sum(place * flags for place, flags in enumerate(causes.values(), 1))
        super().__init__(formula, sample, survival.to_frame().assign(event=codes))
        self._any, rights = survival, dict.fromkeys(causes, formula.right)
        for given, right in overrides.items():
            if not any(key == given or str(key) == str(given) for key in causes):
                raise ValueError(
                    f"formulas names the cause {given!r}, which has no events. The causes are "
                    f"{list(causes)}."
                )
            key = find_key(list(causes), given, "cause")
            rights[key], self._formulas[f"Cause {key}"] = right, right.text
        responses = {
            key: replace(survival, label=f"Cause {key!r} of {survival.label}", event=flags)
            for key, flags in causes.items()
        }
        self._build(rights, responses, "use re(), or fit each cause with HazardModel.")

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        *,
        censored: Any = 0,
        formulas: Mapping[Any, str] | None = None,
        weights: Any = None,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula : str
            ``Surv(time, cause)`` or ``Surv(start, stop, cause)``, and the right side of every
            cause. Causes are numbers or text, in sorted order.
        data, subset, missing, weights
            As for `HazardModel.from_formula`.
        censored : object
            The value of `cause` that means no event, or None if no row is censored.
        formulas : dict, optional
            ``{cause: "right side"}``, for the causes that have their own.
        """
        if not isinstance(formulas, Mapping | None):
            raise ValueError(
                f"formulas must be a dict from a cause to its right side, not {formulas!r}."
            )
        parsed, frame = read_formula(formula, data, arguments=[weights])
        overrides = {key: parsed.other_side(text) for key, text in (formulas or {}).items()}
        columns = [
            *parsed.columns,
            *(name for right in overrides.values() for name in right.columns),
        ]
        return cls(
            parsed,
            Sample.draw(frame, columns, {"weights": weights}, subset, missing),
            censored,
            overrides,
        )

    def _counts(self) -> dict[str, float]:
        each = {
            f"Events, cause {key}": int(own.event.sum()) for key, own in self._responses.items()
        }
        return {**self._any.counts(), **each}

    def _finish(self, report: RecordBuilder) -> Quantities:
        return CompetingQuantities(self._fitted_hazards(), time_names=self._time_names)

    def _observed(self, rows: Ints) -> list[Observed]:
        survival, request = (
            self._any.take(rows),
            {"which": "cif", "frailty": self._population_frailty()},
        )
        return [
            Observed(
                "Aalen-Johansen",
                *incidence(survival, self._weights[rows], own.event[rows], survival.event),
                {**request, "cause": key},
            )
            for key, own in self._responses.items()
        ]
