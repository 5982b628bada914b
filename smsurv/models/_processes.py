"""Models made of independent hazards on the same rows: competing risks, marginal intensities."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from smsurv._types import Floats, Ints
from smsurv.fitting._passes import Workers
from smsurv.formula._causes import read_causes
from smsurv.formula._histories import Histories, draw_histories, read_terminal, terminal_names
from smsurv.formula._parse import ParsedFormula, RightSide, read_formula
from smsurv.formula._response import Survival
from smsurv.formula._sample import Sample, partition
from smsurv.likelihood._block import Block
from smsurv.models._fit import Fit
from smsurv.models._options import FitOptions
from smsurv.models._report import Report
from smsurv.models._spells import SpellsModel
from smsurv.nonparametric._steps import incidence
from smsurv.results._process_families import CompetingFamily, IntensityFamily, find_key
from smsurv.results._quantity import Family
from smsurv.results._rows import Observed


class IndependentHazardsModel(SpellsModel):
    """A likelihood that factors into one a hazard, so that their criteria add up."""

    def _build(
        self,
        rights: Mapping[Hashable, RightSide],
        responses: Mapping[Hashable, Survival],
        advice: str,
    ) -> None:
        for right in rights.values():
            right.refuse("frailty", advice)
        self._build_hazards(rights, responses, partition(len(self._sample)))
        self._name_parameters()

    def _blocks(self, nodes: int, weights: Floats) -> Sequence[Block]:
        return self._independent_blocks(nodes, weights)

    def _start(self, options: FitOptions, pool: Workers) -> Floats:
        return self._constants()

    def _factors(self) -> list[tuple[slice, float]]:
        ends = np.cumsum([0, *map(len, self._hazard_coordinates(False))]).tolist()
        events = (self._weights[own.event].sum() for own in self._responses.values())
        return [(slice(*ends[j : j + 2]), total) for j, total in enumerate(events)]

    def _events_and_expected(self, fit: Fit) -> tuple[Any, Any]:
        events = {key: own.event.astype(float) for key, own in self._responses.items()}
        expected = {key: self._cumhaz(key, fit) for key in self._hazards}
        both = (pd.DataFrame(own, self._sample.index) for own in (events, expected))
        return tuple(own.iloc[:, 0].rename(None) if None in events else own for own in both)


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

    def _finish(self, report: Report) -> Family:
        return CompetingFamily(self._fitted_hazards(), time_names=self._time_names)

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

    def _notes(self) -> list[str]:
        return ["The likelihood is a working one: compare models by QIC."]

    def _finish(self, report: Report) -> Family:
        report.statistics["QIC"] = report.fit.quasi_criterion(report.sandwich())
        return IntensityFamily(self._fitted_hazards(), time_names=self._time_names)

    def _observed(self, rows: Ints) -> list[Observed]:
        return [self._mean_curve(rows, self._histories.dead)]
