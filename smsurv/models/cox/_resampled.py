"""The results of an estimator with no likelihood, whose covariance is computed on demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smsurv._saved import saved
from smsurv.prediction._engine import Coefficients, PredictionEngine
from smsurv.prediction._quantity import Quantities, Quantity, Request
from smsurv.results._record import FitRecord
from smsurv.results._results import SurvivalResults
from smsurv.results._rows import RowAccess

_REASON = (
    "HuangWangModel estimates ratios alone, with no likelihood or baselines: use JointFrailtyModel"
)


@saved("no_predictions", "hazards time_names")
@dataclass(frozen=True, eq=False)
class NoPredictions(Quantities):
    def choices(self) -> Sequence[str]:
        raise ValueError(f"There is nothing to predict. {_REASON}.")

    def _quantity(self, request: Request) -> Quantity:
        raise ValueError(f"There is nothing to predict. {_REASON}.")


class ResampledResults(SurvivalResults):
    """`complete` gives the record with its covariance; it is None if `record` has that."""

    def __init__(
        self, model: Any, record: FitRecord, complete: Callable[[], FitRecord] | None = None
    ) -> None:
        none = np.zeros(0, dtype=np.intp)
        coefficients = Coefficients(record.params, np.zeros((0, 0)), none, none, none, none)
        super().__init__(model, record, PredictionEngine(NoPredictions({}), coefficients), None)
        self._complete = complete

    def _settled(self) -> FitRecord:
        if self._complete is not None:
            self._record, self._complete = self._complete(), None
            self.normalized_cov_params = self._record.covariance
        return self._record

    def _fitted_rows(self, name: str) -> RowAccess:
        raise ValueError(f"{name} is not available. {_REASON}.")
