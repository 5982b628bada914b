"""New data to score a fit on, read as the fit read its own."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from smsurv._messages import count, listing, show, warn
from smsurv._table import as_frame
from smsurv._types import Bools
from smsurv.design._design import DenseGroup
from smsurv.formula._calls import Call
from smsurv.formula._expression import Expression
from smsurv.formula._parse import RightSide
from smsurv.prediction._new_rows import needed_columns
from smsurv.prediction._quantity import Quantities, Quantity, Request
from smsurv.prediction._several_hazards import find_key
from smsurv.response._causes import read_causes
from smsurv.response._sample import Sample
from smsurv.response._selection import Selection
from smsurv.response._survival import Survival, read_survival
from smsurv.results._record import Description
from smsurv.results._scores import Outcomes

# The quantities that give the risk of a first event. A model is scored on the first that it has.
_RISKS = ("cif", "overall_survival", "survival")


class _AsFitted(int):
    """A default that reads as the usual code in a signature, but is told apart from a given 0."""


AS_FITTED = _AsFitted(0)


@dataclass(frozen=True, eq=False)
class ScoredData:
    """The complete rows of new data, and the prediction that is their risk.

    Attributes
    ----------
    frame : DataFrame
        The user's columns, on the rows of `sample`.
    """

    frame: pd.DataFrame
    sample: Sample
    outcomes: Outcomes
    request: Request

    def require_from_zero(self) -> None:
        """Refuse late entry, after which a risk from time 0 is not observed."""
        late = self.outcomes.entry > 0
        if late.any():
            raise ValueError(
                "This check needs one row a subject, followed from 0, but "
                f"{self.sample.rows(late)} start later. Keep the subjects followed from 0, each "
                "as one row, or use plot_fit."
            )


def _same_cause(first: Any, second: Any) -> bool:
    return bool(first == second) or str(first) == str(second)


def _expressions(quantities: Quantities, quantity: Quantity) -> Iterator[Expression]:
    """The expressions of the covariates that a prediction evaluates."""
    for key in quantity.hazards:
        design = quantities.hazards[key].design
        products = list(design.time.products)
        for part in design.parts:
            if isinstance(part, DenseGroup):
                products.extend(part.products)
        for product in products:
            yield from (factor.expression for factor in product if factor.expression.columns)


@dataclass(frozen=True, eq=False)
class ScoreReader:
    """Reads new data for a model of the time to a first event, whose risk is from `which`."""

    description: Description
    quantities: Quantities
    response: Call
    which: str

    @classmethod
    def of(cls, description: Description, quantities: Quantities) -> "ScoreReader":
        """The reader of a fit, if it can be scored."""
        risks = [name for name in _RISKS if name in quantities.choices()]
        response = description.outcome
        if (
            not risks
            or response is None
            or response.name != "Surv"
            or not quantities.of_first_event
        ):
            raise ValueError(
                "This check needs a model of the time to a first event, with a response Surv(time, "
                "event). For this one, use plot_fit."
            )
        return cls(description, quantities, response, risks[0])

    def read(
        self,
        data: Any,
        cause: Any,
        censored: Any,
        frailty: str | None,
        arguments: Mapping[str, Any],
    ) -> ScoredData:
        """Read the data; `arguments` name its columns or hold a value per row, as ``weights``."""
        if self.which == "cif":
            cause = self._cause_of_interest(cause)
        elif censored != 0:
            raise ValueError(
                f"censored={show(censored)} applies to competing risks only. This model reads its "
                f"events as {self.response.label} does."
            )
        request = self._request(cause, frailty)
        frame = as_frame(data)
        sample = self._complete_rows(frame, self.quantities.quantity(request), arguments)
        sample = sample.without(sample.weights() == 0, "no weight")
        if self.which == "cif":
            survival, event, sample = self._read_causes(sample, cause, censored)
        else:
            survival, sample = read_survival(self.response, sample)
            event = survival.event
        outcomes = Outcomes(survival.start, survival.stop, event, survival.event, sample.weights())
        return ScoredData(frame.iloc[sample.positions], sample, outcomes, request)

    def _cause_of_interest(self, cause: Any) -> Hashable:
        coding = self.description.causes
        if coding is not None and coding.cause is not None:
            if cause is not None and not _same_cause(cause, coding.cause):
                raise ValueError(
                    f"This model predicts the cause {show(coding.cause)} alone, so it cannot be "
                    f"scored on cause={show(cause)}. Fit a model of that cause."
                )
            return coding.cause
        if self.quantities.selector == "cause":
            causes = list(self.quantities.hazards)
            if cause is None:
                raise ValueError(f"Pass cause= with the cause of interest: {listing(causes)}.")
            return find_key(causes, cause, "cause")
        if cause is None:
            raise ValueError(
                "Pass cause= with the cause that this model was fitted to, which its file lacks."
            )
        return cause

    def _request(self, cause: Any, frailty: str | None) -> Request:
        if frailty is None:
            frailty = "zero" if self.quantities.has_random else "marginal"
        of_one_cause = self.which == "cif" and self.quantities.selector != "cause"
        return Request(self.which, frailty, None if of_one_cause else cause)

    def _complete_rows(
        self, frame: pd.DataFrame, quantity: Quantity, arguments: Mapping[str, Any]
    ) -> Sample:
        """Drop the rows that a fit would drop, and say so."""
        predictors = needed_columns(self.quantities, quantity)
        for column in [*self.response.columns, *predictors]:
            if column not in frame.columns:
                raise ValueError(f"data lacks the column {column!r}, which the score needs.")
        factors = {
            expression.text: expression for expression in _expressions(self.quantities, quantity)
        }
        right = RightSide(text="", parametric=[], factors=factors, calls=[])
        further = [column for column in predictors if column not in right.columns]
        sample = Selection([self.response], [right], further, arguments).draw(frame, warn=False)
        if len(sample) == len(frame):
            sample.screening.warn()
        else:
            warn(
                f"The score leaves out {count(len(frame) - len(sample))} of {len(frame):,}, for "
                f"missing values in {sample.screening.sources}. To compare models, drop these rows "
                "for all of them.",
                ValueWarning,
            )
        return sample

    def _read_causes(
        self, sample: Sample, cause: Any, censored: Any
    ) -> tuple[Survival, Bools, Sample]:
        """The response with any cause as its event, and the rows of the cause of interest."""
        as_fitted = isinstance(censored, _AsFitted)
        if as_fitted:
            coding = self.description.causes
            censored = int(censored) if coding is None else coding.censored
        survival, causes, sample = read_causes(self.response, sample, censored, scoring=True)
        if as_fitted and self.quantities.selector == "cause":
            self._refuse_unknown_causes(list(causes), censored)
        for key, rows in causes.items():
            if _same_cause(key, cause):
                return survival, rows, sample
        raise ValueError(
            f"The data have no event of the cause {show(cause)}: they hold {listing(causes)}. Code "
            "the causes as in the fitted data."
        )

    def _refuse_unknown_causes(self, causes: list[Hashable], censored: Any) -> None:
        """A code that the fit has not seen may stand for censoring as well as for an event."""
        for cause in causes:
            if not any(_same_cause(cause, key) for key in self.quantities.hazards):
                raise ValueError(
                    f"The data hold {show(cause)}, which is neither a cause of the fit nor the "
                    f"code {show(censored)} of the censored. Say which value means no event with "
                    "censored=."
                )
