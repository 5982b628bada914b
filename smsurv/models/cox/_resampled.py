"""The results of an estimator with no likelihood, whose covariance is computed on demand."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, Self

import numpy as np

from smsurv._saved import saved
from smsurv._types import Floats
from smsurv.prediction._engine import Coefficients, PredictionEngine
from smsurv.prediction._evaluator import FittedHazard
from smsurv.prediction._quantity import Quantities, Quantity, Request
from smsurv.results._record import FitRecord
from smsurv.results._results import SurvivalResults
from smsurv.results._rows import RowAccess
from smsurv.storage._codec import Encoder

_REASON = (
    "HuangWangModel estimates ratios alone, with no likelihood or baselines: use JointFrailtyModel"
)


@saved("no_predictions", "hazards time_names", added="designs")
@dataclass(frozen=True, eq=False)
class NoPredictions(Quantities):
    """The quantities of a model that has no baseline.

    `designs` are those of its ratios, for the table of effects. Files of formats 1 and 2 lack them.
    """

    designs: Mapping[Hashable, FittedHazard] = field(default_factory=dict)

    def ratio_name(self, key: Hashable) -> str:
        return "rate ratio" if key == "recurrent" else "hazard ratio"

    def for_saving(self, times: Floats | None) -> Quantities:
        """A formula that no file can hold costs the table of effects, and not the whole file."""
        try:
            Encoder()(self)
        except ValueError:
            return replace(self, designs={})
        return self

    def choices(self) -> Sequence[str]:
        raise ValueError(f"There is nothing to predict. {_REASON}.")

    def _quantity(self, request: Request) -> Quantity:
        raise ValueError(f"There is nothing to predict. {_REASON}.")


class ResampledResults(SurvivalResults):
    """Results whose covariance comes from a bootstrap, which runs when it is first needed."""

    # Gives the record with its covariance; None once the record has it.
    _complete: Callable[[], FitRecord] | None = None

    @classmethod
    def _pending(
        cls,
        model: Any,
        record: FitRecord,
        designs: Mapping[Hashable, FittedHazard],
        complete: Callable[[], FitRecord],
    ) -> Self:
        """Results whose record still lacks the covariance that `complete` gives it."""
        none = np.zeros(0, dtype=np.intp)
        coefficients = Coefficients(record.params, np.zeros((0, 0)), none, none, none, none)
        engine = PredictionEngine(NoPredictions({}, designs), coefficients)
        results = cls(model, record, engine, None)
        results._complete = complete
        return results

    def _settled(self) -> FitRecord:
        if self._complete is not None:
            self._record = self._complete()
            self._complete = None
        return self._record

    def _hazards_with_designs(self) -> Mapping[Hashable, FittedHazard]:
        quantities = self._engine.quantities
        assert isinstance(quantities, NoPredictions)
        if not quantities.designs:
            raise ValueError(
                "This file does not hold the model's terms, as it is from an earlier release or "
                "its formula could not be saved. Read the ratios in summary(), or fit it again."
            )
        return quantities.designs

    def plot_hazards(
        self,
        exog: Any = None,
        times: Any = None,
        ax: Any = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> NoReturn:
        """Not available: the model estimates no hazard.

        Parameters
        ----------
        exog, times, ax, alpha, **options
            As for the other models.

        Raises
        ------
        ValueError
        """
        raise ValueError(f"plot_hazards is not available. {_REASON}.")

    def plot_terms(self, ax: Any = None, alpha: float = 0.05, **options: Any) -> NoReturn:
        """Not available: the results keep no design to draw a term from.

        Parameters
        ----------
        ax, alpha, **options
            As for the other models.

        Raises
        ------
        ValueError
        """
        raise ValueError(f"plot_terms is not available. {_REASON}.")

    def _fitted_rows(self, name: str) -> RowAccess:
        raise ValueError(f"{name} is not available. {_REASON}.")
