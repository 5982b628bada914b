"""The results of an estimator with no likelihood, whose covariance is computed on demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, Self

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
    """The quantities of a model that has no baseline."""

    def choices(self) -> Sequence[str]:
        raise ValueError(f"There is nothing to predict. {_REASON}.")

    def _quantity(self, request: Request) -> Quantity:
        raise ValueError(f"There is nothing to predict. {_REASON}.")


class ResampledResults(SurvivalResults):
    """Results whose covariance comes from a bootstrap, which runs when it is first needed."""

    # Gives the record with its covariance; None once the record has it.
    _complete: Callable[[], FitRecord] | None = None

    @classmethod
    def _pending(cls, model: Any, record: FitRecord, complete: Callable[[], FitRecord]) -> Self:
        """Results whose record still lacks the covariance that `complete` gives it."""
        none = np.zeros(0, dtype=np.intp)
        coefficients = Coefficients(record.params, np.zeros((0, 0)), none, none, none, none)
        results = cls(model, record, PredictionEngine(NoPredictions({}), coefficients), None)
        results._complete = complete
        return results

    def _settled(self) -> FitRecord:
        if self._complete is not None:
            self._record = self._complete()
            self._complete = None
        return self._record

    def plot_hazards(
        self, exog: Any = None, times: Any = None, ax: Any = None, alpha: float = 0.05
    ) -> NoReturn:
        """Not available: the model estimates no hazard.

        Parameters
        ----------
        exog, times, ax, alpha
            As for the other models.

        Raises
        ------
        ValueError
        """
        raise ValueError(f"plot_hazards is not available. {_REASON}.")

    def plot_terms(self, ax: Any = None, alpha: float = 0.05) -> NoReturn:
        """Not available: the results keep no design to draw a term from.

        Parameters
        ----------
        ax, alpha
            As for the other models.

        Raises
        ------
        ValueError
        """
        raise ValueError(f"plot_terms is not available. {_REASON}.")

    def _fitted_rows(self, name: str) -> RowAccess:
        raise ValueError(f"{name} is not available. {_REASON}.")
