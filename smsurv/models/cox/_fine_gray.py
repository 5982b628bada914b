"""The Fine-Gray model."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from smsurv._messages import listing, show
from smsurv._saved import saved_model
from smsurv._types import Floats, Ints
from smsurv.estimation._record_builder import RecordBuilder
from smsurv.formula._parse import ParsedFormula, read_formula
from smsurv.likelihood._inverse_weights import Endings, KaplanMeierWeights
from smsurv.likelihood._partial import PartialBlock
from smsurv.models.cox._risk_set import RiskDesign, RiskSetModel
from smsurv.nonparametric._steps import incidence
from smsurv.prediction._quantity import Quantities
from smsurv.response._causes import read_causes
from smsurv.response._sample import Sample
from smsurv.results._rows import Observed

_NO_FRAILTY = "the model is marginal. For dependent rows, fit with cov_kwds={'groups': ...}."


@saved_model("FineGrayModel")
class FineGrayModel(RiskSetModel):
    """Proportional subdistribution hazards for one of several competing causes.

    Build it with `from_formula`. A coefficient gives the direction of an effect on the cumulative
    incidence; it is not a ratio of real hazards. The covariance is that of Fine and Gray (1999).
    Its results predict ``"cif"``, with intervals from a bootstrap that runs when first needed.
    """

    _title = "Fine-Gray model"
    _ratio = "sub-HR"
    _predicts = "cif"

    def __init__(self, formula: ParsedFormula, sample: Sample, cause: Any, censored: Any) -> None:
        survival, causes, sample = read_causes(formula.responses[0], sample, censored)
        found = [key for key in causes if key == cause or str(key) == str(cause)]
        if not found:
            raise ValueError(
                f"The cause {show(cause)} has no events. The causes are {listing(causes)}."
            )
        if survival.start.any():
            raise ValueError(
                f"FineGrayModel takes no late entry, but {sample.rows(survival.start > 0)} start "
                "after 0. Use CompetingRisksModel, which does."
            )
        event, self._cause = causes[found[0]], found[0]
        self._competing = survival.event & ~event
        super().__init__(
            formula, sample, survival.to_frame().assign(event=event + 2 * self._competing)
        )
        formula.right.refuse("frailty", _NO_FRAILTY)
        self._kind = "Fine-Gray pseudo-likelihood"
        design = RiskDesign.build(
            formula.right, sample, replace(survival, event=event), "CompetingRisksModel"
        )
        self._adopt(design, robust=True)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        *,
        cause: Any,
        censored: Any = 0,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula : str
            ``Surv(time, cause)`` and terms free of time; ``strata()`` is allowed.
        data, subset, missing
            As for `HazardModel.from_formula`.
        cause : object
            The cause of interest.
        censored : object
            The value that means no event, or None if no row is censored.
        """
        parsed, frame = read_formula(formula, data)
        return cls(parsed, Sample.draw(frame, parsed.columns, {}, subset, missing), cause, censored)

    def _block(self, weights: Floats) -> PartialBlock:
        design, survival, competing = self._design, self._design.survival, self._competing
        censored = ~survival.event & ~competing
        endings = Endings(
            np.arange(len(weights)), survival.stop, design.codes, weights, censored, competing
        )
        inverse = KaplanMeierWeights(design.sets(weights, weights * survival.event), endings, True)
        return design.block(inverse.sets, correction=inverse.correction)

    def _counts(self) -> dict[str, float]:
        return {**super()._counts(), "Competing events": int(self._competing.sum())}

    def _notes(self) -> list[str]:
        return [
            f"The ratios are of subdistribution hazards of cause {self._cause}.",
            *super()._notes(),
        ]

    def _finish(self, report: RecordBuilder) -> Quantities:
        report.working_likelihood()
        return self._family(report, resample=True)

    def _observed(self, rows: Ints) -> list[Observed]:
        survival = self._design.survival.take(rows)
        curve = incidence(
            survival, self._weights[rows], survival.event, survival.event | self._competing[rows]
        )
        return [
            Observed(
                "Aalen-Johansen", *curve, {"which": "cif", "frailty": self._population_frailty()}
            )
        ]
